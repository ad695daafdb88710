"""From a column's values to response codes, by the key, the recoding and the missing codes."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property, lru_cache

from hmirt_dask._errors import log, some
from hmirt_dask._model.values import (
    EVERY_ITEM,
    MAX_CATEGORIES,
    NameMatcher,
    RecodeRule,
    as_code,
    read_rules,
)
from hmirt_dask._readers.formats.statistical import Code, CodebookEntry
from hmirt_dask._readers.formats.table import (
    MAX_NAME,
    OUT_OF,
    InputTable,
    Value,
    code_of,
    folded,
    is_word_for_nothing,
    normal_form,
    value_of,
)
from hmirt_dask._readers.table.columns import ValueCounter
from hmirt_dask._readers.table.key import Accepted, accepted_answers
from hmirt_dask._readers.table.layout import TableLayout
from hmirt_dask._readers.table.options import ImportPurpose, TableOptions, matching
from hmirt_dask._text import DECLARED, is_missing_mark, number

Codes = tuple[tuple[str, int | None], ...]

_DECADE = re.compile(r"([0-9]{1,8})[xX?*]")
_RANGE = re.compile(r"(-?[0-9]{1,9})\s*(?:\.\.|-|–)\s*(-?[0-9]{1,9})")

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


def _bind_recodings(
    rules: Sequence[RecodeRule],
    names: Sequence[str],
    *,
    strict: bool,
    then: Mapping[str, Recoding] = {},
) -> dict[str, Recoding]:
    """Each of `names` that a rule is for. Rules for some items come first, and `then` last."""
    columns = NameMatcher(names)
    codes: dict[str, Codes] = {}
    for rule in sorted(rules, key=lambda rule: rule.items == (EVERY_ITEM,)):
        for name in matching(columns, rule.items, "The recoding" if strict else None):
            codes[name] = codes.get(name, ()) + rule.codes
    for name, recoding in then.items():
        codes[name] = codes.get(name, ()) + recoding.codes
    return {name: _shared(tuple(dict.fromkeys(these))) for name, these in codes.items()}


def as_rules(recodings: Mapping[str, Recoding]) -> tuple[RecodeRule, ...]:
    items: dict[Codes, list[str]] = {}
    for name, recoding in recodings.items():
        items.setdefault(recoding.codes, []).append(name)
    return tuple(RecodeRule(tuple(names), codes) for codes, names in items.items() if codes)


def _spare_single_digits(
    recodings: dict[str, Recoding], counters: Mapping[str, ValueCounter], named: set[str]
) -> None:
    """`0x=0` for all items is meant for those with two-digit codes, and would wipe out a 0/1 one.

    It is taken away from the others, unless they are `named` by a pattern of their own.
    """
    spared = []
    for name, counter in counters.items():
        if name in named or not (recoding := recodings.get(name)):
            continue
        codes = tuple(pair for pair in recoding.codes if not re.fullmatch("0[xX?*]", pair[0]))
        numbers = [value for value in counter.bytes if isinstance(value, int)]
        if codes != recoding.codes and not any(10 <= value < 90 for value in numbers):
            recodings[name] = Recoding(codes)
            if numbers:
                spared.append(name)
    if spared:
        log.warning(
            "No two-digit code occurs in %s, so the rule for 0x is not applied there. To apply it, "
            "name the item in the recoding.",
            some(spared),
        )


@dataclass
class ColumnCodes:
    """A column, read as an item.

    codes   For each byte of the counter its code; None for a missing or unreadable value.
    counts  Of each code.
    blanks  The bytes that are no answer without having been declared so, and how each is spelt.
    unrecognised
            Count of each value that is no code. With a key: that is no option, and counts as wrong.
    recoded How many different answers the item's recoding gives a code.
    kept    The numbers that the item's recoding passes over.
    worded  Whether a code was a word such as Sim or Certo.
    fault   Why the column cannot be an item, with the place.
    """

    codes: list[float | None] = field(default_factory=list)
    counts: Counter[float] = field(default_factory=Counter)
    blanks: dict[int, Value] = field(default_factory=dict)
    unrecognised: Counter[Value] = field(default_factory=Counter)
    recoded: int = 0
    kept: list[float] = field(default_factory=list)
    worded: bool = False
    fault: str | None = None

    @property
    def has_fractions(self) -> bool:
        return any(code % 1 for code in self.counts)


class CodingRules:
    """What the user has said about the values.

    An answer meets them in this order: a recoding that lists it, the key, the missing codes, a
    recoding's range. The key then scores what a recoding has made of an answer.
    """

    def __init__(
        self, table: InputTable, missing: set[Value], key: Accepted, recodings: dict[str, Recoding]
    ) -> None:
        self.table = table
        self.missing = missing
        self.key = key
        self.recodings = recodings
        right = frozenset().union(*key.values())
        self._numbers = [answer for answer in right if isinstance(answer, int)]
        self._words = [answer for answer in right if isinstance(answer, str)]
        self._has_long_words = any(len(word) > 1 for word in self._words)

    def read(self, name: str, counter: ValueCounter) -> ColumnCodes:
        meaning = ColumnCodes()
        for value, count, line in zip(counter.bytes, counter.counts, counter.lines, strict=True):
            if name in self.table.marks:
                value = value_of(OUT_OF.sub("", str(value)))
            code = self._code(name, value, count, meaning)
            if code is None and value in meaning.unrecognised and not meaning.fault:
                meaning.fault = self._no_code(name, value, line)
            meaning.codes.append(code)
            if code is not None:
                meaning.counts[code] += count
        if not meaning.fault and (counter.full or len(meaning.counts) > MAX_CATEGORIES):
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

    def _code(self, name: str, value: Value, count: int, meaning: ColumnCodes) -> float | None:
        right = self.key.get(name)
        recoding = self.recodings.get(name)
        plain = folded(value)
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
                meaning.unrecognised[value] += count
            return 0
        code: float | None = code_of(value)
        if code is None and not (recoding and recoding.scores):
            code = self._points(name, value, count)
        if code is None:
            meaning.unrecognised[value] += count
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


def _recoded(code: int | None, right: frozenset[Value] | None, meaning: ColumnCodes) -> int | None:
    if code is not None:
        meaning.recoded += 1
    return code if code is None or not right else int(code in right)


def _could_be_option(value: Value, right: frozenset[Value]) -> bool:
    """None is an option beside Two or 2, but not beside A and B."""
    letters = all(isinstance(answer, str) and len(answer) == 1 for answer in right)
    return is_word_for_nothing(value) and not letters


class Coding:
    """For the columns `names`. What is given now comes first, then the model, then the fit.

    rules  As far as they can be known before the values are; `settle` makes them final.
    named  The columns that something here shows to be items.
    keyed  Those that a key is for, even if they turn out to be scored already.
    """

    def __init__(
        self,
        layout: TableLayout,
        names: Sequence[str],
        options: TableOptions,
        purpose: ImportPurpose,
    ) -> None:
        self._table = table = layout.table
        self._earlier = earlier = purpose.earlier
        lesser = (*options.missing_codes()[1], *purpose.model_rules())
        declined = options.declines("recode")
        given = (*(() if declined else read_rules(options.recode, "--recode")), *lesser)
        self._old_rules = _bind_recodings(() if declined else earlier.recode, names, strict=False)
        recodings = _bind_recodings(given, names, strict=True, then=self._old_rules)
        scores = [rule for rule in given if any(code is not None for _, code in rule.codes)]
        picked = [name for rule in scores for name in rule.items if name != EVERY_ITEM]
        self._picked = set(matching(NameMatcher(names), picked, None))

        self._as_before = set() if given else set(self._old_rules)

        self._written = layout.key.bind(layout.sheet(names), strict=purpose.items is None)
        self._old_key = not layout.key and options.key is None
        key = {item: frozenset(map(normal_form, right)) for item, right in self._written.items()}
        if self._old_key:
            present = set(names)
            key = {item: frozenset(right) for item, right in earlier.key.items() if item in present}
        self.keyed = set(key)
        self.named = {*key, *self._picked, *table.marks}
        self.rules = CodingRules(table, layout.missing | {DECLARED}, key, recodings)

    def settle(self, counters: Mapping[str, ValueCounter]) -> None:
        rules = self.rules
        recodings = {name: rules.recodings[name] for name in counters if name in rules.recodings}
        _spare_single_digits(recodings, counters, self._picked | self._as_before)
        key = rules.key
        if not self._old_key:
            recoded = {name for name, r in recodings.items() if r.scores and name in key}
            unchanged = {
                name: right for name, right in self._written.items() if name not in recoded
            }
            key = {name: key[name] for name in recoded} | accepted_answers(unchanged, counters)
        elif key := {name: right for name, right in key.items() if name in counters}:
            key = {} if self._is_scored(key, counters) else key
        self._check_old_rules(counters)
        self.rules = CodingRules(self._table, rules.missing, key, recodings)

    def _answers(self, counter: ValueCounter) -> set[Value]:
        values = {value for value in counter.bytes if not is_missing_mark(value)}
        return {value for value in values if folded(value) not in self.rules.missing}

    def _is_scored(self, key: Accepted, counters: Mapping[str, ValueCounter]) -> bool:
        """Whether sheets that come to a fit with a key hold scores, and not options."""
        answers = {name: self._answers(counters[name]) for name in key}
        found = set().union(*answers.values())
        if not found or not found <= {0, 1}:
            log.info("Scored with the fit's key. --key none reads the answers as they are.")
            return False
        letters = any(answers[n] and all(isinstance(a, str) for a in key[n]) for n in key)
        if letters or (0 in found and not self._earlier.zero_is_option):
            log.info(
                "The answers are all 0 or 1, so they are read as scored, without the fit's key."
            )
            return True
        log.warning(
            "The answers are all 0 or 1, and are read as options, to be scored with the fit's key. "
            "If they are scores already, give --key none."
        )
        return False

    def _check_old_rules(self, counters: Mapping[str, ValueCounter]) -> None:
        used = {name: r for name, r in self._old_rules.items() if name in counters and r.scores}
        answers = {name: self._answers(counters[name]) for name in used}
        changed = [name for name in used if any(map(used[name].changes, answers[name]))]
        if changed and all(answers[name] <= used[name].scores for name in used):
            log.warning(
                "The fit's recoding is applied to %s, though the answers could be its new codes. "
                "If they are recoded already, give --recode none.",
                some(changed),
            )
        elif changed:
            log.info("Recoded as the fit's responses were: %s.", some(changed))


def use_value_labels(rules: CodingRules, names: Iterable[str]) -> None:
    """Have the columns `names` read in the user's terms. To be called before they are read."""
    codebook = rules.table.codebook
    for name in filter(codebook.__contains__, names):
        codebook[name].spell = _spelling(name, codebook[name], rules)


def _spelling(
    name: str, variable: CodebookEntry, rules: CodingRules
) -> Callable[[Code], str | None]:
    """A code becomes its label where the key, a recoding or the missing codes speak of labels."""
    right = rules.key.get(name, frozenset())
    codes = {normal_form(variable.text(code)): code for code in variable.labels}
    labels = {normal_form(label): code for code, label in variable.labels.items()}
    pairs = rules.recodings[name].codes if name in rules.recodings else ()
    words = [pair for pair in pairs if number(pair[0]) is None and normal_form(pair[0]) in labels]
    by_label = Recoding(tuple(words))
    by_code = Recoding(tuple(pair for pair in pairs if pair not in words))
    key_of_labels = any(a in labels and a not in codes for a in right)
    for answer in right:
        if answer in codes and labels.get(answer, codes[answer]) != codes[answer]:
            log.warning(
                "The key of %s is read as the code %s. If it means %s, give that code.",
                *(name, variable.shown(codes[answer]), variable.shown(labels[answer])),
            )

    def spell(code: Code) -> str | None:
        own = normal_form(variable.text(code))
        label = variable.labels.get(code)
        if own in by_code.exact or (own in right and not key_of_labels):
            return None
        if label and normal_form(label) in by_label.exact:
            return label
        if variable.is_missing(code):
            return DECLARED
        if not label or own in rules.missing or by_code.lists(own):
            return None
        named = isinstance(normal_form(label), str) and normal_form(label) in rules.missing
        return label if named or key_of_labels or len(by_label.scores) > 1 else None

    return spell
