"""Are scores and slopes right at every shape of exam? Made-up data, default settings.

    python -m benchmarks.priors [--subjects 25 500] [--items 10 180] [--kinds graded]
                                [--traits 1] [--effort 1] [--fixed] [--jobs 2]

For each cell it prints the share of true θ within the scores' 90% intervals, and the median ratio
of the slopes' posterior means to the truth, both averaged over replicates with their standard
errors. With many items, all of a cohort's scores err together by its own mean and SD, so one
replicate covers nearly all or nearly none. But the same answers would have come from a cohort with
any other mean and SD and items to match, so each replicate is judged against many such truths.
It exits with 1 if a cell misses: 87% to 95%, and 10% (25% below 50 subjects).
"""

import argparse
import itertools
import logging
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np

import hmirt_dask as hm
from benchmarks import made_up
from benchmarks.harness import table

KINDS = {"plain": {}, "guessing": {"guessing": (0.1, 0.3)}, "graded": {"categories": 5}}
Z_90 = 1.6449


def replicate(cell, number, fixed):
    """(coverage, median slope ratio) of one made-up exam."""
    logging.disable(logging.WARNING)
    subjects, items, kind, traits = cell
    seed = [subjects, items, list(KINDS).index(kind), traits, number]
    exam = made_up.exam(subjects, items, seed=seed, traits=traits, **KINDS[kind])
    # Each exam is easy or hard as a whole, and flat or sharp, so that no prior suits them all.
    random = np.random.default_rng([*seed, 1])
    hard, sharp = random.uniform(-0.7, 0.7), random.uniform(0.7, 1.3)
    a, cuts = sharp * exam.a, sharp * (exam.cuts + hard * exam.a[:, None])
    exam = replace(exam, a=a, cuts=cuts).answered_again(random)

    model = hm.Model(**exam.model(priors={"learn": not fixed}))
    # Short chains do, but not where the scale's own uncertainty is most of a score's SD.
    draws = 500 if items < 20 else 200 if items < 1000 else 400 if subjects < 1000 else 100
    length = {"chains": 1, "warmup": 100, "draws": draws}
    with tempfile.TemporaryDirectory() as out:
        options = {"sampler": "fast", "threads": 1, "progress": False} | length
        fit = hm.fit(exam.table(), model, out=out, seed=number, **options)
        scores = fit["scores"].to_dataset().sel(trait=exam.traits).load()
    slopes = fit["posterior"]["a"].mean(["chain", "draw"]).to_series()
    fitted = [exam.items.index(name.partition(":")[0]) for name in slopes.index]
    found, centred = [], exam.theta - exam.theta.mean(axis=0)
    for mean, factor in zip(*other_cohorts(exam, random), strict=True):
        errors = scores["mean"].values - (mean + factor * centred)
        truth = (exam.a / factor[exam.trait_of])[fitted]
        found.append(
            [(abs(errors) < Z_90 * scores["sd"].values).mean(), np.median(slopes.values / truth)]
        )
    return np.mean(found, axis=0)


def other_cohorts(exam, random, count=1000):
    """(count, trait) means, and factors on the SDs, given all else about the cohort's θ."""
    (n, traits), loadings = exam.theta.shape, np.r_[exam.lam, 1.0]
    covariance = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    weights = np.linalg.inv(covariance) * np.atleast_2d(np.cov(exam.theta.T)) * (n - 1)

    def density(logs):
        """Wishart's, for the logs of the factors."""
        factors = np.exp(logs)
        return (n - 1) * logs.sum(axis=1) - (factors @ weights * factors).sum(axis=1) / 2

    logs = np.zeros((count, traits))
    for _ in range(200):
        new = logs + random.normal(0, 0.5 / np.sqrt(n), logs.shape)
        accepted = density(new) - density(logs) > -random.exponential(size=count)
        logs[accepted] = new[accepted]
    return random.multivariate_normal(np.zeros(traits), covariance / n, count), np.exp(logs)


def replicates(subjects, items, effort):
    """A replicate's noise falls with both, and its cost grows."""
    return round(effort * np.clip(500 / np.sqrt(subjects * items), 2, 24))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--subjects", type=int, nargs="+", default=[25, 200, 5000])
    parser.add_argument("--items", type=int, nargs="+", default=[10, 180, 3000])
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--traits", type=int, nargs="+", default=[1, 3])
    parser.add_argument("--effort", type=float, default=1.0, help="times the replicates")
    parser.add_argument("--fixed", action="store_true", help="use the wide, fixed priors")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    cells = itertools.product(options.subjects, options.items, options.kinds, options.traits)
    rows, missed = [], 0
    with ProcessPoolExecutor(options.jobs) as pool:
        for cell in cells:
            count = replicates(*cell[:2], options.effort)
            jobs = [pool.submit(replicate, cell, k, options.fixed) for k in range(count)]
            found = np.array([job.result() for job in jobs])
            (cover, ratio), errors = found.mean(axis=0), found.std(axis=0, ddof=1) / count**0.5
            holds = 0.87 <= cover <= 0.95 and abs(ratio - 1) <= (0.25 if cell[0] < 50 else 0.1)
            missed += not holds
            figures = f"{100 * cover:.1f} ± {100 * errors[0]:.1f}", f"{ratio:.2f} ± {errors[1]:.2f}"
            rows.append((*cell, count, *figures, "" if holds else "misses"))
            print(*rows[-1], file=sys.stderr, flush=True)
    table(["subjects", "items", "kind", "traits", "replicates", "cover, %", "slopes", ""], rows)
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
