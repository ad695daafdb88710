"""Parameters as a reader meets them: with an interval, items by difficulty, and groups by name."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from threadpoolctl import threadpool_limits

from hmirt_dask._analyses.dif.calibration import calibrate
from hmirt_dask._analyses.dif.contrast import Side, contrast
from hmirt_dask._analyses.dif.flags import flags_of, stacked
from hmirt_dask._analyses.dif.groups import Groups
from hmirt_dask._analyses.dif.sums import Items
from hmirt_dask._analyses.findings.slopes import FLAT
from hmirt_dask._model import labels
from hmirt_dask._model.design import Design
from hmirt_dask._model.items.families import LOGISTIC
from hmirt_dask._model.regression import POPULATION_KINDS, fixed_population, population_parts
from hmirt_dask._progress import progress
from hmirt_dask._store.background import Column
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.fit import design_of, free_draws

_DRAWS_FOR_ERRORS = 500
"""They give a standard error to within about 5%."""
_ONE_SD = 0.1587, 0.8413
_MOST_GROUPS = 50
_MOST_ITEMS = 2_000
_MOST_CELLS = 2**24
_MOST_SUBJECTS = 2**17
"""Of the search for DIF. They bound the report's time; `dif` takes more, and every subject."""
_SETTLED = 0.05
"""In standard errors, as in `dif`."""


class PosteriorSummary(NamedTuple):
    """The posterior mean and SD, and the ends of the 95% interval."""

    mean: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, draws: np.ndarray) -> "PosteriorSummary":
        """From (chain, draw, ...) values."""
        pooled = draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])
        ends = np.quantile(pooled, (0.025, 0.975), axis=0)
        return cls(pooled.mean(axis=0), (pooled - pooled[0]).std(axis=0), *ends)

    def at(self, index: object) -> "PosteriorSummary":
        return PosteriorSummary(*(field[index] for field in self))  # type: ignore[call-overload]

    @property
    def is_clear(self) -> np.ndarray:
        """Whether the interval leaves out 0."""
        return (self.lower > 0) | (self.upper < 0)


class ItemParameters:
    """From the posterior means, as `summary(logistic=True)` has them.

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
        values = labels.unpack(design, means)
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
    a, squares = (
        sums("a", design.free_slope, k) + (given.a[items] ** k).sum(axis=1) for k in (1, 2)
    )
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


def lambdas_and_correlations(
    fit: xr.DataTree, design: Design
) -> tuple[PosteriorSummary, PosteriorSummary]:
    """λ by child trait, NaN for a root; and the correlations by `Design.pairs`."""
    free = free_draws(fit)
    sizes = fit["posterior"].sizes
    lam = np.where(design.parent < 0, np.nan, design.blank().lam)
    lam = np.tile(lam, (sizes["chain"], sizes["draw"], 1))
    lam[..., design.free_lam] = free.get("lambda", 0.0)
    return PosteriorSummary.of(lam), PosteriorSummary.of(free.get("correlation", lam[..., :0]))


@dataclass
class PopulationSummary:
    """Each estimate is (row, trait).

    groups      Their names; none if the model has no groups.
    base        The number of the group that `difference` is from.
    mean, sd    By group, and last for everyone.
    effect      By the regression's terms.
    cluster_sd  One row, or none.
    sizes       Subjects by group, if the cohort is at hand.
    """

    groups: list[str]
    base: int
    mean: PosteriorSummary
    sd: PosteriorSummary
    difference: PosteriorSummary
    effect: PosteriorSummary
    cluster_sd: PosteriorSummary
    sizes: dict[str, int]


class Dif(NamedTuple):
    """`flagged` has the columns of `dif`, the largest shift first, from so many `subjects`."""

    flagged: pd.DataFrame
    compared: int
    subjects: int


def population_of(
    fit: xr.DataTree, design: Design, cohort: Cohort | None
) -> PopulationSummary | None:
    regression = design.regression
    sizes = fit["posterior"].sizes
    if not regression.places:
        return None
    entries = np.tile(fixed_population(design), (sizes["chain"], sizes["draw"], 1))
    parts = population_parts(design, entries)
    base = regression.reference or 0
    for kind, draws in free_draws(fit).items():
        if kind in POPULATION_KINDS:
            part = getattr(parts, kind)
            part[:, :, np.isnan(part[0, 0])] = draws
    column = regression.group_column
    return PopulationSummary(
        groups=list(filter(None, regression.groups)),
        base=base,
        mean=PosteriorSummary.of(parts.group_mean),
        sd=PosteriorSummary.of(parts.group_sd),
        difference=PosteriorSummary.of(parts.group_mean - parts.group_mean[:, :, [base]]),
        effect=PosteriorSummary.of(parts.effect),
        cluster_sd=PosteriorSummary.of(parts.cluster_sd),
        sizes=Column(cohort, column, "[population]").counts() if cohort and column else {},
    )


def dif_of(fit: xr.DataTree, design: Design, cohort: Cohort, show: bool) -> Dif | None:
    """Between the model's groups, on a sample if they are large. None if there are too many."""
    regression = design.regression
    if not 1 < len(regression.groups) <= _MOST_GROUPS or len(design.items) > _MOST_ITEMS:
        return None
    columns = regression.group_column, regression.weight_column
    groups = Groups(cohort, *(Column(cohort, c, "[population]") if c else None for c in columns))
    reference = regression.groups[regression.reference or 0]
    if reference not in groups.labels or len(groups.labels) < 2:
        return None
    most = min(_MOST_CELLS // len(design.items), _MOST_SUBJECTS)
    sample = groups.sample(design, most, fit.attrs["seed"])
    items = Items.of(fit)
    sides = {}
    with threadpool_limits(1), progress("Comparing groups", len(sample), show=show) as advance:
        for label, members in zip(groups.labels, sample, strict=True):
            sides[label] = Side.of(calibrate(items, *members, _SETTLED))
            advance(len(sides))
    base = sides.pop(reference)
    found = stacked([contrast(items, side, base) for side in sides.values()])
    item, group = at = np.nonzero((flags := flags_of(found)) != "")
    flagged = pd.DataFrame(
        {"item": np.array(design.items)[item], "group": np.array(list(sides))[group]}
        | {"shift": found.shift[at], "se": found.se[at], "slope_ratio": found.slope_ratio[at]}
        | {"flag": flags[at]}
    )
    return Dif(
        flagged.sort_values("shift", key=np.abs, ascending=False, kind="stable"),
        compared=int(np.isfinite(found.shift).sum()),
        subjects=sum(len(members.weights) for members in sample),
    )
