"""The page's tables of traits and of subjects."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from hmirt_dask._results.histograms import TraitScores
from hmirt_dask._results.report.findings import Findings
from hmirt_dask._results.report.parameters import links
from hmirt_dask._results.report.sheets import beside
from hmirt_dask._results.report.tables import (
    Cell,
    Column,
    Table,
    names,
    numbers,
    spans,
    table,
    with_errors,
)
from hmirt_dask._store.scores import items_under

_MOST_RAW_SCORES = 121
FEWEST_FOR_RELIABILITY = 5
"""Subjects. It rests on the spread of their scores."""


def in_order(found: Findings) -> list[int]:
    """The traits' numbers, upper ones first."""
    every = list(range(len(found.design.traits)))
    return every[found.design.n_first :][::-1] + every[: found.design.n_first]


def typical_error(scores: TraitScores) -> float:
    return float(np.sqrt(np.nansum(scores.error**2 * scores.alone.counts) / subjects(scores)))


def subjects(scores: TraitScores) -> float:
    return float(scores.alone.counts.sum())


def trait_table(found: Findings) -> Table | None:
    design = found.design
    order = [t for t in in_order(found) if design.traits[t] in found.scores]
    if not order:
        return None
    own = [found.scores[design.traits[t]] for t in order]
    raw = [beside(found.sheets, t) if t < design.n_first else None for t in order]
    enough = found.exam.size >= FEWEST_FOR_RELIABILITY
    means = [
        Cell(f"{x.raw.mean():,.1f}", f"of {x.most:,.0f}" if x.in_points else "%") if x else Cell("")
        for x in raw
    ]
    return table(
        "trait-table",
        [
            names("trait", [found.exam.titles[x.trait] for x in own]),
            numbers("items", items_under(design).sum(axis=1)[order]),
            numbers(found.exam.people, map(subjects, own)),
            numbers("reliability", found.traits["reliability"].values[order] if enough else [], 2),
            numbers("standard error", map(typical_error, own), 2),
            numbers("mean score", [x.alone.mean.item() for x in own], 2),
            numbers("SD of scores", [max(x.alone.covariance.item(), 0) ** 0.5 for x in own], 2),
            Column("mean raw score", means),
        ],
    )


def class_table(found: Findings) -> Table | None:
    if found.sheets is None or not found.sheets.ids:
        return None
    return table("class-table", _class_columns(found))


def _class_columns(found: Findings) -> Iterator[Column]:
    assert found.sheets
    ids, score, sd, raw = found.sheets
    design = found.design
    yield names(found.exam.person, ids)
    for t in in_order(found):
        of = f"{found.exam.titles[design.traits[t]]}: " * (len(design.traits) > 1)
        if raw is not None and t < design.n_first:
            rows = zip(raw.points[:, t], raw.least[:, t], raw.most[:, t], strict=True)
            cells = [
                Cell(f"{x:g}", f"of {most:g}") if most > least else "" for x, least, most in rows
            ]
            yield Column(f"{of}raw score", cells)
        yield with_errors(f"{of}score", score[:, t], sd[:, t])
    notes = np.where(np.isnan(score).all(axis=1), "no answers", "")
    if found.checked and raw is not None:
        notes = np.where(found.checked.persons["flagged"].values, "unusual answers", notes)
    if raw is not None:
        empty = (raw.points == raw.least).all(axis=1) & (raw.most > raw.least).any(axis=1)
        notes = np.where(empty, "no points: absent?", notes)
    yield names("note", notes)


def raw_table(found: Findings, trait: int) -> Table | None:
    """What each raw score goes with. A class has its list instead."""
    pairs = beside(found.sheets, trait)
    if not pairs or not pairs.in_points or (found.sheets and found.sheets.ids):
        return None
    by_raw = pd.Series(pairs.score, dtype=float).groupby(pairs.raw)
    if len(share := by_raw.size() / len(pairs.raw)) > _MOST_RAW_SCORES:
        return None
    return table(
        f"raw-table-{trait}",
        [
            numbers("raw score", share.index, 2 if (share.index % 1).any() else 0),
            numbers(f"% of {found.exam.people}", 100 * share, 1),
            numbers("% at or below", 100 * share.cumsum(), 1),
            numbers("mean score", by_raw.mean(), 2),
            spans("middle 90% of scores", by_raw.quantile(0.05), by_raw.quantile(0.95)),
        ],
    )


def link_tables(found: Findings) -> list[Table]:
    """Of each λ, and of each free correlation."""
    design = found.design
    titles, (lam, rho) = np.array(list(found.exam.titles.values())), links(found.fit, design)
    child = np.flatnonzero(design.parent >= 0)
    kinds = [
        ("lambda", "parent", "λ", child, design.parent[child], lam.at(child)),
        ("correlation", "with", "correlation", design.pairs[:, 0], design.pairs[:, 1], rho),
    ]
    tables = [
        table(
            f"{kind}-table",
            [
                names("trait", titles[one]),
                names(relation, titles[other]),
                with_errors(heading, values.mean, values.sd, 3),
                spans("95% interval", values.lower, values.upper, 3),
            ],
        )
        for kind, relation, heading, one, other, values in kinds
    ]
    return list(filter(None, tables))
