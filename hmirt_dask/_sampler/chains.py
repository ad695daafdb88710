"""The sampler's half on the driver: the order of an iteration, for all chains at once."""

import numpy as np

from hmirt_dask._model.design import Parameters
from hmirt_dask._sampler import start, subsample
from hmirt_dask._sampler.layout import Layout
from hmirt_dask._sampler.moves import (
    conjugate,
    items,
    moments,
    orientation,
    subjects,
    thresholds,
    transport,
)
from hmirt_dask._sampler.protocol import Arrays, Round, Setup, Share, in_turn
from hmirt_dask._sampler.state import Iteration, State

_TURN_EVERY = 5


def paper(state: State, it: Iteration) -> Parameters:
    """The blocks of the paper's Appendix B."""
    reply = subjects.augmented(state, it)
    conjugate.slopes_and_b(state, it, reply["products"])
    conjugate.guessing(state, it, reply["products"], reply["answered"])
    thresholds.update(state, it)
    moments.tuned_lambda(state, it, reply["moments"])
    return it.layout.to_parameters(state.values, state.lam)


def fast(state: State, it: Iteration) -> Parameters:
    """Four rounds. Each move's statistics are taken after the verdict of the move before it."""
    density = subjects.collapsed(state, it)
    old = subjects.edges(state.lam)
    transport.update(state, it, density)
    reply = it.ask(
        "bins",
        old=old,
        new=subjects.edges(state.lam),
        paths=it.layout.paths(state.lam).astype(np.float32),
        directions=items.directions(state, it),
    )
    items.update(state, it, reply["cells"])
    # Here the parameters still match the θ that the shards have just recorded.
    draw = it.layout.to_parameters(state.values, state.lam)
    moments.shift(state, it, reply["moments"])
    moments.scale_and_lambda(state, it, reply["moments"])
    moments.marginal_lambda(state, it, reply["moments"])
    return draw


class Chains:
    """Item parameters, λ and tuning of all chains. `iteration` counts those done."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._layout = setup, Layout(setup.design)
        self._stages = subsample.stages(setup)
        self._cells = {stage: self._layout.cells(stage.subjects)[0] for stage in self._stages}
        self.iteration = 0
        first = start.dispersed(setup, self._generator(0, 1))
        values, traits = self._layout.to_values(first), self._layout.traits
        self._state = State(
            values,
            first.lam,
            np.tile(np.eye(traits, traits + 1), (setup.chains, 1, 1)),
            np.zeros((setup.chains, traits, traits - len(self._layout.seen))),
            np.ones_like(first.lam),
            self._first_tuning(values),
        )

    @property
    def subjects(self) -> int:
        """How many subjects the next iteration works on. When it changes, shards start anew."""
        return self._stage().subjects

    def step(self, run: Round, share: Share = in_turn) -> tuple[Parameters, Arrays]:
        """One iteration: a draw for each chain, and its sample statistics."""
        state, stage, is_fast = self._state, self._stage(), self._setup.sampler == "fast"
        rng = self._generator(self.iteration, 0)
        it = Iteration(self._layout, self._cells[stage], stage, self.iteration, rng, run, share)
        if it.age == 0:
            state.take_pending()
            for sweep in range(1, subjects.SETTLING + 1):
                (subjects.collapsed if is_fast else subjects.augmented)(state, it, sweep)
        draw = (fast if is_fast else paper)(state, it)
        if it.adapting and (stage.stop - it.number) % _TURN_EVERY == 0:
            orientation.turn(state, it)
        self.iteration += 1
        if self.subjects != stage.subjects:
            for name in state.tuning:
                if name.startswith("sd_"):
                    state.tuning[name] *= np.sqrt(stage.subjects / self.subjects)
        return draw, it.stats

    def state(self) -> Arrays:
        arrays = {name: getattr(self._state, name) for name in _FIELDS} | self._state.tuning
        return {name: array.copy() for name, array in arrays.items()} | {
            "iteration": np.array(self.iteration)
        }

    def load(self, state: Arrays) -> None:
        self.iteration = int(state["iteration"])
        tuning = {name: state[name].copy() for name in self._state.tuning}
        self._state = State(**{name: state[name].copy() for name in _FIELDS}, tuning=tuning)

    def _stage(self) -> subsample.Stage:
        return next(stage for stage in reversed(self._stages) if stage.start <= self.iteration)

    def _generator(self, iteration: int, use: int) -> np.random.Generator:
        key, counter = [self._setup.seed, 0], [0, 0, use, iteration]
        return np.random.Generator(np.random.Philox(key=key, counter=counter))

    def _first_tuning(self, values: np.ndarray) -> Arrays:
        """Entries named sd_* are proposal scales, which shrink as the subsample grows."""
        setup, layout = self._setup, self._layout
        counts = setup.counts * (self.subjects / setup.cohort)
        if setup.sampler == "fast":
            moving = {"theta_moving": np.ones(setup.chains)}
            return (
                items.first_tuning(layout, values, counts) | transport.first_tuning(setup) | moving
            )
        sd = np.full((setup.chains, layout.traits), 1 / np.sqrt(self.subjects))
        return thresholds.first_tuning(layout, values, counts) | {"sd_lambda": sd}


_FIELDS = ("values", "lam", "affine", "redraw", "signs")
