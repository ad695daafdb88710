"""The marginal sampler as a `Sampler`: the search, and then resampling or else exact steps."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hmirt_dask._engine import Engine
from hmirt_dask._errors import log, some
from hmirt_dask._model.census import add_cohort_shapes, scale_of
from hmirt_dask._model.design import Parameters
from hmirt_dask._model.regression import (
    CLUSTER_SUMS,
    Background,
    ClusterEffects,
    add_cluster_sums,
    empty_cluster_sums,
)
from hmirt_dask._progress import Progress, duration
from hmirt_dask._samplers.marginal import resampling
from hmirt_dask._samplers.marginal.adaptation import Adapted
from hmirt_dask._samplers.marginal.checkpoint import (
    VERSION,
    SamplingPlan,
    flatten,
    rebuild,
    upgraded,
)
from hmirt_dask._samplers.marginal.clusters.resampling import ClusterDraws, ClusterResampler
from hmirt_dask._samplers.marginal.clusters.sites import ClusterCensus
from hmirt_dask._samplers.marginal.clusters.transport import ClusterTransport
from hmirt_dask._samplers.marginal.exact_steps import ExactStepper
from hmirt_dask._samplers.marginal.grid_likelihood import GridLikelihood
from hmirt_dask._samplers.marginal.item_posteriors import thinned
from hmirt_dask._samplers.marginal.likelihood import MarginalLikelihood, Problem, Truncation
from hmirt_dask._samplers.marginal.limits import PROMISED_ERROR
from hmirt_dask._samplers.marginal.parameters import FreeParameters
from hmirt_dask._samplers.marginal.parts import PartResampler, Split, most_parts
from hmirt_dask._samplers.marginal.proposals import ChainPoint, ProposalChain
from hmirt_dask._samplers.marginal.resampling import HeavyPoint, HeldChain, Resampler, Strayed
from hmirt_dask._samplers.marginal.search import Search, SearchStage, SearchState, likelihood_for
from hmirt_dask._samplers.protocol import Arrays, Demands, Sampler, Setup, Unsuited, take
from hmirt_dask._store.background import BackgroundReader
from hmirt_dask._store.cohort import Cohort

_TIGHTER = 0.6
_TIGHTEST = 2.0
"""The factor by which bounds on the features shrink, and the least that may shrink again."""

_SHAPE_IS_KNOWN = 5_000
_SHAPE_IS_NEAR_NORMAL = 100_000
_EVEN_FOR_A_SHAPE = 0.7
"""A free shape has long tails where ℓ̃ is too low, which a pilot seldom reaches. Below the first
number of subjects it is resampled only if nodes follow it, and up to the second under this σ."""

_EXACT_ROUNDS = 2000
_LONG = 600.0
"""About the least rounds that a fit by exact steps takes, and the seconds that need a warning."""


@dataclass(frozen=True)
class SubsampleReader:
    """A `ReadSheets`. It may be called in any round, so it checks the store each time."""

    setup: Setup
    cohort: Cohort

    def __call__(
        self, subjects: int, start: int, stop: int
    ) -> tuple[np.ndarray, Background | None]:
        design = self.setup.design
        # Subsamples on the way are taken from the whole cohort, even under --sample.
        rows = self.setup.rows(subjects, start, stop)
        responses = self.cohort.reader(design.items, design.codes)(rows)
        background = None
        if self.setup.census:
            background = BackgroundReader(self.cohort, design.regression)(rows)
        self.cohort.check_unchanged()
        return responses, background


class MarginalSampler(Sampler):
    """Workers hold no state, so none is saved or lost.

    To prepare is to search for the posterior. That ends when it has converged, so its time left is
    judged by how many rounds on everyone it usually takes. One that takes more shows only the time
    spent. `note` is told of what takes long, in a few words.
    """

    holds_traits = False
    independent_draws = True
    usual_preparation = 24

    _plan: SamplingPlan
    _chains: Resampler | ExactStepper
    _rough_items: list[str]
    _cluster_draws: ClusterDraws

    def __init__(
        self, setup: Setup, cohort: Cohort, engine: Engine, note: Callable[[str], None]
    ) -> None:
        self._setup = setup
        self._note = note
        self._free = FreeParameters(setup.design, setup.census)
        read = SubsampleReader(setup, cohort)
        self._problem = Problem(self._free, read, engine, self._count_round)
        self._search: Search | None = Search(self._problem, setup, note)
        self._effects = ClusterEffects.first(setup.design, setup.chains)
        self._cluster_sums = empty_cluster_sums(setup.design)
        self._progress = Progress("", None)
        self._rounds = 0
        self._iteration = 0

    @staticmethod
    def demands(setup: Setup) -> Demands:
        return Demands(setup.subjects * len(setup.design.items) * setup.chains)

    @property
    def iteration(self) -> int:
        return self._iteration

    @property
    def ready(self) -> bool:
        return self._search is None

    def prepare(self, progress: Progress, *, insist: bool) -> None:
        search = self._search
        assert search is not None
        self._progress = progress
        try:
            if search.state and search.state.adapted and search.state.stage == SearchStage.DONE:
                self._start(search.likelihood, search.state, search.state.adapted, insist)
            else:
                search.advance()
        except Unsuited:
            search.release()
            raise

    def _count_round(self, subjects: int) -> None:
        """The search's rounds on subsamples are too short to tell its pace."""
        if not self.ready and subjects == self._setup.subjects:
            self._rounds += 1
            if self._rounds == self.usual_preparation:
                self._progress.total = None
            self._progress(self._rounds)

    def _start(
        self, likelihood: MarginalLikelihood, found: SearchState, adapted: Adapted, insist: bool
    ) -> None:
        chains = self._setup.chains
        self._plan = SamplingPlan(
            found.grid,
            found.truncation,
            found.grid_error,
            correction=found.correction,
            clusters=adapted.clusters,
            split=_split(likelihood, found, adapted),
        )
        self._effects = ClusterEffects(*(part.repeat(chains, axis=0) for part in found.effects))

        def points(path: np.ndarray) -> list[ChainPoint]:
            return [ChainPoint(0, x, adapted.eta, math.nan) for x in thinned(path, chains)]

        # If the first pilot fails, its starts may lie where the surrogate alone is high.
        safe = points(adapted.safe_starts)
        if self._setup.design.regression.clusters and not adapted.clusters:
            cause = "an earlier release prepared it"
            self._step_exactly(likelihood, adapted.proposals, safe, cause, insist=True)
        elif self._leaves_shape_open(adapted.proposals):
            is_even = self._resamples(likelihood, adapted.proposals, points(adapted.starts))
            is_even &= self._plan.weight_sd < _EVEN_FOR_A_SHAPE
            if not is_even or self._setup.subjects < _SHAPE_IS_KNOWN:
                cause = "the answers leave much of the population's shape open"
                starts = self._with_unused_numbers(safe)
                self._step_exactly(likelihood, adapted.proposals, starts, cause, insist)
        elif not self._resamples(likelihood, adapted.proposals, points(adapted.starts)):
            self._try_again(adapted.proposals, safe, insist)
        self._search = None
        how = "on %s points within ±%.1f. A finer grid moves"
        if found.correction:
            how = (
                "by corrected expectation propagation, on %s points within ±%.1f. A finer grid and "
                "importance sampling move"
            )
        log.info(
            f"The traits are integrated out {how} no parameter by more than %.3f posterior SD.",
            found.grid.size,
            found.grid.half,
            found.grid_error,
        )
        if self._plan.split and self._plan.split.parts > 1:
            log.info(
                "A proposal is weighed on one subject in %d, which moves none by more than %.3f.",
                self._plan.split.parts,
                self._plan.split.error,
            )

    def _leaves_shape_open(self, proposals: ProposalChain) -> bool:
        design = self._setup.design
        subjects = self._setup.subjects
        warp = proposals.surrogate.space.warp
        followed = len(warp.places) if warp else 0
        if subjects < _SHAPE_IS_KNOWN:
            return followed < len(design.shaped)
        return design.free_shape and subjects < _SHAPE_IS_NEAR_NORMAL

    def _resamples(
        self, likelihood: MarginalLikelihood, proposals: ProposalChain, starts: list[ChainPoint]
    ) -> bool:
        """Run a pilot, and say whether its weights are even enough to go on."""
        self._note("trying the approximation against the data")
        chains = [HeldChain(start, 0.0) for start in starts]
        self._chains = resampler = self._resampler(likelihood, proposals, chains)
        self._rough_items = resampler.pilot()
        self._plan = replace(self._plan, weight_sd=resampler.weight_sd, log_unit=resampler.log_unit)
        if isinstance(resampler, PartResampler):
            self._plan = replace(self._plan, split=resampler.split)
        return resampler.weight_sd <= resampling.UNEVEN_SD

    def _resampler(
        self, likelihood: MarginalLikelihood, proposals: ProposalChain, chains: list[HeldChain]
    ) -> Resampler:
        plan = self._plan
        shared = proposals, self._setup.seed, chains, plan.weight_sd, plan.log_unit
        if plan.split:
            room = PROMISED_ERROR - plan.grid_error
            return PartResampler(likelihood, *shared, split=plan.split, room=room)
        if not plan.clusters:
            return Resampler(likelihood, *shared)
        assert isinstance(likelihood, GridLikelihood)
        clusters = ClusterCensus(self._free, likelihood.subjects)
        transport = ClusterTransport(clusters, plan.clusters, proposals.surrogate)
        self._cluster_draws = ClusterDraws(transport)
        return ClusterResampler(likelihood, *shared, transport=transport)

    def _try_again(self, proposals: ProposalChain, starts: list[ChainPoint], insist: bool) -> None:
        """After uneven weights: with ever safer surrogates, and at last by exact steps."""
        likelihood = self._chains.likelihood
        for safer in _tightened(proposals):
            if self._resamples(likelihood, safer, self._with_unused_numbers(starts)):
                return
        starts = self._with_unused_numbers(starts)
        self._step_exactly(likelihood, proposals, starts, self._too_rough(), insist)

    def _with_unused_numbers(self, starts: list[ChainPoint]) -> list[ChainPoint]:
        pairs = zip(starts, self._chains.points, strict=True)
        return [start._replace(number=last.number) for start, last in pairs]

    def _too_rough(self) -> str:
        cause = "its approximation to this posterior is too rough"
        if self._rough_items:
            cause += f", most of all for {some(self._rough_items, 4)}"
        return cause

    def _step_exactly(
        self,
        likelihood: MarginalLikelihood,
        proposals: ProposalChain,
        starts: list[ChainPoint],
        cause: str,
        insist: bool,
    ) -> None:
        if not insist:
            raise Unsuited(cause)
        if self._plan.clusters:
            starts, self._effects = self._cluster_draws.as_starts(starts, self._setup.seed)
            # These steps move the traits' origins too far for any truncation.
            anchors, tail = likelihood.truncation
            whole = Truncation(anchors[:0], tail)
            likelihood.release()
            likelihood = likelihood.on(likelihood.subjects, likelihood.grid, whole)
            self._plan = replace(self._plan, truncation=whole, clusters=None)
        began = time.monotonic()
        likelihood.e_steps(np.array([proposals.surrogate.space.values(p.x) for p in starts]))
        seconds = (time.monotonic() - began) * _EXACT_ROUNDS
        log.log(
            logging.WARNING if seconds > _LONG else logging.INFO,
            "The marginal sampler takes short, exact steps, since %s. Expect %s or more.",
            cause,
            duration(seconds),
        )
        self._note("tuning shorter steps")
        stepper = ExactStepper(likelihood, proposals, self._setup.seed, starts, self._effects)
        stepper.tune()
        self._chains = stepper
        self._effects = stepper.effects
        self._plan = replace(self._plan, waits_for_data=True, lengths=stepper.lengths, split=None)

    def step(self, remaining: int) -> tuple[Parameters, Arrays]:
        before = [point.x for point in self._chains.points]
        while isinstance(self._chains, Resampler):
            try:
                self._chains.step(remaining)
                break
            except (Strayed, HeavyPoint) as trouble:
                self._recover(self._chains, trouble)
        if isinstance(self._chains, ExactStepper):
            self._chains.step()
            self._effects = self._chains.effects
        self._iteration += 1
        points = self._chains.points
        has_moved = [np.any(point.x != x) for point, x in zip(points, before, strict=True)]
        return self._reported(points), {
            "log_likelihood_total": np.array([point.log_likelihood for point in points]),
            "accept_items": np.array(has_moved, float),  # As `fast` names it.
        }

    def _recover(self, resampler: Resampler, trouble: Strayed | HeavyPoint) -> None:
        self._rough_items = resampler.rough_items()
        points = resampler.points
        # No proposal that led here is made again.
        for chain in resampler.chains:
            chain.point = chain.point._replace(number=chain.point.number + resampling.MOST_SKIPPED)
        if isinstance(trouble, Strayed):
            self._try_again(resampler.proposals, points, insist=True)
            return
        # A tighter surrogate would only hide that mass, so a chain goes on from within it.
        starts = self._with_unused_numbers([*trouble.args, *points[1:]])
        self._step_exactly(
            resampler.likelihood, resampler.proposals, starts, self._too_rough(), insist=True
        )

    def _reported(self, points: list[ChainPoint]) -> Parameters:
        """Each chain's parameters, on the scale that a fit reports."""
        free = self._free
        design = free.design
        space = self._chains.proposals.surrogate.space
        values = np.array([space.values(point.x) for point in points])
        etas = np.array([point.eta for point in points])
        effects = self._effects
        if self._plan.clusters:
            values, etas, effects = self._cluster_draws.at(points)
        draw = replace(free.parameters(values), pooled=etas)
        if not (free.census and design.regression.places):
            return draw
        scale = scale_of(design, free.census, draw, free.coefficients(values), effects)
        is_kept = self._iteration > self._setup.warmup
        if is_kept and self._plan.clusters:
            self._cluster_draws.add_moments(self._cluster_sums, scale.of_effects)
        elif is_kept:
            add_cluster_sums(self._cluster_sums, scale.coefficients.offsets)
        draw = scale.applied(design, draw)
        for chain in range(len(points) if design.free_shape else 0):
            add_cohort_shapes(design, free.census, draw[chain])
        return draw

    def attrs(self) -> dict[str, Any]:
        if not self.ready:
            return {}
        plan = self._plan
        grid = {"points": plan.grid.size, "half_width": plan.grid.half, "error": plan.grid_error}
        if plan.split:
            grid |= {"error": plan.grid_error + plan.split.error, "parts": plan.split.parts}
        return {
            "grid": grid,
            "integrator": "ep" if plan.correction else "grid",
            "steps": "guided" if plan.waits_for_data else "flow",
        }

    def state(self) -> Arrays:
        arrays = {"version": np.array(VERSION)}
        if self._search:
            return arrays | flatten(self._search.state, "search")
        chains = self._chains
        arrays |= flatten(chains.proposals, "walk")
        arrays |= flatten(self._plan, "plan")
        arrays |= flatten(self._effects, "effects")
        for k, point in enumerate(chains.points):
            arrays |= flatten(point, f"place{k}")
        times_left = np.zeros(self._setup.chains)
        if isinstance(chains, Resampler):
            times_left[:] = [chain.time_left for chain in chains.chains]
        return arrays | {
            CLUSTER_SUMS: self._cluster_sums,
            "left": times_left,
            "iteration": np.array(self._iteration),
        }

    def load(self, state: Arrays, subjects: str | None) -> None:
        setup = self._setup
        state = upgraded(state)
        if "search.stage" in state:
            found = rebuild(SearchState, "search", state)
            self._search = Search(self._problem, setup, self._note, found)
            return
        self._search = None
        self._plan = plan = rebuild(SamplingPlan, "plan", state)
        self._effects = rebuild(ClusterEffects, "effects", state)
        self._cluster_sums = take(state, CLUSTER_SUMS, self._cluster_sums)
        self._iteration = rebuild(int, "iteration", state)
        offsets = self._effects.offsets[0] if plan.clusters else None
        likelihood = likelihood_for(
            self._problem, setup.subjects, plan.grid, plan.truncation, offsets, plan.correction
        )
        proposals = rebuild(ProposalChain, "walk", state)
        points = [rebuild(ChainPoint, f"place{k}", state) for k in range(setup.chains)]
        times_left = take(state, "left", np.empty(setup.chains)).tolist()
        if plan.waits_for_data:
            self._chains = ExactStepper(
                likelihood, proposals, setup.seed, points, self._effects, plan.lengths
            )
        else:
            chains = [HeldChain(*pair) for pair in zip(points, times_left, strict=True)]
            self._chains = self._resampler(likelihood, proposals, chains)


def _split(likelihood: MarginalLikelihood, found: SearchState, adapted: Adapted) -> Split | None:
    """One to be settled by a pilot, if the cohort is large enough."""
    if adapted.clusters or most_parts(likelihood.subjects) == 1:
        return None
    proposals = adapted.proposals
    space = proposals.surrogate.space
    # An item that is far from normal may fit badly at its mean.
    x = np.where(proposals.frozen, space.coordinates(found.mode.values), proposals.mean)
    return Split(space.values(x))


def _tightened(proposals: ProposalChain) -> Iterator[ProposalChain]:
    """With the features clipped ever sooner, which does away with a false mode, for as long as that
    is of any use. A bimodal item keeps its bounds, which hold its second mode."""
    surrogate = proposals.surrogate
    may_shrink = np.isfinite(surrogate.bound)
    for i in proposals.bimodal:
        may_shrink[surrogate.of_item(i)] = False
    while may_shrink.any() and surrogate.bound[may_shrink].min() > _TIGHTEST:
        bound = np.where(may_shrink, _TIGHTER * surrogate.bound, surrogate.bound)
        surrogate = replace(surrogate, bound=bound)
        yield replace(proposals, surrogate=surrogate)
