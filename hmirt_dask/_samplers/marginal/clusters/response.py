"""How the clusters' sites change with the other parameters (26), and what that adds to ℓ̃ (27).

Items reach a cluster mostly by bending the scale of a trait, θ -> θ + φ(θ). So the features are
reduced to a *move*: a few polynomials' coefficients in each trait's φ, and then the structural
features. None of this needs to be right for the draws to be exact.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from hmirt_dask._samplers.marginal.clusters.sites import ClusterCensus, SitePosterior, times

_POLYNOMIALS = 4
_LEAST_SPREAD = 1e-3
"""A polynomial with less variance between the clusters is left out. It moves none of them."""

_NUMBERS_AT_ONCE = 2**21
"""Of the response of many clusters to every move."""


class SiteChange(NamedTuple):
    """Under one or more moves. All but the last are (..., cluster, trait).

    gradient  The sites', at offsets that stay as they are.
    log_sd    Of the subjects, in the centre's units.
    log_unit  (..., trait) κ: one unit of θ is now exp κ of the centre's.
    """

    gradient: np.ndarray
    log_sd: np.ndarray
    log_unit: np.ndarray


class Curvature(NamedTuple):
    """What summing the effects out does, by the entries of a move.

    hessian  To ℓ.
    between  (move, flattened γ) to the mean of γ.
    gauge    The same for k of (28), in units of its SD.
    """

    hessian: np.ndarray
    between: np.ndarray
    gauge: np.ndarray


class SiteResponse:
    """About a centre with these `values`, at which the sites gave the `posterior`.

    size  Of a move.
    """

    def __init__(
        self, clusters: ClusterCensus, values: np.ndarray, posterior: SitePosterior
    ) -> None:
        free = clusters.free
        census = clusters.census
        self._clusters = clusters
        self._posterior = posterior
        self._groups = groups = len(census.sizes)
        table = free.coefficients(values)
        self._table_shape = table.shape
        self._n_lambdas = free.lam.stop - free.lam.start
        self.size = _POLYNOMIALS * table.shape[1] + free.size - free.lam.start

        self.sd = np.exp(census.cluster_means[:, :groups] @ table[-groups:])
        location = census.cluster_means @ table[:-groups] + posterior.normals.mean
        shares = census.cluster_shares
        mean = np.average(location, 0, shares)
        self._spread = np.sqrt(np.average((location - mean) ** 2 + self.sd**2, 0, shares))
        # Hermite's polynomials and their derivatives, averaged over each cluster's subjects.
        x = (location - mean) / self._spread
        rest = 1 - (self.sd / self._spread) ** 2
        self._shifts = np.array([np.ones_like(x), x, x**2 - rest, x**3 - 3 * rest * x])
        degrees = np.arange(_POLYNOMIALS)[:, None, None]
        self._slopes = degrees * np.roll(self._shifts, 1, axis=0) / self._spread

    def patterns(self) -> np.ndarray:
        """(polynomial × trait, cluster, trait) the shifts that each coefficient of φ makes."""
        traits = self._table_shape[1]
        each = self._shifts[:, None] * np.eye(traits)[:, None]
        return each.reshape(-1, *self._shifts.shape[1:])

    def bends(self, measured: np.ndarray) -> np.ndarray:
        """(polynomial × trait, item's feature) the φ with the `measured` effects, which are the
        second derivatives of ℓ by each of the `patterns` and each feature."""
        weighted = self.patterns() * self._clusters.weights[:, None]
        moves = np.eye(len(weighted), self.size)
        modelled = [np.tensordot(weighted, self.of(move).gradient) for move in moves]
        return np.linalg.pinv(np.transpose(modelled), _LEAST_SPREAD) @ measured

    def of(self, move: np.ndarray, rows: slice = slice(None)) -> SiteChange:
        """Of the clusters in `rows`, for a (..., entry) `move`."""
        groups = self._groups
        sites = self._posterior.sites
        traits = self._table_shape[1]
        phi, lam, table = np.split(move, np.cumsum([_POLYNOMIALS * traits, self._n_lambdas]), -1)
        phi = phi.reshape(*move.shape[:-1], _POLYNOMIALS, traits)
        table = table.reshape(*move.shape[:-1], *self._table_shape)
        means = self._clusters.census.cluster_means[rows]
        shift = means @ table[..., :-groups, :]
        shift += np.einsum("kct,...kt->...ct", self._shifts[:, rows], phi)
        log_sd = means[:, :groups] @ table[..., -groups:, :]
        log_sd += np.einsum("kct,...kt->...ct", self._slopes[:, rows], phi)
        gradient = times(sites.cross[rows, :, :traits], log_sd)
        gradient += np.einsum("ctl,...l->...ct", sites.cross[rows, :, traits:], lam)
        gradient -= times(sites.information[rows], shift)
        return SiteChange(gradient, log_sd, self.log_unit(move))

    def log_unit(self, move: np.ndarray) -> np.ndarray:
        """κ, which is the slope of φ."""
        traits = len(self._spread)
        return move[..., traits : 2 * traits] / self._spread

    def curvature(self) -> Curvature:
        clusters = self._clusters
        sites, _, _, root, (mean, covariance) = self._posterior
        moves = np.eye(self.size)
        hessian = np.zeros(moves.shape)
        held, released = np.zeros((2, self.size, len(root)))
        step = max(_NUMBERS_AT_ONCE // (self.size * mean.shape[1]), 1)
        for first in range(0, len(mean), step):
            rows = slice(first, first + step)
            change = self.of(moves, rows)
            # Σ and the offsets keep their sizes in the centre's units.
            rescaling = -change.log_unit[:, None] * sites.centre[rows]
            left = change.gradient - times(sites.information[rows], rescaling)
            following = times(covariance[rows], left)
            weights = clusters.weights[rows, None]
            hessian += np.tensordot(weights * left, following, ((1, 2), (1, 2)))
            hessian += np.tensordot(weights * (change.gradient + left), rescaling, ((1, 2), (1, 2)))
            held += clusters.summed(change.gradient, rows)
            released += clusters.summed(left - times(sites.information[rows], following), rows)
        information = clusters.information(sites.information)
        cholesky = np.linalg.cholesky(information + 1e-9 * np.eye(len(root)))
        gauge = linalg.solve_triangular(cholesky, held.T, lower=True).T
        between = released @ root.T @ root
        hessian += between @ released.T - gauge @ gauge.T
        return Curvature((hessian + hessian.T) / 2, between, gauge)
