"""A user's file: its bytes, wherever it lies and however it is compressed; its text; its records.

Tables, keys, Enem's files, the model file and the CSVs that it names are all read through here.
"""

import bz2
import codecs
import copy
import csv
import gzip
import io
import logging
import lzma
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from itertools import islice
from typing import IO, Any, NamedTuple

from hmirt_dask import _files
from hmirt_dask._errors import InputError, log
from hmirt_dask._files import PathLike

MAX_LINE = 4 << 20
"""Bytes in the longest line that is read."""
MAX_FILE_BYTES = 64 << 20
"""Of a file that is read whole: a model file, or a CSV that it names."""
HEAD_ROWS = 200
"""The lines or rows from which a table's delimiter, header and form are told."""

_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_DEFLATE64 = 9
_PIECE = 1 << 12
"""Bytes unpacked at a time. They can grow 30,000-fold, so this bounds the memory."""

_UNICODE_FORMS = "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"
"""The encodings that a file's first bytes show."""
_ASCII_SUPERSETS = "utf-8", "cp1252"
"""Those that only an accent tells apart. A few accents cannot tell any further code page."""
_PUNCTUATION = rb"[\x85\x92-\x94\x96\x97\xa0\xbb]"
_UTF8_LETTER = re.compile(
    rb"[\xc2-\xc5][\x80-\xbf]|[\xc6-\xdf](?!%b)[\x80-\xbf]|[\xe0-\xf4](?!%b{2})[\x80-\xbf]{2}"
    % (_PUNCTUATION, _PUNCTUATION)
)
"""Bytes that Windows-1252 would garble. Its own accents before punctuation, as in “JOSÉ”, pass."""
_ACCENT = re.compile(r".{0,12}[^\0-\x7f].{0,12}")
_OTHER_CODE_PAGE = " Or, for a table of answers that is all in one code page, give --encoding."
_DELIMITERS = "\t;,|"
_SEP_LINE = re.compile(r'(?i)"?sep=([\t -~])"?[\r\n]*', re.ASCII)


def open_file(path: PathLike) -> IO[bytes]:
    """The bytes of the file at a path or URL, as they are stored."""
    fs, inner = _files.filesystem(path)
    if fs.isdir(inner):
        raise InputError(f"{path} is a folder; a file is needed here.")
    try:
        return fs.open(inner, "rb")
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path} does not exist.") from None
    except PermissionError:
        raise InputError(f"{path} cannot be read: permission denied.") from None


def zip_members(path: PathLike) -> list[str] | None:
    """The files in a zip archive, less those that macOS adds; None if `path` is no zip."""
    with open_file(path) as file:
        if file.read(4) not in (b"PK\x03\x04", b"PK\x05\x06"):
            return None
        try:
            with zipfile.ZipFile(file) as archive:
                names = archive.namelist()
        except (zipfile.BadZipFile, NotImplementedError, ValueError):
            raise InputError(f"{path} is a zip archive that is damaged or cut short.") from None
    return [name for name in names if not re.search(r"/$|^__MACOSX/|\.DS_Store$", name)]


@contextmanager
def open_bytes(path: PathLike, member: str | None = None) -> Iterator["ByteStream"]:
    """The file, or one member of a zip, with any compression undone, whatever its name says."""
    with ExitStack() as stack:
        stored = stack.enter_context(open_file(path))
        start = 0
        size = stored.seek(0, io.SEEK_END)
        stored.seek(0)
        magic = stored.read(10)
        stored.seek(0)
        stream: Any = stored
        if member is not None:
            archive = stack.enter_context(zipfile.ZipFile(stored))
            info = archive.getinfo(member)
            start, size = info.header_offset, info.compress_size
            try:
                stream = _open_member(archive, info)
            except (RuntimeError, ValueError, *_DAMAGE) as error:
                raise InputError(
                    f"{path} cannot be unpacked here ({error}). Unpack {member} and give that."
                ) from None
        elif magic.startswith(b"\x1f\x8b"):
            stream = gzip.GzipFile(fileobj=stored)
        elif re.match(rb"BZh\d(1AY&SY|\x17rE8P\x90)", magic):
            stream = bz2.BZ2File(stored)
        elif magic.startswith(b"\xfd7zXZ\0"):
            stream = lzma.LZMAFile(stored)  # noqa: SIM115
        elif magic.startswith(b"\x28\xb5\x2f\xfd"):
            import pyarrow as pa

            stream = pa.CompressedInputStream(pa.PythonFile(stored, "r"), "zstd")
        yield ByteStream(str(path), stack.enter_context(stream), stored, start, size)


class ByteStream:
    """An open file that knows how much of it was read, and blames damage on the input."""

    def __init__(self, name: str, stream: IO[bytes], stored: IO[bytes], start: int, size: int):
        self._name = name
        self._stream = stream
        self._stored = stored
        self._start = start
        self._size = max(size, 1)
        self.is_packed = stream is not stored

    def read(self, size: int = -1) -> bytes:
        try:
            return self._stream.read(size)
        except _DAMAGE as error:
            if not self.is_packed:
                raise
            raise InputError(f"{self._name} is damaged or cut short ({error}).") from None

    @property
    def fraction(self) -> float:
        return min((self._stored.tell() - self._start) / self._size, 1.0)


def _open_member(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> IO[bytes]:
    """As `archive.open(info)`, and for Deflate64, which Windows uses for files over 2 GB."""
    if info.compress_type != _DEFLATE64:
        return archive.open(info)
    # Described as stored and without a checksum, the member comes through still packed.
    packed: Any = copy.copy(info)
    packed.compress_type = zipfile.ZIP_STORED
    packed.file_size = info.compress_size
    packed.CRC = None
    return io.BufferedReader(_Unpacker(archive.open(packed), info))


class _Unpacker(io.RawIOBase):
    """Damage raises what it raises in `zipfile`."""

    def __init__(self, packed: IO[bytes], info: zipfile.ZipInfo) -> None:
        import inflate64

        self._packed = packed
        self._info = info
        self._inflater = inflate64.Inflater()
        # inflate64 1.0.4 never frees what it is given, so it is given one buffer again and again.
        self._piece = bytearray(_PIECE)
        self._ready = memoryview(b"")
        self._size = self._checksum = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._ready:
            if self._inflater.eof or not (data := self._packed.read(_PIECE)):
                if (self._size, self._checksum) != (self._info.file_size, self._info.CRC):
                    raise zipfile.BadZipFile(f"Bad CRC-32 for file {self._info.filename!r}")
                return 0
            self._ready = memoryview(self._inflate(data))
        count = min(len(buffer), len(self._ready))
        buffer[:count], self._ready = self._ready[:count], self._ready[count:]
        return count

    def close(self) -> None:
        self._packed.close()
        super().close()

    def _inflate(self, data: bytes) -> bytes:
        self._piece[: len(data)] = data
        try:
            plain = self._inflater.inflate(self._piece if len(data) == _PIECE else data)
        except (ValueError, EOFError) as error:
            raise zlib.error(error) from None
        self._size += len(plain)
        self._checksum = zlib.crc32(plain, self._checksum)
        return plain


class TextRow(NamedTuple):
    """A record's cells, without the spaces around them, and the line (from 1) where it ends."""

    line: int
    cells: list[str]


class TextFile:
    """The one place where a user's bytes become text. A zip needs `member`.

    A file has one `encoding`. A form of Unicode that its start shows comes before the one given.
    With neither it is "ascii" up to the first lines that are not, and chardet tells it from those.
    """

    def __init__(self, path: PathLike, member: str | None = None, *, encoding: str | None = None):
        self.path = path
        self.member = member
        self.name = f"{path}" if member is None else f"{member} in {path}"
        with open_bytes(path, member) as file:
            start = file.read(4096)
        self.encoding = _detect_encoding(start, (*_UNICODE_FORMS, "ascii"))
        if encoding and self.encoding == "ascii":
            self.encoding = codec_name(encoding)
        if self.encoding == "ascii" and 0 in start:
            raise InputError(f"{self.name} is not a text file: it holds zero bytes.")
        # Such a file is parsed as bytes. Decoding all of it would take as long again.
        self._is_decoded_by_cell = self.encoding == "ascii"
        self._example = ""
        self._has_told = False

    def chunks(self, size: int = 1 << 20, *, whole: bool = True) -> Iterator[tuple[bytes, float]]:
        """Whole lines for `decode`, about `size` bytes at a time, and the fraction read so far.

        ASCII stands for itself in them. Unless the file must be `whole`, it may end inside a
        character.
        """
        decoder = codecs.getincrementaldecoder(self.encoding)()
        line = 1
        with open_bytes(self.path, self.member) as file:
            remainder = b""
            more = file.read(size)
            while data := more:
                fraction = file.fraction
                more = file.read(size)
                if not self._is_decoded_by_cell:
                    try:
                        data = decoder.decode(data, whole and not more).encode()
                    except UnicodeError as error:
                        raise self._undecodable(error, line) from None
                    line += data.count(b"\n")
                if more:
                    data, remainder = _whole_lines(remainder, data)
                else:
                    data = (remainder + data).rstrip(b"\x1a")
                if _starts_too_long(data) or _starts_too_long(remainder):
                    raise InputError(
                        f"{self.name} has a line longer than the limit of {MAX_LINE >> 20} MiB."
                    )
                if self.encoding == "ascii" and not data.isascii():
                    self.encoding = _detect_encoding(data, _ASCII_SUPERSETS)
                if data:
                    yield data, fraction

    def decode(self, data: bytes, line: int) -> str:
        """Any part of a chunk, which starts on this `line`. What would be garbled is refused."""
        is_assumed = self._codec == "cp1252"
        if is_assumed and (letter := _UTF8_LETTER.search(data)):
            raise self._mixed(line + data.count(b"\n", 0, letter.start()))
        try:
            text = data.decode(self._codec)
        except UnicodeError as error:
            raise self._undecodable(error, line) from None
        if is_assumed and not self._example and not text.isascii():
            self._example = _ACCENT.findall(text)[0].strip()
        return text

    def text(self, *, checked: bool = True) -> str:
        """All of it, with plain line ends. Unless it is `checked`, only its ASCII is certain."""
        data = b"".join(data for data, _ in self.chunks(MAX_FILE_BYTES))
        return tidy(self.decode(data, 1) if checked else data.decode(self._codec, "replace"))

    def tell_code_page(self, remedy: str, level: int = logging.WARNING) -> None:
        """If one was assumed for what has been decoded, say so once."""
        if self._example and not self._has_told:
            self._has_told = True
            log.log(
                level,
                "%s is not UTF-8, and was all read as Windows-1252, as in %r. If that looks "
                "wrong, %s.",
                *(self.name, self._example, remedy),
            )

    @cached_property
    def lines(self) -> list[str]:
        """The first ones, with their ends, to tell the file's form. They are not checked."""
        lines = islice(self._byte_lines(4), HEAD_ROWS)
        return [line.decode(self._codec, "replace") for line in lines]

    @property
    def delimiter(self) -> str:
        return self._head[0]

    @property
    def rows(self) -> list[TextRow]:
        """The records in `lines` that are not blank, titles included."""
        return self._head[1]

    def records(
        self, lines: Sequence[str], first: int, width: int
    ) -> Iterator[tuple[range, list[str]]]:
        """Each record's line numbers and cells, in `lines` from number `first` on.

        They stop before a quote that is still open at the end. The table has `width` columns.
        """
        delimiter = self.delimiter
        padding = re.compile(rf'(?<=") +(?=[\r\n{re.escape(delimiter)}]|$)')
        reader = csv.reader(
            lines if delimiter == " " else (padding.sub("", line) for line in lines),
            delimiter=delimiter,
            skipinitialspace=delimiter != " ",
            strict=True,
        )
        done = 0
        try:
            for cells in reader:
                span = lines[done : reader.line_num]
                # Two stray quotes make one valid record of all the rows between them.
                if len(span) > 1 and all(line.count(delimiter) == width - 1 for line in span):
                    raise InputError(
                        f"{self.name}, line {first + done}: a quote opened here is closed only on "
                        f"line {first + reader.line_num - 1}, though each of these lines looks "
                        "like a row. Remove it."
                    )
                yield range(first + done, first + reader.line_num), cells
                done = reader.line_num
        except csv.Error as error:
            if "end of data" not in str(error):
                raise InputError(
                    f"{self.name}, line {first + done}: a quote is out of place or never closed "
                    f"({error})."
                ) from None

    def unclosed_quote(self, line: int) -> str:
        return f"{self.name}, line {line}: a quote is opened and never closed."

    @cached_property
    def _head(self) -> tuple[str, list[TextRow]]:
        delimiter, rows = _find_delimiter(self.lines)
        if not rows and max(map(len, self.lines), default=0) > csv.field_size_limit():
            raise InputError(f"{self.name} starts with a cell longer than the limit of 128 KiB.")
        if not rows:
            raise InputError(f"{self.name} is empty.")
        return delimiter, rows

    @property
    def _codec(self) -> str:
        """Of the chunks."""
        return self.encoding if self._is_decoded_by_cell else "utf-8"

    def _byte_lines(self, chunks: int | None = None) -> Iterator[bytes]:
        for data, _ in islice(self.chunks(whole=False), chunks):
            yield from data.splitlines(keepends=True)

    def _mixed(self, line: int) -> InputError:
        lines = enumerate(self._byte_lines(), 1)
        other = next((k for k, data in lines if data.decode(errors="ignore").encode() != data), 1)
        return InputError(
            f"{self.name}, line {line}: this reads as UTF-8, but line {other} does not, so the "
            "accents of one would be garbled. Mend those, and save the whole file in UTF-8."
            + _OTHER_CODE_PAGE
        )

    def _undecodable(self, error: UnicodeError, line: int) -> InputError:
        cause = str(error)
        if isinstance(error, UnicodeDecodeError):
            line += error.object.count(b"\n", 0, error.start)
            cause = f"{error.reason}, at the byte 0x{error.object[error.start]:02X}"
        return InputError(
            f"{self.name}, line {line}: this is not valid {self.encoding} text ({cause}). "
            "Save the whole file as plain text in UTF-8."
            + (_OTHER_CODE_PAGE if self._codec == "cp1252" else "")
        )


def open_small(path: PathLike, what: str, encoding: str | None = None) -> TextFile:
    """A file that is to be read whole, and that messages call the `what`."""
    fs, inner = _files.filesystem(path)
    if not fs.isfile(inner):
        state = "is a folder" if fs.isdir(inner) else "does not exist"
        raise InputError(f"The {what} {path} {state}.")
    with open_bytes(path) as stream:
        if len(stream.read(MAX_FILE_BYTES + 1)) > MAX_FILE_BYTES:
            raise InputError(
                f"{path} is larger than {MAX_FILE_BYTES >> 20} MB, the limit for a {what}. "
                "Is it the right file?"
            )
    return TextFile(path, encoding=encoding)


def tidy(text: str) -> str:
    """Drop byte-order marks and an end-of-file mark, and make every line end a line feed."""
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _detect_encoding(data: bytes, candidates: Sequence[str]) -> str:
    """The last of the `candidates` is for bytes that fit none."""
    if candidates[-1] == "ascii" and data.isascii() and 0 not in data:
        return "ascii"  # chardet takes a tenth of a second to start.
    import chardet

    found = chardet.detect(
        data,
        max_bytes=len(data) + 1,
        include_encodings=candidates,
        no_match_encoding=candidates[-1],
        empty_input_encoding=candidates[-1],
        compat_names=False,
    )
    return found["encoding"] or candidates[-1]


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


def _find_delimiter(lines: list[str]) -> tuple[str, list[TextRow]]:
    """The delimiter of a file that starts with `lines`, and the records in those.

    Unless Excel's `sep=` line declares it, it is the one that cuts the most lines into equally many
    cells. A space is the last resort. That line is blanked in `lines`.
    """

    def rows_by(delimiter: str) -> list[TextRow]:
        rows = []
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ")
        # Past a cell of over 128 kB nothing is read, and the rows above it are enough to go by.
        with suppress(csv.Error):
            for cells in reader:
                if any(cells := [cell.strip() for cell in cells]):
                    rows.append(TextRow(reader.line_num, cells))
        return rows

    def merit(delimiter: str) -> tuple[int, ...]:
        rows = rows_by(delimiter)
        widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
        count, width = max(((n, width) for width, n in widths.items()), default=(0, 0))
        # In a tie: a wrong delimiter leaves quotes inside the cells, and the id's name uncut.
        quotes = sum("".join(row.cells).count('"') for row in rows)
        has_id = any(row.cells[0].lower() in ("id", "subject") for row in rows)
        return count, -quotes, has_id, width

    if lines and (declared := _SEP_LINE.fullmatch(lines[0])):
        lines[0] = "\n"
        return declared[1], rows_by(declared[1])
    best = max(_DELIMITERS, key=merit)
    if not merit(best)[0]:
        best = " " if merit(" ")[0] > len(lines) / 2 else ","
    return best, rows_by(best)
