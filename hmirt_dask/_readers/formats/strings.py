"""Answers as one string a subject, in a table's column or in text of fixed columns."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hmirt_dask._errors import InputError, log
from hmirt_dask._input_files import TextFile
from hmirt_dask._readers import names
from hmirt_dask._readers.formats.delimited import filled_lines
from hmirt_dask._readers.formats.table import (
    MAX_COLUMNS,
    InputTable,
    RowBlock,
    TableHead,
    check_items,
    each,
    first_true,
    texts,
)
from hmirt_dask._text import is_missing_mark

Strings = Mapping[str, Sequence[str]]
"""The items that each column of strings holds."""

_ANY = re.compile(r"[0-9A-Z .*_?-]{3,}|[a-ex .*_?-]{3,}")
_PLAIN = re.compile(r"[019 .*-]{4,}|[A-EX .*_-]{4,}|[a-e .*-]{6,}|[0-59 .*-]{10,}")
_MOST = 0.8
"""The share of a column's first cells that must look like answers, for it to be taken unasked."""
Fields = Mapping[str, tuple[int, int]]
"""The first and last column of each field, from 1."""
_Cut = Callable[[pa.Array, np.ndarray], list[pa.Array]]

_ADVICE = "Say where each field lies, as in --fixed 'id=1-4,answers=5-44'."

_FIELD = re.compile(r"[\s,;]*([^\s,;=:]+)[\s=:]+([0-9]{1,6})(?:\s*-\s*([0-9]{1,6}))?[\s,;]*")
_ID_AND_ANSWERS = r"^\s*(?P<id>[^\s,;][^,;\t]*?)[\s,;]+(?P<answers>[^\s,;]+)\s*$"


def _look_like_strings(cells: Sequence[str], *, named: bool) -> bool:
    """Whether `cells` hold answers. Unless their name says so, only the usual options count."""
    if not (cells := [cell for cell in cells if not is_missing_mark(cell)]):
        return False
    fitting = [cell for cell in cells if (_ANY if named else _PLAIN).fullmatch(cell)]
    if named:
        # Those that have lost their leading zeros are refused later, with the cause.
        return len(fitting) >= len(cells) / 2
    alike = max(Counter(map(len, fitting)).values(), default=0)
    return alike >= _MOST * len(cells) and len(set(fitting)) > 1


def find_strings(table: InputTable, head: TableHead, taken: Collection[str]) -> list[str]:
    """The columns of strings in a table that has next to no other items. `taken` are not."""
    free = {
        name: k
        for k, name in enumerate(table.columns)
        if name and name not in taken and name not in table.others
        if not (names.is_about_subject(name) or names.says_key(name) or names.says_form(name))
    }
    found: list[str] = []
    short: list[str] = []
    for name, k in free.items():
        cells = head.filled(k)
        if _look_like_strings(cells, named=names.says_strings(name)):
            found.append(name)
        elif cells and max(map(len, cells)) < 3:
            short.append(name)
        if len(short) > 50:
            return []
    # SAEB's strings stand among dozens of short columns, under names that leave no doubt.
    certain = [name for name in found if name.upper().startswith("TX_RESP")]
    if certain or len(short) > 2 or names.series(short):
        return certain
    # Numbered columns of short words, such as BAD and CAB, are items of their own.
    return found if all(map(names.says_strings, found)) or len(found) < 3 else []


def items_in_string(table: InputTable, head: TableHead, column: str) -> list[str]:
    """Names for the items of a column, as many as its strings are usually long."""
    written = head.written(table.columns.index(column))
    lengths = Counter(len(cell.strip()) for cell in written if cell.strip())
    if not lengths:
        raise InputError(f"{table.name}: the column {column!r} holds no answers to split.")
    longest = max(lengths)
    whole = Counter(map(len, written))
    usual = max(lengths, key=lambda length: (lengths[length], length))
    # Blanks at either end shorten a string; a slip of the hand lengthens one or two.
    count = usual if lengths[usual] >= _MOST * lengths.total() else longest
    if column in table.padded:
        count = max(whole)
    check_items(table.name, count)
    return [f"{column}_{k + 1}" for k in range(count)]


def split_strings(table: InputTable, strings: Strings) -> InputTable:
    """`table` with the items as further columns."""
    for column, items in strings.items():
        log.info(
            "%s: each character of %r is an item, from %s to %s.",
            *(table.name, column, items[0], items[-1]),
        )
        table = table.adding(items, [column], partial(_cut, table, column, len(items)))
    return table


def with_one_key(table: InputTable, column: int, key: str) -> InputTable:
    """`table`, refused at the first row whose `column` holds another key."""

    def check(arrays: list[pa.Array], lines: np.ndarray) -> np.ndarray:
        keys = pc.utf8_trim_whitespace(texts(arrays[0]))
        if (at := first_true(pc.invert(pc.is_in(keys, pa.array([key, ""]))))) is not None:
            raise InputError(
                f"{table.place(lines[at])}: {table.columns[column]!r} holds another key than the "
                "rows above, so a place in the string is not one item. Give --form, and a --key "
                "with a row for each form. `hmirt enem` reads Enem's files."
            )
        return np.ones(len(lines), bool)

    return replace(table.where([column], check), hidden=table.hidden | {table.columns[column]})


def _cut(
    table: InputTable, column: str, size: int, arrays: list[pa.Array], lines: np.ndarray
) -> list[pa.Array]:
    """A column for each of the `size` characters."""
    written = texts(arrays[0])
    trimmed = pc.utf8_trim_whitespace(written)
    cells = pc.if_else(pc.equal(pc.utf8_length(written), size), written, trimmed)
    fits = pc.equal(pc.utf8_length(cells), size)
    unfit = np.flatnonzero(pc.invert(fits))
    if len(unfit) and not (is_missing := each(trimmed.take(unfit), is_missing_mark)).all():
        at = unfit[~is_missing][0]
        cell = cells[at].as_py()
        cause = "Write a character, such as a dot, for each answer that is missing."
        if re.fullmatch(r"[0-9]+|[0-9][.,][0-9]+[eE]\+?[0-9]+", cell) and len(cell) < size:
            cause += " If a spreadsheet has dropped leading zeros, store the column as text."
        raise InputError(
            f"{table.place(lines[at])}, column {column!r}: {cell[:40]!r} has "
            f"{len(cell)} answers where {size} are expected, so their items cannot be told. {cause}"
        )
    cells = pc.if_else(fits, cells, " " * size)
    if not pc.all(pc.string_is_ascii(cells)).as_py():
        return [pc.utf8_slice_codeunits(cells, k, k + 1) for k in range(size)]
    fixed = cells.cast(pa.binary()).cast(pa.binary(size))
    by_item = np.frombuffer(fixed.buffers()[1], np.uint8, len(cells) * size).reshape(-1, size).T
    offsets = pa.py_buffer(np.arange(len(cells) + 1, dtype=np.int32))
    return [
        pa.StringArray.from_buffers(len(cells), offsets, pa.py_buffer(item))
        for item in np.ascontiguousarray(by_item)
    ]


def read_fields(given: Any) -> Fields:
    """From `id=1-4,answers=5-44`, from ConQuest's `id 1-4 responses 5-44`, or from a mapping."""
    if isinstance(given, Mapping):
        given = ",".join(f"{k}={'-'.join(map(str, np.ravel(v)))}" for k, v in given.items())
    text = str(given).removeprefix("format ")
    found = _FIELD.findall(text)
    if not found or _FIELD.sub("", text):
        raise InputError(f"--fixed: {text!r} is no list of fields. {_ADVICE}")
    fields = {name: (int(first), int(last or first)) for name, first, last in found}
    end = 0
    for name, (first, last) in sorted(fields.items(), key=lambda field: field[1]):
        if not end < first <= last < first + MAX_COLUMNS or len(fields) < len(found):
            raise InputError(
                f"--fixed: the columns {first}-{last} of {name!r} cannot be. Columns count from 1, "
                "and each field has a name and columns of its own."
            )
        end = last
    return fields


def open_fixed(file: TextFile, fields: Fields) -> InputTable:
    """A line may end early, as editors drop the blanks at its end."""
    spans = list(fields.values())
    end = max(last for _, last in spans)

    def cut(lines: pa.Array, numbers: np.ndarray) -> list[pa.Array]:
        if (at := first_true(pc.match_substring(lines, "\t"))) is not None:
            raise InputError(
                f"{file.name}, line {numbers[at]}: a tab has no fixed width. Replace it by spaces."
            )
        padded = pc.utf8_rpad(lines, end)
        return [pc.utf8_slice_codeunits(padded, first - 1, last) for first, last in spans]

    longest = max(pc.max(pc.utf8_length(x)).as_py() for x, *_ in islice(filled_lines(file), 2))
    if longest < end:
        raise InputError(
            f"--fixed goes to column {end}, but the lines of {file.name} end at column {longest}."
        )
    return replace(_of_lines(file, list(fields), cut), padded=frozenset(fields))


def open_headless(file: TextFile) -> InputTable | None:
    """A file whose every line is an id and a string of answers; None for any other."""
    top = file.rows[0].cells
    if any(names.says_subject(c) or names.says_strings(c) for c in top) or len(file.rows) < 2:
        return None
    lines = [line.rstrip("\r\n") for line in file.lines if line.strip()]
    found = pc.extract_regex(pa.array(lines), _ID_AND_ANSWERS).to_pylist()
    answers = [entry["answers"] for entry in found if entry]
    if all(found) and _all_alike([entry["id"] for entry in found], answers):
        log.info("%s has no header, and is read as an id and answers on each line.", file.name)
        return _of_lines(file, ["id", "answers"], partial(_parts, file.name))
    if _is_fixed(lines):
        raise InputError(f"{file.name} seems to have fixed columns and no header. {_ADVICE}")
    return None


def _all_alike(ids: list[str], answers: list[str]) -> bool:
    """Whether the first line is like the others, and so does not name the columns."""
    if len(answers[0]) != len(answers[1]) or len(answers[0]) < 4:
        return False
    if names.stem(ids[0]) is not None and names.stem(ids[0]) == names.stem(ids[1]):
        return _look_like_strings(answers, named=True) and _look_like_strings(
            answers[:1], named=True
        )
    letters_of_its_own = set(answers[0]) - set("".join(answers[1:]))
    return _look_like_strings(answers, named=False) and len(letters_of_its_own) <= 1


def _is_fixed(lines: list[str]) -> bool:
    if any(mark in line for line in lines for mark in ',;\t|"'):
        return False
    runs = [bool(re.search(r"[0-9A-EX.*]{5}\s*$", line)) for line in lines]
    starts = [re.match(r"\s*([^\s0-9]*)[0-9]{3}", line) for line in lines[:2]]
    numbered = starts[0] and starts[1] and starts[0][1] == starts[1][1]
    return any(runs) and (bool(numbered) or (all(runs) and len(set(map(len, lines))) == 1))


def _parts(name: str, lines: pa.Array, numbers: np.ndarray) -> list[pa.Array]:
    found = pc.extract_regex(lines, _ID_AND_ANSWERS)
    if (at := first_true(found.is_null())) is not None:
        raise InputError(
            f"{name}, line {numbers[at]}: this is not an id and a string of answers, as the first "
            f"lines are. {_ADVICE}"
        )
    return found.flatten()


def _of_lines(file: TextFile, fields: list[str], cut: _Cut) -> InputTable:
    def blocks(columns: Sequence[int]) -> Iterator[RowBlock]:
        for lines, numbers, fraction in filled_lines(file):
            cells = cut(lines, numbers)
            yield RowBlock([cells[k] for k in columns], numbers, fraction)

    return InputTable(file.name, fields, blocks, "line")
