"""The population as a fit reports it: the entries of `Parameters.population`.

All are on the reported scale, and upper traits have them too.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hmirt_dask._model.regression import Coefficients, Placement

if TYPE_CHECKING:
    from hmirt_dask._model.design import Design

KINDS = "effect", "group_mean", "group_sd", "cluster_sd"
"""The parts that get rows in a summary."""

_FAR = 2.5
"""In SDs of what the regression explains within a group."""


class Described(NamedTuple):
    """Views of the entries, with any leading axes.

    effect                (term, trait) of one unit of the covariate.
    group_mean, group_sd  (group, trait) all that its members' traits have. The cohort comes last.
    cluster_sd            (1 or 0, trait) of the clusters' effects.
    intercept, log_sd     (group, trait) as in `Coefficients`.
    correlation           (trait, trait) over the whole cohort, with what the regression explains.
    """

    effect: np.ndarray
    group_mean: np.ndarray
    group_sd: np.ndarray
    cluster_sd: np.ndarray
    intercept: np.ndarray
    log_sd: np.ndarray
    correlation: np.ndarray


def terms_of(design: "Design") -> dict[str, list[str | None]]:
    """The names of the rows of each of `KINDS`. None is the whole cohort."""
    regression = design.regression
    if not regression.places:
        return {kind: [] for kind in KINDS}
    groups: list[str | None] = [*filter(None, regression.groups), None]
    return {
        "effect": [term.name for term in regression.terms],
        "group_mean": groups,
        "group_sd": groups,
        "cluster_sd": [regression.cluster_column] * bool(regression.clusters),
    }


def _heights(design: "Design") -> list[int]:
    groups, places = len(design.regression.groups), design.regression.places
    hidden = [places * rows for rows in (groups, groups, len(design.traits))]
    return [*map(len, terms_of(design).values()), *hidden]


def size(design: "Design") -> int:
    return sum(_heights(design)) * len(design.traits)


def views(design: "Design", entries: np.ndarray) -> Described:
    heights = _heights(design)
    table = entries.reshape(*entries.shape[:-1], sum(heights), len(design.traits))
    return Described(*np.split(table, np.cumsum(heights[:-1]), axis=-2))


def linked(design: "Design") -> np.ndarray:
    """(trait,) bool: fixed items set its scale, or that of a trait below it."""
    found = np.isin(np.arange(len(design.traits)), design.regression.linked)
    for child in np.flatnonzero(design.parent >= 0):
        found[design.parent[child]] |= found[child]
    return found


def settled(design: "Design") -> np.ndarray:
    """(entry,) the 0 and 1 of whoever sets the scale, and NaN elsewhere."""
    entries = np.full(size(design), np.nan)
    if design.regression.places:
        parts, reference = views(design, entries), design.regression.reference
        row, own = -1 if reference is None else reference, ~linked(design)
        parts.group_mean[row, own], parts.group_sd[row, own] = 0.0, 1.0
    return entries


def extremes(design: "Design", entries: np.ndarray) -> Placement:
    """For one draw, placements that range about as far as the subjects' do."""
    parts = views(design, entries)
    sd, groups = np.exp(parts.log_sd), slice(len(parts.log_sd))
    reach = _FAR * np.sqrt((parts.group_sd[groups] ** 2 - sd**2).clip(0))
    ends = [parts.group_mean[groups] - reach, parts.group_mean[groups] + reach]
    return Placement(np.vstack([*ends, parts.group_mean]), np.vstack([sd, sd, parts.group_sd]))


def coefficients_of(
    design: "Design", entries: np.ndarray, offsets: np.ndarray | None = None
) -> Coefficients:
    """For all traits. `offsets` (..., cluster, trait) are the clusters' effects."""
    parts, regression = views(design, entries), design.regression
    slopes = parts.effect * np.array([term.scale for term in regression.terms])[:, None]
    table = np.concatenate([parts.intercept, slopes, parts.log_sd], axis=-2)
    return regression.coefficients(table, offsets)
