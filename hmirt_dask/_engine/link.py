"""The line to a Dask cluster: pinned tasks, and which workers are alive. No wait is endless."""

import asyncio
import operator
import time
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import CancelledError, Future, wait
from typing import Any

import dask
from distributed import KilledWorker

from hmirt_dask._engine.base import POLL, ClusterError, WorkersLost
from hmirt_dask._engine.clusters import LocalWorkers

LOSSES = (WorkersLost, KilledWorker, CancelledError)
"""What a task raises when its worker is at fault and not its work."""

_SCHEDULER_SECONDS = 60.0


def setting(name: str, default: float) -> float:
    """Seconds, from the `hmirt` section of Dask's configuration."""
    return float(dask.utils.parse_timedelta(dask.config.get(f"hmirt.{name}", default)))


class Link:
    """`alive` holds what the scheduler says of each working worker, as of the last `look`."""

    def __init__(self, client: Any, local: LocalWorkers | None) -> None:
        self.client, self.local = client, local
        self.alive: dict[str, dict[str, Any]] = {}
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
            with dask.annotate(workers=operator.itemgetter(-1)):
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
        unfit = self.barred | {a for a, (_, when) in heard.items() if now - when > self._silence}
        if self.local:
            names = {info["name"]: address for address, info in workers.items()}
            gone = self.local.tend(set(names), {n for n, a in names.items() if a in unfit})
            unfit |= {names[name] for name in gone if name in names}
            self.barred |= unfit
        self.alive = {
            address: info
            for address, info in sorted(workers.items())
            if address not in unfit and info["status"] == "running"
        }

    def on_each(self, tasks: dict[str, Future[Any]], seconds: float) -> dict[str, Any]:
        """The results of one action a worker, less those of workers that are lost or late."""
        deadline = time.monotonic() + seconds
        while wait([f for a, f in tasks.items() if a in self.alive], POLL).not_done:
            self.look()
            if time.monotonic() > deadline:
                break
        results = {}
        for address, future in tasks.items():
            if not future.cancel() and not isinstance(future.exception(), (*LOSSES, OSError)):
                results[address] = future.result()
        return results
