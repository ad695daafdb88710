"""Keys as people write them, blanks, and the options that were chosen."""

import openpyxl
import pytest

from hmirt_dask import InputError
from hmirt_dask._readers.as_cohort import as_cohort

SHEETS = "id,q1,q2,q3\na,A,B,C\nb,b,C,\nc,A,,\nd,,B,D\ne,,,\n"
SCORED = "subject,q1,q2,q3\na,1,1,1\nb,0,0,\nc,1,,\nd,,1,0\ne,,,\n"


@pytest.mark.parametrize(
    "text",
    [
        "ABC\n",
        "A;B;C\n",
        "gabarito\nA\nB\nC\n",
        "KEY   ABC\n",
        "Q1\tA\nQ3\tC\nQ2\tb\n",
        "1,A\n2,B\n3,C\n",
        "Zadanie,Klucz\nq1,A\nq2,B\nq3,C\n",
        "Pregunta;Tema;Clave\nq1;x;A\nq2;y;B\nq3;x;C\n",
    ],
)
def test_a_key_file_may_have_no_header_or_other_names(read, write, text):
    assert read(SHEETS, key=write(text)) == SCORED


@pytest.mark.parametrize("titles", [("9º B", "Gabarito"), ("Answer key", "Class")])
def test_one_workbook_may_hold_the_answers_and_the_key(read, warned, tmp_path, titles):
    book, path = openpyxl.Workbook(), tmp_path / "test.xlsx"
    for title in titles:
        sheet = book.create_sheet(title)
        text = SHEETS if title in ("9º B", "Class") else "Questão,Resposta\n1,A\n2,B\n3,C"
        for line in text.splitlines():
            sheet.append(line.split(","))
    book.save(path)
    assert read(path, key=path, blanks="missing") == SCORED
    assert not warned()


def test_a_keys_unnamed_sheets_get_one_warning_with_advice_that_works(read, warned, tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "keys.xlsx"
    for title, key in ("Form 1", "ABC"), ("Form 2", "CCC"):
        book.create_sheet(title).append(list(key))
    book.save(path)
    assert read(SHEETS, key=path, blanks="missing") == SCORED
    assert warned().count("only 'Form 1' is read for the key") == 1
    book["Form 2"].title = "Key"
    book.save(path)
    assert "a,0,0,1" in read(SHEETS, key=path)


def test_a_long_table_names_those_who_answered_nothing(read, warned):
    read(
        "id,item,response\na,q1,1\na,q2,\nb,q1,\nb,q2,\nc,q1,0\nc,q2,1\n",
        blanks="wrong",
        repeats="first",
    )
    assert "1 sheet with no answer (b)" in warned()


def test_a_key_may_be_a_string_a_list_a_sheet_or_the_first_row(read, tmp_path):
    book = openpyxl.Workbook()
    for row in zip(["q1", "q2", "q3"], "ABC", strict=True):
        book.active.append(row)
    book.save(tmp_path / "key.xlsx")
    for key in "ABC", "a, b, c", list("ABC"), tmp_path / "key.xlsx":
        assert read(SHEETS, key=key) == SCORED
    assert read(SHEETS.replace("\na,", "\nGabarito,A,B,C\na,")) == SCORED
    assert read(SHEETS.replace("\na,", "\n000,A,B,C\na,"), key="first-row") == SCORED


@pytest.mark.parametrize(
    ("table", "key", "message"),
    [
        (SHEETS, "AB", "has 2 answers and no names, where .* has 3 items"),
        ("id,q1,q2,mood\na,A,B,C\n", "ABC", "has 3 answers and no names"),
        ("id,q1,q10,q2\na,A,B,C\n", "ABC", "not stand in the order of their numbers"),
        ("id,item,response\na,x,A\na,y,B\n", "AB", "without the items' names does not apply"),
        (SHEETS, {"q1": "A", "Q1": "B"}, "two entries for the item 'q1'"),
        (SHEETS + "Key,A,B,C\n", None, "line 7: the row 'Key'"),
    ],
)
def test_a_key_that_may_be_out_of_step_is_refused(read, table, key, message):
    with pytest.raises(InputError, match=message):
        read(table, key=key)


def scores(read, answers, key, **options):
    rows = "".join(f's{k},"{answer}"\n' for k, answer in enumerate(answers))
    cohort = read(f"id,q\n{rows}", key={"q": key}, **options)
    return "".join(row.partition(",")[2] or "." for row in cohort.split()[1:])


@pytest.mark.parametrize("key", ["B,C", "b; c", "B/C", "B ou C", "B or C", "B C", "BC", "[B, C]"])
def test_several_right_answers_are_read_as_written(read, warned, key):
    assert scores(read, "ABCDB", key) == "01101"
    assert "several right answers" in warned()


@pytest.mark.parametrize(
    ("answers", "key", "expected"),
    [
        ("1234", 2.3, "0110"),
        (["Red", "Blue", "Green"], "Red, Blue", "110"),
        (["A,C", "A;C", "A", "B,C"], "A, C", "1100"),
        (["A,B", "B,C", "A", "C"], "A,C", "0000"),
        (["2.50", "2", "5", "2,5"], "2,5", "1001"),
        (["12", "21", "2", "3"], 23, "0000"),
        (["si", "Sí", "no"], "sí", "010"),
        (["TRUE", "1", "falso"], True, "110"),
        (["None", "Two", "null", "Na", "NA", "NULL", ""], "Two", "0100..."),
        (["None", "2", "3"], 2, "010"),
        (["None", "A", "B"], "A", ".10"),
    ],
)
def test_an_answer_is_not_split_or_lost_where_it_is_one_option(read, answers, key, expected):
    assert scores(read, answers, key) == expected


def test_a_word_for_nothing_can_be_declared_missing(read):
    assert scores(read, ["None", "Two"], "Two", missing="none") == ".1"


def test_a_key_that_nobody_gave_is_named(read, warned):
    read(SHEETS, key={"q1": "A", "q2": "B|E", "q3": "A"})
    assert "Nobody gave the key's answer 'E' in q2, 'A' in q3." in warned()


def test_one_key_for_several_booklets_is_doubted(read, warned):
    read("id,Caderno,q1,q2\na,1,A,B\nb,2,B,A\n", key="AB")
    assert "several booklets (Caderno: 1, 2)" in warned()


def test_blanks_are_counted_and_count_as_chosen(read, warned, caplog):
    assert read(SHEETS, key="ABC", blanks="missing") == SCORED
    assert not warned()
    assert read(SHEETS, key="ABC") == SCORED
    assert "missing, not as wrong: 7 blanks, on 4 sheets" in warned()
    assert read(SHEETS, key="ABC", blanks="wrong-if-reached") == SCORED.replace("d,,", "d,0,")
    assert "1 as wrong (code 0), and 6 as missing" in caplog.text
    wrong = "subject,q1,q2,q3\na,1,1,1\nb,0,0,0\nc,1,0,0\nd,0,1,0\ne,0,0,0\n"
    assert read(SHEETS, key="ABC", blanks="wrong") == wrong
    assert "perhaps absent: 1 sheet with no answer (e)" in warned()


def test_what_was_not_given_to_a_subject_is_no_blank(read):
    table = "id,q1,q2,q3\na,,1,8\nb,0,,8\nc,8,,1\n"
    expected = "subject,q1,q2,q3\na,0,1,\nb,0,,\nc,,0,1\n"
    assert read(table, missing=8, blanks="wrong-if-reached") == expected
    long = "id,item,response\na,q1,2\na,q2,\nb,q2,2\nc,q1,1\n"
    assert read(long, blanks="wrong") == "subject,q1,q2\na,2,1\nb,,2\nc,1,\n"
    with pytest.raises(InputError, match="which items come last"):
        read(long, blanks="wrong-if-reached")


def test_the_options_chosen_are_kept_beside_the_scores(write):
    table = "id,essay,q1,q2\na,2,B,No\nb,0,b,Yes\nc,1,A,\nd,1,B,9\n"
    cohort = as_cohort(write(table), key={"q1": "b", "q2": "yes"}, missing=9)
    assert cohort.options == {
        "q1": (["A", "B"], [False, True]),
        "q2": (["No", "Yes"], [False, True]),
    }
    assert cohort.chosen(0, 4).dense().tolist() == [[1, 0], [1, 1], [0, 255], [1, 255]]
    scored = as_cohort(write("id,essay,q1,q2\na,2,1,0\nb,0,1,1\nc,1,0,\nd,1,1,\n"))
    assert (scored.fingerprint, scored.options) == (cohort.fingerprint, {})


def test_a_key_finds_its_item_however_an_accent_is_stored(read):
    assert read("id,questão\na,A\nb,B\n", key={"questa\u0303o": "A"}).endswith("a,1\nb,0\n")
