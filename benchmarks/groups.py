"""Do a population's effects come back unshrunk, and do their 90% intervals cover?

    python -m benchmarks.groups [--replicates 40]

Intervals are the mean ± 1.645 SD. The groups' true means and SDs are those of the subjects at hand,
which the posterior knows better than the population's: so those cover more than 90%.
"""

import argparse

import pandas as pd

import hmirt_dask as hm
from benchmarks import made_up
from benchmarks.harness import table
from benchmarks.made_up_groups import survey

POPULATION = {"groups": "state", "covariates": ["income", "sex"]}
CASES = {
    "1,000 x 10, one trait": dict(subjects=1000, items=10),
    "1,000 x 24, three traits, guessing, holes": dict(
        subjects=1000, items=24, traits=3, guessing=0.2, missing=0.3
    ),
    "1,200 x 16 in 60 schools": dict(subjects=1200, items=16, schools=60),
}
SHORT = dict(chains=2, warmup=150, draws=200, threads=1, progress=False)


def rows_of(data, model, truth, seed):
    rows = hm.summary(hm.fit(data, hm.Model(**model), seed=seed, **SHORT)).to_dataframe()
    return rows.assign(truth=truth).dropna(subset="truth")


def linked(seed):
    """A cohort that is 0.9 SD abler, through six anchors of thirty items."""
    exam = made_up.exam(2000, 30, seed=seed)
    exam = exam.answered_again([seed, 1], theta=exam.theta + 0.9)
    given = {
        item: {"a": exam.a[i], "b": exam.cuts[i, 0], "codes": [0, 1]}
        for i, item in enumerate(exam.items[:6])
    }
    truth = pd.Series({"group_mean[theta]": 0.9, "group_sd[theta]": 1.0})
    return rows_of(exam.table(), exam.model(fixed={"items": given}), truth, seed)


def regressed(options, seed):
    exam, data, truth = survey(seed=seed, **options)
    population = POPULATION | ({"clusters": "school"} if "schools" in options else {})
    return rows_of(data, exam.model(population=population), truth, seed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=40)
    seeds, lines = range(parser.parse_args().replicates), []
    found = {name: pd.concat(regressed(case, s) for s in seeds) for name, case in CASES.items()}
    found["2,000 x 30, linked"] = pd.concat(map(linked, seeds))
    for name, rows in found.items():
        for kind, own in rows.groupby("parameter"):
            slope = own["mean"] @ own["truth"] / (own["truth"] @ own["truth"])
            error = own["mean"] - own["truth"]
            cover = (error.abs() < 1.645 * own["sd"]).mean()
            rmse = (error**2).mean() ** 0.5
            lines.append((name, kind, len(own), f"{slope:.3f}", f"{rmse:.3f}", f"{cover:.0%}"))
    table(["case", "parameter", "count", "slope on the truth", "RMSE", "cover"], lines)


if __name__ == "__main__":
    main()
