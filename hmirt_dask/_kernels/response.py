"""One response's probability, derivatives and latent draw, at any distance into the tails.

A probability is a pair (p, extra) that stands for p * 2**extra. Normal densities are held above
2**-50, and `extra` carries the rest, so nothing underflows and ratios keep their accuracy. A
missing response, the byte 255, has probability 1 and derivatives 0.
"""

import math

import numpy as np

from hmirt_dask._vector.jit import inline
from hmirt_dask._vector.lanes import Lanes, least, most, spread, where
from hmirt_dask._vector.random import uniform
from hmirt_dask._vector.special import DENSITY_AT_0, LOG_2, exp2, log, quantile, split, tail_ratio
from hmirt_dask._vector.trace import lanewise

_FLOOR = -50.0
_HALF = -0.5 / math.log(2)
_FAR = 1e4
"""Stands for an infinite threshold."""
_GRAIN = 2.0**-24


@inline
def guess(c: float) -> np.float32:
    """c on a grid where 1 - c is exact in float32: its rounding would add up over millions."""
    return np.float32(min(max(np.rint(c / _GRAIN), 1.0) * _GRAIN, 1 - _GRAIN) if c > 0 else 0.0)


@lanewise
def _normal(z: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Φ(z), Φ(-z), exp(-z² / 2), and the `extra` of the last and of the smaller of the first."""
    power = z * z * _HALF
    held = most(power, _FLOOR)
    bell = exp2(held)
    tail = bell * tail_ratio(abs(z))
    return where(z < 0.0, tail, 1.0 - tail), where(z < 0.0, 1.0 - tail, tail), bell, power - held


@lanewise
def dichotomous(y: Lanes, eta: Lanes, c: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """(p, extra, the derivative of the log by η = aθ - b, Fisher's information on η)."""
    up, down, bell, extra = _normal(eta)
    right, wrong = up * (1.0 - c) + c, down * (1.0 - c)
    seen = y < 2
    p = where(seen, where(y == 1, right, wrong), 1.0)
    density = bell * ((1.0 - c) * DENSITY_AT_0)
    ratio = where(seen, density / (right * wrong), 0.0)
    slope = ratio * where(y == 1, wrong, -right)
    return p, where(p < _GRAIN / 2, extra, 0.0), slope, ratio * density


@lanewise
def dichotomous_draw(y: Lanes, eta: Lanes, c: Lanes, word: Lanes) -> tuple[Lanes, ...]:
    """(p, extra, X - η, whether there is an X: answered and Z = 0), by inverting one uniform.

    A right answer has mass c / (1 - c) for a guess and Φ(η) for X > 0. The uniform picks a point
    of their sum, and its place within the second gives X.
    """
    right = y == 1
    inside, outside, _, extra = _normal(where(right, eta, -eta))
    guessed = where(right, c / (1.0 - c), 0.0)
    mass = inside + guessed
    extra = where(mass < _GRAIN / 2, extra, 0.0)
    below = uniform(word) * mass - guessed
    noise = quantile(below, uniform(~word) * mass + outside, extra * LOG_2)
    seen = y < 2
    p = where(seen, mass * (1.0 - c), 1.0)
    return p, where(seen, extra, 0.0), where(right, -noise, noise), seen & (below > 0.0)


@inline
def bounds(y: Lanes, values: np.ndarray, first: int, categories: int) -> tuple[Lanes, Lanes]:
    """The thresholds on either side of category y; an item's begin at `values[first]`."""
    low, high = spread(-_FAR), spread(_FAR)
    for m in range(categories - 1):
        low = where(y == m + 1, values[first + m], low)
        high = where(y == m, values[first + m], high)
    return low, high


@lanewise
def _interval(low: Lanes, high: Lanes, eta: Lanes) -> tuple[Lanes, ...]:
    """The normal's mass in (low - η, high - η), mirrored if need be to lie mostly below 0."""
    mirrored = low + high > eta + eta
    near = where(mirrored, eta - low, high - eta)
    far = where(mirrored, eta - high, low - eta)
    inside, outside, bell, extra = _normal(near)
    extra = where(near < 0.0, extra, 0.0)
    far_bell = exp2(most(far * far * _HALF - extra, 2 * _FLOOR))
    beyond = far_bell * tail_ratio(abs(far))
    # Where the difference of two Φ would cancel, the trapezoid rule is the more accurate.
    gap = high - low
    narrow = gap * (1.0 - far) < 0.01
    mass = where(narrow, gap * (bell + far_bell) * (DENSITY_AT_0 / 2), inside - beyond)
    return most(mass, 1e-30), extra, mirrored, near, far, bell, far_bell, outside, beyond


@lanewise
def graded(y: Lanes, eta: Lanes, low: Lanes, high: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """(p, extra, the derivative of the log by η = aθ, minus its second derivative)."""
    p, extra, mirrored, near, far, bell, far_bell, _, _ = _interval(low, high, eta)
    seen = y < 255
    unit = where(seen, DENSITY_AT_0 / p, 0.0)
    slope = (far_bell - bell) * unit
    curvature = least(most(slope * slope + (near * bell - far * far_bell) * unit, 0.0), 1.0)
    return where(seen, p, 1.0), extra, where(mirrored, -slope, slope), curvature


@lanewise
def graded_draw(y: Lanes, eta: Lanes, low: Lanes, high: Lanes, word: Lanes) -> tuple[Lanes, ...]:
    """(p, extra, X - η, whether there is an X), X being normal about η within the thresholds."""
    p, extra, mirrored, near, far, _, _, outside, beyond = _interval(low, high, eta)
    noise = quantile(uniform(word) * p + beyond, uniform(~word) * p + outside, extra * LOG_2)
    noise = least(most(noise, far), near)
    return where(y < 255, p, 1.0), extra, where(mirrored, -noise, noise), y < 255


@lanewise
def times(product: Lanes, power: Lanes, p: Lanes, extra: Lanes) -> tuple[Lanes, Lanes]:
    """Multiply a running product * 2**power by a probability: cheaper than adding its log."""
    product, carry = split(product * p)
    return product, power + (carry + extra)


@lanewise
def log_of(p: Lanes, extra: Lanes) -> Lanes:
    return log(p) + extra * LOG_2
