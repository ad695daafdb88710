"""A fit with a trait of two parents and a residual correlation, from the draws to the report."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import hmirt_dask as hm
from hmirt_dask import plots
from hmirt_dask._results.terminal import summary_text

pytestmark = pytest.mark.slow

QUIET = {"threads": 1, "progress": False}
OPTIONS = {"chains": 2, "warmup": 60, "seed": 1, **QUIET}
ITEMS = {trait: [f"{trait}{k}" for k in range(4)] for trait in "uvwxyz"}
LINKS = {"traits": {"g": list("uvwx"), "h": list("xyz")}, "correlated": [["g", "h"], ["u", "v"]]}
MODEL = hm.Model(ITEMS, **LINKS)
TRUTH = {
    "lambda": {"u": 0.7, "v": 0.7, "w": 0.8, "x": {"g": 0.2, "h": 0.6}, "y": 0.9, "z": 0.8},
    "correlation": {"g": {"h": 0.5}, "u": {"v": 0.5}},
}


@pytest.fixture(scope="module")
def cohort():
    return hm.simulate(MODEL, truth=TRUTH, subjects=1000, seed=1, progress=False)


@pytest.fixture(scope="module")
def fit(cohort):
    return hm.fit(cohort, draws=60, **OPTIONS)


def test_every_summary_has_the_links(fit, tmp_path):
    table = hm.summary(fit, csv=tmp_path / "fit.csv")
    rows = pd.read_csv(tmp_path / "fit.csv").fillna({"term": ""}).query("item.isna()")
    assert list(rows.trait + rows.term) == ["u", "v", "w", "xg", "xh", "y", "z", "gh", "uv"]
    assert list(rows.parameter[-3:]) == ["lambda", "correlation", "residual_correlation"]
    assert list(rows.truth) == [0.7, 0.7, 0.8, 0.2, 0.6, 0.9, 0.8, 0.5, 0.5]
    assert (np.abs(rows["mean"] - rows.truth) < 4 * rows.sd).all()

    hm.report(fit, out=tmp_path / "report.html", **QUIET)
    for text in summary_text(fit, table), (tmp_path / "report.html").read_text("utf-8"):
        assert all(f"{mean:.3f}" in text for mean in rows["mean"])
    drawn = " ".join(text.get_text() for text in plots.tree(fit, ax=Figure().subplots()).texts)
    assert all(f"{mean:.3f} ±" in drawn for mean in rows["mean"][:7])
    assert f"residuals {rows['mean'].iloc[-1]:.2f}" in drawn

    fixed = {"summary": tmp_path / "fit.csv", "lambda": {"x": "summary"}}
    given = hm.Model(ITEMS, **LINKS, fixed=fixed)._spec.fixed_lambda
    assert [given["x", "g"], given["x", "h"]] == pytest.approx(list(rows["mean"][3:5]))


def test_scores_on_all_traits_hold_the_truth(cohort, fit):
    scores = hm.export(fit, interval=0.9, plausible_values=1).to_dataframe()
    for trait in "uxgh":
        true = cohort[f"true_{trait}"].values
        covered = (scores[f"{trait}_lower"] < true) & (true < scores[f"{trait}_upper"])
        assert covered.mean() == pytest.approx(0.9, abs=0.05)
    implied = hm.trait_summary(fit)["implied_correlation"]
    np.testing.assert_allclose(scores.filter(like="_pv1").corr(), implied, atol=0.1)


def test_a_resumed_fit_gives_the_same_draws(cohort, fit, tmp_path):
    options = OPTIONS | {"out": tmp_path / "f.zarr", "scores": "chain"}
    hm.fit(cohort, draws=3, **options)
    resumed = hm.fit(cohort, draws=10, resume=True, **options)
    first = fit["posterior"].to_dataset().isel(draw=slice(10))
    xr.testing.assert_equal(resumed["posterior"].to_dataset(), first)


def test_the_paper_sampler_refuses_by_name(cohort):
    with pytest.raises(hm.InputError, match="several parents and a residual correlation"):
        hm.fit(cohort, sampler="paper", **OPTIONS)


def test_a_bifactor_model_is_drawn_with_its_items_between_its_traits(cohort):
    model = hm.Model({"all": "[uvw]?", "u": "u?", "v": "v[012]"})
    fit = hm.fit(cohort, model, **OPTIONS | {"warmup": 2, "draws": 4, "scores": "chain"})
    ax = plots.tree(fit, ax=Figure().subplots())
    at = {text.get_text(): text.get_position() for text in ax.texts}
    assert at["u (4 items)"][0] < at["4 items"][0] < at["all (12 items)"][0]
    assert at["v (3 items)"][1] == at["3 items"][1] != at["5 items"][1]
    ends = [tuple(line.get_xydata()[-1]) for line in ax.lines]
    assert ends.count(at["all (12 items)"]) == 3
