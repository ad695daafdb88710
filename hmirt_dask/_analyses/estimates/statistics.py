"""The groups' table of statistics, with the variances from the subjects and from the items."""

from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from hmirt_dask._analyses.estimates import errors
from hmirt_dask._analyses.estimates.conditioning import MEAN, SD
from hmirt_dask._analyses.estimates.errors import ScaleChanges, UnitSums
from hmirt_dask._analyses.estimates.passes import Level, solve
from hmirt_dask._analyses.estimates.solution import PilotSample, picked
from hmirt_dask._analyses.estimates.survey import Survey
from hmirt_dask._progress import progress
from hmirt_dask._store.scores import items_under

_FEWEST_DRAWS, _MOST_DRAWS, _DRAWN_SHEETS = 16, 64, 2**18
"""Draws of the items: as many as make so many sheets. Of n, their SD is right to 1/√(2n)."""
_SLIGHT = 0.002
"""Where the items add so small a share to a group's variance, everyone's serves for its own."""


class GroupEstimates(NamedTuple):
    """With everyone as the first group, and the differences as the last statistic.

    table, variance  (group, trait, statistic), NaN where nobody answered.
    subjects         (group, trait) how many did.
    hidden           (group, trait) bool: withheld.
    reference        The number of that group, not counting everyone.
    design           In words, what the errors rest on.
    """

    table: np.ndarray
    variance: np.ndarray
    subjects: np.ndarray
    hidden: np.ndarray
    reference: int
    design: str


def group_statistics(survey: Survey, reference: int | None) -> GroupEstimates:
    levels = solve(survey)
    subjects = np.vstack([level.solution.sums.answered for level in levels]).astype(np.int64)
    hidden = survey.hidden(subjects, reference)
    if reference is None:
        reference = survey.default_reference(hidden[1:]) if survey.groups.by else 0
    with threadpool_limits(1), progress("Finding the items' share", show=survey.study.show):
        of_items = _from_items(survey, levels, reference)
    sampling = survey.sampling
    factor, words = errors.factor_of(sampling, levels[0].sums.cells, levels[0].solution.sums)
    usual = errors.normal_variances(survey.measurement.population.unit, survey.measurement.cuts)
    parts = []
    for level, from_items, base in zip(levels, of_items, (0, reference), strict=False):
        solution = level.solution
        alone = errors.independent(solution, level.sums.influence_squares, usual)
        usual = alone[0] * solution.sums.subjects[0, :, None]  # Everyone's, for the groups.
        variance = errors.unrelated(alone, base)
        if sampling:
            variance, seen = errors.by_design(
                *(solution.sums, UnitSums.merged(level.sums.cells), level.sums.influence, alone),
                inverse_slopes=solution.inverse_slopes(),
                units=sampling.units,
                factor=factor,
                reference=base,
            )
            survey.warn_of_clusters(seen, solution.sums.total, everyone=level is levels[0])
        table = np.where(solution.sums.answered[..., None] > 0, solution.table, np.nan)
        # Bessel's correction: an SD about the group's own mean lacks that mean's error.
        table[..., SD] = np.sqrt(table[..., SD] ** 2 + alone[..., MEAN])
        table = errors.with_difference(table, base)
        parts.append((table, np.where(np.isnan(table), np.nan, variance + from_items)))
    table, variance = map(np.concatenate, zip(*parts, strict=True))
    return GroupEstimates(table, variance, subjects, hidden, reference, words)


def _from_items(survey: Survey, levels: list[Level], reference: int) -> list[np.ndarray]:
    """The variances that the items' uncertainty adds."""
    design = survey.study.design
    pilot = levels[0].pilot
    everyone = pilot.sample
    count = np.clip(_DRAWN_SHEETS // len(everyone.row), _FEWEST_DRAWS, _MOST_DRAWS)
    draws = survey.draws.centred(survey.draws.representative[:count])
    # The traits whose origin and unit these very subjects set in the fit.
    self_scaled = ~(items_under(design) @ design.fixed_item) & survey.was_fitted()
    table = pilot.solution.table
    changes = list(pilot.changes(draws))
    scale = ScaleChanges.of(table, changes, self_scaled)
    if self_scaled.any() and not everyone.sets_scale.all() and everyone.sets_scale.any():
        few = everyone.take(everyone.sets_scale)
        setters = PilotSample(survey.measurement, few, np.array([len(few.row)]))
        scale = ScaleChanges.of(setters.solution.table, setters.changes(draws), self_scaled)
    cuts = survey.measurement.cuts
    variances = [errors.from_items(pilot.solution, changes, scale, cuts, 0)]
    for level in levels[1:]:
        share = (np.var(changes, axis=0)[..., MEAN] / table[..., SD] ** 2).max() * level.sizes
        large = (share > _SLIGHT) & (level.pilot.solution.sums.total > 0)
        own = level.pilot.changes(draws, large) if large.any() else changes
        each = (picked(large, common, its) for common, its in zip(changes, own, strict=True))
        variances.append(errors.from_items(level.solution, each, scale, cuts, reference))
    return variances
