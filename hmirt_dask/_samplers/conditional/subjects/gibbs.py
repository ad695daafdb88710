"""The paper's subject blocks: (X, Z) given θ, then θ on all levels given (X, Z).

X and Z exist for one tile at a time. With them go the sums that the items' blocks need.
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._model.items.curve import (
    ItemArrays,
    curve_of,
    draw,
    is_plain,
    plain_draw,
    predictor,
)
from hmirt_dask._model.items.probability import log_of, times
from hmirt_dask._samplers.conditional.subjects.gaussian import factorise, locate, normals
from hmirt_dask._samplers.conditional.subjects.likelihood import add_quadratic, clear_quadratic
from hmirt_dask._samplers.conditional.subjects.placed import in_standard, measure
from hmirt_dask._samplers.conditional.subjects.records import (
    Exam,
    Quadratic,
    Stream,
    Subjects,
    draw_words,
    following,
    tile_of,
)
from hmirt_dask._samplers.conditional.subjects.responses import answers
from hmirt_dask._simd.jit import kernel, routine
from hmirt_dask._simd.tiles import TILE, multiply, rows
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import (
    accumulate,
    broadcast,
    fixed,
    load,
    reduce_sum,
    reduce_sum_float64,
    store,
    where,
)

STREAMS = 2
"""How many consecutive random streams a sweep uses."""


class Workspace(NamedTuple):
    """One tile's θ, its X + b (item, TILE), what those say of θ, and that as `factorise` has it."""

    theta: np.ndarray
    latent: np.ndarray
    observed: Quadratic
    factor: np.ndarray
    centre: np.ndarray


def workspace(items: int, traits: int) -> Workspace:
    observed = Quadratic(rows(traits + 1), rows(traits, traits))
    return Workspace(rows(traits), rows(items), observed, rows(traits, traits), rows(traits))


@kernel
def sweep(
    exam: Exam,
    paths: np.ndarray,
    subjects: Subjects,
    stream: Stream,
    work: Workspace,
    sums: np.ndarray,
) -> int:
    """Update the subjects' ε, where θ = `paths` @ ε.

    Unless `sums` (item, D + 2, D + 2) is empty, its lower triangles gain each item's
    cross-products of (its θ, padded to D; 1; X + b) over responses with an X, and the
    log-likelihood before the update is returned, both in fixed point.
    """
    theta, latent, loglik = work.theta, work.latent[: len(sums)], 0
    for tile in range(len(subjects.eps)):
        first, eps = subjects.start + tile * TILE, subjects.eps[tile]
        multiply(theta, paths, eps)
        clear_quadratic(exam.tree, work.observed)
        own = tile_of(subjects, tile)
        measure(own.place, theta, theta)
        loglik += _augment(exam, own.responses, theta, stream, first, work.observed, latent)
        in_standard(exam.tree, own, work.observed)
        factorise(exam.tree, paths, work.observed, work.factor, work.centre)
        normals(following(stream), first, eps)
        locate(exam.tree, work.factor, work.centre, eps)
        if len(sums):
            multiply(theta, paths, eps)
            _cross_products(exam.items, theta, latent, sums)
    return loglik


@routine
def _augment(
    exam: Exam,
    responses: np.ndarray,
    theta: np.ndarray,
    stream: Stream,
    first: int,
    observed: Quadratic,
    latent: np.ndarray,
) -> int:
    """Draw X + b = aθ + noise for a tile, as observations of θ. `latent` gets NaN for none."""
    items, values, product, power = exam.items, exam.values, broadcast(1.0), broadcast(0.0)
    for i in range(len(responses)):
        if i % 4 == 0:
            draw_words(stream, i // 4, first)
        curve, words = curve_of(items, i, values), stream.words[i % 4]
        if is_plain(items, i):
            a, t = values[items.offset[i]], items.traits[i, 0]
            thetas, xs = theta[t], latent[i]
            sum_x, sum_aa = observed.linear[t], observed.precision[t, t]
            for k in range(0, TILE, LANES):
                y, eta = answers(responses, i, k), load(thetas, k) * a
                p, extra, noise, exists = plain_draw(curve, y, eta, load(words, k))
                accumulate(sum_x, k, where(exists, (eta + noise) * a, 0.0))
                accumulate(sum_aa, k, where(exists, broadcast(a * a), 0.0))
                if len(latent):
                    store(xs, k, where(exists, eta + noise, np.nan))
                    product, power = times(product, power, p, extra)
            continue
        for k in range(0, TILE, LANES):
            y, eta = answers(responses, i, k), predictor(items, i, values, theta, k)
            p, extra, noise, exists = draw(curve, y, eta, load(words, k))
            x, weight = where(exists, eta + noise, 0.0), where(exists, 1.0, 0.0)
            add_quadratic(exam, i, k, x, weight, observed)
            if len(latent):
                store(latent[i], k, where(exists, x, np.nan))
                product, power = times(product, power, p, extra)
    return fixed(reduce_sum_float64(log_of(product, power)))


@routine
def _cross_products(
    items: ItemArrays, theta: np.ndarray, latent: np.ndarray, sums: np.ndarray
) -> None:
    one, target = sums.shape[1] - 2, sums.shape[1] - 1
    for i in range(len(latent)):
        for s in range(items.width[i]):
            row = theta[items.traits[i, s]]
            n = sum_x = sum_t = sum_tt = sum_tx = broadcast(0.0)
            for k in range(0, TILE, LANES):
                x = load(latent[i], k)
                exists = x == x
                t, x = where(exists, load(row, k), 0.0), where(exists, x, 0.0)
                n, sum_x = n + where(exists, 1.0, 0.0), sum_x + x
                sum_t, sum_tt, sum_tx = sum_t + t, sum_tt + t * t, sum_tx + t * x
            sums[i, s, s] += fixed(reduce_sum(sum_tt))
            sums[i, one, s] += fixed(reduce_sum(sum_t))
            sums[i, target, s] += fixed(reduce_sum(sum_tx))
            if s == 0:
                sums[i, one, one] += fixed(reduce_sum(n))
                sums[i, target, one] += fixed(reduce_sum(sum_x))
            for r in range(s):
                terms = broadcast(0.0)
                for k in range(0, TILE, LANES):
                    x = load(latent[i], k)
                    terms += where(x == x, load(row, k) * load(theta[items.traits[i, r]], k), 0.0)
                sums[i, s, r] += fixed(reduce_sum(terms))
