"""Exact draws of a model with clusters: the `Resampler`, with proposals of Σ, γ and z (29)."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import count, islice
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from hmirt_dask._model.regression import ClusterEffects
from hmirt_dask._samplers.clusters import metropolis_accepts
from hmirt_dask._samplers.marginal.clusters.sites import NUMBERS_A_ROUND, times
from hmirt_dask._samplers.marginal.clusters.transport import ClusterTransport, Conditional
from hmirt_dask._samplers.marginal.grid_likelihood import GridLikelihood
from hmirt_dask._samplers.marginal.proposals import (
    ChainPoint,
    ClusterState,
    ProposalChain,
    RandomStream,
)
from hmirt_dask._samplers.marginal.resampling import Resampler, WeightedPoint

_POINTS_A_PAIR = 8, 24
_LARGE_CLUSTERS = 50
"""Each new ±z costs as much as two points. Only its squares last till the next, and those matter
less in clusters of so many subjects."""

_COVARIANCE_SWEEPS = 4


class SignedNormals(NamedTuple):
    """Each cluster's z, and the (2, cluster) log densities of z and -z, which its moves keep."""

    z: np.ndarray
    log_densities: np.ndarray

    def log_excess(self) -> np.ndarray:
        """(cluster,) the density of the pair ±z, over that of standard normals."""
        return np.logaddexp(*self.log_densities) + np.square(self.z, dtype=float).sum(axis=1) / 2

    def chance_of_flip(self) -> np.ndarray:
        """(cluster,) that of -z, given the pair."""
        return expit(self.log_densities[1] - self.log_densities[0])

    def updated(self, proposed: "SignedNormals", rng: np.random.Generator) -> "SignedNormals":
        """A move of the pairs, after which the signs must be drawn. `proposed` are normal."""
        return self._where(
            metropolis_accepts(proposed.log_excess() - self.log_excess(), rng), proposed
        )

    def with_new_signs(self, rng: np.random.Generator) -> "SignedNormals":
        flipped = SignedNormals(-self.z, self.log_densities[::-1])
        return self._where(rng.random(len(self.z)) < self.chance_of_flip(), flipped)

    def _where(self, is_taken: np.ndarray, other: "SignedNormals") -> "SignedNormals":
        return SignedNormals(
            np.where(is_taken[:, None], other.z, self.z),
            np.where(is_taken, other.log_densities, self.log_densities),
        )


@dataclass
class ClusterResampler(Resampler):
    """`_log_densities` are those of the coming ±z, by their chain and their number in it."""

    likelihood: GridLikelihood
    transport: ClusterTransport = field(kw_only=True)
    _log_densities: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)

    def _propose(self, points: Sequence[int]) -> None:
        self._look_ahead(points)
        super()._propose(points)

    def _after(self, k: int, last: ChainPoint, proposals: ProposalChain) -> ChainPoint:
        """Σ given x, and then x given Σ. The rest knows of neither."""
        number = last.number + 1
        rng = RandomStream.CLUSTERS.generator(self.seed, k, number)
        density = self.transport.density
        tilt = self.transport.centre.tilt
        surrogate = proposals.surrogate
        f = surrogate.at(self.likelihood.free.item_priors(last.eta), last.x).f
        factor = last.clusters.factor if last.clusters else density.centre
        factor = density.tilted(np.tensordot(f, tilt, 1)).updated(factor, _COVARIANCE_SWEEPS, rng)
        linear = surrogate.linear + np.tensordot(tilt, density.precision_change(factor))
        tilted = replace(proposals, surrogate=replace(surrogate, linear=linear))
        pairs, fresh = self._next_pairs(k, number, last.clusters, rng)
        noise = rng.standard_normal(self.transport.clusters.shape)
        state = ClusterState(*pairs.with_new_signs(rng), fresh, factor, noise)
        return super()._after(k, last, tilted)._replace(clusters=state)

    def _next_pairs(
        self, k: int, number: int, last: ClusterState | None, rng: np.random.Generator
    ) -> tuple[SignedNormals, np.ndarray]:
        """And the normals that were last proposed for them."""
        pair, phase = divmod(number, self._points_a_pair)
        old = last and SignedNormals(last.z, last.log_densities)
        if last and old and phase:
            return old, last.fresh
        new = SignedNormals(self._fresh(k, pair), self._log_densities[k, pair])
        return old.updated(new, rng) if old else new, new.z

    @property
    def _points_a_pair(self) -> int:
        few, many = _POINTS_A_PAIR
        return many if self.transport.clusters.sizes.mean() > _LARGE_CLUSTERS else few

    def _fresh(self, k: int, pair: int) -> np.ndarray:
        rng = RandomStream.CLUSTER_PAIRS.generator(self.seed, k, pair)
        return rng.standard_normal(self.transport.at_centre.mean.shape, np.float32)

    def _look_ahead(self, points: Sequence[int]) -> None:
        """Have the `_log_densities` for so many more points. Later ones fill the span."""
        numbers = np.array([chain.last_proposal.number for chain in self.chains])
        firsts = ((numbers + 1) // self._points_a_pair).tolist()
        ends = ((numbers + points) // self._points_a_pair + 1).tolist()
        known = {key: one for key, one in self._log_densities.items() if key[1] >= firsts[key[0]]}
        self._log_densities = known
        needed = [(k, pair) for k, end in enumerate(ends) for pair in range(firsts[k], end)]
        keys = [key for key in needed if key not in known]
        later = ((k, end + more) for more in count() for k, end in enumerate(ends))
        spare = -len(keys) % (self.likelihood.span // 2)
        keys += islice((key for key in later if key not in known), spare)

        given = self.transport.at_centre
        step = self._sets_a_round // 2
        for some in (keys[first : first + step] for first in range(0, len(keys), step)):
            fresh = np.array([self._fresh(*key) for key in some])
            standard = given.standard(np.stack([fresh, -fresh], axis=1))
            offsets = given.offsets(standard).reshape(-1, *given.mean.shape)
            sums = self.likelihood.by_cluster(self.transport.centre.values, offsets)
            each = sums.reshape(standard.shape[:-1]) / self.transport.clusters.divisors
            known.update(zip(some, each - np.square(standard).sum(axis=-1) / 2, strict=True))

    @property
    def _sets_a_round(self) -> int:
        span = self.likelihood.span
        return span * max(NUMBERS_A_ROUND // (span * self.transport.at_centre.mean.size), 1)

    def _weighed(self, points: Sequence[ChainPoint]) -> list[WeightedPoint]:
        step = self._sets_a_round
        rounds = [points[first : first + step] for first in range(0, len(points), step)]
        return [one for some in rounds for one in self._weighed_together(some)]

    def _weighed_together(self, points: Sequence[ChainPoint]) -> list[WeightedPoint]:
        transport = self.transport
        offsets = np.empty((len(points), *transport.at_centre.mean.shape))
        rest = np.empty(len(points))
        for k, (_, x, eta, approximate, state) in enumerate(points):
            assert state is not None
            offsets[k], rest[k] = transport.log_weight(x, eta, state.factor, state.noise, state.z)
            rest[k] -= approximate + transport.clusters.weights @ state.log_densities[0]
        space = self.proposals.surrogate.space
        exact = self.likelihood.at(np.array([space.values(point.x) for point in points]), offsets)
        return [
            WeightedPoint(point._replace(log_likelihood=own), own + other)
            for point, own, other in zip(points, exact.tolist(), rest.tolist(), strict=True)
        ]


class ClusterDraws:
    """What the points of a `ClusterResampler` stand for in the model."""

    def __init__(self, transport: ClusterTransport) -> None:
        self._transport = transport
        self._held: dict[int, tuple[ClusterState, Conditional]] = {}

    def at(self, points: Sequence[ChainPoint]) -> tuple[np.ndarray, np.ndarray, ClusterEffects]:
        """Each chain's values, η and effects."""
        transport = self._transport
        parts = []
        for k, (_, x, eta, _, state) in enumerate(points):
            assert state is not None
            if k not in self._held or self._held[k][0] is not state:
                self._held[k] = state, transport.at(x, eta, state.factor, state.noise)
            _, given = self._held[k]
            parts.append((*transport.traded(x, eta, given), given.standard(state.z), given.loading))
        values, etas, *effects = map(np.array, zip(*parts, strict=True))
        return values, etas, ClusterEffects(*effects)

    def add_moments(self, sums: np.ndarray, to_reported: np.ndarray) -> None:
        """Add the points last given to the `CLUSTER_SUMS`, by `ReportedScale.of_effects`.

        The sign of z is averaged out. The squares of the last normals that were proposed, which
        nearly all clusters took, are replaced by their mean. That removes most Monte Carlo error.
        """
        for k, (state, given) in self._held.items():
            loading = given.loading @ to_reported[k]
            root = given.root @ loading
            deviation = times(root.mT, state.z)
            fresh = times(root.mT, state.fresh)
            sign = 1 - 2 * SignedNormals(state.z, state.log_densities).chance_of_flip()[:, None]
            mean = np.insert(given.mean @ loading + sign * deviation, 0, 1.0, axis=1)
            sums += mean[..., None] * mean[:, None]
            added = np.hstack([root, (np.sqrt(1 - sign**2) * deviation)[:, None]])
            sums[:, 1:, 1:] += added.mT @ added - fresh[..., None] * fresh[:, None]

    def as_starts(
        self, points: Sequence[ChainPoint], seed: int
    ) -> tuple[list[ChainPoint], ClusterEffects]:
        """For exact steps, which hold the effects themselves. Only the points' x and η are used."""
        transport = self._transport
        still = np.zeros(transport.clusters.shape)
        starts = []
        effects = []
        for k, point in enumerate(points):
            given = transport.at(point.x, point.eta, transport.density.centre, still)
            values, eta = transport.traded(point.x, point.eta, given)
            x = transport.space.coordinates(values)
            starts.append(point._replace(x=x, eta=eta, clusters=None))
            rng = RandomStream.CLUSTER_PAIRS.generator(seed, k, point.number)
            effects.append((given.standard(rng.standard_normal(given.mean.shape)), given.loading))
        return starts, ClusterEffects(*map(np.array, zip(*effects, strict=True)))
