"""The rows at a table's top and bottom that are no subjects: a key, totals and averages."""

from collections import deque
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._sources.delimited import Block
from hmirt_dask._sources.table.cells import plain, texts
from hmirt_dask._sources.table.head import Head
from hmirt_dask._sources.table.names import says_key, says_statistic, says_total
from hmirt_dask._sources.table.source import Table, trim

_LABEL_COLUMNS = 3
"""Where a row has no id, its label is looked for in so many columns from the left."""
_LAST_ROWS = 2000
"""How far up from the end totals are looked for, past the empty rows that spreadsheets leave."""


def without(table: Table, lines: Collection[int]) -> Table:
    """`table` less the given lines, which lie near its top."""

    def blocks(columns: Sequence[int]) -> Iterator[Block]:
        for block in table.blocks(columns):
            yield from _less(block, lines) if block.lines[0] <= max(lines) else [block]

    return replace(table, blocks=blocks)


def key_row(table: Table, head: Head, ids: int | None, *, told: bool) -> int | None:
    """The row of the head that holds the right answers: the first, if `told` or so labelled."""
    first = next((k for k in range(len(head)) if any(head.row(k))), None)
    if first is None and told:
        raise InputError(f"{table.name} has column names but no rows.")
    if first is None or told:
        return first
    cells = head.row(first)
    labels = _labels([cells[k] for k in _label_columns(table, ids)], ids)
    return first if any(map(says_key, labels)) else None


def without_totals(table: Table, ids: int | None) -> Table:
    """`table` less the rows of totals, averages and the like at its end."""
    labelled = _label_columns(table, ids)

    def blocks(columns: Sequence[int]) -> Iterator[Block]:
        wanted = [*columns, *(k for k in labelled if k not in columns)]
        held: deque[Block] = deque()
        for block in table.blocks(wanted):
            held.append(block)
            while sum(len(b.lines) for b in held) - len(held[0].lines) >= _LAST_ROWS:
                yield _first_columns(held.popleft(), len(columns))
        totals = _totals(held, [wanted.index(k) for k in labelled], ids)
        if totals:
            rows = [f"{label!r} ({table.unit} {line})" for line, label in sorted(totals.items())]
            log.warning("%s: skipped as a summary and not a subject: %s.", table.name, some(rows))
        while held:
            block = _first_columns(held.popleft(), len(columns))
            yield from _less(block, totals) if totals else [block]

    return replace(table, blocks=blocks)


def _totals(blocks: Sequence[Block], columns: Sequence[int], ids: int | None) -> dict[int, str]:
    """The label on each line of the closing run of summaries, which starts with a plain one."""
    run: dict[int, str] = {}
    totals: dict[int, str] = {}
    for block in reversed(blocks):
        cells = [texts(block.columns[k][-_LAST_ROWS:]).to_pylist() for k in columns]
        for line, *row in reversed(list(zip(block.lines[-_LAST_ROWS:], *cells, strict=True))):
            labels = _labels([trim(cell) for cell in row], ids)
            label = next((x for x in labels if says_total(x) or says_statistic(x)), None)
            if label is None and any(labels):
                return totals
            if label is not None:
                run[int(line)] = label
                totals = dict(run) if says_total(label) else totals
    return totals


def _label_columns(table: Table, ids: int | None) -> list[int]:
    left = range(table.first, min(table.first + _LABEL_COLUMNS, len(table.columns)))
    return list(left) if ids is None else [ids, *(k for k in left if k != ids)]


def _labels(cells: list[str], ids: int | None) -> list[str]:
    """A row with an id goes by that alone, so that a Ms Key stays a subject."""
    return cells[:1] if ids is not None and cells[0] else cells


def _first_columns(block: Block, count: int) -> Block:
    return block._replace(columns=block.columns[:count])


def _less(block: Block, lines: Collection[int]) -> Iterator[Block]:
    if (keep := ~np.isin(block.lines, list(lines))).any():
        arrays = [plain(array).filter(keep) for array in block.columns]
        yield Block(arrays, block.lines[keep], block.fraction)
