"""The page's tables of groups, effects and DIF."""

import numpy as np

from hmirt_dask._analyses.findings.linking import drifted
from hmirt_dask._model.regression import NO_VALUE, Regression, Term
from hmirt_dask._results.report.findings import Findings
from hmirt_dask._results.report.groups import Population
from hmirt_dask._results.report.items import name_columns
from hmirt_dask._results.report.scores import in_order
from hmirt_dask._results.report.tables import (
    Column,
    Table,
    decimals,
    names,
    numbers,
    spans,
    table,
    with_errors,
)

MOST_ROWS = 500


def group_name(regression: Regression, label: str) -> str:
    """A bare number would not say what it is."""
    bare = label == NO_VALUE or label.lstrip("-").replace(".", "", 1).isdigit()
    return f"{regression.group_column} = {label}" if bare else label


def meaning(regression: Regression, term: Term) -> str:
    """What an effect is the effect of."""
    if term.level is None:
        return "for one unit more"
    first = dict(regression.levels).get(term.column)
    return f"against {first[0]}" if first else "against the mean value"


def group_table(found: Findings, population: Population) -> Table | None:
    """With everyone first, on each trait. None if that is all, and it is 0 and 1 by definition."""
    regression, count = found.design.regression, len(population.groups)
    if not count and not regression.linked:
        return None
    group, trait = at = _cells(found, np.roll(np.arange(count + 1), 1))
    labels = np.array([*(group_name(regression, g) for g in population.groups), "everyone"], object)
    sizes = np.array(
        [*(population.sizes.get(g, np.nan) for g in population.groups), found.exam.size]
    )
    mean, sd, gap = (x.at(at) for x in (population.mean, population.sd, population.difference))
    compared = np.where((group < count) & (group != population.base), 1.0, np.nan)
    readings = np.select(
        [group == count, group == population.base, gap.lower > 0, gap.upper < 0],
        ["", "reference", "higher", "lower"],
        "no clear difference",
    )
    return table(
        "group-table",
        [
            names("group", labels[group]),
            _traits(found, trait),
            numbers(found.exam.people, sizes[group]),
            with_errors("mean", mean.mean, mean.sd, _digits(mean.sd)),
            with_errors("SD", sd.mean, sd.sd, _digits(mean.sd)),
            numbers("difference", gap.mean * compared, _digits(mean.sd)),
            spans("95% interval", gap.lower * compared, gap.upper, _digits(mean.sd)),
            names("finding", readings),
        ],
    )


def effect_table(found: Findings, population: Population) -> Table | None:
    regression = found.design.regression
    term, trait = at = _cells(found, np.arange(len(regression.terms)))
    effect, terms = population.effect.at(at), [regression.terms[k] for k in term]
    readings = np.select(
        [effect.lower > 0, effect.upper < 0], ["higher", "lower"], "no clear effect"
    )
    return table(
        "effect-table",
        [
            names("covariate", [own.name for own in terms]),
            _traits(found, trait),
            names("comparison", [meaning(regression, own) for own in terms]),
            with_errors("effect", effect.mean, effect.sd, _digits(effect.sd)),
            spans("95% interval", effect.lower, effect.upper, _digits(effect.sd)),
            names("finding", readings),
        ],
    )


def cluster_table(found: Findings, population: Population) -> Table | None:
    _, trait = at = _cells(found, np.arange(len(population.cluster_sd.mean)))
    sd, whole = population.cluster_sd.at(at), population.sd.mean[-1, trait]
    return table(
        "cluster-table",
        [
            _traits(found, trait),
            with_errors("SD between clusters", sd.mean, sd.sd),
            spans("95% interval", sd.lower, sd.upper),
            numbers("% of all variance", 100 * (sd.mean / whole) ** 2),
        ],
    )


def dif_table(found: Findings) -> Table | None:
    if not found.checked or not found.checked.dif:
        return None
    rows, regression = found.checked.dif.flagged[:MOST_ROWS], found.design.regression
    findings = map(_finding, rows["flag"], rows["shift"], rows["slope_ratio"])
    return table(
        "dif-table",
        [
            *name_columns(found, list(rows["item"])),
            names("group", [group_name(regression, label) for label in rows["group"]]),
            with_errors("shift", rows["shift"], rows["se"]),
            numbers("slope ratio", rows["slope_ratio"], 2),
            names("finding", findings),
        ],
    )


def drift_table(found: Findings) -> Table | None:
    rows, regression = drifted(found.fit)[:MOST_ROWS], found.design.regression
    return table(
        "drift-table",
        [
            *name_columns(found, [row.item for row in rows]),
            names(
                "in", [group_name(regression, x.group) if x.group else "this cohort" for x in rows]
            ),
            names("against", [x.against or "its fixed values" for x in rows]),
            with_errors("shift", [row.shift for row in rows], [row.se for row in rows]),
            numbers("slope ratio", [row.slope_ratio for row in rows], 2),
            names("finding", [_finding(row.flag, row.shift, row.slope_ratio) for row in rows]),
        ],
    )


def _finding(flag: str, shift: float, slope_ratio: float) -> str:
    size, way = flag.split(", ")[0], "harder" if shift > 0 else "easier"
    slope = f"discriminates {'more' if slope_ratio > 1 else 'less'}"
    return ", ".join([f"{way} ({size})"] * (size != "slope") + [slope] * ("slope" in flag))


def _cells(found: Findings, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each of some rows on each trait, trait by trait."""
    traits = np.array(in_order(found))
    return np.tile(rows, len(traits))[:MOST_ROWS], traits.repeat(len(rows))[:MOST_ROWS]


def _traits(found: Findings, traits: np.ndarray) -> Column:
    """Empty if the model has only one."""
    titles = list(found.exam.titles.values())
    return names("trait", [titles[t] * (len(titles) > 1) for t in traits])


def _digits(errors: np.ndarray) -> int:
    """Enough decimals to show the smallest error."""
    return max(decimals(errors[errors > 0].min(initial=1)), 2)
