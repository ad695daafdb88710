"""Log-likelihoods on a grid, for scoring.

Every answer to every item is a row. Item i's category m is row `first[i] + m`, and the last row,
whose chance is 1, stands for no answer. For a probit item, a row of `bounds` is (lower, upper,
floor, weight), with the chance floor + weight (Φ(upper - η) - Φ(lower - η)) at η = aθ.
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._model.design import MISSING
from hmirt_dask._model.items.curve import ItemCurve, curve_at, response
from hmirt_dask._model.items.probability import log_of
from hmirt_dask._simd.jit import inline, kernel, routine, view
from hmirt_dask._simd.special import log, ndtr
from hmirt_dask._simd.trace import LANES, lanewise
from hmirt_dask._simd.vectors import Lanes, broadcast, load, maximum, minimum, store, where

FAR = 1e3
"""Stands for an infinite cut."""


class Tables(NamedTuple):
    """The likelihood as a product of sites, each a function of η = loadings · θ.

    loadings   (site, trait).
    items      Site s has the items `items[ends[s]:ends[s + 1]]`.
    tabulated  How many sites, from the first, are on the grid. The others have one item each.
    first      (item + 1,)
    kinds      (item,)
    values     (row,) each item's cuts, and then its c.
    table      (row, node) log chances at the nodes of `grid`, filled up to whole vectors.
    """

    loadings: np.ndarray
    items: np.ndarray
    ends: np.ndarray
    tabulated: int
    first: np.ndarray
    kinds: np.ndarray
    values: np.ndarray
    bounds: np.ndarray
    grid: np.ndarray
    table: np.ndarray


def lower_tail(lower: Lanes, upper: Lanes, floor: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Reflect a normal interval to the left, and pull it in to where float32 holds its mass.

    Returns its new ends and, unless a floor takes over out there, how far it was pulled.
    """
    high = minimum(upper, -lower)
    excess = maximum(-8.0 - high, 0.0)
    low = maximum(minimum(lower, -upper) + excess, -11.0)
    return low, minimum(high + excess, 11.0), where(floor > 0.0, 0.0 * excess, excess)


@lanewise
def log_chance(lower: Lanes, upper: Lanes, floor: Lanes, weight: Lanes) -> Lanes:
    """The log of a row's chance, for bounds less η. Beyond 8 SDs it goes on as a parabola."""
    low, high, excess = lower_tail(lower, upper, floor)
    chance = maximum(floor + weight * (ndtr(high) - ndtr(low)), 1e-30)
    return log(chance) - excess * (8.12 + 0.5 * excess)


@view
def curve_for(model: Tables, i: int) -> ItemCurve:
    categories = model.first[i + 1] - model.first[i]
    return curve_at(model.values, model.first[i], categories, model.kinds[i])


@inline
def log_response(curve: ItemCurve, y: Lanes, eta: Lanes) -> Lanes:
    p, extra, _, _ = response(curve, y, eta)
    return log_of(p, extra)


@kernel
def tabulate(model: Tables, slope: np.ndarray, nodes: np.ndarray) -> None:
    """Fill the items' rows of the table, from slope (item,) and the grid in whole vectors."""
    for i in range(len(slope)):
        curve = curve_for(model, i)
        for m in range(curve.categories):
            row, y = model.table[curve.first + m], broadcast(m)
            for g in range(0, len(nodes), LANES):
                store(row, g, log_response(curve, y, slope[i] * load(nodes, g)))


@inline
def row_of(sheet: np.ndarray, model: Tables, site: int) -> int:
    """The row of `bounds` for a sheet's answer to a site of one item."""
    i = model.items[model.ends[site]]
    return len(model.bounds) - 1 if sheet[i] == MISSING else model.first[i] + sheet[i]


@routine
def sum_rows(
    sheets: np.ndarray, model: Tables, site: int, rows: np.ndarray, totals: np.ndarray
) -> None:
    """Fill totals (subject, node) with a site's log-likelihoods; `rows` is scratch.

    Up to `LANES` sheets at a time, so that the site's part of the table stays in the first cache.
    """
    items, flat = model.items[model.ends[site] : model.ends[site + 1]], model.table[0]
    nodes, first = len(flat), model.first
    for j in range(len(sheets)):
        sheet, count = sheets[j], 0
        for k in range(len(items)):
            i = np.uint32(items[k])
            rows[np.uint32(count)] = (first[i] + sheet[i]) * nodes
            count += sheet[i] != MISSING
        for k in range(3):
            rows[count + k] = (len(model.table) - 1) * nodes
        for g in range(0, nodes, LANES):
            s0 = s1 = s2 = s3 = broadcast(0.0)
            for quarter in range((count + 3) // 4):
                k = 4 * quarter
                s0 += load(flat, g + rows[np.uint32(k)])
                s1 += load(flat, g + rows[np.uint32(k + 1)])
                s2 += load(flat, g + rows[np.uint32(k + 2)])
                s3 += load(flat, g + rows[np.uint32(k + 3)])
            store(totals[j], g, (s0 + s1) + (s2 + s3))
