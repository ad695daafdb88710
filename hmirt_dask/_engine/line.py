"""A private line from the driver to a local worker, past the scheduler and both event loops.

Each hand-over between threads waits for one to wake, and a round on a small cohort is shorter than
the sum of those waits. The line is a socket pair, which no other process can reach. A message is
its length and a pickle: a task one way, and its result or exception the other.
"""

import pickle
import socket
import struct
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any

_LENGTH = struct.Struct("<Q")


class Line:
    """One end. `watch` is called whenever the socket times out, and may raise to give up the wait.

    An exchange that was given up is completed, and its reply dropped, before the next begins.
    """

    def __init__(self, end: socket.socket) -> None:
        self._end = end
        self._unsent = memoryview(b"")
        self._owed = False
        self._expect(_LENGTH.size, header=True)

    def close(self) -> None:
        self._end.close()

    def ask(self, task: Callable[[], Any], watch: Callable[[], None]) -> None:
        if self._owed:
            self._reply(watch)
        self._unsent, self._owed = _frame(task), True
        self._flush(watch)

    def result(self, watch: Callable[[], None]) -> Any:
        """What the task returned, or the exception that it raised."""
        return pickle.loads(self._reply(watch))

    def serve(self) -> None:
        """Be the worker's end, until the driver's closes."""
        with suppress(ConnectionError):
            while True:
                message = self._receive(lambda: None)
                try:
                    reply = _frame(pickle.loads(message)())
                except Exception as error:
                    error.add_note(traceback.format_exc())
                    reply = _frame(error)
                self._end.sendall(reply)

    def _reply(self, watch: Callable[[], None]) -> bytearray:
        self._flush(watch)
        message, self._owed = self._receive(watch), False
        return message

    def _flush(self, watch: Callable[[], None]) -> None:
        while self._unsent:
            try:
                self._unsent = self._unsent[self._end.send(self._unsent) :]
            except TimeoutError:
                watch()

    def _expect(self, size: int, *, header: bool) -> None:
        self._inbox, self._header = bytearray(size), header
        self._unfilled = memoryview(self._inbox)

    def _receive(self, watch: Callable[[], None]) -> bytearray:
        while self._unfilled or self._header:
            if not self._unfilled:
                self._expect(*_LENGTH.unpack(self._inbox), header=False)
            try:
                count = self._end.recv_into(self._unfilled)
            except TimeoutError:
                watch()
                continue
            if not count:
                raise ConnectionResetError("the other end has closed")
            self._unfilled = self._unfilled[count:]
        message = self._inbox
        self._expect(_LENGTH.size, header=True)
        return message


def _frame(thing: Any) -> memoryview:
    data = pickle.dumps(thing, pickle.HIGHEST_PROTOCOL)
    return memoryview(_LENGTH.pack(len(data)) + data)
