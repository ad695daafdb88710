"""Finding the header among the first rows of a text file or a sheet."""

from collections.abc import Sequence

from hmirt_dask._errors import InputError, log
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
    # A first column of ids need not have a name.
    sizes = [
        len(_filled(row)) + (len(_filled(row)) == usual - 1 and not row.cells[0]) for row in rows
    ]
    most = max(size for size, width in zip(sizes, widths, strict=True) if width == usual)
    at = next(k for k, row in enumerate(rows) if sizes[k] > most / 2 or _leads(row, usual))
    for k in range(at + 1, len(rows)):
        if _leads(rows[at], usual) or not _only_names(rows[k]):
            break
        if sizes[k] > sizes[at] or widths[at] != widths[k] == usual or _leads(rows[k], usual):
            at = k
    if _is_data(rows[at].cells, rows[at + 1 :]):
        raise InputError(
            f"{name}: row {rows[at].line} should name the columns, but looks like answers. "
            "Add a header row above it."
        )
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


def _is_data(cells: list[str], below: Sequence[Row]) -> bool:
    """Whether each of `cells` after the first is a number that its column holds again."""
    values = [value_of(cell) for cell in cells]
    counting = list(range(len(cells)))
    if not cells[0] or says_subject(cells[0]) or values == counting or values[1:] == counting[1:]:
        return False
    return any(isinstance(value, int) for value in values) and all(
        is_missing_mark(values[k]) or any(row.cells[k : k + 1] == [cells[k]] for row in below)
        for k in counting[1:]
    )


def _only_names(row: Row) -> bool:
    cells = _filled(row)
    return says_subject(cells[0]) or (
        len(set(cells)) == len(cells)
        and all(
            isinstance(value, str) and len(value) > 1 and not is_missing_mark(value)
            for value in map(value_of, cells)
        )
    )
