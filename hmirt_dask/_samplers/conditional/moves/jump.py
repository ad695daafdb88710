"""Jumps between the falling and the rising mode of a guessing item whose answers are U-shaped."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from hmirt_dask._samplers.conditional import modes
from hmirt_dask._samplers.conditional.cells import answers_by_bin
from hmirt_dask._samplers.conditional.move import Move
from hmirt_dask._samplers.conditional.part import Part
from hmirt_dask._samplers.conditional.state import Guides, Iteration, State
from hmirt_dask._samplers.conditional.subjects import lattice
from hmirt_dask._samplers.conditional.walks.item_points import Chart
from hmirt_dask._samplers.protocol import Arrays, of_chain
from hmirt_dask._simd.vectors import FIXED_POINT

_LOOKS = 0.45, 0.65, 0.85
"""When modes are sought, as shares of warm-up's last stage. The stand-ins are frozen by then."""

_MOST_OFTEN, _LEAST_OFTEN = 0.3, 0.001
"""The chance of trying a jump, from the lighter mode and from one that seems to hold all mass."""

_DOUBT = 0.003
"""The other items lean to a chain's present mode. The log odds may be off by this share of what
a mode gains on a flat curve, which is about three times as much as was seen."""

_LEAST_MASS = 0.003
"""A mode with less, and with no chain in it, is left to the walk."""

_BRISK = 0.1
"""So is an item that the walk takes across at this share of the rate of independent draws."""

_STREAM = 1000
"""The subjects' random stream for the redraw, beyond those of the updates of θ."""

_IDLE = -1
"""In the place of an item, for a chain that has nothing to ask."""


@dataclass
class Tuning:
    """By eligible item. A side is 0 for falling and 1 for rising.

    jumps           (item,) bool: it has two modes, and the walk does not cross between them.
    centres, roots  (item, side, 3) and (item, side, 3, 3): each mode's t.
    pooled          (item, 3) which fixes their coordinates, those of the walk.
    log_odds        (item,) of the rising mode, taken as near to 0 as their doubt allows.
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


class ModeJump(Move):
    """θ was drawn under the item's present mode, and favours it by a margin that grows with the
    cohort. So the jump is judged with each subject summed over its `lattice`, given the other items
    and λ. If it is accepted, each subject's point is drawn afresh. That is Metropolis-Hastings on
    the lattices' marginal, followed by a Gibbs step.

    A chain tries less often from the heavier mode, and the ratio allows for that, so an item costs
    only as much as its lighter mode weighs. Eligible are guessing items on one trait, with a
    free slope of their own that may fall.
    """

    name = "jump"
    stream = 5
    listed = False  # It visits every subject for one item, which would outweigh all the rest.
    tuning: Tuning

    @cached_property
    def _eligible(self) -> np.ndarray:
        layout = self.layout
        free = layout.free & ~layout.design.tied & ~layout.design.rising
        return np.flatnonzero(layout.design.guessing & free & (layout.items.width == 1))

    def first_tuning(self, start: State, subjects: int) -> Tuning:
        count = len(self._eligible)
        return Tuning(
            jumps=np.zeros(count, bool),
            centres=np.zeros((count, 2, 3)),
            roots=np.tile(np.eye(3), (count, 2, 1, 1)),
            pooled=np.tile([1.0, 0.0, 1.0], (count, 1)),
            log_odds=np.zeros(count),
            last_side=self._sides(start),
            rising=np.ones(count),
            crossings=np.zeros(count),
        )

    def apply(self, state: State, it: Iteration) -> None:
        if not len(self._eligible):
            return
        tuning = self.tuning
        if it.adapting and it.stage.subjects == self.setup.subjects:
            self._watch(state, it)
            if it.age in [int(np.ceil(at * (it.stage.stop - it.stage.start))) for at in _LOOKS]:
                self._look(state, it)
        if not len(jumping := np.flatnonzero(tuning.jumps)):
            return
        for e in jumping.tolist():
            tries = it.rng.random(len(state.lam)) < self._chance(e, self._sides(state)[:, e])
            if tries.any():
                self._jump(state, it, e, np.flatnonzero(tries))
        # The side must not follow the chains', or the walk would not be reversible.
        side = (it.rng.random(len(jumping)) < expit(tuning.log_odds[jumping])).astype(int)
        it.guides = Guides(
            self._eligible[jumping], tuning.centres[jumping, side], tuning.roots[jumping, side]
        )

    def _jump(
        self, state: State, it: Iteration, e: int, chains: np.ndarray, *, push: bool = False
    ) -> None:
        """Try a jump of eligible item `e` in some chains. To `push` is to accept it outright."""
        item = self._eligible[e]
        own = slice(self.layout.items.offset[item], self.layout.c_at[item] + 1)
        old, new = state.values[:, own].copy(), state.values[:, own].copy()
        log_ratio = np.full(len(old), -np.inf)
        for chain in chains:
            chart, side = self._chart(state, chain, e), int(old[chain, 0] > 0)
            here, there = self._mode(e, side), self._mode(e, 1 - side)
            points = np.vstack([chart.point(old[chain]), there.draw(it.rng, 1)])
            values, log_prior = chart.values(points)
            if np.isfinite(log_prior[1]) and (values[1, 0] > 0) != side:
                hastings = here.log_density(points[0]) - there.log_density(points[1])
                hastings += np.log(self._chance(e, 1 - side) / self._chance(e, side))
                new[chain], log_ratio[chain] = values[1], log_prior[1] - log_prior[0] + hastings
        self._ask(state, it, np.where(log_ratio > -np.inf, item, _IDLE), old, new)
        before, after = it.collect("modes")["lattice_loglik"].T / FIXED_POINT
        accepted = log_ratio > -np.inf if push else it.accept(log_ratio + after - before)
        if accepted.any():
            self._ask(state, it, np.where(accepted, item, _IDLE), new, redraw=True)
            state.values[accepted, own] = new[accepted]

    def _chance(self, e: int, side: int | np.ndarray) -> np.ndarray:
        """Of trying a jump from this side."""
        against = np.where(side, -1, 1) * self.tuning.log_odds[e]
        return np.maximum(_MOST_OFTEN * np.exp(np.minimum(against, 0)), _LEAST_OFTEN)

    def _watch(self, state: State, it: Iteration) -> None:
        tuning, sides, rate = self.tuning, self._sides(state), 3 / (3 + it.age)
        tuning.crossings += rate * ((sides != tuning.last_side).mean(axis=0) - tuning.crossings)
        tuning.rising += rate * (sides.mean(axis=0) - tuning.rising)
        tuning.last_side = sides

    def _look(self, state: State, it: Iteration) -> None:
        """Fit both modes of each item that may have two, each chain seeing to one at a time."""
        tuning, chains = self.tuning, len(state.lam)
        counts = answers_by_bin(self.setup, self.layout, it, chains, self._eligible)
        rival = modes.has_rival(counts, self._sides(state)).any(axis=0)
        suspects = np.flatnonzero(tuning.jumps | (rival & (tuning.crossings < _BRISK / 2)))
        for first in range(0, len(suspects), chains):
            self._fit(state, it, suspects[first : first + chains])
        # The lighter mode's share of the mass, or of the chains' time if that is more.
        time = np.where(tuning.log_odds < 0, tuning.rising, 1 - tuning.rising)
        lighter = np.clip(time, expit(-np.abs(tuning.log_odds)), 0.5)
        slow = tuning.crossings < _BRISK * 2 * lighter * (1 - lighter)
        for e in suspects[(slow & (lighter > _LEAST_MASS) & ~tuning.jumps)[suspects]]:
            tuning.jumps[e] = True
            if tuning.log_odds[e] == 0:
                # Should the chains fail to cross, R-hat will say so only if they began apart.
                wanted = np.arange(chains) % 2 == 1
                self._jump(
                    state, it, e, np.flatnonzero(self._sides(state)[:, e] != wanted), push=True
                )

    def _fit(self, state: State, it: Iteration, suspects: np.ndarray) -> None:
        tuning, asked = self.tuning, np.full(len(state.lam), _IDLE)
        asked[: len(suspects)] = self._eligible[suspects]
        self._ask(state, it, asked, tabulate=True)
        tables = it.collect("modes")["lattice_table"] / FIXED_POINT
        best, doubt = np.zeros((2, len(asked), 3)), np.zeros(len(suspects))
        for chain, e in enumerate(suspects):
            answers = modes.Answers(tables[chain], self.layout.items.kind[asked[chain]])
            tuning.pooled[e] = answers.pooled
            chart = self._chart(state, chain, e)
            found = [modes.find_mode(answers, chart, sign, it.rng) for sign in (-1, 1)]
            for side, mode in enumerate(found):
                tuning.centres[e, side], tuning.roots[e, side] = mode.shape
                best[side, chain] = mode.best
            tuning.log_odds[e] = found[1].log_volume - found[0].log_volume
            doubt[chain] = _DOUBT * max(found[0].gain, found[1].gain, 0)
        # The table's error is small beside a mode's width, but not beside the modes' difference.
        self._ask(state, it, asked, *best)
        falling, rising = it.collect("modes")["lattice_loglik"][: len(suspects)].T / FIXED_POINT
        log_odds = tuning.log_odds[suspects] + rising - falling
        tuning.log_odds[suspects] = log_odds - np.clip(log_odds, -doubt, doubt)

    def _ask(
        self,
        state: State,
        it: Iteration,
        items: np.ndarray,
        *candidates: np.ndarray,
        redraw: bool = False,
        tabulate: bool = False,
    ) -> None:
        """Send a `lattice.Question` on one of `items` (chain,). Each candidate is (chain, 3)."""
        chains = len(items)
        it.send(
            _survey,
            values=state.values.astype(np.float32),
            paths=self.layout.paths(state).astype(np.float32),
            item=items,
            candidates=np.reshape(candidates, (-1, chains, 3)).swapaxes(0, 1).astype("f4", "C"),
            redraw=np.full(chains, redraw),
            tabulate=np.full(chains, tabulate),
        )

    def _sides(self, state: State) -> np.ndarray:
        """(chain, eligible item) bool: it rises."""
        return state.values[:, self.layout.items.offset[self._eligible]] > 0

    def _mode(self, e: int, side: int) -> modes.Student:
        return modes.Student(self.tuning.centres[e, side], self.tuning.roots[e, side])

    def _chart(self, state: State, chain: int, e: int) -> Chart:
        item = self._eligible[e]
        priors = of_chain(self.layout.pools.priors(state.pooled[chain, None]), 0)
        return Chart(priors, item, self.layout.items.offset[item], self.tuning.pooled[e])


def _survey(
    part: Part,
    *,
    values: np.ndarray,
    paths: np.ndarray,
    item: int,
    candidates: np.ndarray,
    redraw: bool,
    tabulate: bool,
) -> Arrays | None:
    table = np.zeros((2 * bool(tabulate), lattice.BINS, lattice.NODES), np.int64)
    sums = lattice.Sums(np.zeros(len(candidates), np.int64), table)
    if item != _IDLE:
        lattice.survey(
            part.exam(values),
            lattice.Question(int(item), candidates, bool(redraw), paths, part.fields["standin"]),
            part.subjects,
            part.stream(_STREAM),
            part.once(lattice.workspace, len(paths)),
            sums,
        )
    if redraw:
        return None
    return {"lattice_table": table} if tabulate else {"lattice_loglik": sums.loglik}
