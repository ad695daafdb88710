"""An item's p-value and RMSD, from its answers and their probabilities given the other answers.

Given the others, an answer is a plain draw with its predicted probability. So the gaps between
observed and predicted counts, in bins that the other answers decide, are independent with known
variances, as in Orlando and Thissen's S-X². An item is taken as a series of steps: from each
category, a subject goes higher or does not. The steps are independent too, and add up.

The predictions come from a model that allows for the faults found in pairs and traits, which would
otherwise be blamed on single items.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import chdtrc, ndtri

from hmirt_dask._analyses.checks.pairs import ItemPairs
from hmirt_dask._analyses.checks.sample import Sample, separated
from hmirt_dask._analyses.checks.traits import TraitFinding
from hmirt_dask._model.design import Design
from hmirt_dask._model.items.families import FAMILIES
from hmirt_dask._model.prior import Prior
from hmirt_dask._model.responses import Responses
from hmirt_dask._posterior.ep.sites import Answers
from hmirt_dask._posterior.marginal_ml import MarginalML, Subtest, subtests_of, with_subtests
from hmirt_dask._posterior.marginals import LEAST_PROBABILITY, MarginalGrid, nodes_for
from hmirt_dask._simd.jit import kernel
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import broadcast, load, reduce_sum, store

EDGE = -3.0
WIDTH = 0.5
BINS = 12
"""Bin k starts at θ = EDGE + k WIDTH. The end bins hold all beyond."""

_GROSS_LEVEL = 1e-4
_GROSS_RMSD = 0.04
"""An item with a smaller p-value and a larger RMSD is too gross to help predict the others."""
_MOST_IGNORED = 0.25
"""The share of a trait's items, the worst first, that may be set aside so."""
_LEAST_VARIANCE = 4.0
"""Bins are merged until a count has this variance, and so is nearly normal."""
_SLACK = 3.0
"""Priors and a short run leave a fit a little off its own answers: by less than this many times
the variance that chance would."""


class _StepTables(NamedTuple):
    """With a row for each category of each item.

    first, last  (row,) the first and last rows of each row's item.
    inverse      (row, node) what divides the category out of a posterior.
    at_least     (row, node) the probability of it or a higher one.
    """

    nodes: np.ndarray
    first: np.ndarray
    last: np.ndarray
    inverse: np.ndarray
    at_least: np.ndarray


@dataclass(frozen=True)
class AdjustedModel:
    """The model against which single items are judged, in the categories of a `Sample`.

    grid         With the shapes of the populations that are not N(0, 1).
    pairs        (pair, 2) the items to separate.
    is_refitted  (item,) whether an item's values come from the sample instead of the fit.
    is_ignored   (item,) whether it misfits too grossly to help predict the others.
    """

    grid: MarginalGrid
    pairs: np.ndarray
    is_refitted: np.ndarray
    is_ignored: np.ndarray

    def step_sums(self, responses: Responses, seed: int | list[int]) -> np.ndarray:
        """(row, bin, 5) as `_add_steps` makes them."""
        asked = separated(responses, self.pairs, seed)
        given = asked.without(self.is_ignored) if self.is_ignored.any() else asked
        sums = np.zeros((len(self._tables.first), BINS, 5))
        for marginals in self.grid.marginals(given, asked):
            _add_steps(marginals.answers, marginals.weights, self._tables, sums)
        return sums

    @cached_property
    def _tables(self) -> _StepTables:
        grid = self.grid
        item = grid.rows.item
        inverse = grid.empty_table()
        at_least = grid.empty_table()
        for rows, _, curves in grid.blocks():
            inverse[rows] = 1 / (curves.probability + LEAST_PROBABILITY)
            at_least[rows] = curves.at_least + LEAST_PROBABILITY
        inverse[self.is_ignored[item]] = 1.0
        nodes = grid.nodes.astype(np.float32)
        return _StepTables(nodes, grid.rows.first[item], grid.rows.last[item], inverse, at_least)


@kernel
def _add_steps(
    answers: Answers, posteriors: np.ndarray, tables: _StepTables, sums: np.ndarray
) -> None:
    """Predict each answer from the subject's others, and add its steps to sums (row, bin, 5).

    The bin is that of the mean of θ given the other answers. A row sums over those who reached the
    category below it: 1, that mean, whether they went on, its probability p, and p (1 - p).
    """
    given_others = np.empty(posteriors.shape[1], np.float32)
    for j in range(len(posteriors)):
        for k in range(answers.starts[j], answers.starts[j + 1]):
            answer = answers.rows[k]
            masses = moments = broadcast(0.0)
            for g in range(0, len(given_others), LANES):
                mass = load(posteriors[j], g) * load(tables.inverse[answer], g)
                store(given_others, g, mass)
                masses += mass
                moments += mass * load(tables.nodes, g)
            reached = reduce_sum(masses)
            mean = reduce_sum(moments) / reached
            at = np.uint32(min(max((mean - EDGE) / WIDTH, 0.0), BINS - 1))
            for row in range(tables.first[answer] + 1, min(answer + 1, tables.last[answer]) + 1):
                masses = broadcast(0.0)
                for g in range(0, len(given_others), LANES):
                    masses += load(given_others, g) * load(tables.at_least[row], g)
                onward = reduce_sum(masses)
                p = min(onward / reached, 1.0)
                reached = onward
                sums[row, at, 0] += 1.0
                sums[row, at, 1] += mean
                sums[row, at, 2] += row <= answer
                sums[row, at, 3] += p
                sums[row, at, 4] += p - p * p


def adjusted_model(sample: Sample, pairs: ItemPairs, traits: list[TraitFinding]) -> AdjustedModel:
    """It allows for dependent pairs, the populations' shapes, and grossly misfitting items."""
    model = _adjusted(sample, pairs, traits, np.zeros(len(sample.in_bank), bool))
    # No item of a bank is on enough sheets to draw flags onto its neighbours.
    if sample.is_bank.all():
        return model
    sums = model.step_sums(sample.responses, sample.seed)
    p_value, rmsd = item_statistics(sample, model, sums, len(sample.responses))
    size = np.where((p_value < _GROSS_LEVEL) & (rmsd > _GROSS_RMSD), rmsd, 0.0)
    is_gross = np.zeros(len(size), bool)
    for items in map(np.flatnonzero, sample.design.loads.T[~sample.is_bank]):
        worst = items[np.argsort(-size[items])[: int(_MOST_IGNORED * len(items))]]
        is_gross[worst] |= size[worst] > 0
    return _adjusted(sample, pairs, traits, is_gross) if is_gross.any() else model


def _adjusted(
    sample: Sample, pairs: ItemPairs, traits: list[TraitFinding], is_ignored: np.ndarray
) -> AdjustedModel:
    design = sample.design
    kept = separated(sample.responses, pairs.dependent, sample.seed).without(is_ignored)
    subtests = [
        _adjusted_subtest(sample, subtest, traits[subtest.trait], pairs, kept)
        for subtest in subtests_of(design, sample.values)
    ]
    values = with_subtests(sample.values, subtests)
    after, before = (np.hstack([each.a, each.cuts]) for each in (values, sample.values))
    prior = Prior(shapes={s.trait: s.tilt for s in subtests if s.tilt is not None})
    return AdjustedModel(
        grid=MarginalGrid(design, values, nodes_for(design, values, sample.responses), prior),
        pairs=pairs.dependent,
        is_refitted=~np.isclose(after, before).all(axis=1),
        is_ignored=is_ignored,
    )


def _adjusted_subtest(
    sample: Sample, subtest: Subtest, finding: TraitFinding, pairs: ItemPairs, kept: Responses
) -> Subtest:
    """Items that were given, or learnt from others, stay: their values are what is checked.

    The population's mean and SD are then free, so that an abler cohort is no misfit.
    """
    is_learnt = sample.is_learnt
    tied = sample.design.tied
    has_pair = not sample.is_bank[subtest.trait] and np.isin(subtest.items, pairs.dependent).any()
    is_distorted = bool(finding.shape or has_pair)
    if is_learnt[subtest.items].all():
        if not is_distorted:
            return subtest
        if finding.refitted and not tied[subtest.items].any():
            return finding.refitted
    if (core := sample.core(subtest, kept)) is None:
        return subtest
    items = core.subtest.items
    free = is_learnt[items] & is_distorted & core.is_whole
    refit = MarginalML(core.subtest, core.answers, free, tied[items])
    return refit.subtest(refit.shaped(refit.start) if finding.shape else refit.normal())


def steps_by_item(design: Design, sums: np.ndarray) -> list[np.ndarray]:
    """Each item's (step, bin, 5) of `step_sums`. No step leads to a lowest category."""
    return [rows[1:] for rows in np.split(sums, np.cumsum(design.categories)[:-1])]


def item_statistics(
    sample: Sample, model: AdjustedModel, sums: np.ndarray, subjects: int
) -> tuple[np.ndarray, np.ndarray]:
    """(item,) p-values and RMSDs, from the `step_sums` of so many subjects."""
    design = sample.design
    # Values that were learnt from few subjects are off by more than so many could show by chance.
    behind = np.where(model.is_refitted, len(sample.responses), sample.study.fit.attrs["subjects"])
    ratio = np.where(design.fixed_item, 0.0, subjects / behind)
    inflation = np.where(sample.is_learnt, _SLACK * np.maximum(ratio, 1.0), 1 + ratio)

    parts = np.full((len(ratio), 4), np.nan)
    rmsd = np.full(len(ratio), np.nan)
    for i, steps in enumerate(steps_by_item(design, sums)):
        if steps.any():
            form = design.kinds[i], model.grid.values.c[i], design.tied[i]
            parts[i] = np.sum([_chi_squared(step, *form) for step in steps], axis=0)
            rmsd[i] = _rmsd(steps)
    of_form, form_freedom, of_values, values_freedom = parts.T
    p_value = chdtrc(form_freedom + values_freedom, of_form + of_values / inflation)
    # An item that was learnt from these answers is tested by its form, and its values count only
    # where they are far off.
    by_form = sample.is_learnt & (form_freedom > 0)
    p_value[by_form] = np.minimum(p_value[by_form], chdtrc(form_freedom[by_form], of_form[by_form]))
    return p_value, rmsd


def _chi_squared(sums: np.ndarray, kind: int, c: float, is_tied: bool) -> tuple[float, ...]:
    """A step's χ² and degrees of freedom in two parts: what no values would remove, and the rest.

    If the item's slope `is_tied` to others', a wrong one counts in the first.
    """
    count, theta_sum, observed, expected, variance = sums[sums[:, 0] > 0].T
    if not len(count):
        return 0.0, 0, 0.0, 0
    # How the expected counts would move with the item's cut, its slope and its asymptote.
    unguessed = ((expected / count - c) / (1 - c)).clip(1e-9, 1 - 1e-9)
    density = FAMILIES[kind].density_at(unguessed)
    derivatives = [count * density]
    if not is_tied:
        derivatives.append(theta_sum * density)
    if c:
        derivatives.append(count - expected)
    columns = np.column_stack([variance, observed - expected, *derivatives])
    merged = np.add.reduceat(columns, _merged_bins(variance))
    # A lone bin of rare answers would reach a large χ² too easily.
    scaled = merged[:, 1:] / np.sqrt(merged[:, :1].clip(_LEAST_VARIANCE))
    residuals = scaled[:, 0]
    directions = np.linalg.qr(scaled[:, 1:]).Q
    removable = np.square(residuals @ directions).sum()
    freedom = directions.shape[1]
    return max(residuals @ residuals - removable, 0.0), len(merged) - freedom, removable, freedom


def _merged_bins(variance: np.ndarray) -> list[int]:
    """Where each run of merged bins starts."""
    starts = [0]
    remaining = np.cumsum(variance[::-1])[::-1]
    for k in range(1, len(variance)):
        if min(remaining[starts[-1]] - remaining[k], remaining[k]) >= _LEAST_VARIANCE:
            starts.append(k)
    return starts


def _rmsd(steps: np.ndarray) -> float:
    """The root mean square gap between proportions, less chance, at the item's worst step."""
    count, _, observed, expected, variance = np.moveaxis(steps, -1, 0)
    excess = ((np.square(observed - expected) - variance) / count.clip(1)).sum(axis=1)
    return float(np.sqrt(excess.max(initial=0) / count[0].sum()))


def is_decreasing(steps: np.ndarray, level: float) -> bool:
    """Whether abler subjects, as their other answers tell, do worse. The item's curve has no say.

    Cochran and Armitage's trend must be negative at a one-sided `level`. A falling curve must also
    fit better than a rising one, since many a hard item dips before it climbs.
    """
    trend = variance = advantage = 0.0
    for step in steps:
        count, theta_sum, observed = step[step[:, 0] > 0, :3].T
        if not 0 < observed.sum() < count.sum():
            continue
        share = observed.sum() / count.sum()
        deviation = theta_sum / count - theta_sum.sum() / count.sum()
        trend += deviation @ observed
        variance += share * (1 - share) * (count @ deviation**2)
        rising = isotonic_regression(observed / count, weights=count).x
        falling = isotonic_regression(observed / count, weights=count, increasing=False).x
        explained = count @ ((falling - share) ** 2 - (rising - share) ** 2)
        advantage += explained / (share * (1 - share))
    return bool(trend < ndtri(level) * np.sqrt(variance) and advantage > 0)
