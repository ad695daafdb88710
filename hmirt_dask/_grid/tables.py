"""Sets of parameters as tables on the grid."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from hmirt_dask._grid.curves import probabilities
from hmirt_dask._grid.points import Grid
from hmirt_dask._grid.structure import Structure
from hmirt_dask._kernels.tiles import aligned
from hmirt_dask._model.design import Design, Parameters

_LEAST_LOG = -700.0
"""A link's log probability counts as no less, as the exponential is slow where it underflows."""


class TableSet:
    """One set of parameters, in float64.

    single        (row, point) log probabilities of the one-trait items.
    links         (trait, point, parent's point) log probabilities of the traits.
    items         (row + 1, padded) the one-trait items' probabilities, then those of no answer.
    pair_items    (row + 1, sender's point + 1, receiver's padded) the same for two-trait items.
    finite        Whether the parameters were numbers throughout.
    """

    def __init__(
        self,
        grid: Grid,
        structure: Structure,
        items: tuple[np.ndarray, np.ndarray],
        links: np.ndarray,
    ) -> None:
        single, paired = items
        size, self._padded = grid.size, grid.padded
        self.single, self.links = np.log(single), links
        self._turned = structure.turned[structure.paired.owner, None, None]
        self.items = np.zeros((len(single) + 1, grid.padded))
        self.items[:-1, :size], self.items[-1, :size] = single, 1.0
        self.pair_items = np.zeros((len(paired) + 1, size + 1, grid.padded))
        self.pair_items[:-1, :size, :size] = self.turn(paired)
        self.pair_items[-1, :size, :size] = 1.0
        self.finite = bool(np.isfinite(single.sum() + paired.sum() + links.sum()))

    def turn(self, paired: np.ndarray) -> np.ndarray:
        """(row, point, point) tables with the sender first instead of the lower trait, or back."""
        return np.where(self._turned, paired.swapaxes(1, 2), paired)

    @property
    def paired(self) -> np.ndarray:
        """(row, point, point) log probabilities of the two-trait items."""
        size = self.single.shape[1]
        return np.log(self.turn(self.pair_items[:-1, :size, :size]))

    def padded_links(self, height: float, dtype: type) -> np.ndarray:
        """(trait, padded, padded) `height` times the links' probabilities, rounded to `dtype`."""
        traits, size, _ = self.links.shape
        padded = aligned((traits, self._padded, self._padded), dtype)
        np.multiply(self._links, height, out=padded[:, :size, :size], casting="same_kind")
        return padded

    @cached_property
    def _links(self) -> np.ndarray:
        return np.where(self.links > _LEAST_LOG, np.exp(np.maximum(self.links, _LEAST_LOG)), 0.0)


class Tables:
    """Log probabilities for one or more sets of parameters, which are each array's first axis.

    single  (set, row, point)
    paired  (set, row, point, point)
    links   (set, trait, point, parent's point)
    """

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

    @property
    def single(self) -> np.ndarray:
        return np.stack([tables.single for tables in self])

    @property
    def paired(self) -> np.ndarray:
        return np.stack([tables.paired for tables in self])

    @property
    def links(self) -> np.ndarray:
        return np.stack([tables.links for tables in self])


def item_tables(
    design: Design, structure: Structure, parameters: Parameters, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities of the one-trait and the two-trait items, on (trait, point) points."""
    return (
        probabilities(design, structure.single, parameters, points),
        probabilities(design, structure.paired, parameters, points),
    )
