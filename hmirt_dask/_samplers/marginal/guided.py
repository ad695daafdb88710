"""Exact steps for a posterior that the surrogate fits only locally, as a small cohort's does.

Each step waits for its rounds, which serve all chains at once. It is Hamiltonian dynamics with the
exact gradient. Then some items jump under the surrogate, and the change of ℓ - ℓ̃ accepts or refuses
them together (Liu's surrogate transitions, 2001).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hmirt_dask._samplers.marginal.passes import Passes, Tally
from hmirt_dask._samplers.marginal.surrogate import Point
from hmirt_dask._samplers.marginal.walk import Walk, accepts, chance, turn

_TURNS_ACCEPTED, _JUMPS_ACCEPTED = 0.9, 0.5
_MOST_KICKS, _LEAST_SHARE = 48, 0.02
_SHORT_CHANCE, _SHORT = 0.1, 0.25
"""Some turns take far shorter steps, which frees a chain from where the posterior is narrow."""

_STEADYING = 0.05
"""Added to the variances of draws and of gradients, so that a direction not yet seen is kept."""

Generators = Sequence[np.random.Generator]


class Exact(NamedTuple):
    """A point of the surrogate, and the subjects' tally there."""

    point: Point
    tally: Tally


@dataclass(frozen=True)
class Guide:
    """
    kicks  Rounds in one Hamiltonian turn.
    share  Of the items that jump in one round.
    """

    kicks: float = 5.0
    share: float = 0.5

    def tuned(self, turns: float, jumps: float, rate: float) -> "Guide":
        """Moved towards the wanted acceptance, from the chances that `Guided.step` gave."""
        kicks = self.kicks * math.exp(rate * (_TURNS_ACCEPTED - turns))
        share = self.share * math.exp(rate * (jumps - _JUMPS_ACCEPTED))
        return Guide(min(max(kicks, 1.0), _MOST_KICKS), min(max(share, _LEAST_SHARE), 1.0))


@dataclass(frozen=True)
class Guided:
    """`offsets` (chain, cluster, trait) are each chain's effects of the clusters, if any."""

    passes: Passes
    walk: Walk
    guide: Guide
    offsets: np.ndarray | None = None

    def step(self, chains: list[Exact], rngs: Generators) -> tuple[list[Exact], float, float]:
        """The chains after one step, and the mean chances of their turns and of their jumps."""
        chains, turns = self.hamiltonian(chains, rngs)
        pairs = zip(chains, rngs, strict=True)
        ends = [self.walk.jump(chain.point, rng, self.guide.share) for chain, rng in pairs]
        chains, jumps = self.judge(chains, ends, rngs)
        for k in range(len(self.walk.crossing)):
            ends = [self.walk.cross(c.point, k, rng) for c, rng in zip(chains, rngs, strict=True)]
            chains = self.judge(chains, ends, rngs)[0]
        return chains, turns, jumps

    def hamiltonian(self, chains: list[Exact], rngs: Generators) -> tuple[list[Exact], float]:
        """The walk's Gaussian is turned exactly, as in `Walk.glide`, and the rest kicks."""
        walk, kicks = self.walk, round(self.guide.kicks)
        lengths = [turn(rng) * (_SHORT if rng.random() < _SHORT_CHANCE else 1) for rng in rngs]
        time = np.array(lengths)[:, None] / kicks
        velocity = first = np.array([rng.standard_normal(len(walk.centre)) for rng in rngs])
        z, gradient = self.standardised(chains)
        ends, lost = chains, np.zeros(len(chains), bool)
        with np.errstate(all="ignore"):
            for _ in range(kicks):
                velocity = velocity + time / 2 * (gradient + z)
                cos, sin = np.cos(time), np.sin(time)
                z, velocity = cos * z + sin * velocity, cos * velocity - sin * z
                points = [
                    walk.surrogate.at(chain.point.priors, walk.centre + walk.offset(row))
                    for chain, row in zip(chains, z, strict=True)
                ]
                # A path that has left the floats' range is refused; it idles through the rounds.
                lost |= ~np.isfinite([point.height for point in points])
                ends = self.tallied(
                    [chains[k].point if lost[k] else p for k, p in enumerate(points)]
                )
                gradient = self.standardised(ends)[1]
                velocity = velocity + time / 2 * (gradient + z)
            rises = [
                self._height(end) - self._height(c) for c, end in zip(chains, ends, strict=True)
            ]
            log_ratios = rises - (velocity**2 - first**2).sum(axis=1) / 2
        return _verdicts(chains, ends, np.where(lost, -np.inf, log_ratios), rngs)

    def standardised(self, chains: list[Exact]) -> tuple[np.ndarray, np.ndarray]:
        """(chain, coordinate) z of the walk's Gaussian, and the log posterior's gradient by z."""
        walk, space = self.walk, self.walk.surrogate.space
        z = [(point.position.x - walk.centre) @ walk.factor for point, _ in chains]
        by_x = [space.gradient(point.priors, point.position.x, tally) for point, tally in chains]
        return np.array(z), np.array([walk.standard(gradient) for gradient in by_x])

    def judge(
        self, chains: list[Exact], points: list[Point], rngs: Generators
    ) -> tuple[list[Exact], float]:
        """Accept or refuse `points`, reached by moves that are reversible for the surrogate."""
        ends = self.tallied(points)
        pairs = zip(chains, ends, strict=True)
        log_ratios = [self._log_weight(end) - self._log_weight(chain) for chain, end in pairs]
        return _verdicts(chains, ends, np.array(log_ratios), rngs)

    def tallied(self, points: list[Point]) -> list[Exact]:
        values = np.array([self.walk.surrogate.space.values(p.position.x) for p in points])
        tallies = self.passes.tallies(values, offsets=self.offsets)
        return [Exact(*pair) for pair in zip(points, tallies, strict=True)]

    def _log_weight(self, chain: Exact) -> float:
        return chain.tally.log_likelihood - self.walk.surrogate.log_likelihood(chain.point)

    def _height(self, chain: Exact) -> float:
        return chain.point.height + self._log_weight(chain)


def refitted(walk: Walk, z: np.ndarray, gradient: np.ndarray) -> Walk:
    """With a Gaussian that suits (draw, coordinate) `Guided.standardised` values.

    Its covariance Σ solves Σ cov(gradient) Σ = cov(z). For a Gaussian posterior that is exact along
    any directions that the draws span, however few they are.
    """

    def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
        scales, axes = np.linalg.eigh(matrix)
        return axes * scales.clip(1e-12) ** exponent @ axes.T

    steady = _STEADYING * np.eye(z.shape[1])
    wide, steep = (np.cov(draws.T) + steady for draws in (z, gradient))
    root, inverse_root = power(wide, 0.5), power(wide, -0.5)
    precision = inverse_root @ power(root @ steep @ root, 0.5) @ inverse_root
    mean = z.mean(axis=0) + np.linalg.solve(precision, gradient.mean(axis=0))
    factor = np.linalg.cholesky(walk.factor @ precision @ walk.factor.T)
    return replace(walk, centre=walk.centre + np.linalg.solve(walk.factor.T, mean), factor=factor)


def _verdicts(
    chains: list[Exact], ends: list[Exact], log_ratios: np.ndarray, rngs: Generators
) -> tuple[list[Exact], float]:
    kept = [
        end if accepts(log_ratio, rng) else chain
        for chain, end, log_ratio, rng in zip(chains, ends, log_ratios, rngs, strict=True)
    ]
    return kept, float(np.mean([chance(log_ratio) for log_ratio in log_ratios]))
