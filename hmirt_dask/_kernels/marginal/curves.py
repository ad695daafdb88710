"""Items' log probabilities on the grid, weighted by expected counts: EM's objective, with priors.

An item's *nodes* are the grid's points on its trait, or pairs of points on its two. Its *cells* are
its categories at each node, and all items' cells lie in one vector.
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._kernels.items import table
from hmirt_dask._kernels.marginal.chart import Chart, log_prior, pull_back
from hmirt_dask._kernels.priors import ItemPriors
from hmirt_dask._vector.double import add_product, dot, exp, log
from hmirt_dask._vector.jit import inline, kernel, routine

_TINY = 1e-290
"""The least probability, which leaves room for a count over it."""

_NUDGE = 1e-4
"""The step of differences of the gradient."""


class Cells(NamedTuple):
    """
    first       (item + 1,) where an item's cells start. They run by category, and then by node.
    first_node  (item + 1,) where its nodes start in `theta`.
    theta       (2, node) each node's point on the item's first trait, and on its second or 0.
    """

    first: np.ndarray
    first_node: np.ndarray
    theta: np.ndarray


class Curves(NamedTuple):
    """The items at one point. Kernels fill it in.

    values    (value,) as the chart places them.
    p, log_p  (cell,) the category's probability at the node.
    root_p    (cell,) its cube root.
    rise      (cell,) as `table.fill` gives it. Those of an item's lowest category are scratch.
    """

    values: np.ndarray
    p: np.ndarray
    log_p: np.ndarray
    root_p: np.ndarray
    rise: np.ndarray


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
def item_height(
    chart: Chart,
    cells: Cells,
    priors: ItemPriors,
    i: int,
    x: np.ndarray,
    counts: np.ndarray,
    curves: Curves,
) -> float:
    """Σ counts · log P plus the log prior, at item i's coordinates `x`. It fills in `curves`."""
    prior = log_prior(chart, priors, i, x, curves.values[chart.first[i] :])
    _trace(chart, cells, i, curves)
    own = slice(cells.first[i], cells.first[i + 1])
    return prior + dot(counts[own], curves.log_p[own])


@routine
def _by_values(
    chart: Chart, cells: Cells, i: int, counts: np.ndarray, curves: Curves, gradient: np.ndarray
) -> None:
    """The gradient of Σ counts · log P by item i's values."""
    width, own = chart.width[i], slice(cells.first[i], cells.first[i + 1])
    nodes = slice(cells.first_node[i], cells.first_node[i + 1])
    one, other = cells.theta[0][nodes], cells.theta[1][nodes]
    n, p, rise = counts[own], curves.p[own], curves.rise[own]
    pull, by_slope, by_second = rise[: len(one)], 0.0, 0.0
    for m in range(1, chart.cuts[i] + 1):
        table.pull(chart.kind[i], n, p, rise, m, pull)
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
    counts: np.ndarray,
    curves: Curves,
) -> np.ndarray:
    """(item,) `item_height` of each."""
    found = np.empty(len(chart.width))
    for i in range(len(found)):
        own = x[chart.first[i] : chart.first[i + 1]]
        found[i] = item_height(chart, cells, priors, i, own, counts, curves)
    return found


@kernel
def gradient(
    chart: Chart,
    cells: Cells,
    priors: ItemPriors,
    x: np.ndarray,
    counts: np.ndarray,
    curves: Curves,
) -> np.ndarray:
    """The gradient of the heights by `x`, at which `curves` has been filled in."""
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
    counts: np.ndarray,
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
