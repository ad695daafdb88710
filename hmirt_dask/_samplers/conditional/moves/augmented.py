"""The paper's Gibbs blocks for subjects: (X, Z) given θ, then θ on all levels given (X, Z)."""

import numpy as np

from hmirt_dask._samplers.conditional.moments import send_pending
from hmirt_dask._samplers.conditional.move import Move
from hmirt_dask._samplers.conditional.moves.record import send_record
from hmirt_dask._samplers.conditional.part import Part
from hmirt_dask._samplers.conditional.state import Iteration, State
from hmirt_dask._samplers.conditional.subjects import collapsed, gibbs
from hmirt_dask._samplers.protocol import Arrays
from hmirt_dask._simd.vectors import FIXED_POINT

SETTLING = 12
"""Sweeps that new shards make before their θ may inform anything else."""


class AugmentedTraits(Move):
    """Both are exact conditional draws given the items and λ. The new θ is recorded, and the
    items' blocks get the cross-`products` of `gibbs.sweep` and how many `answered` each item."""

    name = "augmented"

    def settle(self, state: State, it: Iteration) -> None:
        for sweep in range(1, SETTLING + 1):
            self._send(state, it, sweep)
            it.collect("augmented traits")

    def apply(self, state: State, it: Iteration) -> None:
        self._send(state, it, 0)
        send_record(state, self.layout, it)
        it.stats["log_likelihood_total"] = it.collect("augmented traits")["loglik"] / FIXED_POINT

    def _send(self, state: State, it: Iteration, sweep: int) -> None:
        send_pending(state, it)
        it.send(
            _sweep_with_sums,
            values=state.values.astype(np.float32),
            paths=self.layout.paths(state).astype(np.float32),
            stream=np.full(len(state.lam), first_stream(sweep)),
        )


def first_stream(update: int) -> int:
    """The subjects' random streams for an iteration's `update`-th update of θ begin here."""
    return 1 + update * (gibbs.STREAMS + collapsed.STREAMS)


def sweep(part: Part, values: np.ndarray, paths: np.ndarray, stream: int, sums: np.ndarray) -> int:
    work = part.once(gibbs.workspace, len(part.layout.free), part.layout.traits)
    return gibbs.sweep(part.exam(values), paths, part.subjects, part.stream(stream), work, sums)


def _sweep_with_sums(part: Part, *, values: np.ndarray, paths: np.ndarray, stream: int) -> Arrays:
    count, width = part.layout.items.traits.shape
    products = np.zeros((count, width + 2, width + 2), np.int64)
    loglik = sweep(part, values, paths, int(stream), products)
    return {"products": products, "answered": part.answered, "loglik": np.array(loglik)}
