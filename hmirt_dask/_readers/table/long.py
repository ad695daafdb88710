"""Reading a table with a row for each response, in any order."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hmirt_dask._errors import InputError
from hmirt_dask._model.design import MISSING
from hmirt_dask._readers.table.cells import (
    Distinct,
    Tally,
    Value,
    distinct,
    is_missing_mark,
    tidy,
    value_of,
)
from hmirt_dask._readers.table.options import REFUSE
from hmirt_dask._readers.table.shape import Shape
from hmirt_dask._readers.table.source import check_items
from hmirt_dask._readers.table.subjects import Rows, Spool, Ticket, is_empty, labels, subject_ids
from hmirt_dask._store.cohort import CHUNK

_PAIR = np.dtype([("key", np.int64), ("byte", np.uint8), ("count", np.int64)])
_VALUES = 1 << 32
"""A pair's key is its item's number times this, plus its value's number."""


class Attempts(NamedTuple):
    """A chunk of subjects, and the table's rows for them: by subject, then item, then line.

    cells  (attempt,) subject × the number of tallies + tally.
    """

    ids: np.ndarray
    cells: np.ndarray
    bytes: np.ndarray
    carried: dict[str, np.ndarray]


class Long:
    """Spools responses by chunk of subjects. Memory holds the ids, and never all the responses."""

    def __init__(self, shape: Shape, spool: Spool, repeats: str) -> None:
        assert shape.long
        self._carried, self.repeats = shape.carried, repeats
        self._pairs = Pairs(shape.table.name)
        self.tallies = self._pairs.tallies
        self._table, self._columns, self._spool = shape.table, shape.long, spool
        self._roster = Roster()
        self._tickets: dict[int, list[Ticket]] = defaultdict(list)

    def __len__(self) -> int:
        return len(self._roster)

    def read(self, after_block: Callable[[float], None]) -> None:
        carried = self._carried.values()
        beside = [column.position for column in carried]
        for arrays, lines, fraction in self._table.by_position([*self._columns, *beside]):
            ids, items, responses = (arrays[k] for k in self._columns)
            ids = subject_ids(self._table, self._columns.subject, ids, lines)
            items = labels(self._table, items, lines, "item name")
            if not self._table.as_before:
                # An item's name stays as a model file would spell it, two spaces and all.
                ids, items = tidy(ids), tidy(items, r"\p{Zs}")
            keep = self._whole_rows(ids, items, responses, lines)
            if keep.any():
                further = {c.field: c.text(arrays[c.position], lines) for c in carried}
                cells = pa.record_batch({"id": ids, "item": items, "response": responses} | further)
                self._add(cells.filter(keep), lines[keep])
            after_block(fraction)
        self._pairs.close()

    def rows(self) -> Iterator[Rows]:
        """Dense blocks, which have no room for a second attempt."""
        for chunk, ids in self._chunks():
            block, expected = np.full(len(ids) * len(self.tallies), MISSING, np.uint8), 0
            for cells, batch in self._spooled(chunk):
                block[cells] = batch["byte"].to_numpy()
                expected += len(cells)
            if np.count_nonzero(block != MISSING) != expected:
                self._refuse_repeat(chunk, ids)
            yield Rows(ids, block.reshape(len(ids), -1), self._carried_by(chunk, ids))

    def attempts(self) -> Iterator[Attempts]:
        for chunk, ids in self._chunks():
            cells, found = self._sorted(chunk, "byte")
            if self.repeats == REFUSE and (cells[1:] == cells[:-1]).any():
                self._refuse_repeat(chunk, ids)
            yield Attempts(ids, cells, found, self._carried_by(chunk, ids))

    def _chunks(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each chunk's number and ids."""
        ids = self._roster.ids()
        for chunk in range(len(self._tickets)):
            part = ids[chunk * CHUNK : (chunk + 1) * CHUNK]
            yield chunk, np.char.decode(part, "utf-8").astype(object)

    def _carried_by(self, chunk: int, ids: np.ndarray) -> dict[str, np.ndarray]:
        return {name: self._by_subject(chunk, ids, name) for name in self._carried}

    def _by_subject(self, chunk: int, ids: np.ndarray, name: str) -> np.ndarray:
        """A carried column, which has one value a subject, in any of that subject's rows."""
        field, values = self._carried[name].field, np.full(len(ids), "", object)
        for _, batch in self._spooled(chunk):
            batch = batch.filter(~is_empty(self._carried[name].settled(batch[field])))
            rows, cells = batch["row"].to_numpy(), batch[field].to_numpy(zero_copy_only=False)
            new = values[rows] == ""
            values[rows[new][::-1]] = cells[new][::-1]
            if len(other := np.flatnonzero(values[rows] != cells)):
                row, at = rows[other[0]], int(other[0])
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
        no_id, no_item = is_empty(ids), is_empty(items)
        for at in np.flatnonzero(no_id | no_item):
            if no_id[at] != no_item[at] or not is_missing_mark(value_of(responses[at].as_py())):
                lacking = "id" if no_id[at] else "item"
                raise InputError(f"{self._table.place(lines[at])}: the row has no {lacking}.")
        return ~no_id

    def _add(self, cells: pa.RecordBatch, lines: np.ndarray) -> None:
        """`cells` has the id, the item, the response and then the carried columns."""
        subjects, names, answers = map(distinct, cells.columns[:3])
        items, found = self._pairs.add(names, answers, lines)
        chunks, rows = np.divmod(self._roster.number(subjects.cells)[subjects.which], CHUNK)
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
            ticket = self._spool.put(**{name: array.take(part) for name, array in columns.items()})
            self._tickets[int(chunks[part[0]])].append(ticket)

    def _spooled(self, chunk: int) -> Iterator[tuple[np.ndarray, pa.RecordBatch]]:
        """The chunk's responses, each with its position in the flattened (subject, item) block."""
        for batch in map(self._spool.get, self._tickets[chunk]):
            rows = batch["row"].to_numpy().astype(np.int64)
            yield rows * len(self.tallies) + batch["item"].to_numpy(), batch

    def _sorted(self, chunk: int, field: str) -> tuple[np.ndarray, np.ndarray]:
        """The chunk's positions in order, equal ones by line, and a spooled field of each."""
        parts = [(cells, batch[field].to_numpy()) for cells, batch in self._spooled(chunk)]
        cells, values = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(cells, kind="stable")
        return cells[order], values[order]

    def _refuse_repeat(self, chunk: int, ids: np.ndarray) -> None:
        cells, lines = self._sorted(chunk, "line")
        again = np.flatnonzero(cells[1:] == cells[:-1]) + 1
        at = again[lines[again].argmin()]
        row, item = divmod(cells[at], len(self.tallies))
        raise InputError(
            f"{self._table.place(lines[at])}: the pair of subject {str(ids[row])!r} and item "
            f"{list(self.tallies)[item]!r} is repeated from {self._table.unit} {lines[at - 1]}. "
            "Keep one response for each pair, or say which attempt counts: --repeats first, last "
            "or highest."
        )


class Pairs:
    """Counts the pairs of item and value. Only a pair that is new costs a step in Python.

    tallies  In order of first appearance. Their counts are filled in by `close`.
    """

    def __init__(self, table: str) -> None:
        self.tallies: dict[str, Tally] = {}
        self._table = table
        self._names = pa.array([], pa.string())
        self._numbered: list[Tally] = []
        self._values: dict[Value, int] = {}
        # By key. The last one is above any real key, so that every search ends at an entry.
        self._known = np.array([(np.iinfo(np.int64).max, 0, 0)], _PAIR)

    def add(
        self, names: Distinct, answers: Distinct, lines: np.ndarray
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
        old, table = self._known["key"][at] == keys, self._known["byte"][at]
        self._known["count"][at[old]] += counts[old]

        new, added = np.flatnonzero(~old), []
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
                self._numbered.append(self.tallies.setdefault(name, Tally()))
        return numbers


class Roster:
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
