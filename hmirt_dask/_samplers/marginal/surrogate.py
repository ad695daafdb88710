"""A stand-in for the marginal log-likelihood that needs no pass over the subjects.

As a function of the items' tables of log P, the log-likelihood has the expected counts for its
gradient and the missing information for its Hessian. So about a centre

    ℓ̃ = Σ ℓᵢ + g′f + f′Vf / 2.

ℓᵢ is item i's log-likelihood with the others held at the centre (`_samplers/marginal/curves.py`),
and carries its own curved ridge and modes. The features f are an item's change along a few tables,
and the change of the plain values, whose gradient is g. V is what the ℓᵢ leave of the Hessian, so
it is mostly between items. `correction.py` adds a cubic in a few combinations of f.

An item's change is 3 ∛(P / P at the centre) - 3. To first order that is the change of log P. Beyond
it, log P would be right if θ were known and P if nothing were known of it, and this lies between.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hmirt_dask._model.items.priors import ItemPriors
from hmirt_dask._samplers.marginal import curves as kernels
from hmirt_dask._samplers.marginal.curves import Basis, Counts, Curves
from hmirt_dask._samplers.marginal.jumps import Position, Target
from hmirt_dask._samplers.marginal.passes import Tally
from hmirt_dask._samplers.marginal.space import Space

_LEAST_TANGENT, _LEAST_SPREAD, _MOST_EXTRA = 1e-7, 0.02, 3
"""An item's features are its tangents, and a few more where its posterior bends away from them by
this variance. A direction that the answers determine has a variance of about 1."""

_RARE = 20
"""A category with fewer answers has no features. Its log P can fall without bound, which no second
order describes; and it hides little, so the first term does well by itself."""

_WALL = 1.5
"""Times the cube of the distance beyond a wall. A steeper one would make the weights uneven."""


class Cubic(NamedTuple):
    """Σ `terms`[i, j, k] vᵢ vⱼ vₖ, for v = (1, u), u = `axes` @ f and symmetric terms.

    Each u is in posterior SDs. Beyond ±`reach` it meets a wall, since far along these axes the
    surrogate can have a false peak, as where all hard items turn into steps together.
    """

    axes: np.ndarray
    terms: np.ndarray
    reach: np.ndarray

    def value(self, f: np.ndarray) -> float:
        v = np.concatenate([[1.0], self.axes @ f])
        beyond = np.maximum(np.abs(v[1:]) - self.reach, 0.0)
        return float(self.terms @ v @ v @ v - _WALL * beyond @ beyond**2)

    def gradient(self, f: np.ndarray) -> np.ndarray:
        v = np.concatenate([[1.0], self.axes @ f])
        beyond = np.maximum(np.abs(v[1:]) - self.reach, 0.0)
        wall = _WALL * np.copysign(beyond**2, v[1:])
        return 3 * ((self.terms @ v @ v)[1:] - wall) @ self.axes


class Point(NamedTuple):
    """The surrogate at `position.x`. `height` is the log posterior under it, with `priors`."""

    position: Position
    height: float
    priors: ItemPriors


@dataclass(frozen=True)
class Surrogate:
    """
    counts      At the centre.
    features    Orthonormal under the counts.
    projection  The features times the counts, and times 3 / ∛P at the centre.
    origin      (feature,) the projection of ∛P at the centre, and then its plain values.
    bound       (feature,) f is clipped at ± this. Unclipped, f′Vf outgrows the first term far from
                the centre, which gives false peaks.
    coupling    (feature, feature) V. Its rows for the plain values are the second derivatives of ℓ.
    """

    space: Space
    counts: Counts
    features: Basis
    projection: Basis
    origin: np.ndarray
    bound: np.ndarray
    coupling: np.ndarray
    plain_gradient: np.ndarray
    cubic: Cubic

    @cached_property
    def plain(self) -> slice:
        """Where the plain values stand among the features."""
        return slice(int(self.features.first[-1]), None)

    @cached_property
    def target(self) -> Target:
        return Target(
            chart=self.space.chart,
            cells=self.space.cells,
            counts=self.counts,
            projection=self.projection,
            origin=self.origin,
            bound=self.bound,
            coupling=self.coupling,
        )

    def own(self, i: int) -> slice:
        return slice(self.features.first[i], self.features.first[i + 1])

    def moved(self, centre: "Centre") -> "Surrogate":
        """With a new centre, but the old features and V."""
        origin = self.origin + self.unclipped(centre.priors, centre.x)
        gradient = centre.tally.plain_gradient
        return replace(self, counts=centre.counts, origin=origin, plain_gradient=gradient)

    def unclipped(self, priors: ItemPriors, x: np.ndarray) -> np.ndarray:
        """f."""
        return self._f(x, self.space.curves(priors, x))

    def _f(self, x: np.ndarray, curves: Curves) -> np.ndarray:
        items = kernels.project(self.space.cells, self.projection, curves.root_p)
        return np.concatenate([items, self.space.rest.values(x[self.space.plain])]) - self.origin

    def at(self, priors: ItemPriors, x: np.ndarray) -> Point:
        heights, curves = self.space.heights(priors, x, self.counts)
        f = self._f(x, curves).clip(-self.bound, self.bound)
        pull = self.coupling @ f
        height = heights.sum() + self.space.rest.log_prior(x[self.space.plain])
        height += self._beyond_counts(f, pull) + self.space.ties.log_prior(x)
        return Point(Position(x, f, pull, curves), float(height), priors)

    def gradient(self, point: Point) -> np.ndarray:
        """Of its height."""
        space, (x, f, pull, curves) = self.space, point.position
        pull = pull + self.cubic.gradient(f)
        counts = self.counts_under(pull * (np.abs(f) < self.bound))
        gradient = space.rises(point.priors, x, counts, curves)
        gradient[space.plain] = space.rest.gradient(
            x[space.plain], self.plain_gradient + pull[self.plain]
        )
        return gradient

    def log_likelihood(self, point: Point) -> float:
        """ℓ̃: the height without the priors."""
        _, f, pull, curves = point.position
        items = kernels.log_likelihood(self.space.cells, self.counts, curves)
        return float(items + self._beyond_counts(f, pull))

    def _beyond_counts(self, f: np.ndarray, pull: np.ndarray) -> float:
        return self.plain_gradient @ f[self.plain] + f @ pull / 2 + self.cubic.value(f)

    def jacobian(self, priors: ItemPriors, x: np.ndarray) -> sparse.csr_array:
        """(feature, coordinate) of the unclipped f."""
        space, number = self.space, np.diff(self.features.first)
        rows = np.arange(number.max(initial=0)) < number[:, None]
        blocks = np.zeros((*rows.shape, space.used.shape[1]))
        for k, tangent in enumerate(space.tangents(priors, x) * space.curves(priors, x).root_p / 3):
            blocks[rows, k] = kernels.project(space.cells, self.projection, tangent)
        stretch = space.rest.stretch(space.rest.values(x[space.plain]))
        return space.ties.by_coordinates(space.joined(blocks, np.diag(stretch), rows))

    def pull(self, f: np.ndarray) -> np.ndarray:
        """The gradient of g′f + f′Vf / 2 and the cubic."""
        pull = self.coupling @ f + self.cubic.gradient(f)
        pull[self.plain] += self.plain_gradient
        return pull

    def counts_under(self, pull: np.ndarray) -> Counts:
        """For each item by itself, where V f is `pull`."""
        by_root = np.zeros(len(self.counts.expected))
        kernels.add_tables(self.space.cells, self.projection, pull, by_root)
        return self.counts._replace(pull=by_root)

    def tables(self, i: int) -> np.ndarray:
        """Item i's features, as (feature, category, node)."""
        own = self.features.tables[self.features.start[i] : self.features.start[i + 1]]
        return own.reshape(-1, *self.space.table(i, self.counts.expected).shape)


@dataclass(frozen=True)
class Centre:
    """A point `x` of a space, and the tally there."""

    space: Space
    priors: ItemPriors
    x: np.ndarray
    tally: Tally

    @cached_property
    def counts(self) -> Counts:
        space = self.space
        return space.counts(space.expected(self.tally), space.curves(self.priors, self.x).p)


def uncoupled(centre: Centre, elsewhere: Sequence[np.ndarray] = ()) -> Surrogate:
    """The surrogate with V = 0, and features that also reach the points `elsewhere`."""
    space, priors, x = centre.space, centre.priors, centre.x
    counts, root_p = centre.counts.expected, space.curves(priors, x).root_p
    tangents = space.tangents(priors, x)
    changes = np.array([3 * space.curves(priors, y).root_p / root_p - 3 for y in elsewhere])
    changes = changes.reshape(len(elsewhere), len(root_p))
    found = [
        _features(*(space.table(i, by_cell) for by_cell in (counts, tangents[:size], changes)))
        for i, size in enumerate(space.sizes)
    ]
    features = Basis(
        first=np.cumsum([0, *map(len, found)]),
        start=np.cumsum([0, *(tables.size for tables in found)]),
        tables=np.concatenate([[], *(tables.ravel() for tables in found)]),
    )
    weights = 3 * counts / root_p
    weighted = [(tables * space.table(i, weights)).ravel() for i, tables in enumerate(found)]
    projection = features._replace(tables=np.concatenate([[], *weighted]))
    origin = np.r_[kernels.project(space.cells, projection, root_p), space.values(x)[space.plain]]
    return Surrogate(
        space=space,
        counts=centre.counts,
        features=features,
        projection=projection,
        origin=origin,
        bound=np.full(len(origin), np.inf),
        coupling=np.zeros((len(origin), len(origin))),
        plain_gradient=centre.tally.plain_gradient,
        cubic=Cubic(np.zeros((0, len(origin))), np.zeros((1, 1, 1)), np.zeros(0)),
    )


def _features(counts: np.ndarray, tangents: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """One item's (feature, category, node), from its (category, node) counts and such tables."""
    weight = counts.ravel()
    chosen = (counts.sum(axis=1, keepdims=True) >= _RARE) & (counts > 0)

    def flat(tables: np.ndarray) -> np.ndarray:
        return (tables * chosen).reshape(len(tables), counts.size)

    def principal(tables: np.ndarray, least: float, most: int) -> np.ndarray:
        variances, axes = np.linalg.eigh(tables * weight @ tables.T)
        kept = np.flatnonzero(variances > least)[::-1][:most]
        return (axes[:, kept] / np.sqrt(variances[kept])).T @ tables

    tangents = flat(tangents)
    lengths = np.sqrt(tangents**2 @ weight).clip(1e-3)
    found = principal(tangents / lengths[:, None], _LEAST_TANGENT, len(tangents))
    if len(changes):
        rest = flat(changes)
        rest -= rest * weight @ found.T @ found
        extra = principal(rest / np.sqrt(len(rest)), _LEAST_SPREAD, _MOST_EXTRA)
        found = np.vstack([found, extra])
    return found.reshape(len(found), *counts.shape)
