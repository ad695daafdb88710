"""What more cores can give the marginal sampler.

    python -m benchmarks.scaling [--preset enem-simple] [--subjects 450000] [--most-workers 16]

One real fit on one thread is split by CPU time into the driver's own work and that of its rounds.
Compiling would count too, so fit the preset once before. A round's fixed cost is that of a request
and reply of the fit's own sizes with no work behind them, on local workers and through the
scheduler. The projection puts the two together.
"""

import argparse
import logging
import math
import multiprocessing
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any, NamedTuple
from unittest.mock import patch

import cloudpickle
import numpy as np
import psutil

import hmirt_dask as hm
from benchmarks.harness import machine, table
from hmirt_dask._engine import Chunks, open_engine
from hmirt_dask._engine.threads import Threads
from hmirt_dask._samplers.marginal.likelihood import MOST_BLOCK
from hmirt_dask._store.cohort import CHUNK

ENEM = 4_500_000
_CHAINS, _ROUNDS = 4, 30


class Round(NamedTuple):
    """CPU seconds: `setting_up` is what every worker repeats, and `work` what they divide."""

    subjects: int
    blocks: int
    setting_up: float
    work: float
    request: int
    reply: int


@dataclass
class Split:
    """A fit's CPU seconds. `walking` divides over the driver's threads, one for each chain."""

    subjects: int
    total: float = 0.0
    walking: float = 0.0
    closing: float = 0.0
    rounds: list[Round] = field(default_factory=list)

    @property
    def serial(self) -> float:
        in_rounds = sum(one.setting_up + one.work for one in self.rounds)
        return self.total - in_rounds - self.walking - self.closing


class Cost(NamedTuple):
    """Seconds of a round with no work. `central` is CPU time of the driver and the scheduler."""

    wall: float
    central: float
    worker: float


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def split_fit(cohort: str, subjects: int) -> Split:
    split, clock = Split(subjects), time.process_time
    real_reduce, real_share, real_map = Threads.reduce, Threads.share, Threads.map

    def reduce(self: Threads, function: Any, chunks: Chunks, *, name: str) -> Any:
        def timed(block: Any) -> Any:
            began = clock()
            reply = function(block)
            each.append(clock() - began)
            return reply

        each: list[float] = []
        request, began = len(cloudpickle.dumps((function, chunks.prepare))), clock()
        sums = real_reduce(self, timed, chunks, name=name)
        # The first block pays for the tables, and the last may be short.
        setting_up = max(each[0] - np.median(each[1:-1] or each), 0)
        work, reply = clock() - began - setting_up, sum(v.nbytes for v in sums.values())
        split.rounds.append(
            Round(chunks.prepare.subjects, len(each), setting_up, work, request, reply)
        )
        return sums

    def share(self: Threads, jobs: Any) -> None:
        began = clock()
        real_share(self, jobs)
        split.walking += clock() - began

    def each_of(self: Threads, function: Any, arguments: Any, *, name: str) -> Iterator[Any]:
        began = clock()
        yield from real_map(self, function, arguments, name=name)
        split.closing += clock() - began

    logging.getLogger("hmirt_dask").setLevel(logging.WARNING)
    with patch.multiple(Threads, reduce=reduce, share=share, map=each_of):
        began = clock()
        hm.fit(cohort, sampler="marginal", chains=_CHAINS, seed=1, threads=1, progress=False)
        split.total = clock() - began
    return split


def round_cost(workers: int, request: int, reply: int) -> Cost:
    def answer(request: bytes, chunk: int) -> dict[str, np.ndarray]:
        return {"sums": np.ones(reply // 8, np.int64)}

    def clocks() -> list[float]:
        theirs = sum(sum(child.cpu_times()[:2]) for child in psutil.Process().children())
        return [time.perf_counter(), time.process_time(), theirs / workers]

    chunks = Chunks(int, range(workers), size=1)
    with open_engine(workers=workers, subjects=0) as engine:
        for number in range(-3, _ROUNDS):
            if number == 0:
                began = clocks()
            engine.reduce(partial(answer, np.random.bytes(request)), chunks, name="idle")
        return Cost(*np.subtract(clocks(), began) / _ROUNDS)


def project(split: Split, cores: int, a_round: float) -> list[float]:
    """Seconds for all of Enem: on the driver, in the rounds' fixed costs, and in divided work."""
    growth = ENEM / split.subjects

    def divided(seconds: float, pieces: int) -> float:
        return seconds / pieces * math.ceil(pieces / cores)

    work = divided(split.closing * growth, math.ceil(ENEM / CHUNK))
    for one in split.rounds:
        if one.subjects == split.subjects:
            work += divided(one.work * growth, math.ceil(ENEM / MOST_BLOCK))
        else:
            work += divided(one.work, one.blocks)
    fixed = sum(one.setting_up + a_round for one in split.rounds)
    return [split.serial + split.walking / min(cores, _CHAINS), fixed, work]


def report(split: Split, costs: dict[int, Cost]) -> None:
    parts = {
        "the driver alone": split.serial,
        "the driver's walks, a thread a chain": split.walking,
        "tables, on every worker": sum(one.setting_up for one in split.rounds),
        f"the work of {len(split.rounds)} rounds": sum(one.work for one in split.rounds),
        "scoring": split.closing,
    }
    rows = [(name, f"{s:.1f}", f"{s / split.total:.1%}") for name, s in parts.items()]
    table([f"{split.subjects:,} subjects", "CPU seconds", "share"], rows)
    rows = [(n, *(f"{1000 * seconds:.0f}" for seconds in cost)) for n, cost in costs.items()]
    table(["workers", "ms a round", "CPU ms of driver and scheduler", "of each worker"], rows)

    print(f"Projection, not measured: {ENEM:,} subjects, a round's cost extended in a straight")
    print("line, no network delay, and threads that scale perfectly.")
    line = np.polyfit(list(costs), [cost.central + cost.worker for cost in costs.values()], 1)
    rows = []
    for cores, threads in [(2, 1), *product((64, 512), (1, 16))]:
        busy = min(cores // threads, math.ceil(ENEM / MOST_BLOCK))
        seconds = project(split, cores, np.polyval(line, busy))
        rows.append((cores, threads, *(f"{s:.0f}" for s in (*seconds, sum(seconds)))))
    table(["cores", "a worker", "driver", "rounds' fixed cost", "divided work", "seconds"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--preset", default="enem-simple")
    parser.add_argument("--subjects", type=int, default=450_000)
    parser.add_argument("--most-workers", type=int, default=16, help="4 or more")
    options = parser.parse_args()
    print(machine())
    cohort = hm.simulate(options.preset, subjects=options.subjects, seed=1, progress=False)
    split = apart(split_fit, cohort.attrs["url"], options.subjects)
    request, reply = np.mean([(one.request, one.reply) for one in split.rounds], axis=0)
    print(f"A round's mean request has {request:,.0f} bytes, and its reply {reply:,.0f}.")
    counts = [n for n in (2, 4, 8, 12, 16) if n <= options.most_workers]
    report(split, {n: apart(round_cost, n, int(request), int(reply)) for n in counts})


if __name__ == "__main__":
    main()
