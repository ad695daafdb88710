"""The rows at a table's top and bottom that are no subjects: titles, header, key and totals."""

from collections import deque
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._readers.delimited import Block, Row
from hmirt_dask._readers.table import names
from hmirt_dask._readers.table.cells import each, is_missing_mark, normal_form, number, texts, trim
from hmirt_dask._readers.table.source import Head, Table, rows_of

_LABEL_COLUMNS = 3
"""Where a row has no id, its label is looked for in so many columns from the left."""
_LAST_ROWS = 2000
"""How far up from the end totals are looked for, past the empty rows that spreadsheets leave."""
_MOST_COLUMNS = 1000


def find_header(name: str, rows: Sequence[Row]) -> tuple[Row, int]:
    """The header, and the number of blank columns on its left. `rows` are not blank.

    Rows that fill at most half of the table's width are titles. So is a fuller one, if a still
    fuller row of names comes right below it.
    """
    widths = [len(row.cells) for row in rows]
    usual = _usual_width(rows)
    # A first column of ids need not have a name.
    sizes = [len(_filled(row)) for row in rows]
    sizes = [usual if n == usual - 1 and not rows[k].cells[0] else n for k, n in enumerate(sizes)]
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


def no_header(rows: Sequence[Row]) -> Row:
    """Numbers for names, on the line above the first row of the table's usual width."""
    usual = _usual_width(rows)
    first = next(row for row in rows if len(row.cells) == usual)
    return Row(first.line - 1, [str(k + 1) for k in range(usual)])


def with_lacking_name(rows: Sequence[Row]) -> Row | None:
    """The first row, if it is a header that is one cell short of every other, made whole.

    R's write.table gives its row names no header, and some programs end only the records with a
    delimiter.
    """
    top, body = rows[0], rows[1:]
    if not body or "" in top.cells or {len(row.cells) for row in body} != {len(top.cells) + 1}:
        return None
    first, *columns = zip(*(row.cells for row in body), strict=True)
    if not any(columns[-1]):
        return Row(top.line, [*top.cells, ""]) if _only_names(top) and len(columns) > 1 else None

    def are_ids(cells: Sequence[str]) -> bool:
        return "" not in cells and len(set(cells)) == len(cells)

    recurs = any(column[0] in column[1:] for column in columns)
    is_title = names.says_subject(first[0]) or (_only_names(body[0]) and not recurs)
    # Where the header starts with the ids' name, it may be the last name that it lacks.
    if (
        is_title
        or not are_ids(first)
        or (names.says_subject(top.cells[0]) and not are_ids(columns[0]))
    ):
        return None
    if _is_data(top.cells, body) or any(is_missing_mark(c) or len(c) >= 64 for c in top.cells):
        return None
    return Row(top.line, ["", *top.cells])


def _usual_width(rows: Sequence[Row]) -> int:
    widths = [len(row.cells) for row in rows]
    return max(set(widths), key=lambda width: (widths.count(width), width))


def _filled(row: Row) -> list[str]:
    return [cell for cell in row.cells if cell]


def _leads(row: Row, width: int) -> bool:
    """Whether `row` starts like a header, and is more than a title such as `Subject,Maths`."""
    cells = _filled(row)
    return names.says_subject(cells[0]) and len(row.cells) == width and len(cells) >= min(3, width)


def _is_data(cells: list[str], below: Sequence[Row]) -> bool:
    """Whether each of `cells` after the first is a number that its column holds again."""
    values = [normal_form(cell) for cell in cells]
    counting = list(range(len(cells)))
    if (
        not cells[0]
        or names.says_subject(cells[0])
        or values == counting
        or values[1:] == counting[1:]
    ):
        return False
    return any(isinstance(value, int) for value in values) and all(
        is_missing_mark(values[k]) or any(row.cells[k : k + 1] == [cells[k]] for row in below)
        for k in counting[1:]
    )


def _only_names(row: Row) -> bool:
    cells = _filled(row)
    return names.says_subject(cells[0]) or (
        len(set(cells)) == len(cells)
        and all(
            isinstance(value, str) and len(value) > 1 and not is_missing_mark(value)
            for value in map(normal_form, cells)
        )
    )


def without(table: Table, lines: Collection[int]) -> Table:
    """`table` less the given lines."""
    return table.where([], lambda _, found: ~np.isin(found, list(lines)))


def key_row(table: Table, head: Head, ids: int | None, *, told: bool) -> int | None:
    """The row of the head that holds the right answers: the first, if `told` or so labelled."""
    first = next((k for k in range(len(head)) if any(head.row(k))), None)
    if first is None and told:
        raise InputError(f"{table.name} has column names but no rows.")
    if first is None or told:
        return first
    cells = head.row(first)
    labels = _labels([cells[k] for k in _label_columns(table, ids)], ids)
    return first if any(map(names.says_key, labels)) else None


def without_totals(table: Table, ids: int | None) -> Table:
    """`table` less the rows of totals, averages and the like at its end."""
    labelled = _label_columns(table, ids)

    def blocks(columns: Sequence[int]) -> Iterator[Block]:
        def asked(block: Block) -> Block:
            return block._replace(columns=block.columns[: len(columns)])

        wanted = [*columns, *(k for k in labelled if k not in columns)]
        held: deque[Block] = deque()
        is_whole = True
        for block in table.blocks(wanted):
            held.append(block)
            while sum(len(b.lines) for b in held) - len(held[0].lines) >= _LAST_ROWS:
                is_whole = False
                yield asked(held.popleft())
        totals = _totals(held, [wanted.index(k) for k in labelled], ids)
        if held and is_whole:
            totals = _computed(held, len(columns), min(totals, default=None)) | totals
        if totals:
            rows = [f"{label} ({table.unit} {line})" for line, label in sorted(totals.items())]
            log.warning("%s: skipped as a summary and not a subject: %s.", table.name, some(rows))
        while held:
            block = asked(held.popleft())
            yield from rows_of(block, ~np.isin(block.lines, list(totals)))

    return replace(table, blocks=blocks)


def _totals(blocks: Sequence[Block], columns: Sequence[int], ids: int | None) -> dict[int, str]:
    """The label on each line of the closing run of summaries, which starts with a plain one."""
    run: dict[int, str] = {}
    totals: dict[int, str] = {}
    for block in reversed(blocks):
        cells = [texts(block.columns[k][-_LAST_ROWS:]).to_pylist() for k in columns]
        for line, *row in reversed(list(zip(block.lines[-_LAST_ROWS:], *cells, strict=True))):
            labels = _labels([trim(cell) for cell in row], ids)
            label = next(
                (x for x in labels if names.says_total(x) or names.says_statistic(x)), None
            )
            if label is None and any(labels):
                return totals
            if label is not None:
                run[int(line)] = repr(label)
                totals = dict(run) if names.says_total(label) else totals
    return totals


def _computed(blocks: Sequence[Block], columns: int, before: int | None) -> dict[int, str]:
    """The last row `before` a line, if it holds the sums or means of those above, however it is
    labelled. Only a table of a few classes is looked at: larger ones are not edited by hand."""
    lines = np.concatenate([block.lines for block in blocks])
    if len(lines) > _LAST_ROWS or columns > _MOST_COLUMNS:
        return {}
    rows = np.column_stack(
        [np.concatenate([_numbers(block.columns[k]) for block in blocks]) for k in range(columns)]
    )
    keep = ~np.isnan(rows).all(axis=1) & (lines < (before or np.inf))
    if keep.sum() < 4:
        return {}
    above, last = rows[keep][:-1], rows[keep][-1]
    filled = ~np.isnan(last) & ~np.isnan(above).all(axis=0)
    above, last = above[:, filled], last[filled]
    sums = np.nansum(above, axis=0)
    kinds = [
        ("sums", sums),
        ("means", sums / len(above)),
        ("means", sums / (above == above).sum(0)),
    ]
    for label, values in kinds:
        # Means are rounded to one decimal or more. A subject's codes also occur in other rows.
        fits = np.abs(values - last) <= 0.051
        is_new = (above != last).all(axis=0)
        if fits.sum() >= 0.8 * len(last) and (fits & is_new).sum() >= max(2, len(last) / 2):
            return {int(lines[keep][-1]): f"the columns' {label}"}
    return {}


def _numbers(array: pa.Array) -> np.ndarray:
    """NaN for any cell that is no number."""
    return each(texts(array), lambda cell: number(trim(cell))).astype(float)


def _label_columns(table: Table, ids: int | None) -> list[int]:
    """The ids' column, the first few, and those of names."""
    left = range(table.first, min(table.first + _LABEL_COLUMNS, len(table.columns)))
    named = [k for k, name in enumerate(table.columns) if names.id_rank(name) is not None]
    return list(dict.fromkeys([*([] if ids is None else [ids]), *left, *named[:_LABEL_COLUMNS]]))


def _labels(cells: list[str], ids: int | None) -> list[str]:
    """A row with an id goes by that alone, so that a Ms Key stays a subject."""
    return cells[:1] if ids is not None and cells[0] else cells
