"""The coordinates x in which an item moves, and its prior in them (5).

An item's values are its slopes a, its cuts and, with guessing, c. It has as many coordinates, all
unbounded, and chosen so that what the answers pin down lies along an axis. With μ and Σ the moments
of θ among those who answered, s² = 1 + a′Σa, and u = (cut - a′μ) / s for each cut, they are:

without guessing  asinh a; u of the middle cut; and outwards from it, the logs of the gaps in u.
with guessing     m asinh a, where m is about the answers' covariance with θ for a unit of slope;
                  the logit of p, the share of right answers; and the logit of c / p. Few answers
                  pin down neither m nor p, so an item with few has asinh a, u and the logit of c.
unordered cuts    asinh a, and u of each cut.

An item with equal slopes has asinh a for them whatever its family. A slope that is held above 0 has
the log of what it would otherwise have. These symbols hold in this module alone.
"""

import math
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.items.curve import is_ordered
from hmirt_dask._model.items.log_prior import log_guessing_prior, priors_from
from hmirt_dask._model.items.log_prior import log_prior as log_prior_of_values
from hmirt_dask._model.items.priors import ItemPriors
from hmirt_dask._simd.jit import inline, kernel, routine

_LINEAR, _CUBIC = 1.5976, 0.070566
"""logit Φ(u) is close to this odd cubic (Bowling et al., 2009), which has a closed inverse."""

_LEAST_COVARIANCE = 0.02
"""Keeps m from vanishing for the hardest items, whose slopes would be squeezed into a point."""

_DIFFERENCE_STEP = 1e-6


class ItemTransform(NamedTuple):
    """Each array is by free item.

    first       (item + 1,) where its values start in a vector, and so its coordinates.
    by_shares   Whether it has guessing, and enough answers for the coordinates that go with it.
    kind        Of its family.
    n_shared    How many of its first coordinates it cannot move by itself: its slopes, or none.
    share       (item, slope) the power of a shared slope's Jacobian that falls to this item.
    rising      (item, slope) whether each slope is held above 0.
    middle      Which of its cuts splits the answers most evenly.
    mean        (item, slope) μ.
    covariance  (item, slope, slope) Σ.
    frame       (item, slope, 2) the origin and the unit of the scale on which all that is meant.
                They are 0 and 1, except where they follow a free shape.
    """

    first: np.ndarray
    n_slopes: np.ndarray
    n_cuts: np.ndarray
    guessing: np.ndarray
    by_shares: np.ndarray
    kind: np.ndarray
    n_shared: np.ndarray
    share: np.ndarray
    rising: np.ndarray
    middle: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    frame: np.ndarray


@inline
def most_values(transform: ItemTransform) -> int:
    """Of any one item."""
    size = 1
    for i in range(len(transform.n_slopes)):
        size = max(size, transform.first[i + 1] - transform.first[i])
    return size


@inline
def _location_and_scale(
    transform: ItemTransform, i: int, values: np.ndarray
) -> tuple[float, float]:
    """a′μ and s."""
    mean = 0.0
    variance = 1.0
    for k in range(transform.n_slopes[i]):
        slope = values[k] * transform.frame[i, k, 1]
        mean += slope * transform.mean[i, k] + values[k] * transform.frame[i, k, 0]
        for j in range(transform.n_slopes[i]):
            other = values[j] * transform.frame[i, j, 1]
            variance += slope * other * transform.covariance[i, k, j]
    return mean, math.sqrt(variance)


@inline
def _covariance_with_theta(u: float, c: float) -> float:
    """m = (1 - c) φ(u), kept above 0."""
    return (1 - c) * (math.exp(-0.5 * u * u) / math.sqrt(2 * math.pi) + _LEAST_COVARIANCE)


@inline
def _probit_of(logit: float) -> float:
    """The u whose cubic is `logit`, by Cardano's formula."""
    scale = math.sqrt(_LINEAR / (3 * _CUBIC))
    half = logit * 1.5 / (_LINEAR * scale)
    root = (abs(half) + math.sqrt(1 + half * half)) ** (1 / 3)
    return math.copysign(scale * (root - 1 / root), half)


@routine
def fill_values(transform: ItemTransform, i: int, x: np.ndarray, values: np.ndarray) -> float:
    """Fill item i's `values` from its coordinates `x`, and return |det ∂ξ/∂x|."""
    first_cut = transform.n_slopes[i]
    end_of_cuts = first_cut + transform.n_cuts[i]
    m = 1.0
    jacobian = 1.0

    # The cuts, at first as u; and c.
    if transform.by_shares[i]:
        odds_guessed = math.exp(x[end_of_cuts])
        c = odds_guessed / (1 + odds_guessed) / (1 + math.exp(-x[first_cut]))
        u = _probit_of(math.log1p(odds_guessed) - x[first_cut])
        values[first_cut] = u
        values[end_of_cuts] = c
        m = _covariance_with_theta(u, c)
        # (logit Φ(u), c) has the determinant c (1 - c) by these two. All else is triangular.
        jacobian = c * (1 - c) / (_LINEAR + 3 * _CUBIC * u * u)
    elif transform.guessing[i]:
        c = 1 / (1 + math.exp(-x[end_of_cuts]))
        values[first_cut] = x[first_cut]
        values[end_of_cuts] = c
        jacobian = c * (1 - c)
    elif not is_ordered(transform.kind[i]):
        for k in range(first_cut, end_of_cuts):
            values[k] = x[k]
    else:
        middle = first_cut + transform.middle[i]
        values[middle] = x[middle]
        for k in range(middle + 1, end_of_cuts):
            values[k] = values[k - 1] + math.exp(x[k])
            jacobian *= math.exp(x[k])
        for k in range(middle - 1, first_cut - 1, -1):
            values[k] = values[k + 1] - math.exp(x[k])
            jacobian *= math.exp(x[k])

    for k in range(transform.n_slopes[i]):
        signed = x[k]
        unit = transform.frame[i, k, 1]
        by_coordinate = 1 / unit
        if transform.rising[i, k]:
            signed = math.exp(x[k])
            by_coordinate *= signed
        if k < transform.n_shared[i]:
            values[k] = math.sinh(signed)
            jacobian *= (by_coordinate * math.cosh(signed)) ** transform.share[i, k]
        else:
            values[k] = math.sinh(signed / m)
            jacobian *= by_coordinate * math.sqrt(1 + values[k] ** 2) / m
        values[k] /= unit

    location, scale = _location_and_scale(transform, i, values)
    for k in range(first_cut, end_of_cuts):
        values[k] = location + scale * values[k]
        jacobian *= scale
    return jacobian


@routine
def log_prior(
    transform: ItemTransform, priors: ItemPriors, i: int, x: np.ndarray, values: np.ndarray
) -> float:
    """Fill item i's `values`, and return the log prior density of its coordinates `x`.

    Constants are left out. It is -inf where the floats give out.
    """
    n_slopes = transform.n_slopes[i]
    n_cuts = transform.n_cuts[i]
    own = priors_from(priors, i, transform.first[i])
    density = math.log(fill_values(transform, i, x, values))
    density += log_prior_of_values(own, values, n_slopes, n_cuts)
    if transform.guessing[i]:
        density += log_guessing_prior(priors, i, values[n_slopes + n_cuts])
    return density if abs(density) < np.inf else -np.inf


@routine
def chain_rule(
    transform: ItemTransform,
    priors: ItemPriors,
    i: int,
    x: np.ndarray,
    gradient: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Turn a `gradient` by item i's values into one by its coordinates, and add the prior's.

    Differences serve, since an error here only makes a proposal a little worse. `scratch` is
    (4, the largest item's size).
    """
    values = scratch[0]
    moved_values = scratch[1]
    moved_x = scratch[2]
    result = scratch[3]
    before = log_prior(transform, priors, i, x, values)
    for k in range(len(x)):
        moved_x[k] = x[k]
    for k in range(len(x)):
        moved_x[k] += _DIFFERENCE_STEP
        change = log_prior(transform, priors, i, moved_x, moved_values) - before
        moved_x[k] = x[k]
        for j in range(len(x)):
            change += gradient[j] * (moved_values[j] - values[j])
        result[k] = change / _DIFFERENCE_STEP
    for k in range(len(x)):
        gradient[k] = result[k]


@kernel
def to_values(transform: ItemTransform, x: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(transform.n_slopes)):
        fill_values(transform, i, x[transform.first[i] :], values[transform.first[i] :])


@kernel
def to_coordinates(transform: ItemTransform, all_values: np.ndarray, all_x: np.ndarray) -> None:
    for i in range(len(transform.n_slopes)):
        values = all_values[transform.first[i] :]
        x = all_x[transform.first[i] :]
        first_cut = transform.n_slopes[i]
        end_of_cuts = first_cut + transform.n_cuts[i]
        middle = first_cut + transform.middle[i]
        location, scale = _location_and_scale(transform, i, values)
        u = (values[middle] - location) / scale
        x[middle] = u
        for k in range(first_cut, end_of_cuts):
            if not is_ordered(transform.kind[i]):
                x[k] = (values[k] - location) / scale
            elif k != middle:
                inner = k + 1 if k < middle else k - 1
                x[k] = math.log(abs(values[k] - values[inner]) / scale)
        m = 1.0
        if transform.by_shares[i]:
            c = values[end_of_cuts]
            odds_unknown = math.exp(u * (_LINEAR + _CUBIC * u * u))
            x[first_cut] = math.log((c + 1 / odds_unknown) / (1 - c))
            x[end_of_cuts] = math.log(c / (1 - c) * (1 + odds_unknown))
            m = _covariance_with_theta(u, c)
        elif transform.guessing[i]:
            x[end_of_cuts] = math.log(values[end_of_cuts] / (1 - values[end_of_cuts]))
        for k in range(transform.n_slopes[i]):
            slope = values[k] * transform.frame[i, k, 1]
            x[k] = (1.0 if transform.n_shared[i] else m) * math.asinh(slope)
            if transform.rising[i, k]:
                x[k] = math.log(x[k])
