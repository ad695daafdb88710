"""The one pass over a table's rows, wide or long, which counts their values and spools them.

What the values mean is known only when all have been seen, so each waits in the spool as a byte.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hmirt_dask._errors import InputError
from hmirt_dask._model.responses import SparseResponses
from hmirt_dask._readers.formats.table import (
    DistinctCells,
    Value,
    check_items,
    distinct,
    id_keys,
    normalise_spaces,
    repeated,
    value_of,
)
from hmirt_dask._readers.names import says_key, says_total
from hmirt_dask._readers.table.columns import (
    RowSpool,
    SpoolSpan,
    ValueCounter,
    is_empty,
    labels,
    subject_ids,
)
from hmirt_dask._readers.table.layout import TableLayout
from hmirt_dask._readers.table.options import LAST, REFUSE
from hmirt_dask._store.cohort import CHUNK
from hmirt_dask._text import is_missing_mark

_SAMPLE = 500

_PAIR = np.dtype([("key", np.int64), ("byte", np.uint8), ("count", np.int64)])
_VALUES = 1 << 32
"""A pair's key is its item's number times this, plus its value's number."""


class SubjectBlock(NamedTuple):
    """Some subjects as they come back from the spool, with the counters' bytes as `responses`.

    From a wide table those are (subject, column). From a long one they go by subject, then item,
    then line, and have an item once for each attempt at it.
    """

    ids: np.ndarray
    responses: np.ndarray | SparseResponses
    carried: dict[str, np.ndarray]


class WideReader:
    """Counts and spools the columns in `wanted` (name -> position). Memory: 16 bytes a subject.

    no_ids  Why a column that was only guessed to hold ids does not. Rows are then numbered.
    """

    def __init__(
        self, layout: TableLayout, wanted: Mapping[str, int], spool: RowSpool, repeats: str
    ) -> None:
        self.counters = {name: ValueCounter() for name in wanted}
        self.no_ids: str | None = None
        self._table = layout.table
        self._ids = layout.ids
        self._wanted = wanted
        self._spool = spool
        self._carried = layout.carried
        self.repeats = repeats
        self._attempts: dict[str, dict[int, np.ndarray]] = {}
        self._spans: list[SpoolSpan] = []
        self._rows = self._nameless = 0

    def __len__(self) -> int:
        further = sum(len(attempts) - 1 for attempts in self._attempts.values())
        return self._rows if self._numbered else self._rows - self._nameless - further

    @property
    def _numbered(self) -> bool:
        return self._ids.column is None or self.no_ids is not None

    def read(self, after_block: Callable[[float], None]) -> None:
        keys = []
        beside = [column.position for column in self._carried.values()]
        beside += [] if self._ids.column is None else [self._ids.column]
        for read, lines, fraction in self._table.by_position([*self._wanted.values(), *beside]):
            found = [self.counters[n].add_column(read[k], lines) for n, k in self._wanted.items()]
            block = np.stack(found, axis=1)
            ids = self._ids_of(read, block, lines)
            keep = np.ones(len(ids), bool) if self._numbered else ~is_empty(ids)
            if not self._numbered:
                keys.append(id_keys(normalise_spaces(ids.filter(keep))))
            further = {}
            for column in self._carried.values():
                further[column.field] = cells = column.text(read[column.position], lines)
                column.note(cells if self._ids.guessed else cells.filter(keep))
            rows = pa.FixedSizeListArray.from_arrays(block.ravel(), block.shape[1])
            self._spans.append(self._spool.put(ids=ids, lines=lines, rows=rows, **further))
            self._rows += len(lines)
            self._nameless += len(lines) - int(keep.sum())
            after_block(fraction)
        if len(self) and not self._numbered:
            joined = np.concatenate(keys)
            keys.clear()
            self._check_ids(joined)

    def rows(self, merge: Callable[[np.ndarray], np.ndarray]) -> Iterator[SubjectBlock]:
        """`merge` makes one row of bytes from a subject's several."""
        done = 0
        pick = max if self.repeats == LAST else min
        merged = {pick(rows): merge(np.stack([*rows.values()])) for rows in self._attempts.values()}
        passed = [line for rows in self._attempts.values() for line in rows if line not in merged]
        for batch in self._batches():
            if passed and not len(batch := batch.filter(~np.isin(batch["lines"], passed))):
                continue
            ids = batch["ids"]
            block = _block(batch)
            if merged:
                rows = zip(batch["lines"].to_pylist(), block, strict=True)
                block = np.stack([merged.get(line, row) for line, row in rows])
            if self._numbered:
                ids = pa.array(done + 1 + np.arange(len(batch))).cast(pa.string())
            done += len(batch)
            carried = {n: column.values(batch[column.field]) for n, column in self._carried.items()}
            yield SubjectBlock(ids.to_numpy(zero_copy_only=False), block, carried)

    def sample(self, names: Collection[str]) -> dict[str, np.ndarray]:
        """These columns' bytes in the first rows."""
        columns = zip(self.counters, _block(next(self._batches())[:_SAMPLE]).T, strict=True)
        return {name: column for name, column in columns if name in names}

    def _batches(self, order: int = 1) -> Iterator[pa.RecordBatch]:
        """Rows without an id are empty, and left out."""
        for batch in map(self._spool.get, self._spans[::order]):
            if self._nameless and not self._numbered:
                batch = batch.filter(~is_empty(batch["ids"]))
            if len(batch):
                yield batch

    def _ids_of(
        self, read: Mapping[int, pa.Array], block: np.ndarray, lines: np.ndarray
    ) -> pa.Array:
        if self._ids.column is not None and not self.no_ids:
            try:
                ids = subject_ids(self._table, self._ids.column, read[self._ids.column], lines)
                self._refuse_answers_without_id(ids, block, lines)
                return ids
            except InputError as error:
                self._give_up_ids(error)
        return pa.nulls(len(lines), pa.string())

    def _give_up_ids(self, error: InputError) -> None:
        if not self._ids.guessed:
            raise error
        self.no_ids = str(error).partition(". ")[0].rstrip(".")

    def _refuse_answers_without_id(
        self, ids: pa.Array, block: np.ndarray, lines: np.ndarray
    ) -> None:
        if not (nameless := is_empty(ids)).any():
            return
        for counter, column in zip(self.counters.values(), block[nameless].T, strict=True):
            marks = [byte for value, byte in counter.bytes.items() if is_missing_mark(value)]
            if not counter.full and len(filled := lines[nameless][~np.isin(column, marks)]):
                is_first = not self._rows and bool(filled[0] == lines[0])
                advice = " If it is the key, give --key first-row." if is_first else ""
                raise InputError(
                    f"{self._table.place(filled[0])}: the row has values but no id. Fill the "
                    f"id in, or delete the row.{advice}"
                )

    def _check_ids(self, keys: np.ndarray) -> None:
        if not self._ids.guessed:
            self._refuse_summaries()
        try:
            self._find_attempts(keys)
        except InputError as error:
            if self._ids.personal:
                raise
            self._give_up_ids(error)

    def _refuse_summaries(self) -> None:
        """Those that are not where they can be skipped or used without doubt."""
        for batch in next(self._batches())[:1], next(self._batches(-1))[-3:]:
            for row in batch.select(["ids", "lines"]).to_pylist():
                if says_total(row["ids"]) or says_key(row["ids"]):
                    raise InputError(
                        f"{self._table.place(row['lines'])}: the row {row['ids']!r} looks like a "
                        "summary or a key, not a subject. A key is read in the first row, and "
                        "summaries are skipped in the last. Move it, or give it another id."
                    )

    def _find_attempts(self, keys: np.ndarray) -> None:
        """The rows of the ids that come more than once, by line. Only these are held in memory."""
        suspects = repeated(keys)
        found: dict[str, dict[int, np.ndarray]] = {}
        for batch in self._batches() if len(suspects) else ():
            ids = normalise_spaces(batch["ids"])
            lines = batch["lines"].to_numpy()
            block = _block(batch)
            for at in np.flatnonzero(np.isin(id_keys(ids), suspects)):
                attempts = found.setdefault(ids[at].as_py(), {})
                if attempts and self.repeats == REFUSE:
                    raise InputError(
                        f"{self._table.place(lines[at])}: the id {ids[at].as_py()!r} is repeated "
                        f"from {self._table.unit} {min(attempts)}. Say which attempt counts, with "
                        "--repeats first, last or highest. Or name another id column with --id, "
                        "or none; or, if each row is one response, its columns with --long."
                    )
                attempts[int(lines[at])] = block[at].copy()
        self._attempts = found


def _block(batch: pa.RecordBatch) -> np.ndarray:
    return batch["rows"].flatten().to_numpy().reshape(len(batch), -1)


class LongReader:
    """Spools responses by chunk of subjects. Memory holds the ids, and never all the responses."""

    def __init__(self, layout: TableLayout, spool: RowSpool, repeats: str) -> None:
        assert layout.long
        self._carried = layout.carried
        self.repeats = repeats
        self._pairs = _PairCounter(layout.table.name)
        self.counters = self._pairs.counters
        self._table = layout.table
        self._columns = layout.long
        self._spool = spool
        self._subjects = _SubjectIndex()
        self._spans: dict[int, list[SpoolSpan]] = defaultdict(list)

    def __len__(self) -> int:
        return len(self._subjects)

    def read(self, after_block: Callable[[float], None]) -> None:
        carried = self._carried.values()
        beside = [column.position for column in carried]
        for arrays, lines, fraction in self._table.by_position([*self._columns, *beside]):
            ids, items, responses = (arrays[k] for k in self._columns)
            ids = subject_ids(self._table, self._columns.subject, ids, lines)
            items = labels(self._table, items, lines, "item name")
            if not self._table.as_before:
                # An item's name stays as a model file would spell it, two spaces and all.
                ids = normalise_spaces(ids)
                items = normalise_spaces(items, r"\p{Zs}")
            keep = self._whole_rows(ids, items, responses, lines)
            if keep.any():
                further = {c.field: c.text(arrays[c.position], lines) for c in carried}
                cells = pa.record_batch({"id": ids, "item": items, "response": responses} | further)
                self._add(cells.filter(keep), lines[keep])
            after_block(fraction)
        self._pairs.close()

    def attempts(self) -> Iterator[SubjectBlock]:
        every_id = self._subjects.ids()
        n_items = len(self.counters)
        for chunk in range(len(self._spans)):
            ids = np.char.decode(every_id[chunk * CHUNK : (chunk + 1) * CHUNK], "utf-8")
            ids = ids.astype(object)
            cells, found = self._sorted(chunk, "byte")
            if self.repeats == REFUSE and (cells[1:] == cells[:-1]).any():
                self._refuse_repeat(chunk, ids)
            starts = np.searchsorted(cells, np.arange(len(ids) + 1) * n_items)
            responses = SparseResponses(starts, (cells % n_items).astype(np.int32), found, n_items)
            carried = {name: self._by_subject(chunk, ids, name) for name in self._carried}
            yield SubjectBlock(ids, responses, carried)

    def _by_subject(self, chunk: int, ids: np.ndarray, name: str) -> np.ndarray:
        """A carried column, which has one value a subject, in any of that subject's rows."""
        field = self._carried[name].field
        values = np.full(len(ids), "", object)
        for _, batch in self._spooled(chunk):
            batch = batch.filter(~is_empty(self._carried[name].settled(batch[field])))
            rows = batch["row"].to_numpy()
            cells = batch[field].to_numpy(zero_copy_only=False)
            new = values[rows] == ""
            values[rows[new][::-1]] = cells[new][::-1]
            if len(other := np.flatnonzero(values[rows] != cells)):
                row = rows[other[0]]
                at = int(other[0])
                raise InputError(
                    f"{self._table.place(batch['line'][at].as_py())}: the subject "
                    f"{str(ids[row])!r} has both {values[row]!r} and {cells[at]!r} in {name!r}. "
                    "A carried column has one value for each subject."
                )
        return self._carried[name].values(pa.array(values, pa.string()))

    def _whole_rows(
        self, ids: pa.Array, items: pa.Array, responses: pa.Array, lines: np.ndarray
    ) -> np.ndarray:
        """Empty rows are dropped; any other needs both an id and an item."""
        no_id = is_empty(ids)
        no_item = is_empty(items)
        for at in np.flatnonzero(no_id | no_item):
            if no_id[at] != no_item[at] or not is_missing_mark(value_of(responses[at].as_py())):
                lacking = "id" if no_id[at] else "item"
                raise InputError(f"{self._table.place(lines[at])}: the row has no {lacking}.")
        return ~no_id

    def _add(self, cells: pa.RecordBatch, lines: np.ndarray) -> None:
        """`cells` has the id, the item, the response and then the carried columns."""
        subjects, names, answers = map(distinct, cells.columns[:3])
        items, found = self._pairs.add(names, answers, lines)
        chunks, rows = np.divmod(self._subjects.number(subjects.cells)[subjects.which], CHUNK)
        columns: dict[str, Any] = {
            "row": rows.astype(np.uint32),
            "item": items,
            "byte": found,
            "line": lines,
        }
        for column in self._carried.values():
            column.note(cells[column.field])
            columns[column.field] = cells[column.field]
        order = np.argsort(chunks, kind="stable")
        for part in np.split(order, np.flatnonzero(np.diff(chunks[order])) + 1):
            span = self._spool.put(**{name: array.take(part) for name, array in columns.items()})
            self._spans[int(chunks[part[0]])].append(span)

    def _spooled(self, chunk: int) -> Iterator[tuple[np.ndarray, pa.RecordBatch]]:
        """The chunk's responses, each with its position in the flattened (subject, item) block."""
        for batch in map(self._spool.get, self._spans[chunk]):
            rows = batch["row"].to_numpy().astype(np.int64)
            yield rows * len(self.counters) + batch["item"].to_numpy(), batch

    def _sorted(self, chunk: int, field: str) -> tuple[np.ndarray, np.ndarray]:
        """The chunk's positions in order, equal ones by line, and a spooled field of each."""
        parts = [(cells, batch[field].to_numpy()) for cells, batch in self._spooled(chunk)]
        cells, values = map(np.concatenate, zip(*parts, strict=True))
        # With its place in its low bits a position sorts stably, and far faster than by argsort.
        bits = len(cells).bit_length()
        keys = np.sort(cells << bits | np.arange(len(cells)))
        return keys >> bits, values[keys & ((1 << bits) - 1)]

    def _refuse_repeat(self, chunk: int, ids: np.ndarray) -> None:
        cells, lines = self._sorted(chunk, "line")
        again = np.flatnonzero(cells[1:] == cells[:-1]) + 1
        at = again[lines[again].argmin()]
        row, item = divmod(cells[at], len(self.counters))
        raise InputError(
            f"{self._table.place(lines[at])}: the pair of subject {str(ids[row])!r} and item "
            f"{list(self.counters)[item]!r} is repeated from {self._table.unit} {lines[at - 1]}. "
            "Keep one response for each pair, or say which attempt counts: --repeats first, last "
            "or highest."
        )


class _PairCounter:
    """Counts the pairs of item and value. Only a pair that is new costs a step in Python.

    counters  In order of first appearance. Their counts are filled in by `close`.
    """

    def __init__(self, table: str) -> None:
        self.counters: dict[str, ValueCounter] = {}
        self._table = table
        self._names = pa.array([], pa.string())
        self._numbered: list[ValueCounter] = []
        self._values: dict[Value, int] = {}
        # By key. The last one is above any real key, so that every search ends at an entry.
        self._known = np.array([(np.iinfo(np.int64).max, 0, 0)], _PAIR)

    def add(
        self, names: DistinctCells, answers: DistinctCells, lines: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Count some rows, and return each one's item, by its number, and byte."""
        items = self._number(names.cells)[names.which]
        places: dict[Value, int] = {}
        which = [places.setdefault(value_of(c), len(places)) for c in answers.cells.to_pylist()]
        values = list(places)
        pairs = distinct(pa.array(items * _VALUES + np.array(which)[answers.which]))
        item, place = np.divmod(pairs.cells.to_numpy(), _VALUES)
        counts = np.bincount(pairs.which)

        keys = item * _VALUES + np.array([self._values.get(v, -1) for v in values])[place]
        order = np.argsort(keys)
        at = np.empty_like(order)
        at[order] = np.searchsorted(self._known["key"], keys[order])
        old = self._known["key"][at] == keys
        table = self._known["byte"][at]
        self._known["count"][at[old]] += counts[old]

        new = np.flatnonzero(~old)
        added = []
        entries = (column[new].tolist() for column in (item, place, counts, lines[pairs.firsts]))
        for k, i, p, count, line in zip(new.tolist(), *entries, strict=True):
            table[k] = byte = self._numbered[i].add(values[p], 0, line)
            # A column of free text must not fill the memory.
            if not self._numbered[i].full:
                value = self._values.setdefault(values[p], len(self._values))
                added.append((i * _VALUES + value, byte, count))
        if added:
            fresh = np.array(sorted(added), _PAIR)
            before = np.searchsorted(self._known["key"], fresh["key"])
            self._known = np.insert(self._known, before, fresh)
        return items.astype(np.int32), table[pairs.which]

    def close(self) -> None:
        for key, byte, count in self._known[:-1].tolist():
            self._numbered[key // _VALUES].counts[byte] += count

    def _number(self, different: pa.Array) -> np.ndarray:
        numbers = pc.index_in(different, self._names).fill_null(-1).to_numpy().astype(np.int64)
        if (new := numbers < 0).any():
            check_items(self._table, len(self._names) + int(new.sum()))
            numbers[new] = len(self._names) + np.arange(new.sum())
            names = different.filter(new)
            self._names = pa.concat_arrays([self._names, names])
            for name in names.to_pylist():
                self._numbered.append(self.counters.setdefault(name, ValueCounter()))
        return numbers


class _SubjectIndex:
    """Numbers ids in order of first appearance, in arrays and not a dictionary, to save memory."""

    def __init__(self) -> None:
        self._sorted = np.empty(0, "S1")
        self._numbers = np.empty(0, np.int64)

    def __len__(self) -> int:
        return len(self._numbers)

    def number(self, different: pa.Array) -> np.ndarray:
        ids = different.cast(pa.binary()).to_numpy(zero_copy_only=False).astype("S")
        if ids.itemsize > self._sorted.itemsize:
            self._sorted = self._sorted.astype(ids.dtype)
        order = np.argsort(ids, kind="stable")
        ids = ids[order].astype(self._sorted.dtype)
        at = np.searchsorted(self._sorted, ids)
        known = at < len(self)
        known[known] = self._sorted[at[known]] == ids[known]
        numbers = np.empty(len(ids), np.int64)
        numbers[order[known]] = self._numbers[at[known]]
        if len(new := order[~known]):
            numbers[np.sort(new)] = len(self) + np.arange(len(new))
            self._sorted = np.insert(self._sorted, at[~known], ids[~known])
            self._numbers = np.insert(self._numbers, at[~known], numbers[new])
        return numbers

    def ids(self) -> np.ndarray:
        """The ids as UTF-8 bytes, by number."""
        ids = np.empty_like(self._sorted)
        ids[self._numbers] = self._sorted
        return ids
