"""The population as the fit has it: groups, effects, and the items that treat groups apart."""

from dataclasses import dataclass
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
from hmirt_dask._model.regression import POPULATION_KINDS, fixed_population, population_parts
from hmirt_dask._progress import progress
from hmirt_dask._results.report.parameters import Estimate
from hmirt_dask._store.background import Column
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.fit import free_draws

_MOST_GROUPS, _MOST_ITEMS, _MOST_CELLS, _MOST_SUBJECTS = 50, 2_000, 2**24, 2**17
"""Of the search for DIF. They bound the report's time; `dif` takes more, and every subject."""
_SETTLED = 0.05
"""In standard errors, as in `dif`."""


@dataclass
class Population:
    """Each estimate is (row, trait).

    groups      Their names; none if the model has no groups.
    base        The number of the group that `difference` is from.
    mean, sd    By group, and last for everyone.
    effect      By the regression's terms.
    cluster_sd  One row, or none.
    sizes       Subjects by group, if the cohort is at hand.
    """

    groups: list[str]
    base: int
    mean: Estimate
    sd: Estimate
    difference: Estimate
    effect: Estimate
    cluster_sd: Estimate
    sizes: dict[str, int]


class Dif(NamedTuple):
    """`flagged` has the columns of `dif`, the largest shift first, from so many `subjects`."""

    flagged: pd.DataFrame
    compared: int
    subjects: int


def population_of(fit: xr.DataTree, design: Design, cohort: Cohort | None) -> Population | None:
    regression, sizes = design.regression, fit["posterior"].sizes
    if not regression.places:
        return None
    entries = np.tile(fixed_population(design), (sizes["chain"], sizes["draw"], 1))
    parts, base = population_parts(design, entries), regression.reference or 0
    for kind, draws in free_draws(fit).items():
        if kind in POPULATION_KINDS:
            part = getattr(parts, kind)
            part[:, :, np.isnan(part[0, 0])] = draws
    column = regression.group_column
    return Population(
        groups=list(filter(None, regression.groups)),
        base=base,
        mean=Estimate.of(parts.group_mean),
        sd=Estimate.of(parts.group_sd),
        difference=Estimate.of(parts.group_mean - parts.group_mean[:, :, [base]]),
        effect=Estimate.of(parts.effect),
        cluster_sd=Estimate.of(parts.cluster_sd),
        sizes=Column(cohort, column, "[population]").counts() if cohort and column else {},
    )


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
    sample, items, sides = groups.sample(design, most, fit.attrs["seed"]), Items.of(fit), {}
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
