"""A fit's store: its layout, reading it, and finding the cohort that it was made from.

posterior/<kind>     (chain, draw, label) as `labels.to_store` gives them, and as in `DrawStorage`.
sample_stats/<name>  (chain, draw).
hmirt-work/          No Zarr group: the owner, checkpoints, and a cohort that the fit keeps.

A finished fit also has:

subjects/mean, variance  (chain, subject, trait) float32, over all of a chain's draws.
subjects/theta           (chain, draw, subject, trait) float32, at the draws that `draw` names.
scores                   See `scores.py`.
mixing                   For a bank: the diagnostics of its chains.

The root's `zarr.json` holds the attributes and, as consolidated metadata, every array's shape.
Writing that one object is therefore the commit: draws that it does not count cannot be seen.
"""

import json
import os
import posixpath
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import xarray as xr

from hmirt_dask import _files
from hmirt_dask._errors import InputError, log, some
from hmirt_dask._files import PathLike, to_url
from hmirt_dask._model import labels
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._store import location, scores
from hmirt_dask._store.cohort import CHUNK, Cohort
from hmirt_dask._store.frame_index import indexed
from hmirt_dask._store.location import WORK, zarr_store

Source = xr.DataTree | PathLike
"""What the verbs accept as a fit: a path, or a tree in memory that still matches its design."""

DRAW_GROUPS = ("posterior", "sample_stats")

LABEL_DIMS = {
    "a": "loading",
    "b": "item",
    "c": "guessing_item",
    "threshold": "step",
    "lambda": "trait",
    labels.ITEM_PRIOR: "prior_parameter",
    "correlation": "pair",
    labels.RESIDUAL: "residual_pair",
    "shape": "shape_term",
    "skewness": "skewness_of",
    "kurtosis": "kurtosis_of",
    "effect": "trait_term",
    "group_mean": "mean_of",
    "group_sd": "sd_of",
    "cluster_sd": "clustered_trait",
    labels.POPULATION: "population_entry",
}

_DRAWS_A_CHUNK = 250
_VALUES_A_CHUNK = 2**22
"""The last chunk is written anew at each commit, so a bank's chunks have fewer draws."""

_MOST_IN_FLOAT64 = 5_000
_MOST_UNTHINNED = 20_000
"""Free parameters. With more than the second, 4,000 draws would pass 320 MB even in float32."""

_THINNED_DRAWS = 1000
_FEWEST_A_CHAIN = 100
"""What thinning leaves of the draws that were asked for: in all, and of each chain."""

SUBJECTS = "subjects"


class DrawStorage(NamedTuple):
    """How a fit stores its draws, which is settled when it begins.

    every  Draws 0, `every`, 2 `every`, ... of each chain are stored.
    chunk  Stored draws in a chunk.
    """

    every: int
    dtype: str
    chunk: int

    @classmethod
    def for_new_fit(cls, parameters: int, attrs: Mapping[str, Any]) -> "DrawStorage":
        if parameters <= _MOST_IN_FLOAT64:
            return cls.of({})
        draws = attrs["options"]["draws"]
        chains = attrs["chains"]
        every = 1
        if parameters > _MOST_UNTHINNED and attrs["sampler"] != "marginal":
            every = max(min(draws * chains // _THINNED_DRAWS, draws // _FEWEST_A_CHAIN), 1)
        chunk = min(max(_VALUES_A_CHUNK // (chains * parameters), 1), _DRAWS_A_CHUNK)
        return cls(every, "float32", chunk)

    @classmethod
    def of(cls, attrs: Mapping[Any, Any]) -> "DrawStorage":
        if "keeping" in attrs:
            return cls(**attrs["keeping"])
        return cls(every=1, dtype="float64", chunk=_DRAWS_A_CHUNK)

    def stored(self, draws: int) -> int:
        """How many of a chain's first `draws` are."""
        return -(-draws // self.every)


def read_fit(path: PathLike, tree: type[xr.DataTree] = xr.DataTree) -> xr.DataTree:
    """A stored fit as a `tree`, with its committed draws in memory and its subjects on disk."""
    location.open_store(path, "fit")
    url = to_url(path)
    location.open_consolidated(url)  # To check what xarray is about to read.
    groups = xr.open_groups(
        zarr_store(url),
        engine="zarr",
        zarr_format=3,
        consolidated=True,
        cache=False,
        create_default_indexes=False,
    )
    groups["/"].attrs["url"] = url
    for name in DRAW_GROUPS:
        empty = {"chain": np.arange(groups["/"].attrs["chains"]), "draw": np.arange(0)}
        group = groups.get(f"/{name}", xr.Dataset(coords=empty)).load()
        # A chunk that was lost reads as NaN for every chain and label.
        parameters = [kind.values for kind in group.values() if kind.ndim == 3]
        if any(np.isnan(values).all(axis=(0, 2)).any() for values in parameters):
            raise InputError(f"{path}: some of its draws are missing. Copy the fit again.")
        groups[f"/{name}"] = group
    for name, group in groups.items():
        for dim in set(group.dims) & set(group.coords) - set(group.xindexes):
            if dim != "subject":
                groups[name] = groups[name].set_xindex(str(dim))
            elif group.sizes[dim] <= CHUNK:
                groups[name] = indexed(groups[name], groups["/"].attrs)
    return tree.from_dict(groups)


def design_of(fit: xr.DataTree) -> Design:
    return _design(fit.attrs["design"])


@lru_cache(maxsize=2)
def _design(text: str) -> Design:
    """A bank's takes a second to parse, and one report asks for it dozens of times."""
    return Design.from_json(json.loads(text))


def free_draws(fit: xr.DataTree) -> dict[str, np.ndarray]:
    """The free parameters as (chain, draw, label) arrays, in the order of `labels`."""
    stored = fit["posterior"].data_vars
    return {
        kind: stored[kind].transpose("chain", "draw", ...).values
        if kind in stored
        else np.empty((0, 0, len(names)))
        for kind, names in labels.labels(design_of(fit)).items()
    }


def chains_and_draws(fit: xr.DataTree) -> tuple[int, int]:
    """Refuses a fit that has no draws."""
    posterior = fit["posterior"]
    if not posterior.sizes["draw"]:
        raise InputError(
            f"{fit.attrs.get('url', 'The fit')} holds no draws yet. "
            "Continue it by running the same `hmirt fit` command with --resume."
        )
    return posterior.sizes["chain"], posterior.sizes["draw"]


def draws_of(fit: xr.DataTree) -> Parameters:
    """The draws, with (chain, draw) leading and the fixed values filled in."""
    free = free_draws(fit)
    stored = fit["posterior"].data_vars
    if labels.POPULATION in stored:
        free[labels.POPULATION] = stored[labels.POPULATION].transpose("chain", "draw", ...).values
    return labels.unpack(design_of(fit), free, *chains_and_draws(fit))


def altered_dimension(fit: xr.DataTree) -> str | None:
    """The first dimension that is dropped, emptied or relabelled where it may not be.

    Draws are read by position. A selection of chains, draws or subjects is therefore sound, and one
    of parameters or traits, or another order of them, would be misread.
    """
    design = design_of(fit)
    posterior = fit["posterior"].to_dataset()
    if not posterior.sizes.get("chain"):
        return "chain"
    if "draw" not in posterior.sizes:
        return "draw"
    for kind, entries in labels.labels(design).items():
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


def kept_cohort(url: str, attrs: Mapping[Any, Any]) -> str:
    """Where the store at `url` keeps the cohort in `attrs`, if that has no lasting store."""
    checksum = attrs.get("cohort_checksum", attrs["cohort_fingerprint"])
    return f"{url}/{WORK}/cohort-{checksum[:16]}.zarr"


def keep_cohort(cohort: Cohort, url: str) -> Cohort:
    """A copy of `cohort` within the store at `url`."""
    kept = kept_cohort(url, cohort.record)
    if location.kind_of(kept) and "checksum" in location.open_group(kept).attrs:
        # The same values may have been read with other options, or for another model.
        location.open_group(kept, "r+").update_attributes(
            {"about": cohort.about, "model": cohort.model}
        )
    else:  # One with no checksum is named by its responses alone.
        _files.remove(f"{kept}/{location.ROOT}")
        _files.remove(kept)
        location.copy_group(cohort.url, kept)
    return Cohort(kept)


def check_same_columns(tree: xr.DataTree, cohort: Cohort) -> None:
    """Refuse a cohort with other values in the columns that a stored regression was given."""
    if changed := scores.changed_columns(tree.attrs, cohort, design_of(tree).regression.columns):
        raise InputError(
            f"{cohort.url} has been imported again since {tree.attrs.get('url', 'the fit')} was "
            f"made from it, and no longer holds the same {some(changed)}, which [population] uses. "
            "Run `hmirt fit` or `hmirt score` again with --overwrite, or put the old cohort back."
        )


def cohort_of(fit: xr.DataTree, cohort: Any = None) -> Cohort:
    """The cohort that was fitted: `cohort` (a `Cohort` or a path), or the one on record."""
    fingerprint = fit.attrs["cohort_fingerprint"]
    name = fit.attrs.get("url", "The fit")
    if cohort is None:
        recorded = fit.attrs["cohort_url"]
        places = [kept_cohort(name, fit.attrs), recorded]
        cohort = next((url for url in places if location.kind_of(url) == "cohort"), None)
        if cohort is None:
            raise InputError(
                f"{name} was fitted to {recorded}, which is no longer there. "
                "Put the cohort back, or say where it is now."
            )
    found = cohort if isinstance(cohort, Cohort) else Cohort(cohort)
    if found.fingerprint != fingerprint:
        raise InputError(f"{found.url} does not hold the responses that {name} was fitted to.")
    check_same_columns(fit, found)
    return found


def candidate_stores(tree: xr.DataTree, kind: str) -> Iterator[str]:
    """Stores that may be the "cohort" or "fit" behind `tree`: in its old place, or beside it."""
    if not (recorded := tree.attrs.get(f"{kind}_url")):
        return
    folder = posixpath.dirname(tree.attrs.get("url", recorded))
    beside = posixpath.join(folder, posixpath.basename(recorded))
    yield from (url for url in (recorded, beside) if _is_a(kind, url))


def _is_a(kind: str, url: str) -> bool:
    with suppress(InputError, OSError):
        return location.kind_of(url) == kind
    return False


def scored_cohort(tree: xr.DataTree) -> Cohort | None:
    """The cohort that was scored, if it is at hand and `tree` still has all its rows in order."""
    fingerprint = tree.attrs["cohort_fingerprint"]
    ids = tree["scores"].to_dataset()["subject"]
    fits = filter(None, [tree.attrs.get("url"), *candidate_stores(tree, "fit")])
    kept = [url for fit in fits if _is_a("cohort", url := kept_cohort(fit, tree.attrs))]
    for cohort in map(Cohort, [*kept, *candidate_stores(tree, "cohort")]):
        if (cohort.fingerprint, cohort.size) == (fingerprint, len(ids)) and all(
            np.array_equal(cohort.subjects(k, k + CHUNK).astype(object), ids[k : k + CHUNK].values)
            for k in range(0, cohort.size, CHUNK)
        ):
            return cohort
    return None
