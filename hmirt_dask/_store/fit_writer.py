"""The fit store's layout, and its commits.

posterior/<kind>     (chain, draw, label) as `labels.to_store` gives them, and as `Keeping` says.
sample_stats/<name>  (chain, draw).
subjects, scores     In a finished fit; see `fit_subjects.py` and `scores.py`.
mixing               In a bank's finished fit; see `_results/mixing.py`.
hmirt-work/          No Zarr group: the owner, checkpoints, and a cohort that the fit keeps.

The root's `zarr.json` holds the attributes and, as consolidated metadata, every array's shape.
Writing that one object is therefore the commit: draws that it does not count cannot be seen.
"""

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import zarr

from hmirt_dask import _files
from hmirt_dask._model import labels
from hmirt_dask._model.design import Design
from hmirt_dask._store import location
from hmirt_dask._store.claim import Claim
from hmirt_dask._store.fit import DRAW_GROUPS
from hmirt_dask._store.objects import ROOT, files_in
from hmirt_dask._store.remote import zarr_store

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


Draws = dict[str, np.ndarray]
"""By path in the store, such as "posterior/a"."""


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
            for name in files_in(f"{self.claim.staging}/{group}"):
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
