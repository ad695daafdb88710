"""The joint-distribution test for the clusters' steps, where each is accepted often.

Each of four clusters is seen once on two traits, with standard normal noise.
"""

import numpy as np
import pytest

from hmirt_dask._model.census import Census
from hmirt_dask._model.regression import Background, ClusterEffects, Regression
from hmirt_dask._samplers.clusters import ClusterSteps
from tests.sampler.joint import LIMIT

_WHO = Background(np.zeros(4, np.int32), np.arange(4), np.zeros((4, 0)), np.ones(4))
_CENSUS = Census.of(Regression(clusters=tuple("abcd")), [_WHO])
_STEPS = {
    "each cluster": lambda steps, effects, here: steps.each_cluster(effects, here)[0],
    "given ξ": lambda steps, effects, here: steps.given_standard(effects, here),
    "given the offsets": lambda steps, effects, here: steps.given_offsets(effects),
}


def drift(name):
    """The largest, in standard errors, and the share of the replicates that moved."""
    rng, count = np.random.default_rng(0), 20_000
    start = ClusterEffects(rng.standard_normal((count, 4, 2)), rng.normal(0, 0.5, (count, 2, 2)))
    seen = start.offsets + rng.standard_normal((count, 4, 2))

    def attempt(offsets):
        gap = seen - offsets
        return np.concatenate([-(gap**2).sum(axis=2, keepdims=True) / 2, gap], axis=2)

    def statistics(effects):
        parts = *effects, effects.offsets, seen - effects.offsets
        squares = [(part**2).mean(axis=1) for part in parts]
        return np.column_stack([*squares, np.linalg.slogdet(effects.loading)[1]])

    steps, end = ClusterSteps(_CENSUS, np.array([[7.0, 2.0], [2.0, 3.0]]), attempt, rng), start
    for _ in range(2):
        end = _STEPS[name](steps, end, attempt(end.offsets))
    change = statistics(end) - statistics(start)
    z = change.mean(axis=0) / (change.std(axis=0) / np.sqrt(count) + 1e-9)
    return np.abs(z).max(), (np.abs(change) > 1e-6).any(axis=1).mean()


@pytest.mark.parametrize("name", _STEPS)
def test_step_leaves_the_posterior_unchanged(name):
    z, moved = drift(name)
    assert z < LIMIT
    assert moved > 0.5


@pytest.mark.parametrize(
    ("name", "term"),
    [
        ("each cluster", "langevin_hastings"),
        ("given ξ", "langevin_hastings"),
        ("given the offsets", "log_jacobian"),
    ],
)
def test_dropped_term_is_caught(name, term, monkeypatch):
    monkeypatch.setattr(f"{ClusterSteps.__module__}.{term}", lambda *_: 0.0)
    assert drift(name)[0] > LIMIT
