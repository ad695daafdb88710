"""From a cold start to a tuned walk on a checked grid, through growing subsamples.

The search goes by stages. Each depends only on what the one before reached, so a search can stop
after any of them and go on as if it had not.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import product

import numpy as np

from hmirt_dask._errors import some
from hmirt_dask._model.clusters import Effects
from hmirt_dask._model.items.priors import ItemPriors
from hmirt_dask._model.population import residual_sd
from hmirt_dask._model.regression import Placement
from hmirt_dask._posterior.quadrature import Grid, choose_grid, most_points, resolves
from hmirt_dask._samplers.marginal import clustered
from hmirt_dask._samplers.marginal.accuracy import GridCheck
from hmirt_dask._samplers.marginal.fitted import (
    OUT_OF_REACH,
    Approximation,
    Fitted,
    Survey,
    Uncrossable,
)
from hmirt_dask._samplers.marginal.mode import Peak, climb, maximise, plain_em
from hmirt_dask._samplers.marginal.passes import Passes, Source, Windows
from hmirt_dask._samplers.marginal.pooling import Pooling
from hmirt_dask._samplers.marginal.shapes import find_modes
from hmirt_dask._samplers.marginal.surrogate import Centre
from hmirt_dask._samplers.marginal.unknowns import Unknowns
from hmirt_dask._samplers.protocol import Unsuited

_SMALLEST, _GROWTH = 3000, 10
_EM_STEPS = 3

_ROUGHLY, _CLOSELY = 0.03, 3.0
"""A climb ends when it can gain less than this: for each value on a subsample and for each of a
regression's coefficients, or else in all."""

_NEARLY = 0.3
"""For each coefficient in a `_SETTLED` cohort, whose posterior is so nearly normal that the step
which centres the final surrogate does the rest."""

_POOLED_SWEEPS = 10

GRID_ERROR = 0.05
"""The most that a finer grid may move any value, in posterior SDs. It is half of what is promised,
since the finer grid has an error of its own."""

_TAIL = 0.001
"""Over √subjects, the posterior mass of a point that a subject's window may leave out."""

_MOST_RETURNS, _MOST_RESTARTS = 6, 2
"""Of the search, to a finer grid or a higher mode; and of one climb."""

_HIGHER, _MUCH_HIGHER = 3.0, 10.0
"""An item's second mode takes the place of its first if it is so much higher: after a climb to
it, or by the item alone. The walk itself deals with less."""

_STEP_SLOPE = 20.0

_MARGIN, _MOST_WIDENING = 4.6, 1.4
"""How many SDs a grid reaches beyond a subject's mean; and by what factor it widens for a group."""

_OUTLYING, _PLATEAU, _FARTHEST = 20.0, 7.0, 25.0
"""In SDs: a covariate's value that is an outlier; a mean of θ at which only guesses are right; and
one beyond which a subject's probability underflows."""

_NEGLIGIBLE_FALL = 7.0
"""Of the log-likelihood. A plateau ten times as wide as the peak then has 1% of the mass."""

_STEEPEST_EDGE = 1.1
"""A refined grid's spacing is at most this over the steepest slope that was drawn."""

_NARROW = 100_000
"""With this many subjects the posterior is so narrow that one point speaks for all of it."""

_SETTLED = 900_000
"""From this many subjects, the last subsample places even a small group well enough for windows."""

_ROOM_FOR_LINKS = 1.1

_CLUSTER_CLIMBS, _CLUSTER_STEPS = 3, 6

_ENOUGH_TO_CHECK = 900_000
"""A grid is first checked on about so many subjects, and on all only if that leaves a doubt."""

_CHECKED_POINTS = 4
_WEAK_LINK = 0.15


class Stage(IntEnum):
    """Checkpoints hold these numbers."""

    CLIMB = 0
    SETTLE = 1
    CHECK = 2
    APPROXIMATE = 3
    DONE = 4


@dataclass(frozen=True)
class Reached:
    """All that one stage hands to the next.

    number   Of the stages done. It addresses the random numbers of the next.
    returns  How often the search has gone back to check a grid anew.
    effects  One chain's draw of the clusters'.
    subjects, grid, windows  Of the passes that gave `peak`.
    """

    stage: int
    number: int
    returns: int
    pooled: np.ndarray
    effects: Effects
    subjects: int
    grid: Grid
    windows: Windows
    grid_error: float
    peak: Peak
    fitted: Fitted | None


class Search:
    """Call `advance` until `reached` has the `fitted` walk.

    `counts` (item, category) are the cohort's margins, `streams` gives the generator for a number,
    and `note` is told what is being done, in a few words.
    """

    passes: Passes

    def __init__(
        self,
        source: Source,
        subjects: int,
        counts: np.ndarray,
        streams: Callable[[int], np.random.Generator],
        note: Callable[[str], None],
        reached: Reached | None = None,
    ) -> None:
        self._source, self._subjects, self._counts = source, subjects, counts
        self._streams, self._note, self.reached = streams, note, reached
        self._pooling = Pooling(source.unknowns)
        self._effects = Effects.first(source.unknowns.design, 1)
        self._placed = False
        self._surveyed: Survey | None = None
        if reached:
            self._pooled, self._effects = reached.pooled, reached.effects
            self._use(reached.subjects, reached.grid, reached.windows)

    def advance(self) -> Reached:
        """Do one more stage."""
        before = self.reached
        self._rng = self._streams(2 * before.number if before else 0)
        if before is None:
            after = self._begin()
        else:
            stages = self._grow, self._settle, self._check, self._approximate
            after = stages[before.stage](before)
        self.reached = replace(
            after,
            number=after.number + 1,
            pooled=self._pooled,
            effects=self._effects,
            subjects=self.passes.subjects,
            grid=self.passes.grid,
            windows=self.passes.windows,
        )
        return self.reached

    def release(self) -> None:
        if self._placed:
            self.passes.release()

    def _begin(self) -> Reached:
        values, size = self._source.unknowns.from_margins(self._counts), _sizes(self._subjects)[0]
        self._pooled = self._pooling.first(values)
        passes = self._place(size, self._grid(values, size), None)
        values = plain_em(passes, self._pooling.priors(self._pooled), values, _EM_STEPS)
        return Reached(
            stage=Stage.CLIMB,
            number=0,
            returns=0,
            pooled=self._pooled,
            effects=self._effects,
            subjects=size,
            grid=passes.grid,
            windows=passes.windows,
            grid_error=np.nan,
            peak=self._climb(passes, self._oriented(values)),
            fitted=None,
        )

    def _grow(self, before: Reached) -> Reached:
        """Climb on the next subsample, or on everyone."""
        unknowns, values = self._source.unknowns, before.peak.values
        if before.number == 1:
            values = self._oriented(values)
        values = unknowns.within_reach(values, _MARGIN)
        larger = [size for size in _sizes(self._subjects) if size > before.subjects]
        size = min(larger, default=self._subjects)
        passes = self._place(size, self._grid(values, size), values if larger else None)
        peak = self._climb(passes, values)
        _check_links(unknowns, peak.values)
        if size < self._subjects:
            return replace(before, peak=peak)
        stage = Stage.SETTLE if unknowns.design.regression.places else Stage.CHECK
        return replace(before, stage=stage, peak=peak)

    def _check(self, before: Reached) -> Reached:
        """Accept the grid, or climb again on a finer one."""
        _check_slopes(self._source.unknowns, before.peak.values)
        self._check_outliers(before.peak)
        survey, passes = self._survey(before), self.passes
        self._note("checking the grid against a finer one")
        points = survey.points(1 if self._subjects >= _NARROW else _CHECKED_POINTS, self._rng)
        for step in sorted({max(self._subjects // _ENOUGH_TO_CHECK, 1), 1}, reverse=True):
            check = GridCheck(passes, survey, points, step)
            if (error := check.against(passes.grid.finer())) <= GRID_ERROR:
                return replace(before, stage=Stage.APPROXIMATE, grid_error=error)
        worst = self._label(check.worst)
        values, grid = before.peak.values, passes.grid
        drawn = np.array([values, *map(survey.peak.centre.space.values, points)])
        at_the_ends = check.against(grid.wider())
        if at_the_ends > GRID_ERROR / 2:
            grid = self._wider(grid, drawn)
        if at_the_ends < 0.8 * error or grid == passes.grid:
            steepest = np.abs(self._source.unknowns.parameters(drawn).a).max()
            spacing = np.clip(_STEEPEST_EDGE / steepest, grid.spacing / 3, grid.denser().spacing)
            grid = Grid.spaced(float(spacing), grid.half)
        if before.returns >= _MOST_RETURNS or grid.size > most_points(self._source.unknowns.design):
            raise Unsuited(
                f"on a grid of {passes.grid.size} points, {worst} still has an error of about "
                f"{error:.2f} posterior SD"
            )
        anchors = drawn if len(passes.windows.anchors) else None
        passes = self._place(self._subjects, grid, anchors, passes.windows.tail / 10)
        return replace(before, peak=self._climb(passes, values), returns=before.returns + 1)

    def _wider(self, grid: Grid, drawn: np.ndarray) -> Grid:
        """With room for the groups and the outlying covariates under all (set, value) `drawn`."""
        unknowns, half = self._source.unknowns, grid.wider().half
        for like in filter(None, map(unknowns.like, drawn)):
            needed = (np.abs(like.mean) + _MARGIN * like.sd).max()
            half = max(half, min(needed, _MOST_WIDENING * grid.half))
        # A subject at the grid's end holds its effect back, so that may grow on a wider one.
        reach = max(unknowns.reaches(values).max(initial=0) for values in drawn)
        if reach > grid.half - _MARGIN / 2:
            half = max(half, 2 * reach + _MARGIN)
        return Grid.spaced(grid.spacing, half) if half > grid.wider().half else grid.wider()

    def _check_outliers(self, peak: Peak) -> None:
        """Refuse if the posterior has weight where an outlying covariate puts its subject far out.

        Guessing explains any sheet somewhat, however low θ is. So such an effect may have a second
        region, a plateau on which that subject no longer holds it, and which no surrogate foresees.
        """
        unknowns, passes = self._source.unknowns, self.passes
        if not (unknowns.census and unknowns.design.regression.places):
            return
        regression, extremes = unknowns.design.regression, unknowns.census.extremes
        reaches = unknowns.reaches(peak.values)
        for term in np.flatnonzero(extremes > _OUTLYING).tolist():
            trials = np.tile(peak.values, (1 + 2 * unknowns.design.n_first, 1))
            effects = unknowns.table(trials)[1:, len(regression.groups) + term]
            for k, (trait, sign) in enumerate(product(range(unknowns.design.n_first), (1, -1))):
                effects[k, trait] = sign * max(_PLATEAU, 2 * reaches[term, trait]) / extremes[term]
            falls = np.zeros(1)
            if reaches[term].max() < _FARTHEST:
                half = 2 * max(_PLATEAU, 2 * reaches[term].max())
                windows = Windows(trials[:0], passes.windows.tail)
                grid = Grid.spaced(passes.grid.spacing, max(half, passes.grid.half))
                wide = Passes(self._source, self._subjects, grid, windows, passes.offsets)
                heights = wide.log_likelihoods(trials)
                falls = heights[0] - heights[1:]
                wide.release()
            if falls.min() < _NEGLIGIBLE_FALL:
                raise Unsuited(
                    f'a value of "{regression.terms[term].column}" may put a subject so far from '
                    "the others that no grid reaches there"
                )

    def _approximate(self, before: Reached) -> Reached:
        """The walk about the peak, unless a distant rival proves higher."""
        survey, peak = self._survey(before), before.peak
        self._note("approximating the posterior")
        approximation = Approximation(self.passes, survey, self._pooling, self._rng)
        for i in approximation.doubtful():
            self._note(f"weighing a second mode of the item {self._name(i)}")
            values, own = approximation.second_mode(i), peak.centre.space.own(i)
            other = self._rival(peak, values, approximation.lead[i])
            if other.height > peak.height + _HIGHER and before.returns < _MOST_RETURNS:
                return replace(before, stage=Stage.CHECK, peak=other, returns=before.returns + 1)
            went, there = np.linalg.norm((other.values - peak.values)[own]), other.centre.tally
            if went < np.linalg.norm((values - peak.values)[own]) / 4:  # It was no mode.
                there = self.passes.tally(values)
            approximation.correct(i, peak.centre.tally, there)
        try:
            return replace(before, stage=Stage.DONE, fitted=approximation.fitted())
        except Uncrossable as torn:
            raise Unsuited(
                f"the item {self._name(torn.args[0])} fits about as well with two very different "
                "curves, as one does whose answers are U-shaped (--exclude leaves it out, and "
                "`rising` in the model allows only one of them)"
            ) from None

    def _rival(self, peak: Peak, values: np.ndarray, lead: float) -> Peak:
        """Climb from `values`, which should be `lead` above `peak`, until it is clear whether they
        have any weight."""
        priors = peak.centre.priors
        while True:
            tolerance = max(_CLOSELY, (-lead - OUT_OF_REACH) / 4)
            seed = int(self._rng.integers(2**62))
            other = climb(
                self.passes, priors, values, tolerance=tolerance, seed=seed, learn=lambda _: priors
            )
            values, lead = other.values, other.height - peak.height
            if tolerance == _CLOSELY or lead < -OUT_OF_REACH - 2 * tolerance:
                return other

    def _survey(self, before: Reached) -> Survey:
        """It takes no pass, so it is made again rather than saved. The last stage that moved the
        peak addresses its random numbers."""
        if self._surveyed is None or self._surveyed.peak is not before.peak:
            self._note("looking at each item's posterior")
            rng = self._streams(2 * before.returns + 1)
            self._surveyed = Survey.of(
                before.peak, self._pooling, self._pooled, self._subjects, rng
            )
        return self._surveyed

    def _name(self, i: int | np.integer) -> str:
        unknowns = self._source.unknowns
        return unknowns.design.items[unknowns.items[i]]

    def _label(self, value: int) -> str:
        unknowns = self._source.unknowns
        if value < unknowns.lam.start:
            return f"the item {self._name(np.searchsorted(unknowns.first, value, 'right') - 1)}"
        if value >= unknowns.lam.stop:
            return "a coefficient of [population]"
        trait = np.flatnonzero(unknowns.design.free_lam)[value - unknowns.lam.start]
        return f"the lambda of {unknowns.design.traits[trait]}"

    def _settle(self, before: Reached) -> Reached:
        """Draw the clusters' effects, and make sure of a grid and windows that suit the regression.

        A subsample says little of a small group, and nothing of a cluster.
        """
        passes, peak = self.passes, before.peak
        unknowns = self._source.unknowns
        for _ in range(_CLUSTER_CLIMBS if unknowns.design.regression.clusters else 0):
            self._note("drawing the clusters' effects")
            passes = self._place(self._subjects, passes.grid, None)
            state = clustered.Clustered(peak.values[None], self._pooled[None], self._effects)
            for _ in range(_CLUSTER_STEPS):
                tallies = passes.tallies(state.values, offsets=state.effects.offsets)
                state = clustered.moved(passes, peak.surrogate, state, tallies, self._rng)
            self._pooled, self._effects = state.pooled[0], state.effects
            passes.offsets = state.effects.offsets[0]
            peak = self._climb(passes, state.values[0])
        values, like = peak.values, unknowns.like(peak.values)
        assert like is not None
        lam = unknowns.parameters(values[None]).lam[0]
        if not resolves(passes.grid, unknowns.design, lam, like, _ROOM_FOR_LINKS):
            passes = self._place(self._subjects, self._grid(values, self._subjects), values)
            peak = self._climb(passes, values)
            lam = unknowns.parameters(peak.values[None]).lam[0]
        elif self._subjects < _SETTLED:
            passes = self._place(self._subjects, passes.grid, values)
        if not resolves(passes.grid, unknowns.design, lam, like):
            raise Unsuited(_too_narrow(unknowns, lam, like))
        return replace(before, stage=Stage.CHECK, peak=peak)

    def _oriented(self, values: np.ndarray) -> np.ndarray:
        values = self._source.unknowns.oriented(values)
        self._pooled = self._pooling.first(values)
        return values

    def _grid(self, values: np.ndarray, subjects: int) -> Grid:
        unknowns = self._source.unknowns
        parameters = unknowns.parameters(values[None])[0]
        grid = choose_grid(unknowns.design, parameters, subjects, unknowns.like(values))
        if grid is None:
            _check_slopes(unknowns, values)
            raise Unsuited(
                "the subjects range too widely, or are measured too sharply, for any grid"
            )
        return grid

    def _place(
        self, subjects: int, grid: Grid, anchors: np.ndarray | None, tail: float | None = None
    ) -> Passes:
        unknowns = self._source.unknowns
        # Clusters' effects move a subject's posterior about, so no window would hold it.
        if anchors is None or unknowns.design.regression.clusters:
            anchors = np.empty((0, unknowns.size))
        windows = Windows(np.atleast_2d(anchors), tail or _TAIL / max(subjects, _NARROW) ** 0.5)
        return self._use(subjects, grid, windows)

    def _use(self, subjects: int, grid: Grid, windows: Windows) -> Passes:
        self.release()
        clusters = self._source.unknowns.design.regression.clusters
        offsets = self._effects.offsets[0] if clusters else None
        self.passes, self._placed = Passes(self._source, subjects, grid, windows, offsets), True
        return self.passes

    def _climb(self, passes: Passes, values: np.ndarray) -> Peak:
        """To the peak, and on from there if some item has a higher one elsewhere."""
        self._note(f"finding the mode on {passes.subjects:,} subjects")
        tolerance = _ROUGHLY * values.size
        if passes.subjects == self._subjects:
            each = _NEARLY if self._subjects >= _SETTLED else _ROUGHLY
            tolerance = each * self._source.unknowns.table(values).size
        for _ in range(_MOST_RESTARTS):
            peak = climb(
                passes,
                self._pooling.priors(self._pooled),
                values,
                tolerance=max(_CLOSELY, tolerance),
                seed=int(self._rng.integers(2**62)),
                learn=self._learn,
            )
            modes, space = find_modes(peak.centre), peak.centre.space
            if not (better := modes.lead > _MUCH_HIGHER).any():
                break
            values = space.values(space.mixed(modes.first, better, modes.second))
        return peak

    def _learn(self, centre: Centre) -> ItemPriors:
        """Update the pooled parameters from draws about the items' modes.

        The modes themselves lie too close together, and would shrink a pool's spread to nothing.
        """
        space, counts, priors = centre.space, centre.counts, self._pooling.priors(self._pooled)
        if self._pooled.size:
            x = maximise(space, priors, centre.x, counts)
            root = np.linalg.cholesky(space.alone(priors, x, counts))
            for _ in range(_POOLED_SWEEPS):
                noise = self._rng.standard_normal((*space.used.shape, 1))
                drawn = space.stepped(x, np.linalg.solve(root.swapaxes(1, 2), noise)[..., 0])
                self._pooled = self._pooling.update(self._pooled, space.values(drawn), self._rng)
        return self._pooling.priors(self._pooled)


def _check_slopes(unknowns: Unknowns, values: np.ndarray) -> None:
    """Refuse where items turn into steps. Each finer grid would only let them grow steeper."""
    design = unknowns.design
    slopes = np.abs(unknowns.parameters(values[None]).a[0]).max(axis=1)
    steps = np.flatnonzero((slopes > _STEP_SLOPE) & ~design.fixed_item)
    if len(steps):
        raise Unsuited(
            f"the slopes of {some([design.items[i] for i in steps])} pass {_STEP_SLOPE:.0f}, which "
            "makes their curves steps that no grid can resolve"
        )


def _too_narrow(unknowns: Unknowns, lam: np.ndarray, like: Placement) -> str:
    design = unknowns.design
    if residual_sd(lam).min() < like.sd[:, : design.n_first].min():
        trait = design.traits[np.abs(lam).argmax()]
        return f"the lambda of {trait} is all but 1, which under [population] no grid can resolve"
    groups = len(design.regression.groups)
    group = design.regression.groups[like.sd[groups : 2 * groups].min(axis=1).argmin()]
    return f"the subjects of the group {group} differ too little for any grid to resolve"


def _check_links(unknowns: Unknowns, values: np.ndarray) -> None:
    """Refuse where only products of λ are known. Their posterior then has long, thin arms, which
    the surrogate would cut short without a sign."""
    design, lam = unknowns.design, unknowns.parameters(values[None]).lam[0]
    for trait in range(design.n_first, len(design.traits)):
        own = (np.arange(len(lam)) == trait) & (design.parent >= 0)
        links = own | (design.parent == trait)
        strong = links & (np.abs(lam) > _WEAK_LINK)
        if (
            (links & design.free_lam).any()
            and strong.sum() < 3
            and not design.fixed_lam[strong].any()
        ):
            raise Unsuited(
                f"fewer than three traits correlate clearly with {design.traits[trait]}, so the "
                "answers tell only products of its lambdas"
            )


def _sizes(subjects: int) -> list[int]:
    """The subsamples, and everyone. A cohort near the smallest is not worth a subsample."""
    sizes = [_SMALLEST]
    while 3 * _GROWTH * sizes[-1] < subjects:
        sizes.append(_GROWTH * sizes[-1])
    return [*sizes, subjects] if subjects > 2 * _SMALLEST else [subjects]
