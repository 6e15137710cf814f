"""One filled role: a built-in kind or a user's class, with its keys checked."""

import contextlib
import copy
import dataclasses
import functools
import hashlib
import inspect
import re
import types
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cpssim.attackers.base import Attacker, InjectingAttacker, RateAttacker
from cpssim.compiler.reach import mentions
from cpssim.errors import KeysRefused, SettingError
from cpssim.keys.settings import (
    choose,
    fold,
    keys_of,
    read,
    read_each,
    refuse_unknown,
    written,
    written_keys,
    wrong,
)
from cpssim.scenario import plugins
from cpssim.scenario.roles import RoleKinds

_ARRAY = re.compile(r"(<class '|(typing\.)?Optional\[)?[\w.]*(ndarray|NDArray)\b")

ABSENT = "none"
"""The kind that leaves an optional role empty, as one value of a sweep may."""


@dataclasses.dataclass(frozen=True, eq=False)
class Part:
    kind: str
    example: Any
    """An instance that no run uses."""
    fresh: Callable[[], Any]
    shared: Any
    """The keys that every kind of the role has."""
    options: dict[str, Any] | None = None
    """A user's class's keys; None for a built-in kind."""

    @property
    def built_in(self) -> bool:
        return self.options is None

    @property
    def shared_keys(self) -> dict[str, Any]:
        keys, later = vars(self.shared).items(), self.shared.later
        return {name: value for name, value in keys if value is not None or name not in later}

    def to_table(self) -> dict[str, Any]:
        own = written_keys(self.example) if self.options is None else self.options
        shared = {name: written(value) for name, value in self.shared_keys.items()}
        return {"kind": self.kind, **shared, **own} | {"kind": self.kind}


class ListedArray(list[Any]):
    """An array from a script, as the list that a file would give. A user's class gets it back."""

    dtype: Any = None


def read_part(role: RoleKinds, given: Any, folder: Path) -> Part:
    """A part from a table, or from a bare kind, class or instance."""
    if not isinstance(given, Mapping | str | type) and not hasattr(given, role.method):
        raise wrong(f"a table of keys, or a cpssim.{role.base.__name__}", given)
    table = dict(given) if isinstance(given, Mapping) else {"kind": given}
    kind = table.pop("kind", role.default)
    if isinstance(kind, str) and fold(kind) in role.kinds:
        own_names = keys_of(role.kinds[fold(kind)])
        shared_names = tuple(name for name in keys_of(role.shared) if name not in own_names)
        example: Any = read(role.kinds[fold(kind)], table, also=("kind", *shared_names))
        shared: Any = read(role.shared, {name: table.get(name) for name in shared_names})
        return Part(fold(kind), example, functools.partial(_shallow_copy, example), shared)
    if isinstance(kind, str):
        return _from_class(role, kind, _look_up(role, kind, folder), table)
    if isinstance(kind, type):
        return _from_class(role, kind.__name__, kind, table)
    return _from_instance(role, kind, table)


def class_named(role: RoleKinds, given: Any, folder: Path) -> type:
    """The class of a part, before it is read. It is `object` if none is named, or none is found."""
    kind = given.get("kind") if isinstance(given, Mapping) else given
    with contextlib.suppress(SettingError):  # reading the part will say so
        if isinstance(kind, str):
            kind = role.kinds.get(fold(kind)) or _look_up(role, kind, folder)
        if isinstance(kind, (role.base, type)):
            return kind if isinstance(kind, type) else type(kind)
    return object


def is_absent(given: Any) -> bool:
    kind = given.get("kind", "") if isinstance(given, Mapping) else given
    return kind is None or (isinstance(kind, str) and fold(kind) == ABSENT)


def read_optional(role: RoleKinds, given: Any, folder: Path) -> Part | None:
    return None if is_absent(given) else read_part(role, given, folder)


def read_several(role: RoleKinds, given: Any, folder: Path) -> tuple[Part, ...]:
    """The parts of a role that takes one table or a list of them."""
    parse = functools.partial(read_optional, role, folder=folder)
    parts = read_each(parse, given) if isinstance(given, list) else [parse(given)]
    return tuple(filter(None, parts))


def _shallow_copy(example: Any) -> Any:
    twin = object.__new__(type(example))  # copy.copy takes ten times as long
    twin.__dict__.update(example.__dict__)
    return twin


def _look_up(role: RoleKinds, kind: str, folder: Path) -> Any:
    if ":" in kind:
        return plugins.load_named(kind, folder)
    installed = {fold(name): point for name, point in plugins.entry_points(role.group).items()}
    try:
        point = choose({**role.kinds, **installed}, kind)
    except SettingError as error:
        own = ' Name a class of your own as "file.py:Class".'
        raise SettingError(error.key, error.problem + own) from None
    return plugins.load_entry_point(point)  # type: ignore[arg-type]


def _check_class(role: RoleKinds, cls: Any) -> None:
    base = f"cpssim.{role.base.__name__}"
    if not isinstance(cls, type) or not issubclass(cls, role.base):
        name = getattr(cls, "__name__", repr(cls))
        raise SettingError("kind", f"{name} is not a subclass of {base}. Derive it from that.")
    # A RateAttacker inherits a tamper that is of no use without rates.
    by_rates = getattr(cls, "tamper", None) is RateAttacker.tamper
    owner, method = (RateAttacker, "rates") if by_rates else (role.base, role.method)
    if issubclass(cls, InjectingAttacker):
        owner, method = InjectingAttacker, "inject"
    require_method(cls, owner, method)


def require_method(cls: type, owner: type, method: str, why: str = "") -> None:
    """Refuse a class that has only the placeholder which it inherits from `owner`."""
    if getattr(cls, method) is getattr(owner, method) or not callable(getattr(cls, method)):
        raise SettingError("kind", f"{cls.__name__} has no {method} method{why}. Define one.")


def _from_class(role: RoleKinds, kind: str, cls: Any, table: dict[str, Any]) -> Part:
    _check_class(role, cls)
    parameters = inspect.signature(cls).parameters.values()
    named = {p.name: p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    # Where the class takes a key that the role also has, the class gets it.
    keys: Any = role.keys_for(cls)
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    shared_names = [name for name in keys_of(keys) if name not in named]
    for_both = [name for name in shared_names if takes_any and name in keys.later]
    given = {name: table.pop(name, None) for name in shared_names if name not in for_both}
    shared: Any = read(keys, given)
    for name in for_both:
        # An attacker does not escape its budget by swallowing keywords that it never names.
        if name not in keys.contested or (role.base is Attacker and not mentions(cls, name)):
            with contextlib.suppress(SettingError):  # then it means something else to the class
                shared = read(keys, given | {name: table.get(name)})
                given[name] = table.get(name)
    if not takes_any:
        refuse_unknown(table, [*named, "kind", *shared_names])
    for name, parameter in named.items():
        if name not in table and parameter.default is parameter.empty:
            raise SettingError(name, f"is missing, and {cls.__name__} needs it. Add it.")
    options = {name: _with_arrays(value, named.get(name)) for name, value in table.items()}
    # A key that changes the run goes to the role only if the class refuses it, as one does that
    # passes its keywords on to a built-in kind.
    ours = [name for name in for_both if name in keys.contested and name in options]
    if ours and _refuses(cls, options):
        shared = read(keys, given | {name: table[name] for name in ours})
        options = {name: value for name, value in options.items() if name not in ours}
    fresh = functools.partial(_construct, cls, options)
    try:
        example = fresh()
    except (Exception, SystemExit) as error:
        problem = f"{cls.__name__} refused its keys: {plugins.described_failure(error)}."
        raise KeysRefused("", problem) from None
    defaults = {name: parameter.default for name, parameter in named.items()}
    for field in dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ():
        if field.init and callable(field.default_factory):
            defaults[field.name] = field.default_factory()
    return Part(kind, example, fresh, shared, _described(defaults | table))


def _with_arrays(value: Any, parameter: inspect.Parameter | None = None) -> Any:
    """`value` with lists as arrays, where an array was given or the parameter asks for one."""
    if isinstance(value, ListedArray):
        return np.array(value, value.dtype)
    if isinstance(value, dict):
        return {name: _with_arrays(item) for name, item in value.items()}
    if not isinstance(value, list):
        return value
    if parameter and (
        isinstance(parameter.default, np.ndarray) or _ARRAY.match(str(parameter.annotation))
    ):
        with contextlib.suppress(ValueError, TypeError):  # it is ragged, or not of numbers
            return np.array(value, float if _holds_floats(parameter) else None)
    return [_with_arrays(item) for item in value]


def _holds_floats(parameter: inspect.Parameter) -> bool:
    """Whether a parameter is an array of floats. [0, 0] must then not become one of integers."""
    default = parameter.default
    by_default = isinstance(default, np.ndarray) and default.dtype.kind == "f"
    return by_default or bool(re.search(r"\[[\w.]*float", str(parameter.annotation)))


def _refuses(cls: type, options: dict[str, Any]) -> bool:
    with contextlib.suppress(Exception, SystemExit):
        _construct(cls, options)
        return False
    return True


def _construct(cls: type, options: dict[str, Any]) -> Any:
    return cls(**copy.deepcopy(options))


def _from_instance(role: RoleKinds, instance: Any, table: dict[str, Any]) -> Part:
    if not hasattr(instance, role.method):
        raise wrong("a kind's name in quotes", instance).under("kind")
    _check_class(role, type(instance))
    name, keys = type(instance).__name__, role.keys_for(type(instance))
    for own_key in table.keys() - keys_of(keys).keys():
        raise SettingError(
            own_key, f'cannot be set on an instance. Give the class: {{"kind": {name}, …}}.'
        )
    try:
        example = copy.deepcopy(instance)
    except Exception as error:
        raise SettingError(
            "",
            f"every run needs its own copy of {name}, which cannot be copied ({error}). Open "
            "files and locks in prepare(), or give the class in place of the instance.",
        ) from None
    state = {k: v for k, v in attributes_of(example).items() if not k.startswith("_")}
    fresh = functools.partial(copy.deepcopy, copy.deepcopy(example))  # the example gets settled
    return Part(name, example, fresh, read(keys, table), _described(state))


def attributes_of(instance: Any) -> dict[str, Any]:
    """What an instance holds, in its dictionary and in its slots."""
    slots = [
        name
        for cls in type(instance).__mro__
        for name, member in vars(cls).items()
        if isinstance(member, types.MemberDescriptorType) and hasattr(instance, name)
    ]
    return {name: getattr(instance, name) for name in slots} | getattr(instance, "__dict__", {})


def _described(value: Any) -> Any:
    """A user's value as plain data that is the same in every process."""
    if isinstance(value, np.ndarray) and value.size > 1000:
        return f"<array {hashlib.sha256(value.tobytes()).hexdigest()[:16]}>"
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): _described(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_described(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    return f"<{getattr(value, '__name__', type(value).__name__)}>"
