"""What the subjects' kernels are given. A row is a float32 for each subject of a tile."""

from typing import NamedTuple

import numpy as np

from hmirt_dask._model.items.curve import ItemArrays
from hmirt_dask._samplers.conditional.subjects.lists import Lists
from hmirt_dask._simd.jit import inline, view
from hmirt_dask._simd.random import fill
from hmirt_dask._simd.tiles import TILE

MEAN, LOG_SD = range(2)
"""The halves of a place."""


class Tree(NamedTuple):
    """The traits' shape.

    parent   (trait,) -1 for a root.
    pairs    (pair, 2) first-level traits (s, t), s >= t, that are equal or share an item.
    nonzero  (trait, trait) bool: the lower Cholesky factor's pattern, for a subject's precision.
    """

    parent: np.ndarray
    pairs: np.ndarray
    nonzero: np.ndarray


class Exam(NamedTuple):
    """The model's shape, and one chain's item `values` as float32."""

    items: ItemArrays
    tree: Tree
    values: np.ndarray


class Subjects(NamedTuple):
    """A shard in one chain: `size` subjects from position `start`.

    responses  As `subjects/responses.py` holds them, with no items if they are in `lists`.
    eps        (tile, trait, TILE) the standardised residuals ε.
    weights    (tile, TILE) with 0 in the padding. Unless `weighted`, the rest are 1.
    place      (tile, 2, first-level trait, TILE) as `placed.py` has it; no traits if unplaced.
    measured   (the same traits, TILE) scratch.
    """

    start: int
    size: int
    responses: np.ndarray
    lists: Lists
    eps: np.ndarray
    weights: np.ndarray
    weighted: bool
    place: np.ndarray
    measured: np.ndarray


class Tile(NamedTuple):
    """What the likelihood needs of one tile of `Subjects`. It is the first of `lists`."""

    responses: np.ndarray
    lists: Lists
    place: np.ndarray
    measured: np.ndarray


@view
def tile_of(subjects: Subjects, tile: int) -> Tile:
    starts, offset, owner, subject, answer, scratch = subjects.lists
    lists = Lists(starts[tile:], offset, owner, subject, answer, scratch)
    return Tile(subjects.responses[tile], lists, subjects.place[tile], subjects.measured)


class Edges(NamedTuple):
    """λ and τ of each trait, as float32."""

    lam: np.ndarray
    tau: np.ndarray


class Quadratic(NamedTuple):
    """linear'θ - θ' precision θ / 2 for a tile, as (trait + 1, TILE) and (trait, trait, TILE).

    Only the entries of `precision` at `Tree.pairs` mean anything.
    """

    linear: np.ndarray
    precision: np.ndarray


class Stream(NamedTuple):
    """Random numbers, at `key` (from `random.stream`) and `number`. `words` (4, TILE) gets them."""

    key: np.ndarray
    number: int
    words: np.ndarray


@view
def following(stream: Stream) -> Stream:
    return Stream(stream.key, stream.number + 1, stream.words)


@inline
def draw_words(stream: Stream, slot: int, first: int) -> None:
    """Fill `stream.words` for the tile whose first subject is `first`."""
    fill(stream.words, stream.key, stream.number, slot, first, TILE)
