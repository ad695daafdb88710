"""The items' priors, written or learnt, over this sampler's vector of values."""

import numpy as np

from hmirt_dask._model.items.priors import ItemPriors
from hmirt_dask._samplers.marginal.unknowns import Unknowns

_SWEEPS = 6
"""The items move far between two updates, so the priors need this many steps to follow them."""


class Pooling:
    """One chain's priors follow from its `pooled` parameters, of which fixed priors have none."""

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns, self._pools = unknowns, unknowns.layout.pools

    def first(self, values: np.ndarray) -> np.ndarray:
        """Parameters under which these items are ordinary."""
        return self._pools.first(self._unknowns.laid_out(values[None]))[0]

    def priors(self, pooled: np.ndarray) -> ItemPriors:
        """Of the free items alone."""
        every, at, items = self._pools.priors(pooled[None]), self._unknowns.at, self._unknowns.items
        return ItemPriors(
            centre=every.centre[0, at],
            scale=every.scale[0, at],
            freedom=every.freedom[0, at],
            pull=every.pull[0, at],
            alpha=every.alpha[0, items],
            beta=every.beta[0, items],
        )

    def update(
        self, pooled: np.ndarray, values: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """A move that keeps the distribution of `pooled` given the items."""
        laid_out = self._unknowns.laid_out(values[None])
        return self._pools.update(pooled[None], laid_out, rng, _SWEEPS)[0]
