"""Each subject's posterior of one variable at a time, on a grid.

An item's *variable* is its trait or, for an item on several, its combination aθ scaled to an SD of
1. A subject's answers on one variable form a *site*. Its posterior is their exact likelihood times
the cavity of expectation propagation, a normal prior that stands for the subject's other answers,
and times the shape of the trait's distribution if that is not normal.

A table is (row, node) float32, with a row for each category of each item as in `CategoryRows`. The
nodes lie in the vector lanes, so their number is a multiple of `LANES`.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.items.families import are_ordered
from hmirt_dask._model.items.table import CategoryCurves, CategoryRows
from hmirt_dask._model.prior import COARSE, FINE, STANDARD, Prior, fitted_shapes
from hmirt_dask._model.regression import Placement
from hmirt_dask._model.responses import Responses
from hmirt_dask._posterior.ep import Propagation
from hmirt_dask._posterior.ep.sites import Answers, SiteLists, item_sites
from hmirt_dask._posterior.ep.tilted import LEAST_LOG_WEIGHT
from hmirt_dask._posterior.moments import item_variables
from hmirt_dask._simd.jit import kernel
from hmirt_dask._simd.special import exp
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import accumulate, broadcast, load, maximum, reduce_sum, store

LEAST_PROBABILITY = 1e-9
"""Added to every probability, so that an answer can be divided out of a posterior in float32."""

_COARSE_UP_TO = 100.0
_COARSE_SLOPE = 5.0
"""A typical sheet's Σ a², and the slope, that the coarse grid still resolves."""
_NARROWEST = 0.6
"""In spacings. A normal density with a smaller SD would fall between the nodes."""
_COMMON = 1 / 8
"""A steep item that a smaller share of the subjects meet is not worth a fine grid for all."""
_SITES_AT_ONCE = 2**12
_ITEMS_AT_ONCE = 1024
"""More would spill out of the cache, and fewer would spend the time in Python."""


def nodes_for(design: Design, values: Parameters, responses: Responses) -> np.ndarray:
    """The coarser grid that resolves every variable, for sheets like these."""
    rows = CategoryRows(design.categories, design.kinds)
    subjects = np.count_nonzero(responses.count_by(design.loads.T), axis=0)
    shares = responses.item_counts / subjects[design.loads.argmax(axis=1)].clip(1)
    slope = item_variables(design, values)[1]
    return resolving_nodes(rows, slope, shares, item_sites(design))


def resolving_nodes(
    rows: CategoryRows, slope: np.ndarray, shares: np.ndarray, variable: np.ndarray | int = 0
) -> np.ndarray:
    """`COARSE` or `FINE`. Of those who meet an item's `variable`, `shares` (item,) answer it."""
    # Each step of partial credit sharpens the likelihood as much as a whole item does.
    squares = slope**2 * np.where(are_ordered(rows.kinds), 1, rows.categories - 1)
    by_variable = np.bincount(np.broadcast_to(variable, len(slope)), shares * squares)
    steepest = squares[shares > _COMMON].max(initial=0)
    return FINE if by_variable.max() > _COARSE_UP_TO or steepest > _COARSE_SLOPE**2 else COARSE


def item_blocks(rows: CategoryRows) -> Iterator[tuple[slice, slice, CategoryRows]]:
    """Runs of items whose float64 tables stay small: their numbers, their rows, and themselves."""
    for start in range(0, len(rows.first), _ITEMS_AT_ONCE):
        items = slice(start, start + _ITEMS_AT_ONCE)
        yield items, slice(rows.first[start], rows.last[items][-1] + 1), rows.take(items)


class Marginals(NamedTuple):
    """The posteriors of some sites.

    subject  (site,) its row among the responses.
    cavity   (2, site) the mean and variance of its normal prior.
    weights  (site, node) float32, which sum to 1 for each.
    """

    subject: np.ndarray
    answers: Answers
    cavity: np.ndarray
    weights: np.ndarray

    def by_answer(self, by_site: np.ndarray) -> np.ndarray:
        return by_site.repeat(np.diff(self.answers.starts), axis=0)

    def add_counts(self, counts: np.ndarray, by_subject: np.ndarray | None = None) -> None:
        """Add the expected counts to a table. Subjects may have weights."""
        weights = self.weights
        if by_subject is not None:
            weights = weights * by_subject[self.subject, None].astype(np.float32)
        count(self.answers, weights, counts)

    def average(self, table: np.ndarray) -> np.ndarray:
        """(answer,) float32: the posterior mean of each one's row of `table`."""
        means = np.empty(len(self.answers.rows), np.float32)
        _average(self.answers, self.weights, table, means)
        return means


class MarginalGrid:
    """A model at one set of `values`, with each item's variable on `nodes`.

    axes, slope  As from `item_variables`.
    prior        Its shapes take the place of the model's own.
    """

    def __init__(
        self, design: Design, values: Parameters, nodes: np.ndarray, prior: Prior = STANDARD
    ) -> None:
        self.design = design
        self.values = values
        self.nodes = nodes
        self.prior = replace(prior, shapes={**fitted_shapes(design, values), **prior.shapes})
        self.rows = CategoryRows(design.categories, design.kinds)
        self.axes, self.slope = item_variables(design, values)
        normal = replace(design, free_shape=False) if design.free_shape else design
        self._integrator = Propagation(normal, values)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Workers make the tables for themselves, which is faster than sending a bank's."""
        return MarginalGrid, (self.design, self.values, self.nodes, self.prior)

    def blocks(self) -> Iterator[tuple[slice, CategoryRows, CategoryCurves]]:
        """To fill a table by parts: its rows, their items, and the curves of those."""
        for items, rows, own in item_blocks(self.rows):
            eta = np.outer(self.slope[items], self.nodes)
            yield rows, own, own.curves(eta, self.values.cuts[items], self.values.c[items])

    def empty_table(self) -> np.ndarray:
        return np.zeros((len(self.rows.item), len(self.nodes)), np.float32)

    @cached_property
    def _log_probability(self) -> np.ndarray:
        table = self.empty_table()
        for rows, _, curves in self.blocks():
            table[rows] = np.log(curves.probability + LEAST_PROBABILITY)
        return table

    def marginals(
        self,
        given: Responses,
        asked: Responses | None = None,
        covariance: np.ndarray | None = None,
        placement: Placement | None = None,
    ) -> Iterator[Marginals]:
        """The posteriors `given` some answers, a few sites at a time, in the order of subjects.

        asked       The answers that the sites list, if these are more than those given.
        covariance  If there are several first-level traits, the subjects' posterior covariances
                    of them are added to this.
        placement   Each subject's prior means and SDs, if they are not 0 and 1.
        """
        first = self.design.n_first
        for batch in self._integrator.batches(given):
            lists = batch.lists
            if asked is not None and asked is not given:
                lists = SiteLists.of(self.design, asked.between(batch.rows.start, batch.rows.stop))
            subject = lists.subjects()
            answers = lists.answers
            evidence = answers if lists is batch.lists else _aligned(batch.lists, lists)
            if first == 1:  # Then no other answers are left to inform the cavity.
                cavity = np.broadcast_to([[0.0], [1.0]], (2, len(subject)))
                if placement:
                    mean, sd = placement.at(subject + batch.rows.start)
                    cavity = np.array([mean[:, 0], sd[:, 0] ** 2])
            else:
                posterior = self._integrator.posterior(batch, self.values, Prior(placement))
                cavity = posterior.cavities(
                    subject, self.rows.item[lists.rows[answers.starts[:-1]]]
                )
                if covariance is not None:
                    covariance += posterior.covariance[:, :first, :first].sum(axis=0)
            subject += batch.rows.start
            for start in range(0, len(subject), _SITES_AT_ONCE):
                some = slice(start, start + _SITES_AT_ONCE)
                weights = self._log_prior(*cavity[:, some])
                self._add_shapes(weights, lists.site[some], subject[some], placement)
                condition(evidence.between(start, some.stop), self._log_probability, weights)
                own = answers.between(start, some.stop)
                yield Marginals(subject[some], own, cavity[:, some], weights)

    def _log_prior(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """(site, node) up to a constant, from each site's cavity."""
        variance = variance.clip((_NARROWEST * (self.nodes[1] - self.nodes[0])) ** 2)
        logs = np.square(self.nodes.astype(np.float32) - mean[:, None].astype(np.float32))
        logs *= (-0.5 / variance[:, None]).astype(np.float32)
        return logs

    def _add_shapes(
        self, logs: np.ndarray, site: np.ndarray, subject: np.ndarray, placement: Placement | None
    ) -> None:
        for trait in self.prior.shapes:
            nodes = self.nodes
            if placement:
                mean, sd = placement.at((subject[site == trait, None], trait))
                nodes = (nodes - mean) / sd
            logs[site == trait] += self.prior.log_shape(trait, nodes).astype(np.float32)


def _aligned(some: SiteLists, every: SiteLists) -> Answers:
    """The answers of `some`, by the sites of `every`, which include theirs."""
    variables = np.int64(every.site.max(initial=0) + 1)
    own, keys = (lists.subjects() * variables + lists.site for lists in (some, every))
    starts = some.answer_starts[own.searchsorted(keys)]
    return Answers(np.append(starts, len(some.rows)), some.rows)


@kernel
def condition(answers: Answers, log_probability: np.ndarray, weights: np.ndarray) -> float:
    """Turn `weights` (site, node) from log priors into posteriors. Returns the log evidence."""
    log_evidence = 0.0
    nodes = weights.shape[1]
    for j in range(len(weights)):
        own = weights[j]
        for g in range(0, nodes, LANES):
            logs = load(own, g)
            for k in range(answers.starts[j], answers.starts[j + 1]):
                logs += load(log_probability[answers.rows[k]], g)
            store(own, g, logs)
        peak = np.float32(-1e30)
        for g in range(nodes):
            peak = max(peak, own[g])
        masses = broadcast(0.0)
        for g in range(0, nodes, LANES):
            mass = exp(maximum(load(own, g) - peak, LEAST_LOG_WEIGHT))
            store(own, g, mass)
            masses += mass
        total = reduce_sum(masses)
        for g in range(0, nodes, LANES):
            store(own, g, load(own, g) * (1.0 / total))
        log_evidence += peak + np.log(total)
    return log_evidence


@kernel
def count(answers: Answers, weights: np.ndarray, counts: np.ndarray) -> None:
    """Add each site's posterior `weights` (site, node) to the rows of `counts` that it answered."""
    for j in range(len(weights)):
        for g in range(0, weights.shape[1], LANES):
            mass = load(weights[j], g)
            for k in range(answers.starts[j], answers.starts[j + 1]):
                accumulate(counts[answers.rows[k]], g, mass)


@kernel
def _average(answers: Answers, weights: np.ndarray, table: np.ndarray, means: np.ndarray) -> None:
    for j in range(len(weights)):
        for k in range(answers.starts[j], answers.starts[j + 1]):
            products = broadcast(0.0)
            for g in range(0, weights.shape[1], LANES):
                products += load(weights[j], g) * load(table[answers.rows[k]], g)
            means[k] = reduce_sum(products)
