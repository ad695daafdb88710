"""ℓ by tree quadrature, for the models that have a grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hmirt_dask._model.design import Parameters
from hmirt_dask._model.regression import Coefficients
from hmirt_dask._posterior.quadrature import (
    FIXED_POINT,
    Block,
    BlockPass,
    Tables,
    Tangents,
    TreeQuadrature,
    cluster_log_likelihood,
    lam_gradient,
    one_blas_thread,
    score_covariance,
    summed_log_likelihood,
)
from hmirt_dask._posterior.quadrature.grid import shape_gradient
from hmirt_dask._samplers.marginal import regression
from hmirt_dask._samplers.marginal.likelihood import (
    BlockReader,
    BlockSums,
    EStep,
    MarginalLikelihood,
)
from hmirt_dask._samplers.protocol import Arrays
from hmirt_dask._simd.vectors import SPAN

_OFFSETS_REACH = 3.0
_LARGE_CLUSTER = 45.0
"""Over the root of a cluster's size, about how far its offsets stray. Truncation allows for that,
but less so in a large cluster, where it only adds a little to a subject's own uncertainty."""

_INFORMATION_UNIT = 2.0**36
"""The fixed point of the missing information, whose entries are at most about 1."""


class GridLikelihood(MarginalLikelihood):
    """An item's nodes are the grid's points on its trait, or their pairs on its two."""

    span = SPAN

    def _prepare(self) -> None:
        grid = self.grid
        design = self.free.design
        self._quadrature = TreeQuadrature(design, grid)
        structure = self._quadrature.structure
        self._order = np.r_[structure.single.items, structure.paired.items].astype(int)
        self._n_nodes = grid.size ** design.loads.sum(axis=1)
        n_cells = (self._n_nodes * design.categories)[self._order]
        self._first_cell = (np.cumsum(n_cells) - n_cells)[np.argsort(self._order)]

        anchors, tail = self.truncation
        prepare = _PrepareBlock(*self._sets(*self._with_offsets(anchors)), self._read, tail)
        self._hold(prepare, len(self._order) // 2 + 4 * len(design.traits))

    def _with_offsets(self, anchors: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """With clusters, each anchor twice, and offsets at both ends of their range."""
        census = self.free.census
        if self.offsets is None or census is None:
            return anchors, None
        sizes = census.members * self.subjects / census.sizes.sum()
        variance = np.minimum(_LARGE_CLUSTER / (sizes + 1), 1) / (sizes + _OFFSETS_REACH)
        reach = _OFFSETS_REACH * np.sqrt(variance)[:, None]
        signs = np.tile([1, -1], len(anchors))[:, None, None]
        return anchors.repeat(2, axis=0), self.offsets + signs * reach

    def cell_places(self, item: int) -> np.ndarray:
        shape = self.free.design.categories[item], self._n_nodes[item]
        return self._first_cell[item] + np.arange(np.prod(shape)).reshape(shape)

    def nodes(self, item: int) -> np.ndarray:
        points = self.grid.points.astype(float)
        if self._n_nodes[item] == len(points):
            return points[None]
        return np.stack([points.repeat(len(points)), np.tile(points, len(points))])

    def at(self, values: np.ndarray, offsets: np.ndarray | None = None) -> np.ndarray:
        task = _LogLikelihoodTask(*self._sets(values, offsets))
        return self._round(task, "judge proposals")["log_likelihood"] / FIXED_POINT

    def by_cluster(self, values: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """(set, cluster) ℓ but for a constant, at one set of values and each set of `offsets`."""
        task = _ClusterTask(*self._sets(np.array([values] * len(offsets)), offsets))
        return self._round(task, "judge clusters' effects")["log_likelihood"] / FIXED_POINT

    def e_steps(
        self, values: np.ndarray, thinning: int = 1, offsets: np.ndarray | None = None
    ) -> list[EStep]:
        by_cluster = offsets is not None and thinning == 1
        task = _EStepTask(*self._sets(values, offsets), thinning, by_cluster)
        return self._e_steps_from(self._round(task, "expected counts"), values, thinning)

    def _likelihood_task(self, values: np.ndarray) -> BlockSums:
        return _LogLikelihoodTask(*self._sets(values))

    def _e_step_task(self, values: np.ndarray) -> BlockSums:
        return _EStepTask(*self._sets(values), 1, False)

    def _e_steps_from(self, fixed_point: Arrays, values: np.ndarray, thinning: int) -> list[EStep]:
        sums = {name: total * (thinning / FIXED_POINT) for name, total in fixed_point.items()}
        parameters = self.free.parameters(values)
        design = self.free.design
        is_free = design.free_lam
        e_steps = []
        for k, lam in enumerate(parameters.lam):
            if design.regression.places:
                by_lam = sums["by_lam"][k, is_free]
                gradient = np.r_[by_lam, sums["by_shapes"][k], sums["by_coefficients"][k].ravel()]
            else:
                links = sums["links"][k]
                by_lam = lam_gradient(self.grid, design.parent, lam, links)[is_free]
                shapes = design.shapes(parameters[k])
                gradient = np.r_[by_lam, shape_gradient(self.grid, shapes, links)]
            e_step = EStep(
                values=values[k].copy(),
                log_likelihood=sums["log_likelihood"][k] if thinning == 1 else math.nan,
                counts=sums["counts"][k],
                structural_gradient=gradient,
                by_cluster=sums["by_cluster"][k] if "by_cluster" in sums else np.zeros(0),
            )
            e_steps.append(e_step)
        return e_steps

    def missing_information(
        self,
        values: np.ndarray,
        features: Sequence[np.ndarray],
        *,
        draws: int,
        thinning: int,
        each_group: int,
        seed: int,
    ) -> np.ndarray:
        sets = self._sets(values[None])
        tangents = self._tangents(features)
        if self.free.design.regression.places:
            rates = self._sampling_rates(thinning, each_group)
            bordered = _BorderedInformationTask(*sets, tangents, draws, thinning, seed, rates)
            return self._round(bordered, "missing information")["information"] / FIXED_POINT
        if not len(tangents.column):
            return np.empty((0, 0))
        task = _InformationTask(*sets, tangents, draws, thinning, seed)
        information = self._round(task, "missing information")["information"]
        return information * (thinning / _INFORMATION_UNIT)

    def _sets(
        self, values: np.ndarray, offsets: np.ndarray | None = None
    ) -> tuple[TreeQuadrature, Parameters, Coefficients | None]:
        """The first fields of every task."""
        return self._quadrature, self.free.parameters(values), self._coefficients(values, offsets)

    def _tangents(self, features: Sequence[np.ndarray]) -> Tangents:
        design = self.free.design
        size = self.grid.size
        by_item = [np.empty((*self.cell_places(i).shape, 0)) for i in range(len(design.items))]
        for item, tables in zip(self.free.items, features, strict=True):
            by_item[item] = tables
        first = np.r_[0, np.cumsum([tables.shape[2] for tables in by_item])]
        return Tangents(
            single=[by_item[item] for item in self._quadrature.structure.single.items],
            paired=[
                by_item[item].reshape(design.categories[item], size, size, by_item[item].shape[2])
                for item in self._quadrature.structure.paired.items
            ],
            column=np.concatenate([np.arange(first[i], first[i + 1]) for i in self._order]),
        )


@dataclass
class _BlockTask:
    """Only parameters travel. A worker makes their tables once, for all of its blocks."""

    quadrature: TreeQuadrature
    parameters: Parameters
    coefficients: Coefficients | None

    @property
    def sets(self) -> range:
        return range(len(self.parameters.lam))

    @cached_property
    def tables(self) -> Tables:
        return self.quadrature.tables(self.parameters)


@dataclass
class _PrepareBlock(_BlockTask):
    read: BlockReader
    tail: float

    def __call__(self, number: int) -> Block:
        responses, background = self.read(number)
        placements = []
        if background and self.coefficients:
            placements = [self.coefficients.at(k).place(background) for k in self.sets]
        anchors = self.tables if self.sets else ()
        block = self.quadrature.block(responses, number, anchors, self.tail, placements)
        weighted = self.quadrature.design.regression.weight_column is not None
        return block.described(background, weighted=weighted) if background else block


class _LogLikelihoodTask(_BlockTask):
    def __call__(self, block: Block) -> Arrays:
        totals = summed_log_likelihood(block, self.tables, self.coefficients)
        return {"log_likelihood": totals}


class _ClusterTask(_BlockTask):
    def __call__(self, block: Block) -> Arrays:
        assert self.coefficients is not None
        return {"log_likelihood": cluster_log_likelihood(block, self.tables, self.coefficients)}


@dataclass
class _EStepTask(_BlockTask):
    thinning: int
    by_cluster: bool

    def __call__(self, block: Block) -> Arrays:
        block = block.thinned(self.thinning)
        each = [self._of_set(block, k) for k in self.sets]
        return {name: np.array([sums[name] for sums in each]) for name in each[0]}

    def _of_set(self, block: Block, k: int) -> Arrays:
        tables = self.tables[k]
        coefficients = self.coefficients and self.coefficients.at(k)
        if coefficients:
            block = block.placed(coefficients.place(block.who))
        total, single, paired, links, posterior = BlockPass(block, tables).counts()
        sums = {"log_likelihood": total, "counts": np.append(single, paired)}
        if not (coefficients and block.placement and posterior):
            return sums | {"links": links}
        gradients = tables.gradients(block.placement, *posterior.of_transitions)
        by_shapes = [block.who.weight @ own[:, 2:] for own in posterior.shape_scores.values()]
        sums["by_shapes"] = np.rint(np.ravel(by_shapes) * FIXED_POINT).astype(np.int64)
        return sums | regression.gradient_sums(
            block.who, coefficients, gradients, posterior.log_likelihood, self.by_cluster
        )


@dataclass
class _InformationTask(_BlockTask):
    tangents: Tangents
    draws: int
    thinning: int
    seed: int

    def __call__(self, block: Block) -> Arrays:
        some = block.thinned(self.thinning)
        drawn = BlockPass(some, self.tables[0]).draw(self.draws, self.seed)
        information, _ = score_covariance(self.quadrature.structure, some, drawn, self.tangents)
        return {"information": np.rint(information * _INFORMATION_UNIT).astype(np.int64)}


@dataclass
class _BorderedInformationTask(_InformationTask):
    sampling_rates: np.ndarray

    def __call__(self, block: Block) -> Arrays:
        assert self.coefficients is not None
        hessian = regression.CoefficientHessian(self.tables[0], self.coefficients.at(0))
        with one_blas_thread():
            some = block.thinned(self.thinning)
            items, across = hessian.with_items(some, self.tangents, self.draws, self.seed)
            among = hessian.among(regression.stratified_sample(block, self.sampling_rates))
        items *= self.thinning
        across *= self.thinning
        information = np.block([[items, across], [across.T, among]])
        return {"information": np.rint(information * FIXED_POINT).astype(np.int64)}
