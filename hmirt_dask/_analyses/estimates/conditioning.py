"""Posteriors given the group: each group shifts and stretches its members' priors.

A group's *offsets* (2 × first-level trait) are to the means, in typical prior SDs, and then to the
log SDs. An upper trait follows its children, as in `_model/reported_scale.py`. The *score* is the
gradient of a sheet's log chance in the offsets.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hmirt_dask._analyses.estimates.people import People
from hmirt_dask._analyses.estimates.statistics import Shapes
from hmirt_dask._analyses.scores.likelihood import STANDARD, Layout
from hmirt_dask._analyses.scores.method import Placed
from hmirt_dask._analyses.scores.propagated import Propagated
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.regression import Placement
from hmirt_dask._model.reported_scale import projections

_MARGIN = 0.1
"""Priors may move this far with no change of grid, which would spoil a finite difference."""

_ENOUGH = 30
"""Subjects. The offset of a trait that fewer took would mostly add noise to its parent's."""


@dataclass(frozen=True)
class Measure:
    """`unit` (trait,) is a typical prior SD, and `cuts` (cut, trait) are the cut scores."""

    design: Design
    centre: Parameters
    unit: np.ndarray
    cuts: np.ndarray


class Totals(NamedTuple):
    """Sums over each group's members, with weights w. Those by trait are of whoever answered on it.

    whole, whole_square       (group,) Σ w and Σ w².
    answered, weight, square  (group, trait) Σ 1, Σ w and Σ w².
    score                     (group, offset)
    gaps                      (group, trait, statistic)
    density                   (group, trait, percentile)
    """

    whole: np.ndarray
    whole_square: np.ndarray
    answered: np.ndarray
    weight: np.ndarray
    square: np.ndarray
    score: np.ndarray
    gaps: np.ndarray
    density: np.ndarray

    @property
    def size(self) -> np.ndarray:
        """(group,) how many subjects of equal weight it is worth; 1 if it is empty."""
        return ratio(self.whole**2, self.whole_square).clip(1)

    @property
    def subjects(self) -> np.ndarray:
        """(group, trait) the same, on each trait."""
        return ratio(self.weight**2, self.square).clip(1)

    @property
    def share(self) -> np.ndarray:
        """(group, trait) of the group's weight."""
        return ratio(self.weight, self.whole)


def ratio(sums: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`sums` over `weights`, which has the leading axes; 0 where there is no weight."""
    inverse = np.divide(1, weights, out=np.zeros(weights.shape), where=weights > 0)
    return sums * inverse.reshape(inverse.shape + (1,) * (sums.ndim - inverse.ndim))


def counted_traits(design: Design, sample: People, groups: int) -> np.ndarray:
    """(group, trait) bool: enough of the group answered on it for it to speak for its parent."""
    counts = np.column_stack([np.bincount(sample.group, x, groups) for x in sample.answered.T])
    return counts >= (counts[:, : design.n_first].max(axis=1, keepdims=True) / 4).clip(1, _ENOUGH)


class View:
    """Some people, at least one, under priors near those of `offsets` (group, offset).

    `counted` is as `counted_traits` gives it.

    Arrays by subject have that axis last, and sums have every group of `offsets` first.
    """

    def __init__(
        self, measure: Measure, people: People, offsets: np.ndarray, counted: np.ndarray
    ) -> None:
        self.measure, self.people, self._offsets = measure, people, offsets
        self._present, self._starts = people.runs()
        self._lengths = np.diff(self._starts, append=len(people.group))
        self.answered = np.ascontiguousarray(people.answered.T)
        self.weights = self.answered * people.weight
        kinds, self._kind = np.unique(counted[self._present], axis=0, return_inverse=True)
        self._upward = np.array([projections(measure.design, measure.centre.lam, k) for k in kinds])
        self._prior = mean, sd = self._placement(offsets)
        like = Placement(
            np.array([mean.min(axis=0) - _MARGIN, mean.max(axis=0) + _MARGIN]),
            np.array([sd.min(axis=0) * (1 - _MARGIN), sd.max(axis=0) * (1 + _MARGIN)]),
        )
        # Propagation is exact for one trait, smooth in the prior, and far faster than a grid.
        extent = STANDARD.covering(like, measure.design.n_first)
        self._method = Propagated(Layout(measure.design, measure.centre, extent), measure.centre, 0)

    def _placement(self, offsets: np.ndarray) -> Placement:
        own = offsets[self._present].reshape(len(self._present), 2, -1)
        shift, log_stretch = np.einsum("gkf,gkft->kgt", own, self._upward[self._kind.ravel()])
        shift, stretch = shift * self.measure.unit, np.exp(log_stretch)
        return Placement(
            self.people.mean + shift.repeat(self._lengths, axis=0),
            self.people.sd * stretch.repeat(self._lengths, axis=0),
        )

    def posteriors(
        self, nudge: np.ndarray | None = None, items: Parameters | None = None
    ) -> Placed:
        """With `nudge` (offset,) added for every group, or at another draw of the `items`."""
        prior = self._prior if nudge is None else self._placement(self._offsets + nudge)
        values = items or self.measure.centre
        return self._method.placed(values, self.people.sheets, prior, joint=False)

    def scores(self, found: Placed) -> np.ndarray:
        """(offset, subject)."""
        unit = self.measure.unit[: self.measure.design.n_first, None]
        return np.vstack([found.by_mean.T * unit, found.by_log_sd.T])

    def gaps(self, found: Placed, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return Shapes(found).gaps(self.own(table), self.measure.cuts)

    def own(self, by_group: np.ndarray) -> np.ndarray:
        """Each subject's group's values, with the axes reversed."""
        return by_group[self._present].T.astype("f4").repeat(self._lengths, axis=-1)

    def sum(self, by_subject: np.ndarray) -> np.ndarray:
        """Over each group, with the axes reversed."""
        sums = np.zeros((len(self._offsets), *by_subject.shape[-2::-1]))
        sums[self._present] = np.add.reduceat(by_subject, self._starts, axis=-1, dtype=float).T
        return sums

    def totals(self, scores: np.ndarray, gaps: np.ndarray, density: np.ndarray) -> Totals:
        w, each = self.people.weight, self.weights
        parts = w, w * w, self.answered, each, each * w, scores * w, gaps * each, density * each
        return Totals(*map(self.sum, parts))

    def totals_at(self, found: Placed, table: np.ndarray) -> Totals:
        return self.totals(self.scores(found), *self.gaps(found, table))

    def influences(self, scores: np.ndarray, gaps: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """(statistic, trait, subject) each one's own gaps, and what they do to the others' through
        the offsets. `gain` (group, statistic, trait, offset) is that for a unit of score."""
        found, scores = gaps * self.answered, scores.astype("f4")
        flat = found.reshape(-1, found.shape[-1])
        for g, start, length in zip(self._present, self._starts, self._lengths, strict=True):
            own = slice(start, start + length)
            flat[:, own] += gain[g].reshape(len(flat), -1) @ scores[:, own]
        return flat.reshape(found.shape)
