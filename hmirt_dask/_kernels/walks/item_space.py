"""The coordinates in which an item walks, and two proposals that know their geometry.

They are the slopes a; each cut as u = (cut - a'mean) / s with s² = 1 + a'Σa, over those who
answered; and with guessing v = log((1 - c) Φ(u)), the log of the share of wrong answers. The data
pin down u, or v, almost by themselves, which straightens the posterior's ridges. `moments` holds
that mean and Σ, as `binned.gather` leaves them.
"""

import math

import numpy as np

from hmirt_dask._vector.jit import inline, routine


@inline
def _location(a: np.ndarray, width: int, moments: np.ndarray) -> tuple[float, float]:
    """The mean and the SD of aθ plus a standard normal."""
    mean, variance, place = 0.0, 1.0, 1 + width
    for s in range(width):
        mean += a[s] * moments[1 + s]
        for r in range(s + 1):
            variance += a[s] * a[r] * moments[place]
            place += 1
    return mean, math.sqrt(variance)


@inline
def _phi(u: float) -> float:
    return 0.5 * math.erfc(-u / math.sqrt(2.0))


@routine
def to_walk(
    values: np.ndarray, width: int, cuts: int, has_c: bool, moments: np.ndarray, x: np.ndarray
) -> None:
    mean, sd = _location(values, width, moments)
    for s in range(width + cuts):
        x[s] = values[s] if s < width else (values[s] - mean) / sd
    if has_c:
        x[width + 1] = math.log((1 - values[width + 1]) * _phi(x[width]))


@inline
def _normal_prior(values: np.ndarray, start: int, stop: int, prior: np.ndarray) -> float:
    density = 0.0
    for s in range(start, stop):
        density -= 0.5 * ((values[s] - prior[0]) / prior[1]) ** 2
    return density


@routine
def from_walk(
    x: np.ndarray,
    width: int,
    cuts: int,
    has_c: bool,
    moments: np.ndarray,
    priors: np.ndarray,
    values: np.ndarray,
) -> float:
    """Fill `values`; return the log prior in the walk's coordinates, with the Jacobian."""
    mean, sd = _location(x, width, moments)
    for s in range(width + cuts):
        values[s] = x[s] if s < width else mean + sd * x[s]
        if s > width and not x[s] > x[s - 1]:
            return -np.inf
    density = _normal_prior(values, 0, width, priors[0]) + cuts * math.log(sd)
    density += _normal_prior(values, width, width + cuts, priors[1 if cuts == 1 else 3])
    values[width + cuts] = 0.0
    if has_c:
        rest = math.exp(x[width + 1]) / _phi(x[width])
        if not 0 < rest < 1:
            return -np.inf
        values[width + 1] = 1 - rest
        density += (priors[2, 0] - 1) * math.log(1 - rest) + priors[2, 1] * math.log(rest)
    return density


@routine
def slide(x: np.ndarray, width: int, moments: np.ndarray, by: float, y: np.ndarray) -> float:
    """Trade b against c, holding the responses' mean and their covariance with θ.

    That covariance is proportional to (a / s) φ(u) / Φ(u). Returns the log Jacobian.
    """
    u, moved = x[width], x[width] + by
    ratio = math.exp((moved * moved - u * u) / 2) * _phi(moved) / _phi(u)
    sd = _location(x, width, moments)[1]
    room = sd * sd - ratio * ratio * (sd * sd - 1)
    if not (room > 0 and ratio > 0):
        return -np.inf
    y[width] = moved
    for s in range(width):
        y[s] = x[s] * ratio / math.sqrt(room)
    return width * math.log(ratio) - (width + 2) / 2 * math.log(room)


@routine
def leap(
    x: np.ndarray,
    width: int,
    moments: np.ndarray,
    priors: np.ndarray,
    noise: np.ndarray,
    y: np.ndarray,
) -> float:
    """Propose a and b from their prior, to cross between modes. Returns the Hastings term."""
    mean, sd = _location(x, width, moments)
    hastings = _normal_prior(x, 0, width, priors[0]) + math.log(sd)
    hastings -= 0.5 * ((mean + sd * x[width] - priors[1, 0]) / priors[1, 1]) ** 2
    for s in range(width + 1):
        prior = priors[0 if s < width else 1]
        y[s] = prior[0] + prior[1] * noise[s]
        hastings += 0.5 * noise[s] ** 2
    mean, sd = _location(y, width, moments)
    y[width] = (y[width] - mean) / sd
    return hastings - math.log(sd)
