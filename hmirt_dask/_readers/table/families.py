"""Which columns are a table's items, where nobody has said so.

Items are a family of like columns: named alike, and on like scales. What stands outside the family
is no item. Where two families run side by side, as the options chosen and their marks, only one is.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import islice, pairwise
from statistics import median_high, median_low
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hmirt_dask._errors import some
from hmirt_dask._readers.table import names
from hmirt_dask._readers.table.meaning import Meaning
from hmirt_dask._readers.table.suspects import has_two_digit_codes

_FEWEST = 3
"""Columns that make a family from which others stand out."""
_MOST_FAMILIES, _QUESTIONS_TRIED = 60, 10
"""Every two families are compared, so these bound the time that a very wide table takes."""
_ROWS_FOR_A_SUM = 8
"""Rows from which on a column is not the sum of others by chance."""
_REPEATS = 20
"""Repeated answers from which on their marks do not agree by chance."""
_LONGEST_SCALE = 12


class Doubt(NamedTuple):
    """What a column seems to hold, if known, and whether that is sure enough to leave it out."""

    kind: str
    sure: bool


class Families:
    """The `columns` of a table that has `all_names`, with the bytes of some rows as a `sample`.

    doubts     For the columns that may be no items.
    undecided  Two parallel families of which only the user can say whether both are items.
    """

    def __init__(
        self,
        columns: Mapping[str, Meaning],
        all_names: Sequence[str],
        sample: Mapping[str, np.ndarray],
    ) -> None:
        self.doubts: dict[str, Doubt] = {}
        self.undecided: list[list[str]] = []
        self._columns, self._sample = columns, sample
        self._place = {name: k for k, name in enumerate(all_names)}
        self._members = {name for group in names.series(all_names) for name in group}
        readable = [name for name, meaning in columns.items() if not meaning.fault]
        self._lettered = [
            name
            for name, meaning in columns.items()
            if name in self._members and {len(str(value)) for value in meaning.strays} == {1}
        ]
        self._codes = {
            name: np.array(columns[name].codes, float)[sample[name]]
            for name in readable
            if name in sample
        }
        for name in readable:
            self._leave_out([name], _by_itself(name, columns[name]))
        for group in [*names.series(readable), *([n] for n in readable if n not in self._members)]:
            if median_low(_whole_share(columns[name]) for name in group) < 0.2:
                self._leave_out([n for n in group if columns[n].has_fractions], "measurements")

    def compare_parallel(self, keyed: Collection[str]) -> None:
        """Of the several columns that each question may have, keep the marks, or those `keyed`."""
        families = _by_question(list(self._columns))
        for pattern, family in families.items():
            marks = list(family.values())
            if pattern == "*" or not self._vary(marks):
                continue
            rivals = {
                other: [columns[question] for question in family]
                for other, columns in families.items()
                if other != pattern and family.keys() <= columns.keys()
            }
            options = [rival for rival in rivals.values() if self._decide(rival, marks)]
            are_marks = bool(options) or names.mentions_points(pattern)
            for other, rival in rivals.items():
                beside = other == "*" or self._interleave(rival, marks)
                also_marks = names.mentions_points(other) and self._vary(rival)
                if rival in options or (are_marks and beside and not also_marks):
                    self._settle(marks, rival, keyed)
                elif len(families[other]) == len(marks) >= _FEWEST and self._vary(rival):
                    if self._width(rival) > _LONGEST_SCALE > 2 * self._width(marks):
                        self._leave_out(rival, f"times or the like, beside {some(marks, 2)}")
                    elif self._width(marks) == 2 < self._width(rival) and rival[0] not in keyed:
                        self.undecided = [rival, marks]

    def find_sums(self) -> None:
        """The columns that add up a series of items, all the series, or all the others."""
        rest = self._rest(self._codes)
        if len(rest) < 3 or len(self._codes[rest[0]]) < _ROWS_FOR_A_SUM:
            return
        points = {name: np.nan_to_num(self._codes[name]) for name in rest}
        series = names.series(rest)
        for group in [*series[:_MOST_FAMILIES], [name for g in series for name in g], rest]:
            total, inside = np.sum([points[name] for name in group], axis=0), set(group)
            for name, own in points.items():
                others = total - own if name in inside else total
                adds_up = (
                    len(group) > (2 if name in inside else 1) and abs(others - own).max() < 0.05
                )
                if adds_up and len(np.unique(own)) > 2:
                    self._leave_out([name], "the sum of other columns")

    def find_digits(self) -> None:
        """A scanner's columns for the digits of an id: no two rows alike, and unlike a scale's
        items they do not go together."""
        series = names.series(self._rest(self._codes))
        for group in series[:_MOST_FAMILIES] if len(series) > 1 or self._lettered else ():
            digits = {code for name in group for code in self._columns[name].counts}
            if len(digits) < 7 or not digits <= set(range(10)) or len(group) > 20:
                continue
            rows = pd.DataFrame({name: self._codes[name] for name in group})
            correlations = rows.corr().fillna(0).abs().to_numpy()[np.triu_indices(len(group), 1)]
            chance = max(0.25, 1.6 / math.sqrt(len(rows)))
            if rows.duplicated().mean() < 0.1 and np.median(correlations) < chance:
                self._leave_out(group, "a digit of the ids")

    def find_unlike(self) -> None:
        """The columns without a number whose name or scale sets them apart."""
        rest = [name for name in self._rest(self._columns) if self._columns[name].counts]
        kinds = {name: names.background(name) for name in rest if name not in self._members}
        plain = [name for name in rest if not kinds.get(name)]
        in_series = len(self._members) >= max(2, len(set(plain) - self._members))
        scales = [scale for scale in map(self._scale, plain) if len(scale) > 1]
        usual = []
        if len(scales) > 1:
            ends = median_low(map(min, scales)), median_high(map(max, scales))
            usual = [*ends, median_low(map(len, scales))]
        worded = sum(self._columns[name].worded for name in plain)
        for name, kind in kinds.items():
            meaning = self._columns[name]
            unlike = in_series or not _is_on_scale(meaning, usual)
            if kind:
                self.doubts[name] = Doubt(kind, unlike or meaning.has_fractions)
            elif meaning.worded and (in_series or worded <= len(plain) / 2):
                self._leave_out([name], "words for yes and no, unlike the items")
            elif unlike:
                self.doubts[name] = Doubt("", meaning.has_fractions)

    def find_outsiders(self, *, of_strings: bool) -> None:
        """Beside a family of items that are named alike, a column needs a reason to be one too."""
        rest = self._rest(self._columns)
        starts = {name: re.split(r"[_.\[]", name)[0] for name in rest}
        sizes = Counter(starts.values())
        family = [name for name in rest if name in self._members]
        family = family or [name for name in rest if sizes[starts[name]] >= _FEWEST]
        outside = set(self._columns) - self._members - set(family)
        scales = Counter(self._scale(name) for name in outside.intersection(rest))
        largest_other = max((n for scale, n in scales.items() if len(scale) > 1), default=0)
        if len(family or self._lettered) < max(_FEWEST, 0 if of_strings else largest_other):
            return
        total = pd.DataFrame({name: self._codes[name] for name in family}).mean(axis=1)
        own_scales = {self._scale(name) for name in family}
        inside = {
            self._place[first] + 1
            for first, second in pairwise(family)
            if self._place[second] - self._place[first] == 2
            and names.stem(first) == names.stem(second) is not None
        }
        for name in outside:
            if names.stem(name) or names.mentions_task(name) or self._place[name] in inside:
                continue
            if self._scale(name) in own_scales and _goes_with(self._codes.get(name), total):
                continue
            self.doubts[name] = Doubt(self.doubts.get(name, Doubt("", True)).kind, True)

    def _leave_out(self, columns: Sequence[str], kind: str | None) -> None:
        for name in columns if kind else ():
            self.doubts.setdefault(name, Doubt(kind or "", True))

    def _rest(self, columns: Collection[str]) -> list[str]:
        """Those that can be read as items, and are not yet left out."""
        gone = {name for name, doubt in self.doubts.items() if doubt.sure}
        return [name for name in columns if name not in gone and not self._columns[name].fault]

    def _scale(self, name: str) -> frozenset[float]:
        return frozenset(self._columns[name].counts)

    def _vary(self, family: Sequence[str]) -> bool:
        varying = [name for name in self._rest(family) if len(self._columns[name].counts) > 1]
        return 2 * len(varying) >= len(family)

    def _width(self, family: Sequence[str]) -> int:
        """How many different answers a column of the family usually has."""
        meanings = [self._columns[name] for name in family]
        return median_high(len(meaning.codes) - len(meaning.blanks) for meaning in meanings)

    def _interleave(self, one: Sequence[str], other: Sequence[str]) -> bool:
        place = self._place
        return place[one[0]] < place[other[-1]] and place[other[0]] < place[one[-1]]

    def _decide(self, options: Sequence[str], marks: Sequence[str]) -> bool:
        """Whether, question by question, equal `options` get equal `marks`."""
        if self._width(options) <= self._width(marks):
            return False
        pairs = islice(zip(options, marks, strict=True), _QUESTIONS_TRIED)
        found = [_agreeing(self._sample[option], self._codes.get(mark)) for option, mark in pairs]
        return sum(found) >= _REPEATS and 3 * found.count(0) <= len(found)

    def _settle(self, marks: Sequence[str], rival: Sequence[str], keyed: Collection[str]) -> None:
        self._members.update(marks)
        for mark, option in zip(marks, rival, strict=True):
            if option in keyed:
                self._leave_out([mark], f"the marks of {option}")
            else:
                self._leave_out([option], f"the options chosen or the like, beside {mark}")
            if not self._columns[mark].counts and not self._columns[mark].fault:
                self._leave_out([mark], "no points")


def _is_on_scale(meaning: Meaning, usual: Sequence[float]) -> bool:
    """`usual` are the lowest code, the highest and the number of codes that most items have."""
    codes = sorted(meaning.counts)
    if meaning.has_fractions and codes[0] <= 0 and len(codes) <= _LONGEST_SCALE:
        return True
    if not usual:
        return not meaning.has_fractions
    low, high, size = usual
    return low <= codes[0] <= codes[-1] <= high and not len(codes) <= 2 < size - 1


def _by_question(columns: Sequence[str]) -> dict[str, dict[Any, str]]:
    """The families of names, such as `Item*` or `Points - *`, each with its column by question.

    A question is a name's numbers, or else another name that it holds. Those make the family `*`.
    """
    known = {name.casefold(): name for name in columns}
    families: dict[str, dict[Any, str]] = defaultdict(dict)
    for name in columns:
        cuts = [mark.start() for mark in re.finditer(r"[\W_]", name)]
        ends = {part.strip() for k in cuts for part in (name[:k], name[k + 1 :])}
        if end := max((end for end in ends if end.casefold() in known), key=len, default=None):
            families[" ".join(name.replace(end, "*", 1).split())][known[end.casefold()]] = name
        elif numbers := tuple(map(int, re.findall("[0-9]{1,9}", name))):
            families[re.sub("[0-9]+", "#", name)][numbers] = name
    several = ((p, f) for p, f in families.items() if len(f) > 1 or names.mentions_points(p))
    return {"*": {name: name for name in columns}} | dict(islice(several, _MOST_FAMILIES))


def _agreeing(given: np.ndarray, follows: np.ndarray | None) -> int:
    """How many rows repeat an earlier value of `given`; 0 unless `follows` then repeats too."""
    if follows is None:
        return 0
    rows = pd.DataFrame({"given": given, "follows": follows}).dropna()
    repeats = int(rows["given"].duplicated().sum())
    return repeats if rows.duplicated().sum() == repeats and rows["follows"].nunique() > 1 else 0


def _goes_with(codes: np.ndarray | None, total: pd.Series) -> bool:
    """Whether a column rises with the `total` as an item does, and not as a pass mark does."""
    rows = pd.DataFrame({"own": codes, "total": total}).dropna()
    correlation = rows.corr().iloc[0, 1]
    is_clear = correlation > max(0.2, 3 / math.sqrt(len(rows) + 1))
    return bool(is_clear) and not _agreeing(total.to_numpy(), codes)


def _whole_share(meaning: Meaning) -> float:
    """Of a column's answers. With few different fractions it counts as 1: they are points."""
    fractions = [count for code, count in meaning.counts.items() if code % 1]
    return 1 - sum(fractions) / meaning.counts.total() if len(fractions) > 2 else 1


def _by_itself(name: str, meaning: Meaning) -> str | None:
    counts = {int(code): count for code, count in meaning.counts.items()}
    codes = sorted(code for code in counts if code > 0)
    if (kind := names.background(name)) in (names.AGES, names.TOTALS):
        return kind
    if len(codes) > 2 and (names.says_subject(name) or re.search(r"(?i)^id_|[ _]id$", name)):
        return "ids"
    if name.endswith("_complete") and codes[-1:] == [2]:
        return "a questionnaire's status"
    if len(codes) > 20 and max(counts.values()) == 1 and codes[-1] - codes[0] < len(codes):
        return "row numbers"
    # Essay marks such as 20, 40, 60 lie on a coarser grid.
    step = math.gcd(*(high - low for low, high in pairwise(codes)))
    if len(codes) > 2 and 0 not in counts and codes[0] >= 10 and step < 5:
        in_series = names.stem(name) is not None
        return None if in_series and has_two_digit_codes(counts) else "ages, years or totals"
    # 9998 and 9999 are missing codes.
    if sum(code > 1000 and str(code)[0] not in "6789" for code in codes) > 1:
        return "years, or strings of answers for --split"
    return None
