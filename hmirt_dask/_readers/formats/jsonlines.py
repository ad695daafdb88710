"""JSON lines as a table: each line is an object, and its fields are the columns.

    {"id": "a", "q1": 0, "q2": 1}
    {"id": "a", "responses": {"q1": 0, "q2": 1}}
    {"id": "a", "responses": [{"item": "q1", "response": 0}, {"item": "q2", "response": 1}]}
    {"id": "a", "responses": [0, 1]}

A line may lack any field, so the file is read twice: for the columns, and then for the cells.
"""

import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from hmirt_dask._errors import InputError
from hmirt_dask._input_files import TextFile
from hmirt_dask._readers.formats.delimited import filled_lines
from hmirt_dask._readers.formats.table import InputTable, RowBlock, check_width
from hmirt_dask._readers.names import says_item, says_response

Path = tuple[str | int, ...]
"""The fields that lead to a cell. A number is a place in a list, from 1."""

_CELLS_IN_BLOCK = 1 << 19
"""Fewer than other readers take, as each is a Python string for a while."""
_START = re.compile(r'(\s*(//|```).*\n)*\s*(\{\s*("|\}|$)|\[\s*[\[{]\s*["\d\[{])')
"""An object or an array of them, even below a comment or a code fence, which are then refused."""
_ADVICE = (
    "JSON is read with one whole object on each line, as pandas writes it with "
    'to_json(orient="records", lines=True).'
)


def is_json(file: TextFile) -> bool:
    return bool(_START.match("".join(file.lines)))


def open_json_lines(file: TextFile) -> InputTable:
    paths = _paths(file)

    def blocks(columns: Sequence[int]) -> Iterator[RowBlock]:
        records = _records(file)
        size = max(_CELLS_IN_BLOCK // len(paths), 64)
        while batch := list(islice(records, size)):
            lines, rows, fractions = zip(*batch, strict=True)
            try:
                arrays = [pa.array([row.get(paths[k]) or "" for row in rows]) for k in columns]
            except UnicodeError as error:
                raise InputError(
                    f"{file.name}, lines {lines[0]} to {lines[-1]}: a text is not valid "
                    f"Unicode ({error})."
                ) from None
            yield RowBlock(arrays, np.array(lines), fractions[-1])

    return InputTable(file.name, _names(paths), blocks, "line")


def _paths(file: TextFile) -> list[Path]:
    """Every path to a cell, in order of first appearance."""
    known: dict[Path, Any] = {}
    lists: dict[Path, tuple[int, int]] = {}
    last: dict[Path, Any] = {}
    for line, cells, _ in _records(file):
        if cells.keys() == last.keys():
            continue
        last = cells
        known |= cells
        check_width(file.name, len(known))
        lengths = Counter(path[:-1] for path in cells if isinstance(path[-1], int))
        beside_responses = any(_holds_responses(path[:-1]) for path in cells if len(path) > 1)
        for path, length in lengths.items():
            usual, first = lists.setdefault(path, (length, line))
            if length != usual and (_holds_responses(path) or not beside_responses):
                raise InputError(
                    f"{file.name}, line {line}: the list {_dotted(path)!r} has {length} values, "
                    f"and on line {first} it has {usual}, so their items cannot be told. Write "
                    "null for a missing answer, or name each answer's item."
                )
    # A null that stands where other lines have an object or a list is no column.
    branches = {path[:k] for path in known for k in range(1, len(path))}
    if not (paths := [path for path in known if path not in branches]):
        raise InputError(f"{file.name} holds only empty JSON objects.")
    if mixed := branches.intersection(known):
        for line, cells, _ in _records(file):
            if single := next((path for path in mixed if cells.get(path)), None):
                raise InputError(
                    f"{file.name}, line {line}: {_dotted(single)!r} is one value here, and holds "
                    "several on other lines."
                )
    return paths


def _names(paths: Sequence[Path]) -> list[str]:
    """The cells of the one nested field that holds the answers go by their own names."""
    nested = list(dict.fromkeys(path[:-1] for path in paths if len(path) > 1))
    answers = nested if len(nested) == 1 else [p for p in nested if _holds_responses(p)]
    taken = {path[0] for path in paths if len(path) == 1}

    def name(path: Path) -> str:
        own = f"item{path[-1]}" if isinstance(path[-1], int) else path[-1]
        return own if [path[:-1]] == answers and own not in taken else _dotted(path)

    return [name(path).encode(errors="replace").decode() for path in paths]


def _holds_responses(path: Path) -> bool:
    return says_response(str(path[-1]).removesuffix("s"))


def _dotted(path: Path) -> str:
    return ".".join(map(str, path))


def _records(file: TextFile) -> Iterator[tuple[int, dict[Path, str | None], float]]:
    """Each line, its cells, and the fraction read."""
    # Numbers stay as they are written, so that a long id keeps its digits.
    decoder = json.JSONDecoder(
        parse_int=str, parse_float=str, parse_constant=str, object_pairs_hook=_unique
    )
    for texts, lines, fraction in filled_lines(file):
        for text, line in zip(texts.to_pylist(), lines.tolist(), strict=True):
            try:
                record = decoder.decode(text)
                if not isinstance(record, dict):
                    raise InputError(f"it holds JSON that is no object. {_ADVICE}")
                cells = _flat(record, ())
            except InputError as error:
                raise InputError(f"{file.name}, line {line}: {error}") from None
            except (json.JSONDecodeError, RecursionError) as error:
                cause = getattr(error, "msg", "nested too deeply")
                raise InputError(
                    f"{file.name}, line {line}: this is not a whole JSON object ({cause}). "
                    + _ADVICE
                ) from None
            yield line, cells, fraction


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(fields := dict(pairs)) < len(pairs):
        twice = Counter(name for name, _ in pairs).most_common(1)[0][0]
        raise InputError(f"{twice!r} is given twice.")
    return fields


def _flat(fields: dict[Any, Any], above: Path) -> dict[Path, str | None]:
    cells: dict[Path, str | None] = {}
    for name, value in fields.items():
        if value is None or isinstance(value, str):
            cells[(*above, name)] = value
        elif isinstance(value, bool):
            cells[(*above, name)] = "true" if value else "false"
        else:
            cells |= _flat(value if isinstance(value, dict) else _by_item(value), (*above, name))
    return cells


def _by_item(values: list[Any]) -> dict[Any, Any]:
    """A list's values by the item that each names, or else by their place."""
    if not any(isinstance(value, dict | list) for value in values):
        return dict(enumerate(values, 1))
    pairs = []
    for entry in values:
        fields = entry if isinstance(entry, dict) else {}
        items = [fields[name] for name in fields if says_item(name)]
        responses = [fields[name] for name in fields if says_response(name)]
        if len(items) != 1 or len(responses) != 1 or not isinstance(items[0], str):
            raise InputError(
                "each entry of a list must be a single value, or an object with one field that "
                'names the item and one for the response, as {"item": "q1", "response": 1}.'
            )
        pairs.append((items[0], responses[0]))
    return _unique(pairs)
