"""The chains of a class as a `Sampler`: their start, their tuning, and the choice of a grid."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from hmirt_dask._engine import Engine
from hmirt_dask._errors import log
from hmirt_dask._model.census import scale_of
from hmirt_dask._model.design import Parameters
from hmirt_dask._model.regression import ClusterEffects
from hmirt_dask._posterior.quadrature.grid import Grid
from hmirt_dask._posterior.quadrature.plain import AnswerMatrices
from hmirt_dask._progress import Progress
from hmirt_dask._samplers.directions import Reflections, TraitDirections
from hmirt_dask._samplers.hamiltonian.likelihood import SheetLikelihood
from hmirt_dask._samplers.hamiltonian.prior import Coordinates, LogPosterior
from hmirt_dask._samplers.hamiltonian.steps import PhasePoint, metric_root, transition
from hmirt_dask._samplers.layout import KernelLayout
from hmirt_dask._samplers.protocol import Arrays, Demands, Sampler, Setup, Unsuited, take, upgraded
from hmirt_dask._samplers.start import dispersed_start
from hmirt_dask._store.cohort import Cohort

_VERSION = 1

_WINDOWS = 12, 18, 45, 20
"""Iterations of tuning. Each but the last ends with a new metric, from its own draws."""

_FEWEST_CHAINS = 4
"""While tuning, so that those draws are enough."""

_ACCEPTANCE = 0.82
_DIVERGED = 1e-10
_DIVERGENCE_COST = 4.0
"""A trajectory with less chance than `_DIVERGED` has met a narrow place, which steps of its length
would seldom explore. In tuning them, it counts as so many more refusals."""

_DURATION = 2.5
_DURATION_WITH_GUESSING = 3.5
_DURATION_IF_FIXED = 1.6
"""Longer trajectories would swing most parameters from side to side, which leaves their spread slow
to mix. Guessing makes long, bent ridges, and fixed items leave a nearly normal posterior."""

_FIRST_GRID = Grid.spaced(0.4, 4.6)
_FIRST_LINKED_GRID = Grid.spaced(0.3, 7.0)
_MOST_POINTS = 200
_GRID_ERROR = 0.02
_SETS_CHECKED = 16
"""A grid may move a parameter by this many posterior SDs, as judged at so many draws."""


@dataclass
class HamiltonianState:
    """All that the chains go on from.

    window           How many windows of tuning are done.
    root, step       As `transition` takes them.
    points, half     The grid's, and its `error` as last measured.
    slopes, lam      The reference of the `Reflections`.
    """

    x: np.ndarray
    root: np.ndarray
    step: float
    slopes: np.ndarray
    lam: np.ndarray
    points: int
    half: float
    error: float = 0.0
    window: int = 0
    iteration: int = 0


class HamiltonianSampler(Sampler):
    """It holds the sheets itself, and asks nothing of the engine. To prepare is to tune."""

    holds_traits = False
    independent_draws = True
    usual_preparation = sum(_WINDOWS)

    _density: LogPosterior
    _point: PhasePoint

    def __init__(
        self, setup: Setup, cohort: Cohort, engine: Engine, note: Callable[[str], None]
    ) -> None:
        self._setup = setup
        design = setup.design
        self._layout = layout = KernelLayout(design)
        self._reflections = Reflections(layout)
        self._coordinates = Coordinates(layout)
        rows = setup.rows(setup.subjects, 0, setup.subjects)
        self._answers = AnswerMatrices(design, cohort.reader(design.items, design.codes)(rows))
        cohort.check_unchanged()
        self._duration = _DURATION_WITH_GUESSING if design.guessing.any() else _DURATION
        if design.fixed_item.all():
            self._duration = _DURATION_IF_FIXED

        tuned = replace(setup, chains=max(setup.chains, _FEWEST_CHAINS))
        rng = self._generator(0)
        start = dispersed_start(tuned, rng)
        start.pooled = layout.pools.first(layout.to_values(start))
        root = np.eye(self._coordinates.size) / math.sqrt(setup.subjects + 10)
        reference = self._directions(start).mean()
        x = self._coordinates.of(start, rng.normal(0, 0.3, (tuned.chains, design.regression.rows)))
        grid = _FIRST_LINKED_GRID if design.regression.linked else _FIRST_GRID
        self._state = HamiltonianState(
            x, root, 0.5, reference.slopes, reference.lam, grid.size, grid.half
        )
        self._restart()

    @staticmethod
    def demands(setup: Setup) -> Demands:
        return Demands(setup.subjects * len(setup.design.items))

    @property
    def iteration(self) -> int:
        return self._state.iteration

    @property
    def ready(self) -> bool:
        return self._state.window == len(_WINDOWS)

    def prepare(self, progress: Progress, *, insist: bool) -> None:
        """One window."""
        state = self._state
        rng = self._generator(1, state.window)
        points = []
        log_steps = []
        for k in range(_WINDOWS[state.window]):
            chances = self._advance(rng)
            acceptance = (chances - _DIVERGENCE_COST * (chances < _DIVERGED)).mean()
            state.step *= math.exp(2 * (max(acceptance, -0.5) - _ACCEPTANCE) / math.sqrt(k + 2))
            points.append(self._point)
            log_steps.append(math.log(state.step))
            progress(sum(_WINDOWS[: state.window]) + k + 1)
        state.step = math.exp(np.mean(log_steps[len(points) // 2 :]))
        # The first iterations of all are far from the posterior.
        settled = points[0 if state.window else len(points) // 3 :]
        x, _, gradients, _ = map(np.concatenate, zip(*settled, strict=True))
        state.window += 1
        drawn = self._directions(self._coordinates.parameters(x))
        reference = self._reflections.moved(self._reference, drawn, 0.5)
        state.slopes = reference.slopes
        state.lam = reference.lam
        if not self.ready and (x.std(axis=0) > 1e-6).all():
            state.root = metric_root(x, gradients)
            self._turn()
        if state.window > 1:
            self._refine_grid(x[:: max(len(x) // _SETS_CHECKED, 1)])
        if self.ready:
            state.x = state.x[: self._setup.chains]
            log.info(
                "The traits are integrated out on %s points within ±%.1f. A finer grid moves the "
                "parameters by about %.3f posterior SD.",
                *(state.points, state.half, state.error),
            )
        self._restart()

    def step(self, remaining: int) -> tuple[Parameters, Arrays]:
        state = self._state
        acceptance = self._advance(self._generator(2, state.iteration))
        state.iteration += 1
        draw = self._coordinates.parameters(state.x)
        if self._setup.census:
            design = self._setup.design
            table = self._coordinates.coefficients(state.x)[..., None]
            no_effects = ClusterEffects.first(design, len(table))
            draw = scale_of(design, self._setup.census, draw, table, no_effects).applied(
                design, draw
            )
        if len(self._reflections.symmetric):
            signs = self._reflections.signs(self._directions(draw), self._reference)
            draw = self._reflections.image(draw, signs)
        return draw, {
            "log_likelihood_total": self._point.log_likelihood,
            "accept_items": acceptance,
        }

    def attrs(self) -> dict[str, Any]:
        if not self.ready:
            return {}
        state = self._state
        grid = {"points": state.points, "half_width": state.half, "error": state.error}
        return {"grid": grid, "integrator": "grid", "steps": "hamiltonian"}

    def state(self) -> Arrays:
        held = vars(self._state) | {"version": _VERSION}
        return {name: np.array(value) for name, value in held.items()}

    def load(self, state: Arrays, subjects: str | None) -> None:
        state = upgraded(state, _VERSION, {})
        own = self._state
        if take(state, "window", np.array(0)) == len(_WINDOWS):
            own.x = own.x[: self._setup.chains]
        for field in fields(own):
            saved = take(state, field.name, np.array(getattr(own, field.name)))
            setattr(own, field.name, saved if saved.ndim else saved.item())
        self._restart()

    def _advance(self, rng: np.random.Generator) -> np.ndarray:
        state = self._state
        if not state.x.size:
            return np.ones(len(state.x))
        self._point, acceptance = transition(
            self._density, self._point, state.root, state.step, self._duration, rng
        )
        state.x = self._point.x
        return acceptance

    def _restart(self) -> None:
        """From the state as it now is."""
        state = self._state
        state.x = np.ascontiguousarray(state.x)
        self._density = self._density_on(Grid(state.points, state.half))
        self._point = PhasePoint(state.x, *self._density(state.x))

    def _density_on(self, grid: Grid) -> LogPosterior:
        likelihood = SheetLikelihood(self._layout, self._answers, grid)
        return LogPosterior(self._layout, self._coordinates, likelihood)

    def _refine_grid(self, x: np.ndarray) -> None:
        """Until its error in ℓ is nearly the same at all the draws `x`. The SD of that error bounds
        the shift of any posterior mean, in posterior SDs."""
        state = self._state
        grid = Grid(state.points, state.half)
        on_grid = self._density(x)[2]
        while True:
            finer = grid.denser().finer()
            on_finer = self._density_on(finer)(x)[2]
            state.error = float(np.std(on_finer - on_grid))
            if state.error <= _GRID_ERROR:
                break
            if finer.size > _MOST_POINTS:
                raise Unsuited(f"no grid of {_MOST_POINTS} points resolves the subjects' traits")
            grid = finer
            on_grid = on_finer
        state.points = grid.size
        state.half = grid.half

    def _turn(self) -> None:
        """Make the chains face one way. That is no exact move, so only tuning makes it."""
        state = self._state
        for cluster in self._layout.reflectable:
            chains = self._coordinates.parameters(state.x)
            signs = self._reflections.turns(self._directions(chains), cluster)
            turned = (signs < 0).any(axis=1)
            images = self._reflections.image(chains, signs)
            x = self._coordinates.of(images, self._coordinates.coefficients(state.x))
            state.x[turned] = x[turned]

    @property
    def _reference(self) -> TraitDirections:
        return TraitDirections(self._state.slopes, self._state.lam)

    def _directions(self, draws: Parameters) -> TraitDirections:
        return TraitDirections(draws.a[:, self._setup.design.loads], draws.lam)

    def _generator(self, stage: int, number: int = 0) -> np.random.Generator:
        return np.random.default_rng([self._setup.seed, stage, number])
