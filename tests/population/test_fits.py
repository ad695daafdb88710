"""Whole fits with a population, on data made apart from the package, and on TIMSS."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hmirt_dask as hm
from benchmarks import made_up
from benchmarks.made_up_groups import survey

pytestmark = pytest.mark.slow


QUIET = {"threads": 1, "progress": False}
SHORT = {"chains": 2, "warmup": 100, "draws": 200, "seed": 1} | QUIET
POPULATION = {"groups": "state", "covariates": ["income", "sex"]}


def rows_of(fit):
    return hm.summary(fit).to_dataframe()


def assert_near_truth(rows, truth):
    z = ((rows["mean"] - truth) / rows["sd"]).dropna()
    assert len(z) >= 8
    assert z.abs().max() < 4


def assert_agree(one, other):
    free = ~one["fixed"]
    error = np.sqrt(sum(rows["sd"] ** 2 / rows["ess_bulk"] for rows in (one, other)))
    assert ((one["mean"] - other["mean"]).abs() < 4 * error + 0.05 * one["sd"])[free].all()
    assert (one["sd"] / other["sd"])[free].median() == pytest.approx(1, abs=0.1)


@pytest.fixture(scope="module")
def tree():
    """Its first two subjects have the same answers, and nothing else in common."""
    made = survey(2500, 18, seed=1, traits=3, missing=0.1)
    made.table.loc[1, made.exam.items] = made.table.loc[0, made.exam.items]
    made.table.loc[:1, ["state", "sex", "income"]] = [["A", "F", 14.0], ["B", "M", 26.0]]
    model = hm.Model(**made.exam.model(population=POPULATION))
    return made, model, hm.fit(made.table, model, **SHORT)


def test_both_samplers_find_the_groups_and_effects(tree):
    made, model, fit = tree
    assert_near_truth(rows := rows_of(fit), made.truth)
    assert rows.loc["group_sd[general]", ["mean", "fixed"]].tolist() == [1, True]
    marginal = hm.fit(made.table, model, sampler="marginal", draws=80, seed=1, **QUIET)
    assert_agree(rows, rows_of(marginal))
    for one in fit, marginal:
        theta = one["subjects"]["theta"].values
        np.testing.assert_allclose(theta.mean(axis=(0, 1, 2)), 0, atol=0.06)
        np.testing.assert_allclose(theta.std(axis=(0, 1, 2)), 1, atol=0.06)


def test_scores_ignore_the_background_and_plausible_values_do_not(tree):
    made, _, fit = tree
    table = hm.export(fit, plausible_values=20, progress=False).to_dataframe()
    scores = table.filter(regex="_(mean|sd)$")
    assert scores.iloc[0].tolist() == scores.iloc[1].tolist()
    values, income = table.filter(regex=r"t\d_pv"), made.table["income"].to_numpy()
    true, plausible, scored = (
        np.polyfit(income, x.mean(axis=1), 1)[0]
        for x in (made.exam.theta, values, table.filter(regex=r"t\d_mean"))
    )
    assert plausible == pytest.approx(true, rel=0.07)
    assert scored < 0.9 * true
    assert values.std().mean() == pytest.approx(1, abs=0.04)


def test_new_sheets_are_scored_with_or_without_the_columns(tree, caplog):
    made, _, fit = tree
    later = made.table[:300].assign(state=["D"] * 10 + ["A"] * 290)
    for data, warning in (later, "10 of the subjects"), (later[made.exam.items], "lack income"):
        scored = hm.score(data, fit=fit, **QUIET)
        np.testing.assert_array_equal(scored["scores"]["mean"], fit["scores"]["mean"][:300])
        assert np.isfinite(hm.export(scored, plausible_values=1, progress=False)["t1_pv1"]).all()
        assert warning in caplog.text


def test_a_summary_with_a_population_fixes_items_and_a_report_is_written(tree, tmp_path):
    made, _, fit = tree
    hm.summary(fit, csv=tmp_path / "bank.csv")
    model = hm.Model(**made.exam.model(fixed={"summary": tmp_path / "bank.csv"}))
    assert len(model._spec.fixed_items) == 18
    assert not (hm.item_fit(fit, **QUIET)["flag"] != "").any()
    hm.report(fit, out=tmp_path / "report.html", **QUIET)
    assert "t0" in (tmp_path / "report.html").read_text()


def test_schools_are_pooled_by_both_samplers():
    made = survey(900, 10, seed=2, schools=45)
    model = hm.Model(**made.exam.model(population=POPULATION | {"clusters": "school"}))
    fast = hm.fit(made.table, model, **SHORT)
    assert_near_truth(rows_of(fast), made.truth)
    marginal = hm.fit(made.table, model, sampler="marginal", chains=2, draws=100, seed=1, **QUIET)
    assert marginal.attrs["steps"] == "flow"
    assert_agree(rows_of(fast), rows_of(marginal))
    ours, theirs = (fit["scores"]["cluster_mean"].values[:, 0] for fit in (fast, marginal))
    assert np.corrcoef(ours, theirs)[0, 1] > 0.98
    ours, theirs = (fit["scores"]["cluster_covariance"].mean() for fit in (fast, marginal))
    assert float(ours / theirs) == pytest.approx(1, abs=0.1)
    assert hm.estimate(fast, by="sex", **QUIET)["se"].notnull().all()


def test_weights_count_as_copies_and_the_reference_is_standard():
    made = survey(1500, 8, seed=3)
    copies = np.where(made.table[made.exam.items].sum(axis=1) > 4, 3, 1)
    population = {"groups": "state", "reference": "B"}
    repeated = made.table.loc[made.table.index.repeat(copies)].reset_index(drop=True)
    wanted = rows_of(hm.fit(repeated, hm.Model(**made.exam.model(population=population)), **SHORT))
    model = hm.Model(**made.exam.model(population=population | {"weight": "w"}))
    found = rows_of(hm.fit(made.table.assign(w=7.5 * copies), model, **SHORT))
    assert ((found["mean"] - wanted["mean"]).abs() <= 0.6 * found["sd"]).all()
    assert found.loc[["group_mean[theta, B]", "group_sd[theta, B]"], "mean"].tolist() == [0, 1]


@pytest.mark.parametrize("standard", [False, True])
def test_an_abler_cohort_is_found_through_six_anchors(standard):
    exam = made_up.exam(4000, 20, seed=4)
    exam = exam.answered_again(5, theta=0.9 + (exam.theta - exam.theta.mean()))
    given = {q: {"a": exam.a[i], "b": exam.cuts[i, 0]} for i, q in enumerate(exam.items[:6])}
    model = hm.Model(**exam.model(fixed={"items": given}, population={"standard": standard}))
    fit = hm.fit(exam.table(), model, **SHORT)
    gain = float(fit["scores"]["mean"].mean())
    if standard:
        assert gain < 0.8
        assert "group_mean" not in fit["posterior"]
    else:
        assert gain == pytest.approx(0.9, abs=0.05)
        assert rows_of(fit).loc["group_mean[theta]", "mean"] == pytest.approx(0.9, abs=0.05)
        assert hm.estimate(fit, **QUIET)["estimate"][0] == pytest.approx(0.9, abs=0.05)


def test_correlated_traits_on_any_threads_and_after_resuming(tmp_path):
    made = survey(700, 12, seed=6, traits=2, schools=30)
    population = POPULATION | {"clusters": "school", "weight": "income"}
    model = hm.Model(**made.exam.model(traits=None, correlated=True, population=population))
    options = {"chains": 2, "warmup": 40, "seed": 1, "progress": False}
    whole = hm.fit(made.table, model, draws=30, threads=1, **options)
    hm.fit(made.table, model, out=tmp_path / "fit", draws=12, threads=2, **options)
    resumed = hm.fit(
        made.table, model, out=tmp_path / "fit", draws=30, threads=1, resume=True, **options
    )
    for group in "posterior", "scores":
        xr.testing.assert_equal(whole[group].to_dataset(), resumed[group].to_dataset())
    values = hm.export(whole, plausible_values=3, progress=False).to_dataframe().filter(like="_pv")
    np.testing.assert_allclose(values.std(), 1, atol=0.1)
    other = made.table.assign(sex=made.table["sex"][::-1].to_numpy())
    with pytest.raises(hm.InputError, match="other columns"):
        hm.fit(other, model, out=tmp_path / "fit", draws=40, resume=True, **options)


def test_timss_effects_and_gap_are_tams(test_data):
    folder = test_data / "survey" / "timss2011-aut"

    def fitted(**population):
        model = hm.Model({"math": "M0*"}, population=population | {"weight": "weight"})
        return rows_of(hm.fit(folder / "responses.csv", model, **SHORT))["mean"]

    means = fitted(covariates=["female", "books", "migrant"])
    tam = pd.read_csv(folder / "tam_regression.csv", index_col="quantity")["estimate"]
    for name in "female", "books", "migrant":
        assert means[f"effect[math, {name}]"] == pytest.approx(tam[f"std_{name}"], abs=0.03)
    means = fitted(groups="female")
    tam = pd.read_csv(folder / "tam_groups.csv", index_col="quantity")["estimate"]
    gap = means["group_mean[math, 1]"] - means["group_mean[math, 0]"]
    assert gap == pytest.approx(tam["difference_over_total_sd"], abs=0.03)
