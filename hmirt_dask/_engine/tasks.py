"""The functions that run on Dask workers, and the objects that stay there between rounds.

Functions and arguments travel as bytes, so that the scheduler neither opens nor walks them.
"""

import math
import operator
import pickle
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

from hmirt_dask._engine.base import Sums, WorkersLost, add


@dataclass
class _Seat:
    thing: Any = None
    round: int = -1
    reply: Sums = field(default_factory=dict)
    lock: threading.Lock = field(default_factory=threading.Lock)


_seats: dict[tuple[str, int, int], _Seat] = {}
"""By (run, placing, seat number)."""

_lock = threading.Lock()


def serve(run: str, placing: int, number: int, round: int, work: bytes) -> Sums:
    """Round 0 makes a seat's object, and each later round applies a function to it.

    Dask may run a task twice, or on a worker that has restarted. So the same round again gets
    the stored reply, and any round but that or the next one is refused.
    """
    with _lock:
        if round == 0:
            _seats.setdefault((run, placing, number), _Seat())
        seat = _seats.get((run, placing, number))
    if seat is None:
        raise WorkersLost("a worker no longer holds its subjects")
    with seat.lock:
        if round == seat.round:
            return seat.reply
        if round != seat.round + 1:
            raise WorkersLost("a worker is out of step")
        seat.round = -2  # Work that fails half-way leaves an object that no round may use.
        if round == 0:
            seat.thing = pickle.loads(work)()
        else:
            seat.reply = pickle.loads(work)(seat.thing)
        seat.round = round
        return seat.reply


def together(jobs: Sequence[Callable[[], Sums]]) -> Sums:
    """Serve all of a worker's seats at once, a thread each, and add up their replies."""
    if len(jobs) == 1:
        return jobs[0]()
    with ThreadPoolExecutor(len(jobs), thread_name_prefix="hmirt") as pool:
        return add(*pool.map(operator.call, jobs))


def drop(run: str, last: float = math.inf) -> None:
    """Free the seats of a run's placings up to `last`. The order to do so may arrive late."""
    with _lock:
        for key in [key for key in _seats if key[0] == run and key[1] <= last]:
            del _seats[key]


def runs() -> set[str]:
    with _lock:
        return {key[0] for key in _seats}


def clients(dask_scheduler: Any) -> set[str]:
    return set(dask_scheduler.clients)


def apply(function: bytes, argument: bytes) -> Any:
    return pickle.loads(function)(pickle.loads(argument))


def unseen(urls: list[str]) -> str | None:
    """The first of `urls` that this process cannot see, and why."""
    from hmirt_dask import _files

    for url in urls:
        try:
            fs, inner = _files.filesystem(url)
            if not fs.exists(inner):
                return url
        except Exception as error:  # Each file system has errors of its own.
            return f"{url} ({error})"
    return None
