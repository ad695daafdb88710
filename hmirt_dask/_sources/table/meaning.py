"""From the values in a column to response codes, or to the reason why it is no item."""

import math
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from hmirt_dask._model.limits import MAX_CATEGORIES
from hmirt_dask._sources.table import names
from hmirt_dask._sources.table.cells import Tally, Value, folded, is_missing_mark, number, value_of
from hmirt_dask._sources.table.key import Key
from hmirt_dask._sources.table.source import MAX_NAME, Table


@dataclass
class Meaning:
    """A column, read as an item.

    codes   For each byte of the tally its code; None for a missing or unreadable value.
    counts  Of each code.
    strays  Count of each value that is no code. With a key: that is no option, and counts as wrong.
    fault   Why the column cannot be an item, with the place.
    """

    codes: list[int | None] = field(default_factory=list)
    counts: Counter[int] = field(default_factory=Counter)
    strays: Counter[Value] = field(default_factory=Counter)
    fault: str | None = None


class Rules:
    """What the user has said about the values: the missing codes and the key."""

    def __init__(self, table: Table, missing: Any, key: Key) -> None:
        marks = np.ravel(np.array(() if missing is None else missing, object)).tolist()
        marks = [mark for m in marks for mark in (m if isinstance(m, set | frozenset) else [m])]
        marks = [mark for m in marks for mark in (m.split(",") if isinstance(m, str) else [m])]
        self.missing = {folded(value_of(mark)) for mark in marks}
        self.table, self.key = table, key
        self._right = frozenset().union(*key.values())

    def read(self, name: str, tally: Tally) -> Meaning:
        meaning, right = Meaning(), self.key.get(name)
        for value, count, line in zip(tally.bytes, tally.counts, tally.lines, strict=True):
            code = None
            if right and folded(value) in right:
                code = 1
            elif is_missing_mark(value) or folded(value) in self.missing:
                pass
            elif right and value != name:
                code = 0
                if not self._is_option(folded(value)):
                    meaning.strays[value] += count
            elif isinstance(value, int):
                code = value
            else:
                meaning.strays[value] += count
                meaning.fault = meaning.fault or self._no_code(name, value, line)
            meaning.codes.append(code)
            if code is not None:
                meaning.counts[code] += count
        if not meaning.fault and (tally.full or len(meaning.counts) > MAX_CATEGORIES):
            meaning.fault = (
                f"{self.table.name}: {name!r} has more different values than the limit of "
                f"{MAX_CATEGORIES} categories. Group them if it is an item."
            )
        if len(name) > MAX_NAME:
            meaning.fault = (
                f"{self.table.name}: the name {name[:40]!r}... is longer than the limit of "
                f"{MAX_NAME} characters."
            )
        return meaning

    def _is_option(self, value: Value) -> bool:
        """Whether a wrong answer is of the same kind as the right ones."""
        if isinstance(value, int):
            numbers = [right for right in self._right if isinstance(right, int)]
            return bool(numbers) and 0 <= value <= max(*numbers, 5)
        words = [right for right in self._right if isinstance(right, str)]
        if any(len(word) > 1 for word in words):
            return True
        return bool(words) and len(value) == 1 and "a" <= value <= max(*words, "e")

    def _no_code(self, name: str, value: str, line: int) -> str:
        advice = "Correct it, or declare it a missing answer with --missing."
        if (amount := number(value)) is not None and abs(amount) < 2**31:
            advice = "Correct it, or write partial credit in whole numbers, such as 0, 1, 2."
        elif value == name:
            advice = "Delete this second header."
        elif len(value) == 1 and value.isalpha():
            advice = (
                "Give the right answer to this item with --key, or declare the letter a missing "
                "answer with --missing."
            )
        return (
            f"{self.table.place(line)}, column {name!r}: {value[:40]!r} is not a response code, "
            f"which is a whole number. {advice}"
        )


def looks_like_answers(meaning: Meaning) -> bool:
    """Whether a column with a fault is a spoilt item, and not some other kind of data."""
    if not meaning.strays:
        return False
    small = sum(count for code, count in meaning.counts.items() if -3 <= code <= 10)
    if 2 * small >= meaning.counts.total() + meaning.strays.total():
        return True
    credits = [number(str(value)) for value in (*meaning.strays, *meaning.counts)]
    return all(c is not None and 0 <= c <= 2 and c * 4 % 1 == 0 for c in credits)


def other_kind(name: str, meaning: Meaning) -> str | None:
    """What a column of whole numbers seems to hold, if that is not answers."""
    codes = sorted(code for code in meaning.counts if code > 0)
    if names.says_age(name):
        return "ages"
    if names.says_sum(name):
        return "totals"
    if len(codes) > 2 and (names.says_subject(name) or name.lower().endswith(("_id", " id"))):
        return "ids"
    if len(codes) > 20 and max(meaning.counts.values()) == 1 and codes[-1] - codes[0] < len(codes):
        return "row numbers"
    # Essay marks such as 20, 40, 60 lie on a coarser grid.
    step = math.gcd(*(high - low for low, high in pairwise(codes)))
    if len(codes) > 2 and 0 not in meaning.counts and codes[0] >= 10 and step < 5:
        return "ages, years or totals"
    return None
