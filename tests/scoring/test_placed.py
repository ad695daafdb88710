"""Posteriors under a prior for each subject, against brute-force integration."""

import numpy as np
import pytest

from hmirt_dask._analyses.scores.likelihood import Layout
from hmirt_dask._analyses.scores.placed import placed_method
from hmirt_dask._analyses.scores.propagated import Propagated
from hmirt_dask._model.regression import Placement
from tests.scoring.exact import items_of, model, posterior, rms
from tests.scoring.test_posteriors import sheets_for

MODELS = {
    "one trait": ([-1], [0], items_of(1, 20, slopes=(1.5, 3), c=0.25)),
    "tree": ([2, 2, -1], [0.9, 0.7, 0], items_of(2, 8, c=0.1)),
    "shared": ([2, 2, -1], [0.9, -0.6, 0], items_of(2, 4, categories=4, shared=0.5)),
}


def exact(design, values, sheets, placement):
    """(4, subject, trait) means, SDs and both gradients, from the posterior of η."""
    first, found = design.n_first, np.zeros((4, *placement.mean.shape))
    precision = np.linalg.inv(design.correlation(values)[:first, :first])
    for j, (mean, sd) in enumerate(zip(*placement, strict=True)):
        (eta,), (cov,), _, _ = posterior(design, design.rescaled(values, mean, sd), sheets[[j]])
        found[:2, j] = mean + sd * eta, sd * np.sqrt(cov.diagonal())
        squares = (cov + np.outer(eta, eta))[:first, :first]
        found[2, j, :first] = precision @ eta[:first] / sd[:first]
        found[3, j, :first] = (precision @ squares).diagonal() - 1
    return found


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("spread", "sds"), [(1, (0.6, 1.5)), (4, (0.8, 1.2)), (0.5, (0.1, 0.3))])
def test_placed_posteriors_match_brute_force(name, spread, sds):
    design, values = model(*MODELS[name])
    sheets, random = sheets_for(design, values, 12), np.random.default_rng(0)
    shape, first = (len(sheets), len(design.traits)), design.n_first
    means = spread * random.normal(size=(len(sheets), 1)) + random.normal(0, 0.2, shape)
    placement = Placement(means, random.uniform(*sds, shape))
    mean, sd, by_mean, by_log_sd = exact(design, values, sheets, placement)
    unprepared = Propagated(Layout(design, values), values, 0)
    for method in placed_method(design, values, placement, 0), unprepared:
        found = method.placed(values, sheets, placement)
        assert rms((found.mean - mean) / sd) < 0.02
        assert rms(np.sqrt(found.variance) / sd - 1) < 0.02
        assert rms((found.by_mean - by_mean[:, :first]) * placement.sd[:, :first]) < 0.02
        assert rms(found.by_log_sd - by_log_sd[:, :first]) < 0.05
        assert np.abs([found.by_mean[-1], found.by_log_sd[-1]]).max() < 0.01
