"""The latent regression, with θ carried along (see `subjects/relocation.py`)."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from hmirt_dask._model.census import coefficient_information, coefficient_precision, flat_precision
from hmirt_dask._model.clusters import ClusterSteps, langevin_hastings, langevin_step
from hmirt_dask._model.design import Design
from hmirt_dask._model.regression import Coefficients
from hmirt_dask._samplers.conditional import gauge
from hmirt_dask._samplers.conditional.layout import Layout
from hmirt_dask._samplers.conditional.move import Move
from hmirt_dask._samplers.conditional.part import Part
from hmirt_dask._samplers.conditional.state import Iteration, State, symmetric
from hmirt_dask._samplers.conditional.subjects import relocation
from hmirt_dask._samplers.conditional.subjects.records import MEAN
from hmirt_dask._samplers.protocol import Arrays
from hmirt_dask._simd.vectors import FIXED_POINT

_TARGET, _LONGEST = 0.65, 1.3
"""The acceptance rate that the step is tuned to, and its greatest length."""

_BORROWED = 20
"""A group's information counts so many subjects' worth of the whole cohort's."""

_COEFFICIENTS_AN_ITERATION = 200
"""The metric costs their cube, so with more of them warm-up learns it less often."""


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

    def settle(self, state: State, it: Iteration) -> None:
        self.apply(state, it)

    def apply(self, state: State, it: Iteration) -> None:
        # The stand-ins are reflected later, so they are restated as if nothing had been.
        own = self.layout.design.regression.coefficients(state.coefficients, state.effects.offsets)
        signs = state.signs[:, None, : self.layout.design.n_first]
        unturned = Coefficients(
            own.mean * signs, own.log_sd, own.slopes * signs, own.offsets * signs
        )
        paths = self.layout.paths(state).astype(np.float32)
        it.send(_take, coefficients=single(unturned), paths=paths, carry=np.zeros(len(paths), bool))
        if (signs < 0).any():
            it.send(_reflect, signs=signs[:, 0])


@dataclass
class Tuning:
    """`length` (chain,) of the step, and the `information` that `prior.information` takes."""

    length: np.ndarray
    information: np.ndarray


class _Density(NamedTuple):
    """`value` (chain,), its `gradient` (chain, row, trait), and as `clusters.Attempt` gives it."""

    value: np.ndarray
    gradient: np.ndarray
    by_cluster: np.ndarray


class TransportedPopulation(PopulationMove):
    """One Newton-Langevin step for all groups' means and SDs and all slopes, then the clusters'.

    Each subject keeps its position within its own approximate posterior, as in `AngleStep`. So the
    steps are about as long as if θ were integrated out, however short the test or high λ is.
    """

    name = "population"
    tuning: Tuning
    _factorised: tuple[int, np.ndarray, np.ndarray] | None = None

    def first_tuning(self, start: State, subjects: int) -> Tuning:
        traits = self.layout.design.n_first
        each = np.eye(2 * traits).reshape(2, traits, 2, traits)
        return Tuning(
            np.full(len(start.lam), 0.5), np.tile(each, (len(self.census.sizes), 1, 1, 1, 1))
        )

    def apply(self, state: State, it: Iteration) -> None:
        learning = (
            it.adapting and it.age % (1 + len(self._precision) // _COEFFICIENTS_AN_ITERATION) == 0
        )
        here = self._attempt(state, it, state.coefficients, state.effects.offsets, learning)
        if learning:
            self._learn(it)
        by_cluster = self.step(state, it, here)
        if self.layout.design.regression.clusters:
            state.standard, state.loading = self.cluster_steps(state, it).all(
                state.effects, by_cluster
            )
        self.carry(state, it)

    def step(self, state: State, it: Iteration, here: _Density) -> np.ndarray:
        """Move the table of coefficients, and return the clusters' sums there."""
        table, root, length = state.coefficients, self._root(it), self.tuning.length[:, None]

        def posterior(table: np.ndarray, density: _Density) -> tuple[np.ndarray, np.ndarray]:
            flat = table.reshape(len(table), -1)
            pull = flat @ self._precision
            gradient = density.gradient.reshape(flat.shape) - pull
            whitened = solve_triangular(root, gradient.T, lower=True, check_finite=False).T
            return density.value - (pull * flat).sum(axis=1) / 2, whitened

        before, slope = posterior(table, here)
        change = langevin_step(slope, length, it.rng)
        proposed = table + solve_triangular(root.T, change.T).T.reshape(table.shape)
        there = self._attempt(state, it, proposed, state.effects.offsets)
        after, new_slope = posterior(proposed, there)
        accepted = it.accept(after - before + langevin_hastings(change, slope, new_slope, length))
        if it.searching:
            # Far from the mode, the way back is so unlikely that even a good step would fail.
            accepted |= after > before + 2 * len(root)
        state.coefficients = np.where(accepted[:, None, None], proposed, table)
        growth = np.exp(it.learning_rate * (accepted - _TARGET) / 2)
        self.tuning.length = np.clip(self.tuning.length * growth, 1e-3, _LONGEST)
        it.stats["accept_population"] = accepted.astype(float)
        return np.where(accepted[:, None, None], there.by_cluster, here.by_cluster)

    def cluster_steps(self, state: State, it: Iteration) -> ClusterSteps:
        each = np.tensordot(self.census.shares, self.tuning.information, 1)[MEAN, :, MEAN]
        return ClusterSteps(
            self.census,
            it.stage.subjects * each,
            lambda offsets: self._attempt(state, it, state.coefficients, offsets).by_cluster,
            it.rng,
        )

    def carry(self, state: State, it: Iteration) -> None:
        """Have the shards follow the state."""
        own = self.layout.design.regression.coefficients(state.coefficients, state.effects.offsets)
        paths = self.layout.paths(state).astype(np.float32)
        it.send(_take, coefficients=single(own), paths=paths, carry=np.ones(len(paths), bool))

    @cached_property
    def _precision(self) -> np.ndarray:
        return flat_precision(coefficient_precision(self.layout.design, self.census))

    def _root(self, it: Iteration) -> np.ndarray:
        """The lower Cholesky factor of the metric."""
        subjects, each, last = it.stage.subjects, self.tuning.information, self._factorised
        if last is None or last[0] != subjects or last[1] is not each:
            metric = subjects * coefficient_information(self.census, each) + self._precision
            self._factorised = last = subjects, each, np.linalg.cholesky(metric)
        return last[2]

    def _attempt(
        self,
        state: State,
        it: Iteration,
        table: np.ndarray,
        offsets: np.ndarray,
        learning: bool = False,
    ) -> _Density:
        it.send(
            _attempt,
            values=state.values.astype(np.float32),
            coefficients=single(self.layout.design.regression.coefficients(table, offsets)),
            paths=self.layout.paths(state).astype(np.float32),
            learning=np.full(len(table), learning),
        )
        sums = it.collect("population")
        value, by_mean, by_sd = np.split(sums["by_group"] / FIXED_POINT, [1, 1 + table.shape[2]], 2)
        gradient = np.concatenate([by_mean, sums["by_term"] / FIXED_POINT, by_sd], axis=1)
        return _Density(value.sum(axis=(1, 2)), gradient, sums["by_cluster"][:, :-1] / FIXED_POINT)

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
    """`clusters.recentred`. It costs no round."""

    name = "recentre"

    @classmethod
    def suits(cls, design: Design) -> bool:
        return bool(design.regression.clusters)

    def apply(self, state: State, it: Iteration) -> None:
        items = gauge.Items(state.values, state.pooled)
        state.standard, state.loading = gauge.recentre(
            self.layout, self.census, items, state.coefficients, state.effects, it.rng
        )


def single(coefficients: Coefficients) -> Coefficients:
    return Coefficients(*(np.ascontiguousarray(part, np.float32) for part in coefficients))


def _workspace(part: Part) -> relocation.Workspace:
    return part.once(_new_workspace, part.layout)


def _new_workspace(layout: Layout) -> relocation.Workspace:
    return relocation.workspace(layout.tree, layout.design.n_first)


def _attempt(
    part: Part, *, values: np.ndarray, coefficients: Coefficients, paths: np.ndarray, learning: bool
) -> Arrays:
    groups, traits = coefficients.mean.shape
    shapes = (
        (groups, 1 + 2 * traits),
        (len(coefficients.offsets), 1 + traits),
        coefficients.slopes.shape,
        (groups * bool(learning), 2 * traits, 2 * traits),
    )
    sums = relocation.Sums(*(np.zeros(shape, np.int64) for shape in shapes))
    to = relocation.Relocation(coefficients, part.background, part.fields["standin"], paths)
    relocation.attempt(part.exam(values), to, part.subjects, _workspace(part), sums)
    return dict(zip(("by_group", "by_cluster", "by_term", "group_outer"), sums, strict=True))


def _take(part: Part, *, coefficients: Coefficients, paths: np.ndarray, carry: bool) -> None:
    to = relocation.Relocation(coefficients, part.background, part.fields["standin"], paths)
    relocation.take(to, part.subjects, bool(carry), _workspace(part))


def _reflect(part: Part, *, signs: np.ndarray) -> None:
    part.subjects.place[:, MEAN] *= signs[:, None]
