"""Opening a table's file, whose kind is told by its content and not by its name."""

import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hmirt_dask import _files
from hmirt_dask._errors import InputError, log, some
from hmirt_dask._files import PathLike
from hmirt_dask._readers.delimited import Block, Row, TextFile, read_blocks
from hmirt_dask._readers.opening import open_bytes, open_file, zip_members
from hmirt_dask._readers.table import margins
from hmirt_dask._readers.table.cells import trim
from hmirt_dask._readers.table.jsonlines import is_json, open_json_lines
from hmirt_dask._readers.table.names import says_key, says_subject
from hmirt_dask._readers.table.source import Table, block_rows, check_width, numbered
from hmirt_dask._readers.table.statistical import format_of, open_statistical
from hmirt_dask._readers.table.strings import open_headless
from hmirt_dask._store import location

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
_ADVICE = "Save the table as CSV, Parquet or .xlsx."
_SHEET_ROWS = 1024


def open_path(
    path: PathLike, stack: ExitStack, encoding: str | None, member: str | None = None
) -> "Table | TextFile | Book":
    """Of a workbook or a text, the header has yet to be found. What stays open is on `stack`."""
    name = f"{path}" if member is None else f"{member} in {path}"
    fs, inner = _files.filesystem(path)
    if fs.isdir(inner):
        if kind := location.kind_of(path):
            raise InputError(f"{path} is a {kind} store, not a table.")
        return open_parquet(name, part_files(path))
    if member is None and (members := zip_members(path)) is not None:
        if "xl/workbook.xml" in members:
            return Book(name, path, stack)
        if {"content.xml", "xl/workbook.bin"} & set(members):
            raise InputError(f"{path} is an .ods or .xlsb workbook. {_ADVICE}")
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
        return Book(name, _local_copy(path, member, stack), stack)
    if start.startswith(b"PAR1\x15"):
        return open_parquet(name, [_local_copy(path, member, stack) if file.is_packed else path])
    if form := format_of(start):
        if file.is_packed or "://" in (local := _files.to_url(path)):
            local = _local_copy(path, member, stack)
        return open_statistical(form, name, local, encoding)
    for magic, what in _FOREIGN.items():
        if start.startswith(magic):
            raise InputError(f"{name} is {what}. {_ADVICE}")
    if start[257:262] == b"ustar":
        raise InputError(f"{name} is a tar archive. Unpack the table and give that.")
    return TextFile(path, member, encoding=encoding)


def as_table(opened: "Table | TextFile | Book", sheet: str | None, *, headed: bool = True) -> Table:
    """Unless it is `headed`, the first row of a sheet or a text is a row like the others."""
    if isinstance(opened, Book):
        return opened.open(opened.likely_sheet() if sheet is None else sheet, headed=headed)
    if sheet is not None:
        raise InputError(f"{opened.name} is not an Excel workbook, so --sheet does not apply.")
    if isinstance(opened, Table):
        return opened
    if is_json(opened):
        return open_json_lines(opened)
    return (open_headless(opened) if headed else None) or _open_text(opened, headed)


def _local_copy(path: PathLike, member: str | None, stack: ExitStack) -> str:
    """A temporary one without compression, for the formats that are read by seeking."""
    local = os.path.join(stack.enter_context(tempfile.TemporaryDirectory(prefix="hmirt-")), "copy")
    with open_bytes(path, member) as file, open(local, "wb") as copy:
        shutil.copyfileobj(file, copy)
    return local


def _open_text(file: TextFile, headed: bool) -> Table:
    check_width(file.name, max(len(row.cells) for row in file.rows))
    whole = margins.with_lacking_name(file.rows) if headed else margins.no_header(file.rows)
    header, margin = (whole, 0) if whole else margins.find_header(file.name, file.rows)
    if file.delimiter == " " and "" in header.cells[1:-1]:
        raise InputError(
            f"{file.name} has columns lined up with spaces, where an empty cell cannot be told "
            f"from padding. {_ADVICE} Or remove the header, and give the columns with --fixed."
        )

    def blocks(columns: Sequence[int]) -> Iterator[Block]:
        yield from read_blocks(file, header, columns)
        if file.legacy:
            log.warning(
                "%s is not UTF-8, and was read as Windows-1252, as in %r. If that looks wrong, "
                "name the encoding with --encoding.",
                file.name,
                file.legacy,
            )

    return Table(file.name, header.cells, blocks, "line", margin, delimiter=file.delimiter)


def part_files(folder: PathLike) -> list[str]:
    """The files in `folder`, with part.2 before part.10."""
    fs, inner = _files.filesystem(folder)
    names = [entry.rstrip("/").rpartition("/")[2] for entry in fs.ls(inner, detail=False)]
    names = [name for name in names if not name.startswith((".", "_"))]
    if not names or not all(name.endswith((".parquet", ".parq", ".pq")) for name in names):
        raise InputError(
            f"{folder} is a folder, and neither a cohort nor a flat folder of Parquet files."
        )
    names.sort(key=lambda name: re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), name))
    return [f"{_files.to_url(folder)}/{name}" for name in names]


def open_parquet(name: str, parts: Sequence[PathLike]) -> Table:
    rows, schemas = 0, []
    for part in parts:
        with _opened(name, part) as file:
            rows += file.metadata.num_rows
            schemas.append(file.schema_arrow)
            indexes = (schemas[0].pandas_metadata or {}).get("index_columns", [])
        if sorted(schemas[-1].names) != sorted(schemas[0].names):
            raise InputError(f"{part} has other columns than {parts[0]}.")

    # pandas stores its index last, or, for a range of numbers, in the metadata alone.
    fields = sorted(schemas[0].names, key=lambda field: field not in indexes)
    if fields and re.fullmatch(r"__(index_level_0|null_dask_index)__", fields[0]):
        counter = pa.types.is_integer(schemas[0].field(fields[0]).type) and len(parts) > 1
        unused = counter or "dask" in fields[0] or any(map(says_subject, fields[1:2]))
        fields = fields[1:] if unused else fields
    span = next((i for i in indexes if isinstance(i, dict) and i["name"] is not None), None)
    if span and len(range(span["start"], span["stop"], span["step"])) == rows:
        fields.insert(0, str(span["name"]))
    else:
        span = None

    def pieces(columns: Sequence[int]) -> Iterator[list[pa.Array]]:
        done = 0
        wanted = [fields[k] for k in columns]
        stored = [field for field in wanted if field in schemas[0].names]
        for part in parts:
            with _opened(name, part) as file:
                # One row group at a time: given several, Arrow keeps what it has read of them.
                for group in range(file.num_row_groups):
                    size = block_rows(len(wanted))
                    for batch in file.iter_batches(size, [group], stored, use_threads=False):
                        batch.validate(full=True)
                        arrays = dict(zip(batch.schema.names, batch.columns, strict=True))
                        if span:
                            steps = np.arange(done, done + len(batch)) * span["step"]
                            arrays[fields[0]] = pa.array(span["start"] + steps)
                        done += len(batch)
                        yield [arrays[field] for field in wanted]

    names = ["" if field == "__index_level_0__" else field for field in fields]
    indexed = span or (len(indexes) == 1 and indexes[0] in names)
    return Table(name, names, numbered(pieces, rows), id_column=0 if indexed else None)


@contextmanager
def _opened(name: str, part: PathLike) -> Iterator[pq.ParquetFile]:
    with open_file(part) as file:
        try:
            yield pq.ParquetFile(
                file, buffer_size=1 << 16, pre_buffer=False, page_checksum_verification=True
            )
        except (pa.ArrowException, OSError, ValueError) as error:
            cause = " ".join(str(error).split())
            raise InputError(f"{name} is damaged, cut short or not Parquet ({cause})") from None


def _take(rows: Iterator[Row], count: int) -> list[Row]:
    with warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it would lose on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        return list(islice(rows, count))


class Book:
    def __init__(self, name: str, path: PathLike, stack: ExitStack) -> None:
        import openpyxl

        self.name = name
        file = stack.enter_context(open_file(path))
        with self._blaming(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            self._formulas, self._values = (
                openpyxl.load_workbook(file, read_only=True, data_only=saved, keep_links=False)
                for saved in (False, True)
            )
        stack.callback(self._formulas.close)
        stack.callback(self._values.close)
        sheets = self._values.worksheets
        self.titles = [sheet.title for sheet in sheets]
        self.visible = [sheet.title for sheet in sheets if sheet.sheet_state == "visible"]
        self.heights = {sheet.title: sheet.max_row or 1 for sheet in sheets}
        for sheet in (*sheets, *self._formulas.worksheets):
            # Some programs record a size that is too small, and rows beyond it would be lost.
            sheet.reset_dimensions()

    def likely_sheet(self, *, for_key: bool = False) -> str:
        """One workbook may hold both the answers and, in a sheet that is named so, their key."""
        filled = [title for title in self.visible if _take(self.rows(title), 1)]
        if not filled:
            raise InputError(f"{self.name} is empty.")
        likely = [title for title in filled if says_key(title) == for_key] or filled
        # A cover sheet of notes has one column.
        wide = (
            t for t in likely + filled if any(sum(map(bool, r.cells)) > 1 for r in self.head(t))
        )
        sheet = likely[0] if for_key and len(likely) == 1 else next(wide, likely[0])
        if len(filled) > 1:
            said = f"{self.name} has several sheets ({some(filled)}), and only {sheet!r} is read"
            tell = log.info if likely == [sheet] else log.warning
            if for_key:
                tell("%s for the key. To choose another, name that one alone 'Key'.", said)
            else:
                tell("%s. Choose another with --sheet.", said)
        return sheet

    def open(self, sheet: str, *, headed: bool) -> Table:
        if sheet not in self.titles:
            raise InputError(f"{self.name} has no sheet {sheet!r}. It has: {some(self.titles)}.")
        place = f"{self.name}, sheet {sheet!r}"
        if not (head := self.head(sheet)):
            raise InputError(f"{place} is empty.")
        if not headed:
            return self.table(sheet, margins.no_header(head))
        return self.table(sheet, *margins.find_header(place, head))

    def table(self, sheet: str, header: Row, margin: int = 0, *, strict: bool = True) -> Table:
        """If `strict`, a cell to the right of the header is refused."""
        place = f"{self.name}, sheet {sheet!r}"
        width = len(header.cells)

        def blocks(columns: Sequence[int]) -> Iterator[Block]:
            rows, last = (row for row in self.rows(sheet) if row.line > header.line), header.line
            while some_rows := _take(rows, _SHEET_ROWS):
                if strict and (long := next((r for r in some_rows if len(r.cells) > width), None)):
                    raise InputError(
                        f"{place}, row {long.line}: a cell lies beyond the last column."
                    )
                # An empty row between others may be a subject with neither id nor answers.
                cells = {row.line: row.cells + [""] * (width - len(row.cells)) for row in some_rows}
                lines = np.arange(last + 1, (last := some_rows[-1].line) + 1)
                body = [cells.get(line) for line in lines.tolist()]
                arrays = [pa.array([row[k] if row else "" for row in body]) for k in columns]
                yield Block(arrays, lines, min(last / self.heights[sheet], 1.0))

        return Table(place, header.cells, blocks, first=margin)

    def head(self, title: str) -> list[Row]:
        """The first rows that are not blank, padded to one width."""
        rows = _take(self.rows(title), 200)
        width = max((len(row.cells) for row in rows), default=0)
        return [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in rows]

    def rows(self, title: str) -> Iterator[Row]:
        """The rows that are not blank, each up to its last filled cell."""
        saved = enumerate(self._values[title].iter_rows(), 1)
        with self._blaming():
            for line, row in enumerate(self._formulas[title].iter_rows(), 1):
                if formulas := [k for k, cell in enumerate(row) if cell.data_type == "f"]:
                    row = next(cells for at, cells in saved if at == line)
                    self._check_saved(title, [row[k] for k in formulas])
                cells = [_text(cell) for cell in row]
                while cells and not cells[-1]:
                    cells.pop()
                if cells:
                    yield Row(line, cells)

    def _check_saved(self, title: str, results: list[Any]) -> None:
        for cell in results:
            if cell.value is None and cell.data_type == "n":
                raise InputError(
                    f"{self.name}, sheet {title!r}, cell {cell.coordinate}: the formula has no "
                    "saved result. Open the workbook in a spreadsheet program and save it again."
                )

    @contextmanager
    def _blaming(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # openpyxl lets through whatever its zip and XML readers raise.
            raise InputError(f"{self.name} is not a readable .xlsx workbook ({error}).") from None


def _text(cell: Any) -> str:
    """A cell as text. A number keeps the leading zeros that its format shows."""
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool) and value % 1 == 0:
        if isinstance(value, float) and abs(value) >= 1e15:
            # Excel keeps 15 digits. In this form the number is refused as an id.
            return f"{value:.14E}"
        zeros = cell.number_format if re.fullmatch("0+", cell.number_format or "") else ""
        return str(int(value)).zfill(len(zeros))
    return "" if value is None else trim(str(value))
