"""The way down the tree: one subject's posterior, its expected counts, and draws from it.

All of it follows `go_up`. `place` is (subject, trait).
"""

import numpy as np

from hmirt_dask._posterior.quadrature.kernels.records import Factors, Forest, Results, Sheets, Work
from hmirt_dask._posterior.quadrature.kernels.upward import is_joined, multiply, row_of, window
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


@inline
def mass_above(posterior: np.ndarray, node: int, length: int, level: float) -> tuple[int, int]:
    """The node's first point with more mass than `level`, and the one after the last."""
    low, high = length, 0
    for k in range(0, length, SPAN):
        first, last = extent(load_span(posterior, (node, k)), broadcast_like(posterior, level))
        low, high = min(low, k + first if last else length), k + last if last else high
    return (low, high) if high else (0, length)


@inline
def _margin(
    forest: Forest, sheets: Sheets, factors: Factors, work: Work, place: tuple[int, int]
) -> None:
    """The posterior of a trait that shares no items, and its `cross`, without its joint table."""
    (subject, trait), posterior = place, work.posterior
    parent = at(forest.parent, (trait,))
    start, length = window(sheets, subject, trait)
    parent_start, parent_length = window(sheets, subject, parent)
    tiny = broadcast_like(posterior, factors.tiny)
    for g in range(0, parent_length, SPAN):
        ratio = load_span(posterior, (parent, g)) / (load_span(work.term, (trait, g)) + tiny)
        store(work.term, (trait, g), ratio)
    low, high = mass_above(posterior, parent, parent_length, _NEGLIGIBLE)
    for k in range(0, length, SPAN):
        total = running = broadcast_like(posterior, 0.0)
        for g in range(high - 1, low - 1, -1):
            running += total
            link = load_span(factors.links_down, (trait, parent_start + g, start + k))
            total += broadcast_at(work.term, (trait, g)) * link
        own = load_span(work.likelihood, (trait, k))
        store(posterior, (trait, k), leading(total * own, length - k))
        store(work.cross, (trait, k), leading(running * own, length - k))


@inline
def _joint(
    forest: Forest, sheets: Sheets, factors: Factors, work: Work, place: tuple[int, int]
) -> None:
    """A trait's joint posterior with its parent, and its margin.

    A sender's message becomes its receiver's joint posterior over that message.
    """
    (subject, trait), posterior, joint, message = place, work.posterior, work.joint, work.message
    parent, receiver = at(forest.parent, (trait,)), at(forest.receiver, (trait,))
    length, parent_length = window(sheets, subject, trait)[1], window(sheets, subject, parent)[1]
    tiny = broadcast_like(posterior, factors.tiny)
    if receiver >= 0:
        other_length = window(sheets, subject, receiver)[1]
        for g in range(0, parent_length, SPAN):
            for j in range(other_length):
                ratio = load_span(joint, (receiver, j, g)) / (
                    load_span(message, (trait, j, g)) + tiny
                )
                store(message, (trait, j, g), ratio)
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
def go_down(
    forest: Forest, sheets: Sheets, factors: Factors, work: Work, subject: int, keep: bool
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
    forest: Forest, sheets: Sheets, work: Work, results: Results, place: tuple[int, int]
) -> None:
    """Add the trait's posterior to the expected counts of its link and its groups."""
    subject, trait = place
    start, length = window(sheets, subject, trait)
    parent_start, parent_length = window(sheets, subject, at(forest.parent, (trait,)))
    for g in range(0, parent_length, SPAN):
        for k in range(length):
            span = load_span(work.joint, (trait, k, g))
            accumulate(results.links, (trait, start + k, parent_start + g), span)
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
    turned, pair = 0, 1
    for g in range(parent_length):
        store(
            work.spare,
            (turned, g, (other_length - 1) // SPAN * SPAN),
            broadcast_like(work.spare, 0.0),
        )
        for j in range(other_length):
            put(work.spare, (turned, g, j), at(work.message, (trait, j, g)))
    shape = length, parent_length, other_length
    multiply((work.spare, pair), (work.belief, trait), (work.spare, turned), shape, False)
    for group in range(at(forest.pair_groups, (trait,)), at(forest.pair_groups, (trait + 1,))):
        row = row_of(sheets, subject, group)
        for j in range(0, other_length, SPAN):
            for k in range(length):
                span = load_span(work.spare, (pair, k, j)) * load_span(work.shared, (trait, k, j))
                accumulate(results.pair_rows, (row, start + k, other_start + j), span)


@inline
def draw(forest: Forest, sheets: Sheets, work: Work, results: Results, subject: int) -> None:
    """Draw each trait given its parent and its receiver, which come before it."""
    drawn, running = results.drawn, work.logs
    for number in range(drawn.shape[1]):
        put(drawn, (subject, number, len(forest.order)), 0)
        for turn in range(len(forest.order) - 1, -1, -1):
            trait = at(forest.order, (turn,))
            parent, receiver = at(forest.parent, (trait,)), at(forest.receiver, (trait,))
            start, length = window(sheets, subject, trait)
            g = at(drawn, (subject, number, parent)) - window(sheets, subject, parent)[0]
            j = 0
            if receiver >= 0:
                j = at(drawn, (subject, number, receiver)) - window(sheets, subject, receiver)[0]
            total = 0.0
            for k in range(length):
                weight = np.float64(at(work.belief, (trait, k, g)))
                total += weight * at(work.shared, (trait, k, j)) if receiver >= 0 else weight
                put(running, (k,), total)
            level, chosen = total * at(results.uniforms, (subject, number, trait)), 0
            for k in range(length - 1):
                chosen += (at(running, (k,)) <= level) & (total > 0.0)
            put(drawn, (subject, number, trait), start + chosen)
