"""The diagnosis of a sparse cohort. Items have too few answers to be refitted one by one, so each
trait is judged on its best-answered items, and every item is judged as it was fitted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from hmirt_dask._analyses.checks.bank_pairs import bank_pairs
from hmirt_dask._analyses.checks.bank_sites import BankModel
from hmirt_dask._analyses.checks.dependence import Pairs
from hmirt_dask._analyses.checks.diagnosis import Diagnosis
from hmirt_dask._analyses.checks.kernels.margins import BINS, Steps, count, predict
from hmirt_dask._analyses.checks.margins import Margin
from hmirt_dask._analyses.checks.predictions import Allowance
from hmirt_dask._analyses.checks.refit import Refitter, can_refit
from hmirt_dask._analyses.checks.sample import Coarse, kept_apart, sampled_rows
from hmirt_dask._analyses.checks.whole_trait import TraitFinding, judge_trait
from hmirt_dask._analyses.scores.draws import thinned
from hmirt_dask._analyses.study import Chunk, Study
from hmirt_dask._model.design import MISSING
from hmirt_dask._model.responses import SparseResponses
from hmirt_dask._store.cohort import Cohort

_MOST_ANSWERS = 2**22
"""In the sample."""
CORE_ITEMS, CORE_ANSWERS, CORE_LENGTH = 1000, 100, 5
"""A trait is judged on up to so many items with so many answers each in the sample, if those who
met any of them met this many on average."""
CORE_REACH = 0.9
"""And if they are this share of all who met the trait. Fewer may be a select group."""
_CORE_CELLS = 2**25


def diagnosis_of(study: Study) -> Diagnosis:
    sparse = study.cohort.reader(study.design.items, study.design.codes).sparse
    return (BankDiagnosis if sparse else Diagnosis)(study, study.fit)


class BankDiagnosis(Diagnosis):
    def __init__(self, study: Study, fit: xr.DataTree) -> None:
        super().__init__(study, thinned(fit))
        if self.reported is self.fit:  # Then all draws serve for the slopes' flags.
            self.reported = self.fit = fit

    @cached_property
    def _sheets(self) -> SparseResponses:
        """Of everyone, or of one at random from each run of rows."""
        cohort, design = self.cohort, self.design
        size = cohort.size * _MOST_ANSWERS // max(sum(map(sum, cohort.counts)), _MOST_ANSWERS)
        rows = sampled_rows(cohort, size, self.seed)
        return _merged(cohort.reader(design.items, design.codes).listed(rows), self.coarse)

    @property
    def sampled(self) -> int:
        return len(self._sheets)

    @cached_property
    def pairs(self) -> Pairs:
        with threadpool_limits(1):
            return bank_pairs(self.coarse.design, self.coarse.values, self._sheets)

    @cached_property
    def traits(self) -> dict[int, TraitFinding]:
        with threadpool_limits(1):
            return {t: judge_trait(*core, len(self._cores)) for t, core in self._cores.items()}

    @cached_property
    def allowance(self) -> Allowance:
        """The population's mean and SD are free where others taught the items, and its shape where
        that was found."""
        tilts, none = {}, np.zeros(len(self.design.items), bool)
        for t, (margin, sheets) in self._cores.items():
            shaped = self.traits[t].shaped
            if shaped or not self.learnt[self.design.loads[:, t]].all():
                refitter = Refitter(margin, margin.answers(sheets), False)
                tilts[t] = (refitter.shaped(refitter.start) if shaped else refitter.normal()).tilt
        return Allowance(self.coarse.design, self.coarse.values, none, tilts, self.dependent, none)

    def tally(self) -> "BankTally":
        model = BankModel(self.design, self.centre)
        return BankTally(self.cohort, model, self.coarse, self.allowance, self.seed)

    @cached_property
    def _cores(self) -> dict[int, tuple[Margin, np.ndarray]]:
        """By trait, its best-answered items and their (subject, item) categories."""
        sheets, loads = _kept_apart(self._sheets, self.dependent, self.seed), self.design.loads
        answers = np.bincount(sheets.items, minlength=len(loads)) * (loads.sum(axis=1) == 1)
        model, cores = BankModel(self.coarse.design, self.coarse.values), {}
        for t, own in enumerate(loads.T):
            items = np.flatnonzero(own & (answers >= CORE_ANSWERS))
            items = np.sort(items[np.argsort(-answers[items], kind="stable")[:CORE_ITEMS]])
            core = sheets.of_items(items)
            rows = np.flatnonzero(core.lengths)
            everyone = np.count_nonzero(sheets.where(own[sheets.items]).lengths)
            if CORE_REACH * everyone < len(rows) <= len(core.items) / CORE_LENGTH:
                rows = rows[:: len(rows) * len(items) // _CORE_CELLS + 1]
                margin, dense = model.of_trait(t, items), core.take(rows).dense()
                if can_refit(margin.answers(dense)):
                    cores[t] = margin, dense
        return cores


@dataclass
class BankTally:
    """A chunk's expected counts (row, node) under `model`, and its sums for `Diagnosis.judged`."""

    cohort: Cohort
    model: BankModel
    coarse: Coarse
    allowance: Allowance
    seed: int

    @cached_property
    def _judging(self) -> tuple[BankModel, Steps]:
        model, allowance = self.model, self.allowance
        if allowance.tilts or allowance.design.codes != model.design.codes:
            model = BankModel(allowance.design, allowance.values, allowance.tilts)
        return model, allowance.steps(model.margin)

    def __call__(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        design, (judging, steps) = self.model.design, self._judging
        rows = chunk.rows
        sheets = self.cohort.reader(design.items, design.codes).listed(rows)
        counts = np.zeros_like(self.model.margin.log_chances)
        sums = np.zeros((len(steps.lowest), BINS, 5))
        for _, block in self.model.blocks(sheets):
            count(*self.model.sites(block)[1:], counts)
        sheets = _kept_apart(
            _merged(sheets, self.coarse), self.allowance.pairs, [self.seed, chunk.number]
        )
        for _, block in judging.blocks(sheets):
            predict(*judging.sites(block)[1:], steps, sums)
        return counts, sums


def _merged(sheets: SparseResponses, coarse: Coarse) -> SparseResponses:
    """In the categories of `coarse`."""
    every = np.arange(sheets.categories.max(initial=0) + 1, dtype=np.uint8)[:, None]
    table = coarse.recode(every.repeat(len(coarse.design.items), axis=1))
    return sheets.recoded(table.T)


def _kept_apart(
    sheets: SparseResponses, pairs: np.ndarray, seed: int | list[int]
) -> SparseResponses:
    """As `kept_apart`."""
    if not len(pairs):
        return sheets
    items, places = np.unique(pairs, return_inverse=True)
    own, kept = sheets.of_items(items), np.ones(len(sheets.items), bool)
    left = kept_apart(own.dense(), places.reshape(-1, 2), seed)
    kept[np.isin(sheets.items, items)] = left[own.rows, own.items] != MISSING
    return sheets.where(kept)
