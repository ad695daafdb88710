"""The cost and the accuracy of scoring.

    python -m benchmarks.scoring [calibrations] [trial]

Speed is that of the whole verb on one thread, with its kernels loaded: the trial, reading, scoring
and writing. Accuracy is against the plain average over 400 of a fit's draws, on a finer grid.
"""

import logging
import sys
import time
import tracemalloc

import numpy as np

import hmirt_dask as hm
from benchmarks import made_up
from benchmarks.harness import machine, sweep_seconds, table
from hmirt_dask._analyses.scores.draws import Draws
from hmirt_dask._analyses.scores.scorer import Scorer
from hmirt_dask._posterior.quadrature import TreeQuadrature
from hmirt_dask._store.fit import cohort_of, design_of

SUBJECTS, CHECKED, DRAWS = 450_000, 200, 400
QUIET = {"seed": 1, "threads": 1, "progress": False}
SHORT = {"sampler": "fast", "chains": 1, "warmup": 150, "draws": DRAWS} | QUIET


def _errors(fit, scorer):
    """Root mean square errors of means and SDs, in posterior SDs, on the worst trait."""
    design, draws = design_of(fit), Draws(design_of(fit), fit)
    sheets = cohort_of(fit).reader(design.items, design.codes).responses(np.arange(CHECKED))
    finer = TreeQuadrature(design, scorer.integrator.grid.finer())
    exact = finer.moments(next(finer.batches(sheets)), draws.taken(np.arange(DRAWS)))
    scores, sd = scorer(sheets), np.sqrt(exact.variance)
    gaps = (scores["mean"] - exact.mean) / sd, scores["sd"] / sd - 1
    return [f"{np.sqrt(np.square(gap).mean(axis=0)).max():.3f}" for gap in gaps]


def calibrations():
    rows = []
    for preset in "enem-simple", "enem":
        cohort = hm.simulate(preset, subjects=SUBJECTS, seed=1, progress=False)
        for size in 500, 2_000, 10_000:
            fit = hm.fit(hm.simulate(preset, subjects=size, seed=1, progress=False), **SHORT)
            scorer, began = Scorer.plan(Draws(design_of(fit), fit), 1), time.process_time()
            hm.score(cohort, fit=fit, **QUIET)
            seconds = time.process_time() - began
            sweeps = seconds / sweep_seconds(cohort["responses"].size)
            speed = len(scorer.draws), f"{SUBJECTS / seconds:,.0f}", f"{sweeps:.2f}"
            rows.append((preset, f"{size:,}", *speed, *_errors(fit, scorer)))
    header = ["preset", "calibrated on", "draws used", "subjects a CPU second", "sweeps"]
    table([*header, "error of means", "error of SDs"], rows)


def trial():
    rows = []
    for subjects, items, traits in (100, 2000, 1), (300, 400, 99):
        exam = made_up.exam(subjects, items, seed=1, traits=traits)
        options = SHORT | {"warmup": 40, "draws": 100, "scores": "chain"}
        fit = hm.fit(exam.table(), hm.Model(**exam.model()), **options)
        tracemalloc.start()
        began = time.process_time()
        Scorer.plan(Draws(design_of(fit), fit), 1)
        seconds, peak = time.process_time() - began, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append((subjects, items, traits, f"{seconds:.1f}", f"{peak / 1e6:.0f}"))
    table(["subjects", "items", "traits", "CPU seconds of the trial", "its peak MB"], rows)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print(machine(), end="\n\n")
    for study in calibrations, trial:
        if study.__name__ in (sys.argv[1:] or [study.__name__]):
            study()
