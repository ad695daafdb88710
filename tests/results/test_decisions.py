"""Composites, cuts and places, against the truth of a short exam with much guessing."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import ndtr

import hmirt_dask as hm
from hmirt_dask._store.fit import cohort_of

QUIET = {"threads": 1, "progress": False}
SUBJECTS = 30_000
TRAITS = ["CH", "CN", "MT"]
LAMBDA = np.array([0.9, 0.8, 0.7])
ITEMS = [f"{trait}{k}" for trait in TRAITS for k in range(8)]
WEIGHTS = np.array([0.25, 0.25, 0.5])
COMPOSITE = "total: CH=1, CN=1, MT=2"


@pytest.fixture(scope="module")
def exam(tmp_path_factory):
    """A fit with the true items, the true traits, and two sittings' answers."""
    random = np.random.default_rng(0)
    a = random.uniform(0.8, 2.2, len(ITEMS))
    b = a * random.normal(0.4, 0.8, len(ITEMS))
    general = random.normal(size=(SUBJECTS, 1))
    theta = LAMBDA * general + np.sqrt(1 - LAMBDA**2) * random.normal(size=(SUBJECTS, 3))
    chance = 0.2 + 0.8 * ndtr(a * theta.repeat(8, axis=1) - b)
    answers = random.random((2, *chance.shape)) < chance
    sittings = [pd.DataFrame(sheets.astype(int), columns=ITEMS) for sheets in answers]
    fixed = {
        "items": {name: {"a": a[i], "b": b[i], "c": 0.2} for i, name in enumerate(ITEMS)},
        "lambda": {"CH": 0.9, "CN": 0.8},
    }
    model = hm.Model({t: f"{t}*" for t in TRAITS}, traits={"g": TRAITS}, guessing=True, fixed=fixed)
    # Official scores that bend, as INEP's do, and that no method gives exactly.
    official = 400 + 100 * np.logaddexp(0, 2 * theta + random.normal(0, 0.5, theta.shape)) / 2
    fitted = sittings[0].assign(**{f"official_{t}": official[:, k] for k, t in enumerate(TRAITS)})
    out = tmp_path_factory.mktemp("exam") / "fit.zarr"
    options = {"chains": 1, "draws": 40, "sample": 4000, "sampler": "marginal", "seed": 1}
    return hm.fit(fitted, model, out=out, carry="official_*", **options, **QUIET), theta, sittings


def assert_calibrated(chance, happened):
    """In each band of chances, within 0.015 and 3.5 standard errors."""
    table = pd.DataFrame({"gap": happened - chance, "variance": chance * (1 - chance)})
    bins = table.groupby(np.digitize(chance, [0.05, 0.25, 0.5, 0.75, 0.95]))
    error = np.sqrt(bins["variance"].mean() / bins.size())
    assert len(error) >= 5
    assert (bins["gap"].mean().abs() < 0.015 + 3.5 * error).all()


@pytest.mark.parametrize("method", ["joint", "own", "wle"])
def test_chances_and_errors_hold(exam, method):
    fit, theta, sittings = exam
    first, second = (hm.score(sheets, fit=fit, method=method, **QUIET) for sheets in sittings)
    cuts = {"total": [-0.8, 0.1, 1], "CH": -0.6}
    table = hm.export(
        fit if method == "joint" else first,
        composite=COMPOSITE,
        cut=cuts,
        places="total=3000, CN=20000",
        interval=0.9,
        progress=False,
    )
    found = table.to_dataframe()
    total = theta @ WEIGHTS
    np.testing.assert_allclose(
        found["total_mean"], found[["CH_mean", "CN_mean", "MT_mean"]] @ WEIGHTS, atol=1e-5
    )
    if method == "wle":
        independent = np.linalg.norm(found[["CH_sd", "CN_sd", "MT_sd"]] * WEIGHTS, axis=1)
        np.testing.assert_allclose(found["total_sd"], independent, rtol=1e-5)
    else:
        z = (total - found["total_mean"]) / found["total_sd"]
        assert np.sqrt(np.mean(z**2)) == pytest.approx(1, abs=0.02)
        held = (found["total_lower"] < total) & (total < found["total_upper"])
        assert held.mean() == pytest.approx(0.9, abs=0.01)
    for cut in cuts["total"]:
        assert_calibrated(found[f"total_above_{cut}"], total > cut)
    assert_calibrated(found["CH_above"], theta[:, 0] > -0.6)
    assert_calibrated(found["total_placed"], stats.rankdata(-total) <= 3000)
    assert_calibrated(found["CN_placed"], stats.rankdata(-theta[:, 1]) <= 20_000)
    assert found["total_placed"].sum() == pytest.approx(3000, abs=0.5)
    assert found["total_rank"].equals(found["total_mean"].rank(method="min", ascending=False))

    again = hm.export(second, composite=COMPOSITE, progress=False)
    for name, truth in ("total", total), ("CH", theta[:, 0]):
        true, level, retest = (
            np.digitize(x, np.atleast_1d(cuts[name]))
            for x in (truth, found[f"{name}_mean"], again[f"{name}_mean"])
        )
        assert table.attrs[f"{name}_accuracy"] == pytest.approx(np.mean(level == true), abs=0.012)
        consistency = np.mean(level == retest)
        assert table.attrs[f"{name}_consistency"] == pytest.approx(consistency, abs=0.02)
    assert np.array_equal(found["total_level"], np.digitize(found["total_mean"], cuts["total"]))
    assert found["total_level_chance"].mean() == pytest.approx(table.attrs["total_accuracy"], 1e-4)


def test_a_cut_is_on_the_exported_scale(exam):
    fit = exam[0]
    plain = hm.export(fit, composite=COMPOSITE, cut="total=0.5, CH=-1", progress=False)
    table = hm.export(fit, composite=COMPOSITE, cut="total=550, CH=400", scale=(500, 100))
    for name in ("total_above", "CH_above"):
        np.testing.assert_allclose(table[name], plain[name], atol=1e-5)
    np.testing.assert_allclose(table["total_sd"], 100 * plain["total_sd"], rtol=1e-5)


def test_on_ineps_scale_chances_agree_with_exact_draws(exam):
    options = {"composite": COMPOSITE, "cut": "total=480, MT=450", "plausible_values": 1}
    table = hm.export(exam[0], scale="enem", **options, progress=False).to_dataframe()
    drawn = table[[f"{trait}_pv1" for trait in TRAITS]] @ WEIGHTS
    np.testing.assert_allclose(table["total_pv1"], drawn, atol=1e-3)
    assert_calibrated(table["total_above"], drawn > 480)
    assert_calibrated(table["MT_above"], table["MT_pv1"] > 450)


def test_a_few_sheets_take_the_link_of_their_own_method(exam):
    fit, _, sittings = exam
    whole = hm.score(cohort_of(fit).url, fit=fit, method="own", **QUIET)
    few = hm.score(sittings[0][:5], fit=fit, method="own", **QUIET)
    expected, found = (hm.export(s, scale="enem", progress=False) for s in (whole, few))
    np.testing.assert_allclose(found["MT_mean"], expected["MT_mean"][:5], atol=1e-3)


@pytest.mark.parametrize(("subjects", "places"), [(3, 1), (30, 1), (30, 8), (30, 29), (400, 40)])
def test_few_places_allow_for_the_uncertain_last_one(make_scores, subjects, places):
    random = np.random.default_rng(subjects)
    mean = random.normal(size=(subjects, 1))
    sd = random.uniform(0.2, 0.7, (subjects, 1))
    table = hm.export(make_scores(mean, sd, ["x"]), places={"x": places}, progress=False)
    worlds = mean + sd * random.standard_normal((subjects, 20_000))
    placed = worlds >= np.partition(worlds, -places, axis=0)[-places]
    np.testing.assert_allclose(table["x_placed"], placed.mean(axis=1), atol=0.015)


def test_more_places_than_subjects_and_no_fit_are_said(make_scores, caplog):
    table = hm.export(make_scores(np.zeros((4, 1)), 1, ["x"]), places="x=4", cut="x=0")
    assert (table["x_placed"] == 1).all()
    assert (table["x_rank"] == 1).all()
    assert table.attrs["x_accuracy"] == pytest.approx(0.5, abs=1e-4)
    assert np.isnan(table.attrs["x_consistency"])
    assert "all of them are placed" in caplog.text
    assert "takes the fit and the cohort" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cut": "x=0,8"}, "may be part of a number"),
        ({"places": "x=1,000"}, "may be part of a number"),
        ({"composite": "t: x=1,5, y=2"}, "may be part of a number"),
        ({"cut": "0.8"}, "Write it as 'MT=0.8'"),
        ({"cut": "x=nan"}, "cannot be read"),
        ({"cut": "X=1"}, 'Did you mean "x"'),
        ({"cut": ["x=1", "x=1.0"]}, "twice"),
        ({"cut": {"x": "high"}}, "must be a number"),
        ({"places": "x=0"}, "whole number"),
        ({"places": "x=2.5"}, "whole number"),
        ({"places": "x=2, 3"}, "more than one"),
        ({"composite": "x=1, y=2"}, "Write it as 'sisu: "),
        ({"composite": "x: x=1, y=2"}, "already names"),
        ({"composite": "t: x=1, w=2"}, 'there is no "w"'),
        ({"composite": "t: x=1, x=2"}, "more than one weight"),
        ({"composite": {"t": {"x": 1, "y": -1}}}, "weight of y must be between 0"),
        ({"composite": "t: x=0"}, "no trait has a weight"),
    ],
)
def test_mistakes_are_named(small, options, message):
    with pytest.raises(hm.InputError, match=message):
        hm.export(small, **options)


@pytest.fixture(scope="module")
def small(make_scores):
    return make_scores(np.zeros((4, 2)), 1, ["x", "y"])
