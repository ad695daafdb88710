"""The coordinates in which an item moves, and its prior in them.

An item's values are its slopes a, its cuts and, with guessing, c. It has as many coordinates, all
unbounded, and chosen so that what the answers pin down lies along an axis. With μ and Σ the moments
of θ among those who answered, s² = 1 + a′Σa, and u = (cut - a′μ) / s for each cut, they are:

without guessing  asinh a; u of the middle cut; and outwards from it, the logs of the gaps in u.
with guessing     m asinh a, where m is about the answers' covariance with θ for a unit of slope;
                  the logit of p, the share of right answers; and the logit of c / p. Few answers
                  pin down neither m nor p, so an item with few has asinh a, u and the logit of c.
partial credit    asinh a, and u of each step.

An item with equal slopes has asinh a for them whatever its kind. A slope that is held above 0 has
the log of what it would otherwise have.
"""

import math
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.items.families import PARTIAL
from hmirt_dask._model.items.priors import ItemPriors, priors_from
from hmirt_dask._model.items.priors import log_prior as log_prior_of_values
from hmirt_dask._simd.jit import inline, kernel, routine

_LINEAR, _CUBIC = 1.5976, 0.070566
"""logit Φ(u) is close to this odd cubic (Bowling et al., 2009), which has a closed inverse."""

_LEAST_COVARIANCE = 0.02
"""Keeps m from vanishing for the hardest items, whose slopes would be squeezed into a point."""

_NUDGE = 1e-6
"""The step of differences in the coordinates."""


class Chart(NamedTuple):
    """The free items. Each array is by item.

    first       (item + 1,) where its values start in a vector, and so its coordinates.
    width       Its slopes: 1 or 2.
    by_shares   Whether it has guessing, and enough answers for the coordinates that go with it.
    kind        As `_model/kinds.py` numbers them.
    held        How many of its first coordinates it cannot move by itself: its slopes, or none.
    share       (item, 2) its share of each slope's Jacobian, where that is held.
    rising      (item, 2) whether each slope is held above 0.
    middle      Which of its cuts splits the answers most evenly.
    mean        (item, 2) μ.
    covariance  (item, 2, 2) Σ.
    """

    first: np.ndarray
    width: np.ndarray
    cuts: np.ndarray
    guessing: np.ndarray
    by_shares: np.ndarray
    kind: np.ndarray
    held: np.ndarray
    share: np.ndarray
    rising: np.ndarray
    middle: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray


@inline
def _location(chart: Chart, i: int, values: np.ndarray) -> tuple[float, float]:
    """a′μ and s."""
    mean, variance = 0.0, 1.0
    for k in range(chart.width[i]):
        mean += values[k] * chart.mean[i, k]
        for j in range(chart.width[i]):
            variance += values[k] * values[j] * chart.covariance[i, k, j]
    return mean, math.sqrt(variance)


@inline
def _covariance(u: float, c: float) -> float:
    return (1 - c) * (math.exp(-0.5 * u * u) / math.sqrt(2 * math.pi) + _LEAST_COVARIANCE)


@routine
def _place(chart: Chart, i: int, x: np.ndarray, values: np.ndarray) -> float:
    """Fill item i's `values` from its coordinates `x`, and return the Jacobian's determinant."""
    width, cuts, unit, jacobian = chart.width[i], chart.cuts[i], 1.0, 1.0
    if chart.by_shares[i]:
        odds = math.exp(x[width + 1])
        c = odds / (1 + odds) / (1 + math.exp(-x[width]))
        reach = math.sqrt(_LINEAR / (3 * _CUBIC))
        half = (math.log1p(odds) - x[width]) * 1.5 / (_LINEAR * reach)
        root = (abs(half) + math.sqrt(1 + half * half)) ** (1 / 3)
        u = math.copysign(reach * (root - 1 / root), half)
        values[width], values[width + 1], unit = u, c, _covariance(u, c)
        jacobian = c * (1 - c) / (_LINEAR + 3 * _CUBIC * u * u)
    elif chart.guessing[i]:
        c = 1 / (1 + math.exp(-x[width + 1]))
        values[width], values[width + 1] = x[width], c
        jacobian = c * (1 - c)
    elif chart.kind[i] == PARTIAL:
        for k in range(width, width + cuts):
            values[k] = x[k]
    else:
        middle = width + chart.middle[i]
        values[middle] = x[middle]
        for k in range(middle + 1, width + cuts):
            values[k] = values[k - 1] + math.exp(x[k])
            jacobian *= math.exp(x[k])
        for k in range(middle - 1, width - 1, -1):
            values[k] = values[k + 1] - math.exp(x[k])
            jacobian *= math.exp(x[k])
    for k in range(width):
        signed, stretch = x[k], 1.0
        if chart.rising[i, k]:
            signed = stretch = math.exp(x[k])
        if k < chart.held[i]:
            values[k] = math.sinh(signed)
            jacobian *= (stretch * math.cosh(signed)) ** chart.share[i, k]
        else:
            values[k] = math.sinh(signed / unit)
            jacobian *= stretch * math.sqrt(1 + values[k] ** 2) / unit
    mean, sd = _location(chart, i, values)
    for k in range(width, width + cuts):
        values[k] = mean + sd * values[k]
        jacobian *= sd
    return jacobian


@routine
def log_prior(chart: Chart, priors: ItemPriors, i: int, x: np.ndarray, values: np.ndarray) -> float:
    """Fill item i's `values`, and return the log prior density of its coordinates `x`.

    Constants are left out. It is -inf where the floats give out.
    """
    density = math.log(_place(chart, i, x, values))
    width, cuts = chart.width[i], chart.cuts[i]
    density += log_prior_of_values(priors_from(priors, i, chart.first[i]), values, width, cuts)
    if chart.guessing[i]:
        c = values[width + cuts]
        density += (priors.alpha[i] - 1) * math.log(c) + (priors.beta[i] - 1) * math.log1p(-c)
    return density if abs(density) < np.inf else -np.inf


@routine
def pull_back(
    chart: Chart, priors: ItemPriors, i: int, x: np.ndarray, gradient: np.ndarray, spare: np.ndarray
) -> None:
    """Turn a `gradient` by item i's values into one by its coordinates, and add the prior's.

    Differences serve, since an error here only makes a proposal a little worse. `spare` is
    (4, the largest item's size).
    """
    values, moved, nudged, result = spare[0], spare[1], spare[2], spare[3]
    before = log_prior(chart, priors, i, x, values)
    for k in range(len(x)):
        nudged[k] = x[k]
    for k in range(len(x)):
        nudged[k] += _NUDGE
        change = log_prior(chart, priors, i, nudged, moved) - before
        nudged[k] = x[k]
        for j in range(len(x)):
            change += gradient[j] * (moved[j] - values[j])
        result[k] = change / _NUDGE
    for k in range(len(x)):
        gradient[k] = result[k]


@kernel
def to_values(chart: Chart, x: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(chart.width)):
        _place(chart, i, x[chart.first[i] :], values[chart.first[i] :])


@kernel
def to_coordinates(chart: Chart, all_values: np.ndarray, all_x: np.ndarray) -> None:
    for i in range(len(chart.width)):
        values, x = all_values[chart.first[i] :], all_x[chart.first[i] :]
        width, middle, unit = chart.width[i], chart.width[i] + chart.middle[i], 1.0
        mean, sd = _location(chart, i, values)
        x[middle] = u = (values[middle] - mean) / sd
        for k in range(width, width + chart.cuts[i]):
            if chart.kind[i] == PARTIAL:
                x[k] = (values[k] - mean) / sd
            elif k != middle:
                x[k] = math.log(abs(values[k] - values[k + 1 if k < middle else k - 1]) / sd)
        if chart.by_shares[i]:
            c, odds_wrong = values[width + 1], math.exp(u * (_LINEAR + _CUBIC * u * u))
            x[width] = math.log((c + 1 / odds_wrong) / (1 - c))
            x[width + 1] = math.log(c / (1 - c) * (1 + odds_wrong))
            unit = _covariance(u, c)
        elif chart.guessing[i]:
            x[width + 1] = math.log(values[width + 1] / (1 - values[width + 1]))
        for k in range(width):
            x[k] = (1.0 if chart.held[i] else unit) * math.asinh(values[k])
            if chart.rising[i, k]:
                x[k] = math.log(x[k])
