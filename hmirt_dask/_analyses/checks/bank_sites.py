"""SparseResponses sheets as the checks' kernels take them, at a cost that follows the answers.

All of a bank's items form one margin, each along its own variable. The kernels' subjects are then
*sites*: one subject's answers on one variable, with the other answers as a normal prior.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hmirt_dask._analyses.checks.curves import item_axes, slopes_along
from hmirt_dask._analyses.checks.kernels.margins import Answers, condition
from hmirt_dask._analyses.checks.margins import COARSE, FINE, Margin
from hmirt_dask._analyses.scores.bank import Bank
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.layout import ParameterDraws, layout_of
from hmirt_dask._model.responses import SparseResponses

_ANSWERS_AT_ONCE, _MOMENTS_AT_ONCE = 2**18, 2**22


@dataclass(frozen=True)
class BankMargin(Margin):
    """Nobody meets all of its items, so their number does not call for the fine grid."""

    @cached_property
    def nodes(self) -> np.ndarray:
        return COARSE


class Sites(NamedTuple):
    """
    subject     (site,) its row of the sheets.
    posteriors  (site, node) weights.
    """

    subject: np.ndarray
    answers: Answers
    posteriors: np.ndarray


class BankModel:
    """A bank at one set of `values`. `tilts` are by trait, as in `Margin`.

    axes  (item, first-level trait) as from `item_axes`.
    """

    def __init__(
        self, design: Design, values: Parameters, tilts: Mapping[int, np.ndarray] | None = None
    ) -> None:
        self.design, self.values, self._tilts = design, values, dict(tilts or {})
        self.axes = item_axes(design, values)
        slope = slopes_along(design, values, self.axes)
        self.margin = BankMargin(
            np.arange(len(slope)), None, slope, values.cuts, values.c, design.kinds
        )
        self._bank = Bank(ParameterDraws(design, layout_of(design).pack(values)[None]))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return BankModel, (self.design, self.values, self._tilts)

    def of_trait(self, trait: int, items: np.ndarray) -> Margin:
        """Some of a trait's own items, numbered from 0."""
        return replace(self.margin.only(items), items=np.arange(len(items)), trait=trait)

    def blocks(self, sheets: SparseResponses) -> Iterator[tuple[int, SparseResponses]]:
        """Each one's first row, and its sheets."""
        most = _MOMENTS_AT_ONCE // len(self.design.traits) ** 2
        number = sheets.starts[:-1] // _ANSWERS_AT_ONCE + np.arange(len(sheets)) // most
        edges = [*np.flatnonzero(np.diff(number, prepend=-1)).tolist(), len(sheets)]
        return ((start, sheets.between(start, stop)) for start, stop in pairwise(edges))

    def moments(self, sheets: SparseResponses) -> tuple[np.ndarray, np.ndarray]:
        """For a block, `moments` and `sites` as in `Found`."""
        width = len(self.design.traits)
        moments, sites = np.empty((len(sheets), width + 2, width)), np.empty((len(sheets.items), 2))
        for rows, [found] in self._bank.posteriors(sheets, sites=True):
            moments[rows] = found.moments
            sites[sheets.matrix(np.arange(len(sites)))[rows].data] = found.sites
        return moments, sites

    def sites(self, sheets: SparseResponses) -> Sites:
        """For a block."""
        rows, axis, nodes = sheets.rows, self._bank.axis[sheets.items], self.margin.nodes
        key = rows * (axis.max(initial=0) + 1) + axis
        order = np.argsort(key, kind="stable")
        starts = np.flatnonzero(np.diff(key[order], prepend=-1))
        leading = order[starts]
        mean, variance = self._cavities(sheets, leading).astype(np.float32)[:, :, None]
        # A normal density that is narrower than this falls between the nodes.
        variance = variance.clip(np.float32(0.6 * (nodes[1] - nodes[0])) ** 2)
        weights = np.square(nodes.astype(np.float32) - mean) * (-0.5 / variance)
        for trait, tilt in self._tilts.items():
            weights[axis[leading] == trait] += np.interp(nodes, FINE, tilt).astype(np.float32)
        given = (self.margin.rows.first[sheets.items] + sheets.categories)[order]
        answers = Answers(np.append(starts, len(order)), given)
        condition(answers, self.margin.log_chances, weights)
        return Sites(rows[leading], answers, weights)

    def _cavities(self, sheets: SparseResponses, leading: np.ndarray) -> np.ndarray:
        """(2, site) its variable's mean and variance without its answers, of which one is given."""
        if (first := self.design.n_first) == 1:
            return np.array([[0.0], [1.0]]).repeat(len(leading), axis=1)
        moments, sites = self.moments(sheets)
        subject, item = sheets.rows[leading], sheets.items[leading]
        trait = self._bank.axis[item].clip(max=first - 1)
        mean, variance = moments[subject, -2, trait], moments[subject, trait, trait]
        precision, shift = sites[leading].T
        if (shared := np.flatnonzero(self._bank.axis[item] >= first)).size:
            axes, own = self.axes[item[shared]], subject[shared]
            mean[shared] = (axes * moments[own, -2, :first]).sum(axis=1)
            variance[shared] = sum(
                axes[:, t] * (axes * moments[own, t, :first]).sum(axis=1) for t in range(first)
            )
            # The bank's own variable is the one along which the item rises.
            shift[shared] *= np.sign(self.margin.slope[item[shared]])
        wider = variance / (1 - precision * variance).clip(1e-3)
        return np.stack([mean + wider * (precision * mean - shift), wider])
