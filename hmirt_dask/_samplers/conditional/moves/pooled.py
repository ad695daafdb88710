"""The parameters of the learnt item priors."""

from hmirt_dask._model.design import Design
from hmirt_dask._samplers.conditional.move import Move
from hmirt_dask._samplers.conditional.state import Iteration, State


class PooledPriors(Move):
    """Metropolis steps given the items' values, on which alone they depend. It costs no round."""

    name = "pooled"
    stream = 2

    @classmethod
    def suits(cls, design: Design) -> bool:
        return bool(design.priors.learnt)

    def apply(self, state: State, it: Iteration) -> None:
        state.pooled = self.layout.pools.update(state.pooled, state.values, it.rng)
