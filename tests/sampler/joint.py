"""The joint-distribution test: does a move leave the posterior unchanged?

Unknowns drawn from the prior are, given responses drawn from them, an exact draw from the
posterior. After a correct move they still are, so every statistic changes by 0 on average over
independent replicates, however slowly the move mixes (Geweke 2004; Gandy and Scott 2020).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.design import MISSING
from hmirt_dask._samplers.conditional import moments
from hmirt_dask._samplers.conditional.chains import Chains
from hmirt_dask._samplers.conditional.moves.record import send_record
from hmirt_dask._samplers.conditional.shard import Shard
from hmirt_dask._samplers.conditional.state import Iteration
from hmirt_dask._samplers.conditional.subjects import responses
from hmirt_dask._samplers.protocol import Setup
from tests.sampler import joint_model as model
from tests.sampler import joint_population as regressed
from tests.sampler.joint_model import DESIGN, Unknowns

LIMIT = 5.0
"""In standard errors. A right move exceeds it on one of 170 statistics once in 10,000 tests."""

_BATCH = 500
_ROUNDING = 1e-5
"""Added to standard errors, so that float32's rounding of what a move holds fixed is no change."""


def _replicated(setup, y):
    """A shard whose every chain has its own responses."""
    describe = regressed.BACKGROUND.at if setup.census else None
    shard = Shard(setup, setup.subjects, 0, setup.subjects, lambda rows: y[0].T[rows], describe)
    for part, own in zip(shard.parts, y, strict=True):
        part.subjects = part.subjects._replace(responses=responses.tiled([own.T], *own.T.shape))
    return shard


class World:
    """The sampler after warm-up, with one replicate in each chain, started at its truth."""

    def __init__(self, rng, replicates, size, sampler, priors=model):
        parameters = priors.draw_parameters(rng, replicates)
        eps = rng.standard_normal((replicates, len(model.TRAITS), size)).astype(np.float32)
        self.start = Unknowns(parameters, model.traits_from(parameters.lam, eps, parameters.rho))
        self._placed = isinstance(priors, regressed.Regressed)
        self.y = model.draw_responses(
            rng, priors.measured(self.start) if self._placed else self.start, priors.DESIGN
        )
        self.draw = None

        counts = np.full((len(model.ITEMS), DESIGN.categories.max()), size / 3)
        seed = int(rng.integers(2**63))
        census = regressed.CENSUS if self._placed else None
        setup = Setup(priors.DESIGN, counts, size, size, sampler, replicates, 0, seed, census)
        self.chains, self.shard = Chains(setup), _replicated(setup, self.y)
        self.moves, self.state = (
            {move.name: move for move in self.chains._moves},
            self.chains._state,
        )
        self.layout = self.moves["keep"].layout
        self.state.values, self.state.lam = self.layout.to_values(parameters), parameters.lam.copy()
        self.state.pooled, self.chains.iteration = parameters.pooled.copy(), 1
        self.state.rho = parameters.rho.copy()
        held = self.shard.state() | {"eps": eps, "theta": self.start.theta}
        if sampler == "fast":
            held["standin"] = self._standin(rng)
            self._tune(rng)
        else:
            self.moves["thresholds"].tuning.gap_sd[:] = 0.8
        self.shard.load(held)
        if self._placed:
            self._place(rng, parameters.population)

    def _place(self, rng, population):
        state, tuning = self.state, self.moves["population"].tuning
        state.coefficients, state.standard, state.loading = regressed.parts(population.copy())
        tuning.length = rng.uniform(0.1, 0.8, len(self.y))
        tuning.information *= 0.3
        self.apply(it := self.iteration(), "place")
        it.collect("place")

    def _standin(self, rng):
        """Like warm-up's, it follows the responses roughly; unlike it, it has never seen θ."""
        signed = np.where(self.y == MISSING, 0, self.y / (DESIGN.categories[:, None] - 1) - 0.5)
        h = 2 * DESIGN.loads.T @ signed
        return np.stack([rng.uniform(0.2, 3, h.shape), h + rng.normal(0, 0.5, h.shape)], axis=1)

    def _tune(self, rng):
        """Proposals about as wide as the prior, skewed and off centre."""
        tuning = self.moves["items"].tuning
        for i, (traits, categories, guessing) in enumerate(model.ITEMS):
            cuts = np.linspace(-1.2, 1.4, categories + 1)[1:-1]
            centre = np.r_[
                [0.7] * len(traits) * (not self.layout.design.tied[i]), cuts, [-0.9] * guessing
            ]
            tuning.centres[..., i, : len(centre)] = centre
        size = tuning.roots.shape[-1]
        tuning.roots[:] = 0.4 * np.eye(size) + 0.08 * np.tri(size, k=-1)
        tuning.fresh[:] = 0.35
        carried = self.moves.get("transport") or self.moves["joint_transport"]
        carried.tuning.step = rng.uniform(0.1, 1.3, len(self.y))
        self.moves["collapsed"].tuning.acceptance = rng.uniform(0.4, 1, len(self.y))
        jump = self.moves["jump"].tuning
        jump.jumps[:], jump.log_odds[:], jump.pooled[:] = (
            True,
            np.resize([1.0, -0.7], len(jump.jumps)),
            [1.0, 0.2, 0.8],
        )
        jump.centres[:] = [[-0.8, 0.2, -0.8], [1.1, 0.3, -0.9]]
        jump.roots[:] = [[0.6, 0, 0], [0, 0.7, 0], [0.05, 0.4, 0.2]] * np.c_[[0.8, 1.1]][..., None]
        several = self.layout.items.width > 1
        shape = tuning.directions[..., several, :, :].shape
        tuning.directions[..., several, :, :] = rng.normal(0, 0.7, shape)

    def iteration(self):
        """The next `Iteration`, for a move that is made by itself."""
        chains = self.chains
        it = Iteration(chains._stage(), chains.iteration, chains._generator(0), self.shard.run)
        chains.iteration += 1
        return it

    def apply(self, it, *names):
        for name in names:
            self.moves[name].apply(self.state, it)

    def settle(self, it):
        """Have the shard apply the pending map and report the moments, without drawing θ."""
        moments.send_pending(self.state, it)
        send_record(self.state, self.layout, it)
        it.collect("moments")

    def unknowns(self):
        if self.draw is not None:
            return Unknowns(self.draw, self.shard.state()["theta"].astype(float))
        if (self.state.affine != np.eye(*self.state.affine.shape[1:])).any():
            self.settle(self.iteration())
        parameters = self.layout.to_parameters(self.state.values, self.state)
        parameters.pooled = self.state.pooled
        if self._placed:
            parameters.population = regressed.joined(self.state.coefficients, *self.state.effects)
        eps = self.shard.state()["eps"]
        return Unknowns(parameters, model.traits_from(parameters.lam, eps, parameters.rho))


class Move(NamedTuple):
    """`apply` makes the move once on a `World`; `changes` names all that it should change."""

    apply: Callable
    changes: str
    sampler: str = "fast"
    subjects: int = 6
    times: int = 3
    replicates: int = 4000
    priors: object = model


class Outcome(NamedTuple):
    """The statistic that drifted most, by how many standard errors, and what the move changed."""

    statistic: str
    z: float
    changed: dict[str, float]


def examine(move, *, seed, effort=1):
    rng, drifts, changes = np.random.default_rng(seed), [], []
    for _ in range(effort * move.replicates // _BATCH):
        world = World(rng, _BATCH, move.subjects, move.sampler, move.priors)
        for _ in range(move.times):
            move.apply(world)
        end = world.unknowns()
        assert (end.parameters.a[:, move.priors.DESIGN.rising_slope] > 0).all()
        before, after = (move.priors.statistics(x, world.y) for x in (world.start, end))
        drifts.append(np.concatenate([after[name] - before[name] for name in before], axis=1))
        changes.append(_changed(world.start, end))
    drift = np.concatenate(drifts)
    z = drift.mean(axis=0) / (drift.std(axis=0) / np.sqrt(len(drift)) + _ROUNDING)
    names = [f"{name} [{k}]" for name, x in before.items() for k in range(x.shape[1])]
    worst = np.argmax(np.abs(z))
    changed = {name: np.mean([batch[name] for batch in changes]) for name in changes[0]}
    return Outcome(names[worst], abs(z[worst]), changed)


def _changed(start, end):
    """The share of replicates in which each kind of unknown moved, and any fixed value."""

    def kinds(unknowns):
        p, item = unknowns.parameters, DESIGN.fixed_item
        fixed = p.a[:, item], p.cuts[:, item], p.c[:, item], p.lam[:, ~DESIGN.free_lam]
        flat = np.concatenate([x.reshape(len(x), -1) for x in fixed], axis=1)
        return vars(p) | {"theta": unknowns.theta, "fixed": flat}

    old, new = kinds(start), kinds(end)
    same = {name: np.isclose(old[name], new[name], rtol=0, atol=1e-4) for name in old}
    return {name: 1 - x.reshape(len(x), -1).all(axis=1).mean() for name, x in same.items()}
