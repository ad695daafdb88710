"""Which way each trait faces.

The likelihood is blind to reflecting a trait. The slopes' prior is usually not, so reflecting a
first-level trait is no exact move, and only warm-up does it. But the posterior has two equal images
of an upper trait, or of one whose slopes' prior is centred on 0, and a chain crosses between them
where the trait is weak. Each draw is then reported as its image on the side of a reference point
(Stephens's relabelling, 2000). The chain itself runs on unchanged, so this is exact.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hmirt_dask._model.design import Parameters
from hmirt_dask._model.regression import population_parts
from hmirt_dask._samplers.layout import KernelLayout


@dataclass
class TraitDirections:
    """What shows the traits' directions: `slopes` (point, slope) and `lam` (point, edge)."""

    slopes: np.ndarray
    lam: np.ndarray

    def mean(self) -> "TraitDirections":
        return TraitDirections(self.slopes.mean(axis=0)[None], self.lam.mean(axis=0)[None])


class Reflections:
    """Those that make a first-level trait's slopes, and an upper one's children's λ, sum above 0.

    The sum is over all chains, once they face the same way: where reverse-keyed items nearly
    balance the others, each chain's own sum would point at random. For the same reason the
    reference is an average over warm-up. Traits that a fixed λ joins turn together, and none turns
    against a fixed or a rising item.
    """

    def __init__(self, layout: KernelLayout) -> None:
        self._layout = layout
        self._design = layout.design

    @cached_property
    def symmetric(self) -> np.ndarray:
        """(cluster, trait) bool: those whose reflection leaves the posterior as it is."""
        design = self._design
        clusters = self._layout.reflectable
        if "a" not in design.priors.learnt and design.priors.a[0] == 0:
            return clusters
        return clusters[~clusters[:, : design.n_first].any(axis=1)]

    def turns(self, chains: TraitDirections, cluster: np.ndarray) -> np.ndarray:
        """(chain, trait) -1 where warm-up must reflect a `cluster` of traits."""
        evidence = self._evidence(chains, cluster)
        sign = np.where(_faces_away(evidence, evidence[0]), -1.0, 1.0)
        if (sign @ evidence).sum() < 0:
            sign = -sign
        return np.where(cluster, sign[:, None], 1.0)

    def signs(self, points: TraitDirections, reference: TraitDirections) -> np.ndarray:
        """(point, trait) -1 for the symmetric traits that face away from one reference point."""
        signs = np.ones((len(points.lam), self._layout.traits))
        for cluster in self.symmetric:
            # Its children have had their turn, which changes the signs of their λ.
            lam = points.lam * signs[:, self._design.graph.child]
            evidence = self._evidence(replace(points, lam=lam), cluster)
            away = _faces_away(evidence, self._evidence(reference, cluster)[0])
            signs[np.ix_(away, cluster)] = -1
        return signs

    def facing(self, points: TraitDirections, reference: TraitDirections) -> TraitDirections:
        signs = self.signs(points, reference)
        slopes = points.slopes * signs[:, self._layout.slope_trait]
        return TraitDirections(slopes, self._design.graph.reflected_lam(points.lam, signs))

    def moved(self, old: TraitDirections, drawn: TraitDirections, rate: float) -> TraitDirections:
        """The reference, moved towards the draws' images beside it, with its sums above 0."""
        near = self.facing(drawn, old).mean()
        slopes = old.slopes + rate * (near.slopes - old.slopes)
        lam = old.lam + rate * (near.lam - old.lam)
        positive = TraitDirections(np.ones_like(slopes), np.ones_like(lam))
        return self.facing(TraitDirections(slopes, lam), positive)

    def image(self, draw: Parameters, signs: np.ndarray) -> Parameters:
        """Of draws along one axis, with the traits times `signs` (draw, trait)."""
        design = self._design
        by_row = signs[:, None]
        population = draw.population.copy()
        if design.regression.places:
            parts = population_parts(design, population)
            for location in parts.effect, parts.group_mean, parts.intercept:
                location *= by_row
            parts.correlation[:] *= by_row * signs[..., None]
        lam, rho = design.graph.reflected(draw, signs)
        return replace(
            draw,
            a=draw.a * by_row[..., : design.n_first],
            lam=lam,
            rho=rho,
            pooled=self._layout.pools.rescaled(draw.pooled, signs),
            population=population,
        )

    def _evidence(self, points: TraitDirections, cluster: np.ndarray) -> np.ndarray:
        """(point, any) a cluster's slopes, or if it has none, its children's λ."""
        own = cluster[self._layout.slope_trait]
        if own.any():
            return points.slopes[:, own]
        return points.lam[:, self._design.graph.leaving(cluster)]


def _faces_away(evidence: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """(point,) bool. Unclipped, one steep item that changes its sign could outvote all others."""
    return evidence @ reference.clip(-1, 1) < 0
