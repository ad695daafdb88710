"""What a worker does with its shard. The same functions run on threads."""

from dataclasses import dataclass

from hmirt_dask._samplers.conditional.shard import Shard
from hmirt_dask._samplers.protocol import Arrays, Request, Setup
from hmirt_dask._simd.tiles import TILE
from hmirt_dask._store import checkpoint
from hmirt_dask._store.background import Backgrounds
from hmirt_dask._store.cohort import Cohort


@dataclass
class Resident:
    shard: Shard
    start: int
    stop: int


def split(subjects: int, seats: int) -> list[tuple[int, int]]:
    """Ranges of whole tiles, as even as can be, and none of them empty."""
    tiles = -(-subjects // TILE)
    count = min(seats, tiles)
    edges = [min(k * tiles // count * TILE, subjects) for k in range(count + 1)]
    return [(edges[k], edges[k + 1]) for k in range(count)]


def make(
    setup: Setup, cohort: Cohort, subjects: int, start: int, stop: int, saved: str | None
) -> Resident:
    read = cohort.reader(setup.design.items, setup.design.codes)
    describe = Backgrounds(cohort, setup.design.regression) if setup.census else None
    shard = Shard(setup, subjects, start, stop, read.listed if setup.listed else read, describe)
    if saved:
        shard.load(checkpoint.read_parts(saved, start, stop))
    return Resident(shard, start, stop)


def run(request: Request, resident: Resident) -> Arrays:
    return resident.shard.run(request)


def save(folder: str, names: tuple[str, ...] | None, resident: Resident) -> Arrays:
    state = resident.shard.state()
    arrays = {name: state[name] for name in names or state}
    checkpoint.write_parts(folder, resident.start, resident.stop, arrays)
    return {}
