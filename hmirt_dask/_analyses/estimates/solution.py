"""Newton steps to each group's offsets, at their weighted maximum likelihood, and its statistics.

Priors too weak to shrink a gap keep the offsets of a few subjects finite.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hmirt_dask._analyses.estimates import statistics
from hmirt_dask._analyses.estimates.conditioning import Totals, ratio
from hmirt_dask._analyses.estimates.statistics import PERCENTILES, SD, SHARES

_PRIOR_SDS = 2.5, 0.5
"""Of an offset to a mean and to a log SD. They weigh as a sixth of a subject, and as two."""

_LONGEST_STEP = 0.7

_LEAST_ERROR, _TOLERANCE = 0.03, 0.25
"""A step is taken to be off by the first share at least, and may leave the second, in SEs."""


def inverse_of(information: np.ndarray, size: np.ndarray) -> np.ndarray:
    """(group, offset, offset) of the information per subject, with the prior's shared among `size`.

    Curvature of the wrong sign, as there is far from the maximum, counts by its magnitude.
    """
    sd = np.repeat(_PRIOR_SDS, information.shape[1] // 2)
    values, axes = np.linalg.eigh((information + information.swapaxes(1, 2)) / 2 * np.outer(sd, sd))
    axes *= sd[:, None]
    return axes / (np.abs(values) + 1 / size[:, None])[:, None] @ axes.swapaxes(1, 2)


@dataclass(frozen=True)
class Offsets:
    """(group, offset) `values` with their `last` step, the `radius` (group,) that the next may
    have, and the (offset,) `centre` of their prior."""

    values: np.ndarray
    last: np.ndarray
    radius: np.ndarray
    centre: np.ndarray

    @classmethod
    def at(cls, values: np.ndarray, centre: np.ndarray) -> "Offsets":
        return cls(values, np.zeros_like(values), np.full(len(values), _LONGEST_STEP), centre)

    def wanted(self, score: np.ndarray, inverse: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The Newton step, for the average `score` of `size` subjects."""
        pull = (self.values - self.centre) / np.repeat(_PRIOR_SDS, len(self.centre) // 2) ** 2
        return np.einsum("gpq,gq->gp", inverse, score - pull / size[:, None])

    def moved(self, step: np.ndarray) -> "Offsets":
        """By as much of `step` as is safe. One that takes back most of the last is cut short."""
        back = (step * self.last).sum(axis=1) < -0.6 * np.square(self.last).sum(axis=1)
        grown = np.minimum(1.5 * self.radius, _LONGEST_STEP)
        radius = np.where(back, np.abs(self.last).max(axis=1) / 2, grown)
        step = step * np.minimum(radius / np.abs(step).max(axis=1).clip(1e-12), 1)[:, None]
        return Offsets(self.values + step, step, radius, self.centre)


class Curvature(NamedTuple):
    """Derivatives in the offsets, for each unit of the weight that answered on a trait.

    information  (group, offset, offset) of the score, negated.
    sensitivity  (group, trait, statistic, offset) of the gaps.
    error        (group,) about their relative error, for having been found on a sample.
    """

    information: np.ndarray
    sensitivity: np.ndarray
    error: np.ndarray


def roots_of(share: np.ndarray, offsets: int) -> np.ndarray:
    """(group, offset, offset) √ of the product of two offsets' traits' (group, trait) `share`."""
    root = np.sqrt(np.tile(share[:, : offsets // 2], 2))
    return root[:, :, None] * root[:, None]


@dataclass(frozen=True)
class Solution:
    """The groups' offsets, `counted_traits` and `table` of statistics, a step from `totals`."""

    offsets: Offsets
    counted: np.ndarray
    table: np.ndarray
    curvature: Curvature
    totals: Totals

    def inverse(self) -> np.ndarray:
        information, totals = self.curvature.information, self.totals
        return inverse_of(information * roots_of(totals.share, information.shape[1]), totals.size)

    def units(self) -> np.ndarray:
        density = ratio(self.totals.density, self.totals.weight)
        return statistics.units(self.table, density, self.totals.subjects)

    def gain(self) -> np.ndarray:
        """As `View.influences` takes it."""
        response = self.curvature.sensitivity @ self.inverse()[:, None]
        return (response * self.totals.share[..., None, None]).swapaxes(1, 2).astype("f4", "C")

    def advanced(self, totals: Totals, inverse: np.ndarray | None = None) -> "Solution":
        """One step on, from the sums at these offsets and this table."""
        now = replace(self, totals=totals)
        inverse = now.inverse() if inverse is None else inverse
        score = ratio(totals.score, totals.whole)
        offsets = self.offsets.moved(self.offsets.wanted(score, inverse, totals.size))
        through = np.einsum("gtkp,gp->gtk", self.curvature.sensitivity, offsets.last)
        gaps = statistics.straightened(ratio(totals.gaps, totals.weight))
        gaps += through * (totals.answered > 0)[..., None]
        slopes, density = now.units(), ratio(totals.density, totals.weight)
        slopes[..., PERCENTILES] = 1 / np.maximum(1 / slopes[..., PERCENTILES], density)
        return replace(now, offsets=offsets, table=statistics.corrected(self.table, gaps, slopes))

    def unsettled(self, before: "Solution") -> np.ndarray:
        """(group,) bool: the step from `before` was too long to be trusted.

        It leaves under a third of its square, and a share of what came through the offsets.
        """
        through = np.einsum("gtkp,gp->gtk", self.curvature.sensitivity, self.offsets.last)
        moves, indirect = (
            np.abs(x[..., : SHARES.start]).max(axis=2) / self.table[..., SD]
            for x in (self.table - before.table, through * self.units())
        )
        left = moves * moves / 3 + indirect * (self.curvature.error[:, None] + _LEAST_ERROR)
        return np.asarray((left * np.sqrt(self.totals.subjects) > _TOLERANCE).any(axis=1))
