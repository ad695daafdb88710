"""How `fast` scales with subjects, workers and iterations, on the `enem` preset.

    python -m benchmarks.scaling_fast [--subjects 450000] [--draws 12]

Each fit is a real one with four chains, in a process of its own, and an iteration's time is the
median over its draws. One and two workers take turns, so that noise hits them alike, and each
figure is from the median turn. Traffic is the size of an iteration's requests and replies, for all
workers.
"""

import argparse
import logging
import pickle
import resource
import sys
import tempfile
import time
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import psutil

import hmirt_dask as hm
from benchmarks.scaling import apart
from hmirt_dask._engine import Engine, open_engine
from hmirt_dask._engine.local import LocalWorkers

Rounds = dict[str, tuple[int, int]]
"""Name -> bytes in the request, and in one worker's reply."""


def measure_fit(cohort: str, workers: int, draws: int) -> dict[str, Any]:
    from hmirt_dask._fit.conditional import ConditionalSampler as Sampler

    logging.getLogger("hmirt_dask").setLevel(logging.ERROR)
    rounds: Rounds = {}
    marks, waited = [], [0.0]
    real_round, real_step = Sampler._round, Sampler.step

    def timed_round(self: Sampler, request: Any) -> Any:
        began = time.perf_counter()
        reply = real_round(self, request)
        waited[0] += time.perf_counter() - began
        rounds[request.name] = len(pickle.dumps(request)), sum(v.nbytes for v in reply.values())
        return reply

    def timed_step(self: Sampler, remaining: int) -> Any:
        marks.append((time.perf_counter(), waited[0]))
        return real_step(self, remaining)

    with patch.multiple(Sampler, _round=timed_round, step=timed_step):
        options = {"chains": 4, "warmup": 0, "draws": draws + 2, "seed": 1, "scores": "chain"}
        hm.fit(cohort, sampler="fast", workers=workers, progress=False, **options)
    seconds, in_rounds = np.median(np.diff(marks[1:], axis=0), axis=0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "seconds": seconds,
        "on_driver": seconds - in_rounds,
        "traffic": workers * sum(map(sum, rounds.values())),
        "peak": peak * (1 if sys.platform == "darwin" else 1024),
        "rounds": rounds,
    }


def idle_iteration(engine: Engine, rounds: Rounds) -> None:
    def answer(request: bytes, size: int, held: object) -> dict[str, np.ndarray]:
        return {"sums": np.ones(size // 8, np.int64)}

    for name, (request, reply) in rounds.items():
        engine.call(partial(answer, bytes(request), reply), name=name)


def memory_by_iteration(iterations: int, rounds: Rounds) -> list[int]:
    """Bytes of the process with driver and scheduler, after each third of the iterations."""
    with LocalWorkers(2) as local:
        local.client.wait_for_workers(2, timeout=600)
        with open_engine(client=local.client, subjects=0) as engine:
            engine.place([int] * engine.slots(), name="place")
            sizes = []
            for _ in range(3):
                for _ in range(iterations // 3):
                    idle_iteration(engine, rounds)
                sizes.append(psutil.Process().memory_info().rss)
    return sizes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=450_000)
    parser.add_argument("--draws", type=int, default=12)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--iterations", type=int, default=4500, help="for the scheduler's memory")
    options = parser.parse_args()
    small, large = options.subjects // 10, options.subjects

    fits = {}
    print(f"{psutil.cpu_count()} cores")
    print(" subjects  workers  s/iteration  of that on driver  driver's peak MB  MB/iteration")
    with tempfile.TemporaryDirectory() as folder:
        for subjects in (small, large):
            cohort = f"{folder}/{subjects}.zarr"
            hm.simulate("enem", subjects=subjects, seed=1, out=cohort, progress=False)
            turns = [
                {workers: apart(measure_fit, cohort, workers, options.draws) for workers in (1, 2)}
                for _ in range(options.turns)
            ]
            ratios = (f"{turn[1]['seconds'] / turn[2]['seconds']:.2f}" for turn in turns)
            for workers in (1, 2):
                ranked = sorted((turn[workers] for turn in turns), key=lambda fit: fit["seconds"])
                fit = fits[subjects, workers] = ranked[len(ranked) // 2]
                print(
                    f"{subjects:9,} {workers:8} {fit['seconds']:12.3f} {fit['on_driver']:18.3f} "
                    f"{fit['peak'] / 1e6:17.0f} {fit['traffic'] / 1e6:13.2f}"
                )

    def growth(name: str, workers: int = 2) -> float:
        return fits[large, workers][name] / fits[small, workers][name]

    print(
        f"\nTen times the subjects: {growth('seconds', 1):.1f} times the time on one worker and "
        f"{growth('seconds'):.1f} on two (target: at most 11); {growth('peak'):.2f} times the "
        f"driver's memory; {growth('traffic'):.2f} times the traffic."
    )
    one, two = fits[large, 1], fits[large, 2]
    print(f"Two workers: {one['seconds'] / two['seconds']:.2f} times one's speed (target: 1.7).")
    print(f"Turn by turn: {', '.join(ratios)}.")
    rounds = two["rounds"]
    sizes = apart(memory_by_iteration, options.iterations, rounds)
    print(
        f"Driver and scheduler after each third of {options.iterations:,} iterations: "
        + ", ".join(f"{size / 1e6:.1f} MB" for size in sizes)
    )


if __name__ == "__main__":
    main()
