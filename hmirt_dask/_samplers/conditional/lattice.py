"""The kernel of `ModeJump`: one item's likelihood, with each subject summed over a lattice.

A subject's lattice lies on the line ε + z v. Under its frozen approximation and the prior, v is the
regression of ε on the item's trait, and z is that trait in SDs from its mean. The points are at
z = w sinh(u / w) for values of u that are 1 apart, within a window around 0, and weigh the Jacobian
cosh(u / w). So they thin out in the tails, where an approximation is often too narrow.

Nothing of this follows ε or the item. So every point of a lattice gives the same lattice, and the
sum over it is exact however coarse. A subject outside the window is a lattice of one point.
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._model.items.curve import (
    ItemCurve,
    curve_at,
    curve_of,
    plain_response,
    predictor,
    response,
)
from hmirt_dask._samplers.conditional.gaussian import (
    TraitGaussian,
    factorise,
    new_gaussian,
    set_likelihood,
    solve_upper,
)
from hmirt_dask._samplers.conditional.subject_likelihood import (
    multiply_in,
    stretch,
    to_item_scale,
)
from hmirt_dask._samplers.conditional.subjects import (
    MeasurementModel,
    ShardSubjects,
    SubjectStream,
    Tile,
    draw_words,
    tile_of,
)
from hmirt_dask._samplers.layout import KernelLayout
from hmirt_dask._simd.jit import inline, kernel, routine
from hmirt_dask._simd.special import exp, log, log_of
from hmirt_dask._simd.tiles import TILE, add_product, clear, copy, multiply, rows, uniform
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import (
    Lanes,
    broadcast,
    fixed,
    load,
    maximum,
    reduce_sum_float64,
    sqrt,
    store,
    to_float,
    to_word,
    where,
)

_POINTS = 12
_WARP = 3.0
"""The points in a window, each a pass over all items, and w. These reach 11 SDs each way."""

BINS = 128
NODES = 129
REACH = 6.4
"""A table has bins of a subject's mean, and nodes of its trait, this far each way from 0."""


class LatticeQuery(NamedTuple):
    """What is asked of the lattices.

    item        A dichotomous item on one trait.
    candidates  (candidate, 3) its a, b and c.
    redraw      Whether subjects move to a point drawn under the last candidate.
    paths       θ = paths @ ε.
    """

    item: int
    candidates: np.ndarray
    redraw: bool
    paths: np.ndarray


class LatticeSums(NamedTuple):
    """Over subjects, in fixed point.

    loglik  (candidate,) up to a constant that all candidates share.
    table   (answer, bin, node), or empty: the trait's distribution given all other items, summed
            over those with the same answer to this one and about the same mean.
    """

    loglik: np.ndarray
    table: np.ndarray


class LatticeWorkspace(NamedTuple):
    """For a tile. The first four are (trait, TILE), and the next three (point, TILE).

    step, stride  v, and the change of θ that it makes.
    offsets       Each point's z less the subject's.
    others        The points' log weights: the Jacobian, the prior and all other items.
    weights       What `_normalise` last made.
    """

    theta: np.ndarray
    step: np.ndarray
    stride: np.ndarray
    trial: np.ndarray
    offsets: np.ndarray
    others: np.ndarray
    weights: np.ndarray
    gaussian: TraitGaussian


def lattice_workspace(layout: KernelLayout) -> LatticeWorkspace:
    theta, step, stride, trial = rows(4, layout.traits)
    offsets, others, weights = rows(3, _POINTS)
    gaussian = new_gaussian(layout.tree)
    return LatticeWorkspace(theta, step, stride, trial, offsets, others, weights, gaussian)


@kernel
def sum_over_lattices(
    model: MeasurementModel,
    query: LatticeQuery,
    subjects: ShardSubjects,
    stream: SubjectStream,
    work: LatticeWorkspace,
    sums: LatticeSums,
) -> None:
    """Add to `sums`, and redraw ε if the query says so."""
    item = query.item
    trait = model.items.traits[query.item, 0]
    for number in range(len(subjects.eps)):
        tile = tile_of(subjects, number)
        _lay_out(tile, query.paths, trait, work)
        to_item_scale(tile.place, work.theta, work.theta)
        stretch(tile.place, work.stride)
        _log_weights(model, item, tile, work)
        if len(sums.table):
            _tabulate(tile.responses[item], tile.weights, trait, work, sums.table)
        for k in range(len(query.candidates)):
            curve = curve_at(query.candidates[k], 1, 2, model.items.kind[item])
            sums.loglik[k] += fixed(_loglik_with_item(curve, tile, item, trait, work))
        if query.redraw:
            draw_words(stream, item, tile.first)
            _redraw(stream.words[0], work, tile.eps)


@routine
def _posterior_mean(paths: np.ndarray, work: LatticeWorkspace, theta: np.ndarray) -> None:
    """Put the mean of the workspace's Gaussian in `step` as ε, and in `theta` as θ."""
    factorise(work.gaussian, paths)
    copy(work.step, work.gaussian.centre, len(paths))
    solve_upper(work.gaussian, work.step)
    multiply(theta, paths, work.step)


@routine
def _lay_out(tile: Tile, paths: np.ndarray, trait: int, work: LatticeWorkspace) -> None:
    """Fill in the lattice: `theta`, `step`, `stride`, `offsets`, and the Jacobians in `others`."""
    mean = work.trial
    set_likelihood(work.gaussian, tile.approximation)
    _posterior_mean(paths, work, mean)
    # With this linear term, the mean of ε is its covariance with the trait.
    for t in range(len(paths)):
        clear(work.gaussian.likelihood.linear[t], 1.0 if t == trait else 0.0)
    _posterior_mean(paths, work, work.stride)
    multiply(work.theta, paths, tile.eps)
    for k in range(0, TILE, LANES):
        unit = 1.0 / sqrt(load(work.stride[trait], k))
        for t in range(len(paths)):
            store(work.step[t], k, load(work.step[t], k) * unit)
            store(work.stride[t], k, load(work.stride[t], k) * unit)
        z = (load(work.theta[trait], k) - load(mean[trait], k)) / load(work.stride[trait], k)
        size = log((abs(z) + sqrt(z * z + _WARP**2)) * (1 / _WARP)) * _WARP
        inside = size < _POINTS / 2
        place = where(inside, where(z < 0.0, -size, size) + _POINTS / 2, 0.0)
        lowest = place - to_float(to_word(place)) - _POINTS / 2
        for point in range(_POINTS):
            exp_u = exp((lowest + float(point)) * (1 / _WARP))
            sinh = (exp_u - 1.0 / exp_u) * 0.5
            store(work.offsets[point], k, where(inside, sinh * _WARP - z, 0.0))
            store(work.others[point], k, lattice_jacobian(exp_u))


@routine
def _log_weights(model: MeasurementModel, item: int, tile: Tile, work: LatticeWorkspace) -> None:
    """Turn `others` from the Jacobians into the log weights."""
    items = model.items
    values = model.values
    eps = tile.eps
    power = work.weights[0]
    for point in range(_POINTS):
        offsets = work.offsets[point]
        product = work.others[point]
        copy(work.trial, work.theta, len(eps))
        for t in range(len(eps)):
            add_product(work.trial[t], 1.0, offsets, work.stride[t])
        clear(power, 0.0)
        for i in range(len(tile.responses)):
            if i == item:
                continue
            curve = curve_of(items, i, values)
            for k in range(0, TILE, LANES):
                y = load(tile.responses[i], k)
                eta = predictor(items, i, values, work.trial, k)
                p, extra, _, _ = response(curve, y, eta)
                multiply_in(product, power, k, p, extra)
        for k in range(0, TILE, LANES):
            log_density = log_of(load(product, k), load(power, k))
            for t in range(len(eps)):
                moved = load(eps[t], k) + load(offsets, k) * load(work.step[t], k)
                log_density += lattice_log_prior(moved)
            store(product, k, log_density)


@inline
def _normalise(logs: np.ndarray, weights: np.ndarray, k: int) -> Lanes:
    """Make `weights` proportional to exp(`logs`) and sum to 1. Return the log of the divisor."""
    top = load(logs[0], k)
    total = broadcast(0.0)
    for point in range(1, len(logs)):
        top = maximum(top, load(logs[point], k))
    for point in range(len(logs)):
        weight = exp(load(logs[point], k) - top)
        store(weights[point], k, weight)
        total += weight
    for point in range(len(logs)):
        store(weights[point], k, load(weights[point], k) / total)
    return top + log(total)


@inline
def _trait_at(work: LatticeWorkspace, trait: int, point: int, k: int) -> Lanes:
    return load(work.theta[trait], k) + load(work.offsets[point], k) * load(work.stride[trait], k)


@routine
def _loglik_with_item(
    curve: ItemCurve, tile: Tile, item: int, trait: int, work: LatticeWorkspace
) -> float:
    """The tile's log-likelihood if the item has this `curve`. Fills `work.weights`."""
    slope = curve.values[0]
    loglik = 0.0
    for k in range(0, TILE, LANES):
        y = load(tile.responses[item], k)
        for point in range(len(work.others)):
            p, extra, _, _ = plain_response(curve, y, _trait_at(work, trait, point, k) * slope)
            store(work.weights[point], k, load(work.others[point], k) + log_of(p, extra))
        log_total = _normalise(work.weights, work.weights, k)
        loglik += reduce_sum_float64(log_total * load(tile.weights, k))
    return loglik


@routine
def _redraw(words: np.ndarray, work: LatticeWorkspace, eps: np.ndarray) -> None:
    """Move each subject to a point drawn by `weights`."""
    for k in range(0, TILE, LANES):
        remainder = uniform(load(words, k))
        offset = load(work.offsets[0], k)
        for point in range(1, len(work.weights)):
            remainder -= load(work.weights[point - 1], k)
            offset = where(remainder > 0.0, load(work.offsets[point], k), offset)
        for t in range(len(eps)):
            store(eps[t], k, load(eps[t], k) + offset * load(work.step[t], k))


@routine
def _tabulate(
    given: np.ndarray, weights: np.ndarray, trait: int, work: LatticeWorkspace, table: np.ndarray
) -> None:
    """Share each point's weight between the two nodes beside it. `given` are the answers."""
    for k in range(0, TILE, LANES):
        _normalise(work.others, work.weights, k)
    for j in range(TILE):
        if given[j] > 1:
            continue
        origin = work.theta[trait, j]
        stride = work.stride[trait, j]
        mean = 0.0
        for point in range(len(work.weights)):
            mean += work.weights[point, j] * (origin + stride * work.offsets[point, j])
        row = table[given[j], int(_position(mean, BINS))]
        for point in range(len(work.weights)):
            place = _position(origin + stride * work.offsets[point, j], NODES - 1)
            node = int(place)
            weight = work.weights[point, j] * weights[j]
            row[node] += fixed(weight * (node + 1 - place))
            row[node + 1] += fixed(weight * (place - node))


@inline
def _position(theta: float, parts: int) -> float:
    """In [0, parts), also for NaN."""
    place = (theta + REACH) * (parts / (2 * REACH))
    return min(place, parts - 1e-6) if place > 0 else 0.0


@inline
def lattice_jacobian(exp_u: Lanes) -> Lanes:
    """cosh(u / w), from exp(u / w)."""
    return (exp_u + 1.0 / exp_u) * 0.5


@inline
def lattice_log_prior(eps: Lanes) -> Lanes:
    return eps * eps * -0.5
