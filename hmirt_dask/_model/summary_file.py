"""Reading parameter values back from a summary CSV, also after a spreadsheet has saved it."""

import csv
import io
from collections.abc import Iterator
from typing import Any

from hmirt_dask._errors import InputError
from hmirt_dask._files import PathLike
from hmirt_dask._model import described
from hmirt_dask._model.text import read_text, unguard
from hmirt_dask._model.values import plain

_NEEDED = {"parameter", "item", "trait", "mean"}
_LABELS = {
    "a": ("item", "trait"),
    "b": ("item",),
    "c": ("item",),
    "threshold": ("item", "step"),
    "lambda": ("trait",),
}
_NEVER_FIXED = "correlation", *described.KINDS


def read_summary(path: PathLike) -> tuple[dict[str, dict[str, Any]], dict[str, float]]:
    """The posterior means: each item's as a table of [fixed.items], and λ by trait."""
    items: dict[str, dict[str, Any]] = {}
    lambdas: dict[str, float] = {}
    seen: dict[tuple[Any, ...], int] = {}
    for line, row in _rows(path):
        place, kind = f"{path}, line {line}", row["parameter"].lower()
        if kind in _NEVER_FIXED:
            continue
        if kind not in _LABELS:
            raise InputError(f'{place}: "{kind}" is none of the parameters {", ".join(_LABELS)}.')
        for column in _LABELS[kind]:
            if not row.get(column):
                raise InputError(f'{place}: a row for {kind} needs a value under "{column}".')
        mean = _number(row["mean"], "mean", place)
        step = _number(row["step"], "step", place) if kind == "threshold" else None
        key = (kind, *(step if column == "step" else row[column] for column in _LABELS[kind]))
        if seen.setdefault(key, line) != line:
            raise InputError(f"{place} repeats the parameter of line {seen[key]}. Keep one.")
        if kind == "lambda":
            lambdas[row["trait"]] = mean
            continue
        item = items.setdefault(row["item"], {})
        if kind in "bc":
            item[kind] = mean
        else:
            item.setdefault(kind, {})[step if kind == "threshold" else row["trait"]] = mean
        if row.get("codes"):
            codes = [_number(code, "code", place) for code in row["codes"].split()]
            if item.setdefault("codes", codes) != codes:
                raise InputError(f"{place}: the codes differ from those in the item's other rows.")
    for name, item in items.items():
        if steps := item.get("threshold"):
            if sorted(steps) != list(range(1, len(steps) + 1)):
                raise InputError(f'{path}: the steps of "{name}" must count from 1 with no gap.')
            item["threshold"] = [steps[step] for step in sorted(steps)]
    return items, lambdas


def _number(cell: str, what: str, place: str) -> float:
    try:
        return float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        raise InputError(f'{place}: the {what} "{cell}" is not a number.') from None


def _find_header(text: str) -> tuple[int, str] | None:
    """The header's line, from 0, and the separator."""
    for k, line in enumerate(text.split("\n", 20)[:20]):
        for separator in ",;\t|":
            if {cell.strip().strip('"').lower() for cell in line.split(separator)} >= _NEEDED:
                return k, separator
    return None


def _rows(path: PathLike) -> Iterator[tuple[int, dict[str, str]]]:
    text = read_text(path, "summary CSV")
    if (found := _find_header(text)) is None:
        raise InputError(
            f"{path} has no header with the columns parameter, item, trait and mean. "
            "Write it with `hmirt summary FIT --csv FILE`."
        )
    skipped, separator = found
    lines = io.StringIO(text.split("\n", skipped)[-1])
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        header = [cell.strip().lower() for cell in next(reader)]
        if twice := [c for c in (*_NEEDED, "step", "codes") if header.count(c) > 1]:
            raise InputError(f'{path} has the column "{twice[0]}" twice. Keep one.')
        needed = max(k for k, column in enumerate(header) if column) + 1
        for row in reader:
            line, cells = skipped + reader.line_num, [plain(unguard(c.strip())) for c in row]
            if not any(cells):
                continue
            if len(cells) < needed or any(cells[len(header) :]):
                raise InputError(
                    f"{path}, line {line} has {len(cells)} cells, but the header has {needed}."
                )
            yield line, dict(zip(header, cells, strict=False))
    except csv.Error as error:
        raise InputError(f"{path}, line {skipped + reader.line_num}: {error}.") from None
