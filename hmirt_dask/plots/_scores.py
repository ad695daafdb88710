"""Plots of the subjects' scores, which are read a chunk at a time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm

from hmirt_dask._errors import InputError
from hmirt_dask._results.histograms import TraitScores, binned_scores
from hmirt_dask._store.fit import design_of
from hmirt_dask._store.source import Source, as_fit
from hmirt_dask.plots._axes import BLUE, ORANGE, axes, plain, position

SHADES = LinearSegmentedColormap.from_list("subjects", ["#a9c7e8", BLUE, "#081c36"])


def scores(fit: Source, trait: str, *, ax: Axes | None = None) -> Axes:
    """A histogram of the subjects' scores on `trait`."""
    return draw_scores(_binned(fit, trait), ax=ax)


def agreement(fit: Source, trait: str, *, ax: Axes | None = None) -> Axes:
    """Scores against a simulation's truth or Enem's official ones. Darker cells hold more.

    Official scores are on a scale of their own, so only the order can be compared.
    """
    return draw_agreement(_binned(fit, trait), ax=ax)


def _binned(fit: Source, trait: str) -> TraitScores:
    fit = as_fit(fit)
    traits = design_of(fit).traits
    if not (binned := binned_scores(fit, [traits[position(trait, traits, "trait")]])):
        raise InputError(f"No subject answered an item of {trait!r}, so it has no scores to draw.")
    return binned[0]


def draw_scores(binned: TraitScores, *, ax: Axes | None = None) -> Axes:
    ax, alone = axes(ax), binned.alone
    ax.stairs(alone.counts, alone.edges[0], fill=True, color=BLUE)
    sd = np.sqrt(max(alone.covariance.item(), 0))
    ax.set(
        title=f"{plain(binned.trait, 28)}: mean {alone.mean.item():z.2f}, SD {sd:.2f}",
        xlabel="score",
        ylabel="subjects",
    )
    return ax


def draw_agreement(binned: TraitScores, *, ax: Axes | None = None) -> Axes:
    if (joint := binned.joint) is None:
        raise InputError(f"The cohort has no true or official values of {binned.trait!r}.")
    ax, (x, y), cov = axes(ax), joint.edges, joint.covariance
    ax.imshow(
        np.ma.masked_equal(joint.counts.T, 0),
        extent=(x[0], x[-1], y[0], y[-1]),
        origin="lower",
        aspect="auto",
        interpolation="none",
        cmap=SHADES,
        norm=LogNorm(1, max(joint.counts.max(), 2)),
    )
    spread = cov[0, 0] * cov[1, 1]
    figures = f"r = {cov[0, 1] / np.sqrt(spread):z.3f}" if spread > 1e-12 else "no spread"
    if binned.reference == "true":
        ax.axline((0, 0), slope=1, color=ORANGE, lw=0.8)
        square = cov[0, 0] + cov[1, 1] - 2 * cov[0, 1] + np.diff(joint.mean).item() ** 2
        figures += f", RMSE {np.sqrt(max(square, 0)):.3f}"
    ax.set(
        title=f"{plain(binned.trait, 28)}: {figures}",
        xlabel=f"{binned.reference} score ({joint.counts.sum():,.0f} subjects)",
        ylabel="our score" + ", on another scale" * (binned.reference == "official"),
    )
    return ax
