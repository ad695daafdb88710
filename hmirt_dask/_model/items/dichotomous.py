"""The three-parameter probit item: P(Y = 1) = c + (1 - c) Φ(η), with η = aθ - b."""

import numpy as np

from hmirt_dask._model.items.probability import normal
from hmirt_dask._simd.jit import inline
from hmirt_dask._simd.lanes import Lanes, least, most, to_float, to_word, where
from hmirt_dask._simd.random import uniform
from hmirt_dask._simd.special import DENSITY_AT_0, LOG_2, quantile
from hmirt_dask._simd.trace import lanewise

_GRAIN = 2.0**-24


@inline
def guess(c: float) -> np.float32:
    """c on a grid where 1 - c is exact in float32: its rounding would add up over millions."""
    return np.float32(min(max(np.rint(c / _GRAIN), 1.0) * _GRAIN, 1 - _GRAIN) if c > 0 else 0.0)


@lanewise
def guesses(c: Lanes) -> Lanes:
    """`guess` of each lane."""
    grains = to_float(to_word(least(most(c * (1 / _GRAIN) + 0.5, 1.0), 1 / _GRAIN - 1)))
    return where(c > 0.0, grains * _GRAIN, 0.0)


@lanewise
def response(y: Lanes, eta: Lanes, c: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """(p, extra, the derivative of the log by η = aθ - b, Fisher's information on η)."""
    up, down, bell, extra = normal(eta)
    right, wrong = up * (1.0 - c) + c, down * (1.0 - c)
    seen = y < 2
    p = where(seen, where(y == 1, right, wrong), 1.0)
    density = bell * ((1.0 - c) * DENSITY_AT_0)
    ratio = where(seen, density / (right * wrong), 0.0)
    slope = ratio * where(y == 1, wrong, -right)
    return p, where(p < _GRAIN / 2, extra, 0.0), slope, ratio * density


@lanewise
def draw(y: Lanes, eta: Lanes, c: Lanes, word: Lanes) -> tuple[Lanes, ...]:
    """(p, extra, X - η, whether there is an X: answered and Z = 0), by inverting one uniform.

    A right answer has mass c / (1 - c) for a guess and Φ(η) for X > 0. The uniform picks a point
    of their sum, and its place within the second gives X.
    """
    right = y == 1
    inside, outside, _, extra = normal(where(right, eta, -eta))
    guessed = where(right, c / (1.0 - c), 0.0)
    mass = inside + guessed
    extra = where(mass < _GRAIN / 2, extra, 0.0)
    below = uniform(word) * mass - guessed
    noise = quantile(below, uniform(~word) * mass + outside, extra * LOG_2)
    seen = y < 2
    p = where(seen, mass * (1.0 - c), 1.0)
    return p, where(seen, extra, 0.0), where(right, -noise, noise), seen & (below > 0.0)
