"""The report's search for DIF."""

from typing import NamedTuple

import pandas as pd
import xarray as xr

from hmirt_dask._analyses.dif import compare_items, flagged_rows
from hmirt_dask._analyses.groups import Groups
from hmirt_dask._analyses.study import Study
from hmirt_dask._model.design import Design
from hmirt_dask._store.cohort import Cohort

_MOST_GROUPS = 50
_MOST_ITEMS = 2_000
"""Of the search for DIF. They bound the report's time; `dif` takes more, and every subject."""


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
    study = Study(fit, cohort, {}, show)
    groups = Groups.as_fitted(study, regression.group_column)
    reference = regression.groups[regression.reference or 0]
    if reference not in groups.labels or len(groups.labels) < 2:
        return None
    table, subjects = compare_items(study, groups, groups.labels.index(reference), on_all=False)
    return Dif(flagged_rows(table), compared=int(table["shift"].count()), subjects=subjects)
