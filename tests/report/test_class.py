"""A teacher's report: a table of letters and a key. The figures are set against pandas's."""

import numpy as np
import pandas as pd
import pytest

import hmirt_dask as hm
from hmirt_dask._analyses import classical
from hmirt_dask._analyses.classical import OptionSums, option_analysis
from hmirt_dask._readers.enem.sheets import option_sums
from hmirt_dask._store.cohort import Cohort
from tests.report.exam import QUIET
from tests.report.reading import section, tables, values

FITTED = [f"Q{k}" for k in range(1, 17)]
KEY = dict.fromkeys([*FITTED, "all", "none", "spare"], "A") | {"Q5": "B", "none": "E"}


def answers(pupils, items=19):
    """A is right throughout."""
    random = np.random.default_rng(0)
    eta = 1.2 * random.normal(size=(pupils, 1)) + 0.4 - random.uniform(-0.6, 0.6, items)
    wrong = random.choice(list("BCD"), eta.shape)
    return np.where(eta > random.normal(size=eta.shape), "A", wrong).astype(object)


@pytest.fixture(scope="module")
def sheets():
    table = pd.DataFrame(answers(30), [f"pupil {k}" for k in range(30)], list(KEY))
    table.loc[table.index[:3], "Q2"] = None
    return table.assign(all="A")


@pytest.fixture(scope="module")
def page(sheets, tmp_path_factory):
    fit = hm.fit(
        sheets, key=KEY, blanks="wrong", exclude="spare", chains=2, draws=800, seed=1, **QUIET
    )
    hm.report(fit, out=(out := tmp_path_factory.mktemp("class") / "report.html"), **QUIET)
    return out.read_text("utf-8")


def test_it_opens_with_the_wrong_keys_and_ends_with_one_line_on_the_sampler(page):
    findings = section(page, "findings")
    assert findings.startswith("What was found, and what to do The key seems wrong for 2 items.")
    assert "Q5 is keyed B, but the likely right answer is A" in findings
    assert "none is keyed E, but the likely right answer is A" in findings
    assert "What 30 pupils can show" in findings
    assert "R-hat" not in page.partition('<details id="diagnostics">')[0]
    assert "<b>Converged:</b>" in page
    assert not any(word in page for word in ("p-value", "Worst", ">b<", 'id="unsettled"'))


def test_classical_figures_and_the_list_of_pupils(page, sheets):
    right = (sheets[FITTED] == pd.Series(KEY)[FITTED]).astype(int)
    items, pupils, total = (
        tables(page)["item-table"],
        tables(page)["class-table"],
        right.sum(axis=1),
    )
    rest = [right[item].corr(total - right[item]) for item in FITTED]
    np.testing.assert_allclose(values(items["proportion correct"]), right.mean(), atol=0.0051)
    np.testing.assert_allclose(values(items["item-rest correlation"]), rest, atol=0.0051)
    assert list(pupils["pupil"]) == list(sheets.index)
    assert list(pupils["raw score"]) == [f"{points} of 16" for points in total]
    assert np.corrcoef(values(pupils["score"]), total)[0, 1] > 0.95


def test_a_blank_sheet_that_was_marked_wrong_is_pointed_out(sheets, tmp_path):
    absent = sheets.copy()
    absent.iloc[4] = None
    fit = hm.fit(absent, key=KEY, blanks="wrong", chains=2, warmup=30, draws=30, seed=1, **QUIET)
    hm.report(fit, out=tmp_path / "report.html", **QUIET)
    notes = tables((tmp_path / "report.html").read_text("utf-8"))["class-table"]["note"]
    assert np.flatnonzero(notes == "no points: absent?").tolist() == [4]


def test_options_are_counted_with_the_blanks(page, sheets):
    row = tables(page)["options-table"].set_index("item").loc["Q2"]
    rest = (sheets[FITTED] == pd.Series(KEY)[FITTED]).drop(columns="Q2").sum(axis=1)
    for option in "A", "B", "blank":
        chosen = sheets["Q2"].fillna("blank") == option
        assert row[option] == f"{chosen.mean():.0%} {chosen.astype(int).corr(rest):z.2f}"


def test_items_left_out_are_listed_and_empty_columns_are_not(page):
    assert (
        "Left out Everyone answered it correctlyall Nobody answered it correctlynone "
        "Excluded by the modelspare"
    ) in section(page, "items")
    assert not {"guessing", "trait", "booklet, position"} & set(tables(page)["item-table"])
    assert all((table != "").any().all() for table in tables(page).values())


def test_a_sparse_bank_in_blocks_with_marks_and_a_reversed_item(monkeypatch):
    monkeypatch.setattr(classical, "_AT_ONCE", 500)
    random, keyed = np.random.default_rng(1), [f"q{k}" for k in range(98)]
    table = pd.DataFrame(answers(600, 98), columns=keyed)
    table["marks"], table["turned"] = 20 * random.integers(4, size=600), random.integers(1, 4, 600)
    table = table.mask(random.random(table.shape) > 0.1)
    model, key = hm.Model({"t": list(table)}, reverse="turned"), dict.fromkeys(keyed, "A")
    cohort = Cohort(hm.import_table(table, model=model, key=key, progress=False).url)
    assert cohort.is_listed
    design = model._bind(cohort.observed)
    found = classical.Classical(cohort, design, np.zeros(100, int), np.arange(600), show=False)

    points = (table[keyed] == "A").astype(float).where(table[keyed].notna())
    points = points.assign(marks=table["marks"] / 20, turned=3 - table["turned"])
    most = points.max() * points.notna()
    rest = -points.sub(points.sum(axis=1), axis=0) / -most.sub(most.sum(axis=1), axis=0)
    np.testing.assert_allclose(found.item_rest, points.corrwith(rest), atol=1e-9)
    np.testing.assert_allclose(found.proportion, points.mean() / points.max())
    np.testing.assert_allclose(found.raw.points[:, 0], points.sum(axis=1) + table["turned"].notna())
    options = found.options.set_index(["item", "label"])
    chosen = (table["q7"] == "C").astype(float).where(table["q7"].notna())
    assert options["correlation"]["q7", "C"] == pytest.approx(chosen.corr(rest["q7"]))


def test_a_key_that_comes_back_among_the_ablest_is_not_called_wrong():
    random = np.random.default_rng(0)
    rest = random.beta(4, 4, 5000)
    rival = random.random(5000) < rest
    dying = np.where(rival, 1, random.choice([0, 2], 5000))
    for chosen, wrong in (dying, True), (np.where(rest > 0.82, 0, dying), False):
        sums = option_sums(chosen, rest, 3)
        options = [OptionSums("q", x, x == "A", own) for x, own in zip("ABC", sums, strict=True)]
        found = option_analysis(options)
        assert found["rival"].tolist() == [False, True, False]
        assert found["likely"].any() == wrong
