"""The moves of the latent regression. They carry θ along, as `joint_transport.py` does.

A subject's approximation is held as a function of η. It is restated at every change, so that as a
function of θ it stays as warm-up left it. The kernels take a `Background` by tile, subjects last.
"""

from functools import cached_property, partial
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from hmirt_dask._model.census import coefficient_information, coefficient_precision, flat_precision
from hmirt_dask._model.design import Design
from hmirt_dask._model.regression import Background, Coefficients
from hmirt_dask._samplers.clusters import ClusterSteps, langevin_hastings, langevin_step
from hmirt_dask._samplers.conditional.joint_transport import (
    JointWorkspace,
    differentiate_paths,
    from_normals,
    joint_log_density,
    joint_workspace,
    to_normals,
)
from hmirt_dask._samplers.conditional.move import ChainState, Iteration, Move, ShardChain, symmetric
from hmirt_dask._samplers.conditional.subject_likelihood import sd_of
from hmirt_dask._samplers.conditional.subjects import (
    LOG_SD,
    MEAN,
    GaussianLikelihood,
    MeasurementModel,
    ShardSubjects,
    Tile,
    tile_of,
)
from hmirt_dask._samplers.conditional.transport import tuned_langevin_step
from hmirt_dask._samplers.layout import KernelLayout
from hmirt_dask._samplers.origin import recentre
from hmirt_dask._samplers.protocol import Arrays
from hmirt_dask._simd.jit import kernel, routine
from hmirt_dask._simd.special import exp
from hmirt_dask._simd.tiles import TILE, add_scaled, clear, copy, dot, rows
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import FIXED_POINT, fixed, load, store

_BORROWED = 20
"""A group's information counts so many subjects' worth of the whole cohort's."""

_COEFFICIENTS_AN_ITERATION = 200
"""The metric costs their cube, so with more of them warm-up learns it less often."""


class _PopulationDensity(NamedTuple):
    """`value` (chain,), its `gradient` (chain, row, trait), and the sums `by_cluster`."""

    value: np.ndarray
    gradient: np.ndarray
    by_cluster: np.ndarray


class Relocation(NamedTuple):
    """The new `coefficients` for the shard's `background`, where θ = `paths` @ ε."""

    coefficients: Coefficients
    background: Background
    paths: np.ndarray


class RelocationWorkspace(NamedTuple):
    """A tile's new `place` and `approximation`, and its `terms` of `PopulationSums.by_group`."""

    transport: JointWorkspace
    place: np.ndarray
    approximation: GaussianLikelihood
    terms: np.ndarray


class PopulationSums(NamedTuple):
    """Of the weighted log density with the normals u held, in fixed point.

    by_group    (group, 1 + 2 × trait) its value, its gradient by the means, that by the log SDs.
    by_cluster  (cluster + 1, 1 + trait) the first two.
    by_term     (term, trait) its gradient by the slopes.
    outer       (group, 2 × trait, 2 × trait) of the subjects' gradients; or empty.
    """

    by_group: np.ndarray
    by_cluster: np.ndarray
    by_term: np.ndarray
    outer: np.ndarray


class PopulationMove(Move):
    stream = 6

    @classmethod
    def suits(cls, design: Design) -> bool:
        return design.regression.places


class PlaceSubjects(PopulationMove):
    """Gives the shards the means and SDs that the driver's moves have left. It draws nothing."""

    name = "place"

    @classmethod
    def fields(cls, design: Design) -> dict[str, tuple[int, ...]]:
        return {"place": (2, design.n_first), "measured": (len(design.traits),)}

    def initialise(self, state: ChainState, it: Iteration) -> None:
        self.apply(state, it)

    def apply(self, state: ChainState, it: Iteration) -> None:
        # The approximations are reflected later, so they are restated as if nothing had been.
        own = self.design.regression.coefficients(state.coefficients, state.effects.offsets)
        signs = state.signs[:, None, : self.design.n_first]
        unreflected = Coefficients(
            own.mean * signs, own.log_sd, own.slopes * signs, own.offsets * signs
        )
        place = partial(_take_population, carry=False)
        it.send(place, coefficients=unreflected, paths=self.design.paths(state))
        if (signs < 0).any():
            it.send(_reflect, signs=signs[:, 0])


class TransportedPopulation(PopulationMove):
    """One Newton-Langevin step for all groups' means and SDs and all slopes, then the clusters'.

    Each subject keeps its position within its own approximate posterior, as in `AngleStep`. So the
    steps are about as long as if θ were integrated out, however short the test or high λ is.
    """

    name = "population"
    _factorised: tuple[int, np.ndarray, np.ndarray] | None = None

    def first_tuning(self, start: ChainState, subjects: int) -> SimpleNamespace:
        """`length` (chain,) of the step, and the `information` for `coefficient_information`."""
        traits = self.design.n_first
        each = np.eye(2 * traits).reshape(2, traits, 2, traits)
        return SimpleNamespace(
            length=np.full(len(start.lam), 0.5),
            information=np.tile(each, (len(self.census.sizes), 1, 1, 1, 1)),
        )

    def apply(self, state: ChainState, it: Iteration) -> None:
        interval = 1 + len(self._precision) // _COEFFICIENTS_AN_ITERATION
        learning = it.adapting and it.age % interval == 0
        current = self._attempt(state, it, state.coefficients, state.effects.offsets, learning)
        if learning:
            self._learn(it)
        by_cluster = self._step(state, it, current)
        if self.design.regression.clusters:
            each = np.tensordot(self.census.shares, self.tuning.information, 1)[MEAN, :, MEAN]
            steps = ClusterSteps(
                self.census,
                it.stage.subjects * each,
                lambda offsets: self._attempt(state, it, state.coefficients, offsets).by_cluster,
                it.rng,
            )
            state.standard, state.loading = steps.all(state.effects, by_cluster)
        own = self.design.regression.coefficients(state.coefficients, state.effects.offsets)
        carry = partial(_take_population, carry=True)
        it.send(carry, coefficients=own, paths=self.design.paths(state))

    def _step(self, state: ChainState, it: Iteration, current: _PopulationDensity) -> np.ndarray:
        """Move the table of coefficients, and return the clusters' sums there."""
        table = state.coefficients
        root = self._root(it)
        length = self.tuning.length[:, None]

        def posterior(
            table: np.ndarray, density: _PopulationDensity
        ) -> tuple[np.ndarray, np.ndarray]:
            flat = table.reshape(len(table), -1)
            prior_gradient = flat @ self._precision
            gradient = density.gradient.reshape(flat.shape) - prior_gradient
            whitened = solve_triangular(root, gradient.T, lower=True, check_finite=False).T
            return density.value - (prior_gradient * flat).sum(axis=1) / 2, whitened

        before, drift = posterior(table, current)
        change = langevin_step(drift, length, it.rng)
        new_table = table + solve_triangular(root.T, change.T).T.reshape(table.shape)
        proposed = self._attempt(state, it, new_table, state.effects.offsets)
        after, new_drift = posterior(new_table, proposed)
        accepted = it.accept(after - before + langevin_hastings(change, drift, new_drift, length))
        if it.searching:
            # Far from the mode, the way back is so unlikely that even a good step would fail.
            accepted |= after > before + 2 * len(root)
        state.coefficients = np.where(accepted[:, None, None], new_table, table)
        self.tuning.length = tuned_langevin_step(self.tuning.length, accepted, it)
        it.stats["accept_population"] = accepted.astype(float)
        return np.where(accepted[:, None, None], proposed.by_cluster, current.by_cluster)

    @cached_property
    def _precision(self) -> np.ndarray:
        return flat_precision(coefficient_precision(self.design, self.census))

    def _root(self, it: Iteration) -> np.ndarray:
        """The lower Cholesky factor of the metric."""
        subjects = it.stage.subjects
        each = self.tuning.information
        last = self._factorised
        if last is None or last[0] != subjects or last[1] is not each:
            metric = subjects * coefficient_information(self.census, each) + self._precision
            self._factorised = last = subjects, each, np.linalg.cholesky(metric)
        return last[2]

    def _attempt(
        self,
        state: ChainState,
        it: Iteration,
        table: np.ndarray,
        offsets: np.ndarray,
        learning: bool = False,
    ) -> _PopulationDensity:
        it.send(
            partial(_try_population, learning=learning),
            values=state.values,
            coefficients=self.design.regression.coefficients(table, offsets),
            paths=self.design.paths(state),
        )
        sums = it.collect("population")
        value, by_mean, by_sd = np.split(sums["by_group"] / FIXED_POINT, [1, 1 + table.shape[2]], 2)
        gradient = np.concatenate([by_mean, sums["by_term"] / FIXED_POINT, by_sd], axis=1)
        return _PopulationDensity(
            value.sum(axis=(1, 2)), gradient, sums["by_cluster"][:, :-1] / FIXED_POINT
        )

    def _learn(self, it: Iteration) -> None:
        """From the covariance of the subjects' gradients within each group."""
        counts = (it.stage.subjects * self.census.shares)[:, None, None]
        total = it.sums["by_group"][..., 1:] / FIXED_POINT
        explained = total[..., None] * total[:, :, None] / (counts + _BORROWED)
        sizes, axes = np.linalg.eigh((symmetric(it.sums["group_outer"]) - explained).mean(axis=0))
        scatter = axes * sizes.clip(0)[:, None] @ axes.swapaxes(1, 2)
        each = (scatter + _BORROWED * scatter.sum(axis=0) / counts.sum()) / (counts + _BORROWED)
        old = self.tuning.information
        self.tuning.information = old + (each.reshape(old.shape) - old) * 6 / (6 + it.age)


class RecentreClusters(PopulationMove):
    """`recentre` for the clusters' effects. It costs no round."""

    name = "recentre"

    @classmethod
    def suits(cls, design: Design) -> bool:
        return bool(design.regression.clusters)

    def apply(self, state: ChainState, it: Iteration) -> None:
        state.standard, state.loading = recentre(
            self.layout, self.census, state, state.coefficients, state.effects, it.rng
        )


def _try_population(
    shard: ShardChain,
    *,
    values: np.ndarray,
    coefficients: Coefficients,
    paths: np.ndarray,
    learning: bool,
) -> Arrays:
    groups, traits = coefficients.mean.shape
    shapes = (
        (groups, 1 + 2 * traits),
        (len(coefficients.offsets), 1 + traits),
        coefficients.slopes.shape,
        (groups if learning else 0, 2 * traits, 2 * traits),
    )
    sums = PopulationSums(*(np.zeros(shape, np.int64) for shape in shapes))
    to = Relocation(coefficients, shard.background, paths)
    work = shard.cached(_relocation_workspace, shard.layout)
    try_relocation(shard.model(values), to, shard.subjects, work, sums)
    return dict(zip(("by_group", "by_cluster", "by_term", "group_outer"), sums, strict=True))


def _take_population(
    shard: ShardChain, *, coefficients: Coefficients, paths: np.ndarray, carry: bool
) -> None:
    to = Relocation(coefficients, shard.background, paths)
    relocate(to, shard.subjects, carry, shard.cached(_relocation_workspace, shard.layout))


def _reflect(shard: ShardChain, *, signs: np.ndarray) -> None:
    shard.subjects.place[:, MEAN] *= signs[:, None]


def _relocation_workspace(layout: KernelLayout) -> RelocationWorkspace:
    first_level = layout.design.n_first
    return RelocationWorkspace(
        transport=joint_workspace(layout),
        place=rows(2, first_level),
        approximation=GaussianLikelihood(*rows(2, first_level)),
        terms=rows(1 + 2 * first_level),
    )


@kernel
def try_relocation(
    model: MeasurementModel,
    to: Relocation,
    subjects: ShardSubjects,
    work: RelocationWorkspace,
    sums: PopulationSums,
) -> None:
    """Add to `sums` the density after the subjects are carried there. They themselves stay."""
    transport, place, approximation, terms = work
    first_level = place.shape[1]
    for number in range(len(subjects.eps)):
        tile = tile_of(subjects, number)
        first, responses, sparse, eps, _, weights, _, measured = tile
        moved = Tile(first, responses, sparse, eps, approximation, weights, place, measured)
        locate_subjects(to.coefficients, to.background, number, place)
        _restate(tile, work)
        to_normals(transport, to.paths, tile.approximation, eps)
        from_normals(transport, to.paths, approximation, transport.point.eps)
        joint_log_density(model, moved, to.paths, transport, terms[0])
        differentiate_paths(transport, to.paths, approximation)
        for f in range(first_level):
            for k in range(0, TILE, LANES):
                store(terms[1 + f], k, load(transport.by_origin[f], k) / sd_of(place, f, k))
            clear(terms[1 + first_level + f], 0.0)
            for t in range(len(to.paths)):
                add_scaled(terms[1 + first_level + f], to.paths[f, t], transport.by_paths[f, t])
        _add_to_sums(to.background, number, weights, terms, sums)


@kernel
def relocate(
    to: Relocation, subjects: ShardSubjects, carry: bool, work: RelocationWorkspace
) -> None:
    """Put the subjects there. Unless it is to `carry` them, their ε stay as they are."""
    first_level = work.place.shape[1]
    for number in range(len(subjects.eps)):
        tile = tile_of(subjects, number)
        locate_subjects(to.coefficients, to.background, number, work.place)
        _restate(tile, work)
        if carry:
            to_normals(work.transport, to.paths, tile.approximation, tile.eps)
            from_normals(work.transport, to.paths, work.approximation, tile.eps)
        for half in range(2):
            copy(tile.place[half], work.place[half], first_level)
        copy(tile.approximation.d, work.approximation.d, first_level)
        copy(tile.approximation.h, work.approximation.h, first_level)


@routine
def locate_subjects(
    coefficients: Coefficients, background: Background, tile: int, place: np.ndarray
) -> None:
    for t in range(place.shape[1]):
        for j in range(TILE):
            group = background.group[tile, j]
            cluster = background.cluster[tile, j]
            place[MEAN, t, j] = coefficients.mean[group, t] + coefficients.offsets[cluster, t]
            place[LOG_SD, t, j] = coefficients.log_sd[group, t]
        for term in range(len(coefficients.slopes)):
            add_scaled(place[MEAN, t], coefficients.slopes[term, t], background.terms[tile, term])


@routine
def _restate(tile: Tile, work: RelocationWorkspace) -> None:
    """Fill the workspace's `approximation`, for its `place`."""
    old = tile.place
    new = work.place
    approximation = tile.approximation
    for t in range(new.shape[1]):
        for k in range(0, TILE, LANES):
            growth = exp(load(new[LOG_SD, t], k) - load(old[LOG_SD, t], k))
            shift = (load(new[MEAN, t], k) - load(old[MEAN, t], k)) / sd_of(old, t, k)
            d = load(approximation.d[t], k)
            store(work.approximation.d[t], k, d * growth * growth)
            store(work.approximation.h[t], k, (load(approximation.h[t], k) - d * shift) * growth)


@routine
def _add_to_sums(
    background: Background, tile: int, weights: np.ndarray, terms: np.ndarray, sums: PopulationSums
) -> None:
    first_level = sums.by_term.shape[1]
    for j in range(TILE):
        weight = np.float64(weights[j])
        group = background.group[tile, j]
        cluster = background.cluster[tile, j]
        if not weight:
            continue
        for r in range(len(terms)):
            term = fixed(weight * terms[r, j])
            sums.by_group[group, r] += term
            if r <= first_level:
                sums.by_cluster[cluster, r] += term
            if len(sums.outer):
                for s in range(r):
                    sums.outer[group, r - 1, s] += fixed(weight * terms[r, j] * terms[1 + s, j])
    for term in range(len(sums.by_term)):
        for f in range(first_level):
            sums.by_term[term, f] += fixed(dot(background.terms[tile, term], terms[1 + f], weights))
