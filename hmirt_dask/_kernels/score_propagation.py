"""Expectation propagation (Minka 2001) for the traits, with subjects in the vector lanes.

The likelihood is a product of sites, each a function of one combination η = loadings · θ. All the
one-trait items of a trait make one site, tabulated on a grid; an item on several traits is a
site of its own, whose moments have a closed form. Each site is replaced in turn by the Gaussian
exp(shift η - precision η² / 2) that gives η the same mean and variance. Only covariances are
used, so a singular prior (λ = ±1) needs no care.

Every lane does the same arithmetic, so a result depends on its own sheet alone.
"""

import numpy as np

from hmirt_dask._kernels.jit import kernel, routine
from hmirt_dask._kernels.lanes import Lanes, load, most, spread, sqrt, store, where
from hmirt_dask._kernels.score_tables import lower_tail, row_of, sum_rows
from hmirt_dask._kernels.special import DENSITY_AT_0, exp, ndtr
from hmirt_dask._kernels.trace import LANES, lanewise

# Rows of the float64 scratch `w`: the marginal of η, and the step to be made in a site.
_MEAN, _VAR, _PRECISION, _SHIFT = range(4)


@routine
def _project(
    loadings: np.ndarray, mean: np.ndarray, cov: np.ndarray, along: np.ndarray, w: np.ndarray
) -> None:
    """The mean and variance of η, and in `along` (trait, lane) its covariance with θ."""
    for j in range(w.shape[1]):
        w[_MEAN, j] = 0.0
        w[_VAR, j] = 1e-12
    for t in range(len(loadings)):
        for j in range(w.shape[1]):
            along[t, j] = 0.0
        for u in range(len(loadings)):
            a = loadings[u]
            if a != 0.0:
                for j in range(w.shape[1]):
                    along[t, j] += a * cov[t, u, j]
        a = loadings[t]
        if a != 0.0:
            for j in range(w.shape[1]):
                w[_MEAN, j] += a * mean[t, j]
                w[_VAR, j] += a * along[t, j]


@routine
def _absorb(mean: np.ndarray, cov: np.ndarray, along: np.ndarray, w: np.ndarray) -> None:
    """Multiply the Gaussian by the step in one site."""
    for j in range(w.shape[1]):
        scale = 1.0 / (1.0 + w[_PRECISION, j] * w[_VAR, j])
        w[_SHIFT, j] = (w[_SHIFT, j] - w[_PRECISION, j] * w[_MEAN, j]) * scale
        w[_PRECISION, j] *= scale
    for t in range(len(mean)):
        for j in range(w.shape[1]):
            mean[t, j] += w[_SHIFT, j] * along[t, j]
        for u in range(len(mean)):
            for j in range(w.shape[1]):
                cov[t, u, j] -= w[_PRECISION, j] * along[t, j] * along[u, j]


@routine
def _tilt_grid(like: np.ndarray, grid: np.ndarray, v: np.ndarray) -> None:
    """From the cavity's mean and variance in v[0:2], to the tilted moments in v[2:5].

    The trapezoid rule, on the cavity times exp(like), (node, lane).
    """
    centre, curve = load(v[0], 0), 0.5 / load(v[1], 0)
    peak, mode = spread(-1e30), spread(0.0)
    for g in range(len(grid)):
        d = grid[g] - centre
        value = load(like[g], 0) - curve * d * d
        mode, peak = where(value > peak, spread(grid[g]), mode), most(value, peak)
    m0 = m1 = m2 = m3 = spread(0.0)
    for g in range(len(grid)):
        d, x = grid[g] - centre, grid[g] - mode
        p = exp(most(load(like[g], 0) - curve * d * d - peak, -40.0))
        m0, m1, m2, m3 = m0 + p, m1 + p * x, m2 + p * x * x, m3 + p * x * x * x
    m1, m2, m3 = m1 / m0, m2 / m0, m3 / m0
    store(v[2], 0, mode + m1)
    store(v[3], 0, most(m2 - m1 * m1, (0.1 * (grid[1] - grid[0])) ** 2))
    store(v[4], 0, m3 - m1 * (3.0 * m2 - 2.0 * m1 * m1))


@lanewise
def _tilt_item(
    m: Lanes, v: Lanes, lower: Lanes, upper: Lanes, floor: Lanes, weight: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """Three cumulants of N(m, v) times one answer's chance, from the derivatives of its mass."""
    scale = 1.0 / sqrt(1.0 + v)
    lower, upper = (lower - m) * scale, (upper - m) * scale
    low, high, excess = lower_tail(lower, upper, floor)
    share = DENSITY_AT_0 * weight / most(floor + weight * (ndtr(high) - ndtr(low)), 1e-30)
    p, q = share * exp(-0.5 * low * low), share * exp(-0.5 * high * high)
    k1 = p - q
    k2 = low * p - high * q - k1 * k1
    k3 = (low * low - 1.0) * p - (high * high - 1.0) * q - k1 * (3.0 * k2 + k1 * k1)
    gain = v * where(upper <= -lower, scale, -scale)
    return m + gain * (k1 - excess), v + gain * gain * most(k2, -1.0), gain * gain * gain * k3


@routine
def _remove(site: np.ndarray, w: np.ndarray, v: np.ndarray) -> None:
    """The cavity. Where sites of negative precision leave it improper, a wide one stands in."""
    for j in range(w.shape[1]):
        variance = w[_VAR, j] / max(1.0 - site[0, j] * w[_VAR, j], 1e-3 * w[_VAR, j])
        v[0, j] = w[_MEAN, j] + variance * (site[0, j] * w[_MEAN, j] - site[1, j])
        v[1, j] = variance


@routine
def _match(site: np.ndarray, rate: float, v: np.ndarray, w: np.ndarray, moved: np.ndarray) -> None:
    """Step a site (precision, shift, third cumulant / variance³) towards the tilted moments."""
    for j in range(w.shape[1]):
        old, new = 1.0 / w[_VAR, j], 1.0 / v[3, j]
        gap, widening = v[2, j] - w[_MEAN, j], 1.0 - new * w[_VAR, j]
        # A combination that the prior leaves no room to vary has nothing to learn.
        share = rate if w[_VAR, j] > 1e-8 else 0.0
        moved[j] = max(moved[j], (gap * gap * old + 0.25 * widening * widening) * (share > 0.0))
        w[_PRECISION, j] = share * (new - old)
        w[_SHIFT, j] = share * (v[2, j] * new - w[_MEAN, j] * old)
        site[2, j] = v[4, j] * new * new * new
    for j in range(w.shape[1]):
        site[0, j] += w[_PRECISION, j]
        site[1, j] += w[_SHIFT, j]


@routine
def _tilt_answer(b: np.ndarray, v: np.ndarray) -> None:
    """As `_tilt_grid`, for an item on several traits with the bounds b (4, lane)."""
    mean, variance, third = _tilt_item(
        load(v[0], 0), load(v[1], 0), load(b[0], 0), load(b[1], 0), load(b[2], 0), load(b[3], 0)
    )
    store(v[2], 0, mean)
    store(v[3], 0, variance)
    store(v[4], 0, third)


@routine
def _insert(site: np.ndarray, w: np.ndarray) -> None:
    """Make the step a whole site. One too convex to go in before the others starts afresh."""
    for j in range(w.shape[1]):
        keep = 1.0 if site[0, j] * w[_VAR, j] > -0.5 else 0.0
        site[0, j] = w[_PRECISION, j] = keep * site[0, j]
        site[1, j] = w[_SHIFT, j] = keep * site[1, j]


@routine
def _skew(site: np.ndarray, along: np.ndarray, third: np.ndarray) -> None:
    """Pass a site's third cumulant on to each trait, through the trait's regression on η."""
    for t in range(len(third)):
        for j in range(third.shape[1]):
            third[t, j] += site[2, j] * along[t, j] * along[t, j] * along[t, j]


@kernel
def propagate(
    sheets: np.ndarray,
    prior: np.ndarray,
    loadings: np.ndarray,
    items: np.ndarray,
    ends: np.ndarray,
    tabulated: int,
    first: np.ndarray,
    bounds: np.ndarray,
    grid: np.ndarray,
    table: np.ndarray,
    sweeps: int,
    rate: float,
    sites: np.ndarray,
    moments: np.ndarray,
    change: np.ndarray,
) -> None:
    """Make `sweeps` passes over the sites, from and into `sites` (subject, 2, site).

    sheets (subject, item); prior (trait, trait); loadings (site, trait). Site s has the items
    `items[ends[s]:ends[s + 1]]`, and the first `tabulated` sites are on the grid.
    moments (subject, trait + 2, trait) gets the covariance, the mean and the third cumulants, and
    change (subject,) the largest squared move of the last pass, in posterior SDs.
    """
    n, (n_sites, width) = len(sheets), loadings.shape
    like, site = np.empty((tabulated, len(grid), LANES), np.float32), np.empty((n_sites, 3, LANES))
    answer = np.empty((n_sites - tabulated, 4, LANES), np.float32)
    total, rows = np.empty(table.shape[1], np.float32), np.empty(len(items), np.int64)
    v, w, moved = np.empty((5, LANES), np.float32), np.empty((4, LANES)), np.empty(LANES)
    state, along = np.empty((width + 2, width, LANES)), np.empty((width, LANES))
    cov, mean, third, lanes = state[:width], state[width], state[width + 1], w.shape[1]
    for start in range(0, n, LANES):
        for j in range(lanes):
            row = min(start + j, n - 1)
            for s in range(n_sites):
                site[s, 0, j], site[s, 1, j] = sites[row, 0, s], sites[row, 1, s]
                if s < tabulated:
                    sum_rows(sheets[row], items[ends[s] : ends[s + 1]], first, table, rows, total)
                    for g in range(len(grid)):
                        like[s, g, j] = total[g]
                else:
                    i = items[ends[s]]
                    r = row_of(sheets[row, i], first[i], len(bounds) - 1)
                    for k in range(4):
                        answer[s - tabulated, k, j] = bounds[r, k]
        for t in range(width + 2):
            for u in range(width):
                value = prior[t, u] if t < width else 0.0
                for j in range(lanes):
                    state[t, u, j] = value
        # The first pass only puts the sites in, and the last only gathers the third cumulants.
        for sweep in range(sweeps + 2):
            for s in range(n_sites):
                _project(loadings[s], mean, cov, along, w)
                if sweep == 0:
                    _insert(site[s], w)
                elif sweep > sweeps:
                    _skew(site[s], along, third)
                    continue
                else:
                    _remove(site[s], w, v)
                    if s < tabulated:
                        _tilt_grid(like[s], grid, v)
                    else:
                        _tilt_answer(answer[s - tabulated], v)
                    _match(site[s], rate, v, w, moved)
                _absorb(mean, cov, along, w)
            if sweep < sweeps:
                for j in range(lanes):
                    moved[j] = 0.0
        for j in range(min(LANES, n - start)):
            change[start + j] = moved[j]
            for s in range(n_sites):
                sites[start + j, 0, s], sites[start + j, 1, s] = site[s, 0, j], site[s, 1, j]
            for t in range(width + 2):
                for u in range(width):
                    moments[start + j, t, u] = state[t, u, j]
