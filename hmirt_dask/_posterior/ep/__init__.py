"""Expectation propagation: posteriors for any model, at a cost that follows the answers."""

from hmirt_dask._posterior.ep.integrator import Propagation
from hmirt_dask._posterior.ep.posterior import GaussianPosterior

__all__ = ["GaussianPosterior", "Propagation"]
