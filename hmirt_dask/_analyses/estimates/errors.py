"""The variances of the statistics: by linearisation for the subjects, by draws for the items.

A subject's influence is their own gap, plus what their score does to everyone's gaps through the
group's offsets. The second part is what the test's unreliability adds.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hmirt_dask._analyses.estimates.conditioning import Totals, ratio
from hmirt_dask._analyses.estimates.designs import Sampling
from hmirt_dask._analyses.estimates.passes import Cells, Tally
from hmirt_dask._analyses.estimates.solution import Solution
from hmirt_dask._analyses.estimates.statistics import MEAN, PERCENTILES, SD

_PRIOR_SUBJECTS = 3
"""What is expected of a subject's variance counts as so many, beside those of a group."""

LEAST_SEEN = 0.25
"""A design that shows less of a group's variance, as for one school, says nothing of its error."""


class Variances(NamedTuple):
    """Of the `table` (group, trait, statistic), and (group, trait) of each mean less the
    reference's."""

    table: np.ndarray
    difference: np.ndarray


def independent(solution: Solution, tally: Tally, usual: np.ndarray) -> np.ndarray:
    """(group, trait, statistic) for subjects who were sampled one by one.

    A few cannot show their own variance. So it leans on the `usual` (trait, statistic) variance
    of one subject or, where they were measured worse, on that of the group's offsets.
    """
    totals, squared_units = tally.totals, solution.units() ** 2
    subjects, sensitivity = totals.subjects[..., None], solution.curvature.sensitivity
    own = ratio(tally.squares, totals.weight**2) * squared_units
    of_offsets = (sensitivity @ solution.inverse()[:, None] * sensitivity).sum(axis=-1)
    expected = np.maximum(ratio(of_offsets * squared_units, totals.size), usual / subjects)
    return (subjects * own + _PRIOR_SUBJECTS * expected) / (subjects - 1 + _PRIOR_SUBJECTS)


def unbiased(solution: Solution, alone: np.ndarray) -> np.ndarray:
    """The table with Bessel's correction: an SD about the group's own mean lacks that mean's error.

    `alone` is the `independent` variance.
    """
    table = solution.table.copy()
    table[..., SD] = np.sqrt(table[..., SD] ** 2 + alone[..., MEAN])
    return table


def factor_of(sampling: Sampling, everyone: Tally) -> float:
    cells, totals = Cells.merged(everyone.cells), everyone.totals
    shift = cells.total.sum() / sampling.units / totals.whole[0]
    return sampling.factor(shift, cells.squared.sum() / totals.whole_square[0])


class Designed:
    """Variances from the sums by group and unit, times the design's `factor`.

    `seen` (group,) is the share of a group's variance that is not lost by centring on its own
    estimate: (m - 1) / m for m equal clusters. The rest is made up for, at least as for
    independent subjects.
    """

    def __init__(self, solution: Solution, tally: Tally, units: int, factor: float) -> None:
        cells, totals = Cells.merged(tally.cells), tally.totals
        self._group, self._unit = np.divmod(cells.key, units)
        self._groups, self._units, group = len(totals.whole), units, self._group
        left = ratio(tally.centre, totals.weight)[group] * cells.answered[..., None]
        self._moves = ratio(cells.influence - left, totals.weight[group])
        self._moves *= np.sqrt(factor) * solution.units()[group]
        self.seen = self._seen(cells, totals)

    def _seen(self, cells: Cells, totals: Totals) -> np.ndarray:
        mean = ratio(cells.total, totals.whole[self._group])
        lost = mean * (2 * cells.cross - mean * totals.whole_square[self._group])
        return ratio(self._sum(cells.squared - lost), self._sum(cells.squared)).clip(0, 1)

    def _sum(self, by_cell: np.ndarray) -> np.ndarray:
        sums = np.zeros((self._groups, *by_cell.shape[1:]))
        np.add.at(sums, self._group, by_cell)
        return sums

    def variances(self, alone: np.ndarray, reference: int) -> Variances:
        """`alone` is the `independent` variance."""
        shown, seen = self._sum(self._moves**2), self.seen.clip(LEAST_SEEN)
        table = shown + (1 - self.seen)[:, None, None] * np.maximum(alone, ratio(shown, seen))
        means = ratio(self._moves[..., MEAN], np.sqrt(seen)[self._group])
        theirs, own = np.zeros((self._units, means.shape[1])), self._group == reference
        theirs[self._unit[own]] = means[own]
        apart = unrelated(table, reference).difference
        return Variances(table, (apart - 2 * self._sum(means * theirs[self._unit])).clip(0))


def unrelated(table: np.ndarray, reference: int) -> Variances:
    """For groups whose errors are independent."""
    return Variances(table, table[..., MEAN] + table[reference, :, MEAN])


class Drift(NamedTuple):
    """(draw, trait) how the origin and the log unit move with the items, about a `centre`."""

    origin: np.ndarray
    log_unit: np.ndarray
    centre: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray, changes: Iterable[np.ndarray], counted: np.ndarray) -> "Drift":
        """From the table of those who set the scale, on the traits that are `counted`."""
        moves = np.array([change[0] for change in changes]) * counted[:, None]
        return cls(moves[..., MEAN], moves[..., SD] / table[0, :, SD], table[0, :, MEAN])


def from_items(
    solution: Solution,
    changes: Iterable[np.ndarray],
    drift: Drift,
    cuts: np.ndarray,
    reference: int,
) -> Variances:
    """The variance of the table's `changes` between draws, apart from the `drift` of the scale.

    That drift is the sampling error of those who set the scale, which is counted already.
    """
    table = solution.table
    mean, sd = table[..., MEAN, None], table[..., SD, None]
    density = np.exp(-(((cuts.T - mean) / sd) ** 2) / 2) / (np.sqrt(2 * np.pi) * sd)
    by_origin = np.concatenate([np.ones_like(table[..., : PERCENTILES.stop]), density], axis=-1)
    places = np.concatenate([table[..., : PERCENTILES.stop], cuts.T + 0 * density], axis=-1)
    by_unit = by_origin * (places - drift.centre[:, None])
    by_origin[..., SD], by_unit[..., SD] = 0.0, table[..., SD]
    first, second = np.zeros((2, *table.shape[:2], table.shape[2] + 1))
    for change, origin, log_unit in zip(changes, drift.origin, drift.log_unit, strict=True):
        own = change - origin[:, None] * by_origin - log_unit[:, None] * by_unit
        own = np.dstack([own, own[..., MEAN] - own[reference, :, MEAN]])
        first += own / len(drift.origin)
        second += own * own / len(drift.origin)
    variance = (second - first * first).clip(0)
    return Variances(variance[..., :-1], variance[..., -1])
