"""A small CSV of parameter values, also after a spreadsheet has saved it."""

import csv
import io
from collections.abc import Iterator
from typing import NamedTuple

from hmirt_dask._errors import InputError
from hmirt_dask._files import PathLike
from hmirt_dask._model.values import plain
from hmirt_dask._text import unguard

_LATEST_HEADER = 20


class CsvFile(NamedTuple):
    """`header` is in lower case. `body` is the text after it, which follows `skipped` lines."""

    path: PathLike
    header: list[str]
    separator: str
    skipped: int
    body: str

    @classmethod
    def find(cls, path: PathLike, text: str, *needed: set[str]) -> "CsvFile | None":
        """From the first line that holds all of any one set of columns."""
        for k, line in enumerate(text.split("\n", _LATEST_HEADER)[:_LATEST_HEADER]):
            for separator in ",;\t|":
                cells = {cell.strip().strip('"').lower() for cell in line.split(separator)}
                if any(cells >= columns for columns in needed):
                    _, header = next(_split(path, line, separator, k))
                    body = "".join(text.split("\n", k + 1)[k + 1 :])
                    return cls(path, [cell.lower() for cell in header], separator, k + 1, body)
        return None

    def rows(self) -> Iterator[tuple[int, dict[str, str]]]:
        """Each line's number and cells by column, but for empty lines."""
        needed = max(k for k, column in enumerate(self.header) if column) + 1
        for line, cells in _split(self.path, self.body, self.separator, self.skipped):
            if not any(cells):
                continue
            if len(cells) < needed or any(cells[len(self.header) :]):
                raise InputError(
                    f"{self.path}, line {line} has {len(cells)} cells, but the header has {needed}."
                )
            yield line, dict(zip(self.header[:needed], cells, strict=False))


def _split(path: PathLike, text: str, separator: str, skipped: int) -> Iterator[tuple[int, list]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            yield skipped + reader.line_num, [plain(unguard(cell.strip())) for cell in row]
    except csv.Error as error:
        raise InputError(f"{path}, line {skipped + reader.line_num}: {error}.") from None


def number(cell: str, what: str, place: str) -> float:
    try:
        return float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        raise InputError(f'{place}: the {what} "{cell}" is not a number.') from None
