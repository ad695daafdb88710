"""The decorators that compile kernels, and their cache on disk.

numba's own cache raises on a read-only install, misses changes to helpers in other files, and
keeps an index that processes on a shared disk race for. This one has no index: an entry is one
file, written atomically and named by a hash of everything that went into it.

numba freezes whatever a function reads from outside itself: helpers, constants, tables and record
types, from any module. So the hash follows those objects themselves, wherever they came from. A
constant that is computed from the environment counts by its value, and a comment not at all.
"""

import dis
import gc
import hashlib
import os
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from tempfile import gettempdir
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import binding
from numba.core import compiler, config, serialize
from numba.core.caching import NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.runtime import rtsys

from hmirt_dask._simd import compiling

_SWITCHES = "BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT"
"""numba's settings that change the machine code."""


def _njit(**options: Any) -> Any:
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True, "pipeline_class": _KernelCompiler}
    return numba.njit(**options)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point: serial, without the GIL, cached on disk."""
    dispatcher = _njit(nogil=True)(function)
    dispatcher._cache = _KernelCache(function)
    return dispatcher


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small helper of kernels into its callers. It cannot allocate arrays."""
    return _njit(forceinline=True, _nrt=False, no_cpython_wrapper=True)(function)


def routine(function: Callable[..., Any]) -> Any:
    """Compile a helper of kernels that is too large to inline. It cannot allocate arrays."""
    return _njit(_nrt=False, no_cpython_wrapper=True)(function)


def view(function: Callable[..., Any]) -> Any:
    """Paste into its callers a helper that returns arrays, or records that hold some.

    The other helpers count no references, so a kernel would free an array that they returned.
    """
    return numba.njit(inline="always")(function)


def _candidates() -> Iterator[Path]:
    if chosen := os.environ.get("HMIRT_CACHE_DIR"):
        yield Path(chosen)
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "hmirt-dask")
    yield Path(gettempdir(), f"hmirt-dask-{_user()}")


def _user() -> int:
    return os.geteuid() if hasattr(os, "geteuid") else 0


def _folders() -> Iterator[Path]:
    """The cache folders that only this user or root can have filled: an entry is machine code."""
    with suppress(OSError):
        for folder in _candidates():
            with suppress(OSError):
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                status = folder.stat()
                if os.name == "nt" or (
                    status.st_uid in (0, _user()) and not status.st_mode & 0o022
                ):
                    yield folder


def _spelt_out(kind: Any) -> Any:
    """An argument's type, with the names of a record's fields, which numba's own name omits."""
    if hasattr(kind, "instance_class"):
        return kind.instance_class.__module__, kind.fields, [_spelt_out(part) for part in kind]
    return [_spelt_out(part) for part in kind] if hasattr(kind, "types") else repr(kind)


class _KernelCache(NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"
        self._function = function

    def _entry(self, signature: Any, codegen: Any) -> str:
        versions = sys.version_info[:3], numba.__version__, llvmlite.__version__, np.__version__
        switches = [getattr(config, name, None) for name in _SWITCHES]
        types = [_spelt_out(kind) for kind in signature]
        key = fingerprint(self._function), types, codegen.magic_tuple(), versions, switches
        return f"{self._name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # numba's own cache refreshes the context here, which imports all that a compiler needs.
        rtsys.initialize(target_context)
        name = self._entry(tuple(sig), target_context.codegen())
        for folder in _folders():
            with suppress(OSError):
                stored = (folder / name).read_bytes()
                if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                    payload = serialize.pickle.loads(stored[32:])
                    return compiler.CompileResult._rebuild(target_context, *payload)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:
            return
        name = self._entry(tuple(sig), cres.codegen)
        payload = serialize.dumps(cres._reduce())
        for folder in _folders():
            draft = folder / f".{uuid.uuid4().hex}"
            try:
                draft.write_bytes(hashlib.sha256(payload).digest() + payload)
                draft.replace(folder / name)
                return
            except OSError:
                with suppress(OSError):
                    draft.unlink()


class _HelperLibrary(JITCodeLibrary):
    """A helper. Its callers link in its LLVM code, so it needs no machine code of its own."""

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # Keeps the copy for callers, before the linkage changes.
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_final_module()


class _KernelLibrary(JITCodeLibrary):
    """A kernel. With AVX2 a vector takes four registers, whose instructions come interleaved.

    To save registers, LLVM's scheduler would put them in four chains, one after another, in which
    each instruction waits for the last. Its switch is the whole process's, so it is set back.
    """

    def _finalize_specific(self) -> None:
        features = self.codegen.magic_tuple()[2].split(",")
        with ExitStack() as stack:
            if "+avx2" in features and "+avx512f" not in features:
                binding.set_option("hmirt", "-enable-misched=false")
                stack.callback(binding.set_option, "hmirt", "-enable-misched=true")
            super()._finalize_specific()


class _KernelCompiler(Compiler):
    """numba's compiler, fitted to the kernels. It changes no result, only the time taken.

    It pauses the garbage collector, which would walk the compiler's objects over and over.
    """

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        state = self.state
        kind = _HelperLibrary if state.flags.no_cpython_wrapper else _KernelLibrary
        state.library = kind(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        with ExitStack() as stack:
            if gc.isenabled():
                gc.disable()
                stack.callback(gc.enable)
            if not compiling.is_set():
                compiling.set()
                stack.callback(compiling.clear)
            return super().compile_extra(function)


_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic, np.dtype, range, slice)
_LOAD_GLOBAL = dis.opmap["LOAD_GLOBAL"]


def fingerprint(function: Callable[..., Any]) -> str:
    """Covers `function`, all that it can reach, and the text of this compiler."""
    digest = hashlib.sha256(_compiler())
    digest.update("\0".join(_Describer(_package(function)).parts(function)).encode())
    return digest.hexdigest()


@cache
def _compiler() -> bytes:
    """These modules act on every kernel, though no kernel names them."""
    files = (Path(__file__).with_name(f"{name}.py") for name in ("jit", "trace"))
    return b"".join(file.read_bytes() for file in files)


def _package(thing: Any) -> str:
    name = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", None)
    return str(name).partition(".")[0]


class _Describer:
    """Describes objects in words that are the same in every process."""

    def __init__(self, home: str) -> None:
        self._ours = {home, __name__.partition(".")[0]}
        self._met: dict[Any, int] = {}

    def parts(self, thing: Any) -> Iterator[str]:
        # numba's dispatchers and intrinsics, and cached functions, wrap what was written.
        thing = getattr(thing, "py_func", None) or getattr(thing, "__wrapped__", thing)
        if isinstance(thing, _PLAIN) or _is_words(thing):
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
        names, attributes = map(sorted, _names(function.__code__))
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


def _is_words(thing: Any) -> bool:
    """As a function's names are, which are too many to describe one by one."""
    return type(thing) is tuple and all(type(part) is str for part in thing)


def _names(code: CodeType) -> tuple[set[str], set[str]]:
    """The globals that it reads, and all its names. `dis` would take ten times as long."""
    every = set(code.co_names)
    read = every.copy()
    if len(every) < 128:  # Then one byte holds twice a global's place among them, and a flag.
        steps = zip(code.co_code[::2], code.co_code[1::2], strict=True)
        read = {code.co_names[byte >> 1] for step, byte in steps if step == _LOAD_GLOBAL}
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            inner_read, inner = _names(constant)
            read |= inner_read
            every |= inner
    return read, every


def _label(thing: Any) -> str:
    """Another library's object, which its name and that library's version stand for."""
    name = getattr(thing, "__qualname__", None) or getattr(thing, "__name__", None)
    text = name or repr(thing)
    version = getattr(sys.modules.get(_package(thing)), "__version__", "")
    theirs = _package(thing) != __name__.partition(".")[0]
    return f"{_package(thing)} {version if theirs else ''} {text.partition(' at 0x')[0]}"
