import logging
import os
import signal
import socket
import time
from functools import partial

import dask
import numpy as np
import psutil
import pytest
from distributed import Client, Security

from hmirt_dask import InputError
from hmirt_dask._engine import ClusterError, WorkersLost, open_engine
from tests.engine.cluster import Cluster, Tracer, tracers, until

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("workers")) as cluster:
        cluster.add("a", "b", threads=5, memory="2GB")
        yield cluster


@pytest.fixture(params=["one thread", "threads", "dask"])
def engine(request):
    where = {"threads": 1 if request.param == "one thread" else 3}
    if request.param == "dask":
        where = {"client": request.getfixturevalue("cluster").client}
    with open_engine(subjects=1, **where) as engine:
        yield engine


def test_map_gives_every_result_and_reads_its_arguments_lazily(engine):
    taken = []
    results = engine.map(lambda k: k * k, (taken.append(k) or k for k in range(50)), name="square")
    first = next(results)
    assert len(taken) <= 21
    assert sorted([first, *results]) == [k * k for k in range(50)]
    assert list(engine.map(abs, [], name="nothing")) == []


def test_an_error_in_the_work_is_raised_as_it_is(engine):
    with pytest.raises(ZeroDivisionError):
        list(engine.map(lambda k: 1 / k, range(3), name="divide"))
    engine.slots()
    engine.place([lambda: 0], name="make")
    with pytest.raises(ZeroDivisionError):
        engine.call(lambda zero: 1 / zero, name="divide")


def test_rounds_keep_state_and_add_replies(engine):
    slots = engine.slots()
    engine.place([partial(np.array, [k]) for k in range(slots)], name="make")
    for rounds in (1, 2, 3):
        total = engine.call(lambda held: {"n": np.add(held, 1, out=held).copy()}, name="count")
        assert total["n"] == sum(range(slots)) + rounds * slots


def test_a_large_request_draws_no_advice_from_dask(cluster, recwarn):
    with open_engine(subjects=1, client=cluster.client) as engine:
        assert list(engine.map(len, [bytes(12_000_000)], name="measure")) == [12_000_000]
    assert [str(warning.message) for warning in recwarn] == []
    assert dask.config.get("distributed.admin.large-graph-warning-threshold") == "10MB"


def test_few_objects_spread_over_the_workers_and_leave_with_the_engine(cluster, tmp_path):
    with open_engine(subjects=1, client=cluster.client) as engine:
        assert engine.slots() == 10
        engine.place([partial(Tracer, tmp_path)] * 4, name="make")
        counts = engine.call(lambda tracer: {tracer.pid: 1}, name="count")
        assert tracers(tmp_path) == 4
    assert counts == {process.pid: 2 for process in cluster.processes.values()}
    assert tracers(tmp_path) == 0


def test_what_a_killed_driver_left_on_the_workers_is_freed(cluster, tmp_path):
    client = Client(cluster.address, set_as_default=False)
    with open_engine(subjects=1, client=client) as engine:
        engine.slots()
        engine.place([partial(Tracer, tmp_path)], name="make")
        client.close()
    until(lambda: client.id not in cluster.scheduler.clients)
    assert tracers(tmp_path) == 1
    with open_engine(subjects=1, client=cluster.client):
        assert tracers(tmp_path) == 0


def test_a_stage_is_a_span_and_its_bar_follows_its_progress(cluster, monkeypatch):
    monkeypatch.setattr("hmirt_dask._engine.dashboard._LEAST_SECONDS", 0)
    monkeypatch.setattr("hmirt_dask._engine.dashboard._SECONDS_BETWEEN_UPDATES", 0)
    scheduler = cluster.scheduler

    def bar():
        """What the dashboard shows: those done, and all."""
        states = scheduler.task_prefixes["sampling %"].states
        return states["memory"], sum(states.values()) - states["forgotten"]

    shares = [0.37, 0.05]
    with open_engine(subjects=1, client=cluster.client) as engine, engine.stage("whole"):
        engine.place([list] * engine.slots(), name="make")
        with engine.stage("Warming"):
            engine.call(lambda held: {}, name="draw")
        with engine.stage("Sampling at last", shares.pop):
            for done in 5, 37:
                engine.call(lambda held: {}, name="draw")
                until(lambda done=done: bar() == (done, 100))
        until(lambda: bar() == (100, 100))
    until(lambda: not scheduler.tasks)
    spans = scheduler.extensions["spans"].spans_search_by_name
    for stage in "Warming", "Sampling at last":
        (span,) = spans["whole", stage]
        assert "draw" in {group.name for group in span.groups}


def test_the_scheduler_keeps_no_record_for_each_round(cluster):
    spans = cluster.scheduler.extensions["spans"].spans
    with open_engine(subjects=1, client=cluster.client) as engine:
        engine.place([list] * engine.slots(), name="make")
        before = sum(len(span.groups) for span in spans.values())
        for _ in range(30):
            engine.call(lambda held: {}, name="draw theta")
        assert sum(len(span.groups) for span in spans.values()) <= before + 2
        assert len(cluster.scheduler.tasks) < 60
        assert "draw theta" in cluster.scheduler.task_prefixes


def test_a_worker_with_another_version_is_named(cluster):
    def pretend(version):
        import hmirt_dask

        before = hmirt_dask.__version__
        hmirt_dask.__version__ = version
        return before

    address = cluster.address_of("b")
    real = cluster.client.run(pretend, "0.0.1", workers=[address])[address]
    try:
        with pytest.raises(InputError, match=f"{address} has version 0.0.1") as error:
            open_engine(subjects=1, scheduler=cluster.address).__enter__()
    finally:
        cluster.client.run(pretend, real, workers=[address])
    assert f"{cluster.address_of('a')} " not in str(error.value)


def test_too_little_memory_is_refused_with_the_amount(cluster):
    with open_engine(subjects=1, client=cluster.client) as engine:
        engine.reserve(10**9)
        with pytest.raises(InputError, match=r"needs 6\.69 GB and has 2\.00 GB"):
            engine.reserve(10**10)
    with open_engine(subjects=1, threads=1) as engine, pytest.raises(InputError, match="1,000,000"):
        engine.reserve(10**15)


def test_the_active_client_is_the_default(cluster, caplog):
    caplog.set_level(logging.INFO, "hmirt_dask")
    with (
        cluster.client.as_current(),
        dask.config.set(scheduler="dask.distributed"),
        Client(cluster.address),
        open_engine(subjects=1) as engine,
    ):
        assert engine.slots() == 10
    assert "Dashboard: http://127.0.0.1:" in caplog.text
    with open_engine(subjects=5):
        assert "1 thread, picked for 5 subjects" in caplog.text


@pytest.mark.parametrize(
    ("cores", "gigabytes", "subjects", "picked"),
    [
        (8, 16, 500, "1 thread"),
        (8, 16, 44_000, "8 threads"),
        (4, 16, 4_500_000, "a local Dask cluster of 4 workers (4 threads)"),
        (4, 4, 4_500_000, "4 threads"),
        (32, 16, 4_500_000, "32 threads"),
        (64, 2, 4_500_000, "10 threads"),
        (1, 16, 10**7, "1 thread"),
    ],
)
def test_the_pick_suits_the_size(monkeypatch, cores, gigabytes, subjects, picked):
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", gigabytes * 10**9)
    monkeypatch.setattr("dask.system.CPU_COUNT", cores)
    monkeypatch.setattr("os.cpu_count", lambda: cores)
    with open_engine(subjects=subjects) as engine:
        assert engine.description == picked


def test_bulky_replies_stay_in_one_process(monkeypatch):
    monkeypatch.setattr("dask.system.CPU_COUNT", 2)
    monkeypatch.setattr("os.cpu_count", lambda: 2)
    with open_engine(subjects=4_500_000, bulky=True) as engine:
        assert engine.description == "2 threads"


@pytest.mark.parametrize("where", [{"threads": 1, "workers": 1}, {"threads": 0}, {"workers": 1.5}])
def test_a_bad_choice_is_refused(where):
    with pytest.raises(InputError):
        open_engine(subjects=1, **where).__enter__()


def test_a_scheduler_that_is_not_there_is_named():
    with socket.socket() as unused, dask.config.set({"distributed.comm.timeouts.connect": 0.2}):
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(InputError, match=f"Cannot join the Dask scheduler at {address}"):
            open_engine(subjects=1, scheduler=address).__enter__()


def test_a_cluster_without_workers_is_not_awaited_for_ever(tmp_path):
    with (
        Cluster(tmp_path) as empty,
        dask.config.set({"hmirt.wait-for-workers": 0.2}),
        pytest.raises(ClusterError, match="No workers came"),
    ):
        open_engine(subjects=1, client=empty.client).__enter__()


def test_tls_is_one_setting(tmp_path, monkeypatch):
    security = Security.temporary()
    files = {"ca": security.tls_ca_file, "cert": security.tls_client_cert}
    for name, text in (files | {"key": security.tls_client_key}).items():
        (tmp_path / f"{name}.pem").write_text(text)
    options = [f"--tls-ca-file={tmp_path}/ca.pem", f"--tls-cert={tmp_path}/cert.pem"]
    options += [f"--tls-key={tmp_path}/key.pem", "--protocol=tls"]
    with Cluster(tmp_path, *options, protocol="tls", security=security) as secure:
        secure.add("a")
        with pytest.raises(InputError, match="HMIRT_TLS"):
            open_engine(subjects=1, scheduler=secure.address).__enter__()
        monkeypatch.setenv("HMIRT_TLS", str(tmp_path))
        with pytest.raises(InputError, match="must begin with tls://"):
            open_engine(subjects=1, scheduler=secure.address.replace("tls", "tcp")).__enter__()
        with open_engine(subjects=1, scheduler=secure.address) as engine:
            assert list(engine.map(abs, [-1], name="abs")) == [1]


def test_a_local_cluster_stays_on_loopback_retries_tasks_and_ends_its_workers(tmp_path, caplog):
    def work(k):
        marker = tmp_path / str(k)
        if k in (2, 5) and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL if k == 2 else signal.SIGSTOP)
        return k

    me = psutil.Process()
    others = set(me.children())
    with dask.config.set({"hmirt.worker-silence": 4}), open_engine(subjects=1, workers=2) as engine:
        sockets = [s for p in {me, *me.children()} - others for s in p.net_connections()]
        assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {"127.0.0.1"}
        assert sorted(engine.map(work, range(8), name="work")) == list(range(8))
        assert "is run again" in caplog.text
    assert set(me.children()) == others


def test_a_round_that_never_ends_times_out():
    with dask.config.set({"hmirt.task-timeout": 3}), open_engine(subjects=1, workers=1) as engine:
        engine.slots()
        engine.place([os.getpid], name="make")
        with pytest.raises(WorkersLost, match="no reply came"):
            engine.call(lambda pid: time.sleep(1000), name="sleep")
        engine.slots()
        engine.place([int], name="make")
        assert engine.call(lambda zero: {"n": zero}, name="read") == {"n": 0}
