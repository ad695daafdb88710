"""The clusters' effects as a function of the other parameters and of standard normals, and what
that change of variables adds to a point's log weight (28)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.census import LOADING_SD
from hmirt_dask._samplers.marginal.clusters.covariance import invert_choleskys
from hmirt_dask._samplers.marginal.clusters.response import SiteResponse
from hmirt_dask._samplers.marginal.clusters.sites import (
    ClusterCensus,
    ClusterNormals,
    SitePosterior,
    times,
)
from hmirt_dask._samplers.marginal.surrogate import Surrogate

_SHIFT = 1e-5
_SMALL_MOVE = 1e-6
"""Of differences."""


@dataclass(frozen=True)
class ClusterCentre:
    """What the search found of the clusters, at the surrogate's centre, which has these `values`.

    bends           As `SiteResponse` gives them.
    between, gauge  As in its `Curvature`.
    tilt            (feature, trait, trait) K of (27).
    between_tilt    (flattened γ, trait, trait) the same for the mean of γ.
    """

    values: np.ndarray
    posterior: SitePosterior
    bends: np.ndarray
    between: np.ndarray
    gauge: np.ndarray
    tilt: np.ndarray
    between_tilt: np.ndarray


class Conditional(NamedTuple):
    """The sites' posterior at one point, given Σ and γ: ξ = `mean` + z `root`, for normal z.

    shared            (cluster, trait) what γ = `between` adds to each offset.
    log_determinants  (cluster,) of the `root`s.
    log_unit          κ, as in `SiteChange`.
    log_spread        The log determinant of γ's change of variables, but for a constant.
    """

    between: np.ndarray
    shared: np.ndarray
    loading: np.ndarray
    mean: np.ndarray
    root: np.ndarray
    log_determinants: np.ndarray
    log_unit: np.ndarray
    log_spread: float

    def standard(self, z: np.ndarray) -> np.ndarray:
        return self.mean + times(self.root.mT, z)

    def offsets(self, standard: np.ndarray) -> np.ndarray:
        return self.shared + standard @ self.loading

    @property
    def normals(self) -> ClusterNormals:
        root = self.root @ self.loading
        return ClusterNormals(self.offsets(self.mean), root.mT @ root)


class ClusterTransport:
    """For points in the coordinates of `surrogate`, of which only the features are used."""

    def __init__(
        self, clusters: ClusterCensus, centre: ClusterCentre, surrogate: Surrogate
    ) -> None:
        free = clusters.free
        self.clusters = clusters
        self.centre = centre
        self.density = centre.posterior.covariance
        self.space = surrogate.space
        self._surrogate = surrogate
        self._response = SiteResponse(clusters, centre.values, centre.posterior)
        first = slice(free.design.n_first)
        correlation = free.design.correlation(free.parameters(centre.values[None])[0])
        sd = self._response.sd
        members = np.maximum(clusters.sizes, 1)[:, None, None]
        self._variance_of_mean = sd[..., None] * sd[:, None] * correlation[first, first] / members
        still = np.zeros(clusters.shape)
        self.at_centre = self._conditional(
            np.zeros(self._response.size), self.density.centre, still
        )

    def with_tilts(self) -> ClusterCentre:
        """The `centre`, with how a move changes the gradient by Σ, and how Σ moves γ."""
        clusters = self.clusters
        bends = self.centre.bends
        moves = _SMALL_MOVE * np.eye(self._response.size)
        gradient, precision = self._summed_out(np.zeros(len(moves)))

        def by_covariance(gradient: np.ndarray, precision: np.ndarray) -> np.ndarray:
            products = gradient.T * clusters.weights @ gradient
            return (products - np.tensordot(clusters.weights, precision, 1)) / 2

        moved = np.array([by_covariance(*self._summed_out(move)) for move in moves])
        by_move = (moved - by_covariance(gradient, precision)) / _SMALL_MOVE
        by_features = np.vstack(
            [np.tensordot(bends.T, by_move[: len(bends)], 1), by_move[len(bends) :]]
        )

        # A change D of Σ adds -PDg to a cluster's gradient g, where P is its precision.
        products = np.einsum("cti,cj->ijct", precision, gradient)
        root = self.centre.posterior.between_root
        between = np.moveaxis(-clusters.summed(products) @ root.T @ root, 2, 0)
        return replace(
            self.centre,
            tilt=self.density.by_precision_change(by_features),
            between_tilt=self.density.by_precision_change((between + between.mT) / 2),
        )

    def _summed_out(self, move: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cluster's gradient and precision by its effect's prior mean, at the centre's Σ."""
        shared = self.clusters.between @ self._between(move)
        gradient, information, _ = self._sites(move, shared)
        loading = self.density.loading(self.density.centre)
        shrinkage = np.linalg.inv(np.eye(len(loading)) + information @ (loading.T @ loading))
        return times(shrinkage, gradient), shrinkage @ information

    def at(
        self, x: np.ndarray, eta: np.ndarray, factor: np.ndarray, noise: np.ndarray
    ) -> Conditional:
        """`factor` gives Σ, and the (k, trait) standard normal `noise` gives γ."""
        return self._conditional(self.move(x, eta), factor, noise)

    def move(self, x: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """As `SiteResponse` takes it."""
        f = self._surrogate.unclipped(self.clusters.free.item_priors(eta), x)
        items, structural = np.split(f, [self._surrogate.after_items.start])
        return np.r_[self.centre.bends @ items, structural]

    def _between(self, move: np.ndarray) -> np.ndarray:
        """The mean of γ, at the centre's Σ."""
        change = move @ self.centre.between
        return self.centre.posterior.between + change.reshape(self.clusters.shape)

    def _sites(
        self, move: np.ndarray, shared: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In the centre's units, their gradients at the offsets `shared` and their information;
        and κ."""
        sites = self.centre.posterior.sites
        change = self._response.of(move)
        gradient = sites.gradient + change.gradient
        gradient += times(sites.information, change.log_unit * sites.centre)
        # A cluster whose subjects spread more is measured worse.
        growth = self._variance_of_mean * (change.log_sd[..., None] + change.log_sd[:, None])
        fading = np.eye(shared.shape[1]) - sites.information @ growth / 2
        information = fading @ sites.information @ fading.mT
        return gradient + times(information, sites.centre - shared), information, change.log_unit

    def _conditional(self, move: np.ndarray, factor: np.ndarray, noise: np.ndarray) -> Conditional:
        density = self.density
        identity = np.eye(len(factor))

        # γ is as much more uncertain than at the centre as a typical cluster's variance is larger.
        wider = np.linalg.cholesky(identity - density.centre**2 + factor @ factor.T)
        deviation = (noise.ravel() @ self.centre.posterior.between_root).reshape(noise.shape)
        following = np.tensordot(self.centre.between_tilt, density.precision_change(factor))
        between = self._between(move) + following.reshape(noise.shape)
        between += deviation @ np.linalg.solve(density.basis, wider.T @ density.basis)
        shared = self.clusters.between @ between

        gradient, information, log_unit = self._sites(move, shared)
        loading = density.loading(factor)
        root = identity + loading @ information @ loading.T
        log_determinants = invert_choleskys(root)
        mean = times(root.mT, times(root, gradient @ loading.T))
        scale = np.exp(-log_unit)
        log_spread = len(between) * float(np.log(np.diag(wider) * scale).sum())
        return Conditional(
            between=between * scale,
            shared=shared * scale,
            loading=loading * scale,
            mean=mean,
            root=root,
            log_determinants=log_determinants,
            log_unit=log_unit,
            log_spread=log_spread,
        )

    def log_weight(
        self,
        x: np.ndarray,
        eta: np.ndarray,
        factor: np.ndarray,
        noise: np.ndarray,
        z: np.ndarray,
    ) -> tuple[np.ndarray, float]:
        """The offsets, and all terms of (28) but ℓ, ℓ̃ and the density of z."""
        given = self.at(x, eta, factor, noise)
        values = self.space.values(x)
        standard = given.standard(z)
        total = self.of_effects(given, standard) + self.of_covariance(given, factor)
        total += self.of_between(given, values, eta, noise) + self.of_gauge(x, eta)
        return given.offsets(standard), float(total)

    def of_effects(self, given: Conditional, standard: np.ndarray) -> float:
        """The prior of ξ, and its Jacobian."""
        return self.clusters.weights @ (given.log_determinants - (standard**2).sum(axis=1) / 2)

    def of_covariance(self, given: Conditional, factor: np.ndarray) -> float:
        """The prior of Σ in the point's units and their Jacobian, over the proposals' density."""
        squares = np.square(given.loading).sum() - np.square(self.density.loading(factor)).sum()
        rescaled = -squares / (2 * LOADING_SD**2) - len(factor) * given.log_unit.sum()
        return rescaled - self.density.log_likelihood(factor)

    def of_between(
        self, given: Conditional, values: np.ndarray, eta: np.ndarray, noise: np.ndarray
    ) -> float:
        """The same for γ."""
        precision, linear = self.clusters.between_prior(values, eta)
        between = given.between.ravel()
        of_prior = between @ (linear - precision @ between / 2)
        return of_prior + given.log_spread + np.square(noise).sum() / 2

    def of_gauge(self, x: np.ndarray, eta: np.ndarray) -> float:
        """The density of k, which picks one of the points that differ only by a trade with γ, and
        its Jacobian along such trades."""
        clusters = self.clusters
        space = self.space
        move = self.move(x, eta)
        values = space.values(x)
        shifts = _SHIFT * np.eye(clusters.shape[1])
        moved = [space.coordinates(clusters.shifted(values, eta, shift)[0]) for shift in shifts]
        by_trade = clusters.shifts @ ([self.move(other, eta) for other in moved] - move) / _SHIFT
        gains = clusters.gains.reshape(len(by_trade), -1)
        first = len(move) - clusters.free.coefficients(values).size
        by_trade[:, first : first + gains.shape[1]] += gains
        jacobian = np.linalg.slogdet(by_trade @ self.centre.gauge)[1]
        return jacobian - np.square(move @ self.centre.gauge).sum() / 2

    def traded(
        self, x: np.ndarray, eta: np.ndarray, given: Conditional
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values and η that a point stands for, with its γ in the coefficients."""
        return self.clusters.traded(self.space.values(x), eta, given.between)
