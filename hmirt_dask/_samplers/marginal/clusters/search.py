"""The search's steps in a model with clusters.

The mode and the surrogate are found as in any regression, given one draw of the offsets. The sites
then turn that surrogate into one of the likelihood with the effects summed out (27).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from hmirt_dask._samplers.marginal.clusters.response import SiteResponse
from hmirt_dask._samplers.marginal.clusters.sites import (
    ClusterCensus,
    ClusterNormals,
    SitePosterior,
    Sites,
    measure_sites,
    rough_sites,
    sampled_e_steps,
    times,
)
from hmirt_dask._samplers.marginal.clusters.transport import ClusterCentre, ClusterTransport
from hmirt_dask._samplers.marginal.item_likelihood import project
from hmirt_dask._samplers.marginal.likelihood import EStep, MarginalLikelihood
from hmirt_dask._samplers.marginal.mode import Mode, climbed
from hmirt_dask._samplers.marginal.surrogate import Centre, Surrogate

_STALE = 0.5
_MOST_MEASUREMENTS = 4
"""The sites are measured again if the normals that they were averaged over were so far out that
the gradient of ℓ may err by about this many posterior SDs."""


_PATTERN_STEP = 0.004
"""Of differences in the offsets."""

_FEWEST_FOR_TILT = 200
"""With fewer clusters, Σ ranges too widely for a linear term to be of use."""


class _FeatureGradients(NamedTuple):
    """Of ℓ by the features, at the centre's values."""

    likelihood: MarginalLikelihood
    centre: Centre
    surrogate: Surrogate

    def of(self, e_step: EStep) -> np.ndarray:
        space = self.centre.space
        items = project(space.cells, self.surrogate.basis, space.expected_counts(e_step))
        return np.r_[items, e_step.structural_gradient]

    def at(self, offsets: np.ndarray) -> np.ndarray:
        """(set, feature) from a sample, so that only their differences are of use."""
        e_steps = sampled_e_steps(self.likelihood, self.centre.e_step.values, offsets)
        return np.array([self.of(e_step) for e_step in e_steps])


class ClusterSearch:
    """`normals` are the best guess so far. If none are given, `values` lead to a rough one."""

    def __init__(
        self,
        likelihood: MarginalLikelihood,
        values: np.ndarray,
        eta: np.ndarray,
        rng: np.random.Generator,
        normals: ClusterNormals | None = None,
    ) -> None:
        self._clusters = clusters = ClusterCensus(likelihood.free, likelihood.subjects)
        self._rng = rng
        if normals is None:
            sites = rough_sites(likelihood, clusters, values)
            normals = self._posterior(sites, values, eta).normals
        self.normals = normals

    def _posterior(self, sites: Sites, values: np.ndarray, eta: np.ndarray) -> SitePosterior:
        clusters = self._clusters
        return SitePosterior.of(sites, clusters, clusters.between_prior(values, eta), self._rng)

    def _measure(
        self, likelihood: MarginalLikelihood, values: np.ndarray, eta: np.ndarray
    ) -> tuple[SitePosterior, EStep]:
        """Improve the `normals`. Returns their posterior, and the E step averaged over the old."""
        sites, average = measure_sites(likelihood, self._clusters, values, self.normals)
        posterior = self._posterior(sites, values, eta)
        self.normals = posterior.normals
        return posterior, average

    def drawn(self) -> np.ndarray:
        """(cluster, trait) offsets from the `normals`, but for the noise that γ would share."""
        sds, axes = self.normals.axes()
        noise = times(axes.mT, sds * self._rng.standard_normal(sds.shape))
        between = self._clusters.between
        root = np.sqrt(self._clusters.census.cluster_shares)[:, None]
        shared, *_ = np.linalg.lstsq(root * between, root * noise)
        return self.normals.mean + noise - between @ shared

    def ascend(
        self, likelihood: MarginalLikelihood, mode: Mode, eta: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The values at which the posterior with the effects summed out should have its mode, and
        how much higher that is. The `normals` move there too."""
        centre = mode.centre
        gradients = _FeatureGradients(likelihood, centre, mode.surrogate)
        measured = self._measure(likelihood, centre.e_step.values, eta)
        transport, surrogate = self._summed_out(gradients, *measured)
        start = surrogate.at(centre.priors, centre.x)
        end = climbed(surrogate, start, likelihood.subjects)
        still = np.zeros(self._clusters.shape)
        self.normals = transport.at(end.x, eta, transport.density.centre, still).normals
        return centre.space.values(end.x), end.log_posterior - start.log_posterior

    def finish(
        self, likelihood: MarginalLikelihood, centre: Centre, surrogate: Surrogate, eta: np.ndarray
    ) -> tuple[ClusterCentre, Surrogate]:
        """For the final `surrogate`, which was built about `centre`."""
        for _ in range(_MOST_MEASUREMENTS):
            old = self.normals
            posterior, average = self._measure(likelihood, centre.e_step.values, eta)
            gap = self.normals.mean - old.mean
            change = self.normals.covariance - old.covariance + gap[..., None] * gap[:, None]
            error = np.einsum("ctu,ctu->c", posterior.sites.information, change)
            if abs(self._clusters.weights @ error) < _STALE * np.sqrt(likelihood.subjects):
                break
        gradients = _FeatureGradients(likelihood, centre, surrogate)
        transport, surrogate = self._summed_out(gradients, posterior, average)
        if transport.density.counts.sum() < _FEWEST_FOR_TILT:
            return transport.centre, surrogate
        return transport.with_tilts(), surrogate

    def _summed_out(
        self, gradients: _FeatureGradients, posterior: SitePosterior, average: EStep
    ) -> tuple[ClusterTransport, Surrogate]:
        """ℓ̃ of (27) at the centre's Σ, where `average` is the E step of (25)."""
        surrogate = gradients.surrogate
        e_step = gradients.centre.e_step
        response = SiteResponse(self._clusters, e_step.values, posterior)
        mean = posterior.normals.mean
        offsets = [mean, posterior.sites.centre, *(mean + _PATTERN_STEP * response.patterns())]
        here, measured, *moved = gradients.at(np.array(offsets))
        bends = response.bends((moved - here)[:, : surrogate.after_items.start] / _PATTERN_STEP)
        curvature = response.curvature()
        to_move = linalg.block_diag(bends, np.eye(response.size - len(bends)))
        linear = gradients.of(average) + (here - measured) - gradients.of(e_step)
        surrogate = replace(
            surrogate,
            linear=surrogate.linear + linear,
            coupling=surrogate.coupling + to_move.T @ curvature.hessian @ to_move,
        )
        square = posterior.covariance.centre.shape
        tilts = np.zeros((len(linear), *square)), np.zeros((posterior.between.size, *square))
        found = ClusterCentre(e_step.values, posterior, bends, *curvature[1:], *tilts)
        return ClusterTransport(self._clusters, found, surrogate), surrogate
