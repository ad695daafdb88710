"""How a shard holds sparse responses: each tile's in a list, with responses in the vector lanes.

A list runs item by item, within runs of items of one shape; those on a single trait share that
too. Each run is padded with `MISSING` to whole vectors, so that a vector takes one branch.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from hmirt_dask._kernels.items.curve import Items
from hmirt_dask._kernels.tiles import TILE, aligned
from hmirt_dask._model.design import MISSING
from hmirt_dask._model.listed import Listed
from hmirt_dask._vector.trace import LANES

BYTES = 6
"""Of a response."""

SLOPE, ETA, GUESS, CUTS = range(4)
"""The rows of the scratch that hold a vector's a, aθ, c and, from there on, cuts."""


class Lists(NamedTuple):
    """
    starts   (tile + 1,) where each tile's responses begin.
    item     (response,) uint32
    subject  (response,) uint8: the place in the tile.
    answer   (response,) uint8
    scratch  (row, LANES) float32
    """

    starts: np.ndarray
    item: np.ndarray
    subject: np.ndarray
    answer: np.ndarray
    scratch: np.ndarray


def no_lists(tiles: int) -> Lists:
    """Those of a shard whose responses are dense."""
    item, byte = np.zeros(0, np.uint32), np.zeros(0, np.uint8)
    return Lists(np.zeros(tiles + 1, np.int64), item, byte, byte, aligned((0, LANES)))


def listed(blocks: Iterable[Listed], items: Items) -> Lists:
    """From blocks, all but the last of which are whole tiles."""
    trait = items.traits[:, 0] * (items.width == 1)
    shapes = np.column_stack([items.kind, items.categories, items.width, trait])
    shape = np.unique(shapes, axis=0, return_inverse=True)[1].ravel()
    lengths, *columns = zip(*_tiles(blocks, shape), strict=True)
    item, subject, answer = map(np.concatenate, columns)
    scratch = aligned((CUTS + int(items.categories.max()), LANES))
    return Lists(np.cumsum([0, *lengths]), item, subject, answer, scratch)


def _tiles(blocks: Iterable[Listed], shape: np.ndarray) -> Iterator[tuple]:
    for block in blocks:
        for first in range(0, block.size, TILE):
            own = block.between(first, first + TILE)
            order = np.lexsort((own.items, shape[own.items]))
            counts = np.unique(shape[own.items], return_counts=True)[1]
            # The padding repeats the last response of its run.
            copies, ends = np.ones(len(order), np.int64), np.cumsum(counts) - 1
            copies[ends] += -counts % LANES
            at = np.repeat(order, copies)
            answer = np.where(np.diff(at, prepend=-1) == 0, np.uint8(MISSING), own.categories[at])
            yield len(at), own.items[at].astype(np.uint32), own.rows[at].astype(np.uint8), answer
