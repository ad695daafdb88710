"""How the items' nodes and coordinates follow a free shape.

The likelihood stays the same if one rising map is applied to the population and to every item's
curve. So a change of shape is nearly undone by the items, along a ridge that is long and bent.
Where a test is blind to one tail, mass out there even moves the unit and origin of the whole scale.

Here a node keeps its quantile, and so its mass, while the shape changes (32). The shape then acts
only through the curves at the nodes, which along the ridge hardly change. And an item's coordinates
describe it in a *frame*, the straight line nearest to that map, so that they need not move either.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from hmirt_dask._model.shapes import POINTS, SPACING, TERMS, Shape
from hmirt_dask._posterior.quadrature import item_information
from hmirt_dask._samplers.marginal.item_likelihood import ItemCells
from hmirt_dask._samplers.marginal.likelihood import MarginalLikelihood

_LEAST_MASS = 1e-4 * SPACING
"""Added at each of the shape's points, so that nodes stay put where there is nobody."""

_LEAST_HAZARD = 0.3
"""A gap is filled to about this density for each unit of mass on its lighter side. A small change
of that mass would otherwise send nodes across the gap, farther than the features can follow."""

_EVEN_SHARE = 0.1
"""Of a frame's weights. The rest lies where the item is informative, which may yet change."""

_REMEMBERED = 32


class Moves(NamedTuple):
    """The warp at one shape. The last trait is a spare, which stands for all that do not move.

    frame               As `ItemTransform` has it.
    shifts, by_beta     (2, trait, point) how far the points move from the reference and from the
                        centre; and the (..., term) derivatives of that.
    """

    frame: np.ndarray
    shifts: np.ndarray
    by_beta: np.ndarray


@dataclass(frozen=True)
class Warp:
    """Of the first-level traits that have a shape of their own, and no fixed item. A parent's shape
    reaches the items only blurred, and leaves no long ridge.

    places       (trait, term) where its β stand among the coordinates or the values.
    sd           (trait,) in the whole cohort.
    correlation  (trait,) with its residual, which has the shape. What a regression explains is
                 taken as normal.
    points       (point,) of the grid.
    traits       (item, slope) the trait of each, or the spare.
    regression   (item, slope, 2, point) from the points' shifts to the intercept and the slope of
                 the nearest line.
    node_places  (slope, node) each node's place in a (trait, point) table.
    reference    (trait, term) the β at which every frame is the traits' own scale.
    centre       The same at which the nodes are the grid's. If it is empty they always are.
    """

    places: np.ndarray
    sd: np.ndarray
    correlation: np.ndarray
    points: np.ndarray
    traits: np.ndarray
    regression: np.ndarray
    node_places: np.ndarray
    reference: np.ndarray
    centre: np.ndarray

    @classmethod
    def around(
        cls, likelihood: MarginalLikelihood, values: np.ndarray, cells: ItemCells
    ) -> "Warp | None":
        """With its reference at `values`, if any trait moves."""
        free = likelihood.free
        design = free.design
        is_pinned = design.loads[design.fixed_item].any(axis=0)
        moving = np.array([t for t in design.shaped if t < design.n_first and not is_pinned[t]])
        if not len(moving):
            return None
        parameters = free.parameters(values[None])[0]
        places = np.arange(free.size)[free.shapes].reshape(-1, TERMS)[
            np.isin(design.shaped, moving)
        ]
        correlation = np.ones(len(moving))
        sd = np.ones(len(moving))
        if free.census and (priors := free.extreme_priors(values)):
            groups = len(free.census.shares)
            sd = priors.sd[-1, moving]
            correlation = free.census.shares @ priors.sd[groups : 2 * groups, moving] / sd

        points = likelihood.grid.points.astype(float)
        numbers = np.full(design.n_first + 1, len(moving))
        numbers[moving] = np.arange(len(moving))
        traits = numbers[free.layout.items.traits[free.items]]
        nearest = np.rint((cells.theta - points[0]) / likelihood.grid.spacing).astype(np.int64)
        density = softmax(design.log_densities(parameters, points), axis=1)
        information = item_information(design, parameters, points)[free.items]
        information[design.tied[free.items]] = 1.0  # A shared slope needs one unit.
        return cls(
            places=places,
            sd=sd,
            correlation=correlation,
            points=points,
            traits=traits,
            regression=_regression(points, density[np.append(moving, 0)[traits]], information),
            node_places=traits.repeat(np.diff(cells.first_node), axis=0).T * len(points) + nearest,
            reference=values[places],
            centre=np.zeros(0),
        )

    def centred(self, x: np.ndarray | None) -> "Warp":
        return replace(self, centre=np.zeros(0) if x is None else x[self.places])

    def at(self, x: np.ndarray) -> Moves:
        """For coordinates or for values. Most calls repeat a recent shape."""
        beta = x[self.places]
        key = beta.tobytes()
        moves = self._recent.get(key)
        if moves is None:
            if len(self._recent) > _REMEMBERED:
                self._recent.clear()
            moves = self._recent[key] = self._moves(beta)
        return moves

    def node_shifts(self, x: np.ndarray) -> np.ndarray | float:
        """(slope, node)."""
        return self.at(x).shifts[1].ravel()[self.node_places] if self.centre.size else 0.0

    def gradient(self, x: np.ndarray, by_frame: np.ndarray, by_node: np.ndarray) -> np.ndarray:
        """(coordinate,) from gradients by `Moves.frame` and by the (slope, node) nodes."""
        moves = self.at(x)
        by_shift = np.zeros(moves.shifts.shape)
        np.add.at(by_shift[0], self.traits, np.einsum("isk,iskp->isp", by_frame, self.regression))
        if self.centre.size:
            np.add.at(by_shift[1].ravel(), self.node_places, by_node)
        by_beta = np.einsum("ktp,ktpb->tb", by_shift, moves.by_beta)[:-1]
        return np.bincount(self.places.ravel(), by_beta.ravel(), len(x))

    @cached_property
    def _recent(self) -> dict[bytes, Moves]:
        return {}

    @cached_property
    def _blurs(self) -> np.ndarray:
        """(trait, point, point) from the shape's masses to the trait's, in its own SDs."""
        is_sharp = 1 - self.correlation**2 < (SPACING / 2) ** 2
        correlation = np.where(is_sharp, 1.0, self.correlation)[:, None, None]
        variance = (1 - correlation**2).clip(1e-12)
        blurs = softmax(-((POINTS[:, None] - correlation * POINTS) ** 2) / variance / 2, axis=1)
        return np.where(blurs > 1e-30, blurs, 0.0)  # Denormal numbers are slow.

    def _distributions(self, beta: np.ndarray) -> list["_Distribution"]:
        masses = self._masses(beta)
        masses[..., 0] += self._filling
        return list(map(_Distribution, masses))

    def _masses(self, beta: np.ndarray) -> np.ndarray:
        """(trait, point, 1 + term) as `Shape.masses_and_derivatives` gives them."""
        try:
            return self._blurs @ [Shape(own).masses_and_derivatives() for own in beta]
        except np.linalg.LinAlgError:  # A trajectory has diverged, and NaN rejects it.
            return np.full((len(beta), len(POINTS), 1 + TERMS), np.nan)

    @cached_property
    def _filling(self) -> np.ndarray:
        """(trait, point) masses that are added to every shape's."""
        masses = self._masses(self.reference)[..., 0]
        below = masses.cumsum(axis=1)
        least = _LEAST_HAZARD * SPACING * below * (1 - below)
        return np.hypot(masses, least) - masses + _LEAST_MASS

    @cached_property
    def _standard(self) -> np.ndarray:
        """(trait, point) the grid in each trait's own SDs."""
        return (self.points / self.sd[:, None]).clip(POINTS[0], POINTS[-1])

    @cached_property
    def _levels(self) -> np.ndarray:
        """(trait, 2, point) the mass below each point, at the reference and at the centre."""
        both = self.reference, self.centre if self.centre.size else self.reference
        return np.array(
            [
                [distribution.below(standard) for distribution in two]
                for standard, *two in zip(
                    self._standard, *map(self._distributions, both), strict=True
                )
            ]
        )

    def _moves(self, beta: np.ndarray) -> Moves:
        shifts = np.zeros((2, len(beta) + 1, len(self.points)))
        by_beta = np.zeros((*shifts.shape, TERMS))
        for t, distribution in enumerate(self._distributions(beta)):
            quantiles, derivatives = distribution.quantiles(self._levels[t])
            shifts[:, t] = self.sd[t] * (quantiles - self._standard[t])
            by_beta[:, t] = self.sd[t] * derivatives
        frame = np.einsum("iskp,isp->isk", self.regression, shifts[0, self.traits])
        frame[..., 1] += 1
        return Moves(np.ascontiguousarray(frame), shifts, by_beta)


class _Distribution:
    """Its density is straight between the shape's points, so that its quantiles are smooth.

    It is made from (point, 1 + term) their masses, and the derivatives of those by the β.
    """

    def __init__(self, masses: np.ndarray) -> None:
        self._masses = masses
        self._steps = np.diff(masses, axis=0)
        self._sums = masses.cumsum(axis=0) - (masses + masses[0]) / 2

    def below(self, x: np.ndarray) -> np.ndarray:
        place = (x - POINTS[0]) / SPACING
        left = place.astype(int).clip(0, len(POINTS) - 2)
        return self._within(left, place - left)[..., 0]

    def quantiles(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """And their (..., term) derivatives."""
        left = np.searchsorted(self._sums[1:-1, 0], levels)
        rest = levels - self._sums[left, 0]
        at_left = self._masses[left, 0]
        there = np.sqrt(np.maximum(at_left**2 + 2 * rest * self._steps[left, 0], _LEAST_MASS**2))
        fraction = 2 * rest / (at_left + there)
        by_beta = self._within(left, fraction)[..., 1:] * (-SPACING / there)[..., None]
        return POINTS[left] + SPACING * fraction, by_beta

    def _within(self, left: np.ndarray, fraction: np.ndarray) -> np.ndarray:
        fraction = fraction[..., None]
        return self._sums[left] + fraction * (self._masses[left] + fraction / 2 * self._steps[left])


def _regression(points: np.ndarray, density: np.ndarray, information: np.ndarray) -> np.ndarray:
    """`Warp.regression`, from (item, slope, point) `density` and (item, point) `information`."""
    weights = density * information[:, None]
    weights /= weights.sum(axis=2, keepdims=True).clip(1e-300)
    weights += _EVEN_SHARE * density
    powers = np.vander(points, 2, increasing=True)
    weighted = powers.T * weights[:, :, None]
    return np.linalg.solve(weighted @ powers, weighted)
