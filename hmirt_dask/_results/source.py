"""What the verbs on results accept, and reading it a chunk of subjects at a time."""

import os
from collections.abc import Iterator

import xarray as xr

from hmirt_dask._errors import InputError
from hmirt_dask._store.cohort import CHUNK
from hmirt_dask._store.fit import open_fit
from hmirt_dask._store.location import PathLike

Source = xr.DataTree | PathLike


def as_fit(fit: Source) -> xr.DataTree:
    if isinstance(fit, xr.DataTree) and fit.attrs.get("hmirt_kind") == "fit":
        return fit
    return open_fit(url_of(fit))


def url_of(source: Source) -> PathLike:
    """The store behind a path, or behind what `fit`, `score` and `open_fit` return."""
    if isinstance(source, str | os.PathLike):
        return source
    if isinstance(source, xr.DataTree | xr.Dataset) and (
        url := source.attrs.get("url") or source.encoding.get("source")
    ):
        return url
    raise InputError(
        "Give the path of a store, or the result of fit, score or open_fit as it is; "
        f"this {type(source).__name__} is neither."
    )


def blocks(subjects: xr.Dataset) -> Iterator[tuple[slice, xr.Dataset]]:
    """Each chunk's rows and its values, in memory."""
    for start in range(0, subjects.sizes["subject"], CHUNK):
        rows = slice(start, start + CHUNK)
        yield rows, subjects.isel(subject=rows).compute()
