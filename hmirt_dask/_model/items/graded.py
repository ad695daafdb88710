"""The graded item: P(Y >= m) = Φ(η - threshold m), with η = aθ."""

import numpy as np

from hmirt_dask._model.design import MISSING
from hmirt_dask._model.items.probability import FLOOR, HALF, normal
from hmirt_dask._simd.jit import inline
from hmirt_dask._simd.lanes import Lanes, entry, least, most, spread, where
from hmirt_dask._simd.random import uniform
from hmirt_dask._simd.special import DENSITY_AT_0, LOG_2, exp2, quantile, tail_ratio
from hmirt_dask._simd.trace import lanewise

_FAR = 1e4
"""Stands for an infinite threshold."""


@inline
def bounds(y: Lanes, values: np.ndarray, first: int, categories: int) -> tuple[Lanes, Lanes]:
    """The thresholds on either side of category y; an item's begin at `values[first]`."""
    low, high = spread(-_FAR), spread(_FAR)
    for m in range(categories - 1):
        low = where(y == m + 1, entry(values, first + m), low)
        high = where(y == m, entry(values, first + m), high)
    return low, high


@lanewise
def _interval(low: Lanes, high: Lanes, eta: Lanes) -> tuple[Lanes, ...]:
    """The normal's mass in (low - η, high - η), mirrored if need be to lie mostly below 0."""
    mirrored = low + high > eta + eta
    near = where(mirrored, eta - low, high - eta)
    far = where(mirrored, eta - high, low - eta)
    inside, outside, bell, extra = normal(near)
    extra = where(near < 0.0, extra, 0.0)
    far_bell = exp2(most(far * far * HALF - extra, 2 * FLOOR))
    beyond = far_bell * tail_ratio(abs(far))
    # Where the difference of two Φ would cancel, the trapezoid rule is the more accurate.
    gap = high - low
    narrow = gap * (1.0 - far) < 0.01
    mass = where(narrow, gap * (bell + far_bell) * (DENSITY_AT_0 / 2), inside - beyond)
    return most(mass, 1e-30), extra, mirrored, near, far, bell, far_bell, outside, beyond


@lanewise
def response(y: Lanes, eta: Lanes, low: Lanes, high: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """(p, extra, the derivative of the log by η = aθ, minus its second derivative)."""
    p, extra, mirrored, near, far, bell, far_bell, _, _ = _interval(low, high, eta)
    seen = y < MISSING
    unit = where(seen, DENSITY_AT_0 / p, 0.0)
    slope = (far_bell - bell) * unit
    curvature = least(most(slope * slope + (near * bell - far * far_bell) * unit, 0.0), 1.0)
    return where(seen, p, 1.0), extra, where(mirrored, -slope, slope), curvature


@lanewise
def draw(y: Lanes, eta: Lanes, low: Lanes, high: Lanes, word: Lanes) -> tuple[Lanes, ...]:
    """(p, extra, X - η, whether there is an X), X being normal about η within the thresholds."""
    p, extra, mirrored, near, far, _, _, outside, beyond = _interval(low, high, eta)
    noise = quantile(uniform(word) * p + beyond, uniform(~word) * p + outside, extra * LOG_2)
    noise = least(most(noise, far), near)
    return where(y < MISSING, p, 1.0), extra, where(mirrored, -noise, noise), y < MISSING
