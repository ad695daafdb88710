"""Reading parameter values back from a summary CSV."""

from collections.abc import Iterator
from typing import Any

from hmirt_dask._errors import InputError
from hmirt_dask._files import PathLike
from hmirt_dask._model import described
from hmirt_dask._model.csv_file import CsvFile, number
from hmirt_dask._text import read_text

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
        mean = number(row["mean"], "mean", place)
        step = number(row["step"], "step", place) if kind == "threshold" else None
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
        # Summaries from before there were other curves have no such column.
        curve = row.get("curve", "probit" if "r_hat" in row else "").lower()
        if curve and item.setdefault("curve", curve) != curve:
            raise InputError(f"{place}: the curve differs from that in the item's other rows.")
        if row.get("codes"):
            codes = [number(code, "code", place) for code in row["codes"].split()]
            if item.setdefault("codes", codes) != codes:
                raise InputError(f"{place}: the codes differ from those in the item's other rows.")
    for name, item in items.items():
        if steps := item.get("threshold"):
            if sorted(steps) != list(range(1, len(steps) + 1)):
                raise InputError(f'{path}: the steps of "{name}" must count from 1 with no gap.')
            item["threshold"] = [steps[step] for step in sorted(steps)]
    return items, lambdas


def _rows(path: PathLike) -> Iterator[tuple[int, dict[str, str]]]:
    file = CsvFile.find(path, read_text(path, "summary CSV"), _NEEDED)
    if file is None:
        raise InputError(
            f"{path} has no header with the columns parameter, item, trait and mean. "
            "Write it with `hmirt summary FIT --csv FILE`. For a table with one row an item, "
            'write bank = "FILE".'
        )
    if twice := [c for c in (*_NEEDED, "step", "codes", "curve") if file.header.count(c) > 1]:
        raise InputError(f'{path} has the column "{twice[0]}" twice. Keep one.')
    return file.rows()
