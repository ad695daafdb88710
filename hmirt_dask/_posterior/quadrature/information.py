"""The information that the traits hide: the posterior covariance of the complete-data score.

By Louis's formula, the observed information is the expected complete-data information less this.
"""

import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert
from threadpoolctl import threadpool_limits

from hmirt_dask._posterior.quadrature.structure import Block, Structure, block_categories
from hmirt_dask._simd.jit import kernel
from hmirt_dask._simd.vectors import at, put

_CELLS = 2**20
"""Contrasts are made and multiplied in pieces of about this many numbers."""


class Tangents(NamedTuple):
    """Directions in which the tables change, k of them for each item; k may be 0.

    single  For each one-trait item, (category, point, k).
    paired  For each two-trait item, (category, point, point, k).
    column  (direction,) the place in the result of each of them, in that order.
    """

    single: Sequence[np.ndarray]
    paired: Sequence[np.ndarray]
    column: np.ndarray


class ScoreTerms(NamedTuple):
    """What each item adds to the complete-data score. All but `values` are (term,).

    values  Every term's (category, node, its parameters) table, flat, in float32.
    start   Where the term's table begins.
    width   How many parameters it has.
    column  The place of its first parameter in the score.
    major, minor  The node is `major`'s point × `stride` + `minor`'s point.
    nodes   How many nodes it has.
    """

    values: np.ndarray
    start: np.ndarray
    width: np.ndarray
    column: np.ndarray
    major: np.ndarray
    minor: np.ndarray
    stride: np.ndarray
    nodes: np.ndarray


_users = 0
_limit = ExitStack()
_lock = threading.Lock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """More would round differently. The limit is the whole process's, so its users are counted."""
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(threadpool_limits(1, "blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


def score_covariance(
    structure: Structure,
    block: Block,
    drawn: np.ndarray,
    tangents: Tangents,
    further: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The sum over subjects of the scores' sample covariance over (subject, draw, trait) points.

    Then the same between them and any `further` scores, (subject, draw, any) at those points.
    Both are unbiased, with relative noise near √(2 / (subjects × (draws − 1))) in each direction.
    """
    terms = _terms(structure, tangents)
    size = len(tangents.column)
    draws = drawn.shape[1]
    items = np.concatenate([structure.single.items, structure.paired.items])
    answers = np.ascontiguousarray(block_categories(structure, block, len(items))[:, items])
    further = np.zeros((*drawn.shape[:2], 0)) if further is None else further
    total = np.zeros((size, size))
    across = np.zeros((size, further.shape[2]))
    step = max(1, max(_CELLS // max(size, 1), size) // (draws - 1))
    with one_blas_thread():
        for first in range(0, len(block), step):
            part = slice(first, first + step)
            out = np.empty((len(drawn[part]), draws - 1, size), np.float32)
            _contrasts(terms, answers[part], drawn[part].copy(), out)
            others = (-helmert(draws) @ further[part]).astype(np.float32)
            if block.weighted:
                root = np.sqrt(block.who.weight[part, None, None]).astype(np.float32)
                out = out * root
                others = others * root
            flat = out.reshape(len(out) * (draws - 1), size)
            total += flat.T @ flat
            across += flat.T @ others.reshape(len(flat), others.shape[2])
    back = np.argsort(tangents.column)
    return total[np.ix_(back, back)] / (draws - 1), across[back] / (draws - 1)


def _terms(structure: Structure, tangents: Tangents) -> ScoreTerms:
    tables = [*tangents.single, *tangents.paired]
    nodes = np.vstack([np.repeat(structure.single.traits, 2, axis=1), structure.paired.traits])
    width = np.array([table.shape[-1] for table in tables])
    return ScoreTerms(
        values=np.concatenate([table.ravel() for table in tables], dtype=np.float32),
        start=np.cumsum([0, *(table.size for table in tables[:-1])]),
        width=width,
        column=np.cumsum(width) - width,
        major=nodes[:, 0].copy(),
        minor=nodes[:, 1].copy(),
        stride=np.array([table.shape[1] if table.ndim == 4 else 0 for table in tables]),
        nodes=np.array([np.prod(table.shape[1:-1]) for table in tables]),
    )


@kernel
def _contrasts(
    terms: ScoreTerms, categories: np.ndarray, drawn: np.ndarray, out: np.ndarray
) -> None:
    """Helmert's contrasts, whose outer products sum to those of the scores about their mean.

    categories  (subject, term) -1 for no answer.
    drawn       (subject, draw, trait) points.
    out         (subject, draw - 1, parameter) float32.
    """
    size = out.shape[2]
    score = np.empty(size, np.float32)
    mean = np.empty(size, np.float32)
    for subject in range(len(drawn)):
        for k in range(size):
            put(score, (k,), 0.0)
            put(mean, (k,), 0.0)
        for number in range(drawn.shape[1]):
            for term in range(len(terms.start)):
                category = at(categories, (subject, term))
                if category < 0:
                    continue
                node = at(drawn, (subject, number, at(terms.major, (term,))))
                node *= at(terms.stride, (term,))
                node += at(drawn, (subject, number, at(terms.minor, (term,))))
                width = at(terms.width, (term,))
                column = at(terms.column, (term,))
                first = (
                    at(terms.start, (term,)) + (category * at(terms.nodes, (term,)) + node) * width
                )
                for k in range(width):
                    put(score, (column + k,), at(terms.values, (first + k,)))
            share = np.float32(1.0 / (number + 1))
            weight = np.float32(math.sqrt(number / (number + 1)))
            for k in range(size):
                change = at(score, (k,)) - at(mean, (k,))
                put(mean, (k,), at(mean, (k,)) + share * change)
                if number > 0:
                    put(out, (subject, number - 1, k), weight * change)
