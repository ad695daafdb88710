"""The coordinates in which an item walks, and the proposals that it makes there.

They are the slopes a; each cut as u = (cut - a'mean) / s with s² = 1 + a'Σa, over those who
answered; and with guessing v = log((1 - c) Φ(u)), the log of the share of wrong answers. The data
pin down u, or v, almost by themselves, which straightens the posterior's ridges.

Each proposal fills `step.end`, and returns the log of its Hastings factor. The points of an item
with equal slopes lack the slopes, so it takes only independent draws and random steps.
"""

import math
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.items.log_prior import log_guessing_prior, log_prior, priors_from
from hmirt_dask._model.items.priors import ItemPriors
from hmirt_dask._simd.jit import inline, kernel, routine

KINDS = "independent", "ridge", "flip", "wide", "step", "long step", "short step"

INDEPENDENT, RIDGE, FLIP, WIDE, STEP, LONG_STEP, SHORT_STEP = range(len(KINDS))

DEGREES_OF_FREEDOM = 6.0
"""Degrees of freedom of the independent proposals: heavy tails, at some cost in acceptance."""

_LENGTHS = 2.0, 5.0, 0.4
"""The usual, long and short random step, in the fitted Gaussian's SDs."""

_SHORTEST_RIDGE_STEP = 0.05
_RIDGE_DOUBLINGS = 6.0
"""A ridge step's SD is anything in this range, since ridges differ that much in length."""


class WalkSpace(NamedTuple):
    """One item's coordinates: `width` slopes, `cuts` cuts, and v if it has `guessing`.

    ordered  Whether the cuts must ascend.
    moments  The mean and Σ of θ, as in `OccupiedCells.overall`.
    priors   Views that begin at this item.
    """

    width: int
    cuts: int
    guessing: bool
    ordered: bool
    moments: np.ndarray
    priors: ItemPriors


class WalkTransform(NamedTuple):
    """Between a guessing item's a, b and c and its `WalkSpace`, for callers outside kernels."""

    priors: ItemPriors
    item: int
    offset: int
    moments: np.ndarray

    def point(self, values: np.ndarray) -> np.ndarray:
        point = np.empty(3)
        _convert(self, values[None], point[None], np.empty(0))
        return point

    def values(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(point, 3) a, b and c, and (point,) the log prior, or -inf for a c outside (0, 1)."""
        values = np.zeros_like(points)
        log_priors = np.empty(len(points))
        _convert(self, values, points, log_priors)
        return values, log_priors


class FittedGaussian(NamedTuple):
    """A mean, and a lower Cholesky factor, like those of the item's posterior."""

    centre: np.ndarray
    root: np.ndarray


class WideProposal(NamedTuple):
    """Normal distributions of a slope and of b that cover all of an item's modes."""

    a_mean: float
    a_sd: float
    b_mean: float
    b_sd: float


class ProposedStep(NamedTuple):
    """`end` begins as a copy of `start`, and `noise` as standard normals, which may be spoilt."""

    start: np.ndarray
    noise: np.ndarray
    end: np.ndarray


@inline
def dimensions(space: WalkSpace) -> int:
    return space.width + space.cuts + (1 if space.guessing else 0)


@inline
def latent_moments(space: WalkSpace, a: np.ndarray) -> tuple[float, float]:
    """The mean and the SD of aθ plus a standard normal."""
    mean = 0.0
    variance = 1.0
    place = 1 + space.width
    for s in range(space.width):
        mean += a[s] * space.moments[1 + s]
        for r in range(s + 1):
            variance += a[s] * a[r] * space.moments[place]
            place += 1
    return mean, math.sqrt(variance)


@inline
def normal_cdf(u: float) -> float:
    return 0.5 * math.erfc(-u / math.sqrt(2.0))


@routine
def to_walk(space: WalkSpace, values: np.ndarray, x: np.ndarray) -> None:
    width = space.width
    mean, sd = latent_moments(space, values)
    for s in range(width + space.cuts):
        x[s] = values[s] if s < width else (values[s] - mean) / sd
    if space.guessing:
        x[width + 1] = math.log((1 - values[width + 1]) * normal_cdf(x[width]))


@routine
def from_walk(space: WalkSpace, x: np.ndarray, values: np.ndarray) -> float:
    """Fill `values`; return the log prior in the walk's coordinates, with the Jacobian."""
    width = space.width
    cuts = space.cuts
    priors = space.priors
    mean, sd = latent_moments(space, x)
    for s in range(width + cuts):
        values[s] = x[s] if s < width else mean + sd * x[s]
        if s > width and space.ordered and not x[s] > x[s - 1]:
            return -np.inf
    log_density = log_prior(priors, values, width, cuts) + cuts_jacobian(cuts, sd)
    values[width + cuts] = 0.0
    if space.guessing:
        complement = math.exp(x[width + 1]) / normal_cdf(x[width])
        c = 1 - complement
        if not 0 < c < 1:
            return -np.inf
        values[width + 1] = c
        jacobian = math.log(complement)
        log_density += log_guessing_prior(priors, 0, c) + jacobian
    return log_density


@inline
def cuts_jacobian(cuts: int, sd: float) -> float:
    return cuts * math.log(sd)


@kernel
def _convert(
    transform: WalkTransform, values: np.ndarray, points: np.ndarray, log_priors: np.ndarray
) -> None:
    """Fill `values` and `log_priors`, or `points` if `log_priors` is empty."""
    priors = priors_from(transform.priors, transform.item, transform.offset)
    space = WalkSpace(1, 1, True, True, transform.moments, priors)
    for k in range(len(points)):
        if len(log_priors):
            log_priors[k] = from_walk(space, points[k], values[k])
        else:
            to_walk(space, values[k], points[k])


@routine
def propose(
    space: WalkSpace,
    fitted: FittedGaussian,
    wide: WideProposal,
    shares: np.ndarray,
    pick: float,
    step: ProposedStep,
) -> float:
    """Any but the independent proposal. `pick` is uniform over the `shares` of those kinds."""
    kind = RIDGE
    while kind < SHORT_STEP and pick >= shares[kind]:
        pick -= shares[kind]
        kind += 1
    if kind == RIDGE:
        return ridge_step(space, pick * (_RIDGE_DOUBLINGS / shares[RIDGE]), step)
    if kind == FLIP:
        return flip(space, step)
    if kind == WIDE:
        return wide_draw(space, wide, step)
    return random_step(fitted, _LENGTHS[kind - STEP], step)


@routine
def independent_draw(fitted: FittedGaussian, chi_square: float, step: ProposedStep) -> float:
    """A draw from the Student t with the fitted centre and shape."""
    _displace(fitted.centre, fitted.root, math.sqrt(DEGREES_OF_FREEDOM / chi_square), step)
    back = _student_log_density(fitted, step.start, step.noise)
    return back - _student_log_density(fitted, step.end, step.noise)


@routine
def random_step(fitted: FittedGaussian, length: float, step: ProposedStep) -> float:
    _displace(step.start, fitted.root, length / math.sqrt(len(step.start)), step)
    return 0.0


@routine
def ridge_step(space: WalkSpace, doublings: float, step: ProposedStep) -> float:
    """Trade b against c, holding the responses' mean and their covariance with θ.

    That covariance is proportional to (a / s) φ(u) / Φ(u). The factor is the map's Jacobian.
    """
    width = space.width
    x = step.start
    y = step.end
    u = x[width]
    moved = x[width] + step.noise[0] * _SHORTEST_RIDGE_STEP * 2**doublings
    ratio = math.exp((moved * moved - u * u) / 2) * normal_cdf(moved) / normal_cdf(u)
    sd = latent_moments(space, x)[1]
    radicand = sd * sd - ratio * ratio * (sd * sd - 1)
    if not (radicand > 0 and ratio > 0):
        return -np.inf
    y[width] = moved
    for s in range(width):
        y[s] = x[s] * ratio / math.sqrt(radicand)
    return width * math.log(ratio) - (width + 2) / 2 * math.log(radicand)


@routine
def flip(space: WalkSpace, step: ProposedStep) -> float:
    """Negate the slopes: a hard, weak item fits about as well falling as rising."""
    for s in range(space.width):
        step.end[s] = -step.start[s]
    return 0.0


@routine
def wide_draw(space: WalkSpace, wide: WideProposal, step: ProposedStep) -> float:
    """Draw a and b afresh, to cross between modes."""
    width = space.width
    x, noise, y = step
    mean, sd = latent_moments(space, x)
    hastings = math.log(sd) - 0.5 * ((mean + sd * x[width] - wide.b_mean) / wide.b_sd) ** 2
    y[width] = wide.b_mean + wide.b_sd * noise[width]
    hastings += 0.5 * noise[width] ** 2
    for s in range(width):
        y[s] = wide.a_mean + wide.a_sd * noise[s]
        hastings += 0.5 * (noise[s] ** 2 - ((x[s] - wide.a_mean) / wide.a_sd) ** 2)
    mean, sd = latent_moments(space, y)
    y[width] = (y[width] - mean) / sd
    return hastings - math.log(sd)


@routine
def _displace(origin: np.ndarray, root: np.ndarray, length: float, step: ProposedStep) -> None:
    for s in range(len(origin)):
        total = 0.0
        for r in range(s + 1):
            total += root[s, r] * step.noise[r]
        step.end[s] = origin[s] + length * total


@routine
def _student_log_density(fitted: FittedGaussian, x: np.ndarray, z: np.ndarray) -> float:
    """The log density of the independent proposal at x. `z` is scratch."""
    distance = 0.0
    centre, root = fitted
    for s in range(len(centre)):
        remainder = x[s] - centre[s]
        for r in range(s):
            remainder -= root[s, r] * z[r]
        z[s] = remainder / root[s, s]
        distance += z[s] ** 2
    return -(DEGREES_OF_FREEDOM + len(centre)) / 2 * math.log(1 + distance / DEGREES_OF_FREEDOM)


@inline
def place_of_step(number: int, start: int) -> int:
    """Where a step lands in the path, which is walked down from `start` and then up from it."""
    return start - 1 - number if number < start else number + 1


@routine
def refit_gaussian(
    fitted: FittedGaussian, points: np.ndarray, start: int, rate: float, scatter: np.ndarray
) -> None:
    """Mix a path's `points` but for `start` into the Gaussian, and factorise it again."""
    centre, root = fitted
    steps = len(points) - 1
    size = len(centre)
    shift = scatter[len(centre)]
    for r in range(size + 1):
        for s in range(size):
            scatter[r, s] = 0.0
    for number in range(steps):
        x = points[place_of_step(number, start)]
        for s in range(size):
            term = rate / steps * (x[s] - centre[s])
            shift[s] += term
            for r in range(s + 1):
                scatter[s, r] += term * (x[r] - centre[r])
    for s in range(size):
        centre[s] += shift[s]
        for r in range(s + 1):
            scatter[s, r] -= shift[s] * shift[r]
            for m in range(r + 1):
                scatter[s, r] += (1 - rate) * root[s, m] * root[r, m]
    for s in range(size):
        for r in range(s + 1):
            remainder = scatter[s, r]
            for m in range(r):
                remainder -= root[s, m] * root[r, m]
            root[s, r] = (
                remainder / root[r, r]
                if r < s
                else math.sqrt(max(remainder, 1e-10 * scatter[s, s]))
            )
