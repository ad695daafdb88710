"""The likelihood of a block under many sets of parameters, a span of them at a time."""

import math

import numpy as np

from hmirt_dask._model.regression import Coefficients
from hmirt_dask._posterior.quadrature import bells
from hmirt_dask._posterior.quadrature.block import Block
from hmirt_dask._posterior.quadrature.kernels.many import (
    BELL,
    Bells,
    Room,
    Stack,
    stack_rows,
    sweep_many,
)
from hmirt_dask._posterior.quadrature.kernels.records import Forest, Sheets
from hmirt_dask._posterior.quadrature.passes import (
    FRAIL,
    NO_BELLS,
    NO_WEIGHTS,
    Pass,
    height_of,
    wanted,
)
from hmirt_dask._posterior.quadrature.points import Grid
from hmirt_dask._posterior.quadrature.tables import Stacked, Tables
from hmirt_dask._simd.tiles import aligned
from hmirt_dask._simd.vectors import SPAN

_MOST_GROUPS = 80
"""On one trait. With more, the product of a subject's rows usually underflows."""

_MOST_BYTES = 2**26
"""Of a block's tables for a span of sets. Far beyond the cache, one set at a time is faster."""

_NO_BELLS = Bells(
    np.zeros(0, np.int32), *np.zeros((2, 0, 0), "f4"), *np.zeros((4, 0, 0, SPAN), "f4")
)


def log_likelihoods(
    grid: Grid, forest: Forest, block: Block, tables: Tables, sets: Coefficients | None
) -> np.ndarray:
    """(set,) the block's log likelihood; -inf for a set that is not finite.

    Which kernel is used depends on the block alone, so no set's sum depends on the others. Under a
    regression, `sets` place the subjects.
    """
    totals = np.full(len(tables), -np.inf)
    squares = len(block.pair_members) + len(forest.order)
    size = (len(block.members) + squares * grid.size) * grid.size * SPAN * 4
    if size <= _MOST_BYTES and np.diff(forest.groups).max() <= _MOST_GROUPS:
        for stacked in tables.stacks:
            totals[stacked.sets] = _together(grid, forest, block, tables, stacked, sets)
        return totals
    for k, one in enumerate(tables):
        if one.finite:
            pass_, results = Pass(grid, _placed(block, sets, k), one), wanted(len(block))
            pass_.run(forest, results, block.windows, block.order)
            totals[k] = pass_.total(results)
    return totals


def _placed(block: Block, sets: Coefficients | None, k: int) -> Block:
    return block.placed(sets.at(k).place(block.who)) if sets else block


def _together(
    grid: Grid,
    forest: Forest,
    block: Block,
    tables: Tables,
    stacked: Stacked,
    sets: Coefficients | None,
) -> np.ndarray:
    height, (traits, points, _, _) = height_of(block), stacked.links.shape
    rows, scales = _rows(stacked.items, block.members, block.uses, height)
    pair_rows, pair_scales = _rows(stacked.pair_items, block.pair_members, block.pair_uses, height)
    links = aligned(stacked.links.shape, np.float32)
    np.multiply(stacked.links, height, out=links, casting="same_kind")
    joined = len(pair_rows) > 0
    room = Room(
        likelihood=aligned((traits + 1, points, SPAN), np.float32),
        belief=aligned((joined * points, points, SPAN), np.float32),
        shared=aligned((joined * 1, points, points, SPAN), np.float32),
        message=aligned((joined * traits, points, points, SPAN), np.float32),
        last=aligned((3, SPAN), np.float32),
        bell=aligned((BELL, SPAN), np.float32),
        each=aligned((len(block) * block.weighted, 2, SPAN), np.float32),
    )
    weights = block.who.weight if block.weighted else np.ones(len(block))
    own, link_scales = _NO_BELLS, np.full(SPAN, -weights.sum() * traits * math.log(height))
    if sets:
        lanes = np.resize(stacked.sets, SPAN)
        lam = np.array([tables[k].only.lam for k in lanes])
        own, link_scales = bells.of_sets(grid, lam, sets.at(lanes), block.who)
    sheets = Sheets(
        block.codes, block.first_row, block.members, block.windows, NO_WEIGHTS, NO_BELLS
    )
    frail = np.zeros(len(block), np.uint16)
    stack = Stack(rows, pair_rows, links, FRAIL, own)
    totals = sweep_many(forest, sheets, stack, room, block.order, frail)
    if block.weighted:
        mantissas, powers = room.each.astype(float).swapaxes(0, 1)
        totals += np.einsum("j,js->s", weights, np.log(mantissas) + powers * math.log(2))
    totals += scales + pair_scales + link_scales
    for lane, k in enumerate(stacked.sets if frail.any() else ()):
        if len(left := np.flatnonzero(frail >> lane & 1).astype(np.int32)):
            results, pass_ = wanted(len(block)), Pass(grid, _placed(block, sets, k), tables[k].only)
            pass_.run(forest, results, block.windows, left)
            totals[lane] += (weights * results.log_likelihood).sum()
    return totals[: len(stacked.sets)]


def _rows(
    items: np.ndarray, members: np.ndarray, uses: np.ndarray, height: float
) -> tuple[np.ndarray, np.ndarray]:
    """The groups' rows, and (set,) the sum over subjects of their log scales."""
    rows = aligned((len(members), *items.shape[1:]), np.float32)
    factors, flat = np.empty((len(members), SPAN)), (-1, items[0].size // SPAN, SPAN)
    stack_rows(items.reshape(flat), members, height, rows.reshape(flat), factors)
    return rows, -(uses[:, None] * np.log(factors)).sum(axis=0)
