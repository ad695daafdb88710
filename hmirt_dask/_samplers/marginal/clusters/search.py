"""The search's steps in a model with clusters.

The mode and the surrogate are found as in any regression, given one draw of the offsets. The sites
then turn that surrogate into one of the likelihood with the effects summed out (25).
"""

from dataclasses import replace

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
        measured = self._measure(likelihood, centre.e_step.values, eta)
        found, surrogate = self._summed_out(centre, mode.surrogate, eta, *measured)
        start = surrogate.at(centre.priors, centre.x)
        end = climbed(surrogate, start, likelihood.subjects)
        transport = ClusterTransport(self._clusters, found, surrogate)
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
        return self._summed_out(centre, surrogate, eta, posterior, average)

    def _summed_out(
        self,
        centre: Centre,
        surrogate: Surrogate,
        eta: np.ndarray,
        posterior: SitePosterior,
        average: EStep,
    ) -> tuple[ClusterCentre, Surrogate]:
        """(25), where `average` is the E step of (23)."""
        space = centre.space
        values = centre.e_step.values
        response = SiteResponse(self._clusters, values, posterior)
        bends = response.bends(centre, surrogate, eta)
        curvature = response.curvature()
        to_move = linalg.block_diag(bends, np.eye(response.size - len(bends)))
        counts = space.expected_counts(average) - centre.counts.expected
        structural = average.structural_gradient - centre.e_step.structural_gradient
        linear = np.r_[project(space.cells, surrogate.basis, counts), structural]
        summed_out = replace(
            surrogate,
            linear=surrogate.linear + linear + curvature.gradient @ to_move,
            coupling=surrogate.coupling + to_move.T @ curvature.hessian @ to_move,
        )
        found = ClusterCentre(values, posterior, bends, curvature.between, curvature.gauge)
        return found, summed_out
