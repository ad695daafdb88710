"""The traits integrated out on a grid, by the upward-downward algorithm on their tree.

`TreeQuadrature` is the `Integrator`. The marginal sampler works a level below, on `Quadrature`,
which also sums over many sets of parameters at once and gives derivatives.
"""

from hmirt_dask._posterior.quadrature.grid import Grid, PriorGradients, TransitionMoments
from hmirt_dask._posterior.quadrature.grid_choice import (
    choose_grid,
    item_information,
    most_points,
    resolves,
)
from hmirt_dask._posterior.quadrature.information import Tangents, one_blas_thread, score_covariance
from hmirt_dask._posterior.quadrature.integrator import TreeQuadrature
from hmirt_dask._posterior.quadrature.quadrature import FIXED_POINT, Quadrature
from hmirt_dask._posterior.quadrature.structure import Block, obstacle
from hmirt_dask._posterior.quadrature.tables import Tables

__all__ = [
    "FIXED_POINT",
    "Block",
    "Grid",
    "PriorGradients",
    "Quadrature",
    "Tables",
    "Tangents",
    "TransitionMoments",
    "TreeQuadrature",
    "choose_grid",
    "item_information",
    "most_points",
    "obstacle",
    "one_blas_thread",
    "resolves",
    "score_covariance",
]
