"""The answers as the checks of pairs, traits and items take them: a sample, in few categories."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from hmirt_dask._analyses.scores.draws import Draws
from hmirt_dask._analyses.study import Study
from hmirt_dask._model.design import MISSING, Design, Parameters
from hmirt_dask._model.responses import Responses
from hmirt_dask._posterior.ep.sites import Answers
from hmirt_dask._posterior.marginal_ml import Subtest
from hmirt_dask._posterior.moments import item_variables

LONG = 128
"""With more answers a subject, θ is all but known, and no one fault bends the items."""
_LEAST_SUBJECTS = 100
_LEAST_ANSWERS = 3
"""A refit takes so many subjects with so many answers."""

_MOST_CATEGORIES = 7
_ANSWERS_AN_ITEM = 20_000
"""With so many, a correlation is known to within 0.015."""
_ANSWERS = 2**22
_MOST_ANSWERS = 2**23
_MOST_CELLS = 2**26
"""The sample grows from `_ANSWERS` towards `_MOST_ANSWERS` only within so many subjects × items,
since the search among pairs is fast on those."""

_BANK_SHARE = 1 / 8
"""A trait's items are a bank if its subjects meet no more than this share of them."""
_CORE_ITEMS = 1000
_CORE_ANSWERS = 100
_CORE_CELLS = 2**25
"""A bank is judged on up to so many items with so many answers each, within so many cells."""
_CORE_REACH = 0.9
_CORE_LENGTH = 5
"""If those are not all of its items, that share of its subjects must have met them, and so many on
average. Fewer may be a select group."""


class Core(NamedTuple):
    """The part of a subtest on which its trait is judged, and the answers to it.

    Only if it `is_whole` may refitted items stand in for those of the fit.
    """

    subtest: Subtest
    answers: Answers
    is_whole: bool


class Sample:
    """Of a study's cohort, with the fit's model on a scale where every trait is N(0, 1).

    Items have at most `_MOST_CATEGORIES` here, about equally likely where they were merged. Merging
    neighbouring categories of a graded item only drops cuts, so it is the same model. That is not
    so for partial credit, whose items keep all of theirs.

    draws           The fit's, in all their categories.
    design, values  The merged model, at the posterior mean.
    merging         (item, category) each category's merged one; None if none was merged.
    responses       The sample's, merged.
    is_learnt       (item,) whether an item's values come from this cohort's answers.
    is_bank         (first-level trait,) whether its subjects each meet a small part of its items.
                    These then have too few answers in common to be refitted one by one.
    in_bank         (item,) whether it is on such a trait.
    """

    def __init__(self, study: Study) -> None:
        self.study = study
        self.seed = study.seed
        self.draws = Draws.of(study.fit)
        self.design, self.values, self.merging = _merged(self.draws.design, self.draws.centre())
        self.is_learnt = study.is_fitted_cohort & ~self.design.fixed_item

        responses = study.read(study.sample_rows(_sample_size(study)))
        self.responses = responses if self.merging is None else responses.recoded(self.merging)
        loads = self.design.loads
        lengths = np.array([typical_length(own) for own in responses.count_by(loads.T).T])
        self.is_bank = lengths <= _BANK_SHARE * loads.sum(axis=0)
        self.in_bank = (loads & self.is_bank).any(axis=1)

    def core(self, subtest: Subtest, responses: Responses) -> Core | None:
        """A bank's best-answered items, or every few of a long test's. None if too few answered."""
        items = len(subtest.items)
        if is_bank := self.is_bank[subtest.trait]:
            counts = responses.item_counts[subtest.items]
            best = np.sort(np.argsort(-counts, kind="stable")[:_CORE_ITEMS])
            everyone = np.count_nonzero(responses.of_items(subtest.items).lengths)
            subtest = subtest.only(best[counts[best] >= _CORE_ANSWERS])
            lengths = responses.of_items(subtest.items).lengths
            rows = np.flatnonzero(lengths)
            is_typical = len(rows) > _CORE_REACH * everyone and lengths[rows].mean() >= _CORE_LENGTH
            if len(subtest.items) < items and not is_typical:
                return None
            responses = responses.take(rows[:: len(rows) * len(subtest.items) // _CORE_CELLS + 1])
        length = typical_length(responses.of_items(subtest.items).lengths)
        subtest = subtest.only(np.arange(0, len(subtest.items), int(length - 1) // LONG + 1))
        answers = subtest.answers(responses)
        is_whole = len(subtest.items) == items and not is_bank
        return Core(subtest, answers, is_whole) if can_refit(answers) else None


def can_refit(answers: Answers) -> bool:
    return bool(np.count_nonzero(np.diff(answers.starts) >= _LEAST_ANSWERS) >= _LEAST_SUBJECTS)


def typical_length(lengths: np.ndarray) -> float:
    """The mean number of answers, among the sheets that have any."""
    return max(lengths.sum() / max(np.count_nonzero(lengths), 1), 1.0)


def _sample_size(study: Study) -> int:
    items = len(study.design.items)
    size = max(study.subjects_for(_ANSWERS), _MOST_CELLS // items)
    return min(size, study.subjects_for(min(_ANSWERS_AN_ITEM * items, _MOST_ANSWERS)))


def _merged(design: Design, values: Parameters) -> tuple[Design, Parameters, np.ndarray | None]:
    many = np.flatnonzero((design.categories > _MOST_CATEGORIES) & design.ordered)
    if not len(many):
        return design, values, None
    cuts = values.cuts.copy()
    codes = list(design.codes)
    categories = np.arange(design.categories.max())
    merging = np.tile(categories.astype(np.uint8), (len(codes), 1))
    spread = np.hypot(1, item_variables(design, values)[1])
    shares = np.arange(1, _MOST_CATEGORIES) / _MOST_CATEGORIES
    for i in many.tolist():
        below = ndtr(values.cuts[i, design.has_cut[i]] / spread[i])
        kept = np.unique(np.abs(below - shares[:, None]).argmin(axis=1))
        cuts[i] = np.inf
        cuts[i, : len(kept)] = values.cuts[i, kept]
        codes[i] = tuple(range(len(kept) + 1))
        merging[i] = np.searchsorted(kept, categories)
    values = replace(values, cuts=cuts[:, : max(map(len, codes)) - 1])
    return replace(design, codes=tuple(codes), fixed=values), values, merging


def separated(responses: Responses, pairs: np.ndarray, seed: int | list[int]) -> Responses:
    """With at most one answer left of each of `pairs` (pair, 2) on a sheet, chosen at random.

    What is left follows the model however the items of a pair depend on each other.
    """
    if not len(pairs):
        return responses
    items, places = np.unique(pairs, return_inverse=True)
    given = responses.of_items(items).dense().T != MISSING
    priority = np.random.default_rng(seed).integers(1, 2**16, given.shape, np.uint16) * given
    dropped = np.zeros(given.shape, bool)
    for one, other in places.reshape(-1, 2).tolist():
        dropped[one] |= priority[one] <= priority[other]
        dropped[other] |= priority[one] > priority[other]
    return responses.blanked(items, dropped.T)
