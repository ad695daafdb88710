"""Reporting scales: rising maps from a trait's θ to points, and the link to INEP's.

That link is equipercentile, within one group: the same candidates have our score and the official
one, so neither the sample's level nor either score's shrinkage enters. The two rank candidates a
little differently, so a best quarter that one of them picks favours that one. Hence several gaps.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from statistics import NormalDist
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from hmirt_dask._analyses.scores.rescoring import fit_behind, scores_by
from hmirt_dask._errors import InputError, log, some
from hmirt_dask._model import values
from hmirt_dask._model.design import MISSING
from hmirt_dask._readers.enem import AREAS, COMPETENCES, UNEXPLAINED, OfficialScorer, essay_grid
from hmirt_dask._results.scores import StoredScores, measured
from hmirt_dask._store import scores as stored
from hmirt_dask._store.cohort import CHUNK, Cohort
from hmirt_dask._store.fit import design_of, scored_cohort
from hmirt_dask._store.scores import columns_of, items_under

_KNOTS_AT = [NormalDist().cdf(z) for z in np.arange(-4, 4.1, 0.25)]
"""The ranks between which scores are averaged into a knot. Closer ones would follow noise."""
_FEWEST_IN_A_KNOT = 10
"""More would smooth the tails, and follow them less far."""

_ESSAY = "essay"
_TESTS = (*AREAS, _ESSAY)
_FEWEST = 30
"""Candidates that a link needs. Fewer would let in more small cohorts, with noisier links."""
_MOST = 2**19
"""Candidates that are held. With so many, the top thousandth still has 500."""
_SHEETS_FOR_ENDS = 4096
"""So many meet the booklets and languages that differ in their lowest and highest scores."""
_ITEMS_OF_A_TEST = len(COMPETENCES)
"""A trait with fewer of a test's items only borrows them."""
_WITH_PARAMETERS = 0.8
"""The share of a test's items that must have parameters. INEP leaves a few unscored."""

_WIDEST_GAP = 7.5
"""Points. The aim is under 8, however a tie at the quarter's edge is broken."""
_LARGEST_SHIFT = 4.0
"""Points by which all of a test's scores may move for the sake of the best quarter."""
_ENOUGH = 1000
"""Candidates with which a scores store is linked by itself, though its fit may have more."""
_LEAST_CORRELATION = 0.5
"""Below this the two scores are not of one thing. Real tests have about 0.8 and more."""
_NOMINAL_ENDS = 0.0, 1000.0
"""Of the essay, and of a test whose items have no parameters."""
_FAR_OFF = 50
"""Points. A note gives the share of single scores that lie further from the official ones."""


class ReportingScale(NamedTuple):
    """Straight between the knots (`theta`, `points`), then with the slope `unit` to its `ends`."""

    theta: np.ndarray
    points: np.ndarray
    unit: float
    ends: tuple[float, float] = (-math.inf, math.inf)

    @classmethod
    def linear(cls, centre: float, unit: float) -> Self:
        return cls(np.zeros(1), np.array([centre]), unit)

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        return self._unbounded(theta).clip(*self.ends)

    def _unbounded(self, theta: np.ndarray) -> np.ndarray:
        theta = theta.astype(float)
        beyond = theta - theta.clip(self.theta[0], self.theta[-1])
        return np.interp(theta, self.theta, self.points) + self.unit * beyond

    def inverse(self, points: np.ndarray | float) -> np.ndarray:
        """The least θ that reaches so many points: ±∞ if none does, or every one."""
        beyond = points - np.clip(points, self.points[0], self.points[-1])
        theta = np.interp(points, self.points, self.theta) + beyond / self.unit
        return np.select([points <= self.ends[0], points > self.ends[1]], [-np.inf, np.inf], theta)

    @property
    def is_linear(self) -> bool:
        return len(self.theta) == 1

    def sd(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """In points, of posteriors with these moments. A score is no surer for lying at an end."""
        if self.is_linear:
            return self.unit * sd
        return (self._unbounded(mean + sd) - self._unbounded(mean - sd)) / 2


def linear_scale(scale: Sequence[float] | str | None) -> ReportingScale | None:
    """From a user's `scale`: None for θ itself, (mean, sd) or "mean/sd". It is None for "enem"."""
    if isinstance(scale, str) and scale.lower() == "enem":
        return None
    pair = values.sequence((0, 1) if scale is None else scale)
    if isinstance(scale, str):
        with suppress(ValueError):
            pair = [float(part) for part in scale.split("/")]
    if len(pair) != 2:
        raise InputError(
            f'A scale is "enem", or a mean and an SD such as 500/100, not {values.shown(scale)}.'
        )
    centre = values.number(pair[0], "The scale's mean")
    return ReportingScale.linear(centre, values.number(pair[1], "The scale's SD", 1e-6))


def reporting_scales(
    tree: xr.DataTree, scale: Sequence[float] | str | None
) -> list[ReportingScale]:
    """One for each trait of a fit or a scores store, from a user's `scale`."""
    line = linear_scale(scale)
    return enem_scales(tree) if line is None else [line] * len(design_of(tree).traits)


def equipercentile(theta: np.ndarray, points: np.ndarray) -> ReportingScale:
    """The strictly rising curve that gives `theta` the distribution of as many `points`.

    Its knots are the two lowest values, the two highest, and the means of runs of equal rank.
    """
    ordered = np.sort([theta, points], axis=1).astype(float)
    size = len(theta)
    starts = [0]
    for start in (round(rank * size) for rank in _KNOTS_AT):
        if starts[-1] + _FEWEST_IN_A_KNOT <= start <= size - _FEWEST_IN_A_KNOT:
            starts.append(start)
    knots = [ordered[:, 0]]
    highest = ordered[:, -1]
    for run in np.split(ordered, starts[1:], axis=1):
        # A run of ties must have their very value, which rounding could take from its mean.
        knot = run.mean(axis=1).clip(run[:, 0], run[:, -1])
        if (knots[-1] < knot).all() and (knot < highest).all():
            knots.append(knot)
    at, to = np.transpose([*knots, highest])
    return ReportingScale(at, to, float(ordered[1].std() / ordered[0].std()))


class _OfficialScores(NamedTuple):
    """A test's (candidate,) points, NaN for none, and where they come from."""

    points: np.ndarray
    origin: str


class _PairedScores:
    """Evenly spaced candidates of a fit or a scores store; all of them, unless there are many.

    method    How they were scored.
    theta     (candidate, trait) scores, NaN where none rests on an answer.
    official  By test: the published scores, or else those that INEP's rule gives the answers.
    """

    def __init__(self, tree: xr.DataTree) -> None:
        self._tree = tree
        scores = StoredScores(tree)
        self.url = tree.attrs["url"]
        self.design = scores.design
        self.method = stored.method_of(scores.stored.attrs)
        self._step = math.ceil(scores.stored.sizes["subject"] / _MOST)
        sampled = []
        for rows, block in scores.blocks(["mean"]):
            theta = np.where(measured(block), block["mean"].values, np.nan)
            sampled.append(theta[-rows.start % self._step :: self._step].copy())
        self.theta = np.concatenate(sampled)
        self.official: dict[str, _OfficialScores] = {}
        columns = columns_of(scores.stored)
        for test in _TESTS:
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
        return scored_cohort(self._tree)

    def rescore(self, method: str) -> bool:
        """Score a fit's candidates by a `method`. Returns whether that could be done."""
        if method != self.method and self.cohort:
            rows = np.arange(0, self.cohort.size, self._step)
            self.theta = scores_by(method, self.url, self.cohort, rows)
            self.method = method
        return method == self.method

    def tests_of(self, trait: int) -> list[str]:
        """The tests with official scores that a trait stands for: by name, or else by its items."""
        design = self.design
        if design.traits[trait] in _TESTS:
            found = {design.traits[trait]}
        elif trait >= design.n_first:
            children = design.graph.child[design.parent == trait].tolist()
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
        return items | {_ESSAY: [name for name in COMPETENCES if name in self.cohort.items]}

    def _offer(self, test: str, points: np.ndarray, origin: str) -> None:
        if np.isfinite(points).sum() >= _FEWEST:
            self.official[test] = _OfficialScores(points.astype(float), origin)

    def _recompute(self, test: str) -> None:
        items = self._items[test]
        if test == _ESSAY:
            grid = essay_grid(self._about["year"])
            marks = self._sheets(items, grid.tolist())
            points = grid.take(marks, mode="clip").mean(axis=1) * 1000 / grid[-1]
            rated = (marks != MISSING).all(axis=1)
            self._offer(test, np.where(rated, points, np.nan), "the totals of the marks")
        elif (parameters := self._parameters(test)) is not None:
            points = _official_scores(test, parameters, self._sheets(items, [0, 1]))
            self._offer(test, points, "the scores from INEP's item parameters")

    def _parameters(self, test: str) -> np.ndarray | None:
        """(item, 3) INEP's, if they are known to give its scores."""
        if test == _ESSAY or not (items := self._items.get(test)):
            return None
        parameters = np.array([[self._about["items"][i][k] for k in "abc"] for i in items], float)
        is_explained = (self._about["year"], test) not in UNEXPLAINED
        is_complete = np.isfinite(parameters).mean() >= _WITH_PARAMETERS
        return parameters if is_explained and is_complete else None

    def ends(self, test: str) -> np.ndarray:
        """The lowest and the highest official score: of a sheet all wrong, and of one all right."""
        if (parameters := self._parameters(test)) is None:
            possible = np.array(_NOMINAL_ENDS)
        else:
            absent = self._sheets(self._items[test], [0, 1], _SHEETS_FOR_ENDS) == MISSING
            extremes = [np.where(absent, MISSING, np.uint8(mark)) for mark in (0, 1)]
            possible = _official_scores(test, parameters, np.concatenate(extremes))
        points = np.append(possible, self.official[test].points)
        return np.array([np.nanmin(points), np.nanmax(points)])

    def _sheets(self, items: list[str], codes: list[int], most: int = _MOST) -> np.ndarray:
        assert self.cohort
        read = self.cohort.reader(items, [codes] * len(items))
        return read(np.arange(0, self.cohort.size, self._step)[:most])


def _official_scores(area: str, parameters: np.ndarray, sheets: np.ndarray) -> np.ndarray:
    """INEP's scores of (candidate, item) answers, a booklet's set of items at a time."""
    points = np.full(len(sheets), np.nan)
    for start in range(0, len(sheets), CHUNK):
        block = sheets[start : start + CHUNK]
        asked = np.ascontiguousarray(np.packbits(block != MISSING, axis=1))
        patterns = asked.view(f"V{asked.shape[1]}")[:, 0]
        _, firsts, form = np.unique(patterns, return_index=True, return_inverse=True)
        for k, first in enumerate(firsts):
            if (items := block[first] != MISSING).any():
                rows = np.flatnonzero(form == k)
                points[start + rows] = OfficialScorer(area, parameters[items])(
                    block[rows][:, items]
                )
    return points


class _ScaleLink(NamedTuple):
    """`ours` and `official` are (candidate,) points, both NaN where either is lacking."""

    curve: ReportingScale
    ours: np.ndarray
    official: np.ndarray
    tests: list[str]

    @property
    def is_of_an_area(self) -> bool:
        return len(self.tests) == 1 and self.tests[0] in AREAS


def enem_scales(tree: xr.DataTree, method: str | None = None) -> list[ReportingScale]:
    """A scale for each trait, with a note on it. A trait that cannot be linked gets NaN.

    For a fit, `method` links other scores than its own, if its cohort is at hand.
    """
    pairs = _pairs(tree)
    if method:
        pairs.rescore(method)
    found = {trait: _link(pairs, t) for t, trait in enumerate(pairs.design.traits)}
    links = {trait: link for trait, link in found.items() if isinstance(link, _ScaleLink)}
    if not links:
        raise InputError(_nothing_to_link(pairs, found))
    if pairs.url != tree.attrs["url"]:
        log.info("These scores are linked as those of %s, which has more candidates.", pairs.url)
    log.info(
        "On INEP's scale, and so comparable with the official scores: %s. A candidate's two scores "
        "still differ, since they come from different models.",
        some(list(links)),
    )
    areas = [link for link in links.values() if link.is_of_an_area]
    overall = {}
    if len(areas) > 1:
        overall["the official mean of the tests"] = np.mean([a.official for a in areas], axis=0)
        overall["our mean of the tests"] = np.mean([a.ours for a in areas], axis=0)

    scales: list[ReportingScale] = []
    for trait, link in found.items():
        if isinstance(link, str):
            log.warning("%s is not on INEP's scale, and is left empty: %s.", trait, link)
            scales.append(ReportingScale.linear(np.nan, np.nan))
            continue
        gaps = _gaps(link, overall if link.is_of_an_area else {})
        shift = _shift(gaps.values()) if link.is_of_an_area else 0.0
        log.info("%s: %s", trait, _note(pairs, link, gaps, shift))
        scales.append(_moved(link.curve, shift))
    return scales


def _pairs(tree: xr.DataTree) -> _PairedScores:
    """The store's own, or its fit's if the store has few."""
    pairs = _PairedScores(tree)
    if pairs.count >= _ENOUGH or not (url := fit_behind(tree)):
        return pairs
    fitted = _PairedScores(stored.open_scores(url))
    if fitted.count <= pairs.count:
        return pairs
    if fitted.rescore(pairs.method):
        return fitted
    log.warning(
        "The cohort of %s is not at hand, so these scores cannot take their link from it. Put it "
        "back at %s, or beside the fit.",
        *(url, stored.open_scores(url).attrs["cohort_url"]),
    )
    return pairs


def _link(pairs: _PairedScores, trait: int) -> _ScaleLink | str:
    """Or why there is none."""
    if not (tests := pairs.tests_of(trait)):
        return "it stands for no test with official scores or sound item parameters"
    theta = pairs.theta[:, trait]
    if np.isnan(theta).all():
        return "nobody has a score on it"
    official = np.mean([pairs.official[test].points for test in tests], axis=0)
    both = np.isfinite(theta) & np.isfinite(official)
    if both.sum() < _FEWEST:
        return f"{both.sum()} candidates have both scores, and a link needs {_FEWEST}"
    varied = np.ptp(theta[both]) > 0 and np.ptp(official[both]) > 0
    correlation = np.corrcoef(theta[both], official[both])[0, 1] if varied else 0.0
    if correlation < _LEAST_CORRELATION:
        return f"its scores correlate with the official ones at only {correlation:.2f}"
    lowest, highest = np.mean([pairs.ends(test) for test in tests], axis=0)
    curve = equipercentile(theta[both], official[both])._replace(ends=(lowest, highest))
    ours, official = np.where(both, [curve(theta), official], np.nan)
    return _ScaleLink(curve, ours, official, tests)


def _gaps(link: _ScaleLink, overall: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Ours less official in the best quarter, by what picks it. The first matter most."""
    own = {
        "the official score": link.official,
        "both": link.ours + link.official,
        "ours": link.ours,
    }
    gap = link.ours - link.official
    gaps = {}
    for name, criterion in (own | dict(overall)).items():
        if np.isfinite(criterion).sum() >= _FEWEST:
            gaps[name] = float(gap[criterion >= np.nanquantile(criterion, 0.75)].mean())
    return gaps


def _shift(gaps: Iterable[float]) -> float:
    """The least that brings as many gaps as it can within `_WIDEST_GAP`, from the first on."""
    low = -_LARGEST_SHIFT
    high = _LARGEST_SHIFT
    for gap in gaps:
        narrowed = max(low, -_WIDEST_GAP - gap), min(high, _WIDEST_GAP - gap)
        if narrowed[0] > narrowed[1]:
            break
        low, high = narrowed
    return min(max(0.0, low), high)


def _moved(curve: ReportingScale, shift: float) -> ReportingScale:
    """The shift fades out towards the first knot and the last, so that the curve still rises."""
    points = curve.points
    room = np.minimum(points - points[0], points[-1] - points)
    return curve._replace(points=points + shift * (room / (2 * _LARGEST_SHIFT)).clip(max=1))


def _note(pairs: _PairedScores, link: _ScaleLink, gaps: Mapping[str, float], shift: float) -> str:
    origins = " and ".join(dict.fromkeys(pairs.official[test].origin for test in link.tests))
    tests = ", ".join(link.tests)
    target = f"the mean of {origins} in {tests}" if link.tests[1:] else f"{origins} in {tests}"
    moved = f", then moved by {shift:+.1f}" if round(shift, 1) else ""
    listed = ", ".join(f"{gap + shift:+z.1f} by {name}" for name, gap in gaps.items())
    distance = np.abs(link.ours + shift - link.official)[np.isfinite(link.ours)]
    median, most = np.quantile(distance, [0.5, 0.95])
    return (
        f"linked by rank to {target}, on {len(distance):,} candidates{moved}, and kept within "
        f"{link.curve.ends[0]:.1f} to {link.curve.ends[1]:.1f}. Half of the single scores lie "
        f"within {median:.0f} points of the official ones and 95% within {most:.0f}; "
        f"{np.mean(distance > _FAR_OFF):.1%} are over {_FAR_OFF} points off. "
        f"Ours less official in the best quarter, on average: {listed}."
    )


def _nothing_to_link(pairs: _PairedScores, reasons: Mapping[str, object]) -> str:
    if pairs.official:
        cause = "; ".join(f"for {trait}, {reason}" for trait, reason in reasons.items()) + "."
    else:
        cause = (
            f"it takes {_FEWEST} candidates with official scores (columns such as official_MT), or "
            "a cohort with INEP's item parameters. `hmirt enem` keeps both."
        )
    if not pairs.cohort:
        cause += " The cohort is not at hand; if it has moved, put it beside these scores."
    return (
        f"{pairs.url} cannot be linked to INEP's scale: {cause} "
        "For a scale with no link, give a mean and an SD, such as 500/100."
    )
