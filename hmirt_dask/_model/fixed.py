"""The [fixed] table of a model: λ and items whose values are given."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from hmirt_dask._errors import InputError
from hmirt_dask._model import values
from hmirt_dask._model.limits import MAX_CATEGORIES, MAX_CUT, MAX_ITEMS, MAX_SLOPE
from hmirt_dask._model.patterns import Columns
from hmirt_dask._model.summary_file import read_summary


@dataclass(frozen=True)
class FixedItem:
    """Slopes by trait, b or the thresholds, c, and the codes of the categories if known."""

    a: dict[str, float]
    cuts: tuple[float, ...]
    c: float
    codes: tuple[int, ...] | None

    def to_table(self) -> dict[str, Any]:
        table: dict[str, Any] = {"a": dict(self.a)}
        table |= {"b": self.cuts[0]} if len(self.cuts) == 1 else {"threshold": list(self.cuts)}
        table |= {"c": self.c} if self.c else {}
        return table | ({"codes": list(self.codes)} if self.codes else {})


def read_fixed(
    given: Any, patterns: Mapping[str, Sequence[str]], parents: Mapping[str, str | None]
) -> tuple[dict[str, FixedItem], dict[str, float]]:
    """The fixed items and the fixed λ. `patterns` is the model's [items]."""
    fixed = values.table(given, "[fixed]", ("summary", "only", "items", "lambda"))
    inline = values.table(fixed.get("items"), "[fixed.items]")
    tables: dict[str, Any] = {}
    lambdas: dict[str, float] = {}
    path = fixed.get("summary")
    if path is not None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"[fixed] summary must be a file's name, not {values.shown(path)}.")
        tables, lambdas = read_summary(path)
    elif "only" in fixed:
        raise InputError(
            '[fixed] "only" chooses among the items of a summary. Add summary = "FILE".'
        )
    if len(tables | inline) > MAX_ITEMS:
        raise InputError(f"[fixed] holds more than {MAX_ITEMS:,} items, which is the limit.")

    known = Columns(tables | inline)
    members = {trait: known.match_all(entries) for trait, entries in patterns.items()}
    if "only" in fixed:
        stored, only = Columns(tables), values.names(fixed["only"], "[fixed] only")
        for pattern in only:
            if not stored.match(pattern):
                raise stored.no_match(pattern, f"[fixed] only, in {path}")
        chosen = stored.match_all(only)
    else:
        chosen = set().union(*members.values())
        if path is not None and chosen.isdisjoint(tables):
            raise InputError(
                f"[fixed] summary: {path} holds none of the items in [items]. Check the names; "
                "to take only λ from it, add only = []."
            )
    items = {}
    for item, table in (tables | inline).items():
        if item in inline or item in chosen:
            place = f'[fixed.items] "{item}"' if item in inline else f'{path}, item "{item}"'
            items[item] = fixed_item(table, place, [t for t in members if item in members[t]])
    return items, _fixed_lambdas(fixed.get("lambda"), parents, lambdas)


def _fixed_lambdas(
    given: Any, parents: Mapping[str, str | None], stored: Mapping[str, float]
) -> dict[str, float]:
    fixed = {}
    for trait, value in values.table(given, "[fixed.lambda]").items():
        place = f"[fixed.lambda] {trait}"
        if trait not in parents:
            raise InputError(f"{place} is not a trait of the model.{values.hint(trait, parents)}")
        if parents[trait] is None:
            raise InputError(f"{place} has no parent, and so no λ. A λ goes by the child's name.")
        if value == "summary":
            if trait not in stored:
                raise InputError(f"{place}: no summary named in [fixed] has it. Give a number.")
            value = stored[trait]
        fixed[trait] = values.number(value, place, -1, 1)
    return fixed


def fixed_item(given: Any, place: str, traits: Sequence[str]) -> FixedItem:
    """Check one item's table. `traits` are those under which [items] lists it."""
    table = values.table(given, place, ("a", "b", "c", "threshold", "codes"))
    if not traits:
        raise InputError(f"{place} is under no trait in [items]. List it there, or remove it.")
    if "a" not in table or ("b" in table) == ("threshold" in table):
        raise InputError(f"{place} needs a, and either b (two categories) or threshold (more).")
    a = table["a"] if isinstance(table["a"], Mapping) else {traits[0]: table["a"]}
    a = values.table(a, f"{place}: a")
    if set(a) != set(traits):
        raise InputError(
            f"{place} has slopes on {', '.join(a) or 'no trait'}, but [items] lists it under "
            f"{', '.join(traits)}. Make the two agree; several slopes are written "
            "a = { trait = value, ... }."
        )
    kind = "b" if "b" in table else "threshold"
    listed = [table["b"]] if kind == "b" else values.sequence(table[kind])
    if not 0 < len(listed) < MAX_CATEGORIES:
        raise InputError(f"{place} must have from 1 to {MAX_CATEGORIES - 1} thresholds.")
    cuts = tuple(values.number(cut, f"{place}: {kind}", -MAX_CUT, MAX_CUT) for cut in listed)
    if any(low >= high for low, high in pairwise(cuts)):
        raise InputError(f"{place}: each threshold must be larger than the one before.")
    c = values.number(table.get("c", 0), f"{place}: c", 0, 0.999)
    if c and len(cuts) > 1:
        raise InputError(f"{place}: only an item with two categories has a c. Remove it.")
    slopes = {t: values.number(a[t], f"{place}: a", -MAX_SLOPE, MAX_SLOPE) for t in traits}
    codes = _codes(table["codes"], place, len(cuts) + 1) if "codes" in table else None
    return FixedItem(slopes, cuts, c, codes)


def _codes(given: Any, place: str, count: int) -> tuple[int, ...]:
    codes = [
        values.number(code, f"{place}: a code", -1e15, 1e15) for code in values.sequence(given)
    ]
    ascending = sorted({round(code) for code in codes})
    if len(codes) != count or ascending not in (codes, codes[::-1]):
        raise InputError(
            f"{place} has {count} categories, so its codes must be {count} whole numbers in "
            f"ascending order, or descending if it is reversed, not {values.shown(given)}."
        )
    return tuple(round(code) for code in codes)
