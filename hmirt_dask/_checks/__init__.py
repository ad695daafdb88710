"""Checks of a fitted model against responses."""

from hmirt_dask._checks.comparison import compare
from hmirt_dask._checks.dimensions import structure
from hmirt_dask._checks.items import item_fit
from hmirt_dask._checks.pairs import pair_fit
from hmirt_dask._checks.persons import person_fit
from hmirt_dask._checks.traits import trait_fit

__all__ = ["compare", "item_fit", "pair_fit", "person_fit", "structure", "trait_fit"]
