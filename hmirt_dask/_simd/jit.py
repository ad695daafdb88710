"""The decorators that compile kernels, and their cache on disk.

numba's own cache raises on a read-only install, misses changes to helpers in other files, and
keeps an index that processes on a shared disk race for. This one has no index: an entry is one
file, written atomically and named by a hash of everything that went into it.
"""

import hashlib
import os
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from tempfile import gettempdir
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import compiler, config, serialize
from numba.core.caching import NullCache

from hmirt_dask._simd.fingerprint import fingerprint
from hmirt_dask._simd.pipeline import Pipeline

_SWITCHES = "BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT"
"""numba's settings that change the machine code."""

_njit: Any = partial(
    numba.njit, error_model="numpy", no_cfunc_wrapper=True, pipeline_class=Pipeline
)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point: serial, without the GIL, cached on disk."""
    dispatcher = _njit(nogil=True)(function)
    dispatcher._cache = _Cache(function)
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


class _Cache(NullCache):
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
        target_context.refresh()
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
