"""Default fits of small tables, from the command to stored scores.

    python -m benchmarks.small [--seeds 3] [--no-first] [CASE ...]

Times are CPU time in *starts*: that of importing NumPy, pandas, xarray, Zarr and numba, measured
before each fit. A case's first fit has an empty cache of kernels. Each later one has other sheets
and another seed. Cases of real sheets need HMIRT_TEST_DATA.
"""

import argparse
import os
import resource
import statistics
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import pandas as pd

import hmirt_dask as hm
from benchmarks import made_up
from benchmarks.harness import machine, table

ONE_TRAIT = hm.Model({"theta": "*"})
GUESSING = hm.Model({"theta": "*"}, guessing=True)


class Case(NamedTuple):
    """`sheets(seed)` is a table of answers. With `fixed`, its items come from an earlier fit."""

    title: str
    sheets: Callable[[int], pd.DataFrame]
    model: hm.Model = ONE_TRAIT
    fixed: bool = False


def exam(subjects, items, **keys):
    return lambda seed: made_up.exam(subjects, items, seed=seed, **keys).table()


def from_model(model, subjects, items):
    def sheets(seed):
        cohort = hm.simulate(model, items=items, subjects=subjects, seed=seed, progress=False)
        return cohort["responses"].to_pandas().rename_axis(index="id", columns=None).reset_index()

    return sheets


def real(file, subjects, columns):
    def sheets(seed):
        everyone = pd.read_csv(Path(os.environ["HMIRT_TEST_DATA"], file))
        return everyone.sample(subjects, random_state=seed).iloc[:, columns]

    return sheets


def tests_of(traits, length):
    return {f"{trait}{k}": 2 for trait in traits for k in range(length)}


TREE = hm.Model({t: f"{t}*" for t in "xyz"}, traits={"general": list("xyz")})
PAIR = hm.Model({t: f"{t}*" for t in "xy"}, correlated=True)
HUMANITIES = real("real/enem2019/CH.csv.gz", 2000, [0, *range(2, 42)])
CASES = {
    "class": Case("30 × 15", exam(30, 15)),
    "tiny": Case("20 × 10", exam(20, 10)),
    "year": Case("200 × 30", exam(200, 30)),
    "guessing": Case("30 × 15, guessing", exam(30, 15, guessing=0.2), GUESSING),
    "tree": Case("40 × 18, three traits", from_model(TREE, 40, tests_of("xyz", 6)), TREE),
    "pair": Case("40 × 16, two correlated", from_model(PAIR, 40, tests_of("xy", 8)), PAIR),
    "fixed": Case("30 × 15, all items fixed", exam(30, 15), fixed=True),
    "real-exam": Case(
        "30 × 13, MathExam14W", real("survey/mathexam14w/responses.csv", 30, slice(14))
    ),
    "real-graded": Case(
        "40 × 24 graded, verbal aggression",
        real("survey/verbal-aggression/responses_graded.csv", 40, slice(25)),
    ),
    "test": Case("2,000 × 40", exam(2000, 40)),
    "test-guessing": Case("2,000 × 40, guessing", exam(2000, 40, guessing=0.2), GUESSING),
    "real-test": Case("2,000 × 40, Enem 2019 CH", HUMANITIES),
    "real-test-guessing": Case("2,000 × 40, Enem 2019 CH, guessing", HUMANITIES, GUESSING),
}


def cpu_seconds(*words, env=None):
    """Of Python with these arguments."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, *map(str, words)], env=env, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def timed_fit(case, seed, folder, env):
    """Its starts, and whether it converged."""
    case.sheets(seed).to_csv(folder / "sheets.csv", index=False)
    model = case.model
    if case.fixed:
        earlier = hm.fit(folder / "sheets.csv", model, seed=seed, progress=False)
        model = hm.Model({"theta": "*"}, fixed=earlier)
    (folder / "model.toml").write_text(model.to_toml())
    start = cpu_seconds("-c", "import numpy, pandas, xarray, zarr, numba")
    words = "fit", folder / "sheets.csv", "--model", folder / "model.toml", "--seed", seed
    out = folder / "fit.zarr"
    seconds = cpu_seconds("-m", "hmirt_dask", *words, "--out", out, "--overwrite", env=env)
    return seconds / start, hm.summary(out).attrs["converged"]


def row(case, seeds, with_first):
    with TemporaryDirectory() as name:
        folder = Path(name)
        env = dict(os.environ)
        first = "not run"
        if with_first:
            env |= dict.fromkeys(["HMIRT_CACHE_DIR", "XDG_CACHE_HOME", "TMPDIR"], name)
            first = f"{timed_fit(case, 0, folder, env)[0]:.1f}"
        runs = [timed_fit(case, seed, folder, env) for seed in range(1, seeds + 1)]
    starts, converged = zip(*runs, strict=True)
    later = statistics.median(starts), max(starts)
    return case.title, first, *(f"{x:.1f}" for x in later), f"{sum(converged)} of {seeds}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--no-first", action="store_true", help="use the usual cache throughout")
    given = parser.parse_args()
    has_data = bool(os.environ.get("HMIRT_TEST_DATA"))
    names = given.cases or [name for name in CASES if has_data or not name.startswith("real")]
    print(machine())
    rows = [row(CASES[name], given.seeds, not given.no_first) for name in names]
    table(["subjects × items", "first fit", "later: median", "worst", "converged"], rows)


if __name__ == "__main__":
    main()
