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
    found: dict[int, list[str]] = {}
    for item, counts in items.items():
        for code in _above(counts, used, len(items)) + _below(counts, used):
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
        if code - top < 3 or (code > 9 and code < 1.5 * top):
            continue
        dichotomous = 0 < k <= 2 and top <= 2 and sum(counts.values()) >= _MANY
        bridged = sum(n for other, n in used.items() if top < other < code and other != 99)
        if dichotomous or bridged < items / 2:
            return codes[k:]
    return []


def _below(counts: _Counts, used: Counter[int]) -> list[int]:
    """Negative codes, unless the scale is one that runs as far above 0 as below."""
    negative = sorted(code for code in counts if code < 0)
    if not negative or max(used) <= 0:
        return []
    if set(counts) == {-1, 0, 1} and sum(counts.values()) >= _MANY:
        return negative
    # -1/1 is a coding of its own, and -1/0/1 cannot be told from 0/1 with a missing code.
    reach = max((-c for c in used if c < 0 and -c in used and _is_end(-c, used)), default=0)
    if reach == 1 and (0 in used or 2 in counts):
        reach = 0
    return [code for code in negative if code < -reach - (reach > 1)]


def _is_end(end: int, used: Counter[int]) -> bool:
    """Whether the codes from -end to end look like one scale: some lie between, below 0 too."""
    return (
        end == 1
        or (end == 2 and -1 in used)
        or sum(-end < c < 0 for c in used) >= min(end // 3, 3) > 0
    )
