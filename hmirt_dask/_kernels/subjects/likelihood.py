"""The log-likelihood with X and Z integrated out, by subject and by item."""

import numpy as np

from hmirt_dask._kernels.response import bounds, dichotomous, graded, guess, log_of, times
from hmirt_dask._kernels.tiles import TILE, Items, Tree, clear, is_plain, predictor
from hmirt_dask._vector.jit import inline, kernel, routine
from hmirt_dask._vector.lanes import Lanes, add, exact_total, fixed, load, spread, store
from hmirt_dask._vector.trace import LANES


@routine
def clear_quadratic(tree: Tree, linear: np.ndarray, precision: np.ndarray) -> None:
    for t in range(len(linear)):
        clear(linear[t], 0.0)
    for pair in range(len(tree.pairs)):
        clear(precision[tree.pairs[pair, 0], tree.pairs[pair, 1]], 0.0)


@inline
def add_quadratic(
    items: Items,
    i: int,
    values: np.ndarray,
    k: int,
    slope: Lanes,
    weight: Lanes,
    linear: np.ndarray,
    precision: np.ndarray,
) -> None:
    """Add slope a to `linear` and weight aa' to the lower triangle of `precision`."""
    at = items.offset[i]
    for s in range(items.width[i]):
        trait, a = items.traits[i, s], values[at + s]
        add(linear[trait], k, slope * a)
        for r in range(s + 1):
            add(precision[trait, items.traits[i, r]], k, weight * np.float32(a * values[at + r]))


@inline
def _multiply_in(product: np.ndarray, power: np.ndarray, k: int, p: Lanes, extra: Lanes) -> None:
    p, extra = times(load(product, k), load(power, k), p, extra)
    store(product, k, p)
    store(power, k, extra)


@routine
def by_subject(
    items: Items,
    tree: Tree,
    values: np.ndarray,
    responses: np.ndarray,
    theta: np.ndarray,
    loglik: np.ndarray,
    gradient: np.ndarray,
    information: np.ndarray,
) -> None:
    """A tile's log-likelihood (row 0 of 2), its gradient (trait, tile) and information on θ."""
    product, power = loglik[0], loglik[1]
    clear(product, 1.0)
    clear(power, 0.0)
    clear_quadratic(tree, gradient, information)
    for i in range(len(responses)):
        cut, categories = items.offset[i] + items.width[i], items.categories[i]
        b, c = values[cut], guess(values[cut + categories - 1])
        if is_plain(items, i):
            a, t = values[cut - 1], items.traits[i, 0]
            ys, thetas, slopes, weights = responses[i], theta[t], gradient[t], information[t, t]
            for k in range(0, TILE, LANES):
                p, extra, slope, weight = dichotomous(load(ys, k), load(thetas, k) * a - b, c)
                _multiply_in(product, power, k, p, extra)
                add(slopes, k, slope * a)
                add(weights, k, weight * (a * a))
            continue
        for k in range(0, TILE, LANES):
            y, eta = load(responses[i], k), predictor(items, i, values, theta, k)
            if categories == 2:
                p, extra, slope, weight = dichotomous(y, eta - b, c)
            else:
                low, high = bounds(y, values, cut, categories)
                p, extra, slope, weight = graded(y, eta, low, high)
            _multiply_in(product, power, k, p, extra)
            add_quadratic(items, i, values, k, slope, weight, gradient, information)
    for k in range(0, TILE, LANES):
        store(product, k, log_of(load(product, k), load(power, k)))


@kernel
def by_item(
    items: Items,
    chosen: np.ndarray,
    candidates: np.ndarray,
    responses: np.ndarray,
    thetas: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add each chosen item's log-likelihood under each candidate vector of values.

    candidates (candidate, value); responses (tile, item, TILE); thetas (tile, trait, TILE);
    sums (candidate, item) in fixed point.
    """
    for tile in range(len(responses)):
        _tile_by_item(items, chosen, candidates, responses[tile], thetas[tile], sums)


@routine
def _tile_by_item(
    items: Items,
    chosen: np.ndarray,
    candidates: np.ndarray,
    responses: np.ndarray,
    theta: np.ndarray,
    sums: np.ndarray,
) -> None:
    for i in chosen:
        cut, categories = items.offset[i] + items.width[i], items.categories[i]
        for candidate in range(len(candidates)):
            values = candidates[candidate]
            b, c = values[cut], guess(values[cut + categories - 1])
            product, power = spread(1.0), spread(0.0)
            if is_plain(items, i):
                a, ys, thetas = values[cut - 1], responses[i], theta[items.traits[i, 0]]
                for k in range(0, TILE, LANES):
                    p, extra, _, _ = dichotomous(load(ys, k), load(thetas, k) * a - b, c)
                    product, power = times(product, power, p, extra)
            else:
                for k in range(0, TILE, LANES):
                    y, eta = load(responses[i], k), predictor(items, i, values, theta, k)
                    if categories == 2:
                        p, extra, _, _ = dichotomous(y, eta - b, c)
                    else:
                        low, high = bounds(y, values, cut, categories)
                        p, extra, _, _ = graded(y, eta, low, high)
                    product, power = times(product, power, p, extra)
            sums[candidate, i] += fixed(exact_total(log_of(product, power)))
