"""Posteriors where no grid applies: expectation propagation, corrected by importance sampling."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from hmirt_dask._analyses.scores.likelihood import Layout, Likelihood
from hmirt_dask._analyses.scores.method import Moments, Placed
from hmirt_dask._analyses.scores.mixture import Mixture, Refiner
from hmirt_dask._analyses.scores.points import quasi_random
from hmirt_dask._analyses.scores.posterior import Posteriors, block_size, roots_of, variance_of
from hmirt_dask._model.design import Parameters
from hmirt_dask._model.layout import ParameterDraws
from hmirt_dask._model.regression import Placement

_ROOM = 2**25
"""Bytes for the draws' tables that are kept from one block of sheets to the next."""

_EVIDENCE_SETS, _EVIDENCE_POINTS = 16, 512


@dataclass(frozen=True)
class Propagated:
    """A `Method`, and a `Placing`. Every draw starts from the posteriors under `centre`."""

    layout: Layout
    centre: Parameters
    seed: int

    @property
    def cells(self) -> int:
        return Likelihood(self.layout, self.centre).bytes + 20 * len(self.centre.lam) ** 3

    def mixed(self, draws: ParameterDraws, sheets: np.ndarray) -> Moments:
        model = Likelihood(self.layout, self.centre)
        refiner, size = Refiner(self.layout.design, len(draws), self.seed), block_size(model)
        kept = [Likelihood(self.layout, v) for v in islice(draws, _ROOM // model.bytes)]
        parts = []
        for first in range(0, len(sheets), size):
            start = Posteriors.of(model, np.ascontiguousarray(sheets[first : first + size]))
            under = self._under(draws, kept, start) if len(draws) > 1 else iter([start])
            parts.append(_described(_refined(start, under, refiner)))
        return Moments(*map(np.vstack, zip(*parts, strict=True)))

    def each(self, draws: ParameterDraws, sheets: np.ndarray) -> np.ndarray:
        start = Posteriors.of(Likelihood(self.layout, self.centre), sheets)
        under = self._under(draws, [], start)
        return np.stack([np.array([p.mean, variance_of(p.moments)]) for p in under], axis=1)

    def log_evidence(self, draws: ParameterDraws, sheets: np.ndarray) -> np.ndarray:
        """A sheet keeps its points from draw to draw, so that their noise hardly differs."""
        points = quasi_random(self.layout.design, _EVIDENCE_SETS, _EVIDENCE_POINTS, self.seed)
        logs = np.empty((len(draws), len(sheets)))
        for row, values in zip(logs, draws, strict=True):
            model = Likelihood(self.layout, values)
            size = block_size(model, _EVIDENCE_POINTS)
            for first in range(0, len(sheets), size):
                some = np.ascontiguousarray(sheets[first : first + size])
                choice = np.arange(len(some)) % _EVIDENCE_SETS
                row[first : first + size] = Posteriors.of(model, some).log_evidence(points, choice)
        return logs

    def placed(
        self, values: Parameters, sheets: np.ndarray, placement: Placement, *, joint: bool = True
    ) -> Placed:
        """By propagation alone, so that the results are smooth in the prior and the items.

        Priors beyond the layout's extent get a wider grid, and so do the others of that call.
        Unless the `joint` posterior is wanted, its `factor` has no columns.
        """
        layout, design = self.layout, self.layout.design
        if (extent := layout.extent.covering(placement, design.n_first)) != layout.extent:
            layout = Layout(design, self.centre, extent)
        model, parts = Likelihood(layout, values), []
        size = block_size(model)
        for first in range(0, max(len(sheets), 1), size):
            rows = slice(first, first + size)
            some = np.ascontiguousarray(sheets[rows])
            found = Posteriors.of(model, some, placement=placement.at(rows))
            parts.append((*_described(found.moments, joint=joint), *found.gradients()))
        return Placed(*map(np.vstack, zip(*parts, strict=True)))

    def _under(
        self, draws: ParameterDraws, kept: list[Likelihood], start: Posteriors
    ) -> Iterator[Posteriors]:
        for k in range(len(draws)):
            model = kept[k] if k < len(kept) else Likelihood(self.layout, draws[k])
            yield Posteriors.of(model, start.sheets, near=start)


def _refined(start: Posteriors, under: Iterator[Posteriors], refiner: Refiner) -> np.ndarray:
    doubts = start.doubts()
    rows = np.flatnonzero(doubts)
    mixture, parts = Mixture(start.mean), list[Posteriors]()
    for found in under:
        mixture.add(found.moments)
        if len(parts) < refiner.draws:
            parts.append(found[rows])
    moments = mixture.moments()
    if len(rows):
        moments[rows] = refiner(moments[rows], parts, doubts[rows])
    return moments


def _described(moments: np.ndarray, *, joint: bool = True) -> Moments:
    width, variance = moments.shape[2], variance_of(moments).copy()
    factor = np.empty((len(moments), 0))
    if joint:
        # Reversing the traits turns the upper triangular root into the lower one.
        factor = roots_of(moments[:, width - 1 :: -1, ::-1].copy())[:, ::-1, ::-1]
        factor = (factor / np.sqrt(variance)[:, :, None])[:, *np.tril_indices(width)]
    return Moments(moments[:, -2].copy(), variance, moments[:, -1].copy(), factor.astype("f2"))
