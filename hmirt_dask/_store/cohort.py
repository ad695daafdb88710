"""A stored cohort, opened for reading. `cohort_layout.py` says what it holds."""

import uuid
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
import zarr

from hmirt_dask import _files
from hmirt_dask._errors import InputError
from hmirt_dask._files import PathLike
from hmirt_dask._model.listed import Listed
from hmirt_dask._store import location, objects
from hmirt_dask._store.cohort_layout import CHUNK as CHUNK
from hmirt_dask._store.cohort_layout import (
    CHUNK_LENGTHS,
    LISTS,
    MATRICES,
    ItemOptions,
)
from hmirt_dask._store.cohort_reader import Reader

_LAZY_CELLS = 1 << 24
"""In a Dask chunk of listed responses, at eight bytes each."""


class Cohort:
    """A stored cohort, opened for reading.

    codes        For each item, the code that each byte stands for.
    counts       For each item, how often each byte occurs.
    model        The text of the model file that came with it, if any.
    fingerprint  A hash of ids, items, codes and responses.
    checksum     A hash of those, the columns and the options. In older stores, the fingerprint.
    about        What its source recorded: row accounts, a simulation's true parameters.
    columns      Names of the further per-subject values.
    name         What messages call it: its path, or the table that it was just read from.
    options      Of each item that was scored with a key, in the order of `chosen`.
    is_listed    Whether its responses are stored as lists. Either layout can be read either way.
    """

    def __init__(self, path: PathLike) -> None:
        self.url = self.name = _files.to_url(path)
        self._group = location.open_store(path, "cohort")
        self._arrays: dict[str, Any] = {}
        attrs: dict[str, Any] = dict(self._group.attrs)
        self.size: int = attrs["subjects"]
        self.items: tuple[str, ...] = tuple(attrs["items"])
        self.codes: list[list[float]] = attrs["codes"]
        self.counts: list[list[int]] = attrs["counts"]
        self.model: str | None = attrs["model"]
        self.fingerprint: str = attrs["fingerprint"]
        self.checksum: str = attrs.get("checksum", self.fingerprint)
        self.about: dict[str, Any] = attrs["about"]
        self.columns: list[str] = attrs["columns"]
        self.options = {name: ItemOptions(*rest) for name, *rest in attrs.get("options", [])}
        self._firsts: list[int] = attrs.get("first_responses", [])
        self.is_listed = bool(self._firsts)

    def __reduce__(self) -> tuple[type, tuple[str], dict[str, str]]:
        return Cohort, (self.url,), {"checksum": self.checksum}

    @property
    def record(self) -> dict[str, str]:
        """The attributes by which a fit or a scores store knows this cohort again."""
        return {
            "cohort_url": self.url,
            "cohort_fingerprint": self.fingerprint,
            "cohort_checksum": self.checksum,
        }

    def is_unchanged(self) -> bool:
        """Whether the store is still the one that was first opened."""
        return location.kind_of(self.url) == "cohort" and Cohort(self.url).checksum == self.checksum

    def check_unchanged(self) -> None:
        """Refuse what was read so far, if the store is no longer the one that was first opened."""
        if not self.is_unchanged():
            raise InputError(
                f"{self.url} was replaced during the fit or the scoring. Put it back and continue "
                "with --resume, or start anew with --overwrite."
            )

    @cached_property
    def observed(self) -> dict[str, dict[float, int]]:
        """For each item, the count of each code that occurs, by ascending code."""
        return {
            item: {code: n for code, n in sorted(zip(codes, counts, strict=True)) if n}
            for item, codes, counts in zip(self.items, self.codes, self.counts, strict=True)
        }

    def subjects(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        return self._slice("subject", start, stop)

    def column(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        return self._slice(f"columns/{self.columns.index(name)}", start, stop)

    def holds_text(self, name: str) -> bool:
        return self._array(f"columns/{self.columns.index(name)}").dtype.kind not in "fiub"

    def stored(self, start: int, stop: int) -> np.ndarray:
        """(subject, item) bytes as they are stored."""
        if self.is_listed:
            return self.stored_lists(start, stop).dense(len(self.items))
        return self._slice("responses", start, stop)

    def chosen(self, start: int, stop: int) -> np.ndarray:
        """(subject, item of `options`) the place of each answer in `labels`, or `MISSING`."""
        if not self.is_listed:
            return self._slice("options", start, stop)
        place = {item: k for k, item in enumerate(self.options)}
        places = np.array([place.get(item, -1) for item in self.items], np.int32)
        found = self.stored_lists(start, stop, "option")
        found = found._replace(items=places[found.items])
        return found.where(found.items >= 0).dense(len(place))

    def stored_lists(self, start: int, stop: int, values: str = "byte") -> Listed:
        """Some subjects' responses as they are stored, with bytes for categories."""
        if not self.is_listed:
            return Listed.of_dense(self.stored(start, stop))
        chunk, skipped = divmod(start, CHUNK)
        lengths = self._slice("listed/length", chunk * CHUNK, stop)
        first = self._firsts[chunk] + int(lengths[:skipped].sum())
        span = first, first + int(lengths[skipped:].sum())
        return Listed.of_lengths(
            lengths[skipped:],
            self._slice("listed/item", *span),
            self._slice(f"listed/{values}", *span),
        )

    def copy_chunk(self, name: str, chunk: int, target: zarr.Array, url: str) -> None:
        """Copy a chunk of "subject" or "columns/k" into `target`, which is at `url`."""
        source: Any = self._group[name]
        start, stop = chunk * CHUNK, min((chunk + 1) * CHUNK, self.size)
        ours, theirs = source.metadata.to_dict(), target.metadata.to_dict()
        if any(ours[key] != theirs[key] for key in ("data_type", "chunk_grid", "codecs")):
            target.with_config({"write_empty_chunks": True})[start:stop] = self._slice(
                name, start, stop
            )
            return
        self._check_chunks(name, start, stop)
        (reader, old), (writer, new) = (_files.filesystem(u) for u in (f"{self.url}/{name}", url))
        data, path = reader.cat_file(f"{old}/c/{chunk}"), f"{new}/c/{chunk}"
        # A task may run twice, and must never leave a chunk that was whole cut short.
        draft = f"{path}.{uuid.uuid4().hex}.partial" if objects.is_local(url) else path
        writer.pipe_file(draft, data)
        if draft != path:
            writer.mv(draft, path)

    def reader(self, items: Sequence[str], codes: Sequence[Sequence[float]]) -> Reader:
        return Reader(self, items, codes)

    def to_xarray(self) -> xr.Dataset:
        """The responses in their original codes (NaN where missing), backed by Dask."""
        import dask.array as da

        # The last entry of a row is for `MISSING`.
        table = np.full((len(self.items), max(map(len, self.codes), default=0) + 1), np.nan)
        for row, codes in zip(table, self.codes, strict=True):
            row[: len(codes)] = codes

        def lazy(name: str) -> Any:
            array: Any = self._group[name]
            self._check_chunks(name, 0, self.size)
            # Hashing an array for its name is slow, and only these are compared by name.
            hashed = None if name in ("responses", "subject") else False
            meta = np.empty((0,) * array.ndim, array.dtype)
            return da.from_array(array, chunks=array.chunks, name=hashed, meta=meta)

        if self.is_listed:
            step = int(np.clip(_LAZY_CELLS // len(table), 1, CHUNK))
            rows = da.arange(self.size, chunks=step)
            stored = rows.map_blocks(
                self._stored_rows,
                chunks=(*rows.chunks, (len(table),)),
                new_axis=1,
                meta=np.empty((0, 0), np.uint8),
                name=f"listed-{self.fingerprint}",
            )
        else:
            stored = lazy("responses")
        responses = stored.map_blocks(
            lambda block: table[np.arange(len(table)), np.minimum(block, table.shape[1] - 1)],
            dtype=float,
        )
        columns = {name: ("subject", lazy(f"columns/{k}")) for k, name in enumerate(self.columns)}
        dataset = xr.Dataset(
            {"responses": (("subject", "item"), responses), **columns},
            coords={"item": list(self.items)},
            attrs={"url": self.url, **location.stamp("cohort")},
        )
        if self.size <= CHUNK:
            return dataset.assign_coords(subject=self.subjects().astype(object))
        ids = xr.Coordinates({"subject": ("subject", lazy("subject").astype(object))}, indexes={})
        return dataset.assign_coords(ids)

    def _stored_rows(self, run: np.ndarray) -> np.ndarray:
        return self.stored(int(run[0]), int(run[-1]) + 1)

    def _array(self, name: str) -> Any:
        if name not in self._arrays:
            self._arrays[name] = self._group[name]
        return self._arrays[name]

    def _slice(self, name: str, start: int, stop: int | None) -> np.ndarray:
        array = self._array(name)
        stop = array.shape[0] if stop is None else min(stop, array.shape[0])
        self._check_chunks(name, start, stop)
        return array[start:stop]

    def _check_chunks(self, name: str, start: int, stop: int) -> None:
        """A chunk that was lost must not read as a chunk of zeros or blanks."""
        fs, inner = _files.filesystem(f"{self.url}/{name}/c")
        tail = "/0" * (name in MATRICES)
        size = CHUNK_LENGTHS["response"] if name in LISTS else CHUNK
        keys = [f"{chunk}{tail}" for chunk in range(start // size, -(-stop // size))]
        listed = set(objects.files_in(f"{self.url}/{name}/c") if len(keys) > 2 else ())
        for key in keys:
            if key not in listed and not fs.exists(f"{inner}/{key}"):
                raise InputError(
                    f"{self.url}: its chunk {name}/c/{key} is missing. "
                    "Copy or import the cohort again."
                )
