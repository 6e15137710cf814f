"""Ways to compile a large body of formulas without a long wait.

Numba copies every callee into its caller and optimises it again there, and gives each function a
wrapper for Python. For the estimators' deep calls on a wide state, that is most of the work.
"""

import functools
import importlib
import typing
from collections.abc import Callable
from typing import Any, cast

import numba
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin

from cpssim.compiler.jit import Function, cached

_RETURNS = {
    type(None): types.none,
    bool: types.boolean,
    float: types.float64,
    tuple[float, float]: types.UniTuple(types.float64, 2),
}


def inner(function: Function) -> Function:
    """A `kernel` that only compiled code may call."""
    if numba.config.DISABLE_JIT:
        return function
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    compiled = numba.njit(forceinline=True, error_model="numpy", **options)(function)
    return cast(Function, compiled)


def separate(function: Function) -> Function:
    """A function that only compiled code may call, itself compiled when it is first reached.

    It is called through a pointer, so it is compiled once, and not at all if never needed.
    """
    return _link(function, _nrt=False)


def separate_routine(function: Function) -> Function:
    """A `separate` function that may allocate."""
    return _link(function, _nrt=True)


def _link(function: Function, **options: bool) -> Function:
    if numba.config.DISABLE_JIT:
        return function
    returns = _RETURNS[typing.get_type_hints(function)["return"]]

    @functools.wraps(function)
    def stub(*arguments: Any) -> None:
        raise TypeError(f"only compiled code can call {function.__name__}")

    class Template(AbstractTemplate):
        key = stub

        def generic(self, arguments: Any, keywords: Any) -> Any:
            return signature(returns, *map(types.unliteral, arguments))

    stub.compiled = cached(function, no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)  # type: ignore[attr-defined]
    infer_global(stub, types.Function(Template))
    lower_builtin(stub, types.VarArg(types.Any))(functools.partial(_emit_call, function))
    return cast(Function, stub)


def _address(module: str, name: str, call: Any) -> int:
    compiled = getattr(importlib.import_module(module), name).compiled
    compiled.compile(call)
    result = compiled.overloads[call.args]
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def _emit_call(
    function: Callable[..., Any], context: Any, builder: Any, call: Any, arguments: Any
) -> Any:
    """Emit: if the pointer is null, ask `_address` for it; then call through it."""
    kind = context.call_conv.get_function_type(call.return_type, call.args).as_pointer()
    pointer = cgutils.add_global_variable(
        builder.module, kind, builder.module.get_unique_name(f"{function.__name__}.pointer")
    )
    pointer.linkage, pointer.initializer = "internal", kind(None)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(pointer))):
        python = context.get_python_api(builder)
        lock = python.gil_ensure()
        request = functools.partial(_address, function.__module__, function.__name__, call)
        finder = python.unserialize(python.serialize_object(request))
        address = python.call_function_objargs(finder, [])
        python.decref(finder)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, address)):
            python.gil_release(lock)
            context.call_conv.return_exc(builder)
        builder.store(builder.bitcast(python.long_as_voidptr(address), kind), pointer)
        python.decref(address)
        python.gil_release(lock)
    status, value = context.call_conv.call_function(
        builder, builder.load(pointer), call.return_type, call.args, arguments
    )
    with cgutils.if_unlikely(builder, status.is_error):
        context.call_conv.return_status_propagate(builder, status)
    return value
