"""Differences between a subject's complete-data scores under several draws of its traits."""

import math
from typing import NamedTuple

import numpy as np

from hmirt_dask._simd.jit import kernel
from hmirt_dask._simd.vectors import at, put


class Terms(NamedTuple):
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


@kernel
def contrasts(terms: Terms, categories: np.ndarray, drawn: np.ndarray, out: np.ndarray) -> None:
    """Helmert's contrasts, whose outer products sum to those of the scores about their mean.

    categories  (subject, term) -1 for no answer.
    drawn       (subject, draw, node) points.
    out         (subject, draw - 1, parameter) float32.
    """
    size = out.shape[2]
    score, mean = np.empty(size, np.float32), np.empty(size, np.float32)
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
                width, column = at(terms.width, (term,)), at(terms.column, (term,))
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
