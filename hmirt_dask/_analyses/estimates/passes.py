"""The order of work: a pilot sample, passes over everyone until the steps are short, the errors.

Everyone is one group with offsets of its own, so its results do not depend on the groups. Lists
have an entry for everyone, and then one for the groups if there are any.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from hmirt_dask._analyses.estimates import errors
from hmirt_dask._analyses.estimates.conditioning import (
    MEAN,
    SD,
    Conditioning,
    GroupedSubjects,
    GroupSums,
    Measurement,
)
from hmirt_dask._analyses.estimates.errors import SamplingDesign, ScaleChanges, UnitSums
from hmirt_dask._analyses.estimates.solution import GroupSolution, PilotSample
from hmirt_dask._analyses.groups import Groups
from hmirt_dask._analyses.scores.draws import Draws
from hmirt_dask._analyses.study import Chunk, Study
from hmirt_dask._errors import InputError, log, some
from hmirt_dask._progress import progress
from hmirt_dask._store.fit import cohort_of
from hmirt_dask._store.scores import items_under

_SAMPLED_TRAITS, _SAMPLED_ANSWERS = 80_000, 2**25
"""A sample's size times the first-level traits, and its answers. A larger one saves passes."""
_LEAST_RATE = 0.01
"""A very large cohort gets up to three such samples, which cost it far less than a pass."""
_FEWEST_SAMPLED = 32
"""Of each group. With fewer, its errors would rest more on how the others were measured."""
_MOST_PASSES, _STRAGGLERS = 10, 0.01
"""Passes end when at most this share of the groups is unsettled."""
_SAMPLE_GROWTH, _LEAST_FIRST_RATE = 16, 0.4
"""From such a sample, the step of one pass over everyone is usually short enough to be the last."""
_FEWEST_DRAWS, _MOST_DRAWS, _DRAWN_SHEETS = 16, 64, 2**18
"""Draws of the items: as many as make so many sheets. Of n, their SD is right to 1/√(2n)."""
_FURTHEST = 4.5
"""SDs from the fit's population. Further out, sheets are mostly all wrong or all right."""

_OUT_OF_RANGE = (
    "These lie so far out that the items hardly measure them, and their errors are too small. "
    "Check that no absence is coded as wrong answers"
)
_IN_ONE_CLUSTER = (
    "These lie almost wholly in one cluster of the design, so their errors treat their subjects "
    "as independent"
)


class GroupEstimates(NamedTuple):
    """With everyone as the first group, and the differences as the last statistic.

    table, variance  (group, trait, statistic), NaN where nobody answered.
    subjects         (group, trait) how many did.
    design           In words, what the errors rest on.
    """

    table: np.ndarray
    variance: np.ndarray
    subjects: np.ndarray
    design: str


def estimate_groups(
    study: Study,
    measurement: Measurement,
    draws: Draws,
    groups: Groups,
    sampling: SamplingDesign | None,
    reference: int,
) -> GroupEstimates:
    most = min(_SAMPLED_TRAITS // study.design.n_first, study.subjects_for(_SAMPLED_ANSWERS))
    rates = _sampling_rates(groups.sizes, most)
    first, *others = study.map(partial(measurement.read, groups, rates), "Reading a sample")
    sample = first.followed_by(others)
    everyone = sample.as_one()
    if len(sample.row) > 2 * most:
        everyone = everyone.take(np.random.default_rng(0).permutation(len(sample.row))[:most])
    with threadpool_limits(1), progress("Estimating on the sample", 3, show=study.show) as done:
        done(0)
        pilots = [PilotSample(measurement, everyone, groups.sizes.sum(keepdims=True))]
        done(1)
        if groups.by:
            pilots.append(PilotSample(measurement, sample, groups.sizes, pilots[0].solution))
        done(2)
        of_items = _from_items(study, measurement, draws, pilots, everyone, reference)
        done(3)
    starts = [pilot.solution for pilot in pilots]
    solutions, passed = _settle(study, measurement, groups, sampling, starts, rates)

    factor = 1.0
    words = "independent subjects"
    if sampling:
        factor, words = sampling.factor(UnitSums.merged(passed[0].cells), solutions[0].sums)
    usual = errors.normal_variances(measurement.population.unit, measurement.cuts)
    levels = zip(
        solutions, passed, of_items, (["everyone"], groups.labels), (0, reference), strict=False
    )
    parts = []
    for solution, sums, from_items, labels, base in levels:
        alone = errors.independent(solution, sums.influence_squares, usual)
        usual = alone[0] * solution.sums.subjects[0, :, None]  # Everyone's, for the groups.
        variance = errors.unrelated(alone, base)
        if sampling:
            arguments = solution, UnitSums.merged(sums.cells), sums.influence, alone
            variance, seen = errors.by_design(
                *arguments, units=sampling.units, factor=factor, reference=base
            )
            _warn(_IN_ONE_CLUSTER, labels, (seen < errors.LEAST_SEEN) & (solution.sums.total > 0))
        shifts = solution.offsets.values[:, : study.design.n_first]
        _warn(_OUT_OF_RANGE, labels, np.abs(shifts).max(axis=1) > _FURTHEST)
        answered = solution.sums.answered.astype(np.int64)
        table = np.where(answered[..., None] > 0, solution.table, np.nan)
        # Bessel's correction: an SD about the group's own mean lacks that mean's error.
        table[..., SD] = np.sqrt(table[..., SD] ** 2 + alone[..., MEAN])
        table = errors.with_difference(table, base)
        parts.append((table, np.where(np.isnan(table), np.nan, variance + from_items), answered))
    table, variance, answered = map(np.concatenate, zip(*parts, strict=True))
    return GroupEstimates(table, variance, answered, words)


def _sampling_rates(sizes: np.ndarray, most: int) -> np.ndarray:
    """(group,). What a step from a sample of n leaves is about 1 / n, against an error of 1 / √size
    in the end. So a group's share of the sample follows the root of its size."""
    wanted = np.clip(sizes.sum() * _LEAST_RATE, most, 3 * most)
    if sizes.sum() <= wanted:
        return np.ones(len(sizes))
    quota = np.maximum(wanted * np.sqrt(sizes) / np.sqrt(sizes).sum(), _FEWEST_SAMPLED)
    return np.minimum(quota / sizes.clip(1), 1.0)


def _from_items(
    study: Study,
    measurement: Measurement,
    every: Draws,
    pilots: list[PilotSample],
    everyone: GroupedSubjects,
    reference: int,
) -> list[np.ndarray]:
    """The variances that the items' uncertainty adds."""
    count = np.clip(_DRAWN_SHEETS // len(everyone.row), _FEWEST_DRAWS, _MOST_DRAWS)
    draws = every.centred(every.representative[:count])
    # The traits whose origin and unit these very subjects set in the fit.
    self_scaled = ~(items_under(study.design) @ study.design.fixed_item) & _was_fitted(study)
    table = pilots[0].solution.table
    changes = list(pilots[0].changes(draws))
    scale = ScaleChanges.of(table, changes, self_scaled)
    if self_scaled.any() and not everyone.sets_scale.all() and everyone.sets_scale.any():
        few = everyone.take(everyone.sets_scale)
        setters = PilotSample(measurement, few, np.array([len(few.row)]))
        scale = ScaleChanges.of(setters.solution.table, setters.changes(draws), self_scaled)
    cuts = measurement.cuts
    return [errors.from_items(table, changes, scale, cuts, 0)] + [
        errors.from_items(pilot.solution.table, pilot.changes(draws), scale, cuts, reference)
        for pilot in pilots[1:]
    ]


def _was_fitted(study: Study) -> bool:
    """The same table may be read again with other columns, which changes its fingerprint."""
    if study.is_fitted_cohort:
        return True
    try:
        fitted = cohort_of(study.fit).observed
    except InputError:
        return False
    return all(study.cohort.observed.get(item) == fitted.get(item) for item in study.design.items)


class _Iterate(NamedTuple):
    """What a pass needs of a `GroupSolution`, with its gain only if the errors are wanted."""

    offsets: np.ndarray
    counted: np.ndarray
    table: np.ndarray
    gain: np.ndarray | None


@dataclass
class _PassSums:
    """With Σ w × influence and Σ (w × influence)², both (group, trait, statistic)."""

    groups: GroupSums
    influence: np.ndarray
    influence_squares: np.ndarray
    cells: list[UnitSums] = field(default_factory=list)

    def blank(self, groups: int) -> "_PassSums":
        *sums, influence, squares = (np.zeros((groups, *x.shape[1:])) for x in self._arrays())
        return _PassSums(GroupSums(*sums), influence, squares)

    def add(self, present: np.ndarray, other: "_PassSums") -> None:
        """`other` has only the groups that are `present`."""
        for sums, more in zip(self._arrays(), other._arrays(), strict=True):
            sums[present] += more
        self.cells += other.cells
        if self.cells and sum(len(c.key) for c in self.cells) > 2 * len(self.cells[0].key):
            self.cells = [UnitSums.merged(self.cells)]

    def _arrays(self) -> list[np.ndarray]:
        return [*self.groups, self.influence, self.influence_squares]


def _settle(
    study: Study,
    measurement: Measurement,
    groups: Groups,
    sampling: SamplingDesign | None,
    solutions: list[GroupSolution],
    rates: np.ndarray,
) -> tuple[list[GroupSolution], list[_PassSums]]:
    """Unless the pilot had everyone, the first pass is on a larger sample, and not the last."""
    larger = np.clip(rates * _SAMPLE_GROWTH, _LEAST_FIRST_RATE, 1)
    for number in range(1, _MOST_PASSES + 1):
        is_whole = number > 1 or (rates == 1).all()
        iterates = [
            _Iterate(s.offsets.values, s.counted, s.table, s.gain() if is_whole else None)
            for s in solutions
        ]
        if is_whole:
            task = partial(_chunk_sums, measurement, groups, sampling, None, iterates)
        else:
            task = partial(_chunk_sums, measurement, groups, None, larger, iterates)
        passed: dict[int, _PassSums] = {}
        for reply in study.map(task, f"Estimating, round {number}"):
            for k, (present, part) in enumerate(reply):
                if k not in passed:
                    passed[k] = part.blank(len(iterates[k].table))
                passed[k].add(present, part)
        if not passed[0].groups.answered.any():
            raise InputError(f"{study.cohort.name} has no answer of anyone with a weight.")
        before = solutions
        solutions = [s.advanced(passed[k].groups) for k, s in enumerate(before)]
        unsettled = [s.unsettled(b) for s, b in zip(solutions, before, strict=True)]
        if is_whole and max(moving.mean() for moving in unsettled) <= _STRAGGLERS:
            break
    else:
        message = f"These estimates were still moving after {_MOST_PASSES} rounds"
        _warn(message, ["everyone", *groups.labels], np.concatenate(unsettled))
    return solutions, list(passed.values())


def _chunk_sums(
    measurement: Measurement,
    groups: Groups,
    sampling: SamplingDesign | None,
    rates: np.ndarray | None,
    iterates: list[_Iterate],
    chunk: Chunk,
) -> list[tuple[np.ndarray, _PassSums]]:
    """For each iterate, the groups that the chunk has, and their sums."""
    members = measurement.read(groups, rates, chunk)
    if not len(members.row):
        return []
    if sampling:
        units, coefficients = sampling.entries(members.row, members.weight)
    replies = []
    for subjects, at in zip((members.as_one(), members), iterates, strict=False):
        present, places = np.unique(subjects.group, return_inverse=True)
        renumbered = subjects._replace(group=places)
        given = Conditioning(measurement, renumbered, at.offsets[present], at.counted[present])
        scores, moments = given.posteriors()
        sums, residuals = given.sums(at.table[present], scores, moments)
        part = _PassSums(sums, *np.zeros((2, *sums.residuals.shape)))
        if at.gain is not None:
            influence = given.influences(scores, residuals, at.gain[present])
            weighted = influence * subjects.weight
            part = _PassSums(sums, given.sum(weighted), given.sum(weighted * weighted))
            if sampling:
                keys = subjects.group.astype(np.int64)[:, None] * sampling.units + units
                part.cells = [UnitSums.of(subjects, influence, keys, coefficients)]
        replies.append((present, part))
    return replies


def _warn(message: str, labels: list[str], chosen: np.ndarray) -> None:
    if chosen.any():
        log.warning("%s: %s.", message, some([labels[g] for g in np.flatnonzero(chosen)]))
