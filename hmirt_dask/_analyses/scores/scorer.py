"""Scores: each sheet's posterior given a draw of the items and λ, averaged over draws.

A few draws stand in for all, and a trial on simulated sheets says how few. What they leave out of a
score's variance is a smooth function of its mean and variance, which the trial fits and scoring
adds back. A bank's items differ too widely in how well they are known for any such function, so
each of its sheets gets the spread between the draws of its own items.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from hmirt_dask._analyses.scores.draws import Draws
from hmirt_dask._model.design import MISSING, Design, Parameters
from hmirt_dask._model.items.table import CategoryRows
from hmirt_dask._model.layout import ParameterDraws
from hmirt_dask._model.responses import DenseResponses, Responses, SparseResponses
from hmirt_dask._posterior.integrator import Batch, Integrator

_TRIAL_SHEETS = 128
_FEWEST_DRAWS = 16
_MOST_DRAWS = 256
_TRIAL_CELLS = 2**25
"""The trial's standard is an average over so many draws, as far as their tables fit the last."""

_STANDARD_ERROR = 0.005
"""Of that standard, in posterior SDs."""
_TOLERANCE = 0.025
_FIRST_TOLERANCE = 0.006
_TOLERANCE_A_DRAW = 0.002
"""The error allowed for using few draws, in posterior SDs (root mean square, on any trait).

The first few draws cost little, so they are spared only where the error is far smaller.
"""

_BANK_LENGTHS = 5, 200
"""Of the trial's shortest and longest sheets."""
_BANK_TOLERANCE = 0.015
_BANK_DRAWS = (2, 64)
"""The same error for a bank, and the limits on its number of draws."""

_TERMS = 6


@dataclass(frozen=True)
class Scorer:
    """All that scoring needs from a fit. It does not depend on who is scored.

    `widening` (trait, term) multiplies `_terms`. A bank has none.
    """

    integrator: Integrator
    draws: ParameterDraws
    widening: np.ndarray | None

    @classmethod
    def plan(cls, every: Draws, seed: int, integrator: Integrator | None = None) -> "Scorer":
        """With the fewest draws that score simulated sheets as well as many do."""
        plan = _plan_for_bank if every.is_bank else _plan_for_exam
        return plan(every, integrator or every.integrator(seed), np.random.default_rng(seed))

    def __call__(self, responses: Responses) -> dict[str, np.ndarray]:
        """The stored `mean`, `sd`, `skewness`, `factor` and `answered`, on the draws' scale."""
        batches = self.integrator.batches(responses)
        parts = [self.integrator.moments(batch, self.draws) for batch in batches]
        # A chunk is usually one batch, and is then not copied.
        joined = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        mean, variance, third, factor, between = joined
        if self.widening is None:
            sd = np.sqrt(variance + _lost_by_centring(between, len(self.draws)))
        else:
            sd = np.sqrt(_widened(mean, variance, self.widening))
        blank = responses.lengths[:, None] == 0
        is_normal = blank & (not self.integrator.design.free_shape)
        return {
            "mean": np.where(blank, 0.0, mean).astype(np.float32),
            "sd": np.where(blank, 1.0, sd).astype(np.float32),
            "skewness": np.where(is_normal, 0.0, third / (sd * sd * sd)).astype(np.float32),
            "factor": factor,
            "answered": responses.lengths.astype(np.int32),
        }


def _trial(
    integrator: Integrator, batches: list[Batch], draws: ParameterDraws
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(sheet, trait) uncorrected means and variances, and the part of those between `draws`."""
    each = []
    for values in draws:
        found = (integrator.posterior(batch, values) for batch in batches)
        each.append(np.hstack([np.array([one.mean, one.variance]) for one in found]))
    means, variances = np.stack(each, axis=1)
    between = means.var(axis=0)
    return means.mean(axis=0), variances.mean(axis=0) + between, between


def _plan_for_exam(every: Draws, integrator: Integrator, random: np.random.Generator) -> Scorer:
    order = every.representative
    sheets = _exam_sheets(every.design, every.centre(), random)
    trial = partial(_trial, integrator, list(integrator.batches(sheets)))
    affordable = _TRIAL_CELLS // integrator.table_size
    # If there can be no second, larger standard, the first is made larger.
    many = min(_FEWEST_DRAWS if affordable > 2 * _FEWEST_DRAWS else 2 * _FEWEST_DRAWS, len(order))
    mean, variance, between = trial(every.centred(order[:many]))
    wanted = np.square(between / variance).mean(axis=0).max() / (2 * _STANDARD_ERROR**2)
    if (more := int(min(wanted, affordable, _MOST_DRAWS, len(order)))) > many:
        many = more
        mean, variance, _ = trial(every.centred(order[:many]))

    for count in (2**k for k in range((many - 1).bit_length())):
        few = every.centred(order[:count])
        few_mean, few_variance, _ = trial(few)
        widening = _fitted(few_mean, few_variance, variance)
        widened = _widened(few_mean, few_variance, widening)
        errors = np.array([few_mean - mean, np.sqrt(widened) - np.sqrt(variance)])
        by_half = (errors**2 / variance).reshape(4, _TRIAL_SHEETS // 2, -1).mean(axis=1)
        if by_half.max() <= min(_TOLERANCE, _FIRST_TOLERANCE + count * _TOLERANCE_A_DRAW) ** 2:
            return Scorer(integrator, few, widening)
    return Scorer(integrator, every.centred(order[:many]), np.zeros((mean.shape[1], _TERMS)))


def _plan_for_bank(every: Draws, integrator: Integrator, random: np.random.Generator) -> Scorer:
    """With a share s of a score's variance between draws, k draws err by about s / √(k - 1)."""
    draws = every.centred(every.spaced(_FEWEST_DRAWS))
    batches = list(integrator.batches(_bank_sheets(every.design, draws[0], random)))
    _, variance, between = _trial(integrator, batches, draws)
    lost = _lost_by_centring(between, len(draws))
    wanted = (
        1 + np.square((between + lost) / (variance + lost)).mean(axis=0).max() / _BANK_TOLERANCE**2
    )
    count = math.ceil(np.clip(wanted, *_BANK_DRAWS))
    return Scorer(integrator, every.centred(every.spaced(count)), None)


def _lost_by_centring(between: np.ndarray, count: int) -> np.ndarray:
    """Moving `count` draws onto the mean of all takes 1 / count of the variance between them."""
    return between / max(count - 1, 1)


def _exam_sheets(design: Design, values: Parameters, random: np.random.Generator) -> Responses:
    """The first half is complete. The second has from five answers to all, and the extremes."""
    n_items = len(design.items)
    items = np.tile(np.arange(n_items), _TRIAL_SHEETS)
    lengths = np.full(_TRIAL_SHEETS, n_items)
    normals = random.standard_normal((_TRIAL_SHEETS, len(design.traits))).T
    sheets = _simulated(
        design, values, lengths, items, normals, 1 - random.random(len(items))
    ).dense()
    sheets[-2] = 0
    sheets[-1] = design.categories - 1
    gapped = sheets[_TRIAL_SHEETS // 2 : -2]
    shares = np.geomspace(min(5 / n_items, 0.5), 1, len(gapped))
    gapped[random.random(gapped.shape) > shares[:, None]] = MISSING
    return DenseResponses(sheets)


def _bank_sheets(design: Design, values: Parameters, random: np.random.Generator) -> Responses:
    """Short and long, with items at random."""
    n_items = len(design.items)
    lengths = np.geomspace(*_BANK_LENGTHS, _TRIAL_SHEETS).astype(int).clip(max=n_items)
    items = np.concatenate([np.sort(random.choice(n_items, n, replace=False)) for n in lengths])
    normals = random.standard_normal((len(design.traits), _TRIAL_SHEETS))
    return _simulated(design, values, lengths, items, normals, random.random(len(items)))


def _simulated(
    design: Design,
    values: Parameters,
    lengths: np.ndarray,
    items: np.ndarray,
    normals: np.ndarray,
    uniforms: np.ndarray,
) -> Responses:
    """Answers from the model, by subjects who each meet the next `lengths` of the `items`.

    `normals` (trait, subject) make the traits, and `uniforms` (answer,) pick the categories.
    """
    thetas = design.traits_from(values, normals)[: design.n_first].T
    answers = []
    for theta, places in zip(
        thetas, np.split(np.arange(len(items)), lengths.cumsum()[:-1]), strict=True
    ):
        own = items[places]
        rows = CategoryRows(design.categories[own], design.kinds[own])
        p = rows.probabilities(values.a[own] @ theta[:, None], values.cuts[own], values.c[own])
        # Each item's probabilities sum to 1, so the k-th item's running sum starts at k.
        found = np.searchsorted(p.cumsum(), np.arange(len(own)) + uniforms[places])
        answers.append((found.clip(rows.first, rows.last) - rows.first).astype(np.uint8))
    return SparseResponses.of_lengths(lengths, items, np.concatenate(answers), len(design.items))


def _terms(mean: np.ndarray, variance: np.ndarray) -> list[np.ndarray]:
    """A shift or stretch of a whole trait moves a score by its reliability, 1 - variance.

    The items' own errors move it the more, the fewer were answered. Both grow towards the ends.
    """
    reliability = (1 - variance).clip(0)
    sizes = reliability * reliability, reliability * variance
    return [size * shape for size in sizes for shape in (1, mean, mean * mean)]


def _fitted(mean: np.ndarray, variance: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """(trait, term) by least squares, in shares of the `wanted` variance."""
    terms = (np.array(_terms(mean, variance)) / wanted).T
    gaps = (1 - variance / wanted).T
    normal = terms.swapaxes(1, 2) @ terms + 0.1 * np.eye(terms.shape[2])
    return np.linalg.solve(normal, terms.swapaxes(1, 2) @ gaps[..., None])[..., 0]


def _widened(mean: np.ndarray, variance: np.ndarray, widening: np.ndarray) -> np.ndarray:
    added = sum(by * term for by, term in zip(widening.T, _terms(mean, variance), strict=True))
    return np.maximum(variance + added, variance / 2)
