"""The points that every trait is put on, and the prior on them.

A trait's *transition* is the probability of each of its points, given its parent's point. Where
τ = √(1 − λ²) is above the spacing, that is the normal density times the spacing. Below, the
density's points no longer have its mean and variance, so it is the discrete Gaussian that has
them. That tends to the identity as λ tends to 1, and the likelihood is smooth up to there.

If subjects each have their own mean and SD, a first-level trait's points are θ, and an upper one's
are η. The transition is then a normal density about mean + SD λ η, which the kernels work out
within each subject's windows.

A root of free shape has its own density in place of the normal one. Its points are made to sum to
1, or a shape with a spike on each of them would seem to fit better than any other.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from hmirt_dask._model.regression import Placement
from hmirt_dask._model.shapes import Shape
from hmirt_dask._simd.vectors import SPAN

_DENSER = 1.15
"""A step of the spacing. The error falls like exp(-2π²σ²/spacing²), so about tenfold a step."""

_WIDER = 0.4
"""A step of the range, which leaves out about a tenth as much of the population."""

_RESOLVED = 1.5
"""From this variance, in squared spacings, the density's points have its moments to 1e-11."""

_NEIGHBOURS = np.arange(-9.0, 10.0)
"""The points about the mean that hold a discrete Gaussian of less variance."""

_LEAST_VARIANCE = 1e-30
_ROOM = 1.02
"""The variance is at least this times that of the two points about the mean, the least possible."""

_NEWTON_STEPS = 6
_NEVER = -1e30
"""The log probability of a point that does not exist."""

LEAST_SD = 0.55
"""Of a normal transition, in spacings: its points then sum to 1 within half a per cent. A λ that
would leave less counts as the largest that does not, so a grid must resolve its transitions."""


@dataclass(frozen=True)
class Grid:
    """`size` equally spaced points from `-half` to `half`."""

    size: int
    half: float

    @classmethod
    def spaced(cls, spacing: float, half: float) -> "Grid":
        """The smallest grid of this spacing that reaches `half`."""
        steps = math.ceil(2 * half / spacing - 1e-9)
        return cls(steps + 1, steps * spacing / 2)

    @property
    def spacing(self) -> float:
        return 2 * self.half / (self.size - 1)

    @property
    def points(self) -> np.ndarray:
        return (np.arange(self.size) - (self.size - 1) / 2) * self.spacing

    @property
    def padded(self) -> int:
        """The length of a row in which a span may start at any point.

        It is an odd number of spans, so that rows do not crowd into a few cache sets.
        """
        return ((-(-(self.size - 1) // SPAN) + 1) | 1) * SPAN

    def denser(self) -> "Grid":
        return Grid.spaced(self.spacing / _DENSER, self.half)

    def wider(self) -> "Grid":
        """With the same points, and more at both ends."""
        more = math.ceil(_WIDER / self.spacing)
        return Grid(self.size + 2 * more, self.half + more * self.spacing)

    def finer(self) -> "Grid":
        return self.denser().wider()


def log_transitions(
    grid: Grid, parent: np.ndarray, lam: np.ndarray, shifts: np.ndarray | None = None
) -> np.ndarray:
    """(..., trait, point, parent's point) log probabilities. A root has only the first column.

    `shifts` (trait,) moves each trait's points by so many spacings.
    """
    lam = np.where(parent < 0, 0.0, lam)[..., None]
    index = np.arange(grid.size)
    middle = (grid.size - 1) / 2
    mean = middle + lam * (index - middle)
    if shifts is not None:
        mean += lam * shifts[parent, None] - shifts[:, None]
    variance = np.maximum((1 - lam) * (1 + lam) / grid.spacing**2, _LEAST_VARIANCE)
    centre = mean.copy()
    linear = np.zeros_like(mean)
    square = linear - 0.5 / variance
    constant = linear - 0.5 * np.log(2 * np.pi * variance)
    if (narrow := variance[..., 0] < _RESOLVED).any():
        centre[narrow] = np.rint(mean[narrow])
        matched = _discrete_gaussian(mean[narrow] - centre[narrow], variance[narrow])
        linear[narrow], square[narrow], constant[narrow] = matched
    k = index[:, None] - centre[..., None, :]
    logs = (square[..., None, :] * k + linear[..., None, :]) * k + constant[..., None, :]
    logs[..., parent < 0, :, 1:] = _NEVER
    return logs


def lam_gradient(grid: Grid, parent: np.ndarray, lam: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(trait,) of the log likelihood, from the transitions' expected counts, by differences."""
    lam = np.clip(lam, -1 + 1e-9, 1 - 1e-9)
    step = 1e-4 * (1 - lam**2)
    above = lam + step
    below = lam - step
    change = log_transitions(grid, parent, above) - log_transitions(grid, parent, below)
    return (counts * (change / (above - below)[:, None, None])).sum(axis=(1, 2))


def shape_gradient(grid: Grid, shapes: Mapping[int, Shape], counts: np.ndarray) -> np.ndarray:
    """(root × term,) the same by the parameters of the roots' `shapes`."""
    gradients = []
    for root, shape in shapes.items():
        own = counts[root, :, 0]
        expected = own.sum() * softmax(shape.log_density(grid.points))
        gradients.append((own - expected) @ shape.scores(grid.points))
    return np.ravel(gradients)


def _discrete_gaussian(
    mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(b, c, a) that give exp(a + bk + ck²) on the integers these moments, for |mean| <= 1/2."""
    variance = np.maximum(variance, _ROOM * abs(mean) * (1 - abs(mean)))
    second = variance + mean**2
    # Start from the three points that have the moments, or where there are none, from the density.
    few = second < 0.6
    up = (second + mean) / 2
    down = (second - mean) / 2
    stay = np.where(few, 1 - second, 1.0)
    linear = np.where(few, np.log(up / down) / 2, mean / variance)
    square = np.where(few, np.log(up * down) / 2 - np.log(stay), -0.5 / variance)
    powers = _NEIGHBOURS[:, None] ** np.arange(5)

    def sums() -> np.ndarray:
        weights = np.exp((square[..., None] * _NEIGHBOURS + linear[..., None]) * _NEIGHBOURS)
        return np.einsum("...k,kp->p...", weights, powers)

    for _ in range(_NEWTON_STEPS):
        totals = sums()
        m1, m2, m3, m4 = totals[1:] / totals[0]
        c11 = m2 - m1 * m1
        c12 = m3 - m1 * m2
        c22 = m4 - m2 * m2
        determinant = c11 * c22 - c12 * c12
        linear = linear + (c22 * (mean - m1) - c12 * (second - m2)) / determinant
        square = square + (c11 * (second - m2) - c12 * (mean - m1)) / determinant
    return linear, square, -np.log(sums()[0])


class NormalTransition(NamedTuple):
    """(..., trait) the regression on the parent's η, and whether λ is `free` of the floor."""

    slope: np.ndarray
    variance: np.ndarray
    free: np.ndarray

    @classmethod
    def of(cls, grid: Grid, lam: np.ndarray, sd: np.ndarray) -> "NormalTransition":
        """`sd` (..., first-level trait)."""
        sd = to_all_traits(sd, lam.shape[-1], 1.0)
        wanted = sd * sd * ((1 - lam) * (1 + lam))
        variance = np.maximum(wanted, (LEAST_SD * grid.spacing) ** 2)
        slope = np.sign(lam) * np.sqrt((sd * sd - variance).clip(0))
        return cls(slope, variance, variance == wanted)

    def for_kernels(self, grid: Grid, shaped: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The slope and the curvature of `Sheets.normals`, with these roots of free shape."""
        curvature = self._curvature(grid)
        curvature[..., shaped] = 0.0
        slope = self.slope.copy()
        slope[..., shaped] = grid.spacing / np.sqrt(self.variance[..., shaped])
        return slope, curvature

    def log_normaliser(self, grid: Grid) -> np.ndarray:
        """What that leaves out, summed over the traits."""
        return 0.5 * np.log(self._curvature(grid) * (-math.log(2) / math.pi)).sum(axis=-1)

    def _curvature(self, grid: Grid) -> np.ndarray:
        """Rounded as the kernels have it. A normaliser that missed by that would add up."""
        exact = (-0.5 / math.log(2) * grid.spacing**2) / self.variance
        return exact.astype(np.float32).astype(float)


def subject_normals(
    grid: Grid,
    parent: np.ndarray,
    lam: np.ndarray,
    placement: Placement,
    shifts: np.ndarray,
    shaped: list[int],
) -> tuple[np.ndarray, np.ndarray]:
    """`Sheets.normals`, and (subject,) their log normalisers. The points are moved by `shifts`."""
    transition = NormalTransition.of(grid, lam, placement.sd)
    middle = (grid.size - 1) / 2
    centre = to_all_traits(placement.mean, len(lam), 0.0) / grid.spacing + (middle - shifts)
    centre -= transition.slope * (middle - shifts[parent])
    normals = np.stack([centre, *transition.for_kernels(grid, shaped)], axis=2, dtype=np.float32)
    return normals, transition.log_normaliser(grid)


class PriorGradients(NamedTuple):
    """Of a subject's log likelihood: (subject, first-level trait) twice, and (subject, trait)."""

    mean: np.ndarray
    log_sd: np.ndarray
    lam: np.ndarray


def prior_gradients(
    grid: Grid,
    parent: np.ndarray,
    lam: np.ndarray,
    placement: Placement,
    means: np.ndarray,
    variances: np.ndarray,
    with_parent: np.ndarray,
    shape_scores: Mapping[int, np.ndarray],
) -> PriorGradients:
    """The expected gradients of the log transitions, which are those of the likelihood (Fisher).

    The last four are of the posterior, as in `TreeMoments`.
    """
    slope, variance, free = NormalTransition.of(grid, lam, placement.sd)
    first = placement.mean.shape[1]
    above = means[:, parent]
    spread = variances[:, parent]
    residual = means - to_all_traits(placement.mean, len(lam), 0.0) - slope * above
    across = with_parent - slope * spread
    square = residual**2 + variances - slope * (with_parent + across)
    by_slope = (residual * above + across) / variance
    excess = square / variance - 1
    sd = to_all_traits(placement.sd, len(lam), 1.0)
    by_lam = np.where(free, sd * (by_slope - excess * slope / variance), 0.0)
    # At the floor, the variance stays and the slope takes all of a change of the SD.
    floored = by_slope * sd * sd * slope / np.maximum(slope**2, 1e-12)
    by_log_sd = np.where(free, slope * by_slope + excess, floored)
    by_mean = residual / variance
    for root, scores in shape_scores.items():
        by_mean[:, root] = scores[:, 0] / sd[:, root]
        by_log_sd[:, root] = scores[:, 1]
    return PriorGradients(by_mean[:, :first], by_log_sd[:, :first], by_lam)


def to_all_traits(values: np.ndarray, traits: int, fill: float) -> np.ndarray:
    """(..., first-level trait) -> (..., trait)."""
    padded = np.full((*values.shape[:-1], traits), fill)
    padded[..., : values.shape[-1]] = values
    return padded
