"""A fit's ESS and R-hat, and the standard that they must meet.

A bank's fit stores them when it finishes, since finding them takes longer than scoring does.
"""

import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hmirt_dask._model.labels import OF_ITEMS
from hmirt_dask._results import diagnostics
from hmirt_dask._store import location
from hmirt_dask._store.cohort import create_array

ESS_NEEDED = 200
R_HAT_ALLOWED = 1.03

MANY = 2_000
"""Item parameters. ESS and R-hat are estimates, and among more some miss the standard by chance."""
SHARE_EXCUSED, ESS_OF_ALL, R_HAT_OF_ALL = 0.01, 50, 1.1
"""So this share of them may, but only so far. With 1,000 draws and a true ESS of 400, chance takes
none of 200,000 parameters further."""

GROUP = "mixing"
_IN_KEY = 8
"""Parameters of each kind whose draws all go into the key."""

Free = Mapping[str, np.ndarray]
"""(chain, draw, label) draws by kind, as `free_draws` gives them."""


def meets_standard(ess: np.ndarray, r_hat: np.ndarray) -> np.ndarray:
    return (ess >= ESS_NEEDED) & (r_hat <= R_HAT_ALLOWED)


class Judgement(NamedTuple):
    """
    short     (label,) bool: the parameters that miss the standard.
    excused   Whether there are some, but no more than chance explains among so many.
    drifting  Where that would be so, but the chains disagree on a mean over items: its kind.
    """

    short: np.ndarray
    excused: bool
    drifting: str | None

    @property
    def mixed(self) -> bool:
        return (self.excused or not self.short.any()) and not self.drifting


def judged(free: Free, ess: np.ndarray, r_hat: np.ndarray) -> Judgement:
    short = ~meets_standard(ess, r_hat)
    of_items = np.repeat([kind in OF_ITEMS for kind in free], [v.shape[2] for v in free.values()])
    count = np.count_nonzero(of_items)
    if count <= MANY:
        return Judgement(short, False, None)
    near = of_items & (ess >= ESS_OF_ALL) & (r_hat <= R_HAT_OF_ALL)
    if short.sum() > SHARE_EXCUSED * count or not near[short].all():
        return Judgement(short, False, None)
    # What moves all items together is lost in each one's own noise, but moves every score.
    means = {
        k: v.mean(axis=2, keepdims=True, dtype=float) for k, v in free.items() if k in OF_ITEMS
    }
    drifting = (k for k, v in means.items() if diagnostics.ess_and_r_hat(v)[1, 0] > R_HAT_OF_ALL)
    return Judgement(short, bool(short.any()), next(drifting, None))


def ess_and_r_hat(fit: xr.DataTree, free: Free) -> np.ndarray:
    """(2, label) of the fit's `free` draws: as stored, unless others have been selected since."""
    if GROUP in fit.children and fit[GROUP].attrs["key"] == _key(free):
        stored = np.array([fit[GROUP][name].values for name in ("ess_bulk", "r_hat")])
        if (
            stored.shape[1:] == (sum(v.shape[2] for v in free.values()),)
            and not np.isnan(stored).any()
        ):
            return stored
    return diagnostics.joined(free)


def stage(url: str, free: Free) -> list[str]:
    """Write the group under `url`, if the fit has many parameters. Returns the groups written."""
    if sum(values.shape[2] for values in free.values()) <= MANY:
        return []
    group = location.open_group(f"{url}/{GROUP}", "w")
    group.attrs["key"] = _key(free)
    for name, values in zip(("ess_bulk", "r_hat"), diagnostics.joined(free), strict=True):
        array: Any = create_array(group, name, ["free_parameter"], values.shape, float)
        array.with_config({"write_empty_chunks": True})[:] = values
    return [GROUP]


def _key(free: Free) -> int:
    parts = (
        part
        for values in free.values()
        for part in (np.array(values.shape), values[..., :_IN_KEY], values[:, -1:])
    )
    return zlib.crc32(b"".join(part.tobytes() for part in parts))
