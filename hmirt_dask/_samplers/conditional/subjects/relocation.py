"""Gives subjects new means and SDs, and carries their traits along as `joint_transport.py` does.

A stand-in is held as a function of η. It is restated at every change, so that as a function of θ it
stays as warm-up left it. Here a `Background` is by tile, with the subjects as its last axis.
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._model.regression import Background, Coefficients
from hmirt_dask._samplers.conditional.subjects import joint_transport as joint
from hmirt_dask._samplers.conditional.subjects.likelihood import by_subject
from hmirt_dask._samplers.conditional.subjects.placed import measure, sd_of
from hmirt_dask._samplers.conditional.subjects.records import (
    LOG_SD,
    MEAN,
    Exam,
    Quadratic,
    Subjects,
    Tile,
    Tree,
    tile_of,
)
from hmirt_dask._samplers.conditional.subjects.traits import Recorded, add_to_moments
from hmirt_dask._samplers.conditional.subjects.transport import StandIn, standin_of
from hmirt_dask._simd.jit import kernel, routine
from hmirt_dask._simd.special import exp
from hmirt_dask._simd.tiles import (
    TILE,
    add_scaled,
    clear,
    copy,
    dot,
    multiply,
    rows,
)
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import fixed, load, store


class Relocation(NamedTuple):
    """The new float32 `coefficients` for the shard's `background` and `standins`."""

    coefficients: Coefficients
    background: Background
    standins: np.ndarray
    paths: np.ndarray


class Workspace(NamedTuple):
    """A tile's new `place` and `standin`, and `terms` (1 + 2 × trait, TILE) as in `Sums`."""

    carrying: joint.Workspace
    place: np.ndarray
    standin: StandIn
    terms: np.ndarray


class Sums(NamedTuple):
    """Of the weighted log density with the normals u held, in fixed point.

    by_group    (group, 1 + 2 × trait) its value, its gradient by the means, that by the log SDs.
    by_cluster  (cluster + 1, 1 + trait) the first two.
    by_term     (term, trait) its gradient by the slopes.
    outer       (group, 2 × trait, 2 × trait) of the subjects' gradients; or empty.
    """

    by_group: np.ndarray
    by_cluster: np.ndarray
    by_term: np.ndarray
    outer: np.ndarray


def workspace(tree: Tree, first_level: int) -> Workspace:
    return Workspace(
        carrying=joint.workspace(tree, first_level, 0),
        place=rows(2, first_level),
        standin=StandIn(*rows(2, first_level)),
        terms=rows(1 + 2 * first_level),
    )


@kernel
def attempt(exam: Exam, to: Relocation, subjects: Subjects, work: Workspace, sums: Sums) -> None:
    """Add to `sums` the density after the subjects are carried there. They themselves stay."""
    carrying, first_level = work.carrying, work.place.shape[1]
    point, adjoints, terms = carrying.point, carrying.adjoints, work.terms
    derivatives = Quadratic(point.gradient, carrying.information)
    for tile in range(len(subjects.eps)):
        copy(point.eps, subjects.eps[tile], len(to.paths))
        _restate(to, subjects, tile, work)
        _carry(to, tile, work, point.eps[: len(to.paths)])
        multiply(point.theta, to.paths, point.eps)
        here = tile_of(subjects, tile)
        there = Tile(here.responses, here.lists, work.place, here.measured)
        by_subject(exam, there, point.theta, point.loglik, derivatives, carrying.spare)
        joint.differentiate(
            carrying.plain, to.paths, work.standin, carrying.gaussian, point, adjoints
        )
        joint.log_density(point, carrying.gaussian.factor, terms[0])
        for f in range(first_level):
            for k in range(0, TILE, LANES):
                store(terms[1 + f], k, load(adjoints.by_origin[f], k) / sd_of(work.place, f, k))
            clear(terms[1 + first_level + f], 0.0)
            for t in range(len(to.paths)):
                add_scaled(terms[1 + first_level + f], to.paths[f, t], adjoints.by_paths[f, t])
        _add_up(to.background, tile, subjects.weights[tile], terms, sums)


@kernel
def take(to: Relocation, subjects: Subjects, carry: bool, work: Workspace) -> None:
    """Put the subjects there. Unless it is to `carry` them, their ε stay as they are."""
    first_level = work.place.shape[1]
    for tile in range(len(subjects.eps)):
        _restate(to, subjects, tile, work)
        if carry:
            _carry(to, tile, work, subjects.eps[tile])
        for half in range(2):
            copy(subjects.place[tile, half], work.place[half], first_level)
        copy(to.standins[tile, 0], work.standin.d, first_level)
        copy(to.standins[tile, 1], work.standin.h, first_level)


@kernel
def record(
    reported: Coefficients,
    background: Background,
    subjects: Subjects,
    kept: int,
    measured: np.ndarray,
    recorded: Recorded,
) -> None:
    """From η in `measured`, make there the θ that items see, and record those that are reported."""
    place = np.empty((2, measured.shape[1], TILE), np.float32)
    for tile in range(len(measured)):
        _locate(reported, background, tile, place)
        measure(place, measured[tile], recorded.theta[tile])
        add_to_moments(recorded, tile, kept)
        measure(subjects.place[tile], measured[tile], measured[tile])


@routine
def _locate(coefficients: Coefficients, who: Background, tile: int, place: np.ndarray) -> None:
    for t in range(place.shape[1]):
        for j in range(TILE):
            group, cluster = who.group[tile, j], who.cluster[tile, j]
            place[MEAN, t, j] = coefficients.mean[group, t] + coefficients.offsets[cluster, t]
            place[LOG_SD, t, j] = coefficients.log_sd[group, t]
        for term in range(len(coefficients.slopes)):
            add_scaled(place[MEAN, t], coefficients.slopes[term, t], who.terms[tile, term])


@routine
def _restate(to: Relocation, subjects: Subjects, tile: int, work: Workspace) -> None:
    """Fill the workspace's `place` and `standin`."""
    old, new, standin = subjects.place[tile], work.place, standin_of(to.standins, tile)
    _locate(to.coefficients, to.background, tile, new)
    for t in range(new.shape[1]):
        for k in range(0, TILE, LANES):
            growth = exp(load(new[LOG_SD, t], k) - load(old[LOG_SD, t], k))
            shift = (load(new[MEAN, t], k) - load(old[MEAN, t], k)) / sd_of(old, t, k)
            d = load(standin.d[t], k)
            store(work.standin.d[t], k, d * growth * growth)
            store(work.standin.h[t], k, (load(standin.h[t], k) - d * shift) * growth)


@routine
def _carry(to: Relocation, tile: int, work: Workspace, eps: np.ndarray) -> None:
    tree, gaussian = work.carrying.plain, work.carrying.gaussian
    joint.to_normals(tree, to.paths, standin_of(to.standins, tile), gaussian, eps)
    joint.from_normals(tree, to.paths, work.standin, gaussian, eps)


@routine
def _add_up(who: Background, tile: int, weights: np.ndarray, terms: np.ndarray, sums: Sums) -> None:
    first_level = sums.by_term.shape[1]
    for j in range(TILE):
        weight, group, cluster = np.float64(weights[j]), who.group[tile, j], who.cluster[tile, j]
        for r in range(len(terms) if weight else 0):
            term = fixed(weight * terms[r, j])
            sums.by_group[group, r] += term
            if r <= first_level:
                sums.by_cluster[cluster, r] += term
            for s in range(r if len(sums.outer) else 0):
                sums.outer[group, r - 1, s] += fixed(weight * terms[r, j] * terms[1 + s, j])
    for term in range(len(sums.by_term)):
        for f in range(first_level):
            sums.by_term[term, f] += fixed(dot(who.terms[tile, term], terms[1 + f], weights))
