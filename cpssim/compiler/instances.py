"""`self` in compiled code: the address of a structure that holds an object's attributes.

Numba's own structures count their references, which costs more than a step's formulas.
"""

import inspect
import operator
from collections.abc import Callable, Collection
from typing import Any

from numba.core import types
from numba.core.datamodel import default_manager
from numba.core.errors import TypingError
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    models,
    overload_attribute,
    overload_method,
    register_model,
    type_callable,
    unbox,
)

from cpssim.compiler.reach import function_of
from cpssim.compiler.refusals import explained
from cpssim.compiler.translation import Translation

_GENERATOR, _OWN = types.NumPyRandomGeneratorType, "Change only what is the part's own"

INSTANCES: dict[str, "Instance"] = {}
"""Every type made so far, by its name, which is a digest of its fields and its code."""


class Instance(types.Type):
    """The type of objects with the same fields and methods. Each has a subclass of its own."""

    code: tuple[dict[str, Any], Translation]
    copied: set[str] | None = None
    """Where it is only shown to another part, the fields that are read as copies."""
    absent: Collection[str] = ()
    """Those of them that are None. Numba would refuse what a reader does when they are not."""

    def __init__(
        self,
        name: str,
        cls: type,
        changing: dict[str, Any],
        fixed: dict[str, Any],
        unusable: dict[str, str],
        trusted: bool,
        keeps_arrays: bool,
    ) -> None:
        super().__init__(name)
        self.cls, self.unusable, self.trusted = cls, unusable, trusted
        self.changing_methods = getattr(cls, "_changing_methods", ())
        """Those that no other part may call."""
        self.keeps_arrays = keeps_arrays
        """Whether any object of its program has an attribute that is given a new array."""
        self.changing, self.fields = changing, changing | fixed
        groups = changing, fixed
        self.places = {
            name: (group, place) for group in (0, 1) for place, name in enumerate(groups[group])
        }
        self.storage = types.Tuple(
            [types.Tuple([_stored(kind) for kind in group.values()]) for group in groups]
        )
        self.too_narrow: dict[str, Any] = {}
        """For fields that cannot hold what is assigned to them, the types that could."""

    def __reduce__(self) -> Any:
        return _instance_named, (self.name,)

    def field(self, name: str) -> Any:
        if self.copied is not None and _GENERATOR in map(type, leaves(self.fields.get(name))):
            raise TypingError(explained(f"it draws from {self.cls.__name__}'s {name}", _OWN))
        if self.copied is not None and name in self.changing_methods:
            raise TypingError(explained(f"{name} would change {self.cls.__name__}", _OWN))
        if name in self.absent:
            return types.Optional(types.float64[:, ::1])
        if name in self.fields:
            kind = self.fields[name]
            return types.int64 if isinstance(kind, types.IntegerLiteral) else kind
        if name in self.unusable:
            hint = "Keep numbers, NumPy arrays, tuples of them, or objects that hold such"
            raise TypingError(explained(f"{name} is {self.unusable[name]}", hint))
        hint = "Give it a first value in __init__ or prepare"
        raise TypingError(explained(f"{self.cls.__name__} has no attribute {name} yet", hint))


def _instance_named(name: str) -> Instance:
    return INSTANCES[name]


def leaves(kind: Any) -> list[Any]:
    if isinstance(kind, types.BaseTuple):
        return [leaf for item in kind for leaf in leaves(item)]
    return leaves(kind.type) if isinstance(kind, types.Optional) else [kind]


def _stored(kind: Any) -> Any:
    if isinstance(kind, types.BaseAnonymousTuple):
        return types.Tuple([_stored(item) for item in kind])
    return types.intp if isinstance(kind, Instance | types.IntegerLiteral) else kind


def define(members: dict[str, Any], translation: Translation, *description: Any) -> Instance:
    """A new type, whose methods and properties are compiled when they are first used."""
    family = type("Instance", (Instance,), {"members": frozenset(members)})
    register_model(family)(_AddressModel)
    instance = INSTANCES[description[0]] = family(*description)
    instance.code = members, translation
    for name, member in members.items():
        function = function_of(member)
        assert function is not None
        if name in instance.fields or name in instance.unusable:
            continue
        body: Any = translation.copy(function)
        if isinstance(member, staticmethod):
            body = _ignoring_self(translation.helper(function))
        register = overload_attribute if isinstance(member, property) else overload_method
        options = {"jit_options": translation.options(function), "strict": False}
        register(family, name, **options)(_offering(body))
    return instance


def _offering(body: Callable[..., Any]) -> Callable[..., Any]:
    def offer(*arguments: Any, **keywords: Any) -> Callable[..., Any]:
        return body

    offer.__signature__ = inspect.signature(body)  # type: ignore[attr-defined]
    offer.__name__ = body.__name__
    return offer


def _ignoring_self(function: Any) -> Callable[..., Any]:
    """A method with a function's own parameters and defaults, which numba binds by name."""
    parameters = inspect.signature(function).parameters.values()
    names = ", ".join("*" * (one.kind is one.VAR_POSITIONAL) + one.name for one in parameters)
    scope: dict[str, Any] = {"__name__": __name__, "_function": function}
    exec(compile(f"def method(_self, {names}): return _function({names})", __file__, "exec"), scope)
    scope["method"].__qualname__ = f"static_{function.__qualname__}"
    scope["method"].__defaults__ = (
        *(one.default for one in parameters if one.default is not one.empty),
    )
    return scope["method"]


class _AddressModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, manager.lookup(types.intp).get_value_type())


@unbox(Instance)
def _from_address(instance: Instance, address: Any, unboxing: Any) -> Any:
    return unboxing.unbox(types.intp, address)


@infer_getattr
class _Fields(AttributeTemplate):
    key = Instance

    def generic_resolve(self, instance: Any, name: str) -> Any:
        is_field = name in instance.fields or name in instance.unusable
        return instance.field(name) if is_field or name not in instance.members else None


def _pointer(context: Any, builder: Any, instance: Instance, address: Any, name: str) -> Any:
    structure = builder.inttoptr(address, context.get_data_type(instance.storage).as_pointer())
    path = [context.get_constant(types.int32, index) for index in (0, *instance.places[name])]
    field_type = context.get_data_type(instance.fields[name])
    return builder.bitcast(builder.gep(structure, path, inbounds=True), field_type.as_pointer())


@lower_getattr_generic(Instance)
def _read(context: Any, builder: Any, instance: Instance, address: Any, name: str) -> Any:
    kind = instance.field(name)
    if name in instance.absent:
        return context.make_optional_none(builder, kind.type)
    if isinstance(literal := instance.fields[name], types.IntegerLiteral):
        return context.get_constant(types.int64, literal.literal_value)
    pointer = _pointer(context, builder, instance, address, name)
    emitted = len(builder.block.instructions)
    value = context.unpack_value(builder, kind, pointer)
    for step in builder.block.instructions[emitted:]:
        if step.opname == "load" and name not in instance.changing:  # so it is read only once
            step.set_metadata("invariant.load", builder.module.add_metadata([]))
    if name in (instance.copied or ()):
        copy = _copy_if_any if isinstance(kind, types.Optional) else _copy
        return context.compile_internal(builder, copy, kind(kind), [value])
    if not instance.keeps_arrays:
        value = _borrowed(context, builder, kind, value)
    if context.enable_nrt:
        context.nrt.incref(builder, kind, value)
    return value


def _copy(array: Any) -> Any:
    return array.copy()


def _copy_if_any(array: Any) -> Any:
    return None if array is None else array.copy()


def _borrowed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Without its reference count, which nothing needs while the structure holds the value."""
    if isinstance(kind, types.BaseTuple):
        for place, item in enumerate(kind):
            inner = _borrowed(context, builder, item, builder.extract_value(value, place))
            value = builder.insert_value(value, inner, place)
    elif isinstance(kind, types.Array | types.NumPyRandomGeneratorType):
        place = default_manager[kind].get_field_position("meminfo")
        value = builder.insert_value(value, value.type.elements[place](None), place)
    return value


@type_callable(operator.setitem)
def _type_assignment(context: Any) -> Any:
    def typer(target: Any, key: Any, value: Any) -> Any:
        if not (isinstance(target, Instance) and isinstance(key, types.StringLiteral)):
            return None
        name, value = key.literal_value, types.unliteral(value)
        if isinstance(getattr(target.cls, name, None), property) or _watches(target.cls):
            hint = "Assign a plain attribute, or call a method"
            raise TypingError(explained(f"assigning {name} would run a setter", hint))
        field = target.field(name)
        if isinstance(field, Instance):
            hint = "Keep a number that says which to use"
            raise TypingError(explained(f"{name} holds an object, which cannot be replaced", hint))
        if target.copied is not None:
            raise TypingError(explained(f"it changes {target.cls.__name__}'s {name}", _OWN))
        if name not in target.changing and isinstance(field, types.Array):
            return types.none  # `+=` has changed it in place
        both = context.unify_types(field, value)
        if both == field and name in target.changing:
            return types.none
        if both is not None and all(map(_is_data, leaves(both))):
            target.too_narrow[name] = context.unify_types(target.too_narrow.get(name, both), both)
        hint = "Start it with a value of the same kind, such as an array of floats"
        raise TypingError(explained(f"{name} starts as {field} and is given {value}", hint))

    return typer


def _watches(cls: type) -> bool:
    return any("__setattr__" in vars(one) for one in cls.__mro__[:-1])


def _is_data(kind: Any) -> bool:
    return isinstance(kind, types.Number | types.Boolean | types.Array | types.UnicodeType)


@lower_builtin(operator.setitem, Instance, types.StringLiteral, types.Any)
def _assign(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    instance, key, given = signature.args
    if key.literal_value not in instance.changing:
        return context.get_dummy_value()
    kind = instance.fields[key.literal_value]
    pointer = _pointer(context, builder, instance, arguments[0], key.literal_value)
    value = context.cast(builder, arguments[2], given, kind)
    if context.enable_nrt:
        context.nrt.incref(builder, kind, value)
        context.nrt.decref(builder, kind, context.unpack_value(builder, kind, pointer))
    context.pack_value(builder, kind, value, pointer)
    return context.get_dummy_value()
