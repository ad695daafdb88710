"""Probabilities that keep their accuracy at any distance into the tails.

A probability is a pair (p, extra) that stands for p * 2**extra. Normal densities are held above
2**FLOOR, and `extra` carries the rest, so nothing underflows and ratios keep their accuracy.
"""

import math

from hmirt_dask._simd.special import LOG_2, exp2, log, split, tail_ratio
from hmirt_dask._simd.trace import lanewise
from hmirt_dask._simd.vectors import Lanes, maximum, where

FLOOR = -50.0
HALF = -0.5 / math.log(2)
"""Turns z² into the power of 2 that is exp(-z² / 2)."""


@lanewise
def normal(z: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Φ(z), Φ(-z), exp(-z² / 2), and the `extra` of the last and of the smaller of the first."""
    power = z * z * HALF
    held = maximum(power, FLOOR)
    gauss = exp2(held)
    tail = gauss * tail_ratio(abs(z))
    return where(z < 0.0, tail, 1.0 - tail), where(z < 0.0, 1.0 - tail, tail), gauss, power - held


@lanewise
def times(product: Lanes, power: Lanes, p: Lanes, extra: Lanes) -> tuple[Lanes, Lanes]:
    """Multiply a running product * 2**power by a probability: cheaper than adding its log."""
    product, carry = split(product * p)
    return product, power + (carry + extra)


@lanewise
def log_of(p: Lanes, extra: Lanes) -> Lanes:
    return log(p) + extra * LOG_2
