"""The learnt priors' slowest parameters, with a bank's items carried along."""

import numpy as np

from hmirt_dask._model.design import Design
from hmirt_dask._model.pools import CUT_CENTRE, CUT_SCALE, DIFFICULTY, SLOPE_CENTRE, SLOPE_SCALE
from hmirt_dask._samplers.conditional.item_likelihood import item_loglik
from hmirt_dask._samplers.conditional.move import Move
from hmirt_dask._samplers.conditional.state import Iteration, State
from hmirt_dask._samplers.conditional.walks import pool_walk

_WORTH = {SLOPE_SCALE: 50.0, DIFFICULTY: 6.0}
"""About how many answers say as much as the prior does: of a slope, and of a cut."""

_LEAST_SHARE = 0.25
"""Where the slopes owe less than this to their prior, on average, `PooledPriors` mixes alone."""


class CarriedPriors(Move):
    """Items with few answers follow their prior, and thousands of them pin it in turn. Here each
    follows a step of it, by the prior's share in what is known of that item.

    One step is of the slopes' scale, and one of the line from slopes to cuts. Either can be
    undone by the opposite noise. Given θ, each family has a verdict of its own.
    """

    name = "carried_priors"
    stream = 12
    listed = True

    @classmethod
    def suits(cls, design: Design) -> bool:
        return bool(design.priors.learnt)

    def apply(self, state: State, it: Iteration) -> None:
        answers = self.setup.answers(it.stage.subjects)
        shares = {role: 1 / (1 + answers / worth) for role, worth in _WORTH.items()}
        if shares[SLOPE_SCALE].mean() >= _LEAST_SHARE:
            for role in _WORTH:
                self._step(role, shares[role], state, it)

    def _step(self, role: int, shares: np.ndarray, state: State, it: Iteration) -> None:
        pools = self.layout.pools
        chosen = np.flatnonzero(pools.has(role) & (pools.entries.rank == 0))
        if not len(chosen):
            return
        values, pooled = state.values.copy(), state.pooled.copy()
        noise = pool_walk.STEP * it.rng.standard_normal((len(chosen), len(values)))
        step = self._stretch if role == SLOPE_SCALE else self._tilt
        families = pools.entries.family[chosen]
        jacobians = [
            step(f, shares, own, values, pooled) for f, own in zip(families, noise, strict=True)
        ]
        members = [self._members(f) for f in families]
        before, after = item_loglik(it, np.concatenate(members), state.values, values)
        gains = np.array([(after - before)[:, own].sum(axis=1) for own in members])
        rise = pools.densities(chosen, pooled, values)
        rise -= pools.densities(chosen, state.pooled, state.values)
        # A stretch about a centre that is itself below 0 can still take a slope there.
        fallen = self.layout.rising & (values <= 0)
        for k, own in enumerate(members):
            rise[k, fallen[:, self.layout.items.offset[own]].any(axis=1)] = -np.inf
        accepted = it.accept(gains + rise + np.array(jacobians))

        moved = np.zeros(before.shape, bool)
        taken = np.zeros((len(values), len(pools.families.place)), bool)
        for f, own, verdict in zip(families, members, accepted, strict=True):
            moved[:, own], taken[:, f] = verdict[:, None], verdict
        state.values = np.where(moved[:, self.layout.owner], values, state.values)
        state.pooled = np.where(taken[:, pools.entries.family], pooled, state.pooled)
        it.add_to_likelihood((gains * accepted).sum(axis=0))

    def _members(self, family: int) -> np.ndarray:
        members, starts, _ = self.layout.pools.families
        return members[starts[family] : starts[family + 1]]

    def _stretch(
        self, f: int, shares: np.ndarray, noise: np.ndarray, values: np.ndarray, pooled: np.ndarray
    ) -> np.ndarray:
        """Stretch a family's first slopes about their centre. Returns the log Jacobian.

        Among thousands of rising slopes, a plain stretch would nearly always take one below 0. So
        for one that lies a share u of the way from the centre to 0, it stretches u / √(1 - u²).
        """
        members, place = self._members(f), self.layout.pools.families.place[f, :, 0]
        at, share = self.layout.items.offset[members], shares[members]
        growth, centre = noise / np.sqrt(2 + (1 - share).sum()), pooled[:, place[[SLOPE_CENTRE]]]
        gap, factor = values[:, at] - centre, np.exp(np.outer(growth, share))
        u = np.divide(
            -gap, centre, out=np.zeros_like(gap), where=self.layout.rising[at] & (gap < 0)
        )
        damping = 1 + u**2 * (factor**2 - 1)
        values[:, at] = centre + gap * factor / np.sqrt(damping)
        pooled[:, place[SLOPE_SCALE]] *= np.exp(growth)
        return growth * (1 + share.sum()) - 1.5 * np.log(damping).sum(axis=1)

    def _tilt(
        self, f: int, shares: np.ndarray, noise: np.ndarray, values: np.ndarray, pooled: np.ndarray
    ) -> np.ndarray:
        """Turn the cuts' centre about the typical slope, with a Jacobian of 1."""
        layout, members = self.layout, self._members(f)
        place, slopes = (
            layout.pools.families.place[f, :, 0],
            values[:, layout.items.offset[members]],
        )
        mean, lever = slopes.mean(axis=1), np.zeros((len(values), len(shares)))
        lever[:, members] = slopes - mean[:, None]
        known = lever**2 @ (1 - shares) / pooled[:, place[CUT_SCALE]] ** 2
        change = noise / np.sqrt(1 + known)
        values[:, layout.cut_at] += (change[:, None] * lever * shares)[:, layout.cut_item]
        pooled[:, place[DIFFICULTY]] += change
        pooled[:, place[CUT_CENTRE]] -= change * mean
        return np.zeros(len(values))
