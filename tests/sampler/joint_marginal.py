"""The joint-distribution test of `joint.py`, for the marginal sampler.

Its moves must be exact under any surrogate. So one surrogate, fitted to other answers and then
spoilt, serves every replicate. Each replicate's own likelihood is summed here in NumPy, over a
discrete population from which its subjects are also drawn. `tests/grid` holds the real pass to such
sums.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from scipy.special import logsumexp

from hmirt_dask._engine.threads import Threads
from hmirt_dask._model.design import PRIOR_KINDS
from hmirt_dask._posterior.quadrature import Grid
from hmirt_dask._samplers.marginal import fitted, flow
from hmirt_dask._samplers.marginal.chains import MarginalChains
from hmirt_dask._samplers.marginal.fitted import Approximation, Survey
from hmirt_dask._samplers.marginal.guided import Guide
from hmirt_dask._samplers.marginal.mode import climb
from hmirt_dask._samplers.marginal.passes import Passes, Source, Windows
from hmirt_dask._samplers.marginal.pooling import Pooling
from hmirt_dask._samplers.marginal.saved import Plan
from hmirt_dask._samplers.marginal.surrogate import Cubic
from hmirt_dask._samplers.marginal.unknowns import Unknowns
from hmirt_dask._samplers.marginal.walk import Walk
from hmirt_dask._samplers.protocol import Setup
from tests import curves
from tests.grid import dense
from tests.sampler.joint import Outcome
from tests.sampler.joint_learnt import LearntModel
from tests.sampler.joint_model import PRIORS

_BATCH, _SUBJECTS = 250, 1
_design, _TYPICAL = dense.model([2, 2, -1], [0.5, 0.9, 0], [(0,), (0,), (1,), (0, 1)])
DESIGN = replace(
    _design,
    guessing=np.array([True, False, False, True]),
    fixed_item=np.array([False, True, False, False]),
    fixed_lam=np.array([False, True, False]),
    priors=PRIORS,
)
_given = _TYPICAL.copy()
_given.a[3, 0] = _given.a[1, 0]
KINDS = curves.with_kinds(replace(DESIGN, fixed=_given), "logit", partial=[2], equal=[1, 2, 3])
"""The last item takes the fixed one's slope on t0, and shares that on t1 with the third."""
RISING = replace(DESIGN, rising_items=DESIGN.items)
_NODES = np.indices((3, 3)).reshape(2, -1) * 1.2 - 1.2


def _chances(design, p):
    """(replicate, item, node, category). The nine nodes are equally likely."""
    rho = (p.lam[:, 0] * p.lam[:, 1])[:, None]
    second = rho * _NODES[0] + np.sqrt(1 - rho**2) * _NODES[1]
    eta = p.a[..., :1] * _NODES[0] + p.a[..., 1:] * second[:, None]
    found = np.zeros((*eta.shape, design.categories.max()))
    for i, count in enumerate(design.categories):
        found[:, i, :, :count] = np.exp(curves.of_item(design, p, i, eta[:, i]))
    return found.clip(1e-300)


def _answers(rng, design, p):
    """(replicate, item, subject)."""
    nodes = rng.integers(9, size=(len(p.lam), 1, _SUBJECTS, 1))
    below = np.take_along_axis(_chances(design, p), nodes, 2).cumsum(axis=3)[..., :-1]
    return (rng.random((*below.shape[:3], 1)) > below).sum(axis=3)


def _log_likelihood(design, p, y):
    chances = np.take_along_axis(_chances(design, p), y[:, :, None], 3)
    return np.log(chances.prod(1).mean(1) + 1e-300).sum(1)


@cache
def _walk(design, few_answers, held):
    """A walk that is wrong for every replicate, with every kind of step in use; and a tally."""
    rng, unknowns = np.random.default_rng(0), Unknowns(design)
    sheets = dense.answers(DESIGN, _TYPICAL, 3, missing=0)
    source = Source(unknowns, lambda *_: (sheets, None), Threads(1))
    passes = Passes(source, 3, Grid(21, 4.0), Windows(np.empty((0, unknowns.size)), 0.0))
    pooling = Pooling(unknowns)
    priors, start = pooling.priors(np.empty(0)), unknowns.from_margins(np.ones((4, 4)))
    with (
        patch("hmirt_dask._samplers.marginal.surrogate._RARE", 1),
        patch("hmirt_dask._samplers.marginal.space._FEW_ANSWERS", few_answers),
        patch.multiple(fitted, _STIFF=np.inf, _FAR=np.inf, _LIKELY=-np.inf),
        patch("hmirt_dask._samplers.marginal.shapes._WEAK", -np.inf),
    ):
        peak = climb(passes, priors, start, tolerance=0.1, seed=0, learn=lambda *_: priors)
        survey = Survey.of(peak, pooling, np.empty(0), 3, rng)
        walk = Approximation(passes, survey, pooling, rng).fitted().walk
    surrogate, terms = walk.surrogate, np.zeros((2, 2, 2))
    terms[0, 0, 1] = terms[0, 1, 0] = terms[1, 0, 0] = -0.4
    terms[1, 1, 1], size = -0.05, len(surrogate.origin)
    surrogate = replace(
        surrogate,
        cubic=Cubic(np.full((1, size), 0.6), terms, np.full(1, 0.5)),
        counts=surrogate.counts._make(0.1 * part for part in surrogate.counts),
        plain_gradient=0.2 * surrogate.plain_gradient,
        coupling=0.2 * surrogate.coupling,
        bound=np.where(np.isfinite(surrogate.bound), 1.0, np.inf),
    )
    carry = rng.normal(0, 0.2, (surrogate.features.first[1], unknowns.size))
    carry[:, surrogate.space.own(0)] = 0
    changes = {"leaps": 3, "steps": np.full(3, 4), "crossing": np.array([0]), "carry": carry}
    if held:
        changes["held"] = np.isin(np.arange(unknowns.size), surrogate.space.single[-3:])
        changes["factor"] = fitted._decoupled(walk.factor, changes["held"])
    return replace(walk, surrogate=surrogate, **changes), peak.centre.tally


class _Replicates:
    """Stands for `Passes`. Each chain has its own answers."""

    def __init__(self, chains, y, offsets, tally):
        self._tally = tally
        self._chains, self._y, self._offsets = chains, y, offsets

    def of(self, owners, values):
        p = self._chains._source.unknowns.parameters(values)
        return (
            _log_likelihood(self._chains._setup.design, p, self._y[owners]) - self._offsets[owners]
        )

    def log_likelihoods(self, values):
        waiting = [len(one.waiting) for one in self._chains._flows]
        return self.of(np.arange(len(waiting)).repeat(waiting), values)

    def tallies(self, values, offsets):
        """The counts only steer, so any will do."""
        return [self._tally._replace(log_likelihood=x) for x in self.of(slice(None), values)]


class MarginalMove(NamedTuple):
    """`only` is the walk's one kind of step, if not all. `guided` is instead of the flow.

    An item with `few_answers` has other coordinates, and one that is `held` moves by jumps alone.
    """

    only: str = ""
    guided: bool = False
    learnt: tuple = ()
    replicates: int = 1500
    times: int = 2
    design: object = DESIGN
    few_answers: int = 0
    held: bool = False

    def walk(self):
        return _walk(self.design, self.few_answers, self.held)


_STEPS = {
    "hamiltonian": lambda walk, point, rng: walk.hamiltonian(point, rng)[0],
    "jump": lambda walk, point, rng: walk.jump(point, rng),
    "cross": lambda walk, point, rng: walk.cross(point, 0, rng),
    "": Walk.step,
}

MARGINAL_MOVES = {
    "flow by Hamiltonian turns": MarginalMove("hamiltonian"),
    "flow by jumps": MarginalMove("jump"),
    "flow by crossings": MarginalMove("cross", times=3),
    "flow under learnt priors": MarginalMove(learnt=PRIOR_KINDS),
    "guided steps": MarginalMove(guided=True),
    "flow, every kind": MarginalMove(design=KINDS),
    "flow with an item held": MarginalMove("hamiltonian", held=True),
    "flow, barely answered items": MarginalMove(few_answers=10),
    "flow, rising slopes": MarginalMove(design=RISING),
    "flow, every kind rising": MarginalMove(design=replace(KINDS, rising_items=KINDS.items)),
}


def _started(rng, model, move):
    """Chains at their replicates' truths, those truths, and the answers."""
    design, guided, (walk, tally) = model.DESIGN, move.guided, move.walk()
    unknowns, p = Unknowns(design), model.draw_parameters(rng, _BATCH)
    y, space, surrogate = _answers(rng, design, p), walk.surrogate.space, walk.surrogate
    setup = Setup(model.DESIGN, None, 3, 3, "marginal", _BATCH, 0, int(rng.integers(2**63)))
    chains = MarginalChains(setup, Source(unknowns, None, Threads(1)), print)
    chains._walk = walk
    chains.plan = Plan(None, None, 0.0, spread=1.0, level=0.3, guided=guided, guide=Guide(2, 1))

    # A constant that follows the answers alone brings each replicate's weights near 1.
    others, priors = model.draw_parameters(rng, 40), chains._pooling.priors(p.pooled[0])

    def guess(values):
        return surrogate.log_likelihood(surrogate.at(priors, space.coordinates(values)))

    exact = np.array([_log_likelihood(design, others[[k] * _BATCH], y) for k in range(40)])
    offsets = logsumexp(exact, axis=0) - logsumexp([guess(v) for v in unknowns.values(others)])
    chains._passes = _Replicates(chains, y, offsets, tally)
    values = unknowns.values(p)
    exact = chains._passes.of(slice(None), values)
    left = (1 - rng.random(_BATCH)) * np.exp(exact - [guess(v) for v in values])
    chains._flows = [
        flow.Flow(flow.Place(0, space.coordinates(values[k]), p.pooled[k], exact[k]), left[k])
        for k in range(_BATCH)
    ]
    for one in chains._flows:
        one.place.x[space.ties.idle] = rng.standard_normal(len(space.ties.idle))
    return chains, p, y


def _statistics(model, p, y):
    values = np.arcsinh(Unknowns(DESIGN).values(p))
    found = {"value": values, "value²": values**2, "log c": np.log(p.c[:, DESIGN.guessing])}
    found["log gap"] = np.log(np.abs(np.diff(p.cuts[:, 2])))
    found["log-likelihood"] = np.arcsinh(_log_likelihood(model.DESIGN, p, y)[:, None] / 8)
    found |= {f"sum of {name}": x.sum(axis=1, keepdims=True) for name, x in found.items()}
    return found | (model.of_priors(p) if p.pooled.size else {})


def examine_marginal(move, *, seed, effort=1):
    rng, drifts, moved = np.random.default_rng(seed), [], []
    model = LearntModel(move.learnt, move.design, leading={"graded:t1"})
    move.walk()
    with (
        patch.multiple(flow, _LONGEST_STAY=np.inf, _MOST_PASSED=-1),
        patch.object(Walk, "step", _STEPS[move.only]),
        np.errstate(all="ignore"),
    ):
        for _ in range(effort * move.replicates // _BATCH):
            chains, start, y = _started(rng, model, move)
            for _ in range(move.times):
                chains._points_a_round = 0
                draw = chains.step(1)
            end = draw.parameters
            before, after = _statistics(model, start, y), _statistics(model, end, y)
            drifts.append(np.hstack([after[name] - before[name] for name in before]))
            moved.append(~np.isclose(start.a, end.a).all(axis=(1, 2)))
    drift = np.vstack(drifts)
    z = drift.mean(axis=0) / (drift.std(axis=0) / np.sqrt(len(drift)) + 1e-9)
    names = [f"{name} [{k}]" for name, x in before.items() for k in range(x.shape[1])]
    return Outcome(names[np.abs(z).argmax()], np.abs(z).max(), {"a": np.mean(moved)})
