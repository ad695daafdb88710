"""A Dask cluster's workers: which may be used, and the one wait that finds out when one is lost.

A worker is used if it has this very code, a view of the stores and enough memory. A fault among
the first workers is a mistake in the input; a latecomer is only left out.
"""

import time
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

from distributed import KilledWorker

from hmirt_dask._engine import memory, tasks
from hmirt_dask._engine.base import POLL, ClusterError, WorkersLost
from hmirt_dask._engine.clusters import Connection
from hmirt_dask._engine.local import LocalWorkers
from hmirt_dask._engine.memory import gigabytes
from hmirt_dask._errors import InputError, Outage, log, some, time_limit
from hmirt_dask._version import SOURCE_HASH, __version__

Infos = dict[str, dict[str, Any]]
"""What the scheduler says of some workers, by their addresses."""

_LOSSES = (WorkersLost, KilledWorker, CancelledError)
"""What a task raises when its worker is at fault and not its work."""

_WORKERS_A_POLL = 32
"""A look costs the scheduler time for each worker, so larger clusters get fewer looks."""

_SECONDS_TO_ANSWER = 30.0
_SECONDS_TO_CHECK = 120.0
"""Longer than other answers may take, since a check imports the package and waits out outages."""

_SECONDS_BETWEEN_RELIEFS = 2.0

_SECONDS_TO_RESUME = 2.0
"""How long a paused worker has, once it has dropped its chunks, before others take them."""

_MOST_LONG_PAUSES = 2
"""A worker that has been waited for in vain this often is not used again."""

_USABLE = 0.8
"""Dask pauses a worker beyond this share of its memory limit."""

_INSTALL = "Install the same code on the scheduler and on every worker, and restart them."
_IF_MORE_COME = (
    "If more workers are to come, wait for them first: `client.wait_for_workers(n)`, "
    "after `cluster.adapt(minimum=n)` on an adaptive cluster."
)


@dataclass(eq=False)
class Pending:
    """Work that has been sent to some workers.

    timeouts  How many times `hmirt.task-timeout` it may take, besides what its size allows.
    progress  For a round over chunks, asks a worker how many it has done. Such a round may take any
              time while that grows, and does not wait for a paused worker, since chunks can move.
    """

    future: Future[list[Any]]
    addresses: list[str]
    timeouts: int = 1
    progress: Callable[[], int] | None = None
    began: float = field(default_factory=time.monotonic)
    done: int = -1
    is_lost: bool = False


class Workers:
    """What the scheduler said of the workers at the last `look`, and what we know besides.

    alive   Those that take tasks.
    paused  Those that will again when they have more memory.
    """

    def __init__(self, connection: Connection, local: LocalWorkers | None) -> None:
        self._connection = connection
        self._client = connection.client
        self._local = local
        self.alive: Infos = {}
        self.paused: Infos = {}
        self._answering: set[str] = set()  # All with a heartbeat, even if they are excluded.
        self._passed: set[str] = set()
        self._excluded: set[str] = set()
        self._heartbeats: dict[str, tuple[float, float]] = {}  # The last, and when we first saw it.
        self._paused_since: dict[str, float] = {}
        self._long_pauses = Counter[str]()
        self._memory_when_paused: dict[str, str] = {}
        self._urls: list[str] = []
        self._reserved = 0
        self._timeout_factor = 1  # Doubles at each timeout, in case the work is merely slow.
        self._slowest = 0.0
        self._looked_at = 0.0
        self._relieved_at = 0.0

    # Which workers there are.

    def look(self) -> None:
        identity = self._connection.ask(lambda: self._client.scheduler.identity(n_workers=-1))
        workers = identity["workers"]
        now = self._looked_at = time.monotonic()
        before = self._heartbeats
        self._heartbeats = {}
        for address, info in workers.items():
            is_old = address in before and before[address][0] == info["last_seen"]
            self._heartbeats[address] = before[address] if is_old else (info["last_seen"], now)
        silence = time_limit("worker-silence", 20)
        gone = {a for a, (_, when) in self._heartbeats.items() if now - when > silence}
        if self._local:
            names = {info["name"]: address for address, info in workers.items()}
            unfit = {n for n, a in names.items() if a in gone or a in self._excluded}
            ended = self._local.replace_lost(set(names), unfit)
            self._excluded |= gone | {names[name] for name in ended if name in names}
            gone = self._excluded
        self._answering = workers.keys() - gone
        fit = {a: workers[a] for a in sorted(self._answering - self._excluded)}
        self.alive = {a: info for a, info in fit.items() if info["status"] == "running"}
        self.paused = {a: info for a, info in fit.items() if info["status"] == "paused"}
        self._paused_since = {a: self._paused_since.get(a, now) for a in self.paused}

    def refresh(self, seconds: float) -> None:
        """Look, unless the last look was within so many `seconds`, and help any that are paused."""
        if time.monotonic() >= self._looked_at + seconds:
            self.look()
            self._relieve()

    def ready(self) -> Infos:
        """The living workers that have passed the checks."""
        if self._local:
            return self.alive
        if new := self.alive.keys() - self._passed:
            for address, fault in self._faults(new).items():
                log.warning("The worker %s %s, so it is not used.", address, _words(fault))
                self._excluded.add(address)
                self.alive.pop(address, None)
        return {a: info for a, info in self.alive.items() if a in self._passed}

    def slots(self) -> list[str]:
        """An address for each worker thread, such that any first few spread over the workers."""
        workers = self.ready()
        if self._shortage(workers):
            return []
        most = max((info["nthreads"] for info in workers.values()), default=0)
        return [a for k in range(most) for a, info in workers.items() if k < info["nthreads"]]

    def wait_for_any(self) -> Infos:
        """`ready`, once there is a worker."""
        if not self.ready():
            self._wait_until(lambda: bool(self.ready()))
        return self.ready()

    def wait_for_slots(self) -> list[str]:
        # Lost local workers are replaced within seconds.
        least = self._local.size if self._local else 1
        self._wait_until(lambda: len(self.slots()) >= least)
        return self.slots()

    def _wait_until(self, enough: Callable[[], bool]) -> None:
        patience = time_limit("wait-for-workers", 1800)
        began = time.monotonic()
        is_quiet = bool(self._local)
        self.look()
        while not enough():
            self._relieve()
            waited = time.monotonic() - began
            excluded = {a for a, count in self._long_pauses.items() if count >= _MOST_LONG_PAUSES}
            short = (excluded & self._answering) | self.paused.keys()
            if short and waited > time_limit("wait-for-memory", 60):
                raise ClusterError(
                    f"{self._pause_of(short)}, and freeing what could be freed did not help. "
                    f"{memory.REMEDY}"
                )
            shortage = self._shortage(self.alive)
            if waited > patience:
                raise ClusterError(f"No workers came in {patience:g} seconds. {shortage}".strip())
            if not is_quiet:
                log.info("%s", f"Waiting for workers. {shortage}".strip())
                is_quiet = True
            time.sleep(POLL / 5)
            self.look()

    # Waiting for replies.

    def poll(self, sent: Collection[Pending]) -> list[Pending]:
        """Wait a moment, and return the work that has ended. Or mark one as lost, and raise."""
        seconds = POLL * max(1, len(self.alive) / _WORKERS_A_POLL)
        ended, running = wait([work.future for work in sent], seconds, FIRST_COMPLETED)
        if running:
            self.refresh(seconds)
        for work in sent:
            self._raise_if_lost(work, has_ended=work.future in ended)
        return [work for work in sent if work.future in ended]

    def replies(self, work: Pending) -> list[Any]:
        try:
            while not self.poll([work]):
                pass
        finally:
            work.future.cancel()
        return work.future.result()

    def _raise_if_lost(self, work: Pending, *, has_ended: bool) -> None:
        if has_ended:
            cause = self._failure(work)
        else:
            cause = self._absence(work) or self._long_pause(work) or self._timeout(work)
        if cause:
            work.is_lost = True
            work.future.cancel()
            raise WorkersLost(cause)

    def _failure(self, work: Pending) -> str | None:
        error = CancelledError() if work.future.cancelled() else work.future.exception()
        if isinstance(error, _LOSSES):
            self.look()
            return str(error) if isinstance(error, WorkersLost) else "a worker died"
        if not work.progress:
            self._slowest = max(self._slowest, time.monotonic() - work.began)
        return None

    def _absence(self, work: Pending) -> str | None:
        lost = sorted(set(work.addresses) - self.alive.keys() - self.paused.keys())
        return f"{some(lost)} died, left or fell silent" if lost else None

    def _long_pause(self, work: Pending) -> str | None:
        patience = _SECONDS_TO_RESUME if work.progress else time_limit("wait-for-memory", 60)
        now = time.monotonic()
        stuck = [a for a in work.addresses if now > self._paused_since.get(a, now) + patience]
        if not work.progress:
            self._long_pauses.update(stuck)
            self._excluded.update(a for a in stuck if self._long_pauses[a] >= _MOST_LONG_PAUSES)
        return self._pause_of(stuck) if stuck else None

    def _timeout(self, work: Pending) -> str | None:
        limit = work.timeouts * self._timeout_factor * time_limit("task-timeout", 180)
        if not work.progress:
            # That is to compile. Add a second for each megabyte to read, and for slow work more.
            limit += self._reserved / 1e6 / len(work.addresses) + 20 * self._slowest
        if time.monotonic() <= work.began + limit:
            return None
        if work.progress:
            done = sum(self.broadcast(work.progress, work.addresses).values())
            if done != work.done:
                work.done = done
                work.began = time.monotonic()
                return None
        # One that is stuck in our task while its heartbeat goes on is of no more use.
        if self._local:  # They are simply replaced.
            self._excluded.update(work.addresses)
        else:
            busy = self._connection.ask(lambda: self._client.processing(work.addresses))
            self._excluded.update(
                a for a, keys in busy.items() if self._connection.token in str(keys)
            )
        self.look()
        self._timeout_factor *= 2
        lack = "no chunk was finished" if work.progress else "no reply came"
        return f"{lack} in {limit:.0f} seconds"

    # Quick questions and orders, for which a worker that is lost or late is passed over.

    def broadcast(
        self,
        function: Callable[[], Any],
        addresses: Iterable[str] | None = None,
        seconds: float = _SECONDS_TO_ANSWER,
        on_error: Literal["ignore", "raise"] = "ignore",
    ) -> dict[str, Any]:
        """The results of a function that runs even on a worker that is busy or paused.

        By default it goes to all that may hold something of ours, whether or not they are used.
        """
        if addresses is None:
            addresses = self._answering if self._local else self._answering & self._passed
        run = partial(self._client.run, function, on_error=on_error)
        futures = {a: self._connection.start(partial(run, workers=[a])) for a in addresses}
        deadline = time.monotonic() + seconds
        while wait([futures[a] for a in futures.keys() & self._answering], POLL).not_done:
            self.look()
            if time.monotonic() > deadline:
                break
        results: dict[str, Any] = {}
        for future in futures.values():
            if not future.cancel() and not isinstance(future.exception(), (*_LOSSES, OSError)):
                results |= future.result()
        return results

    # Memory.

    def reserve(self, size: int) -> None:
        self._reserved = size
        if self._local:
            memory.check_machine(size, self._local.size + 1)
        elif shortage := self._shortage(self.ready()):
            raise InputError(f"{shortage} {memory.REMEDY} {_IF_MORE_COME}")

    def drop_orphans(self, addresses: list[str] | None = None) -> None:
        """Free what drivers that were killed have left in the workers' memory."""
        held = set().union(*self.broadcast(tasks.runs, addresses).values())
        if not held:
            return
        living = self._connection.ask(lambda: self._client.run_on_scheduler(tasks.clients))
        for run in held:
            if run.rpartition("/")[0] not in living:
                self.broadcast(partial(tasks.drop, run), addresses)

    def _relieve(self) -> None:
        """Have the paused workers free all that they can do without."""
        new = self.paused.keys() - self._memory_when_paused.keys()
        for address, info in self.paused.items():
            used = gigabytes(info["metrics"].get("memory", 0))
            self._memory_when_paused[address] = f"{used} of {gigabytes(info['memory_limit'] or 0)}"
        if new:
            log.warning("%s. Freeing what can be freed.", self._pause_of(new))
        if new or (self.paused and time.monotonic() > self._relieved_at + _SECONDS_BETWEEN_RELIEFS):
            paused = list(self.paused)
            self.drop_orphans(paused)
            self.broadcast(tasks.relieve, paused)
            self._relieved_at = time.monotonic()

    def _pause_of(self, addresses: Iterable[str]) -> str:
        used = self._memory_when_paused
        workers = [f"{a} ({used[a]})" if a in used else a for a in sorted(addresses)]
        return f"Dask has paused {some(workers, 4)} for lack of memory"

    def _shortage(self, workers: Infos) -> str:
        threads = sum(info["nthreads"] for info in workers.values())
        for address, info in workers.items():
            needed = (self._reserved * info["nthreads"] / threads + memory.PROCESS) / _USABLE
            if self._reserved and 0 < (info["memory_limit"] or 0) < needed:
                total = (self._reserved + len(workers) * memory.PROCESS) / _USABLE
                return (
                    f"The workers need memory limits of {gigabytes(total)} in all: {address} "
                    f"needs {gigabytes(needed)} and has {gigabytes(info['memory_limit'])}."
                )
        return ""

    # The checks of code and stores.

    def check_scheduler(self) -> None:
        code = self._connection.ask(lambda: self._client.run_on_scheduler(_code_reader()))
        if fault := _mismatch(code):
            raise InputError(f"The Dask scheduler {fault}. {_INSTALL}")

    def check_first(self) -> None:
        self._wait_until(lambda: bool(self.alive))
        _refuse({a: _words(fault) for a, fault in self._faults(self.alive).items()}, _INSTALL)

    def check_url(self, url: str, store: str) -> None:
        if self._local and not url.startswith("memory://"):
            return
        self._urls.append(url)
        self.look()
        faults = self._faults(self.alive)
        self._urls[-1] = store
        for fault in faults.values():
            if isinstance(fault, Outage):
                raise fault
        _refuse(
            {address: _words(fault).replace(url, store) for address, fault in faults.items()},
            "Workers read and write the stores themselves, so put input and output on a file "
            "system or in a bucket that they all reach under the same name.",
        )

    def _faults(self, addresses: Iterable[str]) -> dict[str, str | Outage]:
        """Check some workers. One that does not answer has no fault, and has not passed either."""
        addresses = set(addresses)
        ask = partial(self.broadcast, seconds=_SECONDS_TO_CHECK, on_error="raise")
        codes = ask(_code_reader(), addresses)
        faults: dict[str, str | Outage]
        faults = {a: fault for a, code in codes.items() if (fault := _mismatch(code))}
        sights = ask(partial(tasks.url_fault, self._urls), codes.keys() - faults.keys())
        faults |= {a: fault for a, fault in sights.items() if fault}
        self._passed = (self._passed - addresses) | (sights.keys() - faults.keys())
        return faults


def _words(fault: str | Outage) -> str:
    return f"has no storage ({fault})" if isinstance(fault, Outage) else fault


def _refuse(faults: dict[str, str], remedy: str) -> None:
    if faults:
        found = some([f"{address} {fault}" for address, fault in faults.items()], 4)
        raise InputError(f"Not every worker can take part: {found}. {remedy}")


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
