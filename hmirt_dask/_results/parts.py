"""Parts of a bank that no subject connects.

Two items are connected if one subject answered both, or if both are fixed, and so on through
others. Between parts the responses say nothing: a part whose subjects are abler looks just like one
whose items are easier.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hmirt_dask._errors import counted
from hmirt_dask._model.design import Design
from hmirt_dask._model.responses import SparseResponses
from hmirt_dask._store.cohort import CHUNK, Cohort

_MOST_KEPT, _MOST_SHOWN, _EXAMPLES = 100, 4, 3
_ROWS_AT_FIRST = 256
"""In most cohorts so few subjects connect all the items."""


class Part(NamedTuple):
    """Its numbers of items and subjects, and the names of the first few of each."""

    items: int
    subjects: int
    first_items: list[str]
    first_subjects: list[str]

    def __str__(self) -> str:
        def listed(count: int, noun: str, first: list[str]) -> str:
            names = ", ".join([*first, *["..."] * (count > len(first))])
            return f"{counted(count, noun)} ({names})"

        items = listed(self.items, "item", self.first_items)
        return f"{items} with {listed(self.subjects, 'subject', self.first_subjects)}"


class Parts(NamedTuple):
    """How many there are, and the `largest` by subjects. A connected bank lists none."""

    total: int
    largest: list[Part]
    subjects_outside: int

    def to_json(self) -> dict[str, Any]:
        return self._asdict() | {"largest": [part._asdict() for part in self.largest]}

    @classmethod
    def of(cls, attrs: Mapping[Any, Any]) -> "Parts":
        """From a fit's attributes. One from release 0.1.0 was never looked at."""
        if not (stored := attrs.get("parts")):
            return cls(1, [], 0)
        return cls(**stored | {"largest": [Part(**part) for part in stored["largest"]]})

    def warning(self) -> str | None:
        if self.total < 2:
            return None
        shown = [str(part) for part in self.largest[:_MOST_SHOWN]]
        if self.total > len(shown):
            shown.append(f"and {self.total - len(shown):,} more")
        return (
            f"The items fall into {self.total:,} parts that no subject connects: "
            f"{'; '.join(shown)}. "
            "Scores and difficulties can be compared within a part. Between parts they rest on "
            "the assumption that each part's subjects come from the same population, so a "
            "difference between parts, or the lack of one, is no finding. To link the parts, add "
            "subjects who answer items of several, or fix items of each on one scale. "
            f"Subjects outside the largest part: {self.subjects_outside:,}."
        )


def find_parts(cohort: Cohort, design: Design, rows: np.ndarray) -> Parts:
    """Among the cohort's ascending `rows`. An item that none of them answered is in no part."""
    reader, label = cohort.reader(design.items, design.codes), np.arange(len(design.items))
    label[design.fixed_item] = design.fixed_item.argmax()
    answered = np.array([bool(cohort.observed.get(item)) for item in design.items])
    lead, read = np.full(len(rows), -1, np.int32), 0
    for span in _spans(len(rows)):
        if len(np.unique(label[answered])) < 2:
            return Parts(1, [], 0)
        sheets = reader.listed(rows[span])
        given = np.flatnonzero(sheets.lengths)
        lead[read + given], read = sheets.items[sheets.starts[given]], read + len(sheets)
        label = _joined(label, sheets)
    part_of = np.where(lead < 0, -1, label[lead])
    sizes = np.bincount(part_of[part_of >= 0])
    if (count := int(np.count_nonzero(sizes))) < 2:
        return Parts(1, [], 0)
    kept = np.argsort(-sizes, kind="stable")[: min(count, _MOST_KEPT)]
    members = [rows[np.flatnonzero(part_of == part)[:_EXAMPLES]] for part in kept]
    ids, largest = _ids(cohort, np.concatenate(members)), []
    for part, first in zip(kept, members, strict=True):
        items = np.flatnonzero((label == part) & answered)
        names = [design.items[i] for i in items[:_EXAMPLES]]
        largest.append(Part(len(items), int(sizes[part]), names, [ids[row] for row in first]))
    return Parts(count, largest, int(sizes.sum() - sizes.max()))


def _spans(rows: int) -> Iterable[slice]:
    edges = [0, *range(_ROWS_AT_FIRST, rows, CHUNK), rows]
    return map(slice, edges, edges[1:])


def _joined(label: np.ndarray, sheets: SparseResponses) -> np.ndarray:
    """(item,) labels of the parts, once each sheet has joined those of its items."""
    own = label[sheets.items]
    first = own[sheets.starts[:-1].repeat(sheets.lengths)]
    links = own[own != first], first[own != first]
    graph = coo_array((np.ones(len(links[0]), bool), links), (len(label),) * 2)
    return np.asarray(connected_components(graph, directed=False)[1])[label]


def _ids(cohort: Cohort, rows: np.ndarray) -> dict[int, str]:
    ids: dict[int, str] = {}
    for start in (np.unique(rows // CHUNK) * CHUNK).tolist():
        chunk = cohort.subjects(start, start + CHUNK)
        ids |= {row: str(chunk[row - start]) for row in rows[rows // CHUNK == start // CHUNK]}
    return ids
