"""The likelihood of a block under many sets of parameters, a span of them at a time."""

import math
from collections.abc import Mapping

import numpy as np
from scipy.sparse import csr_array

from hmirt_dask._model.regression import Background, Coefficients
from hmirt_dask._model.shapes import Shape
from hmirt_dask._posterior.quadrature.grid import Grid, NormalTransition, to_all_traits
from hmirt_dask._posterior.quadrature.passes import (
    LEAST_PEAK,
    LEAST_SUM,
    BlockPass,
    bounded,
    dither_of,
)
from hmirt_dask._posterior.quadrature.records import Sheets
from hmirt_dask._posterior.quadrature.shaped import density_coefficients
from hmirt_dask._posterior.quadrature.structure import Block
from hmirt_dask._posterior.quadrature.tables import SetTables, Tables
from hmirt_dask._posterior.quadrature.upward_sets import (
    SetFactors,
    SetNormals,
    SetWorkspace,
    sweep_sets,
)
from hmirt_dask._simd.jit import kernel
from hmirt_dask._simd.tiles import aligned
from hmirt_dask._simd.vectors import SPAN, at, broadcast_like, load_span, maximum, store

_MOST_GROUPS = 80
"""On one trait. With more, the product of a subject's rows usually underflows."""

_MOST_BYTES = 2**26
"""Of a block's tables for a span of sets. Far beyond the cache, one set at a time is faster."""

_NO_SET_NORMALS = SetNormals._make(
    [*np.zeros((2, 0), np.int32), np.zeros((0, 0), "f4"), *np.zeros((5, 0, 0, SPAN), "f4")]
)


def summed_log_likelihood(
    block: Block, tables: Tables, sets: Coefficients | None = None
) -> np.ndarray:
    """(set,) the block's log marginal likelihood, in fixed point.

    Sets are worked on 16 at a time, and fewer cost as much. Which kernel is used depends on the
    block alone, so no set's sum depends on the others. Under a regression, `sets` are their
    coefficients.
    """
    totals = np.full(len(tables), -np.inf)
    if _suits_spans(block, tables):
        for stacked in tables.stacks:
            totals[stacked.sets], _ = _sum_together(block, tables, stacked, sets, block.weighted)
    else:
        for k, one in enumerate(tables):
            if one.finite:
                totals[k] = BlockPass(_placed(block, sets, k), one).total()
    return bounded(totals, block, tables[0])


def cluster_log_likelihood(block: Block, tables: Tables, sets: Coefficients) -> np.ndarray:
    """(set, cluster) in fixed point, for sets that differ only in their offsets. Each cluster's
    lacks a constant."""
    each = np.empty((len(block), len(tables)))
    if _suits_spans(block, tables):
        for stacked in tables.stacks:
            _, each[:, stacked.sets] = _sum_together(block, tables, stacked, sets, True)
    else:
        for k, one in enumerate(tables):
            each[:, k] = BlockPass(_placed(block, sets, k), one).log_evidence()
    who = block.who
    shape = sets.offsets.shape[1], len(block)
    join = csr_array((who.weight, (who.cluster, np.arange(len(block)))), shape)
    return bounded((join @ each)[:-1].T, block, tables[0])


def _suits_spans(block: Block, tables: Tables) -> bool:
    points = tables[0].grid.size
    forest = tables[0].structure.forest
    squares = len(block.pair_members) + len(forest.order)
    size = (len(block.members) + squares * points) * points * SPAN * 4
    return size <= _MOST_BYTES and np.diff(forest.groups).max() <= _MOST_GROUPS


def _placed(block: Block, sets: Coefficients | None, k: int) -> Block:
    return block.placed(sets.at(k).place(block.who)) if sets else block


def _sum_together(
    block: Block, tables: Tables, stacked: SetTables, sets: Coefficients | None, by_subject: bool
) -> tuple[np.ndarray, np.ndarray]:
    """(set,) the totals; and if asked, (subject, set) without the tables' scales."""
    dither = dither_of(block)
    traits, points = stacked.transitions.shape[:2]
    rows, scales = _rows(stacked.items, block.members, block.uses, dither)
    pair_rows, pair_scales = _rows(stacked.pair_items, block.pair_members, block.pair_uses, dither)
    transitions = aligned(stacked.transitions.shape, np.float32)
    np.multiply(stacked.transitions, dither, out=transitions, casting="same_kind")
    pair_points = points if len(pair_rows) else 0
    work = SetWorkspace(
        likelihood=aligned((traits + 1, points, SPAN)),
        belief=aligned((pair_points, points, SPAN)),
        shared=aligned((1, pair_points, points, SPAN)),
        message=aligned((traits, pair_points, points, SPAN)),
        last=aligned((3, SPAN)),
        normal=aligned((3, SPAN)),
        each=aligned((len(block) if by_subject else 0, 2, SPAN)),
    )
    weights = block.who.weight if block.weighted else np.ones(len(block))
    own = _NO_SET_NORMALS
    transition_scales = np.full(SPAN, -weights.sum() * traits * math.log(dither))
    lanes = np.resize(stacked.sets, SPAN)
    shapes: list[Mapping[int, Shape]] = [tables[k].shapes if sets else {} for k in lanes]
    if sets:
        lam = np.array([tables[k].lam for k in lanes])
        own, transition_scales = _set_normals(
            tables[0].grid, lam, *_of_lanes(sets, lanes, block.who), list(shapes[0])
        )
    sheets = Sheets(block.codes, block.first_row, block.members, block.windows)
    underflowed = np.zeros(len(block), np.uint16)
    densities = density_coefficients(shapes, traits, dither, np.float32)
    factors = SetFactors(rows, pair_rows, transitions, LEAST_SUM, own, densities)
    totals = sweep_sets(tables[0].structure.forest, sheets, factors, work, block.order, underflowed)
    mantissas, powers = work.each.astype(float).swapaxes(0, 1)
    each = np.log(mantissas) + powers * math.log(2)
    if by_subject:
        totals += np.einsum("j,js->s", weights, each)
    totals += scales + pair_scales + transition_scales
    for lane, k in enumerate(stacked.sets if underflowed.any() else ()):
        if len(left := np.flatnonzero(underflowed >> lane & 1).astype(np.int32)):
            again = BlockPass(_placed(block, sets, k), tables[k]).unscaled(left)
            totals[lane] += (weights * again).sum()
            each[:, lane] += again[: len(each)]
    return totals[: len(stacked.sets)], each[:, : len(stacked.sets)]


def _of_lanes(
    sets: Coefficients, lanes: np.ndarray, who: Background
) -> tuple[Coefficients, Background]:
    """Those sets with only these subjects' clusters, which are numbered anew."""
    present, cluster = np.unique(who.cluster, return_inverse=True)
    offsets = sets.offsets[lanes[:, None], present]
    some = Coefficients(sets.mean[lanes], sets.log_sd[lanes], sets.slopes[lanes], offsets)
    return some, who._replace(cluster=cluster.astype(np.int32))


def _rows(
    items: np.ndarray, members: np.ndarray, uses: np.ndarray, dither: float
) -> tuple[np.ndarray, np.ndarray]:
    """The groups' rows, and (set,) the sum over subjects of their log scales."""
    rows = aligned((len(members), *items.shape[1:]), np.float32)
    factors = np.empty((len(members), SPAN))
    flat = (-1, items[0].size // SPAN, SPAN)
    _multiply_set_rows(items.reshape(flat), members, dither, rows.reshape(flat), factors)
    return rows, -(uses[:, None] * np.log(factors)).sum(axis=0)


def _set_normals(
    grid: Grid, lam: np.ndarray, sets: Coefficients, who: Background, shaped: list[int]
) -> tuple[SetNormals, np.ndarray]:
    """For a span of sets; and (set,) the summed log normalisers."""
    transition = NormalTransition.of(grid, lam[:, None], np.exp(sets.log_sd))
    traits = lam.shape[1]
    slope, curvature = transition.for_kernels(grid, shaped)

    def points(values: np.ndarray) -> np.ndarray:
        return to_all_traits(values, traits, 0.0) / grid.spacing

    def in_lanes(values: np.ndarray) -> np.ndarray:
        lanes = aligned((*values.shape[1:], len(values)))
        lanes[:] = np.moveaxis(values, 0, -1)
        return lanes

    normals = SetNormals(
        group=who.group,
        cluster=who.cluster,
        terms=who.terms,
        offset=in_lanes(points(sets.offsets)),
        centre=in_lanes(points(sets.mean) + (1 - transition.slope) * (grid.size - 1) / 2),
        effects=in_lanes(points(sets.slopes)),
        slope=in_lanes(slope),
        curvature=in_lanes(curvature),
    )
    counts = np.bincount(who.group, who.weight, sets.mean.shape[1])
    return normals, (transition.log_normaliser(grid) * counts).sum(axis=1)


@kernel
def _multiply_set_rows(
    items: np.ndarray, members: np.ndarray, dither: float, rows: np.ndarray, factors: np.ndarray
) -> None:
    """As a pass's rows, from (item's row, cell, set) tables. `factors` (row, set) scaled them."""
    cells = items.shape[1]
    unanswered = len(items) - 1
    product = np.empty((cells, SPAN))
    for row in range(len(members)):
        peak = broadcast_like(product, LEAST_PEAK)
        for cell in range(cells):
            span = load_span(items, (unanswered, cell))
            for member in range(members.shape[1]):
                answer = at(members, (row, member))
                if answer >= 0:
                    span *= load_span(items, (answer, cell))
            store(product, (cell,), span)
            peak = maximum(peak, span)
        factor = broadcast_like(product, dither) / peak
        store(factors, (row,), factor)
        for cell in range(cells):
            store(rows, (row, cell), load_span(product, (cell,)) * factor)
