"""Where each item's bins lie among the sums of the item move."""

import numpy as np

from hmirt_dask._kernels.subjects.bins import Cells, cell_size
from hmirt_dask._sampler.layout import Layout


def cells_for(layout: Layout, subjects: int) -> Cells:
    """The binned likelihood's error must stay below the posterior's width, so large cohorts get
    finer bins. With guessing, an item on several traits can have modes in any direction, so it
    gets two."""
    items, bins = layout.items, np.ones((len(layout.free), 2), np.int64)
    bins[:, 0] = 16 if subjects < 30_000 else 32 if subjects < 1_000_000 else 48
    bins[layout.design.guessing & (items.width > 1) & (subjects < 30_000), 1] = 6
    free = np.flatnonzero(layout.free)
    group = np.where(items.width[free] == 1, items.traits[free, 0], layout.traits + free)
    members = free[np.argsort(group, kind="stable")]
    starts = np.r_[0, np.cumsum(np.unique(group, return_counts=True)[1])]
    room = items.categories * [cell_size(width) for width in items.width]
    base, lengths = np.zeros_like(room), (room * bins.prod(axis=1))[members]
    base[members] = np.cumsum(lengths) - lengths
    return Cells(bins, members, starts, base, room, int(lengths.sum()))
