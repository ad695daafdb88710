"""The order of work: a sample, passes over everyone until the steps are short, and the errors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from hmirt_dask._analyses.estimates import errors
from hmirt_dask._analyses.estimates.basis import Basis
from hmirt_dask._analyses.estimates.conditioning import Measure
from hmirt_dask._analyses.estimates.designs import Sampling
from hmirt_dask._analyses.estimates.errors import Drift, Variances
from hmirt_dask._analyses.estimates.passes import Pass, Question, Tally
from hmirt_dask._analyses.estimates.people import People, Source, sample_size, sampling_rates
from hmirt_dask._analyses.estimates.pilot import Pilot
from hmirt_dask._analyses.estimates.solution import Solution
from hmirt_dask._analyses.estimates.statistics import normal_variances
from hmirt_dask._analyses.study import Chunk, over_chunks
from hmirt_dask._engine import Engine
from hmirt_dask._errors import InputError, log, some
from hmirt_dask._progress import progress

R = TypeVar("R")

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


class Findings(NamedTuple):
    """The `table` of statistics, their `variances`, and (group, trait) who answered."""

    table: np.ndarray
    variances: Variances
    subjects: np.ndarray


@dataclass(frozen=True)
class Study:
    """Everyone is one group with offsets of its own, so its results do not depend on `source.by`.

    Lists have an entry for everyone, and then one for the groups if there are any.
    """

    basis: Basis
    source: Source
    measure: Measure
    sampling: Sampling | None
    reference: int
    show: bool

    def run(self, engine: Engine, sizes: np.ndarray) -> tuple[list[Findings], str]:
        """The findings, and in words what their errors rest on. `sizes` are the groups'."""
        rates = sampling_rates(sizes, self.measure.design)
        read = partial(self.source.read, rates=rates)
        sample = People.joined(list(self._over_chunks(engine, read, "Reading a sample")))
        thinned = sample.as_one()
        if len(sample.row) > 2 * (most := sample_size(self.measure.design)):
            thinned = thinned.at(np.random.default_rng(0).permutation(len(sample.row))[:most])
        with threadpool_limits(1), progress("Estimating on the sample", 3, show=self.show) as done:
            done(0)
            pilots = [Pilot(self.measure, thinned, sizes.sum(keepdims=True))]
            done(1)
            if self.source.by:
                pilots.append(Pilot(self.measure, sample, sizes, pilots[0].solution))
            done(2)
            of_items = self._of_items(pilots, thinned)
            done(3)
        solutions, tallies = self._settled(engine, [p.solution for p in pilots], rates)

        factor = errors.factor_of(self.sampling, tallies[0]) if self.sampling else 1.0
        usual, found = normal_variances(self.measure.unit, self.measure.cuts), list[Findings]()
        for solution, tally, items in zip(solutions, tallies, of_items, strict=True):
            reference = self.reference if found else 0
            labels = self.source.labels if found else pd.Index(["everyone"])
            alone = errors.independent(solution, tally, usual)
            usual = alone[0] * tally.totals.subjects[0, :, None]  # Everyone's, for the groups.
            variances = errors.unrelated(alone, reference)
            if self.sampling:
                designed = errors.Designed(solution, tally, self.sampling.units, factor)
                variances = designed.variances(alone, reference)
                hidden = (designed.seen < errors.LEAST_SEEN) & (tally.totals.whole > 0)
                _warn(_IN_ONE_CLUSTER, labels[hidden])
            shifts = solution.offsets.values[:, : self.measure.design.n_first]
            _warn(_OUT_OF_RANGE, labels[np.abs(shifts).max(axis=1) > _FURTHEST])
            total, table = (
                Variances(*map(np.add, variances, items)),
                errors.unbiased(solution, alone),
            )
            found.append(Findings(table, total, tally.totals.answered.astype(np.int64)))
        return found, self.sampling.describe(factor) if self.sampling else "independent subjects"

    def _settled(
        self, engine: Engine, solutions: list[Solution], rates: np.ndarray
    ) -> tuple[list[Solution], list[Tally]]:
        """Unless the sample had everyone, the first pass is on a larger one, and not the last."""
        larger = np.clip(rates * _SAMPLE_GROWTH, _LEAST_FIRST_RATE, 1)
        for number in range(1, _MOST_PASSES + 1):
            may_end, before = number > 1 or (rates == 1).all(), solutions
            label = f"Estimating, round {number}"
            tallies = self._pass(engine, solutions, None if may_end else larger, label)
            solutions = [s.advanced(t.totals) for s, t in zip(before, tallies, strict=True)]
            shares = [s.unsettled(b).mean() for s, b in zip(solutions, before, strict=True)]
            if may_end and max(shares) <= _STRAGGLERS:
                break
        else:
            names = self.source.labels[solutions[-1].unsettled(before[-1])] if shares[1:] else []
            log.warning(
                "The estimates were still moving after %d rounds, for: %s.",
                _MOST_PASSES,
                some(["everyone"] * bool(shares[0]) + list(names)),
            )
        return solutions, tallies

    def _pass(
        self, engine: Engine, solutions: list[Solution], rates: np.ndarray | None, label: str
    ) -> list[Tally]:
        """Over a sample by these `rates`, or else over everyone and with the errors' sums."""
        questions = [
            Question(s.offsets.values, s.counted, s.table, s.gain() if rates is None else None)
            for s in solutions
        ]
        task = Pass(self.source, self.measure, self.sampling, questions, rates)
        tallies = list[Tally]()
        for reply in self._over_chunks(engine, task, label):
            for k, (present, part) in enumerate(reply):
                if k == len(tallies):
                    tallies.append(part.blank(len(questions[k].table)))
                tallies[k].add(present, part)
        if not tallies[0].totals.answered.any():
            raise InputError(f"{self.source.cohort.name} has no answer of anyone with a weight.")
        return tallies

    def _of_items(self, pilots: list[Pilot], everyone: People) -> list[Variances]:
        every, cuts = self.basis.draws, self.measure.cuts
        count = np.clip(_DRAWN_SHEETS // len(everyone.row), _FEWEST_DRAWS, _MOST_DRAWS)
        draws = every.centred(every.representative[:count])
        changes = list(pilots[0].under(draws))
        drift = Drift.of(pilots[0].solution.table, changes, self.basis.self_scaled)
        if self.basis.self_scaled.any() and 0 < everyone.sets_scale.mean() < 1:
            few = everyone.at(everyone.sets_scale)
            setters = Pilot(self.measure, few, np.array([len(few.row)]))
            drift = Drift.of(setters.solution.table, setters.under(draws), self.basis.self_scaled)
        return [errors.from_items(pilots[0].solution, changes, drift, cuts, 0)] + [
            errors.from_items(pilot.solution, pilot.under(draws), drift, cuts, self.reference)
            for pilot in pilots[1:]
        ]

    def _over_chunks(self, engine: Engine, task: Callable[[Chunk], R], label: str) -> Iterator[R]:
        return over_chunks(engine, task, self.source.cohort, label, self.show)


def _warn(message: str, groups: pd.Index) -> None:
    if len(groups):
        log.warning("%s: %s.", message, some(list(groups)))
