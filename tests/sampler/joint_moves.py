"""Each move by itself, and each whole iteration, as the joint-distribution test applies them."""

import inspect
import re
from functools import cache, partial
from itertools import pairwise
from types import FunctionType
from unittest.mock import patch

import numba
import numpy as np

from hmirt_dask._kernels.walks import item_walk
from hmirt_dask._sampler.moves import conjugate, items, moments, subjects, thresholds, transport
from tests.sampler.joint import Move
from tests.sampler.joint_faults import edited_code

_KINDS = {
    "independent proposals": "a cuts c",
    "slides": "a cuts c",
    "flips": "a cuts",
    "leaps": "a cuts c",
    "random steps": "a cuts c",
}
"""The item walk's kinds of proposal, in the order of its branches, and what each changes."""


def augmented(world):
    subjects.augmented(world.state, world.iteration())


def collapsed(world):
    it = world.iteration()

    def without_gibbs(request):
        request.arrays["gibbs"][:] = False
        return world.shard.run(request)

    it.run = without_gibbs
    subjects.collapsed(world.state, it)


def slopes_and_b(world):
    it = world.iteration()
    conjugate.slopes_and_b(world.state, it, subjects.augmented(world.state, it)["products"])


def guessing(world):
    it = world.iteration()
    reply = subjects.augmented(world.state, it)
    conjugate.guessing(world.state, it, reply["products"], reply["answered"])


def threshold_step(world, still):
    """One of the two steps; the other's proposals are made too short to matter."""
    world.state.tuning[still][:] = 1e-12
    thresholds.update(world.state, world.iteration())


def from_moments(world, name):
    it = world.iteration()
    getattr(moments, name)(world.state, it, world.settle(it)["moments"])


def _bins(world, it, old):
    state = world.state
    return it.ask(
        "bins",
        old=old,
        new=subjects.edges(state.lam),
        paths=it.layout.paths(state.lam).astype(np.float32),
        directions=items.directions(state, it),
    )


def transported(world):
    it, state = world.iteration(), world.state
    old = subjects.edges(state.lam)
    here = it.ask("lambda", values=state.values.astype(np.float32), old=old, new=old)
    transport.update(state, it, here["density"])
    _bins(world, it, old)


def walk(world):
    it = world.iteration()
    items.update(world.state, it, _bins(world, it, subjects.edges(world.state.lam))["cells"])


def walk_in_one_bin(world):
    world.shard._cells.bins[:] = 1
    walk(world)


@cache
def _callable_from_python(routine):
    return numba.njit(error_model="numpy")(routine.py_func)


def walk_by(world, kind):
    """The walk with one kind of proposal: the uniform that picks the kind is held in a range.

    Its outer loop is interpreted, which is quicker than compiling it for each kind and fault.
    """
    source = item_walk.walk.py_func
    ends = [0, *map(float, re.findall(r"kind < ([\d.]+):", inspect.getsource(source))), 1]
    uniforms = dict(zip(_KINDS, pairwise(ends), strict=True))[kind]
    code = edited_code(source, "hastings = rng.random()", f"hastings = rng.uniform{uniforms}")
    helpers = {
        name: _callable_from_python(helper)
        for name, helper in source.__globals__.items()
        if hasattr(helper, "py_func")
    }
    with patch.object(item_walk, "walk", FunctionType(code, source.__globals__ | helpers)):
        walk(world)


def whole(world):
    world.chains.step(world.shard.run)


def reported(world):
    """The draw that an iteration returns, with the θ that the shard recorded beside it."""
    world.draw, _ = world.chains.step(world.shard.run)


_ALL = "theta a cuts c lam"
MOVES = {
    "augmented theta": Move(augmented, "theta", "paper"),
    "slopes and b": Move(slopes_and_b, "theta a cuts", "paper"),
    "c": Move(guessing, "theta c", "paper"),
    "translation": Move(partial(threshold_step, still="sd_gaps"), "cuts", "paper"),
    "gaps": Move(partial(threshold_step, still="sd_translation"), "cuts", "paper"),
    "tuned lambda": Move(partial(from_moments, name="tuned_lambda"), "lam", "paper"),
    "paper iteration": Move(reported, _ALL, "paper"),
    "collapsed theta": Move(collapsed, "theta", subjects=32),
    "transported lambda": Move(transported, "theta lam", subjects=12, replicates=9000),
    **{
        kind: Move(partial(walk_by, kind=kind), changes, times=1, replicates=1500)
        for kind, changes in _KINDS.items()
    },
    "item walk": Move(walk, "a cuts c", times=2),
    "item walk in one bin": Move(walk_in_one_bin, "a cuts c", subjects=60, times=2),
    "shift": Move(partial(from_moments, name="shift"), "theta cuts", times=2),
    "scale and lambda": Move(
        partial(from_moments, name="scale_and_lambda"), "theta a lam", times=2
    ),
    "marginal lambda": Move(partial(from_moments, name="marginal_lambda"), "theta lam", times=2),
    "fast iteration": Move(whole, _ALL),
    "fast draw, two tiles": Move(reported, _ALL, subjects=270, times=2, replicates=1000),
}
