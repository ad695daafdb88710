"""Faults in what holds a scale together: unconnected parts of a bank, and anchors that drifted.

Two items are connected if one subject answered both, or if both are fixed, and so on through
others. Between parts the responses say nothing: a part whose subjects are abler looks just like one
whose items are easier.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hmirt_dask._model.design import Design
from hmirt_dask._model.responses import SparseResponses
from hmirt_dask._store.cohort import CHUNK, Cohort

_MOST_KEPT = 100
_EXAMPLES = 3
"""Parts, and names of each, that a fit records. More would swell its attributes."""
_ROWS_AT_FIRST = 256
"""In most cohorts so few subjects connect all the items."""

DIF_FLAGS = {
    "moderate": ("moderate", False),
    "large": ("large", False),
    "slope": (None, True),
    "moderate, slope": ("moderate", True),
    "large, slope": ("large", True),
}
"""By each flag of `dif` or of a drift: the shift's size, and if the slope differs."""


class BankPart(NamedTuple):
    """Its numbers of items and subjects, and the names of the first few of each."""

    items: int
    subjects: int
    first_items: list[str]
    first_subjects: list[str]


class BankParts(NamedTuple):
    """How many there are, and the `largest` by subjects. A connected bank lists none."""

    total: int
    largest: list[BankPart]
    subjects_outside: int

    def to_json(self) -> dict[str, Any]:
        return self._asdict() | {"largest": [part._asdict() for part in self.largest]}

    @classmethod
    def of(cls, attrs: Mapping[Any, Any]) -> "BankParts":
        """From a fit's attributes. One from release 0.1.0 was never looked at."""
        if not (stored := attrs.get("parts")):
            return cls(1, [], 0)
        return cls(**stored | {"largest": [BankPart(**part) for part in stored["largest"]]})


def find_parts(cohort: Cohort, design: Design, rows: np.ndarray) -> BankParts:
    """Among the cohort's ascending `rows`. An item that none of them answered is in no part."""
    reader = cohort.reader(design.items, design.codes)
    label = np.arange(len(design.items))
    label[design.fixed_item] = design.fixed_item.argmax()
    answered = np.array([bool(cohort.observed.get(item)) for item in design.items])
    first_item = np.full(len(rows), -1, np.int32)
    for span in _spans(len(rows)):
        if len(np.unique(label[answered])) < 2:
            return BankParts(1, [], 0)
        sheets = reader.responses(rows[span]).sparse()
        given = np.flatnonzero(sheets.lengths)
        first_item[span.start + given] = sheets.items[sheets.starts[given]]
        label = _joined(label, sheets)
    part_of = np.where(first_item < 0, -1, label[first_item])
    sizes = np.bincount(part_of[part_of >= 0])
    if (count := int(np.count_nonzero(sizes))) < 2:
        return BankParts(1, [], 0)
    kept = np.argsort(-sizes, kind="stable")[: min(count, _MOST_KEPT)]
    members = [rows[np.flatnonzero(part_of == part)[:_EXAMPLES]] for part in kept]
    ids = _ids(cohort, np.concatenate(members))
    largest = []
    for part, first in zip(kept, members, strict=True):
        items = np.flatnonzero((label == part) & answered)
        names = [design.items[i] for i in items[:_EXAMPLES]]
        largest.append(BankPart(len(items), int(sizes[part]), names, [ids[row] for row in first]))
    return BankParts(count, largest, int(sizes.sum() - sizes.max()))


def _spans(rows: int) -> Iterable[slice]:
    edges = [0, *range(_ROWS_AT_FIRST, rows, CHUNK), rows]
    return map(slice, edges, edges[1:])


def _joined(label: np.ndarray, sheets: SparseResponses) -> np.ndarray:
    """(item,) labels of the parts, once each sheet has joined those of its items."""
    own = label[sheets.items]
    first = own[sheets.starts[:-1].repeat(sheets.lengths)]
    edges = own[own != first], first[own != first]
    graph = coo_array((np.ones(len(edges[0]), bool), edges), (len(label),) * 2)
    return np.asarray(connected_components(graph, directed=False)[1])[label]


def _ids(cohort: Cohort, rows: np.ndarray) -> dict[int, str]:
    ids: dict[int, str] = {}
    for start in (np.unique(rows // CHUNK) * CHUNK).tolist():
        chunk = cohort.subjects(start, start + CHUNK)
        ids |= {row: str(chunk[row - start]) for row in rows[rows // CHUNK == start // CHUNK]}
    return ids


class Drift(NamedTuple):
    """An item in one `group` `against` another or, with neither, against its fixed values.

    The other fields are as in `dif`.
    """

    item: str
    group: str | None
    against: str | None
    shift: float
    se: float
    slope_ratio: float
    flag: str


class LinkingError(NamedTuple):
    """How far a trait's `mean` and `sd` would move with other fixed items than its `anchors`.

    They are standard errors on the fit's scale, or None where the anchors cannot tell.
    """

    trait: str
    anchors: int
    mean: float | None
    sd: float | None


def linking_errors(fit: xr.DataTree) -> list[LinkingError]:
    """From the fit's attribute of that name. A fit from release 0.2.0 or earlier has none."""
    return [LinkingError(**entry) for entry in fit.attrs.get("linking_errors", ())]


def drifted(fit: xr.DataTree) -> list[Drift]:
    """From the fit's attribute `drift`, the largest shift first."""
    found = [Drift(**entry) for entry in fit.attrs.get("drift", ())]
    return sorted(found, key=lambda drift: -abs(drift.shift))
