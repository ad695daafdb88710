"""The prior on the grid for subjects who each have their own mean and SD.

A first-level trait's points are θ, and an upper one's are η. The link of a trait to its parent is
then a normal density about mean + SD λ η, which the kernels work out within each subject's windows.
"""

import math
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.regression import Background, Coefficients, Placement
from hmirt_dask._posterior.quadrature.kernels.many import Bells
from hmirt_dask._posterior.quadrature.points import Grid
from hmirt_dask._simd.tiles import aligned

RESOLVED = 0.55
"""In spacings, the least SD of a link: its points then sum to 1 within half a per cent. A λ that
would leave less counts as the largest that does not, so a grid must resolve its links."""


class Link(NamedTuple):
    """(..., trait) the regression on the parent's η, and whether λ is `free` of the floor."""

    slope: np.ndarray
    variance: np.ndarray
    free: np.ndarray

    @classmethod
    def of(cls, grid: Grid, lam: np.ndarray, sd: np.ndarray) -> "Link":
        """`sd` (..., first-level trait)."""
        sd = _padded(sd, lam.shape[-1], 1.0)
        wanted = sd * sd * ((1 - lam) * (1 + lam))
        variance = np.maximum(wanted, (RESOLVED * grid.spacing) ** 2)
        slope = np.sign(lam) * np.sqrt((sd * sd - variance).clip(0))
        return cls(slope, variance, variance == wanted)

    def sharpness(self, grid: Grid) -> np.ndarray:
        """The link is 2 to this times the squared distance in points."""
        return (-0.5 / math.log(2) * grid.spacing**2) / self.variance

    def log_height(self, grid: Grid) -> np.ndarray:
        """What that leaves out, summed over the traits."""
        return -0.5 * np.log(self.variance * (2 * math.pi / grid.spacing**2)).sum(axis=-1)


def of_subjects(
    grid: Grid, parent: np.ndarray, lam: np.ndarray, placement: Placement, shifts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`Sheets.bells`, and (subject,) their log heights. The points are moved by `shifts`."""
    link, middle = Link.of(grid, lam, placement.sd), (grid.size - 1) / 2
    centre = _padded(placement.mean, len(lam), 0.0) / grid.spacing + (middle - shifts)
    centre -= link.slope * (middle - shifts[parent])
    bells = np.stack([centre, link.slope, link.sharpness(grid)], axis=2, dtype=np.float32)
    return bells, link.log_height(grid)


def of_sets(
    grid: Grid, lam: np.ndarray, sets: Coefficients, who: Background
) -> tuple[Bells, np.ndarray]:
    """For a span of sets with the same offsets. Also (set,) the weighted sum of the log heights."""
    link, traits = Link.of(grid, lam[:, None], np.exp(sets.log_sd)), lam.shape[1]

    def points(values: np.ndarray) -> np.ndarray:
        return _padded(values, traits, 0.0) / grid.spacing

    def in_lanes(values: np.ndarray) -> np.ndarray:
        lanes = aligned((*values.shape[1:], len(values)))
        lanes[:] = np.moveaxis(values, 0, -1)
        return lanes

    bells = Bells(
        group=who.group,
        terms=who.terms,
        offset=points(sets.offsets[0]).astype(np.float32)[who.cluster],
        centre=in_lanes(points(sets.mean) + (1 - link.slope) * (grid.size - 1) / 2),
        effects=in_lanes(points(sets.slopes)),
        slope=in_lanes(link.slope),
        sharpness=in_lanes(link.sharpness(grid)),
    )
    counts = np.bincount(who.group, who.weight, sets.mean.shape[1])
    return bells, (link.log_height(grid) * counts).sum(axis=1)


class Gradients(NamedTuple):
    """Of a subject's log likelihood: (subject, first-level trait) twice, and (subject, trait)."""

    mean: np.ndarray
    log_sd: np.ndarray
    lam: np.ndarray


class Moments(NamedTuple):
    """(subject, trait) of the posterior. At a single point the last two are 0."""

    mean: np.ndarray
    variance: np.ndarray
    with_parent: np.ndarray


def gradients(
    grid: Grid, parent: np.ndarray, lam: np.ndarray, placement: Placement, moments: Moments
) -> Gradients:
    """The expected gradients of the log links, which are those of the likelihood (Fisher)."""
    link, first = Link.of(grid, lam, placement.sd), placement.mean.shape[1]
    above, spread = moments.mean[:, parent], moments.variance[:, parent]
    residual = moments.mean - _padded(placement.mean, len(lam), 0.0) - link.slope * above
    across = moments.with_parent - link.slope * spread
    square = residual**2 + moments.variance - link.slope * (moments.with_parent + across)
    by_slope = (residual * above + across) / link.variance
    excess = square / link.variance - 1
    sd = _padded(placement.sd, len(lam), 1.0)
    by_lam = sd * (by_slope - excess * link.slope / link.variance) * link.free
    # At the floor, the variance stays and the slope takes all of a change of the SD.
    floored = by_slope * sd * sd * link.slope / np.maximum(link.slope**2, 1e-12)
    by_log_sd = np.where(link.free, link.slope * by_slope + excess, floored)
    return Gradients((residual / link.variance)[:, :first], by_log_sd[:, :first], by_lam)


def _padded(values: np.ndarray, traits: int, fill: float) -> np.ndarray:
    """(..., first-level trait) -> (..., trait)."""
    padded = np.full((*values.shape[:-1], traits), fill)
    padded[..., : values.shape[-1]] = values
    return padded
