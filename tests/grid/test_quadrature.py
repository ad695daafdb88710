import pickle
from dataclasses import replace

import numpy as np
import pytest

from hmirt_dask._model.design import MISSING, Parameters
from hmirt_dask._model.responses import DenseResponses
from hmirt_dask._posterior.quadrature import (
    FIXED_POINT,
    BlockPass,
    Grid,
    Tangents,
    TreeQuadrature,
    lam_gradient,
    obstacle,
    score_covariance,
    summed_log_likelihood,
)
from tests.grid import dense
from tests.posterior.cases import as_draws, covariance_of

pytestmark = pytest.mark.slow


def alone(traits, each):
    return [(t,) for t in range(traits) for _ in range(each)]


# Parents, λ, each item's traits, and a grid small enough to sum over all its combinations.
SHAPES = {
    "one trait": ([-1], [0], alone(1, 23), Grid(61, 5.0)),
    "a family": ([3, 3, 3, -1], [0.8, -0.6, 0, 0], alone(3, 7), Grid(17, 3.5)),
    "two roots that share items": ([-1, -1], [0, 0], alone(2, 4) + [(0, 1)] * 9, Grid(35, 5.0)),
    "a chain of pairs": (
        [3, 3, 3, -1],
        [0.7, 0.8, 0.5, 0],
        [*alone(2, 6), (0, 2), (1, 2), (0, 2), (1, 2), (1, 2)],
        Grid(18, 3.5),
    ),
    "a star of pairs": (
        [4, 4, 4, 4, -1],
        [0.5, 0.4, 0.3, 0.5, 0],
        [*alone(4, 2), (0, 1), (1, 2), (1, 3)],
        Grid(8, 2.4),
    ),
    "three levels": (
        [3, 3, 4, 4, -1],
        [0.5, 0.4, 0.3, 0.5, 0],
        [*alone(3, 3), (0, 1)],
        Grid(9, 2.6),
    ),
    "a forest": ([3, 3, -1, -1], [0.7, 0.6, 0, 0], alone(3, 5), Grid(15, 3.2)),
}


def case(name, subjects=24):
    *shape, grid = SHAPES[name]
    design, parameters = dense.model(*shape)
    responses = dense.answers(design, parameters, subjects)
    responses[0], responses[1], responses[2] = MISSING, 0, design.categories - 1
    return TreeQuadrature(design, grid), parameters, responses


def total(quadrature, block, parameters):
    return summed_log_likelihood(block, quadrature.tables(parameters)) / FIXED_POINT


def anchored_moments(quadrature, parameters, responses):
    tables = quadrature.tables(parameters)
    return BlockPass(quadrature.block(responses, anchors=tables), tables[0]).moments()


@pytest.mark.parametrize("anchored", [False, True])
@pytest.mark.parametrize("name", SHAPES)
def test_a_pass_equals_the_sum_over_every_combination_of_points(name, anchored):
    quadrature, parameters, responses = case(name)
    design, points = quadrature.design, quadrature.grid.points
    theta, weights = dense.on_points(design, parameters.lam, points)
    logs, posterior = dense.integrate(design, parameters, responses, theta, weights)
    (tables,) = quadrature.tables(parameters)
    block = quadrature.block(responses, 3, [tables] if anchored else [])

    found = BlockPass(block, tables).moments()
    mean = posterior @ theta
    np.testing.assert_allclose(found.log_likelihood, logs, atol=5e-6, rtol=0)
    np.testing.assert_allclose(found.mean, mean, atol=1e-5)
    for moment, power in (found.variance, 2), (found.third, 3):
        exact = [p @ (theta - m) ** power for p, m in zip(posterior, mean, strict=True)]
        np.testing.assert_allclose(moment, exact, atol=1e-4)
    apart = theta - mean[:, None]
    covariance = np.einsum("sn,snt,snu->stu", posterior, apart, apart, optimize=True)
    children = np.flatnonzero(design.parent >= 0)
    exact = covariance[:, children, design.parent[children]]
    np.testing.assert_allclose(found.with_parent[:, children], exact, atol=1e-4)
    (batch,) = quadrature.batches(DenseResponses(responses))
    sd = np.sqrt(found.variance)
    stored = covariance_of(sd, quadrature.moments(batch, as_draws(design, parameters), 0).factor)
    assert np.abs((stored - covariance) / sd[:, None] / sd[..., None]).max() < 0.06
    free = BlockPass(batch.block, tables, tail=1e-8)
    np.testing.assert_allclose(free.moments().mean, mean, atol=1e-5)
    np.testing.assert_allclose(free.log_evidence(), logs, atol=1e-5, rtol=0)
    assert total(quadrature, block, parameters) == pytest.approx(logs.sum(), abs=1e-4)

    counts = BlockPass(block, tables).counts()
    assert counts.log_likelihood / FIXED_POINT == pytest.approx(logs.sum(), abs=1e-4)
    cube = posterior.reshape(len(responses), *[len(points)] * len(design.traits))

    def margin(*traits):
        return np.einsum(cube, range(cube.ndim), [0, *(1 + t for t in traits)])

    structure = quadrature.structure
    for rows, cells in (structure.single, counts.single), (structure.paired, counts.paired):
        for item, first, traits in zip(rows.items, rows.first, rows.traits, strict=False):
            for k in range(design.categories[item]):
                exact = margin(*traits)[responses[:, item] == k].sum(axis=0)
                np.testing.assert_allclose(cells[first + k] / FIXED_POINT, exact, atol=1e-5)
    for trait in np.flatnonzero(design.parent >= 0):
        exact = margin(trait, design.parent[trait]).sum(axis=0)
        np.testing.assert_allclose(counts.transitions[trait] / FIXED_POINT, exact, atol=1e-5)


@pytest.mark.parametrize(
    ("lam", "tolerance"),
    [
        ([0.0, 0.9], 2e-5),
        ([0.97, -0.98], 2e-5),
        ([0.995, 0.5], 1e-3),
        ([-0.9999, 0.9999], 1e-3),
        ([1.0, -1.0], 2e-5),
    ],
)
def test_the_grid_gives_the_integral_at_any_lambda(lam, tolerance):
    """Where τ is under the spacing, the link has only the right mean and variance."""
    design, parameters = dense.model([2, 2, -1], [*lam, 0], [*alone(2, 8), (0, 1)])
    responses = dense.answers(design, parameters, 20)
    theta, weights = dense.on_residuals(design, parameters.lam, np.linspace(-5.6, 5.6, 41))
    logs, posterior = dense.integrate(design, parameters, responses, theta, weights)
    quadrature = TreeQuadrature(design, Grid.spaced(0.17, 6.0))
    found = anchored_moments(quadrature, parameters, responses)
    np.testing.assert_allclose(found.log_likelihood, logs, atol=tolerance, rtol=0)
    np.testing.assert_allclose(found.mean, posterior @ theta, atol=tolerance)


def test_lambdas_gradient_and_the_missing_information_follow_the_dense_sums():
    quadrature, parameters, responses = case("a chain of pairs", subjects=12)
    design, random = quadrature.design, np.random.default_rng(1)
    quadrature = TreeQuadrature(design, Grid(12, 2.8))
    (tables,) = quadrature.tables(parameters)
    block = quadrature.block(responses)

    def integrated(lam):
        nodes = dense.on_points(design, lam, quadrature.grid.points)
        return dense.integrate(design, replace(parameters, lam=lam), responses, *nodes)

    logs, posterior = integrated(parameters.lam)
    exact = [(integrated(parameters.lam + d)[0] - logs).sum() / 1e-7 for d in 1e-7 * np.eye(4)[:3]]
    links = BlockPass(block, tables).counts().transitions / FIXED_POINT
    gradient = lam_gradient(quadrature.grid, design.parent, parameters.lam, links)
    np.testing.assert_allclose(gradient[:3], exact, atol=2e-3)

    # Any table of each item's cells serves as its one direction.
    place = np.indices([12] * 4).reshape(4, -1)
    by_item = [
        random.normal(size=(k, *[12] * loads.sum(), 1))
        for k, loads in zip(design.categories, design.loads, strict=True)
    ]
    kinds = quadrature.structure.single.items, quadrature.structure.paired.items
    tangents = Tangents(*([by_item[i] for i in kind] for kind in kinds), np.concatenate(kinds))
    scores = np.array(
        [
            (y != MISSING)[:, None] * table[..., 0][:, *place[:3][loads]][y % len(table)]
            for y, table, loads in zip(responses.T, by_item, design.loads, strict=True)
        ]
    )
    directions = random.normal(size=(3, len(scores)))
    scores = np.tensordot(directions, scores, 1)
    scores -= (scores * posterior).sum(axis=2, keepdims=True)
    exact = np.einsum("asn,bsn,sn->ab", scores, scores, posterior)

    sizes = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
    for copies, draws in (1, 8000), (4000, 2):
        many = quadrature.block(np.tile(responses, (copies, 1)))
        drawn = BlockPass(many, tables).draw(draws, seed=0)
        found = score_covariance(quadrature.structure, many, drawn, tangents)[0] / copies
        np.testing.assert_allclose(
            directions @ found @ directions.T / sizes, exact / sizes, atol=0.05
        )


@pytest.mark.parametrize("name", ["a chain of pairs", "three levels"])
def test_draws_have_the_joint_posterior(name):
    quadrature, parameters, responses = case(name, subjects=6)
    design, points, draws = quadrature.design, quadrature.grid.points, 20_000
    theta, weights = dense.on_points(design, parameters.lam, points)
    _, posterior = dense.integrate(design, parameters, responses, theta, weights)
    (tables,) = quadrature.tables(parameters)
    uniforms = np.random.default_rng(1).random((6, draws, len(design.traits)), np.float32)
    drawn = points[BlockPass(quadrature.block(responses), tables, 1e-7).pick(uniforms)]

    def statistics(x):
        return np.hstack([x, (x[:, :, None] * x[:, None, :]).reshape(len(x), -1)])

    for sample, exact in zip(map(statistics, drawn), posterior @ statistics(theta), strict=True):
        assert (abs(sample.mean(axis=0) - exact) < 5 * sample.std(axis=0) / draws**0.5).all()


def test_long_tests_and_contradictory_sheets_do_not_underflow():
    design, parameters = dense.model([2, 2, -1], [1, 1, 0], alone(2, 700), slope=1.5)
    responses = dense.answers(design, parameters, 6)
    responses[0] = np.where(np.arange(1400) % 2, design.categories - 1, 0)
    quadrature = TreeQuadrature(design, Grid(401, 4.0))
    nodes = dense.on_residuals(design, parameters.lam, quadrature.grid.points)
    logs, posterior = dense.integrate(design, parameters, responses, *nodes)
    found = anchored_moments(quadrature, parameters, responses)
    np.testing.assert_allclose(found.log_likelihood, logs, atol=1e-3, rtol=0)
    np.testing.assert_allclose(found.mean, posterior @ nodes[0], atol=1e-5)
    summed = total(quadrature, quadrature.block(responses), parameters)
    assert summed == pytest.approx(logs.sum(), abs=1e-3)

    design, parameters = dense.model([2, 2, -1], [1, 1, 0], alone(2, 60), slope=1.5)
    sheet = np.where(np.arange(120) < 60, design.categories - 1, 0).astype(np.uint8)[None]
    quadrature = TreeQuadrature(design, Grid(121, 5.0))
    nodes = dense.on_residuals(design, parameters.lam, quadrature.grid.points)
    logs, posterior = dense.integrate(design, parameters, sheet, *nodes)
    found = BlockPass(quadrature.block(sheet), quadrature.tables(parameters)[0]).moments()
    assert total(quadrature, quadrature.block(sheet), parameters) == pytest.approx(logs, abs=1e-3)
    np.testing.assert_allclose(found.log_likelihood, logs, atol=1e-3, rtol=0)
    np.testing.assert_allclose(found.mean, posterior @ nodes[0], atol=1e-5)


def test_a_set_gets_the_same_sum_in_any_company_and_absurd_sets_get_the_least():
    quadrature, parameters, responses = case("a chain of pairs")
    sets = Parameters(*(np.stack([values] * 20) for values in vars(parameters).values()))
    sets.a[:] *= np.linspace(1, 1.2, 20)[:, None, None]
    sets.a[2] *= 1e4
    sets.cuts[3, 0, 0] = np.nan
    block = pickle.loads(pickle.dumps(quadrature.block(responses, 1)))
    together = total(quadrature, block, sets)
    assert together.tolist() == [total(quadrature, block, sets[k])[0] for k in range(20)]
    assert together[3] <= together[2] < min(together[:2]) - 100


def test_rounding_does_not_add_up_over_blocks():
    quadrature, parameters, responses = case("a family")
    nodes = dense.on_points(quadrature.design, parameters.lam, quadrature.grid.points)
    exact = dense.integrate(quadrature.design, parameters, responses, *nodes)[0].sum()
    block, tables = quadrature.block(responses), quadrature.tables(parameters)
    sums = [summed_log_likelihood(replace(block, number=k), tables) for k in range(200)]
    errors = np.ravel(sums) / FIXED_POINT - exact
    assert abs(errors.mean()) < errors.std() / 3


@pytest.mark.parametrize(
    ("parent", "loads", "reason"),
    [
        ([3, 3, 3, -1], [(0, 1, 2)], '"q0" loads on more than two'),
        ([3, 3, -1, -1], [(0, 1), (1, 2)], '"q1" loads on "t1" and "t2", which have different'),
        ([3, 3, 3, -1], [(0, 1), (1, 2), (0, 1), (0, 2)], '"q3", on "t0" and "t2", closes a ring'),
    ],
)
def test_the_obstacle_is_named(parent, loads, reason):
    assert reason in obstacle(dense.model(parent, [0.5, 0.5, 0, 0], loads)[0])
