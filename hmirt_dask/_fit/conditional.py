"""The samplers `fast` and `paper` as a `Sampler`: `Chains` on the driver, a `Shard` a worker."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

from hmirt_dask._engine import Engine
from hmirt_dask._errors import log
from hmirt_dask._model.design import Parameters
from hmirt_dask._samplers.conditional.chains import Chains
from hmirt_dask._samplers.conditional.move import RoundRequest, holds_sparse, warmup_stages
from hmirt_dask._samplers.conditional.shard import Shard, bytes_per_subject, iteration_cost
from hmirt_dask._samplers.protocol import Arrays, Demands, Sampler, Setup
from hmirt_dask._simd.tiles import TILE
from hmirt_dask._store import checkpoint
from hmirt_dask._store.background import BackgroundReader
from hmirt_dask._store.cohort import Cohort


class ConditionalSampler(Sampler):
    """Its first step places the shards, on whichever workers the engine then has."""

    holds_traits = True
    independent_draws = False

    def __init__(
        self, setup: Setup, cohort: Cohort, engine: Engine, note: Callable[[str], None]
    ) -> None:
        self._setup = setup
        self._cohort = cohort
        self._engine = engine
        self._chains = Chains(setup)
        self._stage_work = [
            (stage, iteration_cost(setup, stage.subjects)) for stage in warmup_stages(setup)
        ]
        self._saved_subjects: str | None = None
        self._placed = 0

    @staticmethod
    def demands(setup: Setup) -> Demands:
        held = setup.subjects * bytes_per_subject(setup)
        return Demands(iteration_cost(setup, setup.subjects), held, bulky=holds_sparse(setup))

    @property
    def iteration(self) -> int:
        return self._chains.iteration

    def work_until(self, iteration: int) -> float:
        """Warm-up's small subsamples take little of the time."""
        warmup = sum(
            work * max(min(iteration, stage.stop) - stage.start, 0)
            for stage, work in self._stage_work
        )
        _, on_everyone = self._stage_work[-1]
        return warmup + on_everyone * max(iteration - self._setup.warmup, 0)

    def step(self, remaining: int) -> tuple[Parameters, Arrays]:
        if not self._placed:
            self._place()
        return self._chains.step(self._round, self._engine.share)

    def state(self) -> Arrays:
        return self._chains.state()

    def load(self, state: Arrays, subjects: str | None) -> None:
        self._chains.load(state)
        self._saved_subjects = subjects

    def save_subjects(self, folder: str) -> bool:
        if self._outgrown:
            return False
        self._engine.call(partial(_save, folder, None), name="save checkpoint")
        return True

    def save_traits(self, folder: str) -> None:
        self._engine.call(partial(_save, folder, ("theta",)), name="save theta")

    def must_reload(self) -> bool:
        if joined := self._engine.changed():
            log.info("More workers have joined, so the subjects are spread anew.")
        return joined or self._outgrown

    @property
    def _outgrown(self) -> bool:
        """Whether warm-up goes on with a larger subsample than the shards hold."""
        return self._chains.subjects != self._placed

    def _place(self) -> None:
        self._cohort.check_unchanged()
        subjects = self._chains.subjects
        make = partial(_new_shard, self._setup, self._cohort, self._saved_subjects, subjects)
        ranges = split(subjects, self._engine.slots())
        self._engine.place([partial(make, *span) for span in ranges], name="read subjects")
        self._placed = subjects

    def _round(self, request: RoundRequest) -> Arrays:
        return self._engine.call(partial(Shard.run, request=request), name=request.name)


def split(subjects: int, slots: int) -> list[tuple[int, int]]:
    """Ranges of whole tiles, as even as can be, and none of them empty."""
    tiles = -(-subjects // TILE)
    count = min(slots, tiles)
    edges = [min(k * tiles // count * TILE, subjects) for k in range(count + 1)]
    return list(pairwise(edges))


def _new_shard(
    setup: Setup, cohort: Cohort, saved: str | None, subjects: int, start: int, stop: int
) -> Shard:
    read = cohort.reader(setup.design.items, setup.design.codes)
    describe = BackgroundReader(cohort, setup.design.regression) if setup.census else None
    shard = Shard(setup, subjects, start, stop, read.responses, describe)
    if saved:
        shard.load(checkpoint.read_parts(saved, start, stop))
    return shard


def _save(folder: str, names: tuple[str, ...] | None, shard: Shard) -> Arrays:
    state = shard.state()
    arrays = {name: state[name] for name in names or state}
    checkpoint.write_parts(folder, shard.start, shard.stop, arrays)
    return {}
