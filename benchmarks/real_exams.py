"""Convergence of the default fit on real Enem samples, and its efficiency against the paper's.

With --against-paper the paper's sampler runs 50,000 iterations a chain, since a short run flatters
a stuck chain's ESS.
"""

import sys
import time

import hmirt_dask as hm
from benchmarks.harness import Sampler, machine, real_cohort, table

COHORTS = ("2017", True), ("2017", False), ("2013", False), ("2023", False), ("2021", False)


def convergence():
    rows = []
    for year, paper in COHORTS:
        if (cohort := real_cohort(year, paper)) is None:
            continue
        began = time.perf_counter()
        found = hm.summary(fit := hm.fit(cohort, seed=1, progress=False))
        rows.append(
            (
                year + " --paper" * paper,
                f"{cohort.sizes['subject']:,}",
                fit.attrs["sampler"],
                found.sizes["label"],
                f"{found.ess_bulk.min().item():.0f}",
                f"{found.ess_bulk.median().item():.0f}",
                f"{found.r_hat.max().item():.3f}",
                f"{time.perf_counter() - began:.0f}",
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
        "seconds",
    )
    table(header, rows)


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
    against_paper() if "--against-paper" in sys.argv else convergence()
