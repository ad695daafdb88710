"""Scoring again from the fit behind stored scores: in another way, or at a second sitting."""

from dataclasses import replace

import numpy as np
import xarray as xr

from hmirt_dask._analyses.scores.draws import Draws
from hmirt_dask._analyses.scores.methods import MethodScorer, mean_parameters
from hmirt_dask._analyses.scores.plausible import from_moments
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.items.families import FAMILIES
from hmirt_dask._model.responses import SparseResponses
from hmirt_dask._store import scores
from hmirt_dask._store.cohort import CHUNK, Cohort
from hmirt_dask._store.fit import candidate_stores, design_of, read_fit, scored_cohort

_SITTERS = 10_000
"""A share among so many has a standard error of at most 0.005."""


def fit_behind(tree: xr.DataTree) -> str | None:
    """The URL of the finished fit that a scores store came from, if it is at hand."""
    for url in filter(scores.is_complete, candidate_stores(tree, "fit")):
        fit = scores.open_scores(url)
        # A fit to other subjects may have taken its place, and would have another scale.
        same = tree.attrs.get("fit_fingerprint") in (None, fit.attrs["cohort_fingerprint"])
        if same and design_of(fit).to_json() == design_of(tree).to_json():
            return url
    return None


def scores_by(method: str, fit_url: str, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
    """(row, trait) those of a cohort's ascending `rows`. NaN where none rests on an answer."""
    fit = read_fit(fit_url)
    design = design_of(fit)
    scorer = MethodScorer.plan(fit, Draws.of(fit), method, fit.attrs["seed"])
    reader = cohort.reader(design.items, design.codes)
    parts = []
    for start in range(0, len(rows), CHUNK):
        found = scorer(reader.responses(rows[start : start + CHUNK]))
        parts.append(np.where(found[scores.BY_TRAIT] > 0, found["mean"], np.nan))
    return np.concatenate(parts).astype(np.float32)


def two_sittings(tree: xr.DataTree) -> list[xr.Dataset]:
    """The scores of evenly spaced subjects, and theirs if they met the same items afresh.

    Their true traits are drawn from their joint posteriors, and a few subjects are taken several
    times over. The list is empty if the fit or the cohort is not at hand.
    """
    url = tree.attrs["url"] if tree.attrs["hmirt_kind"] == "fit" else fit_behind(tree)
    if not (url and (cohort := scored_cohort(tree))):
        return []
    fit = read_fit(url)
    design = design_of(fit)
    seed = tree.attrs["seed"]
    stored = tree[scores.GROUP].to_dataset().drop_vars("subject")
    method = scores.method_of(stored.attrs)
    rows, repeats = np.unique(np.arange(_SITTERS) * cohort.size // _SITTERS, return_inverse=True)
    first = stored[[*scores.moment_names(method), "factor"]].isel(subject=rows).compute()
    first = first.isel(subject=repeats)
    (theta,) = from_moments(scores.posterior_of(first, "joint"), 1, seed=seed, start=0)
    asked = cohort.reader(design.items, design.codes).responses(rows).take(repeats).sparse()
    answers = _answered_anew(design, mean_parameters(fit), asked, theta, seed)
    found = MethodScorer.plan(fit, Draws.of(fit), method, seed)(answers)
    dims = "subject", "trait"
    first[scores.BY_TRAIT] = dims, found[scores.BY_TRAIT]
    return [first, first.assign({name: (dims, found[name]) for name in scores.MOMENTS})]


def _answered_anew(
    design: Design, values: Parameters, asked: SparseResponses, theta: np.ndarray, seed: int
) -> SparseResponses:
    """By subjects with the traits `theta` (subject, trait)."""
    random = np.random.default_rng([seed, 3])
    subject = asked.rows
    categories = np.empty_like(asked.categories)
    by_item = np.split(np.argsort(asked.items, kind="stable"), asked.item_counts.cumsum()[:-1])
    for i, places in enumerate(by_item):
        eta = theta[subject[places], : design.n_first] @ values.a[i]
        known = FAMILIES[design.kinds[i]].sample(eta, values.cuts[i, design.has_cut[i]], random)
        categories[places] = known | (random.random(len(eta)) < values.c[i])
    return replace(asked, categories=categories)
