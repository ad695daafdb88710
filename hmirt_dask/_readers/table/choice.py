"""Which columns are items, and why each of the others is not."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._model.model import Model
from hmirt_dask._readers.table.cells import Tally
from hmirt_dask._readers.table.coding import Coding
from hmirt_dask._readers.table.families import Doubt, Families
from hmirt_dask._readers.table.meaning import Meaning, Rules, looks_like_answers
from hmirt_dask._readers.table.names import background, series, stem
from hmirt_dask._readers.table.shape import Shape

_SERIES_TRIED = 50
"""In looking for the fault that best explains a table with no items."""
_ROWS_THAT_VARY = 20
"""With so many, columns that all hold one value each are not what the table is about."""


class Choice:
    """A fit's `known` items, or else a model, name the items. With neither, the values decide.

    dropped  The reason for leaving out each of the other columns.
    """

    def __init__(self, shape: Shape, model: Model | None, known: Sequence[str] | None) -> None:
        self.dropped: dict[str, str] = {}
        self._shape, self._table = shape, shape.table
        self._model, self._known = model, known
        self._told = model is not None or known is not None
        self._kinds: dict[str, str] = {}
        self._names: Sequence[str] = ()
        self._numbered: set[str] = set()

    def by_name(
        self, names: Sequence[str], id_name: str = "", carried: Collection[str] = ()
    ) -> list[str]:
        """Those of `names` that may be items."""
        self._names, self._numbered = names, {name for group in series(names) for name in group}
        if self._known is not None:
            chosen, reason = set(self._known), "The fit did not know it."
        elif self._model is not None:
            chosen = set(select(self._model, names, id_name, self.dropped)) - set(carried)
            reason = "The model did not take it."
        else:
            chosen, reason = set(names) - set(carried), "It is carried."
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

    def check(self, rules: Rules, tallies: Mapping[str, Tally]) -> None:
        """Refuse a fault as soon as it is seen, in columns that are certain to be items."""
        for name, tally in tallies.items() if self._told else ():
            if name not in self._table.marks:
                self._refuse(rules.read(name, tally))

    def by_value(
        self, coding: Coding, tallies: Mapping[str, Tally], sample: Mapping[str, np.ndarray]
    ) -> dict[str, Meaning]:
        """The items, once all has been read. `sample` has the bytes of some rows, if it is wide."""
        rules = coding.rules
        meanings = {name: rules.read(name, tally) for name, tally in tallies.items()}
        doubts = {} if self._known is not None else self._doubts(rules, meanings, sample)
        items, unlike = {}, []
        for name, meaning in meanings.items():
            certain = self._told or self._table.only_items or name in coding.named
            doubt = None if name in rules.key or name in self._table.marks else doubts.get(name)
            is_out = doubt is not None and doubt.sure
            spoilt = (
                looks_like_answers(meaning) and not is_out and not self._is_aside(name, meaning)
            )
            if certain or spoilt:
                self._refuse(meaning)
            if meaning.fault:
                self._kinds[name], self.dropped[name] = "not response codes", meaning.fault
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
        is_large = any(sum(tally.counts) >= _ROWS_THAT_VARY for tally in tallies.values())
        if not items or (
            self._described() and is_large and not (varies or self._told or rules.key)
        ):
            reasons = sorted(self.dropped.values(), key=lambda reason: "--key" not in reason)
            starts = [f"column {group[0]!r}" for group in series(self._names)[:_SERIES_TRIED]]
            reasons.sort(key=lambda reason: not any(map(reason.__contains__, starts)))
            if not any(meaning.fault for meaning in meanings.values()):
                reasons[0] = (
                    f"Not taken for items: {some(self._described())}. --model names the items, and "
                    "--split a column in which each character is an answer."
                )
            raise InputError(f"{self._table.name} has no column of responses. {reasons[0]}")
        self._warn(unlike)
        return items

    def _doubts(
        self, rules: Rules, meanings: Mapping[str, Meaning], sample: Mapping[str, np.ndarray]
    ) -> dict[str, Doubt]:
        families = Families(meanings, self._names, sample)
        is_wide = bool(sample) and not self._table.only_items
        if is_wide:
            families.compare_parallel(rules.key)
        families.find_sums()
        families.find_unlike()
        if self._table.as_before:
            fractions = [name for name, meaning in meanings.items() if meaning.has_fractions]
            return families.doubts | dict.fromkeys(fractions, Doubt("measurements", True))
        strings = {item for items in self._shape.split.values() for item in items}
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
            is_apart = has_family and stem(name) is not None and not answered[stem(name)]
            is_unused = rules.key or name in strings or is_apart
            if is_unused and not (meaning.counts or self._told):
                families.doubts[name] = Doubt("no answers", True)
        return families.doubts

    @property
    def _takes_any(self) -> bool:
        """Whether columns become items without the user's having picked them."""
        patterns = self._model._spec.items.values() if self._model else [("*",)]
        return not self._table.only_items and any("*" in listed for listed in patterns)

    def _is_aside(self, name: str, meaning: Meaning) -> bool:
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

    def _refuse(self, meaning: Meaning) -> None:
        if meaning.fault and self._known is not None:
            raise InputError(meaning.fault)
        if meaning.fault:
            way_out = "exclude it in the model" if self._model else "name the items with --model"
            raise InputError(f"{meaning.fault} If the column is no item, {way_out}.")


def select(model: Model, names: Sequence[str], id_name: str, dropped: dict[str, str]) -> list[str]:
    """The model's items, never the id column. If `exclude` names that, it is added to `dropped`."""
    try:
        return model._select(names)
    except InputError as error:
        if not id_name:
            raise
        try:
            chosen = model._select([*names, id_name])
        except InputError:
            raise error from None
        if id_name in chosen:
            raise InputError(f"{error} The column {id_name!r} holds the ids.") from None
        dropped[id_name] = "It holds the ids."
        return chosen
