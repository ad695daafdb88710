"""Expected counts by expectation propagation, and their error by importance sampling.

The gradient of EP's evidence is that of the counts under each site's tilted distribution, and of
the prior's moments under the Gaussian. At points from the Gaussian, the exact posterior has the
weights w, the product of every site's ratio r to its Gaussian stand-in. A tilted distribution has
its own site's r alone. So w - r estimates the error, and most of the points' noise cancels.
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._posterior.ep.importance import (
    Points,
    add_answer,
    add_interpolated,
    combined,
    normalise,
    project,
)
from hmirt_dask._posterior.ep.sites import NodeTable, SiteLists, SiteModel, sum_rows
from hmirt_dask._posterior.ep.tilted import LEAST_LOG_WEIGHT
from hmirt_dask._posterior.ep.updates import Approximation
from hmirt_dask._simd.jit import inline, kernel, routine
from hmirt_dask._simd.special import add_product_double, exp, exp_double
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import (
    accumulate,
    broadcast,
    load,
    maximum,
    reduce_max,
    reduce_sum,
    reduce_sum_float64,
    store,
    to_float64,
)

_BEYOND = 1e9
"""The place of the nodes that only fill up a vector, where no cavity has any mass."""

_REACH = 7.0
"""Of the tilted distribution of one answer, in SDs of the subject's Gaussian."""


class ProjectedItems(NamedTuple):
    """The items on several traits, each as a function of z = η / its `scale` (site,).

    nodes  Equally spaced values of z.
    logs   (row, node) log probabilities, for all items' rows.
    """

    scale: np.ndarray
    nodes: np.ndarray
    logs: np.ndarray


class NodeSums(NamedTuple):
    """
    counts     (pattern, node) of the tabulated sites, by the rows of their `NodeTable`.
    projected  (row, 1 + slope, node of z) the counts of an item on several traits, and then their
               sums of θ on each of those.
    """

    counts: np.ndarray
    projected: np.ndarray


@kernel
def add_tilted(
    model: SiteModel,
    lists: SiteLists,
    table: NodeTable,
    items: ProjectedItems,
    found: Approximation,
    weight: np.ndarray,
    sums: NodeSums,
    kept: np.ndarray,
) -> None:
    """Add each subject's tilted distributions to `sums`, times its `weight`.

    If `kept` (subject, trait, node) has rows, those of the tabulated sites go there instead.
    """
    p = np.empty(table.logs.shape[1], np.float32)
    nodes = np.full(len(p), _BEYOND, np.float32)
    for g, node in enumerate(table.nodes):
        nodes[g] = node
    room = np.empty(len(items.nodes))
    along = np.empty(model.loadings.shape[1])
    for j in range(len(weight)):
        for entry in range(lists.starts[j], lists.starts[j + 1]):
            site = lists.site[entry]
            rows = lists.rows[lists.answer_starts[entry] : lists.answer_starts[entry + 1]]
            if site >= len(along):
                if not len(kept):
                    own = sums.projected[rows[0]]
                    place = j, entry, site, np.int64(rows[0])
                    _add_projected(model, items, found, place, weight[j], along, room, own)
                continue
            sum_rows(lists, entry, table, p)
            mean = found.mean[j, site]
            mass = _tilt(
                p, nodes, mean, *_cavity(found, entry, mean, found.covariance[j, site, site])
            )
            if len(kept):
                for g in range(kept.shape[2]):
                    kept[j, site, g] = p[g] / mass
                continue
            for g in range(0, len(p), LANES):
                share = to_float64(load(p, g)) * (weight[j] / mass)
                for row in rows:
                    accumulate(sums.counts, (np.int64(table.place[row]), g), share)


@inline
def _cavity(found: Approximation, entry: int, mean: float, variance: float) -> tuple[float, float]:
    """The gradient of its log density at the Gaussian's `mean`, and half its precision."""
    gradient = found.precision[entry] * mean - found.shift[entry]
    return gradient, 0.5 * max(1.0 / variance - found.precision[entry], 1e-3)


@inline
def _tilt(p: np.ndarray, nodes: np.ndarray, mean: float, gradient: float, half: float) -> float:
    """Turn a site's logs `p` into its tilted distribution, times the result."""
    peaks = broadcast(-1e30)
    for g in range(0, len(p), LANES):
        d = load(nodes, g) - mean
        value = load(p, g) + d * (gradient - half * d)
        store(p, g, value)
        peaks = maximum(value, peaks)
    peak = reduce_max(peaks)
    mass = broadcast(0.0)
    for g in range(0, len(p), LANES):
        value = exp(maximum(load(p, g) - peak, LEAST_LOG_WEIGHT))
        store(p, g, value)
        mass += value
    return reduce_sum_float64(mass)


@routine
def _add_projected(
    model: SiteModel,
    items: ProjectedItems,
    found: Approximation,
    place: tuple[int, int, int, int],
    weight: float,
    along: np.ndarray,
    room: np.ndarray,
    sums: np.ndarray,
) -> None:
    """One answer to an item on several traits. Given η, θ is as normal as in the cavity."""
    j, entry, site, row = place
    loadings = model.loadings[site]
    mean = 0.0
    variance = 1e-30
    for t in range(len(along)):
        along[t] = 0.0
        for u in range(len(along)):
            along[t] += found.covariance[j, t, u] * loadings[u]
        mean += loadings[t] * found.mean[j, t]
        variance += loadings[t] * along[t]
    scale = items.scale[site]
    start = _nearest(items.nodes, (mean - _REACH * np.sqrt(variance)) / scale)
    stop = _nearest(items.nodes, (mean + _REACH * np.sqrt(variance)) / scale) + 1
    z = items.nodes[start:stop]
    p = room[: len(z)]
    logs = items.logs[row, start:stop]
    gradient, half = _cavity(found, entry, mean, variance)
    for g in range(len(z)):
        d = scale * z[g] - mean
        p[g] = exp_double(max(logs[g] + d * (gradient - half * d), -600.0))
    mass = 0.0
    for g in range(len(z)):
        mass = add_product_double(mass, p[g], 1.0)
    weight /= mass
    counts = sums[0, start:stop]
    for g in range(len(z)):
        counts[g] += weight * p[g]
    item = model.item[row]
    for k in range(model.items.width[item]):
        t = model.items.traits[item, k]
        slope = along[t] / variance
        intercept = found.mean[j, t] - slope * mean
        theta = sums[1 + k, start:stop]
        for g in range(len(z)):
            theta[g] += weight * p[g] * (intercept + slope * scale * z[g])


@inline
def _nearest(nodes: np.ndarray, value: float) -> int:
    steps = (value - nodes[0]) / (nodes[1] - nodes[0]) + 0.5
    return int(min(steps, len(nodes) - 1.0)) if steps > 0.0 else 0


@kernel
def add_errors(
    model: SiteModel,
    lists: SiteLists,
    table: NodeTable,
    items: ProjectedItems,
    found: Approximation,
    weight: np.ndarray,
    roots: np.ndarray,
    points: Points,
    sets: np.ndarray,
    sums: NodeSums,
    moments: np.ndarray,
) -> None:
    """Add to `sums` what `add_tilted` lacks, with all counts at the nearest nodes of z.

    Subject j's θ is its mean plus `roots[j]` times its own one of the `sets` of points. `moments`
    (subject, 1 + trait, trait) gets the errors of the mean of those points, and of their products.
    """
    width, count = points.z.shape[1:]
    sites = len(model.loadings)
    total = np.empty(table.logs.shape[1], np.float32)
    direction = np.empty(width, np.float32)
    eta = np.empty((sites + 1, count), np.float32)
    ratios = np.empty((sites + 2, count), np.float32)
    errors = np.empty(count, np.float32)
    bins = np.empty(count, np.uint32)
    histogram = np.empty(len(items.nodes))
    for j in range(len(weight)):
        first = lists.starts[j]
        entries = lists.starts[j + 1] - first
        z = points.z[sets[j]]
        log_weight = points.log_weight[sets[j]]
        exact = ratios[entries]
        plain = ratios[entries + 1]
        for p in range(count):
            exact[p] = plain[p] = log_weight[p]
        for e in range(entries):
            site = lists.site[first + e]
            centre = project(model.loadings[site], found.mean[j], roots[j], direction)
            half = 0.5 * found.precision[first + e]
            gradient = found.shift[first + e] - 2 * half * centre
            own = ratios[e]
            for p in range(0, count, LANES):
                d = combined(direction, z, p)
                store(own, p, d * (half * d - gradient))
                store(eta[e], p, d + centre)
            if site < width:
                sum_rows(lists, first + e, table, total)
                add_interpolated(total, table.nodes, eta[e], own)
            else:
                add_answer(model, lists.rows[lists.answer_starts[first + e]], eta[e], own)
            for p in range(0, count, LANES):
                store(exact, p, load(exact, p) + load(own, p))
                store(own, p, load(own, p) + load(log_weight, p))
        normalise(ratios[: entries + 2])

        for e in range(entries):
            site = lists.site[first + e]
            rows = lists.rows[lists.answer_starts[first + e] : lists.answer_starts[first + e + 1]]
            for p in range(0, count, LANES):
                store(errors, p, (load(exact, p) - load(ratios[e], p)) * weight[j])
            _fill_bins(items.nodes, eta[e], items.scale[site], bins)
            if site < width:
                histogram[:] = 0.0
                _scatter(errors, bins, histogram)
                for row in rows:
                    counts = sums.counts[table.place[row]]
                    for g in range(len(counts)):
                        counts[g] += histogram[g]
                continue
            _scatter(errors, bins, sums.projected[rows[0], 0])
            item = model.item[rows[0]]
            for k in range(model.items.width[item]):
                t = model.items.traits[item, k]
                for u in range(width):
                    direction[u] = roots[j, t, u]
                for p in range(0, count, LANES):
                    theta = combined(direction, z, p) + found.mean[j, t]
                    store(eta[sites], p, load(errors, p) * theta)
                _scatter(eta[sites], bins, sums.projected[rows[0], 1 + k])

        # The Gaussian plus each site's own departure from it has the Gaussian's two moments.
        for p in range(0, count, LANES):
            error = load(exact, p) - load(plain, p)
            for e in range(entries):
                error -= load(ratios[e], p) - load(plain, p)
            store(errors, p, error)
        _fill_moments(errors, z, moments[j])


@routine
def _fill_bins(nodes: np.ndarray, eta: np.ndarray, scale: float, bins: np.ndarray) -> None:
    per_step = np.float32(1.0 / (scale * (nodes[1] - nodes[0])))
    middle = np.float32(0.5 * len(nodes))
    last = np.float32(len(nodes) - 1)
    for p in range(len(bins)):
        steps = eta[p] * per_step + middle
        steps = steps if steps < last else last
        bins[p] = np.int32(steps if steps > np.float32(0.0) else np.float32(0.0))


@routine
def _scatter(values: np.ndarray, bins: np.ndarray, sums: np.ndarray) -> None:
    for p in range(len(bins)):
        sums[bins[p]] += values[p]


@routine
def _fill_moments(weights: np.ndarray, z: np.ndarray, moments: np.ndarray) -> None:
    for t in range(len(z)):
        total = broadcast(0.0)
        for p in range(0, len(weights), LANES):
            total += load(weights, p) * load(z[t], p)
        moments[0, t] = reduce_sum(total)
        for u in range(t + 1):
            total = broadcast(0.0)
            for p in range(0, len(weights), LANES):
                total += load(weights, p) * load(z[t], p) * load(z[u], p)
            moments[1 + t, u] = moments[1 + u, t] = reduce_sum(total)
