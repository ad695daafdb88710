"""Reading a table with a row for each response, in any order."""

from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa

from hmirt_dask._errors import InputError
from hmirt_dask._model.design import MISSING
from hmirt_dask._sources.table.cells import Tally, distinct, is_missing_mark, value_of
from hmirt_dask._sources.table.layout import LongColumns
from hmirt_dask._sources.table.source import Table, check_items
from hmirt_dask._sources.table.spool import Spool, Ticket
from hmirt_dask._sources.table.subjects import Roster, is_empty, labels, subject_ids
from hmirt_dask._store.cohort import CHUNK


class Long:
    """Spools responses by chunk of subjects. Memory holds the ids, and never all the responses."""

    def __init__(self, table: Table, columns: LongColumns, spool: Spool) -> None:
        self.tallies: dict[str, Tally] = {}
        self._table, self._columns, self._spool = table, columns, spool
        self._roster = Roster()
        self._items: dict[str, int] = {}
        self._tickets: dict[int, list[Ticket]] = defaultdict(list)

    def __len__(self) -> int:
        return len(self._roster)

    def read(self, after_block: Callable[[float], None]) -> None:
        for (ids, items, responses), lines, fraction in self._table.blocks(self._columns):
            ids = subject_ids(self._table, self._columns.subject, ids, lines)
            items = labels(self._table, items, lines, "item name")
            keep = self._whole_rows(ids, items, responses, lines)
            if keep.any():
                self._add(ids.filter(keep), items.filter(keep), responses.filter(keep), lines[keep])
            after_block(fraction)

    def rows(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Ids, and (subject, tally) bytes."""
        all_ids, width = self._roster.ids(), len(self._items)
        for chunk in range(len(self._tickets)):
            ids = np.char.decode(all_ids[chunk * CHUNK : (chunk + 1) * CHUNK], "utf-8")
            block, expected = np.full(len(ids) * width, MISSING, np.uint8), 0
            for cells, batch in self._spooled(chunk):
                block[cells] = batch["byte"].to_numpy()
                expected += len(cells)
            if np.count_nonzero(block != MISSING) != expected:
                self._refuse_repeat(chunk, ids)
            yield ids.astype(object), block.reshape(-1, width)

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

    def _add(self, ids: pa.Array, items: pa.Array, responses: pa.Array, lines: np.ndarray) -> None:
        subjects, names, answers = distinct(ids), distinct(items), distinct(responses)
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
        columns = {
            "row": rows.astype(np.uint32),
            "item": np.array(numbers, np.uint16)[names.which],
            "byte": np.array(table, np.uint8)[pairs.which],
            "line": lines,
        }
        order = np.argsort(chunks, kind="stable")
        for part in np.split(order, np.flatnonzero(np.diff(chunks[order])) + 1):
            ticket = self._spool.put(**{name: column[part] for name, column in columns.items()})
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
