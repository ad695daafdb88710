"""The promises of `Engine.reduce`."""

import os
import signal
import time
from collections import Counter
from functools import partial

import dask
import numpy as np
import psutil
import pytest

from hmirt_dask._engine import Chunks, ClusterError, WorkersLost, open_engine
from hmirt_dask._engine.on_dask import WorkerCount, assign
from tests.engine.cluster import Cluster, Tracer, tracers, until_noticed

pytestmark = pytest.mark.slow


PARTS = 24
MB = 10**6


class Diary:
    """Chunks that are their own numbers, and a record of which process read and used each."""

    def __init__(self, folder, parts=PARTS, size=8):
        self._folder = folder
        self.size = size
        self.parts = parts
        self.chunks = Chunks(self._prepare, range(parts), size=size)

    def _prepare(self, part):
        self._note("read", part)
        return np.full(self.size // 8, part)

    def _note(self, what, part):
        with open(self._folder / what, "a") as file:
            file.write(f"{part} {os.getpid()}\n")

    def _work(self, before, chunk):
        before(int(chunk[0]))
        self._note("used", chunk[0])
        return {"seen": np.eye(self.parts, dtype=np.int64)[chunk[0]]}

    def taken(self, what):
        """(part, process) for all that was "read" or "used" since the last time of asking."""
        path = self._folder / what
        path.touch()
        lines = path.read_text().splitlines()
        path.unlink()
        return sorted(tuple(map(int, line.split())) for line in lines)

    def round(self, engine, before=int):
        """Run one, and return what it read."""
        total = engine.reduce(partial(self._work, before), self.chunks, name="count")
        assert total["seen"].tolist() == [1] * self.parts
        return self.taken("read")


@pytest.fixture
def diary(tmp_path):
    return Diary(tmp_path)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("workers")) as cluster:
        cluster.add("a", "b", threads=2, memory="600MB")
        yield cluster


@pytest.fixture(params=["one thread", "threads", "dask"])
def where(request):
    if request.param == "dask":
        return {"client": request.getfixturevalue("cluster").client}
    return {"threads": 1 if request.param == "one thread" else 3}


def test_chunks_are_read_once_until_they_are_dropped(where, diary):
    with open_engine(subjects=1, **where) as engine:
        assert [len(diary.round(engine)) for _ in range(3)] == [PARTS, 0, 0]
        engine.forget(diary.chunks)
        assert [len(diary.round(engine)) for _ in range(2)] == [PARTS, 0]
        list(engine.map(abs, [1], name="abs"))
        assert len(diary.round(engine)) == PARTS
        assert engine.reduce(dict, Chunks(int, [], size=1), name="nothing") == {}


def test_chunks_leave_with_the_engine(where, tmp_path):
    chunks = Chunks(Tracer, [tmp_path] * 4, size=1)
    with open_engine(subjects=1, **where) as engine:
        engine.reduce(lambda tracer: {}, chunks, name="nothing")
        assert tracers(tmp_path) == 4
    assert tracers(tmp_path) == 0


def test_chunks_beyond_the_setting_are_streamed(where, diary):
    with dask.config.set({"hmirt.chunk-memory": "40B"}), open_engine(subjects=1, **where) as engine:
        streamed = PARTS - 5 * (2 if "client" in where else 1)
        assert [len(diary.round(engine)) for _ in range(3)] == [PARTS, streamed, streamed]


def test_an_error_in_the_work_is_raised_and_spoils_no_later_round(where, diary):
    with open_engine(subjects=1, **where) as engine:
        with pytest.raises(ZeroDivisionError):
            diary.round(engine, lambda part: 1 / (part - 7))
        diary.round(engine)


def test_more_than_the_workers_can_hold_is_streamed(cluster, tmp_path, caplog):
    diary = Diary(tmp_path, parts=40, size=40 * MB)
    with open_engine(subjects=1, client=cluster.client) as engine:
        diary.round(engine)
        assert 20 < len(diary.round(engine)) < 40
        for process in cluster.processes.values():
            assert psutil.Process(process.pid).memory_info().rss < 0.8 * 600 * MB
    assert "paused" not in caplog.text


def test_more_than_the_machine_can_hold_is_streamed(tmp_path, monkeypatch):
    diary = Diary(tmp_path, parts=20, size=40 * MB)
    limit = (psutil.Process().memory_info().rss + 500 * MB) / 0.6
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", limit)
    with open_engine(subjects=1, threads=1) as engine:
        diary.round(engine)
        assert 5 < len(diary.round(engine)) < 13


def test_a_paused_worker_drops_its_chunks_and_others_take_them(cluster, diary, caplog):
    with open_engine(subjects=1, client=cluster.client) as engine:
        its = [part for part, pid in diary.round(engine) if pid == cluster.processes["b"].pid]
        with cluster.ballast("b", 480 * MB):
            assert diary.round(engine) == [(part, cluster.processes["a"].pid) for part in its]
            assert f"paused {cluster.address_of('b')}" in caplog.text
        until_noticed()
        assert [pid for _, pid in diary.round(engine)] == [cluster.processes["b"].pid] * len(its)


def test_a_new_lost_or_hung_worker_costs_only_its_chunks(tmp_path, diary, monkeypatch):
    monkeypatch.setattr("hmirt_dask._engine.clusters._FAN_IN", 2)

    def strike(victim, number, part):
        if os.getpid() == victim:
            os.kill(victim, number)
            time.sleep(1000)

    with Cluster(tmp_path) as cluster, dask.config.set({"hmirt.worker-silence": 5}):
        cluster.add("a", "b")
        with open_engine(subjects=1, client=cluster.client) as engine:
            diary.round(engine)
            cluster.add("c")
            until_noticed()
            moved = diary.round(engine)
            assert [pid for _, pid in moved] == [cluster.processes["c"].pid] * (PARTS // 3)

            for name, number in (("b", signal.SIGKILL), ("c", signal.SIGSTOP)):
                victim = cluster.processes[name].pid
                diary.taken("used")
                diary.round(engine)
                its = [part for part, pid in diary.taken("used") if pid == victim]
                read = diary.round(engine, partial(strike, victim, number))
                assert its
                assert [part for part, _ in read] == its
                assert [part for part, _ in diary.taken("used")] == list(range(PARTS))


def test_a_round_may_be_slow_but_not_hang(tmp_path, caplog):
    diary = Diary(tmp_path, parts=10)

    def hang_once(part):
        if not (tmp_path / "hung").exists():
            (tmp_path / "hung").touch()
            time.sleep(1000)

    with open_engine(subjects=1, workers=1) as engine:
        diary.round(engine)
        with dask.config.set({"hmirt.task-timeout": 1.5}):
            assert not diary.round(engine, lambda part: time.sleep(0.35))
            diary.round(engine, hang_once)
        assert "no chunk was finished" in caplog.text


@pytest.mark.parametrize("verb", ["map", "reduce"])
def test_work_that_always_loses_its_worker_is_given_up(cluster, verb, caplog):
    def work(part):
        if part == 2:
            raise WorkersLost("a worker died")
        return {}

    with open_engine(subjects=1, client=cluster.client) as engine:
        verbs = {
            "map": lambda: list(engine.map(work, range(30), name="fatal")),
            "reduce": lambda: engine.reduce(work, Chunks(int, range(4), size=1), name="fatal"),
        }
        with pytest.raises(ClusterError, match=r"lost 6 times .* \(fatal\): a worker died"):
            verbs[verb]()
    assert caplog.text.count("again, because a worker died") == 5


@pytest.mark.parametrize("work", [0.3, 7.0, 100.0])
def test_more_workers_than_help_are_left_out(work):
    def seconds_a_round(workers, threads=1):
        """In the end, if each worker that is asked adds 12 ms."""
        count = WorkerCount()
        for _ in range(15):
            used = count.chosen(dict.fromkeys(map(str, range(workers)), threads), 138, ())
            busy = work / min(sum(used.values()), 138)
            count.record(len(used), busy + 0.012 * len(used), busy)
        return busy + 0.012 * len(used)

    seconds = np.array([seconds_a_round(workers) for workers in (2, 8, 64, 512)])
    assert (seconds[1:] <= 1.1 * seconds[:-1]).all()
    assert seconds[-1] <= 1.1 * min(work / n + 0.012 * n for n in range(1, 139))
    assert seconds_a_round(32, threads=16) <= seconds_a_round(9, threads=16)


@pytest.mark.parametrize("count", [1, 5, 138, 1000])
def test_an_assignment_is_even_and_moves_little(count):
    random = np.random.default_rng(count)
    hands = {}
    for _ in range(30):
        present = random.choice(list("abcdefghij"), random.integers(1, 11), replace=False)
        threads = {name: 1 + ord(name) % 3 for name in present}
        before = hands
        hands = assign(range(count), threads, hands)
        assert Counter(k for hand in hands.values() for k in hand) == Counter(range(count))
        for name in threads:
            old = set(before.get(name, ()))
            new = set(hands.get(name, ()))
            assert abs(len(new) - count * threads[name] / sum(threads.values())) <= 1
            assert old <= new or new <= old
        assert assign(range(count), threads, hands) == hands
