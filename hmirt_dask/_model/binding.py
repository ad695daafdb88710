"""From a model and the codes seen in a cohort to a `Design`, with notes on its fixed items."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from hmirt_dask._errors import InputError, counted, log, some
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.fixed import FixedItem
from hmirt_dask._model.hierarchy import Edge, Sets, graph_of
from hmirt_dask._model.identification import check_rotation
from hmirt_dask._model.items.families import LINKS
from hmirt_dask._model.items.priors import PriorSpec
from hmirt_dask._model.regression import PopulationTable
from hmirt_dask._model.values import MAX_CATEGORIES, MAX_ITEMS, Choice, NameMatcher, as_code, plain

Observed = Mapping[str, Mapping[float, int]]
Codes = dict[str, tuple[float, ...]]


@dataclass(frozen=True)
class Spec:
    """A checked model file. `parents` lists the traits in the order of `Design.traits`.

    `unlisted` are the items of a bank or a summary that [items] does not name.
    """

    items: dict[str, tuple[str, ...]]
    children: dict[str, tuple[str, ...]]
    parents: dict[str, tuple[str, ...]]
    guessing: Choice
    exclude: tuple[str, ...]
    priors: PriorSpec
    fixed_items: dict[str, FixedItem]
    fixed_lambda: dict[Edge, float]
    reverse: tuple[str, ...] = ()
    correlated: Sets = ()
    population: PopulationTable = field(default_factory=PopulationTable)
    link: str = "probit"
    partial_credit: Choice = False
    equal_slopes: Choice = False
    rising: Choice = False
    unlisted: tuple[str, ...] = field(default=(), compare=False)


def select(spec: Spec, names: Sequence[str], *, whole: bool = True) -> dict[str, list[str]]:
    """The traits of each of `names` that is an item of the model.

    Every pattern must match, but for those that stand for fixed items (a test need not use the
    whole bank) and, unless `names` is the `whole` source, for excluded ones.
    """
    columns = NameMatcher(names)
    gone = list(spec.fixed_items)
    if not whole:
        unused = [pattern for pattern in spec.exclude if not columns.match(pattern)]
        if unused:
            log.info("Nothing to exclude: the cohort has no item %s.", some(unused))
        gone += unused
    absent = NameMatcher(gone)
    lists = {f"[items] {trait}": patterns for trait, patterns in spec.items.items()}
    for key in ("guessing", "partial_credit", "equal_slopes", "rising"):
        lists[key] = () if isinstance(chosen := getattr(spec, key), bool) else chosen
    lists["reverse"] = spec.reverse
    lists["exclude"] = spec.exclude
    for place, patterns in lists.items():
        for pattern in patterns:
            if columns.match(pattern) or absent.match(pattern):
                continue
            if whole or not NameMatcher([pattern]).match_all(spec.exclude):
                raise columns.no_match(pattern, place)

    excluded = columns.match_all(spec.exclude) | _describing(spec, columns)
    members = {
        trait: columns.match_all(entries) - excluded for trait, entries in spec.items.items()
    }
    for trait, items in members.items():
        if not items:
            cause = (
                "are excluded" if columns.match_all(spec.items[trait]) else "are not in the data"
            )
            raise _no_items(trait, cause)
    traits = {name: [t for t, items in members.items() if name in items] for name in columns.names}
    traits = {name: listed for name, listed in traits.items() if listed}
    if len(traits) > MAX_ITEMS:
        raise InputError(f"the model has {len(traits):,} items, and the limit is {MAX_ITEMS:,}.")
    return traits


def _describing(spec: Spec, columns: NameMatcher) -> set[str]:
    """The columns of [population], which no pattern makes items."""
    return {name for name in columns.names if plain(str(name)) in spec.population.columns}


def bind(spec: Spec, observed: Observed, dropped: Sequence[str] | None, subjects: int) -> Design:
    gone = NameMatcher([*observed, *(dropped or ())]).match_all(spec.exclude) - set(observed)
    names = [*observed, *sorted(gone)]
    traits = select(spec, names, whole=dropped is not None)
    columns = NameMatcher(names)
    excluded = columns.match_all(spec.exclude)
    if unnamed := [item for item in observed if item not in traits and item not in excluded]:
        log.info("Not in the model, so left out: %s.", some(unnamed))

    seen = {item: tuple(sorted(c for c, n in observed[item].items() if n)) for item in traits}
    fixed = {
        item: spec.fixed_items[plain(item)] for item in seen if plain(item) in spec.fixed_items
    }
    free = {item: seen[item] for item in seen if item not in fixed}
    usable = _free_codes(
        free | borrowed_codes(observed, traits, free, subjects, spec.priors.learnt)
    )
    usable |= _fixed_codes(fixed, seen)
    codes = directed({item: usable[item] for item in seen if item in usable}, fixed, spec.reverse)
    guessing = columns.chosen(spec.guessing)
    graded = [item for item in codes if item in guessing and len(codes[item]) > 2]
    if graded and spec.guessing is not True:
        log.info("No guessing for items with more than two categories: %s.", some(graded))

    for trait in spec.items:
        if not any(trait in traits[item] for item in codes):
            raise _no_items(trait, "were answered alike by everyone, or by nobody")
    design = build_design(spec, codes, traits, fixed, guessing)
    design = _with_equal_slopes(design, columns.chosen(spec.equal_slopes))
    design = with_rising(design, columns.chosen(spec.rising))
    check_rotation(design)
    anchored = design.loads[design.fixed_item].any(axis=0)
    if (thin := np.flatnonzero((design.loads.sum(axis=0) < 3) & ~anchored)).size:
        log.warning(
            "Fewer than three items measure %s, so the slopes there rest largely on their prior.",
            some([design.traits[q] for q in thin]),
        )
    return design


def _with_equal_slopes(design: Design, named: set[str]) -> Design:
    """The `named` items of a trait take the slope of the fixed ones among them, if those agree."""
    equal = np.array([item in named for item in design.items])
    given = design.fixed.copy()
    anchors = design.loads & (equal & design.fixed_item)[:, None]
    for t in np.flatnonzero(anchors.any(axis=0)):
        if np.ptp(slopes := given.a[anchors[:, t], t]) > 1e-9:
            log.warning(
                "equal_slopes does not apply to the fixed items of %s, whose slopes differ.",
                design.traits[t],
            )
            equal &= ~anchors[:, t]
        else:
            given.a[equal & ~design.fixed_item & design.loads[:, t], t] = slopes[0]
    return replace(design, fixed=given, equal_slopes=tuple(compress(design.items, equal)))


def with_rising(design: Design, named: set[str]) -> Design:
    """The `named` items rise, but for those with a negative slope that is given."""
    rising = np.array([item in named for item in design.items])
    falling = rising & (design.blank().a < 0).any(axis=1)
    if falling.any():
        log.warning(
            "rising does not apply to items with a fixed slope below 0, so a higher answer to "
            "them can lower a score: %s. Exclude them, or leave them free.",
            some(list(compress(design.items, falling))),
        )
    return replace(design, rising_items=tuple(compress(design.items, rising & ~falling)))


def directed(codes: Codes, fixed: Mapping[str, FixedItem], reverse: Sequence[str]) -> Codes:
    """`codes`, descending for the items in `reverse`. A fixed item's given codes must be so."""
    turned = NameMatcher(codes).match_all(reverse)
    given = {item: f.codes for item, f in fixed.items() if f.codes and item in turned}
    if clash := {item: known for item, known in given.items() if known[0] < known[1]}:
        raise InputError(
            f"reverse names fixed items whose values are for ascending codes: {_listed(clash)}. "
            "Take them out of reverse, or if they were calibrated in reverse, write their codes "
            "in descending order."
        )
    return codes | {item: tuple(sorted(codes[item], reverse=True)) for item in turned}


def category_counts(design: Design, observed: Observed) -> np.ndarray:
    """(item, most categories) responses. An unknown code counts as the nearest, as in reading."""
    counts = np.zeros((len(design.items), design.categories.max()), np.int64)
    for row, item, codes in zip(counts, design.items, design.codes, strict=True):
        for code, count in observed.get(item, {}).items():
            row[np.abs(np.subtract(codes, code)).argmin()] += count
    return counts


def _no_items(trait: str, cause: str) -> InputError:
    return InputError(
        f'[items]: the trait "{trait}" is left with no items, since all of its items {cause}. '
        "Give it other items, or remove the trait."
    )


def _listed(codes: Mapping[str, Sequence[float]]) -> str:
    return some([f"{item} ({some(values, 12)})" for item, values in codes.items()])


def _free_codes(seen: Codes) -> Codes:
    """The free items that can be fitted, with the codes that were seen as their categories."""
    for item, codes in seen.items():
        if len(codes) > MAX_CATEGORIES:
            raise InputError(
                f'the item "{item}" has {len(codes)} different codes, and the limit is '
                f"{MAX_CATEGORIES} categories. Exclude it, or group its codes."
            )
    for count, cause in enumerate(["nobody answered", "everyone answered alike"]):
        if items := [item for item, codes in seen.items() if len(codes) == count]:
            log.warning("Left out of the fit, since %s: %s.", cause, some(items, 100))
    usable = {item: codes for item, codes in seen.items() if len(codes) > 1}
    # Four or more codes in even steps, such as an essay's marks, are plainly a scale.
    even = {item for item, c in usable.items() if len(c) > 3 and len(set(np.diff(c))) == 1}
    if gaps := {i: c for i, c in usable.items() if c[-1] - c[0] >= len(c) and i not in even}:
        log.info("Codes with gaps count as consecutive categories: %s.", _listed(gaps))
    return usable


def _fixed_codes(fixed: Mapping[str, FixedItem], seen: Codes) -> Codes:
    """The codes that the fixed items were calibrated with, whatever the data hold."""
    codes = {item: f.codes or tuple(range(len(f.cuts) + 1)) for item, f in fixed.items()}
    unseen = {item: sorted(set(seen[item]) - set(codes[item])) for item in fixed}
    unseen = {item: extra for item, extra in unseen.items() if extra}
    assumed = [item for item in fixed if fixed[item].codes is None]
    if clash := {item: seen[item] for item in assumed if item in unseen}:
        raise InputError(
            "fixed items with no codes given are taken to be coded 0, 1, ..., but the data hold "
            f'other codes: {_listed(clash)}. Add their codes: a "codes" column in the summary '
            'CSV (such as "1 2"), or codes = [1, 2] under [fixed.items].'
        )
    if ranked := {item: seen[item] for item in unseen if _are_ranks(codes[item], seen[item])}:
        raise InputError(
            "fixed items have the codes 0, 1, 2, ..., but the data hold fractions of fewer points: "
            f"{_listed(ranked)}. If those codes are the ranks of marks, write the marks themselves "
            'as the codes, such as "0 0.5 1".'
        )
    # Codes from 1 could pass unnoticed, unless an item with as many categories has a 0.
    borne_out = {codes[item] for item in assumed if 0 in seen[item]}
    if doubted := [item for item in assumed if codes[item] not in borne_out]:
        log.warning(
            "Nobody gave 0 to fixed items whose codes are not given, and so are taken as 0, 1, "
            "...: %s. If the answers count from 1, every score is too high: give the items their "
            'codes, in a "codes" column (such as "1 2 3 4") or under [fixed.items].',
            some(doubted),
        )
    if unseen:
        log.warning(
            "Codes that a fixed item does not know count as its nearest known one: %s.",
            _listed(unseen),
        )
    return codes


def _are_ranks(codes: Sequence[float], seen: Sequence[float]) -> bool:
    """Whether `codes` may number the fractional marks in `seen`, as older summaries did."""
    has_fractions = any(code % 1 for code in seen)
    return has_fractions and sorted(codes) == list(range(len(codes))) and max(seen) < max(codes)


def build_design(
    spec: Spec,
    codes: Codes,
    traits: Mapping[str, Sequence[str]],
    fixed: Mapping[str, FixedItem],
    guessing: set[str],
) -> Design:
    order = list(spec.parents)
    first = list(spec.items)
    graph = graph_of(spec.parents, spec.fixed_lambda, spec.correlated)
    unit = LINKS[spec.link].unit
    values = Parameters(
        a=np.zeros((len(codes), len(first))),
        cuts=np.full((len(codes), max(map(len, codes.values())) - 1), np.inf),
        c=np.zeros(len(codes)),
        lam=np.nan_to_num(graph.given),
    )
    for i, item in enumerate(codes):
        if given := fixed.get(item):
            if set(given.a) != set(traits[item]):
                raise InputError(
                    f'the fixed item "{item}" has slopes on {some(list(given.a))}, but [items] '
                    f"lists it under {some(traits[item])}. Make the two agree."
                )
            values.a[i] = [given.a.get(trait, 0.0) / unit for trait in first]
            values.cuts[i, : len(given.cuts)] = np.divide(given.cuts, unit)
            values.c[i] = given.c
    free_guess = [i in guessing and i not in fixed and len(c) == 2 for i, c in codes.items()]
    partial = NameMatcher([*codes, *spec.fixed_items]).chosen(spec.partial_credit)
    return Design(
        traits=tuple(order),
        parent=graph.parent,
        items=tuple(codes),
        codes=tuple(tuple(map(as_code, item)) for item in codes.values()),
        loads=np.array([[trait in traits[item] for trait in first] for item in codes]),
        guessing=np.array(free_guess) | (values.c > 0),
        fixed_item=np.array([item in fixed for item in codes]),
        fixed_lam=~graph.free & (graph.parent >= 0),
        fixed=values,
        priors=spec.priors.over(unit),
        correlated=next((members for members in graph.sets if graph.roots[members[0]]), ()),
        further_children=tuple(graph.child[graph.size :].tolist()),
        residual_sets=tuple(members for members in graph.sets if not graph.roots[members[0]]),
        link=spec.link,
        free_shape=spec.population.shape == "free",
        partial_credit=tuple(i for i, c in codes.items() if i in partial and len(c) > 2),
    )


MOST_ANSWERED = 0.5
"""A column that is the same for a larger share of the cohort may be no item, and is left out."""


def borrowed_codes(
    observed: Mapping[str, Mapping[float, int]],
    traits: Mapping[str, Sequence[str]],
    free: Collection[str],
    subjects: int,
    learnt: Collection[str],
) -> Codes:
    """Codes for the `free` items that only some subjects met, and all answered alike.

    That three subjects got an item right says that it is easy, and a learnt prior says how easy. So
    it stays in the fit if the prior on its cuts is `learnt`. Of the sets of codes that include its
    own, it takes that with the most answers on the same traits.
    """
    seen = {item: tuple(sorted(code for code, n in observed[item].items() if n)) for item in traits}
    answers: dict[tuple[str, ...], Counter[tuple[float, ...]]] = {}
    for item, codes in seen.items():
        if len(codes) > 1:
            answers.setdefault(tuple(traits[item]), Counter())[codes] += sum(
                observed[item].values()
            )
    ranked = {key: [codes for codes, _ in sets.most_common()] for key, sets in answers.items()}
    found = {}
    for item, codes in seen.items():
        if (
            item in free
            and len(codes) == 1
            and observed[item][codes[0]] <= MOST_ANSWERED * subjects
        ):
            fitting = (known for known in ranked.get(tuple(traits[item]), ()) if codes[0] in known)
            if (lent := next(fitting, ())) and ("b" if len(lent) == 2 else "threshold") in learnt:
                found[item] = lent
    if found:
        log.info("Answered alike by all who met them, and kept: %s.", some(list(found)))
    return found


def report_anchors(spec: Spec, design: Design, columns: Sequence[str], *, insist: bool) -> None:
    """Say how many items are fixed, and which look as if they should be.

    `columns` are all the names in the data. With `insist`, refuse fixed items that match none.
    """
    if not spec.fixed_items:
        return
    present = set(map(plain, columns))
    unused = [item for item in (*spec.fixed_items, *spec.unlisted) if item not in present]
    free = list(compress(design.items, ~design.fixed_item))
    near = _near_misses(free, unused)
    excluded = NameMatcher(present.intersection(spec.fixed_items)).match_all(spec.exclude)
    if insist and not design.fixed_item.any() and not excluded:
        raise InputError(
            "None of the items under [fixed] is an item of the data, so the scores would not be "
            f"on their scale. They are {some(list(spec.fixed_items))}, and the data have "
            f"{some(design.items)}.{f' Nearly the same are {some(near)}.' if near else ''} Give "
            "the items the same names in both, or take the fixed ones out of the model."
        )
    log.info(
        "%s of %s %s fixed.%s",
        f"{design.fixed_item.sum():,}",
        counted(len(design.items), "item"),
        "is" if design.fixed_item.sum() == 1 else "are",
        f" Estimated from the data: {some(free)}." if free else "",
    )
    if near:
        log.warning(
            "Some items are estimated afresh, though one under [fixed] has nearly their name: %s. "
            "If they are the same, spell them alike.",
            some(near),
        )
    offered = {trait for item in spec.fixed_items.values() for trait in item.a}
    anchored = design.loads[design.fixed_item].any(axis=0)
    if adrift := [trait for trait in compress(design.traits, ~anchored) if trait in offered]:
        log.warning(
            "None of the fixed items of %s is in the fit, so the scores there are on this cohort's "
            "own scale, and not on theirs.",
            some(adrift),
        )


def _near_misses(names: Collection[str], others: Collection[str]) -> list[str]:
    known = {_skeleton(other): other for other in others}
    return [f'"{name}" and "{known[key]}"' for name in names if (key := _skeleton(name)) in known]


def _skeleton(name: str) -> tuple[str, ...]:
    """Without case, punctuation or leading zeros, R's X before a number, or a float's ".0"."""
    bare = re.sub(r"^x(?=\d)|(?<=\d)\.0$", "", plain(name).casefold())
    return tuple(part.lstrip("0") for part in re.findall(r"\d+|[^\W\d_]+", bare))
