"""A hash of all that is compiled into a kernel, which names its entry in the cache.

numba freezes whatever a function reads from outside itself: helpers, constants, tables and record
types, from any module. So the hash follows those objects themselves, wherever they came from. A
constant that is computed from the environment counts by its value, and a comment not at all.
"""

import dis
import hashlib
import sys
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic, np.dtype, range, slice)


def fingerprint(function: Callable[..., Any]) -> str:
    """Covers `function`, all that it can reach, and the text of this compiler."""
    digest = hashlib.sha256(_compiler())
    for part in _Walk(_package(function)).parts(function):
        digest.update(part.encode() + b"\0")
    return digest.hexdigest()


@cache
def _compiler() -> bytes:
    """These modules act on every kernel, though no kernel names them."""
    files = (Path(__file__).with_name(f"{name}.py") for name in ("jit", "pipeline", "trace"))
    return b"".join(file.read_bytes() for file in files)


def _package(thing: Any) -> str:
    name = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", None)
    return str(name).partition(".")[0]


class _Walk:
    """Describes objects in words that are the same in every process."""

    def __init__(self, home: str) -> None:
        self._ours = {home, __name__.partition(".")[0]}
        self._met: dict[Any, int] = {}

    def parts(self, thing: Any) -> Iterator[str]:
        # numba's dispatchers and intrinsics, and cached functions, wrap what was written.
        thing = getattr(thing, "py_func", None) or getattr(thing, "__wrapped__", thing)
        if isinstance(thing, _PLAIN):
            yield repr(thing)
        elif isinstance(thing, np.ndarray):
            yield f"{thing.dtype} {thing.shape} {hashlib.sha256(thing.tobytes()).hexdigest()}"
        elif isinstance(thing, tuple | list | dict | set | frozenset):
            yield from self._collection(thing)
        elif isinstance(thing, partial):
            yield from self.parts((thing.func, thing.args, thing.keywords))
        elif isinstance(thing, CodeType):
            yield f"{thing.co_code.hex()} {thing.co_exceptiontable.hex()} {thing.co_argcount}"
            yield from self.parts((thing.co_names, thing.co_varnames, thing.co_consts))
        elif not isinstance(thing, FunctionType | type) or _package(thing) not in self._ours:
            yield _label(thing)
        elif thing in self._met:
            yield f"again {self._met[thing]}"
        else:
            self._met[thing] = len(self._met)
            yield thing.__qualname__
            yield from self._class(thing) if isinstance(thing, type) else self._function(thing)

    def _collection(self, things: Any) -> Iterator[str]:
        yield f"{type(things).__name__} {len(things)} {getattr(things, '_fields', '')}"
        if isinstance(things, set | frozenset):
            things = sorted(things, key=repr)
        for thing in things.items() if isinstance(things, dict) else things:
            yield from self.parts(thing)

    def _class(self, kind: type) -> Iterator[str]:
        yield repr((getattr(kind, "_fields", None), getattr(kind, "_field_defaults", None)))
        for name, member in vars(kind).items():
            if isinstance(member, FunctionType) or (name.isupper() and isinstance(member, _PLAIN)):
                yield from self.parts((name, member))

    def _function(self, function: FunctionType) -> Iterator[str]:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        yield from self.parts((function.__code__, function.__defaults__, function.__kwdefaults__))
        names = sorted(set(_names(function.__code__, "LOAD_GLOBAL")))
        attributes = sorted(set(_names(function.__code__, "LOAD_ATTR", "LOAD_METHOD")))
        for thing in (*cells, *(function.__globals__.get(name) for name in names)):
            yield from self._through(thing, attributes, ())
        # A kernel's arguments may be records, whose fields it reads by position.
        for kind in function.__annotations__.values():
            if hasattr(kind, "_fields"):
                yield from self.parts(kind)

    def _through(self, thing: Any, attributes: list[str], path: tuple[Any, ...]) -> Iterator[str]:
        """`thing`, and of a module of ours whichever members the code may read."""
        yield from self.parts(thing)
        if isinstance(thing, ModuleType) and _package(thing) in self._ours and thing not in path:
            for name in attributes:
                if name in vars(thing):
                    yield from self._through(vars(thing)[name], attributes, (*path, thing))


def _names(code: CodeType, *operations: str) -> Iterator[str]:
    yield from (step.argval for step in dis.get_instructions(code) if step.opname in operations)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant, *operations)


def _label(thing: Any) -> str:
    """Another library's object, which its name and that library's version stand for."""
    name = getattr(thing, "__qualname__", None) or getattr(thing, "__name__", None)
    text = name or repr(thing)
    version = getattr(sys.modules.get(_package(thing)), "__version__", "")
    theirs = _package(thing) != __name__.partition(".")[0]
    return f"{_package(thing)} {version if theirs else ''} {text.partition(' at 0x')[0]}"
