"""Starting a local Dask cluster, and joining any other."""

import json
import logging
import os
import socket
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from ssl import SSLError
from typing import Any

from hmirt_dask._engine.base import POLL, ClusterError
from hmirt_dask._engine.line import Line
from hmirt_dask._errors import InputError
from hmirt_dask._version import SOURCE_HASH

OTHER_CODE = 78
"""The exit status of a local worker whose code is not the driver's."""

_WORKER_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "MALLOC_TRIM_THRESHOLD_": "16777216",
    "MALLOC_MMAP_THRESHOLD_": "4194304",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
}


class _Unreachable(ClusterError, InputError):
    """The scheduler may be down, or its address may be wrong."""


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
        self.lines: dict[str, Line] = {}
        self._names = (f"hmirt-{k}" for k in count())
        self._joined: set[str] = set()
        self._stillborn = 0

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
            stack.callback(self._end_all)
            for name in names:
                self._introduce(name)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    def tend(self, present: set[str], unfit: set[str]) -> set[str]:
        """Replace workers that ended or are `unfit`, and return their names."""
        self._joined |= present
        gone = {n for n, p in self._processes.items() if n in unfit or p.poll() is not None}
        for name in gone:
            self._stillborn = 0 if name in self._joined else self._stillborn + 1
            code = self._end(name)
            if code == OTHER_CODE:
                raise ClusterError(
                    "The installed hmirt-dask has changed since this process imported it, so new "
                    "workers would run other code. Restart Python."
                )
            if self._stillborn > 3 * self.size:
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
            passed = []
            if os.name == "posix":
                ours, theirs = socket.socketpair()
                ours.settimeout(POLL)
                self.lines[name] = Line(ours)
                passed.append(stack.enter_context(theirs).fileno())
            self._processes[name] = subprocess.Popen(
                [sys.executable, "-P", "-m", "hmirt_dask._engine.worker", *map(str, passed)],
                stdin=subprocess.PIPE,
                bufsize=0,
                pass_fds=passed,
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


def join(address: str) -> Any:
    """A client of the scheduler at `address`, over TLS if `HMIRT_TLS` names a folder of keys."""
    from distributed import Client
    from distributed.comm.core import FatalCommClosedError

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
    from distributed import Security

    ca, cert, key = (os.path.join(folder, f"{name}.pem") for name in ("ca", "cert", "key"))
    for path in (ca, cert, key):
        if not os.path.isfile(path):
            raise InputError(f"HMIRT_TLS names the folder {folder}, but {path} does not exist.")
    return Security(
        tls_ca_file=ca, tls_client_cert=cert, tls_client_key=key, require_encryption=True
    )
