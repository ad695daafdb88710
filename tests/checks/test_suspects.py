"""Each planted fault is reported as what it is, and sound items are not blamed for it."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.stats import kstest

import hmirt_dask as hm
from benchmarks import made_up
from hmirt_dask._analyses.checks.sample import separated
from hmirt_dask._analyses.checks.view import dependent_pairs, pairs_advice
from hmirt_dask._cli import main
from hmirt_dask._model.design import MISSING
from hmirt_dask._model.responses import DenseResponses
from hmirt_dask._store.fit import design_of
from tests.scoring.fits import simulated, table_of, true_fit

pytestmark = pytest.mark.slow


QUIET = {"progress": False, "threads": 1}
RUN = {"chains": 1, "warmup": 100, "draws": 60, "seed": 1, "scores": "chain"} | QUIET


def fitted(exam, table=None, out=None, **changed):
    table = exam.table() if table is None else table
    return hm.fit(table, hm.Model(**exam.model(**changed)), out=out, **RUN)


def flags(table):
    return {name: flag for name, flag in table["flag"].to_series().items() if flag}


def flagged_pairs(table):
    return table.to_dataframe().query("flag != ''")[["item", "other"]].values.tolist()


@pytest.fixture(scope="module")
def copied(tmp_path_factory):
    """Of ten items, one repeats another. The population is two-humped too."""
    exam = made_up.exam(3000, 10, seed=1, population="two-humped")
    table = exam.table().assign(q7=exam.responses[:, 2])
    return fitted(exam, table, out=tmp_path_factory.mktemp("copied") / "fit.zarr")


def test_the_command_names_a_copy_alone_and_the_shape_as_that(copied, tmp_path):
    pairs = tmp_path / "pairs.csv"
    items = tmp_path / "items.csv"
    words = ["check", copied.attrs["url"], "--threads", "1", "--pairs-csv", str(pairs)]
    result = CliRunner().invoke(main, [*words, "--items-csv", str(items)])
    written = pd.read_csv(pairs, keep_default_na=False)
    assert list(written) == ["item", "other", "q3", "flag"]
    assert written.iloc[0].tolist() == ["q2", "q7", pytest.approx(1, abs=0.02), "dependent"]
    assert len(written) == 45
    assert (written["flag"][1:] == "").all()
    assert written["q3"][1:].abs().max() < 0.1
    item_flags = pd.read_csv(items, index_col="item")["flag"].dropna().to_dict()
    assert item_flags == {"q2": "dependent", "q7": "dependent"}
    text = " ".join(result.stdout.split())
    assert text.startswith("Not converged")
    assert f"q2 q7 {written['q3'][0]:.3f}" in text
    assert "(q2 with q7), or add the two up" in text
    assert "two-humped on theta" in text
    assert "guessing" not in text
    assert result.stderr.count("has not converged") == 1

    result = CliRunner().invoke(main, [*words, "--overwrite", "--persons-csv", str(pairs)])
    assert result.exit_code == 2
    assert "--persons-csv and --pairs-csv name the same file" in result.stderr


def test_the_report_has_the_findings(copied, tmp_path):
    hm.report(copied, out=tmp_path / "report.html", **QUIET)
    page = (tmp_path / "report.html").read_text("utf-8")
    for words in (
        "two-humped on theta",
        "The population on theta",
        "Dependent pairs: 1",
        ">q7</td>",
    ):
        assert words in page


@pytest.mark.parametrize("check", [hm.item_fit, hm.pair_fit, hm.person_fit, hm.structure])
def test_each_check_says_that_its_fit_has_not_converged(copied, check, caplog):
    check(copied)
    assert caplog.text.count("has not converged") == 1


def test_p_values_are_uniform_when_the_items_were_fitted_to_the_same_answers():
    fit = fitted(made_up.exam(1000, 80, seed=1, categories=[2, 2, 2, 4] * 20, missing=0.1))
    items = hm.item_fit(fit, **QUIET)
    assert kstest(items["p_value"], "uniform").pvalue > 0.001
    assert flags(items) == flags(hm.trait_fit(fit)) == {}


def test_ignored_guessing_is_called_for_and_is_no_shape():
    exam = made_up.exam(2000, 40, seed=1, guessing=0.25)
    found = hm.trait_fit(fitted(exam, guessing=False))
    assert flags(found) == {"theta": "guessing"}
    assert found["guessing"].item() == pytest.approx(0.25, abs=0.04)


def test_a_skewed_population_is_no_fault_of_the_items():
    fit = fitted(made_up.exam(8000, 12, seed=1, population="skewed"))
    found = hm.trait_fit(fit)
    assert flags(found) == {"theta": "skewed"}
    assert found["skewness"].item() == pytest.approx(1, abs=0.3)
    assert np.trapezoid(found["density"][0], found["theta"]) == pytest.approx(1, abs=0.01)
    assert flags(hm.item_fit(fit, **QUIET)) == {}


@pytest.mark.parametrize("traits", [1, 3])
def test_an_abler_cohort_is_no_misfit_but_an_item_that_changed_is(traits):
    exam = made_up.exam(3000, 12 * traits, seed=1, traits=traits)
    cuts = exam.cuts + 0.4 * (np.array(exam.items) == "q05")[:, None]
    later = exam.answered_again(2, theta=exam.theta + 0.8, cuts=cuts)
    assert flags(hm.item_fit(fitted(exam), later.table(), **QUIET)) == {"q05": "misfit"}


@pytest.mark.parametrize("blank_sheets", [0, 25_000])
def test_pairs_are_found_across_traits_kinds_of_item_and_directions(blank_sheets):
    """Among many blank sheets, the search multiplies its matrices without their zeros."""
    data = simulated(3000, missing=0.2)
    answers = table_of(data)
    random = np.random.default_rng(0)
    assert flagged_pairs(hm.pair_fit(true_fit(data))) == []
    for item, source in {"z3": answers["x1"], "y4": 1 - answers["y0"] // 2}.items():
        answers[item] = answers[item].where(random.random(3000) < 0.5, source)
    answers = answers.reset_index(drop=True).reindex(range(3000 + blank_sheets))
    found = hm.pair_fit(true_fit(data), answers)
    assert sorted(flagged_pairs(found)) == [["x1", "z3"], ["y0", "y4"]]
    assert sorted(np.sign(found["q3"][:2])) == [-1, 1]
    advice = pairs_advice(dependent_pairs(found), design_of(true_fit(data)))
    assert "(x1 with z3) measure different traits" in advice
    assert "(y0 with y4) run against each other" in advice
    assert "add" not in advice


def test_thousands_of_items_need_no_table_of_all_pairs():
    items = {f"q{i}": 2 for i in range(3000)}
    data = hm.simulate(hm.Model({"t": "q*"}), items=items, subjects=150, seed=1, progress=False)
    answers = table_of(data)
    answers["q1700"] = answers["q2900"] = np.random.default_rng(0).integers(2, size=150)
    cohort = hm.import_table(answers, progress=False)
    fit = true_fit(data)
    tracemalloc.start()
    try:
        found = hm.pair_fit(fit, cohort)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert flagged_pairs(found) == [["q1700", "q2900"]]
    assert peak < 2 * 3000**2 * 8


def test_three_copies_are_all_found_and_no_other_pair():
    exam = made_up.exam(3000, 12, seed=2, missing=0.2)
    exam.a[1:3] = exam.a[0]
    exam.cuts[1:3] = exam.cuts[0]
    given = ~np.isnan(exam.responses[:, :3])
    answer = np.nan_to_num(exam.answered_again(3).responses[:, :1], nan=0.0)
    exam.responses[:, :3] = np.where(given, answer, np.nan)
    pairs = hm.pair_fit(fitted(exam), **QUIET)
    assert sorted(flagged_pairs(pairs)) == [["q00", "q01"], ["q00", "q02"], ["q01", "q02"]]


@pytest.mark.parametrize("compressed", [False, True])
def test_a_sheet_keeps_one_answer_of_each_pair(compressed):
    sheets = np.random.default_rng(0).choice(np.uint8([0, 1, MISSING]), (4000, 4))
    responses = DenseResponses(sheets).sparse() if compressed else DenseResponses(sheets)
    kept = separated(responses, np.array([[0, 1], [0, 2], [1, 2]]), 0).dense()
    given = kept != MISSING
    np.testing.assert_array_equal(given[:, :3].sum(axis=1), (sheets[:, :3] != MISSING).any(axis=1))
    np.testing.assert_array_equal(kept[given], sheets[given])
    np.testing.assert_array_equal(kept[:, 3], sheets[:, 3])
    np.testing.assert_allclose(given[:, :3].mean(axis=0), 26 / 81, atol=0.03)


def test_an_item_of_many_categories_is_judged_in_few_and_drawn_in_all():
    items = {"q0": 101} | {f"q{i}": 2 for i in range(1, 15)}
    data = hm.simulate(hm.Model({"t": "q*"}), items=items, subjects=3000, seed=1, progress=False)
    fit = true_fit(data)
    answers = table_of(data)
    row = hm.item_fit(fit, **QUIET).sel(item="q0")
    assert row["flag"] == ""
    mean = (row["observed"] * row["count"]).sum() / 3000
    assert mean == pytest.approx(answers["q0"].mean() / 100, rel=1e-4)
    answers["q0"] = answers["q0"].where(data["true_t"].values < 1, 30)
    assert flags(hm.item_fit(fit, answers, **QUIET)) == {"q0": "misfit"}
