"""Jumps between the falling and the rising mode of a guessing item whose answers are U-shaped.

Warm-up finds the two modes and the mass of each. That is approximate, and only shapes proposals.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit, logsumexp, ndtri, xlogy

from hmirt_dask._model.items.table import CategoryRows
from hmirt_dask._samplers.conditional.bins import answers_by_bin
from hmirt_dask._samplers.conditional.item_proposals import DEGREES_OF_FREEDOM, WalkTransform
from hmirt_dask._samplers.conditional.lattice import (
    BINS,
    NODES,
    REACH,
    LatticeQuery,
    LatticeSums,
    lattice_workspace,
    sum_over_lattices,
)
from hmirt_dask._samplers.conditional.move import (
    ChainState,
    Iteration,
    ModeGaussians,
    Move,
    ShardChain,
    of_chain,
)
from hmirt_dask._samplers.protocol import Arrays
from hmirt_dask._simd.vectors import FIXED_POINT

_SEARCH_TIMES = np.array([0.45, 0.65, 0.85])
"""When modes are sought, as shares of warm-up's last stage."""

_MOST_OFTEN = 0.3
_LEAST_OFTEN = 0.01
"""The probability of trying a jump, from the lighter mode and from one that seems to hold all."""

_ODDS_ERROR = 0.003
"""The other items lean to a chain's present mode. The log odds may be off by this share of what
a mode gains on a flat curve, which is about three times as much as was seen."""

_LEAST_MASS = 0.003
"""A mode with less, and with no chain in it, is left to the walk."""

_FAST_CROSSING = 0.1
"""So is an item that the walk takes across at this share of the rate of independent draws."""

_STREAM = 1000
"""The subjects' random stream for the redraw, beyond those of the updates of θ."""

_NO_ITEM = -1
"""In the place of an item, for a chain that has nothing to ask."""

_LEAST_GAIN = 3.0
_LEAST_SHARE = 0.15
"""A second mode must gain this much log-likelihood on a flat curve, and this share of what the
present side gains. Below the first the walk finds it. The second is low, as θ favours that side."""

_DRAWS = 400
_LEAST_ESS = 50
_MOST_ROUNDS = 30
"""Of the importance sampler that fits a mode: a round shrinks its scale by about a half."""

_THETA = np.linspace(-REACH, REACH, NODES)


@dataclass
class JumpTuning:
    """By eligible item. A side is 0 for falling and 1 for rising.

    jumps           (item,) bool: it has two modes, and the walk does not cross between them.
    centres, roots  (item, side, 3) and (item, side, 3, 3): each mode's t.
    pooled          (item, 3) the `WalkSpace.moments` that fix their coordinates.
    log_odds        (item,) of the rising mode, taken as near to 0 as their error allows.
    last_side       (chain, item)
    rising          (item,) the share of recent iterations on the rising side.
    crossings       (item,) the share of them that changed sides.
    """

    jumps: np.ndarray
    centres: np.ndarray
    roots: np.ndarray
    pooled: np.ndarray
    log_odds: np.ndarray
    last_side: np.ndarray
    rising: np.ndarray
    crossings: np.ndarray


class StudentT(NamedTuple):
    """A Student t with a `centre` (3,) and a lower triangular `root` of its scale."""

    centre: np.ndarray
    root: np.ndarray

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        stretch = np.sqrt(DEGREES_OF_FREEDOM / rng.chisquare(DEGREES_OF_FREEDOM, (count, 1)))
        return self.centre + stretch * rng.standard_normal((count, 3)) @ self.root.T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """But for a constant that all share."""
        distance = (np.linalg.solve(self.root, (points - self.centre).T) ** 2).sum(axis=0)
        return (
            -(DEGREES_OF_FREEDOM + 3) / 2 * np.log1p(distance / DEGREES_OF_FREEDOM)
            - np.log(np.diag(self.root)).sum()
        )


class ItemMode(NamedTuple):
    """One mode of an item's posterior, with θ integrated out.

    shape       A t like it.
    best        a, b and c near the top.
    gain        Their log-likelihood less that of a flat curve.
    log_volume  The log mass less their log-likelihood, but for a constant.
    """

    shape: StudentT
    best: np.ndarray
    gain: float
    log_volume: float


class ModeJump(Move):
    """A Metropolis step between modes with θ summed over lattices, then a Gibbs step for θ.

    θ was drawn under the item's present mode, and favours it by a margin that grows with the
    cohort. So the jump's ratio sums each subject over its lattice (`lattice.py`), given the other
    items and λ. If it is accepted, each subject's point is drawn afresh.

    A chain tries less often from the heavier mode, and the ratio allows for that, so an item costs
    only as much as its lighter mode weighs. Eligible are guessing items on one trait, with a
    free slope of their own that may fall.
    """

    name = "jump"
    stream = 5
    sparse = False  # It visits every subject for one item, which would outweigh all other moves.
    tuning: JumpTuning

    @cached_property
    def _eligible(self) -> np.ndarray:
        layout = self.layout
        free = layout.free & ~self.design.tied & ~self.design.rising
        return np.flatnonzero(self.design.guessing & free & (layout.items.width == 1))

    def first_tuning(self, start: ChainState, subjects: int) -> JumpTuning:
        count = len(self._eligible)
        return JumpTuning(
            jumps=np.zeros(count, bool),
            centres=np.zeros((count, 2, 3)),
            roots=np.tile(np.eye(3), (count, 2, 1, 1)),
            pooled=np.tile([1.0, 0.0, 1.0], (count, 1)),
            log_odds=np.zeros(count),
            last_side=self._sides(start),
            rising=np.ones(count),
            crossings=np.zeros(count),
        )

    def apply(self, state: ChainState, it: Iteration) -> None:
        if not len(self._eligible):
            return
        tuning = self.tuning
        if it.adapting and it.stage.subjects == self.setup.subjects:
            self._track_crossings(state, it)
            length = it.stage.stop - it.stage.start
            if it.age in np.ceil(_SEARCH_TIMES * length):
                self._find_modes(state, it)
        if not len(jumping := np.flatnonzero(tuning.jumps)):
            return
        for k in jumping.tolist():
            probability = self._attempt_probability(k, self._sides(state)[:, k])
            tries = it.rng.random(len(state.lam)) < probability
            if tries.any():
                self._jump(state, it, k, np.flatnonzero(tries))
        # The side must not follow the chains', or the walk would not be reversible.
        side = (it.rng.random(len(jumping)) < expit(tuning.log_odds[jumping])).astype(int)
        it.guides = ModeGaussians(
            self._eligible[jumping], tuning.centres[jumping, side], tuning.roots[jumping, side]
        )

    def _jump(
        self, state: ChainState, it: Iteration, k: int, chains: np.ndarray, *, forced: bool = False
    ) -> None:
        """Try a jump of eligible item `k` in some chains. A `forced` one is accepted outright."""
        item = self._eligible[k]
        own = slice(self.layout.items.offset[item], self.layout.c_at[item] + 1)
        old = state.values[:, own].copy()
        new = state.values[:, own].copy()
        log_ratio = np.full(len(old), -np.inf)
        for chain in chains:
            transform = self._transform(state, chain, k)
            side = int(old[chain, 0] > 0)
            here = self._mode(k, side)
            there = self._mode(k, 1 - side)
            points = np.vstack([transform.point(old[chain]), there.draw(it.rng, 1)])
            values, log_prior = transform.values(points)
            if np.isfinite(log_prior[1]) and (values[1, 0] > 0) != side:
                hastings = here.log_density(points[0]) - there.log_density(points[1])
                hastings += self.attempt_hastings(k, side)
                new[chain] = values[1]
                log_ratio[chain] = log_prior[1] - log_prior[0] + hastings
        self._query(state, it, np.where(log_ratio > -np.inf, item, _NO_ITEM), old, new)
        before, after = it.collect("modes")["lattice_loglik"].T / FIXED_POINT
        accepted = log_ratio > -np.inf if forced else it.accept(log_ratio + after - before)
        if accepted.any():
            self.redraw_traits(state, it, np.where(accepted, item, _NO_ITEM), new)
            state.values[accepted, own] = new[accepted]

    def redraw_traits(
        self, state: ChainState, it: Iteration, items: np.ndarray, new: np.ndarray
    ) -> None:
        """The Gibbs step on the lattices, given the `new` values of each chain's item."""
        self._query(state, it, items, new, redraw=True)

    def attempt_hastings(self, k: int, side: int) -> np.ndarray:
        """The log Hastings factor for trying more often from one side than from the other."""
        return np.log(self._attempt_probability(k, 1 - side) / self._attempt_probability(k, side))

    def _attempt_probability(self, k: int, side: int | np.ndarray) -> np.ndarray:
        """Of trying a jump from this side."""
        against = np.where(side, -1, 1) * self.tuning.log_odds[k]
        return np.maximum(_MOST_OFTEN * np.exp(np.minimum(against, 0)), _LEAST_OFTEN)

    def _track_crossings(self, state: ChainState, it: Iteration) -> None:
        tuning = self.tuning
        sides = self._sides(state)
        rate = 3 / (3 + it.age)
        tuning.crossings += rate * ((sides != tuning.last_side).mean(axis=0) - tuning.crossings)
        tuning.rising += rate * (sides.mean(axis=0) - tuning.rising)
        tuning.last_side = sides

    def _find_modes(self, state: ChainState, it: Iteration) -> None:
        """Fit both modes of each item that may have two, each chain seeing to one at a time."""
        tuning = self.tuning
        chains = len(state.lam)
        counts = answers_by_bin(self.setup, self.layout, it, self._eligible)
        bimodal = has_second_mode(counts, self._sides(state)).any(axis=0)
        candidates = np.flatnonzero(
            tuning.jumps | (bimodal & (tuning.crossings < _FAST_CROSSING / 2))
        )
        for first in range(0, len(candidates), chains):
            self._fit_modes(state, it, candidates[first : first + chains])
        # The lighter mode's share of the mass, or of the chains' time if that is more.
        time = np.where(tuning.log_odds < 0, tuning.rising, 1 - tuning.rising)
        lighter = np.clip(time, expit(-np.abs(tuning.log_odds)), 0.5)
        slow = tuning.crossings < _FAST_CROSSING * 2 * lighter * (1 - lighter)
        for k in candidates[(slow & (lighter > _LEAST_MASS) & ~tuning.jumps)[candidates]]:
            tuning.jumps[k] = True
            if tuning.log_odds[k] == 0:
                # Should the chains fail to cross, R-hat will say so only if they began apart.
                wanted = np.arange(chains) % 2 == 1
                misplaced = np.flatnonzero(self._sides(state)[:, k] != wanted)
                self._jump(state, it, k, misplaced, forced=True)

    def _fit_modes(self, state: ChainState, it: Iteration, candidates: np.ndarray) -> None:
        tuning = self.tuning
        items = np.full(len(state.lam), _NO_ITEM)
        items[: len(candidates)] = self._eligible[candidates]
        self._query(state, it, items, tabulate=True)
        tables = it.collect("modes")["lattice_table"] / FIXED_POINT
        best = np.zeros((2, len(items), 3))
        error = np.zeros(len(candidates))
        earlier = tuning.log_odds[candidates]
        for chain, k in enumerate(candidates):
            likelihood = MarginalItemLikelihood(tables[chain], self.layout.items.kind[items[chain]])
            tuning.pooled[k] = likelihood.moments
            transform = self._transform(state, chain, k)
            found = [find_mode(likelihood, transform, sign, it.rng) for sign in (-1, 1)]
            for side, mode in enumerate(found):
                tuning.centres[k, side], tuning.roots[k, side] = mode.shape
                best[side, chain] = mode.best
            tuning.log_odds[k] = found[1].log_volume - found[0].log_volume
            error[chain] = _ODDS_ERROR * max(found[0].gain, found[1].gain, 0)
        # The table's error is small beside a mode's width, but not beside the modes' difference.
        self._query(state, it, items, *best)
        falling, rising = it.collect("modes")["lattice_loglik"][: len(candidates)].T / FIXED_POINT
        log_odds = tuning.log_odds[candidates] + rising - falling
        log_odds -= np.clip(log_odds, -error, error)
        # These odds are given one chain's other items, with which they vary a thousandfold.
        averaged = _mean_log_odds(log_odds, earlier)
        tuning.log_odds[candidates] = np.where(tuning.jumps[candidates], averaged, log_odds)

    def _query(
        self,
        state: ChainState,
        it: Iteration,
        items: np.ndarray,
        *candidates: np.ndarray,
        redraw: bool = False,
        tabulate: bool = False,
    ) -> None:
        """Send a `LatticeQuery` on one of `items` (chain,). Each candidate is (chain, 3)."""
        it.send(
            partial(_sum_lattices, redraw=redraw, tabulate=tabulate),
            values=state.values,
            paths=self.design.paths(state),
            item=items,
            candidates=np.reshape(candidates, (-1, len(items), 3)).swapaxes(0, 1),
        )

    def _sides(self, state: ChainState) -> np.ndarray:
        """(chain, eligible item) bool: it rises."""
        return state.values[:, self.layout.items.offset[self._eligible]] > 0

    def _mode(self, k: int, side: int) -> StudentT:
        return StudentT(self.tuning.centres[k, side], self.tuning.roots[k, side])

    def _transform(self, state: ChainState, chain: int, k: int) -> WalkTransform:
        item = self._eligible[k]
        priors = of_chain(self.layout.pools.priors(state.pooled[chain, None]), 0)
        return WalkTransform(priors, item, self.layout.items.offset[item], self.tuning.pooled[k])


def _mean_log_odds(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Those of the mean of two probabilities."""
    both = np.array([first, second])
    return np.logaddexp(*log_expit(both)) - np.logaddexp(*log_expit(-both))


def _sum_lattices(
    shard: ShardChain,
    *,
    values: np.ndarray,
    paths: np.ndarray,
    item: int,
    candidates: np.ndarray,
    redraw: bool,
    tabulate: bool,
) -> Arrays | None:
    table = np.zeros((2 if tabulate else 0, BINS, NODES), np.int64)
    sums = LatticeSums(np.zeros(len(candidates), np.int64), table)
    if item != _NO_ITEM:
        sum_over_lattices(
            shard.model(values),
            LatticeQuery(int(item), candidates, redraw, paths),
            shard.subjects,
            shard.stream(_STREAM),
            shard.cached(lattice_workspace, shard.layout),
            sums,
        )
    if redraw:
        return None
    return {"lattice_table": table} if tabulate else {"lattice_loglik": sums.loglik}


def has_second_mode(counts: np.ndarray, rising: np.ndarray) -> np.ndarray:
    """Whether a step the other way than the item's slope also fits its answers well.

    counts (..., bin of θ, answer); rising (...) bool.
    """

    def loglik(pair: np.ndarray) -> np.ndarray:
        return xlogy(pair, pair / np.maximum(pair.sum(axis=-1, keepdims=True), 1)).sum(axis=-1)

    below = np.cumsum(counts, axis=-2)
    whole = below[..., -1:, :]
    above = whole - below
    gain = loglik(below) + loglik(above) - loglik(whole)
    agrees = (above[..., 1] * below[..., 0] > above[..., 0] * below[..., 1]) == rising[..., None]
    own, other = (np.where(side, gain, 0).max(axis=-1) for side in (agrees, ~agrees))
    return other > np.maximum(_LEAST_GAIN, _LEAST_SHARE * own)


class MarginalItemLikelihood:
    """An item's likelihood with θ integrated out, from a `LatticeSums.table` in subjects."""

    def __init__(self, table: np.ndarray, kind: int) -> None:
        self._kind = kind
        counts = table.sum(axis=2)
        used = counts > 0
        self._counts = counts[used]
        self._right = np.nonzero(used)[0] == 1
        self._shares = table[used] / self._counts[:, None]
        self.total = counts.sum()
        self.wrong = counts[0].sum()
        everyone = table.sum(axis=(0, 1)) / self.total
        mean = everyone @ _THETA
        self.moments = np.array([self.total, mean, everyone @ (_THETA - mean) ** 2])

    def loglik(self, values: np.ndarray) -> np.ndarray:
        """Of each row of a, b and c."""
        a, b, c = values.T
        rows = CategoryRows(np.full(len(a), 2), np.full(len(a), self._kind))
        wrong = rows.probabilities(np.outer(a, _THETA), b[:, None], c)[::2] @ self._shares.T
        return np.log(np.maximum(np.where(self._right, 1 - wrong, wrong), 1e-300)) @ self._counts


def find_mode(
    likelihood: MarginalItemLikelihood,
    transform: WalkTransform,
    sign: int,
    rng: np.random.Generator,
) -> ItemMode:
    """The posterior where the slope has this sign, by adaptive importance sampling.

    Each round fits the next t to the draws of the last, with their weights tempered until enough
    draws count. It ends after two rounds that needed no tempering.
    """
    wrong = (likelihood.wrong + 1) / (likelihood.total + 2)
    centre = np.array([1.5 * sign, ndtri(wrong) + 0.7, np.log(wrong)])
    shape = StudentT(centre, np.diag([1.0, 0.6, 2 * np.sqrt((1 / wrong - 1) / likelihood.total)]))
    settled = 0
    for _ in range(_MOST_ROUNDS):
        points = shape.draw(rng, _DRAWS)
        values, log_prior = transform.values(points)
        valid = np.isfinite(log_prior) & (sign * points[:, 0] > 0)
        points = points[valid]
        values = values[valid]
        log_prior = log_prior[valid]
        loglik = likelihood.loglik(values)
        log_weights = loglik + log_prior - shape.log_density(points)
        weights, power = _tempered(log_weights)
        scatter = np.cov(points.T, aweights=weights)
        shape = StudentT(weights @ points, np.linalg.cholesky(scatter + 1e-12 * np.eye(3)))
        if power == 1:
            settled += 1
        if settled == 2:
            break
    best = np.argmax(loglik + log_prior)
    flat = likelihood.wrong * np.log(wrong) + (likelihood.total - likelihood.wrong) * np.log1p(
        -wrong
    )
    return ItemMode(shape, values[best], loglik[best] - flat, logsumexp(log_weights) - loglik[best])


def _tempered(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Normalised weights, raised to a power that leaves enough effective draws; and that power."""
    power = 1.0
    wanted = min(_LEAST_ESS, len(log_weights) / 2)
    while True:
        weights = np.exp(power * (log_weights - log_weights.max()))
        weights /= weights.sum()
        if weights @ weights * wanted <= 1:
            return weights, power
        power *= 0.7
