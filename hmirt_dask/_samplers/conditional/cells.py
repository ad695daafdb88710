"""The round that bins the subjects by θ, and where each item's bins lie among its sums."""

import numpy as np

from hmirt_dask._samplers.conditional.layout import Layout
from hmirt_dask._samplers.conditional.part import Part
from hmirt_dask._samplers.conditional.state import Iteration
from hmirt_dask._samplers.conditional.subjects import columns
from hmirt_dask._samplers.conditional.subjects.bins import Cells, cell_size, tally
from hmirt_dask._samplers.protocol import Arrays, Setup
from hmirt_dask._simd.tiles import aligned
from hmirt_dask._simd.vectors import FIXED_POINT

FEW_ANSWERS, _HANDFUL = 2000, 64
"""To an item of a bank. With fewer, fewer bins serve."""


def cells_for(setup: Setup, layout: Layout, subjects: int) -> Cells:
    """The binned likelihood's error must stay below the posterior's width, so large cohorts get
    finer bins. With guessing, an item on several traits can have modes in any direction, so it
    gets two."""
    items, bins = layout.items, np.ones((len(layout.free), 2), np.int64)
    bins[:, 0] = 16 if subjects < 30_000 else 32 if subjects < 1_000_000 else 48
    bins[layout.design.guessing & (items.width > 1) & (subjects < 30_000), 1] = 6
    if setup.listed:
        answers = setup.answers(subjects)
        bins[answers < FEW_ANSWERS, 0], bins[answers < _HANDFUL, 0] = 8, 4
    free = np.flatnonzero(layout.free)
    group = np.where(items.width[free] == 1, items.traits[free, 0], layout.traits + free)
    members = free[np.argsort(group, kind="stable")]
    starts = np.r_[0, np.cumsum(np.unique(group, return_counts=True)[1])]
    room = items.categories * [cell_size(width) for width in items.width]
    base, lengths = np.zeros_like(room), (room * bins.prod(axis=1))[members]
    base[members] = np.cumsum(lengths) - lengths
    return Cells(bins, members, starts, base, room, int(lengths.sum()))


def binned_sums(it: Iteration, directions: np.ndarray, chains: int) -> np.ndarray:
    """(chain, place) the cells' sums at the θ last recorded, for `directions` as in `tally`."""
    it.send(_tally, directions=np.repeat(directions[None], chains, axis=0))
    return it.collect("bins")["cells"]


def answers_by_bin(
    setup: Setup, layout: Layout, it: Iteration, chains: int, chosen: np.ndarray
) -> np.ndarray:
    """(chain, chosen item, bin, answer) counts, for free dichotomous items on one trait."""
    cells = cells_for(setup, layout, it.stage.subjects)
    directions = np.zeros((len(layout.free), 2, layout.items.traits.shape[1]), np.float32)
    directions[:, 0, 0] = 1
    places = cells.base[chosen, None, None] + cell_size(1) * np.arange(2 * cells.bins[0, 0])
    counts = binned_sums(it, directions, chains)[:, places] / FIXED_POINT
    return counts.reshape(chains, len(chosen), -1, 2)


def _tally(part: Part, *, directions: np.ndarray) -> Arrays:
    cells = part.once(cells_for, part.setup, part.layout, part.sample_size)
    items, sums = part.layout.items, part.once(aligned, (cells.length,), np.int64)
    sums[:] = 0
    if part.columns:
        columns.tally(items, cells, directions, part.columns, part.measured, sums)
    else:
        tally(items, cells, directions, part.subjects, part.measured, sums)
    return {"cells": sums}
