"""The cohort store: one byte a response, in chunks of subjects.

responses  (subject, item) uint8. The byte k stands for the code `codes[item][k]`; 255 is missing.
subject    (subject,) ids, as text.
item       (item,) names.
columns/*  (subject,) further values, such as a state or an official score.
options    (subject, keyed item) uint8, if a key scored raw answers: the option chosen, by its
           place in `Cohort.options`; 255 is none.

A writer learns an item's codes as it goes, so they are in no order; `Cohort.reader` turns bytes
into categories.
"""

import hashlib
import uuid
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from types import TracebackType
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec

from hmirt_dask import _files
from hmirt_dask._errors import InputError
from hmirt_dask._files import PathLike
from hmirt_dask._model.design import MISSING
from hmirt_dask._store import claim, location

CHUNK = 32768
"""Subjects in a stored chunk, of cohorts and of scores."""

_MATRICES = {"responses": ["subject", "item"], "options": ["subject", "keyed_item"]}


def create_array(
    group: zarr.Group,
    name: str,
    dims: Sequence[str],
    shape: Sequence[int],
    dtype: Any,
    compressors: Any = "auto",
) -> zarr.Array:
    """An array chunked along `subject` alone. Unwritten floats read as NaN."""
    kind = np.dtype(dtype).kind
    return group.create_array(
        name,
        shape=tuple(shape),
        chunks=tuple(
            CHUNK if d == "subject" else max(n, 1) for d, n in zip(dims, shape, strict=True)
        ),
        dtype=str if kind in "OUT" else dtype,
        fill_value=np.nan if kind == "f" else None,
        dimension_names=tuple(dims),
        compressors=compressors,
    )


class ItemOptions(NamedTuple):
    """The options that were chosen in an item, as they were written, and which are right."""

    labels: list[str]
    right: list[bool]


class Cohort:
    """A stored cohort, opened for reading.

    codes        For each item, the code that each byte stands for.
    counts       For each item, how often each byte occurs.
    model        The text of the model file that came with it, if any.
    fingerprint  A hash of ids, items, codes and responses.
    about        What its source recorded: row accounts, a simulation's true parameters.
    columns      Names of the further per-subject values.
    name         What messages call it: its path, or the table that it was just read from.
    options      Of each item that was scored with a key, in the order of `chosen`.
    """

    def __init__(self, path: PathLike) -> None:
        self.url = self.name = _files.to_url(path)
        self._group = location.open_store(path, "cohort")
        attrs: dict[str, Any] = dict(self._group.attrs)
        self.size: int = attrs["subjects"]
        self.items: tuple[str, ...] = tuple(attrs["items"])
        self.codes: list[list[int]] = attrs["codes"]
        self.counts: list[list[int]] = attrs["counts"]
        self.model: str | None = attrs["model"]
        self.fingerprint: str = attrs["fingerprint"]
        self.about: dict[str, Any] = attrs["about"]
        self.columns: list[str] = attrs["columns"]
        self.options = {name: ItemOptions(*rest) for name, *rest in attrs.get("options", [])}

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Cohort, (self.url,)

    @cached_property
    def observed(self) -> dict[str, dict[int, int]]:
        """For each item, the count of each code that occurs, by ascending code."""
        return {
            item: {code: n for code, n in sorted(zip(codes, counts, strict=True)) if n}
            for item, codes, counts in zip(self.items, self.codes, self.counts, strict=True)
        }

    def subjects(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        return self._slice("subject", start, stop)

    def column(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        return self._slice(f"columns/{self.columns.index(name)}", start, stop)

    def stored(self, start: int, stop: int) -> np.ndarray:
        """(subject, item) bytes as they are stored."""
        return self._slice("responses", start, stop)

    def chosen(self, start: int, stop: int) -> np.ndarray:
        """(subject, item of `options`) the place of each answer in `labels`, or `MISSING`."""
        return self._slice("options", start, stop)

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
        draft = f"{path}.{uuid.uuid4().hex}.partial" if claim.is_local(url) else path
        writer.pipe_file(draft, data)
        if draft != path:
            writer.mv(draft, path)

    def reader(self, items: Sequence[str], codes: Sequence[Sequence[int]]) -> "Reader":
        return Reader(self, items, codes)

    def to_xarray(self) -> xr.Dataset:
        """The responses in their original codes (NaN where missing), backed by Dask."""
        import dask.array as da

        table = np.full((len(self.items), 256), np.nan)
        for row, codes in zip(table, self.codes, strict=True):
            row[: len(codes)] = codes

        def lazy(name: str) -> Any:
            array: Any = self._group[name]
            self._check_chunks(name, 0, self.size)
            return da.from_array(array, chunks=array.chunks)

        responses = lazy("responses").map_blocks(
            lambda block: table[np.arange(len(table)), block], dtype=float
        )
        dataset = xr.Dataset(
            {"responses": (("subject", "item"), responses)},
            coords={"item": list(self.items)},
            attrs={"url": self.url, **location.stamp("cohort")},
        )
        for k, name in enumerate(self.columns):
            dataset[name] = "subject", lazy(f"columns/{k}")
        if self.size <= CHUNK:
            return dataset.assign_coords(subject=self.subjects().astype(object))
        ids = xr.Coordinates({"subject": ("subject", lazy("subject").astype(object))}, indexes={})
        return dataset.assign_coords(ids)

    def _slice(self, name: str, start: int, stop: int | None) -> np.ndarray:
        array: Any = self._group[name]
        stop = self.size if stop is None else min(stop, self.size)
        self._check_chunks(name, start, stop)
        return array[start:stop]

    def _check_chunks(self, name: str, start: int, stop: int) -> None:
        """A chunk that was lost must not read as a chunk of zeros or blanks."""
        fs, inner = _files.filesystem(f"{self.url}/{name}/c")
        tail = "/0" * (name in _MATRICES)
        keys = [f"{chunk}{tail}" for chunk in range(start // CHUNK, -(-stop // CHUNK))]
        listed = set(claim.files_in(f"{self.url}/{name}/c") if len(keys) > 2 else ())
        for key in keys:
            if key not in listed and not fs.exists(f"{inner}/{key}"):
                raise InputError(
                    f"{self.url}: its chunk {name}/c/{key} is missing. "
                    "Copy or import the cohort again."
                )


class Reader:
    """Reads rows of a cohort as categories of the given items, matched by name.

    An item that the cohort lacks is missing for everyone. A code that is not among an item's
    `codes` counts as the nearest one that is (the lower, in a tie).
    """

    def __init__(self, cohort: Cohort, items: Sequence[str], codes: Sequence[Sequence[int]]):
        self.cohort = cohort
        place = {item: k for k, item in enumerate(cohort.items)}
        self._column = [place.get(item, 0) for item in items]
        self._table = np.full((len(items), 256), MISSING, np.uint8)
        self._unchanged = np.zeros(len(items), bool)
        for i, (item, known) in enumerate(zip(items, codes, strict=True)):
            if item in place and (stored := cohort.codes[place[item]]):
                self._table[i, : len(stored)] = np.abs(np.subtract.outer(stored, known)).argmin(1)
                self._unchanged[i] = list(stored) == list(known)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """Ascending row numbers -> (row, item) uint8, held item by item in memory."""
        out = np.empty((len(self._column), len(rows)), np.uint8)
        chunks, firsts = np.unique(rows // CHUNK, return_index=True)
        for chunk, first, last in zip(chunks, firsts, [*firsts[1:], len(rows)], strict=False):
            start = int(chunk) * CHUNK
            block = self.cohort.stored(start, start + CHUNK)
            block = _turned(
                block if last - first == len(block) else block[rows[first:last] - start]
            )
            for i, column in enumerate(self._column):
                same = self._unchanged[i]
                out[i, first:last] = block[column] if same else self._table[i].take(block[column])
        return out.T


def _turned(block: np.ndarray) -> np.ndarray:
    """The transpose, as a new array. Pieces that fit the cache turn faster."""
    turned = np.empty(block.shape[::-1], block.dtype)
    for start in range(0, len(block), 128):
        turned[:, start : start + 128] = block[start : start + 128].T
    return turned


class CohortWriter:
    """Streams subjects into a new cohort: `append` blocks of any size, then `finish`.

    Use it in a `with` block. Nothing at `path` changes until `finish`, and leaving the block
    without it removes what was written.
    """

    def __init__(self, path: PathLike, items: Sequence[str], *, overwrite: bool = False) -> None:
        location.check_output(path, overwrite)
        self._url = _files.to_url(path)
        self._draft = f"{self._url}.partial-{uuid.uuid4().hex[:8]}"
        self._group = location.open_group(self._draft, "w")
        self._items = list(items)
        self._arrays: dict[str, zarr.Array] = {}
        self._columns: list[str] = []
        self._waiting: list[dict[str, np.ndarray]] = []
        self._counts = np.zeros((len(items), 256), np.int64)
        self._hash = hashlib.sha256()
        self._written = 0
        self.size = 0

    def __enter__(self) -> "CohortWriter":
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        _files.remove(self._draft)

    def append(
        self,
        subjects: np.ndarray,
        responses: np.ndarray,
        columns: Mapping[str, np.ndarray] | None = None,
        *,
        options: np.ndarray | None = None,
    ) -> None:
        """Add text ids, (subject, item) uint8 and the same further columns in every call."""
        self._columns = list(columns or {})
        block = {"subject": subjects, "responses": responses}
        block |= {f"columns/{k}": values for k, values in enumerate((columns or {}).values())}
        self._waiting.append(block if options is None else block | {"options": options})
        self.size += len(subjects)
        if self.size - self._written >= CHUNK:
            self._flush(self.size // CHUNK * CHUNK)

    def finish(
        self,
        codes: Sequence[Sequence[int]],
        *,
        model: str | None = None,
        about: Mapping[str, Any] | None = None,
        options: Mapping[str, ItemOptions] | None = None,
    ) -> Cohort:
        if not self.size:
            raise InputError(f"There is no subject to write to {self._url}.")
        self._flush(self.size)
        plain = [[int(code) for code in item] for item in codes]
        self._hash.update(repr((self._items, plain)).encode())
        create_array(self._group, "item", ["item"], [len(plain)], str)[:] = np.array(self._items)
        attrs: dict[str, Any] = {
            "subjects": self.size,
            "items": self._items,
            "codes": plain,
            "counts": [n[: len(c)].tolist() for n, c in zip(self._counts, plain, strict=True)],
            "model": model,
            "fingerprint": self._hash.hexdigest(),
            "about": dict(about or {}),
            "columns": self._columns,
        }
        if options:
            attrs["options"] = [[name, *of_item] for name, of_item in options.items()]
        _files.remove(self._url)
        claim.copy(self._draft, self._url)
        # The stamp comes last, as the copy is not atomic.
        location.open_group(self._url, "r+").update_attributes(attrs | location.stamp("cohort"))
        return Cohort(self._url)

    def _flush(self, upto: int) -> None:
        joined = {k: np.concatenate([b[k] for b in self._waiting]) for k in self._waiting[0]}
        count = upto - self._written
        with ThreadPoolExecutor(1) as pool:
            tallied = pool.map(
                self._tally,
                np.split(joined["subject"][:count], range(CHUNK, count, CHUNK)),
                np.split(joined["responses"][:count], range(CHUNK, count, CHUNK)),
            )
            for name, values in joined.items():
                self._write(name, values[:count])
            list(tallied)
        self._waiting = [{name: values[count:] for name, values in joined.items()}]
        self._written = upto

    def _write(self, name: str, values: np.ndarray) -> None:
        if name not in self._arrays:
            dims, shape = _MATRICES.get(name, ["subject"]), (0, *values.shape[1:])
            # A response uses few of its bits, so sorted by bit they pack faster and better.
            by_bit = BloscCodec(cname="zstd", clevel=1, shuffle="bitshuffle")
            codec = by_bit if name in _MATRICES else "auto"
            array = create_array(self._group, name, dims, shape, values.dtype, codec)
            self._arrays[name] = array.with_config({"write_empty_chunks": True})
        self._arrays[name].resize((self._written + len(values), *values.shape[1:]))
        self._arrays[name][self._written :] = values

    def _tally(self, subjects: np.ndarray, responses: np.ndarray) -> None:
        """Add a chunk to the hash and the counts, item by item."""
        by_item = _turned(responses)
        self._hash.update(by_item.ravel().data)
        self._hash.update("\0".join(subjects.tolist()).encode())
        # MISSING wraps round to 0. For a few codes, comparing is far faster than `bincount`.
        by_item += np.uint8(1)
        most = by_item.max(axis=1, initial=0)
        for counts, item, codes in zip(self._counts, by_item, most, strict=True):
            if codes <= 8:
                for k in range(codes):
                    counts[k] += np.count_nonzero(item == k + 1)
            else:
                counts[:-1] += np.bincount(item, minlength=256)[1:]
