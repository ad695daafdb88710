"""One pass over a block under one set of parameters, and all that it can give."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hmirt_dask._model.regression import Placement
from hmirt_dask._model.shapes import TERMS
from hmirt_dask._posterior.quadrature import downward
from hmirt_dask._posterior.quadrature.grid import Grid, subject_normals
from hmirt_dask._posterior.quadrature.records import (
    GOLDEN,
    LENGTH,
    START,
    WITH_RECEIVER,
    Factors,
    Forest,
    PassResults,
    Sheets,
    TreeWorkspace,
)
from hmirt_dask._posterior.quadrature.shaped import density_coefficients
from hmirt_dask._posterior.quadrature.structure import Block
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

FIXED_POINT = 2.0**24
"""Sums over blocks are int64 multiples of 1 / FIXED_POINT, so their order does not matter."""

_WORST_ANSWER = -30.0
_WORST_TRAITS = -1000.0
"""A block's log likelihood is no lower than this for each of its answers and subjects, so that
sums under absurd parameters do not overflow."""

LEAST_SUM = 2.0**-90
"""In float32, a sum below this has lost too much to underflow."""
_LIMITS: dict[type, tuple[float, float]] = {
    np.float32: (1e-37, LEAST_SUM),
    np.float64: (1e-300, 0.0),
}
"""`tiny` and `least_sum` of `Factors`."""

LEAST_PEAK = 1e-300
"""Of a row, which is divided by it."""

_FIRST_TAIL = 0.15
"""The share of the tail that serves for the first look, which leaves the two-trait items out."""


class TreeMoments(NamedTuple):
    """Each subject's log marginal likelihood, and (subject, trait) mean and central moments.

    with_parent    The covariance with the trait's parent.
    with_receiver  The partial correlation with a sibling that shares items, given their parent.
    shape_scores   By root, if it is placed and has a free shape: the mean of its `placed_scores`.
    """

    log_likelihood: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    third: np.ndarray
    with_parent: np.ndarray
    with_receiver: np.ndarray
    shape_scores: Mapping[int, np.ndarray]

    @property
    def of_transitions(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, Mapping[int, np.ndarray]]:
        """Those that `prior_gradients` takes."""
        return self.mean, self.variance, self.with_parent, self.shape_scores


class GridCounts(NamedTuple):
    """A block's log likelihood and expected counts, in fixed point.

    single, paired  (row, point) and (row, lower trait's point, higher trait's point).
    transitions     (trait, point, parent's point)
    posterior       Its subjects', if they are placed.
    """

    log_likelihood: np.ndarray
    single: np.ndarray
    paired: np.ndarray
    transitions: np.ndarray
    posterior: TreeMoments | None


class BlockPass:
    """A block under one set of parameters.

    A result depends on the block alone. Cut a cohort into blocks by position, and no way of
    sharing them out changes a sum.

    tail   For a block whose windows cover the grid: points of less mass may be left out.
    grown  The windows that a tail led to, if any. Given to a like pass, they spare it a first look.
    """

    def __init__(
        self, block: Block, tables: TableSet, tail: float = 0.0, grown: np.ndarray | None = None
    ) -> None:
        self.grown = grown
        self._block = block
        self._tables = tables
        self._tail = tail
        self._grid = tables.grid
        self._structure = tables.structure
        self._parent = tables.structure.design.parent
        self._dither = dither_of(block)
        self._shapes = tables.shapes if block.placement else {}
        self._factors = self._factors_in(np.float32)
        self._sheets = Sheets(block.codes, block.first_row, block.members, block.windows)
        self._transition_scale: np.ndarray | float = -len(self._parent) * math.log(self._dither)
        if block.placement:
            normals, self._transition_scale = subject_normals(
                self._grid,
                self._parent,
                tables.lam,
                block.placement,
                tables.shifts,
                [*self._shapes],
            )
            self._sheets = self._sheets._replace(normals=normals)

    def unscaled(self, subjects: np.ndarray) -> np.ndarray:
        """(subject,) the log likelihoods of some without the tables' scales, and 0 for the rest."""
        results = PassResults(np.zeros(len(self._block)))
        self._run(self._structure.forest, self._sheets, results, subjects)
        return results.log_likelihood

    def total(self) -> float:
        """The block's log likelihood."""
        return self._total(self._fill())

    def log_evidence(self) -> np.ndarray:
        """(subject,) `TreeMoments.log_likelihood` alone."""
        results = self._fill(scales=np.zeros(len(self._block)))
        return results.log_likelihood + results.scales + self._transition_scale

    def moments(self) -> TreeMoments:
        """Each subject's posterior. Equal sheets are equal, at one block number."""
        return self._moments(self._fill(**self._room_for_moments()))

    def counts(self) -> GridCounts:
        """The expected number of subjects in each cell of the tables.

        The log likelihood's gradient is the sum of these times the tables' derivatives.
        """
        block = self._block
        size = self._grid.size
        room: dict[str, Any] = self._room_for_moments() if block.placement else {}
        for name in "rows", "pair_rows", "transitions":
            room[name] = aligned(getattr(self._factors, name).shape, np.float64)
        if self._tables.finite:
            results = self._fill(**room)
        else:
            results = PassResults(np.full(len(block), -np.inf), **room)
        single = _by_item(results.rows[:, :size], block.members, len(self._tables.single))
        paired = _by_item(
            results.pair_rows[:, :size, :size], block.pair_members, len(self._tables.paired)
        )
        return GridCounts(
            log_likelihood=bounded(np.array(self._total(results)), block, self._tables),
            single=_fixed(single),
            paired=_fixed(self._structure.turn(paired)),
            transitions=_fixed(results.transitions[:, :size, :size]),
            posterior=self._moments(results) if block.placement else None,
        )

    def pick(self, uniforms: np.ndarray) -> np.ndarray:
        """(subject, draw, trait) points of the joint posterior, by as many float32 uniforms."""
        count, draws, traits = uniforms.shape
        drawn = np.zeros((count, draws, traits + 1), np.int16)
        return self._fill(uniforms=uniforms, drawn=drawn).drawn[..., :-1]

    def draw(self, draws: int, seed: int) -> np.ndarray:
        """`pick` at random."""
        random = np.random.default_rng([seed, self._block.number])
        return self.pick(random.random((len(self._block), draws, len(self._parent)), np.float32))

    def windows(self) -> np.ndarray:
        """Those that hold every point of more mass than the tail."""
        return self._fill(windows=self._block.windows.copy()).windows

    def _room_for_moments(self) -> dict[str, np.ndarray]:
        count = len(self._block)
        moments = np.zeros((WITH_RECEIVER + 1, len(self._parent), count))
        room = {"scales": np.zeros(count), "moments": moments}
        if self._shapes:
            room["score_table"] = self._tables.score_table
            room["shape_scores"] = np.zeros((len(self._parent), count, SPAN))
        return room

    def _moments(self, results: PassResults) -> TreeMoments:
        mean, variance, third, with_parent, with_receiver = results.moments.mT
        mean -= (self._grid.size - 1) / 2
        for moment, power in (mean, 1), (variance, 2), (third, 3), (with_parent, 2):
            moment *= self._grid.spacing**power
        sums = {root: results.shape_scores[root] for root in self._shapes}
        scores = {t: own[:, : 2 + TERMS] / own[:, -1:].clip(LEAST_PEAK) for t, own in sums.items()}
        log_likelihood = results.log_likelihood + results.scales + self._transition_scale
        moments = mean, variance, third, with_parent, with_receiver
        return TreeMoments(log_likelihood, *moments, scores)

    def _total(self, results: PassResults) -> float:
        block = self._block
        factors = self._factors
        scales = (block.uses * factors.scales).sum() + (block.pair_uses * factors.pair_scales).sum()
        each = results.log_likelihood + self._transition_scale
        return (each * block.who.weight if block.weighted else each).sum() + scales

    def _fill(self, **room: Any) -> PassResults:
        """For all subjects, with `room` for what is wanted besides their log likelihoods.

        With a tail, a tree is summed over the whole grid. With two-trait items that would cost its
        cube, so the tree alone gives first windows, and the kernel widens those that fall short.
        The same serves placed subjects, whose own transitions would be dear over the whole grid.
        """
        block = self._block
        results = PassResults(np.zeros(len(block)), tail=self._tail, **room)
        sheets = self._sheets
        if block.weighted and len(results.transitions):
            sheets = sheets._replace(weights=block.who.weight.astype(np.float32))
        if self._tail and (len(block.pair_members) or block.placement):
            if self.grown is None:
                self.grown = self._first_windows()
            results = results._replace(grow=True)
            sheets = sheets._replace(windows=self.grown)
        self._run(self._structure.forest, sheets, results, block.order)
        return results

    def _first_windows(self) -> np.ndarray:
        """With no placement. They come first, since placed subjects overwrite the transitions."""
        block = self._block
        windows = block.windows.copy()
        results = PassResults(np.zeros(len(block)), windows=windows, tail=self._tail * _FIRST_TAIL)
        plain = Sheets(block.codes, block.first_row, block.members, block.windows)
        self._run(self._structure.unpaired, plain, results, block.order)
        if block.placement:
            _standardise(self._grid, self._structure.forest.parent, block.placement, windows)
        return windows

    def _run(
        self, forest: Forest, sheets: Sheets, results: PassResults, subjects: np.ndarray
    ) -> None:
        """The rare sheet whose traits contradict each other too much for float32 gets float64."""
        shape = len(self._parent), self._grid.padded
        _sweep(
            forest, sheets, self._factors, TreeWorkspace.of(*shape, np.float32), results, subjects
        )
        if len(underflowed := np.flatnonzero(np.isnan(results.log_likelihood)).astype(np.int32)):
            work = TreeWorkspace.of(*shape, np.float64)
            _sweep(forest, sheets, self._factors_in(np.float64), work, results, underflowed)

    def _factors_in(self, dtype: type) -> Factors:
        tables = self._tables
        rows, scales = self._rows(tables.items, self._block.members, dtype)
        pair_rows, pair_scales = self._rows(tables.pair_items, self._block.pair_members, dtype)
        size = self._grid.size
        up, down = aligned((2, len(self._parent), self._grid.padded, self._grid.padded), dtype)
        up[:, :size, :size] = self._dither * tables.transition_probabilities
        down[:] = up.mT
        shapes = density_coefficients([self._shapes], len(self._parent), self._dither, dtype)
        return Factors(
            rows,
            pair_rows,
            up,
            down,
            scales,
            pair_scales,
            tables.item_logs,
            *_LIMITS[dtype],
            shapes,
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


def dither_of(block: Block) -> float:
    """The factor by which a block scales its tables before it rounds them to float32.

    A rounding error is shared by all who use that entry. If all blocks rounded alike, the error of
    a sum would grow with the number of subjects rather than with its root.
    """
    return 1 - (block.number * GOLDEN) % 1 / 16


def bounded(totals: np.ndarray, block: Block, tables: TableSet) -> np.ndarray:
    """A block's log likelihoods, in fixed point."""
    worst = len(block) * (_WORST_ANSWER * len(tables.structure.design.items) + _WORST_TRAITS)
    return _fixed(np.fmax(totals, worst))


def _fixed(values: np.ndarray) -> np.ndarray:
    return np.rint(values * FIXED_POINT).astype(np.int64)


def _by_item(counts: np.ndarray, members: np.ndarray, item_rows: int) -> np.ndarray:
    """Counts by the rows of groups, as counts by the rows of their items."""
    from scipy.sparse import csr_array

    row, member = np.nonzero(members >= 0)
    join = csr_array((np.ones(len(row)), (members[row, member], row)), (item_rows, len(members)))
    cells = int(np.prod(counts.shape[1:]))
    return (join @ counts.reshape(len(members), cells)).reshape(item_rows, *counts.shape[1:])


def _standardise(grid: Grid, parent: np.ndarray, placement: Placement, windows: np.ndarray) -> None:
    """Move the upper traits' windows from about θ, where N(0, 1) finds them, to their own η."""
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
    keep = counting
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
            downward.downward_pass(forest, sheets, factors, work, subject, keep)
        grown = False
        if results.grow:
            for trait in range(traits):
                grown |= downward.grow_window(sheets, work, results.tail, (subject, trait), points)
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
            downward.draw(forest, sheets, factors, work, results, subject)
        if not descending:
            continue
        for turn in range(traits - 1, -1, -1):
            place = subject, at(forest.order, (turn,))
            if counting:
                downward.count(forest, sheets, work, results, place)
            if summarising:
                downward.record_moments(forest, sheets, work, results.moments, place, keep)
            if len(results.shape_scores) and at(forest.parent, (place[1],)) == traits:
                downward.record_shape_scores(sheets, work, results, place)
            if fitting:
                downward.fit_window(sheets, work, results, place, points)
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
