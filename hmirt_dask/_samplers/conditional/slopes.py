"""Steps on the exact likelihood, for the slopes that `ItemWalk` moves slowly or not at all."""

from functools import cached_property
from types import SimpleNamespace

import numpy as np

from hmirt_dask._model.design import Design
from hmirt_dask._model.items.log_prior import log_priors
from hmirt_dask._samplers.conditional.item_likelihood import item_loglik
from hmirt_dask._samplers.conditional.move import ChainState, Iteration, Move, of_chain

_POINTS = 2
_ANCHORED_POINTS = 7
"""Of the lattice, each a pass over the items. The move of the scale does most of the work, unless
fixed items rule it out."""

_FIRST_SPACING = 3.0
"""Over the root of the answers' number. Warm-up tunes it."""

_ACCEPTED = 0.45
_ANCHORED_ACCEPTED = 0.7
"""These shares of steps go with a spacing of about 1.5 conditional SDs."""

_FEW = 100
_FEW_UNUSUAL = 10
"""θ can separate an item's answers if they are so few, or so few differ from the commonest."""

_HALVING = 100
"""The log of the factor has a variance of 1, or half that with so many answers."""


class SharedSlopes(Move):
    """Liu's Metropolised Gibbs step (1996) for each slope that items share, on a lattice.

    The present slope takes a random place on a lattice of random spacing, so that every point of it
    would have given the same lattice. Another point is proposed by its density, and accepted so
    that those densities are kept.
    """

    name = "shared_slopes"
    widths = ("spacing",)
    stream = 11

    @classmethod
    def suits(cls, design: Design) -> bool:
        return bool(design.shared_slope.any())

    def first_tuning(self, start: ChainState, subjects: int) -> SimpleNamespace:
        """`spacing` (first-level trait,) of the lattice."""
        answers = self.setup.counts.sum(axis=1) @ self.design.shared_slope
        return SimpleNamespace(
            spacing=_FIRST_SPACING / np.sqrt(4 + answers * (subjects / self.setup.cohort))
        )

    def apply(self, state: ChainState, it: Iteration) -> None:
        for traits in self._batches:
            self._step(state, it, traits)

    @cached_property
    def _batches(self) -> list[list[int]]:
        """Sets of traits that no item joins, and that can therefore step at once."""
        shared = self.design.shared_slope
        batches = list[list[int]]()
        for t in self.layout.shared:
            unconnected = (batch for batch in batches if not shared[shared[:, t]][:, batch].any())
            if (batch := next(unconnected, None)) is None:
                batches.append([t])
            else:
                batch.append(t)
        return batches

    def _step(self, state: ChainState, it: Iteration, traits: list[int]) -> None:
        layout = self.layout
        shape = (len(state.lam), len(traits))
        points = _ANCHORED_POINTS if layout.anchored[traits].any() else _POINTS
        start = it.rng.integers(points, size=shape)
        spacing = self.tuning.spacing[traits] * it.rng.uniform(0.7, 1.3, shape)
        steps = (np.arange(points)[:, None, None] - start) * spacing
        candidates = np.tile(state.values, (points, 1, 1))
        for k, t in enumerate(traits):
            candidates[..., layout.shared[t]] += steps[..., k, None]

        members = self.design.shared_slope[:, traits]
        chosen = np.flatnonzero(members.any(axis=1))
        priors = layout.pools.priors(state.pooled)
        by_item = item_loglik(it, chosen, *candidates)
        for chain, own in enumerate(candidates.swapaxes(0, 1).copy()):
            by_item[:, chain] += log_priors(layout.items, chosen, of_chain(priors, chain), own)
        log_density = by_item @ members
        for k, t in enumerate(traits):
            if layout.rising[layout.shared[t][0]]:
                log_density[candidates[..., layout.shared[t][0]] <= 0, k] = -np.inf
        end, acceptance = other_point(log_density, start, it.rng)
        accepted = it.accept(np.log(acceptance))
        step = np.where(accepted, np.take_along_axis(steps, end[None], axis=0)[0], 0)
        for k, t in enumerate(traits):
            state.values[:, layout.shared[t]] += step[:, k, None]
        wanted = _ACCEPTED if points == _POINTS else _ANCHORED_ACCEPTED
        self.tuning.spacing[traits] *= it.tuning_factor(acceptance.mean(axis=0), wanted)


def other_point(
    log_density: np.ndarray, start: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A place other than `start`, by the (point, ...) `log_density`; and its acceptance rate."""
    places = np.arange(len(log_density)).reshape(-1, *[1] * start.ndim)
    others = np.where(places == start, -np.inf, log_density)
    end = (others + rng.gumbel(size=others.shape)).argmax(axis=0)
    back = np.where(places == end, -np.inf, log_density)
    with np.errstate(invalid="ignore"):  # No other place may have any density.
        log_ratio = np.logaddexp.reduce(others) - np.logaddexp.reduce(back)
    return end, np.exp(np.nan_to_num(log_ratio, nan=-np.inf).clip(-700, 0))


class ScaleItems(Move):
    """Multiply an item's slopes and cuts by one factor, accepted on the exact likelihood alone.

    A few answers that θ separates leave the slope a long tail. The bins underrate it, so the walk
    of `ItemWalk` seldom goes there and then stays for hundreds of iterations.
    """

    name = "sharpen"
    stream = 13
    sparse = True

    @classmethod
    def suits(cls, design: Design) -> bool:
        return bool((~design.fixed_item & ~design.tied).any())

    @cached_property
    def _unusual(self) -> np.ndarray:
        """(item,) the share of answers outside the commonest category."""
        counts = self.setup.counts
        return 1 - counts.max(axis=1) / counts.sum(axis=1).clip(1)

    def apply(self, state: ChainState, it: Iteration) -> None:
        layout = self.layout
        items = self.layout.items
        answers = self.setup.answers(it.stage.subjects)
        separable = (answers < _FEW) | (answers * self._unusual < _FEW_UNUSUAL)
        moving = layout.free & ~self.design.tied & separable
        if not moving.any():
            return
        log_factor = it.rng.standard_normal((len(state.lam), len(moving)))
        log_factor *= np.where(moving, 1 / np.sqrt(1 + answers / _HALVING), 0)
        factor = np.exp(log_factor)[:, layout.owner]
        factor[:, layout.c_at] = 1
        chosen = np.flatnonzero(moving)
        values = state.values * factor
        before, after = item_loglik(it, chosen, state.values, values)
        priors = layout.pools.priors(state.pooled)
        prior_change = item_scaling_jacobian(log_factor, items.width, items.categories - 1)
        for chain, both in enumerate(np.stack([state.values, values], axis=1)):
            old, new = log_priors(items, chosen, of_chain(priors, chain), both)
            prior_change[chain] += new - old
        accepted = it.accept(after - before + prior_change)
        state.values = np.where(accepted[:, layout.owner], values, state.values)
        it.add_to_likelihood(np.where(accepted, after - before, 0).sum(axis=1))


def item_scaling_jacobian(
    log_factor: np.ndarray, slopes: np.ndarray, cuts: np.ndarray
) -> np.ndarray:
    """Of multiplying so many slopes and cuts by exp(`log_factor`)."""
    return log_factor * (slopes + cuts)
