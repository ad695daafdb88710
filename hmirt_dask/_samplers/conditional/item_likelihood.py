"""The round that gives the items' exact log-likelihoods at the θ last recorded.

Each tile, or each sparse response, is rounded to fixed point by itself, so that no split of the
subjects changes a sum.
"""

from functools import partial

import numpy as np

from hmirt_dask._model.design import MISSING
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
from hmirt_dask._samplers.conditional.move import Iteration, ShardChain
from hmirt_dask._samplers.conditional.subjects import ShardSubjects, SparseColumns, trait_of
from hmirt_dask._samplers.protocol import Arrays
from hmirt_dask._simd.jit import inline, kernel, routine
from hmirt_dask._simd.special import log_of, times
from hmirt_dask._simd.tiles import TILE
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import (
    FIXED_POINT,
    broadcast,
    count_from,
    fixed,
    load,
    reduce_sum_float64,
    store,
    where,
)


def item_loglik(it: Iteration, chosen: np.ndarray, *candidates: np.ndarray) -> np.ndarray:
    """(candidate, chain, item) for candidates (chain, value); 0 for the items not `chosen`."""
    it.send(partial(_item_sums, chosen=chosen), candidates=np.stack(candidates, axis=1))
    return it.collect("items")["item_loglik"].swapaxes(0, 1) / FIXED_POINT


def _item_sums(shard: ShardChain, *, chosen: np.ndarray, candidates: np.ndarray) -> Arrays:
    items = shard.layout.items
    sums = np.zeros((len(candidates), len(items.width)), np.int64)
    if shard.columns:
        sparse_by_item(items, chosen, candidates, shard.columns, shard.measured, sums)
    else:
        dense_by_item(items, chosen, candidates, shard.subjects, shard.measured, sums)
    return {"item_loglik": sums}


@kernel
def dense_by_item(
    items: ItemArrays,
    chosen: np.ndarray,
    candidates: np.ndarray,
    subjects: ShardSubjects,
    thetas: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add each chosen item's log-likelihood under each candidate vector of values.

    candidates (candidate, value); thetas (tile, trait, TILE); sums (candidate, item) in fixed
    point.
    """
    for tile in range(len(thetas)):
        _tile_by_item(items, chosen, candidates, subjects, tile, thetas[tile], sums)


@routine
def _weighted_loglik(
    items: ItemArrays,
    i: int,
    curve: ItemCurve,
    responses: np.ndarray,
    theta: np.ndarray,
    weights: np.ndarray,
) -> int:
    terms = broadcast(0.0)
    for k in range(0, TILE, LANES):
        y = load(responses[i], k)
        eta = predictor(items, i, curve.values, theta, k)
        p, extra, _, _ = response(curve, y, eta)
        terms += log_of(p, extra) * load(weights, k)
    return fixed(reduce_sum_float64(terms))


@routine
def _tile_by_item(
    items: ItemArrays,
    chosen: np.ndarray,
    candidates: np.ndarray,
    subjects: ShardSubjects,
    tile: int,
    theta: np.ndarray,
    sums: np.ndarray,
) -> None:
    responses = subjects.responses[tile]
    weights = subjects.weights[tile]
    for i in chosen:
        for k in range(len(candidates)):
            curve = curve_of(items, i, candidates[k])
            if subjects.weighted:
                sums[k, i] += _weighted_loglik(items, i, curve, responses, theta, weights)
            elif curve.kind == PROBIT:
                sums[k, i] += _tile_loglik(items, i, of_kind(curve, PROBIT), responses, theta)
            else:
                sums[k, i] += _tile_loglik_of_any_kind(items, i, curve, responses, theta)


@routine
def _tile_loglik_of_any_kind(
    items: ItemArrays, i: int, curve: ItemCurve, responses: np.ndarray, theta: np.ndarray
) -> int:
    """Out of line, where it takes no registers from the probit loops."""
    return _tile_loglik(items, i, curve, responses, theta)


@inline
def _tile_loglik(
    items: ItemArrays, i: int, curve: ItemCurve, responses: np.ndarray, theta: np.ndarray
) -> int:
    product = broadcast(1.0)
    power = broadcast(0.0)
    if is_plain(items, i):
        a = curve.values[items.offset[i]]
        thetas = theta[items.traits[i, 0]]
        for k in range(0, TILE, LANES):
            p, extra, _, _ = plain_response(curve, load(responses[i], k), load(thetas, k) * a)
            product, power = times(product, power, p, extra)
    else:
        for k in range(0, TILE, LANES):
            y = load(responses[i], k)
            eta = predictor(items, i, curve.values, theta, k)
            p, extra, _, _ = response(curve, y, eta)
            product, power = times(product, power, p, extra)
    return fixed(reduce_sum_float64(log_of(product, power)))


@kernel
def sparse_by_item(
    items: ItemArrays,
    chosen: np.ndarray,
    candidates: np.ndarray,
    columns: SparseColumns,
    thetas: np.ndarray,
    sums: np.ndarray,
) -> None:
    """As `dense_by_item`."""
    theta = np.zeros((thetas.shape[1], TILE), np.float32)
    terms = np.zeros(TILE, np.float32)
    _sparse_by_item(items, chosen, candidates, columns, thetas, theta, terms, sums)


@routine
def _sparse_by_item(
    items: ItemArrays,
    chosen: np.ndarray,
    candidates: np.ndarray,
    columns: SparseColumns,
    thetas: np.ndarray,
    theta: np.ndarray,
    terms: np.ndarray,
    sums: np.ndarray,
) -> None:
    """`theta` and `terms` are scratch, for up to a tile of one item's responses."""
    for i in chosen:
        stop = columns.starts[i + 1]
        for first in range(columns.starts[i], stop, TILE):
            count = min(TILE, stop - first)
            subject = columns.subject[first:]
            answer = columns.answer[first:]
            for s in range(items.width[i]):
                trait = items.traits[i, s]
                row = theta[trait]
                for j in range(count):
                    row[j] = trait_of(thetas, trait, subject[j])
            for candidate in range(len(candidates)):
                curve = curve_of(items, i, candidates[candidate])
                for k in range(0, count, LANES):
                    y = where(count_from(k) < count, load(answer, k), MISSING)
                    eta = predictor(items, i, curve.values, theta, k)
                    p, extra, _, _ = response(curve, y, eta)
                    store(terms, k, log_of(p, extra) * FIXED_POINT)
                if len(columns.weights):
                    for j in range(count):
                        terms[j] *= columns.weights[subject[j]]
                total = np.int64(0)
                for j in range(count):
                    total += np.int64(terms[j])
                sums[candidate, i] += total
