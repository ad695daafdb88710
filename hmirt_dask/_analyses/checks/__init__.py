"""Checks of a fitted model against responses."""

from hmirt_dask._analyses.checks.comparison import compare
from hmirt_dask._analyses.checks.dimensions import structure
from hmirt_dask._analyses.checks.items import item_fit
from hmirt_dask._analyses.checks.pairs import pair_fit
from hmirt_dask._analyses.checks.persons import person_fit
from hmirt_dask._analyses.checks.traits import trait_fit

__all__ = ["compare", "item_fit", "pair_fit", "person_fit", "structure", "trait_fit"]
