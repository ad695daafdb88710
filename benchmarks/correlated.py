"""Correlated traits: how well their correlations mix, and whether they and the scores are right.

    python -m benchmarks.correlated [--sampler NAME] [--seed 1] [CASE ...]

The responses are made here, in plain NumPy. A correlation's error is in posterior SDs.
"""

import argparse
import time
from typing import NamedTuple

import numpy as np
import pandas as pd

import hmirt_dask as hm
from benchmarks.harness import machine, table


class Case(NamedTuple):
    """`children` is how many first-level traits each root has below it, at a λ of 0.8; or 0.

    `sat` is the chance that a subject answers a first-level trait's items at all.
    """

    correlation: np.ndarray
    subjects: int = 2000
    items: int = 10
    children: int = 0
    guessing: float = 0.0
    sat: float = 1.0


def alike(size, value):
    return np.where(np.eye(size), 1.0, value)


def from_factors(*loadings):
    product = np.transpose(loadings) @ np.array(loadings)
    return np.where(np.eye(len(product)), 1.0, product)


CASES = {
    "2 at -0.7, 100 subjects": Case(alike(2, -0.7), subjects=100),
    "2 at 0.98": Case(alike(2, 0.98)),
    "2 at 1": Case(alike(2, 1.0)),
    "2 at 0.9, 20,000 subjects": Case(alike(2, 0.9), subjects=20_000),
    "3 at 0.97, -0.5, -0.5": Case(from_factors([0.985, 0.985, -0.51])),
    "3 at 0.8, guessing, holes": Case(alike(3, 0.8), items=15, guessing=0.2, sat=0.6),
    "6 of both signs": Case(
        from_factors([0.8, 0.7, 0.6, -0.5, -0.3, 0], [0.5, 0, -0.5, 0.6, -0.7, 0.8])
    ),
    "6 at 0.95": Case(alike(6, 0.95)),
    "6 at 0.5, 150 subjects": Case(alike(6, 0.5), subjects=150, items=5),
    "2 upper at -0.9": Case(alike(2, -0.9), items=6, children=3),
    "15 at 0.4": Case(alike(15, 0.4), subjects=1000, items=5),
    "15 at 0.7": Case(alike(15, 0.7), subjects=3000, items=6),
    "4 of three items": Case(alike(4, 0.5), subjects=20_000, items=3),
}


def made_up(case, rng):
    """The responses, their model, and the true traits."""
    size = len(case.correlation)
    roots = rng.multivariate_normal(np.zeros(size), case.correlation, case.subjects, method="eigh")
    theta = pd.DataFrame(roots, columns=[f"t{k}" for k in range(size)])
    below = {root: [f"{root}-{k}" for k in range(case.children)] for root in theta}
    for root, children in below.items():
        for child in children:
            theta[child] = 0.8 * theta[root] + 0.6 * rng.normal(size=case.subjects)
    first = [trait for trait in theta if not below.get(trait)]
    responses = {}
    for trait in first:
        absent = rng.random(case.subjects) > case.sat
        for k in range(case.items):
            latent = rng.uniform(0.7, 1.6) * theta[trait] + rng.normal(size=case.subjects)
            right = (latent > rng.normal(0, 0.8)) | (rng.random(case.subjects) < case.guessing)
            responses[f"{trait}.{k}"] = np.where(absent, np.nan, right)
    model = hm.Model(
        {trait: f"{trait}.*" for trait in first},
        traits=below if case.children else None,
        guessing=case.guessing > 0,
        correlated=True,
    )
    return pd.DataFrame(responses), model, theta


def row(case, sampler, seed):
    responses, model, theta = made_up(case, np.random.default_rng(seed))
    began = time.process_time()
    fit = hm.fit(responses, model, sampler=sampler, seed=seed, threads=1, progress=False)
    seconds = time.process_time() - began
    rows = hm.summary(fit).to_dataframe()
    found = rows[rows.parameter == "correlation"]
    truth = [
        case.correlation[int(s[1:]), int(t[1:])]
        for s, t in zip(found.trait, found.term, strict=True)
    ]
    scores = hm.export(fit, interval=0.9).to_dataframe()
    covered = [
        theta[t].between(scores[f"{t}_lower"].values, scores[f"{t}_upper"].values) for t in theta
    ]
    return (
        fit.attrs["sampler"],
        fit.attrs["draws"],
        f"{found.ess_bulk.min():,.0f}",
        f"{rows.ess_bulk.min():,.0f}",
        f"{rows.r_hat.max():.3f}",
        f"{(found['mean'] - truth).mean():+.3f}",
        f"{((found['mean'] - truth) / found.sd).abs().max():.1f}",
        f"{np.mean(covered):.1%}",
        f"{seconds:.0f}",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=f"of {list(CASES)}")
    parser.add_argument("--sampler")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    print(machine(), end="\n\n")
    header = [
        "correlated traits",
        "sampler",
        "draws",
        "least ESS of a correlation",
        "of any parameter",
        "greatest R-hat",
    ]
    header += ["mean error", "greatest error in SDs", "90% score intervals cover", "CPU seconds"]
    names = options.cases or CASES
    table(header, [(name, *row(CASES[name], options.sampler, options.seed)) for name in names])


if __name__ == "__main__":
    main()
