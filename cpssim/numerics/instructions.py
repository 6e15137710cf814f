"""The fused multiply-add, which numba does not offer."""

from collections.abc import Callable
from typing import Any, cast

import numba
from numba.core import types
from numba.extending import intrinsic


def _fused(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fma(*values)

    return types.float64(types.float64, types.float64, types.float64), emit


fused = cast(
    Callable[[float, float, float], float],
    (lambda a, b, c: a * b + c) if numba.config.DISABLE_JIT else intrinsic(_fused),
)
"""a·b + c in one instruction. Unlike fastmath, it rounds alike wherever it is inlined."""
