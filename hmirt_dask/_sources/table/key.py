"""An answer key: for each item, the answers that are right."""

import os
import re
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import pandas as pd

from hmirt_dask._errors import InputError
from hmirt_dask._files import PathLike
from hmirt_dask._sources.table.cells import Value, folded, value_of
from hmirt_dask._sources.table.files import open_path
from hmirt_dask._sources.table.names import says_item, says_subject
from hmirt_dask._sources.table.source import check_items, trim

Key = dict[str, frozenset[Value]]


def read_key(key: Mapping[Any, Any] | PathLike | None, encoding: str | None) -> Key:
    if key is None:
        return {}
    if isinstance(key, str | os.PathLike):
        entries = _from_file(key, encoding)
    elif isinstance(key, Mapping | pd.Series):
        entries = [("The key", trim(str(item)), right) for item, right in key.items()]
    else:
        raise InputError("The key must map each item's name to its right answer, or be a file.")
    answers: Key = {}
    for place, item, right in entries:
        if item in answers:
            raise InputError(f"{place}: the item {item!r} is repeated.")
        several = right if isinstance(right, list | tuple | set) else [right]
        parts = [part for one in several for part in str(value_of(one)).split("|")]
        answers[item] = frozenset(folded(value_of(part)) for part in parts)
        if not item or not parts or "" in answers[item]:
            raise InputError(f"{place}: an item or its right answer is empty ({item!r}).")
    return answers


def _from_file(path: PathLike, encoding: str | None) -> list[tuple[str, str, Any]]:
    """Either a row for each item, or the items' names above one row of answers."""
    rows: list[tuple[str, list[Any]]] = []
    with ExitStack() as stack:
        table = open_path(path, stack, None, encoding)
        used = [k for k, name in enumerate(table.columns) if name]
        for arrays, lines, _ in table.blocks(used):
            for line, *cells in zip(lines, *(array.to_pylist() for array in arrays), strict=True):
                if any(value_of(cell) != "" for cell in cells):
                    rows.append((table.place(line), cells))
            check_items(table.name, len(rows))
    names = [table.columns[k] for k in used]
    items = [k for k, name in enumerate(names) if says_item(name)]
    keys = [
        k for k, name in enumerate(names) if re.search("key|answer|correct|gabar", name.lower())
    ]
    if len(items) == 1 and (len(keys) == 1 or len(names) == 2):
        right = keys[0] if len(keys) == 1 else 1 - items[0]
        return [(place, trim(str(cells[items[0]])), cells[right]) for place, cells in rows]
    if len(rows) == 1:
        place, cells = rows[0]
        return [(place, n, c) for n, c in zip(names, cells, strict=True) if not says_subject(n)]
    raise InputError(
        f"{table.name} is not a key. A key has the columns item and key, or the items' names "
        "above one row of right answers."
    )
