"""Items are a family of like columns, in any language and order."""

import numpy as np
import pandas as pd
import pytest

from hmirt_dask import InputError, Model, fit, summary
from hmirt_dask._readers.as_cohort import as_cohort

SIZE, QUESTIONS = 36, range(1, 6)
RANDOM = np.random.default_rng(5)
ABILITY = RANDOM.normal(size=SIZE)
RIGHT = (2 * ABILITY[:, None] + RANDOM.normal(size=(SIZE, 5)) > 0).astype(int)
OPTIONS = (np.arange(5) + (1 - RIGHT) * RANDOM.integers(1, 4, RIGHT.shape)) % 4 + 1
LETTERS = np.array(list(" ABCD"))[OPTIONS]
IDS = {"id": [f"s{k}" for k in range(SIZE)]}


def family(pattern, values):
    return {pattern.format(k): values[:, k - 1] for k in QUESTIONS}


def by_turns(*families):
    turns = zip(*(columns.items() for columns in families), strict=True)
    return [column for turn in turns for column in turn]


def text(*columns):
    """From mappings or lists of (heading, cells), whose headings may be repeated."""
    pairs = [pair for c in columns for pair in (c.items() if isinstance(c, dict) else c)]
    frame = pd.DataFrame({k: cells for k, (_, cells) in enumerate(pairs)}, range(SIZE))
    return frame.to_csv(sep=";", decimal=",", index=False, header=[name for name, _ in pairs])


@pytest.fixture
def items(write):
    """Columns -> the names of the items, which must hold the `expected` responses."""

    def items(*columns, expected=RIGHT, **options):
        cohort = as_cohort(write(text(*columns)), **options)
        np.testing.assert_array_equal(cohort.to_xarray()["responses"], expected)
        return list(cohort.items)

    return items


def some(high, low=0):
    return RANDOM.integers(low, high + 1, SIZE)


BOOKKEEPING = [
    {"Letzte Seite": some(3, 1), "Aufrufe": some(4), "Höchstpunktzahl": 5, "Kommentar": ""},
    {
        "Envíos": some(2, 1),
        "Aprobado": (RIGHT.sum(axis=1) > 2) * 1,
        "Fallos": 5 - RIGHT.sum(axis=1),
    },
    {"Sala": some(1), "Duração": some(90) / 10, "CR": some(8) / 2, "Atraso": [0, 0, "5 min"] * 12},
]


@pytest.mark.parametrize("others", BOOKKEEPING)
@pytest.mark.parametrize("pattern", ["Aufgabe {}", "{}: Questão (1,0 pts)", "ánimo[SQ00{}]"])
def test_what_stands_outside_the_family_is_named_and_left_out(items, warned, others, pattern):
    own = family(pattern, RIGHT)
    assert items(IDS, others, own) == items(IDS, own, others) == list(own)
    assert all(f"{name} (" in warned() for name in others)


def test_names_that_only_look_like_a_quizs_are_all_items(items):
    for own in ["1a", "2", "3a", "4", "5"], ["Q1 / 5", "Q2 / 5", "Q3", "Q4", "Q5"]:
        assert items(IDS, list(zip(own, RIGHT.T, strict=True))) == own


def test_a_family_may_share_a_word_in_place_of_numbers(items):
    own = dict(zip([f"humor[{c}]" for c in "abcde"], RIGHT.T, strict=True))
    assert items(IDS, {"ultimapagina": some(1)}, own) == list(own)


def test_an_item_without_a_number_is_kept_if_there_is_a_reason(items):
    for name, cells in ("Redação", some(4)), ("proof", RIGHT[:, 0]):
        expected = np.column_stack([RIGHT, cells])
        assert items(IDS, family("q{}", RIGHT), {name: cells}, expected=expected)[-1] == name


@pytest.mark.parametrize(
    ("options", "marks"),
    [
        ("Resposta{}", "Acerto{}"),
        ("Svar {}", "Poäng {}"),
        ("F{}", "F{}_k"),
        ("Wer {}?", "P - Wer {}?"),
    ],
)
def test_of_options_and_their_marks_the_marks_are_taken(items, warned, options, marks):
    options, marks = family(options, OPTIONS), family(marks, RIGHT)
    for columns in [options, marks], [marks, options], [by_turns(options, marks)]:
        assert items(IDS, *columns) == list(marks)
    assert f"{next(iter(options))} (the options chosen" in warned()
    assert items(IDS, options, marks, key=dict(zip(options, "12341", strict=True))) == list(options)


def test_points_may_name_their_question_in_another_case(items):
    questions = ["who?", "what?", "when?", "why?", "how?"]
    points = dict(zip([f"Points {name.title()}" for name in questions], RIGHT.T, strict=True))
    assert items(IDS, dict(zip(questions, OPTIONS.T, strict=True)), points) == list(points)


def test_all_other_columns_of_a_question_give_way_to_its_points(items):
    points = family("Puntos{}", RIGHT)
    others = (
        family("Alumno{}", RANDOM.permuted(OPTIONS)),
        family("Clave{}", RIGHT * 0 + some(2, 1)[:, None]),
        family("Puntos posibles{}", RIGHT * 0 + 1),
        family("Segundos{}", RANDOM.integers(3, 60, RIGHT.shape)),
    )
    assert items(IDS, by_turns(*others, points)) == list(points)


def test_parallel_families_that_may_both_be_items_are_a_question(items, warned):
    other = RANDOM.permuted(OPTIONS)
    items(IDS, family("a{}", RIGHT), family("b{}", 1 - RIGHT), expected=np.c_[RIGHT, 1 - RIGHT])
    assert not warned()
    items(IDS, family("a{}", other), family("b{}", RIGHT), expected=np.c_[other, RIGHT])
    assert "Both a1, a2, a3 and 2 more and b1, b2, b3 and 2 more" in warned()


def test_the_digits_of_an_id_are_told_from_a_scale_of_ten(items):
    digits = family("Ziffer{}", np.array([list(str(n)) for n in 20400 + 7 * np.arange(SIZE)]))
    own = family("Frage{}", LETTERS)
    assert items(digits, own, key=dict(zip(own, "ABCDA", strict=True))) == list(own)
    with pytest.raises(InputError, match=r"no column of responses.*--key"):
        items(digits, own)
    pain = np.clip(4.5 + 2 * ABILITY[:, None] + RANDOM.normal(size=RIGHT.shape), 0, 9).astype(int)
    items(family("pain{}", pain), family("q{}", RIGHT), expected=np.c_[pain, RIGHT])


@pytest.mark.parametrize(
    "headings",
    [
        ["1.0"] * 5,
        ["1,0", "2,0", "1,0", "3", "4"],
        ["Poäng"] * 5,
        ["", "1.0", "#REF!", "1.0", "n/a"],
    ],
)
def test_points_without_a_name_take_that_of_their_question(items, headings):
    questions = family("7{}: Wo liegt es?", LETTERS)
    points = list(zip(headings, RIGHT.T, strict=True))
    columns = [column for pair in zip(questions.items(), points, strict=True) for column in pair]
    assert items(IDS, columns, {"1. Versuch": 1, "n richtig": RIGHT.sum(axis=1)}) == list(questions)


def test_a_quizs_titles_may_be_repeated_or_end_in_spaces(items):
    columns = []
    for title, marks in zip(
        ["Qual?", "Qual? ", "Onde?\xa0", "Qual?", "Como?"], RIGHT.T, strict=True
    ):
        columns += [(title, "x"), (f"{title} [Pontuação]", [f"{mark},00 / 1" for mark in marks])]
    assert items(IDS, columns) == ["Qual?", "Qual? (2)", "Onde?", "Qual? (3)", "Como?"]
    columns[1][1][7] = "1,00 / l"
    with pytest.raises(InputError, match=r"line 9, column 'Qual\?': '1,00 / l'"):
        items(IDS, columns)


def test_bubbles_and_places_that_nobody_used_are_no_items(items, write):
    own, unused = family("Q{}", LETTERS), {"Q6": "", "Q7": [""] * (SIZE - 1) + ["B"]}
    for key in "ABCDA", write("Q1;Q2;Q3;Q4;Q5;Q6;Q7\nA;B;C;D;A;;\n"):
        assert items(IDS, own, unused, key=key) == list(own)
    strings = {"vetor": ["8" + "".join(map(str, row)) for row in RIGHT], "presença": some(1)}
    assert items(strings, split="vetor", missing=8) == [f"vetor_{k + 1}" for k in QUESTIONS]


def test_points_keep_their_values(items):
    points = np.where(RIGHT, [1, 0.5, 2.5, 0.67, 1], [0, 0, 0, 0, -0.25])
    points[::3, 0] = 0.5
    items(IDS, family("q{}", points), expected=points)
    items(IDS, dict(zip("vwxyz", points.T, strict=True)), expected=points)
    guarded = np.where(points < 0, "'-0,25", points.astype(str))
    items(IDS, family("F {}a /2,50", guarded), {"Bewertung/9,00": some(9)}, expected=points)
    blank = {"F 1 /1,00": [1, -0.25, ""] * 12}
    items(IDS, blank, blanks="wrong", expected=[[1], [-0.25], [-0.25]] * 12)
    times = RANDOM.integers(10, 99, RIGHT.shape) / 10
    assert len(items(IDS, family("q{}", RIGHT), family("t{}", times))) == 5


def test_a_mark_means_the_same_in_a_cohort_that_lacks_another(tmp_path):
    first = pd.DataFrame(family("q{}", RANDOM.choice([0, 0.25, 0.5, 1], RIGHT.shape)))
    fitted = fit(first, chains=2, warmup=10, draws=10, seed=1, sampler="fast", progress=False)
    summary(fitted, csv=tmp_path / "items.csv")
    model = Model({"theta": "q*"}, fixed={"summary": tmp_path / "items.csv"})
    second = as_cohort(first.replace(0.25, 0.5))
    design = model._bind(second.observed)
    assert set(design.codes) == {(0, 0.25, 0.5, 1)}
    categories = second.reader(design.items, design.codes)(np.arange(SIZE))
    np.testing.assert_array_equal(categories, first.replace({0.25: 2, 0.5: 2, 1: 3}))
    ranked = {"q1": {"a": 1, "threshold": [-1, 0, 1], "codes": [0, 1, 2, 3]}}
    with pytest.raises(InputError, match="ranks of marks"):
        Model({"theta": "q*"}, fixed={"items": ranked})._bind(second.observed)


ATTEMPTS = "Nome;Correio;q1;q2\nAna;a@x.br;0;1\nBo;b@x.br;1;1\nAna;a@x.br;1;\nAna;a@x.br;0;0\n"


@pytest.mark.parametrize(("rule", "row"), [("first", "0,1"), ("last", "0,0"), ("highest", "1,1")])
def test_a_second_attempt_is_no_subject(read, rule, row):
    with pytest.raises(InputError, match=r"line 4: the id 'a@x.br' is repeated.*repeats="):
        read(ATTEMPTS.replace("Nome", "Vorname"))
    rows = read(ATTEMPTS, id="Correio", repeats=rule).split()[1:]
    assert sorted(rows) == [f"a@x.br,{row}", "b@x.br,1,1"]
    assert read(ATTEMPTS, id="none").count("\n") == 5


def test_ids_that_look_alike_are_one(read):
    table = "id,item,response\nAna Sá,q1,1\nAna\xa0Sá,q2,0\nAna \u200b Sá,q\u200b3,1\n"
    assert read(table) == "subject,q1,q2,q3\nAna Sá,1,0,1\n"


@pytest.mark.parametrize(("who", "options"), [("Benutzer", 1), ("Usuario id", 2), ("Login", 3)])
def test_a_long_table_is_told_by_its_values(read, who, options):
    rows = [f"{s};{q};{RIGHT[s, q - 1]}\n" * options for s in range(SIZE) for q in QUESTIONS]
    with pytest.raises(InputError, match=r"long=.'ITEM', 'RESPONSE'"):
        read(f"{who};Nr;Erreicht\n" + "".join(rows))


@pytest.mark.parametrize(
    ("heading", "label"), [("Aufgabennummer", "a{}"), ("ID da questão", "{}"), ("", "Pregunta {}")]
)
def test_items_in_rows_are_no_subjects(read, heading, label):
    table = pd.DataFrame(family(label, RIGHT), IDS["id"]).T.to_csv(index_label=heading)
    with pytest.raises(InputError, match=r"a row for each item.*Transpose"):
        read(table)


@pytest.mark.parametrize(
    ("heading", "label", "subject", "size"),
    [("doc_id", "{}", "s{}", SIZE), ("", "soma_{}", "{}", SIZE), ("doc_id", "{}", "{}/llm", 6)],
)
def test_rows_that_may_be_items_are_a_question(read, warned, heading, label, subject, size):
    subjects = [subject.format(10**3 + k if size > 6 else "abcdef"[k]) for k in range(size)]
    frame = pd.DataFrame(family(label, RIGHT[:size]), subjects)
    read(frame.add_prefix("q", axis=1).to_csv(index_label="Teilnehmer_id"))
    read(frame.T.to_csv(index_label=heading), id="none")
    assert "a row for each item" not in warned()
    read(frame.T.to_csv(index_label=heading))
    assert "a row for each item" in warned()


def test_an_empty_column_is_an_item_only_in_a_family_that_has_answers(items, warned):
    expected = np.c_[RIGHT, np.full(SIZE, np.nan)]
    empty = {"q6": "", "Extra 1": "", "Feld1": "", "Feld2": ""}
    assert items(IDS, family("q{}", RIGHT), empty, expected=expected)[-1] == "q6"
    assert "nobody answered them: q6." in warned()
    assert "Extra 1 (no answers), Feld1 (no answers), Feld2 (no answers)" in warned()
