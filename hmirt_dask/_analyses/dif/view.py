"""The flagged items, as text for a terminal."""

import numpy as np
import xarray as xr

from hmirt_dask._analyses.checks.view import wrapped
from hmirt_dask._analyses.dif.flags import LEVEL, MODERATE, STEEPER
from hmirt_dask._text import printable

_MOST_SHOWN = 30


def dif_text(table: xr.Dataset) -> str:
    rows = table.to_dataframe(["item", "group"]).reset_index().dropna(subset="shift")
    flagged = rows[rows["flag"] != ""].sort_values("shift", key=np.abs, ascending=False)
    head = wrapped(
        f"Flagged: {len(flagged):,} of {len(rows):,} comparisons of an item with "
        f'{table.attrs["by"]} "{table.attrs["reference"]}". A flag takes a shift of {MODERATE} SD '
        f"or slopes in a ratio of {STEEPER}, at a false discovery rate of {LEVEL:.0%}. "
        "A positive shift is harder for the group."
    )
    if not len(flagged):
        return head
    shown = flagged[:_MOST_SHOWN][["item", "group", "shift", "se", "slope_ratio", "flag"]]
    shown = shown.assign(item=shown["item"].map(printable), group=shown["group"].map(printable))
    more = [f"--csv lists all {len(flagged):,}."] * (len(flagged) > _MOST_SHOWN)
    return "\n".join([head, shown.to_string(index=False, float_format="{:.2f}".format), *more])
