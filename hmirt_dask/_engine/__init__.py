"""Running work on threads or on a Dask cluster. Nothing here knows what the work is."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from hmirt_dask._engine import memory
from hmirt_dask._engine.base import Chunks, ClusterError, Engine, RetryLoop, WorkersLost
from hmirt_dask._engine.threads import Threads
from hmirt_dask._errors import InputError, log

__all__ = ["Chunks", "ClusterError", "Engine", "RetryLoop", "WorkersLost", "open_engine"]

_RESPONSES_A_THREAD = 250_000
_SUBJECTS_A_WORKER = 250_000
"""With less work, a further thread or process costs each round more than it saves."""

_MOST_WORKERS = 4
"""Processes share no interpreter lock, but each loads all libraries and costs the scheduler time.
So on more cores than this, threads are used."""

_BYTES_A_THREAD = 100_000_000
"""A chunk of a long test, with the arrays that are made from it."""

_SUBJECTS_A_WANTED_THREAD = 50_000
"""An adaptive cluster is asked for a thread for so many subjects, within its own bounds."""


@contextmanager
def open_engine(
    *,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    subjects: int,
    responses: int | None = None,
    bulky: bool = False,
) -> Iterator[Engine]:
    """The engine asked for, else the active Dask client, else one that suits the size.

    `responses` is how many responses one pass works on, if that is known. A bank's tasks and
    replies are `bulky`: too large to copy between processes, so threads suit them at any size.
    """
    check_choice(threads=threads, workers=workers, scheduler=scheduler, client=client)
    why = ""
    if threads is None and workers is None and scheduler is None and client is None:
        client = _active_client()
        if client is None:
            threads, workers = _pick(subjects, 200 * subjects if responses is None else responses)
            if bulky and workers:
                threads = workers
                workers = None
            why = f", picked for {subjects:,} subjects"
    with ExitStack() as stack:
        engine: Engine
        if threads is not None:
            engine = Threads(threads)
        else:
            # Importing Dask's cluster takes a second, which threads are spared.
            from hmirt_dask._engine.local import LocalWorkers

            local = stack.enter_context(LocalWorkers(workers)) if workers else None
            # After the workers' start, so that they import Dask while this process does.
            from hmirt_dask._engine.clusters import join
            from hmirt_dask._engine.on_dask import OnDask

            if local:
                client = local.client
            elif scheduler is not None:
                client = stack.enter_context(join(scheduler))
            engine = OnDask(client, local, wanted=-(-subjects // _SUBJECTS_A_WANTED_THREAD))
        stack.callback(engine.close)
        log.info("Running on %s%s.", engine.description, why)
        if engine.dashboard:
            log.info("Dashboard: %s", engine.dashboard)
        yield engine


def check_choice(**options: Any) -> None:
    """Refuse two engine options at once, and counts that are not positive whole numbers."""
    given = [name for name, value in options.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"Give only one of {' and '.join(given)}: each says where to compute.")
    for name in {"threads", "workers"}.intersection(given):
        if not hasattr(options[name], "__index__") or options[name] < 1:
            raise InputError(f"{name} must be a whole number from 1 up, not {options[name]!r}.")


def _active_client() -> Any:
    if "distributed" not in sys.modules:
        return None
    from distributed import default_client

    try:
        return default_client()
    except ValueError:
        return None


def _pick(subjects: int, responses: int) -> tuple[int | None, int | None]:
    """(threads, workers). Either costs a little on every round, so small work gets few."""
    if responses < 2 * _RESPONSES_A_THREAD or os.cpu_count() == 1:
        return 1, None
    from dask.system import CPU_COUNT

    # Most of the memory is for the subjects.
    room = memory.machine_limit() // 2
    workers = min(CPU_COUNT, subjects // _SUBJECTS_A_WORKER)
    has_room = room // 2 >= CPU_COUNT * (memory.PROCESS + _BYTES_A_THREAD)
    if CPU_COUNT <= _MOST_WORKERS and workers >= 2 and 2 * workers > CPU_COUNT and has_room:
        return None, CPU_COUNT
    threads = min(CPU_COUNT, responses // _RESPONSES_A_THREAD, room // _BYTES_A_THREAD)
    return max(threads, 1), None
