"""Plots along a trait's scale: its subjects beside its items, errors, raw scores and groups."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from hmirt_dask._results.histograms import TraitScores
from hmirt_dask.plots._axes import BLUE, GREY, ORANGE, axes, plain
from hmirt_dask.plots._scores import SHADES

_ROW, _REACH = 0.25, 4.0
"""A Wright map's rows, and how far it goes from the mean score for an item's sake, in SDs."""
_MOST_NAMED, _LINE, _NAME = 120, 48, 14
"""Items that a Wright map names, and the characters in one of its rows and in one name."""
_ITEMS_SIDE = 2.0
"""Times the width of the subjects' side."""
_MOST_DOTS, _MOST_LABELS = 500, 40


def draw_wright_map(
    binned: TraitScores,
    places: np.ndarray,
    names: Sequence[str],
    people: str,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Scores on the left and the items' finite `places` on the right, on one upright scale."""
    ax, (fine,), mean = axes(ax, (4.8, 4.8)), binned.alone.edges, binned.alone.mean.item()
    shown = np.r_[fine[0], fine[-1], places.clip(mean - _REACH, mean + _REACH)]
    row = _ROW * max(np.ceil(np.ptp(shown) / (2.25 * _REACH)), 1)
    edges = row * np.arange(np.floor(shown.min() / row), np.floor(shown.max() / row) + 2)
    below = np.interp(edges, fine, np.r_[0, binned.alone.counts.cumsum()])
    counts, middles = np.diff(below.round()), edges[:-1] + row / 2
    ax.barh(middles, -counts / counts.max(), 0.85 * row, color=BLUE)
    rows = np.digitize(shown[2:], edges[1:-1])
    if len(places) > _MOST_NAMED:
        items = np.bincount(rows, minlength=len(middles))
        ax.barh(middles, items / items.max(), 0.85 * row, left=0.02, color=ORANGE)
        side = 1.05
    else:
        beyond = np.select([places > shown[2:], places < shown[2:]], ["↑", "↓"], "")
        for k in np.unique(rows).tolist():
            own = sorted(np.flatnonzero(rows == k).tolist(), key=lambda i: places[i])
            text = _line([plain(names[i], _NAME) + beyond[i] for i in own])
            ax.text(0.05, middles[k], text, va="center", size=7.5, color=ORANGE, clip_on=True)
        side = _ITEMS_SIDE
    ax.axvline(0, color=GREY, lw=0.8)
    ax.set_xticks([-0.5, side / 2], [f"{people} (abler above)", "items (harder above)"])
    ax.tick_params(axis="x", length=0)
    ax.set(title="Wright map", ylabel="score and difficulty", xlim=(-1.05, side))
    ax.set_ylim(edges[0], edges[-1])
    return ax


def _line(names: list[str]) -> str:
    """As many as fit, and the number of the others."""
    ends = np.cumsum([len(name) + 2 for name in names])
    fit = len(names) if ends[-1] <= _LINE else int(np.count_nonzero(ends <= _LINE - 4))
    return ", ".join([*names[:fit], *[f"+{len(names) - fit}"] * (fit < len(names))])


def draw_errors(
    binned: TraitScores, test: tuple[np.ndarray, np.ndarray] | None, *, ax: Axes | None = None
) -> Axes:
    """The scores' standard errors. `test` is θ, and the information of all the items there."""
    ax, (edges,), known = axes(ax), binned.alone.edges, np.isfinite(binned.error)
    middles, top = (edges[:-1] + edges[1:]) / 2, 1.6 * binned.error[known].max()
    ax.plot(middles[known], binned.error[known], ".-", ms=3, color=BLUE, label="of the scores")
    if test is not None:
        theta, information = test
        ax.plot(theta, information.clip(1e-6) ** -0.5, "--", color=GREY, label="1/√information")
        ax.legend(frameon=False, ncols=2, loc="lower center", fontsize=8, borderaxespad=0)
    ax.set(title="Standard error along the scale", xlabel="score", ylabel="standard error")
    ax.set(xlim=(edges[0] - 0.2, edges[-1] + 0.2), ylim=(0, top))
    return ax


def draw_raw(raw: np.ndarray, ours: np.ndarray, label: str, *, ax: Axes | None = None) -> Axes:
    """Our scores against raw ones. Darker cells hold more."""
    ax = axes(ax)
    if len(raw) <= _MOST_DOTS:
        ax.plot(raw, ours, "o", ms=4, color=BLUE, alpha=0.6, mew=0)
    else:
        step = max(np.gcd.reduce((raw - raw.min()).astype(int)), 1)
        width = step * np.ceil((np.ptp(raw) / step + 1) / 60)
        columns = np.arange(raw.min() - step / 2, raw.max() + width, width)
        counts, x, y = np.histogram2d(raw, ours, [columns, 50])
        ax.imshow(
            np.ma.masked_equal(counts.T, 0),
            extent=(x[0], x[-1], y[0], y[-1]),
            origin="lower",
            aspect="auto",
            interpolation="none",
            cmap=SHADES,
            norm=LogNorm(1, max(counts.max(), 2)),
        )
    varied = np.ptp(raw) > 0 and np.ptp(ours) > 0
    figure = f": r = {np.corrcoef(raw, ours)[0, 1]:z.2f}" if varied else ""
    ax.set(title=f"Raw scores beside ours{figure}", xlabel=label, ylabel="score")
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return ax


def draw_groups(
    title: str,
    names: Sequence[str],
    mean: np.ndarray,
    ends: tuple[np.ndarray, np.ndarray],
    *,
    ax: Axes | None = None,
) -> Axes:
    """Each group's mean and interval, the highest on top."""
    ax, order, rows = axes(ax, groups_size(len(names))), np.argsort(mean), np.arange(len(names))
    many = len(names) > _MOST_LABELS
    ax.hlines(rows, ends[0][order], ends[1][order], color=BLUE, lw=1.2, alpha=0.6, rasterized=many)
    ax.plot(mean[order], rows, "o", ms=2 if many else 4, color=BLUE, rasterized=many)
    if many:
        ax.set(yticks=[], ylabel=f"{len(names):,} groups")
    else:
        ax.set_yticks(rows, [plain(names[k], 20) for k in order], size=8)
    ax.set(title=plain(title, 40), xlabel="mean and 95% interval", ylim=(-0.7, len(names) - 0.3))
    ax.grid(color="#eceef1")
    ax.set_axisbelow(True)
    ax.locator_params(axis="x", nbins=5)
    return ax


def groups_size(groups: int) -> tuple[float, float]:
    return 3.6, 3.0 if groups > _MOST_LABELS else 1.1 + 0.14 * groups
