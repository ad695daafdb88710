"""Generalised partial credit: category m has the odds exp(D (η - step m)) against m - 1, η = aθ.

This is Muraki's (1992) model. A category's `log_odds` are against the lowest category, and in base
2. One walk up the categories finds the greatest, and a second sums the odds against that, so
nothing overflows.
"""

import math

import numpy as np

from hmirt_dask._model.design import MISSING
from hmirt_dask._model.items.families import LOGISTIC as D
from hmirt_dask._simd.jit import inline, routine
from hmirt_dask._simd.special import FLOOR, exp2, exp_double
from hmirt_dask._simd.trace import lanewise
from hmirt_dask._simd.vectors import Lanes, broadcast, load_row, maximum, to_float, where

_DOUBLINGS = D / math.log(2)
_LOWEST = -680.0
"""Below it float64's exp underflows."""


@lanewise
def next_log_odds(log_odds: Lanes, eta: Lanes, step: Lanes) -> Lanes:
    """The next category's log odds. A huge `step` stands for a category that the item lacks."""
    return log_odds + (eta - step) * _DOUBLINGS


@lanewise
def terms(log_odds: Lanes, above: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Of a category so far `above` the answer, and with `log_odds` against the top: its odds,
    and those times the distance and its square."""
    odds = exp2(maximum(log_odds, FLOOR))
    return odds, odds * above, odds * above * above


@lanewise
def finish(y: Lanes, own: Lanes, total: Lanes, first: Lanes, second: Lanes) -> tuple[Lanes, ...]:
    """`response`, from the answer's `own` log odds against the top, and the sums of all `terms`."""
    seen = y < MISSING
    p = 1.0 / total
    mean = first * p
    variance = maximum(second * p - mean * mean, 0.0)
    slope = where(seen, mean * -D, 0.0)
    curvature = where(seen, variance * (D * D), 0.0)
    return where(seen, p, 1.0), where(seen, own, 0.0), slope, curvature


@inline
def response(y: Lanes, eta: Lanes, values: np.ndarray, at: int, categories: int) -> tuple:
    """(p, extra, the derivative of the log by η, minus its second), for steps from `values[at]`."""
    log_odds = top = own = broadcast(0.0)
    for m in range(1, categories):
        log_odds = next_log_odds(log_odds, eta, load_row(values, at + m - 1))
        top = maximum(log_odds, top)
        own = where(y == m, log_odds, own)
    log_odds = broadcast(0.0)
    above = -to_float(y)
    total, first, second = terms(-top, above)
    for m in range(1, categories):
        log_odds = next_log_odds(log_odds, eta, load_row(values, at + m - 1))
        above = above + 1.0
        odds, once, twice = terms(log_odds - top, above)
        total = total + odds
        first = first + once
        second = second + twice
    return finish(y, own - top, total, first, second)


@routine
def fill(eta: np.ndarray, steps: np.ndarray, p: np.ndarray, density: np.ndarray) -> None:
    """As `curve.fill_table`. The first row of `density` is scratch until the end."""
    nodes = len(eta)
    last = len(steps)
    spare = density[:nodes]
    mean = density[nodes : 2 * nodes]
    for q in range(nodes):
        p[q] = spare[q] = mean[q] = 0.0
    for m in range(last):
        below = p[m * nodes :]
        own = p[(m + 1) * nodes :]
        step = steps[m]
        for q in range(nodes):
            own[q] = below[q] + D * (eta[q] - step)
            spare[q] = own[q] if own[q] > spare[q] else spare[q]
    for m in range(last + 1):
        own = p[m * nodes :]
        for q in range(nodes):
            log_odds = own[q] - spare[q]
            own[q] = exp_double(log_odds if log_odds > _LOWEST else _LOWEST) + 0.0 * log_odds
            mean[q] += own[q]
    for q in range(nodes):
        spare[q] = 1 / mean[q]
        mean[q] = 0.0
    for m in range(last + 1):
        own = p[m * nodes :]
        for q in range(nodes):
            own[q] *= spare[q]
            mean[q] += m * own[q]
    for q in range(nodes):
        spare[q] = 0.0
    for m in range(last, 0, -1):
        own = p[m * nodes :]
        out = density[m * nodes :]
        for q in range(nodes):
            spare[q] += D * own[q] * (m - mean[q])
            out[q] = spare[q]
    for q in range(nodes):
        spare[q] = 0.0


@routine
def gradient_by_cut(counts: np.ndarray, p: np.ndarray, m: int, out: np.ndarray) -> None:
    """As `curve.gradient_by_cut`: D times the count from category m up, less its expectation."""
    nodes = len(out)
    for q in range(nodes):
        above = below = likely = unlikely = 0.0
        for k in range(q, m * nodes, nodes):
            below = below + counts[k]
            unlikely = unlikely + p[k]
        for k in range(m * nodes + q, len(p), nodes):
            above = above + counts[k]
            likely = likely + p[k]
        out[q] = D * (above * unlikely - below * likely)
