"""Random walks for the items' parameters on their binned likelihoods. This runs on the driver.

A cell's subjects are replaced by two points with their mean and variance of aθ, so the error is of
third order in the bins' width, for any number of traits.

A walk's coordinates are the slopes a; each cut as u = (cut - a'mean) / s with s² = 1 + a'Σa, over
those who answered; and with guessing v = log((1 - c) Φ(u)), the log of the share of wrong answers.
The data pin down u, or v, almost by themselves, which straightens the posterior's ridges.
"""

import math

import numpy as np

from hmirt_dask._kernels.bins import Cells, compiled_cell_size
from hmirt_dask._kernels.jit import inline, kernel, routine
from hmirt_dask._kernels.lanes import FIXED_POINT, exact_total, load, most, spread, sqrt
from hmirt_dask._kernels.response import bounds, dichotomous, graded, guess, log_of
from hmirt_dask._kernels.tiles import Items
from hmirt_dask._kernels.trace import LANES

_TARGET = 0.3
"""The acceptance rate that warm-up aims at."""


@kernel
def walk(
    items: Items,
    cells: Cells,
    sums: np.ndarray,
    priors: np.ndarray,
    guessing: np.ndarray,
    steps: np.ndarray,
    shapes: np.ndarray,
    rate: float,
    rng: np.random.Generator,
    values: np.ndarray,
    gain: np.ndarray,
) -> None:
    """Move each free item's `values` by `steps[i]` draws of one reversible kernel.

    `gain` (item,) gets the change of binned log-likelihood. `priors` is (4, 2) for a, b, c and
    thresholds. `shapes` (item, n, n) scale the proposals, and adapt if `rate` is above 0
    (Vihola's robust adaptive Metropolis, 2012).
    """
    widest = items.traits.shape[1]
    room = -(-cells.bins * items.categories.max() // LANES) * LANES
    table = np.empty((compiled_cell_size(widest), room), np.float32)
    labels = np.empty(room, np.uint32)
    moments = np.empty(len(table))
    vectors = np.zeros((5, shapes.shape[1] + 1))
    x, y, noise, step, trial = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    for i in cells.members:
        width, cuts, has_c = items.width[i], items.categories[i] - 1, guessing[i]
        size = width + cuts + has_c
        own, shape = values[items.offset[i] :], shapes[i]
        used = _gather(cells, sums, i, width, cuts + 1, table, labels, moments)
        _to_walk(own, width, cuts, has_c, moments, x)
        prior = _from_walk(x, width, cuts, has_c, moments, priors, trial)
        first = loglik = _binned(own, width, cuts, table, labels, used)
        for _ in range(steps[i]):
            kind, hastings = rng.random(), 0.0
            for s in range(size):
                noise[s], y[s] = rng.standard_normal(), x[s]
            if has_c and kind < 0.2:
                hastings = _slide(x, width, moments, noise[0] * (0.01 + 50 * kind * kind), y)
            elif cuts == 1 and kind > 0.9:
                hastings = _leap(x, width, moments, priors, noise, y)
            else:
                length = 1.0 if kind < 0.7 else 0.3 if kind < 0.78 else 3.0
                for s in range(size):
                    step[s] = 0.0
                    for r in range(size):
                        step[s] += shape[s, r] * noise[r]
                    y[s] += length * step[s]
            new_prior = _from_walk(y, width, cuts, has_c, moments, priors, trial)
            odds, new = -np.inf, 0.0
            if new_prior + hastings > -np.inf:
                new = _binned(trial, width, cuts, table, labels, used)
                odds = new - loglik + new_prior - prior + hastings
            if odds > -rng.standard_exponential():
                loglik, prior = new, new_prior
                for s in range(width + cuts + 1):
                    x[s], own[s] = y[s], trial[s]
            if rate > 0 and (0.2 if has_c else 0.0) <= kind < 0.7:
                _adapt(shape, size, noise, step, rate, odds)
        gain[i] = loglik - first


@routine
def _gather(
    cells: Cells,
    sums: np.ndarray,
    i: int,
    width: int,
    categories: int,
    table: np.ndarray,
    labels: np.ndarray,
    moments: np.ndarray,
) -> int:
    """List the item's occupied cells as (count, means, covariances), and pool them in `moments`."""
    size, used = compiled_cell_size(width), 0
    for s in range(size):
        moments[s] = 0.0
    for b in range(cells.bins):
        for category in range(categories):
            cell = sums[cells.base[i] + b * cells.stride[i] + category * size :]
            if cell[0]:
                for s in range(size):
                    moments[s] += cell[s]
                table[0, used], labels[used] = cell[0] / FIXED_POINT, category
                _centre(cell, width, table[:, used])
                used += 1
    for k in range(used, -(-used // LANES) * LANES):
        labels[k] = 0
        for s in range(size):
            table[s, k] = 0.0
    moments[0] = max(moments[0], 1.0)
    _centre(moments, width, moments)
    return used


@inline
def _centre(sums: np.ndarray, width: int, out: np.ndarray) -> None:
    """Sums of (1, θ, θθ') -> means and covariances, those off the diagonal doubled."""
    n, place = sums[0], 1 + width
    for s in range(width):
        for r in range(s + 1):
            covariance = sums[place] / n - (sums[1 + s] / n) * (sums[1 + r] / n)
            out[place] = covariance if r == s else 2 * covariance
            place += 1
    for s in range(width):
        out[1 + s] = sums[1 + s] / n


@routine
def _binned(
    values: np.ndarray, width: int, cuts: int, table: np.ndarray, labels: np.ndarray, used: int
) -> float:
    loglik, c = 0.0, guess(values[width + cuts])
    for k in range(0, used, LANES):
        mean = variance = spread(0.0)
        place = 1 + width
        for s in range(width):
            mean += load(table[1 + s], k) * values[s]
            for r in range(s + 1):
                variance += load(table[place], k) * (values[s] * values[r])
                place += 1
        y, sd = load(labels, k), sqrt(most(variance, 0.0))
        if cuts == 1:
            p, extra, _, _ = dichotomous(y, mean - sd - values[width], c)
            q, other, _, _ = dichotomous(y, mean + sd - values[width], c)
        else:
            low, high = bounds(y, values, width, cuts + 1)
            p, extra, _, _ = graded(y, mean - sd, low, high)
            q, other, _, _ = graded(y, mean + sd, low, high)
        loglik += exact_total((log_of(p, extra) + log_of(q, other)) * load(table[0], k))
    return loglik / 2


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
def _to_walk(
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
def _from_walk(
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
def _slide(x: np.ndarray, width: int, moments: np.ndarray, by: float, y: np.ndarray) -> float:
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
def _leap(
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


@routine
def _adapt(
    shape: np.ndarray, size: int, noise: np.ndarray, step: np.ndarray, rate: float, odds: float
) -> None:
    """Stretch the proposal along the last step if it was likely to pass, else shrink it."""
    chance = 1.0 if odds > 0 else math.exp(odds) if odds > -50 else 0.0
    length = 0.0
    for s in range(size):
        length += noise[s] ** 2
    change = (math.sqrt(1 + min(1.0, rate * size) * (chance - _TARGET)) - 1) / length
    for s in range(size):
        for r in range(size):
            shape[s, r] += change * step[s] * noise[r]
