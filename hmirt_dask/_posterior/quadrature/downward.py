"""The way down the tree: one subject's posterior, and from it counts, draws, moments and windows.

All of it follows `upward_pass`. `place` is (subject, trait).
"""

import math

import numpy as np

from hmirt_dask._posterior.quadrature.records import (
    CENTRE,
    LENGTH,
    MEAN,
    SLOPE,
    START,
    THIRD,
    VARIANCE,
    WITH_PARENT,
    WITH_RECEIVER,
    Factors,
    Forest,
    PassResults,
    Sheets,
    TreeWorkspace,
)
from hmirt_dask._posterior.quadrature.shaped import SCORE_REACH, SCORES_A_UNIT
from hmirt_dask._posterior.quadrature.upward import is_joined, multiply, row_of, window
from hmirt_dask._simd.jit import inline
from hmirt_dask._simd.vectors import (
    SPAN,
    accumulate,
    at,
    broadcast_at,
    broadcast_like,
    extent,
    leading,
    load_span,
    put,
    reduce_sum,
    store,
)

_NEGLIGIBLE = 1e-11
"""A parent's points with less posterior mass are not passed down to its children's margins."""

_GROWTH = 2
"""Points added to a window at an end where the posterior has not died away."""

_TINY = 1e-300
_LEAST_VARIANCE = 1e-4
"""In squared points. A trait with less, given its parent, has no correlation to speak of."""

_TRANSPOSED, _PAIR = range(2)
"""What `work.spare` holds while counting: a message, and the joint weights of a pair of traits."""


@inline
def _mass_above(posterior: np.ndarray, node: int, length: int, level: float) -> tuple[int, int]:
    """The node's first point with more mass than `level`, and the one after the last."""
    low = length
    high = 0
    for k in range(0, length, SPAN):
        first, last = extent(load_span(posterior, (node, k)), broadcast_like(posterior, level))
        low = min(low, k + first if last else length)
        high = k + last if last else high
    return (low, high) if high else (0, length)


@inline
def _margin(
    forest: Forest, sheets: Sheets, factors: Factors, work: TreeWorkspace, place: tuple[int, int]
) -> None:
    """The posterior of a trait that shares no items, and its `cross`, without its joint table."""
    subject, trait = place
    posterior = work.posterior
    parent = at(forest.parent, (trait,))
    start, length = window(sheets, subject, trait)
    parent_start, parent_length = window(sheets, subject, parent)
    tiny = broadcast_like(posterior, factors.tiny)
    for g in range(0, parent_length, SPAN):
        ratio = load_span(posterior, (parent, g)) / (load_span(work.term, (trait, g)) + tiny)
        store(work.term, (trait, g), ratio)
    low, high = _mass_above(posterior, parent, parent_length, _NEGLIGIBLE)
    for k in range(0, length, SPAN):
        total = running = broadcast_like(posterior, 0.0)
        for g in range(high - 1, low - 1, -1):
            running += total
            transition = load_span(factors.transitions_down, (trait, parent_start + g, start + k))
            total += broadcast_at(work.term, (trait, g)) * transition
        own = load_span(work.likelihood, (trait, k))
        store(posterior, (trait, k), leading(total * own, length - k))
        store(work.cross, (trait, k), leading(running * own, length - k))


@inline
def _joint(
    forest: Forest, sheets: Sheets, factors: Factors, work: TreeWorkspace, place: tuple[int, int]
) -> None:
    """A trait's joint posterior with its parent, and its margin.

    A sender's message becomes its receiver's joint posterior over that message.
    """
    subject, trait = place
    posterior = work.posterior
    joint = work.joint
    message = work.message
    parent = at(forest.parent, (trait,))
    receiver = at(forest.receiver, (trait,))
    length = window(sheets, subject, trait)[1]
    parent_length = window(sheets, subject, parent)[1]
    tiny = broadcast_like(posterior, factors.tiny)
    if receiver >= 0:
        other_length = window(sheets, subject, receiver)[1]
        for g in range(0, parent_length, SPAN):
            for j in range(other_length):
                sent = load_span(message, (trait, j, g)) + tiny
                store(message, (trait, j, g), load_span(joint, (receiver, j, g)) / sent)
        shape = length, other_length, parent_length
        multiply((joint, trait), (work.shared, trait), (message, trait), shape, False)
    for k in range(0, length, SPAN):
        store(posterior, (trait, k), broadcast_like(posterior, 0.0))
    for g in range(0, parent_length, SPAN):
        ratio = tiny
        if receiver < 0:
            ratio = load_span(posterior, (parent, g)) / (load_span(work.term, (trait, g)) + tiny)
        for k in range(length):
            span = load_span(joint, (trait, k, g)) if receiver >= 0 else ratio
            span *= load_span(work.belief, (trait, k, g))
            store(joint, (trait, k, g), span)
            put(posterior, (trait, k), reduce_sum(span) + (at(posterior, (trait, k)) if g else 0.0))


@inline
def downward_pass(
    forest: Forest, sheets: Sheets, factors: Factors, work: TreeWorkspace, subject: int, keep: bool
) -> None:
    """Fill `work.posterior`; and `joint` for traits that share items, or with `keep` for all."""
    weight = at(sheets.weights, (subject,)) if len(sheets.weights) else 1.0
    put(work.posterior, (len(forest.order), 0), weight)
    for turn in range(len(forest.order) - 1, -1, -1):
        trait = at(forest.order, (turn,))
        if keep or is_joined(forest, trait):
            _joint(forest, sheets, factors, work, (subject, trait))
        else:
            _margin(forest, sheets, factors, work, (subject, trait))


@inline
def count(
    forest: Forest,
    sheets: Sheets,
    work: TreeWorkspace,
    results: PassResults,
    place: tuple[int, int],
) -> None:
    """Add the trait's posterior to the expected counts of its transition and its groups."""
    subject, trait = place
    start, length = window(sheets, subject, trait)
    parent_start, parent_length = window(sheets, subject, at(forest.parent, (trait,)))
    if not len(sheets.normals):  # Placed subjects share no transition.
        for g in range(0, parent_length, SPAN):
            for k in range(length):
                span = load_span(work.joint, (trait, k, g))
                accumulate(results.transitions, (trait, start + k, parent_start + g), span)
    if trait >= len(forest.groups) - 1:
        return
    for k in range(0, length, SPAN):
        span = load_span(work.posterior, (trait, k))
        for group in range(at(forest.groups, (trait,)), at(forest.groups, (trait + 1,))):
            accumulate(results.rows, (row_of(sheets, subject, group), start + k), span)
    receiver = at(forest.receiver, (trait,))
    if receiver < 0:
        return
    other_start, other_length = window(sheets, subject, receiver)
    last_span = (other_length - 1) // SPAN * SPAN
    for g in range(parent_length):
        store(work.spare, (_TRANSPOSED, g, last_span), broadcast_like(work.spare, 0.0))
        for j in range(other_length):
            put(work.spare, (_TRANSPOSED, g, j), at(work.message, (trait, j, g)))
    shape = length, parent_length, other_length
    multiply((work.spare, _PAIR), (work.belief, trait), (work.spare, _TRANSPOSED), shape, False)
    for group in range(at(forest.pair_groups, (trait,)), at(forest.pair_groups, (trait + 1,))):
        row = row_of(sheets, subject, group)
        for j in range(0, other_length, SPAN):
            for k in range(length):
                span = load_span(work.spare, (_PAIR, k, j)) * load_span(work.shared, (trait, k, j))
                accumulate(results.pair_rows, (row, start + k, other_start + j), span)


@inline
def draw(
    forest: Forest,
    sheets: Sheets,
    factors: Factors,
    work: TreeWorkspace,
    results: PassResults,
    subject: int,
) -> None:
    """Draw each trait given its parent and its receiver, which come before it.

    That takes one column of a trait's belief, so only those that share items need theirs kept.
    """
    drawn = results.drawn
    running = work.logs
    for number in range(drawn.shape[1]):
        put(drawn, (subject, number, len(forest.order)), 0)
        for turn in range(len(forest.order) - 1, -1, -1):
            trait = at(forest.order, (turn,))
            parent = at(forest.parent, (trait,))
            receiver = at(forest.receiver, (trait,))
            start, length = window(sheets, subject, trait)
            above = at(drawn, (subject, number, parent))
            g = above - window(sheets, subject, parent)[0]
            j = 0
            if receiver >= 0:
                j = at(drawn, (subject, number, receiver)) - window(sheets, subject, receiver)[0]
            total = 0.0
            if is_joined(forest, trait):
                for k in range(length):
                    weight = np.float64(at(work.belief, (trait, k, g)))
                    total += weight * at(work.shared, (trait, k, j)) if receiver >= 0 else weight
                    put(running, (k,), total)
            else:
                for k in range(length):
                    prior = at(factors.transitions, (trait, start + k, above))
                    total += at(work.likelihood, (trait, k)) * prior
                    put(running, (k,), total)
            level = total * at(results.uniforms, (subject, number, trait))
            chosen = 0
            for k in range(length - 1):  # Counting is faster than a search, which mispredicts.
                chosen += (at(running, (k,)) <= level) & (total > 0.0)
            put(drawn, (subject, number, trait), start + chosen)


@inline
def record_moments(
    forest: Forest,
    sheets: Sheets,
    work: TreeWorkspace,
    moments: np.ndarray,
    place: tuple[int, int],
    kept: bool,
) -> None:
    """Write a trait's moments, in points. Its parent's and its receiver's come first."""
    subject, trait = place
    posterior = work.posterior
    steps = work.steps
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
        second += square
        third += square * x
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
def record_shape_scores(
    sheets: Sheets, work: TreeWorkspace, results: PassResults, place: tuple[int, int]
) -> None:
    """Write a root's `shape_scores`, by linear interpolation in their table."""
    subject, trait = place
    table = results.score_table
    start, length = window(sheets, subject, trait)
    centre = np.float64(at(sheets.normals, (subject, trait, CENTRE)))
    unit = np.float64(at(sheets.normals, (subject, trait, SLOPE)))
    total = broadcast_like(table, 0.0)
    for k in range(length):
        x = (start + k - centre) * unit
        position = (SCORE_REACH + min(x, SCORE_REACH) if x > -SCORE_REACH else 0.0) * SCORES_A_UNIT
        below = int(position)
        mass = np.float64(at(work.posterior, (trait, k)))
        above = mass * (position - below)
        total += load_span(table, (trait, below)) * broadcast_like(table, mass - above)
        total += load_span(table, (trait, below + 1)) * broadcast_like(table, above)
    store(results.shape_scores, (trait, subject), total)


@inline
def _partial_correlation(
    forest: Forest, sheets: Sheets, work: TreeWorkspace, moments: np.ndarray, place: tuple[int, int]
) -> float:
    """The correlation of a sender with its receiver, given the parent's point nearest its mean."""
    subject, trait = place
    spare = work.spare
    steps = work.steps
    parent = at(forest.parent, (trait,))
    receiver = at(forest.receiver, (trait,))
    start, length = window(sheets, subject, trait)
    other_start, other_length = window(sheets, subject, receiver)
    g = 0
    if parent < len(forest.order):
        parent_start, parent_length = window(sheets, subject, parent)
        nearest = int(at(moments, (MEAN, parent, subject)) + 0.5)
        g = min(max(nearest - parent_start, 0), parent_length)
    for j in range(other_length):
        put(spare, (0, 0, j), at(work.message, (trait, j, g)))
    origin = broadcast_like(spare, start - at(moments, (MEAN, trait, subject)))
    other_origin = broadcast_like(spare, other_start - at(moments, (MEAN, receiver, subject)))
    mass = x1 = x2 = y1 = y2 = xy = broadcast_like(spare, 0.0)
    for j in range(0, other_length, SPAN):
        s0 = s1 = s2 = broadcast_like(spare, 0.0)
        for k in range(length):
            x = broadcast_at(steps, (k,)) + origin
            shared = load_span(work.shared, (trait, k, j))
            weight = broadcast_at(work.belief, (trait, k, g)) * shared
            s0 += weight
            s1 += weight * x
            s2 += weight * x * x
        ratio = leading(load_span(spare, (0, 0, j)), other_length - j)
        y = load_span(steps, (j,)) + other_origin
        s0 *= ratio
        s1 *= ratio
        mass += s0
        x1 += s1
        x2 += s2 * ratio
        y1 += s0 * y
        y2 += s0 * y * y
        xy += s1 * y
    inverse = 1.0 / max(reduce_sum(mass), _TINY)
    own = reduce_sum(x1) * inverse
    other = reduce_sum(y1) * inverse
    variance = max(reduce_sum(x2) * inverse - own * own, _LEAST_VARIANCE)
    other_variance = max(reduce_sum(y2) * inverse - other * other, _LEAST_VARIANCE)
    return (reduce_sum(xy) * inverse - own * other) / math.sqrt(variance * other_variance)


@inline
def _set_window(
    windows: np.ndarray, place: tuple[int, int], ends: tuple[int, int], points: int
) -> None:
    low = max(ends[0], 0)
    high = min(ends[1], points)
    length = max(high - low + 1, 2) // 2 * 2
    put(windows, (place[0], place[1], START), max(min(low, points - length), 0))
    put(windows, (place[0], place[1], LENGTH), length)


@inline
def fit_window(
    sheets: Sheets, work: TreeWorkspace, results: PassResults, place: tuple[int, int], points: int
) -> None:
    """Write the window that holds the trait's points of more mass than the tail."""
    start, length = window(sheets, place[0], place[1])
    low, high = _mass_above(work.posterior, place[1], length, results.tail)
    _set_window(results.windows, place, (start + low, start + high), points)


@inline
def grow_window(
    sheets: Sheets, work: TreeWorkspace, tail: float, place: tuple[int, int], points: int
) -> bool:
    """Widen the trait's window, if the next point beyond an end may have more mass than `tail`.

    A log-concave posterior falls at least as fast beyond the end as towards it.
    """
    subject, trait = place
    posterior = work.posterior
    start, length = window(sheets, subject, trait)
    first = at(posterior, (trait, 0))
    last = at(posterior, (trait, length - 1))
    down = start > 0 and first * first > tail * max(first, at(posterior, (trait, 1)))
    up = start + length < points
    up = up and last * last > tail * max(last, at(posterior, (trait, length - 2)))
    if down or up:
        low = start - _GROWTH if down else start
        high = start + length + _GROWTH if up else start + length
        _set_window(sheets.windows, place, (low, high), points)
    return down or up
