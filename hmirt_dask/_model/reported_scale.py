"""Forwards to where these names now live."""

# ruff: noqa: F401
from hmirt_dask._model.census import ReportedScale, projections, scale_of
from hmirt_dask._model.census import trait_moments as moments
