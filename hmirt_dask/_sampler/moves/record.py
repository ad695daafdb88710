"""Taking the draw, in two halves. Between them, θ and the items' scale must stay as they are."""

import numpy as np

from hmirt_dask._kernels.subjects import traits
from hmirt_dask._sampler.layout import Layout
from hmirt_dask._sampler.move import Move
from hmirt_dask._sampler.part import Part
from hmirt_dask._sampler.protocol import Arrays
from hmirt_dask._sampler.state import Iteration, State


class RecordTraits(Move):
    """In the next round the shards set θ from ε, and reply with the `moments` of (ε, 1)."""

    name = "record"

    def apply(self, state: State, it: Iteration) -> None:
        send_record(state, self.layout, it)


class KeepDraw(Move):
    """The items and λ as they are now go with the θ that was recorded."""

    name = "keep"

    def apply(self, state: State, it: Iteration) -> None:
        it.draw = self.layout.to_parameters(state.values, state)
        it.draw.pooled = state.pooled.copy()


def send_record(state: State, layout: Layout, it: Iteration) -> None:
    it.send(_record, paths=layout.paths(state).astype(np.float32))


def _record(part: Part, *, paths: np.ndarray) -> Arrays:
    recorded = traits.Recorded(*(part.fields[name] for name in traits.Recorded._fields))
    sums = np.zeros((len(paths) + 1,) * 2, np.int64)
    traits.record(paths, part.subjects, part.iteration + 1 - part.setup.warmup, recorded, sums)
    return {"moments": sums}
