"""Logistic items: against TAM on TIMSS 2011, and what they cost beside probit ones."""

import os
import time
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import hmirt_dask as hm
from benchmarks.harness import Sampler, machine, table

_COVARIATES = ["female", "books", "migrant"]
_KEYS = {
    "probit": {},
    "logit": {"link": "logit"},
    "logit, partial credit": {"link": "logit", "partial_credit": True},
    "and equal slopes": {"link": "logit", "partial_credit": True, "equal_slopes": True},
}


def against_tam(folder, **options):
    """By item, our slopes and b with their SDs, and TAM's on our scale.

    TAM's trait has a residual SD of 1 and no intercept. Its own regression gives the mean and SD
    that ours has as 0 and 1, so no link is fitted.
    """
    data = pd.read_csv(folder / "responses.csv").dropna(subset=_COVARIATES)
    population = {"covariates": _COVARIATES, "weight": "weight"}
    model = hm.Model({"math": "M0*"}, link="logit", population=population)
    fit = hm.fit(data, model, seed=1, threads=1, progress=False, **options)
    ours = hm.summary(fit).to_dataframe().set_index(["parameter", "item"]).sort_index()
    tam = pd.read_csv(folder / "tam_regression_items.csv", index_col="item")
    raw = pd.read_csv(folder / "tam_regression.csv", index_col="quantity")["raw"]
    explained = sum(raw[f"std_{name}"] * data[name] for name in _COVARIATES)
    mean = np.average(explained, weights=data["weight"])
    sd = np.sqrt(1 + np.average((explained - mean) ** 2, weights=data["weight"]))
    theirs = {"a": tam["slope"] * sd, "b": tam["d1"] - tam["slope"] * mean}
    return {kind: ours.loc[kind, ["mean", "sd"]].assign(tam=v) for kind, v in theirs.items()}


def _tam_rows(folder):
    for kind, found in against_tam(folder).items():
        z = (found["mean"] - found["tam"]) / found["sd"]
        correlation = found["mean"].corr(found["tam"])
        yield kind, f"{correlation:.4f}", f"{np.sqrt((z**2).mean()):.2f}", f"{z.abs().max():.2f}"


def _exam(keys, subjects):
    """Enem's shape: four tests of 45 items with guessing, and five items of six categories."""
    items = {f"{test}{k}": 2 for test in "wxyz" for k in range(45)} | {f"e{k}": 6 for k in range(5)}
    traits = {test: f"{test}*" for test in "wxyze"}
    # The same curves, as nearly as each link allows.
    random, unit, truth = np.random.default_rng(0), 1.702 if keys else 1.0, {}
    for item, categories in items.items():
        a = unit * (1.0 if "equal_slopes" in keys else random.uniform(0.6, 1.6))
        if categories == 2:
            truth[item] = {"a": a, "b": a * random.normal(0.5, 0.8), "c": 0.18}
        else:
            truth[item] = {"a": a, "threshold": a * np.linspace(-1.5, 1.5, 5)}
    model = hm.Model(traits, traits={"general": list(traits)}, guessing=True, **keys)
    lam = dict(zip(traits, [0.95, 0.9, 0.9, 0.85, 0.7], strict=True))
    truth = {"items": truth, "lambda": lam}
    return hm.simulate(model, items=items, truth=truth, subjects=subjects, seed=1, progress=False)


def _cost_rows(sampler, subjects, **options):
    base = None
    for name, keys in _KEYS.items():
        cohort = _exam(keys, subjects)
        began = time.process_time()
        fit = hm.fit(cohort, sampler=sampler, seed=1, threads=1, progress=False, **options)
        seconds = time.process_time() - began
        base, ess = base or seconds, float(hm.summary(fit)["ess_bulk"].min())
        yield sampler, name, f"{seconds:.1f}", f"{seconds / base:.2f}", f"{ess:.0f}"


def main():
    print(machine(), end="\n\n")
    threadpool_limits(1)
    if folder := os.environ.get("HMIRT_TEST_DATA"):
        rows = list(_tam_rows(Path(folder, "survey", "timss2011-aut")))
        table(["parameter", "correlation with TAM", "RMS gap, in SDs", "largest"], rows)
    # Once through on a small cohort, so that no compiling is timed.
    Sampler(_exam(_KEYS["and equal slopes"], 300), "fast", warmup=10)
    rows = [*_cost_rows("fast", 5000, chains=2, warmup=300, draws=500)]
    rows += _cost_rows("marginal", 44_000)
    table(["sampler", "items", "CPU seconds", "against probit", "least ESS"], rows)


if __name__ == "__main__":
    main()
