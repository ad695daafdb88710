"""The files as INEP ships them and as users save them again."""

import csv
import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

from hmirt_dask import InputError, import_enem

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("year", [2017, 2024])
def test_ineps_zip_and_its_folder(exam_of, tmp_path, year):
    exam = exam_of(year)
    with zipfile.ZipFile(tmp_path / "microdados.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for path in exam.made[:2]:
            archive.write(path, f"DADOS/{path.name.lower()}")
        for other in (
            "DADOS/PARTICIPANTES_{}.csv",
            "INPUTS/INPUT_R_ITENS_PROVA_{}.R",
            "LEIA{}.txt",
        ):
            archive.writestr(other.format(year), "a;b\n1;2\n")
        archive.extractall(tmp_path / "unpacked")
    exam.check(tmp_path / "microdados.zip")
    exam.check(tmp_path / "unpacked")


def test_the_item_file_of_the_right_year_is_found_beside_a_renamed_file(exam, generated, tmp_path):
    (tmp_path / "mine.csv.gz").write_bytes(gzip.compress(exam.made.microdata.read_bytes()))
    with pytest.raises(InputError, match=r"no ITENS_PROVA_2017\.csv in or beside .*`items`"):
        import_enem(tmp_path / "mine.csv.gz")
    for year in (2015, 2017):
        (tmp_path / f"ITENS_PROVA_{year}.csv").write_bytes(generated(year).items.read_bytes())
    exam.check(tmp_path / "mine.csv.gz")


def test_the_two_files_changed_places(exam):
    with pytest.raises(InputError, match="is not an Enem candidate file"):
        import_enem(exam.made.items, items=exam.made.microdata)


@pytest.mark.parametrize(
    "options",
    [
        {"sep": ",", "index": True, "encoding": "utf-8"},
        {"sep": ",", "index": True, "index_label": False, "na_rep": "NA"},
        {"sep": ",", "quoting": csv.QUOTE_ALL, "decimal": ",", "encoding": "utf-8-sig"},
        {"decimal": ",", "encoding": "utf-16", "lineterminator": "\r\n"},
        {"sep": "\t", "na_rep": "NULL"},
    ],
    ids=str,
)
def test_a_re_export_with_floats_for_codes(exam, options):
    exam.rows, exam.items = (pd.read_csv(p, sep=";", encoding="latin-1") for p in exam.made[:2])
    exam.rows["NU_INSCRICAO"] = exam.rows.NU_INSCRICAO.astype(float)
    path = exam.save(**options)
    exam.check(path)
    clean = import_enem(exam.made.microdata)
    np.testing.assert_array_equal(import_enem(path).official_CH, clean.official_CH)


def test_true_and_false_lower_case_and_stray_spaces(exam):
    for name in ("TP_LINGUA", "TP_PRESENCA_MT"):
        exam.rows[name] = exam.rows[name].replace({"0": "False", "1": "True"})
    for name in ("NU_INSCRICAO", "TX_RESPOSTAS_LC", "TX_GABARITO_LC", "NU_NOTA_LC"):
        exam.rows[name] = " " + exam.rows[name].str.lower() + " "
    path = exam.save()
    header, rest = path.read_bytes().split(b"\n", 1)
    path.write_bytes(
        b"Enem\n\n" + header.lower() + b"\n" + rest + b";" * header.count(b";") + b"\n"
    )
    assert exam.check(path)["rows"] == 600


def test_a_delimiter_after_every_row(exam):
    header, rest = (path := exam.save()).read_bytes().split(b"\n", 1)
    path.write_bytes(header + b"\n" + rest.replace(b"\n", b";\n"))
    exam.check(path)


def test_a_thousand_with_a_separator_is_the_top_mark(exam_of):
    exam = exam_of(2010)
    assert (exam.rows.NU_NOTA_COMP1 == "1000").any()
    exam.rows["NU_NOTA_COMP1"] = exam.rows.NU_NOTA_COMP1.replace("1000", "1.000")
    exam.check()


def test_two_encodings_matter_only_in_a_carried_column(exam):
    path = exam.save()
    path.write_bytes(path.read_bytes().replace("São".encode("latin-1"), "São".encode(), 1))
    exam.check(path)
    with pytest.raises(InputError, match=r"line \d+: this reads as UTF-8, but line \d+ "):
        import_enem(path, carry="NO_MUNICIPIO_PROVA")


def test_two_encodings_in_the_item_file(exam):
    path = exam.save()
    items = path.with_name(exam.made.items.name)
    items.write_bytes(items.read_bytes().replace("ó".encode("latin-1"), "ó".encode(), 1))
    exam.check(path)


@pytest.mark.parametrize(
    ("options", "lost"),
    [
        ({}, 100),
        ({"encoding": "utf-16"}, 100),
        ({"encoding": "utf-16"}, 101),
        ({"index": True, "index_label": False}, 100),
        *(({"sep": ",", "quoting": csv.QUOTE_ALL}, lost) for lost in (2, 5, 6, 7)),
    ],
    ids=str,
)
def test_a_last_line_cut_short_is_counted(exam, caplog, options, lost):
    exam.rows = exam.rows[:40]
    path = exam.save(**options)
    path.write_bytes(path.read_bytes()[:-lost])
    exam.rows = exam.rows[:-1]
    about = exam.check(path)
    assert (about["rows"], about["left_out"]["line cut short"]) == (40, 1)
    assert "line 41" in caplog.text


def test_an_open_quote_above_the_last_line_is_refused(exam):
    exam.rows.loc[598, "Q040"] = '"A'
    with pytest.raises(InputError, match="line 600: a quote is opened and never closed"):
        import_enem(exam.save(quoting=csv.QUOTE_NONE))


def test_a_short_line_elsewhere_is_refused(exam):
    lines = (path := exam.save()).read_bytes().split(b"\n")
    lines[300] = lines[300][:60]
    path.write_bytes(b"\n".join(lines))
    with pytest.raises(InputError, match="line 301: the row is too short"):
        import_enem(path)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("TP_PRESENCA_CH", "yes", "line 12: TP_PRESENCA_CH is 'yes', where a number"),
        ("TP_PRESENCA_CH", "3", "line 12: .* one of 0, 1, 2"),
        ("CO_PROVA_MT", "1.211", "line 12: CO_PROVA_MT is '1.211', where a whole number"),
        ("NU_NOTA_CN", "high", "line 12: NU_NOTA_CN is 'high'"),
        ("NU_NOTA_COMP3", "250", "line 12: .* a mark from 0 to 200"),
        ("NU_ANO", "2018", "line 12: NU_ANO is '2018'"),
        ("NU_INSCRICAO", "", "line 12: NU_INSCRICAO is empty"),
        ("NU_INSCRICAO", "201700000003", "lines 4 and 12 have the same NU_INSCRICAO"),
    ],
)
def test_a_wrong_cell_is_named(exam, column, value, message):
    exam.rows.loc[10, column] = value
    with pytest.raises(InputError, match=message):
        import_enem(exam.save())


def test_ids_are_kept_as_written(exam):
    ids = ["007", "7", "a-1", "123456789012345678901", "123456789012345678902"]
    exam.rows = exam.rows.loc[exam.complete()[:5]].assign(NU_INSCRICAO=ids)
    assert import_enem(exam.save()).subject.values.tolist() == ids


def test_a_column_that_is_lacking_or_repeated(exam):
    rows = exam.rows
    exam.rows = rows.drop(columns="TP_PRESENCA_LC")
    with pytest.raises(InputError, match="has no column TP_PRESENCA_LC"):
        import_enem(exam.save())
    exam.rows = rows.rename(columns={"Q001": "CO_PROVA_CH"})
    with pytest.raises(InputError, match="two columns are named CO_PROVA_CH"):
        import_enem(exam.save())


def test_without_nu_ano_the_year_comes_from_a_files_name(exam_of):
    exam = exam_of(2013)
    exam.rows = exam.rows.drop(columns="NU_ANO")
    path = exam.save().rename(exam.folder / "mine.csv")
    exam.check(path)
    items = path.with_name("ITENS_PROVA_2013.csv").rename(exam.folder / "items.csv")
    with pytest.raises(InputError, match="no NU_ANO and no year"):
        import_enem(path, items=items)


def test_empty_last_cells_between_tabs_are_no_cut_line(exam):
    exam.rows["Q040"] = ""
    assert exam.check(exam.save(sep="\t"))["rows"] == 600


def test_a_year_with_a_separator_is_named(exam):
    exam.rows["NU_ANO"] = "2.017"
    with pytest.raises(InputError, match=r"line 2: NU_ANO is '2\.017'"):
        import_enem(exam.save())


def test_a_header_alone(exam):
    exam.rows = exam.rows[:0]
    with pytest.raises(InputError, match="no candidates below its header"):
        import_enem(exam.save())


def test_an_emptied_column_of_answers_is_not_passed_over(exam, caplog):
    exam.rows["TX_RESPOSTAS_CN"] = ""
    exam.forget(exam.rows.index, "CN")
    exam.check()
    assert "No test of CN is used" in caplog.text
