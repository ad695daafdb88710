"""Taking the draw, and reporting each trait in the same direction in all chains and draws.

θ is recorded first and the items are kept later. Between the two, θ and the items' scale must stay
as they are.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.census import scale_of
from hmirt_dask._model.regression import Background, Coefficients
from hmirt_dask._samplers.conditional.move import ChainState, Iteration, Move, ShardChain
from hmirt_dask._samplers.conditional.population import locate_subjects
from hmirt_dask._samplers.conditional.rescaling import rescale
from hmirt_dask._samplers.conditional.subject_likelihood import to_item_scale
from hmirt_dask._samplers.conditional.subjects import ShardSubjects
from hmirt_dask._samplers.directions import Reflections, TraitDirections
from hmirt_dask._samplers.layout import KernelLayout
from hmirt_dask._samplers.protocol import Arrays
from hmirt_dask._simd.jit import kernel, routine
from hmirt_dask._simd.tiles import TILE, clear, copy, dot, multiply
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import accumulate, fixed, load, store


class RecordedTraits(NamedTuple):
    """θ at the last draw, and Welford's running mean and sum of squared deviations."""

    theta: np.ndarray
    mean: np.ndarray
    m2: np.ndarray


class RecordTraits(Move):
    """In the next round the shards set θ from ε, and reply with the `moments` of (ε, 1)."""

    name = "record"

    def apply(self, state: ChainState, it: Iteration) -> None:
        send_record(state, self.layout, it)
        if self.design.regression.places:
            it.scale = scale_of(self.design, self.census, state, state.coefficients, state.effects)
            it.send(_record_placed, reported=it.scale.coefficients)


class KeepDraw(Move):
    """The items and λ as they are now go with the θ that was recorded."""

    name = "keep"

    def apply(self, state: ChainState, it: Iteration) -> None:
        it.draw = self.layout.to_parameters(state.values, state)
        it.draw.pooled = state.pooled.copy()
        if it.scale:
            it.draw = it.scale.applied(self.design, it.draw)


def send_record(state: ChainState, layout: KernelLayout, it: Iteration) -> None:
    it.send(_record, paths=layout.design.paths(state))


def _record(shard: ShardChain, *, paths: np.ndarray) -> Arrays:
    """Under a regression this gives η, and `_record_placed` does the rest."""
    recorded = RecordedTraits(shard.measured, shard.fields["mean"], shard.fields["m2"])
    sums = np.zeros((len(paths) + 1,) * 2, np.int64)
    kept = 0 if "measured" in shard.fields else shard.kept
    record_traits(paths, shard.subjects, kept, recorded, sums)
    return {"moments": sums}


def _record_placed(shard: ShardChain, *, reported: Coefficients) -> None:
    recorded = RecordedTraits(*(shard.fields[name] for name in RecordedTraits._fields))
    record_placed(reported, shard.background, shard.subjects, shard.kept, shard.measured, recorded)


@kernel
def record_traits(
    paths: np.ndarray,
    subjects: ShardSubjects,
    kept: int,
    recorded: RecordedTraits,
    sums: np.ndarray,
) -> None:
    """Set θ, and add it to the moments as the `kept`-th draw, if that is above 0.

    The lower triangle of `sums` gains the weighted cross-products of (ε, 1), in fixed point.
    """
    traits = len(paths)
    eps = subjects.eps
    theta = recorded.theta
    rows = np.empty((traits + 1, TILE), np.float32)
    clear(rows[traits], 1.0)
    for tile in range(len(eps)):
        multiply(theta[tile], paths, eps[tile])
        copy(rows, eps[tile], traits)
        for r in range(traits + 1):
            for t in range(r + 1):
                sums[r, t] += fixed(dot(rows[r], rows[t], subjects.weights[tile]))
        add_to_moments(recorded, tile, kept)


@routine
def add_to_moments(recorded: RecordedTraits, tile: int, kept: int) -> None:
    if kept <= 0:
        return
    theta, mean, m2 = recorded
    for t in range(theta.shape[1]):
        for k in range(0, TILE, LANES):
            value = load(theta[tile, t], k)
            before = load(mean[tile, t], k)
            after = before + (value - before) * (1.0 / kept)
            store(mean[tile, t], k, after)
            accumulate(m2[tile, t], k, (value - before) * (value - after))


@kernel
def record_placed(
    reported: Coefficients,
    background: Background,
    subjects: ShardSubjects,
    kept: int,
    measured: np.ndarray,
    recorded: RecordedTraits,
) -> None:
    """From η in `measured`, make there the θ that items see, and record those that are reported."""
    place = np.empty((2, measured.shape[1], TILE), np.float32)
    for tile in range(len(measured)):
        locate_subjects(reported, background, tile, place)
        to_item_scale(place, measured[tile], recorded.theta[tile])
        add_to_moments(recorded, tile, kept)
        to_item_scale(subjects.place[tile], measured[tile], measured[tile])


_EVERY = 5
"""Iterations of warm-up between two looks at the chains' directions, which seldom change."""


class Orientation(Move):
    """Make the `Reflections`. The `tuning` is their reference."""

    name = "orientation"
    tuning: TraitDirections

    @cached_property
    def _reflections(self) -> Reflections:
        return Reflections(self.layout)

    def first_tuning(self, start: ChainState, subjects: int) -> TraitDirections:
        """It faces as most chains do, which continues the draws of a checkpoint that lacks it."""
        facing = self._reflections.facing
        chains = TraitDirections(start.values[:, self.layout.slope_at], start.lam)
        aligned = facing(chains, TraitDirections(chains.slopes[:1], chains.lam[:1]))
        return facing(aligned.mean(), chains.mean())

    def apply(self, state: ChainState, it: Iteration) -> None:
        reflections = self._reflections
        if it.adapting and (it.stage.stop - it.number) % _EVERY == 0:
            self._turn(state)
        if not len(reflections.symmetric):
            return
        assert it.draw is not None
        drawn = TraitDirections(it.draw.a[:, self.design.loads], it.draw.lam)
        if it.adapting:
            self.tuning = reflections.moved(self.tuning, drawn, it.averaging_rate)
        elif ((signs := reflections.signs(drawn, self.tuning)) < 0).any():
            it.draw = reflections.image(it.draw, signs)
            if it.scale:
                it.scale.coefficients.offsets[:] *= signs[:, None]
            it.send(_reflect_record, signs=signs)
            it.collect("reflect")

    def _turn(self, state: ChainState) -> None:
        layout = self.layout
        for cluster in layout.reflectable:
            chains = TraitDirections(state.values[:, layout.slope_at], state.lam)
            if ((scale := self._reflections.turns(chains, cluster)) < 0).any():
                lam, rho = self.design.graph.reflected(state, scale)
                rescale(state, layout, lam, scale, rho)
                state.signs = state.signs * scale


def _reflect_record(shard: ShardChain, *, signs: np.ndarray) -> None:
    """Make the θ last recorded, and its running moments, what they would be had it been reflected.

    No move reads that θ before the next is recorded.
    """
    for t in np.flatnonzero(signs < 0):
        theta, mean, m2 = (shard.fields[name][:, t] for name in ("theta", "mean", "m2"))
        m2[:] = np.maximum(m2 + 4 * theta * (mean - theta / shard.kept), 0)
        mean -= 2 * theta / shard.kept
        theta *= -1
