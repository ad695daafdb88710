"""A linked cohort's origin and unit, against its fixed items."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hmirt_dask._model.census import LOG_SD_SD, MEAN_SD, unlinked_traits
from hmirt_dask._model.design import Design
from hmirt_dask._samplers.conditional import gauge
from hmirt_dask._samplers.conditional.item_likelihood import item_loglik
from hmirt_dask._samplers.conditional.move import Move
from hmirt_dask._samplers.conditional.state import Iteration, State

_POINTS = 7
"""Of the lattice, each a pass over the fixed items."""

_SPACING = 1.0
"""In conditional SDs."""


@dataclass
class Tuning:
    """`spacing` (2, first-level trait) for the origin, and for the log of the unit."""

    spacing: np.ndarray


class Anchors(Move):
    """Shift or stretch θ, its means and SDs, and the free items together.

    The other moves hold one of those against the rest, and creep when few items are fixed. Only the
    fixed items and the priors notice this one. It draws from a lattice of steps on which the
    present state has a random place, so that every point of it would have given the same lattice.
    """

    name = "anchors"
    stream = 7
    tuning: Tuning

    @classmethod
    def suits(cls, design: Design) -> bool:
        return bool(_thinly_linked(design).any())

    def first_tuning(self, start: State, subjects: int) -> Tuning:
        return Tuning(np.full((2, self.layout.design.n_first), 1 / np.sqrt(subjects)))

    def narrow(self, factor: float) -> None:
        self.tuning.spacing *= factor

    def apply(self, state: State, it: Iteration) -> None:
        layout, stretch, chains = self.layout, it.number % 2, len(state.lam)
        moving, spacing = self._apart(it.rng), self.tuning.spacing[stretch]
        start = it.rng.integers(_POINTS, size=(chains, len(moving)))
        steps = (np.arange(_POINTS)[:, None, None] - start) * spacing * moving
        given = layout.design.loads & ~(
            layout.design.free_slope if stretch else layout.free[:, None]
        )
        chosen = np.flatnonzero(given @ moving)
        candidates = [self._as_fixed_items_see(state.values, step, stretch) for step in steps]
        density = item_loglik(it, chosen, *candidates) @ layout.design.loads
        density += self._of_unit(state, steps) if stretch else self._of_origin(state, steps)

        drawn = (density + it.rng.gumbel(size=density.shape)).argmax(axis=0)
        step = np.take_along_axis(steps, drawn[None], axis=0)[0]
        own = layout.design.regression.coefficients(state.coefficients)
        if stretch:
            own.log_sd[:] += step[:, None]
            upper = (0, 0), (0, layout.traits - len(moving))
            gauge.follow_unit(layout, state, np.exp(np.pad(step, upper)))
        else:
            own.mean[:] += step[:, None]
            gauge.follow_origin(layout, gauge.Items(state.values, state.pooled), step)
        bend = -np.diff(density, 2, axis=0).mean(axis=(0, 1))
        growth = (_SPACING**2 / bend.clip(0.1, 10)) ** (it.learning_rate / 2)
        spacing[moving] = np.minimum(spacing * growth, 0.5)[moving]

    @cached_property
    def _sharing(self) -> np.ndarray:
        loads = self.layout.design.loads.astype(np.float32)
        return loads.T @ loads > 0

    def _apart(self, rng: np.random.Generator) -> np.ndarray:
        """(first-level trait,) bool: some that share no item, and so can step independently."""
        moving = np.zeros(len(self._sharing), bool)
        for t in rng.permutation(np.flatnonzero(_thinly_linked(self.layout.design))):
            moving[t] = not (self._sharing[t] & moving).any()
        return moving

    def _as_fixed_items_see(self, values: np.ndarray, step: np.ndarray, stretch: int) -> np.ndarray:
        """Values that do at the recorded θ what the present ones would do after `step`."""
        layout, values = self.layout, values.copy()
        if stretch:
            values[:, layout.slope_at] *= np.exp(step)[:, layout.slope_trait]
        else:
            moved = (layout.slopes(values) @ step[..., None])[..., 0]
            values[:, layout.cut_at] -= moved[:, layout.cut_item]
        return values

    def _of_origin(self, state: State, steps: np.ndarray) -> np.ndarray:
        items = gauge.origin_prior(self.layout, gauge.Items(state.values, state.pooled))
        means = self.layout.design.regression.coefficients(state.coefficients).mean
        density = items.linear * steps - np.einsum("ctt->ct", items.precision) * steps**2 / 2
        return density - ((means + steps[:, :, None]) ** 2).sum(axis=2) / (2 * MEAN_SD**2)

    def _of_unit(self, state: State, steps: np.ndarray) -> np.ndarray:
        terms = gauge.unit_prior(self.layout, self.census, state)
        power, quadratic, linear, square, log_square = (x[:, : steps.shape[2]] for x in terms)
        s, log_sd = (
            np.exp(steps),
            self.layout.design.regression.coefficients(state.coefficients).log_sd,
        )
        density = linear / s - power * steps
        density -= (quadratic / s**2 + square * s**2 + log_square * steps**2) / 2
        return density - ((log_sd + steps[:, :, None]) ** 2).sum(axis=2) / (2 * LOG_SD_SD**2)


def _thinly_linked(design: Design) -> np.ndarray:
    """(first-level trait,) bool: it is linked, and most of its items are free."""
    few = 2 * design.loads[design.fixed_item].sum(axis=0) < design.loads.sum(axis=0)
    return few & ~unlinked_traits(design)
