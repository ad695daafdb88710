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

_KERNELS = curves, jumps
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
