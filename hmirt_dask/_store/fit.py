"""A fit's store: its layout, reading it, and its commits.

posterior/<kind>     (chain, draw, label) as `labels.to_store` gives them, and as `Keeping` says.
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

import hashlib
import json
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
import zarr

from hmirt_dask import _files
from hmirt_dask._errors import InputError, some
from hmirt_dask._files import PathLike
from hmirt_dask._model import labels
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._store import location, scores
from hmirt_dask._store.claim import Claim
from hmirt_dask._store.cohort import CHUNK, Cohort, create_array
from hmirt_dask._store.location import ROOT, WORK, zarr_store

DRAW_GROUPS = ("posterior", "sample_stats")

LABEL_DIMS = {
    "a": "loading",
    "b": "item",
    "c": "guessing_item",
    "threshold": "step",
    "lambda": "trait",
    labels.ITEM_PRIOR: "prior_parameter",
    "correlation": "pair",
    "effect": "trait_term",
    "group_mean": "mean_of",
    "group_sd": "sd_of",
    "cluster_sd": "clustered_trait",
    labels.POPULATION: "population_entry",
}

_DRAWS_A_CHUNK, _VALUES_A_CHUNK = 250, 2**22
"""The last chunk is written anew at each commit, so a bank's chunks have fewer draws."""

_MOST_IN_FLOAT64, _MOST_UNTHINNED = 5_000, 20_000
"""Free parameters. With more than the second, 4,000 draws would pass 320 MB even in float32."""

_THINNED_DRAWS, _FEWEST_A_CHAIN = 1000, 100
"""What thinning leaves of the draws that were asked for: in all, and of each chain."""

Draws = dict[str, np.ndarray]
"""By path in the store, such as "posterior/a"."""

SUBJECTS = "subjects"


def read_fit(path: PathLike, tree: type[xr.DataTree] = xr.DataTree) -> xr.DataTree:
    """A stored fit as a `tree`, with its committed draws in memory and its subjects on disk."""
    location.open_store(path, "fit")
    url = _files.to_url(path)
    groups = xr.open_groups(
        zarr_store(url), engine="zarr", consolidated=True, cache=False, create_default_indexes=False
    )
    groups["/"].attrs["url"] = url
    for name in DRAW_GROUPS:
        empty = {"chain": np.arange(groups["/"].attrs["chains"]), "draw": np.arange(0)}
        group = groups.get(f"/{name}", xr.Dataset(coords=empty)).load()
        blank = (np.isnan(kind.values).all((0, 2)) for kind in group.values() if kind.ndim == 3)
        if any(draws.any() for draws in blank):
            raise InputError(f"{path}: some of its draws are missing. Copy the fit again.")
        groups[f"/{name}"] = group
    for name, group in groups.items():
        for dim in set(group.dims) & set(group.coords) - set(group.xindexes):
            if dim != "subject" or group.sizes[dim] <= CHUNK:
                groups[name] = groups[name].set_xindex(str(dim))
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
    free, stored = free_draws(fit), fit["posterior"].data_vars
    if labels.POPULATION in stored:
        free[labels.POPULATION] = stored[labels.POPULATION].transpose("chain", "draw", ...).values
    return labels.unpack(design_of(fit), free, *chains_and_draws(fit))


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
    fingerprint, name = fit.attrs["cohort_fingerprint"], fit.attrs.get("url", "The fit")
    if cohort is None:
        places = [kept_cohort(name, fit.attrs), fit.attrs["cohort_url"]]
        cohort = next((url for url in places if location.kind_of(url) == "cohort"), None)
        if cohort is None:
            raise InputError(
                f"{name} was fitted to {places[1]}, which is no longer there. "
                "Put the cohort back, or say where it is now."
            )
    found = cohort if isinstance(cohort, Cohort) else Cohort(cohort)
    if found.fingerprint != fingerprint:
        raise InputError(f"{found.url} does not hold the responses that {name} was fitted to.")
    check_same_columns(fit, found)
    return found


class Keeping(NamedTuple):
    """How a fit stores its draws, which is settled when it begins.

    every  Draws 0, `every`, 2 `every`, ... of each chain are stored.
    chunk  Stored draws in a chunk.
    """

    every: int
    dtype: str
    chunk: int

    @classmethod
    def suiting(cls, parameters: int, attrs: Mapping[str, Any]) -> "Keeping":
        if parameters <= _MOST_IN_FLOAT64:
            return cls.of({})
        draws, chains, every = attrs["options"]["draws"], attrs["chains"], 1
        if parameters > _MOST_UNTHINNED and attrs["sampler"] != "marginal":
            every = max(min(draws * chains // _THINNED_DRAWS, draws // _FEWEST_A_CHAIN), 1)
        chunk = min(max(_VALUES_A_CHUNK // (chains * parameters), 1), _DRAWS_A_CHUNK)
        return cls(every, "float32", chunk)

    @classmethod
    def of(cls, attrs: Mapping[Any, Any]) -> "Keeping":
        return cls(**attrs["keeping"]) if "keeping" in attrs else cls(1, "float64", _DRAWS_A_CHUNK)

    def stored(self, draws: int) -> int:
        """How many of a chain's first `draws` are."""
        return -(-draws // self.every)


def root_of(url: str) -> dict[str, Any]:
    fs, inner = _files.filesystem(url)
    return json.loads(fs.cat_file(f"{inner}/{ROOT}"))


def read_draws(url: str, start: int = 0) -> Draws:
    """The stored draws from the place `start` on, with (chain, draw) leading."""
    root: Any = zarr.open_group(zarr_store(url), mode="r", zarr_format=3, use_consolidated=True)
    return {
        path: array[:, start:]
        for path, array in root.members(max_depth=1)
        if path.partition("/")[0] in DRAW_GROUPS and getattr(array, "ndim", 0) > 1
    }


class FitWriter:
    """Collects draws in memory, and makes them visible at each `commit`.

    attrs  The root's attributes as last committed.
    draws  How many draws each chain has, committed or not, and stored or not.
    """

    attrs: dict[str, Any]
    draws: int

    def __init__(self, claim: Claim, design: Design, attrs: dict[str, Any] | None = None) -> None:
        """Start a new fit with `attrs` in the place of whatever is there, or else continue."""
        self.claim, self.url = claim, claim.url
        self._labels = labels.stored_names(design)
        self._published: dict[str, bytes] = {}
        if attrs is not None:
            keeping = Keeping.suiting(sum(map(len, self._labels.values())), attrs)
            self._publish(attrs | {"keeping": keeping._asdict()}, {}, {})
            claim.delete(lambda name: True)
        self.rewind()

    def rewind(self) -> None:
        """Forget the draws that are not committed."""
        self.attrs = root_of(self.url)["attributes"]
        self.draws, self._keeping = self.attrs["draws"], Keeping.of(self.attrs)
        self._first = self._in_full_chunks()
        self._tail: dict[str, list[np.ndarray]] = {}
        if self.draws:
            tail = read_draws(self.url, self._first)
            self._tail = {path: list(values.swapaxes(0, 1)) for path, values in tail.items()}

    def append(self, free: Mapping[str, np.ndarray], stats: Mapping[str, np.ndarray]) -> None:
        """Add one draw of every chain."""
        if self.draws % self._keeping.every == 0:
            for group, arrays in zip(DRAW_GROUPS, (free, stats), strict=True):
                for name, values in arrays.items():
                    path = f"{group}/{name}"
                    self._tail.setdefault(path, []).append(np.array(values, self._dtype(path)))
        self.draws += 1

    def commit(self, changes: Mapping[str, Any], groups: Sequence[str] = ()) -> None:
        """Show all draws so far, with changed attributes and the `groups` that are staged."""
        objects = self._encode()
        nodes = {name: data for name, data in objects.items() if name.endswith(ROOT)}
        fs, staging = _files.filesystem(self.claim.staging)
        for group in groups:
            for name in _files.files_in(f"{self.claim.staging}/{group}"):
                if name.endswith(ROOT):
                    nodes[f"{group}/{name}"] = fs.cat_file(f"{staging}/{group}/{name}")
        digests = {name: hashlib.sha1(data).digest() for name, data in objects.items()}
        new = {k: data for k, data in objects.items() if self._published.get(k) != digests[k]}
        self._publish(self.attrs | dict(changes) | {"draws": self.draws}, new, nodes)
        self._published = digests
        full = self._in_full_chunks() - self._first
        self._tail = {path: values[full:] for path, values in self._tail.items()}
        self._first += full

    def _in_full_chunks(self) -> int:
        return self._keeping.stored(self.draws) // self._keeping.chunk * self._keeping.chunk

    def _dtype(self, path: str) -> str:
        group, _, kind = path.partition("/")
        return (
            self._keeping.dtype if group == "posterior" and kind in labels.OF_ITEMS else "float64"
        )

    def _publish(
        self, attrs: dict[str, Any], objects: dict[str, bytes], nodes: dict[str, bytes]
    ) -> None:
        attrs |= location.stamp("fit") | {"status": _status(attrs)}
        members = {name.rpartition("/")[0]: json.loads(nodes[name]) for name in sorted(nodes)}
        root = {
            "zarr_format": 3,
            "node_type": "group",
            "attributes": attrs,
            "consolidated_metadata": {
                "kind": "inline",
                "must_understand": False,
                "metadata": members,
            },
        }
        self.claim.stage(objects | {ROOT: json.dumps(root).encode()})
        self.claim.publish()
        self.attrs = attrs

    def _encode(self) -> dict[str, bytes]:
        """The objects of both groups, but for the chunks that were full at the last commit."""
        objects: dict[str, Any] = {}
        root = zarr.create_group(zarr.storage.MemoryStore(objects), zarr_format=3)
        chains, (every, _, chunk) = self.attrs["chains"], self._keeping
        stored = self._keeping.stored(self.draws)

        def create(path: str, dims: Sequence[str], shape: Sequence[int], dtype: Any) -> Any:
            # Draws hardly compress, and a run of equal values must still be written.
            return root.create_array(
                path,
                shape=tuple(shape),
                chunks=tuple(chunk if d == "draw" else n for d, n in zip(dims, shape, strict=True)),
                dtype=dtype,
                compressors=None,
                fill_value=np.nan if np.dtype(dtype).kind == "f" else None,
                dimension_names=tuple(dims),
                config={"write_empty_chunks": True},
            )

        for group in DRAW_GROUPS:
            root.create_group(group, attributes={"inference_library": "hmirt-dask"})
            create(f"{group}/chain", ["chain"], [chains], int)[:] = np.arange(chains)
            draw = create(f"{group}/draw", ["draw"], [stored], int)
            draw[self._first :] = every * np.arange(self._first, stored)
        arrays = {}
        for kind, names in self._labels.items():
            dim, n = LABEL_DIMS[kind], len(names)
            create(f"posterior/{dim}", [dim], [n], str)[:] = np.array(names)
            path = f"posterior/{kind}"
            shape = chains, stored, n
            arrays[path] = create(path, ["chain", "draw", dim], shape, self._dtype(path))
        for path, values in self._tail.items():
            if path not in arrays:
                arrays[path] = create(path, ["chain", "draw"], [chains, stored], float)
            if values:
                arrays[path][:, self._first :] = np.stack(values, axis=1)
        return {name: data.to_bytes() for name, data in objects.items() if name != ROOT}


def _status(attrs: Mapping[str, Any]) -> str:
    if attrs["finished"]:
        return "finished"
    done, warmup = attrs["iterations"], attrs["warmup"]
    reached = f"{attrs['draws']:,} draws a chain and no scores"
    if done < warmup:
        reached = f"no draws, after {done:,} of {warmup:,} warm-up iterations"
    return f"unfinished: it holds {reached}. The same fit with --resume continues it."


def prepare_subjects(
    url: str, chains: int, draws: range, subjects: int, traits: Sequence[str]
) -> None:
    group = location.open_group(f"{url}/{SUBJECTS}", "w")
    width = len(traits)
    for name, values in {"chain": range(chains), "draw": draws}.items():
        create_array(group, name, [name], [len(values)], int)[:] = np.array(values, int)
    create_array(group, "trait", ["trait"], [width], str)[:] = np.array(traits)
    create_array(group, "subject", ["subject"], [subjects], str)
    for name in ("mean", "variance"):
        create_array(group, name, ["chain", "subject", "trait"], [chains, subjects, width], "f4")
    group.create_array(
        "theta",
        shape=(chains, len(draws), subjects, width),
        chunks=(chains, 1, CHUNK, width),
        dtype="f4",
        fill_value=np.nan,
        dimension_names=("chain", "draw", "subject", "trait"),
    )


class SubjectsWriter:
    """Writes the subjects from `start` to `stop`, which are whole chunks.

    Arrays are given as the sampler holds them: (chain, trait, subject).
    """

    def __init__(self, url: str, start: int, stop: int) -> None:
        self._group: Any = location.open_group(f"{url}/{SUBJECTS}", "r+")
        self._theta: Any = self._group["theta"]
        self._rows = slice(start, stop)

    def moments(self, ids: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> None:
        self._group["subject"][self._rows] = ids
        self._group["mean"][:, self._rows] = mean.swapaxes(1, 2)
        self._group["variance"][:, self._rows] = variance.swapaxes(1, 2)

    def theta(self, index: int, values: np.ndarray) -> None:
        self._theta[:, index, self._rows] = values.swapaxes(1, 2)
