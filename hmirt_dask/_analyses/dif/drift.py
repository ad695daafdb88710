"""Anchors that have drifted: items that link a fit, and disagree with the others that do.

Fixed items are compared with the cohort's own version of them. Where a population's groups took
different forms, the items that two groups share are compared between those groups.

Every anchor has drifted a little, so other anchors would give another link. That *linking error* is
estimated by a jackknife over the fixed items (Monseur and Berezner, 2007).
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from hmirt_dask._analyses.dif.calibration import Calibration, FittedItems, calibrate, sample_groups
from hmirt_dask._analyses.dif.contrast import (
    LEAST_ITEMS,
    Contrast,
    GroupItems,
    comparable,
    contrast,
)
from hmirt_dask._analyses.findings.linking import Drift, LinkingError
from hmirt_dask._analyses.groups import Groups
from hmirt_dask._analyses.study import Study
from hmirt_dask._errors import log
from hmirt_dask._store.cohort import Cohort

_MOST_ANSWERS, _MOST_SUBJECTS, _MOST_FORMS = 2**23, 30_000, 30
"""These bound the time that a fit's close takes. `dif` has no need of them."""
_SETTLED = 0.1
_BEHIND_FIXED = 3000
"""Fixed values come with no errors, and are taken to rest on so many answers."""
_RIDGE = 1e-6
"""For the traits that no anchor measures."""
_SURELY_SEEN = 20
"""A group was not given an item if it has no answer where another's rate would give so many."""


_Comparison = tuple[str | None, str | None, Contrast]
"""A group against another, or with neither, the cohort against the fixed values."""


def check_anchors(fit: xr.DataTree, cohort: Cohort) -> dict[str, list[dict[str, Any]]]:
    """A fit's attributes `drift` and `linking_errors`. No failure here may cost the fit."""
    try:
        with threadpool_limits(1):
            study = Study(fit, cohort, {}, False)
            own = _own_version(study)
            return {
                "drift": [drift._asdict() for drift in _drifted(study, own)],
                "linking_errors": [error._asdict() for error in _linking_errors(study, own)],
            }
    except Exception as error:
        log.warning("The anchors could not be checked for drift, nor the link's error: %s", error)
        return {}


def _own_version(study: Study) -> Calibration | None:
    """The cohort's items, if enough of them are fixed to be compared."""
    if not comparable(study.design, study.design.fixed_item).any():
        return None
    (everyone,) = sample_groups(study, Groups.as_fitted(study, None), _MOST_ANSWERS, _MOST_SUBJECTS)
    return calibrate(FittedItems(study.fit), everyone, _SETTLED)


def _linking_errors(study: Study, own: Calibration | None) -> Iterator[LinkingError]:
    design = study.design
    is_anchor = design.fixed_item & (study.answers > 0)
    without = None if own is None else _links_without_each(own, is_anchor)
    for t in design.regression.linked:
        anchors = design.loads[is_anchor, t]
        count = int(anchors.sum())
        if own is None or without is None or count < LEAST_ITEMS:
            yield LinkingError(design.traits[t], count, None, None)
            continue
        errors = own.items.unit[t] * np.sqrt((count - 1) * without[anchors, :, t].var(axis=0))
        mean, sd = errors.tolist()
        yield LinkingError(design.traits[t], count, mean, sd or None)


def _links_without_each(own: Calibration, is_anchor: np.ndarray) -> np.ndarray:
    """(anchor, 2, trait) the changes of origin and of log unit that best explain the others.

    Like the fit, it weighs each anchor by its information. A unit that free items set too, by
    sharing the anchors' slope, stays as it is.
    """
    items = own.items
    shares_a_slope = items.design.loads[items.design.tied].any(axis=0)
    terms = items.linking_terms[is_anchor] * np.append(
        np.ones(len(shares_a_slope)), ~shares_a_slope
    )
    weighted = terms.mT @ own.precision[is_anchor]
    normal = weighted @ terms
    target = weighted @ own.parameters.change[is_anchor, :, None]
    ridge = _RIDGE * np.eye(terms.shape[2])
    changes = np.linalg.solve(normal.sum(axis=0) - normal + ridge, target.sum(axis=0) - target)
    return changes.reshape(len(terms), 2, -1)


def _drifted(study: Study, own: Calibration | None) -> list[Drift]:
    compared = [*([_against_fixed(own)] if own else []), *_between_forms(study)]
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


def _against_fixed(found: Calibration) -> _Comparison:
    own = GroupItems.of(found)
    covariance = own.covariance * found.sums.moments[:, :1, None] / _BEHIND_FIXED
    answers = np.where(found.items.design.fixed_item, _BEHIND_FIXED, 0)
    fixed = GroupItems(np.zeros_like(own.change), covariance, own.visible, answers)
    return None, None, contrast(found.items, own, fixed)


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
