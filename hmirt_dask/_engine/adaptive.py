"""Telling an adaptive cluster that workers are wanted, and that idle ones are not spare.

Dask sizes such a cluster by the tasks that wait, and retires a worker that has none. Our tasks are
made only for workers that exist, and between rounds a worker looks idle though it holds subjects.
"""

import math
from typing import Any
from uuid import uuid4

import dask
from distributed import SchedulerPlugin

from hmirt_dask._engine.link import Link

_NAME = "workers wanted"


class Demand:
    """Tasks that wait for a resource which no worker has. They go when their client does."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._waiting: list[Any] = []
        link.ask(lambda: link.client.register_plugin(_KeepWorkers()))

    def ask_for(self, threads: int) -> None:
        # Dask wants a thread for each `target-duration` of waiting work.
        seconds_a_thread, seconds_a_task = (
            dask.utils.parse_timedelta(dask.config.get(f"distributed.{name}"))
            for name in ("adaptive.target-duration", "scheduler.unknown-task-duration")
        )
        count = math.ceil(threads * seconds_a_thread / seconds_a_task) - len(self._waiting)
        if count > 0:
            token = uuid4().hex
            keys = [(_NAME, token, k) for k in range(count)]
            client = self._link.client
            self._waiting += client.map(abs, range(count), key=keys, resources={_NAME: 1})

    def withdraw(self) -> None:
        for future in self._waiting:
            future.release()
        self._waiting = []


class _KeepWorkers(SchedulerPlugin):
    """No worker is spare while a `Demand` stands. Without one, this does nothing."""

    name = "hmirt-keep-workers"
    idempotent = True

    def valid_workers_downscaling(self, scheduler: Any, workers: list[Any]) -> list[Any]:
        wanted = any(_NAME in (task.resource_restrictions or ()) for task in scheduler.unrunnable)
        return [] if wanted else workers
