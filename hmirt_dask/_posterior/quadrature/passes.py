"""One pass over a block under one set of parameters, and the windows that it sums over."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np

from hmirt_dask._model.regression import Placement
from hmirt_dask._posterior.quadrature.downward import (
    count,
    downward_pass,
    draw,
    fit_window,
    grow_window,
    record_moments,
)
from hmirt_dask._posterior.quadrature.grid import Grid, subject_normals
from hmirt_dask._posterior.quadrature.records import (
    LENGTH,
    START,
    Factors,
    Forest,
    PassResults,
    Sheets,
    TreeWorkspace,
)
from hmirt_dask._posterior.quadrature.structure import Block, Structure
from hmirt_dask._posterior.quadrature.tables import TableSet
from hmirt_dask._posterior.quadrature.upward import fill_transitions, row_of, upward_pass
from hmirt_dask._simd.jit import kernel
from hmirt_dask._simd.tiles import aligned
from hmirt_dask._simd.vectors import (
    SPAN,
    at,
    broadcast_like,
    flush_subnormals,
    load_span,
    maximum,
    put,
    reduce_max,
    restore_subnormals,
    store,
)


class _Precision(NamedTuple):
    dtype: type
    tiny: float
    least_sum: float


LEAST_SUM = 2.0**-90
"""In float32, a sum below this has lost too much to underflow."""

_SINGLE = _Precision(np.float32, 1e-37, LEAST_SUM)
_DOUBLE = _Precision(np.float64, 1e-300, 0.0)
"""For the rare sheet whose traits contradict each other by more than float32 can hold."""

NO_WEIGHTS = np.zeros(0, np.float32)
NO_NORMALS = np.zeros((0, 0, 3), np.float32)

LEAST_PEAK = 1e-300
"""Of a row, which is divided by it."""
_GOLDEN = (math.sqrt(5) - 1) / 2

_FIRST_TAIL = 0.15
"""The share of the tail that serves for the first look, which leaves the two-trait items out."""


def dither_of(block: Block) -> float:
    """The factor by which a block scales its tables before it rounds them to float32.

    A rounding error is shared by all who use that entry. If all blocks rounded alike, the error of
    a sum would grow with the number of subjects rather than with its root.
    """
    return 1 - (block.number * _GOLDEN) % 1 / 16


def requested(subjects: int, **arrays: Any) -> PassResults:
    """Results that ask for the log likelihoods and for `arrays`."""
    nothing = PassResults(
        log_likelihood=np.zeros(subjects),
        scales=np.zeros(0),
        rows=np.zeros((0, 0)),
        pair_rows=np.zeros((0, 0, 0)),
        transitions=np.zeros((0, 0, 0)),
        moments=np.zeros((0, 0, 0)),
        windows=np.zeros((0, 0, 0), np.uint16),
        tail=0.0,
        grow=False,
        uniforms=np.zeros((0, 0, 0), np.float32),
        drawn=np.zeros((0, 0, 0), np.int16),
    )
    return nothing._replace(**arrays)


def new_workspace(grid: Grid, traits: int, dtype: type = np.float32) -> TreeWorkspace:
    vectors = (traits + 1, grid.padded)
    matrices = (traits, grid.padded, grid.padded)
    return TreeWorkspace(
        likelihood=aligned(vectors, dtype),
        belief=aligned(matrices, dtype),
        shared=aligned(matrices, dtype),
        message=aligned(matrices, dtype),
        term=aligned(vectors, dtype),
        joint=aligned(matrices, dtype),
        posterior=aligned(vectors, dtype),
        cross=aligned(vectors, dtype),
        steps=np.arange(grid.padded).astype(dtype),
        spare=aligned((2, grid.padded, grid.padded), dtype),
        logs=np.zeros(grid.padded),
    )


class BlockPass:
    """A block's rows under one set of parameters.

    transition_scale  What each subject's log likelihood lacks for the transitions' scale.
    """

    transition_scale: np.ndarray | float

    def __init__(
        self, grid: Grid, block: Block, tables: TableSet, work: TreeWorkspace | None = None
    ):
        self._grid = grid
        self._block = block
        self._tables = tables
        self._work = work or new_workspace(grid, len(tables.transitions))
        self._dither = dither_of(block)
        self.factors = self._factors(_SINGLE)
        self._normals = NO_NORMALS
        self.transition_scale = -len(tables.transitions) * math.log(self._dither)
        if block.placement:
            self._normals, self.transition_scale = subject_normals(
                grid, tables.parent, tables.lam, block.placement, tables.shifts
            )

    @property
    def placement(self) -> Placement | None:
        return self._block.placement

    def unplaced(self) -> "BlockPass":
        """With the same rows, for N(0, 1). Running this pass spoils that one's transitions."""
        plain = copy.copy(self)
        plain._normals = NO_NORMALS
        return plain

    def total(self, results: PassResults) -> float:
        """The block's log likelihood, after `run` for all its subjects."""
        block = self._block
        factors = self.factors
        scales = (block.uses * factors.scales).sum() + (block.pair_uses * factors.pair_scales).sum()
        each = results.log_likelihood + self.transition_scale
        return (each * block.who.weight if block.weighted else each).sum() + scales

    def run(
        self, forest: Forest, results: PassResults, windows: np.ndarray, subjects: np.ndarray
    ) -> None:
        """Fill `results` for the listed subjects."""
        block = self._block
        counted = self._block.weighted and len(results.transitions)
        weights = block.who.weight.astype(np.float32) if counted else NO_WEIGHTS
        sheets = Sheets(
            block.codes, block.first_row, block.members, windows, weights, self._normals
        )
        _sweep(forest, sheets, self.factors, self._work, results, subjects)
        if np.isnan(results.log_likelihood.sum()):
            underflowed = np.flatnonzero(np.isnan(results.log_likelihood)).astype(np.int32)
            work = new_workspace(self._grid, len(forest.order), np.float64)
            _sweep(forest, sheets, self._factors(_DOUBLE), work, results, underflowed)

    def _factors(self, precision: _Precision) -> Factors:
        block = self._block
        tables = self._tables
        rows, scales = self._rows(tables.items, block.members, precision.dtype)
        pair_rows, pair_scales = self._rows(tables.pair_items, block.pair_members, precision.dtype)
        size = self._grid.size
        padded = self._grid.padded
        transitions = aligned((len(tables.transitions), padded, padded), precision.dtype)
        transitions[:, :size, :size] = self._dither * tables.transition_probabilities
        transitions_down = aligned(transitions.shape, precision.dtype)
        transitions_down[:, :size, :size] = transitions[:, :size, :size].swapaxes(1, 2)
        return Factors(
            transitions_down=transitions_down,
            rows=rows,
            pair_rows=pair_rows,
            transitions=transitions,
            scales=scales,
            pair_scales=pair_scales,
            item_logs=tables.item_logs,
            tiny=precision.tiny,
            least_sum=precision.least_sum,
        )

    def _rows(
        self, items: np.ndarray, members: np.ndarray, dtype: type
    ) -> tuple[np.ndarray, np.ndarray]:
        rows = aligned((len(members), *items.shape[1:]), dtype)
        scales = np.empty(len(members))
        cells = items[0].size
        _multiply_rows(
            items.reshape(-1, cells), members, self._dither, rows.reshape(-1, cells), scales
        )
        return rows, scales


def whole_windows(grid: Grid, traits: int, subjects: int) -> np.ndarray:
    """Windows that cover the grid."""
    one = np.array([*[(0, grid.size + grid.size % 2)] * traits, (0, 1)], np.uint16)
    return np.tile(one, (subjects, 1, 1))


def run_anywhere(
    grid: Grid,
    structure: Structure,
    pass_: BlockPass,
    results: PassResults,
    last: np.ndarray | None = None,
) -> np.ndarray | None:
    """Fill `results` with no windows to go by, leaving out only points under its `tail`.

    A tree is summed over the whole grid. With two-trait items that would cost its cube, so the
    tree alone gives first windows, and the kernel widens those that fall short. The same
    serves placed subjects, whose own transitions would be dear over the whole grid.

    Such windows are returned. As `last`, they spare a like pass the first look.
    """
    subjects = len(results.log_likelihood)
    if last is None:
        windows = whole_windows(grid, len(structure.forest.order), subjects)
        order = np.arange(subjects, dtype=np.int32)
        if not (len(structure.paired.items) or pass_.placement):
            pass_.run(structure.forest, results, windows, order)
            return None
        first = requested(subjects, windows=windows.copy(), tail=results.tail * _FIRST_TAIL)
        pass_.unplaced().run(structure.unpaired, first, windows, order)
        if pass_.placement:
            _standardise(grid, structure, pass_.placement, first.windows)
        last = first.windows
    pass_.run(structure.forest, results._replace(grow=True), last, _by_lengths(last))
    return last


def _standardise(
    grid: Grid, structure: Structure, placement: Placement, windows: np.ndarray
) -> None:
    """Move the upper traits' windows from about θ, where N(0, 1) finds them, to their own η."""
    parent = structure.forest.parent
    first = placement.mean.shape[1]
    below = np.eye(first, len(parent) + 1)
    for trait, above in enumerate(parent):
        below[:, above] += below[:, trait]
    below = (below / below.sum(axis=0))[:, first:-1]
    middle = (grid.size - 1) / 2
    upper = windows[:, first:-1]
    mean, sd = (np.einsum("jf,ft->jt", x, below) for x in placement)
    low = (upper[..., START] - middle - mean / grid.spacing) / sd + middle
    length = np.minimum(2 * np.ceil(upper[..., LENGTH] / sd / 2), grid.size + grid.size % 2)
    upper[..., START] = np.rint(low).clip(0, np.maximum(grid.size - length, 0))
    upper[..., LENGTH] = length


def fitted_windows(
    grid: Grid, structure: Structure, anchors: list[BlockPass], subjects: int, tail: float
) -> np.ndarray:
    """Windows that hold every point of more mass than `tail` under any of the anchors."""
    traits = len(structure.forest.order)
    low = np.full((subjects, traits), grid.size)
    high = np.zeros((subjects, traits), int)
    windows = whole_windows(grid, traits, subjects)
    starts = windows[:, :-1, START]
    lengths = windows[:, :-1, LENGTH]
    for anchor in anchors:
        run_anywhere(grid, structure, anchor, requested(subjects, windows=windows, tail=tail))
        low = np.minimum(low, starts)
        high = np.maximum(high, starts + lengths)
    length = high - low + (high - low) % 2
    starts[:] = np.minimum(low, np.maximum(grid.size - length, 0))
    lengths[:] = length
    return windows


def visiting_order(windows: np.ndarray) -> np.ndarray:
    """Subjects with like windows together, so that they find their tables in the cache."""
    starts = windows[:, :-1, START].T
    return np.lexsort([*starts[:-1], windows[:, -2, LENGTH], starts[-1]]).astype(np.int32)


def _by_lengths(windows: np.ndarray) -> np.ndarray:
    """Subjects whose loops are equally long together, which suits the branch predictor."""
    key = np.zeros(len(windows), np.uint16)
    for length in windows[:, :-1, LENGTH].T:
        key = key * 7 + length // 2
    return np.argsort(key, kind="stable").astype(np.int32)


@kernel
def _sweep(
    forest: Forest,
    sheets: Sheets,
    factors: Factors,
    work: TreeWorkspace,
    results: PassResults,
    subjects: np.ndarray,
) -> None:
    """Fill `results` for the listed subjects. What each gets depends on its own sheet alone.

    One kernel serves every purpose, so that it is compiled once.
    """
    counting = len(results.transitions) > 0
    summarising = len(results.moments) > 0
    fitting = len(results.windows) > 0
    drawing = len(results.drawn) > 0
    descending = counting or summarising or fitting or results.grow
    keep = counting or drawing
    single_groups = at(forest.groups, (len(forest.groups) - 1,))
    points = factors.item_logs.shape[1]
    traits = len(forest.order)
    mode = flush_subnormals()
    visit = 0
    while visit < len(subjects):
        subject = at(subjects, (visit,))
        visit += 1
        if len(sheets.normals):
            fill_transitions(forest, sheets, factors, work.steps, subject, descending and not keep)
        value = upward_pass(forest, sheets, factors, work, subject, keep)
        put(results.log_likelihood, (subject,), value)
        if math.isnan(value):
            continue
        if descending:
            downward_pass(forest, sheets, factors, work, subject, keep)
        grown = False
        if results.grow:
            for trait in range(traits):
                grown |= grow_window(sheets, work, results.tail, (subject, trait), points)
        if grown:
            visit -= 1
            continue
        if len(results.scales):
            scale = 0.0
            for group in range(single_groups):
                scale += at(factors.scales, (row_of(sheets, subject, group),))
            for group in range(single_groups, len(sheets.first_row)):
                scale += at(factors.pair_scales, (row_of(sheets, subject, group),))
            put(results.scales, (subject,), scale)
        if drawing:
            draw(forest, sheets, work, results, subject)
        if not descending:
            continue
        for turn in range(traits - 1, -1, -1):
            place = subject, at(forest.order, (turn,))
            if counting:
                count(forest, sheets, work, results, place)
            if summarising:
                record_moments(forest, sheets, work, results.moments, place, keep)
            if fitting:
                fit_window(sheets, work, results, place, points)
    restore_subnormals(mode)


@kernel
def _multiply_rows(
    items: np.ndarray, members: np.ndarray, dither: float, rows: np.ndarray, scales: np.ndarray
) -> None:
    """Multiply each row's members in float64, scale its peak to `dither`, and round it last.

    items    (item's row, cell) float64 probabilities; cells come in whole spans.
    members  (row, member) rows of `items`, or -1. The last of `items` is that of no answer.
    rows     (row, cell) the result.
    scales   (row,) the logarithm of what each was divided by.
    """
    cells = items.shape[1]
    unanswered = len(items) - 1
    product = np.empty(cells)
    for row in range(len(members)):
        top = broadcast_like(product, LEAST_PEAK)
        for cell in range(0, cells, SPAN):
            span = load_span(items, (unanswered, cell))
            for member in range(members.shape[1]):
                answer = at(members, (row, member))
                if answer >= 0:
                    span *= load_span(items, (answer, cell))
            store(product, (cell,), span)
            top = maximum(top, span)
        factor = dither / reduce_max(top)
        for cell in range(cells):
            put(rows, (row, cell), at(product, (cell,)) * factor)
        put(scales, (row,), -math.log(factor))
