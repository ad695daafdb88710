"""The choice of a grid for a design, its parameters and the size of the cohort.

Equally spaced points integrate a normal density of SD σ with a relative error of
2 exp(−2π²σ² / spacing²). So the spacing follows the narrowest posterior, which is that of a subject
who answered every item, where the items are most informative.
"""

import math

import numpy as np

from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.items.families import by_family
from hmirt_dask._model.items.table import CategoryRows
from hmirt_dask._model.population import residual_sd
from hmirt_dask._model.regression import Placement
from hmirt_dask._posterior.quadrature.grid import LEAST_SD, Grid
from hmirt_dask._posterior.quadrature.tables import LEAST_PROBABILITY

_ABILITIES = np.linspace(-3.0, 3.0, 25)
_STEP = 1e-3
_WIDEST_SPACING = 0.35
_WIDEST_FOR_A_SHAPE = 0.2
"""A free shape may have a steep edge, and may grow sharper after the grid is chosen."""

_MOST_POINTS = 512
_MOST_PAIRED_POINTS = 128
"""Beyond these the tables, which hold a square of points, outgrow any cache."""

_SCATTERED_ERROR = 4e-4
_SHARED_ERROR = 0.03
"""For the sum over a placed subject's transition. Covariates scatter the means between the points,
and their errors cancel. Without any, its error may be only this share of the others'."""

_DENSEST = 2.5
"""They may make a grid this many times as dense as the posteriors ask for."""


def choose_grid(
    design: Design, parameters: Parameters, subjects: int, like: Placement | None = None
) -> Grid | None:
    """A grid that should move no parameter by 0.1 posterior SD; None if it would be too large."""
    error = min(1e-3, 0.3 / math.sqrt(subjects))
    half = max(4.6, math.sqrt(2 * math.log(subjects)) + 0.2)
    return grid_within(design, parameters, error, half, like)


def resolves(
    grid: Grid, design: Design, lam: np.ndarray, like: Placement, room: float = 1.0
) -> bool:
    """Whether its points are close enough for the transitions of subjects placed `like` these,
    even if those were narrower by the factor `room`."""
    return _narrowest_transition(design, lam, like) >= room * LEAST_SD * grid.spacing


def grid_within(
    design: Design, parameters: Parameters, error: float, half: float, like: Placement | None = None
) -> Grid | None:
    """The grid on ±`half` that integrates the narrowest posterior with this relative error.

    For subjects placed `like` some rows, it reaches `half` of their SDs beyond each.
    """
    half = max([half, *(shape.reach(half) for shape in design.shapes(parameters).values())])
    sd = np.ones(len(design.traits))
    first = design.n_first
    if like:
        sd[:first] = like.sd[:, :first].min(axis=0)
        half = max(half, (np.abs(like.mean) + half * like.sd)[:, :first].max())
    for root, shape in design.shapes(parameters).items():
        sd[root] *= shape.narrowest
    widest = _WIDEST_FOR_A_SHAPE if design.free_shape else _WIDEST_SPACING
    spacing = min(_spacing(_narrowest(design, parameters, sd), error), widest)
    if like:
        scattered = any(term.level is None for term in design.regression.terms)
        error = _SCATTERED_ERROR if scattered else _SHARED_ERROR * error
        transition = _spacing(_narrowest_transition(design, parameters.lam, like), error)
        spacing = float(np.clip(transition, spacing / _DENSEST, spacing))
    grid = Grid.spaced(spacing, half)
    return grid if grid.size <= most_points(design) else None


def most_points(design: Design) -> int:
    return _MOST_PAIRED_POINTS if (design.loads.sum(axis=1) > 1).any() else _MOST_POINTS


def _spacing(sd: float, error: float) -> float:
    return sd * math.pi * math.sqrt(2 / math.log(2 / error))


def _narrowest_transition(design: Design, lam: np.ndarray, like: Placement) -> float:
    tau = residual_sd(lam)
    return float(min(tau.min(), (like.sd[:, : design.n_first] * tau[: design.n_first]).min()))


def _narrowest(design: Design, parameters: Parameters, sd: np.ndarray) -> float:
    """The least SD of any trait's posterior, or of the edge that one sharp item cuts in it."""
    precision = np.zeros((len(_ABILITIES), len(design.traits)))
    squares = parameters.a[:, : design.n_first] ** 2
    precision[:, : design.n_first] = item_information(design, parameters, _ABILITIES).T @ squares
    prior = design.correlation(parameters) * np.outer(sd, sd)
    covariance = np.linalg.solve(np.eye(len(prior)) + prior * precision[:, None, :], prior)
    variance = np.diagonal(covariance, axis1=1, axis2=2).min()
    return min(math.sqrt(variance), 1 / max(abs(parameters.a).max(), 1e-9))


def item_information(design: Design, parameters: Parameters, abilities: np.ndarray) -> np.ndarray:
    """(item, ability) the Fisher information on an item's aθ, with all traits at that ability."""
    rows = CategoryRows(design.categories, design.kinds)
    eta = (parameters.a[:, :, None] * abilities).sum(axis=1)
    c = np.where(design.guessing, parameters.c, 0.0)
    here = rows.probabilities(eta, parameters.cuts, c).clip(LEAST_PROBABILITY)
    there = rows.probabilities(eta, parameters.cuts - _STEP, c).clip(LEAST_PROBABILITY)
    information = np.zeros(eta.shape)
    np.add.at(information, rows.item, 4 * ((np.sqrt(there) - np.sqrt(here)) / _STEP) ** 2)
    return information


def reach(design: Design, values: Parameters) -> float:
    """A bound on |θ|: where the most extreme sheet's posterior dies out, were all traits one."""
    theta = np.arange(0, 40, 0.25)
    slope = np.abs(values.a).sum(axis=1)[:, None]
    cuts = np.where(design.has_cut, values.cuts, values.cuts[:, :1])
    ends = cuts.max(axis=1), -cuts.min(axis=1)
    hardest = np.maximum(*ends)[:, None]
    negative = values.a.min(axis=1, keepdims=True) < 0
    furthest = 5.0
    for cut in ends:
        eta = slope * theta - np.where(negative, hardest, cut[:, None])
        density = -(theta**2) / 2
        for family, own in by_family(design.kinds):
            density += family.log_end_probability(eta[own], design.categories[own] - 1).sum(axis=0)
        furthest = max(furthest, theta[density > density.max() - 9][-1])
    return float(furthest)
