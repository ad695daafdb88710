"""Whether the first-level traits are one, unrelated, or something between."""

import json
from contextlib import suppress

import numpy as np
import xarray as xr

from hmirt_dask._analyses.checks.own_correlations import own_correlations
from hmirt_dask._analyses.convergence import warn_unless_converged
from hmirt_dask._analyses.scores.draws import Draws
from hmirt_dask._errors import InputError, some
from hmirt_dask._model.design import Design, TraitStructure
from hmirt_dask._model.limits import MAX_CORRELATED
from hmirt_dask._store.background import Backgrounds
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.fit import cohort_of, design_of
from hmirt_dask._store.source import Source, as_fit

ONE, NONE, SURE = 0.95, 0.15, 0.8
_MEANING = {
    "one-dimensional": f"Every two first-level traits correlate above {ONE}, so one would do.",
    "uncorrelated": f"No two first-level traits correlate above {NONE}, so none informs another.",
    "hierarchical": "The first-level traits are related, and not all the same.",
}


def structure(fit: Source) -> xr.Dataset:
    """Say whether the data look one-dimensional, uncorrelated or hierarchical.

    It is judged by the correlations between first-level traits that the model implies, which are
    known even where single λ are not. Pairs whose correlation the model fixes do not count.

    probability      (structure,) the posterior probability of each.
    correlation      (trait, other) posterior means, with `lower_95` and `upper_95`.
    own_correlation  (trait, other) from the two traits' own items, with no tree. NaN where that
                     cannot be judged, or the model leaves the correlation free in any case.
    missed           (trait, other) whether the model's is off by over 0.1, and beyond chance.

    The attribute `verdict` is the structure with a probability of 0.8, else "undecided", as it is
    if the tree misses a pair; or "assumed" if the model leaves no correlation free. `text` says the
    same in words. The test of the tree takes the fit's cohort.
    """
    fit = as_fit(fit)
    found = structure_table(fit)
    warn_unless_converged(fit)
    return found


def structure_table(fit: xr.DataTree, cohort: Cohort | None = None) -> xr.Dataset:
    """The result of `structure`. `cohort` is one at hand, which may be the fit's own."""
    table = _under_the_model(fit)
    cohort = _own_cohort(fit, cohort)
    pairs = own_correlations(fit, cohort) if cohort else []
    own = np.full(table["correlation"].shape, np.nan)
    missed = np.zeros(own.shape, bool)
    for pair in pairs:
        own[pair.traits, pair.traits[::-1]] = pair.own
        missed[pair.traits, pair.traits[::-1]] = pair.missed
    table["own_correlation"] = ("trait", "other"), own
    table["missed"] = ("trait", "other"), missed
    is_judged = table.attrs["verdict"] != "assumed"
    if missed.any():
        advice = missed_advice(table, design_of(fit))
        table.attrs["text"] = f"The model's tree of traits does not fit: {advice}"
        table.attrs["verdict"] = "undecided" if is_judged else "assumed"
    elif is_judged and cohort is None:
        table.attrs["text"] += " That takes the model as true: to test it takes the fit's cohort."
    return table


def _own_cohort(fit: xr.DataTree, at_hand: Cohort | None) -> Cohort | None:
    for place in None, at_hand:
        with suppress(InputError):
            cohort = cohort_of(fit, place)
            Backgrounds(cohort, design_of(fit).regression)  # Refuses one that lacks the weights.
            return cohort
    return None


def missed_advice(table: xr.Dataset, design: Design) -> str:
    own = table["own_correlation"].values
    implied = table["correlation"].values
    pairs = np.argwhere(np.triu(table["missed"].values))
    named = [
        f"{design.traits[s]} and {design.traits[t]} ({own[s, t]:z.2f} by their own items, "
        f"{implied[s, t]:z.2f} in the model)"
        for s, t in sorted(pairs, key=lambda pair: -abs(own - implied)[*pair])
    ]
    remedy = "Group the traits otherwise under [traits]"
    if design.n_first <= MAX_CORRELATED:
        names = json.dumps(design.traits[: design.n_first], ensure_ascii=False)
        remedy = (
            f"To leave every correlation free, put correlated = {names} at the top of the model "
            "file, in place of any [traits] and [fixed.lambda]"
        )
    return (
        f"it misses the correlation of {some(named)}. "
        f"Its correlations mislead, and so do the scores that borrow through them. {remedy}."
    )


def _under_the_model(fit: xr.DataTree) -> xr.Dataset:
    design = design_of(fit)
    n, names = design.n_first, list(design.traits[: design.n_first])

    pairs = np.triu_indices(n, 1)

    def between(links: TraitStructure) -> np.ndarray:
        return design.correlation(links)[..., *pairs]

    draws = np.vstack([between(batch) for batch in Draws(design, fit).batches()])
    at_0, at_1 = design.blank(), design.blank()
    at_1.lam[design.free_lam] = at_1.rho[:] = 1.0
    free = between(at_1) != between(at_0)
    chances = np.full(3, np.nan)
    verdict = "assumed"
    text = (
        "The model fixes the structure, so this fit cannot judge it. To do so, fit three or more "
        "first-level traits under an upper one, with λ free, or name two or more as `correlated`."
    )
    if free.any():
        size = np.abs(draws[:, free])
        one, none = size.min(axis=1) > ONE, size.max(axis=1) < NONE
        chances = np.mean([one, none, ~one & ~none], axis=1)
        ranked = sorted(zip(chances, _MEANING, strict=True), reverse=True)
        if ranked[0][0] >= SURE:
            chance, verdict = ranked[0]
            text = f"The data look {verdict} (probability {chance:.2f}). {_MEANING[verdict]}"
        else:
            verdict = "undecided"
            both = " or ".join(f"{name} (probability {p:.2f})" for p, name in ranked[:2])
            text = f"The data do not settle the structure: it is {both}."
        means = draws[:, free].mean(axis=0)
        text += f" The correlations run from {means.min():z.3f} to {means.max():z.3f}."
        if not free.all():
            text += " This covers only the pairs of traits whose correlation the model leaves free."
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    tables = np.ones((3, n, n))
    tables[:, *pairs] = tables[:, *pairs[::-1]] = draws.mean(axis=0), lower, upper
    by_pair = zip(("correlation", "lower_95", "upper_95"), tables, strict=True)
    return xr.Dataset(
        {"probability": ("structure", chances)}
        | {name: (("trait", "other"), values) for name, values in by_pair},
        coords={"structure": list(_MEANING), "trait": names, "other": names},
        attrs={"verdict": verdict, "text": text},
    )
