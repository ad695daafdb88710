"""The log chance of a subject's answers under a fit that has not seen them.

For a subject that was fitted, the draws are weighted by 1 / p(its answers | draw), which gives the
posterior without it. Wild weights are smoothed, and judged, by their Pareto tail (Vehtari, Gelman
and Gabry, 2017).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from scipy.special import logsumexp

from hmirt_dask._analyses.scores.bank import Bank
from hmirt_dask._analyses.scores.draws import Draws, standard
from hmirt_dask._analyses.scores.method import Method
from hmirt_dask._analyses.scores.scorer import method_for
from hmirt_dask._model.design import MISSING
from hmirt_dask._model.layout import ParameterDraws
from hmirt_dask._model.responses import SparseResponses
from hmirt_dask._store.cohort import CHUNK
from hmirt_dask._store.fit import design_of

_PASSES, _FEWEST_DRAWS, _MOST_DRAWS = 2**21, 32, 1000
"""Leaving out in turn takes about so many sheets times draws, within those numbers of draws."""

_TAME, _WILD, _HEAVY_TAIL = 0.25, 4.0, 0.7
"""Log weights of less variance than the first need no smoothing. With more than the second, or a
Pareto shape above the third, their mean cannot be trusted."""


class Predicted(NamedTuple):
    """
    logs        (subject,) NaN for those who were skipped or answered nothing.
    totals      (draw,) the log likelihood of the subjects that were left out in turn.
    unreliable  How many of those have weights that cannot be trusted.
    """

    logs: np.ndarray
    totals: np.ndarray
    unreliable: int

    @classmethod
    def joined(cls, parts: Sequence["Predicted"]) -> "Predicted":
        logs, totals, unreliable = zip(*parts, strict=True)
        return cls(np.concatenate(logs), np.sum(totals, axis=0), sum(unreliable))

    @property
    def variance(self) -> float:
        """Of the sum of `logs`, for using few draws. A draw's misfit counts in it twice."""
        return float(4 * self.totals.var() / len(self.totals))


@dataclass(frozen=True)
class Predictor:
    """`used` (item,) bool are the items whose answers are predicted."""

    method: Method | Bank
    draws: ParameterDraws
    used: np.ndarray

    @classmethod
    def of(cls, fit: xr.DataTree, items: set[str], subjects: int, in_turn: bool) -> "Predictor":
        fit = standard(fit).fit
        design = design_of(fit)
        every = Draws(design, fit)
        if in_turn:
            count = int(np.clip(_PASSES // subjects, _FEWEST_DRAWS, _MOST_DRAWS))
            draws = every.taken(every.spaced(count))
        else:
            draws = every.centred(every.spaced(32 if subjects <= CHUNK else 8))
        method: Method | Bank
        if fit.attrs.get("sparse"):
            method = Bank(draws)
        else:
            method = method_for(design, every.centre(), fit.attrs["seed"])
        return cls(method, draws, np.array([item in items for item in design.items]))

    def __call__(self, sheets: Any, wanted: np.ndarray, fitted: np.ndarray) -> Predicted:
        """`sheets` are `SparseResponses` for a bank. `wanted` and `fitted` are (subject,) bool."""
        if isinstance(sheets, SparseResponses):
            asked: Any = sheets.where(self.used[sheets.items])
            wanted = wanted & (asked.lengths > 0)
        else:
            asked = np.where(self.used, sheets, np.uint8(MISSING))
            wanted = wanted & (asked != MISSING).any(axis=1)
        found = np.full(len(wanted), np.nan)
        if not wanted.any():
            return Predicted(found, np.zeros(len(self.draws)), 0)
        logs, own = self._logs(asked, wanted), fitted[wanted]
        log_weights, unreliable = np.zeros_like(logs), 0
        if own.any():
            whole = logs[:, own]
            if not self.used.all():
                whole = self._logs(sheets, wanted & fitted)
            log_weights[:, own], unreliable = _smoothed(-whole)
        found[wanted] = _log_mean(logs + log_weights) - _log_mean(log_weights)
        return Predicted(found, logs[:, own].sum(axis=1), unreliable)

    def _logs(self, sheets: Any, rows: np.ndarray) -> np.ndarray:
        if isinstance(self.method, Bank):
            return self.method.log_evidence(sheets.take(np.flatnonzero(rows)))
        return self.method.log_evidence(self.draws, sheets[rows])


def _log_mean(logs: np.ndarray) -> np.ndarray:
    """The log of a mean over few draws falls short by about half that mean's relative variance."""
    value = logsumexp(logs, axis=0) - np.log(len(logs))
    return value + np.exp(logs - value).var(axis=0) / (2 * max(len(logs) - 1, 1))


def _smoothed(log_weights: np.ndarray) -> tuple[np.ndarray, int]:
    """(draw, subject) log weights, and for how many subjects they cannot be trusted."""
    variance = log_weights.var(axis=0)
    doubtful = np.flatnonzero(variance > _TAME)
    if len(log_weights) < _FEWEST_DRAWS or not len(doubtful):
        return log_weights, len(doubtful)
    smooth, shape = array_stats.psislw(-log_weights[:, doubtful].T, axis=-1)
    log_weights[:, doubtful] = smooth.T
    return log_weights, int(((shape > _HEAVY_TAIL) | (variance[doubtful] > _WILD)).sum())
