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
from hmirt_dask._model.items.families import OF_ITEMS
from hmirt_dask._posterior.quadrature import Grid
from hmirt_dask._samplers.marginal import adaptation, item_posteriors, resampling
from hmirt_dask._samplers.marginal import local as local_posterior
from hmirt_dask._samplers.marginal.adaptation import Adaptation, decoupled
from hmirt_dask._samplers.marginal.exact_steps import ExactStepper, StepLengths
from hmirt_dask._samplers.marginal.grid_likelihood import GridLikelihood
from hmirt_dask._samplers.marginal.likelihood import Problem, Truncation
from hmirt_dask._samplers.marginal.local import LocalPosterior
from hmirt_dask._samplers.marginal.mode import find_mode
from hmirt_dask._samplers.marginal.parameters import FreeParameters
from hmirt_dask._samplers.marginal.proposals import ChainPoint, ProposalChain
from hmirt_dask._samplers.marginal.resampling import HeldChain, Resampler
from hmirt_dask._samplers.marginal.surrogate import Cubic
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
def _proposals(design, few_answers, frozen):
    """A chain that is wrong for every replicate, with every kind of move in use; and an E step."""
    rng = np.random.default_rng(0)
    free = FreeParameters(design)
    sheets = dense.answers(DESIGN, _TYPICAL, 3, missing=0)
    problem = Problem(free, lambda *_: (sheets, None), Threads(1))
    whole = Truncation(np.empty((0, free.size)), 0.0)
    likelihood = GridLikelihood(problem, 3, Grid(21, 4.0), whole)
    start = free.starting_values(np.ones((4, 4)))
    with (
        patch("hmirt_dask._samplers.marginal.surrogate._RARE", 1),
        patch("hmirt_dask._samplers.marginal.space._FEW_ANSWERS", few_answers),
        patch.multiple(local_posterior, _STIFF=np.inf, _FAR=np.inf),
        patch.multiple(adaptation, _LIKELY_MODE=-np.inf),
        patch.object(item_posteriors, "_WEAK", -np.inf),
    ):
        mode = find_mode(likelihood, free.item_priors(np.empty(0)), start, tolerance=0.1, seed=0)
        local = LocalPosterior.about(mode, likelihood, np.empty(0), rng)
        chain = Adaptation(likelihood, local, rng).finish().proposals
    surrogate = chain.surrogate
    terms = np.zeros((2, 2, 2))
    terms[0, 0, 1] = terms[0, 1, 0] = terms[1, 0, 0] = -0.4
    terms[1, 1, 1] = -0.05
    surrogate = replace(
        surrogate,
        cubic=Cubic(np.full((1, len(surrogate.origin)), 0.6), terms, np.full(1, 0.5)),
        counts=surrogate.counts._make(0.1 * part for part in surrogate.counts),
        linear=0.2 * surrogate.linear + rng.normal(0, 0.3, len(surrogate.linear)),
        coupling=0.2 * surrogate.coupling,
        bound=np.where(np.isfinite(surrogate.bound), 1.0, np.inf),
    )
    response = rng.normal(0, 0.2, (surrogate.basis.first[1], free.size))
    response[:, surrogate.space.of_item(0)] = 0
    chain = replace(
        chain,
        surrogate=surrogate,
        leapfrog_steps=3,
        item_steps=np.full(3, 4),
        bimodal=np.array([0]),
        response=response,
    )
    if frozen:
        last_item = np.isin(np.arange(free.size), surrogate.space.unshared[-3:])
        chain = replace(chain, frozen=last_item, cholesky=decoupled(chain.cholesky, last_item))
    return chain, mode.centre.e_step


class _Replicates:
    """Stands for the `MarginalLikelihood`. Each of the `chains` has its own answers."""

    subjects = _SUBJECTS
    span = GridLikelihood.span
    chains = ()

    def __init__(self, free, y, offsets, e_step):
        self.free = free
        self.problem = Problem(free, None, Threads(1))
        self._y = y
        self._offsets = offsets
        self._e_step = e_step

    def of(self, owners, values):
        p = self.free.parameters(values)
        return _log_likelihood(self.free.design, p, self._y[owners]) - self._offsets[owners]

    def at(self, values):
        waiting = [len(chain.waiting) for chain in self.chains]
        return self.of(np.arange(len(waiting)).repeat(waiting), values)

    def e_steps(self, values, offsets):
        """The counts only steer, so any will do."""
        return [self._e_step._replace(log_likelihood=x) for x in self.of(slice(None), values)]


class MarginalMove(NamedTuple):
    """`only` is the proposals' one kind of move, if not all. `exact` is instead of resampling.

    An item with `few_answers` has other coordinates, and a `frozen` one moves by its updates alone.
    """

    only: str = ""
    exact: bool = False
    learnt: tuple = ()
    replicates: int = 1500
    times: int = 2
    design: object = DESIGN
    few_answers: int = 0
    frozen: bool = False

    def proposals(self):
        return _proposals(self.design, self.few_answers, self.frozen)


_STEPS = {
    "hamiltonian": lambda chain, point, rng: chain.hamiltonian(point, rng)[0],
    "items": lambda chain, point, rng: chain.update_items(point, rng),
    "modes": lambda chain, point, rng: chain.jump_modes(point, 0, rng),
    "": ProposalChain.step,
}

MARGINAL_MOVES = {
    "trajectories": MarginalMove("hamiltonian"),
    "trajectories with an item frozen": MarginalMove("hamiltonian", frozen=True),
    "item updates": MarginalMove("items"),
    "mode jumps": MarginalMove("modes", times=3),
    "exact steps": MarginalMove(exact=True),
    "resampling under learnt priors": MarginalMove(learnt=OF_ITEMS),
    "resampling, every kind": MarginalMove(design=KINDS, replicates=3000),
    "resampling, barely answered items": MarginalMove(few_answers=10),
    "resampling, rising slopes": MarginalMove(design=RISING),
    "resampling, every kind rising": MarginalMove(design=replace(KINDS, rising_items=KINDS.items)),
}


def _moved(rng, model, move):
    """Each replicate's truth, where its chain goes from there, and its answers."""
    design = model.DESIGN
    free = FreeParameters(design)
    proposals, e_step = move.proposals()
    surrogate = proposals.surrogate
    space = surrogate.space
    p = model.draw_parameters(rng, _BATCH)
    y = _answers(rng, design, p)
    seed = int(rng.integers(2**63))
    priors = free.item_priors(p.pooled[0])

    def approximate(values):
        return [
            surrogate.log_likelihood(surrogate.at(priors, space.coordinates(v))) for v in values
        ]

    # A constant that follows the answers alone brings each replicate's weights near 1.
    others = model.draw_parameters(rng, 40)
    exact = np.array([_log_likelihood(design, others[[k]], y) for k in range(40)])
    offsets = logsumexp(exact, axis=0) - logsumexp(approximate(free.values(others)))
    likelihood = _Replicates(free, y, offsets, e_step)
    values = free.values(p)
    exact = likelihood.of(slice(None), values)
    times_left = (1 - rng.random(_BATCH)) * np.exp(exact - approximate(values))
    points = [
        ChainPoint(0, space.coordinates(values[k]), p.pooled[k], exact[k]) for k in range(_BATCH)
    ]
    for point in points:
        point.x[space.equal_slopes.dummies] = rng.standard_normal(len(space.equal_slopes.dummies))

    if move.exact:
        chains = ExactStepper(likelihood, proposals, seed, points, None, StepLengths(2, 1))
        for _ in range(move.times):
            chains.step()
    else:
        likelihood.chains = [HeldChain(*pair) for pair in zip(points, times_left, strict=True)]
        chains = Resampler(likelihood, proposals, seed, likelihood.chains, 1.0, log_unit=0.3)
        for _ in range(move.times):
            chains.step(1)
    end = free.parameters(np.array([space.values(point.x) for point in chains.points]))
    return p, replace(end, pooled=np.array([point.eta for point in chains.points])), y


def _statistics(model, p, y):
    values = np.arcsinh(FreeParameters(DESIGN).values(p))
    found = {"value": values, "value²": values**2, "log c": np.log(p.c[:, DESIGN.guessing])}
    found["log gap"] = np.log(np.abs(np.diff(p.cuts[:, 2])))
    found["log-likelihood"] = np.arcsinh(_log_likelihood(model.DESIGN, p, y)[:, None] / 8)
    found |= {f"sum of {name}": x.sum(axis=1, keepdims=True) for name, x in found.items()}
    return found | (model.of_priors(p) if p.pooled.size else {})


def examine_marginal(move, *, seed, effort=1, until=np.inf):
    """It stops early once a statistic has drifted by `until` standard errors."""
    rng, drifts, moved = np.random.default_rng(seed), [], []
    model = LearntModel(move.learnt, move.design, leading={"graded:t1"})
    move.proposals()
    with (
        patch.multiple(resampling, _LONGEST_HOLD=np.inf, MOST_SKIPPED=-1),
        patch.object(ProposalChain, "step", _STEPS[move.only]),
        np.errstate(all="ignore"),
    ):
        for _ in range(effort * move.replicates // _BATCH):
            start, end, y = _moved(rng, model, move)
            before, after = _statistics(model, start, y), _statistics(model, end, y)
            drifts.append(np.hstack([after[name] - before[name] for name in before]))
            moved.append(~np.isclose(start.a, end.a).all(axis=(1, 2)))
            drift = np.vstack(drifts)
            z = np.abs(drift.mean(axis=0)) / (drift.std(axis=0) / np.sqrt(len(drift)) + 1e-9)
            if z.max() > until:
                break
    names = [f"{name} [{k}]" for name, x in before.items() for k in range(x.shape[1])]
    return Outcome(names[z.argmax()], z.max(), {"a": np.mean(moved)})
