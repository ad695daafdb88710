"""numba's compiler, less a fifth of its work. The kernels' machine code is the same."""

import gc
from collections.abc import Callable
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Linked(JITCodeLibrary):
    """A helper. Its callers link in its LLVM code, so it needs no machine code of its own."""

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # Keeps the copy for callers, before the linkage changes.
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_final_module()


class Pipeline(Compiler):
    """Also pauses the garbage collector, which would walk the compiler's objects over and over."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        state = self.state
        if state.flags.no_cpython_wrapper:
            state.library = _Linked(state.targetctx.codegen(), function.__qualname__)
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()
