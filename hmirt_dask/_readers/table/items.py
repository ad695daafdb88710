"""Which columns are items, and why each of the others is not.

Where nobody has said so, items are a family of like columns: named alike, and on like scales. What
stands outside the family is no item. Where two families run side by side, as the options chosen and
their marks, only one is.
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

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._model.model import Model
from hmirt_dask._readers import names
from hmirt_dask._readers.names import background, series, stem
from hmirt_dask._readers.table.coding import Coding, CodingRules, ColumnCodes
from hmirt_dask._readers.table.columns import ValueCounter
from hmirt_dask._readers.table.layout import TableLayout
from hmirt_dask._readers.table.options import items_of_model
from hmirt_dask._readers.table.suspects import has_two_digit_codes

_SERIES_TRIED = 50
"""In looking for the fault that best explains a table with no items."""
_ROWS_THAT_VARY = 20
"""With so many, columns that all hold one value each are not what the table is about."""

_FEWEST = 3
"""Columns that make a family from which others stand out."""
_MOST_FAMILIES = 60
_QUESTIONS_TRIED = 10
"""Every two families are compared, so these bound the time that a very wide table takes."""
_ROWS_FOR_A_SUM = 8
"""Rows from which on a column is not the sum of others by chance."""
_REPEATS = 20
"""Repeated answers from which on their marks do not agree by chance."""
_LONGEST_SCALE = 12


class _ColumnDoubt(NamedTuple):
    """What a column seems to hold, if known, and whether that is sure enough to leave it out."""

    kind: str
    sure: bool


class ItemChoice:
    """A fit's `known` items, or else a model, name the items. With neither, the values decide.

    dropped  The reason for leaving out each of the other columns.
    """

    def __init__(
        self, layout: TableLayout, model: Model | None, known: Sequence[str] | None
    ) -> None:
        self.dropped: dict[str, str] = {}
        self._layout = layout
        self._table = layout.table
        self._model = model
        self._known = known
        self._told = model is not None or known is not None
        self._kinds: dict[str, str] = {}
        self._names: Sequence[str] = ()
        self._numbered: set[str] = set()

    def by_name(
        self, names: Sequence[str], id_name: str = "", carried: Collection[str] = ()
    ) -> list[str]:
        """Those of `names` that may be items."""
        self._names = names
        self._numbered = {name for group in series(names) for name in group}
        if self._known is not None:
            chosen = set(self._known)
            reason = "The fit did not know it."
        elif self._model is not None:
            chosen = set(items_of_model(self._model, names, id_name, self.dropped)) - set(carried)
            reason = "The model did not take it."
        else:
            chosen = set(names) - set(carried)
            reason = "It is carried."
            self._kinds = {n: kind for n, kind in self._table.others.items() if n in chosen}
            chosen -= set(self._kinds)
        self.dropped |= dict.fromkeys([name for name in names if name not in chosen], reason)
        self.dropped |= {name: f"It held {kind}." for name, kind in self._kinds.items()}
        if not chosen & set(names):
            wanted = f"the fit's items ({some(self._known)})" if self._known else "its columns left"
            raise InputError(f"{self._table.name} has none of {wanted}. It has: {some(names)}.")
        others = [name for name in names if name not in chosen and name not in carried]
        if others and self._known is not None:
            log.warning("Not items of the fit, so left out: %s.", some(others))
        return [name for name in names if name in chosen]

    def check(self, rules: CodingRules, counters: Mapping[str, ValueCounter]) -> None:
        """Refuse a fault as soon as it is seen, in columns that are certain to be items."""
        for name, counter in counters.items() if self._told else ():
            if name not in self._table.marks:
                self._refuse(rules.read(name, counter))

    def by_value(
        self, coding: Coding, counters: Mapping[str, ValueCounter], sample: Mapping[str, np.ndarray]
    ) -> dict[str, ColumnCodes]:
        """The items, once all has been read. `sample` has the bytes of some rows, if it is wide."""
        rules = coding.rules
        meanings = {name: rules.read(name, counter) for name, counter in counters.items()}
        doubts = {} if self._known is not None else self._doubts(rules, meanings, sample)
        items = {}
        unlike = []
        for name, meaning in meanings.items():
            certain = self._told or self._table.only_items or name in coding.named
            doubt = None if name in rules.key or name in self._table.marks else doubts.get(name)
            is_out = doubt is not None and doubt.sure
            is_faulty_item = (
                _looks_like_answers(meaning) and not is_out and not self._is_aside(name, meaning)
            )
            if certain or is_faulty_item:
                self._refuse(meaning)
            if meaning.fault:
                self._kinds[name] = "not response codes"
                self.dropped[name] = meaning.fault
            elif doubt and is_out and not certain:
                self._kinds[name] = doubt.kind or "something unlike the items"
                self.dropped[name] = f"It seemed to hold {self._kinds[name]}."
            else:
                items[name] = meaning
                if doubt and doubt.kind and (doubt.sure or self._takes_any):
                    log.warning("%r is taken as an item, but seems to hold %s.", name, doubt.kind)
                elif doubt and self._takes_any and name not in coding.named:
                    unlike.append(name)
        varies = any(len(meaning.counts) > 1 for meaning in items.values())
        is_large = any(sum(counter.counts) >= _ROWS_THAT_VARY for counter in counters.values())
        is_constant = is_large and not (varies or self._told or rules.key)
        if not items or (is_constant and self._described()):
            reason = self._why_no_items(meanings)
            raise InputError(f"{self._table.name} has no column of responses. {reason}")
        self._warn(unlike)
        return items

    def _why_no_items(self, meanings: Mapping[str, ColumnCodes]) -> str:
        """The fault of a series' first column explains most, and next one that a key would mend."""
        if not any(meaning.fault for meaning in meanings.values()):
            return (
                f"Not taken for items: {some(self._described())}. --model names the items, and "
                "--split a column in which each character is an answer."
            )
        starts = [f"column {group[0]!r}" for group in series(self._names)[:_SERIES_TRIED]]
        return max(
            self.dropped.values(),
            key=lambda reason: (any(start in reason for start in starts), "--key" in reason),
        )

    def _doubts(
        self,
        rules: CodingRules,
        meanings: Mapping[str, ColumnCodes],
        sample: Mapping[str, np.ndarray],
    ) -> dict[str, _ColumnDoubt]:
        families = _ColumnFamilies(meanings, self._names, sample)
        is_wide = bool(sample) and not self._table.only_items
        if is_wide:
            families.compare_parallel(rules.key)
        families.find_sums()
        families.find_unlike()
        if self._table.as_before:
            fractions = [name for name, meaning in meanings.items() if meaning.has_fractions]
            return families.doubts | dict.fromkeys(fractions, _ColumnDoubt("measurements", True))
        strings = {item for items in self._layout.split.values() for item in items}
        if is_wide:
            families.find_digits()
            families.find_outsiders(of_strings=bool(strings))
        if families.undecided and self._takes_any:
            log.warning(
                "Both %s and %s are taken as items. If they are the options chosen and their "
                "marks, name only the marks with --model, or set the options aside with --carry.",
                *(some(family, 3) for family in families.undecided),
            )
        # A sheet has more bubbles than the test has questions, and a string has annulled ones.
        answered = Counter(stem(name) for name, meaning in meanings.items() if meaning.counts)
        has_family = is_wide and any(start is not None and n > 2 for start, n in answered.items())
        for name, meaning in meanings.items():
            is_unused_family = has_family and stem(name) is not None and not answered[stem(name)]
            is_unused = rules.key or name in strings or is_unused_family
            if is_unused and not (meaning.counts or self._told):
                families.doubts[name] = _ColumnDoubt("no answers", True)
        return families.doubts

    @property
    def _takes_any(self) -> bool:
        """Whether columns become items without the user's having picked them."""
        patterns = self._model._spec.items.values() if self._model else [("*",)]
        return not self._table.only_items and any("*" in listed for listed in patterns)

    def _is_aside(self, name: str, meaning: ColumnCodes) -> bool:
        """Whether a column that is no item by its name, or by its words, only resembles one."""
        unusual = meaning.worded or background(name)
        return name not in self._numbered and bool(unusual)

    def _described(self) -> list[str]:
        guessed = [name for name in self._kinds if name not in self._table.others]
        return [f"{name} ({self._kinds[name]})" for name in guessed]

    def _warn(self, unlike: Sequence[str]) -> None:
        if guessed := self._described():
            log.warning(
                "Not taken for items: %s. --model names the items, --id the column of ids, --carry "
                "keeps other columns, and --key or --recode reads letters and words.",
                some(guessed, 20),
            )
        if unlike:
            log.warning(
                "Taken as items, though unlike the others in name or codes: %s. If one is no item, "
                "keep it beside them with --carry, or name the items with --model.",
                some(unlike, 20),
            )

    def _refuse(self, meaning: ColumnCodes) -> None:
        if meaning.fault and self._known is not None:
            raise InputError(meaning.fault)
        if meaning.fault:
            way_out = "exclude it in the model" if self._model else "name the items with --model"
            raise InputError(f"{meaning.fault} If the column is no item, {way_out}.")


def _looks_like_answers(meaning: ColumnCodes) -> bool:
    """Whether a column with a fault is an item with a slip, and not some other kind of data."""
    if not meaning.unrecognised:
        return False
    small = sum(count for code, count in meaning.counts.items() if -3 <= code <= 10)
    return 2 * small >= meaning.counts.total() + meaning.unrecognised.total()


class _ColumnFamilies:
    """The `columns` of a table that has `all_names`, with the bytes of some rows as a `sample`.

    doubts     For the columns that may be no items.
    undecided  Two parallel families of which only the user can say whether both are items.
    """

    def __init__(
        self,
        columns: Mapping[str, ColumnCodes],
        all_names: Sequence[str],
        sample: Mapping[str, np.ndarray],
    ) -> None:
        self.doubts: dict[str, _ColumnDoubt] = {}
        self.undecided: list[list[str]] = []
        self._columns = columns
        self._sample = sample
        self._place = {name: k for k, name in enumerate(all_names)}
        self._members = {name for group in series(all_names) for name in group}
        readable = [name for name, meaning in columns.items() if not meaning.fault]
        self._lettered = [
            name
            for name, meaning in columns.items()
            if name in self._members and {len(str(value)) for value in meaning.unrecognised} == {1}
        ]
        self._codes = {
            name: np.array(columns[name].codes, float)[sample[name]]
            for name in readable
            if name in sample
        }
        for name in readable:
            self._leave_out([name], _by_itself(name, columns[name]))
        for group in [*series(readable), *([n] for n in readable if n not in self._members)]:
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
        remaining = self._remaining(self._codes)
        if len(remaining) < 3 or len(self._codes[remaining[0]]) < _ROWS_FOR_A_SUM:
            return
        points = {name: np.nan_to_num(self._codes[name]) for name in remaining}
        groups = series(remaining)
        for group in [*groups[:_MOST_FAMILIES], [name for g in groups for name in g], remaining]:
            total = np.sum([points[name] for name in group], axis=0)
            inside = set(group)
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
        groups = series(self._remaining(self._codes))
        for group in groups[:_MOST_FAMILIES] if len(groups) > 1 or self._lettered else ():
            digits = {code for name in group for code in self._columns[name].counts}
            if len(digits) < 7 or not digits <= set(range(10)) or len(group) > 20:
                continue
            rows = pd.DataFrame({name: self._codes[name] for name in group})
            correlations = rows.corr().fillna(0).abs().to_numpy()[np.triu_indices(len(group), 1)]
            noise_level = max(0.25, 1.6 / math.sqrt(len(rows)))
            if rows.duplicated().mean() < 0.1 and np.median(correlations) < noise_level:
                self._leave_out(group, "a digit of the ids")

    def find_unlike(self) -> None:
        """The columns without a number whose name or scale sets them apart."""
        remaining = [name for name in self._remaining(self._columns) if self._columns[name].counts]
        kinds = {name: background(name) for name in remaining if name not in self._members}
        plain = [name for name in remaining if not kinds.get(name)]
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
                self.doubts[name] = _ColumnDoubt(kind, unlike or meaning.has_fractions)
            elif meaning.worded and (in_series or worded <= len(plain) / 2):
                self._leave_out([name], "words for yes and no, unlike the items")
            elif unlike:
                self.doubts[name] = _ColumnDoubt("", meaning.has_fractions)

    def find_outsiders(self, *, of_strings: bool) -> None:
        """Beside a family of items that are named alike, a column needs a reason to be one too."""
        remaining = self._remaining(self._columns)
        starts = {name: re.split(r"[_.\[]", name)[0] for name in remaining}
        sizes = Counter(starts.values())
        family = [name for name in remaining if name in self._members]
        family = family or [name for name in remaining if sizes[starts[name]] >= _FEWEST]
        outside = set(self._columns) - self._members - set(family)
        scales = Counter(self._scale(name) for name in outside.intersection(remaining))
        largest_other = max((n for scale, n in scales.items() if len(scale) > 1), default=0)
        if len(family or self._lettered) < max(_FEWEST, 0 if of_strings else largest_other):
            return
        total = pd.DataFrame({name: self._codes[name] for name in family}).mean(axis=1)
        own_scales = {self._scale(name) for name in family}
        inside = {
            self._place[first] + 1
            for first, second in pairwise(family)
            if self._place[second] - self._place[first] == 2
            and stem(first) is not None
            and stem(first) == stem(second)
        }
        for name in outside:
            if stem(name) or names.mentions_task(name) or self._place[name] in inside:
                continue
            if self._scale(name) in own_scales and _goes_with(self._codes.get(name), total):
                continue
            self.doubts[name] = _ColumnDoubt(
                self.doubts.get(name, _ColumnDoubt("", True)).kind, True
            )

    def _leave_out(self, columns: Sequence[str], kind: str | None) -> None:
        for name in columns if kind else ():
            self.doubts.setdefault(name, _ColumnDoubt(kind or "", True))

    def _remaining(self, columns: Collection[str]) -> list[str]:
        """Those that can be read as items, and are not yet left out."""
        gone = {name for name, doubt in self.doubts.items() if doubt.sure}
        return [name for name in columns if name not in gone and not self._columns[name].fault]

    def _scale(self, name: str) -> frozenset[float]:
        return frozenset(self._columns[name].counts)

    def _vary(self, family: Sequence[str]) -> bool:
        varying = [name for name in self._remaining(family) if len(self._columns[name].counts) > 1]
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


def _is_on_scale(meaning: ColumnCodes, usual: Sequence[float]) -> bool:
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
    """Whether a column correlates with the `total` as an item does, and not as a pass mark does."""
    rows = pd.DataFrame({"own": codes, "total": total}).dropna()
    correlation = rows.corr().iloc[0, 1]
    is_clear = correlation > max(0.2, 3 / math.sqrt(len(rows) + 1))
    return bool(is_clear) and not _agreeing(total.to_numpy(), codes)


def _whole_share(meaning: ColumnCodes) -> float:
    """Of a column's answers. With few different fractions it counts as 1: they are points."""
    fractions = [count for code, count in meaning.counts.items() if code % 1]
    return 1 - sum(fractions) / meaning.counts.total() if len(fractions) > 2 else 1


def _by_itself(name: str, meaning: ColumnCodes) -> str | None:
    counts = {int(code): count for code, count in meaning.counts.items()}
    codes = sorted(code for code in counts if code > 0)
    if (kind := background(name)) in (names.AGES, names.TOTALS):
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
        in_series = stem(name) is not None
        return None if in_series and has_two_digit_codes(counts) else "ages, years or totals"
    # 9998 and 9999 are missing codes.
    if sum(code > 1000 and str(code)[0] not in "6789" for code in codes) > 1:
        return "years, or strings of answers for --split"
    return None
