"""The coordinates in which an item walks.

They are the slopes a; each cut as u = (cut - a'mean) / s with s² = 1 + a'Σa, over those who
answered; and with guessing v = log((1 - c) Φ(u)), the log of the share of wrong answers. The data
pin down u, or v, almost by themselves, which straightens the posterior's ridges.
"""

import math
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.items.priors import ItemPriors, log_prior
from hmirt_dask._simd.jit import inline, routine


class Space(NamedTuple):
    """One item's coordinates: `width` slopes, `cuts` cuts, and v if it has `guessing`.

    ordered  Whether the cuts must ascend.
    pooled   The mean and Σ of θ, as `binned.gather` leaves them.
    priors   Views that begin at this item.
    """

    width: int
    cuts: int
    guessing: bool
    ordered: bool
    pooled: np.ndarray
    priors: ItemPriors


@inline
def dimensions(space: Space) -> int:
    return space.width + space.cuts + space.guessing


@inline
def location(space: Space, a: np.ndarray) -> tuple[float, float]:
    """The mean and the SD of aθ plus a standard normal."""
    mean, variance, place = 0.0, 1.0, 1 + space.width
    for s in range(space.width):
        mean += a[s] * space.pooled[1 + s]
        for r in range(s + 1):
            variance += a[s] * a[r] * space.pooled[place]
            place += 1
    return mean, math.sqrt(variance)


@inline
def phi(u: float) -> float:
    return 0.5 * math.erfc(-u / math.sqrt(2.0))


@routine
def to_walk(space: Space, values: np.ndarray, x: np.ndarray) -> None:
    width, (mean, sd) = space.width, location(space, values)
    for s in range(width + space.cuts):
        x[s] = values[s] if s < width else (values[s] - mean) / sd
    if space.guessing:
        x[width + 1] = math.log((1 - values[width + 1]) * phi(x[width]))


@routine
def from_walk(space: Space, x: np.ndarray, values: np.ndarray) -> float:
    """Fill `values`; return the log prior in the walk's coordinates, with the Jacobian."""
    width, cuts, priors, (mean, sd) = space.width, space.cuts, space.priors, location(space, x)
    for s in range(width + cuts):
        values[s] = x[s] if s < width else mean + sd * x[s]
        if s > width and space.ordered and not x[s] > x[s - 1]:
            return -np.inf
    density = log_prior(priors, values, width, cuts) + cuts * math.log(sd)
    values[width + cuts] = 0.0
    if space.guessing:
        rest = math.exp(x[width + 1]) / phi(x[width])
        if not 0 < rest < 1:
            return -np.inf
        values[width + 1] = 1 - rest
        # The Jacobian, 1 - c, makes the prior's power β - 1 into β.
        density += (priors.alpha[0] - 1) * math.log(1 - rest) + priors.beta[0] * math.log(rest)
    return density
