"""Subject moves with X and Z integrated out: θ by itself, and θ carried along by λ."""

import math

import numpy as np

from hmirt_dask._kernels.subjects.gaussian import factorise, locate, normals
from hmirt_dask._kernels.subjects.likelihood import by_subject
from hmirt_dask._kernels.subjects.transport import carry, differentiate, upward
from hmirt_dask._kernels.tiles import (
    TILE,
    Items,
    Scratch,
    Tree,
    add_product,
    clear,
    copy,
    dot,
    multiply,
)
from hmirt_dask._vector.jit import inline, kernel, routine
from hmirt_dask._vector.lanes import add, load, most, spread, sqrt, store, where
from hmirt_dask._vector.random import fill, uniform
from hmirt_dask._vector.special import log
from hmirt_dask._vector.trace import LANES

MOVES = 2
"""Random streams that `metropolis` uses, from `move` on."""

_STEADY = 0.6
"""The stand-in's share of a proposal's information. The rest is that at the proposal's start."""

# The fields of a point, (field, trait + 1, TILE).
_EPS, _THETA, _LOGLIK, _GRADIENT, _CURVATURE, _LINEAR, _CENTRE = range(7)


@kernel
def metropolis(
    items: Items,
    tree: Tree,
    values: np.ndarray,
    paths: np.ndarray,
    edges: np.ndarray,
    key: np.ndarray,
    move: int,
    start: int,
    subjects: int,
    responses: np.ndarray,
    eps: np.ndarray,
    standin: np.ndarray,
    rate: float,
    work: Scratch,
    sums: np.ndarray,
) -> int:
    """Propose all of each subject's traits from a Student t: a local quadratic times the prior.

    Updates `eps` (tile, trait, TILE) and returns how many of the `subjects` moved. At the end
    point it moves `standin` (tile, 2, first-level trait, TILE) by `rate` towards the local
    quadratic, and adds to `sums` as `differentiate` does.
    """
    traits, first_level = len(paths), standin.shape[2]
    information, factor, words, blocks = work.matrices[0], work.matrices[1], work.words, work.rows
    here, there, scratch = blocks[0], blocks[1], blocks[2]
    odds, moved = blocks[3, 0, 0], blocks[3, 1, 0]
    accepted = 0
    for tile in range(len(responses)):
        first, count = start + tile * TILE, min(TILE, subjects - tile * TILE)
        copy(here[_EPS], eps[tile], traits)
        own = responses[tile], standin[tile, 0]
        _expand(items, tree, values, paths, *own, here, information, factor)
        _student(words, key, move, first, odds, there[_EPS, :traits])
        locate(tree, factor, here[_CENTRE], there[_EPS, :traits])
        fill(words, key, move + 1, 0, first, TILE)
        for k in range(0, TILE, LANES):
            store(odds, k, -log(uniform(load(words[0], k))))
        _add_flow(odds, -1.0, tree, here, factor, there[_EPS])
        _expand(items, tree, values, paths, *own, there, information, factor)
        _add_flow(odds, 1.0, tree, there, factor, here[_EPS])
        _choose(odds, here, there, moved)
        copy(eps[tile], here[_EPS], traits)
        accepted += int(dot(moved, moved, count))
        if rate > 0:
            _learn(standin[tile], here, rate)
        upward(tree.parent, edges, standin[tile], scratch[5:])
        _differentiate(tree, edges, here, first_level, count, scratch, sums)
    return accepted


@kernel
def try_edges(
    items: Items,
    tree: Tree,
    values: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
    subjects: int,
    responses: np.ndarray,
    eps: np.ndarray,
    standin: np.ndarray,
    work: Scratch,
    sums: np.ndarray,
) -> None:
    """Add to `sums` what `differentiate` finds after ε is carried from `old` to `new`."""
    there, scratch, information = work.rows[1], work.rows[2], work.matrices[0]
    theta, loglik, gradient = there[_THETA], there[_LOGLIK], there[_GRADIENT]
    for tile in range(len(responses)):
        count = min(TILE, subjects - tile * TILE)
        carry(tree.parent, old, new, standin[tile], scratch[5:], theta, eps[tile], there[_EPS])
        by_subject(items, tree, values, responses[tile], theta, loglik, gradient, information)
        _differentiate(tree, new, there, standin.shape[2], count, scratch, sums)


@kernel
def take_edges(
    parent: np.ndarray, old: np.ndarray, new: np.ndarray, eps: np.ndarray, standin: np.ndarray
) -> None:
    """Carry `eps` from `old` to `new`."""
    scratch = np.empty((4, len(old) + 1, TILE), np.float32)
    for tile in range(len(eps)):
        carry(parent, old, new, standin[tile], scratch[1:], scratch[0], eps[tile], eps[tile])


@routine
def _differentiate(
    tree: Tree,
    edges: np.ndarray,
    point: np.ndarray,
    first_level: int,
    count: int,
    scratch: np.ndarray,
    sums: np.ndarray,
) -> None:
    at = point[_EPS], point[_THETA], point[_LOGLIK, 0], point[_GRADIENT]
    differentiate(tree.parent, edges, scratch[5:], *at, first_level, count, scratch, sums)


@routine
def _expand(
    items: Items,
    tree: Tree,
    values: np.ndarray,
    paths: np.ndarray,
    responses: np.ndarray,
    usual: np.ndarray,
    point: np.ndarray,
    information: np.ndarray,
    factor: np.ndarray,
) -> None:
    """Fill in a point from its ε, and factorise the proposal that starts there."""
    theta, gradient, linear = point[_THETA], point[_GRADIENT], point[_LINEAR]
    multiply(theta, paths, point[_EPS])
    clear(theta[-1], 0.0)
    by_subject(items, tree, values, responses, theta, point[_LOGLIK], gradient, information)
    _steady(tree, usual, information, point[_CURVATURE], linear)
    copy(linear, gradient, len(linear))
    for pair in range(len(tree.pairs)):
        s, t = tree.pairs[pair, 0], tree.pairs[pair, 1]
        add_product(linear[s], 1.0, information[s, t], theta[t])
        if s != t:
            add_product(linear[t], 1.0, information[s, t], theta[s])
    factorise(tree, paths, linear, information, factor, point[_CENTRE])


@routine
def _steady(
    tree: Tree, usual: np.ndarray, information: np.ndarray, local: np.ndarray, growth: np.ndarray
) -> None:
    """Move the diagonal of `information` to `local`, and put in its place a blend with `usual`.

    The local value alone is far too low in a flat tail and too high beside it, so that few jumps
    between the two could be undone. The blend is also lowered, less so among many traits, where
    the loss of acceptance adds up. Correlations are kept. `growth` is scratch.
    """
    kept = 1 - 0.2 * math.sqrt(5 / max(len(usual), 3))
    for t in range(len(usual)):
        for k in range(0, TILE, LANES):
            d = load(information[t, t], k)
            blend = d * (kept * (1 - _STEADY)) + load(usual[t], k) * (kept * _STEADY)
            store(local[t], k, d)
            store(information[t, t], k, blend)
            store(growth[t], k, sqrt(blend / most(d, 1e-12)))
    for pair in range(len(tree.pairs)):
        s, t = tree.pairs[pair, 0], tree.pairs[pair, 1]
        for k in range(0, TILE if s != t else 0, LANES):
            both = load(growth[s], k) * load(growth[t], k)
            store(information[s, t], k, load(information[s, t], k) * both)


@inline
def _freedom(traits: int) -> int:
    """The proposal's degrees of freedom: a multiple of 8, and about three for each trait."""
    return (traits + 2) // 3 * 8


@routine
def _student(
    words: np.ndarray, key: np.ndarray, move: int, first: int, row: np.ndarray, eps: np.ndarray
) -> None:
    """Fill `eps` (trait, TILE) from a standard multivariate t. `row` is scratch."""
    freedom = _freedom(len(eps))
    # Minus twice the log of a uniform is χ² with two degrees of freedom.
    clear(row, 0.0)
    for slot in range(1, 1 + freedom // 8):
        fill(words, key, move + 1, slot, first, TILE)
        for k in range(0, TILE, LANES):
            for w in range(0, 4, 2):
                add(row, k, log(uniform(load(words[w], k)) * uniform(load(words[w + 1], k))))
    normals(words, key, move, first, eps)
    for k in range(0, TILE, LANES):
        stretch = sqrt(-0.5 * freedom / load(row, k))
        for t in range(len(eps)):
            store(eps[t], k, load(eps[t], k) * stretch)


@routine
def _add_flow(
    odds: np.ndarray, sign: float, tree: Tree, point: np.ndarray, factor: np.ndarray, to: np.ndarray
) -> None:
    """Add sign * log(the posterior at `point` * the density of proposing `to` from it)."""
    traits = len(tree.parent)
    freedom = _freedom(traits)
    for k in range(0, TILE, LANES):
        flow, distance = load(point[_LOGLIK, 0], k), spread(0.0)
        for c in range(traits):
            eps, reciprocal = load(point[_EPS, c], k), load(factor[c, c], k)
            noise = load(to[c], k) / reciprocal - load(point[_CENTRE, c], k)
            for r in range(c + 1, traits):
                if tree.nonzero[r, c]:
                    noise += load(factor[r, c], k) * load(to[r], k)
            flow -= eps * eps * 0.5 + log(reciprocal)
            distance += noise * noise
        flow -= log(distance * (1 / freedom) + 1.0) * ((freedom + traits) / 2)
        add(odds, k, flow * sign)


@routine
def _choose(odds: np.ndarray, here: np.ndarray, there: np.ndarray, moved: np.ndarray) -> None:
    for k in range(0, TILE, LANES):
        accept = load(odds, k) > 0.0
        store(moved, k, where(accept, 1.0, 0.0))
        for field in range(_LINEAR):
            for t in range(here.shape[1]):
                store(
                    here[field, t],
                    k,
                    where(accept, load(there[field, t], k), load(here[field, t], k)),
                )


@routine
def _learn(standin: np.ndarray, point: np.ndarray, rate: float) -> None:
    for t in range(standin.shape[1]):
        for k in range(0, TILE, LANES):
            d = load(point[_CURVATURE, t], k)
            h = load(point[_GRADIENT, t], k) + d * load(point[_THETA, t], k)
            add(standin[0, t], k, (d - load(standin[0, t], k)) * rate)
            add(standin[1, t], k, (h - load(standin[1, t], k)) * rate)
