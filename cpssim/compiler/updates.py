"""`a += b` and its like on arrays, as NumPy does them. Numba checks neither shape nor overlap."""

import operator
from typing import Any

import numpy as np
from numba.core import types
from numba.core.errors import TypingError
from numba.extending import lower_builtin, register_jitable, type_callable

from cpssim.compiler.refusals import explained

OPERAND, DIVISOR = "«operand»", "«divisor»"
"""Users' code is rewritten to `a += (b, a)[OPERAND]`, which gives a `b` that is safe to use."""


def _unwrapped(kind: Any) -> Any:
    return kind.type if isinstance(kind, types.Optional) else kind


def _are_arrays(pair: Any) -> bool:
    return all(isinstance(_unwrapped(kind), types.Array) and _unwrapped(kind).ndim for kind in pair)


@type_callable(operator.getitem)
def _type_operand(context: Any) -> Any:
    def typer(pair: Any, key: Any) -> Any:
        if not isinstance(key, types.StringLiteral) or key.literal_value not in (OPERAND, DIVISOR):
            return None
        operand, target = map(_unwrapped, pair)
        if isinstance(target, types.Array) and isinstance(target.dtype, types.Integer):
            is_float = isinstance(getattr(operand, "dtype", operand), types.Float)
            if is_float or key.literal_value == DIVISOR:
                hint = "Start it as an array of floats"
                raise TypingError(explained("it puts fractions into an array of integers", hint))
        if not _are_arrays(pair):
            return pair[0]
        return operand.copy(layout="C" if operand.layout == "C" else "A", readonly=True)

    return typer


@lower_builtin(operator.getitem, types.BaseTuple, types.StringLiteral)
def _operand(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    pair = signature.args[0]
    operand, target = (builder.extract_value(arguments[0], place) for place in (0, 1))
    if not _are_arrays(pair):
        context.nrt.incref(builder, pair[0], operand)
        return operand
    kinds = signature.return_type, _unwrapped(pair[1])
    values = [
        context.cast(builder, value, given, wanted)
        for value, given, wanted in zip((operand, target), pair, kinds, strict=True)
    ]
    return context.compile_internal(builder, _safe, signature.return_type(*kinds), values)


def _safe(operand: Any, target: Any) -> Any:
    if operand.ndim > target.ndim:
        raise ValueError
    for axis in range(1, operand.ndim + 1):
        if operand.shape[-axis] != 1 and operand.shape[-axis] != target.shape[-axis]:
            raise ValueError
    (start, end), (other_start, other_end) = _extent(operand), _extent(target)
    return operand.copy() if start < other_end and other_start < end else operand


@register_jitable
def _extent(array: Any) -> tuple[Any, Any]:
    """The addresses between which it lies."""
    start = end = np.int64(array.ctypes.data)
    for axis in range(array.ndim):
        reach = (array.shape[axis] - 1) * array.strides[axis]
        start, end = start + min(reach, 0), end + max(reach, 0)
    return start, end + array.itemsize
