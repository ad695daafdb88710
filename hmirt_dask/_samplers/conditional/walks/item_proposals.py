"""The item walk's proposals. Each fills `step.end` and returns the log of its Hastings factor.

Points are in the coordinates of `item_space.py`. Those of an item with equal slopes lack the
slopes, so it takes only independent proposals and random steps.
"""

import math
from typing import NamedTuple

import numpy as np

from hmirt_dask._samplers.conditional.walks.item_space import Space, location, phi
from hmirt_dask._simd.jit import routine

KINDS = "independent", "slide", "flip", "leap", "step", "long step", "short step"
INDEPENDENT, SLIDE, FLIP, LEAP, STEP, LONG_STEP, SHORT_STEP = range(len(KINDS))

FREEDOM = 6.0
"""Degrees of freedom of the independent proposals: heavy tails, at some cost in acceptance."""

_LENGTHS = 2.0, 5.0, 0.4
"""The usual, long and short random step, in the fitted Gaussian's SDs."""

_SHORTEST_SLIDE, _SLIDE_DOUBLINGS = 0.05, 6.0
"""A slide's SD is anything in this range, since ridges differ that much in length."""


class Gaussian(NamedTuple):
    """A mean, and a lower Cholesky factor, like those of the item's posterior."""

    centre: np.ndarray
    root: np.ndarray


class Wide(NamedTuple):
    """Normal distributions of a slope and of b that cover all of an item's modes."""

    a_mean: float
    a_sd: float
    b_mean: float
    b_sd: float


class Step(NamedTuple):
    """`end` begins as a copy of `start`, and `noise` as standard normals, which may be spoilt."""

    start: np.ndarray
    noise: np.ndarray
    end: np.ndarray


@routine
def propose(
    space: Space, fitted: Gaussian, wide: Wide, shares: np.ndarray, pick: float, step: Step
) -> float:
    """Any but the independent proposal. `pick` is uniform over the `shares` of those kinds."""
    kind = SLIDE
    while kind < SHORT_STEP and pick >= shares[kind]:
        pick, kind = pick - shares[kind], kind + 1
    if kind == SLIDE:
        return slide(space, pick * (_SLIDE_DOUBLINGS / shares[SLIDE]), step)
    if kind == FLIP:
        return flip(space, step)
    if kind == LEAP:
        return leap(space, wide, step)
    return random_step(fitted, _LENGTHS[kind - STEP], step)


@routine
def independent(fitted: Gaussian, chi_square: float, step: Step) -> float:
    """A draw from the Student t with the fitted centre and shape."""
    _displace(fitted.centre, fitted.root, math.sqrt(FREEDOM / chi_square), step)
    return _student(fitted, step.start, step.noise) - _student(fitted, step.end, step.noise)


@routine
def random_step(fitted: Gaussian, length: float, step: Step) -> float:
    _displace(step.start, fitted.root, length / math.sqrt(len(step.start)), step)
    return 0.0


@routine
def slide(space: Space, doublings: float, step: Step) -> float:
    """Trade b against c, holding the responses' mean and their covariance with θ.

    That covariance is proportional to (a / s) φ(u) / Φ(u). The factor is the map's Jacobian.
    """
    width, x, y = space.width, step.start, step.end
    u, moved = x[width], x[width] + step.noise[0] * _SHORTEST_SLIDE * 2**doublings
    ratio = math.exp((moved * moved - u * u) / 2) * phi(moved) / phi(u)
    sd = location(space, x)[1]
    room = sd * sd - ratio * ratio * (sd * sd - 1)
    if not (room > 0 and ratio > 0):
        return -np.inf
    y[width] = moved
    for s in range(width):
        y[s] = x[s] * ratio / math.sqrt(room)
    return width * math.log(ratio) - (width + 2) / 2 * math.log(room)


@routine
def flip(space: Space, step: Step) -> float:
    """Negate the slopes: a hard, weak item fits about as well falling as rising."""
    for s in range(space.width):
        step.end[s] = -step.start[s]
    return 0.0


@routine
def leap(space: Space, wide: Wide, step: Step) -> float:
    """Draw a and b afresh, to cross between modes."""
    width, (x, noise, y) = space.width, step
    mean, sd = location(space, x)
    hastings = math.log(sd) - 0.5 * ((mean + sd * x[width] - wide.b_mean) / wide.b_sd) ** 2
    y[width] = wide.b_mean + wide.b_sd * noise[width]
    hastings += 0.5 * noise[width] ** 2
    for s in range(width):
        y[s] = wide.a_mean + wide.a_sd * noise[s]
        hastings += 0.5 * (noise[s] ** 2 - ((x[s] - wide.a_mean) / wide.a_sd) ** 2)
    mean, sd = location(space, y)
    y[width] = (y[width] - mean) / sd
    return hastings - math.log(sd)


@routine
def _displace(origin: np.ndarray, root: np.ndarray, length: float, step: Step) -> None:
    for s in range(len(origin)):
        total = 0.0
        for r in range(s + 1):
            total += root[s, r] * step.noise[r]
        step.end[s] = origin[s] + length * total


@routine
def _student(fitted: Gaussian, x: np.ndarray, z: np.ndarray) -> float:
    """The log density of the independent proposal at x. `z` is scratch."""
    distance, (centre, root) = 0.0, fitted
    for s in range(len(centre)):
        rest = x[s] - centre[s]
        for r in range(s):
            rest -= root[s, r] * z[r]
        z[s] = rest / root[s, s]
        distance += z[s] ** 2
    return -(FREEDOM + len(centre)) / 2 * math.log(1 + distance / FREEDOM)
