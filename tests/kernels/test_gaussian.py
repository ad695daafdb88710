"""Each subject's Gaussian for all traits, against dense algebra in float64."""

import dataclasses

import numba
import numpy as np
import pytest
from scipy import stats

from hmirt_dask._model import population
from hmirt_dask._model.graph import StructuralValues, TraitGraph
from hmirt_dask._samplers.conditional.collapsed import (
    _add_log_joint,
    _blend_information,
    _degrees_of_freedom,
    _draw_student,
)
from hmirt_dask._samplers.conditional.gaussian import (
    TraitGaussian,
    draw_normals,
    factorise,
    new_gaussian,
    transform_normals,
)
from hmirt_dask._samplers.conditional.subject_likelihood import new_point
from hmirt_dask._samplers.conditional.subjects import Quadratic, SubjectStream
from hmirt_dask._samplers.layout import KernelLayout
from hmirt_dask._simd.tiles import TILE, stream
from tests.sampler.joint_model import DESIGN, FIRST, PARENT

TRAITS = len(PARENT)
LAMBDAS = {
    "ordinary": [0.9, -0.5, 0.7, 0.8, 0.3, 0.6, 0.95, 0.85, 0, 0],
    "0 and ±1": [1, -1, 0, 1, -1, 0.6, 0, 1, 0, 0],
    "nearly 1": [1 - 1e-9] * 8 + [0, 0],
}
LOADS = {"one trait an item": np.eye(10, FIRST, dtype=bool), "across branches": DESIGN.loads}

factorise, normals, transform_normals, add_joint, student, steady = (
    numba.njit(routine.py_func)
    for routine in (
        *(factorise, draw_normals, transform_normals),
        *(_add_log_joint, _draw_student, _blend_information),
    )
)
FREEDOM = _degrees_of_freedom.py_func(TRAITS)


class Case:
    """Subjects who each answered some of the items, and the factors that the kernel finds."""

    def __init__(self, lam, loads, *, alike=False):
        rng = np.random.default_rng(0)
        layout = KernelLayout(dataclasses.replace(DESIGN, loads=loads))
        self.tree = layout.tree
        self.lam = np.array(lam, float)
        self.paths = TraitGraph(np.arange(len(PARENT)), PARENT, self.lam).paths(
            StructuralValues(self.lam, np.zeros(0))
        )
        a = np.pad(loads * rng.normal(1, 2, loads.shape), [(0, 0), (0, TRAITS - FIRST)])
        weights = rng.exponential(3, (TILE, len(a))) * (rng.random((TILE, len(a))) < 0.7)
        pulls = weights * rng.normal(0, 1, weights.shape)
        if alike:
            weights[:] = weights[0]
            pulls[:] = pulls[0]
        self.linear = pulls @ a
        self.information = np.einsum("ji,is,it->jst", weights, a, a)
        self.precision = np.eye(TRAITS) + self.paths.T @ self.information @ self.paths
        self.mean = np.linalg.solve(self.precision, (self.linear @ self.paths)[..., None])[..., 0]

        # NaN shows any entry that is read without having been written.
        self.factor = np.full((TRAITS, TRAITS, TILE), np.nan, np.float32)
        self.centre = np.full((TRAITS, TILE), np.nan, np.float32)
        given = Quadratic(rows(self.linear), rows(self.information))
        self.gaussian = TraitGaussian(self.tree, given, self.factor, self.centre)
        factorise(self.gaussian, self.paths.astype(np.float32))


def rows(by_subject):
    return np.ascontiguousarray(np.moveaxis(by_subject, 0, -1), np.float32)


@pytest.mark.parametrize("loads", LOADS)
@pytest.mark.parametrize("lam", LAMBDAS)
def test_factor_is_the_dense_cholesky_factor(lam, loads):
    case = Case(LAMBDAS[lam], LOADS[loads])
    found = np.moveaxis(case.factor, -1, 0).astype(float)
    found[:, ~case.tree.nonzero] = 0
    found[:, range(TRAITS), range(TRAITS)] **= -1
    truth = np.linalg.cholesky(case.precision)
    np.testing.assert_allclose(found, truth, rtol=1e-4, atol=1e-4)
    centre = np.einsum("jrc,jr->cj", truth, case.mean)
    np.testing.assert_allclose(case.centre, centre, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("lam", LAMBDAS)
def test_draws_follow_the_posterior_of_theta(lam):
    case = Case(LAMBDAS[lam], DESIGN.loads, alike=True)
    eps = np.empty((200, TRAITS, TILE), np.float32)
    words = np.empty((4, TILE), np.uint32)
    for tile, out in enumerate(eps):
        normals(SubjectStream(stream(1, 0, 0), 0, words), tile * TILE, out)
        transform_normals(case.gaussian, out)
    theta = np.hstack(case.paths @ eps)

    prior = population.trait_correlation(PARENT, case.lam)
    covariance = np.linalg.solve(np.eye(TRAITS) + prior @ case.information[0], prior)
    variance = np.diag(covariance)
    n = theta.shape[1]
    assert np.all(abs(theta.mean(axis=1) - covariance @ case.linear[0]) < 5 * np.sqrt(variance / n))
    error = np.sqrt((np.outer(variance, variance) + covariance**2) / n)
    assert np.all(abs(np.cov(theta) - covariance) < 5 * error)


@pytest.mark.parametrize("lam", LAMBDAS)
def test_the_joint_density_is_the_posterior_times_the_proposal(lam):
    case = Case(LAMBDAS[lam], DESIGN.loads)
    rng = np.random.default_rng(1)
    eps, _, loglik, _ = rng.normal(0, 1, (4, TRAITS + 1, TILE)).astype(np.float32)
    point = new_point(case.tree)._replace(eps=eps, loglik=loglik[0])
    to = rows(case.mean + rng.normal(0, 0.2, case.mean.shape))
    odds = np.zeros(TILE, np.float32)
    add_joint(odds, -1.0, point, case.gaussian, to)

    proposal = [
        stats.multivariate_t.logpdf(x, mean, np.linalg.inv(precision), FREEDOM)
        for x, mean, precision in zip(to.T, case.mean, case.precision, strict=True)
    ]
    prior = stats.norm.logpdf(point.eps[:TRAITS]).sum(axis=0)
    constant = stats.multivariate_t.logpdf(np.zeros(TRAITS), np.zeros(TRAITS), df=FREEDOM)
    constant += TRAITS * stats.norm.logpdf(0)
    truth = point.loglik + prior + proposal - constant
    np.testing.assert_allclose(-odds, truth, rtol=0, atol=1e-3)


def test_the_proposals_noise_is_the_t_that_its_density_assumes():
    eps = np.empty((400, TRAITS, TILE), np.float32)
    words = np.empty((4, TILE), np.uint32)
    for tile, out in enumerate(eps):
        student(
            SubjectStream(stream(1, 0, 0), 0, words), tile * TILE, np.empty(TILE, np.float32), out
        )
    assert stats.kstest(eps[:, 0].ravel(), stats.t(FREEDOM).cdf).pvalue > 1e-4
    distances = (eps**2).mean(axis=1).ravel()
    assert stats.kstest(distances, stats.f(TRAITS, FREEDOM).cdf).pvalue > 1e-4


def test_steadied_information_keeps_its_correlations():
    case = Case(LAMBDAS["ordinary"], DESIGN.loads)
    before = case.information[:, :FIRST, :FIRST]
    usual = np.random.default_rng(2).exponential(5, (FIRST, TILE)).astype(np.float32)
    proposal = new_gaussian(case.tree)
    steady(rows(before), usual, proposal)
    after = proposal.likelihood.precision

    old = np.einsum("jtt->tj", before)
    new = np.einsum("ttj->tj", after)[:FIRST]
    assert np.all((new > 0.25 * np.maximum(old, usual)) & (new < np.maximum(old, usual)))
    for s, t in case.tree.pairs[case.tree.pairs[:, 0] != case.tree.pairs[:, 1]]:
        np.testing.assert_allclose(
            after[s, t] * np.sqrt(old[s] * old[t]),
            before[:, s, t] * np.sqrt(new[s] * new[t]),
            rtol=1e-4,
        )
