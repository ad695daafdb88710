"""Passes over the subjects' traits alone. Arrays are (tile, trait, TILE)."""

import numpy as np

from hmirt_dask._kernels.tiles import TILE, Scratch, add_scaled, clear, copy, dot, multiply
from hmirt_dask._vector.jit import kernel
from hmirt_dask._vector.lanes import add, fixed, load, store
from hmirt_dask._vector.random import fill, normal
from hmirt_dask._vector.trace import LANES


@kernel
def remap(
    affine: np.ndarray,
    redraw: np.ndarray,
    key: np.ndarray,
    move: int,
    start: int,
    eps: np.ndarray,
    work: Scratch,
) -> None:
    """ε <- affine @ (ε, 1) + redraw @ (new standard normals), for the subjects from `start`."""
    traits, old, words = len(affine), work.rows[3, 0], work.words
    for tile in range(len(eps)):
        copy(old, eps[tile], traits)
        clear(old[traits], 1.0)
        multiply(eps[tile], affine, old)
        for s in range(redraw.shape[1]):
            if s % 4 == 0:
                fill(words, key, move, s // 4, start + tile * TILE, TILE)
            for k in range(0, TILE, LANES):
                store(old[0], k, normal(load(words[s % 4], k)))
            for t in range(traits):
                add_scaled(eps[tile, t], redraw[t, s], old[0])


@kernel
def record(
    paths: np.ndarray,
    eps: np.ndarray,
    subjects: int,
    kept: int,
    theta: np.ndarray,
    mean: np.ndarray,
    m2: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Set `theta`, and add it to Welford's moments as the `kept`-th draw, if that is above 0.

    The lower triangle of `sums` gains the cross-products of (ε, 1), in fixed point.
    """
    traits = len(paths)
    rows = np.empty((traits + 1, TILE), np.float32)
    clear(rows[traits], 1.0)
    for tile in range(len(eps)):
        multiply(theta[tile], paths, eps[tile])
        copy(rows, eps[tile], traits)
        for r in range(traits + 1):
            for t in range(r + 1):
                sums[r, t] += fixed(dot(rows[r], rows[t], min(TILE, subjects - tile * TILE)))
        for t in range(traits if kept > 0 else 0):
            for k in range(0, TILE, LANES):
                value, before = load(theta[tile, t], k), load(mean[tile, t], k)
                after = before + (value - before) * (1.0 / kept)
                store(mean[tile, t], k, after)
                add(m2[tile, t], k, (value - before) * (value - after))
