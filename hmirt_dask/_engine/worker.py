"""A one-thread worker process of a local cluster: `python -m hmirt_dask._engine.worker`.

It reads a greeting from standard input, and ends when the driver does. Its argument is its end of
the driver's `Line`.
"""

import asyncio
import json
import logging
import os
import signal
import socket
import sys
import threading
import time
from contextlib import suppress

import psutil

from hmirt_dask._engine.base import POLL
from hmirt_dask._engine.clusters import OTHER_CODE
from hmirt_dask._engine.line import Line
from hmirt_dask._version import SOURCE_HASH


async def _work() -> None:
    from distributed import Security, Worker

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    line = sys.stdin.readline()
    if not line:
        return
    greeting = json.loads(line)
    if greeting["source"] != SOURCE_HASH:
        os._exit(OTHER_CODE)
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
