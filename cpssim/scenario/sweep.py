"""A sweep's values, their labels, and the combinations that it asks for.

A *group* is an axis with a name of its own, along which several keys move together.
"""

import copy
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, ValuesView
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np

from cpssim import limits
from cpssim.errors import SettingError
from cpssim.keys.settings import (
    Switch,
    as_table,
    dotted,
    is_list,
    key,
    keys_of,
    refuse_unknown,
    wrong,
)
from cpssim.part import Role
from cpssim.scenario.parts import ListedArray, attributes_of
from cpssim.scenario.roles import TABLES, StudyKeys

_TOP = {*TABLES, *keys_of(StudyKeys)} - {"labels"}  # which no cell has, and is too near `label`


def normalised(value: Any) -> Any:
    """Tables from a script in the types that TOML gives, and safe from later edits."""
    if hasattr(value, "__array__") and hasattr(value, "tolist") and not isinstance(value, type):
        dtype = np.asarray(value).dtype
        return normalised(value.tolist()) if dtype.hasobject else _listed(value.tolist(), dtype)
    if isinstance(value, ListedArray):
        return _listed(value, value.dtype)
    if isinstance(value, Mapping):
        return {name: normalised(item) for name, item in value.items()}
    if isinstance(value, list | range | Iterator | ValuesView) or type(value) is tuple:
        return [normalised(item) for item in value]
    return copy.deepcopy(value) if is_graph(value) else value


def _listed(values: Any, dtype: Any) -> Any:
    if not isinstance(values, list):
        return values
    nested = values and isinstance(values[0], list)
    listed = ListedArray([_listed(row, dtype) for row in values] if nested else values)
    listed.dtype = dtype
    return listed


def is_graph(value: Any) -> bool:
    """Whether it is a networkx graph, without importing networkx."""
    return not isinstance(value, type) and hasattr(value, "is_multigraph")


@dataclass
class SweepKeys:
    """Every other key here is an axis: a list of the values to try."""

    skip_invalid: Switch = key(
        False, "Pass over the cells whose values do not go together, and warn of each."
    )


def own_keys(sweep: Any) -> dict[str, Any]:
    """What a sweep's table holds beside its axes."""
    return {name: value for name, value in as_table(sweep).items() if name in keys_of(SweepKeys)}


def read_axes(sweep: Any) -> dict[str, list[Any]]:
    """Each swept key's values."""
    axes = {name: one for name, one in dotted(sweep).items() if name not in keys_of(SweepKeys)}
    for name, values in axes.items():
        if isinstance(values, bool) and get_close_matches(name, keys_of(SweepKeys)):
            refuse_unknown({name: values}, [*keys_of(SweepKeys)])
        if not (isinstance(values, list) and values):
            raise wrong("a list of one or more values to try", values, is_list).under(name)
    if any(name.split(".")[0] == "sweep" for name in axes):
        raise SettingError("sweep", "cannot itself be swept. Remove it.")
    cells = math.prod(map(len, axes.values()))
    if cells > limits.CELLS:
        raise SettingError(
            "", f"makes {cells:,} cells, and the limit is {limits.CELLS:,}. Sweep fewer values."
        )
    return axes


def combinations(axes: Mapping[str, list[Any]]) -> Iterator[dict[str, int]]:
    """Each cell's position along every axis; the last axis changes fastest."""
    for positions in itertools.product(*(range(len(values)) for values in axes.values())):
        yield dict(zip(axes, positions, strict=True))


def labels_of(values: list[Any]) -> list[str]:
    """Short and distinct names for the values of one axis."""
    labels = [_label(value, detailed=False) for value in values]
    labels = [
        _label(value, detailed=True) if labels.count(label) > 1 else label
        for value, label in zip(values, labels, strict=True)
    ]
    return [
        f"{label} ({index + 1})" if labels.count(label) > 1 else label
        for index, label in enumerate(labels)
    ]


def cell_label(
    settings: Mapping[str, Any],
    labels: Mapping[str, str],
    axes: Iterable[str],
    names: Mapping[str, str] | None = None,
) -> str:
    """A cell's place on `axes` in a few words: a table by its label, and others as key = value."""
    return ", ".join(
        labels[axis]
        if isinstance(settings[axis], Mapping)
        else f"{(names or {}).get(axis, axis)} = {labels[axis]}"
        for axis in axes
    )


def _label(value: Any, detailed: bool) -> str:
    if isinstance(value, Mapping):
        if value.get("label"):
            return str(value["label"])
        words = [_label(value["kind"], False).rpartition(":")[2]] if "kind" in value else []
        if detailed or not words:
            words += [f"{k}={_label(v, True)}" for k, v in value.items() if k != "kind"]
        return " ".join(words) or "default"
    if isinstance(value, list):
        inner = [_label(item, detailed) for item in value]
        if all(isinstance(item, Mapping) for item in value):
            return " + ".join(inner) or "none"
        return f"[{', '.join(inner)}]"
    if isinstance(value, float):
        return f"{value:.6g}"
    if value is None or isinstance(value, str | int):
        return "none" if value is None else str(value)
    if is_graph(value) and value.name:
        return str(value.name)
    if isinstance(value, Role) and detailed:
        own = attributes_of(value).items()
        keys = {k: v for k, v in own if isinstance(v, str | int | float) and k[0] != "_"}
        return _label(keys | {"kind": type(value)}, detailed)
    return value.__name__ if isinstance(value, type) else type(value).__name__


def plain_setting(value: Any) -> Any:
    """A swept value as plain data, with a user's class or instance given by its name."""
    if isinstance(value, Mapping):
        return {name: plain_setting(item) for name, item in value.items()}
    if isinstance(value, list):
        return [plain_setting(item) for item in value]
    return value if value is None or isinstance(value, str | int | float) else _label(value, False)


def is_group(axis: str, values: Iterable[Any]) -> bool:
    """Whether an axis is no key, and its values are tables of a scenario's keys, however spelt."""
    if axis.partition(".")[0] in _TOP or not all(isinstance(one, Mapping) for one in values):
        return False
    names = {str(name).partition(".")[0] for value in values for name in value}
    return "kind" not in names and any(get_close_matches(name, _TOP, 1, 0.8) for name in names)


def members(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """A group's value as dotted keys. Only a table that has a `kind` replaces the scenario's."""
    for name, value in table.items():
        if isinstance(value, Mapping) and value and "kind" not in value:
            yield from members(value, f"{prefix}{name}.")
        elif prefix or name != "label":
            yield f"{prefix}{name}", value


def spread(settings: Mapping[str, Any], groups: Iterable[str]) -> dict[str, Any]:
    """A cell's value for each dotted key, from its value on each axis."""
    values = {axis: value for axis, value in settings.items() if axis not in groups}
    for axis in groups:
        for name, value in members(settings[axis]):
            if name.partition(".")[0] == "sweep":
                raise SettingError(f"sweep.{axis}", "cannot set the sweep itself. Remove that key.")
            if name in values:
                raise SettingError(
                    f"sweep.{axis}", f"sets {name}, and so does another axis. Keep it in one."
                )
            values[name] = value
    return values


def tables_moved(axis: str, values: list[Any]) -> set[str]:
    """The scenario's tables, or top keys, that an axis changes."""
    names = [name for value in values for name in value] if is_group(axis, values) else [axis]
    return {name.partition(".")[0] for name in names} - {"label"}


def one_number_each(axis: str, values: list[Any]) -> tuple[tuple[str, ...], list[float]]:
    """The keys that a group moves and their numbers, if all have one number, as p = q has."""
    if not is_group(axis, values):
        return (), []
    tables = [dict(members(value)) for value in values]
    names = dict.fromkeys(name for table in tables for name in table)
    keys = tuple(name for name in names if any(t.get(name) != tables[0].get(name) for t in tables))
    rows = [[table.get(name) for name in keys] for table in tables]
    if not keys or any(type(one) not in (int, float) or one != r[0] for r in rows for one in r):
        return (), []
    return keys, [table[keys[0]] for table in tables]
