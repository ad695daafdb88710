"""The engine on a Dask cluster: one pinned task for each worker and round.

A scheduler spends CPU on every task, one after another. So a worker's seats, one for each of its
threads, share a task, and a round's cost follows the number of workers and not of cores.
"""

import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import cloudpickle
from dask.system import CPU_COUNT

from hmirt_dask._engine import tasks
from hmirt_dask._engine.adaptive import Demand
from hmirt_dask._engine.base import (
    ATTEMPTS,
    POLL,
    Chunks,
    ClusterError,
    Engine,
    R,
    Sums,
    T,
    WorkersLost,
    add,
)
from hmirt_dask._engine.clusters import LocalWorkers
from hmirt_dask._engine.link import Link
from hmirt_dask._engine.pauses import Pauses, drop_orphans
from hmirt_dask._engine.reducer import Reducer
from hmirt_dask._engine.roster import Roster
from hmirt_dask._engine.threads import Threads
from hmirt_dask._errors import InputError, counted, log
from hmirt_dask._settings import setting

_MOST_SECONDS_TO_SETTLE = 300.0
_SHORT_ROUND = 1.0
_SECONDS_BETWEEN_SHOWN_ROUNDS = 3.0
_SECONDS_BETWEEN_LOOKS = 1.0


class _Flight(NamedTuple):
    argument: bytes
    attempt: int
    address: str
    began: float


class OnDask(Engine):
    """`wanted` is how many threads an adaptive cluster is asked for."""

    def __init__(self, client: Any, local: LocalWorkers | None = None, *, wanted: int = 1) -> None:
        if client.asynchronous:
            raise InputError("The Dask client is asynchronous; pass a blocking one.")
        if client.status != "running":
            raise InputError("The Dask client is closed.")
        self._link = Link(client, local)
        self._pauses = Pauses(self._link)
        self._roster = Roster(self._link, self._pauses)
        self._run = f"{client.id}/{self._link.token}"
        self._reducer = Reducer(self._link, self._roster, self._pauses, self._run)
        self._here = Threads(min(CPU_COUNT, local.size) if local else CPU_COUNT)
        self._demand: Demand | None = None
        self._seats: list[str] = []
        self._placed: list[str] = []
        self._direct_until: dict[str, float] = {}
        self._placing = self._round = self._size = 0
        self._slowest = self._settled = 0.0
        self._void = False
        self._grace = setting("task-timeout", 180)

        try:
            if local:
                self._roster.wait_for_seats()
            else:
                self._join(wanted)
        except BaseException:
            self.close()
            raise

        workers = self._link.alive.values()
        threads = sum(info["nthreads"] for info in workers)
        where = "a local Dask cluster" if local else f"the Dask cluster {client.scheduler.address}"
        self.description = (
            f"{where} of {counted(len(workers), 'worker')} ({counted(threads, 'thread')})"
        )
        with suppress(KeyError):
            self.dashboard = client.dashboard_link

    def _join(self, wanted: int) -> None:
        self._roster.check_scheduler()
        self._demand = Demand(self._link)
        # Until it has seen a worker's threads, Dask would start a worker for each thread wanted.
        self._demand.ask_for(1)
        self._roster.check_first_workers()
        self._demand.ask_for(wanted)
        drop_orphans(self._link, self._roster.known())

    def url_check(self, url: str, *, within: str | None = None) -> None:
        self._roster.url_check(url, within or url)

    def reserve(self, size: int) -> None:
        self._size = size
        self._roster.reserve(size)

    def seats(self) -> int:
        if self._void:  # A paused worker resumes only once it is rid of them.
            self._drop(30)
        self._seats = self._roster.wait_for_seats()
        return len(self._seats)

    def changed(self) -> bool:
        now = time.monotonic()
        if now < max(self._settled, self._link.looked + _SECONDS_BETWEEN_LOOKS):
            return False
        self._link.look()
        return bool(set(self._roster.seats()) - set(self._seats))

    def place(self, makers: Sequence[Callable[[], Any]], *, name: str) -> None:
        began = time.monotonic()
        self._drop(30)
        self._placing += 1
        self._round = 0
        self._direct_until.clear()
        self._placed = self._seats[: len(makers)]
        self._serve([cloudpickle.dumps(maker) for maker in makers], name)
        # Workers that trickle in must not keep the others reading for most of the time.
        self._settled = time.monotonic() + min(
            5 * (time.monotonic() - began), _MOST_SECONDS_TO_SETTLE
        )

    def call(self, function: Callable[[Any], Sums], *, name: str) -> Sums:
        self._round += 1
        return self._serve([cloudpickle.dumps(function)] * len(self._placed), name)

    def reduce(self, function: Callable[[Any], Sums], chunks: Chunks, *, name: str) -> Sums:
        return self._reducer.reduce(function, chunks, name)

    def forget(self, chunks: Chunks) -> None:
        self._reducer.forget([chunks.token])

    def map(self, function: Callable[[T], R], arguments: Iterable[T], *, name: str) -> Iterator[R]:
        self._release()
        work = cloudpickle.dumps(function)
        fresh = ((cloudpickle.dumps(argument), 1) for argument in arguments)
        again: deque[tuple[bytes, int]] = deque()
        flying: dict[Future[list[R]], _Flight] = {}
        try:
            while True:
                if time.monotonic() > self._link.looked + POLL:
                    self._link.look()
                seats = self._roster.seats() if flying else self._roster.wait_for_seats()
                busy = Counter(flight.address for flight in flying.values())
                for address in seats * 2:
                    busy[address] -= 1
                    if busy[address] >= 0:
                        continue
                    job = again.popleft() if again else next(fresh, None)
                    if job is None:
                        break
                    future = self._link.run(partial(tasks.apply, work, job[0]), address, name)
                    flying[future] = _Flight(job[0], job[1], address, time.monotonic())
                if not flying:
                    return
                wait(flying, POLL, FIRST_COMPLETED)
                for future, flight in list(flying.items()):
                    try:
                        if not future.done():
                            self._check([flight.address], flight.began, 5)
                            continue
                        (result,) = self._link.result(future)
                        self._slowest = max(self._slowest, time.monotonic() - flight.began)
                        del flying[future]
                        yield result
                    except WorkersLost as loss:
                        future.cancel()
                        del flying[future]
                        if flight.attempt == ATTEMPTS:
                            raise ClusterError(
                                f"A task ({name}) failed {ATTEMPTS} times: {loss}."
                            ) from None
                        log.warning("A task (%s) is run again: %s.", name, loss)
                        again.append((flight.argument, flight.attempt + 1))
                if not flying and not again:
                    if (job := next(fresh, None)) is None:
                        return
                    again.append(job)
        finally:
            for future in flying:
                future.cancel()

    def share(self, jobs: Sequence[Callable[[], None]]) -> None:
        self._here.share(jobs)

    def close(self) -> None:
        self._here.close()
        with suppress(ClusterError):
            if not self._link.local:
                self._release()
        if self._demand:
            self._demand.withdraw()
        self._link.close()

    def _serve(self, works: list[bytes], name: str) -> Sums:
        stamp = self._run, self._placing
        jobs = [partial(tasks.serve, *stamp, k, self._round, work) for k, work in enumerate(works)]
        began, self._void = time.monotonic(), True

        def watch() -> None:
            self._link.look()
            self._check(self._placed, began)

        # The scheduler takes several milliseconds of CPU for a round, more than a small fit's
        # work. Such rounds go straight to local workers, but for a few that the dashboard shows.
        if self._link.local and self._link.local.lines and began < self._direct_until.get(name, 0):
            replies = self._link.send(jobs, self._placed, watch)
        else:
            self._direct_until[name] = began + _SECONDS_BETWEEN_SHOWN_ROUNDS
            by_worker: dict[str, list[Any]] = {}
            for job, address in zip(jobs, self._placed, strict=True):
                by_worker.setdefault(address, []).append(job)
            together = {address: partial(tasks.together, its) for address, its in by_worker.items()}
            future = self._link.add_up(together, name)
            try:
                while not wait([future], POLL).done:
                    watch()
            finally:
                future.cancel()
            replies = self._link.result(future)
        took, self._void = time.monotonic() - began, False
        self._slowest = max(self._slowest, took)
        if took > _SHORT_ROUND:
            self._direct_until[name] = 0.0
        return add(*replies)

    def _check(self, on: list[str], began: float, slack: float = 1) -> None:
        """Raise `WorkersLost` if the workers `on`, whose reply is awaited, are gone or too late."""
        self._link.check_present(on)
        self._pauses.check(on)
        # Time to compile, a second for each megabyte to read, and many times the slowest yet.
        limit = slack * self._grace + self._size / 1e6 / len(on) + 20 * self._slowest
        if time.monotonic() > began + limit:
            if self._link.local:  # They are simply replaced.
                self._link.barred.update(on)
            self._link.bar_busy(on)
            self._grace *= 2
            raise WorkersLost(f"no reply came in {limit:.0f} seconds")

    def _release(self) -> None:
        self._size = 0
        self._roster.reserve(0)
        self._drop(5)
        self._reducer.forget()

    def _drop(self, seconds: float) -> None:
        self._link.let_go()
        if self._placed:
            self._placed = []
            drop = partial(tasks.drop, self._run, self._placing)
            self._link.broadcast(drop, self._roster.known(), seconds)
