"""The way down the tree: one subject's posterior, and what is taken from it.

All of it follows `go_up`, whose beliefs it needs. `place` is (subject, trait).
"""

import numpy as np

from hmirt_dask._kernels.grid.records import LENGTH, START, Factors, Forest, Results, Sheets, Work
from hmirt_dask._kernels.grid.upward import multiply, row_of, window
from hmirt_dask._vector.jit import inline
from hmirt_dask._vector.spans import SPAN, accumulate, at, filled, put, read, summed, write

_GROWTH = 4
"""Points added to a window at an end where the posterior has not died away."""


@inline
def go_down(forest: Forest, sheets: Sheets, factors: Factors, work: Work, subject: int) -> None:
    """Fill `work.joint` and `work.posterior`.

    A sender's message becomes its receiver's joint posterior over that message.
    """
    posterior, joint, message, traits = work.posterior, work.joint, work.message, len(forest.order)
    zero, tiny = filled(posterior, 0.0), filled(posterior, factors.tiny)
    put(posterior, (traits, 0), 1.0)
    for turn in range(traits - 1, -1, -1):
        trait = at(forest.order, (turn,))
        parent, receiver = at(forest.parent, (trait,)), at(forest.receiver, (trait,))
        length, parent_length = (
            window(sheets, subject, trait)[1],
            window(sheets, subject, parent)[1],
        )
        if receiver >= 0:
            other_length = window(sheets, subject, receiver)[1]
            for g in range(0, parent_length, SPAN):
                for j in range(other_length):
                    ratio = read(joint, (receiver, j, g)) / (read(message, (trait, j, g)) + tiny)
                    write(message, (trait, j, g), ratio)
            shape = length, other_length, parent_length
            multiply((joint, trait), (work.shared, trait), (message, trait), shape, False)
            for g in range(0, parent_length, SPAN):
                for k in range(length):
                    span = read(joint, (trait, k, g)) * read(work.belief, (trait, k, g))
                    write(joint, (trait, k, g), span)
        else:
            for g in range(0, parent_length, SPAN):
                ratio = read(posterior, (parent, g)) / (read(work.term, (trait, g)) + tiny)
                for k in range(length):
                    write(joint, (trait, k, g), read(work.belief, (trait, k, g)) * ratio)
        write(posterior, (trait, (length - 1) // SPAN * SPAN), zero)
        for k in range(length):
            span = read(joint, (trait, k, 0))
            for g in range(SPAN, parent_length, SPAN):
                span += read(joint, (trait, k, g))
            put(posterior, (trait, k), summed(span))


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
            span = read(work.joint, (trait, k, g))
            accumulate(results.links, (trait, start + k, parent_start + g), span)
    if trait >= len(forest.groups) - 1:
        return
    for k in range(0, length, SPAN):
        span = read(work.posterior, (trait, k))
        for group in range(at(forest.groups, (trait,)), at(forest.groups, (trait + 1,))):
            accumulate(results.rows, (row_of(sheets, subject, group), start + k), span)
    receiver = at(forest.receiver, (trait,))
    if receiver < 0:
        return
    other_start, other_length = window(sheets, subject, receiver)
    turned, pair = 0, 1
    for g in range(parent_length):
        write(work.spare, (turned, g, (other_length - 1) // SPAN * SPAN), filled(work.spare, 0.0))
        for j in range(other_length):
            put(work.spare, (turned, g, j), at(work.message, (trait, j, g)))
    shape = length, parent_length, other_length
    multiply((work.spare, pair), (work.belief, trait), (work.spare, turned), shape, False)
    for group in range(at(forest.pair_groups, (trait,)), at(forest.pair_groups, (trait + 1,))):
        row = row_of(sheets, subject, group)
        for j in range(0, other_length, SPAN):
            for k in range(length):
                span = read(work.spare, (pair, k, j)) * read(work.shared, (trait, k, j))
                accumulate(results.pair_rows, (row, start + k, other_start + j), span)


@inline
def describe(sheets: Sheets, work: Work, moments: np.ndarray, place: tuple[int, int]) -> None:
    """Write the trait's posterior mean and its second and third central moments, in points."""
    subject, trait = place
    start, length = window(sheets, subject, trait)
    middle = length // 2
    mass = first = second = third = 0.0
    for k in range(length):
        weight, x = np.float64(at(work.posterior, (trait, k))), np.float64(k - middle)
        mass += weight
        first += weight * x
        second += weight * x * x
        third += weight * x * x * x
    inverse = 1.0 / max(mass, 1e-300)
    mean, second, third = first * inverse, second * inverse, third * inverse
    put(moments, (subject, trait, 0), start + middle + mean)
    put(moments, (subject, trait, 1), max(second - mean * mean, 0.0))
    put(moments, (subject, trait, 2), third - mean * (3.0 * second - 2.0 * mean * mean))


@inline
def fit_window(
    sheets: Sheets, work: Work, results: Results, place: tuple[int, int], points: int
) -> None:
    """Write the window that the trait's posterior needs, which may reach beyond the present one."""
    subject, trait = place
    start, length = window(sheets, subject, trait)
    low, high = 0, length - 1
    mass = np.float64(at(work.posterior, (trait, low)))
    while mass <= results.tail and low < high:
        low += 1
        mass += at(work.posterior, (trait, low))
    mass = np.float64(at(work.posterior, (trait, high)))
    while mass <= results.tail and low < high:
        high -= 1
        mass += at(work.posterior, (trait, high))
    first = start + low if low > 0 else max(start - _GROWTH, 0)
    last = start + high if high < length - 1 else start + high + _GROWTH
    put(results.windows, (subject, trait, START), first)
    put(results.windows, (subject, trait, LENGTH), max(min(last + 1, points) - first, 1))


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
