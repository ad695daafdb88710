"""How well items and subjects are measured, by the size of the cohort.

    python -m benchmarks.sample_sizes [--items 30] [--replicates 2]

The exams are those of `made_up.py`, on one trait, and every fit has the defaults. The figures are
medians of posterior SDs, over the items or subjects of all replicates. `priors.py` shows that such
SDs are honest for scores; `covered` is the share of true difficulties within their 90% intervals.
That needs many replicates, since an exam's difficulties all err together by its cohort's own mean.
"""

import argparse

import numpy as np
from threadpoolctl import threadpool_limits

import hmirt_dask as hm
from benchmarks import made_up
from benchmarks.harness import table

_GUESSING = {"2PL": 0.0, "3PL": 0.2}
_SUBJECTS = 30, 100, 300, 1000, 3000


def _measured(subjects, items, guessing, seed):
    exam = made_up.exam(subjects, items, seed=seed, guessing=guessing)
    fit = hm.fit(exam.table(), hm.Model(**exam.model()), seed=seed, threads=1, progress=False)
    slope, intercept = (fit["posterior"][name].values.reshape(-1, items) for name in "ab")
    # A ratio has long tails where the slope may be near 0, so its SD is taken from its quantiles.
    lowest, low, high, highest = np.quantile(intercept / slope, [0.05, 0.159, 0.841, 0.95], axis=0)
    truth = exam.cuts[:, 0] / exam.a
    return {
        "difficulty": (high - low) / 2,
        "slope": slope.std(axis=0) / slope.mean(axis=0),
        "score": fit["scores"]["sd"].values[:, 0],
        "covered": (lowest < truth) & (truth < highest),
        "converged": [hm.summary(fit).attrs["converged"]],
    }


def _row(kind, subjects, items, replicates):
    found = [_measured(subjects, items, _GUESSING[kind], seed) for seed in range(replicates)]
    pooled = {name: np.concatenate([one[name] for one in found]) for name in found[0]}
    return (
        kind,
        f"{subjects:,}",
        f"{np.median(pooled['difficulty']):.2f}",
        f"{np.median(pooled['slope']):.0%}",
        f"{np.median(pooled['score']):.2f}",
        f"{pooled['covered'].mean():.0%}",
        f"{pooled['converged'].sum()} of {replicates}",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--items", type=int, default=30)
    parser.add_argument("--replicates", type=int, default=2)
    given = parser.parse_args()
    threadpool_limits(1)
    rows = [_row(kind, n, given.items, given.replicates) for kind in _GUESSING for n in _SUBJECTS]
    table(["items", "subjects", "difficulty", "slope", "score", "covered", "converged"], rows)


if __name__ == "__main__":
    main()
