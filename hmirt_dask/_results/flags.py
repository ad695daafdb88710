"""Items whose slopes call for a look."""

import numpy as np
import xarray as xr

from hmirt_dask._results.diagnostics import free_draws
from hmirt_dask._results.directions import splits
from hmirt_dask._store.fit import design_of

FLAT = 0.2
"""A probit slope below which an item hardly discriminates: 0.34 on the logistic scale."""
SURE = 0.95


def slope_flags(fit: xr.DataTree) -> dict[str, str]:
    """Item -> "negative" or "flat", for the flagged items, in the fit's order.

    negative  Some slope is below zero with probability `SURE`. Often a wrong or reversed key.
    flat      Not that, and no slope both has a mean of `FLAT` and is positive with that
              probability.

    Where a trait's direction is arbitrary, neither side of it counts as negative.
    """
    design = design_of(fit)
    mean = design.blank().a
    below, above = (mean < 0).astype(float), (mean > 0).astype(float)
    free = design.loads & ~design.fixed_item[:, None]
    if free.any():
        draws = free_draws(fit)["a"]
        if not draws.size:
            return {}
        sign = np.ones(design.loads.shape)
        for split in (split for split in splits(fit) if not split.upper):
            sign[np.isin(design.items, split.falling), design.traits.index(split.trait)] = -1
        draws = draws * sign[free]
        for table, values in ((mean, draws), (below, draws < 0), (above, draws > 0)):
            table[free] = values.mean(axis=(0, 1))
    negative = below.max(axis=1) >= SURE
    flat = ~((mean >= FLAT) & (above >= SURE)).any(axis=1)
    return {
        design.items[i]: "negative" if negative[i] else "flat"
        for i in np.flatnonzero(negative | flat)
    }
