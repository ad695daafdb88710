"""λ with X and Z integrated out, and θ carried along (see `subjects/transport.py`)."""

import numpy as np

from hmirt_dask._model.design import Design
from hmirt_dask._samplers.conditional.angle_step import AngleStep, Likelihood
from hmirt_dask._samplers.conditional.part import Part
from hmirt_dask._samplers.conditional.state import Iteration, State, symmetric
from hmirt_dask._samplers.conditional.subjects import transport
from hmirt_dask._samplers.conditional.subjects.records import Edges
from hmirt_dask._samplers.protocol import Arrays
from hmirt_dask._simd.vectors import FIXED_POINT


class TransportedLambda(AngleStep):
    """The step for the free λ of a forest. It starts from the `Density` of the round before."""

    name = "transport"

    @classmethod
    def suits(cls, design: Design) -> bool:
        return not design.correlated

    @property
    def _free(self) -> np.ndarray:
        return np.flatnonzero(self.layout.design.free_lam)

    @property
    def powers(self) -> np.ndarray:
        return np.ones(len(self._free))

    def sines(self, state: State) -> np.ndarray:
        return state.lam[:, self._free]

    def current(self, state: State, it: Iteration) -> Likelihood:
        return self._likelihood(it.sums)

    def information(self, it: Iteration) -> np.ndarray:
        return symmetric(it.sums["outer"]).mean(axis=0)[self._free[:, None], self._free]

    def attempt(self, state: State, it: Iteration, sines: np.ndarray) -> Likelihood:
        lam, edges = state.lam.copy(), self.layout.edges
        lam[:, self._free] = sines
        it.send(
            try_edges, values=state.values.astype(np.float32), old=edges(state.lam), new=edges(lam)
        )
        return self._likelihood(it.collect("lambda"))

    def take(self, state: State, it: Iteration, sines: np.ndarray, accepted: np.ndarray) -> None:
        old, lam = self.layout.edges(state.lam), state.lam.copy()
        lam[np.ix_(accepted, self._free)] = sines[accepted]
        state.lam = lam
        it.send(_take_edges, old=old, new=self.layout.edges(lam))

    def _likelihood(self, sums: Arrays) -> Likelihood:
        return Likelihood(
            sums["value"][:, 0] / FIXED_POINT, sums["gradient"][:, self._free] / FIXED_POINT
        )


def try_edges(part: Part, *, values: np.ndarray, old: Edges, new: Edges) -> Arrays:
    traits, exam, standins = part.layout.traits, part.exam(values), part.fields["standin"]
    density, work = transport.no_density(traits), part.once(transport.workspace, traits)
    transport.try_edges(exam, old, new, part.subjects, standins, work, density)
    return density._asdict()


def _take_edges(part: Part, *, old: Edges, new: Edges) -> None:
    if not np.array_equal(old, new):
        parent, work = part.layout.tree.parent, part.once(transport.workspace, part.layout.traits)
        transport.take_edges(parent, old, new, part.subjects.eps, part.fields["standin"], work)
