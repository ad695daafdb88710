"""The correlated roots' correlations, given θ."""

import numpy as np

from hmirt_dask._model.design import Design
from hmirt_dask._model.population import from_partials, partial_beta_shapes, to_partials
from hmirt_dask._samplers.conditional import moments
from hmirt_dask._samplers.conditional.move import Move
from hmirt_dask._samplers.conditional.state import Iteration, State
from hmirt_dask._samplers.conditional.walks import correlation_walk

_BUDGET, _MOST_SWEEPS = 30_000, 8
"""A step costs the cube of the traits, so large matrices get fewer sweeps within this budget."""


class Correlations(Move):
    """A Metropolis step for each partial correlation in turn, under the roots' normal density.

    On the scale of atanh its conditional SD is about 1 / √n wherever it lies, so nothing is tuned.
    """

    name = "correlations"
    stream = 4

    @classmethod
    def suits(cls, design: Design) -> bool:
        return bool(design.correlated)

    def apply(self, state: State, it: Iteration) -> None:
        roots, n = np.array(self.layout.design.correlated), moments.count(it)
        sizes, axes = np.linalg.eigh(
            moments.squares(state, self.layout, it)[:, roots[:, None], roots]
        )
        partials = np.ascontiguousarray(to_partials(state.rho))
        chains, pairs = partials.shape
        shape = chains, int(np.clip(_BUDGET / (pairs * len(roots) ** 3), 1, _MOST_SWEEPS)), pairs
        steps = 2 * it.rng.standard_normal(shape) / np.sqrt(n)
        exponentials, powers = (
            it.rng.standard_exponential(shape),
            partial_beta_shapes(len(roots)),
        )
        for k, root in enumerate(axes * np.sqrt(sizes.clip(0))[:, None]):
            sample = correlation_walk.Sample(n, root)
            correlation_walk.walk(sample, powers, steps[k], exponentials[k], partials[k])
        rho = from_partials(partials)
        moments.rescale(state, self.layout, state.lam, np.ones_like(state.lam), rho)
