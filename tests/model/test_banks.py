"""A bank is used as it is meant, or the user is told."""

import re

import numpy as np
import pandas as pd
import pytest

from hmirt_dask import InputError, Model
from hmirt_dask._fit.plan import make_plan

STEPS = "item,{},a,b1,b2\nq1,{},1.5,-1,0.5\nq2,{},0.5,0,1\n"
THREE = {item: {0: 4, 1: 4, 2: 4} for item in ("q1", "q2", "q3")}


@pytest.fixture
def banked(tmp_path, caplog):
    caplog.set_level("INFO", "hmirt_dask")

    def load(text, items=None, **keys):
        (tmp_path / "bank.csv").write_text(text)
        fixed = {"bank": tmp_path / "bank.csv", "D": 1}
        return Model(items or {"x": "*"}, link="logit", fixed=fixed, **keys)

    return load


@pytest.fixture
def planned(tmp_path):
    def make(model, names, **given):
        answers = np.random.default_rng(1).integers(0, 2, (30, len(names)))
        options = {"resume": False, "overwrite": False, "table_options": {"progress": False}}
        table = pd.DataFrame(answers, columns=names)
        return make_plan(table, model, str(tmp_path / "fit.zarr"), given, **options).setup.design

    return make


def bank_of(*names):
    return "item,a,b\n" + "".join(f"{name},1.2,0.5\n" for name in names)


@pytest.mark.parametrize("mark", ["-", "?", "#N/A", ".", "NULL", "missing"])
@pytest.mark.parametrize("row", ["q2,1,0,,{}", "q2,1,0,{},", "q2,{0},{0},,"])
def test_a_mark_in_place_of_a_value_is_refused(banked, row, mark):
    with pytest.raises(InputError, match=rf'line 3: the \w+ "{re.escape(mark)}" is not a number'):
        banked(f"item,a,b1,b2,c\nq1,1,0,,0.2\n{row.format(mark)}\n")


@pytest.mark.parametrize("blank", ["", "NA", "NaN"])
def test_a_blank_c_is_no_guessing(banked, blank):
    assert banked(f"item,a,b,c\nq1,1.2,0.5,{blank}\n") == banked(bank_of("q1"))


def test_a_bank_that_matches_no_item_is_refused(banked, planned):
    with pytest.raises(InputError, match=r'None of the items .* "X101" and "101"'):
        planned(banked(bank_of(101, 102)), ["X101", "X102", "X103"])


def test_but_its_items_may_be_excluded(banked, planned, caplog):
    design = planned(banked(bank_of("q1")), ["q1", "q2", "q3", "q4"], exclude=("q1",))
    assert not design.fixed_item.any()
    assert "on this cohort's own scale" in caplog.text


def test_the_fixed_items_are_counted_and_near_misses_named(banked, planned, caplog):
    model = banked(bank_of("q1", "Q2", "q_03", "q40"), {"x": "q*"})
    design = planned(model, ["q1", "q2", "q3", "q4"])
    assert design.fixed_item.tolist() == [True, False, False, False]
    assert "1 of 4 items is fixed. Estimated from the data: q2, q3, q4." in caplog.text
    assert 'name: "q2" and "Q2", "q3" and "q_03".' in caplog.text


def test_a_trait_whose_fixed_items_all_miss_is_named(banked, planned, caplog):
    model = banked(bank_of("m1", "r9"), {"maths": "m*", "reading": "r*", "new": "n*"})
    planned(model, [f"{trait}{k}" for trait in "mrn" for k in range(3)])
    assert "None of the fixed items of reading is in the fit" in caplog.text


@pytest.mark.parametrize(
    "words",
    [
        ("model", "GPCM", "GRM"),
        ("Item Type", "PC", "GR"),
        ("modelo", "Generalized Partial Credit", "graded response"),
    ],
)
def test_a_banks_kinds_are_kept(banked, caplog, words):
    model = banked(STEPS.format(*words))
    assert model == banked(STEPS.format("note", "", ""), partial_credit="q1")
    assert Model.parse(model.to_toml())._bind(THREE).partial_credit == ("q1",)
    assert "taken as graded" not in caplog.text


def test_steps_of_no_stated_kind_are_graded_aloud(banked, caplog):
    assert banked(STEPS.format("topic", "GR", "PC"))._bind(THREE).partial_credit == ()
    assert "of what kind q1, q2 are, so they are taken as graded" in caplog.text


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (STEPS.format("model", "GPCM", "GRM"), {"partial_credit": True}, '"q2" is graded, but'),
        (STEPS.format("model", "NRM", "NRM"), {}, 'of the kind "NRM"'),
        (STEPS.format("model", "GRM", "sequential"), {}, 'of the kind "sequential"'),
        ("item,model,a,b,lower\nq1,3PL,1,0,0.2\n", {}, "line 2: .* has no c"),
        ("item,alpha,b\nq1,1.3,0\n", {}, '"alpha" holds the slopes'),
        ("item,a,b,d\nq1,1,0,1\nq2,1,0,0.9\n", {}, "d, whose meaning differs"),
    ],
)
def test_a_bank_in_doubt_is_refused(banked, text, keys, message):
    with pytest.raises(InputError, match=message):
        banked(text, **keys)


@pytest.mark.parametrize(
    "text",
    [
        "item,b\nq1,-0.5\nq2,0.25\n",
        'Name;Difficulty;S.E.;Infit;n\nq1;"-0,5";0,11;1,02;80\nq2;0,25;0,12;0,97;80\n',
        '"",item_id,model,a,b\n1,q1,Rasch,NA,-0.5\n2,q2,2PL,1,0.25\n',
        "id,a,b,c,d\nq1,1,-0.5,0,1.0\nq2,1,0.25,0,1\n",
        "item_id,item_model,a,cb1,cb2\nq1,GR,1,-0.5,\nq2,GR,1,0.25,\n",
    ],
)
def test_other_programs_layouts_are_read(banked, text):
    assert banked(text) == banked("item,a,b\nq1,1,-0.5\nq2,1,0.25\n")


def test_answers_that_may_count_from_1_are_pointed_out(banked, caplog):
    banked(STEPS.format("model", "GRM", "GRM"))._bind({"q1": {1: 2, 2: 1}, "q2": {1: 3}})
    assert "Nobody gave 0" in caplog.text
