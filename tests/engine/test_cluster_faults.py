"""Clusters that pause, adapt, run other code or are shared with other users."""

import asyncio
import errno
import logging
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster, Security, get_worker

import hmirt_dask
from hmirt_dask import InputError
from hmirt_dask._engine import ClusterError, WorkersLost, open_engine
from tests.engine.cluster import Cluster, until

pytestmark = pytest.mark.slow


MB = 10**6


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("workers")) as cluster:
        cluster.add("a", memory="500MB")
        yield cluster


def count_rounds(engine):
    return engine.call(lambda held: {"n": np.add(held, 1, out=held).copy()}, name="count")["n"]


def test_a_round_waits_for_a_worker_that_is_paused_for_a_while(small, caplog):
    paused = threading.Event()

    def pause():
        with small.ballast("a", 400 * MB):
            paused.set()
            until(lambda: "lack of memory" in caplog.text, 20)

    with open_engine(subjects=1, client=small.client) as engine:
        engine.slots()
        engine.place([lambda: np.zeros(1)], name="make")
        assert count_rounds(engine) == 1
        other = threading.Thread(target=pause)
        other.start()
        try:
            paused.wait(120)
            assert count_rounds(engine) == 2
        finally:
            other.join()


def test_a_worker_that_its_subjects_pause_is_rid_of_them_and_memory_is_named(small):
    patience = {"hmirt.wait-for-workers": 30}
    with dask.config.set(patience), open_engine(subjects=1, client=small.client) as engine:
        for _ in range(2):
            engine.slots()
            engine.place([lambda: b"x" * 400 * MB], name="make")
            until(lambda: small.status_of("a") == "paused")
            with (
                dask.config.set({"hmirt.wait-for-memory": 0.5}),
                pytest.raises(WorkersLost, match=r"of 0\.50 GB\) for lack of memory"),
            ):
                engine.call(lambda held: {}, name="nothing")
        with (
            dask.config.set({"hmirt.wait-for-memory": 0.5}),
            pytest.raises(ClusterError, match=r"lack of memory.*larger workers"),
        ):
            engine.slots()
    until(lambda: small.status_of("a") == "running")


def test_an_adaptive_cluster_gives_workers_and_keeps_them_to_the_end():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    options |= {"processes": False, "threads_per_worker": 1, "silence_logs": logging.CRITICAL}
    with (
        dask.config.set({"hmirt.wait-for-workers": 30}),
        LocalCluster(n_workers=0, scheduler_kwargs={"dashboard": False}, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=5, interval="20ms", wait_count=1)
        with open_engine(subjects=100_000, client=client) as engine:
            until(lambda: engine.slots() >= 2)
            engine.place([lambda: np.zeros(1)] * 2, name="make")
            for rounds in (1, 2, 3):
                time.sleep(0.3)
                assert count_rounds(engine) == 2 * rounds
            assert len(cluster.scheduler.workers) < 5
        until(lambda: not cluster.scheduler.workers)


def copy_package(folder):
    source = Path(hmirt_dask.__file__).parent
    shutil.copytree(source, folder / "hmirt_dask", ignore=shutil.ignore_patterns("__pycache__"))
    return folder / "hmirt_dask"


def test_a_worker_is_judged_by_the_code_that_it_imported(tmp_path):
    same, other = (copy_package(tmp_path / name) for name in ("same", "other"))
    (same / "_errors.py").write_bytes((same / "_errors.py").read_bytes().replace(b"\n", b"\r\n"))
    edited = other / "_store" / "claim.py"
    text = edited.read_text()
    edited.write_text(f"{text}EDITED = True\n")
    with Cluster(tmp_path) as cluster:
        for name in ("same", "other"):
            cluster.start(name, folder=tmp_path / name)
        cluster.client.wait_for_workers(2, timeout=120)
        homes = cluster.client.run(lambda: __import__("hmirt_dask").__path__[0])
        assert set(homes.values()) == {str(same), str(other)}
        edited.write_text(text)
        with pytest.raises(InputError, match=f"{cluster.address_of('other')} has other") as error:
            open_engine(subjects=1, client=cluster.client).__enter__()
        assert cluster.address_of("same") not in str(error.value)


def test_local_workers_refuse_code_that_was_upgraded_under_the_driver(monkeypatch):
    monkeypatch.setattr("hmirt_dask._engine.local.SOURCE_HASH", "older")
    with pytest.raises(ClusterError, match="Restart Python"):
        open_engine(subjects=1, workers=1).__enter__()


@pytest.fixture(scope="module")
def local():
    with open_engine(subjects=1, workers=1) as engine:
        yield engine


def test_a_local_cluster_takes_no_tasks_without_its_keys(local):
    from distributed.comm import connect

    async def ask(address, keys):
        comm = await connect(address, timeout=1, **keys)
        try:
            await comm.write({"op": "identity"})
            return await comm.read()
        finally:
            comm.abort()

    def describe(_):
        worker = get_worker()
        return worker.security.tls_ca_file, worker.scheduler.address, worker.address

    ((authority, *addresses),) = local.map(describe, [0], name="describe")
    strange = Security.temporary().get_connection_args("client")
    strange["ssl_context"].load_verify_locations(cadata=authority)
    for address in addresses:
        assert address.startswith("tls://127.0.0.1:")
        with pytest.raises(OSError):  # noqa: PT011
            asyncio.run(ask(address.replace("tls://", "tcp://"), {}))
        with pytest.raises(OSError):  # noqa: PT011
            asyncio.run(ask(address, strange))
    assert list(local.map(abs, [-1], name="abs")) == [1]


def test_an_error_in_a_round_is_raised_as_it_is_and_voids_the_objects(local):
    def work(held):
        held.append(None)
        if len(held) == 3:
            raise OSError(errno.ENOSPC, "No space left")
        return {"rounds": len(held)}

    local.slots()
    local.place([list], name="make")
    assert [local.call(work, name="short")["rounds"] for _ in range(2)] == [1, 2]
    with pytest.raises(OSError, match="No space left"):
        local.call(work, name="short")
    with pytest.raises(WorkersLost):
        local.call(work, name="short")


def test_a_new_worker_is_noticed_however_long_the_rounds(tmp_path):
    with Cluster(tmp_path) as cluster:
        cluster.add("a")
        with open_engine(subjects=1, client=cluster.client) as engine:
            engine.slots()
            engine.place([int], name="make")
            assert not engine.changed()
            cluster.add("b")

            def changed_after_a_round():
                engine.call(lambda held: time.sleep(0.6) or {}, name="sleep")
                return engine.changed()

            until(changed_after_a_round, 30)
            assert engine.slots() == 2


def test_its_keys_are_in_no_command_line_or_environment(local):
    (pid,) = local.map(lambda _: psutil.Process().pid, [0], name="pid")
    worker = psutil.Process(pid)
    assert "PRIVATE KEY" not in repr((worker.cmdline(), worker.environ()))


def test_a_local_worker_outlives_its_input_but_not_its_driver():
    script = (
        "import os, sys\nfrom hmirt_dask._engine import open_engine\n"
        "with open_engine(subjects=1, workers=1) as engine:\n"
        "    print(*engine.map(lambda _: (os.getpid(), os.read(0, 1)), [0], name='a'))\n"
        "    sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-uc", script], **pipes) as driver:
        timer = threading.Timer(120, driver.kill)
        timer.start()
        reply = driver.stdout.readline()
        timer.cancel()
        driver.kill()
        assert reply.endswith(", b'')\n")
        # The worker holds the pipe too, and the driver is not yet reaped.
        assert driver.communicate(timeout=60)[0] == ""
