"""Metropolis-Hastings on the surrogate, one item at a time, for posteriors far from Gaussian.

Each step picks its kind of proposal at random, so any number of steps is reversible.
"""

import math
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.items.priors import ItemPriors
from hmirt_dask._samplers.marginal.chart import Chart
from hmirt_dask._samplers.marginal.curves import (
    Basis,
    Cells,
    Counts,
    Curves,
    item_height,
    largest,
    project_item,
)
from hmirt_dask._simd.jit import inline, kernel, routine

_INDEPENDENT, _SLIDE, _FLIP = 0.5, 0.15, 0.05
"""The shares of the proposals. Random steps take the rest, and the last two without guessing."""


class Mixture(NamedTuple):
    """For each item, equally weighted Gaussians that together resemble its posterior.

    They are over the coordinates that the item moves by itself.

    centre      (item, part, size)
    root        (item, part, size, size) lower triangular; root root′ is the precision.
    log_height  (item, part) the log determinant of `root`.
    """

    centre: np.ndarray
    root: np.ndarray
    log_height: np.ndarray


class Target(NamedTuple):
    """The surrogate: the items' heights under `counts`, plus f′ `coupling` f / 2.

    f is `projection` of the cube roots of P, less `origin`, and clipped at ±`bound`. The changes
    of the free λ follow the items' features in it.
    """

    chart: Chart
    cells: Cells
    counts: Counts
    projection: Basis
    origin: np.ndarray
    bound: np.ndarray
    coupling: np.ndarray


@routine
def _log_mixture(mixture: Mixture, i: int, x: np.ndarray) -> float:
    top, total = -np.inf, 0.0
    for part in range(mixture.centre.shape[1]):
        height = mixture.log_height[i, part]
        for k in range(len(x)):
            z = 0.0
            for j in range(k, len(x)):
                z += mixture.root[i, part, j, k] * (x[j] - mixture.centre[i, part, j])
            height -= 0.5 * z * z
        if height > top:
            top, total = height, 1 + total * math.exp(top - height)
        else:
            total += math.exp(height - top)
    return top + math.log(total)


@routine
def _scatter(root: np.ndarray, origin: np.ndarray, noise: np.ndarray, y: np.ndarray) -> None:
    """y = origin + root′⁻¹ noise. It overwrites `noise`."""
    for k in range(len(y) - 1, -1, -1):
        for j in range(k + 1, len(y)):
            noise[k] -= root[j, k] * noise[j]
        noise[k] /= root[k, k]
        y[k] = origin[k] + noise[k]


@routine
def _independent(
    mixture: Mixture, i: int, part: int, x: np.ndarray, noise: np.ndarray, y: np.ndarray
) -> float:
    """Propose `y` from one part of item i's mixture, and return the log Hastings factor."""
    _scatter(mixture.root[i, part], mixture.centre[i, part], noise, y)
    return _log_mixture(mixture, i, x) - _log_mixture(mixture, i, y)


@kernel
def propose(
    mixture: Mixture, i: int, x: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """A draw from item i's mixture in the place of `x`, and the log Hastings factor."""
    y, noise = np.empty(len(x)), np.empty(len(x))
    for k in range(len(x)):
        noise[k] = rng.standard_normal()
    return y, _independent(mixture, i, int(rng.random() * mixture.centre.shape[1]), x, noise, y)


@inline
def _coupled(
    target: Target, i: int, curves: Curves, f: np.ndarray, pull: np.ndarray, change: np.ndarray
) -> float:
    """The rise of f′ coupling f / 2 if item i moved to `curves`; `pull` is coupling f."""
    first, count = target.projection.first[i], target.projection.first[i + 1]
    count -= first
    project_item(target.cells, target.projection, i, curves.root_p, change)
    for k in range(count):
        bound = target.bound[first + k]
        change[k] = min(max(change[k] - target.origin[first + k], -bound), bound) - f[first + k]
    rise = 0.0
    for k in range(count):
        rise += change[k] * pull[first + k]
        for j in range(count):
            rise += 0.5 * change[k] * target.coupling[first + k, first + j] * change[j]
    return rise


class Position(NamedTuple):
    """The coordinates `x`, their features f, and `pull` = coupling f. `jump` keeps them in step."""

    x: np.ndarray
    f: np.ndarray
    pull: np.ndarray
    curves: Curves


@kernel
def jump(
    target: Target,
    priors: ItemPriors,
    mixture: Mixture,
    order: np.ndarray,
    steps: np.ndarray,
    rng: np.random.Generator,
    position: Position,
) -> np.ndarray:
    """Take `steps[i]` steps with each item i in `order`. Return its independent ones accepted."""
    chart, cells, counts = target.chart, target.cells, target.counts
    curves, f, pull = position.curves, position.f, position.pull
    spare, change, fresh = np.empty((2, largest(chart))), np.empty(len(f)), np.zeros(len(steps))
    for i in order:
        x = position.x[chart.first[i] : chart.first[i + 1]]
        y, held = spare[0][: len(x)], chart.held[i]
        here, there, noise, size = x[held:], y[held:], spare[1], len(x) - held
        ridged = chart.by_shares[i] and not held
        for k in range(held):
            y[k] = x[k]
        height = item_height(chart, cells, priors, i, x, counts, curves)
        for _ in range(steps[i]):
            kind, part, hastings = rng.random(), int(rng.random() * mixture.centre.shape[1]), 0.0
            length = 1.0 if kind < _INDEPENDENT else 2 ** (3 * rng.random() - 1) / math.sqrt(size)
            for k in range(size):
                noise[k], there[k] = length * rng.standard_normal(), here[k]
            if kind < _INDEPENDENT:
                hastings = _independent(mixture, i, part, here, noise, there)
            elif ridged and kind < _INDEPENDENT + _SLIDE:
                # Trade b against c, with the answers' mean and their covariance with θ held.
                y[size - 1] += 2 * noise[0]
            elif ridged and kind < _INDEPENDENT + _SLIDE + _FLIP and not chart.rising[i, 0]:
                for k in range(chart.width[i]):
                    y[k] = -x[k]
            else:
                _scatter(mixture.root[i, part], here, noise, there)
            new = item_height(chart, cells, priors, i, y, counts, curves)
            new += _coupled(target, i, curves, f, pull, change)
            if new - height + hastings > -rng.standard_exponential():
                height = new
                fresh[i] += kind < _INDEPENDENT
                for k in range(size):
                    here[k] = there[k]
        item_height(chart, cells, priors, i, x, counts, curves)
        _coupled(target, i, curves, f, pull, change)
        first = target.projection.first[i]
        for k in range(target.projection.first[i + 1] - first):
            f[first + k] += change[k]
            row, by = target.coupling[first + k], change[k]
            for j in range(len(pull)):
                pull[j] += by * row[j]
    return fresh
