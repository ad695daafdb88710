"""Reliability and correlations of the traits, in one pass over the scores."""

import numpy as np
import xarray as xr

from hmirt_dask._model.population import trait_correlation
from hmirt_dask._results.answered import Scores, measured
from hmirt_dask._store.fit import design_of, free_draws
from hmirt_dask._store.scores import columns_of
from hmirt_dask._store.source import Source, as_fit, has_scores

_DRAWS_AT_ONCE = 256
_LINKS = ("lambda", "correlation")


def trait_summary(fit: Source) -> xr.Dataset:
    """How well each trait is measured, and how the traits go together.

    implied_correlation  (trait, other) posterior mean of the correlation in the population.
    score_correlation    (trait, other) among the subjects' posterior means.
    reliability          (trait,) variance of the means / (that + mean posterior variance).
    rmse                 (trait,) of the means against the truth, for a simulated cohort.

    All but the first need the scores, and are absent from an unfinished fit. They leave out
    whoever answered nothing on a trait.
    """
    fit = as_fit(fit)
    traits = list(design_of(fit).traits)
    found = xr.Dataset(coords={"trait": traits, "other": traits})
    found["implied_correlation"] = ("trait", "other"), _implied(fit)
    if not has_scores(fit):
        return found

    scores = Scores(fit)
    columns = columns_of(scores.stored)
    true = {t: columns[f"true_{n}"] for t, n in enumerate(traits) if f"true_{n}" in columns}
    true = {t: column for t, column in true.items() if column.dtype.kind == "f"}
    width, origin = len(traits), scores.stored["mean"][0].values
    noise, error = np.zeros((2, width))
    # Entry (t, u) of each sums over the subjects who have answers on both traits.
    count, total, squares, products = np.zeros((4, width, width))
    for rows, block in scores.blocks(["mean", "sd"]):
        mean, counted = block["mean"].values.astype(float), measured(block).astype(float)
        centred = (mean - origin) * counted
        count += counted.T @ counted
        total += centred.T @ counted
        squares += np.square(centred).T @ counted
        products += centred.T @ centred
        noise += (np.square(block["sd"].values, dtype=float) * counted).sum(axis=0)
        for t, column in true.items():
            error[t] += np.square(mean[:, t] - column[rows].values) @ counted[:, t]
    with np.errstate(invalid="ignore", divide="ignore"):
        variance = squares / count - np.square(total / count)
        covariance = products / count - total * total.T / count**2
        correlation = covariance / np.sqrt(variance * variance.T)
        reliability = np.diag(variance) / (np.diag(variance) + noise / np.diag(count))
        rmse = np.sqrt(error / np.diag(count))
    found["score_correlation"] = ("trait", "other"), correlation
    found["reliability"] = "trait", reliability
    if true:
        found["rmse"] = "trait", np.where(np.isin(range(width), list(true)), rmse, np.nan)
    return found


def _implied(fit: xr.DataTree) -> np.ndarray:
    design = design_of(fit)
    free = {k: v.reshape(-1, v.shape[2]) for k, v in free_draws(fit).items() if k in _LINKS}
    count = max(map(len, free.values()), default=1)
    lam, rho = (
        design.blank().lam[None].repeat(count, axis=0),
        free.get("correlation", np.empty((count, 0))),
    )
    lam[:, design.free_lam] = free.get("lambda", 0.0)
    total = np.full((len(design.traits),) * 2, 0.0 if len(lam) else np.nan)
    for start in range(0, len(lam), _DRAWS_AT_ONCE):
        batch = slice(start, start + _DRAWS_AT_ONCE)
        part = trait_correlation(design.parent, lam[batch], design.roots(rho[batch]))
        total += part.sum(axis=0) / len(lam)
    return total
