"""numba's compiler, fitted to the kernels. Nothing here changes a result, only the time taken."""

import gc
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from llvmlite import binding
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


class _Entry(JITCodeLibrary):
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


class Pipeline(Compiler):
    """Also pauses the garbage collector, which would walk the compiler's objects over and over."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        state = self.state
        kind = _Linked if state.flags.no_cpython_wrapper else _Entry
        state.library = kind(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()
