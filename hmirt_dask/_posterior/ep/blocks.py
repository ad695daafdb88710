"""Passes of expectation propagation over blocks of coded answers, on a grid that all share.

Answers are coded as for tree quadrature, with each site in the place of a trait. A group's pattern
of answers then counts as one answer, whose row comes after those of the items.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse, special

from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.items.families import PROBIT
from hmirt_dask._model.items.table import CategoryRows
from hmirt_dask._model.regression import Coefficients, Placement
from hmirt_dask._posterior.ep.counts import NodeSums, ProjectedItems, add_errors, add_tilted
from hmirt_dask._posterior.ep.importance import quasi_random
from hmirt_dask._posterior.ep.sets import (
    SiteModels,
    SubjectStarts,
    add_log_evidence,
    in_lanes,
    sum_rows_in_lanes,
)
from hmirt_dask._posterior.ep.sites import NodeTable, SiteLists, SiteModel, item_sites
from hmirt_dask._posterior.ep.updates import RATES, Approximation, Workspace, propagate
from hmirt_dask._posterior.quadrature.grid import Grid
from hmirt_dask._posterior.quadrature.passes import dither_of
from hmirt_dask._posterior.quadrature.structure import Block, Structure, code_block
from hmirt_dask._simd.tiles import aligned
from hmirt_dask._simd.trace import LANES

_SETTLED = 1e-4**2
"""A squared move of a site, in SDs. Counts have the first power of what is left after it."""

_FINER = 4
_WIDER = 1.25
"""The nodes of z beside the grid's points."""

_LEAST_PROBABILITY = 1e-37
_LEAST_SCALE = 1e-6
_PLACED_AT_ONCE = 1024
_POINTS_A_BLOCK = 2**16
_FEWEST_SETS = 16
"""Neighbouring subjects take different parts of one net, so that their errors cancel in a sum."""


@dataclass(frozen=True)
class SiteBlock(Block):
    """`sites` (subject, site, 2) are the precision and shift that each starts from."""

    sites: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 2), np.float32))

    def at(self, rows: np.ndarray) -> Self:
        return replace(super().at(rows), sites=self.sites[rows])

    @property
    def weights(self) -> np.ndarray:
        return self.who.weight.astype(float) if self.weighted else np.ones(len(self))


class SiteCoding:
    """A design's sites on a grid.

    several  The items on several traits, in the order of their sites.
    z        The nodes of those sites, and of `SitePass.errors`.
    """

    def __init__(self, design: Design, grid: Grid) -> None:
        self.design = design
        self.grid = grid
        self.rows = CategoryRows(design.categories, design.kinds)
        self.site = item_sites(design)
        self.several = np.flatnonzero(self.site >= design.n_first)
        self.z = Grid.spaced(grid.spacing / _FINER, _WIDER * grid.half).points
        sites = design.n_first + len(self.several)
        self.structure = Structure(_with_sites_as_traits(design, self.site, sites))

    @property
    def takes_sets(self) -> bool:
        """Whether `summed_log_evidence` works on many sets at once."""
        return bool((self.design.kinds[self.several] == PROBIT).all())

    def block(self, sheets: np.ndarray, number: int) -> SiteBlock:
        coded = code_block(self.structure, self.grid.size, sheets, number)
        sites = np.zeros((len(coded), self.structure.design.n_first, 2), np.float32)
        return SiteBlock(**vars(coded), sites=sites)

    def lists(self, block: Block) -> SiteLists:
        bounds = self.structure.forest.groups
        patterns = np.arange(len(block.members))
        is_tabulated = (
            patterns < np.append(block.first_row, len(patterns))[bounds[self.design.n_first]]
        )
        row_of = np.where(is_tabulated, len(self.rows.item) + patterns, block.members[:, 0])
        row_of[(block.members < 0).all(axis=1)] = -1
        rows = row_of.astype(np.int32)[block.codes + block.first_row]
        is_given = rows >= 0
        used = np.flatnonzero(np.diff(bounds))
        answers = np.add.reduceat(is_given, bounds[used], axis=1, dtype=np.int64)
        return SiteLists(
            starts=np.append(0, np.count_nonzero(answers, axis=1).cumsum()),
            site=used.astype(np.int32)[np.nonzero(answers)[1]],
            answer_starts=np.append(0, answers[answers > 0].cumsum()),
            rows=rows[is_given],
        )

    def patterns_each(self, lists: SiteLists) -> np.ndarray:
        """(subject,) how many of its rows are patterns."""
        projected = np.append(0, np.cumsum(lists.site >= self.design.n_first))
        return lists.lengths - np.diff(projected[lists.starts])

    def patterns(self, block: Block) -> sparse.csr_array:
        """(pattern, row) 1 for each answer that a pattern holds."""
        pattern, member = np.nonzero(block.members >= 0)
        places = pattern, block.members[pattern, member]
        shape = len(block.members), len(self.rows.item)
        return sparse.csr_array((np.ones(len(pattern)), places), shape)

    def log_probabilities(self, parameters: Parameters, eta: np.ndarray) -> np.ndarray:
        """(row, node) at (item, node) `eta`."""
        c = np.where(self.design.guessing, parameters.c, 0.0)
        with np.errstate(all="ignore"):
            p = self.rows.probabilities(eta, parameters.cuts, c)
        return np.log(np.fmax(p, _LEAST_PROBABILITY))

    @cached_property
    def to_grid(self) -> np.ndarray:
        """(node of z, point) Lagrange's weights, by which counts at one stand for the other."""
        order = 6
        steps = (self.z.clip(-self.grid.half, self.grid.half) + self.grid.half) / self.grid.spacing
        first = (np.floor(steps).astype(int) + 1 - order // 2).clip(0, self.grid.size - order)
        weights = np.zeros((len(steps), self.grid.size))
        for k in range(order):
            others = np.delete(np.arange(order), k)
            factors = ((steps - first)[:, None] - others) / (k - others)
            weights[np.arange(len(steps)), first + k] = factors.prod(axis=1)
        return weights


def _dither(block: Block) -> float:
    """Added to each pattern's logs before they are rounded, for the reason in `dither_of`."""
    return 16 * dither_of(block) - 15


def _with_sites_as_traits(design: Design, site: np.ndarray, sites: int) -> Design:
    return Design(
        traits=tuple(map(str, range(sites))),
        parent=np.full(sites, -1),
        items=design.items,
        codes=design.codes,
        loads=site[:, None] == np.arange(sites),
        guessing=design.guessing,
        fixed_item=design.fixed_item,
        fixed_lam=np.zeros(sites, bool),
        fixed=replace(design.fixed, lam=np.zeros(sites)),
    )


@dataclass(frozen=True, eq=False)
class SiteTables:
    """One set of parameters, with the upper traits integrated out."""

    coding: SiteCoding
    parameters: Parameters

    @cached_property
    def model(self) -> SiteModel:
        design = self.coding.design
        correlation = np.ascontiguousarray(design.first_correlation(self.parameters))
        return SiteModel.of(design, self.parameters)._replace(correlation=correlation)

    @cached_property
    def logs(self) -> np.ndarray:
        """(row, point). They mean nothing for an item on several traits."""
        eta = self.parameters.a.sum(axis=1, keepdims=True) * self.coding.grid.points
        return self.coding.log_probabilities(self.parameters, eta)

    @cached_property
    def scale(self) -> np.ndarray:
        """(site,) the SD of η under the standard prior."""
        loadings = self.model.loadings
        variance = np.einsum("st,tu,su->s", loadings, self.model.correlation, loadings)
        return np.sqrt(variance.clip(_LEAST_SCALE**2))

    @cached_property
    def projected(self) -> ProjectedItems:
        coding = self.coding
        if not len(coding.several):
            return ProjectedItems(self.scale, coding.z, np.empty((0, 0)))
        eta = self.scale[coding.site, None] * coding.z
        return ProjectedItems(self.scale, coding.z, coding.log_probabilities(self.parameters, eta))


class SitePass:
    """A block's posteriors at one set of parameters, in `found`.

    `lists` are the block's, for a caller who has them already.
    """

    def __init__(
        self, block: SiteBlock, tables: SiteTables, lists: SiteLists | None = None
    ) -> None:
        self.block = block
        self.tables = tables
        coding = tables.coding
        self._lists = lists = lists or coding.lists(block)
        self._patterns = coding.patterns(block)
        nodes = coding.grid.points.astype(np.float32)
        logs = aligned((len(block.members), len(nodes) + -len(nodes) % (2 * LANES)))
        logs[:, : len(nodes)] = self._patterns @ tables.logs + _dither(block)
        place = np.append(np.zeros(len(tables.logs)), np.arange(len(logs))).astype(np.uint32)
        self._table = table = NodeTable(nodes, logs, place)
        model = tables.model
        width = len(model.correlation)
        precision, shift = np.array(block.sites[lists.subjects(), lists.site].T, float, order="C")
        self.found = Approximation.of_sites(precision, shift, len(block), width)
        placement = (
            np.stack(block.placement, axis=1) if block.placement else np.empty((0, 2, width))
        )
        limits = 2, len(RATES), _SETTLED
        work = Workspace.of(model, lists, table)
        order = lists.alike(np.arange(len(block)))
        propagate(model, lists, table, placement, order, *limits, self.found, work)
        self.found.log_evidence[:] -= _dither(block) * coding.patterns_each(lists)

    def anchored(self, tail: float | None) -> SiteBlock:
        """The block with these sites to start from. With a `tail`, its windows leave out the
        nodes that have less mass."""
        block = self.block
        sites = np.zeros_like(block.sites)
        found = np.column_stack([self.found.precision, self.found.shift])
        sites[self._lists.subjects(), self._lists.site] = found
        windows = block.windows.copy()
        if tail is not None:
            has_mass = self._tilted() > tail
            start = (has_mass.argmax(axis=2) - 1).clip(0)
            stop = has_mass.shape[2] + 1 - has_mass[:, :, ::-1].argmax(axis=2)
            windows[:, : start.shape[1]] = np.stack([start, stop - start], axis=2)
        return replace(block, sites=sites, windows=windows, placement=None)

    def counts(self) -> tuple[np.ndarray, np.ndarray]:
        """(row, point) the expected counts of the items on one trait, and `NodeSums.projected`."""
        sums = self._no_sums(self._table.logs.shape[1])
        add_tilted(*self._arguments, sums, np.empty((0, 0, 0)))
        return self._patterns.T @ sums.counts[:, : len(self._table.nodes)], sums.projected

    def errors(self, points: int, seed: int) -> tuple[np.ndarray, ...]:
        """What the `counts` lack, and each subject's mean and its products about the Gaussian's
        mean. They come from so many `points` a subject, which is a power of 2."""
        n, width = self.found.mean.shape
        sets = max(_POINTS_A_BLOCK // points, _FEWEST_SETS)
        # The widest axis comes first, where a net is finest, and has the heavy tails.
        net = quasi_random(width, width - 1, sets, points, seed)
        variances, axes = np.linalg.eigh(self.found.covariance)
        roots = axes * np.sqrt(variances.clip(0))[:, None]
        coding = self.tables.coding
        sums = self._no_sums(len(coding.z))
        moments = np.empty((n, 1 + width, width))
        add_errors(*self._arguments, roots, net, np.arange(n) % sets, sums, moments)
        mean = np.einsum("jtu,ju->jt", roots, moments[:, 0])
        products = roots @ moments[:, 1:] @ roots.mT
        return self._patterns.T @ sums.counts @ coding.to_grid, sums.projected, mean, products

    def draw(self, draws: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """(subject, draw, trait) θ from the Gaussian, and the points that have the same ranks in
        the tilted distributions."""
        found = self.found
        n, width = found.mean.shape
        variances, axes = np.linalg.eigh(found.covariance)
        gaps = (
            rng.standard_normal((n, draws, width)) * np.sqrt(variances.clip(0))[:, None] @ axes.mT
        )
        ranks = special.ndtr(gaps / np.sqrt(found.covariance.diagonal(axis1=1, axis2=2))[:, None])
        cumulative = self._tilted().cumsum(axis=2)[:, :, :-1]
        points = [(cumulative < own[:, :, None]).sum(axis=2) for own in ranks.swapaxes(0, 1)]
        return found.mean[:, None] + gaps, np.stack(points, axis=1)

    def _tilted(self) -> np.ndarray:
        """(subject, trait, point). It is 0 where a trait has no answers of its own."""
        kept = np.zeros((*self.found.mean.shape, len(self._table.nodes)))
        add_tilted(*self._arguments, self._no_sums(0), kept)
        return kept

    @property
    def _arguments(self) -> tuple:
        tables = self.tables
        return (
            tables.model,
            self._lists,
            self._table,
            tables.projected,
            self.found,
            self.block.weights,
        )

    def _no_sums(self, nodes: int) -> NodeSums:
        coding = self.tables.coding
        rows = len(coding.rows.item) if len(coding.several) else 0
        slopes = self.tables.model.items.traits.shape[1]
        projected = np.zeros((rows, 1 + slopes, len(coding.z)))
        return NodeSums(np.zeros((len(self._table.logs), nodes)), projected)


class SiteStack:
    """Up to `LANES` sets of parameters, and their coefficients if there is a regression."""

    def __init__(self, tables: Sequence[SiteTables], coefficients: Coefficients | None) -> None:
        self._tables = tables
        self._coefficients = coefficients
        self._models = SiteModels.of([one.model for one in tables])
        self._logs = in_lanes([one.logs for one in tables], np.float64)

    def summed_log_evidence(self, block: SiteBlock) -> np.ndarray:
        """(set,) over the block's subjects, by weight. No set's sum depends on the others."""
        coding = self._tables[0].coding
        model = self._tables[0].model
        lists = coding.lists(block)
        nodes = coding.grid.points.astype(np.float32)
        dither = _dither(block)
        logs = aligned((len(block.members), len(nodes), LANES))
        sum_rows_in_lanes(self._logs, block.members, dither, logs)
        table = NodeTable(nodes, np.empty((0, 0), np.float32), np.empty(0, np.uint32))
        work = Workspace.of(model, lists, table)
        weights = block.weights
        total = aligned((LANES,), np.float64)
        for rows, placement in self._placements(block):
            starts = SubjectStarts(block.sites[rows], block.windows[rows], placement, weights[rows])
            some = lists._replace(starts=lists.starts[rows.start :])
            add_log_evidence(model, self._models, some, nodes, logs, starts, work, total)
        return total[: len(self._tables)] - dither * (weights * coding.patterns_each(lists)).sum()

    def _placements(self, block: SiteBlock) -> Iterator[tuple[slice, np.ndarray]]:
        if self._coefficients is None:
            yield slice(0, len(block)), np.empty((0, 2, 0, LANES))
            return
        sets = [self._coefficients.at(k) for k in range(len(self._tables))]
        by_group = in_lanes([np.stack([s.mean, np.exp(s.log_sd)], axis=1) for s in sets], float)
        slopes = in_lanes([one.slopes for one in sets], float)
        for start in range(0, len(block), _PLACED_AT_ONCE):
            rows = slice(start, start + _PLACED_AT_ONCE)
            who = block.who.at(rows)
            placement = by_group[who.group]
            placement[:, 0] += np.einsum("jk,kts->jts", who.terms, slopes)
            yield rows, placement


def standardised(
    found: Approximation, placement: Placement | None, errors: Sequence[np.ndarray] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's posterior mean of u = (θ - its prior mean) / its prior SD, and of uu′.

    `errors` are the last two of `SitePass.errors`.
    """
    mean = found.mean - placement.mean if placement else found.mean
    products = found.covariance + mean[:, :, None] * mean[:, None]
    if errors:
        shift, about_mean = errors
        across = mean[:, :, None] * shift[:, None]
        products += about_mean + across + across.mT
        mean = mean + shift
    if not placement:
        return mean, products
    return mean / placement.sd, products / (placement.sd[:, :, None] * placement.sd[:, None])
