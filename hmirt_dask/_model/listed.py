"""Responses listed subject by subject, for banks of which everyone meets a small part."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.design import MISSING

MOST_FILLED = 1 / 8
"""The share of subjects × items up to which lists serve better. A listed response takes five bytes
and several times the work of a dense one, which has subjects side by side in a vector."""
FEWEST_ITEMS = 64
"""Below this a dense row is so short that lists gain nothing."""


def is_sparse(responses: int, subjects: int, items: int) -> bool:
    """Whether so many responses are better stored, and worked on, as lists."""
    return items >= FEWEST_ITEMS and responses <= MOST_FILLED * subjects * items


class Listed(NamedTuple):
    """The responses of some rows. Those of row r lie at `starts[r]:starts[r + 1]`.

    starts      (row + 1,) int64, from 0.
    items       (response,) int32 places among the items, ascending within a row.
    categories  (response,) uint8, never `MISSING`. In a store they are its bytes.
    """

    starts: np.ndarray
    items: np.ndarray
    categories: np.ndarray

    @classmethod
    def of_lengths(cls, lengths: np.ndarray, items: np.ndarray, categories: np.ndarray) -> "Listed":
        starts = np.zeros(len(lengths) + 1, np.int64)
        np.cumsum(lengths, out=starts[1:])
        return cls(starts, items.astype(np.int32, copy=False), categories)

    @classmethod
    def of_dense(cls, sheets: np.ndarray) -> "Listed":
        """From (row, item) categories."""
        sheets = np.ascontiguousarray(sheets)
        given = sheets != MISSING
        cells = np.flatnonzero(given)
        return cls.of_lengths(given.sum(axis=1), cells % sheets.shape[1], sheets.ravel()[cells])

    @classmethod
    def joined(cls, parts: Sequence["Listed"]) -> "Listed":
        if len(parts) == 1:
            return parts[0]
        return cls.of_lengths(
            np.concatenate([np.empty(0, np.int64), *(part.lengths for part in parts)]),
            np.concatenate([np.empty(0, np.int32), *(part.items for part in parts)]),
            np.concatenate([np.empty(0, np.uint8), *(part.categories for part in parts)]),
        )

    @property
    def size(self) -> int:
        """How many rows."""
        return len(self.starts) - 1

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def rows(self) -> np.ndarray:
        """(response,) the row of each."""
        return np.repeat(np.arange(self.size), self.lengths)

    def between(self, start: int, stop: int) -> "Listed":
        """A run of rows, without a copy."""
        starts = self.starts[start : stop + 1]
        span = slice(starts[0], starts[-1])
        return Listed(starts - starts[0], self.items[span], self.categories[span])

    def places(self, rows: np.ndarray) -> np.ndarray:
        """Where the responses of `rows` lie."""
        lengths = self.starts[rows + 1] - self.starts[rows]
        shifts = self.starts[rows] - (np.cumsum(lengths) - lengths)
        return np.arange(lengths.sum()) + np.repeat(shifts, lengths)

    def take(self, rows: np.ndarray) -> "Listed":
        at, lengths = self.places(rows), self.starts[rows + 1] - self.starts[rows]
        return Listed.of_lengths(lengths, self.items[at], self.categories[at])

    def of_items(self, items: np.ndarray) -> "Listed":
        """The responses to some ascending `items`, which are numbered anew."""
        found = self.where(np.isin(self.items, items))
        return found._replace(items=np.searchsorted(items, found.items).astype(np.int32))

    def where(self, kept: np.ndarray) -> "Listed":
        """The same rows, with only the responses that are `kept`."""
        before = np.concatenate([[0], np.cumsum(kept)])
        return Listed(before[self.starts], self.items[kept], self.categories[kept])

    def dense(self, items: int) -> np.ndarray:
        """(row, item) categories, held item by item in memory."""
        sheets = np.full((items, self.size), MISSING, np.uint8).T
        sheets[self.rows, self.items] = self.categories
        return sheets
