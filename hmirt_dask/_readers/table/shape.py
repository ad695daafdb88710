"""From whatever was given to a plain table, with its ids, its key and its further columns found."""

import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._model.values import Columns
from hmirt_dask._readers.delimited import TextFile
from hmirt_dask._readers.table import forms, layout, margins, names, strings
from hmirt_dask._readers.table.cells import OUT_OF, Value, is_missing_mark, number, texts, trim
from hmirt_dask._readers.table.files import as_table, open_path
from hmirt_dask._readers.table.key import FIRST_ROW, Key, Sheet, from_row, read_key
from hmirt_dask._readers.table.layout import Ids, LongColumns
from hmirt_dask._readers.table.meaning import matching
from hmirt_dask._readers.table.memory import open_object
from hmirt_dask._readers.table.options import ImportSettings, Options, Purpose
from hmirt_dask._readers.table.source import MAX_NAME, Head, Table
from hmirt_dask._readers.table.strings import Fields
from hmirt_dask._readers.table.subjects import Carried

_QUALTRICS_OWN = re.compile(
    r"(Start|End|Recorded)Date|Status|IPAddress|Progress|Duration \(in seconds\)|Finished|"
    r"ResponseSet|Recipient\w+|External(Data)?Reference|Location\w+|DistributionChannel|"
    r"UserLanguage|Q_\w+|SC[0-9]+|.+_(TEXT|DO(_.+)?|(First|Last) Click|Page Submit|Click Count)"
)
_TRIAL = r"(?i)^(1|2|8|9|12|17)(\.0*)?$|preview|spam|\btest|pr[eé]via|visualiza|vorschau|aperçu"
"""Qualtrics's status or channel of a preview, a generated test response or spam."""
_MARK = re.compile(rf"(--|-?[0-9]+([.,][0-9]+)?){OUT_OF.pattern}")


@dataclass
class Shape:
    """A table that is `long`, or else wide with `ids`."""

    table: Table
    head: Head
    key: Key
    carry: list[str]
    fixed: Fields | None
    missing: set[Value]
    long: LongColumns | None = None
    ids: Ids = field(default=Ids(None))
    split: dict[str, list[str]] = field(default_factory=dict)
    places: forms.Places = field(default_factory=dict)

    def sheet(self, columns: Sequence[str]) -> Sheet:
        """What a key is set against, if these are the `columns` that may be items."""
        first = self.table.columns[: self.head.width]
        return Sheet(
            self.table.name,
            columns,
            self.split,
            lambda name: name in first and self.head.is_unused(first.index(name)),
        )

    @cached_property
    def carried(self) -> dict[str, Carried]:
        na = "na" in self.missing or self.table.as_before
        return {name: Carried(self.table, name, na_is_missing=na) for name in self.carry}

    @property
    def id_name(self) -> str:
        column = self.long.subject if self.long else self.ids.column
        return "" if column is None else self.table.columns[column]


def find_shape(data: Any, options: Options, purpose: Purpose, stack: ExitStack) -> Shape:
    """What `options` leave open is as for the earlier fit, where the table has the same columns."""
    earlier, named, carried = purpose.earlier, purpose.named, purpose.carried
    table, fixed = _open(data, options, earlier, bool(carried), stack)
    table.as_before = earlier.as_before and purpose.items is None
    for name, variable in table.codebook.items():
        # Such a fit has its effect of a date by the file's own count of days or seconds.
        if table.as_before or (earlier.as_before and name in earlier.carry):
            variable.calendar = None
    first_row = isinstance(options.key, str) and options.key == FIRST_ROW
    key = Key()
    if options.key is not None and not first_row and not options.declines("key"):
        key = read_key(options.key, options.encoding, table.columns, by_form=bool(options.form))
    all_keyed = key.ordered or key.forms or earlier.forms or first_row
    keyed = set(table.columns) if all_keyed else {*key.named, *earlier.key}
    head = Head(table, needed=first_row or not table.only_items)
    if plain := _qualtrics(table, head) or _quiz(table, head, keyed) or _moodle(table):
        table, head = plain, Head(plain)
    table.check_names()
    if not table.as_before:
        table = without_trials(table)

    columns = Columns(name for name in table.columns if name)
    carry = [name for name in earlier.carry if name in table.columns]
    carry += matching(columns, options.patterns("carry"), "--carry")
    for name, asker in carried.items():
        carry += matching(columns, [name], asker)
    missing = options.missing_codes()[0] | set(earlier.missing)
    shape = Shape(table, head, key, list(dict.fromkeys(carry)), fixed, missing)
    id = options.id
    if id is None and earlier.id in (*table.columns, "none"):
        id = earlier.id
    numbered = id == "none" and id not in table.columns
    id = None if numbered else id
    long = options.long or (earlier.long if {*earlier.long} <= {*table.columns} else None) or None
    if not numbered:
        shape.long = layout.long_columns(table, head, id, long, keyed=bool(key or earlier.key))
    if shape.long and (first_row or key.ordered or options.split or options.form or key.forms):
        what = "a key without the items' names" if first_row or key.ordered else "--split or --form"
        raise InputError(f"{table.name} has a row for each response, so {what} does not apply.")
    if shape.long:
        return shape

    shape.ids = Ids(None) if numbered else layout.stated_ids(table, id)
    shape.split = _strings(shape, options, earlier, named)
    if id is None and earlier.guess_ids and not (table.only_items or numbered):
        if not (table.as_before or names.says_subject(shape.id_name)):
            layout.check_items_in_rows(table, head)
        taken = {*named, *carried, *key.named, *table.marks, *table.hidden, *shape.split}
        shape.ids = layout.guess_ids(table, head, shape.ids, taken)
    if (row := margins.key_row(table, head, shape.ids.column, told=first_row)) is not None:
        table = _take_key(shape, head, row, use=options.key is None or first_row)
    elif options.key is None and len(shape.split) == 1:
        table = _take_key_column(shape, head)
    if not table.only_items:
        table = margins.without_totals(table, shape.ids.column)
    shape.table = strings.split(table, shape.split)
    shape.places = _places(shape, options, earlier)
    if shape.places:
        shape.table = forms.spread(shape.table, shape.places, missing)
    elif shape.key or shape.split:
        _check_forms(table, head)
    shape.table.check_names()
    return shape


def _places(shape: Shape, options: Options, earlier: ImportSettings) -> forms.Places:
    """Where the items of several forms stand, by a key for each form or else as for the fit."""
    table, key = shape.table, shape.key
    selectors = matching(Columns(table.columns), options.patterns("form"), "--form")
    if key.forms:
        written = replace(table, columns=table.columns[: shape.head.width])
        selectors = selectors or forms.find_selectors(written, shape.head, key)
        if not selectors:
            [shape.key] = key.forms.values()
            return {}
        taken = {"", shape.id_name, *selectors, *table.hidden}
        sheet = shape.sheet([name for name in table.columns if name not in taken])
        places, shape.key = forms.place_items(key, sheet, selectors)
        return places
    if earlier.forms and options.key is None:
        return forms.remembered(table, earlier.forms, selectors)
    if selectors:
        raise InputError(
            "--form needs a --key with a row for each form: its name, and then its right answers."
        )
    return {}


def _open(
    data: Any, options: Options, earlier: ImportSettings, further: bool, stack: ExitStack
) -> tuple[Table, Fields | None]:
    is_path = isinstance(data, str | os.PathLike)
    opened = open_path(data, stack, options.encoding) if is_path else None
    fixed = options.fixed
    if isinstance(opened, TextFile):
        top = opened.rows[0].cells
        has_names = set(earlier.fixed).union(*earlier.split.values()) & set(top)
        if fixed is None and not has_names and (len(top) == 1 or opened.delimiter == " "):
            fixed = earlier.fixed or None
        if fixed is not None:
            fields = strings.read_fields(fixed)
            return strings.open_fixed(opened, fields), fields
    if fixed is not None:
        raise InputError("--fixed applies to text files only.")
    if opened is None:
        return open_object(data, further=further or bool(options.carry or earlier.carry)), None
    return as_table(opened, options.sheet), None


def _strings(
    shape: Shape, options: Options, earlier: ImportSettings, named: Collection[str]
) -> dict[str, list[str]]:
    table, head, key = shape.table, shape.head, shape.key
    known = {name: items for name, items in earlier.split.items() if name in table.columns}
    if options.declines("split") or table.only_items:
        return {}
    if options.split is not None:
        columns = matching(Columns(table.columns), options.patterns("split"), "--split")
    elif known:
        columns = list(known)
    else:
        taken = {*named, *shape.carry, shape.id_name, *table.marks, *table.hidden}
        columns = strings.find(table, head, taken)
    split = {name: known.get(name) or strings.items_in(table, head, name) for name in columns}
    sizes = [len(items) for items in split.values()]
    if sizes == [len(key.named)] and not {*table.columns, *split[columns[0]]} & set(key.named):
        # The key names the items that the string holds.
        return {columns[0]: list(key.named)}
    return split


def _take_key(shape: Shape, head: Head, row: int, *, use: bool) -> Table:
    table, line = shape.table, int(head.lines[row])
    if use:
        skipped = {shape.id_name, *shape.carry, *table.others}
        columns = [name if name not in skipped else "" for name in table.columns]
        shape.key = from_row(table.place(line), columns, head.row(row))
        log.info("%s is read as the key.", table.place(line))
    else:
        log.warning("%s holds a key, and is skipped in favour of --key.", table.place(line))
    return margins.without(table, [line])


def _take_key_column(shape: Shape, head: Head) -> Table:
    """A column that repeats the key beside each string of answers."""
    table, [(column, items)] = shape.table, shape.split.items()
    for k, name in enumerate(table.columns):
        if names.says_key(name) and (keys := head.filled(k)) and len(keys[0]) == len(items):
            shape.key = Key(f"The column {name!r}", named={column: (keys[0],)})
            log.info("%s: the column %r is read as the key.", table.name, name)
            return strings.with_one_key(table, k, keys[0])
    return table


def _check_forms(table: Table, head: Head) -> None:
    for k, name in enumerate(table.columns):
        if names.says_form(name) and len(booklets := sorted(set(head.filled(k)))) > 1:
            log.warning(
                "%s has several booklets (%s: %s), and each column or place in a string is read as "
                "one item, with one key, in all of them. If these are forms whose items or options "
                "come in other orders, give --form, and a key with a row for each form.",
                *(table.name, name, some(booklets)),
            )
            return


def without_trials(table: Table) -> Table:
    """A survey of Qualtrics, in any kind of file, less its previews and spam."""
    deciding = [k for k, n in enumerate(table.columns) if n in ("Status", "DistributionChannel")]
    if not deciding or "responseid" not in map(str.lower, table.columns):
        return table

    def keep(arrays: list[pa.Array], lines: np.ndarray) -> np.ndarray:
        trial = np.any([pc.match_substring_regex(texts(cells), _TRIAL) for cells in arrays], axis=0)
        if trial.any():
            skipped = some(lines[trial].tolist())
            log.warning("%s: skipped as previews or spam: %s %s.", table.name, table.unit, skipped)
        return ~trial

    return _with_own_data(table.where(deciding, keep))


def _qualtrics(table: Table, head: Head) -> Table | None:
    """Below the names come the questions' wording and, in a CSV, a row of JSON."""
    top = [head.row(k) for k in range(min(len(head), 3))]
    imports = [k for k, row in enumerate(top[:2]) if any('{"ImportId"' in cell for cell in row)]
    if not imports and not (len(top) > 1 and _is_wording(table, top[0], top[1])):
        return None
    lines = head.lines[: imports[0] + 1 if imports else 1].tolist()
    log.info("%s: skipped as more of the header: %s %s.", table.name, table.unit, some(lines))
    return _with_own_data(margins.without(table, lines))


def _with_own_data(table: Table) -> Table:
    own = filter(_QUALTRICS_OWN.fullmatch, table.columns)
    return replace(table, others=dict.fromkeys(own, "the survey's own data"))


def _is_wording(table: Table, row: list[str], below: list[str]) -> bool:
    cells = [cell for cell, name in zip(row, table.columns, strict=True) if name]
    if not cells or any(
        is_missing_mark(c) or number(c) is not None or names.says_key(c) for c in cells
    ):
        return False
    if "ResponseId" in table.columns:
        at = table.columns.index("ResponseId")
        return " " in row[at] and " " not in below[at]
    sentences = sum(cell.count(" ") > 1 for cell in cells)
    numbers = sum(number(cell) is not None for cell in below)
    return names.says_subject(cells[0]) and min(sentences, numbers) > len(cells) / 2


def _quiz(table: Table, head: Head, keyed: Collection[str]) -> Table | None:
    """A column of points that has no name of its own takes that of its question, unless `keyed`."""
    questions = _extending(table, head) or _nameless(table, head)
    if not questions:
        _check_total_only(table, head, keyed)
        return None
    columns, marks = list(table.columns), []
    for k, (question, gives_points) in questions.items():
        name = table.columns[question]
        if gives_points and name not in keyed:
            columns[k] = name[:MAX_NAME].strip()
            columns[question] = f"{name} [answer]"
            marks.append(k)
    seen = Counter[str]()
    for k, name in enumerate(columns):
        seen[name] += 1
        if name and seen[name] > 1:
            columns[k] = f"{name[: MAX_NAME - 8]} ({seen[name]})"
    if marks:
        log.info("%s is a quiz: each item is a question's score.", table.name)
    items = frozenset(columns[k] for k in marks)
    beside = {columns[k] for k in questions} | {columns[questions[k][0]] for k in marks}
    others = dict.fromkeys(set(columns) - items - set(keyed), "no question's score")
    return replace(
        table, columns=columns, others=others, hidden=frozenset(beside - items), marks=items
    )


_Questions = dict[int, tuple[int, bool]]
"""For each column of points, that of its question, and whether it gives any."""


def _extending(table: Table, head: Head) -> _Questions:
    """As in Google Forms: `Q [Score]` with `1.00 / 1`. The pupil's name is a question out of 0."""
    found, latest = {}, {}
    for k, name in enumerate(table.columns):
        latest[name] = k
        question, _, ending = name.rpartition(" [")
        question = question if table.as_before else trim(question)
        if not question or question not in latest:
            continue
        marks = head.filled(k)
        if _mostly(_MARK.fullmatch, marks) if marks else names.mentions_points(ending):
            most = number(marks[0].partition("/")[2].strip()) if marks else None
            found[k] = latest[question], most != 0
    return found


def _nameless(table: Table, head: Head) -> _Questions:
    """As in Canvas: after each question comes a heading such as `1.0`, or `Points` once more."""

    def holds_points(k: int) -> bool:
        return _mostly(lambda c: is_missing_mark(c) or number(c) is not None, head.filled(k))

    found, question = {}, None
    times = Counter(filter(None, table.columns))
    repeated = [name for name, count in times.items() if count > 1 and names.stem(name) is None]
    headings = repeated if len(repeated) == 1 else list(filter(names.mentions_points, repeated))
    for k, name in enumerate(table.columns):
        most = number(re.sub(r"(?<=\.[0-9])\.[0-9]+$", "", name))  # pandas writes 1.0.1
        if most is None and name not in headings:
            question = k if times[name] == 1 or " " in name else question
        elif question is None or (most is not None and len(table.columns[question]) < 5):
            return {}
        elif holds_points(k):
            found[k] = question, most != 0
            question = None
    if len(found) < 2:
        return {}
    # A heading that was emptied or typed over must not make its question vanish either.
    starts = {names.stem(table.columns[question]) for question, _ in found.values()} - {None}
    for k, (left, own) in enumerate(pairwise(map(names.stem, table.columns)), 1):
        is_beside = left in starts and own not in starts and not {k - 1, k} & found.keys()
        if is_beside and head.filled(k) and holds_points(k) and not holds_points(k - 1):
            found[k] = k - 1, True
    return found


def _mostly(is_points: Callable[[str], object], cells: list[str]) -> bool:
    """A stray cell must be refused with its line, and not make the question vanish."""
    return 2 * len(list(filter(is_points, cells))) >= len(cells)


def _check_total_only(table: Table, head: Head, keyed: Collection[str]) -> None:
    """The spreadsheet that is linked to a quiz has its total, and for each question the option."""
    for k, name in enumerate(table.columns[:4]):
        cells = head.filled(k)
        if cells and not keyed and names.background(name) and all(map(_MARK.fullmatch, cells)):
            log.warning(
                "%s has a quiz's total in %r, but no score for each question. Its answers are the "
                "options chosen, and need --key unless they are ratings.",
                *(table.name, name),
            )


def _moodle(table: Table) -> Table | None:
    """The grades report names each question with the most that it gives, as `Q. 1 /1.00`."""
    before = r"[0-9]\s+/" if table.as_before else r"\s/"
    ending = [name for name in table.columns if OUT_OF.search(name) and re.search(before, name)]
    if not (marks := frozenset(name for name in ending if not names.background(name))):
        return None
    series = [] if table.as_before else names.series(table.columns)
    numbered = {name for group in series for name in group}
    others = dict.fromkeys(set(table.columns) - marks - numbered, "no question's score")
    return replace(table, others=others, marks=marks)
