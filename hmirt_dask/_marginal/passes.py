"""What the driver asks of the subjects. Each question is one round, and workers keep no state."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hmirt_dask._engine import Chunks, Engine
from hmirt_dask._grid import FIXED_POINT, Block, Grid, Quadrature, Tables, Tangents
from hmirt_dask._marginal.unknowns import Unknowns
from hmirt_dask._model.design import Parameters
from hmirt_dask._sampler.protocol import Arrays

Sheets = Callable[[int, int, int], np.ndarray]
"""(subjects, start, stop) -> those positions of a subsample of that size, as (subject, item)."""

_LEAST_BLOCK, _MOST_BLOCK, _FEWEST_BLOCKS = 2**13, 2**15, 4
"""Each block has a fixed cost in every round, but a worker cannot take less than one."""

_INFORMATION_UNIT = 2.0**36
"""The fixed point of the missing information, whose entries are at most about 1."""


class Tally(NamedTuple):
    """One set of values against all subjects.

    counts        Expected counts by item, category and node, as `Passes.span` places them.
    lam_gradient  Of the log-likelihood, by the free λ.
    """

    log_likelihood: float
    counts: np.ndarray
    lam_gradient: np.ndarray


@dataclass(frozen=True)
class Source:
    """Where the answers come from, and where they are worked on."""

    unknowns: Unknowns
    sheets: Sheets
    engine: Engine


class Windows(NamedTuple):
    """A subject's sums leave out the points with less posterior mass than `tail` under all of the
    (set, value) `anchors`. With no anchor they leave out none."""

    anchors: np.ndarray
    tail: float


class Passes:
    """Rounds over `subjects` subjects on one grid."""

    def __init__(self, source: Source, subjects: int, grid: Grid, windows: Windows) -> None:
        self.source, self.subjects, self.grid, self.windows = source, subjects, grid, windows
        self._unknowns = unknowns = source.unknowns
        self._quadrature = quadrature = Quadrature(unknowns.design, grid)
        self._order = np.r_[quadrature.single.items, quadrature.paired.items].astype(int)
        self._nodes = grid.size ** unknowns.design.loads.sum(axis=1)
        lengths = (self._nodes * unknowns.design.categories)[self._order]
        self._start = (np.cumsum(lengths) - lengths)[np.argsort(self._order)]

        share = 2 ** int(np.log2(max(subjects // _FEWEST_BLOCKS, 1)))
        length = int(np.clip(share, _LEAST_BLOCK, _MOST_BLOCK))
        anchors = unknowns.parameters(windows.anchors)
        prepare = _Prepare(quadrature, anchors, source.sheets, subjects, length, windows.tail)
        size = min(length, subjects) * (len(self._order) // 2 + 4 * len(unknowns.design.traits))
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
        work = _Likelihoods(self._quadrature, self._unknowns.parameters(values))
        return self._round(work, "judge proposals")["log_likelihood"] / FIXED_POINT

    def tallies(self, values: np.ndarray, step: int = 1) -> list[Tally]:
        """One for each row of (set, value). Counts may be estimated from one subject in `step`."""
        sets = self._unknowns.parameters(values)
        sums = self._round(_Counts(self._quadrature, sets, step), "expected counts")
        unit = FIXED_POINT / step
        free = self._unknowns.design.free_lam
        return [
            Tally(
                sums["log_likelihood"][k] / unit if step == 1 else math.nan,
                sums["counts"][k] / unit,
                self._quadrature.lam_gradient(sums["links"][k] / unit, sets.lam[k])[free],
            )
            for k in range(len(values))
        ]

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
        design, size = self._unknowns.design, self.grid.size
        by_item = [np.empty((*self.span(item).shape, 0)) for item in range(len(design.items))]
        for item, tables in zip(self._unknowns.items, features, strict=True):
            by_item[item] = tables
        first = np.r_[0, np.cumsum([tables.shape[2] for tables in by_item])]
        if not first[-1]:
            return np.empty((0, 0))
        tangents = Tangents(
            single=[by_item[item] for item in self._quadrature.single.items],
            paired=[
                by_item[item].reshape(design.categories[item], size, size, by_item[item].shape[2])
                for item in self._quadrature.paired.items
            ],
            column=np.concatenate([np.arange(first[i], first[i + 1]) for i in self._order]),
        )
        point = self._unknowns.parameters(values[None])[0]
        work = _Information(self._quadrature, point, tangents, draws, step, seed)
        found = self._round(work, "missing information")["information"]
        return found * (step / _INFORMATION_UNIT)

    def release(self) -> None:
        """Free the workers' memory. A later round reads the answers again."""
        self.source.engine.forget(self._chunks)

    def _round(self, work: Callable[[Block], Arrays], name: str) -> Arrays:
        return self.source.engine.reduce(work, self._chunks, name=name)


@dataclass
class _Work:
    """Only parameters travel. A worker makes their tables once, for all of its blocks."""

    quadrature: Quadrature
    parameters: Parameters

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
        responses = self.sheets(self.subjects, start, min(start + self.length, self.subjects))
        anchor = self.tables if len(self.parameters.lam) else None
        return self.quadrature.block(responses, number, anchor, self.tail)


class _Likelihoods(_Work):
    def __call__(self, block: Block) -> Arrays:
        return {"log_likelihood": self.quadrature.log_likelihood(block, self.tables)}


@dataclass
class _Counts(_Work):
    step: int

    @cached_property
    def each(self) -> list[Tables]:
        sets = range(len(self.parameters.lam))
        return [self.quadrature.tables(self.parameters[k]) for k in sets]

    def __call__(self, block: Block) -> Arrays:
        block = block.thinned(self.step)
        found = [self.quadrature.counts(block, tables) for tables in self.each]
        return {
            "log_likelihood": np.array([one.log_likelihood for one in found]),
            "counts": np.array([np.append(one.single, one.paired) for one in found]),
            "links": np.array([one.links for one in found]),
        }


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
