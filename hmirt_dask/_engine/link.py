"""The line to a Dask cluster: pinned tasks, and which workers are alive. No wait is endless."""

import asyncio
import operator
import time
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from concurrent.futures import CancelledError, Future, wait
from functools import partial
from itertools import count
from typing import Any
from uuid import uuid4

import dask
from distributed import KilledWorker

from hmirt_dask._engine.base import POLL, ClusterError, Sums, WorkersLost, add
from hmirt_dask._engine.clusters import LocalWorkers
from hmirt_dask._engine.tasks import Opaque
from hmirt_dask._errors import some
from hmirt_dask._settings import setting

LOSSES = (WorkersLost, KilledWorker, CancelledError)
"""What a task raises when its worker is at fault and not its work."""

_SCHEDULER_SECONDS = 60.0

_ANY_SIZE = {"distributed.admin.large-graph-warning-threshold": "1 PB"}
"""A round carries the items' parameters. For a large bank Dask would advise loading them
otherwise, which no user can act on."""

_FAN_IN = 8
"""The most replies that one task, or the driver, adds up."""


class Link:
    """What the scheduler said of the workers at the last `look`, by their addresses.

    alive      Those that take tasks.
    paused     Those that will again when they have more memory.
    answering  All with a heartbeat, even if they are `barred`.
    """

    def __init__(self, client: Any, local: LocalWorkers | None) -> None:
        self.client, self.local = client, local
        self.alive: dict[str, dict[str, Any]] = {}
        self.paused: dict[str, dict[str, Any]] = {}
        self.paused_since: dict[str, float] = {}
        self.answering: set[str] = set()
        self.token = uuid4().hex[:12]
        self._serial = count()
        self.barred: set[str] = set()
        self.looked = 0.0
        self._heard: dict[str, tuple[float, float]] = {}
        self._silence = setting("worker-silence", 20)
        self._anchors: dict[str, Any] = {}
        # Rounds follow one another, so holding a message back to batch it only delays them.
        self._batching, client.scheduler_comm.interval = client.scheduler_comm.interval, 0

    def close(self) -> None:
        self.let_go()
        if self.client.scheduler_comm is not None:
            self.client.scheduler_comm.interval = self._batching

    def start(self, action: Callable[[], Awaitable[Any]]) -> Future[Any]:
        """Begin `action` on the client's event loop, where the client's methods do not block."""

        async def run() -> Any:
            return await action()

        if self.client.status != "running":
            raise ClusterError("The connection to the Dask scheduler is closed.")
        return asyncio.run_coroutine_threadsafe(run(), self.client.loop.asyncio_loop)

    def ask(self, action: Callable[[], Awaitable[Any]]) -> Any:
        """The answer to a question for the scheduler itself."""
        future = self.start(action)
        try:
            return future.result(_SCHEDULER_SECONDS)
        except (OSError, CancelledError, AttributeError) as error:
            future.cancel()
            raise ClusterError("The Dask scheduler does not answer.") from error

    def submit(self, graph: dict[Any, Any], keys: list[Any]) -> Future[list[Any]]:
        """Compute `keys`. A key is (name, ..., address), and runs on that worker alone."""

        async def compute() -> list[Any]:
            with dask.annotate(workers=operator.itemgetter(-1)), dask.config.set(_ANY_SIZE):
                futures = self.client.get(graph, keys, sync=False)
            # A cancelled `gather` leaves tasks behind that print tracebacks. This one is never
            # cancelled: it ends by itself once its futures are released.
            gathering = asyncio.ensure_future(self.client.gather(futures))
            gathering.add_done_callback(lambda task: task.cancelled() or task.exception())
            try:
                await asyncio.wait([gathering])
                results = gathering.result()
            except BaseException:
                for future in futures:
                    future.release()
                raise
            # A scheduler keeps a record of every new group of tasks for good. While one task of
            # a name is held, the next ones join its group, and the records do not grow.
            self._anchors[keys[0][0]] = futures[0]
            return results

        return self.start(compute)

    def check(self, task: Callable[[], Any], address: str) -> Future[list[Any]]:
        """`run`, for a worker that may lack this package."""
        key = "check worker", self.token, next(self._serial), address
        return self.submit({key: (task,)}, [key])

    def run(self, task: Callable[[], Any], address: str, name: str) -> Future[list[Any]]:
        key = name, self.token, next(self._serial), address
        return self.submit({key: (Opaque(key, task),)}, [key])

    def add_up(self, jobs: Mapping[str, Callable[[], Sums]], name: str) -> Future[list[Sums]]:
        """Run a job on each of some workers, which add up the replies until few are left."""
        serial = next(self._serial)
        keyed = {(name, self.token, serial, address): job for address, job in jobs.items()}
        graph: dict[Any, Any] = {key: (Opaque(key, job),) for key, job in keyed.items()}
        keys = list(graph)
        while len(keys) > _FAN_IN:
            groups = [keys[k : k + _FAN_IN] for k in range(0, len(keys), _FAN_IN)]
            keys = []
            for group in groups:
                keys.append(("add replies", self.token, serial, len(graph), group[0][-1]))
                graph[keys[-1]] = (add, *group)
        return self.submit(graph, keys)

    def result(self, future: Future[list[Any]]) -> list[Any]:
        try:
            return future.result()
        except LOSSES as error:
            self.look()
            ours = isinstance(error, WorkersLost)
            raise WorkersLost(str(error) if ours else "a worker died") from None

    def check_present(self, addresses: Iterable[str]) -> None:
        if lost := sorted(set(addresses) - self.alive.keys() - self.paused.keys()):
            raise WorkersLost(f"{some(lost)} died, left or fell silent")

    def bar_busy(self, addresses: list[str]) -> None:
        """Use no worker again that is stuck in a task while its heartbeat goes on."""
        busy = self.ask(lambda: self.client.processing(addresses))
        for address, keys in busy.items():
            if any(self.token in str(key) for key in keys):
                self.barred.add(address)
        self.look()

    def broadcast(
        self, function: Callable[[], Any], addresses: Iterable[str], seconds: float
    ) -> dict[str, Any]:
        """The results of a quick function, which runs even on a worker that is busy or paused."""
        run = partial(self.client.run, function, on_error="ignore")
        futures = {address: self.start(partial(run, workers=[address])) for address in addresses}
        replies = self.on_each(futures, seconds, paused=True).values()
        return {address: value for reply in replies for address, value in reply.items()}

    def send(
        self, tasks: Sequence[Callable[[], Any]], addresses: list[str], watch: Callable[[], None]
    ) -> list[Any]:
        """Run a task on each of some local workers, with no word to the scheduler."""
        assert self.local
        try:
            lines = [self.local.lines[self.alive[address]["name"]] for address in addresses]
            for line, task in zip(lines, tasks, strict=True):
                line.ask(task, watch)
            results = [line.result(watch) for line in lines]
        except ClusterError:
            raise
        except (KeyError, OSError):
            self.look()
            raise WorkersLost("a worker died") from None
        for result in results:
            if isinstance(result, Exception):
                raise result
        return results

    def let_go(self) -> None:
        self._anchors.clear()

    def look(self) -> None:
        workers = self.ask(lambda: self.client.scheduler.identity(n_workers=-1))["workers"]
        now = self.looked = time.monotonic()
        heard = {}
        for address, info in workers.items():
            before = self._heard.get(address)
            same = before is not None and before[0] == info["last_seen"]
            heard[address] = before if before and same else (info["last_seen"], now)
        self._heard = heard
        silent = {a for a, (_, when) in heard.items() if now - when > self._silence}
        unfit = self.barred | silent
        if self.local:
            names = {info["name"]: address for address, info in workers.items()}
            gone = self.local.tend(set(names), {n for n, a in names.items() if a in unfit})
            unfit |= {names[name] for name in gone if name in names}
            self.barred |= unfit
        self.answering = workers.keys() - (unfit if self.local else silent)
        fit = {address: info for address, info in sorted(workers.items()) if address not in unfit}
        self.alive = {a: info for a, info in fit.items() if info["status"] == "running"}
        self.paused = {a: info for a, info in fit.items() if info["status"] == "paused"}
        self.paused_since = {a: self.paused_since.get(a, now) for a in self.paused}

    def on_each(
        self, tasks: dict[str, Future[Any]], seconds: float, *, paused: bool = False
    ) -> dict[str, Any]:
        """The results of one action a worker, less those of workers that are lost or late.

        With `paused`, workers that take no tasks are waited for too.
        """
        deadline = time.monotonic() + seconds

        def awaited(address: str) -> bool:
            return address in self.alive or (paused and address in self.answering)

        while wait([future for a, future in tasks.items() if awaited(a)], POLL).not_done:
            self.look()
            if time.monotonic() > deadline:
                break
        results = {}
        for address, future in tasks.items():
            if not future.cancel() and not isinstance(future.exception(), (*LOSSES, OSError)):
                results[address] = future.result()
        return results
