"""A summary of each item's responses from which its likelihood can be approximated cheaply.

Subjects fall into bins along one or two directions of the item's traits. A cell, which is a bin
and a category, holds their count and the sums of θ and θθ'.
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._kernels.jit import inline, kernel, routine
from hmirt_dask._kernels.lanes import (
    FIXED_POINT,
    add_four,
    least,
    load,
    most,
    spread,
    store,
    to_word,
)
from hmirt_dask._kernels.tiles import TILE, Items
from hmirt_dask._kernels.trace import LANES

_REACH = 4.0, 2.4
"""How many SDs the bins span each way, by direction. The outer two take in all beyond."""


class Cells(NamedTuple):
    """Where the cells are. Items that share their one trait form a group, and share its bins.

    bins     (item, 2) how many in each direction.
    members  The free items, group by group.
    starts   (group + 1,) where each group begins in `members`.
    base     (item,) the place of the item's first cell. Its other categories follow, and then a
             cell for missing responses.
    stride   (item,) the distance from one bin's cells to the next bin's.
    """

    bins: np.ndarray
    members: np.ndarray
    starts: np.ndarray
    base: np.ndarray
    stride: np.ndarray


def cell_size(width: int) -> int:
    """Room for the count, θ and the lower triangle of θθ', in fours."""
    return ((width + 1) * (width + 2) // 2 + 3) // 4 * 4


compiled_cell_size = inline(cell_size)


@kernel
def tally(
    items: Items,
    cells: Cells,
    directions: np.ndarray,
    responses: np.ndarray,
    thetas: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add the subjects to `sums`, in fixed point. `directions` is (item, 2, greatest width)."""
    terms = np.zeros(TILE * compiled_cell_size(items.traits.shape[1]), np.int64)
    bins, places = np.empty(TILE, np.uint32), np.empty(TILE, np.uint32)
    for tile in range(len(responses)):
        for group in range(len(cells.starts) - 1):
            members = cells.members[cells.starts[group] : cells.starts[group + 1]]
            _prepare(
                items, members[0], directions, cells.bins[members[0]], thetas[tile], bins, terms
            )
            _scatter(items, cells, members, responses[tile], bins, places, terms, sums)


@routine
def _prepare(
    items: Items,
    i: int,
    directions: np.ndarray,
    counts: np.ndarray,
    theta: np.ndarray,
    bins: np.ndarray,
    terms: np.ndarray,
) -> None:
    """Each subject's bin, and its terms of a cell's sums."""
    width, size = items.width[i], compiled_cell_size(items.width[i])
    for k in range(0, TILE, LANES):
        index = to_word(spread(0.0))
        for axis in range(2):
            along, count = spread(_REACH[axis]), counts[axis]
            for s in range(width):
                along += load(theta[items.traits[i, s]], k) * directions[i, axis, s]
            along = least(most(along * (count / (2 * _REACH[axis])), 0.0), count - 1.0)
            index = index * count + to_word(along)
        store(bins, k, index)
    for j in range(TILE):
        terms[np.uintp(j * size)] = np.int64(FIXED_POINT)
    place = 1 + width
    for s in range(width):
        row = theta[items.traits[i, s]]
        for j in range(TILE):
            terms[np.uintp(j * size + 1 + s)] = np.int64(row[j] * np.float32(FIXED_POINT))
        for r in range(s + 1):
            other = theta[items.traits[i, r]]
            for j in range(TILE):
                product = row[j] * other[j] * np.float32(FIXED_POINT)
                terms[np.uintp(j * size + place)] = np.int64(product)
            place += 1


@routine
def _scatter(
    items: Items,
    cells: Cells,
    members: np.ndarray,
    responses: np.ndarray,
    bins: np.ndarray,
    places: np.ndarray,
    terms: np.ndarray,
    sums: np.ndarray,
) -> None:
    size = compiled_cell_size(items.width[members[0]])
    for i in members:
        base, stride, missing = cells.base[i], cells.stride[i], items.categories[i]
        for k in range(0, TILE, LANES):
            category = least(load(responses[i], k), missing)
            store(places, k, load(bins, k) * stride + category * size + base)
        for part in range(0, size, 4):
            for j in range(TILE):
                add_four(sums, places[j] + part, terms, j * size + part)
