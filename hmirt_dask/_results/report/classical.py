"""Classical statistics, which need no model: proportion correct, item-rest correlation, raw scores.

An answer's *rest* is the share of the points that its subject gained on the other items of the
trait, of those that they answered. On whole sheets it correlates just as their sum does, and it
stays comparable between sheets of different lengths.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hmirt_dask._model.binding import category_counts
from hmirt_dask._model.design import MISSING, Design
from hmirt_dask._model.responses import DenseResponses, SparseResponses
from hmirt_dask._progress import progress
from hmirt_dask._readers.enem.sheets import BANDS, MOMENTS, option_sums
from hmirt_dask._store.cohort import CHUNK, Cohort

_ANSWERS_AN_ITEM, _MOST_ANSWERS = 100_000, 2**26
"""Beyond either, subjects are sampled. At the first, a correlation is known to within 0.003."""
_MOST_RAW = 100_000
"""Subjects whose raw scores are kept, for a figure and a table."""
_AT_ONCE = 2**20
_WIDEST_STEP = 5
"""An item whose codes lie further apart, such as an essay's marks, would swamp items of one point.
On a trait that has both, it counts a point a step."""


class Raw(NamedTuple):
    """Some of the cohort's `rows`, and their (row, first-level trait) points.

    least, most  What the items that were answered allow. Equal if there are none.
    """

    rows: np.ndarray
    points: np.ndarray
    least: np.ndarray
    most: np.ndarray


@dataclass
class Classical:
    """
    answered, mean, proportion, item_rest  (item,) the mean is of points, and the proportion is
                 that as a share of the way from the fewest points to the most.
    in_steps     Whether any item counts by steps, as `_WIDEST_STEP` has it.
    rests        (3, item) sums of 1, the rest and its square.
    chosen       The `option_sums` of the cohort's keyed items, one after another.
    sampled      How many subjects all but the first three rest on.
    """

    answered: np.ndarray
    mean: np.ndarray
    proportion: np.ndarray
    item_rest: np.ndarray
    in_steps: bool
    rests: np.ndarray
    chosen: np.ndarray
    raw: Raw
    sampled: int


def classical(cohort: Cohort, design: Design, home: np.ndarray, seed: int, show: bool) -> Classical:
    """`home` (item,) is the trait whose other items an item is set against."""
    counts, tally = category_counts(design, cohort.observed), _Tally(cohort, design, home)
    answered = counts.sum(axis=1)
    wanted = min(_ANSWERS_AN_ITEM * len(answered), _MOST_ANSWERS)
    size = max(cohort.size * wanted // max(int(answered.sum()), wanted), 1)
    edges = np.arange(size + 1) * cohort.size // size
    rows = np.random.default_rng(seed).integers(edges[:-1], edges[1:])
    every, kept, done = -(-size // _MOST_RAW), [], 0
    with progress("Counting answers", size, show=show) as advance:
        for some, sheets, options in _blocks(cohort, design, rows):
            raw = Raw(some, *tally.add(sheets, options))
            kept.append([field[-done % every :: every].copy() for field in raw])
            advance(done := done + len(some))
    n, rest, rest_squares, x, x_squares, products = tally.sums
    with np.errstate(invalid="ignore", divide="ignore"):
        gained = (counts * tally.gain).sum(axis=1) / answered
        spread = (x_squares - x * x / n) * (rest_squares - rest * rest / n)
        item_rest = (products - x * rest / n) / np.sqrt(np.where(spread > 1e-9, spread, np.nan))
    return Classical(
        answered=answered,
        mean=tally.least + gained,
        proportion=gained / tally.range,
        item_rest=item_rest,
        in_steps=tally.in_steps,
        rests=tally.sums[:MOMENTS],
        chosen=tally.chosen,
        raw=Raw(*map(np.concatenate, zip(*kept, strict=True))),
        sampled=size,
    )


def _blocks(
    cohort: Cohort, design: Design, rows: np.ndarray
) -> Iterator[tuple[np.ndarray, SparseResponses, SparseResponses | None]]:
    """Runs of the ascending `rows`, their sheets, and their options by place among keyed items."""
    reader = cohort.reader(design.items, design.codes)
    place = {item: k for k, item in enumerate(cohort.options)}
    keyed = np.array([place.get(item, -1) for item in cohort.items], np.int32)
    for own in np.split(rows, np.flatnonzero(np.diff(rows // CHUNK)) + 1):
        start, stop = int(own[0]), int(own[-1]) + 1
        if cohort.is_listed:
            sheets, options = reader.listed(own), None
            if place:
                options = cohort.stored_lists(start, stop, "option").take(own - start)
                options = options.where(options.categories != MISSING)
                options = options.renumbered(keyed, len(place))
            breaks = np.flatnonzero(np.diff(sheets.starts[:-1] // _AT_ONCE, prepend=-1))
            for a, b in pairwise([*breaks.tolist(), len(own)]):
                yield own[a:b], sheets.between(a, b), options.between(a, b) if options else None
        else:
            dense = reader(own)
            chosen = cohort.chosen(start, stop)[own - start] if place else None
            step = max(_AT_ONCE // len(design.items), 1)
            for run in (slice(a, a + step) for a in range(0, len(own), step)):
                options = None if chosen is None else DenseResponses(chosen[run]).sparse()
                yield own[run], DenseResponses(dense[run]).sparse(), options


class _Tally:
    """
    gain          (item, category) points above the item's `least`, up to its `range`.
    sums          (6, item) of 1, the rest, its square, the gain, its square, and their product.
    """

    def __init__(self, cohort: Cohort, design: Design, home: np.ndarray) -> None:
        codes = np.array(
            [own + own[-1:] * (design.has_cut.shape[1] + 1 - len(own)) for own in design.codes],
            float,
        )
        self.gain, self.least = np.abs(codes - codes[:, :1]), codes.min(axis=1)
        self.range = self.gain[:, -1]
        step = np.where(design.has_cut, np.diff(self.gain), np.inf).min(axis=1)
        wide = step > _WIDEST_STEP
        scaled = wide[:, None] & design.loads & design.loads[~wide].any(axis=0)
        weights = np.where(scaled, 1 / step[:, None], design.loads)
        self.in_steps, self._weights = bool(scaled.any()), sparse.csr_array(weights)
        self._home, self._weight = home, weights[np.arange(len(home)), home]
        self.sums = np.zeros((6, len(home)))

        place = {item: i for i, item in enumerate(design.items)}
        self._fitted = np.array([place.get(item, -1) for item in cohort.options], int)
        self._first = np.cumsum([0, *(len(own.labels) for own in cohort.options.values())])
        right = np.array([x for own in cohort.options.values() for x in own.right], bool)
        item = self._fitted.repeat(np.diff(self._first))
        self._option_gain = self.range[item] * (right != (codes[item, 0] > codes[item, 1]))
        self.chosen = np.zeros((len(right), MOMENTS + BANDS))

    def add(self, sheets: SparseResponses, options: SparseResponses | None) -> list[np.ndarray]:
        """Returns the sheets' points, least and most, as in `Raw`."""
        items, shape = sheets.items, (len(sheets), len(self._home))
        x, reach = self.gain[items, sheets.categories], self.range[items]
        gained, possible, least = (
            (sparse.csr_array((values, items, sheets.starts), shape) @ self._weights).toarray()
            for values in (x, reach, self.least[items])
        )
        at, weight = (sheets.rows, self._home[items]), self._weight[items]
        rest, known = _share(gained[at] - weight * x, possible[at] - weight * reach)
        x = x * known
        for into, values in zip(self.sums, (known, rest, rest**2, x, x**2, x * rest), strict=True):
            into += np.bincount(items, values, len(into))
        if options is not None:
            self._add_options(options, gained, possible)
        return [(least + points).astype(np.float32) for points in (gained, 0, possible)]

    def _add_options(
        self, options: SparseResponses, gained: np.ndarray, possible: np.ndarray
    ) -> None:
        """An item that was left out of the fit is set against all the others."""
        item, rows = self._fitted[options.items], options.rows
        option, at = self._first[options.items] + options.categories, (rows, self._home[item])
        rest, known = _share(
            np.where(item < 0, gained.sum(axis=1)[rows], gained[at] - self._option_gain[option]),
            np.where(item < 0, possible.sum(axis=1)[rows], possible[at] - self.range[item]),
        )
        self.chosen += option_sums(option[known], rest[known], len(self.chosen))


def _share(gained: np.ndarray, possible: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With whether there is one. If not, it is 0."""
    known = possible > 1e-9
    return np.divide(gained, possible, out=np.zeros(len(known)), where=known), known
