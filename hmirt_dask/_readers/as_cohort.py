"""Whatever a verb is given as its data, as a stored cohort."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hmirt_dask._errors import InputError, some
from hmirt_dask._files import PathLike
from hmirt_dask._model.model import Model, as_model
from hmirt_dask._model.values import NameMatcher
from hmirt_dask._readers.table import import_cohort
from hmirt_dask._readers.table.options import (
    OPTIONS,
    ImportPurpose,
    ImportSettings,
    TableOptions,
    items_of_model,
    matching,
)
from hmirt_dask._store import location
from hmirt_dask._store.cohort import Cohort


def as_cohort(
    data: Any,
    *,
    model: Model | PathLike | None = None,
    out: PathLike | None = None,
    items: Sequence[str] | None = None,
    like: Mapping[Any, Any] | None = None,
    needed: Mapping[str, str] | None = None,
    useful: Sequence[str] = (),
    overwrite: bool = False,
    progress: bool = True,
    **table_options: Any,
) -> Cohort:
    """A stored cohort as it is; anything else imported to `out`, or to a temporary folder.

    `model`, or for scoring a fit's `items`, say which columns of a table are items. A table is read
    `like` the responses of the fit that has these attributes. `table_options` are those of
    `import_table`. The columns that are `needed` or `useful` are carried too.
    """
    if unknown := set(table_options) - set(OPTIONS):
        raise TypeError(f"Unexpected keyword argument: {some(sorted(unknown))}.")
    options = TableOptions(**table_options)
    origin = _origin(data)
    purpose = ImportPurpose(None if model is None else as_model(model), items, origin=origin)
    purpose.needed = needed or {}
    purpose.useful = useful
    given = options.given()
    if origin and _carries(origin, options.patterns("carry")):
        given = [name for name in given if name != "carry"]
    if origin is None or (
        isinstance(data, xr.Dataset) and (given or purpose.model_rules() or not _same(data, origin))
    ):
        if like is not None and origin is None:
            purpose.earlier = ImportSettings.from_json(like.get("reading"))
            purpose.earlier.guess_ids &= "reading" in like or items is not None
        return import_cohort(data, options, purpose, out=out, overwrite=overwrite, show=progress)
    if given:
        raise InputError(
            f"{origin.url} is already a cohort, and --{given[0]} applies to tables "
            "only. Import the table again with that option."
        )
    if purpose.model_rules():
        raise InputError(
            f"{origin.url} was imported without this model's [recode], which applies to tables "
            "only. Import the table again with --model, or give the table itself."
        )
    _check_dropped(origin, purpose.model, items)
    return origin


def reading_of(cohort: Cohort, model: Model) -> str:
    """What a fit keeps as its attribute `reading`, for the tables that it will be given."""
    return cohort.about.get("reading") or ImportSettings(recode=model._recode).to_json()


def _carries(cohort: Cohort, patterns: Sequence[str]) -> bool:
    try:
        matching(NameMatcher(cohort.columns), patterns, "--carry")
    except InputError:
        return False
    return True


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


def _check_dropped(cohort: Cohort, model: Model | None, items: Sequence[str] | None) -> None:
    """Refuse to go on without a column that is wanted now, but was left out by the import."""
    dropped = cohort.about.get("dropped")
    if not isinstance(dropped, dict) or "id_column" not in cohort.about:
        return
    if items is None and model is not None:
        items = items_of_model(model, [*cohort.items, *dropped], cohort.about["id_column"], dropped)
    if lacking := [item for item in items or () if item in dropped and item not in cohort.columns]:
        raise InputError(
            f"{cohort.url} lacks {some(lacking)}, which its import left out. {dropped[lacking[0]]} "
            "Import the table again with --model, or leave the column out of the model."
        )
