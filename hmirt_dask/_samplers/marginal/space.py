"""Where the sampler moves: coordinates x for the values, and the items' cells on the grid.

`_samplers/marginal/chart.py` defines an item's coordinates, and `rest.py` the *plain* ones after.
`ties.py` has what equal slopes add.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from hmirt_dask._model.items.priors import ItemPriors
from hmirt_dask._samplers.marginal import chart as charts
from hmirt_dask._samplers.marginal import curves as kernels
from hmirt_dask._samplers.marginal.chart import Chart
from hmirt_dask._samplers.marginal.curves import Cells, Counts, Curves
from hmirt_dask._samplers.marginal.passes import Passes, Tally
from hmirt_dask._samplers.marginal.rest import Rest
from hmirt_dask._samplers.marginal.rest_scores import bin_probabilities, rest_information
from hmirt_dask._samplers.marginal.ties import Ties

_NEGLIGIBLE = 1e-3
"""An item does without its emptiest nodes, up to this many expected answers in all."""

_FEW_ANSWERS = 40
"""With fewer, the prior shapes an item's posterior more than its share of right answers does."""

_VECTOR = 8
"""Nodes are padded to a multiple of this, with no counts, so that loops have no remainder."""

_NUDGE = 1e-6
_LEAST_CURVATURE = 0.25
"""No coordinate needs steps of more than about 2, however flat the posterior is at one point."""


@dataclass(frozen=True)
class Space:
    """`source` (cell,) is each cell's place in a tally's counts, and -1 for padding."""

    chart: Chart
    cells: Cells
    source: np.ndarray
    rest: Rest
    ties: Ties

    @classmethod
    def around(cls, passes: Passes, tally: Tally, negligible: float = _NEGLIGIBLE) -> "Space":
        """The coordinates and cells that suit the subjects as `tally` places them."""
        unknowns = passes.source.unknowns
        design, items = unknowns.design, unknowns.items
        middle = np.zeros(len(items), np.int64)
        mean, covariance = np.zeros((len(items), 2)), np.zeros((len(items), 2, 2))
        thetas, sources, blurs = [np.empty((2, 0))], [np.empty(0, np.int64)], [np.empty((0, 0))]
        answers = np.array([tally.counts[passes.span(i)].sum() for i in range(len(design.items))])
        parameters, points = unknowns.parameters(tally.values[None])[0], passes.grid.points
        answered = np.minimum(answers / passes.subjects, 1.0)
        information = rest_information(design, parameters, answered, points)
        width, traits = design.loads[items].sum(axis=1), unknowns.layout.items.traits[items]
        for i, item in enumerate(items):
            span, theta = passes.span(item), passes.nodes(item)
            counts = tally.counts[span]
            below = np.cumsum(counts.sum(axis=1))
            middle[i] = np.abs(below[:-1] - below[-1] / 2).argmin()
            by_node = counts.sum(axis=0)
            share = by_node / max(below[-1], 1)
            mean[i] = theta @ share
            centred = theta - mean[i, :, None]
            covariance[i] = centred * share @ centred.T

            emptiest = np.argsort(by_node, kind="stable")
            dropped = np.searchsorted(np.cumsum(by_node[emptiest]), negligible)
            kept = np.sort(emptiest[min(dropped, len(by_node) - 1) :])
            padded = np.pad(kept, (0, -len(kept) % _VECTOR), mode="edge")
            thetas.append(theta[:, padded])
            sources.append(
                np.where(np.arange(len(padded)) < len(kept), span[:, padded], -1).ravel()
            )
            if width[i] == 1:
                blurs.append(bin_probabilities(information[item], points)[:, padded])
            else:
                blurs.append(np.empty((0, len(padded))))
        sharing = design.shared_slope.sum(axis=0)[traits]
        chart = Chart(
            first=unknowns.first,
            width=width,
            cuts=design.categories[items] - 1,
            guessing=design.guessing[items],
            by_shares=design.guessing[items] & (answers[items] >= _FEW_ANSWERS),
            kind=design.kinds[items],
            held=width * design.tied[items],
            share=(sharing > 0) / sharing.clip(1),
            rising=design.rising_slope[items[:, None], traits],
            middle=middle,
            mean=mean,
            covariance=covariance,
        )
        cells = Cells(
            first=np.cumsum([len(source) for source in sources]),
            first_node=np.cumsum([theta.shape[1] for theta in thetas]),
            theta=np.ascontiguousarray(np.hstack(thetas)),
            first_bin=np.cumsum([len(blur) for blur in blurs] * np.r_[0, chart.cuts + 1]),
            first_blur=np.cumsum([blur.size for blur in blurs]),
            blur=np.concatenate([blur.ravel() for blur in blurs]),
        )
        return cls(chart, cells, np.concatenate(sources), unknowns.rest(), unknowns.ties())

    def on(self, passes: Passes, tally: Tally) -> "Space":
        """The same coordinates, with all the cells of another grid."""
        return replace(Space.around(passes, tally, negligible=0), chart=self.chart)

    @cached_property
    def plain(self) -> slice:
        """Where λ and the table stand among the values or the coordinates."""
        return slice(int(self.chart.first[-1]), None)

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.diff(self.chart.first)

    @cached_property
    def used(self) -> np.ndarray:
        """(item, the largest size) bool: the entries of a padded array that are coordinates."""
        return np.arange(self.sizes.max(initial=1)) < self.sizes[:, None]

    @cached_property
    def single(self) -> np.ndarray:
        """The coordinates that one item can move by itself: all of theirs but equal slopes."""
        return np.flatnonzero(
            (np.arange(self.used.shape[1]) >= self.chart.held[:, None])[self.used]
        )

    @cached_property
    def _filled(self) -> np.ndarray:
        return np.arange(self.used.shape[1]) < (self.sizes - self.chart.held)[:, None]

    def padded(self, x: np.ndarray) -> np.ndarray:
        """(..., coordinate) -> (..., item, the largest size), of the `single` ones."""
        rows = np.zeros((*x.shape[:-1], *self.used.shape))
        rows[..., self._filled] = x[..., self.single]
        return rows

    def stepped(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """`x` plus the items' `padded` steps."""
        x = x.copy()
        x[self.single] += steps[self._filled]
        return x

    def mixed(self, x: np.ndarray, items: np.ndarray, other: np.ndarray) -> np.ndarray:
        """`x`, but `other` in the `single` coordinates of the chosen (item,) `items`."""
        chosen = self.single[items.repeat(self.sizes)[self.single]]
        x = x.copy()
        x[chosen] = other[chosen]
        return x

    def own(self, i: int) -> slice:
        return slice(self.chart.first[i], self.chart.first[i + 1])

    def table(self, i: int, by_cell: np.ndarray) -> np.ndarray:
        """(..., cell) -> item i's (..., category, node)."""
        own = by_cell[..., self.cells.first[i] : self.cells.first[i + 1]]
        nodes = self.cells.first_node[i + 1] - self.cells.first_node[i]
        return own.reshape(*own.shape[:-1], self.chart.cuts[i] + 1, nodes)

    def blur(self, i: int) -> np.ndarray:
        """Item i's (bin, node) probabilities."""
        nodes = self.cells.first_node[i + 1] - self.cells.first_node[i]
        first = self.cells.first_blur
        return self.cells.blur[first[i] : first[i + 1]].reshape(-1, nodes)

    def expected(self, tally: Tally) -> np.ndarray:
        """(cell,) its expected counts."""
        return np.where(self.source < 0, 0.0, tally.counts[self.source])

    def counts(self, expected: np.ndarray, p: np.ndarray | None = None) -> Counts:
        """From (cell,) counts that were expected under `p`. Without it, for EM's objective."""
        none = np.empty(0)
        if p is None:
            return Counts(expected, none, none, none)
        return Counts(expected, expected / p, kernels.binned(self.cells, expected), none)

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        x = np.empty(len(values))
        charts.to_coordinates(self.chart, np.ascontiguousarray(values), x)
        x[self.plain] = self.rest.coordinates(values[self.plain])
        x[self.ties.idle] = 0.0
        return x

    def values(self, x: np.ndarray) -> np.ndarray:
        values = np.empty(len(x))
        charts.to_values(self.chart, self.ties.spread(x), values)
        values[self.plain] = self.rest.values(x[self.plain])
        return values

    def blank_curves(self) -> Curves:
        p, log_p, root_p, rise, counts = np.empty((5, len(self.source)))
        values, sums = np.empty(self.plain.start), np.empty(self.cells.first_bin[-1])
        return Curves(values, p, log_p, root_p, rise, counts, sums)

    @cached_property
    def _no_counts(self) -> Counts:
        return self.counts(np.zeros(len(self.source)))

    def heights(
        self, priors: ItemPriors, x: np.ndarray, counts: Counts
    ) -> tuple[np.ndarray, Curves]:
        """(item,) its log-likelihood plus the log prior of its coordinates; and the curves."""
        curves, x = self.blank_curves(), self.ties.spread(x)
        return kernels.heights(self.chart, self.cells, priors, x, counts, curves), curves

    def rises(
        self, priors: ItemPriors, x: np.ndarray, counts: Counts, curves: Curves
    ) -> np.ndarray:
        """The gradient of all `heights`, which gave `curves`, and of `ties.log_prior`."""
        found = kernels.gradient(
            self.chart, self.cells, priors, self.ties.spread(x), counts, curves
        )
        return self.ties.gather(x, found)

    def curves(self, priors: ItemPriors, x: np.ndarray) -> Curves:
        return self.heights(priors, x, self._no_counts)[1]

    def log_prior(self, priors: ItemPriors, x: np.ndarray) -> float:
        """Of all coordinates."""
        items = self.heights(priors, x, self._no_counts)[0].sum()
        return float(items + self.rest.log_prior(x[self.plain]) + self.ties.log_prior(x))

    def gradient(self, priors: ItemPriors, x: np.ndarray, tally: Tally) -> np.ndarray:
        """Of the exact log posterior, given the tally at `x`."""
        counts = self.counts(self.expected(tally))
        gradient = self.rises(priors, x, counts, self.curves(priors, x))
        gradient[self.plain] = self.rest.gradient(x[self.plain], tally.plain_gradient)
        return gradient

    def tangents(self, priors: ItemPriors, x: np.ndarray) -> np.ndarray:
        """(the largest size, cell) the derivative of log P by each item's k-th coordinate."""
        before, rank = self.curves(priors, x).log_p, np.full(len(x), -1)
        rank[: self.plain.start] = np.nonzero(self.used)[1]
        steps = [_NUDGE * (rank == k) for k in range(self.used.shape[1])]
        x, moved = self.ties.spread(x), []
        for step in steps:
            moved.append(curves := self.blank_curves())
            kernels.heights(self.chart, self.cells, priors, x + step, self._no_counts, curves)
        return (np.array([curves.log_p for curves in moved]) - before) / _NUDGE

    def curvatures(self, priors: ItemPriors, x: np.ndarray, counts: Counts) -> np.ndarray:
        """(item, size, size) minus the Hessians of the heights."""
        x = self.ties.spread(x)
        return kernels.curvatures(self.chart, self.cells, priors, x, counts, self.blank_curves())

    def alone(self, priors: ItemPriors, x: np.ndarray, counts: Counts) -> np.ndarray:
        """The same for each item's `padded` coordinates, made `definite`."""
        blocks = self.curvatures(priors, x, counts)
        for held in np.unique(self.chart.held[self.chart.held > 0]):
            chosen = self.chart.held == held
            blocks[chosen] = np.roll(blocks[chosen], -held, axis=(1, 2))
        return self.definite(blocks, self.sizes - self.chart.held)

    def definite(self, blocks: np.ndarray, sizes: np.ndarray | None = None) -> np.ndarray:
        """(item, size, size) curvatures, with no eigenvalue below a floor or negative."""
        sizes = self.sizes if sizes is None else sizes
        blocks = np.nan_to_num(blocks, nan=0.0, posinf=0.0, neginf=0.0)
        found = np.zeros_like(blocks) + np.eye(blocks.shape[-1])
        for size in np.unique(sizes):
            chosen = sizes == size
            scales, axes = np.linalg.eigh(blocks[chosen, :size, :size])
            floor = np.maximum(_LEAST_CURVATURE, 1e-12 * np.abs(scales).max(axis=1, keepdims=True))
            scales = np.maximum(np.abs(scales), floor)
            found[chosen, :size, :size] = axes * scales[:, None] @ axes.swapaxes(1, 2)
        return found

    def joined(
        self, blocks: np.ndarray, plain: np.ndarray, rows: np.ndarray | None = None
    ) -> sparse.csr_array:
        """The block diagonal matrix of the items' padded `blocks`, and then the square `plain`.

        `rows` says which rows of the blocks count, if they are not the coordinates.
        """
        rows = self.used if rows is None else rows
        item, row, column = np.nonzero(rows[:, :, None] & self.used[:, None, :])
        first_row = np.r_[0, np.cumsum(rows.sum(axis=1))]
        down, across = np.nonzero(plain)
        places = (
            np.r_[first_row[item] + row, first_row[-1] + down],
            np.r_[self.chart.first[item] + column, self.plain.start + across],
        )
        shape = first_row[-1] + len(plain), self.plain.start + len(plain)
        entries = np.r_[blocks[item, row, column], plain[down, across]]
        return sparse.csr_array((entries, places), shape=shape)
