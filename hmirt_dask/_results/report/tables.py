"""The page's tables of traits, subjects and groups, and numbers as text."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from hmirt_dask._analyses.findings.linking import DIF_FLAGS, drifted
from hmirt_dask._messages import localized, tr, translatable
from hmirt_dask._model.regression import NO_VALUE, Regression, Term
from hmirt_dask._results.drawing import short
from hmirt_dask._results.parameters import PopulationSummary, PosteriorSummary, structure_draws
from hmirt_dask._results.report.contents import Contents, raw_beside_scores
from hmirt_dask._results.report.groups import GroupResults
from hmirt_dask._store.scores import items_under

NAME = 80
"""Characters of a user's name for anything. A longer one is shortened in the middle."""
_MOST_DECIMALS = 6
_MOST_RAW_SCORES = 121
FEWEST_FOR_RELIABILITY = 5
"""Subjects. It rests on the spread of their scores."""
MOST_ROWS = 500
_MOST_MEANS = 50_000
"""Of groups. They take about 2 MB, and cover Brazil's towns on Enem's traits."""
_SHIFTS = {
    ("moderate", True): translatable("harder (moderate)"),
    ("moderate", False): translatable("easier (moderate)"),
    ("large", True): translatable("harder (large)"),
    ("large", False): translatable("easier (large)"),
}
"""By a shift's flag, and whether it is positive."""


class PageCell(NamedTuple):
    """A table sorts by `text`. `aside` follows it in grey, `anchor` is an id, `style` a class."""

    text: str
    aside: str = ""
    anchor: str = ""
    style: str = ""


class PageColumn(NamedTuple):
    heading: str
    cells: Sequence[PageCell | str]
    words: bool = False


class PageTable(NamedTuple):
    id: str
    columns: list[PageColumn]
    rows: list[tuple[PageCell, ...]]


def table(id: str, columns: Iterable[PageColumn]) -> PageTable | None:
    """Without its empty columns; None if it has no rows."""
    given = [(c, [PageCell(x) if isinstance(x, str) else x for x in c.cells]) for c in columns]
    filled = [(column, cells) for column, cells in given if any(cell.text for cell in cells)]
    rows = list(zip(*(cells for _, cells in filled), strict=True))
    return PageTable(id, [column for column, _ in filled], rows) if rows else None


def names(heading: str, values: Iterable[object]) -> PageColumn:
    return PageColumn(heading, [short(value, NAME) for value in values], words=True)


def numbers(heading: str, values: Iterable[float], digits: int = 0) -> PageColumn:
    return PageColumn(heading, [number(value, digits) for value in values])


def with_errors(
    heading: str, values: Iterable[float], errors: Iterable[float], digits: int = 2
) -> PageColumn:
    """A value with no error is one that was fixed."""
    cells = [
        PageCell(
            number(value, digits),
            f"± {number(error, max(digits, decimals(error)))}" if error > 0 else tr("fixed"),
        )
        if np.isfinite(value + error)
        else PageCell(number(value, digits))
        for value, error in zip(values, errors, strict=True)
    ]
    return PageColumn(heading, cells)


def spans(
    heading: str, lower: Iterable[float], upper: Iterable[float], digits: int = 2
) -> PageColumn:
    pairs = zip(lower, upper, strict=True)
    return PageColumn(
        heading, [span(low, high, digits) if low < high else "" for low, high in pairs]
    )


def number(value: float, digits: int = 0) -> str:
    return localized(value, f"z,.{digits}f") if np.isfinite(value) else ""


def decimals(error: float) -> int:
    """Enough to show that a positive error is not 0."""
    return min(int(np.ceil(-np.log10(2 * error))), _MOST_DECIMALS)


def span(low: float, high: float, digits: int = 2) -> str:
    first = number(low, digits)
    last = number(high, digits)
    return first if first == last else tr("{low} to {high}", low=first, high=last)


def name_columns(
    contents: Contents, items: Sequence[str], anchors: Sequence[str] = (), *, area: bool = True
) -> list[PageColumn]:
    """The items' names, and for Enem where they stand in the booklets."""
    cells = [
        PageCell(short(item, NAME), anchor=anchors[k] if anchors else "")
        for k, item in enumerate(items)
    ]
    facts = [contents.exam.enem.get("items", {}).get(item, {}) for item in items]
    return [
        PageColumn(tr("item"), cells, words=True),
        names(tr("area"), [own.get("area", "") for own in facts] if area else []),
        names(tr("booklet, position"), ["".join(contents.exam.places(item)[:1]) for item in items]),
    ]


def trait_table(contents: Contents) -> PageTable | None:
    design = contents.design
    order = [t for t in contents.trait_order if design.traits[t] in contents.scores]
    if not order:
        return None
    own = [contents.scores[design.traits[t]] for t in order]
    raw = [raw_beside_scores(contents.subjects, t) if t < design.n_first else None for t in order]
    reliability = contents.traits["reliability"].values[order]
    digits = contents.scale.digits
    enough = contents.exam.size >= FEWEST_FOR_RELIABILITY
    means = [
        PageCell(number(x.raw.mean(), 1), _out_of(round(x.most)) if x.in_points else "%")
        if x
        else PageCell("")
        for x in raw
    ]
    return table(
        "trait-table",
        [
            names(tr("trait"), [contents.exam.titles[x.trait] for x in own]),
            numbers(tr("items"), items_under(design).sum(axis=1)[order]),
            numbers(contents.exam.people, [x.marginal.total for x in own]),
            numbers(tr("reliability"), reliability if enough else [], 2),
            numbers(tr("standard error"), [x.typical_error for x in own], digits),
            numbers(tr("mean score"), [x.mean for x in own], digits),
            numbers(tr("SD of scores"), [x.sd for x in own], digits),
            PageColumn(tr("mean raw score"), means),
        ],
    )


def _out_of(most: float) -> str:
    return tr("of {most:,g}", most=most)


def class_table(contents: Contents) -> PageTable | None:
    if contents.subjects is None or not contents.subjects.ids:
        return None
    return table("class-table", _class_columns(contents))


def _class_columns(contents: Contents) -> Iterator[PageColumn]:
    assert contents.subjects
    ids, score, sd, raw = contents.subjects
    design = contents.design
    yield names(contents.exam.person, ids)
    for t in contents.trait_order:
        of = f"{contents.exam.titles[design.traits[t]]}: " if len(design.traits) > 1 else ""
        if raw is not None and t < design.n_first:
            rows = zip(raw.points[:, t], raw.least[:, t], raw.most[:, t], strict=True)
            cells = [
                PageCell(localized(x, ",g"), _out_of(most)) if most > least else ""
                for x, least, most in rows
            ]
            yield PageColumn(of + tr("raw score"), cells)
        yield with_errors(of + tr("score"), score[:, t], sd[:, t], contents.scale.digits)
    notes = np.where(np.isnan(score).all(axis=1), tr("no answers"), "")
    if contents.checked and raw is not None:
        notes = np.where(contents.checked.persons["flagged"].values, tr("unusual answers"), notes)
    if raw is not None:
        empty = (raw.points == raw.least).all(axis=1) & (raw.most > raw.least).any(axis=1)
        notes = np.where(empty, tr("no points: absent?"), notes)
    yield names(tr("note"), notes)


def raw_table(contents: Contents, trait: int) -> PageTable | None:
    """What each raw score goes with. A class has its list instead."""
    pairs = raw_beside_scores(contents.subjects, trait)
    if not pairs or not pairs.in_points or (contents.subjects and contents.subjects.ids):
        return None
    by_raw = pd.Series(pairs.score, dtype=float).groupby(pairs.raw)
    if len(share := by_raw.size() / len(pairs.raw)) > _MOST_RAW_SCORES:
        return None
    digits = contents.scale.digits
    middle = by_raw.quantile(0.05), by_raw.quantile(0.95)
    return table(
        f"raw-table-{trait}",
        [
            numbers(tr("raw score"), share.index, 2 if (share.index % 1).any() else 0),
            numbers(tr("% of {people}", people=contents.exam.people), 100 * share, 1),
            numbers(tr("% at or below"), 100 * share.cumsum(), 1),
            numbers(tr("mean score"), by_raw.mean(), digits),
            spans(tr("middle 90% of scores"), *middle, digits),
        ],
    )


def correlation_tables(contents: Contents) -> list[PageTable]:
    """Of each λ, and of each free correlation."""
    design = contents.design
    titles = np.array(list(contents.exam.titles.values()))
    lam, rho = map(PosteriorSummary.of, structure_draws(contents.fit))
    graph = design.graph
    edges = np.concatenate(graph.edges_of)
    kinds = [("lambda", tr("parent"), "λ", graph.child[edges], graph.parent[edges], lam.at(edges))]
    for kind, heading, pairs in (
        ("correlation", tr("correlation"), np.flatnonzero(~graph.is_residual)),
        ("residual", tr("residual correlation"), np.flatnonzero(graph.is_residual)),
    ):
        one, other = graph.pairs[pairs].T
        kinds.append((kind, tr("with"), heading, one, other, rho.at(pairs)))
    tables = [
        table(
            f"{kind}-table",
            [
                names(tr("trait"), titles[one]),
                names(relation, titles[other]),
                with_errors(heading, values.mean, values.sd, 3),
                spans(tr("95% interval"), values.lower, values.upper, 3),
            ],
        )
        for kind, relation, heading, one, other, values in kinds
    ]
    return list(filter(None, tables))


def group_name(column: str | None, label: str) -> str:
    """A bare number would not say what it is."""
    if label == NO_VALUE:
        return tr("{column} = (missing)", column=column)
    bare = label.lstrip("-").replace(".", "", 1).isdigit()
    return f"{column} = {label}" if bare else label


def meaning(regression: Regression, term: Term) -> str:
    """What an effect is the effect of."""
    if term.level is None:
        return tr("for one unit more")
    first = dict(regression.levels).get(term.column)
    return tr("against {level}", level=first[0]) if first else tr("against the mean value")


def group_table(contents: Contents, groups: GroupResults, id: str) -> PageTable | None:
    """With everyone first, on each trait. None if that is all, and it is 0 and 1 by definition."""
    count = len(groups.labels)
    if not count and not contents.design.regression.linked:
        return None
    group, trait = at = _cells(contents, np.roll(np.arange(count + 1), 1))
    mean, sd, gap = (x.at(at) for x in (groups.mean, groups.sd, groups.difference))
    digits = digits_for(contents, mean.sd)
    compared = np.where((group < count) & (group != groups.base), 1.0, np.nan)
    readings = np.select(
        [group == groups.base, np.isnan(gap.mean * compared), gap.lower > 0, gap.upper < 0],
        [tr("reference") if count else "", "", tr("higher"), tr("lower")],
        tr("no clear difference"),
    )
    return table(
        id,
        [
            names(tr("group"), _group_names(groups)[group]),
            _traits(contents, trait),
            numbers(contents.exam.people, groups.sizes[at]),
            with_errors(tr("mean"), mean.mean, mean.sd, digits),
            with_errors(tr("SD"), sd.mean, sd.sd, digits),
            numbers(tr("difference"), gap.mean * compared, digits),
            spans(tr("95% interval"), gap.lower * compared, gap.upper, digits),
            names(tr("finding"), readings),
        ],
    )


def means_table(contents: Contents, groups: GroupResults) -> PageTable | None:
    """A row for everyone and for each group, and a column for each trait."""
    traits = contents.trait_order
    rows = np.roll(np.arange(len(groups.sizes)), 1)[: _MOST_MEANS // len(traits)]
    mean = groups.mean.at(rows)
    digits = digits_for(contents, mean.sd)
    titles = list(contents.exam.titles.values()) if traits[1:] else [tr("mean")]
    return table(
        "means-table",
        [
            names(tr("group"), _group_names(groups)[rows]),
            numbers(contents.exam.people, np.fmax.reduce(groups.sizes[rows], axis=1)),
            *(with_errors(titles[t], mean.mean[:, t], mean.sd[:, t], digits) for t in traits),
        ],
    )


def _group_names(groups: GroupResults) -> np.ndarray:
    return np.array(
        [*(group_name(groups.column, x) for x in groups.labels), tr("everyone")], object
    )


def effect_table(contents: Contents, population: PopulationSummary) -> PageTable | None:
    regression = contents.design.regression
    term, trait = at = _cells(contents, np.arange(len(regression.terms)))
    effect = population.effect.at(at)
    digits = digits_for(contents, effect.sd)
    terms = [regression.terms[k] for k in term]
    readings = np.select(
        [effect.lower > 0, effect.upper < 0], [tr("higher"), tr("lower")], tr("no clear effect")
    )
    return table(
        "effect-table",
        [
            names(tr("covariate"), [own.name for own in terms]),
            _traits(contents, trait),
            names(tr("comparison"), [meaning(regression, own) for own in terms]),
            with_errors(tr("effect"), effect.mean, effect.sd, digits),
            spans(tr("95% interval"), effect.lower, effect.upper, digits),
            names(tr("finding"), readings),
        ],
    )


def cluster_table(contents: Contents, population: PopulationSummary) -> PageTable | None:
    _, trait = at = _cells(contents, np.arange(len(population.cluster_sd.mean)))
    sd = population.cluster_sd.at(at)
    whole = population.sd.mean[-1, trait]
    return table(
        "cluster-table",
        [
            _traits(contents, trait),
            with_errors(tr("SD between clusters"), sd.mean, sd.sd, contents.scale.digits),
            spans(tr("95% interval"), sd.lower, sd.upper, contents.scale.digits),
            numbers(tr("% of all variance"), 100 * (sd.mean / whole) ** 2),
        ],
    )


def dif_table(contents: Contents) -> PageTable | None:
    groups = contents.compared or contents.modelled
    if not groups or not contents.dif:
        return None
    rows = contents.dif.flagged[:MOST_ROWS]
    findings = map(_finding, rows["flag"], rows["shift"], rows["slope_ratio"])
    return table(
        "dif-table",
        [
            *name_columns(contents, list(rows["item"])),
            names(tr("group"), [group_name(groups.column, label) for label in rows["group"]]),
            with_errors(tr("shift"), rows["shift"], rows["se"]),
            numbers(tr("slope ratio"), rows["slope_ratio"], 2),
            names(tr("finding"), findings),
        ],
    )


def drift_table(contents: Contents) -> PageTable | None:
    rows = drifted(contents.fit)[:MOST_ROWS]
    column = contents.design.regression.group_column
    groups = [group_name(column, x.group) if x.group else tr("this cohort") for x in rows]
    return table(
        "drift-table",
        [
            *name_columns(contents, [row.item for row in rows]),
            names(tr("in"), groups),
            names(tr("against"), [x.against or tr("its fixed values") for x in rows]),
            with_errors(tr("shift"), [row.shift for row in rows], [row.se for row in rows]),
            numbers(tr("slope ratio"), [row.slope_ratio for row in rows], 2),
            names(tr("finding"), [_finding(row.flag, row.shift, row.slope_ratio) for row in rows]),
        ],
    )


def _finding(flag: str, shift: float, slope_ratio: float) -> str:
    size, in_slope = DIF_FLAGS[flag]
    words = [tr(_SHIFTS[size, shift > 0])] if size else []
    if in_slope:
        words.append(tr("discriminates more") if slope_ratio > 1 else tr("discriminates less"))
    return ", ".join(words)


def _cells(contents: Contents, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each of some rows on each trait, trait by trait."""
    traits = np.array(contents.trait_order)
    return np.tile(rows, len(traits))[:MOST_ROWS], traits.repeat(len(rows))[:MOST_ROWS]


def _traits(contents: Contents, traits: np.ndarray) -> PageColumn:
    """Empty if the model has only one."""
    titles = list(contents.exam.titles.values())
    return names(tr("trait"), [titles[t] for t in traits] if titles[1:] else [])


def digits_for(contents: Contents, errors: np.ndarray) -> int:
    """Enough decimals to show the smallest error."""
    return max(decimals(errors[errors > 0].min(initial=1)), contents.scale.digits)
