"""Reading a table with a row for each subject."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pandas as pd
import pyarrow as pa

from hmirt_dask._errors import InputError
from hmirt_dask._sources.table.cells import Tally, is_missing_mark
from hmirt_dask._sources.table.names import says_total
from hmirt_dask._sources.table.source import Table
from hmirt_dask._sources.table.spool import Spool, Ticket
from hmirt_dask._sources.table.subjects import is_empty, subject_ids


class Wide:
    """Tallies and spools the columns in `wanted` (name -> position). Memory: 16 bytes a subject."""

    def __init__(self, table: Table, ids: int | None, wanted: Mapping[str, int], spool: Spool):
        self.tallies = {name: Tally() for name in wanted}
        self._table, self._ids, self._wanted, self._spool = table, ids, wanted, spool
        self._tickets: list[Ticket] = []
        self._size = 0

    def __len__(self) -> int:
        return self._size

    def read(self, after_block: Callable[[float], None]) -> None:
        hashes = []
        columns = [*self._wanted.values(), *([] if self._ids is None else [self._ids])]
        for arrays, lines, fraction in self._table.blocks(columns):
            pairs = zip(self.tallies.values(), arrays, strict=False)
            block = np.stack([tally.add_column(array, lines) for tally, array in pairs], axis=1)
            if self._ids is None:
                ids = pa.array(self._size + 1 + np.arange(len(lines))).cast(pa.string())
            else:
                ids = subject_ids(self._table, self._ids, arrays[-1], lines)
                keep = self._rows_with_ids(ids, block, lines)
                ids, block, lines = ids.filter(keep), block[keep], lines[keep]
                hashes.append(_hash(ids))
            if len(lines):
                rows = pa.FixedSizeListArray.from_arrays(block.ravel(), block.shape[1])
                self._tickets.append(self._spool.put(ids=ids, lines=lines, rows=rows))
                self._size += len(lines)
            after_block(fraction)
        if self._size and hashes:
            self._refuse_totals()
            joined = np.concatenate(hashes)
            hashes.clear()
            self._refuse_repeats(joined)

    def rows(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Ids, and (subject, tally) bytes."""
        for batch in map(self._spool.get, self._tickets):
            block = batch["rows"].flatten().to_numpy().reshape(len(batch), -1)
            yield batch["ids"].to_numpy(zero_copy_only=False), block

    def _rows_with_ids(self, ids: pa.Array, block: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """A row without an id is dropped if it is empty, and refused if it is not."""
        nameless = is_empty(ids)
        if nameless.any():
            for tally, column in zip(self.tallies.values(), block[nameless].T, strict=True):
                marks = [byte for value, byte in tally.bytes.items() if is_missing_mark(value)]
                if not tally.full and len(filled := lines[nameless][~np.isin(column, marks)]):
                    raise InputError(
                        f"{self._table.place(filled[0])}: the row has values but no id. Fill the "
                        "id in, or delete the row."
                    )
        return ~nameless

    def _refuse_totals(self) -> None:
        for ticket, ends in (self._tickets[0], slice(1)), (self._tickets[-1], slice(-3, None)):
            batch = self._spool.get(ticket)[ends]
            for row in batch.select(["ids", "lines"]).to_pylist():
                if says_total(row["ids"]):
                    raise InputError(
                        f"{self._table.place(row['lines'])}: the row {row['ids']!r} looks like a "
                        "summary or a key, not a subject. Delete it, or give it another id."
                    )

    def _refuse_repeats(self, hashes: np.ndarray) -> None:
        hashes.sort()
        suspects = hashes[1:][hashes[1:] == hashes[:-1]]
        if not len(suspects):
            return
        seen: dict[str, int] = {}
        for batch in map(self._spool.get, self._tickets):
            batch = batch.filter(np.isin(_hash(batch["ids"]), suspects))
            for id, line in zip(batch["ids"].to_pylist(), batch["lines"].to_pylist(), strict=True):
                if seen.setdefault(id, line) != line:
                    raise InputError(
                        f"{self._table.place(line)}: the id {id!r} is repeated from "
                        f"{self._table.unit} {seen[id]}. A subject has one row. Name another id "
                        "column with --id, or, if each row is one response, the item and response "
                        "columns with --long."
                    )


def _hash(ids: pa.Array) -> np.ndarray:
    return pd.util.hash_array(ids.to_numpy(zero_copy_only=False), categorize=False)
