"""A one-thread worker process of a local cluster: `python -m hmirt_dask._engine.worker`.

It reads the scheduler's address, its name and a scratch folder from standard input, and ends
when that closes, so it never outlives the driver. Its argument is its end of the driver's `Line`.
"""

import asyncio
import json
import logging
import os
import signal
import socket
import sys
import threading

from hmirt_dask._engine.line import Line


async def _work() -> None:
    from distributed import Worker

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    line = sys.stdin.readline()
    if not line:
        return
    address, name, folder = json.loads(line)
    threading.Thread(target=_end_with_driver, daemon=True).start()
    worker = Worker(
        address,
        name=name,
        nthreads=1,
        memory_limit=0,
        host="127.0.0.1",
        protocol="tcp",
        dashboard_address="127.0.0.1:0",
        local_directory=folder,
        extensions={},
    )
    worker.batched_stream.interval = 0
    await worker
    await worker.finished()


def _end_with_driver() -> None:
    while os.read(0, 1):
        pass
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
