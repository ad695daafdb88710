"""A batch's Gaussian posteriors at one set of parameters, each found on a grid that suits it.

Sheets differ too much for one grid: a bank's may have five answers or five thousand. So each starts
on a coarse one, whose spacing is halved or whose range is doubled until it holds the posterior.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.prior import STANDARD, Prior
from hmirt_dask._posterior.ep.sites import NodeTable, SiteLists, SiteModel, item_sites
from hmirt_dask._posterior.ep.updates import CONVERGED, RATES, Approximation, Workspace, propagate
from hmirt_dask._posterior.moments import Key, correlated_normals, item_variables, skewed
from hmirt_dask._simd.jit import kernel

HALF_WIDTH = 6.0
"""Of the coarsest grid."""
MOST_REFINEMENTS = 7
"""Halvings and doublings together, which allows 8,192 nodes."""

_RESOLVED = 0.65
"""In spacings, the least SD of a posterior whose mean and SD a grid finds to within 0.005 SD."""
_COLD_SWEEPS = 3
_WARM_SWEEPS = 2
"""The fewest, from no sites and from those of another draw."""
_TABLE_CELLS = 2**25
"""A bank's subjects are taken a few at a time, if their table would be larger."""
_ANSWERS_A_ROW = 16
"""With more, tabulating all rows is faster than finding those in use."""


@dataclass
class SiteBatch:
    """A `Batch`. Its first subject is a cohort's row `start`.

    nodes     How many the coarsest grid has.
    halvings  (subject,) of that grid's spacing, which the steepest of each one's items calls for.
    """

    design: Design
    rows: slice
    start: int
    lists: SiteLists
    nodes: int
    halvings: np.ndarray

    def __len__(self) -> int:
        return len(self.halvings)


class GaussianPosterior:
    """A `Posterior`. It takes its grids and first sites from one that is `near`, of another draw.

    found       What the kernel gave. The moments of a tabulated site that is alone are exact.
    covariance  (subject, trait, trait).
    """

    def __init__(
        self,
        batch: SiteBatch,
        parameters: Parameters,
        prior: Prior = STANDARD,
        near: "GaussianPosterior | None" = None,
    ) -> None:
        prior.require_normal()
        self.batch = batch
        self.parameters = parameters
        self.model = SiteModel.of(batch.design, parameters)
        width = len(batch.design.traits)
        placement = prior.at(batch.rows).placement
        self._placement = np.empty((0, 2, width))
        if placement:
            self._placement = np.ascontiguousarray(np.stack(placement, axis=1), float)
        everyone = np.arange(len(batch))
        if near:
            self._halvings: np.ndarray = near._halvings
            self._doublings: np.ndarray = near._doublings
            sites = np.array([near.found.precision, near.found.shift])
        else:
            self._halvings = batch.halvings.copy()
            self._doublings = np.zeros_like(self._halvings)
            sites = np.zeros((2, len(batch.lists.site)))
        self.found: Approximation = Approximation.of_sites(sites[0], sites[1], len(batch), width)
        self.mean = self.found.mean
        self.covariance = self.found.covariance
        self.variance = self.covariance.diagonal(axis1=1, axis2=2)
        self.third = self.found.third
        self.log_evidence = self.found.log_evidence
        most = 1 if self.model.is_independent else len(RATES)
        self._propagate(everyone, _WARM_SWEEPS if near else _COLD_SWEEPS, most, self.found)
        while not near and len(again := self._refine_grids()):
            self._propagate(again, _COLD_SWEEPS, most, self.found)

    def _refine_grids(self) -> np.ndarray:
        """Give a better grid, and fresh sites, to the subjects who need one. Returns those."""
        found = self.found
        spacing = 2 * HALF_WIDTH / (self.batch.nodes << self._halvings)
        allowed = self._halvings + self._doublings < MOST_REFINEMENTS
        wide = allowed & (found.furthest > HALF_WIDTH * (1 << self._doublings) - spacing / 2)
        narrow = allowed & ~wide & (found.narrowest < np.square(_RESOLVED * spacing))
        self._doublings += wide
        self._halvings += narrow
        entries = (wide | narrow).repeat(np.diff(self.batch.lists.starts))
        found.precision[entries] = found.shift[entries] = 0.0
        return np.flatnonzero(wide | narrow)

    def _propagate(self, subjects: np.ndarray, fewest: int, most: int, into: Approximation) -> None:
        model = self.model
        lists = self.batch.lists
        for places, table in self.tables(subjects):
            work = Workspace.of(model, lists, table)
            some = lists.alike(subjects[places])
            limits = fewest, most, CONVERGED
            propagate(model, lists, table, self._placement, some, *limits, into, work)

    def tables(self, subjects: np.ndarray) -> Iterator[tuple[np.ndarray, NodeTable]]:
        """Groups of places in `subjects` that share a grid, each with a table of their answers."""
        lists = self.batch.lists
        n_rows = len(self.model.item)
        slope = self.parameters.a.sum(axis=1)
        lengths = lists.lengths[subjects]
        grids = (self._halvings * (MOST_REFINEMENTS + 1) + self._doublings)[subjects]
        for grid in np.flatnonzero(np.bincount(grids)).tolist():
            halvings, doublings = divmod(grid, MOST_REFINEMENTS + 1)
            size = self.batch.nodes << halvings + doublings
            nodes = (2 * np.arange(size) + 1 - size) * (HALF_WIDTH * 2**doublings / size)
            groups = [places := np.flatnonzero(grids == grid)]
            if n_rows * size > _TABLE_CELLS:
                number = lengths[places].cumsum() * size // _TABLE_CELLS
                groups = np.split(places, np.flatnonzero(np.diff(number)) + 1)
            for places in groups:
                used = np.full(n_rows, lengths[places].sum() > _ANSWERS_A_ROW * n_rows)
                if not used[0]:
                    used[lists.rows_of(subjects[places])] = True
                yield places, NodeTable.of(self.model, slope, nodes, np.flatnonzero(used))

    def weakened(self, subjects: np.ndarray, share: float) -> Approximation:
        """The `subjects`' Gaussians with only a share of each site. The others' are not filled."""
        found = self.found
        weak = Approximation.of_sites(
            share * found.precision, share * found.shift, *found.mean.shape
        )
        self._propagate(subjects, 0, 0, weak)
        return weak

    def prior_gradient(self) -> tuple[np.ndarray, np.ndarray]:
        """(subject, first-level trait) of `log_evidence`, in the prior's mean and in its log SD.

        They are E[g] and E[(θ - prior mean) g], where g is the gradient of the sites' log in θ.
        That is linear in θ, so no covariance is inverted.
        """
        first = self.batch.design.n_first
        by_mean, curvature = np.zeros((2, len(self.batch), first))
        _add_site_gradients(self.model.loadings, self.batch.lists, self.found, by_mean, curvature)
        moved = self.mean - self._placement[:, 0] if len(self._placement) else self.mean
        return by_mean, moved[:, :first] * by_mean - curvature

    @cached_property
    def _variables(self) -> tuple[np.ndarray, np.ndarray]:
        return item_variables(self.batch.design, self.parameters)

    @cached_property
    def _sites(self) -> np.ndarray:
        return item_sites(self.batch.design)

    def cavities(self, subject: np.ndarray, item: np.ndarray) -> np.ndarray:
        """(2, pair) the mean and variance of an item's variable, for pairs of subject and item.

        They are given the subject's answers on all other variables.
        """
        axes, slope = self._variables
        sites = self._sites
        # The site of an item on several traits is a function of aθ, not of the scaled variable.
        unit = np.where(sites < self.batch.design.n_first, 1.0, slope)
        pairs = np.array([subject, item], np.int64)
        cavities = np.empty(pairs.shape)
        _cavities(self.batch.lists, self.found, sites, axes, unit, pairs, cavities)
        return cavities

    def sample(self, keys: Sequence[Key]) -> np.ndarray:
        """From the distribution with the same correlations and first three moments."""
        factor = correlation_factor(self.covariance)
        sd = np.sqrt(self.variance)
        seeds = (int(np.random.SeedSequence(key).generate_state(1)[0]) for key in keys)
        z = [correlated_normals(factor, sd.shape[1], [s, 0], self.batch.start) for s in seeds]
        return skewed(self.mean, sd, self.third / sd**3, np.array(z))


def correlation_factor(covariance: np.ndarray) -> np.ndarray:
    """`Moments.factor`, from (subject, trait, trait)."""
    # Reversing the traits turns the upper triangular root into the lower one.
    lower = square_roots(covariance[:, ::-1, ::-1].copy())[:, ::-1, ::-1]
    lower /= np.sqrt(covariance.diagonal(axis1=1, axis2=2))[:, :, None]
    return lower[:, *np.tril_indices(covariance.shape[1])].astype(np.float16)


@kernel
def square_roots(covariance: np.ndarray) -> np.ndarray:
    """Upper triangular R with R R' = covariance (subject, trait, trait), which may be singular.

    The last trait is taken first, so column t moves trait t and what lies below it in the tree.
    """
    roots = np.zeros(covariance.shape)
    width = covariance.shape[1]
    for j in range(len(roots)):
        for t in range(width - 1, -1, -1):
            scale = 0.0
            for u in range(t, -1, -1):
                rest = covariance[j, u, t]
                for k in range(t + 1, width):
                    rest -= roots[j, u, k] * roots[j, t, k]
                if u == t and rest > 1e-8 * covariance[j, t, t]:
                    scale = 1.0 / np.sqrt(rest)
                roots[j, u, t] = rest * scale
    return roots


@kernel
def _add_site_gradients(
    loadings: np.ndarray,
    lists: SiteLists,
    found: Approximation,
    gradient: np.ndarray,
    curvature: np.ndarray,
) -> None:
    """Add E[g] to `gradient`, and -Cov(θ, g) to `curvature`, both (subject, first-level trait)."""
    first = loadings.shape[1]
    for j in range(len(gradient)):
        for entry in range(lists.starts[j], lists.starts[j + 1]):
            own = loadings[lists.site[entry]]
            for t in range(first):
                if own[t] != 0.0:
                    mean = covariance = 0.0
                    for u in range(first):
                        mean += own[u] * found.mean[j, u]
                        covariance += own[u] * found.covariance[j, t, u]
                    gradient[j, t] += own[t] * (found.shift[entry] - found.precision[entry] * mean)
                    curvature[j, t] += own[t] * found.precision[entry] * covariance


@kernel
def _cavities(
    lists: SiteLists,
    found: Approximation,
    sites: np.ndarray,
    axes: np.ndarray,
    unit: np.ndarray,
    pairs: np.ndarray,
    cavities: np.ndarray,
) -> None:
    """By item, `sites` and `axes` are its site and variable, and η is `unit` times the variable."""
    for k in range(pairs.shape[1]):
        j = pairs[0, k]
        i = pairs[1, k]
        mean = variance = 0.0
        for t in range(axes.shape[1]):
            if axes[i, t] != 0.0:
                mean += axes[i, t] * found.mean[j, t]
                for u in range(axes.shape[1]):
                    variance += axes[i, t] * axes[i, u] * found.covariance[j, t, u]
        variance = max(variance, 1e-9)
        stop = lists.starts[j + 1]
        entry = lists.starts[j] + np.searchsorted(lists.site[lists.starts[j] : stop], sites[i])
        if entry < stop and lists.site[entry] == sites[i]:
            precision = found.precision[entry] * unit[i] ** 2
            variance /= max(1 - precision * variance, 1e-3)
            mean += variance * (precision * mean - found.shift[entry] * unit[i])
        cavities[0, k] = mean
        cavities[1, k] = variance
