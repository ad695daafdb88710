"""Classical statistics: proportion correct, item-rest correlations, alpha, raw scores, distractors.

An answer's *rest* is the share of the points that its subject gained on the other items of the
trait, of those that they answered. On whole sheets it correlates just as their sum does, and it
stays comparable between sheets of different lengths.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.stats import norm

from hmirt_dask._model.binding import category_counts
from hmirt_dask._model.design import Design
from hmirt_dask._model.responses import Responses, SparseResponses
from hmirt_dask._progress import progress
from hmirt_dask._readers.enem.sheets import BANDS, MOMENTS, option_sums
from hmirt_dask._readers.table.options import ImportSettings
from hmirt_dask._store.cohort import CHUNK, Cohort
from hmirt_dask._store.scores import items_under

_MOST_RAW = 100_000
"""Subjects whose raw scores are kept, for a figure and a table."""
_AT_ONCE = 2**20
"""Answers. Each takes about 100 bytes while it is summed."""
_WIDEST_STEP = 5
"""An item whose codes lie further apart, such as an essay's marks, would swamp items of one point.
On a trait that has both, it counts a point a step."""
BLANK = ""
_FEWEST = 10
"""Answers to an item, below which its key is not judged."""
_RIVALS = (0.1, 0.2), (0.4, 0.1)
"""The least share and correlation of a rival to the key: either pair will do. On an item that
nearly all guess, some distractor often reaches a correlation of 0.1."""
_EVIDENCE = 2.5
"""Of an option over the key: the gap between their correlations in standard errors, plus the log of
the ratio of their counts. Less would find more wrong keys in a class, and blame more sound ones."""
_ABLEST = 0.02
_FEWEST_ABLEST = 30
_STILL_CHOSEN = 0.5
_BEYOND_CHANCE = 2.0
"""A key is spared if the ablest choose it above this share of everyone's rate, by so many standard
errors. A wrong key dies out among them, while a hard item's comes back."""
_MOST_BLANK = 0.25


class RawScores(NamedTuple):
    """Some of the cohort's `rows`, and their (row, first-level trait) points.

    least, most  What the items that were answered allow. Equal if there are none.
    """

    rows: np.ndarray
    points: np.ndarray
    least: np.ndarray
    most: np.ndarray


class Classical:
    """From a cohort's ascending `rows`. `home` (item,) is the trait that gives each item's rest.

    answered, mean, proportion  (item,) of the whole cohort. The mean is of points, and the
                                proportion is its share of the way from the fewest to the most.
    item_rest                   (item,)
    biserial                    (item,) that correlation for a normal variable behind the item. For
                                a graded one it is the polyserial, by Olsson's quick estimate.
    in_steps                    Whether any item counts by steps, as `_WIDEST_STEP` has it.
    options                     The `option_analysis` of the keyed items. `BLANK` is an option too.
    """

    def __init__(
        self, cohort: Cohort, design: Design, home: np.ndarray, rows: np.ndarray, *, show: bool
    ) -> None:
        totals = _RestScoreSums(cohort, design, home)
        every = math.ceil(len(rows) / _MOST_RAW)
        kept = []
        done = 0
        with progress("Counting answers", len(rows), show=show) as advance:
            for some, sheets, options in _blocks(cohort, design, rows):
                raw = some, *totals.add(sheets, options)
                kept.append([field[-done % every :: every].copy() for field in raw])
                done += len(some)
                advance(done)
        self.sampled = len(rows)
        self.raw = RawScores(*map(np.concatenate, zip(*kept, strict=True)))
        points = totals.points
        self.in_steps = points.in_steps
        self.options = option_analysis(
            [*enem_options(cohort), *_table_options(cohort, design, totals)]
        )

        counts = category_counts(design, cohort.observed)
        self.answered = counts.sum(axis=1)
        n, rest, rest_squares, x, x_squares, products = totals.sums
        with np.errstate(invalid="ignore", divide="ignore"):
            gained = points.mean_gain(counts)
            variances = (x_squares - x * x / n) * (rest_squares - rest * rest / n)
            sd = np.sqrt(np.where(variances > 1e-9, variances, np.nan))
            self.item_rest = (products - x * rest / n) / sd
            below = (counts.cumsum(axis=1)[:, :-1] / self.answered[:, None]).clip(0, 1)
            density = (norm.pdf(norm.ppf(below)) * np.diff(points.gain)).sum(axis=1)
            self.biserial = self.item_rest * np.sqrt(x_squares / n - (x / n) ** 2) / density
        self.mean = points.least + gained
        self.proportion = gained / points.range


class _ItemPoints:
    """The points of raw scores on some traits, whose items are `members` (item, trait).

    gain     (item, category) points above the item's `least`, up to its `range`.
    weights  (item, trait) what one of them counts.
    """

    def __init__(self, design: Design, members: np.ndarray) -> None:
        width = design.categories.max()
        self.codes = np.array([own + own[-1:] * (width - len(own)) for own in design.codes], float)
        self.gain = np.abs(self.codes - self.codes[:, :1])
        self.least = self.codes.min(axis=1)
        self.range = self.gain[:, -1]
        step = np.where(design.has_cut, np.diff(self.gain), np.inf).min(axis=1)
        wide = step > _WIDEST_STEP
        scaled = wide[:, None] & members & members[~wide].any(axis=0)
        self.weights = np.where(scaled, 1 / step[:, None], members)
        self.in_steps = bool(scaled.any())

    def mean_gain(self, counts: np.ndarray) -> np.ndarray:
        """(item,) from (item, category) counts."""
        return np.asarray((counts * self.gain).sum(axis=1) / counts.sum(axis=1))


def cronbach_alpha(cohort: Cohort, design: Design, responses: Responses) -> np.ndarray:
    """(trait,) of the raw score on its items, or on all below it, from some of a cohort.

    A sheet of k answers has the sum S of their deviations from the items' means, and the sum Q of
    the squares of those. Alpha is Σ k / (k - 1) (S² - Q) over Σ S². On whole sheets that is the
    usual formula. With booklets it is the mean of their alphas, weighted by their variance.
    """
    members = items_under(design)
    points = _ItemPoints(design, members.T)
    weights = sparse.csr_array(points.weights)
    shared, total = np.zeros((2, len(members)))
    with np.errstate(invalid="ignore"):
        mean = points.mean_gain(category_counts(design, cohort.observed))
        for start, stop in _runs(responses):
            block = responses.between(start, stop)
            k = block.count_by(members)
            sheets = block.sparse()
            deviation = points.gain[sheets.items, sheets.categories] - mean[sheets.items]
            sums = (sheets.matrix(deviation) @ weights).toarray()
            squares = (sheets.matrix(deviation**2) @ weights**2).toarray()
            shared += (k / (k - 1).clip(1) * (sums**2 - squares)).sum(axis=0, where=k > 1)
            total += (sums**2).sum(axis=0, where=k > 1)
        return np.asarray(shared / total)


def _runs(responses: Responses) -> Iterator[tuple[int, int]]:
    """Of subjects, with about `_AT_ONCE` answers each."""
    before = np.cumsum(responses.lengths) - responses.lengths
    breaks = np.flatnonzero(np.diff(before // _AT_ONCE, prepend=-1))
    return pairwise([*breaks.tolist(), len(responses)])


def _blocks(
    cohort: Cohort, design: Design, rows: np.ndarray
) -> Iterator[tuple[np.ndarray, SparseResponses, SparseResponses | None]]:
    """Runs of the ascending `rows`, their sheets, and their options by place among keyed items."""
    reader = cohort.reader(design.items, design.codes)
    for own in np.split(rows, np.flatnonzero(np.diff(rows // CHUNK)) + 1):
        responses = reader.responses(own)
        options = None
        if cohort.options:
            options = cohort.chosen(int(own[0]), int(own[-1]) + 1).take(own - own[0])
        for start, stop in _runs(responses):
            chosen = None if options is None else options.between(start, stop).sparse()
            yield own[start:stop], responses.between(start, stop).sparse(), chosen


class _RestScoreSums:
    """Each item's sums for its correlation with the rest, over blocks of sheets.

    sums    (6, item) of 1, the rest, its square, the gain, its square, and their product.
    chosen  The `option_sums` of the cohort's keyed items, one after another.
    """

    def __init__(self, cohort: Cohort, design: Design, home: np.ndarray) -> None:
        self.points = points = _ItemPoints(design, design.loads)
        self._weights = sparse.csr_array(points.weights)
        self._home = home
        self._weight = points.weights[np.arange(len(home)), home]
        self.sums = np.zeros((6, len(home)))

        place = {item: i for i, item in enumerate(design.items)}
        self._fitted = np.array([place.get(item, -1) for item in cohort.options], int)
        self._first = np.cumsum([0, *(len(own.labels) for own in cohort.options.values())])
        right = np.array([x for own in cohort.options.values() for x in own.right], bool)
        item = self._fitted.repeat(np.diff(self._first))
        is_reversed = points.codes[item, 0] > points.codes[item, 1]
        self._option_gain = np.where(right != is_reversed, points.range[item], 0.0)
        self.chosen = np.zeros((len(right), MOMENTS + BANDS))

    def add(self, sheets: SparseResponses, options: SparseResponses | None) -> list[np.ndarray]:
        """Returns the sheets' points, least and most, as in `RawScores`."""
        items = sheets.items
        x = self.points.gain[items, sheets.categories]
        offered = self.points.range[items]
        gained, possible, least = (
            (sheets.matrix(values) @ self._weights).toarray()
            for values in (x, offered, self.points.least[items])
        )
        at = (sheets.rows, self._home[items])
        weight = self._weight[items]
        rest, known = _share(gained[at] - weight * x, possible[at] - weight * offered)
        x = np.where(known, x, 0.0)
        for into, values in zip(self.sums, (known, rest, rest**2, x, x**2, x * rest), strict=True):
            into += np.bincount(items, values, len(into))
        if options is not None:
            self._add_options(options, gained, possible)
        return [(least + points).astype(np.float32) for points in (gained, 0, possible)]

    def _add_options(
        self, options: SparseResponses, gained: np.ndarray, possible: np.ndarray
    ) -> None:
        """An item that was left out of the fit is set against all the others."""
        item = self._fitted[options.items]
        rows = options.rows
        option = self._first[options.items] + options.categories
        at = (rows, self._home[item])
        offered = self.points.range[item]
        rest, known = _share(
            np.where(item < 0, gained.sum(axis=1)[rows], gained[at] - self._option_gain[option]),
            np.where(item < 0, possible.sum(axis=1)[rows], possible[at] - offered),
        )
        self.chosen += option_sums(option[known], rest[known], len(self.chosen))


def _share(gained: np.ndarray, possible: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With whether there is one. If not, it is 0."""
    known = possible > 1e-9
    return np.divide(gained, possible, out=np.zeros(len(known)), where=known), known


class OptionSums(NamedTuple):
    """`sums` are as from `option_sums`."""

    item: str
    label: str
    right: bool
    sums: np.ndarray


def option_analysis(options: list[OptionSums]) -> pd.DataFrame:
    """A row for each option that is right or was chosen. An item's options must be adjacent.

    item, label, right, share
    correlation  Of choosing it with the rest of the test.
    rival        Whether the abler choose it rather than the key. An item has at most one.
    likely       Whether it is such a rival, and the key seems to be wrong.
    """
    options = [option for option in options if option.right or option.sums[0] > 0.5]
    frame = pd.DataFrame([option[:3] for option in options], columns=["item", "label", "right"])
    frame["right"] = right = frame["right"].to_numpy(bool)
    sums = np.reshape([option.sums for option in options], (-1, MOMENTS + BANDS))
    item = pd.factorize(frame["item"])[0]
    first = np.flatnonzero(np.diff(item, prepend=-1))
    whole, key = (np.add.reduceat(x, first) for x in (sums, np.where(right[:, None], sums, 0)))
    size = whole[item, 0].clip(1)
    chosen = sums[:, 0]
    frame["share"] = chosen / size
    frame["correlation"] = _correlation(sums, whole[item])

    own = frame["correlation"].fillna(0)
    of_key = np.nan_to_num(_correlation(key, whole))[item]
    error = size**-0.5
    evidence = (own - of_key) / error + np.log((chosen + 1) / (key[item, 0] + 1))
    able = np.any([(chosen >= p * size) & (own + error >= r) for p, r in _RIVALS], axis=0)
    able &= ~right & (frame["label"] != BLANK) & (size >= _FEWEST) & (of_key < error / 2)
    evidence = evidence.where(able & (evidence >= _EVIDENCE))
    frame["rival"] = evidence.groupby(item).rank("first", ascending=False) == 1
    frame["likely"] = frame["rival"] & ~_is_spared(key, whole)[item]
    return frame[whole[item, 0] > 0]


def unasked_blanks(cohort: Cohort) -> int:
    """Blanks in keyed items, if `--blanks` was not given and they are too few to be by design."""
    if not cohort.options or ImportSettings.from_json(cohort.about.get("reading")).blanks:
        return 0
    cells = cohort.size * len(cohort.options)
    blanks = cells - sum(sum(cohort.observed[item].values()) for item in cohort.options)
    return blanks if blanks < _MOST_BLANK * cells else 0


def _correlation(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Between being in the part and the rest, from the sums of each."""
    size = whole[:, :1].clip(1)
    (share, own, _), (_, mean, square) = ((x[:, :MOMENTS] / size).T for x in (part, whole))
    variances = share * (1 - share) * (square - mean**2)
    return np.asarray(
        (own - share * mean) / np.sqrt(np.where(variances > 1e-12, variances, np.nan))
    )


def _is_spared(key: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """(item,) from the sums of each one's key, and of all its options."""
    keyed, members = (x[:, MOMENTS:][:, ::-1].cumsum(axis=1) for x in (key, whole))
    size = members[:, -1].clip(1)
    wanted = np.minimum(np.maximum(_ABLEST * size, _FEWEST_ABLEST), size / 3)
    ablest = np.arange(len(size)), (members >= wanted[:, None]).argmax(axis=1)
    expected = _STILL_CHOSEN * members[ablest] * keyed[:, -1] / size
    return np.asarray(keyed[ablest] > expected + _BEYOND_CHANCE * np.sqrt(expected + 1))


def enem_options(cohort: Cohort) -> Iterator[OptionSums]:
    enem = cohort.about.get("enem", {})
    for item in cohort.items:
        for label, sums in enem.get("options", {}).get(item, {}).items():
            yield OptionSums(item, label, label == enem["items"][item]["key"], np.array(sums))


def _table_options(cohort: Cohort, design: Design, totals: _RestScoreSums) -> Iterator[OptionSums]:
    if not cohort.options:
        return
    keys = ImportSettings.from_json(cohort.about.get("reading")).key
    place = {item: i for i, item in enumerate(design.items)}
    first = 0
    for item, (labels, right) in cohort.options.items():
        sums = totals.chosen[first : first + len(labels)]
        first += len(labels)
        yield from (OptionSums(item, *row) for row in zip(labels, right, sums, strict=True))
        if not any(right):  # The cohort knows only the options that somebody chose.
            capitals = all(label == label.upper() for label in labels)
            for key in map(str, keys.get(item, ())):
                yield OptionSums(
                    item, key.upper() if capitals else key, True, np.zeros(MOMENTS + BANDS)
                )
        if item in place:  # Blanks that count as wrong.
            blanks = totals.sums[:MOMENTS, place[item]] - sums[:, :MOMENTS].sum(axis=0)
            yield OptionSums(item, BLANK, False, np.r_[blanks, np.zeros(BANDS)])
