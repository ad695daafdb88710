"""Excel workbooks as tables. A formula counts as its saved result."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._files import PathLike
from hmirt_dask._input_files import HEAD_ROWS, TextRow, open_file
from hmirt_dask._readers.formats.table import InputTable, RowBlock
from hmirt_dask._readers.names import find_header, no_header, says_key
from hmirt_dask._text import trim

_SHEET_ROWS = 1024


class Workbook:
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
        self.row_counts = {sheet.title: sheet.max_row or 1 for sheet in sheets}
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

    def open(self, sheet: str, *, headed: bool) -> InputTable:
        if sheet not in self.titles:
            raise InputError(f"{self.name} has no sheet {sheet!r}. It has: {some(self.titles)}.")
        place = f"{self.name}, sheet {sheet!r}"
        if not (head := self.head(sheet)):
            raise InputError(f"{place} is empty.")
        if not headed:
            return self.table(sheet, no_header(head))
        return self.table(sheet, *find_header(place, head))

    def table(
        self, sheet: str, header: TextRow, margin: int = 0, *, strict: bool = True
    ) -> InputTable:
        """If `strict`, a cell to the right of the header is refused."""
        place = f"{self.name}, sheet {sheet!r}"
        width = len(header.cells)

        def blocks(columns: Sequence[int]) -> Iterator[RowBlock]:
            rows = (row for row in self.rows(sheet) if row.line > header.line)
            last = header.line
            while some_rows := _take(rows, _SHEET_ROWS):
                if strict and (long := next((r for r in some_rows if len(r.cells) > width), None)):
                    raise InputError(
                        f"{place}, row {long.line}: a cell lies beyond the last column."
                    )
                # An empty row between others may be a subject with neither id nor answers.
                cells = {row.line: row.cells + [""] * (width - len(row.cells)) for row in some_rows}
                lines = np.arange(last + 1, some_rows[-1].line + 1)
                last = some_rows[-1].line
                body = [cells.get(line) for line in lines.tolist()]
                arrays = [pa.array([row[k] if row else "" for row in body]) for k in columns]
                yield RowBlock(arrays, lines, min(last / self.row_counts[sheet], 1.0))

        return InputTable(place, header.cells, blocks, first=margin)

    def head(self, title: str) -> list[TextRow]:
        """The first rows that are not blank, padded to one width."""
        rows = _take(self.rows(title), HEAD_ROWS)
        width = max((len(row.cells) for row in rows), default=0)
        return [TextRow(row.line, row.cells + [""] * (width - len(row.cells))) for row in rows]

    def rows(self, title: str) -> Iterator[TextRow]:
        """The rows that are not blank, each up to its last filled cell."""
        saved = enumerate(self._values[title].iter_rows(), 1)
        with self._blaming():
            for line, row in enumerate(self._formulas[title].iter_rows(), 1):
                if formulas := [k for k, cell in enumerate(row) if cell.data_type == "f"]:
                    row = next(cells for at, cells in saved if at == line)
                    self._check_saved(title, [row[k] for k in formulas])
                cells = [_cell_text(cell) for cell in row]
                while cells and not cells[-1]:
                    cells.pop()
                if cells:
                    yield TextRow(line, cells)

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


def _take(rows: Iterator[TextRow], count: int) -> list[TextRow]:
    with warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it would lose on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        return list(islice(rows, count))


def _cell_text(cell: Any) -> str:
    """A cell as text. A number keeps the leading zeros that its format shows."""
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool) and value % 1 == 0:
        if isinstance(value, float) and abs(value) >= 1e15:
            # Excel keeps 15 digits. In this form the number is refused as an id.
            return f"{value:.14E}"
        zeros = cell.number_format if re.fullmatch("0+", cell.number_format or "") else ""
        return str(int(value)).zfill(len(zeros))
    return "" if value is None else trim(str(value))
