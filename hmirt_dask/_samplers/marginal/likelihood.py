"""ℓ of (1) and its derivatives, from the subjects. Each is one round, and workers keep no state."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hmirt_dask._engine import Chunks, Engine
from hmirt_dask._model.regression import Background, Coefficients
from hmirt_dask._posterior.quadrature import FIXED_POINT, Block, Grid
from hmirt_dask._samplers.marginal.parameters import FreeParameters
from hmirt_dask._samplers.protocol import Arrays

ReadSheets = Callable[[int, int, int], tuple[np.ndarray, Background | None]]
"""(subjects, start, stop) -> those positions of a subsample of that size: their (subject, item)
answers, and their background if the parameters have a census."""

BlockSums = Callable[[Any], Arrays]
"""A task: one block's sums, in fixed point."""

NARROW = 100_000
"""With this many subjects the posterior is so narrow that one point speaks for all of it."""

_LEAST_BLOCK = 2**13
MOST_BLOCK = 2**15
_FEWEST_BLOCKS = 4
"""Each block has a fixed cost in every round, but a worker cannot take less than one."""


class EStep(NamedTuple):
    """One set of values against all subjects.

    counts               n of (2), as `MarginalLikelihood.cell_places` places them.
    structural_gradient  Of ℓ, by the structural values.
    by_cluster           If offsets were given and nobody left out, (cluster, any) each one's ℓ, and
                         then its gradient by its subjects' means, their log SDs and every λ.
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


@dataclass(frozen=True)
class BlockReader:
    """Reads a subsample of so many `subjects` by its numbered blocks of one `length`."""

    read_sheets: ReadSheets
    subjects: int
    length: int

    def __call__(self, number: int) -> tuple[np.ndarray, Background | None]:
        start = number * self.length
        return self.read_sheets(self.subjects, start, min(start + self.length, self.subjects))


@dataclass
class _PartsTask:
    """A task or none for each part of a block. Their replies are joined, set after set."""

    tasks: Sequence[BlockSums | None]

    def __call__(self, block: Block) -> Arrays:
        count = len(self.tasks)
        each = [task(block.part(k, count)) for k, task in enumerate(self.tasks) if task]
        return {name: np.concatenate([sums[name] for sums in each]) for name in each[0]}


class MarginalLikelihood(ABC):
    """Of a subsample of so many `subjects`, on one grid. A subclass integrates θ out.

    offsets  (cluster, trait) the clusters' effects wherever a call gives none.
    span     How many sets of values `at` takes for the price of one.
    """

    span: int
    _chunks: Chunks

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
        share = 2 ** int(np.log2(max(subjects // _FEWEST_BLOCKS, 1)))
        length = int(np.clip(share, _LEAST_BLOCK, MOST_BLOCK))
        self._read = BlockReader(problem.read_sheets, subjects, length)
        self._prepare()

    def on(self, subjects: int, grid: Grid, truncation: Truncation) -> "MarginalLikelihood":
        """Another by the same method."""
        return type(self)(self.problem, subjects, grid, truncation, self.offsets)

    @abstractmethod
    def _prepare(self) -> None:
        """Lay out the cells, and say by `_hold` how a worker makes a block."""

    @abstractmethod
    def cell_places(self, item: int) -> np.ndarray:
        """(category, node) the places of a design's item in `EStep.counts`."""

    @abstractmethod
    def nodes(self, item: int) -> np.ndarray:
        """(slope, node) θ on each of the item's traits."""

    @abstractmethod
    def at(self, values: np.ndarray) -> np.ndarray:
        """(set, value) -> (set,) ℓ."""

    def e_step(self, values: np.ndarray) -> EStep:
        return self.e_steps(values[None])[0]

    @abstractmethod
    def e_steps(
        self, values: np.ndarray, thinning: int = 1, offsets: np.ndarray | None = None
    ) -> list[EStep]:
        """One for each row of (set, value). With `thinning`, one subject in so many gives an
        estimate of all but ℓ itself."""

    def at_parts(self, values: np.ndarray, is_wanted: np.ndarray) -> np.ndarray:
        """(part, set) ℓ at (set, value) `values` where it `is_wanted`, and NaN elsewhere.

        Of 2n parts, k and n + k make up part k of n.
        """
        # Parts that want the same sets share their tables.
        rows, row_of_part = np.unique(is_wanted, axis=0, return_inverse=True)
        tasks = [self._likelihood_task(values[row]) if row.any() else None for row in rows]
        sums = self._round(_PartsTask([tasks[k] for k in row_of_part]), "judge proposals")
        found = np.full(is_wanted.shape, np.nan)
        found[is_wanted] = sums["log_likelihood"] / FIXED_POINT
        return found

    def e_step_by_part(self, values: np.ndarray, parts: int) -> list[EStep]:
        sums = self._round(_PartsTask([self._e_step_task(values[None])] * parts), "expected counts")
        return self._e_steps_from(sums, np.tile(values, (parts, 1)), 1)

    @abstractmethod
    def _likelihood_task(self, values: np.ndarray) -> BlockSums:
        """It gives a block's (set,) "log_likelihood"."""

    @abstractmethod
    def _e_step_task(self, values: np.ndarray) -> BlockSums:
        """It gives a block's share of what `_e_steps_from` takes."""

    @abstractmethod
    def _e_steps_from(self, fixed_point: Arrays, values: np.ndarray, thinning: int) -> list[EStep]:
        """One for each row of (set, value), from a round's sums."""

    @abstractmethod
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

    def release(self) -> None:
        """Free the workers' memory. A later round reads the answers again."""
        self.problem.engine.forget(self._chunks)

    def _hold(self, prepare: Callable[[int], Block], bytes_each: int) -> None:
        """`prepare` makes a block from its number, in about so many bytes a subject."""
        if self.free.census:
            bytes_each += 4 * (4 + len(self.free.design.regression.terms))
        blocks = range(math.ceil(self.subjects / self._read.length))
        size = min(self._read.length, self.subjects) * bytes_each
        self._chunks = Chunks(prepare, blocks, size=size)

    def _coefficients(
        self, values: np.ndarray, offsets: np.ndarray | None = None
    ) -> Coefficients | None:
        model = self.free.design.regression
        if not model.places:
            return None
        offsets = self.offsets if offsets is None else offsets
        return model.coefficients(self.free.coefficients(values), offsets)

    def _sampling_rates(self, thinning: int, each_group: int) -> np.ndarray:
        """(group,) for the coefficients' own rows of `missing_information`."""
        census = self.free.census
        assert census is not None
        rates = each_group / (census.sizes * self.subjects / census.sizes.sum())
        return rates.clip(0.1 / thinning, 1)

    def _round(self, task: BlockSums, name: str) -> Arrays:
        sums = self.problem.engine.reduce(task, self._chunks, name=name)
        self.problem.after_round(self.subjects)
        return sums
