"""A design on a grid, and everything that a pass over a block of subjects can give."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.regression import Coefficients, Placement
from hmirt_dask._posterior.quadrature.grid import (
    Grid,
    PriorGradients,
    TransitionMoments,
    log_transitions,
    prior_gradients,
    transition_slopes,
)
from hmirt_dask._posterior.quadrature.information import Tangents, score_covariance
from hmirt_dask._posterior.quadrature.passes import (
    BlockPass,
    fitted_windows,
    new_workspace,
    requested,
    run_anywhere,
    visiting_order,
    whole_windows,
)
from hmirt_dask._posterior.quadrature.records import (
    MEAN,
    THIRD,
    VARIANCE,
    WITH_PARENT,
    WITH_RECEIVER,
    PassResults,
)
from hmirt_dask._posterior.quadrature.sets import log_likelihoods
from hmirt_dask._posterior.quadrature.structure import Block, Structure, code_block
from hmirt_dask._posterior.quadrature.tables import Tables, TableSet, probabilities
from hmirt_dask._simd.tiles import aligned

FIXED_POINT = 2.0**24
"""Sums over blocks are int64 multiples of 1 / FIXED_POINT, so their order does not matter."""

_WORST_ANSWER = -30.0
_WORST_TRAITS = -1000.0
"""A block's log likelihood is no lower than this for each of its answers and subjects, so that
sums under absurd parameters do not overflow."""


class GridCounts(NamedTuple):
    """A block's log likelihood and expected counts, in fixed point, shaped like a set's tables.

    If its subjects are placed, `posterior` has theirs.
    """

    log_likelihood: np.ndarray
    single: np.ndarray
    paired: np.ndarray
    transitions: np.ndarray
    posterior: "TreeMoments | None"


class TreeMoments(NamedTuple):
    """Each subject's log marginal likelihood, and (subject, trait) mean and central moments.

    with_parent    The covariance with the trait's parent.
    with_receiver  The partial correlation with a sibling that shares items, given their parent.
    """

    log_likelihood: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    third: np.ndarray
    with_parent: np.ndarray
    with_receiver: np.ndarray

    @property
    def moments(self) -> TransitionMoments:
        return TransitionMoments(self.mean, self.variance, self.with_parent)


class Quadrature:
    """Integrates a design's traits out on a grid. It holds no state, so threads may share it.

    A result depends on the block alone. Cut a cohort into blocks by position, and no way of
    sharing them out changes a sum.
    """

    def __init__(self, design: Design, grid: Grid) -> None:
        self.design = design
        self.grid = grid
        self.structure = Structure(design)
        self.single = self.structure.single
        self.paired = self.structure.paired

    def tables(self, parameters: Parameters, shifts: np.ndarray | None = None) -> Tables:
        """The tables of one set of parameters, or of those along one leading axis.

        `shifts` (trait,) moves each trait's points by so many spacings.
        """
        sets = parameters[None] if parameters.lam.ndim == 1 else parameters
        design = self.design
        shifts = np.zeros(len(design.traits)) if shifts is None else shifts
        points = self.grid.points + self.grid.spacing * shifts[:, None]
        turned = self.structure.turned[self.paired.owner]
        found = []
        with np.errstate(all="ignore"):
            for k, logs in enumerate(log_transitions(self.grid, design.parent, sets.lam, shifts)):
                single = probabilities(design, self.single, sets[k], points)
                paired = probabilities(design, self.paired, sets[k], points)
                tree = design.parent, sets.lam[k], shifts
                found.append(TableSet(self.grid, single, paired, logs, turned, *tree))
        return Tables(found)

    def block(
        self,
        responses: np.ndarray,
        number: int = 0,
        anchor: Tables | None = None,
        tail: float = 3e-7,
        placements: Sequence[Placement] = (),
    ) -> Block:
        """Code (subject, item) categories as the cohort's block `number`.

        Each window holds every point that has more than `tail` of the subject's posterior under a
        set in `anchor`. With None, the windows cover the grid. A regression has `placements` for
        those sets.
        """
        everywhere = whole_windows(self.grid, len(self.design.traits), len(responses))
        block = code_block(self.structure, responses, number, everywhere)
        if anchor is None:
            return block
        work = new_workspace(self.grid, len(self.design.traits))
        blocks = [block.placed(placement) for placement in placements] or [block] * len(anchor)
        passes = [BlockPass(self.grid, *pair, work) for pair in zip(blocks, anchor, strict=True)]
        found = fitted_windows(self.grid, self.structure, passes, len(block), tail)
        return replace(block, windows=found, order=visiting_order(found))

    def log_likelihood(
        self, block: Block, tables: Tables, sets: Coefficients | None = None
    ) -> np.ndarray:
        """(set,) the block's log marginal likelihood, in fixed point.

        Sets are worked on 16 at a time, and fewer cost as much. Under a regression, `sets` are
        their coefficients, which must agree on the clusters.
        """
        totals = log_likelihoods(self.grid, self.structure.forest, block, tables, sets)
        return self._bounded(totals, len(block))

    def counts(self, block: Block, tables: Tables) -> GridCounts:
        """The expected number of subjects in each cell of one set's tables.

        The log likelihood's gradient is the sum of these times the tables' derivatives.
        """
        one = tables.only
        size = self.grid.size
        pass_ = BlockPass(self.grid, block, one)
        names = "rows", "pair_rows", "transitions"
        sums = {name: aligned(getattr(pass_.factors, name).shape, np.float64) for name in names}
        request = self._moments_requested if block.placement else requested
        results = request(len(block), **sums)
        total = self._run(pass_, block, results) if one.finite else -np.inf
        single = _by_item(results.rows[:, :size], block.members, self.single.first[-1])
        paired = _by_item(
            results.pair_rows[:, :size, :size], block.pair_members, self.paired.first[-1]
        )
        arrays = single, one.turn(paired), results.transitions[:, :size, :size]
        posterior = self._posterior(pass_, results) if block.placement else None
        bounded = self._bounded(np.array(total), len(block))
        single, paired, transitions = map(_fixed, arrays)
        return GridCounts(bounded, single, paired, transitions, posterior)

    def gradients(self, block: Block, tables: Tables, moments: TransitionMoments) -> PriorGradients:
        """Each placed subject's, from its posterior under one set."""
        assert block.placement is not None
        return prior_gradients(
            self.grid, self.design.parent, tables.only.lam, block.placement, moments
        )

    def lam_gradient(self, transition_counts: np.ndarray, lam: np.ndarray) -> np.ndarray:
        """(trait,) the log likelihood's gradient in λ, from `GridCounts.transitions` as floats."""
        slopes = transition_slopes(self.grid, self.design.parent, lam)
        return (transition_counts * slopes).sum(axis=(-2, -1))

    def missing_information(
        self, block: Block, tables: Tables, tangents: Tangents, draws: int = 2, seed: int = 0
    ) -> np.ndarray:
        """The sum over subjects of the posterior covariance of their scores along `tangents`.

        It is unbiased, with relative noise near √(2 / (subjects × (draws − 1))) in each direction.
        """
        drawn = self.drawn(block, tables, draws, seed)
        return score_covariance(self.structure, block, drawn, tangents)[0]

    def drawn(self, block: Block, tables: Tables, draws: int, seed: int) -> np.ndarray:
        """(subject, draw, node) points of the joint posterior."""
        random = np.random.default_rng([seed, block.number])
        uniforms = random.random((len(block), draws, len(self.design.traits)), np.float32)
        self._fill(block, tables, results := _draws_requested(uniforms), None)
        return results.drawn

    def posterior(self, block: Block, tables: Tables, tail: float | None = None) -> TreeMoments:
        """Each subject's posterior under one set. Equal sheets are equal, at one block number.

        With `tail`, the block's windows are not used: see `run_anywhere`.
        """
        results = self._moments_requested(len(block))
        return self._posterior(self._fill(block, tables, results, tail), results)

    def _moments_requested(self, count: int, **arrays: np.ndarray) -> PassResults:
        moments = np.zeros((WITH_RECEIVER + 1, len(self.design.traits), count))
        return requested(count, scales=np.zeros(count), moments=moments, **arrays)

    def _posterior(self, pass_: BlockPass, results: PassResults) -> TreeMoments:
        moments = results.moments
        spacing = self.grid.spacing
        moments[MEAN] -= (self.grid.size - 1) / 2
        for moment, power in (MEAN, 1), (VARIANCE, 2), (THIRD, 3), (WITH_PARENT, 2):
            moments[moment] *= spacing**power
        total = results.log_likelihood + results.scales + pass_.transition_scale
        return TreeMoments(total, *moments.swapaxes(1, 2))

    def by_subject(self, block: Block, tables: Tables, tail: float) -> np.ndarray:
        """(subject,) `TreeMoments.log_likelihood` alone."""
        results = requested(len(block), scales=np.empty(len(block)))
        pass_ = self._fill(block, tables, results, tail)
        return results.log_likelihood + results.scales + pass_.transition_scale

    def pick(
        self,
        block: Block,
        tables: Tables,
        uniforms: np.ndarray,
        tail: float,
        last: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """(subject, draw, trait) points of the joint posterior, by as many float32 uniforms.

        Then the windows for a next call's `last`: see `run_anywhere`.
        """
        pass_ = BlockPass(self.grid, block, tables.only)
        results = _draws_requested(uniforms)._replace(tail=tail)
        last = run_anywhere(self.grid, self.structure, pass_, results, last)
        return results.drawn[..., :-1], last

    def _fill(
        self, block: Block, tables: Tables, results: PassResults, tail: float | None
    ) -> BlockPass:
        pass_ = BlockPass(self.grid, block, tables.only)
        if tail is None:
            self._run(pass_, block, results)
        else:
            run_anywhere(self.grid, self.structure, pass_, results._replace(tail=tail))
        return pass_

    def _run(self, pass_: BlockPass, block: Block, results: PassResults) -> float:
        pass_.run(self.structure.forest, results, block.windows, block.order)
        return pass_.total(results)

    def _bounded(self, totals: np.ndarray, subjects: int) -> np.ndarray:
        worst = subjects * (_WORST_ANSWER * len(self.design.items) + _WORST_TRAITS)
        return _fixed(np.fmax(totals, worst))


def _draws_requested(uniforms: np.ndarray) -> PassResults:
    count, draws, traits = uniforms.shape
    return requested(count, uniforms=uniforms, drawn=np.zeros((count, draws, traits + 1), np.int16))


def _fixed(values: np.ndarray) -> np.ndarray:
    return np.rint(values * FIXED_POINT).astype(np.int64)


def _by_item(counts: np.ndarray, members: np.ndarray, item_rows: int) -> np.ndarray:
    """Counts by the rows of groups, as counts by the rows of their items."""
    from scipy.sparse import csr_array

    row, member = np.nonzero(members >= 0)
    join = csr_array((np.ones(len(row)), (members[row, member], row)), (item_rows, len(members)))
    cells = int(np.prod(counts.shape[1:]))
    return (join @ counts.reshape(len(members), cells)).reshape(item_rows, *counts.shape[1:])
