"""ℓ of (1) and its derivatives, from the subjects. Each is one round, and workers keep no state."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hmirt_dask._engine import Chunks, Engine
from hmirt_dask._model.design import Parameters
from hmirt_dask._model.regression import Background, Coefficients
from hmirt_dask._posterior.quadrature import (
    FIXED_POINT,
    Block,
    BlockPass,
    Grid,
    Tables,
    Tangents,
    TreeQuadrature,
    lam_gradient,
    one_blas_thread,
    score_covariance,
    summed_log_likelihood,
)
from hmirt_dask._samplers.marginal import regression
from hmirt_dask._samplers.marginal.parameters import FreeParameters
from hmirt_dask._samplers.protocol import Arrays

ReadSheets = Callable[[int, int, int], tuple[np.ndarray, Background | None]]
"""(subjects, start, stop) -> those positions of a subsample of that size: their (subject, item)
answers, and their background if the parameters have a census."""

_LEAST_BLOCK = 2**13
MOST_BLOCK = 2**15
_FEWEST_BLOCKS = 4
"""Each block has a fixed cost in every round, but a worker cannot take less than one."""

_INFORMATION_UNIT = 2.0**36
"""The fixed point of the missing information, whose entries are at most about 1."""


class EStep(NamedTuple):
    """One set of values against all subjects.

    counts               n of (2), as `MarginalLikelihood.cell_places` places them.
    structural_gradient  Of ℓ, by the free λ and the coefficients.
    by_cluster           As `clusters.Attempt` gives it, if there are any.
    """

    values: np.ndarray
    log_likelihood: float
    counts: np.ndarray
    structural_gradient: np.ndarray
    by_cluster: np.ndarray


@dataclass(frozen=True)
class Problem:
    """What is fitted, to which answers and where; and who is told of each round's subjects."""

    free: FreeParameters
    read_sheets: ReadSheets
    engine: Engine
    after_round: Callable[[int], None] = lambda subjects: None


class Truncation(NamedTuple):
    """A subject's sums leave out the nodes with less posterior mass than `tail` under all of the
    (set, value) `anchors`. With no anchor they leave out none."""

    anchors: np.ndarray
    tail: float


class MarginalLikelihood:
    """Of a subsample of so many `subjects`, on one grid.

    `offsets` (cluster, trait) are the clusters' effects wherever a call gives none.
    """

    def __init__(
        self,
        problem: Problem,
        subjects: int,
        grid: Grid,
        truncation: Truncation,
        offsets: np.ndarray | None = None,
    ) -> None:
        self.problem = problem
        self.free = problem.free
        self.subjects = subjects
        self.grid = grid
        self.truncation = truncation
        self.offsets = offsets
        design = self.free.design
        self._quadrature = TreeQuadrature(design, grid)
        structure = self._quadrature.structure
        self._order = np.r_[structure.single.items, structure.paired.items].astype(int)
        self._n_nodes = grid.size ** design.loads.sum(axis=1)
        n_cells = (self._n_nodes * design.categories)[self._order]
        self._first_cell = (np.cumsum(n_cells) - n_cells)[np.argsort(self._order)]

        share = 2 ** int(np.log2(max(subjects // _FEWEST_BLOCKS, 1)))
        length = int(np.clip(share, _LEAST_BLOCK, MOST_BLOCK))
        anchors = self._sets(truncation.anchors)
        prepare = _PrepareBlock(*anchors, problem.read_sheets, subjects, length, truncation.tail)
        bytes_each = len(self._order) // 2 + 4 * len(design.traits)
        if self.free.census:
            bytes_each += 4 * (4 + len(design.regression.terms))
        blocks = range(math.ceil(subjects / length))
        self._chunks = Chunks(prepare, blocks, size=min(length, subjects) * bytes_each)

    def cell_places(self, item: int) -> np.ndarray:
        """(category, node) the places of a design's item in `EStep.counts`."""
        shape = self.free.design.categories[item], self._n_nodes[item]
        return self._first_cell[item] + np.arange(np.prod(shape)).reshape(shape)

    def nodes(self, item: int) -> np.ndarray:
        """(2, node) θ on the item's first trait, and on its second or 0."""
        points = self.grid.points.astype(float)
        if self._n_nodes[item] == len(points):
            return np.stack([points, np.zeros_like(points)])
        return np.stack([points.repeat(len(points)), np.tile(points, len(points))])

    def at(self, values: np.ndarray) -> np.ndarray:
        """(set, value) -> (set,) ℓ."""
        task = _LogLikelihoodTask(*self._sets(values))
        return self._round(task, "judge proposals")["log_likelihood"] / FIXED_POINT

    def e_step(self, values: np.ndarray) -> EStep:
        return self.e_steps(values[None])[0]

    def e_steps(
        self, values: np.ndarray, thinning: int = 1, offsets: np.ndarray | None = None
    ) -> list[EStep]:
        """One for each row of (set, value). With `thinning`, one subject in so many gives an
        estimate of all but ℓ itself."""
        task = _EStepTask(*self._sets(values, offsets), thinning)
        fixed_point = self._round(task, "expected counts")
        sums = {name: total * (thinning / FIXED_POINT) for name, total in fixed_point.items()}
        design = self.free.design
        is_free = design.free_lam
        e_steps = []
        for k, lam in enumerate(task.parameters.lam):
            if task.coefficients:
                gradient = np.append(sums["by_lam"][k, is_free], sums["by_coefficients"][k])
            else:
                gradient = lam_gradient(self.grid, design.parent, lam, sums["links"][k])[is_free]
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
        """M of (4): Σ over subjects of the posterior covariance of their answers' features.

        `features` has a (category, node, feature) array for each free item. The estimate takes
        `draws` draws of θ for one subject in `thinning`. A regression borders the matrix with the
        second derivatives of ℓ that involve its coefficients. Those among the coefficients come
        from a sample with about `each_group` subjects of any group.
        """
        sets = self._sets(values[None])
        tangents = self._tangents(features)
        census = self.free.census
        if census and self.free.design.regression.places:
            rates = each_group / (census.sizes * self.subjects / census.sizes.sum())
            rates = rates.clip(0.1 / thinning, 1)
            bordered = _BorderedInformationTask(*sets, tangents, draws, thinning, seed, rates)
            return self._round(bordered, "missing information")["information"] / FIXED_POINT
        if not len(tangents.column):
            return np.empty((0, 0))
        task = _InformationTask(*sets, tangents, draws, thinning, seed)
        information = self._round(task, "missing information")["information"]
        return information * (thinning / _INFORMATION_UNIT)

    def release(self) -> None:
        """Free the workers' memory. A later round reads the answers again."""
        self.problem.engine.forget(self._chunks)

    def _sets(
        self, values: np.ndarray, offsets: np.ndarray | None = None
    ) -> tuple[TreeQuadrature, Parameters, Coefficients | None]:
        """The first fields of every task."""
        model = self.free.design.regression
        coefficients = None
        if model.places:
            offsets = self.offsets if offsets is None else offsets
            coefficients = model.coefficients(self.free.coefficients(values), offsets)
        return self._quadrature, self.free.parameters(values), coefficients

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

    def _round(self, task: Callable[[Block], Arrays], name: str) -> Arrays:
        sums = self.problem.engine.reduce(task, self._chunks, name=name)
        self.problem.after_round(self.subjects)
        return sums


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
    read_sheets: ReadSheets
    subjects: int
    length: int
    tail: float

    def __call__(self, number: int) -> Block:
        start = number * self.length
        stop = min(start + self.length, self.subjects)
        responses, background = self.read_sheets(self.subjects, start, stop)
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


@dataclass
class _EStepTask(_BlockTask):
    thinning: int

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
        return sums | regression.gradient_sums(
            block.who, coefficients, gradients, posterior.log_likelihood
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
