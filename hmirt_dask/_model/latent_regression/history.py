"""The clusters' effects over the draws. They are too many to keep, so their moments are kept."""

from typing import NamedTuple

import numpy as np

from hmirt_dask._model.design import Design


class ClusterPosterior(NamedTuple):
    """`mean` (cluster, trait) and `covariance` (cluster, trait, trait), on the reported scale."""

    mean: np.ndarray
    covariance: np.ndarray

    def drawn(self, rng: np.random.Generator) -> np.ndarray:
        """(cluster, trait) from the normals with these moments."""
        sizes, axes = np.linalg.eigh(self.covariance)
        noise = np.sqrt(sizes.clip(0)) * rng.standard_normal(sizes.shape)
        return self.mean + (axes @ noise[..., None])[..., 0]


NAME = "cluster_sums"
"""In a checkpoint."""


def no_sums(design: Design) -> np.ndarray:
    """(cluster, 1 + trait, 1 + trait) of (1, u)(1, u)′ over all chains' draws."""
    return np.zeros((len(design.regression.clusters), *2 * [1 + len(design.traits)]))


def add(sums: np.ndarray, offsets: np.ndarray) -> None:
    """`offsets` (chain, cluster + 1, trait) are as in `Coefficients`."""
    extended = np.insert(offsets[:, :-1], 0, 1.0, axis=2).swapaxes(0, 1)
    sums += extended.swapaxes(1, 2) @ extended


def posterior(sums: np.ndarray) -> ClusterPosterior:
    moments = sums / sums[:, :1, :1]
    mean = moments[:, 0, 1:]
    return ClusterPosterior(mean, moments[:, 1:, 1:] - mean[..., None] * mean[:, None])
