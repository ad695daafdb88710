"""The table of item parameters and λ."""

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from hmirt_dask._analyses.findings.slopes import item_flags
from hmirt_dask._errors import log
from hmirt_dask._files import PathLike
from hmirt_dask._model.design import Design
from hmirt_dask._model.items.families import LOGISTIC
from hmirt_dask._model.labels import Label, labels, pack
from hmirt_dask._model.regression import POPULATION_KINDS
from hmirt_dask._results.truth import true_values
from hmirt_dask._results.verdict import verdict
from hmirt_dask._results.wording import name_of, verdict_text
from hmirt_dask._store import table_files as files
from hmirt_dask._store.fit import design_of, free_draws
from hmirt_dask._store.source import Source, as_fit

_ENDS = (0.025, 0.975)
_KINDS = ("lambda", "correlation", "a", "b", "c", "threshold", *POPULATION_KINDS)


def summary(
    fit: Source, *, logistic: bool = False, csv: PathLike | None = None, overwrite: bool = False
) -> xr.Dataset:
    """One row for each parameter, along `label`; `.to_dataframe()` makes a table.

    The `parameter` `a` is a slope, `b` the intercept of aθ - b, `threshold` a step's intercept and
    `c` guessing. A row has `mean`, `sd`, `ess_bulk`, `r_hat`, the interval `lower_95` to
    `upper_95`, whether it is `fixed`, its item's `codes` and `flag`, and `truth` if the cohort is
    simulated and at hand.
    A correlation is between its `trait` and its `term`. For a population's `effect`, `group_mean`,
    `group_sd` and `cluster_sd`, `term` is the covariate or the group, and empty for the cohort.
    An item's `curve` is the model's link, which sets its scale, and says if it has partial credit.
    The attributes hold whether the fit `converged`, and the `verdict`, which says so in words.

    logistic  Add `logistic` and its interval: a slope's discrimination, and an intercept's
              difficulty. They have D = 1, and are exact but for probit items.
    csv       Also write the table to this file, from which a model can fix items.
    """
    fit = as_fit(fit)
    if csv is not None:
        files.check_file(csv, overwrite, *filter(None, [fit.attrs.get("url")]))
    design, free = design_of(fit), free_draws(fit)
    judged = verdict(fit)
    convergence = judged.convergence
    fixed = {k: v[None, None] for k, v in pack(design, design.blank(), fixed=True).items()}
    if design.unit != 1:  # As they were given, before the round trip through the normal metric.
        fixed = {kind: values.round(13) for kind, values in fixed.items()}
    parts = [_rows(design, free, False, logistic), _rows(design, fixed, True, logistic)]
    rows = [row for part in parts for row in part]
    for row, ess, r_hat in zip(parts[0], convergence.ess, convergence.r_hat, strict=True):
        row |= {"ess_bulk": ess, "r_hat": r_hat}

    place = {item: i for i, item in enumerate(design.items)}
    order = {trait: t for t, trait in enumerate(design.traits)}
    rows.sort(
        key=lambda row: (
            _KINDS.index(row["parameter"]),
            place.get(row["item"], 0),
            order.get(row["trait"], 0),
        )
    )
    flags, truth = item_flags(fit), true_values(fit)
    names = [Label(*(row[field] for field in Label._fields)) for row in rows]
    for row, label in zip(rows, names, strict=True):
        codes = design.codes[place[label.item]] if label.item else ()
        row |= {"codes": " ".join(map(str, codes)), "flag": flags.get(row["item"], "")}
        row |= {"item": label.item or "", "trait": label.trait or "", "step": label.step or np.nan}
        row |= {"truth": truth.get(label, np.nan)} if truth else {}
        row["term"] = row.pop("term") or ""
        row["curve"] = design.curve_names[place[label.item]] if label.item else ""

    table = xr.Dataset(
        {key: ("label", np.array([row[key] for row in rows])) for key in rows[0]},
        coords={"label": pd.Index(map(name_of, names), dtype=object)},
        attrs={"verdict": verdict_text(judged), "converged": convergence.converged},
    )
    if csv is not None:
        if not convergence.converged:
            log.warning("%s is from a fit that has not converged.", csv)
        columns = {str(name): values.values for name, values in table.data_vars.items()}
        steps = pa.array([label.step for label in names], pa.int64())
        files.write_csv(csv, [columns | {"step": steps}])
    return table


def _rows(design: Design, draws: dict[str, np.ndarray], fixed: bool, logistic: bool) -> list[dict]:
    """The free rows or the fixed ones, from (chain, draw, label) values."""
    names = labels(design, fixed=fixed)
    pooled = {k: v.reshape(-1, v.shape[2]) for k, v in draws.items()}
    pooled = {k: v if len(v) else np.full((1, v.shape[1]), np.nan) for k, v in pooled.items()}
    means = {kind: values.mean(axis=0, keepdims=True) for kind, values in pooled.items()}
    rows = []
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
        rows += [
            label._asdict() | {key: column[k] for key, column in columns.items()} | {"fixed": fixed}
            for k, label in enumerate(names[kind])
        ]
    return rows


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
    every, draws = names.get("a", []), values.get("a", values[kind][:, :0])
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
