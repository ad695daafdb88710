"""The variances of the statistics: by linearisation for the subjects, by draws for the items.

A subject's *influence* is their own residual, plus what their score does to everyone's residuals
through the group's offsets. The second part is what the test's unreliability adds.

A sampling design has *units* (clusters, jackknife zones or replicates), and gives each subject a
coefficient D in some of them. The variance of Σ w x is a factor times the units' sum of (Σ D x)².
"""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtr

from hmirt_dask._analyses.estimates.conditioning import (
    MEAN,
    PERCENTILES,
    SD,
    GroupedSubjects,
    ratio,
)
from hmirt_dask._analyses.estimates.solution import NORMAL_VARIANCES, GroupSolution
from hmirt_dask._errors import InputError, log, some
from hmirt_dask._model.census import summed
from hmirt_dask._model.regression import NO_VALUE
from hmirt_dask._model.values import NameMatcher, plain
from hmirt_dask._store.background import Column, absent, spans
from hmirt_dask._store.cohort import Cohort

INDEPENDENT = "independent subjects"
LEAST_SEEN = 0.25
"""A design that shows less of a group's variance, as for one school, says nothing of its error."""

_FAR_OFF = 1.5
"""Replicates whose totals or whose spread are off by more than this factor were misdescribed."""
_PRIOR_SUBJECTS = 3
"""What is expected of a subject's variance counts as so many, beside those of a group."""


class UnitSums(NamedTuple):
    """Sums over a *cell*: the members of a group in a unit of the design.

    key                    (cell,) group × units + unit.
    influence              (cell, trait, statistic) Σ D × influence.
    answered               (cell, trait) Σ D of those who answered.
    total, cross, squares  (cell,) Σ D, Σ D w and Σ D².
    """

    key: np.ndarray
    influence: np.ndarray
    answered: np.ndarray
    total: np.ndarray
    cross: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(
        cls,
        sampling: "SamplingDesign",
        subjects: GroupedSubjects,
        answered: np.ndarray,
        influence: np.ndarray,
    ) -> "UnitSums":
        """For `subjects` of one chunk. `answered` is (subject, trait), and `influence` is
        (statistic, trait, subject)."""
        units, d = sampling.entries(subjects.row, subjects.weight)
        keys = subjects.group.astype(np.int64)[:, None] * sampling.units + units
        size, entries = d.shape
        key, cell = np.unique(keys.ravel(), return_inverse=True)
        join = sparse.csc_array((d.ravel(), cell, entries * np.arange(size + 1)), (len(key), size))
        sums = (join @ influence.reshape(-1, size).T).reshape(-1, *influence.shape[:2]).mT
        total, squares = (np.bincount(cell, d.ravel() ** power) for power in (1, 2))
        return cls(key, sums, join @ answered, total, join @ subjects.weight, squares)

    @classmethod
    def merged(cls, parts: list["UnitSums"]) -> "UnitSums":
        key, *arrays = map(np.concatenate, zip(*parts, strict=True))
        sums = [summed(key, x.reshape(len(x), -1))[1].reshape(-1, *x.shape[1:]) for x in arrays]
        return cls(np.unique(key), *sums)

    def take(self, cells: np.ndarray) -> "UnitSums":
        return UnitSums(*(array[cells] for array in self))


def add_cells(cells: list[UnitSums], more: list[UnitSums]) -> None:
    """Append, and merge when that may halve the memory."""
    cells += more
    if cells and sum(len(part.key) for part in cells) > 2 * len(cells[0].key):
        cells[:] = [UnitSums.merged(cells)]


class WeightSums(Protocol):
    """Those of `GroupSums` that a design needs."""

    @property
    def total(self) -> np.ndarray: ...

    @property
    def total_squares(self) -> np.ndarray: ...

    @property
    def weight(self) -> np.ndarray: ...


class _UnitColumn:
    """A column in which everyone has a label, but for absentees, who may pass for the first."""

    def __init__(self, cohort: Cohort, name: str, role: str) -> None:
        self._column = column = Column(cohort, name, role)
        counts = column.counts()
        if counts.pop(NO_VALUE, 0):
            for start, stop in spans(cohort):
                empty = column.codes(start, stop, pd.Index([NO_VALUE], dtype=object)) == 0
                if (lacking := empty & ~absent(cohort, start, stop)).any():
                    raise column.fault(start + int(lacking.argmax()), "the cell is empty")
        self.labels = pd.Index(list(counts), dtype=object)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """(subject, 1) places among the labels."""
        start = int(rows.min())
        codes = self._column.codes(start, int(rows.max()) + 1, self.labels)
        return codes[rows - start, None].clip(0)


class ClusterDesign:
    """Whole clusters were sampled. With a `half`, they are the zones of a jackknife instead:
    replicate z doubles the weights in one half of zone z, and drops the other half."""

    def __init__(self, cohort: Cohort, name: str, half: str | None = None) -> None:
        role = "--cluster" if half is None else "--jackknife"
        self._unit = _UnitColumn(cohort, name, role)
        self._half = None if half is None else _UnitColumn(cohort, half, role)
        self.units = len(self._unit.labels)
        if not self._half and self.units < 2:
            raise InputError(f'--cluster: everyone in {cohort.name} has the same "{name}".')
        if self._half and len(halves := list(self._half.labels)) != 2:
            raise InputError(
                f'--jackknife: "{half}" must have two values, such as 0 and 1, but in '
                f"{cohort.name} it has {some(halves)}. Name the zone first, and then the half."
            )

    def entries(self, rows: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(subject, entry) the units of some `rows` of one chunk, and their D in each."""
        sign = 2 * self._half(rows) - 1 if self._half else 1
        return self._unit(rows), sign * weight[:, None]

    def factor(self, cells: UnitSums, sums: WeightSums) -> tuple[float, str]:
        """From the sums of everyone as one group. With it, the design in words."""
        words = "a jackknife of {:,} zones" if self._half else "{:,} clusters"
        return 1.0, words.format(self.units)


class ReplicateDesign:
    """Without Fay's factor, the variance is scaled to be right for independent subjects.

    That gives the usual multipliers of balanced half-samples, both jackknives and the bootstrap.
    """

    def __init__(self, pattern: str, weight: Column | None, fay: float | None) -> None:
        if weight is None:
            raise InputError("--replicates vary about the sampling weights. Give --weight too.")
        cohort = weight.cohort
        names = [n for n in NameMatcher(cohort.columns).match(plain(pattern)) if n != weight.name]
        if len(names) < 2:
            raise InputError(
                f'--replicates: "{pattern}" must match two or more columns beside the weight, but '
                f"{cohort.name} carries {some(cohort.columns)}. Give the table itself as DATA, "
                "and the pattern in quotes."
            )
        self._columns = [Column(cohort, name, "--replicates") for name in names]
        self._fay = fay
        self.units = len(names)

    def entries(self, rows: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        start = int(rows.min())
        own = [column.weights(start, int(rows.max()) + 1)[rows - start] for column in self._columns]
        return np.arange(self.units)[None], np.column_stack(own) - weight[:, None]

    def factor(self, cells: UnitSums, sums: WeightSums) -> tuple[float, str]:
        names = some([column.name for column in self._columns])
        size = 1 + cells.total.sum() / self.units / sums.total[0]
        spread = cells.squares.sum() / sums.total_squares[0]
        if not 1 / _FAR_OFF < size < _FAR_OFF or not spread:
            fault = f"add up to {size:.3g} times" if spread else "are the same as"
            raise InputError(
                f"--replicates: {names} {fault} the weights. Each must be a whole replicate "
                "weight, on the scale of --weight."
            )
        factor = 1 / spread if self._fay is None else 1 / (self.units * (1 - self._fay) ** 2)
        if not 1 / _FAR_OFF < factor * spread < _FAR_OFF:
            log.warning(
                "%s do not look like Fay's replicates at %g: the errors are %.2g times those "
                "without --fay.",
                *(names, self._fay, np.sqrt(factor * spread)),
            )
        return factor, f"{self.units:,} replicate weights, as {factor:.3g} times the sum of squares"


SamplingDesign = ClusterDesign | ReplicateDesign


def factor_of(
    sampling: SamplingDesign | None, cells: list[UnitSums], sums: WeightSums
) -> tuple[float, str]:
    """The design's, if there is one."""
    if sampling is None:
        return 1.0, INDEPENDENT
    return sampling.factor(UnitSums.merged(cells), sums)


def normal_variances(sd: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """(trait, statistic) for one subject, seen exactly, from normals about 0 with these SDs."""
    above = ndtr(-cuts.T / sd[:, None])
    return np.hstack([sd[:, None] ** 2 * NORMAL_VARIANCES, above * (1 - above)])


def independent(solution: GroupSolution, squares: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """(group, trait, statistic) for subjects sampled one by one, from Σ (w × influence)².

    A few cannot show their own variance. So it leans on the `usual` (trait, statistic) variance
    of one subject or, where they were measured worse, on that of the group's offsets.
    """
    sums = solution.sums
    subjects = sums.subjects[..., None]
    scale = solution.inverse_slopes() ** 2
    sensitivity = solution.derivatives.sensitivity
    own = ratio(squares, sums.weight**2) * scale
    of_offsets = (sensitivity @ solution.inverse_information()[:, None] * sensitivity).sum(axis=-1)
    expected = np.maximum(ratio(of_offsets * scale, sums.size), usual / subjects)
    return leaning(own, expected, subjects)


def leaning(own: np.ndarray, expected: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """The variance of a mean, from the `own` of so many `subjects` about it, and one `expected`."""
    return (subjects * own + _PRIOR_SUBJECTS * expected) / (subjects - 1 + _PRIOR_SUBJECTS)


def with_difference(table: np.ndarray, reference: int) -> np.ndarray:
    """With a last statistic: each mean less that of the group `reference`."""
    return np.dstack([table, table[..., MEAN] - table[reference, :, MEAN]])


def unrelated(variance: np.ndarray, reference: int) -> np.ndarray:
    """With that of the statistic which `with_difference` adds, for groups that share no error."""
    return np.dstack([variance, variance[..., MEAN] + variance[reference, :, MEAN]])


def by_design(
    sums: WeightSums,
    cells: UnitSums,
    influence: np.ndarray,
    alone: np.ndarray,
    *,
    inverse_slopes: np.ndarray,
    units: int,
    factor: float,
    reference: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Variances as from `unrelated`, given each group's Σ w × `influence`, and how much is `seen`.

    That (group,) is the share of a variance that is not lost by centring on the group's own
    estimate: (m - 1) / m for m equal clusters. The rest is made up for, at least as for subjects
    who were sampled `alone`.
    """
    group, unit = np.divmod(cells.key, units)

    def by_group(by_cell: np.ndarray) -> np.ndarray:
        found = np.zeros((len(sums.total), *by_cell.shape[1:]))
        np.add.at(found, group, by_cell)
        return found

    centre = ratio(influence, sums.weight)[group] * cells.answered[..., None]
    moves = ratio(cells.influence - centre, sums.weight[group])
    moves *= np.sqrt(factor) * inverse_slopes[group]
    mean = ratio(cells.total, sums.total[group])
    lost = mean * (2 * cells.cross - mean * sums.total_squares[group])
    seen = ratio(by_group(cells.squares - lost), by_group(cells.squares)).clip(0, 1)

    shown = by_group(moves**2)
    whole = np.maximum(alone, ratio(shown, seen.clip(LEAST_SEEN)))
    variance = unrelated(shown + (1 - seen)[:, None, None] * whole, reference)
    means = ratio(moves[..., MEAN], np.sqrt(seen.clip(LEAST_SEEN))[group])
    of_reference = np.zeros((units, means.shape[1]))
    of_reference[unit[group == reference]] = means[group == reference]
    variance[..., -1] -= 2 * by_group(means * of_reference[unit])
    return variance.clip(0), seen


class ScaleChanges(NamedTuple):
    """(draw, trait) how the origin and the log unit move with the items, about a `centre`."""

    origin: np.ndarray
    log_unit: np.ndarray
    centre: np.ndarray

    @classmethod
    def of(
        cls, table: np.ndarray, changes: Iterable[np.ndarray], traits: np.ndarray
    ) -> "ScaleChanges":
        """From the table of those who set the scale, on the `traits` (a mask) where they did."""
        moves = np.where(traits[:, None], [change[0] for change in changes], 0.0)
        return cls(moves[..., MEAN], moves[..., SD] / table[0, :, SD], table[0, :, MEAN])


def from_items(
    solution: GroupSolution,
    changes: Iterable[np.ndarray],
    scale: ScaleChanges,
    cuts: np.ndarray,
    reference: int,
) -> np.ndarray:
    """The variance of the table's `changes` between draws, and of the differences' changes.

    Those of the `scale` are the sampling error of those who set it, which is counted already.
    """
    table = solution.table
    mean = table[..., MEAN, None]
    sd = solution.spread[..., None]
    density = np.exp(-(((cuts.T - mean) / sd) ** 2) / 2) / (np.sqrt(2 * np.pi) * sd)
    places = table[..., : PERCENTILES.stop]
    by_origin = np.dstack([np.ones_like(places), density])
    places = np.dstack([places, np.broadcast_to(cuts.T, density.shape)])
    by_unit = by_origin * (places - scale.centre[:, None])
    by_origin[..., SD] = 0.0
    by_unit[..., SD] = table[..., SD]
    first, second = np.zeros((2, *table.shape[:2], table.shape[2] + 1))
    for change, origin, log_unit in zip(changes, scale.origin, scale.log_unit, strict=True):
        own = change - origin[:, None] * by_origin - log_unit[:, None] * by_unit
        own = with_difference(own, reference)
        first += own / len(scale.origin)
        second += own * own / len(scale.origin)
    return (second - first * first).clip(0)
