"""An answer key, in any of the forms that people write one, and the items that it is for."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hmirt_dask import _files
from hmirt_dask._errors import InputError, some
from hmirt_dask._files import PathLike
from hmirt_dask._sources.table import names
from hmirt_dask._sources.table.cells import value_of
from hmirt_dask._sources.table.files import open_path
from hmirt_dask._sources.table.source import check_items, trim
from hmirt_dask._sources.table.strings import Strings

FIRST_ROW = "first-row"
"""Stands in the place of a key's file."""

Answers = tuple[str, ...]
"""An item's right answers, as they were written."""

_INLINE = re.compile(r"[A-Z0-9*]{2,}|[a-e]{2,}|\w(\|\w)*([,; ] ?\w(\|\w)*)+")
_KEY_COLUMN = re.compile("key|answer|correct|gabar|clave|chave|respo?[su]|corret")


@dataclass
class Key:
    """Either `named` by item, or `ordered` as the items are. `source` is for messages.

    With `headless`, the first of the named may be a header in words that are not known.
    """

    source: str = "The key"
    named: dict[str, Answers] = field(default_factory=dict)
    ordered: list[Answers] = field(default_factory=list)
    headless: bool = False

    def __bool__(self) -> bool:
        return bool(self.named or self.ordered)

    def bind(
        self, table: str, columns: Sequence[str], strings: Strings, *, strict: bool = True
    ) -> dict[str, Answers]:
        """The right answers, by the table's names for its items. If `strict`, it has them all."""
        if self.ordered:
            return dict(zip(self._items(table, columns, strings), self.ordered, strict=True))
        found = _Finder([*columns, *strings])
        named = dict(self.named)
        first = next(iter(named), "")
        if self.headless and found(first) is None and names.stem(first) is None:
            del named[first]
        lacking = [item for item in named if found(item) is None]
        if lacking and strict:
            raise InputError(
                f"The key names {some(lacking)}, which {table} does not have. "
                f"It has: {some(columns)}."
            )
        bound: dict[str, Answers] = {}
        for item, answers in named.items():
            if (name := found(item)) is None:
                continue
            if name in bound:
                raise InputError(f"{self.source} has two entries for the item {name!r}.")
            if name in strings:
                part = Key(f"{self.source}, for {name!r},", ordered=_in_order(answers[0]))
                bound |= part.bind(table, strings[name], {name: strings[name]})
            else:
                bound[name] = answers
        return bound

    def _items(self, table: str, columns: Sequence[str], strings: Strings) -> Sequence[str]:
        split = [item for items in strings.values() for item in items]
        likely = [
            name
            for name in columns
            if not (names.background(name) or names.says_age(name) or names.says_subject(name))
            and names.id_rank(name) is None
        ]
        series = names.series(columns)
        # An odd column must not make up the count beside a series that is one short.
        unnumbered = [likely] if 2 * max(map(len, series), default=0) < len(likely) else []
        every_series = [[name for name in columns if any(name in group for group in series)]]
        for groups in [[split]] if split else [series, every_series, unnumbered]:
            if len(fitting := [group for group in groups if len(group) == len(self.ordered)]) == 1:
                self._check_order(table, fitting[0])
                return fitting[0]
        items = split or max(series, key=len, default=likely)
        raise InputError(
            f"{self.source} has {len(self.ordered)} answers and no names, where {table} has "
            f"{len(items)} items ({some(items)}). Give an answer for each, or a file with the "
            "columns item and key."
        )

    def _check_order(self, table: str, items: Sequence[str]) -> None:
        for group in names.series(items):
            numbers = [[int(n) for n in re.findall("[0-9]{1,9}", name)] for name in group]
            if numbers != sorted(numbers):
                raise InputError(
                    f"{self.source} has no names, and the items of {table} do not stand in the "
                    f"order of their numbers ({some(group)}). Give a file with the columns item "
                    "and key."
                )


class _Finder:
    """A column by its name; failing that in another case of letters, or by its number."""

    def __init__(self, columns: Sequence[str]) -> None:
        self._exact = set(columns)
        self._loose: dict[str | int, list[str]] = {}
        for name in columns:
            self._loose.setdefault(name.casefold(), []).append(name)
        for group in names.series(columns):
            for name in group:
                if numbered := re.fullmatch(r"[^0-9]*([0-9]{1,9})", name):
                    self._loose.setdefault(int(numbered[1]), []).append(name)

    def __call__(self, item: str) -> str | None:
        if item in self._exact:
            return item
        found = self._loose.get(int(item) if re.fullmatch("[0-9]{1,9}", item) else item.casefold())
        return found[0] if found and len(found) == 1 else None


class _Entry(NamedTuple):
    place: str
    item: Any
    right: Any


def read_key(key: Any, encoding: str | None) -> Key:
    if isinstance(key, str) and _INLINE.fullmatch(key) and not _exists(key):
        return Key(f"The key {key[:40]!r}, which is no file,", ordered=_in_order(key))
    if isinstance(key, str | os.PathLike):
        return _from_file(key, encoding)
    if isinstance(key, Mapping | pd.Series):
        return Key(named=_named(_Entry("The key", *pair) for pair in key.items()))
    if isinstance(key, list | tuple) or (isinstance(key, np.ndarray) and key.ndim == 1):
        entries = (_Entry("The key", k + 1, right) for k, right in enumerate(key))
        return Key(ordered=list(_named(entries).values()))
    raise InputError(
        "The key must map each item's name to its right answer, list the answers, or be a file."
    )


def from_row(place: str, columns: Sequence[str], cells: Sequence[str]) -> Key:
    """A key that stands in the table. A column that it leaves empty is not scored."""
    entries = [
        _Entry(place, name, cell)
        for name, cell in zip(columns, cells, strict=True)
        if name and cell and not names.says_key(cell)
        if not (names.says_sum(name) or names.says_age(name) or names.background(name))
        if names.id_rank(name) is None
    ]
    if not entries:
        raise InputError(f"{place}: the row should hold the key, but has no answers.")
    return Key(place, _named(entries))


def _exists(path: str) -> bool:
    fs, inner = _files.filesystem(path)
    # A key of many items is longer than a file's name can be.
    return len(path) < 256 and fs.exists(inner)


def _in_order(text: str) -> list[Answers]:
    parts = re.split(r"[,;\s]+", text) if re.search(r"[,;\s]", text) else list(text)
    return [tuple(part.split("|")) for part in parts]


def _text(cell: Any) -> str:
    return trim(cell) if isinstance(cell, str) else str(value_of(cell))


def _named(entries: Iterable[_Entry]) -> dict[str, Answers]:
    answers: dict[str, Answers] = {}
    for place, given, right in entries:
        if (item := trim(str(given))) in answers:
            raise InputError(
                f"{place}: the item {item!r} is repeated. Several right answers go in one cell, "
                "as B|C."
            )
        several = right if isinstance(right, list | tuple | set) else [right]
        answers[item] = tuple(trim(part) for one in several for part in _text(one).split("|"))
        if not item or not answers[item] or "" in answers[item]:
            raise InputError(f"{place}: an item or its right answer is empty ({item!r}).")
    return answers


_Rows = list[tuple[str, list[Any]]]


def _from_file(path: PathLike, encoding: str | None) -> Key:
    try:
        header, rows = _rows(path, encoding, headed=True)
    except InputError as error:
        try:
            return _without_header(path, _rows(path, encoding, headed=False)[1])
        except InputError:
            raise error from None
    return _with_header(path, header, rows) or _without_header(
        path, _rows(path, encoding, headed=False)[1]
    )


def _rows(path: PathLike, encoding: str | None, *, headed: bool) -> tuple[list[str], _Rows]:
    """The names, and each row that is not empty with its place."""
    rows: _Rows = []
    with ExitStack() as stack:
        table = open_path(path, stack, None, encoding, headed=headed, for_key=True)
        used = [k for k, name in enumerate(table.columns) if name]
        for arrays, lines, _ in table.blocks(used):
            for line, *cells in zip(lines, *(array.to_pylist() for array in arrays), strict=True):
                if any(value_of(cell) != "" for cell in cells):
                    rows.append((table.place(line), cells))
            check_items(table.name, len(rows))
    return [table.columns[k] for k in used], rows


def _with_header(path: PathLike, header: list[str], rows: _Rows) -> Key | None:
    """Either a row for each item, or the items' names above one row of answers."""
    items = [k for k, name in enumerate(header) if names.says_item(name)]
    keys = [k for k, name in enumerate(header) if _KEY_COLUMN.search(name.lower())]
    if len(keys) > 1:
        keys = [k for k in keys if names.says_key(header[k])]
    if len(items) == 1 and (len(keys) == 1 or len(header) == 2):
        right = keys[0] if len(keys) == 1 else 1 - items[0]
        entries = [_Entry(place, cells[items[0]], cells[right]) for place, cells in rows]
        return Key(str(path), _named(entries))
    if len(rows) != 1 or (len(header) == 1 and names.says_key(header[0])):
        return None
    place, cells = rows[0]
    start = names.stem(header[0])
    if len(header) == 2 and names.stem(_text(cells[0])) == start != names.stem(header[1]):
        return None
    entries = [
        _Entry(place, name, cell)
        for name, cell in zip(header, cells, strict=True)
        if not names.says_subject(name) and not names.says_key(_text(cell))
    ]
    return Key(str(path), _named(entries))


def _without_header(path: PathLike, rows: _Rows) -> Key:
    """Items beside their answers; or the answers alone, in a row, a column or a string."""
    used = [k for k in range(len(rows[0][1]) if rows else 0) if any(_text(r[k]) for _, r in rows)]
    cells = [_text(row[k]) for _, row in rows for k in used]
    is_pair = len(used) == 2 and names.stem(cells[0]) and not names.says_key(cells[0])
    if used and (len(rows) == 1 or len(used) == 1) and not is_pair:
        cells = cells[1:] if names.says_key(cells[0]) else cells
        if len(cells) == 1:
            return Key(str(path), ordered=_in_order(cells[0]))
        entries = (_Entry(str(path), k + 1, cell) for k, cell in enumerate(cells))
        if ordered := list(_named(entries).values()):
            return Key(str(path), ordered=ordered)
    if len(used) == 2 and (cells[0].isdigit() or not names.series(cells[:2])):
        pairs = (_Entry(place, row[used[0]], row[used[1]]) for place, row in rows)
        return Key(str(path), _named(pairs), headless=True)
    raise InputError(
        f"{path} is not a key. A key has the columns item and key, or the items' names above one "
        "row of right answers, or just the answers in the items' order."
    )
