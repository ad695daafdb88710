import json
import os
import shutil
import signal
import subprocess
import sys
import textwrap

import psutil
import pytest
import xarray as xr

import hmirt_dask as hm
from hmirt_dask._store import scores
from hmirt_dask._store.claim import Claim, is_blank
from hmirt_dask._store.location import copy_group
from tests.s3 import bucket, s3_server  # noqa: F401

pytestmark = pytest.mark.slow


def after(target, action, count=1):
    """A prelude that runs the code `action` after the `count`th call of a function of ours."""
    module, _, name = target.partition(":")
    return textwrap.dedent(f"""
        import hmirt_dask.{module} as module
        real, calls = module.{name}, []
        def spy(*args, **options):
            result = real(*args, **options)
            calls.append(1)
            if len(calls) == {count}:
                {action}
            return result
        module.{name} = spy
    """)


KILL = "os.kill(os.getpid(), signal.SIGKILL)"
APPEND = "_store.fit_writer:FitWriter.append"
PAUSE = "print('paused', file=sys.stderr); os.kill(os.getpid(), signal.SIGSTOP)"


def paused(process):
    assert any(line == "paused\n" for line in process.stderr)
    os.waitpid(process.pid, os.WUNTRACED)


def check_and_resume(case, out):
    if not is_blank(str(out)):
        for fit in (xr.open_datatree(out), hm.open_fit(out)):
            if not fit.attrs["finished"]:
                case.assert_start_of_same(fit)
        if scores.is_complete(out):
            assert scores.open_scores(out)["scores/mean"].notnull().all()
    case.assert_same(case.fit(out, resume=True))


@pytest.mark.parametrize(
    ("target", "count"),
    [
        pytest.param("_store.claim:Claim.stage", 1, id="creating the store"),
        pytest.param("_store.checkpoint:write_parts", 18, id="inside a checkpoint"),
        pytest.param("_store.fit_writer:SubjectsWriter.theta", 2, id="closing"),
    ],
)
def test_a_killed_driver_resumes(case, out, launch, target, count):
    process = launch(case.arguments(out, threads=1, checkpoint_every=0), after(target, KILL, count))
    assert process.wait(300) == -signal.SIGKILL
    check_and_resume(case, out)


def test_the_store_is_sound_before_every_change_to_it(case, out, tmp_path, launch):
    """A copy taken before a file is opened, moved or removed is what a kill there would leave."""
    stride = 1 if os.environ.get("HMIRT_TEST_EVERY_KILL") else 53
    prelude = textwrap.dedent(f"""
        import itertools, threading
        lock, numbers, busy = threading.RLock(), itertools.count(), []
        def hook(event, args):
            writes = event == "open" and args[2] & os.O_CREAT and {str(out)!r} in str(args[0])
            if writes or event in ("os.rename", "os.remove", "os.rmdir", "os.link"):
                with lock:
                    if not busy and os.path.exists({str(out)!r}):
                        busy.append(number := next(numbers))
                        if number % {stride} == 0:
                            os.system(f"cp -r '{out}' '{tmp_path}/{{number}}.zarr' 2> /dev/null")
                        busy.clear()
        sys.addaudithook(hook)
    """)
    for draws in (11, 24):
        process = launch(case.arguments(out, threads=2, draws=draws, resume=True), prelude)
        assert process.wait(600) == 0, process.stderr.read()
        copies = sorted(tmp_path.glob("[0-9]*.zarr"))
        assert len(copies) >= 4
        for left in copies:
            check_and_resume(case, left)
            shutil.rmtree(left)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_every_process_ends_at_a_checkpoint(case, out, tmp_path, launch, number):
    arguments = case.arguments(out, workers=2, run_summary=tmp_path / "run.json")
    process = launch(arguments, after(APPEND, PAUSE, 7))
    paused(process)
    workers = psutil.Process(process.pid).children()
    assert len(workers) == 2
    os.killpg(process.pid, number)
    for worker in workers:
        worker.send_signal(number)
    process.send_signal(signal.SIGCONT)
    assert process.wait(60) == 128 + number
    assert "Traceback" not in process.stderr.read()
    assert not any(worker.is_running() for worker in workers)
    summary = json.loads((tmp_path / "run.json").read_text())
    assert (summary["stopped_by"], summary["finished"]) == (number.name, False)
    assert summary["draws"] in (7, 8)
    check_and_resume(case, out)


@pytest.mark.parametrize(
    ("target", "count", "between_checks"),
    [
        pytest.param(APPEND, 16, 0, id="sees the newer at once"),
        pytest.param(APPEND, 21, 1e18, id="writes theta and a checkpoint first"),
        pytest.param("_store.claim:Claim.stage", 16, 1e18, id="in a commit"),
        pytest.param("_fit.closing:read_fit", 1, 1e18, id="scores first"),
    ],
)
def test_the_newer_of_two_drivers_takes_over(case, out, launch, target, count, between_checks):
    prelude = after(target, PAUSE, count) + checking_every(between_checks)
    older = launch(case.arguments(out, seed=99, checkpoint_every=0), prelude)
    paused(older)
    case.fit(out, overwrite=True)
    assert_stops_and_leaves_nothing(older, out)
    case.assert_same(hm.open_fit(out))


def test_an_older_driver_leaves_what_the_newer_resumes_from(case, out, launch):
    prelude = after(APPEND, PAUSE, 16) + checking_every(1e18)
    older = launch(case.arguments(out, checkpoint_every=0), prelude)
    paused(older)
    Claim(str(out))
    assert_stops_and_leaves_nothing(older, out)
    assert hm.open_fit(out).attrs["draws"] == 15
    check_and_resume(case, out)


def checking_every(seconds):
    return (
        f"import hmirt_dask._fit.driver as driver\ndriver._SECONDS_BETWEEN_CLAIM_CHECKS = {seconds}"
    )


def assert_stops_and_leaves_nothing(older, out):
    before = set((out / "hmirt-work").rglob("*"))
    older.send_signal(signal.SIGCONT)
    assert "A newer run has taken over" in older.communicate(timeout=300)[1]
    assert older.returncode == 1
    assert set((out / "hmirt-work").rglob("*")) == before


def test_a_full_disk_stops_the_fit_and_loses_no_checkpoint(case, out, tmp_path, launch):
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = f"mount -t tmpfs -o size=4m none '{disk}'"
    unshare = ["unshare", "-rm", "sh", "-c"]
    if not shutil.which("unshare") or subprocess.run([*unshare, mount]).returncode:
        pytest.skip("a small disk needs user namespaces")
    script = f"{mount}; \"$@\"; status=$?; cp -r '{disk}/fit.zarr' '{out}'; exit $status"
    fill = f"os.system(\"cat /dev/zero > '{disk}/filler' 2> /dev/null\")"
    arguments = case.arguments(disk / "fit.zarr", workers=2, checkpoint_every=0)
    process = launch(arguments, after(APPEND, fill, 5), [*unshare, script, "sh"])
    message = process.communicate(timeout=300)[1]
    assert process.returncode == 1
    assert "No space left on device. Its last checkpoint is intact" in message
    assert "Traceback" not in message
    assert hm.open_fit(out).attrs["draws"] == 4
    check_and_resume(case, out)


def test_a_script_needs_no_main_guard(case, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        f"import hmirt_dask\nfit = hmirt_dask.fit({case.cohort!r}, workers=2, warmup=2, draws=2)\n"
        "print(fit.attrs['status'])"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=300)
    assert done.stdout == "finished\n"
    assert "Dashboard: http://127.0.0.1:" in done.stderr


def test_on_s3_a_killed_driver_takes_its_workers_along_and_resumes(case, bucket, launch):  # noqa: F811
    cohort = f"{bucket}/cohort.zarr"
    out = f"{bucket}/fit.zarr"
    copy_group(case.cohort, cohort)
    case.fit(out, cohort, draws=3)
    arguments = case.arguments(out, data=cohort, workers=2, checkpoint_every=0, resume=True)
    process = launch(arguments, after("_store.claim:Claim.stage", PAUSE, 4))
    paused(process)
    workers = psutil.Process(process.pid).children()
    process.kill()
    assert "Traceback" not in process.communicate(timeout=60)[1]  # The workers hold the pipe too.
    assert len(workers) == 2
    stopped = hm.open_fit(out)
    assert stopped.attrs["draws"] == 5
    case.assert_start_of_same(stopped)
    fit = case.fit(out, cohort, resume=True, threads=3)
    for name in ("posterior/a", "subjects/theta", "subjects/variance", "scores/mean"):
        xr.testing.assert_equal(fit[name], case.reference[name])
