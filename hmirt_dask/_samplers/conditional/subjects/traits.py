"""Passes over the subjects' traits alone. Arrays are (tile, trait, TILE)."""

from typing import NamedTuple

import numpy as np

from hmirt_dask._samplers.conditional.subjects.records import Stream, Subjects, draw_words
from hmirt_dask._simd.jit import kernel, routine
from hmirt_dask._simd.random import normal
from hmirt_dask._simd.tiles import TILE, add_scaled, clear, copy, dot, multiply
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import accumulate, fixed, load, store


class Recorded(NamedTuple):
    """θ at the last draw, and Welford's running mean and sum of squared deviations."""

    theta: np.ndarray
    mean: np.ndarray
    m2: np.ndarray


@kernel
def remap(affine: np.ndarray, redraw: np.ndarray, subjects: Subjects, stream: Stream) -> None:
    """ε <- affine @ (ε, 1) + redraw @ (new standard normals)."""
    traits, eps = len(affine), subjects.eps
    old, noise = np.empty((traits + 1, TILE), np.float32), np.empty(TILE, np.float32)
    clear(old[traits], 1.0)
    for tile in range(len(eps)):
        copy(old, eps[tile], traits)
        multiply(eps[tile], affine, old)
        for s in range(redraw.shape[1]):
            if s % 4 == 0:
                draw_words(stream, s // 4, subjects.start + tile * TILE)
            for k in range(0, TILE, LANES):
                store(noise, k, normal(load(stream.words[s % 4], k)))
            for t in range(traits):
                add_scaled(eps[tile, t], redraw[t, s], noise)


@kernel
def record(
    paths: np.ndarray, subjects: Subjects, kept: int, recorded: Recorded, sums: np.ndarray
) -> None:
    """Set θ, and add it to the moments as the `kept`-th draw, if that is above 0.

    The lower triangle of `sums` gains the weighted cross-products of (ε, 1), in fixed point.
    """
    traits, eps, theta = len(paths), subjects.eps, recorded.theta
    rows = np.empty((traits + 1, TILE), np.float32)
    clear(rows[traits], 1.0)
    for tile in range(len(eps)):
        multiply(theta[tile], paths, eps[tile])
        copy(rows, eps[tile], traits)
        for r in range(traits + 1):
            for t in range(r + 1):
                sums[r, t] += fixed(dot(rows[r], rows[t], subjects.weights[tile]))
        add_to_moments(recorded, tile, kept)


@routine
def add_to_moments(recorded: Recorded, tile: int, kept: int) -> None:
    theta, mean, m2 = recorded
    for t in range(theta.shape[1] if kept > 0 else 0):
        for k in range(0, TILE, LANES):
            value, before = load(theta[tile, t], k), load(mean[tile, t], k)
            after = before + (value - before) * (1.0 / kept)
            store(mean[tile, t], k, after)
            accumulate(m2[tile, t], k, (value - before) * (value - after))
