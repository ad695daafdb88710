"""A stage's progress as a bar on Dask's dashboard.

The dashboard's bars count tasks by name. A round is one task a worker, and is made only when the
last has ended, so its bar says nothing. Hence a stage gets a hundred empty tasks. They wait for one
that no worker can run, and each is exchanged for a finished one as the stage gains a per cent.
"""

import time
from collections.abc import Callable
from typing import Any

_TICKS = 100
_LEAST_SECONDS = 10.0
"""A shorter stage gets no bar, whose tasks cost the scheduler and the workers about 0.2 s."""
_SECONDS_BETWEEN_UPDATES = 1.0
_NEVER = {"stage unfinished": 1}
"""A resource that no worker has."""


class DashboardBar:
    """`share()` is how much of the stage is done, from 0 to 1. The bar lasts until it is closed."""

    def __init__(self, client: Any, name: str, token: str, share: Callable[[], float]) -> None:
        self._client = client
        self._key = name, token
        self._share = share
        self._due = time.monotonic() + _LEAST_SECONDS
        self._pending: list[Any] = []
        self._done: list[Any] = []

    def update(self) -> None:
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + _SECONDS_BETWEEN_UPDATES
        done = min(int(_TICKS * self._share()), _TICKS - 1)
        if not self._pending:
            gate = self._client.submit(int, key=(*self._key, "gate"), resources=_NEVER)
            keys = [(*self._key, "pending", k) for k in range(1, _TICKS)]
            self._pending = [gate, *self._client.map(abs, [gate] * len(keys), key=keys)]
        self._advance(done)

    def finish(self) -> None:
        if self._pending:
            self._advance(_TICKS)

    def close(self) -> None:
        for future in (*self._pending, *self._done):
            future.release()

    def _advance(self, done: int) -> None:
        if ticks := range(len(self._done), done):
            for _ in ticks:
                self._pending.pop().release()
            self._done += self._client.map(abs, ticks, key=[(*self._key, k) for k in ticks])
