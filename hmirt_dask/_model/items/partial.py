"""Generalised partial credit: category m has the odds exp(D (η - step m)) against m - 1, η = aθ.

A category's *height* is the base-2 log of its odds against the lowest. One walk up the categories
finds the top height, and a second sums the odds against that, so nothing overflows.
"""

import math

import numpy as np

from hmirt_dask._model.design import MISSING
from hmirt_dask._model.items.probability import FLOOR
from hmirt_dask._model.kinds import LOGISTIC as D
from hmirt_dask._simd import double
from hmirt_dask._simd.jit import inline, routine
from hmirt_dask._simd.lanes import Lanes, entry, most, spread, to_float, where
from hmirt_dask._simd.special import exp2
from hmirt_dask._simd.trace import lanewise

_DOUBLINGS = D / math.log(2)
_LOWEST = -680.0
"""Below it float64's exp underflows."""


@lanewise
def climb(height: Lanes, eta: Lanes, step: Lanes) -> Lanes:
    """The next category's height. A huge `step` stands for a category that the item lacks."""
    return height + (eta - step) * _DOUBLINGS


@lanewise
def terms(height: Lanes, above: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Of a category so far `above` the answer, and with this `height` less the top: its odds, and
    those times the distance and its square."""
    odds = exp2(most(height, FLOOR))
    return odds, odds * above, odds * above * above


@lanewise
def finish(y: Lanes, own: Lanes, total: Lanes, first: Lanes, second: Lanes) -> tuple[Lanes, ...]:
    """`response`, from the answer's `own` height less the top, and the sums of all `terms`."""
    seen, p = y < MISSING, 1.0 / total
    mean = first * p
    variance = most(second * p - mean * mean, 0.0)
    slope, curvature = where(seen, mean * -D, 0.0), where(seen, variance * (D * D), 0.0)
    return where(seen, p, 1.0), where(seen, own, 0.0), slope, curvature


@inline
def response(y: Lanes, eta: Lanes, values: np.ndarray, at: int, categories: int) -> tuple:
    """(p, extra, the derivative of the log by η, minus its second), for steps from `values[at]`."""
    height = top = own = spread(0.0)
    for m in range(1, categories):
        height = climb(height, eta, entry(values, at + m - 1))
        top, own = most(height, top), where(y == m, height, own)
    height, above = spread(0.0), -to_float(y)
    total, first, second = terms(-top, above)
    for m in range(1, categories):
        height, above = climb(height, eta, entry(values, at + m - 1)), above + 1.0
        odds, once, twice = terms(height - top, above)
        total, first, second = total + odds, first + once, second + twice
    return finish(y, own - top, total, first, second)


@routine
def fill(eta: np.ndarray, steps: np.ndarray, p: np.ndarray, rise: np.ndarray) -> None:
    """As `table.fill`. The first row of `rise` is scratch until the end."""
    nodes, last = len(eta), len(steps)
    spare, mean = rise[:nodes], rise[nodes : 2 * nodes]
    for q in range(nodes):
        p[q] = spare[q] = mean[q] = 0.0
    for m in range(last):
        below, own, step = p[m * nodes :], p[(m + 1) * nodes :], steps[m]
        for q in range(nodes):
            own[q] = below[q] + D * (eta[q] - step)
            spare[q] = own[q] if own[q] > spare[q] else spare[q]
    for m in range(last + 1):
        own = p[m * nodes :]
        for q in range(nodes):
            height = own[q] - spare[q]
            own[q] = double.exp(height if height > _LOWEST else _LOWEST) + 0.0 * height
            mean[q] += own[q]
    for q in range(nodes):
        spare[q], mean[q] = 1 / mean[q], 0.0
    for m in range(last + 1):
        own = p[m * nodes :]
        for q in range(nodes):
            own[q] *= spare[q]
            mean[q] += m * own[q]
    for q in range(nodes):
        spare[q] = 0.0
    for m in range(last, 0, -1):
        own, out = p[m * nodes :], rise[m * nodes :]
        for q in range(nodes):
            spare[q] += D * own[q] * (m - mean[q])
            out[q] = spare[q]
    for q in range(nodes):
        spare[q] = 0.0


@routine
def pull(counts: np.ndarray, p: np.ndarray, m: int, out: np.ndarray) -> None:
    """As `table.pull`: D times the count in category m and above, less what is expected there."""
    nodes = len(out)
    for q in range(nodes):
        above = below = likely = unlikely = 0.0
        for k in range(q, m * nodes, nodes):
            below, unlikely = below + counts[k], unlikely + p[k]
        for k in range(m * nodes + q, len(p), nodes):
            above, likely = above + counts[k], likely + p[k]
        out[q] = D * (above * unlikely - below * likely)
