"""What to say before a fit takes a slow way: the rows that may be behind it, and the time."""

import numpy as np

from hmirt_dask._analyses.findings.influence import find_outliers
from hmirt_dask._errors import counted, some
from hmirt_dask._model.design import Design
from hmirt_dask._progress import duration
from hmirt_dask._results.wording import finding_message
from hmirt_dask._samplers.protocol import Setup
from hmirt_dask._store.background import Column, spans
from hmirt_dask._store.cohort import Cohort

_SECONDS_A_RESPONSE = 6e-9
"""In an iteration of one chain of `fast`, as docs/performance.md has it."""

_NOTABLE = 0.02
"""One sheet that makes up this share of a cohort, by copies or by weight, can bend the items."""

_LOOKED_AT, _LONG_SHEET = 20_000, 20
"""Copies are sought among so many sheets. Shorter ones are often alike by chance."""


def fast_seconds(setup: Setup, draws: int, threads: int) -> float:
    """About how long `fast` takes for so many draws a chain."""
    return _SECONDS_A_RESPONSE * setup.work(setup.subjects) * (setup.warmup / 2 + draws) / threads


def time_to_expect(seconds: float, threads: int) -> str:
    return (
        f"Expect about {duration(seconds)} on {counted(threads, 'thread')}, and more if it is slow "
        "to converge. --sample N calibrates on a part in less time, and still scores everyone."
    )


def suspects(design: Design, cohort: Cohort) -> list[str]:
    """A sentence for each kind of row that can give a posterior an extreme shape."""
    found = [_copies(design, cohort), _heavy(design, cohort)]
    outliers = find_outliers(design, cohort)
    return [*filter(None, found), *(str(finding_message(one)) for one in outliers)]


def _copies(design: Design, cohort: Cohort) -> str | None:
    read = cohort.reader(design.items, design.codes)
    if read.sparse:
        return None
    rows = np.arange(0, cohort.size, -(-cohort.size // _LOOKED_AT))
    sheets = read(rows)
    is_long = (sheets < design.categories).sum(axis=1) >= _LONG_SHEET
    _, kind, counts = np.unique(sheets[is_long], axis=0, return_inverse=True, return_counts=True)
    if counts.max(initial=0) < max(_NOTABLE * len(rows), 10):
        return None
    ids = [cohort.subjects(row, row + 1)[0] for row in rows[is_long][kind == counts.argmax()][:3]]
    return (
        f"{counts.max() / len(rows):.0%} of the sheets are exactly alike, as when one letter is "
        f"marked throughout: those of {some(ids)} and others. If they are no real attempts, leave "
        "them out of the fit and score them afterwards."
    )


def _heavy(design: Design, cohort: Cohort) -> str | None:
    if not (name := design.regression.weight_column):
        return None
    column = Column(cohort, name, "[population] weight")
    weights = np.concatenate([column.weights(*span) for span in spans(cohort)])
    row = int(weights.argmax())
    if (share := weights[row] / weights.sum()) < max(_NOTABLE, 10 / len(weights)):
        return None
    return (
        f'The subject "{cohort.subjects(row, row + 1)[0]}" has {share:.0%} of all the weight in '
        f'"{name}", with {weights[row]:g}. If that is a slip, correct it and fit again.'
    )
