"""Posteriors of listed sheets under some draws of a bank, at a cost that follows the answers.

Each sheet gets the coarsest of a family of grids that suits it, which its own answers decide.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.layout import ParameterDraws
from hmirt_dask._model.responses import SparseResponses
from hmirt_dask._posterior.ep.lists import Curves, Found, Sheets, Work, integrate
from hmirt_dask._posterior.quadrature.curves import probabilities
from hmirt_dask._posterior.quadrature.structure import ItemRows
from hmirt_dask._simd.tiles import aligned
from hmirt_dask._simd.trace import LANES

_NODES, _HALF_WIDTH = 64, 6.0
_MOST_HALVINGS, _MOST_DOUBLINGS = 4, 2
_RESOLVED = 0.65
"""In spacings, the least SD of a posterior whose mean and SD a grid finds to within 0.005 SD."""
_STEEPEST = 1.0
"""The largest slope times spacing. A steeper curve is a step, whose place falls between nodes."""

_KEPT_CELLS, _TABLE_CELLS, _CELLS_AT_ONCE = 2**26, 2**25, 2**18
"""In all the tables that are kept, in one that is not, and in a piece that fits the cache."""
_MOMENTS_AT_ONCE = 2**20


class Mesh(NamedTuple):
    """A grid, by how often the first one's spacing is halved and its range doubled."""

    halvings: int = 0
    doublings: int = 0

    @property
    def spacing(self) -> float:
        return 2 * _HALF_WIDTH / _NODES / 2**self.halvings

    @property
    def half_width(self) -> float:
        return _HALF_WIDTH * 2**self.doublings

    @property
    def nodes(self) -> np.ndarray:
        count = _NODES << self.halvings + self.doublings
        return (np.arange(count) + 0.5 - count / 2) * self.spacing


class Variables(NamedTuple):
    """At one draw, each item as a function of one variable that is N(0, 1).

    axes   (axis, first-level trait) the traits, and then one for each item on several.
    slope  (item,)
    """

    axes: np.ndarray
    slope: np.ndarray
    prior: np.ndarray


class Bank:
    """`axis` (item,) is each one's row of `Variables.axes`."""

    def __init__(self, draws: ParameterDraws) -> None:
        self.draws, self.design = draws, draws.design
        loads = self.design.loads
        self._shared = np.flatnonzero(loads.sum(axis=1) > 1)
        self.axis = loads.argmax(axis=1).astype(np.int32)
        self.axis[self._shared] = self.design.n_first + np.arange(len(self._shared))
        self._kept: dict[int, Curves] = {}

    def __reduce__(self) -> tuple[type, tuple[ParameterDraws]]:
        return Bank, (self.draws,)

    def variables(self, values: Parameters) -> Variables:
        first, prior = self.design.n_first, self.design.correlation(values)
        a, slope = values.a[self._shared], values.a.sum(axis=1)
        size = np.sqrt(np.einsum("it,tu,iu->i", a, prior[:first, :first], a).clip(0))
        # Slopes may cancel, and then the item is flat along any variable.
        flat = size < 1e-6
        a[flat], slope[self._shared] = np.eye(first)[0], size
        axes = np.vstack([np.eye(first), a / np.where(flat, 1.0, size)[:, None]])
        return Variables(axes, slope, np.ascontiguousarray(prior))

    def posteriors(
        self, sheets: SparseResponses, *, sites: bool = False
    ) -> Iterator[tuple[np.ndarray, Iterator[Found]]]:
        """Groups of rows, each with what is found under every draw. The first chooses the grid."""
        halvings = np.zeros(len(sheets), int)
        if self._halvings.any():
            np.maximum.at(halvings, sheets.rows, self._halvings[sheets.items])
        doublings, waiting = np.zeros_like(halvings), np.ones(len(sheets), bool)
        for mesh in map(Mesh._make, np.ndindex(_MOST_HALVINGS + 1, _MOST_DOUBLINGS + 1)):
            due = waiting & (halvings == mesh.halvings) & (doublings == mesh.doublings)
            for rows in self._groups(sheets, np.flatnonzero(due), mesh):
                group = sheets if len(rows) == len(sheets) else sheets.take(rows)
                first = next(self._under(group, mesh, range(1), sites))
                wide = (first.furthest > mesh.half_width) & (mesh.doublings < _MOST_DOUBLINGS)
                narrow = first.narrowest < (_RESOLVED * mesh.spacing) ** 2
                narrow &= ~wide & (mesh.halvings < _MOST_HALVINGS)
                doublings[rows[wide]] += 1
                halvings[rows[narrow]] += 1
                if (settled := np.flatnonzero(~wide & ~narrow)).size:
                    waiting[rows[settled]] = False
                    if len(settled) < len(rows):
                        answers = np.repeat(~wide & ~narrow, group.lengths)[: len(first.sites)]
                        first = Found._make(
                            [*(x[settled] for x in first[:-1]), first.sites[answers]]
                        )
                        group = group.take(settled)
                    yield rows[settled], self._all(first, group, mesh, sites)

    def log_evidence(self, sheets: SparseResponses) -> np.ndarray:
        """(draw, subject) the log chance of each sheet."""
        logs = np.empty((len(self.draws), len(sheets)))
        for rows, under in self.posteriors(sheets):
            logs[:, rows] = [found.evidence for found in under]
        return logs

    def table(self, values: Parameters, items: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """(row, node) float32 log chances of the categories of `items`, along their variables."""
        design, slope = self.design, self.variables(values).slope
        along = Parameters(**vars(values) | {"a": slope[:, None]})
        first = _firsts(design, items)
        table = aligned((first[-1], len(nodes)))
        step = max(_CELLS_AT_ONCE // (len(nodes) * int(design.categories.max())), 1)
        for k in range(0, len(items), step):
            some, edges = items[k : k + step], first[k : k + step + 1]
            rows = ItemRows(some, edges - edges[0], np.zeros((len(some), 1), int))
            chances = probabilities(design, rows, along, nodes[None])
            table[edges[0] : edges[-1]] = np.log(chances, out=chances)
        return table

    @cached_property
    def _halvings(self) -> np.ndarray:
        """(item,) those that its slope calls for."""
        steepness = np.abs(self.variables(self.draws[0]).slope) * Mesh().spacing / _STEEPEST
        return np.ceil(np.log2(steepness.clip(1))).clip(0, _MOST_HALVINGS).astype(int)

    def _groups(self, sheets: SparseResponses, rows: np.ndarray, mesh: Mesh) -> list[np.ndarray]:
        """Few enough rows at a time that neither their table nor their moments grow large."""
        categories, width = self.design.categories, len(self.design.traits)
        groups = np.arange(len(rows)) // max(_MOMENTS_AT_ONCE // (width * (width + 2)), 1)
        if len(rows) and categories.sum() * len(mesh.nodes) > _TABLE_CELLS:
            cells = np.cumsum(sheets.lengths[rows]) * categories.mean() * len(mesh.nodes)
            groups += (cells // _TABLE_CELLS).astype(int)
        return np.split(rows, np.flatnonzero(np.diff(groups)) + 1) if len(rows) else []

    def _all(
        self, first: Found, sheets: SparseResponses, mesh: Mesh, sites: bool
    ) -> Iterator[Found]:
        yield first
        yield from self._under(sheets, mesh, range(1, len(self.draws)), sites)

    def _under(
        self, sheets: SparseResponses, mesh: Mesh, draws: range, sites: bool
    ) -> Iterator[Found]:
        design, nodes, width = self.design, mesh.nodes, len(self.design.traits)
        used = np.zeros(len(design.items), bool)
        used[sheets.items] = True
        # With most items in use, the whole table costs little more, and serves later sheets too.
        whole = mesh == Mesh() and 2 * used.sum() > len(used)
        items = np.flatnonzero(used | whole)
        first = np.zeros(len(used), np.int32)
        first[items] = _firsts(design, items)[:-1]
        coded = Sheets(
            sheets.starts, first[sheets.items] + sheets.categories, self.axis[sheets.items]
        )
        most = design.n_first + min(len(self._shared), int(sheets.lengths.max(initial=0)))
        work = Work(
            logs=aligned((most, len(nodes))),
            axis=np.zeros(most, np.int32),
            **{name: np.zeros(most) for name in ("precision", "shift", "third", "scale")},
            place=np.full(design.n_first + len(self._shared), -1, np.int32),
            along=np.zeros(width),
            weights=aligned((len(nodes) + LANES,)),
        )
        for k in draws:
            if not (whole and (curves := self._kept.get(k))):
                axes, _, prior = self.variables(values := self.draws[k])
                curves = Curves(nodes.astype("f4"), self.table(values, items, nodes), axes, prior)
                if whole and (k + 1) * curves.table.size <= _KEPT_CELLS:
                    self._kept[k] = curves
            moments = np.empty((len(sheets), width + 2, width))
            by_answer = np.empty((len(sheets.items) * sites, 2))
            found = Found._make([moments, *np.empty((3, len(sheets))), by_answer])
            integrate(coded, curves, found, work)
            yield found


def _firsts(design: Design, items: np.ndarray) -> np.ndarray:
    """(item + 1,) where each one's rows start in a table of these items alone."""
    return np.concatenate([[0], np.cumsum(design.categories[items])])
