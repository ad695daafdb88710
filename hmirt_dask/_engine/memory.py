"""Whether work fits in memory, and which chunks a process keeps there between rounds."""

import ctypes
import gc
import math
import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from typing import Any, NamedTuple

from hmirt_dask._engine.base import Sums, add
from hmirt_dask._errors import InputError

PROCESS = 350_000_000
"""Bytes that a process takes for its libraries, kernels and buffers."""

REMEDY = "Use more or larger workers, fewer --chains, or calibrate on a subsample with --sample."

_FOR_CHUNKS = 0.6
"""Chunks are kept while a process stays below this share of its limit. Dask pauses it at 0.8."""

_LEFT_TO_OTHERS = 0.05
"""The share of the machine's memory that kept chunks leave free, whoever uses the rest."""


class MemoryBudget(NamedTuple):
    """How much a process may keep of chunks that it could read again.

    limit       Bytes for the whole process, or 0 for its share of the machine.
    processes   How many share the machine.
    kept        A further limit, on the bytes of the chunks alone.
    """

    limit: int = 0
    processes: int = 1
    kept: float = math.inf

    def room(self, chunks: int, *, spare: int = 0) -> float:
        """Bytes left, or below zero those in excess, in a process that has `chunks` bytes of
        chunks in its memory now and will need `spare` more."""
        if not self.limit and chunks < PROCESS:
            return self.kept - chunks
        import psutil

        machine = psutil.virtual_memory()
        limit = self.limit or machine_limit() / self.processes
        return min(
            self.kept - chunks,
            _FOR_CHUNKS * limit - psutil.Process().memory_info().rss - spare,
            machine.available - _LEFT_TO_OTHERS * machine.total - spare,
        )


class ChunkCache:
    """One process's share of some `Chunks`, by the numbers of their parts.

    Every round reads all chunks once, so no order of eviction beats keeping the first that fit.
    """

    def __init__(self, prepare: Callable[[Any], Any], size: int, budget: MemoryBudget) -> None:
        self._prepare = prepare
        self._size = max(size, 1)
        self._budget = budget
        self._kept: dict[int, Any] = {}
        self._waiting: deque[int] = deque()
        self._lock = threading.Lock()
        self.done = 0
        """Chunks worked on so far, which tells a slow round from one that hangs."""

    def total(
        self,
        function: Callable[[Any], Sums],
        parts: Mapping[int, Any],
        threads: int,
        pool: Executor,
    ) -> Sums:
        """The sum of `function` over `parts`, on this thread and `threads - 1` of the pool's."""
        waiting = self._waiting = deque(parts)

        def work() -> Sums:
            sums: Sums = {}
            while True:
                try:
                    number = waiting.popleft()
                except IndexError:
                    return sums
                try:
                    sums = add(sums, function(self._chunk(number, parts[number], threads)))
                except BaseException:
                    waiting.clear()
                    raise
                self.done += 1

        others = [pool.submit(work) for _ in range(min(threads, len(parts)) - 1)]
        try:
            return add(work(), *(future.result() for future in others))
        finally:
            waiting.clear()

    def keep_only(self, numbers: Sequence[int]) -> None:
        """Drop the chunks that are not among `numbers`, and as many more as memory asks."""
        with self._lock:
            still = [number for number in numbers if number in self._kept]
            room = self._budget.room(len(still) * self._size)
            if room < 0:
                del still[int(room // self._size) :]
            self._kept = {number: self._kept[number] for number in still}

    def shed(self) -> None:
        """Drop every chunk, and from now on keep at most half as many."""
        with self._lock:
            if self._kept:
                self._budget = self._budget._replace(kept=len(self._kept) // 2 * self._size)
            self._kept = {}

    def abandon(self) -> None:
        """Cut short a sum that nobody awaits any more."""
        self._waiting.clear()

    def _chunk(self, number: int, part: Any, threads: int) -> Any:
        kept = self._kept
        if number in kept:
            return kept[number]
        chunk = self._prepare(part)
        with self._lock:
            # Each thread needs room for a chunk that passes through.
            wanted = (len(self._kept) + 1) * self._size
            if self._budget.room(wanted, spare=threads * self._size) >= 0:
                self._kept[number] = chunk
        return chunk


def chunk_memory() -> float:
    """The setting `hmirt.chunk-memory`, in bytes."""
    import dask

    given = dask.config.get("hmirt.chunk-memory", None)
    return math.inf if given is None else dask.utils.parse_bytes(given)


def check_machine(size: int, processes: int) -> None:
    if size < PROCESS:
        return
    needed = size + processes * PROCESS
    if needed > machine_limit():
        raise InputError(
            f"This needs about {gigabytes(needed)} of memory, and this machine allows "
            f"{gigabytes(machine_limit())}. {REMEDY}"
        )


def give_back() -> None:
    """Return freed memory to the system. Until then Dask counts it as used."""
    gc.collect()
    with suppress(OSError, AttributeError):  # Only glibc has this.
        ctypes.CDLL("libc.so.6").malloc_trim(0)


def machine_limit() -> int:
    from distributed.system import MEMORY_LIMIT

    return MEMORY_LIMIT


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.2f} GB"
