"""A Markov chain whose stationary law is the posterior under the surrogate. It reads no data.

Hamiltonian steps move everything at once. Items whose posteriors are far from Gaussian also jump
by themselves, and one with two distant modes crosses between them with the others carried along.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dtrmv, dtrsv

from hmirt_dask._samplers.marginal import jumps
from hmirt_dask._samplers.marginal.jumps import Mixture
from hmirt_dask._samplers.marginal.surrogate import Point, Surrogate

_LEAST_TURN, _MOST_TURN = 0.42 * math.pi, 0.62 * math.pi
"""On a Gaussian, a quarter turn gives an independent draw. The items' ridges slow it a little."""

_IDLE_CHANCE, _IDLE_STEPS = 0.05, 4
"""Any item jumps now and then, in case it has strayed to where Hamiltonian steps are refused."""


@dataclass(frozen=True)
class Walk:
    """
    centre, factor  A Gaussian like the posterior; its precision is factor factor′ (lower).
    held            (coordinate,) those that `hamiltonian` leaves. `factor` ties them to no other.
    leaps           Leapfrog steps in one turn.
    steps           (item,) jumps in one step of the walk.
    crossing        The items with two distant modes.
    carry           (feature of a crossing item, coordinate) how the others follow those features.
    """

    surrogate: Surrogate
    centre: np.ndarray
    factor: np.ndarray
    held: np.ndarray
    leaps: int
    mixture: Mixture
    steps: np.ndarray
    crossing: np.ndarray
    carry: np.ndarray

    def step(self, point: Point, rng: np.random.Generator) -> Point:
        point = self.hamiltonian(point, rng)[0]
        point = self.jump(point, rng)
        for k in range(len(self.crossing)):
            point = self.cross(point, k, rng)
        return point

    def hamiltonian(self, point: Point, rng: np.random.Generator) -> tuple[Point, float]:
        """One Metropolis-corrected turn, and the chance that it had of being accepted."""
        velocity = np.where(self.held, 0.0, rng.standard_normal(len(self.centre)))
        end, last = self.glide(point, velocity, turn(rng), self.leaps)
        log_ratio = end.height - point.height - (last @ last - velocity @ velocity) / 2
        return end if accepts(log_ratio, rng) else point, chance(log_ratio)

    def glide(
        self, point: Point, velocity: np.ndarray, angle: float, leaps: int
    ) -> tuple[Point, np.ndarray]:
        """Hamiltonian dynamics in the Gaussian's standard coordinates z, for the time `angle`.

        The Gaussian's own part is a rotation, done exactly, and only the rest of the gradient kicks
        (Shahbaba et al., 2014). So it keeps volume, and is undone by negating the velocity.
        """
        if not len(velocity):
            return point, velocity
        surrogate, time = self.surrogate, angle / leaps
        cos, sin = math.cos(time), math.sin(time)
        centre = np.where(self.held, point.position.x, self.centre)
        z = dtrmv(self.factor.T, point.position.x - centre)
        force = np.where(self.held, 0.0, self.standard(surrogate.gradient(point)) + z)
        with np.errstate(all="ignore"):
            for _ in range(leaps):
                velocity = velocity + time / 2 * force
                z, velocity = cos * z + sin * velocity, cos * velocity - sin * z
                point = surrogate.at(point.priors, centre + self.offset(z))
                force = np.where(self.held, 0.0, self.standard(surrogate.gradient(point)) + z)
                velocity = velocity + time / 2 * force
                if not math.isfinite(point.height + velocity @ velocity):
                    return point._replace(height=-math.inf), np.zeros(len(z))
        return point, velocity

    def offset(self, z: np.ndarray) -> np.ndarray:
        """The change of x for the Gaussian's standard coordinates."""
        return dtrsv(self.factor.T, z) if len(z) else z

    def standard(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient by x, as one by z."""
        return dtrsv(self.factor.T, gradient, trans=1) if len(gradient) else gradient

    def jump(self, point: Point, rng: np.random.Generator, share: float = 1.0) -> Point:
        """Move a random `share` of the items that need it, in random order: a reversible move.

        The kernel leaves out the cubic, which one item hardly moves. That is judged at the end.
        """
        idle = rng.random(len(self.steps)) < _IDLE_CHANCE
        steps = np.maximum(self.steps, _IDLE_STEPS * idle) * (rng.random(len(idle)) < share)
        order = rng.permutation(np.flatnonzero(steps))
        x, f, pull, _ = point.position
        curves, ties = self.surrogate.space.blank_curves(), self.surrogate.space.ties
        position = jumps.Position(ties.spread(x), f.copy(), pull.copy(), curves)
        jumps.jump(self.surrogate.target, point.priors, self.mixture, order, steps, rng, position)
        position.x[ties.idle] = x[ties.idle]
        end, cubic = self.surrogate.at(point.priors, position.x), self.surrogate.cubic
        return end if accepts(cubic.value(end.position.f) - cubic.value(f), rng) else point

    def cross(self, point: Point, k: int, rng: np.random.Generator) -> Point:
        """Propose the k-th crossing item afresh, and shift the others by what its features moved.

        The shift depends on that item alone, so it keeps volume, and the way back undoes it.
        """
        surrogate, i, x = self.surrogate, self.crossing[k], point.position.x.copy()
        own, features = surrogate.space.own(i), surrogate.own(i)
        x[own], log_hastings = jumps.propose(self.mixture, i, x[own], rng)
        with np.errstate(all="ignore"):
            change = (surrogate.at(point.priors, x).position.f - point.position.f)[features]
            first = np.diff(surrogate.features.first)[self.crossing[:k]].sum()
            end = surrogate.at(point.priors, x + change @ self.carry[first : first + len(change)])
        return end if accepts(end.height - point.height + log_hastings, rng) else point


def turn(rng: np.random.Generator) -> float:
    return rng.uniform(_LEAST_TURN, _MOST_TURN)


def accepts(log_ratio: float, rng: np.random.Generator) -> bool:
    """The Metropolis verdict. NaN rejects."""
    return log_ratio > -rng.standard_exponential()


def chance(log_ratio: float) -> float:
    return 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))
