"""Talking to a Dask cluster: joining it, pinning work to its workers, and asking for more."""

import asyncio
import math
import operator
import os
from collections.abc import Awaitable, Callable, Iterator, Mapping
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, suppress
from itertools import count
from ssl import SSLError
from typing import Any, NamedTuple
from uuid import uuid4

import dask
from distributed import Client, SchedulerPlugin, Security, span
from distributed.comm.core import FatalCommClosedError

from hmirt_dask._engine import tasks
from hmirt_dask._engine.base import ClusterError, add
from hmirt_dask._engine.dashboard import DashboardBar
from hmirt_dask._errors import InputError

_SCHEDULER_SECONDS = 60.0

_ANY_SIZE = {"distributed.admin.large-graph-warning-threshold": "1 PB"}
"""A round carries the items' parameters. For a large bank Dask would advise loading them
otherwise, which no user can act on."""

_FAN_IN = 8
"""The most replies that one task, or the driver, adds up."""

_WANTED = "workers wanted"
"""A resource that no worker has."""


class _Unreachable(ClusterError, InputError):
    """The scheduler may be down, or its address may be wrong."""


def join(address: str) -> Any:
    """A client of the scheduler at `address`, over TLS if `HMIRT_TLS` names a folder of keys."""
    security = None
    if folder := os.environ.get("HMIRT_TLS"):
        security = _security(folder)
        address = address if "://" in address else f"tls://{address}"
        if not address.startswith("tls://"):
            raise InputError(f"HMIRT_TLS is set, so the address must begin with tls://: {address}")
    client: Any = Client.__new__(Client)
    try:
        client.__init__(address, security=security, set_as_default=False)
        return client
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        # Left to the garbage collector, it would close in whichever thread that interrupts.
        with suppress(Exception):
            client.close(timeout=1)
        hint = "Check the address, and that the scheduler runs."
        if address.startswith("tls://"):
            hint += " HMIRT_TLS must name a folder with its ca.pem, and a cert.pem and key.pem."
        cause = " ".join(str(error).split()).rstrip(".")
        # Those two are about keys, which will be no better the next time.
        is_down = isinstance(error, OSError) and not isinstance(
            error, FatalCommClosedError | SSLError
        )
        kind = _Unreachable if is_down else InputError
        raise kind(f"Cannot join the Dask scheduler at {address}: {cause}. {hint}") from None


def _security(folder: str) -> Any:
    ca, cert, key = (os.path.join(folder, f"{name}.pem") for name in ("ca", "cert", "key"))
    for path in (ca, cert, key):
        if not os.path.isfile(path):
            raise InputError(f"HMIRT_TLS names the folder {folder}, but {path} does not exist.")
    return Security(
        tls_ca_file=ca, tls_client_cert=cert, tls_client_key=key, require_encryption=True
    )


class _Stage(NamedTuple):
    annotations: dict[str, Any]
    bar: DashboardBar | None


class Connection:
    """A client whose actions give standard futures, so that no wait for a worker is endless.

    token  Is in the key of each of its tasks.
    """

    def __init__(self, client: Any) -> None:
        if client.asynchronous:
            raise InputError("The Dask client is asynchronous; pass a blocking one.")
        if client.status != "running":
            raise InputError("The Dask client is closed.")
        self.client = client
        self.token = uuid4().hex[:12]
        self._serial = count()
        self._last_of_name: dict[str, Any] = {}
        self._demand: list[Any] = []
        self._bars: dict[str, DashboardBar] = {}
        self._stages = [_Stage({}, None)]
        # Rounds follow one another, so holding a message back to batch it only delays them.
        self._batching = client.scheduler_comm.interval
        client.scheduler_comm.interval = 0

    def close(self) -> None:
        for future in self._demand:
            future.release()
        for bar in self._bars.values():
            bar.close()
        self.release_replies()
        if self.client.scheduler_comm is not None:
            self.client.scheduler_comm.interval = self._batching

    @contextmanager
    def stage(self, name: str, share: Callable[[], float] | None) -> Iterator[None]:
        """The block's tasks are a span, with a bar if there is a `share` of it that is done."""
        # Tasks of a name that is held would join the span of the stage before.
        self.release_replies()
        # The span is not left open, since a stage may be held by a generator that is never ended.
        with dask.annotate(**self._stages[-1].annotations), span(name):
            annotations = {"span": dask.get_annotations()["span"]}
        stage = _Stage(annotations, self._new_bar(name, share) if share else None)
        self._stages.append(stage)
        try:
            yield
        finally:
            self._stages.remove(stage)
        if stage.bar and self.client.status == "running":
            with dask.annotate(**annotations):
                stage.bar.finish()

    def _new_bar(self, stage: str, share: Callable[[], float]) -> DashboardBar:
        """It takes the place of an earlier one of its name."""
        name = f"{stage.split()[0].lower()} %"  # The dashboard cuts names of over 15 letters.
        if name in self._bars:
            self._bars[name].close()
        token = f"{self.token}-{next(self._serial)}"
        self._bars[name] = DashboardBar(self.client, name, token, share)
        return self._bars[name]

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

    def run(self, jobs: Mapping[str, Callable[[], Any]], name: str) -> Future[list[Any]]:
        """A task for each job, by its worker's address. The workers add up many replies.

        A key ends with the address of the one worker that may run its task.
        """
        serial = next(self._serial)
        keyed = {(name, self.token, serial, address): job for address, job in jobs.items()}
        graph: dict[Any, Any] = {key: (tasks.Opaque(key, job),) for key, job in keyed.items()}
        keys = list(graph)
        while len(keys) > _FAN_IN:
            groups = [keys[k : k + _FAN_IN] for k in range(0, len(keys), _FAN_IN)]
            keys = []
            for group in groups:
                keys.append(("add replies", self.token, serial, len(graph), group[0][-1]))
                graph[keys[-1]] = (add, *group)

        stage = self._stages[-1]

        async def compute() -> list[Any]:
            with dask.annotate(**stage.annotations):
                if stage.bar:
                    stage.bar.update()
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
            self._last_of_name[name] = futures[0]
            return results

        return self.start(compute)

    def release_replies(self) -> None:
        self._last_of_name.clear()

    def demand(self, threads: int) -> None:
        """Tell an adaptive cluster that workers are wanted, and that idle ones are not spare.

        Dask sizes such a cluster by the tasks that wait, and retires a worker that has none. Our
        tasks are made only for workers that exist, and between rounds a worker looks idle though
        it holds subjects. So some tasks wait for `_WANTED`, until we or our client are gone.
        """
        if not self._demand:
            self.ask(lambda: self.client.register_plugin(_KeepWorkers()))
        # Dask wants a thread for each `target-duration` of waiting work.
        seconds_a_thread, seconds_a_task = (
            dask.utils.parse_timedelta(dask.config.get(f"distributed.{name}"))
            for name in ("adaptive.target-duration", "scheduler.unknown-task-duration")
        )
        more = range(len(self._demand), math.ceil(threads * seconds_a_thread / seconds_a_task))
        if more:
            keys = [(_WANTED, self.token, k) for k in more]
            self._demand += self.client.map(abs, more, key=keys, resources={_WANTED: 1})


class _KeepWorkers(SchedulerPlugin):
    """No worker is spare while a `Connection.demand` stands. Without one, this does nothing."""

    name = "hmirt-keep-workers"
    idempotent = True

    def valid_workers_downscaling(self, scheduler: Any, workers: list[Any]) -> list[Any]:
        wanted = any(_WANTED in (task.resource_restrictions or ()) for task in scheduler.unrunnable)
        return [] if wanted else workers
