"""Items as tables: each category's probability at every point. The rest knows no kind of item."""

import numpy as np
from scipy.special import ndtr

from hmirt_dask._grid.structure import ItemRows
from hmirt_dask._model.design import Design, Parameters

LEAST = 1e-300
"""No probability is taken as less, so that every logarithm is finite."""


def probabilities(
    design: Design, rows: ItemRows, parameters: Parameters, points: np.ndarray
) -> np.ndarray:
    """(row, point) or (row, point, point) for one set of parameters.

    `points` is (trait, point): every trait's own.
    """
    owner, width = rows.owner, rows.traits.shape[1]
    category = np.arange(len(owner)) - rows.first[owner]
    slopes = parameters.a[rows.items[:, None], rows.traits]
    terms = slopes[:, :, None] * points[rows.traits]
    linear = terms[:, 0] if width == 1 else terms[:, 0, :, None] + terms[:, 1, None, :]
    column = (slice(None), *[None] * width)

    # Each row but an item's first has the cut below it. A difference is taken in the nearer tail.
    cut = np.flatnonzero(category > 0)
    z = linear[owner[cut]] - parameters.cuts[rows.items[owner[cut]], category[cut] - 1][column]
    tail, likely = ndtr(-abs(z)), z > 0
    signed = np.where(likely, -tail, tail)
    table, whole = np.zeros((2, len(owner), *linear.shape[1:]))
    whole[rows.first[:-1]] = 1.0
    table[cut], whole[cut] = signed, likely
    table[cut - 1] -= signed
    whole[cut - 1] -= likely
    table += whole

    guessing = design.guessing[rows.items]
    wrong, c = rows.first[:-1][guessing], parameters.c[rows.items[guessing]][column]
    table[wrong + 1] += c * table[wrong]
    table[wrong] *= 1 - c
    return np.maximum(table, LEAST, out=table)
