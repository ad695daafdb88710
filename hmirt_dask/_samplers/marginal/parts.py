"""Weighing each proposal on one part of a large cohort (30), with an error that is measured (31).

What ℓ does beyond its first order is nearly the same in any large part. The first order is not,
but each part's counts at one point give it exactly.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from hmirt_dask._model.items.priors import ItemPriors
from hmirt_dask._samplers.marginal.grid_likelihood import GridLikelihood
from hmirt_dask._samplers.marginal.item_likelihood import binned
from hmirt_dask._samplers.marginal.likelihood import EStep
from hmirt_dask._samplers.marginal.proposals import ChainPoint
from hmirt_dask._samplers.marginal.resampling import Resampler, WeightedPoint, steps_a_point
from hmirt_dask._samplers.marginal.space import ParameterSpace
from hmirt_dask._samplers.marginal.surrogate import Centre

_LEAST_PART = 25_000
_FEWEST_PARTS = 4
_MOST_PARTS = 16
"""What a pilot tries. Smaller parts are too noisy, and with more the blocks' fixed costs rule."""

_CHEAP_PART = 400_000
"""On the grid, a smaller part costs less than a second step of the proposal chain would save."""

ALLOWED_ERROR = 0.05
"""Of (31), in posterior SDs."""

_SUSPECT = 4.0
"""A weight that is so many σ above the mean is taken again from everyone. A few subjects may tell
of a curve that the pilot never met, and one part would count them many times."""

_FAR = 20.0
"""So is that of a point where a bimodal item's features have this squared distance from the centre.
The pilot's few points may all have been at one mode."""


class Split(NamedTuple):
    """The (value,) `centre` of the control variates, the number of `parts`, and their `error`."""

    centre: np.ndarray
    parts: int = 1
    error: float = 0.0


def most_parts(subjects: int) -> int:
    """A power of 2. It is 1 if a split would cost more than it saves."""
    parts = min(2 ** int(math.log2(max(subjects / _LEAST_PART, 1))), _MOST_PARTS)
    return parts if parts >= _FEWEST_PARTS else 1


class ControlVariates:
    """c of (30), from each part's E step at one centre."""

    def __init__(self, space: ParameterSpace, priors: ItemPriors, e_steps: Sequence[EStep]) -> None:
        self._centre = e_steps[0].values
        x = space.coordinates(self._centre)
        self._space = space = space.centred(x)
        self._priors = priors
        self._at_centre = space.probabilities(priors, x)
        self._log_likelihood = np.array([one.log_likelihood for one in e_steps])
        self._gradient = np.array(
            [Centre(space, priors, x, e).structural_gradient for e in e_steps]
        )
        self._counts = np.array([space.expected_counts(one) for one in e_steps])
        self._binned = np.array([binned(space.cells, own) for own in self._counts])
        self._all_counts = self._counts.sum(axis=0)
        self._all_binned = self._binned.sum(axis=0)
        has_no_bins = np.diff(space.cells.first_bin) == 0
        self._unbinned = np.flatnonzero(has_no_bins.repeat(np.diff(space.cells.first)))

    def at(self, x: np.ndarray, parts: int, wanted: np.ndarray) -> tuple[np.ndarray, float]:
        """Of the `wanted` ones among so many `parts`, and the sum over all."""
        space = self._space
        at = space.probabilities(self._priors, x)
        ratio = at.p / self._at_centre.p
        mean_ratio = binned(space.cells, self._all_counts * ratio) / self._all_binned
        change = (space.values(x) - self._centre)[space.after_items]
        each = self._log_likelihood + self._gradient @ change
        each += self._binned @ (np.log(mean_ratio) - 1)
        each += self._counts[:, self._unbinned] @ (3 * np.cbrt(ratio[self._unbinned]) - 3)
        own = [
            each[k::parts].sum()
            + (binned(space.cells, self._counts[k::parts].sum(axis=0) * ratio) / mean_ratio).sum()
            for k in wanted
        ]
        return np.array(own), each.sum() + self._all_binned.sum()


def chosen_split(centre: np.ndarray, residuals: np.ndarray, allowed: float) -> tuple[Split, float]:
    """With the most parts whose error is `allowed`, by the (part, point) ℓ - c of the finest; and
    the SD of the noise that they add to a log weight."""
    while True:
        parts = len(residuals)
        if parts == 1:
            return Split(centre), 0.0
        errors = parts * residuals - residuals.sum(axis=0)
        error = float(logsumexp(errors, axis=0).std())
        if error <= allowed:
            return Split(centre, parts, error), float(errors.std())
        residuals = residuals[: parts // 2] + residuals[parts // 2 :]


@dataclass
class PartResampler(Resampler):
    """The pilot's first points are weighed on all parts, which settles the `split`.

    room  What the integrator leaves of the error that a fit promises.
    """

    split: Split = field(kw_only=True)
    room: float = field(kw_only=True)
    _is_settled: bool = True
    _noise: float = 0.0

    @property
    def _steps_a_point(self) -> int:
        subjects = self.likelihood.subjects // self.split.parts
        is_cheap = subjects < _CHEAP_PART and isinstance(self.likelihood, GridLikelihood)
        return 1 if is_cheap else steps_a_point(subjects)

    @cached_property
    def _controls(self) -> ControlVariates:
        e_steps = self.likelihood.e_step_by_part(self.split.centre, self._finest)
        priors = self.likelihood.free.item_priors(self.points[0].eta)
        return ControlVariates(self.proposals.surrogate.space, priors, e_steps)

    @property
    def _finest(self) -> int:
        return max(most_parts(self.likelihood.subjects), self.split.parts)

    def pilot(self) -> list[str]:
        self.split = Split(self.split.centre, self._finest)
        self._is_settled = False
        return super().pilot()

    def _measure(self, points: int) -> np.ndarray:
        is_exact = not self._is_settled
        log_weights = super()._measure(points)
        if is_exact:
            self.weight_sd = math.hypot(self.weight_sd, self._noise)
        return log_weights

    def _shares_of_next_round(self, wanted: int) -> list[int]:
        """A chain changes its part after every span, so its shares end there too."""
        points = np.array(super()._shares_of_next_round(wanted))
        if self.split.parts == 1:
            return points.tolist()
        ends = points + [chain.last_proposal.number + 1 for chain in self.chains]
        return np.where(points > 0, points + -ends % self.likelihood.span, 0).tolist()

    def _weighed(self, points: Sequence[ChainPoint]) -> list[WeightedPoint]:
        if self.split.parts == 1:
            return super()._weighed(points)
        found = self._estimated(points) if self._is_settled else self._settle(points)
        weighted = [
            WeightedPoint(point._replace(log_likelihood=own), own - point.log_likelihood)
            for point, own in zip(points, found.tolist(), strict=True)
        ]
        level = self.log_unit - math.log(self._points_a_draw) + _SUSPECT * self.weight_sd
        suspects = [
            k
            for k, one in enumerate(weighted)
            if one.log_weight > level or self._is_at_another_mode(one.point)
        ]
        if suspects:
            again = super()._weighed([points[k] for k in suspects])
            for k, one in zip(suspects, again, strict=True):
                weighted[k] = one
        return weighted

    def _is_at_another_mode(self, point: ChainPoint) -> bool:
        if not len(self.proposals.bimodal):
            return False
        surrogate = self.proposals.surrogate
        priors = self.likelihood.free.item_priors(point.eta)
        centre = surrogate.space.coordinates(self.split.centre)
        squares = (surrogate.unclipped(priors, point.x) - surrogate.unclipped(priors, centre)) ** 2
        return any(squares[surrogate.of_item(i)].sum() > _FAR for i in self.proposals.bimodal)

    def _settle(self, points: Sequence[ChainPoint]) -> np.ndarray:
        """(point,) ℓ itself."""
        parts = self.split.parts
        exact = self.likelihood.at_parts(self._values(points), np.ones((parts, len(points)), bool))
        controls = [self._controls.at(point.x, parts, np.arange(parts))[0] for point in points]
        residuals = exact - np.transpose(controls)
        allowed = min(ALLOWED_ERROR, self.room)
        self.split, self._noise = chosen_split(self.split.centre, residuals, allowed)
        self._is_settled = True
        return exact.sum(axis=0)

    def _estimated(self, points: Sequence[ChainPoint]) -> np.ndarray:
        """(point,) (30) for the waiting points. Each chain goes round the parts from its own."""
        parts = self.split.parts
        chains = len(self.chains)
        first = np.arange(chains).repeat([len(chain.waiting) for chain in self.chains])
        turn = np.array([point.number for point in points]) // self.likelihood.span
        part = (first * parts // chains + turn) % parts
        exact = self.likelihood.at_parts(self._values(points), part == np.arange(parts)[:, None])
        found = np.empty(len(points))
        for k, point in enumerate(points):
            (own,), total = self._controls.at(point.x, parts, part[k, None])
            found[k] = total + parts * (exact[part[k], k] - own)
        return found

    def _values(self, points: Sequence[ChainPoint]) -> np.ndarray:
        return np.array([self.proposals.surrogate.space.values(point.x) for point in points])
