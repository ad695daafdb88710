"""Each item's parameters given θ, with X and Z integrated out."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from hmirt_dask._samplers.conditional.cells import FEW_ANSWERS, binned_sums, cells_for
from hmirt_dask._samplers.conditional.item_likelihood import item_loglik
from hmirt_dask._samplers.conditional.move import Move
from hmirt_dask._samplers.conditional.state import Guides, Iteration, State
from hmirt_dask._samplers.conditional.subjects import bins
from hmirt_dask._samplers.conditional.subsample import stages
from hmirt_dask._samplers.conditional.walks import item_walk
from hmirt_dask._samplers.conditional.walks.item_proposals import KINDS, Wide
from hmirt_dask._samplers.protocol import of_chain

_EVERY_ITEM = {"independent": 0.5, "long step": 0.03, "short step": 0.07}
SHARES = {
    "plain": _EVERY_ITEM | {"step": 0.4},
    "guessing": _EVERY_ITEM | {"step": 0.18, "slide": 0.12, "flip": 0.03, "leap": 0.07},
}
"""How often each kind of proposal is made. Guessing gives ridges and second modes."""

_EFFORT = 1.0
"""A walk has about this many steps, over the square of the share that are fresh draws."""

_SELDOM_EFFORT = 0.5
"""The share of that for a bank's items with few answers, whose walks are most of their cost."""

_MOST_WORK = 14_400
"""Steps times values in one walk, so that an item of many categories does not set a fit's pace.
Warm-up is not held to it, as it needs the steps to learn that item's Gaussian."""

_MOST_PARTS, _ITEMS_A_PART = 4, 40
"""Items walk in parts that may run at once. The parts follow the items alone, not the threads."""


@dataclass
class Tuning:
    """The chains share it, so that it is learnt from all that any of them saw in warm-up.

    centres, roots  (item, n) and (item, n, n): a Gaussian like each item's posterior.
    fresh           (item,) the share of steps that are accepted independent proposals.
    refused         (item,) the share of walks that the exact likelihood refuses.
    mobility        (item,) half the squared change in a walk, in SDs, of the first value it moves.
    usual_slopes    (item on several traits, first-level trait)
    directions      (item, 2, greatest width) the bins' axes.
    """

    centres: np.ndarray
    roots: np.ndarray
    fresh: np.ndarray
    refused: np.ndarray
    mobility: np.ndarray
    usual_slopes: np.ndarray
    directions: np.ndarray


class ItemWalk(Move):
    """The driver runs a long random walk on a binned likelihood, which is reversible for the binned
    posterior. One pass then gives the exact likelihood at both ends, and the end point is accepted
    on the exact ratio over the binned one (Liu's surrogate transitions, 2001)."""

    name = "items"
    tuning: Tuning

    def first_tuning(self, start: State, subjects: int) -> Tuning:
        layout, items = self.layout, self.layout.items
        count, size = len(layout.free), (items.width + items.categories).max()
        counts = self.setup.counts * (subjects / self.setup.cohort)
        slopes = np.arange(size) < (items.width * ~layout.design.tied)[:, None]
        widest = np.where(slopes, layout.design.priors.a[1], 1)
        sd = np.minimum(1 / np.sqrt(1 + counts.sum(axis=1, keepdims=True)), widest)
        directions = np.zeros((count, 2, items.traits.shape[1]), np.float32)
        directions[:, 0, 0] = 1
        return Tuning(
            centres=np.full((count, size), np.nan),
            roots=sd[:, None] * np.eye(size),
            fresh=np.full(count, 0.15),
            refused=np.zeros(count),
            mobility=np.ones(count),
            usual_slopes=layout.slopes(start.values)[0, items.width > 1],
            directions=directions,
        )

    def narrow(self, factor: float) -> None:
        self.tuning.roots *= factor

    def apply(self, state: State, it: Iteration) -> None:
        layout = self.layout
        if it.adapting:
            self._learn_directions(state, it)
        binned_sums(it, self.tuning.directions, len(state.lam))
        steps = self._steps(state, it)
        with self._guided(it.guides):
            end = self._walk(state, it, steps)
        before, after = item_loglik(it, np.arange(len(layout.free)), state.values, end.values)
        accepted = it.accept(after - before - end.rise)
        if it.searching:
            # A long way uphill, the bins' error is large, though small beside the rise.
            accepted |= after > before + 5
        if it.adapting:
            self._learn_effort(it, end.values - state.values, end.fresh / steps, accepted)
        state.values = np.where(accepted[:, layout.owner], end.values, state.values)
        it.stats["log_likelihood_total"] = np.sum(np.where(accepted, after, before), axis=1)
        if layout.free.any():
            it.stats["accept_items"] = accepted[:, layout.free].mean(axis=1)

    @cached_property
    def shares(self) -> np.ndarray:
        """(item, kind of proposal)."""
        rows = {name: [mix.get(kind, 0.0) for kind in KINDS] for name, mix in SHARES.items()}
        ridged = self.layout.design.guessing & ~self.layout.design.tied
        return np.where(ridged[:, None], rows["guessing"], rows["plain"])

    @cached_property
    def _cells(self) -> dict[int, bins.Cells]:
        sizes = (stage.subjects for stage in stages(self.setup))
        return {subjects: cells_for(self.setup, self.layout, subjects) for subjects in sizes}

    def _steps(self, state: State, it: Iteration) -> np.ndarray:
        """(chain, item) the walks' lengths: long where few steps are fresh, or the slope is slow.

        Now and then a walk is short, more often where the exact likelihood often refuses. That
        lets an item creep out of a place that the bins underrate, which no long walk would leave.
        """
        tuning, size = self.tuning, self.layout.items.width + self.layout.items.categories
        wanted = _EFFORT / (1e-3 + tuning.fresh * np.clip(tuning.mobility * 1.5, 0.3, 1.1)) ** 2
        short = it.rng.random((len(state.lam), len(size))) < 0.01 + tuning.refused / 2
        most = np.minimum(40 * size, 600 if it.adapting else np.minimum(600, _MOST_WORK // size))
        steps = np.clip(wanted, 8, most) * np.where(self._seldom_met, _SELDOM_EFFORT, 1)
        return np.where(short, 4, steps.astype(np.int64))

    @cached_property
    def _seldom_met(self) -> np.ndarray:
        return self.setup.listed & (self.setup.answers(self.setup.subjects) < FEW_ANSWERS)

    @contextmanager
    def _guided(self, guides: Guides | None) -> Iterator[None]:
        """Put the guides in the place of those items' own Gaussians, which learn nothing then."""
        if guides is None:
            yield
            return
        centres, roots, items = self.tuning.centres, self.tuning.roots, guides.items
        own = centres[items], roots[items]
        centres[items, :3], roots[items, :3, :3] = guides.centres, guides.roots
        yield
        centres[items], roots[items] = own

    def _walk(self, state: State, it: Iteration, steps: np.ndarray) -> item_walk.Outcome:
        """The end of every walk, with the chain as first axis."""
        items, design, tuning = self.layout.items, self.layout.design, self.tuning
        cells, rate = self._cells[it.stage.subjects], it.averaging_rate / len(steps)
        end = item_walk.Outcome(state.values.copy(), np.zeros(steps.shape), np.zeros(steps.shape))
        priors, shares = self.layout.pools.priors(state.pooled), self.shares
        wide = Wide(*map(float, (*design.priors.a, *design.priors.b)))
        flags = design.guessing, design.tied, design.rising

        def walk(members: np.ndarray, seed: int) -> None:
            own, rng = cells._replace(members=members), np.random.Generator(np.random.PCG64(seed))
            work = item_walk.workspace(items, cells, steps.max())
            for chain, sums in enumerate(it.sums["cells"]):
                target = item_walk.Target(items, *flags, of_chain(priors, chain), own, sums)
                plan = item_walk.Plan(
                    steps[chain], shares, tuning.centres, tuning.roots, wide, rate
                )
                item_walk.walk(target, plan, rng, work, of_chain(end, chain))

        parts = min(_MOST_PARTS, 1 + len(cells.members) // _ITEMS_A_PART)
        seeds = it.rng.integers(2**63, size=parts).tolist()
        it.share([partial(walk, cells.members[k::parts].copy(), s) for k, s in enumerate(seeds)])
        return end

    def _learn_effort(
        self, it: Iteration, change: np.ndarray, fresh: np.ndarray, accepted: np.ndarray
    ) -> None:
        tuning, items = self.tuning, self.layout.items
        jump = (
            change[:, items.offset + items.width * self.layout.design.tied] / tuning.roots[:, 0, 0]
        )
        for average, now in (
            (tuning.fresh, fresh),
            (tuning.refused, ~accepted),
            (tuning.mobility, np.minimum(jump**2 / 2, 9)),
        ):
            average += it.averaging_rate * (now.mean(axis=0) - average)

    def _learn_directions(self, state: State, it: Iteration) -> None:
        """The bins' axes: an item's usual aθ, and what that leaves of its first trait.

        Both are standardised. They are frozen after warm-up, so the bins never depend on the item.
        """
        layout, usual = self.layout, self.tuning.usual_slopes
        several, first = layout.items.width > 1, layout.design.n_first
        if not several.any():
            return
        usual += (layout.slopes(state.values)[:, several].mean(axis=0) - usual) * it.averaging_rate
        correlation = layout.design.correlation(state)[0, :first, :first]

        def covariance(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            return ((x @ correlation) * y).sum(axis=1, keepdims=True)

        traits = layout.items.traits[several]
        along = usual / np.sqrt(1e-9 + covariance(usual, usual))
        across = np.eye(first)[traits[:, 0]]
        across = across - covariance(across, along) * along
        across /= np.sqrt(1e-9 + covariance(across, across))
        both = np.stack([along, across], axis=1)
        self.tuning.directions[several] = np.take_along_axis(both, traits[:, None], 2)
