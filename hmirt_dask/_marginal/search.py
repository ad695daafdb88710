"""From a cold start to a tuned walk on a checked grid, through growing subsamples."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hmirt_dask._grid import Grid, choose_grid, resolves
from hmirt_dask._kernels.priors import ItemPriors
from hmirt_dask._marginal import clustered
from hmirt_dask._marginal.accuracy import GridCheck
from hmirt_dask._marginal.fitted import OUT_OF_REACH, Fitted, fit_walk
from hmirt_dask._marginal.mode import Peak, climb, maximise, plain_em
from hmirt_dask._marginal.passes import Passes, Source, Windows
from hmirt_dask._marginal.pooling import Pooling
from hmirt_dask._marginal.shapes import rivals, spread
from hmirt_dask._marginal.space import Space
from hmirt_dask._marginal.unknowns import Unknowns
from hmirt_dask._marginal.walk import Walk
from hmirt_dask._population.clusters import Effects

_SMALLEST, _GROWTH = 3000, 10
_EM_STEPS = 3

_ROUGHLY, _CLOSELY = 0.03, 1.0
"""A climb ends when it can gain less than this: for each value on a subsample and for each of a
regression's coefficients, or else in all."""

_NEARLY = 0.3
"""For each coefficient in a `_SETTLED` cohort, whose posterior is so nearly normal that the step
which centres the final surrogate does the rest."""

_POOLED_SWEEPS = 10

GRID_ERROR = 0.05
"""The most that a finer grid may move any value, in posterior SDs. It is half of what is promised,
since the finer grid has an error of its own."""

_TAIL = 0.001
"""Over √subjects, the posterior mass of a point that a subject's window may leave out."""

_MOST_REFINEMENTS, _MOST_RESTARTS = 4, 2

_NARROW = 100_000
"""With this many subjects the posterior is so narrow that one point speaks for all of it."""

_SETTLED = 900_000
"""From this many subjects, the last subsample places even a small group well enough for windows."""

_ROOM_FOR_LINKS = 1.1

_CLUSTER_CLIMBS, _CLUSTER_STEPS, _CLUSTERED_TAIL = 3, 6, 1e-4

_ENOUGH_TO_CHECK = 900_000
"""A grid is first checked on about so many subjects, and on all only if that leaves a doubt."""

_CHECKED_POINTS = 4
_WEAK_LINK = 0.15


class Unsuited(Exception):
    """The marginal sampler cannot do this fit well. The message is a clause that says why."""


@dataclass(frozen=True)
class Found:
    """`starts` (draw, coordinate) are from the walk, under the priors that `pooled` gives.

    `near` are as in `Fitted`. `effects` are one chain's draw of the clusters'.
    """

    passes: Passes
    walk: Walk
    starts: np.ndarray
    near: np.ndarray
    pooled: np.ndarray
    grid_error: float
    effects: Effects


class Search:
    """`note` is told what is being done, in a few words."""

    def __init__(
        self, source: Source, subjects: int, rng: np.random.Generator, note: Callable[[str], None]
    ) -> None:
        self._source, self._subjects, self._rng, self._note = source, subjects, rng, note
        self._pooling = Pooling(source.unknowns)
        self._passes: Passes | None = None
        self._effects = Effects.first(source.unknowns.design, 1)

    def run(self, counts: np.ndarray) -> Found:
        """`counts` (item, category) are the cohort's margins."""
        unknowns, sizes = self._source.unknowns, _sizes(self._subjects)
        values = unknowns.from_margins(counts)
        self._pooled = self._pooling.first(values)
        passes = self._place(sizes[0], self._grid(values, sizes[0]), None)
        values = plain_em(passes, self._pooling.priors(self._pooled), values, _EM_STEPS)
        values = self._oriented(self._climb(passes, self._oriented(values)).values)
        for size in sizes[1:] or sizes:
            passes = self._place(size, self._grid(values, size), values if sizes[1:] else None)
            peak = self._climb(passes, values)
            values = peak.values
            _check_links(unknowns, values)
        if unknowns.design.regression.places:
            passes, peak = self._settle(passes, peak)

        for _ in range(_MOST_REFINEMENTS + 1):
            fitted = self._fit(passes, peak)
            narrow = self._subjects >= _NARROW
            points = spread(fitted.near, 1 if narrow else _CHECKED_POINTS)
            self._note("checking the grid against a finer one")
            priors = self._pooling.priors(self._pooled)
            for step in sorted({max(self._subjects // _ENOUGH_TO_CHECK, 1), 1}, reverse=True):
                check = GridCheck(passes, fitted.walk, priors, points, step)
                if (error := check.against(passes.grid.finer())) <= GRID_ERROR:
                    break
            if error <= GRID_ERROR:
                starts = fitted.starts, fitted.near
                return Found(passes, fitted.walk, *starts, self._pooled, error, self._effects)
            grid, at_the_ends = passes.grid, check.against(passes.grid.wider())
            grid = grid.wider() if at_the_ends > GRID_ERROR / 2 else grid
            grid = grid.denser() if at_the_ends < 0.8 * error or grid == passes.grid else grid
            values = fitted.walk.surrogate.space.values(fitted.walk.centre)
            anchor, tail = values if sizes[1:] else None, passes.windows.tail / 10
            passes = self._place(self._subjects, grid, anchor, tail)
            peak = self._climb(passes, values)
        raise Unsuited(
            f"a grid of {passes.grid.size} points still leaves an error of about {error:.2f} "
            "posterior SD, as it does when a lambda is all but 1"
        )

    def release(self) -> None:
        if self._passes:
            self._passes.release()

    def _settle(self, passes: Passes, peak: Peak) -> tuple[Passes, Peak]:
        """Draw the clusters' effects, and make sure of a grid and windows that suit the regression.

        A subsample says little of a small group, and nothing of a cluster.
        """
        unknowns = self._source.unknowns
        for _ in range(_CLUSTER_CLIMBS if unknowns.design.regression.clusters else 0):
            self._note("drawing the clusters' effects")
            passes = self._place(self._subjects, passes.grid, None)
            state = clustered.Clustered(peak.values[None], self._pooled[None], self._effects)
            for _ in range(_CLUSTER_STEPS):
                tallies = passes.tallies(state.values, offsets=state.effects.offsets)
                state = clustered.moved(passes, peak.surrogate, state, tallies, self._rng)
            self._pooled, self._effects = state.pooled[0], state.effects
            passes.offsets = state.effects.offsets[0]
            peak = self._climb(passes, state.values[0])
        values, like = peak.values, unknowns.like(peak.values)
        assert like is not None
        lam = unknowns.parameters(values[None]).lam[0]
        if not resolves(passes.grid, unknowns.design, lam, like, _ROOM_FOR_LINKS):
            passes = self._place(self._subjects, self._grid(values, self._subjects), values)
            peak = self._climb(passes, values)
            lam = unknowns.parameters(peak.values[None]).lam[0]
        elif self._subjects < _SETTLED:
            passes = self._place(self._subjects, passes.grid, values)
        if not resolves(passes.grid, unknowns.design, lam, like):
            raise Unsuited("a lambda is all but 1, which under [population] no grid can resolve")
        return passes, peak

    def _oriented(self, values: np.ndarray) -> np.ndarray:
        values = self._source.unknowns.oriented(values)
        self._pooled = self._pooling.first(values)
        return values

    def _grid(self, values: np.ndarray, subjects: int) -> Grid:
        unknowns = self._source.unknowns
        parameters = unknowns.parameters(values[None])[0]
        grid = choose_grid(unknowns.design, parameters, subjects, unknowns.like(values))
        if grid is None:
            raise Unsuited("the items measure a trait too sharply for any grid that it can hold")
        return grid

    def _place(
        self, subjects: int, grid: Grid, anchor: np.ndarray | None, tail: float | None = None
    ) -> Passes:
        self.release()
        anchors = np.empty((0, self._source.unknowns.size)) if anchor is None else anchor[None]
        windows = Windows(anchors, tail or _TAIL / max(subjects, _NARROW) ** 0.5)
        clusters = self._source.unknowns.design.regression.clusters
        if clusters:  # Their effects move a subject's posterior about, so it needs wider windows.
            windows = windows._replace(tail=windows.tail * _CLUSTERED_TAIL)
        offsets = self._effects.offsets[0] if clusters else None
        self._passes = Passes(self._source, subjects, grid, windows, offsets)
        return self._passes

    def _climb(self, passes: Passes, values: np.ndarray) -> Peak:
        """To the peak, and on from there if some item has a higher one elsewhere."""
        self._note(f"finding the mode on {passes.subjects:,} subjects")
        tolerance = _ROUGHLY * values.size
        if passes.subjects == self._subjects:
            each = _NEARLY if self._subjects >= _SETTLED else _ROUGHLY
            tolerance = each * self._source.unknowns.table(values).size
        for _ in range(_MOST_RESTARTS):
            peak = climb(
                passes,
                self._pooling.priors(self._pooled),
                values,
                tolerance=max(_CLOSELY, tolerance),
                seed=int(self._rng.integers(2**62)),
                learn=self._learn,
            )
            centre, space = peak.centre, peak.centre.space
            x = maximise(space, centre.priors, centre.x, peak.surrogate.counts)
            second = rivals(centre, x)
            if not (better := second.lead > 3).any():
                break
            x[: space.plain.start][better.repeat(space.sizes)] = second.x[: space.plain.start][
                better.repeat(space.sizes)
            ]
            values = space.values(x)
        return peak

    def _fit(self, passes: Passes, peak: Peak) -> Fitted:
        """The walk about the highest peak. Distant rivals are weighed by climbing to them."""
        beaten: set[int] = set()
        while True:
            self._note("approximating the posterior")
            fitted = fit_walk(passes, peak, beaten, self._rng)
            if not fitted.rivals:
                return fitted
            for i, there in fitted.rivals.items():
                own, values = peak.centre.space.own(i), peak.values
                values[own] = there[own]
                peak = self._higher(passes, peak, values, i)
                beaten.add(i)

    def _higher(self, passes: Passes, peak: Peak, values: np.ndarray, i: int) -> Peak:
        """`peak`, or the one near `values`, which has free item i in another mode."""
        unknowns, space, priors = self._source.unknowns, peak.centre.space, peak.centre.priors
        name, seed = unknowns.design.items[unknowns.items[i]], int(self._rng.integers(2**62))
        self._note(f"weighing a second mode of the item {name}")
        other = climb(
            passes, priors, values, tolerance=_CLOSELY, seed=seed, learn=lambda *_: priors
        )
        own, here, there = space.own(i), peak.values, other.values
        if np.linalg.norm((there - here)[own]) < np.linalg.norm((values - here)[own]) / 4:
            return peak
        height = other.centre.tally.log_likelihood + space.log_prior(
            priors, space.coordinates(there)
        )
        if abs(height - peak.height) < OUT_OF_REACH:
            raise Unsuited(
                f"the item {name} fits about as well with two very different curves, as one does "
                "whose answers are U-shaped (--exclude leaves it out)"
            )
        return other if height > peak.height else peak

    def _learn(self, space: Space, x: np.ndarray, counts: np.ndarray) -> ItemPriors:
        """Update the pooled parameters from draws about the items' modes.

        The modes themselves lie too close together, and would shrink a pool's spread to nothing.
        """
        priors = self._pooling.priors(self._pooled)
        if self._pooled.size:
            x = maximise(space, priors, x, counts)
            root = np.linalg.cholesky(space.alone(priors, x, counts))
            for _ in range(_POOLED_SWEEPS):
                noise = self._rng.standard_normal((*space.used.shape, 1))
                drawn = space.stepped(x, np.linalg.solve(root.swapaxes(1, 2), noise)[..., 0])
                self._pooled = self._pooling.update(self._pooled, space.values(drawn), self._rng)
        return self._pooling.priors(self._pooled)


def _check_links(unknowns: Unknowns, values: np.ndarray) -> None:
    """Refuse where only products of λ are known. Their posterior then has long, thin arms, which
    the surrogate would cut short without a sign."""
    design, lam = unknowns.design, unknowns.parameters(values[None]).lam[0]
    for trait in range(design.n_first, len(design.traits)):
        own = (np.arange(len(lam)) == trait) & (design.parent >= 0)
        links = own | (design.parent == trait)
        strong = links & (np.abs(lam) > _WEAK_LINK)
        if (
            (links & design.free_lam).any()
            and strong.sum() < 3
            and not design.fixed_lam[strong].any()
        ):
            raise Unsuited(
                f"fewer than three traits correlate clearly with {design.traits[trait]}, so the "
                "answers tell only products of its lambdas"
            )


def _sizes(subjects: int) -> list[int]:
    """The subsamples, and everyone. A cohort near the smallest is not worth a subsample."""
    sizes = [_SMALLEST]
    while 3 * _GROWTH * sizes[-1] < subjects:
        sizes.append(_GROWTH * sizes[-1])
    return [*sizes, subjects] if subjects > 2 * _SMALLEST else [subjects]
