"""The engine on a Dask cluster: one pinned task for each worker and round.

A scheduler spends CPU on every task, one after another. So a worker's slots, one for each of its
threads, share a task, and a round's cost follows the number of workers and not of cores.

Every verb waits in `Workers`, which raises `WorkersLost`, and goes on through `RetryLoop`. They
differ in what is done again: a task, a worker's chunks, or all since the caller's checkpoint.
"""

import math
import time
from collections import Counter, deque
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain, count, islice
from typing import Any

import cloudpickle
from dask.system import CPU_COUNT

from hmirt_dask._engine import memory, tasks
from hmirt_dask._engine.base import POLL, Chunks, ClusterError, Engine, R, RetryLoop, Sums, T, add
from hmirt_dask._engine.clusters import Connection
from hmirt_dask._engine.local import LocalWorkers
from hmirt_dask._engine.threads import Threads
from hmirt_dask._engine.workers import Infos, Pending, Workers
from hmirt_dask._errors import counted

_SECONDS_BETWEEN_LOOKS = 1.0
"""Between rounds. A look costs about as much as a short round."""

_MOST_SECONDS_TO_SETTLE = 300.0
"""A new worker may wait so long to be used, since using it makes all read their subjects again."""

_TASKS_A_SLOT = 2
"""One runs while the reply to the other travels."""

_TIMEOUTS_A_TASK = 5
"""A task of `map` may wait behind another, and may write a store."""

_FIRST_WORKERS = 16
_FEWEST_WORKERS = 4
"""Rounds over chunks begin on at most the first number. The second always costs little."""

_ROUNDS_TO_JUDGE = 3
_WORTH_MOVING = 1.5
"""Chunks that move are prepared again. So the number of workers changes only on the evidence of so
many rounds, and by this factor, within which a round's time is nearly flat."""

_ROUNDS = count()
"""Numbers the rounds over chunks, so that a worker tells a new one from one that is asked again."""


class OnDask(Engine):
    """`wanted` is how many threads an adaptive cluster is asked for."""

    def __init__(self, client: Any, local: LocalWorkers | None = None, *, wanted: int = 1) -> None:
        self._connection = Connection(client)
        self._workers = Workers(self._connection, local)
        self._local = local
        self._run = f"{client.id}/{self._connection.token}"
        self._here = Threads(min(CPU_COUNT, local.size) if local else CPU_COUNT)
        self._reductions: dict[str, _Reduction] = {}
        self._slots: list[str] = []
        self._placed: list[str] = []
        self._placing = 0  # Counts the calls of `place`, and `_round` those of `call` since.
        self._round = 0
        self._round_failed = False
        self._settled_at = 0.0

        try:
            if local:
                self._workers.wait_for_slots()
            else:
                self._join(wanted)
        except BaseException:
            self.close()
            raise

        workers = self._workers.alive.values()
        threads = sum(info["nthreads"] for info in workers)
        where = "a local Dask cluster" if local else f"the Dask cluster {client.scheduler.address}"
        self.description = (
            f"{where} of {counted(len(workers), 'worker')} ({counted(threads, 'thread')})"
        )
        with suppress(KeyError):
            self.dashboard = client.dashboard_link

    def _join(self, wanted: int) -> None:
        self._workers.check_scheduler()
        # Until it has seen a worker's threads, Dask would start a worker for each thread wanted.
        self._connection.demand(1)
        self._workers.check_first()
        self._connection.demand(wanted)
        self._workers.drop_orphans()

    def map(self, function: Callable[[T], R], arguments: Iterable[T], *, name: str) -> Iterator[R]:
        self._release()
        queue = _TaskQueue(self._connection, self._workers, function, arguments, name)
        retries = RetryLoop(f"a task ({name})", queue.undo)
        try:
            while results := retries.run(queue.next_results):
                yield from results
        finally:
            queue.cancel()

    def reduce(self, function: Callable[[Any], Sums], chunks: Chunks, *, name: str) -> Sums:
        if not len(chunks.parts):
            return {}
        if chunks.token not in self._reductions:
            reduction = _Reduction(self._connection, self._workers, self._run, chunks)
            self._reductions[chunks.token] = reduction
        self._workers.refresh(_SECONDS_BETWEEN_LOOKS)
        return self._reductions[chunks.token].total(function, name)

    def forget(self, chunks: Chunks) -> None:
        self._forget([chunks.token])

    def check_url(self, url: str, *, within: str | None = None) -> None:
        self._workers.check_url(url, within or url)

    def reserve(self, size: int) -> None:
        self._workers.reserve(size)

    def slots(self) -> int:
        if self._round_failed:  # A paused worker resumes only once it is rid of its objects.
            self._drop_placed(30)
        self._slots = self._workers.wait_for_slots()
        return len(self._slots)

    def changed(self) -> bool:
        if time.monotonic() < self._settled_at:
            return False
        self._workers.refresh(_SECONDS_BETWEEN_LOOKS)
        return bool(set(self._workers.slots()) - set(self._slots))

    def place(self, makers: Sequence[Callable[[], Any]], *, name: str) -> None:
        began = time.monotonic()
        self._drop_placed(30)
        self._placing += 1
        self._round = 0
        self._placed = self._slots[: len(makers)]
        self._serve([cloudpickle.dumps(maker) for maker in makers], name)
        # Workers that trickle in must not keep the others reading for most of the time.
        now = time.monotonic()
        self._settled_at = now + min(5 * (now - began), _MOST_SECONDS_TO_SETTLE)

    def call(self, function: Callable[[Any], Sums], *, name: str) -> Sums:
        self._round += 1
        return self._serve([cloudpickle.dumps(function)] * len(self._placed), name)

    def stage(
        self, name: str, share: Callable[[], float] | None = None
    ) -> AbstractContextManager[object]:
        return self._connection.stage(name, share)

    def share(self, jobs: Sequence[Callable[[], None]]) -> None:
        self._here.share(jobs)

    def close(self) -> None:
        self._here.close()
        if not self._local:
            with suppress(ClusterError):
                self._release()
        self._connection.close()

    def _serve(self, works: list[bytes], name: str) -> Sums:
        by_worker: dict[str, list[Callable[[], Sums]]] = {}
        for slot, (work, address) in enumerate(zip(works, self._placed, strict=True)):
            job = partial(tasks.serve, self._run, self._placing, slot, self._round, work)
            by_worker.setdefault(address, []).append(job)
        jobs = {address: partial(tasks.together, its) for address, its in by_worker.items()}
        self._round_failed = True
        replies = self._workers.replies(Pending(self._connection.run(jobs, name), list(jobs)))
        self._round_failed = False
        return add(*replies)

    def _release(self) -> None:
        self._workers.reserve(0)
        self._drop_placed(5)
        self._forget(list(self._reductions))

    def _drop_placed(self, seconds: float) -> None:
        self._connection.release_replies()
        if self._placed:
            self._placed = []
            self._workers.broadcast(partial(tasks.drop, self._run, self._placing), seconds=seconds)

    def _forget(self, tokens: list[str]) -> None:
        if known := [token for token in tokens if token in self._reductions]:
            asked = set().union(*(self._reductions.pop(token).asked for token in known))
            holders = asked & (self._workers.alive.keys() | self._workers.paused.keys())
            self._workers.broadcast(partial(tasks.forget, self._run, known), holders, seconds=5)


class _TaskQueue:
    """The tasks of one `map`. An argument is taken only when a slot is free for it."""

    def __init__(
        self,
        connection: Connection,
        workers: Workers,
        function: Callable[[Any], Any],
        arguments: Iterable[Any],
        name: str,
    ) -> None:
        self._connection = connection
        self._workers = workers
        self._function = cloudpickle.dumps(function)
        self._name = name
        self._fresh = enumerate(map(cloudpickle.dumps, arguments))
        self._waiting: deque[tuple[int, bytes]] = deque()
        self._sent: dict[Pending, tuple[int, bytes]] = {}

    def next_results(self) -> list[Any]:
        """Those of the next tasks to end, or none if all are done."""
        while self._sent or self._has_waiting():
            self._send()
            if ended := self._workers.poll(self._sent):
                for work in ended:
                    del self._sent[work]
                return [work.future.result()[0] for work in ended]
        return []

    def undo(self) -> tuple[list[int], str]:
        lost = [self._sent.pop(work) for work in list(self._sent) if work.is_lost]
        self._waiting.extend(lost)
        return [number for number, _ in lost], f"A task ({self._name}) is run again"

    def cancel(self) -> None:
        for work in self._sent:
            work.future.cancel()

    def _has_waiting(self) -> bool:
        if not self._waiting:
            self._waiting.extend(islice(self._fresh, 1))
        return bool(self._waiting)

    def _send(self) -> None:
        self._workers.refresh(POLL)
        slots = self._workers.slots() if self._sent else self._workers.wait_for_slots()
        busy = Counter(work.addresses[0] for work in self._sent)
        for address in slots * _TASKS_A_SLOT:
            if busy[address]:
                busy[address] -= 1
            elif self._has_waiting():
                number, argument = self._waiting.popleft()
                job = partial(tasks.apply, self._function, argument)
                future = self._connection.run({address: job}, self._name)
                self._sent[Pending(future, [address], _TIMEOUTS_A_TASK)] = number, argument


@dataclass
class WorkerCount:
    """The `most` workers that help the rounds over some chunks.

    With n workers a round takes work / n, and n times what each costs the scheduler and the driver.
    That is least where the two are equal.
    """

    most: int = _FIRST_WORKERS
    _used: int = 0
    _rounds: int = 0
    _busy: float = 0.0
    _overhead: float = 0.0

    def chosen(
        self, threads: Mapping[str, int], chunks: int, holders: Container[str]
    ) -> dict[str, int]:
        """Those of the workers with these `threads` that the next round uses."""
        chosen: dict[str, int] = {}
        for address in sorted(threads, key=lambda one: (-threads[one], one not in holders)):
            if len(chosen) < self.most and sum(chosen.values()) < chunks:
                chosen[address] = threads[address]
        return chosen

    def record(self, used: int, seconds: float, busy: float) -> None:
        """A round on so many workers took `seconds`, of which they were `busy` on average."""
        if used != self._used:  # It prepared chunks, which later ones will not.
            self._used = used
            self._rounds = 0
            self._busy = self._overhead = 0.0
            return
        self._rounds += 1
        self._busy += busy
        self._overhead += max(seconds - busy, 1e-6)
        factor = math.sqrt(self._busy / self._overhead)
        if self._rounds >= _ROUNDS_TO_JUDGE and not 1 / _WORTH_MOVING < factor < _WORTH_MOVING:
            self.most = max(round(used * factor), _FEWEST_WORKERS)


class _Reduction:
    """The rounds over some `Chunks`, which go by the numbers of their parts.

    Each worker that helps is asked for one batch of chunks in a round, and remembers its reply
    until the next. A lost worker's chunks become further batches of the others, and the round is
    asked again.
    """

    def __init__(self, connection: Connection, workers: Workers, run: str, chunks: Chunks) -> None:
        self._connection = connection
        self._workers = workers
        self._run = run
        self._chunks = chunks
        self._prepare = cloudpickle.dumps(chunks.prepare)
        self._parts = [cloudpickle.dumps(part) for part in chunks.parts]
        self._batches: dict[str, list[list[int]]] = {}
        self._count = WorkerCount()
        self.asked: set[str] = set()

    def total(self, function: Callable[[Any], Sums], name: str) -> Sums:
        held = {address: list(chain(*its)) for address, its in self._batches.items()}
        chosen = self._count.chosen(_threads(self._workers.wait_for_any()), len(self._parts), held)
        shares = assign(range(len(self._parts)), chosen, held)
        self._batches = {address: [share] for address, share in shares.items()}
        attempt = partial(self._ask, cloudpickle.dumps(function), next(_ROUNDS), name)
        return RetryLoop(f"a round ({name})", partial(self._undo, name)).run(attempt)

    def _ask(self, function: bytes, round: int, name: str) -> Sums:
        workers = self._workers.wait_for_any()
        moving = self._stranded(workers)
        self._batches = {a: its for a, its in self._batches.items() if a in workers}
        for address, batch in assign(moving, _threads(workers), {}).items():
            self._batches.setdefault(address, []).append(batch)

        began = time.monotonic()
        on_host = Counter(info["host"] for info in self._workers.alive.values())
        most_kept = memory.chunk_memory()
        jobs = {}
        for address, batches in self._batches.items():
            info = workers[address]
            request = tasks.ChunkRequest(
                run=self._run,
                token=self._chunks.token,
                round=round,
                prepare=self._prepare,
                function=function,
                batches=[{k: self._parts[k] for k in batch} for batch in batches],
                size=self._chunks.size,
                threads=info["nthreads"],
                budget=memory.MemoryBudget(
                    info["memory_limit"] or 0, on_host[info["host"]], most_kept
                ),
            )
            jobs[address] = partial(tasks.reduce, request)
        self.asked.update(jobs)
        progress = partial(tasks.progress, self._run, self._chunks.token)
        work = Pending(self._connection.run(jobs, name), list(jobs), progress=progress)
        total = add(*self._workers.replies(work))
        busy = float(total.pop(tasks.BUSY)) / len(jobs)
        self._count.record(len(jobs), time.monotonic() - began, busy)
        return total

    def _undo(self, name: str) -> tuple[Sequence[int], str]:
        # If no worker is missing, any chunk may be the cause.
        suspects = self._stranded(self._workers.alive) or range(len(self._parts))
        return suspects, f"Some chunks of a round ({name}) are done again"

    def _stranded(self, workers: Infos) -> list[int]:
        """The chunks that are with none of the `workers`."""
        lost = [its for address, its in self._batches.items() if address not in workers]
        return sorted(k for batches in lost for batch in batches for k in batch)


def _threads(workers: Infos) -> dict[str, int]:
    return {address: info["nthreads"] for address, info in workers.items()}


def assign(
    numbers: Sequence[int], threads: Mapping[str, int], held: Mapping[str, Sequence[int]]
) -> dict[str, list[int]]:
    """Share `numbers` among workers by their `threads`, moving as few as can be from where they
    are `held`. Those that move go out in runs, since neighbours lie together in the store."""
    slots = sum(threads.values())
    quota = {address: len(numbers) * its // slots for address, its in threads.items()}
    fullest_first = sorted(quota, key=lambda address: quota[address] - len(held.get(address, ())))
    for address in fullest_first[: len(numbers) - sum(quota.values())]:
        quota[address] += 1
    shares = {address: list(held.get(address, ())[:most]) for address, most in quota.items()}
    moving = iter(sorted(set(numbers).difference(*shares.values())))
    for address, share in shares.items():
        share.extend(islice(moving, quota[address] - len(share)))
    return {address: share for address, share in shares.items() if share}
