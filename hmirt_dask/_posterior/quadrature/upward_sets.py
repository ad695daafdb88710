"""The way up for `SPAN` sets of parameters at once, one in each lane.

It is the sum of `upward`, with every index a scalar. So no lane is wasted on a short window, and
the sets share the cost of finding their way through a subject's rows and windows.
"""

import math
from typing import NamedTuple

import numpy as np

from hmirt_dask._posterior.quadrature.records import (
    CENTRE,
    CURVATURE,
    GOLDEN,
    SLOPE,
    Forest,
    Sheets,
)
from hmirt_dask._posterior.quadrature.shaped import density
from hmirt_dask._posterior.quadrature.upward import HEADROOM, LEAST_PRODUCT, row_of, window
from hmirt_dask._simd.jit import inline, kernel
from hmirt_dask._simd.special import exp2, power_of_two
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
    where,
)

_MANTISSA, _POWER, _LEAST = range(3)

_DEEPEST_MIDDLE = 90.0
_DEEPEST_END = 60.0
_LIFT = 29
"""Powers of 2 that keep `_sum_run` within float32: how far a transition may fall at a run's middle,
and its part in j² at the ends; and by how much the terms are raised meanwhile."""

_SHORT_RUN = 3.0
"""Over the root of the curvature, half a run that is all below 2**-42 if its middle is too low."""


class SetNormals(NamedTuple):
    """Transitions that differ between subjects, in float32, as in `Sheets.normals`.

    group                     (subject,) int32; empty if all have the same `transitions`.
    centre, slope, curvature  (group, trait, set)
    terms, effects            (subject, term) and (term, trait, set), which add to the centre.
    cluster, offset           (subject,) int32 and (cluster, trait, set), which does too.
    """

    group: np.ndarray
    cluster: np.ndarray
    terms: np.ndarray
    offset: np.ndarray
    centre: np.ndarray
    effects: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray


class SetFactors(NamedTuple):
    """`Factors` with the sets as a last axis, in float32, and with zeros after the last point.

    rows         (row, point, set)
    pair_rows    (row, receiver's point, sender's point, set)
    transitions  (trait, parent's point, point, set)
    shapes       (trait, field, set) if subjects have their own `normals`; or empty.
    """

    rows: np.ndarray
    pair_rows: np.ndarray
    transitions: np.ndarray
    least_sum: float
    normals: SetNormals
    shapes: np.ndarray


class SetWorkspace(NamedTuple):
    """One subject's working memory, in float32. Points count from the windows' starts.

    likelihood  (node, point, set)
    belief      (parent's point, point, set) of the trait in hand.
    shared      (1, receiver's point, point, set) the product of a sender's rows, if it has several.
    message     (trait, parent's point, receiver's point, set)
    last        (3, set) the subject's mantissa, its power of 2, and its least sum over the limit.
    normal      (field, set) of the trait in hand, from the windows' starts; centre, slope negated.
    each        (subject, 2, set) where the first two of `last` go, if they are not to be summed.
    """

    likelihood: np.ndarray
    belief: np.ndarray
    shared: np.ndarray
    message: np.ndarray
    last: np.ndarray
    normal: np.ndarray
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
    forest: Forest, sheets: Sheets, tables: SetFactors, work: SetWorkspace, place: tuple[int, int]
) -> Lanes:
    """A first-level trait's product of rows, from 2**HEADROOM. Returns its peak."""
    subject, trait = place
    likelihood = work.likelihood
    start, length = window(sheets, subject, trait)
    first = at(forest.groups, (trait,))
    last = at(forest.groups, (trait + 1,))
    peak = broadcast_like(likelihood, 0.0)
    for k in range(0, length - 2, 4):
        p0 = p1 = p2 = p3 = broadcast_like(likelihood, 2.0**HEADROOM)
        for group in range(first, last):
            row = row_of(sheets, subject, group)
            p0 *= load_span(tables.rows, (row, start + k))
            p1 *= load_span(tables.rows, (row, start + k + 1))
            p2 *= load_span(tables.rows, (row, start + k + 2))
            p3 *= load_span(tables.rows, (row, start + k + 3))
        store(likelihood, (trait, k), p0)
        store(likelihood, (trait, k + 1), p1)
        store(likelihood, (trait, k + 2), p2)
        store(likelihood, (trait, k + 3), p3)
        peak = maximum(peak, maximum(maximum(p0, p1), maximum(p2, p3)))
    if length % 4:
        p0 = p1 = broadcast_like(likelihood, 2.0**HEADROOM)
        for group in range(first, last):
            row = row_of(sheets, subject, group)
            p0 *= load_span(tables.rows, (row, start + length - 2))
            p1 *= load_span(tables.rows, (row, start + length - 1))
        store(likelihood, (trait, length - 2), p0)
        store(likelihood, (trait, length - 1), p1)
        peak = maximum(peak, maximum(p0, p1))
    return peak


@inline
def _fill_normal(
    forest: Forest, sheets: Sheets, normals: SetNormals, normal: np.ndarray, place: tuple[int, int]
) -> None:
    """Fill `normal` for one subject's trait."""
    subject, trait = place
    group = at(normals.group, (subject,))
    minus = broadcast_like(normal, -1.0)
    centre = load_span(normals.centre, (group, trait))
    centre += load_span(normals.offset, (at(normals.cluster, (subject,)), trait))
    for term in range(len(normals.effects)):
        effect = load_span(normals.effects, (term, trait))
        centre += broadcast_at(normals.terms, (subject, term)) * effect
    slope = load_span(normals.slope, (group, trait))
    start = window(sheets, subject, trait)[0]
    parent_start = window(sheets, subject, at(forest.parent, (trait,)))[0]
    centre += slope * broadcast_like(normal, parent_start)
    store(normal, (CENTRE,), minus * centre + broadcast_like(normal, start))
    store(normal, (SLOPE,), minus * slope)
    store(normal, (CURVATURE,), load_span(normals.curvature, (group, trait)))


@inline
def _weigh_by_shape(shapes: np.ndarray, work: SetWorkspace, trait: int, length: int) -> None:
    """Multiply the likelihood of the root in hand by its density."""
    likelihood = work.likelihood
    first = load_span(work.normal, (CENTRE,))
    unit = broadcast_like(likelihood, -1.0) * load_span(work.normal, (SLOPE,))
    for k in range(length):
        weight = density(shapes, trait, (first + broadcast_like(likelihood, k)) * unit)
        store(likelihood, (trait, k), load_span(likelihood, (trait, k)) * weight)


@inline
def _distances(normal: np.ndarray, g: int) -> tuple[Lanes, Lanes]:
    """Of the window's first point from the centres for the parent's points g and g + 1."""
    slope = load_span(normal, (SLOPE,))
    first = load_span(normal, (CENTRE,)) + slope * broadcast_like(normal, g)
    return first, first + slope


@inline
def _half_run(normal: np.ndarray, length: int, parent_length: int) -> int:
    """Half as many points as `_sum_run` may take at once: usually, of the whole window."""
    half = length // 2
    curvature = load_span(normal, (CURVATURE,))
    first = _distances(normal, 0)[0] + broadcast_like(normal, half)
    last = _distances(normal, parent_length - 1)[0] + broadcast_like(normal, half)
    deepest = -reduce_min(curvature * maximum(first * first, last * last))
    steepest = -reduce_min(curvature)
    if deepest < _DEEPEST_MIDDLE and steepest * half * half < _DEEPEST_END:
        return half
    return max(int(min(_SHORT_RUN / math.sqrt(steepest), half)), 2)


@inline
def _to_coefficients(work: SetWorkspace, trait: int, length: int, half: int, dither: Lanes) -> None:
    """Multiply the trait's likelihood by the part of its transitions that is in j² alone."""
    likelihood = work.likelihood
    curvature = load_span(work.normal, (CURVATURE,))
    for first in range(0, length, 2 * half):
        own_half = min(half, (length - first) // 2)
        middle = first + own_half
        for j in range(own_half + 1):
            factor = exp2(curvature * broadcast_like(likelihood, j * j) + dither) * 2.0**_LIFT
            for k in range(middle - j, min(middle + j + 1, middle + own_half), max(2 * j, 1)):
                store(likelihood, (trait, k), load_span(likelihood, (trait, k)) * factor)


@inline
def _sum_run(
    work: SetWorkspace, trait: int, run: tuple[int, int], g: int, dither: Lanes
) -> tuple[Lanes, Lanes]:
    """Likelihood × transition, summed over a (middle, half) `run`, at the parent's g and g + 1.

    At j points from the middle, whose distance is d, a transition is 2^(cd²) (2^(2cd))ʲ 2^(cj²). So
    the sum is a polynomial in 2^(2cd) and its inverse, which Horner's rule gives.
    """
    middle, half = run
    terms = work.likelihood
    curvature = load_span(work.normal, (CURVATURE,))
    d0, d1 = _distances(work.normal, g)
    d0 += broadcast_like(terms, middle)
    d1 += broadcast_like(terms, middle)
    up0 = exp2((curvature + curvature) * d0)
    up1 = exp2((curvature + curvature) * d1)
    down0 = broadcast_like(terms, 1.0) / up0
    down1 = broadcast_like(terms, 1.0) / up1
    above0 = above1 = load_span(terms, (trait, middle + half - 1))
    below0 = below1 = load_span(terms, (trait, middle - half))
    for j in range(half - 1, 0, -1):
        term = load_span(terms, (trait, middle + j - 1))
        above0 = above0 * up0 + term
        above1 = above1 * up1 + term
        term = load_span(terms, (trait, middle - j))
        below0 = below0 * down0 + term
        below1 = below1 * down1 + term
    return (
        _at_distance(below0 * down0 + above0, curvature * d0 * d0, dither),
        _at_distance(below1 * down1 + above1, curvature * d1 * d1, dither),
    )


@inline
def _at_distance(polynomial: Lanes, power: Lanes, dither: Lanes) -> Lanes:
    return where(power > -_DEEPEST_MIDDLE, polynomial * 2.0**-_LIFT * exp2(power - dither), 0.0)


@inline
def _beliefs(
    forest: Forest,
    tables: SetFactors,
    work: SetWorkspace,
    trait: int,
    place: tuple[int, int, int, int],
) -> tuple[Lanes, Lanes]:
    """At point k, for the parent's points g and g + 1; `place` is k, g and the windows' starts."""
    k, g, start, parent_start = place
    own = load_span(work.likelihood, (trait, k))
    if len(tables.normals.group):
        d0, d1 = _distances(work.normal, g)
        curvature = load_span(work.normal, (CURVATURE,))
        d0 += broadcast_like(work.normal, k)
        d1 += broadcast_like(work.normal, k)
        b0 = own * power_of_two(curvature * d0 * d0)
        b1 = own * power_of_two(curvature * d1 * d1)
    else:
        b0 = own * load_span(tables.transitions, (trait, parent_start + g, start + k))
        b1 = own * load_span(tables.transitions, (trait, parent_start + g + 1, start + k))
    sender = at(forest.first_sender, (trait,))
    while sender >= 0:
        b0 *= load_span(work.message, (sender, g, k))
        b1 *= load_span(work.message, (sender, g + 1, k))
        sender = at(forest.next_sender, (sender,))
    return b0, b1


@inline
def _send(
    forest: Forest, sheets: Sheets, tables: SetFactors, work: SetWorkspace, place: tuple[int, int]
) -> Lanes:
    """Sum a sender out, for each point of its receiver and parent. Returns the powers taken out."""
    subject, trait = place
    belief = work.belief
    message = work.message
    start, length = window(sheets, subject, trait)
    parent_start, parent_length = window(sheets, subject, at(forest.parent, (trait,)))
    other_start, other_length = window(sheets, subject, at(forest.receiver, (trait,)))
    for g in range(0, parent_length, 2):
        for k in range(length):
            b0, b1 = _beliefs(forest, tables, work, trait, (k, g, start, parent_start))
            store(belief, (g, k), b0)
            store(belief, (g + 1, k), b1)

    first = at(forest.pair_groups, (trait,))
    last = at(forest.pair_groups, (trait + 1,))
    shared = tables.pair_rows
    row = row_of(sheets, subject, first)
    j0 = other_start
    k0 = start
    powers = broadcast_like(belief, 0.0)
    peak = broadcast_like(belief, 1.0)
    for group in range(first + 1, last):
        further = row_of(sheets, subject, group)
        power, factors = binary_scales(peak)
        powers += power
        peak = broadcast_like(belief, tables.least_sum)
        for j in range(other_length):
            for k in range(length):
                span = load_span(shared, (row, j0 + j, k0 + k)) * factors
                span *= load_span(tables.pair_rows, (further, other_start + j, start + k))
                store(work.shared, (0, j, k), span)
                peak = maximum(peak, span)
        shared = work.shared
        row = j0 = k0 = 0

    for j in range(0, other_length, 2):
        for g in range(0, parent_length, 2):
            s00 = s01 = s10 = s11 = broadcast_like(belief, 0.0)
            for k in range(length):
                b0 = load_span(belief, (g, k))
                b1 = load_span(belief, (g + 1, k))
                factor = load_span(shared, (row, j0 + j, k0 + k))
                s00 += b0 * factor
                s10 += b1 * factor
                factor = load_span(shared, (row, j0 + j + 1, k0 + k))
                s01 += b0 * factor
                s11 += b1 * factor
            store(message, (trait, g, j), s00)
            store(message, (trait, g, j + 1), s01)
            store(message, (trait, g + 1, j), s10)
            store(message, (trait, g + 1, j + 1), s11)
    return powers


@inline
def _pass_up(
    forest: Forest, sheets: Sheets, tables: SetFactors, work: SetWorkspace, place: tuple[int, int]
) -> Lanes:
    """Sum a trait out into its parent's likelihood. Returns the peak of that."""
    subject, trait = place
    likelihood = work.likelihood
    parent = at(forest.parent, (trait,))
    start, length = window(sheets, subject, trait)
    parent_start, parent_length = window(sheets, subject, parent)
    peak = broadcast_like(likelihood, 0.0)
    prior = tables.transitions
    receives = at(forest.first_sender, (trait,)) >= 0
    is_placed = len(tables.normals.group) > 0
    # Added to a power and taken off again, lest its rounding be the same for millions.
    dither = broadcast_like(likelihood, subject * GOLDEN - int(subject * GOLDEN))
    half = 0
    if is_placed and not receives:
        half = _half_run(work.normal, length, parent_length)
        _to_coefficients(work, trait, length, half, dither)
    for g in range(0, parent_length, 2):
        s0 = s1 = t0 = t1 = broadcast_like(likelihood, 0.0)
        if receives:
            for k in range(length):
                b0, b1 = _beliefs(forest, tables, work, trait, (k, g, start, parent_start))
                s0 += b0
                s1 += b1
        elif is_placed:
            for first in range(0, length, 2 * half):
                own_half = min(half, (length - first) // 2)
                b0, b1 = _sum_run(work, trait, (first + own_half, own_half), g, dither)
                s0 += b0
                s1 += b1
        else:
            for k in range(0, length, 2):
                own = load_span(likelihood, (trait, k))
                s0 += own * load_span(prior, (trait, parent_start + g, start + k))
                s1 += own * load_span(prior, (trait, parent_start + g + 1, start + k))
                own = load_span(likelihood, (trait, k + 1))
                t0 += own * load_span(prior, (trait, parent_start + g, start + k + 1))
                t1 += own * load_span(prior, (trait, parent_start + g + 1, start + k + 1))
        s0 = (s0 + t0) * load_span(likelihood, (parent, g))
        s1 = (s1 + t1) * load_span(likelihood, (parent, g + 1))
        store(likelihood, (parent, g), s0)
        store(likelihood, (parent, g + 1), s1)
        peak = maximum(peak, maximum(s0, s1))
    return peak


@kernel
def sweep_sets(
    forest: Forest,
    sheets: Sheets,
    tables: SetFactors,
    work: SetWorkspace,
    subjects: np.ndarray,
    underflowed: np.ndarray,
) -> np.ndarray:
    """(set,) the subjects' summed log likelihood, without the rows' scales.

    `underflowed` (subject,) gets a bit for each set that the subject is left out of.
    """
    likelihood = work.likelihood
    last = work.last
    traits = len(forest.order)
    first_level = len(forest.groups) - 1
    total = np.zeros(SPAN)
    one = broadcast_like(last, 1.0)
    product = broadcast_like(last, 1.0)
    mode = flush_subnormals()
    for visit in range(len(subjects)):
        subject = at(subjects, (visit,))
        powers = broadcast_like(last, -HEADROOM * first_level)
        least = one
        for trait in range(first_level):
            peak = _own_items(forest, sheets, tables, work, (subject, trait))
            powers += _rescale(likelihood, trait, window(sheets, subject, trait)[1], peak)
            least = minimum(peak * broadcast_like(last, 1 / LEAST_PRODUCT), least)
        for node in range(first_level, traits + 1):
            for k in range(window(sheets, subject, node)[1]):
                store(likelihood, (node, k), one)
        for turn in range(traits):
            trait = at(forest.order, (turn,))
            if len(tables.normals.group):
                _fill_normal(forest, sheets, tables.normals, work.normal, (subject, trait))
            if len(tables.shapes) and at(forest.parent, (trait,)) == traits:
                _weigh_by_shape(tables.shapes, work, trait, window(sheets, subject, trait)[1])
            if at(forest.receiver, (trait,)) >= 0:
                powers += _send(forest, sheets, tables, work, (subject, trait))
                continue
            peak = _pass_up(forest, sheets, tables, work, (subject, trait))
            least = minimum(peak * broadcast_like(last, 1 / tables.least_sum), least)
            if at(forest.rescales, (trait,)):
                parent = at(forest.parent, (trait,))
                powers += _rescale(likelihood, parent, window(sheets, subject, parent)[1], peak)
        mantissa = load_span(likelihood, (traits, 0))
        if reduce_min(least) < 1.0:
            store(last, (_MANTISSA,), mantissa)
            store(last, (_POWER,), powers)
            store(last, (_LEAST,), least)
            for lane in range(SPAN):
                if at(last, (_LEAST, lane)) < 1.0:
                    put(underflowed, (subject,), at(underflowed, (subject,)) | 1 << lane)
                    put(last, (_MANTISSA, lane), 1.0)
                    put(last, (_POWER, lane), 0.0)
            mantissa = load_span(last, (_MANTISSA,))
            powers = load_span(last, (_POWER,))
        if len(work.each):
            store(work.each, (subject, 0), mantissa)
            store(work.each, (subject, 1), powers)
            continue
        product *= mantissa
        power, factors = binary_scales(product)
        product *= factors
        accumulate(total, (0,), powers + power)
    restore_subnormals(mode)
    store(last, (_MANTISSA,), product)
    for lane in range(SPAN):
        total[lane] = total[lane] * math.log(2) + math.log(np.float64(last[_MANTISSA, lane]))
    return total
