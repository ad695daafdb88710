"""Convergence of the default fit on real Enem samples, and its efficiency against the paper's.

With --against-paper the paper's sampler runs 50,000 iterations a chain, since a short run flatters
a stuck chain's ESS. With --samplers, `fast` and `marginal` fit one real test at the sizes between
which the default changes.

Fixed lengths of 500 and 1,000 iterations took 66 CPU seconds for 2023 on one busy Zen 2
thread. Stopping when converged takes 16 to 22.
"""

import os
import sys
import time
from itertools import product
from pathlib import Path

import pandas as pd

import hmirt_dask as hm
from benchmarks.harness import Sampler, machine, real_cohort, table

COHORTS = ("2017", True), *((year, False) for year in ("2017", "2013", "2020", "2023", "2021"))


def timed_fit(data, **options):
    began = time.process_time()
    fit = hm.fit(data, seed=1, threads=1, progress=False, **options)
    return fit, time.process_time() - began


def convergence():
    rows = []
    for year, paper in COHORTS:
        if (cohort := real_cohort(year, paper)) is None:
            continue
        fit, seconds = timed_fit(cohort)
        found = hm.summary(fit)
        rows.append(
            (
                year + " --paper" * paper,
                f"{cohort.sizes['subject']:,}",
                fit.attrs["sampler"],
                found.sizes["label"],
                f"{found.ess_bulk.min().item():.0f}",
                f"{found.ess_bulk.median().item():.0f}",
                f"{found.r_hat.max().item():.3f}",
                f"{seconds:.0f}",
            )
        )
    header = (
        "cohort",
        "subjects",
        "sampler",
        "parameters",
        "least ESS",
        "median ESS",
        "greatest R-hat",
        "CPU seconds",
    )
    table(header, rows)


def samplers(sizes=(2000, 4000, 8000)):
    everyone = pd.read_csv(Path(os.environ["HMIRT_TEST_DATA"], "real/enem2019/CH.csv.gz"))
    runs = list(product((False, True), ("fast", "marginal")))
    rows = []
    for subjects in sizes[0], *sizes:  # The first only loads the kernels.
        sheets = everyone.iloc[:, 2:42].sample(subjects, random_state=subjects).add_prefix("q")
        seconds = [timed_fit(sheets, guessing=c, sampler=sampler)[1] for c, sampler in runs]
        rows.append((f"{subjects:,}", *(f"{each:.1f}" for each in seconds)))
    table(["subjects", *(sampler + ", guessing" * c for c, sampler in runs)], rows[1:])


def against_paper():
    if (cohort := real_cohort("2017", paper=True)) is None:
        return
    rows, rates = [], []
    for sampler, warmup, draws in ("fast", 500, 1000), ("paper", 5000, 50_000):
        ess, seconds, _ = Sampler(cohort, sampler, warmup=warmup, learn=False).efficiency(draws)
        rates.append(ess / seconds)
        rows.append((sampler, f"4 × {draws:,}", f"{ess:.0f}", f"{seconds:.0f}", f"{rates[-1]:.3g}"))
    table(["sampler", "draws", "least ESS", "CPU seconds", "ESS a CPU second"], rows)
    print(f"The default sampler is {rates[0] / rates[1]:,.0f} times as efficient.")


if __name__ == "__main__":
    print(machine(), end="\n\n")
    if "--against-paper" in sys.argv:
        against_paper()
    elif "--samplers" in sys.argv:
        samplers()
    else:
        convergence()
