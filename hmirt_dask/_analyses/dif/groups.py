"""A cohort's subjects by group: their weights, and a sample of bounded size from each."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hmirt_dask._errors import InputError
from hmirt_dask._model.design import Design
from hmirt_dask._store.background import Column, sorted_labels, spans
from hmirt_dask._store.cohort import Cohort

MOST_GROUPS = 300


class Members(NamedTuple):
    """Some of a group's (subject, item) sheets, and their (subject,) weights."""

    sheets: np.ndarray
    weights: np.ndarray


class Groups:
    """By the column `by`, or everyone as one group. Whoever has no weight is in none.

    labels  Sorted.
    sizes   (group,) subjects.
    """

    def __init__(self, cohort: Cohort, by: Column | None, weight: Column | None) -> None:
        self.cohort, self._by, self._weight = cohort, by, weight
        totals: dict[str, np.ndarray] = {}
        for start, stop in spans(cohort):
            places, found = self._labels(start, stop)
            w = self._weights(start, stop)
            sums = np.column_stack([np.bincount(places, x, len(found)) for x in (w > 0, w, w * w)])
            for label, own in zip(found, sums, strict=True):
                if own[0]:
                    totals[label] = totals.get(label, 0) + own
            if by and len(totals) > MOST_GROUPS:
                raise InputError(
                    f'--by: "{by.name}" has more than {MOST_GROUPS} values in {cohort.name}. Each '
                    "group gets its own item parameters, so merge them into fewer, such as regions."
                )
        self.labels = sorted_labels(totals)
        sizes, first, second = np.reshape([totals[label] for label in self.labels], (-1, 3)).T
        self.sizes = sizes.astype(np.int64)
        # A group's weights then sum to its effective size, which is what priors are set against.
        self._scale = first / second

    def span(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """(subject,) each one's group, or -1, and weight."""
        (places, found), weights = self._labels(start, stop), self._weights(start, stop)
        group = pd.Index(self.labels, dtype=object).get_indexer(pd.Index(found, dtype=object))
        return np.where(weights > 0, group[places], -1), weights * self._scale[group[places]]

    def sample(self, design: Design, most: int, seed: int) -> list[Members]:
        """About `most` subjects in all: small groups whole, and equally many of the others."""
        read, ordered = self.cohort.reader(design.items, design.codes), np.sort(self.sizes)
        read.require_dense("The search for DIF")
        each = ((most - np.cumsum(ordered) + ordered) / np.arange(len(ordered), 0, -1)).max()
        chance = np.append(np.maximum(each, 1) / self.sizes, 0.0)
        random, parts = np.random.default_rng(seed), []
        for start, stop in spans(self.cohort):
            group, weights = self.span(start, stop)
            rows = np.flatnonzero(random.random(stop - start) < chance[group])
            parts.append((start + rows, group[rows], weights[rows]))
        rows, group, weights = map(np.concatenate, zip(*parts, strict=True))
        sheets = read(rows)
        return [Members(sheets[group == g], weights[group == g]) for g in range(len(self.labels))]

    def _labels(self, start: int, stop: int) -> tuple[np.ndarray, list[str]]:
        return self._by.labels(start, stop) if self._by else (np.zeros(stop - start, int), [""])

    def _weights(self, start: int, stop: int) -> np.ndarray:
        return self._weight.weights(start, stop) if self._weight else np.ones(stop - start)
