"""The exports of Qualtrics, Google Forms and Moodle, as plain tables.

Each is known by its shape rather than by its words, which change with the language.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import pyarrow.compute as pc

from hmirt_dask._errors import log, some
from hmirt_dask._sources.delimited import Block
from hmirt_dask._sources.table.cells import is_missing_mark, number, texts
from hmirt_dask._sources.table.head import Head
from hmirt_dask._sources.table.margins import without
from hmirt_dask._sources.table.names import background, says_key, says_score, says_subject
from hmirt_dask._sources.table.source import MAX_NAME, Table

_QUALTRICS_OWN = re.compile(
    r"(Start|End|Recorded)Date|Status|IPAddress|Progress|Duration \(in seconds\)|Finished|"
    r"ResponseSet|Recipient\w+|External(Data)?Reference|Location\w+|DistributionChannel|"
    r"UserLanguage|Q_\w+|SC[0-9]+|.+_(TEXT|DO(_.+)?|(First|Last) Click|Page Submit|Click Count)"
)
_OUT_OF = r"\s*/\s*[0-9]+([.,][0-9]+)?\s*$"
_GOOGLE_COLUMN = re.compile(r"(.+) \[([^\[\]]+)\]", re.DOTALL)
_GOOGLE_MARK = re.compile(rf"(--|-?[0-9]+([.,][0-9]+)?){_OUT_OF}")
_MOODLE_QUESTION = re.compile(rf"\w{{1,10}}\.?\s?[0-9]+\s{_OUT_OF}")


def as_plain_table(table: Table, head: Head, keyed: Collection[str]) -> Table:
    """`table` itself unless it is such an export. `keyed` questions are left as answered."""
    return _qualtrics(table, head) or _google(table, head, keyed) or _moodle(table) or table


def _qualtrics(table: Table, head: Head) -> Table | None:
    """Below the names come the questions' wording and, in a CSV, a row of JSON."""
    top = [head.row(k) for k in range(min(len(head), 3))]
    imports = [k for k, row in enumerate(top[:2]) if any('{"ImportId"' in cell for cell in row)]
    if not imports and not (len(top) > 1 and _is_wording(table, top[0], top[1])):
        return None
    lines = head.lines[: imports[0] + 1 if imports else 1].tolist()
    log.info("%s: skipped as more of the header: %s %s.", table.name, table.unit, some(lines))
    own = dict.fromkeys(filter(_QUALTRICS_OWN.fullmatch, table.columns), "the survey's own data")
    return replace(without(table, lines), others=own)


def _is_wording(table: Table, row: list[str], below: list[str]) -> bool:
    cells = [cell for cell, name in zip(row, table.columns, strict=True) if name]
    if not cells or any(is_missing_mark(c) or number(c) is not None or says_key(c) for c in cells):
        return False
    if "ResponseId" in table.columns:
        at = table.columns.index("ResponseId")
        return " " in row[at] and " " not in below[at]
    sentences = sum(cell.count(" ") > 1 for cell in cells)
    numbers = sum(number(cell) is not None for cell in below)
    return says_subject(cells[0]) and min(sentences, numbers) > len(cells) / 2


def _google(table: Table, head: Head, keyed: Collection[str]) -> Table | None:
    """Each question has three columns: `Q`, `Q [Score]` with `1.00 / 1`, and `Q [Feedback]`."""
    place = {name: k for k, name in enumerate(table.columns)}
    scores: dict[int, int] = {}
    hidden, is_quiz = set(), False
    for name, k in place.items():
        if (parts := _GOOGLE_COLUMN.fullmatch(name)) and parts[1] in place:
            hidden.add(name)
            marks = head.filled(k)
            if not (all(map(_GOOGLE_MARK.fullmatch, marks)) if marks else says_score(parts[2])):
                continue
            is_quiz = True
            # A question that gives no points, such as the name, is out of 0.
            if parts[1] not in keyed and all(
                number(m.partition("/")[2].strip()) for m in marks[:1]
            ):
                scores[place[parts[1]]] = k
    if not is_quiz:
        _check_total_only(table, head, keyed)
        return None

    def blocks(columns: Sequence[int]) -> Iterator[Block]:
        wanted = list(dict.fromkeys(scores.get(k, k) for k in columns))
        for block in table.blocks(wanted):
            arrays = dict(zip(wanted, block.columns, strict=True))
            yield block._replace(
                columns=[
                    pc.replace_substring_regex(texts(arrays[scores[k]]), _OUT_OF, "")
                    if k in scores
                    else arrays[k]
                    for k in columns
                ]
            )

    if scores:
        log.info("%s is a quiz of Google Forms: each item is a question's score.", table.name)
    names = [
        name[:MAX_NAME].strip() if k in scores else name for k, name in enumerate(table.columns)
    ]
    items = frozenset(names[k] for k in scores)
    others = dict.fromkeys(set(names) - items - hidden - set(keyed), "no question's score")
    return replace(
        table, columns=names, blocks=blocks, others=others, hidden=frozenset(hidden), marks=items
    )


def _check_total_only(table: Table, head: Head, keyed: Collection[str]) -> None:
    """The spreadsheet that is linked to a quiz has its total, and for each question the option."""
    for k, name in enumerate(table.columns[:4]):
        cells = head.filled(k)
        if cells and not keyed and background(name) and all(map(_GOOGLE_MARK.fullmatch, cells)):
            log.warning(
                "%s has a quiz's total in %r, but no score for each question. Its answers are the "
                "options chosen, and need --key unless they are ratings.",
                *(table.name, name),
            )


def _moodle(table: Table) -> Table | None:
    """The grades report names each question with the most that it gives, as `Q. 1 /1.00`."""
    if not (marks := frozenset(filter(_MOODLE_QUESTION.fullmatch, table.columns))):
        return None
    others = dict.fromkeys(set(table.columns) - marks, "no question's score")
    return replace(table, others=others, marks=marks)
