import socket
import threading
from functools import partial

import pytest

from hmirt_dask._engine.local import Line

released = threading.Event()
LARGE = 8 * 2**20


class GaveUp(Exception):
    pass


def give_up():
    raise GaveUp


def keep_waiting():
    pass


def late(size):
    released.wait()
    return bytes(size)


@pytest.fixture
def ends():
    """The driver's end, and the worker's thread, which is not yet started."""
    ours, theirs = socket.socketpair()
    ours.settimeout(0.01)
    released.clear()
    worker = threading.Thread(target=Line(theirs).serve)
    with theirs:
        with ours:
            yield Line(ours), worker
        worker.join()


def test_results_and_errors_come_back(ends):
    line, worker = ends
    worker.start()
    line.ask(partial(bytes.upper, b"a" * LARGE), keep_waiting)
    assert line.result(keep_waiting) == b"A" * LARGE
    line.ask(partial(int, "x"), keep_waiting)
    assert isinstance(line.result(keep_waiting), ValueError)


def test_a_reply_that_was_given_up_is_never_taken_for_the_next(ends):
    line, worker = ends
    worker.start()
    line.ask(partial(late, LARGE), keep_waiting)
    with pytest.raises(GaveUp):
        line.result(give_up)
    released.set()
    line.ask(partial(abs, -2), keep_waiting)
    assert line.result(keep_waiting) == 2


def test_nor_is_that_to_a_task_that_was_half_sent(ends):
    line, worker = ends
    with pytest.raises(GaveUp):
        line.ask(partial(len, bytes(LARGE)), give_up)
    worker.start()
    line.ask(partial(abs, -2), keep_waiting)
    assert line.result(keep_waiting) == 2


def test_a_worker_that_is_gone_is_an_error():
    ours, theirs = socket.socketpair()
    with ours:
        line = Line(ours)
        with theirs:
            line.ask(int, keep_waiting)
        with pytest.raises(ConnectionError):
            line.result(keep_waiting)
