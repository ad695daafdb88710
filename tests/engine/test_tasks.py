"""What a worker does when Dask runs a task twice or late, which no cluster does on demand."""

import pickle
import uuid
from functools import partial

import pytest

from hmirt_dask._engine import WorkersLost, tasks

POP = pickle.dumps(list.pop)


@pytest.fixture
def run():
    name = uuid.uuid4().hex
    tasks.serve(name, 1, 0, 0, pickle.dumps(partial(list, "ab")))
    yield name
    tasks.drop(name)


def test_a_repeated_round_is_not_worked_twice(run):
    assert [tasks.serve(run, 1, 0, k, POP) for k in (1, 1, 2, 2)] == ["b", "b", "a", "a"]


@pytest.mark.parametrize("stamp", [(1, 0, 2), (1, 1, 1), (2, 0, 1)])
def test_a_wrong_stamp_is_refused(run, stamp):
    with pytest.raises(WorkersLost):
        tasks.serve(run, *stamp, POP)


def test_a_late_drop_spares_a_newer_placing(run):
    tasks.drop(run, 0)
    assert tasks.serve(run, 1, 0, 1, POP) == "b"
    tasks.drop(run, 1)
    assert run not in tasks.runs()
