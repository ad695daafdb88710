"""Sets of parameters as tables on the grid. Beyond them, nothing knows the family of an item."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.items.table import tabulate
from hmirt_dask._posterior.quadrature.grid import Grid
from hmirt_dask._posterior.quadrature.structure import ItemRows
from hmirt_dask._simd.tiles import aligned
from hmirt_dask._simd.vectors import SPAN

_LEAST_PROBABILITY = 1e-300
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
    table = np.empty((rows.first[-1], *linear.shape[1:]))
    nodes = math.prod(linear.shape[1:])
    tabulate(
        design.kinds[items],
        np.ascontiguousarray(linear.reshape(len(items), nodes)),
        rows.first,
        parameters.cuts[items],
        np.where(design.guessing[items], parameters.c[items], 0.0),
        table.reshape(len(table), nodes),
        np.empty((design.categories[items].max(initial=0), nodes)),
    )
    return np.maximum(table, _LEAST_PROBABILITY, out=table)


@dataclass(frozen=True, eq=False)
class TableSet:
    """One set of parameters, in float64.

    single       (row, point) probabilities of the one-trait items.
    paired       (row, point, point) those of the two-trait items.
    transitions  (trait, point, parent's point) log probabilities of the traits.
    turned       (row of `paired`,) bool: its second trait is the sender.

    Placed subjects need the traits' `parent` and `lam`, and their points' `shifts`.
    """

    grid: Grid
    single: np.ndarray
    paired: np.ndarray
    transitions: np.ndarray
    turned: np.ndarray
    parent: np.ndarray
    lam: np.ndarray
    shifts: np.ndarray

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
        items[:-1, :size, :size] = self.turn(self.paired)
        items[-1, :size, :size] = 1.0
        return items

    @cached_property
    def transition_probabilities(self) -> np.ndarray:
        return np.where(
            self.transitions > _LEAST_LOG, np.exp(np.maximum(self.transitions, _LEAST_LOG)), 0.0
        )

    def turn(self, paired: np.ndarray) -> np.ndarray:
        """(row, point, point) tables with the sender first instead of the lower trait, or back."""
        return np.where(self.turned[:, None, None], paired.swapaxes(1, 2), paired)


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


class Tables:
    """One or more sets of parameters."""

    def __init__(self, sets: Sequence[TableSet]) -> None:
        self._sets = sets

    def __len__(self) -> int:
        return len(self._sets)

    def __iter__(self) -> Iterator[TableSet]:
        return iter(self._sets)

    def __getitem__(self, index: int) -> "Tables":
        return Tables([self._sets[index]])

    @property
    def only(self) -> TableSet:
        (tables,) = self._sets
        return tables

    @cached_property
    def stacks(self) -> list[SetTables]:
        """The finite sets, a span at a time."""
        finite = [k for k, tables in enumerate(self) if tables.finite]
        return [self._stacked(finite[k : k + SPAN]) for k in range(0, len(finite), SPAN)]

    def _stacked(self, sets: list[int]) -> SetTables:
        lanes = [self._sets[k] for k in sets]
        return SetTables(
            sets=sets,
            items=_in_lanes([one.single for one in lanes]),
            pair_items=_in_lanes([one.turn(one.paired).swapaxes(1, 2) for one in lanes]),
            transitions=_in_lanes([one.transition_probabilities.swapaxes(1, 2) for one in lanes])[
                :-1
            ],
        )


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
