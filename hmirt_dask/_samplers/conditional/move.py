"""What a move is, and what it works on.

`Chains` lives on the driver, and holds the `ChainState` of all chains. Each `Shard` holds the
responses and traits of a range of subjects. A move reaches them through its `Iteration`: in a
round, every shard gets the same tasks, and the driver gets the sum of their replies.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from hmirt_dask._model.census import Census, ReportedScale
from hmirt_dask._model.design import MISSING, Design, Parameters
from hmirt_dask._model.regression import Background, ClusterEffects
from hmirt_dask._model.responses import is_sparse
from hmirt_dask._samplers.clusters import metropolis_accepts
from hmirt_dask._samplers.conditional.subjects import (
    MeasurementModel,
    ShardSubjects,
    SparseColumns,
    SubjectStream,
)
from hmirt_dask._samplers.layout import KernelLayout
from hmirt_dask._samplers.origin import ItemValues
from hmirt_dask._samplers.protocol import Arrays, Setup
from hmirt_dask._simd.tiles import TILE, aligned, stream
from hmirt_dask._simd.vectors import FIXED_POINT

APPROXIMATIONS = "standin"
"""The name under which shards hold and save the subjects' Gaussian likelihoods."""

_GROWTH = 8
_SMALLEST = 2000
"""Warm-up's subsample grows by this factor, from at least so many subjects. A larger factor saves
stages, but leaves each further to go."""

_SEARCH = 0.4
"""The share of a stage of warm-up in which the chain may cut corners to find the posterior."""

_ARRIVAL = 12
"""Chains reach the posterior within about so many iterations, from up to 60 SDs away. Tuning must
forget those quickly, or the way there would spoil it for a hundred more."""

T = TypeVar("T")


ShardTask = tuple[Callable[..., Arrays | None], dict[str, Any]]
"""(work, given): a shard calls `work(shard, **given)` with each chain's `ShardChain`.

Each of `given` is an array, or a record of arrays, with the chain as its first axis. What all
chains have in common is bound into `work`.
"""


@dataclass(frozen=True)
class RoundRequest:
    """One round's tasks, in order. `name` says what it is in a word or two, for the dashboard."""

    name: str
    iteration: int
    tasks: tuple[ShardTask, ...]


Round = Callable[[RoundRequest], Arrays]
"""Run a request on every shard and add up the replies, which are int64, key by key."""


Share = Callable[[Sequence[Callable[[], None]]], None]
"""Do independent jobs on the driver, in any order or at once."""


def in_turn(jobs: Sequence[Callable[[], None]]) -> None:
    """The `Share` of one thread."""
    for job in jobs:
        job()


class WarmupStage(NamedTuple):
    """Iterations from `start` on use `subjects` subjects, and are warm-up until `stop`."""

    subjects: int
    start: int
    stop: int


@dataclass
class ChainState(ItemValues):
    """The driver's share of the Markov state, with the chain as each array's first axis.

    lam     (chain, trait)
    rho     (chain, pair) the correlated roots' correlations.
    affine  (chain, trait, trait + 1) the map ε <- affine @ (ε, 1) that the shards have yet to
            apply, after moves that changed the subjects' traits through their moments alone.
    redraw  (chain, trait, k) with which they also add k new standard normals.
    signs   (chain, trait) -1 where that map reflects a trait.

    coefficients       (chain, row, first-level trait) the regression's table.
    standard, loading  The `ClusterEffects`, empty if there are none.
    """

    lam: np.ndarray
    rho: np.ndarray
    affine: np.ndarray
    redraw: np.ndarray
    signs: np.ndarray
    coefficients: np.ndarray
    standard: np.ndarray
    loading: np.ndarray

    @property
    def effects(self) -> ClusterEffects:
        return ClusterEffects(self.standard, self.loading)

    def clear_pending(self) -> None:
        """Make the pending map the identity."""
        self.affine = np.broadcast_to(np.eye(*self.affine.shape[1:]), self.affine.shape).copy()
        self.redraw = np.zeros_like(self.redraw)
        self.signs = np.ones_like(self.signs)


class ModeGaussians(NamedTuple):
    """Gaussians, (item, 3) and (item, 3, 3), by which some `items` walk in place of their own."""

    items: np.ndarray
    centres: np.ndarray
    roots: np.ndarray


@dataclass
class Iteration:
    """One iteration's surroundings, and what its moves hand to one another.

    rng     The driver's random numbers for the move at work.
    sums    The latest of each reply from the shards.
    guides  For the items with two modes, which no one Gaussian would serve.
    draw    The parameters that match the θ which the shards recorded.
    scale   Under a regression, what takes them to the reported scale.
    stats   What the moves report, for `sample_stats`.
    """

    stage: WarmupStage
    number: int
    rng: np.random.Generator
    run: Round
    share: Share = in_turn
    sums: Arrays = field(default_factory=dict)
    guides: ModeGaussians | None = None
    draw: Parameters | None = None
    scale: ReportedScale | None = None
    stats: Arrays = field(default_factory=dict)
    _tasks: list[ShardTask] = field(default_factory=list)

    @property
    def age(self) -> int:
        """Iterations since the stage began."""
        return self.number - self.stage.start

    @property
    def since_arrival(self) -> int:
        return max(self.age - _ARRIVAL, 0)

    @property
    def adapting(self) -> bool:
        return self.number < self.stage.stop

    @property
    def searching(self) -> bool:
        return self.age < _SEARCH * (self.stage.stop - self.stage.start)

    @property
    def learning_rate(self) -> float:
        """How far a tuned scale moves, on the log scale, for a unit of error in acceptance."""
        return 1 / np.sqrt(1 + self.age / 2) if self.adapting else 0.0

    @property
    def averaging_rate(self) -> float:
        """The weight of this iteration in warm-up's running averages, which forget early ones."""
        return 4 / (8 + self.since_arrival) if self.adapting else 0.0

    def tuning_factor(self, acceptance: np.ndarray, target: float, gain: float = 1.0) -> np.ndarray:
        """What a step's length is multiplied by, so that its `acceptance` approaches `target`."""
        return np.exp(gain * self.learning_rate * (acceptance.astype(float) - target))

    def send(self, work: Callable[..., Arrays | None], **given: Any) -> None:
        """Have the shards do a `ShardTask` in the next round, whichever move collects that.

        They get a copy of each array of floats, in the kernels' float32.
        """
        self._tasks.append((work, {name: _in_float32(x) for name, x in given.items()}))

    def collect(self, name: str) -> Arrays:
        """Run one round, of all tasks sent since the last."""
        request = RoundRequest(name, self.number, tuple(self._tasks))
        self._tasks = []
        self.sums |= self.run(request)
        return self.sums

    def add_to_likelihood(self, gain: np.ndarray) -> None:
        """Keep the statistic true, after a move that follows the one which reported it."""
        if "log_likelihood_total" in self.stats:
            self.stats["log_likelihood_total"] += gain

    def accept(self, log_ratio: np.ndarray) -> np.ndarray:
        """Which Metropolis proposals are accepted. NaN rejects."""
        return metropolis_accepts(log_ratio, self.rng)


@dataclass
class ShardChain:
    """One chain's share of a shard, as a task sees it.

    sample_size  The subjects of all shards together.
    columns      The responses by item, if they are sparse.
    fields       What is held for each subject, by name, as (tile, ..., TILE).
    background   Theirs, by tile, with the subjects last.
    cache        What `cached` has made, for all chains of the shard.
    """

    setup: Setup
    layout: KernelLayout
    sample_size: int
    chain: int
    subjects: ShardSubjects
    columns: SparseColumns | None
    fields: Arrays
    background: Background
    cache: dict[Any, Any]
    iteration: int = 0

    @cached_property
    def answered(self) -> np.ndarray:
        """(item,) how many of the shard's subjects gave a response, if those are dense."""
        return np.sum([(tile != MISSING).sum(axis=1) for tile in self.subjects.responses], axis=0)

    @property
    def measured(self) -> np.ndarray:
        """The θ last recorded, on the items' scale. Under a regression that is not the reported."""
        return self.fields.get("measured", self.fields["theta"])

    @property
    def kept(self) -> int:
        """How many draws are kept, with this iteration's. Not above 0 in warm-up."""
        return self.iteration + 1 - self.setup.warmup

    def cached(self, make: Callable[..., T], *arguments: Hashable) -> T:
        """`make(*arguments)`, kept for as long as the shard lives."""
        if (make, arguments) not in self.cache:
            self.cache[make, arguments] = make(*arguments)
        return self.cache[make, arguments]

    def model(self, values: np.ndarray) -> MeasurementModel:
        return MeasurementModel(self.layout.items, self.layout.tree, values)

    def stream(self, number: int) -> SubjectStream:
        """The subjects' random numbers of this chain and iteration that `number` names."""
        key = stream(self.setup.seed, self.chain, self.iteration)
        return SubjectStream(key, number, self.cached(aligned, (4, TILE), np.uint32))


def of_chain(given: Any, chain: int) -> Any:
    """One chain's share of an array, or of a record of arrays."""
    if isinstance(given, tuple):
        return type(given)(*[array[chain] for array in given])
    return given[chain]


def _in_float32(given: Any) -> Any:
    if isinstance(given, tuple):
        return type(given)(*map(_in_float32, given))
    return given.astype(np.float32, order="C") if given.dtype.kind == "f" else given


def holds_sparse(setup: Setup) -> bool:
    """Whether shards hold their responses in sparse form. The paper's blocks need them dense."""
    items = len(setup.design.items)
    return setup.sampler == "fast" and is_sparse(int(setup.counts.sum()), setup.cohort, items)


def warmup_stages(setup: Setup) -> list[WarmupStage]:
    sizes = [setup.subjects]
    while sizes[0] // _GROWTH >= _SMALLEST and setup.warmup >= 10 * (len(sizes) + 1):
        sizes.insert(0, sizes[0] // _GROWTH)
    # The first stage has the furthest to go, and the last must leave no trace of the others.
    shares = np.ones(len(sizes))
    shares[[0, -1]] = 2
    ends = np.rint(setup.warmup * np.r_[0, np.cumsum(shares)] / shares.sum()).astype(int).tolist()
    return [WarmupStage(*stage) for stage in zip(sizes, ends, ends[1:], strict=False)]


def symmetric(lower: np.ndarray) -> np.ndarray:
    """Fixed-point lower triangles as float matrices."""
    full = (lower + lower.swapaxes(-1, -2)) / FIXED_POINT
    diagonal = np.arange(lower.shape[-1])
    full[..., diagonal, diagonal] /= 2
    return full


class Move(ABC):
    """One update of all chains that leaves the posterior unchanged once warm-up is over.

    name    Its tuning is saved as `<name>.<field>`, so a change of either needs a migration.
    stream  Which of the driver's random streams it draws from. Moves that name the same one take
            turns at it; a new move takes a new one, so that the others' numbers stay as they are.
    sparse  True if it is only for sparse responses, and False if only for dense ones.
    tuning  A record of the arrays that warm-up adapts. Their first values must make a sound
            move, since a checkpoint that lacks them resumes from those.
    widths  Those of its `tuning` that shrink with the posterior's SDs, as the subsample grows.
    """

    name: ClassVar[str]
    stream: ClassVar[int] = 0
    sparse: ClassVar[bool | None] = None
    widths: ClassVar[tuple[str, ...]] = ()
    tuning: Any

    def __init__(
        self, setup: Setup, layout: KernelLayout, start: ChainState, subjects: int
    ) -> None:
        """`start` is the chains' first state, on a subsample of `subjects`."""
        self.setup = setup
        self.design = setup.design
        self.layout = layout
        self.tuning = self.first_tuning(start, subjects)

    @property
    def census(self) -> Census:
        """For the moves of a design with a regression."""
        assert self.setup.census is not None
        return self.setup.census

    def first_tuning(self, start: ChainState, subjects: int) -> Any:
        return SimpleNamespace()

    @classmethod
    def suits(cls, design: Design) -> bool:
        """Whether its sampler makes this move for such a model."""
        return True

    @classmethod
    def fields(cls, design: Design) -> dict[str, tuple[int, ...]]:
        """The shape of each float32 array that it keeps on the shards, for a subject and chain."""
        return {}

    def initialise(self, state: ChainState, it: Iteration) -> None:  # noqa: B027
        """Prepare new shards, before the first iteration on them."""

    @abstractmethod
    def apply(self, state: ChainState, it: Iteration) -> None:
        """Update `state` in place, and the shards through `it`."""
