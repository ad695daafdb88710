"""Items that call for a look."""

import numpy as np
import xarray as xr

from hmirt_dask._results.directions import splits
from hmirt_dask._results.drift import drifted
from hmirt_dask._results.slopes import NEGLIGIBLE, slopes_of
from hmirt_dask._store.fit import design_of

FLAT = 0.2
"""A probit slope below which an item hardly discriminates: 0.34 on the logistic scale."""
SURE = 0.95
_VALUES_AT_ONCE = 2**20


def item_flags(fit: xr.DataTree) -> dict[str, str]:
    """Item -> its slope's flag, "drifted" for an anchor that has, or both joined by ", "."""
    flags = slope_flags(fit)
    for item in {drift.item for drift in drifted(fit)}:
        flags[item] = f"{flags[item]}, drifted" if item in flags else "drifted"
    return flags


def slope_flags(fit: xr.DataTree) -> dict[str, str]:
    """Item -> "negative", "flat" or "uncertain", for the flagged items, in the fit's order.

    "Surely" is with probability `SURE`. An item is sound if a slope has a mean of `FLAT` and
    surely shows in the population. Otherwise:

    negative   Some slope is surely below zero. Often a wrong or reversed key.
    flat       Every slope has a median within ±`FLAT`, and surely shows as less than twice that.
    uncertain  The data cannot tell: it has too few answers, or too few that are not guesses.

    Where a trait's direction is arbitrary, neither side of it counts as negative.
    """
    design, slopes = design_of(fit), slopes_of(fit)
    given = design.blank().a
    negative, sound, small = given < 0, given >= FLAT, given < FLAT
    if len(slopes.item):
        if not slopes.drawn.size:
            return {}
        sign = np.ones(design.loads.shape)
        for split in (split for split in splits(fit) if not split.upper):
            sign[np.isin(design.items, split.falling), design.traits.index(split.trait)] = -1
        step = max(_VALUES_AT_ONCE // slopes.drawn[..., 0].size, 1)
        for some in (slice(k, k + step) for k in range(0, len(slopes.item), step)):
            free = slopes.item[some], slopes.trait[some]
            drawn, effective = (x[..., some] * sign[free] for x in (slopes.drawn, slopes.effective))
            negative[free] = _surely(drawn < 0)
            sound[free] = (drawn.mean(axis=(0, 1)) >= FLAT) & _surely(effective > NEGLIGIBLE)
            small[free] = _surely(np.abs(effective) < 2 * FLAT) & (
                np.abs(np.median(drawn, (0, 1))) < FLAT
            )
    kinds = negative.any(axis=1), sound.any(axis=1), small.all(axis=1)
    flags = np.select(kinds, ["negative", "", "flat"], "uncertain").tolist()
    return {item: flag for item, flag in zip(design.items, flags, strict=True) if flag}


def _surely(holds: np.ndarray) -> np.ndarray:
    return holds.mean(axis=(0, 1)) >= SURE
