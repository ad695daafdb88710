"""A free shape on real Enem tests against the normal one, and on made-up exams against the truth.

    python -m benchmarks.shapes [CH CN LC MT held-out skewed two-humped] [--seeds 1 2 3]

HMIRT_TEST_DATA names the folder with real/. A real test is fitted to its 40,000 candidates, with
guessing. `held-out` fits half of CH in both ways, and judges on the other half. A made-up exam has
300,000 subjects and 30 items with guessing. Times are CPU seconds on one thread.
"""

import argparse
import logging
import time

import numpy as np
from scipy.stats import skew

import hmirt_dask as hm
from benchmarks import made_up
from benchmarks.real_tests import real

QUIET = {"threads": 1, "progress": False}
FREE = {"shape": "free"}


def fitted(data, model, **options):
    """The fit, and how it went."""
    began = time.process_time()
    fit = hm.fit(data, model, **options, **QUIET)
    seconds = time.process_time() - began
    skewness = fit["posterior"]["skewness"].values
    return fit, (
        f"{fit.attrs['steps']}, {seconds:.0f} s, {fit.attrs['draws']} draws, converged: "
        f"{hm.summary(fit).attrs['converged']}; "
        f"skewness {skewness.mean():.2f} ± {skewness.std():.2f}"
    )


def on_real(name, seed):
    cohort, arguments = real(name)
    return fitted(cohort, hm.Model(**arguments, population=FREE), seed=seed)[1]


def held_out(seed):
    cohort, arguments = real("CH")
    half = {"sample": 20_000, "sampler": "marginal", "seed": seed}
    free, text = fitted(cohort, hm.Model(**arguments, population=FREE), **half)
    normal = hm.fit(cohort, hm.Model(**arguments), **half, **QUIET)
    new, old = (fit["scores"]["mean"].values[:, 0] for fit in (free, normal))
    moved = (new - old)[old > np.quantile(old, 0.99)].mean()
    return f"{text}; the best 1% move by {moved:.2f}. {hm.compare(free, normal, **QUIET).text}"


def on_made_up(population, seed):
    exam = made_up.exam(300_000, 30, seed=seed, guessing=0.2, population=population)
    fit, text = fitted(exam.table(), hm.Model(**exam.model(population=FREE)), seed=seed)
    ratio = np.mean(fit["posterior"]["a"].values.mean((0, 1)) / exam.a)
    return f"{text}, truly {skew(exam.theta[:, 0]):.2f}; slopes over the truth {ratio:.3f}"


def result(name, seed):
    if name == "held-out":
        return held_out(seed)
    return on_made_up(name, seed) if name in made_up.POPULATIONS else on_real(name, seed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["CH", "CN", "LC", "MT", "held-out", "skewed"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[1])
    given = parser.parse_args()
    logging.getLogger("hmirt_dask").setLevel(logging.ERROR)
    for seed in given.seeds:
        for name in given.names:
            print(f"{name}, seed {seed}:", result(name, seed), flush=True)
