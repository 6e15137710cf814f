"""Keys that move together along one axis of a sweep, which then has a name of its own."""

from collections.abc import Iterable, Iterator, Mapping
from difflib import get_close_matches
from typing import Any

from cpssim.errors import SettingError
from cpssim.keys.settings import keys_of
from cpssim.scenario.assembly import TABLES, StudyKeys

_TOP = {*TABLES, *keys_of(StudyKeys)}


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
