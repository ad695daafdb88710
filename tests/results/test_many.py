"""The verdict over thousands of parameters."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from hmirt_dask import Model
from hmirt_dask._results import diagnostics, mixing
from hmirt_dask._results.verdict import has_converged, verdict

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
    found = verdict(fit)
    assert found.least_ess < mixing.ESS_NEEDED or found.worst_r_hat > mixing.R_HAT_ALLOWED
    assert found.converged
    assert str(found).startswith("Converged: all but ")


def test_one_stuck_parameter_does(fit):
    fit["posterior"]["b"].values[0, :, 7] += 0.3
    assert not has_converged(fit)


def test_so_do_a_few_dozen_slow_ones(fit):
    fit["posterior"]["b"].values[..., :60] = series((4, 250, 60), 0.74)
    assert not has_converged(fit)


def test_so_does_a_drift_of_all_items_that_none_shows(fit):
    fit["posterior"]["b"].values[:2] += 0.005
    assert "Not converged: the chains disagree on the mean intercept" in str(verdict(fit))


def test_stored_figures_serve_only_the_draws_that_they_are_of(tmp_path, monkeypatch):
    free = {"a": series((2, 20, mixing.MANY + 1), 0.5)}
    [name] = mixing.stage(str(tmp_path), free)
    fit = xr.DataTree.from_dict({name: xr.open_zarr(tmp_path / name, consolidated=False)})
    expected, fewer = diagnostics.joined(free), {"a": free["a"][:, 4:]}
    np.testing.assert_array_equal(mixing.ess_and_r_hat(fit, fewer), diagnostics.joined(fewer))
    monkeypatch.delattr(diagnostics, "joined")
    np.testing.assert_array_equal(mixing.ess_and_r_hat(fit, free), expected)
