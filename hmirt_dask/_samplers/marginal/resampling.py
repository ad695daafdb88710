"""Draws of the posterior from the proposal chain, by holding each point for a time (18)."""

import math
import time
from bisect import bisect_right
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from hmirt_dask._samplers.marginal.coupling import with_item_corrections
from hmirt_dask._samplers.marginal.likelihood import MarginalLikelihood
from hmirt_dask._samplers.marginal.proposals import ChainPoint, ProposalChain, RandomStream

_LONGEST_HOLD = 200.0
MOST_SKIPPED = 500
"""A point that would last so many draws, or so many points that last less than one between them,
show a region that the surrogate has badly wrong. A shorter hold only calls for more draws, which
cost less than exact steps."""

_BURN_IN = 6
"""Proposals that part the chains before the pilot."""

_PILOT_POINTS = 32
_EVEN_SD = 0.55
_ROUGH_SD = 0.7
"""The pilot weighs so many points, and thrice as many more unless the log weights' SD is below the
first, or where a point is dearest, the second. Above that, it first looks for items to correct."""

UNEVEN_SD = 1.5
"""Beyond this SD of the log weights, resampling would waste more than exact steps cost."""

_POINTS_A_DRAW = 0.6
_CORRELATED_POINTS_A_DRAW = 0.63
"""With even weights. A thousand draws are then worth about 500, which R-hat's standard needs."""

_NO_WEIGHT = 3.0
"""A log weight so far below the mean weight is as good as none."""

_TAIL_DISCOUNT = 0.75
"""The mean square of a pilot's weights rests on one or two points. Too high a guess costs points or
the whole method, while too low a one only calls for more draws."""

_BLAMED = 4.0
"""An item is named for uneven weights if it correlates with them by so many standard errors."""

_DEAR_PASSES = 100_000, 900_000
"""From each of these many subjects, a pass is so much dearer than a step of the proposal chain that
a proposal takes one more."""

_ROUND_SECONDS = 5.0
_MOST_POINTS = 128
"""A round should be long beside the scheduler's delay, and short beside the notice of a stop."""


class WeightedPoint(NamedTuple):
    point: ChainPoint
    log_weight: float


class Strayed(Exception):
    """The proposals stay where ℓ̃ is far too high, so that their points have no weight."""


class HeavyPoint(Exception):
    """Its argument is a point where ℓ̃ is far too low. The proposals miss posterior mass there."""


@dataclass
class HeldChain:
    """One chain. `point` and `time_left` are its state, and the rest can be worked out again.

    time_left  r of (18), in draws.
    weighted   The next proposals.
    waiting    Those after them, whose ℓ is not yet known.
    """

    point: ChainPoint
    time_left: float
    weighted: deque[WeightedPoint] = field(default_factory=deque)
    waiting: list[ChainPoint] = field(default_factory=list)

    @property
    def last_proposal(self) -> ChainPoint:
        if self.waiting:
            return self.waiting[-1]
        return self.weighted[-1].point if self.weighted else self.point

    def next_tick(self, log_unit: float) -> tuple[int, float] | None:
        """How many points it uses up, and the time then left; None if it needs more of them."""
        used = 0
        time_left = self.time_left - 1
        while time_left <= 0:
            if used == MOST_SKIPPED:
                raise Strayed
            if used == len(self.weighted):
                return None
            log_hold = self.weighted[used].log_weight - log_unit
            if log_hold > math.log(_LONGEST_HOLD):
                raise HeavyPoint(self.weighted[used].point)
            time_left += math.exp(log_hold)
            used += 1
        return used, time_left

    def advance(self, used: int, time_left: float) -> None:
        for _ in range(used):
            self.point = self.weighted.popleft().point
        self.time_left = time_left

    def draws_in_stock(self, log_unit: float) -> float:
        """For how many the weighted points suffice, about."""
        log_holds = (min(one.log_weight - log_unit, 50.0) for one in self.weighted)
        return self.time_left + sum(map(math.exp, log_holds))


@dataclass
class Resampler:
    """All chains.

    weight_sd  σ of (19).
    log_unit   log w₁ of (18): the log weight of a point that lasts one draw.
    """

    likelihood: MarginalLikelihood
    proposals: ProposalChain
    seed: int
    chains: list[HeldChain]
    weight_sd: float = math.nan
    log_unit: float = math.nan
    _points_a_round: int = 0

    @property
    def points(self) -> list[ChainPoint]:
        return [chain.point for chain in self.chains]

    @property
    def _steps_a_point(self) -> int:
        return steps_a_point(self.likelihood.subjects)

    @property
    def _points_a_draw(self) -> float:
        """(19)."""
        inflation = math.exp(min(self.weight_sd, UNEVEN_SD) ** 2)
        if self.likelihood.subjects >= _DEAR_PASSES[0]:
            return _POINTS_A_DRAW * inflation
        return _CORRELATED_POINTS_A_DRAW * (1 + inflation) / 2

    def pilot(self) -> list[str]:
        """Measure how uneven the weights are, and start each chain from its points by weight.

        Returns the `rough_items`.
        """
        each = math.ceil(_PILOT_POINTS / len(self.chains))
        self._burn_in()
        log_weights = self._measure(each)
        # In a large cohort the correction's E steps would cost more than the points that it spares.
        may_correct = self.weight_sd > _ROUGH_SD and self.likelihood.subjects < _DEAR_PASSES[0]
        if may_correct and self._correct_surrogate():
            self._burn_in()
            log_weights = self._measure(each)
        is_dearest = self._steps_a_point > len(_DEAR_PASSES)
        if self.weight_sd >= (_ROUGH_SD if is_dearest else _EVEN_SD):
            log_weights = self._measure(3 * each)
        points_a_draw = self._points_a_draw
        self.log_unit = float(logsumexp(log_weights)) + math.log(points_a_draw / log_weights.size)
        rough_items = self.rough_items()
        for k, chain in enumerate(self.chains):
            rng = RandomStream.PILOT.generator(self.seed, k, chain.last_proposal.number)
            chosen = chain.weighted[rng.choice(len(chain.weighted), p=softmax(log_weights[k]))]
            time_left = (1 - rng.random()) * math.exp(chosen.log_weight - self.log_unit)
            start = chosen.point._replace(number=chain.last_proposal.number)
            self.chains[k] = HeldChain(start, time_left)
        return rough_items

    def _burn_in(self) -> None:
        self._propose([_BURN_IN] * len(self.chains))
        self.chains = [HeldChain(chain.last_proposal, 0.0) for chain in self.chains]

    def _measure(self, points: int) -> np.ndarray:
        """Weigh so many more points of each chain, and return all (chain, point) log weights."""
        self._propose_and_weigh([points] * len(self.chains))
        log_weights = np.array([[one.log_weight for one in c.weighted] for c in self.chains])
        self.weight_sd = _equivalent_sd(log_weights)
        return log_weights

    def _correct_surrogate(self) -> bool:
        """From the weighted points. Returns whether anything changed."""
        free = self.likelihood.free
        surrogate = self.proposals.surrogate
        seen = [one.point for chain in self.chains for one in chain.weighted]
        e_steps = self.likelihood.e_steps(np.array([surrogate.space.values(p.x) for p in seen]))
        points = [surrogate.at(free.item_priors(p.eta), p.x) for p in seen]
        corrected = with_item_corrections(surrogate, points, e_steps)
        self.proposals = replace(self.proposals, surrogate=corrected)
        return corrected is not surrogate

    def step(self, wanted: int) -> None:
        """One tick of every chain, of `wanted` more. A round that fails leaves the state whole."""
        while None in (ticks := [chain.next_tick(self.log_unit) for chain in self.chains]):
            began = time.monotonic()
            points = self._shares_of_next_round(wanted)
            self._propose_and_weigh(points)
            seconds = max(time.monotonic() - began, 1e-3)
            self._points_a_round = int(min(sum(points) * _ROUND_SECONDS / seconds, _MOST_POINTS))
        for chain, tick in zip(self.chains, filter(None, ticks), strict=True):
            chain.advance(*tick)

    def rough_items(self) -> list[str]:
        """Those whose moves go most with the weighted points' errors, the worst first."""
        free = self.likelihood.free
        surrogate = self.proposals.surrogate
        weighted = [one for chain in self.chains for one in chain.weighted]
        if len(weighted) < _PILOT_POINTS:
            return []
        log_weights = np.array([one.log_weight for one in weighted])
        errors = np.abs(log_weights - np.median(log_weights))
        priors = free.item_priors(weighted[0].point.eta)
        squares = np.square([surrogate.unclipped(priors, one.point.x) for one in weighted])
        moves = [squares[:, surrogate.of_item(i)].sum(axis=1) for i in range(len(free.items))]
        with np.errstate(all="ignore"):
            correlation = np.nan_to_num([np.corrcoef(own, errors)[0, 1] for own in moves])
        least = _BLAMED / math.sqrt(len(weighted))
        return [free.item_name(i) for i in np.argsort(-correlation) if correlation[i] > least]

    def _shares_of_next_round(self, wanted: int) -> list[int]:
        """(chain,) how many points to weigh next: most for those that would run out first.

        The pass takes sets of parameters a span at a time, so the total is whole spans.
        """
        stock = np.array([chain.draws_in_stock(self.log_unit) for chain in self.chains])
        points = [0] * len(stock)
        most = max(self._points_a_round, len(stock))
        while True:
            shortest = int(stock.argmin())
            points[shortest] += 1
            stock[shortest] += 1 / self._points_a_draw
            is_enough = sum(points) >= most or stock.min() > wanted
            if is_enough and sum(points) % self.likelihood.span == 0:
                return points

    def _propose_and_weigh(self, points: Sequence[int]) -> None:
        """One round, for so many more points of each chain."""
        self._propose(points)
        weighted = iter(self._weighed([point for chain in self.chains for point in chain.waiting]))
        for chain in self.chains:
            chain.weighted.extend(islice(weighted, len(chain.waiting)))
            chain.waiting = []

    def _weighed(self, points: Sequence[ChainPoint]) -> list[WeightedPoint]:
        space = self.proposals.surrogate.space
        exact = self.likelihood.at(np.array([space.values(point.x) for point in points]))
        return [
            WeightedPoint(point._replace(log_likelihood=own), own - point.log_likelihood)
            for point, own in zip(points, exact.tolist(), strict=True)
        ]

    def _propose(self, points: Sequence[int]) -> None:
        jobs = [partial(self._extend, k, number) for k, number in enumerate(points)]
        self.likelihood.problem.engine.share(jobs)

    def _extend(self, k: int, points: int) -> None:
        chain = self.chains[k]
        for _ in range(points):
            chain.waiting.append(self._after(k, chain.last_proposal, self.proposals))

    def _after(self, k: int, last: ChainPoint, proposals: ProposalChain) -> ChainPoint:
        """Chain k's next proposal, with ℓ̃ for its log-likelihood."""
        free = self.likelihood.free
        surrogate = proposals.surrogate
        rng = RandomStream.PROPOSALS.generator(self.seed, k, last.number)
        eta = free.update_hyperparameters(last.eta, surrogate.space.values(last.x), rng)
        point = surrogate.at(free.item_priors(eta), last.x)
        for _ in range(self._steps_a_point):
            point = proposals.step(point, rng)
        return ChainPoint(last.number + 1, point.x, eta, surrogate.log_likelihood(point))


def steps_a_point(subjects: int) -> int:
    """Of the proposal chain, if a point is weighed on so many."""
    return 1 + bisect_right(_DEAR_PASSES, subjects)


def _equivalent_sd(log_weights: np.ndarray) -> float:
    """The SD of normal log weights that would be as wasteful as these.

    A point with next to no weight wastes only itself, however small that weight is.
    """
    log_mean = logsumexp(log_weights) - math.log(log_weights.size)
    log_mean_square = logsumexp(2 * (log_weights - log_mean)) - math.log(log_weights.size)
    sd = float(log_weights.clip(min=log_mean - _NO_WEIGHT).std())
    return max(sd, _TAIL_DISCOUNT * abs(log_mean_square) ** 0.5)
