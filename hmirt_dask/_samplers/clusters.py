"""Steps in the clusters' effects, which all samplers take alike.

They leave the posterior unchanged given the items and λ, and see the subjects only through each
cluster's log-likelihood and its gradient, however a sampler comes by those.

With weights, a cluster counts as often as the mean weight of its subjects, and they count by their
share of that. So a heavy school is as well known as a light one, but says more of the others.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.census import LOADING_SD, Census
from hmirt_dask._model.regression import ClusterEffects

_LENGTHS = 0.2, 1.0
"""A step's length is anything between, since clusters differ in what each subject tells."""

ClusterLikelihood = Callable[[np.ndarray], np.ndarray]
"""Offsets -> (chain, cluster, 1 + trait) the weighted log-likelihood, then its gradient by them."""


class ClusterSteps(NamedTuple):
    """`information` (trait, trait) is what all the subjects together have on a common offset."""

    census: Census
    information: np.ndarray
    attempt: ClusterLikelihood
    rng: np.random.Generator

    def all(self, effects: ClusterEffects, here: np.ndarray) -> ClusterEffects:
        """`here` is `attempt` at the present offsets."""
        effects, here = self.each_cluster(effects, here)
        return self.given_offsets(self.given_standard(effects, here))

    def each_cluster(
        self, effects: ClusterEffects, here: np.ndarray
    ) -> tuple[ClusterEffects, np.ndarray]:
        """A step in every cluster's ξ, accepted by itself. Also returns the new `here`."""
        xi, loading = effects
        census = self.census
        rng = self.rng
        weights = np.where(census.cluster_weights > 0, census.cluster_weights, 1.0)[:, None]
        sizes, axes = np.linalg.eigh(loading @ self.information @ loading.swapaxes(1, 2))
        root = np.sqrt(1 + census.cluster_shares[:, None] / weights * sizes[:, None].clip(0))

        def log_posterior(xi: np.ndarray, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            sums = sums / weights
            gradient = sums[..., 1:] @ loading.swapaxes(1, 2) - xi
            return sums[..., 0] - (xi**2).sum(axis=2) / 2, gradient @ axes / root

        before, gradient = log_posterior(xi, here)
        length = rng.uniform(*_LENGTHS, (*before.shape, 1))
        change = langevin_step(gradient, length, rng)
        proposed = xi + change / root @ axes.swapaxes(1, 2)
        there = self.attempt(proposed @ loading)
        after, new_gradient = log_posterior(proposed, there)
        log_ratio = after - before + langevin_hastings(change, gradient, new_gradient, length)
        moved = metropolis_accepts(log_ratio, rng)[..., None]
        return ClusterEffects(np.where(moved, proposed, xi), loading), np.where(moved, there, here)

    def given_standard(self, effects: ClusterEffects, here: np.ndarray) -> ClusterEffects:
        """A step in Λ with ξ held, which mixes where the clusters say little."""
        xi, loading = effects
        rng = self.rng
        chains = len(here)
        transposed = xi.swapaxes(1, 2)
        sizes, left = np.linalg.eigh(transposed * self.census.cluster_shares @ xi)
        others, right = np.linalg.eigh(self.information)
        root = np.sqrt((sizes[..., None] * others).clip(0) + LOADING_SD**-2)

        def log_posterior(loading: np.ndarray, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            gradient = transposed @ sums[..., 1:] - loading / LOADING_SD**2
            whitened = left.swapaxes(1, 2) @ gradient @ right / root
            return sums[..., 0].sum(axis=1) + _log_prior(loading), whitened.reshape(chains, -1)

        before, gradient = log_posterior(loading, here)
        length = rng.uniform(*_LENGTHS, (chains, 1))
        change = langevin_step(gradient, length, rng)
        proposed = loading + left @ (change.reshape(root.shape) / root) @ right.T
        after, new_gradient = log_posterior(proposed, self.attempt(xi @ proposed))
        log_ratio = after - before + langevin_hastings(change, gradient, new_gradient, length)
        return ClusterEffects(
            xi, np.where(metropolis_accepts(log_ratio, rng)[:, None, None], proposed, loading)
        )

    def given_offsets(self, effects: ClusterEffects) -> ClusterEffects:
        """ξ <- ξA and Λ <- A⁻¹Λ, which leaves the offsets, and mixes where the clusters say much.

        A is drawn from what ξ's prior and Jacobian make of it (Liu and Sabatti, 2000), by
        Bartlett's decomposition, and accepted on those of Λ.
        """
        xi, loading = effects
        weights = self.census.cluster_weights
        rng = self.rng
        chains, _, traits = xi.shape
        if min(weights.sum(), np.count_nonzero(weights)) <= traits:
            return effects
        upper = np.triu(rng.standard_normal(loading.shape), 1)
        freedom = weights.sum() - np.arange(traits)
        upper[:, range(traits), range(traits)] = np.sqrt(rng.chisquare(freedom, (chains, traits)))
        turn, sides = np.linalg.qr(rng.standard_normal(loading.shape))
        turn *= np.sign(np.diagonal(sides, axis1=1, axis2=2))[:, None]
        root = np.linalg.cholesky(xi.swapaxes(1, 2) * weights @ xi + 1e-12 * np.eye(traits))
        change = np.linalg.solve(root.swapaxes(1, 2), turn @ upper)
        proposed = np.linalg.solve(change, loading)
        log_ratio = _log_prior(proposed) - _log_prior(loading) + log_jacobian(change)
        moved = metropolis_accepts(log_ratio, rng)[:, None, None]
        return ClusterEffects(np.where(moved, xi @ change, xi), np.where(moved, proposed, loading))


def log_jacobian(change: np.ndarray) -> np.ndarray:
    """Of Λ <- A⁻¹Λ, for A = `change` (chain, trait, trait)."""
    return -change.shape[1] * np.linalg.slogdet(change)[1]


def _log_prior(loading: np.ndarray) -> np.ndarray:
    return -(loading**2).sum(axis=(1, 2)) / (2 * LOADING_SD**2)


def langevin_step(gradient: np.ndarray, length: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The change to propose, in coordinates in which the posterior is about a standard normal.

    `length` broadcasts against the `gradient` of the log posterior. At 1 it draws afresh from the
    normal that the gradient implies. For an exact standard normal every length is accepted.
    """
    return length * gradient + np.sqrt(length * (2 - length)) * rng.standard_normal(gradient.shape)


def langevin_hastings(
    change: np.ndarray, here: np.ndarray, there: np.ndarray, length: np.ndarray
) -> np.ndarray:
    """The log Hastings factor, summed over the last axis, from the gradients at both ends."""
    squares = (change - length * here) ** 2 - (change + length * there) ** 2
    return (squares / (2 * length * (2 - length))).sum(axis=-1)


def metropolis_accepts(log_ratio: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A ratio that is NaN rejects."""
    return log_ratio > -rng.standard_exponential(log_ratio.shape)
