"""What the grid and the surrogate can bear. Where they cannot, the sampler is `Unsuited`."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy import linalg

from hmirt_dask._errors import some
from hmirt_dask._model.identification import undetermined
from hmirt_dask._model.population import residual_sd
from hmirt_dask._posterior.quadrature import Grid, obstacle, resolves
from hmirt_dask._samplers.marginal.likelihood import MarginalLikelihood, Truncation
from hmirt_dask._samplers.marginal.local import LocalPosterior
from hmirt_dask._samplers.marginal.parameters import FreeParameters
from hmirt_dask._samplers.marginal.surrogate import solve
from hmirt_dask._samplers.protocol import Unsuited

PROMISED_ERROR = 0.1
GRID_ERROR = PROMISED_ERROR / 2
"""Of any value, in posterior SDs: in all, and the most that a finer grid may move it. That is less,
since the finer grid has an error of its own."""

MARGIN = 4.6
"""How many SDs a grid reaches beyond a subject's mean."""

_MOST_WIDENING = 1.4
"""The factor by which a grid may widen at once, for a group."""

_STEEPEST_EDGE = 1.1
"""A refined grid's spacing is at most this over the steepest slope that was drawn."""

_THINNER_TAIL = 30
_DIFFERENCE_STEP = 1e-6

_STEP_SLOPE = 20.0
_STRONGEST = 0.99
_WEAK_LAMBDA = 0.15

_OUTLYING = 20.0
_PLATEAU = 7.0
_FARTHEST = 25.0
"""In SDs: a covariate's value that is an outlier; a mean of θ at which only guesses are right; and
one beyond which a subject's probability underflows."""

_NEGLIGIBLE_FALL = 7.0
"""Of the log-likelihood. A plateau ten times as wide as the mode then has 1% of the mass."""


class ValueShifts:
    """How far errors in the gradient move the posterior's mean (14)."""

    def __init__(self, local: LocalPosterior) -> None:
        space = local.mode.centre.space
        mean, self._cholesky, *_ = local.normal
        moved = [space.values(x) for x in mean + _DIFFERENCE_STEP * np.eye(len(mean))]
        moved_by = np.reshape(moved, self._cholesky.shape) - space.values(mean)
        self._jacobian = moved_by / _DIFFERENCE_STEP
        standard = linalg.solve_triangular(self._cholesky, self._jacobian, lower=True)
        self._sd = np.sqrt((standard**2).sum(axis=0))

    def of(self, error: np.ndarray) -> np.ndarray:
        """(coordinate,) -> (value,) in posterior SDs."""
        return np.abs(solve(self._cholesky, error) @ self._jacobian / self._sd.clip(1e-300))


def largest(free: FreeParameters, shifts: np.ndarray) -> tuple[float, str]:
    """Of the (value,) `shifts`, and the name of that value."""
    if not len(shifts):
        return 0.0, ""
    return float(shifts.max()), _name_of_value(free, int(shifts.argmax()))


class GridCheck:
    """The grid's error (14), from gradients on two grids at (point, coordinate) `points`.

    With `thinning`, one subject in so many stands for all. That keeps the error which subjects
    share, and overstates the part that cancels between them.

    error  The largest shift of any value on a finer grid, in its posterior SDs.
    worst  The name of that value.
    """

    def __init__(
        self,
        likelihood: MarginalLikelihood,
        local: LocalPosterior,
        points: np.ndarray,
        thinning: int = 1,
    ) -> None:
        self._likelihood = likelihood
        self._local = local
        self._points = points
        self._thinning = thinning
        self._space = space = local.mode.centre.space
        self._values = np.array([space.values(x) for x in points])
        if thinning == 1:
            self._gradient = self._mean_gradient(likelihood)
        else:
            self._gradient = self._gradient_on(likelihood.grid, likelihood.truncation)
        self._value_shifts = ValueShifts(local)
        self.error, self.worst = largest(likelihood.free, self._shifts(likelihood.grid.finer()))

    @property
    def drawn(self) -> np.ndarray:
        """(set, value) the mode and the points."""
        return np.array([self._local.mode.values, *self._values])

    def better_grid(self) -> Grid:
        """Wider if the error lies at the ends, and denser if it lies within."""
        old = grid = self._likelihood.grid
        at_the_ends = self._shifts(old.wider()).max(initial=0)
        if at_the_ends > GRID_ERROR / 2:
            grid = self._widened(old)
        if at_the_ends < 0.8 * self.error or grid == old:
            steepest = np.abs(self._likelihood.free.parameters(self.drawn).a).max()
            spacing = np.clip(_STEEPEST_EDGE / steepest, grid.spacing / 3, grid.denser().spacing)
            grid = Grid.spaced(float(spacing), grid.half)
        return grid

    def _widened(self, grid: Grid) -> Grid:
        """With room for the groups and the outlying covariates, under all that was `drawn`."""
        free = self._likelihood.free
        half = grid.wider().half
        for priors in filter(None, map(free.extreme_priors, self.drawn)):
            needed = (np.abs(priors.mean) + MARGIN * priors.sd).max()
            half = max(half, min(needed, _MOST_WIDENING * grid.half))
        # A subject at the grid's end holds its effect back, so that may grow on a wider one.
        shift = max(free.largest_shifts(values).max(initial=0) for values in self.drawn)
        if shift > grid.half - MARGIN / 2:
            half = max(half, 2 * shift + MARGIN)
        return Grid.spaced(grid.spacing, half) if half > grid.wider().half else grid.wider()

    def _shifts(self, grid: Grid) -> np.ndarray:
        """(value,) in posterior SDs, on `grid` and with less truncation."""
        anchors, tail = self._likelihood.truncation
        truncation = Truncation(self._values if len(anchors) else anchors, tail / _THINNER_TAIL)
        difference = (self._gradient_on(grid, truncation) - self._gradient) * self._thinning
        return self._value_shifts.of(difference)

    def _gradient_on(self, grid: Grid, truncation: Truncation) -> np.ndarray:
        own = self._likelihood
        subjects = own.subjects // self._thinning
        other = own.on(subjects, grid, truncation)
        gradient = self._mean_gradient(other)
        other.release()
        return gradient

    def _mean_gradient(self, likelihood: MarginalLikelihood) -> np.ndarray:
        e_steps = likelihood.e_steps(self._values)
        space = self._space.on(likelihood, e_steps[0])
        gradients = [
            space.exact_gradient(self._local.priors, x, e_step)
            for x, e_step in zip(self._points, e_steps, strict=True)
        ]
        return np.mean(gradients, axis=0)


def _name_of_value(free: FreeParameters, value: int) -> str:
    if value < free.lam.start:
        return f"the item {free.item_name(np.searchsorted(free.first, value, 'right') - 1)}"
    if value >= free.shapes.stop:
        return "a coefficient of [population]"
    if value >= free.lam.stop:
        return "the population's shape"
    return free.design.graph.names(free.design.traits)[value - free.lam.start]


def check_slopes(free: FreeParameters, values: np.ndarray) -> None:
    """Refuse where items turn into steps. Each finer grid would only let them grow steeper."""
    design = free.design
    slopes = np.abs(free.parameters(values[None]).a[0]).max(axis=1)
    steps = np.flatnonzero((slopes > _STEP_SLOPE) & ~design.fixed_item)
    if len(steps):
        raise Unsuited(
            f"the slopes of {some([design.items[i] for i in steps])} pass {_STEP_SLOPE:.0f}, which "
            "makes their curves steps that no grid can resolve"
        )


def check_lambdas(free: FreeParameters, values: np.ndarray) -> None:
    """Refuse where only products of λ are known. Their posterior then has long, thin arms, which
    the surrogate would cut short without a sign. Weak links count as absent."""
    design = free.design
    graph = design.graph
    if design.n_first == graph.size or not len(graph.beta_shapes):
        return
    partials = graph.partials(free.parameters(values[None]))[0].clip(-_STRONGEST, _STRONGEST)
    partials[np.abs(partials) <= _WEAK_LAMBDA] = 0.0
    clear = replace(graph, given=np.where(np.abs(graph.given) <= _WEAK_LAMBDA, 0.0, graph.given))
    _, unknown = undetermined(clear, partials, design.n_first)
    if unknown.any():
        trait = np.append(graph.parent[graph.free], graph.pairs[:, 1])[unknown][0]
        few = "fewer than three" if graph.is_simple else "too few"
        raise Unsuited(
            f"{few} traits correlate clearly with {design.traits[trait]}, so the answers tell "
            "only products of its lambdas"
        )


def resolves_population(
    free: FreeParameters, values: np.ndarray, grid: Grid, room: float = 1.0
) -> bool:
    """Whether the grid is fine enough for every subject's prior, with a factor of `room`."""
    if obstacle(free.design):  # EP's priors are not on the grid.
        return True
    priors = free.extreme_priors(values)
    assert priors is not None
    return resolves(grid, free.design, free.parameters(values[None]).lam[0], priors, room)


def check_population(free: FreeParameters, values: np.ndarray, grid: Grid) -> None:
    if resolves_population(free, values, grid):
        return
    design = free.design
    lam = free.parameters(values[None]).lam[0]
    priors = free.extreme_priors(values)
    assert priors is not None
    if residual_sd(lam).min() < priors.sd[:, : design.n_first].min():
        trait = design.traits[np.abs(lam).argmax()]
        raise Unsuited(
            f"the lambda of {trait} is all but 1, which under [population] no grid can resolve"
        )
    groups = design.regression.groups
    narrowest = groups[priors.sd[len(groups) : 2 * len(groups)].min(axis=1).argmin()]
    raise Unsuited(
        f"the subjects of the group {narrowest} differ too little for any grid to resolve"
    )


def check_outliers(likelihood: MarginalLikelihood, values: np.ndarray) -> None:
    """Refuse if the posterior has weight where an outlying covariate puts its subject far out.

    Guessing explains any sheet somewhat, however low θ is. So such an effect may have a second
    region, a plateau on which that subject no longer holds it, and which no surrogate foresees.
    """
    free = likelihood.free
    if not (free.census and free.design.regression.places):
        return
    for term in np.flatnonzero(free.census.extremes > _OUTLYING).tolist():
        if (
            _fall_to_plateau(likelihood, values, term, free.census.extremes[term])
            < _NEGLIGIBLE_FALL
        ):
            raise Unsuited(
                f'a value of "{free.design.regression.terms[term].column}" may put a subject so '
                "far from the others that no grid reaches there"
            )


def _fall_to_plateau(
    likelihood: MarginalLikelihood, values: np.ndarray, term: int, extreme: float
) -> float:
    """The least fall of ℓ, where a term's effect sends its outlier far up or down on any trait."""
    free = likelihood.free
    shifts = free.largest_shifts(values)[term]
    if shifts.max() >= _FARTHEST:
        return 0.0
    far = np.maximum(_PLATEAU, 2 * shifts)
    trials = np.tile(values, (1 + 2 * len(far), 1))
    effects = free.coefficients(trials)[1:, len(free.design.regression.groups) + term]
    for k, (trait, sign) in enumerate(product(range(len(far)), (1, -1))):
        effects[k, trait] = sign * far[trait] / extreme
    grid = Grid.spaced(likelihood.grid.spacing, max(2 * far.max(), likelihood.grid.half))
    whole = Truncation(trials[:0], likelihood.truncation.tail)
    wide = likelihood.on(likelihood.subjects, grid, whole)
    at_mode, *elsewhere = wide.at(trials)
    wide.release()
    return at_mode - max(elsewhere)
