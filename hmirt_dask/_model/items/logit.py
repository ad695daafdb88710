"""Items under the logit link: the probit ones, with 1 / (1 + exp(-D z)) in the place of Φ(z)."""

import math

from hmirt_dask._model.design import MISSING
from hmirt_dask._model.items.families import LOGISTIC as D
from hmirt_dask._simd.jit import inline
from hmirt_dask._simd.special import FLOOR, exp, exp2, exp_double
from hmirt_dask._simd.trace import lanewise
from hmirt_dask._simd.vectors import Lanes, maximum, rounded_product, where

_DOUBLINGS = D / math.log(2)
_NARROW = 0.25
"""Below this, 1 - exp(-x) would cancel, and its series serves."""
_FARTHEST = 400.0
"""Beyond it float64's exp(-D z) underflows."""


@lanewise
def _sides(z: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The curve at z and at -z, and the `extra` of the smaller."""
    power = abs(z) * -_DOUBLINGS
    held = maximum(power, FLOOR)
    odds = exp2(held)
    large = 1.0 / (odds + 1.0)
    small = odds * large
    return where(z < 0.0, small, large), where(z < 0.0, large, small), power - held


@lanewise
def dichotomous(y: Lanes, eta: Lanes, c: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """(p, extra, the derivative of the log by η = aθ - b, Fisher's information on η)."""
    up, down, extra = _sides(eta)
    right = up * (1.0 - c) + c
    wrong = down * (1.0 - c)
    seen = y < 2
    p = where(seen, where(y == 1, right, wrong), 1.0)
    ratio = where(seen, up * D / right, 0.0)
    slope = ratio * where(y == 1, wrong, -right)
    return p, where(p < 2.0 ** (FLOOR + 1), extra, 0.0), slope, ratio * up * wrong * D


@lanewise
def graded(y: Lanes, eta: Lanes, low: Lanes, high: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """(p, extra, the derivative of the log by η = aθ, minus its second derivative).

    The probability is that of passing `low`, times that of failing `high`, times 1 - exp(-D gap).
    """
    passed, short, low_extra = _sides(eta - low)
    failed, beyond, high_extra = _sides(high - eta)
    gap = (high - low) * D
    series = 1.0
    for k in range(6, 1, -1):
        series = 1.0 - gap * (1 / k) * series
    width = where(gap < _NARROW, gap * series, 1.0 - exp(-gap))
    extra = where(eta < low, low_extra, where(high < eta, high_extra, 0.0))
    seen = y < MISSING
    p = where(seen, maximum(passed * failed * width, 1e-30), 1.0)
    curvature = (rounded_product(passed, short) + failed * beyond) * (D * D)
    return p, extra, where(seen, (short - beyond) * D, 0.0), where(seen, curvature, 0.0)


@inline
def tail(z: float) -> tuple[float, float]:
    """The curve at -|z|, and its derivative, in float64."""
    odds = exp_double(-D * (abs(z) if abs(z) < _FARTHEST else _FARTHEST))
    large = 1 / (1 + odds)
    return odds * large, D * odds * large * large
