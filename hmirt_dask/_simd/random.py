"""Forwards to where these names now live."""

# ruff: noqa: F401
from hmirt_dask._simd.tiles import fill_random as fill
from hmirt_dask._simd.tiles import normal, stream, threefry, uniform
