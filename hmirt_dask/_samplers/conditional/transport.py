"""A step for λ that carries each subject's traits along, and the gradient that guides it.

Each subject has a frozen Gaussian approximation to its likelihood, exp(Σ h θ - d θ² / 2) over the
first-level traits. Under it and the tree prior, ε is an affine function of independent standard
normals u, found by one pass up the tree and one down. Holding u while λ changes keeps θ where the
responses put it. With k = 1 / (1 + τ² d), the log density of (λ, u) is

    log-likelihood(θ) - |ε|² / 2 + Σ log(k) / 2.

The approximation decides only how far λ can go in one step, never the distribution. Arrays over
traits are (trait + 1, TILE): their last row is a root's parent.
"""

from abc import abstractmethod
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.design import Design
from hmirt_dask._model.population import residual_sd
from hmirt_dask._samplers.conditional.move import ChainState, Iteration, Move, ShardChain, symmetric
from hmirt_dask._samplers.conditional.subject_likelihood import (
    TraitPoint,
    new_point,
    subject_loglik,
)
from hmirt_dask._samplers.conditional.subjects import (
    GaussianLikelihood,
    MeasurementModel,
    ShardSubjects,
    Tile,
    tile_of,
)
from hmirt_dask._samplers.layout import KernelLayout
from hmirt_dask._samplers.protocol import Arrays
from hmirt_dask._simd.jit import kernel, routine
from hmirt_dask._simd.special import log
from hmirt_dask._simd.tiles import TILE, clear, copy, dot, rows
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import (
    FIXED_POINT,
    accumulate,
    fixed,
    load,
    reduce_sum_float64,
    sqrt,
    store,
)

_TARGET = 0.65
"""The acceptance rate that the step is tuned to."""

_LONGEST = 1.3
"""A step of 1 draws afresh from the local Gaussian; a longer one overshoots its centre."""


class Edges(NamedTuple):
    """λ and τ of each trait, as float32."""

    lam: np.ndarray
    tau: np.ndarray

    @classmethod
    def of(cls, lam: np.ndarray) -> "Edges":
        return cls(lam.astype(np.float32), residual_sd(lam).astype(np.float32))


class AnglePoint(NamedTuple):
    """The log posterior of the angles, and the proposal from there: root' (x - mean) ~ N(0, I)."""

    log_posterior: np.ndarray
    mean: np.ndarray
    root: np.ndarray

    def log_proposal(self, to: np.ndarray) -> np.ndarray:
        noise = np.einsum("cij,ci->cj", self.root, to - self.mean)
        return -(noise**2).sum(axis=1) / 2


class TreeMessages(NamedTuple):
    """d and h of all that lies at or below each trait, and its k."""

    d: np.ndarray
    h: np.ndarray
    shrink: np.ndarray


class TransportSums(NamedTuple):
    """Sums over subjects, in fixed point. On the driver the chain is their first axis.

    value     (1,) the log density with u held.
    gradient  By the angles; but from `joint_transport.try_paths`, by the paths.
    outer     (angle, angle) the lower triangle of the subjects' gradients' outer products.
    """

    value: np.ndarray
    gradient: np.ndarray
    outer: np.ndarray


class TransportWorkspace(NamedTuple):
    """With the log density's derivatives by θ, by the messages and by the angles arcsin λ."""

    point: TraitPoint
    messages: TreeMessages
    by_theta: np.ndarray
    by_messages: TreeMessages
    by_angles: np.ndarray


def tuned_langevin_step(step: np.ndarray, accepted: np.ndarray, it: Iteration) -> np.ndarray:
    return np.clip(step * it.tuning_factor(accepted, _TARGET, gain=0.5), 1e-3, _LONGEST)


class AngleStep(Move):
    """One Langevin step for all the angles whose sines are the correlations.

    Given θ, a correlation near 1 can hardly move, as the residuals pin it. Given the standardised
    residuals it can hardly move either, as the responses pin θ. Holding each subject's position
    within its own approximate posterior frees both. The step is preconditioned by the angles'
    information, and accepted on the exact density in those coordinates.
    """

    @property
    @abstractmethod
    def powers(self) -> np.ndarray:
        """(angle,) each angle's prior is its cosine to this power: 1 for a uniform sine."""

    @abstractmethod
    def sines(self, state: ChainState) -> np.ndarray:
        """(chain, angle)."""

    @abstractmethod
    def at_present(self, state: ChainState, it: Iteration) -> TransportSums: ...

    @abstractmethod
    def attempt(self, state: ChainState, it: Iteration, sines: np.ndarray) -> TransportSums:
        """The density with the subjects carried to `sines`. Nothing changes."""

    @abstractmethod
    def take(
        self, state: ChainState, it: Iteration, sines: np.ndarray, accepted: np.ndarray
    ) -> None:
        """Go to `sines` in the chains that `accepted` them, and carry the subjects there."""

    def first_tuning(self, start: ChainState, subjects: int) -> SimpleNamespace:
        """`step` is (chain,). `metric` (angle, angle) is the information on the angles."""
        metric = (1.0 + self.setup.subjects) * np.eye(len(self.powers))
        return SimpleNamespace(step=np.full(len(start.lam), 0.5), metric=metric)

    def apply(self, state: ChainState, it: Iteration) -> None:
        if not len(self.powers):
            return
        sines = self.sines(state)
        likelihood = self.at_present(state, it)
        if it.adapting:
            self._learn_metric(sines, likelihood.outer, it)
        angle = np.arcsin(sines)
        current = self._point(angle, likelihood)
        noise = it.rng.standard_normal((*angle.shape, 1))
        new_angle = current.mean + np.linalg.solve(current.root.swapaxes(1, 2), noise)[..., 0]
        inside = (np.abs(new_angle) < np.pi / 2 - 1e-7).all(axis=1)
        new_angle[~inside] = angle[~inside]

        proposed = self._point(new_angle, self.attempt(state, it, np.sin(new_angle)))
        hastings = proposed.log_proposal(angle) - current.log_proposal(new_angle)
        log_ratio = proposed.log_posterior - current.log_posterior + hastings
        accepted = it.accept(np.where(inside, log_ratio, -np.inf))
        if it.searching:
            # Far from the mode, the way back is so unlikely that even a good step would fail.
            accepted |= inside & (
                proposed.log_posterior > current.log_posterior + 2 * len(self.powers)
            )
        self.take(state, it, np.sin(new_angle), accepted)

        self.tuning.step = tuned_langevin_step(self.tuning.step, accepted, it)
        it.stats["accept_lambda"] = accepted.astype(float)

    def log_prior(self, angle: np.ndarray) -> np.ndarray:
        """(chain,) that of the sines, with the Jacobian of the change to angles."""
        return (self.powers * np.log(np.cos(angle))).sum(axis=1)

    def _point(self, angle: np.ndarray, likelihood: TransportSums) -> AnglePoint:
        step = self.tuning.step[:, None]
        metric = self.tuning.metric
        # The prior's gradient, -tan, is tempered where it would throw a sine of nearly 1 far away.
        tangent = np.sin(angle) * np.cos(angle) / (np.cos(angle) ** 2 + 0.5 / np.diag(metric))
        gradient = likelihood.gradient / FIXED_POINT - self.powers * tangent
        return AnglePoint(
            log_posterior=likelihood.value[:, 0] / FIXED_POINT + self.log_prior(angle),
            mean=angle + step * np.linalg.solve(metric, gradient.T).T,
            root=np.linalg.cholesky(metric) / np.sqrt(step * (2 - step))[..., None],
        )

    def _learn_metric(self, sines: np.ndarray, outer: np.ndarray, it: Iteration) -> None:
        """Average the information over chains and warm-up: afresh, it varies too fast near 1."""
        sizes, axes = np.linalg.eigh(symmetric(outer).mean(axis=0))
        prior = (1 + self.powers) / (1 - sines**2).mean(axis=0)
        now = axes * np.abs(sizes) @ axes.T + np.diag(prior)
        self.tuning.metric += (now - self.tuning.metric) * 4 / (4 + it.age)


class TransportedLambda(AngleStep):
    """The step for the free λ of a forest. It starts from the sums of the round before."""

    name = "transport"

    @classmethod
    def suits(cls, design: Design) -> bool:
        return design.graph.is_forest

    @property
    def _free(self) -> np.ndarray:
        return np.flatnonzero(self.design.free_lam)

    @property
    def powers(self) -> np.ndarray:
        return np.ones(len(self._free))

    def sines(self, state: ChainState) -> np.ndarray:
        return state.lam[:, self._free]

    def at_present(self, state: ChainState, it: Iteration) -> TransportSums:
        return self._likelihood(it.sums)

    def attempt(self, state: ChainState, it: Iteration, sines: np.ndarray) -> TransportSums:
        lam = state.lam.copy()
        lam[:, self._free] = sines
        it.send(try_lambda, values=state.values, old=Edges.of(state.lam), new=Edges.of(lam))
        return self._likelihood(it.collect("lambda"))

    def take(
        self, state: ChainState, it: Iteration, sines: np.ndarray, accepted: np.ndarray
    ) -> None:
        old = Edges.of(state.lam)
        lam = state.lam.copy()
        lam[np.ix_(accepted, self._free)] = sines[accepted]
        state.lam = lam
        it.send(_take_lambda, old=old, new=Edges.of(lam))

    def _likelihood(self, sums: Arrays) -> TransportSums:
        free = self._free
        return TransportSums(
            sums["value"], sums["gradient"][:, free], sums["outer"][:, free[:, None], free]
        )


def try_lambda(shard: ShardChain, *, values: np.ndarray, old: Edges, new: Edges) -> Arrays:
    sums = empty_transport_sums(shard.layout.traits)
    work = shard.cached(transport_workspace, shard.layout)
    try_edges(shard.model(values), old, new, shard.subjects, work, sums)
    return sums._asdict()


def _take_lambda(shard: ShardChain, *, old: Edges, new: Edges) -> None:
    if not np.array_equal(old, new):
        work = shard.cached(transport_workspace, shard.layout)
        take_edges(shard.layout.tree.parent, old, new, shard.subjects, work)


def transport_workspace(layout: KernelLayout) -> TransportWorkspace:
    by_theta, by_angles = rows(2, layout.traits + 1)
    messages, by_messages = (TreeMessages(*three) for three in rows(2, 3, layout.traits + 1))
    return TransportWorkspace(new_point(layout.tree), messages, by_theta, by_messages, by_angles)


def empty_transport_sums(traits: int) -> TransportSums:
    return TransportSums(*(np.zeros(shape, np.int64) for shape in (1, traits, (traits, traits))))


@kernel
def try_edges(
    model: MeasurementModel,
    old: Edges,
    new: Edges,
    subjects: ShardSubjects,
    work: TransportWorkspace,
    sums: TransportSums,
) -> None:
    """Add to `sums` the density after ε is carried from `old` to `new`. ε itself stays."""
    parent = model.tree.parent
    for number in range(len(subjects.eps)):
        tile = tile_of(subjects, number)
        copy(work.point.eps, tile.eps, len(parent))
        _carry(parent, old, new, tile, work, work.point.eps)
        subject_loglik(model, tile, work.point)
        differentiate(parent, new, work, tile.weights, sums)


@kernel
def take_edges(
    parent: np.ndarray, old: Edges, new: Edges, subjects: ShardSubjects, work: TransportWorkspace
) -> None:
    """Carry ε from `old` to `new`."""
    for number in range(len(subjects.eps)):
        _carry(parent, old, new, tile_of(subjects, number), work, subjects.eps[number])


@routine
def upward(
    parent: np.ndarray, edges: Edges, approximation: GaussianLikelihood, messages: TreeMessages
) -> None:
    d = messages.d
    h = messages.h
    first_level = len(approximation.d)
    copy(d, approximation.d, first_level)
    copy(h, approximation.h, first_level)
    for t in range(first_level, len(d)):
        clear(d[t], 0.0)
        clear(h[t], 0.0)
    for t in range(len(parent)):
        p = parent[t]
        lam = edges.lam[t]
        tau = edges.tau[t]
        for k in range(0, TILE, LANES):
            shrink = 1.0 / (1.0 + load(d[t], k) * tau * tau)
            store(messages.shrink[t], k, shrink)
            accumulate(d[p], k, load(d[t], k) * shrink * lam * lam)
            accumulate(h[p], k, load(h[t], k) * shrink * lam)


@routine
def _downward(
    parent: np.ndarray, edges: Edges, work: TransportWorkspace, residuals: np.ndarray, to_u: bool
) -> None:
    """Turn `residuals` from ε into u, or from u into ε. Also fills the point's θ."""
    messages = work.messages
    theta = work.point.theta
    clear(theta[-1], 0.0)
    for t in range(len(parent) - 1, -1, -1):
        lam = edges.lam[t]
        tau = edges.tau[t]
        for k in range(0, TILE, LANES):
            prior = load(theta[parent[t]], k) * lam
            shrink = load(messages.shrink[t], k)
            mean = (load(messages.h[t], k) - load(messages.d[t], k) * prior) * shrink * tau
            eps = load(residuals[t], k)
            if to_u:
                store(residuals[t], k, (eps - mean) / sqrt(shrink))
            else:
                eps = mean + eps * sqrt(shrink)
                store(residuals[t], k, eps)
            store(theta[t], k, prior + eps * tau)


@routine
def _carry(
    parent: np.ndarray, old: Edges, new: Edges, tile: Tile, work: TransportWorkspace, x: np.ndarray
) -> None:
    """Move the ε in `x` from the edges `old` to `new`, leaving the latter's messages and θ."""
    upward(parent, old, tile.approximation, work.messages)
    _downward(parent, old, work, x, np.bool_(True))
    upward(parent, new, tile.approximation, work.messages)
    _downward(parent, new, work, x, np.bool_(False))


@routine
def differentiate(
    parent: np.ndarray,
    edges: Edges,
    work: TransportWorkspace,
    weights: np.ndarray,
    sums: TransportSums,
) -> None:
    """Add a tile to `sums`, differentiating in reverse mode.

    A name ending in _ is the derivative by that quantity.
    """
    traits = len(parent)
    point, (ds, hs, shrinks), thetas_, (ds_, hs_, shrinks_), angles_ = work
    copy(thetas_, point.gradient, traits + 1)
    clear(ds_[-1], 0.0)
    clear(hs_[-1], 0.0)
    log_density = 0.0
    for k in range(0, TILE, LANES):
        terms = load(point.loglik, k)
        for t in range(traits):
            p = parent[t]
            lam = edges.lam[t]
            tau = edges.tau[t]
            d = load(ds[t], k)
            h = load(hs[t], k)
            shrink = load(shrinks[t], k)
            e = load(point.eps[t], k)
            above = load(point.theta[p], k)
            theta_ = load(thetas_[t], k)
            terms += (log(shrink) - e * e) * 0.5
            residual = h - d * above * lam
            eps_ = theta_ * tau - e
            residual_ = eps_ * shrink * tau
            prior_ = theta_ - residual_ * d
            accumulate(thetas_[p], k, prior_ * lam)
            store(hs_[t], k, residual_)
            store(ds_[t], k, -residual_ * above * lam)
            store(shrinks_[t], k, (eps_ * residual * tau + (eps_ * e + 1.0) / shrink) * 0.5)
            store(
                angles_[t], k, prior_ * above * tau - (theta_ * e + eps_ * shrink * residual) * lam
            )
        for t in range(traits - 1, -1, -1):
            p = parent[t]
            lam = edges.lam[t]
            tau = edges.tau[t]
            d = load(ds[t], k)
            h = load(hs[t], k)
            shrink = load(shrinks[t], k)
            above_d_ = load(ds_[p], k)
            above_h_ = load(hs_[p], k)
            shrink_ = load(shrinks_[t], k) + (above_d_ * d * lam + above_h_ * h) * lam
            spread_ = -shrink_ * shrink * shrink
            accumulate(ds_[t], k, above_d_ * shrink * lam * lam + spread_ * tau * tau)
            accumulate(hs_[t], k, above_h_ * shrink * lam)
            lam_ = (above_d_ * d * lam * 2.0 + above_h_ * h) * shrink
            accumulate(angles_[t], k, (lam_ - spread_ * d * lam * 2.0) * tau)
        log_density += reduce_sum_float64(terms * load(weights, k))
    sums.value[0] += fixed(log_density)
    ones = angles_[traits]
    clear(ones, 1.0)
    for t in range(traits):
        if parent[t] >= 0:
            sums.gradient[t] += fixed(dot(ones, angles_[t], weights))
            for r in range(t, traits):
                sums.outer[r, t] += fixed(dot(angles_[r], angles_[t], weights))
