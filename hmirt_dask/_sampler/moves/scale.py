"""The traits' units, and λ given θ."""

import numpy as np

from hmirt_dask._kernels.walks import scale_walk
from hmirt_dask._model import correlations
from hmirt_dask._sampler import moments
from hmirt_dask._sampler.move import Move
from hmirt_dask._sampler.protocol import of_chain
from hmirt_dask._sampler.state import Iteration, State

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
        squares, items = moments.squares(state, layout, it), self._scaled(state)
        shape = len(state.lam), _SWEEPS, len(forest.subsets) + layout.traits
        noise, exponentials = it.rng.standard_normal(shape), it.rng.standard_exponential(shape)
        end = scale_walk.Point(state.lam.copy(), np.ones_like(state.lam))
        roots = np.array(layout.design.correlated, np.int64)
        among = np.ascontiguousarray(correlations.matrix(state.rho))
        inverse = np.linalg.inv(among)
        for k in range(len(state.lam)):
            sample = scale_walk.Sample(
                float(it.stage.subjects), squares[k], roots, among[k], inverse[k]
            )
            scale_walk.walk(
                forest, sample, of_chain(items, k), noise[k], exponentials[k], of_chain(end, k)
            )
        moments.rescale(state, layout, end.lam, end.scale)

    def _scaled(self, state: State) -> scale_walk.Scaled:
        layout, (mean, sd) = self.layout, self.layout.design.priors.a
        a, first = layout.slopes(state.values)[:, layout.free], layout.design.n_first
        scaled = scale_walk.Scaled(*np.zeros((3, *state.lam.shape)))
        scaled.power[:, :first] = layout.design.loads[layout.free].sum(axis=0)
        scaled.quadratic[:, :first] = np.einsum("cit,cit->ct", a, a) / sd**2
        scaled.linear[:, :first] = np.einsum("cit->ct", a) * mean / sd**2
        return scaled
