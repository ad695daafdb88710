"""Faults that the joint-distribution test must catch: each drops one term from a move's source."""

import inspect
import sys
import textwrap
from contextlib import ExitStack, contextmanager
from functools import reduce
from types import FunctionType, ModuleType
from typing import NamedTuple
from unittest.mock import patch

import numba

from hmirt_dask._model.items import priors
from hmirt_dask._samplers.conditional import gauge
from hmirt_dask._samplers.conditional.angle_step import AngleStep
from hmirt_dask._samplers.conditional.moves.anchors import Anchors
from hmirt_dask._samplers.conditional.moves.carried_priors import CarriedPriors
from hmirt_dask._samplers.conditional.moves.items import ItemWalk
from hmirt_dask._samplers.conditional.moves.jump import ModeJump
from hmirt_dask._samplers.conditional.moves.marginal_lambda import MarginalLambda
from hmirt_dask._samplers.conditional.moves.population import TransportedPopulation
from hmirt_dask._samplers.conditional.moves.shared_slopes import SharedSlopes
from hmirt_dask._samplers.conditional.moves.sharpen import Sharpen
from hmirt_dask._samplers.conditional.moves.shift import Shift
from hmirt_dask._samplers.conditional.moves.thresholds import Thresholds
from hmirt_dask._samplers.conditional.moves.tuned_lambda import TunedLambda
from hmirt_dask._samplers.conditional.subjects import collapsed, joint_transport, lattice, transport
from hmirt_dask._samplers.conditional.walks import (
    correlation_walk,
    item_proposals,
    item_space,
    item_walk,
    lambda_walk,
    pool_walk,
    scale_walk,
)
from hmirt_dask._samplers.marginal import chart, curves, jumps
from hmirt_dask._samplers.marginal.flow import Flow
from hmirt_dask._samplers.marginal.guided import Guided
from hmirt_dask._samplers.marginal.walk import Walk


class Fault(NamedTuple):
    """In `function`, `old` becomes `new`. `slow` ones compile a large kernel again."""

    move: str
    function: object
    old: str
    new: str = ""
    slow: bool = False


FAULTS = {
    "Hastings term of the gaps": Fault("gaps", Thresholds.apply, " + hastings"),
    "normaliser of the residuals": Fault(
        "tuned lambda", TunedLambda.apply, "it.stage.subjects * np.log1p(-(lam**2)) + "
    ),
    "Jacobian of the marginal walk": Fault(
        "marginal lambda", lambda_walk.walk, " + math.log((1 - new**2) / (1 - old**2))"
    ),
    "redraw of the upper traits": Fault(
        "marginal lambda",
        MarginalLambda.apply,
        "right[:, :, len(observed) :].copy()",
        "state.redraw",
    ),
    "Jacobian of the angles": Fault(
        "transported lambda",
        AngleStep._point,
        " + (self.powers * np.log(np.cos(angle))).sum(axis=1)",
    ),
    "Hastings term of the angles": Fault(
        "transported lambda",
        AngleStep.apply,
        "there.times_proposal(angle) - here.times_proposal(proposed)",
        "there.density - here.density",
    ),
    "Jacobian of the transport": Fault(
        "transported lambda", transport.differentiate, "log(shrink) - e * e", "-e * e", slow=True
    ),
    "prior of the partial correlations": Fault(
        "correlations", correlation_walk.walk, "powers[k] * "
    ),
    "normaliser of the correlated roots": Fault(
        "correlations", correlation_walk._density, "sample.n * math.log(sd)", "0.0", slow=True
    ),
    "prior of the partial angles": Fault(
        "transported links", AngleStep._point, "self.powers * np.log", "np.log"
    ),
    "Jacobian of the joint transport": Fault(
        "transported links", joint_transport.log_density, "log(load(factor[t, t], k)) ", slow=True
    ),
    "roots' correlation in the scale": Fault(
        "scale and lambdas, correlated", scale_walk._density, "coupling * ", "0.0 * ", slow=True
    ),
    "roots' correlation in the marginal walk": Fault(
        "scale and lambdas, correlated", lambda_walk._density, "among_roots[t, s]", "0.0", slow=True
    ),
    "Hastings exponent of theta": Fault(
        "collapsed theta", collapsed._add_joint, "+= noise * noise", "+= 0.0", slow=True
    ),
    "tails of theta's proposal": Fault(
        "collapsed theta", collapsed._student, " * stretch", slow=True
    ),
    "Hastings determinant of theta": Fault(
        "collapsed theta", collapsed._add_joint, " + log(reciprocal)", slow=True
    ),
    "Hastings term of independent proposals": Fault(
        "independent proposals", item_proposals._student, "return -(", "return 0 * ("
    ),
    "Jacobian of the slide": Fault(
        "slides",
        item_proposals.slide,
        "width * math.log(ratio) - (width + 2) / 2 * math.log(room)",
        "0.0",
    ),
    "Hastings term of the leap": Fault(
        "leaps", item_proposals.leap, "hastings - math.log(sd)", "0.0"
    ),
    "Jacobian of the cuts": Fault("random steps", item_space.from_walk, " + cuts * math.log(sd)"),
    "Jacobian of c": Fault(
        "random steps", item_space.from_walk, "priors.beta[0] *", "(priors.beta[0] - 1) *"
    ),
    "random place in the path": Fault(
        "item walk", item_walk._walk, "int(rng.random() * (steps + 1))", "0", slow=True
    ),
    "exact correction": Fault(
        "item walk in one bin", ItemWalk.apply, "after - before - end.rise", "0 * end.rise"
    ),
    "binned ratio in the correction": Fault("item walk", ItemWalk.apply, " - end.rise"),
    "Hastings term of the jump": Fault(
        "mode jump",
        ModeJump._jump,
        "here.log_density(points[0]) - there.log_density(points[1])",
        "0",
    ),
    "chances of trying a jump": Fault(
        "mode jump", ModeJump._jump, "self._chance(e, 1 - side) / self._chance(e, side)", "1"
    ),
    "redraw after a jump": Fault("mode jump", ModeJump._jump, "redraw=True", "redraw=False"),
    "prior on the lattice": Fault(
        "mode jump", lattice._weigh, "moved * moved * 0.5", "0.0", slow=True
    ),
    "Jacobian of the lattice": Fault(
        "mode jump", lattice._lay, "k, cosh)", "k, cosh / cosh)", slow=True
    ),
    "prior of the cuts in the shift": Fault(
        "shift", gauge.origin_prior, "weighted @ effect", "0 * weighted @ effect"
    ),
    "pin of fixed items in the shift": Fault(
        "shift", Shift.apply, "layout.anchored.any()", "False"
    ),
    "Jacobian of the scaled slopes": Fault(
        "scale and lambda", scale_walk._density, "items.power[t] * math.log(s)", "0.0"
    ),
    "Jacobian of the scaled traits": Fault(
        "scale and lambda", scale_walk._density, "math.log(s / ", "math.log(1 / "
    ),
    "Jacobian of carried slopes": Fault("carried priors", CarriedPriors._stretch, " + share.sum()"),
    "Jacobian of their scale": Fault(
        "carried priors", CarriedPriors._stretch, "(1 + share", "(share"
    ),
    "Jacobian of rising slopes": Fault(
        "carried priors, rising", CarriedPriors._stretch, " - 1.5 * np.log(damping).sum(axis=1)"
    ),
    "Jacobian of sharpening": Fault("sharpen", Sharpen.apply, "items.width + ", ""),
    "Jacobian of a learnt scale": Fault("learnt priors", pool_walk._step, " + jacobian"),
    "normaliser of the learnt c": Fault(
        "learnt priors", pool_walk._of_guesses, " - math.lgamma(2 + weight)", slow=True
    ),
    "normaliser of the learnt cuts": Fault(
        "learnt priors", pool_walk._of_cuts, " - count * math.log(scale)", slow=True
    ),
    "slopes in the cuts' centre": Fault(
        "item walk, learnt priors", priors.log_prior, "own.pull[s] * values[s]", "0.0", slow=True
    ),
    "difficulty's part in the shift": Fault(
        "shift, learnt priors",
        gauge.follow_origin,
        "shift[:, layout.pools.trait[following]]",
        "0.0",
    ),
    "Jacobian of the scaled centres": Fault(
        "scale, learnt priors", gauge.unit_prior, "1.0 * normal", "0.0"
    ),
    "Jacobian of the scaled difficulty": Fault(
        "scale, learnt priors", gauge.unit_prior, " - multiplied"
    ),
    "Hastings term of the regression": Fault(
        "population",
        TransportedPopulation.step,
        " + langevin.hastings(change, slope, new_slope, length)",
    ),
    "Jacobian of the scaled means": Fault(
        "scale, regression", gauge.unit_prior, "rows.stop + state.loading.shape[1]", "0"
    ),
    "Jacobian of the anchors' unit": Fault("anchors", Anchors._of_unit, " - power * steps"),
    "way back of a wandering theta": Fault(
        "wandering theta",
        collapsed.metropolis,
        "tree, there.eps, proposal)",
        "tree, here.eps, proposal)",
        slow=True,
    ),
    "verdict on a shared slope": Fault(
        "shared slopes", SharedSlopes._step, " * it.accept(np.log(chance))"
    ),
    "Jacobian of a scaled shared slope": Fault(
        "scale, equal slopes", gauge.unit_prior, " - repeats"
    ),
    "Jacobian of atanh": Fault("scale and lambda", scale_walk.walk, " + jacobian"),
}

MARGINAL_FAULTS = {
    "kinetic energy": Fault(
        "flow by Hamiltonian turns", Walk.hamiltonian, " - (last @ last - velocity @ velocity) / 2"
    ),
    "velocity of a held item": Fault(
        "flow with an item held", Walk.hamiltonian, "self.held", "False"
    ),
    "verdict on the cubic": Fault(
        "flow by jumps", Walk.jump, "cubic.value(end.position.f) - cubic.value(f)", "1.0"
    ),
    "Hastings term of a crossing": Fault("flow by crossings", Walk.cross, " + log_hastings"),
    "weight of the flow": Fault(
        "flow by jumps", Flow.next_draw, "self.judged[used].log_weight - level", "0.0"
    ),
    "weight in guided jumps": Fault(
        "guided steps", Guided.judge, "self._log_weight(end) - self._log_weight(chain)", "0.0"
    ),
    "kinetic energy of guided turns": Fault(
        "guided steps", Guided.hamiltonian, " - (velocity**2 - first**2).sum(axis=1) / 2"
    ),
    "Hastings term of an item's jump": Fault(
        "flow by jumps", jumps.jump, "height + hastings", "height", slow=True
    ),
    "Jacobian of a shared slope": Fault(
        "flow, every kind", chart._place, " ** chart.share[i, k]", slow=True
    ),
    "Jacobian of a rising slope": Fault(
        "flow, rising slopes", chart._place, "signed = stretch =", "signed =", slow=True
    ),
    "Jacobian of a barely answered item": Fault(
        "flow, barely answered items", chart._place, "= c * (1 - c)\n", "= 1.0\n", slow=True
    ),
    "Jacobian of the chart": Fault(
        "flow by jumps", chart._place, "return jacobian", "return 1.0", slow=True
    ),
}

_KERNELS = (
    curves,
    jumps,
    collapsed,
    joint_transport,
    lattice,
    correlation_walk,
    transport,
    item_walk,
    lambda_walk,
    pool_walk,
    scale_walk,
)
"""The modules whose kernels the moves call, and which may reach a faulty routine."""


def _like(original, code, names):
    """A function from `code`, compiled as `original` is, but never cached on disk."""
    function = FunctionType(code, names)
    function.__qualname__ += "_faulty"
    options = getattr(original, "targetoptions", None)
    return function if options is None else numba.jit(**options)(function)


def edited_code(function, old, new):
    source = textwrap.dedent(inspect.getsource(function))
    if source.count(old) != 1:
        raise LookupError(f"{old!r} must occur once in {function.__name__}")
    scope = {}
    exec(source[source.index("def ") :].replace(old, new), function.__globals__, scope)
    return scope[function.__name__].__code__


def _rebuilt(function, copies):
    """A compiled `function` again, if it calls one that has a faulty copy; else itself."""
    if function not in copies:
        copies[function] = function
        if plain := getattr(function, "py_func", None):
            names = plain.__code__.co_names
            called = {name: plain.__globals__.get(name) for name in names}
            new = {name: _reached(thing, names, copies) for name, thing in called.items()}
            if changed := {name: f for name, f in new.items() if f is not called[name]}:
                copies[function] = _like(function, plain.__code__, plain.__globals__ | changed)
    return copies[function]


def _reached(thing, names, copies):
    """A global of a compiled function, or its faulty copy. `names` may be read from a module."""
    if not any(thing is module for module in _KERNELS):
        return _rebuilt(thing, copies) if hasattr(thing, "py_func") else thing
    used = {name: f for name, f in vars(thing).items() if name in names and hasattr(f, "py_func")}
    new = {name: _rebuilt(f, copies) for name, f in used.items()}
    if new == used:
        return thing
    module = ModuleType(thing.__name__)
    vars(module).update(vars(thing) | new)
    return module


@contextmanager
def injected(fault):
    plain = getattr(fault.function, "py_func", fault.function)
    code = edited_code(plain, fault.old, fault.new)
    copies = {fault.function: _like(fault.function, code, plain.__globals__)}
    swaps = [
        (module, name, _rebuilt(function, copies))
        for module in _KERNELS
        for name, function in vars(module).items()
        if hasattr(function, "py_func")
    ]
    if plain is fault.function:
        *classes, name = plain.__qualname__.split(".")
        owner = reduce(getattr, classes, sys.modules[plain.__module__])
        copies[plain].__defaults__ = plain.__defaults__
        copies[plain].__kwdefaults__ = plain.__kwdefaults__
        swaps = [(owner, name, copies[plain])]
    with ExitStack() as stack:
        for swap in swaps:
            stack.enter_context(patch.object(*swap))
        yield
