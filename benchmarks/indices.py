"""The figures that reviewers and programmes ask for: beside R's, and under true models.

    python -m benchmarks.indices [--replicates 20] [--seed 1] [r] [own] [null] [link]

r     At R's own estimates, so that only the statistics differ.
own   From default fits.
null  M2 or C2 on exams that follow the model, made apart from the package, at the true values.
link  The linking error against the real error of a cohort's mean, when every anchor has drifted.

R's figures are in tests/checks/r_figures.json, which benchmarks/indices.R writes.

At mirt's own estimates, the overall figures are within 0.5% of its own, and loadings within 1e-5.
Partial credit is the exception: mirt's derivative by the slope differs from a numerical one, and
our C2 equals the definition, summed over all sheets. The χ² of 175 items and 100,000 subjects takes
3 CPU seconds.
"""

import argparse
import json
import logging
import os
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import hmirt_dask as hm
from benchmarks import made_up
from benchmarks.dif import QUIET, short_fit
from benchmarks.harness import machine, table
from hmirt_dask._analyses.loadings import factor_draws
from hmirt_dask._model import labels
from hmirt_dask._model.items.families import LOGISTIC
from hmirt_dask._model.regression import Regression, population_parts
from hmirt_dask._readers.as_cohort import as_cohort
from hmirt_dask._store import location
from hmirt_dask._store.fit import LABEL_DIMS

R_FIGURES = json.loads((Path(__file__).parents[1] / "tests/checks/r_figures.json").read_text())


class RealCase(NamedTuple):
    """`focal` (subject,) marks the focal group, if there is one."""

    answers: pd.DataFrame
    model: dict[str, Any]
    focal: pd.Series | None = None


def real_case(folder: Path, name: str) -> RealCase:
    """As benchmarks/indices.R reads it."""
    plain = {"items": {"t": "*"}, "link": "logit"}
    if name in ("exam", "rasch"):
        exam = pd.read_csv(folder / "survey/mathexam14w/responses.csv")
        model = plain | {"equal_slopes": name == "rasch"}
        return RealCase(exam.iloc[:, 1:14], model, exam["group"] == 2)
    if name == "bifactor":
        icar = pd.read_csv(folder / "reference/icar/responses.csv", index_col=0).dropna()
        domains = {domain: f"{domain}.*" for domain in ("reason", "letter", "matrix", "rotate")}
        return RealCase(icar, plain | {"items": {"general": "*"} | domains})
    if name == "enem":
        enem = pd.read_csv(folder / "real/enem2019/CH.csv.gz", nrows=10_000)
        return RealCase(enem.iloc[:, 2:].add_prefix("q"), plain | {"guessing": True})
    file = "responses.csv" if name == "verbal" else "responses_graded.csv"
    verbal = pd.read_csv(folder / "survey/verbal-aggression" / file)
    model = plain | {"partial_credit": name == "partial"}
    return RealCase(verbal.iloc[:, 1:25], model, verbal["male"] == 1)


def fit_at(answers, model, regression=None, groups=None, **given):
    """A fit whose one draw has the `given` fields of `Parameters`, by the table's columns.

    `groups` (2, group + 1) are the means and SDs of a `regression`'s groups, and of everyone.
    """
    regression = regression or Regression()
    cohort = as_cohort(answers, useful=regression.columns, progress=False)
    design = replace(hm.Model(**model)._bind(cohort.observed), regression=regression)
    values = design.blank(1, 1)
    for field, own in given.items():
        getattr(values, field)[:] = own
    if groups is not None:
        parts = population_parts(design, values.population)
        parts.group_mean[:], parts.group_sd[:] = groups[..., None]
    posterior = {
        kind: (("chain", "draw", LABEL_DIMS[kind]), draws)
        for kind, draws in labels.to_store(design, values).items()
    }
    attrs = location.stamp("fit") | {"design": json.dumps(design.to_json()), "seed": 1}
    attrs |= {"subjects": cohort.size, "cohort_url": cohort.url, "url": "fit", "finished": True}
    root = xr.Dataset(attrs=attrs | {"cohort_fingerprint": cohort.fingerprint})
    return xr.DataTree.from_dict({"/": root, "posterior": xr.Dataset(posterior)})


def at_mirt_s_estimates(case: RealCase, name: str):
    items = np.array(R_FIGURES[name]["items"])
    traits = len(case.model["items"])
    a = items[:, :traits]
    if name == "rasch":  # Its slopes are 1, and its trait has a free SD.
        loading = np.array(R_FIGURES[name]["loading"])
        a = LOGISTIC * loading / np.sqrt(1 - loading**2)
    if name == "partial":
        cuts = -np.diff(items[:, -3:])
    else:
        cuts = -items[:, 1:] if name == "graded" else -items[:, [traits]]
    c = items[:, 2] if name == "enem" else 0.0
    return fit_at(case.answers, case.model, a=a / LOGISTIC, cuts=cuts / LOGISTIC, c=c)


def at_tam_s_estimates(case: RealCase, name: str):
    tam = R_FIGURES[name]
    a = np.array(tam["tam_slope"])[:, None] * tam["tam_sd"]
    cuts = np.diff(tam["tam_steps"], prepend=0)
    return fit_at(case.answers, case.model, a=a / LOGISTIC, cuts=cuts / LOGISTIC)


NULL_EXAMS: dict[str, dict[str, Any]] = {
    "20 items": {},
    "guessing": {"guessing": 0.2},
    "graded, three traits": {"categories": 4, "traits": 3},
    "30% missing": {"missing": 0.3},
    "six booklets": {"booklets": 6},
    "two years on two forms, weighted": {"years": True},
}


def null_fit(seed, subjects=5000, items=20, booklets=0, years=False, **shape):
    """At the true values. A booklet has two blocks of items, and a later year is 1 SD ahead."""
    exam = made_up.exam(subjects, items, seed=seed, **shape)
    answers = exam.table()
    population = {}
    if booklets:
        block = np.arange(items) % booklets - np.arange(subjects)[:, None]
        answers = answers.where(block % booklets < 2)
    if years:
        year = np.arange(subjects) % 2
        answers = exam.answered_again([*seed, 1], theta=exam.theta + year[:, None]).table()
        answers = answers.mask(np.arange(items) % 4 == year[:, None])
        answers = answers.assign(year=year, w=np.random.default_rng(seed).gamma(2, size=subjects))
        population = {
            "regression": Regression(
                group_column="year", groups=("0", "1"), reference=0, weight_column="w"
            ),
            "groups": np.array([[0, 1, 0.5], [1, 1, 1.25**0.5]]),
        }
    a = exam.a[:, None] * np.eye(exam.trait_of.max() + 1)[exam.trait_of]
    lam = np.append(exam.lam, 0)
    return fit_at(answers, exam.model(), a=a, cuts=exam.cuts, c=exam.c, lam=lam, **population)


def null_table(seeds: list[list[int]]) -> None:
    rows = []
    for name, shape in NULL_EXAMS.items():
        found = xr.concat([hm.model_fit(null_fit(s, **shape), **QUIET) for s in seeds], "seed")
        z = (found["chi_squared"] - found["df"]) / np.sqrt(2 * found["df"])
        rejected = f"{int((found['p_value'] < 0.05).sum())} of {len(seeds)}"
        rows.append([name, f"{z.mean():.2f}", f"{z.std():.2f}", rejected])
    table(["exam", "mean of (χ² - df) / √(2 df)", "its SD", "rejected at 5%"], rows)


def r_table(folder: Path, *, own: bool) -> None:
    rows = []
    for name, r in R_FIGURES.items():
        case = real_case(folder, name)
        if own:
            fit = hm.fit(case.answers, hm.Model(**case.model), seed=1, **QUIET)
        else:
            fit = at_mirt_s_estimates(case, name)
        found = hm.model_fit(fit, **QUIET)
        places = {"srmsr": 4, "chi_squared": 1, "df": 0, "rmsea": 4, "cfi": 3}
        cells = [f"{found[k]:.{n}f} ({r[k]:.{n}f})" for k, n in places.items()]
        loadings = np.array(r["loading"])
        gaps = factor_draws(fit).loading.mean(axis=0) - loadings[loadings != 0]
        rows.append([name, *cells, f"{np.abs(gaps).max():.3f}"])
    print("Default fits" if own else "At mirt's estimates", "(with mirt's figures in brackets)")
    table(["data", "SRMSR", "M2 or C2", "df", "RMSEA", "CFI", "largest gap in a loading"], rows)


def drifted_link(seed, anchors=12, drift=0.15, subjects=3000, **model):
    """A fit to a cohort with a mean of 0.5, whose anchors have each moved by about `drift` SDs."""
    random = np.random.default_rng(seed)
    exam = made_up.exam(subjects, 24, seed=random)
    a = np.ones(24) if model.get("equal_slopes") else exam.a
    fixed = {
        item: {"a": float(a[i]), "b": float(exam.cuts[i, 0]), "codes": [0, 1]}
        for i, item in enumerate(exam.items[:anchors])
    }
    theta = 0.5 + (exam.theta - exam.theta.mean()) / exam.theta.std()
    cuts = exam.cuts + (a * random.normal(0, drift, 24))[:, None]
    later = exam.answered_again(random, theta=theta, a=a, cuts=cuts)
    return short_fit(later.table(), hm.Model(**exam.model(fixed={"items": fixed}, **model)))


def link_table(seeds: list[list[int]]) -> None:
    rows = []
    for name, options in {
        "12 anchors": {},
        "6 anchors": {"anchors": 6},
        "12 anchors, equal slopes": {"equal_slopes": True},
    }.items():
        fits = [drifted_link(seed, **options) for seed in seeds]
        real = [fit["posterior"]["group_mean"].mean().item() - 0.5 for fit in fits]
        stated = [hm.trait_summary(fit)["linking_error"].item() for fit in fits]
        rows.append([name, *(f"{np.sqrt(np.mean(np.square(x))):.3f}" for x in (real, stated))])
    table(["link", "root mean square error of the mean", "linking error"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["r", "own", "null", "link"])
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    logging.getLogger("hmirt_dask").setLevel(logging.ERROR)
    seeds = [[options.seed, k] for k in range(options.replicates)]
    print(machine())
    for part in options.parts:
        if part in ("null", "link"):
            (null_table if part == "null" else link_table)(seeds)
        elif folder := os.environ.get("HMIRT_TEST_DATA"):
            r_table(Path(folder), own=part == "own")
        else:
            print("Skipping the real data: HMIRT_TEST_DATA names no folder.")


if __name__ == "__main__":
    main()
