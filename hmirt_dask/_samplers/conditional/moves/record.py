"""Taking the draw, in two halves. Between them, θ and the items' scale must stay as they are."""

import numpy as np

from hmirt_dask._model.regression import Coefficients
from hmirt_dask._model.reported_scale import scale_of
from hmirt_dask._samplers.conditional.layout import Layout
from hmirt_dask._samplers.conditional.move import Move
from hmirt_dask._samplers.conditional.moves.population import single
from hmirt_dask._samplers.conditional.part import Part
from hmirt_dask._samplers.conditional.state import Iteration, State
from hmirt_dask._samplers.conditional.subjects import relocation, traits
from hmirt_dask._samplers.protocol import Arrays


class RecordTraits(Move):
    """In the next round the shards set θ from ε, and reply with the `moments` of (ε, 1)."""

    name = "record"

    def apply(self, state: State, it: Iteration) -> None:
        send_record(state, self.layout, it)
        if self.layout.design.regression.places:
            it.scale = scale_of(
                self.layout.design, self.census, state, state.coefficients, state.effects
            )
            it.send(_record_placed, reported=single(it.scale.coefficients))


class KeepDraw(Move):
    """The items and λ as they are now go with the θ that was recorded."""

    name = "keep"

    def apply(self, state: State, it: Iteration) -> None:
        it.draw = self.layout.to_parameters(state.values, state)
        it.draw.pooled = state.pooled.copy()
        if it.scale:
            it.draw = it.scale.applied(self.layout.design, it.draw)


def send_record(state: State, layout: Layout, it: Iteration) -> None:
    it.send(_record, paths=layout.paths(state).astype(np.float32))


def _record(part: Part, *, paths: np.ndarray) -> Arrays:
    """Under a regression this gives η, and `_record_placed` does the rest."""
    recorded = traits.Recorded(part.measured, part.fields["mean"], part.fields["m2"])
    sums, kept = np.zeros((len(paths) + 1,) * 2, np.int64), part.kept
    traits.record(paths, part.subjects, kept * ("measured" not in part.fields), recorded, sums)
    return {"moments": sums}


def _record_placed(part: Part, *, reported: Coefficients) -> None:
    recorded = traits.Recorded(*(part.fields[name] for name in traits.Recorded._fields))
    relocation.record(reported, part.background, part.subjects, part.kept, part.measured, recorded)
