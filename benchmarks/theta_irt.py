"""The four real tests of Enem 2019 beside PyPI's theta-irt, with three-parameter logistic items.

    python -m benchmarks.theta_irt [--seeds 3] [--link logit] [AREA ...]

HMIRT_TEST_DATA names the folder with real/. Each program has its defaults, and is timed from a
table in memory to everyone's posterior mean, after an untimed run that compiles it. theta-irt has
priors on c alone. Its standard errors are left out. `taskset` holds both to fewer cores.
"""

import argparse
import logging
import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import theta

import hmirt_dask as hm
from benchmarks.harness import machine, table


def timed(work: Callable[[], Any]) -> tuple[Any, np.ndarray]:
    """Its result, and its seconds by the CPU and by the clock."""
    began = np.array([time.process_time(), time.perf_counter()])
    result = work()
    return result, [time.process_time(), time.perf_counter()] - began


def point_estimates(answers: np.ndarray) -> tuple[Any, np.ndarray]:
    items = theta.fit(answers, "3PL")
    return items, items.score(answers, method="EAP")[0]


def compared(area: str, link: str, seeds: int) -> list[str]:
    path = Path(os.environ["HMIRT_TEST_DATA"], f"real/enem2019/{area}.csv.gz")
    sheets = pd.read_csv(path, index_col="id").drop(columns="booklet")
    answers = sheets.to_numpy(float)
    point_estimates(answers)
    (items, scores), theirs = timed(partial(point_estimates, answers))

    ours = partial(hm.fit, sheets, link=link, guessing=True, progress=False)
    ours(seed=0, draws=8)
    fits, seconds = zip(*(timed(partial(ours, seed=k + 1)) for k in range(seeds)), strict=True)
    converged = sum(bool(hm.summary(fit).attrs["converged"]) for fit in fits)
    agreement = np.corrcoef(scores, fits[0]["scores"]["mean"].values[:, 0])[0, 1]
    costs = np.median(seconds, axis=0), theirs
    return [
        area,
        *(f"{cpu:.1f} ({wall:.1f})" for cpu, wall in costs),
        f"{converged} of {seeds}; {'yes' if items.converged else 'no'}",
        f"{agreement:.4f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("areas", nargs="*", default=["CH", "CN", "LC", "MT"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--link", default="logit", help="of our items")
    given = parser.parse_args()
    if not os.environ.get("HMIRT_TEST_DATA"):
        print("Skipping theta-irt: HMIRT_TEST_DATA names no folder with real/enem2019/.")
        return
    logging.getLogger("hmirt_dask").setLevel(logging.ERROR)
    print(f"{machine()}; CPU seconds (seconds by the clock), ours the median over seeds\n")
    header = ["test", "our posterior", "theta-irt", "converged"]
    rows = [compared(area, given.link, given.seeds) for area in given.areas]
    table([*header, "the scores' correlation"], rows)


if __name__ == "__main__":
    main()
