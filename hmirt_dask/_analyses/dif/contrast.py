"""A group's items against a reference's, on a scale that the items without DIF have in common.

Each item gives two differences: in η at a pivot, and in the slope. The pivot is the x at which the
two are uncorrelated. Were there no DIF, all would follow from a difference in each trait's origin
and unit. A robust regression finds those, and the items that agree with it are the anchors.
A difference is flagged if it is both beyond chance and large enough to matter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri, stdtr

from hmirt_dask._analyses.dif.calibration import Calibration, FittedItems
from hmirt_dask._analyses.dif.clusters import ClusterInfluence
from hmirt_dask._analyses.findings.slopes import joined
from hmirt_dask._model.design import Design

LEAST_ITEMS = 3
"""With fewer in common on a trait, nothing tells which of them has moved."""
LEVEL = 0.01
"""The false discovery rate over all items and groups, for shifts and for slopes."""
MODERATE, LARGE = 0.25, 0.5
"""Shifts, in SDs. For an item of ordinary slope, ETS's class B starts at about the first."""
STEEPER = 1.35
"""The ratio of slopes, either way up."""
VISIBLE = 0.025
"""A change in the expected score. It spares flat items, and those that nearly all get right."""

_FLOOR = 0.02
"""In SDs, and as a share of the slope: how far anchors may differ however many answer them."""
_ANCHORED, _IGNORED = 2.5, 3.5
"""In errors: where an item stops being an anchor, and where the search gives it no weight."""
_RIDGE = 1.0
"""The precision of a prior on origins and units, for those that no item pins down."""
_ROUNDS = 30
_RARE, _COMMON = 30, 100
"""Answers in the smaller group. Below the first, an item's slope is biased by 5% or more."""


class GroupItems(NamedTuple):
    """One of the two that are compared: (item, 2) u and v, their covariance, and (item,) `answers`.

    visible  (item, 2, 2) as in `ItemStatistics`, for one subject.
    """

    change: np.ndarray
    covariance: np.ndarray
    visible: np.ndarray
    answers: np.ndarray

    @classmethod
    def of(cls, found: Calibration) -> "GroupItems":
        sums = found.sums
        visible = sums.visible / sums.moments[:, :1, None].clip(1e-12)
        return cls(found.parameters.change, found.covariance, visible, sums.answers)


class Contrast(NamedTuple):
    """Each is (item,), and NaN for an item that cannot be compared.

    shift, se          In SDs; positive where the group is less likely to score high.
    slope_ratio        The group's slope over the reference's.
    shift_z, slope_z   Each difference over its error.
    shift_effect, slope_effect  What each does to the expected score, as a root mean square.
    design_effect      The factor by which clusters raise the shift's variance.
    anchor             Whether the item sets the common scale.
    """

    shift: np.ndarray
    se: np.ndarray
    slope_ratio: np.ndarray
    shift_z: np.ndarray
    slope_z: np.ndarray
    shift_effect: np.ndarray
    slope_effect: np.ndarray
    design_effect: np.ndarray
    anchor: np.ndarray

    @classmethod
    def stacked(cls, contrasts: Sequence["Contrast"]) -> "Contrast":
        """With each field (item, contrast)."""
        return cls(*map(np.column_stack, zip(*contrasts, strict=True)))

    def flags(self) -> np.ndarray:
        """Text: "moderate" or "large" for a shift, "slope", both with a comma, or nothing."""
        size = np.abs(self.shift)
        shifted = _significant(self.shift_z) & (self.shift_effect >= VISIBLE)
        tilted = _significant(self.slope_z) & (self.slope_effect >= VISIBLE)
        tilted &= (self.slope_ratio >= STEEPER) | (self.slope_ratio <= 1 / STEEPER)
        grade = np.where(shifted, np.digitize(size, [MODERATE, LARGE]), 0)
        return joined({"moderate": grade == 1, "large": grade == 2, "slope": tilted})


def _significant(z: np.ndarray) -> np.ndarray:
    """By Benjamini and Hochberg's rule. To import SciPy's would slow every fit with anchors."""
    tested = np.isfinite(z)
    p = 2 * ndtr(-np.abs(z))
    ordered = np.sort(p[tested])
    passes = ordered * len(ordered) < LEVEL * np.arange(1, len(ordered) + 1)
    return tested & (p <= ordered[passes].max(initial=-1))


def comparable(design: Design, *answers: np.ndarray) -> np.ndarray:
    """(item,) those with `answers` on every side, and enough such others on one of their traits."""
    loads = design.loads
    common = np.all(answers, axis=0)
    return common & loads[:, loads[common].sum(axis=0) >= LEAST_ITEMS].any(axis=1)


def contrast(
    items: FittedItems,
    group: GroupItems,
    reference: GroupItems,
    influences: Sequence[ClusterInfluence | None] = (None, None),
) -> Contrast:
    """The errors allow for clusters if the `influences` on both sides are given."""
    kept = comparable(items.design, group.answers, reference.answers)
    whole = Contrast(*np.full((8, len(kept)), np.nan), np.zeros(len(kept), bool))  # type: ignore[call-arg]
    if kept.any():
        sides = (GroupItems(*(part[kept] for part in side)) for side in (group, reference))
        own, base = influences
        influence = None
        if own and base:
            change = (own.change - base.change)[:, np.flatnonzero(np.tile(kept, 2))]
            influence = ClusterInfluence(change, min(own.clusters, base.clusters))
        for into, found in zip(whole, _contrast(items, kept, influence, *sides), strict=True):
            into[kept] = found
    return whole


def _contrast(
    items: FittedItems,
    kept: np.ndarray,
    influence: ClusterInfluence | None,
    group: GroupItems,
    reference: GroupItems,
) -> Contrast:
    axes = items.axes[kept]
    shares = items.shares[kept]
    du, dv = (group.change - reference.change).T
    both = group.covariance + reference.covariance
    pivot = -both[:, 0, 1] / both[:, 1, 1]
    # The mean slope by precision, whose error is unrelated to that of the difference.
    part = reference.covariance[:, 1, 1] / both[:, 1, 1]
    slope = items.slope[kept] + reference.change[:, 1] + part * dv
    slope_variance = part * group.covariance[:, 1, 1]

    differences = np.stack([du + pivot * dv, dv])
    variances = np.stack([both[:, 0, 0] + pivot * both[:, 0, 1], both[:, 1, 1]])
    terms = slope[:, None] * np.stack(
        [np.hstack([axes, pivot[:, None] * shares]), np.hstack([np.zeros_like(axes), shares])]
    )
    scales = np.sqrt(variances + (_FLOOR * slope) ** 2)
    trait = shares.argmax(axis=1)
    anchor = _may_anchor(np.minimum(group.answers, reference.answers), trait)
    anchor[anchor] = _anchors(
        (terms / scales[..., None])[:, anchor], (differences / scales)[:, anchor], trait[anchor]
    )
    residuals, independent = _residuals(terms, differences, variances, anchor / scales**2)
    left_variances = independent
    z = residuals / np.sqrt(independent)
    if influence:
        clustered = _between_clusters(terms, anchor / scales**2, pivot, influence.change)
        left_variances = np.maximum(clustered, independent)
        # A variance from a few clusters is itself uncertain, so the ratio has Student's tails.
        tail = stdtr(influence.clusters - 1, -np.abs(residuals) / np.sqrt(clustered))
        z = np.sign(z) * np.minimum(np.abs(z), -ndtri(tail))
    gap, steeper = residuals

    steepness = np.abs(slope).clip(1e-6)
    visible = (group.visible + reference.visible) / 2
    about_pivot = visible[:, 1, 1] - 2 * pivot * visible[:, 0, 1] + pivot**2 * visible[:, 0, 0]
    return Contrast(
        shift=-gap / steepness,
        se=np.sqrt(left_variances[0] + (gap / steepness) ** 2 * slope_variance) / steepness,
        slope_ratio=(slope + (1 - part) * steeper) / (slope - part * steeper),
        shift_z=-z[0],
        slope_z=z[1],
        shift_effect=np.abs(gap) * np.sqrt(visible[:, 0, 0]),
        slope_effect=np.abs(steeper) * np.sqrt(about_pivot.clip(0)),
        design_effect=left_variances[0] / independent[0],
        anchor=anchor,
    )


def _solver(terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(term, 2 × item) weighted least squares, for terms (2, item, term) and weights (2, item)."""
    rows = terms.reshape(weights.size, -1)
    weighted = rows.T * weights.ravel()
    return np.linalg.solve(weighted @ rows + _RIDGE * np.eye(len(weighted)), weighted)


def _may_anchor(answers: np.ndarray, trait: np.ndarray) -> np.ndarray:
    """(item,) all but the rare items of a bank that also has common ones.

    Estimates from few answers share a bias, which does not average out. Were they to set the scale,
    as a majority would, the well-known items would seem to differ.
    """
    rare = answers < _RARE
    are_most = 2 * np.bincount(trait, rare) > np.bincount(trait)
    are_spare = np.bincount(trait, answers >= _COMMON) >= LEAST_ITEMS
    return np.asarray(~(rare & (are_most & are_spare)[trait]))


def _anchors(terms: np.ndarray, differences: np.ndarray, trait: np.ndarray) -> np.ndarray:
    """(item,) from standardised differences: by least absolute errors, then Tukey's biweight.

    The first has one solution, near the majority. The second frees it of the others' pull.
    """

    def misses(weights: np.ndarray) -> np.ndarray:
        return np.abs(differences - terms @ (_solver(terms, weights) @ differences.ravel()))

    miss = np.ones_like(differences)
    for _ in range(_ROUNDS):
        miss = misses(1 / miss.clip(0.1))
    # Where nearly all items differ, the closer half still serve.
    usual = np.ones_like(miss)
    for t in np.unique(trait):
        usual[:, trait == t] = np.median(miss[:, trait == t], axis=1, keepdims=True).clip(1)
    for _ in range(_ROUNDS):
        miss = misses((1 - (miss / usual / _IGNORED) ** 2).clip(0) ** 2)
    return (miss < _ANCHORED * usual).all(axis=0)


def _residuals(
    terms: np.ndarray, differences: np.ndarray, variances: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(2, item) what weighted least squares leaves, and its variance, the anchors' included."""
    solver = _solver(terms, weights)
    leverage = np.einsum("pik,kpi->pi", terms, solver.reshape(-1, *weights.shape))
    linking = (terms @ (solver * variances.ravel() @ solver.T) * terms).sum(axis=2)
    left = differences - terms @ (solver @ differences.ravel())
    return left, (variances * (1 - 2 * leverage) + linking).clip(1e-12)


def _between_clusters(
    terms: np.ndarray, weights: np.ndarray, pivot: np.ndarray, change: sparse.csr_array
) -> np.ndarray:
    """(2, item) the variance of the `_residuals`, as the sum of squares of each cluster's part."""
    du = change[:, : len(pivot)]
    dv = change[:, len(pivot) :]
    parts = sparse.hstack([du + dv * pivot, dv], format="csr")
    linking = parts @ _solver(terms, weights).T
    rows = terms.reshape(weights.size, -1)
    through_linking = rows * (rows @ (linking.T @ linking) - 2 * parts.T @ linking)
    squares = parts.power(2).sum(axis=0) + through_linking.sum(axis=1)
    return squares.reshape(weights.shape).clip(1e-12)
