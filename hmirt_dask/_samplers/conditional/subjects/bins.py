"""A summary of each item's responses from which its likelihood can be approximated cheaply.

Subjects fall into bins along one or two directions of the item's traits. A cell, which is a bin
and a category, holds their count and the sums of θ and θθ'.
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._model.items.curve import ItemArrays
from hmirt_dask._samplers.conditional.subjects.records import Subjects
from hmirt_dask._samplers.conditional.subjects.responses import answers
from hmirt_dask._simd.jit import inline, kernel, routine
from hmirt_dask._simd.tiles import TILE
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import (
    FIXED_POINT,
    add_four,
    broadcast,
    load,
    maximum,
    minimum,
    store,
    to_word,
)

REACH = 4.0, 2.4
"""How many SDs the bins span each way, by direction. The outer two take in all beyond."""

_BLOCK = 32
"""Tiles that are tallied together."""

_PATTERNS = 27
"""Items are tallied together while they have at most this many joint responses."""


class Cells(NamedTuple):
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


def cell_size(width: int) -> int:
    """Room for the count, θ and the lower triangle of θθ', in fours."""
    return ((width + 1) * (width + 2) // 2 + 3) // 4 * 4


compiled_cell_size = inline(cell_size)


@kernel
def tally(
    items: ItemArrays,
    cells: Cells,
    directions: np.ndarray,
    subjects: Subjects,
    thetas: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add the subjects to `sums`, in fixed point. `directions` is (item, 2, greatest width).

    The time goes into scattered additions, so a subject is added once for several items, to a
    cell of their joint table, which is then summed into each item's.
    """
    responses, categories = subjects.responses, items.categories
    block, room = min(_BLOCK, len(responses)), 0
    for i in cells.members:
        patterns = max(_PATTERNS, items.categories[i] + 1)
        size = compiled_cell_size(items.width[i])
        room = max(room, cells.bins[i, 0] * cells.bins[i, 1] * patterns * size)
    terms = np.zeros((block, TILE * compiled_cell_size(items.traits.shape[1])), np.int64)
    bins, places = np.empty((block, TILE), np.uint32), np.empty(TILE, np.uint32)
    joint = np.zeros(room, np.int64)
    for first in range(0, len(responses), _BLOCK):
        tiles = responses[first : first + _BLOCK]
        for group in range(len(cells.starts) - 1):
            at, end = cells.starts[group], cells.starts[group + 1]
            i = cells.members[at]
            for t in range(len(tiles)):
                _bin(items, i, directions, cells.bins[i], thetas[first + t], bins[t])
                _prepare(items, i, thetas[first + t], subjects.weights[first + t], terms[t])
            while at < end:
                stop, patterns = at + 1, items.categories[cells.members[at]] + 1
                while stop < end:
                    more = patterns * (items.categories[cells.members[stop]] + 1)
                    if more > _PATTERNS:
                        break
                    stop, patterns = stop + 1, more
                together, size = cells.members[at:stop], compiled_cell_size(items.width[i])
                for t in range(len(tiles)):
                    _scatter(categories, size, together, tiles[t], bins[t], places, terms[t], joint)
                _margins(items, cells, together, patterns, joint, sums)
                at = stop


@routine
def _bin(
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
            along, count = broadcast(REACH[axis]), counts[axis]
            for s in range(width):
                along += load(theta[items.traits[i, s]], k) * directions[i, axis, s]
            along = minimum(maximum(along * (count / (2 * REACH[axis])), 0.0), count - 1.0)
            index = index * count + to_word(along)
        store(bins, k, index)


@routine
def _prepare(
    items: ItemArrays, i: int, theta: np.ndarray, weights: np.ndarray, terms: np.ndarray
) -> None:
    """Each subject's terms of a cell's sums."""
    width = items.width[i]
    # With a size that is known when compiling, the strided stores become vector shuffles.
    if width == 1:
        _terms(items.traits[i], 1, theta, weights, terms)
    elif width == 2:
        _terms(items.traits[i], 2, theta, weights, terms)
    else:
        _terms(items.traits[i], width, theta, weights, terms)


@inline
def _terms(
    traits: np.ndarray, width: int, theta: np.ndarray, weights: np.ndarray, terms: np.ndarray
) -> None:
    size = compiled_cell_size(width)
    for j in range(TILE):
        at, unit = np.uintp(j * size), weights[j] * np.float32(FIXED_POINT)
        terms[at], place = np.int64(unit), 1 + width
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
            place = place * (missing + 1) + minimum(answers(responses, i, k), missing)
        store(places, k, place * size)
    for part in range(0, size, 4):
        for j in range(TILE):
            add_four(joint, places[j] + part, terms, j * size + part)


@routine
def _margins(
    items: ItemArrays,
    cells: Cells,
    together: np.ndarray,
    patterns: int,
    joint: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Empty `joint` into the items' cells."""
    size = compiled_cell_size(items.width[together[0]])
    count, outer, inner = cells.bins[together[0], 0] * cells.bins[together[0], 1], 1, patterns
    for i in together:
        codes = items.categories[i] + 1
        inner //= codes
        for before in range(outer):
            for category in range(codes - 1):
                for after in range(inner):
                    source = ((before * codes + category) * inner + after) * size
                    target = cells.base[i] + category * size
                    for _ in range(count):
                        for part in range(0, size, 4):
                            add_four(sums, target + part, joint, source + part)
                        source, target = source + patterns * size, target + cells.stride[i]
        outer *= codes
    for s in range(count * patterns * size):
        joint[s] = 0
