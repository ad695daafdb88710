import logging
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

from hmirt_dask import InputError, Model
from hmirt_dask._model import binding
from hmirt_dask._model.binding import category_counts
from hmirt_dask._model.identification import check_rotation
from hmirt_dask._model.labels import labels
from hmirt_dask._model.population import trait_correlation


def binary(*names):
    return {name: {0: 5, 1: 5} for name in names}


def test_items_keep_the_cohorts_order_and_load_where_listed():
    model = Model({"x": ["x*", "y2"], "y": ["y*", 17]}, exclude="x9", guessing=["y*"])
    names = ["y1", "x2", "age", "17", "x9", "y2", "x1"]
    design = model._bind(binary(*names))
    assert list(design.items) == model._select(names) == ["y1", "x2", "17", "y2", "x1"]
    assert design.loads.astype(int).tolist() == [[0, 1], [1, 0], [0, 1], [1, 1], [1, 0]]
    assert design.guessing.tolist() == [True, False, False, True, False]


def test_a_name_with_pattern_characters_matches_itself_alone():
    names = ["q[1]", "q1", "why?", "whys", "a*", "ab"]
    assert Model({"x": ["q[1]", "why?", "a*"]})._select(names) == ["q[1]", "why?", "a*"]
    assert Model({"x": "*"}, exclude="q[1]")._select(names) == names[1:]
    assert Model({"x": "q[12]"})._select(names) == ["q1"]


def test_an_excluded_name_does_not_turn_into_a_pattern_once_its_column_is_gone():
    model = Model({"x": "q*"}, exclude="q[1]")
    assert model._bind(binary("q1", "q2", "q3"), dropped=["q[1]"]).items == ("q1", "q2", "q3")


def test_accents_match_however_they_are_composed():
    assert Model({"x": "questão*"})._select(["questa\u0303o1"]) == ["questa\u0303o1"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"items": {"x": ["q*", "r*"]}}, r'\[items\] x: "r\*" matches no item.*q1, q2'),
        ({"items": {"x": "Q*"}}, "case differ"),
        ({"items": {"x": "qq1"}}, 'Did you mean "q1"'),
        ({"guessing": "mc*"}, r'guessing: "mc\*" matches no item'),
        ({"exclude": "q7"}, 'exclude: "q7" matches no item'),
        ({"exclude": "q*"}, '"x" is left with no items.*excluded'),
    ],
)
def test_a_pattern_must_match(options, message):
    model = Model(**{"items": {"x": "q*"}} | options)
    with pytest.raises(InputError, match=message):
        model._select(["q1", "q2"])
    with pytest.raises(InputError, match=message):
        model._bind(binary("q1", "q2"), dropped=[])


def test_a_model_binds_to_what_it_selected():
    model = Model({"x": ["q1", "q2", "q3", "q4", "r*"]}, exclude=["q4", "r1"], guessing="q4")
    names = model._select(["q1", "q2", "q3", "q4", "r1"])
    assert model._bind(binary(*names)).items == ("q1", "q2", "q3")


def test_items_without_variation_are_left_out_by_name(caplog):
    observed = binary("q1", "q2", "q3") | {"same": {1: 10, 0: 0}, "unasked": {}}
    assert Model({"x": "*"})._bind(observed).items == ("q1", "q2", "q3")
    warnings = [r.getMessage() for r in caplog.records if r.levelno == logging.WARNING]
    assert len(warnings) == 2
    assert "nobody answered: unasked" in warnings[0]
    assert "alike: same" in warnings[1]
    with pytest.raises(InputError, match=r'"y" is left with no items.*alike'):
        Model({"x": "q*", "y": "same"})._bind(observed)


def test_codes_become_categories(caplog):
    caplog.set_level(logging.INFO, "hmirt_dask")
    observed = {"gap": {4: 1, 1: 2, 2: 3}, "two": {1: 4, 2: 5}, "three": {0: 6, 1: 7, 2: 8}}
    design = Model({"x": "*"}, guessing=True)._bind(observed)
    assert design.codes == ((1, 2, 4), (1, 2), (0, 1, 2))
    assert design.guessing.tolist() == [False, True, False]
    assert category_counts(design, observed).tolist() == [[2, 3, 1], [4, 5, 0], [6, 7, 8]]
    assert caplog.messages == ["Codes with gaps count as consecutive categories: gap (1, 2, 4)."]


def test_a_trait_with_two_items_gets_a_warning(caplog):
    Model({"x": "x*", "y": "y*"})._bind(binary("x1", "x2", "x3", "y1", "y2"))
    assert "Fewer than three items measure y," in caplog.text


BLOCKS = binary(*(f"{block}{k}" for block in "uvwz" for k in range(4)))
TREE = {"g": ["x", "y", "t"]}


@pytest.mark.parametrize(
    ("items", "traits", "free"),
    [
        ({"x": "u*", "y": "u*"}, None, "x, y"),
        ({"x": "u*", "y": "u*", "t": "w*"}, TREE, "x, y"),
        ({"x": "u*", "y": ["u*", "v*"], "t": "w*"}, TREE, "x, y"),
        ({"x": "*", "y": "*", "t": "*"}, TREE, "x, y, t"),
        ({"x": "u*", "y": "u*", "t": "w*", "s": "z*"}, {"g": ["x", "y", "t", "s"]}, "x, y"),
    ],
)
def test_a_free_rotation_is_refused(items, traits, free):
    with pytest.raises(InputError, match=f"rotation of {free} free"):
        Model(items, traits=traits)._bind(BLOCKS)


@pytest.mark.parametrize(
    ("items", "traits"),
    [
        ({"x": ["u*", "v0"], "y": ["v*", "w0"], "t": ["w*", "u0"]}, TREE),
        ({"x": ["u*", "w*"], "y": ["u*", "v*"], "t": ["v*", "w*"]}, TREE),
        ({"x": ["u0", "z*"], "y": ["v0", "z*"], "t": ["w0", "z*"]}, TREE),
        ({"all": "*", "x": "u*", "y": "v*", "t": "w*"}, None),
        ({"x": "u*", "y": "u[123]"}, None),
    ],
    ids=["ring", "pairs", "one marker each", "bifactor", "triangular"],
)
def test_identified_patterns_of_zeros_are_accepted(items, traits):
    assert Model(items, traits=traits)._bind(BLOCKS).n_first == len(items)


def test_fixed_values_can_hold_a_rotation():
    def bind(*slopes):
        anchors = {f"u{k}": {"a": a, "b": 0, "codes": [0, 1]} for k, a in enumerate(slopes)}
        items = {"x": "u*", "y": "u*", "t": "w*"}
        return Model(items, traits=TREE, fixed={"items": anchors})._bind(BLOCKS)

    assert bind({"x": 1, "y": 0.2}, {"x": 0.3, "y": 1}).fixed_item.sum() == 2
    nested = {"x": "u*", "y": ["u*", "v*"], "t": "w*"}
    lam = {"lambda": {"x": 0.8, "y": 0.7, "t": 0.6}}
    assert Model(nested, traits=TREE, fixed=lam)._bind(BLOCKS).fixed_lam.sum() == 3
    with pytest.raises(InputError, match="rotation of x, y"):
        bind({"x": 0, "y": 0})


def test_an_item_on_two_traits_that_are_one_is_refused():
    fixed = {"lambda": {"x": 1, "y": -1}}
    model = Model({"x": "u*", "y": ["v*", "u0"], "t": "w*"}, traits=TREE, fixed=fixed)
    with pytest.raises(InputError, match=r"the same trait.*u0"):
        model._bind(BLOCKS)


@pytest.mark.parametrize("name", ["icar", "three-level"])
def test_reference_models_have_the_references_parameters(test_data, name):
    folder = test_data / "reference" / name
    model, table = Model.load(folder / "model.toml"), pd.read_csv(folder / "responses.csv")
    columns = model._select(table.columns)
    design = model._bind(
        {c: table[c].dropna().astype(int).value_counts().to_dict() for c in columns}
    )
    expected = pd.read_csv(folder / "parameters.csv").iloc[:, :4].astype(object)
    expected = expected.replace(np.nan, None).itertuples(index=False, name=None)
    assert {label[:4] for kind in labels(design).values() for label in kind} == set(expected)


def test_rotation_check_agrees_with_the_rank_of_the_whole_jacobian(monkeypatch):
    """Identified means that no change of the free slopes and λ leaves AΣA' as it is."""
    monkeypatch.setattr(binding, "check_rotation", lambda design: None)
    random, outcomes = np.random.default_rng(0), []
    for _ in range(200):
        n = random.integers(2, 5)
        loads = random.random((7, n)) < random.uniform(0.3, 0.9)
        loads[range(n), range(n)] = True
        items = {f"t{q}": np.flatnonzero(loads[:, q]) for q in range(n)}
        traits = {"g": list(items)[: random.integers(3, 5)]} if n > 2 else None
        slopes = {f"t{q}": random.normal() for q in np.flatnonzero(loads[0])}
        fixed = {"items": {0: {"a": slopes, "b": 0}}} if random.random() < 0.3 else None
        design = Model(items, traits=traits, fixed=fixed)._bind(binary(*"0123456"))
        free = design.loads & ~design.fixed_item[:, None]

        def covariance(x, design=design, free=free, n=n):
            values = design.blank()
            values.a[free], values.lam[design.free_lam] = np.split(x, [free.sum()])
            sigma = trait_correlation(design.parent, values.lam)[:n, :n]
            return (values.a @ sigma @ values.a.T).ravel()

        x = random.uniform(0.2, 0.9, free.sum() + design.free_lam.sum())
        jacobian = [covariance(x + step) - covariance(x - step) for step in np.eye(len(x))]
        identified = np.linalg.matrix_rank(jacobian, tol=1e-10) == len(x)
        with nullcontext() if identified else pytest.raises(InputError, match="rotation"):
            check_rotation(design)
        outcomes.append(identified)
    assert 30 < sum(outcomes) < 170
