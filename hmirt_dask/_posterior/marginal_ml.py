"""Penalised marginal maximum likelihood of items, each along one variable.

The gradient is that of the expected complete-data log-likelihood (Fisher's identity).
`ItemJacobian` gives it, and the complete information, from the expected counts of one E step. DIF
takes scoring steps with these. `MarginalML` climbs by L-BFGS, since a population's shape and a
shared asymptote make ridges along which scoring would crawl.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, ndtr, ndtri

from hmirt_dask._model.items.table import CategoryCurves, CategoryRows, FreeCoordinates
from hmirt_dask._posterior.ep.sites import Answers
from hmirt_dask._posterior.ep.tilted import condition, count
from hmirt_dask._posterior.marginals import LEAST_PROBABILITY

_SLOPE_SD, _CUT_SD, _LOG_GAP_SD, _LOGIT_C_SD, _TERM_SD = 2.0, 4.0, 1.0, 0.5, 3.0
"""Of normal penalties about the start. They only hold what the answers leave loose."""
_FIRST_ASYMPTOTE, _HIGHEST_ASYMPTOTE = 0.1, 0.6
_SETTLED, _PATIENCE, _MOST_STEPS = 0.03, 4, 200
"""The search ends once `_PATIENCE` steps together gain less log-likelihood than `_SETTLED`."""


class ItemJacobian(NamedTuple):
    """Items' `probability` (row, node), and its `derivatives` (row, parameter, node) by their own
    parameters. Methods take expected counts (row, node)."""

    rows: CategoryRows
    probability: np.ndarray
    derivatives: np.ndarray

    def scores(self) -> np.ndarray:
        """(row, parameter, node) the derivatives of the log probability."""
        return self.derivatives / (self.probability + LEAST_PROBABILITY)[:, None]

    def gradient(self, counts: np.ndarray) -> np.ndarray:
        """(item, parameter) of the marginal log-likelihood."""
        ratio = counts / (self.probability + LEAST_PROBABILITY)
        return self.rows.by_item(np.einsum("rpg,rg->rp", self.derivatives, ratio))

    def information(self, counts: np.ndarray) -> np.ndarray:
        """(item, parameter, parameter) that is expected, were θ known."""
        ratio = self.rows.by_item(counts)[self.rows.item] / (self.probability + LEAST_PROBABILITY)
        return self.rows.by_item(self.derivatives * ratio[:, None] @ self.derivatives.mT)


@dataclass(frozen=True)
class MLEstimate:
    """A point of the search.

    items          (item, coordinate) as in `FreeCoordinates`.
    coefficients   Of the first few terms of the tilt.
    asymptote      Shared by the dichotomous items that have no c. None holds it at 0.
    log_posterior  The penalised log-likelihood.
    """

    items: np.ndarray
    coefficients: np.ndarray
    asymptote: float | None = None
    log_posterior: float = -np.inf


class MarginalML:
    """Fits items to `answers`, from their `slope`, `cuts` and `c`. Only the `free` (item,) move.

    Those that are `tied` keep their slopes, whose common size the population's SD stands for.
    The population's density is the normal one times exp(tilt), a sum of the `terms` (node, term).
    """

    def __init__(
        self,
        rows: CategoryRows,
        slope: np.ndarray,
        cuts: np.ndarray,
        c: np.ndarray,
        *,
        answers: Answers,
        nodes: np.ndarray,
        terms: np.ndarray,
        free: np.ndarray | bool = True,
        tied: np.ndarray | bool = False,
    ) -> None:
        self._rows = rows
        self._nodes = nodes
        self._terms = terms
        self._answers = Answers(np.unique(answers.starts), answers.rows)  # Without blank sheets.
        self._subjects = len(self._answers.starts) - 1
        self._coordinates = FreeCoordinates(rows, c > 0)
        self.unguessed = self._coordinates.unguessed
        self._free = self._coordinates.exists & np.reshape(free, (-1, 1))
        self._free[:, 0] &= np.logical_not(tied)
        self.start = MLEstimate(self._coordinates.encode(slope, cuts, c), np.zeros(0))
        gaps = self._free.shape[1] - 3
        self._precision = 1 / np.square([_SLOPE_SD, _LOGIT_C_SD, _CUT_SD, *[_LOG_GAP_SD] * gaps])

    def items_at(self, estimate: MLEstimate) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The slopes, cuts and c."""
        return self._coordinates.decode(estimate.items, estimate.asymptote or 0.0)

    def maximise(self, start: MLEstimate, terms: int) -> MLEstimate:
        """With the coefficients of so many terms free."""
        coefficients = np.pad(start.coefficients, (0, terms - len(start.coefficients)))
        return self._maximise(replace(start, coefficients=coefficients))

    def with_asymptote(self, start: MLEstimate) -> MLEstimate:
        """With a shared lower asymptote. Each item sets out with its share of wrong answers."""
        items = start.items.copy()
        spread = np.hypot(1, items[:, 0])
        wrong = ndtr(items[:, 2] / spread) / (1 - _FIRST_ASYMPTOTE)
        items[self.unguessed, 2] = (spread * ndtri(wrong.clip(1e-6, 0.995)))[self.unguessed]
        found = self._maximise(replace(start, items=items, asymptote=_FIRST_ASYMPTOTE))
        return found if found.log_posterior > start.log_posterior else replace(start, asymptote=0.0)

    def _e_step(self, at: MLEstimate) -> tuple[float, CategoryCurves, np.ndarray, np.ndarray]:
        """The log-likelihood, curves, expected counts (row, node), and gradient in the tilt."""
        slope, cuts, c = self.items_at(at)
        curves = self._rows.curves(np.outer(slope, self._nodes), cuts, c)
        terms = self._terms[:, : len(at.coefficients)]
        log_prior = terms @ at.coefficients - self._nodes**2 / 2
        log_prior -= logsumexp(log_prior)
        weights = np.tile(log_prior.astype(np.float32), (self._subjects, 1))
        log_probability = np.log(curves.probability + LEAST_PROBABILITY).astype(np.float32)
        log_likelihood = condition(self._answers, log_probability, weights)
        counts = np.zeros_like(log_probability)
        count(self._answers, weights, counts)
        excess = weights.sum(axis=0, dtype=float) - self._subjects * np.exp(log_prior)
        return log_likelihood, curves, counts, excess @ terms

    def _jacobian(
        self, at: MLEstimate, curves: CategoryCurves
    ) -> tuple[ItemJacobian, ItemJacobian]:
        """By the free coordinates, and by c."""
        by_x, by_c = self._coordinates.jacobian(at.items, self._nodes, curves, at.asymptote or 0.0)
        by_x *= self._free[self._rows.item, :, None]
        jacobian = ItemJacobian(self._rows, curves.probability, by_x)
        return jacobian, jacobian._replace(derivatives=by_c[:, None])

    def _log_posterior(self, at: MLEstimate) -> tuple[float, np.ndarray, np.ndarray, float]:
        """And its gradients: in the items, the coefficients and the asymptote."""
        log_likelihood, curves, counts, by_terms = self._e_step(at)
        by_items, by_c = self._jacobian(at, curves)
        moved = (at.items - self.start.items) * self._free
        penalty = (moved**2 @ self._precision).sum() + np.square(at.coefficients / _TERM_SD).sum()
        return (
            log_likelihood - penalty / 2,
            by_items.gradient(counts) - moved * self._precision,
            by_terms - at.coefficients / _TERM_SD**2,
            by_c.gradient(counts)[self.unguessed].sum(),
        )

    def _covariance_roots(self, at: MLEstimate) -> np.ndarray:
        """(item, coordinate, coordinate) of each item's covariance, were θ known."""
        _, curves, counts, _ = self._e_step(at)
        information = self._jacobian(at, curves)[0].information(counts) + np.diag(self._precision)
        return np.linalg.inv(np.linalg.cholesky(information)).mT * self._free[:, :, None]

    def _maximise(self, start: MLEstimate) -> MLEstimate:
        """L-BFGS, in coordinates where a step of 1 is about one standard error."""
        roots = self._covariance_roots(start)
        term_unit = self._subjects**-0.5
        asymptote_unit = len(self._answers.rows) ** -0.5
        size = np.count_nonzero(self._free)

        def point(x: np.ndarray) -> MLEstimate:
            step = np.zeros(start.items.shape)
            step[self._free] = x[:size]
            return MLEstimate(
                start.items + np.einsum("ipq,iq->ip", roots, step),
                start.coefficients + term_unit * x[size:-1],
                None if start.asymptote is None else asymptote_unit * x[-1],
            )

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, by_items, by_terms, by_asymptote = self._log_posterior(point(x))
            gradient = [
                np.einsum("ipq,ip->iq", roots, by_items)[self._free],
                term_unit * by_terms,
                0.0 if start.asymptote is None else asymptote_unit * by_asymptote,
            ]
            return -value, -np.hstack(gradient)

        losses: list[float] = []

        def stop_if_settled(intermediate_result: Any) -> None:
            losses.append(intermediate_result.fun)
            if len(losses) > _PATIENCE and losses[-1 - _PATIENCE] - losses[-1] < _SETTLED:
                raise StopIteration

        x = np.zeros(size + len(start.coefficients) + 1)
        x[-1] = (start.asymptote or 0.0) / asymptote_unit
        found = minimize(
            loss,
            x,
            jac=True,
            method="L-BFGS-B",
            bounds=[(None, None)] * (len(x) - 1) + [(0, _HIGHEST_ASYMPTOTE / asymptote_unit)],
            callback=stop_if_settled,
            options={"maxiter": _MOST_STEPS, "maxls": 8, "maxcor": 20, "ftol": 0, "gtol": 0.01},
        )
        return replace(point(found.x), log_posterior=-found.fun)
