"""A Dask cluster on this machine. Run as a program, this module is one of its workers."""

import asyncio
import json
import logging
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from typing import Any

import psutil

from hmirt_dask._engine.base import POLL, ClusterError
from hmirt_dask._version import SOURCE_HASH

_OTHER_CODE = 78
"""The exit status of a worker whose code is not the driver's."""

_WORKER_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "MALLOC_TRIM_THRESHOLD_": "16777216",
    "MALLOC_MMAP_THRESHOLD_": "4194304",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
}


class LocalWorkers:
    """A scheduler in this process and one-thread worker processes, all on loopback.

    The workers are plain subprocesses. Unlike `multiprocessing`'s they do not import the user's
    script, which therefore needs no `__main__` guard, and a terminal's Ctrl-C passes them by.

    Every user of a machine can reach loopback, and Dask runs whatever it is sent. So all talk is
    over TLS, with keys made for this cluster, which reach the workers through a pipe.
    """

    client: Any

    def __init__(self, size: int) -> None:
        self.size = size
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._names = (f"hmirt-{k}" for k in count())
        self._joined: set[str] = set()
        self._failed_starts = 0

    def __enter__(self) -> "LocalWorkers":
        with ExitStack() as stack:
            self._folder = stack.enter_context(
                tempfile.TemporaryDirectory(prefix="hmirt-workers-", ignore_cleanup_errors=True)
            )
            stack.callback(self._end_all)
            names = [self._launch() for _ in range(self.size)]  # They import while we do.
            from distributed import Client, Security

            self._security = Security.temporary()
            self._cluster = stack.enter_context(_scheduler(self._security))
            self.client = stack.enter_context(
                Client(self._cluster, set_as_default=False, direct_to_workers=True)
            )
            stack.callback(self._end_all)  # Or the scheduler would wait for them as it closes.
            for name in names:
                self._introduce(name)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    def replace_lost(self, present: set[str], unfit: set[str]) -> set[str]:
        """Replace workers that ended or are `unfit`, and return their names."""
        self._joined |= present
        gone = {n for n, p in self._processes.items() if n in unfit or p.poll() is not None}
        for name in gone:
            self._failed_starts = 0 if name in self._joined else self._failed_starts + 1
            code = self._end(name)
            if code == _OTHER_CODE:
                raise ClusterError(
                    "The installed hmirt-dask has changed since this process imported it, so new "
                    "workers would run other code. Restart Python."
                )
            if self._failed_starts > 3 * self.size:
                raise ClusterError(f"Worker processes end as they start (exit status {code}).")
            self._introduce(self._launch())
        # Dask holds messages back for some milliseconds to send them in batches. Rounds follow
        # one another, so that wait would be paid several times in each.
        scheduler = self._cluster.scheduler
        for stream in [*scheduler.stream_comms.values(), *scheduler.client_comms.values()]:
            stream.interval = 0
        return gone

    def _launch(self) -> str:
        name = next(self._names)
        path = os.pathsep.join(os.path.abspath(folder) for folder in sys.path)
        self._processes[name] = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            bufsize=0,
            env=_WORKER_ENVIRONMENT | dict(os.environ) | {"PYTHONPATH": path},
            start_new_session=True,
        )
        return name

    def _introduce(self, name: str) -> None:
        greeting = {
            "scheduler": self._cluster.scheduler_address,
            "name": name,
            "folder": self._folder,
            "driver": os.getpid(),
            "source": SOURCE_HASH,
            "cert": self._security.tls_worker_cert,
            "key": self._security.tls_worker_key,
        }
        pipe: Any = self._processes[name].stdin
        with suppress(OSError), pipe:
            pipe.write(json.dumps(greeting).encode() + b"\n")

    def _end(self, name: str) -> int:
        with self._processes.pop(name) as process:
            process.kill()
        return process.returncode

    def _end_all(self) -> None:
        for name in list(self._processes):
            self._end(name)


@contextmanager
def _scheduler(security: Any) -> Iterator[Any]:
    import dask
    from distributed import LocalCluster
    from distributed.scheduler import DEFAULT_EXTENSIONS

    # Pinned tasks cannot be stolen.
    extensions = {k: v for k, v in DEFAULT_EXTENSIONS.items() if k != "stealing"}
    port = 0
    with suppress(OSError), socket.create_server(("127.0.0.1", 8787)):
        port = 8787  # Dask's usual one, which users forward.
    with dask.config.set({"distributed.worker.profile.enabled": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Port 8787 is already in use")
        cluster = LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            protocol="tls",
            security=security,
            scheduler_port=0,
            dashboard_address=f"127.0.0.1:{port}",
            silence_logs=logging.CRITICAL,
            scheduler_kwargs={"extensions": extensions},
        )
    with cluster:
        yield cluster


async def _work() -> None:
    """Be a worker: read a greeting from standard input, and end when the driver does."""
    from distributed import Security, Worker

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    text = sys.stdin.readline()
    if not text:
        return
    greeting = json.loads(text)
    if greeting["source"] != SOURCE_HASH:
        os._exit(_OTHER_CODE)
    threading.Thread(target=_end_with, args=[greeting["driver"]], daemon=True).start()
    security = Security(
        tls_ca_file=greeting["cert"],
        tls_worker_cert=greeting["cert"],
        tls_worker_key=greeting["key"],
        require_encryption=True,
    )
    worker = Worker(
        greeting["scheduler"],
        name=greeting["name"],
        nthreads=1,
        memory_limit=0,
        host="127.0.0.1",
        protocol="tls",
        security=security,
        dashboard_address="127.0.0.1:0",
        local_directory=greeting["folder"],
        extensions={},
    )
    worker.batched_stream.interval = 0
    await worker
    await worker.finished()


def _end_with(pid: int) -> None:
    """By looking now and then: on Windows, a thread that blocks on a pipe can hang imports."""
    with suppress(psutil.NoSuchProcess):
        driver = psutil.Process(pid)
        while driver.is_running() and driver.status() != psutil.STATUS_ZOMBIE:
            time.sleep(POLL)
    os._exit(0)


if __name__ == "__main__":
    # A batch system signals every process of a job, and the driver needs us for its checkpoint.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    asyncio.run(_work())
    os._exit(0)
