"""Forwards to where these names now live."""

# ruff: noqa: F401
from hmirt_dask._model.items.priors import PRIOR_RANGES
from hmirt_dask._model.values import (
    MAX_CATEGORIES,
    MAX_COEFFICIENTS,
    MAX_CORRELATED,
    MAX_CUT,
    MAX_ITEMS,
    MAX_MOMENTS,
    MAX_SLOPE,
    MAX_TRAITS,
    MAX_WILDCARDS,
)
