"""One subject's links, worked out within its windows from its own mean and SD."""

import numpy as np

from hmirt_dask._posterior.quadrature.kernels.records import (
    CENTRE,
    SHARPNESS,
    SLOPE,
    Factors,
    Forest,
    Sheets,
)
from hmirt_dask._posterior.quadrature.kernels.upward import window
from hmirt_dask._simd.jit import inline
from hmirt_dask._simd.special import power_of_two
from hmirt_dask._simd.vectors import SPAN, at, broadcast_like, load_span, store


@inline
def fill_links(
    forest: Forest, sheets: Sheets, factors: Factors, steps: np.ndarray, subject: int, down: bool
) -> None:
    """Fill `factors.links`, and with `down` also `links_down`. `steps` are 0, 1, 2, ..."""
    for trait in range(len(forest.order)):
        start, length = window(sheets, subject, trait)
        parent_start, parent_length = window(sheets, subject, at(forest.parent, (trait,)))
        centre = at(sheets.bells, (subject, trait, CENTRE))
        slope = at(sheets.bells, (subject, trait, SLOPE))
        sharpness = broadcast_like(steps, at(sheets.bells, (subject, trait, SHARPNESS)))
        for g in range(parent_start, parent_start + parent_length, SPAN):
            offset = broadcast_like(steps, -centre) + broadcast_like(steps, -slope) * load_span(
                steps, (g,)
            )
            for k in range(start, start + length):
                distance = offset + broadcast_like(steps, k)
                store(factors.links, (trait, k, g), power_of_two(sharpness * distance * distance))
        for g in range(parent_start, parent_start + parent_length * down):
            offset = broadcast_like(steps, -centre - slope * g)
            for k in range(start, start + length, SPAN):
                distance = offset + load_span(steps, (k,))
                link = power_of_two(sharpness * distance * distance)
                store(factors.links_down, (trait, g, k), link)
