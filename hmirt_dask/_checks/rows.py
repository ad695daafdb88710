"""Items as rows, one for each category, so that none is padded to the size of the largest."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from hmirt_dask._kernels.checks.margins import Answers
from hmirt_dask._model.design import MISSING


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
    """The rows of items with so many categories each.

    item, category  (row,)
    first, last     (item,) the rows of each item's lowest and highest categories.
    """

    def __init__(self, categories: np.ndarray) -> None:
        self.last = np.cumsum(categories) - 1
        self.first = self.last + 1 - categories
        self.item = np.arange(len(categories)).repeat(categories)
        self.category = np.arange(len(self.item)) - self.first[self.item]

    def chances(self, eta: np.ndarray, cuts: np.ndarray, c: np.ndarray) -> Chances:
        """At eta (item, node), for `cuts` and `c` as in `Parameters`."""
        shape, upper = (len(self.item), eta.shape[1]), np.flatnonzero(self.category)
        at_least, rise = np.ones(shape), np.zeros(shape)
        item = self.item[upper]
        z, floor = eta[item] - cuts[item, self.category[upper] - 1, None], c[item, None]
        at_least[upper] = floor + (1 - floor) * ndtr(z)
        rise[upper] = (1 - floor) * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        return Chances(at_least, self.less_next(at_least), rise)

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
