"""The way up the tree: one subject's marginal likelihood, by summing out one trait at a time.

Everything is a product of probabilities. Scales are powers of two, so they round nothing.
"""

import math

import numpy as np

from hmirt_dask._posterior.quadrature.records import (
    CENTRE,
    CURVATURE,
    LENGTH,
    SLOPE,
    START,
    Factors,
    Forest,
    Sheets,
    TreeWorkspace,
)
from hmirt_dask._posterior.quadrature.shaped import density
from hmirt_dask._simd.jit import inline, routine
from hmirt_dask._simd.special import LOG_2, power_of_two
from hmirt_dask._simd.vectors import (
    SPAN,
    at,
    binary_scale,
    broadcast_at,
    broadcast_like,
    load_span,
    maximum,
    put,
    reduce_max,
    store,
)

_BLOCK = 4
"""Rows of a matrix product that are computed together, to keep the multipliers busy."""

HEADROOM = 100
"""A trait's product of rows starts at 2 to this power, to use both halves of float32's range."""

LEAST_PRODUCT = 2.0 ** (HEADROOM - 80)
"""Below this, a row that underflowed could matter, so the trait is done in logarithms."""


@inline
def window(sheets: Sheets, subject: int, node: int) -> tuple[int, int]:
    """(start, length)"""
    return at(sheets.windows, (subject, node, START)), at(sheets.windows, (subject, node, LENGTH))


@inline
def row_of(sheets: Sheets, subject: int, group: int) -> int:
    return at(sheets.first_row, (group,)) + at(sheets.codes, (subject, group))


@inline
def is_joined(forest: Forest, trait: int) -> bool:
    """Whether the trait shares items with a sibling."""
    return at(forest.receiver, (trait,)) >= 0 or at(forest.first_sender, (trait,)) >= 0


@inline
def multiply(
    out: tuple[np.ndarray, int],
    left: tuple[np.ndarray, int],
    right: tuple[np.ndarray, int],
    shape: tuple[int, int, int],
    transposed: bool,
) -> None:
    """out = left @ right, or left.T @ right, for `shape` = (rows, terms of each sum, columns).

    Each matrix is given as (stack, index). Rows are rounded up to `_BLOCK` and columns to spans.
    """
    target, t = out
    a, i = left
    b, j = right
    rows, terms, columns = shape
    for column in range(0, columns, SPAN):
        for row in range(0, rows, _BLOCK):
            s0 = s1 = s2 = s3 = broadcast_like(b, 0.0)
            for k in range(terms):
                span = load_span(b, (j, k, column))
                s0 += broadcast_at(a, (i, k, row) if transposed else (i, row, k)) * span
                s1 += broadcast_at(a, (i, k, row + 1) if transposed else (i, row + 1, k)) * span
                s2 += broadcast_at(a, (i, k, row + 2) if transposed else (i, row + 2, k)) * span
                s3 += broadcast_at(a, (i, k, row + 3) if transposed else (i, row + 3, k)) * span
            store(target, (t, row, column), s0)
            store(target, (t, row + 1, column), s1)
            store(target, (t, row + 2, column), s2)
            store(target, (t, row + 3, column), s3)


@inline
def _rescale(likelihood: np.ndarray, node: int, length: int) -> tuple[float, int]:
    """Bring a node's peak into [1, 2). Returns the peak as it was, and the power taken out."""
    top = load_span(likelihood, (node, 0))
    for k in range(SPAN, length, SPAN):
        top = maximum(top, load_span(likelihood, (node, k)))
    peak = reduce_max(top)
    if not peak > 0.0:
        return 0.0, 0
    power, factor = binary_scale(peak)
    for k in range(0, length, SPAN):
        span = load_span(likelihood, (node, k))
        store(likelihood, (node, k), span * broadcast_like(likelihood, factor))
    return peak, power


@routine
def _in_logarithms(
    groups: tuple[int, int],
    sheets: Sheets,
    factors: Factors,
    place: tuple[int, int],
    work: tuple[np.ndarray, np.ndarray],
) -> float:
    """A first-level trait's likelihood from each item's own table. Returns its log scale."""
    subject, trait = place
    likelihood, logs = work
    start, length = window(sheets, subject, trait)
    inside = min(length, factors.item_logs.shape[1] - start)
    scale = 0.0
    peak = -math.inf
    for k in range(inside):
        put(logs, (k,), 0.0)
    for group in range(groups[0], groups[1]):
        row = row_of(sheets, subject, group)
        scale += at(factors.scales, (row,))
        for member in range(sheets.members.shape[1]):
            answer = at(sheets.members, (row, member))
            if answer >= 0:
                for k in range(inside):
                    put(logs, (k,), at(logs, (k,)) + at(factors.item_logs, (answer, start + k)))
    for k in range(inside):
        peak = max(peak, at(logs, (k,)))
    for k in range(length + -length % SPAN):
        put(likelihood, (trait, k), math.exp(at(logs, (k,)) - peak) if k < inside else 0.0)
    return peak - scale


@inline
def _own_items(
    forest: Forest, sheets: Sheets, factors: Factors, work: TreeWorkspace, subject: int
) -> float:
    """Each first-level trait's likelihood from its one-trait items. Returns their log scale."""
    likelihood = work.likelihood
    powers = 0
    scale = 0.0
    for trait in range(len(forest.groups) - 1):
        start, length = window(sheets, subject, trait)
        first = at(forest.groups, (trait,))
        last = at(forest.groups, (trait + 1,))
        for k in range(0, length, SPAN):
            product = broadcast_like(likelihood, 2.0**HEADROOM)
            for group in range(first, last):
                product *= load_span(factors.rows, (row_of(sheets, subject, group), start + k))
            store(likelihood, (trait, k), product)
        peak, power = _rescale(likelihood, trait, length)
        if peak > LEAST_PRODUCT:
            powers += power - HEADROOM
        else:
            memory = likelihood, work.logs
            scale += _in_logarithms((first, last), sheets, factors, (subject, trait), memory)
    return scale + powers * LOG_2


@inline
def _shared_items(
    forest: Forest, sheets: Sheets, factors: Factors, work: TreeWorkspace, place: tuple[int, int]
) -> int:
    """The likelihood of the items that a sender shares. Returns the power of 2 taken out."""
    subject, trait = place
    start, length = window(sheets, subject, trait)
    other_start, other_length = window(sheets, subject, at(forest.receiver, (trait,)))
    first = at(forest.pair_groups, (trait,))
    last = at(forest.pair_groups, (trait + 1,))
    shared = work.shared
    row = row_of(sheets, subject, first)
    powers = 0
    for j in range(0, other_length, SPAN):
        for k in range(length):
            span = load_span(factors.pair_rows, (row, start + k, other_start + j))
            store(shared, (trait, k, j), span)
    peak = 1.0
    for group in range(first + 1, last):
        row = row_of(sheets, subject, group)
        top = broadcast_like(shared, factors.tiny)
        power, factor = binary_scale(peak)
        for j in range(0, other_length, SPAN):
            for k in range(length):
                span = load_span(shared, (trait, k, j)) * broadcast_like(shared, factor)
                span *= load_span(factors.pair_rows, (row, start + k, other_start + j))
                store(shared, (trait, k, j), span)
                top = maximum(top, span)
        peak = reduce_max(top)
        powers += power
    return powers


@inline
def _fill_belief(
    forest: Forest, sheets: Sheets, factors: Factors, work: TreeWorkspace, place: tuple[int, int]
) -> None:
    subject, trait = place
    start, length = window(sheets, subject, trait)
    parent_start, parent_length = window(sheets, subject, at(forest.parent, (trait,)))
    for g in range(0, parent_length, SPAN):
        for k in range(length):
            prior = load_span(factors.transitions, (trait, start + k, parent_start + g))
            store(work.belief, (trait, k, g), broadcast_at(work.likelihood, (trait, k)) * prior)
        sender = at(forest.first_sender, (trait,))
        while sender >= 0:
            for k in range(length):
                message = load_span(work.message, (sender, k, g))
                store(work.belief, (trait, k, g), load_span(work.belief, (trait, k, g)) * message)
            sender = at(forest.next_sender, (sender,))


@inline
def _weigh_by_shape(
    sheets: Sheets, factors: Factors, work: TreeWorkspace, place: tuple[int, int]
) -> None:
    subject, trait = place
    likelihood = work.likelihood
    start, length = window(sheets, subject, trait)
    origin = broadcast_like(likelihood, -at(sheets.normals, (subject, trait, CENTRE)))
    unit = broadcast_like(likelihood, at(sheets.normals, (subject, trait, SLOPE)))
    for k in range(0, length, SPAN):
        x = (load_span(work.steps, (start + k,)) + origin) * unit
        weighed = load_span(likelihood, (trait, k)) * density(factors.shapes, trait, x)
        store(likelihood, (trait, k), weighed)


@inline
def upward_pass(
    forest: Forest, sheets: Sheets, factors: Factors, work: TreeWorkspace, subject: int, keep: bool
) -> float:
    """The subject's log likelihood without its rows' scales, or NaN if a sum underflowed.

    With `keep`, every trait's belief is left in `work`, for the way down.
    """
    likelihood = work.likelihood
    first_level = len(forest.groups) - 1
    traits = len(forest.order)
    scale = _own_items(forest, sheets, factors, work, subject)
    powers = 0
    least = 1.0
    for node in range(first_level, traits + 1):
        for k in range(0, window(sheets, subject, node)[1], SPAN):
            store(likelihood, (node, k), broadcast_like(likelihood, 1.0))
    for turn in range(traits):
        trait = at(forest.order, (turn,))
        parent = at(forest.parent, (trait,))
        receiver = at(forest.receiver, (trait,))
        start, length = window(sheets, subject, trait)
        parent_start, parent_length = window(sheets, subject, parent)
        if parent == traits and len(factors.shapes) and len(sheets.normals):
            _weigh_by_shape(sheets, factors, work, (subject, trait))
        believed = keep or is_joined(forest, trait)
        if believed:
            _fill_belief(forest, sheets, factors, work, (subject, trait))
        if receiver >= 0:
            powers += _shared_items(forest, sheets, factors, work, (subject, trait))
            shape = window(sheets, subject, receiver)[1], length, parent_length
            multiply((work.message, trait), (work.shared, trait), (work.belief, trait), shape, True)
            continue
        for g in range(0, parent_length, SPAN):
            even = odd = broadcast_like(likelihood, 0.0)
            if believed:
                for k in range(0, length, 2):
                    even += load_span(work.belief, (trait, k, g))
                    odd += load_span(work.belief, (trait, k + 1, g))
            else:
                for k in range(0, length, 2):
                    prior = load_span(factors.transitions, (trait, start + k, parent_start + g))
                    even += broadcast_at(likelihood, (trait, k)) * prior
                    prior = load_span(factors.transitions, (trait, start + k + 1, parent_start + g))
                    odd += broadcast_at(likelihood, (trait, k + 1)) * prior
            store(work.term, (trait, g), even + odd)
            store(likelihood, (parent, g), load_span(likelihood, (parent, g)) * (even + odd))
        if at(forest.rescales, (trait,)):
            peak, power = _rescale(likelihood, parent, parent_length)
            least = min(least, peak)
            powers += power
    total = np.float64(at(likelihood, (traits, 0)))
    if not min(least, total) >= factors.least_sum:
        return math.nan
    return scale + powers * LOG_2 + math.log(max(total, factors.tiny))


@inline
def fill_transitions(
    forest: Forest, sheets: Sheets, factors: Factors, steps: np.ndarray, subject: int, down: bool
) -> None:
    """A placed subject's own `transitions` within its windows, and with `down` their transpose."""
    for trait in range(len(forest.order)):
        start, length = window(sheets, subject, trait)
        parent_start, parent_length = window(sheets, subject, at(forest.parent, (trait,)))
        centre = at(sheets.normals, (subject, trait, CENTRE))
        slope = at(sheets.normals, (subject, trait, SLOPE))
        curvature = broadcast_like(steps, at(sheets.normals, (subject, trait, CURVATURE)))
        for g in range(parent_start, parent_start + parent_length, SPAN):
            above = load_span(steps, (g,))
            offset = broadcast_like(steps, -centre) + broadcast_like(steps, -slope) * above
            for k in range(start, start + length):
                distance = offset + broadcast_like(steps, k)
                transition = power_of_two(curvature * distance * distance)
                store(factors.transitions, (trait, k, g), transition)
        if not down:
            continue
        for g in range(parent_start, parent_start + parent_length):
            offset = broadcast_like(steps, -centre - slope * g)
            for k in range(start, start + length, SPAN):
                distance = offset + load_span(steps, (k,))
                transition = power_of_two(curvature * distance * distance)
                store(factors.transitions_down, (trait, g, k), transition)
