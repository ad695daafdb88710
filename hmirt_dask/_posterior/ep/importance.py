"""Importance sampling, which turns a subject's Gaussian approximation into its exact posterior.

A point is θ = mean + root z, and its weight the likelihood over the Gaussian sites. Points are in
the vector lanes, so they come in multiples of `LANES`.
"""

from collections.abc import Iterator
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit, logit

from hmirt_dask._model.items.curve import curve_of
from hmirt_dask._posterior.ep.posterior import GaussianPosterior, square_roots
from hmirt_dask._posterior.ep.sites import (
    NodeTable,
    SiteLists,
    SiteModel,
    log_response,
    probit_interval,
    sum_rows,
)
from hmirt_dask._posterior.ep.updates import Approximation
from hmirt_dask._simd.jit import inline, kernel, routine
from hmirt_dask._simd.special import exp
from hmirt_dask._simd.tiles import aligned
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import (
    Lanes,
    accumulate,
    broadcast,
    gather_four,
    load,
    maximum,
    minimum,
    reduce_max,
    reduce_sum,
    store,
    to_float,
    to_word,
)

_WEIGHTS_AT_ONCE = 2**20
_POINTS_AT_ONCE = 8 * LANES
"""So that a site's values of η stay in the first cache."""


class Points(NamedTuple):
    """Sets that integrate against N(0, I): z (set, trait, point), log_weight (set, point)."""

    z: np.ndarray
    log_weight: np.ndarray

    @classmethod
    def of(cls, z: np.ndarray, log_weight: np.ndarray) -> "Points":
        points = cls(aligned(z.shape), log_weight.astype(np.float32))
        points.z[:] = z
        return points


@lru_cache(maxsize=4)
def quasi_random(width: int, first: int, sets: int, count: int, seed: int) -> Points:
    """Scrambled Sobol' points from a density with heavy tails; `count` is a power of 2.

    Guessing gives a posterior a long tail, or a second mode, chiefly along the traits above the
    `first`, so their coordinates are the widest. Each is a function of a logistic variable.
    """
    from scipy.stats import qmc

    total = sets * count
    sobol = qmc.Sobol(width, rng=np.random.default_rng(seed))
    x = logit(sobol.random_base2((total - 1).bit_length())[:total] + 2.0**-31)
    bend = np.where((np.arange(width) >= first) | (width <= 3), 0.45, 0.1)
    z = 0.6 * np.sinh(bend * x) / bend
    log_density = log_expit(x) + log_expit(-x) - np.log(0.6 * np.cosh(bend * x))
    log_weight = (-(z**2) / 2 - np.log(2 * np.pi) / 2 - log_density).sum(axis=1) - np.log(count)
    return Points.of(z.reshape(sets, count, width).swapaxes(1, 2), log_weight.reshape(sets, count))


@cache
def axis_scan(width: int) -> tuple[Points, np.ndarray]:
    """A trapezoid rule along each axis in turn, out to 11 SDs; and its steps along one axis."""
    x = np.linspace(-2.0, 2.0, 12)
    steps = 3 * np.sinh(x)
    z = np.pad(np.kron(np.eye(width), steps), [(0, 0), (0, -width * len(x) % LANES)])
    log_weight = np.resize(np.log(np.cosh(x)) - steps**2 / 2, z.shape[1])
    return Points.of(z[None], log_weight[None]), steps


def weighed(
    posterior: GaussianPosterior,
    proposal: Approximation,
    subjects: np.ndarray,
    points: Points,
    sets: np.ndarray | int = 0,
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """A few of the `subjects` at a time, each at its own one of the `sets` of points.

    Yields their places in `subjects`, their `square_roots`, their log weights (subject, point) in
    float32, and (subject,) a constant that those lack. A subject's weights sum to the probability
    of its answers.
    """
    sets = np.broadcast_to(sets, len(subjects)).astype(np.int64)
    count = points.z.shape[2]
    step = max(_WEIGHTS_AT_ONCE // count, 1)
    lists = posterior.batch.lists
    for group, table in posterior.tables(subjects):
        for start in range(0, len(group), step):
            places = group[start : start + step]
            some = subjects[places]
            roots = square_roots(proposal.covariance[some])
            logs = points.log_weight.take(sets[places], 0, aligned((len(some), count)), "clip")
            offset = proposal.log_partition[some]
            at = points.z, sets[places]
            _weigh(posterior.model, lists, table, proposal, some, roots, *at, logs, offset)
            yield places, roots, logs, offset


@kernel
def _weigh(
    model: SiteModel,
    lists: SiteLists,
    table: NodeTable,
    proposal: Approximation,
    subjects: np.ndarray,
    roots: np.ndarray,
    points: np.ndarray,
    sets: np.ndarray,
    logs: np.ndarray,
    offset: np.ndarray,
) -> None:
    """Add log(likelihood / sites) to `logs`, but the sites' part at the mean to `offset`."""
    total = np.empty(table.logs.shape[1], np.float32)
    direction = np.empty(roots.shape[1], np.float32)
    room = np.empty(_POINTS_AT_ONCE, np.float32)
    work = total, direction, room
    for k, j in enumerate(subjects):
        z = points[sets[k]]
        offset[k] -= _weigh_one(model, lists, table, proposal, j, roots[k], z, logs[k], work)


@routine
def _weigh_one(
    model: SiteModel,
    lists: SiteLists,
    table: NodeTable,
    proposal: Approximation,
    j: int,
    root: np.ndarray,
    z: np.ndarray,
    logs: np.ndarray,
    work: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> float:
    """Returns the log of subject j's Gaussian sites at its mean."""
    total, direction, room = work
    at_mean = 0.0
    for entry in range(lists.starts[j], lists.starts[j + 1]):
        site = lists.site[entry]
        centre = project(model.loadings[site], proposal.mean[j], root, direction)
        half = 0.5 * proposal.precision[entry]
        gradient = proposal.shift[entry] - proposal.precision[entry] * centre
        at_mean += centre * (gradient + half * centre)
        tabulated = site < model.loadings.shape[1]
        if tabulated:
            sum_rows(lists, entry, table, total)
        for start in range(0, z.shape[1], len(room)):
            eta = room[: z.shape[1] - start]
            out = logs[start:]
            for p in range(0, len(eta), LANES):
                d = combined(direction, z, start + p)
                accumulate(out, p, d * (half * d - gradient))
                store(eta, p, d + centre)
            if tabulated:
                add_interpolated(total, table.nodes, eta, out)
            else:
                add_answer(model, lists.rows[lists.answer_starts[entry]], eta, out)
    return at_mean


@inline
def project(
    loadings: np.ndarray, mean: np.ndarray, root: np.ndarray, direction: np.ndarray
) -> float:
    """A site's η is the result plus `direction` @ z."""
    centre = 0.0
    for t in range(len(direction)):
        direction[t] = 0.0
    for u in range(len(loadings)):
        if loadings[u] != 0.0:
            centre += loadings[u] * mean[u]
            for t in range(len(direction)):
                direction[t] += loadings[u] * root[u, t]
    return centre


@inline
def combined(direction: np.ndarray, z: np.ndarray, p: int) -> Lanes:
    """direction (trait,) @ z (trait, point), for the points from p."""
    value = broadcast(0.0)
    flat = z[0]
    for t in range(len(direction)):
        value += direction[t] * load(flat, t * z.shape[1] + p)
    return value


@inline
def add_interpolated(logs: np.ndarray, nodes: np.ndarray, eta: np.ndarray, out: np.ndarray) -> None:
    """Add `logs` at `eta` to `out`, by the cubic through four nodes; level beyond the grid."""
    lowest = nodes[0]
    last = float(len(nodes) - 1)
    per_step = last / (nodes[-1] - lowest)
    for p in range(0, len(eta), LANES):
        x = minimum(maximum((load(eta, p) - lowest) * per_step, 0.0), last)
        left = to_word(minimum(maximum(x - 1.0, 0.0), last - 3.0))
        y0, y1, y2, y3 = gather_four(logs, left)
        x -= to_float(left)
        d1 = y1 - y0
        d2 = y2 - y0
        bend = 0.5 * d2 - d1 + (x - 2.0) * (1 / 6) * (y3 - y0 - 3.0 * (d2 - d1))
        accumulate(out, p, y0 + x * (d1 + (x - 1.0) * bend))


@inline
def add_answer(model: SiteModel, row: int, eta: np.ndarray, out: np.ndarray) -> None:
    """Add to `out` the log probability of one answer at `eta`."""
    i = model.item[row]
    curve = curve_of(model.items, i, model.values)
    category = broadcast(row - model.first[i])
    for p in range(0, len(eta), LANES):
        accumulate(out, p, log_response(curve, category, load(eta, p)))


@kernel
def bending(model: SiteModel, lists: SiteLists, found: Approximation) -> np.ndarray:
    """(subject,) how far the answers to guessable items on several traits may bend a posterior.

    Each adds how far it moves the mean of its η, times η's variance: an item's curve turns within
    about 1 of η, so it is nearly Gaussian across a narrower posterior.
    """
    bend = np.zeros(len(found.mean))
    first = model.loadings.shape[1]
    for j in range(len(bend)):
        for entry in range(lists.starts[j], lists.starts[j + 1]):
            weight = probit_interval(model, lists.rows[lists.answer_starts[entry]])[3]
            if lists.site[entry] >= first and weight < 1.0:
                loadings = model.loadings[lists.site[entry]]
                mean = variance = 0.0
                for t in range(first):
                    mean += loadings[t] * found.mean[j, t]
                    for u in range(first):
                        variance += loadings[t] * loadings[u] * found.covariance[j, t, u]
                bend[j] += abs(found.shift[entry] - found.precision[entry] * mean) * variance**2
    return bend


@kernel
def normalise(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn `logs` (row, point) into weights of sum 1. Returns the old log sum, and Σ weight²."""
    count = logs.shape[1]
    log_total = np.empty(len(logs))
    squares = np.empty(len(logs))
    for j in range(len(logs)):
        row = logs[j]
        peaks = broadcast(-1e30)
        for p in range(0, count, LANES):
            peaks = maximum(load(row, p), peaks)
        peak = reduce_max(peaks)
        mass = square = broadcast(0.0)
        for p in range(0, count, LANES):
            weight = exp(maximum(load(row, p) - peak, -30.0))
            mass += weight
            square += weight * weight
            store(row, p, weight)
        scale = 1.0 / reduce_sum(mass)
        for p in range(0, count, LANES):
            store(row, p, load(row, p) * scale)
        log_total[j] = peak - np.log(scale)
        squares[j] = reduce_sum(square) * scale * scale
    return log_total, squares


@kernel
def weighted_moments(
    weights: np.ndarray, roots: np.ndarray, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean, covariance and third moments of root z, under weights (subject, point) of sum 1."""
    width, count = z.shape
    mean = np.empty((len(weights), width))
    covariance = np.empty(roots.shape)
    third = np.empty(mean.shape)
    centred = np.empty((width, count), np.float32)
    direction = np.empty(width, np.float32)
    for j in range(len(weights)):
        w = weights[j]
        for t in range(width):
            for u in range(width):
                direction[u] = roots[j, t, u]
            firsts = cubes = broadcast(0.0)
            for p in range(0, count, LANES):
                x = combined(direction, z, p)
                firsts += load(w, p) * x
                store(centred[t], p, x)
            centre = reduce_sum(firsts)
            for p in range(0, count, LANES):
                x = load(centred[t], p) - centre
                cubes += load(w, p) * x * x * x
                store(centred[t], p, x)
            mean[j, t] = centre
            third[j, t] = reduce_sum(cubes)
            for u in range(t + 1):
                products = broadcast(0.0)
                for p in range(0, count, LANES):
                    products += load(w, p) * load(centred[t], p) * load(centred[u], p)
                covariance[j, t, u] = covariance[j, u, t] = reduce_sum(products)
    return mean, covariance, third
