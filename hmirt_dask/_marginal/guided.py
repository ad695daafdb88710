"""Exact steps for a posterior that the surrogate fits only locally, as a small cohort's does.

Each step waits for its rounds, which serve all chains at once. Hamiltonian dynamics runs on the
surrogate, and a few kicks by the gradient of ℓ - ℓ̃ keep it on the true posterior. Then some items
jump under the surrogate, and the change of ℓ - ℓ̃ accepts or refuses them together (Liu's surrogate
transitions, 2001).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hmirt_dask._marginal.passes import Passes, Tally
from hmirt_dask._marginal.surrogate import Point
from hmirt_dask._marginal.walk import Walk, accepts, chance, turn

_TURNS_ACCEPTED, _JUMPS_ACCEPTED = 0.8, 0.5
_MOST_KICKS, _LEAST_SHARE = 48, 0.02
_JUMP_ROUNDS = 2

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

    kicks: float = 3.0
    share: float = 0.5

    def tuned(self, turns: float, jumps: float, rate: float) -> "Guide":
        """Moved towards the wanted acceptance, from the chances that `Guided.step` gave."""
        kicks = self.kicks * math.exp(rate * (_TURNS_ACCEPTED - turns))
        share = self.share * math.exp(rate * (jumps - _JUMPS_ACCEPTED))
        return Guide(min(max(kicks, 1.0), _MOST_KICKS), min(max(share, _LEAST_SHARE), 1.0))


@dataclass(frozen=True)
class Guided:
    passes: Passes
    walk: Walk
    guide: Guide

    def step(self, chains: list[Exact], rngs: Generators) -> tuple[list[Exact], float, float]:
        """The chains after one step, and the mean chances of their turns and of their jumps."""
        chains, turns = self.hamiltonian(chains, rngs)
        jumps = 0.0
        for _ in range(_JUMP_ROUNDS):
            ends = [
                self.walk.jump(chain.point, rng, self.guide.share)
                for chain, rng in zip(chains, rngs, strict=True)
            ]
            chains, accepted = self.judge(chains, ends, rngs)
            jumps += accepted / _JUMP_ROUNDS
        for k in range(len(self.walk.crossing)):
            ends = [self.walk.cross(c.point, k, rng) for c, rng in zip(chains, rngs, strict=True)]
            chains = self.judge(chains, ends, rngs)[0]
        return chains, turns, jumps

    def hamiltonian(self, chains: list[Exact], rngs: Generators) -> tuple[list[Exact], float]:
        kicks = round(self.guide.kicks)
        leaps, times = -(-self.walk.leaps // kicks), [turn(rng) / kicks for rng in rngs]
        first = [rng.standard_normal(len(self.walk.centre)) for rng in rngs]
        ends, velocities, lost = list(chains), list(first), np.zeros(len(chains), bool)
        forces = [self._force(chain) for chain in chains]
        for _ in range(kicks):
            points = []
            for k, time in enumerate(times):
                kicked = velocities[k] + time / 2 * forces[k]
                point, velocities[k] = self.walk.glide(ends[k].point, kicked, time, leaps)
                # A path that has left the floats' range is refused; it idles through the rounds.
                lost[k] |= not math.isfinite(point.height)
                points.append(chains[k].point if lost[k] else point)
            ends = self.tallied(points)
            forces = [self._force(end) for end in ends]
            velocities = [v + t / 2 * f for v, t, f in zip(velocities, times, forces, strict=True)]
        log_ratios = [
            self._height(end) - self._height(chain) - (last @ last - start @ start) / 2
            for chain, end, start, last in zip(chains, ends, first, velocities, strict=True)
        ]
        return _verdicts(chains, ends, np.where(lost, -np.inf, log_ratios), rngs)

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
        return [Exact(*pair) for pair in zip(points, self.passes.tallies(values), strict=True)]

    def _log_weight(self, chain: Exact) -> float:
        return chain.tally.log_likelihood - self.walk.surrogate.log_likelihood(chain.point)

    def _height(self, chain: Exact) -> float:
        return chain.point.height + self._log_weight(chain)

    def _force(self, chain: Exact) -> np.ndarray:
        surrogate, point = self.walk.surrogate, chain.point
        with np.errstate(all="ignore"):
            exact = surrogate.space.gradient(point.priors, point.position.x, chain.tally)
            return self.walk.standard(exact - surrogate.gradient(point))


def _verdicts(
    chains: list[Exact], ends: list[Exact], log_ratios: np.ndarray, rngs: Generators
) -> tuple[list[Exact], float]:
    kept = [
        end if accepts(log_ratio, rng) else chain
        for chain, end, log_ratio, rng in zip(chains, ends, log_ratios, rngs, strict=True)
    ]
    return kept, float(np.mean([chance(log_ratio) for log_ratio in log_ratios]))
