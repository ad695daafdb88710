"""Several parents and residual correlations: the model file, identification and the algebra."""

import numpy as np
import pytest
from scipy import stats

import hmirt_dask as hm
from hmirt_dask._model.census import projections
from hmirt_dask._model.design import Design
from hmirt_dask._samplers.marginal.limits import check_lambdas
from hmirt_dask._samplers.marginal.parameters import FreeParameters
from hmirt_dask._samplers.protocol import Unsuited
from tests.sampler import joint_parents

SHARED = {"g": list("abcx"), "h": list("defx")}


def model(traits, **more):
    first = sorted({child for below in traits.values() for child in below} - set(traits))
    return hm.Model({t: [f"{t}{k}" for k in range(3)] for t in first}, traits=traits, **more)


def bound(model):
    return model._bind({i: {0: 1, 1: 1} for items in model._spec.items.values() for i in items})


@pytest.mark.parametrize(
    ("traits", "more", "free"),
    [
        (SHARED, {}, 8),
        ({"g": list("abc"), "h": list("de")}, {"correlated": True}, 6),
        ({"g": list("ab"), "h": list("de")}, {"correlated": True}, 5),
        ({"g": ["a", "b", "h"], "h": list("de")}, {}, 5),
        ({"g": list("abcd")}, {"correlated": ["a", "b"]}, 5),
        ({"g": list("abcde")}, {"correlated": [["a", "b"], ["c", "d"]]}, 7),
        ({"g": list("abcdef"), "h": list("abc")}, {}, 9),
        (SHARED, {"fixed": {"lambda": {"x": {"g": 0.6, "h": 0.7}}}}, 6),
        (SHARED, {"correlated": True, "fixed": {"lambda": {"x": {"h": -0.9}}}}, 8),
    ],
)
def test_identified_models_survive_a_file_and_a_store(traits, more, free):
    accepted = model(traits, **more)
    assert hm.Model.parse(accepted.to_toml()) == accepted
    design = Design.from_json(bound(accepted).to_json())
    partials = np.random.default_rng(0).uniform(-0.99, 0.99, (20, free))
    values = design.graph.values(partials)
    np.testing.assert_allclose((design.paths(values) ** 2).sum(axis=2), 1)
    np.testing.assert_allclose(design.graph.partials(values), partials, atol=1e-9)
    assert (values.lam[:, design.fixed_lam] == design.fixed.lam[design.fixed_lam]).all()
    again = design.graph.fitted_to(design.correlation(values), 1.0)
    np.testing.assert_allclose(np.hstack(again), np.hstack(values), atol=1e-8)


@pytest.mark.parametrize(
    ("traits", "more", "message"),
    [
        ({"g": list("abc"), "h": list("de")}, {}, '"h" has only two children'),
        ({"g": list("ab"), "h": ["d"]}, {"correlated": True}, '"h" has only one child'),
        ({"g": list("abc")}, {"correlated": ["a", "b"]}, "only 3 of its 4.*correlation of a and b"),
        ({"g": list("abcdef"), "h": list("abcdef")}, {}, "only 11 of its 12"),
        ({"g": list("abcx"), "h": list("dx")}, {}, "unnoticed: the lambda of d.*of x on h\\."),
        (SHARED, {"correlated": ["a", "b"], "fixed": {"lambda": {"a": 1}}}, "residual correlation"),
        (SHARED, {"correlated": ["g", "h", "a", "b"]}, "Write several as"),
        (SHARED, {"correlated": ["g", ["a", "b"]]}, "mixes names and lists"),
        (SHARED, {"correlated": [["a", "b"], ["b", "c"]]}, '"b" in two lists'),
        ({"g": list("abh"), "h": list("def")}, {"correlated": ["d", "h"]}, '"d" descends from "h"'),
        (SHARED, {"fixed": {"lambda": {"x": 0.5}}}, "Say whose λ"),
        (SHARED, {"fixed": {"lambda": {"x": {"a": 0.5}}}}, 'unknown key "a"'),
        (SHARED, {"fixed": {"lambda": {"x": {"g": 0.8, "h": 0.7}}}}, "all of its variance"),
        (
            SHARED,
            {"correlated": True, "fixed": {"lambda": {"x": {"g": 0.6, "h": 0.5}}}},
            "all of its variance",
        ),
    ],
)
def test_mistakes_are_named(traits, more, message):
    with pytest.raises(hm.InputError, match=message):
        model(traits, **more)


def test_paths_and_priors_are_those_of_plain_rejection_sampling():
    graph = joint_parents.DESIGN.graph
    values = joint_parents.draw_parameters(np.random.default_rng(0), 4000)
    expected = joint_parents.traits_from(values.lam, np.eye(graph.size), values.rho)
    np.testing.assert_allclose(graph.paths(values), expected, atol=1e-6)
    for found, shape in zip(graph.partials(values).T, graph.beta_shapes, strict=True):
        assert stats.kstest(found, stats.beta(shape, shape, -1, 2).cdf).pvalue > 1e-4


def test_upper_means_are_recovered_from_those_that_they_cause():
    design = bound(model({"g": list("abcdef"), "h": list("abc")}))
    values = design.graph.values(design.graph.typical_partials())
    first_level = design.graph.weights(values.lam)[:6, 6:] @ [0.7, -0.4]
    np.testing.assert_allclose((first_level @ projections(design, values)[0])[6:], [0.7, -0.4])


def test_simulated_traits_are_standard_with_the_links_given():
    correlated = model(SHARED, correlated=[["g", "h"], ["a", "b"]])
    lam = {"a": 0.8, "b": 0.6, "x": {"g": 1.1, "h": -0.5}}
    truth = {"lambda": lam, "correlation": {"g": {"h": 0.6}, "a": {"b": 0.5}}}
    cohort = hm.simulate(correlated, truth=truth, subjects=20_000, seed=1, progress=False)
    found = np.cov([cohort[f"true_{trait}"] for trait in "xghab"])
    np.testing.assert_allclose(found[0], [1, 0.8, 0.16, 0.64, 0.48], atol=0.03)
    assert found[3, 4] == pytest.approx(0.8 * 0.6 + 0.5 * 0.6 * 0.8, abs=0.03)
    lam["x"]["h"] = 0.1
    with pytest.raises(hm.InputError, match=r'give "x" a variance of 1\.35'):
        hm.simulate(correlated, truth=truth, progress=False)


def marginal_point(design, partials):
    free = FreeParameters(design)
    point = design.blank(1)
    point.a[:] = design.loads
    point.lam, point.rho = design.graph.values(np.array([partials]))
    return free, free.values(point)[0]


def test_the_marginal_sampler_turns_an_upper_trait_with_all_its_links():
    design = bound(model(SHARED, correlated=[["g", "h"], ["a", "b"]]))
    upright = design.graph.typical_partials()
    signs = np.where(np.array(design.traits) == "h", -1.0, 1.0)
    turned = design.graph.reflected(design.graph.values(upright), signs)
    free, values = marginal_point(design, design.graph.partials(turned))
    np.testing.assert_allclose(free.oriented(values)[free.lam], upright)


def test_the_marginal_sampler_needs_a_parent_of_two_to_correlate_clearly():
    design = bound(model({"g": list("abc"), "h": list("de")}, correlated=True))
    check_lambdas(*marginal_point(design, [0.8] * 5 + [0.4]))
    with pytest.raises(Unsuited, match="correlate clearly with h"):
        check_lambdas(*marginal_point(design, [0.8] * 5 + [0.05]))
