"""Items of any families as float64 tables: each category's probability at some nodes of η = aθ.

`CategoryRows` gives the tables and their derivatives to NumPy code, and `FreeCoordinates` adds what
an optimiser needs.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.items.curve import fill_table
from hmirt_dask._model.items.families import LOGISTIC, PARTIAL, are_ordered, by_family
from hmirt_dask._simd.jit import kernel

_LEAST_GAP = 1e-3
_LEAST_C = 1e-6
_MOST_LOG_GAP = 10.0
"""These keep free coordinates finite, and a line search's trial points too."""

_PROBES = 17
"""Values of η between the steps of partial credit, at which it is asked how sharp it is."""


@kernel
def tabulate(
    kinds: np.ndarray,
    eta: np.ndarray,
    first: np.ndarray,
    cuts: np.ndarray,
    c: np.ndarray,
    p: np.ndarray,
    density: np.ndarray,
) -> None:
    """`fill_table` for many items, from `eta` (item, node), `cuts` (item, cut) and `c` (item,).

    Item i has the rows from `first[i]` to the next in `p` and `density`, both (row, node). If
    `density` has fewer rows, which must suffice for any one item, it is only scratch.
    """
    for i in range(len(eta)):
        rows = slice(first[i], first[i + 1])
        count = first[i + 1] - first[i]
        own = density[rows] if len(density) == len(p) else density[:count]
        fill_table(kinds[i], eta[i], cuts[i][: count - 1], c[i], p[rows].ravel(), own.ravel())


class CategoryCurves(NamedTuple):
    """Each is (row, node).

    at_least     The probability of the row's category or a higher one.
    probability  That of the category.
    density      The derivative of `at_least` by η.
    """

    at_least: np.ndarray
    probability: np.ndarray
    density: np.ndarray


class CategoryRows:
    """Items as rows, one for each category, so that none is padded to the size of the largest.

    categories, kinds  (item,)
    first, last        (item,) the rows of each item's lowest and highest categories.
    item, category     (row,)

    Methods take `eta` (item, node), and `cuts` and `c` as `Parameters` has them.
    """

    def __init__(self, categories: np.ndarray, kinds: np.ndarray) -> None:
        self.categories = categories
        self.kinds = kinds
        self.last = np.cumsum(categories) - 1
        self.first = self.last + 1 - categories
        self.item = np.arange(len(categories)).repeat(categories)
        self.category = np.arange(len(self.item)) - self.first[self.item]

    def take(self, items: np.ndarray | slice) -> "CategoryRows":
        return CategoryRows(self.categories[items], self.kinds[items])

    def probabilities(self, eta: np.ndarray, cuts: np.ndarray, c: np.ndarray) -> np.ndarray:
        """(row, node)."""
        return self.tables(eta, cuts, c)[0]

    def curves(self, eta: np.ndarray, cuts: np.ndarray, c: np.ndarray) -> CategoryCurves:
        probability, density = self.tables(eta, cuts, c)
        at_least = probability.copy()
        for category in range(self.category.max(initial=0), 1, -1):
            rows = np.flatnonzero(self.category == category)
            at_least[rows - 1] += at_least[rows]
        at_least[self.first] = 1.0
        return CategoryCurves(at_least, probability, density)

    def tables(self, eta: np.ndarray, cuts: np.ndarray, c: np.ndarray) -> np.ndarray:
        """(2, row, node) the `p` and `density` of `tabulate`."""
        found = np.empty((2, len(self.item), eta.shape[1]))
        eta, cuts, c = (np.array(x, float, order="C") for x in (eta, cuts, c))
        first = np.append(self.first, len(self.item))
        tabulate(np.array(self.kinds, np.int64), eta, first, cuts, c, *found)
        return found

    def by_eta(self, curves: CategoryCurves) -> np.ndarray:
        """(row, node) the derivative of the probability by η."""
        return self.less_next(curves.density)

    def by_cuts(self, curves: CategoryCurves, n_cuts: int) -> np.ndarray:
        """(row, cut, node) its derivatives by each cut of the row's item."""
        found = np.empty((len(self.item), n_cuts, curves.probability.shape[1]))
        for family, rows in by_family(self.kinds[self.item]):
            item = self.item[rows, None]
            above = self.first[item] + np.arange(1, n_cuts + 1)
            absent = above > self.last[item]
            above[absent] = 0
            at_least = curves.at_least[above]
            density = curves.density[above]
            at_least[absent] = density[absent] = 0.0
            p = curves.probability[rows]
            found[rows] = family.by_cuts(self.category[rows], p, at_least, density)
        return found

    def by_guessing(self, curves: CategoryCurves, c: np.ndarray) -> np.ndarray:
        """(row, node) its derivative by c, which may be 0. It holds for dichotomous items."""
        return self.less_next((1 - curves.at_least) / (1 - c[self.item, None]))

    def information(self, curves: CategoryCurves) -> np.ndarray:
        """(item, node) Fisher information about η."""
        return self.by_item(self.by_eta(curves) ** 2 / curves.probability.clip(1e-15))

    def less_next(self, table: np.ndarray) -> np.ndarray:
        """Each row less the next one of its item, if there is one."""
        following = np.roll(table, -1, axis=0)
        following[self.last] = 0
        return table - following

    def by_item(self, table: np.ndarray) -> np.ndarray:
        """Sums over each item's rows."""
        return np.add.reduceat(table, self.first)


class FreeCoordinates:
    """Coordinates (item, 2 + cut) of items on one variable, in which any step gives valid items.

    They are the slope, logit c, the first cut, and the gaps between the cuts: their logs, if the
    family is ordered.

    exists     (item, coordinate) bool: the item has it.
    unguessed  (item,) bool: it is dichotomous and has no c. These items take any `asymptote`.
    """

    def __init__(self, rows: CategoryRows, has_c: np.ndarray) -> None:
        self.rows = rows
        self._has_c = has_c
        self._has_cut = np.arange(1, rows.categories.max()) < rows.categories[:, None]
        self._ordered = are_ordered(rows.kinds)[:, None]
        self.exists = np.column_stack([self._has_cut[:, 0], has_c, self._has_cut])
        self.unguessed = ~has_c & (rows.categories == 2)

    def encode(self, slope: np.ndarray, cuts: np.ndarray, c: np.ndarray) -> np.ndarray:
        cuts = np.where(self._has_cut, cuts[:, : self._has_cut.shape[1]], 0)
        gaps = np.where(self._ordered, np.log(np.diff(cuts).clip(_LEAST_GAP)), np.diff(cuts))
        return np.column_stack([slope, special.logit(c.clip(_LEAST_C)), cuts[:, 0], gaps])

    def decode(
        self, x: np.ndarray, asymptote: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The slopes, cuts and c."""
        cuts = np.where(self._has_cut, np.cumsum(self._increments(x), axis=1), np.inf)
        c = np.where(self._has_c, special.expit(x[:, 1]), np.where(self.unguessed, asymptote, 0.0))
        return x[:, 0], cuts, c

    def jacobian(
        self, x: np.ndarray, nodes: np.ndarray, curves: CategoryCurves, asymptote: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of the probabilities: by `x` (row, coordinate, node), and by c (row, node)."""
        rows = self.rows
        c = self.decode(x, asymptote)[2]
        by_c = rows.by_guessing(curves, c)
        by_logit = by_c * c[rows.item, None] * (1 - c[rows.item, None])
        rates = np.where(self._ordered, self._increments(x), 1.0)
        rates[:, 0] = 1
        # The first cut, and each gap, moves all the cuts after it too.
        by_gaps = np.cumsum(rows.by_cuts(curves, rates.shape[1])[:, ::-1], axis=1)[:, ::-1]
        by_gaps *= rates[rows.item, :, None]
        by_slope = rows.by_eta(curves) * nodes
        return np.hstack([by_slope[:, None], by_logit[:, None], by_gaps]), by_c

    def _increments(self, x: np.ndarray) -> np.ndarray:
        gaps = np.where(self._ordered, np.exp(x[:, 3:].clip(max=_MOST_LOG_GAP)), x[:, 3:])
        return np.column_stack([x[:, 2], gaps])


def sharpness(design: Design, values: Parameters) -> np.ndarray:
    """(item,) no answer bends the log-likelihood by much more than the square of this times a.

    With partial credit the bend is D² times the variance of the category, and so follows the steps.
    """
    found = np.ones(len(design.items))
    if len(partial := np.flatnonzero(design.kinds == PARTIAL)):
        rows = CategoryRows(design.categories[partial], design.kinds[partial])
        cuts = values.cuts[partial]
        known = np.where(design.has_cut[partial], cuts, cuts[:, :1])
        eta = np.linspace(known.min(axis=1), known.max(axis=1), _PROBES, axis=1)
        density = rows.curves(eta, cuts, np.zeros(len(cuts))).density
        found[partial] = np.sqrt(LOGISTIC * rows.by_item(density).max(axis=1)).clip(1)
    return found
