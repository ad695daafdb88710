"""What the driver asks of the subjects. Each question is one round, and workers keep no state."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hmirt_dask._engine import Chunks, Engine
from hmirt_dask._model.design import Parameters
from hmirt_dask._model.regression import Background, Coefficients
from hmirt_dask._posterior.quadrature import FIXED_POINT, Block, Grid, Quadrature, Tables, Tangents
from hmirt_dask._posterior.quadrature.information import one_blas_thread
from hmirt_dask._samplers.marginal import regression
from hmirt_dask._samplers.marginal.unknowns import Unknowns
from hmirt_dask._samplers.protocol import Arrays

Sheets = Callable[[int, int, int], tuple[np.ndarray, Background | None]]
"""(subjects, start, stop) -> those positions of a subsample of that size: their (subject, item)
answers, and their background if the unknowns have a census."""

_LEAST_BLOCK, _MOST_BLOCK, _FEWEST_BLOCKS = 2**13, 2**15, 4
"""Each block has a fixed cost in every round, but a worker cannot take less than one."""

_INFORMATION_UNIT = 2.0**36
"""The fixed point of the missing information, whose entries are at most about 1."""


class Tally(NamedTuple):
    """One set of values against all subjects.

    counts          Expected counts by item, category and node, as `Passes.span` places them.
    plain_gradient  Of the log-likelihood, by the free λ and the table.
    by_cluster      As `clusters.Attempt` gives it, if there are any.
    """

    values: np.ndarray
    log_likelihood: float
    counts: np.ndarray
    plain_gradient: np.ndarray
    by_cluster: np.ndarray


@dataclass(frozen=True)
class Source:
    """Where the answers come from and are worked on, and who is told of each round's subjects."""

    unknowns: Unknowns
    sheets: Sheets
    engine: Engine
    after_round: Callable[[int], None] = lambda subjects: None


class Windows(NamedTuple):
    """A subject's sums leave out the points with less posterior mass than `tail` under all of the
    (set, value) `anchors`. With no anchor they leave out none."""

    anchors: np.ndarray
    tail: float


class Passes:
    """Rounds over `subjects` subjects on one grid.

    `offsets` (cluster, trait) are the clusters' effects wherever a question gives none.
    """

    def __init__(
        self,
        source: Source,
        subjects: int,
        grid: Grid,
        windows: Windows,
        offsets: np.ndarray | None = None,
    ) -> None:
        self.offsets = offsets
        self.source, self.subjects, self.grid, self.windows = source, subjects, grid, windows
        self._unknowns = unknowns = source.unknowns
        self._quadrature = quadrature = Quadrature(unknowns.design, grid)
        self._order = np.r_[quadrature.single.items, quadrature.paired.items].astype(int)
        self._nodes = grid.size ** unknowns.design.loads.sum(axis=1)
        lengths = (self._nodes * unknowns.design.categories)[self._order]
        self._start = (np.cumsum(lengths) - lengths)[np.argsort(self._order)]

        share = 2 ** int(np.log2(max(subjects // _FEWEST_BLOCKS, 1)))
        length = int(np.clip(share, _LEAST_BLOCK, _MOST_BLOCK))
        anchors = self._sets(windows.anchors)
        prepare = _Prepare(*anchors, source.sheets, subjects, length, windows.tail)
        design = unknowns.design
        described = 4 * (4 + len(design.regression.terms)) * bool(unknowns.census)
        size = min(length, subjects) * (len(self._order) // 2 + 4 * len(design.traits) + described)
        self._chunks = Chunks(prepare, range(-(-subjects // length)), size=size)

    def span(self, item: int) -> np.ndarray:
        """(category, node) the places of a design's item in `Tally.counts`."""
        shape = self._unknowns.design.categories[item], self._nodes[item]
        return self._start[item] + np.arange(np.prod(shape)).reshape(shape)

    def nodes(self, item: int) -> np.ndarray:
        """(2, node) θ on the item's first trait, and on its second or 0."""
        points = self.grid.points.astype(float)
        if self._nodes[item] == len(points):
            return np.stack([points, 0 * points])
        return np.stack([points.repeat(len(points)), np.tile(points, len(points))])

    def log_likelihoods(self, values: np.ndarray) -> np.ndarray:
        """(set, value) -> (set,)."""
        work = _Likelihoods(*self._sets(values))
        return self._round(work, "judge proposals")["log_likelihood"] / FIXED_POINT

    def tallies(
        self, values: np.ndarray, step: int = 1, offsets: np.ndarray | None = None
    ) -> list[Tally]:
        """One for each row of (set, value). Counts may be estimated from one subject in `step`."""
        work = _Counts(*self._sets(values, offsets), step)
        sums = {
            k: v * (step / FIXED_POINT) for k, v in self._round(work, "expected counts").items()
        }
        free, found = self._unknowns.design.free_lam, []
        for k, lam in enumerate(work.parameters.lam):
            if work.coefficients:
                gradient = np.append(sums["by_lam"][k, free], sums["by_table"][k])
            else:
                gradient = self._quadrature.lam_gradient(sums["links"][k], lam)[free]
            total = sums["log_likelihood"][k] if step == 1 else math.nan
            by_cluster = sums["by_cluster"][k] if "by_cluster" in sums else np.zeros(0)
            found.append(Tally(values[k].copy(), total, sums["counts"][k], gradient, by_cluster))
        return found

    def tally(self, values: np.ndarray) -> Tally:
        return self.tallies(values[None])[0]

    def missing_information(
        self,
        values: np.ndarray,
        features: Sequence[np.ndarray],
        *,
        draws: int,
        step: int,
        seed: int,
    ) -> np.ndarray:
        """Σ over subjects of the posterior covariance of the features of their answers.

        `features` has a (category, node, feature) array for each free item. The estimate takes
        `draws` draws of θ for one subject in `step`.
        """
        tangents = self._tangents(features)
        if not len(tangents.column):
            return np.empty((0, 0))
        work = _Information(*self._sets(values[None]), tangents, draws, step, seed)
        found = self._round(work, "missing information")["information"]
        return found * (step / _INFORMATION_UNIT)

    def with_table(
        self,
        values: np.ndarray,
        features: Sequence[np.ndarray],
        *,
        draws: int,
        step: int,
        each_group: int,
        seed: int,
    ) -> np.ndarray:
        """The same, bordered by the second derivatives that involve the regression's table.

        Those within the table come from a sample with about `each_group` subjects of any group.
        """
        census = self._unknowns.census
        assert census is not None
        chances = each_group / (census.sizes * self.subjects / census.sizes.sum())
        sets, tangents = self._sets(values[None]), self._tangents(features)
        work = _Bordered(*sets, tangents, draws, step, chances.clip(0.1 / step, 1), seed)
        return self._round(work, "missing information")["information"] / FIXED_POINT

    def _sets(
        self, values: np.ndarray, offsets: np.ndarray | None = None
    ) -> tuple[Quadrature, Parameters, Coefficients | None]:
        unknowns, own = self._unknowns, self._unknowns.design.regression
        offsets = self.offsets if offsets is None else offsets
        coefficients = own.coefficients(unknowns.table(values), offsets) if own.places else None
        return self._quadrature, unknowns.parameters(values), coefficients

    def _tangents(self, features: Sequence[np.ndarray]) -> Tangents:
        design, size = self._unknowns.design, self.grid.size
        by_item = [np.empty((*self.span(item).shape, 0)) for item in range(len(design.items))]
        for item, tables in zip(self._unknowns.items, features, strict=True):
            by_item[item] = tables
        first = np.r_[0, np.cumsum([tables.shape[2] for tables in by_item])]
        return Tangents(
            single=[by_item[item] for item in self._quadrature.single.items],
            paired=[
                by_item[item].reshape(design.categories[item], size, size, by_item[item].shape[2])
                for item in self._quadrature.paired.items
            ],
            column=np.concatenate([np.arange(first[i], first[i + 1]) for i in self._order]),
        )

    def release(self) -> None:
        """Free the workers' memory. A later round reads the answers again."""
        self.source.engine.forget(self._chunks)

    def _round(self, work: Callable[[Block], Arrays], name: str) -> Arrays:
        sums = self.source.engine.reduce(work, self._chunks, name=name)
        self.source.after_round(self.subjects)
        return sums


@dataclass
class _Work:
    """Only parameters travel. A worker makes their tables once, for all of its blocks."""

    quadrature: Quadrature
    parameters: Parameters
    coefficients: Coefficients | None

    @cached_property
    def tables(self) -> Tables:
        return self.quadrature.tables(self.parameters)


@dataclass
class _Prepare(_Work):
    sheets: Sheets
    subjects: int
    length: int
    tail: float

    def __call__(self, number: int) -> Block:
        start = number * self.length
        responses, who = self.sheets(self.subjects, start, min(start + self.length, self.subjects))
        sets = range(len(self.parameters.lam))
        placements = (
            [self.coefficients.at(k).place(who) for k in sets] if who and self.coefficients else []
        )
        anchor = self.tables if sets else None
        block = self.quadrature.block(responses, number, anchor, self.tail, placements)
        weighted = self.quadrature.design.regression.weight_column is not None
        return block.described(who, weighted=weighted) if who else block


class _Likelihoods(_Work):
    def __call__(self, block: Block) -> Arrays:
        totals = self.quadrature.log_likelihood(block, self.tables, self.coefficients)
        return {"log_likelihood": totals}


@dataclass
class _Counts(_Work):
    step: int

    @cached_property
    def each(self) -> list[Tables]:
        sets = range(len(self.parameters.lam))
        return [self.quadrature.tables(self.parameters[k]) for k in sets]

    def __call__(self, block: Block) -> Arrays:
        block = block.thinned(self.step)
        found = [self._one(block, k) for k in range(len(self.each))]
        return {name: np.array([one[name] for one in found]) for name in found[0]}

    def _one(self, block: Block, k: int) -> Arrays:
        tables, own = self.each[k], self.coefficients and self.coefficients.at(k)
        block = block.placed(own.place(block.who)) if own else block
        total, single, paired, links, posterior = self.quadrature.counts(block, tables)
        found = {"log_likelihood": total, "counts": np.append(single, paired)}
        if not (own and posterior):
            return found | {"links": links}
        gradients = self.quadrature.gradients(block, tables, posterior.moments)
        return found | regression.summed(block.who, own, gradients, posterior.log_likelihood)


@dataclass
class _Information(_Work):
    tangents: Tangents
    draws: int
    step: int
    seed: int

    def __call__(self, block: Block) -> Arrays:
        found = self.quadrature.missing_information(
            block.thinned(self.step), self.tables, self.tangents, self.draws, self.seed
        )
        return {"information": np.rint(found * _INFORMATION_UNIT).astype(np.int64)}


@dataclass
class _Bordered(_Work):
    tangents: Tangents
    draws: int
    step: int
    chances: np.ndarray
    seed: int

    def __call__(self, block: Block) -> Arrays:
        assert self.coefficients is not None
        curvature = regression.Curvature(self.quadrature, self.tables, self.coefficients.at(0))
        with one_blas_thread():
            some = block.thinned(self.step)
            items, across = curvature.with_items(some, self.tangents, self.draws, self.seed)
            among = curvature.among(regression.stratified(block, self.chances))
        found = np.block([[self.step * items, self.step * across], [self.step * across.T, among]])
        return {"information": np.rint(found * FIXED_POINT).astype(np.int64)}
