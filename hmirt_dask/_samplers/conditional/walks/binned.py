"""An item's binned likelihood, from the cells of `bins`.

A cell's subjects are replaced by two points with their mean and variance of aθ, so the error is of
third order in the bins' width, for any number of traits.
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._model.items.curve import ItemArrays, curve_at, probabilities_around
from hmirt_dask._model.items.probability import log_of
from hmirt_dask._samplers.conditional.subjects.bins import Cells, cell_size, compiled_cell_size
from hmirt_dask._simd.jit import inline, routine
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import FIXED_POINT, broadcast, load, maximum, reduce_sum_float64, sqrt


class Occupied(NamedTuple):
    """One item's cells that hold someone.

    moments     (moment, cell) the count, then the means of θ, then its covariances row by row.
    categories  (cell,)
    pooled      (moment,) the means and covariances of all who answered, in the same places.
    """

    moments: np.ndarray
    categories: np.ndarray
    pooled: np.ndarray


def room_for(items: ItemArrays, cells: Cells) -> Occupied:
    """Enough for any of the items."""
    count = (cells.bins.prod(axis=1) * items.categories).max() + LANES
    size = cell_size(items.traits.shape[1])
    return Occupied(np.empty((size, count), np.float32), np.empty(count, np.uint32), np.empty(size))


@routine
def gather(items: ItemArrays, cells: Cells, sums: np.ndarray, i: int, occupied: Occupied) -> int:
    """Fill `occupied` for item i, and return the number of its cells."""
    width, (table, labels, pooled) = items.width[i], occupied
    size, used = compiled_cell_size(width), 0
    for s in range(size):
        pooled[s] = 0.0
    for b in range(cells.bins[i, 0] * cells.bins[i, 1]):
        for category in range(items.categories[i]):
            cell = sums[cells.base[i] + b * cells.stride[i] + category * size :]
            if cell[0]:
                for s in range(size):
                    pooled[s] += cell[s]
                table[0, used], labels[used] = cell[0] / FIXED_POINT, category
                _centre(cell, width, table[:, used])
                used += 1
    for k in range(used, -(-used // LANES) * LANES):
        labels[k] = 0
        for s in range(size):
            table[s, k] = 0.0
    pooled[0] = max(pooled[0], 1.0)
    _centre(pooled, width, pooled)
    return used


@inline
def _centre(sums: np.ndarray, width: int, out: np.ndarray) -> None:
    """Sums of (1, θ, θθ') -> means and covariances, those off the diagonal doubled."""
    n, place = sums[0], 1 + width
    for s in range(width):
        for r in range(s + 1):
            covariance = sums[place] / n - (sums[1 + s] / n) * (sums[1 + r] / n)
            out[place] = covariance if r == s else 2 * covariance
            place += 1
    for s in range(width):
        out[1 + s] = sums[1 + s] / n


@routine
def binned(
    values: np.ndarray, width: int, cuts: int, kind: int, occupied: Occupied, used: int
) -> float:
    """The binned log-likelihood of one item's `values`, over the first `used` cells."""
    loglik, table, curve = 0.0, occupied.moments, curve_at(values, width, cuts + 1, kind)
    for k in range(0, used, LANES):
        mean = variance = broadcast(0.0)
        place = 1 + width
        for s in range(width):
            mean += load(table[1 + s], k) * values[s]
            for r in range(s + 1):
                variance += load(table[place], k) * (values[s] * values[r])
                place += 1
        y, sd = load(occupied.categories, k), sqrt(maximum(variance, 0.0))
        p, extra, q, other = probabilities_around(curve, y, mean, sd)
        loglik += reduce_sum_float64((log_of(p, extra) + log_of(q, other)) * load(table[0], k))
    return loglik / 2
