"""An item's binned likelihood, from the cells of `bins`.

A cell's subjects are replaced by two points with their mean and variance of aθ, so the error is of
third order in the bins' width, for any number of traits.
"""

import numpy as np

from hmirt_dask._kernels.response import bounds, dichotomous, graded, guess, log_of
from hmirt_dask._kernels.subjects.bins import Cells, compiled_cell_size
from hmirt_dask._vector.jit import inline, routine
from hmirt_dask._vector.lanes import FIXED_POINT, exact_total, load, most, spread, sqrt
from hmirt_dask._vector.trace import LANES


@routine
def gather(
    cells: Cells,
    sums: np.ndarray,
    i: int,
    width: int,
    categories: int,
    table: np.ndarray,
    labels: np.ndarray,
    moments: np.ndarray,
) -> int:
    """List the item's occupied cells as (count, means, covariances), and pool them in `moments`."""
    size, used = compiled_cell_size(width), 0
    for s in range(size):
        moments[s] = 0.0
    for b in range(cells.bins[i, 0] * cells.bins[i, 1]):
        for category in range(categories):
            cell = sums[cells.base[i] + b * cells.stride[i] + category * size :]
            if cell[0]:
                for s in range(size):
                    moments[s] += cell[s]
                table[0, used], labels[used] = cell[0] / FIXED_POINT, category
                _centre(cell, width, table[:, used])
                used += 1
    for k in range(used, -(-used // LANES) * LANES):
        labels[k] = 0
        for s in range(size):
            table[s, k] = 0.0
    moments[0] = max(moments[0], 1.0)
    _centre(moments, width, moments)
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
    values: np.ndarray, width: int, cuts: int, table: np.ndarray, labels: np.ndarray, used: int
) -> float:
    loglik, c = 0.0, guess(values[width + cuts])
    for k in range(0, used, LANES):
        mean = variance = spread(0.0)
        place = 1 + width
        for s in range(width):
            mean += load(table[1 + s], k) * values[s]
            for r in range(s + 1):
                variance += load(table[place], k) * (values[s] * values[r])
                place += 1
        y, sd = load(labels, k), sqrt(most(variance, 0.0))
        if cuts == 1:
            p, extra, _, _ = dichotomous(y, mean - sd - values[width], c)
            q, other, _, _ = dichotomous(y, mean + sd - values[width], c)
        else:
            low, high = bounds(y, values, width, cuts + 1)
            p, extra, _, _ = graded(y, mean - sd, low, high)
            q, other, _, _ = graded(y, mean + sd, low, high)
        loglik += exact_total((log_of(p, extra) + log_of(q, other)) * load(table[0], k))
    return loglik / 2
