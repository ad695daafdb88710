"""Each group's points on sets of items, against those that its members' abilities predict.

A subject's *residual* on a skill is their points less the posterior mean of the expected points,
given all their answers and their group's own distribution. If the model holds, it averages to 0 in
any group, however able. A group's result is the ratio of its residuals to its possible points.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from threadpoolctl import threadpool_limits

from hmirt_dask._analyses.estimates import errors
from hmirt_dask._analyses.estimates.conditioning import Conditioning, GroupedSubjects, ratio
from hmirt_dask._analyses.estimates.errors import SamplingDesign, UnitSums
from hmirt_dask._analyses.estimates.passes import Level, solve
from hmirt_dask._analyses.estimates.survey import Survey
from hmirt_dask._analyses.groups import Groups
from hmirt_dask._analyses.study import Chunk
from hmirt_dask._errors import InputError
from hmirt_dask._model.design import Parameters
from hmirt_dask._posterior.ep.sites import Answers
from hmirt_dask._posterior.marginals import MarginalGrid, nodes_for
from hmirt_dask._simd.jit import kernel

POSSIBLE, EARNED, RESIDUAL = range(3)
"""A subject's points n, x and r on a skill. A group's sums begin with those of w times each."""
_ANSWERED, _NN, _NR, _RR = range(3, 7)
"""Then come Σ 1 of those who answered, and Σ w² times n², n r and r²."""

_CELLS_AT_ONCE = 2**21
"""Subjects × skills."""
_MOST_ROWS = 4_000_000
"""Groups × skills. So many take about a gigabyte."""
_DRAWS, _DRAWN_SHEETS = 32, 2048
"""For the items' share of the error, which is then right to about an eighth."""


class SkillResults(NamedTuple):
    """(group, skill) with everyone as the first group. Results are shares of the possible points.

    hidden  Whether it is withheld.
    design  In words, what the errors rest on.
    """

    subjects: np.ndarray
    observed: np.ndarray
    difference: np.ndarray
    variance: np.ndarray
    hidden: np.ndarray
    design: str


class _Weights(NamedTuple):
    """`errors.WeightSums`, with the skills for traits, and their possible points as the weight."""

    total: np.ndarray
    total_squares: np.ndarray
    weight: np.ndarray


class _SkillSums(NamedTuple):
    """The groups that are `present`, their `sums` (group, skill, 7), and the design's `cells`."""

    present: np.ndarray
    sums: np.ndarray
    cells: list[UnitSums]


class _SkillScorer:
    """For the `members` (item, skill), given a `level`'s offsets, and the `items` at one draw.

    The expected points are averaged over the `curves`. Where an item's posterior is a bent ridge,
    the curve at the centre of its draws lies off all of theirs.
    """

    def __init__(
        self,
        survey: Survey,
        level: Level,
        members: csr_array,
        items: Parameters,
        curves: Sequence[Parameters],
    ) -> None:
        self._measurement = survey.measurement
        self._offsets = level.solution.offsets.values
        self._counted = level.solution.counted
        self._members = members
        design = survey.measurement.design
        nodes = nodes_for(design, survey.measurement.centre, level.pilot.sample.responses)
        self._grid = MarginalGrid(design, items, nodes)
        self._points = np.array(
            [(codes[-1] - codes[0], code - codes[0]) for codes in design.codes for code in codes],
            np.float32,
        )
        self._residuals = self._grid.empty_table()
        for draw in curves:
            self._residuals += self._residuals_on(MarginalGrid(design, draw, nodes)) / len(curves)

    def _residuals_on(self, grid: MarginalGrid) -> np.ndarray:
        """A table of each row's points less its item's expected points."""
        table = grid.empty_table()
        for rows, own, curves in grid.blocks():
            earned = self._points[rows, EARNED, None]
            table[rows] = earned - np.add.reduceat(earned * curves.probability, own.first)[own.item]
        return table

    def runs(self, subjects: GroupedSubjects) -> Iterator[tuple[GroupedSubjects, np.ndarray]]:
        """A few of them at a time, with their points (subject, skill, 3)."""
        skills = self._members.shape[1]
        by_row = self._members[self._grid.rows.item]
        labels = Answers(by_row.indptr.astype(np.int64), by_row.indices.astype(np.int32))
        step = max(_CELLS_AT_ONCE // skills, 1)
        for start in range(0, len(subjects.row), step):
            some = subjects.between(start, start + step)
            prior = Conditioning(self._measurement, some, self._offsets, self._counted).placement()
            points = np.zeros((len(some.row), skills, 3), np.float32)
            for sites in self._grid.marginals(some.responses, placement=prior):
                residuals = sites.average(self._residuals)
                _add_points(sites.subject, sites.answers, residuals, self._points, labels, points)
            yield some, points

    def chunk_sums(
        self, groups: Groups, sampling: SamplingDesign | None, chunk: Chunk
    ) -> _SkillSums:
        return self.sums(sampling, self._measurement.read(groups, None, chunk))

    def sums(self, sampling: SamplingDesign | None, subjects: GroupedSubjects) -> _SkillSums:
        present = np.unique(subjects.group)
        sums = np.zeros((len(present), self._members.shape[1], _RR + 1))
        cells = []
        for some, points in self.runs(subjects):
            _add_subjects(present.searchsorted(some.group), some.weight, points, sums)
            if sampling:
                residuals = points[..., RESIDUAL].T[None]
                cells.append(UnitSums.of(sampling, some, points[..., POSSIBLE], residuals))
        return _SkillSums(present, sums, cells)


def skill_results(survey: Survey, skills: Sequence[Sequence[int]]) -> SkillResults:
    """`skills` are sets of items, by their places in the fit."""
    groups = survey.groups
    if len(groups.labels) * len(skills) > _MOST_ROWS:
        raise InputError(
            f"{len(groups.labels):,} groups of --by and {len(skills):,} labels make over "
            f"{_MOST_ROWS:,} rows. Give fewer labels at a time with --items."
        )
    places = np.concatenate(skills), np.arange(len(skills)).repeat([*map(len, skills)])
    members = csr_array((np.ones(len(places[0])), places), (len(survey.study.answers), len(skills)))
    levels = solve(survey, offsets_only=True)
    draws = list(survey.draws.taken(survey.draws.representative[:_DRAWS]))
    scorer = _SkillScorer(survey, levels[-1], members, survey.measurement.centre, draws)
    task = partial(scorer.chunk_sums, groups, survey.sampling)
    sums = np.zeros((1 + len(groups.labels), len(skills), _RR + 1))
    cells: list[UnitSums] = []
    for present, part, more in survey.study.map(task, "Adding up the skills"):
        sums[1 + present] += part
        errors.add_cells(cells, more)
    sums[0] = sums[1:].sum(axis=0)

    possible = sums[..., POSSIBLE]
    difference = ratio(sums[..., RESIDUAL], possible)
    squares = sums[..., _RR] - 2 * difference * sums[..., _NR] + difference**2 * sums[..., _NN]
    own = ratio(squares, possible**2).clip(0)
    effective = ratio(possible**2, sums[..., _NN]).clip(1)
    variance = errors.leaning(own, own[0] * effective[0] / effective, effective)
    with threadpool_limits(1):
        of_items = _from_items(survey, levels[0], members, draws)
    if survey.was_fitted():  # Then so much of the items' error is these subjects' own.
        of_items = (of_items - own[0]).clip(0)
    variance, words = _by_design(survey, levels[-1], sums, cells, variance)
    rows = slice(None if groups.by else 1)
    subjects = sums[rows, :, _ANSWERED].astype(np.int64)
    found = ratio(sums[..., EARNED], possible), difference, variance + of_items
    observed, difference, variance = (np.where(subjects > 0, x[rows], np.nan) for x in found)
    return SkillResults(subjects, observed, difference, variance, survey.hidden(subjects), words)


def _by_design(
    survey: Survey, level: Level, sums: np.ndarray, cells: list[UnitSums], alone: np.ndarray
) -> tuple[np.ndarray, str]:
    """(group, skill) variances, from those of subjects sampled `alone`; and the design in words."""
    if not (sampling := survey.sampling):
        return alone, errors.INDEPENDENT
    of_groups = UnitSums.merged(cells)
    of_everyone = UnitSums.merged([of_groups._replace(key=of_groups.key % sampling.units)])
    # With everyone as the first group, the others' keys move up by one group.
    every = UnitSums.merged([of_everyone, of_groups._replace(key=of_groups.key + sampling.units)])
    totals = level.solution.sums.total, level.solution.sums.total_squares
    total, total_squares = (np.append(x.sum(), x) for x in totals)
    weights = _Weights(total, total_squares, sums[..., POSSIBLE])
    factor, words = sampling.factor(of_everyone, weights)
    variance, seen = errors.by_design(
        *(weights, every, sums[..., RESIDUAL, None], alone[..., None]),
        inverse_slopes=np.ones((len(total), 1, 1)),
        units=sampling.units,
        factor=factor,
        reference=0,
    )
    survey.warn_of_clusters(seen[:1], total[:1], everyone=True)
    if survey.groups.by:
        survey.warn_of_clusters(seen[1:], total[1:], everyone=False)
    return variance[..., 0], words


def _from_items(
    survey: Survey, everyone: Level, members: csr_array, draws: Sequence[Parameters]
) -> np.ndarray:
    """(skill,) the variance of everyone's result between draws of the items."""
    sample = everyone.pilot.sample
    few = sample.take(np.arange(0, len(sample.row), -(-len(sample.row) // _DRAWN_SHEETS)))
    results = []
    for items in draws:
        sums = _SkillScorer(survey, everyone, members, items, [items]).sums(None, few).sums[0]
        results.append(ratio(sums[:, RESIDUAL], sums[:, POSSIBLE]))
    return np.var(results, axis=0)


@kernel
def _add_points(
    subject: np.ndarray,
    answers: Answers,
    residuals: np.ndarray,
    by_row: np.ndarray,
    labels: Answers,
    points: np.ndarray,
) -> None:
    """From the sites' answers. `labels` lists each row's skills, and `by_row` has its points."""
    for site in range(len(subject)):
        own = points[subject[site]]
        for k in range(answers.starts[site], answers.starts[site + 1]):
            row = answers.rows[k]
            for entry in range(labels.starts[row], labels.starts[row + 1]):
                skill = labels.rows[entry]
                own[skill, POSSIBLE] += by_row[row, POSSIBLE]
                own[skill, EARNED] += by_row[row, EARNED]
                own[skill, RESIDUAL] += residuals[k]


@kernel
def _add_subjects(
    group: np.ndarray, weight: np.ndarray, points: np.ndarray, sums: np.ndarray
) -> None:
    for j in range(len(group)):
        own = sums[group[j]]
        for skill in range(points.shape[1]):
            n = weight[j] * points[j, skill, POSSIBLE]
            r = weight[j] * points[j, skill, RESIDUAL]
            own[skill, POSSIBLE] += n
            own[skill, EARNED] += weight[j] * points[j, skill, EARNED]
            own[skill, RESIDUAL] += r
            own[skill, _ANSWERED] += n > 0
            own[skill, _NN] += n * n
            own[skill, _NR] += n * r
            own[skill, _RR] += r * r
