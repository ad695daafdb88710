"""Whatever a verb is given as its data, as a stored cohort."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from hmirt_dask._errors import InputError, some
from hmirt_dask._files import PathLike
from hmirt_dask._model.model import Model, as_model
from hmirt_dask._sources.table.choice import select
from hmirt_dask._sources.table.importer import import_cohort
from hmirt_dask._store import location
from hmirt_dask._store.cohort import Cohort


def as_cohort(
    data: Any,
    *,
    model: Model | PathLike | None = None,
    out: PathLike | None = None,
    items: Sequence[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **table_options: Any,
) -> Cohort:
    """A stored cohort as it is; anything else imported to `out`, or to a temporary folder.

    `model`, or for scoring a fit's `items`, say which columns of a table are items.
    `table_options` are those of `import_table`.
    """
    if unknown := set(table_options) - {"id", "missing", "key", "long", "sheet", "encoding"}:
        raise TypeError(f"Unexpected keyword argument: {some(sorted(unknown))}.")
    options = {
        name: value
        for name, value in table_options.items()
        if value is not None and not (isinstance(value, list | tuple) and not value)
    }
    origin = _origin(data)
    if origin is None or (isinstance(data, xr.Dataset) and (options or not _same(data, origin))):
        options |= {"out": out, "overwrite": overwrite, "progress": progress}
        carried = origin.model if origin else None
        return import_cohort(data, model=model, items=items, carried=carried, **options)
    if options:
        raise InputError(
            f"{origin.url} is already a cohort, and --{next(iter(options))} applies to tables "
            "only. Import the table again with that option."
        )
    _check_dropped(origin, model, items)
    return origin


def _origin(data: Any) -> Cohort | None:
    """The stored cohort that `data` names, or that it was taken from."""
    if isinstance(data, Cohort):
        return data
    if isinstance(data, str | os.PathLike):
        return Cohort(data) if location.kind_of(data) else None
    if isinstance(data, xr.Dataset) and data.attrs.get("hmirt_kind") == "cohort":
        url = data.attrs.get("url")
        return Cohort(url) if url and location.kind_of(url) == "cohort" else None
    return None


def _same(data: xr.Dataset, cohort: Cohort) -> bool:
    """Whether nothing was done to `data`. A Dask array's name changes with any operation on it."""
    fresh = cohort.to_xarray()
    return (
        all(name in data.variables for name in ("responses", "subject", "item"))
        and data["responses"].dims == fresh["responses"].dims
        and np.array_equal(data["item"], fresh["item"])
        and all(
            np.array_equal(data[name], fresh[name])
            if fresh[name].chunks is None
            else data[name].chunks is not None and data[name].data.name == fresh[name].data.name
            for name in ("responses", "subject")
        )
    )


def _check_dropped(
    cohort: Cohort, model: Model | PathLike | None, items: Sequence[str] | None
) -> None:
    """Refuse to go on without a column that is wanted now, but was left out by the import."""
    dropped = cohort.about.get("dropped")
    if not isinstance(dropped, dict) or "id_column" not in cohort.about:
        return
    if items is None and model is not None:
        items = select(
            as_model(model), [*cohort.items, *dropped], cohort.about["id_column"], dropped
        )
    if lacking := [item for item in items or () if item in dropped]:
        raise InputError(
            f"{cohort.url} lacks {some(lacking)}, which its import left out. {dropped[lacking[0]]} "
            "Import the table again with --model, or leave the column out of the model."
        )
