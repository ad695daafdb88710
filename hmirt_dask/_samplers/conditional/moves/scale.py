"""The traits' units, and λ given θ."""

import numpy as np

from hmirt_dask._model.population import correlation_matrix
from hmirt_dask._samplers.conditional import gauge, moments
from hmirt_dask._samplers.conditional.move import Move
from hmirt_dask._samplers.conditional.state import Iteration, State
from hmirt_dask._samplers.conditional.walks import scale_walk
from hmirt_dask._samplers.protocol import of_chain

_SWEEPS = 4
"""A random walk needs about this many steps to forget its start, and they cost no round."""


class ScaleAndLambda(Move):
    """Metropolis steps for λ given θ, and for rescaling traits with their slopes divided to match.

    A rescaling leaves the likelihood unchanged, and is judged on the priors and its Jacobian.
    """

    name = "scale"

    def apply(self, state: State, it: Iteration) -> None:
        layout = self.layout
        forest = scale_walk.Forest(layout.tree.parent, layout.design.free_lam, layout.scalable)
        squares = moments.squares(state, layout, it)
        items = gauge.unit_prior(layout, self.setup.census, state)
        shape = len(state.lam), _SWEEPS, len(forest.subsets) + layout.traits
        noise, exponentials = it.rng.standard_normal(shape), it.rng.standard_exponential(shape)
        end = scale_walk.Point(state.lam.copy(), np.ones_like(state.lam))
        roots = np.array(layout.design.correlated, np.int64)
        among = np.ascontiguousarray(correlation_matrix(state.rho))
        inverse = np.linalg.inv(among)
        for k in range(len(state.lam)):
            sample = scale_walk.Sample(moments.count(it), squares[k], roots, among[k], inverse[k])
            scale_walk.walk(
                forest, sample, of_chain(items, k), noise[k], exponentials[k], of_chain(end, k)
            )
        moments.rescale(state, layout, end.lam, end.scale)
