"""The order of work: a pilot sample, and then passes over each group until its steps are short.

Everyone is one group with offsets of its own, so its results do not depend on the groups. It is the
first *level*, and the groups, if there are any, are the second.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from hmirt_dask._analyses.estimates.conditioning import (
    Conditioning,
    GroupedSubjects,
    GroupSums,
    Measurement,
)
from hmirt_dask._analyses.estimates.errors import SamplingDesign, UnitSums, add_cells
from hmirt_dask._analyses.estimates.solution import PilotSample, picked
from hmirt_dask._analyses.estimates.survey import Survey
from hmirt_dask._analyses.study import Chunk
from hmirt_dask._errors import InputError
from hmirt_dask._progress import progress

_SAMPLED_TRAITS, _SAMPLED_ANSWERS = 80_000, 2**25
"""A sample's size times the first-level traits, and its answers. A larger one saves passes."""
_LEAST_RATE = 0.01
"""A very large cohort gets up to three such samples, which cost it far less than a pass."""
_FEWEST_SAMPLED = 32
"""Of each group. With fewer, its errors would rest more on how the others were measured."""
_MOST_PASSES = 12
_TOLERANCE, _STRAGGLERS, _OF_STRAGGLERS = 0.25, 0.01, 0.75
"""A group is settled within so many SEs. Such a share of the groups, and of the subjects, may be
left within the last, since further rounds for them would cost more than they gain."""
_LOOSER = 4
"""The offsets alone may be left so many times further off: a skill rests on far fewer answers."""
_SAMPLE_GROWTH, _LEAST_FIRST_RATE = 16, 0.4
"""From such a sample, the step of one pass over everyone is usually short enough to be the last."""
_EVERYONE_THINNED = 2
"""Beside groups, a large cohort takes one in so many of that sample for everyone."""
_HELD_SUBJECTS, _HELD_ANSWERS = 2**18, 2**26
"""Once no more are unsettled, they stay in memory, and the cohort is not read again."""
_FURTHEST = 4.5
"""SDs from the fit's population. Further out, sheets are mostly all wrong or all right."""

_OUT_OF_RANGE = (
    "These lie so far out that the items hardly measure them, and their errors are too small. "
    "Check that no absence is coded as wrong answers"
)


@dataclass
class PassSums:
    """With Σ w × influence and Σ (w × influence)², both (group, trait, statistic)."""

    groups: GroupSums
    influence: np.ndarray
    influence_squares: np.ndarray
    cells: list[UnitSums] = field(default_factory=list)

    @classmethod
    def zeros(cls, like: GroupSums) -> "PassSums":
        return cls(GroupSums(*map(np.zeros_like, like)), *np.zeros((2, *like.residuals.shape)))

    def add(self, present: np.ndarray, other: "PassSums") -> None:
        """`other` has only the groups that are `present`."""
        for sums, more in zip(self._arrays(), other._arrays(), strict=True):
            sums[present] += more
        add_cells(self.cells, other.cells)

    def updated(self, groups: np.ndarray, other: "PassSums", units: int) -> "PassSums":
        """With the `other`'s for a mask of `groups`, in a design of so many `units`."""
        *sums, influence, squares = map(partial(picked, groups), self._arrays(), other._arrays())
        kept = [cells.take(~groups[cells.key // units]) for cells in self.cells]
        cells = [cells for cells in kept + other.cells if len(cells.key)]
        return PassSums(GroupSums(*sums), influence, squares, cells)

    def _arrays(self) -> list[np.ndarray]:
        return [*self.groups, self.influence, self.influence_squares]


_Reply = dict[int, tuple[np.ndarray, PassSums]]
"""By level, the active groups that a chunk has, and their sums."""


class _Iterate(NamedTuple):
    """What a pass needs of a `Level`, with its gain only if the errors are wanted."""

    stride: int
    active: np.ndarray
    offsets: np.ndarray
    counted: np.ndarray
    table: np.ndarray
    gain: np.ndarray | None


class Level:
    """Groups of these `sizes`, with their `solution` so far and the `sums` of their last pass.

    active  (group,) bool: it takes part in the next pass.
    """

    def __init__(self, pilot: PilotSample, sizes: np.ndarray) -> None:
        self.pilot = pilot
        self.sizes = sizes
        self.solution = pilot.solution
        self.sums = PassSums.zeros(pilot.solution.sums)
        self.active = sizes > 0

    def iterate(self, with_errors: bool, stride: int = 1) -> _Iterate:
        at = self.solution
        gain = at.gain() if with_errors and self.active.any() else None
        return _Iterate(stride, self.active, at.offsets.values, at.counted, at.table, gain)

    def advance(self, sums: PassSums, units: int, looseness: float | None) -> None:
        """By the `sums` of a pass over the active groups. With no `looseness`, none settles."""
        before = self.solution
        self.solution = before.updated(self.active, before.advanced(sums.groups))
        self.sums = self.sums.updated(self.active, sums, units)
        if looseness:
            remaining = np.where(self.active, self.solution.remaining(before) / looseness, 0.0)
            active = remaining > _TOLERANCE
            share = max(active.mean(), self.sizes[active].sum() / self.sizes.sum())
            self.active = active & (share > _STRAGGLERS or remaining.max() > _OF_STRAGGLERS)


def solve(survey: Survey, *, offsets_only: bool = False) -> list[Level]:
    """The levels, settled. With `offsets_only`, only the last is, and its sums lack the errors."""
    study = survey.study
    groups = survey.groups
    most = min(_SAMPLED_TRAITS // study.design.n_first, study.subjects_for(_SAMPLED_ANSWERS))
    rates = _sampling_rates(groups.sizes, most)
    levels = _pilots(survey, rates, most)
    if offsets_only and groups.by:
        levels[0].active[:] = False
    # Unless the pilot had everyone, the first pass is on a larger sample, and not the last.
    larger = np.clip(rates * _SAMPLE_GROWTH, _LEAST_FIRST_RATE, 1)
    room = min(_HELD_SUBJECTS, study.subjects_for(_HELD_ANSWERS))
    held: list[GroupedSubjects] = []
    for number in range(1, _MOST_PASSES + 1):
        is_whole = number > 1 or bool((rates == 1).all())
        with_errors = is_whole and not offsets_only
        wanted = np.where(levels[0].active | levels[-1].active, 1.0 if is_whole else larger, 0.0)
        is_thinned = not is_whole and groups.by and groups.sizes.sum() > _SAMPLE_GROWTH * most
        iterates = [levels[0].iterate(with_errors, _EVERYONE_THINNED if is_thinned else 1)]
        iterates += [level.iterate(with_errors) for level in levels[1:]]
        sampling = survey.sampling if with_errors else None
        read = partial(survey.measurement.read, groups, wanted)
        add_up = partial(_sums, survey.measurement, sampling, iterates)
        label = f"Estimating, round {number}"
        if not held and not levels[0].active.any() and number > 2 and groups.sizes @ wanted <= room:
            held = list(study.map(read, label))
        replies = map(add_up, held) if held else study.map(partial(_of_chunk, read, add_up), label)
        passed = [PassSums.zeros(level.solution.sums) for level in levels]
        for reply in replies:
            for k, (present, part) in reply.items():
                passed[k].add(present, part)
        if number == 1 and not passed[-1].groups.answered.any():
            raise InputError(f"{study.cohort.name} has no answer of anyone with a weight.")
        looseness = (_LOOSER if offsets_only else 1) if is_whole else None
        for level, sums in zip(levels, passed, strict=True):
            level.advance(sums, sampling.units if sampling else 1, looseness)
        if not any(level.active.any() for level in levels):
            break
    moving = f"These estimates were still moving after {_MOST_PASSES} rounds"
    for k, level in enumerate(levels):
        shifts = level.solution.offsets.values[:, : study.design.n_first]
        survey.warn(moving, level.active, everyone=k == 0)
        survey.warn(_OUT_OF_RANGE, np.abs(shifts).max(axis=1) > _FURTHEST, everyone=k == 0)
    return levels


def _sampling_rates(sizes: np.ndarray, most: int) -> np.ndarray:
    """(group,). What a step from a sample of n leaves is about 1 / n, against an error of 1 / √size
    in the end. So a group's share of the sample follows the root of its size."""
    wanted = np.clip(sizes.sum() * _LEAST_RATE, most, 3 * most)
    if sizes.sum() <= wanted:
        return np.ones(len(sizes))
    quota = np.maximum(wanted * np.sqrt(sizes) / np.sqrt(sizes).sum(), _FEWEST_SAMPLED)
    return np.minimum(quota / sizes.clip(1), 1.0)


def _pilots(survey: Survey, rates: np.ndarray, most: int) -> list[Level]:
    study = survey.study
    measurement = survey.measurement
    sizes = survey.groups.sizes
    first, *others = study.map(partial(measurement.read, survey.groups, rates), "Reading a sample")
    sample = first.followed_by(others)
    everyone = sample.as_one()
    if len(sample.row) > 2 * most:
        everyone = _evenly_weighted(everyone, most)
    with threadpool_limits(1), progress("Estimating on the sample", 2, show=study.show) as done:
        done(0)
        total = sizes.sum(keepdims=True)
        levels = [Level(PilotSample(measurement, everyone, total), total)]
        done(1)
        if survey.groups.by:
            levels.append(Level(PilotSample(measurement, sample, sizes, levels[0].solution), sizes))
        done(2)
    return levels


def _evenly_weighted(sample: GroupedSubjects, size: int) -> GroupedSubjects:
    """About so many, drawn in proportion to their weights. Small groups would fill a plain draw."""
    chance = np.minimum(size * sample.weight / sample.weight.sum(), 1)
    chosen = np.random.default_rng(0).random(len(chance)) < chance
    return sample._replace(weight=sample.weight / chance).take(chosen)


def _of_chunk(
    read: Callable[[Chunk], GroupedSubjects],
    add_up: Callable[[GroupedSubjects], _Reply],
    chunk: Chunk,
) -> _Reply:
    return add_up(read(chunk))


def _sums(
    measurement: Measurement,
    sampling: SamplingDesign | None,
    iterates: list[_Iterate],
    members: GroupedSubjects,
) -> _Reply:
    """Of some `members` of one chunk."""
    replies = {}
    for k, (subjects, at) in enumerate(zip((members.as_one(), members), iterates, strict=False)):
        active = at.active[subjects.group] & (np.arange(len(subjects.row)) % at.stride == 0)
        if not active.any():
            continue
        if not active.all():
            subjects = subjects.take(active)
        present, places = np.unique(subjects.group, return_inverse=True)
        renumbered = subjects._replace(group=places)
        given = Conditioning(measurement, renumbered, at.offsets[present], at.counted[present])
        scores, moments = given.posteriors()
        sums, residuals = given.sums(at.table[present], scores, moments)
        part = PassSums(sums, *np.zeros((2, *sums.residuals.shape)))
        if at.gain is not None:
            influence = given.influences(scores, residuals, at.gain[present])
            weighted = influence * subjects.weight
            part = PassSums(sums, given.sum(weighted), given.sum(weighted * weighted))
            if sampling:
                part.cells = [UnitSums.of(sampling, subjects, subjects.answered, influence)]
        replies[k] = present, part
    return replies
