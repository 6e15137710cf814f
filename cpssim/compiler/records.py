"""`Extended` named tuples in compiled code."""

import functools
from collections.abc import Callable
from typing import Any

import numba
from numba.core import types
from numba.core.imputils import impl_ret_borrowed
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_cast,
    lower_getattr,
    models,
    register_model,
)

from cpssim.compat.extended import Extended
from cpssim.compiler.jit import formula


def expose(later: tuple[str, ...]) -> None:
    """Let compiled code read these fields."""
    for name in later:
        lower_getattr(types.BaseNamedTuple, name)(functools.partial(_read, name))


class _Whole(types.NamedTuple):
    """Numba's type of such a record, whose structure goes on past its items.

    One that a part keeps in an attribute is a plain named tuple, whose later fields are defaults.
    """

    def __init__(self, items: Any, cls: type) -> None:
        super().__init__(items, cls)
        self.name += " whole"

    @property
    def plain(self) -> Any:
        return types.NamedTuple(self.types, self.instance_class)

    def can_convert_to(self, context: Any, other: Any) -> Any:
        return Conversion.safe if other == self.plain else None


def _later_types(cls: Any) -> list[Any]:
    return [numba.typeof(getattr(cls, name)) for name in cls._later]


@register_model(_Whole)
class _WholeModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        kinds = *kind, *_later_types(kind.instance_class)
        super().__init__(manager, kind, [(f"f{place}", one) for place, one in enumerate(kinds)])


@infer_getattr
class _LaterFields(AttributeTemplate):
    key = types.BaseNamedTuple

    def generic_resolve(self, kind: Any, name: str) -> Any:
        cls = kind.instance_class
        known = issubclass(cls, Extended) and name in cls._later
        return numba.typeof(getattr(cls, name)) if known else None


def _read(name: str, context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if name in kind.fields:  # of some other named tuple
        place = kind.fields.index(name)
        return impl_ret_borrowed(context, builder, kind[place], builder.extract_value(value, place))
    default = getattr(kind.instance_class, name)
    if not isinstance(kind, _Whole):
        return context.get_constant_generic(builder, numba.typeof(default), default)
    field = builder.extract_value(value, len(kind) + kind.instance_class._later.index(name))
    return impl_ret_borrowed(context, builder, numba.typeof(default), field)


def _items(builder: Any, kind: Any, value: Any) -> list[Any]:
    return [builder.extract_value(value, place) for place in range(len(kind))]


@lower_cast(_Whole, types.NamedTuple)
def _as_plain(context: Any, builder: Any, kind: Any, plain: Any, value: Any) -> Any:
    return context.make_tuple(builder, plain, _items(builder, kind, value))


@lower_builtin("static_getitem", _Whole, types.SliceLiteral)
def _sliced(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    items = _items(builder, signature.args[0], arguments[0])[arguments[1]]
    part = context.make_tuple(builder, signature.return_type, items)
    return impl_ret_borrowed(context, builder, signature.return_type, part)


@functools.cache
def constructor_of(cls: Any) -> Callable[..., Any]:
    """What compiled code calls in the class's place."""

    @intrinsic
    def assembled(typing: Any, items: Any, later: Any) -> Any:
        whole = _Whole([types.unliteral(item) for item in items], cls)

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            fields = _items(builder, items, values[0]) + _items(builder, later, values[1])
            wanted = *whole, *_later_types(cls)
            casts = zip(fields, (*items, *later), wanted, strict=True)
            record = context.make_tuple(builder, whole, [context.cast(builder, *c) for c in casts])
            return impl_ret_borrowed(context, builder, whole, record)

        return whole(items, later), emit

    items, later = ", ".join(cls._fields), "".join(f"{name}, " for name in cls._later)
    defaults = {f"default_{name}": getattr(cls, name) for name in cls._later}
    parameters = ", ".join([items, *(f"{name}=default_{name}" for name in cls._later)])
    source = f"def new_{cls.__name__}({parameters}): return assembled(({items}), ({later}))"
    scope: dict[str, Any] = {"__name__": __name__, "assembled": assembled, **defaults}
    exec(compile(source, __file__, "exec"), scope)  # numba needs each parameter by its name
    return formula(scope[f"new_{cls.__name__}"])
