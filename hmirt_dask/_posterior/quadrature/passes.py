"""One pass of the kernel over a block, under one set of parameters."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np

from hmirt_dask._model.regression import Placement
from hmirt_dask._posterior.quadrature import bells
from hmirt_dask._posterior.quadrature.block import Block
from hmirt_dask._posterior.quadrature.kernels.records import Factors, Forest, Results, Sheets, Work
from hmirt_dask._posterior.quadrature.kernels.rows import multiply_rows
from hmirt_dask._posterior.quadrature.kernels.sweep import sweep
from hmirt_dask._posterior.quadrature.points import Grid
from hmirt_dask._posterior.quadrature.tables import TableSet
from hmirt_dask._simd.tiles import aligned


class _Precision(NamedTuple):
    dtype: type
    tiny: float
    frail: float


FRAIL = 2.0**-90
"""In float32, a sum below this has lost too much to underflow."""

_SINGLE = _Precision(np.float32, 1e-37, FRAIL)
_DOUBLE = _Precision(np.float64, 1e-300, 0.0)
"""For the rare sheet whose traits contradict each other by more than float32 can hold."""

NO_WEIGHTS, NO_BELLS = np.zeros(0, np.float32), np.zeros((0, 0, 3), np.float32)

_GOLDEN = (math.sqrt(5) - 1) / 2


def height_of(block: Block) -> float:
    """The factor by which a block scales its tables before it rounds them to float32.

    A rounding error is shared by all who use that entry. If all blocks rounded alike, the error of
    a sum would grow with the number of subjects rather than with its root.
    """
    return 1 - (block.number * _GOLDEN) % 1 / 16


def wanted(subjects: int, **arrays: Any) -> Results:
    """Results that ask for the log likelihoods and for `arrays`."""
    nothing = Results(
        log_likelihood=np.zeros(subjects),
        scales=np.zeros(0),
        rows=np.zeros((0, 0)),
        pair_rows=np.zeros((0, 0, 0)),
        links=np.zeros((0, 0, 0)),
        moments=np.zeros((0, 0, 0)),
        windows=np.zeros((0, 0, 0), np.uint16),
        tail=0.0,
        grow=False,
        uniforms=np.zeros((0, 0, 0), np.float32),
        drawn=np.zeros((0, 0, 0), np.int16),
    )
    return nothing._replace(**arrays)


def new_work(grid: Grid, traits: int, dtype: type = np.float32) -> Work:
    vectors, matrices = (traits + 1, grid.padded), (traits, grid.padded, grid.padded)
    return Work(
        likelihood=aligned(vectors, dtype),
        belief=aligned(matrices, dtype),
        shared=aligned(matrices, dtype),
        message=aligned(matrices, dtype),
        term=aligned(vectors, dtype),
        joint=aligned(matrices, dtype),
        posterior=aligned(vectors, dtype),
        cross=aligned(vectors, dtype),
        steps=np.arange(grid.padded).astype(dtype),
        spare=aligned((2, grid.padded, grid.padded), dtype),
        logs=np.zeros(grid.padded),
    )


class Pass:
    """A block's rows under one set of parameters.

    link_scale  What each subject's log likelihood lacks for the links' scale.
    """

    link_scale: np.ndarray | float

    def __init__(self, grid: Grid, block: Block, tables: TableSet, work: Work | None = None):
        self._grid, self._block, self._tables = grid, block, tables
        self._work = work or new_work(grid, len(tables.links))
        self._height = height_of(block)
        self.factors = self._factors(_SINGLE)
        self._bells, self.link_scale = NO_BELLS, -len(tables.links) * math.log(self._height)
        if block.placement:
            self._bells, self.link_scale = bells.of_subjects(
                grid, tables.parent, tables.lam, block.placement, tables.shifts
            )

    @property
    def placement(self) -> Placement | None:
        return self._block.placement

    def unplaced(self) -> "Pass":
        """With the same rows, for N(0, 1). Running this pass spoils that one's links."""
        plain = copy.copy(self)
        plain._bells = NO_BELLS
        return plain

    def total(self, results: Results) -> float:
        """The block's log likelihood, after `run` for all its subjects."""
        block, factors = self._block, self.factors
        scales = (block.uses * factors.scales).sum() + (block.pair_uses * factors.pair_scales).sum()
        each = results.log_likelihood + self.link_scale
        return (each * block.who.weight if block.weighted else each).sum() + scales

    def run(
        self, forest: Forest, results: Results, windows: np.ndarray, subjects: np.ndarray
    ) -> None:
        """Fill `results` for the listed subjects."""
        block, counted = self._block, self._block.weighted and len(results.links)
        weights = block.who.weight.astype(np.float32) if counted else NO_WEIGHTS
        sheets = Sheets(block.codes, block.first_row, block.members, windows, weights, self._bells)
        sweep(forest, sheets, self.factors, self._work, results, subjects)
        if np.isnan(results.log_likelihood.sum()):
            frail = np.flatnonzero(np.isnan(results.log_likelihood)).astype(np.int32)
            work = new_work(self._grid, len(forest.order), np.float64)
            sweep(forest, sheets, self._factors(_DOUBLE), work, results, frail)

    def _factors(self, precision: _Precision) -> Factors:
        block, tables = self._block, self._tables
        rows, scales = self._rows(tables.items, block.members, precision.dtype)
        pair_rows, pair_scales = self._rows(tables.pair_items, block.pair_members, precision.dtype)
        size, padded = self._grid.size, self._grid.padded
        links = aligned((len(tables.links), padded, padded), precision.dtype)
        np.multiply(tables.link_chances, self._height, links[:, :size, :size], casting="same_kind")
        links_down = aligned(links.shape, precision.dtype)
        links_down[:, :size, :size] = links[:, :size, :size].swapaxes(1, 2)
        return Factors(
            links_down=links_down,
            rows=rows,
            pair_rows=pair_rows,
            links=links,
            scales=scales,
            pair_scales=pair_scales,
            item_logs=tables.item_logs,
            tiny=precision.tiny,
            frail=precision.frail,
        )

    def _rows(
        self, items: np.ndarray, members: np.ndarray, dtype: type
    ) -> tuple[np.ndarray, np.ndarray]:
        rows, scales = aligned((len(members), *items.shape[1:]), dtype), np.empty(len(members))
        cells = items[0].size
        multiply_rows(
            items.reshape(-1, cells), members, self._height, rows.reshape(-1, cells), scales
        )
        return rows, scales
