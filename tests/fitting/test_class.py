"""A default fit of a class: Hamiltonian steps, hardly any kernel, and the posterior of `fast`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import ndtr

import hmirt_dask as hm
from hmirt_dask._fit.plan import make_plan
from hmirt_dask._posterior.quadrature import passes
from hmirt_dask._samplers.hamiltonian import sampler
from hmirt_dask._samplers.hamiltonian.sampler import HamiltonianSampler

QUIET = {"seed": 1, "progress": False}
MODEL = hm.Model({"skill": "q*"})


@pytest.fixture(scope="module")
def cohort():
    items = {f"q{k}": 2 for k in range(9)} | {"q9": 4}
    return hm.simulate(MODEL, items=items, subjects=30, missing=0.05, **QUIET)


@pytest.fixture(scope="module")
def fit(cohort):
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(passes, "_sweep")
        return hm.fit(cohort, **QUIET)


def test_it_converges_on_the_posterior_and_scores_of_fast(cohort, fit):
    assert (fit.attrs["sampler"], fit.attrs["steps"]) == ("marginal", "hamiltonian")
    other = hm.fit(cohort, warmup=100, draws=300, **QUIET)
    assert other.attrs["sampler"] == "fast"
    ours, theirs = hm.summary(fit), hm.summary(other)
    assert ours.attrs["converged"]
    error = np.sqrt(sum(one["sd"] ** 2 / one["ess_bulk"] for one in (ours, theirs)))
    assert (abs(ours["mean"] - theirs["mean"]) < 4 * error).all()
    assert float((ours["sd"] / theirs["sd"]).median()) == pytest.approx(1, abs=0.06)
    gap = (fit["scores"]["mean"] - other["scores"]["mean"]) / other["scores"]["sd"]
    assert np.sqrt((gap**2).mean()) < 0.1


def test_scoring_again_gives_the_same_scores(cohort, fit):
    again = hm.score(cohort, fit=fit, **QUIET)
    np.testing.assert_array_equal(again["scores"]["mean"], fit["scores"]["mean"])


def test_stops_in_tuning_and_in_sampling_change_no_draw(cohort, fit, out, monkeypatch):
    def stop_at(name, count):
        real = getattr(HamiltonianSampler, name)
        calls = iter(range(10**6))

        def stopping(*arguments, **keywords):
            if next(calls) == count:
                raise ZeroDivisionError
            return real(*arguments, **keywords)

        monkeypatch.setattr(HamiltonianSampler, name, stopping)

    stop_at("prepare", 2)
    stop_at("step", 7)
    for _ in range(2):
        with pytest.raises(ZeroDivisionError):
            hm.fit(cohort, out=out, resume=True, checkpoint_every=0, **QUIET)
    resumed = hm.fit(cohort, out=out, resume=True, **QUIET)
    for name in "posterior", "sample_stats", "subjects", "scores":
        xr.testing.assert_equal(resumed[name].to_dataset(), fit[name].to_dataset())


def test_a_coarse_grid_is_refined_and_one_that_cannot_be_is_refused(cohort, monkeypatch):
    monkeypatch.setattr(sampler, "_GRID_ERROR", 1e-5)
    short = {"sampler": "marginal", "chains": 1, "draws": 1, **QUIET}
    grid = hm.fit(cohort, **short).attrs["grid"]
    assert grid["points"] > sampler._FIRST_GRID.size
    assert grid["error"] <= 1e-5
    monkeypatch.setattr(sampler, "_MOST_POINTS", 30)
    with pytest.raises(hm.InputError, match="no grid of 30 points resolves"):
        hm.fit(cohort, **short)


@pytest.mark.parametrize(("standard", "free"), [(True, set()), (False, {"group_mean", "group_sd"})])
def test_with_every_item_fixed_only_the_population_is_sampled(cohort, fit, standard, free):
    model = hm.Model({"skill": "q*"}, fixed=fit, population={"standard": standard})
    linked = hm.fit(cohort, model, **QUIET)
    assert linked.attrs["steps"] == "hamiltonian"
    assert set(linked["posterior"].data_vars) - {"population_model"} == free
    gap = (linked["scores"]["mean"] - fit["scores"]["mean"]) / fit["scores"]["sd"]
    assert np.sqrt((gap**2).mean()) < 0.3


def with_a_u_shaped_item(subjects):
    rng = np.random.default_rng(9)
    theta = rng.normal(size=(subjects, 1))
    usual = 0.15 + 0.85 * ndtr(1.5 * (theta - np.linspace(-1.3, 1.3, 14)))
    u_shaped = 0.02 + 0.98 * (ndtr(6 * (theta - 0.8)) + ndtr(-6 * (theta + 0.8)))
    right = [rng.random(chance.shape) < chance for chance in (usual, u_shaped)]
    return pd.DataFrame(np.hstack(right).astype(int)).add_prefix("q")


def test_every_chain_of_a_small_class_visits_both_modes_of_a_u_shaped_item():
    fit = hm.fit(with_a_u_shaped_item(40), hm.Model({"t": "q*"}, guessing="q14"), **QUIET)
    assert fit.attrs["steps"] == "hamiltonian"
    falls = fit["posterior"]["a"].values[..., 14] < 0
    assert (np.diff(falls).sum(axis=1) >= 4).all()
    assert falls.mean() == pytest.approx(0.1, abs=0.07)  # As `fast` has it.


@pytest.mark.parametrize("rising", [False, True])
def test_a_larger_one_needs_the_jumps_of_fast_unless_its_items_rise(out, rising):
    model = hm.Model({"t": "q*"}, guessing="q14", rising=rising)
    given = {"resume": False, "overwrite": False, "table_options": {}}
    options = make_plan(with_a_u_shaped_item(250), model, str(out), {}, **given).options
    assert (options.sampler, options.hamiltonian) == ("marginal" if rising else "fast", rising)
