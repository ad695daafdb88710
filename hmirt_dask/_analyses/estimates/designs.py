"""How the subjects were sampled: in clusters, in jackknife zones, or as replicate weights say.

Each design has *units* (clusters, zones or replicates), and gives subject j a coefficient D in
some of them. The variance of Σ w x is then a factor times the sum over units of (Σ D x)².
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._model.regression import NO_VALUE
from hmirt_dask._model.values import Columns, plain
from hmirt_dask._store.background import Column, absent, spans
from hmirt_dask._store.cohort import Cohort

_FAR_OFF = 1.5
"""Replicates whose totals or whose spread are off by more than this factor were misdescribed."""


class Entries(NamedTuple):
    """(subject, entry) units, and the subject's D in each."""

    unit: np.ndarray
    coefficient: np.ndarray


class Sampling(Protocol):
    @property
    def units(self) -> int: ...

    def entries(self, rows: np.ndarray, weight: np.ndarray) -> Entries:
        """For some `rows` of one chunk."""

    def factor(self, shift: float, spread: float) -> float:
        """`shift` is the units' average Σ D / Σ w, and `spread` is ΣΣ D² / Σ w²."""

    def describe(self, factor: float) -> str: ...


class _Labelled:
    """A column in which everyone has a label, but for absentees, who may pass for the first."""

    def __init__(self, cohort: Cohort, name: str, role: str) -> None:
        self.column = column = Column(cohort, name, role)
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
        codes = self.column.codes(start, int(rows.max()) + 1, self.labels)
        return codes[rows - start, None].clip(0)


class Clusters:
    def __init__(self, cohort: Cohort, name: str) -> None:
        self._cluster = _Labelled(cohort, name, "--cluster")
        self.units = len(self._cluster.labels)
        if self.units < 2:
            raise InputError(f'--cluster: everyone in {cohort.name} has the same "{name}".')

    def entries(self, rows: np.ndarray, weight: np.ndarray) -> Entries:
        return Entries(self._cluster(rows), weight[:, None])

    def factor(self, shift: float, spread: float) -> float:
        return 1.0

    def describe(self, factor: float) -> str:
        return f"{self.units:,} clusters"


class Jackknife:
    """Replicate z doubles the weights in one half of zone z, and drops the other half."""

    def __init__(self, cohort: Cohort, zone: str, half: str) -> None:
        self._zone, self._half = (_Labelled(cohort, name, "--jackknife") for name in (zone, half))
        self.units = len(self._zone.labels)
        if len(halves := list(self._half.labels)) != 2:
            raise InputError(
                f'--jackknife: "{half}" must have two values, such as 0 and 1, but in '
                f"{cohort.name} it has {some(halves)}. Name the zone first, and then the half."
            )

    def entries(self, rows: np.ndarray, weight: np.ndarray) -> Entries:
        return Entries(self._zone(rows), weight[:, None] * (2 * self._half(rows) - 1))

    def factor(self, shift: float, spread: float) -> float:
        return 1.0

    def describe(self, factor: float) -> str:
        return f"a jackknife of {self.units:,} zones"


@dataclass(frozen=True)
class Replicates:
    """Without Fay's factor, the variance is scaled to be right for independent subjects.

    That gives the usual multipliers of balanced half-samples, both jackknives and the bootstrap.
    """

    columns: list[Column]
    fay: float | None

    @classmethod
    def of(cls, cohort: Cohort, pattern: str, weight: Column, fay: float | None) -> "Replicates":
        names = [n for n in Columns(cohort.columns).match(plain(pattern)) if n != weight.name]
        if len(names) < 2:
            raise InputError(
                f'--replicates: "{pattern}" must match two or more columns beside the weight, but '
                f"{cohort.name} carries {some(cohort.columns)}. Give the table itself as DATA, "
                "and the pattern in quotes."
            )
        return cls([Column(cohort, name, "--replicates") for name in names], fay)

    @property
    def units(self) -> int:
        return len(self.columns)

    def entries(self, rows: np.ndarray, weight: np.ndarray) -> Entries:
        start, stop = int(rows.min()), int(rows.max()) + 1
        own = np.column_stack([c.weights(start, stop)[rows - start] for c in self.columns])
        return Entries(np.arange(self.units)[None], own - weight[:, None])

    def factor(self, shift: float, spread: float) -> float:
        names = some([column.name for column in self.columns])
        if not 1 / _FAR_OFF < 1 + shift < _FAR_OFF or not spread:
            fault = f"add up to {1 + shift:.3g} times" if spread else "are the same as"
            raise InputError(
                f"--replicates: {names} {fault} the weights. Each must be a whole replicate "
                "weight, on the scale of --weight."
            )
        if self.fay is None:
            return 1 / spread
        factor = 1 / (self.units * (1 - self.fay) ** 2)
        if not 1 / _FAR_OFF < factor * spread < _FAR_OFF:
            log.warning(
                "%s do not look like Fay's replicates at %g: the errors are %.2g times those "
                "without --fay.",
                *(names, self.fay, np.sqrt(factor * spread)),
            )
        return factor

    def describe(self, factor: float) -> str:
        return f"{self.units:,} replicate weights, as {factor:.3g} times the sum of squares"
