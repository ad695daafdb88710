"""Expectation propagation as an `Integrator`, and where importance sampling corrects it."""

import math
from collections.abc import Iterator, Sequence
from enum import IntEnum
from itertools import chain, islice, pairwise
from typing import NamedTuple

import numpy as np

from hmirt_dask._errors import InputError
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.items.table import sharpness
from hmirt_dask._model.layout import ParameterDraws
from hmirt_dask._model.prior import STANDARD, Prior
from hmirt_dask._model.responses import Responses
from hmirt_dask._posterior.ep import importance
from hmirt_dask._posterior.ep.importance import Points, axis_scan, normalise, weighed
from hmirt_dask._posterior.ep.posterior import (
    HALF_WIDTH,
    MOST_REFINEMENTS,
    GaussianPosterior,
    SiteBatch,
    correlation_factor,
)
from hmirt_dask._posterior.ep.sites import SiteLists, item_sites
from hmirt_dask._posterior.ep.updates import CONVERGED, Approximation
from hmirt_dask._posterior.moments import Moments
from hmirt_dask._simd.jit import kernel

_FEWEST_NODES = 40
_MOST_NODES = 64
"""Of the coarsest grid. Two vectors hold the most, and only sheets that need more get them."""
_ANSWERS_AT_ONCE = 2**21
_ENTRIES_AT_ONCE = 2**17
_COVARIANCES_AT_ONCE = 2**20
"""In a batch. Each needs its own tables, so fewer would cost time, and more would cost memory."""
_EVIDENCE_SETS = 16
_EVIDENCE_POINTS = 512
"""Neighbouring subjects take different sets of points, so that their errors cancel in a sum."""


class Doubt(IntEnum):
    """How far from Gaussian a posterior may be."""

    NONE, SKEWED, BENT, ODD = range(4)


_POINTS = {Doubt.SKEWED: 1024, Doubt.BENT: 8192, Doubt.ODD: 32768}
"""For a sheet, over all the draws that are weighed."""
_MOST_WEIGHED_DRAWS = 8
_MOST_WEIGHED_TRAITS = 20
"""With more, the noise of importance sampling exceeds the error that it would remove."""
_SKEWED = 0.33
_WIDER = 2.0
"""An axis is odd if the posterior's mean square along it is this many times the Gaussian's."""
_BENT = 0.5
_MOST_BENT_TRAITS = 12
"""With less `bending` a Gaussian is within about 0.05 SD. With more traits, points gain little."""
_NEARLY_ALL = 0.85
_OFF = 0.05
"""An upper trait fixes one below if it has this share of its variance. Then the mean square along
it may be off by the second."""
_UNEVEN = 4.0
"""Weights are uneven if they waste this many times more points than an exact Gaussian's would."""


class Propagation:
    """An `Integrator` for any design, and parameters near the `typical` ones.

    With a `seed` for its points, importance sampling corrects `log_likelihood` and `moments`.
    """

    def __init__(self, design: Design, typical: Parameters, seed: int | None = None) -> None:
        if design.free_shape:
            raise InputError(
                'The fit has shape = "free", and this takes only a normal population. Fit the '
                "model without the shape for it."
            )
        self.design = design
        self.table_size = int(
            4 * design.categories.sum() * _MOST_NODES + 20 * len(design.traits) ** 3
        )
        self._seed = seed
        a = typical.a * sharpness(design, typical)[:, None]
        prior = design.first_correlation(typical)
        narrowest = np.linalg.solve(np.eye(len(prior)) + prior @ (a.T @ a), prior).diagonal().min()
        slope = np.where(design.loads.sum(axis=1) == 1, np.abs(a).sum(axis=1), 0.0)
        # At a spacing of 1.6 SDs the trapezoid rule is still within 1% of a normal's SD. And a
        # curve whose slope times the spacing exceeds 1 is a step, whose place falls between nodes.
        wanted = 2 * HALF_WIDTH * max(1 / (1.6 * math.sqrt(narrowest)), slope.max())
        self._nodes = math.ceil(np.clip(wanted, _FEWEST_NODES, _MOST_NODES))
        halvings = np.ceil(np.log2((slope * 2 * HALF_WIDTH / self._nodes).clip(1)))
        self._halvings = (
            halvings.clip(max=MOST_REFINEMENTS).astype(np.int8).repeat(design.categories)
        )

    def batches(self, responses: Responses, start: int = 0) -> Iterator[SiteBatch]:
        lengths = responses.lengths
        entries = lengths.clip(max=item_sites(self.design).max() + 1)
        covariances = len(self.design.traits) ** 2 / _COVARIANCES_AT_ONCE
        share = np.maximum(lengths / _ANSWERS_AT_ONCE, entries / _ENTRIES_AT_ONCE)
        number = np.maximum(share, min(covariances, 1 / 64)).cumsum().astype(int)
        edges = [*np.flatnonzero(np.diff(number, prepend=-1)).tolist(), len(responses)]
        for first, stop in pairwise(edges):
            lists = SiteLists.of(self.design, responses.between(first, stop))
            halvings = np.zeros(stop - first, np.int64)
            if self._halvings.any() and len(some := np.flatnonzero(lengths[first:stop])):
                answers = lists.answer_starts[lists.starts[some]]
                halvings[some] = np.maximum.reduceat(self._halvings[lists.rows], answers)
            rows = slice(first, stop)
            yield SiteBatch(self.design, rows, start + first, lists, self._nodes, halvings)

    def posterior(
        self, batch: SiteBatch, parameters: Parameters, prior: Prior = STANDARD
    ) -> GaussianPosterior:
        return GaussianPosterior(batch, parameters, prior)

    def _points(self, sets: int, count: int) -> Points:
        width = len(self.design.traits)
        return importance.quasi_random(width, self.design.n_first, sets, count, self._seed)

    def log_likelihood(self, batch: SiteBatch, draws: ParameterDraws) -> np.ndarray:
        """A sheet keeps its points from draw to draw, so that their noise hardly differs."""
        logs = np.empty((len(draws), len(batch)))
        everyone = np.arange(len(batch))
        sets = (batch.start + everyone) % _EVIDENCE_SETS
        for row, posterior in zip(logs, _posteriors(batch, draws), strict=True):
            if self._seed is None or posterior.model.is_independent:
                row[:] = posterior.log_evidence
                continue
            points = self._points(_EVIDENCE_SETS, _EVIDENCE_POINTS)
            for places, _, weights, offset in weighed(
                posterior, posterior.found, everyone, points, sets
            ):
                row[places] = offset + normalise(weights)[0]
        return logs

    def moments(self, batch: SiteBatch, draws: ParameterDraws) -> Moments:
        others = _posteriors(batch, draws)
        first = next(others)
        doubts = np.full(len(batch), Doubt.NONE) if self._seed is None else _doubts(first)
        doubtful = np.flatnonzero(doubts)
        kept = [first, *islice(others, _MOST_WEIGHED_DRAWS - 1 if len(doubtful) else 0)]
        found, between = _mixture(_Cumulants.of(one.found) for one in chain(kept, others))
        if len(doubtful):
            corrected = self._corrected(found.at(doubtful), kept, doubtful, doubts[doubtful])
            found.put(doubtful, corrected)
        factor = correlation_factor(found.covariance)
        return Moments(found.mean, found.variance.copy(), found.third, factor, between)

    def _corrected(
        self,
        rough: "_Cumulants",
        posteriors: Sequence[GaussianPosterior],
        subjects: np.ndarray,
        doubts: np.ndarray,
    ) -> "_Cumulants":
        """Add to `rough` what the weights find under a few draws, less what may be their noise.

        Skewed sheets get a few points around their Gaussian, and bent ones more from a wider one.
        Odd ones, and skewed ones whose weights turn out uneven, get many from the wider one.
        """
        width = len(self.design.traits)
        before, _ = _mixture(_Cumulants.of(one.found).at(subjects) for one in posteriors)
        after = _Cumulants(*map(np.copy, before))
        noise = np.zeros(len(subjects))
        for doubt, count in _POINTS.items():
            if not len(places := np.flatnonzero(doubts == doubt)):
                continue
            if doubt == Doubt.SKEWED and width > 8:
                count *= 4
            points = self._points(len(posteriors), count >> (len(posteriors) - 1).bit_length())
            found, noise[places] = _reweighted(posteriors, subjects[places], points, doubt)
            after.put(places, found)
            if doubt == Doubt.SKEWED:
                least = normalise(points.log_weight.copy())[1].mean() / len(posteriors)
                doubts = np.where(noise > _UNEVEN * least, Doubt.ODD, doubts)
        size = np.square(after.mean - before.mean) / before.variance
        size += np.square(after.variance / before.variance - 1) / 2
        # Independent points would put 2 noise into each trait's `size`. Quasi-random ones put
        # less, but their advantage fades with the number of traits.
        share = (1 - 0.06 * width**2 * noise / (sum(size.T) + 1e-12)).clip(0, 1)
        steps = ((share * (new - old).T).T for new, old in zip(after, before, strict=True))
        result = _Cumulants(*(own + step for own, step in zip(rough, steps, strict=True)))
        unsound = ~(result.variance > 0.5 * after.variance).all(axis=1)
        result.put(unsound, after.at(unsound))
        return result


def _posteriors(batch: SiteBatch, draws: ParameterDraws) -> Iterator[GaussianPosterior]:
    yield (first := GaussianPosterior(batch, draws[0]))
    for k in range(1, len(draws)):
        yield GaussianPosterior(batch, draws[k], near=first)


def _doubts(posterior: GaussianPosterior) -> np.ndarray:
    """(subject,) each one's `Doubt`.

    Propagation errs by about the product of different sites' skewness, so it is exact for sites
    that are independent. A second mode shows in a scan along each axis. Where an upper trait all
    but fixes several of the first level, the scan along it shows the error itself. Guessing on
    items of several traits bends a posterior between the axes, where no scan looks.
    """
    n, width = posterior.mean.shape
    if posterior.model.is_independent or width > _MOST_WEIGHED_TRAITS:
        return np.full(n, Doubt.NONE)
    first = posterior.batch.design.n_first
    variance = posterior.variance
    squared_skewness = (np.square(posterior.third) / (variance * variance * variance)).T
    upper = squared_skewness[first:].max(axis=0, initial=0)
    skewed = np.maximum(upper, sum(squared_skewness) / width) > _SKEWED**2
    odd = posterior.found.change > CONVERGED
    scan, steps = axis_scan(width)
    for places, roots, logs, _ in weighed(posterior, posterior.found, np.arange(n), scan):
        logs = logs.T[: width * len(steps)].reshape(width, len(steps), -1).copy()
        weights = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -60)).swapaxes(0, 1)
        # Sums in a fixed order round alike however many subjects there are.
        squares = sum(np.float32(x * x) * w for x, w in zip(steps, weights, strict=True))
        mean_square = np.asarray(squares / sum(weights))
        odd[places] |= (mean_square > _WIDER).any(axis=0)
        shares = np.square(roots[:, :first, first:]) / variance[places, :first, None]
        binding = (shares > _NEARLY_ALL).sum(axis=1).T > 1
        skewed[places] |= (binding & (np.abs(mean_square[first:] - 1) > _OFF)).any(axis=0)
    bent = np.zeros(n, bool)
    if width <= _MOST_BENT_TRAITS:
        bent = importance.bending(posterior.model, posterior.batch.lists, posterior.found) > _BENT
    return np.select([odd, bent, skewed], [Doubt.ODD, Doubt.BENT, Doubt.SKEWED])


def _reweighted(
    posteriors: Sequence[GaussianPosterior], subjects: np.ndarray, points: Points, doubt: Doubt
) -> tuple["_Cumulants", np.ndarray]:
    """The mixture's cumulants by importance sampling, and (subject,) 1 / its effective points."""
    parts = []
    noise = np.zeros(len(subjects))
    # Weaker sites make a proposal that reaches other modes. Less so with many traits.
    share = max(1 - 0.85 * math.sqrt(5 / posteriors[0].batch.design.n_first), 0.15)
    for k, posterior in enumerate(posteriors):
        proposal = posterior.found if doubt == Doubt.SKEWED else posterior.weakened(subjects, share)
        found = _Cumulants.of(proposal).at(subjects)
        for places, roots, weights, _ in weighed(posterior, proposal, subjects, points, k):
            noise[places] += normalise(weights)[1] / len(posteriors) ** 2
            moved, covariance, third = importance.weighted_moments(weights, roots, points.z[k])
            found.put(places, _Cumulants(found.mean[places] + moved, covariance, third))
        parts.append(found)
    return _mixture(iter(parts))[0], noise


class _Cumulants(NamedTuple):
    """By subject. Of the third order, only each trait's own."""

    mean: np.ndarray
    covariance: np.ndarray
    third: np.ndarray

    @classmethod
    def of(cls, found: Approximation) -> "_Cumulants":
        return cls(found.mean, found.covariance, found.third)

    @property
    def variance(self) -> np.ndarray:
        return self.covariance.diagonal(axis1=1, axis2=2)

    def at(self, subjects: np.ndarray) -> "_Cumulants":
        return _Cumulants(*(values[subjects] for values in self))

    def put(self, subjects: np.ndarray, others: "_Cumulants") -> None:
        for values, new in zip(self, others, strict=True):
            values[subjects] = new


def _mixture(parts: Iterator[_Cumulants]) -> tuple[_Cumulants, np.ndarray]:
    """Of equal parts, summed about the first one's mean; and the variance of their means."""
    first = next(parts)
    d, products, cubes = sums = [np.zeros(values.shape) for values in first]
    within = np.zeros(d.shape)
    count = 0
    for part in chain([first], parts):
        _add_moments(*part, first.mean, *sums)
        within += part.variance
        count += 1
    for total in sums:
        total /= count
    covariance = products - d[:, :, None] * d[:, None, :]
    variance = covariance.diagonal(axis1=1, axis2=2)
    mixed = _Cumulants(first.mean + d, covariance, cubes - d * (3 * variance + d * d))
    return mixed, variance - within / count


@kernel
def _add_moments(
    mean: np.ndarray,
    covariance: np.ndarray,
    third: np.ndarray,
    origin: np.ndarray,
    firsts: np.ndarray,
    products: np.ndarray,
    cubes: np.ndarray,
) -> None:
    for j in range(len(origin)):
        for t in range(origin.shape[1]):
            d = mean[j, t] - origin[j, t]
            firsts[j, t] += d
            cubes[j, t] += third[j, t] + d * (3.0 * covariance[j, t, t] + d * d)
            for u in range(origin.shape[1]):
                products[j, t, u] += covariance[j, t, u] + d * (mean[j, u] - origin[j, u])
