"""A numba pipeline for the functions of ours that only compiled code calls.

Numba optimises each function with all its callees and makes machine code for it, and then does both
again within each caller. This pipeline stops at LLVM's intermediate form, so that only the
outermost function does that work. It halves the time that compiling takes.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Intermediate(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    @property
    def codegen(self) -> Any:
        """Numba asks for it only to call `set_env`."""
        return self

    def set_env(self, name: str, environment: Any) -> None:
        """Only code that makes Python objects reads its environment, and ours makes none."""


class InnerPipeline(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Intermediate(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)
