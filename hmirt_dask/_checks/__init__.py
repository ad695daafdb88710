"""Checks of a fitted model against responses."""

from hmirt_dask._checks.comparison import compare
from hmirt_dask._checks.dimensions import structure
from hmirt_dask._checks.items import item_fit
from hmirt_dask._checks.persons import person_fit

__all__ = ["compare", "item_fit", "person_fit", "structure"]
