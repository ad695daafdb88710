"""Ways to plant a fault in a move, which the joint-distribution test must then catch.

Each gives a function of no arguments, whose result is a context in which the fault is present.
"""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property, partial
from types import FunctionType
from typing import NamedTuple
from unittest.mock import patch

import numba
import numpy as np
from llvmlite import binding, ir
from numba.extending import intrinsic, is_jitted

from hmirt_dask._simd.jit import inline, kernel, routine


class Fault(NamedTuple):
    """`move` names the case that must catch it."""

    move: str
    planted: Callable[[], AbstractContextManager]


def replaced(owner, name, faulty):
    """A function of a module, or a method of a class, gives way to another."""
    return partial(patch.object, owner, name, faulty)


def with_result(owner, name, change):
    """A function's result goes through `change`."""
    original = getattr(owner, name)
    return replaced(owner, name, lambda *arguments: change(original(*arguments)))


def with_arguments(owner, name, **changes):
    """The named arguments of a function or a kernel each go through their change."""
    original = getattr(owner, name)
    signature = inspect.signature(getattr(original, "py_func", original))

    def faulty(*arguments):
        given = signature.bind(*arguments).arguments
        given |= {argument: change(given[argument]) for argument, change in changes.items()}
        return original(*given.values())

    return replaced(owner, name, faulty)


def followed_by(owner, name, after):
    """`after` gets the arguments of a function that works in place, once that has run."""
    original = getattr(owner, name)

    def faulty(*arguments):
        original(*arguments)
        after(*arguments)

    return replaced(owner, name, faulty)


_SWITCH = np.zeros(1, np.int64)
_SYMBOL = "hmirt_planted_fault"
# Compiled code finds the switch by name. An address would keep it out of the cache.
binding.add_symbol(_SYMBOL, _SWITCH.ctypes.data)


@intrinsic
def _read_switch(typing_context):
    def generate(context, builder, signature, arguments):
        module = builder.module
        known = module.globals.get(_SYMBOL)
        return builder.load(known or ir.GlobalVariable(module, ir.IntType(64), _SYMBOL))

    return numba.int64(), generate


class FaultyKernel:
    """A copy of the kernel that `module` calls by `name`, with faults in the helpers that it calls.

    Compiling takes seconds, so one copy holds all the faults, and a switch picks one as it runs.
    """

    def __init__(self, module, name):
        self._module = module
        self._name = name
        self._original = getattr(module, name)
        self._copies = {}
        self._faults = 0

    def replaced(self, helper, faulty):
        """A compiled `helper` gives way to `faulty`, a plain function that numba can compile."""
        self._faults += 1
        number = self._faults
        compiled = inline(faulty)
        otherwise = self._copies.get(helper, helper)

        def either(*arguments):
            if _read_switch() == number:
                return compiled(*arguments)
            return otherwise(*arguments)

        either.__qualname__ = f"{helper.__name__}_or_fault_{number}"
        self._copies[helper] = inline(either)
        return partial(self._switched_to, number)

    def without_faults(self):
        """The copy with every fault off, which must do as the kernel does."""
        return self._switched_to(0)

    @contextmanager
    def _switched_to(self, number):
        _SWITCH[0] = number
        with patch.object(self._module, self._name, self._kernel):
            yield

    @cached_property
    def _kernel(self):
        return self._copy(self._original)

    def _copy(self, function):
        """`function` itself, unless it leads to a fault."""
        if function not in self._copies:
            self._copies[function] = function
            source = function.py_func
            reached = {name: source.__globals__.get(name) for name in source.__code__.co_names}
            copies = {name: self._copy(f) for name, f in reached.items() if is_jitted(f)}
            if any(copy is not reached[name] for name, copy in copies.items()):
                plain = FunctionType(source.__code__, source.__globals__ | copies)
                plain.__qualname__ += "_faulty"
                plain.__module__ = __name__  # So that the cache follows the tests' code too.
                self._copies[function] = (kernel if function is self._original else routine)(plain)
        return self._copies[function]
