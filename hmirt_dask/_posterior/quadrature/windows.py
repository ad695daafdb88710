"""Each subject's windows: the points of each trait that hold its posterior."""

import numpy as np

from hmirt_dask._model.regression import Placement
from hmirt_dask._posterior.quadrature.kernels.records import LENGTH, START, Results
from hmirt_dask._posterior.quadrature.passes import Pass, wanted
from hmirt_dask._posterior.quadrature.points import Grid
from hmirt_dask._posterior.quadrature.structure import Structure

_FIRST_TAIL = 0.15
"""The share of the tail that serves for the first look, which leaves the two-trait items out."""


def whole(grid: Grid, traits: int, subjects: int) -> np.ndarray:
    """Windows that cover the grid."""
    one = np.array([*[(0, grid.size + grid.size % 2)] * traits, (0, 1)], np.uint16)
    return np.tile(one, (subjects, 1, 1))


def run_anywhere(
    grid: Grid, structure: Structure, pass_: Pass, results: Results, last: np.ndarray | None = None
) -> np.ndarray | None:
    """Fill `results` with no windows to go by, leaving out only points under its `tail`.

    A tree is summed over the whole grid. With two-trait items that would cost its cube, so the
    tree alone gives first windows, and the kernel widens those that fall short. The same
    serves placed subjects, whose own links would be dear over the whole grid.

    Such windows are returned. As `last`, they spare a like pass the first look.
    """
    subjects = len(results.log_likelihood)
    if last is None:
        windows = whole(grid, len(structure.forest.order), subjects)
        order = np.arange(subjects, dtype=np.int32)
        if not (len(structure.paired.items) or pass_.placement):
            pass_.run(structure.forest, results, windows, order)
            return None
        first = wanted(subjects, windows=windows.copy(), tail=results.tail * _FIRST_TAIL)
        pass_.unplaced().run(structure.apart, first, windows, order)
        if pass_.placement:
            _standardise(grid, structure, pass_.placement, first.windows)
        last = first.windows
    pass_.run(structure.forest, results._replace(grow=True), last, _by_lengths(last))
    return last


def _standardise(
    grid: Grid, structure: Structure, placement: Placement, windows: np.ndarray
) -> None:
    """Move the upper traits' windows from about θ, where N(0, 1) finds them, to their own η."""
    parent, first = structure.forest.parent, placement.mean.shape[1]
    below = np.eye(first, len(parent) + 1)
    for trait, above in enumerate(parent):
        below[:, above] += below[:, trait]
    below = (below / below.sum(axis=0))[:, first:-1]
    middle, upper = (grid.size - 1) / 2, windows[:, first:-1]
    mean, sd = (np.einsum("jf,ft->jt", x, below) for x in placement)
    low = (upper[..., START] - middle - mean / grid.spacing) / sd + middle
    length = np.minimum(2 * np.ceil(upper[..., LENGTH] / sd / 2), grid.size + grid.size % 2)
    upper[..., START] = np.rint(low).clip(0, np.maximum(grid.size - length, 0))
    upper[..., LENGTH] = length


def fitted(
    grid: Grid, structure: Structure, anchors: list[Pass], subjects: int, tail: float
) -> np.ndarray:
    """Windows that hold every point of more mass than `tail` under any of the anchors."""
    traits = len(structure.forest.order)
    low, high = np.full((subjects, traits), grid.size), np.zeros((subjects, traits), int)
    windows = whole(grid, traits, subjects)
    starts, lengths = windows[:, :-1, START], windows[:, :-1, LENGTH]
    for anchor in anchors:
        run_anywhere(grid, structure, anchor, wanted(subjects, windows=windows, tail=tail))
        low, high = np.minimum(low, starts), np.maximum(high, starts + lengths)
    length = high - low + (high - low) % 2
    starts[:], lengths[:] = np.minimum(low, np.maximum(grid.size - length, 0)), length
    return windows


def visiting_order(windows: np.ndarray) -> np.ndarray:
    """Subjects with like windows together, so that they find their tables in the cache."""
    starts = windows[:, :-1, START].T
    return np.lexsort([*starts[:-1], windows[:, -2, LENGTH], starts[-1]]).astype(np.int32)


def _by_lengths(windows: np.ndarray) -> np.ndarray:
    """Subjects whose loops are equally long together, which suits the branch predictor."""
    key = np.zeros(len(windows), np.uint16)
    for length in windows[:, :-1, LENGTH].T:
        key = key * 7 + length // 2
    return np.argsort(key, kind="stable").astype(np.int32)
