"""The E step of `estimate`: posteriors given the group, which shifts and stretches the priors.

A group's *offsets* (2 × first-level trait) are to the means, in typical prior SDs, and then to the
log SDs. An upper trait follows its children, as in `_model/census.py`. The *score* is the
gradient of a subject's log-likelihood in the offsets.

A *table* of statistics is (group, trait, statistic): the mean, the SD, the percentiles, and the
shares above the cuts. A subject's *residuals* say how far their posterior lies from each value in
the table, which is right when they average to 0. If the reported scale is curved, the mean and the
SD are those on the curve. The percentiles and the cuts stay in θ, since a curve keeps the ranks.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from hmirt_dask._analyses.groups import Groups
from hmirt_dask._analyses.scores.draws import Draws, thinned
from hmirt_dask._analyses.study import Chunk, Study
from hmirt_dask._errors import log, some
from hmirt_dask._model.census import projections
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.prior import Prior
from hmirt_dask._model.regression import (
    Coefficients,
    Placement,
    Regression,
    coefficients_of,
    population_parts,
)
from hmirt_dask._model.responses import Responses
from hmirt_dask._model.values import plain
from hmirt_dask._posterior.ep import Propagation
from hmirt_dask._posterior.integrator import shaped_quadrature
from hmirt_dask._posterior.quadrature import TreeQuadrature
from hmirt_dask._simd import special
from hmirt_dask._simd.jit import kernel
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import load, maximum, minimum, store, where
from hmirt_dask._store.background import UNKNOWN, BackgroundReader
from hmirt_dask._store.fit import draws_of
from hmirt_dask._store.scores import answered_by_trait

LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
NAMES = "mean", "sd", *(f"p{100 * level:.0f}" for level in LEVELS)
MEAN, SD = 0, 1
PERCENTILES = slice(2, len(NAMES))
SHARES = slice(len(NAMES), None)
DENSITY_AT_0 = (2 * np.pi) ** -0.5
CURVE_NODES = np.linspace(-8, 8, 1025)

_HERMITE = np.array(hermegauss(7))
"""Nodes and weights. What they miss of a curve's corners averages out over a few subjects."""
_LEAST_SKEWNESS = 1e-3
_ENOUGH = 30
"""Subjects. The offset of a trait that fewer took would mostly add noise to its parent's."""
_GROUPS_WITHIN = 2.0
_NARROW_GROUP = 0.7
"""In the cohort's SDs: the farthest mean and the least SD of a group that a grid fully resolves."""
_MANY_ITEMS = 8000
"""With more, all of a fit's draws at once would take gigabytes."""


@dataclass(frozen=True)
class FittedPopulation:
    """Each subject's prior before the offsets. What the fit's clusters add is part of its SD.

    `whole` (trait,) is the cohort's distribution, for those whom `coefficients` cannot place.
    """

    whole: Placement
    regression: Regression
    coefficients: Coefficients | None = None

    @property
    def unit(self) -> np.ndarray:
        """(trait,) a typical prior SD."""
        own = self.coefficients
        return self.whole.sd if own is None else np.exp(own.log_sd.mean(axis=0))

    def integrator(self, design: Design, centre: Parameters) -> Propagation | TreeQuadrature:
        """EP, unless a free shape needs a grid. That has room for groups unlike the cohort."""
        if not design.free_shape:
            return Propagation(design, centre)
        mean, sd = self.whole
        means = np.array([mean - _GROUPS_WITHIN * sd, mean + _GROUPS_WITHIN * sd, mean])
        like = Placement(means, np.array([sd, sd, _NARROW_GROUP * self.unit]))
        return shaped_quadrature(design, centre, like)

    def place(self, chunk: Chunk) -> tuple[Placement, np.ndarray]:
        """Each subject's prior, and (subject,) whether they are among those who set the scale."""
        size = chunk.stop - chunk.start
        prior = Placement(*(np.tile(part, (size, 1)) for part in self.whole))
        sets_scale = np.ones(size, bool)
        if self.coefficients is not None:
            who = BackgroundReader(chunk.cohort, self.regression, weighted=False)(chunk.rows)
            own = self.coefficients.place(who)
            prior = Placement(*np.where(who.group[:, None] == UNKNOWN, prior, own))
            if self.regression.reference is not None:
                sets_scale = who.group == self.regression.reference
        return prior, sets_scale


def population_and_draws(study: Study) -> tuple[FittedPopulation, Draws]:
    """Unless the data have all the columns of the fit's population, every trait is N(0, 1)."""
    design = study.design
    regression = design.regression
    carried = set(map(plain, study.cohort.columns))
    if lacking := [name for name in regression.predictors if plain(name) not in carried]:
        log.info("The data lack %s, so the fit's [population] is not used.", some(lacking))
    if lacking or not regression.places:
        standard = Placement(np.zeros(len(design.traits)), np.ones(len(design.traits)))
        return FittedPopulation(standard, Regression()), Draws.of(study.fit)
    draws = draws_of(thinned(study.fit) if len(design.items) > _MANY_ITEMS else study.fit)
    entries = draws.population.mean(axis=(0, 1))
    parts = population_parts(design, entries)
    coefficients = coefficients_of(design, entries)
    variance = np.exp(2 * coefficients.log_sd) + np.square(parts.cluster_sd).sum(axis=0)
    coefficients = coefficients._replace(log_sd=np.log(variance) / 2)
    whole = Placement(parts.group_mean[-1], parts.group_sd[-1])
    plain_design = replace(design, regression=Regression())
    return FittedPopulation(whole, regression, coefficients), Draws(plain_design, draws)


class GroupedSubjects(NamedTuple):
    """Some subjects, in the order of their groups.

    row         (subject,) in the cohort.
    answered    (subject, trait) bool: any item on the trait, or below it.
    mean, sd    (subject, trait) the prior, before the group's offsets.
    sets_scale  (subject,) bool: in the fit's reference group, if it has one.
    """

    responses: Responses
    row: np.ndarray
    group: np.ndarray
    weight: np.ndarray
    answered: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    sets_scale: np.ndarray

    def take(self, rows: np.ndarray) -> "GroupedSubjects":
        return GroupedSubjects(self.responses.take(rows), *(array[rows] for array in self[1:]))

    def between(self, start: int, stop: int) -> "GroupedSubjects":
        arrays = (array[start:stop] for array in self[1:])
        return GroupedSubjects(self.responses.between(start, min(stop, len(self.row))), *arrays)

    def as_one(self) -> Self:
        return self._replace(group=np.zeros_like(self.group))

    def followed_by(self, others: list["GroupedSubjects"]) -> "GroupedSubjects":
        responses, *arrays = zip(self, *others, strict=True)
        every = GroupedSubjects(
            self.responses.followed_by(responses[1:]), *map(np.concatenate, arrays)
        )
        return every.take(np.argsort(every.group, kind="stable"))


@dataclass(frozen=True)
class Measurement:
    """What measures the groups: the items at the `centre` of their draws, and the fit's population.

    The integrator is EP, which is exact for one trait, smooth in the prior, and far faster than
    quadrature over several.

    cuts    (cut, trait) the cut scores.
    curves  (trait, node) a curved scale at `CURVE_NODES`, with about θ's mean and SD.
    """

    design: Design
    centre: Parameters
    integrator: Propagation | TreeQuadrature
    population: FittedPopulation
    cuts: np.ndarray
    curves: np.ndarray | None = None

    def read(self, groups: Groups, rates: np.ndarray | None, chunk: Chunk) -> GroupedSubjects:
        """Those with a weight. With `rates` (group,), a sample weighted to stand for them all."""
        row, group, weight = groups.members(chunk, rates)
        if rates is not None:
            weight /= rates[group]
        responses = chunk.reader(self.design).responses(row)
        answered = answered_by_trait(self.design, responses) > 0
        prior, sets_scale = self.population.place(chunk)
        own = row - chunk.start
        found = GroupedSubjects(
            responses, row, group, weight, answered, *prior.at(own), sets_scale[own]
        )
        return found.take(np.argsort(group, kind="stable"))


class ShiftedLognormals:
    """Posteriors with three given moments, as in `_store/scores.py`: (trait, subject) float32.

    reported  (2, trait, subject) their means and variances on the `curves`, if there are any.
    """

    def __init__(self, moments: np.ndarray, curves: np.ndarray | None) -> None:
        mean, variance, third = moments
        self.mean = mean
        self.variance = variance
        sd = np.sqrt(variance.clip(1e-12))
        skewness = third / sd / sd / sd
        self.reported = moments[:2]
        if curves is not None:
            self.reported = np.empty_like(moments[:2])
            _curved_moments(curves, CURVE_NODES, _HERMITE, mean, sd, skewness, self.reported)
        skewness = np.copysign(np.abs(skewness).clip(_LEAST_SKEWNESS), skewness)
        variation = 2 * np.sinh(np.arcsinh(skewness / 2) / 3)  # Solves skewness = v³ + 3v.
        self._sigma = _padded(np.copysign(np.sqrt(np.log1p(variation * variation)), variation), 1)
        self._rate = _padded(variation / sd, 1)

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probability of lying below each of `points` (k, trait, subject), and the density."""
        shape = len(points), *self.mean.shape
        below = _padded(points - self.mean, 0)
        density = np.empty_like(below)
        _distribution(self._rate[0], self._sigma[0], below, density)
        size = self.mean.size
        return below[:, :size].reshape(shape), density[:, :size].reshape(shape)

    def residuals(self, own: np.ndarray, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those from each subject's `own` values, both (statistic, trait, subject), and the
        densities at the percentiles. `cuts` is (cut, trait)."""
        residuals = np.empty_like(own)
        mean, variance = self.reported
        residuals[MEAN] = mean - own[MEAN]
        residuals[SD] = ((variance + residuals[MEAN] ** 2) / own[SD] - own[SD]) / 2
        below, density = self.at(own[PERCENTILES])
        residuals[PERCENTILES] = LEVELS.astype("f4")[:, None, None] - below
        residuals[SHARES] = 1 - self.at(cuts.astype("f4")[..., None])[0] - own[SHARES]
        return residuals, density


def _padded(values: np.ndarray, fill: float) -> np.ndarray:
    """Float32 rows of whole vectors, each from the last two axes."""
    size = values.shape[-2] * values.shape[-1]
    rows = values.astype(np.float32, copy=False).reshape(-1, size)
    return np.pad(rows, [(0, 0), (0, -size % LANES)], constant_values=fill)


@kernel
def _distribution(rate: np.ndarray, sigma: np.ndarray, x: np.ndarray, density: np.ndarray) -> None:
    """Turn each row of `x`, the distances from the means, into the probabilities below them."""
    for k in range(len(x)):
        for j in range(0, len(rate), LANES):
            stretch = maximum(load(x[k], j) * load(rate, j), -0.999999)
            # A near-normal posterior has a tiny stretch, which 1 + stretch would round away.
            series = stretch * (1.0 - stretch * (0.5 - stretch * (1 / 3 - stretch * 0.25)))
            log1p = where(abs(stretch) < 0.03, series, special.log(1.0 + stretch))
            own = load(sigma, j)
            z = minimum(maximum(log1p / own + own * 0.5, -9.0), 9.0)
            slope = load(rate, j) / (own * (1.0 + stretch))
            store(x[k], j, special.ndtr(z))
            store(density[k], j, special.exp(z * z * -0.5) * slope * DENSITY_AT_0)


@kernel
def _curved_moments(
    curves: np.ndarray,
    nodes: np.ndarray,
    hermite: np.ndarray,
    mean: np.ndarray,
    sd: np.ndarray,
    skewness: np.ndarray,
    out: np.ndarray,
) -> None:
    """By Gauss-Hermite quadrature, with its nodes skewed as by Cornish and Fisher."""
    per_unit = 1 / (nodes[1] - nodes[0])
    for t in range(len(mean)):
        for j in range(mean.shape[1]):
            bend = min(max(skewness[t, j] / 6, -0.3), 0.3)
            width = sd[t, j] / np.sqrt(1 + 2 * bend * bend)
            first = second = 0.0
            for k in range(hermite.shape[1]):
                z = hermite[0, k]
                theta = mean[t, j] + width * (z + bend * (z * z - 1))
                place = min(max((theta - nodes[0]) * per_unit, 0.0), len(nodes) - 1.001)
                left = int(place)
                value = curves[t, left] + (place - left) * (curves[t, left + 1] - curves[t, left])
                first += hermite[1, k] * DENSITY_AT_0 * value
                second += hermite[1, k] * DENSITY_AT_0 * value * value
            out[0, t, j] = first
            out[1, t, j] = max(second - first * first, 1e-6)


class GroupSums(NamedTuple):
    """Sums over each group's members, with weights w. Those by trait are of whoever answered on it.

    total, total_squares       (group,) Σ w and Σ w².
    answered, weight, squares  (group, trait) Σ 1, Σ w and Σ w².
    score                      (group, offset)
    residuals                  (group, trait, statistic)
    density                    (group, trait, percentile)
    """

    total: np.ndarray
    total_squares: np.ndarray
    answered: np.ndarray
    weight: np.ndarray
    squares: np.ndarray
    score: np.ndarray
    residuals: np.ndarray
    density: np.ndarray

    @property
    def size(self) -> np.ndarray:
        """(group,) Kish's effective size; 1 if it is empty."""
        return ratio(self.total**2, self.total_squares).clip(1)

    @property
    def subjects(self) -> np.ndarray:
        """(group, trait) the same, on each trait."""
        return ratio(self.weight**2, self.squares).clip(1)

    @property
    def share(self) -> np.ndarray:
        """(group, trait) of the group's weight."""
        return ratio(self.weight, self.total)


def ratio(sums: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`sums` over `weights`, which has the leading axes; 0 where there is no weight."""
    inverse = np.divide(1, weights, out=np.zeros(weights.shape), where=weights > 0)
    return sums * inverse.reshape(inverse.shape + (1,) * (sums.ndim - inverse.ndim))


def counted_traits(design: Design, sample: GroupedSubjects, groups: int) -> np.ndarray:
    """(group, trait) bool: enough of the group answered on it for it to speak for its parent."""
    counts = np.column_stack([np.bincount(sample.group, x, groups) for x in sample.answered.T])
    return counts >= (counts[:, : design.n_first].max(axis=1, keepdims=True) / 4).clip(1, _ENOUGH)


class Conditioning:
    """Some subjects, at least one, under the `offsets` (group, offset) and `counted_traits`.

    Arrays by subject have that axis last, and sums have every group of `offsets` first.
    """

    def __init__(
        self,
        measurement: Measurement,
        subjects: GroupedSubjects,
        offsets: np.ndarray,
        counted: np.ndarray,
    ) -> None:
        self.measurement = measurement
        self.subjects = subjects
        self._offsets = offsets
        self._starts = np.flatnonzero(np.diff(subjects.group, prepend=-1))
        self._present = subjects.group[self._starts]
        self._lengths = np.diff(self._starts, append=len(subjects.group))
        self._answered = np.ascontiguousarray(subjects.answered.T)
        self.weights = self._answered * subjects.weight
        patterns, pattern = np.unique(counted[self._present], axis=0, return_inverse=True)
        upward = [projections(measurement.design, measurement.centre, p) for p in patterns]
        self._upward = np.array(upward)[pattern.ravel()]

    @cached_property
    def _batches(self) -> list[Any]:
        return list(self.measurement.integrator.batches(self.subjects.responses))

    def placement(self, nudge: np.ndarray | float = 0.0) -> Placement:
        """The subjects' priors. `nudge` (offset,) is added for every group."""
        unit = self.measurement.population.unit
        own = (self._offsets[self._present] + nudge).reshape(len(self._present), 2, -1)
        shift, log_stretch = np.einsum("gkf,gkft->kgt", own, self._upward)
        mean = self.subjects.mean + (shift * unit).repeat(self._lengths, axis=0)
        sd = self.subjects.sd * np.exp(log_stretch).repeat(self._lengths, axis=0)
        return Placement(mean, sd)

    def posteriors(
        self, nudge: np.ndarray | float = 0.0, items: Parameters | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The scores (offset, subject), and the three moments (3, trait, subject) as float32.

        `items` are another draw of them.
        """
        measurement = self.measurement
        unit = measurement.population.unit
        prior = Prior(self.placement(nudge))
        scores = np.empty((self._offsets.shape[1], len(self.subjects.row)))
        moments = np.empty((3, *self._answered.shape), np.float32)
        for batch in self._batches:
            found = measurement.integrator.posterior(batch, items or measurement.centre, prior)
            by_mean, by_log_sd = found.prior_gradient()
            scores[:, batch.rows] = np.hstack([by_mean * unit[: len(by_mean.T)], by_log_sd]).T
            moments[..., batch.rows] = found.mean.T, found.variance.T, found.third.T
        return scores, moments

    def sums(
        self, table: np.ndarray, scores: np.ndarray, moments: np.ndarray
    ) -> tuple[GroupSums, np.ndarray]:
        """With the subjects' residuals (statistic, trait, subject) from the `table`."""
        posteriors = ShiftedLognormals(moments, self.measurement.curves)
        residuals, density = posteriors.residuals(self.own(table), self.measurement.cuts)
        w = self.subjects.weight
        by_trait = self.weights
        terms = w, w * w, self._answered, by_trait, by_trait * w, scores * w
        sums = GroupSums(*map(self.sum, (*terms, residuals * by_trait, density * by_trait)))
        return sums, residuals

    def influences(self, scores: np.ndarray, residuals: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """(statistic, trait, subject) each one's residuals, and what they do to the others' through
        the offsets. `gain` (group, statistic, trait, offset) is that for a unit of score."""
        flat = (residuals * self._answered).reshape(-1, residuals.shape[-1])
        scores = scores.astype("f4")
        for g, start, length in zip(self._present, self._starts, self._lengths, strict=True):
            own = slice(start, start + length)
            flat[:, own] += gain[g].reshape(len(flat), -1) @ scores[:, own]
        return flat.reshape(residuals.shape)

    def own(self, by_group: np.ndarray) -> np.ndarray:
        """Each subject's group's values, with the axes reversed."""
        return by_group[self._present].T.astype("f4").repeat(self._lengths, axis=-1)

    def sum(self, by_subject: np.ndarray) -> np.ndarray:
        """Over each group, with the axes reversed."""
        sums = np.zeros((len(self._offsets), *by_subject.shape[-2::-1]))
        sums[self._present] = np.add.reduceat(by_subject, self._starts, axis=-1, dtype=float).T
        return sums
