"""Metropolis-Hastings for each item on its binned likelihood. This runs on the driver.

Each step picks its kind of proposal at random, so a step is reversible. The walk goes both ways
from the current point, which takes a random place in the path; all places are then equally likely
given the path. It ends at the point of opposite rank by slope (after Neal's ordered overrelaxation,
1998), which is its own inverse. That offsets θ's pull back to the slope that it was drawn with.
"""

import math
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.items.curve import ItemArrays
from hmirt_dask._model.items.families import PARTIAL
from hmirt_dask._model.items.priors import ItemPriors, priors_from
from hmirt_dask._samplers.conditional.subjects.bins import Cells
from hmirt_dask._samplers.conditional.walks.binned import Occupied, binned, gather, room_for
from hmirt_dask._samplers.conditional.walks.item_proposals import (
    FREEDOM,
    INDEPENDENT,
    Gaussian,
    Step,
    Wide,
    independent,
    propose,
)
from hmirt_dask._samplers.conditional.walks.item_space import Space, dimensions, from_walk, to_walk
from hmirt_dask._simd.jit import inline, kernel, routine


class Target(NamedTuple):
    """One chain's binned posterior. The items in `cells.members` walk; `sums` fill the cells.

    The slopes of those that are `tied` (item,) stay as they are, and those of the `rising` ones
    stay above 0.
    """

    items: ItemArrays
    guessing: np.ndarray
    tied: np.ndarray
    rising: np.ndarray
    priors: ItemPriors
    cells: Cells
    sums: np.ndarray


class Plan(NamedTuple):
    """How the items walk.

    steps           (item,)
    shares          (item, kind) each kind of proposal's probability.
    centres, roots  (item, n) and (item, n, n): each item's `Gaussian`, of all that moves.
    wide            Where leaps land.
    learning_rate   How far those move towards what this walk saw.
    """

    steps: np.ndarray
    shares: np.ndarray
    centres: np.ndarray
    roots: np.ndarray
    wide: Wide
    learning_rate: float


class Outcome(NamedTuple):
    """
    values  (value,) the start, and then the end.
    rise    (item,) the change of binned log-likelihood.
    fresh   (item,) how many independent proposals were accepted.
    """

    values: np.ndarray
    rise: np.ndarray
    fresh: np.ndarray


class Path(NamedTuple):
    """The points (place, coordinate) of a walk, with the log-likelihood and total slope of each.

    Where the slopes stay, the first cut stands for them.
    """

    points: np.ndarray
    loglik: np.ndarray
    slope: np.ndarray


class Workspace(NamedTuple):
    occupied: Occupied
    path: Path
    step: Step
    trial: np.ndarray
    scatter: np.ndarray


def workspace(items: ItemArrays, cells: Cells, most_steps: int) -> Workspace:
    size, places = (items.width + items.categories).max() + 1, most_steps + 1
    path = Path(np.empty((places, size)), np.empty(places), np.empty(places))
    step = Step(*np.zeros((3, size)))
    return Workspace(room_for(items, cells), path, step, np.zeros(size), np.empty((size, size)))


@kernel
def walk(
    target: Target, plan: Plan, rng: np.random.Generator, work: Workspace, outcome: Outcome
) -> None:
    _walk(target, plan, rng, work, outcome)


@routine
def _walk(
    target: Target, plan: Plan, rng: np.random.Generator, work: Workspace, outcome: Outcome
) -> None:
    """As a routine it counts no references to its many views."""
    items, (occupied, path, step, trial, scatter) = target.items, work
    x, noise, y = step
    for i in target.cells.members:
        width, cuts, steps = items.width[i], items.categories[i] - 1, plan.steps[i]
        priors = priors_from(target.priors, i, items.offset[i])
        kind, held = items.kind[i], width if target.tied[i] else 0
        space = Space(width, cuts, target.guessing[i], kind != PARTIAL, occupied.pooled, priors)
        size, own, shares = dimensions(space), outcome.values[items.offset[i] :], plan.shares[i]
        fitted = Gaussian(plan.centres[i, : size - held], plan.roots[i])
        moving = Step(x[held:size], noise, y[held:size])
        used = gather(items, target.cells, target.sums, i, occupied)
        to_walk(space, own, x)
        first_prior = prior = from_walk(space, x, trial)
        first = loglik = binned(own, width, cuts, kind, occupied, used)
        start = int(rng.random() * (steps + 1))
        _keep(path, start, space, held, x, loglik)
        if plan.learning_rate > 0 and math.isnan(fitted.centre[0]):
            _assign(fitted.centre, moving.start, size - held)
        for number in range(steps):
            if number == start:
                loglik, prior = first, first_prior
                _assign(x, path.points[start], size)
            pick = rng.random() - shares[INDEPENDENT]
            for s in range(size):
                noise[s], y[s] = rng.standard_normal(), x[s]
            if pick < 0:
                hastings = independent(fitted, 2 * rng.standard_gamma(FREEDOM / 2), moving)
            else:
                hastings = propose(space, fitted, plan.wide, shares, pick, moving)
            new_prior = from_walk(space, y, trial)
            for s in range(held, width):
                if target.rising[i] and y[s] <= 0:
                    new_prior = -np.inf
            if new_prior + hastings > -np.inf:
                new = binned(trial, width, cuts, kind, occupied, used)
                if new - loglik + new_prior - prior + hastings > -rng.standard_exponential():
                    loglik, prior = new, new_prior
                    outcome.fresh[i] += pick < 0
                    _assign(x, y, size)
            _keep(path, _place(number, start), space, held, x, loglik)
        if plan.learning_rate > 0:
            _adapt(fitted, path.points[: steps + 1, held:], start, plan.learning_rate, scatter)
        end = _opposite(path.slope[: steps + 1], start)
        if first_prior > -np.inf or path.loglik[end] != first:
            from_walk(space, path.points[end], own)
            outcome.rise[i] = path.loglik[end] - first


@inline
def _place(number: int, start: int) -> int:
    """Where a step lands in the path, which is walked down from `start` and then up from it."""
    return start - 1 - number if number < start else number + 1


@inline
def _assign(target: np.ndarray, source: np.ndarray, size: int) -> None:
    for s in range(size):
        target[s] = source[s]


@inline
def _keep(path: Path, place: int, space: Space, held: int, x: np.ndarray, loglik: float) -> None:
    _assign(path.points[place], x, dimensions(space))
    path.loglik[place], path.slope[place] = loglik, 0.0
    for s in range(held, max(space.width, held + 1)):
        path.slope[place] += x[s]


@routine
def _rank(slopes: np.ndarray, k: int) -> int:
    rank = 0
    for j in range(len(slopes)):
        rank += (slopes[j] < slopes[k]) | ((slopes[j] == slopes[k]) & (j < k))
    return rank


@routine
def _opposite(slopes: np.ndarray, start: int) -> int:
    """The place as far from the top as `start` is from the bottom; ties go by place."""
    wanted, low, high = len(slopes) - 1 - _rank(slopes, start), -np.inf, np.inf
    for k in range(len(slopes)):
        if low <= slopes[k] <= high:
            rank = _rank(slopes, k)
            if rank == wanted:
                return k
            low, high = (slopes[k], high) if rank < wanted else (low, slopes[k])
    return start


@routine
def _adapt(
    fitted: Gaussian, points: np.ndarray, start: int, rate: float, scatter: np.ndarray
) -> None:
    """Mix the path's points but for `start` into the Gaussian, and factorise it again."""
    (centre, root), steps = fitted, len(points) - 1
    size, shift = len(centre), scatter[len(centre)]
    for r in range(size + 1):
        for s in range(size):
            scatter[r, s] = 0.0
    for number in range(steps):
        x = points[_place(number, start)]
        for s in range(size):
            term = rate / steps * (x[s] - centre[s])
            shift[s] += term
            for r in range(s + 1):
                scatter[s, r] += term * (x[r] - centre[r])
    for s in range(size):
        centre[s] += shift[s]
        for r in range(s + 1):
            scatter[s, r] -= shift[s] * shift[r]
            for m in range(r + 1):
                scatter[s, r] += (1 - rate) * root[s, m] * root[r, m]
    for s in range(size):
        for r in range(s + 1):
            rest = scatter[s, r]
            for m in range(r):
                rest -= root[s, m] * root[r, m]
            root[s, r] = rest / root[r, r] if r < s else math.sqrt(max(rest, 1e-10 * scatter[s, s]))
