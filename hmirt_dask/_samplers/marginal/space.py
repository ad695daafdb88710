"""Where the sampler moves: the coordinates x, and the items' cells and rest scores on the grid."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import softmax

from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.items.priors import ItemPriors
from hmirt_dask._posterior.quadrature import item_information
from hmirt_dask._samplers.marginal import item_likelihood
from hmirt_dask._samplers.marginal.item_likelihood import CellCounts, CellProbabilities, ItemCells
from hmirt_dask._samplers.marginal.likelihood import EStep, MarginalLikelihood
from hmirt_dask._samplers.marginal.parameters import EqualSlopes, Structural
from hmirt_dask._samplers.marginal.transform import ItemTransform, to_coordinates, to_values
from hmirt_dask._samplers.marginal.warp import Warp

_NEGLIGIBLE = 1e-3
"""An item does without its emptiest nodes, up to this many expected answers in all."""

_FEW_ANSWERS = 40
"""With fewer, the prior shapes an item's posterior more than its share of right answers does."""

_VECTOR = 8
"""Nodes are padded to a multiple of this, with no counts, so that loops have no remainder."""

_DIFFERENCE_STEP = 1e-6
_SHAPE_STEP = 0.02

_LEAST_CURVATURE = 0.25
"""No coordinate needs steps of more than about 2, however flat the posterior is at one point."""

_BIN_WIDTH = 1.25
_BIN_MARGIN = 2.0
"""Of a bin, and how far bins reach past the last node, in SDs of the rest score's error."""

_MOST_BINS = 64
"""A test that would need more leaves so little doubt of θ that the nodes themselves will do."""


@dataclass(frozen=True)
class ParameterSpace:
    """`cell_places` (cell,) is each cell's place in an E step's counts, and -1 for padding."""

    transform: ItemTransform
    cells: ItemCells
    cell_places: np.ndarray
    structural: Structural
    equal_slopes: EqualSlopes
    warp: Warp | None = None

    @classmethod
    def around(
        cls, likelihood: MarginalLikelihood, e_step: EStep, negligible: float = _NEGLIGIBLE
    ) -> "ParameterSpace":
        """The coordinates and cells that suit the subjects as `e_step` places them."""
        free = likelihood.free
        transform = _transform(likelihood, e_step)
        cells, cell_places = _cells(likelihood, e_step, negligible)
        warp = Warp.around(likelihood, e_step.values, cells)
        return cls(transform, cells, cell_places, free.structural(), free.equal_slopes(), warp)

    def on(self, likelihood: MarginalLikelihood, e_step: EStep) -> "ParameterSpace":
        """The same coordinates, with all the cells of another grid."""
        cells, cell_places = _cells(likelihood, e_step, negligible=0)
        return replace(self._on_grid, cells=cells, cell_places=cell_places)

    def centred(self, x: np.ndarray) -> "ParameterSpace":
        """The same coordinates, with nodes that are the grid's at `x` and follow a free shape from
        there."""
        return replace(self, warp=self.warp.centred(x)) if self.warp else self

    @cached_property
    def _on_grid(self) -> "ParameterSpace":
        return replace(self, warp=self.warp and self.warp.centred(None))

    def at_shape(self, x: np.ndarray) -> tuple[ItemTransform, ItemCells]:
        """What kernels need, under any free shape that the coordinates or values `x` have."""
        if not self.warp:
            return self.transform, self.cells
        transform = self.transform._replace(frame=self.warp.at(x).frame)
        return transform, self.cells._replace(theta=self.cells.theta + self.warp.node_shifts(x))

    @cached_property
    def after_items(self) -> slice:
        """Where the structural parameters stand among the values or the coordinates."""
        return slice(int(self.transform.first[-1]), None)

    def of_item(self, i: int) -> slice:
        return slice(self.transform.first[i], self.transform.first[i + 1])

    @cached_property
    def sizes(self) -> np.ndarray:
        """(item,) its number of coordinates."""
        return np.diff(self.transform.first)

    @cached_property
    def is_coordinate(self) -> np.ndarray:
        """(item, the largest size) the entries of a padded array that are coordinates."""
        return np.arange(self.sizes.max(initial=1)) < self.sizes[:, None]

    @cached_property
    def unshared(self) -> np.ndarray:
        """The coordinates that one item can move by itself: all of theirs but equal slopes."""
        rank = np.arange(self.is_coordinate.shape[1])
        return np.flatnonzero((rank >= self.transform.n_shared[:, None])[self.is_coordinate])

    @cached_property
    def _is_unshared(self) -> np.ndarray:
        rank = np.arange(self.is_coordinate.shape[1])
        return rank < (self.sizes - self.transform.n_shared)[:, None]

    def padded(self, x: np.ndarray) -> np.ndarray:
        """(..., coordinate) -> (..., item, the largest size), of the `unshared` ones."""
        rows = np.zeros((*x.shape[:-1], *self.is_coordinate.shape))
        rows[..., self._is_unshared] = x[..., self.unshared]
        return rows

    def stepped(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """`x` plus the items' `padded` steps."""
        x = x.copy()
        x[self.unshared] += steps[self._is_unshared]
        return x

    def where(self, items: np.ndarray, chosen: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """As NumPy's `where`, for the `unshared` coordinates of the (item,) `items`."""
        places = self.unshared[items.repeat(self.sizes)[self.unshared]]
        x = otherwise.copy()
        x[places] = chosen[places]
        return x

    def table(self, i: int, by_cell: np.ndarray) -> np.ndarray:
        """(..., cell) -> item i's (..., category, node)."""
        own = by_cell[..., self.cells.first[i] : self.cells.first[i + 1]]
        nodes = self.cells.first_node[i + 1] - self.cells.first_node[i]
        return own.reshape(*own.shape[:-1], self.transform.n_cuts[i] + 1, nodes)

    def bin_probabilities(self, i: int) -> np.ndarray:
        """Item i's K, as (bin, node)."""
        cells = self.cells
        nodes = cells.first_node[i + 1] - cells.first_node[i]
        return cells.k[cells.first_k[i] : cells.first_k[i + 1]].reshape(-1, nodes)

    def expected_counts(self, e_step: EStep) -> np.ndarray:
        """(cell,) n."""
        return np.where(self.cell_places < 0, 0.0, e_step.counts[self.cell_places])

    def counts(self, expected: np.ndarray, p: np.ndarray | None = None) -> CellCounts:
        """From n and the P₀ that it was expected under. Without that, for EM's objective."""
        none = np.empty(0)
        if p is None:
            return CellCounts(expected, none, none, none)
        binned = item_likelihood.binned(self.cells, expected)
        return CellCounts(expected, expected / p, binned, none)

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        x = np.empty(len(values))
        to_coordinates(self.at_shape(values)[0], np.ascontiguousarray(values), x)
        x[self.after_items] = self.structural.coordinates(values[self.after_items])
        x[self.equal_slopes.dummies] = 0.0
        return x

    def values(self, x: np.ndarray) -> np.ndarray:
        values = np.empty(len(x))
        to_values(self.at_shape(x)[0], self.equal_slopes.expand(x), values)
        values[self.after_items] = self.structural.values(x[self.after_items])
        return values

    def empty_probabilities(self) -> CellProbabilities:
        p, log_p, root_p, derivative, counts = np.empty((5, len(self.cell_places)))
        values = np.empty(self.after_items.start)
        sums = np.empty(self.cells.first_bin[-1])
        return CellProbabilities(values, p, log_p, root_p, derivative, counts, sums)

    @cached_property
    def _no_counts(self) -> CellCounts:
        return self.counts(np.zeros(len(self.cell_places)))

    def _numbers(self, items: np.ndarray | None) -> np.ndarray:
        return np.arange(len(self.sizes)) if items is None else np.flatnonzero(items)

    def item_log_posteriors(
        self, priors: ItemPriors, x: np.ndarray, counts: CellCounts, items: np.ndarray | None = None
    ) -> tuple[np.ndarray, CellProbabilities]:
        """(item,) ℓᵢ plus the log prior of its coordinates; and P at `x`.

        Here and below, an (item,) mask of `items` spares the work for the others.
        """
        at = self.empty_probabilities()
        x = self.equal_slopes.expand(x)
        numbers = self._numbers(items)
        return item_likelihood.log_posteriors(*self.at_shape(x), priors, x, counts, at, numbers), at

    def item_gradient(
        self,
        priors: ItemPriors,
        x: np.ndarray,
        counts: CellCounts,
        at: CellProbabilities,
        items: np.ndarray | None = None,
    ) -> np.ndarray:
        """Of the `item_log_posteriors` that gave `at`, and of the dummies' prior."""
        expanded = self.equal_slopes.expand(x)
        numbers = self._numbers(items)
        by_all = item_likelihood.gradient(*self.at_shape(x), priors, expanded, counts, at, numbers)
        return self.equal_slopes.gradient(x, by_all)

    def gradient(
        self,
        priors: ItemPriors,
        x: np.ndarray,
        counts: CellCounts,
        at: CellProbabilities,
        by_structural: np.ndarray | float,
    ) -> np.ndarray:
        """The same by all coordinates, with the structural prior and with further terms of ℓ whose
        gradient `by_structural` values is given."""
        gradient = self.item_gradient(priors, x, counts, at)
        gradient[self.after_items] = self.structural.gradient(x[self.after_items], by_structural)
        if self.warp:
            gradient += self.warp.gradient(x, *self._by_frames_and_nodes(priors, x, counts, at))
        return gradient

    def _by_frames_and_nodes(
        self, priors: ItemPriors, x: np.ndarray, counts: CellCounts, at: CellProbabilities
    ) -> tuple[np.ndarray, np.ndarray]:
        """The items' gradients by those, from the counts that `item_gradient` left in `at`."""
        transform, cells = self.at_shape(x)
        x = self.equal_slopes.expand(x)
        moved = self.empty_probabilities()
        every = self._numbers(None)
        before = item_likelihood.log_posteriors(transform, cells, priors, x, counts, moved, every)
        by_frame = np.empty(transform.frame.shape)
        by_node = np.empty(cells.theta.shape)
        for slope, part in np.ndindex(by_frame.shape[1:]):
            other = transform._replace(frame=transform.frame.copy())
            other.frame[:, slope, part] += _DIFFERENCE_STEP
            after = item_likelihood.log_posteriors(other, cells, priors, x, counts, moved, every)
            by_frame[:, slope, part] = after - before
            if part == 0:  # To raise the origin is to lower the nodes.
                changes = at.counts * (at.log_p - moved.log_p)
                by_node[slope] = np.bincount(self._node_of_cell, changes)
        return by_frame / _DIFFERENCE_STEP, by_node / _DIFFERENCE_STEP

    @cached_property
    def _node_of_cell(self) -> np.ndarray:
        nodes = np.split(np.arange(self.cells.first_node[-1]), self.cells.first_node[1:-1])
        return np.concatenate(list(map(np.tile, nodes, self.transform.n_cuts + 1)))

    def probabilities(self, priors: ItemPriors, x: np.ndarray) -> CellProbabilities:
        return self.item_log_posteriors(priors, x, self._no_counts)[1]

    def log_prior(self, priors: ItemPriors, x: np.ndarray) -> float:
        """(5), of all coordinates."""
        items, _ = self.item_log_posteriors(priors, x, self._no_counts)
        structural = self.structural.log_prior(x[self.after_items])
        return float(items.sum() + structural + self.equal_slopes.log_prior(x))

    def exact_gradient(self, priors: ItemPriors, x: np.ndarray, e_step: EStep) -> np.ndarray:
        """Of the exact log posterior, from the E step at `x` by (3)."""
        counts = self.counts(self.expected_counts(e_step))
        space = self._on_grid
        at = space.probabilities(priors, x)
        return space.gradient(priors, x, counts, at, e_step.structural_gradient)

    def scores(self, priors: ItemPriors, x: np.ndarray) -> np.ndarray:
        """(the largest size, cell) the derivative of log P by each item's k-th coordinate."""
        before = self.probabilities(priors, x).log_p
        rank = np.full(len(x), -1)
        rank[: self.after_items.start] = np.nonzero(self.is_coordinate)[1]
        x = self.equal_slopes.expand(x)
        after = []
        every = self._numbers(None)
        for k in range(self.is_coordinate.shape[1]):
            moved = np.where(rank == k, x + _DIFFERENCE_STEP, x)
            at = self.empty_probabilities()
            item_likelihood.log_posteriors(
                *self.at_shape(x), priors, moved, self._no_counts, at, every
            )
            after.append(at.log_p)
        return (np.array(after) - before) / _DIFFERENCE_STEP

    def curvatures(
        self, priors: ItemPriors, x: np.ndarray, counts: CellCounts, items: np.ndarray | None = None
    ) -> np.ndarray:
        """(item, size, size) minus the Hessians of the `item_log_posteriors`."""
        x = self.equal_slopes.expand(x)
        at = self.empty_probabilities()
        numbers = self._numbers(items)
        return item_likelihood.curvatures(*self.at_shape(x), priors, x, counts, at, numbers)

    def shape_curvatures(self, priors: ItemPriors, x: np.ndarray, counts: CellCounts) -> np.ndarray:
        """(β that moves the items, coordinate) those rows of minus the Hessian of their sum."""

        def gradient(x: np.ndarray) -> np.ndarray:
            _, at = self.item_log_posteriors(priors, x, counts)
            of_prior = self.structural.gradient(x[self.after_items], 0.0)
            both = self.gradient(priors, x, counts, at, 0.0)
            both[self.after_items] -= of_prior
            return both

        steps = self.shape_steps(_SHAPE_STEP)
        rows = [gradient(x - step) - gradient(x + step) for step in steps]
        return np.reshape(rows, steps.shape) / (2 * _SHAPE_STEP)

    @cached_property
    def warping(self) -> np.ndarray:
        """The coordinates that the warp follows."""
        return np.unique(self.warp.places) if self.warp else np.zeros(0, int)

    def shape_steps(self, length: float) -> np.ndarray:
        """(step, coordinate) one along each of those."""
        size = self.after_items.start + self.structural.n_lambdas + len(self.structural.precision)
        return length * (self.warping[:, None] == np.arange(size))

    def unshared_curvatures(
        self, priors: ItemPriors, x: np.ndarray, counts: CellCounts, items: np.ndarray | None = None
    ) -> np.ndarray:
        """The same for each item's `padded` coordinates, made `positive_definite`."""
        blocks = self.curvatures(priors, x, counts, items)
        n_shared = self.transform.n_shared
        for number in set(n_shared[n_shared > 0].tolist()):
            chosen = n_shared == number
            blocks[chosen] = np.roll(blocks[chosen], -number, axis=(1, 2))
        sizes = self.sizes - n_shared
        return self.positive_definite(blocks, sizes if items is None else sizes * items)

    def positive_definite(self, blocks: np.ndarray, sizes: np.ndarray | None = None) -> np.ndarray:
        """(item, size, size) curvatures, with no eigenvalue below a floor or negative."""
        sizes = self.sizes if sizes is None else sizes
        blocks = np.where(np.isfinite(blocks), blocks, 0.0)
        result = np.zeros_like(blocks) + np.eye(blocks.shape[-1])
        for size in set(sizes.tolist()) - {0}:
            chosen = sizes == size
            scales, axes = np.linalg.eigh(blocks[chosen, :size, :size])
            floor = np.maximum(_LEAST_CURVATURE, 1e-12 * np.abs(scales).max(axis=1, keepdims=True))
            scales = np.maximum(np.abs(scales), floor)
            result[chosen, :size, :size] = axes * scales[:, None] @ axes.swapaxes(1, 2)
        return result

    def block_diagonal(
        self, blocks: np.ndarray, last: np.ndarray, rows: np.ndarray | None = None
    ) -> sparse.csr_array:
        """Of the items' padded `blocks`, and then the square `last` of the structural parameters.

        `rows` says which rows of the blocks count, if they are not the coordinates.
        """
        rows = self.is_coordinate if rows is None else rows
        item, row, column = np.nonzero(rows[:, :, None] & self.is_coordinate[:, None, :])
        first_row = np.r_[0, np.cumsum(rows.sum(axis=1))]
        down, across = np.nonzero(last)
        places = (
            np.r_[first_row[item] + row, first_row[-1] + down],
            np.r_[self.transform.first[item] + column, self.after_items.start + across],
        )
        shape = first_row[-1] + len(last), self.after_items.start + len(last)
        entries = np.r_[blocks[item, row, column], last[down, across]]
        return sparse.csr_array((entries, places), shape=shape)


def _answers(likelihood: MarginalLikelihood, e_step: EStep) -> np.ndarray:
    """(item,) how many each of the design's has."""
    items = range(len(likelihood.free.design.items))
    return np.array([e_step.counts[likelihood.cell_places(item)].sum() for item in items])


def _nodes(likelihood: MarginalLikelihood, item: int) -> np.ndarray:
    """(the most slopes, node) with zeros beyond the item's own."""
    nodes = likelihood.nodes(item)
    return np.pad(nodes, [(0, likelihood.free.layout.items.traits.shape[1] - len(nodes)), (0, 0)])


def _transform(likelihood: MarginalLikelihood, e_step: EStep) -> ItemTransform:
    free = likelihood.free
    design = free.design
    items = free.items
    middle = np.zeros(len(items), np.int64)
    traits = free.layout.items.traits[items]
    mean = np.zeros(traits.shape)
    covariance = np.zeros((*traits.shape, traits.shape[1]))
    for i, item in enumerate(items):
        counts = e_step.counts[likelihood.cell_places(item)]
        at_most = np.cumsum(counts.sum(axis=1))
        middle[i] = np.abs(at_most[:-1] - at_most[-1] / 2).argmin()
        theta = _nodes(likelihood, item)
        share = counts.sum(axis=0) / max(at_most[-1], 1)
        mean[i] = theta @ share
        centred = theta - mean[i, :, None]
        covariance[i] = centred * share @ centred.T
    n_slopes = design.loads[items].sum(axis=1)
    sharers = design.shared_slope.sum(axis=0)[traits]
    return ItemTransform(
        first=free.first,
        n_slopes=n_slopes,
        n_cuts=design.categories[items] - 1,
        guessing=design.guessing[items],
        by_shares=design.guessing[items] & (_answers(likelihood, e_step)[items] >= _FEW_ANSWERS),
        kind=design.kinds[items],
        n_shared=np.where(design.tied[items], n_slopes, 0),
        share=np.where(sharers > 0, 1 / sharers.clip(1), 0.0),
        rising=design.rising_slope[items[:, None], traits],
        middle=middle,
        mean=mean,
        covariance=covariance,
        frame=np.tile([0.0, 1.0], (*traits.shape, 1)),
    )


def _cells(
    likelihood: MarginalLikelihood, e_step: EStep, negligible: float
) -> tuple[ItemCells, np.ndarray]:
    """The cells, and their places in an E step's counts."""
    free = likelihood.free
    design = free.design
    points = likelihood.grid.points
    answered = np.minimum(_answers(likelihood, e_step) / likelihood.subjects, 1.0)
    parameters = free.parameters(e_step.values[None])[0]
    information = _rest_information(design, parameters, answered, points)
    thetas = [np.empty((free.layout.items.traits.shape[1], 0))]
    places = [np.empty(0, np.int64)]
    ks = [np.empty((0, 0))]
    for item in free.items:
        own = likelihood.cell_places(item)
        by_node = e_step.counts[own].sum(axis=0)
        emptiest = np.argsort(by_node, kind="stable")
        dropped = np.searchsorted(np.cumsum(by_node[emptiest]), negligible)
        kept = np.sort(emptiest[min(dropped, len(by_node) - 1) :])
        padded = np.pad(kept, (0, -len(kept) % _VECTOR), mode="edge")
        thetas.append(_nodes(likelihood, item)[:, padded])
        places.append(np.where(np.arange(len(padded)) < len(kept), own[:, padded], -1).ravel())
        if design.loads[item].sum() == 1:
            ks.append(_bin_probabilities(information[item], points)[:, padded])
        else:
            ks.append(np.empty((0, len(padded))))
    cells = ItemCells(
        first=np.cumsum([len(own) for own in places]),
        first_node=np.cumsum([theta.shape[1] for theta in thetas]),
        theta=np.ascontiguousarray(np.hstack(thetas)),
        first_bin=np.cumsum([len(k) for k in ks] * np.r_[0, design.categories[free.items]]),
        first_k=np.cumsum([k.size for k in ks]),
        k=np.concatenate([k.ravel() for k in ks]),
    )
    return cells, np.concatenate(places)


def _rest_information(
    design: Design, parameters: Parameters, answered: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """(item, point) I(θ) of (6): what all other answers tell of an item's first trait.

    `answered` (item,) is the share of subjects who answered each.
    """
    first = design.n_first
    own = item_information(design, parameters, points) * answered[:, None]
    squares = parameters.a[:, :first] ** 2
    by_trait = squares.T @ own
    # The other traits add about what they would if every test were equally informative everywhere.
    average = by_trait @ softmax(-(points**2) / 2)
    prior = design.correlation(parameters)[:first, :first]
    variance = np.diagonal(np.linalg.solve(np.eye(first) + prior * average, prior))
    borrowed = 1 / variance - average - 1
    trait = design.loads.argmax(axis=1)
    itself = squares[np.arange(len(trait)), trait, None] * own
    return np.maximum(by_trait[trait] + borrowed[trait, None] - itself, 0.0)


def _bin_probabilities(information: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(bin, point) K of (6), from one row of `_rest_information`. There may be no bins."""
    root = np.sqrt(information)
    # By the trapezoid rule. SciPy's takes a third of a second to import.
    t = np.append(0.0, np.cumsum(np.diff(points) * (root[1:] + root[:-1]) / 2))
    if not t[-1] < _BIN_WIDTH * _MOST_BINS:
        return np.empty((0, len(points)))
    count = int((t[-1] + 2 * _BIN_MARGIN) / _BIN_WIDTH) + 1
    centres = t[-1] / 2 + _BIN_WIDTH * (np.arange(count) - (count - 1) / 2)
    return softmax(-((centres[:, None] - t) ** 2) / 2, axis=0)
