"""A stored cohort, and reading it: responses in chunks of subjects, either dense or listed.

responses  (subject, item) uint8. The byte k stands for the code `codes[item][k]`; 255 is missing.
subject    (subject,) ids, as text.
item       (item,) names.
columns/*  (subject,) further values, such as a state or an official score.
options    (subject, keyed item) uint8, if a key scored raw answers: the option chosen, by its
           place in `Cohort.options`; 255 is none.

A sparse cohort has, in place of `responses` and `options`:

listed/length  (subject,) how many responses each has.
listed/item    (response,) their items, subject by subject, and ascending within one.
listed/byte    (response,) as in `responses`, but never missing.
listed/option  (response,) as in `options`.

A writer learns an item's codes as it goes, so they are in no order; `Cohort.reader` turns bytes
into categories.
"""

import uuid
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
import zarr

from hmirt_dask import _files
from hmirt_dask._errors import InputError
from hmirt_dask._files import PathLike
from hmirt_dask._model.design import MISSING
from hmirt_dask._model.responses import DenseResponses, Responses, SparseResponses, is_sparse
from hmirt_dask._store import frame_index, location

CHUNK = 32768
"""Subjects in a stored chunk, of cohorts and of scores."""

CHUNK_LENGTHS = {"subject": CHUNK, "response": 1 << 20}

MATRICES = {"responses": ["subject", "item"], "options": ["subject", "keyed_item"]}

LISTS = {f"listed/{name}": ["response"] for name in ("item", "byte", "option")}

_LAZY_CELLS = 1 << 24
"""In a Dask chunk of listed responses, at eight bytes each."""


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
    checksum     A hash of those, the columns and the options. In older stores, the fingerprint.
    about        What its source recorded: row accounts, a simulation's true parameters.
    columns      Names of the further per-subject values.
    name         What messages call it: its path, or the table that it was just read from.
    options      Of each item that was scored with a key, in the order of `chosen`.
    is_listed    Whether it is stored sparse, in `listed/`. Either layout can be read either way.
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
        self._first_responses: list[int] = attrs.get("first_responses", [])  # Of each chunk.
        self.is_listed = bool(self._first_responses)

    def __reduce__(self) -> tuple[type, tuple[str], dict[str, str]]:
        return Cohort, (self.url,), {"checksum": self.checksum}

    @property
    def record(self) -> dict[str, Any]:
        """The attributes by which a fit or a scores store knows this cohort again."""
        record = {
            "cohort_url": self.url,
            "cohort_fingerprint": self.fingerprint,
            "cohort_checksum": self.checksum,
        }
        return record | {key: self.about[key] for key in [frame_index.KEY] if key in self.about}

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

    def span(self, chunk: int) -> tuple[int, int]:
        """A chunk's first row, and the one after its last."""
        return chunk * CHUNK, min((chunk + 1) * CHUNK, self.size)

    def subjects(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        return self._slice("subject", start, stop)

    def column(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        return self._slice(f"columns/{self.columns.index(name)}", start, stop)

    def holds_text(self, name: str) -> bool:
        return self._array(f"columns/{self.columns.index(name)}").dtype.kind not in "fiub"

    def stored(self, start: int, stop: int) -> np.ndarray:
        """(subject, item) bytes as they are stored."""
        if self.is_listed:
            return self.stored_lists(start, stop).dense()
        return self._slice("responses", start, stop)

    def chosen(self, start: int, stop: int) -> Responses:
        """For the items of `options`, with each answer's place in `labels` as its category."""
        if not self.is_listed:
            return DenseResponses(self._slice("options", start, stop))
        place = {item: k for k, item in enumerate(self.options)}
        places = np.array([place.get(item, -1) for item in self.items], np.int32)
        options = self.stored_lists(start, stop, "option")
        return options.where(options.categories != MISSING).renumbered(places, len(place))

    def stored_lists(self, start: int, stop: int, values: str = "byte") -> SparseResponses:
        """Some subjects' responses as they are stored, with bytes for categories."""
        if not self.is_listed:
            return DenseResponses(self.stored(start, stop)).sparse()
        chunk, skipped = divmod(start, CHUNK)
        lengths = self._slice("listed/length", chunk * CHUNK, stop)
        first = self._first_responses[chunk] + int(lengths[:skipped].sum())
        span = first, first + int(lengths[skipped:].sum())
        return SparseResponses.of_lengths(
            lengths[skipped:],
            self._slice("listed/item", *span),
            self._slice(f"listed/{values}", *span),
            len(self.items),
        )

    def copy_chunk(self, name: str, chunk: int, target: zarr.Array, url: str) -> None:
        """Copy a chunk of "subject" or "columns/k" into `target`, which is at `url`."""
        source: Any = self._group[name]
        start, stop = self.span(chunk)
        if _encoding(source) != _encoding(target):
            values = self._slice(name, start, stop)
            target.with_config({"write_empty_chunks": True})[start:stop] = values
            return
        self._check_chunks(name, start, stop)
        data = _files.read(f"{self.url}/{name}/c/{chunk}")
        writer, path = _files.filesystem(f"{url}/c/{chunk}")
        # A task may run twice, and must never leave a chunk that was whole cut short.
        draft = f"{path}.{uuid.uuid4().hex}.partial" if _files.is_local(url) else path
        writer.pipe_file(draft, data)
        if draft != path:
            writer.mv(draft, path)

    def reader(self, items: Sequence[str], codes: Sequence[Sequence[float]]) -> "CategoryReader":
        return CategoryReader(self, items, codes)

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
            return dataset.assign_coords(self.subject_coordinates())
        ids = xr.Coordinates({"subject": ("subject", lazy("subject").astype(object))}, indexes={})
        return dataset.assign_coords(ids)

    def subject_coordinates(self) -> xr.Coordinates:
        """The ids as `to_xarray` has them. Millions of them stay on disk."""
        if self.size > CHUNK:
            return self.to_xarray()["subject"].coords
        ids = xr.Dataset(coords={"subject": self.subjects().astype(object)})
        return frame_index.indexed(ids, self.about).coords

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
        tail = "/0" if name in MATRICES else ""
        size = CHUNK_LENGTHS["response"] if name in LISTS else CHUNK
        keys = [f"{chunk}{tail}" for chunk in range(start // size, -(-stop // size))]
        # For many chunks, one listing costs less than a question for each.
        found = set(_files.files_in(f"{self.url}/{name}/c") if len(keys) > 2 else ())
        for key in keys:
            if key not in found and not fs.exists(f"{inner}/{key}"):
                raise InputError(
                    f"{self.url}: its chunk {name}/c/{key} is missing. "
                    "Copy or import the cohort again."
                )


class CategoryReader:
    """Reads rows of a cohort as categories of the given items, matched by name.

    An item that the cohort lacks is missing for everyone. A code that is not among an item's
    `codes` counts as the nearest one that is (the lower, in a tie).
    """

    def __init__(self, cohort: Cohort, items: Sequence[str], codes: Sequence[Sequence[float]]):
        self.cohort = cohort
        place = {item: k for k, item in enumerate(cohort.items)}
        self._column = np.array([place.get(item, -1) for item in items], np.int64)
        # Items with the same codes, here and in the store, share a row of the table.
        codings: dict[tuple[tuple[float, ...], tuple[float, ...]], int] = {}
        pairs = (
            (tuple(cohort.codes[k]) if k >= 0 else (), tuple(known))
            for k, known in zip(self._column.tolist(), codes, strict=True)
        )
        self._coding = np.array([codings.setdefault(pair, len(codings)) for pair in pairs], int)
        self._table = np.full((len(codings), 256), MISSING, np.uint8)
        for row, (stored, known) in zip(self._table, codings, strict=True):
            if stored:
                row[: len(stored)] = np.abs(np.subtract.outer(stored, known)).argmin(1)
        self._unchanged = [bool(stored) and stored == known for stored, known in codings]

    @cached_property
    def sparse(self) -> bool:
        """Whether these items, in this cohort, are better worked on through `listed`."""
        responses = sum(sum(self.cohort.counts[k]) for k in self._column.tolist() if k >= 0)
        return is_sparse(responses, self.cohort.size, len(self._column))

    @property
    def record(self) -> dict[str, bool]:
        """The attribute by which a fit of these items is later known to be of a bank."""
        return {"sparse": self.sparse}

    def responses(self, rows: np.ndarray) -> Responses:
        """Ascending row numbers -> their responses, in the layout that suits this cohort."""
        return self.listed(rows) if self.sparse else DenseResponses(self(rows))

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """Ascending row numbers -> (row, item) uint8, held item by item in memory."""
        if self.cohort.is_listed:
            return self.listed(rows).dense()
        out = np.empty((len(self._column), len(rows)), np.uint8)
        for start, span in _by_chunk(rows):
            block = self.cohort.stored(start, start + CHUNK)
            if len(rows[span]) < len(block):
                block = block[rows[span] - start]
            block = transposed(block)
            for i, (column, coding) in enumerate(zip(self._column, self._coding, strict=True)):
                same = self._unchanged[coding]
                out[i, span] = block[column] if same else self._table[coding].take(block[column])
        return out.T

    def listed(self, rows: np.ndarray) -> SparseResponses:
        """Ascending row numbers -> their responses, with items by their places among ours."""
        present = np.flatnonzero(self._column >= 0)
        places = np.full(len(self.cohort.items), -1, np.int32)
        places[self._column[present]] = present
        in_order = bool((np.diff(self._column[present]) > 0).all())
        parts = []
        for _, span in _by_chunk(rows):
            first = int(rows[span][0])
            last = int(rows[span][-1])
            found = self.cohort.stored_lists(first, last + 1).take(rows[span] - first)
            found = found.renumbered(places, len(self._column))
            items = found.items
            stored = found.categories
            if not in_order:
                order = np.argsort(found.rows * len(self._column) + items)
                items = items[order]
                stored = stored[order]
            categories = self._table[self._coding[items], stored]
            parts.append(SparseResponses(found.starts, items, categories, found.n_items))
        if not parts:
            return DenseResponses(np.empty((0, len(self._column)), np.uint8)).sparse()
        return parts[0].followed_by(parts[1:])


def _encoding(array: zarr.Array) -> list[Any]:
    metadata = array.metadata.to_dict()
    return [metadata[key] for key in ("data_type", "chunk_grid", "codecs")]


def _by_chunk(rows: np.ndarray) -> Iterator[tuple[int, slice]]:
    """The first subject of each chunk that has any of the ascending `rows`, and which those are."""
    chunks, firsts = np.unique(rows // CHUNK, return_index=True)
    for chunk, first, last in zip(chunks, firsts, [*firsts[1:], len(rows)], strict=False):
        yield int(chunk) * CHUNK, slice(first, last)


def transposed(block: np.ndarray) -> np.ndarray:
    """The transpose, as a new array. Pieces that fit the cache turn faster."""
    result = np.empty(block.shape[::-1], block.dtype)
    for start in range(0, len(block), 128):
        result[:, start : start + 128] = block[start : start + 128].T
    return result


def create_array(
    group: zarr.Group,
    name: str,
    dims: Sequence[str],
    shape: Sequence[int],
    dtype: Any,
    compressors: Any = "auto",
) -> zarr.Array:
    """An array chunked along `subject` or `response` alone. Unwritten floats read as NaN.

    A column of fewer subjects than `CHUNK` must never grow: its one chunk is only as long as it is,
    since padding each of thousands of columns would take longer than writing them.
    """
    chunks = [CHUNK_LENGTHS.get(d, max(n, 1)) for d, n in zip(dims, shape, strict=True)]
    if list(dims) == ["subject"] and 0 < shape[0] < CHUNK:
        chunks = list(shape)
    kind = np.dtype(dtype).kind
    return group.create_array(
        name,
        shape=tuple(shape),
        chunks=tuple(chunks),
        dtype=str if kind in "OUT" else dtype,
        fill_value=np.nan if kind == "f" else None,
        dimension_names=tuple(dims),
        compressors=compressors,
    )
