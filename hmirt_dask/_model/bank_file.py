"""Reading items as the field prints them: a CSV with one row an item, or INEP's item file."""

import re
from typing import Any, NamedTuple

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._files import PathLike
from hmirt_dask._model.csv_file import CsvFile, number
from hmirt_dask._model.inep import MISPLACEMENTS
from hmirt_dask._model.text import read_text

_INEP = {
    "co_item": "item",
    "nu_param_a": "discrimination",
    "nu_param_b": "difficulty",
    "nu_param_c": "guessing",
}
_SHORT = {"": "item", "a": "discrimination", "b": "difficulty", "c": "guessing", "g": "guessing"}
_WITH_A = [{"a", other} for other in ("item", "b", "b1", "difficulty")]
"""A header's cells. An "a" by itself may be a row of a summary."""
_STEP = re.compile(r"(?:b|difficulty)[_ .]?([0-9]{1,3})")
_AMBIGUOUS = re.compile(r"d|(?:a|d|tau|step|threshold)[_ .]?[0-9]+")
"""Intercepts, D, slopes by dimension and offsets from b, which programs print in different ways."""
_LIKE_GUESSING = re.compile(r"guess|asympt|^c[\W_0-9]|[\W_]c$")
"""Passing over such a column would leave every item without its guessing."""
_BLANK = "", "na", "nan"


class Bank(NamedTuple):
    """Each item's table as under [fixed.items], and whether the file is INEP's."""

    items: dict[str, dict[str, Any]]
    inep: bool


def read_bank(path: PathLike) -> Bank:
    """An item with no values is passed over. One that is listed again must have the same."""
    text = read_text(path, "table of items", legacy=b"NU_PARAM_A")
    file = CsvFile.find(path, text, set(_INEP), {"discrimination"}, *_WITH_A)
    if file is None:
        raise InputError(
            f"{path} has no header with the columns item, discrimination and difficulty (or a and "
            "b), nor INEP's CO_ITEM and NU_PARAM_A, B and C. For a CSV from `hmirt summary`, write "
            'summary = "FILE".'
        )
    inep = set(file.header) >= set(_INEP)
    columns = _INEP if inep else _meanings(file)
    items: dict[str, dict[str, Any]] = {}
    lines: dict[str, int] = {}
    for line, row in file.rows():
        place = f"{path}, line {line}"
        cells = {
            meaning: row[column]
            for column, meaning in columns.items()
            if meaning == "item" or row[column].lower() not in _BLANK
        }
        name = cells.pop("item")
        if not (table := _table(cells, place)):
            continue
        if not name:
            raise InputError(f"{place} has values, but names no item.")
        if items.setdefault(name, table) != table:
            raise InputError(f'{place} gives "{name}" other values than line {lines[name]} does.')
        lines.setdefault(name, line)
    if inep:
        items = {k: v | {"codes": [0, 1]} for k, v in (items | _put_back(file, items)).items() if v}
    return Bank(items, inep)


def _put_back(file: CsvFile, items: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """The right values for the items of INEP's file that are known to have those of others."""
    booklets: dict[tuple[str, str], dict[int, int]] = {}
    for _, row in file.rows():
        position, item = row.get("co_posicao", ""), row["co_item"]
        if position.isdecimal() and item.isdecimal() and row.get("in_item_aban") != "1":
            booklet = row.get("sg_area", ""), row.get("co_prova", "")
            booklets.setdefault(booklet, {})[int(position)] = int(item)
    found: dict[str, dict[str, Any]] = {}
    for (year, area), known in MISPLACEMENTS.items():
        order = sorted(booklets.get((area, str(known.booklet)), {}).items())
        if moved := known.undo([(item, items.get(str(item), {})) for _, item in order], {}):
            found |= {str(item): table for item, table in moved.items()}
            log.warning(
                "%s: INEP published the parameters of %s %d on the wrong rows. They are put back, "
                "which leaves none for %s. To take the file as it is, rename its columns to item, "
                "a, b and c.",
                *(file.path, area, year, some([str(item) for item in known.unscored])),
            )
    return found


def _meanings(file: CsvFile) -> dict[str, str]:
    """Column -> "item", a key of [fixed.items], "u" or a step's number. Others are passed over."""
    if unclear := [column for column in file.header if _AMBIGUOUS.fullmatch(column)]:
        raise InputError(
            f"{file.path} has the column(s) {some(unclear)}, whose meaning differs between "
            "programs. Give one discrimination, and each step's whole difficulty as b1, b2, ... "
            "State D under [fixed], and remove those columns."
        )
    found: dict[str, str] = {}
    for k, column in enumerate(file.header):
        step = _STEP.fullmatch(column)
        meaning = str(int(step[1])) if step else _SHORT.get(column, column)
        if not column and (k or "item" in file.header):
            continue
        if step or meaning in (*_SHORT.values(), "codes", "u"):
            if meaning in found.values() or (column and file.header.count(column) > 1):
                raise InputError(f'{file.path}: the column "{column}" repeats another. Keep one.')
            found[column] = meaning
    if "item" not in found.values():
        raise InputError(f'{file.path} has no column "item", with the items\' names.')
    if "guessing" not in found.values() and (
        unread := [column for column in file.header if _LIKE_GUESSING.search(column)]
    ):
        raise InputError(
            f'{file.path}: if the column "{unread[0]}" holds the lower asymptotes, rename it to '
            "guessing. If not, remove it."
        )
    if "b" in found:
        log.info('%s: the column "b" is read as the difficulty, and not the intercept.', file.path)
    return found


def _table(cells: dict[str, str], place: str) -> dict[str, Any]:
    codes = [number(code, "code", place) for code in cells.pop("codes", "").split()]
    table: dict[str, Any] = {
        key: number(cell, "difficulty" if key.isdigit() else key, place)
        for key, cell in cells.items()
    }
    if table.pop("u", 1) != 1:
        raise InputError(f"{place}: no item here has an upper asymptote u other than 1.")
    if steps := sorted(int(key) for key in table if key.isdigit()):
        if steps != list(range(1, len(steps) + 1)) or "difficulty" in table:
            raise InputError(
                f"{place}: give one difficulty, or those of the steps from b1 on with no gap."
            )
        table["difficulty"] = [table.pop(str(step)) for step in steps]
    return table | {"codes": codes} if table and codes else table
