"""Expectation propagation (Minka 2001) for the traits, with subjects in the vector lanes.

The likelihood is a product of sites, each a function of one combination η = loadings · θ. All the
one-trait items of a trait make one site, tabulated on a grid; an item on several traits is a
site of its own, whose moments have a closed form if it is probit. Each site is replaced in turn by
the Gaussian exp(shift η - precision η² / 2) that gives η the same mean and variance. Only
covariances are used, so a singular prior (λ = ±1) needs no care.

Every lane does the same arithmetic, so a result depends on its own sheet alone.
"""

import math

import numpy as np

from hmirt_dask._model.items.curve import response
from hmirt_dask._model.items.families import PROBIT
from hmirt_dask._posterior.ep.scratch import Scratch
from hmirt_dask._posterior.ep.tables import Tables, curve_for, lower_tail, row_of, sum_rows
from hmirt_dask._simd.jit import inline, kernel, routine
from hmirt_dask._simd.special import DENSITY_AT_0, LOG_2, exp, exp2, ndtr
from hmirt_dask._simd.trace import LANES, lanewise
from hmirt_dask._simd.vectors import (
    Lanes,
    broadcast,
    load,
    load_row,
    maximum,
    minimum,
    sqrt,
    store_row,
    to_float32,
    to_float64,
    to_word,
    where,
)

_REACH, _WIDEST_STEP, _STEP, _MOST_NODES = 4.9, 0.7, 1.4, 200
"""A sum over one answer's curve reaches so many SDs either way, in steps of at most the second. For
a dichotomous item they are at most the third in η, which leaves errors of about 0.001 SD."""


@inline
def _project(loadings: np.ndarray, state: np.ndarray, along: np.ndarray) -> tuple[Lanes, Lanes]:
    """The mean and variance of η. Fills `along`."""
    width, mean, variance = len(loadings), to_float64(0.0), to_float64(1e-12)
    for t in range(width):
        store_row(along, t, 0.0)
    for u in range(width):
        if loadings[u] != 0.0:
            for t in range(width):
                cov = load_row(state, max(t, u) * width + min(t, u))
                store_row(along, t, load_row(along, t) + loadings[u] * cov)
    for u in range(width):
        if loadings[u] != 0.0:
            mean = mean + loadings[u] * load_row(state, width * width + u)
            variance = variance + loadings[u] * load_row(along, u)
    return mean, variance


@inline
def _absorb(state: np.ndarray, along: np.ndarray, pull: Lanes, shrink: Lanes) -> None:
    """Move the mean by `pull` times `along`, and the covariance by -`shrink` times its square."""
    width = len(along)
    for t in range(width):
        store_row(
            state, width * width + t, load_row(state, width * width + t) + pull * load_row(along, t)
        )
        scaled = shrink * load_row(along, t)
        for u in range(t + 1):
            store_row(
                state, t * width + u, load_row(state, t * width + u) - scaled * load_row(along, u)
            )


@inline
def _tilt_grid(
    like: np.ndarray, grid: np.ndarray, m: Lanes, v: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """Three cumulants of N(m, v) times exp(like), (node, lane), by the trapezoid rule."""
    curve, peak, mode = 0.5 / v, broadcast(-1e30), broadcast(0.0)
    flat = like[0]
    for g in range(len(grid)):
        d = grid[g] - m
        value = load(flat, g * LANES) - curve * d * d
        mode, peak = where(value > peak, broadcast(grid[g]), mode), maximum(value, peak)
    m0 = m1 = m2 = m3 = broadcast(0.0)
    for g in range(len(grid)):
        d, x = grid[g] - m, grid[g] - mode
        p = exp2(maximum(load(flat, g * LANES) - curve * d * d - peak, -40.0) * (1 / LOG_2))
        m0, m1, m2, m3 = m0 + p, m1 + p * x, m2 + p * x * x, m3 + p * x * x * x
    m1, m2, m3 = m1 / m0, m2 / m0, m3 / m0
    variance = maximum(m2 - m1 * m1, (0.1 * (grid[1] - grid[0])) ** 2)
    return mode + m1, variance, m3 - m1 * (3.0 * m2 - 2.0 * m1 * m1)


@lanewise
def _tilt_item(
    m: Lanes, v: Lanes, lower: Lanes, upper: Lanes, floor: Lanes, weight: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """Three cumulants of N(m, v) times one answer's chance, from the derivatives of its mass."""
    scale = 1.0 / sqrt(1.0 + v)
    lower, upper = (lower - m) * scale, (upper - m) * scale
    low, high, excess = lower_tail(lower, upper, floor)
    share = DENSITY_AT_0 * weight / maximum(floor + weight * (ndtr(high) - ndtr(low)), 1e-30)
    p, q = share * exp(-0.5 * low * low), share * exp(-0.5 * high * high)
    k1 = p - q
    k2 = low * p - high * q - k1 * k1
    k3 = (low * low - 1.0) * p - (high * high - 1.0) * q - k1 * (3.0 * k2 + k1 * k1)
    gain = v * where(upper <= -lower, scale, -scale)
    return m + gain * (k1 - excess), v + gain * gain * maximum(k2, -1.0), gain * gain * gain * k3


@inline
def _tilt_curve(model: Tables, s: int, y: Lanes, m: Lanes, v: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """`_tilt_item` for any kind of item, by the trapezoid rule. Its nodes follow the item alone."""
    curve, widest = curve_for(model, model.items[model.ends[s]]), 0.0
    for loading in model.loadings[s]:
        widest += abs(loading)
    step = min(_WIDEST_STEP, _STEP / (1e-9 + widest * math.sqrt(curve.categories - 1)))
    half, sd = min(math.ceil(_REACH / step), _MOST_NODES), sqrt(v)
    origin = response(curve, y, m)[1]
    m0 = m1 = m2 = m3 = broadcast(0.0)
    for node in range(-half, half + 1):
        z = node * (_REACH / half)
        p, extra, _, _ = response(curve, y, m + sd * z)
        p *= exp2(minimum(maximum(extra - origin - z * z * (0.5 / LOG_2), -60.0), 60.0))
        m0, m1, m2, m3 = m0 + p, m1 + p * z, m2 + p * (z * z), m3 + p * (z * z * z)
    m1, m2, m3 = m1 / m0, m2 / m0, m3 / m0
    third = m3 - m1 * (3.0 * m2 - 2.0 * m1 * m1)
    return m + sd * m1, v * maximum(m2 - m1 * m1, 0.01 * step * step), v * sd * third


@inline
def _cavity(site: np.ndarray, mean: Lanes, variance: Lanes) -> tuple[Lanes, Lanes]:
    """η without the site. Where sites of negative precision leave it improper, a wide one."""
    precision, floor = load_row(site, 0), 1e-3 * variance
    left = 1.0 - precision * variance
    wider = variance / maximum(left, floor)
    return to_float32(mean + wider * (precision * mean - load_row(site, 1))), to_float32(wider)


@inline
def _match(
    site: np.ndarray, rate: float, mean: Lanes, variance: Lanes, tilted: tuple[Lanes, ...]
) -> tuple[Lanes, Lanes, Lanes]:
    """Step a site towards the tilted cumulants: the step's precision, shift and squared size."""
    target, old, new = to_float64(tilted[0]), 1.0 / variance, 1.0 / to_float64(tilted[1])
    gap, widening = target - mean, 1.0 - new * variance
    # A combination that the prior leaves no room to vary has nothing to learn.
    free = where(variance > 1e-8, to_float64(1.0), 0.0)
    precision, shift = rate * free * (new - old), rate * free * (target * new - mean * old)
    store_row(site, 0, load_row(site, 0) + precision)
    store_row(site, 1, load_row(site, 1) + shift)
    store_row(site, 2, to_float64(tilted[2]) * new * new * new)
    return precision, shift, free * (gap * gap * old + 0.25 * widening * widening)


@inline
def _insert(site: np.ndarray, variance: Lanes) -> tuple[Lanes, Lanes]:
    """A whole site as a step. One too convex to go in before the others starts afresh."""
    keep = where(load_row(site, 0) * variance > -0.5, to_float64(1.0), 0.0)
    store_row(site, 0, keep * load_row(site, 0))
    store_row(site, 1, keep * load_row(site, 1))
    store_row(site, 2, 0.0)
    return load_row(site, 0), load_row(site, 1)


@routine
def _sweep(model: Tables, rate: float, work: Scratch) -> Lanes:
    """Update each site in turn or, at a rate of 0, only put it in. Returns the largest move."""
    moved, tabulated, loadings, grid = to_float64(0.0), len(work.like), model.loadings, model.grid
    for s in range(len(loadings)):
        site = work.sites[s]
        mean, variance = _project(loadings[s], work.state, work.along)
        if rate == 0.0:
            precision, shift = _insert(site, variance)
        else:
            m, v = _cavity(site, mean, variance)
            if s < tabulated:
                tilted = _tilt_grid(work.like[s], grid, m, v)
            elif model.kinds[model.items[model.ends[s]]] != PROBIT:
                y = to_word(load(work.answers[s - tabulated, 4], 0))
                tilted = _tilt_curve(model, s, y, m, v)
            else:
                b = work.answers[s - tabulated]
                tilted = _tilt_item(
                    m, v, load(b[0], 0), load(b[1], 0), load(b[2], 0), load(b[3], 0)
                )
            precision, shift, move = _match(site, rate, mean, variance, tilted)
            moved = maximum(move, moved)
        scale = 1.0 / (1.0 + precision * variance)
        _absorb(work.state, work.along, (shift - precision * mean) * scale, precision * scale)
    return moved


@routine
def _skew(loadings: np.ndarray, work: Scratch) -> None:
    """Pass each site's third cumulant on to each trait, through the trait's regression on η."""
    width = len(work.along)
    third = work.state[width + 1]
    for s in range(len(loadings)):
        _project(loadings[s], work.state, work.along)
        for t in range(width):
            x = load_row(work.along, t)
            store_row(third, t, load_row(third, t) + load_row(work.sites[s], 2) * x * x * x)


@routine
def _enter(sheets: np.ndarray, sites: np.ndarray, model: Tables, work: Scratch) -> None:
    """Put up to `LANES` subjects in the lanes. The last fills those that are left."""
    last = len(sheets) - 1
    for s in range(model.tabulated):
        sum_rows(sheets, model, s, work.rows, work.totals)
        like = work.like[s]
        for j in range(LANES):
            total = work.totals[min(j, last)]
            for g in range(len(model.grid)):
                like[g, j] = total[g]
    for j in range(LANES):
        sheet, own = sheets[min(j, last)], sites[min(j, last)]
        for s in range(len(work.sites)):
            work.sites[s, 0, j], work.sites[s, 1, j] = own[0, s], own[1, s]
        for s in range(len(work.answers)):
            row = model.bounds[row_of(sheet, model, model.tabulated + s)]
            for k in range(4):
                work.answers[s, k, j] = row[k]
            work.answers[s, 4, j] = sheet[model.items[model.ends[model.tabulated + s]]]


@routine
def _place(placement: np.ndarray, work: Scratch) -> None:
    """Shift and stretch the prior in each lane, by up to `LANES` rows of `placement`."""
    state, width = work.state, len(work.along)
    for j in range(LANES):
        own = placement[min(j, len(placement) - 1)]
        for t in range(width):
            state[width, t, j], work.along[t, j] = own[0, t], own[1, t]
    for t in range(width):
        for u in range(t + 1):
            stretch = load_row(work.along, t) * load_row(work.along, u)
            store_row(state, t * width + u, load_row(state, t * width + u) * stretch)


@routine
def _leave(work: Scratch, sites: np.ndarray, moments: np.ndarray) -> None:
    state, width = work.state, len(work.along)
    for j in range(len(sites)):
        own, out = sites[j], moments[j]
        for s in range(len(work.sites)):
            own[0, s], own[1, s] = work.sites[s, 0, j], work.sites[s, 1, j]
        for t in range(width):
            out[width, t], out[width + 1, t] = state[width, t, j], state[width + 1, t, j]
            for u in range(t + 1):
                out[t, u] = out[u, t] = state[t, u, j]


@kernel
def propagate(
    sheets: np.ndarray,
    prior: np.ndarray,
    placement: np.ndarray,
    model: Tables,
    sweeps: int,
    rate: float,
    sites: np.ndarray,
    moments: np.ndarray,
    change: np.ndarray,
    work: Scratch,
) -> None:
    """Make `sweeps` passes over the sites, from and into `sites` (subject, 2, site).

    sheets (subject, item); prior (trait, trait) correlations; placement (subject, 2, trait) the
    prior means and SDs, with no rows if they are 0 and 1. moments (subject, trait + 2, trait) gets
    the covariance, the mean and the third cumulants, and change (subject,) the largest squared
    move of the last pass, in posterior SDs.
    """
    width = len(prior)
    for start in range(0, len(sheets), LANES):
        stop = min(start + LANES, len(sheets))
        _enter(sheets[start:stop], sites[start:stop], model, work)
        for t in range(width + 2):
            for u in range(width):
                store_row(work.state, t * width + u, prior[t, u] if t < width else 0.0)
        if len(placement):
            _place(placement[start:stop], work)
        moved = _sweep(model, 0.0, work)
        for _ in range(sweeps):
            moved = _sweep(model, rate, work)
        _skew(model.loadings, work)
        _leave(work, sites[start:stop], moments[start:stop])
        store_row(work.along, 0, moved)
        for j in range(stop - start):
            change[start + j] = work.along[0, j]
