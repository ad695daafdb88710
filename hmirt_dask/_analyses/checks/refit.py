"""A quick refit of one trait's margin, by maximum marginal likelihood.

One fault in a model bends every estimate, and then sound items seem to misfit. So the checks try
each suspect in a refit: a population of another shape, or a lower asymptote that the items share.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit, logsumexp, ndtr, ndtri

from hmirt_dask._analyses.checks import shape
from hmirt_dask._analyses.checks.kernels.margins import Answers, condition, count
from hmirt_dask._analyses.checks.margins import FINE, LEAST_CHANCE, Margin
from hmirt_dask._analyses.checks.rows import Chances
from hmirt_dask._model.items.families import PARTIAL

_SLOPE_SD, _CUT_SD, _LOG_GAP_SD, _LOGIT_C_SD, _TERM_SD = 2.0, 4.0, 1.0, 0.5, 3.0
"""Of normal penalties about the fit's values. They only hold what the sample leaves loose."""
_FIRST_ASYMPTOTE, _HIGHEST_ASYMPTOTE = 0.1, 0.6
_SETTLED, _PATIENCE, _MOST_STEPS = 0.03, 4, 200
"""The search ends once `_PATIENCE` steps together gain less log-likelihood than `_SETTLED`."""
_LEAST_SUBJECTS, _LEAST_ANSWERS = 100, 3
_LONG = 128
"""With more answers a subject, θ is all but known, and no one fault bends the items."""


def can_refit(answers: Answers) -> bool:
    return bool(np.count_nonzero(np.diff(answers.starts) >= _LEAST_ANSWERS) >= _LEAST_SUBJECTS)


def is_long(answers: Answers) -> bool:
    return _typical_length(answers) > _LONG


def shortened(margin: Margin, sheets: np.ndarray) -> Margin:
    """Every few of a long test's items, which are enough to judge it as a whole."""
    return margin.only(
        slice(None, None, int(_typical_length(margin.answers(sheets)) - 1) // _LONG + 1)
    )


def _typical_length(answers: Answers) -> float:
    lengths = np.diff(answers.starts)
    return max(len(answers.rows) / max(int(np.count_nonzero(lengths)), 1), 1.0)


@dataclass(frozen=True)
class Refit:
    """A point of the search.

    items      (item, 2 + cut) the slope, logit c, the first cut and the logs of the gaps. For
               partial credit they are the gaps themselves.
    terms      The coefficients of the first few of `shape.TERMS`.
    asymptote  Shared by the dichotomous items that have no c. None holds it at 0.
    score      The penalised log-likelihood.
    """

    items: np.ndarray
    terms: np.ndarray
    asymptote: float | None = None
    score: float = -np.inf

    @property
    def tilt(self) -> np.ndarray:
        return shape.TERMS[:, : len(self.terms)] @ self.terms


class Refitter:
    """Refits `margin` to `answers`. Only the items that are `free` (item,) move.

    Those that are `tied` keep their slopes, whose common size the population's SD stands for.
    """

    def __init__(
        self,
        margin: Margin,
        answers: Answers,
        free: np.ndarray | bool = True,
        tied: np.ndarray | bool = False,
    ) -> None:
        self._margin, self._rows = margin, margin.rows
        self._answers = Answers(np.unique(answers.starts), answers.rows)
        self.subjects = len(self._answers.starts) - 1
        self._has_cut = np.isfinite(margin.cuts[:, : self._rows.category.max()])
        self._has_c = margin.c > 0
        self.unguessed = ~self._has_c & (self._has_cut.sum(axis=1) == 1)
        self._free = np.column_stack([self._has_cut[:, 0], self._has_c, self._has_cut])
        self._free &= np.reshape(free, (-1, 1))
        self._free[:, 0] &= np.logical_not(tied)
        self._ordered = margin.kinds[:, None] != PARTIAL
        cuts = np.where(self._has_cut, margin.cuts[:, : self._has_cut.shape[1]], 0)
        gaps = np.where(self._ordered, np.log(np.diff(cuts).clip(1e-3)), np.diff(cuts))
        centre = np.column_stack([margin.slope, logit(margin.c.clip(1e-6)), cuts[:, 0], gaps])
        self.start = Refit(centre, np.zeros(shape.NORMAL_TERMS))
        sds = [_SLOPE_SD, _LOGIT_C_SD, _CUT_SD, *[_LOG_GAP_SD] * gaps.shape[1]]
        self._precision = 1 / np.square(sds)
        self._terms = np.column_stack([np.interp(margin.nodes, FINE, t) for t in shape.TERMS.T])

    def normal(self) -> Refit:
        """The fit's own model, but for a free mean and SD."""
        return self._climb(self.start)

    def shaped(self, start: Refit) -> Refit:
        """With a population of free shape."""
        terms = np.pad(start.terms, (0, shape.TERMS.shape[1] - len(start.terms)))
        return self._climb(replace(start, terms=terms))

    def guessed(self, start: Refit) -> Refit:
        """With a shared lower asymptote. Each item sets out with its share of wrong answers."""
        items = start.items.copy()
        spread = np.hypot(1, items[:, 0])
        wrong = ndtr(items[:, 2] / spread) / (1 - _FIRST_ASYMPTOTE)
        items[self.unguessed, 2] = (spread * ndtri(wrong.clip(1e-6, 0.995)))[self.unguessed]
        found = self._climb(replace(start, items=items, asymptote=_FIRST_ASYMPTOTE))
        return found if found.score > start.score else replace(start, asymptote=0.0)

    def margin(self, at: Refit) -> Margin:
        """The margin at a point, on the scale that the search had."""
        slope, cuts, c = self._unpacked(at)
        wide = np.full_like(self._margin.cuts, np.inf)
        wide[:, : cuts.shape[1]] = cuts
        return replace(self._margin, slope=slope, cuts=wide, c=c, tilt=at.tilt)

    def _unpacked(self, at: Refit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        cuts = np.where(self._has_cut, np.cumsum(self._steps(at), axis=1), np.inf)
        c = np.where(self._has_c, expit(at.items[:, 1]), self.unguessed * (at.asymptote or 0.0))
        return at.items[:, 0], cuts, c

    def _steps(self, at: Refit) -> np.ndarray:
        gaps = np.where(self._ordered, np.exp(at.items[:, 3:].clip(max=10)), at.items[:, 3:])
        return np.column_stack([at.items[:, 2], gaps])

    def _expect(self, at: Refit) -> tuple[float, Chances, np.ndarray, np.ndarray]:
        """The log-likelihood, chances, expected counts (row, node), and its gradient in `terms`."""
        nodes, (slope, cuts, c) = self._margin.nodes, self._unpacked(at)
        chances = self._rows.chances(np.outer(slope, nodes), cuts, c)
        terms = self._terms[:, : len(at.terms)]
        prior = terms @ at.terms - nodes**2 / 2
        prior -= logsumexp(prior)
        weights = np.tile(prior.astype(np.float32), (self.subjects, 1))
        logs = np.log(chances.exactly + LEAST_CHANCE).astype(np.float32)
        evidence, counts = condition(self._answers, logs, weights), np.zeros_like(logs)
        count(self._answers, weights, counts)
        excess = weights.sum(axis=0, dtype=float) - self.subjects * np.exp(prior)
        return evidence, chances, counts, excess @ terms

    def _derivatives(self, at: Refit, chances: Chances) -> tuple[np.ndarray, np.ndarray]:
        """Of `chances.exactly`: in `at.items` as (row, parameter, node), and in c (row, node)."""
        rows, c = self._rows, self._unpacked(at)[2][self._rows.item, None]
        in_c = rows.less_next((1 - chances.at_least) / (1 - c))
        rates = np.where(self._ordered, self._steps(at), 1.0)
        rates[:, 0] = 1
        # The first cut, and each gap, moves all the cuts after it too.
        in_cuts = np.cumsum(rows.by_cuts(chances, rates.shape[1])[:, ::-1], axis=1)[:, ::-1]
        in_cuts *= rates[rows.item, :, None]
        in_slope = rows.less_next(chances.rise) * self._margin.nodes
        return np.hstack([in_slope[:, None], (in_c * c * (1 - c))[:, None], in_cuts]), in_c

    def _score(self, at: Refit) -> Refit:
        """The penalised log-likelihood, and in the other fields its gradient."""
        evidence, chances, counts, in_terms = self._expect(at)
        ratio = counts / (chances.exactly + LEAST_CHANCE)
        in_items, in_c = self._derivatives(at, chances)
        moved = (at.items - self.start.items) * self._free
        penalty = (moved**2 @ self._precision).sum() + at.terms @ at.terms / _TERM_SD**2
        return Refit(
            self._rows.by_item(np.einsum("rpg,rg->rp", in_items, ratio)) - moved * self._precision,
            in_terms - at.terms / _TERM_SD**2,
            (in_c * ratio)[self.unguessed[self._rows.item]].sum(),
            evidence - penalty / 2,
        )

    def _units(self, at: Refit) -> np.ndarray:
        """(item, parameter, parameter) roots of each item's covariance, were θ known."""
        _, chances, counts, _ = self._expect(at)
        subjects = self._rows.by_item(counts)[self._rows.item]
        slopes = self._derivatives(at, chances)[0] * self._free[self._rows.item, :, None]
        weighted = slopes * (subjects / (chances.exactly + LEAST_CHANCE))[:, None]
        information = self._rows.by_item(weighted @ slopes.mT) + np.diag(self._precision)
        return np.linalg.inv(np.linalg.cholesky(information)).mT * self._free[:, :, None]

    def _climb(self, start: Refit) -> Refit:
        """L-BFGS, in coordinates where a step of 1 is about one standard error."""
        units, term_unit = self._units(start), self.subjects**-0.5
        asymptote_unit, size = len(self._answers.rows) ** -0.5, np.count_nonzero(self._free)

        def point(x: np.ndarray) -> Refit:
            step = np.zeros(start.items.shape)
            step[self._free] = x[:size]
            return Refit(
                start.items + np.einsum("ipq,iq->ip", units, step),
                start.terms + term_unit * x[size:-1],
                None if start.asymptote is None else asymptote_unit * x[-1],
            )

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            found = self._score(point(x))
            in_items = np.einsum("ipq,ip->iq", units, found.items)[self._free]
            in_asymptote = 0.0 if start.asymptote is None else found.asymptote or 0.0
            gradient = [in_items, term_unit * found.terms, asymptote_unit * in_asymptote]
            return -found.score, -np.hstack(gradient)

        losses: list[float] = []

        def stop_if_settled(intermediate_result: Any) -> None:
            losses.append(intermediate_result.fun)
            if len(losses) > _PATIENCE and losses[-1 - _PATIENCE] - losses[-1] < _SETTLED:
                raise StopIteration

        x = np.append(np.zeros(size + len(start.terms)), (start.asymptote or 0) / asymptote_unit)
        bounds = [(None, None)] * (len(x) - 1) + [(0, _HIGHEST_ASYMPTOTE / asymptote_unit)]
        found = minimize(
            loss,
            x,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            callback=stop_if_settled,
            options={"maxiter": _MOST_STEPS, "maxls": 8, "maxcor": 20, "ftol": 0, "gtol": 0.01},
        )
        return replace(point(found.x), score=-found.fun)


def standardised(margin: Margin) -> Margin:
    """The same model, on the scale where its population has a mean of 0 and an SD of 1."""
    if margin.tilt is None:
        return margin
    mean, sd, tilt = shape.standardised(margin.tilt)
    cuts = margin.cuts - mean * margin.slope[:, None]
    return replace(margin, slope=sd * margin.slope, cuts=cuts, tilt=tilt)
