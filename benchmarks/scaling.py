"""What more cores can give the marginal sampler.

    python -m benchmarks.scaling [--cohort STORE] [--most-workers 16]

One real fit on one thread is split by CPU time into the driver's own work and that of its rounds.
The cohort is by default 450,000 of `enem-simple`. Compiling would count too, so fit it once before.
A round's fixed cost is that of a request and reply of the fit's own sizes with no work behind them,
on local workers and through the scheduler. The projection puts the two together, with as many
workers in each round as the engine would choose.
"""

import argparse
import logging
import math
import multiprocessing
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from itertools import product, takewhile
from typing import Any, NamedTuple
from unittest.mock import patch

import cloudpickle
import numpy as np
import psutil

import hmirt_dask as hm
from benchmarks.harness import machine, sweep_seconds, table
from hmirt_dask._engine import Chunks, open_engine
from hmirt_dask._engine.on_dask import WorkerCount
from hmirt_dask._engine.threads import Threads
from hmirt_dask._samplers.marginal.likelihood import MOST_BLOCK
from hmirt_dask._samplers.marginal.parts import most_parts
from hmirt_dask._store.cohort import CHUNK, Cohort

ENEM = 4_500_000
_CHAINS, _ROUNDS = 4, 30


class Round(NamedTuple):
    """CPU seconds: `setting_up` is what every worker repeats, and `work` what they divide."""

    name: str
    chunks: str
    subjects: int
    blocks: int
    is_on_parts: bool
    setting_up: float
    work: float
    request: int
    reply: int


@dataclass
class Split:
    """A fit's CPU seconds. `walking` divides over the driver's threads, one for each chain."""

    subjects: int
    parts: int = 1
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
        # The pilot's rounds have one task for all parts.
        is_on_parts = len(set(map(id, getattr(function, "tasks", ())))) > 1
        which = name, chunks.token, chunks.prepare.read.subjects, len(each), is_on_parts
        split.rounds.append(Round(*which, setting_up, work, request, reply))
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
        fit = hm.fit(cohort, sampler="marginal", chains=_CHAINS, seed=1, threads=1, progress=False)
        split.total = clock() - began
    split.parts = fit.attrs["grid"].get("parts", 1)
    print(f"{fit.attrs['draws']} draws a chain, weighed on {split.parts} parts.")
    return split


def round_cost(workers: int, request: int, reply: int) -> Cost:
    def answer(request: bytes, chunk: int) -> dict[str, np.ndarray]:
        return {"sums": np.ones(reply // 8, np.int64)}

    def clocks() -> list[float]:
        theirs = sum(sum(child.cpu_times()[:2]) for child in psutil.Process().children())
        return [time.perf_counter(), time.process_time(), theirs / workers]

    chunks = Chunks(int, range(workers), size=1)
    # With no work, the engine would leave most of them out.
    with open_engine(workers=workers, subjects=0) as engine, patch.object(WorkerCount, "record"):
        for number in range(-3, _ROUNDS):
            if number == 0:
                began = clocks()
            engine.reduce(partial(answer, np.random.bytes(request)), chunks, name="idle")
        return Cost(*np.subtract(clocks(), began) / _ROUNDS)


def at_full_size(split: Split) -> Iterator[Round]:
    """The rounds that all of Enem would take. V's two keep their sample, and the parts grow in
    number. The fit's own search for its mode stands for that on one more subsample."""
    growth = ENEM / split.subjects
    blocks = math.ceil(ENEM / MOST_BLOCK)
    own = [one for one in split.rounds if one.subjects == split.subjects]
    yield from (one for one in split.rounds if one.subjects != split.subjects)
    yield from takewhile(lambda one: one.chunks == own[0].chunks, own)
    for last, one in zip([own[0], *own], own, strict=False):
        factor = growth * (split.parts / most_parts(ENEM) if one.is_on_parts else 1)
        is_for_v = "missing information" in (last.name, one.name)
        work = one.work * (1 if is_for_v else factor)
        yield one._replace(chunks=f"all {one.chunks}", blocks=blocks, work=work)


def project(
    split: Split, workers: int, threads: int, a_round: Callable[[int], float]
) -> list[float]:
    """Seconds for all of Enem: on the driver, in the rounds' fixed costs, and in divided work."""

    def divided(seconds: float, pieces: int, cores: int) -> float:
        return seconds / pieces * math.ceil(pieces / cores)

    cores = workers * threads
    cluster = dict.fromkeys(map(str, range(workers)), threads)
    counts: dict[str, WorkerCount] = defaultdict(WorkerCount)
    fixed = 0.0
    work = divided(split.closing * ENEM / split.subjects, math.ceil(ENEM / CHUNK), cores)
    for one in at_full_size(split):
        used = len(counts[one.chunks].chosen(cluster, one.blocks, ()))
        busy = divided(one.work, one.blocks, used * threads)
        counts[one.chunks].record(
            used, one.setting_up + busy + a_round(used), one.setting_up + busy
        )
        fixed += one.setting_up + a_round(used)
        work += busy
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
    for cores, threads in [(2, 1), *product((16, 64, 512), (1, 16))]:
        seconds = project(split, cores // threads, threads, partial(np.polyval, line))
        rows.append((cores, threads, *(f"{s:.0f}" for s in (*seconds, sum(seconds)))))
    table(["cores", "a worker", "driver", "rounds' fixed cost", "divided work", "seconds"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cohort", help="a store, such as one of benchmarks.population")
    parser.add_argument("--most-workers", type=int, default=16, help="4 or more")
    options = parser.parse_args()
    print(machine())
    url = options.cohort or hm.simulate("enem-simple", subjects=450_000, seed=1).attrs["url"]
    cohort = Cohort(url)
    split = apart(split_fit, url, cohort.size)
    print(f"{split.total / sweep_seconds(cohort.size * len(cohort.items)):.1f} sweeps.")
    request, reply = np.mean([(one.request, one.reply) for one in split.rounds], axis=0)
    print(f"A round's mean request has {request:,.0f} bytes, and its reply {reply:,.0f}.")
    counts = [n for n in (2, 4, 8, 12, 16) if n <= options.most_workers]
    report(split, {n: apart(round_cost, n, int(request), int(reply)) for n in counts})


if __name__ == "__main__":
    main()
