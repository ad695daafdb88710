"""Whether a table is wide or long, and where its ids, key, strings and forms stand."""

import math
import os
import re
from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations, groupby
from typing import Any, NamedTuple

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._input_files import TextFile
from hmirt_dask._model.values import NameMatcher
from hmirt_dask._readers import names
from hmirt_dask._readers.formats import input_table, open_path
from hmirt_dask._readers.formats.frames import open_object
from hmirt_dask._readers.formats.strings import (
    Fields,
    find_strings,
    items_in_string,
    open_fixed,
    read_fields,
    split_strings,
    with_one_key,
)
from hmirt_dask._readers.formats.table import InputTable, TableHead, Value, code_of
from hmirt_dask._readers.table.columns import CarriedColumn
from hmirt_dask._readers.table.exports import key_row, plain_export, without_totals, without_trials
from hmirt_dask._readers.table.forms import (
    Placements,
    find_selectors,
    place_items,
    remembered_places,
    spread_forms,
)
from hmirt_dask._readers.table.key import AnswerKey, KeyTarget, from_row, read_key
from hmirt_dask._readers.table.options import ImportPurpose, ImportSettings, TableOptions, matching
from hmirt_dask._text import is_missing_mark, number

_NAME = re.compile(r"[^\W\d][\w .,'’@-]{1,59}")
_ADDRESS = re.compile(r"[^\s@]+@[^\s@]+\.\w+")
_MOST_ATTEMPTS = 5
"""A column whose values come more often than this, on average, holds groups and not subjects."""
_WIDEST_LONG = 30
_SMALLEST_GRID = 20
"""The columns that are tried as a long table's, and the pairs that do not differ by chance."""


class LongColumns(NamedTuple):
    subject: int
    item: int
    response: int


class IdColumn(NamedTuple):
    """The ids of a wide table; no `column` if its rows are numbered. A column that is `guessed`
    gives way to numbers if its values turn out not to be ids. If it is `personal`, as an e-mail
    address is and a name is not, a value that comes again is a second attempt."""

    column: int | None
    guessed: bool = False
    personal: bool = True


@dataclass
class TableLayout:
    """A table that is `long`, or else wide with `ids`."""

    table: InputTable
    head: TableHead
    key: AnswerKey
    carry: list[str]
    fixed: Fields | None
    missing: set[Value]
    long: LongColumns | None = None
    ids: IdColumn = field(default=IdColumn(None))
    split: dict[str, list[str]] = field(default_factory=dict)
    places: Placements = field(default_factory=dict)

    def sheet(self, columns: Sequence[str]) -> KeyTarget:
        """What a key is set against, if these are the `columns` that may be items."""
        first = self.table.columns[: self.head.width]
        return KeyTarget(
            self.table.name,
            columns,
            self.split,
            lambda name: name in first and self.head.is_unused(first.index(name)),
        )

    @cached_property
    def carried(self) -> dict[str, CarriedColumn]:
        na = "na" in self.missing or self.table.as_before
        return {name: CarriedColumn(self.table, name, na_is_missing=na) for name in self.carry}

    @property
    def id_name(self) -> str:
        column = self.long.subject if self.long else self.ids.column
        return "" if column is None else self.table.columns[column]


def find_layout(
    data: Any, options: TableOptions, purpose: ImportPurpose, stack: ExitStack
) -> TableLayout:
    """What `options` leave open is as for the earlier fit, where the table has the same columns."""
    earlier = purpose.earlier
    table, fixed = _open(data, options, earlier, bool(purpose.carried), stack)
    table.as_before = earlier.as_before and purpose.items is None
    for name, variable in table.codebook.items():
        # Such a fit has its effect of a date by the file's own count of days or seconds.
        if table.as_before or (earlier.as_before and name in earlier.carry):
            variable.calendar = None

    key = AnswerKey()
    if options.key is not None and not options.key_in_first_row and not options.declines("key"):
        key = read_key(options.key, options.encoding, table.columns, by_form=bool(options.form))
    all_keyed = key.ordered or key.forms or earlier.forms or options.key_in_first_row
    keyed = set(table.columns) if all_keyed else {*key.named, *earlier.key}
    head = TableHead(table, needed=options.key_in_first_row or not table.only_items)
    if plain := plain_export(table, head, keyed):
        table = plain
        head = TableHead(plain)
    table.check_names()
    if not table.as_before:
        table = without_trials(table)
    missing = options.missing_codes()[0] | set(earlier.missing)
    layout = TableLayout(table, head, key, _carried_names(table, options, purpose), fixed, missing)

    id = options.id
    if id is None and earlier.id in (*table.columns, "none"):
        id = earlier.id
    if id != "none" or id in table.columns:
        remembered = earlier.long if set(earlier.long) <= set(table.columns) else None
        long = options.long or remembered or None
        layout.long = _long_columns(table, head, id, long, keyed=bool(key or earlier.key))
        if layout.long:
            _refuse_wide_options(table, key, options)
            return layout
        layout.ids = _stated_ids(table, id)
    layout.split = _strings(layout, options, earlier, purpose.named)
    if id is None and earlier.guess_ids and not table.only_items:
        if not (table.as_before or names.says_subject(layout.id_name)):
            _check_items_in_rows(table, head)
        taken = {*purpose.named, *purpose.carried, *key.named}
        taken |= {*table.marks, *table.hidden, *layout.split}
        layout.ids = _guess_ids(table, head, layout.ids, taken)
    _reshape_wide(layout, options, earlier)
    return layout


def _carried_names(table: InputTable, options: TableOptions, purpose: ImportPurpose) -> list[str]:
    columns = NameMatcher(name for name in table.columns if name)
    carry = [name for name in purpose.earlier.carry if name in table.columns]
    carry += matching(columns, options.patterns("carry"), "--carry")
    for name, asker in purpose.carried.items():
        carry += matching(columns, [name], asker)
    return list(dict.fromkeys(carry))


def _refuse_wide_options(table: InputTable, key: AnswerKey, options: TableOptions) -> None:
    nameless = options.key_in_first_row or key.ordered
    if nameless or options.split or options.form or key.forms:
        what = "a key without the items' names" if nameless else "--split or --form"
        raise InputError(f"{table.name} has a row for each response, so {what} does not apply.")


def _reshape_wide(layout: TableLayout, options: TableOptions, earlier: ImportSettings) -> None:
    """Leave a row for each subject and a column for each item: take out the key and the totals,
    split the strings, and part the forms."""
    table = layout.table
    head = layout.head
    row = key_row(table, head, layout.ids.column, told=options.key_in_first_row)
    if row is not None:
        table = _take_key(layout, row, use=options.key is None or options.key_in_first_row)
    elif options.key is None and len(layout.split) == 1:
        table = _take_key_column(layout)
    if not table.only_items:
        table = without_totals(table, layout.ids.column)
    layout.table = split_strings(table, layout.split)
    layout.places = _places(layout, options, earlier)
    if layout.places:
        layout.table = spread_forms(layout.table, layout.places, layout.missing)
    elif layout.key or layout.split:
        _check_forms(table, head)
    layout.table.check_names()


def _places(layout: TableLayout, options: TableOptions, earlier: ImportSettings) -> Placements:
    """Where the items of several forms stand, by a key for each form or else as for the fit."""
    table = layout.table
    key = layout.key
    selectors = matching(NameMatcher(table.columns), options.patterns("form"), "--form")
    if key.forms:
        written = replace(table, columns=table.columns[: layout.head.width])
        selectors = selectors or find_selectors(written, layout.head, key)
        if not selectors:
            [layout.key] = key.forms.values()
            return {}
        taken = {"", layout.id_name, *selectors, *table.hidden}
        sheet = layout.sheet([name for name in table.columns if name not in taken])
        places, layout.key = place_items(key, sheet, selectors)
        return places
    if earlier.forms and options.key is None:
        return remembered_places(table, earlier.forms, selectors)
    if selectors:
        raise InputError(
            "--form needs a --key with a row for each form: its name, and then its right answers."
        )
    return {}


def _open(
    data: Any, options: TableOptions, earlier: ImportSettings, further: bool, stack: ExitStack
) -> tuple[InputTable, Fields | None]:
    is_path = isinstance(data, str | os.PathLike)
    opened = open_path(data, stack, options.encoding) if is_path else None
    fixed = options.fixed
    if isinstance(opened, TextFile):
        top = opened.rows[0].cells
        has_names = set(earlier.fixed).union(*earlier.split.values()) & set(top)
        if fixed is None and not has_names and (len(top) == 1 or opened.delimiter == " "):
            fixed = earlier.fixed or None
        if fixed is not None:
            fields = read_fields(fixed)
            return open_fixed(opened, fields), fields
    if fixed is not None:
        raise InputError("--fixed applies to text files only.")
    if opened is None:
        return open_object(data, further=further or bool(options.carry or earlier.carry)), None
    return input_table(opened, options.sheet), None


def _strings(
    layout: TableLayout, options: TableOptions, earlier: ImportSettings, named: Collection[str]
) -> dict[str, list[str]]:
    table = layout.table
    head = layout.head
    key = layout.key
    known = {name: items for name, items in earlier.split.items() if name in table.columns}
    if options.declines("split") or table.only_items:
        return {}
    if options.split is not None:
        columns = matching(NameMatcher(table.columns), options.patterns("split"), "--split")
    elif known:
        columns = list(known)
    else:
        taken = {*named, *layout.carry, layout.id_name, *table.marks, *table.hidden}
        columns = find_strings(table, head, taken)
    split = {name: known.get(name) or items_in_string(table, head, name) for name in columns}
    sizes = [len(items) for items in split.values()]
    if sizes == [len(key.named)] and not {*table.columns, *split[columns[0]]} & set(key.named):
        # The key names the items that the string holds.
        return {columns[0]: list(key.named)}
    return split


def _take_key(layout: TableLayout, row: int, *, use: bool) -> InputTable:
    table = layout.table
    line = int(layout.head.lines[row])
    if use:
        skipped = {layout.id_name, *layout.carry, *table.others}
        columns = [name if name not in skipped else "" for name in table.columns]
        layout.key = from_row(table.place(line), columns, layout.head.row(row))
        log.info("%s is read as the key.", table.place(line))
    else:
        log.warning("%s holds a key, and is skipped in favour of --key.", table.place(line))
    return table.without([line])


def _take_key_column(layout: TableLayout) -> InputTable:
    """A column that repeats the key beside each string of answers."""
    table = layout.table
    [(column, items)] = layout.split.items()
    for k, name in enumerate(table.columns):
        if names.says_key(name) and (keys := layout.head.filled(k)) and len(keys[0]) == len(items):
            layout.key = AnswerKey(f"The column {name!r}", named={column: (keys[0],)})
            log.info("%s: the column %r is read as the key.", table.name, name)
            return with_one_key(table, k, keys[0])
    return table


def _check_forms(table: InputTable, head: TableHead) -> None:
    for k, name in enumerate(table.columns):
        if names.says_form(name) and len(booklets := sorted(set(head.filled(k)))) > 1:
            log.warning(
                "%s has several booklets (%s: %s), and each column or place in a string is read as "
                "one item, with one key, in all of them. If these are forms whose items or options "
                "come in other orders, give --form, and a key with a row for each form.",
                *(table.name, name, some(booklets)),
            )
            return


def find_ids(
    table: InputTable, head: TableHead, given: str | None, taken: Collection[str]
) -> int | None:
    """The ids' column of a table that is known to be wide, or None if its rows are numbered."""
    if given == "none" and given not in table.columns:
        return None
    stated = _stated_ids(table, given)
    return (stated if given else _guess_ids(table, head, stated, taken)).column


def _stated_ids(table: InputTable, given: str | None) -> IdColumn:
    """The column that the user or the source names, or a first column whose name says so."""
    if given is not None:
        return IdColumn(_position(table, given, "--id"))
    if table.id_column is not None or table.only_items or not table.columns:
        return IdColumn(table.id_column)
    first = table.columns[table.first]
    return IdColumn(table.first if not first or names.says_subject(first) else None)


def _guess_ids(
    table: InputTable, head: TableHead, stated: IdColumn, taken: Collection[str]
) -> IdColumn:
    """Better ids than row numbers, in any column but those `taken` for something else."""
    if stated.column is not None and not _counts_rows(table, head, stated.column):
        return stated
    ranks = {
        k: rank
        for k, name in enumerate(table.columns)
        if name not in taken and (rank := names.id_rank(name)) is not None
    }
    named = [k for k in ranks if ranks[k] >= 2]
    # Of a first and a last name, neither serves.
    order = sorted((k for k in ranks if ranks[k] < 2 or len(named) == 1), key=ranks.__getitem__)
    first = table.first if stated.column is None else table.first + 1
    if not ranks and first < len(table.columns) and _holds_names(table, head, first, taken):
        order = [first]
    if not table.as_before:
        addresses = [k for k, cell in enumerate(head.row(0)) if _ADDRESS.fullmatch(cell)]
        ranks = dict.fromkeys(addresses, 1) | ranks
        order += addresses
    repeated = []
    for k in order:
        cells = head.filled(k)
        is_item = ranks.get(k) == 2 and all(len(cell) == 1 and cell.isdigit() for cell in cells)
        if len(cells) > head.rows_filled / 2 and not is_item:
            ids = IdColumn(k, guessed=True, personal=ranks.get(k, 2) < 2 and not table.as_before)
            if len(set(cells)) == len(cells):
                return ids
            if k in ranks and _MOST_ATTEMPTS * len(set(cells)) > len(cells):
                repeated.append(ids)
    if table.as_before:
        return stated
    if not (table.marks or any(len(group) > 2 for group in names.series(table.columns))):
        _refuse_long(table, head)
    return max(repeated, key=lambda ids: ids.personal, default=stated)


def _refuse_long(table: InputTable, head: TableHead) -> None:
    """Where two columns cross as subjects and items do: nearly every pair of values comes once."""
    columns = {name: head.column(k) for k, name in enumerate(table.columns[:_WIDEST_LONG])}
    for one, other in combinations(columns, 2):
        pairs = list(zip(columns[one], columns[other], strict=True))
        if any(
            names.id_rank(name) is not None or "id" in names.words(name) for name in (one, other)
        ):
            # A question may have a row for each of its options.
            pairs = [pair for pair, _ in groupby(pairs)]
        sizes = len(set(columns[one])), len(set(columns[other]))
        is_grid = min(sizes) > 1 and len(pairs) >= max(0.7 * math.prod(sizes), _SMALLEST_GRID)
        if is_grid and len(set(pairs)) > 0.95 * len(pairs):
            raise InputError(
                f"{table.name} seems to have a row for each response, as each value of {one!r} "
                f"comes with each of {other!r}. Name its columns with --id SUBJECT --long ITEM "
                "RESPONSE, and add --repeats first if an item takes several rows. If each row is a "
                "subject, give --id none."
            )


def _check_items_in_rows(table: InputTable, head: TableHead) -> None:
    """Refuse a table in which a column names another item in each row, and warn where one may."""
    families = [group for group in names.series(table.columns) if len(group) > 2]
    is_numbered = 3 * sum(map(len, families)) >= 2 * (len(table.columns) - 1)
    has_items = any(_starts_item(group[0]) for group in families)
    for k, name in enumerate(table.columns[: table.first + 3]):
        cells = head.filled(k)
        if not len(set(cells)) == len(cells) > 3:
            continue
        doubt = (
            f"{table.name} seems to have a row for each item ({some(cells, 3)}) and a column for "
            "each subject. Transpose it, in a spreadsheet by Paste Special or in pandas by "
            "read_csv(FILE, index_col=0).T. If the rows are subjects, name their column with "
            "--id, or give --id none."
        )
        if names.mentions_item(name) or all(map(_starts_item, cells)):
            raise InputError(doubt)
        start, *others = set(map(names.stem, cells))
        if k != table.first or has_items or names.id_rank(name) is not None:
            continue
        # The rows are a family, of something that is not known to be people.
        is_family = start is not None and not others and not names.says_subject(f"{start}id")
        is_id = "id" in names.words(name)
        is_wide = len(table.columns) > 3 * len(cells)
        if (is_wide and (is_family or is_id)) or (is_id and not is_numbered):
            log.warning("%s", doubt)


def _starts_item(name: str) -> bool:
    start = names.stem(name) or ""
    return start.strip(" ._") == "q" or names.says_item(start)


def _counts_rows(table: InputTable, head: TableHead, column: int) -> bool:
    """Whether a column without a name is the counter that R and pandas write."""
    cells = head.filled(column)
    counters = ([str(k + start) for k in range(len(cells))] for start in (0, 1))
    return not table.columns[column] and cells in counters


def _holds_names(table: InputTable, head: TableHead, column: int, taken: Collection[str]) -> bool:
    """Whether a column holds short texts, such as Ana or s017, under a name that is not known."""
    name = table.columns[column]
    cells = head.filled(column)
    if not name or name in taken or names.stem(name) is not None or len(cells) < 3:
        return False
    return all(_NAME.fullmatch(cell) and code_of(cell) is None for cell in cells)


def _long_columns(
    table: InputTable, head: TableHead, id: str | None, given: Sequence[str] | None, *, keyed: bool
) -> LongColumns | None:
    """None for a wide table. A long one is known by the names of its item and response columns."""

    def named(says: Callable[[str], bool]) -> list[int]:
        return [k for k, name in enumerate(table.columns) if says(name)]

    if given is not None:
        if isinstance(given, str) or len(given) != 2:
            raise InputError("--long takes two column names: the item's and the response's.")
        items, responses = ([_position(table, name, "--long")] for name in given)
    else:
        items = named(names.says_item)
        responses = named(names.says_response)
        not_ids = [
            k for k, name in enumerate(table.columns) if name and not names.says_subject(name)
        ]
        if len(items) == 1 and not responses and len(not_ids) == 2 and named(names.says_subject):
            responses = [k for k in not_ids if k not in items]
        if not items or not responses or table.only_items:
            return None
    others = [k for k in range(table.first, len(table.columns)) if k not in items + responses]
    subjects = [k for k in named(names.says_subject) if k in others]
    if id is not None:
        subjects = [_position(table, id, "--id")]
    elif not subjects:
        # A first column without a name counts rows, unless nothing else can be the subject.
        subjects = [k for k in others if table.columns[k]] or others
    found = [*subjects, *items, *responses]
    if len(found) != 3 or len(set(found)) != 3 or not subjects:
        raise InputError(
            f"{table.name} has a row for each response, but it is not clear which of its columns "
            f"({some(table.columns)}) holds what. Name three different ones, with "
            "--id SUBJECT --long ITEM RESPONSE."
        )
    columns = LongColumns(*found)
    if given is None and not keyed and (rival := _scores_beside(table, head, columns)):
        item, response = table.columns[columns.item], table.columns[columns.response]
        raise InputError(
            f"{table.name} has both {response!r} and {rival!r}, and one of them may be the option "
            f"chosen. Which holds the scores? Say --long {item} {rival}, or "
            f"--long {item} {response}."
        )
    return columns


def _scores_beside(table: InputTable, head: TableHead, columns: LongColumns) -> str | None:
    """A column that may score the responses: by its name, or as it follows from them."""
    items = head.column(columns.item)
    responses = head.column(columns.response)
    if names.says_score(table.columns[columns.response]) or not _beyond_right_and_wrong(responses):
        return None
    pairs = list(zip(items, responses, strict=True))
    for k, name in enumerate(table.columns):
        cells = head.column(k)
        if k in columns or not name or _beyond_right_and_wrong(cells, most=4):
            continue
        follows = len(set(zip(pairs, cells, strict=True))) == len(set(pairs))
        varies = len(set(zip(items, cells, strict=True))) > len(set(items))
        if follows and (names.says_score(name) or (varies and len(pairs) - len(set(pairs)) >= 20)):
            return name
    return None


def _beyond_right_and_wrong(cells: Sequence[str], most: int = 1) -> bool:
    """Whether any cell is other than a score of at most `most` points."""
    filled = [cell for cell in set(cells) if not is_missing_mark(cell)]
    points = [code_of(cell) if number(cell) is None else number(cell) for cell in filled]
    return any(amount is None or amount > most for amount in points)


def _position(table: InputTable, name: str, option: str) -> int:
    if str(name).strip() not in table.columns:
        raise InputError(
            f"{table.name} has no column {name!r} for {option}. It has: {some(table.columns)}."
        )
    return table.columns.index(str(name).strip())
