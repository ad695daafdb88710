"""Anchors that have drifted: items that link a fit, and disagree with the others that do.

Fixed items are compared with the cohort's own version of them. Where a population's groups took
different forms, the items that two groups share are compared between those groups.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from hmirt_dask._analyses.dif.calibration import calibrate
from hmirt_dask._analyses.dif.contrast import Contrast, Side, comparable, contrast
from hmirt_dask._analyses.dif.flags import flags_of, stacked
from hmirt_dask._analyses.dif.groups import Groups, Members
from hmirt_dask._analyses.dif.sums import Items
from hmirt_dask._analyses.findings.linking import Drift
from hmirt_dask._errors import log
from hmirt_dask._model.design import MISSING, Design
from hmirt_dask._store.background import Column
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.fit import design_of

_MOST_CELLS, _MOST_SUBJECTS, _MOST_FORMS = 2**23, 30_000, 30
"""These bound the time that a fit's close takes. `dif` has no need of them."""
_SETTLED = 0.1
_BEHIND_FIXED = 3000
"""Fixed values come with no errors, and are taken to rest on so many answers."""
_SURELY_SEEN = 20
"""A group was not given an item if it has no answer where another's rate would give so many."""


class _Comparison(NamedTuple):
    """`group` and `against` are None for the cohort against the fixed values."""

    group: str | None
    against: str | None
    found: Contrast


def find_drift(fit: xr.DataTree, cohort: Cohort) -> list[dict[str, Any]]:
    """A fit's attribute `drift`. No failure here may cost the fit."""
    try:
        with threadpool_limits(1):
            return [drift._asdict() for drift in _drifted(fit, cohort)]
    except Exception as error:
        log.warning("The anchors could not be checked for drift: %s", error)
        return []


def _drifted(fit: xr.DataTree, cohort: Cohort) -> list[Drift]:
    design = design_of(fit)
    compared = [*_against_fixed(fit, design, cohort), *_between_forms(fit, design, cohort)]
    if not compared:
        return []
    found = stacked([comparison.found for comparison in compared])
    flags = flags_of(found)
    return [
        Drift(
            item=design.items[i],
            group=compared[k].group,
            against=compared[k].against,
            shift=float(found.shift[i, k]),
            se=float(found.se[i, k]),
            slope_ratio=float(found.slope_ratio[i, k]),
            flag=str(flags[i, k]),
        )
        for i, k in np.argwhere(flags != "")
    ]


def _against_fixed(fit: xr.DataTree, design: Design, cohort: Cohort) -> Iterator[_Comparison]:
    if not comparable(design, design.fixed_item).any():
        return
    items = Items.of(fit)
    (everyone,) = _sample(fit, design, _groups(design, cohort, None))
    found = calibrate(items, *everyone, _SETTLED)
    own, members = Side.of(found), found.sums.moments[:, :1, None]
    covariance = own.covariance * members / _BEHIND_FIXED
    fixed = Side(np.zeros_like(own.change), covariance, own.visible, design.fixed_item)
    yield _Comparison(None, None, contrast(items, own, fixed))


def _between_forms(fit: xr.DataTree, design: Design, cohort: Cohort) -> Iterator[_Comparison]:
    """Each group meets the earliest that saw each of its items. The reference is the first."""
    regression = design.regression
    if not 1 < len(regression.groups) <= _MOST_FORMS or not _has_holes(design, cohort):
        return
    groups = _groups(design, cohort, regression.group_column)
    sample = _sample(fit, design, groups)
    answers = np.array([np.count_nonzero(own.sheets != MISSING, axis=0) for own in sample])
    sizes = np.array([[max(len(own.sheets), 1)] for own in sample])
    if not ((answers == 0) & (sizes * (answers / sizes).max(axis=0) >= _SURELY_SEEN)).any():
        return
    items, reference = Items.of(fit), regression.groups[regression.reference or 0]
    order = sorted(range(len(sample)), key=lambda g: groups.labels[g] != reference)
    sides = [Side.of(calibrate(items, *own, _SETTLED)) for own in sample]
    for place, g in enumerate(order):
        met = np.zeros(len(design.items), bool)
        for other in order[:place]:
            common = comparable(design, sides[g].answered & sides[other].answered)
            if (common & ~met).any():
                met |= common
                found = contrast(items, sides[g], sides[other])
                yield _Comparison(groups.labels[g], groups.labels[other], found)


def _has_holes(design: Design, cohort: Cohort) -> bool:
    answers = (sum(cohort.observed.get(item, {}).values()) for item in design.items)
    return min(answers) <= cohort.size - _SURELY_SEEN


def _groups(design: Design, cohort: Cohort, by: str | None) -> Groups:
    names = by, design.regression.weight_column
    return Groups(cohort, *(Column(cohort, n, "[population]") if n else None for n in names))


def _sample(fit: xr.DataTree, design: Design, groups: Groups) -> list[Members]:
    most = min(_MOST_CELLS // len(design.items), _MOST_SUBJECTS)
    return groups.sample(design, most, fit.attrs["seed"])
