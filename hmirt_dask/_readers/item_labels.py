"""Labels of items, such as skills or contents: from a table, a mapping or an Enem cohort."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import pandas as pd

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._model import values
from hmirt_dask._readers.formats import input_table, open_path
from hmirt_dask._readers.formats.frames import open_object
from hmirt_dask._readers.formats.table import InputTable, texts
from hmirt_dask._readers.names import says_item
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._text import is_missing_mark, trim, unguard

Pairs = list[tuple[str, str]]
"""An item's name or a pattern, and one of its labels."""

_INEP = "CO_ITEM", "SG_AREA", "CO_HABILIDADE"


def read_labels(given: Any, column: str | None) -> Pairs:
    """From items with their labels, or from a `column` of a table that has a row for each."""
    if isinstance(given, Mapping | pd.Series):
        if column is not None:
            raise InputError("--label names a column of a table, but --items is no table.")
        return [
            (values.name(item, "--items"), values.name(_whole(label), f"--items, {item}"))
            for item, labels in given.items()
            for label in values.sequence(labels)
            if not pd.isna(label) and label != ""
        ]
    if isinstance(given, pd.DataFrame):
        return _from_table(open_object(given), column)
    if not isinstance(given, str | os.PathLike):
        raise InputError(
            f"--items must be a table, or items with their labels, not {values.shown(given)}."
        )
    with ExitStack() as stack:
        return _from_table(input_table(open_path(given, stack, None), None), column)


def enem_skills(cohort: Cohort) -> Pairs:
    """Those that `hmirt enem` kept, if any."""
    facts = cohort.about.get("enem", {}).get("items", {})
    known = {item: fact for item, fact in facts.items() if fact.get("skill") is not None}
    return [(item, _skill(fact["area"], str(fact["skill"]))) for item, fact in known.items()]


def items_by_label(pairs: Pairs, items: Sequence[str]) -> dict[str, list[int]]:
    """Each label's places among a fit's `items`. H2 comes before H10."""
    matcher = values.NameMatcher(items)
    place = {item: k for k, item in enumerate(items)}
    found: dict[str, set[int]] = {}
    unknown = []
    for pattern, label in dict.fromkeys(pairs):
        if matched := matcher.match(pattern):
            found.setdefault(label, set()).update(place[item] for item in matched)
        else:
            unknown.append(pattern)
    if not found:
        named = f"It labels {some(unknown)}, and the" if unknown else "The"
        raise InputError(f"--items labels no item of the fit. {named} fit has {some(items)}.")
    if unknown:
        log.info("Labelled, but not items of the fit: %s.", some(list(dict.fromkeys(unknown))))
    labelled = set().union(*found.values())
    if lacking := [item for item in items if place[item] not in labelled]:
        log.info("Without a label, so in no row: %s.", some(lacking))
    return {label: sorted(found[label]) for label in sorted(found, key=_natural)}


def _from_table(table: InputTable, column: str | None) -> Pairs:
    table.check_names()
    header = [name for name in table.columns if name]
    if column in (None, _INEP[-1]) and set(_INEP) <= set(header):
        return [(item, _skill(area, skill)) for item, area, skill in _rows(table, _INEP)]
    item = next((name for name in header if name in _INEP[:1] or says_item(name)), None)
    if item is None:
        raise InputError(
            f'--items: {table.name} needs a column of the items\' names, headed "item". '
            f"It has {some(header)}."
        )
    others = [name for name in header if name != item]
    if column is None and len(others) == 1:
        column = others[0]
    if column not in others:
        fault = f'has no column "{column}"' if column else "must have one column of labels"
        raise InputError(
            f'--items: {table.name} {fault}. Beside "{item}" it has {some(others) or "none"}. '
            "Name one with --label."
        )
    return [(name, label) for name, label in _rows(table, [item, column])]


def _rows(table: InputTable, columns: Iterable[str]) -> Iterator[list[str]]:
    """Those that have a label, which is in the last of the `columns`."""
    for arrays, lines, _ in table.blocks([table.columns.index(name) for name in columns]):
        for line, *cells in zip(lines, *(texts(x).to_pylist() for x in arrays), strict=True):
            cells = [values.plain(unguard(trim(cell))) for cell in cells]
            if not cells[-1] or is_missing_mark(cells[-1]):
                continue
            if not cells[0]:
                raise InputError(f'{table.place(line)}: the label "{cells[-1]}" has no item.')
            yield cells


def _skill(area: str, number: str) -> str:
    """INEP numbers each area's skills from 1."""
    return f"{area} H{number.removeprefix('H')}"


def _whole(label: Any) -> Any:
    """pandas holds whole numbers as floats, where some are missing."""
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _natural(label: str) -> list[int | str]:
    parts = re.split(r"([0-9]{1,18})", label)
    return [int(part) if k % 2 else part for k, part in enumerate(parts)]
