"""The engine that stays in this process."""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import islice
from typing import Any

from hmirt_dask._engine import memory
from hmirt_dask._engine.base import Chunks, Engine, R, Sums, T, add
from hmirt_dask._errors import counted


class Threads(Engine):
    def __init__(self, count: int) -> None:
        self.description = counted(count, "thread")
        self._count = count
        self._pool = ThreadPoolExecutor(count, thread_name_prefix="hmirt")
        self._placed: list[Any] = []
        self._caches: dict[str, memory.ChunkCache] = {}

    def map(self, function: Callable[[T], R], arguments: Iterable[T], *, name: str) -> Iterator[R]:
        self._placed = []
        self._caches = {}
        if self._count == 1:
            yield from map(function, arguments)
            return
        waiting = iter(arguments)
        running: set[Future[R]] = set()
        try:
            while True:
                for argument in islice(waiting, 2 * self._count - len(running)):
                    running.add(self._pool.submit(function, argument))
                if not running:
                    return
                done, running = wait(running, return_when=FIRST_COMPLETED)
                for future in done:
                    yield future.result()
        finally:
            _abandon(running)

    def reduce(self, function: Callable[[Any], Sums], chunks: Chunks, *, name: str) -> Sums:
        if chunks.token not in self._caches:
            budget = memory.MemoryBudget(kept=memory.chunk_memory())
            self._caches[chunks.token] = memory.ChunkCache(chunks.prepare, chunks.size, budget)
        cache = self._caches[chunks.token]
        cache.keep_only(range(len(chunks.parts)))
        return cache.total(function, dict(enumerate(chunks.parts)), self._count, self._pool)

    def forget(self, chunks: Chunks) -> None:
        self._caches.pop(chunks.token, None)

    def check_url(self, url: str, *, within: str | None = None) -> None:
        """Threads see what this process sees."""

    def reserve(self, size: int) -> None:
        memory.check_machine(size, 1)

    def slots(self) -> int:
        return self._count

    def place(self, makers: Sequence[Callable[[], Any]], *, name: str) -> None:
        self._placed = []
        self._placed = self._each(operator.call, makers)

    def call(self, function: Callable[[Any], Sums], *, name: str) -> Sums:
        return add(*self._each(function, self._placed))

    def share(self, jobs: Sequence[Callable[[], None]]) -> None:
        batches = [jobs[k :: self._count] for k in range(min(self._count, len(jobs)))]
        self._each(lambda batch: [job() for job in batch], batches)

    def close(self) -> None:
        self._placed = []
        self._caches = {}
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _each(self, function: Callable[[Any], Any], arguments: Sequence[Any]) -> list[Any]:
        # The calling thread takes the first, which saves a hand-over on every round.
        others = [self._pool.submit(function, argument) for argument in arguments[1:]]
        try:
            return [function(arguments[0]), *(future.result() for future in others)]
        except Exception:
            _abandon(others)
            raise


def _abandon(futures: Iterable[Future[Any]]) -> None:
    """Let tasks that have begun end, so that none writes while its caller cleans up."""
    wait([future for future in futures if not future.cancel()], timeout=30)
