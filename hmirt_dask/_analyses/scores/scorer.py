"""Scores: each sheet's posterior given a draw of the items and λ, averaged over draws.

A few draws stand in for all. What they leave out of a score's variance is a smooth function of its
mean and variance, which a trial on imagined sheets fits and scoring adds back.
"""

from dataclasses import dataclass

import numpy as np

from hmirt_dask._analyses.scores.draws import Draws
from hmirt_dask._analyses.scores.likelihood import Layout, imagined_sheets
from hmirt_dask._analyses.scores.method import Method
from hmirt_dask._analyses.scores.on_grid import OnGrid
from hmirt_dask._analyses.scores.propagated import Propagated
from hmirt_dask._model.design import MISSING, Design, Parameters
from hmirt_dask._model.layout import ParameterDraws

_TRIAL_SHEETS = 128
_FEWEST_DRAWS, _MOST_DRAWS, _TRIAL_CELLS = 16, 256, 2**25
"""The trial's standard is an average over so many draws, as far as their tables fit the last."""

_STANDARD_ERROR = 0.005
_TOLERANCE, _FIRST_TOLERANCE, _TOLERANCE_A_DRAW = 0.025, 0.006, 0.002
"""The error allowed for using few draws, in posterior SDs (root mean square, on any trait).

The first few draws cost little, so they are spared only where the error is far smaller.
"""


def method_for(design: Design, typical: Parameters, seed: int) -> Method:
    return OnGrid.suiting(design, typical) or Propagated(Layout(design, typical), typical, seed)


@dataclass(frozen=True)
class Scorer:
    """All that scoring needs from a fit. It is small, and does not depend on who is scored.

    `widening` (trait, term) multiplies `_terms`.
    """

    method: Method
    draws: ParameterDraws
    widening: np.ndarray

    @classmethod
    def plan(cls, every: Draws, seed: int, method: Method | None = None) -> "Scorer":
        """Take the fewest draws that score imagined sheets as well as many do."""
        design, centre, order = every.design, every.centre(), every.representative
        method = method or method_for(design, centre, seed)
        sheets = _trial_sheets(design, centre, np.random.default_rng(seed))

        def trial(count: int) -> np.ndarray:
            """The means, the variances, and the part of those that lies between draws."""
            means, variances = method.each(every.centred(order[:count]), sheets)
            between = means.var(axis=0)
            return np.array([means.mean(axis=0), variances.mean(axis=0) + between, between])

        affordable = _TRIAL_CELLS // method.cells
        many = min(_FEWEST_DRAWS * (1 + (affordable <= 2 * _FEWEST_DRAWS)), len(order))
        mean, variance, between = trial(many)
        wanted = np.square(between / variance).mean(axis=0).max() / (2 * _STANDARD_ERROR**2)
        if (more := int(min(wanted, affordable, _MOST_DRAWS, len(order)))) > many:
            mean, variance, _ = trial(many := more)

        for count in (2**k for k in range((many - 1).bit_length())):
            few_mean, few_variance, _ = trial(count)
            widening = _fitted(few_mean, few_variance, variance)
            widened = _widened(few_mean, few_variance, widening)
            errors = np.array([few_mean - mean, np.sqrt(widened) - np.sqrt(variance)])
            by_half = (errors**2 / variance).reshape(4, _TRIAL_SHEETS // 2, -1).mean(axis=1)
            if by_half.max() <= min(_TOLERANCE, _FIRST_TOLERANCE + count * _TOLERANCE_A_DRAW) ** 2:
                return cls(method, every.centred(order[:count]), widening)
        return cls(method, every.centred(order[:many]), 0 * _fitted(mean, variance, variance))

    def __call__(self, sheets: np.ndarray) -> dict[str, np.ndarray]:
        """The stored values of `_store.scores`, for (subject, item) categories."""
        mean, variance, third, factor = self.method.mixed(self.draws, sheets)
        sd = np.sqrt(_widened(mean, variance, self.widening))
        answered = (sheets != MISSING).sum(axis=1, dtype=np.int32)
        values = {"mean": mean, "sd": sd, "skewness": third / (sd * sd * sd)}
        return {
            name: np.where(answered[:, None] == 0, name == "sd", value).astype(np.float32)
            for name, value in values.items()
        } | {"factor": factor, "answered": answered}


def _trial_sheets(design: Design, values: Parameters, random: np.random.Generator) -> np.ndarray:
    """The first half is complete. The second has from five answers to all, and the extremes."""
    sheets, items = imagined_sheets(design, values, _TRIAL_SHEETS, random), len(design.items)
    sheets[-2], sheets[-1] = 0, design.categories - 1
    gapped = sheets[_TRIAL_SHEETS // 2 : -2]
    shares = np.geomspace(min(5 / items, 0.5), 1, len(gapped))
    gapped[random.random(gapped.shape) > shares[:, None]] = MISSING
    return sheets


def _terms(mean: np.ndarray, variance: np.ndarray) -> list[np.ndarray]:
    """A shift or stretch of a whole trait moves a score by its reliability, 1 - variance.

    The items' own errors move it the more, the fewer were answered. Both grow towards the ends.
    """
    reliability = (1 - variance).clip(0)
    sizes = reliability * reliability, reliability * variance
    return [size * shape for size in sizes for shape in (1, mean, mean * mean)]


def _fitted(mean: np.ndarray, variance: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """(trait, term) by least squares, in shares of the `wanted` variance."""
    terms, gaps = (np.array(_terms(mean, variance)) / wanted).T, (1 - variance / wanted).T
    normal = terms.swapaxes(1, 2) @ terms + 0.1 * np.eye(terms.shape[2])
    return np.linalg.solve(normal, terms.swapaxes(1, 2) @ gaps[..., None])[..., 0]


def _widened(mean: np.ndarray, variance: np.ndarray, widening: np.ndarray) -> np.ndarray:
    added = sum(by * term for by, term in zip(widening.T, _terms(mean, variance), strict=True))
    return np.maximum(variance + added, variance / 2)
