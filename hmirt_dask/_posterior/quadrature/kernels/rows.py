"""The rows of groups of items, from the items' own tables."""

import math

import numpy as np

from hmirt_dask._simd.jit import kernel
from hmirt_dask._simd.vectors import (
    SPAN,
    at,
    broadcast_like,
    load_span,
    maximum,
    put,
    reduce_max,
    store,
)

_LEAST_PEAK = 1e-300


@kernel
def multiply_rows(
    items: np.ndarray, members: np.ndarray, height: float, rows: np.ndarray, scales: np.ndarray
) -> None:
    """Multiply each row's members in float64, scale its peak to `height`, and round it last.

    items    (item's row, cell) float64 probabilities; cells come in whole spans.
    members  (row, member) rows of `items`, or -1. The last of `items` is that of no answer.
    rows     (row, cell) the result.
    scales   (row,) the logarithm of what each was divided by.
    """
    cells, unanswered = items.shape[1], len(items) - 1
    product = np.empty(cells)
    for row in range(len(members)):
        top = broadcast_like(product, _LEAST_PEAK)
        for cell in range(0, cells, SPAN):
            span = load_span(items, (unanswered, cell))
            for member in range(members.shape[1]):
                answer = at(members, (row, member))
                if answer >= 0:
                    span *= load_span(items, (answer, cell))
            store(product, (cell,), span)
            top = maximum(top, span)
        factor = height / reduce_max(top)
        for cell in range(cells):
            put(rows, (row, cell), at(product, (cell,)) * factor)
        put(scales, (row,), -math.log(factor))
