"""Parameters as a reader meets them: with an interval, items by difficulty, and groups by name."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from hmirt_dask._analyses.findings.slopes import FLAT
from hmirt_dask._model import labels
from hmirt_dask._model.graph import StructuralValues
from hmirt_dask._model.items.families import LOGISTIC
from hmirt_dask._model.labels import STRUCTURAL_KINDS
from hmirt_dask._model.regression import (
    POPULATION_KINDS,
    PopulationParts,
    fixed_population,
    population_parts,
)
from hmirt_dask._store.background import Column
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.fit import design_of, free_draws

_DRAWS_FOR_ERRORS = 500
"""They give a standard error to within about 5%."""
_ONE_SD = 0.1587, 0.8413


class PosteriorSummary(NamedTuple):
    """The posterior mean and SD, and the ends of the 95% interval."""

    mean: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, draws: np.ndarray) -> "PosteriorSummary":
        """From (draw, ...) values. Less the first, a fixed one has an SD of exactly 0."""
        ends = np.quantile(draws, (0.025, 0.975), axis=0)
        return cls(draws.mean(axis=0), (draws - draws[0]).std(axis=0), *ends)

    def at(self, index: object) -> "PosteriorSummary":
        return PosteriorSummary(*(field[index] for field in self))  # type: ignore[call-overload]

    @property
    def is_clear(self) -> np.ndarray:
        """Whether the interval leaves out 0."""
        return (self.lower > 0) | (self.upper < 0)


class ItemParameters:
    """From the posterior means, as `summary(logistic=True)` has them.

    values          The means themselves.
    home            (item,) the trait of its largest slope.
    discrimination  (item,) its slope on the logistic metric, or the length of its several.
    steps           (item, cut) the difficulty of each. NaN beyond an item's last, and for an item
                    that does not rise with its trait, since that has no place on the scale.
    difficulty      (item,) their mean.
    guessing        (item,) NaN for an item without.
    """

    def __init__(self, fit: xr.DataTree) -> None:
        design = design_of(fit)
        means = {kind: x.mean(axis=(0, 1), dtype=float) for kind, x in free_draws(fit).items()}
        self.values = values = labels.unpack(design, means)
        self.home = np.where(design.loads, np.abs(values.a), -1).argmax(axis=1)
        length = _length(design.loads, values.a.sum(axis=1), np.square(values.a).sum(axis=1))
        self.discrimination = length * LOGISTIC
        increasing = (length >= FLAT) & (values.a.max(axis=1) > 0)
        steps = values.cuts / np.where(increasing, length, np.nan)[:, None]
        self.steps = np.where(design.has_cut, steps, np.nan)
        self.difficulty = np.where(design.has_cut, steps, 0).sum(axis=1) / (design.categories - 1)
        self.guessing = np.where(design.guessing, values.c, np.nan)


def standard_errors(fit: xr.DataTree, items: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the ascending `items`' discrimination and difficulty. They are 0 for a fixed one.

    A ratio's tails are heavy, so the latter is half the width of the central 68%.
    """
    design = design_of(fit)
    free = free_draws(fit)

    def sums(kind: str, places: np.ndarray, power: int = 1) -> np.ndarray:
        """(draw, item) over each item's free parameters of a kind, which lie at `places`."""
        if kind not in free:
            return np.zeros((1, len(items)))
        owner = places.nonzero()[0]
        draws = free[kind]
        wanted = np.flatnonzero(np.isin(owner, items))
        every = max(draws.shape[0] * draws.shape[1] // _DRAWS_FOR_ERRORS, 1)
        values = np.vstack([*draws[:, ::every][..., wanted]]).astype(float) / design.unit
        at = np.arange(len(wanted)), np.searchsorted(items, owner[wanted])
        adds = sparse.csr_array((np.ones(len(wanted)), at), (len(wanted), len(items)))
        return np.asarray(values**power @ adds)

    given = design.blank()
    free_cut = design.has_cut & ~design.fixed_item[:, None]
    a = sums("a", design.free_slope) + given.a[items].sum(axis=1)
    squares = sums("a", design.free_slope, 2) + np.square(given.a[items]).sum(axis=1)
    cuts = np.where(design.has_cut, given.cuts, 0)[items].sum(axis=1)
    for kind, of_kind in ("b", ~design.graded), ("threshold", design.graded):
        cuts = cuts + sums(kind, free_cut & of_kind[:, None])
    length = _length(design.loads[items], a, squares)
    difficulty = cuts / (design.categories[items] - 1) / np.where(length, length, np.nan)
    low, high = np.quantile(difficulty, _ONE_SD, axis=0)
    return (length - length[0]).std(axis=0) * LOGISTIC, (high - low) / 2


def _length(loads: np.ndarray, total: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """An only slope keeps its sign."""
    return np.where(loads.sum(axis=1) == 1, total, np.sqrt(squares))


def structure_draws(fit: xr.DataTree) -> StructuralValues:
    """(draw, edge) λ and (draw, pair) correlations. If none is free there is one draw."""
    design = design_of(fit)
    free = _pooled(fit, *STRUCTURAL_KINDS)
    count = max(map(len, free.values()), default=1)
    lam = np.tile(design.blank().lam, (count, 1))
    lam[:, design.free_lam] = free.pop("lambda", 0.0)
    return StructuralValues(lam, np.hstack([np.empty((count, 0)), *free.values()]))


def _pooled(fit: xr.DataTree, *kinds: str) -> dict[str, np.ndarray]:
    """(draw, label) for those of the `kinds` that have free parameters."""
    free = free_draws(fit)
    return {kind: free[kind].reshape(-1, free[kind].shape[2]) for kind in kinds if kind in free}


class PopulationSummary:
    """Of a fit with a population. Each estimate is (row, trait).

    groups      Their names; none if the model has no groups.
    base        The number of the group that `difference` is from.
    mean, sd    By group, and last for everyone.
    effect      By the regression's terms.
    cluster_sd  One row, or none.
    sizes       Subjects by group, if the cohort is at hand.

    `rescale` changes the draws in place, before they are summed up.
    """

    def __init__(
        self, fit: xr.DataTree, cohort: Cohort | None, rescale: Callable[[PopulationParts], None]
    ) -> None:
        design = design_of(fit)
        regression = design.regression
        draws = fit["posterior"].sizes["chain"] * fit["posterior"].sizes["draw"]
        parts = population_parts(design, np.tile(fixed_population(design), (draws, 1)))
        for kind, free in _pooled(fit, *POPULATION_KINDS).items():
            part = getattr(parts, kind)
            part[:, np.isnan(part[0])] = free
        rescale(parts)
        self.groups = list(filter(None, regression.groups))
        self.base = regression.reference or 0
        self.mean = PosteriorSummary.of(parts.group_mean)
        self.sd = PosteriorSummary.of(parts.group_sd)
        self.difference = PosteriorSummary.of(parts.group_mean - parts.group_mean[:, [self.base]])
        self.effect = PosteriorSummary.of(parts.effect)
        self.cluster_sd = PosteriorSummary.of(parts.cluster_sd)
        column = regression.group_column
        self.sizes = Column(cohort, column, "[population]").counts() if cohort and column else {}
