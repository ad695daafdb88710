"""Carries each subject's traits along with a change of λ, and differentiates the result.

Each subject has a frozen Gaussian stand-in for its likelihood, exp(Σ h θ - d θ² / 2) over the
first-level traits. Under it and the tree prior, ε is an affine function of independent standard
normals u, found by one pass up the tree and one down. Holding u while λ changes keeps θ where the
responses put it. With k = 1 / (1 + τ² d), the log density of (λ, u) is

    log-likelihood(θ) - |ε|² / 2 + Σ log(k) / 2.

The stand-in decides only how far λ can go in one step, never the distribution. Arrays over traits
are (trait + 1, TILE): their last row is a root's parent.
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._samplers.conditional.subjects.likelihood import by_subject
from hmirt_dask._samplers.conditional.subjects.records import (
    Edges,
    Exam,
    Quadratic,
    Subjects,
    tile_of,
)
from hmirt_dask._simd.jit import kernel, routine, view
from hmirt_dask._simd.special import log
from hmirt_dask._simd.tiles import TILE, clear, copy, dot, rows
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import accumulate, fixed, load, reduce_sum_float64, sqrt, store


class StandIn(NamedTuple):
    """A tile's d and h, each (first-level trait, TILE)."""

    d: np.ndarray
    h: np.ndarray


@view
def standin_of(standins: np.ndarray, tile: int) -> StandIn:
    """From a shard's field, (tile, 2, first-level trait, TILE)."""
    return StandIn(standins[tile, 0], standins[tile, 1])


class Messages(NamedTuple):
    """d and h of all that lies at or below each trait, and its k."""

    d: np.ndarray
    h: np.ndarray
    shrink: np.ndarray


class Point(NamedTuple):
    """A tile's ε and θ, with the log-likelihood (a row) and its gradient by θ."""

    eps: np.ndarray
    theta: np.ndarray
    loglik: np.ndarray
    gradient: np.ndarray


class Adjoints(NamedTuple):
    """The log density's derivatives by θ, by the three messages and by the angles arcsin λ."""

    theta: np.ndarray
    messages: Messages
    angles: np.ndarray


class Density(NamedTuple):
    """Sums over subjects in fixed point, with derivatives by the angles.

    value     (1,) the log density of (λ, u).
    gradient  (trait,)
    outer     (trait, trait) the lower triangle of the subjects' gradients' outer products.
    """

    value: np.ndarray
    gradient: np.ndarray
    outer: np.ndarray


class Workspace(NamedTuple):
    point: Point
    messages: Messages
    adjoints: Adjoints
    information: np.ndarray
    spare: np.ndarray


def new_point(traits: int) -> Point:
    return Point(rows(traits + 1), rows(traits + 1), rows(), rows(traits + 1))


def workspace(traits: int) -> Workspace:
    adjoints = Adjoints(rows(traits + 1), Messages(*rows(3, traits + 1)), rows(traits + 1))
    messages = Messages(*rows(3, traits + 1))
    return Workspace(new_point(traits), messages, adjoints, rows(traits, traits), rows())


def no_density(traits: int) -> Density:
    return Density(*(np.zeros(shape, np.int64) for shape in (1, traits, (traits, traits))))


@kernel
def try_edges(
    exam: Exam,
    old: Edges,
    new: Edges,
    subjects: Subjects,
    standins: np.ndarray,
    work: Workspace,
    sums: Density,
) -> None:
    """Add to `sums` the density after ε is carried from `old` to `new`. ε itself stays."""
    parent, there, messages = exam.tree.parent, work.point, work.messages
    derivatives = Quadratic(there.gradient, work.information)
    for tile in range(len(standins)):
        copy(there.eps, subjects.eps[tile], len(parent))
        _carry(parent, old, new, standin_of(standins, tile), messages, there.theta, there.eps)
        own, weights = tile_of(subjects, tile), subjects.weights[tile]
        by_subject(exam, own, there.theta, there.loglik, derivatives, work.spare)
        differentiate(parent, new, messages, there, weights, work.adjoints, sums)


@kernel
def take_edges(
    parent: np.ndarray,
    old: Edges,
    new: Edges,
    eps: np.ndarray,
    standins: np.ndarray,
    work: Workspace,
) -> None:
    """Carry `eps` (tile, trait, TILE) from `old` to `new`."""
    for tile in range(len(eps)):
        standin = standin_of(standins, tile)
        _carry(parent, old, new, standin, work.messages, work.point.theta, eps[tile])


@routine
def upward(parent: np.ndarray, edges: Edges, standin: StandIn, messages: Messages) -> None:
    d, h, first_level = messages.d, messages.h, len(standin.d)
    copy(d, standin.d, first_level)
    copy(h, standin.h, first_level)
    for t in range(first_level, len(d)):
        clear(d[t], 0.0)
        clear(h[t], 0.0)
    for t in range(len(parent)):
        p, lam, tau = parent[t], edges.lam[t], edges.tau[t]
        for k in range(0, TILE, LANES):
            shrink = 1.0 / (1.0 + load(d[t], k) * tau * tau)
            store(messages.shrink[t], k, shrink)
            accumulate(d[p], k, load(d[t], k) * shrink * lam * lam)
            accumulate(h[p], k, load(h[t], k) * shrink * lam)


@routine
def _downward(
    parent: np.ndarray,
    edges: Edges,
    messages: Messages,
    theta: np.ndarray,
    residuals: np.ndarray,
    to_normals: bool,
) -> None:
    """Turn `residuals` from ε into u, or from u into ε. Also fills `theta`."""
    clear(theta[-1], 0.0)
    for t in range(len(parent) - 1, -1, -1):
        lam, tau = edges.lam[t], edges.tau[t]
        for k in range(0, TILE, LANES):
            prior, shrink = load(theta[parent[t]], k) * lam, load(messages.shrink[t], k)
            mean = (load(messages.h[t], k) - load(messages.d[t], k) * prior) * shrink * tau
            eps = load(residuals[t], k)
            if to_normals:
                store(residuals[t], k, (eps - mean) / sqrt(shrink))
            else:
                eps = mean + eps * sqrt(shrink)
                store(residuals[t], k, eps)
            store(theta[t], k, prior + eps * tau)


@routine
def _carry(
    parent: np.ndarray,
    old: Edges,
    new: Edges,
    standin: StandIn,
    messages: Messages,
    theta: np.ndarray,
    eps: np.ndarray,
) -> None:
    """Move `eps` from the edges `old` to the edges `new`, leaving the latter's messages and θ."""
    upward(parent, old, standin, messages)
    _downward(parent, old, messages, theta, eps, np.bool_(True))
    upward(parent, new, standin, messages)
    _downward(parent, new, messages, theta, eps, np.bool_(False))


@routine
def differentiate(
    parent: np.ndarray,
    edges: Edges,
    messages: Messages,
    point: Point,
    weights: np.ndarray,
    adjoints: Adjoints,
    sums: Density,
) -> None:
    """Add a tile to `sums`, differentiating in reverse mode.

    A name ending in _ is the derivative by that quantity.
    """
    traits, theta, (ds, hs, shrinks) = len(parent), point.theta, messages
    thetas_, (ds_, hs_, shrinks_), angles_ = adjoints
    copy(thetas_, point.gradient, traits + 1)
    clear(ds_[-1], 0.0)
    clear(hs_[-1], 0.0)
    density = 0.0
    for k in range(0, TILE, LANES):
        terms = load(point.loglik, k)
        for t in range(traits):
            p, lam, tau = parent[t], edges.lam[t], edges.tau[t]
            d, h, shrink = load(ds[t], k), load(hs[t], k), load(shrinks[t], k)
            e, above, theta_ = load(point.eps[t], k), load(theta[p], k), load(thetas_[t], k)
            terms += (log(shrink) - e * e) * 0.5
            pull, eps_ = h - d * above * lam, theta_ * tau - e
            pull_ = eps_ * shrink * tau
            prior_ = theta_ - pull_ * d
            accumulate(thetas_[p], k, prior_ * lam)
            store(hs_[t], k, pull_)
            store(ds_[t], k, -pull_ * above * lam)
            store(shrinks_[t], k, (eps_ * pull * tau + (eps_ * e + 1.0) / shrink) * 0.5)
            store(angles_[t], k, prior_ * above * tau - (theta_ * e + eps_ * shrink * pull) * lam)
        for t in range(traits - 1, -1, -1):
            p, lam, tau = parent[t], edges.lam[t], edges.tau[t]
            d, h, shrink = load(ds[t], k), load(hs[t], k), load(shrinks[t], k)
            above_d_, above_h_ = load(ds_[p], k), load(hs_[p], k)
            shrink_ = load(shrinks_[t], k) + (above_d_ * d * lam + above_h_ * h) * lam
            spread_ = -shrink_ * shrink * shrink
            accumulate(ds_[t], k, above_d_ * shrink * lam * lam + spread_ * tau * tau)
            accumulate(hs_[t], k, above_h_ * shrink * lam)
            lam_ = (above_d_ * d * lam * 2.0 + above_h_ * h) * shrink
            accumulate(angles_[t], k, (lam_ - spread_ * d * lam * 2.0) * tau)
        density += reduce_sum_float64(terms * load(weights, k))
    sums.value[0] += fixed(density)
    ones = angles_[traits]
    clear(ones, 1.0)
    for t in range(traits):
        if parent[t] >= 0:
            sums.gradient[t] += fixed(dot(ones, angles_[t], weights))
            for r in range(t, traits):
                sums.outer[r, t] += fixed(dot(angles_[r], angles_[t], weights))
