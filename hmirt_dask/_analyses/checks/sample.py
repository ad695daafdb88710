"""The answers as the checks take them: in few categories, and a sample of bounded size."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from hmirt_dask._analyses.checks.curves import slopes_along
from hmirt_dask._model.design import MISSING, Design, Parameters
from hmirt_dask._store.cohort import Cohort

MOST_CATEGORIES = 7
ANSWERS_AN_ITEM, _MOST_ANSWERS, _MOST_CELLS = 20_000, 2**23, 2**27
"""Limits of the sample. At the first, a correlation is known to within 0.015."""


class Coarse:
    """A model whose items have at most `MOST_CATEGORIES`, about equally likely where merged.

    Merging neighbouring categories of a graded item only drops cuts, so it is the same model. That
    is not so for partial credit, whose items keep all of theirs.
    """

    def __init__(self, design: Design, values: Parameters) -> None:
        cuts, codes = values.cuts.copy(), list(design.codes)
        spread = np.hypot(1, slopes_along(design, values))
        shares = np.arange(1, MOST_CATEGORIES) / MOST_CATEGORIES
        self._recoded: dict[int, np.ndarray] = {}
        for i in np.flatnonzero((design.categories > MOST_CATEGORIES) & ~design.partial).tolist():
            below = ndtr(values.cuts[i, design.has_cut[i]] / spread[i])
            kept = np.unique(np.abs(below - shares[:, None]).argmin(axis=1))
            cuts[i] = np.inf
            cuts[i, : len(kept)], codes[i] = values.cuts[i, kept], tuple(range(len(kept) + 1))
            self._recoded[i] = np.r_[np.searchsorted(kept, range(MISSING)), MISSING]
        self.values = replace(values, cuts=cuts[:, : max(map(len, codes)) - 1])
        self.design = replace(design, codes=tuple(codes), fixed=self.values)

    def recode(self, sheets: np.ndarray) -> np.ndarray:
        """(subject, item) categories of the whole model as those of this one."""
        sheets = sheets.copy(order="K")
        for i, merged in self._recoded.items():
            sheets[:, i] = merged[sheets[:, i]]
        return sheets


def sample_of(cohort: Cohort, design: Design, seed: int) -> np.ndarray:
    """(subject, item) categories of everyone, or of one at random from each run of rows."""
    answers = sum(sum(cohort.observed.get(item, {}).values()) for item in design.items)
    wanted = min(ANSWERS_AN_ITEM * len(design.items), _MOST_ANSWERS)
    size = min(cohort.size * wanted // max(answers, wanted), _MOST_CELLS // len(design.items))
    return cohort.reader(design.items, design.codes)(sampled_rows(cohort, size, seed))


def sampled_rows(cohort: Cohort, size: int, seed: int) -> np.ndarray:
    """One at random from each of `size` runs of rows."""
    edges = np.arange(size + 1) * cohort.size // size
    return np.random.default_rng(seed).integers(edges[:-1], edges[1:])


def kept_apart(sheets: np.ndarray, pairs: np.ndarray, seed: int | list[int]) -> np.ndarray:
    """The sheets with at most one answer left of each of `pairs` (pair, 2), chosen at random.

    What is left follows the model however the items of a pair depend on each other.
    """
    if not len(pairs):
        return sheets
    items, places = np.unique(pairs, return_inverse=True)
    given = sheets.T[items] != MISSING
    turn = np.random.default_rng(seed).integers(1, 2**16, given.shape, np.uint16) * given
    kept = sheets.copy(order="K")
    for one, other in places.reshape(-1, 2).tolist():
        kept[turn[one] <= turn[other], items[one]] = MISSING
        kept[turn[one] > turn[other], items[other]] = MISSING
    return kept


def without(sheets: np.ndarray, items: np.ndarray) -> np.ndarray:
    """The sheets with no answer to `items`, an (item,) mask."""
    return np.where(items, np.uint8(MISSING), sheets) if items.any() else sheets
