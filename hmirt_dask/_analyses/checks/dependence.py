"""The search for pairs of items that depend on each other beyond the traits.

A fit hides such a pair: its slopes grow until the trait is little more than the two items, and then
all the others seem to depend on each other instead. So each suspect pair is kept apart, with one of
its answers dropped from every sheet, and the trait is refitted before any pair is judged.
"""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hmirt_dask._analyses.checks.margins import Margin, Margins, margins_of, with_margins
from hmirt_dask._analyses.checks.refit import Refitter, can_refit, is_long, standardised
from hmirt_dask._analyses.checks.residuals import Dependence, Residuals
from hmirt_dask._analyses.checks.sample import kept_apart
from hmirt_dask._model.design import Design, Parameters

LEVEL, LARGE = 0.01, 0.15
"""A pair is dependent if its Q3 is above `LARGE` in size, and beyond chance among all pairs."""

_CANDIDATES, _CANDIDATES_AN_ITEM = 100, 2
_MOST_ROUNDS = 5
_RULING, _OUTLYING = 0.25, 2.0
"""The two sharpest items are suspect with this share of Σ a², as are those with this many times the
median slope."""


class Pairs(NamedTuple):
    """The pairs most in doubt, and the items as they are with the dependent ones kept apart.

    items      (pair, 2)
    dependent  (pair,) bool.
    """

    items: np.ndarray
    measures: Dependence
    dependent: np.ndarray
    values: Parameters


def find_pairs(design: Design, values: Parameters, sheets: np.ndarray, seed: int) -> Pairs:
    n_items, margins = len(design.items), margins_of(design, values)
    limit = -ndtri(LEVEL / max(n_items * (n_items - 1), 1))
    suspects = np.array([pair for m in margins for pair in _sharpest(m)], int).reshape(-1, 2)
    pairs, apart = suspects, np.ones(len(suspects), bool)
    for attempt in range(_MOST_ROUNDS):
        kept = kept_apart(sheets, pairs[apart], seed)
        refitted = [_refitted(m, kept, np.isin(m.items, pairs[apart])) for m in margins]
        trial = with_margins(values, refitted)
        residuals = Residuals(Margins(design, trial), sheets, kept)
        if attempt == 0:
            strongest = residuals.strongest(_CANDIDATES + _CANDIDATES_AN_ITEM * n_items)
            pairs, first = np.unique(np.vstack([suspects, strongest]), axis=0, return_index=True)
            apart = first < len(suspects)
        measures = residuals.dependence(pairs, apart)
        size = np.abs(measures.q3)
        dependent = (size > LARGE) & (np.abs(measures.z) > limit)
        if np.array_equal(dependent, apart):
            break
        # The weaker of the new pairs may only echo the stronger.
        apart = dependent & (apart | (size >= size[dependent & ~apart].max(initial=0) / 2))
    return Pairs(pairs, measures, dependent, trial)


def _sharpest(margin: Margin) -> list[tuple[int, ...]]:
    """The pairs that may have taken a trait over."""
    squares = np.square(margin.slope)
    order = np.argsort(-squares)
    if len(order) < 4 or squares[order[:2]].sum() < _RULING * squares.sum():
        return []
    count = np.clip(np.sum(squares > _OUTLYING**2 * np.median(squares)), 2, min(len(order) // 2, 6))
    return list(combinations(np.sort(margin.items[order[:count]]).tolist(), 2))


def _refitted(margin: Margin, kept: np.ndarray, suspect: np.ndarray) -> Margin:
    """`suspect` (item,) set out with no more than the usual slope, and the same share right."""
    if not suspect.any() or is_long(answers := margin.answers(kept)) or not can_refit(answers):
        return margin
    usual = np.median(np.abs(margin.slope))
    slope = np.where(suspect, margin.slope.clip(-usual, usual), margin.slope)
    cuts = margin.cuts * (np.hypot(1, slope) / np.hypot(1, margin.slope))[:, None]
    refitter = Refitter(replace(margin, slope=slope, cuts=cuts), answers)
    return standardised(refitter.margin(refitter.normal()))
