"""A summary as text for a terminal."""

import textwrap
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from hmirt_dask._model.design import Design
from hmirt_dask._model.items.families import WORDS
from hmirt_dask._model.labels import RESIDUAL
from hmirt_dask._results.linking import linking_text
from hmirt_dask._results.scores import correlation_triangles, trait_summary
from hmirt_dask._results.summary import recoveries
from hmirt_dask._results.wording import rounded_up
from hmirt_dask._store.fit import design_of
from hmirt_dask._text import aligned_table, printable

_WIDTH = 100
_MOST_ITEMS = 40
_MOST_FLAGGED = 40
_MOST_LOGISTIC = 1000
_MOST_TRAITS = 15
_OF_TRAITS = {
    "lambda": ("Lambda: each trait's correlation with its parent", None, np.inf),
    "correlation": ("Free correlations", "with", 40),
    RESIDUAL: ("Correlations of residuals: what the parents leave unexplained", "with", 40),
    "group_mean": ("Means", "of", 60),
    "group_sd": ("SDs", "of", 60),
    "effect": ("Effects of one unit of a covariate, or of a category against the first", "of", 60),
    "cluster_sd": ("SDs between clusters", "of", 60),
    "skewness": ("Skewness of the free shape", None, 40),
    "kurtosis": ("Excess kurtosis of the free shape", None, 40),
}
"""By kind of parameter: a title, the heading of its `term`, and the most rows that are shown."""
_SHARED_LAMBDAS = "Lambda: a trait's correlation with its only parent, or its weights on several"
_KINDS = WORDS | {"threshold": "intercept of a step", RESIDUAL: "residual correlation"}


def summary_text(fit: xr.DataTree, table: xr.Dataset) -> str:
    """The verdict, λ, flagged items, traits and items. `table` is the fit's `summary`."""
    rows = table.to_dataframe()
    wrap = textwrap.TextWrapper(
        _WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    parts = ["\n".join(map(wrap.fill, table.attrs["verdict"].splitlines()))]
    if rows["mean"].isna().any():
        return parts[0]
    parts += [
        *_of_traits(rows, design_of(fit)),
        wrap.fill(printable(linking_text(fit))),
        _flagged(rows),
        _recovery(table),
        *_traits(trait_summary(fit)),
        _items(rows, design_of(fit)),
    ]
    return "\n\n".join(part for part in parts if part)


def frame_text(title: str, frame: pd.DataFrame, digits: int) -> str:
    """Any table whose text comes before its numbers. Whole numbers have no decimals."""
    numbers = frame.select_dtypes("number")
    columns = {str(name): list(map(str, frame[name])) for name in frame if name not in numbers}
    left = len(columns)
    for name, values in numbers.items():
        columns[str(name)] = _numbers(values, digits if (values.dropna() % 1).any() else 0)
    return aligned_table(title, columns, left)


def _numbers(values: object, digits: int = 3) -> list[str]:
    return ["" if np.isnan(v) else f"{v:z.{digits}f}" for v in np.asarray(values, float)]


def _estimates(rows: pd.DataFrame) -> dict[str, list[str]]:
    columns = {"truth": _numbers(rows["truth"])} if "truth" in rows else {}
    return columns | {
        "mean": _numbers(rows["mean"]),
        "sd": np.where(rows["fixed"], "fixed", _numbers(rows["sd"], 4)).tolist(),
        "2.5%": _numbers(rows["lower_95"]),
        "97.5%": _numbers(rows["upper_95"]),
        "ESS": _numbers(np.floor(rows["ess_bulk"]), 0),
        "R-hat": _numbers(rounded_up(rows["r_hat"])),
    }


def _of_traits(rows: pd.DataFrame, design: Design) -> Iterator[str]:
    """A table for each kind of parameter that is not an item's."""
    for kind, (title, term, most) in _OF_TRAITS.items():
        own = rows[rows["parameter"] == kind]
        if len(own) > most:
            yield f"{title}: all {len(own):,} go to a file with --csv FILE."
        elif len(own):
            names = {"trait": list(own["trait"])}
            if term:
                names[term] = [name or "everyone" for name in own["term"]]
            elif kind == "lambda" and design.graph.shared.any():
                title = _SHARED_LAMBDAS
                parents = [design.traits[p] for p in design.parent]
                first = dict(zip(design.traits, parents, strict=False))
                names["parent"] = [row.term or first[row.trait] for row in own.itertuples()]
            yield aligned_table(title, names | _estimates(own), left=len(names))


def _flagged(rows: pd.DataFrame) -> str:
    rows = rows[(rows["parameter"] == "a") & ~rows["flag"].isin(["", "drifted"])]
    if not len(rows):
        return "No slope is flagged."
    title = "Flagged slopes (negative: check the key; flat: surely small; uncertain: too few data)"
    more = ""
    if len(rows) > _MOST_FLAGGED:
        counts = ", ".join(f"{n:,} {flag}" for flag, n in rows["flag"].value_counts().items())
        more = f"\nIn all: {counts}. --csv FILE lists them."
        rows = rows.iloc[np.lexsort((rows["mean"], rows["flag"] == "uncertain"))[:_MOST_FLAGGED]]
    labels = {column: list(rows[column]) for column in ("item", "flag", "trait")}
    return aligned_table(title, labels | _estimates(rows), left=3) + more


def _recovery(table: xr.Dataset) -> str:
    kinds = recoveries(table)
    columns = {
        "parameter": [_KINDS.get(kind, kind) for kind in kinds],
        "count": _numbers([len(x.rows) for x in kinds.values()], 0),
        "RMSE": _numbers([x.rmse for x in kinds.values()]),
        "% in 95% interval": _numbers([100 * x.covered / len(x.rows) for x in kinds.values()], 0),
    }
    return aligned_table("Against the truth", columns) if kinds else ""


def _traits(traits: xr.Dataset) -> list[str]:
    names = [str(name) for name in traits["trait"].values]
    parts = []
    if "reliability" in traits:
        columns = {"trait": names, "reliability": _numbers(traits["reliability"])}
        if "rmse" in traits:
            columns["RMSE against the truth"] = _numbers(traits["rmse"])
        parts.append(aligned_table("Scores", columns))
    columns = {"trait": names, "total": _numbers(traits["omega_total"])}
    if len(names) > 1:
        columns["hierarchical"] = _numbers(traits["omega_hierarchical"])
    title = "Omega, from the standardised loadings (`hmirt check` gives alpha, SRMSR and RMSEA)"
    parts.append(aligned_table(title, columns))
    if 1 < len(names) <= _MOST_TRAITS:
        matrix = correlation_triangles(traits)
        title = "Correlations: in the model (below the diagonal)"
        if "score_correlation" in traits:
            title += " and among the scores (above)"
        columns = {"": [f"{k} {name}" for k, name in enumerate(names, 1)]}
        columns |= {str(k): _numbers(column, 2) for k, column in enumerate(matrix.T, 1)}
        parts.append(aligned_table(title, columns))
    return parts


def _difficulties(rows: pd.DataFrame) -> pd.Series:
    """Each row's mean over its item's slope, or over the length of its several slopes."""
    slopes = rows["mean"][rows["parameter"] == "a"].groupby(rows["item"])
    length = slopes.agg(lambda own: own.iloc[0] if len(own) == 1 else np.linalg.norm(own))
    return rows["mean"] / rows["item"].map(length.where(length != 0))


def _items(rows: pd.DataFrame, design: Design) -> str:
    rows = rows[rows["item"] != ""]
    items = list(dict.fromkeys(rows["item"]))
    logistic = "logistic" in rows
    if len(items) > (_MOST_LOGISTIC if logistic else _MOST_ITEMS):
        return f"The parameters of all {len(items):,} items go to a file with --csv FILE."
    rows = rows.assign(difficulty=rows["logistic"] if logistic else _difficulties(rows))

    def joined(column: str, *kinds: str) -> list[str]:
        chosen = rows[rows["parameter"].isin(kinds)]
        text = chosen[column] if column == "trait" else _numbers(chosen[column], 2)
        by_item = pd.Series(text, chosen.index, object).groupby(chosen["item"]).agg(" ".join)
        return list(by_item.reindex(items, fill_value=""))

    value = "logistic" if logistic else "mean"
    columns = {
        "item": items,
        "trait": joined("trait", "a"),
        "discrimination" if logistic else "slope": joined(value, "a"),
        "intercept": [] if logistic else joined(value, "b"),
        "difficulty": joined("difficulty", "b"),
        "guessing": joined(value, "c"),
        "loading": joined("loading", "a"),
    }
    columns = {head: body for head, body in columns.items() if any(body)}
    link = "logit" if logistic else design.link
    line = "discrimination * (theta - difficulty)" if logistic else "slope * theta - intercept"
    title = f"Items: the {link} of a right or higher answer is {line}"
    if "guessing" in columns:
        title += ", apart from guessing"
    if any(steps := joined("difficulty", "threshold")):
        partial = ~design.ordered[design.graded]
        if partial.all():
            head = "difficulties of the steps"
        elif partial.any():
            head = "difficulties of the thresholds or steps"
        else:
            head = "difficulties of the thresholds"
        width = max(map(len, [head, *steps]))
        columns[head.ljust(width)] = [cell.ljust(width) for cell in steps]
    return aligned_table(title, columns, left=2)
