import struct
import zipfile
import zlib

import inflate64
import pytest


@pytest.fixture
def deflate64_zip(tmp_path):
    """{name: bytes} -> the path of a zip whose members are all in Deflate64."""

    def write(members):
        path = tmp_path / "deflate64.zip"
        with zipfile.ZipFile(path, "w") as archive:
            for name, data in members.items():
                deflater = inflate64.Deflater()
                archive.writestr(name, deflater.deflate(data) + deflater.flush())
                info = archive.getinfo(name)
                info.compress_type, info.file_size, info.CRC = 9, len(data), zlib.crc32(data)
        with open(path, "r+b") as file:
            for info in archive.infolist():
                file.seek(info.header_offset + 8)
                file.write(struct.pack("<H", 9))
                file.seek(info.header_offset + 14)
                file.write(struct.pack("<3I", info.CRC, info.compress_size, info.file_size))
        return path

    return write
