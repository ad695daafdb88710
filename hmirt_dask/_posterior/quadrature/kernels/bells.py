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
from hmirt_dask._simd.spans import SPAN, at, filled, power_of_two, read, write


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
        sharpness = filled(steps, at(sheets.bells, (subject, trait, SHARPNESS)))
        for g in range(parent_start, parent_start + parent_length, SPAN):
            offset = filled(steps, -centre) + filled(steps, -slope) * read(steps, (g,))
            for k in range(start, start + length):
                distance = offset + filled(steps, k)
                write(factors.links, (trait, k, g), power_of_two(sharpness * distance * distance))
        for g in range(parent_start, parent_start + parent_length * down):
            offset = filled(steps, -centre - slope * g)
            for k in range(start, start + length, SPAN):
                distance = offset + read(steps, (k,))
                link = power_of_two(sharpness * distance * distance)
                write(factors.links_down, (trait, g, k), link)
