"""Importance weights that turn a subject's Gaussian approximation into its exact posterior.

Points are in the vector lanes, so they come in multiples of `LANES`.
"""

import numpy as np

from hmirt_dask._model.items.families import PROBIT
from hmirt_dask._posterior.ep.scratch import Scratch
from hmirt_dask._posterior.ep.tables import (
    FAR,
    Tables,
    curve_for,
    log_chance,
    log_response,
    row_of,
    sum_rows,
)
from hmirt_dask._simd.jit import inline, kernel, routine
from hmirt_dask._simd.special import exp, log, log_ndtr, ndtr
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import (
    Lanes,
    accumulate,
    broadcast,
    gather_four,
    load,
    maximum,
    minimum,
    reduce_sum,
    store,
    to_float,
    to_word,
)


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


@inline
def _combined(reach: np.ndarray, z: np.ndarray, p: int) -> Lanes:
    """reach (trait,) @ z (trait, point), for the points from p."""
    value, flat = broadcast(0.0), z[0]
    for t in range(len(reach)):
        value += reach[t] * load(flat, t * z.shape[1] + p)
    return value


@inline
def _add_interpolated(like: np.ndarray, grid: np.ndarray, eta: np.ndarray, out: np.ndarray) -> None:
    """Add `like` at `eta` to `out`, by the cubic through four nodes; level beyond the grid."""
    lowest, last = grid[0], float(len(grid) - 1)
    per_step = last / (grid[-1] - lowest)
    for p in range(0, len(eta), LANES):
        x = minimum(maximum((load(eta, p) - lowest) * per_step, 0.0), last)
        left = to_word(minimum(maximum(x - 1.0, 0.0), last - 3.0))
        y0, y1, y2, y3 = gather_four(like, left)
        x, d1, d2, d3 = x - to_float(left), y1 - y0, y2 - y0, y3 - y0
        bend = 0.5 * d2 - d1 + (x - 2.0) * (1 / 6) * (d3 - 3.0 * (d2 - d1))
        accumulate(out, p, y0 + x * (d1 + (x - 1.0) * bend))


@inline
def _add_answer(row: np.ndarray, eta: np.ndarray, out: np.ndarray) -> None:
    """Add to `out` the log chance at `eta` of an answer with this row of `bounds`."""
    lower, upper, floor, weight = row[0], row[1], row[2], row[3]
    if floor > 1e-20:
        # Only a right answer, or none, has a floor. Two short loops overlap better than one.
        for p in range(0, len(eta), LANES):
            store(eta, p, floor + weight * ndtr(load(eta, p) - lower))
        for p in range(0, len(eta), LANES):
            accumulate(out, p, log(load(eta, p)))
    elif lower <= -FAR:
        unguessed = np.log(weight)
        for p in range(0, len(eta), LANES):
            accumulate(out, p, log_ndtr(upper - load(eta, p)) + unguessed)
    else:
        for p in range(0, len(eta), LANES):
            accumulate(
                out, p, log_chance(lower - load(eta, p), upper - load(eta, p), floor, weight)
            )


@routine
def _add_response(model: Tables, i: int, answer: int, eta: np.ndarray, out: np.ndarray) -> None:
    """`_add_answer` for an item of any kind."""
    curve, y = curve_for(model, i), broadcast(answer)
    for p in range(0, len(eta), LANES):
        accumulate(out, p, log_response(curve, y, load(eta, p)))


@inline
def _place(loadings: np.ndarray, moments: np.ndarray, root: np.ndarray, reach: np.ndarray) -> float:
    """A site's η is the result plus `reach` @ z."""
    centre, width = 0.0, len(reach)
    for t in range(width):
        reach[t] = 0.0
    for u in range(width):
        if loadings[u] != 0.0:
            centre += loadings[u] * moments[width, u]
            for t in range(width):
                reach[t] += loadings[u] * root[u, t]
    return centre


@routine
def _weigh_site(
    sheets: np.ndarray,
    model: Tables,
    s: int,
    sites: np.ndarray,
    moments: np.ndarray,
    roots: np.ndarray,
    points: np.ndarray,
    choice: np.ndarray,
    ratio: np.ndarray,
    work: Scratch,
) -> None:
    """Site s's part of `weigh`, for up to `LANES` subjects."""
    i = model.items[model.ends[s]]
    if s < model.tabulated:
        sum_rows(sheets, model, s, work.rows, work.totals)
    for j in range(len(sheets)):
        z, centre = points[choice[j]], _place(model.loadings[s], moments[j], roots[j], work.reach)
        half, pull = 0.5 * sites[j, 0, s], sites[j, 1, s] - sites[j, 0, s] * centre
        for start in range(0, z.shape[1], len(work.eta)):
            eta, out = work.eta[: z.shape[1] - start], ratio[j][start:]
            for p in range(0, len(eta), LANES):
                d = _combined(work.reach, z, start + p)
                accumulate(out, p, d * (half * d - pull))
                store(eta, p, d + centre)
            if s < model.tabulated:
                _add_interpolated(work.totals[j], model.grid, eta, out)
            elif model.kinds[i] == PROBIT:
                _add_answer(model.bounds[row_of(sheets[j], model, s)], eta, out)
            else:
                _add_response(model, i, sheets[j, i], eta, out)


@kernel
def weigh(
    sheets: np.ndarray,
    model: Tables,
    sites: np.ndarray,
    moments: np.ndarray,
    roots: np.ndarray,
    points: np.ndarray,
    choice: np.ndarray,
    ratio: np.ndarray,
    work: Scratch,
) -> None:
    """Add to ratio (subject, point) log(likelihood / Gaussian sites) at θ = mean + root z.

    Subject j takes z from `points[choice[j]]`, (trait, point). Each Gaussian site is scaled to
    be 1 at the mean. `sites` and `moments` are those of `propagation.propagate`.
    """
    for start in range(0, len(sheets), LANES):
        some = slice(start, start + LANES)
        for s in range(len(model.loadings)):
            _weigh_site(
                sheets[some],
                model,
                s,
                sites[some],
                moments[some],
                roots[some],
                points,
                choice[some],
                ratio[some],
                work,
            )


@kernel
def bending(
    sheets: np.ndarray,
    model: Tables,
    sites: np.ndarray,
    moments: np.ndarray,
    roots: np.ndarray,
    bend: np.ndarray,
) -> None:
    """Fill bend (subject,) from the answers to items on several traits that can be guessed.

    Each adds how far it moves the mean of its η, times η's variance: an item's curve turns within
    about 1 of η, so it is nearly Gaussian across a narrower posterior. The rest is as in `weigh`.
    """
    reach = np.empty(roots.shape[1], np.float32)
    for j in range(len(sheets)):
        bend[j] = 0.0
        for s in range(model.tabulated, len(model.loadings)):
            if 0.0 < model.bounds[row_of(sheets[j], model, s), 3] < 1.0:
                centre, variance = _place(model.loadings[s], moments[j], roots[j], reach), 0.0
                for t in range(len(reach)):
                    variance += reach[t] * reach[t]
                bend[j] += abs(sites[j, 1, s] - sites[j, 0, s] * centre) * variance * variance


@kernel
def normalise(logs: np.ndarray, log_total: np.ndarray, squares: np.ndarray) -> None:
    """Turn logs (row, point) into weights that sum to 1; keep the log sum and the squares' sum."""
    count, tops = logs.shape[1], np.empty(LANES, np.float32)
    for j in range(len(logs)):
        row, top = logs[j], broadcast(-1e30)
        for p in range(0, count, LANES):
            top = maximum(load(row, p), top)
        store(tops, 0, top)
        peak = tops[0]
        for k in range(LANES):
            peak = max(peak, tops[k])
        mass = square = broadcast(0.0)
        for p in range(0, count, LANES):
            weight = exp(maximum(load(row, p) - peak, -30.0))
            mass, square = mass + weight, square + weight * weight
            store(row, p, weight)
        scale = 1.0 / reduce_sum(mass)
        for p in range(0, count, LANES):
            store(row, p, load(row, p) * scale)
        log_total[j], squares[j] = peak - np.log(scale), reduce_sum(square) * scale * scale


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
            first = third = broadcast(0.0)
            for p in range(0, count, LANES):
                x = _combined(reach, z, p)
                first += load(w, p) * x
                store(d[t], p, x)
            centre = reduce_sum(first)
            for p in range(0, count, LANES):
                x = load(d[t], p) - centre
                third += load(w, p) * x * x * x
                store(d[t], p, x)
            moments[j, width, t] += centre
            moments[j, width + 1, t] = reduce_sum(third)
            for u in range(t + 1):
                product = broadcast(0.0)
                for p in range(0, count, LANES):
                    product += load(w, p) * load(d[t], p) * load(d[u], p)
                moments[j, t, u] = moments[j, u, t] = reduce_sum(product)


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
