"""λ and the roots' correlations, with θ carried along (`subjects/joint_transport.py`)."""

import numpy as np

from hmirt_dask._model import population
from hmirt_dask._model.design import Design
from hmirt_dask._model.population import (
    cholesky_from_partials,
    from_partials,
    partial_beta_shapes,
    to_partials,
)
from hmirt_dask._samplers.conditional.angle_step import AngleStep, Likelihood
from hmirt_dask._samplers.conditional.layout import Layout
from hmirt_dask._samplers.conditional.part import Part
from hmirt_dask._samplers.conditional.state import Iteration, State, symmetric
from hmirt_dask._samplers.conditional.subjects import joint_transport
from hmirt_dask._samplers.conditional.subjects.joint_transport import Change, Density, Workspace
from hmirt_dask._samplers.protocol import Arrays
from hmirt_dask._simd.vectors import FIXED_POINT

_NUDGE = 1e-7
"""The change of an angle by which the paths are differentiated. It shapes only the proposal."""


class TransportedLinks(AngleStep):
    """The step for a model with correlated roots: its free λ, then their partial correlations."""

    name = "joint_transport"

    @classmethod
    def suits(cls, design: Design) -> bool:
        return bool(design.correlated)

    @property
    def powers(self) -> np.ndarray:
        design = self.layout.design
        partials = 2 * partial_beta_shapes(len(design.correlated)) - 1
        return np.r_[np.ones(design.free_lam.sum()), partials]

    def sines(self, state: State) -> np.ndarray:
        return np.hstack([state.lam[:, self.layout.design.free_lam], to_partials(state.rho)])

    def current(self, state: State, it: Iteration) -> Likelihood:
        return self._likelihood(state, it, self.sines(state), moves=False)

    def information(self, it: Iteration) -> np.ndarray:
        return symmetric(it.sums["outer"]).mean(axis=0)

    def attempt(self, state: State, it: Iteration, sines: np.ndarray) -> Likelihood:
        return self._likelihood(state, it, sines, moves=True)

    def take(self, state: State, it: Iteration, sines: np.ndarray, accepted: np.ndarray) -> None:
        lam, partials = self._split(sines)
        change = self._change(state, sines, accepted)
        state.lam = np.where(accepted[:, None], lam, state.lam)
        state.rho = np.where(accepted[:, None], from_partials(partials), state.rho)
        it.send(_take_paths, change=change)

    def _likelihood(
        self, state: State, it: Iteration, sines: np.ndarray, *, moves: bool
    ) -> Likelihood:
        jacobian = self._jacobian(sines)
        wanted = slice(None if it.adapting and not moves else 0)
        it.send(
            _try_paths,
            values=state.values.astype(np.float32),
            change=self._change(state, sines, np.full(len(sines), moves)),
            jacobian=jacobian[:, wanted].astype(np.float32, order="C"),
        )
        sums = it.collect("correlations")
        gradient = np.einsum("caft,cft->ca", jacobian, sums["by_paths"])
        return Likelihood(sums["value"][:, 0] / FIXED_POINT, gradient / FIXED_POINT)

    def _change(self, state: State, sines: np.ndarray, moves: np.ndarray) -> Change:
        old, new = self.layout.paths(state), self._paths(sines)
        return Change(old.astype(np.float32), new.astype(np.float32), moves)

    def _split(self, sines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """λ, with the fixed ones in place, and the partial correlations."""
        design = self.layout.design
        free, partials = np.split(sines, [design.free_lam.sum()], axis=-1)
        lam = np.tile(np.where(design.fixed_lam, design.fixed.lam, 0.0), (*sines.shape[:-1], 1))
        lam[..., design.free_lam] = free
        return lam, partials

    def _paths(self, sines: np.ndarray) -> np.ndarray:
        (lam, partials), design = self._split(sines), self.layout.design
        paths = population.paths(design.parent, lam)
        paths[..., design.correlated] = paths[..., design.correlated] @ cholesky_from_partials(
            partials
        )
        return paths

    def _jacobian(self, sines: np.ndarray) -> np.ndarray:
        """(chain, angle, first-level trait, trait), with each angle nudged towards 0."""
        nudges = np.where(sines > 0, -_NUDGE, _NUDGE)[..., None]
        nudged = np.sin(np.arcsin(sines)[:, None] + nudges * np.eye(sines.shape[1]))
        change = self._paths(nudged) - self._paths(sines)[:, None]
        return change[:, :, : self.layout.design.n_first] / nudges[..., None]


def _workspace(layout: Layout) -> Workspace:
    design = layout.design
    angles = design.free_lam.sum() + len(design.pairs)
    return joint_transport.workspace(layout.tree, design.n_first, angles)


def _try_paths(part: Part, *, values: np.ndarray, change: Change, jacobian: np.ndarray) -> Arrays:
    shapes = 1, jacobian.shape[1:], (len(jacobian), len(jacobian))
    density = Density(*(np.zeros(shape, np.int64) for shape in shapes))
    exam, work = part.exam(values), part.once(_workspace, part.layout)
    joint_transport.try_paths(
        exam, change, jacobian, part.subjects, part.fields["standin"], work, density
    )
    return density._asdict()


def _take_paths(part: Part, *, change: Change) -> None:
    if change.moves:
        work = part.once(_workspace, part.layout)
        joint_transport.take_paths(change, part.subjects.eps, part.fields["standin"], work)
