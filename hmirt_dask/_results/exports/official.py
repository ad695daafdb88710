"""Stored scores paired with INEP's, for a sample of bounded size."""

from collections import Counter
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hmirt_dask._model.design import MISSING
from hmirt_dask._readers.enem import AREAS, COMPETENCES, UNEXPLAINED, OfficialScorer, essay_grid
from hmirt_dask._results.answered import Scores, cohort_behind, measured
from hmirt_dask._store.cohort import CHUNK, Cohort
from hmirt_dask._store.scores import columns_of, items_under

ESSAY = "essay"
TESTS = (*AREAS, ESSAY)
FEWEST = 30
"""Candidates that a link needs. Fewer would let in more small cohorts, with noisier links."""

_MOST = 2**19
"""Candidates that are held. With so many, the top thousandth still has 500."""
_ITEMS_OF_A_TEST = len(COMPETENCES)
"""A trait with fewer of a test's items only borrows them."""
_WITH_PARAMETERS = 0.8
"""The share of a test's items that must have parameters. INEP leaves a few unscored."""


class Official(NamedTuple):
    """A test's (candidate,) points, NaN for none, and where they come from."""

    points: np.ndarray
    origin: str


class Pairs:
    """Evenly spaced candidates of a fit or a scores store; all of them, unless there are many.

    theta     (candidate, trait) posterior means, NaN where none rests on an answer.
    official  By test: the published scores, or else those that INEP's rule gives the answers.
    """

    def __init__(self, tree: xr.DataTree) -> None:
        self._tree, scores = tree, Scores(tree)
        self.url, self.design = tree.attrs["url"], scores.design
        self._step = -(-scores.stored.sizes["subject"] // _MOST)
        self.theta = np.concatenate(
            [
                np.where(measured(block), block["mean"].values, np.nan)[
                    self._taken(rows.start)
                ].copy()
                for rows, block in scores.blocks(["mean"])
            ]
        )
        self.official: dict[str, Official] = {}
        columns = columns_of(scores.stored)
        for test in TESTS:
            column = columns.get(f"official_{test}")
            if column is not None and column.dtype.kind in "fi":
                self._offer(test, column[:: self._step].values, "the official scores")
            if test not in self.official and self._items.get(test):
                self._recompute(test)

    @property
    def count(self) -> int:
        """The candidates of the test that has most."""
        return max((np.isfinite(o.points).sum() for o in self.official.values()), default=0)

    @cached_property
    def cohort(self) -> Cohort | None:
        return cohort_behind(self._tree)

    def tests_of(self, trait: int) -> list[str]:
        """The tests with official scores that a trait stands for: by name, or else by its items."""
        design = self.design
        if design.traits[trait] in TESTS:
            found = {design.traits[trait]}
        elif trait >= design.n_first:
            children = np.flatnonzero(design.parent == trait).tolist()
            found = {test for child in children for test in self.tests_of(child)}
        else:
            test_of = {item: test for test, items in self._items.items() for item in items}
            own = np.flatnonzero(items_under(design)[trait])
            counts = Counter(test_of.get(design.items[i], "") for i in own)
            found = {test for test, count in counts.items() if count >= _ITEMS_OF_A_TEST}
        return [test for test in self.official if test in found]

    @property
    def _about(self) -> dict[str, Any]:
        return self.cohort.about.get("enem", {}) if self.cohort else {}

    @cached_property
    def _items(self) -> dict[str, list[str]]:
        """The cohort's items by test, if it is at hand and `hmirt enem` made it."""
        if not (self.cohort and (facts := self._about.get("items"))):
            return {}
        items = {area: [i for i, fact in facts.items() if fact["area"] == area] for area in AREAS}
        return items | {ESSAY: [name for name in COMPETENCES if name in self.cohort.items]}

    def _taken(self, start: int) -> slice:
        """The sample's rows in a block that begins at row `start`."""
        return slice(-start % self._step, None, self._step)

    def _offer(self, test: str, points: np.ndarray, origin: str) -> None:
        if np.isfinite(points).sum() >= FEWEST:
            self.official[test] = Official(points.astype(float), origin)

    def _recompute(self, test: str) -> None:
        items, year = self._items[test], self._about["year"]
        if test == ESSAY:
            grid = essay_grid(year)
            marks = self._sheets(items, grid.tolist())
            points = grid.take(marks, mode="clip").mean(axis=1) * 1000 / grid[-1]
            rated = (marks != MISSING).all(axis=1)
            self._offer(test, np.where(rated, points, np.nan), "the totals of the marks")
            return
        parameters = np.array([[self._about["items"][i][k] for k in "abc"] for i in items], float)
        if (year, test) not in UNEXPLAINED and np.isfinite(parameters).mean() >= _WITH_PARAMETERS:
            points = _scores(test, parameters, self._sheets(items, [0, 1]))
            self._offer(test, points, "the scores from INEP's item parameters")

    def _sheets(self, items: list[str], codes: list[int]) -> np.ndarray:
        assert self.cohort
        read = self.cohort.reader(items, [codes] * len(items))
        return read(np.arange(0, self.cohort.size, self._step))


def _scores(area: str, parameters: np.ndarray, sheets: np.ndarray) -> np.ndarray:
    """INEP's scores of (candidate, item) answers, a booklet's set of items at a time."""
    points = np.full(len(sheets), np.nan)
    for start in range(0, len(sheets), CHUNK):
        block = sheets[start : start + CHUNK]
        asked = np.ascontiguousarray(np.packbits(block != MISSING, axis=1))
        _, firsts, form = np.unique(asked.view(f"V{asked.shape[1]}")[:, 0], True, True)
        for k, first in enumerate(firsts):
            if (items := block[first] != MISSING).any():
                rows = np.flatnonzero(form == k)
                points[start + rows] = OfficialScorer(area, parameters[items])(
                    block[rows][:, items]
                )
    return points
