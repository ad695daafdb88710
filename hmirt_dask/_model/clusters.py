"""The clusters' effects: standard normals ξ for each cluster, times a matrix Λ that all share.

The steps leave the posterior unchanged given the items and λ. They see the subjects only through
each cluster's log-likelihood and its gradient, however a sampler comes by those.

With weights, a cluster counts as often as the mean weight of its subjects, and they count by their
share of that. So a heavy school is as well known as a light one, but says more of the others.

A Newton-Langevin step, in coordinates in which the posterior is about a standard normal.

A `length` of 1 draws afresh from the normal that the gradient implies. For an exact standard normal
every length is always accepted, in any number of dimensions.

The clusters' effects over the draws. They are too many to keep, so their moments are kept.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.census import LOADING_SD, Census
from hmirt_dask._model.design import Design

_LENGTHS = 0.2, 1.0
"""A step's length is anything between, since clusters differ in what each subject tells."""

_FIRST_LOADING = 0.2


class Effects(NamedTuple):
    """ξ (chain, cluster, first-level trait), and Λ (chain, first-level trait, the same)."""

    standard: np.ndarray
    loading: np.ndarray

    @classmethod
    def first(cls, design: Design, chains: int) -> "Effects":
        clusters = len(design.regression.clusters)
        loading = _FIRST_LOADING * np.eye(design.n_first if clusters else 0, design.n_first)
        return cls(np.zeros((chains, clusters, len(loading))), np.tile(loading, (chains, 1, 1)))

    @property
    def offsets(self) -> np.ndarray:
        return self.standard @ self.loading


Attempt = Callable[[np.ndarray], np.ndarray]
"""Offsets -> (chain, cluster, 1 + trait) the weighted log-likelihood, then its gradient by them."""


class ClusterSteps(NamedTuple):
    """`information` (trait, trait) is what all the subjects together have on a common offset."""

    census: Census
    information: np.ndarray
    attempt: Attempt
    rng: np.random.Generator

    def all(self, effects: Effects, here: np.ndarray) -> Effects:
        """`here` is `attempt` at the present offsets."""
        effects, here = self.each_cluster(effects, here)
        return self.given_offsets(self.given_standard(effects, here))

    def each_cluster(self, effects: Effects, here: np.ndarray) -> tuple[Effects, np.ndarray]:
        """A step in every cluster's ξ, judged by itself. Also returns the new `here`."""
        (xi, loading), census, rng = effects, self.census, self.rng
        weights = np.where(census.cluster_weights > 0, census.cluster_weights, 1.0)[:, None]
        sizes, axes = np.linalg.eigh(loading @ self.information @ loading.swapaxes(1, 2))
        root = np.sqrt(1 + census.cluster_shares[:, None] / weights * sizes[:, None].clip(0))

        def density(xi: np.ndarray, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            sums = sums / weights
            gradient = sums[..., 1:] @ loading.swapaxes(1, 2) - xi
            return sums[..., 0] - (xi**2).sum(axis=2) / 2, gradient @ axes / root

        before, slope = density(xi, here)
        length = rng.uniform(*_LENGTHS, (*before.shape, 1))
        change = langevin_step(slope, length, rng)
        proposed = xi + change / root @ axes.swapaxes(1, 2)
        there = self.attempt(proposed @ loading)
        after, new_slope = density(proposed, there)
        log_ratio = after - before + langevin_hastings(change, slope, new_slope, length)
        moved = metropolis_accepts(log_ratio, rng)[..., None]
        return Effects(np.where(moved, proposed, xi), loading), np.where(moved, there, here)

    def given_standard(self, effects: Effects, here: np.ndarray) -> Effects:
        """A step in Λ with ξ held, which mixes where the clusters say little."""
        (xi, loading), rng, chains = effects, self.rng, len(here)
        turned = xi.swapaxes(1, 2)
        sizes, left = np.linalg.eigh(turned * self.census.cluster_shares @ xi)
        others, right = np.linalg.eigh(self.information)
        root = np.sqrt((sizes[..., None] * others).clip(0) + LOADING_SD**-2)

        def density(loading: np.ndarray, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            gradient = turned @ sums[..., 1:] - loading / LOADING_SD**2
            whitened = left.swapaxes(1, 2) @ gradient @ right / root
            return sums[..., 0].sum(axis=1) + _log_prior(loading), whitened.reshape(chains, -1)

        before, slope = density(loading, here)
        length = rng.uniform(*_LENGTHS, (chains, 1))
        change = langevin_step(slope, length, rng)
        proposed = loading + left @ (change.reshape(root.shape) / root) @ right.T
        after, new_slope = density(proposed, self.attempt(xi @ proposed))
        log_ratio = after - before + langevin_hastings(change, slope, new_slope, length)
        return Effects(
            xi, np.where(metropolis_accepts(log_ratio, rng)[:, None, None], proposed, loading)
        )

    def given_offsets(self, effects: Effects) -> Effects:
        """ξ <- ξA and Λ <- A⁻¹Λ, which leaves the offsets, and mixes where the clusters say much.

        A is drawn from what ξ's prior and Jacobian make of it (Liu and Sabatti, 2000), by
        Bartlett's decomposition, and judged on those of Λ.
        """
        (xi, loading), weights, rng = effects, self.census.cluster_weights, self.rng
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
        jacobian = -traits * np.linalg.slogdet(change)[1]
        log_ratio = _log_prior(proposed) - _log_prior(loading) + jacobian
        moved = metropolis_accepts(log_ratio, rng)[:, None, None]
        return Effects(np.where(moved, xi @ change, xi), np.where(moved, proposed, loading))


def _log_prior(loading: np.ndarray) -> np.ndarray:
    return -(loading**2).sum(axis=(1, 2)) / (2 * LOADING_SD**2)


class Origin(NamedTuple):
    """The items' log prior is linear′d - d′ precision d / 2, if they follow a shift d of θ."""

    precision: np.ndarray
    linear: np.ndarray


def recentred(
    census: Census,
    prior: tuple[np.ndarray, np.ndarray, Origin],
    locations: np.ndarray,
    effects: Effects,
    rng: np.random.Generator,
) -> tuple[np.ndarray, Effects, np.ndarray]:
    """Trade the effects of what whole clusters share, such as their state, against their own.

    The likelihood does not change, so the trade is drawn from a Gaussian of priors. Where a trait's
    scale is the population's, its origin then moves to keep the groups' average, and the items must
    follow. `prior` is the (trait, location, location) precision, which traits those are, and the
    items' part. Returns the new (chain, location, trait) `locations`, effects, and θ's shift.
    """
    (axes, values), (xi, loading), (precision, unlinked, items) = census.between, effects, prior
    chains, _, traits = xi.shape
    size, groups = axes.shape[1] * traits, len(census.sizes)
    # The trade is a (k, trait) matrix D: ξ loses values @ D, and the locations gain axes @ D @ Λ.
    gain = np.einsum("lk,cut->cltku", axes, loading).reshape(*locations.shape, size)
    shift = -np.einsum("g,cgtd->ctd", census.shares, gain[:, :groups]) * unlinked[:, None]
    gain[:, :groups] += shift[:, None]
    weighted = values.T * census.cluster_weights
    pulled = np.einsum("tlm,cmtd->cltd", precision, gain, optimize=True)
    total = (
        np.kron(weighted @ values, np.eye(traits)) + shift.swapaxes(1, 2) @ items.precision @ shift
    )
    total += np.einsum("cltd,clte->cde", gain, pulled, optimize=True)
    linear = (weighted @ xi).reshape(chains, size) + np.einsum("ct,ctd->cd", items.linear, shift)
    linear -= np.einsum("clt,cltd->cd", locations, pulled)
    noise = np.linalg.cholesky(total) @ rng.standard_normal((chains, size, 1))
    trade = np.linalg.solve(total, linear[..., None] + noise)
    moved = Effects(xi - values @ trade.reshape(chains, -1, traits), loading)
    return locations + (gain @ trade[:, None])[..., 0], moved, (shift @ trade)[..., 0]


def langevin_step(gradient: np.ndarray, length: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The change to propose. `length` broadcasts against the `gradient` of the log posterior."""
    return length * gradient + np.sqrt(length * (2 - length)) * rng.standard_normal(gradient.shape)


def langevin_hastings(
    change: np.ndarray, here: np.ndarray, there: np.ndarray, length: np.ndarray
) -> np.ndarray:
    """The log Hastings factor, summed over the last axis, from the gradients at both ends."""
    squares = (change - length * here) ** 2 - (change + length * there) ** 2
    return (squares / (2 * length * (2 - length))).sum(axis=-1)


def metropolis_accepts(log_ratio: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Metropolis verdicts. NaN rejects."""
    return log_ratio > -rng.standard_exponential(log_ratio.shape)


class ClusterPosterior(NamedTuple):
    """`mean` (cluster, trait) and `covariance` (cluster, trait, trait), on the reported scale."""

    mean: np.ndarray
    covariance: np.ndarray

    def drawn(self, rng: np.random.Generator) -> np.ndarray:
        """(cluster, trait) from the normals with these moments."""
        sizes, axes = np.linalg.eigh(self.covariance)
        noise = np.sqrt(sizes.clip(0)) * rng.standard_normal(sizes.shape)
        return self.mean + (axes @ noise[..., None])[..., 0]


CLUSTER_SUMS = "cluster_sums"
"""In a checkpoint."""


def empty_cluster_sums(design: Design) -> np.ndarray:
    """(cluster, 1 + trait, 1 + trait) of (1, u)(1, u)′ over all chains' draws."""
    return np.zeros((len(design.regression.clusters), *2 * [1 + len(design.traits)]))


def add_cluster_sums(sums: np.ndarray, offsets: np.ndarray) -> None:
    """`offsets` (chain, cluster + 1, trait) are as in `Coefficients`."""
    extended = np.insert(offsets[:, :-1], 0, 1.0, axis=2).swapaxes(0, 1)
    sums += extended.swapaxes(1, 2) @ extended


def cluster_posterior(sums: np.ndarray) -> ClusterPosterior:
    moments = sums / sums[:, :1, :1]
    mean = moments[:, 0, 1:]
    return ClusterPosterior(mean, moments[:, 1:, 1:] - mean[..., None] * mean[:, None])
