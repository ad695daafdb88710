"""Writing a cohort as a stream, whole or not at all, with its hashes and counts."""

import hashlib
import json
import uuid
from collections import defaultdict
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import TracebackType
from typing import Any, NamedTuple

import numpy as np
import zarr
from zarr.codecs import BloscCodec

from hmirt_dask import _files
from hmirt_dask._errors import InputError, name_full_disk
from hmirt_dask._files import PathLike
from hmirt_dask._model.design import MISSING
from hmirt_dask._model.responses import DenseResponses, SparseResponses, is_sparse
from hmirt_dask._model.values import as_code
from hmirt_dask._store import claim, location
from hmirt_dask._store.cohort import (
    CHUNK,
    LISTS,
    MATRICES,
    Cohort,
    ItemOptions,
    create_array,
    transposed,
)

_MOST_CELLS = 10**9
"""Up to so many subjects × items, lists are hashed as the dense bytes would be, which takes about a
second. So a fit that release 0.1.0 began on a sparse table still knows that table."""

_SLAB = 1 << 22
"""Dense bytes that are spelt out at a time for that."""

_FEW_CODES = 8
"""Up to so many, a comparison for each code is far faster than `bincount`."""

_MOST_DENSE_ITEMS = 10_000
"""A dense chunk is unpacked whole, however few its subjects: with so many items, to 330 MB."""


class CohortSize(NamedTuple):
    """What a writer is going to be given. `responses` need not be exact."""

    subjects: int
    responses: int


class CohortWriter:
    """Streams subjects into a new cohort: `append` blocks of any size, then `finish`.

    Use it in a `with` block. Nothing at `path` changes until `finish`, and leaving the block
    without it removes what was written. With an `extent` it picks the layout; without, it is dense.
    Of two writers at one path, the later to finish needs `overwrite`. `options` are those of the
    items that a key has scored, in the items' order.
    """

    def __init__(
        self,
        path: PathLike,
        items: Sequence[str],
        *,
        overwrite: bool = False,
        extent: CohortSize | None = None,
        options: Mapping[str, ItemOptions] | None = None,
    ) -> None:
        location.check_output(path, overwrite)
        self._url = _files.to_url(path)
        self._overwrite = overwrite
        self._draft = f"{self._url}.partial-{uuid.uuid4().hex[:8]}"
        self._group = location.open_group(self._draft, "w")
        self._items = list(items)
        self._options = options or {}
        self._keyed = [k for k, item in enumerate(items) if item in self._options]
        self._arrays: dict[str, zarr.Array] = {}
        self._columns: list[str] = []
        self._waiting: list[dict[str, np.ndarray]] = []
        self.is_listed = extent is not None and (
            len(items) > _MOST_DENSE_ITEMS
            or is_sparse(extent.responses, extent.subjects, len(items))
        )
        self._digest = _Digest(len(items), extent.subjects if extent else 0)
        self._first_responses = [0]
        self._written = 0
        self.size = 0

    def __enter__(self) -> "CohortWriter":
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        name_full_disk(error, self._url)
        _files.remove(self._draft)

    def append(
        self,
        subjects: np.ndarray,
        responses: np.ndarray | SparseResponses,
        columns: Mapping[str, np.ndarray] | None = None,
        *,
        options: np.ndarray | None = None,
    ) -> None:
        """Add text ids, their bytes and the same further columns in every call.

        Whatever the layout, `responses` may be a (subject, item) matrix, with the `options` chosen
        as (subject, keyed item); or they may be compressed, with an option for each response.
        """
        responses, options = self._in_layout(responses, options)
        self._columns = list(columns or {})
        block = {"subject": subjects}
        if isinstance(responses, SparseResponses):
            block["listed/length"] = responses.lengths.astype(np.int32)
            block |= {"listed/item": responses.items, "listed/byte": responses.categories}
        else:
            block["responses"] = responses
        if options is not None:
            block["listed/option" if self.is_listed else "options"] = options
        block |= {f"columns/{k}": values for k, values in enumerate((columns or {}).values())}
        self._waiting.append(block)
        self.size += len(subjects)
        if self.size - self._written >= CHUNK:
            self._flush(self.size // CHUNK * CHUNK)

    def finish(
        self,
        codes: Sequence[Sequence[float]],
        *,
        model: str | None = None,
        about: Mapping[str, Any] | None = None,
    ) -> Cohort:
        if not self.size:
            raise InputError(f"There is no subject to write to {self._url}.")
        self._flush(self.size)
        plain = [[as_code(code) for code in item] for item in codes]
        create_array(self._group, "item", ["item"], [len(plain)], str)[:] = np.array(self._items)
        fingerprint = self._digest.fingerprint(self._items, plain)
        labelled = [[name, *of_item] for name, of_item in self._options.items()]
        attrs: dict[str, Any] = {
            "subjects": self.size,
            "items": self._items,
            "codes": plain,
            "counts": self._digest.counts(plain),
            "model": model,
            "fingerprint": fingerprint,
            "checksum": self._digest.checksum(fingerprint, self._columns, labelled),
            "about": dict(about or {}),
            "columns": self._columns,
        }
        if self.is_listed:
            attrs["first_responses"] = self._first_responses
        if labelled:
            attrs["options"] = labelled
        attrs |= location.stamp("cohort")
        # Zarr would copy and indent the attributes, which is slow where they hold tables.
        root = {"zarr_format": 3, "node_type": "group", "attributes": attrs}
        _files.put(f"{self._draft}/{location.ROOT}", json.dumps(root).encode())
        location.check_output(self._url, self._overwrite)
        with claim.holding(self._url) as owner:
            owner.replace_store(self._draft)
            owner.release()
        return Cohort(self._url)

    def _in_layout(
        self, responses: np.ndarray | SparseResponses, options: np.ndarray | None
    ) -> tuple[np.ndarray | SparseResponses, np.ndarray | None]:
        if isinstance(responses, SparseResponses) and not self.is_listed:
            if options is not None:
                options = replace(responses, categories=options).dense()[:, self._keyed]
            return responses.dense(), options
        if isinstance(responses, np.ndarray) and self.is_listed:
            lists = DenseResponses(responses).sparse()
            if options is not None:
                of_all = np.full(responses.shape, MISSING, np.uint8)
                of_all[:, self._keyed] = options
                options = of_all[lists.rows, lists.items]
            return lists, options
        return responses, options

    def _flush(self, upto: int) -> None:
        joined = {k: np.concatenate([b[k] for b in self._waiting]) for k in self._waiting[0]}
        count = upto - self._written
        edges = [(start, min(start + CHUNK, count)) for start in range(0, count, CHUNK)]
        ends = dict.fromkeys(joined, count)
        chunks: list[Any]
        if self.is_listed:
            lengths, items, stored = (joined[f"listed/{k}"] for k in ("length", "item", "byte"))
            lists = SparseResponses.of_lengths(lengths, items, stored, len(self._items))
            ends |= dict.fromkeys(LISTS, int(lists.starts[count]))
            chunks = [lists.between(*span) for span in edges]
            for chunk in chunks:
                self._first_responses.append(self._first_responses[-1] + len(chunk.items))
        else:
            chunks = [joined["responses"][start:stop] for start, stop in edges]
        with ThreadPoolExecutor(1) as pool:
            ids = [joined["subject"][start:stop] for start, stop in edges]
            digested = pool.map(self._digest.add, ids, chunks)
            for name, values in joined.items():
                self._write(name, values[: ends[name]])
            list(digested)
        self._waiting = [{name: values[ends[name] :] for name, values in joined.items()}]
        self._written = upto

    def _write(self, name: str, values: np.ndarray) -> None:
        if name.startswith("columns/") or name in ("options", "listed/option"):
            self._digest.add_further(name, values)
        if name in self._arrays:
            array = self._arrays[name]
            written = array.shape[0]
            array.resize((written + len(values), *values.shape[1:]))
        else:
            dims = (MATRICES | LISTS).get(name, ["subject"])
            # A response uses few of its bits, so sorted by bit they pack faster and better.
            by_bit = BloscCodec(cname="zstd", clevel=1, shuffle="bitshuffle")
            codec = by_bit if name in MATRICES | LISTS else "auto"
            array = create_array(self._group, name, dims, values.shape, values.dtype, codec)
            array = self._arrays[name] = array.with_config({"write_empty_chunks": True})
            written = 0
        array[written:] = values


class _Digest:
    """What the writer keeps of the chunks, given in order: two hashes, and the bytes' counts."""

    def __init__(self, items: int, subjects: int) -> None:
        self._hash = hashlib.sha256()
        self._further: dict[str, Any] = defaultdict(hashlib.sha256)
        self._counts = np.zeros((items, 0), np.int64)
        self._as_dense = items * subjects <= _MOST_CELLS

    def add(self, ids: np.ndarray, responses: np.ndarray | SparseResponses) -> None:
        if isinstance(responses, SparseResponses):
            self._add_listed(responses)
        else:
            self._add_dense(responses)
        self._hash.update("\0".join(ids.tolist()).encode())

    def add_further(self, name: str, values: np.ndarray) -> None:
        """The next values of a carried column, or of the options chosen."""
        if values.dtype.kind in "OUT":
            self._further[name].update("\0".join([*values.tolist(), ""]).encode())
        else:
            self._further[name].update(values.tobytes())

    def checksum(self, fingerprint: str, *labels: Any) -> str:
        """Of the responses, the further values and their `labels`. With none, the fingerprint."""
        if not self._further:
            return fingerprint
        further = [part.hexdigest() for part in self._further.values()]
        return hashlib.sha256(repr((fingerprint, further, labels)).encode()).hexdigest()

    def fingerprint(self, items: list[str], codes: list[list[float]]) -> str:
        whole = self._hash.copy()
        whole.update(repr((items, codes)).encode())
        return whole.hexdigest()

    def counts(self, codes: Sequence[Sequence[float]]) -> list[list[int]]:
        self._widen(max(map(len, codes), default=0))
        return [n[: len(c)] for n, c in zip(self._counts.tolist(), codes, strict=True)]

    def _widen(self, width: int) -> None:
        if (lacking := width - self._counts.shape[1]) > 0:
            self._counts = np.pad(self._counts, [(0, 0), (0, lacking)])

    def _add_dense(self, responses: np.ndarray) -> None:
        by_item = transposed(responses)
        self._hash.update(by_item.ravel().data)
        by_item += np.uint8(1)  # MISSING wraps round to 0.
        most = by_item.max(axis=1, initial=0)
        self._widen(int(most.max(initial=0)))
        for counts, item, codes in zip(self._counts, by_item, most, strict=True):
            if codes <= _FEW_CODES:
                for k in range(codes):
                    counts[k] += np.count_nonzero(item == k + 1)
            else:
                counts[:codes] += np.bincount(item)[1:]

    def _add_listed(self, lists: SparseResponses) -> None:
        self._widen(int(lists.categories.max(initial=0)) + 1)
        items, width = self._counts.shape
        np.add.at(self._counts.reshape(-1), lists.items * width + lists.categories, 1)
        if not self._as_dense:
            for array in lists.starts, lists.items, lists.categories:
                self._hash.update(array.data)
            return
        # One sort orders both, with a response's byte in the low bits of its place among the dense.
        places = lists.items * np.int64(len(lists)) + lists.rows
        keys = np.sort(places << 8 | lists.categories)
        cells = keys >> 8
        found = keys.astype(np.uint8)
        for start in range(0, items * len(lists), _SLAB):
            slab = np.full(min(_SLAB, items * len(lists) - start), MISSING, np.uint8)
            span = slice(*np.searchsorted(cells, [start, start + _SLAB]))
            slab[cells[span] - start] = found[span]
            self._hash.update(slab.data)
