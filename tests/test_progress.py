"""Progress in a log: a few plain lines with the time left, on a clock that the tests turn."""

import time
from types import SimpleNamespace

import pytest
from numba import extending, types

from hmirt_dask import _progress
from hmirt_dask._progress import Progress, progress
from hmirt_dask._simd import jit


@pytest.fixture(autouse=True)
def no_outer_stage(monkeypatch):
    """A generator that another test left unfinished holds its stage until it is collected."""
    monkeypatch.setattr(_progress, "_open", [])


@pytest.fixture
def clock(monkeypatch):
    """`wait` lets seconds pass, and each one gives the log its turn."""

    def wait(seconds):
        for _ in range(seconds):
            clock.now += 1
            _progress._say_if_due()

    clock = SimpleNamespace(now=0.0, wait=wait, monotonic=lambda: clock.now)
    monkeypatch.setattr(_progress, "time", clock)
    monkeypatch.setattr(_progress.log, "level", 0)
    return clock


def test_an_hour_takes_few_lines_and_each_has_the_time_left(clock, capsys):
    with progress("Sampling", 3600) as advance:
        for done in range(3600):
            advance(done)
            clock.wait(1)
    printed = capsys.readouterr()
    lines = printed.err.splitlines()
    assert 20 < len(lines) < 40
    assert lines[0] == "Sampling: 0%, about 1 h 0 min left."
    assert all(line.endswith(" left.") for line in lines)
    assert not printed.out
    assert not {"\r", "\x1b"} & set(printed.err)


def test_neither_compiling_nor_resumed_work_sets_the_pace(clock):
    stage = Progress("Sampling", 1000)
    stage(500)
    clock.wait(40)
    assert str(stage) == "Sampling: 50% after 40 s."
    for done in range(501, 511):
        stage(done)
        clock.wait(1)
    assert str(stage) == "Sampling: 51%, about 8 min left."


def test_nor_does_compiling_in_a_later_one_of_the_first_steps(clock):
    stage = Progress("Sampling", 1500)
    for done, seconds in enumerate([5, 0, 0, 9, 6]):
        stage(done)
        clock.wait(seconds)
    assert str(stage) == "Sampling: 0% after 20 s."
    for done in range(5, 301):
        stage(done)
        clock.now += 0.05
    assert str(stage) == "Sampling: 20%, about 60 s left."


def test_going_back_to_a_checkpoint_starts_the_pace_anew(clock):
    stage = Progress("Sampling", 100)
    for done in (*range(50), *range(10, 21)):
        stage(done)
        clock.wait(1)
    assert str(stage) == "Sampling: 20%, about 79 s left."


def test_the_time_left_counts_down_and_then_gives_way_to_the_time_spent(clock):
    stage = Progress("Sampling", 100)
    for done in range(88):
        stage(done)
        clock.wait(1)
    said = []
    for _ in range(3):
        clock.wait(5)
        said.append(str(stage).removeprefix("Sampling: 87%"))
    assert said == [", about 7 s left.", ", about 2 s left.", " after 2 min, slower than expected."]


def test_the_time_left_never_stands_still_while_one_step_lasts(clock):
    stage = Progress("Sampling", 20)
    for done in range(4):
        stage(done)
        clock.wait(5)
    said = []
    for _ in range(16):
        said.append(str(stage))
        clock.wait(5)
    assert all(line.endswith(" s left.") for line in said)
    assert len(set(said)) == len(said)


def test_short_stages_add_up_to_a_line_and_hidden_ones_do_not(clock, capsys):
    with progress("Hidden", 2, show=False):
        clock.wait(100)
    with progress("Working"):
        for number in (1, 2):
            with progress(f"Round {number}", 10) as advance:
                for done in range(10):
                    advance(done)
                    clock.wait(1)
        clock.wait(10)
    assert capsys.readouterr().err == "Round 2: 40%, about 5 s left.\nWorking: 30 s so far.\n"


def test_a_step_that_never_reports_still_gives_a_sign_of_life(monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_LEAST_GAP", 0)
    monkeypatch.setattr(_progress.log, "level", 0)
    with progress("Preparing") as stage:
        stage.doing = "finding the mode"
        for _ in range(1000):
            if printed := capsys.readouterr().err:
                break
            time.sleep(0.02)
    assert printed.startswith("Preparing (finding the mode): ")


@pytest.mark.parametrize("show", [True, False])
def test_compiling_is_said_once_and_takes_the_place_of_the_share(show, capsys, monkeypatch):
    monkeypatch.setattr(_progress.log, "level", 0)
    monkeypatch.setattr(_progress, "_COMPILING_SECONDS", 0.001)
    monkeypatch.setattr(jit, "_candidates", list)
    stage = Progress("Sampling", 100)
    meanwhile = []

    @extending.intrinsic
    def slow_to_compile(typing):
        time.sleep(0.05)
        meanwhile.append(str(stage))
        return types.int64(), lambda context, *_: context.get_constant(types.int64, 1)

    with _progress.compiling_told(show):
        assert jit.kernel(lambda: slow_to_compile())() == 1
    assert meanwhile[0].startswith("Sampling: compiling, ")
    assert str(stage).startswith("Sampling: 0% after ")
    assert capsys.readouterr().err.count("Compiling for this machine") == show
