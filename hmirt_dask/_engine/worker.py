"""A one-thread worker process of a local cluster: `python -m hmirt_dask._engine.worker`.

It reads the scheduler's address, its name and a scratch folder from standard input, and ends
when that closes, so it never outlives the driver.
"""

import asyncio
import json
import logging
import os
import pickle
import signal
import sys
import threading
import traceback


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

    async def answer(task: bytes) -> bytes:
        return await asyncio.get_running_loop().run_in_executor(worker.executor, _reply, task)

    worker.handlers["hmirt_task"] = answer
    worker.batched_stream.interval = 0
    await worker
    await worker.finished()


def _reply(task: bytes) -> bytes:
    """Run a task that the driver sent past the scheduler."""
    try:
        return pickle.dumps(pickle.loads(task)())
    except Exception as error:
        error.add_note(traceback.format_exc())
        return pickle.dumps(error)


def _end_with_driver() -> None:
    while os.read(0, 1):
        pass
    os._exit(0)


if __name__ == "__main__":
    # A batch system signals every process of a job, and the driver needs us for its checkpoint.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    asyncio.run(_work())
    os._exit(0)
