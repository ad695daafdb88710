"""Each item's log-likelihood with the other items held, and its prior.

An item's *nodes* are the grid's points on its trait, or pairs of points on its two. Its *cells* are
its categories at each node, and all items' cells lie in one vector.

With n the expected counts under the probabilities P₀, and K(bin | node) as `rest_scores.py` gives
it, the item's log-likelihood is, but for a constant,

    Σ over categories and bins of  m log(Σ over nodes of K n P / P₀),   where m = Σ K n.

An item without bins has Σ n log P, which is EM's objective. The two have the same gradient at P₀,
but EM's takes θ as known. So it makes an item's posterior too narrow, most of all a steep one's.
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._model.items import table
from hmirt_dask._model.items.priors import ItemPriors
from hmirt_dask._samplers.marginal.chart import Chart, log_prior, pull_back
from hmirt_dask._simd.double import add_product, dot, exp, log
from hmirt_dask._simd.jit import inline, kernel, routine

_TINY = 1e-290
"""The least probability, which leaves room for a count over it."""

_NUDGE = 1e-4
"""The step of differences of the gradient."""


class Cells(NamedTuple):
    """
    first       (item + 1,) where an item's cells start. They run by category, and then by node.
    first_node  (item + 1,) where its nodes start in `theta`.
    theta       (2, node) each node's point on the item's first trait, and on its second or 0.
    first_bin   (item + 1,) where its bins start in `Counts.binned`, by category and then by bin.
    first_blur  (item + 1,) where its K starts in `blur`, by bin and then by node.
    """

    first: np.ndarray
    first_node: np.ndarray
    theta: np.ndarray
    first_bin: np.ndarray
    first_blur: np.ndarray
    blur: np.ndarray


class Counts(NamedTuple):
    """What the subjects say of the items.

    expected  (cell,) n.
    cavity    (cell,) n / P₀.
    binned    (bin,) m. If it is empty, no item has bins.
    pull      (cell,) this times ∛P is added, for what the other items have moved. It may be empty.
    """

    expected: np.ndarray
    cavity: np.ndarray
    binned: np.ndarray
    pull: np.ndarray


class Curves(NamedTuple):
    """The items at one point. Kernels fill it in.

    values    (value,) as the chart places them.
    p, log_p  (cell,) the category's probability at the node.
    root_p    (cell,) its cube root.
    rise      (cell,) as `table.fill` gives it. Those of an item's lowest category are scratch.
    counts    (cell,) scratch: n P / P₀, and then the expected counts at this point.
    sums      (bin,) Σ K n P / P₀.
    """

    values: np.ndarray
    p: np.ndarray
    log_p: np.ndarray
    root_p: np.ndarray
    rise: np.ndarray
    counts: np.ndarray
    sums: np.ndarray


class Basis(NamedTuple):
    """A few tables over each item's cells.

    first   (item + 1,) the number of an item's first table.
    start   (item + 1,) where its tables start in `tables`, one after the other.
    """

    first: np.ndarray
    start: np.ndarray
    tables: np.ndarray


@routine
def _trace(chart: Chart, cells: Cells, i: int, curves: Curves) -> None:
    """Fill in item i's cells from its values."""
    values, width, cuts = curves.values[chart.first[i] :], chart.width[i], chart.cuts[i]
    nodes = slice(cells.first_node[i], cells.first_node[i + 1])
    own = slice(cells.first[i], cells.first[i + 1])
    one, other = cells.theta[0][nodes], cells.theta[1][nodes]
    p, log_p, root_p = curves.p[own], curves.log_p[own], curves.root_p[own]
    slope, second, eta = values[0], values[1] if width > 1 else 0.0, log_p[: len(one)]
    for q in range(len(eta)):
        eta[q] = slope * one[q] + second * other[q]
    c = values[width + 1] if chart.guessing[i] else 0.0
    table.fill(chart.kind[i], eta, values[width : width + cuts], c, p, curves.rise[own])
    for k in range(len(p)):
        p[k] = p[k] if p[k] > _TINY else _TINY
        log_p[k] = log(p[k])
    for k in range(len(p)):
        root_p[k] = exp(log_p[k] * (1 / 3))


@routine
def _sum_bins(cells: Cells, i: int, by_cell: np.ndarray, sums: np.ndarray) -> None:
    """Fill item i's `sums` with K times each category's row of `by_cell`."""
    nodes = cells.first_node[i + 1] - cells.first_node[i]
    at = cells.first_bin[i]
    for first in range(cells.first[i], cells.first[i + 1], nodes):
        row = by_cell[first : first + nodes]
        for start in range(cells.first_blur[i], cells.first_blur[i + 1], nodes):
            sums[at] = dot(row, cells.blur[start:]) + _TINY
            at += 1


@kernel
def binned(cells: Cells, by_cell: np.ndarray) -> np.ndarray:
    """(bin,) K times each category's row of `by_cell`."""
    sums = np.empty(cells.first_bin[-1])
    for i in range(len(cells.first) - 1):
        _sum_bins(cells, i, by_cell, sums)
    return sums


@inline
def _has_bins(cells: Cells, counts: Counts, i: int) -> bool:
    return len(counts.binned) > 0 and cells.first_bin[i + 1] > cells.first_bin[i]


@routine
def _log_likelihood(cells: Cells, i: int, counts: Counts, curves: Curves) -> float:
    own = slice(cells.first[i], cells.first[i + 1])
    if not _has_bins(cells, counts, i):
        return dot(counts.expected[own], curves.log_p[own])
    cavity, p, product = counts.cavity[own], curves.p[own], curves.counts[own]
    for k in range(len(p)):
        product[k] = cavity[k] * p[k]
    _sum_bins(cells, i, curves.counts, curves.sums)
    bins = slice(cells.first_bin[i], cells.first_bin[i + 1])
    sizes, sums, total = counts.binned[bins], curves.sums[bins], 0.0
    for k in range(len(sizes)):
        total = add_product(total, sizes[k], log(sums[k] / sizes[k]))
    return total


@routine
def _expect(cells: Cells, i: int, counts: Counts, curves: Curves) -> None:
    """Fill item i's `curves.counts` with the expected counts at its curve, by Bayes's rule."""
    nodes = cells.first_node[i + 1] - cells.first_node[i]
    at = cells.first_bin[i]
    for first in range(cells.first[i], cells.first[i + 1], nodes):
        row, p, cavity = (
            curves.counts[first : first + nodes],
            curves.p[first:],
            counts.cavity[first:],
        )
        for q in range(nodes):
            row[q] = 0.0
        for start in range(cells.first_blur[i], cells.first_blur[i + 1], nodes):
            ratio, blur = counts.binned[at] / curves.sums[at], cells.blur[start:]
            for q in range(nodes):
                row[q] += ratio * blur[q]
            at += 1
        for q in range(nodes):
            row[q] *= cavity[q] * p[q]


@routine
def item_height(
    chart: Chart,
    cells: Cells,
    priors: ItemPriors,
    i: int,
    x: np.ndarray,
    counts: Counts,
    curves: Curves,
) -> float:
    """The log-likelihood plus the log prior, at item i's coordinates `x`. It fills in `curves`."""
    prior = log_prior(chart, priors, i, x, curves.values[chart.first[i] :])
    _trace(chart, cells, i, curves)
    own = slice(cells.first[i], cells.first[i + 1])
    pulled = dot(counts.pull[own], curves.root_p[own])
    return prior + _log_likelihood(cells, i, counts, curves) + pulled


@routine
def _by_values(
    chart: Chart,
    cells: Cells,
    i: int,
    counts: Counts,
    curves: Curves,
    gradient: np.ndarray,
) -> None:
    """The gradient by item i's values of its log-likelihood, and of the pull."""
    width, own = chart.width[i], slice(cells.first[i], cells.first[i + 1])
    nodes = slice(cells.first_node[i], cells.first_node[i + 1])
    one, other = cells.theta[0][nodes], cells.theta[1][nodes]
    n, p, rise = curves.counts[own], curves.p[own], curves.rise[own]
    if _has_bins(cells, counts, i):
        _expect(cells, i, counts, curves)
    else:
        expected = counts.expected[own]
        for k in range(len(n)):
            n[k] = expected[k]
    further, root_p = counts.pull[own], curves.root_p[own]
    for k in range(len(further)):
        n[k] += further[k] * root_p[k] * (1 / 3)
    pull, by_slope, by_second = rise[: len(one)], 0.0, 0.0
    for m in range(1, chart.cuts[i] + 1):
        table.gradient_by_cut(chart.kind[i], n, p, rise, m, pull)
        by_cut = 0.0
        for q in range(len(pull)):
            by_cut = add_product(by_cut, pull[q], 1.0)
            by_slope = add_product(by_slope, pull[q], one[q])
            by_second = add_product(by_second, pull[q], other[q])
        gradient[width + m - 1] = -by_cut
    gradient[0] = by_slope
    if width > 1:
        gradient[1] = by_second
    if chart.guessing[i]:
        n_right, p_right, by_c = n[len(one) :], p[len(one) :], 0.0
        for q in range(len(one)):
            by_c = add_product(by_c, n_right[q] * p[q] / p_right[q] - n[q], 1.0)
        gradient[width + 1] = by_c / (1 - curves.values[chart.first[i] + width + 1])


@inline
def largest(chart: Chart) -> int:
    """The most values that an item has."""
    size = 1
    for i in range(len(chart.width)):
        size = max(size, chart.first[i + 1] - chart.first[i])
    return size


@kernel
def heights(
    chart: Chart,
    cells: Cells,
    priors: ItemPriors,
    x: np.ndarray,
    counts: Counts,
    curves: Curves,
) -> np.ndarray:
    """(item,) `item_height` of each."""
    found = np.empty(len(chart.width))
    for i in range(len(found)):
        own = x[chart.first[i] : chart.first[i + 1]]
        found[i] = item_height(chart, cells, priors, i, own, counts, curves)
    return found


@kernel
def log_likelihood(cells: Cells, counts: Counts, curves: Curves) -> float:
    """Of all items, at their `curves`."""
    total = 0.0
    for i in range(len(cells.first) - 1):
        total += _log_likelihood(cells, i, counts, curves)
    return total


@kernel
def gradient(
    chart: Chart,
    cells: Cells,
    priors: ItemPriors,
    x: np.ndarray,
    counts: Counts,
    curves: Curves,
) -> np.ndarray:
    """The gradient by `x` of the `heights` that filled in `curves`."""
    found, spare = np.zeros(len(x)), np.empty((4, largest(chart)))
    for i in range(len(chart.width)):
        own = slice(chart.first[i], chart.first[i + 1])
        _by_values(chart, cells, i, counts, curves, found[own])
        pull_back(chart, priors, i, x[own], found[own], spare)
    return found


@kernel
def curvatures(
    chart: Chart,
    cells: Cells,
    priors: ItemPriors,
    x: np.ndarray,
    counts: Counts,
    curves: Curves,
) -> np.ndarray:
    """(item, size, size) minus each height's Hessian, and zeros beyond the item's own size."""
    most = largest(chart)
    found, spare = np.zeros((len(chart.width), most, most)), np.empty((6, most))
    for i in range(len(chart.width)):
        first, size = chart.first[i], chart.first[i + 1] - chart.first[i]
        moved, slope = spare[4][:size], spare[5][:size]
        for side in range(2 * size):
            k, step = side // 2, _NUDGE if side % 2 else -_NUDGE
            for j in range(size):
                moved[j] = x[first + j] + step * (j == k)
            item_height(chart, cells, priors, i, moved, counts, curves)
            _by_values(chart, cells, i, counts, curves, slope)
            pull_back(chart, priors, i, moved, slope, spare)
            for j in range(size):
                found[i, k, j] -= slope[j] / (4 * step)
                found[i, j, k] -= slope[j] / (4 * step)
    return found


@routine
def project_item(cells: Cells, basis: Basis, i: int, by_cell: np.ndarray, out: np.ndarray) -> None:
    """The product of item i's cells with each of its tables."""
    own = by_cell[cells.first[i] : cells.first[i + 1]]
    for k in range(basis.first[i + 1] - basis.first[i]):
        out[k] = dot(own, basis.tables[basis.start[i] + k * len(own) :])


@kernel
def project(cells: Cells, basis: Basis, by_cell: np.ndarray) -> np.ndarray:
    """(table,) `project_item` of each."""
    found = np.empty(basis.first[-1])
    for i in range(len(basis.first) - 1):
        project_item(cells, basis, i, by_cell, found[basis.first[i] :])
    return found


@kernel
def add_tables(cells: Cells, basis: Basis, weights: np.ndarray, by_cell: np.ndarray) -> None:
    """Add to `by_cell` the tables, times their `weights`."""
    for i in range(len(basis.first) - 1):
        own = by_cell[cells.first[i] : cells.first[i + 1]]
        for k in range(basis.first[i + 1] - basis.first[i]):
            values = basis.tables[basis.start[i] + k * len(own) :]
            weight = weights[basis.first[i] + k]
            for cell in range(len(own)):
                own[cell] += weight * values[cell]
