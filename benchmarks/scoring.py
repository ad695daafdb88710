"""Speed and accuracy of scoring on the `enem` preset, for calibrations of several sizes.

    python benchmarks/scoring.py [CALIBRATION_SIZE ...]

Speed is that of the whole verb on one thread: reading, choosing draws, scoring and writing.
Accuracy is against importance sampling under 400 of the fit's draws, none of them moved.
"""

import logging
import sys
import time

import numpy as np
from scipy.special import ndtr, ndtri

import hmirt_dask as hmirt
from hmirt_dask._scoring.draws import Draws
from hmirt_dask._scoring.likelihood import Likelihood
from hmirt_dask._scoring.mixture import Mixture
from hmirt_dask._scoring.points import quasi_random
from hmirt_dask._scoring.posterior import Posteriors, variance_of
from hmirt_dask._scoring.run import read_chunk
from hmirt_dask._scoring.scorer import Scorer
from hmirt_dask._store.fit import cohort_of, design_of

SUBJECTS, CHECKED, DRAWS = 100_000, 200, 400
QUIET = {"threads": 1, "progress": False}


def numpy_seconds_a_response() -> float:
    """One truncated normal draw a response, in whole-array float64."""
    random = np.random.default_rng(0)
    eta = random.standard_normal(2_000_000)
    start = time.process_time()
    ndtri(ndtr(eta) * random.random(eta.size)) + random.random(eta.size)
    return (time.process_time() - start) / eta.size


def errors(fit, scorer: Scorer) -> tuple[float, float]:
    """Root mean square errors of means and SDs, in posterior SDs, on the worst trait."""
    design, draws = design_of(fit), Draws(design_of(fit), fit)
    sheets = np.ascontiguousarray(read_chunk(cohort_of(fit), design, 0)[:CHECKED])
    points, mixture = quasi_random(design, DRAWS, 1024, 1), None
    chosen = draws.taken(draws.spaced(DRAWS))
    for k in range(DRAWS):
        found = Posteriors.of(Likelihood(scorer.layout, chosen[k]), sheets)
        mixture = mixture or Mixture(found.mean)
        mixture.add(found.reweighted(points, k)[0])
    exact, scores = mixture.moments(), scorer(sheets)
    sd = np.sqrt(variance_of(exact))
    gaps = (scores["mean"] - exact[:, -2]) / sd, scores["sd"] / sd - 1
    return tuple(np.sqrt(np.square(gap).mean(axis=0)).max() for gap in gaps)


def main(sizes: list[int]) -> None:
    logging.disable(logging.WARNING)
    cohort = hmirt.simulate("enem", subjects=SUBJECTS, seed=1, progress=False)
    baseline = numpy_seconds_a_response() * cohort.sizes["item"]
    print("calibration  draws used  subjects/CPU s  NumPy passes  mean error  SD error")
    for size in sizes:
        sample = hmirt.simulate("enem", subjects=size, seed=1, progress=False)
        fit = hmirt.fit(sample, chains=1, warmup=300, draws=600, seed=1, **QUIET)
        start = time.process_time()
        hmirt.score(cohort, fit=fit, **QUIET)
        seconds = (time.process_time() - start) / SUBJECTS
        scorer = Scorer.plan(Draws(design_of(fit), fit), 1)
        mean, sd = errors(fit, scorer)
        print(
            f"{size:11,}  {len(scorer.draws):10}  {1 / seconds:14,.0f}  "
            f"{seconds / baseline:12.1f}  {mean:10.3f}  {sd:8.3f}",
            flush=True,
        )


if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]] or [500, 2_000, 10_000])
