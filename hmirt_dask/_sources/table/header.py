"""Finding the header among the first rows of a text file or a sheet."""

from collections.abc import Sequence

from hmirt_dask._errors import log
from hmirt_dask._sources.table.cells import is_missing_mark, value_of
from hmirt_dask._sources.table.names import says_subject
from hmirt_dask._sources.text import Row


def find_header(name: str, rows: Sequence[Row]) -> tuple[Row, int]:
    """The header, and the number of blank columns on its left. `rows` are not blank.

    Rows that fill at most half of the table's width are titles. So is a fuller one, if a still
    fuller row of names comes right below it.
    """
    widths = [len(row.cells) for row in rows]
    usual = max(set(widths), key=lambda width: (widths.count(width), width))
    most = max(len(_filled(row)) for row in rows if len(row.cells) == usual)
    at = next(k for k, row in enumerate(rows) if len(_filled(row)) > most / 2 or _leads(row, usual))
    for k in range(at + 1, len(rows)):
        if _leads(rows[at], usual) or not _only_names(rows[k]):
            break
        if len(_filled(rows[k])) > len(_filled(rows[at])) or widths[at] != widths[k] == usual:
            at = k
    if at:
        log.info("%s: the header is row %d; what is above it is skipped.", name, rows[at].line)
    margin = min(next(k for k, cell in enumerate(row.cells) if cell) for row in rows[at:])
    return rows[at], margin


def _filled(row: Row) -> list[str]:
    return [cell for cell in row.cells if cell]


def _leads(row: Row, width: int) -> bool:
    """Whether `row` starts like a header, and is more than a title such as `Subject,Maths`."""
    cells = _filled(row)
    return says_subject(cells[0]) and len(row.cells) == width and len(cells) >= min(3, width)


def _only_names(row: Row) -> bool:
    cells = _filled(row)
    return says_subject(cells[0]) or (
        len(set(cells)) == len(cells)
        and all(
            isinstance(value, str) and len(value) > 1 and not is_missing_mark(value)
            for value in map(value_of, cells)
        )
    )
