"""Workers that Dask has paused for their memory. They are alive, but begin no task."""

import time
from collections import Counter
from collections.abc import Iterable
from functools import partial

from hmirt_dask._engine import memory, tasks
from hmirt_dask._engine.base import ClusterError, WorkersLost, gigabytes
from hmirt_dask._engine.link import Link
from hmirt_dask._errors import log, some
from hmirt_dask._settings import setting

_SECONDS_BETWEEN_RELIEFS = 2.0
_SECONDS_TO_ANSWER = 30.0
_CHANCES = 2
"""A worker that has been waited for in vain this often is not used again."""


class Pauses:
    def __init__(self, link: Link) -> None:
        self._link = link
        self.patience = setting("wait-for-memory", 60)
        self._relieved = 0.0
        self._named: dict[str, str] = {}
        self._strikes: Counter[str] = Counter()

    def relieve(self) -> None:
        """Have the paused workers free all that they can do without."""
        link = self._link
        new = link.paused.keys() - self._named.keys()
        for address, info in link.paused.items():
            used, limit = info["metrics"].get("memory", 0), info["memory_limit"] or 0
            self._named[address] = f"{address} ({gigabytes(used)} of {gigabytes(limit)})"
        if new:
            log.warning("%s. Freeing what can be freed.", self._cause(new))
        if new or (link.paused and time.monotonic() > self._relieved + _SECONDS_BETWEEN_RELIEFS):
            paused = list(link.paused)
            drop_orphans(link, paused)
            link.broadcast(tasks.relieve, paused, _SECONDS_TO_ANSWER)
            self._relieved = time.monotonic()

    def longer_than(self, seconds: float, among: Iterable[str]) -> list[str]:
        since, now = self._link.paused_since, time.monotonic()
        return sorted({a for a in among if a in since and now > since[a] + seconds})

    def check(self, on: Iterable[str]) -> None:
        """Raise `WorkersLost` if any of the workers `on` has been paused for too long."""
        self.relieve()
        if stuck := self.longer_than(self.patience, on):
            self._strikes.update(stuck)
            self._link.barred.update(a for a in stuck if self._strikes[a] >= _CHANCES)
            raise WorkersLost(self._cause(stuck))

    def check_wait(self, began: float) -> None:
        """Give up a wait for workers that only memory keeps away."""
        self.relieve()
        barred = {address for address, count in self._strikes.items() if count >= _CHANCES}
        short = (barred & self._link.answering) | self._link.paused.keys()
        if short and time.monotonic() > began + self.patience:
            raise ClusterError(
                f"{self._cause(short)}, and freeing what could be freed did not help. "
                f"{memory.REMEDY}"
            )

    def _cause(self, addresses: Iterable[str]) -> str:
        workers = some([self._named.get(address, address) for address in sorted(addresses)], 4)
        return f"Dask has paused {workers} for lack of memory"


def drop_orphans(link: Link, addresses: list[str]) -> None:
    """Free what drivers that were killed have left in the workers' memory."""
    held = set().union(*link.broadcast(tasks.runs, addresses, _SECONDS_TO_ANSWER).values())
    if not held:
        return
    living = link.ask(lambda: link.client.run_on_scheduler(tasks.clients))
    for run in held:
        if run.rpartition("/")[0] not in living:
            link.broadcast(partial(tasks.drop, run), addresses, _SECONDS_TO_ANSWER)
