"""The traits' units, and λ given θ."""

import numpy as np

from hmirt_dask._kernels.walks import scale_walk
from hmirt_dask._model import correlations
from hmirt_dask._model.pools import DIFFICULTY, SLOPE_CENTRE, SLOPE_SCALE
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
        """Under a learnt prior the slopes' density and their Jacobian cancel. What is left is that
        of the prior's own parameters."""
        layout, pools, (mean, sd) = self.layout, self.layout.pools, self.layout.design.priors.a
        scaled = scale_walk.Scaled(*np.zeros((5, *state.lam.shape)))
        if "a" not in layout.design.priors.learnt:
            a, first = layout.slopes(state.values)[:, layout.free], layout.design.n_first
            scaled.power[:, :first] = layout.design.loads[layout.free].sum(axis=0)
            scaled.quadratic[:, :first] = np.einsum("cit,cit->ct", a, a) / sd**2
            scaled.linear[:, :first] = np.einsum("cit->ct", a) * mean / sd**2
        if len(pools):
            x, prior, precision = state.pooled, pools.entries, pools.entries.sd**-2
            divided, multiplied = pools.has(SLOPE_CENTRE, SLOPE_SCALE), pools.has(DIFFICULTY)
            normal, lognormal = divided & ~prior.positive, divided & prior.positive
            offset = np.log(np.where(lognormal, x, 1.0)) - prior.mean
            by_trait = np.eye(layout.traits)[pools.trait]
            scaled.power[:] += (
                1.0 * normal - multiplied - lognormal * offset * precision
            ) @ by_trait
            scaled.quadratic[:] += (normal * x**2 * precision) @ by_trait
            scaled.linear[:] += (normal * x * prior.mean * precision) @ by_trait
            scaled.square[:] = (multiplied * x**2 * precision) @ by_trait
            scaled.log_square[:] = (lognormal * precision) @ by_trait
        return scaled
