"""The marginal sampler's likelihood by EP, against sums over a dense lattice."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from hmirt_dask._engine.threads import Threads
from hmirt_dask._model.population import from_partials
from hmirt_dask._posterior.quadrature import Grid
from hmirt_dask._samplers.marginal import ep_likelihood
from hmirt_dask._samplers.marginal.ep_likelihood import EPLikelihood
from hmirt_dask._samplers.marginal.likelihood import Problem, Truncation
from hmirt_dask._samplers.marginal.parameters import FreeParameters, Structural
from hmirt_dask._samplers.marginal.space import ParameterSpace
from hmirt_dask._samplers.marginal.wishart import WishartTerms
from tests import curves
from tests.grid import dense

pytestmark = pytest.mark.slow

LOADS = [(0,), (1,), (2,), (0,), (0, 1, 2), (1, 2), (1,), (2,), (0, 2), (0,)]
SUBJECTS = 150


class Case:
    """Three correlated traits with three or four answers each, where EP is at its worst."""

    def __init__(self, link):
        tree, truth = dense.model([3, 3, 3, -1], [0.8, 0.7, -0.6, 0], LOADS, slope=0.8)
        self.sheets = dense.answers(tree, truth, SUBJECTS)
        self.sheets[0] = 255
        roots, start = dense.model([-1, -1, -1], [0, 0, 0], LOADS, slope=0.8)
        self.design = curves.with_kinds(replace(roots, correlated=(0, 1, 2)), link)
        self.free = FreeParameters(self.design)
        self.values = self.free.values(replace(start, rho=np.array([0.6, -0.4, -0.3]))[None])[0]
        problem = Problem(self.free, lambda *_: (self.sheets, None), Threads(1))
        truncation = Truncation(self.values[None], 1e-6)
        self.likelihood = EPLikelihood(problem, SUBJECTS, Grid(45, 5.5), truncation)

    def exact(self, values):
        parameters = self.free.parameters(values[None])[0]
        noise, weights = dense.on_residuals(self.design, np.zeros(3), np.linspace(-5, 5, 21))
        theta = noise @ np.linalg.cholesky(self.design.correlation(parameters)).T
        logs = np.tile(weights, (SUBJECTS, 1))
        for i, answers in enumerate(self.sheets.T):
            table = curves.of_item(self.design, parameters, i, theta @ parameters.a[i]).T
            logs[answers < 255] += table[answers[answers < 255]]
        return np.log(np.exp(logs).sum(axis=1)).sum()

    def gradient_along(self, direction):
        """Of the likelihood, from its E step; and (2, value) the points for a difference."""
        e_step = self.likelihood.e_step(self.values)
        space = ParameterSpace.around(self.likelihood, e_step, negligible=0)
        priors = self.free.item_priors(self.free.starting_hyperparameters(self.values))
        x = space.coordinates(self.values)
        ends = x + direction, x - direction
        of_prior = space.log_prior(priors, ends[0]) - space.log_prior(priors, ends[1])
        change = 2 * space.exact_gradient(priors, x, e_step) @ direction - of_prior
        return change, np.array([space.values(end) for end in ends])


@pytest.fixture(params=["probit", "logit"])
def case(request):
    return Case(request.param)


def directions(case, count):
    """Short enough for the third order to vanish, and long enough for float32."""
    return 3e-4 * np.random.default_rng(1).standard_normal((count, case.free.size))


def test_the_counts_give_the_gradient_of_what_proposals_are_weighed_by(case):
    for direction in directions(case, 3):
        change, ends = case.gradient_along(direction)
        assert -np.diff(case.likelihood.at(ends)).item() == pytest.approx(change, abs=3e-5)


def test_the_correction_gives_the_exact_gradient(case):
    def errors():
        found = [case.gradient_along(direction) for direction in directions(case, 4)]
        by_counts = np.array([change for change, _ in found])
        by_values = [-np.diff(case.likelihood.at(ends)).item() for _, ends in found]
        exact = [case.exact(above) - case.exact(below) for _, (above, below) in found]
        return np.abs(by_counts - exact).max(), np.abs(np.subtract(by_values, exact)).max()

    before = errors()
    case.likelihood.correction = case.likelihood.error(case.values, effort=2, seed=1)
    assert max(errors()) < min(before) / 5


def test_no_set_depends_on_the_others_or_on_nodes_without_mass(monkeypatch):
    whole = Case("probit")
    sets = whole.values + 30 * directions(whole, 35)
    together = whole.likelihood.at(sets)
    assert np.array_equal(whole.likelihood.at(sets[:2:-1]), together[:2:-1])
    converged = [e_step.log_likelihood for e_step in whole.likelihood.e_steps(sets[:3])]
    assert together[:3] == pytest.approx(converged, abs=1e-3)
    monkeypatch.setattr(ep_likelihood, "NARROW", 0)
    assert Case("probit").likelihood.at(sets) == pytest.approx(together, abs=1e-3)


def test_correlations_are_uniform_and_have_the_gradients_of_their_values():
    shapes = np.array([1, 2, 2, 1.5, 2, 1.5, 1])
    structural = Structural(7, np.zeros((0, 0)), shapes, np.arange(7) > 0)
    rng = np.random.default_rng(0)
    densities = []
    for x, by_values in rng.normal(0, 0.6, (3, 2, 7)):
        values = structural.values(x)
        assert structural.coordinates(values) == pytest.approx(x)
        jacobian = approx_fprime(x, structural.values)
        assert structural.jacobian(values) == pytest.approx(jacobian, abs=1e-6)
        gradient = by_values @ jacobian + approx_fprime(x, structural.log_prior)
        assert structural.gradient(x, by_values) == pytest.approx(gradient, abs=1e-5)
        densities.append(structural.log_prior(x) - np.linalg.slogdet(jacobian)[1])
    assert np.ptp(densities) < 1e-5


def test_the_wishart_terms_complete_a_quadratic_to_that_likelihood():
    rng = np.random.default_rng(0)
    centre, change = from_partials(rng.uniform(-0.5, 0.5, 6)), rng.normal(0, 0.1, 6)
    below = np.tril_indices(4, -1)

    def covariance(rho):
        lower = np.zeros((4, 4))
        lower[below] = rho
        return lower + lower.T + np.diag([1.2, 1.5, 2.0, 1.3])

    def exact(f):
        moved = covariance(centre + f)
        spread = np.trace(np.linalg.solve(moved, covariance(centre)))
        return -250 * (np.linalg.slogdet(moved)[1] + spread)

    none = np.zeros(6)
    hessian = approx_fprime(none, lambda f: approx_fprime(f, exact, 1e-5), 1e-5)
    terms = WishartTerms.fitted(np.arange(6), centre, hessian, 500)
    rest = exact(change) - exact(none) - change @ hessian @ change / 2
    assert terms.value(change) == pytest.approx(rest, rel=0.02)
    assert terms.gradient(change) == pytest.approx(approx_fprime(change, terms.value), abs=1e-3)
