"""The report's search for DIF."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from hmirt_dask._analyses.dif.calibration import calibrate
from hmirt_dask._analyses.dif.contrast import Side, contrast
from hmirt_dask._analyses.dif.flags import flags_of, stacked
from hmirt_dask._analyses.dif.groups import Groups
from hmirt_dask._analyses.dif.sums import Items
from hmirt_dask._model.design import Design
from hmirt_dask._progress import progress
from hmirt_dask._store.background import Column
from hmirt_dask._store.cohort import Cohort

_MOST_GROUPS = 50
_MOST_ITEMS = 2_000
_MOST_CELLS = 2**24
_MOST_SUBJECTS = 2**17
"""Of the search for DIF. They bound the report's time; `dif` takes more, and every subject."""
_SETTLED = 0.05
"""In standard errors, as in `dif`."""


class Dif(NamedTuple):
    """`flagged` has the columns of `dif`, the largest shift first, from so many `subjects`."""

    flagged: pd.DataFrame
    compared: int
    subjects: int


def dif_of(fit: xr.DataTree, design: Design, cohort: Cohort, show: bool) -> Dif | None:
    """Between the model's groups, on a sample if they are large. None if there are too many."""
    regression = design.regression
    if not 1 < len(regression.groups) <= _MOST_GROUPS or len(design.items) > _MOST_ITEMS:
        return None
    columns = regression.group_column, regression.weight_column
    groups = Groups(cohort, *(Column(cohort, c, "[population]") if c else None for c in columns))
    reference = regression.groups[regression.reference or 0]
    if reference not in groups.labels or len(groups.labels) < 2:
        return None
    most = min(_MOST_CELLS // len(design.items), _MOST_SUBJECTS)
    sample = groups.sample(design, most, fit.attrs["seed"])
    items = Items.of(fit)
    sides = {}
    with threadpool_limits(1), progress("Comparing groups", len(sample), show=show) as advance:
        for label, members in zip(groups.labels, sample, strict=True):
            sides[label] = Side.of(calibrate(items, *members, _SETTLED))
            advance(len(sides))
    base = sides.pop(reference)
    found = stacked([contrast(items, side, base) for side in sides.values()])
    item, group = at = np.nonzero((flags := flags_of(found)) != "")
    flagged = pd.DataFrame(
        {"item": np.array(design.items)[item], "group": np.array(list(sides))[group]}
        | {"shift": found.shift[at], "se": found.se[at], "slope_ratio": found.slope_ratio[at]}
        | {"flag": flags[at]}
    )
    return Dif(
        flagged.sort_values("shift", key=np.abs, ascending=False, kind="stable"),
        compared=int(np.isfinite(found.shift).sum()),
        subjects=sum(len(members.weights) for members in sample),
    )
