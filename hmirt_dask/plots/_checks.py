"""Plots of the results of `item_fit`, `person_fit` and `trait_fit`."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from hmirt_dask._errors import InputError
from hmirt_dask.plots._axes import BLUE, ORANGE, PALE, axes, plain, position

LEAST_IN_BIN = 5
"""A bin with fewer subjects is not drawn."""


def item_curve(items: xr.Dataset, item: str, *, ax: Axes | None = None) -> Axes:
    """An item's curve, with the observed proportions. A graded item's is a share of its points."""
    _require(items, "curve", "item_fit")
    one = items.isel(item=position(item, items["item"].values, "item"))
    ax = axes(ax)
    ax.plot(one["theta"], one["curve"], color=BLUE, label="model")
    count = one["count"].values
    shown = count >= LEAST_IN_BIN
    ax.scatter(
        one["bin_theta"][shown],
        one["observed"][shown],
        s=8 + 50 * count[shown] / max(count.max(), 1),
        color=ORANGE,
        label="observed",
        zorder=3,
    )
    flag = one["flag"].item()
    ax.set(
        title=plain(item) + (f" ({flag})" if flag else ""),
        xlabel="trait (θ)",
        ylabel="proportion correct",
        ylim=(-0.03, 1.03),
    )
    ax.legend(frameon=False)
    return ax


def information(
    items: xr.Dataset, *, item: str | None = None, trait: str | None = None, ax: Axes | None = None
) -> Axes:
    """The Fisher information of one `item`, or of all the items of a first-level `trait`."""
    _require(items, "information", "item_fit")
    if (item is None) == (trait is None):
        raise InputError("Give either an item or a trait.")
    if item is None:
        values = items["test_information"][position(trait, items["trait"].values, "tested trait")]
    else:
        values = items["information"][position(item, items["item"].values, "item")]
    ax = axes(ax)
    ax.fill_between(items["theta"], values, color=PALE)
    ax.plot(items["theta"], values, color=BLUE)
    ax.set(title=plain(trait if item is None else item), ylabel="information")
    ax.set_xlabel("trait (θ)")
    ax.set_ylim(bottom=0)
    ax.margins(x=0)
    return ax


def person_fit(persons: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """A histogram of l_z, with the N(0, 1) that it roughly follows if the model holds."""
    _require(persons, "lz", "person_fit")
    lz, edges = persons["lz"].values, np.linspace(-6, 4, 51)
    counts = np.histogram(lz[np.isfinite(lz)].clip(edges[0], edges[-1]), edges)[0]
    ax, z = axes(ax), np.linspace(edges[0], edges[-1], 201)
    ax.stairs(counts, edges, fill=True, color=BLUE)
    ax.plot(z, counts.sum() * (edges[1] - edges[0]) * _normal(z), color=ORANGE, label="N(0, 1)")
    ax.set(title="Person fit", xlabel="$l_z$ (low is unusual)", ylabel="answer sheets")
    ax.legend(frameon=False, loc="upper left")
    return ax


def draw_population(trait: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """One trait's estimated density, from `trait_fit`, beside the one that the model takes."""
    ax, theta = axes(ax), trait["theta"].values
    ax.fill_between(theta, trait["density"], color=PALE)
    ax.plot(theta, trait["density"], color=BLUE, label="estimated")
    ax.plot(theta, _normal(theta), color=ORANGE, label="normal")
    ax.set(title=plain(trait["trait"].item(), 16), ylabel="density", ylim=(0, None))
    ax.set_xlabel("trait (θ)")
    ax.legend(frameon=False)
    return ax


def _normal(z: np.ndarray) -> np.ndarray:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def _require(result: object, variable: str, verb: str) -> None:
    if not isinstance(result, xr.Dataset) or variable not in result:
        raise InputError(f"This plot takes the result of {verb}(fit).")
