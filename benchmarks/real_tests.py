"""Default fits to real Enem tests beside simulated ones, and to cohorts with a few absurd rows.

    python -m benchmarks.real_tests [cost] [agreement] [cliffs] [--only NAME ...] [--seeds 5]

HMIRT_TEST_DATA names the folder with real/ and enem/. Times are CPU seconds on one thread, from a
stored cohort to stored scores, in a process that has its kernels loaded.

`cliffs` spoils 12,000 sheets, and gives times as multiples of the plain fit. A change to `fast`
costs over 15 times. It found:

    case                                      simulated, no guessing   2019 CH, with guessing
    a tenth of the sheets all one letter      1.0                      fast
    a group of 30 with every answer wrong     2.3                      2.3
    an age of 999, for a middling subject     1.2                      1.1
    the same for the weakest subject          fast                     fast
    one weight with 2% of the total           1.2                      fast
    one with 20%                              1.7                      not run
    three booklets, linked by one item each   1.1                      not run
"""

import argparse
import logging
import os
import time
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd

import hmirt_dask as hm
from benchmarks import made_up
from benchmarks.harness import machine, real_cohort, table
from benchmarks.marginal import HEADER, compared
from hmirt_dask._store.cohort import Cohort

NAMES = "CH", "CN", "LC", "MT", "2015", "2021"
SUBJECTS = 12_000


def real(name):
    """A cohort, and the arguments of its model."""
    folder = Path(os.environ["HMIRT_TEST_DATA"], "real")
    if name.isalpha():
        sheets = pd.read_csv(folder / f"enem2019/{name}.csv.gz", index_col="id")
        cohort = hm.import_table(sheets.drop(columns="booklet"), progress=False)
        return cohort, {"items": {"t": ["*"]}, "guessing": True}
    if name == "2015":
        cohort = hm.import_enem(folder / "enem2015/MICRODADOS_ENEM_2015.csv", progress=False)
    else:
        cohort = real_cohort(name)
    return cohort, tomllib.loads(Cohort(cohort.attrs["url"]).model)


def twin(cohort, model):
    """Answers from the model itself, to the same items and with the same ones missing."""
    stored = Cohort(cohort.attrs["url"])
    design = model._bind(stored.observed)
    items = dict.fromkeys(stored.items, 2)
    items |= dict(zip(design.items, design.categories.tolist(), strict=True))
    drawn = hm.simulate(model, subjects=stored.size, items=items, seed=1, progress=False)
    answers = drawn["responses"].sel(item=list(items)).to_pandas()
    missing = cohort["responses"].sel(item=list(items)).isnull().values
    return hm.import_table(answers.mask(missing), model=model, progress=False)


def timed(cohort, model, seed):
    """CPU seconds, the way that the fit took, and its least ESS."""
    began = time.process_time()
    fit = hm.fit(cohort, model, seed=seed, threads=1, progress=False)
    seconds, rows = time.process_time() - began, hm.summary(fit)
    way = fit.attrs.get("steps", "fast") + ("" if rows.attrs["converged"] else ", NOT CONVERGED")
    return seconds, way, rows.ess_bulk.min().item()


def cost(given):
    def rows(name):
        cohort, arguments = real(name)
        models = [hm.Model(**arguments | {"rising": rising}) for rising in (False, True)]
        simulated = twin(cohort, models[0])
        hm.fit(cohort, models[1], draws=5, seed=1, threads=1, progress=False)
        runs = [
            [timed(simulated, models[0], seed), *(timed(cohort, one, seed) for one in models)]
            for seed in range(1, given.seeds + 1)
        ]
        usual = np.median([run[0][0] for run in runs])
        for kind, own in zip(
            ("simulated", "real", "real, rising"), zip(*runs, strict=True), strict=True
        ):
            seconds, ways, ess = zip(*own, strict=True)
            times = " ".join(f"{one:.1f}" for one in seconds)
            ratios = f"{np.median(seconds) / usual:.2f}", f"{max(seconds) / usual:.2f}"
            yield name, kind, times, *ratios, "; ".join(sorted(set(ways))), f"{min(ess):.0f}"

    header = ["cohort", "answers", "CPU s by seed", "median ratio", "worst", "way", "least ESS"]
    for name in given.only:
        table(header, rows(name))


def agreement(given):
    for name in given.only:
        cohort, arguments = real(name)
        for rising in False, True:
            cells = compared(cohort, hm.Model(**arguments | {"rising": rising}), draws=2000)
            table(HEADER, [(name + ", rising" * rising, *cells)])


def spoilt(sheets):
    """(name, table, [population]) of each case, the plain one first."""
    random, size = np.random.default_rng(1), sheets.shape[1]
    yield "plain", sheets, {}
    alike = sheets.copy()
    alike.iloc[: SUBJECTS // 10] = (
        np.tile(random.integers(5, size=size) == 0, (SUBJECTS // 10, 1)) * 1.0
    )
    yield "a tenth all one letter", alike, {}
    wrong = sheets.assign(group=random.choice(list("abcd"), SUBJECTS))
    wrong.iloc[:30] = [0] * size + ["z"]
    yield "a group of 30 all wrong", wrong, {"groups": "group"}
    for name, row in ("middling", SUBJECTS // 2), ("the weakest", 0):
        age = random.integers(16, 21, SUBJECTS)
        age[sheets.sum(axis=1).to_numpy().argsort()[row]] = 999
        yield f"an age of 999, {name}", sheets.assign(age=age), {"covariates": ["age"]}
    for share in 0.02, 0.2:
        weight = random.uniform(0.5, 1.5, SUBJECTS)
        weight[5] = share / (1 - share) * SUBJECTS
        yield f"one weight of {share:.0%}", sheets.assign(w=weight), {"weight": "w"}
    booklets, third = sheets.copy(), size // 3
    for k in range(3):
        own = np.arange(k * third, (k + 1) * third + 1) % (3 * third)
        booklets.iloc[k::3, np.setdiff1d(np.arange(size), own)] = np.nan
    yield "three booklets", booklets.dropna(axis=1, how="all"), {}


def cliffs(_):
    real_sheets = real("CH")[0]["responses"][:SUBJECTS].to_pandas().add_prefix("q")
    exams = {
        "simulated, no guessing": (made_up.exam(SUBJECTS, 40, seed=1).table(), False),
        "real CH": (real_sheets, True),
    }
    for exam, (sheets, guessing) in exams.items():
        rows = []
        for name, data, population in spoilt(sheets):
            model = hm.Model(items={"t": ["q*"]}, guessing=guessing, population=population)
            cohort = hm.import_table(data, model=model, progress=False)
            hm.fit(cohort, draws=2, warmup=2, seed=1, threads=1, progress=False)
            rows.append((name, *timed(cohort, None, 1)))
        cells = [(n, f"{s:.1f}", f"{s / rows[0][1]:.1f}", way) for n, s, way, _ in rows]
        table([exam, "CPU seconds", "plain fits", "way"], cells)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (cost, agreement, cliffs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--only", nargs="+", default=NAMES, choices=NAMES)
    parser.add_argument("--seeds", type=int, default=5)
    given = parser.parse_args()
    logging.getLogger("hmirt_dask").setLevel(logging.ERROR)
    print(machine(), end="\n\n")
    if not os.environ.get("HMIRT_TEST_DATA"):
        parser.exit(message="Skipping the real tests: HMIRT_TEST_DATA is not set.\n")
    for name in given.studies:
        studies[name](given)
