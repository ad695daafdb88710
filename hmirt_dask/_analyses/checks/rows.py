"""Items as rows, one for each category, so that none is padded to the size of the largest."""

from typing import NamedTuple

import numpy as np

from hmirt_dask._analyses.checks.kernels.margins import Answers
from hmirt_dask._model.design import MISSING
from hmirt_dask._model.items.families import LOGISTIC, PARTIAL
from hmirt_dask._model.items.table import tables


class Chances(NamedTuple):
    """Each is (row, node).

    at_least  The chance of the row's category or a higher one.
    exactly   The chance of the category.
    rise      The derivative of `at_least` in η.
    """

    at_least: np.ndarray
    exactly: np.ndarray
    rise: np.ndarray


class Rows:
    """The rows of items with so many categories each, and of these `kinds` (item,).

    item, category  (row,)
    first, last     (item,) the rows of each item's lowest and highest categories.
    """

    def __init__(self, categories: np.ndarray, kinds: np.ndarray) -> None:
        self.kinds, self.last = kinds, np.cumsum(categories) - 1
        self.first = self.last + 1 - categories
        self.item = np.arange(len(categories)).repeat(categories)
        self.category = np.arange(len(self.item)) - self.first[self.item]

    def chances(self, eta: np.ndarray, cuts: np.ndarray, c: np.ndarray) -> Chances:
        """At eta (item, node), for `cuts` and `c` as in `Parameters`."""
        exactly, rise = tables(self.kinds, eta, np.append(self.first, len(self.item)), cuts, c)
        at_least = exactly.copy()
        for category in range(self.category.max(initial=0), 1, -1):
            rows = np.flatnonzero(self.category == category)
            at_least[rows - 1] += at_least[rows]
        at_least[self.first] = 1.0
        return Chances(at_least, exactly, rise)

    def by_cuts(self, chances: Chances, cuts: int) -> np.ndarray:
        """(row, cut, node) the derivatives of `exactly` in each cut of the row's item."""
        own = np.arange(1, cuts + 1) == self.category[:, None]
        found = self.less_next(-1.0 * own[..., None] * chances.rise[:, None])
        rows = np.flatnonzero(self.kinds[self.item] == PARTIAL)
        item, steps = self.item[rows, None], np.arange(1, cuts + 1)
        above = self.first[item] + steps
        exists = above <= self.last[item]
        passed = chances.at_least[above * exists] * exists[..., None]
        passed -= (self.category[rows, None] >= steps)[..., None]
        found[rows] = LOGISTIC * chances.exactly[rows, None] * passed
        return found

    def information(self, chances: Chances) -> np.ndarray:
        """(item, node) Fisher information about η."""
        return self.by_item(self.less_next(chances.rise) ** 2 / chances.exactly.clip(1e-15))

    def less_next(self, table: np.ndarray) -> np.ndarray:
        """Each row less the next one of its item, if there is one."""
        following = np.roll(table, -1, axis=0)
        following[self.last] = 0
        return table - following

    def by_item(self, table: np.ndarray) -> np.ndarray:
        """Sums over each item's rows."""
        return np.add.reduceat(table, self.first)

    def answers(self, sheets: np.ndarray) -> Answers:
        """From (subject, item) categories."""
        given = sheets != MISSING
        starts = np.concatenate([[0], np.cumsum(np.count_nonzero(given, axis=1))])
        return Answers(starts, np.broadcast_to(self.first, given.shape)[given] + sheets[given])
