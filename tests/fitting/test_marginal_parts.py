"""Proposals weighed on parts of a cohort, which is here made to count as large."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hmirt_dask as hm
from hmirt_dask._samplers.marginal import parts, resampling
from hmirt_dask._samplers.marginal.parts import PartResampler, chosen_split

pytestmark = pytest.mark.slow

OPTIONS = {"sampler": "marginal", "chains": 2, "draws": 60, "seed": 1, "threads": 1}
TRAITS = {"x": ["x*", "both"], "y": ["y*", "both"]}


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(1)
    size = 20_000
    group = np.arange(size) * 3 // size  # Sorted, so that no run of rows is like the whole.
    x, y = rng.normal(0.3 * group, 1, (2, size))
    traits = {f"x{k}": x for k in range(6)} | {f"y{k}": y for k in range(6)} | {"both": (x + y) / 2}
    answers = {
        name: (theta + rng.normal(rng.uniform(-1, 0.5), 1, size) > 0).astype(int)
        for name, theta in traits.items()
    }
    columns = {"group": group, "weight": rng.uniform(0.5, 1.5, size)}
    return hm.import_table(pd.DataFrame(answers | columns), carry=list(columns), progress=False)


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(parts, "_LEAST_PART", 2_500)


@pytest.mark.parametrize(
    ("model", "integrator"),
    [
        (hm.Model(TRAITS), "grid"),
        (hm.Model(TRAITS, population={"groups": "group", "weight": "weight"}), "grid"),
        (hm.Model({"x": "x*", "y": "y*"}, exclude=["both"], correlated=True), "ep"),
    ],
)
def test_a_part_weighs_a_proposal_as_everyone_would(table, model, integrator, monkeypatch):
    errors = []
    resamplers = []
    estimated = PartResampler._estimated

    def spied(self, points):
        found = estimated(self, points)
        resamplers.append(self)
        errors.extend(found - self.likelihood.at(self._values(points)))
        return found

    monkeypatch.setattr(PartResampler, "_estimated", spied)
    fit = hm.fit(table, model, progress=False, **OPTIONS)
    assert fit.attrs["integrator"] == integrator
    assert fit.attrs["grid"]["parts"] >= 4
    assert fit.attrs["grid"]["error"] <= 0.1
    assert len(errors) > 60
    assert 0.01 < np.std(errors) < 0.35
    assert abs(np.mean(errors)) < 0.1

    # A second mode, which the pilot may have missed, is weighed on everyone.
    resampler = resamplers[0]
    resampler.proposals = replace(resampler.proposals, bimodal=np.array([0]))
    resampler.log_unit = np.inf
    near = resampler.points[0]
    points = [near, near._replace(x=near.x + 0.5 * (np.arange(len(near.x)) == 0))]
    resampler.chains[0].waiting = points
    found = [one.point.log_likelihood for one in resampler._weighed(points)]
    assert (found == resampler.likelihood.at(resampler._values(points))).tolist() == [False, True]


def test_the_draws_do_not_depend_on_stops_or_on_the_rounds(table, out, monkeypatch):
    model = hm.Model(TRAITS)
    monkeypatch.setattr(parts, "_SUSPECT", 1.5)  # Some points are then weighed again.
    whole = hm.fit(table, model, progress=False, **OPTIONS)
    monkeypatch.setattr(resampling, "_MOST_POINTS", 1)
    hm.fit(table, model, out=out, progress=False, **OPTIONS | {"draws": 23})
    resumed = hm.fit(table, model, out=out, resume=True, progress=False, **OPTIONS)
    for name in "posterior", "sample_stats":
        xr.testing.assert_equal(whole[name].to_dataset(), resumed[name].to_dataset())


def test_parts_are_merged_until_they_agree():
    rng = np.random.default_rng(1)
    residuals = rng.normal(0, 50, 32) + rng.normal(0, 0.005, (16, 32))
    split, noise = chosen_split(np.zeros(1), residuals, 0.04)
    assert split.parts == 16
    assert noise == pytest.approx(0.08, rel=0.15)

    # What one subject alone tells of would count as many times as there are parts.
    residuals[5] += rng.normal(0, 0.2, 32)  # The error is then about 0.028 (parts - 1).
    assert chosen_split(np.zeros(1), residuals, 0.04)[0].parts == 2
    residuals[5] += rng.normal(0, 1, 32)
    assert chosen_split(np.zeros(1), residuals, 0.04)[0].parts == 1
