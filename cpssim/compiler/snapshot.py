"""The attributes of some Python objects, and of the objects inside them, as plain data."""

import enum
import functools
import operator
import types
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cpssim.compiler.jit import Constant
from cpssim.compiler.reach import function_of, is_ours

_LONGEST_TUPLE = 1000  # numba's own limit
_SCALARS = frozenset((bool, float, complex, str, type(None), np.random.Generator))
_LAYOUT_AND_WRITING = 0x403  # of an array's flags


class Held(NamedTuple):
    """In the place of an object inside another: its number in the snapshot."""

    number: int


class Unusable(NamedTuple):
    """In the place of what compiled code cannot hold. It matters only if the code uses it."""

    what: str


_CYCLE, _UNSET = Unusable("an object that refers back to its owner"), Unusable("not set")


class Snapshot:
    """Those attributes that are among `names`. An object comes after those that it holds."""

    def __init__(self, roots: Sequence[Any], names: frozenset[str]) -> None:
        self._names = names
        self._numbers: dict[int, Held | Unusable] = {}
        self.objects: list[Any] = []
        self.attributes: list[dict[str, Any]] = []
        self._shapes: list[Any] = []
        self.roots = [self._object(root)[0] for root in roots]
        self.shape = tuple(self._shapes)
        """Equal for two snapshots only if the same compiled code serves both."""

    def stand_ins(self) -> list[Any]:
        """For each object, one whose attributes have the form that compiled code gets."""
        return [types.SimpleNamespace(**attributes) for attributes in self.attributes]

    @functools.cached_property
    def _paths(self) -> list[tuple[int, str, int]]:
        """Each (owner, attribute, object held), from the outermost in."""
        return [
            (number, name, value.number)
            for number in reversed(range(len(self.objects)))
            for name, value in self.attributes[number].items()
            if type(value) is Held
        ]

    def objects_like(self, roots: Sequence[Any]) -> list[Any] | None:
        """The objects in the same places under other roots, if they are of the same classes."""
        objects: list[Any] = [None] * len(self.objects)
        for number, root in zip(self.roots, roots, strict=False):
            objects[number] = root
        for owner, name, held in self._paths:
            objects[held] = getattr(objects[owner], name, None)
        alike = len(roots) == len(self.roots) and [*map(type, objects)] == [
            *map(type, self.objects)
        ]
        return objects if alike else None

    def _object(self, owner: Any) -> Any:
        place = self._numbers.get(id(owner))
        if place is None:
            self._numbers[id(owner)] = _CYCLE
            cls: Any = type(owner)
            own = tuple(getattr(owner, "__dict__", ()))
            attributes, shape = {}, []
            for name in (_our_names if is_ours(cls) else _users_names)(cls, own, self._names):
                attributes[name], kind = self._value(getattr(owner, name, _UNSET))
                shape.append(kind)
            place = self._numbers[id(owner)] = Held(len(self.objects))
            self.objects.append(owner)
            self.attributes.append(attributes)
            self._shapes.append((cls, *attributes, *shape))
        return place

    def _value(self, value: Any) -> tuple[Any, Any]:
        """A value as compiled code gets it, and what its type there depends on."""
        kind: Any = type(value)
        if kind is np.ndarray and not value.dtype.hasobject:
            return value, (value.dtype, value.ndim, value.flags.num & _LAYOUT_AND_WRITING)
        if kind in _SCALARS or (kind is int and -(2**63) <= value < 2**63):
            return value, kind
        if kind is Constant:
            return value, (kind, value)
        if kind is Unusable:
            return value, value
        if isinstance(value, np.number | np.bool_ | enum.Enum):
            return value, kind
        if isinstance(value, tuple | list) and len(value) <= _LONGEST_TUPLE:
            return self._sequence(value)
        if _is_plain_object(kind):
            place = self._object(value)
        else:
            place = Unusable(
                "too large a number" if kind is int else f"of the type {kind.__name__}"
            )
        return place, place

    def _sequence(self, values: Any) -> tuple[Any, Any]:
        """A list becomes a tuple, which reads alike and cannot be changed."""
        if isinstance(values, list) and {*map(type, values)} == {int, float}:
            values = [float(value) for value in values]
        items, kinds = zip(*map(self._value, values), strict=True) if values else ((), ())
        if Unusable in map(type, items):
            return (next(item for item in items if type(item) is Unusable),) * 2
        if not hasattr(values, "_fields"):
            return items, kinds
        if any(map(operator.is_not, items, values)) and holds_objects(items):
            return (Unusable("a named tuple of objects"),) * 2
        return values._make(items), (type(values), kinds)


def holds_objects(value: Any) -> bool:
    return type(value) is Held or (type(value) is tuple and any(map(holds_objects, value)))


@functools.lru_cache(maxsize=256)
def _is_plain_object(cls: type) -> bool:
    """Whether it is a Python class all the way down, so that its attributes are all it holds."""
    python = all("__dict__" in vars(one) or "__slots__" in vars(one) for one in cls.__mro__[-2:-1])
    special = issubclass(cls, type | types.FunctionType | types.ModuleType | functools.partial)
    return python and not special and cls is not object


def _data_names(cls: type, own: tuple[str, ...], names: frozenset[str]) -> list[str]:
    """Those of `names` that an instance has a value for, or that its class has: not methods."""
    members = {name: member for one in cls.__mro__[-2::-1] for name, member in vars(one).items()}
    data = {name for name in names & members.keys() if function_of(members[name]) is None}
    return sorted(data | names.intersection(own))


_our_names, _users_names = (functools.lru_cache(maxsize=256)(_data_names) for _ in range(2))


def forget_classes() -> None:
    _users_names.cache_clear()
