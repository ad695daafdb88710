"""The paper's subject blocks: (X, Z) given θ, then θ on all levels given (X, Z).

X and Z exist for one tile at a time. With them go the sums that the items' blocks need.
"""

import numpy as np

from hmirt_dask._kernels.response import bounds, dichotomous_draw, graded_draw, guess, log_of, times
from hmirt_dask._kernels.subjects.gaussian import factorise, locate, normals
from hmirt_dask._kernels.subjects.likelihood import add_quadratic, clear_quadratic
from hmirt_dask._kernels.tiles import TILE, Items, Scratch, Tree, is_plain, multiply, predictor
from hmirt_dask._vector.jit import kernel, routine
from hmirt_dask._vector.lanes import add, exact_total, fixed, load, spread, store, total, where
from hmirt_dask._vector.random import fill
from hmirt_dask._vector.trace import LANES

MOVES = 2
"""Random streams that a sweep uses, from `move` on."""


@kernel
def sweep(
    items: Items,
    tree: Tree,
    values: np.ndarray,
    paths: np.ndarray,
    key: np.ndarray,
    move: int,
    start: int,
    responses: np.ndarray,
    eps: np.ndarray,
    work: Scratch,
    sums: np.ndarray,
) -> int:
    """Update `eps` (tile, trait, TILE) for the subjects from `start`.

    Unless `sums` (item, D + 2, D + 2) is empty, its lower triangles gain each item's
    cross-products of (its θ, padded to D; 1; X + b) over responses with an X, and the
    log-likelihood before the update is returned, both in fixed point.
    """
    precision, factor, words = work.matrices[0], work.matrices[1], work.words
    theta, linear, centre = work.rows[3, 0], work.rows[3, 1], work.rows[3, 2]
    latent = work.latent[: len(sums)]
    loglik = 0
    for tile in range(len(responses)):
        first = start + tile * TILE
        multiply(theta, paths, eps[tile])
        clear_quadratic(tree, linear, precision)
        loglik += _augment(
            items,
            values,
            responses[tile],
            theta,
            words,
            key,
            move,
            first,
            linear,
            precision,
            latent,
        )
        factorise(tree, paths, linear, precision, factor, centre)
        normals(words, key, move + 1, first, eps[tile])
        locate(tree, factor, centre, eps[tile])
        if len(sums):
            multiply(theta, paths, eps[tile])
            _cross_products(items, theta, latent, sums)
    return loglik


@routine
def _augment(
    items: Items,
    values: np.ndarray,
    responses: np.ndarray,
    theta: np.ndarray,
    words: np.ndarray,
    key: np.ndarray,
    move: int,
    first: int,
    linear: np.ndarray,
    precision: np.ndarray,
    latent: np.ndarray,
) -> int:
    """Draw X + b = aθ + noise for a tile, as observations of θ. `latent` gets NaN for none."""
    product, power = spread(1.0), spread(0.0)
    for i in range(len(responses)):
        if i % 4 == 0:
            fill(words, key, move, i // 4, first, TILE)
        cut, categories = items.offset[i] + items.width[i], items.categories[i]
        b, c = values[cut], guess(values[cut + categories - 1])
        if is_plain(items, i):
            a, t = values[cut - 1], items.traits[i, 0]
            ys, thetas, random = responses[i], theta[t], words[i % 4]
            sum_x, sum_aa, xs = linear[t], precision[t, t], latent[i]
            for k in range(0, TILE, LANES):
                eta = load(thetas, k) * a
                p, extra, noise, exists = dichotomous_draw(load(ys, k), eta - b, c, load(random, k))
                add(sum_x, k, where(exists, (eta + noise) * a, 0.0))
                add(sum_aa, k, where(exists, spread(a * a), 0.0))
                if len(latent):
                    store(xs, k, where(exists, eta + noise, np.nan))
                    product, power = times(product, power, p, extra)
            continue
        for k in range(0, TILE, LANES):
            y, eta = load(responses[i], k), predictor(items, i, values, theta, k)
            word = load(words[i % 4], k)
            if categories == 2:
                p, extra, noise, exists = dichotomous_draw(y, eta - b, c, word)
            else:
                low, high = bounds(y, values, cut, categories)
                p, extra, noise, exists = graded_draw(y, eta, low, high, word)
            x, weight = where(exists, eta + noise, 0.0), where(exists, 1.0, 0.0)
            add_quadratic(items, i, values, k, x, weight, linear, precision)
            if len(latent):
                store(latent[i], k, where(exists, x, np.nan))
                product, power = times(product, power, p, extra)
    return fixed(exact_total(log_of(product, power)))


@routine
def _cross_products(items: Items, theta: np.ndarray, latent: np.ndarray, sums: np.ndarray) -> None:
    one, target = sums.shape[1] - 2, sums.shape[1] - 1
    for i in range(len(latent)):
        for s in range(items.width[i]):
            row = theta[items.traits[i, s]]
            n = sum_x = sum_t = sum_tt = sum_tx = spread(0.0)
            for k in range(0, TILE, LANES):
                x = load(latent[i], k)
                exists = x == x
                t, x = where(exists, load(row, k), 0.0), where(exists, x, 0.0)
                n, sum_x = n + where(exists, 1.0, 0.0), sum_x + x
                sum_t, sum_tt, sum_tx = sum_t + t, sum_tt + t * t, sum_tx + t * x
            sums[i, s, s] += fixed(total(sum_tt))
            sums[i, one, s] += fixed(total(sum_t))
            sums[i, target, s] += fixed(total(sum_tx))
            if s == 0:
                sums[i, one, one] += fixed(total(n))
                sums[i, target, one] += fixed(total(sum_x))
            for r in range(s):
                terms = spread(0.0)
                for k in range(0, TILE, LANES):
                    x = load(latent[i], k)
                    terms += where(x == x, load(row, k) * load(theta[items.traits[i, r]], k), 0.0)
                sums[i, s, r] += fixed(total(terms))
