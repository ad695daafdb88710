"""2025's zip, the folders that it unpacks to, and extracts in other forms than text."""

import shutil
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from hmirt_dask import InputError, import_enem


@pytest.fixture
def exam(exam_of):
    return exam_of(2025)


@pytest.fixture
def town(exam):
    """A few candidates, with numbers as numbers."""
    exam.rows = exam.rows[exam.rows.NO_MUNICIPIO_PROVA == "Belém"][:40]
    typed = pd.read_csv(exam.made.microdata, sep=";", encoding="latin-1")
    return typed.loc[exam.rows.index].filter(regex="^[^Q]")


def unpack(exam, folder):
    folder.mkdir(parents=True)
    for path in exam.made[:2]:
        shutil.copy(path, folder)
    for other in ("PARTICIPANTES_2025.csv", "._RESULTADOS_2025.csv"):
        (folder / other).write_text("NU_INSCRICAO;TP_SEXO\n1;F\n")


def test_a_zip_in_deflate64_and_the_folder_that_holds_it(exam, deflate64_zip):
    members = {f"microdados_enem_2025/DADOS/{p.name}": p.read_bytes() for p in exam.made[:2]}
    path = deflate64_zip(members | {"microdados_enem_2025/LEIA-ME.txt": b"Leia"})
    exam.check(path)
    exam.check(path.parent)


@pytest.mark.parametrize("below", ["enem/DADOS", "enem/enem/Dados", "Downloads/enem/enem/dados"])
def test_the_files_are_found_some_folders_down(exam, tmp_path, below):
    unpack(exam, tmp_path / "top" / below)
    (tmp_path / "top/notes.txt").write_text("a;b\n1;2\n")
    exam.check(tmp_path / "top")
    exam.check(shutil.copy(exam.made.microdata, tmp_path), items=tmp_path / "top")


def test_two_candidate_files_at_different_depths_are_both_named(exam, tmp_path):
    unpack(exam, tmp_path / "a")
    unpack(exam, tmp_path / "b/b/DADOS")
    with pytest.raises(InputError, match=r"a/RESULTADOS_2025.csv, .*b/b/DADOS/RESULTADOS_2025"):
        import_enem(tmp_path)


def test_the_participants_file_is_explained(exam, tmp_path):
    unpack(exam, tmp_path / "DADOS")
    with pytest.raises(InputError, match="the answers are in RESULTADOS"):
        import_enem(tmp_path / "DADOS/PARTICIPANTES_2025.csv")
    with pytest.raises(InputError, match=r"no column Q999.* shares no id"):
        import_enem(tmp_path, carry="Q999")


@pytest.mark.parametrize(
    "save",
    [
        lambda rows, path: rows.to_excel(path, engine="openpyxl", index=False),
        lambda rows, path: rows.to_parquet(path),
        lambda rows, path: pyreadstat.write_sav(rows, str(path)),
        lambda rows, path: rows.to_stata(path, version=118),
    ],
    ids=["xlsx", "parquet", "sav", "dta"],
)
def test_an_extract_in_any_form(exam, town, tmp_path, save):
    save(town.astype({"NU_SEQUENCIAL": float}), path := tmp_path / "belem.xlsx")
    options = {"items": exam.made.items.parent, "carry": "NO_MUNICIPIO_PROVA"}
    exam.check(path, **options)
    found, clean = import_enem(path, **options), import_enem(exam.save())
    np.testing.assert_array_equal(found.official_LC, clean.official_LC)
    assert set(found.NO_MUNICIPIO_PROVA.values) == {"Belém"}


def test_a_workbook_with_a_cover_a_title_and_the_items(exam, town, tmp_path):
    (tmp_path / "town").mkdir()
    with pd.ExcelWriter(path := tmp_path / "town/belem.xlsx") as book:
        town.describe().iloc[:, :3].to_excel(book, sheet_name="Resumo")
        rows = town.drop(columns="NU_ANO").rename(columns=str.lower)
        rows.to_excel(book, sheet_name="Alunos", startrow=2, startcol=1)
        book.sheets["Alunos"]["A1"] = "Enem em Belém"
        exam.items.iloc[:, [0, 1, 2, 3, -2, -1, 5]].to_excel(book, sheet_name="Itens")
    path = path.rename(path.with_name("belem 2025.xlsx"))
    exam.check(path.parent)
    with zipfile.ZipFile(tmp_path / "mail.zip", "w") as archive:
        archive.write(path, path.name)
    exam.check(tmp_path / "mail.zip", items=exam.made.items)


def test_a_wrong_cell_of_a_workbook_is_named(exam, town, tmp_path):
    town.iloc[3, town.columns.get_loc("TP_PRESENCA_CH")] = 7
    town[:5].to_excel(tmp_path / "a.xlsx", sheet_name="Alunos")
    with pytest.raises(InputError, match="sheet 'Alunos', row 5: TP_PRESENCA_CH is '7'"):
        import_enem(tmp_path / "a.xlsx", items=exam.made.items)


def test_a_workbook_of_unsplit_lines_or_an_old_one_is_named(exam, tmp_path):
    lines = exam.made.microdata.read_text("latin-1").splitlines()[:3]
    pd.Series(lines).to_excel(tmp_path / "a.xlsx", header=False, index=False)
    with pytest.raises(InputError, match="columns have run together"):
        import_enem(tmp_path / "a.xlsx")
    (tmp_path / "a.xls").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(600))
    with pytest.raises(InputError, match=r"old \(\.xls\)"):
        import_enem(tmp_path / "a.xls")


def test_an_id_that_a_spreadsheet_shortened_is_refused(exam, town, tmp_path):
    exam.rows = exam.rows[:1].assign(NU_SEQUENCIAL="2,025E+11")
    with pytest.raises(InputError, match=r"line 2: .* has lost digits"):
        import_enem(exam.save())
    town[:1].astype({"NU_SEQUENCIAL": np.float32}).to_stata(tmp_path / "a.dta")
    with pytest.raises(InputError, match=r"row 1: .* has lost digits"):
        import_enem(tmp_path / "a.dta")


def test_numbers_that_lost_their_decimal_point_are_not_kept(exam, caplog):
    exam.rows["NU_NOTA_MT"] = exam.rows.NU_NOTA_MT.str.replace(".", "")
    exam.items["NU_PARAM_C"] = exam.items.NU_PARAM_C.str.replace(".", "")
    data = import_enem(exam.save())
    assert data.official_MT.max() < 1000
    assert data.inep_c.isnull().all()
    assert "NU_NOTA_MT are outside 0 to 1200" in caplog.text
