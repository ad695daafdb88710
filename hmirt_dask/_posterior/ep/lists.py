"""Posteriors from listed answers, with the grid's nodes in the lanes: an answer costs one row.

A *site* is a first-level trait with a subject's answers on it alone, or one answer to an item on
several traits. Either is a function of one variable, which is N(0, 1) in the population.
Expectation propagation joins a subject's sites, and is exact where they are independent.
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._simd.jit import inline, kernel, routine
from hmirt_dask._simd.special import exp
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import broadcast, load, maximum, reduce_sum, store

_SETTLED = 0.01**2
"""After a sweep that moves no site's marginal further, in SDs, a hundredth of that is left."""
_FULL_SWEEPS, _MOST_SWEEPS = 5, 40
"""The later ones take half steps, which ends the swings that guessing can cause."""
_FAINTEST = -40.0
"""The log of the least weight of a node, which keeps products clear of subnormal numbers."""


class Sheets(NamedTuple):
    """Subject j's answers lie at `starts[j]:starts[j + 1]`.

    rows  (answer,) in the table.
    axes  (answer,) the row of `Curves.axes` that is its variable.
    """

    starts: np.ndarray
    rows: np.ndarray
    axes: np.ndarray


class Curves(NamedTuple):
    """One draw of the model.

    table  (row, node) float32 log chances. The nodes are equally spaced, and fill whole vectors.
    axes   (axis, first-level trait) each variable's weights. The traits themselves come first.
    prior  (trait, trait) the population's correlations.
    """

    nodes: np.ndarray
    table: np.ndarray
    axes: np.ndarray
    prior: np.ndarray


class Found(NamedTuple):
    """By subject.

    moments    (subject, trait + 2, trait) the covariance, the mean and the third cumulants.
    evidence   The log chance of the sheet.
    narrowest  The least variance of a site's variable, and `furthest` the largest |mean| + 4 SD.
    sites      (answer, 2) the precision and shift of each answer's site. May have no rows.
    """

    moments: np.ndarray
    evidence: np.ndarray
    narrowest: np.ndarray
    furthest: np.ndarray
    sites: np.ndarray


class Work(NamedTuple):
    """Room for one subject, by site; `place` is by axis, `along` by trait and `weights` by node.

    place  The site that an axis has, or -1.
    third  The third cumulant of the variable, and `scale` the log of the site's constant factor.
    """

    logs: np.ndarray
    axis: np.ndarray
    precision: np.ndarray
    shift: np.ndarray
    third: np.ndarray
    scale: np.ndarray
    place: np.ndarray
    along: np.ndarray
    weights: np.ndarray


@kernel
def integrate(sheets: Sheets, curves: Curves, found: Found, work: Work) -> None:
    width = len(curves.prior)
    for j in range(len(sheets.starts) - 1):
        sites, moments = _gather(sheets, j, curves.table, work), found.moments[j]
        for t in range(width):
            moments[width, t] = moments[width + 1, t] = 0.0
            for u in range(width):
                moments[t, u] = curves.prior[t, u]
        evidence = 0.0
        for sweep in range(_MOST_SWEEPS if sites > 1 else 1):
            rate, largest = 1.0 if sweep < _FULL_SWEEPS else 0.5, 0.0
            for s in range(sites):
                change, gain = _update(curves, work, s, moments, rate)
                largest, evidence = max(largest, change), evidence + gain
            if largest < _SETTLED:
                break
        narrowest, furthest = 1.0, 0.0
        for s in range(sites):
            mean, variance = _marginal(curves.axes[work.axis[s]], moments, work.along)
            narrowest = min(narrowest, variance)
            furthest = max(furthest, abs(mean) + 4 * np.sqrt(variance))
            evidence += work.scale[s]
            for t in range(width):
                moments[width + 1, t] += work.third[s] * (work.along[t] / variance) ** 3
        found.evidence[j], found.narrowest[j], found.furthest[j] = evidence, narrowest, furthest
        if len(found.sites):
            for k in range(sheets.starts[j], sheets.starts[j + 1]):
                s = work.place[sheets.axes[k]]
                found.sites[k, 0], found.sites[k, 1] = work.precision[s], work.shift[s]
        for s in range(sites):
            work.place[work.axis[s]] = -1


@inline
def _gather(sheets: Sheets, j: int, table: np.ndarray, work: Work) -> int:
    """Sum subject j's rows by site, and count the sites."""
    sites = 0
    for k in range(sheets.starts[j], sheets.starts[j + 1]):
        axis, row = sheets.axes[k], table[sheets.rows[k]]
        if work.place[axis] < 0:
            work.place[axis], work.axis[sites] = sites, axis
            work.precision[sites] = work.shift[sites] = work.third[sites] = work.scale[sites] = 0.0
            for g in range(0, len(row), LANES):
                store(work.logs[sites], g, load(row, g))
            sites += 1
        else:
            logs = work.logs[work.place[axis]]
            for g in range(0, len(row), LANES):
                store(logs, g, load(logs, g) + load(row, g))
    return sites


@inline
def _marginal(axis: np.ndarray, moments: np.ndarray, along: np.ndarray) -> tuple[float, float]:
    """A variable's mean and variance. Fills `along` with its covariance with every trait."""
    width, mean, variance = len(along), 0.0, 0.0
    for t in range(width):
        along[t] = 0.0
    for u in range(len(axis)):
        if axis[u]:
            mean += axis[u] * moments[width, u]
            for t in range(width):
                along[t] += axis[u] * moments[u, t]
    for u in range(len(axis)):
        variance += axis[u] * along[u]
    return mean, variance


@routine
def _update(
    curves: Curves, work: Work, s: int, moments: np.ndarray, rate: float
) -> tuple[float, float]:
    """Refit site s. Returns its marginal's squared move, and the Gaussian's gain in log mass."""
    along = work.along
    mean, variance = _marginal(curves.axes[work.axis[s]], moments, along)
    precision, shift = 1 / variance - work.precision[s], mean / variance - work.shift[s]
    if not precision > 0:
        return 0.0, 0.0
    mass, new_mean, new_variance, third = _tilted(
        curves.nodes, work.logs[s], shift / precision, precision, work.weights
    )
    new_precision = rate / new_variance + (1 - rate) / variance
    new_shift = rate * new_mean / new_variance + (1 - rate) * mean / variance
    new_mean, new_variance = new_shift / new_precision, 1 / new_precision
    work.precision[s], work.shift[s] = new_precision - precision, new_shift - shift
    work.third[s] = third
    partition = _log_partition(new_mean, new_variance)
    work.scale[s] = mass + shift * shift / precision / 2 - partition - np.log(2 * np.pi) / 2
    for t in range(len(along)):
        moments[len(along), t] += along[t] * (new_mean - mean) / variance
        factor = along[t] * (new_variance - variance) / (variance * variance)
        for u in range(len(along)):
            moments[t, u] += factor * along[u]
    change = (new_mean - mean) ** 2 / new_variance + (variance / new_variance - 1) ** 2 / 4
    return change / (rate * rate), partition - _log_partition(mean, variance)


@inline
def _log_partition(mean: float, variance: float) -> float:
    return (mean * mean / variance + np.log(variance)) / 2


@inline
def _tilted(
    nodes: np.ndarray, logs: np.ndarray, centre: float, precision: float, weights: np.ndarray
) -> tuple[float, float, float, float]:
    """The log integral and three cumulants of exp(logs - precision (x - centre)² / 2)."""
    origin, half, peaks = np.float32(centre), np.float32(precision / 2), broadcast(-1e30)
    for g in range(0, len(nodes), LANES):
        gap = load(nodes, g) - origin
        value = load(logs, g) - gap * gap * half
        store(weights, g, value)
        peaks = maximum(peaks, value)
    store(weights, len(nodes), peaks)
    peak = weights[len(nodes)]
    for lane in range(1, LANES):
        peak = max(peak, weights[len(nodes) + lane])
    masses = firsts = seconds = thirds = broadcast(0.0)
    for g in range(0, len(nodes), LANES):
        mass = exp(maximum(load(weights, g) - peak, _FAINTEST))
        store(weights, g, mass)
        masses, firsts = masses + mass, firsts + mass * load(nodes, g)
    whole = reduce_sum(masses)
    mean = np.float32(reduce_sum(firsts) / whole)
    for g in range(0, len(nodes), LANES):
        gap = load(nodes, g) - mean
        square = load(weights, g) * gap * gap
        seconds, thirds = seconds + square, thirds + square * gap
    spacing = float(nodes[1] - nodes[0])
    # All the mass may lie on one node, of a grid that is then found too coarse.
    variance = max(float(reduce_sum(seconds) / whole), spacing * spacing / 100)
    return peak + np.log(whole * spacing), float(mean), variance, float(reduce_sum(thirds) / whole)
