"""Passes over the subjects' traits alone. Arrays are (tile, trait, TILE)."""

import numpy as np

from hmirt_dask._kernels.jit import kernel
from hmirt_dask._kernels.lanes import add, fixed, load, store
from hmirt_dask._kernels.tiles import TILE, clear, copy, dot, multiply
from hmirt_dask._kernels.trace import LANES


@kernel
def remap(affine: np.ndarray, eps: np.ndarray) -> None:
    """ε <- affine @ (ε, 1), with `affine` (trait, trait + 1)."""
    old = np.ones((len(affine) + 1, TILE), np.float32)
    for tile in range(len(eps)):
        copy(old, eps[tile], len(affine))
        multiply(eps[tile], affine, old)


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
