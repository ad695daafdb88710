"""From the scale that samplers work on to the one that is reported.

There the reference group is N(0, 1), or else the whole cohort as weighted, with all that covariates
and clusters add to its variance. A trait with fixed items keeps their scale.

The data cannot tell an upper trait's mean from its children's. It is defined as what they would say
of it if they were seen: their projection, weighted by precision. Its log SD is their weighted mean.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.census import Census
from hmirt_dask._model.clusters import Effects
from hmirt_dask._model.design import Design, Parameters, TraitStructure
from hmirt_dask._model.regression import (
    Coefficients,
    linked_traits,
    population_parts,
    population_size,
)

_LEAST_RESIDUAL, _LEAST_PRECISION = 1e-6, 1e-3
"""Keep the weights finite at a λ of ±1, and where all the children's are 0."""


class ReportedScale(NamedTuple):
    """One draw of each chain. The reported trait is (θ - `origin`) / `unit`, each (chain, trait).

    coefficients  Of all traits, as reported.
    entries       `Parameters.population`.
    """

    origin: np.ndarray
    unit: np.ndarray
    coefficients: Coefficients
    entries: np.ndarray

    def applied(self, design: Design, draw: Parameters) -> Parameters:
        return replace(design.rescaled(draw, self.origin, self.unit), population=self.entries)


def projections(
    design: Design, lam: np.ndarray, counted: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Two (..., first-level trait, trait) matrices that give all traits' means, in residual SDs,
    and all their log SDs. Only children that are `counted` (trait,) have a say."""
    traits, first = len(design.traits), design.n_first
    of_means, of_sds = np.tile(np.eye(first, traits), (2, *lam.shape[:-1], 1, 1))
    for upper in range(first, traits):
        below = np.flatnonzero((design.parent == upper) & (True if counted is None else counted))
        pull = lam[..., below] / (1 - lam[..., below] ** 2).clip(_LEAST_RESIDUAL)
        pull /= (pull * lam[..., below]).sum(axis=-1, keepdims=True).clip(_LEAST_PRECISION)
        of_means[..., upper] = (of_means[..., below] * pull[..., None, :]).sum(axis=-1)
        of_sds[..., upper] = (of_sds[..., below] * (pull * lam[..., below])[..., None, :]).sum(-1)
    return of_means, of_sds


def scale_of(
    design: Design, census: Census, links: TraitStructure, table: np.ndarray, effects: Effects
) -> ReportedScale:
    """`table` is (chain, row, first-level trait)."""
    regression, first = design.regression, design.n_first
    own = regression.coefficients(table, effects.offsets)
    usual = np.einsum("g,cgt->ct", census.shares, own.log_sd)
    of_means, of_sds = projections(design, links.lam)
    of_means[..., first:] /= np.exp(usual)[..., None]
    every = Coefficients(
        own.mean @ of_means, own.log_sd @ of_sds, own.slopes @ of_means, own.offsets @ of_means
    )
    every.log_sd[..., first:] -= (usual[:, None] @ of_sds)[..., first:]

    mean, covariance = moments(census, every, design.correlation(links))
    sd = np.sqrt(np.einsum("cgtt->cgt", covariance))
    row = -1 if regression.reference is None else regression.reference
    wanted_mean, wanted_sd = _wanted(design, links.lam, mean[:, row], sd[:, row])
    unit = sd[:, row] / wanted_sd
    origin = mean[:, row] - unit * wanted_mean

    shift, by = origin[:, None], unit[:, None]
    reported = Coefficients(
        (every.mean - shift) / by, every.log_sd - np.log(by), every.slopes / by, every.offsets / by
    )
    entries = np.zeros((len(table), population_size(design)))
    parts = population_parts(design, entries)
    shown = slice(-parts.group_mean.shape[1], None)
    parts.effect[:] = reported.slopes / np.array([term.scale for term in regression.terms])[:, None]
    parts.group_mean[:], parts.group_sd[:] = (mean[:, shown] - shift) / by, sd[:, shown] / by
    parts.cluster_sd[:] = np.linalg.norm(effects.loading @ of_means, axis=1, keepdims=True) / by
    parts.intercept[:], parts.log_sd[:] = reported.mean, reported.log_sd
    parts.correlation[:] = covariance[:, -1] / sd[:, -1, :, None] / sd[:, -1, None]
    return ReportedScale(origin, unit, reported, entries)


def moments(
    census: Census, coefficients: Coefficients, correlation: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The traits' (chain, group + 1, trait) means and their covariances. The cohort comes last."""
    mean, log_sd, slopes, offsets = coefficients
    shared = np.broadcast_to(slopes[:, None], (*mean.shape[:2], *slopes.shape[1:]))
    line, sd = np.concatenate([mean[:, :, None], shared], axis=2), np.exp(log_sd)
    first, second = census.moments_of(line)
    second += census.shares[:, None, None] * sd[..., None] * sd[:, :, None] * correlation[:, None]
    bounds = np.searchsorted(census.cells[:, 0], np.arange(len(census.sizes) + 1))
    for g in np.flatnonzero(np.diff(bounds)):
        cells = slice(bounds[g], bounds[g + 1])
        own, sums = offsets[:, census.cells[cells, 1]], census.cell_sums[cells]
        across = own.swapaxes(1, 2) @ (sums @ line[:, g] + sums[:, :1] * own / 2)
        first[:, g] += sums[:, 0] @ own
        second[:, g] += across + across.swapaxes(1, 2)
    shares = np.r_[census.shares, census.shares.sum()][:, None]
    first = np.concatenate([first, first.sum(axis=1, keepdims=True)], axis=1) / shares
    second = np.concatenate([second, second.sum(axis=1, keepdims=True)], axis=1) / shares[..., None]
    return first, second - first[..., None] * first[:, :, None]


def _wanted(
    design: Design, lam: np.ndarray, mean: np.ndarray, sd: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(chain, trait) the reported mean and SD of whoever sets the scale, from the present ones."""
    linked, first = linked_traits(design), design.n_first
    of_means, of_sds = projections(design, lam, linked)
    new_sd = np.exp(np.einsum("cf,cft->ct", np.log(sd[:, :first]) * linked[:first], of_sds))
    standard = np.einsum("cf,cft->ct", (mean / sd)[:, :first] * linked[:first], of_means)
    return standard * new_sd, new_sd
