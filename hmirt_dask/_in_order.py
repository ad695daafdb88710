"""A pass over a cohort's chunks whose results come in order, so that sums match on any engine."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

from hmirt_dask._engine import Engine
from hmirt_dask._progress import progress
from hmirt_dask._store.cohort import CHUNK

R = TypeVar("R")


def in_order(
    engine: Engine, task: Callable[[int], R], subjects: int, label: str, show: bool
) -> Iterator[R]:
    """`task(chunk)` for each chunk of so many subjects."""
    chunks, early, due = -(-subjects // CHUNK), dict[int, R](), 0
    with progress(label, chunks, show=show) as advance:
        advance(0)
        for chunk, reply in engine.map(partial(_numbered, task), range(chunks), name=label.lower()):
            early[chunk] = reply
            while due in early:
                yield early.pop(due)
                due += 1
            advance(due)


def _numbered(task: Callable[[int], R], chunk: int) -> tuple[int, R]:
    return chunk, task(chunk)
