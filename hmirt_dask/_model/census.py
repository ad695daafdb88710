"""What the driver knows of the subjects' backgrounds, and the scales of the traits that follow.

The census is weighted sums by group and by cluster. The prior of the regression's coefficients
settles the scale that samplers work on: unless fixed items set a trait's scale, the groups' means
average 0 and so do their log SDs. The terms are centred, so that is a mean of about 0 and a
residual SD of about 1.

`scale_of` takes each draw from there to the scale that is reported. On that, the reference group is
N(0, 1), or else the whole cohort as weighted, with all that covariates and clusters add to its
variance. A trait with fixed items keeps their scale.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.graph import TraitStructure
from hmirt_dask._model.regression import (
    Background,
    ClusterEffects,
    Coefficients,
    Regression,
    linked_traits,
    population_parts,
    population_size,
)

_CONSTANT = 1e-10
"""A combination of terms with less variance within the clusters is a property of the clusters."""


@dataclass(frozen=True)
class Census:
    """A *cell* is those of one group who are in one cluster. All moments are shares of the cohort.

    sizes        (group,) subjects.
    sums         (group, 1 + term) of z = (1, x).
    squares      Block diagonal, with each group's (1 + term, 1 + term) of (z + o)(z + o)′.
    offsets      (1 + term,) that o, which undoes the centring of categories. They are then mostly
                 0, so `squares` is sparse, where those of z would be groups × terms² numbers.
    cells        (cell, 2) its group and its cluster, ascending.
    cell_sums    (cell, 1 + term) of (1, x).
    members      (cluster,) subjects.
    extremes     (term,) the largest size of each.
    """

    sizes: np.ndarray
    sums: np.ndarray
    squares: sparse.coo_array
    offsets: np.ndarray
    cells: np.ndarray
    cell_sums: np.ndarray
    members: np.ndarray
    extremes: np.ndarray

    @classmethod
    def of(cls, regression: Regression, blocks: Iterable[Background]) -> "Census":
        groups = len(regression.groups)
        clusters = len(regression.clusters)
        width = 1 + len(regression.terms)
        sizes = np.zeros(groups, np.int64)
        members = np.zeros(clusters + 1, np.int64)
        offsets = np.array([0, *(0 if t.level is None else t.centre for t in regression.terms)])
        by_group = np.zeros((groups, width))
        squares = [sparse.coo_array((width, width))] * groups
        keys = np.zeros(0, np.int64)
        sums = np.zeros((0, width))
        extremes = np.zeros(width - 1)
        for who in blocks:
            extremes = np.maximum(extremes, np.abs(who.terms).max(axis=0, initial=0))
            x = np.column_stack([np.ones(len(who.group)), who.terms])
            weighted = x * who.weight[:, None]
            sizes += np.bincount(who.group, minlength=groups)
            members += np.bincount(who.cluster, minlength=clusters + 1)
            for g, rows in runs(who.group):
                by_group[g] += weighted[rows].sum(axis=0)
                squares[g] = squares[g] + _squares(x[rows] + offsets, who.weight[rows])
            inside = who.cluster < clusters
            new = who.group[inside].astype(np.int64) * clusters + who.cluster[inside]
            keys, sums = summed(np.r_[keys, new], np.vstack([sums, weighted[inside]]))
        cells = np.column_stack(np.divmod(keys, max(clusters, 1)))
        total = sizes.sum()
        diagonal = sparse.block_diag(squares, format="coo") / total
        return cls(
            sizes, by_group / total, diagonal, offsets, cells, sums / total, members[:-1], extremes
        )

    @property
    def shares(self) -> np.ndarray:
        """(group,) of the cohort's weight."""
        return self.sums[:, 0]

    def second_moments(self, factors: np.ndarray) -> np.ndarray:
        """(1 + term, 1 + term) the sum of the groups' z z′, each times its entry in `factors`."""
        width = len(self.offsets)
        squares = self.squares
        group, row = np.divmod(squares.row, width)
        values = squares.data * factors[group]
        found = sparse.coo_array((values, (row, squares.col % width)), (width, width)).toarray()
        sums = factors @ self.sums
        shift = np.outer(self.offsets, sums + sums[0] * self.offsets / 2)
        return found - shift - shift.T

    def moments_of(self, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For (chain, group, 1 + term, trait) coefficients B, each group's moments of B′z: the
        (chain, group, trait) first and the (chain, group, trait, trait) second."""
        first = np.einsum("gk,cgkt->cgt", self.sums, lines)
        flat = np.moveaxis(lines, 0, 2)
        products = self.squares @ flat.reshape(self.squares.shape[1], -1)
        second = lines.swapaxes(2, 3) @ np.moveaxis(products.reshape(flat.shape), 2, 0)
        offset = self.offsets @ lines
        shift = offset[..., None] * (first + self.shares[:, None] * offset / 2)[:, :, None]
        return first, second - shift - shift.swapaxes(2, 3)

    @cached_property
    def cluster_shares(self) -> np.ndarray:
        return np.bincount(self.cells[:, 1], self.cell_sums[:, 0], len(self.members))

    @cached_property
    def cluster_weights(self) -> np.ndarray:
        """(cluster,) the mean weight of its subjects."""
        return self.cluster_shares * self.sizes.sum() / self.members

    @cached_property
    def products(self) -> np.ndarray:
        """(location, location) of z z′, where z is a subject's group as indicators, and then x."""
        across = self.sums[:, 1:]
        within = self.second_moments(np.ones(len(self.sizes)))[1:, 1:]
        return np.block([[np.diag(self.shares), across], [across.T, within]])

    @cached_property
    def cluster_means(self) -> np.ndarray:
        """(cluster, location) of that z."""
        group, cluster = self.cells.T
        sums = np.zeros((len(self.members), len(self.products)))
        sums[cluster, group] = self.cell_sums[:, 0]
        np.add.at(sums[:, len(self.sizes) :], cluster, self.cell_sums[:, 1:])
        return sums / self.cluster_shares.clip(1e-300)[:, None]

    @cached_property
    def between(self) -> tuple[np.ndarray, np.ndarray]:
        """The (location, k) combinations of z that only differ between clusters, and their
        (cluster, k) values."""
        means = self.cluster_means
        variances, axes = np.linalg.eigh(self.products - means.T * self.cluster_shares @ means)
        axes = axes[:, variances < _CONSTANT]
        return axes, means @ axes


def _squares(values: np.ndarray, weights: np.ndarray) -> sparse.coo_array:
    """The weighted sum of the rows' outer products, with no work on columns that are all 0."""
    used = np.flatnonzero(values.any(axis=0))
    dense = values[:, used]
    block = sparse.coo_array(dense.T @ (dense * weights[:, None]))
    return sparse.coo_array((block.data, (used[block.row], used[block.col])), 2 * values.shape[1:])


def runs(labels: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Each label that occurs, with its rows."""
    order = np.argsort(labels, kind="stable")
    found, starts = np.unique(labels[order], return_index=True)
    return list(zip(found.tolist(), np.split(order, starts[1:]), strict=False))


def summed(keys: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct `keys`, ascending, and the sum of the (key, any) `rows` of each."""
    found, place = np.unique(keys, return_inverse=True)
    join = sparse.csr_array(
        (np.ones(len(keys), rows.dtype), (place, np.arange(len(keys)))), (len(found), len(keys))
    )
    return found, join @ rows


# The prior of the coefficients

MEAN_SD = 2.0
SLOPE_SD = 2.0
LOG_SD_SD = 0.5
"""Of each group's mean, each term's slope (for an SD of a number) and each group's log SD."""

LOADING_SD = 0.5
"""A cluster's effects are standard normals times a square matrix, whose entries have this SD."""

_HELD = 0.05
"""The two averages are held by a normal whose SD is this over √subjects: next to nothing."""


def coefficient_precision(design: Design, census: Census) -> np.ndarray:
    """(first-level trait, row, row) of a table of coefficients. The traits are independent."""
    regression = design.regression
    groups = len(regression.groups)
    rows = regression.rows
    if not rows:
        return np.zeros((design.n_first, 0, 0))
    sd = np.repeat([MEAN_SD, SLOPE_SD, LOG_SD_SD], [groups, len(regression.terms), groups])
    averages = np.zeros((2, rows))
    averages[0, :groups] = averages[1, -groups:] = census.shares
    held = averages.T @ averages * census.sizes.sum() / _HELD**2
    return np.diag(sd**-2.0) + held * unlinked_traits(design)[:, None, None]


def flat_precision(by_trait: np.ndarray) -> np.ndarray:
    """`precision` for a table that is flattened row by row."""
    traits, rows, _ = by_trait.shape
    return np.einsum("trs,tu->rtsu", by_trait, np.eye(traits)).reshape(2 * [rows * traits])


def unlinked_traits(design: Design) -> np.ndarray:
    """(first-level trait,) bool: its scale is the population's."""
    return ~np.isin(np.arange(design.n_first), design.regression.linked)


def coefficient_information(census: Census, each: np.ndarray) -> np.ndarray:
    """On a flattened table, for one subject. `each` (group, 2, trait, 2, trait) is that which one
    of a group's subjects has on its own mean and log SD."""
    groups, width = census.sums.shape
    traits = each.shape[-1]
    found = np.zeros((2 * groups + width - 1, traits) * 2)
    terms = slice(groups, groups + width - 1)
    for t, u in np.ndindex(traits, traits):
        found[terms, t, terms, u] = census.second_moments(each[:, 0, t, 0, u])[1:, 1:]
    own_rows = np.arange(groups), terms.stop + np.arange(groups)
    for k, rows in enumerate(own_rows):
        found[rows, :, terms] = np.einsum("gtu,gx->gtxu", each[:, k, :, 0], census.sums[:, 1:])
        found[terms, :, rows] = np.einsum("gtu,gx->xtgu", each[:, 0, :, k], census.sums[:, 1:])
        for m, columns in enumerate(own_rows):
            found[rows, :, columns] = each[:, k, :, m] * census.shares[:, None, None]
    return found.reshape(2 * [len(found) * traits])


# The reported scale

_LEAST_RESIDUAL = 1e-6
_LEAST_PRECISION = 1e-3
"""Keep the weights finite at a λ of ±1, and where all the children's are 0."""


class ReportedScale(NamedTuple):
    """One draw of each chain. The reported trait is (θ - `origin`) / `unit`, each (chain, trait).

    coefficients  Of all traits, as reported.
    entries       `Parameters.population`.
    of_effects    (chain, first-level trait, trait) what the clusters' effects are multiplied by.
    """

    origin: np.ndarray
    unit: np.ndarray
    coefficients: Coefficients
    entries: np.ndarray
    of_effects: np.ndarray

    def applied(self, design: Design, draw: Parameters) -> Parameters:
        return replace(design.rescaled(draw, self.origin, self.unit), population=self.entries)


def projections(
    design: Design, structure: TraitStructure, counted: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Two (..., first-level trait, trait) matrices that give all traits' means, in residual SDs,
    and all their log SDs. Only children that are `counted` (trait,) have a say.

    The data cannot tell an upper trait's mean from its children's. It is defined as what they would
    say of it if they were seen: their projection, weighted by precision, once their other parents'
    parts are taken out. Its log SD is their weighted mean.
    """
    graph = design.graph
    first = design.n_first
    lam = graph.weights(structure.lam)[..., first:]
    weights = lam / (graph.residual_sds(structure)[..., None] ** 2).clip(_LEAST_RESIDUAL)
    if counted is not None:
        weights *= counted[:, None]
    weights /= (weights * lam).sum(axis=-2, keepdims=True).clip(_LEAST_PRECISION)
    identity = np.eye(graph.size - first)
    others = lam.swapaxes(-1, -2) @ weights * (1 - identity)

    def solved(shares: np.ndarray, coupling: np.ndarray) -> np.ndarray:
        upper = shares[..., :first, :] @ np.linalg.pinv(coupling - shares[..., first:, :], 1e-10)
        own = np.broadcast_to(np.eye(first), (*upper.shape[:-1], first))
        return np.concatenate([own, upper], axis=-1)

    return solved(weights, identity + others), solved(weights * lam, identity)


def scale_of(
    design: Design,
    census: Census,
    structure: TraitStructure,
    table: np.ndarray,
    effects: ClusterEffects,
) -> ReportedScale:
    """`table` is (chain, row, first-level trait)."""
    regression = design.regression
    first = design.n_first
    own = regression.coefficients(table, effects.offsets)
    usual = np.einsum("g,cgt->ct", census.shares, own.log_sd)
    of_means, of_sds = projections(design, structure)
    of_means[..., first:] /= np.exp(usual)[..., None]
    every = Coefficients(
        own.mean @ of_means, own.log_sd @ of_sds, own.slopes @ of_means, own.offsets @ of_means
    )
    every.log_sd[..., first:] -= (usual[:, None] @ of_sds)[..., first:]

    mean, covariance = trait_moments(census, every, design.correlation(structure))
    sd = np.sqrt(np.einsum("cgtt->cgt", covariance))
    row = -1 if regression.reference is None else regression.reference
    wanted_mean, wanted_sd = _wanted(design, structure, mean[:, row], sd[:, row])
    unit = sd[:, row] / wanted_sd
    origin = mean[:, row] - unit * wanted_mean

    shift = origin[:, None]
    by = unit[:, None]
    reported = Coefficients(
        (every.mean - shift) / by, every.log_sd - np.log(by), every.slopes / by, every.offsets / by
    )
    entries = np.zeros((len(table), population_size(design)))
    parts = population_parts(design, entries)
    shown = slice(-parts.group_mean.shape[1], None)
    parts.effect[:] = reported.slopes / np.array([term.scale for term in regression.terms])[:, None]
    parts.group_mean[:] = (mean[:, shown] - shift) / by
    parts.group_sd[:] = sd[:, shown] / by
    parts.cluster_sd[:] = np.linalg.norm(effects.loading @ of_means, axis=1, keepdims=True) / by
    parts.intercept[:] = reported.mean
    parts.log_sd[:] = reported.log_sd
    parts.correlation[:] = covariance[:, -1] / sd[:, -1, :, None] / sd[:, -1, None]
    return ReportedScale(origin, unit, reported, entries, of_means / by)


def add_cohort_shapes(design: Design, census: Census, draw: Parameters) -> None:
    """Fill in the `PopulationParts.shape` of one draw, from the shapes within its groups."""
    parts = population_parts(design, draw.population)
    sd = np.exp(parts.log_sd)
    mean = parts.group_mean[: len(sd)]
    explained = np.sqrt((parts.group_sd[: len(sd)] ** 2 - sd**2).clip(0))
    for t, shape in design.shapes(draw).items():
        parts.shape[:, t] = shape.mixed(
            census.shares, mean[:, t], sd[:, t], explained[:, t]
        ).entries


def trait_moments(
    census: Census, coefficients: Coefficients, correlation: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The traits' (chain, group + 1, trait) means and their covariances. The cohort comes last."""
    mean, log_sd, slopes, offsets = coefficients
    shared = np.broadcast_to(slopes[:, None], (*mean.shape[:2], *slopes.shape[1:]))
    line = np.concatenate([mean[:, :, None], shared], axis=2)
    sd = np.exp(log_sd)
    first, second = census.moments_of(line)
    second += census.shares[:, None, None] * sd[..., None] * sd[:, :, None] * correlation[:, None]
    bounds = np.searchsorted(census.cells[:, 0], np.arange(len(census.sizes) + 1))
    for g in np.flatnonzero(np.diff(bounds)):
        cells = slice(bounds[g], bounds[g + 1])
        own = offsets[:, census.cells[cells, 1]]
        sums = census.cell_sums[cells]
        across = own.swapaxes(1, 2) @ (sums @ line[:, g] + sums[:, :1] * own / 2)
        first[:, g] += sums[:, 0] @ own
        second[:, g] += across + across.swapaxes(1, 2)
    shares = np.r_[census.shares, census.shares.sum()][:, None]
    first = np.concatenate([first, first.sum(axis=1, keepdims=True)], axis=1) / shares
    second = np.concatenate([second, second.sum(axis=1, keepdims=True)], axis=1) / shares[..., None]
    return first, second - first[..., None] * first[:, :, None]


def _wanted(
    design: Design, structure: TraitStructure, mean: np.ndarray, sd: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(chain, trait) the reported mean and SD of whoever sets the scale, from the present ones."""
    linked = linked_traits(design)
    first = design.n_first
    of_means, of_sds = projections(design, structure, linked)
    new_sd = np.exp(np.einsum("cf,cft->ct", np.log(sd[:, :first]) * linked[:first], of_sds))
    standard = np.einsum("cf,cft->ct", (mean / sd)[:, :first] * linked[:first], of_means)
    return standard * new_sd, new_sd
