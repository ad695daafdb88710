"""Importance weights that turn a subject's Gaussian approximation into its exact posterior.

Points are in the vector lanes, so they come in multiples of `LANES`.
The model's arguments are those of `score_propagation.propagate`.
"""

import numpy as np

from hmirt_dask._kernels.jit import kernel, routine
from hmirt_dask._kernels.lanes import (
    add,
    least,
    load,
    most,
    spread,
    store,
    to_float,
    to_word,
    total,
)
from hmirt_dask._kernels.score_tables import log_chance, row_of, sum_rows
from hmirt_dask._kernels.special import exp
from hmirt_dask._kernels.trace import LANES


@kernel
def square_roots(moments: np.ndarray, roots: np.ndarray) -> None:
    """Cholesky factors (subject, trait, trait) of covariances that may be singular.

    The last trait is taken first, so column t moves trait t and what lies below it in the tree.
    """
    width = roots.shape[1]
    for j in range(len(roots)):
        for t in range(width - 1, -1, -1):
            scale = 0.0
            for u in range(t, -1, -1):
                rest = moments[j, u, t]
                for k in range(t + 1, width):
                    rest -= roots[j, u, k] * roots[j, t, k]
                if u == t and rest > 1e-8 * moments[j, t, t]:
                    scale = 1.0 / np.sqrt(rest)
                roots[j, u, t] = rest * scale


@routine
def _combine(reach: np.ndarray, z: np.ndarray, out: np.ndarray) -> None:
    """out (point,) = reach (trait,) @ z (trait, point)."""
    for p in range(0, len(out), LANES):
        value = spread(0.0)
        for t in range(len(reach)):
            value += reach[t] * load(z[t], p)
        store(out, p, value)


@routine
def _add_interpolated(
    like: np.ndarray,
    grid: np.ndarray,
    eta: np.ndarray,
    node: np.ndarray,
    near: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add `like` at `eta` to `out`, by the cubic through four nodes; level beyond the grid."""
    last = float(len(grid) - 1)
    per_step = last / (grid[-1] - grid[0])
    for p in range(0, len(out), LANES):
        x = least(most((load(eta, p) - grid[0]) * per_step, 0.0), last)
        left = to_word(least(most(x - 1.0, 0.0), last - 3.0))
        store(node, p, left)
        store(eta, p, x - to_float(left))
    for p in range(len(out)):
        for k in range(4):
            near[k, p] = like[np.uint32(node[p] + k)]
    for p in range(0, len(out), LANES):
        x, y = load(eta, p), load(near[0], p)
        d1, d2, d3 = load(near[1], p) - y, load(near[2], p) - y, load(near[3], p) - y
        bend = 0.5 * d2 - d1 + (x - 2.0) * (1 / 6) * (d3 - 3.0 * (d2 - d1))
        add(out, p, y + x * (d1 + (x - 1.0) * bend))


@kernel
def weigh(
    sheets: np.ndarray,
    loadings: np.ndarray,
    items: np.ndarray,
    ends: np.ndarray,
    tabulated: int,
    first: np.ndarray,
    bounds: np.ndarray,
    grid: np.ndarray,
    table: np.ndarray,
    sites: np.ndarray,
    moments: np.ndarray,
    roots: np.ndarray,
    points: np.ndarray,
    choice: np.ndarray,
    ratio: np.ndarray,
) -> None:
    """Add to ratio (subject, point) log(likelihood / Gaussian sites) at θ = mean + root z.

    Subject j takes z from `points[choice[j]]`, (trait, point). Each Gaussian site is scaled to
    be 1 at the mean.
    """
    (n_sites, width), count = loadings.shape, ratio.shape[1]
    like, rows = np.empty(table.shape[1], np.float32), np.empty(len(items), np.int64)
    reach, eta = np.empty(width, np.float32), np.empty(count, np.float32)
    near, node = np.empty((4, count), np.float32), np.empty(count, np.uint32)
    for j in range(len(sheets)):
        z, out = points[choice[j]], ratio[j]
        for s in range(n_sites):
            centre = 0.0
            for t in range(width):
                centre += loadings[s, t] * moments[j, width, t]
                along = 0.0
                for u in range(t + 1):
                    along += loadings[s, u] * roots[j, u, t]
                reach[t] = along
            _combine(reach, z, eta)
            half, pull = 0.5 * sites[j, 0, s], sites[j, 1, s] - sites[j, 0, s] * centre
            for p in range(0, count, LANES):
                d = load(eta, p)
                add(out, p, d * (half * d - pull))
                store(eta, p, d + centre)
            if s < tabulated:
                sum_rows(sheets[j], items[ends[s] : ends[s + 1]], first, table, rows, like)
                _add_interpolated(like, grid, eta, node, near, out)
            else:
                i = items[ends[s]]
                b = bounds[row_of(sheets[j, i], first[i], len(bounds) - 1)]
                for p in range(0, count, LANES):
                    add(out, p, log_chance(b[0] - load(eta, p), b[1] - load(eta, p), b[2], b[3]))


@kernel
def normalise(logs: np.ndarray, log_total: np.ndarray, squares: np.ndarray) -> None:
    """Turn logs (row, point) into weights that sum to 1; keep the log sum and the squares' sum."""
    count, tops = logs.shape[1], np.empty(LANES, np.float32)
    for j in range(len(logs)):
        row, top = logs[j], spread(-1e30)
        for p in range(0, count, LANES):
            top = most(load(row, p), top)
        store(tops, 0, top)
        peak = tops[0]
        for k in range(LANES):
            peak = max(peak, tops[k])
        mass = square = spread(0.0)
        for p in range(0, count, LANES):
            weight = exp(most(load(row, p) - peak, -30.0))
            mass, square = mass + weight, square + weight * weight
            store(row, p, weight)
        scale = 1.0 / total(mass)
        for p in range(0, count, LANES):
            store(row, p, load(row, p) * scale)
        log_total[j], squares[j] = peak - np.log(scale), total(square) * scale * scale


@kernel
def weighted_moments(
    weights: np.ndarray, roots: np.ndarray, z: np.ndarray, moments: np.ndarray
) -> None:
    """Replace `moments` with those of mean + root z, under normalised weights (subject, point)."""
    width, count = z.shape
    d, reach = np.empty((width, count), np.float32), np.empty(width, np.float32)
    for j in range(len(weights)):
        w = weights[j]
        for t in range(width):
            for u in range(width):
                reach[u] = roots[j, t, u]
            _combine(reach, z, d[t])
            first = third = spread(0.0)
            for p in range(0, count, LANES):
                first += load(w, p) * load(d[t], p)
            centre = total(first)
            for p in range(0, count, LANES):
                x = load(d[t], p) - centre
                third += load(w, p) * x * x * x
                store(d[t], p, x)
            moments[j, width, t] += centre
            moments[j, width + 1, t] = total(third)
            for u in range(t + 1):
                product = spread(0.0)
                for p in range(0, count, LANES):
                    product += load(w, p) * load(d[t], p) * load(d[u], p)
                moments[j, t, u] = moments[j, u, t] = total(product)


@kernel
def add_moments(moments: np.ndarray, origin: np.ndarray, sums: np.ndarray) -> None:
    """Add to `sums` the moments about origin (subject, trait); both are laid out as `moments`."""
    width = origin.shape[1]
    for j in range(len(origin)):
        for t in range(width):
            d = moments[j, width, t] - origin[j, t]
            sums[j, width, t] += d
            sums[j, width + 1, t] += moments[j, width + 1, t] + d * (3.0 * moments[j, t, t] + d * d)
            for u in range(width):
                sums[j, t, u] += moments[j, t, u] + d * (moments[j, width, u] - origin[j, u])
