"""Forwards to where these names now live."""

# ruff: noqa: F401
from hmirt_dask._model.values import EVERY_ITEM, read_rules
from hmirt_dask._model.values import RecodeRule as Rule
from hmirt_dask._model.values import rules_as_table as as_table
