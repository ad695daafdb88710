"""Roots of free shape, where each subject has their own mean and SD.

Otherwise a shape is only a column of the transitions. Here such a root gets a flat transition, and
the kernels multiply its likelihood by its density at the subject's own standardised points.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from hmirt_dask._model.shapes import BEND, DEGREE, TERMS, WALL, Shape
from hmirt_dask._simd.jit import inline
from hmirt_dask._simd.special import power_of_two
from hmirt_dask._simd.tiles import aligned
from hmirt_dask._simd.vectors import SPAN, Lanes, broadcast_like, load_span, minimum, sqrt

_TO_BITS, _WALL, _CONSTANT, _LINEAR, _SQUARE, _SERIES = range(6)
_FIELDS = _SERIES + DEGREE
_MOST_BITS = 20.0

SCORE_REACH = 8.0
SCORES_A_UNIT = 128.0
"""A shape's scores are tabulated within so many SDs, and interpolated to about 1e-5."""
_SCORE_POINTS = np.arange(2 * SCORE_REACH * SCORES_A_UNIT + 2) / SCORES_A_UNIT - SCORE_REACH


def density_coefficients(
    sets: Sequence[Mapping[int, Shape]], traits: int, dither: float, dtype: type
) -> np.ndarray:
    """(trait, field, set) for `density`, from one set of shapes or a span; empty if they are."""
    found = aligned((traits if sets[0] else 0, _FIELDS, SPAN), dtype)
    for trait in sets[0]:
        shapes = (own[trait] for own in sets)
        fields = [[-1, *(one.gamma - [0, 0, 0.5]), *one.series[1:]] for one in shapes]
        found[trait, _WALL:] = dither * np.transpose(fields)
        found[trait, _TO_BITS] = 1 / (dither * math.log(2))
    return found


@inline
def density(coefficients: np.ndarray, trait: int, x: Lanes) -> Lanes:
    """√(2π) times the density. Its series is summed by Clenshaw's recurrence."""
    u = x / sqrt(x * x + broadcast_like(coefficients, BEND * BEND))
    last = before = broadcast_like(coefficients, 0.0)
    for degree in range(DEGREE - 1, -1, -1):
        term = load_span(coefficients, (trait, _SERIES + degree)) - before + (u + u) * last
        before = last
        last = term
    total = load_span(coefficients, (trait, _CONSTANT)) - before + u * last
    total += load_span(coefficients, (trait, _LINEAR)) * x
    total += load_span(coefficients, (trait, _SQUARE)) * x * x
    wall = minimum(
        x * x * broadcast_like(coefficients, WALL**-2), broadcast_like(coefficients, 1e4)
    )
    wall *= wall * wall
    total += load_span(coefficients, (trait, _WALL)) * wall * wall
    bits = total * load_span(coefficients, (trait, _TO_BITS))
    return power_of_two(minimum(bits, broadcast_like(coefficients, _MOST_BITS)))


def placed_scores(shape: Shape, x: np.ndarray) -> np.ndarray:
    """(..., 2 + term) the derivatives of the log density of a standardised trait `x`: by its mean,
    in SDs, by its log SD, and by the shape's parameters."""
    slope = shape.slope(x)[..., None]
    return np.concatenate([-slope, -1 - x[..., None] * slope, shape.scores(x)], axis=-1)


def score_table(shapes: Mapping[int, Shape], traits: int) -> np.ndarray:
    """(trait, point, span) the `placed_scores`, and in the last place 1."""
    table = aligned((traits, len(_SCORE_POINTS), SPAN), np.float64)
    for trait, shape in shapes.items():
        table[trait, :, : 2 + TERMS] = placed_scores(shape, _SCORE_POINTS)
        table[trait, :, -1] = 1.0
    return table
