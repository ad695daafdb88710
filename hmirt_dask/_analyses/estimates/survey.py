"""Who is described: the groups, how they were sampled, and which are too small to publish."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hmirt_dask._analyses.estimates.conditioning import Measurement, population_and_draws
from hmirt_dask._analyses.estimates.errors import (
    LEAST_SEEN,
    ClusterDesign,
    ReplicateDesign,
    SamplingDesign,
)
from hmirt_dask._analyses.groups import Groups
from hmirt_dask._analyses.study import Study
from hmirt_dask._errors import InputError, counted, log, some
from hmirt_dask._model import values
from hmirt_dask._model.design import Design
from hmirt_dask._model.regression import NO_VALUE
from hmirt_dask._store.fit import cohort_of

_FEWEST_IN_REFERENCE = 10
"""Every difference has the error of the reference, which for fewer is over a third of an SD."""

_IN_ONE_CLUSTER = (
    "These lie almost wholly in one cluster of the design, so their errors treat their subjects "
    "as independent"
)


class SurveyOptions:
    """A user's options, as far as they can be checked without the data."""

    def __init__(
        self,
        by: str | Sequence[str] | None,
        least: int | None,
        weight: str | None,
        jackknife: Sequence[str] | None,
        replicates: str | None,
        fay: float | None,
        cluster: str | None,
    ) -> None:
        self.by = () if by is None else values.names(by, "--by")
        if len(set(self.by)) < len(self.by):
            raise InputError(f"--by names a column twice: {some(self.by)}.")
        self.least = 0 if least is None else values.whole(least, "--least", 0, 10**9)
        options = {"weight": weight, "cluster": cluster, "replicates": replicates}
        self.named = {k: values.name(v, f"--{k}") for k, v in options.items() if v is not None}
        self.halves = () if jackknife is None else values.names(jackknife, "--jackknife")
        if jackknife is not None and (len(self.halves) != 2 or self.halves[0] == self.halves[1]):
            raise InputError("--jackknife takes two columns: the zone, and the half.")
        designs = {"jackknife": self.halves} | self.named
        given = [f"--{k}" for k in ("jackknife", "replicates", "cluster") if designs.get(k)]
        if len(given) > 1:
            raise InputError(f"Give only one of {' and '.join(given)}: each describes the design.")
        if fay is not None and replicates is None:
            raise InputError("--fay describes replicate weights. Give --replicates too.")
        self.fay = None if fay is None else values.number(fay, "--fay", 0, 0.99)

    def columns(self, design: Design) -> dict[str, Any]:
        """`needed` and `useful`, as `Study.open` takes them."""
        needed = dict.fromkeys(self.by, "--by") | dict.fromkeys(self.halves, "--jackknife")
        regression = design.regression
        return {
            "needed": needed | {name: f"--{k}" for k, name in self.named.items()},
            "useful": [*regression.predictors, *filter(None, [regression.weight_column])],
        }


class Survey:
    """A study's `groups`, their `sampling` design, and the `measurement` by the fit's `draws`.

    withheld  (group,) bool: too small to be published at all.
    """

    def __init__(self, study: Study, options: SurveyOptions) -> None:
        self.study = study
        self.least = options.least
        named = options.named
        self.groups = groups = Groups.named(study, options.by, named.get("weight"), keep_empty=True)
        self.weighted = groups.weight.name if groups.weight else ""
        if self.weighted and not groups.sizes.any():
            raise InputError(f'--weight: {study.cohort.name} has only 0 under "{self.weighted}".')
        if (size := groups.sizes.sum()) < self.least:
            raise InputError(
                f"--least {self.least} withholds everyone: {study.cohort.name} has only "
                f"{counted(size, 'subject')}."
            )
        self.withheld = groups.sizes < self.least
        if 0 < groups.sizes[self.withheld].sum() < self.least:
            log.info(
                "--least %d withholds groups that even together have fewer subjects. They are left "
                "out of everyone's rows too, from which their results could be worked out.",
                self.least,
            )
            groups.leave_out(self.withheld)
        self.sampling: SamplingDesign | None = None
        if "replicates" in named:
            self.sampling = ReplicateDesign(named["replicates"], groups.weight, options.fay)
        elif options.halves or "cluster" in named:
            self.sampling = ClusterDesign(study.cohort, *(options.halves or [named["cluster"]]))
        population, self.draws = population_and_draws(study)
        design = self.draws.design
        centre = self.draws.centre()
        no_cuts = np.empty((0, len(design.traits)))
        integrator = population.integrator(design, centre)
        self.measurement = Measurement(design, centre, integrator, population, no_cuts)

    def named_reference(self, label: object) -> int | None:
        """The number of the group that a user names, if any."""
        if label is None:
            return None
        if self.withheld[group := self.groups.reference(label)]:
            raise InputError(
                f'--reference: "{self.groups.labels[group]}" is withheld by --least {self.least}, '
                "and differences from it would give it away. Choose a larger group."
            )
        return group

    def default_reference(self, hidden: np.ndarray) -> int:
        """The first group, unless it is tiny or in part `hidden` (group, trait): then the largest.

        Where all groups are small, the first is as good as any.
        """
        sizes = self.groups.sizes
        whole = np.count_nonzero(hidden, axis=1) == 0
        if whole[0] and (sizes[0] >= _FEWEST_IN_REFERENCE or 2 * sizes[0] > sizes.max()):
            return 0
        named = np.array(self.groups.labels, object) != NO_VALUE
        return int(np.lexsort([-sizes, ~named, sizes == 0, ~whole, self.withheld])[0])

    def hidden(self, subjects: np.ndarray, spared: int | None = None) -> np.ndarray:
        """What is withheld, where so many `subjects` were measured. Both are (group, measure), with
        everyone before the groups.

        Everyone less the published groups is the withheld ones. If even together those are too
        few, the smallest of the others joins them, and the `spared` group last of all.
        """
        hidden = (subjects > 0) & (subjects < self.least)
        if self.groups.by:
            of_groups = hidden[1:]
            of_groups[self.withheld] = True
            together = (subjects[1:] * of_groups).sum(axis=0)
            exposed = np.flatnonzero((together > 0) & (together < self.least) & ~hidden[0])
            order = np.where(of_groups | (subjects[1:] == 0), np.inf, subjects[1:])
            if spared is not None:
                order[spared] += subjects[0]
            of_groups[order.argmin(axis=0)[exposed], exposed] = True
        return hidden

    def was_fitted(self) -> bool:
        """The same table may be read again with other columns, which changes its fingerprint."""
        study = self.study
        if study.is_fitted_cohort:
            return True
        try:
            fitted = cohort_of(study.fit).observed
        except InputError:
            return False
        return all(study.cohort.observed.get(i) == fitted.get(i) for i in study.design.items)

    def warn(self, message: str, chosen: np.ndarray, *, everyone: bool = False) -> None:
        """Name the `chosen` groups (a mask), or `everyone`. Of a withheld one, nothing is told."""
        labels = np.array(["everyone"] if everyone else self.groups.labels, object)
        if len(named := labels[chosen if everyone else chosen & ~self.withheld]):
            log.warning("%s: %s.", message, some(named.tolist()))

    def warn_of_clusters(self, seen: np.ndarray, total: np.ndarray, *, everyone: bool) -> None:
        """From how much the design has `seen` of groups with this `total` weight."""
        self.warn(_IN_ONE_CLUSTER, (seen < LEAST_SEEN) & (total > 0), everyone=everyone)
