"""Dependent pairs in a sparse bank: the Q3 of `residuals.py`, for pairs that share subjects.

A fit hides such a pair behind steep slopes. No refit can undo that where items have few answers, so
the steepest slopes are cut back instead, which gives a sound pair a Q3 of a few hundredths at most.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from hmirt_dask._analyses.checks.bank_sites import BankModel
from hmirt_dask._analyses.checks.dependence import LARGE, LEVEL, Pairs
from hmirt_dask._analyses.checks.residuals import Dependence, by_answer, residual_tables
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.responses import SparseResponses

MOST_PAIRS = 1000
_STEEPEST = 1.5
"""Times the median slope."""
_LEAST_ANSWERS = 30
"""An item with fewer cannot show dependence beyond chance."""
_MOST_PRODUCTS, _PRODUCTS_AT_ONCE = 2**26, 2**22
"""Of two answers on one sheet. Beyond the first, the search takes every few sheets."""


def bank_pairs(design: Design, values: Parameters, sheets: SparseResponses) -> Pairs:
    model = BankModel(design, _cut_back(design, values))
    (residual, reach, variance), covariance = _residuals(model, sheets)
    pairs, tried = _strongest(residual, variance)
    one, other = pairs.T
    axes = model.axes[pairs.T]
    product = np.einsum("apt,tu,bpu->abp", axes, covariance, axes)
    between = product[0, 1] / np.sqrt((product[0, 0] * product[1, 1]).clip(1e-12))
    products = residual[:, one] * residual[:, other] + reach[:, one] * reach[:, other] * between
    chance = variance[:, one] * variance[:, other]
    both, squares = (chance > 0).astype(np.float32), residual * residual + reach * reach
    total, size = products.sum(axis=0), np.prod([(squares[:, k] * both).sum(0) for k in pairs.T], 0)
    noise = np.maximum((products * products).sum(axis=0), chance.sum(axis=0))
    q3, z = (total / np.sqrt(size.clip(1e-12))).clip(-1, 1), total / np.sqrt(noise.clip(1e-12))
    dependent = (np.abs(q3) > LARGE) & (np.abs(z) > -ndtri(LEVEL / max(2 * tried, 2)))
    return Pairs(pairs, Dependence(q3, z, both.sum(axis=0)), dependent, values)


def _cut_back(design: Design, values: Parameters) -> Parameters:
    """With about the same share right."""
    slope = np.abs(BankModel(design, values).margin.slope).clip(1e-9)
    kept = slope.clip(max=_STEEPEST * np.median(slope))
    cuts = values.cuts * (np.hypot(1, kept) / np.hypot(1, slope))[:, None]
    return replace(values, a=values.a * (kept / slope)[:, None], cuts=cuts)


def _residuals(
    model: BankModel, sheets: SparseResponses
) -> tuple[list[sparse.csc_array], np.ndarray]:
    """The (subject, item) residuals, reaches and variances; and the posteriors' covariance."""
    first, margin = model.design.n_first, model.margin
    covariance, tables, places, values = np.eye(first), residual_tables(margin), [], []
    for start, block in model.blocks(sheets):
        if first > 1:
            covariance += model.moments(block)[0][:, :first, :first].sum(axis=0)
        subject, answers, posteriors = model.sites(block)
        site = np.arange(len(subject)).repeat(np.diff(answers.starts))
        places.append(np.array([start + subject[site], margin.rows.item[answers.rows]], np.int32))
        values.append(by_answer(margin, tables, answers, posteriors, site))
    shape, where = (len(sheets), len(margin.items)), tuple(np.hstack(places))
    return [sparse.csc_array((row, where), shape) for row in np.hstack(values)], covariance


def _strongest(residual: sparse.csc_array, variance: sparse.csc_array) -> tuple[np.ndarray, int]:
    """(pair, 2) those whose residuals go together furthest beyond chance, and among how many."""
    items = np.flatnonzero(np.diff(variance.indptr) >= _LEAST_ANSWERS)
    tables = [table[:, items].tocsr() for table in (residual, variance)]
    work = int(np.square(np.diff(tables[1].indptr), dtype=float).sum())
    every = work // _MOST_PRODUCTS + 1
    residual, variance = (table[::every] for table in tables)
    turned = residual.T.tocsr(), variance.T.tocsr()
    pairs, sizes, tried = np.empty((0, 2), int), np.empty(0), 0
    band = max(len(items) * _PRODUCTS_AT_ONCE * every // max(work, 1), 1)
    for start in range(0, len(items), band):
        noise = sparse.triu(turned[1][start : start + band] @ variance, start + 1, "csr")
        # The 1 keeps a few surprising answers from passing for evidence.
        noise.data, tried = (noise.data + 1) ** -0.5, tried + noise.nnz
        found = ((turned[0][start : start + band] @ residual) * noise).tocoo()
        best = _largest(np.abs(found.data))
        pairs = np.vstack([pairs, np.column_stack([start + found.row[best], found.col[best]])])
        sizes = np.append(sizes, np.abs(found.data[best]))
    return items[pairs[_largest(sizes)]], tried


def _largest(sizes: np.ndarray) -> np.ndarray:
    return np.argpartition(-sizes, min(MOST_PAIRS, len(sizes)) - 1)[:MOST_PAIRS]
