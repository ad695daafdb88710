"""Whether a table is wide or long, and which of its columns holds what."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from hmirt_dask._errors import InputError, some
from hmirt_dask._sources.table.names import says_item, says_response, says_subject
from hmirt_dask._sources.table.source import Table


class LongColumns(NamedTuple):
    subject: int
    item: int
    response: int


def id_column(table: Table, given: str | None) -> int | None:
    """The ids of a wide table; None if its rows are to be numbered."""
    if given is not None:
        return _position(table, given, "--id")
    if table.id_column is not None or table.only_items or not table.columns:
        return table.id_column
    first = table.columns[table.first]
    return table.first if not first or says_subject(first) else None


def long_columns(table: Table, id: str | None, given: Sequence[str] | None) -> LongColumns | None:
    """None for a wide table. A long one is known by the names of its item and response columns."""

    def named(says: Callable[[str], bool]) -> list[int]:
        return [k for k, name in enumerate(table.columns) if says(name)]

    if given is not None:
        if isinstance(given, str) or len(given) != 2:
            raise InputError("--long takes two column names: the item's and the response's.")
        items, responses = ([_position(table, name, "--long")] for name in given)
    else:
        items, responses = named(says_item), named(says_response)
        rest = [k for k, name in enumerate(table.columns) if name and not says_subject(name)]
        if len(items) == 1 and not responses and len(rest) == 2 and named(says_subject):
            responses = [k for k in rest if k not in items]
        if not items or not responses or table.only_items:
            return None
    others = [k for k in range(table.first, len(table.columns)) if k not in items + responses]
    subjects = [k for k in named(says_subject) if k in others]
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
    return LongColumns(*found)


def _position(table: Table, name: str, option: str) -> int:
    if str(name).strip() not in table.columns:
        raise InputError(
            f"{table.name} has no column {name!r} for {option}. It has: {some(table.columns)}."
        )
    return table.columns.index(str(name).strip())
