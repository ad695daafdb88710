"""What the verbs accept as a fit: a path, or a tree in memory that still matches its design.

Draws are read by position. A selection of chains, draws or subjects is therefore sound, and one of
parameters or traits, or another order of them, would be misread.
"""

import os
import posixpath
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import TypeGuard

import numpy as np
import xarray as xr

from hmirt_dask._errors import InputError, log
from hmirt_dask._files import PathLike, to_url
from hmirt_dask._model.labels import labels
from hmirt_dask._store import location
from hmirt_dask._store.cohort import CHUNK, Cohort
from hmirt_dask._store.fit import LABEL_DIMS, design_of, kept_cohort, read_fit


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


Source = xr.DataTree | PathLike


def is_fit(source: Source) -> TypeGuard[xr.DataTree]:
    """False for a path, and for one of a fit's groups."""
    return (
        isinstance(source, xr.DataTree)
        and source.attrs.get("hmirt_kind") == "fit"
        and "posterior" in source.children
    )


def stored_fit(path: PathLike, tree: type[xr.DataTree] = xr.DataTree) -> xr.DataTree:
    """`read_fit`, with a warning if it is unfinished."""
    fit = read_fit(path, tree)
    if not fit.attrs["finished"]:
        log.warning("%s is %s", path, fit.attrs["status"])
    return fit


def as_fit(fit: Source) -> xr.DataTree:
    """The fit at a path, or one in memory, of which chains, draws or subjects may be selected."""
    if not is_fit(fit):
        return stored_fit(url_of(fit))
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


def whereabouts(tree: xr.DataTree, kind: str) -> Iterator[str]:
    """Stores that may be the "cohort" or "fit" behind `tree`: in its old place, or beside it."""
    if not (recorded := tree.attrs.get(f"{kind}_url")):
        return
    beside = posixpath.dirname(tree.attrs.get("url", recorded)), posixpath.basename(recorded)
    yield from (url for url in (recorded, posixpath.join(*beside)) if _is_a(kind, url))


def _is_a(kind: str, url: str) -> bool:
    with suppress(InputError, OSError):
        return location.kind_of(url) == kind
    return False


def cohort_behind(tree: xr.DataTree) -> Cohort | None:
    """The cohort that was scored, if it is at hand and `tree` still has all its rows in order."""
    fingerprint, ids = tree.attrs["cohort_fingerprint"], tree["scores"].to_dataset()["subject"]
    fits = filter(None, [tree.attrs.get("url"), *whereabouts(tree, "fit")])
    kept = [url for fit in fits if _is_a("cohort", url := kept_cohort(fit, tree.attrs))]
    for cohort in map(Cohort, [*kept, *whereabouts(tree, "cohort")]):
        if (cohort.fingerprint, cohort.size) == (fingerprint, len(ids)) and all(
            np.array_equal(cohort.subjects(k, k + CHUNK).astype(object), ids[k : k + CHUNK].values)
            for k in range(0, cohort.size, CHUNK)
        ):
            return cohort
    return None
