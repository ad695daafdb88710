"""Whether a table is wide or long, and which of its columns holds what."""

import math
import re
from collections.abc import Callable, Collection, Sequence
from itertools import combinations, groupby
from typing import NamedTuple

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._readers.table import names
from hmirt_dask._readers.table.cells import code_of, is_missing_mark, number
from hmirt_dask._readers.table.source import Head, Table

_NAME = re.compile(r"[^\W\d][\w .,'’@-]{1,59}")
_ADDRESS = re.compile(r"[^\s@]+@[^\s@]+\.\w+")
_MOST_ATTEMPTS = 5
"""A column whose values come more often than this, on average, holds groups and not subjects."""
_WIDEST_LONG, _SMALLEST_GRID = 30, 20
"""The columns that are tried as a long table's, and the pairs that do not differ by chance."""


class LongColumns(NamedTuple):
    subject: int
    item: int
    response: int


class Ids(NamedTuple):
    """The ids of a wide table; no `column` if its rows are numbered. A column that is `guessed`
    gives way to numbers if its values turn out not to be ids. If it is `personal`, as an e-mail
    address is and a name is not, a value that comes again is a second attempt."""

    column: int | None
    guessed: bool = False
    personal: bool = True


def stated_ids(table: Table, given: str | None) -> Ids:
    """The column that the user or the source names, or a first column whose name says so."""
    if given is not None:
        return Ids(_position(table, given, "--id"))
    if table.id_column is not None or table.only_items or not table.columns:
        return Ids(table.id_column)
    first = table.columns[table.first]
    return Ids(table.first if not first or names.says_subject(first) else None)


def guess_ids(table: Table, head: Head, stated: Ids, taken: Collection[str]) -> Ids:
    """Better ids than row numbers, in any column but those `taken` for something else."""
    if stated.column is not None and not _counts_rows(table, head, stated.column):
        return stated
    ranks = {
        k: rank
        for k, name in enumerate(table.columns)
        if name not in taken and (rank := names.id_rank(name)) is not None
    }
    named = [k for k in ranks if ranks[k] >= 2]
    # Of a first and a last name, neither serves.
    order = sorted((k for k in ranks if ranks[k] < 2 or len(named) == 1), key=ranks.__getitem__)
    first = table.first + (stated.column is not None)
    if not ranks and first < len(table.columns) and _holds_names(table, head, first, taken):
        order = [first]
    if not table.as_before:
        addresses = [k for k, cell in enumerate(head.row(0)) if _ADDRESS.fullmatch(cell)]
        ranks = dict.fromkeys(addresses, 1) | ranks
        order += addresses
    repeated = []
    for k in order:
        cells = head.filled(k)
        is_item = ranks.get(k) == 2 and all(len(cell) == 1 and cell.isdigit() for cell in cells)
        if len(cells) > head.rows_filled / 2 and not is_item:
            ids = Ids(k, guessed=True, personal=ranks.get(k, 2) < 2 and not table.as_before)
            if len(set(cells)) == len(cells):
                return ids
            if k in ranks and _MOST_ATTEMPTS * len(set(cells)) > len(cells):
                repeated.append(ids)
    if table.as_before:
        return stated
    if not (table.marks or any(len(group) > 2 for group in names.series(table.columns))):
        _refuse_long(table, head)
    return max(repeated, key=lambda ids: ids.personal, default=stated)


def _refuse_long(table: Table, head: Head) -> None:
    """Where two columns cross as subjects and items do: nearly every pair of values comes once."""
    columns = {name: head.column(k) for k, name in enumerate(table.columns[:_WIDEST_LONG])}
    for one, other in combinations(columns, 2):
        pairs = list(zip(columns[one], columns[other], strict=True))
        if any(
            names.id_rank(name) is not None or "id" in names.words(name) for name in (one, other)
        ):
            # A question may have a row for each of its options.
            pairs = [pair for pair, _ in groupby(pairs)]
        sizes = len(set(columns[one])), len(set(columns[other]))
        is_grid = min(sizes) > 1 and len(pairs) >= max(0.7 * math.prod(sizes), _SMALLEST_GRID)
        if is_grid and len(set(pairs)) > 0.95 * len(pairs):
            raise InputError(
                f"{table.name} seems to have a row for each response, as each value of {one!r} "
                f"comes with each of {other!r}. Name its columns with --id SUBJECT --long ITEM "
                "RESPONSE, and add --repeats first if an item takes several rows. If each row is a "
                "subject, give --id none."
            )


def check_items_in_rows(table: Table, head: Head) -> None:
    """Refuse a table in which a column names another item in each row, and warn where one may."""
    families = [group for group in names.series(table.columns) if len(group) > 2]
    is_numbered = 3 * sum(map(len, families)) >= 2 * (len(table.columns) - 1)
    has_items = any(_starts_item(group[0]) for group in families)
    for k, name in enumerate(table.columns[: table.first + 3]):
        cells = head.filled(k)
        if not len(set(cells)) == len(cells) > 3:
            continue
        doubt = (
            f"{table.name} seems to have a row for each item ({some(cells, 3)}) and a column for "
            "each subject. Transpose it, in a spreadsheet by Paste Special or in pandas by "
            "read_csv(FILE, index_col=0).T. If the rows are subjects, name their column with "
            "--id, or give --id none."
        )
        if names.mentions_item(name) or all(map(_starts_item, cells)):
            raise InputError(doubt)
        start, *others = set(map(names.stem, cells))
        if k != table.first or has_items or names.id_rank(name) is not None:
            continue
        # The rows are a family, of something that is not known to be people.
        is_family = start is not None and not others and not names.says_subject(f"{start}id")
        is_id, is_wide = "id" in names.words(name), len(table.columns) > 3 * len(cells)
        if (is_wide and (is_family or is_id)) or (is_id and not is_numbered):
            log.warning("%s", doubt)


def _starts_item(name: str) -> bool:
    start = names.stem(name) or ""
    return start.strip(" ._") == "q" or names.says_item(start)


def _counts_rows(table: Table, head: Head, column: int) -> bool:
    """Whether a column without a name is the counter that R and pandas write."""
    cells = head.filled(column)
    counters = ([str(k + start) for k in range(len(cells))] for start in (0, 1))
    return not table.columns[column] and cells in counters


def _holds_names(table: Table, head: Head, column: int, taken: Collection[str]) -> bool:
    """Whether a column holds short texts, such as Ana or s017, under a name that is not known."""
    name, cells = table.columns[column], head.filled(column)
    if not name or name in taken or names.stem(name) is not None or len(cells) < 3:
        return False
    return all(_NAME.fullmatch(cell) and code_of(cell) is None for cell in cells)


def long_columns(
    table: Table, head: Head, id: str | None, given: Sequence[str] | None, *, keyed: bool
) -> LongColumns | None:
    """None for a wide table. A long one is known by the names of its item and response columns."""

    def named(says: Callable[[str], bool]) -> list[int]:
        return [k for k, name in enumerate(table.columns) if says(name)]

    if given is not None:
        if isinstance(given, str) or len(given) != 2:
            raise InputError("--long takes two column names: the item's and the response's.")
        items, responses = ([_position(table, name, "--long")] for name in given)
    else:
        items, responses = named(names.says_item), named(names.says_response)
        rest = [k for k, name in enumerate(table.columns) if name and not names.says_subject(name)]
        if len(items) == 1 and not responses and len(rest) == 2 and named(names.says_subject):
            responses = [k for k in rest if k not in items]
        if not items or not responses or table.only_items:
            return None
    others = [k for k in range(table.first, len(table.columns)) if k not in items + responses]
    subjects = [k for k in named(names.says_subject) if k in others]
    if id is not None:
        subjects = [_position(table, id, "--id")]
    elif not subjects:
        # A first column without a name counts rows, unless nothing else can be the subject.
        subjects = [k for k in others if table.columns[k]] or others
    found = [*subjects, *items, *responses]
    if len(found) != 3 or len(set(found)) != 3 or not subjects:
        raise InputError(
            f"{table.name} has a row for each response, but it is not clear which of its columns "
            f"({some(table.columns)}) holds what. Name three different ones, with "
            "--id SUBJECT --long ITEM RESPONSE."
        )
    columns = LongColumns(*found)
    if given is None and not keyed and (rival := _scores_beside(table, head, columns)):
        item, response = table.columns[columns.item], table.columns[columns.response]
        raise InputError(
            f"{table.name} has both {response!r} and {rival!r}, and one of them may be the option "
            f"chosen. Which holds the scores? Say --long {item} {rival}, or "
            f"--long {item} {response}."
        )
    return columns


def _scores_beside(table: Table, head: Head, columns: LongColumns) -> str | None:
    """A column that may score the responses: by its name, or as it follows from them."""
    items, responses = head.column(columns.item), head.column(columns.response)
    if names.says_score(table.columns[columns.response]) or not _beyond_right_and_wrong(responses):
        return None
    pairs = list(zip(items, responses, strict=True))
    for k, name in enumerate(table.columns):
        cells = head.column(k)
        if k in columns or not name or _beyond_right_and_wrong(cells, most=4):
            continue
        follows = len(set(zip(pairs, cells, strict=True))) == len(set(pairs))
        varies = len(set(zip(items, cells, strict=True))) > len(set(items))
        if follows and (names.says_score(name) or (varies and len(pairs) - len(set(pairs)) >= 20)):
            return name
    return None


def _beyond_right_and_wrong(cells: Sequence[str], most: int = 1) -> bool:
    """Whether any cell is other than a score of at most `most` points."""
    filled = [cell for cell in set(cells) if not is_missing_mark(cell)]
    points = [code_of(cell) if number(cell) is None else number(cell) for cell in filled]
    return any(amount is None or amount > most for amount in points)


def _position(table: Table, name: str, option: str) -> int:
    if str(name).strip() not in table.columns:
        raise InputError(
            f"{table.name} has no column {name!r} for {option}. It has: {some(table.columns)}."
        )
    return table.columns.index(str(name).strip())
