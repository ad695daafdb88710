"""The prior of the regression's coefficients, which also settles the scale that samplers work on.

Unless fixed items set a trait's scale, the groups' means average 0 and so do their log SDs. The
terms are centred, so that is a mean of about 0 and a residual SD of about 1. `scale.py` takes each
draw from there to the scale that is reported.
"""

import numpy as np

from hmirt_dask._model.design import Design
from hmirt_dask._model.latent_regression.census import Census

MEAN_SD, SLOPE_SD, LOG_SD_SD = 2.0, 2.0, 0.5
"""Of each group's mean, each term's slope (for an SD of a number) and each group's log SD."""

LOADING_SD = 0.5
"""A cluster's effects are standard normals times a square matrix, whose entries have this SD."""

_HELD = 0.05
"""The two averages are held by a normal whose SD is this over √subjects: next to nothing."""


def precision(design: Design, census: Census) -> np.ndarray:
    """(first-level trait, row, row) of a table of coefficients. The traits are independent."""
    regression = design.regression
    groups, rows = len(regression.groups), regression.rows
    if not rows:
        return np.zeros((design.n_first, 0, 0))
    sd = np.repeat([MEAN_SD, SLOPE_SD, LOG_SD_SD], [groups, len(regression.terms), groups])
    averages = np.zeros((2, rows))
    averages[0, :groups] = averages[1, -groups:] = census.shares
    held = averages.T @ averages * census.sizes.sum() / _HELD**2
    return np.diag(sd**-2.0) + held * unlinked(design)[:, None, None]


def flat(by_trait: np.ndarray) -> np.ndarray:
    """`precision` for a table that is flattened row by row."""
    traits, rows, _ = by_trait.shape
    return np.einsum("trs,tu->rtsu", by_trait, np.eye(traits)).reshape(2 * [rows * traits])


def unlinked(design: Design) -> np.ndarray:
    """(first-level trait,) bool: its scale is the population's."""
    return ~np.isin(np.arange(design.n_first), design.regression.linked)


def information(census: Census, each: np.ndarray) -> np.ndarray:
    """On a flattened table, for one subject. `each` (group, 2, trait, 2, trait) is that which one
    of a group's subjects has on its own mean and log SD."""
    (groups, width), traits = census.sums.shape, each.shape[-1]
    found = np.zeros((2 * groups + width - 1, traits) * 2)
    terms = slice(groups, groups + width - 1)
    for t, u in np.ndindex(traits, traits):
        found[terms, t, terms, u] = census.second_moments(each[:, 0, t, 0, u])[1:, 1:]
    own_rows = np.arange(groups), terms.stop + np.arange(groups)
    for k, rows in enumerate(own_rows):
        found[rows, :, terms] = np.einsum("gtu,gx->gtxu", each[:, k, :, 0], census.sums[:, 1:])
        found[terms, :, rows] = np.einsum("gtu,gx->xtgu", each[:, 0, :, k], census.sums[:, 1:])
        for m, columns in enumerate(own_rows):
            found[rows, :, columns] = each[:, k, :, m] * census.shares[:, None, None]
    return found.reshape(2 * [len(found) * traits])
