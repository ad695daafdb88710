"""Metropolis-Hastings for each subject's θ given the items and λ, with X and Z integrated out."""

import math
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.design import Design
from hmirt_dask._model.items.families import PROBIT
from hmirt_dask._samplers.conditional.gaussian import (
    TraitGaussian,
    draw_normals,
    factorise,
    new_gaussian,
    transform_normals,
)
from hmirt_dask._samplers.conditional.move import (
    APPROXIMATIONS,
    ChainState,
    Iteration,
    Move,
    ShardChain,
)
from hmirt_dask._samplers.conditional.paper import (
    GIBBS_STREAMS,
    INITIAL_SWEEPS,
    augmented_sweep,
    first_stream,
)
from hmirt_dask._samplers.conditional.rescaling import send_pending
from hmirt_dask._samplers.conditional.subject_likelihood import (
    TraitPoint,
    new_point,
    subject_loglik,
)
from hmirt_dask._samplers.conditional.subjects import (
    GaussianLikelihood,
    MeasurementModel,
    ShardSubjects,
    SubjectStream,
    Tile,
    draw_words,
    next_stream,
    tile_of,
)
from hmirt_dask._samplers.conditional.transport import (
    Edges,
    TransportSums,
    TransportWorkspace,
    differentiate,
    empty_transport_sums,
    transport_workspace,
    upward,
)
from hmirt_dask._samplers.layout import KernelLayout
from hmirt_dask._samplers.protocol import Arrays
from hmirt_dask._simd.jit import inline, kernel, routine
from hmirt_dask._simd.special import log
from hmirt_dask._simd.tiles import TILE, add_product, clear, copy, dot, multiply, rows, uniform
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import Lanes, accumulate, broadcast, load, maximum, sqrt, store, where

_GIBBS_EVERY = 8
"""The Gibbs blocks cost as much as the proposal, and are seldom needed while it mostly moves."""

_FEW = 1500
"""With fewer subjects θ takes two steps: that costs little beside the driver's share. So it does
on one trait with guessing, where the subjects whose proposals fail hold back the easiest items.
Among several traits λ is slower still, and gains nothing from it."""

_LEAST_RATE = 0.03
"""At which the approximations follow the subjects in warm-up."""

_STREAMS_A_STEP = first_stream(1) - first_stream(0)

_NO_SUMS = np.zeros((0, 0, 0), np.int64)

_FROZEN_SHARE = 0.6
"""The approximation's share of a proposal's information. The rest is that at its start."""

_RANDOM_STEP = 1.5
"""The length of a random step, in the posterior's SDs. Most such steps are accepted."""


class MetropolisWorkspace(NamedTuple):
    """A tile's current point is that of `transport`. The `proposal` is the last that was built."""

    transport: TransportWorkspace
    proposed: TraitPoint
    proposal: TraitGaussian
    log_ratio: np.ndarray
    moved: np.ndarray


class CollapsedTraits(Move):
    """A proposal from the likelihood's gradient and information, as wide as the posterior.

    Now and then the paper's Gibbs blocks come first. They take short steps but always move, which
    frees a subject whose proposals keep failing. They need probit items and dense responses;
    otherwise a short random step does that. In warm-up each subject also learns its Gaussian
    `GaussianLikelihood`. The reply is the `TransportSums` that `TransportedLambda` starts from.
    """

    name = "collapsed"

    def first_tuning(self, start: ChainState, subjects: int) -> SimpleNamespace:
        """`acceptance` (chain,) is the share of subjects that usually move."""
        return SimpleNamespace(acceptance=np.ones(len(start.lam)))

    @classmethod
    def fields(cls, design: Design) -> dict[str, tuple[int, ...]]:
        return {APPROXIMATIONS: (2, design.n_first)}

    def initialise(self, state: ChainState, it: Iteration) -> None:
        for sweep in range(1, INITIAL_SWEEPS + 1):
            self._update(state, it, sweep, 1 / max(sweep - INITIAL_SWEEPS // 2, 1))

    def apply(self, state: ChainState, it: Iteration) -> None:
        rate = max(1 / (2 + it.since_arrival), _LEAST_RATE) if it.adapting else 0.0
        self._update(state, it, 0, rate)

    def _update(
        self, state: ChainState, it: Iteration, sweep: int, approximation_rate: float
    ) -> None:
        acceptance = self.tuning.acceptance
        if (state.signs < 0).any():
            it.send(_reflect_approximations, signs=state.signs)
        send_pending(state, it)
        # Only a forest's `TransportedLambda` reads the sums that the edges are for.
        lam = state.lam if self.design.graph.is_forest else np.zeros_like(state.signs)
        is_held_by_guesses = len(self.design.traits) == 1 and self.design.guessing.any()
        steps = 2 if it.stage.subjects < _FEW or is_held_by_guesses else 1
        stream = first_stream(sweep * steps)
        it.send(
            partial(_update, stream=stream, steps=steps, rate=approximation_rate),
            values=state.values,
            paths=self.design.paths(state),
            edges=Edges.of(lam),
            with_gibbs=(acceptance < 0.5) | (it.number % _GIBBS_EVERY == 0) | (sweep > 0),
        )
        it.stats["accept_theta"] = it.collect("traits")["moved"] / it.stage.subjects
        acceptance += it.learning_rate / 2 * (it.stats["accept_theta"] - acceptance)


def _reflect_approximations(shard: ShardChain, *, signs: np.ndarray) -> None:
    linear = shard.subjects.approximations[:, 1]
    linear *= signs[: linear.shape[1], None]


def _update(
    shard: ShardChain,
    *,
    values: np.ndarray,
    paths: np.ndarray,
    edges: Edges,
    stream: int,
    steps: int,
    with_gibbs: bool,
    rate: float,
) -> Arrays:
    def metropolis(number: int, learning_rate: float, *, random_walk: bool) -> Arrays:
        sums = empty_transport_sums(len(paths))
        moved = metropolis_step(
            shard.model(values),
            edges,
            paths,
            shard.subjects,
            learning_rate,
            shard.stream(number),
            shard.cached(metropolis_workspace, shard.layout),
            sums,
            1 if random_walk else steps,
            random_walk,
        )
        return sums._asdict() | {"moved": np.array(moved)}

    if with_gibbs and shard.columns is None and (shard.layout.items.kind == PROBIT).all():
        augmented_sweep(shard, values, paths, stream, _NO_SUMS)
    elif with_gibbs:
        metropolis(stream, 0.0, random_walk=True)
    return metropolis(stream + GIBBS_STREAMS, rate, random_walk=False)


def metropolis_workspace(layout: KernelLayout) -> MetropolisWorkspace:
    tree = layout.tree
    transport = transport_workspace(layout)
    return MetropolisWorkspace(transport, new_point(tree), new_gaussian(tree), rows(), rows())


@kernel
def metropolis_step(
    model: MeasurementModel,
    edges: Edges,
    paths: np.ndarray,
    subjects: ShardSubjects,
    learning_rate: float,
    stream: SubjectStream,
    work: MetropolisWorkspace,
    sums: TransportSums,
    steps: int,
    random_walk: bool,
) -> int:
    """Propose all of each subject's traits from a Student t: a local quadratic times the prior.

    Updates ε by so many `steps`, and returns how many subjects moved in the last. `sums` gains the
    density at the end point, from which the transport of λ starts. A `random_walk` centres the t at
    the present point. The approximations move towards the local quadratic at the `learning_rate`.
    """
    transport, proposed, proposal, log_ratio, moved = work
    current = transport.point
    accepted = 0
    for number in range(len(subjects.eps)):
        tile = tile_of(subjects, number)
        copy(current.eps, tile.eps, len(paths))
        _evaluate(model, paths, tile, current)
        for step in range(steps):
            own = SubjectStream(stream.key, stream.number + step * _STREAMS_A_STEP, stream.words)
            _build_proposal(paths, tile, current, proposal)
            if random_walk:
                centre_on(current.eps, proposal)
            _draw_student(own, tile.first, log_ratio, proposed.eps)
            transform_normals(proposal, proposed.eps)

            # A proposal is accepted where the log ratio, less the log of a uniform, is above 0.
            draw_words(next_stream(own), 0, tile.first)
            for k in range(0, TILE, LANES):
                store(log_ratio, k, -log(uniform(load(own.words[0], k))))
            _add_log_joint(log_ratio, -1.0, current, proposal, proposed.eps)
            _evaluate(model, paths, tile, proposed)
            _build_proposal(paths, tile, proposed, proposal)
            if random_walk:
                centre_reverse_step(work)
            _add_log_joint(log_ratio, 1.0, proposed, proposal, current.eps)
            _accept(log_ratio, moved, model.tree.pairs, current, proposed)

        copy(tile.eps, current.eps, len(paths))
        accepted += round(dot(moved, moved, tile.weights))
        if learning_rate > 0:
            _adapt_approximation(tile.approximation, current, learning_rate)
        upward(model.tree.parent, edges, tile.approximation, transport.messages)
        differentiate(model.tree.parent, edges, transport, tile.weights, sums)
    return accepted


@inline
def _evaluate(model: MeasurementModel, paths: np.ndarray, tile: Tile, point: TraitPoint) -> None:
    """Fill in a point from its ε."""
    multiply(point.theta, paths, point.eps)
    subject_loglik(model, tile, point)


@routine
def _build_proposal(paths: np.ndarray, tile: Tile, point: TraitPoint, out: TraitGaussian) -> None:
    """The one that starts at a `point`."""
    linear, precision = out.likelihood
    _blend_information(point.information, tile.approximation.d, out)
    copy(linear, point.gradient, len(linear))
    for pair in range(len(out.tree.pairs)):
        s, t = out.tree.pairs[pair]
        add_product(linear[s], 1.0, precision[s, t], point.theta[t])
        if s != t:
            add_product(linear[t], 1.0, precision[s, t], point.theta[s])
    factorise(out, paths)


@inline
def centre_reverse_step(work: MetropolisWorkspace) -> None:
    """The Hastings factor of a random step needs the step back from the proposed point."""
    centre_on(work.proposed.eps, work.proposal)


@routine
def centre_on(eps: np.ndarray, proposal: TraitGaussian) -> None:
    """Make the proposal a short random step from `eps`, of the same shape."""
    traits = len(proposal.centre)
    factor = proposal.factor
    narrower = max(math.sqrt(traits) / _RANDOM_STEP, 1.0)
    for c in range(traits):
        for k in range(0, TILE, LANES):
            reciprocal = load(factor[c, c], k) / narrower
            store(factor[c, c], k, reciprocal)
            centre = load(eps[c], k) / reciprocal
            for r in range(c + 1, traits):
                if proposal.tree.nonzero[r, c]:
                    entry = load(factor[r, c], k) * narrower
                    store(factor[r, c], k, entry)
                    centre += entry * load(eps[r], k)
            store(proposal.centre[c], k, centre)


@routine
def _blend_information(local: np.ndarray, frozen: np.ndarray, proposal: TraitGaussian) -> None:
    """Make the proposal's precision the `local` information, its diagonal blended with `frozen`.

    The local value alone is far too low in a flat tail and too high beside it, so that few jumps
    between the two could be undone. The blend is also lowered, less so among many traits, where
    the loss of acceptance adds up. Correlations are kept.
    """
    growth, precision = proposal.likelihood  # The linear term is not yet in use.
    lowered = 1 - 0.2 * math.sqrt(5 / max(len(frozen), 3))
    for t in range(len(frozen)):
        for k in range(0, TILE, LANES):
            d = load(local[t, t], k)
            blend = d * (lowered * (1 - _FROZEN_SHARE)) + load(frozen[t], k) * (
                lowered * _FROZEN_SHARE
            )
            store(precision[t, t], k, blend)
            store(growth[t], k, sqrt(blend / maximum(d, 1e-12)))
    for pair in range(len(proposal.tree.pairs)):
        s, t = proposal.tree.pairs[pair]
        if s == t:
            continue
        for k in range(0, TILE, LANES):
            both = load(growth[s], k) * load(growth[t], k)
            store(precision[s, t], k, load(local[s, t], k) * both)


@inline
def _degrees_of_freedom(traits: int) -> int:
    """The proposal's degrees of freedom: a multiple of 8, and about three for each trait."""
    return (traits + 2) // 3 * 8


@inline
def student_scale(log_uniforms: Lanes, freedom: int) -> Lanes:
    """√(ν / χ²), by which a normal becomes a t, from the sum of the logs of ν / 2 uniforms."""
    return sqrt(-0.5 * freedom / log_uniforms)


@inline
def student_log_kernel(distance: Lanes, freedom: int, traits: int) -> Lanes:
    """The t's log density at a squared Mahalanobis `distance`, but for its normaliser."""
    return -(log(distance * (1 / freedom) + 1.0) * ((freedom + traits) / 2))


@inline
def proposal_normaliser(reciprocal: Lanes) -> Lanes:
    """One trait's share of the log determinant, from the `reciprocal` of its Cholesky pivot."""
    return -log(reciprocal)


@routine
def _draw_student(stream: SubjectStream, first: int, row: np.ndarray, eps: np.ndarray) -> None:
    """Fill `eps` (trait, TILE) from a standard multivariate t. `row` is scratch."""
    freedom = _degrees_of_freedom(len(eps))
    words = stream.words
    # Minus twice the log of a uniform is χ² with two degrees of freedom.
    clear(row, 0.0)
    for slot in range(1, 1 + freedom // 8):
        draw_words(next_stream(stream), slot, first)
        for k in range(0, TILE, LANES):
            for w in range(0, 4, 2):
                accumulate(row, k, log(uniform(load(words[w], k)) * uniform(load(words[w + 1], k))))
    draw_normals(stream, first, eps)
    for k in range(0, TILE, LANES):
        stretch = student_scale(load(row, k), freedom)
        for t in range(len(eps)):
            store(eps[t], k, load(eps[t], k) * stretch)


@routine
def _add_log_joint(
    log_ratio: np.ndarray, sign: float, point: TraitPoint, proposal: TraitGaussian, to: np.ndarray
) -> None:
    """Add sign * log(the posterior at `point` * the density of proposing `to` from it)."""
    traits = len(proposal.centre)
    factor = proposal.factor
    freedom = _degrees_of_freedom(traits)
    for k in range(0, TILE, LANES):
        log_joint = load(point.loglik, k)
        distance = broadcast(0.0)
        for c in range(traits):
            eps = load(point.eps[c], k)
            reciprocal = load(factor[c, c], k)
            noise = load(to[c], k) / reciprocal - load(proposal.centre[c], k)
            for r in range(c + 1, traits):
                if proposal.tree.nonzero[r, c]:
                    noise += load(factor[r, c], k) * load(to[r], k)
            log_joint -= eps * eps * 0.5 - proposal_normaliser(reciprocal)
            distance += noise * noise
        log_joint += student_log_kernel(distance, freedom, traits)
        accumulate(log_ratio, k, log_joint * sign)


@routine
def _accept(
    log_ratio: np.ndarray,
    moved: np.ndarray,
    pairs: np.ndarray,
    current: TraitPoint,
    proposed: TraitPoint,
) -> None:
    """Set `moved`, and there put the proposed point in the place of the current one."""
    for k in range(0, TILE, LANES):
        store(moved, k, where(load(log_ratio, k) > 0.0, 1.0, 0.0))
    _replace(moved, current.loglik, proposed.loglik)
    for t in range(len(current.eps)):
        _replace(moved, current.eps[t], proposed.eps[t])
        _replace(moved, current.theta[t], proposed.theta[t])
    for t in range(len(current.information)):
        _replace(moved, current.gradient[t], proposed.gradient[t])
    for pair in range(len(pairs)):
        s, t = pairs[pair]
        _replace(moved, current.information[s, t], proposed.information[s, t])


@routine
def _replace(moved: np.ndarray, row: np.ndarray, by: np.ndarray) -> None:
    for k in range(0, TILE, LANES):
        store(row, k, where(load(moved, k) > 0.0, load(by, k), load(row, k)))


@routine
def _adapt_approximation(approximation: GaussianLikelihood, point: TraitPoint, rate: float) -> None:
    for t in range(len(approximation.d)):
        for k in range(0, TILE, LANES):
            d = load(point.information[t, t], k)
            h = load(point.gradient[t], k) + d * load(point.theta[t], k)
            accumulate(approximation.d[t], k, (d - load(approximation.d[t], k)) * rate)
            accumulate(approximation.h[t], k, (h - load(approximation.h[t], k)) * rate)
