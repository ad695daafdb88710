"""Plots of item parameters and λ."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from hmirt_dask._errors import InputError
from hmirt_dask._model.labels import WORDS, labels
from hmirt_dask._results.summary import summary
from hmirt_dask._results.wording import name_of
from hmirt_dask._store.fit import design_of, free_draws
from hmirt_dask._store.source import Source, as_fit
from hmirt_dask.plots._axes import BLUE, ORANGE, axes, plain, position

_MOST_POINTS, _MOST_INTERVALS = 2_400, 400


def trace(fit: Source, parameter: str, *, ax: Axes | None = None) -> Axes:
    """Each chain's draws of a free parameter, named as by `summary`: "lambda[MT]", "a[q1, MT]".

    Long chains are thinned evenly, to 2,400 points in all.
    """
    fit = as_fit(fit)
    places = [
        (name_of(label), kind, k)
        for kind, names in labels(design_of(fit)).items()
        for k, label in enumerate(names)
    ]
    _, kind, k = places[position(parameter, (place[0] for place in places), "free parameter")]
    draws = free_draws(fit)[kind][..., k]
    if not draws.size:
        raise InputError("The fit holds no draws yet. Resume it to get some.")
    return draw_trace(draws, parameter, kind, ax=ax)


def draw_trace(draws: np.ndarray, name: str, kind: str, *, ax: Axes | None = None) -> Axes:
    ax, step = axes(ax), -(-draws.size // _MOST_POINTS)
    ax.plot(np.arange(draws.shape[1])[::step], draws[:, ::step].T, lw=0.6, alpha=0.8)
    ax.set(title=plain(name, 40), xlabel="draw" if step == 1 else f"draw (1 in {step:,} shown)")
    ax.set_ylabel(WORDS.get(kind, kind.replace("_", " ")))
    ax.margins(x=0)
    ax.locator_params(nbins=5)
    return ax


def recovery(fit: Source, parameter: str, *, ax: Axes | None = None) -> Axes:
    """A simulation's estimates against the truth, of one kind: "a", "b", "lambda" and so on."""
    return draw_recovery(summary(fit), parameter, ax=ax)


def recoverable(table: xr.Dataset) -> np.ndarray:
    """(label,) bool: the rows of a summary that were estimated and have a true value."""
    return (~table["fixed"] & np.isfinite(table["mean"] + table.get("truth", np.nan))).values


def draw_recovery(table: xr.Dataset, parameter: str, *, ax: Axes | None = None) -> Axes:
    rows = table.isel(label=recoverable(table)).to_dataframe()
    position(parameter, rows["parameter"].unique(), "estimated parameter with a known truth called")
    rows, ax = rows[rows["parameter"] == parameter], axes(ax)
    truth, mean, lower, upper = (rows[key] for key in ("truth", "mean", "lower_95", "upper_95"))
    many = len(rows) > _MOST_INTERVALS
    if not many:
        ax.vlines(truth, lower, upper, color=BLUE, lw=0.7, alpha=0.4)
    ax.plot(truth, mean, ".", color=BLUE, ms=4, rasterized=many)
    ax.axline((truth.mean(), truth.mean()), slope=1, color=ORANGE, lw=0.8)
    rmse, covered = np.sqrt(np.mean((mean - truth) ** 2)), truth.between(lower, upper).mean()
    ax.set(
        title=f"{WORDS.get(parameter, parameter)}: RMSE {rmse:.3f}, {covered:.0%} covered",
        xlabel="true value",
        ylabel="mean" if many else "mean and 95% interval",
    )
    return ax
