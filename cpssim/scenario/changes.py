"""What `Scenario.replace` and --set do to a scenario's tables, its sweep and its search."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cpssim.errors import InputError, SettingError
from cpssim.keys.settings import inside, keys_of
from cpssim.scenario import sweep
from cpssim.scenario.dotted_keys import lies_within, place_of, role_at, value_at, with_values
from cpssim.scenario.parts import is_absent
from cpssim.scenario.search import without_varied

Tables = dict[str, Any]


def changed_tables(tables: Tables, changes: Mapping[str, Any], source: Path | None) -> Tables:
    """`tables` with dotted changes. A value that is set is no longer swept or searched, unless the
    changes themselves sweep or search it.
    """
    changes = {str(name): value for name, value in sweep.normalised(changes).items()}
    if (
        changes.get("sensor.thresholds") is not None
        and value_at(tables, "sensor.threshold") is not None
    ):
        changes = {"sensor.threshold": None, **changes}  # they take its place
    try:
        return _changed(tables, changes)
    except SettingError as error:
        raise InputError(f"{source or 'scenario'}: {error}") from None


def _changed(tables: Tables, changes: dict[str, Any]) -> Tables:
    inherited = "sweep" not in changes
    with inside("sweep"):
        axes = sweep.read_axes(table := changes.pop("sweep", tables.get("sweep")) or {})
    old, new = (axes, {}) if inherited else ({}, axes)
    for name in [name for name in changes if name.startswith("sweep.")]:
        new[name.removeprefix("sweep.").strip("\"'")] = changes.pop(name)
    own = sweep.own_keys(table) | {name: new.pop(name) for name in sweep.own_keys(new)}
    old = {axis: values for axis, values in old.items() if not _is_obsolete(tables, axis, changes)}
    for name, value in changes.items():
        old = _Setting(tables, name, value, overrules=True).put_in(old)
        new = _Setting(tables, name, value, overrules=False).put_in(new)
    if (search := tables.get("search")) and "search" not in changes:
        fixed = {place_of(tables, name) for name in changes}
        left = without_varied(
            search,
            lambda name: place_of(tables, name) in fixed or _is_obsolete(tables, name, changes),
        )
        if left is None and _adds_ranges(old | new, changes):
            left = {**search, "vary": {}}
        elif left is None:
            old = _Setting(tables, "search", None, overrules=True).put_in(old)
            old = {axis: one for axis, one in old.items() if not axis.startswith("search.")}
        tables = tables | {"search": left}
    axes = {axis: values for axis, values in (old | new).items() if values is not None}
    return with_values(tables, changes) | {"sweep": axes | own}


def _adds_ranges(axes: dict[str, Any], changes: Mapping[str, Any]) -> bool:
    names = [name for name, value in (*axes.items(), *changes.items()) if value is not None]
    for values in (values for axis, values in axes.items() if _is_group(axis, values)):
        names += [name for one in values for name, _ in sweep.members(one)]
    return any(name.startswith("search.vary") for name in names)


def _is_group(axis: str, values: Any) -> bool:
    """`sweep.is_group` for values that may be no list, as an axis from --set is not yet checked."""
    return isinstance(values, list) and sweep.is_group(axis, values)


def _is_obsolete(tables: Tables, axis: str, changes: Mapping[str, Any]) -> bool:
    """Whether the changes remove the part that `axis` reaches into, or make it an instance."""
    place = place_of(tables, axis)
    for name, value in changes.items():
        of_kind = name.endswith(".kind")
        table = place_of(tables, name)[: -1 if of_kind else None]
        if not lies_within(place, table) or (value is None and of_kind):
            continue
        role = role_at(table)
        if role and isinstance(value, list) and len(value) <= 1:
            value = value[0] if value else None
        if is_absent(value):
            return True
        kind = value.get("kind", "") if isinstance(value, dict) else value
        if role and isinstance(kind, role.base):
            inner = next((step for step in place[len(table) :] if not step.isdecimal()), None)
            return inner not in keys_of(role.shared)
    return False


class _Setting:
    """Applies one changed key to a sweep's axes. Swept values win unless it `overrules` them."""

    def __init__(self, tables: Tables, name: str, value: Any, overrules: bool) -> None:
        self._tables, self._name, self._value, self._overrules = tables, name, value, overrules
        self._place = place_of(tables, name)

    def put_in(self, axes: dict[str, Any]) -> dict[str, Any]:
        """Drop the axes that it overrules, and set it within each value that encloses it."""
        kept: dict[str, Any] = {}
        for axis, values in axes.items():
            if _is_group(axis, values):
                values = [self._in_group(item) for item in values]
                if sweep.is_group(axis, values):
                    kept[axis] = values
            elif not (self._overrules and place_of(self._tables, axis) == self._place):
                listed = isinstance(values, list)
                kept[axis] = [self._within(axis, item) for item in values] if listed else values
        return kept

    def _in_group(self, item: Mapping[str, Any]) -> Mapping[str, Any]:
        members = dict(sweep.members(item))
        kept = {
            member: self._within(member, setting)
            for member, setting in members.items()
            if not (self._overrules and self._replaces(member))
        }
        if not self._overrules and all(kept[name] is members[name] for name in members):
            return item
        return ({"label": item["label"]} if "label" in item else {}) | kept

    def _replaces(self, member: str) -> bool:
        place = place_of(self._tables, member)
        searched = place_of(self._tables, member.removeprefix("search.vary."))
        return self._place in (place, searched) or lies_within(place, self._place)

    def _within(self, axis: str, item: Any) -> Any:
        place = place_of(self._tables, axis)
        if self._name.startswith(f"{axis}."):
            address = self._name
        elif lies_within(self._place, place):
            address = ".".join((axis, *self._place[len(place) :]))
        else:
            return item
        alone = with_values({}, {axis: item})
        if not self._overrules and value_at(alone, address) is not None:
            return item
        return value_at(with_values(alone, {address: self._value}), axis)
