"""The pass over subjects. One kernel serves every purpose, so that it is compiled once."""

import math

import numpy as np

from hmirt_dask._kernels.grid.downward import count, describe, draw, fit_window, go_down
from hmirt_dask._kernels.grid.records import Factors, Forest, Results, Sheets, Work
from hmirt_dask._kernels.grid.upward import go_up, row_of
from hmirt_dask._vector.jit import kernel
from hmirt_dask._vector.spans import at, flush_subnormals, put, restore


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
    descending = counting or describing or fitting
    single_groups, points = at(forest.groups, (len(forest.groups) - 1,)), factors.item_logs.shape[1]
    mode = flush_subnormals()
    for turn in range(len(subjects)):
        subject = at(subjects, (turn,))
        value = go_up(forest, sheets, factors, work, subject, descending or drawing)
        put(results.log_likelihood, (subject,), value)
        if math.isnan(value):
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
        if not descending:
            continue
        go_down(forest, sheets, factors, work, subject)
        for trait in range(len(forest.order)):
            if counting:
                count(forest, sheets, work, results, (subject, trait))
            if describing:
                describe(sheets, work, results.moments, (subject, trait))
            if fitting:
                fit_window(sheets, work, results, (subject, trait), points)
    restore(mode)
