"""A user's file as bytes, wherever it lies and however it is compressed."""

import bz2
import copy
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import pyarrow as pa

from hmirt_dask import _files
from hmirt_dask._errors import InputError
from hmirt_dask._files import PathLike

SAVE_ADVICE = "Save the table as CSV, Parquet or .xlsx."

_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_DEFLATE64 = 9
_PIECE = 1 << 12
"""Bytes unpacked at a time. They can grow 30,000-fold, so this bounds the memory."""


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
