"""Which columns become items, and what their values mean."""

import numpy as np
import pytest

from hmirt_dask import InputError, Model
from hmirt_dask._readers.as_cohort import as_cohort
from hmirt_dask._readers.table.suspects import likely_missing

MODEL = Model({"skill": ["q*"]})
PEOPLE = "id,name,age,born,q1,q2,q3\na,Al,17,1990,1,0,1\nb,Bo,23,1984,0,1,1\nc,Cy,31,1977,1,1,0\n"
ANSWERS = "subject,q1,q2,q3\na,1,0,1\nb,0,1,1\nc,1,1,0\n"


@pytest.mark.parametrize(
    "spelling",
    [("1", "2"), ("0.0", "1.0"), ("False", "TRUE"), ("-1", "1"), ("20", "200"), ("no", "Yes")],
)
def test_any_two_codes_give_the_categories_of_0_and_1(write, spelling):
    rows = [[1, 0, 1], [0, 1, 1], [1, 1, 0]]
    text = "q1,q2,q3\n" + "".join(",".join(spelling[k] for k in row) + "\n" for row in rows)
    cohort = as_cohort(write(text))
    design = MODEL._bind(cohort.observed)
    assert cohort.reader(design.items, design.codes)(np.arange(3)).tolist() == rows


def test_codes_with_gaps_are_consecutive_categories_and_are_kept(write):
    cohort = as_cohort(write("q1,q2\n4,5\n1,4\n2,3\n4,2\n1,1\n"))
    design = MODEL._bind(cohort.observed)
    assert design.codes == ((1, 2, 4), (1, 2, 3, 4, 5))
    categories = cohort.reader(design.items, design.codes)(np.arange(5))
    assert categories.T.tolist() == [[2, 0, 1, 2, 0], [4, 3, 2, 1, 0]]


def test_constant_and_unanswered_items_reach_the_cohort(write):
    cohort = as_cohort(write("q1,q2,q3\n1,,0\n1,,1\n"))
    assert cohort.observed == {"q1": {1: 2}, "q2": {}, "q3": {0: 1, 1: 1}}


def test_rows_without_answers_are_kept_and_counted(write, read, caplog):
    table = "subject,q1,q2\na,,\nb,1,0\nc,,\nd,0,\n"
    assert read(table) == table
    assert "2 of 4 subjects have no answers (a, c)" in caplog.text
    assert as_cohort(write(table)).about["empty_rows"] == 2


@pytest.mark.parametrize("model", [None, MODEL])
def test_ages_and_text_are_not_items(read, caplog, model):
    assert read(PEOPLE, model=model) == ANSWERS
    assert all(name in caplog.text for name in ["name", "age", "born"])


@pytest.mark.parametrize("name", ["total", "Sum", "raw_score"])
def test_a_column_of_totals_is_no_item(read, caplog, name):
    assert read(f"id,q1,q2,{name}\na,1,0,1\nb,1,1,2\n") == "subject,q1,q2\na,1,0\nb,1,1\n"
    assert f"{name} (totals)" in caplog.text


def test_a_pattern_never_takes_the_id_column(read):
    table = "subject,s1,s2\n1,1,0\n2,0,1\n"
    assert read(table, model=Model({"skill": ["s*"]})) == table


def test_a_model_may_exclude_the_id_column_at_the_import_or_later(write):
    path, model = write(ANSWERS), Model({"skill": ["*"]}, exclude=["subject"])
    for data in path, as_cohort(path).url:
        cohort = as_cohort(data, model=model)
        design = model._bind(cohort.observed, dropped=list(cohort.about["dropped"]))
        assert design.items == ("q1", "q2", "q3")


def test_a_model_that_comes_after_the_import_takes_only_its_items(write):
    cohort = as_cohort(write(PEOPLE.replace("born", "grade").replace("19", "")))
    assert MODEL._bind(as_cohort(cohort.url, model=MODEL).observed).items == ("q1", "q2", "q3")


def test_a_later_model_or_fit_cannot_silently_miss_a_column_that_was_left_out(write):
    cohort = as_cohort(write("id,q1,q2,q3\na,1,0,C\nb,0,1,D\n"))
    assert cohort.items == ("q1", "q2")
    for wanted in {"model": MODEL}, {"items": ["q1", "q3"]}:
        with pytest.raises(InputError, match=r"lacks q3.*line 2, column 'q3'"):
            as_cohort(cohort.url, **wanted)


def test_a_column_that_the_model_names_is_an_item_or_an_error(read, caplog):
    with pytest.raises(InputError, match=r"line 2, column 'name'.*exclude it"):
        read(PEOPLE, model=Model({"skill": ["*"]}))
    assert read(PEOPLE, model=Model({"skill": ["q*", "age"]})).startswith("subject,age,q1")
    assert "'age' is taken as an item, but seems to hold ages" in caplog.text


def test_scoring_takes_the_items_of_the_fit_and_reports_the_rest(write, caplog):
    assert as_cohort(write(PEOPLE), items=["q3", "q1", "q9"]).items == ("q1", "q3")
    assert "name, age, born, q2" in caplog.text
    with pytest.raises(InputError, match="none of the fit's items"):
        as_cohort(write(PEOPLE), items=["x1"])


def test_too_many_categories_or_items_are_refused(read):
    with pytest.raises(InputError, match="limit of 101 categories"):
        read("q1\n" + "".join(f"{k}\n" for k in range(102)), model=MODEL)
    with pytest.raises(InputError, match="limit of 100,000"):
        read("id,item,response\n" + "".join(f"a,q{k},1\n" for k in range(100_001)))


@pytest.mark.parametrize("code", [9, 99, -1])
def test_a_likely_missing_code_is_named_and_can_be_declared(read, caplog, code):
    table = f"subject,q1,q2\na,1,0\nb,{code},1\nc,0,1\n"
    assert read(table, missing=code) == table.replace(f",{code},", ",,")
    assert read(table.replace(f",{code},", f",{code}.0,"), missing=[str(code)]).count(",,") == 1
    assert "missing=" not in caplog.text
    assert read(table) == table
    assert f"The code {code} in q1" in caplog.text
    assert f"missing={code}" in caplog.text


@pytest.mark.parametrize("missing", ["9,99", ["9", 99], {9, 99}])
def test_several_missing_codes(read, missing):
    assert read("id,q1,q2\na,9,1\nb,0,99\n", missing=missing) == "subject,q1,q2\na,,1\nb,0,\n"


def test_a_slip_that_makes_an_item_graded_is_named(read, caplog):
    read("q1,q2,q3,q4\n" + "0,1,0,1\n1,0,1,0\n" * 60 + "0,2,0,1\n")
    assert "q2 (code 2)" in caplog.text


def sample(scale, subjects, seed, extra=()):
    """Counts of 12 items whose answers centre on different points of `scale`."""
    rng, items = np.random.default_rng(seed), {}
    for item in range(12):
        points = rng.binomial(len(scale) - 1, rng.beta(*rng.uniform(1, 4, 2), subjects))
        codes, counts = np.unique([*np.array(scale)[points], *extra], return_counts=True)
        items[f"q{item}"] = dict(zip(codes.tolist(), counts.tolist(), strict=True))
    return items


SCALES = [range(2), range(1, 6), range(1, 8), range(1, 10), range(10), range(11), range(101)]
SCALES += [range(-2, 3), range(-3, 4), range(-10, 11), range(0, 201, 20), range(1, 10, 2), (-1, 1)]


@pytest.mark.parametrize("scale", SCALES, ids=str)
@pytest.mark.parametrize("subjects", [15, 60, 1000])
def test_no_missing_code_is_suspected_on_an_ordinary_scale(scale, subjects):
    assert [likely_missing(sample(scale, subjects, seed)) for seed in range(20)] == [{}] * 20


@pytest.mark.parametrize(
    ("scale", "extra"),
    [
        (range(2), [8, 9]),
        (range(2), [-2, -1]),
        (range(1, 3), [-1]),
        (range(3), [-1]),
        (range(1, 6), [9]),
        (range(1, 6), [-2, -1, 99]),
        (range(1, 8), [9]),
        (range(11), [98, 99]),
        (range(11), [-9, -8]),
        (range(-3, 4), [-9, 9]),
        (range(101), [999]),
    ],
    ids=str,
)
def test_missing_codes_are_found_beside_a_scale(scale, extra):
    assert list(likely_missing(sample(scale, 300, 0, extra))) == extra


def test_a_long_scale_does_not_hide_a_missing_code_in_a_dichotomous_item():
    items = sample(range(11), 300, 0) | {"mc": {0: 100, 1: 190, 9: 10}}
    assert likely_missing(items) == {9: ["mc"]}


LETTERS = "subject,q1,q2,essay\na,A,c,3\nb, b ,D,1\nc,,E,2\n"
SCORED = "subject,q1,q2,essay\na,1,1,3\nb,0,1,1\nc,,0,2\n"


@pytest.mark.parametrize(
    "key",
    [
        {"q1": "a", "q2": ["C", "D"]},
        "item,key\nq2,C|D\nq1,A\n",
        "Answer;Points;Question\nA;1;q1\nc|d;1;q2\n",
        "q1,q2\nA,C|D\n",
    ],
)
def test_a_key_scores_letters(read, write, key):
    assert read(LETTERS, key=write(key) if isinstance(key, str) else key) == SCORED


def test_a_key_scores_numbered_options_and_long_tables(read):
    table = "id,item,response\na,q1,3\nb,q1,1.0\nc,q1,9\n"
    assert read(table, key={"q1": 3}, missing=9) == "subject,q1\na,1\nb,0\nc,\n"


def test_an_answer_unlike_the_options_is_wrong_and_reported(read, caplog):
    assert read("id,q1\na,A\nb,*\nc,9\n", key={"q1": "A"}) == "subject,q1\na,1\nb,0\nc,0\n"
    assert "'*' in q1, 9 in q1" in caplog.text


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("item,key\nq1,A\nq7,C\n", "The key names q7"),
        ("item,key\nq1,A\nq1,C\n", "line 3: the item 'q1' is repeated"),
        ("item,key\nq1,A\nq2,\n", "line 3: .* empty"),
        ("q1,q2\nA,B\nC,D\n", "is not a key"),
    ],
)
def test_a_faulty_key_is_refused(read, write, key, message):
    with pytest.raises(InputError, match=message):
        read(LETTERS, key=write(key))
