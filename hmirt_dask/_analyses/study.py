"""A fit with a cohort and an engine, and the one pass over the cohort's chunks.

Every analysis starts here:

    with Study.open(fit, data, where, progress, table_options) as study:
        total = sum(study.map(task, "Label"))
"""

import math
import os
import re
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from functools import cached_property, partial
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import xarray as xr

from hmirt_dask._analyses.convergence import warn_unless_converged
from hmirt_dask._engine import Engine, check_choice, open_engine
from hmirt_dask._errors import InputError, log, some
from hmirt_dask._files import PathLike
from hmirt_dask._model.design import Design
from hmirt_dask._model.responses import Responses
from hmirt_dask._model.values import NameMatcher, missing_option
from hmirt_dask._progress import progress
from hmirt_dask._readers.as_cohort import as_cohort
from hmirt_dask._store.cohort import CHUNK, CategoryReader, Cohort
from hmirt_dask._store.fit import Source, as_fit, chains_and_draws, cohort_of, design_of
from hmirt_dask._store.table_files import check_file

R = TypeVar("R")

_MOST_REMEDIES = 3
_BULKY_ITEMS = 1000
"""With more, a chunk's sums by item run to megabytes, which threads need not copy."""


class Chunk(NamedTuple):
    """What a task is given: one chunk of a cohort's subjects, which it reads for itself.

    With a `share` below 1, its `rows` and `responses` are a stratified sample of that size.
    """

    cohort: Cohort
    number: int
    share: float = 1.0

    @property
    def start(self) -> int:
        return self.number * CHUNK

    @property
    def stop(self) -> int:
        return min(self.start + CHUNK, self.cohort.size)

    @property
    def rows(self) -> np.ndarray:
        if self.share == 1:
            return np.arange(self.start, self.stop)
        size = self.stop - self.start
        return self.start + _stratified(size, math.ceil(self.share * size), self.number)

    def reader(self, design: Design) -> CategoryReader:
        return self.cohort.reader(design.items, design.codes)

    def responses(self, design: Design) -> Responses:
        return self.reader(design).responses(self.rows)


class Study:
    """A fit, the cohort that it is set against, and where to compute.

    As a context manager it closes its engine, which starts only when a pass first needs it.

    where      The options `threads`, `workers`, `scheduler` and `client`.
    show       Whether to show progress.
    converged  Whether the fit has converged. None unless `open` has judged it.
    """

    def __init__(
        self, fit: xr.DataTree, cohort: Cohort, where: Mapping[str, Any], show: bool
    ) -> None:
        self.fit = fit
        self.design = design_of(fit)
        self.seed: int = fit.attrs["seed"]
        self.cohort = cohort
        self.where = where
        self.show = show
        self.converged: bool | None = None
        self._resources = ExitStack()

    @classmethod
    def open(
        cls,
        fit: Source,
        data: Any,
        where: Mapping[str, Any],
        show: bool,
        table_options: Mapping[str, Any],
        outputs: Sequence[PathLike | None] = (),
        overwrite: bool = False,
        *,
        needed: Mapping[str, str] | None = None,
        useful: Sequence[str] = (),
        items: Sequence[str] | None = None,
    ) -> Self:
        """From a user's arguments. What is cheap to refuse is refused before a table is imported.

        data     A cohort or a table. None is the cohort that was fitted.
        outputs  The files that the analysis will write.
        needed   The columns that the data must have, each with the option that asks for it.
        useful   Columns to carry if a table has them.
        items    Those to read from a table, if not all of the fit's.
        """
        check_choice(**where)
        fit = as_fit(fit)
        for path in filter(None, outputs):
            check_file(path, overwrite, *paths_among(data, fit.attrs.get("url")))
        chains_and_draws(fit)  # Refuses a fit that has no draws.
        cohort = as_cohort(
            cohort_of(fit) if data is None else data,
            items=items or design_of(fit).items,
            like=fit.attrs,
            needed=needed,
            useful=useful,
            progress=show,
            **table_options,
        )
        if data is None:
            _check_carried(fit, cohort, needed or {})
        study = cls(fit, cohort, where, show)
        if not study.is_fitted_cohort:
            _report_match(cohort, study.design)
        study.converged = warn_unless_converged(fit)
        return study

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        self._resources.__exit__(*exception)

    @property
    def is_fitted_cohort(self) -> bool:
        return self.cohort.fingerprint == self.fit.attrs["cohort_fingerprint"]

    @cached_property
    def answers(self) -> np.ndarray:
        """(item,) how many of the cohort answered each of the fit's items."""
        observed = self.cohort.observed
        return np.array([sum(observed.get(i, {}).values()) for i in self.design.items], np.int64)

    @cached_property
    def engine(self) -> Engine:
        engine = open_engine(
            **self.where,
            subjects=self.cohort.size,
            responses=int(self.answers.sum()),
            bulky=len(self.design.items) > _BULKY_ITEMS,
        )
        return self._resources.enter_context(engine)

    def map(
        self,
        task: Callable[[Chunk], R],
        label: str,
        chunks: Sequence[int] | None = None,
        *,
        share: float = 1.0,
    ) -> Iterator[R]:
        """`over_chunks`, on this cohort and engine, with a `share` of each chunk.

        A pass that is left unfinished, as by an error in the caller, ends with the study.
        """
        if share < 1:
            task = partial(_on_share, task, share)
        results = over_chunks(self.engine, task, self.cohort, label, self.show, chunks)
        return self._resources.enter_context(closing(results))

    def subjects_for(self, answers: int) -> int:
        """About how many of the cohort give so many answers, or all of it if it has fewer."""
        return self.cohort.size * answers // max(int(self.answers.sum()), answers)

    def sample_rows(self, size: int) -> np.ndarray:
        """A stratified sample: one row at random from each of `size` runs of rows."""
        return _stratified(self.cohort.size, size, self.seed)

    def read(self, rows: np.ndarray) -> Responses:
        """Those of some ascending rows. Reading alone is not worth an engine that nobody chose."""
        reader = self.cohort.reader(self.design.items, self.design.codes)
        if all(option is None for option in self.where.values()):
            responses = reader.responses(rows)
            _check_unchanged(self.cohort)
            return responses
        chunks = np.unique(rows // CHUNK).tolist()
        first, *others = self.map(partial(_read_rows, reader, rows), "Reading a sample", chunks)
        return first.followed_by(others)


def over_chunks(
    engine: Engine,
    task: Callable[[Chunk], R],
    cohort: Cohort,
    label: str,
    show: bool,
    chunks: Sequence[int] | None = None,
) -> Generator[R, None, None]:
    """`task(chunk)` for each of the numbered `chunks`, by default all.

    The results come in order, so that their sum is the same on any engine. The task is sent to
    workers, and may run twice on a chunk.
    """
    if chunks is None:
        chunks = range(-(-cohort.size // CHUNK))
    engine.check_url(cohort.url)
    replies = engine.map(partial(_numbered, task, cohort), chunks, name=label.lower())
    early: dict[int, R] = {}
    done = 0
    try:
        with progress(label, len(chunks), show=show) as advance:
            advance(0)
            for number, result in replies:
                early[number] = result
                while done < len(chunks) and chunks[done] in early:
                    yield early.pop(chunks[done])
                    done += 1
                advance(done)
    except InputError:
        raise
    except Exception:
        _check_unchanged(cohort)  # Another cohort's bytes can fail a task in any way.
        raise
    _check_unchanged(cohort)


def _stratified(rows: int, size: int, seed: int) -> np.ndarray:
    edges = np.arange(size + 1) * rows // size
    return np.random.default_rng(seed).integers(edges[:-1], edges[1:])


def _on_share(task: Callable[[Chunk], R], share: float, chunk: Chunk) -> R:
    return task(chunk._replace(share=share))


def _read_rows(reader: CategoryReader, rows: np.ndarray, chunk: Chunk) -> Responses:
    return reader.responses(rows[(chunk.start <= rows) & (rows < chunk.stop)])


def _numbered(task: Callable[[Chunk], R], cohort: Cohort, number: int) -> tuple[int, R]:
    return number, task(Chunk(cohort, number))


def _check_unchanged(cohort: Cohort) -> None:
    if not cohort.is_unchanged():
        raise InputError(
            f"{cohort.url} was replaced while it was being read, so the results would mix two "
            "cohorts. Run the same command again."
        )


def paths_among(*inputs: Any) -> list[PathLike]:
    return [given for given in inputs if isinstance(given, str | os.PathLike)]


def _check_carried(fit: xr.DataTree, cohort: Cohort, needed: Mapping[str, str]) -> None:
    for name, option in needed.items():
        if not NameMatcher(cohort.columns).match(name):
            carried = f"only {some(cohort.columns)}" if cohort.columns else "no further column"
            raise InputError(
                f"{option}: the cohort of {fit.attrs.get('url', 'the fit')} does not carry "
                f'"{name}". It carries {carried}. Give the table itself as DATA, after the fit.'
            )


def _report_match(cohort: Cohort, design: Design) -> None:
    """Say where the cohort's items and codes differ from the fit's. Refuse if none agree."""
    observed = cohort.observed
    known = dict(zip(design.items, design.codes, strict=True))
    if not any(item in observed for item in known):
        raise InputError(
            f"{cohort.url} has none of the fit's items ({some(design.items)}). "
            f"It has: {some(cohort.items)}."
        )
    if unknown := [item for item in observed if item not in known]:
        log.warning("Not items of the fit, so left out: %s.", some(unknown))
    if absent := [item for item in known if item not in observed]:
        log.info("Items of the fit that the data lack, taken as unanswered: %s.", some(absent))
    unseen = [
        f"{code} as {min(codes, key=lambda other: abs(other - code))} in {item} ({count:,} times)"
        for item, codes in known.items()
        for code, count in observed.get(item, {}).items()
        if code not in codes
    ]
    if unseen:
        log.warning(
            "Codes that the fit never saw count as the nearest that it did: %s. %s",
            some(unseen),
            _remedy(observed, known),
        )


def _remedy(
    observed: Mapping[str, Mapping[float, int]], known: Mapping[str, Sequence[float]]
) -> str:
    """A mark that no fitted subject happened to get is an answer, and must not be dropped."""
    suspects: dict[float, list[str]] = {}
    marks = set()
    for item, codes in known.items():
        for code in observed.get(item, ()):
            if _may_mean_no_answer(code, codes):
                suspects.setdefault(code, []).append(item)
            else:
                marks.add(code)
    remedies = [
        f"If {code} means no answer, give {missing_option(code, items, only=code in marks)}."
        for code, items in list(suspects.items())[:_MOST_REMEDIES]
    ]
    general = (
        "A true mark may stay, and a fit to data that have it would give it a place of its own. If "
        "the data are coded otherwise than the fit's were, recode them."
    )
    return " ".join([*remedies, general])


def _may_mean_no_answer(code: float, scale: Sequence[float]) -> bool:
    """Whether it is a usual code for that, and lies well off the item's scale."""
    low = min(scale)
    high = max(scale)
    if code < 0 <= low and code == round(code):  # A fraction may be a penalty.
        return True
    is_usual = re.fullmatch(r"-?([6-9]|9+[5-9]|66+|77+|88+)", f"{code:g}") is not None
    return is_usual and max(code - high, low - code) >= high - low
