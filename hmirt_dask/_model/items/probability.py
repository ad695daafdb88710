"""Forwards to where these names now live."""

# ruff: noqa: F401
from hmirt_dask._simd.special import FLOOR, HALF, log_of, times
from hmirt_dask._simd.special import normal_tails as normal
