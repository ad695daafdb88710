"""A small CSV of parameter values, whose header is known by the names in it."""

from collections.abc import Iterator
from typing import NamedTuple

from hmirt_dask import _text
from hmirt_dask._errors import InputError
from hmirt_dask._files import PathLike
from hmirt_dask._model.values import plain

_LATEST_HEADER = 20


class CsvFile(NamedTuple):
    """`header` is in lower case, and `body` has the records below it."""

    path: PathLike
    header: list[str]
    body: list[_text.TextRow]

    @classmethod
    def find(cls, path: PathLike, text: str, *needed: set[str]) -> "CsvFile | None":
        """From the first line that holds all of any one set of columns."""
        lines = [f"{line}\n" for line in text.split("\n")]
        delimiter, head = _text.find_delimiter(lines[: _text.HEAD_LINES])
        for line, cells in head[:_LATEST_HEADER]:
            header = [_cell(cell).lower() for cell in cells]
            if any(set(header) >= columns for columns in needed):
                rows = _text.split_rows(str(path), lines, delimiter)
                return cls(path, header, [row for row in rows if row.line > line])
        return None

    def rows(self) -> Iterator[tuple[int, dict[str, str]]]:
        """Each line's number and cells by column."""
        needed = max(k for k, column in enumerate(self.header) if column) + 1
        for line, cells in self.body:
            if len(cells) < needed or any(cells[len(self.header) :]):
                raise InputError(
                    f"{self.path}, line {line} has {len(cells)} cells, but the header has {needed}."
                )
            yield line, dict(zip(self.header[:needed], map(_cell, cells), strict=False))


def _cell(cell: str) -> str:
    return plain(_text.unguard(cell))


def number(cell: str, what: str, place: str) -> float:
    if (amount := _text.number(cell)) is None:
        raise InputError(f'{place}: the {what} "{cell}" is not a number.')
    return float(amount)
