"""Warm's (1989) weighted likelihood estimate of each trait, from the items on it alone.

With P the probability of a category, the estimate solves

    Σ P'/P + J / 2I = 0,    I = Σ P'² / P,    J = Σ P' P'' / P,

where the first sum is over the answers, and the others over all categories of the answered items
(Samejima, 1993, has the form for more than two). The left side is the derivative of the weighted
log-likelihood. With guessing that may have several maxima, so it is followed along a whole grid,
and the highest is taken. The standard error is 1 / √I there.
"""

import math
from dataclasses import dataclass

import numpy as np

from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.items.table import CategoryRows, sharpness
from hmirt_dask._model.responses import Responses
from hmirt_dask._posterior.ep.sites import Answers, SiteLists
from hmirt_dask._posterior.marginals import item_blocks
from hmirt_dask._simd.jit import inline, kernel
from hmirt_dask._simd.tiles import aligned
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import broadcast, load, store

LIMIT = 10.0
"""In the population's SDs. Only a sheet that says next to nothing has its estimate beyond."""

_EVEN_WITHIN = 1.5
"""The nodes are this times the sinh of evenly spaced numbers, so they spread out beyond it."""
_FEWEST_NODES = 128
_MOST_NODES = 1024
_RESOLVED_SLOPE = 5.0
"""The fewest nodes find an estimate to a hundredth of its error with slopes up to this."""
_HALVINGS = 12
"""Of the interval between two nodes that holds the root."""

_STEP = 1e-4
"""In η, for derivatives."""
_FARTHEST = 20.0
"""Further from an item's cuts, η counts as this far, so that no probability underflows."""
_LEAST_PROBABILITY = 1e-15
_LEAST_INFORMATION = 1e-30


def measured_alone(design: Design) -> np.ndarray:
    """(trait, item) bool: the items that measure a trait and no other. An upper trait has none."""
    alone = np.zeros((len(design.traits), len(design.items)), bool)
    alone[: design.n_first] = design.loads.T & (design.loads.sum(axis=1) == 1)
    return alone


@dataclass(frozen=True)
class WarmScorer:
    """For items with these `values`, on traits that are about N(0, 1)."""

    design: Design
    values: Parameters

    def __call__(self, responses: Responses) -> tuple[np.ndarray, np.ndarray]:
        """(subject, trait) estimates and their standard errors, NaN where there is no answer."""
        design = self.design
        shared = design.loads.sum(axis=1) > 1
        lists = SiteLists.of(design, responses.without(shared) if shared.any() else responses)
        nodes = self._nodes()
        by_site = np.empty((2, len(lists.site)))
        _solve(lists.answers, self._table(nodes), nodes, by_site[0], by_site[1])
        found = np.full((2, len(responses), len(design.traits)), np.nan)
        found[:, lists.subjects(), lists.site] = by_site
        return found[0], found[1]

    def _nodes(self) -> np.ndarray:
        slopes = np.abs(self.values.a).max(axis=1) * sharpness(self.design, self.values)
        count = min(_FEWEST_NODES * max(math.ceil(slopes.max() / _RESOLVED_SLOPE), 1), _MOST_NODES)
        end = math.asinh(LIMIT / _EVEN_WITHIN)
        return _EVEN_WITHIN * np.sinh(np.linspace(-end, end, count))

    def _table(self, nodes: np.ndarray) -> np.ndarray:
        """(vector of nodes, row, sum, lane) each answer's terms of the three sums."""
        rows = CategoryRows(self.design.categories, self.design.kinds)
        table = aligned((len(nodes) // LANES, len(rows.item), 3, LANES))
        for items, span, own in item_blocks(rows):
            values = self.values
            slope = values.a[items].sum(axis=1, keepdims=True)
            terms = np.array(_terms(own, slope, values.cuts[items], values.c[items], nodes))
            terms[np.abs(terms) < _LEAST_INFORMATION] = 0.0  # Subnormal numbers are slow.
            table[:, span] = terms.reshape(3, len(own.item), -1, LANES).swapaxes(0, 2)
        return table


def _terms(
    rows: CategoryRows, slope: np.ndarray, cuts: np.ndarray, c: np.ndarray, nodes: np.ndarray
) -> list[np.ndarray]:
    """Each (row, node): P'/P of the row's category, and I and J of its item."""
    known = np.where(np.isfinite(cuts), cuts, cuts[:, :1])
    lowest = known.min(axis=1, keepdims=True) - _FARTHEST
    highest = known.max(axis=1, keepdims=True) + _FARTHEST
    eta = (slope * nodes).clip(lowest, highest)
    below, here, above = (rows.curves(eta + step, cuts, c) for step in (-_STEP, 0, _STEP))
    tiny = np.finfo(float).tiny
    gradient = np.log((above.probability + tiny) / (below.probability + tiny)) / (2 * _STEP)
    first = rows.by_eta(here)
    second = (rows.by_eta(above) - rows.by_eta(below)) / (2 * _STEP)
    ratio = first / here.probability.clip(_LEAST_PROBABILITY)
    information = slope**2 * rows.by_item(ratio * first)
    bias = slope**3 * rows.by_item(ratio * second)
    return [slope[rows.item] * gradient, information[rows.item], bias[rows.item]]


@kernel
def _solve(
    answers: Answers, table: np.ndarray, nodes: np.ndarray, estimate: np.ndarray, error: np.ndarray
) -> None:
    """Fill `estimate` and `error`, both (site,)."""
    count = len(nodes)
    gradient = np.empty(count, np.float32)
    information = np.empty(count, np.float32)
    flat = table.ravel()
    for j in range(len(estimate)):
        rows = answers.rows[answers.starts[j] : answers.starts[j + 1]]
        for g in range(0, count, LANES):
            score = bias = broadcast(0.0)
            total = broadcast(_LEAST_INFORMATION)
            for k in range(len(rows)):
                at = 3 * (g * table.shape[1] + rows[k] * LANES)
                score += load(flat, at)
                total += load(flat, at + LANES)
                bias += load(flat, at + 2 * LANES)
            store(gradient, g, score + bias / (total + total))
            store(information, g, total)
        place = _highest_maximum(gradient, nodes)
        estimate[j] = _interpolated(nodes, place)
        # Information falls off exponentially, so its logarithm is the smoother.
        first = _first_of_four(place, count)
        for g in range(first, first + 4):
            information[g] = math.log(information[g])
        error[j] = math.exp(-_interpolated(information, place) / 2)


@inline
def _highest_maximum(gradient: np.ndarray, nodes: np.ndarray) -> float:
    """Its place among the nodes, from 0, of the function that has this `gradient` on them."""
    last = len(nodes) - 1
    value = 0.0
    best_value = 0.0 if gradient[0] <= 0 else -np.inf
    best = -1
    for g in range(last):
        width = nodes[g + 1] - nodes[g]
        if gradient[g] > 0 >= gradient[g + 1]:
            peak = value + width / 2 * gradient[g] ** 2 / (gradient[g] - gradient[g + 1])
            if peak > best_value:
                best_value = peak
                best = g
        value += width / 2 * (gradient[g] + gradient[g + 1])
    if gradient[last] > 0 and value > best_value:
        return float(last)
    if best < 0:
        return 0.0
    place = float(best)
    step = 0.5
    for _ in range(_HALVINGS):
        place += step * (_interpolated(gradient, place + step) > 0)
        step /= 2
    return place + step


@inline
def _first_of_four(place: float, count: int) -> int:
    return min(max(int(place) - 1, 0), count - 4)


@inline
def _interpolated(values: np.ndarray, place: float) -> float:
    """By the cubic through the four values around a fractional `place`."""
    first = _first_of_four(place, len(values))
    x = place - first
    outer = (x - 1) * (x - 2) * (x * values[first + 3] - (x - 3) * values[first]) * (1 / 6)
    inner = x * (x - 3) * ((x - 2) * values[first + 1] - (x - 1) * values[first + 2]) * 0.5
    return outer + inner
