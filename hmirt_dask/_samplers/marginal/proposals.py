"""The proposal chain: a Markov chain whose stationary law π̃ is the posterior under the surrogate.

It reads no data. A step is one Hamiltonian trajectory (15), which moves most coordinates at once;
updates of the items whose posteriors are far from normal (16); and a jump between the modes of each
bimodal item, which the others follow (17).
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrmv, dtrsv

from hmirt_dask._samplers.marginal.item_updates import (
    ItemPosition,
    NormalMixture,
    propose_independently,
    update_items,
)
from hmirt_dask._samplers.marginal.surrogate import Surrogate, SurrogatePoint

_SHORTEST_TIME = 0.42 * math.pi
_LONGEST_TIME = 0.62 * math.pi
"""On a normal, the time π / 2 gives an independent draw. The items' ridges slow it a little."""

_SPARE_CHANCE = 0.05
_SPARE_STEPS = 4
"""Any item is updated now and then, in case it has strayed to where trajectories are rejected."""


class RandomStream(IntEnum):
    """Random numbers have addresses, so no draw depends on how the work was split or stopped."""

    SEARCH = 0
    PROPOSALS = 1
    PILOT = 2
    EXACT_STEPS = 3
    CLUSTERS = 4
    CLUSTER_PAIRS = 5

    def generator(self, seed: int, chain: int = 0, number: int = 0) -> np.random.Generator:
        bits = np.random.Philox(key=[seed, 1], counter=[0, self.value, chain, number])
        return np.random.Generator(bits)


class ClusterState(NamedTuple):
    """The rest of a point, in a model with clusters.

    z              (cluster, trait) what the effects are made from.
    log_densities  (2, cluster) of z and of -z, in the posterior at the centre (29).
    fresh          The standard normals that were last proposed for ±z.
    factor, noise  What Σ and γ are made from.
    """

    z: np.ndarray
    log_densities: np.ndarray
    fresh: np.ndarray
    factor: np.ndarray
    noise: np.ndarray


class ChainPoint(NamedTuple):
    """
    number          Of the steps that led here. It addresses the random numbers of the next.
    eta             The hyperparameters of the items' priors.
    log_likelihood  ℓ, or ℓ̃ until that is known.
    """

    number: int
    x: np.ndarray
    eta: np.ndarray
    log_likelihood: float
    clusters: ClusterState | None = None


@dataclass(frozen=True)
class ProposalChain:
    """
    mean, cholesky  A normal like the posterior; `cholesky` is L, the lower factor of its precision.
    frozen          (coordinate,) those that trajectories leave. L ties them to no other.
    item_steps      (item,) its updates in one step of the chain.
    bimodal         The items with two distant modes.
    response        (feature of a bimodal item, coordinate) B of (17). It is 0 in the item's own.
    """

    surrogate: Surrogate
    mean: np.ndarray
    cholesky: np.ndarray
    frozen: np.ndarray
    leapfrog_steps: int
    mixture: NormalMixture
    item_steps: np.ndarray
    bimodal: np.ndarray
    response: np.ndarray

    def step(self, point: SurrogatePoint, rng: np.random.Generator) -> SurrogatePoint:
        point, _ = self.hamiltonian(point, rng)
        point = self.update_items(point, rng)
        for k in range(len(self.bimodal)):
            point = self.jump_modes(point, k, rng)
        return point

    def hamiltonian(
        self, point: SurrogatePoint, rng: np.random.Generator
    ) -> tuple[SurrogatePoint, float]:
        """One Metropolis-corrected trajectory, and its probability of acceptance."""
        momentum = self.draw_momentum(rng)
        end, last_momentum = self.leapfrog(point, momentum, integration_time(rng))
        log_ratio = end.log_posterior - point.log_posterior
        log_ratio -= kinetic_energy(last_momentum) - kinetic_energy(momentum)
        return end if accepts(log_ratio, rng) else point, acceptance_probability(log_ratio)

    def draw_momentum(self, rng: np.random.Generator) -> np.ndarray:
        return np.where(self.frozen, 0.0, rng.standard_normal(len(self.mean)))

    def leapfrog(
        self, point: SurrogatePoint, momentum: np.ndarray, time: float
    ) -> tuple[SurrogatePoint, np.ndarray]:
        """(15), in the normal's standard coordinates z.

        The normal's own part is a rotation, done exactly, and only the rest of the gradient changes
        the momentum. So it keeps volume, and is undone by negating the momentum.
        """
        if not len(momentum):
            return point, momentum
        step_size = time / self.leapfrog_steps
        mean = np.where(self.frozen, point.x, self.mean)

        def residual_gradient(point: SurrogatePoint, z: np.ndarray) -> np.ndarray:
            by_z = self.gradient_by_z(self.surrogate.gradient(point))
            return np.where(self.frozen, 0.0, by_z + z)

        z = dtrmv(self.cholesky.T, point.x - mean)
        gradient = residual_gradient(point, z)
        with np.errstate(all="ignore"):
            for _ in range(self.leapfrog_steps):
                momentum = momentum + step_size / 2 * gradient
                z, momentum = rotated(z, momentum, step_size)
                point = self.surrogate.at(point.priors, mean + self.offset(z))
                gradient = residual_gradient(point, z)
                momentum = momentum + step_size / 2 * gradient
                if not math.isfinite(point.log_posterior + momentum @ momentum):
                    return point._replace(log_posterior=-math.inf), np.zeros(len(z))
        return point, momentum

    def offset(self, z: np.ndarray) -> np.ndarray:
        """x less the mean, for the standard coordinates z."""
        return dtrsv(self.cholesky.T, z) if len(z) else z

    def gradient_by_z(self, by_x: np.ndarray) -> np.ndarray:
        return dtrsv(self.cholesky.T, by_x, trans=1) if len(by_x) else by_x

    def update_items(
        self, point: SurrogatePoint, rng: np.random.Generator, share: float = 1.0
    ) -> SurrogatePoint:
        """Update a random `share` of the items that need it, in random order: a reversible move.

        The kernel leaves out the cubic, which one item hardly moves, so that is accepted or
        rejected at the end (16).
        """
        surrogate = self.surrogate
        n_items = len(self.item_steps)
        spare = np.where(rng.random(n_items) < _SPARE_CHANCE, _SPARE_STEPS, 0)
        steps = np.where(rng.random(n_items) < share, np.maximum(self.item_steps, spare), 0)
        order = rng.permutation(np.flatnonzero(steps))
        equal_slopes = surrogate.space.equal_slopes
        position = ItemPosition(
            equal_slopes.expand(point.x),
            point.f.copy(),
            surrogate.linear + point.vf,
            surrogate.space.empty_probabilities(),
        )
        target = surrogate.item_target(point.x)
        update_items(target, point.priors, self.mixture, order, steps, rng, position)
        position.x[equal_slopes.dummies] = point.x[equal_slopes.dummies]
        end = surrogate.at(point.priors, position.x)
        log_ratio = surrogate.cubic.value(end.f) - surrogate.cubic.value(point.f)
        return end if accepts(log_ratio, rng) else point

    def jump_modes(self, point: SurrogatePoint, k: int, rng: np.random.Generator) -> SurrogatePoint:
        """Propose the k-th bimodal item afresh, and shift the others by what its features moved.

        The shift depends on that item alone, so it keeps volume, and the way back undoes it (17).
        """
        surrogate = self.surrogate
        i = self.bimodal[k]
        own = surrogate.space.of_item(i)
        first = np.diff(surrogate.basis.first)[self.bimodal[:k]].sum()
        x = point.x.copy()
        x[own], log_hastings = propose_independently(self.mixture, i, x[own], rng)
        with np.errstate(all="ignore"):
            change = (surrogate.at(point.priors, x).f - point.f)[surrogate.of_item(i)]
            shift = change @ self.response[first : first + len(change)]
            end = surrogate.at(point.priors, x + shift)
        log_ratio = end.log_posterior - point.log_posterior + log_hastings
        return end if accepts(log_ratio, rng) else point


def integration_time(rng: np.random.Generator) -> float:
    return rng.uniform(_SHORTEST_TIME, _LONGEST_TIME)


def rotated(
    z: np.ndarray, momentum: np.ndarray, angle: float | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The exact dynamics of a standard normal."""
    cos = np.cos(angle)
    sin = np.sin(angle)
    return cos * z + sin * momentum, cos * momentum - sin * z


def kinetic_energy(momentum: np.ndarray) -> float:
    return momentum @ momentum / 2


def accepts(log_ratio: float, rng: np.random.Generator) -> bool:
    """The Metropolis test. NaN rejects."""
    return log_ratio > -rng.standard_exponential()


def acceptance_probability(log_ratio: float) -> float:
    return 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))
