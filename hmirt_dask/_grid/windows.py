"""Each subject's windows: the points of each trait that hold its posterior."""

import numpy as np

from hmirt_dask._grid.passes import Pass, wanted
from hmirt_dask._grid.points import Grid
from hmirt_dask._grid.structure import Structure
from hmirt_dask._kernels.grid.records import LENGTH, START

TAIL = 3e-7
"""The posterior mass that a window may leave out at either end."""

_FIRST_TAIL = 0.01
"""As a share of that, for the first look, which leaves the two-trait items out."""


def whole(grid: Grid, structure: Structure, subjects: int) -> np.ndarray:
    """Windows that cover the grid."""
    low = np.zeros((1, len(structure.forest.order)), np.int32)
    return np.repeat(_shaped(grid, low, low + grid.size), subjects, axis=0)


def fitted(
    grid: Grid, structure: Structure, anchors: list[Pass], subjects: int, tail: float
) -> np.ndarray:
    """Windows that leave out at most `tail` at each end, under each of the anchors."""
    paired = len(structure.paired.items) > 0
    everyone = np.arange(subjects, dtype=np.int32)
    windows = whole(grid, structure, subjects)
    results = wanted(subjects, windows=windows.copy(), tail=tail * (_FIRST_TAIL if paired else 1))
    anchors[0].run(structure.apart, results, windows, everyone)
    low, high = _ends(results.windows)
    results = results._replace(tail=tail)
    needs = [] if paired else [(low, high)]
    for anchor in anchors[len(needs) :]:
        windows, open_ = _shaped(grid, low, high), everyone
        while len(open_):
            anchor.run(structure.forest, results, windows, open_)
            (start, stop), (first, last) = _ends(windows[open_]), _ends(results.windows[open_])
            short = ((first < start) | (last > stop)).any(axis=1)
            open_ = open_[short]
            grown = np.minimum(start, first)[short], np.maximum(stop, last)[short]
            windows[open_] = _shaped(grid, grown[0], np.minimum(grown[1], grid.size))
        needs.append(_ends(results.windows))
    lows, highs = zip(*needs, strict=True)
    return _shaped(grid, np.minimum.reduce(lows), np.maximum.reduce(highs))


def visiting_order(windows: np.ndarray) -> np.ndarray:
    """Subjects with like windows together, which helps the cache and the branch predictor."""
    starts = windows[:, :-1, START].T
    keys = [*starts[:-1], windows[:, -2, LENGTH], starts[-1]]
    return np.lexsort(keys).astype(np.int32)


def _ends(windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(subject, trait) the first point, and the one after the last."""
    start = windows[:, :-1, START].astype(np.int32)
    return start, start + windows[:, :-1, LENGTH]


def _shaped(grid: Grid, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Windows of even length that cover these (subject, trait) ends."""
    length = (high - low + 1) & ~1
    windows = np.empty((len(low), low.shape[1] + 1, 2), np.uint16)
    windows[:, :-1, START], windows[:, :-1, LENGTH] = (
        low.clip(0, (grid.size - length).clip(0)),
        length,
    )
    windows[:, -1] = 0, 1
    return windows
