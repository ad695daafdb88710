"""A table's columns on their way through the import: ids, carried columns, answers.

None can be stored until all its values have been seen, so they wait in a spool.
"""

import io
import re
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hmirt_dask._errors import InputError
from hmirt_dask._readers.formats.table import (
    MAX_NAME,
    InputTable,
    Value,
    distinct,
    first_true,
    is_rounded,
    lengths,
    normalise_spaces,
    plain,
    texts,
    value_of,
)
from hmirt_dask._text import COMMA, NULLS, PLACEHOLDERS, POINT

MOST_VALUES = 250

_ROUNDED = r"^[0-9]([.,][0-9]+)?[eE]\+[0-9]+$"
MAX_TEXT = 4096

_NULLS = pa.array(NULLS)
_PLACEHOLDERS = pa.array(PLACEHOLDERS)
_LABEL = "^[^0-9.,]*(0[0-9]|[0-9]{16})|[eE][-−+]?[0-9]{3}"
"""A leading zero, a sixteenth digit or a huge exponent makes a label of a number."""
SpoolSpan = tuple[int, int]
"""Where a batch starts in the spool, and its bytes."""


class ValueCounter:
    """The values met in one column, or for one item of a long table. Each is given a byte.

    What they mean is settled later, when all have been seen. Past `MOST_VALUES` of them the
    counter is `full`, and its bytes mean nothing.
    """

    def __init__(self) -> None:
        self.bytes: dict[Value, int] = {}
        self.counts: list[int] = []
        self.lines: list[int] = []
        self.full = False

    def add(self, value: Value, count: int, first_line: int) -> int:
        if value not in self.bytes:
            if len(self.bytes) == MOST_VALUES:
                self.full = True
                return 0
            self.bytes[value] = len(self.bytes)
            self.counts.append(0)
            self.lines.append(first_line)
        self.counts[self.bytes[value]] += count
        return self.bytes[value]

    def add_column(self, array: pa.Array, lines: np.ndarray) -> np.ndarray:
        """Count the cells, and return their bytes."""
        if self.full:
            return np.zeros(len(array), np.uint8)
        found = distinct(array)
        table = np.zeros(len(found.cells), np.uint8)
        counts = np.bincount(found.which).tolist()
        entries = zip(found.cells, counts, lines[found.firsts].tolist(), strict=True)
        for k, (cell, count, line) in enumerate(entries):
            table[k] = self.add(value_of(cell.as_py()), count, line)
            if self.full:
                break
        return table.take(found.which)


def labels(table: InputTable, array: pa.Array, lines: np.ndarray, what: str) -> pa.Array:
    """A column of ids or item names as trimmed text, "" where there is none."""

    def refuse(wrong: pa.Array, cause: str) -> None:
        if (at := first_true(wrong)) is not None:
            shown = str(array[at].as_py())[:40]
            raise InputError(f"{table.place(lines[at])}: the {what} {shown!r} {cause}")

    rounded = "was stored as a number too long to keep all its digits. Store such values as text."
    array = plain(array)
    if pa.types.is_floating(array.type):
        refuse(is_rounded(array), rounded)
    array = pc.utf8_trim_whitespace(pc.utf8_trim(texts(array), "\ufeff\u200b"))
    refuse(pc.match_substring_regex(array, _ROUNDED), rounded)
    refuse(
        pc.match_substring_regex(array, r"[\x00-\x1f]"),
        "holds a line break or another control character. Is a quote out of place?",
    )
    refuse(pc.greater(pc.utf8_length(array), MAX_NAME), f"is longer than {MAX_NAME} characters.")
    return array


def subject_ids(table: InputTable, column: int, array: pa.Array, lines: np.ndarray) -> pa.Array:
    ids = labels(table, array, lines, "id")
    name = table.columns[column]
    if name and (at := first_true(pc.equal(ids, name))) is not None:
        raise InputError(f"{table.place(lines[at])}: the header is repeated. Delete this row.")
    return ids


def is_empty(cells: pa.Array) -> np.ndarray:
    return lengths(cells) == 0


class CarriedColumn:
    """One such column. It is spooled as text, as its type is known only when all has been seen:
    whole numbers; any numbers, with NaN for none; or else text, with "" for none.

    With `na_is_missing`, NA is never the name of a group.
    """

    def __init__(self, table: InputTable, name: str, *, na_is_missing: bool) -> None:
        self.position = table.columns.index(name)
        self.field = f"carried{self.position}"
        self._table = table
        self._name = name
        self._na_is_missing = na_is_missing
        self._notations = [POINT, COMMA]
        self._whole = self._all_capitals = True
        self._has_plain_tens = False
        self._marked = ""
        self._rows = self._na = 0

    @property
    def is_text(self) -> bool:
        return not self._notations

    @property
    def _has_group_na(self) -> bool:
        """NA is Namibia among codes such as ZA, and too common to be a gap in a fifth of rows."""
        is_likely = self._all_capitals or self._na >= max(self._rows / 5, 5)
        return self.is_text and is_likely and not self._na_is_missing

    def text(self, array: pa.Array, lines: np.ndarray) -> pa.Array:
        if pa.types.is_floating(array.type) and self._notations:
            self._notations = [POINT]
        cells = pc.utf8_trim_whitespace(texts(array))
        cells = cells if self._table.as_before else normalise_spaces(cells)
        if (at := first_true(pc.greater(pc.utf8_length(cells), MAX_TEXT))) is not None:
            raise InputError(
                f"{self._table.place(lines[at])}, column {self._name!r}: a carried value is longer "
                f"than the limit of {MAX_TEXT:,} characters."
            )
        return pc.if_else(pc.is_in(cells, _NULLS), "", cells)

    def note(self, cells: pa.Array) -> None:
        """Take account of values that will be stored."""
        self._rows += len(cells)
        self._na += pc.equal(cells, "NA").true_count
        cells = cells.unique()
        self._whole = self._whole and _all(cells, "^[+-]?[0-9]+$")
        cells = cells.filter(pc.invert(pc.is_in(cells, _PLACEHOLDERS)))
        self._all_capitals = self._all_capitals and _all(cells, "^[A-Z]{2,5}$")
        if pc.match_substring_regex(cells, _LABEL).true_count:
            self._notations = []
        if not self._whole:
            self._notations = [n for n in self._notations if _all(cells, n.pattern)]
        if len(self._notations) > 1:
            self._has_plain_tens |= not _all(cells, "^[+-]?[0-9]$|[.,]")
            marked = cells.filter(pc.match_substring_regex(cells, "[.,]"))
            self._marked = self._marked or (marked[0].as_py() if len(marked) else "")

    def settle(self) -> None:
        """Once all is noted. Where every mark has three digits after it, it may be of either kind.

        It is decimal if the file's kind makes that likely, and no number such as 860 is beside it.
        """
        if len(self._notations) < 2 or not self._marked:
            return
        is_point = "." in self._marked
        delimiter = self._table.delimiter
        is_likely = (is_point or delimiter == ";") and not self._has_plain_tens
        if is_likely or (is_point and delimiter is None) or self._table.as_before:
            self._notations = [POINT if is_point else COMMA]
        else:
            raise InputError(
                f"{self._table.name}, column {self._name!r}: {self._marked!r} may be "
                f"{re.sub('[.,]', '', self._marked)} or {self._marked.replace(',', '.')}, as its "
                "mark may group thousands or be a decimal one. Save the column with no separator "
                "of thousands, or with another number of decimals than three."
            )

    def settled(self, cells: pa.Array) -> pa.Array:
        """With "" for NA, unless that is a group."""
        if self._has_group_na or not self._na:
            return cells
        return pc.if_else(pc.equal(cells, "NA"), "", cells)

    def values(self, cells: pa.Array) -> np.ndarray:
        if self.is_text:
            return self.settled(cells).to_numpy(zero_copy_only=False)
        if self._whole:
            return cells.cast(pa.float64()).to_numpy().astype(np.int64)
        cells = pc.if_else(pc.is_in(cells, _PLACEHOLDERS), "nan", cells)
        for old, new in self._notations[0].replacements.items():
            cells = pc.replace_substring(cells, old, new)
        return cells.cast(pa.float64()).to_numpy()

    def describe(self) -> str:
        words = [self._name, "(text)"] if self.is_text else [self._name]
        if self._na:
            meaning = "a group, unless --missing NA is given" if self._has_group_na else "no value"
            words.append(f"({self._na:,} NA, read as {meaning})")
        return " ".join(words)


def _all(cells: pa.Array, pattern: str) -> bool:
    return not pc.match_substring_regex(cells, pattern).false_count


class RowSpool:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._options = pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)

    def put(self, **columns: Any) -> SpoolSpan:
        """Keep equally long arrays."""
        batch = pa.record_batch(columns)
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, batch.schema, options=self._options) as writer:
            writer.write(batch)
        return self._file.seek(0, io.SEEK_END), self._file.write(sink.getvalue())

    def get(self, span: SpoolSpan) -> pa.RecordBatch:
        start, size = span
        self._file.seek(start)
        return pa.ipc.open_stream(self._file.read(size)).read_next_batch()
