"""An item's log-likelihood over bins of the rest score, against the exact one."""

import numpy as np

import hmirt_dask as hm
from benchmarks import made_up
from hmirt_dask._engine.threads import Threads
from hmirt_dask._posterior.quadrature import Grid
from hmirt_dask._samplers.marginal.grid_likelihood import GridLikelihood
from hmirt_dask._samplers.marginal.likelihood import Problem, Truncation
from hmirt_dask._samplers.marginal.mode import find_mode
from hmirt_dask._samplers.marginal.parameters import FreeParameters
from hmirt_dask._store.cohort import Cohort


def test_it_follows_a_steep_hard_item_where_the_objective_of_em_does_not():
    exam = made_up.exam(20_000, 30, seed=1, guessing=0.2)
    exam.a[0], exam.cuts[0] = 2.5, 5.5
    exam = exam.answered_again(2)
    cohort = Cohort(hm.import_table(exam.table(), progress=False).attrs["url"])
    free = FreeParameters(hm.Model(**exam.model())._bind(cohort.observed))
    sheets = exam.responses.astype(np.uint8)
    problem = Problem(free, lambda _, start, stop: (sheets[start:stop], None), Threads(1))
    whole = Truncation(np.empty((0, free.size)), 0.0)
    likelihood = GridLikelihood(problem, len(sheets), Grid(49, 5.0), whole)
    truth = np.column_stack([exam.a, exam.cuts, exam.c]).ravel()
    priors = free.item_priors(free.starting_hyperparameters(truth))
    centre = find_mode(likelihood, priors, truth, tolerance=1, seed=0).centre

    space = centre.space
    moved = np.tile(centre.e_step.values, (5, 1))
    moved[1:, :2] = [[1.5, 3.5], [4.0, 8.6], [2.5, 5.0], [2.5, 6.2]]
    exact = likelihood.at(moved)

    def errors(counts):
        own = [
            space.item_log_posteriors(priors, x, counts)[0][0]
            for x in map(space.coordinates, moved)
        ]
        prior = [space.log_prior(priors, x) for x in map(space.coordinates, moved)]
        misses = np.array(own) - prior - exact
        return np.abs(misses[1:] - misses[0])

    assert (errors(centre.counts) < errors(space.counts(centre.counts.expected)) / 4).all()
