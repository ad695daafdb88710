"""The tile, in which the samplers' kernels take subjects, and arithmetic on its rows.

A row is one float32 value for each subject of a tile. The last tile is padded with subjects who
answered nothing; their weights are 0.
"""

import math

import numpy as np

from hmirt_dask._simd.jit import routine
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import accumulate, broadcast, load, reduce_sum, store

TILE = 256
"""Subjects in a tile. Shards are whole tiles, so no split changes a sum."""


def aligned(shape: tuple[int, ...], dtype: type = np.float32) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    skip = -raw.__array_interface__["data"][0] % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)


def rows(*shape: int) -> np.ndarray:
    """(*shape, TILE) float32 zeros."""
    return aligned((*shape, TILE), np.float32)


def to_tiles(source: np.ndarray, tiles: np.ndarray) -> None:
    """Copy (..., subject) into the start of (tile, ..., TILE)."""
    whole, remainder = divmod(source.shape[-1], TILE)
    body = source[..., : whole * TILE].reshape(*source.shape[:-1], whole, TILE)
    tiles[:whole] = np.moveaxis(body, -2, 0)
    if remainder:
        tiles[whole, ..., :remainder] = source[..., -remainder:]


def from_tiles(tiles: np.ndarray, subjects: int) -> np.ndarray:
    """(tile, ..., TILE) as (..., subject)."""
    return np.moveaxis(tiles, 0, -2).reshape(*tiles.shape[1:-1], len(tiles) * TILE)[..., :subjects]


@routine
def clear(row: np.ndarray, value: float) -> None:
    for k in range(0, TILE, LANES):
        store(row, k, broadcast(value))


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
            accumulate(row, k, load(other, k) * factor)


@routine
def add_product(row: np.ndarray, factor: float, x: np.ndarray, y: np.ndarray) -> None:
    for k in range(0, TILE, LANES):
        accumulate(row, k, load(x, k) * factor * load(y, k))


@routine
def dot(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> float:
    """The weighted sum of x y."""
    terms = broadcast(0.0)
    for k in range(0, TILE, LANES):
        terms += load(x, k) * load(y, k) * load(weights, k)
    return reduce_sum(terms)


@routine
def multiply(out: np.ndarray, matrix: np.ndarray, source: np.ndarray) -> None:
    """out = matrix @ source, subject by subject."""
    for t in range(len(matrix)):
        clear(out[t], 0.0)
        for s in range(matrix.shape[1]):
            add_scaled(out[t], matrix[t, s], source[s])
