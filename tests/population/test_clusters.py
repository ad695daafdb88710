"""The joint-distribution test for the clusters' steps, where each is accepted often.

Each of four clusters is seen once on two traits, with standard normal noise.
"""

import numpy as np
import pytest
from scipy.stats import wishart

from hmirt_dask._model.census import LOADING_SD, Census
from hmirt_dask._model.regression import Background, ClusterEffects, Regression
from hmirt_dask._samplers.clusters import ClusterSteps
from hmirt_dask._samplers.marginal.clusters.covariance import CovarianceDensity
from hmirt_dask._samplers.marginal.clusters.resampling import SignedNormals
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
    return largest(statistics(end) - statistics(start))


def largest(change):
    z = change.mean(axis=0) / (change.std(axis=0) / np.sqrt(len(change)) + 1e-9)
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


def drift_of_pairs():
    """Each cluster's z is seen once, with the skewed noise of Gumbel's distribution."""
    rng, count = np.random.default_rng(0), 20_000
    start = rng.standard_normal((count, 2))
    seen = start + rng.gumbel(size=start.shape)

    def signed(z):
        both = np.array([z, -z])
        return SignedNormals(z, -(both**2 / 2 + seen - both + np.exp(both - seen)).sum(axis=2))

    def statistics(z):
        return np.hstack([z, z**2, (seen - z) ** 2])

    end = signed(start)
    for _ in range(2):
        end = end.updated(signed(rng.standard_normal(start.shape)), rng).with_new_signs(rng)
    return largest(statistics(end.z) - statistics(start))


def drift_of_covariance(prior_factor=1.0):
    """Σ from its prior, and two bins of three clusters each, in a slanted basis."""
    rng = np.random.default_rng(0)
    basis = np.array([[0.8, 0.3], [-0.2, 0.5]])
    inverse = np.linalg.inv(basis)
    noise = np.array([[[1.0, 0.3], [0.3, 0.5]], [[0.2, 0.0], [0.0, 2.0]]])
    prior = prior_factor * basis @ basis.T / LOADING_SD**2
    changes = []
    for covariance in inverse.T @ wishart(2, LOADING_SD**2 * np.eye(2)).rvs(4000, rng) @ inverse:
        seen = np.linalg.cholesky(covariance + noise) @ rng.standard_normal((2, 2, 3))
        start = np.linalg.cholesky(covariance)
        density = CovarianceDensity(basis, start, np.full(2, 3.0), noise, seen @ seen.mT, prior)
        before, after = (
            [*np.log(np.diag(factor)), factor[1, 0] ** 2, density.log_likelihood(factor)]
            for factor in (start, density.updated(start, 2, rng))
        )
        changes.append(np.subtract(after, before))
    return largest(np.array(changes))


@pytest.mark.parametrize("drift_of", [drift_of_pairs, drift_of_covariance])
def test_marginal_proposals_keep_their_densities(drift_of):
    z, moved = drift_of()
    assert z < LIMIT
    assert moved > 0.5


@pytest.mark.parametrize("term", ["log_excess", "chance_of_flip"])
def test_dropped_term_of_the_pairs_is_caught(term, monkeypatch):
    monkeypatch.setattr(SignedNormals, term, lambda pairs: np.full(len(pairs.z), 0.5))
    assert drift_of_pairs()[0] > LIMIT


def test_wrong_prior_of_the_covariance_is_caught():
    assert drift_of_covariance(prior_factor=0.5)[0] > LIMIT
