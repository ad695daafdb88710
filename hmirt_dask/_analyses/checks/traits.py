"""Faults of a trait's test as a whole: guessing that the model lacks, or a population not normal.

Each can pass for the other. So the trait is refitted with neither, either and both, and the refit
with the best likelihood is taken, after a penalty for each addition that chance would seldom pay.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import chdtrc, chdtri
from threadpoolctl import threadpool_limits

from hmirt_dask._analyses.checks.pairs import ItemPairs, find_pairs
from hmirt_dask._analyses.checks.sample import Core, Sample, separated
from hmirt_dask._analyses.checks.subtests import (
    SHAPE_TERMS,
    Refit,
    Subtest,
    subtests_of,
    tilted_weights,
)
from hmirt_dask._analyses.study import Study
from hmirt_dask._model.design import Design
from hmirt_dask._model.prior import FINE
from hmirt_dask._posterior.marginal_ml import MLEstimate
from hmirt_dask._store.fit import Source

THETA = np.linspace(-4, 4, 81)
"""Where densities and curves are reported."""

LEVEL = 0.002
"""The probability of each false finding, on any of a model's traits."""
LEAST_GUESSING = 0.07
LEAST_DISTANCE = 0.025
"""Smaller findings are not reported. A logistic curve's tail passes for an asymptote of 0.02, and
a skewness of 0.4 lies at this distance from the normal distribution."""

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

    Parameters
    ----------
    fit : xarray.DataTree or path
        What `fit` returned, or its store.
    data : cohort or table, optional
        The answers; by default, the fit's own cohort. If they are many, a sample is used.
    threads, workers, scheduler, client : optional
        Where to compute, as for `fit`.
    progress : bool
        Show progress on standard error.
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

    Examples
    --------
    >>> hm.trait_fit(fit)["flag"].to_series().to_dict()
    {'A': '', 'B': '', 'C': ''}
    """
    where = dict(threads=threads, workers=workers, scheduler=scheduler, client=client)
    with Study.open(fit, data, where=where, show=progress, table_options=table_options) as study:
        sample = Sample(study)
    with threadpool_limits(1):
        return trait_table(sample.design, examine_traits(sample, find_pairs(sample)))


class PopulationShape(NamedTuple):
    """`distance` is Kolmogorov's, from the normal distribution. `density` is on `THETA`."""

    name: str = ""
    distance: float = np.nan
    skewness: float = np.nan
    density: np.ndarray = np.full(len(THETA), np.nan)


class TraitFinding(NamedTuple):
    """What is NaN could not be judged.

    asymptote  The lower asymptote that the items without one would share.
    either     Whether the other addition alone would do about as well as the one that was found.
    refitted   All of the trait's own items, with the population's shape if that was found. None if
               the trait was judged on some of them.
    """

    asymptote: float = np.nan
    guessing_p: float = np.nan
    has_guessing: bool = False
    shape: PopulationShape = PopulationShape()
    shape_p: float = np.nan
    has_shape: bool = False
    either: bool = False
    refitted: Subtest | None = None


def trait_table(design: Design, findings: Mapping[int, TraitFinding]) -> xr.Dataset:
    """The result of `trait_fit`."""
    rows = [_row(findings.get(t, TraitFinding())) for t in range(design.n_first)]
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return xr.Dataset(
        {name: (("trait", "theta")[: values.ndim], values) for name, values in columns.items()},
        coords={"trait": list(design.traits[: design.n_first]), "theta": THETA},
    )


def _row(finding: TraitFinding) -> dict[str, Any]:
    flags = ["guessing"] if finding.has_guessing else []
    if finding.has_shape:
        flags.append(finding.shape.name)
    return {
        "flag": ", ".join(flags),
        "guessing": finding.asymptote,
        "guessing_p": finding.guessing_p,
        "skewness": finding.shape.skewness,
        "distance": finding.shape.distance,
        "shape_p": finding.shape_p,
        "either": bool(flags and finding.either),
        "density": finding.shape.density,
    }


def examine_traits(sample: Sample, pairs: ItemPairs) -> dict[int, TraitFinding]:
    """By trait, for those with items of their own.

    Dependent pairs are separated, since they make a trait seem two-humped.
    """
    kept = separated(sample.responses, pairs.dependent, sample.seed)
    subtests = subtests_of(sample.design, pairs.values)
    findings = {}
    for subtest in subtests:
        core = sample.core(subtest, kept)
        findings[subtest.trait] = _examine(core, LEVEL / len(subtests)) if core else TraitFinding()
    return findings


def _examine(core: Core, level: float) -> TraitFinding:
    refit = Refit(core.subtest, core.answers)
    estimates = _four_refits(refit)
    deviance = -2 * np.array([[each.log_posterior for each in row] for row in estimates])
    # The asymptote cannot be negative, so half of its likelihood ratio statistics are 0.
    penalised = deviance + np.add.outer([0, chdtri(1, 2 * level)], [0, chdtri(SHAPE_TERMS, level)])
    g, s = map(int, np.unravel_index(penalised.argmin(), penalised.shape))

    shape = _shape(refit.subtest(estimates[g][1]).standardised(), refit.shares)
    has_shape = s == 1 and shape.distance > LEAST_DISTANCE
    # With one addition chosen, [s, g] is the refit that has the other in its place.
    rival_is_close = deviance[s, g] - deviance[g, s] < SHAPE_TERMS
    refitted = refit.subtest(estimates[0][1] if has_shape else estimates[0][0]).standardised()
    finding = TraitFinding(
        shape=shape,
        shape_p=chdtrc(SHAPE_TERMS, max(deviance[g, 0] - deviance[g, 1], 0)),
        has_shape=has_shape,
        either=g != s and penalised[s, g] < penalised[0, 0] and rival_is_close,
        refitted=refitted if core.is_whole else None,
    )
    if (asymptote := estimates[1][s].asymptote) is None:
        return finding
    gain = deviance[0, s] - deviance[1, s]
    return finding._replace(
        asymptote=asymptote,
        guessing_p=chdtrc(1, gain) / 2 if gain > 0 else 1.0,
        has_guessing=g == 1 and asymptote > LEAST_GUESSING,
    )


def _four_refits(refit: Refit) -> list[list[MLEstimate]]:
    """Entry [g][s] has guessing if g is 1, and a free shape if s is 1."""
    plain = refit.normal()
    shaped = refit.shaped(plain)
    if not refit.ml.unguessed.any():
        return [[plain, shaped]] * 2
    guessed = refit.ml.with_asymptote(plain)
    better = max(guessed, shaped, key=lambda estimate: estimate.log_posterior)
    if better.log_posterior < plain.log_posterior + _WORTH_JOINING:
        both = replace(better, asymptote=guessed.asymptote)
    elif better is guessed:
        both = refit.shaped(guessed)
    else:
        both = refit.ml.with_asymptote(shaped)
    return [[plain, shaped], [guessed, both]]


def _shape(subtest: Subtest, shares: np.ndarray) -> PopulationShape:
    """Of a standardised subtest's population. `shares` (item,) answered each item."""
    weights = tilted_weights(0.0 if subtest.tilt is None else subtest.tilt)
    curves = subtest.rows.curves(np.outer(subtest.slope, FINE), subtest.cuts, subtest.c)
    information = (shares * subtest.slope**2) @ subtest.rows.information(curves)
    below = np.cumsum(weights)
    distance = float(np.abs(below - np.cumsum(tilted_weights(0.0))).max())
    # Half of the distance from its own mirror image is the lopsided part of that from the normal.
    from_mirror = np.abs(below - np.cumsum(weights[::-1])).max()
    if _has_two_humps(weights, information > _LEAST_INFORMATION):
        name = "two-humped"
    elif from_mirror > distance:
        name = "skewed"
    else:
        name = "heavy-tailed" if weights @ FINE**4 > 3 else "light-tailed"
    density = np.interp(THETA, FINE, weights / (FINE[1] - FINE[0]))
    return PopulationShape(name, distance, float(weights @ FINE**3), density)


def _has_two_humps(weights: np.ndarray, is_measured: np.ndarray) -> bool:
    turns = np.pad(np.diff(np.sign(np.diff(weights))), 1)
    modes = np.where(is_measured & (turns < 0), weights, 0)
    lower_side = np.minimum(np.maximum.accumulate(modes), np.maximum.accumulate(modes[::-1])[::-1])
    is_inner = np.abs(np.cumsum(weights) - 0.5) < 0.5 - _LEAST_HUMP
    return bool(((turns > 0) & is_inner & (weights < _DIP * lower_side)).any())
