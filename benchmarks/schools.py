"""How often the schools' 90% intervals cover their simulated effects, by the size of the school.

    python -m benchmarks.schools [--schools 30000] [--pupils 300000] [--traits 1] [--seed 1]

Schools lie in three states and range widely in size. Each trait has 15 items.
"""

import argparse
import time

import numpy as np
import pandas as pd
from scipy.special import ndtri

import hmirt_dask as hm
from benchmarks.made_up_groups import survey

POPULATION = {"groups": "state", "covariates": ["income", "sex"], "clusters": "school"}


def covered(made, fit):
    """(school, first-level trait) whether each interval holds the truth, and the schools' sizes."""
    scores = fit["scores"].to_dataset()
    schools = scores["cluster"].values.astype(int)
    first = slice(made.offsets.shape[1])
    errors = scores["cluster_mean"].values[:, first] - made.offsets[schools]
    sd = np.sqrt(np.einsum("ctt->ct", scores["cluster_covariance"].values))[:, first]
    return np.abs(errors) < ndtri(0.95) * sd, np.bincount(made.table["school"])[schools]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"schools": 30_000, "pupils": 300_000, "traits": 1, "seed": 1}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    given = parser.parse_args()
    shape = {"traits": given.traits, "schools": given.schools, "skewed": True}
    made = survey(given.pupils, 15 * given.traits, seed=given.seed, **shape)
    model = hm.Model(**made.exam.model(population=POPULATION))
    began = time.process_time()
    fit = hm.fit(made.table, model, seed=given.seed, threads=1, progress=False)
    seconds = time.process_time() - began
    rows = hm.summary(fit)
    print(
        f"{fit.attrs['sampler']}, {seconds:.0f} CPU s, converged: {rows.attrs['converged']}, "
        f"least ESS {rows.ess_bulk.min().item():.0f}"
    )
    hits, sizes = covered(made, fit)
    bins = pd.cut(sizes, [0, 1, 4, 19, np.inf], labels=["1", "2 to 4", "5 to 19", "20 or more"])
    print(pd.Series(hits.mean(axis=1)).groupby(bins).agg(["size", "mean"]))


if __name__ == "__main__":
    main()
