"""The test of a tree: each two traits' correlation by their own items, against the one it implies.

A pair's own correlation maximises the likelihood of the answers on those two traits alone, with the
items as fitted. On a grid, a subject's term is l' K m, where l and m are its likelihoods along each
trait and K is the bivariate normal density.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.optimize import minimize_scalar
from scipy.special import ndtri, softmax
from threadpoolctl import threadpool_limits

from hmirt_dask._analyses.checks.bank_sites import BankMargin
from hmirt_dask._analyses.checks.kernels.margins import Answers, condition
from hmirt_dask._analyses.checks.margins import COARSE, margins_of
from hmirt_dask._analyses.checks.sample import sampled_rows
from hmirt_dask._analyses.scores.draws import Draws, standard, thinned
from hmirt_dask._model.design import Design
from hmirt_dask._model.regression import population_parts
from hmirt_dask._model.responses import DenseResponses, SparseResponses
from hmirt_dask._store.background import Backgrounds
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.fit import design_of, draws_of

LEVEL, LARGE = 0.01, 0.1
"""A pair is missed if its correlations differ by over `LARGE`, beyond chance among all pairs."""

_TERMS_IN_ALL, _SAMPLE, _MOST_ANSWERS = 2**19, (2000, 20_000), 2**22
"""The sample shrinks as the pairs grow, within this range, which trades power for time."""
_LEAST_SUBJECTS = 100
_HIGHEST = 0.99
"""A narrower ridge falls between the nodes."""
_NEGLIGIBLE = 1e-12
"""Smaller factors are raised to this, which keeps float32 products clear of subnormal numbers."""


class TraitPair(NamedTuple):
    """The correlations are those of the whole cohort, whatever a regression explains of them."""

    traits: tuple[int, int]
    own: float
    implied: float
    missed: bool


def own_correlations(fit: xr.DataTree, cohort: Cohort) -> list[TraitPair]:
    """Of the first-level traits that the model constrains, where enough subjects met both."""
    design = design_of(fit)
    first = range(design.n_first)
    pairs = [pair for pair in combinations(first, 2) if not set(pair) <= set(design.correlated)]
    if not pairs:
        return []
    fit = thinned(fit)
    size = min(
        int(np.clip(_TERMS_IN_ALL // len(pairs), *_SAMPLE)),
        cohort.size * _MOST_ANSWERS // max(sum(map(sum, cohort.counts)), _MOST_ANSWERS),
    )
    rows = sampled_rows(cohort, size, fit.attrs["seed"])
    read = cohort.reader(design.items, design.codes)
    sheets = read.listed(rows) if read.sparse else DenseResponses(read(rows)).sparse()
    likelihoods, answered = _likelihoods(standard(fit).fit, sheets)
    weights = np.ones(size)
    if design.regression.weight_column:
        weights = Backgrounds(cohort, design.regression)(rows).weight
    implied = _implied(fit, design)
    limit = -ndtri(LEVEL / 2 / len(pairs))
    found = []
    with threadpool_limits(1):
        for s, t in pairs:
            both = answered[s] & answered[t] & (weights > 0)
            if np.count_nonzero(both) >= _LEAST_SUBJECTS:
                mean = float(implied[:, s, t].mean())
                own, z = _estimate(likelihoods[s, both], likelihoods[t, both], weights[both], mean)
                # A fit to a small sample of the cohort is less sure than this test is.
                least = max(LARGE, limit * implied[:, s, t].std())
                found.append(TraitPair((s, t), own, mean, z > limit and abs(own - mean) > least))
    return found


def _implied(fit: xr.DataTree, design: Design) -> np.ndarray:
    """(draw, trait, trait)."""
    if not design.regression.places:
        return np.vstack([design.correlation(batch) for batch in Draws(design, fit).batches()])
    whole = population_parts(design, draws_of(fit).population).correlation
    return whole.reshape(-1, *whole.shape[2:])


def _likelihoods(fit: xr.DataTree, sheets: SparseResponses) -> tuple[np.ndarray, np.ndarray]:
    """(trait, subject, node) of each trait's own answers, and (trait, subject) who has any."""
    design = design_of(fit)
    likelihoods = np.zeros((design.n_first, len(sheets), len(COARSE)), np.float32)
    answered = np.zeros(likelihoods.shape[:2], bool)
    for m in margins_of(design, Draws(design, fit).centre()):
        if m.trait is not None:
            margin = BankMargin(m.items, m.trait, m.slope, m.cuts, m.c, m.kinds)
            own = sheets.of_items(m.items)
            answers = Answers(own.starts, margin.rows.first[own.items] + own.categories)
            condition(answers, margin.log_chances, likelihoods[m.trait])
            answered[m.trait] = own.lengths > 0
    return likelihoods.clip(_NEGLIGIBLE), answered


def _estimate(
    one: np.ndarray, other: np.ndarray, weights: np.ndarray, implied: float
) -> tuple[float, float]:
    """The correlation, and the root of the likelihood ratio statistic against `implied`."""
    weights = weights * weights.sum() / (weights @ weights)  # They sum to the effective size.
    squares = np.add.outer(COARSE**2, COARSE**2)
    products = np.outer(COARSE, COARSE)

    def deviance(rho: float) -> float:
        density = softmax((rho * products - squares / 2) / (1 - rho**2))
        joint = np.einsum("jg,jg->j", one @ density.clip(_NEGLIGIBLE).astype(np.float32), other)
        return float(-2 * weights @ np.log(joint))

    best = minimize_scalar(deviance, bounds=(-_HIGHEST, _HIGHEST), options={"xatol": 0.003})
    gain = deviance(float(np.clip(implied, -_HIGHEST, _HIGHEST))) - best.fun
    return float(best.x), max(gain, 0.0) ** 0.5
