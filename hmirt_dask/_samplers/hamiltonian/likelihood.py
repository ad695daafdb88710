"""The log likelihood of a few sheets, with θ summed out on a grid, and its gradient."""

from typing import NamedTuple

import numpy as np

from hmirt_dask._model.items.families import LOGISTIC
from hmirt_dask._model.items.table import CategoryRows
from hmirt_dask._model.layout import ParameterLayout
from hmirt_dask._posterior.quadrature.grid import Grid, log_transitions
from hmirt_dask._posterior.quadrature.plain import AnswerMatrices, TreeSums
from hmirt_dask._posterior.quadrature.tables import LEAST_PROBABILITY

_KNOTS = 129
"""Values of λ, evenly spaced in its arcsine, between which transitions are interpolated. That adds
at most 0.00015 to a variance."""

_LEAST_LOG = -200.0
"""Of a transition. Arithmetic is slow where it underflows."""


class LikelihoodPoint(NamedTuple):
    """(set,) ℓ, and (set, place) its gradient by the items' values and then λ."""

    value: np.ndarray
    gradient: np.ndarray


class SheetLikelihood:
    """For a forest of traits, and items that each have one."""

    def __init__(self, layout: ParameterLayout, answers: AnswerMatrices, grid: Grid) -> None:
        self._layout = layout
        self._design = design = layout.design
        self._answers = answers
        self._points = grid.points
        self._rows = rows = CategoryRows(design.categories, design.kinds)
        self._tiled: dict[int, CategoryRows] = {}
        self._above_cuts = np.flatnonzero(rows.category > 0)
        # Any place serves for a cut that an item lacks.
        self._cut_at = np.zeros(design.has_cut.shape, int)
        self._cut_at[design.has_cut] = layout.cut_at
        self._partial = np.flatnonzero(design.partial[rows.item] & (rows.category > 0))
        same_item = rows.item[self._partial, None] == rows.item
        self._of_item = same_item.astype(float)
        self._from_here = self._of_item * (rows.category[self._partial, None] <= rows.category)
        self._has_guessing = design.guessing.any()

        given = np.nan_to_num(design.graph.given)
        self._fixed = [
            table if above >= 0 else table[:, :1].copy()
            for table, above in zip(_transitions(grid, given), design.parent, strict=True)
        ]
        self._free = np.flatnonzero(design.free_lam)
        angles = np.linspace(-np.pi / 2, np.pi / 2, _KNOTS if len(self._free) else 0)
        self._knots = np.sin(angles)
        self._at_knots = _transitions(grid, self._knots)
        self._slopes = np.diff(self._at_knots, axis=0) / np.diff(self._knots)[:, None, None]

    def __call__(self, places: np.ndarray) -> LikelihoodPoint:
        """At (set, place): the items' values and then λ, as the layout has them."""
        layout = self._layout
        rows = self._rows
        sets = len(places)
        c = places.take(layout.c_at, axis=1)
        probability, density = self._tables(places, c)

        transitions = self._fixed.copy()
        slopes = {}
        for t in self._free:
            lam = places[:, layout.lam.start + t]
            knot = np.searchsorted(self._knots[1:-1], lam)
            slopes[t] = self._slopes[knot]
            beyond = (lam - self._knots[knot])[:, None, None]
            transitions[t] = self._at_knots[knot] + beyond * slopes[t]
        logs = self._answers.log_likelihoods(np.log(probability))
        sums = TreeSums(self._design.parent, logs, transitions)

        # By Fisher's identity, the gradient is that of the tables' logs times the expected counts.
        counts = self._answers.counts(sums.posteriors)
        ratio = counts / probability
        # The derivative by η of the curve at each row's lower cut, which is 0 in an item's first.
        gain = ratio.copy()
        gain[:, 1:] -= ratio[:, :-1]
        by_eta = gain * density
        if len(partial := self._partial):
            expected = (self._of_item @ counts) * (self._from_here @ probability)
            by_eta[:, partial] = LOGISTIC * (self._from_here @ counts - expected)
        gradient = np.zeros((sets, places.shape[1]))
        gradient[:, layout.slope_at] = np.add.reduceat(by_eta @ self._points, rows.first, axis=1)
        gradient[:, layout.cut_at] = -by_eta.sum(axis=2)[:, self._above_cuts]
        if self._has_guessing:
            by_c = (gain[:, rows.last] * probability[:, rows.first]).sum(axis=2)
            gradient[:, layout.c_at] = by_c / (1 - c)
        for t, slope in slopes.items():
            by_transition = sums.beliefs[t].mT @ sums.outside[t]
            gradient[:, layout.lam.start + t] = np.einsum("sij,sij->s", by_transition, slope)
        return LikelihoodPoint(sums.log_evidence.sum(axis=1), gradient)

    def _tables(self, places: np.ndarray, c: np.ndarray) -> np.ndarray:
        """(2, set, row, point) the `CategoryCurves`' probability and density."""
        sets = len(places)
        if sets not in self._tiled:
            self._tiled[sets] = self._rows.take(np.tile(np.arange(c.shape[1]), sets))
        eta = places.take(self._layout.slope_at, axis=1).reshape(-1, 1) * self._points
        cuts = places.take(self._cut_at, axis=1).reshape(len(eta), -1)
        tables = self._tiled[sets].tables(eta, cuts, c.ravel())
        tables[0] += LEAST_PROBABILITY
        return tables.reshape(2, sets, -1, len(self._points))


def _transitions(grid: Grid, lam: np.ndarray) -> np.ndarray:
    """(λ, point, parent's point) probabilities."""
    logs = log_transitions(grid, np.zeros(len(lam), int), lam)
    return np.exp(logs.clip(_LEAST_LOG))
