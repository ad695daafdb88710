"""Conversion tables, equating, the item map, and a score explained."""

import itertools
import tomllib

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.optimize import brentq
from scipy.special import expit, ndtr

import hmirt_dask as hm
from hmirt_dask._analyses.raw_scores import answered_forms
from hmirt_dask._analyses.scores.draws import Draws
from hmirt_dask._cli import main
from hmirt_dask._model.design import MISSING
from hmirt_dask._model.responses import DenseResponses
from hmirt_dask._store.cohort import Cohort

BANK = {
    "q1": {"discrimination": 1.8, "difficulty": 0.5, "guessing": 0.2},
    "q2": {"discrimination": 0.9, "difficulty": -0.5},
    "q3": {"discrimination": 1.4, "difficulty": [-1.0, 0.2, 1.5]},
    "q4": {"discrimination": 1.1, "difficulty": [0.5, -0.5]},
}
MIRT = np.transpose(
    [
        [-1.31613, -0.90970, -0.51967, -0.16000, 0.19717, 0.55057, 0.93719, 1.42964],
        [0.69544, 0.66559, 0.62740, 0.61240, 0.61169, 0.61094, 0.63028, 0.69146],
    ]
)
"""The mean and SD for each raw score on `BANK`, from benchmarks/conversion.R."""
THETA = np.linspace(-7, 7, 1401)


@pytest.fixture
def bank_fit(make_fit):
    fixed = {"items": BANK, "D": 1}
    population = {"standard": True}
    model = hm.Model(
        {"t": "q*"},
        link="logit",
        guessing="q1",
        partial_credit="q4",
        fixed=fixed,
        population=population,
    )
    sizes = {"q1": 2, "q2": 2, "q3": 4, "q4": 3}
    observed = {item: dict.fromkeys(range(size), 1) for item, size in sizes.items()}
    return make_fit(2, 2, model, observed)


def test_the_table_is_mirts(bank_fit, caplog):
    table = hm.conversion(bank_fit).to_dataframe()
    assert "cohort is not at hand" in caplog.text
    assert table.columns.tolist() == ["trait", "raw_score", "mean", "sd"]
    assert table.raw_score.tolist() == list(range(8))
    np.testing.assert_allclose(table[["mean", "sd"]], MIRT, atol=2e-5)


def test_marks_are_summed_as_coded_and_the_items_error_is_carried(make_fit, caplog):
    """By brute force over all sheets and draws. x2 is on two traits, and x3 is reversed."""
    observed = {"x1": {0: 1, 1: 1}, "x2": {0: 1, 1: 1}, "x3": {1: 1, 2: 1, 6: 1}}
    observed |= {"x4": {0: 1, 0.5: 1}} | {f"y{k}": {0: 1, 1: 1} for k in range(3)}
    model = hm.Model({"x": "x*", "y": ["y*", "x2"]}, guessing="x1", reverse="x3")
    fit = make_fit(2, 16, model, observed)
    table = hm.conversion(fit, items="x*", scale=(500, 100)).to_dataframe()
    assert "leave out the items on several traits: x2" in caplog.text

    draws = {kind: x.values.reshape(32, -1) for kind, x in fit["posterior"].items()}
    moments = []
    for a, b, (c,), steps in zip(*(draws[k] for k in ("a", "b", "c", "threshold")), strict=True):
        x1 = c + (1 - c) * ndtr(a[0] * THETA - b[0])
        x3 = ndtr(a[3] * THETA - steps[:, None])
        x4 = ndtr(a[4] * THETA - b[2])
        curves = (
            {0: 1 - x1, 1: x1},
            {1: 1 - x3[0], 5: x3[0] - x3[1], 6: x3[1]},
            {0: 1 - x4, 0.5: x4},
        )
        weights = {}
        for sheet in itertools.product(*(curve.items() for curve in curves)):
            marks, p = zip(*sheet, strict=True)
            weights[sum(marks)] = weights.get(sum(marks), 0) + np.prod(p, 0) * np.exp(
                -(THETA**2) / 2
            )
        weights = np.array([weights[raw] for raw in table.raw_score])
        moments.append([weights @ THETA**k / weights.sum(axis=1) for k in (1, 2)])
    mean, square = np.mean(moments, axis=0)
    assert table.raw_score.tolist() == [1, 1.5, 2, 2.5, 5, 5.5, 6, 6.5, 7, 7.5]
    np.testing.assert_allclose(table["mean"], 500 + 100 * mean, atol=1e-3)
    np.testing.assert_allclose(table["sd"], 100 * np.sqrt(square - mean**2), atol=1e-3)


def expected_scores(theta):
    """Of the items of `BANK`."""
    credit = np.exp(np.cumsum(1.1 * np.array([0, theta - 0.5, theta + 0.5])))
    return np.array(
        [
            0.2 + 0.8 * expit(1.8 * (theta - 0.5)),
            expit(0.9 * (theta + 0.5)),
            expit(1.4 * (theta - np.array([-1.0, 0.2, 1.5]))).sum(),
            credit @ [0, 1, 2] / credit.sum(),
        ]
    )


def test_equated_scores_have_the_same_theta(bank_fit):
    equated = hm.conversion(bank_fit, items="q1,q3", equate_to=["q2", "q4"])["equated"].values
    theta = [brentq(lambda x, k=k: expected_scores(x)[::2].sum() - k, -9, 9) for k in (1, 2, 3)]
    expected = [0, *(expected_scores(x)[1::2].sum() for x in theta), 3]
    np.testing.assert_allclose(equated, expected, atol=1e-4)


def test_scores_below_guessing_are_equated_on_a_line(make_fit):
    items = {
        f"{x}{k}": {"a": 1, "b": 0, "c": c} for x, c in (("x", 0.25), ("y", 0.1)) for k in range(10)
    }
    items["z"] = {"a": -0.1, "b": 0, "c": 0.1}
    model = hm.Model(
        {"t": "*"}, guessing=True, fixed={"items": items}, population={"standard": True}
    )
    fit = make_fit(2, 2, model, {item: {0: 1, 1: 1} for item in items})
    equated = hm.conversion(fit, items="x*", equate_to="y*")["equated"].values
    np.testing.assert_allclose(equated[:4], [0, 0.4, 0.8, 1 + 9 * 0.5 / 7.5], atol=1e-6)
    with pytest.raises(hm.InputError, match="and these do not: z"):
        hm.conversion(fit, items="x*", equate_to="y*,z")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "answered different items, so their raw scores share no table"),
        ({"items": "x9"}, '`items`: "x9" matches no item'),
        ({"items": "x2"}, "these measure several: x2"),
        ({"items": "x1", "equate_to": "z1"}, "measures x, and `equate_to` @z"),
    ],
)
def test_a_table_that_cannot_be_made_is_refused(make_fit, options, message):
    with pytest.raises(hm.InputError, match=message):
        hm.conversion(make_fit(2, 4, sparse=True), **options)


def test_forms_are_told_from_scattered_gaps_and_from_a_bank():
    random = np.random.default_rng(0)

    def forms(answered):
        sheets = DenseResponses(np.where(answered, 0, MISSING).astype(np.uint8)).sparse()
        return [form.items.tolist() for form in answered_forms(sheets)]

    chance = random.random((1000, 60))
    assert forms(chance < 0.85) == [list(range(60))]
    assert forms(chance < 0.2) == []
    booklets = np.array([np.arange(60) < 40, np.arange(60) >= 20])[(np.arange(1000) < 300) * 1]
    assert forms(booklets & (chance < 0.98)) == [list(range(40)), list(range(20, 60))]


def test_an_items_place_has_the_chosen_probability(bank_fit, caplog):
    table = hm.item_map(bank_fit, scale="500/100").to_dataframe()
    assert table.location.is_monotonic_increasing
    theta = (table.set_index(["item", "code"]).location - 500) / 100
    assert expected_scores(theta["q1", 1])[0] == pytest.approx(0.65)
    assert expit(1.4 * (theta["q3"].values - [-1.0, 0.2, 1.5])) == pytest.approx(0.65)
    for code, x in theta["q4"].items():
        credit = np.exp(np.cumsum(1.1 * np.array([0, x - 0.5, x + 0.5])))
        assert credit[int(code) :].sum() / credit.sum() == pytest.approx(0.65)
    low = hm.item_map(bank_fit, probability=0.15).to_dataframe()
    assert low["item"][low.location.isna()].tolist() == ["q1"]
    assert "too easily guessed: q1" in caplog.text


@pytest.fixture(scope="module")
def linked(tmp_path_factory):
    """Two forms of a bank's items, taken by groups far from the bank's origin."""
    random = np.random.default_rng(1)
    theta = random.normal(1.0, 0.6, 600) + 0.5 * (np.arange(600) % 2)
    difficulty = np.linspace(0, 2, 12)
    right = random.random((600, 12)) < expit(1.7 * (theta[:, None] - difficulty))
    table = pd.DataFrame(right * 1.0).add_prefix("q")
    table.iloc[:400, 1::3] = table.iloc[400:, 2::3] = np.nan
    items = {
        q: {"discrimination": 1.7, "difficulty": b} for q, b in zip(table, difficulty, strict=True)
    }
    model = hm.Model(
        {"t": "q*"}, link="logit", fixed={"items": items, "D": 1}, population={"groups": "g"}
    )
    table = table.assign(g=np.arange(600) % 2)
    out = tmp_path_factory.mktemp("linked") / "fit.zarr"
    hm.fit(table, model, out=out, chains=2, draws=50, seed=1, progress=False)
    return out, table


@pytest.mark.slow
def test_each_form_has_a_table_on_the_scale_of_the_scores(linked, tmp_path):
    """With equal slopes and no guessing, the raw score holds all that the answers say."""
    fit, answers = linked
    arguments = ["conversion", str(fit), "--equate-to", "form 2", "--csv", str(tmp_path / "t.csv")]
    result = CliRunner().invoke(main, arguments)
    assert "t form 1 is for whoever answered all of 8 items, as 67% did" in result.output
    table = pd.read_csv(tmp_path / "t.csv").set_index(["form", "raw_score"])
    keys = zip(
        ["form 1"] * 400 + ["form 2"] * 200, answers.filter(like="q").sum(axis=1), strict=True
    )
    scores = hm.export(fit).to_dataframe()
    np.testing.assert_allclose(
        table.loc[list(keys), ["mean", "sd"]], scores[["t_mean", "t_sd"]], atol=0.01
    )
    np.testing.assert_allclose(table.equated["form 2"], range(9), atol=1e-6)
    assert (table.equated["form 1"][1:-1] > np.arange(1, 8)).all()  # Form 1 has the harder items.
    assert "q11" in CliRunner().invoke(main, ["item-map", str(fit)]).output


def test_a_free_shape_is_the_prior(make_fit):
    """The grid's own posterior, of sheets whose raw score holds all that they say."""
    items = {f"q{k}": {"discrimination": 1.5, "difficulty": k / 2 - 1} for k in range(5)}
    model = hm.Model(
        {"t": "q*"},
        link="logit",
        fixed={"items": items, "D": 1},
        population={"shape": "free", "standard": True},
    )
    fit = make_fit(1, 1, model, {item: {0: 1, 1: 1} for item in items})
    shape = fit["posterior"]["shape"].values
    shape[:] = 0
    shape[..., 0] = 2
    draws = Draws.of(fit)
    integrator = draws.integrator(seed=0)
    [batch] = integrator.batches(DenseResponses(np.tri(6, 5, -1, np.uint8)))
    expected = integrator.posterior(batch, draws.centre()).mean[:, 0]
    np.testing.assert_allclose(hm.conversion(fit)["mean"], expected, atol=0.005)
    assert abs(expected + expected[::-1]).max() > 0.1  # A normal prior would make it symmetric.


@pytest.mark.slow
def test_an_answers_effects_are_those_of_scoring_the_changed_sheet(linked, tmp_path):
    fit, answers = linked
    sheet = answers.iloc[[7] * 3].reset_index(drop=True)
    wrong = sheet.columns[sheet.iloc[0] == 0][0]
    sheet[wrong] = [0, np.nan, 1]
    scored = hm.score(sheet, fit=fit, method="wle", progress=False)
    given, without, best = hm.export(scored, scale=(500, 100))["t_mean"].values
    why = hm.explain(scored, subject=scored["scores"].subject.values[0], scale=(500, 100))
    assert why.sizes["item"] == 8
    found = why.sel(item=wrong, trait="t")[["score", "added", "cost"]].to_array()
    np.testing.assert_allclose(found, [given, given - without, best - given], atol=0.01)

    subject = hm.export(fit).subject.values[7]
    arguments = ["explain", str(fit), "--subject", subject, "--csv", str(tmp_path / "why.csv")]
    assert f"{hm.export(fit)['t_mean'].values[7]:.3f}" in CliRunner().invoke(main, arguments).output
    table = pd.read_csv(tmp_path / "why.csv")
    assert ((table.t_added > 0) == (table.answer == 1)).all()
    with pytest.raises(hm.InputError, match="has no subject 'nobody'"):
        hm.explain(fit, subject="nobody")


def test_enems_forms_and_items_have_their_own_names(make_fit, tmp_path):
    folder = hm.simulate_enem_files(out=tmp_path / "microdata", subjects=200)
    data = hm.import_enem(folder, booklets="main", progress=False)
    cohort = Cohort(data.attrs["url"])
    model = hm.Model(**tomllib.loads(cohort.model))
    fit = make_fit(1, 2, model, cohort.observed, seed=1, **cohort.record)
    table = hm.conversion(fit, equate_to="spanish").to_dataframe()
    assert table.groupby(["trait", "form"]).size().to_dict() == {
        ("LC", "English"): 46,
        ("LC", "Spanish"): 46,
    }
    places = hm.item_map(fit).to_dataframe().query("trait == 'MT'").set_index("item")
    listed = data.sel(item=places.index)
    assert places.position.tolist() == [text.split(",")[0] for text in listed["places"].values]
    assert places.skill.tolist() == listed["skill"].values.tolist()
