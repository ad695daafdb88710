"""The verdict on a fit, as data: its convergence, what to do about that, and what else misleads."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from hmirt_dask._analyses.convergence import ESS_NEEDED, LEAST_DRAWS, Convergence, convergence_of
from hmirt_dask._analyses.findings.dimensionality import (
    OmittedCorrelations,
    OwnTrait,
    omitted_correlations,
    own_traits,
)
from hmirt_dask._analyses.findings.influence import Outliers, WeightSummary, influences
from hmirt_dask._analyses.findings.linking import BankParts, Drift, drifted
from hmirt_dask._analyses.findings.slopes import (
    ArbitraryDirection,
    BimodalItems,
    arbitrary_directions,
    bimodal_items,
)
from hmirt_dask._model.labels import Label, labels
from hmirt_dask._store.cohort import CHUNK
from hmirt_dask._store.fit import design_of

SUBJECT_R_HAT_ALLOWED = 1.1
"""Looser than the items', since the largest of millions of R-hats passes 1.03 by chance."""

_SHOWN = 3
_LONG_RUN = 200
_STUCK_R_HAT = 1.2
"""After so many draws a chain, chains with a higher R-hat are stuck, and not merely slow."""


class SlowParameter(NamedTuple):
    """One that cannot be judged has an ESS of 0 and an infinite R-hat."""

    label: Label
    ess: float
    r_hat: float


class UnsettledSubject(NamedTuple):
    subject: str
    trait: str
    r_hat: float


class UnsettledSubjects(NamedTuple):
    """How many of the `total` are above `SUBJECT_R_HAT_ALLOWED`, and the few `worst`."""

    above: int
    total: int
    worst: list[UnsettledSubject]


class Remedy(NamedTuple):
    """What to do about chains that have not converged. `amount` is the draws or the warm-up."""

    kind: Literal["first draws", "more draws", "longer warm-up", "not paper", "not marginal", "nan"]
    amount: int = 0


class DriftedAnchors(NamedTuple):
    """Either `fixed` items, or those that groups share."""

    fixed: bool
    items: list[Drift]


Finding = (
    ArbitraryDirection
    | OmittedCorrelations
    | OwnTrait
    | WeightSummary
    | Outliers
    | BankParts
    | DriftedAnchors
)


@dataclass(frozen=True)
class Verdict:
    """What `wording` puts into words.

    slowest   The parameters with the least ESS, and the one with the highest R-hat.
    remedies  The most pressing first. There are none for a fit that has converged.
    findings  What makes the model mislead, however well its chains mix.
    """

    convergence: Convergence
    finished: bool
    slowest: list[SlowParameter]
    subjects: UnsettledSubjects | None
    remedies: list[Remedy | BimodalItems]
    findings: list[Finding]


def verdict(fit: xr.DataTree) -> Verdict:
    """Of the committed draws."""
    convergence = convergence_of(fit)
    free = [label for kind in labels(design_of(fit)).values() for label in kind]
    enough = convergence.draws >= LEAST_DRAWS
    return Verdict(
        convergence=convergence,
        finished=fit.attrs["finished"],
        slowest=_slowest(free, convergence) if enough and free else [],
        subjects=_unsettled_subjects(fit, convergence) if enough else None,
        remedies=[] if convergence.converged else _remedies(fit, free, convergence),
        findings=_findings(fit, from_draws=enough),
    )


def _slowest(free: list[Label], convergence: Convergence) -> list[SlowParameter]:
    ess = np.nan_to_num(convergence.ess)
    r_hat = np.nan_to_num(convergence.r_hat, nan=np.inf, posinf=np.inf)
    worst = dict.fromkeys([*np.argsort(ess)[:_SHOWN], np.argmax(r_hat)])
    return [SlowParameter(free[k], float(ess[k]), float(r_hat[k])) for k in worst]


def _unsettled_subjects(fit: xr.DataTree, convergence: Convergence) -> UnsettledSubjects | None:
    """By the R-hat of each chain's mean and variance, where the sampler has chains of θ."""
    if convergence.chains < 2 or "subjects" not in fit.children:
        return None
    if fit.attrs["sampler"] == "marginal":
        return None
    moments = fit["subjects"].to_dataset()
    draws = convergence.draws * convergence.every
    total = moments.sizes.get("subject", 0)
    above = 0
    worst: list[tuple[float, int, int]] = []
    for start in range(0, total, CHUNK):
        block = moments[["mean", "variance"]].isel(subject=slice(start, start + CHUNK))
        between = block["mean"].values.var(axis=0, ddof=1, dtype=float)
        within = block["variance"].values.mean(axis=0, dtype=float)
        if np.isnan(between + within).any():
            return None
        r_hat = np.sqrt((draws - 1) / draws + between / within.clip(1e-30))
        largest = r_hat.max(axis=1)
        above += int(np.count_nonzero(largest > SUBJECT_R_HAT_ALLOWED))
        worst += [
            (largest[j], start + int(j), int(r_hat[j].argmax()))
            for j in np.argsort(largest)[-_SHOWN:]
        ]
        worst = sorted(worst, reverse=True)[:_SHOWN]
    named = [
        UnsettledSubject(moments["subject"][j].item(), moments["trait"][t].item(), value)
        for value, j, t in worst[:above]
    ]
    return UnsettledSubjects(above, total, named) if above else None


def _remedies(
    fit: xr.DataTree, free: list[Label], convergence: Convergence
) -> list[Remedy | BimodalItems]:
    if convergence.draws < LEAST_DRAWS:
        return [Remedy("first draws", 1000)] if fit.attrs["finished"] else []
    items = [label.item for label in free]
    bimodal = bimodal_items(fit, {items[k] for k in np.flatnonzero(convergence.failing)})
    if bimodal is None or not (bimodal.u_shaped or convergence.draws >= _LONG_RUN):
        return [_remedy(fit, convergence, np.ones(len(free), bool))]
    # A bimodal item unsettles a few others through its trait.
    others = ~np.isin(np.array(items, str), bimodal.items)
    if np.count_nonzero(others & convergence.failing) > len(items) / 4:
        return [bimodal, _remedy(fit, convergence, others)]
    return [bimodal]


def _remedy(fit: xr.DataTree, convergence: Convergence, among: np.ndarray) -> Remedy:
    """For the parameters in the mask `among`."""
    ess = convergence.ess[among]
    if np.isnan(ess).any():
        return Remedy("nan")
    if fit.attrs["sampler"] == "paper":
        return Remedy("not paper")
    if convergence.r_hat[among].max() > _STUCK_R_HAT and convergence.draws >= _LONG_RUN:
        if fit.attrs["sampler"] == "marginal":
            return Remedy("not marginal")
        return Remedy("longer warm-up", max(1000, 4 * int(fit.attrs["warmup"])))
    # Half as much again as the ESS calls for, since it is itself an estimate.
    factor = max(2.0, 1.5 * ESS_NEEDED / max(ess.min(), 1.0)) * convergence.every
    return Remedy("more draws", math.ceil(convergence.draws * factor / 100) * 100)


def _findings(fit: xr.DataTree, *, from_draws: bool) -> list[Finding]:
    found: list[Finding] = []
    if from_draws:
        found += arbitrary_directions(fit)
        if omitted := omitted_correlations(fit):
            found.append(omitted)
    found += own_traits(fit)
    found += influences(fit)
    if (parts := BankParts.of(fit.attrs)).total > 1:
        found.append(parts)
    for fixed in (True, False):
        if items := [drift for drift in drifted(fit) if (drift.group is None) == fixed]:
            found.append(DriftedAnchors(fixed, items))
    return found
