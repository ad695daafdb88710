"""How a shard holds sparse responses: once by tile, for θ, and once by item, for the items.

A tile's list has responses in the vector lanes. It runs item by item, within runs of items of one
shape; those on a single trait share that too. Each run is padded with `MISSING` to whole vectors,
so that a vector takes one branch.
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._model.design import MISSING
from hmirt_dask._model.items.curve import ItemArrays
from hmirt_dask._model.responses import SparseResponses
from hmirt_dask._simd.tiles import TILE, aligned
from hmirt_dask._simd.trace import LANES

BYTES = 11
"""Of a response, in both forms."""

SLOPE, ETA, GUESS, CUTS = range(4)
"""The rows of the scratch that hold a vector's a, aθ, c and, from there on, cuts."""


class Lists(NamedTuple):
    """
    starts   (tile + 1,) where each tile's responses begin.
    offset   (response,) uint32: where its item's values begin.
    owner    (value,) uint32: the item.
    subject  (response,) uint8: the place in the tile.
    answer   (response,) uint8
    scratch  (row, LANES) float32
    """

    starts: np.ndarray
    offset: np.ndarray
    owner: np.ndarray
    subject: np.ndarray
    answer: np.ndarray
    scratch: np.ndarray


class Columns(NamedTuple):
    """
    starts   (item + 1,) where each item's responses begin.
    subject  (response,) uint32: the place in the shard.
    answer   (response + LANES,) uint8, so that a vector can be loaded from any response.
    weights  (subject,) float32, or empty if all are 1.
    """

    starts: np.ndarray
    subject: np.ndarray
    answer: np.ndarray
    weights: np.ndarray


def columns(sheets: SparseResponses, items: int, weights: np.ndarray) -> Columns:
    from scipy.sparse import csr_array

    # SciPy widens all indices to match the widest.
    starts = sheets.starts.astype(np.int32 if len(sheets.items) < 2**31 else np.int64)
    table = csr_array((sheets.categories, sheets.items, starts), (len(sheets), items)).tocsc()
    subject, answer = table.indices.astype(np.uint32), np.pad(table.data, (0, LANES))
    return Columns(table.indptr.astype(np.int64), subject, answer, weights)


def no_lists(tiles: int) -> Lists:
    """Those of a shard whose responses are dense."""
    word, byte = np.zeros(0, np.uint32), np.zeros(0, np.uint8)
    return Lists(np.zeros(tiles + 1, np.int64), word, word, byte, byte, aligned((0, LANES)))


def listed(sheets: SparseResponses, items: ItemArrays) -> Lists:
    trait = items.traits[:, 0] * (items.width == 1)
    shapes = np.column_stack([items.kind, items.categories, items.width, trait])
    shape = np.unique(shapes, axis=0, return_inverse=True)[1].ravel()
    offsets, firsts = items.offset.astype(np.uint32), range(0, len(sheets), TILE)
    tiles = (_tile(sheets.between(k, k + TILE), shape, offsets) for k in firsts)
    lengths, *parts = zip(*tiles, strict=True)
    offset, subject, answer = map(np.concatenate, parts)
    owner = np.arange(len(shape), dtype=np.uint32).repeat(items.width + items.categories)
    scratch = aligned((CUTS + int(items.categories.max()), LANES))
    return Lists(np.cumsum([0, *lengths]), offset, owner, subject, answer, scratch)


def _tile(
    own: SparseResponses, shape: np.ndarray, offsets: np.ndarray
) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    order = np.lexsort((own.items, shape[own.items]))
    counts = np.unique(shape[own.items], return_counts=True)[1]
    # The padding repeats the last response of its run.
    copies, ends = np.ones(len(order), np.int64), np.cumsum(counts) - 1
    copies[ends] += -counts % LANES
    at = np.repeat(order, copies)
    answer = np.where(np.diff(at, prepend=-1) == 0, np.uint8(MISSING), own.categories[at])
    return len(at), offsets[own.items[at]], own.rows[at].astype(np.uint8), answer
