"""Sparse item banks: what a response costs, how intervals cover, two whole runs, and groups.

    python -m benchmarks.sparse cost [--subjects N]
    python -m benchmarks.sparse assistments
    python -m benchmarks.sparse million [--subjects N] [--items N] [-- OPTIONS OF hmirt fit]
    python -m benchmarks.sparse groups [--subjects N] [--items N] [-- OPTIONS OF hmirt fit]

`cost` runs on one thread, with the kernels loaded. The others run each command in a process of its
own, with its defaults. `assistments` needs HMIRT_TEST_DATA. The data are made here, in plain NumPy.

`cost` gives 20,000 subjects 30 answers each. It found these CPU seconds, on a Zen 5 core:

                                         30 items   3,000 items
    fit, four chains of 500 iterations   7.5        42
    score                                0.23       0.83
    item_fit                             1.1        2.9
    person_fit                           0.04       0.31
    90% intervals cover                  90.4%      90.1%

The commands beside the fit took these seconds and peak GB:

              assistments   million
    import    3, 0.3        55, 0.7
    export    3, 0.4        8, 1.4
    summary   4, 0.6        27, 2.7
    report    14, 0.9       100, 2.3

`groups --subjects 150000 -- --chains 1 --warmup 40 --draws 40` has two groups on 100,000 items, of
which 40 are common, and 30 answers a subject. That fit is too short to converge, and a longer one
adds the memory of its draws. `estimate` took 21 CPU seconds and 0.9 GiB for a gap of 0.600 ± 0.007
SD. The true one is 0.581, and the items with DIF add about 0.017. `dif` took 55 and 1.0, and
flagged all 8 items with DIF and none of the others.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

import hmirt_dask as hm
from benchmarks.harness import machine, table

QUIET = {"threads": 1, "progress": False}
_SUBJECTS_AT_ONCE = 50_000
COMMON, BIASED, SHIFT = 40, 8, 0.5
"""Of a bank with groups: its common items, how many of them have DIF, and by how many SDs."""


def write_bank(path, subjects, items, each, seed=1):
    """A long table in which everyone answers `each` items at random. Returns their θ."""
    random = np.random.default_rng(seed)
    a, difficulty = random.lognormal(0, 0.3, items), random.standard_normal(items).clip(-2, 2)
    theta, names = random.standard_normal(subjects), pa.array([f"q{i}" for i in range(items)])
    schema = pa.schema({"id": pa.int64(), "item": pa.string(), "response": pa.int8()})
    with pyarrow.csv.CSVWriter(str(path), schema) as writer:
        for who in np.array_split(np.arange(subjects), -(-subjects // _SUBJECTS_AT_ONCE)):
            # Steps that sum to no more than the bank meet no item twice.
            steps = random.integers(1, items // each + 1, (len(who), each))
            met = (random.integers(items, size=(len(who), 1)) + steps.cumsum(axis=1)) % items
            right = a[met] * (theta[who, None] - difficulty[met]) > random.normal(size=met.shape)
            columns = who.repeat(each), names.take(met.ravel()), right.ravel().astype(np.int8)
            writer.write(pa.record_batch(list(columns), schema))
    return theta


def bank_with_groups(subjects, items, seed=1):
    """A long table, and each subject's θ and group. Everyone answers 25 rare items and 5 common.

    Group "b" has a fifth of the subjects, and is less able. The first few items are harder for it.
    """
    random = np.random.default_rng(seed)
    a = random.lognormal(0, 0.3, items)
    difficulty = random.standard_normal(items).clip(-2, 2)
    difficulty[:COMMON] = random.permutation(np.linspace(-1.5, 1, COMMON))
    in_b = np.arange(subjects) % 5 == 0
    theta = random.standard_normal(subjects) - 0.6 * in_b
    theta = (theta - theta.mean()) / theta.std()

    def drawn(count, among):
        steps = random.integers(1, among // count + 1, (subjects, count))
        return (random.integers(among, size=(subjects, 1)) + steps.cumsum(axis=1)) % among

    met = np.hstack([drawn(5, COMMON), COMMON + drawn(25, items - COMMON)])
    harder = np.where(in_b[:, None] & (met < BIASED), SHIFT, 0.0)
    right = a[met] * (theta[:, None] - difficulty[met] - harder) > random.normal(size=met.shape)
    group = np.where(in_b, "b", "a")
    columns = {
        "id": np.arange(subjects).repeat(met.shape[1]),
        "item": pd.Categorical.from_codes(met.ravel(), [f"q{i}" for i in range(items)]),
        "response": right.ravel().astype(np.int8),
        "group": pd.Categorical(group).repeat(met.shape[1]),
    }
    return pd.DataFrame(columns), pd.DataFrame({"theta": theta, "group": group})


def _cover(scores, theta):
    """Of the 90% intervals in an export."""
    lower, upper = (scores.filter(like=end).iloc[:, 0].values for end in ("_lower", "_upper"))
    return f"{np.mean((lower < theta) & (theta < upper)):.1%}"


def _timed(seconds, step, function, *arguments, **options):
    start = time.process_time()
    result = function(*arguments, **options)
    seconds[step] = time.process_time() - start
    return result


def _steps(folder, subjects, items, **fitting):
    """CPU seconds by step, and the cover."""
    folder.mkdir()
    theta, seconds = write_bank(folder / "long.csv", subjects, items, 30), {}
    cohort = _timed(seconds, "import", hm.import_table, folder / "long.csv", progress=False)
    model = hm.Model({"theta": "*"})
    fit = _timed(seconds, "fit", hm.fit, cohort, model, sampler="fast", seed=1, **fitting, **QUIET)
    _timed(seconds, "score", hm.score, cohort, fit=fit.attrs["url"], **QUIET)
    scores = _timed(seconds, "export", hm.export, fit, interval=0.9, progress=False)
    _timed(seconds, "item fit", hm.item_fit, fit, **QUIET)
    _timed(seconds, "person fit", hm.person_fit, fit, **QUIET)
    return seconds, _cover(scores.to_dataframe(), theta)


def cost(folder, options):
    subjects, length = options.subjects or 20_000, {"warmup": 250, "draws": 250}
    for items in 30, 300:
        _steps(folder / f"warm{items}", 300, items, warmup=10, draws=10)
    (dense, dense_cover), (bank, bank_cover) = (
        _steps(folder / str(items), subjects, items, **length) for items in (30, 3000)
    )
    rows = [[k, f"{dense[k]:.2f}", f"{bank[k]:.2f}", f"{bank[k] / dense[k]:.1f}"] for k in dense]
    rows.append(["90% intervals cover", dense_cover, bank_cover, ""])
    table([f"{subjects:,} × 30 answers, CPU seconds", "30 items", "3,000 items", "ratio"], rows)


def _command(*words):
    """A row of wall seconds, CPU seconds, and the peak memory of the command's own process."""
    start = time.monotonic()
    child = subprocess.Popen([sys.executable, "-m", "hmirt_dask", *map(str, words)])
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        print(f"{words[0]} ended with status {child.returncode}.")
    wall, cpu = time.monotonic() - start, usage.ru_utime + usage.ru_stime
    return [words[0], f"{wall:,.0f}", f"{cpu:,.0f}", f"{usage.ru_maxrss / 2**20:.2f}"]


def _whole_run(folder, long, fitting):
    cohort, fit = folder / "cohort.zarr", folder / "fit.zarr"
    rows = [
        _command("import", long, "--out", cohort),
        _command("fit", cohort, "--out", fit, "--seed", 1, *fitting),
        _command("export", fit, "--out", folder / "scores.csv", "--interval", 0.9),
        _command("summary", fit),
        _command("report", fit, "--out", folder / "report.html"),
    ]
    table(["command", "seconds", "CPU seconds", "peak GiB"], rows)
    for path in cohort, fit / "posterior", fit, folder / "report.html":
        size = sum(file.stat().st_size for file in [path, *path.rglob("*")] if file.is_file())
        print(f"{path.relative_to(folder)}: {size / 1e6:,.1f} MB")


def assistments(folder, options):
    data = Path(os.environ["HMIRT_TEST_DATA"], "survey/assistments2009/long.csv.gz")
    _whole_run(folder, data, options.fitting)


def million(folder, options):
    theta = write_bank(folder / "long.csv", options.subjects or 10**6, options.items, 50)
    _whole_run(folder, folder / "long.csv", options.fitting)
    print(f"90% intervals cover {_cover(pd.read_csv(folder / 'scores.csv'), theta)}.")


def groups(folder, options):
    long, truth = bank_with_groups(options.subjects or 100_000, options.items)
    long.to_csv(folder / "long.csv", index=False)
    cohort, fit = folder / "cohort.zarr", folder / "fit.zarr"
    rows = [
        _command("import", folder / "long.csv", "--carry", "group", "--out", cohort),
        _command("fit", cohort, "--out", fit, "--seed", 1, *options.fitting),
        _command("estimate", fit, "--by", "group", "--csv", folder / "estimates.csv"),
        _command("dif", fit, "--by", "group", "--csv", folder / "dif.csv"),
    ]
    table(["command", "seconds", "CPU seconds", "peak GiB"], rows)
    print("The truth:", truth.groupby("group")["theta"].agg(["mean", "std"]).round(3), sep="\n")
    found = pd.read_csv(folder / "dif.csv", index_col="item", dtype={"flag": str})
    planted = found.index.isin([f"q{i}" for i in range(BIASED)])
    flagged = found["flag"].notna()
    print(
        f"Flagged: {flagged[planted].sum()} of {BIASED} items with DIF, at a mean shift of "
        f"{found['shift'][planted].mean():.2f} for {SHIFT}, and {flagged[~planted].sum()} others."
    )


if __name__ == "__main__":
    studies = {study.__name__: study for study in (cost, assistments, million, groups)}
    parser = argparse.ArgumentParser()
    parser.add_argument("study", choices=studies)
    parser.add_argument("--subjects", type=int)
    parser.add_argument("--items", type=int, default=100_000)
    parser.add_argument("--folder", type=Path, help="an empty one, to keep the files in")
    parser.add_argument("fitting", nargs="*")
    given = parser.parse_intermixed_args()
    print(machine(), flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        studies[given.study](given.folder or Path(scratch), given)
