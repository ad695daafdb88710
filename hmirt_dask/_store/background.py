"""A cohort's further columns, read as labels, as numbers, and as a regression's background."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd

from hmirt_dask._errors import InputError, some
from hmirt_dask._model.design import MISSING
from hmirt_dask._model.regression import NO_VALUE, Background, Regression, number_label
from hmirt_dask._model.values import hint, plain
from hmirt_dask._store.cohort import CHUNK, Cohort
from hmirt_dask._text import number

UNKNOWN = -1
"""The code of a label that is not among those asked for."""


class Column:
    """One of `cohort.columns`. `role` says in messages who wants it, such as "--by"."""

    def __init__(self, cohort: Cohort, name: str, role: str) -> None:
        stored = {plain(column): column for column in cohort.columns}
        if plain(name) not in stored:
            has = f"It carries {some(cohort.columns)}." if stored else "It carries none."
            raise InputError(
                f'{role}: {cohort.name} has no column "{name}".{hint(name, stored)} {has} '
                "Give the table itself, or import it again with --carry."
            )
        self.cohort = cohort
        self.name = stored[plain(name)]
        self._role = role

    @cached_property
    def is_text(self) -> bool:
        return self.cohort.holds_text(self.name)

    def labels(self, start: int, stop: int) -> tuple[np.ndarray, list[str]]:
        """(subject,) places in a list of labels. An empty cell is `NO_VALUE`."""
        values = self.cohort.column(self.name, start, stop)
        if self.is_text:
            places, found = pd.factorize(values.astype(object))
            return places, [plain(text) or NO_VALUE for text in found]
        places, found = pd.factorize(values, use_na_sentinel=False)
        return places, [NO_VALUE if math.isnan(x) else number_label(x) for x in found.tolist()]

    def counts(self) -> dict[str, int]:
        """The subjects at each label, in `sorted_labels` order."""
        counts = Counter[str]()
        for start, stop in spans(self.cohort):
            places, found = self.labels(start, stop)
            for name, count in zip(found, np.bincount(places).tolist(), strict=True):
                counts[name] += count
        return {name: counts[name] for name in sorted_labels(counts)}

    def codes(self, start: int, stop: int, known: pd.Index) -> np.ndarray:
        """(subject,) int32 places among the `known` labels, or `UNKNOWN`."""
        places, found = self.labels(start, stop)
        return known.get_indexer(pd.Index(found, dtype=object)).astype(np.int32)[places]

    def numbers(self, start: int, stop: int) -> np.ndarray:
        """(subject,) with NaN for an empty cell."""
        if self.is_text:
            places, found = self.labels(start, stop)
            parsed = [math.nan if text == NO_VALUE else number(text) for text in found]
            if None in parsed:
                k = parsed.index(None)
                raise self.fault(start + int(np.argmax(places == k)), f'"{found[k]}" is no number')
            values = np.array(parsed, float)[places]
        else:
            values = self.cohort.column(self.name, start, stop).astype(float)
        if np.isinf(values).any():
            raise self.fault(start + int(np.isinf(values).argmax()), "the value is infinite")
        return values

    def weights(self, start: int, stop: int) -> np.ndarray:
        """(subject,) numbers, none negative. Only absentees may lack one, and get 0."""
        values = self.numbers(start, stop)
        if (empty := np.isnan(values)).any():
            values[empty & absent(self.cohort, start, stop)] = 0.0
        if len(bad := np.flatnonzero(~(values >= 0))):
            value = values[bad[0]]
            cause = (
                "the weight is missing, though the subject has answers"
                if math.isnan(value)
                else f"the weight {value:g} is negative"
            )
            raise self.fault(start + int(bad[0]), f"{cause}. Give 0 to whoever should not count")
        return values

    def error(self, cause: str) -> InputError:
        return InputError(f'{self._role}: {self.cohort.name}, column "{self.name}": {cause}.')

    def fault(self, row: int, cause: str) -> InputError:
        subject = self.cohort.subjects(row, row + 1)[0]
        return InputError(
            f'{self._role}: {self.cohort.name}, column "{self.name}", subject "{subject}": {cause}.'
        )


def spans(cohort: Cohort) -> Iterator[tuple[int, int]]:
    """Each chunk's first row, and the one after its last."""
    return map(cohort.span, range(-(-cohort.size // CHUNK)))


@lru_cache(maxsize=1)
def absent(cohort: Cohort, start: int, stop: int) -> np.ndarray:
    """(subject,) bool: no answer at all. Each of a survey's replicate weights asks in turn."""
    if cohort.is_listed:
        return cohort.stored_lists(start, stop).lengths == 0
    return (cohort.stored(start, stop) == MISSING).all(axis=1)


def sorted_labels(labels: Iterable[str]) -> list[str]:
    """By value if all are numbers, and otherwise as text. `NO_VALUE` comes last."""
    given = sorted(set(labels), key=lambda label: (label == NO_VALUE, label))
    values = {label: math.inf if label == NO_VALUE else number(label) for label in given}
    if None in values.values():
        return given
    return sorted(given, key=lambda label: values[label] or 0.0)


def place_of(label: str, labels: Sequence[str], role: str, column: str) -> int:
    """Where the group that a user names is. "1.0" names the group 1."""
    value = number(plain(label))
    for spelling in (plain(label), None if value is None else number_label(float(value))):
        if spelling in labels:
            return labels.index(spelling)
    raise InputError(
        f'{role}: nobody has "{label}" under "{column}".{hint(label, labels)} '
        f"The values are {some(labels)}."
    )


def mistyped_number(counts: Mapping[str, int]) -> str | None:
    """In a column of text whose subjects mostly have numbers, the value that may be a slip.

    Whole numbers that were kept as text, such as 007, are labels.
    """
    values = {label: number(label) for label in counts if label != NO_VALUE}
    words = [label for label, value in values.items() if value is None]
    if 2 * sum(counts[label] for label in words) > sum(counts[label] for label in values):
        return None
    fractions = [label for label, value in values.items() if value and value != int(value)]
    # Those with an odd character or a comma are the likeliest slips.
    return min(words or fractions, key=lambda text: (text.isascii(), "," not in text), default=None)


class BackgroundReader:
    """Reads a regression's columns. A group or category that it lacks gives the group `UNKNOWN`.

    Without `weighted`, every weight is 1 and the cohort needs no such column.
    """

    def __init__(self, cohort: Cohort, regression: Regression, *, weighted: bool = True) -> None:
        self._regression = regression
        self._weight = regression.weight_column if weighted else None
        names = [*regression.predictors, self._weight] if self._weight else regression.predictors
        self._columns = {name: Column(cohort, name, "[population]") for name in names}
        known = dict(regression.levels) | {
            regression.group_column or "": regression.groups,
            regression.cluster_column or "": regression.clusters,
        }
        self._known = {
            name: pd.Index(labels, dtype=object) for name, labels in known.items() if name
        }

    def __call__(self, rows: np.ndarray) -> Background:
        """Of ascending rows, at least one."""
        parts = np.split(rows, np.flatnonzero(np.diff(rows // CHUNK)) + 1)
        found = [self.span(int(own[0]), int(own[-1]) + 1).at(own - own[0]) for own in parts]
        return Background(*map(np.concatenate, zip(*found, strict=True)))

    def span(self, start: int, stop: int) -> Background:
        regression = self._regression
        size = stop - start
        values = {
            name: self._columns[name].codes(start, stop, self._known[name])
            if name in self._known
            else self._columns[name].numbers(start, stop)
            for name in regression.predictors
        }
        terms = np.empty((size, len(regression.terms)))
        for k, (name, level, centre, scale) in enumerate(regression.terms):
            if level is None:
                terms[:, k] = np.nan_to_num(values[name] - centre) / scale
            elif name in self._known and level in self._known[name]:
                terms[:, k] = (values[name] == self._known[name].get_loc(level)) - centre
            elif name == regression.cluster_column:
                terms[:, k] = self._is_empty(name, start, stop) - centre
            else:
                terms[:, k] = np.isnan(values[name]) - centre
        group = values.get(regression.group_column or "", np.zeros(size, np.int32))
        for name, _ in regression.levels:
            group[values[name] == UNKNOWN] = UNKNOWN
        cluster = values.get(regression.cluster_column or "", np.zeros(size, np.int32))
        cluster[cluster == UNKNOWN] = len(regression.clusters)
        if self._weight:
            weight = self._columns[self._weight].weights(start, stop) / regression.weights
        else:
            weight = np.ones(size)
        return Background(group, cluster, terms, weight)

    def _is_empty(self, name: str, start: int, stop: int) -> np.ndarray:
        return self._columns[name].codes(start, stop, pd.Index([NO_VALUE], dtype=object)) == 0
