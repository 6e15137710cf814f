"""The ways in which a function is compiled."""

import functools
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from numba.core.errors import NumbaWarning
from numba.core.types import CompileResultWAP
from numba.extending import overload, register_jitable

from cpssim.compiler.cache import cache_folder
from cpssim.numerics.arrays import Floats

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
    register = register_jitable(error_model="numpy", forceinline=True, **counting_for(function))
    return cast(Function, register(function))


def apart(method: Function) -> Function:
    """Keep a large method out of its callers, which would each be slow to compile with it."""
    method.stays_apart = True  # type: ignore[attr-defined]
    return method


def kernel(function: Function) -> Function:
    """A function of the inner loop that runs compiled for Python too. It cannot allocate."""
    return cached(function, forceinline=True, **uncounted())


def routine(function: Function, **options: Any) -> Function:
    """A larger, rarer computation: called rather than inlined, and free to allocate."""
    return cached(function, **counted(), **options)


@functools.cache
def uncounted() -> dict[str, bool]:
    """The option that turns off reference counting, which costs more than a step's formulas.

    It is the one option used here that numba does not document. Without it, results are the same.
    """
    from numba.core.cpu import CPUTargetOptions

    return {"_nrt": False} if hasattr(CPUTargetOptions, "_nrt") else {}


def counted() -> dict[str, bool]:
    return dict.fromkeys(uncounted(), True)


def counting_for(function: Callable[..., Any]) -> dict[str, bool]:
    """A function counts references if its caller does, or if it returns an array."""
    return counted() if function.__annotations__.get("return") in (Floats, np.ndarray) else {}


def cached(function: Function, **options: Any) -> Function:
    """Compile on first use, free of the interpreter's lock, and keep the code in our cache."""
    options = {"error_model": "numpy", "nogil": True} | options
    with _our_cache() as writable:
        return cast(Function, numba.njit(cache=writable, **options)(function))


class Entry(NamedTuple):
    function: Callable[..., int]
    """For Python to call, with no check of the arguments' types."""
    address: int
    """That of a C function."""
    keeper: Any
    """The machine code needs this to stay alive."""


def cached_entry(function: Function, signature: Any, repeatable: bool, **options: Any) -> Entry:
    """Compile now. Numba's warnings are about code that we hand it unseen."""
    with _our_cache() as writable:
        dispatcher = numba.njit(cache=writable and repeatable, nogil=True, **options)(function)
    with warnings.catch_warnings(action="ignore", category=NumbaWarning):
        unchecked = dispatcher.compile(signature)
    (result,) = dispatcher.overloads.values()
    return Entry(unchecked, CompileResultWAP(result).__wrapper_address__(), dispatcher)


@contextmanager
def _our_cache() -> Iterator[bool]:
    """Numba reads its setting while it decorates."""
    folder = cache_folder()
    with _decorating:
        users_folder = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = folder or users_folder
        try:
            yield folder is not None
        finally:
            numba.config.CACHE_DIR = users_folder


def typed_formula(choose: Callable[..., Any]) -> Callable[..., Any]:
    """For compiled callers only: `choose` gets the arguments' types, and returns the formula."""

    @functools.wraps(choose)
    def function(*arguments: Any) -> Any:
        raise TypeError(f"only compiled code can call {choose.__name__}")

    FORMULAS.add(function)
    overload(function, strict=False, jit_options={"forceinline": True})(choose)
    return function


@formula
def natural(number: int) -> int:
    """A number that is not negative, with that made plain: as an index it is then not wrapped."""
    return number & 0x7FFF_FFFF_FFFF_FFFF
