"""Recoding rules as users write them, in a model file, in Python or on the command line.

[recode]
"anx*" = ["Never", "Sometimes", "Always"]     anx*: Never < Sometimes < Always
q5 = { 7x = 0, 1x = 1, 99 = "missing" }       q5: 7x=0, 1x=1, 99=missing
"""

import re
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

from hmirt_dask._errors import InputError
from hmirt_dask._model import values

EVERY_ITEM = "*"

_CODE = r"[+-]?[0-9]{1,9}"
_NO_ANSWER = ("missing", "na")
_PAIR = re.compile(rf"(?i)\s*([^=]+?)\s*=\s*({_CODE}|missing|na)\s*(?:[,;]|$)")
_CODE_LIST = re.compile(r"[0-9xX?*. +-]+(,[0-9xX?*. +-]+)+")
_EXAMPLE = "Write a rule as 'q*: 1x=1, 7x=0, 99=missing', or as 'q*: Never < Sometimes < Always'."


class Rule(NamedTuple):
    """items  Names or patterns.
    codes  Each answer as it was written, and its new code; None if it stands for no answer.
    """

    items: tuple[str, ...]
    codes: tuple[tuple[str, int | None], ...]


def read_rules(given: Any, place: str) -> tuple[Rule, ...]:
    """From patterns with their codes, from one set of codes for every item, or from text."""
    if given is None:
        return ()
    if isinstance(given, Mapping):
        if given and all(map(_is_target, given.values())):
            return (_rule(EVERY_ITEM, given, place),)
        return tuple(_rule(items, codes, place) for items, codes in given.items())
    entries = values.sequence(given)
    if len(entries) > 1 and not all(re.search("[=<:]", str(entry)) for entry in entries):
        return (_rule(EVERY_ITEM, entries, place),)
    return tuple(_from_text(str(entry), place) for entry in entries)


def as_table(rules: Sequence[Rule]) -> dict[str, dict[str, int | str]]:
    """`rules` for a model file. The first rule that lists an answer holds, as in reading."""
    table: dict[str, dict[str, int | str]] = {}
    for rule in rules:
        for items in rule.items:
            for answer, code in rule.codes:
                table.setdefault(items, {}).setdefault(answer, "missing" if code is None else code)
    return table


def _from_text(text: str, place: str) -> Rule:
    named = re.fullmatch(r"([^=<]+):(.*)", text, re.DOTALL)
    return _rule(named[1], named[2], place) if named else _rule(EVERY_ITEM, text, place)


def _rule(items: Any, given: Any, place: str) -> Rule:
    items = values.name(items, place)
    place = place if items == EVERY_ITEM else f"{place} {items}"
    if isinstance(given, str):
        given = _parsed(given, place)
    if isinstance(given, Mapping):
        pairs = list(given.items())
    elif len(order := values.sequence(given)) > 1:
        pairs = [(answer, rank) for rank, answer in enumerate(order, 1)]
    else:
        raise InputError(f"{place}: {values.shown(given)} is no recoding. {_EXAMPLE}")
    codes: dict[str, int | None] = {}
    for answers, target in pairs:
        if not _is_target(target):
            hint = ' Put an answer with a dot in quotes, as "0.5".' * isinstance(target, Mapping)
            raise InputError(
                f'{place}: the new code of {answers!r} must be a whole number or "missing", not '
                f"{values.shown(target)}.{hint}"
            )
        code = None if target is None or str(target).lower() in _NO_ANSWER else int(target)
        for answer in map(str.strip, str(answers).split("|")):
            if not answer:
                raise InputError(f"{place}: an answer is empty. --blanks says how blanks count.")
            if codes.setdefault(answer, code) != code:
                raise InputError(f"{place}: {answer!r} is given two codes. Keep one.")
    return Rule((items,), tuple(codes.items()))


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
