"""Each cluster's likelihood as a normal *site* (25), and the posterior that the sites give.

Here a cluster's *offset* is its own effect plus γ, which is whatever should be added to those
coefficients that only differ between clusters, such as the means of states. With weights, a site
has each subject by their share of the cluster's mean weight, as in `_samplers/clusters.py`.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from hmirt_dask._model.census import Census, coefficient_precision, unlinked_traits
from hmirt_dask._model.regression import Placement
from hmirt_dask._samplers.marginal.clusters.covariance import CovarianceDensity
from hmirt_dask._samplers.marginal.likelihood import EStep, MarginalLikelihood
from hmirt_dask._samplers.marginal.parameters import FreeParameters
from hmirt_dask._samplers.origin import ItemValues, OriginPrior, follow_origin, origin_prior

_LEAST_SD = 1e-3
"""Of the differences that give a site's information. Less would drown in float32's rounding."""

_ROUGH_STEP = 0.05
"""A subject's usual information comes from differences over this step."""

_SAMPLED = 25_000
_MOST_THINNING = 64
"""Differences that are summed over all clusters take about so many subjects. With a smaller share
than the second, the blocks' fixed costs would rule."""

NUMBERS_A_ROUND = 2**21
"""Of the offsets that are sent to each worker."""

_FIRST_SD = 0.3
_REFITS = 4
_SWEEPS = 60
"""Σ is moved so often to the mean of a density that was built about it, from so many draws."""


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """(cluster, row, column) times (..., cluster, column)."""
    return np.einsum("cij,...cj->...ci", matrices, vectors)


class ClusterCensus:
    """What the census says of the clusters, in the forms that their proposals take.

    sizes    (cluster,) about how many of the fitted `subjects` each has.
    weights  (cluster,) how often each counts; and `divisors`, the same with 1 in place of 0.
    between  (cluster, k) the values W of what only differs between clusters. γ is (k, trait).
    """

    def __init__(self, free: FreeParameters, subjects: int) -> None:
        assert free.census is not None
        self.free = free
        self.census = census = free.census
        self.sizes = census.members * subjects / census.sizes.sum()
        self.weights = census.cluster_weights
        self.divisors = np.where(self.weights > 0, self.weights, 1.0)
        self._axes, self.between = census.between
        self.shape = self.between.shape[1], free.design.n_first
        self._locations = rows = free.design.regression.locations
        self._precision = coefficient_precision(free.design, census)[:, rows, rows]
        size = self.shape[0] * self.shape[1]
        self.gains, self.shifts = self._trade(np.eye(size).reshape(size, *self.shape))

    def _trade(self, between: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What γ adds to the (..., location, trait) coefficients, and the (..., trait) shift of the
        origin that keeps the groups' average."""
        groups = len(self.census.sizes)
        gain = self._axes @ between
        shift = -(self.census.shares @ gain[..., :groups, :]) * unlinked_traits(self.free.design)
        gain[..., :groups, :] += shift[..., None, :]
        return gain, shift

    def shifted(
        self, values: np.ndarray, eta: np.ndarray, shift: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """With the items and η following a (trait,) `shift` of θ."""
        free = self.free
        items = ItemValues(free.item_values(values[None]), eta[None].copy())
        follow_origin(free.layout, items, shift[None])
        return np.r_[items.values[0, free.places], values[len(free.places) :]], items.pooled[0]

    def traded(
        self, values: np.ndarray, eta: np.ndarray, between: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values and η that have γ = `between` in their coefficients."""
        gain, shift = self._trade(between)
        values, eta = self.shifted(values, eta, shift)
        self.free.coefficients(values)[self._locations] += gain
        return values, eta

    def between_prior(self, values: np.ndarray, eta: np.ndarray) -> OriginPrior:
        """What trading a flattened γ adds to the log prior of the items and the coefficients."""
        free = self.free
        origin = origin_prior(free.layout, ItemValues(free.item_values(values[None]), eta[None]))
        size = len(self.gains)
        pulled = (self.gains.transpose(2, 0, 1) @ self._precision).transpose(1, 2, 0)
        pulled = pulled.reshape(size, -1)
        return OriginPrior(
            self.shifts @ origin.precision[0] @ self.shifts.T
            + pulled @ self.gains.reshape(size, -1).T,
            self.shifts @ origin.linear[0]
            - pulled @ free.coefficients(values)[self._locations].ravel(),
        )

    def summed(self, by_offsets: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """(..., cluster, trait) gradients of the sites in `rows`, as one by the flattened γ."""
        total = self.between[rows].T * self.weights[rows] @ by_offsets
        return total.reshape(*total.shape[:-2], -1)

    def information(self, on_offsets: np.ndarray) -> np.ndarray:
        """The same for their (cluster, trait, trait) information."""
        rows = [
            self.between.T @ (self.between * (self.weights * entry)[:, None])
            for entry in on_offsets.reshape(len(on_offsets), -1).T
        ]
        k, traits = self.shape
        return (
            np.reshape(rows, (traits, traits, k, k)).transpose(2, 0, 3, 1).reshape(k * traits, -1)
        )


class ClusterNormals(NamedTuple):
    """The offsets' (cluster, trait) posterior means, and their covariances given γ and Σ."""

    mean: np.ndarray
    covariance: np.ndarray

    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        """(cluster, axis) SDs along the (cluster, axis, trait) principal axes."""
        variances, axes = np.linalg.eigh(self.covariance)
        return np.sqrt(variances.clip(_LEAST_SD**2)), axes.mT

    def widening(self, priors: Placement, census: Census) -> Placement:
        """With the last of these extreme priors, the whole cohort's, spread by the offsets."""
        squares = self.mean**2 + np.diagonal(self.covariance, axis1=1, axis2=2)
        sd = priors.sd.copy()
        sd[-1] = np.sqrt(sd[-1] ** 2 + census.cluster_shares @ squares)
        return Placement(priors.mean, sd)


class Sites(NamedTuple):
    """Each cluster's log-likelihood as a quadratic in its offset, about its `centre`.

    cross  (cluster, trait, any) the `gradient`'s derivatives by the log SDs, and by the free λ.
    """

    centre: np.ndarray
    gradient: np.ndarray
    information: np.ndarray
    cross: np.ndarray

    @property
    def linear(self) -> np.ndarray:
        """The gradient at an offset of 0."""
        return self.gradient + times(self.information, self.centre)


def sampled_e_steps(
    likelihood: MarginalLikelihood, values: np.ndarray, offsets: np.ndarray
) -> list[EStep]:
    """At each set of `offsets`, all from the same sample of the subjects."""
    thinning = int(np.clip(likelihood.subjects // _SAMPLED, 1, _MOST_THINNING))
    rounds = np.array_split(offsets, -(-offsets.size // NUMBERS_A_ROUND))
    return [
        e_step._replace(by_cluster=np.zeros(0))
        for some in filter(len, rounds)
        for e_step in likelihood.e_steps(np.array([values] * len(some)), thinning, some)
    ]


def rough_sites(
    likelihood: MarginalLikelihood, clusters: ClusterCensus, values: np.ndarray
) -> Sites:
    """About the likelihood's own offsets, as if all subjects had the same information."""
    traits = clusters.shape[1]
    centre = likelihood.offsets
    if centre is None:
        centre = np.zeros((len(clusters.sizes), traits))

    steps = _ROUGH_STEP * np.eye(traits + 1, traits)
    e_steps = sampled_e_steps(likelihood, values, centre + steps[:, None])
    groups = len(clusters.census.sizes)
    first = likelihood.free.lam.stop - likelihood.free.lam.start
    by_means = np.array([one.structural_gradient[first:][: groups * traits] for one in e_steps])
    totals = by_means.reshape(len(steps), groups, traits).sum(axis=1)
    each = (totals[-1] - totals[:-1]) / (_ROUGH_STEP * clusters.weights @ clusters.sizes)
    information = clusters.sizes[:, None, None] * _semidefinite(each)
    (e_step,) = likelihood.e_steps(values[None], offsets=centre[None])
    gradient = e_step.by_cluster[:, 1 : 1 + traits] / clusters.divisors[:, None]
    return Sites(centre, gradient, information, np.zeros(0))


def _semidefinite(information: np.ndarray) -> np.ndarray:
    """Where guessing explains a small cluster's answers, its log-likelihood may be convex."""
    sizes, axes = np.linalg.eigh((information + information.mT) / 2)
    return axes * sizes.clip(0)[..., None, :] @ axes.mT


def measure_sites(
    likelihood: MarginalLikelihood,
    clusters: ClusterCensus,
    values: np.ndarray,
    normals: ClusterNormals,
) -> tuple[Sites, EStep]:
    """Derivatives averaged over the `normals`, and the E step averaged likewise.

    It takes a pass at both ends of each principal axis, which is exact for a cubic.
    """
    design = likelihood.free.design
    traits = design.n_first
    sds, axes = normals.axes()
    lengths = np.sqrt(traits) * sds[..., None]
    wanted = np.r_[1 : 1 + 2 * traits, 1 + 2 * traits + np.flatnonzero(design.free_lam)]
    gradient = np.zeros(normals.mean.shape)
    slopes = np.empty((*sds.shape, len(wanted)))
    e_steps = []
    for k in range(traits):
        step = lengths[:, k] * axes[:, k]
        offsets = np.array([normals.mean + step, normals.mean - step])
        ends = likelihood.e_steps(np.array([values] * 2), offsets=offsets)
        above, below = (end.by_cluster[:, wanted] / clusters.divisors[:, None] for end in ends)
        gradient += (above + below)[:, :traits] / (2 * traits)
        slopes[:, k] = (above - below) / (2 * lengths[:, k])
        e_steps += [end._replace(by_cluster=np.zeros(0)) for end in ends]
    hessian, cross = np.split(axes.mT @ slopes, [traits], axis=2)
    average = EStep(*(np.mean(parts, axis=0) for parts in zip(*e_steps, strict=True)))
    return Sites(normals.mean, gradient, _semidefinite(-hessian), cross), average


class SitePosterior(NamedTuple):
    """Of Σ and γ, with the `sites` in place of the clusters' likelihoods.

    between, between_root  The mean of γ at the `covariance`'s centre, and R for its flattened
                           covariance R′R.
    normals                Of the offsets, there.
    """

    sites: Sites
    covariance: CovarianceDensity
    between: np.ndarray
    between_root: np.ndarray
    normals: ClusterNormals

    @classmethod
    def of(
        cls, sites: Sites, clusters: ClusterCensus, prior: OriginPrior, rng: np.random.Generator
    ) -> "SitePosterior":
        """With Σ about its posterior mean. `prior` is that of γ."""
        found = cls.given(_FIRST_SD**2 * np.eye(clusters.shape[1]), sites, clusters, prior)
        for _ in range(_REFITS):
            density = found.covariance
            factors = [density.centre]
            for _ in range(_SWEEPS):
                factors.append(density.updated(factors[-1], 1, rng))
            loadings = np.array([density.loading(factor) for factor in factors[_SWEEPS // 6 :]])
            found = cls.given(np.mean(loadings.mT @ loadings, axis=0), sites, clusters, prior)
        return found

    @classmethod
    def given(
        cls, covariance: np.ndarray, sites: Sites, clusters: ClusterCensus, prior: OriginPrior
    ) -> "SitePosterior":
        """About Σ = `covariance`."""
        shrinkage = np.linalg.inv(np.eye(len(covariance)) + sites.information @ covariance)
        precision = shrinkage @ sites.information
        gradient = times(shrinkage, sites.linear)
        cholesky = np.linalg.cholesky(clusters.information(precision) + prior.precision)
        between = linalg.cho_solve((cholesky, True), clusters.summed(gradient) + prior.linear)
        between = between.reshape(clusters.shape)
        gradient -= times(precision, clusters.between @ between)

        # γ takes its degrees of freedom from the clusters that tell most of it.
        size = np.sqrt(clusters.weights * np.einsum("ctt->c", precision))
        leverage = np.square(np.linalg.qr(clusters.between * size[:, None])[0]).sum(axis=1)
        density = CovarianceDensity.about(
            covariance, precision, gradient, clusters.weights, leverage
        )
        root = linalg.solve_triangular(cholesky, np.eye(len(cholesky)), lower=True)
        mean = clusters.between @ between + gradient @ covariance
        return cls(sites, density, between, root, ClusterNormals(mean, covariance @ shrinkage))
