"""An item's binned likelihood, a cheap surrogate for the exact one given θ.

Subjects fall into bins along one or two directions of the item's traits. A cell, which is a bin
and a category, holds their count and the sums of θ and θθ'.

A cell's subjects are replaced by two points with their mean and variance of aθ, so the error is of
third order in the bins' width, for any number of traits.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.items.curve import ItemArrays, curve_at, probabilities_around
from hmirt_dask._samplers.conditional.move import Iteration, ShardChain, holds_sparse
from hmirt_dask._samplers.conditional.subjects import ShardSubjects, SparseColumns, trait_of
from hmirt_dask._samplers.layout import KernelLayout
from hmirt_dask._samplers.protocol import Arrays, Setup
from hmirt_dask._simd.jit import inline, kernel, routine
from hmirt_dask._simd.special import log_of
from hmirt_dask._simd.tiles import TILE, aligned
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import (
    FIXED_POINT,
    add_four,
    broadcast,
    load,
    maximum,
    minimum,
    reduce_sum_float64,
    sqrt,
    store,
    to_word,
)

FEW_ANSWERS = 2000
_VERY_FEW_ANSWERS = 64
"""To an item of a bank. With fewer, its posterior is so wide that fewer bins serve."""

REACH = 4.0, 2.4
"""How many SDs the bins span each way, by direction. The outer two take in all beyond."""

_BLOCK = 32
"""Tiles that share one joint table. More would empty it less often, and outgrow the cache."""

_PATTERNS = 27
"""Items share a joint table while they have at most this many joint responses."""


class BinCells(NamedTuple):
    """Where the cells are. Items that share their one trait form a group, and share its bins.

    bins     (item, 2) how many in each direction.
    members  The free items, group by group.
    starts   (group + 1,) where each group begins in `members`.
    base     (item,) the place of the item's first cell. Its other categories follow.
    stride   (item,) the distance from one bin's cells to the next bin's.
    length   That of all the cells' sums together.
    """

    bins: np.ndarray
    members: np.ndarray
    starts: np.ndarray
    base: np.ndarray
    stride: np.ndarray
    length: int


class OccupiedCells(NamedTuple):
    """One item's cells that hold someone.

    moments     (moment, cell) the count, then the means of θ, then its covariances row by row.
    categories  (cell,)
    overall     (moment,) the means and covariances of all who answered, in the same places.
    """

    moments: np.ndarray
    categories: np.ndarray
    overall: np.ndarray


def cells_for(setup: Setup, layout: KernelLayout, subjects: int) -> BinCells:
    """The bins for a sample of so many subjects.

    Their error must stay below the posterior's width, so large cohorts get finer ones. With
    guessing, an item on several traits can have modes in any direction, so it gets two directions.
    """
    items = layout.items
    bins = np.ones((len(layout.free), 2), np.int64)
    bins[:, 0] = np.select([subjects < 30_000, subjects < 1_000_000], [16, 32], 48)
    bins[layout.design.guessing & (items.width > 1) & (subjects < 30_000), 1] = 6
    if holds_sparse(setup):
        answers = setup.answers(subjects)
        bins[answers < FEW_ANSWERS, 0] = 8
        bins[answers < _VERY_FEW_ANSWERS, 0] = 4
    free = np.flatnonzero(layout.free)
    group = np.where(items.width[free] == 1, items.traits[free, 0], layout.traits + free)
    members = free[np.argsort(group, kind="stable")]
    starts = np.r_[0, np.cumsum(np.unique(group, return_counts=True)[1])]
    room = items.categories * [cell_size(width) for width in items.width]
    base = np.zeros_like(room)
    lengths = (room * bins.prod(axis=1))[members]
    base[members] = np.cumsum(lengths) - lengths
    return BinCells(bins, members, starts, base, room, int(lengths.sum()))


def along_first_trait(items: ItemArrays) -> np.ndarray:
    """(item, 2, greatest width) the bins' directions, before any are learnt."""
    directions = np.zeros((len(items.width), 2, items.traits.shape[1]), np.float32)
    directions[:, 0, 0] = 1
    return directions


def binned_sums(it: Iteration, directions: np.ndarray) -> np.ndarray:
    """(chain, place) the cells' sums at the θ last recorded, for the bins' `directions`."""
    it.send(partial(_fill_cells, directions=directions))
    return it.collect("bins")["cells"]


def answers_by_bin(
    setup: Setup, layout: KernelLayout, it: Iteration, chosen: np.ndarray
) -> np.ndarray:
    """(chain, chosen item, bin, answer) counts, for free dichotomous items on one trait."""
    cells = cells_for(setup, layout, it.stage.subjects)
    places = cells.base[chosen, None, None] + cell_size(1) * np.arange(2 * cells.bins[0, 0])
    counts = binned_sums(it, along_first_trait(layout.items))[:, places] / FIXED_POINT
    return counts.reshape(len(counts), len(chosen), -1, 2)


def _fill_cells(shard: ShardChain, *, directions: np.ndarray) -> Arrays:
    cells = shard.cached(cells_for, shard.setup, shard.layout, shard.sample_size)
    items = shard.layout.items
    sums = shard.cached(aligned, (cells.length,), np.int64)
    sums[:] = 0
    if shard.columns:
        fill_sparse_cells(items, cells, directions, shard.columns, shard.measured, sums)
    else:
        fill_dense_cells(items, cells, directions, shard.subjects, shard.measured, sums)
    return {"cells": sums}


def cell_size(width: int) -> int:
    """Room for the count, θ and the lower triangle of θθ', in fours."""
    return ((width + 1) * (width + 2) // 2 + 3) // 4 * 4


compiled_cell_size = inline(cell_size)


@kernel
def fill_dense_cells(
    items: ItemArrays,
    cells: BinCells,
    directions: np.ndarray,
    subjects: ShardSubjects,
    thetas: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add the subjects to `sums`, in fixed point. `directions` is (item, 2, greatest width).

    The time goes into scattered additions, so a subject is added once for several items, to a
    cell of their joint table, which is then summed into each item's.
    """
    responses = subjects.responses
    categories = items.categories
    block = min(_BLOCK, len(responses))
    room = 0
    for i in cells.members:
        patterns = max(_PATTERNS, items.categories[i] + 1)
        size = compiled_cell_size(items.width[i])
        room = max(room, cells.bins[i, 0] * cells.bins[i, 1] * patterns * size)
    terms = np.zeros((block, TILE * compiled_cell_size(items.traits.shape[1])), np.int64)
    bins = np.empty((block, TILE), np.uint32)
    places = np.empty(TILE, np.uint32)
    joint = np.zeros(room, np.int64)
    for first in range(0, len(responses), _BLOCK):
        tiles = responses[first : first + _BLOCK]
        for group in range(len(cells.starts) - 1):
            at = cells.starts[group]
            end = cells.starts[group + 1]
            i = cells.members[at]
            for t in range(len(tiles)):
                _assign_bins(items, i, directions, cells.bins[i], thetas[first + t], bins[t])
                _fill_terms(items, i, thetas[first + t], subjects.weights[first + t], terms[t])
            while at < end:
                stop = at + 1
                patterns = items.categories[cells.members[at]] + 1
                while stop < end:
                    more = patterns * (items.categories[cells.members[stop]] + 1)
                    if more > _PATTERNS:
                        break
                    stop += 1
                    patterns = more
                together = cells.members[at:stop]
                size = compiled_cell_size(items.width[i])
                for t in range(len(tiles)):
                    _scatter(categories, size, together, tiles[t], bins[t], places, terms[t], joint)
                _add_margins(items, cells, together, patterns, joint, sums)
                at = stop


@routine
def _assign_bins(
    items: ItemArrays,
    i: int,
    directions: np.ndarray,
    counts: np.ndarray,
    theta: np.ndarray,
    bins: np.ndarray,
) -> None:
    """Each subject's bin."""
    width = items.width[i]
    for k in range(0, TILE, LANES):
        index = to_word(broadcast(0.0))
        for axis in range(2):
            along = broadcast(REACH[axis])
            count = counts[axis]
            for s in range(width):
                along += load(theta[items.traits[i, s]], k) * directions[i, axis, s]
            along = minimum(maximum(along * (count / (2 * REACH[axis])), 0.0), count - 1.0)
            index = index * count + to_word(along)
        store(bins, k, index)


@routine
def _fill_terms(
    items: ItemArrays, i: int, theta: np.ndarray, weights: np.ndarray, terms: np.ndarray
) -> None:
    """Each subject's terms of a cell's sums."""
    width = items.width[i]
    # With a size that is known when compiling, the strided stores become vector shuffles.
    if width == 1:
        _terms_of_width(items.traits[i], 1, theta, weights, terms)
    elif width == 2:
        _terms_of_width(items.traits[i], 2, theta, weights, terms)
    else:
        _terms_of_width(items.traits[i], width, theta, weights, terms)


@inline
def _terms_of_width(
    traits: np.ndarray, width: int, theta: np.ndarray, weights: np.ndarray, terms: np.ndarray
) -> None:
    size = compiled_cell_size(width)
    for j in range(TILE):
        at = np.uintp(j * size)
        unit = weights[j] * np.float32(FIXED_POINT)
        terms[at] = np.int64(unit)
        place = 1 + width
        for s in range(width):
            x = theta[traits[s], j]
            terms[at + np.uintp(1 + s)] = np.int64(x * unit)
            for r in range(s + 1):
                terms[at + np.uintp(place)] = np.int64(x * theta[traits[r], j] * unit)
                place += 1
        for s in range(place, size):
            terms[at + np.uintp(s)] = 0


@routine
def _scatter(
    categories: np.ndarray,
    size: int,
    together: np.ndarray,
    responses: np.ndarray,
    bins: np.ndarray,
    places: np.ndarray,
    terms: np.ndarray,
    joint: np.ndarray,
) -> None:
    """Add a tile to `joint`, by bin and by each item's response, the last of which is missing."""
    for k in range(0, TILE, LANES):
        place = load(bins, k)
        for i in together:
            missing = categories[i]
            place = place * (missing + 1) + minimum(load(responses[i], k), missing)
        store(places, k, place * size)
    for s in range(0, size, 4):
        for j in range(TILE):
            add_four(joint, places[j] + s, terms, j * size + s)


@routine
def _add_margins(
    items: ItemArrays,
    cells: BinCells,
    together: np.ndarray,
    patterns: int,
    joint: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Empty `joint` into the items' cells."""
    size = compiled_cell_size(items.width[together[0]])
    count = cells.bins[together[0], 0] * cells.bins[together[0], 1]
    outer = 1
    inner = patterns
    for i in together:
        codes = items.categories[i] + 1
        inner //= codes
        for before in range(outer):
            for category in range(codes - 1):
                for after in range(inner):
                    source = ((before * codes + category) * inner + after) * size
                    target = cells.base[i] + category * size
                    for _ in range(count):
                        for s in range(0, size, 4):
                            add_four(sums, target + s, joint, source + s)
                        source += patterns * size
                        target += cells.stride[i]
        outer *= codes
    for s in range(count * patterns * size):
        joint[s] = 0


@kernel
def fill_sparse_cells(
    items: ItemArrays,
    cells: BinCells,
    directions: np.ndarray,
    columns: SparseColumns,
    thetas: np.ndarray,
    sums: np.ndarray,
) -> None:
    """As `fill_dense_cells`, but every item may have bins of its own."""
    for i in cells.members:
        if items.width[i] == 1:
            _add_on_one_trait(
                items.traits[i, 0], directions[i, 0, 0], cells, i, columns, thetas, sums
            )
        else:
            _add_on_several(items, directions[i], cells, i, columns, thetas, sums)


@inline
def _weight_of(columns: SparseColumns, subject: int) -> np.float32:
    """What the subject counts for, in fixed point."""
    weight = columns.weights[subject] if len(columns.weights) else np.float32(1.0)
    return weight * np.float32(FIXED_POINT)


@inline
def _bin_of(along: np.float32, axis: int, count: int) -> int:
    place = (along + np.float32(REACH[axis])) * np.float32(count * (0.5 / REACH[axis]))
    return min(max(int(place), 0), count - 1)


@inline
def _add_on_one_trait(
    trait: int,
    direction: np.float32,
    cells: BinCells,
    i: int,
    columns: SparseColumns,
    thetas: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Twice as fast as the loop for any width."""
    count = cells.bins[i, 0]
    stride = cells.stride[i]
    own = sums[cells.base[i] :]
    for k in range(np.uintp(columns.starts[i]), np.uintp(columns.starts[i + 1])):
        x = trait_of(thetas, trait, columns.subject[k])
        unit = _weight_of(columns, columns.subject[k])
        at = _bin_of(x * direction, 0, count) * stride + columns.answer[k] * compiled_cell_size(1)
        own[np.uintp(at)] += np.int64(unit)
        own[np.uintp(at + 1)] += np.int64(x * unit)
        own[np.uintp(at + 2)] += np.int64(x * x * unit)


@routine
def _add_on_several(
    items: ItemArrays,
    directions: np.ndarray,
    cells: BinCells,
    i: int,
    columns: SparseColumns,
    thetas: np.ndarray,
    sums: np.ndarray,
) -> None:
    traits = items.traits[i]
    width = items.width[i]
    for k in range(columns.starts[i], columns.starts[i + 1]):
        j = columns.subject[k]
        index = 0
        for axis in range(2):
            along = np.float32(0.0)
            for s in range(width):
                along += trait_of(thetas, traits[s], j) * directions[axis, s]
            index = index * cells.bins[i, axis] + _bin_of(along, axis, cells.bins[i, axis])
        at = cells.base[i] + index * cells.stride[i] + columns.answer[k] * compiled_cell_size(width)
        cell = sums[at:]
        unit = _weight_of(columns, j)
        place = 1 + width
        cell[0] += np.int64(unit)
        for s in range(width):
            x = trait_of(thetas, traits[s], j)
            cell[1 + s] += np.int64(x * unit)
            for r in range(s + 1):
                cell[place] += np.int64(x * trait_of(thetas, traits[r], j) * unit)
                place += 1


def empty_cells(items: ItemArrays, cells: BinCells) -> OccupiedCells:
    """Enough for any of the items."""
    count = (cells.bins.prod(axis=1) * items.categories).max() + LANES
    size = cell_size(items.traits.shape[1])
    return OccupiedCells(
        np.empty((size, count), np.float32), np.empty(count, np.uint32), np.empty(size)
    )


@routine
def gather_cells(
    items: ItemArrays, cells: BinCells, sums: np.ndarray, i: int, occupied: OccupiedCells
) -> int:
    """Fill `occupied` for item i, and return the number of its cells."""
    width = items.width[i]
    table, labels, overall = occupied
    size = compiled_cell_size(width)
    used = 0
    for s in range(size):
        overall[s] = 0.0
    for b in range(cells.bins[i, 0] * cells.bins[i, 1]):
        for category in range(items.categories[i]):
            cell = sums[cells.base[i] + b * cells.stride[i] + category * size :]
            if cell[0]:
                for s in range(size):
                    overall[s] += cell[s]
                table[0, used] = cell[0] / FIXED_POINT
                labels[used] = category
                _to_moments(cell, width, table[:, used])
                used += 1
    for k in range(used, -(-used // LANES) * LANES):
        labels[k] = 0
        for s in range(size):
            table[s, k] = 0.0
    overall[0] = max(overall[0], 1.0)
    _to_moments(overall, width, overall)
    return used


@inline
def _to_moments(sums: np.ndarray, width: int, out: np.ndarray) -> None:
    """Sums of (1, θ, θθ') -> means and covariances, those off the diagonal doubled."""
    n = sums[0]
    place = 1 + width
    for s in range(width):
        for r in range(s + 1):
            covariance = sums[place] / n - (sums[1 + s] / n) * (sums[1 + r] / n)
            out[place] = covariance if r == s else 2 * covariance
            place += 1
    for s in range(width):
        out[1 + s] = sums[1 + s] / n


@routine
def binned_loglik(
    values: np.ndarray, width: int, cuts: int, kind: int, occupied: OccupiedCells, used: int
) -> float:
    """The binned log-likelihood of one item's `values`, over the first `used` cells."""
    loglik = 0.0
    table = occupied.moments
    curve = curve_at(values, width, cuts + 1, kind)
    for k in range(0, used, LANES):
        mean = variance = broadcast(0.0)
        place = 1 + width
        for s in range(width):
            mean += load(table[1 + s], k) * values[s]
            for r in range(s + 1):
                variance += load(table[place], k) * (values[s] * values[r])
                place += 1
        y = load(occupied.categories, k)
        sd = sqrt(maximum(variance, 0.0))
        p, extra, q, other = probabilities_around(curve, y, mean, sd)
        loglik += reduce_sum_float64((log_of(p, extra) + log_of(q, other)) * load(table[0], k))
    return loglik / 2
