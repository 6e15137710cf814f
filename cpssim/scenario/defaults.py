"""Writing out a swept scenario's defaults without changing what it means.

A default may follow from a swept key, as an estimator's bounds do from the noise. Written out as
one cell has it, it would be forced on the others.
"""

from collections.abc import Iterable, Sequence
from typing import Any

from cpssim.scenario.dotted_keys import Place
from cpssim.scenario.sweep import plain_setting

_ANY_ITEM = "*"


def shared_tables(
    filled: Sequence[dict[str, Any]], given: dict[str, Any], axes: Iterable[Place]
) -> dict[str, Any]:
    """The first cell's tables, with None for each default in which the cells differ."""
    return dict(_shared(filled, given, (), [*axes]))


def _shared(values: Sequence[Any], given: Any, place: Place, axes: list[Place]) -> Any:
    first = values[0]
    near = [axis for axis in axes if _overlap(axis, place)]
    if any(len(axis) <= len(place) for axis in near) or all(value == first for value in values):
        return first
    is_part = len(place) <= 1 or place[-1] == _ANY_ITEM
    if (near or is_part) and all(isinstance(value, dict) for value in values):
        given = given if isinstance(given, dict) else {}
        at = len(place)  # a lone attacker is written as a table, without its position
        near = [axis[:at] + axis[at + (axis[at] == "0") :] for axis in near]
        return {
            name: _shared(
                [value[name] for value in values if name in value],
                given.get(name),
                (*place, name),
                near,
            )
            for name in first
        }
    if all(_is_tables(value) and len(value) == len(first) for value in values):
        return [
            _shared(items, None, (*place, _ANY_ITEM), near) for items in zip(*values, strict=True)
        ]
    return first if near else plain_setting(given)


def _overlap(axis: Place, place: Place) -> bool:
    """Whether one of them lies within the other."""
    return all(step in (name, _ANY_ITEM) for name, step in zip(axis, place, strict=False))


def _is_tables(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, dict) for item in value)
