"""Whether a fit in memory still matches its design, after xarray's methods have been used on it.

Draws are read by position. A selection of chains, draws or subjects is therefore sound, and one of
parameters or traits, or another order of them, would be misread.
"""

from collections.abc import Sequence

import xarray as xr

from hmirt_dask._model.labels import labels
from hmirt_dask._store.fit import design_of
from hmirt_dask._store.fit_writer import LABEL_DIMS


def altered_dimension(fit: xr.DataTree) -> str | None:
    """The first dimension that is dropped, emptied or relabelled where it may not be."""
    design, posterior = design_of(fit), fit["posterior"].to_dataset()
    if not posterior.sizes.get("chain"):
        return "chain"
    if "draw" not in posterior.sizes:
        return "draw"
    for kind, entries in labels(design).items():
        dim = LABEL_DIMS[kind]
        if kind not in posterior and not posterior.sizes["draw"]:
            continue
        names = [label.coordinate for label in entries]
        in_place = kind in posterior and posterior[kind].dims == ("chain", "draw", dim)
        if not in_place or _differs(posterior, dim, names):
            return dim
    for name in {"scores", "subjects"} & set(fit.children):
        group = fit[name].to_dataset()
        if not group.sizes.get("subject"):
            return "subject"
        if _differs(group, "trait", design.traits):
            return "trait"
    return None


def _differs(group: xr.Dataset, dim: str, names: Sequence[str]) -> bool:
    if dim in group.coords:
        return group[dim].values.tolist() != list(names)
    return group.sizes.get(dim, len(names)) != len(names)
