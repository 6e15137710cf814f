"""Reading and changing a scenario's tables by dotted keys.

One value may have several dotted keys. An item of a list goes by its position or its name, and a
role that takes one table or a list of them is treated as a list, whose position is optional if
it has one item.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from cpssim.errors import SettingError, UnknownKey, suggest
from cpssim.keys.settings import fold, keys_of
from cpssim.scenario.parts import ListedArray
from cpssim.scenario.roles import ROLES, RoleKinds
from cpssim.sensors.assumption import is_bare_std

Place = tuple[str, ...]
"""A dotted key in its one spelling, with every position in a list written as a number."""

# These take a word, a number or a list, or in its place a table that has no kind.
_PLAIN_OR_TABLE = ("rates", "bounds", "threshold")


def place_of(tables: Mapping[str, Any], address: str) -> Place:
    return _follow(tables, address)[0]


def value_at(tables: Mapping[str, Any], address: str) -> Any:
    """What a dotted key holds; None if the tables do not say."""
    return _follow(tables, address)[1]


def _follow(holder: Any, address: str) -> tuple[Place, Any]:
    place: Place = ()
    for name in address.split("."):
        if _takes_several(place) and not isinstance(holder, list):
            holder = [holder]
        if isinstance(holder, list) and _omits_position(holder, name):
            place, holder = (*place, "0"), holder[0]
        found = None
        if isinstance(holder, list):
            with suppress(UnknownKey):
                position = position_in(holder, name, address)
                name, found = str(position), holder[position]
        else:
            found = (holder if isinstance(holder, dict) else {"kind": holder}).get(name)
        place, holder = (*place, name), found
    return place, holder


def lies_within(inner: Place, outer: Place) -> bool:
    return len(inner) > len(outer) and inner[: len(outer)] == outer


def duplicates_among(tables: Mapping[str, Any], addresses: Iterable[str]) -> tuple[str, str] | None:
    """The first two dotted keys that mean the same value, if any do."""
    seen: dict[Place, str] = {}
    for address in addresses:
        if (place := place_of(tables, address)) in seen:
            return seen[place], address
        seen[place] = address
    return None


def role_at(place: Place) -> RoleKinds | None:
    """The role whose table lies there, at the top of a scenario or in its network."""
    names = [name for name in place if not name.isdecimal()]
    return ROLES.get(names[-1]) if len(names) == 1 or place[:1] == ("network",) else None


def _takes_several(place: Place) -> bool:
    on_a_link = place[:2] == ("network", "links") and place[3:] == ("attacker",)
    return on_a_link or place in (("attacker",), ("detectors",))


def _omits_position(items: list[Any], name: str) -> bool:
    return len(items) == 1 and not name.isdecimal() and name not in _names_of(items[0])


def with_values(tables: dict[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """A copy with each dotted key replaced. Whole tables go first, so keys within them hold."""
    depths = {name: (len(place_of(tables, name)), not name.endswith(".kind")) for name in values}
    for address in sorted(values, key=depths.__getitem__):
        path = address.split(".")
        if not all(path[1:]):
            raise SettingError(address, "has a dot too many. Write it as in attacker.p.")
        tables = _Change(tables, address, values[address]).made_in(tables, (), path)
    return tables


class _Change:
    def __init__(self, tables: dict[str, Any], address: str, value: Any) -> None:
        self._address, self._value = address, value
        listed = isinstance(value_at(tables, "network.links"), list)
        self._edits_a_graph = address.startswith("network.") and not listed

    def made_in(self, holder: Any, place: Place, path: list[str]) -> Any:
        """`holder` lies at `place`, and `path` leads on from it to the value."""
        if not path:
            return self._value
        if isinstance(holder, list):
            return self._in_list(holder, place, path)
        if isinstance(holder, int | float):
            problem = f"reaches into the number {holder}. Replace it whole."
            raise UnknownKey(self._address, problem)
        if _takes_several(place):
            # How many attackers a graph's link has is known only once the graph is read.
            if not (self._edits_a_graph and (holder is None or is_by_position(holder))):
                return self._in_list([holder], place, path)[0]
            path = ["0", *path] if holder and not path[0].isdecimal() else path
        return self._in_table(holder, place, path)

    def _in_list(self, items: list[Any], place: Place, path: list[str]) -> list[Any]:
        name, *rest = ["0", *path] if _omits_position(items, path[0]) else path
        position = position_in(items, name, self._address)
        item = items[position]
        if rest and isinstance(item, str) and place == ("network", "sensors"):
            item = {"name": item}
        changed = [*items]
        changed[position] = self.made_in(item, (*place, str(position)), rest)
        return ListedArray(changed) if isinstance(items, ListedArray) else changed

    def _in_table(self, table: Any, place: Place, path: list[str]) -> dict[str, Any]:
        if not isinstance(table, dict):
            table = {} if table is None else {"kind": table}
        if path == ["kind"] and (role := role_at(place)):
            table = _keys_that_carry_over(role, table, self._value)
        # The keys of a search's `vary` and `keep` have dots of their own.
        dotted = (str(name).split(".") for name in table)
        length = max((len(names) for names in dotted if names == path[: len(names)]), default=1)
        name, rest = ".".join(path[:length]), path[length:]
        inner = table.get(name)
        is_plain = name in _PLAIN_OR_TABLE and not isinstance(inner, dict)
        if is_plain and rest and not rest[0].isdecimal():
            inner = None
        if rest and (*place, name) == ("estimator", "noise") and is_bare_std(inner):
            inner = {"std": inner}
        changed = table | {name: self.made_in(inner, (*place, name), rest)}
        return {label: item for label, item in changed.items() if item is not None}


def is_by_position(edit: Any) -> bool:
    """Whether a table holds changes to the items of a list, each under its position."""
    return isinstance(edit, Mapping) and any(str(name).isdecimal() for name in edit)


def _keys_that_carry_over(role: RoleKinds, table: dict[str, Any], kind: Any) -> dict[str, Any]:
    """A role's table without the keys that only its present built-in kind has."""
    old, new = (role.kinds.get(fold(str(name))) for name in (table.get("kind", role.default), kind))
    outdated = (keys_of(old).keys() - keys_of(new).keys()) if old and new else set()
    return {name: value for name, value in table.items() if name not in outdated}


def position_in(items: list[Any], name: str, address: str) -> int:
    """The place in a list that `name` means: a sensor's name, a link's FROM-TO, or a number."""
    names: dict[str, int] = {}
    for turn in range(2):  # a link is also found the other way round, unless another lies so
        for position, item in enumerate(items):
            for known in _names_of(item)[turn : turn + 1]:
                names.setdefault(known, position)
    if name in names:
        return names[name]
    if not items:
        raise UnknownKey(address, "reaches into an empty list. Give the list whole.")
    if not name.isdecimal() or len(name) > 9 or int(name) >= len(items):
        by_name = suggest(name, [known for item in items for known in _names_of(item)[:1]])
        raise UnknownKey(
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
