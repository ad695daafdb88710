"""Several forms of a test, or rotated blocks, in one table: each has items and a key of its own."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._readers import names
from hmirt_dask._readers.formats.table import (
    InputTable,
    TableHead,
    Value,
    each,
    normal_form,
    texts,
    value_of,
)
from hmirt_dask._readers.table.key import AnswerKey, Answers, ColumnFinder, KeyTarget
from hmirt_dask._text import DECLARED, is_missing_mark


class ItemPlacement(NamedTuple):
    """An item's answers stand in `column`, on the rows that have `form` under `selector`.

    If the item's right option differs between forms, its answers get a `prefix`, as in `B:C`.
    """

    selector: str
    form: str
    column: str
    prefix: str = ""


Placements = dict[str, list[ItemPlacement]]


def find_selectors(table: InputTable, head: TableHead, key: AnswerKey) -> list[str]:
    """The column that says which of the key's forms a sheet is of, or one for each block."""
    if name := ColumnFinder(table.columns)(key.heading) if key.heading else None:
        return [name]
    forms = set(map(normal_form, key.forms))
    found = [
        name
        for k, name in enumerate(table.columns)
        if names.says_form(name) and forms & set(map(normal_form, head.filled(k)))
    ]
    found = [name for name in found if key.heading.lower() in name.lower()] or found
    found = max(names.series(found), key=len, default=found if len(found) == 1 else [])
    if not found and len(forms) > 1:
        raise InputError(
            f"{key.source} has several forms ({some(list(key.forms))}). Name the column of "
            f"{table.name} that says which one a sheet is of, with --form."
        )
    return found


def place_items(
    key: AnswerKey, sheet: KeyTarget, selectors: Sequence[str]
) -> tuple[Placements, AnswerKey]:
    """Where each item is found, and one key for all of them."""
    entries: dict[str, list[tuple[ItemPlacement, Answers]]] = {}
    found = (
        _of_blocks(key, sheet, selectors) if selectors[1:] else _of_forms(key, sheet, selectors[0])
    )
    for item, place, answers in found:
        entries.setdefault(item, []).append((place, answers))
    places: Placements = {}
    whole = AnswerKey(key.source)
    for item, own in entries.items():
        if len({place[:2] for place, _ in own}) < len(own):
            raise InputError(f"{key.source} has the name {item!r} twice in one form.")
        if len({tuple(map(normal_form, answers)) for _, answers in own}) > 1:
            own = [(place._replace(prefix=f"{place.form}:"), answers) for place, answers in own]
        places[item] = [place for place, _ in own]
        right = (place.prefix + answer for place, answers in own for answer in answers)
        whole.named[item] = tuple(dict.fromkeys(right))
    return places, whole


def _of_forms(
    key: AnswerKey, sheet: KeyTarget, selector: str
) -> Iterator[tuple[str, ItemPlacement, Answers]]:
    find = ColumnFinder(sheet.columns)
    for form, own in key.forms.items():
        shorter = len(own.answers) < max(len(other.answers) for other in key.forms.values())
        same = {find(item): name for item, name in own.same.items()}
        # A form may be shorter than the others, and then leaves their last columns unused.
        bound = own.bind(sheet._replace(is_unused=lambda _: True) if shorter else sheet)
        for column in filter(bound.__contains__, sheet.columns):
            own_name = f"{column}_{form}" if len(key.forms) > 1 else column
            yield same.get(column) or own_name, ItemPlacement(selector, form, column), bound[column]


def _of_blocks(
    key: AnswerKey, sheet: KeyTarget, selectors: Sequence[str]
) -> Iterator[tuple[str, ItemPlacement, Answers]]:
    """The first selector is for the first run of answers, the second for the next, and so on."""
    size = max(len(own.answers) for own in key.forms.values())
    columns = key.items(sheet, size * len(selectors))
    for block, own in key.forms.items():
        same = [own.same.get(item) for item in own.named] or [None] * size
        for k, answers in enumerate(own.answers):
            for selector, column in zip(selectors, columns[k::size], strict=True):
                yield (
                    same[k] or f"block{block}_{k + 1}",
                    ItemPlacement(selector, block, column),
                    answers,
                )


def remembered_places(
    table: InputTable, stored: Mapping[str, Any], selectors: Sequence[str]
) -> Placements:
    """A fit's places, as far as the table has their columns. `selectors` replace the fit's."""
    every = {item: [ItemPlacement(*place) for place in own] for item, own in stored.items()}
    earlier = list(dict.fromkeys(place.selector for own in every.values() for place in own))
    renamed = dict(zip(earlier, selectors or earlier, strict=False))
    columns = set(table.columns)
    places = {
        item: [place._replace(selector=renamed.get(place.selector, "")) for place in own]
        for item, own in every.items()
        if all(place.column in columns for place in own)
    }
    if places and (len(renamed) < len(earlier) or not columns >= set(renamed.values())):
        raise InputError(
            f"{table.name} lacks {some(earlier)}, by which the fit knew each sheet's form. Name "
            "the column with --form, or give --key none if the items are scored already."
        )
    return places


def spread_forms(table: InputTable, places: Placements, missing: Collection[Value]) -> InputTable:
    """`table` with a column for each item, which is declared missing on the forms that lack it."""
    every = [place for own in places.values() for place in own]
    selectors = list(dict.fromkeys(place.selector for place in every))
    sources = [*selectors, *dict.fromkeys(place.column for place in every)]
    forms = list(dict.fromkeys(place.form for place in every))
    numbers = {normal_form(form): k for k, form in enumerate(forms)}
    if len(forms) == 1:
        numbers[""] = 0
    warned = False

    def is_answer(cell: object) -> bool:
        return not is_missing_mark(value_of(cell)) and normal_form(cell) not in missing

    def check(
        cells: Mapping[str, pa.Array], selector: str, rows: np.ndarray, lines: np.ndarray
    ) -> None:
        nonlocal warned
        answered = np.zeros(len(rows), bool)
        for column in {place.column for place in every if place.selector == selector}:
            answered |= each(cells[column].take(rows), is_answer)
        if warned or not answered.any():
            return
        row = rows[answered][0]
        fault = (
            f"{table.place(lines[row])}: the sheet is of the form {cells[selector][row].as_py()!r} "
            f"in {selector!r}, and the key is only for {some(forms)}."
        )
        if len(forms) > 1:
            raise InputError(f"{fault} Correct it, or add that form's key.")
        log.warning(
            "There are several forms. %s Sheets of other forms are left unmarked. Give a key with "
            "a row for each form, and --form.",
            fault,
        )
        warned = True

    def make(arrays: list[pa.Array], lines: np.ndarray) -> list[pa.Array]:
        cells = dict(zip(sources, map(texts, arrays), strict=True))
        which = {
            n: each(cells[n], lambda cell: numbers.get(normal_form(cell), -1)) for n in selectors
        }
        for selector, found in which.items():
            if (found < 0).any():
                check(cells, selector, np.flatnonzero(found < 0), lines)
        items = []
        for own in places.values():
            item = pa.scalar(DECLARED)
            for selector, form, column, prefix in own:
                answers = cells[column]
                if prefix:
                    marked = np.char.add(prefix, each(answers, lambda cell: str(value_of(cell))))
                    answers = pc.if_else(each(answers, is_answer), pa.array(marked), answers)
                item = pc.if_else(which[selector] == numbers[normal_form(form)], answers, item)
            items.append(item)
        return items

    shared = sum(len({place.form for place in own}) > 1 for own in places.values())
    if len(forms) > 1:
        log.info(
            "%s: each sheet is marked by its form in %s (%s). Items that several forms share: %s.",
            *(table.name, some(selectors), some(forms), shared or "none"),
        )
    return table.adding(list(places), sources, make)
