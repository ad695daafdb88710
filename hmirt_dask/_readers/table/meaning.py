"""From the values in a column to response codes, or to the reason why it is no item."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property, lru_cache

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._model.limits import MAX_CATEGORIES
from hmirt_dask._model.recode import EVERY_ITEM, Rule
from hmirt_dask._model.values import Columns, as_code
from hmirt_dask._readers.table.cells import (
    OUT_OF,
    Tally,
    Value,
    code_of,
    folded,
    is_missing_mark,
    is_word_for_nothing,
    normal_form,
    number,
    value_of,
)
from hmirt_dask._readers.table.source import MAX_NAME, Table

Codes = tuple[tuple[str, int | None], ...]

_DECADE = re.compile(r"([0-9]{1,8})[xX?*]")
_RANGE = re.compile(r"(-?[0-9]{1,9})\s*(?:\.\.|-|–)\s*(-?[0-9]{1,9})")
Accepted = dict[str, frozenset[Value]]
"""Each item's right answers, folded."""

_DENOMINATORS = 6, 7, 8, 9, 20
_ROUNDING = Decimal("0.0049")
"""Of a share of a point that is written with two decimals, as 0.33 for a third."""


class Recoding:
    """An item's new codes. Where `codes` list an answer twice, the first holds.

    exact  By folded answer.
    spans  For `7x` and `70-79`.
    """

    def __init__(self, codes: Codes) -> None:
        self.codes = codes
        self.exact: dict[Value, int | None] = {}
        self.spans: list[tuple[range, int | None]] = []
        for answer, code in codes:
            # 18-24 may as well be an option's text.
            self.exact.setdefault(normal_form(answer), code)
            if decade := _DECADE.fullmatch(answer):
                self.spans.append((range(10 * int(decade[1]), 10 * int(decade[1]) + 10), code))
            elif ends := _RANGE.fullmatch(answer):
                low, high = sorted(map(int, ends.groups()))
                self.spans.append((range(low, high + 1), code))

    def spanning(self, value: Value) -> list[int | None]:
        return [code for span, code in self.spans if isinstance(value, int) and value in span]

    def lists(self, value: Value) -> bool:
        return folded(value) in self.exact or bool(self.spanning(value))

    def changes(self, value: Value) -> bool:
        return (
            self.lists(value) and self.exact.get(folded(value), *self.spanning(value)[:1]) != value
        )

    def passes_over(self, code: float) -> bool:
        """Whether a number that is not listed was likely forgotten. The 0 beside 0.5=1 is not."""
        if len(self.scores) < 2:
            return False
        of_words = any(not answer[-1].isdigit() for answer, _ in self.codes)
        return of_words or code in self.scores or not 0 <= code <= max(self.scores)

    @cached_property
    def scores(self) -> set[int]:
        return {code for _, code in self.codes if code is not None}


_shared = lru_cache(Recoding)


def bind(
    rules: Sequence[Rule], names: Sequence[str], *, strict: bool, then: Mapping[str, Recoding] = {}
) -> dict[str, Recoding]:
    """Each of `names` that a rule is for. Rules for some items come first, and `then` last."""
    columns = Columns(names)
    codes: dict[str, Codes] = {}
    for rule in sorted(rules, key=lambda rule: rule.items == (EVERY_ITEM,)):
        for name in matching(columns, rule.items, "The recoding" if strict else None):
            codes[name] = codes.get(name, ()) + rule.codes
    for name, recoding in then.items():
        codes[name] = codes.get(name, ()) + recoding.codes
    return {name: _shared(tuple(dict.fromkeys(these))) for name, these in codes.items()}


def matching(columns: Columns, patterns: Iterable[str], place: str | None) -> list[str]:
    """The columns for names, patterns, and lists of either with commas. With a `place` to blame,
    each must match."""
    found: set[str] = set()
    for entry in patterns:
        parts = [entry] if columns.match(entry) else [part.strip() for part in entry.split(",")]
        for part in parts:
            if place and not columns.match(part):
                error = str(columns.no_match(part, place))
                raise InputError(error.replace("matches no item", "matches no column"))
            found.update(columns.match(part))
    return columns.in_order(found)


def as_rules(recodings: Mapping[str, Recoding]) -> tuple[Rule, ...]:
    items: dict[Codes, list[str]] = {}
    for name, recoding in recodings.items():
        items.setdefault(recoding.codes, []).append(name)
    return tuple(Rule(tuple(names), codes) for codes, names in items.items() if codes)


def spare_single_digits(
    recodings: dict[str, Recoding], tallies: Mapping[str, Tally], named: set[str]
) -> None:
    """`0x=0` for all items is meant for those with two-digit codes, and would wipe out a 0/1 one.

    It is taken away from the others, unless they are `named` by a pattern of their own.
    """
    spared = []
    for name, tally in tallies.items():
        if name in named or not (recoding := recodings.get(name)):
            continue
        codes = tuple(pair for pair in recoding.codes if not re.fullmatch("0[xX?*]", pair[0]))
        numbers = [value for value in tally.bytes if isinstance(value, int)]
        if codes != recoding.codes and not any(10 <= value < 90 for value in numbers):
            recodings[name] = Recoding(codes)
            spared += [name] * bool(numbers)
    if spared:
        log.warning(
            "No two-digit code occurs in %s, so the rule for 0x is not applied there. To apply it, "
            "name the item in the recoding.",
            some(spared),
        )


@dataclass
class Meaning:
    """A column, read as an item.

    codes   For each byte of the tally its code; None for a missing or unreadable value.
    counts  Of each code.
    blanks  The bytes that are no answer without having been declared so, and how each is spelt.
    strays  Count of each value that is no code. With a key: that is no option, and counts as wrong.
    recoded How many different answers the item's recoding gives a code.
    kept    The numbers that the item's recoding passes over.
    worded  Whether a code was a word such as Sim or Certo.
    fault   Why the column cannot be an item, with the place.
    """

    codes: list[float | None] = field(default_factory=list)
    counts: Counter[float] = field(default_factory=Counter)
    blanks: dict[int, Value] = field(default_factory=dict)
    strays: Counter[Value] = field(default_factory=Counter)
    recoded: int = 0
    kept: list[float] = field(default_factory=list)
    worded: bool = False
    fault: str | None = None

    @property
    def has_fractions(self) -> bool:
        return any(code % 1 for code in self.counts)


class Rules:
    """What the user has said about the values.

    An answer meets them in this order: a recoding that lists it, the key, the missing codes, a
    recoding's range. The key then scores what a recoding has made of an answer.
    """

    def __init__(
        self, table: Table, missing: set[Value], key: Accepted, recodings: dict[str, Recoding]
    ) -> None:
        self.table, self.missing, self.key, self.recodings = table, missing, key, recodings
        right = frozenset().union(*key.values())
        self._numbers = [answer for answer in right if isinstance(answer, int)]
        self._words = [answer for answer in right if isinstance(answer, str)]
        self._has_long_words = any(len(word) > 1 for word in self._words)

    def read(self, name: str, tally: Tally) -> Meaning:
        meaning = Meaning()
        for value, count, line in zip(tally.bytes, tally.counts, tally.lines, strict=True):
            if name in self.table.marks:
                value = value_of(OUT_OF.sub("", str(value)))
            code = self._code(name, value, count, meaning)
            if code is None and value in meaning.strays and not meaning.fault:
                meaning.fault = self._no_code(name, value, line)
            meaning.codes.append(code)
            if code is not None:
                meaning.counts[code] += count
        if not meaning.fault and (tally.full or len(meaning.counts) > MAX_CATEGORIES):
            meaning.fault = (
                f"{self.table.name}: {name!r} has more different values than the limit of "
                f"{MAX_CATEGORIES} categories. Group them if it is an item, or give --split if "
                "each of its characters is one."
            )
        if len(name) > MAX_NAME:
            meaning.fault = (
                f"{self.table.name}: the name {name[:40]!r}... is longer than the limit of "
                f"{MAX_NAME} characters."
            )
        return meaning

    def _code(self, name: str, value: Value, count: int, meaning: Meaning) -> float | None:
        right, recoding, plain = self.key.get(name), self.recodings.get(name), folded(value)
        if recoding and plain in recoding.exact:
            return _recoded(recoding.exact[plain], right, meaning)
        if right and plain in right:
            return 1
        if plain in self.missing:
            return None
        if recoding and (spans := recoding.spanning(value)):
            return _recoded(spans[0], right, meaning)
        if is_missing_mark(value) and not (right and _could_be_option(value, right)):
            meaning.blanks[len(meaning.codes)] = value
            return None
        if right and value != name:
            if is_missing_mark(value) or not self._is_option(plain):
                meaning.strays[value] += count
            return 0
        code: float | None = code_of(value)
        if code is None and not (recoding and recoding.scores):
            code = self._points(name, value, count)
        if code is None:
            meaning.strays[value] += count
            return None
        if recoding and recoding.passes_over(code):
            meaning.kept.append(code)
        meaning.worded |= isinstance(plain, str) and number(plain) is None
        return code

    def _points(self, name: str, value: Value, count: int) -> float | None:
        """A fraction as a code, unless it looks like a measurement: a lone 0.37, unlike 1/3."""
        amount = number(str(value))
        if amount is None or abs(amount) >= 2**31:
            return None
        near = amount.quantize(Decimal("1e-6")).normalize()
        is_simple = any(abs(near * d - round(near * d)) <= _ROUNDING * d for d in _DENOMINATORS)
        return as_code(float(near)) if is_simple or count > 1 or name in self.table.marks else None

    def _is_option(self, value: Value) -> bool:
        """Whether a wrong answer is of the same kind as the right ones."""
        if isinstance(value, int):
            return bool(self._numbers) and 0 <= value <= max(*self._numbers, 5)
        if self._has_long_words:
            return True
        return bool(self._words) and len(value) == 1 and "a" <= value <= max(*self._words, "e")

    def _no_code(self, name: str, value: Value, line: int) -> str:
        text = str(value)
        advice = (
            "Correct it, or declare it a missing answer with --missing. Words that are options "
            "need --key, and those of a scale --recode 'Never < Sometimes < Always'."
        )
        if (recoding := self.recodings.get(name)) and recoding.scores:
            advice = "The item's recoding does not list it. Add it, or declare it with --missing."
        elif (amount := number(text)) is not None and abs(amount) < 2**31:
            advice = "Correct it, or if it is partial credit, round it as the other marks are."
        elif text == name:
            advice = "Delete this second header."
        elif len(text) == 1 and text.isalpha():
            advice = (
                "Give the right answer to this item with --key, or declare the letter a missing "
                "answer with --missing."
            )
        elif len(text) > 4 and " " not in text and text == text.upper():
            advice += " If each character is an answer, give --split."
        return (
            f"{self.table.place(line)}, column {name!r}: {text[:40]!r} is not a response code, "
            f"which is a whole number or a share of a point. {advice}"
        )


def _recoded(code: int | None, right: frozenset[Value] | None, meaning: Meaning) -> int | None:
    meaning.recoded += code is not None
    return code if code is None or not right else int(code in right)


def _could_be_option(value: Value, right: frozenset[Value]) -> bool:
    """None is an option beside Two or 2, but not beside A and B."""
    letters = all(isinstance(answer, str) and len(answer) == 1 for answer in right)
    return is_word_for_nothing(value) and not letters


def looks_like_answers(meaning: Meaning) -> bool:
    """Whether a column with a fault is a spoilt item, and not some other kind of data."""
    if not meaning.strays:
        return False
    small = sum(count for code, count in meaning.counts.items() if -3 <= code <= 10)
    return 2 * small >= meaning.counts.total() + meaning.strays.total()
