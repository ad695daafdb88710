import shlex

import numpy as np
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from scipy.signal import lfilter

import hmirt_dask as hm
from hmirt_dask import Model, summary
from hmirt_dask._analyses.convergence import convergence_of
from hmirt_dask._store.cohort import CHUNK


def sticky(shape, memory):
    return lfilter([1], [1, -memory], np.random.default_rng(1).normal(size=shape), axis=1)


def verdict(fit):
    return summary(fit).attrs["verdict"]


@pytest.mark.parametrize("length", [8, 101, 400])
def test_diagnostics_are_arvizs(length, make_fit):
    """The longest chains of so many items take more than one batch."""
    observed = {f"q{i}": {0: 1, 1: 1} for i in range(230)}
    fit = make_fit(chains=3, draws=length, model=Model({"x": "*"}), observed=observed)
    draws = fit["posterior"]["b"].values
    draws[:] = sticky(draws.shape, 0.8)
    draws[..., 1] = draws[..., 1].round()
    draws[0, :, 2] *= 5
    draws[1, :, 3] += 2
    rows = summary(fit).to_dataframe().query("parameter == 'b'")
    axes = {"chain_axis": 0, "draw_axis": 1}
    assert rows["ess_bulk"].values == pytest.approx(array_stats.ess(draws, **axes))
    assert rows["r_hat"].values == pytest.approx(array_stats.rhat(draws, **axes))


def test_independent_draws_have_converged(make_fit):
    fit = make_fit()
    found = convergence_of(fit)
    assert found.converged
    assert found.least_ess > 1000
    assert found.worst_r_hat < 1.01
    assert verdict(fit).startswith("Converged: all 21 ")
    assert "Slowest to settle" in verdict(fit)
    assert "What to do" not in verdict(fit)


@pytest.mark.parametrize(
    ("sampler", "advice"), [("fast", "--resume --draws"), ("paper", "--sampler fast")]
)
def test_one_slow_parameter_is_named(make_fit, sampler, advice):
    fit = make_fit(sampler=sampler)
    fit["posterior"]["threshold"].values[..., 1] = sticky((4, 500), 0.93)
    found = convergence_of(fit)
    assert not found.converged
    assert "Not converged: 1 of 21 " in verdict(fit)
    assert f"Slowest to settle: intercept 2 of x3 (ESS {int(found.least_ess)}," in verdict(fit)
    assert advice in verdict(fit)


def test_r_hat_alone_can_fail_a_fit(make_fit):
    fit = make_fit()
    fit["posterior"]["b"].values[0, :, 0] = np.random.default_rng(0).normal(1, 0.2, 500)
    found = convergence_of(fit)
    assert found.least_ess > 200
    assert not found.converged
    assert "intercept of =1+1" in verdict(fit)


def test_chains_apart_call_for_a_longer_warm_up(make_fit):
    fit = make_fit()
    fit["posterior"]["lambda"].values[0, :, 0] *= -1
    assert "--warmup 2000" in verdict(fit)


@pytest.mark.parametrize("value", [0.3, np.nan])
def test_a_parameter_that_never_moves_has_not_converged(make_fit, value):
    fit = make_fit()
    fit["posterior"]["c"].values[:] = value
    found = convergence_of(fit)
    assert (found.converged, found.least_ess) == (False, 0)
    assert "Slowest to settle: guessing of x1" in verdict(fit)


def test_one_chain_is_judged_by_its_halves(make_fit):
    fit = make_fit(chains=1, draws=1000)
    assert convergence_of(fit).converged
    assert "one chain" in verdict(fit)
    fit["posterior"]["a"].values[0, 500:, 0] += 1
    assert convergence_of(fit).worst_r_hat > 1.5


@pytest.mark.parametrize("draws", [0, 1, 7])
def test_an_unfinished_fit_with_too_few_draws(make_fit, draws):
    fit = make_fit(draws=draws, finished=False)
    found = convergence_of(fit)
    assert (found.converged, found.least_ess) == (False, 0)
    assert verdict(fit).startswith("Unfinished")
    assert "too few" in verdict(fit)


def test_nothing_free_leaves_nothing_to_converge(make_fit):
    model = Model({"x": "q"}, fixed={"items": {"q": {"a": 1, "b": 0, "codes": [0, 1]}}})
    found = convergence_of(make_fit(model=model, observed={"q": {0: 1}}))
    assert found.converged
    assert found.least_ess == np.inf


def test_the_unsettled_subjects_are_found_in_any_chunk(make_fit):
    n, dims = CHUNK + 10, ("chain", "subject", "trait")
    mean = np.zeros((4, n, 4))
    mean[0, CHUNK + 3, 1], mean[1, 5, 0], mean[2, 7, 0] = 2, 1, 0.2
    fit = make_fit()
    fit["subjects"] = xr.Dataset(
        {"mean": (dims, mean), "variance": (dims, np.ones_like(mean))},
        coords={"subject": [f"s{j}" for j in range(n)], "trait": ["x", "y", "@z", "g"]},
    )
    text = verdict(fit)
    assert f"s{CHUNK + 3} (y, R-hat {np.sqrt(499 / 500 + 1):.3f}); s5 (x, R-hat 1.117). " in text
    assert f"of 2 of {n:,}" in text


def test_an_item_whose_chains_rise_and_fall_is_named_with_its_shape(make_fit):
    items = ["it's", *(f"q{k}" for k in range(9))]
    model = Model({"t": items}, guessing=True)
    fit = make_fit(model=model, observed={item: {0: 1, 1: 1} for item in items})
    a, b = fit["posterior/a"].values, fit["posterior/b"].values
    a[0, :, 0] *= -1
    advice = verdict(fit).splitlines()[-1]
    assert "The curve of it's is U-shaped:" in advice
    assert shlex.split(advice.partition("fit again with")[2]) == ["--exclude", "it's"]
    b[..., 0] += 4
    assert "The curve of it's is flat" in verdict(fit)
    a[0, :, 1:] *= -1
    assert "--exclude" not in verdict(fit)


@pytest.mark.slow
def test_the_mean_of_a_trait_that_no_item_reaches_is_not_taken_for_stuck():
    cohort = hm.simulate("paper-4", subjects=50, seed=1, progress=False)  # Every λ is fixed at 0.
    options = {"chains": 1, "warmup": 20, "draws": 20, "target_ess": 1, "seed": 1}
    fit = hm.fit(cohort, sampler="fast", threads=1, progress=False, **options)
    assert fit.attrs["draws"] == 20
    assert np.isfinite(convergence_of(fit).r_hat).all()
    fit["posterior"]["group_mean"].values[..., 0] = 0.0
    assert np.isinf(convergence_of(fit).r_hat).sum() == 1
