"""Some subjects' responses: dense for an exam, compressed by rows for a bank of items.

Both layouts offer the same operations, each at a cost that follows its own size, so that code
outside the integrators need not know which it has.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csc_array, csr_array

from hmirt_dask._model.design import MISSING

MOST_FILLED = 1 / 8
"""The share of subjects × items up to which lists serve better. A listed response takes five bytes
and several times the work of a dense one, which has subjects side by side in a vector."""
FEWEST_ITEMS = 64
"""Below this a dense row is so short that lists gain nothing."""


def is_sparse(responses: int, subjects: int, items: int) -> bool:
    """Whether so many responses are better stored, and worked on, as lists."""
    return items >= FEWEST_ITEMS and responses <= MOST_FILLED * subjects * items


class Responses(ABC):
    """The categories that `len(responses)` subjects gave on `n_items` items."""

    n_items: int

    @abstractmethod
    def __len__(self) -> int: ...

    @property
    @abstractmethod
    def lengths(self) -> np.ndarray:
        """(subject,) how many items each answered."""

    @property
    @abstractmethod
    def item_counts(self) -> np.ndarray:
        """(item,) how many subjects answered each."""

    @abstractmethod
    def followed_by(self, others: Sequence["Responses"]) -> Self:
        """These subjects, and then those of `others`."""

    @abstractmethod
    def between(self, start: int, stop: int) -> Self:
        """A run of subjects, without a copy."""

    @abstractmethod
    def take(self, rows: np.ndarray) -> Self:
        """Some subjects, by their numbers or by a mask."""

    @abstractmethod
    def of_items(self, items: np.ndarray) -> Self:
        """The responses to some ascending `items`, which are numbered anew."""

    @abstractmethod
    def without(self, dropped: np.ndarray) -> Self:
        """As if nobody had answered the items in the mask `dropped`."""

    @abstractmethod
    def blanked(self, items: np.ndarray, dropped: np.ndarray) -> Self:
        """Without the answers to some ascending `items` where `dropped` (subject, item) says so."""

    @abstractmethod
    def recoded(self, table: np.ndarray) -> Self:
        """With category m of item i as `table[i, m]`."""

    @abstractmethod
    def count_by(self, members: np.ndarray) -> np.ndarray:
        """(subject, set) how many answers fall in each set of items, given as (set, item) masks."""

    @abstractmethod
    def dense(self) -> np.ndarray:
        """(subject, item) uint8 categories, with `MISSING` for no answer."""

    @abstractmethod
    def sparse(self) -> "SparseResponses":
        """The same responses, compressed by rows."""

    @abstractmethod
    def by_item(self) -> csc_array:
        """(subject, item) uint8 categories, compressed by columns. Those that are 0 stay stored."""


class DenseResponses(Responses):
    """`sheets` is as `dense` gives it, in any order in memory."""

    def __init__(self, sheets: np.ndarray) -> None:
        self.sheets = sheets
        self.n_items = sheets.shape[1]

    def __len__(self) -> int:
        return len(self.sheets)

    @cached_property
    def lengths(self) -> np.ndarray:
        return (self.sheets != MISSING).sum(axis=1, dtype=np.int32)

    @property
    def item_counts(self) -> np.ndarray:
        return np.count_nonzero(self.sheets != MISSING, axis=0)

    def followed_by(self, others: Sequence[Responses]) -> Self:
        return type(self)(np.concatenate([self.sheets, *(other.dense() for other in others)]))

    def between(self, start: int, stop: int) -> Self:
        return type(self)(self.sheets[start:stop])

    def take(self, rows: np.ndarray) -> Self:
        if self.sheets.flags.f_contiguous:  # As a store gives them. Going by rows misses the cache.
            return type(self)(self.sheets.T.take(np.arange(len(self))[rows], axis=1).T)
        return type(self)(self.sheets[rows])

    def of_items(self, items: np.ndarray) -> Self:
        return type(self)(self.sheets[:, items])

    def without(self, dropped: np.ndarray) -> Self:
        return type(self)(np.where(dropped, np.uint8(MISSING), self.sheets))

    def blanked(self, items: np.ndarray, dropped: np.ndarray) -> Self:
        sheets = self.sheets.copy(order="K")
        sheets[:, items] = np.where(dropped, np.uint8(MISSING), sheets[:, items])
        return type(self)(sheets)

    def recoded(self, table: np.ndarray) -> Self:
        padded = np.full((self.n_items, MISSING + 1), MISSING, np.uint8)
        padded[:, : table.shape[1]] = table
        by_item = np.empty((self.n_items, len(self)), np.uint8)
        for codes, old, new in zip(padded, self.sheets.T, by_item, strict=True):
            codes.take(old, out=new)
        return type(self)(by_item.T)

    def count_by(self, members: np.ndarray) -> np.ndarray:
        given = self.sheets.T != MISSING
        # The narrowest sums that cannot overflow are the fastest.
        dtype = np.min_scalar_type(self.n_items)
        counts = [given[items].sum(axis=0, dtype=dtype) for items in members]
        return np.stack(counts, axis=1, dtype=np.int32)

    def dense(self) -> np.ndarray:
        return self.sheets

    def sparse(self) -> "SparseResponses":
        sheets = np.ascontiguousarray(self.sheets)
        cells = np.flatnonzero(sheets != MISSING)
        items = cells % self.n_items
        return SparseResponses.of_lengths(self.lengths, items, sheets.ravel()[cells], self.n_items)

    def by_item(self) -> csc_array:
        columns = np.ascontiguousarray(self.sheets.T)
        given = columns != MISSING
        subjects = np.broadcast_to(np.arange(len(self), dtype=np.int32), given.shape)[given]
        starts = np.append(0, given.sum(axis=1, dtype=np.int32).cumsum()).astype(np.int32)
        return csc_array((columns[given], subjects, starts), self.sheets.shape)


@dataclass(frozen=True, eq=False)
class SparseResponses(Responses):
    """In CSR form: the responses of subject j lie at `starts[j]:starts[j + 1]`.

    SciPy selects and multiplies. The arrays are held here because it chooses their integer types
    by their size, and kernels and a cohort's checksum need them fixed.

    starts      (subject + 1,) int64, from 0.
    items       (response,) int32 places among the items, ascending within a subject.
    categories  (response,) uint8, never `MISSING`. In a store they are its bytes.
    """

    starts: np.ndarray
    items: np.ndarray
    categories: np.ndarray
    n_items: int

    @classmethod
    def of_lengths(
        cls, lengths: np.ndarray, items: np.ndarray, categories: np.ndarray, n_items: int
    ) -> Self:
        starts = np.zeros(len(lengths) + 1, np.int64)
        np.cumsum(lengths, out=starts[1:])
        return cls(starts, items.astype(np.int32, copy=False), categories, n_items)

    def followed_by(self, others: Sequence[Responses]) -> Self:
        if not others:
            return self
        parts: list[SparseResponses] = [self, *(other.sparse() for other in others)]
        return self.of_lengths(
            np.concatenate([part.lengths for part in parts]),
            np.concatenate([part.items for part in parts]),
            np.concatenate([part.categories for part in parts]),
            self.n_items,
        )

    def matrix(self, values: np.ndarray) -> csr_array:
        """(subject, item) with a value for each response. Those that are 0 stay stored."""
        # With wider starts than it needs, SciPy would copy the items to match.
        starts = self.starts.astype(np.int32) if len(self.items) < 2**31 else self.starts
        return csr_array((values, self.items, starts), (len(self), self.n_items))

    def _like(self, matrix: csr_array) -> Self:
        lengths = np.diff(matrix.indptr)
        return self.of_lengths(lengths, matrix.indices, matrix.data, matrix.shape[1])

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def item_counts(self) -> np.ndarray:
        return np.bincount(self.items, minlength=self.n_items)

    @property
    def rows(self) -> np.ndarray:
        """(response,) the subject of each."""
        return np.repeat(np.arange(len(self)), self.lengths)

    def between(self, start: int, stop: int) -> Self:
        starts = self.starts[start : stop + 1]
        span = slice(starts[0], starts[-1])
        return type(self)(starts - starts[0], self.items[span], self.categories[span], self.n_items)

    def take(self, rows: np.ndarray) -> Self:
        return self._like(self.matrix(self.categories)[rows])

    def of_items(self, items: np.ndarray) -> Self:
        return self._like(self.matrix(self.categories)[:, items])

    def where(self, kept: np.ndarray) -> Self:
        """The same subjects, with only the responses in the mask `kept`."""
        before = np.concatenate([[0], np.cumsum(kept)])
        starts = before[self.starts]
        return type(self)(starts, self.items[kept], self.categories[kept], self.n_items)

    def renumbered(self, places: np.ndarray, n_items: int) -> Self:
        """With item i as `places[i]` among `n_items`, or left out if that is -1.

        Each subject's responses stay in their order, so the places should ascend.
        """
        moved = replace(self, items=places[self.items], n_items=n_items)
        return moved.where(moved.items >= 0) if (places < 0).any() else moved

    def without(self, dropped: np.ndarray) -> Self:
        return self.where(~dropped[self.items]) if dropped.any() else self

    def blanked(self, items: np.ndarray, dropped: np.ndarray) -> Self:
        own = self.of_items(items)
        kept = np.ones(len(self.items), bool)
        kept[np.isin(self.items, items)] = ~dropped[own.rows, own.items]
        return self.where(kept)

    def recoded(self, table: np.ndarray) -> Self:
        return replace(self, categories=table.astype(np.uint8)[self.items, self.categories])

    def count_by(self, members: np.ndarray) -> np.ndarray:
        ones = self.matrix(np.ones(len(self.items), np.int32))
        return (ones @ csr_array(members.T)).toarray()

    def dense(self) -> np.ndarray:
        """Held item by item in memory."""
        sheets = np.full((self.n_items, len(self)), MISSING, np.uint8).T
        sheets[self.rows, self.items] = self.categories
        return sheets

    def sparse(self) -> Self:
        return self

    def by_item(self) -> csc_array:
        return self.matrix(self.categories).tocsc()
