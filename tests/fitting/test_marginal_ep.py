"""The marginal sampler on models that have no grid."""

import os
import signal

import numpy as np
import pytest
import xarray as xr

import hmirt_dask as hm
from benchmarks import correlated
from hmirt_dask._samplers.marginal import (
    correction,
    ep_likelihood,
    likelihood,
    limits,
    mode,
    search,
)
from hmirt_dask._samplers.marginal.sampler import MarginalSampler
from tests.sampler.reference import SMALL_CASE, assert_agrees

pytestmark = pytest.mark.slow

OPTIONS = {"sampler": "marginal", "chains": 2, "seed": 1, "threads": 1, "progress": False}


@pytest.fixture(scope="module")
def exam():
    """Three groups that differ, with weights; and an item on all three traits."""
    rng = np.random.default_rng(1)
    case = correlated.Case(correlated.from_factors([0.9, 0.7, -0.6]), subjects=1200, items=5)
    table, _, theta = correlated.made_up(case, rng)
    table["all"] = (theta @ [0.6, 0.6, 0.6] + rng.normal(size=len(theta)) > 0).astype(int)
    table["age"] = theta["t0"] + rng.normal(0, 2, len(theta))
    table["side"] = np.where(theta["t1"] + rng.normal(0, 2, len(theta)) > 0, "east", "west")
    table["weight"] = rng.uniform(0.5, 2, len(theta))
    population = {"groups": "side", "covariates": ["age"], "weight": "weight"}
    items = {trait: [f"{trait}.*", "all"] for trait in theta}
    return table, hm.Model(items, correlated=True, population=population)


def test_it_agrees_with_the_reference_where_the_grid_applies_too(tmp_path, monkeypatch):
    monkeypatch.setattr(search, "obstacle", lambda design: "this test says so")
    files = SMALL_CASE / "responses.csv", SMALL_CASE / "model.toml"
    fit = hm.fit(*files, **OPTIONS | {"chains": 4, "draws": 400})
    assert fit.attrs["integrator"] == "ep"
    assert_agrees(fit, SMALL_CASE, tmp_path)


def test_a_fit_that_stops_after_its_correction_resumes_to_the_same_draws(exam, out, monkeypatch):
    whole = hm.fit(*exam, draws=12, **OPTIONS)
    assert (whole.attrs["integrator"], whole.attrs["steps"]) == ("ep", "flow")
    assert 0 < whole.attrs["grid"]["error"] <= 0.1
    found = whole["posterior"]["correlation"].mean(("chain", "draw"))
    assert found.values == pytest.approx([0.63, -0.54, -0.42], abs=0.15)

    prepare, step = MarginalSampler.prepare, MarginalSampler.step
    stops = ["search", "draws"]

    def stop_in(where):
        if stops[:1] == [where]:
            stops.pop(0)
            os.kill(os.getpid(), signal.SIGINT)

    def stopping_prepare(self, *arguments, **keywords):
        if "search.correction.effort" in self.state():
            stop_in("search")
        prepare(self, *arguments, **keywords)

    def stopping_step(self, wanted):
        if self.iteration == 9:
            stop_in("draws")
        return step(self, wanted)

    monkeypatch.setattr(MarginalSampler, "prepare", stopping_prepare)
    monkeypatch.setattr(MarginalSampler, "step", stopping_step)
    options = OPTIONS | {"out": out, "resume": True, "checkpoint_every": 0, "threads": 2}
    fits = [hm.fit(*exam, draws=12, **options).attrs["finished"] for _ in range(3)]
    assert fits == [False, False, True]
    xr.testing.assert_equal(hm.open_fit(out)["posterior"].dataset, whole["posterior"].dataset)


def test_traits_that_fixed_lambdas_make_one_are_refused_with_groups(exam):
    model = hm.Model(
        {trait: f"{trait}.*" for trait in ("t0", "t1", "t2")},
        traits={"both": ["t0", "t1"]},
        correlated=True,
        fixed={"lambda": {"t0": 1, "t1": 1}},
        population={"groups": "side"},
    )
    with pytest.raises(hm.InputError, match="fixed lambdas make some traits one"):
        hm.fit(exam[0].drop(columns=["all", "age", "weight"]), model, **OPTIONS)


def test_a_last_block_of_one_subject_may_be_sampled_to_none(exam, monkeypatch):
    monkeypatch.setattr(likelihood, "_LEAST_BLOCK", len(exam[0]) - 1)
    monkeypatch.setattr(search, "NARROW", 0)
    monkeypatch.setattr(ep_likelihood, "NARROW", 0)
    monkeypatch.setattr(mode, "_DRAWS_A_VALUE", 4)
    assert hm.fit(*exam, draws=1, **OPTIONS).attrs["grid"]["error"] <= 0.1


def test_an_error_that_stays_is_refused_with_its_size(exam, monkeypatch):
    monkeypatch.setattr(limits, "PROMISED_ERROR", 0.0)
    monkeypatch.setattr(correction, "_MOST_EFFORT", 0)
    with pytest.raises(hm.InputError, match=r"keeps an error of about 0\.\d\d posterior SD"):
        hm.fit(*exam, **OPTIONS)
