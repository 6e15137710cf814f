"""How formulas are compiled, and where the compiled code is kept."""

import functools
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
import platformdirs

Function = TypeVar("Function", bound=Callable[..., Any])

integer = cast(Callable[[Any], int], np.int64)
"""In compiled code, a plain 64-bit integer. For a literal, numba would compile the callee anew."""

_PACKAGE = Path(__file__).parents[1]


def kernel(function: Function) -> Function:
    """Compile a formula of the inner loop: inlined into its callers, and unable to allocate.

    Without numba's runtime there is no reference counting, which would cost more than the
    formulas themselves.
    """
    return _compile(function, forceinline=True, _nrt=False)


def routine(function: Function) -> Function:
    """Compile a larger, rarer computation: called rather than inlined, and free to allocate."""
    return _compile(function, forceinline=False, _nrt=True)


def bind(function: Function, *example: Any) -> Function:
    """A compiled function without its type checks, for arguments typed exactly as `example`."""
    compile_for = getattr(function, "compile", None)
    if compile_for is None:  # NUMBA_DISABLE_JIT is set
        return function
    return cast(Function, compile_for(tuple(map(numba.typeof, example))))


def _compile(function: Function, **options: bool) -> Function:
    folder = _cache_folder()
    users_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = folder or users_folder  # numba reads it while decorating
    try:
        decorate = numba.njit(cache=bool(folder), nogil=True, error_model="numpy", **options)
        return cast(Function, decorate(function))
    finally:
        numba.config.CACHE_DIR = users_folder


@functools.cache
def _cache_folder() -> str | None:
    """A writable folder named after all compiled source, as numba misses edits to a callee."""
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        source = path.read_bytes()
        if b"cpssim.compiler.jit" in source or b"numba" in source or b"NamedTuple" in source:
            digest.update(source)
    for parent in _cache_parents():
        folder = parent / f"compiled-{digest.hexdigest()[:16]}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return str(folder)
    return None


def _cache_parents() -> Iterator[Path]:
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR, "cpssim")
    yield _PACKAGE / "__pycache__"
    yield platformdirs.user_cache_path("cpssim")
    if hasattr(os, "getuid"):
        # Cached code is run, so a folder that another user could write to will not do.
        try:
            private = Path(tempfile.gettempdir(), f"cpssim-{os.getuid()}")
            private.mkdir(mode=0o700, exist_ok=True)
            status = private.lstat()
        except OSError:
            return
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            yield private
