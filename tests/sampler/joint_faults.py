"""Faults that the joint-distribution test must catch: each drops one term from a move's source."""

import inspect
from contextlib import ExitStack, contextmanager
from types import FunctionType
from typing import NamedTuple
from unittest.mock import patch

import numba

from hmirt_dask._kernels.subjects import collapsed
from hmirt_dask._kernels.subjects import transport as carrying
from hmirt_dask._kernels.walks import item_space, item_walk, lambda_walk, scale_walk
from hmirt_dask._sampler.moves import items, moments, thresholds, transport


class Fault(NamedTuple):
    """In `function`, `old` becomes `new`. `slow` ones compile a large kernel again."""

    move: str
    function: object
    old: str
    new: str = ""
    slow: bool = False


FAULTS = {
    "Hastings term of the gaps": Fault("gaps", thresholds.update, " + hastings"),
    "normaliser of the residuals": Fault(
        "tuned lambda", moments.tuned_lambda, "it.stage.subjects * np.log1p(-(lam**2)) + "
    ),
    "Jacobian of the marginal walk": Fault(
        "marginal lambda", lambda_walk.walk, " + math.log((1 - new**2) / (1 - old**2))"
    ),
    "redraw of the upper traits": Fault(
        "marginal lambda",
        moments.marginal_lambda,
        "right[:, :, len(seen) :].copy()",
        "state.redraw",
    ),
    "Jacobian of the angles": Fault(
        "transported lambda", transport._point, " + np.log(np.cos(angle)).sum(axis=1)"
    ),
    "Hastings term of the angles": Fault(
        "transported lambda",
        transport.update,
        "there.flow(angle) - here.flow(proposed)",
        "there.density - here.density",
    ),
    "Jacobian of the transport": Fault(
        "transported lambda", carrying.differentiate, "log(kept) - e * e", "-e * e", slow=True
    ),
    "Hastings exponent of theta": Fault(
        "collapsed theta", collapsed._add_flow, "+= noise * noise", "+= 0.0", slow=True
    ),
    "tails of theta's proposal": Fault(
        "collapsed theta", collapsed._student, " * stretch", slow=True
    ),
    "Hastings determinant of theta": Fault(
        "collapsed theta", collapsed._add_flow, " + log(reciprocal)", slow=True
    ),
    "Hastings term of independent proposals": Fault(
        "independent proposals", item_walk._student, "return -(", "return 0 * ("
    ),
    "Jacobian of the slide": Fault(
        "slides",
        item_space.slide,
        "width * math.log(ratio) - (width + 2) / 2 * math.log(room)",
        "0.0",
    ),
    "Hastings term of the leap": Fault("leaps", item_space.leap, "hastings - math.log(sd)", "0.0"),
    "Jacobian of the cuts": Fault("random steps", item_space.from_walk, " + cuts * math.log(sd)"),
    "Jacobian of c": Fault(
        "random steps", item_space.from_walk, "priors[2, 1] *", "(priors[2, 1] - 1) *"
    ),
    "random place in the path": Fault(
        "item walk", item_walk.walk, "int(rng.random() * (steps[i] + 1))", "0", slow=True
    ),
    "exact correction": Fault(
        "item walk in one bin", items.update, "after - before - gain", "0 * gain"
    ),
    "binned ratio in the correction": Fault("item walk", items.update, " - gain"),
    "prior of the cuts in the shift": Fault("shift", moments.shift, " + weighted @ effect"),
    "pin of fixed items in the shift": Fault(
        "shift", moments.shift, "layout.anchored.any()", "False"
    ),
    "Jacobian of the scaled slopes": Fault(
        "scale and lambda", scale_walk._density, " - slopes[t, 0] * math.log(s)"
    ),
    "Jacobian of the scaled traits": Fault(
        "scale and lambda", scale_walk._density, "math.log(s / ", "math.log(1 / "
    ),
    "Jacobian of atanh": Fault("scale and lambda", scale_walk.walk, " + jacobian"),
}

_CALLERS = collapsed, item_walk, lambda_walk, scale_walk, items, moments, thresholds, transport


def _like(original, code, names):
    """A function from `code`, compiled as `original` is, but never cached on disk."""
    function = FunctionType(code, names)
    function.__qualname__ += "_faulty"
    options = getattr(original, "targetoptions", None)
    return function if options is None else numba.jit(**options)(function)


def edited_code(function, old, new):
    source = inspect.getsource(function)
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
            called = {name: plain.__globals__.get(name) for name in plain.__code__.co_names}
            called = {name: f for name, f in called.items() if hasattr(f, "py_func")}
            new = {name: _rebuilt(f, copies) for name, f in called.items()}
            if new != called:
                copies[function] = _like(function, plain.__code__, plain.__globals__ | new)
    return copies[function]


@contextmanager
def injected(fault):
    plain = getattr(fault.function, "py_func", fault.function)
    code = edited_code(plain, fault.old, fault.new)
    copies = {fault.function: _like(fault.function, code, plain.__globals__)}
    swaps = [
        (module, name, _rebuilt(function, copies))
        for module in _CALLERS
        for name, function in vars(module).items()
        if function is fault.function or hasattr(function, "py_func")
    ]
    with ExitStack() as stack:
        for swap in swaps:
            stack.enter_context(patch.object(*swap))
        yield
