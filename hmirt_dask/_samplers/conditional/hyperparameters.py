"""The moves of the learnt item priors' parameters."""

import numpy as np

from hmirt_dask._model.design import Design
from hmirt_dask._model.items.priors import (
    CUT_CENTRE,
    CUT_SCALE,
    DIFFICULTY,
    SLOPE_CENTRE,
    SLOPE_SCALE,
)
from hmirt_dask._samplers.conditional.item_likelihood import item_loglik
from hmirt_dask._samplers.conditional.move import ChainState, Iteration, Move
from hmirt_dask._samplers.pools import STEP

_PRIOR_WORTH = {SLOPE_SCALE: 50.0, DIFFICULTY: 6.0}
"""About how many answers say as much as the prior does: of a slope, and of a cut."""

_LEAST_SHARE = 0.25
"""Where the slopes owe less than this to their prior, on average, the centred move mixes alone."""


class CentredHyperparameters(Move):
    """Metropolis steps given the items' values, on which alone they depend. It costs no round."""

    name = "pooled"
    stream = 2

    @classmethod
    def suits(cls, design: Design) -> bool:
        return bool(design.priors.learnt)

    def apply(self, state: ChainState, it: Iteration) -> None:
        state.pooled = self.layout.pools.update(state.pooled, state.values, it.rng)


class NoncentredHyperparameters(Move):
    """A partially non-centred step: each item follows its prior, by that prior's share in it.

    Items with few answers follow their prior, and thousands of them would pin it in turn. One step
    is of the slopes' scale, and one of the line from slopes to cuts. Either can be undone by the
    opposite noise. Given θ, each pool is accepted or refused by itself.
    """

    name = "carried_priors"
    stream = 12
    sparse = True

    @classmethod
    def suits(cls, design: Design) -> bool:
        return bool(design.priors.learnt)

    def apply(self, state: ChainState, it: Iteration) -> None:
        answers = self.setup.answers(it.stage.subjects)
        shares = {role: 1 / (1 + answers / worth) for role, worth in _PRIOR_WORTH.items()}
        if shares[SLOPE_SCALE].mean() >= _LEAST_SHARE:
            for role in _PRIOR_WORTH:
                self._step(role, shares[role], state, it)

    def _step(self, role: int, shares: np.ndarray, state: ChainState, it: Iteration) -> None:
        pools = self.layout.pools
        chosen = np.flatnonzero(pools.has(role) & (pools.entries.rank == 0))
        if not len(chosen):
            return
        values = state.values.copy()
        pooled = state.pooled.copy()
        noise = STEP * it.rng.standard_normal((len(chosen), len(values)))
        step = self._stretch if role == SLOPE_SCALE else self._tilt
        moving = pools.entries.pool[chosen]
        jacobians = [
            step(pool, shares, own, values, pooled) for pool, own in zip(moving, noise, strict=True)
        ]
        members = [self._members(pool) for pool in moving]
        before, after = item_loglik(it, np.concatenate(members), state.values, values)
        gains = np.array([(after - before)[:, own].sum(axis=1) for own in members])
        prior_change = pools.log_densities(chosen, pooled, values)
        prior_change -= pools.log_densities(chosen, state.pooled, state.values)
        # A stretch about a centre that is itself below 0 can still take a slope there.
        fallen = self.layout.rising & (values <= 0)
        for k, own in enumerate(members):
            prior_change[k, fallen[:, self.layout.items.offset[own]].any(axis=1)] = -np.inf
        accepted = it.accept(gains + prior_change + np.array(jacobians))

        moved = np.zeros(before.shape, bool)
        taken = np.zeros((len(values), len(pools.arrays.place)), bool)
        for pool, own, outcome in zip(moving, members, accepted, strict=True):
            moved[:, own] = outcome[:, None]
            taken[:, pool] = outcome
        state.values = np.where(moved[:, self.layout.owner], values, state.values)
        state.pooled = np.where(taken[:, pools.entries.pool], pooled, state.pooled)
        it.add_to_likelihood(np.where(accepted, gains, 0).sum(axis=0))

    def _members(self, pool: int) -> np.ndarray:
        members, starts, _ = self.layout.pools.arrays
        return members[starts[pool] : starts[pool + 1]]

    def _stretch(
        self,
        pool: int,
        shares: np.ndarray,
        noise: np.ndarray,
        values: np.ndarray,
        pooled: np.ndarray,
    ) -> np.ndarray:
        """Stretch a pool's first slopes about their centre. Returns the log Jacobian.

        Among thousands of rising slopes, a plain stretch would nearly always take one below 0. So
        for one that lies a share u of the way from the centre to 0, it stretches u / √(1 - u²).
        """
        members = self._members(pool)
        place = self.layout.pools.arrays.place[pool, :, 0]
        at = self.layout.items.offset[members]
        share = shares[members]
        log_factor = noise / np.sqrt(2 + (1 - share).sum())
        centre = pooled[:, place[[SLOPE_CENTRE]]]
        gap = values[:, at] - centre
        factor = np.exp(np.outer(log_factor, share))
        u = np.divide(
            -gap, centre, out=np.zeros_like(gap), where=self.layout.rising[at] & (gap < 0)
        )
        damping = 1 + u**2 * (factor**2 - 1)
        values[:, at] = centre + gap * factor / np.sqrt(damping)
        pooled[:, place[SLOPE_SCALE]] *= np.exp(log_factor)
        return stretch_jacobian(log_factor, share, damping)

    def _tilt(
        self,
        pool: int,
        shares: np.ndarray,
        noise: np.ndarray,
        values: np.ndarray,
        pooled: np.ndarray,
    ) -> np.ndarray:
        """Turn the cuts' centre about the typical slope, with a Jacobian of 1."""
        layout = self.layout
        members = self._members(pool)
        place = layout.pools.arrays.place[pool, :, 0]
        slopes = values[:, layout.items.offset[members]]
        mean = slopes.mean(axis=1)
        deviation = np.zeros((len(values), len(shares)))
        deviation[:, members] = slopes - mean[:, None]
        known = deviation**2 @ (1 - shares) / pooled[:, place[CUT_SCALE]] ** 2
        change = noise / np.sqrt(1 + known)
        values[:, layout.cut_at] += (change[:, None] * deviation * shares)[:, layout.cut_item]
        pooled[:, place[DIFFICULTY]] += change
        pooled[:, place[CUT_CENTRE]] -= change * mean
        return np.zeros(len(values))


def stretch_jacobian(log_factor: np.ndarray, share: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """(chain,) for the scale, each slope's `share` of its `log_factor`, and their `damping`."""
    return log_factor * (1 + share.sum()) - 1.5 * np.log(damping).sum(axis=1)
