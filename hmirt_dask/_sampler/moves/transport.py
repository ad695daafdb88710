"""λ with X and Z integrated out, and θ carried along (see `_kernels/subjects/transport.py`)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hmirt_dask._kernels.subjects import transport
from hmirt_dask._kernels.subjects.records import Edges
from hmirt_dask._sampler.move import Move
from hmirt_dask._sampler.part import Part
from hmirt_dask._sampler.protocol import Arrays
from hmirt_dask._sampler.state import Iteration, State, symmetric
from hmirt_dask._vector.lanes import FIXED_POINT

_TARGET = 0.65
"""The acceptance rate that the step is tuned to."""

_LONGEST = 1.3
"""A step of 1 draws afresh from the local Gaussian; a longer one overshoots its centre."""


@dataclass
class Tuning:
    """`step` is (chain,). `metric` (free λ, free λ) is the information on the angles."""

    step: np.ndarray
    metric: np.ndarray


class _Point(NamedTuple):
    """The log posterior of the angles, and the proposal from there: root' (x - mean) ~ N(0, I)."""

    density: np.ndarray
    mean: np.ndarray
    root: np.ndarray

    def times_proposal(self, to: np.ndarray) -> np.ndarray:
        noise = np.einsum("cij,ci->cj", self.root, to - self.mean)
        return self.density - (noise**2).sum(axis=1) / 2


class TransportedLambda(Move):
    """Given θ, a λ near 1 can hardly move, as the residuals pin it. Given the standardised
    residuals it can hardly move either, as the responses pin θ. Holding each subject's position
    within its own approximate posterior frees both.

    All λ take one Newton-Langevin step in the angles arcsin λ, judged by Metropolis-Hastings on the
    exact density in those coordinates. It starts from the `Density` of the round before.
    """

    name = "transport"
    tuning: Tuning

    @property
    def _free(self) -> np.ndarray:
        return np.flatnonzero(self.layout.design.free_lam)

    def first_tuning(self, start: State, subjects: int) -> Tuning:
        metric = (1.0 + self.setup.subjects) * np.eye(len(self._free))
        return Tuning(np.full(len(start.lam), 0.5), metric)

    def apply(self, state: State, it: Iteration) -> None:
        free, edges = self._free, self.layout.edges
        if not len(free):
            return
        if it.adapting:
            self._learn_metric(state, it)
        angle = np.arcsin(state.lam[:, free])
        here = self._point(angle, it.sums)
        noise = it.rng.standard_normal((*angle.shape, 1))
        proposed = here.mean + np.linalg.solve(here.root.swapaxes(1, 2), noise)[..., 0]
        inside = (np.abs(proposed) < np.pi / 2 - 1e-7).all(axis=1)
        proposed[~inside] = angle[~inside]
        lam, old = state.lam.copy(), edges(state.lam)
        lam[:, free] = np.sin(proposed)

        it.send(try_edges, values=state.values.astype(np.float32), old=old, new=edges(lam))
        there = self._point(proposed, it.collect("lambda"))
        log_ratio = there.times_proposal(angle) - here.times_proposal(proposed)
        accepted = it.accept(np.where(inside, log_ratio, -np.inf))
        if it.searching:
            # Far from the mode, the way back is so unlikely that even a good step would fail.
            accepted |= inside & (there.density > here.density + 2 * len(free))
        state.lam = np.where(accepted[:, None], lam, state.lam)
        it.send(_take_edges, old=old, new=edges(state.lam))

        change = np.exp(it.learning_rate * (np.where(accepted, 1.0, 0.0) - _TARGET) / 2)
        self.tuning.step = np.clip(self.tuning.step * change, 1e-3, _LONGEST)
        it.stats["accept_lambda"] = accepted.astype(float)

    def _point(self, angle: np.ndarray, sums: Arrays) -> _Point:
        step, metric = self.tuning.step[:, None], self.tuning.metric
        gradient = sums["gradient"][:, self._free] / FIXED_POINT
        # The prior's gradient, -tan, is tempered where it would throw a λ of nearly 1 far away.
        prior = -np.sin(angle) * np.cos(angle) / (np.cos(angle) ** 2 + 0.5 / np.diag(metric))
        return _Point(
            density=sums["value"][:, 0] / FIXED_POINT + np.log(np.cos(angle)).sum(axis=1),
            mean=angle + step * np.linalg.solve(metric, (gradient + prior).T).T,
            root=np.linalg.cholesky(metric) / np.sqrt(step * (2 - step))[..., None],
        )

    def _learn_metric(self, state: State, it: Iteration) -> None:
        """Average the information over chains and warm-up: afresh, it varies too fast near 1."""
        free = self._free
        sizes, axes = np.linalg.eigh(symmetric(it.sums["outer"]).mean(axis=0)[free[:, None], free])
        prior = 2 / (1 - state.lam[:, free] ** 2).mean(axis=0)
        now = axes * np.abs(sizes) @ axes.T + np.diag(prior)
        self.tuning.metric += (now - self.tuning.metric) * 4 / (4 + it.age)


def try_edges(part: Part, *, values: np.ndarray, old: Edges, new: Edges) -> Arrays:
    traits, exam, standins = part.layout.traits, part.exam(values), part.fields["standin"]
    density, work = transport.no_density(traits), part.once(transport.workspace, traits)
    transport.try_edges(exam, old, new, part.subjects, standins, work, density)
    return density._asdict()


def _take_edges(part: Part, *, old: Edges, new: Edges) -> None:
    if not np.array_equal(old, new):
        parent, work = part.layout.tree.parent, part.once(transport.workspace, part.layout.traits)
        transport.take_edges(parent, old, new, part.subjects.eps, part.fields["standin"], work)
