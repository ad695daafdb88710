"""Chunks of work that hold no state: which worker has which, and which stay in its memory."""

import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from itertools import islice
from typing import Any

from hmirt_dask._engine.base import Sums, add
from hmirt_dask._engine.memory import Allowance


class Holding:
    """One process's share of some `Chunks`, by the numbers of their parts.

    Every round reads all chunks once, so no order of eviction beats keeping the first that fit.
    """

    def __init__(self, prepare: Callable[[Any], Any], size: int, allowance: Allowance) -> None:
        self._prepare, self._size, self._allowance = prepare, max(size, 1), allowance
        self._kept: dict[int, Any] = {}
        self._waiting: deque[int] = deque()
        self._lock = threading.Lock()
        self.done = 0
        """Chunks worked on so far, which tells a slow round from one that hangs."""

    def total(
        self,
        function: Callable[[Any], Sums],
        parts: Mapping[int, Any],
        threads: int,
        pool: Executor,
    ) -> Sums:
        """The sum of `function` over `parts`, on this thread and `threads - 1` of the pool's."""
        waiting = self._waiting = deque(parts)

        def work() -> Sums:
            sums: Sums = {}
            while True:
                try:
                    number = waiting.popleft()
                except IndexError:
                    return sums
                try:
                    sums = add(sums, function(self._chunk(number, parts[number], threads)))
                except BaseException:
                    waiting.clear()
                    raise
                self.done += 1

        others = [pool.submit(work) for _ in range(min(threads, len(parts)) - 1)]
        try:
            return add(work(), *(future.result() for future in others))
        finally:
            waiting.clear()

    def keep_only(self, numbers: Sequence[int]) -> None:
        """Drop the chunks that are not among `numbers`, and as many more as memory asks."""
        with self._lock:
            still = [number for number in numbers if number in self._kept]
            room = self._allowance.room(len(still) * self._size)
            if room < 0:
                del still[int(room // self._size) :]
            self._kept = {number: self._kept[number] for number in still}

    def shed(self) -> None:
        """Drop every chunk, and from now on keep at most half as many."""
        with self._lock:
            if self._kept:
                self._allowance = self._allowance._replace(kept=len(self._kept) // 2 * self._size)
            self._kept = {}

    def abandon(self) -> None:
        """Cut short a sum that nobody awaits any more."""
        self._waiting.clear()

    def _chunk(self, number: int, part: Any, threads: int) -> Any:
        kept = self._kept
        if number in kept:
            return kept[number]
        chunk = self._prepare(part)
        with self._lock:
            # Each thread needs room for a chunk that passes through.
            wanted = (len(self._kept) + 1) * self._size
            if self._allowance.room(wanted, spare=threads * self._size) >= 0:
                self._kept[number] = chunk
        return chunk


def deal(
    numbers: Sequence[int], threads: Mapping[str, int], held: Mapping[str, Sequence[int]]
) -> dict[str, list[int]]:
    """Share `numbers` among workers by their `threads`, moving as few as can be from where they
    are `held`. Those that move go out in runs, since neighbours lie together in the store."""
    seats = sum(threads.values())
    quota = {address: len(numbers) * count // seats for address, count in threads.items()}
    fullest_first = sorted(quota, key=lambda address: quota[address] - len(held.get(address, ())))
    for address in fullest_first[: len(numbers) - sum(quota.values())]:
        quota[address] += 1
    hands = {address: list(held.get(address, ())[:most]) for address, most in quota.items()}
    loose = iter(sorted(set(numbers).difference(*hands.values())))
    for address, hand in hands.items():
        hand.extend(islice(loose, quota[address] - len(hand)))
    return {address: hand for address, hand in hands.items() if hand}
