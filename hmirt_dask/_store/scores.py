"""The `scores` group, the same in a fit and in a scores store.

mean, sd, skewness  (subject, trait) float32: each subject's posterior, on the fit's scale.
                    For Warm's estimate they are that, its standard error and 0; or NaN for none.
joint_mean, ...     The same of the joint posterior, unless that is the group's `method`. With
                    Warm's estimate, `own_mean`, ... are those given each trait's own items.
factor              (subject, pair) float16: the lower triangle, row by row, of the Cholesky
                    factor of a subject's joint posterior correlations between traits.
answered            (subject,) how many of the fit's items a subject answered.
answered_by_trait   (subject, trait) int16: how many of them are on each trait, or below an upper
                    one. Warm's estimate counts only those that it uses. Release 0.1.0 lacks it.
item_draws          (item_draw, value) a few draws of the free parameters, kind after kind. With
                    the attribute `grid`, they let an export draw from the exact posteriors. Only
                    scores that came from a grid or from a fit with a regression have them.
cluster_mean        (cluster, trait) and `cluster_covariance` (cluster, trait, other_trait): the
                    posterior of the clusters' effects, if the fit has any.
subject, trait      Labels.
column_<k>          (subject,) the cohort's further columns; `columns_of` has them by name.
done                (chunk,) 1 once a chunk of `CHUNK` subjects is written in full.

The group's attribute `complete` turns true when every chunk is done, and `key` names the inputs.

No draws of θ are stored. Intervals (at any level) and plausible values (any number) come for any
slice of subjects, from a distribution with the stored mean, SD and skewness on each trait (a
shifted log-normal), joined by a normal copula. So they need neither the cohort nor the fit:

    scores = open_scores(path)["scores"].to_dataset()
    for start in range(0, scores.sizes["subject"], CHUNK):
        block = scores.isel(subject=slice(start, start + CHUNK)).load()
        lower, upper = interval(block, 0.9)

A scores store has this group and the root attributes `fit_url`, `cohort_url`,
`cohort_fingerprint`, `model`, `design`, `seed` and `subjects`; and after release 0.1.0,
`fit_converged`. Later ones add `falling_items`, `cohort_checksum`, and `fit_fingerprint`, of the
cohort that was fitted. If it was made from a table, it keeps that table's cohort as a fit does.
"""

from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from zarr.codecs import BloscCodec

from hmirt_dask import _files
from hmirt_dask._errors import InputError
from hmirt_dask._files import PathLike
from hmirt_dask._model import labels
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.regression import ClusterPosterior
from hmirt_dask._model.responses import Responses
from hmirt_dask._model.values import plain
from hmirt_dask._posterior.moments import skewed
from hmirt_dask._store import location
from hmirt_dask._store.cohort import CHUNK, Cohort, create_array
from hmirt_dask._store.frame_index import indexed
from hmirt_dask._store.location import zarr_store
from hmirt_dask._store.netcdf import StoredTree

GROUP = "scores"
BY_TRAIT = "answered_by_trait"
ITEM_DRAWS = "item_draws"
MOMENTS = ("mean", "sd", "skewness")
METHODS = ("joint", "own", "wle")
"""The ways to score. A store also holds the `MOMENTS` of those before its own."""


class ScoringBasis(NamedTuple):
    """A grid's size and half-width, and parameters with the draw as first axis.

    Under a regression, the grid is chosen when the subjects are known, and there may be `clusters`.
    """

    grid: tuple[int, float] | None
    draws: Parameters
    clusters: ClusterPosterior | None = None


def prepare(
    url: str, cohort: Cohort, traits: Sequence[str], key: str, method: str = "joint"
) -> list[int]:
    """Lay out the group, unless it is there with this `key`. Return the chunks still to write."""
    root = location.open_group(url, "r+")
    if f"{GROUP}/{BY_TRAIT}" in root and root[GROUP].attrs.get("key") == key:
        done: Any = root[f"{GROUP}/done"]
        return np.flatnonzero(done[:] == 0).tolist()
    _files.remove(f"{url}/{GROUP}")
    attributes: dict[str, Any] = {"complete": False, "columns": cohort.columns, "method": method}
    group = root.create_group(GROUP, attributes=attributes)
    n = cohort.size
    width = len(traits)
    chunks = -(-n // CHUNK)
    for name in moment_names(method):
        create_array(group, name, ["subject", "trait"], [n, width], np.float32)
    pairs = width * (width + 1) // 2
    fast_codec = BloscCodec(cname="lz4", clevel=1, shuffle="shuffle")
    create_array(group, "factor", ["subject", "pair"], [n, pairs], np.float16, fast_codec)
    create_array(group, "answered", ["subject"], [n], np.int32)
    create_array(group, BY_TRAIT, ["subject", "trait"], [n, width], np.int16)
    create_array(group, "subject", ["subject"], [n], str)
    create_array(group, "trait", ["trait"], [width], str)[:] = np.array(traits)
    for k, name in enumerate(cohort.columns):
        create_array(group, f"column_{k}", ["subject"], [n], cohort.column(name, 0, 1).dtype)
    group.create_array("done", shape=(chunks,), chunks=(1,), dtype="u1", dimension_names=["chunk"])
    group.attrs["key"] = key
    return list(range(chunks))


def method_of(attrs: Mapping[Any, Any]) -> str:
    """From the group's attributes."""
    return attrs.get("method", "joint")


def moment_names(method: str) -> list[str]:
    further = [f"{way}_{name}" for way in METHODS[: METHODS.index(method)] for name in MOMENTS]
    return [*MOMENTS, *further]


def posterior_of(block: xr.Dataset, way: str) -> xr.Dataset:
    """Scores with the `MOMENTS` of the "joint" or "own" posterior. A joint store has only one."""
    return block.assign({name: block.get(f"{way}_{name}", block[name]) for name in MOMENTS})


def items_under(design: Design) -> np.ndarray:
    """(trait, item) bool: a first-level trait's items, and all that are below an upper one."""
    return np.ascontiguousarray((design.loads @ design.graph.below[: design.n_first]).T)


def answered_by_trait(
    design: Design, responses: Responses, items: np.ndarray | None = None
) -> np.ndarray:
    """(subject, trait) counts of the answers to `items` (trait, item), as they are stored."""
    counts = responses.count_by(items_under(design) if items is None else items)
    return counts.clip(max=np.iinfo(np.int16).max).astype(np.int16)


def write_chunk(url: str, cohort: Cohort, chunk: int, values: Mapping[str, np.ndarray]) -> None:
    """Write one chunk's `values`, then its ids and columns, and its mark last."""
    group: Any = location.open_group(f"{url}/{GROUP}", "r+")
    start, stop = cohort.span(chunk)
    for name, block in values.items():
        group[name].with_config({"write_empty_chunks": True})[start:stop] = block
    copied = {f"column_{k}": f"columns/{k}" for k in range(len(cohort.columns))}
    for name, source in (copied | {"subject": "subject"}).items():
        cohort.copy_chunk(source, chunk, group[name], f"{url}/{GROUP}/{name}")
    cohort.check_unchanged()
    group["done"][chunk] = 1


def write_basis(url: str, design: Design, basis: ScoringBasis) -> None:
    group = location.open_group(f"{url}/{GROUP}", "r+")
    # A first column of ones keeps the array from being empty, or from reading as whole when lost.
    rows = np.column_stack(
        [np.ones(len(basis.draws.lam)), *labels.to_store(design, basis.draws).values()]
    )
    names = ["item_draw", "value"]
    group.create_array(ITEM_DRAWS, data=rows, dimension_names=names, overwrite=True)
    group.attrs["grid"] = list(basis.grid) if basis.grid else None
    if basis.clusters:
        arrays = {"cluster": np.array(design.regression.clusters, np.dtypes.StringDType())}
        arrays |= {f"cluster_{name}": x for name, x in basis.clusters._asdict().items()}
        for name, values in arrays.items():
            dims = ["cluster", "trait", "other_trait"][: values.ndim]
            _files.remove(f"{url}/{GROUP}/{name}")
            create_array(group, name, dims, values.shape, values.dtype)[:] = values


def clusters_of(scores: xr.Dataset) -> ClusterPosterior | None:
    if "cluster_mean" not in scores:
        return None
    found = ClusterPosterior(scores["cluster_mean"].values, scores["cluster_covariance"].values)
    if any(np.isnan(values).any() for values in found):
        raise InputError(f"The clusters' effects in {GROUP} are missing. Copy the store again.")
    return found


def basis_of(scores: xr.Dataset, design: Design) -> ScoringBasis | None:
    if ITEM_DRAWS not in scores:
        return None
    rows = scores[ITEM_DRAWS].values
    kinds = labels.stored_names(design)
    kinds.pop(labels.ITEM_PRIOR, None)
    if not (rows[:, 0] == 1).all():
        raise InputError(f"Some chunks of {GROUP}/{ITEM_DRAWS} are missing. Copy the store again.")
    ends = np.cumsum([len(names) for names in kinds.values()], dtype=int)
    parts = np.split(rows[:, 1:], ends, axis=1)
    draws = labels.unpack(design, dict(zip(kinds, parts, strict=False)), len(rows))
    grid = scores.attrs["grid"]
    return ScoringBasis(tuple(grid) if grid else None, draws, clusters_of(scores))


def finish(url: str) -> None:
    location.open_group(f"{url}/{GROUP}", "r+").attrs["complete"] = True


def is_complete(path: PathLike) -> bool:
    """Whether the fit or scores store at `path` holds every subject's scores."""
    root = location.open_store(path, "fit", "scores")
    # A fit that is begun anew still has the old scores for a moment.
    finished = bool(root.attrs.get("finished", True))
    return finished and GROUP in root and bool(root[GROUP].attrs.get("complete"))


def open_scores(path: PathLike) -> xr.DataTree:
    """The root attributes of a fit or scores store, plus `url`, with a lazy `scores` child."""
    root: Any = location.open_store(path, "fit", "scores")
    if not is_complete(path):
        verb = "fit" if root.attrs["hmirt_kind"] == "fit" else "score"
        raise InputError(
            f"{path} does not hold every subject's scores yet. "
            f"Finish it by running the same `hmirt {verb}` command with --resume."
        )
    url = _files.to_url(path)
    _check_whole(url)
    scores = xr.open_dataset(
        zarr_store(url),
        group=GROUP,
        engine="zarr",
        zarr_format=3,
        consolidated=False,
        cache=False,
        create_default_indexes=False,
    )
    top = xr.Dataset(attrs={**root.attrs, "url": url})
    if scores.sizes["subject"] <= CHUNK:
        scores = indexed(scores, top.attrs)
    return StoredTree.from_dict({"/": top, GROUP: scores.set_xindex("trait")})


def _check_whole(url: str) -> None:
    """A chunk that was lost in a copy must not read as blanks or zeros."""
    group: Any = location.open_group(f"{url}/{GROUP}")
    fs, inner = _files.filesystem(url)
    columns = [f"column_{k}" for k in range(len(group.attrs["columns"]))]
    chunks = group["done"].shape[0]
    counts = ["answered", BY_TRAIT] if BY_TRAIT in group else ["answered"]
    for name in (*moment_names(method_of(group.attrs)), "factor", *counts, "subject", *columns):
        if len(fs.find(f"{inner}/{GROUP}/{name}/c")) < chunks:
            raise InputError(f"{url}: some chunks of {GROUP}/{name} are missing. Copy it again.")


def columns_of(scores: xr.Dataset) -> dict[str, xr.DataArray]:
    """The cohort's further columns, by name."""
    return {name: scores[f"column_{k}"] for k, name in enumerate(scores.attrs["columns"])}


def changed_columns(attrs: Mapping[Any, Any], cohort: Cohort, names: Sequence[str]) -> list[str]:
    """Those of `names` in which `cohort` differs from the one behind the store with root `attrs`.

    Both have the same subjects. An unfinished fit holds no copy to compare with, so there any
    change to the cohort counts for all.
    """
    wanted = set(map(plain, names))
    names = [name for name in cohort.columns if plain(name) in wanted]
    recorded = attrs.get("cohort_checksum")
    # An older cohort's checksum is its fingerprint, which leaves out the columns.
    covers_columns = cohort.checksum != cohort.fingerprint
    if not names or (covers_columns and recorded == cohort.checksum):
        return []
    url = attrs.get("url")
    if not (url and location.kind_of(url) and is_complete(url)):
        return [] if recorded in (None, cohort.checksum) else names
    group: Any = location.open_group(f"{url}/{GROUP}")
    places = {name: k for k, name in enumerate(group.attrs["columns"])}

    def is_same(name: str) -> bool:
        copy = group[f"column_{places[name]}"]
        for start in range(0, cohort.size, CHUNK):
            old = copy[start : start + CHUNK]
            new = cohort.column(name, start, start + CHUNK)
            numbers = old.dtype.kind in "fiub" and new.dtype.kind in "fiub"
            if not np.array_equal(old, new, equal_nan=numbers):
                return False
        return True

    return [name for name in names if name in places and not is_same(name)]


def check_current(tree: xr.DataTree) -> None:
    """Refuse what was read of `tree`, if other scores have been written in its place since."""
    url = tree.attrs["url"]
    key = tree[GROUP].attrs.get("key")
    stored = location.kind_of(url) in ("fit", "scores") and is_complete(url)
    if not stored or location.open_group(f"{url}/{GROUP}").attrs.get("key") != key:
        raise InputError(f"{url} has been replaced since it was opened. Open or export it again.")


def interval(block: xr.Dataset, level: float) -> tuple[np.ndarray, np.ndarray]:
    """(subject, trait) lower and upper ends of the equal-tailed intervals that hold `level`."""
    z = NormalDist().inv_cdf(0.5 + level / 2)
    mean, sd, skewness = (block[name].values for name in MOMENTS)
    return skewed(mean, sd, skewness, -z), skewed(mean, sd, skewness, z)
