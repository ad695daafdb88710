"""What the sampler's kernels share: the tile, the model's shape, and arithmetic on rows.

A row is one float32 value for each subject of a tile. The last tile is padded with subjects who
answered nothing; `live` tells them from real ones.
"""

import math
from typing import NamedTuple

import numpy as np

from hmirt_dask._vector.jit import inline, routine
from hmirt_dask._vector.lanes import Lanes, add, count_from, load, spread, store, total, where
from hmirt_dask._vector.trace import LANES

TILE = 256
"""Subjects in a tile. Shards are whole tiles, so no split changes a sum."""


class Items(NamedTuple):
    """The items' shape. Their values are one vector: for each item, its slopes, cuts and c.

    offset      (item,) where the item's values begin.
    width       (item,) how many traits it loads on.
    traits      (item, greatest width) which, ascending.
    categories  (item,)
    """

    offset: np.ndarray
    width: np.ndarray
    traits: np.ndarray
    categories: np.ndarray


class Tree(NamedTuple):
    """The traits' shape.

    parent   (trait,) -1 for a root.
    pairs    (pair, 2) first-level traits (s, t), s >= t, that are equal or share an item.
    nonzero  (trait, trait) bool: the lower Cholesky factor's pattern, for a subject's precision.
    """

    parent: np.ndarray
    pairs: np.ndarray
    nonzero: np.ndarray


def aligned(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    skip = -raw.__array_interface__["data"][0] % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)


class Scratch(NamedTuple):
    """A shard's working memory, for one tile at a time.

    rows      (block, 8, trait + 1, TILE)
    matrices  (2, trait, trait, TILE)
    latent    (item, TILE)
    words     (4, TILE) uint32
    """

    rows: np.ndarray
    matrices: np.ndarray
    latent: np.ndarray
    words: np.ndarray

    @classmethod
    def make(cls, items: int, traits: int) -> "Scratch":
        shapes = (4, 8, traits + 1, TILE), (2, traits, traits, TILE), (items, TILE)
        rows, matrices, latent = (aligned(shape, np.float32) for shape in shapes)
        return cls(rows, matrices, latent, aligned((4, TILE), np.uint32))


@inline
def live(value: Lanes, at: int, subjects: int) -> Lanes:
    """`value`, with 0 in the lanes from position `subjects` on."""
    return where(count_from(at) < subjects, value, 0.0)


@routine
def clear(row: np.ndarray, value: float) -> None:
    for k in range(0, TILE, LANES):
        store(row, k, spread(value))


@routine
def copy(target: np.ndarray, source: np.ndarray, count: int) -> None:
    """Copy the first `count` rows."""
    for t in range(count):
        for k in range(0, TILE, LANES):
            store(target[t], k, load(source[t], k))


@routine
def add_scaled(row: np.ndarray, factor: float, other: np.ndarray) -> None:
    if factor != 0:
        for k in range(0, TILE, LANES):
            add(row, k, load(other, k) * factor)


@routine
def add_product(row: np.ndarray, factor: float, x: np.ndarray, y: np.ndarray) -> None:
    for k in range(0, TILE, LANES):
        add(row, k, load(x, k) * factor * load(y, k))


@routine
def dot(x: np.ndarray, y: np.ndarray, subjects: int) -> float:
    """The sum of x y over a tile's first `subjects`."""
    terms = spread(0.0)
    for k in range(0, TILE, LANES):
        terms += live(load(x, k) * load(y, k), k, subjects)
    return total(terms)


@routine
def multiply(out: np.ndarray, matrix: np.ndarray, source: np.ndarray) -> None:
    """out = matrix @ source, subject by subject."""
    for t in range(len(matrix)):
        clear(out[t], 0.0)
        for s in range(matrix.shape[1]):
            add_scaled(out[t], matrix[t, s], source[s])


@inline
def is_plain(items: Items, i: int) -> bool:
    """Dichotomous and on one trait: the common case, which kernels give a loop of its own."""
    return items.width[i] == 1 and items.categories[i] == 2


@inline
def predictor(items: Items, i: int, values: np.ndarray, theta: np.ndarray, k: int) -> Lanes:
    """aθ of item i."""
    at = items.offset[i]
    eta = load(theta[items.traits[i, 0]], k) * values[at]
    for s in range(1, items.width[i]):
        eta += load(theta[items.traits[i, s]], k) * values[at + s]
    return eta
