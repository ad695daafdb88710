"""Newton steps to each group's offsets, at their weighted maximum likelihood, and its statistics.

Priors too weak to shrink a gap keep the offsets of a few subjects finite. The start and the
derivatives come from a pilot sample in memory.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hmirt_dask._analyses.estimates.conditioning import (
    DENSITY_AT_0,
    LEVELS,
    MEAN,
    PERCENTILES,
    SD,
    SHARES,
    Conditioning,
    GroupedSubjects,
    GroupSums,
    Measurement,
    ShiftedLognormals,
    counted_traits,
    ratio,
)
from hmirt_dask._model.design import Parameters

NORMAL_DENSITIES = DENSITY_AT_0 * np.exp(-(ndtri(LEVELS) ** 2) / 2)
"""At the percentiles of N(0, 1)."""
NORMAL_VARIANCES = np.r_[1, 0.5, LEVELS * (1 - LEVELS) / NORMAL_DENSITIES**2]
"""Of the mean, the SD and the percentiles of n such subjects, times n."""

_NORMAL_SUBJECTS = 20
"""A normal density counts as so many subjects, since a small group's own is bumpy."""
_PRIOR_SDS = 2.5, 0.5
"""Of an offset to a mean and to a log SD. They weigh as a sixth of a subject, and as two."""
_LONGEST_STEP = 0.7
_LEAST_ERROR = 0.03
"""A step is taken to be off by this share at least."""
_NUDGE = 0.01
"""Of finite differences: far above float32's noise, and right to about 1%."""
_MOST_STEPS, _SETTLED, _STALE = 40, 0.03, 0.1
"""A search ends at a step of so many SEs, and finds the information anew after going so far."""
_ROUGHLY_SETTLED = 0.5
"""The same for a group that is only sampled, whose search finds no more than a start."""
_POOLED_STEPS = 4
"""Groups take their first steps by everyone's information. Their own costs two passes a trait."""
_HALVINGS = 12
_POOLED_SUBJECTS = 60
"""Others' derivatives count as so many subjects in those of a group that is only sampled."""
_NEIGHBOURS = 1000
"""Those others are so many subjects from the groups of the nearest ability, since that is what the
derivatives depend on most. With everyone's instead, steps leave a third more."""


@dataclass(frozen=True)
class Offsets:
    """(group, offset) `values` with their `last` step, the trust `radius` (group,) of the next,
    and the (offset,) `centre` of their prior."""

    values: np.ndarray
    last: np.ndarray
    radius: np.ndarray
    centre: np.ndarray

    @classmethod
    def at(cls, values: np.ndarray, centre: np.ndarray) -> "Offsets":
        return cls(values, np.zeros_like(values), np.full(len(values), _LONGEST_STEP), centre)

    def newton(self, score: np.ndarray, inverse: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The step for the average `score` of `size` subjects."""
        pull = (self.values - self.centre) / np.repeat(_PRIOR_SDS, len(self.centre) // 2) ** 2
        return np.einsum("gpq,gq->gp", inverse, score - pull / size[:, None])

    def moved(self, step: np.ndarray) -> "Offsets":
        """By as much of `step` as is safe. One that takes back most of the last is cut short."""
        back = (step * self.last).sum(axis=1) < -0.6 * np.square(self.last).sum(axis=1)
        grown = np.minimum(1.5 * self.radius, _LONGEST_STEP)
        radius = np.where(back, np.abs(self.last).max(axis=1) / 2, grown)
        step = step * np.minimum(radius / np.abs(step).max(axis=1).clip(1e-12), 1)[:, None]
        return Offsets(self.values + step, step, radius, self.centre)


class OffsetDerivatives(NamedTuple):
    """For each unit of the weight that answered on a trait.

    information  (group, offset, offset) of the score, negated.
    sensitivity  (group, trait, statistic, offset) of the residuals.
    error        (group,) about their relative error, for having been found on a sample.
    """

    information: np.ndarray
    sensitivity: np.ndarray
    error: np.ndarray


@dataclass(frozen=True)
class GroupSolution:
    """The groups' offsets, `counted_traits` and `table` of statistics, a step from `sums`.

    is_curved  Whether the table's means and SDs are on a curved scale.
    """

    offsets: Offsets
    counted: np.ndarray
    table: np.ndarray
    derivatives: OffsetDerivatives
    sums: GroupSums
    is_curved: bool

    @property
    def spread(self) -> np.ndarray:
        """(group, trait) the SD in θ. On a curved scale, only the percentiles tell it."""
        if not self.is_curved:
            return self.table[..., SD]
        percentiles = self.table[..., PERCENTILES]
        return (percentiles[..., -1] - percentiles[..., 0]).clip(1e-3) / (2 * ndtri(LEVELS[-1]))

    def inverse_information(self) -> np.ndarray:
        information = self.derivatives.information
        shares = _geometric_means(self.sums.share, information.shape[1])
        return _inverse_information(information * shares, self.sums.size)

    def inverse_slopes(self) -> np.ndarray:
        """(group, trait, statistic) how far each moves for a unit of its average residual."""
        density = ratio(self.sums.density, self.sums.weight)
        normal = NORMAL_DENSITIES / self.spread[..., None]
        own = (self.sums.subjects / (self.sums.subjects + _NORMAL_SUBJECTS))[..., None]
        found = np.ones_like(self.table)
        found[..., PERCENTILES] = 1 / (own * density + (1 - own) * normal)
        return found

    def gain(self) -> np.ndarray:
        """As `Conditioning.influences` takes it."""
        response = self.derivatives.sensitivity @ self.inverse_information()[:, None]
        return (response * self.sums.share[..., None, None]).swapaxes(1, 2).astype("f4", "C")

    def advanced(self, sums: GroupSums, inverse: np.ndarray | None = None) -> "GroupSolution":
        """One step on, from the sums at these offsets and this table."""
        now = replace(self, sums=sums)
        inverse = now.inverse_information() if inverse is None else inverse
        step = self.offsets.newton(ratio(sums.score, sums.total), inverse, sums.size)
        now = replace(now, offsets=self.offsets.moved(step))
        residuals = _straightened(ratio(sums.residuals, sums.weight))
        residuals += np.where(sums.answered[..., None] > 0, now._through_offsets(), 0.0)
        slopes = now.inverse_slopes()
        density = ratio(sums.density, sums.weight)
        slopes[..., PERCENTILES] = 1 / np.maximum(1 / slopes[..., PERCENTILES], density)
        return replace(now, table=_corrected(self.table, residuals, slopes, self.spread))

    def updated(self, groups: np.ndarray, other: "GroupSolution") -> "GroupSolution":
        """With the `other`'s for a mask of `groups`."""
        pick = partial(picked, groups)
        offsets = replace(
            self.offsets,
            values=pick(self.offsets.values, other.offsets.values),
            last=pick(self.offsets.last, other.offsets.last),
            radius=pick(self.offsets.radius, other.offsets.radius),
        )
        return replace(
            self,
            offsets=offsets,
            table=pick(self.table, other.table),
            sums=GroupSums(*map(pick, self.sums, other.sums)),
        )

    def remaining(self, before: "GroupSolution") -> np.ndarray:
        """(group,) how far off the step from `before` may have left any statistic, in SEs.

        It leaves under a third of its square, and a share of what came through the offsets.
        """
        moves, indirect = (
            np.abs(change[..., : SHARES.start]) / self.spread[..., None]
            for change in (
                self.table - before.table,
                self._through_offsets() * self.inverse_slopes(),
            )
        )
        left = moves * moves / 3 + indirect * (self.derivatives.error[:, None, None] + _LEAST_ERROR)
        in_errors = left * np.sqrt(self.sums.subjects[..., None] / NORMAL_VARIANCES)
        return np.asarray(in_errors.max(axis=(1, 2)))

    def _through_offsets(self) -> np.ndarray:
        """What the offsets' last step did to the average residuals."""
        return np.einsum("gtkp,gp->gtk", self.derivatives.sensitivity, self.offsets.last)


class PilotSample:
    """The `solution` for a `sample` of groups that have `sizes` subjects in all.

    Groups start from the solution for `everyone` as one group.
    """

    def __init__(
        self,
        measurement: Measurement,
        sample: GroupedSubjects,
        sizes: np.ndarray,
        everyone: GroupSolution | None = None,
    ) -> None:
        width = 2 * measurement.design.n_first
        centre = everyone.offsets.values[0] if everyone else np.zeros(width)
        counted = counted_traits(measurement.design, sample, len(sizes))
        unseen = 1 - ratio(np.bincount(sample.group, minlength=len(sizes)), sizes)
        settled = np.where(unseen > 0, _ROUGHLY_SETTLED, _SETTLED)
        offsets = _search(measurement, sample, centre, counted, settled, everyone)
        self.sample = sample
        self._given = given = Conditioning(measurement, sample, offsets, counted)
        scores, moments = given.posteriors()
        table = _table(given, ShiftedLognormals(moments, measurement.curves))
        sums, _ = given.sums(table, scores, moments)
        information = np.empty((len(sizes), width, width))
        sensitivity = np.empty((*table.shape, width))
        for k, nudge in enumerate(_NUDGE * np.eye(width)):
            near, _ = given.sums(table, *given.posteriors(nudge))
            information[..., k] = ratio(sums.score - near.score, sums.total) / _NUDGE
            sensitivity[..., k] = ratio(near.residuals - sums.residuals, sums.weight) / _NUDGE
        information = ratio(information, _geometric_means(sums.share, width))

        lean = unseen[:, None] * _POOLED_SUBJECTS / (_POOLED_SUBJECTS + sums.answered)
        lean[sums.answered == 0] = 1
        pooled = OffsetDerivatives(np.eye(width), np.zeros(1), unseen)
        if everyone:
            own = OffsetDerivatives(information, sensitivity, unseen)
            ability = offsets[:, : width // 2].mean(axis=1)
            pooled = _of_neighbours(own, ability, sums.answered, everyone.derivatives)
        else:  # One group has none to lean on, but a trait without answers needs a finite step.
            lean = lean == 1
        information *= _geometric_means(1 - lean, width)
        information += _geometric_means(lean, width) * pooled.information
        sensitivity += lean[..., None, None] * (pooled.sensitivity - sensitivity)
        error = 2 * np.sqrt(unseen / (sums.size + _POOLED_SUBJECTS * bool(everyone)))
        derivatives = OffsetDerivatives(information, sensitivity, error)
        self.solution = GroupSolution(
            Offsets.at(offsets, centre),
            counted,
            table,
            derivatives,
            sums,
            measurement.curves is not None,
        )

    def changes(
        self, draws: Iterable[Parameters], groups: np.ndarray | None = None
    ) -> Iterator[np.ndarray]:
        """Of the table under each draw of the items, once the offsets have followed.

        With a mask of `groups`, only theirs have a meaning.
        """
        at = self.solution
        given = self._given
        if groups is not None:
            members = self.sample.take(groups[self.sample.group])
            given = Conditioning(given.measurement, members, at.offsets.values, at.counted)
        inverse = at.inverse_information()
        centre = at.advanced(at.sums, inverse).table
        for items in draws:
            sums, _ = given.sums(at.table, *given.posteriors(items=items))
            yield at.advanced(sums, inverse).table - centre


def _of_neighbours(
    own: OffsetDerivatives, ability: np.ndarray, answered: np.ndarray, everyone: OffsetDerivatives
) -> OffsetDerivatives:
    """For each group, the average over those near it in `ability`, by how many `answered` (group,
    trait) in the sample. Those of `everyone` count as a few subjects more."""
    order = np.argsort(ability, kind="stable")
    sizes = answered.max(axis=1)[order]
    middle = sizes.cumsum() - sizes / 2
    first = middle.searchsorted(middle - _NEIGHBOURS / 2)
    stop = middle.searchsorted(middle + _NEIGHBOURS / 2, "right")

    def near(by_group: np.ndarray) -> np.ndarray:
        running = np.insert(by_group[order].cumsum(axis=0), 0, 0, axis=0)
        return (running[stop] - running[first])[order.argsort()]

    def average(values: np.ndarray, weight: np.ndarray, overall: np.ndarray) -> np.ndarray:
        total = near(values * weight) + _POOLED_SUBJECTS * overall
        return total / (near(weight) + _POOLED_SUBJECTS)

    pairs = _geometric_means(answered, own.information.shape[1])
    return own._replace(
        information=average(own.information, pairs, everyone.information),
        sensitivity=average(own.sensitivity, answered[..., None, None], everyone.sensitivity),
    )


def picked(groups: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """(group, ...) `new` for a mask of `groups`, and `old` for the others."""
    return np.where(groups, new.T, old.T).T


def _straightened(residuals: np.ndarray) -> np.ndarray:
    """Average residuals, such that a Newton step would reach a normal's percentiles."""
    found = residuals.copy()
    z = ndtri((LEVELS - residuals[..., PERCENTILES]).clip(LEVELS / 4, (3 + LEVELS) / 4))
    found[..., PERCENTILES] = (ndtri(LEVELS) - z) * DENSITY_AT_0 * np.exp(-z * z / 2)
    return found


def _corrected(
    table: np.ndarray, residuals: np.ndarray, inverse: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """After one Newton step, for average `residuals` and their `inverse_slopes`."""
    found = table + residuals
    sd = table[..., SD]
    variance = sd * (sd + 2 * residuals[..., SD]) - residuals[..., MEAN] ** 2
    found[..., SD] = np.sqrt(np.maximum(variance, sd * sd / 16))
    longest = spread[..., None]
    step = (residuals * inverse)[..., PERCENTILES].clip(-longest, longest)
    found[..., PERCENTILES] = np.sort(table[..., PERCENTILES] + step)
    found[..., SHARES] = found[..., SHARES].clip(0, 1)
    return found


def _inverse_information(information: np.ndarray, size: np.ndarray) -> np.ndarray:
    """(group, offset, offset) from that of a subject, with the prior's shared among `size`.

    Curvature of the wrong sign, as there is far from the maximum, counts by its magnitude.
    """
    sd = np.repeat(_PRIOR_SDS, information.shape[1] // 2)
    values, axes = np.linalg.eigh((information + information.mT) / 2 * np.outer(sd, sd))
    axes *= sd[:, None]
    return axes / (np.abs(values) + 1 / size[:, None])[:, None] @ axes.mT


def _geometric_means(share: np.ndarray, offsets: int) -> np.ndarray:
    """(group, offset, offset) of the `share` (group, trait) of each two offsets' traits."""
    root = np.sqrt(np.tile(share[:, : offsets // 2], 2))
    return root[:, :, None] * root[:, None]


def _search(
    measurement: Measurement,
    sample: GroupedSubjects,
    centre: np.ndarray,
    counted: np.ndarray,
    settled: np.ndarray,
    everyone: GroupSolution | None,
) -> np.ndarray:
    """(group, offset) at the sample's maximum. Each drops out at a step of `settled` SEs."""
    groups = len(counted)
    width = len(centre)
    offsets = Offsets.at(np.tile(centre, (groups, 1)), centre)
    total = np.bincount(sample.group, sample.weight, groups)
    size = ratio(total**2, np.bincount(sample.group, sample.weight**2, groups)).clip(1)
    inverse = np.zeros((groups, width, width))
    if everyone:
        inverse = _inverse_information(everyone.derivatives.information, size)
    found_at = np.full((groups, width), np.inf)

    def average_scores(chosen: np.ndarray, nudges: np.ndarray) -> np.ndarray:
        members = sample.take(chosen[sample.group])
        given = Conditioning(measurement, members, offsets.values, counted)
        sums = [given.sum(given.posteriors(nudge)[0] * members.weight) for nudge in nudges]
        return ratio(np.dstack(sums), total)

    nudges = np.vstack([np.zeros(width), _NUDGE * np.eye(width)])
    active = total > 0
    for number in range(_MOST_STEPS):
        stale = active & (np.abs(offsets.values - found_at).max(axis=1) > _STALE)
        stale &= number >= _POOLED_STEPS or not everyone
        score = np.zeros((groups, width))
        if stale.any():
            near = average_scores(stale, nudges)
            information = (near[stale, :, :1] - near[stale, :, 1:]) / _NUDGE
            inverse[stale] = _inverse_information(information, size[stale])
            found_at[stale] = offsets.values[stale]
            score += near[..., 0]
        if (active & ~stale).any():
            score += average_scores(active & ~stale, nudges[:1])[..., 0]
        offsets = offsets.moved(np.where(active[:, None], offsets.newton(score, inverse, size), 0))
        active &= np.abs(offsets.last).max(axis=1) * np.sqrt(size) > settled
        if not active.any():
            break
    return offsets.values


def _table(given: Conditioning, posteriors: ShiftedLognormals) -> np.ndarray:
    """The statistics of the sample. Percentiles are found by bisection, within 3 SDs."""
    weight = given.sum(given.weights)
    cuts = given.measurement.cuts

    def average(values: np.ndarray) -> np.ndarray:
        return ratio(given.sum(values * given.weights), weight)

    def mean_and_sd(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
        mean = average(means)
        variance = average(variances + (means - given.own(mean)) ** 2)
        sd = np.where(weight > 0, np.sqrt(variance), given.measurement.population.unit)
        return np.dstack([mean, sd])

    mean, sd = np.dsplit(mean_and_sd(posteriors.mean, posteriors.variance), 2)
    points = np.repeat(mean, len(LEVELS), -1)
    for k in range(_HALVINGS):
        low = average(posteriors.at(given.own(points))[0]) < LEVELS
        points += np.where(low, 1.5, -1.5) / 2**k * sd
    points = np.where(weight[..., None] > 0, points, sd * ndtri(LEVELS))
    shares = average(1 - posteriors.at(cuts[..., None])[0])
    return np.dstack([mean_and_sd(*posteriors.reported), points, shares])
