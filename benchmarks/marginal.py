"""The marginal sampler against `fast` on awkward exams and by size, and the cost of its pass.

    python -m benchmarks.marginal [agreement] [real] [sizes] [passes]

The two samplers share no likelihood code. They agree by the rule of docs/validation.md.
"""

import logging
import sys
import time
from dataclasses import replace

import numpy as np

import hmirt_dask as hm
from benchmarks import made_up
from benchmarks.harness import machine, real_cohort, sweep_seconds, table
from hmirt_dask._model import labels
from hmirt_dask._model.design import Design
from hmirt_dask._posterior.quadrature import (
    BlockPass,
    TreeQuadrature,
    choose_grid,
    summed_log_likelihood,
)
from hmirt_dask._store.cohort import CHUNK, Cohort

SUBJECTS = 12_000


def with_lambdas(*lam):
    exam, lam = made_up.exam(SUBJECTS, 8 * len(lam), seed=1, traits=len(lam)), np.array(lam)
    own = np.random.default_rng(2).standard_normal((SUBJECTS, len(lam)))
    general = exam.theta[:, -1:]
    theta = np.hstack([lam * general + np.sqrt(1 - lam**2) * own, general])
    return replace(exam, lam=lam, theta=theta).answered_again(3)


def sharp():
    exam = made_up.exam(SUBJECTS, 200, seed=1)
    return exam.answered_again(2, a=2 * exam.a, cuts=2 * exam.cuts)


EXAMS = {
    "one λ of 0": lambda: with_lambdas(0.8, 0.8, 0.7, 0.0),
    "every λ 0": lambda: with_lambdas(0.0, 0.0, 0.0),
    "λ of 0.99, 0.995 and 0.9": lambda: with_lambdas(0.99, 0.995, 0.9),
    "every λ 1": lambda: with_lambdas(1.0, 1.0, 1.0),
    "200 items with slopes near 2": sharp,
    "two humps, guessing": lambda: made_up.exam(
        SUBJECTS, 30, seed=1, guessing=0.2, population="two-humped"
    ),
    "skewed, graded, half missing": lambda: made_up.exam(
        SUBJECTS, 18, seed=1, traits=3, categories=4, missing=0.5, population="skewed"
    ),
}


def _timed(data, model, **options):
    """A fit, and a cell with its least ESS and CPU time."""
    began = time.process_time()
    fit = hm.fit(data, model, seed=1, threads=1, progress=False, **options)
    seconds, rows = time.process_time() - began, hm.summary(fit)
    verdict = "" if rows.attrs["converged"] else ", not converged"
    return fit, f"{rows.ess_bulk.min().item():,.0f} in {seconds:.0f} s{verdict}"


def compared(data, model, **long):
    """Cells for one exam: the default marginal fit, and how it differs from a `fast` one."""
    try:
        marginal = _timed(data, model, sampler="marginal")
    except hm.InputError as error:
        return [f"refused: {error}"] + [""] * 6
    fits, cells = zip(marginal, _timed(data, model, sampler="fast", **long), strict=True)
    ours, theirs = (hm.summary(fit).to_dataframe() for fit in fits)
    allowed = theirs.sd * (4 * np.sqrt(1 / ours.ess_bulk + 1 / theirs.ess_bulk) + 0.03)
    gaps, ratios = (ours["mean"] - theirs["mean"]).abs() / allowed, ours.sd / theirs.sd
    scores = (fits[0]["scores"]["mean"] - fits[1]["scores"]["mean"]) / fits[1]["scores"]["sd"]
    return [
        *cells,
        f"{fits[0].attrs['steps']}, {fits[0].attrs['grid']['points']} points",
        f"{gaps.max():.2f}",
        f"{ratios.min():.2f} to {ratios.max():.2f}",
        f"{ratios.median():.3f}",
        f"{np.sqrt((scores**2).mean('subject')).max().item():.3f}",
    ]


HEADER = ["exam", "marginal: least ESS", "fast", "steps and grid", "worst mean, of the allowed gap"]
HEADER += ["ratios of SDs", "their median", "scores' gap in SDs"]


def agreement():
    def row(name, exam):
        return name, *compared(exam.table(), hm.Model(**exam.model()), warmup=200, draws=500)

    table(HEADER, (row(name, make()) for name, make in EXAMS.items()))


def real():
    if (cohort := real_cohort("2021")) is not None:
        table(HEADER, [("Santa Catarina 2021", *compared(cohort, None, draws=1500))])


def sizes():
    def row(subjects):
        cohort = hm.simulate("enem", subjects=subjects, seed=1, progress=False)
        return f"{subjects:,}", *(_timed(cohort, None, sampler=s)[1] for s in ("marginal", "fast"))

    table(["subjects", *HEADER[1:3]], map(row, (10_000, 20_000, 44_000)))


def _least_seconds(job):
    def once():
        began = time.process_time()
        job()
        return time.process_time() - began

    return min(once() for _ in range(5))


def _pass_costs(preset):
    cohort = Cohort(hm.simulate(preset, subjects=CHUNK, seed=1, progress=False).attrs["url"])
    truth = cohort.about["truth"]
    design = Design.from_json(truth["design"])
    values = labels.unpack(design, truth["parameters"])
    quadrature = TreeQuadrature(design, choose_grid(design, values, 4_500_000))
    sheets = cohort.reader(design.items, design.codes)(np.arange(CHUNK))
    one, many = quadrature.tables(values), quadrature.tables(values[None][[0] * 16])
    block, far = quadrature.block(sheets, 0, one, 5e-7), np.ones(2**28, np.uint8).view(np.uint64)
    seconds = [
        _least_seconds(lambda: summed_log_likelihood(block, many)) / 16,
        _least_seconds(lambda: BlockPass(block, one[0]).counts()),
        _least_seconds(far.sum) * sheets.size / far.nbytes,
        sweep_seconds(sheets.size),
    ]
    return preset, *(f"{1e9 * cost / CHUNK:,.0f}" for cost in seconds)


def passes():
    header = ["ns a subject", "one proposal of 16", "expected counts", "reading its bytes once"]
    table([*header, "a sweep"], map(_pass_costs, ("enem-simple", "enem")))


if __name__ == "__main__":
    logging.getLogger("hmirt_dask").setLevel(logging.ERROR)
    print(machine(), end="\n\n")
    for study in agreement, real, sizes, passes:
        if study.__name__ in (sys.argv[1:] or [study.__name__]):
            study()
