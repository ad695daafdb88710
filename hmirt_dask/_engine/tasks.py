"""The functions that run on Dask workers, and what stays there between rounds.

Functions and arguments travel as bytes, so that the scheduler neither opens nor walks them.
"""

import asyncio
import math
import operator
import pickle
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hmirt_dask._engine import memory
from hmirt_dask._engine.base import Sums, WorkersLost, add
from hmirt_dask._errors import Outage

BUSY = "the worker's seconds"
"""What a reply to a round over chunks has besides the caller's sums."""


@dataclass(frozen=True, repr=False)
class Opaque:
    """A task that Dask knows by its key alone. Else it would hash the request for every worker."""

    key: tuple[Any, ...]
    job: Callable[[], Any]

    def __call__(self) -> Any:
        return self.job()

    def __dask_tokenize__(self) -> tuple[Any, ...]:
        return self.key


@dataclass
class _Slot:
    held: Any = None
    round: int = -1
    reply: Sums = field(default_factory=dict)
    lock: threading.Lock = field(default_factory=threading.Lock)


_slots: dict[tuple[str, int, int], _Slot] = {}
"""By (run, placing, slot number)."""


@dataclass(frozen=True)
class ChunkRequest:
    """A worker's share of a round over chunks. Each batch has parts by their numbers."""

    run: str
    token: str
    round: int
    prepare: bytes
    function: bytes
    batches: list[dict[int, bytes]]
    size: int
    threads: int
    budget: memory.MemoryBudget


@dataclass
class _Share:
    cache: memory.ChunkCache | None = None
    round: int = -1
    replies: dict[tuple[int, ...], Sums] = field(default_factory=dict)
    lock: threading.Lock = field(default_factory=threading.Lock)


_shares: dict[tuple[str, str], _Share] = {}
"""By run and the chunks' token."""

_lock = threading.Lock()


def serve(run: str, placing: int, number: int, round: int, work: bytes) -> Sums:
    """Round 0 makes a slot's object, and each later round applies a function to it.

    Dask may run a task twice, or on a worker that has restarted. So the same round again gets
    the stored reply, and any round but that or the next one is refused.
    """
    with _lock:
        if round == 0:
            _slots.setdefault((run, placing, number), _Slot())
        slot = _slots.get((run, placing, number))
    if slot is None:
        raise WorkersLost("a worker no longer holds its subjects")
    with slot.lock:
        if round == slot.round:
            return slot.reply
        if round != slot.round + 1:
            raise WorkersLost("a worker is out of step")
        slot.round = -2  # Work that fails half-way leaves an object that no round may use.
        if round == 0:
            slot.held = pickle.loads(work)()
        else:
            slot.reply = pickle.loads(work)(slot.held)
        slot.round = round
        return slot.reply


def together(jobs: Sequence[Callable[[], Sums]]) -> Sums:
    """Serve all of a worker's slots at once, a thread each, and add up their replies."""
    if len(jobs) == 1:
        return jobs[0]()
    with ThreadPoolExecutor(len(jobs), thread_name_prefix="hmirt") as pool:
        return add(*pool.map(operator.call, jobs))


def reduce(request: ChunkRequest) -> Sums:
    """The sum over the batches. One that was done before in this round is not done again."""
    began = time.monotonic()
    key = request.run, request.token
    with _lock:
        share = _shares.setdefault(key, _Share())
    with share.lock, ThreadPoolExecutor(request.threads, thread_name_prefix="hmirt") as pool:
        if request.round < share.round:
            raise WorkersLost("a worker is out of step")
        if request.round > share.round:
            share.round = request.round
            share.replies = {}
        if share.cache is None:
            share.cache = memory.ChunkCache(
                pickle.loads(request.prepare), request.size, request.budget
            )
        share.cache.keep_only([number for batch in request.batches for number in batch])
        function = pickle.loads(request.function)
        for batch in request.batches:
            if tuple(batch) not in share.replies:
                parts = {number: pickle.loads(part) for number, part in batch.items()}
                share.replies[tuple(batch)] = share.cache.total(
                    function, parts, request.threads, pool
                )
            if _shares.get(key) is not share:
                raise WorkersLost("a worker was told to drop its chunks")
        sums = add(*(share.replies[tuple(batch)] for batch in request.batches))
        return sums | {BUSY: np.array(time.monotonic() - began)}


def progress(run: str, token: str) -> int:
    share = _shares.get((run, token))
    return share.cache.done if share and share.cache else 0


def forget(run: str, tokens: Sequence[str] | None = None) -> None:
    """Free a run's chunks with these tokens, or else all."""
    with _lock:
        for key in [k for k in _shares if k[0] == run and (tokens is None or k[1] in tokens)]:
            if cache := _shares.pop(key).cache:
                cache.abandon()


def drop(run: str, last: float = math.inf) -> None:
    """Free the slots of a run's placings up to `last`, or else all that it has here.

    The order to do so may arrive late.
    """
    with _lock:
        for key in [key for key in _slots if key[0] == run and key[1] <= last]:
            del _slots[key]
    if last == math.inf:
        forget(run)


def relieve() -> None:
    """Free all that can be read again."""
    with _lock:
        caches = [share.cache for share in _shares.values() if share.cache]
    for cache in caches:
        cache.shed()
    memory.give_back()


def runs() -> set[str]:
    with _lock:
        return {key[0] for key in _slots} | {key[0] for key in _shares}


def clients(dask_scheduler: Any) -> set[str]:
    return set(dask_scheduler.clients)


def apply(function: bytes, argument: bytes) -> Any:
    return pickle.loads(function)(pickle.loads(argument))


async def url_fault(urls: list[str]) -> str | Outage | None:
    """Which of `urls` this process cannot see, if any, and why; or why it cannot tell."""

    def exists(url: str) -> bool:
        from hmirt_dask import _files

        fs, inner = _files.filesystem(url)
        return fs.exists(inner)

    for url in urls:
        try:
            # On another thread, so that the heartbeat goes on while an outage is waited out.
            if not await asyncio.to_thread(exists, url):
                return f"cannot see {url}"
        except Outage as outage:
            return outage
        except Exception as error:  # Each file system has errors of its own.
            return f"cannot see {url} ({error})"
    return None
