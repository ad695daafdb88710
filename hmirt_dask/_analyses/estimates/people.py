"""Reading subjects with their groups and weights, a chunk at a time or as a bounded sample."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hmirt_dask._analyses.estimates.basis import Base
from hmirt_dask._analyses.study import Chunk
from hmirt_dask._errors import InputError
from hmirt_dask._model.design import Design
from hmirt_dask._model.responses import DenseResponses
from hmirt_dask._store.background import Column, spans
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.scores import answered_by_trait

_SAMPLED_TRAITS, _MOST_CELLS = 80_000, 2**26
"""A sample's size times the first-level traits, and times the items. A larger one saves passes."""

_LEAST_RATE = 0.01
"""A very large cohort gets up to three such samples, which cost it far less than a pass."""

_FEWEST_SAMPLED = 32
"""Of each group. With fewer, its errors would rest more on how the others were measured."""

_TURNED_ROWS = 256


class People(NamedTuple):
    """Some subjects, in the order of their groups.

    row         (subject,) in the cohort.
    sheets      (subject, item) categories.
    answered    (subject, trait) bool: any item on the trait, or below it.
    mean, sd    (subject, trait) the prior, before the group's offsets.
    sets_scale  (subject,) bool: in the fit's reference group, if it has one.
    """

    row: np.ndarray
    group: np.ndarray
    weight: np.ndarray
    sheets: np.ndarray
    answered: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    sets_scale: np.ndarray

    def at(self, rows: Any) -> "People":
        return People(*(array[rows] for array in self))

    def as_one(self) -> "People":
        return self._replace(group=np.zeros_like(self.group))

    def runs(self) -> tuple[np.ndarray, np.ndarray]:
        """The groups that occur, and the first row of each."""
        starts = np.flatnonzero(np.diff(self.group, prepend=-1))
        return self.group[starts], starts

    @classmethod
    def joined(cls, parts: list["People"]) -> "People":
        every = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return every.at(np.argsort(every.group, kind="stable"))


@dataclass(frozen=True)
class Source:
    """`labels` are the groups of `by`, or one empty label."""

    cohort: Cohort
    design: Design
    base: Base
    by: Column | None
    labels: pd.Index
    weight: Column | None

    def members(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """(subject,) groups and weights."""
        size = stop - start
        group = self.by.codes(start, stop, self.labels) if self.by else np.zeros(size, np.int32)
        return group, self.weight.weights(start, stop) if self.weight else np.ones(size)

    def sizes(self) -> np.ndarray:
        """(group,) subjects whose weight is not 0."""
        sizes = np.zeros(len(self.labels), np.int64)
        for start, stop in spans(self.cohort):
            group, weight = self.members(start, stop)
            sizes += np.bincount(group[weight > 0], minlength=len(sizes))
        if self.weight and not sizes.any():
            raise InputError(f'--weight: {self.cohort.name} has only 0 under "{self.weight.name}".')
        return sizes

    def read(self, chunk: Chunk, rates: np.ndarray | None = None) -> People:
        """Those with a weight. With `rates` (group,), a sample weighted to stand for them all."""
        start, stop = chunk.start, chunk.stop
        group, weight = self.members(start, stop)
        if rates is not None:
            chosen = np.random.default_rng(chunk.number).random(len(group)) < rates[group]
            weight = weight * chosen / rates[group]
        rows = np.flatnonzero(weight)
        read = self.cohort.reader(self.design.items, self.design.codes)
        read.require_dense("An estimate")
        by_item = read(start + rows)
        sheets, answered = (
            np.empty_like(by_item, order="C"),
            answered_by_trait(self.design, DenseResponses(by_item)),
        )
        for k in range(0, len(rows), _TURNED_ROWS):  # Pieces that fit the cache turn faster.
            sheets[k : k + _TURNED_ROWS] = np.asfortranarray(by_item[k : k + _TURNED_ROWS])
        order = np.argsort(group[rows], kind="stable")
        prior, sets_scale = self.base.place(self.cohort, start, stop)
        rows = rows[order]
        answers = sheets[order], answered[order] > 0
        return People(
            start + rows, group[rows], weight[rows], *answers, *prior.at(rows), sets_scale[rows]
        )


def sample_size(design: Design) -> int:
    return min(_SAMPLED_TRAITS // design.n_first, _MOST_CELLS // len(design.items))


def sampling_rates(sizes: np.ndarray, design: Design) -> np.ndarray:
    """(group,). What a step from a sample of n leaves is about 1 / n, against an error of 1 / √size
    in the end. So a group's share of the sample follows the root of its size."""
    wanted = np.clip(sizes.sum() * _LEAST_RATE, sample_size(design), 3 * sample_size(design))
    if sizes.sum() <= wanted:
        return np.ones(len(sizes))
    quota = np.maximum(wanted * np.sqrt(sizes) / np.sqrt(sizes).sum(), _FEWEST_SAMPLED)
    return np.minimum(quota / sizes.clip(1), 1.0)
