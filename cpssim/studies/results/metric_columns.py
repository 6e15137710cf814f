"""The columns that users' metrics get, beside cpssim's own."""

import re
from collections.abc import Collection, Iterable

from cpssim.studies.results.rows import COLUMNS, METRIC, pattern_of

_OF_THE_SUMMARY = re.compile(
    r"label|engine|(failed_)?runs|mse(_bound)?|tracking_(median|worst)|probes_per_measurement"
    r"|(detection_(rate|delay(_median)?)|false_alarm_rate)(_\d+)?|cut_off|step"
    r"|settings|detectors|links|not_compiled_because|no_bound_because|found"
)


def without_places(keys: Iterable[str]) -> dict[str, str]:
    """New keys for the metrics in all of a cell's rows. A name that parts share gets _1, _2, …"""
    places: dict[str, set[int]] = {}
    for key in keys:
        if key.startswith(METRIC):
            place, name = key.removeprefix(METRIC).split(" ", 1)
            places.setdefault(name, set()).add(int(place))
    renamed: dict[str, str] = {}
    for name, givers in places.items():
        for number, giver in enumerate(sorted(givers), start=1):
            key = METRIC + (f"{name}_{number}" if len(givers) > 1 else name)
            while key in renamed.values():
                key += "_"
            renamed[f"{METRIC}{giver} {name}"] = key
    return renamed


def metric_columns(keys: Collection[str], axes: Collection[str]) -> dict[str, str]:
    """The column for each metric among the keys of rows. A name that is taken gets "own_"."""
    names = [key.removeprefix(METRIC) for key in keys if key.startswith(METRIC)]
    columns: dict[str, str] = {}
    for name in sorted(names, key=lambda name: name.endswith("_se")):
        column, taken = name, {*axes, *columns.values()}
        while _is_taken(column, taken) or (column != name and column in names):
            column = f"own_{column}"
        columns[name] = column
    return {METRIC + name: columns[name] for name in names}


def is_of_the_summary(name: str) -> bool:
    """Whether a study with no metrics may have such a column."""
    return _is_taken(name, {"coverage"})


def _is_taken(name: str, taken: set[str]) -> bool:
    """As a column, or as the standard error of one."""
    return any(
        one in taken or pattern_of(one) in COLUMNS or _OF_THE_SUMMARY.fullmatch(one)
        for one in (name, name.removesuffix("_se"))
    )


def renamings(columns: dict[str, str]) -> list[str]:
    """A warning for each metric whose column has another name."""
    return [
        f"The metric {name} is stored as {column}, since a column has that name. Rename it."
        for key, column in columns.items()
        if (name := key.removeprefix(METRIC)) != column
    ]
