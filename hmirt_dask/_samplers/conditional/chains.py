"""The sampler's half on the driver: its moves in order, its start, and its saved state."""

from collections.abc import Callable

import numpy as np

from hmirt_dask._model.design import Parameters
from hmirt_dask._model.regression import (
    CLUSTER_SUMS,
    ClusterEffects,
    add_cluster_sums,
    empty_cluster_sums,
)
from hmirt_dask._samplers.conditional.collapsed import CollapsedTraits
from hmirt_dask._samplers.conditional.correlations import MarginalLambda, RootCorrelations
from hmirt_dask._samplers.conditional.draws import KeepDraw, Orientation, RecordTraits
from hmirt_dask._samplers.conditional.first_level import FirstLevelWalk
from hmirt_dask._samplers.conditional.hyperparameters import (
    CentredHyperparameters,
    NoncentredHyperparameters,
)
from hmirt_dask._samplers.conditional.item_walk import ItemWalk
from hmirt_dask._samplers.conditional.joint_transport import TransportedCorrelations
from hmirt_dask._samplers.conditional.mode_jump import ModeJump
from hmirt_dask._samplers.conditional.move import (
    ChainState,
    Iteration,
    Move,
    Round,
    Share,
    WarmupStage,
    holds_sparse,
    in_turn,
    warmup_stages,
)
from hmirt_dask._samplers.conditional.paper import (
    AugmentedTraits,
    GuessingBlock,
    SlopesAndB,
    ThresholdSteps,
    TunedLambda,
)
from hmirt_dask._samplers.conditional.population import (
    PlaceSubjects,
    RecentreClusters,
    TransportedPopulation,
)
from hmirt_dask._samplers.conditional.scale import AnchoredScale, ScaleAndLambda, Shift
from hmirt_dask._samplers.conditional.slopes import ScaleItems, SharedSlopes
from hmirt_dask._samplers.conditional.transport import TransportedLambda
from hmirt_dask._samplers.layout import KernelLayout
from hmirt_dask._samplers.protocol import Arrays, Setup, take, upgraded
from hmirt_dask._samplers.start import dispersed_start

_VERSION = 2

_START = 1
"""The driver's random stream for the starting values. No move takes it."""


def _from_version_1(state: Arrays) -> Arrays:
    """Version 1 had no mark of its version, and one set of names for all moves' tuning."""
    names = {
        "theta_moving": "collapsed.acceptance",
        "lambda_step": "transport.step",
        "lambda_metric": "transport.metric",
        "centres": "items.centres",
        "sd_items": "items.roots",
        "fresh": "items.fresh",
        "refused": "items.refused",
        "mobility": "items.mobility",
        "usual_slopes": "items.usual_slopes",
        "directions": "items.directions",
        "sd_translation": "thresholds.translation_sd",
        "sd_gaps": "thresholds.gap_sd",
        "sd_lambda": "tuned_lambda.sd",
    }
    return {names.get(name, name): array for name, array in state.items()}


_MIGRATIONS: dict[int, Callable[[Arrays], Arrays]] = {1: _from_version_1}
"""From each version to the next."""


MOVES: dict[str, tuple[type[Move], ...]] = {
    "paper": (
        AugmentedTraits,
        SlopesAndB,
        GuessingBlock,
        ThresholdSteps,
        TunedLambda,
        RootCorrelations,
        KeepDraw,
        Orientation,
    ),
    "fast": (
        PlaceSubjects,
        CollapsedTraits,
        TransportedLambda,
        TransportedCorrelations,
        TransportedPopulation,
        ModeJump,
        RecordTraits,
        SharedSlopes,
        ItemWalk,
        ScaleItems,
        CentredHyperparameters,
        NoncentredHyperparameters,
        KeepDraw,
        AnchoredScale,
        RecentreClusters,
        Shift,
        ScaleAndLambda,
        RootCorrelations,
        MarginalLambda,
        FirstLevelWalk,
        Orientation,
    ),
}


def moves_of(setup: Setup) -> tuple[type[Move], ...]:
    sparse = holds_sparse(setup)
    moves = (move for move in MOVES[setup.sampler] if move.sparse in (None, sparse))
    return tuple(move for move in moves if move.suits(setup.design))


class Chains:
    """The `current` state of all chains, and their `moves`. `iteration` counts those done."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self._stages = warmup_stages(setup)
        design = setup.design
        layout = KernelLayout(design)
        self.iteration = 0
        first = dispersed_start(setup, self._generator(_START))
        traits = layout.traits
        values = layout.to_values(first)
        self.current = ChainState(
            values=values,
            pooled=layout.pools.first(values),
            lam=first.lam,
            rho=first.rho,
            affine=np.tile(np.eye(traits, traits + 1), (setup.chains, 1, 1)),
            redraw=np.zeros((setup.chains, traits, traits - len(layout.distinct))),
            signs=np.ones((setup.chains, traits)),
            coefficients=np.zeros((setup.chains, design.regression.rows, design.n_first)),
            **ClusterEffects.first(design, setup.chains)._asdict(),
        )
        self._cluster_sums = empty_cluster_sums(design)
        self.moves = [move(setup, layout, self.current, self.subjects) for move in moves_of(setup)]

    @property
    def subjects(self) -> int:
        """How many subjects the next iteration works on. When it changes, shards start anew."""
        return self._stage().subjects

    def next_iteration(self, run: Round, share: Share = in_turn) -> Iteration:
        """The surroundings in which the moves are made next, with the first random stream."""
        return Iteration(self._stage(), self.iteration, self._generator(0), run, share)

    def step(self, run: Round, share: Share = in_turn) -> tuple[Parameters, Arrays]:
        """One iteration: a draw for each chain, and its sample statistics."""
        state = self.current
        it = self.next_iteration(run, share)
        stage = it.stage
        streams = {number: self._generator(number) for number in {m.stream for m in self.moves}}
        if it.age == 0:
            state.clear_pending()
            for move in self.moves:
                it.rng = streams[move.stream]
                move.initialise(state, it)
        for move in self.moves:
            it.rng = streams[move.stream]
            move.apply(state, it)
        if it.scale and self.iteration >= self.setup.warmup:
            add_cluster_sums(self._cluster_sums, it.scale.coefficients.offsets)
        self.iteration += 1
        if self.subjects != stage.subjects:
            for move in self.moves:
                for name in move.widths:
                    getattr(move.tuning, name)[:] *= np.sqrt(stage.subjects / self.subjects)
        assert it.draw is not None
        return it.draw, it.stats

    def state(self) -> Arrays:
        arrays = vars(self.current) | {CLUSTER_SUMS: self._cluster_sums}
        for move in self.moves:
            arrays |= {f"{move.name}.{name}": array for name, array in vars(move.tuning).items()}
        counts = {"iteration": self.iteration, "version": _VERSION}
        return {name: np.array(array) for name, array in (arrays | counts).items()}

    def load(self, state: Arrays) -> None:
        """Continue from a `state()` of this release or an earlier one."""
        state = upgraded(state, _VERSION, _MIGRATIONS)
        self.iteration = int(take(state, "iteration", np.array(0)))
        if self._cluster_sums.size:
            self._cluster_sums = take(state, CLUSTER_SUMS, self._cluster_sums)
        for name, first in vars(self.current).items():
            setattr(self.current, name, take(state, name, first) if first.size else first)
        for move in self.moves:
            for name, first in vars(move.first_tuning(self.current, self.subjects)).items():
                key = f"{move.name}.{name}"
                setattr(move.tuning, name, take(state, key, first) if key in state else first)

    def _stage(self) -> WarmupStage:
        return next(stage for stage in reversed(self._stages) if stage.start <= self.iteration)

    def _generator(self, stream: int) -> np.random.Generator:
        key = [self.setup.seed, 0]
        counter = [0, 0, stream, self.iteration]
        return np.random.Generator(np.random.Philox(key=key, counter=counter))
