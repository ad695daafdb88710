"""The diagram of a fit's traits: roots on the left, and each λ on its branch.

A bifactor model has two more columns on the right: its groups of items, and its general traits.
"""

from statistics import fmean
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from hmirt_dask._messages import localized, tr
from hmirt_dask._model.design import Design
from hmirt_dask._results.drawing import BLUE, GREY, PALE, area_names, plain
from hmirt_dask._results.parameters import structure_draws
from hmirt_dask._results.wording import count_of_items
from hmirt_dask._store.fit import design_of

_TRAIT_BOX = {"boxstyle": "round,pad=0.35", "facecolor": PALE, "edgecolor": BLUE}
_ITEMS_BOX = {"boxstyle": "square,pad=0.35", "facecolor": "white", "edgecolor": GREY}

_BOX = 0.7
_BRACKET = 0.16
"""In columns: the room for a trait's box, and for the bracket of a set on the right."""

_BRANCH = 0.45
"""In rows: between the branches that reach one trait, each of which carries a label."""


class ItemGroup(NamedTuple):
    """So many items, drawn in a `row`, that load on these `traits`."""

    row: float
    size: int
    traits: np.ndarray


class Diagram:
    """Where everything stands, in columns and rows.

    general  (trait,) bool: those of a bifactor model.
    right    The column at which the last box ends.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        graph = design.graph
        self.general = _general_traits(design)
        self.column = np.zeros(graph.size)
        for t in reversed(range(graph.size)):
            self.column[t] = self.column[graph.parent[graph.edges_of[t]]].max(initial=-1) + 1
        self.row = np.full(graph.size, np.nan)
        self.rows = 0.0
        for root in np.flatnonzero(graph.roots & ~self.general).tolist():
            self._place(root)
        self.groups = self._item_groups()
        self.items_column = self.column.max() + 0.85
        self.column[self.general] = self.items_column + 0.6
        for t in np.flatnonzero(self.general).tolist():
            self._put_near(t, fmean(group.row for group in self.groups if t in group.traits))
        self.right = self.column.max() + _BOX
        self.sets_on_right = [s for s in graph.sets if self.column[list(s)].all()]

    def _place(self, t: int) -> None:
        """A leaf has a row to itself, and a parent is amid its children."""
        graph = self.design.graph
        children = graph.child[graph.parent == t].tolist()
        if not children:
            height = 1 + _BRANCH * max(len(graph.edges_of[t]) - 1, 0)
            self.row[t] = self.rows + (height - 1) / 2
            self.rows += height
            return
        # A child that is shared with a later parent comes last, to lie between the two.
        for child in sorted(children, key=lambda c: graph.parent[graph.edges_of[c]].mean()):
            if np.isnan(self.row[child]):
                self._place(child)
        self._put_near(t, self.row[children].mean())

    def _put_near(self, t: int, row: float) -> None:
        while (np.abs(self.row - row)[self.column == self.column[t]] < 0.99).any():
            row += 0.25
        self.row[t] = row

    def _item_groups(self) -> list[ItemGroup]:
        """Each specific trait's items that load on a general one, and those of no specific one."""
        loads = self.design.loads
        general = self.general[: self.design.n_first]
        shared = loads[:, general].any(axis=1)
        groups = []
        for t in np.flatnonzero(~general & loads[shared].any(axis=0)):
            items = loads[shared & loads[:, t]]
            traits = np.append(t, np.flatnonzero(general & items.any(axis=0)))
            groups.append(ItemGroup(self.row[t], len(items), traits))
        if len(rest := loads[shared & ~loads[:, ~general].any(axis=1)]):
            groups.append(ItemGroup(self.rows, len(rest), np.flatnonzero(rest.any(axis=0))))
            self.rows += 1
        return groups

    @property
    def limits(self) -> tuple[tuple[float, float], tuple[float, float]]:
        on_left = len(self.sets_on_right) < len(self.design.graph.sets)
        columns = -0.2 if on_left else -0.05, self.right + _BRACKET * len(self.sets_on_right)
        return columns, (max(self.row.max(), self.rows - 1) + 0.5, -0.6)


def _general_traits(design: Design) -> np.ndarray:
    """(trait,) bool: a first-level root whose items include all those of another trait."""
    loads = design.loads.astype(np.float32)
    shared = loads.T @ loads
    sizes = shared.diagonal()
    includes = ((shared == sizes) & (sizes[:, None] > sizes)).any(axis=1)
    return np.pad(includes, (0, design.graph.size - design.n_first)) & design.graph.roots


def tree_size(design: Design) -> tuple[float, float]:
    """Inches in which the labels do not collide."""
    (left, right), (bottom, top) = Diagram(design).limits
    width = 3.3 if design.graph.shared.any() else 2.6
    height = 0.55 if area_names(design.traits) else 0.45
    return width * (right - left + 0.05), height * (bottom - top + 0.3)


def draw_tree(ax: Axes, fit: xr.DataTree) -> None:
    design = design_of(fit)
    diagram = Diagram(design)
    lam, rho = structure_draws(fit)
    areas = area_names(design.traits)
    for t, name in enumerate(design.traits):
        text = plain(name, 16)
        if t < design.n_first:
            text += f" ({count_of_items(design.loads[:, t].sum())})"
        text += f"\n{areas[name]}" if name in areas else ""
        ax.text(diagram.column[t], diagram.row[t], text, va="center", bbox=_TRAIT_BOX, fontsize=9)
        _draw_branches(ax, diagram, t, lam)
    for group in diagram.groups:
        _draw_items(ax, diagram, group)
    for members in design.graph.sets:
        _draw_set(ax, diagram, members, rho[:, np.isin(design.pairs[:, 0], members)])
    columns, rows = diagram.limits
    ax.set(xlim=columns, ylim=rows)
    ax.set_axis_off()


def _estimate(draws: np.ndarray) -> str:
    return f"{localized(draws.mean(), 'z.3f')} ± {localized(draws.std(), '.3f')}"


def _draw_branches(ax: Axes, diagram: Diagram, t: int, lam: np.ndarray) -> None:
    """To a trait from its parents. Where any are shared they slant, as forks would overlap."""
    design = diagram.design
    graph = design.graph
    edges = sorted(graph.edges_of[t], key=lambda edge: diagram.row[graph.parent[edge]])
    x = diagram.column[t]
    for k, edge in enumerate(edges):
        parent_x = diagram.column[graph.parent[edge]]
        parent_y = diagram.row[graph.parent[edge]]
        y = diagram.row[t] + _BRANCH * (k - (len(edges) - 1) / 2)
        fork, bend = (parent_x + 0.3, x - 0.42) if graph.shared.any() else (x - 0.5, x - 0.5)
        points = [(parent_x, parent_y), (fork, parent_y), (bend, y), (x - 0.06, y)]
        ax.plot(*zip(*points, (x, diagram.row[t]), strict=True), color=GREY, lw=1)
        if design.fixed_lam[edge]:
            label = tr("{value:z.3f}, fixed", value=design.fixed.lam[edge])
        else:
            label = _estimate(lam[:, edge]) if len(lam) else "λ"
        ax.annotate(label, (bend, y), (4, 3), textcoords="offset points", fontsize=8.5)


def _draw_items(ax: Axes, diagram: Diagram, group: ItemGroup) -> None:
    x = diagram.items_column
    ax.text(x, group.row, count_of_items(group.size), va="center", bbox=_ITEMS_BOX, fontsize=9)
    for t in group.traits:
        points = [(x, group.row), (diagram.column[t], diagram.row[t])]
        if diagram.general[t]:
            points.insert(1, (x + 0.25, group.row))
        ax.plot(*zip(*points, strict=True), color=GREY, lw=1)


def _draw_set(ax: Axes, diagram: Diagram, members: tuple[int, ...], rho: np.ndarray) -> None:
    """A dashed bracket. That of a pair carries the mean of its draws `rho` (draw, pair)."""
    on_right = members in diagram.sets_on_right
    x = diagram.right + _BRACKET * diagram.sets_on_right.index(members) if on_right else -0.1
    rows = diagram.row[list(members)]
    ax.plot([x, x], [rows.min(), rows.max()], color=GREY, lw=1, ls="--")
    ax.hlines(rows, x, diagram.column[list(members)], color=GREY, lw=1, ls="--")
    label = tr("correlated") if diagram.design.graph.roots[members[0]] else tr("residuals")
    if len(members) == 2 and len(rho):
        label += f" {localized(rho.mean(), 'z.2f')}"
    side = "left" if on_right else "right"
    x += 0.02 if on_right else -0.01
    middle = (rows.min() + rows.max()) / 2
    ax.text(x, middle, label, rotation=90, ha=side, va="center", size=8.5)
