"""Which workers may be used: those with this very code, a view of the stores and enough memory."""

import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from hmirt_dask._engine import memory, tasks
from hmirt_dask._engine.base import POLL, ClusterError, gigabytes
from hmirt_dask._engine.link import Link
from hmirt_dask._engine.pauses import Pauses
from hmirt_dask._errors import InputError, Outage, log, some
from hmirt_dask._settings import setting
from hmirt_dask._version import SOURCE_HASH, __version__

_CHECK_SECONDS = 120.0
_USABLE = 0.8
"""Dask pauses a worker beyond this share of its memory limit."""


class Roster:
    """A fault among the first workers is a mistake in the input; a latecomer is only left out."""

    def __init__(self, link: Link, pauses: Pauses) -> None:
        self._link, self._pauses = link, pauses
        self._urls: list[str] = []
        self._passed: set[str] = set()
        self._size = 0
        self._outage: Outage | None = None

    def check_scheduler(self) -> None:
        link = self._link
        if fault := _mismatch(link.ask(lambda: link.client.run_on_scheduler(_code_reader()))):
            raise InputError(f"The Dask scheduler {fault}. {_INSTALL}")

    def check_first_workers(self) -> None:
        self._wait(lambda: bool(self._link.alive))
        self._refuse(self._faults(self._link.alive), _INSTALL)

    def url_check(self, url: str, store: str) -> None:
        if self._link.local and not url.startswith("memory://"):
            return
        self._urls.append(url)
        self._link.look()
        faults = self._faults(self._link.alive)
        self._urls[-1] = store
        if self._outage:
            raise self._outage
        self._refuse(
            {address: fault.replace(url, store) for address, fault in faults.items()},
            "Workers read and write the stores themselves, so put input and output on a file "
            "system or in a bucket that they all reach under the same name.",
        )

    def reserve(self, size: int) -> None:
        self._size = size
        if self._link.local:
            memory.check_machine(size, self._link.local.size + 1)
        elif shortage := self._shortage(self.ready()):
            raise InputError(f"{shortage} {memory.REMEDY} {_IF_MORE_COME}")

    def ready(self) -> dict[str, dict[str, Any]]:
        """The living workers that have passed the checks."""
        link = self._link
        if not link.local and (new := link.alive.keys() - self._passed):
            for address, fault in self._faults(new).items():
                log.warning("The worker %s %s, so it is not used.", address, fault)
                link.barred.add(address)
                link.alive.pop(address, None)
        return {a: info for a, info in link.alive.items() if link.local or a in self._passed}

    def known(self) -> list[str]:
        """The workers that may hold something of ours, whether or not they are still used."""
        link = self._link
        return [a for a in link.answering if link.local or a in self._passed]

    def wait_for_any(self) -> dict[str, dict[str, Any]]:
        """`ready`, once there is a worker."""
        if not self.ready():
            self._wait(lambda: bool(self.ready()), quietly=bool(self._link.local))
        return self.ready()

    def seats(self) -> list[str]:
        """An address for each worker thread, such that any first few spread over the workers."""
        workers = self.ready()
        if self._shortage(workers):
            return []
        most = max((info["nthreads"] for info in workers.values()), default=0)
        return [a for k in range(most) for a, info in workers.items() if k < info["nthreads"]]

    def wait_for_seats(self) -> list[str]:
        local = self._link.local  # Its lost workers are replaced within seconds.
        self._wait(lambda: len(self.seats()) >= (local.size if local else 1), quietly=bool(local))
        return self.seats()

    def _wait(self, enough: Callable[[], bool], *, quietly: bool = False) -> None:
        patience = setting("wait-for-workers", 1800)
        began = time.monotonic()
        self._link.look()
        while not enough():
            shortage = self._shortage(self._link.alive)
            self._pauses.check_wait(began)
            if time.monotonic() > began + patience:
                raise ClusterError(f"No workers came in {patience:g} seconds. {shortage}".strip())
            if not quietly:
                log.info("%s", f"Waiting for workers. {shortage}".strip())
                quietly = True
            time.sleep(POLL / 5)
            self._link.look()

    def _shortage(self, workers: dict[str, dict[str, Any]]) -> str:
        threads = sum(info["nthreads"] for info in workers.values())
        for address, info in workers.items():
            needed = (self._size * info["nthreads"] / threads + memory.PROCESS) / _USABLE
            if self._size and 0 < (info["memory_limit"] or 0) < needed:
                total = (self._size + len(workers) * memory.PROCESS) / _USABLE
                return (
                    f"The workers need memory limits of {gigabytes(total)} in all: {address} "
                    f"needs {gigabytes(needed)} and has {gigabytes(info['memory_limit'])}."
                )
        return ""

    def _faults(self, addresses: Iterable[str]) -> dict[str, str]:
        addresses = set(addresses)
        versions = self._on(addresses, _code_reader())
        faults = {a: fault for a, code in versions.items() if (fault := _mismatch(code))}
        unseen = self._on(versions.keys() - faults.keys(), partial(tasks.unseen, self._urls))
        outages = {a: found for a, found in unseen.items() if isinstance(found, Outage)}
        self._outage = next(iter(outages.values()), None)
        faults |= {a: f"cannot see {url}" for a, url in unseen.items() if url}
        faults |= {a: f"has no storage ({outage})" for a, outage in outages.items()}
        self._passed = (self._passed - addresses) | (unseen.keys() - faults.keys())
        return faults

    def _on(self, addresses: Iterable[str], function: Callable[[], Any]) -> dict[str, Any]:
        futures = {a: self._link.check(function, a) for a in addresses}
        return {a: result[0] for a, result in self._link.on_each(futures, _CHECK_SECONDS).items()}

    @staticmethod
    def _refuse(faults: dict[str, str], remedy: str) -> None:
        if faults:
            found = some([f"{address} {fault}" for address, fault in faults.items()], 4)
            raise InputError(f"Not every worker can take part: {found}. {remedy}")


_INSTALL = "Install the same code on the scheduler and on every worker, and restart them."
_IF_MORE_COME = (
    "If more workers are to come, wait for them first: `client.wait_for_workers(n)`, "
    "after `cluster.adapt(minimum=n)` on an adaptive cluster."
)


def _mismatch(code: tuple[str | None, str | None]) -> str:
    """How another process's version and source differ from ours, if they do."""
    version, source = code
    if version != __version__:
        found = f"has version {version} of hmirt-dask" if version else "does not have hmirt-dask"
        return f"{found}, and this process has version {__version__}"
    if source != SOURCE_HASH:
        return (
            f"has other code than this process under the same version {version} "
            f"(source hash {source}, and here {SOURCE_HASH})"
        )
    return ""


def _code_reader() -> Callable[[], tuple[str | None, str | None]]:
    """A local function travels with its code, so it runs where the package is missing."""

    def code() -> tuple[str | None, str | None]:
        try:
            import hmirt_dask
        except ImportError:
            return None, None
        source = getattr(hmirt_dask, "_version", None)
        return getattr(hmirt_dask, "__version__", None), getattr(source, "SOURCE_HASH", None)

    return code
