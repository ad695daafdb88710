"""All that is found on a sample in memory: where passes start, derivatives, the items' effect."""

from collections.abc import Iterable

import numpy as np

from hmirt_dask._analyses.estimates.conditioning import Measure, View, counted_traits, ratio
from hmirt_dask._analyses.estimates.people import People
from hmirt_dask._analyses.estimates.solution import (
    Curvature,
    Offsets,
    Solution,
    inverse_of,
    roots_of,
)
from hmirt_dask._analyses.estimates.statistics import (
    LEVELS,
    PERCENTILES,
    SHARES,
    Shapes,
    normal_table,
)
from hmirt_dask._model.design import Parameters

_NUDGE = 0.01
"""Of finite differences: far above float32's noise, and right to about 1%."""

_MOST_STEPS, _SETTLED, _STALE = 40, 0.03, 0.1
"""A search ends at a step of so many SEs, and finds the information anew after going so far."""

_HALVINGS = 12
_POOLED_SUBJECTS = 10
"""Everyone's derivatives count as so many subjects in those of a group that is only sampled."""


class Pilot:
    """The `solution` for a `sample` of groups that have `sizes` subjects in all.

    Groups start from, and lean on, the solution for `everyone` as one group.
    """

    def __init__(
        self, measure: Measure, sample: People, sizes: np.ndarray, everyone: Solution | None = None
    ) -> None:
        width = 2 * measure.design.n_first
        centre = everyone.offsets.values[0] if everyone else np.zeros(width)
        counted = counted_traits(measure.design, sample, len(sizes))
        start = Offsets.at(np.tile(centre, (len(sizes), 1)), centre)
        offsets = _search(measure, sample, start, counted)
        self._view = view = View(measure, sample, offsets.values, counted)
        found = view.posteriors()
        table = _table(view, Shapes(found))
        totals = view.totals_at(found, table)
        information = np.empty((len(sizes), width, width))
        sensitivity = np.empty((*table.shape, width))
        for k, nudge in enumerate(_NUDGE * np.eye(width)):
            near = view.totals_at(view.posteriors(nudge), table)
            information[..., k] = ratio(totals.score - near.score, totals.whole) / _NUDGE
            sensitivity[..., k] = ratio(near.gaps - totals.gaps, totals.weight) / _NUDGE
        information = ratio(information, roots_of(totals.share, width))

        unseen = 1 - ratio(np.bincount(sample.group, minlength=len(sizes)), sizes)
        lean = unseen[:, None] * _POOLED_SUBJECTS / (_POOLED_SUBJECTS + totals.answered)
        lean[totals.answered == 0] = 1
        pooled = everyone.curvature if everyone else Curvature(np.eye(width), np.zeros(1), unseen)
        information *= roots_of(1 - lean, width)
        information += roots_of(lean, width) * pooled.information
        sensitivity += lean[..., None, None] * (pooled.sensitivity - sensitivity)
        curvature = Curvature(information, sensitivity, 2 * np.sqrt(unseen / totals.size))
        offsets = Offsets.at(offsets.values, centre)
        self.solution = Solution(offsets, counted, table, curvature, totals)

    def under(self, draws: Iterable[Parameters]) -> Iterable[np.ndarray]:
        """How the table changes under each draw of the items, once the offsets have followed."""
        at, inverse = self.solution, self.solution.inverse()
        centre = at.advanced(at.totals, inverse).table
        for items in draws:
            totals = self._view.totals_at(self._view.posteriors(items=items), at.table)
            yield at.advanced(totals, inverse).table - centre


def _search(measure: Measure, sample: People, offsets: Offsets, counted: np.ndarray) -> Offsets:
    groups, width = offsets.values.shape
    whole = np.bincount(sample.group, sample.weight, groups)
    size = ratio(whole**2, np.bincount(sample.group, sample.weight**2, groups)).clip(1)
    inverse, found_at = np.zeros((groups, width, width)), np.full((groups, width), np.inf)

    def average_scores(chosen: np.ndarray, nudges: Iterable[np.ndarray | None]) -> np.ndarray:
        view = View(measure, sample.at(chosen[sample.group]), offsets.values, counted)
        each = (view.scores(view.posteriors(nudge)) * view.people.weight for nudge in nudges)
        return np.stack([ratio(view.sum(scores), whole) for scores in each], axis=-1)

    active = whole > 0
    for _ in range(_MOST_STEPS):
        stale = active & (np.abs(offsets.values - found_at).max(axis=1) > _STALE)
        score = np.zeros((groups, width))
        if stale.any():
            near = average_scores(stale, [None, *(_NUDGE * np.eye(width))])
            information = (near[stale, :, :1] - near[stale, :, 1:]) / _NUDGE
            inverse[stale] = inverse_of(information, size[stale])
            found_at[stale], score = offsets.values[stale], near[..., 0]
        if (active & ~stale).any():
            score = score + average_scores(active & ~stale, [None])[..., 0]
        step = offsets.wanted(score, inverse, size) * active[:, None]
        offsets = offsets.moved(step)
        active &= np.abs(offsets.last).max(axis=1) * np.sqrt(size) > _SETTLED
        if not active.any():
            break
    return offsets


def _table(view: View, shapes: Shapes) -> np.ndarray:
    """The statistics of the sample. Percentiles are found by bisection, within 3 SDs."""
    weight, cuts = view.sum(view.weights), view.measure.cuts

    def average(values: np.ndarray) -> np.ndarray:
        return ratio(view.sum(values * view.weights), weight)

    mean = average(shapes.mean)
    variance = average(shapes.variance + (shapes.mean - view.own(mean)) ** 2)
    sd = np.where(weight > 0, np.sqrt(variance), view.measure.unit)
    table, points = normal_table(mean, sd, cuts), np.repeat(mean[..., None], len(LEVELS), -1)
    for k in range(_HALVINGS):
        low = average(shapes.at(view.own(points))[0]) < LEVELS
        points += np.where(low, 1.5, -1.5) / 2**k * sd[..., None]
    table[weight > 0, PERCENTILES] = points[weight > 0]
    table[..., SHARES] = average(1 - shapes.at(cuts[..., None])[0])
    return table
