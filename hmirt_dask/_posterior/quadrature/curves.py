"""Items as tables: each category's probability at every point. The rest knows no kind of item."""

import math

import numpy as np

from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.items.table import tabulate
from hmirt_dask._posterior.quadrature.structure import ItemRows

LEAST = 1e-300
"""No probability is taken as less, so that every logarithm is finite."""


def probabilities(
    design: Design, rows: ItemRows, parameters: Parameters, points: np.ndarray
) -> np.ndarray:
    """(row, point) or (row, point, point) for one set of parameters.

    `points` is (trait, point): every trait's own.
    """
    items = rows.items
    terms = parameters.a[items[:, None], rows.traits][:, :, None] * points[rows.traits]
    linear = terms[:, 0] if terms.shape[1] == 1 else terms[:, 0, :, None] + terms[:, 1, None, :]
    table, nodes = np.empty((rows.first[-1], *linear.shape[1:])), math.prod(linear.shape[1:])
    tabulate(
        design.kinds[items],
        np.ascontiguousarray(linear.reshape(len(items), nodes)),
        rows.first,
        parameters.cuts[items],
        np.where(design.guessing[items], parameters.c[items], 0.0),
        table.reshape(len(table), nodes),
        np.empty((design.categories[items].max(initial=0), nodes)),
    )
    return np.maximum(table, LEAST, out=table)
