"""What the exports of quizzes, surveys and spreadsheets hold besides subjects and items.

Each step gives the table back without it: further header rows, previews, the option chosen beside
a question's points, and totals at the foot.

Points under "1.0" or a repeated heading, or written "1.00 / 1", are named after their question. A
repeated title gets "(2)".
"""

import re
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._readers import names
from hmirt_dask._readers.formats.table import (
    MAX_NAME,
    OUT_OF,
    InputTable,
    RowBlock,
    TableHead,
    each,
    rows_of,
    texts,
)
from hmirt_dask._text import is_missing_mark, number, trim

_QUALTRICS_OWN = re.compile(
    r"(Start|End|Recorded)Date|Status|IPAddress|Progress|Duration \(in seconds\)|Finished|"
    r"ResponseSet|Recipient\w+|External(Data)?Reference|Location\w+|DistributionChannel|"
    r"UserLanguage|Q_\w+|SC[0-9]+|.+_(TEXT|DO(_.+)?|(First|Last) Click|Page Submit|Click Count)"
)
_TRIAL = r"(?i)^(1|2|8|9|12|17)(\.0*)?$|preview|spam|\btest|pr[eé]via|visualiza|vorschau|aperçu"
"""Qualtrics's status or channel of a preview, a generated test response or spam."""
_MARK = re.compile(rf"(--|-?[0-9]+([.,][0-9]+)?){OUT_OF.pattern}")

_LABEL_COLUMNS = 3
"""Where a row has no id, its label is looked for in so many columns from the left."""
_LAST_ROWS = 2000
"""How far up from the end totals are looked for, past the empty rows that spreadsheets leave."""
_MOST_COLUMNS = 1000


def plain_export(table: InputTable, head: TableHead, keyed: Collection[str]) -> InputTable | None:
    """A survey's or a quiz's export as a plain table; None for any other table."""
    return _qualtrics(table, head) or _quiz(table, head, keyed) or _moodle(table)


def without_trials(table: InputTable) -> InputTable:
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


def _qualtrics(table: InputTable, head: TableHead) -> InputTable | None:
    """Below the names come the questions' wording and, in a CSV, a row of JSON."""
    top = [head.row(k) for k in range(min(len(head), 3))]
    imports = [k for k, row in enumerate(top[:2]) if any('{"ImportId"' in cell for cell in row)]
    if not imports and not (len(top) > 1 and _is_wording(table, top[0], top[1])):
        return None
    lines = head.lines[: imports[0] + 1 if imports else 1].tolist()
    log.info("%s: skipped as more of the header: %s %s.", table.name, table.unit, some(lines))
    return _with_own_data(table.without(lines))


def _with_own_data(table: InputTable) -> InputTable:
    own = filter(_QUALTRICS_OWN.fullmatch, table.columns)
    return replace(table, others=dict.fromkeys(own, "the survey's own data"))


def _is_wording(table: InputTable, row: list[str], below: list[str]) -> bool:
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


def _quiz(table: InputTable, head: TableHead, keyed: Collection[str]) -> InputTable | None:
    """A column of points that has no name of its own takes that of its question, unless `keyed`."""
    questions = _extending(table, head) or _nameless(table, head)
    if not questions:
        _check_total_only(table, head, keyed)
        return None
    columns = list(table.columns)
    marks = []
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


def _extending(table: InputTable, head: TableHead) -> _Questions:
    """As in Google Forms: `Q [Score]` with `1.00 / 1`. The pupil's name is a question out of 0."""
    found = {}
    latest = {}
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


def _nameless(table: InputTable, head: TableHead) -> _Questions:
    """As in Canvas: after each question comes a heading such as `1.0`, or `Points` once more."""

    def holds_points(k: int) -> bool:
        return _mostly(lambda c: is_missing_mark(c) or number(c) is not None, head.filled(k))

    found = {}
    question = None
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


def _check_total_only(table: InputTable, head: TableHead, keyed: Collection[str]) -> None:
    """The spreadsheet that is linked to a quiz has its total, and for each question the option."""
    for k, name in enumerate(table.columns[:4]):
        cells = head.filled(k)
        if cells and not keyed and names.background(name) and all(map(_MARK.fullmatch, cells)):
            log.warning(
                "%s has a quiz's total in %r, but no score for each question. Its answers are the "
                "options chosen, and need --key unless they are ratings.",
                *(table.name, name),
            )


def _moodle(table: InputTable) -> InputTable | None:
    """The grades report names each question with the most that it gives, as `Q. 1 /1.00`."""
    before = r"[0-9]\s+/" if table.as_before else r"\s/"
    ending = [name for name in table.columns if OUT_OF.search(name) and re.search(before, name)]
    if not (marks := frozenset(name for name in ending if not names.background(name))):
        return None
    series = [] if table.as_before else names.series(table.columns)
    numbered = {name for group in series for name in group}
    others = dict.fromkeys(set(table.columns) - marks - numbered, "no question's score")
    return replace(table, others=others, marks=marks)


def key_row(table: InputTable, head: TableHead, ids: int | None, *, told: bool) -> int | None:
    """The row of the head that holds the right answers: the first, if `told` or so labelled."""
    first = next((k for k in range(len(head)) if any(head.row(k))), None)
    if first is None and told:
        raise InputError(f"{table.name} has column names but no rows.")
    if first is None or told:
        return first
    cells = head.row(first)
    labels = _labels([cells[k] for k in _label_columns(table, ids)], ids)
    return first if any(map(names.says_key, labels)) else None


def without_totals(table: InputTable, ids: int | None) -> InputTable:
    """`table` less the rows of totals, averages and the like at its end."""
    labelled = _label_columns(table, ids)

    def blocks(columns: Sequence[int]) -> Iterator[RowBlock]:
        def asked(block: RowBlock) -> RowBlock:
            return block._replace(columns=block.columns[: len(columns)])

        wanted = [*columns, *(k for k in labelled if k not in columns)]
        held: deque[RowBlock] = deque()
        is_whole = True
        for block in table.blocks(wanted):
            held.append(block)
            while sum(len(b.lines) for b in held) - len(held[0].lines) >= _LAST_ROWS:
                is_whole = False
                yield asked(held.popleft())
        totals = _totals(held, [wanted.index(k) for k in labelled], ids)
        if held and is_whole:
            totals = _computed(held, len(columns), min(totals, default=None)) | totals
        if totals:
            rows = [f"{label} ({table.unit} {line})" for line, label in sorted(totals.items())]
            log.warning("%s: skipped as a summary and not a subject: %s.", table.name, some(rows))
        while held:
            block = asked(held.popleft())
            yield from rows_of(block, ~np.isin(block.lines, list(totals)))

    return replace(table, blocks=blocks)


def _totals(blocks: Sequence[RowBlock], columns: Sequence[int], ids: int | None) -> dict[int, str]:
    """The label on each line of the closing run of summaries, which starts with a plain one."""
    run: dict[int, str] = {}
    totals: dict[int, str] = {}
    for block in reversed(blocks):
        cells = [texts(block.columns[k][-_LAST_ROWS:]).to_pylist() for k in columns]
        for line, *row in reversed(list(zip(block.lines[-_LAST_ROWS:], *cells, strict=True))):
            labels = _labels([trim(cell) for cell in row], ids)
            label = next(
                (x for x in labels if names.says_total(x) or names.says_statistic(x)), None
            )
            if label is None and any(labels):
                return totals
            if label is not None:
                run[int(line)] = repr(label)
                totals = dict(run) if names.says_total(label) else totals
    return totals


def _computed(blocks: Sequence[RowBlock], columns: int, before: int | None) -> dict[int, str]:
    """The last row `before` a line, if it holds the sums or means of those above, however it is
    labelled. Only a table of a few classes is looked at: larger ones are not edited by hand."""
    lines = np.concatenate([block.lines for block in blocks])
    if len(lines) > _LAST_ROWS or columns > _MOST_COLUMNS:
        return {}
    rows = np.column_stack(
        [np.concatenate([_numbers(block.columns[k]) for block in blocks]) for k in range(columns)]
    )
    keep = ~np.isnan(rows).all(axis=1) & (lines < (before or np.inf))
    if keep.sum() < 4:
        return {}
    above, last = rows[keep][:-1], rows[keep][-1]
    filled = ~np.isnan(last) & ~np.isnan(above).all(axis=0)
    above = above[:, filled]
    last = last[filled]
    sums = np.nansum(above, axis=0)
    kinds = [
        ("sums", sums),
        ("means", sums / len(above)),
        ("means", sums / (above == above).sum(0)),
    ]
    for label, values in kinds:
        # Means are rounded to one decimal or more. A subject's codes also occur in other rows.
        fits = np.abs(values - last) <= 0.051
        is_new = (above != last).all(axis=0)
        if fits.sum() >= 0.8 * len(last) and (fits & is_new).sum() >= max(2, len(last) / 2):
            return {int(lines[keep][-1]): f"the columns' {label}"}
    return {}


def _numbers(array: pa.Array) -> np.ndarray:
    """NaN for any cell that is no number."""
    return each(texts(array), lambda cell: number(trim(cell))).astype(float)


def _label_columns(table: InputTable, ids: int | None) -> list[int]:
    """The ids' column, the first few, and those of names."""
    left = range(table.first, min(table.first + _LABEL_COLUMNS, len(table.columns)))
    named = [k for k, name in enumerate(table.columns) if names.id_rank(name) is not None]
    return list(dict.fromkeys([*([] if ids is None else [ids]), *left, *named[:_LABEL_COLUMNS]]))


def _labels(cells: list[str], ids: int | None) -> list[str]:
    """A row with an id goes by that alone, so that a Ms Key stays a subject."""
    return cells[:1] if ids is not None and cells[0] else cells
