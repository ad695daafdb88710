"""Metropolis-Hastings on the surrogate, one item at a time (16), for posteriors far from normal.

Each step picks its kind of proposal at random, so any number of steps is reversible.
"""

import math
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.items.priors import ItemPriors
from hmirt_dask._samplers.marginal.item_likelihood import (
    CellCounts,
    CellProbabilities,
    FeatureTables,
    ItemCells,
    item_log_posterior,
    project_item,
)
from hmirt_dask._samplers.marginal.transform import ItemTransform, most_values
from hmirt_dask._simd.jit import inline, kernel, routine

_INDEPENDENT = 0.5
_ALONG_RIDGE = 0.15
_REFLECTION = 0.05
"""The shares of the proposals. A random walk takes the rest, and the last two without guessing."""


class NormalMixture(NamedTuple):
    """For each item, equally weighted normals that together resemble its posterior.

    They are over the coordinates that the item moves by itself.

    mean             (item, component, size)
    cholesky         (item, component, size, size) the lower factor of the precision.
    log_determinant  (item, component) of that factor.
    """

    mean: np.ndarray
    cholesky: np.ndarray
    log_determinant: np.ndarray


class ItemTarget(NamedTuple):
    """The surrogate as kernels take it, without its cubic. `Surrogate` describes the fields."""

    transform: ItemTransform
    cells: ItemCells
    counts: CellCounts
    projection: FeatureTables
    origin: np.ndarray
    bound: np.ndarray
    coupling: np.ndarray


class ItemPosition(NamedTuple):
    """The expanded coordinates, their features, and g + V f. `update_items` keeps them in step."""

    x: np.ndarray
    f: np.ndarray
    by_f: np.ndarray
    scratch: CellProbabilities


@routine
def _log_density(mixture: NormalMixture, i: int, x: np.ndarray) -> float:
    """Of item i's mixture, as a running log-sum-exp."""
    largest = -np.inf
    total = 0.0
    for component in range(mixture.mean.shape[1]):
        term = mixture.log_determinant[i, component]
        for k in range(len(x)):
            z = 0.0
            for j in range(k, len(x)):
                z += mixture.cholesky[i, component, j, k] * (x[j] - mixture.mean[i, component, j])
            term -= 0.5 * z * z
        if term > largest:
            total = 1 + total * math.exp(largest - term)
            largest = term
        else:
            total += math.exp(term - largest)
    return largest + math.log(total)


@routine
def _draw_normal(cholesky: np.ndarray, mean: np.ndarray, noise: np.ndarray, y: np.ndarray) -> None:
    """y = mean + cholesky′⁻¹ noise. It overwrites `noise`."""
    for k in range(len(y) - 1, -1, -1):
        for j in range(k + 1, len(y)):
            noise[k] -= cholesky[j, k] * noise[j]
        noise[k] /= cholesky[k, k]
        y[k] = mean[k] + noise[k]


@routine
def _propose_from(
    mixture: NormalMixture, i: int, component: int, x: np.ndarray, noise: np.ndarray, y: np.ndarray
) -> float:
    """Propose `y` from one component of item i's mixture, and return the log Hastings ratio."""
    _draw_normal(mixture.cholesky[i, component], mixture.mean[i, component], noise, y)
    return _log_density(mixture, i, x) - _log_density(mixture, i, y)


@kernel
def propose_independently(
    mixture: NormalMixture, i: int, x: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """A draw from item i's mixture in the place of `x`, and the log Hastings ratio."""
    y = np.empty(len(x))
    noise = np.empty(len(x))
    for k in range(len(x)):
        noise[k] = rng.standard_normal()
    component = int(rng.random() * mixture.mean.shape[1])
    return y, _propose_from(mixture, i, component, x, noise, y)


@inline
def _change_of_quadratic(
    target: ItemTarget, i: int, position: ItemPosition, change: np.ndarray
) -> float:
    """Of g′f + f′Vf / 2, if item i had the probabilities in `position.scratch`. It fills in the
    `change` of the item's features."""
    first = target.projection.first[i]
    count = target.projection.first[i + 1] - first
    project_item(target.cells, target.projection, i, position.scratch.root_p, change)
    for k in range(count):
        bound = target.bound[first + k]
        clipped = min(max(change[k] - target.origin[first + k], -bound), bound)
        change[k] = clipped - position.f[first + k]
    total = 0.0
    for k in range(count):
        total += change[k] * position.by_f[first + k]
        for j in range(count):
            total += 0.5 * change[k] * target.coupling[first + k, first + j] * change[j]
    return total


@inline
def _apply(target: ItemTarget, i: int, position: ItemPosition, change: np.ndarray) -> None:
    """Add the `change` of item i's features to f and g + V f."""
    first = target.projection.first[i]
    by_f = position.by_f
    for k in range(target.projection.first[i + 1] - first):
        step = change[k]
        position.f[first + k] += step
        row = target.coupling[first + k]
        for j in range(len(by_f)):
            by_f[j] += step * row[j]


@kernel
def update_items(
    target: ItemTarget,
    priors: ItemPriors,
    mixture: NormalMixture,
    order: np.ndarray,
    steps: np.ndarray,
    rng: np.random.Generator,
    position: ItemPosition,
) -> np.ndarray:
    """Take `steps[i]` steps with each item i in `order`.

    Returns (item,) how many independent proposals were accepted.
    """
    transform = target.transform
    cells = target.cells
    counts = target.counts
    at = position.scratch
    proposal = np.empty(most_values(transform))
    noise = np.empty(most_values(transform))
    change = np.empty(len(position.f))
    kept_change = np.empty(len(position.f))
    accepted = np.zeros(len(steps))
    for i in order:
        x = position.x[transform.first[i] : transform.first[i + 1]]
        y = proposal[: len(x)]
        n_shared = transform.n_shared[i]
        for k in range(n_shared):
            y[k] = x[k]
        own_x = x[n_shared:]
        own_y = y[n_shared:]
        size = len(own_x)
        has_ridge = transform.by_shares[i] and not n_shared
        may_fall = has_ridge and not transform.rising[i, 0]
        current = item_log_posterior(transform, cells, priors, i, x, counts, at)
        has_moved = False
        for _ in range(steps[i]):
            choice = rng.random()
            component = int(rng.random() * mixture.mean.shape[1])
            is_independent = choice < _INDEPENDENT
            scale = 1.0 if is_independent else 2 ** (3 * rng.random() - 1) / math.sqrt(size)
            for k in range(size):
                noise[k] = scale * rng.standard_normal()
                own_y[k] = own_x[k]
            log_hastings = 0.0
            if is_independent:
                log_hastings = _propose_from(mixture, i, component, own_x, noise, own_y)
            elif has_ridge and choice < _INDEPENDENT + _ALONG_RIDGE:
                # Trade b against c, with the answers' mean and their covariance with θ held.
                y[size - 1] += 2 * noise[0]
            elif may_fall and choice < _INDEPENDENT + _ALONG_RIDGE + _REFLECTION:
                for k in range(transform.n_slopes[i]):
                    y[k] = -x[k]
            else:
                _draw_normal(mixture.cholesky[i, component], own_x, noise, own_y)
            proposed = item_log_posterior(transform, cells, priors, i, y, counts, at)
            proposed += _change_of_quadratic(target, i, position, change)
            if proposed - current + log_hastings > -rng.standard_exponential():
                current = proposed
                has_moved = True
                change, kept_change = kept_change, change
                for k in range(size):
                    own_x[k] = own_y[k]
                if is_independent:
                    accepted[i] += 1
        if has_moved:
            _apply(target, i, position, kept_change)
    return accepted
