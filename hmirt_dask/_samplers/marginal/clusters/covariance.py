"""The proposals of Σ, the covariance of the clusters' effects.

Σ is often nearly singular, since a good school is good at everything, and its posterior is then far
from normal. So it is drawn by slice sampling, from a density that costs a few small matrices.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from hmirt_dask._model.census import LOADING_SD
from hmirt_dask._simd.jit import kernel, routine

_BINS = 8
"""Of clusters that are about equally well measured. More would only slow the draws."""

_LEAST_PRECISION = 1e-6
"""Keeps a bin's noise finite on a trait that none of its subjects answered."""


class CovarianceDensity(NamedTuple):
    """Of a lower triangular *factor* L, for Σ = B′LL′B. Each bin's clusters count as measured with
    one normal noise, and all matrices are in the basis B.

    basis    B. It makes a typical cluster's variance, with its noise, the identity.
    centre   The diagonal L at which the density has the gradient of the clusters' sites.
    counts   (bin,) degrees of freedom.
    noise    (bin, trait, trait)
    scatter  (bin, trait, trait) the sum of the measurements' outer products.
    prior    The precision of each column of L.
    """

    basis: np.ndarray
    centre: np.ndarray
    counts: np.ndarray
    noise: np.ndarray
    scatter: np.ndarray
    prior: np.ndarray

    @classmethod
    def about(
        cls,
        covariance: np.ndarray,
        precision: np.ndarray,
        gradient: np.ndarray,
        weights: np.ndarray,
        leverage: np.ndarray,
    ) -> "CovarianceDensity":
        """At Σ = `covariance`, each cluster's likelihood with its effect summed out has this
        (cluster, trait) `gradient` and `precision` by the effect's prior mean."""
        ridge = _LEAST_PRECISION * np.eye(len(covariance))

        def variance_of(rows: np.ndarray) -> np.ndarray:
            return np.linalg.inv(np.average(precision[rows], 0, weights[rows]) + ridge)

        counted = np.flatnonzero(weights)
        sizes, axes = linalg.eigh(covariance, variance_of(counted))
        axes = axes[:, ::-1]
        order = counted[np.argsort(np.einsum("ctt->c", precision[counted]), kind="stable")]
        bins = np.array_split(order, min(_BINS, len(order)))
        variances = np.array([variance_of(rows) for rows in bins])
        products = np.array([gradient[rows].T * weights[rows] @ gradient[rows] for rows in bins])
        basis = np.linalg.inv(axes)
        return cls(
            basis=basis,
            centre=np.diag(np.sqrt(sizes[::-1].clip(1e-12))),
            counts=np.array([(weights - leverage)[rows].sum() for rows in bins]).clip(0),
            noise=axes.T @ (variances - covariance) @ axes,
            scatter=axes.T @ variances @ products @ variances @ axes,
            prior=basis @ basis.T / LOADING_SD**2,
        )

    def loading(self, factor: np.ndarray) -> np.ndarray:
        """A Λ of `ClusterEffects` that has this Σ."""
        return factor.T @ self.basis

    def precision_change(self, factor: np.ndarray) -> np.ndarray:
        """Of (I + LL′)⁻¹, from the centre. It is bounded, so a tilt by it raises no false mode."""
        identity = np.eye(len(factor))
        centre, here = np.linalg.inv([identity + self.centre**2, identity + factor @ factor.T])
        return here - centre

    def by_precision_change(self, by_covariance: np.ndarray) -> np.ndarray:
        """(..., trait, trait) derivatives by Σ at the centre, as those by `precision_change`."""
        outer = (np.eye(len(self.centre)) + self.centre**2) @ self.basis
        return -outer @ by_covariance @ outer.T

    def tilted(self, matrix: np.ndarray) -> "CovarianceDensity":
        """Times exp tr(`matrix` × `precision_change`), which is a bin that counts no cluster."""
        return self._replace(
            counts=np.append(self.counts, 0.0),
            noise=np.array([*self.noise, np.eye(len(matrix))]),
            scatter=np.array([*self.scatter, -2 * matrix]),
        )

    def log_likelihood(self, factor: np.ndarray) -> float:
        """The log density without the prior."""
        return _log_likelihood_alone(self, factor)

    def updated(self, factor: np.ndarray, sweeps: int, rng: np.random.Generator) -> np.ndarray:
        """After so many sweeps of a Markov chain that keeps this density."""
        factor = factor.copy()
        # Where Σ is singular, an entry's SD is about the fourth root of the others' variance.
        width = 2 / (1 + self.counts.sum()) ** 0.25
        _slice_sweeps(self, factor, width, sweeps, rng)
        return factor


@routine
def _invert_cholesky(matrix: np.ndarray) -> float:
    """Replace a positive definite matrix by the inverse of its lower factor. Returns the log
    determinant of that inverse."""
    size = len(matrix)
    determinant = 1.0
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = rest * matrix[j, j] if j < i else 1 / math.sqrt(max(rest, 1e-300))
        determinant *= matrix[i, i]
    for i in range(size):
        for j in range(i):
            total = 0.0
            for k in range(j, i):
                total += matrix[i, k] * matrix[k, j]
            matrix[i, j] = -total * matrix[i, i]
            matrix[j, i] = 0.0
    return math.log(determinant)


@kernel
def invert_choleskys(matrices: np.ndarray) -> np.ndarray:
    """`_invert_cholesky` of each. It takes a tenth of LAPACK's time on matrices this small."""
    log_determinants = np.empty(len(matrices))
    for c in range(len(matrices)):
        log_determinants[c] = _invert_cholesky(matrices[c])
    return log_determinants


@routine
def _log_likelihood(density: CovarianceDensity, factor: np.ndarray, work: np.ndarray) -> float:
    size = len(factor)
    total = 0.0
    for b in range(len(density.counts)):
        for i in range(size):
            for j in range(i + 1):
                work[i, j] = density.noise[b, i, j]
                for k in range(j + 1):
                    work[i, j] += factor[i, k] * factor[j, k]
        total += density.counts[b] * _invert_cholesky(work)
        for k in range(size):
            for i in range(k + 1):
                for j in range(k + 1):
                    total -= work[k, i] * density.scatter[b, i, j] * work[k, j] / 2
    return total


@kernel
def _log_likelihood_alone(density: CovarianceDensity, factor: np.ndarray) -> float:
    return _log_likelihood(density, factor, np.empty(factor.shape))


@routine
def _log_density(density: CovarianceDensity, factor: np.ndarray, work: np.ndarray) -> float:
    """The prior of Σ is Wishart's, which Bartlett's decomposition turns into one of the factor."""
    size = len(factor)
    total = 0.0
    for k in range(size):
        if factor[k, k] <= 0:
            return -math.inf
        total += (size - 1 - k) * math.log(factor[k, k])
        for i in range(k, size):
            for j in range(k, size):
                total -= factor[i, k] * density.prior[i, j] * factor[j, k] / 2
    return total + _log_likelihood(density, factor, work)


@kernel
def _slice_sweeps(
    density: CovarianceDensity,
    factor: np.ndarray,
    width: float,
    sweeps: int,
    rng: np.random.Generator,
) -> None:
    """Update each entry in turn, by stepping out and shrinking (Neal, 2003)."""
    work = np.empty(factor.shape)
    ends = np.empty(2)
    here = _log_density(density, factor, work)
    for _ in range(sweeps):
        for i in range(len(factor)):
            for j in range(i + 1):
                start = factor[i, j]
                level = here + math.log(1 - rng.random())
                ends[0] = start - width * rng.random()
                ends[1] = ends[0] + width
                for side in range(2):
                    factor[i, j] = ends[side]
                    while _log_density(density, factor, work) > level:
                        factor[i, j] += width if side else -width
                    ends[side] = factor[i, j]
                while True:
                    factor[i, j] = ends[0] + (ends[1] - ends[0]) * rng.random()
                    here = _log_density(density, factor, work)
                    if here >= level or not ends[1] - ends[0] > 1e-14:
                        break
                    ends[int(factor[i, j] > start)] = factor[i, j]
