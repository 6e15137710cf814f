"""Changing a scenario's tables by dotted keys, and the combinations that a sweep asks for."""

import copy
import itertools
import math
from collections.abc import Iterator, Mapping, ValuesView
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np

from cpssim import limits
from cpssim.errors import SettingError, suggest
from cpssim.keys.settings import Switch, as_table, dotted, fold, key, keys_of, refuse_unknown, wrong
from cpssim.part import Role
from cpssim.scenario.parts import ListedArray, attributes_of
from cpssim.scenario.roles import ROLES
from cpssim.sensors.assumption import is_bare_std

# These take a word, a number or a list, or in its place a table that has no kind.
_PLAIN_OR_TABLE = ("rates", "bounds", "threshold")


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


def with_values(table: dict[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """A copy with each dotted key replaced. Whole tables go first, so keys within them hold."""
    for address in sorted(values, key=lambda name: (name.count("."), not name.endswith(".kind"))):
        role, *rest = address.split(".")
        if not all(rest):
            raise SettingError(address, "has a dot too many. Write it as in attacker.p.")
        if rest == ["kind"] and role in ROLES and isinstance(table.get(role), dict):
            table = table | {role: _keys_that_carry_over(role, table[role], values[address])}
        table = _with_value(table, [role, *rest], values[address], address)
    return table


def _keys_that_carry_over(role: str, table: dict[str, Any], kind: Any) -> dict[str, Any]:
    """A role's table without the keys that only its present built-in kind has."""
    kinds = ROLES[role].kinds
    old, new = (
        kinds.get(fold(str(name))) for name in (table.get("kind", ROLES[role].default), kind)
    )
    outdated = (keys_of(old).keys() - keys_of(new).keys()) if old and new else set()
    return {name: value for name, value in table.items() if name not in outdated}


def _with_value(holder: Any, path: list[str], value: Any, address: str) -> Any:
    if not path:
        return value
    name, rest = path[0], path[1:]
    if isinstance(holder, list):
        if not name.isdecimal() and len(holder) == 1 and name not in _names_of(holder[0]):
            return [_with_value(holder[0], path, value, address)]
        position = position_in(holder, name, address)
        item = holder[position]
        if rest and isinstance(item, str) and address.startswith("network.sensors."):
            item = {"name": item}
        changed = _with_value(item, rest, value, address)
        items = [changed if index == position else item for index, item in enumerate(holder)]
        return _listed(items, None) if isinstance(holder, ListedArray) else items
    if isinstance(holder, int | float):
        raise SettingError(address, f"reaches into the number {holder}. Replace it whole.")
    if not isinstance(holder, dict):
        holder = {} if holder is None else {"kind": holder}
    inner = holder.get(name)
    if name in _PLAIN_OR_TABLE and rest and not (isinstance(inner, dict) or rest[0].isdecimal()):
        inner = None
    if rest and address.startswith("estimator.noise.") and name == "noise" and is_bare_std(inner):
        inner = {"std": inner}
    changed = holder | {name: _with_value(inner, rest, value, address)}
    return {label: item for label, item in changed.items() if item is not None}


def value_at(holder: Any, address: str) -> Any:
    """What a dotted key holds; None if the tables do not say."""
    for name in address.split("."):
        if isinstance(holder, list) and not name.isdecimal() and len(holder) == 1:
            holder = holder[0]
        if isinstance(holder, list):
            try:
                holder = holder[position_in(holder, name, address)]
            except SettingError:
                return None
        else:
            holder = holder.get(name) if isinstance(holder, dict) else None
    return holder


def position_in(items: list[Any], name: str, address: str) -> int:
    """The place in a list that `name` means: a sensor's name, a link's FROM-TO, or a number."""
    names: dict[str, int] = {}
    for turn in range(2):  # a link is also found the other way round, unless another lies so
        for position, item in enumerate(items):
            for known in _names_of(item)[turn : turn + 1]:
                names.setdefault(known, position)
    if name in names:
        return names[name]
    if not name.isdecimal() or len(name) > 9 or int(name) >= len(items):
        by_name = suggest(name, [known for item in items for known in _names_of(item)[:1]])
        raise SettingError(
            address,
            f"reaches into a list of {len(items)}. In place of '{name:.60}', give a position "
            f"from 0 to {len(items) - 1}" + (f", or a name. {by_name}" if names else "."),
        )
    return int(name)


def _names_of(item: Any) -> list[str]:
    if not isinstance(item, dict):
        return [item] if isinstance(item, str) else []
    if "from" in item and "to" in item:
        return [f"{item['from']}-{item['to']}", f"{item['to']}-{item['from']}"]
    return [str(item["name"])] if "name" in item else []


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
            raise wrong("a list of one or more values to try", values).under(name)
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
