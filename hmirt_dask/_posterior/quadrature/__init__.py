"""The traits integrated out on a grid, by the upward-downward algorithm on their tree.

`TreeQuadrature` is the `Integrator`, and makes the blocks and tables that a `BlockPass` works on.
The marginal sampler keeps its own blocks, and also sums over many sets of parameters at once.
"""

from hmirt_dask._posterior.quadrature.grid import Grid, PriorGradients, lam_gradient
from hmirt_dask._posterior.quadrature.grid_choice import (
    choose_grid,
    item_information,
    most_points,
    resolves,
)
from hmirt_dask._posterior.quadrature.information import Tangents, one_blas_thread, score_covariance
from hmirt_dask._posterior.quadrature.integrator import TreeQuadrature
from hmirt_dask._posterior.quadrature.passes import FIXED_POINT, BlockPass
from hmirt_dask._posterior.quadrature.sets import cluster_log_likelihood, summed_log_likelihood
from hmirt_dask._posterior.quadrature.structure import Block, obstacle
from hmirt_dask._posterior.quadrature.tables import Tables, TableSet

__all__ = [
    "FIXED_POINT",
    "Block",
    "BlockPass",
    "Grid",
    "PriorGradients",
    "TableSet",
    "Tables",
    "Tangents",
    "TreeQuadrature",
    "choose_grid",
    "cluster_log_likelihood",
    "item_information",
    "lam_gradient",
    "most_points",
    "obstacle",
    "one_blas_thread",
    "resolves",
    "score_covariance",
    "summed_log_likelihood",
]
