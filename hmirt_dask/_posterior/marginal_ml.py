"""Penalised marginal maximum likelihood of items, each along one variable.

The gradient is that of the expected complete-data log-likelihood (Fisher's identity).
`ItemJacobian` gives it, and the complete information, from the expected counts of one E step. DIF
takes scoring steps with these. `MarginalML` climbs by L-BFGS, since a population's shape and a
shared asymptote make ridges along which scoring would crawl.

A population's density is the normal one times exp(tilt), with the tilt given on the grid `FINE`.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri, softmax

from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.items.table import CategoryRows, FreeCoordinates
from hmirt_dask._model.prior import FINE, fitted_shapes
from hmirt_dask._model.responses import Responses
from hmirt_dask._posterior.ep.sites import Answers
from hmirt_dask._posterior.marginals import LEAST_PROBABILITY, condition, count, resolving_nodes

NORMAL_TERMS = 2
SHAPE_TERMS = 4
"""A tilt is a sum of terms. The first only move the mean and the SD, and the others the shape."""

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


def tilted_weights(tilt: np.ndarray | None) -> np.ndarray:
    """A population's share at each node of `FINE`."""
    return softmax((0.0 if tilt is None else tilt) - FINE**2 / 2)


def _orthonormal_terms() -> np.ndarray:
    """(node, term) powers up to the sixth, which level off in the tails; under N(0, 1)."""
    bounded = 3 * np.tanh(FINE / 3)
    degrees = range(1 + NORMAL_TERMS + SHAPE_TERMS)
    powers = np.column_stack([FINE**k if k <= NORMAL_TERMS else bounded**k for k in degrees])
    root = np.linalg.qr(np.sqrt(tilted_weights(None))[:, None] * powers).R
    return np.linalg.solve(root.T, powers.T).T[:, 1:]


_TERMS = _orthonormal_terms()


@dataclass(frozen=True)
class Subtest:
    """Items on one trait, which is N(0, 1) unless there is a `tilt`.

    `items` are their numbers in the design. The rest is theirs, as in `Parameters` and `Design`.
    """

    trait: int
    items: np.ndarray
    slope: np.ndarray
    cuts: np.ndarray
    c: np.ndarray
    kinds: np.ndarray
    tilt: np.ndarray | None = None

    @cached_property
    def rows(self) -> CategoryRows:
        return CategoryRows(np.isfinite(self.cuts).sum(axis=1) + 1, self.kinds)

    def only(self, kept: np.ndarray) -> "Subtest":
        by_item = "items", "slope", "cuts", "c", "kinds"
        return replace(self, **{name: getattr(self, name)[kept] for name in by_item})

    def answers(self, responses: Responses) -> Answers:
        """Its own, from the responses to all of the design's items."""
        own = responses.of_items(self.items).sparse()
        return Answers(own.starts, self.rows.first.astype(np.int32)[own.items] + own.categories)

    def standardised(self) -> "Subtest":
        """The same model, on the scale where its population has a mean of 0 and an SD of 1."""
        if self.tilt is None:
            return self
        weights = tilted_weights(self.tilt)
        mean = weights @ FINE
        sd = np.sqrt(weights @ (FINE - mean) ** 2)
        old = mean + sd * FINE
        # Beyond the old grid nothing is known, so the density falls away quickly there.
        beyond = old - old.clip(FINE[0], FINE[-1])
        log_density = np.interp(old, FINE, self.tilt - FINE**2 / 2) - 8 * beyond**2
        cuts = self.cuts - mean * self.slope[:, None]
        return replace(self, slope=sd * self.slope, cuts=cuts, tilt=log_density + FINE**2 / 2)


def subtests_of(design: Design, values: Parameters) -> list[Subtest]:
    """For each first-level trait that has items of its own."""
    alone = design.loads.sum(axis=1) == 1
    own_items = (np.flatnonzero(alone & loads) for loads in design.loads.T)
    tilt = fitted_shapes(design, values).get
    return [
        Subtest(
            t, own, values.a[own, t], values.cuts[own], values.c[own], design.kinds[own], tilt(t)
        )
        for t, own in enumerate(own_items)
        if len(own)
    ]


def with_subtests(values: Parameters, subtests: Iterable[Subtest]) -> Parameters:
    """`values`, with the items of the subtests in place of their own."""
    values = values.copy()
    for subtest in subtests:
        values.a[subtest.items, subtest.trait] = subtest.slope
        values.cuts[subtest.items] = subtest.cuts
        values.c[subtest.items] = subtest.c
    return values


class MLEstimate(NamedTuple):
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
    """Refits of a subtest to `answers`. Only the `free` (item,) items move.

    Those that are `tied` keep their slopes, whose common size the population's SD stands for.

    shares  (item,) of the subjects who answered each.
    """

    def __init__(
        self,
        subtest: Subtest,
        answers: Answers,
        free: np.ndarray | bool = True,
        tied: np.ndarray | bool = False,
    ) -> None:
        self._subtest = subtest
        rows = subtest.rows
        self._answers = Answers(np.unique(answers.starts), answers.rows)  # Without blank sheets.
        self._subjects = len(self._answers.starts) - 1
        counts = np.bincount(rows.item[answers.rows], minlength=len(subtest.items))
        self.shares = counts / self._subjects
        self._nodes = resolving_nodes(rows, subtest.slope, self.shares)
        self._terms = np.column_stack([np.interp(self._nodes, FINE, term) for term in _TERMS.T])
        self._own_tilt = np.zeros(len(FINE)) if subtest.tilt is None else subtest.tilt
        self._log_base = np.interp(self._nodes, FINE, self._own_tilt) - self._nodes**2 / 2
        self._coordinates = FreeCoordinates(rows, subtest.c > 0)
        self.unguessed = self._coordinates.unguessed
        self._free = self._coordinates.exists & np.reshape(free, (-1, 1))
        self._free[:, 0] &= np.logical_not(tied)
        items = self._coordinates.encode(subtest.slope, subtest.cuts, subtest.c)
        self.start = MLEstimate(items, np.zeros(NORMAL_TERMS))
        gaps = self._free.shape[1] - 3
        self._precision = 1 / np.square([_SLOPE_SD, _LOGIT_C_SD, _CUT_SD, *[_LOG_GAP_SD] * gaps])

    def normal(self) -> MLEstimate:
        """The subtest's own model, but for a free mean and SD."""
        return self._maximise(self.start)

    def shaped(self, start: MLEstimate) -> MLEstimate:
        """From the subtest's own population to one of another shape."""
        coefficients = np.pad(start.coefficients, (0, SHAPE_TERMS))
        return self._maximise(start._replace(coefficients=coefficients))

    def guessed(self, start: MLEstimate) -> MLEstimate:
        """With a shared lower asymptote. Each item sets out with its share of wrong answers."""
        items = start.items.copy()
        spread = np.hypot(1, items[:, 0])
        wrong = ndtr(items[:, 2] / spread) / (1 - _FIRST_ASYMPTOTE)
        items[self.unguessed, 2] = (spread * ndtri(wrong.clip(1e-6, 0.995)))[self.unguessed]
        found = self._maximise(start._replace(items=items, asymptote=_FIRST_ASYMPTOTE))
        return found if found.log_posterior > start.log_posterior else start._replace(asymptote=0.0)

    def subtest(self, estimate: MLEstimate) -> Subtest:
        """On the scale that the search had."""
        slope, cuts, c = self._coordinates.decode(estimate.items, estimate.asymptote or 0.0)
        unused = self._subtest.cuts.shape[1] - cuts.shape[1]
        cuts = np.pad(cuts, [(0, 0), (0, unused)], constant_values=np.inf)
        tilt = self._own_tilt + _TERMS[:, : len(estimate.coefficients)] @ estimate.coefficients
        return replace(self._subtest, slope=slope, cuts=cuts, c=c, tilt=tilt)

    def _e_step(self, at: MLEstimate) -> tuple[MLEstimate, ItemJacobian, np.ndarray]:
        """The gradient, with the log posterior itself; the items' Jacobian; the expected counts."""
        rows = self._subtest.rows
        asymptote = at.asymptote or 0.0
        slope, cuts, c = self._coordinates.decode(at.items, asymptote)
        curves = rows.curves(np.outer(slope, self._nodes), cuts, c)
        terms = self._terms[:, : len(at.coefficients)]
        log_prior = terms @ at.coefficients + self._log_base
        log_prior -= logsumexp(log_prior)
        weights = np.tile(log_prior.astype(np.float32), (self._subjects, 1))
        log_probability = np.log(curves.probability + LEAST_PROBABILITY).astype(np.float32)
        log_likelihood = condition(self._answers, log_probability, weights)
        counts = np.zeros_like(log_probability)
        count(self._answers, weights, counts)

        by_x, by_c = self._coordinates.jacobian(at.items, self._nodes, curves, asymptote)
        jacobian = ItemJacobian(rows, curves.probability, by_x * self._free[rows.item, :, None])
        by_asymptote = jacobian._replace(derivatives=by_c[:, None]).gradient(counts)
        excess = weights.sum(axis=0, dtype=float) - self._subjects * np.exp(log_prior)
        moved = (at.items - self.start.items) * self._free
        penalty = (moved**2 @ self._precision).sum() + np.square(at.coefficients / _TERM_SD).sum()
        gradient = MLEstimate(
            jacobian.gradient(counts) - moved * self._precision,
            excess @ terms - at.coefficients / _TERM_SD**2,
            None if at.asymptote is None else by_asymptote[self.unguessed].sum(),
            log_likelihood - penalty / 2,
        )
        return gradient, jacobian, counts

    def _maximise(self, start: MLEstimate) -> MLEstimate:
        """L-BFGS, in coordinates where a step of 1 is about one standard error, were θ known."""
        _, jacobian, counts = self._e_step(start)
        information = jacobian.information(counts) + np.diag(self._precision)
        roots = np.linalg.inv(np.linalg.cholesky(information)).mT * self._free[:, :, None]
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
            by_items, by_terms, by_asymptote, value = self._e_step(point(x))[0]
            gradient = [
                np.einsum("ipq,ip->iq", roots, by_items)[self._free],
                term_unit * by_terms,
                asymptote_unit * (by_asymptote or 0.0),
            ]
            return -value, -np.hstack(gradient)

        from scipy.optimize import minimize  # A fit's close needs this module, but no optimiser.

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
        return point(found.x)._replace(log_posterior=-found.fun)
