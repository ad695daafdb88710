"""Two fits, by how well they predict the answers of subjects that they have not seen.

For a subject that was fitted, the draws are weighted by 1 / p(its answers | draw), which gives the
posterior without it. Wild weights are smoothed, and judged, by their Pareto tail (PSIS-LOO:
Vehtari, Gelman and Gabry, 2017).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from hmirt_dask._analyses.convergence import warn_unless_converged
from hmirt_dask._analyses.scores.draws import Draws
from hmirt_dask._analyses.study import Chunk, Study, over_chunks
from hmirt_dask._errors import InputError, log, some
from hmirt_dask._model.design import Design
from hmirt_dask._model.layout import ParameterDraws
from hmirt_dask._model.responses import Responses
from hmirt_dask._posterior.integrator import Integrator
from hmirt_dask._store.cohort import CHUNK, Cohort
from hmirt_dask._store.fit import Source, as_fit, blocks, cohort_of, design_of

Codes = Mapping[str, tuple[float, ...]]
"""Item -> its codes."""

_LEAST_SUBJECTS = 20
_MOST_UNRELIABLE = 0.05
"""The share of subjects whose leaving out may be beyond importance sampling."""

_EVALUATIONS = 2**21
_FEWEST_DRAWS, _MOST_DRAWS = 32, 1000
"""Leaving out in turn takes about `_EVALUATIONS` sheets times draws, within these limits."""

_TAME = 0.25
"""Log weights of less variance need no smoothing."""
_WILD = 4.0
_HEAVY_TAIL = 0.7
"""With a variance above `_WILD`, or a Pareto shape above this, their mean cannot be trusted."""

_BEYOND_CHANCE = 4.0
"""A sheet is no coincidence if its probability, times the pairs of subjects, is under exp(-4)."""


def compare(
    first: Source,
    second: Source,
    data: Any = None,
    *,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: bool = True,
    **table_options: Any,
) -> xr.Dataset:
    """Compare two fits by the predictive likelihood of held-out answer sheets.

    Subjects that either fit has seen are left out, so this works at once for fits made with
    `sample=`. If that leaves too few of a cohort that both were fitted to, each subject is left out
    in turn. Only items that both fits know are used.

    Parameters
    ----------
    first, second : xarray.DataTree or path
        Finished fits.
    data : cohort or table, optional
        The answers to predict. By default, the first fit's cohort.
    threads, workers, scheduler, client, progress : optional
        Where to compute and whether to show progress, as for `fit`.
    **table_options
        How to read a table, as for `import_table`.

    Returns
    -------
    xarray.Dataset
        - `log_predictive` (fit): the sum over subjects of the log probability of their answers,
          with θ, the items and λ integrated out.
        - `difference`: the first less the second, and its `standard_error` over subjects.
        - `subjects`: how many were used.

        The attribute `better` is "first", "second", or "neither" if the difference is within two
        standard errors. `method` is "held out" or "left out in turn". `text` says it in words.

    Notes
    -----
    Fits to samples of different sizes differ by that too, and not only by their models.

    Examples
    --------
    >>> one_trait = hm.fit(cohort, hm.Model({"t": "*"}), chains=1, draws=200, seed=1)
    >>> found = hm.compare(fit, one_trait)
    >>> found.attrs["better"], found.attrs["method"]
    ('first', 'left out in turn')
    """
    fits = [as_fit(first), as_fit(second)]
    for fit in fits:
        if not fit.attrs["finished"]:
            raise InputError(f"{fit.attrs['url']} is unfinished. Finish it with --resume first.")
    shared = _shared_items(*map(design_of, fits))
    where = dict(threads=threads, workers=workers, scheduler=scheduler, client=client)
    with Study.open(fits[0], data, where, progress, table_options, items=list(shared)) as study:
        warn_unless_converged(fits[1])
        return _compare(study, fits, shared)


def _shared_items(first: Design, second: Design) -> Codes:
    """The probabilities of different outcomes cannot be compared."""
    one, other = (dict(zip(d.items, d.codes, strict=True)) for d in (first, second))
    shared = {item: codes for item, codes in one.items() if set(other.get(item, ())) == set(codes)}
    if not shared:
        raise InputError("The two fits have no item with the same name and codes to compare on.")
    if unshared := [item for item in one | other if item not in shared]:
        log.warning("Not in both fits with the same codes, so left out: %s.", some(unshared))
    return shared


def _compare(study: Study, fits: Sequence[xr.DataTree], shared: Codes) -> xr.Dataset:
    size = study.cohort.size
    is_own = [study.cohort.fingerprint == fit.attrs["cohort_fingerprint"] for fit in fits]
    hashes = _hashes(study, study.cohort, shared)
    fitted = np.array([np.isin(hashes.ids, _fitted_ids(fit)) for fit in fits]) & np.c_[is_own]
    seen = fitted.any(axis=0)
    in_turn = all(is_own) and size - seen.sum() < _LEAST_SUBJECTS <= size
    if in_turn:
        seen[:] = False
    _check_enough(size - seen.sum(), seen.sum())

    predictors = [_Predictor.of(fit, shared, size - seen.sum(), in_turn) for fit in fits]
    task = partial(_predict_chunk, predictors, np.packbits([seen, *fitted], axis=1))
    by_fit = zip(*study.map(task, "Predicting"), strict=True)
    predictions = [_Predictions.joined(parts) for parts in by_fit]
    logs = np.array([each.log_predictive for each in predictions])

    for fit, own, log_predictive in zip(fits, is_own, logs, strict=True):
        if not own:
            theirs = _hashes(study, cohort_of(fit), shared).among(_fitted_ids(fit))
            seen |= _seen_elsewhere(hashes, theirs, log_predictive)
    logs = logs[:, ~seen & ~np.isnan(logs[0])]
    _check_enough(logs.shape[1], seen.sum())
    if seen.any():
        report = log.info if all(is_own) else log.warning
        report("Left out %s subjects that a fit has seen.", f"{seen.sum():,}")
    _check_reliable(max(each.unreliable for each in predictions), logs.shape[1])
    return _table(logs, sum(each.monte_carlo_variance for each in predictions), in_turn)


def _check_enough(left: int, seen: int) -> None:
    if left < _LEAST_SUBJECTS:
        raise InputError(
            f"A comparison needs at least {_LEAST_SUBJECTS} subjects with answers that neither fit "
            f"has seen, or it would favour the larger model. These data have {left:,}, and "
            f"{seen:,} that were fitted. Fit both with --sample N and the same --seed, which "
            "leaves the rest out, or give other data."
        )


def _check_reliable(unreliable: int, subjects: int) -> None:
    cause = (
        f"{unreliable:,} of {subjects:,} subjects weigh so much in a fit that its draws cannot "
        "tell what it would be without them"
    )
    if unreliable > _MOST_UNRELIABLE * subjects:
        raise InputError(
            f"{cause}. Fit both models with --sample N and the same --seed, which holds the rest "
            "out, or give other data."
        )
    if unreliable:
        log.warning("%s. That favours the larger model a little.", cause)


def _table(logs: np.ndarray, monte_carlo_variance: float, in_turn: bool) -> xr.Dataset:
    """From the (fit, subject) log predictive probabilities."""
    differences = logs[0] - logs[1]
    n = len(differences)
    difference = differences.sum()
    error = np.sqrt(differences.var(ddof=1) * n + monte_carlo_variance)
    better = "neither" if abs(difference) <= 2 * error else "first" if difference > 0 else "second"
    winner = "Neither fit" if better == "neither" else f"The {better} fit"
    whom = f"{n:,} subjects, each left out in turn," if in_turn else f"{n:,} held-out subjects"
    text = (
        f"{winner} predicts {whom} better. In log predictive likelihood, the first less the second "
        f"is {difference:z,.1f} (standard error {error:,.1f}), or {difference / n:z.4f} a subject."
    )
    method = "left out in turn" if in_turn else "held out"
    return xr.Dataset(
        {
            "log_predictive": ("fit", logs.sum(axis=1)),
            "difference": difference,
            "standard_error": error,
            "subjects": n,
        },
        coords={"fit": ["first", "second"]},
        attrs={"better": better, "method": method, "text": text},
    )


# Predicting sheets


class _Predictions(NamedTuple):
    """One fit's, for some subjects.

    log_predictive  (subject,) NaN for those who were skipped or answered nothing.
    log_likelihood  (draw,) of the subjects that were left out in turn.
    unreliable      How many of those have weights that cannot be trusted.
    """

    log_predictive: np.ndarray
    log_likelihood: np.ndarray
    unreliable: int

    @classmethod
    def joined(cls, parts: Sequence["_Predictions"]) -> "_Predictions":
        log_predictive, log_likelihood, unreliable = zip(*parts, strict=True)
        return cls(np.concatenate(log_predictive), np.sum(log_likelihood, axis=0), sum(unreliable))

    @property
    def monte_carlo_variance(self) -> float:
        """Of the sum of `log_predictive`. A draw's misfit counts in that twice."""
        return float(4 * self.log_likelihood.var() / len(self.log_likelihood))


@dataclass(frozen=True)
class _Predictor:
    """`unshared` (item,) marks the items whose answers are not predicted."""

    integrator: Integrator
    draws: ParameterDraws
    unshared: np.ndarray

    @classmethod
    def of(cls, fit: xr.DataTree, shared: Codes, subjects: int, in_turn: bool) -> "_Predictor":
        every = Draws.of(fit)
        if in_turn:
            count = int(np.clip(_EVALUATIONS // subjects, _FEWEST_DRAWS, _MOST_DRAWS))
            draws = every.taken(every.spaced(count))
        else:
            # Over more than a chunk of subjects, the errors of few draws cancel well enough.
            draws = every.centred(every.spaced(32 if subjects <= CHUNK else 8))
        unshared = np.array([item not in shared for item in every.design.items])
        return cls(every.integrator(fit.attrs["seed"]), draws, unshared)

    def predict(self, responses: Responses, wanted: np.ndarray, fitted: np.ndarray) -> _Predictions:
        """`wanted` and `fitted` are (subject,) masks."""
        compared = responses.without(self.unshared)
        wanted = wanted & (compared.lengths > 0)
        log_predictive = np.full(len(wanted), np.nan)
        if not wanted.any():
            return _Predictions(log_predictive, np.zeros(len(self.draws)), 0)
        logs = self._log_likelihood(compared.take(wanted))
        left_out = fitted[wanted]
        log_weights = np.zeros_like(logs)
        unreliable = 0
        if left_out.any():
            # The fit learnt from a subject's whole sheet, and so the weights must take it all.
            whole = logs[:, left_out]
            if self.unshared.any():
                whole = self._log_likelihood(responses.take(wanted & fitted))
            log_weights[:, left_out], unreliable = _pareto_smoothed(-whole)
        log_predictive[wanted] = _log_mean(logs + log_weights) - _log_mean(log_weights)
        return _Predictions(log_predictive, logs[:, left_out].sum(axis=1), unreliable)

    def _log_likelihood(self, responses: Responses) -> np.ndarray:
        """(draw, subject)."""
        batches = self.integrator.batches(responses)
        return np.hstack([self.integrator.log_likelihood(batch, self.draws) for batch in batches])


def _predict_chunk(
    predictors: Sequence[_Predictor], bits: np.ndarray, chunk: Chunk
) -> list[_Predictions]:
    """`bits` (1 + fit, subject), packed, says who is skipped, and then whom each fit has seen."""
    masks = np.unpackbits(bits[:, chunk.start // 8 :], axis=1, count=chunk.stop - chunk.start)
    skipped, *fitted = masks.astype(bool)
    return [
        predictor.predict(chunk.responses(predictor.draws.design), ~skipped, seen)
        for predictor, seen in zip(predictors, fitted, strict=True)
    ]


def _log_mean(logs: np.ndarray) -> np.ndarray:
    """The log of a mean over few draws falls short by about half that mean's relative variance."""
    value = logsumexp(logs, axis=0) - np.log(len(logs))
    return value + np.exp(logs - value).var(axis=0) / (2 * max(len(logs) - 1, 1))


def _pareto_smoothed(log_weights: np.ndarray) -> tuple[np.ndarray, int]:
    """(draw, subject) log weights, and for how many subjects they cannot be trusted."""
    variance = log_weights.var(axis=0)
    doubtful = np.flatnonzero(variance > _TAME)
    if len(log_weights) < _FEWEST_DRAWS or not len(doubtful):
        return log_weights, len(doubtful)
    from arviz_stats.base import array_stats  # It takes a second to import.

    smooth, shape = array_stats.psislw(-log_weights[:, doubtful].T, axis=-1)
    log_weights[:, doubtful] = smooth.T
    return log_weights, int(((shape > _HEAVY_TAIL) | (variance[doubtful] > _WILD)).sum())


# Telling whom a fit has seen, even under other ids or in another file


class _Hashes(NamedTuple):
    """(subject,) of ids, and of the answers to the shared items."""

    ids: np.ndarray
    sheets: np.ndarray

    def among(self, ids: np.ndarray) -> "_Hashes":
        kept = np.isin(self.ids, ids)
        return _Hashes(self.ids[kept], self.sheets[kept])


def _hashes(study: Study, cohort: Cohort, shared: Codes) -> _Hashes:
    task = partial(_hash_chunk, shared)
    parts = over_chunks(study.engine, task, cohort, "Matching subjects", study.show)
    return _Hashes(*np.hstack(list(parts)))


def _hash_chunk(shared: Codes, chunk: Chunk) -> np.ndarray:
    reader = chunk.cohort.reader(list(shared), list(shared.values()))
    answers = reader.responses(chunk.rows).by_item()
    answers.data += 1  # So that the lowest category differs from no answer.
    multipliers = np.random.default_rng(0).integers(2**64, size=len(shared), dtype=np.uint64)
    sheets = answers @ multipliers
    return np.stack([_hash_ids(chunk.cohort.subjects(chunk.start, chunk.stop)), sheets])


def _hash_ids(ids: np.ndarray) -> np.ndarray:
    return pd.util.hash_array(ids.astype(object), categorize=False)


def _fitted_ids(fit: xr.DataTree) -> np.ndarray:
    ids = fit["subjects"].to_dataset()[["subject"]]
    return np.concatenate([_hash_ids(block["subject"].values) for _, block in blocks(ids)])


def _seen_elsewhere(ours: _Hashes, fitted: _Hashes, log_predictive: np.ndarray) -> np.ndarray:
    """(subject,) who of `ours` is among the `fitted` subjects of another cohort.

    Equal ids prove nothing alone, as two files may both number their rows. Nor do equal sheets on
    a short test. So a subject was seen if its id and sheet both match, and that holds for most ids
    that the files share. But if a fitted sheet too unlikely to recur by chance turns up under
    another id, the ids tell nothing, and every fitted sheet counts as seen.
    """
    same_sheet = np.isin(ours.sheets, fitted.sheets)
    both_match = np.isin(ours.ids ^ ours.sheets, fitted.ids ^ fitted.sheets)
    ids_name_people = 2 * both_match.sum() > np.isin(ours.ids, fitted.ids).sum()
    seen = both_match & ids_name_people
    rare = log_predictive + np.log(len(fitted.ids) * float(len(ours.ids))) < -_BEYOND_CHANCE
    return same_sheet if (rare & same_sheet & ~seen).any() else seen
