"""The numba pipelines for our own functions.

LLVM prepares every loop for many turns, by unrolling and vectorising it. Most of ours run over a
few parameters, where that only costs time, both to compile and to run. So we ask it not to. Neither
changes a result.

Numba optimises each function with all its callees and makes machine code for it, and then does both
again within each caller. `InnerPipeline`, for functions that only compiled code calls, stops at
LLVM's intermediate form, so that only the outermost function does that work. It halves the time
that compiling takes.
"""

from typing import Any

from llvmlite import ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _ShortLoops(JITCodeLibrary):
    vectorised = False

    def add_ir_module(self, module: Any) -> None:
        one = ir.IntType(32)(1)
        hints = [["llvm.loop.unroll.runtime.disable"], ["llvm.loop.interleave.count", one]]
        hints += [] if self.vectorised else [["llvm.loop.vectorize.width", one]]
        loop = module.add_metadata([*map(module.add_metadata, hints)])
        loop.operands = loop, *loop.operands  # LLVM wants a loop's hints to begin with themselves
        for function in module.functions:
            for block in function.blocks:
                if isinstance(block.terminator, ir.Branch | ir.ConditionalBranch):
                    block.terminator.set_metadata("llvm.loop", loop)  # ignored outside a loop
        super().add_ir_module(module)


class _Intermediate(_ShortLoops):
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


class Pipeline(Compiler):
    library_class = _ShortLoops

    def compile_extra(self, function: Any) -> Any:
        library = self.library_class(self.state.targetctx.codegen(), function.__qualname__)
        library.vectorised = hasattr(function, "is_vectorised")
        library.enable_object_caching()
        self.state.library = library
        return super().compile_extra(function)


class InnerPipeline(Pipeline):
    library_class = _Intermediate
