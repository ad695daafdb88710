"""2025's zip, the folders that it unpacks to, and extracts in other forms than text."""

import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from hmirt_dask import InputError, import_enem
from hmirt_dask._readers.enem.files import FileLocation, find_items
from hmirt_dask._store.cohort import Cohort


@pytest.fixture
def exam(few_of):
    return few_of(2025)


@pytest.fixture
def town(exam):
    """A few candidates, with numbers as numbers."""
    exam.rows = exam.rows[(exam.rows.NO_MUNICIPIO_PROVA == "Belém") & (exam.colour() < 4)]
    typed = pd.read_csv(exam.made.microdata, sep=";", encoding="latin-1")
    return typed.loc[exam.rows.index].filter(regex="^[^Q]")


def unpack(exam, folder):
    folder.mkdir(parents=True)
    exam.folder = folder
    exam.save()
    for other in ("PARTICIPANTES_2025.csv", "._RESULTADOS_2025.csv"):
        (folder / other).write_text("NU_INSCRICAO;TP_SEXO\n1;F\n")


def test_a_zip_in_deflate64_and_the_folder_that_holds_it(exam, deflate64_zip):
    members = {}
    for file in list(exam.save().parent.iterdir()):
        members[f"microdados_enem_2025/DADOS/{file.name}"] = file.read_bytes()
        file.unlink()
    path = deflate64_zip(members | {"microdados_enem_2025/LEIA-ME.txt": b"Leia"})
    exam.check(path.parent)


def test_the_files_are_found_some_folders_down(exam, tmp_path):
    below = "Downloads/enem/enem/dados"
    unpack(exam, tmp_path / "top" / below)
    (tmp_path / "top/notes.txt").write_text("a;b\n1;2\n")
    exam.check(tmp_path / "top")
    found = find_items(tmp_path / "top", FileLocation("mine.csv"), 2025)
    assert found.path == str(tmp_path / "top" / below / "ITENS_PROVA_2025.csv")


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
    ],
    ids=["xlsx", "parquet", "sav"],
)
def test_an_extract_in_any_form(exam, town, tmp_path, save):
    save(town.astype({"NU_SEQUENCIAL": float}), path := tmp_path / "belem.xlsx")
    out = tmp_path / "town.zarr"
    exam.check(path, items=exam.made.items.parent, carry="NO_MUNICIPIO_PROVA", out=out)
    cohort = Cohort(out)
    official = town.set_index("NU_SEQUENCIAL").NU_NOTA_LC[list(map(int, cohort.subjects()))]
    np.testing.assert_array_equal(cohort.column("official_LC"), official)
    assert set(cohort.column("NO_MUNICIPIO_PROVA")) == {"Belém"}


def test_a_workbook_with_a_cover_a_title_and_the_items(exam, town, tmp_path):
    (tmp_path / "town").mkdir()
    with pd.ExcelWriter(path := tmp_path / "town/belem.xlsx") as book:
        town.describe().iloc[:, :3].to_excel(book, sheet_name="Resumo")
        rows = town.drop(columns="NU_ANO").rename(columns=lambda n: n.title().replace("_", " "))
        rows.to_excel(book, sheet_name="Alunos", startrow=2, startcol=1)
        book.sheets["Alunos"]["A1"] = "Enem em Belém"
        items = exam.items[exam.items.CO_PROVA.str[-1] < "4"]
        items.iloc[:, [0, 1, 2, 3, -2, -1, 5]].to_excel(book, sheet_name="Itens")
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
    assert "are no 3PL parameters" in caplog.text
    assert "NU_NOTA_MT are outside 0 to 1200" in caplog.text
