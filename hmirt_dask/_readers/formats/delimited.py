"""Delimited text as a table. PyArrow parses its bytes, and only the columns in use are decoded."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from hmirt_dask._errors import InputError, log
from hmirt_dask._input_files import MAX_LINE, TextFile, TextRow
from hmirt_dask._readers.formats.table import (
    SAVE_ADVICE,
    InputTable,
    RowBlock,
    check_width,
    distinct,
    lengths,
)
from hmirt_dask._readers.names import find_header, no_header, with_lacking_name

_LINE = re.compile(rb"[^\r\n]*(?:\r\n|\r|\n|$)")
_CHUNK = 4 << 20
_CACHED = 1 << 20
"""Bytes that PyArrow parses at a time where it may choose, so that they stay in the CPU's cache."""
_OTHER_CODE_PAGE = "save it as UTF-8, or name the encoding with --encoding"


def open_delimited(file: TextFile, headed: bool) -> InputTable:
    check_width(file.name, max(len(row.cells) for row in file.rows))
    whole = with_lacking_name(file.rows) if headed else no_header(file.rows)
    header, margin = (whole, 0) if whole else find_header(file.name, file.rows)
    if file.delimiter == " " and "" in header.cells[1:-1]:
        raise InputError(
            f"{file.name} has columns lined up with spaces, where an empty cell cannot be told "
            f"from padding. {SAVE_ADVICE} Or remove the header, and give the columns with --fixed."
        )

    def blocks(columns: Sequence[int]) -> Iterator[RowBlock]:
        yield from DelimitedRows(file, header).blocks(columns)
        file.tell_code_page(_OTHER_CODE_PAGE)

    return InputTable(file.name, header.cells, blocks, "line", margin, delimiter=file.delimiter)


def filled_lines(file: TextFile) -> Iterator[tuple[pa.Array, np.ndarray, float]]:
    """The lines that are not blank, their numbers, and the fraction read."""
    done = 0
    for data, fraction in file.chunks():
        lines = pa.array(data.splitlines(), pa.binary())
        numbers = done + 1 + np.arange(len(lines))
        lines = _decoded(file, lines, numbers)
        filled = np.flatnonzero(lengths(pc.utf8_trim_whitespace(lines)))
        if len(filled):
            yield lines.take(filled), numbers[filled], fraction
        done += len(lines)
    file.tell_code_page(_OTHER_CODE_PAGE)


def _decoded(file: TextFile, cells: pa.Array, lines: np.ndarray) -> pa.Array:
    """A binary column as text. Nearly every one is ASCII, and needs no copy."""
    if np.frombuffer(cells.buffers()[2] or b"", np.uint8).max(initial=0) < 128:
        return cells.view(pa.string())
    found = distinct(cells)
    decoded = map(file.decode, found.cells.to_pylist(), lines[found.firsts].tolist())
    return pa.array(list(decoded), pa.string()).take(found.which)


_Parsed = tuple[list[pa.Array], np.ndarray, bytes]
"""Of a chunk: binary columns, each record's line, and the bytes of an unfinished record."""


class DelimitedRows:
    """The records below a file's `header`. One with too few or too many cells is refused.

    PyArrow parses a chunk whose lines are all regular records. Any other goes through the file's
    strict parser, which knows line numbers and notices a quote that is never closed.

    cut  If the file `may_be_cut`, the fault of a last line that has been left out for it.
    """

    def __init__(self, file: TextFile, header: TextRow, *, may_be_cut: bool = False) -> None:
        self.cut: str | None = None
        self._file = file
        self._header = header
        self._may_be_cut = may_be_cut
        self._width = len(header.cells)
        self._line = header.line + 1

    def blocks(self, columns: Sequence[int], chunks: int = 1) -> Iterator[RowBlock]:
        """One pass for at least one of the columns. A block has so many `chunks` of the file."""
        file = self._file
        skipped = 0
        remainder = b""
        for data, fraction in file.chunks(chunks * _CHUNK, whole=not self._may_be_cut):
            while skipped < self._header.line and data and (line := _LINE.match(data)):
                skipped += 1
                file.decode(line[0], skipped)  # The names must not be garbled either.
                data = data[line.end() :]
            if data := remainder + data:
                parsed = self._regular(data, columns) or self._irregular(data, columns)
                arrays, lines, remainder = parsed
                if len(lines):
                    yield RowBlock([_decoded(file, a, lines) for a in arrays], lines, fraction)
            if len(remainder) > MAX_LINE:
                break
        if remainder:
            unclosed = file.unclosed_quote(self._line)
            if self.cut or not self._may_be_cut or len(remainder.strip().splitlines()) > 1:
                raise InputError(self.cut or unclosed)
            self.cut = unclosed
        if self.cut:
            log.warning("%s It is the last line, and is left out.", self.cut)

    def _regular(self, data: bytes, columns: Sequence[int]) -> _Parsed | None:
        quoted = b'"' in data
        delimiter = self._file.delimiter
        if self.cut or (quoted and delimiter != " " and f'{delimiter} "'.encode() in data):
            return None
        names = [str(k) for k in range(self._width)]
        wanted = [names[k] for k in columns]
        # Smaller blocks could end inside quotes, or be shorter than a line of very many cells.
        size = len(data) + 1 if quoted or self._width > 1000 else _CACHED
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(column_names=names, block_size=size, use_threads=False),
                pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    include_columns=wanted, column_types=dict.fromkeys(wanted, pa.binary())
                ),
            )
        except pa.ArrowInvalid:
            return None
        if quoted:
            lines = data.splitlines()
            if len(lines) != len(table) or lines[-1].count(b'"') % 2:
                return None
        numbers = np.arange(self._line, self._line + len(table))
        self._line += len(table)
        # A blank line has come through as a record of empty cells.
        if all(pc.min(pc.binary_length(column)).as_py() == 0 for column in table.columns):
            written = np.array([bool(line) for line in data.splitlines()])
            if not written.all():
                table = table.filter(written)
                numbers = numbers[written]
        arrays = [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]
        return arrays, numbers, b""

    def _irregular(self, data: bytes, columns: Sequence[int]) -> _Parsed:
        lines = data.splitlines(keepends=True)
        first = self._line
        kept: list[list[bytes]] = [[] for _ in columns]
        numbers = []
        # Python's parser takes no bytes, and Latin-1 hands every one through unchanged.
        as_latin = [line.decode("latin-1") for line in lines]
        for span, cells in self._file.records(as_latin, first, self._width):
            if self._is_record(cells, span.start):
                numbers.append(span.start)
                for column, k in zip(kept, columns, strict=True):
                    column.append(cells[k].encode("latin-1"))
            self._line = span.stop
        arrays = [pa.array(column, pa.binary()) for column in kept]
        return arrays, np.array(numbers, np.int64), b"".join(lines[self._line - first :])

    def _is_record(self, cells: list[str], line: int) -> bool:
        """Not for a blank line, or a last line that was cut."""
        if not any(cell.strip() for cell in cells):
            return len(cells) == self._width
        if self.cut:
            raise InputError(self.cut)
        if len(cells) == self._width:
            return True
        short = len(cells) < self._width
        message = (
            f"{self._file.name}, line {line}: the row is too {'short' if short else 'long'}, with "
            f"{len(cells)} cells where the header on line {self._header.line} has "
            f"{self._width} (separated by {self._file.delimiter!r})."
        )
        if len(cells) == self._width + 1 and line == self._header.line + 1:
            message += " Does the header lack a name for the first column?"
        if not (short and self._may_be_cut):
            raise InputError(message)
        self.cut = message
        return False
