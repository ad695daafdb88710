"""CPU seconds of all the checks, with and without one item of 101 categories.

python -m benchmarks.check_cost [--subjects 2000] [--items 200]
"""

import argparse
import logging
import time

import numpy as np

import hmirt_dask as hm
from benchmarks.harness import machine, table
from hmirt_dask._checks.items import CURVE_DRAWS
from tests.scoring.fits import true_fit


def seconds(subjects: int, items: int, categories: int) -> float:
    """`item_fit` does the work of `pair_fit` and `trait_fit` too. The draws are the truth."""
    kinds = {f"q{i}": 2 for i in range(items)} | {"q0": categories}
    data = hm.simulate(
        hm.Model({"t": "q*"}), items=kinds, subjects=subjects, seed=1, progress=False
    )
    fit = true_fit(data).isel(draw=np.zeros(CURVE_DRAWS, int))
    began = time.process_time()
    for check in (hm.item_fit, hm.person_fit):
        check(fit, threads=1, progress=False)
    return time.process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--subjects", type=int, default=2000)
    parser.add_argument("--items", type=int, default=200)
    options = parser.parse_args()
    logging.getLogger("hmirt_dask").setLevel(logging.ERROR)
    seconds(200, 5, 2)
    found = {k: seconds(options.subjects, options.items, k) for k in (2, 101)}
    rows = [[k, f"{took:.2f}", f"{took / found[2]:.2f}"] for k, took in found.items()]
    table(["categories of one item", "CPU seconds", "ratio"], rows)
    print(machine())


if __name__ == "__main__":
    main()
