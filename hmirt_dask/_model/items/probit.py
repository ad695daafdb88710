"""Normal-ogive items, with η = aθ.

dichotomous  P(Y = 1) = c + (1 - c) Φ(η - b)
graded       P(Y >= m) = Φ(η - threshold m)  (Samejima, 1969)

X is the latent response of data augmentation (Albert, 1992), and Z says whether it was a guess.
"""

import numpy as np

from hmirt_dask._model.design import MISSING
from hmirt_dask._simd.jit import inline
from hmirt_dask._simd.special import (
    DENSITY_AT_0,
    FLOOR,
    HALF,
    LOG_2,
    exp2,
    normal_tails,
    quantile,
    tail_ratio,
)
from hmirt_dask._simd.tiles import uniform
from hmirt_dask._simd.trace import lanewise
from hmirt_dask._simd.vectors import (
    Lanes,
    broadcast,
    load_row,
    maximum,
    minimum,
    to_float,
    to_word,
    where,
)

_GRAIN = 2.0**-24


@inline
def rounded_guessing(c: float) -> np.float32:
    """c on a grid where 1 - c is exact in float32: its rounding would add up over millions."""
    return np.float32(min(max(np.rint(c / _GRAIN), 1.0) * _GRAIN, 1 - _GRAIN) if c > 0 else 0.0)


@lanewise
def rounded_guessing_lanes(c: Lanes) -> Lanes:
    """`rounded_guessing` of each lane."""
    grains = to_float(to_word(minimum(maximum(c * (1 / _GRAIN) + 0.5, 1.0), 1 / _GRAIN - 1)))
    return where(c > 0.0, grains * _GRAIN, 0.0)


@lanewise
def dichotomous(y: Lanes, eta: Lanes, c: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """(p, extra, the derivative of the log by η = aθ - b, Fisher's information on η)."""
    up, down, gauss, extra = normal_tails(eta)
    right = up * (1.0 - c) + c
    wrong = down * (1.0 - c)
    seen = y < 2
    p = where(seen, where(y == 1, right, wrong), 1.0)
    density = gauss * ((1.0 - c) * DENSITY_AT_0)
    ratio = where(seen, density / (right * wrong), 0.0)
    slope = ratio * where(y == 1, wrong, -right)
    return p, where(p < _GRAIN / 2, extra, 0.0), slope, ratio * density


@lanewise
def draw_dichotomous(y: Lanes, eta: Lanes, c: Lanes, word: Lanes) -> tuple[Lanes, ...]:
    """(p, extra, X - η, whether there is an X: answered and Z = 0), by inverting one uniform.

    A right answer has mass c / (1 - c) for a guess and Φ(η) for X > 0. The uniform picks a point
    of their sum, and its place within the second gives X.
    """
    right = y == 1
    inside, outside, _, extra = normal_tails(where(right, eta, -eta))
    guessed = where(right, c / (1.0 - c), 0.0)
    mass = inside + guessed
    extra = where(mass < _GRAIN / 2, extra, 0.0)
    below = uniform(word) * mass - guessed
    noise = quantile(below, uniform(~word) * mass + outside, extra * LOG_2)
    seen = y < 2
    p = where(seen, mass * (1.0 - c), 1.0)
    return p, where(seen, extra, 0.0), where(right, -noise, noise), seen & (below > 0.0)


_FAR = 1e4
"""Stands for an infinite threshold."""


@inline
def thresholds_around(
    y: Lanes, values: np.ndarray, first: int, categories: int
) -> tuple[Lanes, Lanes]:
    """The thresholds on either side of category y; an item's begin at `values[first]`."""
    low = broadcast(-_FAR)
    high = broadcast(_FAR)
    for m in range(categories - 1):
        low = where(y == m + 1, load_row(values, first + m), low)
        high = where(y == m, load_row(values, first + m), high)
    return low, high


@lanewise
def _interval(low: Lanes, high: Lanes, eta: Lanes) -> tuple[Lanes, ...]:
    """The normal's mass in (low - η, high - η), mirrored if need be to lie mostly below 0."""
    mirrored = low + high > eta + eta
    near = where(mirrored, eta - low, high - eta)
    far = where(mirrored, eta - high, low - eta)
    inside, outside, gauss, extra = normal_tails(near)
    extra = where(near < 0.0, extra, 0.0)
    far_gauss = exp2(maximum(far * far * HALF - extra, 2 * FLOOR))
    beyond = far_gauss * tail_ratio(abs(far))
    # Where the difference of two Φ would cancel, the trapezoid rule is the more accurate.
    gap = high - low
    narrow = gap * (1.0 - far) < 0.01
    mass = where(narrow, gap * (gauss + far_gauss) * (DENSITY_AT_0 / 2), inside - beyond)
    return maximum(mass, 1e-30), extra, mirrored, near, far, gauss, far_gauss, outside, beyond


@lanewise
def graded(y: Lanes, eta: Lanes, low: Lanes, high: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """(p, extra, the derivative of the log by η = aθ, minus its second derivative)."""
    p, extra, mirrored, near, far, gauss, far_gauss, _, _ = _interval(low, high, eta)
    seen = y < MISSING
    unit = where(seen, DENSITY_AT_0 / p, 0.0)
    slope = (far_gauss - gauss) * unit
    curvature = minimum(maximum(slope * slope + (near * gauss - far * far_gauss) * unit, 0.0), 1.0)
    return where(seen, p, 1.0), extra, where(mirrored, -slope, slope), curvature


@lanewise
def draw_graded(y: Lanes, eta: Lanes, low: Lanes, high: Lanes, word: Lanes) -> tuple[Lanes, ...]:
    """(p, extra, X - η, whether there is an X), X being normal about η within the thresholds."""
    p, extra, mirrored, near, far, _, _, outside, beyond = _interval(low, high, eta)
    noise = quantile(uniform(word) * p + beyond, uniform(~word) * p + outside, extra * LOG_2)
    noise = minimum(maximum(noise, far), near)
    return where(y < MISSING, p, 1.0), extra, where(mirrored, -noise, noise), y < MISSING
