"""All that a report says about a fit, computed once."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from hmirt_dask._checks.bank_diagnosis import diagnosis_of
from hmirt_dask._checks.curves import curves, item_axes
from hmirt_dask._checks.dimensions import structure_table
from hmirt_dask._checks.items import curve_draws, item_table
from hmirt_dask._checks.pairs import pair_table
from hmirt_dask._checks.persons import person_table
from hmirt_dask._checks.traits import trait_table
from hmirt_dask._errors import InputError, log
from hmirt_dask._files import PathLike
from hmirt_dask._model.design import Design
from hmirt_dask._results.source import has_scores
from hmirt_dask._results.summary import summary
from hmirt_dask._results.traits import trait_summary
from hmirt_dask._scoring.draws import Draws
from hmirt_dask._store.fit import cohort_of, design_of

_MOST_VALUES = 2**25


@dataclass
class Findings:
    """What could not be computed is None, and `gaps` says why.

    parameters  From `summary`.
    traits      From `trait_summary`.
    items       From `item_fit`; only its curves and information if the cohort is not at hand.
    persons     From `person_fit`.
    pairs       From `pair_fit`.
    tests       From `trait_fit`.
    """

    fit: xr.DataTree
    design: Design
    parameters: xr.Dataset
    traits: xr.Dataset | None = None
    structure: str | None = None
    items: xr.Dataset | None = None
    persons: xr.Dataset | None = None
    pairs: xr.Dataset | None = None
    tests: xr.Dataset | None = None
    gaps: list[str] = field(default_factory=list)


def gather(fit: xr.DataTree, moved: PathLike | None, where: dict[str, Any], show: bool) -> Findings:
    """`moved` is the cohort's new place, and `where` has the engine's options."""
    try:
        cohort = cohort_of(fit, moved)
    except InputError as error:
        if moved is not None:
            raise
        cohort = None
        log.warning("The report lacks item and person fit. %s The option is --cohort.", error)
    if cohort is not None:
        fit = fit.copy()
        fit.attrs = fit.attrs | {"cohort_url": cohort.url}

    found = Findings(fit, design_of(fit), summary(fit))
    if not fit["posterior"].sizes["draw"] or not np.isfinite(found.parameters["mean"]).all():
        found.gaps.append("The fit holds no usable draws, so there are no estimates to show.")
        return found
    if not has_scores(fit):
        found.gaps.append("The fit is unfinished: it has no scores yet, and the rest may change.")
    found.traits = trait_summary(fit)
    found.structure = structure_table(_thinned(fit, found.design)).attrs["text"]
    if cohort is not None:
        diagnosis = diagnosis_of(fit, cohort)
        found.items = item_table(diagnosis, None, where, show)
        found.pairs, found.tests = pair_table(diagnosis, None), trait_table(diagnosis)
        found.persons = person_table(fit, cohort, None, where, show)
        return found
    found.gaps.append(
        "The cohort is no longer where it was fitted, so items and subjects were not checked for "
        "misfit. To include that, name its new place with --cohort."
    )
    draws = Draws(found.design, fit)
    axes = item_axes(found.design, draws.centre())
    found.items = curves(found.design, draws.centred(draws.spaced(curve_draws(found.design))), axes)
    return found


def _thinned(fit: xr.DataTree, design: Design) -> xr.DataTree:
    """`structure` goes through every draw, and holds its correlations."""
    sizes = fit["posterior"].sizes
    each = len(design.traits) ** 2 + len(design.items)
    step = -(-sizes["chain"] * sizes["draw"] * each // _MOST_VALUES)
    return fit.isel(draw=slice(None, None, step))
