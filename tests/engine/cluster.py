"""A stock Dask cluster on loopback, whose worker processes a test can add, stop and kill."""

import logging
import os
import subprocess
import sys
import time
import weakref
from contextlib import contextmanager
from uuid import uuid4

import psutil
from distributed import Client, LocalCluster


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)


def local_workers():
    """The processes that `workers=N` has started for this one."""
    running = [child for child in psutil.Process().children() if child.status() != "zombie"]
    return [child for child in running if "hmirt_dask._engine.local" in child.cmdline()]


def until_noticed():
    """Between rounds, an engine asks the scheduler about its workers once a second."""
    time.sleep(1.05)


class Tracer:
    """Leaves a file in `folder` for as long as it lives, in whichever process."""

    def __init__(self, folder):
        self.pid = os.getpid()
        path = folder / f"tracer-{uuid4().hex}"
        path.touch()
        weakref.finalize(self, path.unlink)


def tracers(folder):
    return len(list(folder.glob("tracer-*")))


class Cluster:
    def __init__(self, folder, *worker_options, **options):
        self._cluster = LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
            scheduler_kwargs={"dashboard": False},
            **{"protocol": "tcp"} | options,
        )
        self.client = Client(self._cluster, set_as_default=False)
        self.scheduler = self._cluster.scheduler
        self.address = self._cluster.scheduler_address
        self._options = ["--local-directory", str(folder), *worker_options]
        self.processes = {}

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for name in list(self.processes):
            self.kill(name)
        self.client.close()
        self._cluster.close()

    def start(self, name, threads=1, memory="0", folder=None):
        command = [sys.executable, "-m", "distributed.cli.dask_worker", self.address, "--no-nanny"]
        command += ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
        command += ["--name", name, "--nthreads", str(threads), "--memory-limit", memory]
        self.processes[name] = subprocess.Popen(
            command + self._options, stderr=subprocess.DEVNULL, cwd=folder
        )

    def add(self, *names, **options):
        present = len(self.scheduler.workers)
        for name in names:
            self.start(name, **options)
        self.client.wait_for_workers(present + len(names), timeout=120)

    def address_of(self, name):
        return self.scheduler.aliases[name]

    def status_of(self, name):
        return self.scheduler.workers[self.address_of(name)].status.name

    @contextmanager
    def ballast(self, name, size):
        """Fill a worker's memory with what is not ours to free, so that Dask pauses it."""

        def hold(size, dask_worker):
            dask_worker.ballast = b"x" * size

        self.client.run(hold, size, workers=[self.address_of(name)])
        until(lambda: self.status_of(name) == "paused")
        try:
            yield
        finally:
            self.client.run(hold, 0, workers=[self.address_of(name)])
            until(lambda: self.status_of(name) == "running")

    def kill(self, name):
        with self.processes.pop(name) as process:
            process.kill()
