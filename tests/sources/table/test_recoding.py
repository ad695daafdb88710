"""New codes, and how a fit's way of reading passes on to new sheets."""

import json
from pathlib import Path

import numpy as np
import pytest

from hmirt_dask import InputError, Model, import_table
from hmirt_dask._readers.as_cohort import as_cohort

MARKED = "id,mc,cr1,cr2\na,1,10,01\nb,0,79,21\nc,1,20,99\nd,0,70,12\n"
CREDIT = "subject,mc,cr1,cr2\na,1,1,0\nb,0,0,2\nc,1,2,\nd,0,0,1\n"
WORDS = "id;s1;s2\na;Nunca;Às  vezes\nb;SEMPRE;Não sei\nc;às vezes;Nunca\n"
RATED = "subject,s1,s2\na,1,2\nb,3,\nc,2,1\n"
ORDER = ["Nunca", "Às vezes", "Sempre"]


def test_two_digit_codes_are_named(read, warned):
    assert "b,0,79,21" in read(MARKED + "e,1,11,02\n" + "".join(f"{k},0,10,11\n" for k in range(6)))
    assert "cr1, cr2 seem to hold two-digit codes" in warned()


@pytest.mark.parametrize(
    "options",
    [
        {"recode": "cr*: 0x=0, 7x=0, 1x=1, 2x=2, 99=missing"},
        {"recode": "0x|7x=0;1?=1;20-29=2", "missing": 99},
        {"recode": ["cr1:70,79=0,10=1,20=2", "cr2:1=0,12=1,21=2"], "missing": "cr2:98,99"},
        {"recode": {"cr1,cr2": {"0..9": 0, "7x": 0, "1x": 1, "2x": 2, "9x": None}}},
        {"recode": {"0x": 0, "7x": 0, "1x": 1, "2x": 2, "9x": 0}, "missing": {"cr*": [99]}},
    ],
)
def test_codes_become_scores(read, options):
    assert read(MARKED, **options) == CREDIT


@pytest.mark.parametrize(
    "recode", [ORDER, {"s*": ORDER}, "nunca < às vezes < sempre", "s?: Nunca, Às vezes, Sempre"]
)
def test_ordered_words_become_categories(read, recode):
    assert read(WORDS, recode=recode, missing="Não sei") == RATED


def test_words_for_right_and_wrong_need_no_recoding(read):
    table = "id,q1,q2,q3\na,Sim,Certo,Correcto\nb,NÃO,errada,incorrecto\nc,sí,Acertou,No\n"
    assert read(table) == "subject,q1,q2,q3\na,1,1,1\nb,0,0,0\nc,1,1,0\n"
    assert read("id,q\na,Não\nb,Talvez\nc,Sim\n", recode="Não<Talvez<Sim").endswith("1\nb,2\nc,3\n")


def test_a_code_may_be_missing_in_some_items_only(read):
    table = "id,mc,essay\na,9,9\nb,1,8\n"
    expected = "subject,mc,essay\na,,9\nb,1,8\n"
    assert read(table, missing="mc:9") == read(table, missing=9, recode="essay: 9=9") == expected


def test_a_recoding_that_is_likely_a_slip_is_named(read, warned):
    read(MARKED, recode="cr1: 10=1, 20=2, 70=0")
    assert "kept as they are: 79 in cr1" in warned()
    read(MARKED, recode="mc: 0x=0")
    assert "gives all answers one code in mc" in warned()


@pytest.mark.parametrize(
    ("recode", "message"),
    [
        (ORDER, "line 3, column 's2': 'Não sei'.* recoding does not list it"),
        ("x*: a<b", '"x\\*" matches no column'),
        ("Nunca", "no recoding"),
        ("Nunca=0.5", "not ANSWER=CODE"),
        ("a<b<a", "'a' is given two codes"),
        ({"s1": {"Nunca": "low"}}, "must be a whole number"),
    ],
)
def test_a_faulty_recoding_is_refused(read, recode, message):
    with pytest.raises(InputError, match=message):
        read(WORDS, recode=recode)


MODEL = """
[items]
skill = ["mc", "cr*"]
[recode]
"cr*" = { 0x = 0, 7x = 0, 1x = 1, 2x = 2, 99 = "missing" }
"""


def test_a_model_recodes_once(read_for_fit, write):
    model = Model.parse(MODEL)
    assert Model.parse(model.to_toml()) == model != Model({"skill": ["mc", "cr*"]})
    cohort = import_table(write(MARKED), model=model)
    assert (
        read_for_fit(cohort, model=model)
        == read_for_fit(Path(cohort.attrs["url"]), model=model)
        == CREDIT
    )
    assert read_for_fit(cohort.isel(subject=[0, 1]), model=model) == CREDIT.partition("c,1")[0]
    raw = import_table(write(MARKED))
    assert read_for_fit(raw, model=model) == CREDIT
    with pytest.raises(InputError, match=r"imported without this model's \[recode\]"):
        read_for_fit(Path(raw.attrs["url"]), model=model)


@pytest.fixture
def like(write):
    """A table and its options -> the arguments with which `score` reads for a fit of it."""

    def like(table, **options):
        cohort = as_cohort(write(table), **options)
        return {"items": cohort.items, "like": {"reading": cohort.about["reading"]}}

    return like


def test_new_sheets_are_read_as_the_first_were(read_for_fit, like):
    fit = like(MARKED, recode="0x=0, 7x=0, 1x=1, 2x=2", missing=99)
    assert read_for_fit("id,mc,cr1,cr2\nz,1,99,02\n", **fit) == "subject,mc,cr1,cr2\nz,1,,0\n"
    table = "who,q1,q2,q3\na,1,2,None\nb,2,3,One\nc,,1,Two\n"
    fit = like(table, id="who", key={"q1": 1, "q2": "2,3", "q3": "One"}, blanks="wrong")
    assert read_for_fit("q3,q1,q2,who\nNone,,3,7\n", **fit) == "subject,q3,q1,q2\n7,0,0,1\n"
    assert (
        read_for_fit("who,q1,q2\n7,1,3\n", **fit, key={"q1": 2, "q2": 3})
        == "subject,q1,q2\n7,0,1\n"
    )


def test_strings_and_fields_are_remembered(read_for_fit, like):
    fit = like("01ABC\n02BBA\n", fixed="id=1-2,answers=3-5", key={"x": "A", "y": "B", "z": "C"})
    for sheet in "07A C\n", "id,answers\n07,A.C\n", "id,x,y,z\n07,A,,C\n":
        assert read_for_fit(sheet, **fit) == "subject,x,y,z\n07,1,,1\n"


def test_a_fit_of_ranked_marks_goes_on_ranking_them(read_for_fit):
    ranks = [[["Q. 1 /1.00"], [["0", 0], ["0.50", 1], ["1", 2]]]]
    reading = json.dumps({"recode": ranks, "settled": True})
    fit = {"items": ["Q. 1 /1.00"], "like": {"reading": reading}}
    assert read_for_fit("id,Q. 1 /1.00\ny,0.50\nz,1.00\n", **fit).endswith("y,1\nz,2\n")
    with pytest.raises(InputError, match=r"'0\.25' is not a response code"):
        read_for_fit("id,Q. 1 /1.00\nz,0.25\n", **fit)


def test_a_fit_of_an_earlier_release_resumes_on_the_columns_and_rows_that_it_had(read_for_fit):
    table = "email,page,gpa,q1,q2,q3\na@x,1,2.5,1,0,1\nb@x,2,3,0,1,1\na@x,2,3,0,0,0\n"
    before = {"reading": json.dumps({"settled": True})}
    assert (
        read_for_fit(table, like=before)
        == "subject,page,q1,q2,q3\n1,1,1,0,1\n2,2,0,1,1\n3,2,0,0,0\n"
    )
    assert read_for_fit("id,Q. 1a /1,Q. 2 /1\na,0,1\n", like=before) == "subject,Q. 2 /1\na,1\n"


def test_what_is_scored_already_is_not_scored_again(read_for_fit, like, warned):
    scored = "subject,q1,q2\nz,1,0\n"
    assert read_for_fit(scored, **like("id,q1,q2\na,A,B\nb,B,A\n", key="BA")) == scored
    assert read_for_fit(scored, **like("id,q1,q2\na,1,2\nb,2,3\n", key="23")) == scored
    assert not warned()
    true_false = like("id,q1,q2\na,1,0\nb,0,1\n", key="01")
    assert read_for_fit(scored, **true_false) == "subject,q1,q2\nz,0,0\n"
    assert "--key none" in warned()
    assert read_for_fit(scored, **true_false, key="none") == scored
    marked = like(MARKED, model=Model.parse(MODEL))
    assert read_for_fit(CREDIT, **marked) != CREDIT
    assert "--recode none" in warned()
    assert read_for_fit(CREDIT, **marked, recode="none") == CREDIT


def test_a_fit_begun_on_numbered_rows_resumes_on_them(write):
    table = write("name,q1\nAna,1\nBo,0\n")
    numbered = as_cohort(np.array([[1], [0]]).view([("q1", int)]).ravel())
    assert as_cohort(table, like={}).fingerprint == numbered.fingerprint
    assert as_cohort(table, like={}, items=["q1"]).subjects().tolist() == ["Ana", "Bo"]
