import numpy as np
import pytest

from hmirt_dask import InputError, Model
from hmirt_dask._model.binding import category_counts

CSV = """\
parameter,item,trait,step,mean,sd,codes
lambda,,x,,0.75,0.1,
a,q1,x,,1.5,0.1,1 2
a,q2,x,,0.5,0.1,0 10 20
a,q2,y,,-0.25,0.1,0 10 20
a,other,z,,1.0,0.1,0 1
b,q1,,,-0.5,0.1,1 2
b,other,,,0.0,0.1,0 1
c,q1,,,0.125,0.1,1 2
threshold,q2,,2,1.0,0.1,0 10 20
threshold,q2,,1,-1.0,0.1,0 10 20
"""
TOML = """\
[traits]
g = ["x", "y"]
[items]
x = ["q*"]
y = ["q2", "r*"]
[fixed]
summary = "bank.csv"
lambda = { x = "summary" }
"""
MODEL = Model(
    {"x": "q*", "y": ["q2", "r*"]},
    traits={"g": ["x", "y"]},
    fixed={
        "lambda": {"x": 0.75},
        "items": {
            "q1": {"a": 1.5, "b": -0.5, "c": 0.125, "codes": [1, 2]},
            "q2": {"a": {"y": -0.25, "x": 0.5}, "threshold": [-1, 1], "codes": [0, 10, 20]},
        },
    },
)
FREE = {name: {0: 3, 1: 3} for name in ("q3", "r1", "r2")}


@pytest.fixture
def load(tmp_path):
    def load(csv=CSV, toml=TOML, encoding="utf-8"):
        (tmp_path / "bank.csv").write_bytes(csv.encode(encoding))
        (tmp_path / "m.toml").write_text(toml)
        return Model.load(tmp_path / "m.toml")

    return load


def test_a_summary_beside_the_model_is_read_and_inlined(load):
    assert load() == MODEL
    assert "bank.csv" not in load().to_toml()
    assert Model.parse(load().to_toml()) == MODEL


def test_a_summary_survives_a_spreadsheet(load):
    european = CSV.replace(",", ";").replace(".", ",").replace("\n", "\r\n")
    assert load(f"sep=;\r\n{european};;;;;;\r\n", encoding="utf-8-sig") == MODEL
    assert load(CSV.replace(",", "\t"), encoding="utf-16") == MODEL


def test_a_summary_may_be_in_windows_1252(load, caplog):
    accented = f"Calibração de março\n{CSV.replace('q1', 'qué')}"
    toml = TOML.replace("q1", "qué")
    assert load(accented, toml, "cp1252") == load(accented, toml)
    assert "Windows-1252" in caplog.text


def test_a_bank_in_two_encodings_is_refused(tmp_path):
    rows = "item,a,b\nlição,1,0\n".encode("cp1252") + "questão,1,0\n".encode()
    (tmp_path / "bank.csv").write_bytes(rows)
    with pytest.raises(InputError, match="line 3: this reads as UTF-8, but line 2 "):
        Model({"x": "*"}, fixed={"bank": tmp_path / "bank.csv", "D": 1})


def test_only_chooses_among_the_summarys_items(load):
    design = load(toml=f'{TOML}only = ["q1"]')._bind(FREE | {"q1": {1: 1}, "q2": {0: 1, 1: 1}})
    assert design.fixed_item.tolist() == [False, False, False, True, False]


def test_fixed_items_keep_their_codes_whatever_the_data_hold(caplog):
    observed = {"q1": {2: 6}, "q2": {0: 1, 5: 2, 30: 3}} | FREE
    design = MODEL._bind(observed)
    assert design.codes[:2] == ((1, 2), (0, 10, 20))
    assert category_counts(design, observed)[:2].tolist() == [[0, 6, 0], [3, 0, 3]]
    assert caplog.messages == [
        "Codes that a fixed item does not know count as its nearest known one: q2 (5, 30)."
    ]
    values = design.blank()
    assert values.a[:2].tolist() == [[1.5, 0], [0.5, -0.25]]
    assert values.cuts[:2].tolist() == [[-0.5, np.inf], [-1, 1]]
    assert values.c.tolist() == [0.125, 0, 0, 0, 0]
    assert design.guessing.tolist() == [True, False, False, False, False]


def test_a_test_need_not_use_the_whole_bank():
    assert MODEL._bind({"q1": {}} | FREE, dropped=[]).items == ("q1", "q3", "r1", "r2")


def test_without_codes_zero_onwards_is_assumed_aloud_and_other_codes_are_refused(load, caplog):
    model = load("\n".join(line.rpartition(",")[0] for line in CSV.splitlines()))
    model = Model.parse(model.to_toml())
    assert model._bind({"q1": {1: 6}, "q2": {0: 3, 2: 3}} | FREE).codes[:2] == ((0, 1), (0, 1, 2))
    assert "taken as 0, 1, ...: q1." in caplog.text
    caplog.clear()
    model._bind({"q1": {0: 1, 1: 5}, "q2": {0: 3, 2: 3}} | FREE)
    assert "taken as" not in caplog.text
    with pytest.raises(InputError, match=r'q1 \(1, 2\).*"codes" column'):
        model._bind({"q1": {1: 3, 2: 3}} | FREE)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mean", "value", "no header"),
        ("1.5", "high", 'line 3: the mean "high"'),
        ("1.5", "", 'line 3: the mean ""'),
        ("1.5", "1500", "a must be between -50 and 50"),
        ("-0.5", "-5000", "b must be between -1000 and 1000"),
        ("1.5", "nan", 'line 3: the mean "nan" is not a number'),
        ("1.5", "1,5", "line 3 has 8 cells"),
        ("0.125,0.1,1 2", '0.125,0.1,"1 2', "line 9: a quote is opened and never closed"),
        ("1.5,0.1,1 2", "1", "line 3 has 5 cells"),
        ("c,q1", "b,q1", "line 9 repeats the parameter of line 7"),
        ("c,q1", "d,q1", 'line 9: "d" is none'),
        ("c,q1", "c,", 'line 9: .* under "item"'),
        ("c,q1,,,0.125,0.1,1 2", "c,q1,,,0.125,0.1,0 1", "line 9: the codes differ"),
        ("0.125", "1", "c must be between"),
        ("b,q1,,,-0.5,0.1,1 2\n", "", '"q1" needs a, and either b'),
        ("q2,,2,", "q2,,3,", "no gap"),
        ("-1.0", "2.0", "larger than the one before"),
        ("0 10 20", "0 10", "3 numbers"),
        ("a,q2,y", "a,q2,z", "slopes on x, z, but .* under x, y"),
        ("lambda,,x", "lambda,,z", "no summary .* has it"),
        (",q", ",p", "holds none of the items"),
    ],
)
def test_a_faulty_summary_is_refused_with_the_place(load, old, new, message):
    with pytest.raises(InputError, match=message):
        load(CSV.replace(old, new))


@pytest.mark.parametrize(
    ("item", "message"),
    [
        ({"p": {"a": 1, "b": 0}}, "under no trait"),
        ({"q": {"a": 1, "b": 0, "guess": 0.2}}, 'unknown key "guess"'),
        ({"q": {"a": 1, "threshold": [0, 1], "c": 0.2}}, "two categories has a c"),
        ({"q": {"a": 1, "threshold": [0, 1], "codes": [2, 1, 3]}}, "ascending"),
    ],
)
def test_a_faulty_inline_item_is_refused(item, message):
    with pytest.raises(InputError, match=message):
        Model({"x": "q*"}, fixed={"items": item})


def test_ineps_item_file_may_mix_encodings_in_its_free_text(tmp_path, caplog):
    """That of 2011 does. Á in UTF-8 has a byte that Windows-1252 lacks."""
    header = b"CO_ITEM;TX_MOTIVO_ABAN;NU_PARAM_A;NU_PARAM_B;NU_PARAM_C\n"
    rows = "1;Pedagógico;1;0;0.2\n".encode("latin-1") + "2;Área;1;0;0.1\n".encode()
    (tmp_path / "items.csv").write_bytes(header + rows)
    model = Model({"x": ["1", "2"]}, link="logit", fixed={"bank": tmp_path / "items.csv"})
    assert "[fixed.items.2]" in model.to_toml()
    assert "Windows-1252" not in caplog.text
