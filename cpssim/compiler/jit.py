"""The three ways in which a function is compiled."""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

from cpssim.compiler.cache import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])

integer = cast(Callable[[Any], int], np.int64)
"""In compiled code, a plain 64-bit integer. For a literal, numba would compile the callee anew."""

FORMULAS: set[Callable[..., Any]] = set()
_decorating = threading.Lock()


def formula(function: Function) -> Function:
    """A function that compiled callers compile into themselves. For Python it stays Python.

    It is the quickest of the three to compile, and may allocate if its caller may.
    """
    FORMULAS.add(function)
    return cast(Function, register_jitable(error_model="numpy", forceinline=True)(function))


def kernel(function: Function) -> Function:
    """A function of the inner loop that runs compiled for Python too. It cannot allocate."""
    return cached(function, forceinline=True, **uncounted())


def routine(function: Function) -> Function:
    """A larger, rarer computation: called rather than inlined, and free to allocate."""
    return cached(function, **({"_nrt": True} if uncounted() else {}))


@functools.cache
def uncounted() -> dict[str, bool]:
    """The option that turns off reference counting, which costs more than a step's formulas.

    It is the one option used here that numba does not document. Without it, results are the same.
    """
    from numba.core.cpu import CPUTargetOptions

    return {"_nrt": False} if hasattr(CPUTargetOptions, "_nrt") else {}


def cached(function: Function, **options: Any) -> Function:
    """Compile on first use, free of the interpreter's lock, and keep the code in our cache."""
    folder, options = cache_folder(), {"error_model": "numpy"} | options
    with _decorating:
        users_folder = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = folder or users_folder  # numba reads it while decorating
        try:
            return cast(Function, numba.njit(cache=bool(folder), nogil=True, **options)(function))
        finally:
            numba.config.CACHE_DIR = users_folder


def bind(function: Function, *example: Any) -> Function:
    """A compiled function without its type checks, for arguments typed exactly as `example`."""
    compile_for = getattr(function, "compile", None)
    if compile_for is None:  # NUMBA_DISABLE_JIT is set
        return function
    return cast(Function, compile_for(tuple(map(numba.typeof, example))))
