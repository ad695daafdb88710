"""The report of a fit with a population, and of Enem."""

import numpy as np
import pandas as pd
import pytest

import hmirt_dask as hm
from hmirt_dask._readers.enem import sheets
from hmirt_dask._readers.enem.sheets import SHEET
from hmirt_dask._store.cohort import Cohort
from tests.report.exam import MARKUP, QUIET, RUN
from tests.report.reading import section, tables, values

COLUMN = "home; area"


def page_of(fit, folder):
    hm.report(fit, out=folder / "report.html", **QUIET)
    return (folder / "report.html").read_text("utf-8")


@pytest.fixture(scope="module")
def fit():
    random, size = np.random.default_rng(0), 1500
    rural, books = random.integers(2, size=size), random.poisson(3, size)
    eta = random.normal(0.2 * books - 0.5 * rural - 0.3)[:, None] - np.linspace(-1, 1, 12)
    eta[:, 3] -= 0.9 * rural
    table = pd.DataFrame((eta > random.normal(size=eta.shape)).astype(int)).add_prefix("q")
    table = table.assign(books=books, **{COLUMN: np.where(rural, MARKUP, "town")})
    population = {"groups": COLUMN, "covariates": ["books"], "reference": "town"}
    return hm.fit(table, hm.Model({"t": "q*"}, population=population), **RUN)


def test_groups_effects_and_dif_are_those_of_summary_and_dif(fit, tmp_path):
    page, rows = page_of(fit, tmp_path), hm.summary(fit).to_dataframe()
    shown, rows = tables(page), rows.set_index(["parameter", "term"]).sort_index()["mean"]
    groups = shown["group-table"].set_index("group")
    for heading, kind in ("mean", "group_mean"), ("difference", "group_mean"), ("SD", "group_sd"):
        wanted = rows[kind, MARKUP].item()
        assert values(groups[heading])[MARKUP] == pytest.approx(wanted, abs=0.0051)
    assert list(groups["finding"]) == ["", "lower", "reference"]
    effect = values(shown["effect-table"]["effect"]).item()
    assert effect == pytest.approx(rows["effect", "books"].item(), abs=0.0051)

    shift = hm.dif(fit, by=COLUMN, reference="town", **QUIET)["shift"].sel(item="q3").item()
    (flagged,) = shown["dif-table"].to_dict("records")
    assert (flagged["item"], flagged["finding"]) == ("q3", "harder (large)")
    assert flagged["shift"].startswith(f"{shift:.2f} ± ")
    assert "fare differently on q3" in section(page, "findings")
    assert "--by 'home; area' --reference town" in section(page, "groups")
    assert MARKUP not in page


@pytest.fixture(scope="module")
def microdata(tmp_path_factory):
    return hm.simulate_enem_files(out=tmp_path_factory.mktemp("enem") / "DADOS", subjects=500)


def test_enem_has_places_names_options_and_a_word_on_the_scales(microdata, tmp_path):
    cohort = hm.import_enem(microdata, progress=False)
    page = page_of(hm.fit(cohort, **RUN | {"warmup": 20, "draws": 10}), tmp_path)
    assert "Mathematics (MT)" in list(tables(page)["trait-table"]["trait"])
    assert "not on the same scale" in section(page, "scores")
    items, options = (tables(page)[f"{k}-table"].set_index("item") for k in ("item", "options"))
    for item in options.index[::20].intersection(items.index):
        facts, row = cohort.sel(item=item), items.loc[item]
        assert row["booklet, position"].upper().startswith(facts["places"].item().split(",")[0])
        share, correlation = options.loc[item, facts["key"].item()].split()
        assert share == f"{float(facts['responses'].mean()):.0%}"
        assert float(correlation) == pytest.approx(float(row["item-rest correlation"]), abs=0.011)


def test_a_long_enem_file_gives_the_options_of_evenly_spaced_rows(microdata, monkeypatch):
    def counts():
        options = Cohort(hm.import_enem(microdata, progress=False).url).about["enem"]["options"]
        return np.array([[own[0] for own in item.values()] for item in options.values()])

    whole = counts()
    monkeypatch.setattr(sheets, "_MOST_ROWS", 128)
    some = counts()
    assert (some <= whole).all()
    assert some.sum() / whole.sum() == pytest.approx(0.25, abs=0.04)
    assert np.corrcoef(some.ravel(), whole.ravel())[0, 1] > 0.9


def test_the_sample_of_letters_does_not_depend_on_the_blocks(monkeypatch):
    monkeypatch.setattr(sheets, "_MOST_ROWS", 10)
    rows, sample = np.zeros(75, SHEET), sheets.OptionSample()
    rows["form"][:, 0] = numbers = np.arange(75)
    for block in np.split(numbers, [3, 14, 15, 60]):
        letters = block - block[0], block[:, None].repeat(45, axis=1)
        sample.add(rows[block], {2: letters})
    assert list(sample._rows["form"][:, 0]) == list(sample._letters[:, 2, 0]) == list(numbers[::8])
