"""Sets of parameters as tables on the grid. Beyond them, nothing knows the family of an item."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.items.table import CategoryRows
from hmirt_dask._model.regression import Placement
from hmirt_dask._model.shapes import Shape
from hmirt_dask._posterior.quadrature.grid import Grid, PriorGradients, prior_gradients
from hmirt_dask._posterior.quadrature.shaped import placed_scores, score_table
from hmirt_dask._posterior.quadrature.structure import ItemRows, Structure
from hmirt_dask._simd.tiles import aligned
from hmirt_dask._simd.vectors import SPAN

LEAST_PROBABILITY = 1e-300
"""No probability is taken as less, so that every logarithm is finite."""
_LEAST_LOG = -700.0
"""A transition below exp(this) is 0, as the exponential is slow where it underflows."""


def probabilities(
    design: Design, rows: ItemRows, parameters: Parameters, points: np.ndarray
) -> np.ndarray:
    """(row, point) or (row, point, point) for one set of parameters.

    `points` is (trait, point): every trait's own.
    """
    items = rows.items
    terms = parameters.a[items[:, None], rows.traits][:, :, None] * points[rows.traits]
    linear = terms[:, 0] if terms.shape[1] == 1 else terms[:, 0, :, None] + terms[:, 1, None, :]
    eta = linear.reshape(len(items), math.prod(linear.shape[1:]))
    c = np.where(design.guessing[items], parameters.c[items], 0.0)
    own = CategoryRows(design.categories[items], design.kinds[items])
    table = own.probabilities(eta, parameters.cuts[items], c).clip(LEAST_PROBABILITY)
    return table.reshape(len(table), *linear.shape[1:])


@dataclass(frozen=True, eq=False)
class TableSet:
    """One set of parameters, in float64.

    single       (row, point) probabilities of the one-trait items.
    paired       (row, sender's point, receiver's point) those of the two-trait items.
    transitions  (trait, point, parent's point) log probabilities of the traits.

    Placed subjects need the traits' `lam`, their points' `shifts`, and the roots' free `shapes`.
    """

    structure: Structure
    grid: Grid
    single: np.ndarray
    paired: np.ndarray
    transitions: np.ndarray
    lam: np.ndarray
    shifts: np.ndarray
    shapes: Mapping[int, Shape]

    @cached_property
    def finite(self) -> bool:
        return bool(np.isfinite(self.single.sum() + self.paired.sum() + self.transitions.sum()))

    @cached_property
    def item_logs(self) -> np.ndarray:
        return np.log(self.single)

    @cached_property
    def items(self) -> np.ndarray:
        """(row + 1, padded) `single`, and last the probability of no answer."""
        size = self.grid.size
        items = np.zeros((len(self.single) + 1, self.grid.padded))
        items[:-1, :size] = self.single
        items[-1, :size] = 1.0
        return items

    @cached_property
    def pair_items(self) -> np.ndarray:
        """(row + 1, sender's point + 1, receiver's padded) the same for `paired`."""
        size = self.grid.size
        items = np.zeros((len(self.paired) + 1, size + 1, self.grid.padded))
        items[:-1, :size, :size] = self.paired
        items[-1, :size, :size] = 1.0
        return items

    @cached_property
    def transition_probabilities(self) -> np.ndarray:
        return np.where(
            self.transitions > _LEAST_LOG, np.exp(np.maximum(self.transitions, _LEAST_LOG)), 0.0
        )

    @cached_property
    def score_table(self) -> np.ndarray:
        return score_table(self.shapes, len(self.lam))

    def gradients(
        self,
        placement: Placement,
        mean: np.ndarray,
        variance: np.ndarray,
        with_parent: np.ndarray,
        shape_scores: Mapping[int, np.ndarray] | None = None,
    ) -> PriorGradients:
        """`prior_gradients`. A posterior that is the one point `mean` needs no `shape_scores`."""
        design = self.structure.design
        if shape_scores is None:
            standard = mean.copy()
            standard[:, : design.n_first] -= placement.mean
            standard[:, : design.n_first] /= placement.sd
            shape_scores = {t: placed_scores(one, standard[:, t]) for t, one in self.shapes.items()}
        moments = mean, variance, with_parent, shape_scores
        return prior_gradients(self.grid, design.parent, self.lam, placement, *moments)


class SetTables(NamedTuple):
    """Up to a span of sets as the last axis, in float64, with zeros after the last point.

    sets         Their numbers. Spare lanes repeat the first.
    items        (row + 1, point, set), with no answer last.
    pair_items   (row + 1, receiver's point, sender's point, set)
    transitions  (trait, parent's point, point, set)
    """

    sets: list[int]
    items: np.ndarray
    pair_items: np.ndarray
    transitions: np.ndarray


class Tables(list[TableSet]):
    """Any number of sets of parameters."""

    @cached_property
    def stacks(self) -> list[SetTables]:
        """The finite sets, a span at a time."""
        finite = [k for k, tables in enumerate(self) if tables.finite]
        return [self._stacked(finite[k : k + SPAN]) for k in range(0, len(finite), SPAN)]

    def _stacked(self, sets: list[int]) -> SetTables:
        lanes = [self[k] for k in sets]
        items = _in_lanes([one.single for one in lanes])
        pair_items = _in_lanes([one.paired.mT for one in lanes])
        transitions = _in_lanes([one.transition_probabilities.mT for one in lanes])
        return SetTables(sets, items, pair_items, transitions[:-1])


def _in_lanes(tables: list[np.ndarray]) -> np.ndarray:
    """(row, point, ...) tables side by side, and a last row of ones.

    An axis of points gets an odd length, so that its rows do not crowd into a few cache sets.
    """
    rows, *points = tables[0].shape
    stacked = aligned((rows + 1, *((size + 1) | 1 for size in points), SPAN), np.float64)
    inside = stacked[:, *map(slice, points)]
    inside[:-1] = np.moveaxis(np.stack(tables + tables[:1] * (SPAN - len(tables))), 0, -1)
    inside[-1] = 1.0
    return stacked
