import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from hmirt_dask import InputError, audit_enem, import_enem
from hmirt_dask._cli import main
from hmirt_dask._model.fixed_files import MISPLACEMENTS

PARAMETERS = ["NU_PARAM_A", "NU_PARAM_B", "NU_PARAM_C"]


@pytest.mark.parametrize("year", [2013, 2024])
def test_every_present_test_has_a_row(exam_of, tmp_path, year):
    exam = exam_of(year)
    table = audit_enem(exam.made.microdata, out=tmp_path / "audit.csv")
    rows = pd.read_csv(tmp_path / "audit.csv", dtype={"subject": str})
    assert rows.columns.tolist() == ["subject", "area", "official", "recomputed"]
    for area, own in rows.groupby("area"):
        present = exam.rows[exam.rows[f"TP_PRESENCA_{area}"] == "1"]
        assert own.subject.tolist() == present.iloc[:, 0].tolist()
        np.testing.assert_array_equal(own.official, present[f"NU_NOTA_{area}"].astype(float))
    np.testing.assert_array_equal(rows.recomputed, rows.official)
    assert table.agree.sum() == table.tests.sum() == len(rows)


def test_a_wrong_answer_shows_as_a_disagreement(exam, caplog):
    row = exam.complete()[0]
    exam.rows.loc[row, "TX_RESPOSTAS_CH"] = exam.rows.TX_GABARITO_CH[row]
    table = audit_enem(exam.save())
    assert table.booklet[table.agree < table.tests].values.tolist() == [100]
    assert "CH still disagrees: 1 of" in caplog.text


def misplace(exam, year, area):
    """Make the generated files those of a year whose parameters sit on the wrong rows."""
    known, code = MISPLACEMENTS[year, area], {"CN": "201", "MT": "401"}[area]
    exam.rows = exam.rows[exam.colour(area) < 4].copy()
    rows = exam.booklet(code).query("IN_ITEM_ABAN == '0'")
    unscored = rows.CO_ITEM.iloc[[3, 20][: len(known.unscored)]]
    exam.items.loc[exam.items.CO_ITEM.isin(unscored), PARAMETERS] = ""
    audit_enem(exam.save(), out=exam.folder / "scores.csv")
    scores = pd.read_csv(exam.folder / "scores.csv", dtype=str).query("area == @area")
    recomputed = exam.rows.NU_INSCRICAO.map(scores.set_index("subject").recomputed)
    exam.rows[f"NU_NOTA_{area}"] = recomputed
    exam.rows[f"CO_PROVA_{area}"] = exam.rows[f"CO_PROVA_{area}"].replace(code, str(known.booklet))
    renamed = dict(zip(unscored, map(str, known.unscored), strict=True))
    exam.items = exam.items.replace({"CO_PROVA": {code: str(known.booklet)}, "CO_ITEM": renamed})
    right = exam.items.copy()
    listed = rows[~rows.CO_ITEM.isin(unscored)][PARAMETERS].to_numpy()
    for item, values in zip(rows.CO_ITEM.replace(renamed), [*listed, *listed], strict=False):
        exam.items.loc[item == exam.items.CO_ITEM, PARAMETERS] = values
    return right


@pytest.mark.parametrize(("year", "area"), [(2018, "CN"), (2019, "MT")])
def test_misplaced_parameters_are_moved_back_only_if_they_are(exam_of, caplog, year, area):
    exam = exam_of(year)
    right = misplace(exam, year, area)
    caplog.clear()
    table = audit_enem(exam.save())
    assert (table.agree == table.tests).all()
    assert (table.moved == (table.area == area)).all()
    assert f"{year} {area}: the item file's parameters are misplaced" in caplog.text

    caplog.clear()
    exam.items = right
    table = audit_enem(exam.save())
    assert (table.agree == table.tests).all()
    assert not table.moved.any()
    assert "misplaced" not in caplog.text


def test_without_official_scores_the_answers_show_where_parameters_belong(exam_of):
    exam = exam_of(2018)
    right = misplace(exam, 2018, "CN")
    exam.rows = exam.rows.drop(columns="NU_NOTA_CN")
    for items in (exam.items, right):
        exam.items = items
        found = import_enem(exam.save()).inep_b.to_series().dropna()
        expected = right.groupby("CO_ITEM").NU_PARAM_B.first()[found.index]
        assert found.tolist() == expected.astype(float).tolist()


def test_nothing_to_audit(exam, tmp_path):
    exam.rows = exam.rows.drop(columns=exam.rows.filter(regex="NU_NOTA_..$").columns)
    with pytest.raises(InputError, match="no test with both answers and a NU_NOTA"):
        audit_enem(exam.save(), out=tmp_path / "audit.csv")
    assert not list(tmp_path.glob("audit*"))
    exam.items = exam.items.drop(columns=PARAMETERS)
    with pytest.raises(InputError, match="no values of NU_PARAM_A"):
        audit_enem(exam.save())


def test_an_id_stays_text_in_a_spreadsheet(exam, tmp_path):
    exam.rows = exam.rows.loc[exam.complete()[:2]].assign(NU_INSCRICAO=["=1+1", "a,b"])
    audit_enem(exam.save(), out=tmp_path / "audit.csv")
    assert pd.read_csv(tmp_path / "audit.csv").subject.unique().tolist() == ["'=1+1", "a,b"]


@pytest.mark.parametrize(
    ("command", "said"), [("enem", "600 rows"), ("enem-audit", "tests are within 0.1")]
)
def test_the_commands_guard_their_output(exam, tmp_path, command, said):
    def run(*more):
        return CliRunner().invoke(main, [command, str(path), "--out", *map(str, more)])

    path, out = exam.save(), tmp_path / "out"
    first = run(out)
    assert first.exit_code == 0
    assert said in first.output
    assert run(out).exit_code == 2
    assert run(out, "--overwrite", "--items", exam.made.items).exit_code == 0
    assert run(path.with_name(exam.made.items.name), "--overwrite").exit_code == 2
