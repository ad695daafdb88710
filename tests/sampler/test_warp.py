"""Nodes and coordinates that follow a free shape."""

from dataclasses import replace

import numpy as np
import pytest

import hmirt_dask as hm
from benchmarks import made_up
from hmirt_dask._engine.threads import Threads
from hmirt_dask._model.shapes import Shape
from hmirt_dask._posterior.quadrature import Grid
from hmirt_dask._samplers.marginal.grid_likelihood import GridLikelihood
from hmirt_dask._samplers.marginal.likelihood import Problem, Truncation
from hmirt_dask._samplers.marginal.mode import find_mode
from hmirt_dask._samplers.marginal.parameters import FreeParameters
from hmirt_dask._store.cohort import Cohort

MODELS = {
    "guessing": {"guessing": True, "rising": True},
    "equal slopes": {"equal_slopes": True},
    "two traits": {"items": {"x": "*", "y": "q[1-4]"}},
}


def at_mode(exam, **changed):
    cohort = Cohort(hm.import_table(exam.table(), progress=False).attrs["url"])
    model = hm.Model(**exam.model(population={"shape": "free"}, **changed))
    free = FreeParameters(model._bind(cohort.observed))
    sheets = exam.responses.astype(np.uint8)
    problem = Problem(free, lambda _, start, stop: (sheets[start:stop], None), Threads(1))
    whole = Truncation(np.empty((0, free.size)), 0.0)
    likelihood = GridLikelihood(problem, len(sheets), Grid(47, 4.6), whole)
    counts = (sheets[..., None] == np.arange(sheets.max() + 1)).sum(axis=0)
    values = free.starting_values(counts)
    priors = free.item_priors(free.starting_hyperparameters(values))
    return likelihood, find_mode(likelihood, priors, values, tolerance=3, seed=0)


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    """A likelihood, its surrogate, the priors, and a point whose shape is far from the centre's."""
    exam = made_up.exam(800, 10, seed=1, categories=[2, 2, 2, 2, 3] * 2, population="skewed")
    likelihood, mode = at_mode(exam, **MODELS[request.param])
    rng = np.random.default_rng(0)
    x = mode.centre.x + 0.01 * rng.standard_normal(len(mode.centre.x))
    x[likelihood.free.shapes] += 0.3 * rng.standard_normal(len(mode.centre.space.warping))
    x[mode.centre.space.equal_slopes.dummies] = 0.0
    return likelihood, mode.surrogate, mode.centre.priors, x


def derivatives(function, x, step):
    steps = step * np.eye(len(x))
    return np.array([function(x + one) - function(x - one) for one in steps]) / (2 * step)


def test_the_prior_of_the_values_does_not_depend_on_the_frames(case):
    _, surrogate, priors, x = case
    space = surrogate.space
    plain = replace(space, warp=None)
    kept = np.setdiff1d(np.arange(len(x)), space.equal_slopes.dummies)

    def unframed(x):
        return plain.coordinates(space.values(x))

    _, log_determinant = np.linalg.slogdet(derivatives(unframed, x, 1e-6)[np.ix_(kept, kept)])
    assert abs(log_determinant) > 0.01
    assert space.coordinates(space.values(x)) == pytest.approx(x)
    wanted = plain.log_prior(priors, unframed(x)) + log_determinant
    assert space.log_prior(priors, x) == pytest.approx(wanted, abs=1e-5)


def test_both_gradients_are_those_of_differences(case):
    likelihood, surrogate, priors, x = case
    space = surrogate.space
    wanted = derivatives(lambda x: surrogate.at(priors, x).log_posterior, x, 1e-5)
    assert surrogate.gradient(surrogate.at(priors, x)) == pytest.approx(wanted, abs=0.02)

    steps = space.shape_steps(0.01)
    moved = np.vstack([x + steps, x - steps])
    exact = likelihood.at(np.array([space.values(x) for x in moved]))
    above, below = np.split(exact + [space.log_prior(priors, x) for x in moved], 2)
    found = space.exact_gradient(priors, x, likelihood.e_step(space.values(x)))
    assert found[space.warping] == pytest.approx((above - below) / 0.02, abs=0.3, rel=0.01)


def test_nodes_keep_their_quantiles(case):
    _, surrogate, _, x = case
    warp = surrogate.space.warp
    z = np.linspace(-1.5, 1.5, 7)
    before = Shape(warp.centre[0]).from_normal(z)
    moved = Shape(x[warp.places[0]]).from_normal(z) - before
    found = np.interp(before, warp.points, warp.at(x).shifts[1, 0])
    assert np.abs(found - moved).max() < np.abs(moved).max() / 5
