"""All of Enem, from a cold start to the stored scores, on two Dask workers.

    python -m benchmarks.population [--subjects 4500000] [--seed 1] [--rising] [PRESET ...]
    python -m benchmarks.population national [--correlated] [--schools] [--states]

The preset `national` is real sheets, resampled by real/national.py in the folder HMIRT_TEST_DATA.
The fit has no option but its seed. A simulated cohort is sorted by ability, the worst order for a
start on subsamples. Time and memory are summed over the command and all its children. A sweep is
the CPU time of one NumPy baseline draw on as many responses.
"""

import argparse
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil

import hmirt_dask as hm
from benchmarks.harness import machine, sweep_seconds, table
from hmirt_dask._store.cohort import CHUNK, Cohort
from hmirt_dask._store.cohort_writer import CohortWriter
from hmirt_dask._store.scores import interval


def sorted_cohort(preset, subjects, path):
    source = Cohort(hm.simulate(preset, subjects=subjects, seed=1).attrs["url"])
    responses, ids = source.stored(0, subjects), source.subjects()
    columns = {name: source.column(name) for name in source.columns}
    order = np.argsort(columns["true_general"])
    with CohortWriter(path, source.items) as writer:
        for start in range(0, subjects, CHUNK):
            rows = order[start : start + CHUNK]
            writer.append(ids[rows], responses[rows], {k: v[rows] for k, v in columns.items()})
        writer.finish(source.codes, model=source.model, about=source.about)


def national_cohort(subjects, path):
    sheets, script = (
        path.with_suffix(".csv"),
        Path(os.environ["HMIRT_TEST_DATA"], "real/national.py"),
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    subprocess.run([sys.executable, script, str(subjects), sheets], check=True)
    hm.import_table(sheets, model=sheets.with_suffix(".toml"), out=path, carry=["state", "school"])
    sheets.unlink()


def watched(*arguments):
    """(seconds, CPU seconds, peak bytes) of a command."""
    began, before, peak = time.perf_counter(), sum(os.times()[2:4]), 0
    process = subprocess.Popen([sys.executable, "-m", "hmirt_dask", *map(str, arguments)])
    while process.poll() is None:
        try:
            top = psutil.Process(process.pid)
            peak = max(peak, sum(p.memory_info().rss for p in [top, *top.children(recursive=True)]))
        except psutil.Error:
            pass
        time.sleep(0.5)
    if process.returncode:
        raise SystemExit(process.returncode)
    return time.perf_counter() - began, sum(os.times()[2:4]) - before, peak


def verdict(fit, rows):
    return (
        fit.attrs["draws"],
        bool(rows.attrs["converged"]),
        f"{rows.ess_bulk.min().item():.0f}",
        f"{rows.r_hat.max().item():.3f}",
        f"{fit.attrs['grid']['error']:.3f} on {fit.attrs['grid']['points']} points",
    )


def accuracy(path, cohort):
    """The verdict, the grid's error, and how the parameters and scores compare with any truth."""
    fit = hm.open_fit(path)
    rows, scores = hm.summary(fit), fit["scores"].to_dataset()
    if "truth" not in rows:
        return *verdict(fit, rows), "", ""
    covered = 0
    for start in range(0, cohort.size, 8 * CHUNK):
        stop = start + 8 * CHUNK
        lower, upper = interval(scores.isel(subject=slice(start, stop)).load(), 0.9)
        truth = np.stack([cohort.column(f"true_{t}", start, stop) for t in scores.trait.values], 1)
        covered += ((np.asarray(lower) < truth) & (truth < np.asarray(upper))).sum(
            axis=0
        ) / cohort.size
    z = np.sqrt((((rows["mean"] - rows["truth"]) / rows["sd"]) ** 2).mean().item())
    return *verdict(fit, rows), f"{z:.2f}", f"{covered.min():.2%} to {covered.max():.2%}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=4_500_000)
    parser.add_argument("--folder", type=Path, default=Path("out/population"))
    parser.add_argument("presets", nargs="*", default=["national", "enem-simple", "enem"])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--rising", action="store_true", help="hold the slopes above 0")
    parser.add_argument("--correlated", action="store_true", help="in place of the tree")
    parser.add_argument("--schools", action="store_true", help="make them clusters")
    parser.add_argument("--states", action="store_true", help="make them groups")
    given, rows = parser.parse_args(), []
    for preset in given.presets:
        path, out = (given.folder / f"{preset}-{given.subjects}{end}.zarr" for end in ("", "-fit"))
        if not path.exists() and preset == "national":
            national_cohort(given.subjects, path)
        elif not path.exists():
            sorted_cohort(preset, given.subjects, path)
        cohort = Cohort(path)
        sweep = sweep_seconds(cohort.size * len(cohort.items))
        options = ["--out", out, "--overwrite", "--seed", given.seed, "--workers", 2]
        population = 'clusters = "school"\n' * given.schools + 'groups = "state"\n' * given.states
        if given.rising or given.correlated or population:
            model = given.folder / "model.toml"
            text = "rising = true\n" * given.rising + cohort.model
            if given.correlated:
                text = "correlated = true\n" + re.sub(
                    r"\[traits\].*?(?=\[items\])", "", text, flags=re.S
                )
            model.write_text(f"{text}\n[population]\n{population}" if population else text)
            options += ["--model", model]
        wall, cpu, peak = watched("fit", path, *options)
        cost = f"{wall / 60:.1f}", f"{cpu / 60:.1f}", f"{cpu / sweep:.1f}", f"{peak / 1e9:.2f}"
        rows.append((preset, f"{cohort.size:,}", *cost, *accuracy(out, cohort)))
        print(rows[-1], flush=True)
    print(machine(), end="\n\n")
    header = ["preset", "subjects", "minutes", "CPU minutes", "sweeps", "peak GB", "draws"]
    header += ["converged", "least ESS", "R-hat", "grid's error", "RMS z", "90% intervals cover"]
    table(header, rows)


if __name__ == "__main__":
    main()
