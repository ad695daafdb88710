"""Chances from stored posteriors: of lying above a value, and of being among the first so many.

A posterior is taken as the shifted log-normal with its mean, SD and skewness, as for intervals. No
random number enters, so equal sheets get equal chances.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from hmirt_dask._posterior.moments import skewed, unskewed

_Z, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_LEAST_VARIANCE = 1e-12
_RIDGE = 1e-3
"""Keeps traits that are all but one from taking huge skewnesses of opposite signs."""

_SURE_VARIANCE = 30.0
"""Of the number of subjects above the last place. With more, that place is so well known that to
take it as a point moves no chance by 0.002."""
_NODES = 64
_REACH = 5.0
"""Otherwise it is integrated out, over so many SDs of that number, plus as many subjects."""
_SPAN = 128
"""That number is then within so many of the number of places."""
_RARE = 1e-3
"""Less likely events are counted together as a Poisson variable."""
_NEGLIGIBLE = 1e-9


class Skewed(NamedTuple):
    """Distributions by their first three moments, each (subject,)."""

    mean: np.ndarray
    sd: np.ndarray
    skewness: np.ndarray

    def at(self, rows: np.ndarray) -> "Skewed":
        return Skewed(*(moment[rows] for moment in self))

    def above(self, value: float) -> np.ndarray:
        return ndtr(-unskewed(*self, value))

    def through(self, curve: Callable[[np.ndarray], np.ndarray]) -> "Skewed":
        """Those of a function of the variable, by Gauss-Hermite quadrature."""
        values = curve(skewed(*self, _Z[:, None]))
        weights = _WEIGHTS[:, None] / _WEIGHTS.sum()
        mean = (weights * values).sum(axis=0)
        values -= mean
        squares = weights * values * values
        sd = np.sqrt(squares.sum(axis=0).clip(_LEAST_VARIANCE))
        return Skewed(mean, sd, (squares * values).sum(axis=0) / (sd * sd * sd))


def correlations(factor: np.ndarray, traits: np.ndarray) -> np.ndarray:
    """(subject, trait, trait) among some `traits`, from the stored `factor`."""
    root = np.zeros((len(factor), len(traits), traits.max() + 1))
    for k, trait in enumerate(traits):
        start = trait * (trait + 1) // 2
        root[:, k, : trait + 1] = factor[:, start : start + trait + 1]
    root /= np.linalg.norm(root, axis=2, keepdims=True)
    return root @ root.mT


def weighted_sum(terms: Sequence[Skewed], correlation: np.ndarray, weights: np.ndarray) -> Skewed:
    """The mean and SD are exact, given the `correlation` (subject, term, term).

    A posterior is a normal prior times a likelihood in each trait. If the log of likelihood t has a
    small cubic term g[t], any variable x gets the skewness Σ g[t] corr(x, θ[t])³. The traits' own
    skewnesses give g, and so that of the sum.
    """
    mean, sd, skewness = np.stack(terms, axis=2)
    with_sum = np.einsum("jtu,ju->jt", correlation, weights * sd)
    sum_sd = np.sqrt((weights * sd * with_sum).sum(axis=1).clip(_LEAST_VARIANCE))
    with_sum /= sum_sd[:, None]
    cubes = correlation * correlation * correlation + _RIDGE * np.eye(len(terms))
    cubic = np.linalg.solve(cubes, skewness[..., None])[..., 0]
    sum_skewness = (cubic * with_sum * with_sum * with_sum).sum(axis=1)
    return Skewed((weights * mean).sum(axis=1), sum_sd, sum_skewness)


class Places:
    """The chance that a subject's true value is among the `count` highest of a `cohort`.

    It is so if fewer than `count` of the others lie above it. Their number above any value is a sum
    of independent indicators, with Poisson's binomial distribution.
    """

    def __init__(self, cohort: Sequence[Skewed], count: int) -> None:
        """The cohort comes in parts, none of them empty."""
        self._values = np.array([-np.inf])
        size = sum(len(part.mean) for part in cohort)
        if count >= size:
            return
        self._values[0] = _value_passed_by(cohort, count)
        chances = (part.above(self._values[0]) for part in cohort)
        variance = sum((chance * (1 - chance)).sum() for chance in chances)
        if variance > _SURE_VARIANCE:
            return
        reach = _REACH * (math.sqrt(variance) + 1)
        numbers = np.clip([count + reach, count - reach], 1e-3, size - 1e-3)
        low, high = (_value_passed_by(cohort, number) for number in numbers)
        self._values = np.linspace(low, high, _NODES)
        parts = [part.at(self._is_near(part)) for part in cohort]
        near = Skewed(*map(np.concatenate, zip(*parts, strict=True)))
        sure = round(_expected_above(cohort, high) - near.above(high).sum())
        self._at_most = [_at_most(near.above(value), count - sure) for value in self._values]

    def __call__(self, subjects: Skewed) -> np.ndarray:
        """For some of the cohort."""
        chance = subjects.above(self._values[-1])
        if len(self._values) > 1:
            near = self._is_near(subjects)
            chance[near] = self._integrated(subjects.at(near))
        return chance

    def _is_near(self, subjects: Skewed) -> np.ndarray:
        return subjects.above(self._values[0]) - subjects.above(self._values[-1]) > _NEGLIGIBLE

    def _integrated(self, subjects: Skewed) -> np.ndarray:
        """Over the value that each has to pass, by the trapezoid rule."""
        above = np.array([subjects.above(value) for value in self._values])
        enough = np.array([*map(_others_leave_a_place, self._at_most, above)])
        enough[0] = 0.0
        enough[-1] = 1.0
        return np.trapezoid(above, enough, axis=0).clip(0, 1)


def _at_most(chance: np.ndarray, count: int) -> np.ndarray:
    """The chance that at most k of independent events happen, for 2 `_SPAN` k around `count`.

    It comes from their number's characteristic function. Entry `_SPAN` is that of `count` itself.
    """
    roots = np.exp(-1j * np.pi * np.arange(_SPAN + 1) / _SPAN)
    rare = chance < _RARE
    sure = chance > 1 - _RARE
    transform = (1 + chance[~rare & ~sure, None] * (roots - 1)).prod(axis=0)
    transform *= np.exp(
        chance[rare].sum() * (roots - 1) + (1 - chance[sure]).sum() * (1 / roots - 1)
    )
    return np.roll(np.fft.irfft(transform), sure.sum() - count + _SPAN).cumsum()


def _others_leave_a_place(at_most: np.ndarray, own: np.ndarray) -> np.ndarray:
    """(subject,) the chance that fewer than `count` of the other events happen.

    With F as from `_at_most`, and G that of the others, F(k) = (1 - own) G(k) + own G(k - 1). That
    is solved for G(count - 1) from whichever end keeps errors from growing.
    """
    found = np.empty(len(own))
    p = own[own <= 0.5]
    found[own <= 0.5] = np.polyval(at_most[:_SPAN], p / (p - 1)) / (1 - p)
    p = own[own > 0.5]
    found[own > 0.5] = 1 - np.polyval(1 - at_most[_SPAN:][::-1], (p - 1) / p) / p
    return found


def _expected_above(cohort: Sequence[Skewed], value: float) -> float:
    return float(sum(part.above(value).sum() for part in cohort))


def _value_passed_by(cohort: Sequence[Skewed], number: float) -> float:
    """That above which so many subjects are expected to lie."""
    from scipy.optimize import brentq  # Slow to import, and few commands need it.

    def excess(value: float) -> float:
        return math.log(max(_expected_above(cohort, value), _NEGLIGIBLE) / number)

    means = np.concatenate([part.mean for part in cohort])
    low = float(np.quantile(means, 1 - number / len(means)))
    step = float(np.mean([part.sd.mean() for part in cohort]))
    tolerance = 1e-6 * step
    direction = math.copysign(1, excess(low))
    while direction * excess(high := low + direction * step) > 0:
        low = high
        step *= 2
    return brentq(excess, low, high, xtol=tolerance)
