"""Plots of how the traits go together."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from hmirt_dask._model.design import Design
from hmirt_dask._results.traits import trait_summary
from hmirt_dask._store.fit import design_of, free_draws
from hmirt_dask._store.source import Source, as_fit
from hmirt_dask.plots._axes import BLUE, GREY, PALE, area_names, axes, plain

_MOST_NUMBERED = 12


def tree(fit: Source, *, ax: Axes | None = None) -> Axes:
    """The trait tree, from its roots on the left, with each λ's mean and SD on its branch."""
    fit = as_fit(fit)
    design = design_of(fit)
    ax = axes(ax, tree_size(design))
    (depth, row), areas = _places(design), area_names(design.traits)
    fixed = np.flatnonzero(design.fixed_lam).tolist()
    labels = {t: f"{design.fixed.lam[t]:z.3f}, fixed" for t in fixed}
    if (draws := free_draws(fit).get("lambda")) is not None and draws.size:
        found = zip(draws.mean(axis=(0, 1)), draws.std(axis=(0, 1)), strict=True)
        for t, (mean, sd) in zip(np.flatnonzero(design.free_lam).tolist(), found, strict=True):
            labels[t] = f"{mean:z.3f} ± {sd:.3f}"
    for t, (name, parent) in enumerate(zip(design.traits, design.parent, strict=True)):
        x, y, text = depth[t], row[t], plain(name, 16)
        if t < design.n_first:
            count = design.loads[:, t].sum()
            text += f" ({count:,} item{'s' * int(count != 1)})"
        text += f"\n{areas[name]}" if name in areas else ""
        box = {"boxstyle": "round,pad=0.35", "facecolor": PALE, "edgecolor": BLUE}
        ax.text(x, y, text, va="center", bbox=box, fontsize=9)
        if parent >= 0:
            fork = x - 0.5
            ax.plot([x - 1, fork, fork, x], [row[parent], row[parent], y, y], color=GREY, lw=1)
            ax.annotate(
                labels.get(t, "λ"), (fork, y), (4, 3), textcoords="offset points", fontsize=8.5
            )
    if design.correlated:
        rows = row[list(design.correlated)]
        ax.plot([-0.1, -0.1], [rows.min(), rows.max()], color=GREY, lw=1, ls="--")
        ax.hlines(rows, -0.1, 0, color=GREY, lw=1)
        ax.text(-0.11, rows.mean(), "correlated", rotation=90, ha="right", va="center", size=8.5)
    ax.set(
        xlim=(-0.2 if design.correlated else -0.05, depth.max() + 0.7), ylim=(row.max() + 0.5, -0.6)
    )
    ax.set_axis_off()
    return ax


def tree_size(design: Design) -> tuple[float, float]:
    """Inches in which the tree's labels do not collide."""
    depth, row = _places(design)
    height = 0.55 if area_names(design.traits) else 0.45
    return 2.6 * (depth.max() + 0.8), height * (row.max() + 1.4)


def _places(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Each trait's depth and row. A leaf has a row to itself, and a parent is amid its children."""
    depth, row = np.zeros((2, len(design.traits)))
    rows = iter(range(len(row)))

    def place(parent: int, level: int) -> float:
        children = np.flatnonzero(design.parent == parent)
        for t in children.tolist():
            depth[t], row[t] = level, place(t, level + 1)
        return row[children].mean() if len(children) else next(rows)

    place(-1, 0)
    return depth, row


def correlations(fit: Source, *, ax: Axes | None = None) -> Axes:
    """Correlations between traits: the model's below the diagonal, and among the scores above."""
    return draw_correlations(trait_summary(fit), ax=ax)


def draw_correlations(traits: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    names = [plain(name, 16) for name in traits["trait"].values]
    n = len(names)
    ax = axes(ax, correlations_size(n))
    below = np.tri(n, k=-1, dtype=bool)
    matrix = np.where(below, traits["implied_correlation"], np.nan)
    title = "Below the diagonal: in the model"
    if "score_correlation" in traits:
        matrix = np.where(below.T, traits["score_correlation"], matrix)
        title += "\nAbove: among the scores"
    image = ax.imshow(matrix, cmap="RdBu", vmin=-1, vmax=1, interpolation="none", aspect="auto")
    if n <= _MOST_NUMBERED:
        for i, j in np.argwhere(np.isfinite(matrix)):
            colour = "white" if abs(matrix[i, j]) > 0.6 else "black"
            ax.text(j, i, f"{matrix[i, j]:z.2f}", ha="center", va="center", color=colour, size=9)
    else:
        ax.figure.colorbar(image, ax=ax, shrink=0.6)
    size = 9 if n <= 30 else 6
    ax.set_xticks(range(n), names, rotation=45, ha="right", rotation_mode="anchor", size=size)
    ax.set_yticks(range(n), names, size=size)
    ax.set_title(title)
    ax.spines[:].set_visible(False)
    return ax


def correlations_size(traits: int) -> tuple[float, float]:
    side = float(np.clip(1.6 + 0.45 * traits, 3.2, 10))
    return side, 0.85 * side
