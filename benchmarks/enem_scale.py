"""`export --scale enem` on real cohorts: how far each method's scores lie from the official ones.

    python -m benchmarks.enem_scale FIT.zarr ...

Each fit is of a cohort from `hmirt enem`. The gaps are taken from the exported table alone.
"""

import sys
from pathlib import Path

import hmirt_dask
from benchmarks.harness import table
from hmirt_dask._store.fit import cohort_of

AREAS = ["CH", "CN", "LC", "MT"]


def figures(scores) -> list[str]:
    """Each as its range over the four tests."""
    found = hmirt_dask.export(scores, scale="enem", progress=False).to_dataframe()
    official = found[[f"official_{area}" for area in AREAS]].set_axis(AREAS, axis=1)
    gap = found[[f"{area}_mean" for area in AREAS]].set_axis(AREAS, axis=1) - official
    distance = gap.abs()
    far = 100 * (distance > 50).sum() / distance.count()
    best = gap[official >= official.quantile(0.75)].mean()
    columns = distance.median(), distance.quantile(0.95), far, best
    return [f"{column.min():.1f} to {column.max():.1f}" for column in columns]


def main(fits: list[str]) -> None:
    rows = []
    for fit in fits:
        cohort = cohort_of(hmirt_dask.open_fit(fit))
        for method in ("joint", "own", "wle"):
            scores = hmirt_dask.score(cohort.url, fit=fit, method=method, threads=1, progress=False)
            rows.append([Path(fit).stem, f"{cohort.size:,}", method, *figures(scores)])
    distances = ["median distance", "95% within", "% over 50", "mean gap, official best quarter"]
    table(["cohort", "candidates", "method", *distances], rows)


if __name__ == "__main__":
    main(sys.argv[1:])
