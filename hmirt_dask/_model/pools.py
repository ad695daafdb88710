"""Forwards to where these names now live."""

# ruff: noqa: F401
from hmirt_dask._model.items.priors import (
    C_MODE,
    C_WEIGHT,
    CUT_CENTRE,
    CUT_FREEDOM,
    CUT_SCALE,
    DIFFICULTY,
    LEAST_CUT_SCALE,
    LEAST_SLOPE_SCALE,
    MOST_C_WEIGHT,
    ROLES,
    SLOPE_CENTRE,
    SLOPE_FREEDOM,
    SLOPE_SCALE,
)
from hmirt_dask._model.items.priors import Hyperparameter as Entry
from hmirt_dask._model.items.priors import ItemPool as Family
from hmirt_dask._model.items.priors import collapsing_traits as collapsing
from hmirt_dask._model.items.priors import hyperparameter_names as names
from hmirt_dask._model.items.priors import hyperparameter_units as units
from hmirt_dask._model.items.priors import hyperparameters_of as entries
from hmirt_dask._model.items.priors import item_pools as families
