"""The ways in which a function is compiled."""

import functools
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np

from cpssim.compiler.cache import Lenient, cache_folder
from cpssim.compiler.support import COMPILES_KERNELS, OBSTACLE
from cpssim.numerics.arrays import Floats

if not OBSTACLE:
    from cpssim.compiler.pipeline import InnerPipeline, Pipeline

Function = TypeVar("Function", bound=Callable[..., Any])

FAILED = 0
"""What an entry returns if an exception is raised in it."""
FORMULAS: set[Callable[..., Any]] = set()
_decorating = threading.Lock()


def inner() -> dict[str, Any]:
    """The options for a function of ours that only compiled code calls."""
    return {} if OBSTACLE else {"pipeline_class": InnerPipeline, "no_cfunc_wrapper": True}


def formula(function: Function) -> Function:
    """A function that compiled callers compile into themselves. For Python it stays Python.

    It may allocate if its caller may.
    """
    FORMULAS.add(function)
    if COMPILES_KERNELS:
        options = {"error_model": "numpy", "forceinline": True, **counting_for(function), **inner()}
        numba.extending.register_jitable(**options)(function)
    return function


def overloaded(function: Function, choose: Callable[..., Any], **options: Any) -> Function:
    """Compiled callers get the formula that `choose` returns for their arguments' types."""
    FORMULAS.add(function)
    if COMPILES_KERNELS:
        options |= {"forceinline": True, **inner()}
        numba.extending.overload(function, strict=False, jit_options=options)(choose)
    return function


def unless_off(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """A formula of an option and one more argument, which gives None if the option is None.

    With a plain branch, numba would type the result as optional wherever the option is on.
    """

    def off(option: Any, item: Any) -> None:
        return None

    def on(option: Any, item: Any) -> Any:
        return body(option, item)

    @functools.wraps(function)
    def either(option: Any, item: Any) -> Any:
        return None if option is None else function(option, item)

    body = formula(function)
    return overloaded(either, lambda option, item: off if option == numba.none else on)


def apart(method: Function) -> Function:
    """Keep a large or rare method out of its callers."""
    method.stays_apart = True  # type: ignore[attr-defined]
    return method


def vectorised(function: Function) -> Function:
    """Let LLVM vectorise a function's own loops, which hold most of the work at high orders."""
    function.is_vectorised = True  # type: ignore[attr-defined]
    return function


def kernel(function: Function) -> Function:
    """A formula of the inner loop that runs compiled for Python too. It cannot allocate."""
    return _for_any_caller(function, forceinline=True, **uncounted())


def routine(function: Function, nogil: bool = True) -> Function:
    """The same for a larger, rarer computation, which is not inlined and may allocate."""
    return _for_any_caller(function, nogil=nogil, **counted())


def _for_any_caller(function: Function, **options: Any) -> Function:
    """Python calls a cached dispatcher, which compiled callers need not wait for."""
    if not COMPILES_KERNELS:
        return function
    handle = functools.wraps(function)(functools.partial(cached(function, **options)))
    options |= {"error_model": "numpy", **inner()}
    numba.extending.overload(handle, strict=False, jit_options=options)(lambda *_, **__: function)
    return cast(Function, handle)


@functools.cache
def uncounted() -> dict[str, bool]:
    """The option that turns off reference counting, which costs more than a step's formulas.

    It is the one option used here that numba does not document. Without it, results are the same.
    """
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {"_nrt": False} if hasattr(CPUTargetOptions, "_nrt") else {}


def counted() -> dict[str, bool]:
    return dict.fromkeys(uncounted(), True)


def counting_for(function: Callable[..., Any]) -> dict[str, bool]:
    """A function counts references if its caller does, or if it returns an array."""
    return counted() if function.__annotations__.get("return") in (Floats, np.ndarray) else {}


def cached(function: Function, **options: Any) -> Function:
    """Compile on first use, free of the interpreter's lock, and keep the code in our cache."""
    options = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True} | options
    return cast(Function, _dispatcher(function, True, options)) if COMPILES_KERNELS else function


class Entry(NamedTuple):
    function: Callable[..., int]
    """For Python to call, with no check of the arguments' types."""
    address: int
    """That of the function in numba's own calling convention."""
    keeper: Any
    """The machine code needs this to stay alive."""


def cached_entry(function: Function, signature: Any, repeatable: bool, **options: Any) -> Entry:
    """Compile now. Numba's warnings are about code that we hand it unseen."""
    from numba.core.errors import NumbaWarning

    options |= {"nogil": True, "no_cfunc_wrapper": True}
    dispatcher = _dispatcher(function, repeatable, options)
    with warnings.catch_warnings(action="ignore", category=NumbaWarning):
        unchecked = dispatcher.compile(signature)
    (result,) = dispatcher.overloads.values()
    address = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
    return Entry(unchecked, address, dispatcher)


def _dispatcher(function: Callable[..., Any], kept: bool, options: dict[str, Any]) -> Any:
    """Without a cache, unless it is to be `kept` and numba takes our folder for it."""
    if not OBSTACLE:
        options = options | {"pipeline_class": Pipeline}  # not the inner one, which makes no code
    if kept and (folder := cache_folder()):
        # Numba reads its setting while it decorates, and raises if it can write nowhere.
        with _decorating, suppress(AttributeError, RuntimeError):
            users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
            try:
                dispatcher = numba.njit(cache=True, **options)(function)
            finally:
                numba.config.CACHE_DIR = users_folder
            if dispatcher.stats.cache_path.startswith(folder):  # elsewhere it could grow stale
                with suppress(AttributeError):
                    dispatcher._cache = Lenient(dispatcher._cache)
                return dispatcher
    return numba.njit(**options)(function)


def typed_formula(choose: Callable[..., Any]) -> Callable[..., Any]:
    """For compiled callers only: `choose` gets the arguments' types, and returns the formula."""

    @functools.wraps(choose)
    def function(*arguments: Any) -> Any:
        raise TypeError(f"only compiled code can call {choose.__name__}")

    return overloaded(function, choose)


def _whole_number(compiled: Callable[[Any], Any]) -> Callable[[Any], int]:
    """A function that is `int` to Python, at next to no cost, and `compiled` to compiled code."""
    return overloaded(functools.wraps(compiled)(functools.partial(int)), lambda number: compiled)


@_whole_number
def natural(number: int) -> int:
    """A number that is not negative, with that made plain: as an index it is then not wrapped."""
    return number & 0x7FFF_FFFF_FFFF_FFFF


@_whole_number
def integer(number: Any) -> Any:
    """A plain 64-bit integer. For a literal, numba would compile the callee anew."""
    return np.int64(number)


def lent(owner: Any, array: Floats, spare: Floats) -> Floats:
    """An array for the code in `owner` to be shown. Our own code changes none and keeps none.

    Any other gets a copy. In compiled code that is made in `spare`, unless it might be kept.
    """
    return array if owner.trusted else array.copy()


def _compiled_lent(owner: Any, array: Any, spare: Any) -> Any:
    def refill(owner: Any, array: Any, spare: Any) -> Any:
        for place in range(array.size):
            spare.flat[place] = array.flat[place]
        return spare

    if owner.trusted:
        return lambda owner, array, spare: array
    return (lambda owner, array, spare: array.copy()) if owner.keeps_arrays else refill


overloaded(lent, _compiled_lent)


class Constant(int):
    """An attribute's value that is compiled into the code, which is then made anew for each."""
