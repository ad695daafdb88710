"""Reproduce the paper: simulations 1 to 8, and the Enem analysis on the real 2017 sample.

Prints the paper's figures beside ours. Every fit uses the defaults.

The simulations share their first subjects, so their λ err alike. The paper does not state its
items' distributions, and the scores' RMSE follows the slopes that were drawn. With every λ near 0,
any one is free while the others stay small, which chains that mix well show as a larger SD. In the
Enem analysis each fit puts its own cohort at N(0, 1), so intercepts also differ by its ability.

In simulation 8, the true λ are 0.95, 0.90, 0.85, 0.80 and 0.75. The paper finds 0.951, 0.897,
0.850, 0.800 and 0.742, and we 0.952, 0.902, 0.855, 0.813 and 0.756, with the same SDs of 0.002 to
0.006. Our subjects' fourth trait happens to correlate with the general one at 0.814. Where every
true λ is 1, our intervals reach 1 and the paper's do not. As in the paper, the hierarchy gives
better scores than separate traits do, and Enem's six items on two traits have slopes within two SDs
of its own.
"""

import numpy as np

import hmirt_dask as hm
from benchmarks.harness import real_cohort, table

# The paper's posterior (mean, sd) of each λ.
LAMBDA = {
    1: [(0.957, 0.010), (0.905, 0.013), (0.852, 0.017), (0.836, 0.018)],
    2: [(0.946, 0.005), (0.904, 0.006), (0.865, 0.008), (0.791, 0.010)],
    3: [(0.949, 0.003), (0.900, 0.004), (0.853, 0.005), (0.794, 0.006)],
    5: [(-0.023, 0.123), (0.023, 0.146), (-0.022, 0.120), (-0.001, 0.121)],
    6: [(0.9992, 0.0002), (0.9999, 0.0), (0.9992, 0.0005), (0.9985, 0.0004)],
    8: [(0.951, 0.002), (0.897, 0.003), (0.850, 0.004), (0.800, 0.004), (0.742, 0.006)],
    "Enem": [(0.980, 0.001), (0.964, 0.001), (0.936, 0.001), (0.892, 0.002), (0.686, 0.003)],
}
RMSE = {
    4: [0.255, 0.238, 0.251, 0.248, 0.313],
    5: [0.250, 0.248, 0.240, 0.249, np.nan],
    6: [0.127, 0.126, 0.126, 0.127, 0.126],
    7: [0.221, 0.225, 0.221, 0.241, 0.271],
}
TWO_TRAITS = {
    "25316": {"CH": 0.91, "LC": 0.31, "b": 1.44, "c": 0.24},
    "24918": {"CH": 0.63, "LC": 0.40, "b": 1.52, "c": 0.21},
    "11793": {"CN": 1.00, "MT": 0.73, "b": 3.35, "c": 0.08},
    "43880": {"CN": 0.65, "MT": 1.07, "b": 4.66, "c": 0.09},
    "85691": {"LC": 0.24, "MT": 2.23, "b": 5.28, "c": 0.21},
    "COMP1": {"LC": 0.20, "essay": 1.31},
}
AREAS = "CH", "CN", "LC", "MT", "essay"
CORRELATIONS = [[0.99], [0.97, 0.96], [0.95, 0.95, 0.92], [0.73, 0.73, 0.70, 0.69]]


def fitted(cohort):
    fit = hm.fit(cohort, seed=1, progress=False)
    return hm.summary(fit).to_dataframe(), fit["scores"]["mean"].to_pandas()


def lambda_rows(study, summary):
    digits = 4 if study == 6 else 3
    rows = summary[summary.parameter == "lambda"]
    for row, (mean, sd) in zip(rows.itertuples(), LAMBDA[study], strict=True):
        cells = [f"{m:.{digits}f} ± {s:.{digits}f}" for m, s in ((mean, sd), (row.mean, row.sd))]
        interval = f"{row.lower_95:.{digits}f} to {row.upper_95:.{digits}f}"
        yield study, getattr(row, "truth", row.trait), *cells, interval, f"{row.ess_bulk:.0f}"


def simulations():
    lambdas, errors = [], []
    for study in range(1, 9):
        cohort = hm.simulate(f"paper-{study}", seed=1, progress=False)
        summary, scores = fitted(cohort)
        if study in LAMBDA:
            lambdas += lambda_rows(study, summary)
        if study in RMSE:
            if study == 4:
                scores["general"] = scores.drop(columns="general").mean(axis=1)
            ours = [np.sqrt(np.mean((scores[t] - cohort[f"true_{t}"].values) ** 2)) for t in scores]
            pairs = zip(RMSE[study], ours, strict=True)
            errors.append([study, *("" if np.isnan(p) else f"{p:.3f} / {o:.3f}" for p, o in pairs)])
    table(["simulation", "true λ", "paper", "ours", "our 95% interval", "ESS"], lambdas)
    table(["RMSE, paper / ours", "θ₁", "θ₂", "θ₃", "θ₄", "general"], errors)


def enem():
    if (cohort := real_cohort("2017", paper=True)) is None:
        return
    summary, scores = fitted(cohort)
    rows = [row[1:] for row in lambda_rows("Enem", summary)]
    table(["λ", "paper", "ours", "our 95% interval", "ESS"], rows)

    def cells(item, published):
        for row in summary[summary.item == item].itertuples():
            if (name := row.trait or row.parameter) in published:
                yield f"{name} {published[name]:.2f} / {row.mean:.2f} ± {row.sd:.2f}"

    table(["item", "paper / ours"], [(i, "; ".join(cells(i, p))) for i, p in TWO_TRAITS.items()])
    ours = scores.corr()
    rows = [
        [
            area,
            *(f"{p:.2f} / {ours[area][other]:.2f}" for other, p in zip(AREAS, row, strict=False)),
        ]
        for area, row in zip(AREAS[1:], CORRELATIONS, strict=True)
    ]
    table(["correlation, paper / ours", *AREAS[:-1]], [row + [""] * (5 - len(row)) for row in rows])
    official = [np.corrcoef(scores[a], cohort[f"official_{a}"].values)[0, 1] for a in AREAS]
    table(["", *AREAS], [["with the official score", *(f"{r:.2f}" for r in official)]])


if __name__ == "__main__":
    simulations()
    enem()
