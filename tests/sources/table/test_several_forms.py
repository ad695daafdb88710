"""Forms and rotated blocks, each with a key of its own."""

import pytest
from click.testing import CliRunner

from hmirt_dask import InputError
from hmirt_dask._cli import main
from hmirt_dask._readers.as_cohort import as_cohort

SHEETS = "id;F1;F2;F3;Gruppe\na;A;B;D;A\nb;C;A;;b\nc;B;B;C;A\nd;;;;\n"
MARKED = "subject,F1_A,F2_A,F3_A,F1_B,F2_B,F3_B\na,1,1,0,,,\nb,,,,1,1,0\nc,0,1,1,,,\nd,,,,,,\n"
KEY = "Gruppe;F1;F2;F3\nA;A;B;C\nB;C;A;B\n"


@pytest.mark.parametrize(
    "key",
    [
        KEY,
        "F3,F2,F1,Versión\nC,B,A,A\nB,A,C,B\n",
        "tipo de prova;gabarito\nA;ABC\nB;CAB\n",
        "A,ABC\nB,CAB\n",
        "Questão;Prova A;Prova B\n1;A;C\n2;B;A\n3;C;B\n",
        "item,A,B\nF1,A,C\nF2,B,A\nF3,C,B\n",
        "form,item,key\nA,F1,A\nA,F2,B\nA,F3,C\nB,F1,C\nB,F2,A\nB,F3,B\n",
        {"A": "ABC", "B": {"F1": "C", "F2": "A", "F3": "B"}},
    ],
)
def test_each_sheet_is_marked_with_its_forms_key(read, write, key):
    key = write(key) if isinstance(key, str) else key
    assert read(SHEETS, key=key, form="Gruppe", blanks="wrong") == MARKED


def test_the_command_takes_the_form_or_finds_it(read_for_fit, write, tmp_path):
    for more in [], ["--form", "Gruppe"]:
        command = ["import", str(write(SHEETS)), "--key", str(write(KEY)), "--blanks", "wrong"]
        command += ["--out", str(tmp_path / "c.zarr"), "--overwrite", *more]
        assert CliRunner().invoke(main, command).exit_code == 0
        assert read_for_fit(tmp_path / "c.zarr") == MARKED


def test_the_key_may_say_which_items_are_the_same(write, read):
    key = "form,item,key,name\nA,F1,A,x\nA,F2,B,y\nA,F3,C,F3\nB,F1,C,F3\nB,F2,A,y\nB,F3,B,\n"
    options = {"key": write(key), "form": "Gruppe"}
    assert read(SHEETS, **options) == "subject,x,y,F3,F3_B\na,1,1,0,\nb,,1,1,\nc,0,1,1,\nd,,,,\n"
    assert as_cohort(write(SHEETS), **options).options["y"].labels == ["A:B", "B:A"]
    with pytest.raises(InputError, match="different orders"):
        read(SHEETS, blanks="wrong-if-reached", **options)


def test_one_forms_key_does_not_mark_another(read, write, warned):
    table = SHEETS.replace("Gruppe", "Versão")
    marked = read(table, key=write("Versão;F1;F2;F3\nA;A;B;C\n"))
    assert marked == "subject,F1,F2,F3\na,1,1,0\nb,,,\nc,0,1,1\nd,,,\n"
    assert "several forms" in warned()


@pytest.mark.parametrize(
    ("table", "key", "message"),
    [
        (SHEETS + "e;A;A;A;C\n", KEY, "line 6: the sheet is of the form 'C'"),
        (SHEETS + "e;A;A;A;\n", KEY, "line 6: the sheet is of the form ''"),
        (SHEETS, KEY + "B;A;A;A\n", "line 4: the form 'B' is repeated"),
        (SHEETS, "item,key\nF1,A\nF2,B\n", "`form` needs a `key` with a row for each form"),
        ("id,Gruppe,item,response\na,A,F1,A\n", KEY, "a row for each response"),
    ],
)
def test_a_form_without_its_key_is_refused(read, write, table, key, message):
    with pytest.raises(InputError, match=message):
        read(table, key=write(key), form="Gruppe")


@pytest.mark.parametrize(
    "table",
    [
        "id,bloque1,bloque2,respuestas1,respuestas2\na,1,2,ABC,CCA\nb,3,1,B.B,ABD\n",
        "id,bloque1,p1,p2,p3,bloque2,p4,p5,p6\na,1,A,B,C,2,C,C,A\nb,03,B,,B,1,A,B,D\n",
    ],
)
@pytest.mark.parametrize("form", [None, "bloque*"])
def test_a_block_is_the_same_wherever_it_stands(read, write, table, form):
    key = write("bloque,clave\n1,ABC\n2,CBA\n3,BBB\n")
    rows = read(table, key=key, form=form, blanks="wrong").split()
    assert rows[0].startswith("subject,block1_1,block1_2,block1_3,block2_1")
    assert rows[1:] == ["a,1,1,1,1,0,1,,,", "b,1,1,0,,,,1,0,1"]


def test_a_fit_remembers_its_forms(read_for_fit, write):
    cohort = as_cohort(write(SHEETS), key=write(KEY), form="Gruppe")
    fit = {"items": cohort.items, "like": {"reading": cohort.about["reading"]}}
    assert read_for_fit("id,Gruppe,F1,F2,F3\nz,B,C,C,B\n", **fit).endswith("z,,,,1,0,1\n")
    assert read_for_fit("id,Heft,F1,F2,F3\nz,B,C,C,B\n", form="Heft", **fit).endswith(
        "z,,,,1,0,1\n"
    )
    assert read_for_fit(MARKED, **fit) == MARKED
    with pytest.raises(InputError, match="lacks Gruppe"):
        read_for_fit("id,F1,F2,F3\nz,C,C,B\n", **fit)
