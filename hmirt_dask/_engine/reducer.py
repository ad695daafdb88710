"""Rounds over chunks on a Dask cluster, which go on whatever happens to a worker.

A worker is asked for one *lot* of chunks in a round, and remembers its reply until the next. When
a worker is lost, its chunks become further lots of the others, and the round is simply asked again.
"""

import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import wait
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any

import cloudpickle

from hmirt_dask._engine import memory, tasks
from hmirt_dask._engine.base import ATTEMPTS, POLL, Chunks, ClusterError, Sums, WorkersLost, add
from hmirt_dask._engine.chunks import deal
from hmirt_dask._engine.link import Link
from hmirt_dask._engine.pauses import Pauses
from hmirt_dask._engine.roster import Roster
from hmirt_dask._errors import log, some
from hmirt_dask._settings import setting

_SECONDS_BETWEEN_LOOKS = 1.0
_WORKERS_A_POLL = 32
"""A look costs the scheduler time for each worker, so larger clusters get fewer looks."""

_SECONDS_TO_RESUME = 2.0
"""How long a paused worker has, once it has dropped its chunks, before others take them."""

Lots = dict[str, list[list[int]]]
"""For each worker's address, lists of the numbers of parts."""


@dataclass
class _Spread:
    """Some `Chunks` as they travel, and the numbers of the parts that each worker had last."""

    token: str
    size: int
    prepare: bytes
    parts: list[bytes]
    hands: dict[str, list[int]] = field(default_factory=dict)


class Reducer:
    def __init__(self, link: Link, roster: Roster, pauses: Pauses, run: str) -> None:
        self._link, self._roster, self._pauses, self._run = link, roster, pauses, run
        self._spreads: dict[str, _Spread] = {}
        self._round = 0
        self._grace = setting("task-timeout", 180)
        self._most_kept = memory.chunk_memory()

    def reduce(self, function: Callable[[Any], Sums], chunks: Chunks, name: str) -> Sums:
        if chunks.token not in self._spreads:
            parts = [cloudpickle.dumps(part) for part in chunks.parts]
            prepare = cloudpickle.dumps(chunks.prepare)
            self._spreads[chunks.token] = _Spread(chunks.token, chunks.size, prepare, parts)
        spread, work = self._spreads[chunks.token], cloudpickle.dumps(function)
        if not spread.parts:
            return {}
        self._round += 1
        if time.monotonic() > self._link.looked + _SECONDS_BETWEEN_LOOKS:
            self._link.look()
            self._pauses.relieve()
        spread.hands = deal(range(len(spread.parts)), self._threads(), spread.hands)
        lots = {address: [hand] for address, hand in spread.hands.items()}
        failures: Counter[int] = Counter()
        while True:
            try:
                return self._ask(spread, work, lots, name)
            except WorkersLost as loss:
                gone = [address for address in lots if address not in self._link.alive]
                loose = sorted(k for address in gone for lot in lots.pop(address) for k in lot)
                failures.update(loose or range(len(spread.parts)))
                if max(failures.values()) == ATTEMPTS:
                    raise ClusterError(
                        f"A round ({name}) failed {ATTEMPTS} times on the same chunks: {loss}."
                    ) from None
                log.warning("Some chunks of a round (%s) are done again: %s.", name, loss)
            for address, lot in deal(loose, self._threads(), {}).items():
                lots.setdefault(address, []).append(lot)
            spread.hands = {address: list(chain(*its)) for address, its in lots.items()}

    def forget(self, tokens: list[str] | None = None) -> None:
        """Free the chunks with these tokens, or else all."""
        known = [t for t in list(tokens or self._spreads) if self._spreads.pop(t, None)]
        if known:
            self._link.broadcast(partial(tasks.forget, self._run, known), self._roster.known(), 5)

    def _threads(self) -> dict[str, int]:
        return {a: info["nthreads"] for a, info in self._roster.wait_for_any().items()}

    def _ask(self, spread: _Spread, work: bytes, lots: Lots, name: str) -> Sums:
        self._check_present(lots)
        alive = self._link.alive
        on_host = Counter(info["host"] for info in alive.values())
        jobs = {}
        for address, its in lots.items():
            if address not in alive:
                raise WorkersLost(f"{address} is paused for lack of memory")
            info = alive[address]
            order = tasks.Order(
                run=self._run,
                token=spread.token,
                round=self._round,
                prepare=spread.prepare,
                function=work,
                lots=[{k: spread.parts[k] for k in lot} for lot in its],
                size=spread.size,
                threads=info["nthreads"],
                allowance=memory.Allowance(
                    info["memory_limit"] or 0, on_host[info["host"]], self._most_kept
                ),
            )
            jobs[address] = partial(tasks.reduce, order)
        future = self._link.add_up(jobs, name)
        done, deadline = -1, time.monotonic() + self._grace
        try:
            while not wait([future], POLL * max(1, len(alive) / _WORKERS_A_POLL)).done:
                self._link.look()
                self._pauses.relieve()
                self._check_present(lots)
                if time.monotonic() > deadline:
                    done = self._check_progress(spread.token, list(lots), done)
                    deadline = time.monotonic() + self._grace
        finally:
            future.cancel()
        return add(*self._link.result(future))

    def _check_present(self, lots: Lots) -> None:
        self._link.check_present(lots)
        if paused := self._pauses.longer_than(_SECONDS_TO_RESUME, lots):
            raise WorkersLost(f"Dask has paused {some(paused)} for lack of memory")

    def _check_progress(self, token: str, addresses: list[str], before: int) -> int:
        """A round may take any time, as long as chunks get done. Returns how many are."""
        counts = self._link.broadcast(partial(tasks.progress, self._run, token), addresses, 30)
        if sum(counts.values()) == before:
            seconds, self._grace = self._grace, 2 * self._grace
            self._link.bar_busy(addresses)
            raise WorkersLost(f"no chunk was finished in {seconds:.0f} seconds")
        return sum(counts.values())
