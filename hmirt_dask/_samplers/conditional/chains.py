"""The sampler's half on the driver: it applies the moves in turn, to all chains at once."""

import numpy as np

from hmirt_dask._model.clusters import CLUSTER_SUMS, Effects, add_cluster_sums, empty_cluster_sums
from hmirt_dask._model.design import Parameters
from hmirt_dask._samplers.conditional import saved, start, subsample
from hmirt_dask._samplers.conditional.layout import Layout
from hmirt_dask._samplers.conditional.samplers import moves_of
from hmirt_dask._samplers.conditional.state import Iteration, State
from hmirt_dask._samplers.protocol import Arrays, Round, Setup, Share, in_turn, take, upgraded

_START = 1
"""The driver's random stream for the starting values. No move takes it."""


class Chains:
    """Item parameters, λ and the moves of all chains. `iteration` counts those done."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._stages, layout = setup, subsample.stages(setup), Layout(setup.design)
        self.iteration = 0
        first, traits = start.dispersed(setup, self._generator(_START)), layout.traits
        values = layout.to_values(first)
        self._state = State(
            values=values,
            pooled=layout.pools.first(values),
            lam=first.lam,
            rho=first.rho,
            affine=np.tile(np.eye(traits, traits + 1), (setup.chains, 1, 1)),
            redraw=np.zeros((setup.chains, traits, traits - len(layout.distinct))),
            signs=np.ones_like(first.lam),
            coefficients=np.zeros(
                (setup.chains, setup.design.regression.rows, setup.design.n_first)
            ),
            **Effects.first(setup.design, setup.chains)._asdict(),
        )
        self._cluster_sums = empty_cluster_sums(setup.design)
        self._moves = [move(setup, layout, self._state, self.subjects) for move in moves_of(setup)]

    @property
    def subjects(self) -> int:
        """How many subjects the next iteration works on. When it changes, shards start anew."""
        return self._stage().subjects

    def step(self, run: Round, share: Share = in_turn) -> tuple[Parameters, Arrays]:
        """One iteration: a draw for each chain, and its sample statistics."""
        state, stage = self._state, self._stage()
        streams = {number: self._generator(number) for number in {m.stream for m in self._moves}}
        it = Iteration(stage, self.iteration, streams[0], run, share)
        if it.age == 0:
            state.clear_pending()
            for move in self._moves:
                it.rng = streams[move.stream]
                move.settle(state, it)
        for move in self._moves:
            it.rng = streams[move.stream]
            move.apply(state, it)
        if it.scale and self.iteration >= self._setup.warmup:
            add_cluster_sums(self._cluster_sums, it.scale.coefficients.offsets)
        self.iteration += 1
        if self.subjects != stage.subjects:
            for move in self._moves:
                move.narrow(np.sqrt(stage.subjects / self.subjects))
        assert it.draw is not None
        return it.draw, it.stats

    def state(self) -> Arrays:
        arrays = vars(self._state) | {CLUSTER_SUMS: self._cluster_sums}
        for move in self._moves:
            arrays |= {f"{move.name}.{name}": array for name, array in vars(move.tuning).items()}
        counts = {"iteration": self.iteration, "version": saved.VERSION}
        return {name: np.array(array) for name, array in (arrays | counts).items()}

    def load(self, state: Arrays) -> None:
        """Continue from a `state()` of this release or an earlier one."""
        state = upgraded(state, saved.VERSION, saved.MIGRATIONS)
        self.iteration = int(take(state, "iteration", np.array(0)))
        if self._cluster_sums.size:
            self._cluster_sums = take(state, CLUSTER_SUMS, self._cluster_sums)
        for name, first in vars(self._state).items():
            setattr(self._state, name, take(state, name, first) if first.size else first)
        for move in self._moves:
            for name, first in vars(move.first_tuning(self._state, self.subjects)).items():
                key = f"{move.name}.{name}"
                setattr(move.tuning, name, take(state, key, first) if key in state else first)

    def _stage(self) -> subsample.Stage:
        return next(stage for stage in reversed(self._stages) if stage.start <= self.iteration)

    def _generator(self, stream: int) -> np.random.Generator:
        key, counter = [self._setup.seed, 0], [0, 0, stream, self.iteration]
        return np.random.Generator(np.random.Philox(key=key, counter=counter))
