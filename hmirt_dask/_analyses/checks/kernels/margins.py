"""Posteriors of one variable on a grid, and sums over them. The grid's nodes are in the lanes.

A table is (row, node) float32, with a row for each category of each item, item by item. The number
of nodes is a multiple of `LANES`.
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._simd.jit import inline, kernel
from hmirt_dask._simd.special import exp
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import accumulate, broadcast, load, maximum, reduce_sum, store

EDGE, WIDTH, BINS = -3.0, 0.5, 12
"""Bin k starts at EDGE + k WIDTH. The end bins hold all beyond."""

_FAINTEST = -40.0
"""The log of the least weight of a node, which keeps products clear of subnormal numbers."""


class Answers(NamedTuple):
    """Subject j's answers are the tables' rows `rows[starts[j]:starts[j + 1]]`."""

    starts: np.ndarray
    rows: np.ndarray


@inline
def _dot(one: np.ndarray, other: np.ndarray) -> float:
    products = broadcast(0.0)
    for g in range(0, len(one), LANES):
        products += load(one, g) * load(other, g)
    return reduce_sum(products)


@kernel
def condition(answers: Answers, log_chances: np.ndarray, weights: np.ndarray) -> float:
    """Turn `weights` (subject, node) from log priors into posteriors. Returns the log evidence."""
    evidence, nodes = 0.0, weights.shape[1]
    for j in range(len(weights)):
        own, peak = weights[j], np.float32(-1e30)
        for g in range(0, nodes, LANES):
            logs = load(own, g)
            for k in range(answers.starts[j], answers.starts[j + 1]):
                logs += load(log_chances[answers.rows[k]], g)
            store(own, g, logs)
        for g in range(nodes):
            peak = max(peak, own[g])
        masses = broadcast(0.0)
        for g in range(0, nodes, LANES):
            mass = exp(maximum(load(own, g) - peak, _FAINTEST))
            store(own, g, mass)
            masses += mass
        whole = reduce_sum(masses)
        for g in range(0, nodes, LANES):
            store(own, g, load(own, g) * (1.0 / whole))
        evidence += peak + np.log(whole)
    return evidence


@kernel
def count(answers: Answers, posteriors: np.ndarray, counts: np.ndarray) -> None:
    """Add each subject's posterior (subject, node) to the rows of `counts` that it answered."""
    for j in range(len(posteriors)):
        for g in range(0, posteriors.shape[1], LANES):
            mass = load(posteriors[j], g)
            for k in range(answers.starts[j], answers.starts[j + 1]):
                accumulate(counts[answers.rows[k]], g, mass)


@kernel
def average(answers: Answers, posteriors: np.ndarray, table: np.ndarray, means: np.ndarray) -> None:
    """Fill means (answer,) with the posterior mean of each answer's row of `table`."""
    for j in range(len(posteriors)):
        for k in range(answers.starts[j], answers.starts[j + 1]):
            means[k] = _dot(posteriors[j], table[answers.rows[k]])


class Steps(NamedTuple):
    """An item as a series of steps: from each category, a subject goes higher or does not.

    lowest, highest  (row,) the first and last rows of each row's item.
    inverse          (row, node) 1 / the chance of the category.
    at_least         (row, node) the chance of it or a higher one.
    """

    nodes: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    inverse: np.ndarray
    at_least: np.ndarray


@kernel
def predict(answers: Answers, posteriors: np.ndarray, steps: Steps, sums: np.ndarray) -> None:
    """Predict each answer from the subject's others, and add its steps to sums (row, bin, 5).

    The bin is that of the mean of θ given the other answers. A row sums over those who reached the
    category below it: 1, that mean, whether they went on, its chance p, and p (1 - p).
    """
    others = np.empty(posteriors.shape[1], np.float32)
    for j in range(len(posteriors)):
        for k in range(answers.starts[j], answers.starts[j + 1]):
            given, masses, moments = answers.rows[k], broadcast(0.0), broadcast(0.0)
            for g in range(0, len(others), LANES):
                mass = load(posteriors[j], g) * load(steps.inverse[given], g)
                store(others, g, mass)
                masses += mass
                moments += mass * load(steps.nodes, g)
            reached = reduce_sum(masses)
            mean = reduce_sum(moments) / reached
            at = np.uint32(min(max((mean - EDGE) / WIDTH, 0.0), BINS - 1))
            for row in range(steps.lowest[given] + 1, min(given + 1, steps.highest[given]) + 1):
                onward = _dot(others, steps.at_least[row])
                p, reached = min(onward / reached, 1.0), onward
                sums[row, at, 0] += 1.0
                sums[row, at, 1] += mean
                sums[row, at, 2] += row <= given
                sums[row, at, 3] += p
                sums[row, at, 4] += p - p * p
