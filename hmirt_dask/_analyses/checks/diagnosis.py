"""The faults that bend a whole fit, found in order, and a model that allows for them.

Dependent pairs come first, since they make a trait seem two-humped. Guessing and the population's
shape are judged with those pairs kept apart. Items come last, with pairs and shape allowed for.
"""

from functools import cached_property

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from hmirt_dask._analyses.checks.dependence import Pairs, find_pairs
from hmirt_dask._analyses.checks.item_test import Form, p_value, rmsd
from hmirt_dask._analyses.checks.margins import Margin, margins_of, with_margins
from hmirt_dask._analyses.checks.predictions import Allowance
from hmirt_dask._analyses.checks.refit import Refitter, can_refit, shortened
from hmirt_dask._analyses.checks.sample import Coarse, kept_apart, sample_of, without
from hmirt_dask._analyses.checks.whole_trait import TraitFinding, judge_trait
from hmirt_dask._analyses.scores.draws import Draws, standard
from hmirt_dask._analyses.study import Study
from hmirt_dask._progress import progress
from hmirt_dask._store.fit import design_of

_GROSS_LEVEL, _GROSS_RMSD, _MOST_UNHEARD = 1e-4, 0.04, 0.25
"""Up to that share of a trait's items, the worst first, may be too gross to predict the others."""


class Diagnosis:
    """Of a fit on a cohort, from a sample of it. Each part is computed when it is first used.

    learnt  (item,) whether an item's values come from this cohort's answers.
    fit     The `reported` one as `standard` sees it, with its `origin` and `unit`.
    """

    def __init__(self, study: Study, fit: xr.DataTree) -> None:
        self.study, cohort = study, study.cohort
        self.reported, (fit, self.origin, self.unit) = fit, standard(fit)
        self.fit, self.cohort, self.design = fit, cohort, design_of(fit)
        self.seed: int = fit.attrs["seed"]
        self.draws = Draws(self.design, fit)
        self.centre = self.draws.centre()
        self.coarse = Coarse(self.design, self.centre)
        own = cohort.fingerprint == fit.attrs["cohort_fingerprint"]
        self.learnt = own & ~self.design.fixed_item

    def prepare(self, show: bool) -> None:
        """Compute the slow parts now, with their progress."""
        parts = "pairs", "traits", "allowance"
        with progress("Checking pairs and traits", len(parts), show=show) as advance:
            advance(0)
            for done, part in enumerate(parts, 1):
                getattr(self, part)
                advance(done)

    @cached_property
    def sample(self) -> np.ndarray:
        return self.coarse.recode(sample_of(self.cohort, self.design, self.seed))

    @property
    def sampled(self) -> int:
        return len(self.sample)

    @cached_property
    def pairs(self) -> Pairs:
        with threadpool_limits(1):
            return find_pairs(self.coarse.design, self.coarse.values, self.sample, self.seed)

    @cached_property
    def traits(self) -> dict[int, TraitFinding]:
        """By first-level trait, for those with items of their own."""
        margins = _by_trait(margins_of(self.coarse.design, self.pairs.values))
        with threadpool_limits(1):
            return {t: judge_trait(m, self._kept, len(margins)) for t, m in margins.items()}

    @cached_property
    def allowance(self) -> Allowance:
        with threadpool_limits(1):
            first = self._allowance(np.zeros(len(self.design.items), bool))
            unheard = self._gross(first)
            return self._allowance(unheard) if unheard.any() else first

    def judged(self, allowance: Allowance, sums: np.ndarray, subjects: int) -> np.ndarray:
        """(2, item) p-values and RMSDs from `allowance.predict` on so many subjects."""
        behind = np.where(allowance.refitted, self.sampled, self.fit.attrs["subjects"])
        ratio = np.where(self.design.fixed_item, 0.0, subjects / behind)
        found = np.full((2, len(ratio)), np.nan)
        for i, own in enumerate(allowance.by_item(sums)):
            if own.any():
                form = Form(self.design.kinds[i], allowance.values.c[i], self.design.tied[i])
                found[:, i] = p_value(own, form, learnt=self.learnt[i], ratio=ratio[i]), rmsd(own)
        return found

    @property
    def dependent(self) -> np.ndarray:
        """(pair, 2) items."""
        return self.pairs.items[self.pairs.dependent]

    @cached_property
    def _kept(self) -> np.ndarray:
        return kept_apart(self.sample, self.dependent, self.seed)

    def _allowance(self, unheard: np.ndarray) -> Allowance:
        design, values, sheets = (
            self.coarse.design,
            self.coarse.values,
            without(self._kept, unheard),
        )
        margins = _by_trait(margins_of(design, values))
        allowed = {t: self._allowed(m, self.traits[t], sheets) for t, m in margins.items()}
        tilts = {t: margin.tilt for t, margin in allowed.items() if margin.tilt is not None}
        changed = with_margins(values, allowed.values())
        now, before = (np.hstack([each.a, each.cuts]) for each in (changed, values))
        refitted = ~np.isclose(now, before).all(axis=1)
        return Allowance(design, changed, refitted, tilts, self.dependent, unheard)

    def _gross(self, allowance: Allowance) -> np.ndarray:
        """(item,) the misfits that would draw flags onto their neighbours."""
        p, size = self.judged(
            allowance, allowance.predict(self.sample, self.seed), len(self.sample)
        )
        size = np.where((p < _GROSS_LEVEL) & (size > _GROSS_RMSD), size, 0.0)
        gross = np.zeros(len(size), bool)
        for items in map(np.flatnonzero, self.design.loads.T):
            worst = items[np.argsort(-size[items])[: int(_MOST_UNHEARD * len(items))]]
            gross[worst] |= size[worst] > 0
        return gross

    def _allowed(self, margin: Margin, found: TraitFinding, sheets: np.ndarray) -> Margin:
        """Items that were given, or learnt from others, stay: their values are what is checked.

        The population's mean and SD are then free, so that an abler cohort is no misfit.
        """
        learnt = self.learnt[margin.items]
        bent = found.shaped or bool(np.isin(margin.items, self.dependent).any())
        if learnt.all() and not bent:
            return margin
        whole = found.margin and len(found.margin.items) == len(margin.items)
        if learnt.all() and found.margin and whole and not self.design.tied[margin.items].any():
            return found.margin
        short = shortened(margin, sheets)
        if not can_refit(answers := short.answers(sheets)):
            return margin
        free = learnt & bent if len(short.items) == len(margin.items) else False
        refitter = Refitter(short, answers, free, self.design.tied[short.items])
        refit = refitter.shaped(refitter.start) if found.shaped else refitter.normal()
        return refitter.margin(refit)


def _by_trait(margins: list[Margin]) -> dict[int, Margin]:
    return {margin.trait: margin for margin in margins if margin.trait is not None}
