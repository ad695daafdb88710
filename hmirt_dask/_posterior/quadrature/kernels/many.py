"""The way up for `SPAN` sets of parameters at once, one in each lane.

It is the sum of `upward`, with every index a scalar. So no lane is wasted on a short window, and
the sets share the cost of finding their way through a subject's rows and windows.
"""

import math
from typing import NamedTuple

import numpy as np

from hmirt_dask._posterior.quadrature.kernels.records import (
    CENTRE,
    SHARPNESS,
    SLOPE,
    Forest,
    Sheets,
)
from hmirt_dask._posterior.quadrature.kernels.upward import HEADROOM, LEAST_PRODUCT, row_of, window
from hmirt_dask._simd.jit import inline, kernel
from hmirt_dask._simd.special import power_of_two
from hmirt_dask._simd.vectors import (
    SPAN,
    Lanes,
    accumulate,
    at,
    binary_scales,
    broadcast_at,
    broadcast_like,
    flush_subnormals,
    load_span,
    maximum,
    minimum,
    put,
    reduce_min,
    restore_subnormals,
    store,
)

_LEAST_PEAK = 1e-300

_FALL, _ACROSS = 3, 4
BELL = 5
"""Rows of `Room.bell`: those of a bell, and the factors of the ratio between a link and the next
for one more point of the trait, and of its parent."""

_MOST_RATIO = 60.0
"""A power of 2. Only links that have underflowed have larger ratios."""


class Bells(NamedTuple):
    """Links that differ between subjects, in float32, as in `Sheets.bells`.

    group                     (subject,) int32; empty if all have the stack's `links`.
    centre, slope, sharpness  (group, trait, set)
    terms, effects            (subject, term) and (term, trait, set), which add to the centre.
    offset                    (subject, trait) which does too.
    """

    group: np.ndarray
    terms: np.ndarray
    offset: np.ndarray
    centre: np.ndarray
    effects: np.ndarray
    slope: np.ndarray
    sharpness: np.ndarray


class Stack(NamedTuple):
    """`Factors` with the sets as a last axis, in float32, and with zeros after the last point.

    rows       (row, point, set)
    pair_rows  (row, receiver's point, sender's point, set)
    links      (trait, parent's point, point, set)
    """

    rows: np.ndarray
    pair_rows: np.ndarray
    links: np.ndarray
    frail: float
    bells: Bells


class Room(NamedTuple):
    """One subject's working memory, in float32. Points count from the windows' starts.

    likelihood  (node, point, set)
    belief      (parent's point, point, set) of the trait in hand.
    shared      (1, receiver's point, point, set) the product of a sender's rows, if it has several.
    message     (trait, parent's point, receiver's point, set)
    last        (3, set) the subject's mantissa, its power of 2, and its least sum over the frail.
    bell        (BELL, set) of the trait in hand, from the windows' starts; centre, slope negated.
    each        (subject, 2, set) where the first two of `last` go, if they are not to be summed.
    """

    likelihood: np.ndarray
    belief: np.ndarray
    shared: np.ndarray
    message: np.ndarray
    last: np.ndarray
    bell: np.ndarray
    each: np.ndarray


@inline
def _rescale(likelihood: np.ndarray, node: int, length: int, peak: Lanes) -> Lanes:
    """Bring `peak` into [1, 2). Returns the powers of 2 taken out."""
    powers, factors = binary_scales(peak)
    for k in range(length):
        store(likelihood, (node, k), load_span(likelihood, (node, k)) * factors)
    return powers


@inline
def _own_items(
    forest: Forest, sheets: Sheets, stack: Stack, room: Room, place: tuple[int, int]
) -> Lanes:
    """A first-level trait's product of rows, from 2**HEADROOM. Returns its peak."""
    (subject, trait), likelihood = place, room.likelihood
    start, length = window(sheets, subject, trait)
    first, last = at(forest.groups, (trait,)), at(forest.groups, (trait + 1,))
    peak = broadcast_like(likelihood, 0.0)
    for k in range(0, length - 2, 4):
        p0 = p1 = p2 = p3 = broadcast_like(likelihood, 2.0**HEADROOM)
        for group in range(first, last):
            row = row_of(sheets, subject, group)
            p0 *= load_span(stack.rows, (row, start + k))
            p1 *= load_span(stack.rows, (row, start + k + 1))
            p2 *= load_span(stack.rows, (row, start + k + 2))
            p3 *= load_span(stack.rows, (row, start + k + 3))
        store(likelihood, (trait, k), p0)
        store(likelihood, (trait, k + 1), p1)
        store(likelihood, (trait, k + 2), p2)
        store(likelihood, (trait, k + 3), p3)
        peak = maximum(peak, maximum(maximum(p0, p1), maximum(p2, p3)))
    if length % 4:
        p0 = p1 = broadcast_like(likelihood, 2.0**HEADROOM)
        for group in range(first, last):
            row = row_of(sheets, subject, group)
            p0 *= load_span(stack.rows, (row, start + length - 2))
            p1 *= load_span(stack.rows, (row, start + length - 1))
        store(likelihood, (trait, length - 2), p0)
        store(likelihood, (trait, length - 1), p1)
        peak = maximum(peak, maximum(p0, p1))
    return peak


@inline
def _ring(
    forest: Forest, sheets: Sheets, bells: Bells, bell: np.ndarray, place: tuple[int, int]
) -> None:
    """Fill `bell` for one subject's trait."""
    subject, trait = place
    group, minus = at(bells.group, (subject,)), broadcast_like(bell, -1.0)
    centre = load_span(bells.centre, (group, trait)) + broadcast_at(bells.offset, (subject, trait))
    for term in range(len(bells.effects)):
        centre += broadcast_at(bells.terms, (subject, term)) * load_span(
            bells.effects, (term, trait)
        )
    slope = load_span(bells.slope, (group, trait))
    centre += slope * broadcast_like(bell, window(sheets, subject, at(forest.parent, (trait,)))[0])
    store(bell, (CENTRE,), minus * centre + broadcast_like(bell, window(sheets, subject, trait)[0]))
    store(bell, (SLOPE,), minus * slope)
    sharpness = load_span(bells.sharpness, (group, trait))
    store(bell, (SHARPNESS,), sharpness)
    store(bell, (_FALL,), power_of_two(sharpness + sharpness))
    store(bell, (_ACROSS,), power_of_two((sharpness + sharpness) * minus * slope))


@inline
def _distances(bell: np.ndarray, g: int) -> tuple[Lanes, Lanes]:
    """Of the window's first point from the centres for the parent's points g and g + 1."""
    slope = load_span(bell, (SLOPE,))
    first = load_span(bell, (CENTRE,)) + slope * broadcast_like(bell, g)
    return first, first + slope


@inline
def _under_bells(
    likelihood: np.ndarray, trait: int, length: int, bell: np.ndarray, g: int
) -> tuple[Lanes, Lanes]:
    """The trait's likelihood times its links to the parent's points g and g + 1, summed.

    Of four links in a row, the last three follow from the first by ratios that fall geometrically.
    Where the first underflows, they are all taken as 0.
    """
    (d0, d1), sharpness = _distances(bell, g), load_span(bell, (SHARPNESS,))
    fall, across = load_span(bell, (_FALL,)), load_span(bell, (_ACROSS,))
    one, least, s0 = (
        broadcast_like(bell, 1.0),
        broadcast_like(bell, -(2.0**-125)),
        broadcast_like(bell, 0.0),
    )
    s1, four, most = s0, broadcast_like(bell, 4.0), broadcast_like(bell, _MOST_RATIO)
    for k in range(0, length - 2, 4):
        r0 = power_of_two(minimum(most, sharpness * (d0 + d0 + one)))
        r1 = r0 * across
        b0, b1 = (
            power_of_two(sharpness * d0 * d0) + least,
            power_of_two(sharpness * d1 * d1) + least,
        )
        first, second = load_span(likelihood, (trait, k)), load_span(likelihood, (trait, k + 1))
        third = load_span(likelihood, (trait, k + 2)) * fall
        fourth = load_span(likelihood, (trait, k + 3)) * fall * fall * fall
        t0, t1 = b0 * r0, b1 * r1
        s0 += b0 * first + t0 * second + t0 * r0 * (third + r0 * fourth)
        s1 += b1 * first + t1 * second + t1 * r1 * (third + r1 * fourth)
        d0, d1 = d0 + four, d1 + four
    for k in range(length - length % 4, length):
        own = load_span(likelihood, (trait, k))
        s0 += own * power_of_two(sharpness * d0 * d0)
        s1 += own * power_of_two(sharpness * d1 * d1)
        d0, d1 = d0 + one, d1 + one
    return s0, s1


@inline
def _beliefs(
    forest: Forest, stack: Stack, room: Room, trait: int, place: tuple[int, int, int, int]
) -> tuple[Lanes, Lanes]:
    """At point k, for the parent's points g and g + 1; `place` is k, g and the windows' starts."""
    k, g, start, parent_start = place
    own = load_span(room.likelihood, (trait, k))
    if len(stack.bells.group):
        (d0, d1), sharpness = _distances(room.bell, g), load_span(room.bell, (SHARPNESS,))
        d0, d1 = d0 + broadcast_like(room.bell, k), d1 + broadcast_like(room.bell, k)
        b0, b1 = own * power_of_two(sharpness * d0 * d0), own * power_of_two(sharpness * d1 * d1)
    else:
        b0 = own * load_span(stack.links, (trait, parent_start + g, start + k))
        b1 = own * load_span(stack.links, (trait, parent_start + g + 1, start + k))
    sender = at(forest.first_sender, (trait,))
    while sender >= 0:
        b0 *= load_span(room.message, (sender, g, k))
        b1 *= load_span(room.message, (sender, g + 1, k))
        sender = at(forest.next_sender, (sender,))
    return b0, b1


@inline
def _send(
    forest: Forest, sheets: Sheets, stack: Stack, room: Room, place: tuple[int, int]
) -> Lanes:
    """Sum a sender out, for each point of its receiver and parent. Returns the powers taken out."""
    (subject, trait), belief, message = place, room.belief, room.message
    start, length = window(sheets, subject, trait)
    parent_start, parent_length = window(sheets, subject, at(forest.parent, (trait,)))
    other_start, other_length = window(sheets, subject, at(forest.receiver, (trait,)))
    for g in range(0, parent_length, 2):
        for k in range(length):
            b0, b1 = _beliefs(forest, stack, room, trait, (k, g, start, parent_start))
            store(belief, (g, k), b0)
            store(belief, (g + 1, k), b1)

    first, last = at(forest.pair_groups, (trait,)), at(forest.pair_groups, (trait + 1,))
    shared, row, j0, k0 = stack.pair_rows, row_of(sheets, subject, first), other_start, start
    powers, peak = broadcast_like(belief, 0.0), broadcast_like(belief, 1.0)
    for group in range(first + 1, last):
        further, (power, factors) = row_of(sheets, subject, group), binary_scales(peak)
        powers, peak = powers + power, broadcast_like(belief, stack.frail)
        for j in range(other_length):
            for k in range(length):
                span = load_span(shared, (row, j0 + j, k0 + k)) * factors
                span *= load_span(stack.pair_rows, (further, other_start + j, start + k))
                store(room.shared, (0, j, k), span)
                peak = maximum(peak, span)
        shared, row, j0, k0 = room.shared, 0, 0, 0

    for j in range(0, other_length, 2):
        for g in range(0, parent_length, 2):
            s00 = s01 = s10 = s11 = broadcast_like(belief, 0.0)
            for k in range(length):
                b0, b1 = load_span(belief, (g, k)), load_span(belief, (g + 1, k))
                factor = load_span(shared, (row, j0 + j, k0 + k))
                s00, s10 = s00 + b0 * factor, s10 + b1 * factor
                factor = load_span(shared, (row, j0 + j + 1, k0 + k))
                s01, s11 = s01 + b0 * factor, s11 + b1 * factor
            store(message, (trait, g, j), s00)
            store(message, (trait, g, j + 1), s01)
            store(message, (trait, g + 1, j), s10)
            store(message, (trait, g + 1, j + 1), s11)
    return powers


@inline
def _pass_up(
    forest: Forest, sheets: Sheets, stack: Stack, room: Room, place: tuple[int, int]
) -> Lanes:
    """Sum a trait out into its parent's likelihood. Returns the peak of that."""
    (subject, trait), likelihood = place, room.likelihood
    parent = at(forest.parent, (trait,))
    start, length = window(sheets, subject, trait)
    parent_start, parent_length = window(sheets, subject, parent)
    peak, receives = broadcast_like(likelihood, 0.0), at(forest.first_sender, (trait,)) >= 0
    for g in range(0, parent_length, 2):
        s0 = s1 = t0 = t1 = broadcast_like(likelihood, 0.0)
        if receives:
            for k in range(length):
                b0, b1 = _beliefs(forest, stack, room, trait, (k, g, start, parent_start))
                s0, s1 = s0 + b0, s1 + b1
        elif len(stack.bells.group):
            s0, s1 = _under_bells(likelihood, trait, length, room.bell, g)
        else:
            for k in range(0, length, 2):
                own = load_span(likelihood, (trait, k))
                s0 += own * load_span(stack.links, (trait, parent_start + g, start + k))
                s1 += own * load_span(stack.links, (trait, parent_start + g + 1, start + k))
                own = load_span(likelihood, (trait, k + 1))
                t0 += own * load_span(stack.links, (trait, parent_start + g, start + k + 1))
                t1 += own * load_span(stack.links, (trait, parent_start + g + 1, start + k + 1))
        s0 = (s0 + t0) * load_span(likelihood, (parent, g))
        s1 = (s1 + t1) * load_span(likelihood, (parent, g + 1))
        store(likelihood, (parent, g), s0)
        store(likelihood, (parent, g + 1), s1)
        peak = maximum(peak, maximum(s0, s1))
    return peak


@kernel
def sweep_many(
    forest: Forest,
    sheets: Sheets,
    stack: Stack,
    room: Room,
    subjects: np.ndarray,
    frail: np.ndarray,
) -> np.ndarray:
    """(set,) the subjects' summed log likelihood, without the rows' scales.

    `frail` (subject,) gets a bit for each set that the subject is left out of, as it underflowed.
    """
    likelihood, last, traits = room.likelihood, room.last, len(forest.order)
    first_level, total = len(forest.groups) - 1, np.zeros(SPAN)
    one, product = broadcast_like(last, 1.0), broadcast_like(last, 1.0)
    mode = flush_subnormals()
    for visit in range(len(subjects)):
        subject = at(subjects, (visit,))
        powers, least = broadcast_like(last, -HEADROOM * first_level), one
        for trait in range(first_level):
            peak = _own_items(forest, sheets, stack, room, (subject, trait))
            powers += _rescale(likelihood, trait, window(sheets, subject, trait)[1], peak)
            least = minimum(peak * broadcast_like(last, 1 / LEAST_PRODUCT), least)
        for node in range(first_level, traits + 1):
            for k in range(window(sheets, subject, node)[1]):
                store(likelihood, (node, k), one)
        for turn in range(traits):
            trait = at(forest.order, (turn,))
            if len(stack.bells.group):
                _ring(forest, sheets, stack.bells, room.bell, (subject, trait))
            if at(forest.receiver, (trait,)) >= 0:
                powers += _send(forest, sheets, stack, room, (subject, trait))
                continue
            peak = _pass_up(forest, sheets, stack, room, (subject, trait))
            least = minimum(peak * broadcast_like(last, 1 / stack.frail), least)
            if at(forest.rescales, (trait,)):
                parent = at(forest.parent, (trait,))
                powers += _rescale(likelihood, parent, window(sheets, subject, parent)[1], peak)
        mantissa = load_span(likelihood, (traits, 0))
        if reduce_min(least) < 1.0:
            store(last, (0,), mantissa)
            store(last, (1,), powers)
            store(last, (2,), least)
            for lane in range(SPAN):
                if at(last, (2, lane)) < 1.0:
                    put(frail, (subject,), at(frail, (subject,)) | 1 << lane)
                    put(last, (0, lane), 1.0)
                    put(last, (1, lane), 0.0)
            mantissa, powers = load_span(last, (0,)), load_span(last, (1,))
        if len(room.each):
            store(room.each, (subject, 0), mantissa)
            store(room.each, (subject, 1), powers)
            continue
        product *= mantissa
        power, factors = binary_scales(product)
        product *= factors
        accumulate(total, (0,), powers + power)
    restore_subnormals(mode)
    store(last, (0,), product)
    for lane in range(SPAN):
        total[lane] = total[lane] * math.log(2) + math.log(np.float64(last[0, lane]))
    return total


@kernel
def stack_rows(
    items: np.ndarray, members: np.ndarray, height: float, rows: np.ndarray, factors: np.ndarray
) -> None:
    """`multiply_rows` for (item's row, cell, set) tables. `factors` (row, set) scaled each row."""
    cells, unanswered = items.shape[1], len(items) - 1
    product = np.empty((cells, SPAN))
    for row in range(len(members)):
        peak = broadcast_like(product, _LEAST_PEAK)
        for cell in range(cells):
            span = load_span(items, (unanswered, cell))
            for member in range(members.shape[1]):
                answer = at(members, (row, member))
                if answer >= 0:
                    span *= load_span(items, (answer, cell))
            store(product, (cell,), span)
            peak = maximum(peak, span)
        factor = broadcast_like(product, height) / peak
        store(factors, (row,), factor)
        for cell in range(cells):
            store(rows, (row, cell), load_span(product, (cell,)) * factor)
