"""The terms of person fit, for listed sheets."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hmirt_dask._checks.bank_sites import BankModel
from hmirt_dask._checks.rows import Rows
from hmirt_dask._model.listed import Listed

_LEAST_CHANCE = 1e-15
"""Below this, a difference of two chances is rounding error."""


class Surprise(NamedTuple):
    """By subject, of the log-likelihood at the posterior mean.

    gap       The observed less the expected. `variance` and `third` are its cumulants.
    absorbed  The part of `variance` that the posterior mean takes, by following the answers.
    """

    gap: np.ndarray
    variance: np.ndarray
    third: np.ndarray
    absorbed: np.ndarray


def surprise_of(model: BankModel, sheets: Listed) -> Surprise:
    slopes = sparse.csr_array(model.values.a)
    return Surprise(*np.hstack([_block(model, slopes, block) for _, block in model.blocks(sheets)]))


def _block(model: BankModel, slopes: sparse.csr_array, sheets: Listed) -> np.ndarray:
    design, values, subject, items = model.design, model.values, sheets.rows, sheets.items
    first, moments, a = design.n_first, model.moments(sheets)[0], slopes[items].tocoo()
    eta = np.bincount(a.row, a.data * moments[subject[a.row], -2, a.col], len(items))
    # Each answer is an item of its own here, with one node.
    rows = Rows(design.categories[items], design.kinds[items])
    chances = rows.chances(eta[:, None], values.cuts[items], values.c[items])
    chance, rise = chances.exactly[:, 0], rows.less_next(chances.rise)[:, 0]
    gaps = np.log(chance.clip(_LEAST_CHANCE))
    gaps -= np.bincount(rows.item, chance * gaps)[rows.item]
    pulls = np.bincount(rows.item, rise * gaps)[a.row] * a.data
    places = subject[a.row] * first + a.col
    gradient = np.bincount(places, pulls, sheets.size * first).reshape(-1, first)
    squares = chance * gaps * gaps
    return np.array(
        [
            np.bincount(subject, gaps[rows.first + sheets.categories], sheets.size),
            *(np.bincount(subject[rows.item], x, sheets.size) for x in (squares, squares * gaps)),
            np.einsum("jt,jtu,ju->j", gradient, moments[:, :first, :first], gradient),
        ]
    )
