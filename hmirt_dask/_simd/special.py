"""Branch-free special functions for kernels: in float32 for vectors, and in float64 for loops.

`benchmarks/fit_polynomials.py` fits the float32 coefficients. The errors stated here are tested.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from hmirt_dask._simd.jit import inline
from hmirt_dask._simd.trace import DOUBLE, lanewise
from hmirt_dask._simd.vectors import (
    Lanes,
    bits_of,
    from_bits,
    intrinsic,
    maximum,
    minimum,
    sqrt,
    to_float,
    where,
)

LOG_2 = math.log(2)
DENSITY_AT_0 = 1 / math.sqrt(2 * math.pi)

_EXP2 = (0.693146978, 0.240222421, 0.0555073374, 0.00967151265, 0.00132647271)
_LOG = (
    *(0.999999974, -0.49999988, 0.333341856, -0.250020741, 0.199568335),
    *(-0.165623931, 0.149522668, -0.143668426, 0.0872235465),
)
_TAIL = (0.500000019, 0.472462067, 0.209631911, 0.0498313265, 0.00556012683)
_TAIL_BELOW = (1.0, 1.7428111, 1.30980201, 0.539382342, 0.124909011, 0.0139371695)
_QUANTILE = (3.06484254, 6.34146365, 1.22212621, 0.0269207263, 1.13193998e-05)
_QUANTILE_BELOW = (1.0, 4.29575817, 2.78919969, 0.299170905, 0.00413668384)

_ROUNDER = 1.5 * 2.0**23
"""Adding this to a float32 leaves the nearest integer in its lowest bits."""
_BITS_OF_ONE = 0x3F800000
_BITS_OF_ROOT_HALF = 0x3F3504F3
_MANTISSA = 0x007FFFFF


def _polynomial(x: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = x * value + coefficient
    return value


@lanewise
def exp2(x: Lanes) -> Lanes:
    """2**x for |x| <= 125, unchecked. Relative error 3e-7."""
    shifted = x + _ROUNDER
    remainder = x - (shifted - _ROUNDER)
    return from_bits(bits_of(_polynomial(remainder, (1.0, *_EXP2))) + (bits_of(shifted) << 23))


@lanewise
def power_of_two(x: Lanes) -> Lanes:
    """2**x for x <= 125, in float32 or float64. In float32 it is at least 2**-125."""
    return x.call("exp2") if x.element == DOUBLE else exp2(maximum(x, -125.0))


@lanewise
def exp(x: Lanes) -> Lanes:
    """e**x, held within 2**±125. Relative error 3e-7 + 1e-7 |x|."""
    return exp2(minimum(maximum(x * (1 / LOG_2), -125.0), 125.0))


@lanewise
def log(x: Lanes) -> Lanes:
    """The logarithm of a positive normal number. Relative error 3e-7."""
    word = bits_of(x) + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF)
    remainder = from_bits((word & _MANTISSA) + _BITS_OF_ROOT_HALF) - 1.0
    return to_float((word >> 23) - 127) * LOG_2 + remainder * _polynomial(remainder, _LOG)


@lanewise
def split(x: Lanes) -> tuple[Lanes, Lanes]:
    """A positive normal number as (m, e) with x = m * 2**e and 1 <= m < 2, exactly."""
    word = bits_of(x)
    return from_bits(word & _MANTISSA | _BITS_OF_ONE), to_float((word >> 23) - 127)


@lanewise
def tail_ratio(x: Lanes) -> Lanes:
    """Φ(-x) / exp(-x² / 2) for 0 <= x <= 1e7. Relative error 6e-7 up to x = 300."""
    return _polynomial(x, _TAIL) / _polynomial(x, _TAIL_BELOW)


@lanewise
def ndtr(x: Lanes) -> Lanes:
    """Φ(x). Relative error 1e-6 + 1e-7 x² down to x = -12.5."""
    size = minimum(abs(x), 12.9)
    tail = exp2(size * size * (-0.5 / LOG_2)) * tail_ratio(size)
    return where(x < 0.0, tail, 1.0 - tail)


@lanewise
def depth(log_p: Lanes) -> Lanes:
    """-Φ⁻¹(p) from log p, for p <= 1/2. Error 2e-6 of the larger of 1 and the result, to 300."""
    s = sqrt(log_p * -2.0)
    return s - _polynomial(s, _QUANTILE) / _polynomial(s, _QUANTILE_BELOW)


@lanewise
def quantile(below: Lanes, above: Lanes, log_unit: Lanes) -> Lanes:
    """Φ⁻¹ of a point given by the mass on either side; the smaller is in units of exp(log_unit)."""
    size = depth(log(maximum(minimum(below, above), 1e-37)) + log_unit)
    return where(below < above, -size, size)


# Probabilities that keep their accuracy at any distance into the tails. One is a pair (p, extra)
# that stands for p * 2**extra. Densities are held above 2**FLOOR, and `extra` carries the rest.

FLOOR = -50.0
HALF = -0.5 / math.log(2)
"""Turns z² into the power of 2 that is exp(-z² / 2)."""


@lanewise
def normal_tails(z: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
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


# float64, without branches or calls, so that LLVM turns plain loops into vector code. These are
# right to about 1e-10. Counts of millions multiply their errors, which rules out float32.

_DOUBLE_ROUNDER = 1.5 * 2.0**52
"""Adding it rounds a float to a whole number, which then stands in the sum's lowest bits."""

_ROUNDER_BITS = int(np.float64(_DOUBLE_ROUNDER).view(np.int64))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_FARTHEST = 37.0
"""Beyond it the normal density underflows."""

_EXP = tuple(1 / math.factorial(k) for k in range(10, -1, -1))
_ATANH = tuple(2 / k for k in range(13, 0, -2))


def _mills_series() -> tuple[float, ...]:
    """(4 + z) Φ(-z) / φ(z), as a polynomial in (4 - z) / (4 + z)."""

    def scaled(t: np.ndarray) -> np.ndarray:
        z = 4 * (1 - t) / (1 + t)
        return (4 + z) * math.sqrt(math.pi / 2) * erfcx(z / math.sqrt(2))

    series = Chebyshev.interpolate(scaled, 15).convert(kind=Polynomial)
    return tuple(series.coef[::-1].tolist())


_MILLS = _mills_series()


@intrinsic
def add_product_double(context: Any, total: Any, x: Any, y: Any) -> Any:
    """total + x y, where a loop may add up its terms in any fixed order."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        product = builder.fmul(values[1], values[2], flags=["contract"])
        return builder.fadd(values[0], product, flags=["contract", "reassoc"])

    return types.float64(types.float64, types.float64, types.float64), build


@intrinsic
def _horner(context: Any, coefficients: Any, x: Any) -> Any:
    """Horner's rule, unrolled, for a tuple that starts with the highest power."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total = builder.extract_value(values[0], 0)
        for k in range(1, len(coefficients)):
            product = builder.fmul(total, values[1], flags=["contract"])
            total = builder.fadd(product, builder.extract_value(values[0], k), flags=["contract"])
        return total

    return types.float64(coefficients, types.float64), build


@inline
def dot_double(x: np.ndarray, y: np.ndarray) -> float:
    total = 0.0
    for k in range(len(x)):
        total = add_product_double(total, x[k], y[k])
    return total


@inline
def log_double(x: float) -> float:
    """For a positive, normal float."""
    bits = np.float64(x).view(np.int64)
    power = np.int64(np.uint64(bits - _ROOT_HALF_BITS + (1023 << 52)) >> np.uint64(52)) - 1023
    fraction = np.int64(bits - (power << 52)).view(np.float64)
    ratio = (fraction - 1) / (fraction + 1)
    whole = np.int64(_ROUNDER_BITS + power).view(np.float64) - _DOUBLE_ROUNDER
    return whole * math.log(2.0) + ratio * _horner(_ATANH, ratio * ratio)


@inline
def exp_double(x: float) -> float:
    """For a result that is a normal float."""
    rounded = x * (1 / math.log(2.0)) + _DOUBLE_ROUNDER
    remainder = x - (rounded - _DOUBLE_ROUNDER) * math.log(2.0)
    power = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)
    return power * _horner(_EXP, remainder)


@inline
def normal_tail(z: float) -> tuple[float, float]:
    """Φ(-|z|) and φ(z)."""
    far = abs(z) if abs(z) < _FARTHEST else _FARTHEST
    density = exp_double(-0.5 * far * far) * (1 / math.sqrt(2 * math.pi))
    inverse = 1 / (4 + far)
    return density * inverse * _horner(_MILLS, (4 - far) * inverse), density
