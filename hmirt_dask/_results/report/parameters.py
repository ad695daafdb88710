"""Parameters as a reader meets them: with an interval, and items by difficulty."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from hmirt_dask._analyses.findings.slopes import FLAT
from hmirt_dask._model import labels
from hmirt_dask._model.design import Design
from hmirt_dask._model.items.families import LOGISTIC
from hmirt_dask._store.fit import design_of, free_draws

_DRAWS_FOR_ERRORS = 500
"""They give a standard error to within about 5%."""
_ONE_SD = 0.1587, 0.8413


class Estimate(NamedTuple):
    """The posterior mean and SD, and the ends of the 95% interval."""

    mean: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, draws: np.ndarray) -> "Estimate":
        """From (chain, draw, ...) values."""
        pooled = draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])
        ends = np.quantile(pooled, (0.025, 0.975), axis=0)
        return cls(pooled.mean(axis=0), (pooled - pooled[0]).std(axis=0), *ends)

    def at(self, index: object) -> "Estimate":
        return Estimate(*(field[index] for field in self))  # type: ignore[call-overload]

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
        rises = (length >= FLAT) & (values.a.max(axis=1) > 0)
        steps = values.cuts / np.where(rises, length, np.nan)[:, None]
        self.steps = np.where(design.has_cut, steps, np.nan)
        self.difficulty = np.where(design.has_cut, steps, 0).sum(axis=1) / (design.categories - 1)
        self.guessing = np.where(design.guessing, values.c, np.nan)


def standard_errors(fit: xr.DataTree, items: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the ascending `items`' discrimination and difficulty. They are 0 for a fixed one.

    A ratio's tails are heavy, so the latter is half the width of the central 68%.
    """
    design, free = design_of(fit), free_draws(fit)

    def sums(kind: str, places: np.ndarray, power: int = 1) -> np.ndarray:
        """(draw, item) over each item's free parameters of a kind, which lie at `places`."""
        if kind not in free:
            return np.zeros((1, len(items)))
        owner, draws = places.nonzero()[0], free[kind]
        wanted = np.flatnonzero(np.isin(owner, items))
        every = max(draws.shape[0] * draws.shape[1] // _DRAWS_FOR_ERRORS, 1)
        values = np.vstack([*draws[:, ::every][..., wanted]]).astype(float) / design.unit
        at = np.arange(len(wanted)), np.searchsorted(items, owner[wanted])
        adds = sparse.csr_array((np.ones(len(wanted)), at), (len(wanted), len(items)))
        return np.asarray(values**power @ adds)

    given, free_cut = design.blank(), design.has_cut & ~design.fixed_item[:, None]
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


def links(fit: xr.DataTree, design: Design) -> tuple[Estimate, Estimate]:
    """λ by child trait, NaN for a root; and the correlations by `Design.pairs`."""
    free, sizes = free_draws(fit), fit["posterior"].sizes
    lam = np.where(design.parent < 0, np.nan, design.blank().lam)
    lam = np.tile(lam, (sizes["chain"], sizes["draw"], 1))
    lam[..., design.free_lam] = free.get("lambda", 0.0)
    return Estimate.of(lam), Estimate.of(free.get("correlation", lam[..., :0]))
