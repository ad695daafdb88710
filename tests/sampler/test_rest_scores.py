"""An item's log-likelihood over bins of the rest score, against the exact one."""

import numpy as np

import hmirt_dask as hm
from benchmarks import made_up
from hmirt_dask._engine.threads import Threads
from hmirt_dask._posterior.quadrature import Grid
from hmirt_dask._samplers.marginal.mode import climb
from hmirt_dask._samplers.marginal.passes import Passes, Source, Windows
from hmirt_dask._samplers.marginal.pooling import Pooling
from hmirt_dask._samplers.marginal.unknowns import Unknowns
from hmirt_dask._store.cohort import Cohort


def test_it_follows_a_steep_hard_item_where_the_objective_of_em_does_not():
    exam = made_up.exam(20_000, 30, seed=1, guessing=0.2)
    exam.a[0], exam.cuts[0] = 2.5, 5.5
    exam = exam.answered_again(2)
    cohort = Cohort(hm.import_table(exam.table(), progress=False).attrs["url"])
    unknowns = Unknowns(hm.Model(**exam.model())._bind(cohort.observed))
    sheets = exam.responses.astype(np.uint8)
    source = Source(unknowns, lambda _, start, stop: (sheets[start:stop], None), Threads(1))
    passes = Passes(source, len(sheets), Grid(49, 5.0), Windows(np.empty((0, unknowns.size)), 0.0))
    truth, pooling = np.column_stack([exam.a, exam.cuts, exam.c]).ravel(), Pooling(unknowns)
    priors = pooling.priors(pooling.first(truth))
    centre = climb(passes, priors, truth, tolerance=1, seed=0, learn=lambda _: priors).centre

    space, moved = centre.space, np.tile(centre.tally.values, (5, 1))
    moved[1:, :2] = [[1.5, 3.5], [4.0, 8.6], [2.5, 5.0], [2.5, 6.2]]
    exact = passes.log_likelihoods(moved)

    def errors(counts):
        own = [space.heights(priors, x, counts)[0][0] for x in map(space.coordinates, moved)]
        prior = [space.log_prior(priors, x) for x in map(space.coordinates, moved)]
        misses = np.array(own) - prior - exact
        return np.abs(misses[1:] - misses[0])

    assert (errors(centre.counts) < errors(space.counts(centre.counts.expected)) / 4).all()
