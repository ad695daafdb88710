"""Checks on the values of a model file, each with a message that says what is expected.

Matching a model's item names and shell patterns to the columns of the data.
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
from typing import Any

from hmirt_dask._errors import InputError, some
from hmirt_dask._model.limits import MAX_WILDCARDS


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


def whole(value: Any, what: str, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{what} must be a whole number from {low} to {high:,}, not {value!r}.")
    return int(value)


Choice = bool | tuple[str, ...]
"""All items, none, or those that some patterns match."""

_MOST_LISTED = 8


def is_wild(pattern: str) -> bool:
    return any(mark in pattern for mark in "*?[")


def missing_option(code: float, items: Sequence[str], *, only: bool) -> str:
    """The option that declares a code missing: for `only` these items, if others need the code."""
    if not only:
        return f"--missing {code}"
    can_list = len(items) <= _MOST_LISTED and not any("," in item for item in items)
    return "--missing " + shlex.quote(f"{','.join(items) if can_list else 'PATTERN'}:{code}")


class Columns:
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
            keys, start = self._sorted_keys, re.split(r"[*?\[]", pattern)[0]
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
