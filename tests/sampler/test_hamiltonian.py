"""A class's sampler: its density against other code, and its steps against the prior."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from hmirt_dask._model.design import MISSING
from hmirt_dask._model.items.priors import SLOPE_CENTRE, hyperparameter_names
from hmirt_dask._model.prior import Prior
from hmirt_dask._model.regression import Placement, Regression
from hmirt_dask._model.responses import DenseResponses
from hmirt_dask._posterior.quadrature import Grid, TreeQuadrature
from hmirt_dask._posterior.quadrature.plain import AnswerMatrices
from hmirt_dask._samplers.hamiltonian import prior
from hmirt_dask._samplers.hamiltonian.likelihood import LikelihoodPoint, SheetLikelihood
from hmirt_dask._samplers.hamiltonian.prior import Coordinates, LogPosterior
from hmirt_dask._samplers.hamiltonian.steps import PhasePoint, metric_root, transition
from hmirt_dask._samplers.layout import KernelLayout
from tests import curves
from tests.sampler import joint_model
from tests.sampler.joint_learnt import LearntModel

TRAIT_OF_ITEM = [0, 1, 2, 1, 4, 5, 0, 6, 3, 3]
PLAIN = replace(joint_model.DESIGN, loads=np.eye(joint_model.FIRST, dtype=bool)[TRAIT_OF_ITEM])
ODD = replace(curves.with_kinds(PLAIN, "logit", partial=[4, 6], equal=[1, 3]), rising_items=("i0",))
MODELS = {"learnt": (PLAIN, "a b c threshold"), "written": (ODD, ""), "some learnt": (ODD, "a b")}
GRID = Grid.spaced(0.4, 4.6)


@pytest.fixture(params=MODELS)
def model(request):
    design, learnt = MODELS[request.param]
    model = LearntModel(tuple(learnt.split()), design)
    entries = KernelLayout(model.DESIGN).pools.entries
    names = np.array(hyperparameter_names(model.DESIGN), str)
    leading = names[entries.positive & (entries.role == SLOPE_CENTRE)]
    model.leading = {name.partition(":")[2] for name in leading}
    return model


def sheets_for(design, rng):
    sheets = rng.integers(0, design.categories, (25, len(design.items))).astype(np.uint8)
    sheets[rng.random(sheets.shape) < 0.2] = MISSING
    sheets[0] = MISSING
    return sheets


def test_the_likelihood_is_the_kernels_and_the_gradient_is_the_densitys(model):
    design = model.DESIGN
    rng = np.random.default_rng(0)
    sheets = sheets_for(design, rng)
    layout = KernelLayout(design)
    coordinates = Coordinates(layout)
    likelihood = SheetLikelihood(layout, AnswerMatrices(design, sheets), GRID)
    density = LogPosterior(layout, coordinates, likelihood)
    x = rng.normal(0, 0.6, (3, coordinates.size))
    _, gradient, log_likelihood = density(x)

    quadrature = TreeQuadrature(design, GRID)
    (batch,) = quadrature.batches(DenseResponses(sheets))
    draws = coordinates.parameters(x)
    expected = [quadrature.posterior(batch, draws[k]).log_evidence.sum() for k in range(len(x))]
    assert log_likelihood == pytest.approx(expected, abs=0.005)
    steps = 1e-6 * np.eye(coordinates.size)
    differences = (density(x[0] + steps)[0] - density(x[0] - steps)[0]) / 2e-6
    assert gradient[0] == pytest.approx(differences, abs=1e-4)


def drift_from_the_prior(model, monkeypatch, step):
    """The largest z of any change that steps make to draws of the prior, with no answers."""
    monkeypatch.setattr(prior, "_MARGIN", 1e-12)
    rng = np.random.default_rng(1)
    layout = KernelLayout(model.DESIGN)
    coordinates = Coordinates(layout)
    density = LogPosterior(layout, coordinates, lambda x: LikelihoodPoint(0 * x[:, 0], 0 * x))
    drawn = model.draw_parameters(rng, 2000)
    x = coordinates.of(drawn, np.zeros((2000, 0)))
    np.testing.assert_allclose(
        layout.pack(coordinates.parameters(x)), layout.pack(drawn), atol=1e-8
    )
    point = PhasePoint(x, *density(x))
    root = metric_root(x, point.gradient)
    for _ in range(6):
        point, acceptance = transition(density, point, root, step, 3 * step, rng)
    assert 0.2 < acceptance.mean() < 0.97

    standard = (np.array([x, point.x]) - x.mean(axis=0)) / x.std(axis=0)
    change = np.diff(np.dstack([np.tanh(standard), np.tanh(standard) ** 2]), axis=0)[0]
    return np.abs(change.mean(axis=0) / change.std(axis=0)).max() * np.sqrt(len(x))


def test_steps_keep_the_prior(model, monkeypatch):
    assert drift_from_the_prior(model, monkeypatch, 0.4) < 4


@pytest.mark.parametrize("model", ["written"], indirect=True)
def test_that_would_show_a_missing_jacobian(model, monkeypatch):
    real = Coordinates.increments

    def faulty(self, x):
        increments, log_jacobian, pull_back = real(self, x)
        return increments, log_jacobian - np.log(np.cosh(x[:, self._slopes])).sum(axis=1), pull_back

    monkeypatch.setattr(Coordinates, "increments", faulty)
    assert drift_from_the_prior(model, monkeypatch, 0.4) > 4


@pytest.mark.parametrize("model", ["written"], indirect=True)
def test_plain_scores_and_draws_are_the_kernels(model):
    design = model.DESIGN
    rng = np.random.default_rng(2)
    responses = DenseResponses(sheets_for(design, rng))
    values = model.draw_parameters(rng, 1)[0]
    found = []
    for plain in False, True:
        quadrature = TreeQuadrature(design, GRID, plain)
        (batch,) = quadrature.batches(responses)
        posterior = quadrature.posterior(batch, values)
        found.append((posterior.on_grid, posterior.sample([[k] for k in range(8)])))
    (kernels, their_draws), (ours, our_draws) = found
    for name in "log_likelihood", "mean", "variance", "third":
        np.testing.assert_allclose(getattr(ours, name), getattr(kernels, name), atol=1e-4)
    children = design.parent >= 0
    assert ours.with_parent[:, children] == pytest.approx(
        kernels.with_parent[:, children], abs=1e-4
    )
    assert (our_draws == their_draws).mean() > 0.99


@pytest.mark.parametrize("fixed", [2, 10])
def test_a_linked_trait_has_its_own_mean_and_sd(fixed):
    rng = np.random.default_rng(3)
    values = joint_model.draw_parameters(rng, 1)[0]
    values = replace(values, a=values.a.sum(axis=1, keepdims=True), lam=np.zeros(1))
    design = replace(
        PLAIN,
        traits=("t",),
        parent=np.array([-1]),
        loads=np.ones((10, 1), bool),
        fixed_item=np.arange(10) < fixed,
        fixed_lam=np.zeros(1, bool),
        fixed=values,
        regression=Regression(linked=(0,)),
    )
    sheets = sheets_for(design, rng)
    layout = KernelLayout(design)
    coordinates = Coordinates(layout)
    grid = Grid.spaced(0.2, 9.0)
    likelihood = SheetLikelihood(layout, AnswerMatrices(design, sheets), grid)
    density = LogPosterior(layout, coordinates, likelihood)
    coefficients = np.array([[0.0, 0.0], [0.8, -0.4]])
    x = coordinates.of(values[None][[0, 0]], coefficients)
    log_density, gradient, log_likelihood = density(x)
    log_prior = log_density - log_likelihood
    assert np.diff(log_prior) == pytest.approx(-((0.8 / 2) ** 2 + (0.4 / 0.5) ** 2) / 2)
    steps = 1e-6 * np.eye(coordinates.size)
    differences = (density(x[1] + steps)[0] - density(x[1] - steps)[0]) / 2e-6
    assert gradient[1] == pytest.approx(differences, abs=1e-4)

    placed = Prior(
        Placement(np.full((len(sheets), 1), 0.8), np.full((len(sheets), 1), np.exp(-0.4)))
    )
    draws = []
    for plain in False, True:
        quadrature = TreeQuadrature(design, grid, plain)
        (batch,) = quadrature.batches(DenseResponses(sheets))
        posterior = quadrature.posterior(batch, coordinates.parameters(x)[1], placed)
        assert posterior.log_evidence.sum() == pytest.approx(log_likelihood[1], abs=0.001)
        draws.append(posterior.sample([[k] for k in range(8)]))
    assert (draws[0] == draws[1]).mean() > 0.99


def test_two_correlated_traits_have_the_likelihood_of_a_bivariate_normal():
    rng = np.random.default_rng(4)
    design = replace(
        PLAIN,
        traits=("s", "t"),
        parent=np.array([-1, -1]),
        loads=np.eye(2, dtype=bool)[np.arange(10) % 2],
        fixed_item=np.zeros(10, bool),
        fixed_lam=np.zeros(2, bool),
        fixed=replace(PLAIN.fixed, a=np.zeros((10, 2)), lam=np.zeros(2)),
        correlated=(0, 1),
    )
    sheets = sheets_for(design, rng)[1]
    layout = KernelLayout(design)
    coordinates = Coordinates(layout)
    likelihood = SheetLikelihood(layout, AnswerMatrices(design, sheets[None]), GRID)
    values = coordinates.parameters(rng.normal(0, 0.6, (1, coordinates.size)))[0]
    values.rho[:] = -0.7
    x = coordinates.of(values[None], np.zeros((1, 0)))
    values = coordinates.parameters(x)[0]  # Gaps near 0 have been widened.
    theta = np.dstack(np.meshgrid(GRID.points, GRID.points)).reshape(-1, 2)
    logs = multivariate_normal(cov=design.correlation(values)).logpdf(theta)
    for i in np.flatnonzero(sheets != MISSING):
        logs += curves.of_item(design, values, i, theta @ values.a[i])[:, sheets[i]]
    expected = logsumexp(logs) + 2 * np.log(GRID.spacing)
    assert LogPosterior(layout, coordinates, likelihood)(x)[2] == pytest.approx(expected, abs=0.001)
