"""Ctrl-C and SIGTERM, put off until a checkpoint can be taken."""

import _thread
import signal
import threading
import time
from typing import Any

_GRACE_SECONDS = 20.0
"""How long a stop waits for its checkpoint. A spot machine gives 30 seconds of notice or more."""


class Signals:
    """Turns both signals into `KeyboardInterrupt`, or while `defer` is set, into `received`.

    A second signal, or the end of the grace, interrupts in any case.
    """

    def __init__(self) -> None:
        self.received: int | None = None
        self.defer = False
        self._when = 0.0
        self._raised = False
        self._before: dict[int, Any] = {}
        self._timer = threading.Timer(_GRACE_SECONDS, _thread.interrupt_main)
        self._timer.daemon = True

    def __enter__(self) -> "Signals":
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._before[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> bool:
        self._timer.cancel()
        for number, handler in self._before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        # An interrupt that passes through compiled code can come out as another error.
        if isinstance(error, KeyboardInterrupt) or (self._raised and isinstance(error, Exception)):
            self.received = self.received or signal.SIGINT
            return True
        return False

    def check(self) -> None:
        """Stop here, if a stop was asked for."""
        if self.received:
            self._timer.cancel()
            raise KeyboardInterrupt

    def _handle(self, number: int, frame: Any) -> None:
        now = time.monotonic()
        if self.received is None:
            self.received = number
            self._when = now
            if self.defer:
                self._timer.start()
                return
        elif now - self._when < 0.5:
            return  # The same signal, sent to the process and to its group.
        self._raised = True
        raise KeyboardInterrupt
