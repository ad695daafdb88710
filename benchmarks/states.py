"""All of an Enem with 27 states and ten covariates: the fit beside a plain one, `estimate`, `dif`.

    python -m benchmarks.states [--subjects 4500000] [--folder out/states] [--workers 2] [PRESET]

The items are the preset's. Subjects and answers are made here, in the order of their states, whose
shares run from 17% to 0.3%. Time and memory are as in `population.py`.

With `enem-simple` on two Zen 5 cores, both fits converged with four chains of 250 draws:

                               minutes   CPU minutes   sweeps   peak GB   least ESS
    fit, plain                 4.1       7.5           12       1.5       382
    fit, with the population   9.8       17.8          18       2.0       312
    estimate --by state        1.2       2.0           2.9      1.2
    dif --by state             0.8       1.4           2.2      1.3

The states' means are within 0.008 of the truth by either route, and none of 4,810 fair cells is
flagged. A prior for each subject makes a proposal 1.8 times as dear. The preset with two-trait
items has not been run at this size.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import hmirt_dask as hm
from benchmarks.harness import machine, sweep_seconds, table
from benchmarks.population import watched
from hmirt_dask._model import labels
from hmirt_dask._model.design import Design
from hmirt_dask._store.cohort import CHUNK, Cohort
from hmirt_dask._store.cohort_writer import CohortWriter

STATES = [f"S{k:02}" for k in range(27)]
COVARIATES = [f"x{k}" for k in range(10)]


def write_cohort(preset, subjects, path):
    """Its columns `true_<trait>` have a mean of 0 and an SD of 1."""
    source, rng = (
        Cohort(hm.simulate(preset, subjects=10, seed=1).attrs["url"]),
        np.random.default_rng(2),
    )
    design = Design.from_json(source.about["truth"]["design"])
    true, first = labels.unpack(design, source.about["truth"]["parameters"]), design.n_first
    shares = np.geomspace(17, 0.3, 27) ** 0.9
    state = np.sort(rng.choice(27, subjects, p=rng.permutation(shares / shares.sum())))
    level = rng.normal(0, 0.25, (27, 1))
    means = level + rng.normal(0, 0.06, (27, first))
    sds = np.exp(rng.normal(0, 0.08, (27, 1)) + rng.normal(0, 0.03, (27, first)))
    x = (
        rng.standard_normal((subjects, 10)) + rng.normal(0, 0.5, (subjects, 1)) + level[state]
    ).astype("f4")
    x[:, 5:] = x[:, 5:] > np.linspace(0, 1.5, 5)
    lam, general = true.lam[:first], rng.standard_normal((subjects, 1))
    theta = sds[state] * (
        lam * general + np.sqrt(1 - lam**2) * rng.standard_normal((subjects, first))
    )
    theta += means[state] + x @ (rng.normal(0.05, 0.12, (10, 1)) + rng.normal(0, 0.04, (10, first)))
    theta = (theta - theta.mean(axis=0)) / theta.std(axis=0)
    with CohortWriter(path, design.items) as writer:
        for start in range(0, subjects, CHUNK):
            rows = slice(start, start + CHUNK)
            latent = true.a.astype("f4") @ theta[rows].T.astype("f4")
            latent += rng.standard_normal(latent.shape, np.float32)
            answers = (latent > true.cuts[:, :1]) | (
                rng.random(latent.shape, "f4") < true.c[:, None]
            )
            answers = answers.astype(np.uint8)
            for i in np.flatnonzero(design.graded):
                answers[i] = np.searchsorted(true.cuts[i], latent[i])
            columns = {"state": np.array(STATES, np.dtypes.StringDType())[state[rows]]}
            columns |= dict(zip(COVARIATES, x[rows].T, strict=True))
            columns |= {
                f"true_{t}": own for t, own in zip(design.traits, theta[rows].T, strict=False)
            }
            ids = np.arange(start, start + latent.shape[1]).astype(np.dtypes.StringDType())
            writer.append(ids, answers.T, columns)
        writer.finish(design.codes, model=source.model)


def true_means(cohort):
    """By trait and state."""
    names = [name for name in cohort.columns if name.startswith("true_")]
    frame = pd.DataFrame({name[5:]: cohort.column(name) for name in names})
    return frame.groupby(cohort.column("state").astype(object)).mean().T.stack()


def against(truth, found, sd):
    """The worst error of the states' means, and the RMS of the errors in their SDs."""
    errors = (found - truth.rename_axis(found.index.names)).dropna()
    return f"means within {errors.abs().max():.3f}, RMS z {((errors / sd) ** 2).mean() ** 0.5:.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=4_500_000)
    parser.add_argument("--folder", type=Path, default=Path("out/states"))
    parser.add_argument("--workers", type=int, default=2, help="0 stays on one thread")
    parser.add_argument("--only", nargs="*", default=["plain", "states", "estimate", "dif"])
    parser.add_argument("preset", nargs="?", default="enem")
    given, rows = parser.parse_args(), []
    stem = f"{given.folder}/{given.preset}-{given.subjects}"
    if not Path(path := f"{stem}.zarr").exists():
        write_cohort(given.preset, given.subjects, path)
    cohort = Cohort(path)
    population = f'\n[population]\ngroups = "state"\ncovariates = {COVARIATES}\n'
    Path(f"{stem}.toml").write_text(cohort.model + population)
    fit, truth = ("fit", path, "--seed", 1, "--out"), true_means(cohort)
    commands = {
        "plain": (*fit, f"{stem}-plain.zarr"),
        "states": (*fit, f"{stem}-states.zarr", "--model", f"{stem}.toml"),
        "estimate": ("estimate", f"{stem}-states.zarr", "--by", "state", "--csv", f"{stem}-e.csv"),
        "dif": ("dif", f"{stem}-states.zarr", "--by", "state", "--csv", f"{stem}-dif.csv"),
    }
    where = ("--workers", given.workers) if given.workers else ("--threads", 1)
    for name in given.only:
        sweep = sweep_seconds(cohort.size * len(cohort.items))
        wall, cpu, peak = watched(*commands[name], "--overwrite", *where)
        cost = f"{wall / 60:.1f}", f"{cpu / 60:.2f}", f"{cpu / sweep:.1f}", f"{peak / 1e9:.2f}"
        print(name, *cost, flush=True)
        if name == "dif":
            flags = pd.read_csv(f"{stem}-dif.csv")["flag"]
            result = f"{flags.notna().sum()} of {len(flags):,} flagged"
        elif name == "estimate":
            found = pd.read_csv(f"{stem}-e.csv").query("statistic == 'mean'")
            found = found.set_index(["trait", "group"])
            result = against(truth, found["estimate"], found["se"])
        else:
            summary = hm.summary(f"{stem}-{name}.zarr")
            result = f"converged: {summary.attrs['converged']}, ESS {summary.ess_bulk.min():.0f}"
            found = summary.to_dataframe().query("parameter == 'group_mean'")
            if len(found := found.set_index(["trait", "term"])):
                result += ", " + against(truth, found["mean"], found["sd"])
        rows.append((name, *cost, result))
    print(machine(), end="\n\n")
    table(["run", "minutes", "CPU minutes", "sweeps", "peak GB", "result"], rows)


if __name__ == "__main__":
    main()
