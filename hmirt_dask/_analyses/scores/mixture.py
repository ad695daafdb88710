"""Averaging posteriors over draws, and correcting the averages by importance sampling."""

import numpy as np

from hmirt_dask._analyses.scores.points import Points, quasi_random
from hmirt_dask._analyses.scores.posterior import (
    Doubt,
    Posteriors,
    block_size,
    normalised,
    variance_of,
)
from hmirt_dask._model.design import Design
from hmirt_dask._posterior.ep.weights import add_moments

_MOST_DRAWS = 8
_POINTS = {Doubt.SKEWED: 1024, Doubt.BENT: 8192, Doubt.ODD: 32768}
"""For a sheet, over all its draws."""
_UNEVEN = 4.0
"""Weights are uneven if they waste this many times more points than an exact Gaussian's would."""


class Mixture:
    """Moments of an equal mixture, summed about a point near its mean."""

    def __init__(self, origin: np.ndarray) -> None:
        self.origin, self.count = origin, 0
        self.sums = np.zeros((len(origin), origin.shape[1] + 2, origin.shape[1]))

    def add(self, moments: np.ndarray) -> None:
        add_moments(moments, np.ascontiguousarray(self.origin), self.sums)
        self.count += 1

    def moments(self) -> np.ndarray:
        moments = self.sums / self.count
        d = moments[:, -2]
        moments[:, :-2] -= d[:, :, None] * d[:, None, :]
        moments[:, -1] -= d * (3 * variance_of(moments) + d * d)
        d += self.origin
        return moments


class Refiner:
    """Corrects the moments of sheets that a Gaussian fits badly.

    Skewed sheets get a few points around their Gaussian, and bent ones more from a wider one. Odd
    ones, and skewed ones whose weights turn out uneven, get many from the wider one.
    """

    def __init__(self, design: Design, draws: int, seed: int) -> None:
        self._design, self._seed = design, seed
        self.draws = min(draws, _MOST_DRAWS)
        self._made: dict[Doubt, Points] = {}

    def _points(self, doubt: Doubt) -> Points:
        if doubt not in self._made:
            more = 4 if doubt == Doubt.SKEWED and len(self._design.traits) > 8 else 1
            count = more * _POINTS[doubt] >> (self.draws - 1).bit_length()
            self._made[doubt] = quasi_random(self._design, self.draws, count, self._seed)
        return self._made[doubt]

    def __call__(
        self, moments: np.ndarray, parts: list[Posteriors], doubts: np.ndarray
    ) -> np.ndarray:
        """Add to `moments` what the weights find on `parts`, less what may be their noise."""
        rough = Mixture(parts[0].mean)
        for part in parts:
            rough.add(part.moments)
        before = rough.moments()
        after, noise, doubts = before.copy(), np.zeros(len(doubts)), doubts.copy()
        for doubt in _POINTS:
            if not len(rows := np.flatnonzero(doubts == doubt)):
                continue
            points = self._points(doubt)
            _weigh(parts, rows, points, doubt != Doubt.SKEWED, after, noise)
            if doubt == Doubt.SKEWED:
                least = normalised(points.log_weight.copy())[2].mean() / len(parts)
                doubts[noise > _UNEVEN * least] = Doubt.ODD
        step, variance = after - before, variance_of(before)
        found = np.square(step[:, -2]) / variance + np.square(variance_of(step) / variance) / 2
        # Independent points would put 2 noise into each trait's `found`. Quasi-random ones put
        # less, but their advantage fades with the number of traits.
        share = (1 - 0.06 * found.shape[1] ** 2 * noise / (sum(found.T) + 1e-12)).clip(0, 1)
        result = moments + share[:, None, None] * step
        sound = (variance_of(result) > 0.5 * variance_of(after)).all(axis=1)
        return np.where(sound[:, None, None], result, after)


def _weigh(
    parts: list[Posteriors],
    rows: np.ndarray,
    points: Points,
    widen: bool,
    moments: np.ndarray,
    noise: np.ndarray,
) -> None:
    """Fill `rows` of `moments` with the mixture's, and of `noise` with 1 / effective points."""
    size = block_size(parts[0].model, points.z.shape[2])
    for start in range(0, len(rows), size):
        some = rows[start : start + size]
        mixture, noise[some] = Mixture(parts[0].mean[some]), 0.0
        for k, part in enumerate(parts):
            found, squares = (part[some].widened() if widen else part[some]).reweighted(points, k)
            mixture.add(found)
            noise[some] += squares / len(parts) ** 2
        moments[some] = mixture.moments()
