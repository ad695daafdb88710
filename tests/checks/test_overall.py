"""The figures of a model as a whole, beyond what R can give: designs, hierarchies and refusals."""

from itertools import product

import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.special import softmax

import hmirt_dask as hm
from benchmarks import made_up
from benchmarks.indices import NULL_EXAMS, QUIET, fit_at, null_fit
from hmirt_dask._analyses.checks.view import overall_text
from hmirt_dask._model.items.families import LOGISTIC
from hmirt_dask._store.fit import cohort_of
from tests.checks.test_banks import true_fit


def test_c2_of_partial_credit_is_its_definition():
    """From all 729 sheets. mirt cannot serve: its derivative by such an item's slope is wrong."""
    exam = made_up.exam(800, 6, seed=1, categories=3)
    sheets = np.array(list(product(range(3), repeat=6)))
    one, other = np.triu_indices(6, 1)
    nodes = np.linspace(-6, 6, 61)

    def statistics(y):
        return np.hstack([y == 1, y == 2, y[:, one] * y[:, other]])

    def probabilities(x):
        a, *cuts = x.reshape(6, 3, 1).swapaxes(0, 1)
        steps = LOGISTIC * np.array([0 * a * nodes, *(a * nodes - cut for cut in cuts)])
        by_category = softmax(steps.cumsum(axis=0), axis=0)
        return by_category[sheets, np.arange(6)].prod(axis=1) @ softmax(-(nodes**2) / 2)

    x = np.column_stack([0.7 * exam.a, 0.7 * exam.cuts])
    p = probabilities(x)
    every = statistics(sheets)
    jacobian = [(probabilities(x.ravel() + 1e-6 * step) - p) @ every for step in np.eye(18)]
    rest = null_space(jacobian)
    gaps = (statistics(exam.responses).mean(axis=0) - p @ every) @ rest
    covariance = np.cov(every @ rest, rowvar=False, aweights=p, bias=True)

    fit = fit_at(exam.table(), exam.model(partial_credit=True), a=x[:, :1], cuts=x[:, 1:])
    found = hm.model_fit(fit, **QUIET)
    assert found["df"] == len(gaps) == 9
    wanted = 800 * gaps @ np.linalg.solve(covariance, gaps)
    assert found["chi_squared"] == pytest.approx(wanted, rel=2e-3)


@pytest.mark.parametrize("name", NULL_EXAMS)
def test_a_true_model_has_a_chi_squared_near_its_degrees_of_freedom(name):
    found = hm.model_fit(null_fit([7, 1], items=48, **NULL_EXAMS[name]), **QUIET)
    assert found["df"] > 400
    assert abs(found["chi_squared"] - found["df"]) < 3.5 * np.sqrt(2 * found["df"])
    assert found["srmsr"] < 1.1 * found["pair_subjects"] ** -0.5 + 0.002


def test_scattered_answers_do_not_inflate_it():
    """Here the noise of the points alone would put it four SDs out."""
    found = hm.model_fit(null_fit([7, 1], items=130, missing=0.88), **QUIET)
    assert abs(found["chi_squared"] - found["df"]) < 2.5 * np.sqrt(2 * found["df"])


def test_a_misfit_is_as_large_with_answers_missing_as_without():
    exam = made_up.exam(12_000, 18, seed=2, traits=3)
    table = exam.table()
    holes = np.random.default_rng(0).random(table.shape) < 0.3
    whole, holed = (
        hm.model_fit(
            fit_at(answers, {"items": {"t": "*"}}, a=0.7 * exam.a[:, None], cuts=0.9 * exam.cuts),
            **QUIET,
        )
        for answers in (table, table.mask(holes))
    )
    assert 0.04 < whole["rmsea_lower"] < whole["rmsea"] < whole["rmsea_upper"]
    assert holed["rmsea"] == pytest.approx(whole["rmsea"].item(), rel=0.15)
    assert holed["srmsr"] == pytest.approx(whole["srmsr"].item(), rel=0.05)
    assert holed["pair_subjects"] == pytest.approx(0.49 * 12_000, rel=0.02)


def routed(exam, items):
    """The abler on the first ten items get half of the last `items`, and the others the rest."""
    table = exam.table()
    is_able = table.iloc[:, :10].sum(axis=1).rank(method="first") > len(table) / 2
    table.iloc[is_able.to_numpy(), -items : -items // 2] = np.nan
    table.iloc[~is_able.to_numpy(), -items // 2 :] = np.nan
    return fit_at(table, exam.model(), a=exam.a[:, None], cuts=exam.cuts)


def test_items_that_were_given_by_ability_are_left_out_by_name():
    exam = made_up.exam(4000, 30, seed=3)
    found = hm.model_fit(routed(exam, 4), **QUIET)
    assert "abler or weaker subjects answered them: q26, q27, q28, q29." in overall_text(found)
    assert found["items"] == 26
    assert found["p_value"] > 0.001
    adaptive = hm.model_fit(routed(exam, 20), **QUIET)
    assert adaptive[["srmsr", "rmsea"]].to_array().isnull().all()
    assert "as in an adaptive test" in overall_text(adaptive)


def test_other_answers_are_judged_unless_their_population_differs():
    exam = made_up.exam(20_000, 20, seed=6)
    fit = true_fit(exam)
    alike, abler = (
        hm.model_fit(fit, exam.answered_again(1, theta=exam.theta + gain).table(), **QUIET)
        for gain in (0.1, 0.5)
    )
    assert alike["rmsea"] < 0.006
    assert "far from those of the fitted cohort" in overall_text(abler)
    assert abler["rmsea"].isnull()
    assert abler["alpha"] > 0.8


def test_what_cannot_be_had_is_named():
    exam = made_up.exam(500, 3, seed=1)
    found = hm.model_fit(true_fit(exam), **QUIET)
    assert found["srmsr"] < 0.1
    assert "no degrees of freedom" in overall_text(found)
    few = hm.model_fit(true_fit(made_up.exam(25, 4, seed=1)), **QUIET)
    assert "too few subjects" in overall_text(few)


def test_alpha_of_booklets_is_the_mean_of_theirs_and_an_upper_trait_has_one():
    exam = made_up.exam(20_000, 18, seed=4, traits=3)
    table = exam.table()
    table.iloc[::2, :2] = np.nan
    table.iloc[1::2, 2] = np.nan
    a = exam.a[:, None] * np.eye(3)[exam.trait_of]
    fit = fit_at(table, exam.model(), a=a, cuts=exam.cuts, lam=np.append(exam.lam, 0))
    found = hm.model_fit(fit, **QUIET)["alpha"]
    for trait, items in ("t0", table.iloc[:, :6]), ("general", table):
        booklets = [items[k::2].dropna(axis=1) for k in range(2)]
        variances = [own.sum(axis=1).var() for own in booklets]
        alphas = [
            own.shape[1] / (own.shape[1] - 1) * (1 - own.var().sum() / variance)
            for own, variance in zip(booklets, variances, strict=True)
        ]
        wanted = np.average(alphas, weights=variances)
        assert found.sel(trait=trait) == pytest.approx(wanted, abs=2e-4)


def test_loadings_and_omega_are_those_of_simulated_responses():
    """In a tree whose first item is on two traits. No formula of the package's is used."""
    exam = made_up.exam(200, 12, seed=5, traits=3)
    model = exam.model()
    model["items"]["t1"].append("q00")
    a = exam.a[:, None] * np.eye(3)[exam.trait_of]
    a[0, 1] = 0.6
    fit = fit_at(exam.table(), model, a=a, cuts=exam.cuts, lam=np.append(exam.lam, 0))

    normals = np.random.default_rng(0).standard_normal((16, 200_000))
    general, own, errors = normals[0], normals[1:4], normals[4:]
    theta = exam.lam[:, None] * general + np.sqrt(1 - exam.lam**2)[:, None] * own
    sd = (a @ theta + errors).std(axis=1, keepdims=True)
    responses = (a @ theta + errors) / sd
    rows = hm.summary(fit).to_dataframe().query("parameter == 'a'")
    np.testing.assert_allclose(rows["loading"], (a / sd)[a != 0], atol=0.004)

    found = hm.trait_summary(fit)
    for trait, items, part in ("general", a.any(axis=1), general), ("t1", a[:, 1] != 0, own[1]):
        total = responses[items].sum(axis=0)
        omega = found.sel(trait=trait)
        noise = (errors / sd)[items].sum(axis=0).var() / total.var()
        assert omega["omega_total"] == pytest.approx(1 - noise, abs=0.004)
        due = np.corrcoef(total, part)[0, 1] ** 2
        assert omega["omega_hierarchical"] == pytest.approx(due, abs=0.004)


def test_a_table_must_bring_the_fit_s_groups_and_weights(tmp_path):
    fit = null_fit([1, 1], subjects=600, items=8, years=True)
    table = cohort_of(fit).to_xarray()
    answers = table["responses"].to_pandas().assign(year=table["year"], w=table["w"])
    answers.to_csv(tmp_path / "answers.csv", index=False)
    found = hm.model_fit(fit, **QUIET)
    again = hm.model_fit(fit, tmp_path / "answers.csv", **QUIET)
    assert again["chi_squared"] == pytest.approx(found["chi_squared"].item())
    answers.drop(columns="w").to_csv(tmp_path / "lacking.csv", index=False)
    lacking = hm.model_fit(fit, tmp_path / "lacking.csv", **QUIET)
    assert overall_text(lacking) == 'SRMSR and RMSEA need the column "w".'
