"""Faults of a trait's test as a whole: guessing that the model lacks, or a population not normal.

Each can pass for the other. So the trait is refitted with neither, either and both, and the refit
with the best likelihood is taken, after a penalty for each addition that chance would seldom pay.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import chdtrc, chdtri
from threadpoolctl import threadpool_limits

from hmirt_dask._analyses.checks.pairs import ItemPairs, find_pairs
from hmirt_dask._analyses.checks.sample import Core, Sample, separated
from hmirt_dask._analyses.findings.slopes import joined
from hmirt_dask._analyses.study import Study
from hmirt_dask._model.prior import FINE
from hmirt_dask._posterior.marginal_ml import (
    SHAPE_TERMS,
    MarginalML,
    MLEstimate,
    Subtest,
    subtests_of,
    tilted_weights,
)
from hmirt_dask._store.fit import Source

THETA = np.linspace(-4, 4, 81)
"""Where densities and curves are reported."""

LEVEL = 0.002
"""The probability of each false finding, on any of a model's traits."""
LEAST_GUESSING = 0.07
LEAST_DISTANCE = 0.025
"""Smaller findings are not reported. A logistic curve's tail passes for an asymptote of 0.02, and
a skewness of 0.4 lies at this distance from the normal distribution."""

_COLUMNS = "flag", "guessing", "guessing_p", "skewness", "distance", "shape_p", "either"
_WORTH_JOINING = 2.0
"""Unless one addition alone gains this much log-likelihood, the two are not tried together."""
_LEAST_HUMP = 0.1
_DIP = 0.8
"""A hump holds that share of the population, behind a dip to this share of its density."""
_LEAST_INFORMATION = 1.5
"""Where a test has less, as below all items of a hard one, a hump may as well be a long tail."""


def trait_fit(
    fit: Source,
    data: Any = None,
    *,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: bool = True,
    **table_options: Any,
) -> xr.Dataset:
    """Whether each first-level trait's test calls for guessing, and whether the trait is normal.

    If the fit has a free shape, a trait is judged against that instead of the normal one.

    Parameters
    ----------
    fit : xarray.DataTree or path
        What `fit` returned, or its store.
    data : cohort or table, optional
        The answers; by default, the fit's own cohort. If they are many, a sample is used.
    threads, workers, scheduler, client, progress : optional
        Where to compute and whether to show progress, as for `fit`.
    **table_options
        How to read a table, as for `import_table`.

    Returns
    -------
    xarray.Dataset
        By `trait`, with NaN for one that has too few answers on items of its own:

        - `flag`: "guessing", and one of "skewed", "two-humped", "heavy-tailed" and "light-tailed",
          joined by ", ", or empty.
        - `guessing`: the lower asymptote that the dichotomous items without one would share.
        - `guessing_p`: the chance of so large a one if it is really 0.
        - `skewness`: of the population, when its shape is left free.
        - `distance`: the largest gap between its distribution function and the normal one.
        - `shape_p`: the chance of so odd a shape if it is really normal.
        - `either`: whether guessing and a shape would explain the answers about equally well.
        - `density` (trait, theta): the population's, with a mean of 0 and an SD of 1.

    Notes
    -----
    A trait needs 100 subjects with three answers each.

    Examples
    --------
    >>> hm.trait_fit(fit)["flag"].to_series().to_dict()
    {'A': '', 'B': '', 'C': ''}
    """
    where = dict(threads=threads, workers=workers, scheduler=scheduler, client=client)
    with Study.open(fit, data, where, progress, table_options) as study:
        sample = Sample(study)
    with threadpool_limits(1):
        found = examine_traits(sample, find_pairs(sample))
    by_trait = {name: [getattr(each, name) for each in found] for name in TraitFinding._fields}
    shapes = {shape: np.isin(by_trait["shape"], shape) for shape in set(by_trait["shape"]) - {""}}
    by_trait["flag"] = joined({"guessing": np.array(by_trait["has_guessing"]), **shapes}).tolist()
    return xr.Dataset(
        {name: ("trait", by_trait[name]) for name in _COLUMNS}
        | {"density": (("trait", "theta"), by_trait["density"])},
        coords={"trait": by_trait["trait"], "theta": THETA},
    )


class TraitFinding(NamedTuple):
    """As in `trait_fit`, but for the flag. That has "guessing" if `has_guessing`, and any `shape`.

    refitted  All of the trait's own items, with the population's shape if that was found. None if
              the trait was judged on some of them.
    is_free   Whether the fit has a free shape already.
    """

    trait: str
    guessing: float = np.nan
    guessing_p: float = np.nan
    has_guessing: bool = False
    skewness: float = np.nan
    distance: float = np.nan
    shape_p: float = np.nan
    shape: str = ""
    either: bool = False
    density: np.ndarray = np.full(len(THETA), np.nan)
    refitted: Subtest | None = None
    is_free: bool = False


def examine_traits(sample: Sample, pairs: ItemPairs) -> list[TraitFinding]:
    """Each first-level one. Dependent pairs are separated, or they make it seem two-humped."""
    design = sample.design
    kept = separated(sample.responses, pairs.dependent, sample.seed)
    subtests = subtests_of(design, pairs.values)
    findings = [TraitFinding(trait) for trait in design.traits[: design.n_first]]
    for subtest in subtests:
        if core := sample.core(subtest, kept):
            trait = design.traits[subtest.trait]
            findings[subtest.trait] = _examine(trait, core, LEVEL / len(subtests))
    return findings


def _examine(trait: str, core: Core, level: float) -> TraitFinding:
    refit = MarginalML(core.subtest, core.answers)
    estimates = _four_refits(refit)
    deviance = -2 * np.array([[each.log_posterior for each in row] for row in estimates])
    # The asymptote cannot be negative, so half of its likelihood ratio statistics are 0.
    penalised = deviance + np.add.outer([0, chdtri(1, 2 * level)], [0, chdtri(SHAPE_TERMS, level)])
    g, s = map(int, np.unravel_index(penalised.argmin(), penalised.shape))

    shaped = refit.subtest(estimates[g][1]).standardised()
    weights = tilted_weights(shaped.tilt)
    distance = np.abs(np.cumsum(weights - tilted_weights(core.subtest.standardised().tilt))).max()
    has_shape = s == 1 and distance > LEAST_DISTANCE
    asymptote = estimates[1][s].asymptote
    has_guessing = g == 1 and (asymptote or 0.0) > LEAST_GUESSING
    gain = np.nan if asymptote is None else deviance[0, s] - deviance[1, s]
    # With one addition chosen, [s, g] is the refit that has the other in its place.
    rival_is_close = deviance[s, g] - deviance[g, s] < SHAPE_TERMS
    either = g != s and penalised[s, g] < penalised[0, 0] and rival_is_close
    refitted = refit.subtest(estimates[0][1] if has_shape else estimates[0][0]).standardised()
    return TraitFinding(
        trait,
        guessing=np.nan if asymptote is None else asymptote,
        guessing_p=1.0 if gain <= 0 else chdtrc(1, gain) / 2,
        has_guessing=bool(has_guessing),
        skewness=weights @ FINE**3,
        distance=distance,
        shape_p=chdtrc(SHAPE_TERMS, max(deviance[g, 0] - deviance[g, 1], 0)),
        shape=_shape(shaped, refit.shares) if has_shape else "",
        either=bool(either and (has_guessing or has_shape)),
        density=np.interp(THETA, FINE, weights / (FINE[1] - FINE[0])),
        refitted=refitted if core.is_whole else None,
        is_free=core.subtest.tilt is not None,
    )


def _four_refits(refit: MarginalML) -> list[list[MLEstimate]]:
    """Entry [g][s] has guessing if g is 1, and a free shape if s is 1."""
    plain = refit.normal()
    shaped = refit.shaped(plain)
    if not refit.unguessed.any():
        return [[plain, shaped]] * 2
    guessed = refit.guessed(plain)
    better = max(guessed, shaped, key=lambda estimate: estimate.log_posterior)
    if better.log_posterior < plain.log_posterior + _WORTH_JOINING:
        both = better._replace(asymptote=guessed.asymptote)
    else:
        both = refit.shaped(guessed) if better is guessed else refit.guessed(shaped)
    return [[plain, shaped], [guessed, both]]


def _shape(subtest: Subtest, shares: np.ndarray) -> str:
    """Of a standardised subtest's population. `shares` (item,) answered each item."""
    weights = tilted_weights(subtest.tilt)
    curves = subtest.rows.curves(np.outer(subtest.slope, FINE), subtest.cuts, subtest.c)
    information = (shares * subtest.slope**2) @ subtest.rows.information(curves)
    if _has_two_humps(weights, information > _LEAST_INFORMATION):
        return "two-humped"
    distance = np.abs(np.cumsum(weights - tilted_weights(None))).max()
    # Half of the distance from its own mirror image is the lopsided part of that from the normal.
    if np.abs(np.cumsum(weights - weights[::-1])).max() > distance:
        return "skewed"
    return "heavy-tailed" if weights @ FINE**4 > 3 else "light-tailed"


def _has_two_humps(weights: np.ndarray, is_measured: np.ndarray) -> bool:
    turns = np.pad(np.diff(np.sign(np.diff(weights))), 1)
    modes = np.where(is_measured & (turns < 0), weights, 0)
    lower_side = np.minimum(np.maximum.accumulate(modes), np.maximum.accumulate(modes[::-1])[::-1])
    is_inner = np.abs(np.cumsum(weights) - 0.5) < 0.5 - _LEAST_HUMP
    return bool(((turns > 0) & is_inner & (weights < _DIP * lower_side)).any())
