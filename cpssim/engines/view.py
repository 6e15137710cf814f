"""What a user's controller or detector is shown of the estimator: all of it, but only copies."""

import contextlib
import copy
import functools
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

from cpssim.compiler.reach import is_ours
from cpssim.part import Role

_UNCHANGING = frozenset((int, float, bool, str, type(None)))
_RUN_ON_THE_VIEW = (types.FunctionType, property, functools.cached_property)
_SPECIAL = ("__call__", "__len__", "__getitem__", "__iter__", "__contains__", "__bool__")


class View:
    """Stands for an object. It copies each attribute at its first use, and methods run on those."""

    __slots__ = ("__dict__", "_viewed")

    def __init__(self, viewed: Any) -> None:
        self._viewed = viewed

    @property  # type: ignore[misc]
    def __class__(self) -> type:  # type: ignore[override]
        return type(self._viewed)

    def __getattr__(self, name: str) -> Any:
        viewed = self._viewed
        if name not in getattr(viewed, "__dict__", ()):
            member = _member(type(viewed), name)
            if isinstance(member, _RUN_ON_THE_VIEW):
                return member.__get__(self, type(viewed))
        value = self.__dict__[name] = shown(getattr(viewed, name))
        return value

    def __reduce_ex__(self, protocol: Any) -> Any:
        """To copy or pickle it is to copy what it stands for."""
        return copy.deepcopy, (self._viewed,)

    def __repr__(self) -> str:
        return repr(self._viewed)


def _member(cls: type, name: str) -> Any:
    return next((vars(one)[name] for one in cls.__mro__ if name in vars(one)), None)


@functools.lru_cache(maxsize=64)
def _view_class(cls: type) -> type[View]:
    special = {name: _member(cls, name) for name in _SPECIAL if _member(cls, name)}
    return type(cls.__name__, (View,), special)


class _ShownList(list[Any]):
    """Copies an item only when it is read, as a history may be long."""

    def __getitem__(self, place: Any) -> Any:
        return shown(super().__getitem__(place))

    def __iter__(self) -> Iterator[Any]:
        return map(shown, super().__iter__())

    def __reversed__(self) -> Iterator[Any]:
        return map(shown, super().__reversed__())

    def pop(self, place: Any = -1) -> Any:
        return shown(super().pop(place))

    def copy(self) -> list[Any]:
        return list(self)


def shown(value: Any) -> Any:
    """The value's like, through which the value cannot be changed."""
    kind: Any = type(value)
    if kind in _UNCHANGING:
        return value
    if kind is np.ndarray and not value.dtype.hasobject:
        return value.copy()
    if kind is list:
        return _ShownList(value)
    if kind is dict:
        return {name: shown(item) for name, item in value.items()}
    if kind is tuple or (isinstance(value, tuple) and hasattr(kind, "_make")):
        return getattr(kind, "_make", tuple)(map(shown, value))
    if isinstance(value, Role) or is_ours(kind):
        return _view_class(kind)(value)
    with contextlib.suppress(Exception):  # a file or a lock can only be shared
        return copy.deepcopy(value)
    return value
