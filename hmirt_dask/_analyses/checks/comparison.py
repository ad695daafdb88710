"""Two fits, by how well they predict the answers of subjects that they have not seen."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from hmirt_dask._analyses.checks.held_out import Marks, fitted_ids, seen_elsewhere
from hmirt_dask._analyses.checks.predictive import Predicted, Predictor
from hmirt_dask._analyses.convergence import warn_unless_converged
from hmirt_dask._analyses.scores.bank import Bank
from hmirt_dask._analyses.study import Chunk, Study, report_match
from hmirt_dask._engine import check_choice
from hmirt_dask._errors import InputError, log, some
from hmirt_dask._model.design import Design
from hmirt_dask._readers.as_cohort import as_cohort
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.fit import cohort_of, design_of
from hmirt_dask._store.source import Source, as_fit

_LEAST_SUBJECTS = 20
_MOST_UNRELIABLE = 0.05
"""The share of subjects whose leaving out may be beyond importance sampling."""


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

    `data` is by default the first fit's cohort. Subjects that either fit has seen are left out, so
    this works at once for fits made with `sample=`. If that leaves too few of a cohort that both
    were fitted to, each subject is left out in turn. Only items that both fits know are used.

    log_predictive  (fit,) the sum over subjects of the log chance of their answers, with θ, the
                    items and λ integrated out.
    difference      The first less the second, and its `standard_error` over subjects.
    subjects        How many were used.

    The attribute `better` is "first", "second", or "neither" if the difference is within two
    standard errors. `method` is "held out" or "left out in turn". `text` says it in words.
    """
    where = dict(threads=threads, workers=workers, scheduler=scheduler, client=client)
    check_choice(**where)
    fits = as_fit(first), as_fit(second)
    for fit in fits:
        if not fit.attrs["finished"]:
            raise InputError(f"{fit.attrs['url']} is unfinished. Finish it with --resume first.")
        warn_unless_converged(fit)
    designs = design_of(fits[0]), design_of(fits[1])
    shared = _shared_items(*designs)
    given = cohort_of(fits[0]) if data is None else data
    cohort = as_cohort(
        given, items=list(shared), like=fits[0].attrs, progress=progress, **table_options
    )
    own = [cohort.fingerprint == fit.attrs["cohort_fingerprint"] for fit in fits]
    if not own[0]:
        report_match(cohort, designs[0])
    with Study(fits[0], cohort, where, progress) as study:
        return _compared(study, fits, shared, own)


def _compared(
    study: Study,
    fits: tuple[xr.DataTree, ...],
    shared: dict[str, tuple[float, ...]],
    own: list[bool],
) -> xr.Dataset:
    cohort = study.cohort
    marker = Marks(cohort, list(shared), list(shared.values()))
    marks = marker.of_all(study)
    fitted = np.array(
        [np.isin(marks[0], fitted_ids(fit)) & o for fit, o in zip(fits, own, strict=True)]
    )
    seen = fitted.any(axis=0)
    in_turn = all(own) and cohort.size - seen.sum() < _LEAST_SUBJECTS <= cohort.size
    seen &= not in_turn
    _check_enough(cohort.size - seen.sum(), seen.sum())

    predictors = [Predictor.of(fit, set(shared), cohort.size - seen.sum(), in_turn) for fit in fits]
    task = _Task(cohort, np.packbits([seen, *fitted], axis=1), predictors)
    parts = list(study.map(task, "Predicting"))
    found = [Predicted.joined(own_parts) for own_parts in zip(*parts, strict=True)]
    logs = np.array([one.logs for one in found])
    for fit, mine, row in zip(fits, own, logs, strict=True):
        if not mine:
            seen |= seen_elsewhere(fit, marker, marks, row, study)
    logs = logs[:, ~seen & ~np.isnan(logs[0])]
    _check_enough(logs.shape[1], seen.sum())
    if seen.any():
        report = log.info if all(own) else log.warning
        report("Left out %s subjects that a fit has seen.", f"{seen.sum():,}")
    _check_reliable(max(one.unreliable for one in found), logs.shape[1])
    return _result(logs, sum(one.variance for one in found), in_turn)


def _shared_items(first: Design, second: Design) -> dict[str, tuple[float, ...]]:
    """Item -> codes. The chances of different outcomes cannot be compared."""
    one, other = (dict(zip(d.items, d.codes, strict=True)) for d in (first, second))
    shared = {item: codes for item, codes in one.items() if set(other.get(item, ())) == set(codes)}
    if not shared:
        raise InputError("The two fits have no item with the same name and codes to compare on.")
    if rest := [item for item in one | other if item not in shared]:
        log.warning("Not in both fits with the same codes, so left out: %s.", some(rest))
    return shared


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


@dataclass
class _Task:
    """A chunk's predictions by each fit.

    `bits` (1 + fit, subject), packed, says who is skipped, and then whom each fit has seen.
    """

    cohort: Cohort
    bits: np.ndarray
    predictors: list[Predictor]

    def __call__(self, chunk: Chunk) -> list[Predicted]:
        size = chunk.stop - chunk.start
        skipped, *fitted = np.unpackbits(self.bits[:, chunk.start // 8 :], 1, size) == 1
        found, rows = [], chunk.rows
        for predictor, own in zip(self.predictors, fitted, strict=True):
            design = predictor.draws.design
            read = self.cohort.reader(design.items, design.codes)
            sheets = read.listed(rows) if isinstance(predictor.method, Bank) else read(rows)
            found.append(predictor(sheets, ~skipped, own))
        return found


def _result(logs: np.ndarray, monte_carlo_variance: float, in_turn: bool) -> xr.Dataset:
    gaps, n = logs[0] - logs[1], logs.shape[1]
    difference, error = gaps.sum(), np.sqrt(gaps.var(ddof=1) * n + monte_carlo_variance)
    whom = f"{n:,} subjects, each left out in turn," if in_turn else f"{n:,} held-out subjects"
    better = "neither" if abs(difference) <= 2 * error else "first" if difference > 0 else "second"
    text = (
        f"{'Neither fit' if better == 'neither' else f'The {better} fit'} predicts "
        f"{whom} better. In log predictive likelihood, the first less the second "
        f"is {difference:z,.1f} (standard error {error:,.1f}), or {difference / n:z.4f} a subject."
    )
    return xr.Dataset(
        {
            "log_predictive": ("fit", logs.sum(axis=1)),
            "difference": difference,
            "standard_error": error,
            "subjects": n,
        },
        coords={"fit": ["first", "second"]},
        attrs={
            "better": better,
            "method": "left out in turn" if in_turn else "held out",
            "text": text,
        },
    )
