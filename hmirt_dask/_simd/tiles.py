"""The tile, in which the samplers' kernels take subjects: its rows, and their random numbers.

A row is one float32 value for each subject of a tile. The last tile is padded with subjects who
answered nothing; their weights are 0.
"""

import math

import numpy as np

from hmirt_dask._simd.jit import routine
from hmirt_dask._simd.special import quantile
from hmirt_dask._simd.trace import LANES, lanewise
from hmirt_dask._simd.vectors import (
    Lanes,
    accumulate,
    broadcast,
    count_from,
    load,
    reduce_sum,
    store,
    to_float,
)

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


# Counter-based random numbers: Threefry-4x32 with 20 rounds (Salmon and others, SC11). The key is
# (seed, chain, move) and the counter is (subject, slot, iteration), so a subject's numbers do not
# depend on who computes them or in what order.

_ROTATIONS = (10, 26), (11, 21), (13, 27), (23, 5), (6, 20), (17, 11), (25, 10), (18, 20)
_PARITY = 0x1BD11BDA


def stream(seed: int, chain: int, iteration: int) -> np.ndarray:
    """The address of one chain's numbers in one iteration."""
    return np.array([seed & 0xFFFFFFFF, seed >> 32, chain, iteration], np.uint32)


@lanewise
def threefry(*words: Lanes) -> tuple[Lanes, ...]:
    """Four words of counter and four of key -> four random words."""
    key = [*words[4:], words[4] ^ words[5] ^ words[6] ^ words[7] ^ _PARITY]
    x = [words[k] + key[k] for k in range(4)]
    for step in range(20):
        for first, second, turn in zip(
            (0, 2), (3, 1) if step % 2 else (1, 3), _ROTATIONS[step % 8], strict=True
        ):
            x[first] = x[first] + x[second]
            x[second] = (x[second] << turn | x[second] >> (32 - turn)) ^ x[first]
        if step % 4 == 3:
            count = step // 4 + 1
            x = [x[k] + (key[(count + k) % 5] + (count if k == 3 else 0)) for k in range(4)]
    return tuple(x)


@lanewise
def uniform(word: Lanes) -> Lanes:
    """A uniform in (0, 1], fine near 0. `uniform(~word)` is its complement, as fine."""
    return to_float(word >> 1) * 2.0**-31 + 2.0**-32


@lanewise
def normal(word: Lanes) -> Lanes:
    return quantile(uniform(word), uniform(~word), 0.0)


@routine
def fill_random(
    words: np.ndarray, key: np.ndarray, move: int, slot: int, first: int, count: int
) -> None:
    """Fill `words` (4, tile) for the `count` subjects from `first`, given a `stream`."""
    low = key[0]
    high = key[1]
    chain = key[2]
    iteration = key[3]
    for k in range(0, count, LANES):
        w = threefry(count_from(first + k), slot, iteration, 0, low, high, chain, move)
        store(words[0], k, w[0])
        store(words[1], k, w[1])
        store(words[2], k, w[2])
        store(words[3], k, w[3])
