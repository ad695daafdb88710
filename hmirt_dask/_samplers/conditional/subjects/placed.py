"""A subject's own mean and SD. The kernels work on standard traits η, and items see mean + SD η."""

import numpy as np

from hmirt_dask._samplers.conditional.subjects.records import LOG_SD, MEAN, Quadratic, Tile, Tree
from hmirt_dask._simd.jit import inline, routine
from hmirt_dask._simd.special import exp
from hmirt_dask._simd.tiles import TILE, add_product
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import Lanes, load, store


@inline
def sd_of(place: np.ndarray, t: int, k: int) -> Lanes:
    return exp(load(place[LOG_SD, t], k))


@routine
def measure(place: np.ndarray, eta: np.ndarray, theta: np.ndarray) -> None:
    """Fill the rows of `theta` that `place` (2, trait, TILE) has. It may be `eta` itself."""
    for t in range(place.shape[1]):
        for k in range(0, TILE, LANES):
            store(theta[t], k, load(place[MEAN, t], k) + sd_of(place, t, k) * load(eta[t], k))


@routine
def stretch(place: np.ndarray, rows: np.ndarray) -> None:
    """Multiply each trait's row by its SD."""
    for t in range(place.shape[1]):
        for k in range(0, TILE, LANES):
            store(rows[t], k, load(rows[t], k) * sd_of(place, t, k))


@routine
def by_standard(tree: Tree, tile: Tile, derivatives: Quadratic) -> None:
    """Turn a gradient and an information by θ into those by η."""
    stretch(tile.place, derivatives.linear)
    for pair in range(len(tree.pairs) if len(tile.measured) else 0):
        s, t = tree.pairs[pair, 0], tree.pairs[pair, 1]
        entry = derivatives.precision[s, t]
        for k in range(0, TILE, LANES):
            store(entry, k, load(entry, k) * sd_of(tile.place, s, k) * sd_of(tile.place, t, k))


@routine
def in_standard(tree: Tree, tile: Tile, quadratic: Quadratic) -> None:
    """Turn a quadratic in θ into the same function of η, but for a constant."""
    for pair in range(len(tree.pairs) if len(tile.measured) else 0):
        s, t = tree.pairs[pair, 0], tree.pairs[pair, 1]
        add_product(quadratic.linear[s], -1.0, quadratic.precision[s, t], tile.place[MEAN, t])
        if s != t:
            add_product(quadratic.linear[t], -1.0, quadratic.precision[s, t], tile.place[MEAN, s])
    by_standard(tree, tile, quadratic)
