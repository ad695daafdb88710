"""The report of a fit with a population, and of Enem."""

import re

import numpy as np
import pandas as pd
import pytest

import hmirt_dask as hm
from hmirt_dask._readers.enem import sheets
from hmirt_dask._readers.enem.sheets import SHEET
from hmirt_dask._store.cohort import Cohort
from tests.report.exam import MARKUP, QUIET, RUN
from tests.report.reading import figures, section, tables, texts, values

COLUMN = "home; area"


def page_of(fit, folder, **options):
    hm.report(fit, out=folder / "report.html", **QUIET, **options)
    return (folder / "report.html").read_text("utf-8")


@pytest.fixture(scope="module")
def fit():
    random, size = np.random.default_rng(0), 1500
    rural, books = random.integers(2, size=size), random.poisson(3, size)
    eta = random.normal(0.2 * books - 0.5 * rural - 0.3)[:, None] - np.linspace(-1, 1, 12)
    eta[:, 3] -= 0.9 * rural
    table = pd.DataFrame((eta > random.normal(size=eta.shape)).astype(int)).add_prefix("q")
    table = table.assign(books=books, **{COLUMN: np.where(rural, MARKUP, "town")})
    table["class"] = np.where(rural, "7.5", random.choice(["1.5", "2.25"], size))
    table.loc[:11, "class"] = ["tiny", "small"] * 6
    population = {"groups": COLUMN, "covariates": ["books"], "reference": "town"}
    return hm.fit(table, hm.Model({"t": "q*"}, population=population), carry="class", **RUN)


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


def test_by_and_scale_give_the_figures_of_estimate_export_and_summary(fit, tmp_path, monkeypatch):
    monkeypatch.setattr("hmirt_dask._results.report.contents._CHECKED_AN_ITEM", 500)
    options = {"by": "class", "least": 10, "reference": "2.25", "scale": (50, 10)}
    page = page_of(fit, tmp_path, **options)
    shown = tables(page)
    rows = hm.estimate(fit, **options, **QUIET).to_dataframe().set_index(["statistic", "group"])
    rows = rows.sort_index()["estimate"]
    groups = shown["by-table"].set_index("group")
    assert list(groups.index) == ["everyone", "class = 1.5", "class = 2.25", "class = 7.5"]
    np.testing.assert_allclose(values(groups["mean"]), rows["mean"], atol=0.051)
    np.testing.assert_allclose(values(groups["SD"]), rows["sd"], atol=0.051)
    np.testing.assert_allclose(
        values(groups["difference"]).dropna(), rows["difference"], atol=0.051
    )
    assert list(groups["finding"]) == ["", "no clear difference", "reference", "lower"]
    assert list(shown["means-table"]["mean"]) == list(groups["mean"])
    assert "2 groups are withheld" in section(page, "by")
    assert "tiny" not in page + "".join(figures(page).values())
    assert shown["dif-table"][["item", "group"]].values.tolist() == [["q3", "class = 7.5"]]

    scores = hm.export(fit, scale=(50, 10), progress=False)["t_mean"].values
    traits = shown["trait-table"]
    assert values(traits["mean score"]).item() == pytest.approx(scores.mean(), abs=0.051)
    assert values(traits["SD of scores"]).item() == pytest.approx(scores.std(), abs=0.051)
    rows = hm.summary(fit, logistic=True).to_dataframe()
    difficulty = 50 + 10 * rows.query("parameter == 'b'")["logistic"]
    np.testing.assert_allclose(values(shown["item-table"]["difficulty"]), difficulty, atol=0.051)
    rows = rows.set_index(["parameter", "term"]).sort_index()["mean"]
    modelled = shown["group-table"].set_index("group").loc[MARKUP]
    stated = values(pd.concat([modelled[["mean", "SD"]], shown["effect-table"]["effect"]]))
    wanted = rows[[("group_mean", MARKUP), ("group_sd", MARKUP), ("effect", "books")]]
    np.testing.assert_allclose(stated, 10 * wanted + [50, 0, 0], atol=0.051)

    assert "of 500 sheets" in section(page, "scores")
    assert "a random 33.3% of the subjects" in section(page, "items")


@pytest.fixture(scope="module")
def microdata(tmp_path_factory):
    return hm.simulate_enem_files(out=tmp_path_factory.mktemp("enem") / "DADOS", subjects=500)


def test_enem_has_places_names_options_and_inep_s_scale(microdata, tmp_path):
    cohort = hm.import_enem(microdata, progress=False)
    fit = hm.fit(cohort, **RUN | {"warmup": 20, "draws": 10})
    page = page_of(fit, tmp_path, scale="enem")
    scores = hm.export(fit, scale="enem", progress=False).to_dataframe().query("MT_answered > 0")
    means = values(tables(page)["trait-table"].set_index("trait")["mean score"])
    assert means["Mathematics (MT)"] == pytest.approx(scores["MT_mean"].mean(), abs=0.51)
    assert "Mathematics (MT)" in list(tables(page)["trait-table"]["trait"])
    assert "Scores are on INEP's scale" in section(page, "scores")
    items, options = (tables(page)[f"{k}-table"].set_index("item") for k in ("item", "options"))
    mapped = " ".join(texts(figures(page)["Wright map of Mathematics (MT)"]))
    assert "by position in the Azul booklet" in mapped
    placed = items.query("trait == 'MT' and difficulty != ''")
    positions = placed["booklet, position"].str.removeprefix("Azul ")
    assert set(positions) <= set(re.findall(r"(?:Laranja )?\d+", mapped))
    assert not any(item in mapped for item in placed.index)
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
