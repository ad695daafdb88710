"""The CSV files that give a model fixed values: a bank of items, INEP's item file, or a summary.

INEP has published the parameters of some tests on the wrong rows; `MISPLACEMENTS` lists those.
"""

import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._files import PathLike, filesystem
from hmirt_dask._input_files import open_small
from hmirt_dask._model.labels import RESIDUAL
from hmirt_dask._model.regression import POPULATION_KINDS
from hmirt_dask._model.shapes import SHAPE_KINDS
from hmirt_dask._model.values import plain
from hmirt_dask._text import number, unguard

_LATEST_HEADER = 20
"""A header is looked for in so many rows, so that a stray row far down is never taken for it."""

_INEP = {
    "co_item": "item",
    "nu_param_a": "discrimination",
    "nu_param_b": "difficulty",
    "nu_param_c": "guessing",
}
_SHORT = {
    "a": "discrimination",
    "b": "difficulty",
    "c": "guessing",
    "g": "guessing",
    "upper_asymptote": "u",
    "upper asymptote": "u",
}
_NAMES = "item", "item_id", "item id", "itemid", "item_name", "item name", "", "id", "name"
"""Headings of the items' names. The first that a file has is taken."""
_HEADERS = [
    set(_INEP),
    {"discrimination"},
    *({"a", name} for name in _NAMES if name),
    *({other, b} for other in ("a", *_NAMES) if other for b in ("b", "b1", "cb1", "difficulty")),
]
"""A header's cells. An "a" or a "b" by itself may be a row of a summary."""
_STEP = re.compile(r"(?:c?b|difficulty)[_ .]?([0-9]{1,3})")
_AMBIGUOUS = re.compile(r"d|(?:a|d|tau|step|threshold)[_ .]?[0-9]+")
"""Intercepts, D, slopes by dimension and offsets from b, which programs print in different ways."""
_LIKE_GUESSING = re.compile(r"guess|asympt|^c[\W_0-9]|[\W_]c$")
"""Passing over such a column would leave every item without its guessing."""
_FRACTION = re.compile(r"[0-9]*[.,]0*[1-9][0-9]*")
_STATISTIC = re.compile(r"(^|[\W_])(se|s\.e\.?|sd)($|[\W_])|error|fit|mnsq|msq")
"""What Rasch programs print beside a difficulty."""
_BLANK = "", "na", "nan"
"""Fewer than among answers: a dash or #N/A may stand where a value was lost, as by a lookup."""

GRADED = "graded"
PARTIAL = "partial credit"
_KINDS = {
    GRADED: r"((samejimas?)?graded(response)?|grm?)(model)?",
    PARTIAL: r"(.*partialcredit|g?pcm?|gpcmirt|2ppc|rasch|1pl)(model)?",
    "other": r"[234]plm?|nrm|nominal|rsm|ratingscale",
}
"""How programs name the kinds, less spaces and marks. The others tell us nothing of steps."""
_UNIT_SLOPE = "rasch", "1pl", "pc", "pcm"


Cells = dict[str, set[str]]
"""By column, the distinct cells that are not blank, in lower case."""


class CsvFile(NamedTuple):
    """The `header` in lower case, and each row below it: its line, and its cells by column."""

    path: PathLike
    header: list[str]
    rows: list[tuple[int, dict[str, str]]]


def _read_csv(path: PathLike, what: str, headers: Sequence[set[str]]) -> CsvFile | None:
    """From the first row that holds all the columns of any of the `headers`; None if none does."""
    file = open_small(path, what)
    for top in file.rows[:_LATEST_HEADER]:
        header = [_cell(cell).lower() for cell in top.cells]
        if any(set(header) >= columns for columns in headers):
            break
    else:
        return None
    width = max(k for k, column in enumerate(header) if column) + 1
    # INEP's items go by numbers, and its file of 2011 mixes encodings in the free text.
    text = file.text(checked=not set(header) >= set(_INEP))
    file.tell_code_page("save it as UTF-8")
    lines = [f"{line}\n" for line in text.split("\n")]
    rows = []
    done = top.line
    for span, record in file.records(lines[done:], done + 1, len(header)):
        done = span[-1]
        if not any(cells := [_cell(cell) for cell in record]):
            continue
        if len(cells) < width or any(cells[len(header) :]):
            raise InputError(
                f"{path}, line {span.start} has {len(cells)} cells, but the header has {width}."
            )
        rows.append((span.start, dict(zip(header[:width], cells, strict=False))))
    if done < len(lines):
        raise InputError(file.unclosed_quote(done + 1))
    return CsvFile(path, header, rows)


def _cell(cell: str) -> str:
    return plain(unguard(cell.strip()))


def _number(cell: str, what: str, place: str) -> float:
    if (amount := number(cell)) is None:
        raise InputError(f'{place}: the {what} "{cell}" is not a number.')
    return float(amount)


class Bank(NamedTuple):
    """Each item's table as under [fixed.items], and whether the file is INEP's.

    `kinds` has `GRADED`, `PARTIAL` or else the file's own word, for the items that state a kind.
    """

    items: dict[str, dict[str, Any]]
    inep: bool
    kinds: dict[str, str]


def read_bank(path: PathLike) -> Bank:
    """An item with no values is passed over. One that is listed again must have the same."""
    file = _read_csv(path, "table of items", _HEADERS)
    if file is None:
        raise InputError(
            f"{path} has no header with the columns item, discrimination and difficulty (or a and "
            "b), nor INEP's CO_ITEM and NU_PARAM_A, B and C. For a CSV from `hmirt summary`, write "
            'summary = "FILE".'
        )
    inep = set(file.header) >= set(_INEP)
    held = {
        column: {row[column].lower() for _, row in file.rows}.difference(_BLANK)
        for column in filter(None, file.header)
    }
    columns = _INEP if inep else _meanings(file, held)
    kind_column = _kind_column({c: held[c] for c in held if not inep and c not in columns})
    kinds: dict[str, str] = {}
    items: dict[str, dict[str, Any]] = {}
    lines: dict[str, int] = {}
    for line, row in file.rows:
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
        stated = row[kind_column] if kind_column else ""
        if "discrimination" not in columns.values() or _folded(stated) in _UNIT_SLOPE:
            table.setdefault("discrimination", 1.0)
        if _folded(stated).startswith("3pl") and "guessing" not in columns.values():
            raise InputError(f'{place}: "{name}" is a {stated} item, but has no c or guessing.')
        if stated.lower() not in _BLANK:
            kinds[name] = _kind(stated) or stated
        if items.setdefault(name, table) != table:
            raise InputError(f'{place} gives "{name}" other values than line {lines[name]} does.')
        lines.setdefault(name, line)
    if inep:
        items = {k: v | {"codes": [0, 1]} for k, v in (items | _put_back(file, items)).items() if v}
    return Bank(items, inep, kinds)


def _put_back(file: CsvFile, items: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """The right values for the items of INEP's file that are known to have those of others."""
    booklets: dict[tuple[str, str], dict[int, int]] = {}
    for _, row in file.rows:
        position = row.get("co_posicao", "")
        item = row["co_item"]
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


def _meanings(file: CsvFile, held: Cells) -> dict[str, str]:
    """Column -> "item", a key of [fixed.items], "u" or a step's number. Others are passed over."""
    unclear = [column for column in file.header if _AMBIGUOUS.fullmatch(column)]
    if "d" in unclear and all(re.fullmatch(r"1([.,]0*)?", cell) for cell in held["d"]):
        unclear.remove("d")  # No intercept is 1 throughout, but an upper asymptote is.
    if unclear:
        raise InputError(
            f"{file.path} has the column(s) {some(unclear)}, whose meaning differs between "
            "programs. Give one discrimination, and each step's whole difficulty as b1, b2, ... "
            "State D under [fixed], and remove those columns."
        )
    named = [name for name in _NAMES if name in (file.header if name else file.header[:1])]
    if not named:
        raise InputError(f'{file.path} has no column "item", with the items\' names.')
    found: dict[str, str] = {}
    for k, column in enumerate(file.header):
        step = _STEP.fullmatch(column)
        meaning = str(int(step[1])) if step else _SHORT.get(column, column)
        if column == named[0] and (column or not k):
            meaning = "item"
        if step or meaning in (*_SHORT.values(), "item", "codes"):
            if meaning in found.values() or (column and file.header.count(column) > 1):
                raise InputError(f'{file.path}: the column "{column}" repeats another. Keep one.')
            found[column] = meaning
    if "discrimination" not in found.values():
        _check_no_slopes(file.path, {c: cells for c, cells in held.items() if c not in found})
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


def _check_no_slopes(path: PathLike, unread: Cells) -> None:
    """Difficulties alone are a Rasch bank, unless another column could hold the slopes."""
    for column, cells in unread.items():
        if not _STATISTIC.search(column) and any(map(_FRACTION.fullmatch, cells)):
            raise InputError(
                f'{path} has no column "a" or "discrimination". If "{column}" holds the slopes, '
                "rename it. For a Rasch bank, remove it, or add a column a of ones."
            )
    log.info("%s has difficulties alone, so every discrimination is 1 (Rasch).", path)


def _kind_column(unread: Cells) -> str | None:
    """The column that names the items' kinds, which is known by what it holds."""
    is_kind = re.compile("|".join(_KINDS.values())).fullmatch
    for column, cells in unread.items():
        # Under another heading, "GR" may stand for grammar.
        shortest = 2 if re.search("model|curve|type|kind", column) else 3
        if any(len(word) >= shortest and is_kind(word) for word in map(_folded, cells)):
            return column
    return None


def _kind(word: str) -> str | None:
    return next((k for k in (GRADED, PARTIAL) if re.fullmatch(_KINDS[k], _folded(word))), None)


def _folded(word: str) -> str:
    return re.sub(r"[\W_]", "", word.lower())


def _table(cells: dict[str, str], place: str) -> dict[str, Any]:
    codes = [_number(code, "code", place) for code in cells.pop("codes", "").split()]
    table: dict[str, Any] = {
        key: _number(cell, "difficulty" if key.isdigit() else key, place)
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


T = TypeVar("T")


class Misplacement(NamedTuple):
    """INEP scored without the `unscored` items but did not flag them, and listed the other
    items' parameters down the unflagged rows of `booklet` without leaving gaps."""

    booklet: int
    unscored: tuple[int, ...]

    def undo(self, rows: Sequence[tuple[int, T]], none: T) -> dict[int, T]:
        """Each item's own parameters, from the booklet's unflagged (item, parameters) in order.

        Nothing if the item file is not the one in question.
        """
        scored = [item for item, _ in rows if item not in self.unscored]
        if len(rows) - len(scored) != len(self.unscored):
            return {}
        moved = {item: published for item, (_, published) in zip(scored, rows, strict=False)}
        return moved | dict.fromkeys(self.unscored, none)


MISPLACEMENTS = {
    (2013, "MT"): Misplacement(179, (33363,)),
    (2017, "CH"): Misplacement(395, (84128, 82449)),
    (2017, "CN"): Misplacement(392, (64059,)),
    (2017, "MT"): Misplacement(404, (82352,)),
    (2018, "CN"): Misplacement(448, (111564, 111637)),
    (2019, "MT"): Misplacement(516, (117798,)),
}


_NEEDED = {"parameter", "item", "trait", "mean"}
_LABELS = {
    "a": ("item", "trait"),
    "b": ("item",),
    "c": ("item",),
    "threshold": ("item", "step"),
    "lambda": ("trait",),
}
_NEVER_FIXED = "correlation", RESIDUAL, *POPULATION_KINDS, *SHAPE_KINDS


def read_summary(
    file: CsvFile,
) -> tuple[dict[str, dict[str, Any]], dict[tuple[str, str], float], bool]:
    """The posterior means: each item's as a table of [fixed.items], and λ by trait and term. Then
    whether the fit had a free shape."""
    path, _, rows = file
    items: dict[str, dict[str, Any]] = {}
    lambdas: dict[tuple[str, str], float] = {}
    seen: dict[tuple[Any, ...], int] = {}
    for line, row in rows:
        place = f"{path}, line {line}"
        kind = row["parameter"].lower()
        if kind in _NEVER_FIXED:
            continue
        if kind not in _LABELS:
            raise InputError(f'{place}: "{kind}" is none of the parameters {", ".join(_LABELS)}.')
        for column in _LABELS[kind]:
            if not row.get(column):
                raise InputError(f'{place}: a row for {kind} needs a value under "{column}".')
        mean = _number(row["mean"], "mean", place)
        step = _number(row["step"], "step", place) if kind == "threshold" else None
        term = row.get("term", "") if kind == "lambda" else ""
        key = (kind, term, *(step if column == "step" else row[column] for column in _LABELS[kind]))
        if seen.setdefault(key, line) != line:
            raise InputError(f"{place} repeats the parameter of line {seen[key]}. Keep one.")
        if kind == "lambda":
            lambdas[row["trait"], term] = mean
            continue
        item = items.setdefault(row["item"], {})
        if kind in "bc":
            item[kind] = mean
        else:
            item.setdefault(kind, {})[step if kind == "threshold" else row["trait"]] = mean
        # Summaries from before there were other curves have no such column.
        curve = row.get("curve", "probit" if "r_hat" in row else "").lower()
        if curve and item.setdefault("curve", curve) != curve:
            raise InputError(f"{place}: the curve differs from that in the item's other rows.")
        if row.get("codes"):
            codes = [_number(code, "code", place) for code in row["codes"].split()]
            if item.setdefault("codes", codes) != codes:
                raise InputError(f"{place}: the codes differ from those in the item's other rows.")
    for name, item in items.items():
        if steps := item.get("threshold"):
            if sorted(steps) != list(range(1, len(steps) + 1)):
                raise InputError(f'{path}: the steps of "{name}" must count from 1 with no gap.')
            item["threshold"] = [steps[step] for step in sorted(steps)]
    return items, lambdas, any(row["parameter"].lower() in SHAPE_KINDS for _, row in rows)


def is_fit(given: Any) -> bool:
    """Whether it is a tree or its summary in memory, or the path of a store, which is a folder."""
    if isinstance(given, str | os.PathLike):
        fs, inner = filesystem(given)
        return bool(fs.isdir(inner))
    return hasattr(given, "subtree") or _is_summary(given)


def _is_summary(given: Any) -> bool:
    return hasattr(given, "data_vars") and "converged" in given.attrs


def summary_of(fit: Any) -> CsvFile:
    """What the CSV of its summary would hold."""
    import hmirt_dask  # As a user would call it: a model knows nothing of stores.

    table = fit if _is_summary(fit) else hmirt_dask.summary(fit)
    name = fit if isinstance(fit, str | os.PathLike) else fit.attrs.get("url", "the fit")
    if table["mean"].isnull().any():
        raise InputError(f"[fixed] {name} holds no draws yet. Finish that fit first.")
    if not table.attrs["converged"]:
        log.warning("The fixed values are from %s, which has not converged.", name)
    rows = table.to_dataframe().astype(object).map(str)
    return CsvFile(name, list(rows), list(enumerate(rows.to_dict("records"), 2)))


def summary_file(path: PathLike) -> CsvFile:
    file = _read_csv(path, "summary CSV", [_NEEDED])
    if file is None:
        raise InputError(
            f"{path} has no header with the columns parameter, item, trait and mean. "
            "Write it with `hmirt summary FIT --csv FILE`. For a table with one row an item, "
            'write bank = "FILE".'
        )
    if twice := [
        c for c in (*_NEEDED, "step", "term", "codes", "curve") if file.header.count(c) > 1
    ]:
        raise InputError(f'{path} has the column "{twice[0]}" twice. Keep one.')
    return file
