"""From a cold start to a tuned proposal chain on a checked grid, through growing subsamples.

The search goes by stages. Each depends only on the state that the one before left, so a search can
stop after any of them and go on as if it had not.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from hmirt_dask._model.items.priors import ItemPriors
from hmirt_dask._model.regression import ClusterEffects
from hmirt_dask._posterior.quadrature import Grid, choose_grid, most_points, obstacle
from hmirt_dask._samplers.marginal import limits
from hmirt_dask._samplers.marginal.adaptation import (
    NEGLIGIBLE_MODE,
    Adaptation,
    Adapted,
)
from hmirt_dask._samplers.marginal.clusters.search import ClusterSearch
from hmirt_dask._samplers.marginal.clusters.sites import ClusterNormals
from hmirt_dask._samplers.marginal.correction import settle_correction
from hmirt_dask._samplers.marginal.ep_likelihood import Correction, EPLikelihood
from hmirt_dask._samplers.marginal.grid_likelihood import GridLikelihood
from hmirt_dask._samplers.marginal.item_posteriors import ItemModes, find_item_modes
from hmirt_dask._samplers.marginal.likelihood import NARROW, MarginalLikelihood, Problem, Truncation
from hmirt_dask._samplers.marginal.local import LocalPosterior
from hmirt_dask._samplers.marginal.mode import Mode, find_mode, m_step, plain_em
from hmirt_dask._samplers.marginal.proposals import RandomStream
from hmirt_dask._samplers.marginal.surrogate import Centre
from hmirt_dask._samplers.protocol import Setup, Unsuited

_SMALLEST_SUBSAMPLE = 3000
_GROWTH = 10
_EM_STEPS = 3

_TOLERANCE_EACH = 0.03
_TOLERANCE = 3.0
"""A mode is found when less than this can be gained: for each value on a subsample and for each of
a regression's coefficients, or else in all."""

_SETTLED = 900_000
_SETTLED_TOLERANCE_EACH = 0.3
"""From this many subjects, the last subsample places even a small group well enough to truncate its
sums. And the posterior is so nearly normal that the step which centres the final surrogate finishes
the coefficients."""

_PRIOR_UPDATES = 10

_TAIL = 0.001
"""Over √subjects, the posterior mass of a node that a subject's sums may leave out."""

_MOST_RETURNS = 6
_MOST_RESTARTS = 2
"""Of the search, to a finer grid or a higher mode; and of one ascent."""

_HIGHER = 3.0
_MUCH_HIGHER = 10.0
"""An item's second mode takes the place of its first if it is so much higher: after an ascent to
it, or by the item alone. The proposal chain itself deals with less."""

_CHECKED_POINTS = 4
"""At which a grid is checked, unless the posterior is `NARROW`."""

_ENOUGH_TO_CHECK = 900_000
"""A grid is first checked on about so many subjects, and on all only if that leaves a doubt."""

_ROOM_FOR_LAMBDAS = 1.1

_MOST_CLUSTER_ASCENTS = 10
_CLUSTERS_SETTLED = 200.0
_SMALL_GAIN = 0.0005
_LARGE_GAIN = 0.003
"""The clusters' offsets are drawn anew until that promises less than the second, or the third for
each subject. Most of it is then gained. After the fourth for each, the truncation is made anew."""


class SearchStage(IntEnum):
    """Checkpoints hold these numbers."""

    GROW = 0
    POPULATION = 1
    CHECK_GRID = 2
    ADAPT = 3
    DONE = 4
    CORRECT = 5


@dataclass(frozen=True)
class SearchState:
    """All that one stage hands to the next.

    number   Of the stages done. It addresses the random numbers of the next.
    returns  How often the search has gone back to check a grid anew.
    effects  A draw of the clusters' offsets, and `normals` their posterior.
    grid_error  What is left of it, and of any error of EP.
    subjects, grid, truncation, correction  Of the likelihood that gave `mode`.
    """

    stage: int
    number: int
    returns: int
    eta: np.ndarray
    effects: ClusterEffects
    subjects: int
    grid: Grid
    truncation: Truncation
    grid_error: float
    mode: Mode
    adapted: Adapted | None
    correction: Correction | None = None
    normals: ClusterNormals | None = None


def likelihood_for(
    problem: Problem,
    subjects: int,
    grid: Grid,
    truncation: Truncation,
    offsets: np.ndarray | None = None,
    correction: Correction | None = None,
) -> MarginalLikelihood:
    """On the grid where the model allows, and otherwise by EP."""
    if not obstacle(problem.free.design):
        return GridLikelihood(problem, subjects, grid, truncation, offsets)
    likelihood = EPLikelihood(problem, subjects, grid, truncation)
    likelihood.correction = correction
    return likelihood


class Search:
    """Call `advance` until the `state` is `DONE`. `note` is told what is being done."""

    likelihood: MarginalLikelihood

    def __init__(
        self,
        problem: Problem,
        setup: Setup,
        note: Callable[[str], None],
        state: SearchState | None = None,
    ) -> None:
        self.state = state
        self._problem = problem
        self._free = problem.free
        self._setup = setup
        self._note = note
        self._effects = ClusterEffects.first(setup.design, 1)
        self._has_likelihood = False
        self._local: LocalPosterior | None = None
        self._item_modes: tuple[Mode, ItemModes] | None = None  # Of the last mode found.
        self._normals = state.normals if state else None
        if state:
            self._eta = state.eta
            self._effects = state.effects
            self._use(state.subjects, state.grid, state.truncation, state.correction)

    def advance(self) -> SearchState:
        """Do one more stage."""
        before = self.state
        self._rng = self._generator(2 * before.number if before else 0)
        if before is None:
            after = self._begin()
        else:
            stages = {
                SearchStage.GROW: self._grow,
                SearchStage.POPULATION: self._settle_population,
                SearchStage.CHECK_GRID: self._check_grid,
                SearchStage.CORRECT: self._correct,
                SearchStage.ADAPT: self._adapt,
            }
            after = stages[SearchStage(before.stage)](before)
        self.state = replace(
            after,
            number=after.number + 1,
            eta=self._eta,
            effects=self._effects,
            normals=self._normals,
            subjects=self.likelihood.subjects,
            grid=self.likelihood.grid,
            truncation=self.likelihood.truncation,
            correction=self._correction,
        )
        return self.state

    def release(self) -> None:
        if self._has_likelihood:
            self.likelihood.release()

    def _begin(self) -> SearchState:
        free = self._free
        subjects = _subsample_sizes(self._setup.subjects)[0]
        values = free.starting_values(self._setup.counts)
        self._eta = free.starting_hyperparameters(values)
        self._use_grid(subjects, self._choose_grid(values, subjects), values, whole=True)
        values = plain_em(self.likelihood, free.item_priors(self._eta), values, _EM_STEPS)
        mode = self._find_mode(self._oriented(values))
        return SearchState(
            stage=SearchStage.GROW,
            number=0,
            returns=0,
            eta=self._eta,
            effects=self._effects,
            subjects=subjects,
            grid=self.likelihood.grid,
            truncation=self.likelihood.truncation,
            grid_error=np.nan,
            mode=mode,
            adapted=None,
        )

    def _grow(self, before: SearchState) -> SearchState:
        """Find the mode of the next subsample, or of everyone."""
        everyone = self._setup.subjects
        values = before.mode.values
        if before.number == 1:
            values = self._oriented(values)
        values = self._free.with_shifts_within(values, limits.MARGIN)
        larger = [size for size in _subsample_sizes(everyone) if size > before.subjects]
        subjects = min(larger, default=everyone)
        if self._setup.design.regression.clusters and subjects == everyone and before.number > 1:
            # A mode without the clusters is not worth the passes over everyone.
            return replace(before, stage=SearchStage.POPULATION)
        self._use_grid(subjects, self._choose_grid(values, subjects), values, whole=not larger)
        mode = self._find_mode(values)
        limits.check_lambdas(self._free, mode.values)
        if subjects < everyone:
            return replace(before, mode=mode)
        if self._setup.design.regression.places:
            return replace(before, stage=SearchStage.POPULATION, mode=mode)
        return replace(before, stage=SearchStage.CHECK_GRID, mode=mode)

    def _settle_population(self, before: SearchState) -> SearchState:
        """Draw the clusters' offsets, and make sure of a grid and a truncation that suit the
        regression. A subsample says little of a small group, and nothing of a cluster."""
        everyone = self._setup.subjects
        has_clusters = bool(self._setup.design.regression.clusters)
        mode = self._settle_clusters(before.mode.values) if has_clusters else before.mode
        values = mode.values
        grid = self.likelihood.grid
        if not limits.resolves_population(self._free, values, grid, _ROOM_FOR_LAMBDAS):
            self._use_grid(everyone, self._choose_grid(values, everyone), values)
            mode = self._find_mode(values)
        elif has_clusters or everyone < _SETTLED:
            self._use_grid(everyone, grid, values)
        limits.check_population(self._free, mode.values, self.likelihood.grid)
        return replace(before, stage=SearchStage.CHECK_GRID, mode=mode)

    def _settle_clusters(self, values: np.ndarray) -> Mode:
        """The mode given a draw of the clusters' offsets, which are drawn given about that mode."""
        everyone = self._setup.subjects
        values = self._free.with_shifts_within(values, limits.MARGIN)
        subsample = self.likelihood.subjects
        if subsample < everyone:
            self._use_grid(everyone, self.likelihood.grid, values)
        self._note("measuring the clusters")
        clusters = ClusterSearch(self.likelihood, values, self._eta, self._rng)
        gain = np.inf
        for left in reversed(range(_MOST_CLUSTER_ASCENTS)):
            self._normals = clusters.normals
            offsets = self.likelihood.offsets = clusters.drawn()
            self._effects = ClusterEffects(offsets[None], np.eye(offsets.shape[1])[None])
            if gain == np.inf and subsample < everyone:
                # The first offsets move the mode far, and a subsample can follow most of the way.
                self._use_grid(subsample, self._choose_grid(values, subsample), values)
                values = self._find_mode(values).values
            if gain > _LARGE_GAIN * everyone:
                self._use_grid(everyone, self._choose_grid(values, everyone), values)
            mode = self._find_mode(values)
            limits.check_lambdas(self._free, mode.values)
            if gain < max(_CLUSTERS_SETTLED, _SMALL_GAIN * everyone) or not left:
                break
            self._note("measuring the clusters")
            values, gain = clusters.ascend(self.likelihood, mode, self._eta)
        return mode

    def _check_grid(self, before: SearchState) -> SearchState:
        """Accept the grid, or find the mode again on a better one."""
        everyone = self._setup.subjects
        if self._correction:
            self._use(everyone, before.grid, before.truncation)
        likelihood = self.likelihood
        limits.check_slopes(self._free, before.mode.values)
        limits.check_outliers(likelihood, before.mode.values)
        local = self._local_posterior(before)
        self._note("checking the grid against a finer one")
        points = local.sample(1 if everyone >= NARROW else _CHECKED_POINTS, self._rng)
        for thinning in sorted({max(everyone // _ENOUGH_TO_CHECK, 1), 1}, reverse=True):
            check = limits.GridCheck(likelihood, local, points, thinning)
            if check.error <= limits.GRID_ERROR:
                stage = SearchStage.CORRECT if obstacle(self._setup.design) else SearchStage.ADAPT
                return replace(before, stage=stage, grid_error=check.error)
        grid = check.better_grid()
        if before.returns >= _MOST_RETURNS or grid.size > most_points(self._setup.design):
            raise Unsuited(
                f"on a grid of {likelihood.grid.size} points, {check.worst} still has an error of "
                f"about {check.error:.2f} posterior SD"
            )
        anchors, tail = likelihood.truncation
        self._use_grid(everyone, grid, check.drawn, tail / 10, whole=not len(anchors))
        mode = self._find_mode(before.mode.values)
        return replace(before, mode=mode, returns=before.returns + 1)

    def _correct(self, before: SearchState) -> SearchState:
        """Correct EP and find the mode again; or, once the chain is tuned, settle that."""
        everyone = self._setup.subjects
        local = self._local_posterior(before)
        self._note("weighing the error of expectation propagation")
        values = before.mode.centre.space.values(local.centre_near(local.normal.mean))
        if not before.adapted:
            self._use_grid(everyone, before.grid, values)
        likelihood = self.likelihood
        assert isinstance(likelihood, EPLikelihood)
        if before.adapted:
            allowed = limits.PROMISED_ERROR - before.grid_error
            adapted, error = settle_correction(
                likelihood, local, before.adapted, allowed, self._rng
            )
            self._correction = likelihood.correction
            error += before.grid_error
            return replace(before, stage=SearchStage.DONE, adapted=adapted, grid_error=error)
        # A large cohort's mode moves so far that this correction can only bring it near.
        effort = -1 if everyone >= NARROW else 0
        seed = int(self._rng.integers(2**62))
        self._correction = likelihood.correction = likelihood.error(values, effort, seed)
        mode = self._find_mode(values)
        return replace(before, stage=SearchStage.ADAPT, mode=mode, returns=before.returns + 1)

    def _adapt(self, before: SearchState) -> SearchState:
        """The proposal chain about the mode, unless an item's distant mode proves higher."""
        mode = before.mode
        local = self._local_posterior(before)
        self._note("approximating the posterior")
        adaptation = Adaptation(self.likelihood, local, self._rng)
        for i in adaptation.doubtful_items():
            self._note(f"weighing a second mode of the item {self._free.item_name(i)}")
            start = adaptation.second_mode(i)
            other = self._other_mode(mode, start, adaptation.log_ratio[i])
            is_higher = other.log_posterior > mode.log_posterior + _HIGHER
            if is_higher and before.returns < _MOST_RETURNS:
                returns = before.returns + 1
                return replace(before, stage=SearchStage.CHECK_GRID, mode=other, returns=returns)
            own = mode.centre.space.of_item(i)
            distance = np.linalg.norm((other.values - mode.values)[own])
            slid_back = distance < np.linalg.norm((start - mode.values)[own]) / 4
            there = self.likelihood.e_step(start) if slid_back else other.centre.e_step
            adaptation.correct(i, mode.centre.e_step, there)
        clusters = None
        if self._setup.design.regression.clusters:
            self._note("measuring the clusters")
            clusters = adaptation.sum_out(
                ClusterSearch(self.likelihood, mode.values, self._eta, self._rng, self._normals)
            )
        adapted = replace(adaptation.finish(), clusters=clusters)
        stage = SearchStage.CORRECT if self._correction else SearchStage.DONE
        return replace(before, stage=stage, adapted=adapted)

    def _other_mode(self, mode: Mode, values: np.ndarray, log_ratio: float) -> Mode:
        """Ascend from `values`, which should be `log_ratio` above `mode`, until it is clear whether
        they have any weight."""
        while True:
            tolerance = max(_TOLERANCE, (-log_ratio - NEGLIGIBLE_MODE) / 4)
            seed = int(self._rng.integers(2**62))
            other = find_mode(
                self.likelihood, mode.centre.priors, values, tolerance=tolerance, seed=seed
            )
            values = other.values
            log_ratio = other.log_posterior - mode.log_posterior
            if tolerance == _TOLERANCE or log_ratio < -NEGLIGIBLE_MODE - 2 * tolerance:
                return other

    def _local_posterior(self, before: SearchState) -> LocalPosterior:
        """It takes no pass, so it is made again rather than saved. The last stage that moved the
        mode addresses its random numbers."""
        if self._local is None or self._local.mode is not before.mode:
            self._note("looking at each item's posterior")
            rng = self._generator(2 * before.returns + 1)
            last_mode, item_modes = self._item_modes or (None, None)
            known = item_modes if last_mode is before.mode else None
            self._local = LocalPosterior.about(before.mode, self.likelihood, self._eta, rng, known)
        return self._local

    def _generator(self, number: int) -> np.random.Generator:
        return RandomStream.SEARCH.generator(self._setup.seed, 0, number)

    def _oriented(self, values: np.ndarray) -> np.ndarray:
        values = self._free.oriented(values)
        self._eta = self._free.starting_hyperparameters(values)
        return values

    def _choose_grid(self, values: np.ndarray, subjects: int) -> Grid:
        free = self._free
        parameters = free.parameters(values[None])[0]
        priors = free.extreme_priors(values)
        if priors and free.census and self._normals:
            priors = self._normals.widening(priors, free.census)
        grid = choose_grid(free.design, parameters, subjects, priors)
        if grid is None:
            limits.check_slopes(free, values)
            raise Unsuited(
                "the subjects range too widely, or are measured too sharply, for any grid"
            )
        return grid

    def _use_grid(
        self,
        subjects: int,
        grid: Grid,
        anchors: np.ndarray,
        tail: float | None = None,
        *,
        whole: bool = False,
    ) -> None:
        """With `whole`, no sum is truncated. EP still starts from the first anchor."""
        if whole and not obstacle(self._setup.design):
            anchors = np.empty((0, self._free.size))
        tail = tail or _TAIL / max(subjects, NARROW) ** 0.5
        self._use(subjects, grid, Truncation(np.atleast_2d(anchors), tail))

    def _use(
        self,
        subjects: int,
        grid: Grid,
        truncation: Truncation,
        correction: Correction | None = None,
    ) -> None:
        self.release()
        offsets = self._effects.offsets[0] if self._effects.standard.any() else None
        self._correction = correction
        self.likelihood = likelihood_for(
            self._problem, subjects, grid, truncation, offsets, correction
        )
        self._has_likelihood = True

    def _find_mode(self, values: np.ndarray) -> Mode:
        """The nearest one, and on from there if some item has a far higher one elsewhere."""
        subjects = self.likelihood.subjects
        self._note(f"finding the mode on {subjects:,} subjects")
        tolerance = _TOLERANCE_EACH * values.size
        if subjects == self._setup.subjects:
            each = _SETTLED_TOLERANCE_EACH if subjects >= _SETTLED else _TOLERANCE_EACH
            tolerance = each * self._free.coefficients(values).size
        for _ in range(_MOST_RESTARTS):
            mode = find_mode(
                self.likelihood,
                self._free.item_priors(self._eta),
                values,
                tolerance=max(_TOLERANCE, tolerance),
                seed=int(self._rng.integers(2**62)),
                update_priors=self._update_priors,
            )
            items = find_item_modes(mode.centre)
            self._item_modes = mode, items
            should_move = items.log_ratio > _MUCH_HIGHER
            if not should_move.any():
                break
            space = mode.centre.space
            values = space.values(space.where(should_move, items.second, items.first))
        return mode

    def _update_priors(self, centre: Centre) -> ItemPriors:
        """Update η from draws about the items' modes.

        The modes themselves lie too close together, and would shrink a prior's spread to nothing.
        """
        free = self._free
        space = centre.space
        if self._eta.size:
            priors = free.item_priors(self._eta)
            x = m_step(space, priors, centre.x, centre.counts)
            cholesky = np.linalg.cholesky(space.unshared_curvatures(priors, x, centre.counts))
            for _ in range(_PRIOR_UPDATES):
                noise = self._rng.standard_normal((*space.is_coordinate.shape, 1))
                drawn = space.stepped(x, np.linalg.solve(cholesky.swapaxes(1, 2), noise)[..., 0])
                self._eta = free.update_hyperparameters(self._eta, space.values(drawn), self._rng)
        return free.item_priors(self._eta)


def _subsample_sizes(subjects: int) -> list[int]:
    """The subsamples, and everyone. A cohort near the smallest is not worth a subsample."""
    if subjects <= 2 * _SMALLEST_SUBSAMPLE:
        return [subjects]
    sizes = [_SMALLEST_SUBSAMPLE]
    while 3 * _GROWTH * sizes[-1] < subjects:
        sizes.append(_GROWTH * sizes[-1])
    return [*sizes, subjects]
