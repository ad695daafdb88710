"""What the verbs on results accept, and reading it a chunk of subjects at a time."""

import os
from collections.abc import Iterator
from typing import TypeGuard

import xarray as xr

from hmirt_dask._errors import InputError
from hmirt_dask._files import PathLike, to_url
from hmirt_dask._results.opened import open_fit
from hmirt_dask._results.selection import altered_dimension
from hmirt_dask._store.cohort import CHUNK

Source = xr.DataTree | PathLike


def is_fit(source: Source) -> TypeGuard[xr.DataTree]:
    """False for a path, and for one of a fit's groups."""
    return (
        isinstance(source, xr.DataTree)
        and source.attrs.get("hmirt_kind") == "fit"
        and "posterior" in source.children
    )


def as_fit(fit: Source) -> xr.DataTree:
    """The fit at a path, or one in memory, of which chains, draws or subjects may be selected."""
    if not is_fit(fit):
        return open_fit(url_of(fit))
    if dim := altered_dimension(fit):
        raise InputError(
            f'This fit was changed along "{dim}". Keep its parameters and traits as they are, and '
            "select from the result instead. Chains, draws and subjects can be selected, by a "
            "list or a slice that keeps at least one."
        )
    if "url" not in fit.attrs and (opened := fit.encoding.get("source")):
        fit = fit.copy()
        fit.attrs = fit.attrs | {"url": to_url(opened)}
    return fit


def has_scores(fit: xr.DataTree) -> bool:
    return "scores" in fit.children and bool(fit["scores"].attrs.get("complete"))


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
