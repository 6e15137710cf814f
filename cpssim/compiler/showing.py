"""An object as another part may see it in compiled code: the same address, but not for changing."""

from typing import Any

from numba.core import types
from numba.extending import intrinsic

from cpssim.compiler.instances import INSTANCES, Instance, define


@intrinsic
def unalterable(typing: Any, instance: Any) -> Any:
    """Its arrays are read-only, but those that its class lists in `_shown_as_copies` are copied.

    So are arrays of records, which numba lets code write to even when they are read-only.
    """
    return _shown(instance)(instance), lambda context, builder, signature, values: values[0]


def _shown(instance: Instance) -> Instance:
    name = f"{instance.name}_shown"
    if name not in INSTANCES:
        wanted = getattr(instance.cls, "_shown_as_copies", ())
        copied = {one for one in wanted if _can_be_copied(instance.fields.get(one))}
        copied |= {one for one, kind in instance.fields.items() if _holds_records(kind)}
        fields = {k: v if k in copied else _read_only(v) for k, v in instance.fields.items()}
        changing = {field: fields.pop(field) for field in instance.changing}
        rest = instance.unusable, instance.trusted, instance.keeps_arrays
        members, translation = instance.code
        members = {k: v for k, v in members.items() if k not in instance.changing_methods}
        twin = define(members, translation, name, instance.cls, changing, fields, *rest)
        twin.copied, twin.absent = copied, [k for k in wanted if fields.get(k) == types.none]
    return INSTANCES[name]


def _can_be_copied(kind: Any) -> bool:
    kind = kind.type if isinstance(kind, types.Optional) else kind
    return isinstance(kind, types.Array) and kind.layout != "F"


def _holds_records(kind: Any) -> bool:
    return isinstance(kind, types.Array) and isinstance(kind.dtype, types.Record)


def _read_only(kind: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        items = [_read_only(item) for item in kind]
        return types.BaseTuple.from_types(items, getattr(kind, "instance_class", None))
    if isinstance(kind, types.Optional):
        return types.Optional(_read_only(kind.type))
    if isinstance(kind, types.Array):
        return kind.copy(readonly=True)
    return _shown(kind) if isinstance(kind, Instance) else kind
