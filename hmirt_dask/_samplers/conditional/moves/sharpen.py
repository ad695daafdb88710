"""A step of a bank's items along the ridge on which a curve grows sharper about one place."""

from functools import cached_property

import numpy as np

from hmirt_dask._model.design import Design
from hmirt_dask._model.items.priors import log_priors
from hmirt_dask._samplers.conditional.item_likelihood import item_loglik
from hmirt_dask._samplers.conditional.move import Move
from hmirt_dask._samplers.conditional.state import Iteration, State
from hmirt_dask._samplers.protocol import of_chain

_FEW, _FEW_UNUSUAL = 100, 10
"""θ can separate an item's answers if they are so few, or so few differ from the commonest."""

_HALVING = 100
"""The log of the factor has a variance of 1, or half that with so many answers."""


class Sharpen(Move):
    """Multiply an item's slopes and cuts by one factor, judged on the exact likelihood alone.

    A few answers that θ separates leave the slope a long tail. The bins underrate it, so the walk
    of `ItemWalk` seldom goes there and then stays for hundreds of iterations.
    """

    name = "sharpen"
    stream = 13
    listed = True

    @classmethod
    def suits(cls, design: Design) -> bool:
        return bool((~design.fixed_item & ~design.tied).any())

    @cached_property
    def _unusual(self) -> np.ndarray:
        """(item,) the share of answers outside the commonest category."""
        counts = self.setup.counts
        return 1 - counts.max(axis=1) / counts.sum(axis=1).clip(1)

    def apply(self, state: State, it: Iteration) -> None:
        layout, items = self.layout, self.layout.items
        answers = self.setup.answers(it.stage.subjects)
        separable = (answers < _FEW) | (answers * self._unusual < _FEW_UNUSUAL)
        moving = layout.free & ~layout.design.tied & separable
        if not moving.any():
            return
        growth = it.rng.standard_normal((len(state.lam), len(moving)))
        growth *= moving / np.sqrt(1 + answers / _HALVING)
        factor = np.exp(growth)[:, layout.owner]
        factor[:, layout.c_at] = 1
        chosen, values = np.flatnonzero(moving), state.values * factor
        before, after = item_loglik(it, chosen, state.values, values)
        priors = layout.pools.priors(state.pooled)
        rise = growth * (items.width + items.categories - 1)
        for chain, both in enumerate(np.stack([state.values, values], axis=1)):
            old, new = log_priors(items, chosen, of_chain(priors, chain), both)
            rise[chain] += new - old
        accepted = it.accept(after - before + rise)
        state.values = np.where(accepted[:, layout.owner], values, state.values)
        it.add_to_likelihood(((after - before) * accepted).sum(axis=1))
