"""Tree quadrature as an `Integrator`: exact, up to a grid that suits the items."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain

import numpy as np
from scipy.special import log_softmax

from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.layout import ParameterDraws
from hmirt_dask._model.prior import STANDARD, Prior
from hmirt_dask._model.regression import Placement
from hmirt_dask._model.responses import Responses
from hmirt_dask._posterior.moments import Key, Moments
from hmirt_dask._posterior.quadrature.grid import Grid, log_transitions
from hmirt_dask._posterior.quadrature.grid_choice import grid_within, reach, resolves
from hmirt_dask._posterior.quadrature.passes import BlockPass, TreeMoments
from hmirt_dask._posterior.quadrature.plain import MOST_SUBJECTS, AnswerMatrices, PlainPass
from hmirt_dask._posterior.quadrature.records import LENGTH, START, Forest
from hmirt_dask._posterior.quadrature.structure import Block, Structure, code_block, obstacle
from hmirt_dask._posterior.quadrature.tables import Tables, TableSet, probabilities
from hmirt_dask._simd.jit import kernel
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import broadcast, load, maximum, sqrt, store

_ERROR = 1e-3
"""Of the integral of the narrowest posterior. Its mean and SD are then within 0.01 SD."""

_RESOLVED = 0.57
_MOST_HALVINGS = 2
"""A sheet whose answers contradict each other can have a narrower posterior than the grid was made
for. With an SD under this many spacings, it is scored again on a grid of half the spacing."""

_TAIL = 1e-4
_FINE_TAIL = 1e-6
"""Points with less posterior mass may be left out. The first lowers an SD by about a thousandth,
and the second serves for what is summed over many subjects."""

_ROOM_FOR_TRANSITIONS = 1.15
"""Draws may have transitions that are narrower than the typical ones by this factor."""
_MOST_TRANSITION_CELLS = 2**21
_RESULTS_AT_ONCE = 2**23
_CELLS_AT_ONCE = 2**27
"""Numbers in a batch's results, and in its dense sheets."""

_SHIFTS = 8
"""The uniform step adds spacing² / (12 × this²) to a variance: at most a few thousandths of it."""
_TIED = 0.7
"""A trait whose τ is under this many spacings follows its parent's shift, as λ = ±1 demands."""
_LEAST_VARIANCE = 1e-6
"""What is left of a trait that others fix, as with λ = ±1, is taken as no less."""


@dataclass
class GridBatch:
    """A `Batch` of (subject, item) `sheets`, the first of which is a cohort's row `start`.

    grown  By lot, the windows of the last draw, which spare the next a pass. They only move where
           a draw's far tails are cut.
    """

    quadrature: "TreeQuadrature"
    sheets: np.ndarray
    rows: slice
    start: int
    grown: dict[int, np.ndarray | None] = field(default_factory=dict)

    @cached_property
    def block(self) -> Block:
        return self.quadrature.block(self.sheets)

    @cached_property
    def answers(self) -> AnswerMatrices:
        return AnswerMatrices(self.quadrature.design, self.sheets)

    @cached_property
    def lots(self) -> list[tuple[int, slice, Block]]:
        """Those who share each shift of the grid: its number, their rows, and their block."""
        lots = [slice((k - self.start) % _SHIFTS, None, _SHIFTS) for k in range(_SHIFTS)]
        return [
            (k, rows, self.quadrature.block(self.sheets[rows]))
            for k, rows in enumerate(lots)
            if len(self.sheets[rows])
        ]


class TreeQuadrature:
    """An `Integrator` for designs without an `obstacle`. Threads may share it.

    plain  Whether small batches do without the passes' kernels. Each item must have one trait.
    """

    def __init__(self, design: Design, grid: Grid, plain: bool = False) -> None:
        self.design = design
        self.grid = grid
        self.plain = plain
        self.structure = Structure(design)
        items = design.categories @ grid.size ** design.loads.sum(axis=1)
        self.table_size = int(items + len(design.traits) * grid.size**2)

    @classmethod
    def suiting(
        cls, design: Design, typical: Parameters, like: Placement | None = None, plain: bool = False
    ) -> "TreeQuadrature | None":
        """None if the model has no grid, or would need too large a one.

        It takes placed subjects only if it is told what their placements are `like`.
        """
        if obstacle(design):
            return None
        grid = grid_within(design, typical, _ERROR, reach(design, typical), like)
        if grid is None or len(design.traits) * grid.size**2 > _MOST_TRANSITION_CELLS:
            return None
        if like and not resolves(grid, design, typical.lam, like, _ROOM_FOR_TRANSITIONS):
            return None
        return cls(design, grid, plain)

    def tables(self, parameters: Parameters, shifts: np.ndarray | None = None) -> Tables:
        """Of one set of parameters, or of those along one leading axis.

        `shifts` (trait,) moves each trait's points by so many spacings.
        """
        sets = parameters[None] if parameters.lam.ndim == 1 else parameters
        design = self.design
        structure = self.structure
        shifts = np.zeros(len(design.traits)) if shifts is None else shifts
        points = self.grid.points + self.grid.spacing * shifts[:, None]
        found = Tables()
        with np.errstate(all="ignore"):
            for k, logs in enumerate(log_transitions(self.grid, design.parent, sets.lam, shifts)):
                single = probabilities(design, structure.single, sets[k], points)
                paired = structure.turn(probabilities(design, structure.paired, sets[k], points))
                shapes = design.shapes(sets[k])
                for root, shape in shapes.items():
                    logs[root, :, 0] = log_softmax(shape.log_density(points[root]))
                tables = single, paired, logs
                found.append(TableSet(structure, self.grid, *tables, sets.lam[k], shifts, shapes))
        return found

    def block(
        self,
        sheets: np.ndarray,
        number: int = 0,
        anchors: Sequence[TableSet] = (),
        tail: float = 3e-7,
        placements: Sequence[Placement] = (),
    ) -> Block:
        """Code (subject, item) categories as the cohort's block `number`.

        Each window holds every point that has more than `tail` of the subject's posterior under one
        of the `anchors`, or with none the whole grid. A regression has `placements` for them.
        """
        block = code_block(self.structure, self.grid.size, sheets, number)
        if not anchors:
            return block
        blocks = [block.placed(placement) for placement in placements] or [block] * len(anchors)
        each = [
            BlockPass(*pair, tail).windows()[:, :-1] for pair in zip(blocks, anchors, strict=True)
        ]
        low = np.min([own[..., START] for own in each], axis=0).astype(int)
        high = np.max([own[..., START] + own[..., LENGTH] for own in each], axis=0)
        length = high - low + (high - low) % 2
        start = np.minimum(low, np.maximum(self.grid.size - length, 0))
        block.windows[:, :-1] = np.stack([start, length], axis=2)
        # Subjects with like windows go together, so that they find their tables in the cache.
        order = np.lexsort([*start.T[:-1], length[:, -1], start[:, -1]])
        return replace(block, order=order.astype(np.int32))

    def batches(self, responses: Responses, start: int = 0) -> Iterator[GridBatch]:
        width = len(self.design.traits)
        results = width * (width // 2 + 10)
        step = max(min(_RESULTS_AT_ONCE // results, _CELLS_AT_ONCE // responses.n_items), 64)
        for first in range(0, len(responses), step):
            rows = slice(first, min(first + step, len(responses)))
            sheets = responses.between(rows.start, rows.stop).dense()
            yield GridBatch(self, sheets, rows, start + first)

    def posterior(
        self, batch: GridBatch, parameters: Parameters, prior: Prior = STANDARD
    ) -> "GridPosterior":
        return GridPosterior(batch, parameters, prior)

    def log_likelihood(self, batch: GridBatch, draws: ParameterDraws) -> np.ndarray:
        return np.array([GridPosterior(batch, values).log_evidence for values in draws])

    def moments(
        self, batch: GridBatch, draws: ParameterDraws, halvings: int = _MOST_HALVINGS
    ) -> Moments:
        """Sheets that are too narrow for the grid may have its spacing halved so often."""
        others = (GridPosterior(batch, values).on_grid for values in draws)
        found = next(others)
        narrow = (found.variance < (_RESOLVED * self.grid.spacing) ** 2).any(axis=1)
        between = np.zeros(found.mean.shape)
        if len(draws) > 1:
            found, between = _mixture(found, others, self.design.parent)
        factor = _correlation_factor(self.structure, found)
        moments = Moments(found.mean, found.variance, found.third, factor, between)
        if halvings and narrow.any():
            grid = Grid.spaced(self.grid.spacing / 2, self.grid.half)
            finer = TreeQuadrature(self.design, grid, self.plain)
            again = GridBatch(finer, batch.sheets[narrow], slice(None), 0)
            for rough, better in zip(
                moments, finer.moments(again, draws, halvings - 1), strict=True
            ):
                rough[narrow] = better
        return moments


def _mixture(
    first: TreeMoments, others: Iterator[TreeMoments], parent: np.ndarray
) -> tuple[TreeMoments, np.ndarray]:
    """Moments of the equal mixture, summed about the first one's mean; and the means' variance."""
    sums = np.zeros((6, *first.mean.shape[::-1])).swapaxes(1, 2)
    count = 0
    for part in chain([first], others):
        d = part.mean - first.mean
        cube = part.third + d * (3 * part.variance + d * d)
        product = part.with_parent + d * d[:, parent]
        terms = d, d * d, part.variance + d * d, cube, product, part.with_receiver
        for total, term in zip(sums, terms, strict=True):
            total += term
        count += 1
    d, mean_square, square, cube, product, with_receiver = sums / count
    variance = square - d * d
    mixed = first._replace(
        mean=first.mean + d,
        variance=variance,
        third=cube - d * (3 * variance + d * d),
        with_parent=product - d * d[:, parent],
        with_receiver=with_receiver,
    )
    return mixed, mean_square - d * d


class GridPosterior:
    """A `Posterior`. Under a placement, an upper trait's points are its standardised values."""

    def __init__(self, batch: GridBatch, parameters: Parameters, prior: Prior = STANDARD) -> None:
        prior.require_normal()
        self._batch = batch
        self._quadrature = batch.quadrature
        self._parameters = parameters
        self._placement = prior.at(batch.rows).placement
        self._design = design = batch.quadrature.design
        is_small = len(batch.sheets) <= MOST_SUBJECTS
        self._is_plain = batch.quadrature.plain and is_small
        self._is_plain &= not self._placement or len(design.traits) == 1
        self._origin: np.ndarray | float = 0.0
        self._unit: np.ndarray | float = 1.0
        if self._placement:
            upper = np.arange(len(design.traits)) >= design.n_first
            self._origin = np.where(upper, self._placement.mean, 0.0)
            self._unit = np.where(upper, self._placement.sd, 1.0)

    def _placed(self, block: Block, rows: slice = slice(None)) -> Block:
        first = slice(self._design.n_first)
        return block.placed(self._placement.at((rows, first))) if self._placement else block

    @cached_property
    def _tables(self) -> TableSet:
        return self._quadrature.tables(self._parameters)[0]

    def _pass(self, tail: float) -> BlockPass | PlainPass:
        if self._is_plain:
            return PlainPass(self._batch.answers, self._tables, self._placement)
        return BlockPass(self._placed(self._batch.block), self._tables, tail)

    @cached_property
    def on_grid(self) -> TreeMoments:
        return self._pass(_FINE_TAIL if self._placement else _TAIL).moments()

    @cached_property
    def mean(self) -> np.ndarray:
        return self._origin + self._unit * self.on_grid.mean

    @cached_property
    def variance(self) -> np.ndarray:
        return self._unit**2 * self.on_grid.variance

    @cached_property
    def third(self) -> np.ndarray:
        return self._unit**3 * self.on_grid.third

    @cached_property
    def log_evidence(self) -> np.ndarray:
        return self._pass(_FINE_TAIL).log_evidence()

    def prior_gradient(self) -> tuple[np.ndarray, np.ndarray]:
        """(subject, first-level trait) of `log_evidence`, in a placement's mean and its log SD."""
        assert self._placement is not None
        placement = self._placement.at((slice(None), slice(self._design.n_first)))
        found = self._tables.gradients(placement, *self.on_grid.of_transitions)
        return found.mean, found.log_sd

    def sample(self, keys: Sequence[Key]) -> np.ndarray:
        """Exact, and not confined to the grid's points. The first key also chooses their shifts.

        A point drawn from a grid that is shifted at random has the continuous posterior. A shift
        needs its own tables, so subjects share a few, and a small uniform step fills the gaps.
        """
        quadrature = self._quadrature
        batch = self._batch
        random = np.random.default_rng([*keys[0], 1])
        uniforms = np.stack([self._uniforms(key) for key in keys], axis=1)
        places = np.tile(np.arange(_SHIFTS)[:, None], len(self._design.traits))
        shifts = self._tied((random.permuted(places, axis=0) + 0.5) / _SHIFTS - 0.5)
        theta = self._tied((uniforms[:, :, 1] - 0.5) / _SHIFTS)
        for k, rows, block in batch.lots:
            (tables,) = quadrature.tables(self._parameters, shifts[k])
            lot: BlockPass | PlainPass
            if self._is_plain:
                answers = AnswerMatrices(self._design, batch.sheets[rows])
                lot = PlainPass(answers, tables, self._placement and self._placement.at(rows))
            else:
                lot = BlockPass(self._placed(block, rows), tables, _FINE_TAIL, batch.grown.get(k))
            theta[rows] += lot.pick(np.ascontiguousarray(uniforms[rows, :, 0])) + shifts[k]
            batch.grown[k] = lot.grown
        theta = ((theta - (quadrature.grid.size - 1) / 2) * quadrature.grid.spacing).swapaxes(0, 1)
        return (self._origin + self._unit * theta).astype(np.float32, copy=False)

    def _uniforms(self, key: Key) -> np.ndarray:
        """(subject, 2, trait). Two float32 take one step of the generator."""
        width = len(self._design.traits)
        stream = np.random.PCG64(key).advance(self._batch.start * width)
        return np.random.Generator(stream).random((len(self._batch.sheets), 2, width), np.float32)

    def _tied(self, shifts: np.ndarray) -> np.ndarray:
        parent = self._design.parent
        lam = self._parameters.lam
        is_tied = (parent >= 0) & (1 - lam**2 < (_TIED * self._quadrature.grid.spacing) ** 2)
        for t in np.flatnonzero(is_tied)[::-1]:
            shifts[..., t] = np.sign(lam[t]) * shifts[..., parent[t]]
        return shifts


def _correlation_factor(structure: Structure, found: TreeMoments) -> np.ndarray:
    """`Moments.factor`. A trait's correlation with its parent is exact."""
    parent = structure.design.parent
    count, traits = found.mean.shape
    if traits == 1:
        return np.ones((count, 1), np.float16)
    sd = np.sqrt(found.variance.T)
    with_parent, with_receiver = np.zeros((2, traits, count + -count % LANES), np.float32)
    with_parent[:, :count] = found.with_parent.T / np.maximum(sd * sd[parent], 1e-30)
    with_parent[parent < 0] = 0.0
    with_receiver[:, :count] = found.with_receiver.T
    factor = np.empty((traits * (traits + 1) // 2, with_parent.shape[1]), np.float32)
    _markov_factor(structure.forest, with_parent.clip(-1, 1), with_receiver.clip(-1, 1), factor)
    return factor[:, :count].T.astype(np.float16)


@kernel
def _markov_factor(
    forest: Forest, with_parent: np.ndarray, with_receiver: np.ndarray, factor: np.ndarray
) -> None:
    """The Cholesky factor of the correlations of the Gaussian that is Markov like the posterior.

    with_parent    (trait, subject) correlations; 0 for a root. Subjects come in whole vectors.
    with_receiver  (trait, subject) a sender's partial correlation, given the parent.
    factor         (pair, subject) the lower triangle, row by row.
    """
    traits = len(forest.order)
    matrix = np.zeros((traits + 1, traits + 1, LANES), np.float32)
    for first in range(0, factor.shape[1], LANES):
        for turn in range(traits - 1, -1, -1):
            t = forest.order[turn]
            parent = forest.parent[t]
            receiver = forest.receiver[t]
            on_parent = load(with_parent[t], first)
            on_receiver = broadcast(0.0)
            if receiver >= 0:
                other = load(with_parent[receiver], first)
                ratio = maximum(1.0 - on_parent * on_parent, 0.0)
                ratio /= maximum(1.0 - other * other, _LEAST_VARIANCE)
                on_receiver = load(with_receiver[t], first) * sqrt(ratio)
                on_parent -= on_receiver * other
            for earlier in range(turn + 1, traits):
                u = forest.order[earlier]
                value = on_parent * load(matrix[parent, u], 0)
                value += on_receiver * load(matrix[receiver, u], 0)
                store(matrix[t, u], 0, value)
                store(matrix[u, t], 0, value)
            store(matrix[t, t], 0, broadcast(1.0))
        for t in range(traits):
            for u in range(t + 1):
                value = load(matrix[t, u], 0)
                for k in range(u):
                    value -= load(matrix[t, k], 0) * load(matrix[u, k], 0)
                if u < t:
                    value /= load(matrix[u, u], 0)
                else:
                    value = sqrt(maximum(value, _LEAST_VARIANCE))
                store(matrix[t, u], 0, value)
                store(factor[t * (t + 1) // 2 + u], first, value)
