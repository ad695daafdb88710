"""Anchors that have drifted: items that link a fit, and disagree with the others that do.

Fixed items are compared with the cohort's own version of them. Where a population's groups took
different forms, the items that two groups share are compared between those groups.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from hmirt_dask._analyses.dif.calibration import FittedItems, calibrate, sample_groups
from hmirt_dask._analyses.dif.contrast import Contrast, GroupItems, comparable, contrast
from hmirt_dask._analyses.findings.linking import Drift
from hmirt_dask._analyses.groups import Groups
from hmirt_dask._analyses.study import Study
from hmirt_dask._errors import log
from hmirt_dask._store.cohort import Cohort

_MOST_ANSWERS, _MOST_SUBJECTS, _MOST_FORMS = 2**23, 30_000, 30
"""These bound the time that a fit's close takes. `dif` has no need of them."""
_SETTLED = 0.1
_BEHIND_FIXED = 3000
"""Fixed values come with no errors, and are taken to rest on so many answers."""
_SURELY_SEEN = 20
"""A group was not given an item if it has no answer where another's rate would give so many."""


_Comparison = tuple[str | None, str | None, Contrast]
"""A group against another, or with neither, the cohort against the fixed values."""


def find_drift(fit: xr.DataTree, cohort: Cohort) -> list[dict[str, Any]]:
    """A fit's attribute `drift`. No failure here may cost the fit."""
    try:
        with threadpool_limits(1):
            return [drift._asdict() for drift in _drifted(Study(fit, cohort, {}, False))]
    except Exception as error:
        log.warning("The anchors could not be checked for drift: %s", error)
        return []


def _drifted(study: Study) -> list[Drift]:
    compared = [*_against_fixed(study), *_between_forms(study)]
    if not compared:
        return []
    group, against, contrasts = zip(*compared, strict=True)
    found = Contrast.stacked(contrasts)
    flags = found.flags()
    return [
        Drift(
            item=study.design.items[i],
            group=group[k],
            against=against[k],
            shift=float(found.shift[i, k]),
            se=float(found.se[i, k]),
            slope_ratio=float(found.slope_ratio[i, k]),
            flag=str(flags[i, k]),
        )
        for i, k in np.argwhere(flags != "")
    ]


def _against_fixed(study: Study) -> Iterator[_Comparison]:
    design = study.design
    if not comparable(design, design.fixed_item).any():
        return
    items = FittedItems(study.fit)
    (everyone,) = sample_groups(study, Groups.as_fitted(study, None), _MOST_ANSWERS, _MOST_SUBJECTS)
    found = calibrate(items, everyone, _SETTLED)
    own = GroupItems.of(found)
    covariance = own.covariance * found.sums.moments[:, :1, None] / _BEHIND_FIXED
    answers = np.where(design.fixed_item, _BEHIND_FIXED, 0)
    fixed = GroupItems(np.zeros_like(own.change), covariance, own.visible, answers)
    yield None, None, contrast(items, own, fixed)


def _between_forms(study: Study) -> Iterator[_Comparison]:
    """Each group meets the earliest that saw each of its items. The reference is the first."""
    design = study.design
    regression = design.regression
    has_holes = study.answers.min() <= study.cohort.size - _SURELY_SEEN
    if not 1 < len(regression.groups) <= _MOST_FORMS or not has_holes:
        return
    groups = Groups.as_fitted(study, regression.group_column)
    sample = sample_groups(study, groups, _MOST_ANSWERS, _MOST_SUBJECTS)
    answers = np.array([own.responses.item_counts for own in sample])
    sizes = np.array([[max(len(own.responses), 1)] for own in sample])
    if not ((answers == 0) & (sizes * (answers / sizes).max(axis=0) >= _SURELY_SEEN)).any():
        return
    items = FittedItems(study.fit)
    reference = regression.groups[regression.reference or 0]
    order = sorted(range(len(sample)), key=lambda g: groups.labels[g] != reference)
    sides = [GroupItems.of(calibrate(items, own, _SETTLED)) for own in sample]
    for place, g in enumerate(order):
        met = np.zeros(len(design.items), bool)
        for other in order[:place]:
            common = comparable(design, sides[g].answers, sides[other].answers)
            if (common & ~met).any():
                met |= common
                yield (
                    groups.labels[g],
                    groups.labels[other],
                    contrast(items, sides[g], sides[other]),
                )
