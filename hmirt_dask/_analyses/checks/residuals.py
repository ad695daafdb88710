"""Correlations between the residuals of items: Yen's Q3, without its bias.

A residual is an answer less its posterior mean expectation. Two of them share the error in θ, which
is why Q3 is negative on a short test. Adding the posterior covariance of the two expectations gives
their product a mean of zero. That covariance is taken to be linear in θ: the product of the items'
`reach`, and of the posterior correlation between their margins.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hmirt_dask._analyses.checks.kernels.margins import Answers, average
from hmirt_dask._analyses.checks.margins import Margin, Margins
from hmirt_dask._model.design import MISSING

_CELLS_AT_ONCE = 2**20
_SPARSE = 0.1
"""With a smaller share of answers, sparse products are faster than dense ones."""


class Dependence(NamedTuple):
    """By pair: the correlation, its size in standard errors, and the subjects behind it."""

    q3: np.ndarray
    z: np.ndarray
    subjects: np.ndarray


class Residuals:
    """Of the answers `sheets`, under the posteriors given those in `kept`; both (subject, item)."""

    def __init__(self, margins: Margins, sheets: np.ndarray, kept: np.ndarray) -> None:
        blocks = []
        for start in range(0, len(sheets), margins.block):
            rows = slice(start, start + margins.block)
            blocks.append(_block(margins, sheets[rows], np.ascontiguousarray(kept[rows])))
        self._residual, self._reach, self._variance = (
            sparse.vstack(parts, format="csc") for parts in zip(*blocks, strict=True)
        )
        self._kept, self._between = kept, margins.correlation()
        self._margin_of = np.empty(sheets.shape[1], int)
        for number, margin in enumerate(margins.each):
            self._margin_of[margin.items] = number

    def strongest(self, count: int) -> np.ndarray:
        """(pair, 2) up to `count` pairs whose kept answers correlate furthest beyond chance.

        The pairs are gone through a band of items at a time, so no (item, item) array is held.
        """
        n_items = len(self._margin_of)
        tables = [self._only_kept(t) for t in (self._residual, self._reach, self._variance)]
        pairs, sizes = np.empty((0, 2), int), np.empty(0)
        band = max(1, _CELLS_AT_ONCE // n_items)
        for first in range(0, n_items, band):
            products, shared, variance = (_products(t[:, first:], band) for t in tables)
            later = self._margin_of[first:]
            products += shared * self._between[later[:band, None], later]
            found = np.argwhere(np.triu(variance, 1))
            size = np.abs(products[*found.T]) / np.sqrt(variance[*found.T])
            pairs, sizes = np.vstack([pairs, first + found]), np.append(sizes, size)
            if len(sizes) > count:
                best = np.argpartition(-sizes, count)[:count]
                pairs, sizes = pairs[best], sizes[best]
        return pairs

    def _only_kept(self, table: sparse.csc_array) -> sparse.csc_array:
        items = np.arange(table.shape[1], dtype=np.int32).repeat(np.diff(table.indptr))
        data = table.data * (self._kept[table.indices, items] != MISSING)
        return sparse.csc_array((data, table.indices, table.indptr), table.shape)

    def dependence(self, pairs: np.ndarray, apart: np.ndarray) -> Dependence:
        """Of `pairs` (pair, 2). Those kept `apart` use all their answers; the rest, kept ones."""
        step = max(1, _CELLS_AT_ONCE // len(self._kept))
        parts = [
            self._dependence(pairs[k : k + step], apart[k : k + step])
            for k in range(0, len(pairs), step)
        ]
        return Dependence(*np.hstack([np.empty((3, 0)), *parts]))

    def _dependence(self, pairs: np.ndarray, apart: np.ndarray) -> np.ndarray:
        residual, reach, variance = (
            np.stack([table[:, side].toarray().T for side in pairs.T])
            for table in (self._residual, self._reach, self._variance)
        )
        # The covariance counts for the product if θ has seen both answers, and against if neither.
        sign = (self._kept.T[pairs.T] != MISSING).sum(axis=0, dtype=np.float32) - 1
        used = (variance > 0).all(axis=0) & (apart[:, None] | (sign > 0))
        between = self._between[*self._margin_of[pairs.T], None].astype(np.float32)
        products = used * (residual.prod(axis=0) + sign * between * reach.prod(axis=0))
        squares = (used * (residual**2 + sign * reach**2)).sum(axis=2, dtype=float)
        total = products.sum(axis=1, dtype=float)
        # Two rare answers by the same few subjects are no evidence, which their squares show.
        noise = np.maximum(np.square(products).sum(axis=1), (used * variance.prod(axis=0)).sum(1))
        q3 = total / np.sqrt(squares.clip(1e-12).prod(axis=0))
        return np.stack([q3.clip(-1, 1), total / np.sqrt(noise.clip(1e-12)), used.sum(axis=1)])


def _block(margins: Margins, sheets: np.ndarray, kept: np.ndarray) -> list[sparse.csr_array]:
    """The residuals, reaches and variances given θ, each (subject, item)."""
    subjects, items, values = [], [], []
    for margin, _, posteriors in margins.given(kept):
        answers = margin.answers(sheets)
        subjects.append(np.arange(len(sheets), dtype=np.int32).repeat(np.diff(answers.starts)))
        items.append(margin.items[margin.rows.item[answers.rows]].astype(np.int32))
        values.append(by_answer(margin, residual_tables(margin), answers, posteriors, subjects[-1]))
    places = np.concatenate(subjects), np.concatenate(items)
    return [sparse.csr_array((row, places), sheets.shape) for row in np.hstack(values)]


def residual_tables(margin: Margin) -> list[np.ndarray]:
    """Each (row, node): the residual, the expected score times θ, and the variance."""
    rows, nodes, chance = margin.rows, margin.nodes, margin.chances.exactly
    score = rows.category[:, None]
    expected = rows.by_item(score * chance)[rows.item]
    spread = rows.by_item(np.square(score - expected) * chance)[rows.item] + 1e-9
    # Rounding drops values that would give subnormal products.
    return [t.round(12).astype(np.float32) for t in (score - expected, expected * nodes, spread)]


def by_answer(
    margin: Margin,
    tables: list[np.ndarray],
    answers: Answers,
    posteriors: np.ndarray,
    subject: np.ndarray,
) -> np.ndarray:
    """(3, answer) the residuals, reaches and variances, from `residual_tables`."""
    rows, nodes, means = margin.rows, margin.nodes, np.empty((3, len(subject)), np.float32)
    for table, into in zip(tables, means, strict=True):
        average(answers, posteriors, table, into)
    mean = posteriors @ nodes
    sd = np.sqrt((posteriors @ nodes**2 - mean**2).clip(1e-4))
    means[1] = (means[1] - (rows.category[answers.rows] - means[0]) * mean[subject]) / sd[subject]
    return means


def _products(table: sparse.csc_array, band: int) -> np.ndarray:
    """The first `band` rows of table' table."""
    n, width = table.shape
    if table.nnz < _SPARSE * n * width:
        return (table[:, :band].T @ table).toarray()
    by_subject, step = table.tocsr(), max(1, _CELLS_AT_ONCE // width)
    blocks = (by_subject[start : start + step].toarray() for start in range(0, n, step))
    return np.asarray(sum(block[:, :band].T @ block for block in blocks))
