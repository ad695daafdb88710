"""A Dask cluster on this machine. Run as a program, this module is one of its workers."""

import asyncio
import json
import logging
import os
import pickle
import signal
import socket
import struct
import subprocess
import sys
import tempfile
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from typing import Any

import psutil

from hmirt_dask._engine.base import POLL, ClusterError
from hmirt_dask._version import SOURCE_HASH

_OTHER_CODE = 78
"""The exit status of a worker whose code is not the driver's."""

_LENGTH = struct.Struct("<Q")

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
        self.lines: dict[str, Line] = {}  # By the workers' names. Windows cannot pass one on.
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
        with ExitStack() as stack:
            descriptors = []
            if os.name == "posix":
                ours, theirs = socket.socketpair()
                ours.settimeout(POLL)
                self.lines[name] = Line(ours)
                descriptors.append(stack.enter_context(theirs).fileno())
            self._processes[name] = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, *map(str, descriptors)],
                stdin=subprocess.PIPE,
                bufsize=0,
                pass_fds=descriptors,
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
        if name in self.lines:
            self.lines.pop(name).close()
        return process.returncode

    def _end_all(self) -> None:
        for name in list(self._processes):
            self._end(name)


class Line:
    """One end of a socket pair between the driver and a worker, which no other process can reach.

    It passes by the scheduler and both event loops, which cost a small cohort more than a round's
    work. A default fit of 3,000 subjects takes twice as long with rounds as Dask's tasks, and a
    third longer with `Client.run`. `benchmarks.scaling_fast` repeats the first comparison.

    A message is its length and a pickle: a job one way, and its result or exception the other.
    `watch` is called whenever the socket times out, and may raise to give up the wait. An exchange
    that was given up is completed, and its reply dropped, before the next begins.
    """

    def __init__(self, end: socket.socket) -> None:
        self._end = end
        self._unsent = memoryview(b"")
        self._is_reply_due = False
        self._expect(_LENGTH.size, is_header=True)

    def close(self) -> None:
        self._end.close()

    def ask(self, job: Callable[[], Any], watch: Callable[[], None]) -> None:
        if self._is_reply_due:
            self._reply(watch)
        self._unsent = _frame(job)
        self._is_reply_due = True
        self._flush(watch)

    def result(self, watch: Callable[[], None]) -> Any:
        """What the job returned, or the exception that it raised."""
        return pickle.loads(self._reply(watch))

    def serve(self) -> None:
        """Be the worker's end, until the driver's closes."""
        with suppress(ConnectionError):
            while True:
                message = self._receive(lambda: None)
                try:
                    reply = _frame(pickle.loads(message)())
                except Exception as error:
                    error.add_note(traceback.format_exc())
                    reply = _frame(error)
                self._end.sendall(reply)

    def _reply(self, watch: Callable[[], None]) -> bytearray:
        self._flush(watch)
        message = self._receive(watch)
        self._is_reply_due = False
        return message

    def _flush(self, watch: Callable[[], None]) -> None:
        while self._unsent:
            try:
                self._unsent = self._unsent[self._end.send(self._unsent) :]
            except TimeoutError:
                watch()

    def _expect(self, size: int, *, is_header: bool) -> None:
        self._inbox = bytearray(size)
        self._unfilled = memoryview(self._inbox)
        self._is_header = is_header

    def _receive(self, watch: Callable[[], None]) -> bytearray:
        while self._unfilled or self._is_header:
            if not self._unfilled:
                self._expect(*_LENGTH.unpack(self._inbox), is_header=False)
            try:
                received = self._end.recv_into(self._unfilled)
            except TimeoutError:
                watch()
                continue
            if not received:
                raise ConnectionResetError("the other end has closed")
            self._unfilled = self._unfilled[received:]
        message = self._inbox
        self._expect(_LENGTH.size, is_header=True)
        return message


def _frame(message: Any) -> memoryview:
    data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return memoryview(_LENGTH.pack(len(data)) + data)


@contextmanager
def _scheduler(security: Any) -> Iterator[Any]:
    import dask
    from distributed import LocalCluster
    from distributed.scheduler import DEFAULT_EXTENSIONS

    # Spans keep a record of every graph for good, and pinned tasks cannot be stolen.
    extensions = {k: v for k, v in DEFAULT_EXTENSIONS.items() if k not in ("spans", "stealing")}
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
    for descriptor in sys.argv[1:]:
        line = Line(socket.socket(fileno=int(descriptor)))
        threading.Thread(target=line.serve, daemon=True).start()
    asyncio.run(_work())
    os._exit(0)
