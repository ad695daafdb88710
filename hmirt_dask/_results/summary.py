"""The table of a fit's parameters."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from hmirt_dask._analyses.findings.slopes import item_flags, joined
from hmirt_dask._analyses.loadings import factor_draws
from hmirt_dask._errors import InputError, log
from hmirt_dask._files import PathLike
from hmirt_dask._model.design import Design
from hmirt_dask._model.items.families import FAMILIES, LOGISTIC
from hmirt_dask._model.labels import STRUCTURAL_KINDS, Label, labels, pack
from hmirt_dask._model.regression import POPULATION_KINDS
from hmirt_dask._model.shapes import SHAPE_KINDS
from hmirt_dask._results.verdict import verdict
from hmirt_dask._results.wording import name_of, verdict_text
from hmirt_dask._store import table_files as files
from hmirt_dask._store.fit import Source, as_fit, cohort_of, design_of, free_draws

_ENDS = (0.025, 0.975)
_KINDS = (*STRUCTURAL_KINDS, "a", "b", "c", "threshold", *POPULATION_KINDS, *SHAPE_KINDS)


def summary(
    fit: Source, *, logistic: bool = False, csv: PathLike | None = None, overwrite: bool = False
) -> xr.Dataset:
    """Tabulate a fit's parameters, and say whether it has converged.

    Parameters
    ----------
    fit : DataTree or path
        A fit, or its store. Of one in memory, chains, draws or subjects may be selected.
    logistic : bool
        Add `logistic` and its interval: a slope's discrimination, and an intercept's difficulty.
        They have D = 1, and are exact but for probit items.
    csv : path, optional
        Also write the table to this file, from which a model can fix items.
    overwrite : bool
        Replace an existing `csv`.

    Returns
    -------
    Dataset
        One row for each parameter, along `label`; `.to_dataframe()` makes a table.

        The `parameter` `a` is a slope, `b` the intercept of aθ - b, `threshold` a step's intercept
        and `c` guessing. A row has `mean`, `sd`, `ess_bulk`, `r_hat`, the interval `lower_95` to
        `upper_95`, whether it is `fixed`, its item's `codes` and `flag`, and `truth` if the cohort
        is simulated and at hand. An item's `curve` is the model's link, which sets its scale, and
        says if it has partial credit. A slope has its standardised `loading`, with `loading_sd`.

        A `correlation` or `residual_correlation` is between its `trait` and its `term`. The
        `lambda` of a trait with several parents has the parent in `term`. For a population's
        `effect`, `group_mean`, `group_sd` and `cluster_sd`, `term` is the covariate or the group,
        and empty for the cohort.

        A trait of free shape has a `skewness` and an excess `kurtosis`, within any groups, and the
        `shape` parameters that give them.

        The attributes hold whether the fit `converged`, and the `verdict`, which says so in words.

    Examples
    --------
    >>> table = hm.summary(fit)
    >>> table["label"].values[:3].tolist()
    ['lambda[A]', 'lambda[B]', 'lambda[C]']
    >>> slopes = table.to_dataframe().query("parameter == 'a'")
    >>> len(slopes)
    12
    """
    fit = as_fit(fit)
    if csv is not None:
        files.check_file(csv, overwrite, *filter(None, [fit.attrs.get("url")]))
    design = design_of(fit)
    assessed = verdict(fit)
    convergence = assessed.convergence
    fixed = {k: v[None, None] for k, v in pack(design, design.blank(), fixed=True).items()}
    if design.unit != 1:  # As they were given, before the round trip through the normal metric.
        fixed = {kind: values.round(13) for kind, values in fixed.items()}
    parts = [
        *_estimates(design, free_draws(fit), fixed=False, logistic=logistic),
        *_estimates(design, fixed, fixed=True, logistic=logistic),
    ]
    estimates = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    estimates["ess_bulk"][~estimates["fixed"]] = convergence.ess
    estimates["r_hat"][~estimates["fixed"]] = convergence.r_hat

    kinds = [*labels(design).values(), *labels(design, fixed=True).values()]
    rows = [label for kind in kinds for label in kind]
    order = _order(design, rows)
    rows = [rows[k] for k in order]
    columns = _columns(fit, rows, {name: values[order] for name, values in estimates.items()})
    table = xr.Dataset(
        {name: ("label", values) for name, values in columns.items()},
        coords={"label": pd.Index(map(name_of, rows), dtype=object)},
        attrs={"verdict": verdict_text(assessed), "converged": convergence.converged},
    )
    if csv is not None:
        if not convergence.converged:
            log.warning("%s is from a fit that has not converged.", csv)
        steps = pa.array([label.step for label in rows], pa.int64())
        files.write_csv(csv, [columns | {"step": steps}])
    return table


def _order(design: Design, rows: list[Label]) -> np.ndarray:
    """By kind, then by item, then by trait."""
    item: dict[str | None, int] = {name: i for i, name in enumerate(design.items)}
    trait: dict[str | None, int] = {name: t for t, name in enumerate(design.traits)}
    by_kind = [_KINDS.index(row.parameter) for row in rows]
    by_item = [item.get(row.item, 0) for row in rows]
    by_trait = [trait.get(row.trait, 0) for row in rows]
    return np.lexsort((by_trait, by_item, by_kind))


def _columns(
    fit: xr.DataTree, rows: list[Label], estimates: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The `estimates`, among the columns that say what each row is."""
    design = design_of(fit)
    items = [row.item or "" for row in rows]

    def by_item(texts: Iterable[str]) -> np.ndarray:
        known = dict(zip(design.items, texts, strict=True))
        return np.array([known.get(item, "") for item in items])

    columns = {
        "parameter": np.array([row.parameter for row in rows]),
        "item": np.array(items),
        "trait": np.array([row.trait or "" for row in rows]),
        "step": np.array([row.step or np.nan for row in rows]),
        **estimates,
    }
    columns["codes"] = by_item(" ".join(map(str, own)) for own in design.codes)
    columns["flag"] = by_item(joined(item_flags(fit)))
    if truth := _true_values(fit):
        columns["truth"] = np.array([truth.get(row, np.nan) for row in rows])
    columns["term"] = np.array([row.term or "" for row in rows])
    columns["curve"] = by_item(design.curve_names)
    # Every slope has a row, fixed or free, and in the order of `design.loads`.
    loadings = factor_draws(fit).loading
    for name, values in ("loading", loadings.mean(axis=0)), ("loading_sd", loadings.std(axis=0)):
        columns[name] = np.full(len(rows), np.nan)
        columns[name][columns["parameter"] == "a"] = values
    return columns


def _estimates(
    design: Design, draws: dict[str, np.ndarray], *, fixed: bool, logistic: bool
) -> Iterator[dict[str, np.ndarray]]:
    """The numeric columns of each kind, free or `fixed`, from (chain, draw, label) values."""
    names = labels(design, fixed=fixed)
    pooled = {k: v.reshape(-1, v.shape[2]) for k, v in draws.items()}
    pooled = {k: v if len(v) else np.full((1, v.shape[1]), np.nan) for k, v in pooled.items()}
    means = {kind: values.mean(axis=0, keepdims=True) for kind, values in pooled.items()}
    for kind, values in pooled.items():
        unknown = np.full(values.shape[1], np.nan)
        columns = {
            "mean": means[kind][0],
            "sd": values.std(axis=0, ddof=1) if len(values) > 1 else unknown,
            "ess_bulk": unknown,
            "r_hat": unknown,
        }
        if fixed:
            columns["sd"] = np.zeros_like(unknown)
        columns["lower_95"], columns["upper_95"] = np.quantile(values, _ENDS, axis=0)
        if logistic:
            columns["logistic"] = _logistic(design, kind, names, means)[0]
            ends = np.quantile(_logistic(design, kind, names, pooled), _ENDS, axis=0)
            columns["logistic_lower_95"], columns["logistic_upper_95"] = ends
        yield columns | {"fixed": np.full(len(unknown), fixed)}


def _logistic(
    design: Design, kind: str, names: dict[str, list[Label]], values: dict[str, np.ndarray]
) -> np.ndarray:
    """(draw, label) parameters of c + (1 - c) / (1 + exp(-a (θ - b))).

    The difficulty of an item on several traits is its distance from the origin, b / ‖a‖. That of a
    step of partial credit is the θ at which its two categories are equally likely.
    """
    if kind not in ("b", "threshold"):
        return values[kind] * {"a": LOGISTIC / design.unit, "c": 1.0}.get(kind, np.nan)
    slopes: dict[str | None, list[int]] = {}
    every = names.get("a", [])
    draws = values.get("a", values[kind][:, :0])
    if (taken := design.tied[:, None] & design.loads & ~design.free_slope).any():
        # Slopes that free items take from fixed ones.
        given = design.blank().a[taken] * design.unit
        every = every + [Label("a", design.items[i], None, None) for i in taken.nonzero()[0]]
        draws = np.hstack([draws, np.tile(given, (len(draws), 1))])
    for k, label in enumerate(every):
        slopes.setdefault(label.item, []).append(k)
    difficulty = np.full_like(values[kind], np.nan)
    for k, label in enumerate(names[kind]):
        a = draws[:, slopes[label.item]]
        length = a[:, 0] if a.shape[1] == 1 else np.linalg.norm(a, axis=1)
        np.divide(values[kind][:, k], length, out=difficulty[:, k], where=length != 0)
    return difficulty


class Recovery(NamedTuple):
    """A summary's `rows` of one kind against the truth, which `covered` of their intervals hold."""

    rows: pd.DataFrame
    rmse: float
    covered: int


def recoveries(table: xr.Dataset) -> dict[str, Recovery]:
    """By kind, for the parameters of a summary that were estimated and have a true value."""
    if "truth" not in table:
        return {}
    known = table.to_dataframe().dropna(subset=["mean", "truth"])
    found = {}
    for kind, rows in known[~known["fixed"]].groupby("parameter", sort=False):
        rmse = np.sqrt(np.mean((rows["mean"] - rows["truth"]) ** 2))
        covered = rows["truth"].between(rows["lower_95"], rows["upper_95"]).sum()
        found[str(kind)] = Recovery(rows, rmse, covered)
    return found


def _true_values(fit: xr.DataTree) -> dict[Label, float]:
    """By the fit's labels. Empty unless its cohort is simulated and is still where it was."""
    try:
        truth = cohort_of(fit).about.get("truth")
    except (InputError, OSError):
        return {}
    if not truth:
        return {}
    true = Design.from_json(truth["design"])
    fitted = design_of(fit)
    values = {
        label: value
        for kind, names in labels(true).items()
        for label, value in zip(names, truth["parameters"][kind], strict=True)
    }
    # A category that nobody reached is not in the fit, which shifts the later steps.
    true_codes = dict(zip(true.items, true.codes, strict=True))
    true_kinds = dict(zip(true.items, true.kinds, strict=True))
    unknown = set(fitted.items if true.link != fitted.link else ())
    for item, codes, kind in zip(fitted.items, fitted.codes, fitted.kinds, strict=True):
        known = true_codes.get(item, codes)
        # With partial credit, a category less in the middle makes it another curve.
        gap = not FAMILIES[kind].ordered and not any(
            codes == known[k:][: len(codes)] for k in range(len(known))
        )
        if (codes[0] < codes[1]) != (known[0] < known[1]) or true_kinds.get(item) != kind or gap:
            unknown.add(item)
        elif codes != known:
            steps = [Label("threshold", item, None, k) for k in range(1, len(known))]
            below = {c: values.pop(s, None) for c, s in zip(known[1:], steps, strict=True)}
            for step, code in enumerate(codes[1:], 1):
                if (value := below.get(code)) is not None:
                    values[steps[0]._replace(step=step)] = value
    return {label: value for label, value in values.items() if label.item not in unknown}
