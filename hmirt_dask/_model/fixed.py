"""The [fixed] table of a model: λ and items whose values are given."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._model import values
from hmirt_dask._model.fixed_files import (
    GRADED,
    PARTIAL,
    is_fit,
    read_bank,
    read_summary,
    summary_file,
    summary_of,
)
from hmirt_dask._model.hierarchy import Edge, Parents
from hmirt_dask._model.items.families import LINKS, LOGISTIC, family_of
from hmirt_dask._model.values import (
    MAX_CATEGORIES,
    MAX_CUT,
    MAX_ITEMS,
    MAX_SLOPE,
    Choice,
    NameMatcher,
)

_PRINTED = "discrimination", "difficulty", "guessing"

_MOST_WEIGHT = 100
"""With several parents a λ is a regression weight, which passes 1 if another offsets it."""


@dataclass(frozen=True)
class FixedItem:
    """Slopes by trait, b or the thresholds, c, and the codes of the categories if known.

    They are on the scale of the model's link.
    """

    a: dict[str, float]
    cuts: tuple[float, ...]
    c: float
    codes: tuple[float, ...] | None

    def to_table(self) -> dict[str, Any]:
        table: dict[str, Any] = {"a": dict(self.a)}
        table |= {"b": self.cuts[0]} if len(self.cuts) == 1 else {"threshold": list(self.cuts)}
        table |= {"c": self.c} if self.c else {}
        return table | ({"codes": list(self.codes)} if self.codes else {})


class CurveOptions(NamedTuple):
    """What the rest of a model says about its items' curves."""

    link: str = "probit"
    partial_credit: Choice = False


class FixedFile(NamedTuple):
    """The items and λ of a file, which [fixed] names under `key`, and the D that it implies."""

    key: str
    path: Any
    items: dict[str, Any]
    lambdas: dict[tuple[str, str], float]
    factor: float | None = None
    kinds: Mapping[str, str] = {}
    had_shape: bool = False


class FixedValues(NamedTuple):
    """What [fixed] holds.

    partial_credit  The model's, and the items that a bank adds to it.
    unlisted        The file's items that [items] does not name.
    had_shape       Whether the file is the summary of a fit with a free shape.
    """

    items: dict[str, FixedItem]
    lambdas: dict[Edge, float]
    partial_credit: Choice
    unlisted: tuple[str, ...]
    had_shape: bool


def read_fixed(
    given: Any,
    patterns: Mapping[str, Sequence[str]],
    parents: Parents,
    options: CurveOptions,
) -> FixedValues:
    """`patterns` is the model's [items]."""
    if is_fit(given):
        given = {"summary": given}
    fixed = values.table(given, "[fixed]", ("summary", "bank", "D", "only", "items", "lambda"))
    inline = values.table(fixed.get("items"), "[fixed.items]")
    source = _source(fixed)
    tables = source.items | inline
    if len(tables) > MAX_ITEMS:
        raise InputError(f"[fixed] holds more than {MAX_ITEMS:,} items, which is the limit.")

    known = NameMatcher(tables)
    members = {trait: known.match_all(entries) for trait, entries in patterns.items()}
    chosen = _chosen(fixed, source, set().union(*members.values())) | set(inline)
    factor = values.number(fixed["D"], "[fixed] D", 0.1, 10) if "D" in fixed else source.factor
    partial = known.chosen(options.partial_credit)
    items = {}
    printed = []
    approximate = []
    added = _stated_partial(source, chosen - set(inline), partial, options)
    partial |= set(added)
    for item in filter(chosen.__contains__, tables):
        place = f'[fixed.items] "{item}"' if item in inline else f'{source.path}, item "{item}"'
        table = tables[item]
        traits = [t for t in members if item in members[t]]
        if is_printed := isinstance(table, Mapping) and not set(table).isdisjoint(_PRINTED):
            table = _from_printed(table, place, factor, options.link)
            printed.append(item)
        items[item] = found = fixed_item(table, place, traits, options.link, item in partial)
        if is_printed and options.link != "logit" and (len(found.cuts) == 1 or item not in partial):
            approximate.append(item)
    if "D" in fixed and not printed:
        raise InputError(
            "[fixed] D is for values given as discrimination and difficulty, and there are none. "
            "Those named a and b are a slope and an intercept, on the scale of the model's link."
        )
    if approximate:
        log.warning(
            'The %s link only approximates the logistic items %s. Write link = "logit" to use '
            "them exactly.",
            options.link,
            some(approximate),
        )
    lambdas = _fixed_lambdas(fixed.get("lambda"), parents, source.lambdas)
    choice = options.partial_credit
    if added and choice is not True:
        choice = (*(choice or ()), *added)
    unlisted = () if "only" in fixed else tuple(i for i in source.items if i not in chosen)
    return FixedValues(items, lambdas, choice, unlisted, source.had_shape)


def _stated_partial(
    source: FixedFile, chosen: set[str], partial: set[str], options: CurveOptions
) -> list[str]:
    """The `chosen` items with steps that a bank calls partial credit, and the model does not."""
    stepped = [
        item
        for item, table in source.items.items()
        if item in chosen and len(values.sequence(table.get("difficulty"))) > 1
    ]
    for item in stepped:
        kind = source.kinds.get(item)
        if kind not in (None, GRADED, PARTIAL):
            raise InputError(
                f'{source.path}, item "{item}" has several steps and is of the kind "{kind}". '
                "Only GRM (graded) and GPCM or PCM (partial credit) can be used."
            )
        if kind == GRADED and item in partial:
            raise InputError(
                f'{source.path} says that "{item}" is graded, but `partial_credit` names it. '
                "Let that key name only the items that the bank lacks."
            )
    unstated = [item for item in stepped if item not in source.kinds]
    if unstated and not options.partial_credit:
        log.warning(
            "%s does not say of what kind %s are, so they are taken as graded (GRM). If they are "
            "partial credit items, the scores will be wrong. Give it a column model, with GRM or "
            "GPCM for each.",
            *(source.path, some(unstated)),
        )
    return [item for item in stepped if source.kinds.get(item) == PARTIAL and item not in partial]


def _source(fixed: Mapping[str, Any]) -> FixedFile:
    keys = [key for key in ("summary", "bank") if fixed.get(key) is not None]
    if not keys:
        if "only" in fixed:
            raise InputError(
                '[fixed] "only" chooses among the items of a summary. Add summary = "FILE".'
            )
        return FixedFile("", None, {}, {})
    if len(keys) > 1:
        raise InputError("[fixed] names both a summary and a bank. Keep one.")
    key = keys[0]
    path = fixed[keys[0]]
    if not isinstance(path, str | os.PathLike) and not (key == "summary" and is_fit(path)):
        wanted = "a fit or a file's name" if key == "summary" else "a file's name"
        raise InputError(f"[fixed] {key} must be {wanted}, not {values.shown(path)}.")
    if key == "summary":
        file = summary_of(path) if is_fit(path) else summary_file(path)
        items, lambdas, had_shape = read_summary(file)
        return FixedFile(key, file.path, items, lambdas, had_shape=had_shape)
    bank = read_bank(path)
    return FixedFile(key, path, bank.items, {}, 1.0 if bank.inep else None, bank.kinds)


def _chosen(fixed: Mapping[str, Any], source: FixedFile, listed: set[str]) -> set[str]:
    """The items to take from the file. `listed` are those that [items] names."""
    if "only" in fixed:
        stored = NameMatcher(source.items)
        only = values.names(fixed["only"], "[fixed] only")
        for pattern in only:
            if not stored.match(pattern):
                raise stored.no_match(pattern, f"[fixed] only, in {source.path}")
        return stored.match_all(only)
    if source.key and listed.isdisjoint(source.items):
        advice = "; to take only λ from it, add only = []" if source.key == "summary" else ""
        raise InputError(
            f"[fixed] {source.key}: {source.path} holds none of the items in [items]. "
            f"It has {some(list(source.items)) or 'no item with values'}. Check the names, in "
            f"which upper and lower case differ{advice}."
        )
    return listed


def _from_printed(given: Any, place: str, factor: float | None, link: str) -> dict[str, Any]:
    """From the form D a (θ - b), with D as `factor`, to aθ - b on the scale of the link."""
    table = values.table(given, place, (*_PRINTED, "codes"))
    if "discrimination" not in table or "difficulty" not in table:
        raise InputError(f"{place} needs both a discrimination and a difficulty.")
    if factor is None:
        raise InputError(
            f"{place} has a discrimination, whose meaning depends on D. Under [fixed], write D = 1 "
            "(as for mirt, TAM and INEP) or D = 1.7 (as for BILOG's normal metric, PISA and TIMSS)."
        )
    a = values.number(table["discrimination"], f"{place}: discrimination", -MAX_SLOPE, MAX_SLOPE)
    a *= factor * (LINKS[link].unit / LOGISTIC)
    cuts = [
        a * values.number(b, f"{place}: difficulty", -MAX_CUT, MAX_CUT)
        for b in values.sequence(table["difficulty"])
    ]
    c = values.number(table.get("guessing", 0), f"{place}: guessing", 0, 0.999)
    found = {"a": a, "c": c} | ({"b": cuts[0]} if len(cuts) == 1 else {"threshold": cuts})
    return found | ({"codes": table["codes"]} if "codes" in table else {})


def _fixed_lambdas(
    given: Any, parents: Parents, stored: Mapping[tuple[str, str], float]
) -> dict[Edge, float]:
    """`stored` is by trait and term, which is the parent if there are several."""
    fixed = {}
    for trait, entry in values.table(given, "[fixed.lambda]").items():
        place = f"[fixed.lambda] {trait}"
        if trait not in parents:
            raise InputError(f"{place} is not a trait of the model.{values.hint(trait, parents)}")
        if not parents[trait]:
            raise InputError(f"{place} has no parent, and so no λ. A λ goes by the child's name.")
        several = len(parents[trait]) > 1
        if isinstance(entry, Mapping):
            by_parent = values.table(entry, place, parents[trait])
        elif several and entry != "summary":
            raise InputError(
                f"{place} has the parents {some(parents[trait])}. Say whose λ is meant, as in "
                f"{trait} = {{ {parents[trait][0]} = 0.5 }}."
            )
        else:
            by_parent = dict.fromkeys(parents[trait], entry)
        for parent, value in by_parent.items():
            term = parent if several else ""
            where = f"{place} on {parent}" if several else place
            if value == "summary":
                if (trait, term) not in stored:
                    raise InputError(f"{where}: no summary named in [fixed] has it. Give a number.")
                value = stored[trait, term]
            most = _MOST_WEIGHT if several else 1
            fixed[trait, parent] = values.number(value, where, -most, most)
    return fixed


def fixed_item(
    given: Any, place: str, traits: Sequence[str], link: str, partial: bool
) -> FixedItem:
    """Check one item's table. `traits` are those under which [items] lists it."""
    table = values.table(given, place, ("a", "b", "c", "threshold", "codes", "curve"))
    if not traits:
        raise InputError(f"{place} is under no trait in [items]. List it there, or remove it.")
    if "a" not in table or ("b" in table) == ("threshold" in table):
        raise InputError(
            f"{place} needs a, and either b (two categories) or threshold (more): its slope and "
            "intercepts. Or give its discrimination and difficulty."
        )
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
    curve = family_of(link, partial and len(cuts) > 1).name(link)
    if table.get("curve", curve) != curve:
        raise InputError(
            f"{place} has values for the curve {values.shown(table['curve'])}, but in this model "
            f'its curve is "{curve}". Give the model the `link` and `partial_credit` that the item '
            "was calibrated with."
        )
    if not partial and any(low >= high for low, high in pairwise(cuts)):
        raise InputError(
            f"{place}: each threshold must be larger than the one before, unless `partial_credit` "
            "names the item."
        )
    c = values.number(table.get("c", 0), f"{place}: c", 0, 0.999)
    if c and len(cuts) > 1:
        raise InputError(
            f"{place}: only an item with two categories has a c, for guessing. Remove it."
        )
    slopes = {t: values.number(a[t], f"{place}: a", -MAX_SLOPE, MAX_SLOPE) for t in traits}
    codes = _codes(table["codes"], place, len(cuts) + 1) if "codes" in table else None
    return FixedItem(slopes, cuts, c, codes)


def _codes(given: Any, place: str, count: int) -> tuple[float, ...]:
    codes = [
        values.number(code, f"{place}: a code", -1e15, 1e15) for code in values.sequence(given)
    ]
    ascending = sorted(set(codes))
    if len(codes) != count or ascending not in (codes, codes[::-1]):
        raise InputError(
            f"{place} has {count} categories, so its codes must be {count} numbers in "
            f"ascending order, or descending if it is reversed, not {values.shown(given)}."
        )
    return tuple(map(values.as_code, codes))
