"""The updates of expectation propagation (Minka 2001), with subjects in the vector lanes.

Each site is replaced in turn by the Gaussian C exp(shift η - precision η² / 2) that, times the
*cavity* (η's distribution without the site), has the same mass, mean and variance as the site
does (the *tilted* distribution). Only covariances are used, so a singular prior (λ = ±1) needs no
care.

A vector of subjects visits their sites in *slots*. In each, every lane has its own next site, if
that is of the slot's run. A lane that has none, or has converged, takes a step of exactly 0. So a
result depends on its own sheet alone.
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._model.design import MISSING
from hmirt_dask._model.items.families import PROBIT
from hmirt_dask._posterior.ep.sites import (
    NodeTable,
    SiteLists,
    SiteModel,
    probit_interval,
    sum_rows,
)
from hmirt_dask._posterior.ep.tilted import tilt_curve, tilt_probit, tilt_table
from hmirt_dask._simd.jit import inline, kernel, routine
from hmirt_dask._simd.special import log
from hmirt_dask._simd.tiles import aligned
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import (
    Lanes,
    load_row,
    maximum,
    minimum,
    reduce_max,
    sqrt,
    store_row,
    to_float32,
    to_float64,
    to_word,
    where,
)

CONVERGED = 0.08**2
"""After a sweep that moves no site's marginal further, in SDs, little is left to move."""

RATES = np.repeat([1.0, 0.6, 0.3], [5, 4, 12])
"""Of successive sweeps. Damping ends the swings that guessing can cause."""

ANSWERED, PRECISION, SHIFT, _SKEW, _CAVITY_MEAN, _CAVITY_VARIANCE, _LOG_MASS = range(7)
"""What a slot holds: the site, and of its last update the third cumulant over the variance cubed,
the cavity and the tilted mass."""
_LOWER, _UPPER, _FLOOR, _WEIGHT, _CATEGORY = range(5)
"""The answer in the slot of an item on several traits: `probit_interval`, and the category."""
_LOG_PARTITION, LOG_EVIDENCE, _CHANGE, _NARROWEST, _FURTHEST = range(5)


class Approximation(NamedTuple):
    """Each subject's Gaussian, and by entry the `precision` and `shift` of its sites.

    third          (subject, trait) cumulants, which the sites' own pass on to the traits.
    log_partition  The log integral of the prior times the sites, were each C equal to 1.
    change         The largest squared move in the last sweep, in posterior SDs.
    narrowest      The least variance of a tabulated site, and `furthest` the largest |mean| + 4 SD.
    """

    precision: np.ndarray
    shift: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    third: np.ndarray
    log_partition: np.ndarray
    log_evidence: np.ndarray
    change: np.ndarray
    narrowest: np.ndarray
    furthest: np.ndarray

    @classmethod
    def of_sites(
        cls, precision: np.ndarray, shift: np.ndarray, n: int, width: int
    ) -> "Approximation":
        """The rest is for `propagate` to fill."""
        mean, third = np.empty((2, n, width))
        return cls(precision, shift, mean, np.empty((n, width, width)), third, *np.empty((5, n)))


class Workspace(NamedTuple):
    """Room for one vector of subjects. Lanes come last, wherever they differ.

    site, item      (slot,) any one lane's. The item is that of a site on several traits.
    loadings        (slot, first-level trait, lane); `loads` is where any lane's is not 0.
    entry           (slot, lane) or -1; `cursor` (lane,) is each one's next.
    log_likelihood  (slot, node, lane) of the tabulated sites; `total` (node,) is one lane's.
    window          (slot, 2) the first of their nodes, and the one after the last.
    covariance      Its lower triangle.
    along           (trait, lane) the covariance of θ with one site's η.
    results         The last five of `Approximation`.
    """

    site: np.ndarray
    item: np.ndarray
    loadings: np.ndarray
    loads: np.ndarray
    entry: np.ndarray
    cursor: np.ndarray
    slots: np.ndarray
    answers: np.ndarray
    log_likelihood: np.ndarray
    total: np.ndarray
    window: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    third: np.ndarray
    along: np.ndarray
    results: np.ndarray

    @classmethod
    def of(cls, model: SiteModel, lists: SiteLists, table: NodeTable) -> "Workspace":
        sites, first = model.loadings.shape
        width = len(model.correlation)
        slots = min(sites, LANES * int(np.diff(lists.starts).max(initial=0)))
        return cls(
            site=np.empty(slots, np.int64),
            item=np.empty(slots, np.int64),
            loadings=aligned((slots, first, LANES), np.float64),
            loads=np.empty((slots, first), bool),
            entry=np.empty((slots, LANES), np.int64),
            cursor=np.empty(LANES, np.int64),
            slots=aligned((slots, _LOG_MASS + 1, LANES), np.float64),
            answers=aligned((slots, _CATEGORY + 1, LANES)),
            log_likelihood=aligned((first, len(table.nodes), LANES)),
            total=aligned(table.logs.shape[1:]),
            window=np.tile([0, len(table.nodes)], (first, 1)),
            mean=aligned((width, LANES), np.float64),
            covariance=aligned((width, width, LANES), np.float64),
            third=aligned((width, LANES), np.float64),
            along=aligned((width, LANES), np.float64),
            results=aligned((_FURTHEST + 1, LANES), np.float64),
        )


@kernel
def propagate(
    model: SiteModel,
    lists: SiteLists,
    table: NodeTable,
    placement: np.ndarray,
    subjects: np.ndarray,
    fewest: int,
    most: int,
    tolerance: float,
    found: Approximation,
    work: Workspace,
) -> None:
    """`converge` from the `subjects`' sites in `found`, and fill it.

    `placement` (subject, 2, trait) has the prior means and SDs, or no rows if they are 0 and 1.
    """
    for start in range(0, len(subjects), LANES):
        some = subjects[start : start + LANES]
        slots = _enter_sites(model, lists, table, some, found, work)
        _enter_prior(model.correlation, placement, some, work)
        converge(model, table.nodes, slots, fewest, most, tolerance, work)
        _leave(some, slots, work, found)


@routine
def converge(
    model: SiteModel,
    nodes: np.ndarray,
    slots: int,
    fewest: int,
    most: int,
    tolerance: float,
    work: Workspace,
) -> None:
    """Sweep until no squared move is above `tolerance`, within limits, and fill in the results."""
    _insert(slots, work)
    active = to_float64(1.0)
    for sweep in range(most):
        change = _sweep(model, nodes, slots, RATES[sweep] * active, work)
        change = where(active > 0.0, change, load_row(work.results, _CHANGE))
        store_row(work.results, _CHANGE, change)
        if sweep + 1 >= fewest:
            active = where(change > tolerance, active, 0.0)
            if reduce_max(active) == 0.0:
                break
    _summarise(model, slots, work)


@routine
def _enter_sites(
    model: SiteModel,
    lists: SiteLists,
    table: NodeTable,
    subjects: np.ndarray,
    found: Approximation,
    work: Workspace,
) -> int:
    """Merge the subjects' ascending lists of sites into slots, and count those."""
    none, first = model.loadings.shape
    run = none
    for lane, j in enumerate(subjects):
        work.cursor[lane] = lists.starts[j]
        if lists.starts[j] < lists.starts[j + 1]:
            run = min(run, model.run[lists.site[lists.starts[j]]])
    slot = 0
    while run < none:
        own = work.slots[slot]
        loadings = work.loadings[slot]
        for field in range(len(own)):
            store_row(own, field, 0.0)
        for u in range(first):
            store_row(loadings, u, 0.0)
        store_row(work.answers[slot], _CATEGORY, float(MISSING))
        following = none
        for lane, j in enumerate(subjects):
            entry = work.cursor[lane]
            work.entry[slot, lane] = -1
            if entry < lists.starts[j + 1] and model.run[lists.site[entry]] == run:
                work.site[slot] = site = lists.site[entry]
                work.entry[slot, lane] = entry
                own[ANSWERED, lane] = 1.0
                own[PRECISION, lane] = found.precision[entry]
                own[SHIFT, lane] = found.shift[entry]
                if site < first:
                    loadings[site, lane] = 1.0
                    sum_rows(lists, entry, table, work.total)
                    across = work.log_likelihood[slot]
                    for g in range(len(across)):
                        across[g, lane] = work.total[g]
                else:
                    for u in range(first):
                        loadings[u, lane] = model.loadings[site, u]
                    _enter_answer(model, lists.rows[lists.answer_starts[entry]], slot, lane, work)
                entry += 1
                work.cursor[lane] = entry
            if entry < lists.starts[j + 1]:
                following = min(following, model.run[lists.site[entry]])
        for u in range(first):
            work.loads[slot, u] = reduce_max(abs(load_row(loadings, u))) > 0.0
        run = following
        slot += 1
    return slot


@inline
def _enter_answer(model: SiteModel, row: int, slot: int, lane: int, work: Workspace) -> None:
    work.item[slot] = model.item[row]
    work.answers[slot, _CATEGORY, lane] = row - model.first[model.item[row]]
    for field, value in enumerate(probit_interval(model, row)):
        work.answers[slot, field, lane] = value


@routine
def _enter_prior(
    correlation: np.ndarray, placement: np.ndarray, subjects: np.ndarray, work: Workspace
) -> None:
    width = len(correlation)
    sd = work.along
    for t in range(width):
        store_row(work.mean, t, 0.0)
        store_row(work.third, t, 0.0)
        store_row(sd, t, 1.0)
    if len(placement):
        for lane, j in enumerate(subjects):
            for t in range(width):
                work.mean[t, lane] = placement[j, 0, t]
                sd[t, lane] = placement[j, 1, t]
    for t in range(width):
        for u in range(t + 1):
            value = correlation[t, u] * (load_row(sd, t) * load_row(sd, u))
            store_row(work.covariance, t * width + u, value)
    for field in range(len(work.results)):
        store_row(work.results, field, 0.0)


@routine
def _insert(slots: int, work: Workspace) -> None:
    """Multiply the prior by the sites. One too convex to go in before the others starts afresh."""
    for slot in range(slots):
        own = work.slots[slot]
        if reduce_max(abs(load_row(own, PRECISION)) + abs(load_row(own, SHIFT))) == 0.0:
            continue
        mean, variance = _marginal(slot, work)
        keep = load_row(own, PRECISION) * variance > -0.5
        store_row(own, PRECISION, where(keep, load_row(own, PRECISION), 0.0))
        store_row(own, SHIFT, where(keep, load_row(own, SHIFT), 0.0))
        _absorb(mean, variance, load_row(own, PRECISION), load_row(own, SHIFT), work)


@routine
def _sweep(model: SiteModel, nodes: np.ndarray, slots: int, rate: Lanes, work: Workspace) -> Lanes:
    """Update each site in turn, by a share `rate` of the full step. Returns the largest move."""
    largest = to_float64(0.0)
    for slot in range(slots):
        own = work.slots[slot]
        site = work.site[slot]
        mean, variance = _marginal(slot, work)
        m, v = _cavity(own, mean, variance)
        if site < model.loadings.shape[1]:
            window = work.window[slot]
            tilted = tilt_table(work.log_likelihood[slot], nodes[window[0] : window[1]], m, v)
        elif model.items.kind[work.item[slot]] == PROBIT:
            answer = work.answers[slot]
            lower = load_row(answer, _LOWER)
            upper = load_row(answer, _UPPER)
            floor = load_row(answer, _FLOOR)
            weight = load_row(answer, _WEIGHT)
            tilted = tilt_probit(m, v, lower, upper, floor, weight)
        else:
            category = to_word(load_row(work.answers[slot], _CATEGORY))
            tilted = tilt_curve(model, site, work.item[slot], category, m, v)
        log_mass, target, target_variance, third = tilted
        old = 1.0 / variance
        new = 1.0 / to_float64(target_variance)
        moves = rate * load_row(own, ANSWERED) > 0.0
        _set(own, _SKEW, moves, to_float64(third) * new * new * new)
        _set(own, _CAVITY_MEAN, moves, to_float64(m))
        _set(own, _CAVITY_VARIANCE, moves, to_float64(v))
        _set(own, _LOG_MASS, moves, to_float64(log_mass))
        # A combination that the prior leaves no room to vary has nothing to learn.
        moves = moves & (variance > 1e-8)
        precision = where(moves, rate * (new - old), 0.0)
        shift = where(moves, rate * (to_float64(target) * new - mean * old), 0.0)
        store_row(own, PRECISION, load_row(own, PRECISION) + precision)
        store_row(own, SHIFT, load_row(own, SHIFT) + shift)
        _absorb(mean, variance, precision, shift, work)
        gap = to_float64(target) - mean
        widening = 1.0 - new * variance
        largest = maximum(where(moves, gap * gap * old + 0.25 * widening * widening, 0.0), largest)
    return largest


@inline
def _set(slot: np.ndarray, field: int, lanes: Lanes, value: Lanes) -> None:
    store_row(slot, field, where(lanes, value, load_row(slot, field)))


@inline
def _marginal(slot: int, work: Workspace) -> tuple[Lanes, Lanes]:
    """The mean and variance of η. Fills `work.along`."""
    loadings = work.loadings[slot]
    along = work.along
    width = len(along)
    for t in range(width):
        store_row(along, t, 0.0)
    for u in range(len(loadings)):
        if work.loads[slot, u]:
            for t in range(width):
                covariance = load_row(work.covariance, max(t, u) * width + min(t, u))
                store_row(along, t, load_row(along, t) + load_row(loadings, u) * covariance)
    mean = to_float64(0.0)
    variance = to_float64(1e-12)
    for u in range(len(loadings)):
        if work.loads[slot, u]:
            mean = mean + load_row(loadings, u) * load_row(work.mean, u)
            variance = variance + load_row(loadings, u) * load_row(along, u)
    return mean, variance


@inline
def _cavity(slot: np.ndarray, mean: Lanes, variance: Lanes) -> tuple[Lanes, Lanes]:
    """η without the site. Where sites of negative precision leave it improper, a wide one."""
    precision = load_row(slot, PRECISION)
    wider = variance / maximum(1.0 - precision * variance, 1e-3 * variance)
    return to_float32(mean + wider * (precision * mean - load_row(slot, SHIFT))), to_float32(wider)


@inline
def _absorb(mean: Lanes, variance: Lanes, precision: Lanes, shift: Lanes, work: Workspace) -> None:
    """Multiply the Gaussian by exp(shift η - precision η² / 2), after `_marginal`."""
    along = work.along
    width = len(along)
    shrinkage = 1.0 / (1.0 + precision * variance)
    pull = (shift - precision * mean) * shrinkage
    for t in range(width):
        store_row(work.mean, t, load_row(work.mean, t) + pull * load_row(along, t))
        scaled = precision * shrinkage * load_row(along, t)
        for u in range(t + 1):
            at = t * width + u
            store_row(
                work.covariance, at, load_row(work.covariance, at) - scaled * load_row(along, u)
            )
    gain = _log_expectation(mean, variance, precision, shift)
    store_row(work.results, _LOG_PARTITION, load_row(work.results, _LOG_PARTITION) + gain)


@inline
def _log_expectation(mean: Lanes, variance: Lanes, precision: Lanes, shift: Lanes) -> Lanes:
    """log E exp(shift η - precision η² / 2), for a normal η."""
    shrinkage = 1.0 / (1.0 + precision * variance)
    gradient = shift - precision * mean
    log_shrinkage = to_float64(log(maximum(to_float32(shrinkage), 1e-30)))
    return 0.5 * (
        (shift + gradient) * mean + gradient * gradient * variance * shrinkage + log_shrinkage
    )


@routine
def _summarise(model: SiteModel, slots: int, work: Workspace) -> None:
    """Each site's third cumulant passes to each trait through the trait's regression on η."""
    log_evidence = load_row(work.results, _LOG_PARTITION)
    narrowest = to_float64(1e30)
    furthest = to_float64(0.0)
    for slot in range(slots):
        own = work.slots[slot]
        mean, variance = _marginal(slot, work)
        for t in range(len(work.along)):
            x = load_row(work.along, t)
            store_row(work.third, t, load_row(work.third, t) + load_row(own, _SKEW) * x * x * x)
        cavity = load_row(own, _CAVITY_MEAN), load_row(own, _CAVITY_VARIANCE)
        unscaled = _log_expectation(*cavity, load_row(own, PRECISION), load_row(own, SHIFT))
        log_evidence = log_evidence + (load_row(own, _LOG_MASS) - unscaled)  # That is log C.
        if work.site[slot] < model.loadings.shape[1]:
            answered = load_row(own, ANSWERED) > 0.0
            narrowest = where(answered, minimum(narrowest, variance), narrowest)
            furthest = where(
                answered, maximum(furthest, abs(mean) + 4.0 * sqrt(variance)), furthest
            )
    store_row(work.results, LOG_EVIDENCE, log_evidence)
    store_row(work.results, _NARROWEST, narrowest)
    store_row(work.results, _FURTHEST, furthest)


@routine
def _leave(subjects: np.ndarray, slots: int, work: Workspace, found: Approximation) -> None:
    for lane, j in enumerate(subjects):
        for slot in range(slots):
            entry = work.entry[slot, lane]
            if entry >= 0:
                found.precision[entry] = work.slots[slot, PRECISION, lane]
                found.shift[entry] = work.slots[slot, SHIFT, lane]
        covariance = found.covariance[j]
        for t in range(len(covariance)):
            found.mean[j, t] = work.mean[t, lane]
            found.third[j, t] = work.third[t, lane]
            for u in range(t + 1):
                covariance[t, u] = covariance[u, t] = work.covariance[t, u, lane]
        found.log_partition[j] = work.results[_LOG_PARTITION, lane]
        found.log_evidence[j] = work.results[LOG_EVIDENCE, lane]
        found.change[j] = work.results[_CHANGE, lane]
        found.narrowest[j] = work.results[_NARROWEST, lane]
        found.furthest[j] = work.results[_FURTHEST, lane]
