"""The slope that a trait's items share, given θ and their other parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hmirt_dask._model.design import Design
from hmirt_dask._model.items.priors import log_priors
from hmirt_dask._samplers.conditional.item_likelihood import item_loglik
from hmirt_dask._samplers.conditional.move import Move
from hmirt_dask._samplers.conditional.state import Iteration, State
from hmirt_dask._samplers.protocol import of_chain

_POINTS, _ANCHORED_POINTS = 2, 7
"""Of the lattice, each a pass over the items. The move of the scale does most of the work, unless
fixed items rule it out."""

_FIRST_SPACING = 3.0
"""Over the root of the answers' number. Warm-up tunes it."""

_ACCEPTED, _ANCHORED_ACCEPTED = 0.45, 0.7
"""These shares of steps go with a spacing of about 1.5 conditional SDs."""


@dataclass
class Tuning:
    """`spacing` (first-level trait,) of the lattice."""

    spacing: np.ndarray


class SharedSlopes(Move):
    """The present slope takes a random place on a lattice of random spacing, so that every point of
    it would have given the same lattice. Another point is proposed by its density, and accepted so
    that those densities are kept (Liu's Metropolised Gibbs step, 1996)."""

    name = "shared_slopes"
    stream = 11
    tuning: Tuning

    @classmethod
    def suits(cls, design: Design) -> bool:
        return bool(design.shared_slope.any())

    def first_tuning(self, start: State, subjects: int) -> Tuning:
        answers = self.setup.counts.sum(axis=1) @ self.layout.design.shared_slope
        return Tuning(_FIRST_SPACING / np.sqrt(4 + answers * (subjects / self.setup.cohort)))

    def narrow(self, factor: float) -> None:
        self.tuning.spacing *= factor

    def apply(self, state: State, it: Iteration) -> None:
        for traits in self._turns:
            self._step(state, it, traits)

    @cached_property
    def _turns(self) -> list[list[int]]:
        """Lots of traits that no item joins, and that can therefore step at once."""
        shared, turns = self.layout.design.shared_slope, list[list[int]]()
        for t in self.layout.shared:
            apart = (lot for lot in turns if not shared[shared[:, t]][:, lot].any())
            if (lot := next(apart, None)) is None:
                turns.append([t])
            else:
                lot.append(t)
        return turns

    def _step(self, state: State, it: Iteration, traits: list[int]) -> None:
        layout, shape = self.layout, (len(state.lam), len(traits))
        points = _ANCHORED_POINTS if layout.anchored[traits].any() else _POINTS
        start = it.rng.integers(points, size=shape)
        spacing = self.tuning.spacing[traits] * it.rng.uniform(0.7, 1.3, shape)
        steps = (np.arange(points)[:, None, None] - start) * spacing
        candidates = np.tile(state.values, (points, 1, 1))
        for k, t in enumerate(traits):
            candidates[..., layout.shared[t]] += steps[..., k, None]

        members = layout.design.shared_slope[:, traits]
        chosen, priors = np.flatnonzero(members.any(axis=1)), layout.pools.priors(state.pooled)
        by_item = item_loglik(it, chosen, *candidates)
        for chain, own in enumerate(candidates.swapaxes(0, 1).copy()):
            by_item[:, chain] += log_priors(layout.items, chosen, of_chain(priors, chain), own)
        density = by_item @ members
        for k, t in enumerate(traits):
            if layout.rising[layout.shared[t][0]]:
                density[candidates[..., layout.shared[t][0]] <= 0, k] = -np.inf
        end, chance = _other_point(density, start, it.rng)
        step = np.take_along_axis(steps, end[None], axis=0)[0] * it.accept(np.log(chance))
        for k, t in enumerate(traits):
            state.values[:, layout.shared[t]] += step[:, k, None]
        wanted = _ACCEPTED if points == _POINTS else _ANCHORED_ACCEPTED
        self.tuning.spacing[traits] *= np.exp(it.learning_rate * (chance.mean(axis=0) - wanted))


def _other_point(
    density: np.ndarray, start: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A place other than `start`, by the (point, ...) log `density`, and its chance of success."""
    places = np.arange(len(density)).reshape(-1, *[1] * start.ndim)
    others = np.where(places == start, -np.inf, density)
    end = (others + rng.gumbel(size=others.shape)).argmax(axis=0)
    back = np.where(places == end, -np.inf, density)
    with np.errstate(invalid="ignore"):  # No other place may have any density.
        log_ratio = np.logaddexp.reduce(others) - np.logaddexp.reduce(back)
    return end, np.exp(np.nan_to_num(log_ratio, nan=-np.inf).clip(-700, 0))
