"""What is read off one subject's posterior after `go_down`: its moments and its windows."""

import math

import numpy as np

from hmirt_dask._posterior.quadrature.kernels.downward import mass_above
from hmirt_dask._posterior.quadrature.kernels.records import (
    LENGTH,
    MEAN,
    START,
    THIRD,
    VARIANCE,
    WITH_PARENT,
    WITH_RECEIVER,
    Forest,
    Results,
    Sheets,
    Work,
)
from hmirt_dask._posterior.quadrature.kernels.upward import is_joined, window
from hmirt_dask._simd.jit import inline
from hmirt_dask._simd.vectors import (
    SPAN,
    at,
    broadcast_at,
    broadcast_like,
    leading,
    load_span,
    put,
    reduce_sum,
)

_GROWTH = 2
"""Points added to a window at an end where the posterior has not died away."""

_TINY = 1e-300
_LEAST_VARIANCE = 1e-4
"""In squared points. A trait with less, given its parent, has no correlation to speak of."""


@inline
def describe(
    forest: Forest,
    sheets: Sheets,
    work: Work,
    moments: np.ndarray,
    place: tuple[int, int],
    kept: bool,
) -> None:
    """Write a trait's moments, in points. Its parent's and its receiver's come first."""
    (subject, trait), posterior, steps = place, work.posterior, work.steps
    start, length = window(sheets, subject, trait)
    mass = first = second = third = cross = broadcast_like(posterior, 0.0)
    for k in range(0, length, SPAN):
        mass += load_span(posterior, (trait, k))
        first += load_span(posterior, (trait, k)) * load_span(steps, (k,))
    inverse = 1.0 / max(reduce_sum(mass), _TINY)
    mean = reduce_sum(first) * inverse
    origin = broadcast_like(posterior, -mean)
    for k in range(0, length, SPAN):
        x = load_span(steps, (k,)) + origin
        square = load_span(posterior, (trait, k)) * x * x
        second, third = second + square, third + square * x
        cross += load_span(work.cross, (trait, k)) * x
    if kept or is_joined(forest, trait):
        cross = broadcast_like(posterior, 0.0)
        for g in range(0, window(sheets, subject, at(forest.parent, (trait,)))[1], SPAN):
            part = broadcast_like(posterior, 0.0)
            for k in range(length):
                part += load_span(work.joint, (trait, k, g)) * (broadcast_at(steps, (k,)) + origin)
            cross += part * load_span(steps, (g,))
    put(moments, (MEAN, trait, subject), start + mean)
    put(moments, (VARIANCE, trait, subject), reduce_sum(second) * inverse)
    put(moments, (THIRD, trait, subject), reduce_sum(third) * inverse)
    put(moments, (WITH_PARENT, trait, subject), reduce_sum(cross) * inverse)
    partial = 0.0
    if at(forest.receiver, (trait,)) >= 0:
        partial = _partial_correlation(forest, sheets, work, moments, place)
    put(moments, (WITH_RECEIVER, trait, subject), partial)


@inline
def _partial_correlation(
    forest: Forest, sheets: Sheets, work: Work, moments: np.ndarray, place: tuple[int, int]
) -> float:
    """The correlation of a sender with its receiver, given the parent's point nearest its mean."""
    (subject, trait), spare, steps = place, work.spare, work.steps
    parent, receiver = at(forest.parent, (trait,)), at(forest.receiver, (trait,))
    start, length = window(sheets, subject, trait)
    other_start, other_length = window(sheets, subject, receiver)
    g = 0
    if parent < len(forest.order):
        parent_start, parent_length = window(sheets, subject, parent)
        g = min(
            max(int(at(moments, (MEAN, parent, subject)) + 0.5) - parent_start, 0), parent_length
        )
    for j in range(other_length):
        put(spare, (0, 0, j), at(work.message, (trait, j, g)))
    origin = broadcast_like(spare, start - at(moments, (MEAN, trait, subject)))
    other_origin = broadcast_like(spare, other_start - at(moments, (MEAN, receiver, subject)))
    mass = x1 = x2 = y1 = y2 = xy = broadcast_like(spare, 0.0)
    for j in range(0, other_length, SPAN):
        s0 = s1 = s2 = broadcast_like(spare, 0.0)
        for k in range(length):
            x = broadcast_at(steps, (k,)) + origin
            weight = broadcast_at(work.belief, (trait, k, g)) * load_span(
                work.shared, (trait, k, j)
            )
            s0, s1, s2 = s0 + weight, s1 + weight * x, s2 + weight * x * x
        ratio, y = (
            leading(load_span(spare, (0, 0, j)), other_length - j),
            load_span(steps, (j,)) + other_origin,
        )
        s0, s1 = s0 * ratio, s1 * ratio
        mass, x1, x2 = mass + s0, x1 + s1, x2 + s2 * ratio
        y1, y2, xy = y1 + s0 * y, y2 + s0 * y * y, xy + s1 * y
    inverse = 1.0 / max(reduce_sum(mass), _TINY)
    own, other = reduce_sum(x1) * inverse, reduce_sum(y1) * inverse
    variance = max(reduce_sum(x2) * inverse - own * own, _LEAST_VARIANCE)
    other_variance = max(reduce_sum(y2) * inverse - other * other, _LEAST_VARIANCE)
    return (reduce_sum(xy) * inverse - own * other) / math.sqrt(variance * other_variance)


@inline
def _set_window(
    windows: np.ndarray, place: tuple[int, int], ends: tuple[int, int], points: int
) -> None:
    low, high = max(ends[0], 0), min(ends[1], points)
    length = max(high - low + 1, 2) // 2 * 2
    put(windows, (place[0], place[1], START), max(min(low, points - length), 0))
    put(windows, (place[0], place[1], LENGTH), length)


@inline
def fit_window(
    sheets: Sheets, work: Work, results: Results, place: tuple[int, int], points: int
) -> None:
    """Write the window that holds the trait's points of more mass than the tail."""
    start, length = window(sheets, place[0], place[1])
    low, high = mass_above(work.posterior, place[1], length, results.tail)
    _set_window(results.windows, place, (start + low, start + high), points)


@inline
def grow_window(
    sheets: Sheets, work: Work, tail: float, place: tuple[int, int], points: int
) -> bool:
    """Widen the trait's window, if the next point beyond an end may have more mass than `tail`.

    A log-concave posterior falls at least as fast beyond the end as towards it.
    """
    (subject, trait), posterior = place, work.posterior
    start, length = window(sheets, subject, trait)
    first, last = at(posterior, (trait, 0)), at(posterior, (trait, length - 1))
    down = start > 0 and first * first > tail * max(first, at(posterior, (trait, 1)))
    up = start + length < points
    up = up and last * last > tail * max(last, at(posterior, (trait, length - 2)))
    if down or up:
        ends = start - _GROWTH * down, start + length + _GROWTH * up
        _set_window(sheets.windows, place, ends, points)
    return down or up
