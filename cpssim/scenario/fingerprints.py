"""A digest of a user's class and its values, by which a resumed study knows them again.

It is the same in every process. It covers the user's own code, the constants that this code names,
the files of a plug-in and its helpers, and an instance's attributes, but not what the code reads
from outside, such as a data file.
"""

import contextlib
import dis
import functools
import hashlib
import os
import sys
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from cpssim.compiler.reach import nested_code
from cpssim.scenario.helpers import is_users_module
from cpssim.scenario.parts import Part, attributes_of
from cpssim.scenario.plugins import helpers_digest, source_digest

_DEPTH = 40
_CONTAINERS = (list, dict, set)


def fingerprint(part: Part) -> str | None:
    """The digest of a user's part; None for a built-in kind, which its keys describe fully."""
    return digest_of(part, helpers_digest(type(part.example)), is_users_module)


def digest_of(part: Part, helpers: str, follows: Callable[[Any], bool]) -> str | None:
    """`helpers` is the digest of its imports, and `follows` picks the modules to look into."""
    if part.built_in:
        return None
    digest = hashlib.sha256((source_digest(type(part.example)) + helpers).encode())
    with contextlib.suppress(Exception):  # an object that resists inspection must not stop a study
        for token in _Walk(follows).tokens((part.shared_keys, part.fresh), _DEPTH):
            digest.update(repr(token).encode())
    return digest.hexdigest()


class _Walk:
    """Spells out a value as tokens that hold no addresses."""

    def __init__(self, follows: Callable[[Any], bool]) -> None:
        self._follows = follows
        self._seen: dict[int, Any] = {}  # holding each object keeps its id its own
        self._stores: set[tuple[str, str]] = set()

    def tokens(self, value: Any, depth: int) -> Iterator[Any]:
        if value is None or isinstance(value, str | bytes | int | float | complex | range):
            yield value
        elif isinstance(value, os.PathLike):
            yield os.fspath(value)
        elif isinstance(value, set | frozenset):
            yield sorted(repr(list(_Walk(self._follows).tokens(item, depth - 1))) for item in value)
        elif depth > 0 and (isinstance(value, tuple) or id(value) not in self._seen):
            self._seen[id(value)] = value
            yield type(value).__name__
            for item in self._contents(value):
                yield from self.tokens(item, depth - 1)

    def _contents(self, value: Any) -> Iterable[Any]:
        if isinstance(value, Mapping):
            return list(value.items())
        if isinstance(value, list | tuple):
            return len(value), *value
        if isinstance(value, types.CodeType):
            return value.co_code, value.co_consts, value.co_names
        if isinstance(value, functools.partial):
            return value.func, value.args, value.keywords
        if isinstance(value, types.MethodType | staticmethod | classmethod):
            return value.__func__, getattr(value, "__self__", None)
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, type | types.FunctionType) and self._is_users(value):
            return self._class(value) if isinstance(value, type) else self._function(value)
        if isinstance(value, type | types.ModuleType | types.FunctionType | np.ufunc):
            return [value.__name__]
        if self._is_users(type(value)):
            return type(value), attributes_of(value)
        return _library_object(value)

    def _class(self, cls: type) -> Iterable[Any]:
        members = {name: item for name, item in vars(cls).items() if not _is_bookkeeping(name)}
        for member in members.values():
            if isinstance(member, types.FunctionType):
                self._stores |= _stores_in(member.__code__)
        return cls.__name__, cls.__bases__, self._constants(members, "STORE_ATTR")

    def _function(self, function: types.FunctionType) -> Iterable[Any]:
        code = function.__code__
        self._stores |= _stores_in(code)
        names = sorted({name for inner in nested_code(code) for name in inner.co_names})
        named = {name: function.__globals__[name] for name in names if name in function.__globals__}
        for module in [item for item in named.values() if self._follows(item)]:
            own = vars(module)
            named |= {f"{module.__name__}.{name}": own[name] for name in names if name in own}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            named[name] = cell.cell_contents if cell != types.CellType() else None
        constants = self._constants(named, "STORE_GLOBAL", "STORE_DEREF")
        return code, function.__defaults__, function.__kwdefaults__, constants

    def _constants(self, named: Mapping[str, Any], *stores: str) -> dict[str, Any]:
        """Without counters and logs, which differ after a run though the class is the same."""
        return {
            name: value
            for name, value in named.items()
            if not isinstance(value, _CONTAINERS)
            and self._stores.isdisjoint((store, name) for store in stores)
        }

    def _is_users(self, definition: Any) -> bool:
        home = getattr(definition, "__module__", None) or "__main__"
        return home == "__main__" or home not in sys.modules or self._follows(sys.modules[home])


def _is_bookkeeping(name: str) -> bool:
    return name.startswith("__") and name not in ("__init__", "__post_init__", "__call__")


@functools.lru_cache(maxsize=1024)
def _stores_in(code: types.CodeType) -> frozenset[tuple[str, str]]:
    """The names that the code assigns to, each with the instruction that does it."""
    steps = (step for inner in nested_code(code) for step in dis.get_instructions(inner))
    return frozenset((step.opname, step.argval) for step in steps if "STORE" in step.opname)


def _library_object(value: Any) -> Iterable[Any]:
    """An array's numbers, or the plain public attributes. The rest may vary by process."""
    if hasattr(value, "tolist") or hasattr(value, "to_numpy"):
        array = np.asarray(value if isinstance(value, np.ndarray) else _as_lists(value))
        if array.dtype.hasobject:
            return [array.tolist()]
        return array.shape, hashlib.sha256(array.tobytes()).hexdigest()
    plain = (str, int, float, tuple, np.ndarray)
    return [
        (name, item)
        for name, item in attributes_of(value).items()
        if isinstance(item, plain) and not name.startswith("_")
    ]


def _as_lists(value: Any) -> Any:
    return value.to_numpy() if hasattr(value, "to_numpy") else value.tolist()
