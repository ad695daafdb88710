"""All chains of the marginal sampler: their start, their draws, and their checkpoints."""

import logging
import math
import time
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from hmirt_dask._errors import log, some
from hmirt_dask._model.clusters import CLUSTER_SUMS, Effects, add_cluster_sums, empty_cluster_sums
from hmirt_dask._model.design import Parameters
from hmirt_dask._model.reported_scale import scale_of
from hmirt_dask._progress import duration
from hmirt_dask._samplers.marginal import clustered
from hmirt_dask._samplers.marginal.fitted import Fitted
from hmirt_dask._samplers.marginal.flow import Flow, Judged, Place, Stalled
from hmirt_dask._samplers.marginal.guided import Exact, Guided, refitted
from hmirt_dask._samplers.marginal.passes import Passes, Source
from hmirt_dask._samplers.marginal.pooling import Pooling
from hmirt_dask._samplers.marginal.saved import VERSION, Plan, flatten, rebuild, upgraded
from hmirt_dask._samplers.marginal.search import Reached, Search
from hmirt_dask._samplers.marginal.shapes import spread
from hmirt_dask._samplers.marginal.walk import Walk
from hmirt_dask._samplers.protocol import Arrays, Setup, Unsuited, take
from hmirt_dask._simd.vectors import SPAN

_SEARCH, _WALK, _PILOT, _GUIDED, _CLUSTERS = range(5)
"""The streams of random numbers."""

_SETTLING = 6
"""Steps of the walk that part the chains before the pilot."""

_PILOT_POINTS, _EVEN = 32, 0.55
"""The pilot judges so many points, and thrice as many more unless the log weights' SD is less."""

_POINTS_A_DRAW = 0.6
"""With even weights. A thousand draws are then worth about 500, which R-hat's standard needs."""

_UNEVEN = 1.5
"""Beyond this SD of the log weights, the flow would waste more than guided steps cost."""

_TIGHTER, _TIGHTEST = 0.6, 2.0
"""The factor by which bounds on the features shrink, and the least that may shrink again."""

_NO_WEIGHT = 3.0
"""A log weight so far below the mean weight is as good as none."""

_BLAMED = 4.0
"""An item is named for uneven weights if it correlates with them by so many standard errors."""

_DEAR = 100_000, 900_000
"""From each of these many subjects, a pass is so much dearer than a step of the walk that a point
takes one more."""

_GUIDED_ROUNDS, _LONG = 2000, 600.0
"""About the least rounds that a fit by guided steps takes, and the seconds that need a warning."""

_ROUND_SECONDS, _MOST_POINTS = 5.0, 128
"""A round should be long beside the scheduler's delay, and short beside the notice of a stop."""

_GUIDE_TUNING = 12, 24, 16
"""Guided steps in each stage of tuning. The Gaussian is fitted anew between the stages."""


class Draw(NamedTuple):
    """Each chain's parameters as they are reported, and statistics."""

    parameters: Parameters
    stats: Arrays


class MarginalChains:
    """After any `load`, call `advance` until it has `started`, and then `step`.

    `note` is told of what takes long, in a few words.
    """

    plan: Plan
    _walk: Walk
    _passes: Passes
    _flows: list[Flow]

    def __init__(self, setup: Setup, source: Source, note: Callable[[str], None]) -> None:
        self._setup, self._source, self._note = setup, source, note
        self._pooling = Pooling(source.unknowns)
        self._exact: list[Exact] = []
        self._effects = Effects.first(setup.design, setup.chains)
        self._cluster_sums = empty_cluster_sums(setup.design)
        self._points_a_round = 0
        self._search: Search | None = self._searching(None)
        self.iteration = 0

    @property
    def started(self) -> bool:
        return self._search is None

    def advance(self, *, insist: bool) -> None:
        """One more stage of finding the posterior. Unless told to `insist`, give up where that
        would need guided steps."""
        search = self._search
        assert search is not None
        try:
            if search.reached and search.reached.fitted:
                self._start(search.passes, search.reached, search.reached.fitted, insist)
                self._search = None
            else:
                search.advance()
        except Unsuited:
            search.release()
            raise

    def _searching(self, reached: Reached | None) -> Search:
        setup, streams = self._setup, partial(self._rng, _SEARCH, 0)
        return Search(self._source, setup.subjects, setup.counts, streams, self._note, reached)

    def _start(self, passes: Passes, reached: Reached, fitted: Fitted, insist: bool) -> None:
        self._walk, self._passes = fitted.walk, passes
        self.plan = Plan(passes.grid, passes.windows, reached.grid_error)
        starts = spread(fitted.starts, self._setup.chains)
        self._flows = [Flow(Place(0, x, fitted.pooled, math.nan), 0.0) for x in starts]
        self._effects = Effects(*(x.repeat(len(starts), axis=0) for x in reached.effects))
        cause = "the model has clusters" if self._cluster_sums.size else self._pilot()
        while not self.plan.spread <= _UNEVEN:
            # The walk may have strayed to where the surrogate alone is high.
            self._flows = [
                Flow(Place(flow.place.number, x, fitted.pooled, math.nan), 0.0)
                for flow, x in zip(self._flows, spread(fitted.near, len(starts)), strict=True)
            ]
            if self._cluster_sums.size or not self._tighten():
                if not insist:
                    raise Unsuited(cause)
                self._walk = fitted.walk
                self._begin_guided(cause)
                return
            cause = self._pilot()

    def _tighten(self) -> bool:
        """Clip the features sooner, which does away with a false peak, unless they are as tight
        as is of any use."""
        surrogate = self._walk.surrogate
        if not _TIGHTEST < surrogate.bound.min(initial=math.inf) < math.inf:
            return False
        tighter = replace(surrogate, bound=_TIGHTER * surrogate.bound)
        self._walk = replace(self._walk, surrogate=tighter)
        return True

    def _recover(self) -> None:
        """From a stall: go on from where the chains are, with a safer surrogate or without it."""
        cause, places = self._roughness(), [flow.place for flow in self._flows]
        while self._tighten():
            self._flows = [Flow(place, 0.0) for place in places]
            self._pilot()
            if self.plan.spread <= _UNEVEN:
                return
        self._flows = [Flow(place, 0.0) for place in places]
        self._begin_guided(cause)

    def step(self, wanted: int) -> Draw:
        """The next draw of each chain. `wanted` is how many are to come, this one included."""
        before = [flow.place.x for flow in self._flows]
        while not self.plan.guided:
            try:
                self._tick(wanted)
                break
            except Stalled:
                self._recover()
        if self.plan.guided:
            self._guided_step()
        self.iteration += 1
        places, space = [flow.place for flow in self._flows], self._walk.surrogate.space
        moved = [np.any(place.x != x) for place, x in zip(places, before, strict=True)]
        values = np.array([space.values(place.x) for place in places])
        return Draw(
            parameters=self._reported(values, np.array([place.pooled for place in places])),
            stats={
                "log_likelihood_total": np.array([place.log_likelihood for place in places]),
                "accept_items": np.array(moved, float),
            },
        )

    def _reported(self, values: np.ndarray, pooled: np.ndarray) -> Parameters:
        unknowns, design = self._source.unknowns, self._setup.design
        draw = replace(unknowns.parameters(values), pooled=pooled)
        if not (unknowns.census and design.regression.places):
            return draw
        scale = scale_of(design, unknowns.census, draw, unknowns.table(values), self._effects)
        if self.iteration > self._setup.warmup:
            add_cluster_sums(self._cluster_sums, scale.coefficients.offsets)
        return scale.applied(design, draw)

    def state(self) -> Arrays:
        arrays = {"version": np.array(VERSION)}
        if self._search:
            return arrays | flatten(self._search.reached, "search")
        arrays |= flatten(self._walk, "walk") | flatten(self.plan, "plan")
        arrays |= flatten(self._effects, "effects") | {CLUSTER_SUMS: self._cluster_sums}
        for chain, flow in enumerate(self._flows):
            arrays |= flatten(flow.place, f"place{chain}")
        left = np.array([flow.left for flow in self._flows])
        return arrays | {"left": left, "iteration": np.array(self.iteration)}

    def load(self, state: Arrays) -> None:
        state = upgraded(state)
        if "search.stage" in state:
            self._search = self._searching(rebuild(Reached, "search", state))
            return
        self._search = None
        self._walk, self.plan = rebuild(Walk, "walk", state), rebuild(Plan, "plan", state)
        self._passes = Passes(self._source, self._setup.subjects, self.plan.grid, self.plan.windows)
        self._flows = [
            Flow(rebuild(Place, f"place{chain}", state), left)
            for chain, left in enumerate(take(state, "left", np.empty(self._setup.chains)).tolist())
        ]
        self._effects = rebuild(Effects, "effects", state)
        self._cluster_sums = take(state, CLUSTER_SUMS, self._cluster_sums)
        self.iteration = rebuild(int, "iteration", state)

    def _rng(self, stream: int, chain: int = 0, number: int = 0) -> np.random.Generator:
        key, counter = [self._setup.seed, 1], [0, stream, chain, number]
        return np.random.Generator(np.random.Philox(key=key, counter=counter))

    def _pilot(self) -> str:
        """Measure how uneven the weights are, and start each chain from its points by weight.

        Returns their `_roughness`.
        """
        self._note("trying the approximation against the data")
        each = -(-_PILOT_POINTS // len(self._flows))
        self._extend([_SETTLING] * len(self._flows))
        for flow in self._flows:
            flow.place, flow.waiting = flow.tip, []
        for points in (each, 3 * each):
            self._judge([points] * len(self._flows))
            log_weights = np.array([[one.log_weight for one in f.judged] for f in self._flows])
            if (sd := _spread(log_weights)) < _EVEN:
                break
        level = float(logsumexp(log_weights)) + math.log(_points_a_draw(sd) / log_weights.size)
        self.plan = replace(self.plan, spread=sd, level=level)
        cause = self._roughness()
        for chain, flow in enumerate(self._flows):
            rng = self._rng(_PILOT, chain)
            place, log_weight = flow.judged[
                rng.choice(len(flow.judged), p=softmax(log_weights[chain]))
            ]
            left = (1 - rng.random()) * math.exp(log_weight - level)
            self._flows[chain] = Flow(place._replace(number=flow.tip.number), left)
        return cause

    def _roughness(self) -> str:
        """As a clause, with the items whose moves go most with the judged points' weights."""
        unknowns, surrogate = self._source.unknowns, self._walk.surrogate
        judged = [one for flow in self._flows for one in flow.judged]
        cause = "its approximation to this posterior is too rough"
        if len(judged) < _PILOT_POINTS:
            return cause
        log_weights = np.array([one.log_weight for one in judged])
        misses = np.abs(log_weights - np.median(log_weights))
        priors = self._pooling.priors(judged[0].place.pooled)
        squares = np.square([surrogate.unclipped(priors, one.place.x) for one in judged])
        moves = np.array([squares[:, surrogate.own(i)].sum(1) for i in range(len(unknowns.items))])
        with np.errstate(all="ignore"):
            blame = np.nan_to_num([np.corrcoef(own, misses)[0, 1] for own in moves])
        worst = [i for i in np.argsort(-blame) if blame[i] > _BLAMED / math.sqrt(len(judged))]
        names = [unknowns.design.items[unknowns.items[i]] for i in worst]
        return f"{cause}, most of all for {some(names, 4)}" if names else cause

    def _tick(self, wanted: int) -> None:
        """Advance all chains together, so that a round that fails leaves the state whole."""
        level = self.plan.level
        while None in (moves := [flow.next_draw(level) for flow in self._flows]):
            began = time.monotonic()
            judged = self._judge(self._next_points(wanted))
            quick = judged * _ROUND_SECONDS / max(time.monotonic() - began, 1e-3)
            self._points_a_round = int(min(quick, _MOST_POINTS))
        for flow, move in zip(self._flows, filter(None, moves), strict=True):
            flow.advance(*move)

    def _next_points(self, wanted: int) -> list[int]:
        """(chain,) how many points to judge next: most for those that would run out first.

        The pass takes sets of parameters a span at a time, so the total is whole spans.
        """
        lasting = np.array([flow.lasts(self.plan.level) for flow in self._flows])
        points, most = [0] * len(lasting), max(self._points_a_round, len(lasting))
        while (
            sum(points) % SPAN
            or (sum(points) < most and lasting.min() <= wanted)
            or not any(points)
        ):
            points[chain := int(lasting.argmin())] += 1
            lasting[chain] += 1 / _points_a_draw(self.plan.spread)
        return points

    def _extend(self, points: Sequence[int]) -> None:
        """Walk each chain so many points further."""
        self._source.engine.share([partial(self._walk_on, *pair) for pair in enumerate(points)])

    def _walk_on(self, chain: int, points: int) -> None:
        flow, surrogate = self._flows[chain], self._walk.surrogate
        for _ in range(points):
            number, x, pooled, _ = flow.tip
            rng = self._rng(_WALK, chain, number)
            pooled = self._pooling.update(pooled, surrogate.space.values(x), rng)
            point = surrogate.at(self._pooling.priors(pooled), x)
            for _ in range(1 + bisect_right(_DEAR, self._setup.subjects)):
                point = self._walk.step(point, rng)
            guess = surrogate.log_likelihood(point)
            flow.waiting.append(Place(number + 1, point.position.x, pooled, guess))

    def _judge(self, points: Sequence[int]) -> int:
        """One round, for so many more points of each chain. Returns their total."""
        self._extend(points)
        space = self._walk.surrogate.space
        waiting = [(flow, place) for flow in self._flows for place in flow.waiting]
        values = np.array([space.values(place.x) for _, place in waiting])
        for (flow, place), exact in zip(waiting, self._passes.log_likelihoods(values), strict=True):
            judged = place._replace(log_likelihood=float(exact))
            flow.judged.append(Judged(judged, exact - place.log_likelihood))
            flow.waiting = []
        return len(waiting)

    def _begin_guided(self, cause: str) -> None:
        began = time.monotonic()
        places, space = [flow.place for flow in self._flows], self._walk.surrogate.space
        self._passes.tallies(np.array([space.values(place.x) for place in places]))
        seconds = (time.monotonic() - began) * _GUIDED_ROUNDS
        log.log(
            logging.WARNING if seconds > _LONG else logging.INFO,
            "The marginal sampler takes short, exact steps, since %s. Expect %s or more.",
            cause,
            duration(seconds),
        )
        self._note("tuning shorter steps")
        self._flows = [Flow(flow.place, 0.0) for flow in self._flows]
        self.plan = replace(self.plan, guided=True)
        seen: list[tuple[np.ndarray, np.ndarray]] = []
        for steps in _GUIDE_TUNING:
            if seen and len(self._walk.centre) > 1:
                self._walk = refitted(self._walk, *np.hstack(seen[len(seen) // 4 :]))
            seen = []
            for done in range(steps):
                rate = 2 / math.sqrt(4 + 2 * done)
                guide = self.plan.guide.tuned(*self._guided_step(), rate=rate)
                self.plan = replace(self.plan, guide=guide)
                seen.append(Guided(self._passes, self._walk, guide).standardised(self._exact))

    def _guided(self) -> Guided:
        offsets = self._effects.offsets if self._cluster_sums.size else None
        return Guided(self._passes, self._walk, self.plan.guide, offsets)

    def _cluster_step(self) -> None:
        places, space = [flow.place for flow in self._flows], self._walk.surrogate.space
        values = np.array([space.values(place.x) for place in places])
        state = clustered.Clustered(values, np.array([p.pooled for p in places]), self._effects)
        tallies = [exact.tally for exact in self._exact]
        tallies = tallies or self._passes.tallies(values, offsets=self._effects.offsets)
        rng = self._rng(_CLUSTERS, 0, places[0].number)
        values, pooled, self._effects = clustered.moved(
            self._passes, self._walk.surrogate, state, tallies, rng
        )
        for flow, own, priors in zip(self._flows, values, pooled, strict=True):
            x = space.coordinates(own)
            x[space.ties.idle] = flow.place.x[space.ties.idle]
            flow.place = flow.place._replace(x=x, pooled=priors)
        self._exact = []

    def _guided_step(self) -> tuple[float, float]:
        """Move every chain, and return the chances that its turn and its jumps had."""
        if self._cluster_sums.size:
            self._cluster_step()
        guided, surrogate = self._guided(), self._walk.surrogate
        places = [flow.place for flow in self._flows]
        rngs = [self._rng(_GUIDED, chain, place.number) for chain, place in enumerate(places)]
        pooled, points = [], []
        for place, rng in zip(places, rngs, strict=True):
            pooled.append(self._pooling.update(place.pooled, surrogate.space.values(place.x), rng))
            points.append(surrogate.at(self._pooling.priors(pooled[-1]), place.x))
        tallied = self._exact or guided.tallied(points)
        chains = [Exact(point, old.tally) for point, old in zip(points, tallied, strict=True)]
        self._exact, turns, jumps = guided.step(chains, rngs)
        for flow, (point, tally), new in zip(self._flows, self._exact, pooled, strict=True):
            flow.place = Place(flow.place.number + 1, point.position.x, new, tally.log_likelihood)
        return turns, jumps


def _spread(log_weights: np.ndarray) -> float:
    """The SD of normal log weights that would be as wasteful as these.

    A point with next to no weight wastes only itself, however small that weight is.
    """
    log_mean = logsumexp(log_weights) - math.log(log_weights.size)
    by_squares = logsumexp(2 * (log_weights - log_mean)) - math.log(log_weights.size)
    return max(float(log_weights.clip(min=log_mean - _NO_WEIGHT).std()), abs(by_squares) ** 0.5)


def _points_a_draw(spread: float) -> float:
    """Uneven weights leave exp(-spread²) of the points' worth, which more points make up for."""
    return _POINTS_A_DRAW * math.exp(min(spread, _UNEVEN) ** 2)
