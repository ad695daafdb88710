"""Weights and covariates through which a few subjects decide a result, or that mean something else.

A fit keeps what it finds in its attributes `weights` and `outliers`.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from hmirt_dask._messages import tr
from hmirt_dask._model.design import Design
from hmirt_dask._store.background import Column, spans
from hmirt_dask._store.cohort import Cohort

_UNEVEN = 2.0
"""Subjects for each effective one, from which a fit's SDs are misleading: 1.4 times too small."""
_CROWDED = 10
"""With so many pairs of rows for each possible row, a sample of subjects repeats some."""

_DECIDING = 0.5
"""A share of a covariate's sum of squares, which is its share of the say in the slope."""
_GAP = 3.0
_MOST_VALUES = 3
_FEWEST_SUBJECTS = 30
"""Up to so many values are outliers if they lie this many times as far from the median as any
other. A single subject needs no gap, unless the subjects are few."""


class WeightSummary(NamedTuple):
    """A column of weights, which sum to `total`.

    effective  Kish's effective sample size, (Σ w)² / Σ w².
    counts     Whether they look like the frequencies in a table of distinct sheets.
    """

    column: str
    subjects: int
    total: float
    effective: float
    counts: bool

    @classmethod
    def of(cls, weight: Column, design: Design, cells: Sequence[str]) -> "WeightSummary":
        """`cells` names the columns by which a table of frequencies may be split."""
        total = squares = 0.0
        for span in spans(weight.cohort):
            values = weight.weights(*span)
            total += float(values.sum())
            squares += float(values @ values)
        effective = total**2 / squares if squares else 0.0
        counts = _are_counts(weight, design, cells)
        return cls(weight.name, weight.cohort.size, total, effective, counts)

    @property
    def inflation(self) -> float:
        """The true errors over those of a fit, which do not allow for the weights."""
        return math.sqrt(self.subjects / self.effective)


def counts_warning(weights: WeightSummary) -> tuple[str, str]:
    """A heading and its text. The analyses log them, and a fit's verdict has the same."""
    return (
        tr('The weights "{column}" look like counts of subjects:', column=weights.column),
        tr(
            "they are whole numbers, and no sheet is repeated. They are taken as sampling weights, "
            "so the errors are those of {subjects:,} subjects at most, and not of {total:,.0f}. If "
            "they are counts, repeat each row that many times, and give no weight.",
            **weights._asdict(),
        ),
    )


def _are_counts(weight: Column, design: Design, cells: Sequence[str]) -> bool:
    """Whether the first chunk has whole weights, and no sheet twice in any cell."""
    cohort = weight.cohort
    span = next(spans(cohort))
    values = weight.weights(*span)
    rows = np.flatnonzero(values)
    if (values % 1).any() or len(set(values[rows])) < 2:
        return False
    columns = [Column(cohort, name, "[population]").labels(*span)[0][rows] for name in cells]
    # Those of 64 items already outnumber the pairs of rows, and a bank's product would be slow.
    possible = math.prod([*design.categories[:64].tolist(), *(len(set(x)) for x in columns)])
    is_crowded = math.comb(len(rows), 2) > _CROWDED * possible
    if not is_crowded and pd.Series(values[rows]).mode()[0] != 1:
        return False
    responses = cohort.reader(design.items, design.codes).responses(rows).sparse()
    answers = responses.items.astype(np.int64) * design.categories.max() + responses.categories
    sheets = (sheet.tobytes() for sheet in np.split(answers, responses.starts[1:-1]))
    return len(set(zip(sheets, *columns, strict=True))) == len(rows)


class Outliers(NamedTuple):
    """Some `values` of a covariate, with their `share` of its sum of squares.

    example  The id of one of the `subjects` who have them.
    """

    column: str
    values: list[float]
    subjects: int
    example: str
    share: float


def find_outliers(design: Design, cohort: Cohort) -> Iterator[Outliers]:
    for term in design.regression.terms:
        if term.level is None:
            column = Column(cohort, term.column, "[population]")
            if found := _outliers(column, term.centre, term.scale):
                yield found


def _outliers(column: Column, mean: float, sd: float) -> Outliers | None:
    ends = []
    medians = []
    size = 0
    for start, stop in spans(column.cohort):
        numbers = column.numbers(start, stop)
        if len(rows := np.flatnonzero(~np.isnan(numbers))):
            values, first, counts = np.unique(numbers[rows], return_index=True, return_counts=True)
            table = pd.DataFrame({"row": start + rows[first], "subjects": counts}, values)
            rank = np.arange(len(values))
            ends.append(table[np.minimum(rank, rank[::-1]) < _MOST_VALUES + 2])
            medians.append(np.median(numbers[rows]))
            size += len(rows)
    table = pd.concat(ends).groupby(level=0).agg({"row": "min", "subjects": "sum"})
    distance = np.abs(table.index.to_numpy() - np.median(medians))
    order = np.argsort(-distance)
    # Two values must be left, or the outliers would be all that the effect is about.
    for count in range(1, min(_MOST_VALUES, len(table) - 2) + 1):
        far = table.iloc[order[:count]]
        subjects = int(far["subjects"].sum())
        share = far["subjects"].to_numpy() @ np.square((far.index.to_numpy() - mean) / sd) / size
        is_isolated = distance[order[count - 1]] > _GAP * distance[order[count]]
        if share > _DECIDING and (is_isolated or (subjects == 1 and size >= _FEWEST_SUBJECTS)):
            row = int(far["row"].min())
            example = str(column.cohort.subjects(row, row + 1)[0])
            return Outliers(column.name, sorted(far.index), subjects, example, float(share))
    return None


def influences(fit: xr.DataTree) -> Iterator[WeightSummary | Outliers]:
    """Of those that the fit recorded, the weights only if they mislead."""
    for entry in fit.attrs.get("weights", ()):
        weights = WeightSummary(**entry)
        if weights.counts or weights.subjects >= _UNEVEN * weights.effective:
            yield weights
    for entry in fit.attrs.get("outliers", ()):
        yield Outliers(**entry)
