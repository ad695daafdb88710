"""Raw scores on a set of items that measure one trait, and the sets that a cohort was given."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from hmirt_dask._errors import InputError, some
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.items.table import CategoryRows
from hmirt_dask._model.layout import ParameterDraws
from hmirt_dask._model.responses import SparseResponses

_NODES = np.linspace(-8, 8, 401)
_CURVE_NODES = np.sinh(np.linspace(-8, 8, 8001))
"""Close together where subjects are, and far enough out for a flat item to reach its ends."""
_DECIMALS = 4
_MOST_SCORES = 20_000
_AFFORDABLE = 4e8
"""Products in the recursions of one table. It takes as many draws as these allow."""

_LEAST_SHARE = 0.01
_FEWEST_ON_A_FORM = 3
_COVERED = 0.8
"""A form is a set of items that so many answered. The forms must hold this share of the sheets."""
_MOSTLY_ANSWERED = 0.5


class RawScore:
    """The sum of the codes of some `items` (item,), which load on `trait` alone.

    A reversed item counts from its other end, so that more is always better.

    scores  (score,) from the least to the most, by the largest step that divides every gain.
    """

    def __init__(self, design: Design, trait: int, items: np.ndarray) -> None:
        self.design = design
        self.trait = trait
        self.items = items
        self._rows = CategoryRows(design.categories[items], design.kinds[items])
        codes = [np.array(design.codes[i], float) for i in items]
        self._gains = np.concatenate([np.abs(own - own[0]) for own in codes])
        whole = np.round(self._gains * 10**_DECIMALS).astype(np.int64)
        step = np.gcd.reduce(whole)
        self._steps = whole // step
        if (count := self._steps[self._rows.last].sum() + 1) > _MOST_SCORES:
            raise InputError(
                f"The marks of {design.traits[trait]} add up to {count:,} possible raw scores, "
                f"and the limit is {_MOST_SCORES:,}. Recode them as whole numbers."
            )
        least = sum(own.min() for own in codes)
        self.scores = np.round(least + np.arange(count) * step / 10**_DECIMALS, _DECIMALS)

    @property
    def affordable_draws(self) -> int:
        return max(int(_AFFORDABLE / (len(self._steps) * len(self.scores) * len(_NODES))), 1)

    def _probabilities(self, values: Parameters, theta: np.ndarray) -> np.ndarray:
        """(item's category, node)."""
        eta = values.a[self.items, self.trait, None] * theta
        return self._rows.probabilities(eta, values.cuts[self.items], values.c[self.items])

    def _likelihoods(self, values: Parameters) -> np.ndarray:
        """(score, node) by Lord and Wingersky's (1984) recursion, which adds an item at a time."""
        p = self._probabilities(values, _NODES)
        before = np.ones((1, len(_NODES)))
        for first, last in zip(self._rows.first, self._rows.last, strict=True):
            after = np.zeros((len(before) + self._steps[last], len(_NODES)))
            for row in range(first, last + 1):
                after[self._steps[row] :][: len(before)] += before * p[row]
            before = after
        return before

    def eap(self, draws: ParameterDraws) -> tuple[np.ndarray, np.ndarray]:
        """(score,) the mean and SD of θ given each score alone, over the `draws`.

        They are NaN for a score that no answers add up to.
        """
        moments = np.zeros((2, len(self.scores)))
        for values in draws:
            prior = np.exp(self.design.log_densities(values, _NODES)[self.trait])
            joint = self._likelihoods(values) * prior
            with np.errstate(invalid="ignore"):
                moments += [joint @ _NODES, joint @ _NODES**2] / joint.sum(axis=1)
        mean, square = moments / len(draws)
        return mean, np.sqrt(square - mean**2)

    def true_scores(self, values: Parameters) -> np.ndarray:
        """The expected raw score at `_CURVE_NODES`. Refused unless it must rise."""
        if len(falling := self.items[values.a[self.items, self.trait] <= 0]):
            raise InputError(
                "True-score equating needs items that rise with their trait, and these do not: "
                f"{some([self.design.items[i] for i in falling])}. Leave them out of the forms, or "
                "fit with rising = true."
            )
        return self.scores[0] + self._gains @ self._probabilities(values, _CURVE_NODES)

    def equated(self, other: "RawScore", values: Parameters) -> np.ndarray:
        """(score,) `other`'s true score at the θ where ours is each score (Lord, 1980).

        No θ has a true score below that of guessing. Such scores lie on the line from the forms'
        lowest scores to their guessing ones (Kolen, 1981).
        """
        ours, theirs = (np.r_[form.scores[0], form.true_scores(values)] for form in (self, other))
        found = np.interp(self.scores, np.maximum.accumulate(ours), theirs)
        found[[0, -1]] = other.scores[[0, -1]]
        return found


class AnsweredForm(NamedTuple):
    """Some `items` (item,), and the `share` of a trait's subjects who answered just those."""

    items: np.ndarray
    share: float


def answered_forms(sheets: SparseResponses) -> list[AnsweredForm]:
    """The sets of items that the `sheets` were given, the commonest first.

    It is all the items if anyone answered them, or if answers are only missing here and there. It
    is none for a bank, where each subject has a few items of their own.
    """
    runs = np.split(sheets.items, np.cumsum(sheets.lengths)[:-1])
    counts = Counter(frozenset(run.tolist()) for run in runs if len(run))
    total = counts.total()
    every = frozenset(range(sheets.n_items))
    whole = [AnsweredForm(np.arange(sheets.n_items), counts[every] / max(total, 1))]
    if counts[every] >= _LEAST_SHARE * total:
        return whole
    least = max(_LEAST_SHARE * total, _FEWEST_ON_A_FORM)
    common = [items for items, count in counts.most_common() if count >= least]
    forms = [items for items in common if not any(items < other for other in common)]
    covered = sum(count for items, count in counts.items() if any(items <= x for x in forms))
    if covered >= _COVERED * total:
        return [AnsweredForm(np.array(sorted(items)), counts[items] / total) for items in forms]
    return whole if len(sheets.items) > _MOSTLY_ANSWERED * total * len(every) else []
