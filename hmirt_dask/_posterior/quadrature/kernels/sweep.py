"""The pass over subjects. One kernel serves every purpose, so that it is compiled once."""

import math

import numpy as np

from hmirt_dask._posterior.quadrature.kernels.bells import fill_links
from hmirt_dask._posterior.quadrature.kernels.downward import count, draw, go_down
from hmirt_dask._posterior.quadrature.kernels.records import Factors, Forest, Results, Sheets, Work
from hmirt_dask._posterior.quadrature.kernels.summaries import describe, fit_window, grow_window
from hmirt_dask._posterior.quadrature.kernels.upward import go_up, row_of
from hmirt_dask._simd.jit import kernel
from hmirt_dask._simd.vectors import at, flush_subnormals, put, restore_subnormals


@kernel
def sweep(
    forest: Forest,
    sheets: Sheets,
    factors: Factors,
    work: Work,
    results: Results,
    subjects: np.ndarray,
) -> None:
    """Fill `results` for the listed subjects. What each gets depends on its own sheet alone."""
    counting, describing = len(results.links) > 0, len(results.moments) > 0
    fitting, drawing = len(results.windows) > 0, len(results.drawn) > 0
    descending, keep = counting or describing or fitting or results.grow, counting or drawing
    single_groups, points = at(forest.groups, (len(forest.groups) - 1,)), factors.item_logs.shape[1]
    traits, mode, visit = len(forest.order), flush_subnormals(), 0
    while visit < len(subjects):
        subject = at(subjects, (visit,))
        visit += 1
        if len(sheets.bells):
            fill_links(forest, sheets, factors, work.steps, subject, descending and not keep)
        value = go_up(forest, sheets, factors, work, subject, keep)
        put(results.log_likelihood, (subject,), value)
        if math.isnan(value):
            continue
        if descending:
            go_down(forest, sheets, factors, work, subject, keep)
        grown = False
        for trait in range(traits if results.grow else 0):
            grown |= grow_window(sheets, work, results.tail, (subject, trait), points)
        if grown:
            visit -= 1
            continue
        if len(results.scales):
            scale = 0.0
            for group in range(single_groups):
                scale += at(factors.scales, (row_of(sheets, subject, group),))
            for group in range(single_groups, len(sheets.first_row)):
                scale += at(factors.pair_scales, (row_of(sheets, subject, group),))
            put(results.scales, (subject,), scale)
        if drawing:
            draw(forest, sheets, work, results, subject)
        for turn in range(traits - 1 if descending else -1, -1, -1):
            place = subject, at(forest.order, (turn,))
            if counting:
                count(forest, sheets, work, results, place)
            if describing:
                describe(forest, sheets, work, results.moments, place, keep)
            if fitting:
                fit_window(sheets, work, results, place, points)
    restore_subnormals(mode)
