"""The key `correlated`: its checks, its algebra and its simulated traits."""

import numpy as np
import pytest
from scipy import stats

import hmirt_dask as hm
from hmirt_dask._model.design import Design
from hmirt_dask._model.population import (
    cholesky_factor,
    correlation_matrix,
    from_partials,
    partial_beta_shapes,
    to_partials,
)

ITEMS = {trait: f"{trait}*" for trait in "vwxyz"}
TREE = {"top": ["v", "w", "x"]}


def bound(model, items=None):
    names = items or [f"{trait}{k}" for trait in "vwxyz" for k in range(3)]
    return model._bind({name: {0: 1, 1: 1} for name in names})


@pytest.mark.parametrize(
    ("correlated", "more", "message"),
    [
        (["y", "zz"], {}, 'Did you mean "z"'),
        (["y", "y"], {}, "at least two traits"),
        (["y", "v"], {}, '"v" has the parent "top"'),
        (["y", "top"], {"fixed": {"lambda": dict.fromkeys("vwx", 0)}}, "off from every item"),
    ],
)
def test_mistakes_are_named(correlated, more, message):
    with pytest.raises(hm.InputError, match=message):
        hm.Model(ITEMS, traits=TREE, correlated=correlated, **more)


def test_too_many_traits_are_refused():
    with pytest.raises(hm.InputError, match="31 traits, and the limit is 30"):
        hm.Model({f"t{k}": f"t{k}.*" for k in range(31)}, correlated=True)


def test_a_parent_of_two_is_told_of_it():
    with pytest.raises(hm.InputError, match=r'correlated = \["y", "z"\]'):
        hm.Model(ITEMS, traits={"top": ["y", "z"]})


@pytest.mark.parametrize("key", ["reverse", "correlated"])
def test_a_key_below_a_table_gets_a_warning(key, caplog):
    hm.Model.parse(f'[items]\nx = ["x*"]\n{key} = ["x1"]')
    assert f'"{key}" stands under [items]' in caplog.text


def test_a_bifactor_model_cannot_free_all_its_correlations():
    items, names = {"all": "*", "x": "x*", "y": "y*"}, [t + k for t in "xy" for k in "1234"]
    bound(hm.Model(items), names)
    with pytest.raises(hm.InputError, match="leaves a rotation"):
        bound(hm.Model(items, correlated=True), names)


def test_it_survives_a_file_and_a_store():
    model = hm.Model(ITEMS, traits=TREE, correlated=True, reverse="y*")
    assert hm.Model.parse(model.to_toml()) == model != hm.Model(ITEMS, traits=TREE, reverse="y*")
    assert Design.from_json(bound(model).to_json()).pairs.tolist() == [[3, 4], [3, 5], [4, 5]]


def test_partials_are_those_of_the_precision_matrix():
    full = np.corrcoef(np.random.default_rng(1).normal(size=(4, 6)))
    rho = full[np.tril_indices(4, -1)]
    partials = to_partials(rho)
    for found, row, column in zip(partials, *np.tril_indices(4, -1), strict=True):
        kept = [*range(column + 1), row]
        precision = np.linalg.inv(full[np.ix_(kept, kept)])
        assert found == pytest.approx(-precision[-1, -2] / np.sqrt(np.diag(precision)[-2:].prod()))
    np.testing.assert_allclose(from_partials(partials), rho)
    np.testing.assert_allclose(cholesky_factor(rho), np.linalg.cholesky(full))
    twins = cholesky_factor(np.array([1.0, 0.5, 0.5]))
    np.testing.assert_allclose(twins, [[1, 0, 0], [1, 0, 0], [0.5, 0, np.sqrt(0.75)]])


def test_the_prior_is_uniform_over_matrices():
    entries = np.random.default_rng(1).uniform(-1, 1, (20_000, 6))
    valid = entries[np.linalg.eigvalsh(correlation_matrix(entries))[:, 0] > 0]
    for found, power in zip(to_partials(valid).T, partial_beta_shapes(4), strict=True):
        assert stats.kstest(found, stats.beta(power, power, -1, 2).cdf).pvalue > 1e-4


def simulated(given):
    model = hm.Model({t: t for t in "vwxyz"}, traits=TREE, correlated=True)
    truth = {"lambda": {"v": 0.8, "w": 0.7, "x": 0.6}, "correlation": given}
    return hm.simulate(model, truth=truth, subjects=20_000, seed=1, progress=False)


def test_simulated_traits_have_the_correlations_given():
    cohort = simulated({"top": {"y": -0.5, "z": 0.3}, "y": {"z": 0.4}})
    found = np.corrcoef([cohort[f"true_{trait}"] for trait in ("y", "z", "top", "v")])
    np.testing.assert_allclose(found[0], [1, 0.4, -0.5, -0.4], atol=0.03)
    np.testing.assert_allclose(found[1], [0.4, 1, 0.3, 0.24], atol=0.03)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"y": {"z": 0.4}}, "lacks y and top"),
        ({"y": {"z": 0.4}, "z": {"y": 0.5}}, "two numbers"),
        ({"top": {"y": -0.9, "z": 0.9}, "y": {"z": 0.9}}, "all at once"),
        ({"v": {"y": 0.4}}, 'unknown key "v"'),
    ],
)
def test_impossible_truths_are_refused(given, message):
    with pytest.raises(hm.InputError, match=message):
        simulated(given)
