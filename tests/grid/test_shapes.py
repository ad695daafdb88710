"""Roots of free shape on the grid, against sums over every combination of points."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from hmirt_dask._errors import InputError
from hmirt_dask._model.prior import Prior
from hmirt_dask._model.regression import Background, Coefficients, Placement
from hmirt_dask._model.responses import DenseResponses
from hmirt_dask._model.shapes import REFLECTION, TERMS, Shape
from hmirt_dask._posterior.ep import Propagation
from hmirt_dask._posterior.quadrature import (
    FIXED_POINT,
    BlockPass,
    Grid,
    TreeQuadrature,
    summed_log_likelihood,
)
from hmirt_dask._posterior.quadrature.grid import shape_gradient
from tests.grid import dense

BETA = np.array([[0.6, -0.3, -1.0, 0.5, 1.0, -0.7], [-0.4, 0.2, 0.3, -1.5, 0.0, 0.8]])
GRID = Grid(57, 7.0)
MODELS = {
    "one trait": ([-1], [0], [(0,)] * 6),
    "two roots that share items": ([-1, -1], [0, 0], [(0,), (1,), (0, 1)] * 2),
    "a tree": ([2, 2, -1], [0.8, -0.6, 0], [(0,), (1,)] * 3),
}
X = np.linspace(-8, 8, 1601)


def shaped(name, beta=BETA):
    design, values = dense.model(*MODELS[name])
    design = replace(design, free_shape=True)
    entries = [Shape(own).entries for own in beta[: len(design.shaped)]]
    return design, replace(values, shapes=np.ravel(entries))


def brute_force(design, values, sheet, mean, sd):
    """One sheet's log likelihood and posterior means. `mean` and `sd` are by trait."""
    eta, log_weights = dense.on_points(design, values.lam, np.linspace(-6.6, 6.6, 45))
    for root, shape in design.shapes(values).items():
        log_weights += shape.log_density(eta[:, root]) - norm.logpdf(eta[:, root])
    theta = mean + sd * eta
    log_likelihood, weights = dense.integrate(design, values, sheet[None], theta, log_weights)
    return log_likelihood[0], weights[0] @ theta


@pytest.mark.parametrize("beta", [*BETA, 3 * BETA[0], np.zeros(TERMS)])
def test_a_shape_is_a_standardised_density(beta):
    shape = Shape(beta)
    moments = np.exp(shape.log_density(X)) @ np.vander(X, 5, increasing=True) / 100
    assert moments == pytest.approx([1, 0, 1, shape.entries[-2], shape.entries[-1] + 3], abs=1e-6)
    mirrored = Shape(shape.entries * REFLECTION)
    assert mirrored.log_density(-X) == pytest.approx(shape.log_density(X), abs=1e-6)
    drawn = shape.from_normal(norm.ppf((np.arange(20_000) + 0.5) / 20_000))
    assert np.mean(drawn**3) == pytest.approx(moments[3], abs=0.02)
    of_child = np.exp(shape.log_density(X, -0.8)) @ X**3 / 100
    assert of_child == pytest.approx(-(0.8**3) * moments[3], abs=1e-3)


def test_stored_parameters_keep_their_meaning():
    assert Shape(np.zeros(TERMS)).log_density(X[500:1101]) == pytest.approx(
        norm.logpdf(X[500:1101]), abs=1e-3
    )
    assert Shape(BETA[0]).entries[-2:] == pytest.approx([0.0217, 0.5783], abs=1e-4)


def test_groups_mix_into_the_shape_of_the_cohort():
    normal = Shape(np.zeros(TERMS))
    whole = normal.mixed(np.array([0.7, 0.3]), np.array([0, 2.5]), np.full(2, 0.8), np.full(2, 0.6))
    sd = np.sqrt(1 + 0.21 * 2.5**2)
    wanted = sd * (0.7 * norm.pdf(0.75 + sd * X) + 0.3 * norm.pdf(0.75 + sd * X - 2.5))
    assert np.abs(np.exp(whole.log_density(X)) - wanted).max() < 0.02


@pytest.mark.parametrize("placed", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_posteriors_and_gradients_are_those_of_brute_force(name, placed):
    design, values = shaped(name)
    sheets = dense.answers(design, values, 2)
    random = np.random.default_rng(0)
    first = np.arange(len(design.traits)) < design.n_first
    mean = placed * first * random.normal(0, 0.6, (2, len(first)))
    sd = np.exp(placed * first * random.normal(0, 0.15, (2, len(first))))

    def exact(values=values, mean=mean, sd=sd):
        each = [brute_force(design, values, *own) for own in zip(sheets, mean, sd, strict=True)]
        return [np.array(part) for part in zip(*each, strict=True)]

    quadrature = TreeQuadrature(design, GRID)
    (batch,) = quadrature.batches(DenseResponses(sheets))
    found = quadrature.posterior(batch, values, Prior(Placement(mean, sd) if placed else None))
    log_likelihood, means = exact()
    assert found.log_evidence == pytest.approx(log_likelihood, abs=2e-3)
    assert found.mean == pytest.approx(means, abs=5e-3)

    step = 1e-5 * random.normal(size=BETA.shape)
    change = exact(shaped(name, BETA + step)[1])[0].sum() - log_likelihood.sum()
    if placed:
        gradient = [own[:, 2:].sum(axis=0) for own in found.on_grid.shape_scores.values()]
        by_mean, by_log_sd = found.prior_gradient()
        nudge = 1e-5 * np.eye(len(first))[0]
        for own, moved in (
            (by_mean, exact(mean=mean + nudge)),
            (by_log_sd, exact(sd=sd + sd * nudge)),
        ):
            assert own[:, 0] == pytest.approx((moved[0] - log_likelihood) / 1e-5, abs=0.02)
    else:
        counts = BlockPass(batch.block, quadrature.tables(values)[0]).counts().transitions
        gradient = shape_gradient(GRID, design.shapes(values), counts / FIXED_POINT)
    wanted = np.ravel(gradient) @ step[: len(design.shaped)].ravel()
    assert wanted == pytest.approx(change, rel=0.02, abs=1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_sets_side_by_side_have_their_own_shapes(name):
    design, values = shaped(name)
    other = shaped(name, BETA[::-1])[1]
    both = replace(values, **{k: np.stack([v, vars(other)[k]]) for k, v in vars(values).items()})
    random = np.random.default_rng(0)
    who = Background(
        *random.integers(2, size=(1, 40), dtype="i4"),
        np.zeros(40, "i4"),
        random.normal(size=(40, 1)),
        np.ones(40),
    )
    mean, log_sd = random.normal(0, 0.2, (2, 2, 2, design.n_first))
    sets = Coefficients(mean, log_sd, mean[:, :1], np.zeros((2, 1, design.n_first)))
    quadrature = TreeQuadrature(design, GRID)
    block = quadrature.block(dense.answers(design, values, 40)).described(who, weighted=False)
    tables = quadrature.tables(both)
    alone = [BlockPass(block.placed(sets.at(k).place(who)), tables[k]).total() for k in (0, 1)]
    assert summed_log_likelihood(block, tables, sets) / FIXED_POINT == pytest.approx(
        alone, abs=1e-3
    )


def test_expectation_propagation_refuses():
    with pytest.raises(InputError, match='shape = "free"'):
        Propagation(*shaped("a tree"))
