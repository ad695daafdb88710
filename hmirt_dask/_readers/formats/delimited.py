"""A user's text file: its lines, its delimiter, and its records in blocks.

UTF-8 and Windows-1252 reach PyArrow untouched and are told apart cell by cell, in `decode`, so
it does not matter how late the first accent comes. Only other encodings are transcoded.
"""

import codecs
import csv
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from hmirt_dask._errors import InputError, log
from hmirt_dask._files import PathLike
from hmirt_dask._readers.formats.opening import SAVE_ADVICE, open_bytes
from hmirt_dask._readers.formats.table import InputTable, RowBlock, check_width
from hmirt_dask._readers.names import find_header, no_header, with_lacking_name
from hmirt_dask._text import HEAD_LINES, TextRow, encoding_of, find_delimiter

MAX_LINE = 4 << 20
"""Bytes in the longest line that is read."""

_READ = 1 << 20
_ASCII = re.compile(rb"[\0-\x7f]+")
_ACCENT = re.compile(r".{0,12}[^\0-\x7f].{0,11}")
_encoding_of_accents = lru_cache(1 << 12)(encoding_of)
_LINE = re.compile(rb"[^\r\n]*(?:\r\n|\r|\n|$)")
_CHUNK = 4 << 20
_CACHED = 1 << 20
"""Bytes that PyArrow parses at a time where it may choose, so that they stay in the CPU's cache."""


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
        self.path = path
        self.member = member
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
        self.delimiter, self.rows = find_delimiter(lines)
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
            remainder = b""
            first = True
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
                    data = data.removeprefix(codecs.BOM_UTF8)
                    first = False
                data, remainder = _whole_lines(remainder, data) if more else (remainder + data, b"")
                if _starts_too_long(data) or _starts_too_long(remainder):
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
        return [self.decode_bytes(line) for line in islice(lines, HEAD_LINES)]


def codec_name(encoding: str) -> str:
    try:
        b"\0\0\0\0".decode(encoding)
    except (LookupError, UnicodeError):
        raise InputError(f"{encoding!r} is not an encoding; cp1250 is an example.") from None
    return codecs.lookup(encoding).name


def _whole_lines(remainder: bytes, data: bytes) -> tuple[bytes, bytes]:
    """`remainder + data`, split after its last whole line, at the cost of one copy."""
    if not (end := data.rfind(b"\n") + 1):
        remainder, data = b"", remainder + data
        # A last CR waits for the LF that may follow it.
        end = data.rfind(b"\r", 0, -1) + 1
    return b"".join([remainder, memoryview(data)[:end]]), data[end:]


def _starts_too_long(data: bytes) -> bool:
    return len(data) > MAX_LINE and all(data.find(end, 0, MAX_LINE) < 0 for end in b"\n\r")


def read_blocks(
    text: TextFile, header: TextRow, columns: Sequence[int], chunks: int = 1
) -> Iterator[RowBlock]:
    """The given columns (by position, at least one) of the records below `header`.

    A record with too few or too many cells is refused, but for the last line of a file that
    `may_be_cut`, which is left out with a warning. A block has so many `chunks` of the file.
    """
    parser = _ChunkParser(text, header, columns)
    skip = header.line
    remainder = b""
    for data, fraction in text.chunks(chunks * _CHUNK, whole=not text.may_be_cut):
        while skip and data and (line := _LINE.match(data)):
            data = data[line.end() :]
            skip = skip - 1
        if data := remainder + data:
            table, lines, remainder = parser.regular(data) or parser.irregular(data)
            if len(lines):
                pieces = table.columns
                arrays = [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in pieces]
                yield RowBlock([text.decode(array) for array in arrays], lines, fraction)
        if len(remainder) > MAX_LINE:
            break
    cut = parser.cut
    if remainder:
        unclosed = f"{text.name}, line {parser.line}: a quote is opened and never closed."
        if cut or not text.may_be_cut or len(remainder.strip().splitlines()) > 1:
            raise InputError(cut or unclosed)
        cut = unclosed
    if cut:
        text.cut = True
        log.warning("%s It is the last line, and is left out.", cut)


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
        yield from read_blocks(file, header, columns)
        if file.legacy:
            log.warning(
                "%s is not UTF-8, and was read as Windows-1252, as in %r. If that looks wrong, "
                "name the encoding with --encoding.",
                file.name,
                file.legacy,
            )

    return InputTable(file.name, header.cells, blocks, "line", margin, delimiter=file.delimiter)


class _ChunkParser:
    """Turns chunks into (binary columns, line numbers, the bytes of an unfinished record).

    PyArrow parses a chunk whose lines are all regular records. Any other goes through Python's
    strict parser, which knows line numbers and notices a quote that is never closed.
    """

    def __init__(self, text: TextFile, header: TextRow, columns: Sequence[int]) -> None:
        self.text = text
        self.header = header
        self.columns = columns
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
                table = table.filter(written)
                numbers = numbers[written]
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
        numbers = []
        done = 0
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
