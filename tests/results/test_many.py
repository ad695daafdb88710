"""The verdict over thousands of parameters."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from hmirt_dask import Model, summary
from hmirt_dask._analyses.convergence import convergence_of, has_converged, store_diagnostics
from hmirt_dask._store.fit import free_draws

ITEMS = 1200


def series(shape, memory, seed=0):
    """Autoregressive, with an SD of 1."""
    noise = np.random.default_rng(seed).normal(size=(shape[0], shape[1] + 500, shape[2]))
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=1)[:, 500:]


@pytest.fixture
def fit(make_fit):
    """Every parameter has a true ESS of 370."""
    observed = {f"q{i}": {0: 1, 1: 1} for i in range(ITEMS)}
    fit = make_fit(draws=250, model=Model({"x": "*"}), observed=observed)
    for seed, kind in enumerate("ab"):
        fit["posterior"][kind].values[:] = 1 + 0.1 * series((4, 250, ITEMS), 0.46, seed)
    return fit


def test_chance_alone_fails_no_fit(fit):
    found = convergence_of(fit)
    assert found.least_ess < 200 or found.worst_r_hat > 1.03
    assert found.converged
    assert summary(fit).attrs["verdict"].startswith("Converged: all but ")


def test_one_stuck_parameter_does(fit):
    fit["posterior"]["b"].values[0, :, 7] += 0.3
    assert not has_converged(fit)


def test_so_do_a_few_dozen_slow_ones(fit):
    fit["posterior"]["b"].values[..., :60] = series((4, 250, 60), 0.74)
    assert not has_converged(fit)


def test_so_does_a_drift_of_all_items_that_none_shows(fit):
    fit["posterior"]["b"].values[:2] += 0.005
    verdict = summary(fit).attrs["verdict"]
    assert "Not converged: the chains disagree on the mean intercept" in verdict


def test_stored_figures_serve_only_the_draws_that_they_are_of(fit, tmp_path):
    fit = fit.isel(draw=slice(20))
    whole = convergence_of(fit)
    later = convergence_of(fit.isel(draw=slice(4, None)))
    [name] = store_diagnostics(str(tmp_path), free_draws(fit))
    stored = xr.open_zarr(tmp_path / name, consolidated=False).load()
    stored["r_hat"] += 1  # So that what is read can be told from what is computed.
    fit[name] = stored
    np.testing.assert_array_equal(convergence_of(fit).ess, whole.ess)
    np.testing.assert_array_equal(convergence_of(fit).r_hat, whole.r_hat + 1)
    np.testing.assert_array_equal(convergence_of(fit.isel(draw=slice(4, None))).r_hat, later.r_hat)
