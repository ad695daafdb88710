"""A cohort's subjects by group, with their sampling weights, for `dif`, `estimate` and `skills`."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from hmirt_dask._analyses.findings.influence import WeightSummary, counts_warning
from hmirt_dask._analyses.study import Chunk, Study
from hmirt_dask._errors import InputError, log, some
from hmirt_dask._model.values import NameMatcher, sequence
from hmirt_dask._store.background import Column, place_of, sorted_labels, spans

_VERY_UNEVEN = 10.0
"""Subjects for each effective one, from which weights get a warning. Surveys stay below it."""
_JOINT = " / "


class Members(NamedTuple):
    """(subject,) some subjects' ascending rows in the cohort, their groups and their weights."""

    row: np.ndarray
    group: np.ndarray
    weight: np.ndarray


class CrossedColumns:
    """Several columns that are read as one `Column` of labels, such as "SC / F".

    parts  Each label that has been read, as the columns' own.
    """

    def __init__(self, columns: Sequence[Column]) -> None:
        self.columns = columns
        self.name = _JOINT.join(column.name for column in columns)
        self.parts: dict[str, tuple[str, ...]] = {}

    def labels(self, start: int, stop: int) -> tuple[np.ndarray, list[str]]:
        places, cells = self._cells(start, stop)
        labels = [_JOINT.join(cell) for cell in cells]
        for label, cell in zip(labels, cells, strict=True):
            if (other := self.parts.setdefault(label, cell)) != cell:
                raise InputError(
                    f'--by: the groups {other} and {cell} would both be called "{label}". '
                    "Change one of these values."
                )
        return places, labels

    def in_order(self, labels: Iterable[str]) -> list[str]:
        """By the first column, and within each of its values by the next."""
        ranks = [
            {value: k for k, value in enumerate(sorted_labels(values))}
            for values in zip(*self.parts.values(), strict=True)
        ]
        return sorted(labels, key=lambda label: [*map(dict.get, ranks, self.parts[label])])

    def _cells(self, start: int, stop: int) -> tuple[np.ndarray, list[tuple[str, ...]]]:
        places = np.zeros(stop - start, np.int64)
        cells: list[tuple[str, ...]] = [()]
        for column in self.columns:
            own, labels = column.labels(start, stop)
            places, pairs = pd.factorize(places * len(labels) + own)
            cells = [(*cells[k // len(labels)], labels[k % len(labels)]) for k in pairs.tolist()]
        return places, cells


class Groups:
    """By the column `by`, or everyone as the one group "". Whoever has no weight is in none.

    labels  Sorted. Those that nobody with a weight has are left out, unless they are to be kept.
    sizes   (group,) subjects.
    scale   (group,) times this, a group's weights sum to its effective size.
    """

    def __init__(
        self,
        study: Study,
        by: Column | CrossedColumns | None,
        weight: Column | None,
        *,
        keep_empty: bool = False,
    ) -> None:
        self.by = by
        self.weight = weight
        self._seed = study.seed
        parts = []
        every_place = []
        for start, stop in spans(study.cohort):
            places, labels = by.labels(start, stop) if by else (np.zeros(stop - start, int), [""])
            every_place.append(places.astype(np.uint16))
            w = self._weights(start, stop)
            terms = {"size": w > 0, "total": w, "squares": w * w}
            parts.append(
                pd.DataFrame({k: np.bincount(places, x) for k, x in terms.items()}, labels)
            )
        sums = pd.concat(parts).groupby(level=0).sum()
        in_order = by.in_order if isinstance(by, CrossedColumns) else sorted_labels
        self.labels = in_order(sums.index if keep_empty else sums.index[sums["size"] > 0])
        index = pd.Index(self.labels, dtype=object)
        sums = sums.loc[index]
        # Reading thousands of labels again would cost each pass a fifth of its time.
        narrowest = np.min_scalar_type(-len(index) - 1)
        self._of_rows = [
            index.get_indexer(part.index).astype(narrowest)[places]
            for part, places in zip(parts, every_place if by else (), strict=False)
        ]
        self.sizes = sums["size"].to_numpy(np.int64)
        self._effective = (sums["total"] ** 2 / sums["squares"]).to_numpy()
        self.scale = (sums["total"] / sums["squares"]).to_numpy()

    @classmethod
    def named(
        cls,
        study: Study,
        by: str | Sequence[str] | None,
        weight: str | None,
        *,
        keep_empty: bool = False,
    ) -> Self:
        """As a user's options name them. The weights are by default those of the fit."""
        cohort = study.cohort
        if weight is None and (fitted := study.design.regression.weight_column):
            if NameMatcher(cohort.columns).match(fitted):
                log.info('Weighted by "%s", as the fit was.', fitted)
                weight = fitted
            else:
                log.warning('The data lack the fit\'s weights, "%s": all count alike.', fitted)
        columns = [Column(cohort, name, "--by") for name in sequence(() if by is None else by)]
        column = CrossedColumns(columns) if columns[1:] else next(iter(columns), None)
        weights = None if weight is None else Column(cohort, weight, "--weight")
        groups = cls(study, column, weights, keep_empty=keep_empty)
        if weights:
            groups._warn(WeightSummary.of(weights, study.design, [each.name for each in columns]))
        return groups

    @classmethod
    def as_fitted(cls, study: Study, by: str | None) -> Self:
        """Of the fit's own cohort, with the weights of its population."""
        names = by, study.design.regression.weight_column
        return cls(study, *(Column(study.cohort, n, "[population]") if n else None for n in names))

    def reference(self, label: object) -> int:
        """The number of the group that a user names; by default the first.

        A group of crossed columns may be named by a value for each.
        """
        if label is None or self.by is None:
            return 0
        joined = _JOINT.join(map(str, sequence(label)))
        return place_of(joined, self.labels, "--reference", self.by.name)

    def columns(self, group: np.ndarray) -> dict[str, np.ndarray]:
        """For a table's rows, the value of each crossed column. The `group` -1 is everyone."""
        if not isinstance(self.by, CrossedColumns):
            return {}
        parts = [self.by.parts[label] for label in self.labels]
        cells = np.array([*parts, [""] * len(self.by.columns)], object)
        return {f"by_{each.name}": cells[group, k] for k, each in enumerate(self.by.columns)}

    def leave_out(self, groups: np.ndarray) -> None:
        """From now on, the `groups` (a mask) have no members."""
        self.sizes = np.where(groups, 0, self.sizes)

    def members(self, chunk: Chunk, rates: np.ndarray | None = None) -> Members:
        """All of a chunk who count, or a sample at the (group,) `rates`."""
        start, stop = chunk.start, chunk.stop
        group = self._of_rows[chunk.number].astype(int) if self.by else np.zeros(stop - start, int)
        weight = self._weights(start, stop)
        chosen = (weight > 0) & (self.sizes[group] > 0)
        if rates is not None:
            # Each subject has one number, so a higher rate only adds to a sample.
            random = np.random.Generator(np.random.PCG64(self._seed).advance(start))
            chosen &= random.random(stop - start) < rates[group]
        return Members(chunk.rows[chosen], group[chosen], weight[chosen])

    def _warn(self, weights: WeightSummary) -> None:
        """The errors allow for uneven weights, but not for counts or for a slip."""
        uneven = [
            f"{self._effective[g]:,.0f} of {self.sizes[g]:,} for {self.labels[g] or 'everyone'}"
            for g in np.flatnonzero(self.sizes > _VERY_UNEVEN * self._effective)
        ]
        if weights.counts:
            log.warning("%s %s", *counts_warning(weights))
        elif uneven:
            log.warning(
                'The weights "%s" leave an effective sample size of only %s. A few subjects decide '
                "the results, so look for a slip among the largest weights.",
                *(weights.column, some(uneven)),
            )

    def _weights(self, start: int, stop: int) -> np.ndarray:
        return self.weight.weights(start, stop) if self.weight else np.ones(stop - start)
