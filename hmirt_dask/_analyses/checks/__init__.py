"""Checks of a fitted model against responses.

sample            what the next three work on
pairs             `pair_fit`, which comes first, since dependent pairs bend all else
traits            `trait_fit`: guessing, and the population's shape
items, misfit     `item_fit`, under a model that allows for the faults above
persons           `person_fit`
overall           `model_fit`, from `margins` and their χ² in `limited_information`
dimensions        `structure`
comparison        `compare`
view              the findings as text, for a terminal

One fault in a model bends every estimate, and then sound items seem to misfit. So each suspect is
tried in a refit of its trait alone, by `MarginalML`.
"""

from hmirt_dask._analyses.checks.comparison import compare
from hmirt_dask._analyses.checks.dimensions import structure
from hmirt_dask._analyses.checks.items import item_fit
from hmirt_dask._analyses.checks.overall import model_fit
from hmirt_dask._analyses.checks.pairs import pair_fit
from hmirt_dask._analyses.checks.persons import person_fit
from hmirt_dask._analyses.checks.traits import trait_fit

__all__ = ["compare", "item_fit", "model_fit", "pair_fit", "person_fit", "structure", "trait_fit"]
