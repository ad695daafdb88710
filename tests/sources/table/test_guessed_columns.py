"""Nothing becomes an id, an item or a category without a word."""

import numpy as np
import pandas as pd
import pytest

from hmirt_dask import InputError, Model, import_table
from hmirt_dask._readers.table.suspects import has_two_digit_codes, likely_missing

ANSWERS = pd.DataFrame(np.random.default_rng(0).integers(0, 2, (40, 6))).add_prefix("q")
ROW = np.arange(40)


def items(cohort):
    return cohort.partition("\n")[0].split(",")[1:]


@pytest.mark.parametrize(
    ("name", "column", "kind"),
    [
        ("TP_SEXO", ROW % 2, "a sex"),
        ("Turma", 1 + ROW % 3, "a class"),
        ("Nota final", 2 * ANSWERS.sum(axis=1), "a total or a mark"),
        ("wynik", ANSWERS.sum(axis=1), "the sum of other columns"),
        ("q_all", ANSWERS.sum(axis=1), "the sum of other columns"),
        ("bolsista", np.where(ROW % 2, "Sim", "Não"), "words for yes and no"),
    ],
)
def test_a_sex_a_class_or_a_total_is_left_out_and_named(read, warned, name, column, kind):
    assert items(read(ANSWERS.assign(**{name: column}))) == list(ANSWERS)
    assert f"{name} ({kind}" in warned()


def test_an_odd_column_in_any_language_is_named(read, warned):
    read(ANSWERS)
    assert not warned()
    assert items(read(ANSWERS.assign(płeć=ROW % 2))) == list(ANSWERS)
    assert "płeć (something unlike the items)" in warned()


def test_a_symptom_called_weight_stays_an_item(read, warned):
    scale = ANSWERS.set_axis(["sad", "tired", "sleep", "guilt", "weight", "crying"], axis=1)
    assert items(read(scale)) == list(scale)
    assert "'weight' is taken as an item" in warned()


def test_a_total_that_a_pattern_takes_is_named(read, warned):
    read(ANSWERS.assign(q_all=ANSWERS.sum(axis=1)), model=Model({"skill": "q*"}))
    assert "'q_all' is taken as an item, but seems to hold the sum" in warned()


def test_the_option_chosen_is_not_taken_beside_its_score(read):
    wide = "id,a,a (pontos),b,b (pontos)\nx,2,1,3,0\ny,1,0,4,1\nz,3,0,1,0\n"
    assert items(read(wide)) == ["a (pontos)", "b (pontos)"]
    rows = "".join(f"s{k},q1,{1 + k % 4},{int(k % 4 == 2)}\n" for k in range(30))
    for name in "is_correct", "poäng":
        with pytest.raises(InputError, match=f"long=.'item', '{name}"):
            read(f"id,item,response,{name}\n{rows}")
    assert read(f"id,item,response,poäng\n{rows}", key={"q1": 3}).count(",1\n") == 7


def test_a_rating_is_not_doubted_for_a_column_about_its_subject(read):
    rows = "".join(f"s{k},q1,{1 + k % 4},{k % 3}\n" for k in range(30))
    assert read(f"id,item,response,grade\n{rows}").endswith("s29,2\n")


@pytest.mark.parametrize(
    ("scale", "code"),
    [
        ((0, 1), 3),
        ((0, 1), 6),
        ((0, 1, 2), 55),
        (range(1, 6), 7),
        (range(11), 15),
        (range(2, 7), 0),
    ],
)
def test_a_code_apart_from_its_scale_is_found_whatever_it_is(scale, code):
    clean = dict.fromkeys(scale, 30)
    assert likely_missing({"a": clean, "b": clean, "c": clean | {code: 2}}) == {code: ["c"]}


def test_a_code_is_apart_from_its_own_item_though_others_use_it():
    found = likely_missing({"a": dict.fromkeys(range(8), 9), "b": {0: 30, 1: 30, 6: 4}})
    assert found == {6: ["b"]}
    assert (
        likely_missing({"a": {0: 30, 1: 30}, "b": {0: 30, 1: 30}, "weighted": {0: 30, 5: 30}}) == {}
    )


def test_two_digit_codes_are_told_from_scales():
    for codes in (10, 79), (10, 11, 20, 70, 99), (0, 1, 11, 12, 21), (1, 2, 11, 99):
        assert has_two_digit_codes(dict.fromkeys(codes, 15))
    for codes in range(13), range(0, 31, 10), range(0, 101, 10), (0, 1, 77), (15, 16, 17, 72):
        assert not has_two_digit_codes(dict.fromkeys(codes, 15))


@pytest.mark.parametrize(
    ("table", "ids"),
    [
        ("nome,q1,Matrícula\nAna,1,007\nBo,0,008\n", "007 008"),
        ("nombre,q1\nAna,1\nBo,0\n", "Ana Bo"),
        ("uczeń,q1\nAna,1\nBo,0\nCy,1\n", "Ana Bo Cy"),
        ("First name,Surname,E-mail,q1\nAna,Key,a@x,1\nBo,Sum,b@x,0\n", "a@x b@x"),
        ('"","id","q1"\n"1","s7",1\n"2","s5",0\n', "s7 s5"),
        ("First name,Surname,q1\nAna,Sá,1\nBo,Li,0\n", "1 2"),
        ("name,q1\nAna,1\nBo,0\nAna,1\n", "1 2 3"),
        ("q1,class_id\n1,7\n0,8\n", "1 2"),
    ],
)
def test_ids_are_found_in_any_column(read, table, ids):
    assert [row.partition(",")[0] for row in read(table).split()[1:]] == ids.split()


@pytest.mark.parametrize("last", ["p3,1", ",1"])
def test_names_that_fail_as_ids_late_give_way_to_numbers(read, warned, last):
    table = "name,q1\n" + "".join(f"p{k},{k % 2}\n" for k in range(300)) + f",\n{last}\n"
    assert read(table).endswith("\n300,1\n301,\n302,1\n")
    assert "line 303" in warned()


@pytest.mark.parametrize(
    "ending",
    [
        "Total;;2;1\n",
        "Média da turma;;0,67;0,33\nDesvio padrão;;0,5;0,5\n;;;\n",
        ";Promedio;1;0,3\n",
    ],
)
def test_rows_of_totals_are_skipped_with_a_note(read, warned, ending):
    table = "id;name;q1;q2\nSoma2;Ana;1;0\nb;Bo;0;0\nMax;Cy;1;1\n"
    assert read(table + ending) == "subject,q1,q2\nSoma2,1,0\nb,0,0\nMax,1,1\n"
    assert "skipped as a summary" in warned()


@pytest.mark.parametrize("last", [ANSWERS.sum(), ANSWERS.mean().round(2)])
@pytest.mark.parametrize("label", ["Razem", None])
def test_sums_and_means_are_skipped_whatever_their_label(read, warned, last, label):
    sheets = ANSWERS.assign(id=[f"s{k}" for k in ROW])
    assert read(pd.concat([sheets, last.to_frame().T.assign(id=label)], ignore_index=True)) == read(
        sheets
    )
    assert "the columns' " in warned()


def test_an_import_ends_by_saying_what_it_took(write, caplog):
    import_table(write("name,id,age,q1,q2,q3\nAna,7,17,1,0,2\nBo,8,19,0,1,0\n"), carry="age")
    assert caplog.messages[-4:] == [
        "Ids: the column 'id', for 2 subjects.",
        "Items, 3: q1, q2 (codes 0, 1); q3 (codes 0, 2).",
        "Carried: age.",
        "Other columns, left out: name.",
    ]
