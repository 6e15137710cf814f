"""Moving objects' attributes into the memory that compiled code works on, and back."""

import functools
import hashlib
import operator
import types as python_types
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
from numba.core import types
from numba.extending import intrinsic

from cpssim.compiler.instances import Instance, leaves
from cpssim.compiler.jit import cached
from cpssim.compiler.snapshot import Held, Snapshot, holds_objects

_MEASURE, _STORE, _TAKE = range(3)
_MOST_AT_ONCE = 20
"""More objects are moved one by one. They repeat a few types, and one long tuple of them would take
minutes to compile."""


class Memory:
    """The layout of one structure for each object of a snapshot, side by side."""

    def __init__(self, instances: Sequence[Instance], example: Snapshot) -> None:
        self._changing, self._readers = [[*one.changing] for one in instances], []
        for one, attributes in zip(instances, example.attributes, strict=True):
            fixed = [name for name in one.fields if name not in one.changing]
            held = tuple(attributes[name] for name in fixed if holds_objects(attributes[name]))
            data = fixed[: len(fixed) - len(held)]  # the objects come last
            self._readers.append((_getter(one.changing), _getter(data), _addresser(held)))
        values, end = self._values(example.stand_ins(), [0] * len(instances)), 0
        size = len(instances) if len(instances) <= _MOST_AT_ONCE else 1
        self._pieces, self._starts, self._offsets = [], list[int](), np.zeros(size + 1, np.intp)
        for first in range(0, len(instances), size):
            piece = slice(first, first + size)
            exchange = _exchange_for(types.Tuple([one.storage for one in instances[piece]]))
            exchange(_MEASURE, 0, values[piece], self._offsets)
            self._pieces.append((exchange, piece))
            self._starts += (end + self._offsets[:-1]).tolist()
            end += (int(self._offsets[-1]) // 8 + 1) * 8
        self._words = end // 8

    def store(self, objects: Sequence[Any]) -> tuple[np.ndarray, list[int]]:
        """A block of memory that holds the objects, and their addresses. It must be `take`n."""
        block = np.empty(self._words, np.int64)
        start = block.__array_interface__["data"][0]
        addresses = [start + offset for offset in self._starts]
        values = self._values(objects, addresses)
        for exchange, piece in self._pieces:
            exchange(_STORE, addresses[piece.start], values[piece], self._offsets)
        return block, addresses

    def take(self, objects: Sequence[Any], addresses: list[int]) -> None:
        """Release a block, and give the objects what was assigned there."""
        changed: list[Any] = []
        for exchange, piece in self._pieces:
            changed += exchange(_TAKE, addresses[piece.start], None, self._offsets)
        for owner, names, latest in zip(objects, self._changing, changed, strict=True):
            if latest:
                for name, value in zip(names, latest, strict=True):
                    object.__setattr__(owner, name, value)

    def _values(self, objects: Sequence[Any], addresses: list[int]) -> tuple[Any, ...]:
        values = [
            (changing(owner), data(owner) + held(addresses))
            for owner, (changing, data, held) in zip(objects, self._readers, strict=True)
        ]
        return tuple(values)


def _getter(keys: Collection[Any], maker: Any = operator.attrgetter) -> Callable[[Any], Any]:
    """As `maker` makes, but it gives a tuple however few the keys."""
    if not keys:
        return lambda owner: ()
    get = maker(*keys)
    return get if len(keys) > 1 else lambda owner: (get(owner),)


def _addresser(held: tuple[Any, ...]) -> Callable[[list[int]], Any]:
    if all(type(one) is Held for one in held):
        return _getter([one.number for one in held], operator.itemgetter)
    return functools.partial(_addressed, held)


def _addressed(value: Any, addresses: list[int]) -> Any:
    if type(value) is Held:
        return addresses[value.number]
    return tuple(_addressed(item, addresses) for item in value) if type(value) is tuple else value


_exchanges: dict[Any, Any] = {}


def _exchange_for(storage: Any) -> Any:
    """`_exchange` for one type, called without numba's checks, which are slow on tuples."""
    if storage not in _exchanges:
        function = python_types.FunctionType(_exchange.__code__, globals())
        # A name of its own gives it cache files of its own, which other processes do not race for.
        text = f"{storage} {[getattr(leaf, 'key', '') for leaf in leaves(storage)]}"
        function.__qualname__ = f"exchange_{hashlib.sha256(text.encode()).hexdigest()[:12]}"
        signature = types.intp, types.intp, types.Optional(storage), types.intp[::1]
        _exchanges[storage] = cached(function, nogil=False).compile(signature)  # type: ignore[attr-defined]
    return _exchanges[storage]


def _exchange(action: int, address: int, values: Any, offsets: Any) -> Any:
    """Three jobs in one function, as most of the time to compile it goes on reading `values`."""
    if action == _TAKE:
        return _take(address, values)
    if action == _STORE:
        _store(address, values)
    else:
        for place, offset in enumerate(_offsets(values)):
            offsets[place] = offset
    return None


def _typed(context: Any, builder: Any, address: Any, kind: Any) -> Any:
    return builder.inttoptr(address, context.get_data_type(kind).as_pointer())


@intrinsic
def _offsets(typing: Any, optional: Any) -> Any:
    """Where each object's structure starts, and where the last one ends."""
    values = optional.type

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zero = context.get_constant(types.intp, 0)
        start = _typed(context, builder, zero, values)
        paths = [*((0, place) for place in range(len(values))), (1,)]
        ends = [
            builder.gep(start, [context.get_constant(types.int32, i) for i in p]) for p in paths
        ]
        numbers = [builder.ptrtoint(end, zero.type) for end in ends]
        return context.make_tuple(builder, signature.return_type, numbers)

    return types.UniTuple(types.intp, len(values) + 1)(optional), emit


@intrinsic
def _store(typing: Any, address: Any, optional: Any) -> Any:
    values = optional.type

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        context.nrt.incref(builder, values, arguments[1])
        pointer = _typed(context, builder, arguments[0], values)
        context.pack_value(builder, values, arguments[1], pointer)
        return context.get_dummy_value()

    return types.none(address, values), emit


@intrinsic
def _take(typing: Any, address: Any, optional: Any) -> Any:
    """Each object's changing fields. The others are released."""
    values = optional.type

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        held = context.unpack_value(builder, values, _typed(context, builder, arguments[0], values))
        for place, (_, fixed) in enumerate(values):
            context.nrt.decref(builder, fixed, builder.extract_value(held, (place, 1)))
        changing = [builder.extract_value(held, (place, 0)) for place in range(len(values))]
        return context.make_tuple(builder, signature.return_type, changing)

    return types.Tuple([changing for changing, _ in values])(address, optional), emit
