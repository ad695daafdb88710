"""What users write in a model or an option: names, numbers, patterns of items and recodings.

Each reader checks its value, and its error says what is expected at that `place`.
"""

import fnmatch
import math
import re
import shlex
import unicodedata
from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from functools import cached_property
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from hmirt_dask._errors import InputError, some

# The largest model that is accepted. All are far above any real exam.
MAX_ITEMS = 100_000
MAX_CATEGORIES = 101
MAX_TRAITS = 100
MAX_CORRELATED = 30
"""On all levels together."""
MAX_COEFFICIENTS = 3_000
"""Of a population: a slope for each term, and a mean and an SD for each group, on each first-level
trait. The samplers hold a square of them. Clusters do not count."""
MAX_MOMENTS = 10**8
"""Groups × the square of the number of numeric covariates: the census holds so many, in 2 GB."""

MAX_WILDCARDS = 1_000
"""Entries of a model that hold `*`, `?` or `[`, less those that are an item's own name."""

MAX_SLOPE = 50.0
MAX_CUT = 1e3
"""Either way, of a fixed value and of a prior's mean and sd. A slope of 50 is a step function, and
beyond it float32 gives out."""


def plain(name: str) -> str:
    """The form in which names are compared: no outer spaces, accents composed."""
    return unicodedata.normalize("NFC", name.strip())


def as_code(value: float) -> float:
    """A response code as it is stored and printed: 1 and not 1.0, but 0.5 for half a point."""
    return int(value) if value == int(value) else float(value)


def hint(name: str, known: Iterable[str]) -> str:
    """A sentence that suggests the nearest of `known`, or nothing."""
    lower = {other.lower(): other for other in known}
    close = get_close_matches(name.lower(), lower, n=1)
    return f' Did you mean "{lower[close[0]]}"?' if close else ""


def shown(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def name(value: Any, place: str) -> str:
    """An item's or a trait's name. Whole numbers count, since exams number their items."""
    if isinstance(value, bool) or not isinstance(value, str | Integral) or not str(value).strip():
        raise InputError(f"{place}: {shown(value)} is not a name. Write names in quotes.")
    return plain(str(value))


def sequence(value: Any) -> list[Any]:
    """A list, in which a single value stands for a list of one."""
    if isinstance(value, str | bytes | Mapping) or not isinstance(value, Iterable):
        return [value]
    return list(value)


def names(value: Any, place: str) -> tuple[str, ...]:
    return tuple(name(entry, place) for entry in sequence(value))


def table(value: Any, place: str, keys: Sequence[str] | None = None) -> dict[str, Any]:
    """A table of names and values, holding no key but `keys` if those are given."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise InputError(f"{place} must be a table of names and values, not {shown(value)}.")
    checked: dict[str, Any] = {}
    for given, entry in value.items():
        key = name(given, place)
        if keys is not None and key not in keys:
            raise InputError(
                f'{place} has the unknown key "{key}".{hint(key, keys)} The keys are {some(keys)}.'
            )
        if key in checked:
            raise InputError(f'{place} has the key "{key}" twice. Keep one.')
        checked[key] = entry
    return checked


def number(value: Any, place: str, low: float = -1e6, high: float = 1e6) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or value != value:
        raise InputError(f"{place} must be a number, not {shown(value)}.")
    if not low <= value <= high or math.isinf(value):  # type: ignore[operator]
        raise InputError(f"{place} must be between {low:g} and {high:g}, not {shown(value)}.")
    return float(value)


def flag(value: Any, place: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{place} must be true or false, not {shown(value)}.")
    return bool(value)


def whole(value: Any, what: str, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{what} must be a whole number from {low} to {high:,}, not {value!r}.")
    return int(value)


# Patterns of items

Choice = bool | tuple[str, ...]
"""All items, none, or those that some patterns match."""

_MOST_LISTED = 8


def choice(value: Any, place: str) -> Choice:
    return bool(value) if isinstance(value, bool | np.bool_) else names(value, place) or False


def is_wild(pattern: str) -> bool:
    return any(mark in pattern for mark in "*?[")


def missing_option(code: float, items: Sequence[str], *, only: bool) -> str:
    """The option that declares a code missing: for `only` these items, if others need the code."""
    if not only:
        return f"--missing {code}"
    can_list = len(items) <= _MOST_LISTED and not any("," in item for item in items)
    return "--missing " + shlex.quote(f"{','.join(items) if can_list else 'PATTERN'}:{code}")


class NameMatcher:
    """Names to match against. An entry that is itself a name matches that name alone."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = list(dict.fromkeys(names))
        self._by_key: dict[str, list[str]] = {}
        for name in self.names:
            self._by_key.setdefault(plain(str(name)), []).append(name)
        self._scanned: dict[str, list[str]] = {}

    def match(self, pattern: str) -> list[str]:
        if pattern in self._by_key or not is_wild(pattern):
            return self._by_key.get(pattern, [])
        if pattern not in self._scanned:
            if len(self._scanned) >= MAX_WILDCARDS:
                raise InputError(
                    f"a model may hold at most {MAX_WILDCARDS:,} patterns with *, ? or [. "
                    "Use wider patterns, or plain names."
                )
            fits = re.compile(fnmatch.translate(pattern)).match
            # Only the keys that start as the pattern does are tried.
            keys = self._sorted_keys
            start = re.split(r"[*?\[]", pattern)[0]
            near = keys[bisect_left(keys, start) : bisect_left(keys, start + chr(0x10FFFF))]
            found = (name for key in filter(fits, near) for name in self._by_key[key])
            self._scanned[pattern] = self.in_order(found)
        return self._scanned[pattern]

    def in_order(self, names: Iterable[str]) -> list[str]:
        return sorted(names, key=self._places.__getitem__)

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.names)}

    @cached_property
    def _sorted_keys(self) -> list[str]:
        return sorted(self._by_key)

    def match_all(self, patterns: Sequence[str]) -> set[str]:
        return {name for pattern in patterns for name in self.match(pattern)}

    def chosen(self, choice: Choice) -> set[str]:
        return set(self.names) if choice is True else self.match_all(choice or ())

    def no_match(self, pattern: str, place: str) -> InputError:
        """The error for a pattern that matches nothing."""
        advice = "" if is_wild(pattern) else hint(pattern, self._by_key)
        if any(fnmatch.fnmatchcase(key.lower(), pattern.lower()) for key in self._by_key):
            advice += " Upper and lower case differ."
        return InputError(
            f'{place}: "{pattern}" matches no item.{advice} Correct or remove it; '
            f"the names to match are {some(self.names)}."
        )


# Recoding

EVERY_ITEM = "*"

_CODE = r"[+-]?[0-9]{1,9}"
_NO_ANSWER = ("missing", "na")
_PAIR = re.compile(rf"(?i)\s*([^=]+?)\s*=\s*({_CODE}|missing|na)\s*(?:[,;]|$)")
_CODE_LIST = re.compile(r"[0-9xX?*. +-]+(,[0-9xX?*. +-]+)+")
_EXAMPLE = "Write a rule as 'q*: 1x=1, 7x=0, 99=missing', or as 'q*: Never < Sometimes < Always'."


class RecodeRule(NamedTuple):
    """One line of a model's [recode], or of the option, which are written so:

        "anx*" = ["Never", "Sometimes", "Always"]     anx*: Never < Sometimes < Always
        q5 = { 7x = 0, 1x = 1, 99 = "missing" }       q5: 7x=0, 1x=1, 99=missing

    items  Names or patterns.
    codes  Each answer as it was written, and its new code; None if it stands for no answer.
    """

    items: tuple[str, ...]
    codes: tuple[tuple[str, int | None], ...]


def read_rules(given: Any, place: str) -> tuple[RecodeRule, ...]:
    """From patterns with their codes, from one set of codes for every item, or from text."""
    if given is None:
        return ()
    if isinstance(given, Mapping):
        if given and all(map(_is_target, given.values())):
            return (_rule(EVERY_ITEM, given, place),)
        return tuple(_rule(items, codes, place) for items, codes in given.items())
    entries = sequence(given)
    if len(entries) > 1 and not all(re.search("[=<:]", str(entry)) for entry in entries):
        return (_rule(EVERY_ITEM, entries, place),)
    return tuple(_from_text(str(entry), place) for entry in entries)


def rules_as_table(rules: Sequence[RecodeRule]) -> dict[str, dict[str, int | str]]:
    """`rules` for a model file. The first rule that lists an answer holds, as in reading."""
    table: dict[str, dict[str, int | str]] = {}
    for rule in rules:
        for items in rule.items:
            for answer, code in rule.codes:
                table.setdefault(items, {}).setdefault(answer, "missing" if code is None else code)
    return table


def _from_text(text: str, place: str) -> RecodeRule:
    named = re.fullmatch(r"([^=<]+):(.*)", text, re.DOTALL)
    return _rule(named[1], named[2], place) if named else _rule(EVERY_ITEM, text, place)


def _rule(items: Any, given: Any, place: str) -> RecodeRule:
    items = name(items, place)
    place = place if items == EVERY_ITEM else f"{place} {items}"
    if isinstance(given, str):
        given = _parsed(given, place)
    if isinstance(given, Mapping):
        pairs = list(given.items())
    elif len(order := sequence(given)) > 1:
        pairs = [(answer, rank) for rank, answer in enumerate(order, 1)]
    else:
        raise InputError(f"{place}: {shown(given)} is no recoding. {_EXAMPLE}")
    codes: dict[str, int | None] = {}
    for answers, target in pairs:
        if not _is_target(target):
            dotted = isinstance(target, Mapping)
            advice = ' Put an answer with a dot in quotes, as "0.5".' if dotted else ""
            raise InputError(
                f'{place}: the new code of {answers!r} must be a whole number or "missing", not '
                f"{shown(target)}.{advice}"
            )
        code = None if target is None or str(target).lower() in _NO_ANSWER else int(target)
        for answer in map(str.strip, str(answers).split("|")):
            if not answer:
                raise InputError(f"{place}: an answer is empty. --blanks says how blanks count.")
            if codes.setdefault(answer, code) != code:
                raise InputError(f"{place}: {answer!r} is given two codes. Keep one.")
    return RecodeRule((items,), tuple(codes.items()))


def _parsed(text: str, place: str) -> dict[str, str] | list[str]:
    text = text.strip()
    if "=" not in text:
        order = text.split("<" if "<" in text else ",")
        if len(order) < 2:
            raise InputError(f"{place}: {text!r} is no recoding. {_EXAMPLE}")
        return order
    pairs: dict[str, str] = {}
    at = 0
    while at < len(text):
        if not (pair := _PAIR.match(text, at)):
            raise InputError(f"{place}: {text[at:].strip()!r} is not ANSWER=CODE. {_EXAMPLE}")
        answers = pair[1].replace(",", "|") if _CODE_LIST.fullmatch(pair[1]) else pair[1]
        if pairs.setdefault(answers, pair[2]) != pair[2]:
            raise InputError(f"{place}: {answers!r} is given two codes. Keep one.")
        at = pair.end()
    return pairs


def _is_target(target: Any) -> bool:
    if isinstance(target, str):
        return target.lower() in _NO_ANSWER or bool(re.fullmatch(_CODE, target))
    return target is None or (isinstance(target, Integral) and abs(int(target)) < 2**31)
