"""Taking the draw, and reporting each trait in the same direction in all chains and draws.

θ is recorded first and the items are kept later. Between the two, θ and the items' scale must stay
as they are.

The likelihood is blind to reflecting a trait. The slopes' prior is usually not, so reflecting a
first-level trait is no exact move, and only warm-up does it. But the posterior has two equal images
of an upper trait, or of one whose slopes' prior is centred on 0, and a chain crosses between them
where the trait is weak. Each draw is then reported as its image on the side of a reference point
(Stephens's relabelling, 2000). The chain itself runs on unchanged, so this is exact.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.census import scale_of
from hmirt_dask._model.design import Parameters
from hmirt_dask._model.regression import Background, Coefficients, population_parts
from hmirt_dask._samplers.conditional.move import ChainState, Iteration, Move, ShardChain
from hmirt_dask._samplers.conditional.population import locate_subjects
from hmirt_dask._samplers.conditional.rescaling import rescale
from hmirt_dask._samplers.conditional.subject_likelihood import to_item_scale
from hmirt_dask._samplers.conditional.subjects import ShardSubjects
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


@dataclass
class TraitDirections:
    """What shows the traits' directions: `slopes` (point, slope) and `lam` (point, edge)."""

    slopes: np.ndarray
    lam: np.ndarray

    def mean(self) -> "TraitDirections":
        return TraitDirections(self.slopes.mean(axis=0)[None], self.lam.mean(axis=0)[None])


class Orientation(Move):
    """Make a first-level trait's slopes, and an upper trait's children's λ, sum to above 0.

    The sum is over all chains, once they face the same way: where reverse-keyed items nearly
    balance the others, each chain's own sum would point at random. For the same reason the
    reference, which is the `tuning`, is an average over warm-up. Traits that a fixed λ joins turn
    together, and none turns against a fixed or a rising item.
    """

    name = "orientation"
    tuning: TraitDirections

    def first_tuning(self, start: ChainState, subjects: int) -> TraitDirections:
        """It faces as most chains do, which continues the draws of a checkpoint that lacks it."""
        chains = TraitDirections(start.values[:, self.layout.slope_at], start.lam)
        aligned = self._facing(chains, TraitDirections(chains.slopes[:1], chains.lam[:1]))
        return self._facing(aligned.mean(), chains.mean())

    def apply(self, state: ChainState, it: Iteration) -> None:
        if it.adapting and (it.stage.stop - it.number) % _EVERY == 0:
            self._turn(state)
        if not len(self._symmetric):
            return
        assert it.draw is not None
        drawn = TraitDirections(it.draw.a[:, self.design.loads], it.draw.lam)
        if it.adapting:
            self._learn(drawn, it.averaging_rate)
        elif ((signs := self._signs(drawn, self.tuning)) < 0).any():
            it.draw = self._image(it.draw, signs)
            if it.scale:
                it.scale.coefficients.offsets[:] *= signs[:, None]
            it.send(_reflect_record, signs=signs)
            it.collect("reflect")

    @cached_property
    def _symmetric(self) -> np.ndarray:
        """(cluster, trait) bool: those whose reflection leaves the posterior as it is."""
        design = self.design
        clusters = self.layout.reflectable
        if "a" not in design.priors.learnt and design.priors.a[0] == 0:
            return clusters
        return clusters[~clusters[:, : design.n_first].any(axis=1)]

    def _turn(self, state: ChainState) -> None:
        layout = self.layout
        design = self.design
        for cluster in layout.reflectable:
            evidence = self._evidence(
                TraitDirections(state.values[:, layout.slope_at], state.lam), cluster
            )
            sign = np.where(evidence @ evidence[0] < 0, -1.0, 1.0)
            if (sign @ evidence).sum() < 0:
                sign = -sign
            if (sign < 0).any():
                scale = np.where(cluster, sign[:, None], 1.0)
                lam, rho = design.graph.reflected(state, scale)
                rescale(state, layout, lam, scale, rho)
                state.signs = state.signs * scale

    def _evidence(self, points: TraitDirections, cluster: np.ndarray) -> np.ndarray:
        """(point, any) a cluster's slopes, or if it has none, its children's λ."""
        own = cluster[self.layout.slope_trait]
        if own.any():
            return points.slopes[:, own]
        return points.lam[:, self.design.graph.leaving(cluster)]

    def _signs(self, points: TraitDirections, reference: TraitDirections) -> np.ndarray:
        """(point, trait) -1 for the symmetric traits that face away from one reference point."""
        signs = np.ones((len(points.lam), self.layout.traits))
        for cluster in self._symmetric:
            # Its children have had their turn, which changes the signs of their λ.
            lam = points.lam * signs[:, self.design.graph.child]
            evidence = self._evidence(replace(points, lam=lam), cluster)
            away = evidence @ self._evidence(reference, cluster)[0] < 0
            signs[np.ix_(away, cluster)] = -1
        return signs

    def _facing(self, points: TraitDirections, reference: TraitDirections) -> TraitDirections:
        signs = self._signs(points, reference)
        slopes = points.slopes * signs[:, self.layout.slope_trait]
        return TraitDirections(slopes, self.design.graph.reflected_lam(points.lam, signs))

    def _learn(self, drawn: TraitDirections, rate: float) -> None:
        """Move the reference towards the draws' images beside it, and keep its sums above 0."""
        old = self.tuning
        near = self._facing(drawn, old).mean()
        slopes = old.slopes + rate * (near.slopes - old.slopes)
        lam = old.lam + rate * (near.lam - old.lam)
        positive = TraitDirections(np.ones_like(slopes), np.ones_like(lam))
        self.tuning = self._facing(TraitDirections(slopes, lam), positive)

    def _image(self, draw: Parameters, signs: np.ndarray) -> Parameters:
        design = self.design
        by_row = signs[:, None]
        population = draw.population.copy()
        if design.regression.places:
            parts = population_parts(design, population)
            for location in parts.effect, parts.group_mean, parts.intercept:
                location *= by_row
            parts.correlation[:] *= by_row * signs[..., None]
        lam, rho = design.graph.reflected(draw, signs)
        return replace(
            draw,
            a=draw.a * by_row[..., : design.n_first],
            lam=lam,
            rho=rho,
            pooled=self.layout.pools.rescaled(draw.pooled, signs),
            population=population,
        )


def _reflect_record(shard: ShardChain, *, signs: np.ndarray) -> None:
    """Make the θ last recorded, and its running moments, what they would be had it been reflected.

    No move reads that θ before the next is recorded.
    """
    for t in np.flatnonzero(signs < 0):
        theta, mean, m2 = (shard.fields[name][:, t] for name in ("theta", "mean", "m2"))
        m2[:] = np.maximum(m2 + 4 * theta * (mean - theta / shard.kept), 0)
        mean -= 2 * theta / shard.kept
        theta *= -1
