"""A pass over the whole cohort: each group's sums, and those that its errors need."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hmirt_dask._analyses.estimates.conditioning import Measure, Totals, View
from hmirt_dask._analyses.estimates.designs import Entries, Sampling
from hmirt_dask._analyses.estimates.people import People, Source
from hmirt_dask._analyses.study import Chunk
from hmirt_dask._model.census import summed


class Question(NamedTuple):
    """A `Solution`'s parts, with its gain only if the errors are wanted."""

    offsets: np.ndarray
    counted: np.ndarray
    table: np.ndarray
    gain: np.ndarray | None


class Cells(NamedTuple):
    """Sums over the members of a group in a unit of the design, with their coefficients D.

    key                    (cell,) group × units + unit.
    influence              (cell, trait, statistic) Σ D × influence.
    answered               (cell, trait) Σ D of those who answered.
    total, cross, squared  (cell,) Σ D, Σ D w and Σ D².
    """

    key: np.ndarray
    influence: np.ndarray
    answered: np.ndarray
    total: np.ndarray
    cross: np.ndarray
    squared: np.ndarray

    @classmethod
    def merged(cls, parts: list["Cells"]) -> "Cells":
        key, *arrays = map(np.concatenate, zip(*parts, strict=True))
        sums = [summed(key, x.reshape(len(x), -1))[1].reshape(-1, *x.shape[1:]) for x in arrays]
        return cls(np.unique(key), *sums)


@dataclass
class Tally:
    """`centre` and `squares` (group, trait, statistic) are Σ w × influence, and of its square."""

    totals: Totals
    centre: np.ndarray
    squares: np.ndarray
    cells: list[Cells]

    def add(self, present: np.ndarray, other: "Tally") -> None:
        """`other` has only the groups that are `present`."""
        for sums, more in zip(self._arrays(), other._arrays(), strict=True):
            sums[present] += more
        self.cells += other.cells
        if self.cells and sum(len(c.key) for c in self.cells) > 2 * len(self.cells[0].key):
            self.cells = [Cells.merged(self.cells)]

    def blank(self, groups: int) -> "Tally":
        *totals, centre, squares = (np.zeros((groups, *x.shape[1:])) for x in self._arrays())
        return Tally(Totals(*totals), centre, squares, [])

    def _arrays(self) -> list[np.ndarray]:
        return [*self.totals, self.centre, self.squares]


@dataclass(frozen=True)
class Pass:
    """The first of the `questions` is for everyone as one group, and a second for the groups.

    With (group,) `rates`, it is over a sample that is weighted to stand for all.
    """

    source: Source
    measure: Measure
    sampling: Sampling | None
    questions: list[Question]
    rates: np.ndarray | None = None

    def __call__(self, chunk: Chunk) -> list[tuple[np.ndarray, Tally]]:
        """For each question, the groups that the chunk has, and their sums."""
        people, entries = self.source.read(chunk, self.rates), None
        if not len(people.row):
            return []
        if self.sampling and self.questions[0].gain is not None:
            entries = self.sampling.entries(people.row, people.weight)
        pairs = zip((people.as_one(), people), self.questions, strict=False)
        return [self._tally(own, question, entries) for own, question in pairs]

    def _tally(
        self, people: People, question: Question, entries: Entries | None
    ) -> tuple[np.ndarray, Tally]:
        present, places = np.unique(people.group, return_inverse=True)
        own = question.offsets[present], question.counted[present]
        view = View(self.measure, people._replace(group=places), *own)
        found = view.posteriors()
        scores, (gaps, density) = view.scores(found), view.gaps(found, question.table[present])
        totals = view.totals(scores, gaps, density)
        tally = Tally(totals, np.zeros_like(totals.gaps), np.zeros_like(totals.gaps), [])
        if question.gain is not None:
            influence = view.influences(scores, gaps, question.gain[present])
            weighted = influence * people.weight
            tally.centre, tally.squares = view.sum(weighted), view.sum(weighted * weighted)
            if self.sampling and entries:
                first = people.group.astype(np.int64)[:, None] * self.sampling.units
                tally.cells = [_cells(people, influence, first + entries.unit, entries.coefficient)]
        return present, tally


def _cells(people: People, influence: np.ndarray, keys: np.ndarray, d: np.ndarray) -> Cells:
    (size, each), (statistics, traits, _) = d.shape, influence.shape
    key, place = np.unique(keys.ravel(), return_inverse=True)
    join = sparse.csc_array((d.ravel(), place, each * np.arange(size + 1)), (len(key), size))
    sums = (join @ influence.reshape(-1, size).T).reshape(-1, statistics, traits).swapaxes(1, 2)
    total, squared = (np.bincount(place, d.ravel() ** power) for power in (1, 2))
    return Cells(key, sums, join @ people.answered, total, join @ people.weight, squared)
