"""What the checks share: finding the responses, and one pass over their chunks."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from hmirt_dask._analyses.scores.matching import report_match
from hmirt_dask._analyses.scores.run import paths_among
from hmirt_dask._engine import Engine, open_engine
from hmirt_dask._files import PathLike
from hmirt_dask._in_order import in_order
from hmirt_dask._readers.as_cohort import as_cohort
from hmirt_dask._results.files import check_file
from hmirt_dask._results.source import Source, as_fit
from hmirt_dask._results.verdict import warn_unless_converged
from hmirt_dask._simd.trace import LANES
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.fit import chains_and_draws, cohort_of, design_of

R = TypeVar("R")


def begin(
    fit: Source,
    data: Any,
    outputs: Sequence[PathLike | None],
    *,
    overwrite: bool = False,
    show: bool,
    table_options: dict[str, Any],
) -> tuple[xr.DataTree, Cohort, bool]:
    """A check's fit, its responses, and whether it has converged. Refuses bad `outputs` first."""
    fit = as_fit(fit)
    for path in filter(None, outputs):
        check_file(path, overwrite, *paths_among(data))
    chains_and_draws(fit)  # Refuses a fit with none, before a table is imported.
    cohort = responses_for(fit, data, show, table_options)
    return fit, cohort, warn_unless_converged(fit)


def responses_for(fit: xr.DataTree, data: Any, show: bool, table_options: dict[str, Any]) -> Cohort:
    """`data` as a cohort; by default the fit's own. Differences from the fit are reported once."""
    if isinstance(data, Cohort):
        return data
    design = design_of(fit)
    given = cohort_of(fit) if data is None else data
    cohort = as_cohort(given, items=design.items, like=fit.attrs, progress=show, **table_options)
    if cohort.fingerprint != fit.attrs["cohort_fingerprint"]:
        report_match(cohort, design)
    return cohort


class _KeptEngine(ExitStack):
    """The engine of the last pass, for the next that asks for the same."""

    _asked: dict[str, Any] | None = None

    def engine(self, **asked: Any) -> Engine:
        if asked != self._asked:
            self.close()
            self._engine, self._asked = self.enter_context(open_engine(**asked)), asked
        return self._engine


_kept: ContextVar[_KeptEngine | None] = ContextVar("kept", default=None)


@contextmanager
def one_engine() -> Iterator[None]:
    """Passes within this share an engine, so workers start once, and only if there is a pass."""
    with _KeptEngine() as kept:
        token = _kept.set(kept)
        try:
            yield
        finally:
            _kept.reset(token)


def over_chunks(
    task: Callable[[int], R], cohort: Cohort, label: str, where: dict[str, Any], show: bool
) -> Iterator[R]:
    """`task(chunk)` for each chunk, in the cohort's order. `where` has the engine's options."""
    with _KeptEngine() as own:
        engine = (_kept.get() or own).engine(**where, subjects=cohort.size, bulky=cohort.is_listed)
        engine.url_check(cohort.url)
        yield from in_order(engine, task, cohort.size, label, show)


def blocks(sheets: np.ndarray, size: int) -> Iterator[np.ndarray]:
    for start in range(0, len(sheets), size):
        yield np.ascontiguousarray(sheets[start : start + size])


def in_lanes(values: np.ndarray, fill: int) -> np.ndarray:
    """(subject, k) as (k, subject), filled up to whole vectors."""
    out = np.full((values.shape[1], len(values) + -len(values) % LANES), fill, values.dtype)
    out[:, : len(values)] = values.T
    return out


def combined(weights: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """(item, subject) float32 from weights (item, first-level trait) and θ (subject, trait).

    Not a matrix product: workers would each start BLAS's threads, for a mostly empty matrix.
    """
    rows = in_lanes(theta.astype(np.float32), 0)
    out = np.zeros((len(weights), rows.shape[1]), np.float32)
    for i, t in np.argwhere(weights).tolist():
        out[i] += np.float32(weights[i, t]) * rows[t]
    return out
