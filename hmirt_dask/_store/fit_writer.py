"""Writing a fit's store: its draws, commit by commit, and at the end its subjects.

`fit.py` has the layout.
"""

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import zarr

from hmirt_dask import _files
from hmirt_dask._model import labels
from hmirt_dask._model.design import Design
from hmirt_dask._model.items.families import OF_ITEMS
from hmirt_dask._store import location
from hmirt_dask._store.claim import Claim
from hmirt_dask._store.cohort import CHUNK, create_array
from hmirt_dask._store.fit import DRAW_GROUPS, LABEL_DIMS, SUBJECTS, DrawStorage
from hmirt_dask._store.location import ROOT


def root_of(url: str) -> dict[str, Any]:
    return json.loads(_files.read(f"{url}/{ROOT}"))


class FitWriter:
    """Collects draws in memory, and makes them visible at each `commit`.

    attrs  The root's attributes as last committed.
    draws  How many draws each chain has, committed or not, and stored or not.
    """

    attrs: dict[str, Any]
    draws: int

    def __init__(self, claim: Claim, design: Design, attrs: dict[str, Any] | None = None) -> None:
        """Start a new fit with `attrs` in the place of whatever is there, or else continue."""
        self.claim = claim
        self.url = claim.url
        self._labels = labels.stored_names(design)
        self._published: dict[str, bytes] = {}  # Hashes, so that what is unchanged is not written.
        if attrs is not None:
            storage = DrawStorage.for_new_fit(sum(map(len, self._labels.values())), attrs)
            self._publish(attrs | {"keeping": storage._asdict()}, {}, {})
            claim.delete(lambda name: True)
        self.rewind()

    def rewind(self) -> None:
        """Forget the draws that are not committed."""
        self.attrs = root_of(self.url)["attributes"]
        self.draws = self.attrs["draws"]
        self._storage = DrawStorage.of(self.attrs)
        self._first = self._in_full_chunks()
        self._tail = self._read_tail() if self.draws else {}

    def append(self, free: Mapping[str, np.ndarray], stats: Mapping[str, np.ndarray]) -> None:
        """Add one draw of every chain."""
        if self.draws % self._storage.every == 0:
            for group, arrays in zip(DRAW_GROUPS, (free, stats), strict=True):
                for name, values in arrays.items():
                    path = f"{group}/{name}"
                    self._tail.setdefault(path, []).append(np.array(values, self._dtype(path)))
        self.draws += 1

    def commit(self, changes: Mapping[str, Any], groups: Sequence[str] = ()) -> None:
        """Show all draws so far, with changed attributes and the `groups` that are staged."""
        objects = self._encode()
        nodes = {name: data for name, data in objects.items() if name.endswith(ROOT)}
        for group in groups:
            for name in _files.files_in(f"{self.claim.staging}/{group}"):
                if name.endswith(ROOT):
                    nodes[f"{group}/{name}"] = _files.read(f"{self.claim.staging}/{group}/{name}")
        digests = {name: hashlib.sha1(data).digest() for name, data in objects.items()}
        new = {k: data for k, data in objects.items() if self._published.get(k) != digests[k]}
        self._publish(self.attrs | dict(changes) | {"draws": self.draws}, new, nodes)
        self._published = digests
        full = self._in_full_chunks() - self._first
        self._tail = {path: values[full:] for path, values in self._tail.items()}
        self._first += full

    def _read_tail(self) -> dict[str, list[np.ndarray]]:
        """The stored draws beyond the full chunks, by their paths, such as "posterior/a"."""
        root: Any = location.open_consolidated(self.url)
        return {
            path: list(array[:, self._first :].swapaxes(0, 1))
            for path, array in root.members(max_depth=1)
            if path.partition("/")[0] in DRAW_GROUPS and getattr(array, "ndim", 0) > 1
        }

    def _in_full_chunks(self) -> int:
        return self._storage.stored(self.draws) // self._storage.chunk * self._storage.chunk

    def _dtype(self, path: str) -> str:
        group, _, kind = path.partition("/")
        is_of_items = group == "posterior" and kind in OF_ITEMS
        return self._storage.dtype if is_of_items else "float64"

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
        chains = self.attrs["chains"]
        every, _, chunk = self._storage
        stored = self._storage.stored(self.draws)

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
            dim = LABEL_DIMS[kind]
            create(f"posterior/{dim}", [dim], [len(names)], str)[:] = np.array(names)
            path = f"posterior/{kind}"
            shape = chains, stored, len(names)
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
    done = attrs["iterations"]
    warmup = attrs["warmup"]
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
