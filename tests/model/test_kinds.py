"""The keys `link`, `partial_credit` and `equal_slopes`, and items as the field prints them."""

import numpy as np
import pandas as pd
import pytest

from hmirt_dask import InputError, Model
from hmirt_dask._model import labels
from hmirt_dask._model.design import Design
from hmirt_dask._model.items.priors import hyperparameter_names

pytestmark = pytest.mark.slow


TWO, THREE = {0: 5, 1: 5}, {0: 5, 1: 5, 2: 5}
OBSERVED = {"q1": TWO, "q2": TWO, "q3": THREE, "q4": THREE, "q5": TWO}
BANK = "item,note,a,b,c,b1,b2\nq1,x,1.5,-0.5,0.25,,\nq3,,2,,,1,-0.5\nq4,,NA,,,,\nzz,,1,0,0,,\n"


def given(design):
    """The fixed values as a summary shows them."""
    return {k: v.tolist() for k, v in labels.pack(design, design.blank(), fixed=True).items()}


@pytest.fixture
def banked(tmp_path):
    def load(text=BANK, fixed="D = 1.7", top='link = "logit"\npartial_credit = true'):
        (tmp_path / "bank.csv").write_text(text)
        toml = f'{top}\n[items]\nx = "q*"\n[fixed]\nbank = "bank.csv"\n{fixed}'
        (tmp_path / "model.toml").write_text(toml)
        return Model.load(tmp_path / "model.toml")

    return load


def test_the_keys_choose_items_and_survive_a_file_and_a_store():
    model = Model({"x": "q*"}, link="logit", partial_credit="q[23]", equal_slopes=["q[134]"])
    assert Model.parse(model.to_toml()) == model
    assert "link: logit" in repr(model)
    design = Design.from_json(model._bind(OBSERVED).to_json())
    assert design.kinds.tolist() == [1, 1, 2, 1, 1]
    assert design.tied.tolist() == [True, False, True, True, False]
    assert {name.split(":")[1] for name in hyperparameter_names(design) if "slope" in name} == {
        "dichotomous"
    }
    assert "cut_scale:equal_partial:x" in hyperparameter_names(design)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('link = "logistic"\n[items]\nx = "q*"', 'link must be "probit" or "logit"'),
        ('link = true\n[items]\nx = "q*"', "link must be"),
        ('[items]\nx = "q*"\nlink = "logit"', "Move it to the top"),
        ('[items]\nx = "q*"\nequal_slopes = true', "Move it to the top"),
        ('partial_credit = "p*"\n[items]\nx = "q*"', 'partial_credit: "p\\*" matches no item'),
        ('equal_slopes = "p*"\n[items]\nx = "q*"', 'equal_slopes: "p\\*" matches no item'),
    ],
)
def test_a_faulty_key_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        Model.parse(text)._bind(OBSERVED, dropped=[])


def test_equal_slopes_can_settle_a_rotation_but_do_not_part_traits_with_the_same_items():
    observed = dict.fromkeys("abcdef", TWO)
    items = {"x": list("abcdef"), "y": list("abcdef")}
    with pytest.raises(InputError, match="rotation"):
        Model(items, equal_slopes=True)._bind(observed)
    nested = {"x": list("abcdef"), "y": list("abc")}
    with pytest.raises(InputError, match="rotation"):
        Model(nested, correlated=True)._bind(observed)
    assert Model(nested, correlated=True, equal_slopes=True)._bind(observed).shared_slope.sum() == 9


def test_fixed_items_give_their_slope_to_those_that_must_equal_it(caplog):
    def design(second):
        items = {"q1": {"a": 1, "b": 0}, "q2": {"a": second, "b": 1}}
        model = Model({"x": "q*"}, link="logit", equal_slopes="q[1-4]", fixed={"items": items})
        return Design.from_json(model._bind(OBSERVED).to_json())

    assert given(design(1))["a"] == pytest.approx([1, 1, 1, 1])
    assert [label.item for label in labels.labels(design(1))["a"]] == ["q5"]
    assert design(1.2).shared_slope[:, 0].tolist() == [False, False, True, True, False]
    assert "whose slopes differ" in caplog.text


def test_a_bank_is_read_in_the_fields_form(banked):
    model = banked()
    assert Model.parse(model.to_toml()) == model
    found = given(model._bind(OBSERVED))
    assert found["a"] == pytest.approx([2.55, 3.4])
    assert found["b"] + found["c"] == pytest.approx([-1.275, 0.25])
    assert found["threshold"] == pytest.approx([3.4, -1.7])
    inline = {"q1": {"discrimination": 1.5, "difficulty": -0.5, "guessing": 0.25}}
    inline["q3"] = {"discrimination": 2, "difficulty": [1, -0.5]}
    fixed = {"D": 1.7, "items": inline}
    assert Model({"x": "q*"}, link="logit", partial_credit=True, fixed=fixed) == model


def test_mirts_table_is_read_as_it_is_written(banked):
    model = banked('"","a","b","g","u"\n"q1",1.5,-0.5,0.25,1\n', "D = 1")
    found = given(model._bind(OBSERVED))
    assert found["a"] + found["b"] + found["c"] == pytest.approx([1.5, -0.75, 0.25])


def test_the_probit_link_approximates_a_bank_aloud(banked, caplog):
    design = banked(fixed="D = 1.702", top="partial_credit = true")._bind(OBSERVED)
    assert given(design)["a"] == pytest.approx([1.5, 2])
    assert "only approximates the logistic items q1." in caplog.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fixed": ""}, "depends on D"),
        ({"top": 'link = "logit"'}, "unless `partial_credit` names"),
        ({"fixed": 'D = 1\nsummary = "bank.csv"'}, "both a summary and a bank"),
        ({"text": BANK.replace("b1,b2", "d1,d2")}, "d1, d2, whose meaning differs"),
        ({"text": BANK.replace("note", "D")}, "State D under"),
        ({"text": BANK.replace("note", "difficulty")}, "repeats another"),
        ({"text": BANK.replace("note", "u").replace(",x,", ",0.9,")}, "line 2: .* upper asymptote"),
        ({"text": BANK.replace(",c,", ",guess,")}, '"guess" holds the lower asymptotes, rename'),
        ({"text": BANK.replace(",c,", ",param_c,")}, '"param_c" holds the lower asymptotes'),
        ({"text": BANK.replace("item", "title")}, 'no column "item"'),
        ({"text": BANK.replace(",a,", ",slope,")}, '"slope" holds the slopes'),
        ({"text": BANK.replace("2,,,1,", "2,0.3,,1,")}, "line 3: give one difficulty"),
        ({"text": BANK.replace(",1,-0.5", ",,-0.5")}, "line 3: .* no gap"),
        ({"text": BANK.replace("-0.5,0.25", ",0.25")}, '"q1" needs both'),
        ({"text": BANK.replace("1.5", "high")}, 'line 2: the discrimination "high"'),
        ({"text": BANK.replace("zz", "q1")}, 'line 5 gives "q1" other values than line 2'),
        ({"text": BANK.replace("\nq", "\np")}, "holds none of the items"),
    ],
)
def test_a_bank_that_could_be_misread_is_refused(banked, change, message):
    with pytest.raises(InputError, match=message):
        banked(**change)


def test_d_does_not_apply_to_a_and_b():
    with pytest.raises(InputError, match="D is for values given as discrimination"):
        Model({"x": "q*"}, fixed={"D": 1.7, "items": {"q1": {"a": 1, "b": 0}}})


@pytest.mark.parametrize("year", [2009, 2016, 2021, 2024])
def test_ineps_item_file_is_read(test_data, year):
    path = next(p for p in (test_data / "enem" / str(year)).iterdir() if "ITENS" in p.name.upper())
    items = Model({"x": "*"}, link="logit", fixed={"bank": path})._spec.fixed_items
    rows = pd.read_csv(path, sep=";", encoding="latin-1", dtype={"CO_ITEM": str})
    rows = rows.dropna(subset="NU_PARAM_A")
    assert set(items) == set(rows["CO_ITEM"])
    for row in rows.itertuples():
        found, a = items[row.CO_ITEM], row.NU_PARAM_A
        wanted = a, a * row.NU_PARAM_B, row.NU_PARAM_C
        np.testing.assert_allclose([found.a["x"], *found.cuts, found.c], wanted)


def test_ineps_misplaced_parameters_are_put_back_as_the_importer_does(test_data, caplog):
    from hmirt_dask import import_enem

    folder = test_data / "enem" / "2013"
    path = folder / "ITENS_PROVA_2013.csv"
    items = Model({"x": "*"}, link="logit", fixed={"bank": path})._spec.fixed_items
    assert "MT 2013 on the wrong rows" in caplog.text
    assert "33363" not in items
    cohort = import_enem(folder / "MICRODADOS_ENEM_2013.csv", items=path, progress=False)
    known = cohort["inep_a"].to_series().dropna()
    assert len(known) > 150
    assert [items[item].a["x"] for item in known.index] == pytest.approx(known.tolist())
