"""Reading a table with a row for each subject."""

from collections.abc import Callable, Collection, Iterator, Mapping

import numpy as np
import pandas as pd
import pyarrow as pa

from hmirt_dask._errors import InputError
from hmirt_dask._readers.table.cells import Tally, is_missing_mark, tidy
from hmirt_dask._readers.table.names import says_key, says_total
from hmirt_dask._readers.table.options import LAST, REFUSE
from hmirt_dask._readers.table.shape import Shape
from hmirt_dask._readers.table.subjects import Rows, Spool, Ticket, is_empty, subject_ids

_SAMPLE = 500


class Wide:
    """Tallies and spools the columns in `wanted` (name -> position). Memory: 16 bytes a subject.

    no_ids  Why a column that was only guessed to hold ids does not. Rows are then numbered.
    """

    def __init__(self, shape: Shape, wanted: Mapping[str, int], spool: Spool, repeats: str) -> None:
        self.tallies = {name: Tally() for name in wanted}
        self.no_ids: str | None = None
        self._table, self._ids, self._wanted, self._spool = shape.table, shape.ids, wanted, spool
        self._carried, self.repeats = shape.carried, repeats
        self._attempts: dict[str, dict[int, np.ndarray]] = {}
        self._tickets: list[Ticket] = []
        self._rows = self._nameless = 0

    def __len__(self) -> int:
        further = sum(len(attempts) - 1 for attempts in self._attempts.values())
        return self._rows if self._numbered else self._rows - self._nameless - further

    @property
    def _numbered(self) -> bool:
        return self._ids.column is None or self.no_ids is not None

    def read(self, after_block: Callable[[float], None]) -> None:
        hashes = []
        beside = [column.position for column in self._carried.values()]
        beside += [] if self._ids.column is None else [self._ids.column]
        for read, lines, fraction in self._table.by_position([*self._wanted.values(), *beside]):
            found = [self.tallies[n].add_column(read[k], lines) for n, k in self._wanted.items()]
            block = np.stack(found, axis=1)
            ids = self._ids_of(read, block, lines)
            keep = np.ones(len(ids), bool) if self._numbered else ~is_empty(ids)
            if not self._numbered:
                hashes.append(_hash(tidy(ids.filter(keep))))
            further = {}
            for column in self._carried.values():
                further[column.field] = cells = column.text(read[column.position], lines)
                column.note(cells if self._ids.guessed else cells.filter(keep))
            rows = pa.FixedSizeListArray.from_arrays(block.ravel(), block.shape[1])
            self._tickets.append(self._spool.put(ids=ids, lines=lines, rows=rows, **further))
            self._rows += len(lines)
            self._nameless += len(lines) - int(keep.sum())
            after_block(fraction)
        if len(self) and not self._numbered:
            joined = np.concatenate(hashes)
            hashes.clear()
            self._check_ids(joined)

    def rows(self, merge: Callable[[np.ndarray], np.ndarray]) -> Iterator[Rows]:
        """`merge` makes one row of bytes from a subject's several."""
        done = 0
        pick = max if self.repeats == LAST else min
        merged = {pick(rows): merge(np.stack([*rows.values()])) for rows in self._attempts.values()}
        passed = [line for rows in self._attempts.values() for line in rows if line not in merged]
        for batch in self._batches():
            if passed and not len(batch := batch.filter(~np.isin(batch["lines"], passed))):
                continue
            ids, block = batch["ids"], _block(batch)
            if merged:
                rows = zip(batch["lines"].to_pylist(), block, strict=True)
                block = np.stack([merged.get(line, row) for line, row in rows])
            if self._numbered:
                ids = pa.array(done + 1 + np.arange(len(batch))).cast(pa.string())
            done += len(batch)
            carried = {n: column.values(batch[column.field]) for n, column in self._carried.items()}
            yield Rows(ids.to_numpy(zero_copy_only=False), block, carried)

    def sample(self, names: Collection[str]) -> dict[str, np.ndarray]:
        """These columns' bytes in the first rows."""
        columns = zip(self.tallies, _block(next(self._batches())[:_SAMPLE]).T, strict=True)
        return {name: column for name, column in columns if name in names}

    def _batches(self, order: int = 1) -> Iterator[pa.RecordBatch]:
        """Rows without an id are empty, and left out."""
        for batch in map(self._spool.get, self._tickets[::order]):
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
        for tally, column in zip(self.tallies.values(), block[nameless].T, strict=True):
            marks = [byte for value, byte in tally.bytes.items() if is_missing_mark(value)]
            if not tally.full and len(filled := lines[nameless][~np.isin(column, marks)]):
                is_first = not self._rows and bool(filled[0] == lines[0])
                advice = " If it is the key, give --key first-row." if is_first else ""
                raise InputError(
                    f"{self._table.place(filled[0])}: the row has values but no id. Fill the "
                    f"id in, or delete the row.{advice}"
                )

    def _check_ids(self, hashes: np.ndarray) -> None:
        if not self._ids.guessed:
            self._refuse_summaries()
        try:
            self._find_attempts(hashes)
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

    def _find_attempts(self, hashes: np.ndarray) -> None:
        """The rows of the ids that come more than once, by line. Only these are held in memory."""
        hashes.sort()
        suspects = hashes[1:][hashes[1:] == hashes[:-1]]
        found: dict[str, dict[int, np.ndarray]] = {}
        for batch in self._batches() if len(suspects) else ():
            ids, lines, block = tidy(batch["ids"]), batch["lines"].to_numpy(), _block(batch)
            for at in np.flatnonzero(np.isin(_hash(ids), suspects)):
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


def _hash(ids: pa.Array) -> np.ndarray:
    return pd.util.hash_array(ids.to_numpy(zero_copy_only=False), categorize=False)
