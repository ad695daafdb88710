"""What estimates take from a fit: its items, and each subject's prior before the group's own."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from hmirt_dask._analyses.scores.draws import Draws, standard
from hmirt_dask._errors import InputError, log, some
from hmirt_dask._model.design import Design
from hmirt_dask._model.regression import (
    Coefficients,
    Placement,
    Regression,
    coefficients_of,
    population_parts,
)
from hmirt_dask._model.values import plain
from hmirt_dask._store.background import UNKNOWN, Backgrounds
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.fit import cohort_of, design_of, draws_of
from hmirt_dask._store.scores import items_under


@dataclass(frozen=True)
class Base:
    """The fit's population, with what its clusters add as part of the SD.

    `whole` (trait,) is the cohort's distribution, for those whom `coefficients` cannot place.
    """

    whole: Placement
    regression: Regression
    coefficients: Coefficients | None = None

    def place(self, cohort: Cohort, start: int, stop: int) -> tuple[Placement, np.ndarray]:
        """Each subject's prior, and (subject,) whether they are among those who set the scale."""
        whole = Placement(*(np.tile(part, (stop - start, 1)) for part in self.whole))
        if self.coefficients is None:
            return whole, np.ones(stop - start, bool)
        who = Backgrounds(cohort, self.regression, weighted=False).span(start, stop)
        own, reference = self.coefficients.place(who), self.regression.reference
        sets_scale = np.ones(stop - start, bool) if reference is None else who.group == reference
        return Placement(*np.where(who.group[:, None] == UNKNOWN, whole, own)), sets_scale

    @property
    def unit(self) -> np.ndarray:
        """(trait,) a typical prior SD."""
        own = self.coefficients
        return self.whole.sd if own is None else np.exp(own.log_sd.mean(axis=0))


@dataclass(frozen=True)
class Basis:
    """
    design        Without its regression.
    origin, unit  (trait,) the fit reports `origin` + `unit` θ.
    self_scaled   (trait,) bool: these very subjects set the trait's origin and unit in the fit.
    """

    design: Design
    draws: Draws
    base: Base
    origin: np.ndarray
    unit: np.ndarray
    self_scaled: np.ndarray

    @classmethod
    def of(cls, fit: xr.DataTree, cohort: Cohort) -> "Basis":
        design = design_of(fit)
        regression, width = design.regression, len(design.traits)
        self_scaled = ~(items_under(design) @ design.fixed_item) & _was_fitted(fit, cohort)
        zeros, ones, carried = np.zeros(width), np.ones(width), set(map(plain, cohort.columns))
        if lacking := [name for name in regression.predictors if plain(name) not in carried]:
            log.info("The data lack %s, so the fit's [population] is not used.", some(lacking))
        if lacking or not regression.places:
            view, origin, unit = standard(fit)
            design, base = design_of(view), Base(Placement(zeros, ones), Regression())
            return cls(design, Draws(design, view), base, origin, unit, self_scaled)
        draws = draws_of(fit)
        entries = draws.population.mean(axis=(0, 1))
        parts, own = population_parts(design, entries), coefficients_of(design, entries)
        variance = np.exp(2 * own.log_sd) + np.square(parts.cluster_sd).sum(axis=0)
        whole = Placement(parts.group_mean[-1], parts.group_sd[-1])
        base = Base(whole, regression, own._replace(log_sd=np.log(variance) / 2))
        design = replace(design, regression=Regression())
        return cls(design, Draws(design, draws), base, zeros, ones, self_scaled)


def _was_fitted(fit: xr.DataTree, cohort: Cohort) -> bool:
    """The same table may be read again with other columns, which changes its fingerprint."""
    if cohort.fingerprint == fit.attrs["cohort_fingerprint"]:
        return True
    try:
        fitted = cohort_of(fit).observed
    except InputError:
        return False
    return all(cohort.observed.get(item) == fitted.get(item) for item in design_of(fit).items)
