"""How a shard holds its subjects, and the records that the kernels are given.

Dense responses are (tile, item, TILE) bytes, each a category or `MISSING`. Sparse ones are held
twice: by tile, for the updates of θ, and by item, for those of the items.

A sparse tile has responses in the vector lanes. It runs item by item, within runs of items of one
shape; those on a single trait share that too. Each run is padded with `MISSING` to whole vectors,
so that a vector takes one branch.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.design import MISSING
from hmirt_dask._model.items.curve import ItemArrays
from hmirt_dask._model.responses import SparseResponses
from hmirt_dask._samplers.layout import TraitTree
from hmirt_dask._simd.jit import inline, view
from hmirt_dask._simd.tiles import TILE, aligned, fill_random, rows, to_tiles
from hmirt_dask._simd.trace import LANES

SPARSE_BYTES = 11
"""Of a response, in both forms."""

SLOPE, ETA, GUESS, CUTS = range(4)
"""The rows of the scratch that hold a vector's a, aθ, c and, from there on, cuts."""

MEAN, LOG_SD = range(2)
"""The halves of a place."""


class SparseTiles(NamedTuple):
    """Sparse responses by tile.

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


class SparseColumns(NamedTuple):
    """Sparse responses by item.

    starts   (item + 1,) where each item's responses begin.
    subject  (response,) uint32: the place in the shard.
    answer   (response + LANES,) uint8, so that a vector can be loaded from any response.
    weights  (subject,) float32, or empty if all are 1.
    """

    starts: np.ndarray
    subject: np.ndarray
    answer: np.ndarray
    weights: np.ndarray


class MeasurementModel(NamedTuple):
    """The model's shape, and one chain's item `values` as float32."""

    items: ItemArrays
    tree: TraitTree
    values: np.ndarray


class ShardSubjects(NamedTuple):
    """A shard in one chain: `size` subjects from position `start`. What it lacks has no traits.

    responses       (tile, item, TILE), with no items if they are in `sparse`.
    eps             (tile, trait, TILE) the standardised residuals ε.
    approximations  (tile, 2, first-level trait, TILE) each one's `GaussianLikelihood`, if any.
    weights         (tile, TILE) with 0 in the padding. Unless `weighted`, the rest are 1.
    place           (tile, 2, first-level trait, TILE) mean and log SD, under a regression.
    measured        (the same traits, TILE) scratch.
    """

    start: int
    size: int
    responses: np.ndarray
    sparse: SparseTiles
    eps: np.ndarray
    approximations: np.ndarray
    weights: np.ndarray
    weighted: bool
    place: np.ndarray
    measured: np.ndarray


class GaussianLikelihood(NamedTuple):
    """exp(Σ h θ - d θ² / 2) for a tile. Both are (first-level trait, TILE)."""

    d: np.ndarray
    h: np.ndarray


class Tile(NamedTuple):
    """One tile of `ShardSubjects`, from position `first`. It is the first of `sparse`."""

    first: int
    responses: np.ndarray
    sparse: SparseTiles
    eps: np.ndarray
    approximation: GaussianLikelihood
    weights: np.ndarray
    place: np.ndarray
    measured: np.ndarray


class Quadratic(NamedTuple):
    """linear'θ - θ' precision θ / 2 for a tile.

    `linear` is (trait + 1, TILE), and `precision` (first-level trait, the same, TILE), of which
    only the entries at `TraitTree.pairs` mean anything.
    """

    linear: np.ndarray
    precision: np.ndarray


class SubjectStream(NamedTuple):
    """Random numbers, at `key` (from `tiles.stream`) and `number`. `words` (4, TILE) gets them."""

    key: np.ndarray
    number: int
    words: np.ndarray


def new_quadratic(tree: TraitTree) -> Quadratic:
    first_level = tree.pairs.max() + 1
    return Quadratic(rows(len(tree.parent) + 1), rows(first_level, first_level))


def sparse_columns(sheets: SparseResponses, weights: np.ndarray) -> SparseColumns:
    table = sheets.by_item()
    subject = table.indices.astype(np.uint32)
    answer = np.pad(table.data, (0, LANES))
    return SparseColumns(table.indptr.astype(np.int64), subject, answer, weights)


def no_sparse_tiles(tiles: int) -> SparseTiles:
    """Those of a shard whose responses are dense."""
    word = np.zeros(0, np.uint32)
    byte = np.zeros(0, np.uint8)
    return SparseTiles(np.zeros(tiles + 1, np.int64), word, word, byte, byte, aligned((0, LANES)))


def sparse_tiles(sheets: SparseResponses, items: ItemArrays) -> SparseTiles:
    trait = np.where(items.width == 1, items.traits[:, 0], 0)
    shapes = np.column_stack([items.kind, items.categories, items.width, trait])
    shape = np.unique(shapes, axis=0, return_inverse=True)[1].ravel()
    offsets = items.offset.astype(np.uint32)
    firsts = range(0, len(sheets), TILE)
    tiles = (_sparse_tile(sheets.between(k, k + TILE), shape, offsets) for k in firsts)
    lengths, *parts = zip(*tiles, strict=True)
    offset, subject, answer = map(np.concatenate, parts)
    owner = np.arange(len(shape), dtype=np.uint32).repeat(items.width + items.categories)
    scratch = aligned((CUTS + int(items.categories.max()), LANES))
    return SparseTiles(np.cumsum([0, *lengths]), offset, owner, subject, answer, scratch)


def _sparse_tile(
    own: SparseResponses, shape: np.ndarray, offsets: np.ndarray
) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    order = np.lexsort((own.items, shape[own.items]))
    counts = np.unique(shape[own.items], return_counts=True)[1]
    # The padding repeats the last response of its run.
    copies = np.ones(len(order), np.int64)
    ends = np.cumsum(counts) - 1
    copies[ends] += -counts % LANES
    at = np.repeat(order, copies)
    answer = np.where(np.diff(at, prepend=-1) == 0, np.uint8(MISSING), own.categories[at])
    return len(at), offsets[own.items[at]], own.rows[at].astype(np.uint8), answer


@view
def tile_of(subjects: ShardSubjects, tile: int) -> Tile:
    starts, offset, owner, subject, answer, scratch = subjects.sparse
    return Tile(
        subjects.start + tile * TILE,
        subjects.responses[tile],
        SparseTiles(starts[tile:], offset, owner, subject, answer, scratch),
        subjects.eps[tile],
        GaussianLikelihood(subjects.approximations[tile, 0], subjects.approximations[tile, 1]),
        subjects.weights[tile],
        subjects.place[tile],
        subjects.measured,
    )


@view
def next_stream(stream: SubjectStream) -> SubjectStream:
    return SubjectStream(stream.key, stream.number + 1, stream.words)


@inline
def draw_words(stream: SubjectStream, slot: int, first: int) -> None:
    """Fill `stream.words` for the tile whose first subject is `first`."""
    fill_random(stream.words, stream.key, stream.number, slot, first, TILE)


def dense_tiles(blocks: Iterable[np.ndarray], subjects: int, items: int) -> np.ndarray:
    """(tile, item, TILE) from blocks (subject, item), all but the last being whole tiles."""
    responses = np.full((-(-subjects // TILE), items, TILE), MISSING, np.uint8)
    tile = 0
    for block in blocks:
        to_tiles(block.T, responses[tile:])
        tile += len(block) // TILE
    return responses


@inline
def trait_of(thetas: np.ndarray, trait: int, subject: int) -> np.float32:
    at = np.uintp(subject)
    tile = np.uintp(TILE)
    return thetas[at // tile, np.uintp(trait), at % tile]
