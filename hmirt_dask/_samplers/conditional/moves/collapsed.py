"""Each subject's θ given the items and λ, with X and Z integrated out."""

from dataclasses import dataclass

import numpy as np

from hmirt_dask._model.design import Design
from hmirt_dask._model.items.families import PROBIT
from hmirt_dask._samplers.conditional.moments import send_pending
from hmirt_dask._samplers.conditional.move import Move
from hmirt_dask._samplers.conditional.moves import augmented
from hmirt_dask._samplers.conditional.moves.augmented import SETTLING
from hmirt_dask._samplers.conditional.part import Part
from hmirt_dask._samplers.conditional.state import Iteration, State
from hmirt_dask._samplers.conditional.subjects import collapsed, gibbs, transport
from hmirt_dask._samplers.conditional.subjects.records import Edges
from hmirt_dask._samplers.protocol import Arrays

_GIBBS_EVERY = 8
"""The Gibbs blocks cost as much as the proposal, and are seldom needed while it mostly moves."""

_FEW = 1500
"""With fewer subjects θ is updated twice: that costs little beside the driver's share."""

_NO_SUMS = np.zeros((0, 0, 0), np.int64)


@dataclass
class Tuning:
    """`acceptance` (chain,) is the share of subjects that usually move."""

    acceptance: np.ndarray


class CollapsedTraits(Move):
    """Metropolis-Hastings from the likelihood's gradient and information, so that its steps are as
    long as the posterior is wide.

    Now and then the paper's Gibbs blocks come first. They take short steps but always move, which
    frees a subject whose proposals keep failing. They need probit items and dense responses;
    otherwise a short random step does that. In warm-up each subject also learns its Gaussian
    `standin` for the likelihood. The reply is the `Density` that `TransportedLambda` starts from.
    """

    name = "collapsed"
    tuning: Tuning

    def first_tuning(self, start: State, subjects: int) -> Tuning:
        return Tuning(np.ones(len(start.lam)))

    @classmethod
    def fields(cls, design: Design) -> dict[str, tuple[int, ...]]:
        return {"standin": (2, design.n_first)}

    def settle(self, state: State, it: Iteration) -> None:
        for sweep in range(1, SETTLING + 1):
            self._update(state, it, sweep, 1 / max(sweep - SETTLING // 2, 1))

    def apply(self, state: State, it: Iteration) -> None:
        rate = max(1 / (SETTLING // 2 + 1 + it.age), 0.05) if it.searching else 0.0
        self._update(state, it, 0, rate)

    def _update(self, state: State, it: Iteration, sweep: int, standin_rate: float) -> None:
        chains, acceptance = len(state.lam), self.tuning.acceptance
        if (state.signs < 0).any():
            it.send(_reflect_standins, signs=state.signs)
        send_pending(state, it)
        repeats = 2 if it.stage.subjects < _FEW else 1
        for update in range(sweep * repeats, (sweep + 1) * repeats):
            it.send(
                _update,
                values=state.values.astype(np.float32),
                paths=self.layout.paths(state).astype(np.float32),
                edges=self.layout.edges(state.lam),
                stream=np.full(chains, augmented.first_stream(update)),
                with_gibbs=(acceptance < 0.5) | (it.number % _GIBBS_EVERY == 0) | (sweep > 0),
                rate=np.full(chains, standin_rate),
            )
        it.stats["accept_theta"] = it.collect("traits")["moved"] / it.stage.subjects
        acceptance += it.learning_rate / 2 * (it.stats["accept_theta"] - acceptance)


def _reflect_standins(part: Part, *, signs: np.ndarray) -> None:
    linear = part.fields["standin"][:, 1]
    linear *= signs[: linear.shape[1], None]


def _update(
    part: Part,
    *,
    values: np.ndarray,
    paths: np.ndarray,
    edges: Edges,
    stream: int,
    with_gibbs: bool,
    rate: float,
) -> Arrays:
    def metropolis(number: int, learning_rate: float, *, wander: bool) -> Arrays:
        density = transport.no_density(len(paths))
        moved = collapsed.metropolis(
            part.exam(values),
            collapsed.Population(edges, paths),
            part.subjects,
            collapsed.Learning(part.fields["standin"], learning_rate),
            part.stream(number),
            part.once(collapsed.workspace, len(paths)),
            density,
            wander,
        )
        return density._asdict() | {"moved": np.array(moved)}

    if with_gibbs and not part.setup.listed and (part.layout.items.kind == PROBIT).all():
        augmented.sweep(part, values, paths, int(stream), _NO_SUMS)
    elif with_gibbs:
        metropolis(int(stream), 0.0, wander=True)
    return metropolis(int(stream) + gibbs.STREAMS, float(rate), wander=False)
