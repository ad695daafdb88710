"""The checks as text for a terminal."""

import numpy as np
import xarray as xr

from hmirt_dask._checks import items, persons
from hmirt_dask._model.text import printable


def items_text(table: xr.Dataset) -> str:
    rows = table[["flag", "rmsd", "p_value"]].to_dataframe()
    flagged = rows[rows["flag"] != ""]
    head = (
        f"Flagged items: {len(flagged):,} of {len(rows):,}. An item misfits if its RMSD is above "
        f"{items.LARGE} and its p-value below {items.LEVEL}."
    )
    if not len(flagged):
        return head
    names = [printable(str(name)) for name in flagged.index]
    width = max(map(len, ["item", *names]))
    lines = [
        f"{name:{width}}  {rmsd:5.3f}  {p_value:7.4f}  {flag}"
        for name, (flag, rmsd, p_value) in zip(names, flagged.values, strict=True)
    ]
    return "\n".join([head, f"{'item':{width}}   RMSD  p-value  flag", *lines])


def persons_text(table: xr.Dataset) -> str:
    flagged, judged = int(table["flagged"].sum()), int(np.isfinite(table["lz"].values).sum())
    return (
        f"Unusual answer sheets: {flagged:,} of {judged:,} ({flagged / max(judged, 1):.1%}). "
        f"Chance alone flags up to {persons.LEVEL:.0%}, so a flag is no proof of anything."
    )
