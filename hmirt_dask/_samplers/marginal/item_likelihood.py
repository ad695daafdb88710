"""ℓᵢ, an item's log-likelihood with the other items held (7), and the kernels that evaluate it.

An item's *nodes* are points in the space of its traits. Its *cells* are its categories at each
node, and all items' cells lie in one vector.

An item without bins has Σ n log P, which is EM's objective. The two have the same gradient at P₀,
but EM's takes θ as known. So it makes an item's posterior too narrow, most of all a steep one's.
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._model.items.curve import fill_table, gradient_by_cut
from hmirt_dask._model.items.priors import ItemPriors
from hmirt_dask._samplers.marginal.transform import (
    ItemTransform,
    chain_rule,
    log_prior,
    most_values,
)
from hmirt_dask._simd.jit import inline, kernel, routine
from hmirt_dask._simd.special import add_product_double, dot_double, exp_double, log_double

_TINY = 1e-290
"""The least probability, which leaves room for a count over it."""

_DIFFERENCE_STEP = 1e-4


class ItemCells(NamedTuple):
    """
    first       (item + 1,) where an item's cells start. They run by category, and then by node.
    first_node  (item + 1,) where its nodes start in `theta`.
    theta       (the most slopes, node) each node's point on each of the item's traits.
    first_bin   (item + 1,) where its m start in `CellCounts.binned`, by category and then by bin.
    first_k     (item + 1,) where its K starts in `k`, by bin and then by node.
    k           K of (6), the probability of each bin of the rest score at each node.
    """

    first: np.ndarray
    first_node: np.ndarray
    theta: np.ndarray
    first_bin: np.ndarray
    first_k: np.ndarray
    k: np.ndarray


class CellCounts(NamedTuple):
    """What the subjects say of the items.

    expected  (cell,) n of (2).
    over_p0   (cell,) n / P₀.
    binned    (bin,) m of (7). If it is empty, no item has bins.
    tilt      (cell,) this times ∛P is added to ℓᵢ, for what the other items have moved. It may be
              empty.
    """

    expected: np.ndarray
    over_p0: np.ndarray
    binned: np.ndarray
    tilt: np.ndarray


class CellProbabilities(NamedTuple):
    """The items at one point. Kernels fill it in.

    values      (value,) ξ.
    p, log_p    (cell,) P, the category's probability at the node.
    root_p      (cell,) ∛P.
    derivative  (cell,) as `fill_table` gives it. Those of an item's lowest category are scratch.
    counts      (cell,) scratch: n P / P₀, and then the expected counts at this point.
    sums        (bin,) Σ K n P / P₀.
    """

    values: np.ndarray
    p: np.ndarray
    log_p: np.ndarray
    root_p: np.ndarray
    derivative: np.ndarray
    counts: np.ndarray
    sums: np.ndarray


class FeatureTables(NamedTuple):
    """A few tables over each item's cells, one for each of its features.

    first   (item + 1,) the number of an item's first feature.
    start   (item + 1,) where its tables start in `tables`, one after the other.
    """

    first: np.ndarray
    start: np.ndarray
    tables: np.ndarray


@routine
def _fill_probabilities(
    transform: ItemTransform, cells: ItemCells, i: int, at: CellProbabilities
) -> None:
    """Fill in item i's cells from its values."""
    values = at.values[transform.first[i] :]
    n_slopes = transform.n_slopes[i]
    nodes = slice(cells.first_node[i], cells.first_node[i + 1])
    own = slice(cells.first[i], cells.first[i + 1])
    n_nodes = nodes.stop - nodes.start
    p = at.p[own]
    log_p = at.log_p[own]
    root_p = at.root_p[own]

    predictor = log_p[:n_nodes]  # Borrowed until the logs are taken.
    for q in range(n_nodes):
        predictor[q] = 0.0
    for k in range(n_slopes):
        slope = values[k]
        theta = cells.theta[k][nodes]
        for q in range(n_nodes):
            predictor[q] += slope * theta[q]
    cuts = values[n_slopes : n_slopes + transform.n_cuts[i]]
    c = values[n_slopes + 1] if transform.guessing[i] else 0.0
    fill_table(transform.kind[i], predictor, cuts, c, p, at.derivative[own])
    for cell in range(len(p)):
        p[cell] = p[cell] if p[cell] > _TINY else _TINY
        log_p[cell] = log_double(p[cell])
    for cell in range(len(p)):
        root_p[cell] = exp_double(log_p[cell] * (1 / 3))


@routine
def _sum_in_bins(cells: ItemCells, i: int, by_cell: np.ndarray, sums: np.ndarray) -> None:
    """Fill item i's `sums` with K times each category's row of `by_cell`."""
    nodes = cells.first_node[i + 1] - cells.first_node[i]
    b = cells.first_bin[i]
    for first in range(cells.first[i], cells.first[i + 1], nodes):
        row = by_cell[first : first + nodes]
        for start in range(cells.first_k[i], cells.first_k[i + 1], nodes):
            sums[b] = dot_double(row, cells.k[start:]) + _TINY
            b += 1


@kernel
def binned(cells: ItemCells, by_cell: np.ndarray) -> np.ndarray:
    """(bin,) K times each category's row of `by_cell`."""
    sums = np.empty(cells.first_bin[-1])
    for i in range(len(cells.first) - 1):
        _sum_in_bins(cells, i, by_cell, sums)
    return sums


@inline
def _has_bins(cells: ItemCells, counts: CellCounts, i: int) -> bool:
    return len(counts.binned) > 0 and cells.first_bin[i + 1] > cells.first_bin[i]


@routine
def _log_likelihood(cells: ItemCells, i: int, counts: CellCounts, at: CellProbabilities) -> float:
    """(7)."""
    own = slice(cells.first[i], cells.first[i + 1])
    if not _has_bins(cells, counts, i):
        return dot_double(counts.expected[own], at.log_p[own])
    over_p0 = counts.over_p0[own]
    p = at.p[own]
    product = at.counts[own]
    for cell in range(len(p)):
        product[cell] = over_p0[cell] * p[cell]
    _sum_in_bins(cells, i, at.counts, at.sums)
    bins = slice(cells.first_bin[i], cells.first_bin[i + 1])
    m = counts.binned[bins]
    sums = at.sums[bins]
    total = 0.0
    for b in range(len(m)):
        total = add_product_double(total, m[b], log_double(sums[b] / m[b]))
    return total


@routine
def _expected_counts(cells: ItemCells, i: int, counts: CellCounts, at: CellProbabilities) -> None:
    """Fill item i's `at.counts` with the bins' expected counts under its P, by Bayes's rule."""
    nodes = cells.first_node[i + 1] - cells.first_node[i]
    b = cells.first_bin[i]
    for first in range(cells.first[i], cells.first[i + 1], nodes):
        row = at.counts[first : first + nodes]
        p = at.p[first:]
        over_p0 = counts.over_p0[first:]
        for q in range(nodes):
            row[q] = 0.0
        for start in range(cells.first_k[i], cells.first_k[i + 1], nodes):
            ratio = counts.binned[b] / at.sums[b]
            k = cells.k[start:]
            for q in range(nodes):
                row[q] += ratio * k[q]
            b += 1
        for q in range(nodes):
            row[q] *= over_p0[q] * p[q]


@routine
def item_log_posterior(
    transform: ItemTransform,
    cells: ItemCells,
    priors: ItemPriors,
    i: int,
    x: np.ndarray,
    counts: CellCounts,
    at: CellProbabilities,
) -> float:
    """ℓᵢ, the tilt and the log prior, at item i's coordinates `x`. It fills in `at`."""
    prior = log_prior(transform, priors, i, x, at.values[transform.first[i] :])
    _fill_probabilities(transform, cells, i, at)
    own = slice(cells.first[i], cells.first[i + 1])
    tilt = dot_double(counts.tilt[own], at.root_p[own])
    return prior + _log_likelihood(cells, i, counts, at) + tilt


@routine
def _gradient_by_values(
    transform: ItemTransform,
    cells: ItemCells,
    i: int,
    counts: CellCounts,
    at: CellProbabilities,
    gradient: np.ndarray,
) -> None:
    """Of ℓᵢ and the tilt, as Σ n ∇log P (3)."""
    n_slopes = transform.n_slopes[i]
    own = slice(cells.first[i], cells.first[i + 1])
    nodes = slice(cells.first_node[i], cells.first_node[i + 1])
    n_nodes = nodes.stop - nodes.start
    n = at.counts[own]
    p = at.p[own]
    derivative = at.derivative[own]
    if _has_bins(cells, counts, i):
        _expected_counts(cells, i, counts, at)
    else:
        expected = counts.expected[own]
        for cell in range(len(n)):
            n[cell] = expected[cell]
    # ∇∛P is ∛P ∇log P / 3, so the tilt acts as further counts.
    tilt = counts.tilt[own]
    root_p = at.root_p[own]
    for cell in range(len(tilt)):
        n[cell] += tilt[cell] * root_p[cell] * (1 / 3)

    by_predictor = derivative[:n_nodes]
    for k in range(n_slopes):
        gradient[k] = 0.0
    for cut in range(1, transform.n_cuts[i] + 1):
        gradient_by_cut(transform.kind[i], n, p, derivative, cut, by_predictor)
        total = 0.0
        for q in range(len(by_predictor)):
            total = add_product_double(total, by_predictor[q], 1.0)
        gradient[n_slopes + cut - 1] = -total
        for k in range(n_slopes):
            gradient[k] += dot_double(by_predictor, cells.theta[k][nodes])
    if transform.guessing[i]:
        n_right = n[n_nodes:]
        p_right = p[n_nodes:]
        total = 0.0
        for q in range(n_nodes):
            total = add_product_double(total, n_right[q] * p[q] / p_right[q] - n[q], 1.0)
        c = at.values[transform.first[i] + n_slopes + 1]
        gradient[n_slopes + 1] = total / (1 - c)


@kernel
def log_posteriors(
    transform: ItemTransform,
    cells: ItemCells,
    priors: ItemPriors,
    x: np.ndarray,
    counts: CellCounts,
    at: CellProbabilities,
    items: np.ndarray,
) -> np.ndarray:
    """(item,) `item_log_posterior` of each of the `items`, and 0 for the others."""
    result = np.zeros(len(transform.n_slopes))
    for i in items:
        own = x[transform.first[i] : transform.first[i + 1]]
        result[i] = item_log_posterior(transform, cells, priors, i, own, counts, at)
    return result


@kernel
def log_likelihood(cells: ItemCells, counts: CellCounts, at: CellProbabilities) -> float:
    """Σ ℓᵢ."""
    total = 0.0
    for i in range(len(cells.first) - 1):
        total += _log_likelihood(cells, i, counts, at)
    return total


@kernel
def gradient(
    transform: ItemTransform,
    cells: ItemCells,
    priors: ItemPriors,
    x: np.ndarray,
    counts: CellCounts,
    at: CellProbabilities,
    items: np.ndarray,
) -> np.ndarray:
    """By `x`, of the `log_posteriors` that filled in `at`."""
    result = np.zeros(len(x))
    scratch = np.empty((4, most_values(transform)))
    for i in items:
        own = slice(transform.first[i], transform.first[i + 1])
        _gradient_by_values(transform, cells, i, counts, at, result[own])
        chain_rule(transform, priors, i, x[own], result[own], scratch)
    return result


@kernel
def curvatures(
    transform: ItemTransform,
    cells: ItemCells,
    priors: ItemPriors,
    x: np.ndarray,
    counts: CellCounts,
    at: CellProbabilities,
    items: np.ndarray,
) -> np.ndarray:
    """(item, size, size) minus the Hessian of each log posterior, by central differences of its
    gradient. It is 0 beyond the item's own size, and for all but the `items`."""
    most = most_values(transform)
    result = np.zeros((len(transform.n_slopes), most, most))
    scratch = np.empty((6, most))
    for i in items:
        first = transform.first[i]
        size = transform.first[i + 1] - first
        moved = scratch[4][:size]
        gradient_there = scratch[5][:size]
        for k in range(size):
            for step in (-_DIFFERENCE_STEP, _DIFFERENCE_STEP):
                for j in range(size):
                    moved[j] = x[first + j]
                moved[k] += step
                item_log_posterior(transform, cells, priors, i, moved, counts, at)
                _gradient_by_values(transform, cells, i, counts, at, gradient_there)
                chain_rule(transform, priors, i, moved, gradient_there, scratch)
                for j in range(size):
                    result[i, k, j] -= gradient_there[j] / (4 * step)
                    result[i, j, k] -= gradient_there[j] / (4 * step)
    return result


@routine
def project_item(
    cells: ItemCells, features: FeatureTables, i: int, by_cell: np.ndarray, out: np.ndarray
) -> None:
    """The product of item i's cells with each of its tables."""
    own = by_cell[cells.first[i] : cells.first[i + 1]]
    for k in range(features.first[i + 1] - features.first[i]):
        out[k] = dot_double(own, features.tables[features.start[i] + k * len(own) :])


@kernel
def project(cells: ItemCells, features: FeatureTables, by_cell: np.ndarray) -> np.ndarray:
    """(feature,) `project_item` of each."""
    result = np.empty(features.first[-1])
    for i in range(len(features.first) - 1):
        project_item(cells, features, i, by_cell, result[features.first[i] :])
    return result


@kernel
def combine(cells: ItemCells, features: FeatureTables, weights: np.ndarray) -> np.ndarray:
    """(cell,) the sum of the tables, times their (feature,) `weights`."""
    by_cell = np.zeros(cells.first[-1])
    for i in range(len(features.first) - 1):
        own = by_cell[cells.first[i] : cells.first[i + 1]]
        for k in range(features.first[i + 1] - features.first[i]):
            one_table = features.tables[features.start[i] + k * len(own) :]
            weight = weights[features.first[i] + k]
            for cell in range(len(own)):
                own[cell] += weight * one_table[cell]
    return by_cell
