"""The joint-distribution test: does a move leave the posterior unchanged?

Unknowns drawn from the prior are, given responses drawn from them, an exact draw from the
posterior. After a correct move they still are, so every statistic changes by 0 on average over
independent replicates, however slowly the move mixes (Geweke 2004; Gandy and Scott 2020).
"""

from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from hmirt_dask._model.design import MISSING
from hmirt_dask._model.responses import DenseResponses
from hmirt_dask._samplers.conditional.chains import Chains
from hmirt_dask._samplers.conditional.draws import send_record
from hmirt_dask._samplers.conditional.rescaling import send_pending
from hmirt_dask._samplers.conditional.shard import Shard
from hmirt_dask._samplers.conditional.subjects import dense_tiles, sparse_columns, sparse_tiles
from hmirt_dask._samplers.protocol import Setup
from tests.sampler import joint_model as model
from tests.sampler import joint_population as regressed
from tests.sampler.joint_model import DESIGN, Unknowns

LIMIT = 5.0
"""In standard errors. A right move exceeds it on one of 170 statistics once in 10,000 tests."""

_BATCH = 500
_ROUNDING = 1e-5
"""Added to standard errors, so that float32's rounding of what a move holds fixed is no change."""

_ALL_SPARSE = patch.multiple("hmirt_dask._model.responses", FEWEST_ITEMS=0, MOST_FILLED=np.inf)


def _replicated(setup, y):
    """A shard whose every chain has its own responses."""
    describe = regressed.BACKGROUND.at if setup.census else None
    size = setup.subjects
    shard = Shard(setup, size, 0, size, lambda rows: DenseResponses(y[0].T[rows]), describe)
    for part, own in zip(shard.parts, y, strict=True):
        if part.columns:
            sheets = DenseResponses(own.T).sparse()
            part.columns = sparse_columns(sheets, part.columns.weights)
            part.subjects = part.subjects._replace(sparse=sparse_tiles(sheets, part.layout.items))
        else:
            part.subjects = part.subjects._replace(responses=dense_tiles([own.T], *own.T.shape))
    return shard


class World:
    """The sampler after warm-up, with one replicate in each chain, started at its truth."""

    def __init__(self, rng, replicates, size, sampler, priors=model):
        parameters = priors.draw_parameters(rng, replicates)
        eps = rng.standard_normal((replicates, len(model.TRAITS), size)).astype(np.float32)
        self.traits_from = getattr(priors, "traits_from", model.traits_from)
        self.facing = getattr(priors, "facing", model.facing)
        self.start = Unknowns(parameters, self.traits_from(parameters.lam, eps, parameters.rho))
        self._placed = isinstance(priors, regressed.Regressed)
        self.y = model.draw_responses(
            rng, priors.measured(self.start) if self._placed else self.start, priors.DESIGN
        )
        self.draw = None

        counts = np.full((len(model.ITEMS), DESIGN.categories.max()), size / 3)
        seed = int(rng.integers(2**63))
        census = regressed.CENSUS if self._placed else None
        self.setup = Setup(priors.DESIGN, counts, size, size, sampler, replicates, 0, seed, census)
        self.shard = _replicated(self.setup, self.y)
        self.chains = Chains(self.setup)
        self.chains.iteration = 1
        self.moves = {move.name: move for move in self.chains.moves}
        self.layout = self.moves["keep"].layout
        self.state = self.chains.current
        self.state.values = self.layout.to_values(parameters)
        self.state.lam = parameters.lam.copy()
        self.state.pooled = parameters.pooled.copy()
        self.state.rho = parameters.rho.copy()
        held = self.shard.state() | {"eps": eps, "theta": self.start.theta}
        if sampler == "fast":
            held["standin"] = self._approximations(rng)
            self._tune(rng)
        else:
            self.moves["thresholds"].tuning.gap_sd[:] = 0.8
        self.shard.load(held)
        if self._placed:
            self._place(rng, parameters.population)

    def _place(self, rng, population):
        state = self.state
        tuning = self.moves["population"].tuning
        state.coefficients, state.standard, state.loading = regressed.parts(population.copy())
        tuning.length = rng.uniform(0.1, 0.8, len(self.y))
        tuning.information *= 0.3
        self.apply(it := self.iteration(), "place")
        it.collect("place")

    def _approximations(self, rng):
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
        several = self.layout.items.width > 1
        shape = tuning.directions[..., several, :, :].shape
        tuning.directions[..., several, :, :] = rng.normal(0, 0.7, shape)
        if "jump" in self.moves:
            jump = self.moves["jump"].tuning
            jump.jumps[:] = True
            jump.log_odds[:] = np.resize([1.0, -0.7], len(jump.jumps))
            jump.pooled[:] = [1.0, 0.2, 0.8]
            jump.centres[:] = [[-0.8, 0.2, -0.8], [1.1, 0.3, -0.9]]
            root = np.array([[0.6, 0, 0], [0, 0.7, 0], [0.05, 0.4, 0.2]])
            jump.roots[:] = [0.8 * root, 1.1 * root]

    def iteration(self):
        """The next `Iteration`, for a move that is made by itself."""
        it = self.chains.next_iteration(self.shard.run)
        self.chains.iteration += 1
        return it

    def apply(self, it, *names):
        for name in names:
            self.moves[name].apply(self.state, it)

    def settle(self, it):
        """Have the shard apply the pending map and report the moments, without drawing θ."""
        send_pending(self.state, it)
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
        return Unknowns(parameters, self.traits_from(parameters.lam, eps, parameters.rho))


class Case(NamedTuple):
    """`apply` makes the move once on a `World`; `changes` names all that it should change."""

    apply: Callable
    changes: str
    sampler: str = "fast"
    subjects: int = 6
    times: int = 3
    replicates: int = 4000
    priors: object = model
    sparse: bool = False


class Outcome(NamedTuple):
    """The statistic that drifted most, by how many standard errors, and what the move changed."""

    statistic: str
    z: float
    changed: dict[str, float]


def examine(case, *, seed, effort=1, until=np.inf):
    """It stops early once a statistic has drifted by `until` standard errors."""
    rng = np.random.default_rng(seed)
    drifts = []
    changes = []
    for _ in range(effort * case.replicates // _BATCH):
        with _ALL_SPARSE if case.sparse else nullcontext():
            world = World(rng, _BATCH, case.subjects, case.sampler, case.priors)
            for _ in range(case.times):
                case.apply(world)
        end = world.unknowns()
        assert (end.parameters.a[:, case.priors.DESIGN.rising_slope] > 0).all()
        before, after = (case.priors.statistics(x, world.y) for x in (world.start, end))
        drifts.append(np.concatenate([after[name] - before[name] for name in before], axis=1))
        changes.append(_changed(world.start, end, case.priors.DESIGN))
        drift = np.concatenate(drifts)
        z = np.abs(drift.mean(axis=0)) / (drift.std(axis=0) / np.sqrt(len(drift)) + _ROUNDING)
        if z.max() > until:
            break
    names = [f"{name} [{k}]" for name, x in before.items() for k in range(x.shape[1])]
    changed = {name: np.mean([batch[name] for batch in changes]) for name in changes[0]}
    return Outcome(names[z.argmax()], z.max(), changed)


def _changed(start, end, design):
    """The share of replicates in which each kind of unknown moved, and any fixed value."""

    def kinds(unknowns):
        p = unknowns.parameters
        item = DESIGN.fixed_item
        fixed = p.a[:, item], p.cuts[:, item], p.c[:, item], p.lam[:, ~design.free_lam]
        flat = np.concatenate([x.reshape(len(x), -1) for x in fixed], axis=1)
        return vars(p) | {"theta": unknowns.theta, "fixed": flat}

    old = kinds(start)
    new = kinds(end)
    same = {name: np.isclose(old[name], new[name], rtol=0, atol=1e-4) for name in old}
    return {name: 1 - x.reshape(len(x), -1).all(axis=1).mean() for name, x in same.items()}
