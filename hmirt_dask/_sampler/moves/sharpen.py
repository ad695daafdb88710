"""A step of a bank's items along the ridge on which a curve grows sharper about one place."""

import numpy as np

from hmirt_dask._kernels.priors import log_priors
from hmirt_dask._model.design import Design
from hmirt_dask._sampler.item_likelihood import item_loglik
from hmirt_dask._sampler.move import Move
from hmirt_dask._sampler.protocol import of_chain
from hmirt_dask._sampler.state import Iteration, State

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

    def apply(self, state: State, it: Iteration) -> None:
        layout, items = self.layout, self.layout.items
        moving = layout.free & ~layout.design.tied
        answers = self.setup.answers(it.stage.subjects)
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
