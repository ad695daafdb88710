"""Whether the first-level traits are one, unrelated or something between, and a test of the tree.

The test sets each two traits' correlation by their own items against the one that the tree implies.
A pair's own correlation maximises the likelihood of the answers on those two traits alone, with the
items as fitted. On a grid, a subject's term is l' K m, where l and m are its likelihoods along each
trait and K is the bivariate normal density.
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import minimize_scalar
from scipy.special import ndtri, softmax
from threadpoolctl import threadpool_limits

from hmirt_dask._analyses.convergence import warn_unless_converged
from hmirt_dask._analyses.scores.draws import Draws, thinned
from hmirt_dask._analyses.study import Study
from hmirt_dask._engine import check_choice
from hmirt_dask._errors import InputError, some
from hmirt_dask._messages import tr, translatable
from hmirt_dask._model.design import Design
from hmirt_dask._model.prior import COARSE
from hmirt_dask._model.regression import population_parts
from hmirt_dask._model.responses import Responses
from hmirt_dask._model.values import MAX_CORRELATED
from hmirt_dask._posterior.marginal_ml import subtests_of
from hmirt_dask._posterior.marginals import LEAST_PROBABILITY, condition
from hmirt_dask._store.background import BackgroundReader
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.fit import Source, as_fit, cohort_of, design_of, draws_of

ONE = 0.95
NONE = 0.15
SURE = 0.8
"""The probability that a verdict needs."""
_MEANING = {
    translatable("one-dimensional"): translatable(
        "Every two first-level traits correlate above {one}, so one would do."
    ),
    translatable("uncorrelated"): translatable(
        "No two first-level traits correlate above {none}, so none informs another."
    ),
    translatable("hierarchical"): translatable(
        "The first-level traits are related, and not all the same."
    ),
}
TREE_MISFITS = translatable("The model's tree of traits does not fit")

LEVEL = 0.01
LARGE = 0.1
"""A pair is missed if its correlations differ by over `LARGE`, beyond chance among all pairs."""

_TERMS_IN_ALL = 2**19
_SAMPLE = 2000, 20_000
"""Subjects times pairs, and the range of the subjects. They trade power for time."""
_MOST_ANSWERS = 2**22
_LEAST_SUBJECTS = 100
_HIGHEST = 0.99
"""A narrower ridge falls between the nodes."""
_NEGLIGIBLE = 1e-12
"""Smaller factors are raised to this, which keeps float32 products clear of subnormal numbers."""


def structure(
    fit: Source,
    *,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: bool = True,
) -> xr.Dataset:
    """Say whether the data look one-dimensional, uncorrelated or hierarchical.

    It is judged by the correlations between first-level traits that the model implies, which are
    known even where single λ are not. Pairs whose correlation the model fixes do not count. The
    tree itself is tested on a sample of the fit's cohort, if that is still in its place.

    Parameters
    ----------
    fit : xarray.DataTree or path
        What `fit` returned, or its store.
    threads, workers, scheduler, client, progress : optional
        Where to compute and whether to show progress, as for `fit`.

    Returns
    -------
    xarray.Dataset
        - `probability` (structure): the posterior probability of each.
        - `correlation` (trait, other): posterior means, with `lower_95` and `upper_95`.
        - `own_correlation` (trait, other): from the two traits' own items, with no tree. NaN where
          that cannot be judged, or the model leaves the correlation free in any case.
        - `implied_correlation` (trait, other): the model's, for the same pairs. Like their own, it
          is that of the whole cohort, whatever a `[population]` explains of it.
        - `missed` (trait, other): whether those two differ by over 0.1, and beyond chance.

        The attribute `verdict` is the structure with a probability of 0.8, else "undecided", as it
        is if the tree misses a pair; or "assumed" if the model leaves no correlation free. `text`
        says the same in words.

    Notes
    -----
    A pair is missed if the difference is significant at 1% over all pairs. It needs 100 subjects
    with answers on both traits, and items on several traits do not count.

    Examples
    --------
    >>> hm.structure(fit).attrs["verdict"]
    'hierarchical'
    """
    where = dict(threads=threads, workers=workers, scheduler=scheduler, client=client)
    check_choice(**where)
    fit = as_fit(fit)
    table = structure_table(fit, where=where, show=progress)
    warn_unless_converged(fit)
    return table


def structure_table(
    fit: xr.DataTree,
    at_hand: Cohort | None = None,
    *,
    where: Mapping[str, Any] | None = None,
    show: bool = False,
) -> xr.Dataset:
    """The result of `structure`. The cohort `at_hand` may be the fit's own, in another place."""
    table = _under_the_model(fit)
    shape = table["correlation"].shape
    for name in ("own_correlation", "implied_correlation"):
        table[name] = ("trait", "other"), np.full(shape, np.nan)
    table["missed"] = ("trait", "other"), np.zeros(shape, bool)
    is_judged = table.attrs["verdict"] != "assumed"
    if cohort := _fitted_cohort(fit, at_hand):
        with Study(fit, cohort, where or {}, show) as study:
            _test_tree(study, table)
    elif is_judged:
        caveat = tr("That takes the model as true: to test it takes the fit's cohort.")
        table.attrs["text"] += f" {caveat}"
    if table["missed"].any():
        table.attrs["text"] = f"{tr(TREE_MISFITS)}: {missed_advice(table)}"
        table.attrs["verdict"] = "undecided" if is_judged else "assumed"
    return table


def missed_advice(table: xr.Dataset) -> str:
    """What follows `TREE_MISFITS`, for a table in which some pair is `missed`."""
    traits = table["trait"].values.tolist()
    own = table["own_correlation"].values
    implied = table["implied_correlation"].values
    missed = [(s, t) for s, t in np.argwhere(np.triu(table["missed"].values))]
    named = [
        tr(
            "{one} and {other} ({own:z.2f} by their own items, {implied:z.2f} in the model)",
            one=traits[s],
            other=traits[t],
            own=own[s, t],
            implied=implied[s, t],
        )
        for s, t in sorted(missed, key=lambda pair: -abs(own[pair] - implied[pair]))
    ]
    remedy = tr("Group the traits otherwise under [traits].")
    if len(traits) <= MAX_CORRELATED:
        remedy = tr(
            "To leave every correlation free, put correlated = {traits} at the top of the model "
            "file, in place of any [traits] and [fixed.lambda].",
            traits=json.dumps(traits, ensure_ascii=False),
        )
    return tr(
        "it misses the correlation of {pairs}. Its correlations mislead, and so do the scores that "
        "borrow through them. {remedy}",
        pairs=some(named),
        remedy=remedy,
    )


def _fitted_cohort(fit: xr.DataTree, at_hand: Cohort | None) -> Cohort | None:
    for place in None, at_hand:
        with suppress(InputError):
            cohort = cohort_of(fit, place)
            # This refuses a cohort that lacks the weights.
            BackgroundReader(cohort, design_of(fit).regression)
            return cohort
    return None


def _under_the_model(fit: xr.DataTree) -> xr.Dataset:
    design = design_of(fit)
    n = design.n_first
    pairs = np.triu_indices(n, 1)
    batches = Draws(design, fit).batches()
    draws = np.vstack([design.correlation(batch)[..., *pairs] for batch in batches])

    # A correlation is free if it moves with the free λ and ρ.
    free = np.ptp(design.graph.typical_correlations()[:, *pairs], axis=0) > 1e-14
    probability, verdict, text = _classify(draws, free)

    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    tables = np.ones((3, n, n))
    tables[:, *pairs] = tables[:, *pairs[::-1]] = draws.mean(axis=0), lower, upper
    by_pair = zip(("correlation", "lower_95", "upper_95"), tables, strict=True)
    names = list(design.traits[:n])
    return xr.Dataset(
        {"probability": ("structure", probability)}
        | {name: (("trait", "other"), values) for name, values in by_pair},
        coords={"structure": list(_MEANING), "trait": names, "other": names},
        attrs={"verdict": verdict, "text": text},
    )


def _classify(draws: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, str, str]:
    """Each structure's probability, the verdict and its text, from (draw, pair) correlations."""
    if not free.any():
        text = tr(
            "The model fixes the structure, so this fit cannot judge it. To do so, fit three or "
            "more first-level traits under an upper one, with λ free, or name two or more as "
            "`correlated`."
        )
        return np.full(3, np.nan), "assumed", text
    size = np.abs(draws[:, free])
    one = size.min(axis=1) > ONE
    none = size.max(axis=1) < NONE
    probability = np.mean([one, none, ~one & ~none], axis=1)
    ranked = sorted(zip(probability, _MEANING, strict=True), reverse=True)
    highest, verdict = ranked[0]
    first, second = (
        tr("{structure} (probability {p:.2f})", structure=tr(name), p=p) for p, name in ranked[:2]
    )
    if highest >= SURE:
        sentences = [
            tr("The data look {structure}.", structure=first),
            tr(_MEANING[verdict], one=ONE, none=NONE),
        ]
    else:
        verdict = "undecided"
        sentences = [
            tr(
                "The data do not settle the structure: it is {first} or {second}.",
                first=first,
                second=second,
            )
        ]
    means = draws[:, free].mean(axis=0)
    sentences.append(
        tr("The correlations run from {low:z.3f} to {top:z.3f}.", low=means.min(), top=means.max())
    )
    if not free.all():
        sentences.append(
            tr("This covers only the pairs of traits whose correlation the model leaves free.")
        )
    return probability, verdict, " ".join(sentences)


def _test_tree(study: Study, table: xr.Dataset) -> None:
    """Fill in the pairs of traits that the model constrains, where enough subjects met both."""
    design = study.design
    cohort = study.cohort
    every_pair = combinations(range(design.n_first), 2)
    pairs = [pair for pair in every_pair if not set(pair) <= set(design.correlated)]
    if not pairs:
        return
    wanted = int(np.clip(_TERMS_IN_ALL // len(pairs), *_SAMPLE))
    rows = study.sample_rows(min(wanted, study.subjects_for(_MOST_ANSWERS)))
    fit = thinned(study.fit)
    likelihoods, answered = _likelihoods(Draws.of(fit), study.read(rows))
    weights = np.ones(len(rows))
    if design.regression.weight_column:
        weights = BackgroundReader(cohort, design.regression)(rows).weight
    draws = _whole_cohort_correlations(fit, design)
    critical = -ndtri(LEVEL / 2 / len(pairs))
    with threadpool_limits(1):
        for s, t in pairs:
            both = answered[s] & answered[t] & (weights > 0)
            if np.count_nonzero(both) < _LEAST_SUBJECTS:
                continue
            implied = float(draws[:, s, t].mean())
            own, z = _estimate(likelihoods[s, both], likelihoods[t, both], weights[both], implied)
            # A fit to a small sample of the cohort is less sure than this test is.
            least = max(LARGE, critical * draws[:, s, t].std())
            cells = [s, t], [t, s]
            table["own_correlation"].values[cells] = own
            table["implied_correlation"].values[cells] = implied
            table["missed"].values[cells] = z > critical and abs(own - implied) > least


def _whole_cohort_correlations(fit: xr.DataTree, design: Design) -> np.ndarray:
    """(draw, trait, trait)."""
    if not design.regression.places:
        return np.vstack([design.correlation(batch) for batch in Draws(design, fit).batches()])
    whole = population_parts(design, draws_of(fit).population).correlation
    return whole.reshape(-1, *whole.shape[2:])


def _likelihoods(draws: Draws, responses: Responses) -> tuple[np.ndarray, np.ndarray]:
    """(trait, subject, node) of each trait's own answers, and (trait, subject) who has any."""
    likelihoods = np.zeros((draws.design.n_first, len(responses), len(COARSE)), np.float32)
    answered = np.zeros(likelihoods.shape[:2], bool)
    for subtest in subtests_of(draws.design, draws.centre()):
        answers = subtest.answers(responses)
        p = subtest.rows.probabilities(np.outer(subtest.slope, COARSE), subtest.cuts, subtest.c)
        condition(answers, np.log(p + LEAST_PROBABILITY).astype("f4"), likelihoods[subtest.trait])
        answered[subtest.trait] = np.diff(answers.starts) > 0
    return likelihoods.clip(_NEGLIGIBLE), answered


def _estimate(
    one: np.ndarray, other: np.ndarray, weights: np.ndarray, implied: float
) -> tuple[float, float]:
    """The correlation, and the root of the likelihood ratio statistic against `implied`."""
    weights = weights * weights.sum() / (weights @ weights)  # They sum to the effective size.
    squares = np.add.outer(COARSE**2, COARSE**2)
    products = np.outer(COARSE, COARSE)

    def deviance(rho: float) -> float:
        density = softmax((rho * products - squares / 2) / (1 - rho**2))
        joint = np.einsum("jg,jg->j", one @ density.clip(_NEGLIGIBLE).astype(np.float32), other)
        return float(-2 * weights @ np.log(joint))

    best = minimize_scalar(deviance, bounds=(-_HIGHEST, _HIGHEST), options={"xatol": 0.003})
    gain = deviance(float(np.clip(implied, -_HIGHEST, _HIGHEST))) - best.fun
    return float(best.x), max(gain, 0.0) ** 0.5
