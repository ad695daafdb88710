"""Forwards to where these names now live."""

# ruff: noqa: F401
from hmirt_dask._simd.special import add_product_double as add_product
from hmirt_dask._simd.special import dot_double as dot
from hmirt_dask._simd.special import exp_double as exp
from hmirt_dask._simd.special import log_double as log
from hmirt_dask._simd.special import normal_tail
