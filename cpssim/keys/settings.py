"""Declaring the keys of a scenario table, and reading them.

A built-in kind is a dataclass whose fields are its keys. Each field's type is annotated with the
words that describe it, and those words serve the error messages and the reference alike.
"""

import dataclasses
import functools
import math
import typing
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import Annotated, Any, TypeVar

from pydantic import BeforeValidator, Field, PlainValidator, TypeAdapter, ValidationError

from cpssim import limits
from cpssim.errors import NotAKey, NotWhole, SettingError, WrongValue, suggest
from cpssim.files.paths import user_path
from cpssim.keys.quoted import hint_for_text

T = TypeVar("T")

REQUIRED: Any = dataclasses.MISSING
_WORDS = "a file's path in quotes"


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def real(**bounds: Any) -> Any:
    """The constraint of a finite number within `bounds` (ge, gt, le, lt)."""
    bounds = {"ge": -limits.MAGNITUDE, "le": limits.MAGNITUDE} | bounds
    return Field(strict=True, allow_inf_nan=False, **bounds)


def whole(low: int, high: int = limits.STEPS) -> Any:
    """The constraint of a whole number from `low` to `high`, which may be written as 2e4."""
    adapter: TypeAdapter[int] = TypeAdapter(Annotated[int, Field(strict=True, ge=low, le=high)])
    return PlainValidator(lambda value: adapter.validate_python(_whole(value)))


def parsed_by(parse: Callable[[Any], Any]) -> Any:
    """The constraint of a value that `parse` reads, raising SettingError if it is bad."""
    return PlainValidator(parse)


def fold(word: Any) -> Any:
    """A kind or a choice in its one spelling, however it was typed."""
    return word.strip().casefold().replace("_", "-") if isinstance(word, str) else word


ANY_CASE = BeforeValidator(fold)

Number = Annotated[float, real(), "a finite number"]
Positive = Annotated[float, real(ge=1 / limits.MAGNITUDE), "a number above 0"]
NonNegative = Annotated[float, real(ge=0), "a number, 0 or more"]
Probability = Annotated[float, real(ge=0, le=1), "a number from 0 to 1"]
Count = Annotated[int, whole(1), f"a whole number from 1 to {limits.STEPS:,}"]
Numbers = Annotated[list[Number], Field(min_length=1), "a list of finite numbers"]
Text = Annotated[str, Field(strict=True), "text in quotes"]
Switch = Annotated[bool, Field(strict=True), "true or false"]


def key(default: Any, meaning: str) -> Any:
    """Declare a key. A default of None stands for one that `meaning` describes."""
    if isinstance(default, list | dict):
        return dataclasses.field(default_factory=default.copy, metadata={"meaning": meaning})
    return dataclasses.field(default=default, metadata={"meaning": meaning})


@dataclasses.dataclass(frozen=True)
class Key:
    name: str
    annotation: Any
    default: Any
    meaning: str


def keys_of(cls: Any) -> dict[str, Key]:
    """The keys that a dataclass declares, by name."""
    return _keys_of(cls)


@functools.cache
def _keys_of(cls: Any) -> dict[str, Key]:
    hints = typing.get_type_hints(cls, include_extras=True)
    keys = {}
    for field in dataclasses.fields(cls):
        default = field.default_factory() if callable(field.default_factory) else field.default
        keys[field.name] = Key(field.name, hints[field.name], default, field.metadata["meaning"])
    return keys


def described(annotation: Any) -> str:
    """The words for what a type accepts."""
    words = [item for item in getattr(annotation, "__metadata__", ()) if isinstance(item, str)]
    if words:
        return words[-1]
    options = [option for option in typing.get_args(annotation) if option is not type(None)]
    return " or ".join(map(described, options))


@contextmanager
def inside(table: str) -> Iterator[None]:
    """Errors raised within name their keys as parts of `table`."""
    try:
        yield
    except SettingError as error:
        raise error.under(table) from None


def read_each(parse: Callable[[Any], T], items: list[Any]) -> list[T]:
    """Each item of a list, parsed. An error names the item's position."""
    parsed = []
    for position, item in enumerate(items):
        with inside(str(position)):
            parsed.append(parse(item))
    return parsed


def one_a_parameter(name: str, values: list[float] | None, size: int) -> list[float]:
    """The key's values, or zeros if it has none. They must be as many as θ's parameters."""
    if values and len(values) != size:
        problem = f"has {len(values)} values, but θ has {size}."
        raise SettingError(name, f"{problem} Give one for each parameter, or leave it out.")
    return values or [0.0] * size


def checked(annotation: Any, value: Any) -> Any:
    """`value` as the annotated type, or a SettingError that says what it should be."""
    try:
        return _adapter(annotation).validate_python(value)
    except ValidationError as failure:
        for error in (errors := failure.errors()):
            cause = error.get("ctx", {}).get("error")
            if isinstance(cause, SettingError):
                raise cause from None
        refusal = wrong(described(annotation), value, functools.partial(_is_valid, annotation))
        fraction = any(one["type"] == "int_type" and type(one["input"]) is float for one in errors)
        raise (NotWhole(*refusal.args) if fraction else refusal) from None


def _is_valid(annotation: Any, value: Any) -> bool:
    try:
        _adapter(annotation).validate_python(value)
    except ValidationError:
        return False
    return True


def is_list(value: Any) -> bool:
    return isinstance(value, list)


def wrong(
    expected: str, value: Any, accepts: Callable[[Any], bool] = lambda _: False
) -> WrongValue:
    """The error for a bad value. `accepts` says which values would do, and so which hint helps."""
    shown = str(value).lower() if isinstance(value, bool) else repr(value)
    shown = shown if len(shown) < 80 else shown[:77] + "..."
    hint = hint_for_text(value, accepts)
    if not hint and isinstance(value, str) and "," in value and any(map(accepts, ([1], ["a"]))):
        hint = " Write a list in square brackets, with no quotes round it."
    if isinstance(value, float) and limits.MAGNITUDE < abs(value) < math.inf:
        largest = math.copysign(limits.MAGNITUDE, value)
        if accepts(largest) or accepts([largest]):
            hint = f" No number may exceed {limits.MAGNITUDE:g}: use other units."
    return WrongValue("", f"must be {expected}, not {shown}.{hint}")


_adapters: dict[int, tuple[Any, TypeAdapter[Any]]] = {}


def _adapter(annotation: Any) -> TypeAdapter[Any]:
    # By identity, since constraints are slow to hash; the entry keeps the annotation alive.
    if id(annotation) not in _adapters:
        _adapters[id(annotation)] = annotation, TypeAdapter(annotation)
    return _adapters[id(annotation)][1]


def as_table(value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise wrong("a table of keys", value)
    return dict(value)


def dotted(table: Any, prefix: str = "") -> dict[str, Any]:
    """TOML nests a dotted key that has no quotes, so that is undone."""
    flat: dict[str, Any] = {}
    for name, value in as_table(table).items():
        nested = isinstance(value, Mapping)
        flat |= dotted(value, f"{prefix}{name}.") if nested else {f"{prefix}{name}": value}
    return flat


def refuse_unknown(table: Mapping[str, Any], known: list[str]) -> None:
    for name in table:
        if name not in known:
            raise NotAKey(str(name), suggest(str(name), known))


def read(cls: type[T], table: Any, also: tuple[str, ...] = ()) -> T:
    """An instance of the dataclass `cls` from a table; keys in `also` are allowed, and not read."""
    table = as_table(table)
    keys = keys_of(cls)
    refuse_unknown(table, [*keys, *also])
    values = {}
    for name, declared in keys.items():
        if table.get(name) is not None:
            with inside(name):
                values[name] = checked(declared.annotation, table[name])
        elif declared.default is REQUIRED:
            expected = described(declared.annotation)
            raise SettingError(name, f"is missing. Give {expected}. {declared.meaning}")
    return cls(**values)


def choose(kinds: Mapping[str, T], kind: Any) -> T:
    if not isinstance(kind, str) or fold(kind) not in kinds:
        raise SettingError("kind", f"{kind!r} is not a known kind. {suggest(str(kind), kinds)}")
    return kinds[fold(kind)]


def written(value: Any) -> Any:
    """A setting as a scenario file would hold it."""
    if hasattr(value, "to_table"):
        return value.to_table()
    if dataclasses.is_dataclass(value):
        return written_keys(value)
    if isinstance(value, list | tuple):
        return [written(item) for item in value]
    return value


def written_keys(settings: Any) -> dict[str, Any]:
    return {name: written(getattr(settings, name)) for name in keys_of(type(settings))}


def read_path(value: Any) -> str:
    if not isinstance(value, str | PurePath) or not str(value).strip() or "\0" in str(value):
        raise wrong(_WORDS, value)
    return str(value).strip()


FilePath = Annotated[str, parsed_by(read_path), _WORDS]


def path_from(folder: Path, written: str) -> Path:
    """Where a path leads from the scenario's folder, with either kind of slash."""
    return folder / user_path(written.replace("\\", "/"))
