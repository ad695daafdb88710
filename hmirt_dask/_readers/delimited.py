"""A user's text file: its lines, its delimiter, and its records in blocks.

UTF-8 and Windows-1252 reach PyArrow untouched and are told apart cell by cell, in `decode`, so
it does not matter how late the first accent comes. Only other encodings are transcoded.
"""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from hmirt_dask._errors import InputError, log
from hmirt_dask._files import PathLike
from hmirt_dask._readers.opening import open_bytes
from hmirt_dask._text import encoding_of

MAX_LINE = 4 << 20
"""Bytes in the longest line that is read."""

_HEAD_LINES = 200
_READ = 1 << 20
_DELIMITERS = "\t;,|"
_DECLARED = re.compile(r'(?i)"?sep=([\t -~])"?[\r\n]*', re.ASCII)
_ASCII = re.compile(rb"[\0-\x7f]+")
_ACCENT = re.compile(r".{0,12}[^\0-\x7f].{0,11}")
_encoding_of_accents = lru_cache(1 << 12)(encoding_of)
_LINE = re.compile(rb"[^\r\n]*(?:\r\n|\r|\n|$)")
_CHUNK = 4 << 20
_CACHED = 1 << 20
"""Bytes that PyArrow parses at a time where it may choose, so that they stay in the CPU's cache."""


class Row(NamedTuple):
    """A record's cells, without the spaces around them, and the line (from 1) where it ends."""

    line: int
    cells: list[str]


class TextFile:
    """A delimited text file. A zip needs `member`.

    name       For messages.
    lines      The first ones, with their ends.
    rows       The records in those that are not blank, titles included.
    delimiter  As declared by a `sep=` line, or detected.
    legacy     A piece of the first text that was not UTF-8, and was read as Windows-1252.
    cut        Whether a last line that was cut short has been left out. Such a line is refused
               unless `may_be_cut` is set.
    """

    def __init__(self, path: PathLike, member: str | None = None, *, encoding: str | None = None):
        self.path, self.member = path, member
        self.name = f"{path}" if member is None else f"{member} in {path}"
        self.legacy: str | None = None
        self.may_be_cut = self.cut = False
        with open_bytes(path, member) as file:
            start = file.read(4096)
        found = encoding_of(start)
        self._encoding = None if found.startswith("utf-8") else found
        if encoding and found == "utf-8":
            self._encoding = codec_name(encoding)
        elif found == "utf-8" and 0 in start:
            raise InputError(f"{self.name} is not a text file: it holds zero bytes.")
        self.lines = lines = self._first_lines()
        if lines and (declared := _DECLARED.fullmatch(lines[0])):
            self.delimiter, lines[0] = declared[1], "\n"
        else:
            self.delimiter = _find_delimiter(lines)
        self.rows = _rows(lines, self.delimiter)
        if not self.rows and max(map(len, lines), default=0) > csv.field_size_limit():
            raise InputError(f"{self.name} starts with a cell longer than the limit of 128 KiB.")
        if not self.rows:
            raise InputError(f"{self.name} is empty.")

    def chunks(self, size: int = _READ, *, whole: bool = True) -> Iterator[tuple[bytes, float]]:
        """Whole lines, about `size` bytes at a time, and the fraction of the file read so far.

        The bytes are UTF-8 or Windows-1252, with no byte-order mark. Unless the file must be
        `whole`, it may end inside a character.
        """
        decoder = codecs.getincrementaldecoder(self._encoding)() if self._encoding else None
        with open_bytes(self.path, self.member) as file:
            rest, first = b"", True
            more = file.read(size)
            while data := more:
                fraction = file.fraction
                more = file.read(size)
                if decoder:
                    try:
                        data = decoder.decode(data, whole and not more).encode()
                    except UnicodeError as error:
                        raise InputError(
                            f"{self.name} is not whole, valid {self._encoding} text ({error})."
                        ) from None
                if first:
                    data, first = data.removeprefix(codecs.BOM_UTF8), False
                data, rest = _whole_lines(rest, data) if more else (rest + data, b"")
                if _starts_too_long(data) or _starts_too_long(rest):
                    raise InputError(
                        f"{self.name} has a line longer than the limit of {MAX_LINE >> 20} MiB."
                    )
                if data := data if more else data.rstrip(b"\x1a"):
                    yield data, fraction

    def filled_lines(self) -> Iterator[tuple[pa.Array, np.ndarray, float]]:
        """The lines that are not blank, their numbers, and the fraction read."""
        done = 0
        for data, fraction in self.chunks():
            lines = self.decode(pa.array(data.splitlines(), pa.binary()))
            filled = np.flatnonzero(pc.binary_length(pc.utf8_trim_whitespace(lines)).to_numpy())
            if len(filled):
                yield lines.take(filled), done + 1 + filled, fraction
            done += len(lines)

    def decode_bytes(self, data: bytes) -> str:
        # Only the bytes beyond ASCII matter, and those come in few patterns.
        encoding = _encoding_of_accents(_ASCII.sub(b" ", b" %b " % data), "cp1252")
        text = data.decode(encoding, "replace")
        if encoding == "cp1252" and not self.legacy and (accent := _ACCENT.search(text)):
            self.legacy = accent[0].strip()
        return text

    def decode(self, cells: pa.Array) -> pa.Array:
        """A binary column as text; with no copy if it is UTF-8."""
        # Nearly every column is ASCII, which is far quicker to see than valid UTF-8.
        if np.frombuffer(cells.buffers()[2] or b"", np.uint8).max(initial=0) < 128:
            return cells.view(pa.string())
        try:
            return cells.cast(pa.string())
        except pa.ArrowInvalid:
            coded = cells.dictionary_encode()
            texts = [self.decode_bytes(cell) for cell in coded.dictionary.to_pylist()]
            return pa.array(texts, pa.string()).take(coded.indices)

    def _first_lines(self) -> list[str]:
        chunks = islice(self.chunks(whole=False), 4)
        lines = (line for data, _ in chunks for line in data.splitlines(keepends=True))
        return [self.decode_bytes(line) for line in islice(lines, _HEAD_LINES)]


def codec_name(encoding: str) -> str:
    try:
        b"\0\0\0\0".decode(encoding)
    except (LookupError, UnicodeError):
        raise InputError(f"{encoding!r} is not an encoding; cp1250 is an example.") from None
    return codecs.lookup(encoding).name


def _whole_lines(rest: bytes, data: bytes) -> tuple[bytes, bytes]:
    """`rest + data`, split after its last whole line, at the cost of one copy."""
    if not (end := data.rfind(b"\n") + 1):
        rest, data = b"", rest + data
        # A last CR waits for the LF that may follow it.
        end = data.rfind(b"\r", 0, -1) + 1
    return b"".join([rest, memoryview(data)[:end]]), data[end:]


def _starts_too_long(data: bytes) -> bool:
    return len(data) > MAX_LINE and all(data.find(end, 0, MAX_LINE) < 0 for end in b"\n\r")


def _rows(lines: list[str], delimiter: str) -> list[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ")
    rows = []
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                rows.append(Row(reader.line_num, cells))
    except csv.Error:
        # A cell of over 128 kB: the rows above it are enough to go by.
        pass
    return rows


def _find_delimiter(lines: list[str]) -> str:
    """The one that cuts the most lines into equally many cells; a space only as a last resort."""

    def merit(delimiter: str) -> tuple[int, ...]:
        rows = _rows(lines, delimiter)
        widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
        count, width = max(((n, width) for width, n in widths.items()), default=(0, 0))
        # In a tie: a wrong delimiter leaves quotes inside the cells, and the id's name uncut.
        quotes = sum("".join(row.cells).count('"') for row in rows)
        return count, -quotes, any(row.cells[0].lower() in ("id", "subject") for row in rows), width

    best = max(_DELIMITERS, key=merit)
    if merit(best)[0]:
        return best
    return " " if merit(" ")[0] > len(lines) / 2 else ","


class Block(NamedTuple):
    """Some records: a text array for each column asked for, never null and not trimmed.

    Blank lines are left out. `fraction` of the file has been read.
    """

    columns: list[pa.Array]
    lines: np.ndarray
    fraction: float


def read_blocks(
    text: TextFile, header: Row, columns: Sequence[int], chunks: int = 1
) -> Iterator[Block]:
    """The given columns (by position, at least one) of the records below `header`.

    A record with too few or too many cells is refused, but for the last line of a file that
    `may_be_cut`, which is left out with a warning. A block has so many `chunks` of the file.
    """
    parser = _Parser(text, header, columns)
    skip, rest = header.line, b""
    for data, fraction in text.chunks(chunks * _CHUNK, whole=not text.may_be_cut):
        while skip and data and (line := _LINE.match(data)):
            data, skip = data[line.end() :], skip - 1
        if data := rest + data:
            table, lines, rest = parser.regular(data) or parser.irregular(data)
            if len(lines):
                pieces = table.columns
                arrays = [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in pieces]
                yield Block([text.decode(array) for array in arrays], lines, fraction)
        if len(rest) > MAX_LINE:
            break
    cut = parser.cut
    if rest:
        unclosed = f"{text.name}, line {parser.line}: a quote is opened and never closed."
        if cut or not text.may_be_cut or len(rest.strip().splitlines()) > 1:
            raise InputError(cut or unclosed)
        cut = unclosed
    if cut:
        text.cut = True
        log.warning("%s It is the last line, and is left out.", cut)


class _Parser:
    """Turns chunks into (binary columns, line numbers, the bytes of an unfinished record).

    PyArrow parses a chunk whose lines are all regular records. Any other goes through Python's
    strict parser, which knows line numbers and notices a quote that is never closed.
    """

    def __init__(self, text: TextFile, header: Row, columns: Sequence[int]) -> None:
        self.text, self.header, self.columns = text, header, columns
        self.line = header.line + 1
        self.cut: str | None = None
        self.names = [str(k) for k in range(len(header.cells))]
        self.wanted = [self.names[k] for k in columns]
        self.convert = pyarrow.csv.ConvertOptions(
            include_columns=self.wanted, column_types=dict.fromkeys(self.wanted, pa.binary())
        )

    def regular(self, data: bytes) -> tuple[pa.Table, np.ndarray, bytes] | None:
        quoted = b'"' in data
        delimiter = self.text.delimiter
        if self.cut or (quoted and delimiter != " " and f'{delimiter} "'.encode() in data):
            return None
        # Smaller blocks could end inside quotes, or be shorter than a line of very many cells.
        size = len(data) + 1 if quoted or len(self.names) > 1000 else _CACHED
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(
                    column_names=self.names, block_size=size, use_threads=False
                ),
                pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
                self.convert,
            )
        except pa.ArrowInvalid:
            return None
        if quoted:
            lines = data.splitlines()
            if len(lines) != len(table) or lines[-1].count(b'"') % 2:
                return None
        numbers = np.arange(self.line, self.line + len(table))
        self.line += len(table)
        # A blank line has come through as a record of empty cells.
        if all(pc.min(pc.binary_length(column)).as_py() == 0 for column in table.columns):
            written = np.array([bool(line) for line in data.splitlines()])
            if not written.all():
                table, numbers = table.filter(written), numbers[written]
        return table, numbers, b""

    def irregular(self, data: bytes) -> tuple[pa.Table, np.ndarray, bytes]:
        lines = data.splitlines(keepends=True)
        delimiter = self.text.delimiter
        padding = re.compile(rb'(?<=") +(?=[\r\n%s]|$)' % re.escape(delimiter).encode())
        reader = csv.reader(
            # Latin-1 hands every byte through unchanged.
            (
                (line if delimiter == " " else padding.sub(b"", line)).decode("latin-1")
                for line in lines
            ),
            delimiter=delimiter,
            skipinitialspace=delimiter != " ",
            strict=True,
        )
        kept: list[list[bytes]] = [[] for _ in self.columns]
        numbers, done = [], 0
        try:
            for cells in reader:
                self._check_span(lines[done : reader.line_num], self.line + done)
                if self._whole(cells, self.line + done):
                    numbers.append(self.line + done)
                    for column, k in zip(kept, self.columns, strict=True):
                        column.append(cells[k].encode("latin-1"))
                done = reader.line_num
        except csv.Error as error:
            if "end of data" not in str(error):
                raise InputError(
                    f"{self.text.name}, line {self.line + done}: a quote is out of place or never "
                    f"closed ({error})."
                ) from None
        self.line += done
        table = pa.table([pa.array(column, pa.binary()) for column in kept], names=self.wanted)
        return table, np.array(numbers, np.int64), b"".join(lines[done:])

    def _check_span(self, lines: list[bytes], first: int) -> None:
        """Two stray quotes make one valid record of all the rows between them."""
        marks = self.text.delimiter.encode()
        if len(lines) > 1 and all(line.count(marks) == len(self.names) - 1 for line in lines):
            raise InputError(
                f"{self.text.name}, line {first}: a quote opened here is closed only on line "
                f"{first + len(lines) - 1}, though each of these lines looks like a row. Remove it."
            )

    def _whole(self, cells: list[str], line: int) -> bool:
        """Whether `cells` are a record, and not a blank line or a last line that was cut."""
        if not any(cell.strip() for cell in cells):
            return len(cells) == len(self.names)
        if self.cut:
            raise InputError(self.cut)
        if len(cells) == len(self.names):
            return True
        short = len(cells) < len(self.names)
        message = (
            f"{self.text.name}, line {line}: the row is too {'short' if short else 'long'}, with "
            f"{len(cells)} cells where the header on line {self.header.line} has "
            f"{len(self.names)} (separated by {self.text.delimiter!r})."
        )
        if len(cells) == len(self.names) + 1 and line == self.header.line + 1:
            message += " Does the header lack a name for the first column?"
        if not (short and self.text.may_be_cut):
            raise InputError(message)
        self.cut = message
        return False
