"""Reading a table with a row for each response, in any order."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from hmirt_dask._errors import InputError
from hmirt_dask._model.design import MISSING
from hmirt_dask._sources.table.carried import Carried
from hmirt_dask._sources.table.cells import Tally, distinct, is_missing_mark, value_of
from hmirt_dask._sources.table.layout import LongColumns
from hmirt_dask._sources.table.source import Table, check_items
from hmirt_dask._sources.table.spool import Rows, Spool, Ticket
from hmirt_dask._sources.table.subjects import Roster, is_empty, labels, subject_ids
from hmirt_dask._store.cohort import CHUNK


class Long:
    """Spools responses by chunk of subjects. Memory holds the ids, and never all the responses."""

    def __init__(
        self, table: Table, columns: LongColumns, carried: Mapping[str, Carried], spool: Spool
    ) -> None:
        self._carried = carried
        self.tallies: dict[str, Tally] = {}
        self._table, self._columns, self._spool = table, columns, spool
        self._roster = Roster()
        self._items: dict[str, int] = {}
        self._tickets: dict[int, list[Ticket]] = defaultdict(list)

    def __len__(self) -> int:
        return len(self._roster)

    def read(self, after_block: Callable[[float], None]) -> None:
        beside = [column.position for column in self._carried.values()]
        wanted = list(dict.fromkeys([*self._columns, *beside]))
        for arrays, lines, fraction in self._table.blocks(wanted):
            ids, items, responses = arrays[:3]
            ids = subject_ids(self._table, self._columns.subject, ids, lines)
            items = labels(self._table, items, lines, "item name")
            keep = self._whole_rows(ids, items, responses, lines)
            if keep.any():
                further = {
                    f"carried{k}": column.text(arrays[wanted.index(column.position)], lines)
                    for k, column in enumerate(self._carried.values())
                }
                cells = pa.record_batch({"id": ids, "item": items, "response": responses} | further)
                self._add(cells.filter(keep), lines[keep])
            after_block(fraction)

    def rows(self) -> Iterator[Rows]:
        all_ids, width = self._roster.ids(), len(self._items)
        for chunk in range(len(self._tickets)):
            ids = np.char.decode(all_ids[chunk * CHUNK : (chunk + 1) * CHUNK], "utf-8")
            block, expected = np.full(len(ids) * width, MISSING, np.uint8), 0
            for cells, batch in self._spooled(chunk):
                block[cells] = batch["byte"].to_numpy()
                expected += len(cells)
            if np.count_nonzero(block != MISSING) != expected:
                self._refuse_repeat(chunk, ids)
            carried = {
                name: column.values(self._by_subject(chunk, ids, name))
                for name, column in self._carried.items()
            }
            yield Rows(ids.astype(object), block.reshape(-1, width), carried)

    def sample(self) -> dict[str, np.ndarray]:
        """None is taken: whatever a long table lists as an item is no total of other columns."""
        return {}

    def _by_subject(self, chunk: int, ids: np.ndarray, name: str) -> pa.Array:
        """A carried column, which has one value a subject, in any of that subject's rows."""
        field, values = f"carried{list(self._carried).index(name)}", np.full(len(ids), "", object)
        for _, batch in self._spooled(chunk):
            batch = batch.filter(~is_empty(batch[field]))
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
        return pa.array(values, pa.string())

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
        check_items(self._table.name, len(self._items.keys() | names.cells.to_pylist()))
        numbers = [self._items.setdefault(n, len(self._items)) for n in names.cells.to_pylist()]
        tallies = [self.tallies.setdefault(name, Tally()) for name in names.cells.to_pylist()]
        values = [value_of(cell) for cell in answers.cells.to_pylist()]
        pairs = distinct(pa.array(names.which.astype(np.int64) * len(values) + answers.which))
        entries = zip(
            pairs.cells.to_pylist(), pairs.counts, lines[pairs.firsts].tolist(), strict=True
        )
        table = [
            tallies[pair // len(values)].add(values[pair % len(values)], count, line)
            for pair, count, line in entries
        ]
        chunks, rows = np.divmod(self._roster.number(subjects.cells)[subjects.which], CHUNK)
        columns: dict[str, Any] = {
            "row": rows.astype(np.uint32),
            "item": np.array(numbers, np.uint16)[names.which],
            "byte": np.array(table, np.uint8)[pairs.which],
            "line": lines,
        }
        for field, column in zip(cells.schema.names[3:], self._carried.values(), strict=True):
            column.note(cells[field])
            columns[field] = cells[field]
        order = np.argsort(chunks, kind="stable")
        for part in np.split(order, np.flatnonzero(np.diff(chunks[order])) + 1):
            ticket = self._spool.put(**{name: array.take(part) for name, array in columns.items()})
            self._tickets[int(chunks[part[0]])].append(ticket)

    def _spooled(self, chunk: int) -> Iterator[tuple[np.ndarray, pa.RecordBatch]]:
        """The chunk's responses, each with its position in the flattened (subject, item) block."""
        for batch in map(self._spool.get, self._tickets[chunk]):
            rows = batch["row"].to_numpy().astype(np.int64)
            yield rows * len(self._items) + batch["item"].to_numpy(), batch

    def _refuse_repeat(self, chunk: int, ids: np.ndarray) -> None:
        seen = np.zeros(len(ids) * len(self._items), bool)
        for cells, _ in self._spooled(chunk):
            again = np.ones(len(cells), bool)
            again[np.unique(cells, return_index=True)[1]] = False
            if len(repeats := cells[again | seen[cells]]):
                break
            seen[cells] = True
        first, second, *_ = np.concatenate(
            [batch["line"].to_numpy()[at == repeats[0]] for at, batch in self._spooled(chunk)]
        )
        row, item = divmod(repeats[0], len(self._items))
        raise InputError(
            f"{self._table.place(second)}: the pair of subject {str(ids[row])!r} and item "
            f"{list(self._items)[item]!r} is repeated from {self._table.unit} {first}. "
            "Keep one response for each pair."
        )
