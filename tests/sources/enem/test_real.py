"""INEP's own files."""

import tomllib

import numpy as np
import pandas as pd
import pytest

from hmirt_dask import Model, audit_enem, import_enem
from hmirt_dask._readers.enem import OfficialScorer
from hmirt_dask._readers.enem.reader import EnemReader
from hmirt_dask._store.cohort import Cohort

pytestmark = pytest.mark.slow


STATE = "2021/MICRODADOS_ENEM_2021_SC.zip"


@pytest.mark.parametrize(
    ("name", "moved", "disagree"),
    [
        ("2009", [], []),
        ("2013", ["MT"], []),
        ("2016", [], [351, 352, 353, 354]),
        ("2017", ["CH", "CN", "MT"], []),
        ("2020", [], []),
        ("2021", [], []),
        (STATE, [], [896, 897]),
        ("2023", [], []),
        ("2024", [], []),
    ],
)
def test_the_official_scores_are_reproduced(test_data, name, moved, disagree):
    table = audit_enem(test_data / "enem" / name).to_dataframe()
    assert table.tests.sum() > 2500
    assert table.index[table.agree < table.tests].tolist() == disagree
    assert table.area[table.moved].unique().tolist() == moved


@pytest.mark.parametrize("year", [2009, 2016, 2020, 2023, 2024])
def test_the_stored_responses_give_the_official_scores(test_data, year):
    """The audit sees answers in booklet order; this follows them into the cohort's columns."""
    folder = test_data / "enem" / str(year)
    data = import_enem(folder).compute()
    items = pd.read_csv(next(folder.glob("[iI]*")), sep=";", encoding="latin-1")
    items = items.dropna(subset="NU_PARAM_A").groupby("CO_ITEM").first()
    for area in ("CH", "CN", "LC", "MT"):
        official = data[f"official_{area}"].values
        names = tomllib.loads(Cohort(data.attrs["url"]).model)["items"][area]
        parameters = items.loc[list(map(int, names))].filter(like="NU_PARAM").to_numpy()
        responses = data.responses.sel(item=names).values
        assert (np.isnan(responses).all(axis=1) == np.isnan(official)).all()
        for row in np.flatnonzero(np.isfinite(official))[::20]:
            seen = np.isfinite(responses[row])
            score = OfficialScorer(area, parameters[seen])(responses[row, seen][None])
            assert abs(score[0] - official[row]) < 0.11


def test_the_papers_analysis(test_data):
    cohort = Cohort(import_enem(test_data / "enem/2017", paper=True).attrs["url"])
    assert (cohort.size, len(cohort.items)) == (1857, 185)
    assert all(sum(counts) == 1857 for counts in cohort.counts)
    design = Model.parse(cohort.model)._bind(cohort.observed)
    number = {item: k for k, item in enumerate(cohort.items, 1)}
    excluded = [k for item, k in number.items() if item not in design.items]
    assert excluded == [10, 23, 25, 30, 36, 65, 123, 143, 157]
    two_traits = {
        number[item]: " ".join(design.traits[k] for k in np.flatnonzero(loads))
        for item, loads in zip(design.items, design.loads, strict=True)
        if loads.sum() > 1
    }
    assert two_traits == {
        18: "CH LC",
        43: "CH LC",
        84: "CN MT",
        86: "CN MT",
        156: "LC MT",
        181: "LC essay",
    }


def test_2017_by_default_has_everyone_with_a_test_in_the_main_booklets(test_data):
    path = test_data / "enem/2017/MICRODADOS_ENEM_2017.csv"
    rows = pd.read_csv(path, sep=";", encoding="latin-1", dtype=str)
    usable = [
        (rows[f"TP_PRESENCA_{area}"] == "1")
        & rows[f"CO_PROVA_{area}"].astype(float).between(391, 410)
        & rows[f"TX_RESPOSTAS_{area}"].str.contains("[A-E*]", na=False)
        for area in ("CH", "CN", "LC", "MT")
    ]
    expected = rows.NU_INSCRICAO[np.any(usable, axis=0)]
    assert import_enem(path).subject.values.tolist() == expected.tolist()


def test_both_item_sets_of_2013s_adapted_booklets_are_told_apart(test_data):
    """No sampled candidate sat these, so each set's key is put together from the item file."""
    booklets = EnemReader(test_data / "enem/2013", None).booklets
    for area, code, other in [("CH", 187, 184), ("CN", 188, 183), ("LC", 189, 185)]:
        second = {q.item for q in booklets.rows[area, other]}
        rows = [q for q in booklets.rows[area, code] if q.language != 1]
        for wanted in (True, False):
            own = [q for q in rows if (q.item in second) == wanted]
            form = booklets.form(area, code, 0, "".join(q.key for q in own))
            assert form.items == [q.item for q in own if not q.annulled]


def test_other_codes_give_the_same_cohort(test_data, tmp_path):
    """2023's adapted booklets have the key of a main one, and other items."""
    folder = test_data / "enem/2023"
    rows = pd.read_csv(next(folder.glob("[mM]*.csv")), sep=";", encoding="latin-1", dtype=str)
    rows = rows[:400].filter(regex="^(NU|TP|CO|TX)_")
    rows.to_csv(tmp_path / "clean.csv", index=False)
    for name in rows.filter(like="CO_PROVA"):
        rows[name] = "7" + rows[name]
    rows.to_csv(tmp_path / "rows.csv", index=False)
    clean, renumbered = (import_enem(tmp_path / n, items=folder) for n in ("clean.csv", "rows.csv"))
    assert Cohort(renumbered.attrs["url"]).fingerprint == Cohort(clean.attrs["url"]).fingerprint


def test_the_kept_parameters_of_2017_give_the_official_scores(test_data):
    """Those published for CH, CN and MT do not: they sit on the wrong rows."""
    data = import_enem(test_data / "enem/2017", paper=True).compute()
    parameters = np.c_[data.inep_a, data.inep_b, data.inep_c]
    for k, area in enumerate(["CH", "CN", "LC", "MT"]):
        own = slice(45 * k, 45 * k + 45)
        scores = OfficialScorer(area, parameters[own])(data.responses.values[:, own])
        np.testing.assert_allclose(scores, data[f"official_{area}"], atol=0.11)
        assert [p.split(",")[0] for p in data.places.values[own]] == [
            f"AZUL {position}" for position in range(1, 46)
        ]
