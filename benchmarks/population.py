"""All of a simulated Enem: a joint fit on two Dask workers, and the route through `--sample`.

    python -m benchmarks.population [--subjects 4500000] [--folder out/population]

The cohort is sorted by ability, the worst order for a warm-up on subsamples. Memory is the peak of
the resident sizes summed over the command and all its children.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil

import hmirt_dask as hm
from benchmarks.harness import machine, table
from hmirt_dask._store.cohort import CHUNK, Cohort, CohortWriter
from hmirt_dask._store.scores import interval


def sorted_cohort(subjects, path):
    source = Cohort(hm.simulate("enem", subjects=subjects, seed=1).attrs["url"])
    responses, ids = source.stored(0, subjects), source.subjects()
    columns = {name: source.column(name) for name in source.columns}
    order = np.argsort(columns["true_general"])
    with CohortWriter(path, source.items) as writer:
        for start in range(0, subjects, CHUNK):
            rows = order[start : start + CHUNK]
            writer.append(ids[rows], responses[rows], {k: v[rows] for k, v in columns.items()})
        writer.finish(source.codes, model=source.model, about=source.about)


def watched(*arguments):
    """(minutes, CPU minutes, peak GB) of a command."""
    began, before, peak = time.perf_counter(), sum(os.times()[2:4]), 0
    process = subprocess.Popen([sys.executable, "-m", "hmirt_dask", *map(str, arguments)])
    while process.poll() is None:
        try:
            top = psutil.Process(process.pid)
            peak = max(peak, sum(p.memory_info().rss for p in [top, *top.children(recursive=True)]))
        except psutil.Error:
            pass
        time.sleep(0.2)
    if process.returncode:
        raise SystemExit(process.returncode)
    seconds = time.perf_counter() - began, sum(os.times()[2:4]) - before
    return *(f"{value / 60:.1f}" for value in seconds), f"{peak / 1e9:.2f}"


def accuracy(path, cohort):
    """RMS of (mean - truth) / SD, the least ESS, and the range of the traits' 90% coverage."""
    fit = hm.open_fit(path)
    rows, scores = hm.summary(fit), fit["scores"].to_dataset()
    covered = 0
    for start in range(0, cohort.size, 8 * CHUNK):
        stop = start + 8 * CHUNK
        lower, upper = interval(scores.isel(subject=slice(start, stop)).load(), 0.9)
        truth = np.stack([cohort.column(f"true_{t}", start, stop) for t in scores.trait.values], 1)
        covered += ((np.asarray(lower) < truth) & (truth < np.asarray(upper))).sum(
            axis=0
        ) / cohort.size
    z = np.sqrt((((rows["mean"] - rows["truth"]) / rows["sd"]) ** 2).mean().item())
    return (
        f"{z:.2f}",
        f"{rows.ess_bulk.min().item():.0f}",
        f"{covered.min():.2%} to {covered.max():.2%}",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=4_500_000)
    parser.add_argument("--folder", type=Path, default=Path("out/population"))
    given = parser.parse_args()
    path = given.folder / f"cohort-{given.subjects}.zarr"
    if not path.exists():
        sorted_cohort(given.subjects, path)

    runs = {
        "joint": ["--chains", 1, "--draws", 300],
        "sample": ["--sample", min(50_000, given.subjects // 4), "--chains", 2, "--draws", 500],
    }
    rows = []
    for name, options in runs.items():
        out = given.folder / f"{name}.zarr"
        cost = watched(
            "fit", path, "--out", out, "--overwrite", "--seed", 1, "--workers", 2, *options
        )
        rows.append((" ".join(map(str, options)), *cost, *accuracy(out, Cohort(path))))
        print(rows[-1], flush=True)
    print(machine(), end="\n\n")
    table(
        [
            "options",
            "minutes",
            "CPU minutes",
            "peak GB",
            "RMS z",
            "least ESS",
            "90% intervals cover",
        ],
        rows,
    )

    joint, sample = (hm.open_fit(given.folder / f"{name}.zarr") for name in runs)
    mean, sd = joint["scores"]["mean"].values, joint["scores"]["sd"].values
    others = {
        "--sample": sample["scores"]["mean"],
        "the joint chain's own means": joint["subjects"]["mean"][0],
    }
    table(
        ["RMS difference from the joint scores, in SDs", *joint["scores"].trait.values],
        [
            (
                name,
                *(f"{r:.3f}" for r in np.sqrt((((other.values - mean) / sd) ** 2).mean(0, float))),
            )
            for name, other in others.items()
        ],
    )


if __name__ == "__main__":
    main()
