"""Each item's parameters given θ, by Metropolis-Hastings on its binned likelihood, on the driver.

Each step picks its kind of proposal at random, so a step is reversible. The walk goes both ways
from the current point, which takes a random place in the path; all places are then equally likely
given the path. It ends at the point of opposite rank by slope (after Neal's ordered overrelaxation,
1998), which is its own inverse. That offsets θ's pull back to the slope that it was drawn with.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.items.curve import ItemArrays, is_ordered
from hmirt_dask._model.items.log_prior import priors_from
from hmirt_dask._model.items.priors import ItemPriors
from hmirt_dask._samplers.conditional.bins import (
    FEW_ANSWERS,
    BinCells,
    OccupiedCells,
    along_first_trait,
    binned_loglik,
    binned_sums,
    cells_for,
    empty_cells,
    gather_cells,
)
from hmirt_dask._samplers.conditional.item_likelihood import item_loglik
from hmirt_dask._samplers.conditional.item_proposals import (
    DEGREES_OF_FREEDOM,
    INDEPENDENT,
    KINDS,
    FittedGaussian,
    ProposedStep,
    WalkSpace,
    WideProposal,
    dimensions,
    from_walk,
    independent_draw,
    place_of_step,
    propose,
    refit_gaussian,
    to_walk,
)
from hmirt_dask._samplers.conditional.move import (
    ChainState,
    Iteration,
    ModeGaussians,
    Move,
    holds_sparse,
    of_chain,
    warmup_stages,
)
from hmirt_dask._simd.jit import inline, kernel, routine

_EVERY_ITEM = {"independent": 0.5, "long step": 0.03, "short step": 0.07}

SHARES = {
    "plain": _EVERY_ITEM | {"step": 0.4},
    "guessing": _EVERY_ITEM | {"step": 0.18, "ridge": 0.12, "flip": 0.03, "wide": 0.07},
}
"""How often each kind of proposal is made. Guessing gives ridges and second modes."""

_SELDOM_EFFORT = 0.5
"""The share of the usual steps for a bank's items with few answers, whose walks cost the most."""

_MANY_ANSWERS = 1000
_ONE_TRAIT_EFFORT = 2.5
"""With so many answers the passes cost far more than an item's walk, so a longer one pays. Among
several traits λ sets the pace, and it pays only for awkward items."""

_AWKWARD_STEPS = 15
_AWKWARD_EFFORT = 4.0
"""An item with guessing that wants more steps is far from normal, and the last to converge."""

_WEAK_SD = 0.3
"""An item with guessing whose u has a larger SD may have a narrow arm towards a flat curve, which
only long walks enter and leave often. Warm-up can miss it, so such an item always takes those."""

_FEWEST_STEPS = 8
_MOST_STEPS = 600
_MOST_STEPS_A_VALUE = 40
"""Longer walks come nearer to independent draws given θ, and take the driver's time."""

_MOST_WORK = 14_400
"""Steps times values in one walk, so that an item of many categories does not set a fit's pace.
Warm-up is not held to it, as it needs the steps to learn that item's Gaussian."""

_MOST_PARTS = 4
_ITEMS_A_PART = 40
"""Items walk in parts that may run at once. The parts follow the items alone, not the threads."""


@dataclass
class ItemWalkTuning:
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


class BinnedPosterior(NamedTuple):
    """One chain's binned posterior. The items in `cells.members` walk; `sums` fill the cells.

    The slopes of those that are `tied` (item,) stay as they are, and those of the `rising` ones
    stay above 0.
    """

    items: ItemArrays
    guessing: np.ndarray
    tied: np.ndarray
    rising: np.ndarray
    priors: ItemPriors
    cells: BinCells
    sums: np.ndarray


class WalkSettings(NamedTuple):
    """How the items walk.

    steps           (item,)
    shares          (item, kind) each kind of proposal's probability.
    centres, roots  (item, n) and (item, n, n): each item's `FittedGaussian`, of all that moves.
    wide            The distribution of the wide draws.
    learning_rate   How far those move towards what this walk saw.
    """

    steps: np.ndarray
    shares: np.ndarray
    centres: np.ndarray
    roots: np.ndarray
    wide: WideProposal
    learning_rate: float


class WalkEnd(NamedTuple):
    """Where the walks have led.

    values         (value,) the start, and then the end.
    binned_change  (item,) that of the binned log-likelihood.
    fresh          (item,) how many independent proposals were accepted.
    """

    values: np.ndarray
    binned_change: np.ndarray
    fresh: np.ndarray


class WalkPath(NamedTuple):
    """The points (place, coordinate) of a walk, with the log-likelihood and total slope of each.

    Where the slopes stay, the first cut stands for them.
    """

    points: np.ndarray
    loglik: np.ndarray
    slope: np.ndarray


class WalkWorkspace(NamedTuple):
    occupied: OccupiedCells
    path: WalkPath
    step: ProposedStep
    trial: np.ndarray
    scatter: np.ndarray


class ItemWalk(Move):
    """A long random walk on the binned likelihood, corrected by the exact one.

    The walk is reversible for the binned posterior. One pass then gives the exact likelihood at
    both ends, and the end point is accepted on the exact ratio over the binned one (Liu's surrogate
    transitions, 2001).
    """

    name = "items"
    widths = ("roots",)
    tuning: ItemWalkTuning

    def first_tuning(self, start: ChainState, subjects: int) -> ItemWalkTuning:
        layout = self.layout
        items = self.layout.items
        count = len(layout.free)
        size = (items.width + items.categories).max()
        counts = self.setup.counts_among(subjects)
        slopes = np.arange(size) < np.where(self.design.tied, 0, items.width)[:, None]
        widest = np.where(slopes, self.design.priors.a[1], 1)
        sd = np.minimum(1 / np.sqrt(1 + counts.sum(axis=1, keepdims=True)), widest)
        return ItemWalkTuning(
            centres=np.full((count, size), np.nan),
            roots=sd[:, None] * np.eye(size),
            fresh=np.full(count, 0.15),
            refused=np.zeros(count),
            mobility=np.ones(count),
            usual_slopes=layout.slopes(start.values)[0, items.width > 1],
            directions=along_first_trait(items),
        )

    def apply(self, state: ChainState, it: Iteration) -> None:
        layout = self.layout
        if it.adapting:
            self._learn_directions(state, it)
        binned_sums(it, self.tuning.directions)
        steps = self._steps(state, it)
        with self._guided(it.guides):
            end = self._walk(state, it, steps)
        before, after = item_loglik(it, np.arange(len(layout.free)), state.values, end.values)
        accepted = it.accept(surrogate_correction(after - before, end.binned_change))
        if it.searching:
            # A long way uphill, the bins' error is large, though small beside the gain.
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
        ridged = self.design.guessing & ~self.design.tied
        return np.where(ridged[:, None], rows["guessing"], rows["plain"])

    @cached_property
    def _cells(self) -> dict[int, BinCells]:
        sizes = (stage.subjects for stage in warmup_stages(self.setup))
        return {subjects: cells_for(self.setup, self.layout, subjects) for subjects in sizes}

    def _steps(self, state: ChainState, it: Iteration) -> np.ndarray:
        """(chain, item) the walks' lengths: long where few steps are fresh, or the slope is slow.

        Now and then a walk is short, more often where the exact likelihood often refuses. That
        lets an item creep out of a place that the bins underrate, which no long walk would leave.
        """
        tuning = self.tuning
        size = self.layout.items.width + self.layout.items.categories
        wanted = 1 / (1e-3 + tuning.fresh * np.clip(tuning.mobility * 1.5, 0.3, 1.1)) ** 2
        short = it.rng.random((len(state.lam), len(size))) < 0.01 + tuning.refused / 2
        most = np.minimum(_MOST_STEPS_A_VALUE * size, _MOST_STEPS)
        if not it.adapting:
            most = np.minimum(most, _MOST_WORK // size)
        steps = np.clip(wanted, _FEWEST_STEPS, most)
        if it.since_arrival:
            steps = np.where(self._often_answered, self._lengthened(wanted, most), steps)
        steps[self._seldom_answered] *= _SELDOM_EFFORT
        return np.where(short, _FEWEST_STEPS // 2, steps.astype(np.int64))

    def _lengthened(self, wanted: np.ndarray, most: np.ndarray) -> np.ndarray:
        """(item,) the steps for items with many answers."""
        guessing = self.design.guessing
        effort = _ONE_TRAIT_EFFORT if self.layout.traits == 1 else 1.0
        steps = np.clip(effort * wanted, _FEWEST_STEPS, most)
        is_awkward = guessing & (wanted > _AWKWARD_STEPS)
        steps = np.where(is_awkward, np.minimum(_AWKWARD_EFFORT * wanted, _MOST_STEPS), steps)
        is_weak = guessing & (np.linalg.norm(self.tuning.roots[:, 1], axis=1) > _WEAK_SD)
        return np.where(is_weak, np.maximum(steps, most), steps)

    @cached_property
    def _often_answered(self) -> np.ndarray:
        answers = self.setup.answers(self.setup.subjects)
        return (answers >= _MANY_ANSWERS) & (not holds_sparse(self.setup))

    @cached_property
    def _seldom_answered(self) -> np.ndarray:
        return holds_sparse(self.setup) & (self.setup.answers(self.setup.subjects) < FEW_ANSWERS)

    @contextmanager
    def _guided(self, guides: ModeGaussians | None) -> Iterator[None]:
        """Put the guides in the place of those items' own Gaussians, which learn nothing then."""
        if guides is None:
            yield
            return
        centres = self.tuning.centres
        roots = self.tuning.roots
        items = guides.items
        own = centres[items], roots[items]
        centres[items, :3] = guides.centres
        roots[items, :3, :3] = guides.roots
        yield
        centres[items], roots[items] = own

    def _walk(self, state: ChainState, it: Iteration, steps: np.ndarray) -> WalkEnd:
        """The end of every walk, with the chain as first axis."""
        items = self.layout.items
        design = self.design
        tuning = self.tuning
        cells = self._cells[it.stage.subjects]
        rate = it.averaging_rate / len(steps)
        end = WalkEnd(state.values.copy(), np.zeros(steps.shape), np.zeros(steps.shape))
        priors = self.layout.pools.priors(state.pooled)
        shares = self.shares
        wide = WideProposal(*map(float, (*design.priors.a, *design.priors.b)))
        flags = design.guessing, design.tied, design.rising

        def walk(members: np.ndarray, seed: int) -> None:
            own = cells._replace(members=members)
            rng = np.random.Generator(np.random.PCG64(seed))
            work = walk_workspace(items, cells, steps.max())
            for chain, sums in enumerate(it.sums["cells"]):
                target = BinnedPosterior(items, *flags, of_chain(priors, chain), own, sums)
                settings = WalkSettings(
                    steps[chain], shares, tuning.centres, tuning.roots, wide, rate
                )
                walk_items(target, settings, rng, work, of_chain(end, chain))

        parts = min(_MOST_PARTS, max(len(cells.members) // _ITEMS_A_PART, 1))
        seeds = it.rng.integers(2**63, size=parts).tolist()
        it.share([partial(walk, cells.members[k::parts].copy(), s) for k, s in enumerate(seeds)])
        return end

    def _learn_effort(
        self, it: Iteration, change: np.ndarray, fresh: np.ndarray, accepted: np.ndarray
    ) -> None:
        tuning = self.tuning
        items = self.layout.items
        first_moving = items.offset + np.where(self.design.tied, items.width, 0)
        jump = change[:, first_moving] / tuning.roots[:, 0, 0]
        for average, now in (
            (tuning.fresh, fresh),
            (tuning.refused, ~accepted),
            (tuning.mobility, np.minimum(jump**2 / 2, 9)),
        ):
            average += it.averaging_rate * (now.mean(axis=0) - average)

    def _learn_directions(self, state: ChainState, it: Iteration) -> None:
        """The bins' axes: an item's usual aθ, and what that leaves of its first trait.

        Both are standardised. They are frozen after warm-up, so the bins never depend on the item.
        """
        layout = self.layout
        usual = self.tuning.usual_slopes
        several = layout.items.width > 1
        first = self.design.n_first
        if not several.any():
            return
        usual += (layout.slopes(state.values)[:, several].mean(axis=0) - usual) * it.averaging_rate
        correlation = self.design.correlation(state)[0, :first, :first]

        def covariance(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            return ((x @ correlation) * y).sum(axis=1, keepdims=True)

        traits = layout.items.traits[several]
        along = usual / np.sqrt(1e-9 + covariance(usual, usual))
        across = np.eye(first)[traits[:, 0]]
        across = across - covariance(across, along) * along
        across /= np.sqrt(1e-9 + covariance(across, across))
        both = np.stack([along, across], axis=1)
        self.tuning.directions[several] = np.take_along_axis(both, traits[:, None], 2)


def surrogate_correction(exact_change: np.ndarray, binned_change: np.ndarray) -> np.ndarray:
    """The log ratio of a walk's end point, from the changes of both log-likelihoods."""
    return exact_change - binned_change


def walk_workspace(items: ItemArrays, cells: BinCells, most_steps: int) -> WalkWorkspace:
    size = (items.width + items.categories).max() + 1
    places = most_steps + 1
    path = WalkPath(np.empty((places, size)), np.empty(places), np.empty(places))
    step = ProposedStep(*np.zeros((3, size)))
    return WalkWorkspace(
        empty_cells(items, cells), path, step, np.zeros(size), np.empty((size, size))
    )


@kernel
def walk_items(
    target: BinnedPosterior,
    settings: WalkSettings,
    rng: np.random.Generator,
    work: WalkWorkspace,
    outcome: WalkEnd,
) -> None:
    _walk_items(target, settings, rng, work, outcome)


@routine
def _walk_items(
    target: BinnedPosterior,
    settings: WalkSettings,
    rng: np.random.Generator,
    work: WalkWorkspace,
    outcome: WalkEnd,
) -> None:
    """As a routine it counts no references to its many views."""
    items = target.items
    occupied, path, step, trial, scatter = work
    x, noise, y = step
    for i in target.cells.members:
        width = items.width[i]
        cuts = items.categories[i] - 1
        steps = settings.steps[i]
        priors = priors_from(target.priors, i, items.offset[i])
        kind = items.kind[i]
        held = width if target.tied[i] else 0
        space = WalkSpace(
            width, cuts, target.guessing[i], is_ordered(kind), occupied.overall, priors
        )
        size = dimensions(space)
        own = outcome.values[items.offset[i] :]
        shares = settings.shares[i]
        fitted = FittedGaussian(settings.centres[i, : size - held], settings.roots[i])
        moving = ProposedStep(x[held:size], noise, y[held:size])
        used = gather_cells(items, target.cells, target.sums, i, occupied)
        to_walk(space, own, x)
        start_prior = prior = from_walk(space, x, trial)
        start_loglik = loglik = binned_loglik(own, width, cuts, kind, occupied, used)
        start = random_place(rng.random(), steps)
        _record_point(path, start, space, held, x, loglik)
        if settings.learning_rate > 0 and math.isnan(fitted.centre[0]):
            _copy_first(fitted.centre, moving.start, size - held)
        for number in range(steps):
            if number == start:
                loglik = start_loglik
                prior = start_prior
                _copy_first(x, path.points[start], size)
            pick = rng.random() - shares[INDEPENDENT]
            for s in range(size):
                noise[s] = rng.standard_normal()
                y[s] = x[s]
            if pick < 0:
                hastings = independent_draw(
                    fitted, 2 * rng.standard_gamma(DEGREES_OF_FREEDOM / 2), moving
                )
            else:
                hastings = propose(space, fitted, settings.wide, shares, pick, moving)
            new_prior = from_walk(space, y, trial)
            for s in range(held, width):
                if target.rising[i] and y[s] <= 0:
                    new_prior = -np.inf
            if new_prior + hastings > -np.inf:
                new_loglik = binned_loglik(trial, width, cuts, kind, occupied, used)
                if new_loglik - loglik + new_prior - prior + hastings > -rng.standard_exponential():
                    loglik = new_loglik
                    prior = new_prior
                    if pick < 0:
                        outcome.fresh[i] += 1
                    _copy_first(x, y, size)
            _record_point(path, place_of_step(number, start), space, held, x, loglik)
        if settings.learning_rate > 0:
            refit_gaussian(
                fitted, path.points[: steps + 1, held:], start, settings.learning_rate, scatter
            )
        end = _of_opposite_rank(path.slope[: steps + 1], start)
        if start_prior > -np.inf or path.loglik[end] != start_loglik:
            from_walk(space, path.points[end], own)
            outcome.binned_change[i] = path.loglik[end] - start_loglik


@inline
def random_place(uniform: float, steps: int) -> int:
    """Where the current point lies in the path."""
    return int(uniform * (steps + 1))


@inline
def _copy_first(target: np.ndarray, source: np.ndarray, size: int) -> None:
    for s in range(size):
        target[s] = source[s]


@inline
def _record_point(
    path: WalkPath, place: int, space: WalkSpace, held: int, x: np.ndarray, loglik: float
) -> None:
    _copy_first(path.points[place], x, dimensions(space))
    path.loglik[place] = loglik
    path.slope[place] = 0.0
    for s in range(held, max(space.width, held + 1)):
        path.slope[place] += x[s]


@routine
def _rank(slopes: np.ndarray, k: int) -> int:
    rank = 0
    for j in range(len(slopes)):
        # Counted without a branch, which lets the loop be vectorised.
        rank += int((slopes[j] < slopes[k]) | ((slopes[j] == slopes[k]) & (j < k)))
    return rank


@routine
def _of_opposite_rank(slopes: np.ndarray, start: int) -> int:
    """The place as far from the top as `start` is from the bottom; ties go by place."""
    wanted = len(slopes) - 1 - _rank(slopes, start)
    low = -np.inf
    high = np.inf
    for k in range(len(slopes)):
        if low <= slopes[k] <= high:
            rank = _rank(slopes, k)
            if rank == wanted:
                return k
            if rank < wanted:
                low = slopes[k]
            else:
                high = slopes[k]
    return start
