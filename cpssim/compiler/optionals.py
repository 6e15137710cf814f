"""Values that may be None, such as `reading.probe`, where numba wants ones that are not."""

import operator
from typing import Any

from numba.core import types
from numba.extending import overload

from cpssim.compiler.jit import typed_formula

_OPTIONS = {"strict": False, "jit_options": {"boundscheck": True, "forceinline": True}}


@typed_formula
def present(value: Any) -> Any:
    """What a value holds, or a tuple's values; a None raises."""
    if isinstance(value, types.Optional):
        return None  # numba then asks again, with the value unwrapped
    if isinstance(value, types.BaseTuple) and _may_be_none(value):
        return lambda value: (present(value[0]),) + present(value[1:])  # noqa: RUF005
    return lambda value: value


def _may_be_none(index: Any) -> bool:
    items = index if isinstance(index, types.BaseTuple) else [index]
    return any(isinstance(item, types.Optional) for item in items)


@overload(bool, **_OPTIONS)
def _truth(value: Any) -> Any:
    if isinstance(value, types.Optional):
        return lambda value: False if value is None else bool(present(value))
    return None


@overload(operator.getitem, **_OPTIONS)
def _read_at(array: Any, index: Any) -> Any:
    if isinstance(array, types.Array) and _may_be_none(index):
        return lambda array, index: array[present(index)]
    return None


@overload(operator.setitem, **_OPTIONS)
def _assign_at(array: Any, index: Any, value: Any) -> Any:
    def assign(array: Any, index: Any, value: Any) -> None:
        array[present(index)] = value

    return assign if isinstance(array, types.Array) and _may_be_none(index) else None
