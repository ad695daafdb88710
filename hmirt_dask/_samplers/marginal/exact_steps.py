"""Steps that wait for the data, for a posterior that the surrogate fits only locally.

A step is a Hamiltonian trajectory with the exact gradient. Then some items move under the
surrogate, and the change of ℓ - ℓ̃ accepts or rejects them together (20). Each round serves all
chains at once. A model with clusters takes these steps in turn with those of
`_samplers/clusters.py`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.regression import ClusterEffects
from hmirt_dask._samplers.clusters import ClusterSteps
from hmirt_dask._samplers.marginal.likelihood import EStep, MarginalLikelihood
from hmirt_dask._samplers.marginal.proposals import (
    ChainPoint,
    ProposalChain,
    RandomStream,
    acceptance_probability,
    accepts,
    integration_time,
    kinetic_energy,
    rotated,
)
from hmirt_dask._samplers.marginal.surrogate import Surrogate, SurrogatePoint
from hmirt_dask._samplers.origin import ItemValues, recentre

_TUNING_STAGES = 12, 24, 16
"""Steps in each stage of tuning. The normal approximation is fitted anew between the stages."""

_TRAJECTORIES_ACCEPTED = 0.9
_UPDATES_ACCEPTED = 0.5
_MOST_LEAPFROG_STEPS = 48
_LEAST_SHARE = 0.02

_SHORT_CHANCE = 0.1
_SHORT = 0.25
"""Some trajectories take far shorter steps, which frees a chain from a narrow place."""

_RIDGE = 0.05
"""Added to the variances of draws and of gradients, so that a direction not yet seen is kept."""

Generators = Sequence[np.random.Generator]


class ExactPoint(NamedTuple):
    """A point of the surrogate, and the E step there."""

    approximate: SurrogatePoint
    e_step: EStep


@dataclass(frozen=True)
class StepLengths:
    """
    leapfrog_steps  And so rounds, in one trajectory.
    share           Of the items that are updated in one round.
    """

    leapfrog_steps: float = 5.0
    share: float = 0.5

    def tuned(self, trajectories: float, updates: float, rate: float) -> "StepLengths":
        """Moved towards the wanted acceptance, from the probabilities that a step had."""
        steps = self.leapfrog_steps * math.exp(rate * (_TRAJECTORIES_ACCEPTED - trajectories))
        share = self.share * math.exp(rate * (updates - _UPDATES_ACCEPTED))
        return StepLengths(
            min(max(steps, 1.0), _MOST_LEAPFROG_STEPS), min(max(share, _LEAST_SHARE), 1.0)
        )


@dataclass
class ExactStepper:
    """All chains. `effects` are each one's of the clusters, if there are any."""

    likelihood: MarginalLikelihood
    proposals: ProposalChain
    seed: int
    points: list[ChainPoint]
    effects: ClusterEffects
    lengths: StepLengths = field(default_factory=StepLengths)
    _current: list[ExactPoint] = field(default_factory=list)

    @property
    def _has_clusters(self) -> bool:
        return bool(self.likelihood.free.design.regression.clusters)

    def tune(self) -> None:
        seen: list[tuple[np.ndarray, np.ndarray]] = []
        for steps in _TUNING_STAGES:
            if seen and len(self.proposals.mean) > 1:
                z, gradient = np.hstack(seen[len(seen) // 4 :])
                self.proposals = _refitted(self.proposals, z, gradient)
            seen = []
            for done in range(steps):
                self.lengths = self.lengths.tuned(*self.step(), rate=2 / math.sqrt(4 + 2 * done))
                seen.append(self._standardised(self._current))

    def step(self) -> tuple[float, float]:
        """Move every chain. Returns the mean probabilities of acceptance: of the trajectories, and
        of the items' updates."""
        if self._has_clusters:
            self._update_clusters()
        free = self.likelihood.free
        proposals = self.proposals
        surrogate = proposals.surrogate
        rngs = []
        etas = []
        starts = []
        for k, point in enumerate(self.points):
            rng = RandomStream.EXACT_STEPS.generator(self.seed, k, point.number)
            eta = free.update_hyperparameters(point.eta, surrogate.space.values(point.x), rng)
            rngs.append(rng)
            etas.append(eta)
            starts.append(surrogate.at(free.item_priors(eta), point.x))
        known = self._current or self._evaluated(starts)
        chains = [ExactPoint(start, old.e_step) for start, old in zip(starts, known, strict=True)]

        chains, trajectories = self.hamiltonian(chains, rngs)
        ends = [
            proposals.update_items(chain.approximate, rng, self.lengths.share)
            for chain, rng in zip(chains, rngs, strict=True)
        ]
        chains, updates = self.accept_or_reject(chains, ends, rngs)
        for k in range(len(proposals.bimodal)):
            ends = [
                proposals.jump_modes(chain.approximate, k, rng)
                for chain, rng in zip(chains, rngs, strict=True)
            ]
            chains, _ = self.accept_or_reject(chains, ends, rngs)

        self._current = chains
        self.points = [
            ChainPoint(old.number + 1, new.approximate.x, eta, new.e_step.log_likelihood)
            for old, new, eta in zip(self.points, chains, etas, strict=True)
        ]
        return trajectories, updates

    def hamiltonian(
        self, chains: list[ExactPoint], rngs: Generators
    ) -> tuple[list[ExactPoint], float]:
        """(15), with the exact gradient and no coordinate frozen."""
        proposals = self.proposals
        steps = round(self.lengths.leapfrog_steps)
        times = [integration_time(g) * (_SHORT if g.random() < _SHORT_CHANCE else 1) for g in rngs]
        step_size = np.array(times)[:, None] / steps
        first_momentum = np.array([rng.standard_normal(len(proposals.mean)) for rng in rngs])
        momentum = first_momentum
        z, gradient = self._standardised(chains)
        ends = chains
        diverged = np.zeros(len(chains), bool)
        with np.errstate(all="ignore"):
            for _ in range(steps):
                momentum = momentum + step_size / 2 * (gradient + z)
                z, momentum = rotated(z, momentum, step_size)
                points = []
                for k, (start, _) in enumerate(chains):
                    x = proposals.mean + proposals.offset(z[k])
                    point = proposals.surrogate.at(start.priors, x)
                    # A path that has left the floats' range is rejected, and idles till the end.
                    diverged[k] |= not math.isfinite(point.log_posterior)
                    points.append(start if diverged[k] else point)
                ends = self._evaluated(points)
                _, gradient = self._standardised(ends)
                momentum = momentum + step_size / 2 * (gradient + z)
            before = self._energies(chains, first_momentum)
            log_ratios = np.where(diverged, -np.inf, before - self._energies(ends, momentum))
        return _metropolis(chains, ends, log_ratios, rngs)

    def accept_or_reject(
        self, chains: list[ExactPoint], points: list[SurrogatePoint], rngs: Generators
    ) -> tuple[list[ExactPoint], float]:
        """(20), for `points` that were reached by moves reversible for the surrogate."""
        ends = self._evaluated(points)
        return _metropolis(chains, ends, self.log_weights(ends) - self.log_weights(chains), rngs)

    def log_weights(self, chains: list[ExactPoint]) -> np.ndarray:
        surrogate = self.proposals.surrogate
        return np.array([e.log_likelihood - surrogate.log_likelihood(point) for point, e in chains])

    def _energies(self, chains: list[ExactPoint], momenta: np.ndarray) -> np.ndarray:
        log_posteriors = self.log_weights(chains) + [c.approximate.log_posterior for c in chains]
        return [kinetic_energy(momentum) for momentum in momenta] - log_posteriors

    def _standardised(self, chains: list[ExactPoint]) -> tuple[np.ndarray, np.ndarray]:
        """(chain, coordinate) z of (15), and the exact log posterior's gradient by z."""
        proposals = self.proposals
        space = proposals.surrogate.space
        z = [(point.x - proposals.mean) @ proposals.cholesky for point, _ in chains]
        by_x = [space.exact_gradient(point.priors, point.x, e_step) for point, e_step in chains]
        return np.array(z), np.array([proposals.gradient_by_z(gradient) for gradient in by_x])

    def _evaluated(self, points: list[SurrogatePoint]) -> list[ExactPoint]:
        values = np.array([self.proposals.surrogate.space.values(point.x) for point in points])
        offsets = self.effects.offsets if self._has_clusters else None
        e_steps = self.likelihood.e_steps(values, offsets=offsets)
        return [ExactPoint(*pair) for pair in zip(points, e_steps, strict=True)]

    def _update_clusters(self) -> None:
        surrogate = self.proposals.surrogate
        space = surrogate.space
        values, etas, self.effects = _update_clusters(
            self.likelihood,
            surrogate,
            np.array([space.values(point.x) for point in self.points]),
            np.array([point.eta for point in self.points]),
            self.effects,
            RandomStream.CLUSTERS.generator(self.seed, 0, self.points[0].number),
            [chain.e_step for chain in self._current],
        )
        dummies = space.equal_slopes.dummies
        for k, point in enumerate(self.points):
            x = space.coordinates(values[k])
            x[dummies] = point.x[dummies]
            self.points[k] = point._replace(x=x, eta=etas[k])
        self._current = []


def _metropolis(
    chains: list[ExactPoint], ends: list[ExactPoint], log_ratios: np.ndarray, rngs: Generators
) -> tuple[list[ExactPoint], float]:
    """Where each chain is afterwards, and the mean probability of acceptance."""
    kept = [
        end if accepts(log_ratio, rng) else chain
        for chain, end, log_ratio, rng in zip(chains, ends, log_ratios, rngs, strict=True)
    ]
    return kept, float(np.mean([acceptance_probability(log_ratio) for log_ratio in log_ratios]))


def _refitted(proposals: ProposalChain, z: np.ndarray, gradient: np.ndarray) -> ProposalChain:
    """With the normal of (21), from (draw, coordinate) standard coordinates and gradients."""

    def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
        scales, axes = np.linalg.eigh(matrix)
        return axes * scales.clip(1e-12) ** exponent @ axes.T

    ridge = _RIDGE * np.eye(z.shape[1])
    of_z = np.cov(z.T) + ridge
    of_gradient = np.cov(gradient.T) + ridge
    root = power(of_z, 0.5)
    inverse_root = power(of_z, -0.5)
    precision = inverse_root @ power(root @ of_gradient @ root, 0.5) @ inverse_root
    mean = z.mean(axis=0) + np.linalg.solve(precision, gradient.mean(axis=0))
    old = proposals.cholesky
    return replace(
        proposals,
        mean=proposals.mean + np.linalg.solve(old.T, mean),
        cholesky=np.linalg.cholesky(old @ precision @ old.T),
    )


def _update_clusters(
    likelihood: MarginalLikelihood,
    surrogate: Surrogate,
    values: np.ndarray,
    etas: np.ndarray,
    effects: ClusterEffects,
    rng: np.random.Generator,
    e_steps: Sequence[EStep],
) -> tuple[np.ndarray, np.ndarray, ClusterEffects]:
    """Each chain's `values`, `etas` and `effects` after one of each of the clusters' steps.

    It takes two rounds, and a third unless the `e_steps` at the start are given.
    """
    free = likelihood.free
    census = free.census
    assert census is not None
    coefficients = free.coefficients(values).copy()
    # What all subjects tell of the traits' common origin is in V's rows for the groups' means.
    group_means = coefficients[0, : len(census.sizes)]
    first = len(surrogate.coupling) - coefficients[0].size
    rows = slice(first, first + group_means.size)
    information = -surrogate.coupling[rows, rows].reshape(2 * group_means.shape).sum(axis=(0, 2))

    def sums_of(e_steps: Sequence[EStep]) -> np.ndarray:
        return np.array([one.by_cluster[:, : 1 + len(information)] for one in e_steps])

    def attempt(offsets: np.ndarray) -> np.ndarray:
        return sums_of(likelihood.e_steps(values, offsets=offsets))

    here = sums_of(e_steps) if e_steps else attempt(effects.offsets)
    effects = ClusterSteps(census, information, attempt, rng).all(effects, here)
    items = ItemValues(free.item_values(values), etas.copy())
    effects = recentre(free.layout, census, items, coefficients, effects, rng)
    structural = values[:, free.lam], coefficients.reshape(len(coefficients), -1)
    return np.hstack([items.values[:, free.places], *structural]), items.pooled, effects
