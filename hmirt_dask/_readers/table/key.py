"""An answer key, in any of the forms that people write one, and the items that it is for."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hmirt_dask import _files
from hmirt_dask._errors import InputError, log, some
from hmirt_dask._input_files import TextFile
from hmirt_dask._readers import names
from hmirt_dask._readers.formats import input_table, open_path
from hmirt_dask._readers.formats.excel import Workbook
from hmirt_dask._readers.formats.strings import Strings
from hmirt_dask._readers.formats.table import (
    InputTable,
    Value,
    check_items,
    folded,
    normal_form,
    value_of,
)
from hmirt_dask._readers.table.columns import ValueCounter
from hmirt_dask._text import is_missing_mark, trim

Accepted = dict[str, frozenset[Value]]
"""Each item's right answers, folded."""


Answers = tuple[str, ...]
"""An item's right answers, as they were written."""

_INLINE = re.compile(r"[A-Z0-9*]{2,}|[a-e]{2,}|\w(\|\w)*([,; ] ?\w(\|\w)*)+")
_KEY_COLUMN = re.compile("key|answer|correct|gabar|clave|chave|respo?[su]|corret|l[oö]sung")

_BETWEEN = re.compile(
    r"(?i)\s*[,;/+&]\s*(?:(?:or|ou|and)\s+)?|\s+(?:or|ou|o|u|oder|and|e|y|und)\s+"
)
_MANY_TICKED = 0.25
"""From this share of answers with several options on, an item asks for all that apply."""


class KeyTarget(NamedTuple):
    """What a key is set against: a table's name, its columns and its strings of answers."""

    table: str
    columns: Sequence[str]
    strings: Strings
    is_unused: Callable[[str], bool]


@dataclass
class AnswerKey:
    """Either `named` by item, or `ordered` as the items are, or else a key for each of `forms`.

    source    For messages.
    headless  Whether the first of the named may be a header in words that are not known.
    blanks    Where each of the named stands that has no right answer.
    heading   Of the file's column of forms.
    same      In one form's key, the name that an item has in all forms that hold it.
    """

    source: str = "The key"
    named: dict[str, Answers] = field(default_factory=dict)
    ordered: list[Answers] = field(default_factory=list)
    headless: bool = False
    blanks: dict[str, str] = field(default_factory=dict)
    forms: dict[str, "AnswerKey"] = field(default_factory=dict)
    heading: str = ""
    same: dict[str, str] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.named or self.ordered or self.forms)

    @property
    def answers(self) -> list[Answers]:
        return self.ordered or list(self.named.values())

    def bind(self, sheet: KeyTarget, *, strict: bool = True) -> dict[str, Answers]:
        """The right answers, by the table's names for its items. If `strict`, it has them all."""
        if self.ordered:
            return dict(zip(self.items(sheet, len(self.ordered)), self.ordered, strict=True))
        found = ColumnFinder([*sheet.columns, *sheet.strings])
        for item, place in self.blanks.items():
            if (name := found(item)) is not None and not sheet.is_unused(name):
                raise InputError(f"{place}: the right answer to {item!r} is empty.")
        named = dict(self.named)
        first = next(iter(named), "")
        if self.headless and found(first) is None and names.stem(first) is None:
            del named[first]
        lacking = [item for item in named if found(item) is None]
        if lacking and strict:
            raise InputError(
                f"The key names {some(lacking)}, which {sheet.table} does not have. "
                f"It has: {some(sheet.columns)}."
            )
        bound: dict[str, Answers] = {}
        for item, answers in named.items():
            if (name := found(item)) is None:
                continue
            if name in bound:
                raise InputError(f"{self.source} has two entries for the item {name!r}.")
            if name in sheet.strings:
                part = AnswerKey(f"{self.source}, for {name!r},", ordered=_in_order(answers[0]))
                bound |= part.bind(sheet._replace(strings={name: sheet.strings[name]}))
            else:
                bound[name] = answers
        return bound

    def items(self, sheet: KeyTarget, count: int) -> Sequence[str]:
        """The columns that so many answers without names are for."""
        split = [item for items in sheet.strings.values() for item in items]
        likely = [name for name in sheet.columns if not names.is_about_subject(name)]
        series = names.series(sheet.columns)
        # An odd column must not make up the count beside a series that is one short.
        unnumbered = [likely] if 2 * max(map(len, series), default=0) < len(likely) else []
        numbered = {name for group in series for name in group}
        every_series = [[name for name in sheet.columns if name in numbered]]
        used = (group[:count] for group in series if all(map(sheet.is_unused, group[count:])))
        for groups in [[split]] if split else [series, every_series, unnumbered, used]:
            if len(fitting := [group for group in groups if len(group) == count]) == 1:
                self._check_order(sheet.table, fitting[0])
                return fitting[0]
        items = split or max(series, key=len, default=likely)
        raise InputError(
            f"{self.source} has {count} answers and no names, where {sheet.table} has "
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


class ColumnFinder:
    """A column by its name; failing that in another case of letters, or by its number."""

    def __init__(self, columns: Sequence[str]) -> None:
        self._exact = set(columns)
        self._loose: dict[str | int, list[str]] = {}
        for name in columns:
            self._loose.setdefault(_loosely(name), []).append(name)
        for group in names.series(columns):
            for name in group:
                if numbered := re.fullmatch(r"[^0-9]*([0-9]{1,9})", name):
                    self._loose.setdefault(int(numbered[1]), []).append(name)

    def __call__(self, item: str) -> str | None:
        if item in self._exact:
            return item
        found = self._loose.get(int(item) if re.fullmatch("[0-9]{1,9}", item) else _loosely(item))
        return found[0] if found and len(found) == 1 else None


def _loosely(name: str) -> str:
    # macOS stores an accent apart from its letter.
    return unicodedata.normalize("NFC", name).casefold()


def read_key(
    key: Any, encoding: str | None, columns: Collection[str], *, by_form: bool
) -> AnswerKey:
    """For a table with these `columns`. It is `by_form` if the user has said so."""
    if isinstance(key, str) and _INLINE.fullmatch(key) and not _exists(key):
        return AnswerKey(f"The key {key[:40]!r}, which is no file,", ordered=_in_order(key))
    if isinstance(key, str | os.PathLike):
        with ExitStack() as stack:
            return _from_file(str(key), open_path(key, stack, encoding), columns, by_form)
    if by_form and isinstance(key, Mapping | pd.Series):
        keys = {_text(k): _in_order(own) if isinstance(own, str) else own for k, own in key.items()}
        read = partial(read_key, encoding=encoding, columns=columns, by_form=False)
        return AnswerKey(forms={form: read(own) for form, own in keys.items()})
    if isinstance(key, Mapping | pd.Series):
        return _named("The key", (("The key", item, right) for item, right in key.items()))
    if isinstance(key, list | tuple) or (isinstance(key, np.ndarray) and key.ndim == 1):
        return _ordered("The key", key)
    raise InputError(
        "The key must map each item's name to its right answer, list the answers, or be a file."
    )


def from_row(place: str, columns: Sequence[str], cells: Sequence[str]) -> AnswerKey:
    """A key that stands in the table. A column that it leaves empty is not scored."""
    entries = [
        (place, name, cell)
        for name, cell in zip(columns, cells, strict=True)
        if name and cell and not names.says_key(cell)
        if not (
            names.is_about_subject(name) or (names.says_form(name) and names.stem(name) is None)
        )
    ]
    if not entries:
        raise InputError(f"{place}: the row should hold the key, but has no answers.")
    return _named(place, entries)


def _exists(path: str) -> bool:
    fs, inner = _files.filesystem(path)
    # A key of many items is longer than a file's name can be.
    return len(path) < 256 and fs.exists(inner)


def _in_order(text: str) -> list[Answers]:
    parts = re.split(r"[,;\s]+", text) if re.search(r"[,;\s]", text) else list(text)
    return [tuple(part.split("|")) for part in parts]


def _text(cell: Any) -> str:
    return trim(cell) if isinstance(cell, str) else str(value_of(cell))


def _named(source: str, entries: Iterable[tuple[str, Any, Any]]) -> AnswerKey:
    """From the place, the item and the right answer of each entry."""
    key = AnswerKey(source)
    for place, given, right in entries:
        if (item := trim(str(given))) in key.named:
            raise InputError(
                f"{place}: the item {item!r} is repeated. Several right answers go in one cell, "
                "as B|C."
            )
        several = right if isinstance(right, list | tuple | set) else [right]
        answers = tuple(trim(part) for one in several for part in _text(one).split("|"))
        if item and answers == ("",):
            key.blanks[item] = place
        elif not item or not answers or "" in answers:
            raise InputError(f"{place}: an item or its right answer is empty ({item!r}).")
        else:
            key.named[item] = answers
    if key.blanks and not key.named:
        raise InputError(f"{source}: all the right answers are empty.")
    return key


def _ordered(source: str, answers: Iterable[Any]) -> AnswerKey:
    key = _named(source, ((source, k + 1, right) for k, right in enumerate(answers)))
    if key.blanks and int(next(iter(key.blanks))) <= len(key.named):
        raise InputError(f"{source}: right answer {next(iter(key.blanks))} is empty.")
    return AnswerKey(source, ordered=key.answers)


_Rows = list[tuple[str, list[str]]]


def _from_file(
    path: str, opened: InputTable | TextFile | Workbook, columns: Collection[str], by_form: bool
) -> AnswerKey:
    sheet = opened.likely_sheet(for_key=True) if isinstance(opened, Workbook) else None
    try:
        header, rows = _rows(input_table(opened, sheet))
    except InputError as error:
        with suppress(InputError):
            return _without_header(path, input_table(opened, sheet, headed=False))
        raise error
    return (
        _of_forms(path, header, rows, columns, by_form)
        or _with_header(path, header, rows)
        or _without_header(path, input_table(opened, sheet, headed=False))
    )


def _rows(table: InputTable) -> tuple[list[str], _Rows]:
    """The names, and each row that is not empty with its place."""
    rows: _Rows = []
    used = [k for k, name in enumerate(table.columns) if name]
    for arrays, lines, _ in table.blocks(used):
        for line, *cells in zip(lines, *(array.to_pylist() for array in arrays), strict=True):
            if any(cells := [_text(cell) for cell in cells]):
                rows.append((table.place(line), cells))
        check_items(table.name, len(rows))
    return [table.columns[k] for k in used], rows


def _item_and_answer(header: Sequence[str]) -> tuple[int | None, int | None]:
    """The columns of a key that has a row for each item."""
    items = [k for k, name in enumerate(header) if names.says_item(name)]
    keys = [k for k, name in enumerate(header) if _KEY_COLUMN.search(name.lower())]
    if len(keys) > 1:
        keys = [k for k in keys if names.says_key(header[k])]
    if len(items) == 1 and len(keys) != 1 and len(header) == 2:
        keys = [1 - items[0]]
    return items[0] if len(items) == 1 else None, keys[0] if len(keys) == 1 else None


def _of_forms(
    source: str, header: list[str], rows: _Rows, columns: Collection[str], told: bool
) -> AnswerKey | None:
    """A row for each form, a column for each, or a row for each item of each."""
    item, right = _item_and_answer(header)
    unnumbered = [k for k, name in enumerate(header) if names.stem(name) is None or told]
    form = next((k for k in unnumbered if names.says_form(header[k])), None)
    if item is not None and right is None and len(header) > 2:
        forms = {
            re.split(r"[\s_]", name)[-1]: [(at, cells[item], cells[k]) for at, cells in rows]
            for k, name in enumerate(header)
            if k != item and (told or names.says_form(name) or len(name) == 1)
        }
        return AnswerKey(source, forms={name: _named(source, own) for name, own in forms.items()})
    if form is None and (told or len(rows) > 1):
        form = next(
            (k for k in unnumbered if header[k] in columns and k not in (item, right)), None
        )
    if form is None and told and item is None:
        form = 0
        if len(header) == 2 and rows and len(header[1]) == len(rows[0][1][1]):
            rows = [(source, header), *rows]
    if form is None or (item is not None and right is None):
        return None
    if item is not None and not told and len({cells[item] for _, cells in rows}) == len(rows):
        return None
    key = AnswerKey(source, heading=header[form])
    for label in dict.fromkeys(cells[form] for _, cells in rows):
        own = [(place, cells) for place, cells in rows if cells[form] == label]
        place, cells = own[-1]
        if item is not None and right is not None:
            key.forms[label] = _named(source, ((at, c[item], c[right]) for at, c in own))
            for k in (k for k, name in enumerate(header) if name.lower() == "name"):
                key.forms[label].same = {c[item]: c[k] for _, c in own}
        elif len(own) > 1:
            raise InputError(f"{place}: the form {label!r} is repeated. Give each one row.")
        elif len(header) == 2:
            key.forms[label] = AnswerKey(place, ordered=_in_order(cells[1 - form]))
        else:
            unlabelled = [*header[:form], "", *header[form + 1 :]]
            key.forms[label] = from_row(place, unlabelled, cells)
    return key


def _with_header(source: str, header: list[str], rows: _Rows) -> AnswerKey | None:
    """Either a row for each item, or the items' names above one row of answers."""
    item, right = _item_and_answer(header)
    if item is not None and right is not None:
        return _named(source, ((place, cells[item], cells[right]) for place, cells in rows))
    if len(rows) != 1 or (len(header) == 1 and names.says_key(header[0])):
        return None
    place, cells = rows[0]
    start = names.stem(header[0])
    if len(header) == 2 and names.stem(cells[0]) == start and names.stem(header[1]) != start:
        return None
    entries = [
        (place, name, cell)
        for name, cell in zip(header, cells, strict=True)
        if not names.says_subject(name) and not names.says_key(cell)
    ]
    return _named(source, entries)


def _without_header(path: str, table: InputTable) -> AnswerKey:
    """Items beside their answers; or the answers alone, in a row, a column or a string."""
    _, rows = _rows(table)
    used = [k for k in range(len(rows[0][1]) if rows else 0) if any(r[k] for _, r in rows)]
    cells = [row[k] for _, row in rows for k in used]
    is_pair = len(used) == 2 and names.stem(cells[0]) and not names.says_key(cells[0])
    if used and (len(rows) == 1 or len(used) == 1) and not is_pair:
        cells = cells[1:] if names.says_key(cells[0]) else cells
        if len(cells) == 1:
            return AnswerKey(path, ordered=_in_order(cells[0]))
        if cells:
            return _ordered(path, cells)
    if len(used) == 2 and (cells[0].isdigit() or not names.series(cells[:2])):
        pairs = ((place, row[used[0]], row[used[1]]) for place, row in rows)
        return replace(_named(path, pairs), headless=True)
    raise InputError(
        f"{path} is not a key. A key has the columns item and key, or the items' names above one "
        "row of right answers, or just the answers in the items' order. With --form it has a "
        "row for each form."
    )


def accepted_answers(key: Mapping[str, Answers], counters: Mapping[str, ValueCounter]) -> Accepted:
    """The accepted answers to the items that were read, with a word on each one in doubt."""
    accepted: Accepted = {}
    either = []
    whole = []
    unseen = []
    for item, answers in key.items():
        if item not in counters:
            continue
        given = Counter(dict(zip(counters[item].bytes, counters[item].counts, strict=True)))
        seen = {folded(value) for value in given}
        right: set[Value] = set()
        for answer in answers:
            found = (seen & {normal_form(answer)}) or _respelt(answer, given)
            if not found and _may_be_options(answer, given):
                found = set(_parts(answer))
                either.append(f"{answer!r} in {item}")
            elif _may_be_options(answer, given):
                whole.append(f"{answer!r} in {item}")
            right |= found or {normal_form(answer)}
        accepted[item] = frozenset(right)
        if not all(map(is_missing_mark, seen)):
            spelt = {normal_form(answer): value_of(answer) for answer in answers}
            unseen += [f"{spelt.get(v, v)!r} in {item}" for v in sorted(right - seen, key=str)]
    if either:
        log.warning(
            "Read as several right answers, of which any one scores 1: %s. Written as B|C they "
            "leave no doubt.",
            some(either),
        )
    if whole:
        log.warning(
            "Read as one answer, right only if given whole: %s. If each part is right, write B|C.",
            some(whole),
        )
    if unseen:
        log.warning("Nobody gave the key's answer %s. Is the key right?", some(unseen, 20))
    return accepted


def _parts(answer: Value) -> tuple[Value, ...]:
    """The options that an answer may list."""
    text = str(answer).strip("()[]{} ")
    parts = [part.strip("'\"") for part in _BETWEEN.split(text)]
    if len(parts) == 1 and re.fullmatch(r"\w([ .-]\w)+|\w{2,4}", text):
        parts = re.findall(r"\w", text)
    return tuple(map(normal_form, parts))


def _respelt(answer: str, given: Counter[Value]) -> set[Value]:
    """The values that list the same options as `answer`, with other marks between them."""
    if len(parts := _parts(answer)) < 2 or not _BETWEEN.search(answer):
        return set()
    return {folded(value) for value in given if isinstance(value, str) and _parts(value) == parts}


def _may_be_options(answer: str, given: Counter[Value]) -> bool:
    """Whether people gave the parts of `answer` one at a time, and seldom several together."""
    seen = {folded(value) for value in given}
    parts = _parts(answer)
    if len(set(parts)) < len(parts) or len(parts) < 2 or not seen & set(parts):
        return False
    if not all(part in seen or len(str(part)) == 1 for part in parts):
        return False
    answers = {value: n for value, n in given.items() if not is_missing_mark(value)}
    if all(len(str(part)) == 1 for part in parts):
        several = sum(n for value, n in answers.items() if len(str(value)) > 1)
    else:
        several = sum(n for value, n in answers.items() if _BETWEEN.search(str(value)))
    return several < _MANY_TICKED * sum(answers.values())
