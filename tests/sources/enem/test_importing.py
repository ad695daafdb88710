"""Generated files of every year, whose true responses are known."""

import tomllib

import numpy as np
import pytest

from hmirt_dask import InputError, Model, import_enem
from hmirt_dask._readers.formats import delimited
from hmirt_dask._store.cohort import Cohort

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("year", [2009, 2010, 2012, 2013, 2014, 2015, 2021, 2022, 2024, 2025])
def test_every_response_is_read_in_each_years_layout(exam_of, year):
    exam = exam_of(year)
    about = exam.check(exam.made.microdata)
    assert about["rows"] == 600
    assert about["left_out"]["booklet not chosen"] > 0
    assert about["essays"]["used"] > 300


def test_blocks_may_end_anywhere(exam, monkeypatch):
    monkeypatch.setattr(delimited, "_CHUNK", 9000)
    monkeypatch.setattr(delimited, "_CACHED", 2000)
    exam.check()


def test_the_cohort_carries_its_model(exam):
    cohort = Cohort(import_enem(exam.made.microdata).attrs["url"])
    design = Model.parse(cohort.model)._bind(cohort.observed)
    assert design.traits == ("CH", "CN", "LC", "MT", "essay", "general")
    assert design.parent.tolist() == [5, 5, 5, 5, 5, -1]
    areas = dict(zip(exam.items.CO_ITEM, exam.items.SG_AREA, strict=True))
    for item, loads, guessing in zip(design.items, design.loads, design.guessing, strict=True):
        assert [design.traits[k] for k in np.flatnonzero(loads)] == [areas.get(item, "essay")]
        assert guessing == (item in areas)


def test_official_scores_and_carried_columns_follow_their_rows(exam):
    data = import_enem(exam.made.microdata, carry=["sg_uf_prova,NO_MUNICIPIO_PROVA", "TP_LINGUA"])
    rows = exam.rows.set_index("NU_INSCRICAO").loc[data.subject.values]
    for name in ("SG_UF_PROVA", "NO_MUNICIPIO_PROVA", "TP_LINGUA"):
        assert data[name].values.tolist() == rows[name].tolist()
    assert "Maceió" in rows.NO_MUNICIPIO_PROVA.tolist()
    official = rows.NU_NOTA_MT.replace({"": "nan", "0": "nan"}).astype(float)
    np.testing.assert_array_equal(data.official_MT, official)


@pytest.mark.parametrize(
    ("booklets", "colours"),
    [
        ("main", range(4)),
        ("all", range(6)),
        ("105,205, 305,405", [5]),
        (["main", 105, 205, 305, 405], [0, 1, 2, 3, 5]),
    ],
)
def test_other_booklets_can_be_chosen(exam, caplog, booklets, colours):
    exam.check(booklets=booklets, colours=colours)
    assert ("equally able" in caplog.text) == (0 in colours and 5 in colours)


def test_the_main_test_is_the_one_most_sat_wherever_its_rows_and_codes_are(exam):
    order = np.argsort(exam.colour().to_numpy() != 5, kind="stable")
    exam.rows, exam.truth = exam.rows.iloc[order].reset_index(drop=True), exam.truth.iloc[order]
    low = {f"{k}05": str(k) for k in range(1, 5)}
    expected = exam.expected()
    exam.items["CO_PROVA"] = exam.items.CO_PROVA.replace(low)
    for area in ("CH", "CN", "LC", "MT"):
        exam.rows[f"CO_PROVA_{area}"] = exam.rows[f"CO_PROVA_{area}"].replace(low)
    assert import_enem(exam.save()).subject.values.tolist() == expected.index.tolist()


@pytest.mark.parametrize("colour", [2, 5])
def test_a_file_of_one_row(exam, colour):
    exam.rows = exam.rows.loc[exam.complete(colour)[:1]]
    assert exam.check(colours=[colour])["kept"] == 1


@pytest.mark.parametrize(("shared", "linked"), [(8, False), (9, True)])
def test_a_link_takes_a_fifth_of_the_items(exam, shared, linked):
    other = exam.booklet(105).index[:shared]
    exam.items.loc[other, "CO_ITEM"] = exam.booklet(100).CO_ITEM.to_numpy()[:shared]
    about = Cohort(import_enem(exam.save()).attrs["url"]).about["enem"]
    assert (105 in about["booklets"]["CH"]) == linked


def test_an_essay_of_another_sitting_is_left_out_with_that_days_tests(exam):
    row, donor = exam.complete()[0], exam.complete(5)[0]
    for area in ("CH", "LC"):
        columns = [name for name in exam.rows if name.endswith(area)]
        exam.rows.loc[row, columns] = exam.rows.loc[donor, columns]
        exam.forget([row], area)
    exam.truth.iloc[row, -5:] = np.nan
    data = import_enem(exam.save())
    found = data.isel(subject=data.subject.values.tolist().index(exam.truth.index[row]))
    answered = found.item.values[np.isfinite(found.responses.values)]
    assert sorted(answered) == sorted(exam.truth.iloc[row].dropna().index)
    assert np.isnan(found.official_LC.values)


def test_each_reason_for_a_missing_test_is_counted(exam, caplog):
    before = exam.check()["tests"]["CN"]
    rows = exam.complete()[:7]
    exam.rows.loc[rows[:3], "TP_PRESENCA_CN"] = ["0", "", "2"]
    exam.rows.loc[rows[3:6], "TX_RESPOSTAS_CN"] = ["", "." * 45, "A" * 44]
    exam.rows.loc[rows[6], ["CO_PROVA_CN", "TX_GABARITO_CN"]] = "999", "A" * 45
    exam.forget(rows, "CN")
    after = exam.check()["tests"]["CN"]
    assert {state: n - before.get(state, 0) for state, n in after.items()} == {
        "used": -7,
        "absent": 2,
        "eliminated": 1,
        "present with no answer string": 1,
        "blank sheet": 1,
        "unreadable answers": 1,
        "answers that match no booklet": 1,
    }
    assert f"line {rows[5] + 2}: TX_RESPOSTAS_CN is 'AAA" in caplog.text
    assert "has no CN booklet 999" in caplog.text


def test_marks_between_steps_count_as_the_nearest(exam):
    rows = exam.complete()[:4]
    exam.rows.loc[rows, "NU_NOTA_COMP2"] = ["125", "133", "150", "46,7"]
    exam.truth.loc[exam.truth.index[rows], "COMP2"] = [120, 140, 140, 40]
    assert exam.check()["marks_off_grid"] == 4


def test_rescaled_marks_are_not_taken_in_silence(exam, caplog):
    marks = exam.rows.NU_NOTA_COMP1
    exam.rows["NU_NOTA_COMP1"] = marks.map(lambda mark: mark and str(int(mark) // 20))
    import_enem(exam.save())
    assert "Were they rescaled?" in caplog.text


def test_an_export_of_one_area_has_a_model_of_one_trait(exam, caplog):
    exam.rows = exam.rows.filter(regex="NU_INSCRICAO|_MT$")
    model = tomllib.loads(Cohort(import_enem(exam.save()).attrs["url"]).model)
    assert list(model["items"]) == ["MT"]
    assert "traits" not in model
    assert model["rising"] is True
    assert "no TX_RESPOSTAS_CH" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"booklets": "blue"}, "`booklets` takes"),
        ({"booklets": "777"}, "has no booklet 777"),
        ({"carry": "SG_UF"}, "has no column SG_UF"),
        ({"paper": True}, "lack the items 83848"),
        ({"paper": True, "booklets": "all"}, "cannot go with it"),
    ],
)
def test_a_wrong_option_leaves_nothing_behind(exam, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        import_enem(exam.made.microdata, out=tmp_path / "out.zarr", **options)
    assert not list(tmp_path.iterdir())


def test_paper_is_for_2017(exam_of):
    with pytest.raises(InputError, match="is of 2015"):
        import_enem(exam_of(2015).made.microdata, paper=True)


def test_a_file_of_absentees_says_so(exam):
    exam.rows = exam.rows[exam.rows.TP_PRESENCA_CH == "0"].head(3)
    with pytest.raises(InputError, match=r"none of its 3 rows can be kept \(3 absent\)"):
        import_enem(exam.save())
