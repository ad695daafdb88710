"""Metropolis-Hastings for each item on its binned likelihood. This runs on the driver.

Each step picks its kind of proposal at random, so a step is reversible. The walk goes both ways
from the current point, which takes a random place in the path; all places are then equally likely
given the path. It ends at the point of opposite rank by slope (after Neal's ordered overrelaxation,
1998), which is its own inverse. That offsets θ's pull back to the slope that it was drawn with.
"""

import math

import numpy as np

from hmirt_dask._kernels.subjects.bins import Cells, compiled_cell_size
from hmirt_dask._kernels.tiles import Items
from hmirt_dask._kernels.walks.binned import binned, gather
from hmirt_dask._kernels.walks.item_space import from_walk, leap, slide, to_walk
from hmirt_dask._vector.jit import kernel, routine
from hmirt_dask._vector.trace import LANES

_FREEDOM = 6.0
"""Degrees of freedom of the independent proposals."""


@kernel
def walk(
    items: Items,
    cells: Cells,
    sums: np.ndarray,
    priors: np.ndarray,
    guessing: np.ndarray,
    steps: np.ndarray,
    centres: np.ndarray,
    shapes: np.ndarray,
    rate: float,
    rng: np.random.Generator,
    values: np.ndarray,
    gain: np.ndarray,
    fresh: np.ndarray,
) -> None:
    """Move each free item's `values` by `steps[i]` steps. `priors` is (4, 2), as in `Priors`.

    `centres` (item, n) and `shapes` (item, n, n) are the mean and Cholesky factor of a Gaussian
    like the posterior; they move by `rate` towards what this walk saw. `gain` (item,) gets the
    change of binned log-likelihood, and `fresh` the number of independent proposals accepted.
    """
    room = LANES
    for i in cells.members:
        room = max(room, cells.bins[i, 0] * cells.bins[i, 1] * items.categories[i] + LANES)
    table = np.empty((compiled_cell_size(items.traits.shape[1]), room), np.float32)
    labels = np.empty(room, np.uint32)
    moments = np.empty(len(table))
    vectors = np.zeros((4, shapes.shape[1] + 1))
    x, y, noise, trial = vectors[0], vectors[1], vectors[2], vectors[3]
    seen = np.empty((len(x), len(x)))
    path = np.empty((steps.max() + 1, len(x) + 2))
    for i in cells.members:
        width, cuts, has_c = items.width[i], items.categories[i] - 1, guessing[i]
        size = width + cuts + has_c
        own, centre, shape = values[items.offset[i] :], centres[i, :size], shapes[i]
        used = gather(cells, sums, i, width, cuts + 1, table, labels, moments)
        to_walk(own, width, cuts, has_c, moments, x)
        first_prior = prior = from_walk(x, width, cuts, has_c, moments, priors, trial)
        first = loglik = binned(own, width, cuts, table, labels, used)
        start = int(rng.random() * (steps[i] + 1))
        _keep(path[start], x, width, size, loglik)
        for s in range(size):
            if rate > 0 and math.isnan(centre[s]):
                centre[s] = x[s]
            for r in range(size + 1):
                seen[r, s] = 0.0
        for step in range(steps[i]):
            if step == start:
                loglik, prior = first, first_prior
                for s in range(size):
                    x[s] = path[start, s]
            kind, hastings = rng.random(), 0.0
            for s in range(size):
                noise[s], y[s] = rng.standard_normal(), x[s]
            if kind < 0.5:
                spread = math.sqrt(_FREEDOM / (2 * rng.standard_gamma(_FREEDOM / 2)))
                _displace(centre, shape, noise, spread, y)
                hastings = _student(centre, shape, x, noise) - _student(centre, shape, y, noise)
            elif has_c and kind < 0.62:
                hastings = slide(x, width, moments, noise[0] * 0.05 * 2 ** (50 * (kind - 0.5)), y)
            elif has_c and kind < 0.65:
                # A hard, weak item fits about as well falling as rising.
                for s in range(width):
                    y[s] = -x[s]
            elif has_c and kind < 0.72:
                hastings = leap(x, width, moments, priors, noise, y)
            else:
                length = 0.4 if kind > 0.93 else 5.0 if kind > 0.9 else 2.0
                _displace(x[:size], shape, noise, length / math.sqrt(size), y)
            new_prior = from_walk(y, width, cuts, has_c, moments, priors, trial)
            if new_prior + hastings > -np.inf:
                new = binned(trial, width, cuts, table, labels, used)
                if new - loglik + new_prior - prior + hastings > -rng.standard_exponential():
                    loglik, prior = new, new_prior
                    fresh[i] += kind < 0.5
                    for s in range(size):
                        x[s] = y[s]
            _keep(path[start - 1 - step if step < start else step + 1], x, width, size, loglik)
            if rate > 0:
                _observe(centre, x, rate / steps[i], seen)
        if rate > 0:
            _adapt(centre, shape, rate, seen)
        end = path[_opposite(path[: steps[i] + 1], start)]
        if first_prior > -np.inf or end[-2] != first:
            from_walk(end, width, cuts, has_c, moments, priors, own)
            gain[i] = end[-2] - first


@routine
def _keep(row: np.ndarray, x: np.ndarray, width: int, size: int, loglik: float) -> None:
    """A row of the path: the point, and at the end its log-likelihood and total slope."""
    row[-2], row[-1] = loglik, 0.0
    for s in range(size):
        row[s] = x[s]
        if s < width:
            row[-1] += x[s]


@routine
def _rank(path: np.ndarray, k: int) -> int:
    rank = 0
    for j in range(len(path)):
        rank += (path[j, -1] < path[k, -1]) | ((path[j, -1] == path[k, -1]) & (j < k))
    return rank


@routine
def _opposite(path: np.ndarray, start: int) -> int:
    """The row as far from the top by total slope as `start` is from the bottom; ties go by row."""
    wanted, low, high = len(path) - 1 - _rank(path, start), -np.inf, np.inf
    for k in range(len(path)):
        if low <= path[k, -1] <= high:
            rank = _rank(path, k)
            if rank == wanted:
                return k
            low, high = (path[k, -1], high) if rank < wanted else (low, path[k, -1])
    return start


@routine
def _displace(
    origin: np.ndarray, shape: np.ndarray, noise: np.ndarray, length: float, y: np.ndarray
) -> None:
    for s in range(len(origin)):
        step = 0.0
        for r in range(s + 1):
            step += shape[s, r] * noise[r]
        y[s] = origin[s] + length * step


@routine
def _student(centre: np.ndarray, shape: np.ndarray, x: np.ndarray, z: np.ndarray) -> float:
    """The log density of the independent proposal at x. `z` is scratch."""
    distance = 0.0
    for s in range(len(centre)):
        rest = x[s] - centre[s]
        for r in range(s):
            rest -= shape[s, r] * z[r]
        z[s] = rest / shape[s, s]
        distance += z[s] ** 2
    return -(_FREEDOM + len(centre)) / 2 * math.log(1 + distance / _FREEDOM)


@routine
def _observe(centre: np.ndarray, x: np.ndarray, weight: float, seen: np.ndarray) -> None:
    """Add to the second moments about the centre, and in the row below them to the first."""
    for s in range(len(centre)):
        term = weight * (x[s] - centre[s])
        seen[len(centre), s] += term
        for r in range(s + 1):
            seen[s, r] += term * (x[r] - centre[r])


@routine
def _adapt(centre: np.ndarray, shape: np.ndarray, rate: float, seen: np.ndarray) -> None:
    """Mix what was seen into the Gaussian, and factorise its covariance again."""
    size = len(centre)
    for s in range(size):
        centre[s] += seen[size, s]
        for r in range(s + 1):
            seen[s, r] -= seen[size, s] * seen[size, r]
            for m in range(r + 1):
                seen[s, r] += (1 - rate) * shape[s, m] * shape[r, m]
    for s in range(size):
        for r in range(s + 1):
            rest = seen[s, r]
            for m in range(r):
                rest -= shape[s, m] * shape[r, m]
            shape[s, r] = rest / shape[r, r] if r < s else math.sqrt(max(rest, 1e-10 * seen[s, s]))
