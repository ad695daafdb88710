"""Which columns are items, and why each of the others is not."""

from collections.abc import Mapping, Sequence

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._model.limits import MAX_ITEMS
from hmirt_dask._model.model import Model
from hmirt_dask._sources.table.cells import Tally
from hmirt_dask._sources.table.meaning import Meaning, Rules, looks_like_answers, other_kind
from hmirt_dask._sources.table.source import check_items
from hmirt_dask._sources.table.suspects import likely_missing, rare_third_codes


class Choice:
    """A fit's `known` items, or else a model, name the items. With neither, the values decide.

    dropped  The reason for leaving out each of the other columns.
    """

    def __init__(self, rules: Rules, model: Model | None, known: Sequence[str] | None) -> None:
        self.dropped: dict[str, str] = {}
        self._rules, self._model, self._known = rules, model, known
        self._table = rules.table
        self._told = model is not None or known is not None

    def by_name(self, names: Sequence[str], id_name: str = "") -> list[str]:
        """Those of `names` that may be items."""
        if self._known is None and (lacking := [i for i in self._rules.key if i not in names]):
            raise InputError(
                f"The key names {some(lacking)}, which {self._table.name} does not have. "
                f"It has: {some(names)}."
            )
        if self._known is not None:
            chosen, reason = set(self._known), "The fit did not know it."
        elif self._model is not None:
            chosen = set(select(self._model, names, id_name, self.dropped))
            reason = "The model did not take it."
        else:
            return list(names)
        others = [name for name in names if name not in chosen]
        self.dropped |= dict.fromkeys(others, reason)
        if len(others) == len(names):
            raise InputError(
                f"{self._table.name} has none of the fit's items ({some(self._known or [])}). "
                f"It has: {some(names)}."
            )
        if others and self._known is not None:
            log.warning("Not items of the fit, so left out: %s.", some(others))
        elif others:
            log.info("Not in the model, so left out: %s.", some(others))
        return [name for name in names if name in chosen]

    def check(self, tallies: Mapping[str, Tally]) -> None:
        """Refuse a fault as soon as it is seen, in columns that are certain to be items."""
        if self._told or len(tallies) > MAX_ITEMS:
            meanings = [self._rules.read(name, tally) for name, tally in tallies.items()]
            check_items(self._table.name, sum(not meaning.fault for meaning in meanings))
            for meaning in meanings if self._told else ():
                self._refuse(meaning)

    def by_value(self, tallies: Mapping[str, Tally]) -> dict[str, Meaning]:
        """The items, once all has been read."""
        items, others = {}, {}
        for name, tally in tallies.items():
            meaning = self._rules.read(name, tally)
            certain = self._told or self._table.only_items or name in self._rules.key
            if certain or looks_like_answers(meaning):
                self._refuse(meaning)
            kind = None if name in self._rules.key else other_kind(name, meaning)
            if meaning.fault:
                others[name], self.dropped[name] = "not response codes", meaning.fault
            elif kind and not certain:
                others[name], self.dropped[name] = kind, f"It seemed to hold {kind}."
            else:
                items[name] = meaning
                if kind and self._known is None:
                    log.warning("%r is taken as an item, but seems to hold %s.", name, kind)
        if not items:
            reasons = sorted(self.dropped.values(), key=lambda reason: "--key" not in reason)
            raise InputError(f"{self._table.name} has no column of responses. {reasons[0]}")
        if others:
            log.warning(
                "Not taken for items: %s. --model names the items, --id the column of ids, and "
                "--key scores letters.",
                some([f"{name} ({kind})" for name, kind in others.items()], 20),
            )
        check_items(self._table.name, len(items))
        self._warn(items)
        return items

    def _refuse(self, meaning: Meaning) -> None:
        if meaning.fault and self._known is not None:
            raise InputError(meaning.fault)
        if meaning.fault:
            way_out = "exclude it in the model" if self._model else "name the items with --model"
            raise InputError(f"{meaning.fault} If the column is no item, {way_out}.")

    def _warn(self, items: Mapping[str, Meaning]) -> None:
        counts = {name: meaning.counts for name, meaning in items.items()}
        suspects = likely_missing(counts)
        for code, names in suspects.items():
            log.warning(
                "The code %d in %s looks like a missing code, but is read as an answer. If it "
                "means no answer, declare it with --missing %d.",
                *(code, some(names), code),
            )
        rare = {item: c for item, c in rare_third_codes(counts).items() if c not in suspects}
        if rare:
            log.warning(
                "A code that occurs once or twice makes a graded item of %s. If it is a slip, "
                "correct it or declare it with --missing.",
                some([f"{item} (code {code})" for item, code in rare.items()]),
            )
        if strays := [f"{v!r} in {name}" for name, m in items.items() for v in m.strays]:
            log.warning(
                "Unlike any answer in the key, and counted as wrong: %s. If one means no answer, "
                "declare it with --missing.",
                some(strays),
            )
        unkeyed = [name for name in items if name not in self._rules.key]
        if self._rules.key and unkeyed:
            log.warning("Not in the key, so read as already scored: %s.", some(unkeyed))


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
