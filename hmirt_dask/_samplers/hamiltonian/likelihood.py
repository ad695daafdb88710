"""The log likelihood of a few sheets, with θ summed out on a grid, and its gradient."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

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
    """(set,) ℓ, and (set, place) its gradient by what it was given."""

    value: np.ndarray
    gradient: np.ndarray


class SheetLikelihood:
    """For items that each have one trait, of a forest or of two that are correlated.

    A trait that fixed items link must be alone.
    """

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

        self._parent = design.parent
        self._lam_at = {t: layout.lam.start + t for t in np.flatnonzero(design.free_lam).tolist()}
        if design.correlated:  # The first of two is as if it were the second's child.
            self._parent = np.array([1, -1])
            self._lam_at = {0: layout.rho.start}
        given = np.nan_to_num(design.graph.given)
        self._fixed = [
            table if above >= 0 else table[:, :1].copy()
            for table, above in zip(_given_parent(grid, given), self._parent, strict=True)
        ]
        angles = np.linspace(-np.pi / 2, np.pi / 2, _KNOTS if self._lam_at else 0)
        self._knots = np.sin(angles)
        self._at_knots = _given_parent(grid, self._knots)
        self._slopes = np.diff(self._at_knots, axis=0) / np.diff(self._knots)[:, None, None]

        self._of_fixed_items = None
        if design.fixed_item.all():
            probability, _ = self._tables(layout.to_values(design.blank(1)))[:, 0]
            self._of_fixed_items = answers.likelihoods(np.log(probability))

    def __call__(self, places: np.ndarray) -> LikelihoodPoint:
        """At (set, place): the layout's places, and then a linked trait's mean and log SD."""
        transitions, derivatives = self._transitions(places)
        gradient = np.zeros(places.shape)
        if self._of_fixed_items:
            sums = TreeSums(self._parent, self._of_fixed_items, transitions)
        else:
            probability, density = self._tables(places)
            likelihoods = self._answers.likelihoods(np.log(probability))
            sums = TreeSums(self._parent, likelihoods, transitions)
            self._by_items(places, sums, probability, density, gradient)
        for t, place, derivative in derivatives:
            by_transition = sums.beliefs[t].mT @ sums.outside(t)
            gradient[:, place] = np.einsum("sij,sij->s", by_transition, derivative)
        # If nothing is free, the sums have no axis of sets.
        return LikelihoodPoint(sums.log_evidence.sum(axis=-1) + np.zeros(len(places)), gradient)

    def _transitions(
        self, places: np.ndarray
    ) -> tuple[list[np.ndarray], list[tuple[int, int, np.ndarray]]]:
        """As `TreeSums` takes them; and their derivatives, each with its trait and its place."""
        transitions = self._fixed.copy()
        derivatives = []
        for t, place in self._lam_at.items():
            knot = np.searchsorted(self._knots[1:-1], places[:, place])
            slope = self._slopes[knot]
            beyond = (places[:, place] - self._knots[knot])[:, None, None]
            transitions[t] = self._at_knots[knot] + beyond * slope
            derivatives.append((t, place, slope))
        if self._design.regression.linked:
            mean, log_sd = places[:, -2:].T[..., None, None]
            sd = np.exp(log_sd)
            z = (self._points[:, None] - mean) / sd
            transitions[0] = prior = softmax(-z * z / 2, axis=1)
            for place, score in (-2, z / sd), (-1, z * z):
                centred = score - (prior * score).sum(axis=1, keepdims=True)
                derivatives.append((0, place, prior * centred))
        return transitions, derivatives

    def _by_items(
        self,
        places: np.ndarray,
        sums: TreeSums,
        probability: np.ndarray,
        density: np.ndarray,
        gradient: np.ndarray,
    ) -> None:
        """Fill in their `gradient`: that of the tables' logs times the expected counts (Fisher)."""
        layout = self._layout
        rows = self._rows
        counts = self._answers.counts([sums.posterior(t) for t in range(self._design.n_first)])
        ratio = counts / probability
        # A row's `density` moves probability to it from the row before. An item's first has none.
        gain = ratio.copy()
        gain[:, 1:] -= ratio[:, :-1]
        by_eta = gain * density
        if len(self._partial):
            expected = (self._of_item @ counts) * (self._from_here @ probability)
            by_eta[:, self._partial] = LOGISTIC * (self._from_here @ counts - expected)
        gradient[:, layout.slope_at] = np.add.reduceat(by_eta @ self._points, rows.first, axis=1)
        gradient[:, layout.cut_at] = -by_eta.sum(axis=2)[:, self._above_cuts]
        if self._has_guessing:
            by_c = (gain[:, rows.last] * probability[:, rows.first]).sum(axis=2)
            gradient[:, layout.c_at] = by_c / (1 - places[:, layout.c_at])

    def _tables(self, places: np.ndarray) -> np.ndarray:
        """(2, set, row, point) the `CategoryCurves`' probability and density."""
        sets = len(places)
        c = places.take(self._layout.c_at, axis=1)
        if sets not in self._tiled:
            self._tiled[sets] = self._rows.take(np.tile(np.arange(c.shape[1]), sets))
        eta = places.take(self._layout.slope_at, axis=1).reshape(-1, 1) * self._points
        cuts = places.take(self._cut_at, axis=1).reshape(len(eta), -1)
        tables = self._tiled[sets].tables(eta, cuts, c.ravel())
        tables[0] += LEAST_PROBABILITY
        return tables.reshape(2, sets, -1, len(self._points))


def _given_parent(grid: Grid, lam: np.ndarray) -> np.ndarray:
    """(λ, point, parent's point) probabilities."""
    logs = log_transitions(grid, np.zeros(len(lam), int), lam)
    return np.exp(logs.clip(_LEAST_LOG))
