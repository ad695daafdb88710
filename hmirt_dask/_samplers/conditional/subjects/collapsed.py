"""Metropolis-Hastings for each subject's traits, with X and Z integrated out."""

import math
from typing import NamedTuple

import numpy as np

from hmirt_dask._samplers.conditional.subjects import transport
from hmirt_dask._samplers.conditional.subjects.gaussian import factorise, locate, normals
from hmirt_dask._samplers.conditional.subjects.likelihood import by_subject
from hmirt_dask._samplers.conditional.subjects.records import (
    Edges,
    Exam,
    Quadratic,
    Stream,
    Subjects,
    Tile,
    Tree,
    draw_words,
    following,
    tile_of,
)
from hmirt_dask._samplers.conditional.subjects.transport import Density, Point, StandIn
from hmirt_dask._simd.jit import inline, kernel, routine
from hmirt_dask._simd.random import uniform
from hmirt_dask._simd.special import log
from hmirt_dask._simd.tiles import TILE, add_product, clear, copy, dot, multiply, rows
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import accumulate, broadcast, load, maximum, sqrt, store, where

STREAMS = 2
"""How many consecutive random streams `metropolis` uses."""

_STEADY = 0.6
"""The stand-in's share of a proposal's information. The rest is that at the proposal's start."""

_WANDER = 1.5
"""The length of a random step, in the posterior's SDs. Most such steps are accepted."""


class Proposal(NamedTuple):
    """The proposal from the point that was last expanded.

    likelihood      The quadratic that stands for the log-likelihood.
    factor, centre  Its product with the prior, as `factorise` gives it.
    """

    likelihood: Quadratic
    factor: np.ndarray
    centre: np.ndarray


class Workspace(NamedTuple):
    """A tile's current and proposed points, each with the diagonal of its information."""

    here: Point
    there: Point
    curvature_here: np.ndarray
    curvature_there: np.ndarray
    proposal: Proposal
    log_ratio: np.ndarray
    moved: np.ndarray
    messages: transport.Messages
    adjoints: transport.Adjoints


class Population(NamedTuple):
    """λ in the two forms that are needed: as `edges`, and as `paths`, with θ = paths @ ε."""

    edges: Edges
    paths: np.ndarray


class Learning(NamedTuple):
    """The shard's stand-ins, and the `rate` at which they move towards the local quadratic."""

    standins: np.ndarray
    rate: float


def workspace(traits: int) -> Workspace:
    carrying = transport.workspace(traits)
    likelihood = Quadratic(rows(traits + 1), carrying.information)
    return Workspace(
        here=carrying.point,
        there=transport.new_point(traits),
        curvature_here=rows(traits),
        curvature_there=rows(traits),
        proposal=Proposal(likelihood, rows(traits, traits), rows(traits)),
        log_ratio=rows(),
        moved=rows(),
        messages=carrying.messages,
        adjoints=carrying.adjoints,
    )


@kernel
def metropolis(
    exam: Exam,
    population: Population,
    subjects: Subjects,
    learning: Learning,
    stream: Stream,
    work: Workspace,
    sums: Density,
    wander: bool,
) -> int:
    """Propose all of each subject's traits from a Student t: a local quadratic times the prior.

    Updates ε, and returns how many subjects moved. `sums` gains the density at the end point,
    from which the transport of λ starts. To `wander` is to centre the t at the present point.
    """
    tree, (edges, paths), proposal = exam.tree, population, work.proposal
    here, there, log_ratio, traits = work.here, work.there, work.log_ratio, len(paths)
    accepted = 0
    for tile in range(len(subjects.eps)):
        first, weights = subjects.start + tile * TILE, subjects.weights[tile]
        own, standin = tile_of(subjects, tile), transport.standin_of(learning.standins, tile)
        copy(here.eps, subjects.eps[tile], traits)
        _expand(exam, paths, own, standin.d, here, work.curvature_here, proposal)
        if wander:
            _centre_on(tree, here.eps, proposal)
        _student(stream, first, log_ratio, there.eps[:traits])
        locate(tree, proposal.factor, proposal.centre, there.eps[:traits])

        # A proposal is accepted where the log ratio, less the log of a uniform, is above 0.
        draw_words(following(stream), 0, first)
        for k in range(0, TILE, LANES):
            store(log_ratio, k, -log(uniform(load(stream.words[0], k))))
        _add_joint(log_ratio, -1.0, tree, here, proposal, there.eps)
        _expand(exam, paths, own, standin.d, there, work.curvature_there, proposal)
        if wander:
            _centre_on(tree, there.eps, proposal)
        _add_joint(log_ratio, 1.0, tree, there, proposal, here.eps)
        _accept(work)

        copy(subjects.eps[tile], here.eps, traits)
        accepted += round(dot(work.moved, work.moved, weights))
        if learning.rate > 0:
            _learn(standin, here, work.curvature_here, learning.rate)
        transport.upward(tree.parent, edges, standin, work.messages)
        transport.differentiate(
            tree.parent, edges, work.messages, here, weights, work.adjoints, sums
        )
    return accepted


@routine
def _expand(
    exam: Exam,
    paths: np.ndarray,
    tile: Tile,
    usual: np.ndarray,
    point: Point,
    curvature: np.ndarray,
    proposal: Proposal,
) -> None:
    """Fill in a point and its curvature from its ε, and build the proposal that starts there."""
    tree, theta, (linear, information) = exam.tree, point.theta, proposal.likelihood
    multiply(theta, paths, point.eps)
    clear(theta[-1], 0.0)
    derivatives = Quadratic(point.gradient, information)
    by_subject(exam, tile, theta, point.loglik, derivatives, linear[0])
    _steady(tree, usual, information, curvature, linear)
    copy(linear, point.gradient, len(linear))
    for pair in range(len(tree.pairs)):
        s, t = tree.pairs[pair, 0], tree.pairs[pair, 1]
        add_product(linear[s], 1.0, information[s, t], theta[t])
        if s != t:
            add_product(linear[t], 1.0, information[s, t], theta[s])
    factorise(tree, paths, proposal.likelihood, proposal.factor, proposal.centre)


@routine
def _centre_on(tree: Tree, eps: np.ndarray, proposal: Proposal) -> None:
    """Make the proposal a short random step from `eps`, of the same shape."""
    traits, factor = len(tree.parent), proposal.factor
    narrower = max(math.sqrt(traits) / _WANDER, 1.0)
    for c in range(traits):
        for k in range(0, TILE, LANES):
            reciprocal = load(factor[c, c], k) / narrower
            store(factor[c, c], k, reciprocal)
            centre = load(eps[c], k) / reciprocal
            for r in range(c + 1, traits):
                if tree.nonzero[r, c]:
                    entry = load(factor[r, c], k) * narrower
                    store(factor[r, c], k, entry)
                    centre += entry * load(eps[r], k)
            store(proposal.centre[c], k, centre)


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
            store(growth[t], k, sqrt(blend / maximum(d, 1e-12)))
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
def _student(stream: Stream, first: int, row: np.ndarray, eps: np.ndarray) -> None:
    """Fill `eps` (trait, TILE) from a standard multivariate t. `row` is scratch."""
    freedom, words = _freedom(len(eps)), stream.words
    # Minus twice the log of a uniform is χ² with two degrees of freedom.
    clear(row, 0.0)
    for slot in range(1, 1 + freedom // 8):
        draw_words(following(stream), slot, first)
        for k in range(0, TILE, LANES):
            for w in range(0, 4, 2):
                accumulate(row, k, log(uniform(load(words[w], k)) * uniform(load(words[w + 1], k))))
    normals(stream, first, eps)
    for k in range(0, TILE, LANES):
        stretch = sqrt(-0.5 * freedom / load(row, k))
        for t in range(len(eps)):
            store(eps[t], k, load(eps[t], k) * stretch)


@routine
def _add_joint(
    log_ratio: np.ndarray, sign: float, tree: Tree, point: Point, proposal: Proposal, to: np.ndarray
) -> None:
    """Add sign * log(the posterior at `point` * the density of proposing `to` from it)."""
    traits, factor = len(tree.parent), proposal.factor
    freedom = _freedom(traits)
    for k in range(0, TILE, LANES):
        joint, distance = load(point.loglik, k), broadcast(0.0)
        for c in range(traits):
            eps, reciprocal = load(point.eps[c], k), load(factor[c, c], k)
            noise = load(to[c], k) / reciprocal - load(proposal.centre[c], k)
            for r in range(c + 1, traits):
                if tree.nonzero[r, c]:
                    noise += load(factor[r, c], k) * load(to[r], k)
            joint -= eps * eps * 0.5 + log(reciprocal)
            distance += noise * noise
        joint -= log(distance * (1 / freedom) + 1.0) * ((freedom + traits) / 2)
        accumulate(log_ratio, k, joint * sign)


@routine
def _accept(work: Workspace) -> None:
    """Set `moved`, and there put the proposed point in the place of the current one."""
    here, there, moved = work.here, work.there, work.moved
    for k in range(0, TILE, LANES):
        store(moved, k, where(load(work.log_ratio, k) > 0.0, 1.0, 0.0))
    _replace(moved, here.loglik, there.loglik)
    for t in range(len(work.curvature_here)):
        _replace(moved, here.eps[t], there.eps[t])
        _replace(moved, here.theta[t], there.theta[t])
        _replace(moved, here.gradient[t], there.gradient[t])
        _replace(moved, work.curvature_here[t], work.curvature_there[t])


@routine
def _replace(moved: np.ndarray, row: np.ndarray, by: np.ndarray) -> None:
    for k in range(0, TILE, LANES):
        store(row, k, where(load(moved, k) > 0.0, load(by, k), load(row, k)))


@routine
def _learn(standin: StandIn, point: Point, curvature: np.ndarray, rate: float) -> None:
    for t in range(len(standin.d)):
        for k in range(0, TILE, LANES):
            d = load(curvature[t], k)
            h = load(point.gradient[t], k) + d * load(point.theta[t], k)
            accumulate(standin.d[t], k, (d - load(standin.d[t], k)) * rate)
            accumulate(standin.h[t], k, (h - load(standin.h[t], k)) * rate)
