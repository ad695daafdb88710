"""Each move by itself, and each whole iteration, as the joint-distribution test applies them."""

from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np

from hmirt_dask._samplers.conditional import bins, collapsed, item_walk, mode_jump, scale
from hmirt_dask._samplers.conditional.hyperparameters import NoncentredHyperparameters
from hmirt_dask._samplers.conditional.item_proposals import KINDS
from hmirt_dask._samplers.conditional.slopes import ScaleItems
from hmirt_dask._samplers.conditional.transport import Edges, try_lambda
from tests.sampler import joint_correlated, joint_kinds, joint_model, joint_parents
from tests.sampler.joint import Case
from tests.sampler.joint_learnt import LEADING, LearntModel
from tests.sampler.joint_model import DESIGN, PRIORS
from tests.sampler.joint_population import SUBJECTS, Regressed

_PROPOSALS = {
    "independent proposals": ("independent", "a cuts c"),
    "ridge steps": ("ridge", "a cuts c"),
    "flips": ("flip", "a cuts"),
    "wide draws": ("wide", "a cuts c"),
    "random steps": ("step", "a cuts c"),
}
"""The item walk's kinds of proposal, and what each changes."""


def only(*names):
    """These moves, in an iteration of their own."""
    return lambda world: world.apply(world.iteration(), *names)


def from_moments(*names):
    def apply(world):
        it = world.iteration()
        world.settle(it)
        world.apply(it, *names)

    return apply


def without_gibbs(world):
    with patch.object(collapsed, "augmented_sweep"):
        world.apply(world.iteration(), "collapsed")


def random_step(world):
    """The random step that stands in for the Gibbs blocks, and nothing but that."""
    step = collapsed.metropolis_step

    def if_random(*arguments):
        *_, random_walk = arguments
        return step(*arguments) if random_walk else 0

    world.moves["collapsed"].tuning.acceptance[:] = 0.0
    with patch.object(collapsed, "metropolis_step", if_random):
        world.apply(world.iteration(), "collapsed")


def threshold_step(world, still):
    """One of the two steps; the other's proposals are made too short to matter."""
    getattr(world.moves["thresholds"].tuning, still)[:] = 1e-12
    world.apply(world.iteration(), "thresholds")


def transported(world):
    it = world.iteration()
    edges = Edges.of(world.state.lam)
    it.send(try_lambda, values=world.state.values, old=edges, new=edges)
    it.collect("lambda")
    world.apply(it, "transport")
    world.settle(it)


def transported_correlations(world):
    it = world.iteration()
    world.apply(it, "joint_transport")
    world.settle(it)


walk = only("record", "items")


def walk_in_one_bin(world):
    cells_for = bins.cells_for

    def one_bin(setup, layout, subjects):
        cells = cells_for(setup, layout, subjects)
        cells.bins[:] = 1
        return cells

    with patch.object(item_walk, "cells_for", one_bin), patch.object(bins, "cells_for", one_bin):
        walk(world)


def walk_by(world, kind):
    """The walk with one kind of proposal, for the items that ever make it."""
    other = kind if kind in item_walk.SHARES["plain"] else "step"
    kinds = np.where(DESIGN.guessing, KINDS.index(kind), KINDS.index(other))
    world.moves["items"].shares = np.eye(len(KINDS))[kinds]
    walk(world)


class EitherWay:
    """The tiny model with slopes from N(0, 1.4²), so that items fall as often as they rise."""

    DESIGN = replace(DESIGN, priors=replace(PRIORS, a=(0.0, 2 * PRIORS.a[1])))
    statistics = staticmethod(joint_model.statistics)

    @staticmethod
    def draw_parameters(rng, replicates):
        p = joint_model.draw_parameters(rng, replicates)
        free = ~DESIGN.fixed_item[:, None]
        p.a[:, DESIGN.loads & free] = 2 * (p.a[:, DESIGN.loads & free] - PRIORS.a[0])
        return p


def jumps(world):
    """Tried as often as can be, with approximations so narrow that some miss their window."""
    for part in world.shard.parts:
        part.subjects.approximations[:] *= 4
    with patch.object(mode_jump, "_MOST_OFTEN", 1.0):
        world.apply(it := world.iteration(), "jump")
    world.settle(it)


def population(world):
    """Its last task is to carry the subjects, which the next round does."""
    world.apply(it := world.iteration(), "population")
    world.settle(it)


def anchors(world):
    """Both kinds of step, though here most of the linked trait's items are fixed."""
    move = scale.AnchoredScale(world.setup, world.layout, world.state, 40)
    for _ in range(2):
        world.apply(it := world.iteration(), "place", "record")
        with patch.object(scale, "_thinly_linked", _linked):
            move.apply(world.state, it)


def _linked(design):
    return np.isin(range(design.n_first), design.regression.linked)


def whole(world):
    world.chains.step(world.shard.run)


def of_banks(kind, world):
    """A move that the tiny model's sampler lacks, since it is dense."""
    world.apply(it := world.iteration(), "record")
    kind(world.setup, world.layout, world.state, 6).apply(world.state, it)


def reported(world):
    """The draw that an iteration returns, with the θ that the shard recorded beside it."""
    world.draw, _ = world.chains.step(world.shard.run)
    world.start = world.facing(world.start, world.moves["orientation"].tuning.lam[0])


_ALL = "theta a cuts c lam"
_CORRELATED = partial(Case, priors=joint_correlated)
_PARENTS = partial(Case, priors=joint_parents, replicates=1500)
_LEARNT = LearntModel()
_PAIRED = LearntModel(
    design=replace(DESIGN, loads=DESIGN.loads[[0, 1, 2, 0, 4, 5, 6, 7, 8, 9]]),
    leading=LEADING - {"graded:t0"} | {"guessing:t0"},
)
"""Two items are of one family."""
_RISING_PAIR = LearntModel(
    design=replace(_PAIRED.DESIGN, rising_items=("i0", "i3", "i4", "i6")), leading=_PAIRED.leading
)
_REGRESSED = partial(Case, subjects=SUBJECTS, times=2, replicates=1000, priors=Regressed())
MOVES = {
    "augmented theta": Case(only("augmented"), "theta", "paper"),
    "slopes and b": Case(only("augmented", "slopes_and_b"), "theta a cuts", "paper"),
    "c": Case(only("augmented", "guessing"), "theta c", "paper"),
    "translation": Case(partial(threshold_step, still="gap_sd"), "cuts", "paper"),
    "gaps": Case(partial(threshold_step, still="translation_sd"), "cuts", "paper"),
    "tuned lambda": Case(from_moments("tuned_lambda"), "lam", "paper"),
    "paper iteration": Case(reported, _ALL, "paper"),
    "collapsed theta": Case(without_gibbs, "theta", subjects=32),
    "transported lambda": Case(transported, "theta lam", subjects=12, replicates=9000),
    **{
        name: Case(partial(walk_by, kind=kind), changes, times=1, replicates=1500)
        for name, (kind, changes) in _PROPOSALS.items()
    },
    "item walk": Case(walk, "a cuts c", times=2),
    "item walk in one bin": Case(walk_in_one_bin, "a cuts c", subjects=60, times=2),
    "mode jump": Case(jumps, "theta a cuts c", times=2, replicates=1500, priors=EitherWay),
    "shift": Case(from_moments("shift"), "theta cuts", times=2),
    "scale and lambda": Case(from_moments("scale"), "theta a lam", times=2),
    "marginal lambda": Case(from_moments("marginal_lambda"), "theta lam", times=2),
    "correlations": _CORRELATED(from_moments("correlations"), "rho", times=2, replicates=4000),
    "transported correlations": _CORRELATED(
        transported_correlations, "theta lam rho", replicates=3000
    ),
    "scale and lambdas, correlated": _CORRELATED(
        from_moments("scale", "marginal_lambda"),
        "theta a lam",
        subjects=12,
        times=2,
        replicates=3000,
    ),
    "fast draw, correlated": _CORRELATED(reported, f"{_ALL} rho", times=2, replicates=1500),
    "first level": _PARENTS(
        from_moments("first_level"), "theta a lam rho", subjects=2, times=4, replicates=2000
    ),
    "transported, several parents": _PARENTS(transported_correlations, "theta lam rho"),
    "fast draw, several parents": _PARENTS(reported, f"{_ALL} rho", times=2, replicates=1000),
    "learnt priors": Case(only("pooled"), "pooled", priors=_LEARNT),
    "non-centred priors": Case(
        partial(of_banks, NoncentredHyperparameters), "a cuts pooled", priors=_PAIRED
    ),
    "scaled items": Case(partial(of_banks, ScaleItems), "a cuts", priors=_LEARNT),
    "item walk, learnt priors": Case(walk, "a cuts c", times=2, priors=_LEARNT),
    "shift, learnt priors": Case(
        from_moments("shift"), "theta cuts pooled", times=2, priors=_LEARNT
    ),
    "scale, learnt priors": Case(
        from_moments("scale"), "theta a lam pooled", times=2, priors=_LEARNT
    ),
    "fast draw, learnt priors": Case(reported, f"{_ALL} pooled", replicates=2000, priors=_LEARNT),
    "fast draw, some priors learnt": Case(
        reported, f"{_ALL} pooled", replicates=2000, priors=LearntModel(("b", "c"))
    ),
    "population": _REGRESSED(population, "theta population", replicates=1500),
    "recentred clusters": _REGRESSED(only("recentre"), "cuts population"),
    "anchors": _REGRESSED(anchors, "a cuts population", times=1, replicates=1500),
    "anchors, learnt priors": _REGRESSED(
        anchors, "a cuts pooled population", times=1, priors=Regressed(_LEARNT)
    ),
    "shift, regression": _REGRESSED(from_moments("shift"), "theta cuts population"),
    "scale, regression": _REGRESSED(from_moments("scale"), "theta a lam population"),
    "fast iteration, regression": _REGRESSED(whole, f"{_ALL} population"),
    "random step of theta": Case(random_step, "theta", replicates=1500, priors=joint_kinds.CURVES),
    "fast draw, logit and partial credit": Case(
        reported, f"{_ALL} pooled", replicates=1500, priors=joint_kinds.LEARNT_CURVES
    ),
    "mode jump, logit": Case(
        jumps, "theta a cuts c", times=2, replicates=1000, priors=joint_kinds.CURVES_EITHER_WAY
    ),
    "shared slopes": Case(
        only("record", "shared_slopes"), "a", replicates=1500, priors=joint_kinds.LEARNT_EQUAL
    ),
    "scale, equal slopes": Case(
        from_moments("scale"), "theta a lam", times=2, replicates=2000, priors=joint_kinds.EQUAL
    ),
    "fast draw, equal slopes": Case(
        reported, f"{_ALL} pooled", replicates=1500, priors=joint_kinds.LEARNT_EQUAL
    ),
    "anchors, with a slope taken": _REGRESSED(
        anchors, "cuts population", times=1, priors=Regressed(joint_kinds.TAKEN)
    ),
    "slopes and b, rising": Case(
        only("augmented", "slopes_and_b"),
        "theta a cuts",
        "paper",
        replicates=1500,
        priors=joint_kinds.RISING,
    ),
    "fast iteration, rising": Case(
        whole, _ALL, times=2, replicates=1000, priors=joint_kinds.RISING
    ),
    "fast iteration, rising and learnt priors": Case(
        whole, f"{_ALL} pooled", times=2, replicates=1000, priors=_RISING_PAIR
    ),
    "shared slopes, rising": Case(
        only("record", "shared_slopes"), "a", replicates=1000, priors=joint_kinds.RISING_EQUAL
    ),
    "non-centred priors, rising": Case(
        partial(of_banks, NoncentredHyperparameters), "a cuts pooled", priors=_RISING_PAIR
    ),
    "fast iteration, sparse": Case(whole, _ALL, replicates=1500, sparse=True),
    "fast iteration": Case(whole, _ALL),
    "fast draw, two tiles": Case(reported, _ALL, subjects=270, times=2, replicates=1000),
}
