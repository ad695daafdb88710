"""A free shape on real Enem tests against the normal one, and on made-up exams against the truth.

    python -m benchmarks.shapes [CH MT skewed two-humped ...]

HMIRT_TEST_DATA names the folder with real/. A real test is fitted to 20,000 of its candidates.
"""

import logging
import sys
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
    fit = hm.fit(data, model, seed=1, **options, **QUIET)
    seconds = time.process_time() - began
    skewness = fit["posterior"]["skewness"].values
    return fit, (
        f"{fit.attrs['steps']}, {seconds:.0f} s, converged: {hm.summary(fit).attrs['converged']}; "
        f"skewness {skewness.mean():.2f} ± {skewness.std():.2f}"
    )


def on_real(name):
    cohort, arguments = real(name)
    free, text = fitted(cohort, hm.Model(**arguments, population=FREE), sample=20_000)
    options = {"sample": 20_000, "sampler": "marginal", "draws": 60, "seed": 1}
    normal = hm.fit(cohort, hm.Model(**arguments), **options, **QUIET)
    new, old = (fit["scores"]["mean"].values[:, 0] for fit in (free, normal))
    moved = (new - old)[old > np.quantile(old, 0.99)].mean()
    return f"{text}; the best 1% move by {moved:.2f}. {hm.compare(free, normal, **QUIET).text}"


def on_made_up(population):
    exam = made_up.exam(100_000, 30, seed=5, population=population)
    fit, text = fitted(exam.table(), hm.Model(**exam.model(population=FREE)))
    ratio = np.mean(fit["posterior"]["a"].values.mean((0, 1)) / exam.a)
    return f"{text}, truly {skew(exam.theta[:, 0]):.2f}; slopes over the truth {ratio:.3f}"


if __name__ == "__main__":
    logging.getLogger("hmirt_dask").setLevel(logging.ERROR)
    for name in sys.argv[1:] or ["CH", "skewed"]:
        print(name, (on_made_up if name in made_up.POPULATIONS else on_real)(name), flush=True)
