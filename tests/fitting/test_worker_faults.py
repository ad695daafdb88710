import os
import signal
import time

import dask
import pytest

import hmirt_dask as hm
from hmirt_dask._engine import ClusterError
from tests.engine.cluster import Cluster, local_workers

pytestmark = pytest.mark.slow


def strike(number):
    """Signal the second shard's worker from within a round, so that its reply never comes."""

    def action(engine):
        def work(resident):
            if resident.start:
                os.kill(os.getpid(), number)
            return {}

        engine.call(work, name="strike")

    return action


def test_local_workers_that_die_or_hang_are_replaced(case, out, at_iteration, caplog):
    at_iteration(14, strike(signal.SIGKILL))
    at_iteration(25, strike(signal.SIGSTOP))
    at_iteration(30, lambda engine: local_workers()[0].kill())
    with dask.config.set({"hmirt.worker-silence": 5}):
        case.assert_same(case.fit(out, workers=2, checkpoint_every=0.1))
    assert caplog.text.count("Going back to iteration") >= 3


def test_workers_join_retire_hang_die_and_are_all_replaced(
    case, out, tmp_path, at_iteration, caplog, monkeypatch
):
    monkeypatch.setattr("hmirt_dask._engine.on_dask._SECONDS_BETWEEN_LOOKS", 0)
    monkeypatch.setattr("hmirt_dask._engine.on_dask._MOST_SECONDS_TO_SETTLE", 0)
    monkeypatch.setattr("hmirt_dask._engine.clusters._FAN_IN", 2)
    with Cluster(tmp_path) as cluster, dask.config.set({"hmirt.worker-silence": 5}):
        used = []

        def count(engine):
            used.append(len(engine.call(lambda resident: {os.getpid(): 1}, name="count")))

        def replace_all(engine):
            cluster.start("d", threads=2)
            for name in "abc":
                cluster.kill(name)

        cluster.add("a")
        at_iteration(5, lambda engine: cluster.add("b", "c"))
        at_iteration(8, count)
        at_iteration(13, lambda engine: cluster.client.retire_workers([cluster.address_of("a")]))
        at_iteration(15, count)
        at_iteration(18, strike(signal.SIGSTOP))
        at_iteration(20, count)
        at_iteration(24, replace_all)
        case.assert_same(case.fit(out, scheduler=cluster.address))
        assert used == [3, 2, 1]
        assert caplog.text.count("Going back to iteration") >= 3

        with pytest.raises(hm.InputError, match=f"{cluster.address_of('d')} cannot see memory://x"):
            case.fit("memory://x.zarr", client=cluster.client)


def test_a_lost_scheduler_ends_the_fit_at_its_last_checkpoint(case, out, tmp_path, at_iteration):
    with dask.config.set({"distributed.comm.timeouts.connect": 3}), Cluster(tmp_path) as cluster:

        def stop_scheduler(engine):
            cluster.client.sync(cluster.scheduler.close)
            time.sleep(0.1)

        cluster.add("a")
        at_iteration(14, stop_scheduler)
        with pytest.raises(ClusterError, match="--resume"):
            case.fit(out, scheduler=cluster.address, checkpoint_every=0)
    assert hm.open_fit(out).attrs["draws"] == 2
    case.assert_same(case.fit(out, resume=True))
