"""ℓ by expectation propagation, less its linear error (23), for the models that have no grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert

from hmirt_dask._model.design import Parameters
from hmirt_dask._model.regression import Coefficients, Placement
from hmirt_dask._posterior.ep.blocks import (
    SiteBlock,
    SiteCoding,
    SitePass,
    SiteStack,
    SiteTables,
    standardised,
)
from hmirt_dask._posterior.ep.sites import SiteLists
from hmirt_dask._posterior.quadrature import (
    FIXED_POINT,
    Grid,
    PriorGradients,
    Tangents,
    one_blas_thread,
    score_covariance,
)
from hmirt_dask._posterior.quadrature.structure import block_categories
from hmirt_dask._samplers.marginal import regression
from hmirt_dask._samplers.marginal.likelihood import (
    NARROW,
    BlockReader,
    BlockSums,
    EStep,
    MarginalLikelihood,
    Truncation,
)
from hmirt_dask._samplers.marginal.projected import ProjectedCells
from hmirt_dask._samplers.protocol import Arrays, Unsuited
from hmirt_dask._simd.trace import LANES

_THINNER_TAIL = 30
"""In a `NARROW` posterior, `at` leaves out nodes. No check sees that, so it leaves out so many
times less than the grid would."""

_POINTS = 1024
"""For a subject, at the least. On Enem's tests they leave under 0.02 posterior SD of noise."""

_DIFFERENCE_STEP = 1e-6
_DRAWS_AT_ONCE = 2**13

_WORST = -1e4
"""A subject's log-likelihood under values that are no numbers."""


class Correction(NamedTuple):
    """What EP's E step lacks at some `values`: `counts`, and the gradient by the `structural` ones.

    effort  Of the importance sampling that found them.
    """

    values: np.ndarray
    counts: np.ndarray
    structural: np.ndarray
    effort: int


class EPLikelihood(MarginalLikelihood):
    """The sites start from those at the truncation's first anchor, which it must have."""

    span = LANES
    correction: Correction | None = None

    def on(self, subjects: int, grid: Grid, truncation: Truncation) -> MarginalLikelihood:
        """It has no correction."""
        if not len(truncation.anchors):
            truncation = Truncation(self.truncation.anchors, 0.0)
        return super().on(subjects, grid, truncation)

    def _prepare(self) -> None:
        design = self.free.design
        self._coding = coding = SiteCoding(design, self.grid)
        anchor = self.truncation.anchors[:1]
        (tables,) = self._tables(anchor)
        rank = np.linalg.matrix_rank(tables.model.correlation, hermitian=True)
        if design.regression.places and rank < design.n_first:
            raise Unsuited(
                "fixed lambdas make some traits one, which under [population] needs a grid"
            )
        self._projected = {item: ProjectedCells(tables, item) for item in coding.several.tolist()}
        n_cells = design.categories * [self.nodes(i).shape[1] for i in range(len(design.items))]
        self._first_cell = np.append(0, np.cumsum(n_cells))
        tail = self.truncation.tail / _THINNER_TAIL if self.subjects >= NARROW else None
        sites = coding.structure.design.n_first
        self._hold(
            _Anchor(*self._sets(anchor), self._read, tail), len(design.items) // 4 + 13 * sites
        )

    def cell_places(self, item: int) -> np.ndarray:
        places = np.arange(self._first_cell[item], self._first_cell[item + 1])
        return places.reshape(self.free.design.categories[item], -1)

    def nodes(self, item: int) -> np.ndarray:
        return self._projected[item].nodes if item in self._projected else self.grid.points[None]

    def at(self, values: np.ndarray) -> np.ndarray:
        sums = self._round(self._likelihood_task(values), "judge proposals")
        return sums["log_likelihood"] / FIXED_POINT + self._added(values)

    def at_parts(self, values: np.ndarray, is_wanted: np.ndarray) -> np.ndarray:
        """All have the same share of the correction, so their E steps can do without it."""
        return super().at_parts(values, is_wanted) + self._added(values) / len(is_wanted)

    def e_steps(
        self, values: np.ndarray, thinning: int = 1, offsets: np.ndarray | None = None
    ) -> list[EStep]:
        sums = self._round(_CountsTask(*self._sets(values), thinning), "expected counts")
        e_steps = self._e_steps_from(sums, values, thinning)
        if self.correction is None:
            return e_steps
        return [
            e_step._replace(
                log_likelihood=e_step.log_likelihood + added,
                counts=(e_step.counts + counts).clip(0),
                structural_gradient=e_step.structural_gradient + self.correction.structural,
            )
            for e_step, (added, counts) in zip(e_steps, self._corrections(values), strict=True)
        ]

    def _likelihood_task(self, values: np.ndarray) -> BlockSums:
        return _EvidenceTask(*self._sets(values))

    def _e_step_task(self, values: np.ndarray) -> BlockSums:
        return _CountsTask(*self._sets(values), 1)

    def _e_steps_from(self, fixed_point: Arrays, values: np.ndarray, thinning: int) -> list[EStep]:
        return [
            self._e_step(own, {name: total[k] for name, total in fixed_point.items()}, thinning)
            for k, own in enumerate(values)
        ]

    def error(
        self, values: np.ndarray, effort: int, seed: int, *, check: bool = False
    ) -> Correction:
        """Of uncorrected EP at (value,) `values`. Each step of `effort` costs four times more.

        A `check` takes more points for each subject, so that it shows the bias of fewer.
        """
        steps = effort - 1 if self.subjects >= NARROW else effort
        thinning = 4 ** max(-steps, 0)
        points = _POINTS * 4 ** max(steps, 0)
        if check:
            points *= 4
            thinning = 2 * thinning if thinning > 1 else 1
        task = _ErrorTask(*self._sets(values[None]), thinning, points, seed)
        sums = self._round(task, "weigh EP's error")
        plain, exact = (
            self._e_step(values, {name: total[k] for name, total in sums.items()}, thinning, True)
            for k in range(2)
        )
        structural = exact.structural_gradient - plain.structural_gradient
        return Correction(values, exact.counts - plain.counts, structural, effort)

    def error_left(self, error: Correction) -> EStep:
        """The part of an `error` that the correction does not make up for, as an E step."""
        assert self.correction is not None
        ((_, added),) = self._corrections(error.values[None])
        counts = error.counts - added
        structural = error.structural - self.correction.structural
        return EStep(error.values, math.nan, counts, structural, np.zeros(0))

    def missing_information(
        self,
        values: np.ndarray,
        features: Sequence[np.ndarray],
        *,
        draws: int,
        thinning: int,
        each_group: int,
        seed: int,
    ) -> np.ndarray:
        design = self.free.design
        by_item = dict(zip(self.free.items.tolist(), features, strict=True))
        projected = {i: (self._projected[i], by_item[i]) for i in by_item if i in self._projected}
        rates = self._sampling_rates(thinning, each_group) if design.regression.places else None
        tables = [
            np.empty((count, 1, 0)) if i in projected or i not in by_item else by_item[i]
            for i, count in enumerate(design.categories)
        ]
        tangents = Tangents(tables, [], np.arange(sum(table.shape[2] for table in tables)))
        sets = self._sets(values[None])
        task = _MissingTask(*sets, tangents, projected, draws, thinning, seed, rates)
        information = self._round(task, "missing information")["information"] / FIXED_POINT
        # The task has the items on several traits after the others.
        items = sorted(by_item, key=projected.__contains__)
        owner = np.repeat(items, [by_item[item].shape[2] for item in items])
        order = np.r_[np.argsort(owner, kind="stable"), len(owner) : len(information)]
        return information[np.ix_(order, order)]

    def _sets(self, values: np.ndarray) -> tuple[SiteCoding, Parameters, Coefficients | None]:
        """The first fields of every task."""
        return self._coding, self.free.parameters(values), self._coefficients(values)

    def _tables(self, values: np.ndarray) -> list[SiteTables]:
        return _SiteTask(*self._sets(values)).tables

    def _by_cell(self, single: np.ndarray, several: dict[int, np.ndarray]) -> np.ndarray:
        """From a (row, point) table, and the (category, node) ones of the items that differ."""
        by_item = np.split(single, self._coding.rows.first[1:])
        return np.concatenate([several.get(i, own).ravel() for i, own in enumerate(by_item)])

    def _log_probabilities(self, values: np.ndarray) -> np.ndarray:
        """(cell,)."""
        (tables,) = self._tables(values[None])
        several = {item: cells.log_probabilities(tables) for item, cells in self._projected.items()}
        return self._by_cell(tables.logs, several)

    def _added(self, values: np.ndarray) -> np.ndarray:
        """(set,) what (23) adds to ℓ."""
        if self.correction is None:
            return np.zeros(len(values))
        return np.array([added for added, _ in self._corrections(values)])

    def _corrections(self, values: np.ndarray) -> list[tuple[float, np.ndarray]]:
        """What (23) adds to ℓ and to the counts, for each row of (set, value)."""
        assert self.correction is not None
        there, counts, structural, _ = self.correction
        logs_there = self._log_probabilities(there)
        found = []
        for own in values:
            half = np.tanh((self._log_probabilities(own) - logs_there) / 2)
            of_structural = structural @ (own - there)[self.free.lam.start :]
            found.append((2 * counts @ half + of_structural, counts * (1 - half**2)))
        return found

    def _e_step(
        self, values: np.ndarray, fixed_point: Arrays, thinning: int, strict: bool = False
    ) -> EStep:
        sums = {name: total * (thinning / FIXED_POINT) for name, total in fixed_point.items()}
        (tables,) = self._tables(values[None])
        rows = self._coding.rows
        several = {
            item: cells.counts(tables, sums["projected"][rows.item == item], strict=strict)
            for item, cells in self._projected.items()
        }
        by_links = self._by_links(values, tables.model.correlation, sums["scatter"])
        return EStep(
            values=values.copy(),
            log_likelihood=float(sums["log_likelihood"]) if thinning == 1 else math.nan,
            counts=self._by_cell(sums["counts"], several),
            structural_gradient=np.append(by_links, sums.get("by_coefficients", [])),
            by_cluster=np.zeros(0),
        )

    def _by_links(
        self, values: np.ndarray, correlation: np.ndarray, scatter: np.ndarray
    ) -> np.ndarray:
        """The gradient of ℓ by λ and the correlations, from Σ (uu′ - the prior's `correlation`)."""
        free = self.free
        precision = np.linalg.pinv(correlation, hermitian=True)
        by_correlation = precision @ scatter @ precision / 2
        steps = _DIFFERENCE_STEP * np.eye(free.size)[free.lam]
        above, below = (
            free.design.first_correlation(free.parameters(values + step))
            for step in (steps, -steps)
        )
        return np.einsum("vtu,tu->v", above - below, by_correlation) / (2 * _DIFFERENCE_STEP)


@dataclass
class _SiteTask:
    """Only parameters travel. A worker makes their tables once, for all of its blocks."""

    coding: SiteCoding
    parameters: Parameters
    coefficients: Coefficients | None

    @cached_property
    def tables(self) -> list[SiteTables]:
        sets = range(len(self.parameters.lam))
        return [SiteTables(self.coding, self.parameters[k]) for k in sets]

    def _pass(self, block: SiteBlock, k: int, lists: SiteLists | None = None) -> SitePass:
        if self.coefficients:
            block = replace(block, placement=self.coefficients.at(k).place(block.who))
        return SitePass(block, self.tables[k], lists)

    def _sums(self, posterior: SitePass, k: int, errors: Sequence[np.ndarray] = ()) -> Arrays:
        """Of an E step, in fixed point. `errors` are the posterior's, if they are to be added."""
        block = posterior.block
        weights = block.weights
        counts, projected = posterior.counts()
        if errors:
            counts += errors[0]
            projected += errors[1]
        mean, products = standardised(posterior.found, block.placement, errors[2:])
        correlation = posterior.tables.model.correlation
        sums = {
            "log_likelihood": np.fmax(posterior.found.log_evidence, _WORST) @ weights,
            "counts": counts,
            "projected": projected,
            "scatter": np.einsum("j,jtu->tu", weights, products - correlation),
        }
        sums = {name: regression.fixed_point(total) for name, total in sums.items()}
        if not (self.coefficients and block.placement):
            return sums
        each = _prior_gradients(correlation, block.placement, mean, products)
        log_evidence = posterior.found.log_evidence
        return sums | regression.gradient_sums(
            block.who, self.coefficients.at(k), each, log_evidence
        )


def _prior_gradients(
    correlation: np.ndarray, placement: Placement, mean: np.ndarray, products: np.ndarray
) -> PriorGradients:
    """By each subject's means and log SDs, from its `standardised` moments."""
    precision = np.linalg.pinv(correlation, hermitian=True)
    by_log_sd = np.einsum("jtu,tu->jt", products - correlation, precision)
    by_mean = np.einsum("jt,tu->ju", mean, precision) / placement.sd
    return PriorGradients(by_mean, by_log_sd, np.zeros((len(mean), 0)))


def _stacked(each: Sequence[Arrays]) -> Arrays:
    return {name: np.array([sums[name] for sums in each]) for name in each[0]}


@dataclass
class _Anchor(_SiteTask):
    read: BlockReader
    tail: float | None

    def __call__(self, number: int) -> SiteBlock:
        responses, background = self.read(number)
        block = self.coding.block(responses, number)
        if background:
            weighted = self.coding.design.regression.weight_column is not None
            block = replace(block, background=background, weighted=weighted)
        return self._pass(block, 0).anchored(self.tail)


class _EvidenceTask(_SiteTask):
    @cached_property
    def stacks(self) -> list[SiteStack]:
        spans = [slice(k, k + LANES) for k in range(0, len(self.tables), LANES)]
        coefficients = self.coefficients
        return [SiteStack(self.tables[s], coefficients and coefficients.at(s)) for s in spans]

    def __call__(self, block: SiteBlock) -> Arrays:
        if self.coding.takes_sets:
            totals = np.concatenate([stack.summed_log_evidence(block) for stack in self.stacks])
        else:
            lists = self.coding.lists(block)
            each = (self._pass(block, k, lists).found for k in range(len(self.tables)))
            totals = np.array([(found.log_evidence * block.weights).sum() for found in each])
        return {"log_likelihood": regression.fixed_point(np.fmax(totals, _WORST * len(block)))}


@dataclass
class _CountsTask(_SiteTask):
    thinning: int

    def __call__(self, block: SiteBlock) -> Arrays:
        block = block.thinned(self.thinning)
        lists = self.coding.lists(block)
        with one_blas_thread():
            sets = range(len(self.tables))
            return _stacked([self._sums(self._pass(block, k, lists), k) for k in sets])


@dataclass
class _ErrorTask(_CountsTask):
    points: int
    seed: int

    def __call__(self, block: SiteBlock) -> Arrays:
        """EP's sums, and then the exact ones. Each seed takes its own subjects."""
        rng = np.random.default_rng([self.seed, block.number])
        if self.thinning > 1:
            block = block.at(np.flatnonzero(rng.random(len(block)) < 1 / self.thinning))
        posterior = self._pass(block, 0)
        with one_blas_thread():
            errors = posterior.errors(self.points, int(rng.integers(2**62)))
            return _stacked([self._sums(posterior, 0), self._sums(posterior, 0, errors)])


@dataclass
class _MissingTask(_SiteTask):
    """`projected` has the cells and features of the free items on several traits."""

    tangents: Tangents
    projected: dict[int, tuple[ProjectedCells, np.ndarray]]
    draws: int
    thinning: int
    seed: int
    sampling_rates: np.ndarray | None

    def __call__(self, block: SiteBlock) -> Arrays:
        rng = np.random.default_rng([self.seed, block.number])
        some = block.thinned(self.thinning)
        pieces = np.array_split(np.arange(len(some)), 1 + len(some) * self.draws // _DRAWS_AT_ONCE)
        with one_blas_thread():
            each = (self._covariance(some.at(rows), rng) for rows in pieces)
            information = reduce(np.add, each) * self.thinning
            if self.coefficients and self.sampling_rates is not None:
                sample = regression.stratified_sample(block, self.sampling_rates)
                among = regression.hessian(
                    self.coefficients.at(0), sample.who, lambda prior: self._gradient(sample, prior)
                )
                information[-len(among) :, -len(among) :] = among
        return {"information": regression.fixed_point(information)}

    def _covariance(self, block: SiteBlock, rng: np.random.Generator) -> np.ndarray:
        """Of the scores: the items on one trait, those on several, and the coefficients."""
        structure = self.coding.structure
        posterior = self._pass(block, 0)
        theta, points = posterior.draw(self.draws, rng)
        drawn = np.zeros((*points.shape[:2], structure.design.n_first), np.uint16)
        drawn[..., : points.shape[2]] = points
        scores = [np.zeros((*points.shape[:2], 0), np.float32)]
        if self.projected:
            categories = block_categories(structure, block, len(structure.design.items))
            for item, (cells, table) in self.projected.items():
                scores.append(cells.interpolated(table, categories[:, item], theta))
        if self.coefficients and (placement := posterior.block.placement):
            u = (theta - placement.mean[:, None]) / placement.sd[:, None]
            pulled = u @ np.linalg.pinv(self.tables[0].model.correlation, hermitian=True)
            by_own = np.concatenate([pulled / placement.sd[:, None], u * pulled], axis=2)
            scores.append(regression.by_coefficients(self.coefficients.at(0), block.who, by_own))
        further = np.concatenate(scores, axis=2)
        single, across = score_covariance(structure, block, drawn, self.tangents, further)
        contrasts = helmert(self.draws) @ further * np.sqrt(block.weights)[:, None, None]
        flat = contrasts.reshape(len(block) * (self.draws - 1), further.shape[2]).astype(np.float32)
        return np.block([[single, across], [across.T, flat.T @ flat / (self.draws - 1)]])

    def _gradient(self, block: SiteBlock, placement: Placement) -> np.ndarray:
        found = SitePass(replace(block, placement=placement), self.tables[0]).found
        moments = standardised(found, placement)
        each = _prior_gradients(self.tables[0].model.correlation, placement, *moments)
        return np.hstack([each.mean, each.log_sd])
