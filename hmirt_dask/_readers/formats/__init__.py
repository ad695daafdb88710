"""Any file as an `InputTable`. Its format is told by its content, and not by its name.

`table` holds what every format gives, and each other module is for a format.
"""

import os
import shutil
import tempfile
from contextlib import ExitStack

from hmirt_dask import _files
from hmirt_dask._errors import InputError, some
from hmirt_dask._files import PathLike
from hmirt_dask._input_files import TextFile, open_bytes, zip_members
from hmirt_dask._readers.formats.delimited import open_delimited
from hmirt_dask._readers.formats.excel import Workbook
from hmirt_dask._readers.formats.frames import open_parquet, part_files
from hmirt_dask._readers.formats.jsonlines import is_json, open_json_lines
from hmirt_dask._readers.formats.statistical import format_of, open_statistical
from hmirt_dask._readers.formats.strings import open_headless
from hmirt_dask._readers.formats.table import SAVE_ADVICE, InputTable
from hmirt_dask._store import location

_XLSX = "xl/workbook.xml"
WORKBOOK_MEMBERS = frozenset({_XLSX, "xl/workbook.bin", "content.xml"})
"""A zip that holds one of these is a workbook, and no archive."""
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected Excel workbook",
    b"**COMPRESSED**": "a SAS file made by PROC CPORT, which only SAS reads",
    bytes(12) + b"\xc2\xea\x81\x63": "a SAS catalog of formats, with no data",
    b"RDX": "an R data file",
    b"X\n\0": "an R data file",
    b"ARROW1": "a Feather file",
    b"\x93NUMPY": "a NumPy file",
    b"%PDF": "a PDF",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!": "a RAR archive",
    b"\x1f\x8b": "compressed twice",
}


def open_path(
    path: PathLike, stack: ExitStack, encoding: str | None, member: str | None = None
) -> "InputTable | TextFile | Workbook":
    """Of a workbook or a text, the header has yet to be found. What stays open is on `stack`."""
    name = f"{path}" if member is None else f"{member} in {path}"
    fs, inner = _files.filesystem(path)
    if fs.isdir(inner):
        if kind := location.kind_of(path):
            raise InputError(f"{path} is a {kind} store, not a table.")
        return open_parquet(name, part_files(path))
    if member is None and (members := zip_members(path)) is not None:
        if _XLSX in members:
            return Workbook(name, path, stack)
        if WORKBOOK_MEMBERS.intersection(members):
            raise InputError(f"{path} is an .ods or .xlsb workbook. {SAVE_ADVICE}")
        if len(members) != 1:
            raise InputError(
                f"{path} holds {len(members)} files ({some(members)}). "
                "Unpack the one to be read and give that."
            )
        member = members[0]
    if member and member.lower().endswith(".zip"):
        raise InputError(f"{member} in {path} is packed twice. Unpack {path} first.")
    with open_bytes(path, member) as file:
        start = file.read(512)
    if start.startswith(b"PK\x03\x04"):
        return Workbook(name, _local_copy(path, member, stack), stack)
    if start.startswith(b"PAR1\x15"):
        return open_parquet(name, [_local_copy(path, member, stack) if file.is_packed else path])
    if form := format_of(start):
        if file.is_packed or "://" in (local := _files.to_url(path)):
            local = _local_copy(path, member, stack)
        return open_statistical(form, name, local, encoding)
    for magic, what in _FOREIGN.items():
        if start.startswith(magic):
            raise InputError(f"{name} is {what}. {SAVE_ADVICE}")
    if start[257:262] == b"ustar":
        raise InputError(f"{name} is a tar archive. Unpack the table and give that.")
    return TextFile(path, member, encoding=encoding)


def input_table(
    opened: "InputTable | TextFile | Workbook", sheet: str | None, *, headed: bool = True
) -> InputTable:
    """Unless it is `headed`, the first row of a sheet or a text is a row like the others."""
    if isinstance(opened, Workbook):
        return opened.open(opened.likely_sheet() if sheet is None else sheet, headed=headed)
    if sheet is not None:
        raise InputError(f"{opened.name} is not an Excel workbook, so --sheet does not apply.")
    if isinstance(opened, InputTable):
        return opened
    if is_json(opened):
        return open_json_lines(opened)
    return (open_headless(opened) if headed else None) or open_delimited(opened, headed)


def _local_copy(path: PathLike, member: str | None, stack: ExitStack) -> str:
    """A temporary one without compression, for the formats that are read by seeking."""
    local = os.path.join(stack.enter_context(tempfile.TemporaryDirectory(prefix="hmirt-")), "copy")
    with open_bytes(path, member) as file, open(local, "wb") as copy:
        shutil.copyfileobj(file, copy)
    return local
