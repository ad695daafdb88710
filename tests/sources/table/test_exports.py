"""Strings of answers, fixed columns, R's tables, and what quiz and survey tools export."""

import csv
import io
from random import Random

import pandas as pd
import pytest

from hmirt_dask import InputError, Model
from hmirt_dask._readers.formats import delimited

pytestmark = pytest.mark.slow


SPLIT = "subject,answers_1,answers_2,answers_3,answers_4\n007,0,1,1,0\n008,1,,0,1\n009,0,0,1,1\n"


@pytest.mark.parametrize(
    ("table", "options"),
    [
        ("id,answers\n007,0110\n008,1.01\n009,0011\n", {}),
        ("id;sex;answers\n007;1;0110\n008;2;1901\n009;1;0011\n", {"missing": 9}),
        ("id,answers\n007,BBCA\n008,A AD\n009,CACD\n", {"key": "ABCD"}),
        ("id,answers\n007,BBCA\n008,A AD\n009,CACD\n", {"key": {"answers": "ABCD"}}),
        ("id,answers\nKEY,ABCD\n007,BBCA\n008,A.AD\n009,CACD\n", {}),
        ("id,answers,gabarito\n007,BBCA,ABCD\n008,A.AD,ABCD\n009,CACD,ABCD\n", {}),
        ("007   0110\n008   1.01\n009   0011\n", {}),
        ("007M0110\r\n\r\n008F1 01\r\n009F0011", {"fixed": "id 1-3 answers 5-8"}),
        ("0110 007\n1 01 008\n0011 009\n", {"fixed": {"answers": (1, 4), "id": (6, 8)}}),
    ],
)
def test_a_string_holds_an_answer_a_character(read, table, options):
    assert read(table, **options) == SPLIT


@pytest.mark.parametrize("end", ["", "\r", "\n"])
def test_two_lines_are_read_however_the_last_ends(read, end):
    assert read(f"name,q1,q2\ran,1,0{end}").endswith("an,1,0\n")
    assert read(f"01 1\n02 1010{end}", fixed="id=1-2,answers=4-7").endswith("1,,,\n02,1,0,1,0\n")


def test_strings_are_found_under_any_name_but_not_among_items(read):
    assert read("id,svar\na,0110\nb,1101\n").endswith("svar_4\na,0,1,1,0\nb,1,1,0,1\n")
    assert read("id,x\na,132\nb,215\n", split="x") == "subject,x_1,x_2,x_3\na,1,3,2\nb,2,1,5\n"
    table = "id,q1,q2,pattern\na,0,1,0110\nb,1,1,1101\nc,1,0,1001\n"
    assert read(table) == "subject,q1,q2\na,0,1\nb,1,1\nc,1,0\n"


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ("id,answers\na,10110\nb,1101\n", {}, "line 3, .* 4 answers where 5 .* leading zeros"),
        (pd.DataFrame({"id": ["a", "b"], "answers": [10110, 1101]}), {}, "row 2, .* leading zeros"),
        ("id,answers,key\na,ABCD,ABCD\nb,ABCD,DCBA\n", {}, "line 3: 'key' holds another key"),
        ("000110110\n000201101\n", {}, "fixed columns and no header"),
        ("001 A CDE\n002 ABCCC\n", {"key": "ABCDE"}, "fixed columns and no header"),
        ("0110\n", {"fixed": "id=1-2,answers=2-4"}, "2-4 of 'answers' cannot be"),
        ("0110\n", {"fixed": "id=1-2,answers=3-9"}, "end at column 4"),
        ("01\t10\n", {"fixed": "id=1-2,answers=4-5"}, "line 1: a tab"),
        ("0110\n", {"fixed": "(2A1,2A1)"}, "no list of fields"),
    ],
)
def test_strings_that_cannot_be_aligned_are_refused(read, table, options, message):
    with pytest.raises(InputError, match=message):
        read(table, **options)


@pytest.mark.parametrize(
    "table",
    [
        '"q1" "q2"\n"x" 1 NA\n"y" 0 1\n',
        "q1\tq2\nx\t1\tNA\ny\t0\t1\n",
        '"id";"q1";"q2"\n"1";"x";1;NA\n"2";"y";0;1\n',
        "id,q1,q2\nx,1,,\ny,0,1,\n",
    ],
)
def test_a_header_may_be_one_cell_short(read, table):
    assert read(table) == "subject,q1,q2\nx,1,\ny,0,1\n"


def test_moodle(read, warned):
    table = (
        "Sobrenome;Nome;Endereço de email;Estado;Avaliar/7,50;Q. 1 /2,50;Q. 2 /3,00;Q. 3 /2,00\n"
        "Silva;Ana;a@x;Finalizada;7,50;2,50;3,00;2,00\n"
        "Silva;Bo;b@x;Finalizada;1,00;-;1,50;0,00\n"
        "Sá;Cy;c@x;Finalizada;0,00;0,00;0,00;0,00\n"
        "Média geral;;;;2,83;1,25;1,50;0,67\n"
    )
    assert read(table).splitlines()[1:] == ["a@x,2.5,3,2", "b@x,,1.5,0", "c@x,0,0,0"]
    assert "1 blank ('-')" in warned()
    assert "b@x,0,1.5,0" in read(table, model=Model({"skill": "Q*"}), blanks="wrong")


def test_google_forms(read, warned):
    def triple(name):
        return f"{name},{name} [Pontuação],{name} [Feedback]"

    table = (
        f"Carimbo de data/hora,Pontuação total,{triple('Nome')},{triple('2+2')},{triple('Rio')}\n"
        "2024/03/01 10:00,2.00 / 2,Ana,-- / 0,,4,1.00 / 1,,Sim,1.00 / 1,Boa\n"
        "2024/03/01 10:01,0.50 / 2,Bo,-- / 0,,5,0.00 / 1,,Não,0.50 / 1,\n"
        "2024/03/01 10:02,0.00 / 2,Cy,-- / 0,,3,0.00 / 1,,Não,-- / 1,\n"
    )
    assert read(table) == "subject,2+2,Rio\nAna,1,1\nBo,0,0.5\nCy,0,\n"
    assert read(table, key={"2+2": 5, "Rio": "Não"}) == "subject,2+2,Rio\nAna,0,0\nBo,1,1\nCy,0,1\n"
    read("Timestamp,Score,First,Second\n1/3/24,1 / 2,2,3\n1/3/24,0 / 2,4,1\n")
    assert "no score for each question" in warned()


@pytest.mark.parametrize("third", ["", ",".join(['"{""ImportId"":""x""}"'] * 7) + "\n"])
def test_qualtrics(read, third):
    table = (
        "StartDate,Status,Finished,ResponseId,Q1,Q2_1,Q2_4_TEXT\n"
        f'Data de início,Tipo,Concluído,ID da resposta,"Um, ou\ndois?",Grade - a,Outro\n{third}'
        "2024-01-01 10:00,0,1,R_1a,1,3,\n2024-01-01 11:00,0,0,R_2b,2,,12\n"
    )
    assert read(table) == "subject,Q1,Q2_1\nR_1a,1,3\nR_2b,2,\n"


@pytest.mark.parametrize(
    ("real", "preview", "spam"), [(0, 1, 8), ("IP-Adresse", "Umfragevorschau", "Spam")]
)
def test_previews_and_spam_are_no_subjects(read, warned, real, preview, spam):
    rows = [(preview, "R_p", 1), (real, "R_a", 0), (spam, "R_s", 1), (real, "R_b", 1)]
    assert read(pd.DataFrame(rows, columns=["Status", "ResponseId", "Q1"])).endswith("0\nR_b,1\n")
    table = 'Status,ResponseId,Q1\nTyp,Antwort ID,Frage\n"{""ImportId"":1}",,\n'
    table += "".join(f"{status},{id},{answer}\n" for status, id, answer in rows)
    assert read(table) == "subject,Q1\nR_a,0\nR_b,1\n"
    assert "previews or spam: line 4, 6" in warned()


def delimited_text(rows, random):
    text = io.StringIO()
    quoting, ending = random.choice([0, 1]), random.choice(["\n", "\r\n"])
    csv.writer(
        text, delimiter=random.choice(",;\t"), quoting=quoting, lineterminator=ending
    ).writerows(rows)
    return text.getvalue().encode(random.choice(["utf-8", "utf-8-sig", "utf-16"]))


def as_columns(ids, sheets, key, random):
    names = [f"answers_{k + 1}" for k in range(len(key))]
    rows = [["Ana", id, *sheet.replace(".", " ")] for id, sheet in zip(ids, sheets, strict=True)]
    totals = [["Média", "", *["0,5"] * len(key)]] * random.randint(0, 1)
    table = [["nome", "matricula", *names], ["Gabarito", "", *key], *rows, *totals]
    return delimited_text(table, random), {}


def as_strings(ids, sheets, key, random):
    rows = [["id", "answers"], *zip(ids, sheets, strict=True)]
    return delimited_text(rows, random), {"key": key}


def as_fixed(ids, sheets, key, random):
    gap = random.randint(0, 3)
    lines = [
        f"{id}{'x' * gap}{sheet.replace('.', ' ')}" for id, sheet in zip(ids, sheets, strict=True)
    ]
    fields = f"id=1-6,answers={7 + gap}-{6 + gap + len(key)}"
    return "\n".join([lines[0], *map(str.rstrip, lines[1:])]), {"key": key, "fixed": fields}


@pytest.mark.parametrize("form", [as_columns, as_strings, as_fixed])
def test_any_sheets_are_scored_as_by_hand(read, monkeypatch, form):
    monkeypatch.setattr(delimited, "_CHUNK", 1 << 9)
    for case in range(15):
        random = Random(f"{form.__name__} {case}")
        key = "".join(random.choices("ABCDE", k=random.randint(4, 12)))
        ids = [f"{k:06}" for k in random.sample(range(5000), random.randint(2, 60))]
        sheets = ["".join(random.choices("ABCDE...", k=len(key))) for _ in ids]
        sheets[0] = key
        blanks = random.choice(["missing", "wrong", "wrong-if-reached"])
        expected = []
        for id, sheet in zip(ids, sheets, strict=True):
            reached = {"missing": 0, "wrong": len(key)}.get(blanks, len(sheet.rstrip(".")))
            cells = [
                "" if answer == "." and k >= reached else str(int(answer == key[k]))
                for k, answer in enumerate(sheet)
            ]
            expected.append(",".join([id, *cells]))
        table, options = form(ids, sheets, key, random)
        assert read(table, blanks=blanks, **options).splitlines()[1:] == expected, f"case {case}"
