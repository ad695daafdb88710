"""The log-likelihood with X and Z integrated out, by subject and by item."""

import numpy as np

from hmirt_dask._model.items.curve import (
    ItemArrays,
    ItemCurve,
    curve_of,
    is_plain,
    of_kind,
    plain_response,
    predictor,
    response,
)
from hmirt_dask._model.items.families import PROBIT
from hmirt_dask._model.items.probability import log_of, times
from hmirt_dask._samplers.conditional.subjects.listed import add_by_subject
from hmirt_dask._samplers.conditional.subjects.placed import by_standard, measure
from hmirt_dask._samplers.conditional.subjects.records import Exam, Quadratic, Subjects, Tile, Tree
from hmirt_dask._samplers.conditional.subjects.responses import answers
from hmirt_dask._simd.jit import inline, kernel, routine
from hmirt_dask._simd.tiles import TILE, clear
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import (
    Lanes,
    accumulate,
    broadcast,
    fixed,
    load,
    reduce_sum_float64,
    store,
)


@routine
def clear_quadratic(tree: Tree, quadratic: Quadratic) -> None:
    for t in range(len(quadratic.linear)):
        clear(quadratic.linear[t], 0.0)
    for pair in range(len(tree.pairs)):
        clear(quadratic.precision[tree.pairs[pair, 0], tree.pairs[pair, 1]], 0.0)


@inline
def add_quadratic(
    exam: Exam, i: int, k: int, slope: Lanes, weight: Lanes, quadratic: Quadratic
) -> None:
    """With item i's slopes a, add slope a to the linear term and weight aa' to the precision."""
    items, values = exam.items, exam.values
    at = items.offset[i]
    for s in range(items.width[i]):
        trait, a = items.traits[i, s], values[at + s]
        accumulate(quadratic.linear[trait], k, slope * a)
        for r in range(s + 1):
            entry = quadratic.precision[trait, items.traits[i, r]]
            accumulate(entry, k, weight * np.float32(a * values[at + r]))


@inline
def _multiply_in(product: np.ndarray, power: np.ndarray, k: int, p: Lanes, extra: Lanes) -> None:
    p, extra = times(load(product, k), load(power, k), p, extra)
    store(product, k, p)
    store(power, k, extra)


@routine
def by_subject(
    exam: Exam,
    tile: Tile,
    standard: np.ndarray,
    loglik: np.ndarray,
    derivatives: Quadratic,
    power: np.ndarray,
) -> None:
    """Fill the row `loglik` of a tile, and `derivatives` with its gradient and information.

    Those are by the `standard` traits. `power` is a row of scratch.
    """
    items, values, product = exam.items, exam.values, loglik
    responses, theta = tile.responses, tile.measured if len(tile.measured) else standard
    measure(tile.place, standard, theta)
    clear(product, 1.0)
    clear(power, 0.0)
    clear_quadratic(exam.tree, derivatives)
    for i in range(len(responses)):
        curve = curve_of(items, i, values)
        if is_plain(items, i):
            a, t = values[items.offset[i]], items.traits[i, 0]
            thetas, slopes, weights = theta[t], derivatives.linear[t], derivatives.precision[t, t]
            for k in range(0, TILE, LANES):
                y, eta = answers(responses, i, k), load(thetas, k) * a
                p, extra, slope, weight = plain_response(curve, y, eta)
                _multiply_in(product, power, k, p, extra)
                accumulate(slopes, k, slope * a)
                accumulate(weights, k, weight * (a * a))
            continue
        for k in range(0, TILE, LANES):
            y, eta = answers(responses, i, k), predictor(items, i, values, theta, k)
            p, extra, slope, weight = response(curve, y, eta)
            _multiply_in(product, power, k, p, extra)
            add_quadratic(exam, i, k, slope, weight, derivatives)
    for k in range(0, TILE, LANES):
        store(loglik, k, log_of(load(product, k), load(power, k)))
    add_by_subject(exam, tile.lists, theta, loglik, derivatives)
    by_standard(exam.tree, tile, derivatives)


@kernel
def by_item(
    items: ItemArrays,
    chosen: np.ndarray,
    candidates: np.ndarray,
    subjects: Subjects,
    thetas: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add each chosen item's log-likelihood under each candidate vector of values.

    candidates (candidate, value); thetas (tile, trait, TILE); sums (candidate, item) in fixed
    point.
    """
    for tile in range(len(thetas)):
        responses, theta, weights = subjects.responses[tile], thetas[tile], subjects.weights[tile]
        if not subjects.weighted:
            _tile_by_item(items, chosen, candidates, responses, theta, sums)
        else:
            for i in chosen:
                for k in range(len(candidates)):
                    sums[k, i] += _weighted(items, i, candidates[k], responses, theta, weights)


@routine
def _weighted(
    items: ItemArrays,
    i: int,
    values: np.ndarray,
    responses: np.ndarray,
    theta: np.ndarray,
    weights: np.ndarray,
) -> int:
    curve, terms = curve_of(items, i, values), broadcast(0.0)
    for k in range(0, TILE, LANES):
        y, eta = answers(responses, i, k), predictor(items, i, values, theta, k)
        p, extra, _, _ = response(curve, y, eta)
        terms += log_of(p, extra) * load(weights, k)
    return fixed(reduce_sum_float64(terms))


@routine
def _tile_by_item(
    items: ItemArrays,
    chosen: np.ndarray,
    candidates: np.ndarray,
    responses: np.ndarray,
    theta: np.ndarray,
    sums: np.ndarray,
) -> None:
    for i in chosen:
        for candidate in range(len(candidates)):
            values = candidates[candidate]
            curve = curve_of(items, i, values)
            if curve.kind == PROBIT:
                sums[candidate, i] += _of_tile(items, i, of_kind(curve, PROBIT), responses, theta)
            else:
                sums[candidate, i] += _of_any_kind(items, i, curve, responses, theta)


@routine
def _of_any_kind(
    items: ItemArrays, i: int, curve: ItemCurve, responses: np.ndarray, theta: np.ndarray
) -> int:
    """Out of line, where it takes no registers from the probit loops."""
    return _of_tile(items, i, curve, responses, theta)


@inline
def _of_tile(
    items: ItemArrays, i: int, curve: ItemCurve, responses: np.ndarray, theta: np.ndarray
) -> int:
    values, product, power = curve.values, broadcast(1.0), broadcast(0.0)
    if is_plain(items, i):
        a, thetas = values[items.offset[i]], theta[items.traits[i, 0]]
        for k in range(0, TILE, LANES):
            p, extra, _, _ = plain_response(curve, answers(responses, i, k), load(thetas, k) * a)
            product, power = times(product, power, p, extra)
    else:
        for k in range(0, TILE, LANES):
            y, eta = answers(responses, i, k), predictor(items, i, values, theta, k)
            p, extra, _, _ = response(curve, y, eta)
            product, power = times(product, power, p, extra)
    return fixed(reduce_sum_float64(log_of(product, power)))
