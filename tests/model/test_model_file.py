import codecs

import numpy as np
import pytest

from hmirt_dask import InputError, Model
from hmirt_dask._model.items.priors import PriorSpec
from hmirt_dask._model.model import as_model
from hmirt_dask._model.values import MAX_CATEGORIES, MAX_ITEMS, MAX_TRAITS, MAX_WILDCARDS
from hmirt_dask._text import guard, unguard

TEXT = """\
guessing = ["*_mc?"]
exclude = ["q17"]

[traits]
general = ["verbal", "número", "spatial"]

[items]
verbal = ["v*", "n12"]
"número" = ["n*"]
spatial = "s*"

[priors]
a = { sd = 0.5 }
c = { alpha = 4, beta = 16 }
"""
MODEL = Model(
    items={"verbal": ["v*", "n12"], "número": "n*", "spatial": ["s*"]},
    traits={"general": ["verbal", "número", "spatial"]},
    guessing=["*_mc?"],
    exclude="q17",
    priors={"a": {"sd": 0.5}, "c": {"alpha": 4, "beta": 16}},
)
ITEMS = '[items]\nx = ["x*"]\ny = ["y*"]\nz = ["z*"]\n'


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.encode("utf-16-le"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("utf-32"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace("ú", "u\u0301").encode(),
        TEXT.encode() + b"\x1a",
    ],
    ids=range(12),
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, data):
    (tmp_path / "m.toml").write_bytes(data)
    assert as_model(tmp_path / "m.toml") == MODEL


def test_a_code_page_is_refused_with_its_line(tmp_path):
    (tmp_path / "m.toml").write_bytes(TEXT.encode("cp1252"))
    with pytest.raises(InputError, match=r"m\.toml, line 5: .*UTF-8"):
        Model.load(tmp_path / "m.toml")


def test_the_text_of_a_model_gives_it_back():
    assert Model.parse(MODEL.to_toml()) == MODEL
    assert Model.parse(TEXT.replace("0.5", "0.6")) != MODEL
    none = Model({"x": "x*"}, guessing=[])
    assert Model.parse(none.to_toml()) == none


def test_priors_are_as_written_and_else_learnt():
    observed = {name: {0: 1, 1: 1} for name in ["v_mc1", "n12", "n1", "s1", "q17"]}
    assert MODEL._bind(observed).priors == PriorSpec(
        a=(1, 0.5), c=(4, 16), learnt=("b", "threshold")
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", r"\[items\] is missing"),
        (f"guesing = true\n{ITEMS}", 'unknown key "guesing". Did you mean "guessing"'),
        (ITEMS.replace("items", "Items"), 'Did you mean "items"'),
        (f"{ITEMS}guessing = true", "Move it to the top"),
        (f'{ITEMS}exclude = ["x1"]', "Move it to the top"),
        (f"{ITEMS}[priors]\na = {{ mean = 1, std = 2 }}", 'Did you mean "sd"'),
        (f"{ITEMS}[priors]\nthresholds = {{ sd = 2 }}", 'Did you mean "threshold"'),
        (f"{ITEMS}[priors]\na = {{ sd = 0 }}", "a: sd must be between"),
        (f"{ITEMS}[priors]\nb = {{ mean = nan }}", "b: mean must be a number"),
        (f"{ITEMS}[priors]\nb = {{ sd = inf }}", "b: sd must be between"),
        (f"{ITEMS}[priors]\nc = {{ alpha = true }}", "alpha must be a number"),
        (f"{ITEMS}[priors]\nc = [2, 8]", "must be a table"),
        (f"{ITEMS}w = []", "w has no items"),
        (f"{ITEMS}w = [1.5]", "1.5 is not a name"),
        (f'{ITEMS}w.a = ["w"]', "holds a dot"),
        (f'{ITEMS}x = ["w"]', "line 5.*only once"),
        (f'{ITEMS}" x" = ["w"]', 'key "x" twice'),
        (f"{ITEMS}w = [“w”]", "line 5.*curly quotes"),
        (f'{ITEMS}w\u00a0= ["w"]', r"U\+00A0"),
        (f'{ITEMS}redação = ["w"]', "accents goes in quotes"),
        (f"{ITEMS}w = [w1, w2]", "go in quotes"),
        (f"guessing = True\n{ITEMS}", "lower case"),
        (f"```toml\n{ITEMS}```", "backticks"),
        (f'{ITEMS}"w\\nw" = []', r"w\\nw has no items"),
        ("a = " + "[" * 5000, "nested too deeply"),
        (f'{ITEMS}[traits]\ng = ["x", "y"]', '"g" has only two children.*at least three'),
        (f'{ITEMS}[traits]\ng = ["x"]', '"g" has only one child'),
        (f"{ITEMS}[traits]\ng = []", "g has no children"),
        (f'{ITEMS}[traits]\ng = ["x", "y", "zz"]', '"zz" has no items. Did you mean "z"'),
        (f'{ITEMS}[traits]\ng = ["x", "y", "y"]', '"y" twice'),
        (f'{ITEMS}[traits]\nx = ["y", "z"]', "both"),
        (f'{ITEMS}[traits]\ng = ["x", "y", "z"]\nh = ["x"]', "only 3 of its 4.*lambda of x on h"),
        (f'{ITEMS}[traits]\ng = ["x", "y", "h"]\nh = ["z", "g"]', "cycle, . -> . -> ."),
        (f'{ITEMS}[traits]\ng = ["x", "y", "g"]', "cycle, g -> g"),
        (f"{ITEMS}[fixed.lambda]\nx = 0.5", "x has no parent"),
        (f"{ITEMS}[fixed.lambda]\nxx = 0.5", "not a trait"),
        (f'{ITEMS}[traits]\ng = ["x", "y", "z"]\n[fixed.lambda]\nx = 1.01', "between -1 and 1"),
        (f'{ITEMS}[traits]\ng = ["x", "y", "z"]\n[fixed.lambda]\nx = 0', "two children that can"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_mistake_names_the_file_and_what_to_change(text, message):
    with pytest.raises(InputError, match=message) as raised:
        Model.parse(text, source="m.toml")
    assert str(raised.value).startswith("m.toml: ")
    assert "\n" not in str(raised.value)


def test_a_free_lambda_of_a_trait_that_nothing_measures_is_refused():
    with pytest.raises(InputError, match='λ of "low" is not identified'):
        Model(
            {trait: trait for trait in "uvwxy"},
            traits={"top": ["u", "v", "w", "low"], "low": ["x", "y"]},
            fixed={"lambda": {"x": 0, "y": 0}},
        )


@pytest.mark.parametrize("fixed", [{"x": 0.8, "y": -1}, {"x": 0, "y": 0}, {"x": 1}])
def test_two_children_do_when_their_lambda_is_known(fixed):
    model = Model({"x": "x*", "y": "y*"}, traits={"g": ["x", "y"]}, fixed={"lambda": fixed})
    design = model._bind({f"{t}{k}": {0: 1, 1: 1} for t in "xy" for k in range(3)})
    assert design.fixed_lam.tolist() == [True, "y" in fixed, False]
    assert design.blank().lam[design.fixed_lam].tolist() == list(fixed.values())


def test_an_unbalanced_forest_has_every_parent_after_its_children():
    traits = {"top": ["a", "mid", "b"], "mid": ["low", "c", "d"], "low": list("efg")}
    traits["other"] = list("hij")
    model = Model({t: f"{t}?" for t in "kabcdefghij"}, traits=traits)
    design = model._bind({f"{t}{k}": {0: 1, 1: 1} for t in "abcdefghijk" for k in range(3)})
    assert design.traits == (*"kabcdefghij", "low", "other", "mid", "top")
    for upper, children in traits.items():
        below = np.flatnonzero(design.parent == design.traits.index(upper))
        assert {design.traits[t] for t in below} == set(children)
    assert [design.traits[t] for t in np.flatnonzero(design.parent < 0)] == ["k", "other", "top"]


def test_limits(tmp_path):
    (tmp_path / "big.toml").write_bytes(b"#" * (64 * 2**20 + 1))
    with pytest.raises(InputError, match="larger than 64 MB"):
        Model.load(tmp_path / "big.toml")
    with pytest.raises(InputError, match="101 traits"):
        Model({f"t{k}": "q" for k in range(MAX_TRAITS + 1)})
    names = [f"q{k}" for k in range(MAX_ITEMS + 1)]
    with pytest.raises(InputError, match="100,001 items"):
        Model({"x": "*"})._select(names)
    assert Model({"x": names[1:]})._select(names) == names[1:]
    few = names[: MAX_WILDCARDS + 1]
    with pytest.raises(InputError, match="at most 1,000 patterns"):
        Model({"x": [f"{name}*" for name in few]})._select(few)
    with pytest.raises(InputError, match="102 different codes"):
        Model({"x": "q"})._bind({"q": dict.fromkeys(range(MAX_CATEGORIES + 1), 1)})


def test_what_is_not_a_model_file(tmp_path):
    for given, message in [(tmp_path, "is a folder"), (tmp_path / "no", "does not exist")]:
        with pytest.raises(InputError, match=message):
            as_model(given)
    with pytest.raises(InputError, match=r"Model\.parse"):
        as_model(TEXT)


def test_a_model_shows_its_tree_and_escapes_its_names():
    model = Model(
        {"<script>": "<b>*", "y": "y*"},
        traits={"g": ["<script>", "y"]},
        exclude="<i>",
        fixed={"lambda": {"y": 0.9}},
    )
    assert "  g\n    <script> (λ free): <b>*\n    y (λ fixed at 0.9): y*" in repr(model)
    page = model._repr_html_()
    for tag in ("script", "b", "i"):
        assert f"<{tag}>" not in page
        assert f"&lt;{tag}&gt;" in page


@pytest.mark.parametrize("text", ["=1+1", "+a", "-1+1", "@x", "\tx", " =1", "'=1", "''-x", "'-5"])
def test_text_that_could_be_a_formula_is_guarded_reversibly(text):
    assert guard(text) == f"'{text}"
    assert unguard(guard(text)) == text


@pytest.mark.parametrize("text", ["00123", "-5", "+1.5", "a=b", "'tis", ""])
def test_other_text_stays_as_it_is(text):
    assert guard(text) == unguard(text) == text
