"""float64 functions without branches or calls, so that LLVM turns plain loops into vector code.

They are right to about 1e-10. Counts of millions multiply their errors, which rules out float32.
"""

import math
from typing import Any

import numpy as np
from numba import extending, types
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from hmirt_dask._simd.jit import inline

intrinsic: Any = extending.intrinsic

_ROUNDER = 1.5 * 2.0**52
"""Adding it rounds a float to a whole number, which then stands in the sum's lowest bits."""

_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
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
def add_product(context: Any, total: Any, x: Any, y: Any) -> Any:
    """total + x y, where a loop may add up its terms in any fixed order."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        product = builder.fmul(values[1], values[2], flags=["contract"])
        return builder.fadd(values[0], product, flags=["contract", "reassoc"])

    return types.float64(types.float64, types.float64, types.float64), build


@intrinsic
def _polynomial(context: Any, coefficients: Any, x: Any) -> Any:
    """Horner's rule, unrolled, for a tuple that starts with the highest power."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total = builder.extract_value(values[0], 0)
        for k in range(1, len(coefficients)):
            product = builder.fmul(total, values[1], flags=["contract"])
            total = builder.fadd(product, builder.extract_value(values[0], k), flags=["contract"])
        return total

    return types.float64(coefficients, types.float64), build


@inline
def dot(x: np.ndarray, y: np.ndarray) -> float:
    total = 0.0
    for k in range(len(x)):
        total = add_product(total, x[k], y[k])
    return total


@inline
def log(x: float) -> float:
    """For a positive, normal float."""
    bits = np.float64(x).view(np.int64)
    power = np.int64(np.uint64(bits - _ROOT_HALF_BITS + (1023 << 52)) >> np.uint64(52)) - 1023
    fraction = np.int64(bits - (power << 52)).view(np.float64)
    ratio = (fraction - 1) / (fraction + 1)
    whole = np.int64(_ROUNDER_BITS + power).view(np.float64) - _ROUNDER
    return whole * math.log(2.0) + ratio * _polynomial(_ATANH, ratio * ratio)


@inline
def exp(x: float) -> float:
    """For a result that is a normal float."""
    rounded = x * (1 / math.log(2.0)) + _ROUNDER
    remainder = x - (rounded - _ROUNDER) * math.log(2.0)
    power = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)
    return power * _polynomial(_EXP, remainder)


@inline
def normal_tail(z: float) -> tuple[float, float]:
    """Φ(-|z|) and φ(z)."""
    far = abs(z) if abs(z) < _FARTHEST else _FARTHEST
    density = exp(-0.5 * far * far) * (1 / math.sqrt(2 * math.pi))
    inverse = 1 / (4 + far)
    return density * inverse * _polynomial(_MILLS, (4 - far) * inverse), density
