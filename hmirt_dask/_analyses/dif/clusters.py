"""Each sampled cluster's influence on a group's items, from which their errors follow.

A school may have taught one item's topic, and then its pupils' answers to it are not independent.
What a school's ability does to all items alike is left in here, and `contrast.py` takes it out.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from hmirt_dask._analyses.dif.calibration import Calibration, GroupLikelihood
from hmirt_dask._analyses.groups import Groups
from hmirt_dask._analyses.study import Chunk, Study
from hmirt_dask._errors import InputError, log, some
from hmirt_dask._model.regression import NO_VALUE
from hmirt_dask._model.values import NameMatcher
from hmirt_dask._store.background import Column

_LOTS = 997
"""Subjects in no cluster are independent, so any way of dealing them into so many lots will do."""

_FEWEST = 1.5
"""A group with fewer effective clusters says nothing of how they differ."""


class ClusterInfluence(NamedTuple):
    """Of one group.

    change    (cluster, 2 × item) what each cluster adds to the items' u, and then to their v.
    clusters  How many equal ones would be as good.
    """

    change: sparse.csr_array
    clusters: float


def cluster_column(study: Study, name: str | None) -> Column | None:
    """As a user's option names it; by default the fit's, if it has one."""
    if name is None and (fitted := study.design.regression.cluster_column):
        if NameMatcher(study.cohort.columns).match(fitted):
            log.info('The errors allow for the clusters of "%s", as the fit did.', fitted)
            name = fitted
        else:
            log.warning('The data lack the fit\'s clusters, "%s": the errors ignore them.', fitted)
    return None if name is None else Column(study.cohort, name, "--cluster")


def cluster_influences(
    study: Study, groups: Groups, calibrated: list[Calibration], column: Column
) -> list[ClusterInfluence | None]:
    """From one pass over everyone. It is None for a group that lies in a single cluster."""
    counts = column.counts()
    counts.pop(NO_VALUE, None)
    if len(counts) < 2:
        raise InputError(f'--cluster: "{column.name}" has under two values in {study.cohort.name}.')
    task = _ClusterScores(groups, calibrated, column, pd.Index(list(counts), dtype=object))
    totals: dict[int, sparse.csr_array] = {}
    for reply in study.map(task, "Summing over clusters"):
        totals |= {g: totals[g] + sums if g in totals else sums for g, sums in reply.items()}
    found = [_influence(own, totals[g]) for g, own in enumerate(calibrated)]
    if alone := [label for label, own in zip(groups.labels, found, strict=True) if own is None]:
        log.warning(
            'These groups lie in a single cluster of "%s", or nearly, so their comparisons have '
            "the errors of independent subjects: %s.",
            *(column.name, some(alone)),
        )
    return found


def _influence(group: Calibration, sums: sparse.csr_array) -> ClusterInfluence | None:
    """Between items, what θ hides is what the linking takes out. So the complete information, and
    not each item's marginal one, turns the scores into changes."""
    weights = sums[:, [-1]].toarray()
    clusters = weights.sum() ** 2 / np.square(weights).sum()
    if clusters < _FEWEST:
        return None
    prior = np.eye(2) / group.items.prior_sd[:, None] ** 2
    # Centring on the group's own estimate costs one cluster.
    inverse = np.linalg.inv(group.sums.information + prior) * np.sqrt(clusters / (clusters - 1))
    blocks = [[sparse.diags_array(entry) for entry in row] for row in inverse.T]
    return ClusterInfluence(sums[:, :-1] @ sparse.block_array(blocks, format="csr"), clusters)


@dataclass
class _ClusterScores:
    """A chunk's (cluster, 2 × item + 1) sums for each group: of the scores, and of the weights."""

    groups: Groups
    calibrated: list[Calibration]
    column: Column
    labels: pd.Index

    def __call__(self, chunk: Chunk) -> dict[int, sparse.csr_array]:
        rows, group, weight = self.groups.members(chunk)
        if not len(rows):
            return {}
        cluster = self.column.codes(chunk.start, chunk.stop, self.labels)[rows - chunk.start]
        cluster = np.where(cluster < 0, len(self.labels) + rows % _LOTS, cluster)
        design = self.calibrated[0].items.design
        responses = chunk.reader(design).responses(rows)
        found = {}
        for g in np.unique(group).tolist():
            own = self.calibrated[g]
            is_member = group == g
            likelihood = GroupLikelihood(own.items, own.parameters, own.nodes)
            scores = likelihood.scores(responses.take(is_member))
            places = cluster[is_member], np.arange(scores.shape[0])
            shape = len(self.labels) + _LOTS, scores.shape[0]
            join = sparse.csr_array((weight[is_member] * self.groups.scale[g], places), shape)
            found[g] = sparse.hstack([join @ scores, join.sum(axis=1)[:, None]], format="csr")
        return found
