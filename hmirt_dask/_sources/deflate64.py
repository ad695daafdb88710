"""Zip members in Deflate64, which Windows uses for files over 2 GB and `zipfile` cannot read."""

import copy
import io
import zipfile
import zlib
from typing import IO, Any

_METHOD = 9
_PIECE = 1 << 12
"""Bytes unpacked at a time. They can grow 30,000-fold, so this bounds the memory."""


def open_member(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> IO[bytes]:
    """As `archive.open(info)`, for Deflate64 too."""
    if info.compress_type != _METHOD:
        return archive.open(info)
    # Described as stored and without a checksum, the member comes through still packed.
    packed: Any = copy.copy(info)
    packed.compress_type, packed.file_size, packed.CRC = (
        zipfile.ZIP_STORED,
        info.compress_size,
        None,
    )
    return io.BufferedReader(_Unpacker(archive.open(packed), info))


class _Unpacker(io.RawIOBase):
    """Damage raises what it raises in `zipfile`."""

    def __init__(self, packed: IO[bytes], info: zipfile.ZipInfo) -> None:
        import inflate64

        self._packed, self._info = packed, info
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
