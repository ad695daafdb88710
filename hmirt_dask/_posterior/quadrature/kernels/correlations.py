"""All of a posterior's correlations, from those between neighbours in the tree."""

import numpy as np

from hmirt_dask._posterior.quadrature.kernels.records import Forest
from hmirt_dask._simd.jit import kernel
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import broadcast, load, maximum, sqrt, store

_LEAST_VARIANCE = 1e-6
"""What is left of a trait that others fix, as with λ = ±1, is taken as no less."""


@kernel
def correlation_factor(
    forest: Forest, with_parent: np.ndarray, with_receiver: np.ndarray, factor: np.ndarray
) -> None:
    """The Cholesky factor of the correlations of the Gaussian that is Markov like the posterior.

    with_parent    (trait, subject) correlations; 0 for a root. Subjects come in whole vectors.
    with_receiver  (trait, subject) a sender's partial correlation, given the parent.
    factor         (pair, subject) the lower triangle, row by row.
    """
    traits = len(forest.order)
    matrix = np.zeros((traits + 1, traits + 1, LANES), np.float32)
    for first in range(0, factor.shape[1], LANES):
        for turn in range(traits - 1, -1, -1):
            t = forest.order[turn]
            parent, receiver = forest.parent[t], forest.receiver[t]
            on_parent, on_receiver = load(with_parent[t], first), broadcast(0.0)
            if receiver >= 0:
                other = load(with_parent[receiver], first)
                ratio = maximum(1.0 - on_parent * on_parent, 0.0)
                ratio /= maximum(1.0 - other * other, _LEAST_VARIANCE)
                on_receiver = load(with_receiver[t], first) * sqrt(ratio)
                on_parent -= on_receiver * other
            for earlier in range(turn + 1, traits):
                u = forest.order[earlier]
                value = on_parent * load(matrix[parent, u], 0)
                value += on_receiver * load(matrix[receiver, u], 0)
                store(matrix[t, u], 0, value)
                store(matrix[u, t], 0, value)
            store(matrix[t, t], 0, broadcast(1.0))
        for t in range(traits):
            for u in range(t + 1):
                value = load(matrix[t, u], 0)
                for k in range(u):
                    value -= load(matrix[t, k], 0) * load(matrix[u, k], 0)
                if u < t:
                    value /= load(matrix[u, u], 0)
                else:
                    value = sqrt(maximum(value, _LEAST_VARIANCE))
                store(matrix[t, u], 0, value)
                store(factor[t * (t + 1) // 2 + u], first, value)
