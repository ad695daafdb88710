"""Expectation propagation for `LANES` sets of parameters at once, one in each lane.

The sets share the cost of finding their way through a subject's answers, and each starts from the
sites of a set nearby. Only probit items may load on several traits.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hmirt_dask._posterior.ep.sites import SiteLists, SiteModel, probit_interval
from hmirt_dask._posterior.ep.updates import (
    ANSWERED,
    CONVERGED,
    LOG_EVIDENCE,
    PRECISION,
    RATES,
    SHIFT,
    Workspace,
    converge,
)
from hmirt_dask._simd.jit import inline, kernel, routine
from hmirt_dask._simd.tiles import aligned
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import accumulate, load_row, store, store_row, to_float64

_FEWEST_SWEEPS = 2
"""The evidence is stationary in the sites, so its error is the square of what these leave."""


def in_lanes(tables: Sequence[np.ndarray], dtype: type) -> np.ndarray:
    """Side by side on a last axis. Spare lanes repeat the first."""
    lanes = aligned((*tables[0].shape, LANES), dtype)
    lanes[:] = np.stack([*tables, *[tables[0]] * (LANES - len(tables))], axis=-1)
    return lanes


class SiteModels(NamedTuple):
    """Several `SiteModel`s, in the lanes.

    correlation  (trait, trait, lane)
    loadings     (site, trait, lane)
    intervals    (row, field, lane) as `probit_interval` has them.
    """

    correlation: np.ndarray
    loadings: np.ndarray
    intervals: np.ndarray

    @classmethod
    def of(cls, models: Sequence[SiteModel]) -> "SiteModels":
        return cls(
            in_lanes([model.correlation for model in models], np.float64),
            in_lanes([model.loadings for model in models], np.float64),
            in_lanes([_intervals(model) for model in models], np.float32),
        )


class SubjectStarts(NamedTuple):
    """
    sites      (subject, site, 2) the precision and shift to start from.
    windows    (subject, trait, 2) the first node of a tabulated site, and how many it has.
    placement  (subject, 2, trait, lane) prior means and SDs; no rows if they are 0 and 1.
    weight     (subject,)
    """

    sites: np.ndarray
    windows: np.ndarray
    placement: np.ndarray
    weight: np.ndarray


@kernel
def _intervals(model: SiteModel) -> np.ndarray:
    found = np.empty((len(model.item), 4), np.float32)
    for row in range(len(found)):
        for field, value in enumerate(probit_interval(model, row)):
            found[row, field] = value
    return found


@kernel
def sum_rows_in_lanes(
    logs: np.ndarray, members: np.ndarray, offset: float, out: np.ndarray
) -> None:
    """Fill `out` (pattern, node, lane) with `offset` plus its `members` among the `logs`."""
    nodes = logs.shape[1]
    for pattern in range(len(members)):
        for g in range(nodes):
            total = to_float64(offset)
            for row in members[pattern]:
                if row >= 0:
                    total += load_row(logs, row * nodes + g)
            store(out, (pattern, g, 0), total)


@kernel
def add_log_evidence(
    model: SiteModel,
    sets: SiteModels,
    lists: SiteLists,
    nodes: np.ndarray,
    logs: np.ndarray,
    starts: SubjectStarts,
    work: Workspace,
    total: np.ndarray,
) -> None:
    """Add the subjects' weighted sum to `total` (lane,).

    `model` is that of any one set. `logs` (pattern, node, lane) has the rows that `lists` numbers
    after the items' own.
    """
    for j in range(len(starts.weight)):
        slots = lists.starts[j + 1] - lists.starts[j]
        for slot in range(slots):
            _enter_site(model, sets, lists, logs, starts, j, slot, work)
        _enter_priors(sets.correlation, starts.placement, j, work)
        converge(model, nodes, slots, _FEWEST_SWEEPS, len(RATES), CONVERGED, work)
        accumulate(total, 0, load_row(work.results, LOG_EVIDENCE) * starts.weight[j])


@routine
def _enter_site(
    model: SiteModel,
    sets: SiteModels,
    lists: SiteLists,
    logs: np.ndarray,
    starts: SubjectStarts,
    j: int,
    slot: int,
    work: Workspace,
) -> None:
    entry = lists.starts[j] + slot
    rows = lists.rows[lists.answer_starts[entry] : lists.answer_starts[entry + 1]]
    work.site[slot] = site = lists.site[entry]
    own = work.slots[slot]
    store_row(own, ANSWERED, 1.0)
    store_row(own, PRECISION, starts.sites[j, site, 0])
    store_row(own, SHIFT, starts.sites[j, site, 1])
    first = model.loadings.shape[1]
    for u in range(first):
        store_row(work.loadings[slot], u, load_row(sets.loadings[site], u))
        work.loads[slot, u] = model.loadings[site, u] != 0.0
    if site >= first:
        work.item[slot] = model.item[rows[0]]
        for field in range(sets.intervals.shape[1]):
            store_row(work.answers[slot], field, load_row(sets.intervals[rows[0]], field))
        return
    start = np.int64(starts.windows[j, site, 0])
    length = min(starts.windows[j, site, 1], logs.shape[1] - start)
    work.window[slot, 0] = start
    work.window[slot, 1] = start + length
    offset = start - len(model.item) * logs.shape[1]
    for g in range(length):
        total = load_row(logs, rows[0] * logs.shape[1] + offset + g)
        for k in range(1, len(rows)):
            total += load_row(logs, rows[k] * logs.shape[1] + offset + g)
        store_row(work.log_likelihood[slot], g, total)


@inline
def _enter_priors(correlation: np.ndarray, placement: np.ndarray, j: int, work: Workspace) -> None:
    width = len(correlation)
    for t in range(width):
        store_row(work.mean, t, 0.0)
        if len(placement):
            store_row(work.mean, t, load_row(placement[j, 0], t))
        for u in range(t + 1):
            value = load_row(correlation, t * width + u)
            if len(placement):
                value *= load_row(placement[j, 1], t) * load_row(placement[j, 1], u)
            store_row(work.covariance, t * width + u, value)
    for field in range(len(work.results)):
        store_row(work.results, field, 0.0)
