"""Two fits, by how well they predict the answers of subjects that neither has seen."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from hmirt_dask._checks.held_out import Marks, fitted_ids, seen_elsewhere
from hmirt_dask._checks.passes import blocks, over_chunks
from hmirt_dask._engine import check_choice
from hmirt_dask._errors import InputError, log, some
from hmirt_dask._model.design import MISSING, Design
from hmirt_dask._results.source import Source, as_fit
from hmirt_dask._scoring.draws import Draws
from hmirt_dask._scoring.likelihood import Layout, Likelihood
from hmirt_dask._scoring.matching import report_match
from hmirt_dask._scoring.packed import Packed
from hmirt_dask._scoring.points import quasi_random
from hmirt_dask._scoring.posterior import Posteriors, block_size
from hmirt_dask._scoring.run import read_chunk
from hmirt_dask._sources.as_cohort import as_cohort
from hmirt_dask._store.cohort import CHUNK, Cohort
from hmirt_dask._store.fit import cohort_of, design_of

_LEAST_SUBJECTS = 20
_SETS = 64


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
    this works at once for fits made with `sample=`. Only items that both fits know are used.

    log_predictive  (fit,) the sum over subjects of the log chance of their answers, with θ, the
                    items and λ integrated out.
    difference      The first less the second, and its `standard_error` over subjects.
    subjects        How many were used.

    The attribute `better` is "first", "second", or "neither" if the difference is within two
    standard errors. `text` says the same in words.
    """
    where = dict(threads=threads, workers=workers, scheduler=scheduler, client=client)
    check_choice(**where)
    fits = as_fit(first), as_fit(second)
    for fit in fits:
        if not fit.attrs["finished"]:
            raise InputError(f"{fit.attrs['url']} is unfinished. Finish it with --resume first.")
    designs = design_of(fits[0]), design_of(fits[1])
    shared = _shared_items(*designs)
    given = cohort_of(fits[0]) if data is None else data
    cohort = as_cohort(
        given, items=list(shared), like=fits[0].attrs, progress=progress, **table_options
    )
    own = [cohort.fingerprint == fit.attrs["cohort_fingerprint"] for fit in fits]
    if not own[0]:
        report_match(cohort, designs[0])
    marker = Marks(cohort, list(shared), list(shared.values()))
    marks, seen = marker.of_all(where, progress), np.zeros(cohort.size, bool)
    for fit, mine in zip(fits, own, strict=True):
        seen |= mine and np.isin(marks[0], fitted_ids(fit))
    _check_enough(cohort.size - seen.sum(), seen.sum())

    count = 32 if cohort.size - seen.sum() <= CHUNK else 8
    predictors = [_Predictor.of(fit, set(shared), count) for fit in fits]
    task = _Task(cohort, np.packbits(seen), predictors)
    logs = np.hstack(list(over_chunks(task, cohort, "Predicting", where, progress)))
    for fit, mine, row in zip(fits, own, logs, strict=True):
        if not mine:
            seen |= seen_elsewhere(fit, marker, marks, row, where, progress)
    logs = logs[:, ~seen & ~np.isnan(logs[0])]
    _check_enough(logs.shape[1], seen.sum())
    if seen.any():
        report = log.info if all(own) else log.warning
        report("Left out %s subjects that a fit has seen.", f"{seen.sum():,}")
    return _result(logs)


def _shared_items(first: Design, second: Design) -> dict[str, tuple[int, ...]]:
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


@dataclass
class _Predictor:
    layout: Layout
    draws: Packed
    used: np.ndarray
    seed: int

    @classmethod
    def of(cls, fit: xr.DataTree, items: set[str], count: int) -> "_Predictor":
        design = design_of(fit)
        every, used = Draws(design, fit), np.array([i in items for i in design.items])
        layout = Layout(design, every.centre())
        return cls(layout, every.centred(every.spaced(count)), used, fit.attrs["seed"])

    def __call__(self, sheets: np.ndarray, chunk: int) -> np.ndarray:
        """(subject,) log predictive chances; NaN for a sheet with no answers."""
        sheets = np.where(self.used, sheets, np.uint8(MISSING))
        points = quasi_random(self.layout.design, _SETS, 128, self.seed)
        random, rows = np.random.default_rng([self.seed, chunk]), []
        for values in self.draws:
            model = Likelihood(self.layout, values)
            found = [
                Posteriors.of(model, b).log_evidence(points, random.integers(_SETS, size=len(b)))
                for b in blocks(sheets, block_size(model))
            ]
            rows.append(np.concatenate(found))
        logs, count = np.array(rows), len(rows)
        # The log of a mean over few draws falls short by about half that mean's relative variance.
        value = logsumexp(logs, axis=0) - np.log(count)
        value += np.exp(logs - value).var(axis=0) / (2 * max(count - 1, 1))
        return np.where((sheets != MISSING).any(axis=1), value, np.nan)


@dataclass
class _Task:
    """A chunk's (fit, subject) log predictive chances; NaN for those whose bit in `skip` is set."""

    cohort: Cohort
    skip: np.ndarray
    predictors: list[_Predictor]

    def __call__(self, chunk: int) -> np.ndarray:
        size = min(CHUNK, self.cohort.size - chunk * CHUNK)
        wanted = np.unpackbits(self.skip[chunk * CHUNK // 8 :], count=size) == 0
        logs = np.full((len(self.predictors), size), np.nan)
        for row, predictor in zip(logs, self.predictors, strict=True):
            if wanted.any():
                sheets = read_chunk(self.cohort, predictor.layout.design, chunk)
                row[wanted] = predictor(sheets[wanted], chunk)
        return logs


def _result(logs: np.ndarray) -> xr.Dataset:
    gaps, n = logs[0] - logs[1], logs.shape[1]
    difference, error = gaps.sum(), gaps.std(ddof=1) * np.sqrt(n)
    better = "neither" if abs(difference) <= 2 * error else "first" if difference > 0 else "second"
    text = (
        f"{'Neither fit' if better == 'neither' else f'The {better} fit'} predicts "
        f"{n:,} held-out subjects better. In log predictive likelihood, the first less the second "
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
        attrs={"better": better, "text": text},
    )
