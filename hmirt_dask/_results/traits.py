"""Reliability and correlations of the traits, in one pass over the scores."""

import numpy as np
import xarray as xr

from hmirt_dask._model.population import trait_correlation
from hmirt_dask._results.diagnostics import free_draws
from hmirt_dask._results.source import Source, as_fit, blocks, has_scores
from hmirt_dask._store.fit import design_of
from hmirt_dask._store.scores import columns_of

_DRAWS_AT_ONCE = 256


def trait_summary(fit: Source) -> xr.Dataset:
    """How well each trait is measured, and how the traits go together.

    implied_correlation  (trait, other) posterior mean of the product of λ along the path.
    score_correlation    (trait, other) among the subjects' posterior means.
    reliability          (trait,) variance of the means / (that + mean posterior variance).
    rmse                 (trait,) of the means against the truth, for a simulated cohort.

    All but the first need the scores, and are absent from an unfinished fit.
    """
    fit = as_fit(fit)
    traits = list(design_of(fit).traits)
    found = xr.Dataset(coords={"trait": traits, "other": traits})
    found["implied_correlation"] = ("trait", "other"), _implied(fit)
    if not has_scores(fit):
        return found

    scores = fit["scores"].to_dataset()
    columns = columns_of(scores)
    true = {t: columns[f"true_{n}"] for t, n in enumerate(traits) if f"true_{n}" in columns}
    true = {t: column for t, column in true.items() if column.dtype.kind == "f"}
    n, width = scores["mean"].shape
    total, noise, error = np.zeros((3, width))
    products, origin = np.zeros((width, width)), scores["mean"][0].values
    for rows, block in blocks(scores[["mean", "sd"]]):
        mean = block["mean"].values.astype(float)
        total += (mean - origin).sum(axis=0)
        products += (mean - origin).T @ (mean - origin)
        noise += np.square(block["sd"].values, dtype=float).sum(axis=0)
        for t, column in true.items():
            error[t] += np.square(mean[:, t] - column[rows].values).sum()
    covariance = products / n - np.outer(total, total) / n**2
    variance = np.diag(covariance)
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = covariance / np.sqrt(np.outer(variance, variance))
    found["score_correlation"] = ("trait", "other"), correlation
    found["reliability"] = "trait", variance / (variance + noise / n)
    if true:
        found["rmse"] = (
            "trait",
            np.where(np.isin(range(width), list(true)), error / n, np.nan) ** 0.5,
        )
    return found


def _implied(fit: xr.DataTree) -> np.ndarray:
    design = design_of(fit)
    lam = design.blank().lam[None]
    if design.free_lam.any():
        draws = free_draws(fit)["lambda"]
        lam = lam.repeat(draws.shape[0] * draws.shape[1], axis=0)
        lam[:, design.free_lam] = draws.reshape(len(lam), draws.shape[2])
    total = np.full((len(design.traits),) * 2, 0.0 if len(lam) else np.nan)
    for start in range(0, len(lam), _DRAWS_AT_ONCE):
        part = trait_correlation(design.parent, lam[start : start + _DRAWS_AT_ONCE])
        total += part.sum(axis=0) / len(lam)
    return total
