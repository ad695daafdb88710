"""Codes that probably stand for a missing answer, told apart from points of a rating scale."""

import re
from collections import Counter
from collections.abc import Mapping

import numpy as np

_Counts = Mapping[int, int]

_MANY = 100
"""Answers from which on an unused stretch of a scale is no longer put down to chance."""


def likely_missing(items: Mapping[str, _Counts]) -> dict[int, list[str]]:
    """Each suspect code, and the items in which it is one."""
    used = Counter(code for counts in items.values() for code in counts)
    above = {item: _above(counts, used, len(items)) for item, counts in items.items()}
    signed = {
        code
        for item, counts in items.items()
        if min(counts, default=0) < 0
        for code in counts
        if code not in above[item]
    }
    found: dict[int, list[str]] = {}
    for item, counts in items.items():
        for code in above[item] + _below(counts, signed):
            found.setdefault(code, []).append(item)
    return dict(sorted(found.items()))


def rare_third_codes(items: Mapping[str, _Counts]) -> dict[str, int]:
    """Items that are graded only through a code seen once or twice, in a dichotomous test."""
    usual, count = Counter(frozenset(counts) for counts in items.values()).most_common(1)[0]
    if len(usual) != 2 or count < 0.75 * len(items):
        return {}
    return {
        item: code
        for item, counts in items.items()
        if len(counts) == 3 and usual < set(counts) and sum(counts.values()) >= _MANY
        for code in set(counts) - usual
        if counts[code] <= 2
    }


def _above(counts: _Counts, used: Counter[int], items: int) -> list[int]:
    """7, 8, 9, 77, 98, 999 and the like, when they stand well clear of the item's other codes."""
    codes = sorted(code for code in counts if code >= 0)
    if len(codes) > 2 and len(set(np.diff(codes))) == 1:
        return []
    for k, code in enumerate(codes):
        if not all(re.fullmatch(r"[789]|9+[5-9]|66+|77+|88+", str(c)) for c in codes[k:]):
            continue
        # With nothing below it in this item, the other items show where the scale ends.
        top = codes[k - 1] if k else max((c for c in used if c < code), default=code)
        many = sum(counts.values()) >= _MANY
        if (code, top) == (9, 7) and many and 6 in used and 8 not in used:
            return codes[k:]
        if code - top < 3 or (code > 9 and code < 1.5 * top) or (not k and code <= 9 and top > 2):
            continue
        # A few answers on a long scale leave gaps anywhere.
        if code <= 9 and not many and top - min(counts) > 4:
            continue
        bridges = sum(n for other, n in used.items() if top < other < code)
        if bridges < items / 2 or (many and k and top <= 2):
            return codes[k:]
    return []


def _below(counts: _Counts, signed: set[int]) -> list[int]:
    """Negative codes that no scale around 0 explains. `signed` has all such items' codes."""
    negative = [code for code in counts if code < 0]
    positive = [code for code in signed if code > 0]
    if not positive:
        return [code for code in negative if code + 1 not in signed and code < -2]
    # -1/1 is a coding of its own, but -1/0/1 cannot be told from 0/1 with a missing code.
    if (positive == [1] and 0 in signed) or (
        set(counts) == {-1, 0, 1} and sum(counts.values()) >= _MANY
    ):
        return negative
    if sum(-code in signed for code in positive) <= len(positive) / 2:
        return negative
    return [code for code in negative if code < -1.5 * max(positive)]
