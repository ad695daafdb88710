"""`export --scale enem` on real cohorts: the gaps to the official scores in the best quarter.

    python -m benchmarks.enem_scale FIT.zarr ...

Each fit is of a cohort from `hmirt enem`. The gaps are taken from the exported table alone.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import hmirt_dask

AREAS = ["CH", "CN", "LC", "MT"]


def gaps(table: pd.DataFrame) -> pd.DataFrame:
    """Ours less official, by area and by what picks the best quarter; last, for everyone."""
    official = table[[f"official_{area}" for area in AREAS]].set_axis(AREAS, axis=1)
    ours = table[[f"{area}_mean" for area in AREAS]].set_axis(AREAS, axis=1).where(official.notna())

    def overall(scores: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame(dict.fromkeys(AREAS, scores.mean(axis=1, skipna=False)))

    merits = {"official": official, "both": ours + official, "ours": ours}
    merits |= {"official mean": overall(official), "our mean": overall(ours)}
    gap = ours - official
    best = {name: gap[merit >= merit.quantile(0.75)].mean() for name, merit in merits.items()}
    return pd.DataFrame(best | {"everyone": gap.mean()})


def main(fits: list[str]) -> None:
    for k, fit in enumerate(fits):
        table = hmirt_dask.export(fit, scale="enem", progress=False).to_dataframe()
        found = gaps(table)
        if k == 0:
            print("| cohort | candidates |", " | ".join(found), "|")
            print("|---" * (2 + found.shape[1]) + "|")
        widest = found.abs().idxmax()
        cells = [f"{np.round(found.at[a, name], 1) + 0:+.1f} {a}" for name, a in widest.items()]
        print(f"| {Path(fit).stem} | {len(table):,} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main(sys.argv[1:])
