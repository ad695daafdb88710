"""Checks of a fitted model against responses.

sample, subtests  what the next three work on: a sample, and refits of one trait at a time
pairs             `pair_fit`, which comes first, since dependent pairs bend all else
traits            `trait_fit`: guessing, and the population's shape
items, misfit     `item_fit`, under a model that allows for the faults above
persons           `person_fit`
dimensions        `structure`
comparison        `compare`
view              the tables as text, for a terminal
"""

from typing import NamedTuple

import xarray as xr

from hmirt_dask._analyses.checks.comparison import compare
from hmirt_dask._analyses.checks.dimensions import structure
from hmirt_dask._analyses.checks.items import diagnose, item_fit, item_table
from hmirt_dask._analyses.checks.pairs import pair_fit, pair_table
from hmirt_dask._analyses.checks.persons import person_fit, person_table
from hmirt_dask._analyses.checks.traits import trait_fit, trait_table
from hmirt_dask._analyses.study import Study
from hmirt_dask._files import PathLike

__all__ = ["compare", "item_fit", "pair_fit", "person_fit", "structure", "trait_fit"]


class Checks(NamedTuple):
    """The results of `item_fit`, `pair_fit`, `trait_fit` and `person_fit`."""

    items: xr.Dataset
    pairs: xr.Dataset
    traits: xr.Dataset
    persons: xr.Dataset


def check_all(
    study: Study,
    items_csv: PathLike | None = None,
    pairs_csv: PathLike | None = None,
    persons_csv: PathLike | None = None,
) -> Checks:
    """For the cost of `item_fit` and `person_fit`, since the first finds pairs and traits too."""
    diagnosis = diagnose(study)
    items = item_table(diagnosis, items_csv)
    pairs = pair_table(study.design, diagnosis.pairs, pairs_csv)
    traits = trait_table(study.design, diagnosis.traits)
    del diagnosis  # A bank's is large.
    return Checks(items, pairs, traits, person_table(study, persons_csv))
