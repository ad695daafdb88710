"""Finds, in warm-up, a guessing item's falling and rising modes and the mass of each.

All of it is approximate. It only shapes the proposals of `moves/jump.py`.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri, xlogy

from hmirt_dask._model.items.table import tables
from hmirt_dask._samplers.conditional.subjects.lattice import NODES, REACH
from hmirt_dask._samplers.conditional.walks.item_points import Chart
from hmirt_dask._samplers.conditional.walks.item_proposals import FREEDOM

_LEAST_GAIN, _LEAST_SHARE = 3.0, 0.15
"""A rival must gain this much log-likelihood on a flat curve, and this share of what the present
side gains. Below the first the walk finds it. The second is low, since θ favours the present side.
"""

_DRAWS, _LEAST_ESS, _MOST_ROUNDS = 400, 50, 30
"""Of the importance sampler that fits a mode: a round shrinks its scale by about a half."""

_THETA = np.linspace(-REACH, REACH, NODES)


class Student(NamedTuple):
    """A Student t with a `centre` (3,) and a lower triangular `root` of its scale."""

    centre: np.ndarray
    root: np.ndarray

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        stretch = np.sqrt(FREEDOM / rng.chisquare(FREEDOM, (count, 1)))
        return self.centre + stretch * rng.standard_normal((count, 3)) @ self.root.T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """But for a constant that all share."""
        distance = (np.linalg.solve(self.root, (points - self.centre).T) ** 2).sum(axis=0)
        return -(FREEDOM + 3) / 2 * np.log1p(distance / FREEDOM) - np.log(np.diag(self.root)).sum()


class Mode(NamedTuple):
    """
    best        a, b and c near the top.
    gain        Their log-likelihood less that of a flat curve.
    log_volume  The log mass less their log-likelihood, but for a constant.
    """

    shape: Student
    best: np.ndarray
    gain: float
    log_volume: float


def has_rival(counts: np.ndarray, rising: np.ndarray) -> np.ndarray:
    """Whether a step the other way than the item's slope also fits its answers well.

    counts (..., bin of θ, answer); rising (...) bool.
    """

    def loglik(pair: np.ndarray) -> np.ndarray:
        return xlogy(pair, pair / np.maximum(pair.sum(axis=-1, keepdims=True), 1)).sum(axis=-1)

    below = np.cumsum(counts, axis=-2)
    whole = below[..., -1:, :]
    above = whole - below
    gain = loglik(below) + loglik(above) - loglik(whole)
    agrees = (above[..., 1] * below[..., 0] > above[..., 0] * below[..., 1]) == rising[..., None]
    own, other = (np.where(side, gain, 0).max(axis=-1) for side in (agrees, ~agrees))
    return other > np.maximum(_LEAST_GAIN, _LEAST_SHARE * own)


class Answers:
    """An item's likelihood with θ integrated out, from a `lattice.Sums.table` in subjects."""

    def __init__(self, table: np.ndarray, kind: int) -> None:
        self._kind, counts = kind, table.sum(axis=2)
        used = counts > 0
        self._counts, self._right = counts[used], np.nonzero(used)[0] == 1
        self._shares = table[used] / self._counts[:, None]
        self.total, self.wrong = counts.sum(), counts[0].sum()
        everyone = table.sum(axis=(0, 1)) / self.total
        mean = everyone @ _THETA
        self.pooled = np.array([self.total, mean, everyone @ (_THETA - mean) ** 2])

    def loglik(self, values: np.ndarray) -> np.ndarray:
        """Of each row of a, b and c."""
        (a, b, c), kinds = values.T, np.full(len(values), self._kind)
        first = 2 * np.arange(len(a) + 1)
        wrong = tables(kinds, np.outer(a, _THETA), first, b[:, None], c)[0][::2] @ self._shares.T
        return np.log(np.maximum(np.where(self._right, 1 - wrong, wrong), 1e-300)) @ self._counts


def find_mode(answers: Answers, chart: Chart, sign: int, rng: np.random.Generator) -> Mode:
    """The posterior where the slope has this sign, by adaptive importance sampling.

    Each round fits the next t to the draws of the last, with their weights flattened until enough
    draws count. It ends after two rounds that needed no flattening.
    """
    wrong = (answers.wrong + 1) / (answers.total + 2)
    centre = np.array([1.5 * sign, ndtri(wrong) + 0.7, np.log(wrong)])
    shape = Student(centre, np.diag([1.0, 0.6, 2 * np.sqrt((1 / wrong - 1) / answers.total)]))
    settled = 0
    for _ in range(_MOST_ROUNDS):
        points = shape.draw(rng, _DRAWS)
        values, log_prior = chart.values(points)
        valid = np.isfinite(log_prior) & (sign * points[:, 0] > 0)
        points, values, log_prior = points[valid], values[valid], log_prior[valid]
        loglik = answers.loglik(values)
        log_weights = loglik + log_prior - shape.log_density(points)
        weights, power = _flattened(log_weights)
        scatter = np.cov(points.T, aweights=weights)
        shape = Student(weights @ points, np.linalg.cholesky(scatter + 1e-12 * np.eye(3)))
        settled += power == 1
        if settled == 2:
            break
    best = np.argmax(loglik + log_prior)
    flat = answers.wrong * np.log(wrong) + (answers.total - answers.wrong) * np.log1p(-wrong)
    return Mode(shape, values[best], loglik[best] - flat, logsumexp(log_weights) - loglik[best])


def _flattened(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Normalised weights, raised to a power that leaves enough effective draws; and that power."""
    power, wanted = 1.0, min(_LEAST_ESS, len(log_weights) / 2)
    while True:
        weights = np.exp(power * (log_weights - log_weights.max()))
        weights /= weights.sum()
        if weights @ weights * wanted <= 1:
            return weights, power
        power *= 0.7
