"""Items on whose direction the chains disagree.

A curve with guessing can follow either arm of a U: it rises for the ablest, or it falls for the
weakest. Each is a mode of the posterior, and with many subjects a chain seldom leaves its own.
"""

import shlex
from typing import NamedTuple

import numpy as np
import xarray as xr

from hmirt_dask._errors import some
from hmirt_dask._results.slopes import NEGLIGIBLE, slopes_of
from hmirt_dask._store.fit import design_of

_APART = 0.3
"""Half chains disagree if their shares of rising draws differ by more."""
_MOST_NAMED = 12


class Torn(NamedTuple):
    """Items whose curve rises in some draws and falls in others.

    u_shaped  Those for which it plainly does both. The rest hardly do either.
    """

    items: list[str]
    u_shaped: list[str]

    def advice(self) -> str:
        flat = [item for item in self.items if item not in self.u_shaped]
        causes = [
            f"The curve of {some(names, _MOST_NAMED)} is {shape}."
            for names, shape in (
                (
                    self.u_shaped,
                    "U-shaped: the weakest and the ablest both do better than the rest",
                ),
                (flat, "flat, or U-shaped only at its far ends"),
            )
            if names
        ]
        flags = " ".join(f"--exclude {shlex.quote(item)}" for item in self.items[:_MOST_NAMED])
        return (
            "the chains disagree on whether an item's curve rises or falls. "
            f"{' '.join(causes)} The model has no such curve, and a longer run will hardly help. "
            f"Look at the key and the distractors, and fit again with {flags}"
        )


def torn_items(fit: xr.DataTree, unsettled: set[str | None]) -> Torn | None:
    """Among the `unsettled` items. None if there is none, or if a whole trait is mirrored."""
    design, slopes = design_of(fit), slopes_of(fit)
    if not slopes.drawn.size:
        return None
    halves = np.array_split(slopes.drawn > 0, 2, axis=1)
    torn = np.ptp(np.vstack([half.mean(axis=1) for half in halves]), axis=0) > _APART
    mirrored = 2 * np.bincount(slopes.trait, torn) > np.bincount(slopes.trait)
    torn &= ~mirrored[slopes.trait] & design.guessing[slopes.item]
    # A second slope near 0 takes both signs, while the item's first sets its direction.
    size = np.abs(slopes.drawn).mean(axis=(0, 1))
    found = Torn([], [])
    for k in np.flatnonzero(torn):
        item, effective = design.items[slopes.item[k]], slopes.effective[..., k]
        if item in unsettled and size[k] == size[slopes.item == slopes.item[k]].max():
            found.items.append(item)
            arms = (
                effective[side] for side in (slopes.drawn[..., k] > 0, slopes.drawn[..., k] <= 0)
            )
            if all(abs(arm.mean()) > max(NEGLIGIBLE, 2 * arm.std()) for arm in arms):
                found.u_shaped.append(item)
    return found if found.items else None
